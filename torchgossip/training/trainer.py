"""The training loop: local steps, then gossip."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.utils.data import Dataset

from torchgossip.attacks import Backdoor
from torchgossip.averaging import Errors
from torchgossip.data import splitting
from torchgossip.gossip import Gossip, attack_state
from torchgossip.support import checks, layout, seeds
from torchgossip.training.leak import Leak
from torchgossip.training.personal import Outcome, Personal, hold_back, outcomes
from torchgossip.training.phase import GossipPhase
from torchgossip.training.privacy import Privacy
from torchgossip.training.scoring.metrics import Metrics
from torchgossip.training.scoring.scorer import Scorer
from torchgossip.training.scoring.sheet import ScoreSheet
from torchgossip.training.scoring.tally import Evaluation
from torchgossip.training.steps.executor import MakeOptimizer, MakeScheduler
from torchgossip.training.steps.local import LocalTraining, Settings
from torchgossip.training.steps.snapshots import snapshot
from torchgossip.training.task.definition import Task
from torchgossip.training.task.loss_facts import Criterion


@dataclass(frozen=True)
class RoundRecord:
    """One round of training. With `x̄` the mean of the gossip phase's inputs:

    Attributes:
        round: how many rounds are done.
        loss: the mean training loss over nodes and local steps.
        learning_rate: that the round used, in the first parameter group.
        contraction: `‖X_out − x̄‖² / ‖X_in − x̄‖²`, which is `bias + variance`.
        distance: the root mean square distance from a node to the mean, after gossip.
        threshold, clipped_fraction, byzantine_push: as in `RoundStats`, averaged over the phase.
    """

    round: int
    loss: float
    learning_rate: float
    contraction: float = math.nan
    bias: float = math.nan
    variance: float = math.nan
    distance: float = math.nan
    threshold: float = math.nan
    clipped_fraction: float = math.nan
    byzantine_push: float = math.nan


class Trainer:
    """Each round, every node takes `local_steps` optimizer steps on its shard, and then all gossip.

    Only trainable parameters are gossiped. Buffers and optimizer state stay with their node.

    Args:
        model: every node starts as a copy of it, on its device. It is not changed. Its frozen parameters are
            not copied, so leave their values as they are.
        shards: one map-style dataset per node, with samples `(input, target)`, `(*inputs, target)` or dicts.
        optimizer: makes an optimizer from a list of parameters.
        loss: from an output and a target to a scalar.
        seed: behind batches, random transforms and dropout.
        gossip_steps: gossip rounds in each training round.
        scheduler: makes a learning-rate scheduler from an optimizer. It steps once per round.
        max_grad_norm: clips each node's gradient to this norm.
        metrics: named functions of outputs and targets, for `evaluate`.
        collate_fn: as in a `DataLoader`.
        executor: `"vmap"`, `"loop"` or `"auto"`.
        process_group: shard the nodes over its ranks. All must make the same calls with the same arguments,
            but for `fit`'s callbacks.
        classes: the label of each of the model's outputs. By default, they follow from the shards' labels.
        precision: with `"bf16"`, local steps run the model under autocast. All else stays in float32.
        compile: run the local steps through `torch.compile`, once for all nodes.
        personal: each node holds back validation samples, also trains a model alone, and keeps the best of that, the
            shared model, and the shared model tuned on its own samples. `node_model`, `evaluate` and
            `backdoor_success` are then of what it keeps. The first of them after `fit` does the tuning and choosing.
        privacy: makes the local steps those of DP-SGD, with `batch_size` as the expected size. It is one budget for
            each node, or a list with a budget or None for each. The noise follows from `seed`, so this only rehearses.

    Attributes:
        round: how many rounds are done.
        diverged: whether some parameter has stopped being finite.
        nodes: the nodes that this process holds: all of them, unless it is sharded.
    """

    def __init__(
        self,
        model: nn.Module,
        shards: Sequence[Dataset[Any]],
        gossip: Gossip,
        optimizer: MakeOptimizer = partial(torch.optim.SGD, lr=0.1),  # noqa: B008
        loss: Criterion = F.cross_entropy,
        batch_size: int = 32,
        local_steps: int = 1,
        seed: int = 0,
        *,
        gossip_steps: int = 1,
        scheduler: MakeScheduler | None = None,
        max_grad_norm: float | None = None,
        metrics: Metrics | None = None,
        collate_fn: Callable[[list[Any]], Any] | None = None,
        executor: str = "auto",
        process_group: "torch.distributed.ProcessGroup | None" = None,
        classes: Sequence[Any] | None = None,
        precision: str = "float32",
        compile: bool = False,
        personal: bool = False,
        privacy: Privacy | Sequence[Privacy | None] | None = None,
    ) -> None:
        if not isinstance(gossip, Gossip):
            raise TypeError(f"gossip must be a tg.Gossip, not a {type(gossip).__name__}.")
        stepping = optimizer, loss, batch_size, local_steps, seed, scheduler, max_grad_norm
        settings = Settings(*stepping, collate_fn, executor, precision, compile, privacy)
        nodes, validation = range(gossip.network.num_nodes), None
        if checks.flag("personal", personal):
            with splitting.blind(privacy is not None):
                shards, validation = hold_back(shards, nodes, settings.seed)
        local = LocalTraining(model, shards, nodes, settings, classes, process_group)
        self._compose(local, Personal(local, validation) if validation else None, gossip, gossip_steps, metrics or {})

    def _compose(
        self, local: LocalTraining, personal: Personal | None, gossip: Gossip, gossip_steps: int, metrics: Metrics
    ) -> None:
        self._personal, self._metrics = personal, metrics
        self._leak: Leak | None = None
        self.gossip, self.round, self.diverged, self.nodes = gossip, 0, False, local.own
        self._local, self._ranks, self._scorer = local, local.ranks, Scorer(local, metrics)
        self._phase = GossipPhase(checks.count("gossip_steps", gossip_steps), local)

    @property
    def parameters(self) -> Tensor:
        """`[len(nodes), d]`, the trainable parameters in `model.parameters()` order. Training changes it in place."""
        return self._local.executor.x

    @property
    def executor(self) -> str:
        """`"vmap"` or `"loop"`."""
        return self._local.executor.name

    @property
    def task(self) -> Task:
        """What is being learnt: its `kind`, and the label of each of its `classes`."""
        return self._local.recipe.task

    @property
    def spent(self) -> dict[str, float] | None:
        """With `privacy`: the `epsilon`, `delta` and `noise_multiplier` of the node that has spent most so far."""
        return self._local.spent()

    def fit(self, rounds: int, callbacks: Iterable[Callable[["Trainer", RoundRecord], object]] = ()) -> None:
        """Run that many more rounds, or until divergence. Each is followed by `callback(trainer, record)`."""
        callbacks = list(callbacks)
        measure = self._ranks.any(bool(callbacks))  # every rank has a part in the statistics
        for done in range(checks.count("rounds", rounds)):
            if self.diverged:
                if self._personal is not None:
                    self._personal.plan(self._personal.due + rounds - done)
                break
            record = self._round(measure)
            for callback in callbacks:
                callback(self, record)

    def step(self) -> RoundRecord:
        """Run one round."""
        return self._round(measure=True)

    def batch_indices(self, step: int) -> Tensor:
        """`[len(nodes), batch_size]`, the samples of each shard that a local step uses. The first step is 0."""
        if self._local.is_private:
            raise ValueError("Private steps draw batches of their own, each of another size.")
        return self._local.loader.sampler.indices(checks.count("step", step)).clone()

    def _round(self, measure: bool) -> RoundRecord:
        x, local = self.parameters, self._local
        learning_rate, count = local.learning_rate, len(local.shards)
        self._phase.before_local_steps(self.gossip)
        with seeds.borrowed_globals(x.device):
            loss = local.step(self.round)
            if self._leak is not None:
                self._leak.hear(self.round)
            phase, errors = self._phase.run(self.gossip, self.round, measure)
        if self._personal is not None:
            self._personal.follow()
        broken = not math.isfinite(x.sum()) and not x.isfinite().all()
        tally = torch.tensor([loss, broken, *errors], dtype=torch.float64, device="cpu")
        total_loss, broken_ranks, *sums = self._ranks.sum(tally).tolist()
        self.round, self.diverged = self.round + 1, bool(broken_ranks)
        if measure:
            errors = Errors(*sums)
            bias, variance = errors.relative()
            distance = math.sqrt(errors.variance / count)
            phase |= {"contraction": bias + variance, "bias": bias, "variance": variance, "distance": distance}
        return RoundRecord(self.round, total_loss / count, learning_rate, **phase)

    def evaluate(self, dataset: Dataset[Any], batch_size: int = 512, *, shared: bool = False) -> Evaluation:
        """Score every node's model on the whole dataset. With `shared`, that is never a personal one."""
        return self._scorer_of(shared).nodes(dataset, batch_size)

    def outcomes(self, test: Dataset[Any], score: str | None = None, batch_size: int = 512) -> dict[str, Outcome]:
        """With `personal`: what each node keeps, and what it gains over training alone, by its site or its label.

        A node is scored on its own site's test samples, if the data has `groups`. `score` is as in `tg.audit`.
        """
        if self._personal is None:
            raise ValueError("No node has trained alone. Make the Trainer with personal=True.")
        sheet = ScoreSheet(self._local, test, self._metrics, score, batch_size)
        return outcomes(self._personal, sheet, self.gossip.network.nodes, getattr(test, "classes", None))

    def _models(self, shared: bool) -> LocalTraining:
        return self._local if shared or self._personal is None else self._personal.finished()

    def _scorer_of(self, shared: bool) -> Scorer:
        models = self._models(shared)
        return self._scorer if models is self._local else Scorer(models, self._metrics)

    def evaluate_mean_model(self, dataset: Dataset[Any], batch_size: int = 512) -> Evaluation:
        return self._scorer.mean_model(dataset, batch_size)

    def backdoor_success(self, dataset: Dataset[Any], batch_size: int = 512, *, shared: bool = False) -> Tensor:
        """`[n]`, under a `Backdoor` attack: the share of triggered samples from other classes that get its target."""
        if not isinstance(attack := self.gossip.attack, Backdoor):
            raise ValueError("There is no trigger to test. Give the Gossip a tg.attacks.Backdoor.")
        return self._scorer_of(shared).accuracy_on(
            partial(self._phase.triggered, attack.as_of(attack_state(self.gossip))), dataset, batch_size
        )

    def node_model(self, node: int, *, shared: bool = False) -> nn.Module:
        """An independent copy of one node's model."""
        return layout.clone(self._models(shared).node_model(node))

    def mean_model(self) -> nn.Module:
        """The model with the nodes' mean parameters and mean running statistics."""
        return layout.clone(self._local.mean_model())

    def state_dict(self) -> dict[str, Any]:
        """All state, for `torch.save`: a copy, but for frozen weights. When sharded, only rank 0's holds the nodes."""
        gossip = snapshot(self.gossip.state_dict() | {"target": None})  # each phase takes a new mean
        state = {"round": self.round, "diverged": self.diverged, **self._local.state_dict(), "gossip": gossip}
        return state if self._personal is None else state | {"personal": self._personal.state_dict()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Continue from `state_dict()`, on any device, executor and number of ranks. Only rank 0's argument is read."""
        if self._ranks.share("personal" in (state or ())) != (self._personal is not None):
            raise ValueError(f"The state was saved with personal={self._personal is None}. Make the Trainer so too.")
        self._local.load_state_dict(state)
        if self._personal is not None:
            self._personal.load_state_dict((state or {}).get("personal", {}))
        own: Any = self._ranks.on_first(lambda: (state["round"], state["diverged"], state["gossip"]))
        self.round, self.diverged, gossip = self._ranks.share(own)
        self.gossip.load_state_dict(gossip)


def trainer_of(local: LocalTraining, personal: Personal | None, gossip: Gossip, gossip_steps: int) -> Trainer:
    """For a caller that has made the local training itself."""
    trainer = Trainer.__new__(Trainer)
    trainer._compose(local, personal, gossip, gossip_steps, {})
    return trainer


def listen_in(trainer: Trainer, test: Dataset[Any], rounds: int) -> Leak:
    """From here on, over a run of so many rounds."""
    trainer._leak = Leak(trainer._local, test, rounds)
    return trainer._leak


def mixed_nodes(trainer: Trainer) -> Tensor:
    """`[n]`: whether each node mixed in the last round."""
    return trainer._phase.mixed()


def local_of(trainer: Trainer) -> LocalTraining:
    return trainer._local


def personal_of(trainer: Trainer) -> Personal | None:
    return trainer._personal
