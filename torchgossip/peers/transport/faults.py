"""Why a link fails, in words for a node's operator."""

import errno
import socket
import ssl
from typing import NamedTuple

_UNROUTED = errno.ENETUNREACH, errno.EHOSTUNREACH, errno.ENETDOWN, errno.EHOSTDOWN, errno.EADDRNOTAVAIL
_SHORTAGES = errno.EMFILE, errno.ENFILE, errno.ENOBUFS, errno.ENOMEM
_REFUSALS = "UNKNOWN_CA", "BAD_CERTIFICATE", "CERTIFICATE_UNKNOWN", "CERTIFICATE_REQUIRED", "DECRYPT_ERROR"


class Fault(NamedTuple):
    """`problem` ends a sentence that starts with the neighbour's name.

    Attributes:
        status: `"malformed"` or `"incompatible"`, if it is the neighbour's own doing, or `"excluded"`.
        is_lasting: somebody has to act, so waiting will not mend it.
    """

    problem: str
    status: str = ""
    is_lasting: bool = False


class LinkError(Exception):
    """It ends a connection."""

    def __init__(self, problem: str, status: str = "malformed") -> None:
        super().__init__(problem)
        self.fault = Fault(problem, status, is_lasting=bool(status))


def other_version(theirs: int, ours: int) -> LinkError:
    problem = f"speaks protocol version {theirs}, and we speak version {ours}. Install the same release at all sites"
    return LinkError(problem, "incompatible")


def of_dialling(error: OSError, address: str, proxy: str | None) -> Fault:
    """Before there is a connection, to the address or to the proxy."""
    if isinstance(error, socket.gaierror):
        cause = "the name does not resolve"
    elif isinstance(error, ConnectionRefusedError):
        cause = "nothing listens there"
    elif isinstance(error, TimeoutError):
        cause = "nothing answers, as when a firewall drops the packets"
    elif error.errno in _SHORTAGES:
        return of_our_own(error)
    elif error.errno in _UNROUTED:
        cause = "there is no route to it"
    else:
        cause = _words(error)
    return Fault(
        f"cannot be reached at {address}: {cause if proxy is None else f'the proxy {proxy} is down ({cause})'}"
    )


def of_handshake(error: OSError, address: str) -> Fault:
    if isinstance(error, ssl.SSLCertVerificationError):
        problem = f"shows a certificate at {address} that is not the one in our roster. Compare the fingerprints"
        return Fault(problem, is_lasting=True)
    if isinstance(error, ssl.SSLError) and str(error.reason).endswith(_REFUSALS):
        problem = "refuses our certificate: its roster has another for us, or no link to us. Compare the rosters"
        return Fault(problem, is_lasting=True)
    if isinstance(error, TimeoutError):
        return Fault(f"cannot be reached at {address}: something takes the connection, and then says nothing")
    if isinstance(error, ConnectionError | ssl.SSLEOFError | ssl.SSLZeroReturnError):
        return Fault(f"cannot be reached at {address}: something takes the connection, and closes it at once")
    return Fault(f"cannot be reached at {address}: what listens there is not a torchgossip node ({_words(error)})")


def of_connection(error: OSError) -> Fault:
    if isinstance(error, TimeoutError):
        return Fault("went silent, and the connection was given up")
    is_closed = isinstance(error, ConnectionError | ssl.SSLEOFError | ssl.SSLZeroReturnError)
    return Fault("closed the connection" if is_closed else f"lost the connection ({_words(error)})")


def of_our_own(error: Exception) -> Fault:
    """This node failed, as for lack of memory or of open files."""
    cause = _words(error) if isinstance(error, OSError) else f"{type(error).__name__}: {error}".removesuffix(": ")
    return Fault(f"could not be served, for an error at this site ({cause}). It is tried again")


def _words(error: OSError) -> str:
    return str(getattr(error, "reason", None) or error.strerror or error).lower().replace("_", " ")
