"""Lists what users' programs may depend on. Run it to add what is new to `public_api.txt`."""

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
        # `Rule` also stands for the private base of all rules.
        members = (
            {*vars(value), *(vars(value.__base__) if value is tg.rules.Rule else ())} if inspect.isclass(value) else ()
        )
        for member in sorted(members):
            if not member.startswith("_") and (member != "strongest_norms" or value is tg.rules.Rule):
                yield from _describe(f"{name}.{member}", getattr(value, member))


def is_kept(line, current):
    """Whether a listed line still holds: as it is, or with further arguments that no old call notices."""
    name, bracket, arguments = line.partition("(")
    if line in current or not bracket:
        return line in current
    now = next((other.partition("(")[2] for other in current if other.startswith(name + "(")), None)
    if now is None:
        return False
    (positional, keywords), (new_positional, new_keywords) = _arguments(arguments), _arguments(now)
    # An argument that was required may have gained a default.
    new_positional = [name if (name := word.partition("=")[0]) in positional else word for word in new_positional]
    added = set(new_positional + new_keywords) - set(positional + keywords)
    in_place = new_positional[: len(positional)] == positional and set(keywords) <= set(new_keywords)
    return in_place and all("=" in argument for argument in added)


def _arguments(text):
    words = [word for word in re.split(r", (?![^()]*\))", text.removesuffix(")")) if word]
    star = words.index("*") if "*" in words else len(words)
    return words[:star], words[star + 1 :]


if __name__ == "__main__":
    listed = FILE.read_text().splitlines()
    FILE.write_text("\n".join([*listed, *(line for line in listing() if line not in listed)]) + "\n")
