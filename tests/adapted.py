"""A model with frozen weights. Stored runs name it."""

import torch
from torch import nn


class Adapted(nn.Module):
    def __init__(self, width=8):
        super().__init__()
        self.base = nn.Linear(64, width).requires_grad_(False)
        self.head = nn.Linear(width, 10)

    def forward(self, x):
        return self.head(torch.tanh(self.base(x.flatten(1))))
