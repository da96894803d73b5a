"""A `Trainer` whose gossip happens elsewhere, as a real peer's does."""

import warnings
from typing import Any

from torch import Tensor
from torch.utils.data import Dataset

from torchgossip.support import layout, seeds
from torchgossip.training._trainer import Trainer
from torchgossip.training.batches import Loader


class SingleNode:
    """Makes a trainer of one node draw the batches that the node in `row` of a whole network would.

    Attributes:
        model: it shares its trainable parameters with the trainer.
    """

    def __init__(self, trainer: Trainer, shard: Dataset[Any], row: int, batch_size: int) -> None:
        self._trainer, nodes = trainer, range(row, row + 1)
        trainer._loader = Loader([shard] * nodes.stop, nodes, batch_size, trainer._recipe.seed, trainer._reader)
        trainer._executor.nodes = nodes
        self.model = layout.model_on_row(trainer._recipe.model, trainer.parameters[0])

    def loss(self) -> Tensor:
        """Of `model`, on the latest batch. All calls in a round see the same dropout, so that they can be compared."""
        trainer, recipe = self._trainer, self._trainer._recipe
        step = trainer.round * trainer._local_steps - 1
        with seeds.seeded(step, trainer.parameters.device):
            *inputs, target = next(trainer._loader.each(step))
            return recipe.loss(recipe.forward(self.model, inputs), target)


def skip_to(trainer: Trainer, round: int) -> None:
    """Pass over rounds without training, so that batches and the learning rate are those of the later one."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*lr_scheduler.step")  # PyTorch expects an optimizer step in between
        for _ in range(trainer.round, round):
            for scheduler in trainer._executor.schedulers:
                scheduler.step()
    trainer.round = round
