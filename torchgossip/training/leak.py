"""How well a neighbour can tell a node's training rows from others, by that node's messages.

A message has just been trained on the node's rows, and the other nodes' messages have not. So a row whose loss falls
by a large factor from their mean towards that message, time after time, is likely one of the node's.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import Dataset, Subset

from torchgossip.data import inspection
from torchgossip.support import seeds
from torchgossip.training.privacy import row_losses
from torchgossip.training.scoring import rows, sites
from torchgossip.training.scoring.scorer import scoring
from torchgossip.training.steps.local import LocalTraining

_NODES, _ROWS, _LOOKS = 4, 250, 15  # at most
_BATCH = 64


@dataclass
class _Target:
    """`parts` are rows of its own and test rows. `sums` has the sum of each one's gains."""

    node: int
    parts: list[Dataset[Any]]
    offset: Tensor
    sums: Tensor
    classes: np.ndarray


class Leak:
    """It follows the nodes with the fewest rows, which leak most. Looking costs at most about as much as training."""

    def __init__(self, local: LocalTraining, test: Dataset[Any], rounds: int) -> None:
        self._local, self._targets, self._heard = local, [], 0
        sizes, groups, homes = local.loader.sizes, np.array(sites.groups_of(test)), sites.homes(local.shards)
        smallest = np.argsort(sizes, kind="stable")[:_NODES].tolist() if len(sizes) > 1 else []
        for node in smallest:
            own = np.flatnonzero(np.isin(groups, [site for site, home in homes.items() if home == node]))
            others = own if len(own) else np.arange(inspection.length(test, "The test set"))
            parts = [_some(local.shards[node], np.arange(sizes[node])), _some(test, others)]
            count = sum(map(len, parts))  # type: ignore[arg-type]
            sums = torch.zeros(count, dtype=torch.float64, device="cpu")
            self._targets.append(_Target(node, parts, torch.zeros_like(local.executor.x[0]), sums, np.zeros(count)))
        trained = rounds * local.settings.local_steps * local.settings.batch_size * len(sizes)
        looks = max(2, min(_LOOKS, trained // max(1, sum(len(target.classes) for target in self._targets))))
        self._due = {math.ceil(rounds * look / looks) - 1 for look in range(1, looks + 1)}

    @torch.no_grad()
    def hear(self, round: int) -> None:
        """After a round's local steps, when the nodes hold what they send."""
        local, x = self._local, self._local.executor.x
        total, self._heard = x.sum(0), self._heard + 1
        for target in self._targets:
            others = (total - x[target.node]) / (len(x) - 1)
            target.offset += x[target.node] - others
            if round in self._due:
                state = local.executor.local_state((target.node + 1) % len(x))  # buffers are not sent
                models = [local.model_at(row, state) for row in (others, others + target.offset / self._heard)]
                gains = self._gains(models, target).nan_to_num(0, 0, 0)
                target.sums += (gains / gains.std()).nan_to_num(0, 0, 0)  # late messages differ less, and tell as much
                target.offset.zero_()
        if round in self._due:
            self._heard = 0

    def _gains(self, models: list[nn.Module], target: _Target) -> Tensor:
        local, losses, classes = self._local, [], []
        task, size = local.recipe.task, 1 if local.recipe.forward.own_loss else _BATCH
        with scoring(local.recipe, models) as forward:
            for batch in (b for part in target.parts for b in local.reader.in_order(part, size, local.recipe.seed)):
                outputs, count = [forward(model, batch[:-1]) for model in models], rows.count(batch)
                if task.facts.standard and task.kind == "multi_class" and task.facts.weight is None:
                    outputs = [output.double() for output in outputs]  # a memorised row's loss is 0 in float32
                if count == 1:
                    before, after = (task.loss(output, batch[-1]).reshape(1) for output in outputs)
                elif rows.has_rows((outputs, batch[-1]), count):
                    before, after = (row_losses(task, output, batch[-1]) for output in outputs)
                else:
                    before = after = torch.zeros(count)
                losses.append(torch.stack([before, after]).cpu().double())
                is_numbered = task.kind in ("binary", "multi_class") and task.encoding is not None
                classes.append(batch[-1].flatten().cpu().double() if is_numbered else torch.zeros_like(losses[-1][0]))
        target.classes = torch.cat(classes).numpy()
        found = torch.cat(losses, 1)
        found = found if (found < 0).any() else found.clamp(min=1e-12).log()
        return found[0] - found[1]

    def summary(self) -> dict[str, Any]:
        """`leak` has the mean `auroc` over the nodes, the `most` at one, and what `chance` stays below at 95%."""
        found = [each for each in map(_auroc, self._targets) if each is not None]
        if not found:
            return {}
        values, variances = np.array(found).T
        chance = 0.5 + 1.645 * math.sqrt(variances.sum()) / len(found)
        return {"leak": {"auroc": float(values.mean()), "most": float(values.max()), "chance": chance}}

    def state_dict(self) -> dict[str, Any]:
        own = [[t.offset.to("cpu", copy=True), t.sums.clone(), torch.from_numpy(t.classes)] for t in self._targets]
        return {"heard": self._heard, "targets": own}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._heard = state["heard"]
        for target, (offset, sums, classes) in zip(self._targets, state["targets"], strict=True):
            target.offset, target.sums, target.classes = offset.to(target.offset), sums, classes.numpy()


def _some(dataset: Dataset[Any], among: np.ndarray) -> Dataset[Any]:
    return Subset(dataset, np.random.default_rng(seeds.derive(0, "leak")).permutation(among)[:_ROWS].tolist())


def _auroc(target: _Target) -> tuple[float, float] | None:
    """Between rows of one class, or it would tell only which classes a node has. With its variance by chance."""
    if not target.sums.any():
        return None
    scores, count = target.sums.numpy(), len(target.parts[0])  # type: ignore[arg-type]
    are_alike = target.classes[:count, None] == target.classes[None, count:]
    if not (pairs := are_alike.sum()):
        return None
    wins = (1 + np.sign(scores[:count, None] - scores[None, count:])) / 2
    spread = pairs + (are_alike.sum(0) ** 2).sum() + (are_alike.sum(1) ** 2).sum()
    return float(wins[are_alike].mean()), float(spread / (12 * pairs**2))
