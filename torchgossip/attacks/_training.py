"""What attackers know of a training run."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

from torch import Tensor


class Training(ABC):
    """`view.training`. Vectors are `[d]`, laid out like a row of `view.x`.

    The attackers' samples are drawn from all the honest nodes' training data, and never from a test set.
    """

    @property
    @abstractmethod
    def mean_step(self) -> Tensor:
        """How this round's local steps moved the honest nodes' mean."""

    @property
    @abstractmethod
    def classes(self) -> int | None:
        """How many there are, where each target is one class, numbered from 0."""

    @property
    def local_steps(self) -> int:
        """How many each round has."""
        return 1

    @abstractmethod
    def batch(self, number: int | None = None) -> Sequence[Any]:
        """The model's inputs, and then the targets. By default this round's batch, and otherwise a fixed one."""

    @abstractmethod
    def gradient(self, parameters: Tensor, batch: Sequence[Any] | None = None) -> Tensor:
        """Of the loss at any parameters, on this round's batch or on one of your own making."""

    def node_gradients(self, parameters: Tensor) -> Tensor:
        """`[n, d]`, of each node's loss on its own latest batch."""
        raise NotImplementedError

    def input_gradient(self, parameters: Tensor, batch: Sequence[Any], input: Tensor) -> Tensor:
        """Of the loss, with respect to one of the batch's tensors, which must require it."""
        raise NotImplementedError

    def with_trigger_word(self, inputs: Sequence[Any], word: str, rows: slice) -> list[Any] | None:
        """A copy of a batch's inputs, in which these rows start with the word. None unless they are texts."""
        return None

    @abstractmethod
    def sgd_step(self, parameters: Tensor, batch: Sequence[Any] | None = None) -> Tensor:
        """`−rate·gradient` at the honest nodes' learning rate.

        The rate of an optimizer such as Adam is on another scale, so there the step is made as long as a node's.
        """
