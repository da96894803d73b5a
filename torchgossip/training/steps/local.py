"""The nodes' models, batches and optimizers. The simulator and a real peer each add their own gossip."""

import copy
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.data import Dataset

from torchgossip.data import inspection
from torchgossip.distributed.ranks import Ranks
from torchgossip.support import checks, layout, memory, seeds
from torchgossip.training.batches import Loader, Reader
from torchgossip.training.forward import Forward
from torchgossip.training.privacy import (
    Account,
    Privacy,
    PrivateExecutor,
    SecretStream,
    Stream,
    for_each,
    refuse_a_loss,
)
from torchgossip.training.steps import arguments, optimizer_state, snapshots
from torchgossip.training.steps.executor import MakeOptimizer, MakeScheduler, PerNode, Recipe
from torchgossip.training.task import objective
from torchgossip.training.task.detector import Detector
from torchgossip.training.task.loss_facts import Criterion, placed
from torchgossip.training.task.shard_labels import ShardLabels


@dataclass(frozen=True)
class Settings:
    """As a `Trainer` takes them."""

    optimizer: MakeOptimizer
    loss: Criterion
    batch_size: int
    local_steps: int
    seed: int
    scheduler: MakeScheduler | None
    max_grad_norm: float | None
    collate_fn: Callable[[list[Any]], Any] | None
    executor: str
    precision: str
    compile: bool
    privacy: Privacy | Sequence[Privacy | None] | None = None
    spent: Sequence[Any] = ()  # the accounts of an earlier run
    is_secret: bool = False  # whether private steps draw from the system's generator, and not from the seed

    def __post_init__(self) -> None:
        if isinstance(self.loss, type):
            raise TypeError(f"loss must be a function or an instance. Write {self.loss.__name__}().")
        for name, least in (("local_steps", 1), ("batch_size", 1), ("seed", 0)):
            object.__setattr__(self, name, checks.count(name, getattr(self, name), least))
        checks.choice("executor", self.executor, ("auto", "vmap", "loop"))
        if self.max_grad_norm is not None:
            checks.positive("max_grad_norm", self.max_grad_norm)


