"""torchgossip inspect."""

import json
import warnings
from pathlib import Path
from typing import Any

from torchgossip import Network
from torchgossip.cli import _process
from torchgossip.cli._config import Config
from torchgossip.cli._display import Display
from torchgossip.cli._job import make_network, name_of, span
from torchgossip.report import network_picture
from torchgossip.support import checks


def run(config: Config, folder: Path, display: Display) -> None:
    as_json = checks.flag("json", config["json"])
    network = make_network(config)
    facts = _facts(network) | {"picture": None}
    if config["picture"] is not None:
        path = Path(str(config["picture"])).expanduser().absolute()
        path.parent.mkdir(parents=True, exist_ok=True)
        network_picture.figure(network).savefig(path)
        facts["picture"] = _process.shown(path)
    if as_json:
        print(json.dumps(facts, indent=2, allow_nan=False))
        return

    def shown(key: str) -> str:
        return "not available" if facts[key] is None else f"{facts[key]:.6g}"

    silent = " (at least 1, so the GCR will never communicate)" * ((facts["delta_inf"] or 0) >= 1)
    display.say(name_of(config["topology"]), "bold")
    display.table(
        {
            "Nodes": f"{network.num_nodes:,}",
            "Edges": f"{network.num_edges:,} honest, {network.num_byzantine_edges:,} Byzantine",
            "Degrees": f"{span(network.degrees)} honest (mean {facts['degree_mean']:.4g}), "
            f"{span(network.byzantine)} Byzantine",
            "μ₂": shown("algebraic_connectivity"),
            "μ_max": shown("largest_eigenvalue"),
            "Spectral gap": shown("spectral_gap"),
            "Δ∞": shown("delta_inf") + silent,
            "Step size, auto": shown("step_size"),
            "Step size, theorem": shown("theorem_step_size"),
            "The GCR tolerates": shown("tolerated_byzantine")
            + " Byzantine neighbours per node" * (facts["tolerated_byzantine"] is not None),
            "Picture": facts["picture"] or "none",
        }
    )


def _facts(network: Network) -> dict[str, Any]:
    spectral = ("algebraic_connectivity", "largest_eigenvalue", "spectral_gap")
    facts = {
        "nodes": network.num_nodes,
        "edges": network.num_edges,
        "byzantine_edges": network.num_byzantine_edges,
        "degree_min": int(network.degrees.min()),
        "degree_mean": 2 * network.num_edges / network.num_nodes,
        "degree_max": int(network.degrees.max()),
        **{name: getattr(network, name) for name in spectral},
        "step_size": network.step_size(),
        **dict.fromkeys(("theorem_step_size", "delta_inf", "tolerated_byzantine")),
    }
    if network.weights == "unit":  # the GCR is defined for no others
        try:
            facts["delta_inf"] = network.delta_inf
            facts["theorem_step_size"] = network.theorem_step_size() if network.delta_inf < 1 else None
            facts["tolerated_byzantine"] = network.tolerated_byzantine
        except ValueError as error:  # too large a graph
            warnings.warn(str(error), stacklevel=1)
    return facts
