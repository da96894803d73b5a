"""A private step against each of Opacus's modes, for an MLP and for LoRA of a base with random weights."""

import copy
import tempfile
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torchgossip as tg
from benchmarks import tuning
from benchmarks.measuring import Action, extra_memory, header, interleaved, row
from torchgossip.training.privacy import SecretStream
from torchgossip.training.trainer import local_of

_MODES = "hooks", "ghost", "ew"
_OPTIMIZER = partial(torch.optim.AdamW, lr=0.003)


def run() -> None:
    columns = "model", "batch", "ours, ms", "as a real peer, ms", *(f"Opacus, {mode}" for mode in _MODES)
    header("A step of DP-SGD with AdamW, from drawing its batch", *columns, "over the fastest", "extra memory, MiB")
    data = TensorDataset(torch.randn(20_000, 784), torch.randint(10, (20_000,)))
    with tempfile.TemporaryDirectory() as name, warnings.catch_warnings(action="ignore"):
        for batch in (64, 256, 1024):
            _compare("MLP 784-64-10", tg.models.mlp([784], 10), data, None, batch, repeats=20, turn=5)
        tuning.write_inputs(folder := Path(name))
        pretrained = tg.models.Pretrained(folder / "base", lora=8)
        texts, _ = pretrained.prepare(*tg.data.table(folder / "notes.csv", "topic", text="note"))
        _compare("LoRA of rank 8", pretrained.model(4), texts, pretrained.collate_fn, 64, repeats=9, turn=1)


def _compare(name: str, model: nn.Module, data: Any, collate: Any, batch: int, repeats: int, turn: int) -> None:
    steps = {kind: _ours(model, data, collate, batch, kind == "peer") for kind in ("ours", "peer")}
    steps |= {mode: step for mode in _MODES if (step := _theirs(model, data, collate, batch, mode))}
    times = interleaved({kind: partial(_repeat, step, turn) for kind, step in steps.items()}, repeats)
    shown = [1000 * times[kind] / turn if kind in times else "fails" for kind in ("ours", "peer", *_MODES)]
    fastest = min(times[mode] for mode in _MODES if mode in times)
    row(
        name,
        batch,
        *shown,
        f"{times['ours'] / fastest:.2f}, {times['peer'] / fastest:.2f}",
        extra_memory(steps["ours"]) / 2**20,
    )


def _repeat(step: Action, count: int) -> None:
    for _ in range(count):
        step()


def _ours(model: nn.Module, data: Any, collate: Any, batch: int, is_real: bool) -> Action:
    gossip = tg.Gossip(tg.Network(tg.topologies.complete(1)), tg.rules.Isolated())
    options = {"batch_size": batch, "collate_fn": collate, "privacy": tg.Privacy(3, 300)}
    local = local_of(tg.Trainer(model, [data], gossip, _OPTIMIZER, **options))
    for account in filter(None, local.accounts if is_real else ()):
        account.stream = SecretStream()
    return partial(local.step, 0)


def _theirs(model: nn.Module, data: Any, collate: Any, batch: int, mode: str) -> Action | None:
    """Its batches are drawn and gathered as ours are, which is quicker than by its own loader."""
    import opacus

    model = copy.deepcopy(model)
    optimizer = _OPTIMIZER([parameter for parameter in model.parameters() if parameter.requires_grad])
    loader, criterion = DataLoader(data, batch, collate_fn=collate), nn.CrossEntropyLoss()
    settings = {"noise_multiplier": 1.0, "max_grad_norm": 1.0, "grad_sample_mode": mode, "criterion": criterion}
    model, optimizer, *rest = opacus.PrivacyEngine().make_private(
        module=model, optimizer=optimizer, data_loader=loader, **settings
    )
    criterion, batches = rest[0] if mode == "ghost" else criterion, _batches(data, collate, batch)

    def step() -> None:
        inputs, labels = next(batches)
        optimizer.zero_grad()
        criterion(model(**inputs).logits if collate else model(inputs), labels).backward()
        optimizer.step()

    try:
        step()
    except Exception:
        return None
    return step


def _batches(data: Any, collate: Any, batch: int) -> Iterator[tuple[Any, Any]]:
    while True:
        rows = (torch.rand(len(data)) < batch / len(data)).nonzero().flatten()
        inputs = collate([data[index] for index in rows.tolist()]) if collate else None
        yield (inputs, inputs.pop("labels")) if inputs else data[rows]
