"""torchgossip audit: what it was asked for, and the overrides of `train` for each of its runs."""

import argparse
import json
import shlex
import warnings
from pathlib import Path
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser

from torchgossip.auditing import page
from torchgossip.auditing.plan import Trial, usual_seeds
from torchgossip.auditing.threats import NONE, OWN, SHORTLIST, Threat
from torchgossip.cli import _config, _sweeps
from torchgossip.cli._audit_composer import Composer
from torchgossip.cli._display import Display
from torchgossip.jobs import audit, pool, process
from torchgossip.runs import configs, run_folder, storage
from torchgossip.runs.configs import Config
from torchgossip.support import checks

_SETTINGS = """Trains with each rule under a fixed set of adaptive attacks, and reports the worst case found.

It takes every setting of train (torchgossip train --help). An attack that you choose joins the set.
score=… chooses what it ranks by. Its own settings:

  audit.rules    options or classes, such as 'audit.rules=[gcr,krum,my_rule.SoftTrimming]'. By default the
                 rule that you choose with rule=…, or else a shortlist
  audit.seeds    each rule's worst attack is repeated on this many seeds (3, or 1 if quick)
  audit.quick    true runs about a third as much, for costly models
  audit.jobs     runs at a time (one per core, or 1 on a GPU)
  hydra.run.dir  its folder. By default the same command finds the same folder, and goes on"""


def run(arguments: list[str]) -> None:
    if process.is_sharded():
        raise ValueError("An audit shares its runs out over the cores itself. Launch it without torchrun.")
    request, display = _read(arguments), Display()
    display.say(f"\n{audit.run(request, display)}\n")
    board = f"{process.program('tensorboard')} --logdir {shlex.quote(str(request.folder))}"
    display.table({"Page": str(request.folder / page.PAGE), "Curves": board})


