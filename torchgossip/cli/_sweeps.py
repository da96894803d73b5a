"""Naming a sweep's folders after its settings, so that the same sweep finds them again."""

import hashlib
import re
import shlex
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.experimental.callback import Callback
from omegaconf import DictConfig, OmegaConf
from omegaconf import __version__ as omegaconf_version

from torchgossip.cli import _workers
from torchgossip.cli._composing import SweepLoader
from torchgossip.jobs import process
from torchgossip.runs import configs, storage

CLEAN_UP = ExitStack()  # to be closed when a launch ends: Hydra tells a callback only of a sweep that succeeds

_LONGEST = 120
# Stored sweeps have the executor in their folders' names, and must find them again.
_UNNAMED = (configs.INCIDENTAL | {"rounds"}) - {"executor"}


def naming(command: str, overrides: list[str]) -> list[str]:
    """Hydra overrides that keep out of the names whatever a resumed run may change."""
    parsed = OverridesParser.create().parse_overrides(overrides)
    fixed = {override.key_or_group for override in parsed if not override.is_sweep_override()}
    free = sorted(fixed & _UNNAMED)
    telling = [str(o.input_line) for o in parsed if o.key_or_group not in free and not o.is_hydra_override()]
    return [
        f"hydra.job.name={command}-{_digest(' '.join(sorted(telling)))}",
        f"hydra.job.config.override_dirname.exclude_keys=[{','.join(free)}]",
    ]


def folder_name(overrides: str) -> str:
    """Readable and safe. A name that had to be changed ends in a hash, so that it stays unique."""
    safe = re.sub(r"[^\w.,=+-]", "_", overrides)[:_LONGEST]
    return (safe if safe == overrides else f"{safe}-{_digest(overrides)}") or "defaults"


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:8]


class SweepCallback(Callback):
    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        if process.is_sharded():  # Hydra would turn an ordinary exception into a warning
            raise SystemExit(
                "Error: a sweep cannot run inside torchrun. Launch each run with torchrun, "
                "or run the sweep without it and add hydra/launcher=joblib."
            )

        if any(override.startswith("hydra.run.dir=") for override in config.hydra.overrides.hydra):
            raise SystemExit("Error: a sweep has a folder for each run. Name theirs with hydra.sweep.dir instead.")

        hydra: Any = GlobalHydra.instance().hydra
        hydra.config_loader = SweepLoader(hydra.config_loader.get_search_path())
        if "joblib" in str(config.hydra.launcher.get("_target_")):
            CLEAN_UP.enter_context(_workers.supervising(Path(config.hydra.sweep.dir)))

    def on_multirun_end(self, config: DictConfig, **kwargs: Any) -> None:
        if any(Path(config.hydra.sweep.dir).rglob(storage.CONFIG)):
            print(f"\nCompare the runs: {process.program('torchgossip')} report {shlex.quote(config.hydra.sweep.dir)}")


# At import, so that a launcher's worker processes have it too. OmegaConf 2.4 gave the function a new name.
_IS_OLD = omegaconf_version.startswith(("2.2.", "2.3."))
_register: Any = OmegaConf.register_new_resolver if _IS_OLD else OmegaConf.register_resolver
_register("folder_name", folder_name, replace=True)
