"""The local steps of DP-SGD: a Poisson sample, each gradient cut to a norm, and noise on their sum."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NoReturn

import torch
from torch import Tensor, nn

from torchgossip.support import checks, layout, memory, seeds
from torchgossip.training.batches import Batch, Loader
from torchgossip.training.forward import Forward
from torchgossip.training.privacy import _clipping
from torchgossip.training.privacy._account import Account
from torchgossip.training.privacy._losses import row_losses, weighted
from torchgossip.training.steps.executor import Executor, Recipe
from torchgossip.training.steps.loop import LoopExecutor

_LARGE = 5_000_000  # parameters, frozen ones included
AT_ONCE = 32  # samples that go through a large model. A small one takes 32 times as many
_TRIED = 4  # samples


def refuse_a_loss(*_: Any) -> NoReturn:
    raise ValueError(
        "This rule compares losses on a site's rows, which no account of privacy covers. Take one that does not, such "
        "as rule=advised."
    )


class PrivateExecutor(LoopExecutor):
    """A node without an account takes ordinary steps. So do all nodes of a twin, whose models are not sent."""

    def __init__(self, recipe: Recipe, x: Tensor, nodes: range, accounts: Sequence[Account | None], loader: Loader):
        super().__init__(recipe, x, nodes, channels_last=False)
        self.accounts = accounts
        self._at_once = AT_ONCE * (1 if sum(p.numel() for p in recipe.model.parameters()) > _LARGE else 32)
        with torch.enable_grad(), seeds.borrowed_globals(x.device):
            _refuse_statistics(recipe, loader)
            self._by_layers = self._agrees_by_layers(loader)

    def like(self, recipe: Recipe, x: Tensor) -> Executor:
        return LoopExecutor(recipe, x, self.nodes, channels_last=False)

    def step(self, loader: Loader, step: int, forward: Forward) -> Tensor:
        losses, plain = [], [] if all(self.accounts) else [*loader.each(step)]
        for row, account in enumerate(self.accounts):
            if account is None:
                seed = seeds.derive(self.recipe.seed, "model", self.nodes[row], step)
                losses.append(self.train(row, plain[row], seed, forward))
            else:
                losses.append(self._step_privately(row, account, loader, forward))
        return torch.stack(losses)

    def _step_privately(self, row: int, account: Account, loader: Loader, forward: Forward) -> Tensor:
        step, stream, clip, model = account.steps, account.stream, account.privacy.clip, self.modules()[row]
        account.steps += 1
        total = stream.normal(self.x.shape[1], "noise", step).mul_(account.noise * clip)
        total = total.to(self.x.device, torch.promote_types(self.x.dtype, torch.float32))
        sums, losses = _views(model, total), []
        seeds.seed_globals(stream.seed("dropout", step), self.x.device)
        batch = stream.batch(account.size, account.rate, step)
        pieces = batch.tensor_split(math.ceil(len(batch) / self._at_once)) if len(batch) else ()
        for rows in pieces:
            read = partial(loader.read, row, seed=stream.seed("data", step))
            losses.append(self._add(model, row, rows, read, forward, clip, sums, self._by_layers))
        if not self.recipe.task.facts.summed:
            total /= account.rate * account.size
        for parameter, gradient in sums.items():
            parameter.grad = gradient.to(parameter.dtype)
        self.take_step(row)
        return torch.cat(losses).nanmean() if losses else self.x.new_tensor(math.nan)

    def _add(
        self,
        model: nn.Module,
        row: int,
        rows: Tensor,
        read: Any,
        forward: Forward,
        clip: float,
        sums: _clipping.Sums,
        by_layers: bool,
    ) -> Tensor:
        """The clipped gradients of these rows of a node's shard. Returns their losses."""
        task, frequencies = self.recipe.task, None if self.recipe.frequencies is None else self.recipe.frequencies[row]
        if by_layers:
            batch: Batch = read(rows)
            try:
                losses = lambda: row_losses(task, forward(model, batch[:-1]), batch[-1], frequencies)  # noqa: E731
                return _clipping.add_by_layers(model, losses, clip, sums)
            except _clipping.UnsuitedError:
                pass
        found = []
        for *inputs, target in map(read, rows.split(1)):
            loss = weighted(task, task.loss(forward(model, inputs), target, frequencies).reshape(1), target)
            _clipping.add_one(loss[0], clip, sums)
            found.append(loss.detach())
        return torch.cat(found)

    def _agrees_by_layers(self, loader: Loader) -> bool:
        """With the samples one by one. It does not where a model mixes them, or uses a weight outside its layer."""
        model = layout.clone_sharing_frozen(self.recipe.model).eval()
        forward, rows, totals = replace(self.recipe.forward, half=None), _first_rows(loader), []
        seeds.seed_globals(0, self.x.device)
        with torch.no_grad():  # a layer that starts at zero would hide those before it
            for parameter in layout.trainable(model).values():
                parameter.add_(torch.randn_like(parameter), alpha=0.01)
        try:
            _clipping.layers_of(model)
            for by_layers in (True, False):
                totals.append(torch.zeros_like(self.x[0], dtype=torch.promote_types(self.x.dtype, torch.float32)))
                self._add(
                    model, 0, rows, partial(loader.read, 0, seed=0), forward, 1e-3, _views(model, totals[-1]), by_layers
                )
        except Exception as error:
            if memory.is_shortage(error):
                raise
            return False
        return forward.own_loss is None and bool((totals[0] - totals[1]).norm() < 1e-3 * totals[1].norm())


def _views(model: nn.Module, total: Tensor) -> _clipping.Sums:
    parameters = list(layout.trainable(model).values())
    parts = total.split([parameter.numel() for parameter in parameters])
    return {parameter: part.view(parameter.shape) for parameter, part in zip(parameters, parts, strict=True)}


def _first_rows(loader: Loader) -> Tensor:
    return torch.arange(_TRIED, device="cpu") % loader.sizes[0]


def _refuse_statistics(recipe: Recipe, loader: Loader) -> None:
    """Whatever a model keeps of its batches would shape later steps, beside the account."""
    model = layout.clone_sharing_frozen(recipe.model)
    before = {name: buffer.clone() for name, buffer in model.named_buffers()}
    *inputs, target = loader.read(0, _first_rows(loader), seed=0)
    with torch.no_grad():
        recipe.task.loss(recipe.forward(model, inputs), target)
    layers = [
        name.rpartition(".")[0] for name, now in model.named_buffers() if not now.equal(before.get(name, now + 1))
    ]
    for name, layer in model.named_modules():
        is_batch_norm = isinstance(layer, nn.modules.batchnorm._BatchNorm)
        if is_batch_norm and (layer.training or layer.running_mean is None):
            layers.append(name)
    if layers:
        raise ValueError(
            f"The model takes statistics of its batches, in {checks.some(dict.fromkeys(layers), 3)}, and no account of "
            "privacy covers those. Use GroupNorm in place of BatchNorm, or model=cnn, or a pretrained model with "
            "model.lora, whose statistics stay frozen."
        )
