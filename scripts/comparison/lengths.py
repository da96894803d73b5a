"""The backdoor's success on "consortium", against the length of a run."""

import json
from pathlib import Path

from comparison.audits import Row
from torchgossip.auditing import threats
from torchgossip.cli import main
from torchgossip.runs import metric_log, storage

RULES = {
    "boxed_mean": ["rule=boxed_mean"],
    "advised": ["rule=advised"],
    "advised, doubt 0.6": ["rule=advised", "rule.doubt=0.6"],
    "oracle": ["rule=oracle"],
}

_ROUNDS, _EVERY = 450, 30
_BACKDOORS = [threat for threat in threats.threats(has_classes=True, has_own=False) if threat.is_backdoor]
_RUNS = [(rule, threat) for rule in RULES for threat in ([threats.LEARNT] if rule == "oracle" else _BACKDOORS)]


def run(folder: Path, root: str) -> None:
    shared = ["experiment=consortium", f"data.root={json.dumps(root)}", f"rounds={_ROUNDS}", f"eval_every={_EVERY}"]
    for rule, threat in _RUNS:
        where = f"hydra.run.dir={json.dumps(str(_folder(folder, rule, threat)))}"
        main(["train", *shared, f"log_every={_EVERY}", "threads=1", *RULES[rule], *threat.overrides, where])


def rows(folder: Path) -> list[Row]:
    """Of the runs that have ended."""
    found = []
    for rule, threat in _RUNS:
        own = _folder(folder, rule, threat)
        for row in metric_log.read_csv(own / storage.METRICS) if (own / storage.SUMMARY).exists() else ():
            figures = {"round": row["round"], "accuracy": row["accuracy_mean"], "success": row["backdoor_success"]}
            found.append({"rule": rule, "attack": str(threat)} | figures)
    return found


def _folder(folder: Path, rule: str, threat: threats.Threat) -> Path:
    return folder / "lengths" / f"{rule}-{threat}".replace(" ", "_")