class LocalTraining:
    """Trains a copy of the model on each shard.

    Args:
        nodes: the shards' rows in the whole network, from which their batches and dropout follow.

    Attributes:
        own: the places of the shards that this rank trains on, as the rows of `executor.x`.
    """

    def __init__(
        self,
        model: nn.Module,
        shards: Sequence[Dataset[Any]],
        nodes: range,
        settings: Settings,
        classes: Sequence[Any] | None = None,
        process_group: "torch.distributed.ProcessGroup | None" = None,
    ) -> None:
        first = arguments.check_arguments(model, shards, len(nodes), settings.optimizer, settings.scheduler)
        loss, half = placed(settings.loss, first.device, first.dtype), arguments.half_type(settings.precision, first)
        classes, compiler = arguments.check_classes(classes), arguments.compiler(model, settings.compile)
        self.shards, self.settings, self.ranks = list(shards), settings, Ranks(process_group, first.device)
        if self.ranks.size > len(nodes):
            raise ValueError(f"There are {self.ranks.size} ranks for {len(nodes)} nodes. Use fewer ranks.")
        budgets = for_each(settings.privacy, len(nodes))
        if any(budgets) and (compiler or settings.executor == "vmap"):
            raise ValueError("Private steps have their own way through the model. Leave out compile and executor.")
        self.is_private = any(budgets)
        self.own = own = self.ranks.own(len(nodes))
        rows, size, seed = nodes[own.start : own.stop], settings.batch_size, settings.seed
        reader = Reader(first.device, first.dtype, settings.collate_fn)
        forward = Forward(first.device.type, first.dtype, half)
        with seeds.seeded(seed, first.device), inspection.remembering(), forward.taking_over_autocast() as forward:
            raw = arguments.trial_batch(shards[0], size, reader, len(own))
            template, forward = arguments.template(model, forward, batch := reader.prepare(raw), self.ranks)
            detector = Detector(loss, batch, ShardLabels(shards, reader, size, raw[-1]), classes)
            task, forward = objective.settle(
                detector, loss, template, forward, batch, partial(reader.label_key, shards[0])
            )
            optimizing = settings.optimizer, settings.scheduler, settings.max_grad_norm
            self._counts = detector.class_counts(task, own)
            frequencies = _frequencies(self._counts, first)
            recipe = Recipe(template, forward, task, *optimizing, seed, frequencies, compiler)
            self.reader = replace(reader, encode=task.encoding)
            stackable = not self.is_private and len(nodes) > 1 and arguments.are_stackable(shards, reader)
            self.executor = arguments.make_executor(
                recipe, model, self.reader.prepare(raw), settings.executor, stackable, rows
            )
        self.recipe = replace(recipe, forward=replace(forward, half=half))  # the caller's autocast may not last
        self.loader = Loader(self.shards[own.start : own.stop], rows, size, seed, self.reader)
        self.accounts: list[Account | None] = [None] * len(own)
        self._exact = self.recipe
        if self.is_private:
            self._make_private(budgets[own.start : own.stop], rows)

    def _make_private(self, budgets: list[Privacy | None], rows: range) -> None:
        settings, recipe, counts = self.settings, self.recipe, self._counts
        if counts is not None and recipe.task.kind == "per_token":
            raise ValueError("With a label for each token, privacy cannot pay for logit_adjusted. Set loss=auto.")
        for row, (budget, size) in enumerate(zip(budgets, self.loader.sizes, strict=True)):
            stream = SecretStream() if settings.is_secret else Stream(settings.seed, rows[row])
            own = None if counts is None else counts[row]
            if budget is not None:
                self.accounts[row] = Account.open(budget, stream, size, settings.batch_size, own, settings.spent)
        self.recipe = replace(recipe, frequencies=None if recipe.frequencies is None else recipe.frequencies.clone())
        self._take_paid_counts()
        self.executor = PrivateExecutor(self.recipe, self.executor.x, rows, self.accounts, self.loader)

    def _take_paid_counts(self) -> None:
        for row, account in enumerate(self.accounts):
            if account and self._counts is not None and self.recipe.frequencies is not None:
                self._counts[row], self.recipe.frequencies[row] = (
                    self._counts.new_tensor(account.counts),
                    account.frequencies(),
                )

    def stored_accounts(self) -> list[dict[str, Any] | None]:
        """Of all nodes. Every rank must ask."""
        states = [None if own is None else own.state_dict() for own in self.accounts]
        return [one for part in self.ranks.everyone(states) for one in part]

    def load_accounts(self, stored: Sequence[dict[str, Any] | None]) -> None:
        for account, own in zip(self.accounts, stored[self.own.start : self.own.stop], strict=True):
            if account and own:
                account.load_state_dict(own)
        self._take_paid_counts()

    def spent(self, exactly: bool = True) -> dict[str, float] | None:
        """By the node that has spent most. Every rank must ask."""
        own = [account.spent(exactly) for account in self.accounts if account]
        every = [one for part in self.ranks.everyone(own) for one in part] if self.is_private else []
        return max(every, key=lambda spent: spent["epsilon"], default=None)

    def twin(self, is_scheduled: bool = True) -> "LocalTraining":
        """Untrained models with optimizers of their own. They share the data and the frozen weights with these.

        They are never sent, so they take no noise.
        """
        twin, row = copy.copy(self), layout.flatten(self.recipe.model)
        twin.accounts, twin.is_private = [None] * len(self.own), False
        twin.recipe = replace(self._exact, scheduler=self.recipe.scheduler if is_scheduled else None)
        twin.executor = self.executor.like(twin.recipe, memory.empty_like(self.executor.x).copy_(row))
        return twin

    @torch.no_grad()
    def take(self, other: "LocalTraining", row: int) -> None:
        """One of this rank's nodes gets the model that it has in a twin."""
        self.executor.x[row] = other.executor.x[row]
        self.executor.load_local_state(row, snapshots.snapshot(other.executor.local_state(row)))

    def class_counts(self) -> Tensor | None:
        """`[n, classes]`, which the adjusted loss goes by. None under any other. Every rank must ask."""
        return None if self._counts is None else torch.cat(self.ranks.everyone(self._counts))

    @property
    def learning_rate(self) -> float:
        """Of the coming round, in the first parameter group."""
        return float(self.executor.optimizers[0].param_groups[0].get("lr") or 0)

    def steps_of(self, round: int) -> range:
        """The numbers of a round's local steps. The first round is 0."""
        return range(round * self.settings.local_steps, (round + 1) * self.settings.local_steps)

    def step(self, round: int) -> float:
        """Take a round's steps, and return the sum of the nodes' mean losses. It seeds the global generators."""
        for account in (own for own in self.accounts if own and not own.can_afford(self.settings.local_steps)):
            raise account.refusal()
        with torch.enable_grad(), self.recipe.forward.taking_over_autocast() as forward:
            losses = torch.stack([self.executor.step(self.loader, step, forward) for step in self.steps_of(round)])
        for scheduler in self.executor.schedulers:
            scheduler.step()
        return float((losses.double().nanmean(0) if self.is_private else losses.double().mean(0)).sum())

    def skip(self, rounds: int) -> None:
        """Pass over rounds without training, so that the learning rate is that of the later one."""
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*lr_scheduler.step")  # PyTorch expects an optimizer step in between
            for scheduler in self.executor.schedulers * rounds:
                scheduler.step()

    def latest_loss(self, model: nn.Module, round: int) -> Tensor:
        """On the first node's last batch of a round. All calls see the same dropout, so that they can be compared."""
        if self.is_private:
            refuse_a_loss()
        step = self.steps_of(round)[-1]
        with seeds.seeded(step, self.executor.x.device):
            *inputs, target = next(self.loader.each(step))
            return self.recipe.task.loss(self.recipe.forward(model, inputs), target)

    def node_model(self, node: int) -> nn.Module:
        """Like `mean_model`, it shares the frozen weights."""
        if checks.count("node", node) >= len(self.shards):
            raise ValueError(f"There is no node {node}. Choose one from 0 to {len(self.shards) - 1}.")
        own: Any = None
        if node in self.own:
            row = node - self.own.start
            own = snapshots.snapshot((self.executor.x[row], self.executor.local_state(row)))
        return self.model_at(*self.ranks.share(own, self.ranks.owner(node, len(self.shards))))

    def is_finite(self, row: int) -> bool:
        return bool(self.executor.x[row].isfinite().all())

    def model_of_row(self, row: int) -> nn.Module:
        """Of one of this rank's nodes. No other rank need ask."""
        return self.model_at(self.executor.x[row], self.executor.local_state(row))

    def mean_model(self) -> nn.Module:
        states = [state for part in self.ranks.everyone(self.local_states()) for state in part]
        mean = self.ranks.sum(layout.row_sum(self.executor.x)) / len(self.shards)
        return self.model_at(mean, layout.mean_local_state(states))

    def local_states(self) -> list[dict[str, Any]]:
        if not layout.local_state(self.executor.modules()[0]) and self.executor.name == "vmap":  # one module serves all
            return [{} for _ in self.own]
        return [snapshots.snapshot(self.executor.local_state(row)) for row in range(len(self.own))]

    @torch.no_grad()
    def model_at(self, row: Tensor, local_state: dict[str, Any]) -> nn.Module:
        model = layout.clone_sharing_frozen(self.recipe.model)
        for name, value in layout.views(row, layout.layout_of(model)).items():
            model.get_parameter(name).copy_(value)
        layout.load_local_state(model, local_state)
        return model

    def state_dict(self) -> dict[str, Any]:
        model = self.recipe.model
        per_node, shared = self.executor.optimizer_state()
        constant, local = snapshots.without_constants(model, self.local_states(), self.ranks)
        nodes: PerNode = {"parameters": self.executor.x, "local": local}
        return {
            **({"privacy": self.stored_accounts()} if self.is_private else {}),
            "executor": self.executor.name,
            "classes": list(self.recipe.task.classes) if isinstance(self.recipe.task.classes, tuple) else None,
            "layout": layout.layout_of(model),
            "keys": list(model.state_dict()),
            "frozen": snapshots.frozen(model) | constant,
            "nodes": snapshots.gather(nodes, self.ranks),
            "optimizer": {"nodes": snapshots.gather(per_node, self.ranks), "shared": snapshots.snapshot(shared)},
        }

    @torch.no_grad()
    def load_state_dict(self, state: dict[str, Any]) -> None:
        state = self.ranks.on_first(lambda: self._adapted(state)) or {}
        first = self.ranks.rank == 0
        if self.is_private:
            self.load_accounts(self.ranks.share(state.get("privacy", [])))
        shared: Any = self.ranks.share(state["optimizer"]["shared"] if first else {})
        nodes: Any = snapshots.scatter(state["nodes"] if first else None, len(self.shards), self.ranks)
        self.executor.x.copy_(nodes["parameters"])
        snapshots.load_frozen(self.recipe.model, state.get("frozen", {}), self.ranks)
        initial = snapshots.load_constants(self.recipe.model, state.get("frozen", {}), self.ranks)
        for row, local in enumerate(nodes["local"]):
            self.executor.load_local_state(row, initial | layout.plain_names(local))
        per_node = snapshots.scatter(state["optimizer"]["nodes"] if first else None, len(self.shards), self.ranks)
        self.executor.load_optimizer_state(per_node, snapshots.snapshot(shared))

    def _adapted(self, state: dict[str, Any]) -> dict[str, Any]:
        """The state in this executor's form. It refuses one from another set-up."""
        if layout.plain_names(state["layout"]) != layout.layout_of(self.recipe.model):
            raise ValueError("The state was saved from a model with other parameters. Use the same model.")
        if (nodes := len(state["nodes"]["parameters"])) != len(self.shards):
            raise ValueError(f"The state has {nodes} nodes, and this trainer {len(self.shards)}. Use the same network.")
        if (classes := state.get("classes")) and classes != list(self.recipe.task.classes):
            raise ValueError(f"The state was saved with the classes {checks.some(classes)}. Use the same labels.")
        if self.is_private and [*map(bool, state.get("privacy", ()))] != [
            *map(bool, for_each(self.settings.privacy, nodes))
        ]:
            raise ValueError("The state was trained without privacy, so no account would hold. Start afresh.")
        if state["executor"] == self.executor.name:
            return state
        stored = state["optimizer"]
        if self.executor.name == "vmap":
            per_node, shared = optimizer_state.for_vmap(stored["nodes"])
        else:
            per_node, shared = optimizer_state.for_loop(stored["nodes"], stored["shared"], nodes)
        return state | {"optimizer": {"nodes": per_node, "shared": shared}}


def _frequencies(counts: Tensor | None, like: Tensor) -> Tensor | None:
    return None if counts is None else (counts / counts.sum(1, keepdim=True).clamp(min=1)).to(like.device, like.dtype)
