import numpy as np
import pytest
import torch
from torch.utils.data import Subset, TensorDataset

from torchgossip import partitions


def labelled(*sizes):
    labels = torch.repeat_interleave(torch.tensor(sizes))
    return TensorDataset(torch.zeros(len(labels), 1), labels)


def histograms(shards, classes):
    return torch.stack([shard.dataset[shard.indices][1].bincount(minlength=classes) for shard in shards])


SPLITS = [partitions.iid, partitions.label_shards] + [
    lambda data, nodes, seed, alpha=alpha: partitions.dirichlet(data, nodes, alpha, seed)
    for alpha in (0.001, 0.01, 0.1, 1, 100, 10_000)
]


@pytest.mark.parametrize("split", SPLITS)
@pytest.mark.parametrize("nodes", [1, 7, 50])
def test_every_sample_is_used_once_and_no_shard_is_empty(split, nodes):
    for seed in range(3):
        shards = split(labelled(90, 9, 1), nodes, seed=seed)
        assert len(shards) == nodes
        assert min(map(len, shards)) >= 1
        assert sorted(i for shard in shards for i in shard.indices) == list(range(100))


@pytest.mark.parametrize("split", SPLITS)
def test_seeded(split):
    first, again, other = ([s.indices for s in split(labelled(50, 50), 5, seed=seed)] for seed in (0, 0, 1))
    assert first == again != other


@pytest.mark.parametrize("alpha", [0.1, 1, 100])
def test_dirichlet_shares_have_the_right_variance(alpha):
    shares = histograms(partitions.dirichlet(labelled(*[500] * 200), 5, alpha), 200) / 500
    assert float(shares.var()) == pytest.approx(0.2 * 0.8 / (5 * alpha + 1), rel=0.2)


def test_label_shards_limit_the_classes():
    assert histograms(partitions.label_shards(labelled(*[20] * 10), 10, 2), 10).count_nonzero(1).max() == 2


@pytest.mark.parametrize(
    ("nodes", "groups", "held"),
    [
        (4, 2, ["012", "012", "34", "34"]),
        (4, 3, ["01", "01", "23", "4"]),
        (2, 1, ["01234", "01234"]),
    ],
)
def test_label_groups_hold_disjoint_classes(nodes, groups, held):
    shards = partitions.label_groups(labelled(*[30] * 5), nodes, groups)
    assert ["".join(str(c) for c in range(5) if row[c]) for row in histograms(shards, 5)] == held
    assert sorted(i for shard in shards for i in shard.indices) == list(range(150))
    assert len(shards[0]) - len(shards[1]) in (0, 1)
    assert shards[0].indices != partitions.label_groups(labelled(*[30] * 5), nodes, groups, seed=1)[0].indices


def test_label_groups_refuse_to_leave_a_node_empty():
    with pytest.raises(ValueError, match="Lower groups"):
        partitions.label_groups(labelled(9, 9), 4, groups=3)
    with pytest.raises(ValueError, match="nodes 2 to 3 have only 1"):
        partitions.label_groups(labelled(9, 1), 4)


def test_labels_are_read_from_any_dataset():
    data = labelled(30, 30)
    assert partitions.dirichlet([data[i] for i in range(60)], 4)[0].indices == partitions.dirichlet(data, 4)[0].indices


CLASSES = torch.arange(60) % 3
ONE_HOT = torch.eye(3)[CLASSES]
FORMS = {
    "column": CLASSES[:, None],
    "from one": (CLASSES + 1).to(torch.uint8),
    "floats": CLASSES.float(),
    "text": ["abc"[label] for label in CLASSES],
    "one-hot": ONE_HOT.bool(),
    "smoothed": 0.7 * ONE_HOT + 0.1,
    "multi-label": torch.cat([ONE_HOT, torch.ones(60, 1)], 1),
    "per-token": torch.stack([torch.full((60,), 3), CLASSES, torch.full((60,), -100)], 1),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("split", [partitions.dirichlet, partitions.label_shards, partitions.label_groups])
def test_labels_in_any_form_split_as_class_numbers_do(form, split):
    wanted = [shard.indices for shard in split(TensorDataset(CLASSES), 4)]
    assert [shard.indices for shard in split([{"x": 0, "label": y} for y in FORMS[form]], 4)] == wanted


def test_padding_is_no_class_of_label_groups():
    labels = torch.tensor([-100, 0, 1] * 4)
    shards = partitions.label_groups(TensorDataset(labels), 2)
    assert [sorted(labels[shard.indices].tolist()) for shard in shards] == [[-100] * 2 + [c] * 4 for c in (0, 1)]


def sites(sizes, nodes, **options):
    """The groups on each node, from a subset of a dataset."""
    data = labelled(sum(sizes.values()))
    data.groups = np.repeat(list(sizes), list(sizes.values()))
    subset = Subset(data, range(len(data))[::-1])
    shards = partitions.by_group(subset, nodes, **options)
    assert sorted(i for shard in shards for i in shard.indices) == list(range(len(data)))
    return [sorted({*data.groups[::-1][shard.indices].tolist()}) for shard in shards]


@pytest.mark.filterwarnings("error")
def test_groups_go_to_the_nodes_with_their_names():
    sizes = {"Lyon": 1, "new york": 5, "007": 3}
    assert sites(sizes, 3, node_labels=["New_York", 7, "Lyon"]) == [["new york"], ["007"], ["Lyon"]]
    assert sites({1: 1, 2: 5, 10: 3}, 3) == [[1], [2], [10]]  # in order, though the nodes count from 0
    with pytest.warns(UserWarning, match="groups 'Lion'.*pair them with 'Lyon'"):
        assert sites({"Lion": 1, "Berlin": 5}, 2, node_labels=["Lyon", "Berlin"]) == [["Lion"], ["Berlin"]]


def test_whole_groups_are_dealt_out_evenly():
    sizes = dict(zip("abcdef", (6, 3, 3, 2, 2, 2), strict=True))
    for seed in range(5):
        held = sites(sizes, 2, seed=seed)
        assert sorted(held[0] + held[1]) == list(sizes)
        assert sorted(sum(sizes[name] for name in names) for names in held) == [8, 10]
    with pytest.raises(ValueError, match="at most 6 nodes"):
        sites(sizes, 7)
    with pytest.raises(ValueError, match=r"data\.group"):
        partitions.by_group(labelled(9), 2)


def test_refusals():
    with pytest.raises(ValueError, match="fewer nodes"):
        partitions.dirichlet(labelled(2, 1), 4)
    with pytest.raises(ValueError, match="alpha"):
        partitions.dirichlet(labelled(9), 4, alpha=0)
    with pytest.raises(ValueError, match="iid"):
        partitions.dirichlet(TensorDataset(torch.zeros(9, 1), torch.zeros(9, 2)), 4)
