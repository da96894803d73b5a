"""Weigh and mix, for each kind of rule: gains, inner products and vectors."""

from torchgossip.gossip.mixers._base import Mixer, Probe, RoundStats, Verdict
from torchgossip.gossip.mixers._box import Boxed, BoxMixer
from torchgossip.gossip.mixers._gains import GainMixer
from torchgossip.gossip.mixers._gram import GramMixer
from torchgossip.gossip.mixers._middle import MiddleMixer
from torchgossip.gossip.mixers._neighbourhoods import Batch
from torchgossip.gossip.mixers._vectors import VectorMixer
from torchgossip.network import Network
from torchgossip.rules import Rule, VectorRule, is_boxed, keeps_the_middle, runs_on_inner_products

__all__ = [
    "Batch",
    "BoxMixer",
    "Boxed",
    "GainMixer",
    "GramMixer",
    "Mixer",
    "Probe",
    "RoundStats",
    "Verdict",
    "make_mixer",
]


def make_mixer(rule: Rule | VectorRule, network: Network) -> Mixer:
    """The fastest that the rule's class and declarations allow."""
    if isinstance(rule, Rule):
        return GainMixer(rule, network)
    if is_boxed(rule):
        return BoxMixer(rule, network)
    if keeps_the_middle(rule):
        return MiddleMixer(rule, network)
    return GramMixer(rule, network) if runs_on_inner_products(rule) else VectorMixer(rule, network)
