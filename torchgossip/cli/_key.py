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
    secret, public, certificate = keys.make_pair(name_of(options.name), options.folder.expanduser())
    Display().table(
        {
            "Key": f"{secret}, which never leaves this site",
            "Certificate": f"{public}, for whoever puts the roster together",
            "Fingerprint": certificate.fingerprint,
        }
    )
