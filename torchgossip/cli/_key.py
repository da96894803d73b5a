"""torchgossip key."""

import argparse
from pathlib import Path

from torchgossip.cli._display import Display
from torchgossip.peers.identity import keys
from torchgossip.peers.identity.roster import name_of


def run(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser("torchgossip key", description="Make one site's key and certificate.")
    parser.add_argument("name", metavar="NAME", help="the site's name in the roster")
    parser.add_argument("--folder", type=Path, default=Path(), help="for NAME.key and NAME.crt; by default this one")
    options = parser.parse_args(arguments)
    name, folder = name_of(options.name), options.folder.expanduser()
    secret, public = (keys.file_of(name, folder, suffix) for suffix in (".key", ".crt"))
    if public.exists() and not secret.exists():
        raise ValueError(f"{public} is the certificate of another key. Remove it, or use another --folder.")
    certificate = keys.make_key(secret)
    public.write_text(certificate.pem, encoding="ascii")
    Display().table(
        {
            "Key": f"{secret}, which never leaves this site",
            "Certificate": f"{public}, for whoever puts the roster together",
            "Fingerprint": certificate.fingerprint,
        }
    )
