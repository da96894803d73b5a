"""Inputs that several test files share."""

import dataclasses

import networkx as nx
import numpy as np
import reference
import torch
from torch.utils.data import TensorDataset

import torchgossip as tg
from torchgossip.distributed.ranks import Ranks
from torchgossip.gossip.host import Host

ROBUST = [
    *("EdgeClipping", "GCR", "LocalClipping", "Trimming", "ClippedGossip"),
    *("IOS", "Median", "TrimmedMean", "GeometricMedian", "Krum"),
    *("SupportedMedian", "MultiKrum", "CAF", "NNM", "Bucketing", "BALANCE", "UBAR", "BoxedMean", "LedgerMean"),
]
RULES = ["Plain", "Isolated", "Oracle", *ROBUST]
PAPER_ATTACKS = ["ALIE", "FOE", "Dissensus", "Spectral"]
ATTACKS = [*PAPER_ATTACKS, "Greedy", "SignFlip", "Gaussian", "Mimic", "NonFinite"]
ADAPTIVE_ATTACKS = ["Rewind", "InnerProduct", "Ascent", "LabelFlip", "Backdoor"]  # they need a past, or training
AIMED_ATTACKS = ["QuietAscent", "SharpBackdoor"]
LASTING_ATTACKS = ["Drift", "LearntBackdoor", "PatientBackdoor", "Silent", "TwoFaced"]
THRESHOLD = 1.5


def make_rule(name, **settings):
    settings = {"gamma": THRESHOLD} | settings if name == "BALANCE" else settings
    return getattr(tg.rules, name)(*[THRESHOLD] * (name == "EdgeClipping"), **settings)


def make_attack(name, **settings):
    return getattr(tg.attacks, name)(**settings)


@dataclasses.dataclass
class Problem:
    graph: nx.Graph
    counts: list
    x: torch.Tensor
    messages: torch.Tensor

    @classmethod
    def draw(cls, seed, nodes=14, p=0.75, dim=6, most=2):
        """An irregular graph with uneven Byzantine counts, and messages both near and far."""
        rng = np.random.default_rng(seed)
        counts = rng.integers(0, most + 1, nodes).tolist()
        messages = rng.normal(size=(sum(counts), dim)) * 10 ** rng.uniform(-1, 2, (sum(counts), 1))
        x = torch.from_numpy(rng.normal(size=(nodes, dim)))
        return cls(tg.topologies.erdos_renyi(nodes, p, seed), counts, x, torch.from_numpy(messages))

    def gossip(self, rule, attack=None, weights="unit", **settings):
        rule = make_rule(rule) if isinstance(rule, str) else rule
        gossip = tg.Gossip(tg.Network(self.graph, self.counts, weights), rule, attack, **settings)
        if isinstance(rule, tg.rules.UBAR):  # in place of a Trainer
            gossip._host = Host(Ranks(), self.x.shape[1], node_losses=reference.node_loss)
        return gossip

    @property
    def receivers(self):
        return torch.repeat_interleave(torch.tensor(self.counts))


class Spy(tg.rules.Rule):
    """Lets everything through, and keeps what it was shown."""

    def gains(self, edges):
        self.edges = edges
        return torch.ones_like(edges.norms)


def classification(samples=60, shape=(5,), classes=3, seed=0, dtype=torch.float32):
    generator = torch.Generator().manual_seed(seed)
    x = torch.randn(samples, *shape, generator=generator, dtype=dtype)
    return TensorDataset(x, torch.randint(classes, (samples,), generator=generator))


def small_gossip(nodes=4, rule="LocalClipping", attack="ALIE"):
    network = tg.Network(tg.topologies.complete(nodes), byzantine=1)
    return tg.Gossip(network, make_rule(rule), attack and make_attack(attack))


def assert_close(actual, expected, tolerance=1e-10):
    actual, expected = (torch.as_tensor(values, dtype=torch.float64) for values in (actual, expected))
    torch.testing.assert_close(actual, expected, rtol=tolerance, atol=tolerance)
