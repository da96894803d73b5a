"""Lists what users' programs may depend on. Run it to rewrite `public_api.txt`."""

import inspect
import re
from pathlib import Path

import torchgossip as tg
from torchgossip.cli._config import known_keys

FILE = Path(__file__).with_suffix(".txt")
CONF = Path(__file__).parent.parent / "conf"


def listing():
    options = [f"option {path.parent.name}={path.stem}" for path in sorted(CONF.glob("*/*.yaml"))]
    keys = [f"key {key}" for key in sorted(known_keys())]
    return [*_describe("tg", tg), *options, *keys]


def _describe(name, value):
    if inspect.ismodule(value):
        for member in value.__all__:
            yield from _describe(f"{name}.{member}", getattr(value, member))
    elif not callable(value) or value is tg.RankLostError:
        yield name
    else:
        parameters = [p.replace(annotation=p.empty) for p in inspect.signature(value).parameters.values()]
        yield name + re.sub(r" at 0x\w+", "", str(inspect.Signature(parameters)))
        for member in sorted(vars(value)) if inspect.isclass(value) else ():
            if not member.startswith("_") and (member != "strongest_norms" or value is tg.rules.Rule):
                yield from _describe(f"{name}.{member}", getattr(value, member))


if __name__ == "__main__":
    FILE.write_text("\n".join(listing()) + "\n")
