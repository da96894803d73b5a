"""Byzantine-robust decentralized training in PyTorch."""

from typing import TYPE_CHECKING

from torchgossip.support.importing import on_demand as _on_demand

if TYPE_CHECKING:
    from torchgossip import attacks, data, dual, losses, models, partitions, peers, rules, schedules, topologies
    from torchgossip.auditing import AuditResult, Finding, audit
    from torchgossip.averaging import AverageResult, average
    from torchgossip.distributed.ranks import RankLostError
    from torchgossip.gossip import Gossip, RoundStats
    from torchgossip.network import Network
    from torchgossip.peers import Peer
    from torchgossip.runs import Run, load_run
    from torchgossip.training import Evaluation, Outcome, Privacy, RoundRecord, Trainer
else:
    __getattr__, __dir__ = _on_demand(
        __name__,
        {
            "auditing": "AuditResult Finding audit",
            "averaging": "AverageResult average",
            "distributed.ranks": "RankLostError",
            "gossip": "Gossip RoundStats",
            "network": "Network",
            "peers": "Peer",
            "runs": "Run load_run",
            "training": "Evaluation Outcome Privacy RoundRecord Trainer",
        },
    )

__version__ = "0.1.0"

__all__ = [
    "AuditResult",
    "AverageResult",
    "Evaluation",
    "Finding",
    "Gossip",
    "Network",
    "Outcome",
    "Peer",
    "Privacy",
    "RankLostError",
    "RoundRecord",
    "RoundStats",
    "Run",
    "Trainer",
    "attacks",
    "audit",
    "average",
    "data",
    "dual",
    "load_run",
    "losses",
    "models",
    "partitions",
    "peers",
    "rules",
    "schedules",
    "topologies",
]
