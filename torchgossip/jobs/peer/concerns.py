"""What a site has seen of a neighbour, or of itself, that somebody should look into. It changes nothing."""

import json
import re
import statistics
import warnings
from typing import Any

import torch
from torch import Tensor

from torchgossip.peers.pulls import FAR, Count, Pulls
from torchgossip.support import layout
from torchgossip.training.forward import logits_of
from torchgossip.training.scoring.scorer import scoring
from torchgossip.training.steps.local import LocalTraining

_FIRST_LOOK = 10  # rounds. The next comes when the run is a quarter longer
_OFTEN = 1 / 4  # of its rounds
_HARDER = 1.75  # than the others pull
_AGAINST = -0.15  # the cosine between the outputs and what the pull does to them
_NUDGE = 0.1  # of the way that the model has come
_BATCHES = 8


class Concerns:
    """`current` has a sentence for each name that there is a concern about, the site's own included."""

    def __init__(self, local: LocalTraining, pulls: Pulls) -> None:
        self._local, self._pulls, self._name = local, pulls, pulls.names[0]
        self.current: dict[str, str] = {}
        self._told: set[str] = set()
        self._next_look = _FIRST_LOOK

    def note(self, round: int, is_last: bool) -> None:
        """After a round of training. Each launch warns once of each name."""
        if round < self._next_look and not is_last:
            return
        self._next_look = round + max(_FIRST_LOOK // 2, min(round // 4, 10 * _FIRST_LOOK))
        far = {name: self._of_distance(name, count) for name, count in self._pulls.counts.items() if _is_far(count)}
        self.current = self._of_pulls() | far
        for name in sorted(self.current.keys() - self._told):
            self._told.add(name)
            warnings.warn(f"In round {round:,}: {self.current[name]}", stacklevel=1)

    def _of_distance(self, name: str, count: Count) -> str:
        seen = f"over {FAR:g} times as far from the other sites as they are from each other, in {count.far:,} of "
        causes = "A much higher learning rate, far more local steps or inputs in other units would do that"
        return self._sentence(name, f"has been {seen}{count.compared:,} rounds", causes)

    def _of_pulls(self) -> dict[str, str]:
        """A long sum alone may be a small site's noise, and a contrary one alone is what half of all noise is."""
        x, start = self._local.executor.x[0], layout.flatten(self._local.recipe.model)
        pulls, way, found = self._pulls.from_the_middle(_FIRST_LOOK // 2), float((x - start).norm()), {}
        lengths = {name: float(pull.norm()) for name, pull in pulls.items()}
        for name, length in lengths.items():
            usual = statistics.median(other for key, other in lengths.items() if key != name)
            if length > max(_HARDER * usual, way) and self._cosine(pulls[name] * (_NUDGE * way / length)) < _AGAINST:
                strength = f"{length / usual:.1f} times as hard as" if length < 100 * usual else "far harder than"
                seen = f"pulls against what the model has learnt about our rows, {strength} the other sites pull"
                causes = "Labels that are swapped or defined otherwise, a missing class or other cases would do that"
                found[name] = self._sentence(name, seen, causes)
        return found

    def _sentence(self, name: str, seen: str, causes: str) -> str:
        if name == self._name:
            return f"This site, {name}, {seen}. {causes}. Compare its data and settings with the others'."
        setting = name if re.fullmatch(r"[\w.-]+", name, re.ASCII) else json.dumps(name, ensure_ascii=False)
        return (
            f"{name} {seen}. {causes}, and so would an attack. Ask that site to check, and meanwhile resume with "
            f"exclude=[{setting}] to leave it out."
        )

    @torch.no_grad()
    def _cosine(self, nudge: Tensor) -> float:
        """On some of the site's rows, without what all rows or all classes share. −1 for a model without outputs."""
        local, sums = self._local, torch.zeros(2, 2, dtype=torch.float64, device="cpu")
        x, state = local.executor.x[0], local.executor.local_state(0)
        models = [local.model_at(row, state) for row in (x, x + nudge.to(x))]
        with scoring(local.recipe, models) as forward:
            for *inputs, _ in (next(local.loader.each(step)) for step in range(_BATCHES)):
                before, after = (logits_of(forward(model, inputs)) for model in models)
                if not isinstance(before, Tensor):
                    return -1.0
                pair = torch.stack([_centred(before, local), _centred(after - before, local)])
                sums += (pair @ pair.T).cpu()
        return float(sums[0, 1] / (sums[0, 0] * sums[1, 1]).sqrt())

    def state_dict(self) -> dict[str, Any]:
        return {"pulls": self._pulls.state_dict(), "current": self.current, "next_look": self._next_look}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._pulls.load_state_dict(state["pulls"])
        self.current, self._next_look = state["current"], state["next_look"]


def _is_far(count: Count) -> bool:
    return count.far > _OFTEN * count.compared or count.streak >= _FIRST_LOOK


def _centred(outputs: Tensor, local: LocalTraining) -> Tensor:
    task = local.recipe.task
    outputs = outputs - outputs.mean(0) if len(outputs) > 1 else outputs
    if task.has_class_numbers or task.kind == "one_hot":
        outputs = outputs - outputs.mean(task.axis or -1, keepdim=True)
    return outputs.flatten().float()
