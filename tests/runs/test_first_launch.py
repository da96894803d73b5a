"""What a run's first launch fixed outlives a change of the defaults."""

import json
import shutil
from pathlib import Path

import pytest
import torch
import yaml

import torchgossip as tg
from torchgossip.report.collecting import collect
from torchgossip.runs import configs, resuming

STORED = Path(__file__).parents[1] / "stored_runs/first_edition"
OLD = yaml.safe_load((STORED / "run/config.yaml").read_text())


@pytest.mark.slow
def test_a_released_run_keeps_its_split_columns_values_and_graph(cli):
    """Today its table and its graph are read otherwise in every one of those. `expected.json` is from its release."""
    shutil.copytree(STORED, ".", dirs_exist_ok=True)
    line, expected = Path("command.txt").read_text(), json.loads(Path("expected.json").read_text())
    run = tg.load_run("run")
    assert run.predict("visits.csv").tolist() == expected["predictions"]
    torch.testing.assert_close(run.encoder.encode("visits.csv")[:4], torch.tensor(expected["first_inputs"]))

    for rounds in (4, 5):
        cli(f"{line} rounds={rounds} hydra.run.dir=run")
        cli(f"{line} rounds=1 hydra.run.dir=new")
    torch.testing.assert_close(tg.load_run("run").parameters, torch.tensor(expected["parameters_at_round_5"]))
    assert tg.load_run("run").encoder.features == expected["features"] == ["born", "dose", "record"]
    assert tg.load_run("new").encoder.features == ["born", "dose", "seen", "smoker"]
    assert [resuming.inherited(Path(name)) for name in ("run", "new", "absent")] == [
        {"data_edition": 1},
        {"data_edition": 3},
        {},
    ]
    new, old = (result.settings | {"rounds": 0} for result in collect(Path()))
    assert new == old


@pytest.mark.parametrize("key", ["rule", "optimizer.lr"])
def test_only_an_unchosen_default_yields_to_the_stored_value(key):
    changed = {"rule": {"_target_": "torchgossip.rules.Median"}, "optimizer.lr": OLD["optimizer"] | {"lr": 7.0}}
    launch = OLD | {key.partition(".")[0]: changed[key]}
    unchosen = launch | {configs.UNCHOSEN: [key]}
    with pytest.warns(UserWarning, match=f"keeps the {key} that it began with, (Plain|0.)"):
        assert configs.as_begun(unchosen, OLD) == OLD | {"data_edition": 1}
    assert configs.as_begun(unchosen, None) == launch | {"data_edition": 3}
    assert [phrase.split()[0] for phrase in configs.changes(OLD, configs.as_begun(launch, OLD))] == [key]
