"""Setting a trial up, and summing it up."""

import itertools
import math
import statistics
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import networkx as nx

from torchgossip import Network, peers
from torchgossip.data.inspection import length
from torchgossip.gossip.node import require_local
from torchgossip.jobs import privacy, process, runner
from torchgossip.jobs.job import make_network, name_of, span
from torchgossip.jobs.learner import Learner
from torchgossip.jobs.peer.job import make_rule
from torchgossip.jobs.train import TrainJob
from torchgossip.jobs.trial.nodes import Cast
from torchgossip.jobs.trial.processes import Supervisor
from torchgossip.jobs.watching import Watcher
from torchgossip.peers.identity import keys
from torchgossip.peers.identity.roster import Roster
from torchgossip.peers.identity.roster import name_of as node_name
from torchgossip.runs import configs, frozen, run_folder, storage
from torchgossip.runs.configs import Config
from torchgossip.support import checks, memory, rendering

_PROCESS_BYTES = 2**28  # of its own; most of PyTorch is shared


def run(config: Config, folder: Path, watcher: Watcher) -> dict[str, Any]:
    """`topology` is the honest graph, and every Byzantine process is linked to all of it, as in the simulator."""
    own, config = config["peer"], {key: value for key, value in config.items() if key != "peer"}
    begun = filter(None, map(run_folder.read_config, sorted(folder.glob(f"nodes/*/{storage.CONFIG}"))))
    config = configs.as_begun(config, next(begun, None))
    network = make_network(config)
    names = [node_name(label) for label in network.nodes]
    attackers = [f"byzantine-{k + 1}" for k in range(int(network.byzantine.max()))]
    _check(config, own, names, attackers)
    if (folder / storage.CONFIG).exists() or ((folder / storage.SUMMARY).exists() and not (folder / "nodes").is_dir()):
        raise ValueError(f"{folder} holds something other than a trial. Choose another hydra.run.dir.")
    if config["gossip"]["step_size"] == "auto":  # the simulator's, which the attackers' links do not lower
        config = config | {"gossip": config["gossip"] | {"step_size": network.step_size()}}
    folders = {name: keys.file_of(name, folder / "nodes", "") for name in names}
    with run_folder.RunFolder(folder), tempfile.TemporaryDirectory(prefix="torchgossip-") as secrets:
        frozen.share_within(folder)
        roster = peers.create(_graph(network, len(attackers)), secrets, [*names, *attackers])
        if config["gossip"].get("by_size"):
            _add_sizes(roster, config, network)
        watcher.say("torchgossip trial", "bold")
        watcher.table(_facts(config, network, len(attackers)))
        counts = [*network.byzantine.tolist(), *[0] * len(attackers)]
        cast = Cast(config, own, roster, counts, folders, type(watcher))
        supervisor = Supervisor(cast, attackers, folder / "logs", watcher)
        if own["simulate"]:
            watcher.say("The simulator:")
            runner.run(TrainJob, config, folder / "simulator", type(watcher)(brief=True))
        restarts = supervisor.run()
        summary = _summary(folders, folder / "simulator" if own["simulate"] else None) | {"restarts": restarts}
        storage.write_text(folder / storage.SUMMARY, rendering.json_text(summary))
    return summary


def _check(config: Config, own: Config, names: list[str], attackers: list[str]) -> None:
    """Now, and not in ten processes at once."""
    require_local(make_rule(config))
    privacy.budgets(config, len(names))
    checks.positive("deadline", own["deadline"])
    checks.count("away", own["away"])
    checks.count("gossip.steps", config["gossip"]["steps"], 1)
    checks.flag("simulate", own["simulate"])
    for key in (key for key in ("grace", "patience") if own[key] is not None):
        checks.positive(key, own[key])
    if own["quorum"] is not None:
        checks.count("quorum", own["quorum"])
    if own["kill_at"] is not None and checks.count("kill_at", own["kill_at"], 1) >= config["rounds"]:
        raise ValueError(f"kill_at is {own['kill_at']}, but the run ends at round {config['rounds']}. Lower it.")
    if len(names) < 2:
        raise ValueError("A trial needs at least two honest nodes. Raise topology.nodes.")
    count = len(names) + len(attackers)
    memory.require(count * _PROCESS_BYTES, f"A trial of {count:,} processes", "Use fewer nodes, or `train`.")


def _graph(network: Network, attackers: int) -> nx.Graph:
    """On rows: the honest nodes, and then the attackers."""
    graph, nodes = nx.Graph(network.edges.tolist()), network.num_nodes
    counts = network.byzantine.tolist()
    graph.add_edges_from((row, nodes + k) for k in range(attackers) for row in range(nodes) if counts[row] > k)
    return graph


def _add_sizes(path: Path, config: Config, network: Network) -> None:
    """Those of the shards. The attackers claim to be endless, as in the simulator."""
    with process.joined(config) as ranks:
        sizes = [length(shard, "A shard") for shard in Learner(config, network.nodes, ranks).local.shards]
    roster = Roster.read(path)
    claims = zip(roster.sites.values(), itertools.chain(sizes, itertools.repeat(10**15)), strict=False)
    links = [(name, other.name) for name in roster.sites for other in roster.neighbours(name)]
    storage.write_text(path, Roster([replace(site, size=size) for site, size in claims], links).text())


def _facts(config: Config, network: Network, attackers: int) -> dict[str, str]:
    own = config.get("privacy")
    attack = "none" if config["attack"]["_target_"] is None else name_of(config["attack"])
    return {
        "Honest": f"{network.num_nodes:,} processes on loopback, linked as {name_of(config['topology'])}",
        "Byzantine": f"{attackers:,} more, {span(network.byzantine)} at each node, with the attack {attack}",
        "Rule": configs.name(config["rule"]),
        "Training": f"{config['rounds']:,} rounds on {name_of(config['data'])}",
    } | ({"Privacy": f"ε = {own['epsilon']}. A rehearsal: the noise follows from the seed"} if own else {})


def _summary(folders: dict[str, Path], simulator: Path | None) -> dict[str, Any]:
    """A score's mean is None where a node lacks it."""
    nodes = {name: run_folder.read_summary(path) or {} for name, path in folders.items()}
    scores: dict[str, float | None] = {}
    for key in (key for key in next(iter(nodes.values())) if key.endswith("_mean")):
        values = [math.nan if node.get(key) is None else node[key] for node in nodes.values()]
        scores[key] = statistics.fmean(values) if all(map(math.isfinite, values)) else None
    accuracies = [node["accuracy_mean"] for node in nodes.values()] if scores.get("accuracy_mean") is not None else []
    status = "finished" if all(node.get("status") == "finished" for node in nodes.values()) else "diverged"
    found = {"status": status, "round": min(node["round"] for node in nodes.values())} | scores
    found["mixed_rounds"] = min(node.get("mixed_rounds", 0) for node in nodes.values())
    for key in (key for key in ("personal", "verdicts") if all(key in node for node in nodes.values())):
        found[key] = {name: value for node in nodes.values() for name, value in node[key].items()}
    if spent := [node["privacy"] for node in nodes.values() if "privacy" in node]:
        found["privacy"] = max(spent, key=lambda own: own["epsilon"])
    found |= {"accuracy_min": min(accuracies, default=None), "nodes": nodes}
    return found | {"simulator": simulator and run_folder.read_summary(simulator)}
