"""Robust layers: how a node weighs what its neighbours send.

A `Rule` turns edge norms into gains. A `VectorRule` aggregates the vectors themselves.
"""

from torchgossip.rules._base import ClippingRule, Rule, VectorRule, clip_gains
from torchgossip.rules._baselines import Isolated, Oracle, Plain
from torchgossip.rules._clipping import ClippedGossip, EdgeClipping, LocalClipping
from torchgossip.rules._coordinatewise import Median, TrimmedMean
from torchgossip.rules._edges import Edges
from torchgossip.rules._gcr import GCR
from torchgossip.rules._geometric import IOS, GeometricMedian, Krum
from torchgossip.rules._trimming import Trimming

__all__ = [
    "GCR",
    "IOS",
    "ClippedGossip",
    "ClippingRule",
    "EdgeClipping",
    "Edges",
    "GeometricMedian",
    "Isolated",
    "Krum",
    "LocalClipping",
    "Median",
    "Oracle",
    "Plain",
    "Rule",
    "TrimmedMean",
    "Trimming",
    "VectorRule",
    "clip_gains",
]
