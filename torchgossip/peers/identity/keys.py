"""A site's secret key, and the certificate that it hands out. Each signs its own, so there is no authority."""

import datetime
import hashlib
import os
import re
import ssl
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from torchgossip.files import text
from torchgossip.peers.identity import extra
from torchgossip.support import writing

# A certificate counts for as long as the roster lists it, whatever the sites' clocks say.
_VALID = datetime.datetime(2000, 1, 1), datetime.datetime(9999, 12, 31)
_PEM = re.compile(r"-----BEGIN CERTIFICATE-----([^-]*)-----END CERTIFICATE-----")


@dataclass(frozen=True)
class Certificate:
    """`fingerprint` is a hash of the public key, short enough to compare over the telephone."""

    der: bytes = field(repr=False)
    fingerprint: str

    @property
    def pem(self) -> str:
        return ssl.DER_cert_to_PEM_cert(self.der)

    @property
    def host(self) -> str:
        """Its name in TLS. It follows from the key, so no site can claim another's."""
        return _host(self.fingerprint)

    def has_signed(self, text: bytes, signature: bytes) -> bool:
        from cryptography import exceptions, x509

        try:
            x509.load_der_x509_certificate(self.der).public_key().verify(signature, text, _scheme())  # type: ignore[union-attr,call-arg]
        except (exceptions.InvalidSignature, TypeError):
            return False
        return True

    @classmethod
    def parse(cls, pem: str) -> "Certificate":
        extra.require()
        from cryptography import x509
        from cryptography.hazmat.primitives.serialization import Encoding

        if "PRIVATE KEY" in pem:
            raise ValueError("it holds a secret key, which must stay at its site. Use the .crt file.")
        if len(found := _PEM.findall(pem)) != 1:
            raise ValueError(f"it holds {len(found)} certificates, not one. Use the .crt file of `torchgossip key`.")
        try:
            body = "".join(found[0].split())  # mail and editors indent and wrap
            parsed = x509.load_pem_x509_certificate(
                f"-----BEGIN CERTIFICATE-----\n{body}\n-----END CERTIFICATE-----\n".encode()
            )
            parsed.verify_directly_issued_by(parsed)
            fingerprint = _fingerprint(parsed.public_key())
            is_ours = parsed.subject == _subject(fingerprint)
        except Exception as error:  # cryptography has a class for each kind of damage
            raise ValueError("it is damaged, or was signed by another key. Ask its site to send it again.") from error
        if not is_ours:
            raise ValueError("it was not made by `torchgossip key`. Ask its site for one that was.")
        return cls(parsed.public_bytes(Encoding.DER), fingerprint)

    @classmethod
    def read(cls, path: Path) -> "Certificate":
        if not path.is_file():
            raise ValueError(f"There is no certificate at {path}. Put the site's .crt file there.")
        try:
            return cls.parse(text.decode(path.read_bytes()))
        except ValueError as error:
            raise ValueError(f"Cannot use the certificate {path}: {error}") from error


@dataclass(frozen=True)
class Key:
    """The secret stays in its file."""

    path: Path
    fingerprint: str

    @classmethod
    def read(cls, path: Path) -> "Key":
        return cls(path.absolute(), _fingerprint(_secret(path).public_key()))

    def sign(self, text: bytes) -> bytes:
        return _secret(self.path).sign(text, _scheme())


def _scheme() -> Any:
    from cryptography.hazmat.primitives import hashes
    from cryptography.hazmat.primitives.asymmetric import ec

    return ec.ECDSA(hashes.SHA256())


def _secret(path: Path) -> Any:
    extra.require()
    from cryptography.hazmat.primitives.serialization import load_pem_private_key

    if not path.is_file():
        raise ValueError(f"There is no key at {path}. Put it there, or give its path as key.")
    if os.name == "posix" and path.stat().st_mode & 0o077:
        raise ValueError(f"Other users have access to the key {path}. Run chmod 600 on it.")
    data = path.read_bytes()
    try:
        return load_pem_private_key(data, password=None)
    except Exception:  # cryptography has a class for each kind of damage
        raise ValueError(f"{path} is not a key, or is damaged. Use the .key file of `torchgossip key`.") from None


def file_of(name: str, folder: Path, suffix: str) -> Path:
    """Where a node's key or certificate lies by default. No name leads out of the folder."""
    return folder / (re.sub(r'^\.|[/\\:*?"<>|%]', lambda found: f"%{ord(found[0]):02X}", name) + suffix)


def make_pair(name: str, folder: Path) -> tuple[Path, Path, Certificate]:
    """Write a site's key and certificate, and return their paths."""
    secret, public = (file_of(name, folder, suffix) for suffix in (".key", ".crt"))
    if public.exists() and not secret.exists():
        raise ValueError(f"{public} is the certificate of another key. Remove it, or use another --folder.")
    unfinished = secret.with_name(f".{secret.name}.making")  # while it is there, a retry completes the pair
    if secret.exists() and not unfinished.exists():
        raise _refusal(secret)
    folder.mkdir(parents=True, exist_ok=True)
    unfinished.touch()
    certificate = complete_key(secret)
    writing.write_text(public, certificate.pem)
    unfinished.unlink()
    return secret, public, certificate


def make_key(path: Path) -> Certificate:
    """Write a new key that only its owner can read. It never replaces a file."""
    extra.require()
    from cryptography.hazmat.primitives.asymmetric import ec

    key = ec.generate_private_key(ec.SECP256R1())
    path.parent.mkdir(parents=True, exist_ok=True)
    try:
        with writing.replacing(path, private=True, new=True) as file:
            file.write(_key_pem(key))
    except FileExistsError:
        raise _refusal(path) from None
    return _certify(key)


def complete_key(path: Path) -> Certificate:
    """Make the key, unless an attempt that failed or was killed got that far."""
    writing.partial_of(path).unlink(missing_ok=True)
    return _certify(_secret(path)) if path.exists() else make_key(path)


def _refusal(path: Path) -> ValueError:
    return ValueError(f"{path} exists, and a roster may depend on it. Remove it, or use another folder.")


def _certify(key: Any) -> Certificate:
    from cryptography import x509
    from cryptography.hazmat.primitives import hashes, serialization

    fingerprint = _fingerprint(key.public_key())
    subject = _subject(fingerprint)
    certificate = (
        x509.CertificateBuilder(subject, subject, key.public_key(), x509.random_serial_number(), *_VALID)
        .add_extension(x509.SubjectAlternativeName([x509.DNSName(_host(fingerprint))]), critical=False)
        .add_extension(x509.BasicConstraints(ca=False, path_length=None), critical=True)
        .sign(key, hashes.SHA256())
    )
    return Certificate(certificate.public_bytes(serialization.Encoding.DER), fingerprint)


def _host(fingerprint: str) -> str:
    return f"{fingerprint}.torchgossip.invalid"


def _subject(fingerprint: str) -> Any:
    from cryptography import x509

    return x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, _host(fingerprint))])


def _fingerprint(public_key: Any) -> str:
    from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat

    return hashlib.sha256(public_key.public_bytes(Encoding.DER, PublicFormat.SubjectPublicKeyInfo)).hexdigest()[:32]


def _key_pem(key: Any) -> bytes:
    from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat

    return key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption())
