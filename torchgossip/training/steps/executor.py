"""What the two ways of running the local steps have in common."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler, ReduceLROnPlateau

from torchgossip.training.batches import Loader
from torchgossip.training.forward import Forward
from torchgossip.training.task.definition import Task

MakeOptimizer = Callable[[list[nn.Parameter]], Optimizer]
MakeScheduler = Callable[[Optimizer], LRScheduler]
PerNode = dict[str, Tensor | list[Any]]  # every value has one entry per node, so that ranks can split it


@dataclass(frozen=True)
class Recipe:
    """How one node trains. Its loss on a batch is `task.loss(forward(model, batch[:-1]), batch[-1])`."""

    model: nn.Module
    forward: Forward
    task: Task
    optimizer: MakeOptimizer
    scheduler: MakeScheduler | None
    max_grad_norm: float | None
    seed: int
    frequencies: Tensor | None = None  # [own nodes, classes], for `logit_adjusted`
    compiler: Callable[[Any], Any] | None = None

    def new_optimizer(self, parameters: list[nn.Parameter]) -> Optimizer:
        """With settings of its own: a learning rate given as a tensor would be shared, and decayed by every node."""
        optimizer = self.optimizer(parameters)
        if not isinstance(optimizer, Optimizer):
            raise TypeError(f"optimizer must make a torch.optim.Optimizer, but made a {type(optimizer).__name__}.")
        for group in optimizer.param_groups:
            group.update({key: value.clone() for key, value in group.items() if isinstance(value, Tensor)})
        return optimizer


class Executor(ABC):
    """Trains the rows of `x`, which belong to `nodes`, in place."""

    name: str

    def __init__(self, recipe: Recipe, x: Tensor, nodes: range, optimizers: list[Optimizer]) -> None:
        self.recipe, self.x, self.nodes, self.optimizers = recipe, x, nodes, optimizers
        self.schedulers = [recipe.scheduler(optimizer) for optimizer in optimizers if recipe.scheduler]
        if any(isinstance(scheduler, ReduceLROnPlateau) for scheduler in self.schedulers):
            raise ValueError("ReduceLROnPlateau needs a validation loss. Use a schedule over rounds instead.")

    @abstractmethod
    def like(self, recipe: Recipe, x: Tensor) -> "Executor":
        """A new one of this kind, for the same nodes."""

    @abstractmethod
    def step(self, loader: Loader, step: int, forward: Forward) -> Tensor:
        """One optimizer step on every node. Returns their losses. It seeds the global generators."""

    @abstractmethod
    def outputs(self, inputs: Sequence[Any], forward: Forward) -> Iterator[Any]:
        """Each node's output on the same inputs. Whatever the model does to its parameters is undone."""

    @abstractmethod
    def modules(self) -> list[nn.Module]:
        """The modules whose training mode decides what `outputs` does."""

    @abstractmethod
    def local_state(self, row: int) -> dict[str, Any]: ...

    @abstractmethod
    def load_local_state(self, row: int, state: dict[str, Any]) -> None: ...

    @abstractmethod
    def optimizer_state(self) -> tuple[PerNode, dict[str, Any]]:
        """The state of optimizers and schedulers: what is per node, and what all nodes share."""

    @abstractmethod
    def load_optimizer_state(self, per_node: PerNode, shared: dict[str, Any]) -> None: ...

    def _load(self, optimizer: Optimizer, state: dict[str, Any]) -> None:
        """Whether a step is fused belongs to this executor and device, not to the run."""
        for stored, own in zip(state["param_groups"], optimizer.param_groups, strict=False):
            stored.update({key: own[key] for key in ("fused", "foreach", "capturable") if key in own})
        optimizer.load_state_dict(state)
