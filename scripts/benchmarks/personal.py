"""A whole training with personal models, against the same without."""

import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import torch

import torchgossip as tg
from benchmarks import tuning
from benchmarks.measuring import header, interleaved, row


def run() -> None:
    header("Four nodes train under the advised rule, and are scored", "model", "seconds", "with personal", "ratio")
    _compare("MLP on the digits, 300 rounds", tg.models.mlp((1, 8, 8), 10), *tg.data.digits(), 300, {})
    with tempfile.TemporaryDirectory() as name:
        tuning.write_inputs(folder := Path(name))
        base = tg.models.Pretrained(folder / "base", lora=8)
        train, test = base.prepare(*tg.data.table(folder / "notes.csv", "topic", text="note"))
        options = {"collate_fn": base.collate_fn, "local_steps": 3, "optimizer": partial(torch.optim.AdamW, lr=0.003)}
        _compare("LoRA, 8 rounds of 3 steps", base.model(4), train, test, 8, options, repeats=1)


def _compare(name: str, model: Any, train: Any, test: Any, rounds: int, options: Any, repeats: int = 5) -> None:
    def whole(personal: bool) -> None:
        gossip = tg.Gossip(tg.Network(tg.topologies.complete(4), byzantine=1), tg.rules.LedgerMean())
        trainer = tg.Trainer(model, tg.partitions.iid(train, 4), gossip, batch_size=16, personal=personal, **options)
        trainer.fit(rounds)
        trainer.outcomes(test) if personal else trainer.evaluate(test)

    plain, own = interleaved({"plain": partial(whole, False), "personal": partial(whole, True)}, repeats).values()
    row(name, plain, own, own / plain)
