"""What an audit costs, on `train`'s default setting, and the memory that an evaluation takes."""

import contextlib
import io
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import partial

import torch
from torch import nn
from torch.utils.data import TensorDataset

import torchgossip as tg
from benchmarks.measuring import extra_memory, header, interleaved, once, row
from torchgossip.cli import main


def run() -> None:
    title = "Auditing one rule, in its training runs. The first ratio leaves out imports and the second core."
    header(title, "rule", "in one warm process, one thread", "as commands", "the audit command, s")
    for rule in ("local_clipping", "supported_median"):
        train, audit = ["train", f"rule={rule}"], ["audit", f"rule={rule}"]
        warm = interleaved({"train": partial(_in_new_folder, _here, [*train, "threads=1"])}, 3)["train"]
        warm_audit = once(partial(_in_new_folder, _here, [*audit, "threads=1", "audit.jobs=1"]))
        command, audit_command = (once(partial(_in_new_folder, _as_command, line)) for line in (train, audit))
        row(rule, warm_audit / warm, audit_command / command, audit_command)


def whole() -> None:
    """With `EARLIER_PYTHON`, the interpreter of another release, that release's audit runs before and after."""
    audit, earlier = partial(_in_new_folder, _as_command, ["audit"]), os.environ.get("EARLIER_PYTHON")
    other = partial(_in_new_folder, partial(_as_command, python=earlier or ""), ["audit"])
    before, full, after = (once(other), once(audit), once(other)) if earlier else (None, once(audit), None)
    quick = once(partial(_in_new_folder, _as_command, ["audit", "audit.quick=true"]))
    header("The audit with no arguments", "audit", "seconds", "the full audit, in these")
    for name, seconds in {"full": full, "quick": quick, "earlier, before": before, "earlier, after": after}.items():
        if seconds is not None:
            row(name, seconds, full / seconds)


def evaluation() -> None:
    header("Evaluating two language models on 512 rows of 32 tokens", "vocabulary", "extra MB", "in one model's logits")
    for vocabulary in (5_000, 50_000):
        tokens = torch.randint(vocabulary, (512, 33), generator=torch.Generator().manual_seed(0))
        data = TensorDataset(tokens[:, :-1], tokens[:, 1:])
        model = nn.Sequential(nn.Embedding(vocabulary, 16), nn.Linear(16, vocabulary))
        gossip = tg.Gossip(tg.Network(tg.topologies.complete(2)), tg.rules.Plain())
        trainer = tg.Trainer(model, tg.partitions.iid(data, 2), gossip, batch_size=2)
        extra = extra_memory(partial(trainer.evaluate, data))
        row(f"{vocabulary:,}", f"{extra / 1e6:.0f}", extra / (512 * 32 * vocabulary * 4))


def _in_new_folder(launch: Callable[[list[str]], None], arguments: list[str]) -> None:
    with tempfile.TemporaryDirectory() as folder:
        launch([*arguments, f"hydra.run.dir={folder}/run"])


def _here(arguments: list[str]) -> None:
    with contextlib.redirect_stdout(io.StringIO()):
        main(arguments)


def _as_command(arguments: list[str], python: str = sys.executable) -> None:
    """With -P, so that each interpreter takes its own release, and not the current folder's."""
    subprocess.run([python, "-P", "-m", "torchgossip", *arguments], check=True, capture_output=True)
