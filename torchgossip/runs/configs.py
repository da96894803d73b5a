"""Comparing the configs of runs."""

from typing import Any

# They change how a run is carried out or watched, but not where it ends (beyond rounding).
INCIDENTAL = frozenset(
    {"device", "threads", "timeout", "eval_every", "eval_batch_size", "log_every", "checkpoint_every"}
    | {"gossip.kernel", "data.download", "data.lazy"}
)


def flatten(config: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """With dotted keys, as on the command line."""
    flat: dict[str, Any] = {}
    for key, value in config.items():
        flat |= flatten(value, f"{prefix}{key}.") if isinstance(value, dict) else {f"{prefix}{key}": value}
    return flat


def changes(stored: dict[str, Any], wanted: dict[str, Any]) -> list[str]:
    """The settings that affect results and differ, each as a phrase."""
    old, new = flatten(stored), flatten(wanted)
    keys = sorted((old.keys() | new.keys()) - INCIDENTAL - {"rounds"})
    differing = [key for key in keys if not same(old.get(key), new.get(key))]
    # Where a whole option was swapped, its own settings need no mention.
    swapped = tuple(key.removesuffix("_target_") for key in differing if key.endswith("._target_"))
    shown = [key for key in differing if key.endswith("._target_") or not key.startswith(swapped)]
    return [f"{key.removesuffix('._target_')} was {old.get(key)} and is now {new.get(key)}" for key in shown]


def same(a: Any, b: Any) -> bool:
    return a == b or repr(a) == repr(b)  # NaN differs from itself
