"""What becomes of a table's columns, and predictions on new rows."""

import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.compose import make_column_transformer
from sklearn.impute import SimpleImputer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

import torchgossip as tg
from torchgossip.jobs.data import Data
from torchgossip.support import memory

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def patients(rows=120):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {
            "site": rng.choice(["Berlin", "Lyon", "NA"], rows),
            "age": rng.integers(18, 90, rows),
            "dose": np.where(rng.random(rows) < 0.1, np.nan, rng.normal(5, 2, rows).round(2)),
            "blood": rng.choice(["A", "B", "O"], rows),
        }
    )
    return frame.assign(outcome=np.where(frame.age > 50, "ill", "well"))


def load(frame, **settings):
    return tg.data.table(frame, **{"target": "outcome"} | settings)


def in_order(splits):
    rows = np.concatenate([split.rows for split in splits]).argsort()
    return [torch.cat(tensors)[rows] for tensors in zip(*(split.tensors for split in splits), strict=True)]


def test_the_encoding_is_scikit_learns_on_the_training_part():
    frame = patients()
    frame.loc[load(frame, group="site")[1].rows[0], ["age", "blood"]] = 10_000, "only in the test part"
    train, test = load(frame, group="site", clip=None)
    numbers = make_pipeline(SimpleImputer(), StandardScaler())
    steps = (numbers, ["age"]), (OneHotEncoder(handle_unknown="ignore"), ["blood"]), (numbers, ["dose"])
    reference = make_column_transformer(*steps, sparse_threshold=0).fit(frame.iloc[train.rows])
    assert train.encoder.features == ["age", "blood=A", "blood=B", "blood=O", "dose"]
    assert sorted([*train.rows, *test.rows]) == list(range(120))
    for split in (train, test):
        part = frame.iloc[split.rows]
        np.testing.assert_allclose(split.tensors[0], reference.transform(part), rtol=1e-6, atol=1e-6)
        assert [split.classes[i] for i in split.tensors[1]] == part.outcome.tolist()
        assert split.groups.tolist() == part.site.tolist()
    pd.testing.assert_frame_equal(frame.drop(columns=["age", "blood"]), patients().drop(columns=["age", "blood"]))


@pytest.mark.parametrize(
    "classes",
    [(False, True), (1, 2, 3), (-1, 1), (2.0, 4.0), np.uint8([0, 7]), ("mild", "None"), ("01", "02", "10")],
    ids=str,
)
def test_classes_are_numbered_from_zero_and_keep_their_names(classes, tmp_path):
    frame = patients().assign(outcome=np.resize(classes, 120))
    frame.to_csv(tmp_path / "a.csv", index=False)
    for source in (frame, tmp_path / "a.csv"):
        splits = load(source)
        targets = in_order(splits)[1]
        assert targets.dtype == torch.int64
        assert targets.tolist() == np.resize(range(len(classes)), 120).tolist()
        assert splits[0].classes == list(classes)


def test_prices_are_standardised_and_decoded():
    frame = patients().assign(outcome=np.arange(120) ** 2 * 100 + 90_000)
    train, test = load(frame)
    targets = train.tensors[1]
    assert (targets.dtype, targets.shape, train.classes) == (torch.float32, (96, 1), None)
    assert [float(targets.mean()), float(targets.std(correction=0))] == pytest.approx([0, 1], abs=1e-5)
    np.testing.assert_allclose(test.encoder.decode(test.tensors[1]), frame.outcome[test.rows], rtol=1e-5)


def test_task_settles_whole_numbers():
    frame = patients().assign(outcome=np.resize(range(20, 50), 120))
    with pytest.warns(UserWarning, match="data.task"):
        assert load(frame)[0].classes is None
    assert load(frame, task="classification")[0].classes == list(range(20, 50))
    assert load(frame.assign(outcome=frame.outcome % 3), task="regression")[0].classes is None


def test_several_targets():
    frame = patients().assign(a=lambda f: f.age > 50, b=lambda f: 1 * (f.age <= 50), c=lambda f: 1 * (f.age > 30))
    assert load(frame, target=["a", "b"])[0].classes == ["a", "b"]
    splits = load(frame, target=["a", "c"])
    assert in_order(splits)[1].tolist() == frame[["a", "c"]].astype(int).to_numpy().tolist()
    assert splits[0].encoder.decode(torch.tensor([[-1.0, 2.0]])).tolist() == [[False, True]]
    assert load(frame, target=["age", "c"])[0].tensors[1].shape == (96, 2)


