"""Which audits to run, and their results as rows."""

import json
from pathlib import Path
from typing import Any, NamedTuple

from torchgossip.cli import main

Row = dict[str, Any]

SCENARIOS = ("consortium", "text", "images", "mixed", "sparse", "split")
RULES = ("advised", "boxed_mean")
PRETRAINED = ("text", "images")
EVERY_STEP, TEN_STEPS, TWO_BITS = "local_steps=1 rounds=300", "local_steps=10 rounds=30", "gossip.bits=2"
LARGE_BATCHES = "batch_size=256 optimizer.lr=0.003"
BUDGETS = {epsilon: f"{LARGE_BATCHES} privacy.epsilon={epsilon}" for epsilon in (0.3, 1, 3, 8)} | {None: LARGE_BATCHES}


class Case(NamedTuple):
    """One audit, with the adjusted loss. `settings` are further overrides."""

    scenario: str
    rule: str = "advised"
    settings: str = ""
    seeds: int = 1
    quick: bool = False

    @property
    def name(self) -> str:
        return "-".join(filter(None, [self.scenario, self.rule, *self.settings.split()])).replace("=", "_")


_LARGE = ("mixed", "sparse", "split")
CASES = [
    Case("consortium", seeds=3),
    *(Case("consortium", rule) for rule in ("boxed_mean", "supported_median", "local_clipping")),
    Case("consortium", settings="rounds=150"),
    Case("consortium", settings="rounds=450 rule.doubt=0.6", quick=True),
    *(Case(scenario, rule, quick=True) for scenario in PRETRAINED for rule in RULES),
    *(Case(scenario) for scenario in _LARGE),
    *(Case(scenario, "boxed_mean", quick=True) for scenario in _LARGE),
    # Harder settings.
    Case("consortium", settings="partition=label_groups ~partition.alpha"),
    Case("consortium", settings="rounds=450 rule.doubt=0.6 topology.nodes=3", quick=True),
    # Privacy.
    *(Case("consortium", settings=settings, quick=True) for settings in BUDGETS.values()),
    # Sending less.
    *(Case("consortium", settings=settings) for settings in (EVERY_STEP, TWO_BITS)),
    *(Case(scenario, settings=f"{TEN_STEPS} {TWO_BITS}") for scenario in _LARGE),
]


def run(case: Case, folder: Path, root: str) -> None:
    data = [] if case.scenario == "text" else [f"data.root={json.dumps(root)}"]
    own = [f"audit.rules=[{case.rule}]", f"audit.seeds={case.seeds}", f"audit.quick={case.quick}", "threads=1"]
    where = f"hydra.run.dir={json.dumps(str(folder / case.name))}"
    main(["audit", f"experiment={case.scenario}", "loss=logit_adjusted", *data, *case.settings.split(), *own, where])


def rows(case: Case, folder: Path) -> list[Row]:
    """For each seed, the rule's and the baselines', if the audit has ended. Some figures are of the first seed only."""
    if not (path := folder / case.name / "summary.json").exists():
        return []
    summary = json.loads(path.read_text())
    found = summary["rules"][case.rule]
    calm = json.loads((folder / case.name / case.rule / "none,seed=0" / "summary.json").read_text())
    first = {key: found[key] for key in ("backdoor_success", "no_attack")} | {"bytes_per_link": calm["bytes_per_link"]}
    first["leak"] = (found.get("leak") or {}).get("auroc")
    own = [{"worst": worst, "attack": found["attack"], "scale": found["scale"]} for worst in found["worst_by_seed"]]
    figures = {
        case.rule: [own[0] | first, *own[1:]],
        "oracle": [{"worst": summary["oracle"], "backdoor_success": summary["oracle_backdoor_success"]}],
        "isolated": [{"worst": worst} for worst in summary["isolated"]],
    }
    setting = {"data": "fortunes" if case.scenario == "text" else "fashion_mnist", "scenario": case.scenario}
    setting |= {"loss": "logit_adjusted", "settings": case.settings, "audit": "quick" if case.quick else "full"}
    return [setting | {"rule": rule, "seed": k} | row for rule, each in figures.items() for k, row in enumerate(each)]
