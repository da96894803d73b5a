"""Test sets that are like the whole, and give nothing away."""

import numpy as np
import pandas as pd
import pytest
import torch
from torch.utils.data import TensorDataset

import torchgossip as tg
from torchgossip.data import grouping
from torchgossip.data.splitting import hold_out
from torchgossip.files import edition
from torchgossip.support import seeds

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def test_every_class_and_site_gives_its_share():
    rng = np.random.default_rng(0)
    for _ in range(60):
        size, fraction = rng.choice([100, 300, 2000]), rng.choice([0.1, 0.2, 0.5])
        classes, sites = (rng.choice(n, size, p=rng.dirichlet(np.ones(n))) for n in rng.integers(2, 7, 2))
        train, test = hold_out(size, fraction, targets=classes, groups=sites.astype(str))
        assert sorted([*train, *test]) == list(range(size)) and 0 <= len(test) - round(size * fraction) <= 2
        for keys, slack in ((classes, 2), (sites, 2), (10 * classes + sites, 1)):
            counts = pd.Series(keys).value_counts()
            assert all(abs((keys[test] == key).sum() - fraction * n) <= slack for key, n in counts.items())
        for keys in (classes, sites):
            assert {*keys[train]} == {*keys} and {*keys[test]} == {*np.flatnonzero(np.bincount(keys) > 1)}


def test_thousands_of_sites_still_keep_the_classes_in_proportion():
    rng = np.random.default_rng(0)
    classes, sites = 1 * (rng.random(20_000) < 0.01), rng.integers(3000, size=20_000)
    train, test = hold_out(20_000, 0.2, targets=classes, groups=sites)
    assert abs(classes[test].sum() - 0.2 * classes.sum()) <= 2 and {*sites[train]} == {*sites}


