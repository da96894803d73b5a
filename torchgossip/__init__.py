"""Byzantine-robust decentralized training in PyTorch."""

from torchgossip.support.importing import uncollected as _uncollected

with _uncollected():
    from torchgossip import attacks, data, dual, losses, models, partitions, peers, rules, schedules, topologies
    from torchgossip.auditing import AuditResult, Finding, audit
    from torchgossip.averaging import AverageResult, average
    from torchgossip.distributed.ranks import RankLostError
    from torchgossip.gossip import Gossip, RoundStats
    from torchgossip.network import Network
    from torchgossip.peers import Peer
    from torchgossip.runs import Run, load_run
    from torchgossip.training import Evaluation, Outcome, Privacy, RoundRecord, Trainer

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
