"""Comparing and naming the configs of runs, whichever release stored them."""

import warnings
from collections.abc import Callable
from typing import Any

from torchgossip.files import edition

Config = dict[str, Any]

# In a launch's config: the dotted keys that the user left at a default which has changed since a release.
UNCHOSEN = "_unchosen"

# They change how a run is carried out or watched, but not where it ends (beyond rounding). The edition is nobody's
# choice, and two editions draw their test rows differently, as two seeds draw their batches.
INCIDENTAL = frozenset(
    {"device", "threads", "timeout", "eval_every", "eval_batch_size", "log_every", "checkpoint_every"}
    | {"executor", "compile", "gossip.kernel", "data.download", "data.lazy", "model.revision", "score", edition.KEY}
    | {"encoder"}  # a fingerprint tells whether it is the same
)

# Keys that joined a released command or option, with the value that runs had before. A key that was null needs
# no entry, as a missing key counts as null everywhere.
_ADDED = {
    "precision": "float32",
    "compile": False,
    "settle": 0,
    "personal": False,
    "attack.around": "self",
    "attack.relative": False,
    edition.KEY: 1,
}


def upgrade(config: Config) -> Config:
    """A copy to compare with others, in which keys that the run's release lacked have the values that it implied."""
    config = {key: dict(value) if isinstance(value, dict) else value for key, value in config.items()}
    for dotted, value in _ADDED.items():
        group, _, key = dotted.rpartition(".")
        settings = config.get(group) if group else config
        if isinstance(settings, dict) and is_built_in(settings.get("_target_")):
            settings.setdefault(key, value)
    return config


def as_begun(config: Config, stored: Config | None) -> Config:
    """The launch's config, with the values that the run's first launch fixed, whatever the defaults have become.

    Those are the data's edition, the `UNCHOSEN` keys, and a horizon that was left open: a schedule or a budget keeps
    that of the first launch, so that more rounds do not rewrite its past. Without a `stored` config, this
    launch is the first.
    """
    unchosen = config.get(UNCHOSEN, ())
    fixed = {key: _at(config, key, None) for key in unchosen}
    fixed[edition.KEY] = config.get(edition.KEY, edition.current())
    has_schedule = _at(config, "rule._target_", None) == "torchgossip.rules.BALANCE"
    for key in ("schedule.horizon", "privacy.rounds", *["rule.horizon"] * has_schedule):
        if _at(config, key, 0) is None:
            fixed[key] = config["rounds"]
    config, begun = {key: value for key, value in config.items() if key != UNCHOSEN}, stored and upgrade(stored)
    for key, value in fixed.items():
        group, _, setting = key.rpartition(".")
        if key in unchosen and setting not in _at(begun, group, [setting]):  # it belongs to today's default alone
            config = _with(config, group, {k: v for k, v in _at(config, group, {}).items() if k != setting})
            continue
        config = _with(config, key, kept := _at(begun, key, value))
        if key in unchosen and _changes(kept, value, key):
            shown = name(kept) if is_option(kept) else kept
            warnings.warn(f"This run keeps the {key} that it began with, {shown}.", stacklevel=2)
    return config


def _at(config: Any, dotted: str, otherwise: Any) -> Any:
    for key in dotted.split("."):
        if not isinstance(config, dict) or key not in config:
            return otherwise
        config = config[key]
    return config


def _with(config: Config, dotted: str, value: Any) -> Config:
    key, _, rest = dotted.partition(".")
    return config | {key: _with(config.get(key) or {}, rest, value) if rest else value}


def changes(stored: Config, wanted: Config) -> list[str]:
    """The settings that affect results and differ, each as a phrase."""
    return _changes(upgrade(stored), upgrade(wanted), "")


def _changes(old: Any, new: Any, key: str) -> list[str]:
    if key in INCIDENTAL or key in ("rounds", "settle"):
        return []
    before, after = {} if old is None else old, {} if new is None else new
    # Where a whole option was swapped, its own settings need no mention.
    if isinstance(before, dict) and isinstance(after, dict) and before.get("_target_") == after.get("_target_"):
        keys = sorted(before.keys() | after.keys(), key=str)
        return [text for k in keys for text in _changes(before.get(k), after.get(k), f"{key}.{k}".removeprefix("."))]
    if same(old, new):
        return []
    was, now = (name(value, _briefly) if is_option(value) else value for value in (old, new))
    return [f"{key} was {was} and is now {now}"]


def flatten(config: Config, prefix: str = "") -> Config:
    """With dotted keys, as on the command line."""
    flat: Config = {}
    for key, value in config.items():
        flat |= flatten(value, f"{prefix}{key}.") if isinstance(value, dict) else {f"{prefix}{key}": value}
    return flat


def same(a: Any, b: Any) -> bool:
    return a == b or repr(a) == repr(b)  # NaN differs from itself


def is_option(value: Any) -> bool:
    """Whether it is the settings of something to make, such as a rule, or the rule within a rule."""
    return isinstance(value, dict) and "_target_" in value


def class_name(target: str) -> str:
    return target.rpartition(".")[2]


def name(
    option: Config,
    spell: Callable[[str], str] = class_name,
    details: Callable[[Config], list[str]] = lambda option: [],
) -> str:
    """Its class with those that it wraps, as in `NNM(GeometricMedian)`. `details` adds arguments to each."""
    inner = {key: name(value, spell, details) for key, value in sorted(option.items()) if is_option(value)}
    arguments = [text if len(inner) == 1 else f"{key}={text}" for key, text in inner.items()] + details(option)
    return spell(str(option["_target_"])) + f"({', '.join(arguments)})" * bool(arguments)


def _briefly(target: str) -> str:
    return class_name(target) if is_built_in(target) else target


def is_built_in(target: Any) -> bool:
    """Whether it is a `_target_` of the packaged options, and not a user's own."""
    return target is None or str(target).startswith(("torchgossip.", "torch.optim."))
