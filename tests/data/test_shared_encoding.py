"""A site's settings and columns against the encoding that all sites share."""

import numpy as np
import pandas as pd
import pytest

import torchgossip as tg
from torchgossip.jobs.data import Data

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def rows(seed, count=200):
    draw = np.random.default_rng(seed)
    table = pd.DataFrame({"creatinine": draw.lognormal(4.4, 0.4, count), "change": draw.normal(0, 1, count)})
    table = table.assign(sex=draw.integers(0, 2, count), ward=draw.choice(["A", "B"], count), name="x")
    return table.assign(site=draw.choice(["p", "q"], count), outcome=draw.choice(["ill", "well"], count))


ENCODER = tg.data.table(rows(0), "outcome", "site", drop="name")[0].encoder


@pytest.mark.parametrize(
    ("setting", "cause"),
    [
        ({"drop": ["Creatinine"]}, "data.drop keeps the column 'creatinine'"),
        ({"group": "ward"}, "data.group keeps the column 'ward'"),
        ({"together": "ward"}, "data.together keeps the column 'ward'"),
        ({"categorical": "sex"}, "data.categorical names 'sex'"),
        ({"numeric": "ward"}, "data.numeric names 'ward'"),
        ({"task": "regression"}, "data.task"),
        ({"clip": 3}, "data.clip is 3"),
        ({"clip": None}, "data.clip is None"),
    ],
)
def test_a_setting_that_the_encoder_overrules_is_refused(setting, cause):
    with pytest.raises(ValueError, match=cause):
        tg.data.table(rows(1), "outcome", encoder=ENCODER, **setting)


def test_settings_that_agree_with_it_are_obeyed():
    table = rows(1).drop(columns="name").astype({"change": object})
    table.loc[0, "change"] = "<0.5"
    settings = {"drop": "name", "numeric": "change", "categorical": "ward", "task": "classification"}
    train, _ = tg.data.table(table, "outcome", "site", encoder=ENCODER, test_path=table[1:], **settings)
    assert train.groups.tolist() == [*table.site]
    assert train[0][0][ENCODER.features.index("change")] == 0
    assert train.encoder.signature() == ENCODER.signature()
    with pytest.warns(UserWarning, match=r"no column 'creatinin' \(data.drop\)"):
        tg.data.table(rows(1), "outcome", encoder=ENCODER, drop="creatinin")


def test_a_job_heeds_the_settings_unless_it_began_without(tmp_path):
    rows(1).to_csv(tmp_path / "a.csv")
    data = {"_target_": "torchgossip.data.table", "path": str(tmp_path / "a.csv"), "target": "outcome", "drop": ["sex"]}
    config = {"data": data, "loss": {}, "seed": 0, "partition": {"_target_": "torchgossip.partitions.iid"}}
    with pytest.raises(ValueError, match="drop keeps the column 'sex'"):
        Data(config, ["a"], ENCODER)
    with pytest.warns(UserWarning, match=r"'sex'.*goes on as it began"):
        assert len(Data(config | {"data_edition": 2}, ["a"], ENCODER).train) == 160


@pytest.mark.parametrize(
    ("name", "change", "finding"),
    [
        ("creatinine", lambda column: column / 88.4, "standard deviations below"),
        ("creatinine", lambda column: column + 100, "standard deviations above"),
        ("creatinine", lambda column: column * np.nan, "has no value"),
        ("change", lambda column: column / 100, "times the spread"),
        ("sex", lambda column: column + 1, "standard deviations above"),
        ("ward", lambda column: column + "1", "training did not see"),
        ("ward", lambda column: "", "has no value"),
    ],
)
def test_a_column_that_does_not_fit_is_named(name, change, finding):
    table = rows(1)
    with pytest.warns(UserWarning, match=f"Column '{name}' .*{finding}"):
        tg.data.table(table.assign(**{name: change(table[name])}), "outcome", encoder=ENCODER)


def test_small_sites_of_the_same_kind_draw_no_warning():
    for seed in range(1, 30):
        assert len(tg.data.table(rows(seed, 12), "outcome", encoder=ENCODER)[0]) > 7


def test_a_target_in_another_unit_is_named():
    encoder = tg.data.table(rows(0), "creatinine")[0].encoder
    with pytest.warns(UserWarning, match="The target 'creatinine' lies"):
        tg.data.table(rows(1).eval("creatinine = creatinine / 88.4"), "creatinine", encoder=encoder)


def test_arrays_against_the_encoder(tmp_path):
    x = np.random.default_rng(0).normal(5, 1, (40, 3))
    np.savez(tmp_path / "all.npz", x=x, y=np.arange(40) % 2)
    np.savez(tmp_path / "site.npz", x=x * [1, 10, 1], y=np.arange(40) % 2)
    encoder = tg.data.npz(tmp_path / "all.npz")[0].encoder
    with pytest.warns(UserWarning, match="Feature 1 lies"):
        tg.data.npz(tmp_path / "site.npz", encoder=encoder)
    for name, value in {"standardise": False, "task": "regression"}.items():
        with pytest.raises(ValueError, match=f"data.{name}"):
            tg.data.npz(tmp_path / "all.npz", encoder=encoder, **{name: value})