class AuditCommand:
    """`shared` are the overrides of every run, `rules` each rule's by its name as typed, and `attack` the user's."""

    def __init__(
        self, shared: list[str], rules: dict[str, list[str]], chosen: bool, attack: list[str], own: Config, folder: Path
    ) -> None:
        self.rules, self.chosen, self.attack, self.folder, self._shared = rules, chosen, attack, folder, shared
        self._composer, self.quick = Composer(shared), own["quick"]
        config = self._composer.shared
        self.seeds = range(config["seed"], config["seed"] + (own["seeds"] or usual_seeds(self.quick)))
        self.jobs: int = own["jobs"] or (pool.cores() if process.device_of(config["device"]).type == "cpu" else 1)
        # They affect rounding, and so the figure that the overrides repeat.
        self._threads = [f"threads={max(1, pool.cores() // self.jobs)}"] * (config["threads"] is None)
        # Only the last round is judged.
        lighter = {"eval_every": 0, "log_every": max(config["log_every"], config["rounds"] // 30)}
        typed = {override.lstrip("+").partition("=")[0] for override in shared}
        self._lighter = {key: value for key, value in lighter.items() if key not in typed}

    def command(self, rule: str) -> str:
        """It trains with the rule, under no attack."""
        return f"{process.program('torchgossip')} train {shlex.join(self._line(rule, NONE))}"

    def overrides(self, trial: Trial) -> list[str]:
        given = [*self._line(trial.rule, trial.threat), *self._threads]
        return [*(override for override in given if not override.startswith("seed=")), f"seed={trial.seed}"]

    def config(self, trial: Trial) -> Config:
        """As `train` would compose it."""
        config = self._composer.config(self.overrides(trial))
        for group, option in {"rule": trial.rule, "attack": trial.threat.name}.items():
            if _config._packaged(f"{group}/{option}").get("_target_", found := config[group]["_target_"]) != found:
                raise ValueError(
                    f"The experiment sets {group}._target_, which would replace each {group} of the audit. "
                    "Give it on the command line instead."
                )
        return config | self._lighter

    def _line(self, rule: str, threat: Threat) -> list[str]:
        own = self.rules.get(rule, [f"rule={rule}"])  # or a baseline's
        return [*self._shared, *own, *(self.attack if threat == OWN else threat.overrides)]

    def rule_folder(self, rule: str) -> Path:
        return self.folder / _sweeps.folder_name(rule)


def _read(arguments: list[str]) -> AuditCommand:
    parser = argparse.ArgumentParser(
        "torchgossip audit", description=_SETTINGS, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("overrides", nargs="*", metavar="key=value")
    parser.add_argument(
        "--config-dir", "-cd", type=Path, metavar="DIR", help="holds options and experiments of your own"
    )
    options = parser.parse_intermixed_args(arguments)
    parts: dict[str, dict[str, Any]] = {"audit": {}, "rule": {}, "attack": {}, "hydra": {}, "": {}}
    for override in OverridesParser.create().parse_overrides(options.overrides):
        if override.is_sweep_override():
            raise ValueError(
                f"An audit is of one setting, so {override.input_line} cannot be a sweep. "
                "List rules as 'audit.rules=[gcr,krum]', and run an audit for each other value."
            )
        key = override.key_or_group
        parts.get(key.partition(".")[0], parts[""])[key] = override
    own = _own_settings({key: override.value() for key, override in parts["audit"].items()})
    shared = [override.input_line for override in parts[""].values()]
    if options.config_dir is not None:
        shared.append(f"hydra.searchpath=[{json.dumps(f'file://{options.config_dir.absolute()}', ensure_ascii=False)}]")
    attack = [override.input_line for override in parts["attack"].values()]
    folder = _folder(parts["hydra"], [o for o in options.overrides if not o.startswith("audit.")])
    rules = _rules(own["rules"], parts["rule"])
    _keep_advice(rules, folder)
    chosen = bool(own["rules"] or parts["rule"].keys() & {"rule", "rule._target_"})
    return AuditCommand(shared, rules, chosen, attack, own, folder)


def _own_settings(given: dict[str, Any]) -> dict[str, Any]:
    defaults = configs.flatten(_config._packaged("audit"))
    for key in given.keys() - defaults.keys():
        raise ValueError(f"There is no setting '{key}'.{checks.suggestion(key, defaults)} --help lists the settings.")
    own = {key.removeprefix("audit."): value for key, value in (defaults | given).items()}
    checks.flag("audit.quick", own["quick"])
    for key in ("seeds", "jobs"):
        if own[key] is not None:
            checks.count(f"audit.{key}", own[key], 1)
    own["rules"] = [own["rules"]] if isinstance(own["rules"], str) else own["rules"] or []
    if not isinstance(own["rules"], list) or not all(isinstance(name, str) for name in own["rules"]):
        raise ValueError("audit.rules must be a list of names, such as 'audit.rules=[gcr,my_rule.SoftTrimming]'.")
    return own


def _rules(names: list[str], overrides: dict[str, Any]) -> dict[str, list[str]]:
    """Settings of `rule` belong to the rule that is chosen with them. Without one, they are for all."""
    lines = [override.input_line for override in overrides.values()]
    choice = overrides.get("rule._target_") or overrides.get("rule")
    for_all = lines if choice is None else [line for line in lines if "rule.assumed_byzantine=" in line]
    rules = {
        name: [f"rule._target_={name}" if "." in name else f"rule={name}", *for_all]
        for name in names or (SHORTLIST if choice is None else ())
    }
    return rules if choice is None else rules | {str(choice.value()): lines}


def _keep_advice(rules: dict[str, list[str]], folder: Path) -> None:
    """An audit that began while `advised` was the boxed mean makes its further runs with that, too."""
    if "rule=advised" not in rules.get("advised", ()):
        return
    stored = filter(None, map(run_folder.read_config, sorted((folder / "advised").glob(f"*/{storage.CONFIG}"))))
    if any(config["rule"]["_target_"] == _config._packaged("rule/boxed_mean")["_target_"] for config in stored):
        rules["advised"] = ["rule=boxed_mean" if line == "rule=advised" else line for line in rules["advised"]]
        warnings.warn(
            "This audit keeps the advised rule that it began with, boxed_mean. "
            "For today's, choose another hydra.run.dir.",
            stacklevel=2,
        )


def _folder(hydra: dict[str, Any], overrides: list[str]) -> Path:
    for key in hydra.keys() - {"hydra.run.dir", "hydra.sweep.dir"}:
        raise ValueError(f"An audit launches its own runs, so it does not take {key}. Use audit.jobs or hydra.run.dir.")
    if hydra:
        return Path(str(next(iter(hydra.values())).value())).expanduser()
    return Path("multirun", _sweeps.naming("audit", overrides)[0].partition("=")[2])
