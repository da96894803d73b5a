import numpy as np
import pandas as pd
import pytest
import torch
from torch.utils.data import Subset

from torchgossip.data import inspection


class Counting:
    def __init__(self, samples, **attributes):
        self.samples, self.reads = samples, 0
        vars(self).update(attributes)

    def __len__(self):
        return len(self.samples)

    def __getitem__(self, index):
        self.reads += 1
        return self.samples[index]


@pytest.mark.parametrize(
    "samples",
    [
        [{"x": 0.5, "Label": label} for label in (1, 0, 2)],
        [{"labels": torch.tensor(label), "y": 7} for label in (1, 0, 2)],
        [(0.5, name) for name in ("dog", "cat", "eel")],
        [{"x": 0.5, "target": np.str_(name)} for name in ("dog", "cat", "eel")],
        [(0.5, np.uint16(label)) for label in (1, 0, 2)],
    ],
)
def test_targets_of_dicts_and_text(samples):
    assert inspection.targets(samples).equal(torch.tensor([1, 0, 2]))


@pytest.mark.parametrize("listed", [["b", "a", "b"], np.array([1, 0, 1], ">i2"), pd.Series([1, 0, 1], index=[7, 8, 9])])
def test_listed_labels_spare_the_samples(listed):
    data = Counting([None] * 3, targets=listed)
    assert (inspection.targets(Subset(data, [1, 2])).tolist(), data.reads) == ([0, 1], 0)


@pytest.mark.parametrize("samples", [[(0, [1]), (0, [1, 2])], [(0, "a"), (0, 1)], [{"x": 0}], [0.5]])
def test_targets_that_do_not_stack(samples):
    assert inspection.targets(samples) is None


def test_labels_are_remembered_during_a_set_up_only():
    data = Counting([(0, 1), (0, 2)])
    with inspection.remembering():
        assert inspection.targets(data).tolist() == [1, 2]
        assert (inspection.targets(Subset(data, [1])).tolist(), data.reads) == ([2], 2)
    data.samples[0] = 0, 5
    assert inspection.targets(data).tolist() == [5, 2]
