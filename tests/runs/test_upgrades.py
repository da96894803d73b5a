"""Runs that were stored before a config key existed, and rules within rules."""

import shutil
from functools import cache
from pathlib import Path

import pytest
import yaml

import torchgossip as tg
from torchgossip.cli import _config, _sweeps
from torchgossip.report.collecting import collect
from torchgossip.runs import configs

STORED = Path(__file__).parents[1] / "stored_runs"
FIRST = yaml.safe_load((STORED / "first_conf.yaml").read_text())
OLD = yaml.safe_load((STORED / "format_1/vmap/config.yaml").read_text())
NEW = OLD | {
    "precision": "float32",
    "compile": True,
    "executor": "loop",
    "unheard_of": None,
    "attack": OLD["attack"] | {"around": "self", "relative": False, "unheard_of": None},
    "group": {"_target_": None, "unheard_of": None},
}


@cache
def current(name):
    return yaml.safe_load((Path(__file__).parents[2] / f"conf/{name}.yaml").read_text())


def composed(read, name):
    """A command with its default options, or `train` with one other option."""
    group = name.rpartition("/")[0]
    config = read("common") | read("train" if group else name)
    for entry in config.pop("defaults"):
        for key, option in entry.items() if isinstance(entry, dict) else ():
            if option and " " not in key:
                config[key] = read(f"{key}/{option}")
    config.pop("hydra", None)
    return config | ({group: read(name)} if group else {})


def reported(*runs):
    """What a report compares and shows of each config."""
    for number, config in enumerate(runs):
        Path(f"runs/{number}").mkdir(parents=True, exist_ok=True)
        Path(f"runs/{number}/config.yaml").write_text(yaml.safe_dump(config))
    return [(result.rule, result.attack, result.settings) for result in collect(Path("runs"))]


@pytest.mark.parametrize("name", [name for name in FIRST if name != "common"])
def test_the_upgrade_knows_every_key_that_joined_a_released_file(here, name):
    """If it fails, give the new key the default null, or enter it in `_ADDED` in `runs/configs.py`."""
    old, new = composed(FIRST.get, name), composed(current, name)
    assert configs.changes(old, new) == []
    before, after = reported(old, new)
    assert before == after


def test_new_keys_neither_refuse_a_resume_nor_split_a_report(here):
    assert configs.changes(OLD, NEW) == configs.changes(NEW, OLD) == []
    before, after = reported(OLD, NEW)
    assert before == after
    assert before[1] == "ALIE"
    assert "around" not in OLD["attack"]  # the upgrade works on a copy


@pytest.mark.parametrize(
    ("change", "phrase"),
    [
        ({"precision": "bf16"}, "precision was float32 and is now bf16"),
        ({"unheard_of": 0}, "unheard_of was None and is now 0"),
        ({"group": {"size": 1}}, "group.size was None and is now 1"),
        ({"attack": OLD["attack"] | {"around": "mean"}}, "attack.around was self and is now mean"),
        ({"attack": OLD["attack"] | {"relative": True}}, "attack.relative was False and is now True"),
        ({"attack": {"_target_": "mine.ALIE"}}, "attack was ALIE and is now mine.ALIE"),
        ({"attack": {"_target_": None}}, "attack was ALIE and is now None"),
    ],
)
def test_another_value_of_a_new_key_is_another_run(here, change, phrase):
    assert configs.changes(OLD, NEW | change) == [phrase]
    before, after = reported(OLD, NEW | change)
    assert before != after


def test_a_users_class_keeps_the_meaning_of_its_own_keys(here):
    bare, explicit = (OLD | {"attack": {"_target_": "mine.Push"} | more} for more in ({}, {"relative": False}))
    assert configs.changes(bare, explicit) == ["attack.relative was None and is now False"]
    assert [attack for _, attack, _ in reported(bare, explicit)] == ["Push", "Push(relative=False)"]


def test_a_loaded_run_has_the_config_that_it_stored(here):
    shutil.copytree(STORED / "format_1/vmap", "run")
    assert tg.load_run("run").config == OLD


def test_stored_sweeps_keep_their_folders():
    assert _sweeps.naming("train", ["executor=loop", "seed=0,1", "rounds=3", "compile=true"]) == [
        "hydra.job.name=train-12849939",
        "hydra.job.config.override_dirname.exclude_keys=[compile,rounds]",
    ]


def wrapped(name, outer=None, **settings):
    inner = {"_target_": f"torchgossip.rules.{name}"} | settings
    return OLD | {"rule": {"_target_": "mine.NNM", "rule": inner} | (outer or {})}


def test_rules_within_rules_are_named_in_reports(here):
    runs = wrapped("GeometricMedian", iterations=30), wrapped("GeometricMedian", {"k": 2}, iterations=5)
    two = wrapped("Krum", {"first": {"_target_": "mine.Krum"}})
    assert [rule for rule, _, _ in reported(*runs, two)] == [
        "NNM(GeometricMedian)",
        "NNM(GeometricMedian(iterations=5), k=2)",
        "NNM(first=mine.Krum, rule=torchgossip.rules.Krum)",
    ]


def test_rules_within_rules_are_named_in_refusals():
    median = wrapped("GeometricMedian", iterations=30)
    plain = OLD | {"rule": {"_target_": "torchgossip.rules.Plain"}}
    assert configs.changes(median, plain) == ["rule was mine.NNM(GeometricMedian) and is now Plain"]
    assert configs.changes(median, wrapped("Krum")) == ["rule.rule was GeometricMedian and is now Krum"]
    fewer = wrapped("GeometricMedian", iterations=5)
    assert configs.changes(median, fewer) == ["rule.rule.iterations was 30 and is now 5"]


def test_another_inner_rule_drops_the_defaults_of_the_first():
    option = wrapped("GeometricMedian", iterations=30, assumed_byzantine=None)["rule"]
    given = wrapped("Krum", iterations=30, assumed_byzantine=2)["rule"]
    kept = _config._without_leftovers("rule", given, given, option, {"rule.rule._target_"})
    assert kept == wrapped("Krum", assumed_byzantine=2)["rule"]


@pytest.mark.slow
@pytest.mark.parametrize("flags", ["hydra.run.dir=run", "-m hydra.sweep.dir=run"])
def test_a_key_that_was_added_with_a_plus_may_become_one_of_ours(cli, flags):
    Path("pushing.py").write_text(
        "import torchgossip as tg\n"
        "class Push(tg.attacks.ALIE):\n"
        "    def __init__(self, around, later):\n"
        "        super().__init__(around=around)\n"
    )
    Path("mine/attack").mkdir(parents=True)
    line = f"average rounds=1 attack=newer attack._target_=pushing.Push +attack.around=self +attack.later=2 {flags}"
    for keys in ("", "around: mean\nlater: 1\n"):  # an option before and after it gains those keys
        Path("mine/attack/newer.yaml").write_text(f"_target_: torchgossip.attacks.ALIE\n{keys}")
        out = cli(line, "--config-dir", "mine").out
    (stored,) = Path("run").rglob("config.yaml")
    assert yaml.safe_load(stored.read_text())["attack"] == {"_target_": "pushing.Push", "around": "self", "later": 2}
    assert "Already finished" in out
    cli("average rounds=1 attack._target_=pushing.Push +attack.around=self +attack.later=2")
