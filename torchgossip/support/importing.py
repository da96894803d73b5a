"""Importing large libraries quickly."""

import gc
import importlib
import importlib.util
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

_somebody_froze = False  # it is remembered, since counting the frozen objects goes through all of them


@contextmanager
def uncollected() -> Iterator[None]:
    """Pause the garbage collector, which would go through everything imported so far again and again."""
    global _somebody_froze
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        _somebody_froze = _somebody_froze or gc.get_freeze_count() > 0
        if not _somebody_froze:  # or this would thaw them
            gc.freeze()
            gc.unfreeze()  # it is all in the oldest generation now, without a pass through each younger one
        if was_on:
            gc.enable()


def on_demand(package: str, homes: dict[str, str]) -> tuple[Callable[[str], Any], Callable[[], list[str]]]:
    """A package's `__getattr__` and `__dir__`, so that a relay can use parts of it without PyTorch.

    `homes` has the names that each of its modules gives it. Any other name is a module's own.
    """
    modules = {name: f"{package}.{home}" for home, names in homes.items() for name in names.split()}

    def find(name: str) -> Any:
        if name not in modules and not (name.isidentifier() and importlib.util.find_spec(f"{package}.{name}")):
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        with uncollected():
            module = importlib.import_module(modules.get(name, f"{package}.{name}"))
        setattr(sys.modules[package], name, found := getattr(module, name) if name in modules else module)
        return found

    return find, lambda: sorted({*vars(sys.modules[package]), *sys.modules[package].__all__})
