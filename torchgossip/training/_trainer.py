"""The training loop."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.utils.data import Dataset

from torchgossip.attacks import Backdoor
from torchgossip.averaging import Errors
from torchgossip.data import inspection
from torchgossip.distributed.ranks import Ranks
from torchgossip.gossip import Gossip
from torchgossip.support import checks, layout, seeds
from torchgossip.training import _converting, _probing, _setup, _state
from torchgossip.training._attackers import Workbench
from torchgossip.training._criteria import Criterion, placed
from torchgossip.training._evaluation import Evaluation, Metrics, evaluation, score
from torchgossip.training._executor import MakeOptimizer, MakeScheduler, PerNode, Recipe
from torchgossip.training._forward import Forward
from torchgossip.training._phase import GossipPhase
from torchgossip.training._survey import Survey
from torchgossip.training._task import Task
from torchgossip.training.batches import Batch, Loader, Reader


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
        model: every node starts as a copy of it, on its device. It is not changed.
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
    ) -> None:
        first = _setup.check_arguments(model, shards, gossip, optimizer, scheduler)
        self.gossip, self.round, self.diverged = gossip, 0, False
        self._local_steps = checks.count("local_steps", local_steps, 1)
        gossip_steps = checks.count("gossip_steps", gossip_steps)
        if isinstance(loss, type):
            raise TypeError(f"loss must be a function or an instance. Write {loss.__name__}().")
        loss = placed(loss, first.device, first.dtype)
        self._metrics = {name: placed(metric, first.device, first.dtype) for name, metric in (metrics or {}).items()}
        classes, compiler = _setup.check_classes(classes), _setup.compiler(model, compile)
        half = _setup.half_type(precision, first)
        checks.count("batch_size", batch_size, 1)
        checks.count("seed", seed)
        checks.choice("executor", executor, ("auto", "vmap", "loop"))
        if max_grad_norm is not None:
            checks.positive("max_grad_norm", max_grad_norm)

        self._ranks = Ranks(process_group, first.device)
        self._count = len(shards)
        if self._ranks.size > self._count:
            raise ValueError(f"There are {self._ranks.size} ranks for {self._count} nodes. Use fewer ranks.")
        self.nodes = self._ranks.own(self._count)
        reader, forward = Reader(first.device, first.dtype, collate_fn), Forward(first.device.type, first.dtype, half)
        with seeds.seeded(seed, first.device), inspection.remembering(), forward.taking_over_autocast() as forward:
            raw = _setup.trial_batch(shards[0], batch_size, reader, len(self.nodes))
            template, forward = _setup.template(model, forward, batch := reader.prepare(raw), self._ranks)
            survey = Survey(shards, reader, batch_size, raw[-1])
            task, forward = _probing.find_task(template, forward, loss, batch, survey, classes)
            frequencies = _probing.class_frequencies(loss, task, survey, self.nodes, first)
            recipe = Recipe(
                template, forward, loss, task, optimizer, scheduler, max_grad_norm, seed, frequencies, compiler
            )
            self._reader = replace(reader, encode=task._encoding)
            stackable = self._count > 1 and _setup.are_stackable(shards, reader)
            self._executor = _setup.make_executor(recipe, self._reader.prepare(raw), executor, stackable, self.nodes)
        self._recipe = replace(recipe, forward=replace(forward, half=half))  # the caller's autocast may not last
        self._loader = Loader(shards, self.nodes, batch_size, seed, self._reader)
        self._phase = GossipPhase(gossip_steps, self._ranks, Workbench(self._recipe, shards, self._reader, batch_size))

    @property
    def parameters(self) -> Tensor:
        """`[len(nodes), d]`, the trainable parameters in `model.parameters()` order. Training changes it in place."""
        return self._executor.x

    @property
    def executor(self) -> str:
        """`"vmap"` or `"loop"`."""
        return self._executor.name

    @property
    def task(self) -> Task:
        """What is being learnt: its `kind`, and the label of each of its `classes`."""
        return self._recipe.task

    def fit(self, rounds: int, callbacks: Iterable[Callable[["Trainer", RoundRecord], object]] = ()) -> None:
        """Run that many more rounds, or until divergence. Each is followed by `callback(trainer, record)`."""
        callbacks = list(callbacks)
        measure = self._ranks.any(bool(callbacks))  # every rank has a part in the statistics
        for _ in range(checks.count("rounds", rounds)):
            if self.diverged:
                break
            record = self._round(measure)
            for callback in callbacks:
                callback(self, record)

    def step(self) -> RoundRecord:
        """Run one round."""
        return self._round(measure=True)

    def batch_indices(self, step: int) -> Tensor:
        """`[len(nodes), batch_size]`, the samples of each shard that a local step uses. The first step is 0."""
        return self._loader.sampler.indices(checks.count("step", step)).clone()

    def _round(self, measure: bool) -> RoundRecord:
        x, executor = self.parameters, self._executor
        learning_rate = float(executor.optimizers[0].param_groups[0].get("lr") or 0)
        steps = range(self.round * self._local_steps, (self.round + 1) * self._local_steps)
        self._phase.before_local_steps(self.gossip, x, executor.optimizers[0])
        with seeds.borrowed_globals(x.device):
            with torch.enable_grad(), self._recipe.forward.taking_over_autocast() as forward:
                loss = (
                    torch.stack([executor.step(self._loader, step, forward) for step in steps]).double().mean(0).sum()
                )
            for scheduler in executor.schedulers:
                scheduler.step()
            phase, errors = self._phase.run(self.gossip, x, steps[-1], measure)
        broken = not math.isfinite(x.sum()) and not x.isfinite().all()
        tally = torch.tensor([float(loss), broken, *errors], dtype=torch.float64, device="cpu")
        total_loss, broken_ranks, *sums = self._ranks.sum(tally).tolist()
        self.round, self.diverged = self.round + 1, bool(broken_ranks)
        if measure:
            errors = Errors(*sums)
            bias, variance = errors.relative()
            distance = math.sqrt(errors.variance / self._count)
            phase |= {"contraction": bias + variance, "bias": bias, "variance": variance, "distance": distance}
        return RoundRecord(self.round, total_loss / self._count, learning_rate, **phase)

    def evaluate(self, dataset: Dataset[Any], batch_size: int = 512) -> Evaluation:
        """Score every node's model on the whole dataset."""
        return self._evaluate_nodes(*self._batches(dataset, batch_size), self._metrics)

    def backdoor_success(self, dataset: Dataset[Any], batch_size: int = 512) -> Tensor:
        """`[n]`, under a `Backdoor` attack: the share of triggered samples from other classes that get its target."""
        if not isinstance(attack := self.gossip.attack, Backdoor):
            raise ValueError("There is no trigger to test. Give the Gossip a tg.attacks.Backdoor.")
        recipe, batches = self._batches(dataset, batch_size)
        return self._evaluate_nodes(recipe, self._phase.triggered(batches, attack), {}).accuracy

    def _batches(self, dataset: Dataset[Any], batch_size: int) -> tuple[Recipe, Iterable[Batch]]:
        recipe, reader = _probing.for_evaluation(self._recipe, self._reader, dataset)
        return recipe, reader.in_order(dataset, checks.count("batch_size", batch_size, 1), recipe.seed)

    def _evaluate_nodes(self, recipe: Recipe, batches: Iterable[Batch], metrics: Metrics) -> Evaluation:
        executor = self._executor
        states = self._local_states() if layout.local_state(executor.modules()[0]) else []
        try:
            scores = score(recipe, executor.modules(), executor.outputs, len(self.nodes), batches, metrics)
        finally:
            for row, state in enumerate(states):  # a model may update its buffers in evaluation mode too
                executor.load_local_state(row, state)
        return evaluation(self._ranks.join(scores, self._count, dim=0), metrics)

    def evaluate_mean_model(self, dataset: Dataset[Any], batch_size: int = 512) -> Evaluation:
        model = self.mean_model()
        recipe, batches = self._batches(dataset, batch_size)
        scores = score(recipe, [model], lambda inputs, forward: [forward(model, inputs)], 1, batches, self._metrics)
        return evaluation(scores[0], self._metrics)

    def node_model(self, node: int) -> nn.Module:
        """An independent copy of one node's model."""
        if checks.count("node", node) >= self._count:
            raise ValueError(f"There is no node {node}. Choose one from 0 to {self._count - 1}.")
        own: Any = None
        if node in self.nodes:
            row = node - self.nodes.start
            own = _state.snapshot((self.parameters[row], self._executor.local_state(row)))
        return self._model(*self._ranks.share(own, self._ranks.owner(node, self._count)))

    def mean_model(self) -> nn.Module:
        """The model with the nodes' mean parameters and mean running statistics."""
        states = [state for part in self._ranks.everyone(self._local_states()) for state in part]
        mean = self._ranks.sum(layout.row_sum(self.parameters)) / self._count
        return self._model(mean, layout.mean_local_state(states))

    def _local_states(self) -> list[dict[str, Any]]:
        return [_state.snapshot(self._executor.local_state(row)) for row in range(len(self.nodes))]

    @torch.no_grad()
    def _model(self, row: Tensor, local_state: dict[str, Any]) -> nn.Module:
        model = layout.clone(self._recipe.model)
        for name, value in layout.views(row, layout.layout_of(model)).items():
            model.get_parameter(name).copy_(value)
        layout.load_local_state(model, local_state)
        return model

    def state_dict(self) -> dict[str, Any]:
        """A copy of all state, for `torch.save`. When sharded, only rank 0's holds the nodes."""
        model = self._recipe.model
        per_node, shared = self._executor.optimizer_state()
        nodes: PerNode = {"parameters": self.parameters, "local": self._local_states()}
        return {
            "round": self.round,
            "diverged": self.diverged,
            "executor": self.executor,
            "classes": list(self.task.classes) if isinstance(self.task.classes, tuple) else None,
            "layout": layout.layout_of(model),
            "keys": list(model.state_dict()),
            "frozen": _state.snapshot({name: p.data for name, p in layout.frozen(model).items()}),
            "nodes": _state.gather(nodes, self._ranks),
            "optimizer": {"nodes": _state.gather(per_node, self._ranks), "shared": _state.snapshot(shared)},
            "gossip": _state.snapshot(self.gossip.state_dict() | {"target": None}),  # each phase takes a new mean
        }

    @torch.no_grad()
    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Continue from `state_dict()`, on any device, executor and number of ranks. Only rank 0's argument is read."""
        state = self._ranks.on_first(lambda: self._adapted(state)) or {}
        first = self._ranks.rank == 0
        keys = ("round", "diverged", "frozen", "gossip")
        shared = self._ranks.share(
            {key: state[key] for key in keys} | {"optimizer": state["optimizer"]["shared"]} if first else {}
        )
        nodes: Any = _state.scatter(state["nodes"] if first else None, self._count, self._ranks)
        self.parameters.copy_(nodes["parameters"])
        for row, local in enumerate(nodes["local"]):
            self._executor.load_local_state(row, layout.plain_names(local))
        frozen = layout.plain_names(shared["frozen"])
        for name, parameter in layout.frozen(self._recipe.model).items():
            parameter.copy_(frozen[name])
        per_node = _state.scatter(state["optimizer"]["nodes"] if first else None, self._count, self._ranks)
        self._executor.load_optimizer_state(per_node, _state.snapshot(shared["optimizer"]))
        self.gossip.load_state_dict(shared["gossip"])
        self.round, self.diverged = shared["round"], shared["diverged"]

    def _adapted(self, state: dict[str, Any]) -> dict[str, Any]:
        """The state in this executor's form. It refuses one from another set-up."""
        if layout.plain_names(state["layout"]) != layout.layout_of(self._recipe.model):
            raise ValueError("The state was saved from a model with other parameters. Use the same model.")
        if (nodes := len(state["nodes"]["parameters"])) != self._count:
            raise ValueError(f"The state has {nodes} nodes, and this trainer {self._count}. Use the same network.")
        if (classes := state.get("classes")) and classes != list(self.task.classes):
            raise ValueError(f"The state was saved with the classes {checks.some(classes)}. Use the same labels.")
        if state["executor"] == self.executor:
            return state
        stored = state["optimizer"]
        if self.executor == "vmap":
            per_node, shared = _converting.for_vmap(stored["nodes"])
        else:
            per_node, shared = _converting.for_loop(stored["nodes"], stored["shared"], nodes)
        return state | {"optimizer": {"nodes": per_node, "shared": shared}}
