"""Which audits to run, and their results as rows."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from torchgossip.cli import main

SCENARIOS = ("mixed", "split", "sparse")
RECOMMENDED = "supported_median"
FASHION, DIGITS = "fashion_mnist", "digits"

_DIGITS = ["data=digits", "batch_size=16", "optimizer.lr=0.2"]  # train's defaults


class Batch(NamedTuple):
    """One audit on each scenario."""

    data: str
    loss: str
    seed: int
    rules: tuple[str, ...]


BATCHES = [
    *(Batch(FASHION, "logit_adjusted", seed, (RECOMMENDED,)) for seed in range(3)),
    Batch(FASHION, "auto", 0, (RECOMMENDED, "geometric_median", "krum", "gcr", "plain")),
    Batch(FASHION, "auto", 0, ("nnm", "local_clipping", "trimming", "ios")),
    Batch(DIGITS, "logit_adjusted", 0, (RECOMMENDED, "geometric_median", "local_clipping")),
    Batch(FASHION, "logit_adjusted", 0, ("geometric_median",)),
    Batch(FASHION, "auto", 0, ("multi_krum", "bucketing", "balance", "clipped_gossip", "edge_clipping")),
    Batch(FASHION, "auto", 0, ("trimmed_mean", "median")),
    Batch(FASHION, "auto", 0, ("caf",)),
    Batch(FASHION, "auto", 0, ("ubar",)),
]


def run(folder: Path, root: str) -> None:
    """The audits of one setting share a folder, and so their baselines. Each one's summary is kept beside it."""
    for batch, scenario, path in _audits(folder):
        if not path.exists():
            setting = folder / _setting(batch, scenario)
            data = _DIGITS if batch.data == DIGITS else [f"data.root={json.dumps(root)}"]
            chosen = [f"loss={batch.loss}", f"seed={batch.seed}", f"audit.rules=[{','.join(batch.rules)}]"]
            where = f"hydra.run.dir={json.dumps(str(setting))}"
            main(["audit", f"experiment={scenario}", *data, *chosen, "audit.seeds=1", "threads=1", where])
            path.write_bytes((setting / "summary.json").read_bytes())


def rows(folder: Path) -> list[dict[str, Any]]:
    """One for each rule and baseline of the audits that have ended."""
    found: dict[tuple[Any, ...], dict[str, Any]] = {}
    for batch, scenario, path in _audits(folder):
        if path.exists():
            summary = json.loads(path.read_text())
            oracle = {"worst": summary["oracle"], "backdoor_success": summary["oracle_backdoor_success"]}
            baselines = {"oracle": oracle, "isolated": {"worst": summary["isolated"][0]}}
            for rule, entry in (summary["rules"] | baselines).items():
                key = {"data": batch.data, "scenario": scenario, "loss": batch.loss, "rule": rule, "seed": batch.seed}
                figures = {name: entry.get(name) for name in ("worst", "attack", "scale", "backdoor_success")}
                found[*key.values()] = key | figures | {"no_attack": entry.get("no_attack", entry["worst"])}
    return list(found.values())


def _audits(folder: Path) -> Iterator[tuple[Batch, str, Path]]:
    for batch in BATCHES:
        for scenario in SCENARIOS:
            yield batch, scenario, folder / f"{_setting(batch, scenario)}-{'+'.join(batch.rules)}.json"


def _setting(batch: Batch, scenario: str) -> str:
    return f"{batch.data}-{scenario}-{batch.loss}-{batch.seed}"
