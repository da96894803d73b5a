"""Training alone beside the shared models, and finishing alone after the last exchange."""

import math
from collections.abc import Sequence
from typing import Any

from torch.utils.data import Dataset

from torchgossip.support import layout, seeds
from torchgossip.training.personal._choosing import ALONE, SHARED, TUNED, Pick, choose
from torchgossip.training.personal._validation import Validation
from torchgossip.training.steps import arguments, snapshots
from torchgossip.training.steps.local import LocalTraining

_TUNING = 1 / 4  # of the rounds of training
_SMALL, _STEPS_IF_SMALL = 10**6, 100  # parameters. Such steps cost little, and fewer cannot undo an attack
_COPIES = 7  # of the parameters: three models, the best tuned one, and at least three more for optimizers and gossip


class Personal:
    """Finishing goes a round at a time, so that it can be saved. Every rank makes the same calls.

    The models alone first make up the rounds that they lack. Then the shared ones are tuned, and validated after
    1, 2, 4, … rounds. Last, each node chooses.

    Attributes:
        due: how many rounds the models alone are to have.
        kept: each node's best tuned model so far, and in the end the one that it keeps.
        choices: of all nodes, once they are made.
    """

    def __init__(self, shared: LocalTraining, validation: Sequence[Dataset[Any]]) -> None:
        x = shared.executor.x
        arguments.require_memory(x[0].nbytes, len(x), x.device, _COPIES)
        self.shared, self.alone, self.due, self._rounds = shared, shared.twin(), 0, 0
        self._validations = [Validation(self.alone, row, validation[node]) for row, node in enumerate(shared.own)]
        is_small = sum(parameter.numel() for parameter in shared.recipe.model.parameters()) < _SMALL
        self._fewest_tuned = math.ceil(_STEPS_IF_SMALL / shared.settings.local_steps) if is_small else 0
        self.reopen()

    def reopen(self) -> None:
        """The shared models have changed, so whatever followed from them is void."""
        self.kept: LocalTraining | None = None
        self.choices: list[Pick] = []
        self._tuner: LocalTraining | None = None
        self._tuned, self._least = 0, list[float]()

    @property
    def rounds_left(self) -> int:
        """Of finishing."""
        return 0 if self.choices else max(0, self.due - self._rounds) + self._tuning - self._tuned

    @property
    def _tuning(self) -> int:
        return max(1, math.ceil(_TUNING * self.due), min(self.due, self._fewest_tuned))

    def follow(self) -> None:
        """The shared models have had a round's steps."""
        self.reopen()
        self._step_alone()
        self.due = max(self.due, self._rounds)

    def plan(self, rounds: int) -> None:
        """The models alone are to have so many, even if the shared ones stop short."""
        if rounds != self.due:
            self.reopen()
            self.due = rounds

    def finish_a_round(self) -> None:
        if self._rounds < self.due:
            self._step_alone()
            return
        if self._tuner is None or self.kept is None:
            self._tuner, self.kept = self._start_tuning()
        _step(self._tuner, self.due + self._tuned)
        self._tuned += 1
        if self._tuned.bit_count() == 1 or self._tuned == self._tuning:
            self._keep_the_best(self._tuner, self.kept)
        if self._tuned == self._tuning:
            self._choose(self.kept)

    def finished(self) -> LocalTraining:
        """The models that are kept."""
        while self.rounds_left:
            self.finish_a_round()
        assert self.kept is not None
        return self.kept

    def _step_alone(self) -> None:
        _step(self.alone, self._rounds)
        self._rounds += 1

    def _start_tuning(self) -> tuple[LocalTraining, LocalTraining]:
        """At the optimizer's first rate, as a schedule may end at 0, but with its moments: a first step is noisy."""
        tuner, kept = self.shared.twin(is_scheduled=False), self.shared.twin(is_scheduled=False)
        for new, old in zip(tuner.executor.optimizers, self.shared.executor.optimizers, strict=True):
            if not self.shared.is_private:  # those would be of the noise
                new.load_state_dict(new.state_dict() | {"state": snapshots.snapshot(old.state_dict()["state"])})
        self._least = [math.inf] * len(self._validations)
        for row in range(len(self._validations)):
            kept.take(self.shared, row)
            if self.shared.is_finite(row):
                tuner.take(self.shared, row)
        return tuner, kept

    def _keep_the_best(self, tuner: LocalTraining, kept: LocalTraining) -> None:
        for row, validation in enumerate(self._validations):
            if self.shared.is_finite(row) and tuner.is_finite(row):
                loss = validation.loss(tuner.model_of_row(row))
                if loss < self._least[row]:
                    self._least[row] = loss
                    kept.take(tuner, row)

    def _choose(self, kept: LocalTraining) -> None:
        sources, choices = {SHARED: self.shared, TUNED: kept, ALONE: self.alone}, []
        untrained = layout.clone_sharing_frozen(self.shared.recipe.model)
        for row, validation in enumerate(self._validations):
            models = {name: source.model_of_row(row) for name, source in sources.items() if source.is_finite(row)}
            choices.append(choose(validation, models, untrained))
            kept.take(sources[choices[-1].kept], row)
        self.choices = [choice for part in self.shared.ranks.everyone(choices) for choice in part]
        self._tuner = None

    def state_dict(self) -> dict[str, Any]:
        """It goes with the shared models' state, and leaves the frozen weights and constant buffers to that."""
        ranks = self.shared.ranks
        twins = {"alone": self.alone, "tuner": self._tuner, "kept": self.kept}
        state: dict[str, Any] = {name: twin and twin.state_dict() | {"frozen": {}} for name, twin in twins.items()}
        if self.kept is not None:
            both = self.kept.local_states() + self.shared.local_states()
            local = snapshots.without_constants(self.shared.recipe.model, both, ranks)[1][: len(self._validations)]
            state["kept"]["nodes"] |= snapshots.gather({"local": local}, ranks)
        counts = {"due": self.due, "rounds": self._rounds, "tuned": self._tuned}
        least = [loss for part in ranks.everyone(self._least) for loss in part]
        return state | counts | {"least": least, "choices": [choice._asdict() for choice in self.choices]}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Only rank 0's argument is read."""
        ranks, own = self.shared.ranks, self.shared.own
        plain: Any = ranks.share({k: bool(v) if isinstance(v, dict) else v for k, v in state.items()})
        self.due, self._rounds, self._tuned = plain["due"], plain["rounds"], plain["tuned"]
        self._least, self.choices = plain["least"][own.start : own.stop], [Pick(**each) for each in plain["choices"]]
        self._tuner, self.kept = (self.shared.twin(False) if plain[name] else None for name in ("tuner", "kept"))
        for name, twin in {"alone": self.alone, "tuner": self._tuner, "kept": self.kept}.items():
            if twin is not None:
                twin.load_state_dict(state.get(name, {}))


def _step(local: LocalTraining, round: int) -> None:
    with seeds.borrowed_globals(local.executor.x.device):
        local.step(round)
