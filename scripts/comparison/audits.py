"""Which audits to run, and their results as rows."""

import json
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from torchgossip.cli import main

Row = dict[str, Any]

SCENARIOS = ("mixed", "split", "sparse")
RECOMMENDED = "supported_median"
FASHION, DIGITS = "fashion_mnist", "digits"

_DIGITS = ["data=digits", "batch_size=16", "optimizer.lr=0.2"]  # train's defaults
_ALSO_ADVISED = (("local_clipping", "logit_adjusted"), (RECOMMENDED, "auto"), ("geometric_median", "auto"))
_OTHERS = (
    *("nnm", "local_clipping", "trimming", "clipped_gossip", "edge_clipping", "ios", "multi_krum"),
    *("balance", "bucketing", "trimmed_mean", "median", "caf", "ubar"),
)


class Batch(NamedTuple):
    """One audit on each scenario."""

    data: str
    loss: str
    seed: int
    rules: tuple[str, ...]


BATCHES = [
    *(Batch(FASHION, "logit_adjusted", seed, (RECOMMENDED,)) for seed in range(3)),
    Batch(FASHION, "auto", 0, (RECOMMENDED, "geometric_median", "krum", "gcr", "plain")),
    *(Batch(FASHION, "logit_adjusted", 0, (rule,)) for rule in ("geometric_median", "local_clipping")),
    Batch(DIGITS, "logit_adjusted", 0, (RECOMMENDED, "geometric_median", "local_clipping")),
    *(Batch(FASHION, "auto", 0, (rule,)) for rule in _OTHERS),
    *(Batch(FASHION, loss, seed, (rule,)) for rule, loss in _ALSO_ADVISED for seed in (1, 2)),
]


def run(folder: Path, root: str, kept: Sequence[Row] = ()) -> None:
    """The audits of one setting share a folder, and so their baselines. Each one's summary is kept beside it."""
    known = {_key(row) for row in kept}
    for batch, scenario, path in _audits(folder):
        if not path.exists() and not any(_key(_names(batch, scenario, rule)) in known for rule in batch.rules):
            setting = folder / _setting(batch, scenario)
            data = _DIGITS if batch.data == DIGITS else [f"data.root={json.dumps(root)}"]
            chosen = [f"loss={batch.loss}", f"seed={batch.seed}", f"audit.rules=[{','.join(batch.rules)}]"]
            where = f"hydra.run.dir={json.dumps(str(setting))}"
            main(["audit", f"experiment={scenario}", *data, *chosen, "audit.seeds=1", "threads=1", where])
            path.write_bytes((setting / "summary.json").read_bytes())


def rows(folder: Path, kept: Sequence[Row] = ()) -> list[Row]:
    """One for each rule and baseline of the audits that have ended."""
    found = list(kept)
    for batch, scenario, path in _audits(folder):
        if path.exists():
            summary = json.loads(path.read_text())
            oracle = {"worst": summary["oracle"], "backdoor_success": summary["oracle_backdoor_success"]}
            baselines = {"oracle": oracle, "isolated": {"worst": summary["isolated"][0]}}
            for rule, entry in (summary["rules"] | baselines).items():
                figures = {name: entry.get(name) for name in ("worst", "attack", "scale", "backdoor_success")}
                calm = entry.get("no_attack", entry["worst"])
                found.append(_names(batch, scenario, rule) | figures | {"no_attack": calm})
    return list({_key(row): row for row in found}.values())


def _names(batch: Batch, scenario: str, rule: str) -> Row:
    return {"data": batch.data, "scenario": scenario, "loss": batch.loss, "rule": rule, "seed": batch.seed}


def _key(row: Row) -> tuple[Any, ...]:
    return row["data"], row["scenario"], row["loss"], row["rule"], row["seed"]


def _audits(folder: Path) -> Iterator[tuple[Batch, str, Path]]:
    for batch in BATCHES:
        for scenario in SCENARIOS:
            yield batch, scenario, folder / f"{_setting(batch, scenario)}-{'+'.join(batch.rules)}.json"


def _setting(batch: Batch, scenario: str) -> str:
    return f"{batch.data}-{scenario}-{batch.loss}-{batch.seed}"
