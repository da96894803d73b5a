"""Robust layers: how a node weighs what its neighbours send.

A `Rule` turns edge norms into gains. A `VectorRule` aggregates the vectors themselves, and a `GramRule`
does so from their inner products.
"""

from torchgossip.rules._base import known_strongest_norms as known_strongest_norms
from torchgossip.rules._baselines import Isolated, Oracle, Plain
from torchgossip.rules._boxed import BoxedMean
from torchgossip.rules._boxed import box_of as box_of
from torchgossip.rules._boxed import is_boxed as is_boxed
from torchgossip.rules._boxed import mean_within as mean_within
from torchgossip.rules._boxed import stride as stride
from torchgossip.rules._clipping import ClippedGossip, EdgeClipping, LocalClipping
from torchgossip.rules._context import Context
from torchgossip.rules._coordinatewise import Median, TrimmedMean
from torchgossip.rules._coordinatewise import MiddleMean as MiddleMean
from torchgossip.rules._coordinatewise import keeps_the_middle as keeps_the_middle
from torchgossip.rules._edges import JUST_BELOW as JUST_BELOW
from torchgossip.rules._edges import Edges
from torchgossip.rules._gains import ClippingRule, Rule, clip_gains
from torchgossip.rules._gains import checked_gains as checked_gains
from torchgossip.rules._gains import trusts_non_finite as trusts_non_finite
from torchgossip.rules._gcr import GCR
from torchgossip.rules._geometric import CAF, IOS, GeometricMedian, SupportedMedian
from torchgossip.rules._krum import Krum, MultiKrum
from torchgossip.rules._ledger import LedgerMean
from torchgossip.rules._ledger import keeps_ledgers as keeps_ledgers
from torchgossip.rules._ledger import rounds_per_update as rounds_per_update
from torchgossip.rules._premixing import NNM, Bucketing
from torchgossip.rules._screening import BALANCE, UBAR
from torchgossip.rules._supports import Supports as Supports
from torchgossip.rules._supports import from_supports as from_supports
from torchgossip.rules._trimming import Trimming
from torchgossip.rules._vectors import GramRule, VectorRule
from torchgossip.rules._vectors import checked_aggregate as checked_aggregate
from torchgossip.rules._vectors import checked_coefficients as checked_coefficients
from torchgossip.rules._vectors import is_coordinatewise as is_coordinatewise
from torchgossip.rules._vectors import robust_size as robust_size
from torchgossip.rules._vectors import runs_on_inner_products as runs_on_inner_products
from torchgossip.rules._vectors import shares_of as shares_of

__all__ = [
    "BALANCE",
    "CAF",
    "GCR",
    "IOS",
    "NNM",
    "UBAR",
    "BoxedMean",
    "Bucketing",
    "ClippedGossip",
    "ClippingRule",
    "Context",
    "EdgeClipping",
    "Edges",
    "GeometricMedian",
    "GramRule",
    "Isolated",
    "Krum",
    "LedgerMean",
    "LocalClipping",
    "Median",
    "MultiKrum",
    "Oracle",
    "Plain",
    "Rule",
    "SupportedMedian",
    "TrimmedMean",
    "Trimming",
    "VectorRule",
    "clip_gains",
]
