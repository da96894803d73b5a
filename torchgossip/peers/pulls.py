"""Sums over a run of how a node and its neighbours differ. One round shows little, as most of it is noise."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

import torch
from torch import Tensor

from torchgossip.gossip.kernels import star
from torchgossip.support import memory

FAR = 10.0  # times the usual distance between two of the others


@dataclass
class Count:
    """A sender's rounds: those in which it could be compared, those in which it was `FAR`, and the last such run."""

    compared: int = 0
    far: int = 0
    streak: int = 0


class Pulls:
    """The senders are the node itself and then its neighbours.

    Attributes:
        sums: by name, the offsets from the node, over the rounds in which that neighbour was heard and not far.
        summed: how many rounds those were.
    """

    def __init__(self, names: Sequence[str], like: Tensor) -> None:
        dtype = star.working(like.dtype)
        what, size = "Watching each neighbour's pull", len(like) * dtype.itemsize
        memory.require(2 * len(names) * size, what, "Use a smaller model, or a sparser graph.")
        self.names, self.counts = list(names), {name: Count() for name in names}
        self.sums = {name: torch.zeros(len(like), dtype=dtype, device="cpu") for name in names[1:]}
        self.summed = dict.fromkeys(self.sums, 0)

    def add(self, vectors: Tensor, arrived: Sequence[int]) -> None:
        """Row 0 is the node's, and `arrived` numbers the neighbours whose rows count."""
        rows, names = [0, *(1 + place for place in arrived)], self.names
        gram = torch.zeros(len(rows), len(rows), dtype=torch.float64, device="cpu")
        for block in star.blocks(vectors):
            offsets = block[rows].double().sub_(block[0])
            gram += offsets @ offsets.T
        squares = gram.diagonal()[:, None] + gram.diagonal() - 2 * gram
        distances = squares.nan_to_num(math.inf, math.inf, math.inf).clamp(min=0).sqrt()
        are_far = _far(distances)
        for row, is_far in zip(rows, are_far, strict=False):
            count = self.counts[names[row]]
            count.compared += 1
            count.far, count.streak = count.far + is_far, (count.streak + 1) * is_far
        for place, row in enumerate(rows[1:], 1):
            if distances[0, place] < math.inf and not (are_far and (are_far[0] or are_far[place])):
                self.sums[names[row]].add_(vectors[row] - vectors[0])
                self.summed[names[row]] += 1

    def from_the_middle(self, fewest_rounds: int) -> dict[str, Tensor]:
        """Each sender's sum, as if it had always been heard, less the senders' median. It takes three of them."""
        rounds = max(self.summed.values(), default=0)
        heard = [name for name, count in self.summed.items() if count >= max(fewest_rounds, rounds / 4)]
        if len(heard) < 2:
            return {}
        sums = torch.stack([torch.zeros_like(self.sums[heard[0]]), *(self.sums[name] for name in heard)])
        sums[1:] *= torch.tensor([[rounds / self.summed[name]] for name in heard], device="cpu")
        for block in star.blocks(sums):
            block -= block.sort(0).values[(len(sums) - 1) // 2 : len(sums) // 2 + 1].mean(0)
        return dict(zip([self.names[0], *heard], sums, strict=True))

    def state_dict(self) -> dict[str, Any]:
        counts = {name: asdict(count) for name, count in self.counts.items()}
        return {"counts": counts, "sums": self.sums, "summed": self.summed}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """By name, whoever has joined or left."""
        self.counts |= {name: Count(**count) for name, count in state["counts"].items() if name in self.counts}
        for name in self.sums.keys() & state["sums"].keys():
            self.sums[name], self.summed[name] = state["sums"][name], state["summed"][name]


def _far(distances: Tensor) -> list[bool]:
    """Whether each is that far from more than half of the others. Empty among fewer than three."""
    size, found = len(distances), []
    for sender in range(size if size > 2 else 0):
        others = [k for k in range(size) if k != sender]
        among = distances[others][:, others][tuple(torch.triu_indices(size - 1, size - 1, 1, device="cpu"))]
        usual = among[among > 0].median()  # attackers may echo
        found.append(bool(distances[sender, others].median() > FAR * usual))
    return found
