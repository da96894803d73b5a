import numpy as np
import pytest

import torchgossip as tg
from torchgossip.data.inspection import targets


@pytest.fixture
def load(tmp_path):
    def load(y, settings=None, **arrays):
        x = np.arange(len(y), dtype=float)
        np.savez(tmp_path / "a.npz", **{"x": x, "y": y, "x_test": x, "y_test": y} | arrays)
        return tg.data.npz(tmp_path / "a.npz", **settings or {})[0]

    return load


@pytest.mark.parametrize(
    ("y", "settings", "wanted"),
    [
        ([True, False], {}, [1, 0]),
        (np.uint64([[1], [0]]), {}, [1, 0]),
        ([b"b", b"a"], {}, [1, 0]),
        ([1, -1, -100], {}, [1, 0, -100]),
        ([[0, 2, -100], [1, -100, -100]], {}, [[0, 2, -100], [1, -100, -100]]),
        ([[0, 2, -1], [1, -1, -1]], {"ignore_index": -1}, [[0, 2, -1], [1, -1, -1]]),
        ([[1, -1], [-1, -1]], {}, [[1, 0], [0, 0]]),
        ([1, 2], {}, [1, 2]),
        ([1.0, 2.0, -100.0], {"task": "classification"}, [0, 1, -100]),
        ([0, 3, 5], {"task": "classification", "ignore_index": 0}, [0, 1, 2]),
        ([3, 5], {"task": "regression"}, [[3.0], [5.0]]),
    ],
)
def test_labels(load, y, settings, wanted):
    assert repr(targets(load(y, settings)).tolist()) == repr(wanted)


def test_fractions_are_no_classes(load):
    with pytest.raises(ValueError, match="fractions"):
        load([0.5, 1], {"task": "classification"})


def test_a_group_array(load, tmp_path):
    sites = np.resize(["b", "a", "c"], 30)
    np.savez(tmp_path / "b.npz", x=np.arange(30), y=np.arange(30) % 2, Site=sites)
    train, _ = tg.data.npz(tmp_path / "b.npz", standardise=False, group="site")
    shards = tg.partitions.by_group(train, 3, node_labels="cab")
    assert [{sites[int(x)] for x, _ in shard} for shard in shards] == [{"c"}, {"a"}, {"b"}]
    assert load([0, 1], {"group": "site"}, site_train=[7, 8]).groups.tolist() == [7, 8]
    with pytest.raises(ValueError, match="no array 'site'"):
        load([0, 1], {"group": "site"})
    with pytest.raises(ValueError, match="one group"):
        load([0, 1], {"group": "site"}, site=[7])