def test_quantities_and_several_labels():
    amounts = np.random.default_rng(0).lognormal(size=200)
    test = hold_out(200, 0.2, targets=amounts)[1]
    assert np.bincount(amounts.argsort().argsort()[test] // 20).tolist() == [4] * 10
    labels = np.stack([np.arange(200) % 2, np.arange(200) < 5], axis=1)
    assert labels[hold_out(200, 0.2, targets=torch.from_numpy(labels))[1], 1].sum() == 1


def test_any_dataset_is_split_by_its_classes_and_groups():
    labels = torch.tensor([1] * 5 + [0] * 95)
    grouped = TensorDataset(torch.arange(100.0), labels)
    grouped.groups = np.resize([*"aaab"], 100)
    for seed in range(10):
        for dataset in (list(zip(range(100), labels.tolist(), strict=True)), grouped):
            test = tg.data.split(dataset, seed=seed)[1]
            assert (len(test), labels[test.indices].sum()) == (20, 1)
        assert (grouping.groups(test) == "b").sum() == 5
    assert len(tg.data.split(range(10))[1]) == 2


def test_the_first_edition_draws_at_random():
    drawn = np.random.RandomState(seeds.derive(0, "split") % 2**32).permutation(100)[:20]
    with edition.using(1):
        assert hold_out(100, 0.2, targets=np.arange(100) < 10)[1].tolist() == sorted(drawn)
    with pytest.raises(ValueError, match="Upgrade"), edition.using(99):
        hold_out(100, 0.2)


def visits(rows=200):
    rng = np.random.default_rng(0)
    patient = rng.integers(40, size=rows)
    return pd.DataFrame(
        {
            "patient": [f"P{number}" for number in patient],
            "site": np.array(["Ayr", "Bray"])[patient % 2],
            "day": pd.Timestamp("2024-01-01") + pd.to_timedelta(rng.integers(60, size=rows), "D"),
            "dose": rng.normal(5, 2, rows).round(2),
            "outcome": np.where(patient < 5, "ill", "well"),
        }
    )


VISITS = visits()


def parts(frame=VISITS, **settings):
    splits = tg.data.table(frame, "outcome", "site", **settings)
    return [frame.iloc[split.rows] for split in splits], splits[0].encoder


def test_a_patients_rows_stay_on_one_side():
    (train, test), encoder = parts(together="patient")
    assert not {*train.patient} & {*test.patient} and len(train) + len(test) == 200
    assert test.groupby("outcome").patient.nunique().to_dict() == {"ill": 1, "well": 7}
    assert test.groupby("site").patient.nunique().to_dict() == {"Ayr": 4, "Bray": 4}
    assert encoder.features == ["day", "dose"]
    with pytest.warns(UserWarning, match="'patient' is empty in 100 of 200 rows"):
        (train, test), _ = parts(VISITS.assign(patient=VISITS.patient.mask(VISITS.index < 100)), together="patient")
    assert train.patient.isna().any() and test.patient.isna().any()


def test_the_latest_rows_are_held_out(tmp_path):
    (train, test), _ = parts(latest="day", drop="patient")
    assert train.day.max() < test.day.min() and abs(len(test) - 40) <= 3
    VISITS.to_csv(tmp_path / "a.csv", date_format="%d/%m/%Y")
    from_text = tg.data.table(tmp_path / "a.csv", "outcome", drop=["patient", "day"], latest="day")
    assert from_text[1].rows.tolist() == test.index.tolist()


def test_with_patients_training_sees_nothing_after_the_cut():
    with pytest.warns(UserWarning, match="test part has no row of the class ill"):
        (train, test), _ = parts(latest="day", together="patient")
    assert not {*train.patient} & {*test.patient}
    assert train.day.max() < test.groupby("patient").day.max().min()


def test_a_site_that_a_date_leaves_without_test_rows_is_named():
    closed = VISITS.assign(site=VISITS.site.mask(VISITS.day < "2024-01-10", "Cobh"))
    with pytest.warns(UserWarning, match="test part has no row of the site Cobh"):
        parts(closed, latest="day", drop="patient")


def test_a_test_file_is_encoded_as_training_was(tmp_path):
    old, new = VISITS[:150], VISITS[150:].assign(dose=lambda frame: frame.dose + 3)
    new.iloc[:, :0:-1].to_csv(tmp_path / "new.csv", sep=";", decimal=",", index=False)
    train, test = tg.data.table(old, "outcome", "site", "patient", test_path=tmp_path / "new.csv")
    assert (train.rows.tolist(), test.rows.tolist()) == ([*range(150)], [*range(50)])
    np.testing.assert_allclose(test.tensors[0][:, 1], (new.dose - old.dose.mean()) / old.dose.std(ddof=0), atol=1e-5)
    assert [test.classes[i] for i in test.tensors[1]] == [*new.outcome] and test.groups.tolist() == [*new.site]
    with pytest.warns(UserWarning, match="data.test_path is data.path"):
        tg.data.table(tmp_path / "new.csv", "outcome", test_path=str(tmp_path / "new.csv"))
    with pytest.warns(UserWarning, match="no site is scored"):
        assert tg.data.table(old, "outcome", "site", "patient", test_path=new.drop(columns="site"))[1].groups is None


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"test_path": VISITS.assign(outcome="gone"), "drop": "patient"}, "holds 'gone'"),
        ({"test_path": VISITS.drop(columns="dose"), "drop": "patient"}, "lacks the column dose"),
        ({"test_path": "absent.csv", "drop": "patient"}, "absent.csv: there is no such file"),
        ({"test_path": VISITS[:1], "together": "patient"}, "training table also has rows of P34"),
        ({"test_path": VISITS, "latest": "day"}, "Leave one out"),
        ({"latest": "patient"}, "should hold dates"),
        ({"together": "outcome"}, "both data.target and data.together"),
        ({"together": "patient", "test_fraction": 0.99}, "none of 39 values of data.together"),
    ],
)
def test_refusals_of_a_split(settings, message):
    with pytest.raises(ValueError, match=message):
        parts(**settings)
