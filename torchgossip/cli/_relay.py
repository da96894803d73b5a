"""torchgossip relay. It imports neither PyTorch nor Hydra, and so reports its own errors."""

import argparse
import signal
import socket
import sys
import time
from contextlib import suppress
from pathlib import Path

from torchgossip.peers.identity.roster import Roster, listening_address
from torchgossip.peers.relay import Relay
from torchgossip.peers.transport import listener


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser("torchgossip relay", description="Join sites that cannot call each other.")
    parser.add_argument("roster", metavar="ROSTER", type=Path, help="made with --relay. No key is needed")
    parser.add_argument("--listen", metavar="HOST:PORT", help="in place of the roster's address; or a port, for all")
    options = parser.parse_args(arguments[1:])
    try:
        roster = Roster.read(options.roster)
        if not roster.relayed():
            raise ValueError(f"No link of {options.roster} needs a relay. Make it with `torchgossip roster --relay`.")
        address, bound, others = _listening(roster.relays, options.listen)
    except (ValueError, OSError, ImportError) as error:
        print(f"Error: {error}", file=sys.stderr)
        raise SystemExit(1) from None
    _allow_many_files()
    relay = Relay(roster, bound, others, _say)
    with suppress(ValueError):  # outside the main thread
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, lambda *_: relay.stop())
    _say(f"Listening on {address.removeprefix(':')}, for {len(roster.relayed()):,} links.")
    if options.listen is None and listener.hides(address, bound):
        _say(f"Warning: here, {address} is a loopback address, so no other machine can call. Set --listen PORT.")
    relay.run()


def _listening(relays: list[str], listen: str | None) -> tuple[str, list[socket.socket], list[str]]:
    """The first address that it can take, its sockets, and the relays that it knows itself not to be."""
    failures = []
    for address in relays if listen is None else [listening_address(listen, relays[0])]:
        try:
            bound = listener.bind(address)
        except OSError as error:
            failures.append(f"{address} ({(error.strerror or str(error)).partition(' (while')[0]})")
            continue
        alike = [relay for relay in relays if relay.rpartition(":")[2] == address.rpartition(":")[2]]
        own = [address] if address in relays else alike or relays
        return address, bound, [relay for relay in relays if relay not in own]
    raise OSError(
        f"The relay cannot listen on {', nor on '.join(failures)}. Stop what has that port. Behind NAT, give the inner "
        "address as --listen HOST:PORT, or --listen PORT for all."
    )


def _allow_many_files() -> None:
    """Thirty sites have 870 connections, and the usual limit is 1,024 files."""
    with suppress(ImportError, ValueError, OSError):
        import resource

        resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)


def _say(text: str) -> None:
    line = f"{time.strftime('%Y-%m-%d %H:%M:%S')} {text}"
    with suppress(OSError):  # a full disk must not cut the links
        print(line.encode(sys.stdout.encoding, "replace").decode(sys.stdout.encoding), flush=True)