@pytest.mark.parametrize("gap", [np.nan, -100])
def test_rows_without_a_label_are_left_out(gap):
    with pytest.warns(UserWarning, match="40 rows"):
        train, test = load(patients().assign(outcome=np.resize([0, 1, gap], 120)))
    assert train.classes == [0, 1]
    assert sorted([*train.rows, *test.rows]) == [row for row in range(120) if row % 3 < 2]


@pytest.mark.parametrize(
    ("column", "message", "features", "setting"),
    [
        ({"record": np.arange(120) + 500}, "'record' looks like an id", 9, "numeric"),
        ({"PatientID": np.arange(120) // 2 * 37}, "looks like an id", 9, "drop"),
        ({"name": [f"P{i}" for i in range(120)]}, "'name' looks like an id", 8, "categorical"),
        ({"kids": np.resize(["0", "1", "2", "3+"], 120)}, "mixes numbers with text", 12, "numeric"),
        ({"sex": np.resize(["male", "Male", "female"], 120)}, "'male' and 'Male'", 11, "drop"),
        ({"note": np.nan}, "no value", 8, "drop"),
    ],
)
def test_doubtful_columns_draw_a_warning_that_a_setting_answers(column, message, features, setting):
    with pytest.warns(UserWarning, match=message):
        assert len(load(patients().assign(**column))[0].encoder.features) == features
    load(patients().assign(**column), **{setting: list(column)})


def test_an_outlier_is_clipped():
    frame = patients(600)
    frame.loc[load(frame)[0].rows[0], "age"] = 1890
    train, _ = load(frame)
    assert train.tensors[0][0, 0] == 10 < load(frame, clip=None)[0].tensors[0][0, 0]
    assert "age (1 clipped)" in train.encoder.summary["Numbers"]
    with pytest.warns(UserWarning, match="'age' lies over 10"):
        assert train.encoder.encode(frame).max() == 10


def test_named_gaps_and_categories():
    frame = patients()
    coded = load(frame.fillna({"dose": -999}), missing=-999)
    assert torch.equal(in_order(coded)[0], in_order(load(frame))[0])
    assert "ward=2" in load(frame.assign(ward=frame.age % 3), categorical="WARD")[0].encoder.features


def test_an_index_counts_only_when_it_is_named():
    frame = patients().set_index("site")
    assert not any("site" in name for name in load(frame)[0].encoder.features)
    assert {*load(frame, group="site")[0].groups} == {"Berlin", "Lyon", "NA"}


def test_a_site_of_one_row_keeps_it_for_training():
    frame = patients()
    frame.loc[load(frame)[1].rows[0], "site"] = "Oslo"
    assert "Oslo" in load(frame, group="site")[0].groups


@pytest.mark.parametrize(
    ("columns", "settings", "message"),
    [
        ({}, {"target": "outcom"}, "Did you mean 'outcome'"),
        ({}, {"drop": ["weight"]}, "no column 'weight' .data.drop"),
        ({}, {"group": "outcome"}, "both data.target and data.group"),
        ({}, {"drop": ["site", "age", "dose", "blood"]}, "no column is left"),
        ({}, {"task": "regression"}, "holds text"),
        ({"outcome": "ill"}, {}, "always 'ill'"),
        ({"outcome": [f"{i} kg" for i in range(120)]}, {}, "120 different texts"),
        ({"dose": [*np.arange(119) / 7, "low"]}, {}, "row 120 has 'low'.*data.missing"),
        ({"dose": [[1, 2]] * 120}, {}, "nested"),
    ],
)
def test_refusals(columns, settings, message):
    with pytest.raises(ValueError, match=message):
        load(patients().assign(**columns), **settings)


def test_threads_change_nothing(monkeypatch):
    frame = pd.concat([patients(1000)] * 130)
    alone = load(frame)[0]
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    assert torch.equal(load(frame)[0].tensors[0], alone.tensors[0])
    assert torch.equal(alone.tensors[0][-99:], alone.encoder.encode(frame.iloc[alone.rows[-99:]]))


def test_too_many_features_for_memory(monkeypatch):
    monkeypatch.setattr(memory, "capacity", lambda device=None: 2**26)
    with pytest.raises(ValueError, match=r"of memory.*widest column, 'name'"):
        load(patients(6000).assign(name=np.arange(6000)), categorical="name")


def test_new_rows_in_any_form(tmp_path):
    frame = patients().assign(zip=np.resize(["01234", "20095"], 120))
    splits = load(frame, group="site")
    encoder, wanted = splits[0].encoder, in_order(splits)[0]
    frame.iloc[:, ::-1].rename(columns=str.upper).to_csv(tmp_path / "a.csv", sep=";", decimal=",")
    for rows in (
        frame.drop(columns="outcome"),
        frame.to_dict("records"),
        frame.astype({"zip": int}),
        tmp_path / "a.csv",
    ):
        assert torch.equal(encoder.encode(rows), wanted)
    assert torch.equal(encoder.encode(frame.iloc[3]), wanted[3:4])
    with pytest.warns(UserWarning, match="'AB', which training did not see"):
        assert not encoder.encode({"age": None, "dose": "n/a", "blood": "AB", "zip": None}).any()
    with pytest.raises(ValueError, match="lacks the columns age, dose"):
        encoder.encode(frame[["blood", "zip"]])


TRAIN = "train data=table data.path=a.csv data.group=site partition=by_group topology=complete topology.nodes=3 "
TRAIN += "rule=plain byzantine=0 attack=none hydra.run.dir=run "


@pytest.mark.filterwarnings("default::UserWarning")
def test_from_a_file_to_predictions_and_a_resume(cli, here):
    frame = patients()
    frame.to_csv("a.csv")
    banner = cli(TRAIN + "data.target=outcome rounds=60").out
    assert all(fact in banner for fact in ("2 classes (ill, well)", "age, dose (", "blood (3)"))

    run, (_, test) = tg.load_run("run"), load(frame, group="site")
    draws, new = torch.get_rng_state(), frame.iloc[test.rows]
    accuracy = (run.predict(new.drop(columns=["site", "outcome"])) == new.outcome).mean()
    assert accuracy == pytest.approx(run.metrics[-1]["accuracy_mean_model"]) and accuracy > 0.85
    assert torch.equal(draws, torch.get_rng_state())
    run.config["model"]["_target_"] = "mine.Net"
    with pytest.raises(ValueError, match="model="):
        run.predict("a.csv")
    assert (run.predict("a.csv", node=1, model=tg.models.mlp((5,), 2)) == frame.outcome).mean() > 0.85

    frame.iloc[:, ::-1].to_csv("a.csv", sep="\t")
    assert "Resuming" in cli(TRAIN + "data.target=outcome rounds=61").out
    frame.assign(age=frame.age + (frame.index == test.rows[0])).to_csv("a.csv")
    assert "table has changed" in cli(TRAIN + "data.target=outcome rounds=62", fails=True).err


@pytest.mark.filterwarnings("default::UserWarning")
def test_the_loss_decides_what_is_predicted(cli, here):
    frame = patients().assign(grade=lambda f: 100 * (f.age // 30))
    frame.to_csv("a.csv")
    cli(TRAIN + "data.target=grade loss=mse rounds=30")
    assert np.abs(tg.load_run("run").predict(frame) - frame.grade).mean() < 30

    (here / "mine.py").write_text("from torch.nn import *\ndef net(): return Sequential(Linear(6, 1), Sigmoid())")
    own = "model._target_=mine.net loss._target_=torch.nn.BCELoss hydra.run.dir=own"
    cli(TRAIN.replace("hydra.run.dir=run", own) + "data.target=outcome rounds=40")
    model = torch.nn.Sequential(torch.nn.Linear(6, 1), torch.nn.Sigmoid())
    assert (tg.load_run("own").predict(frame, model=model) == frame.outcome).mean() > 0.8


def test_a_file_is_read_once_but_warns_each_time(here):
    patients().assign(id=range(120)).to_csv("a.csv")
    config = {"data": {"_target_": "torchgossip.data.table", "path": "a.csv", "target": "outcome"}, "loss": {}}
    config |= {"partition": {"_target_": "torchgossip.partitions.iid"}}

    def data(seed):
        with warnings.catch_warnings(record=True, action="always") as raised:
            made = Data(config | {"seed": seed}, range(3))
        assert ["looks like an id" in str(warning.message) for warning in raised] == [True]
        return made

    first, second = data(0), data(1)
    assert first.train is second.train and first.shards[0].indices != second.shards[0].indices
    patients(100).assign(id=range(100)).to_csv("a.csv")
    assert len(data(0).train) == 80
