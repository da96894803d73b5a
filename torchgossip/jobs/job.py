"""What the runner needs of a job: rounds to run on a network, and a state to save."""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Callable
from pathlib import Path
from typing import Any

import networkx as nx
from torch import Tensor

from torchgossip import Gossip, Network
from torchgossip.files import edition
from torchgossip.gossip.compression import Codec, message_size
from torchgossip.jobs import plugins
from torchgossip.rules import GCR, Rule
from torchgossip.runs import configs
from torchgossip.runs.configs import Config
from torchgossip.runs.metric_log import Row
from torchgossip.support import spectrum
from torchgossip.training.personal import Personal


class Job(ABC):
    """Every rank makes the same calls.

    Attributes:
        columns: of `metrics.csv`.
        scores: the columns that the summary repeats.
        fingerprints: of the inputs that the config only points to, so that a resume notices a change.
        failure: why it could not end a round. The run saves, and then raises it.
        saves_each_round: whatever `checkpoint_every` says.
        personal: the nodes' own models, which the runner finishes after the last round.
        is_signalled, on_wait: for a job that waits: whether to stop, and whom to tell. The runner sets them.
    """

    name = ""  # for the banner, if it is not the stored command
    columns: list[str]
    scores: list[str]
    fingerprints: dict[str, str]
    network: Network
    failure: Exception | None = None
    saves_each_round = False
    personal: Personal | None = None
    is_signalled: Callable[[], bool] = staticmethod(lambda: False)
    on_wait: Callable[[], None] = staticmethod(lambda: None)

    @property
    @abstractmethod
    def round(self) -> int: ...

    @property
    @abstractmethod
    def diverged(self) -> bool: ...

    @abstractmethod
    def advance(self, measure: bool) -> Row | None:
        """Run one round. Without `measure`, the row may be empty. None if a failure or a signal cut it short."""

    def evaluate(self) -> Row:
        """The scores that are too costly for every round."""
        return {}

    def summary(self) -> dict[str, Any]:
        """Further entries of `summary.json`."""
        return {}

    def leave(self) -> None:
        """The last round is over."""
        return

    def status(self) -> dict[str, Any]:
        """Further entries of a live run's status."""
        return {}

    def write_page(self, folder: Path, summary: dict[str, Any], rows: list[Row]) -> None:
        return

    def judge(self, summary: dict[str, Any]) -> None:
        """Raise if a run with this summary is no success. To an experiment, any ending is a result."""
        return

    @abstractmethod
    def state_dict(self) -> dict[str, Any]: ...

    @abstractmethod
    def load_state_dict(self, state: dict[str, Any]) -> None: ...

    @abstractmethod
    def facts(self) -> dict[str, str]:
        """The set-up, for the terminal."""


class SimulatedJob(Job):
    """One that holds the whole network, and its gossip."""

    def __init__(self, config: Config, network: Network | None = None) -> None:
        self.network = network or make_network(config)
        settings, seed = config["gossip"], config["seed"]
        self.gossip = Gossip(
            self.network,
            plugins.make("rule", config["rule"]),
            plugins.make("attack", config["attack"]),
            settings["step_size"],
            seed,
            link_loss=settings["link_loss"],
            kernel=settings["kernel"],
            bits=settings.get("bits"),
            by_size=settings.get("by_size") or False,
        )
        self.fingerprints = {"graph": fingerprint(self.network.edges)}
        self._topology = name_of(config["topology"])
        self._rule = configs.name(config["rule"] | {"_target_": type(self.gossip.rule).__name__})

    def summary(self) -> dict[str, Any]:
        return {"bytes_per_link": self.gossip.bytes_per_link}

    def facts(self) -> dict[str, str]:
        network, gossip = self.network, self.gossip
        byzantine = f"{span(network.byzantine)} per node"
        # Δ∞ of a large graph takes seconds and n² memory, which only the GCR has a use for.
        if network.weights == "unit" and (network.num_nodes <= spectrum.DENSE_NODES or isinstance(gossip.rule, GCR)):
            byzantine += f", Δ∞ = {network.delta_inf:.4g}"
        rule = self._rule + (f", step size {gossip.step_size:.4g}" * isinstance(gossip.rule, Rule))
        return {
            "Network": f"{self._topology}: {network.num_nodes:,} nodes, {network.num_edges:,} edges",
            "Byzantine": byzantine,
            "Rule": rule,
            "Attack": "none" if gossip.attack is None else repr(gossip.attack).replace("scale=None", "strongest scale"),
        }


def traffic(bits: int | None, vector: Tensor) -> dict[str, str]:
    """For the banner."""
    size = message_size(None if bits is None else Codec(bits), len(vector), vector.itemsize)
    number, unit = next(
        (size / 1000**k, unit) for k, unit in enumerate(("B", "kB", "MB", "GB")) if size < 1000 ** (k + 1) or k == 3
    )
    return {
        "Traffic": f"{number:.3g} {unit} to each neighbour in an exchange" + f", at {bits} bits a number" * bool(bits)
    }


def make_network(config: Config) -> Network:
    with edition.of(config):
        graph: nx.Graph = plugins.make("topology", config["topology"], seed=lambda: config["seed"])
    return Network(graph, config["byzantine"], config["weights"])


def name_of(settings: dict[str, Any]) -> str:
    return configs.class_name(str(settings["_target_"]))


def span(counts: Tensor) -> str:
    low, high = int(counts.min()), int(counts.max())
    return f"{low:,}" if low == high else f"{low:,} to {high:,}"


def fingerprint(*tensors: Tensor) -> str:
    digest = hashlib.sha256()
    for tensor in tensors:
        digest.update(tensor.cpu().double().numpy().tobytes())
    return digest.hexdigest()[:16]
