"""A user's own classes, for `_target_`."""

import os
import signal
from pathlib import Path

import numpy as np
import torch
from torch import nn
from torch.utils.data import Dataset

import torchgossip as tg


class Net(nn.Sequential):
    def __init__(self, width=8, outputs=10):
        hidden = nn.Linear(64, width), nn.BatchNorm1d(width), nn.ReLU(), nn.Dropout(0.2)
        super().__init__(nn.Flatten(), *hidden, nn.Linear(width, outputs))


class Line(Dataset):
    """Regression, with a random transform."""

    def __init__(self, size):
        self.x = torch.randn(size, 3)

    def __len__(self):
        return len(self.x)

    def __getitem__(self, index):
        return self.x[index] + 0.01 * torch.randn(3), float(self.x[index].sum())


def halves():
    return torch.utils.data.random_split(tg.data.digits()[0], [0.5, 0.5])


def largest_error(output, target):
    return (output.flatten() - target).abs().max()


class Fading(tg.rules.Rule):
    def gains(self, edges):
        radius = edges.at_receiver(edges.kth_largest(2 * edges.assumed + 1))
        return (radius / edges.norms.clamp(min=1e-30)).clamp(max=1) ** 2


class Nearest(tg.rules.VectorRule):
    def aggregate(self, vectors, weights, byzantine):
        closeness = (-(vectors - vectors[:, :1]).norm(dim=2)).softmax(1)
        return (closeness[..., None] * vectors).sum(1)


class Reversed(tg.attacks.Attack):
    def direction(self, view):
        return view.mean.flip(0) - view.x


def root_schedule(optimizer):
    return torch.optim.lr_scheduler.LambdaLR(optimizer, lambda round: 1 / np.sqrt(round + 1))


class Hoarding(tg.rules.Plain):
    def gains(self, edges):
        edges.state["object"] = Path()
        return super().gains(edges)


class Broken(tg.rules.Rule):
    def gains(self, edges):
        return {}["missing"]


class Interrupting(tg.rules.Plain):
    """Presses Ctrl-C in round 3, if a file named `press` exists."""

    def gains(self, edges):
        if edges.round == 2 and os.path.exists("press"):
            os.remove("press")
            signal.raise_signal(signal.SIGINT)
        return super().gains(edges)
