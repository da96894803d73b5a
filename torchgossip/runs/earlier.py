"""What a new run takes from the one that `init` names."""

from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any

from torch import Tensor, nn

from torchgossip.runs import _exporting, account, checkpoints, storage
from torchgossip.runs._load import Run, load_run
from torchgossip.support import checks, layout


class Earlier:
    """A run's shared model, or an export's.

    Attributes:
        encoder: its state, if it has one.
        history: which part each row had, if that is known.
    """

    def __init__(self, path: Path, runs: list[Run]) -> None:
        self.path, self._runs, self._run = path, runs, runs[0].shared
        state = self._run._state
        if "layout" not in state:
            raise ValueError(f"init={path} is a run of `average`, which has no model. Name a run that trained.")
        self.config, self.fingerprints, self.is_export = self._run.config, self._run._fingerprints, "export" in state
        self.encoder: dict[str, Any] | None = state.get("encoder")
        self.history: dict[str, Tensor] | None = state.get("history")
        self.outputs: int | None = state.get("outputs")

    @property
    def accounts(self) -> list[account.Stored]:
        """Of privacy. A model that was tuned or trained alone has none."""
        return [own for run in self._runs for own in run._accounts()] if self._run._kind(None) == "shared" else []

    @cached_property
    def _weights(self) -> dict[str, Any]:
        is_in_the_files = self._run._is_whole_export and self.config["model"].get("lora") is None
        weights = self._run.state_dict() if is_in_the_files else self._run._stored(None)
        if not all(weights[name].isfinite().all() for name in self._run._state["layout"] if name in weights):
            raise ValueError(f"The model in {self.path} has diverged. Give init an earlier file in its checkpoints/.")
        return layout.plain_names(weights)

    @cached_property
    def digest(self) -> str:
        return _exporting.digest(self._weights)

    def load_into(self, model: nn.Module, base: str | None) -> None:
        """`base` is the digest of the pretrained model that it is built on."""
        model, weights = getattr(model, "_orig_mod", model), self._weights
        own = {name: getattr(value, "shape", None) for name, value in model.state_dict().items()}
        differing = [name for name in layout.trainable(model) if name not in weights]
        differing += [name for name, value in weights.items() if own.get(name, ()) != getattr(value, "shape", None)]
        if differing:
            raise ValueError(
                f"The model differs from the one in {self.path}, in {checks.some(differing, 3)}. Give the settings of "
                "model that it had, or leave them all out."
            )
        if self.config["model"].get("lora") and base != (self.encoder or {})["base"]["digest"]:
            raise ValueError(f"The adapters in {self.path} belong to another base model. Give that one as model.name.")
        model.load_state_dict(weights, strict=False)


def opened(source: Any) -> Earlier:
    """A trial stands for its first node. The runs of an audit or a sweep open it once."""
    path = Path(str(source)).expanduser()
    if not path.exists():
        raise ValueError(f"init={path} does not exist. Name a run's folder, one of its checkpoints, or an export.")
    folders = [config.parent for config in sorted(path.glob(f"nodes/*/{storage.CONFIG}"))] or [path]
    files = [file for folder in folders for file in checkpoints.paths(folder)] or [path, *path.glob("*.*")]
    stamps = tuple((file.absolute(), file.stat().st_ino, file.stat().st_mtime_ns) for file in files)
    return _opened(path, tuple(folders), stamps)


@lru_cache(maxsize=1)
def _opened(path: Path, folders: tuple[Path, ...], stamps: object) -> Earlier:
    return Earlier(path, [*map(load_run, folders)])
