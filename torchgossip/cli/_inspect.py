"""torchgossip inspect."""

import json
from pathlib import Path

from torchgossip.cli._display import Display
from torchgossip.jobs import process
from torchgossip.jobs.job import make_network, name_of, span
from torchgossip.report import network_facts, network_picture
from torchgossip.runs.configs import Config
from torchgossip.support import checks, writing


def run(config: Config, folder: Path, display: Display) -> None:
    as_json = checks.flag("json", config["json"])
    network = make_network(config)
    facts = network_facts.facts_of(network) | {"picture": None}
    if config["picture"] is not None:
        path = Path(str(config["picture"])).expanduser().absolute()
        path.parent.mkdir(parents=True, exist_ok=True)
        if not path.suffix:
            path = path.with_suffix(".png")
        with writing.replacing(path) as file:
            network_picture.figure(network).savefig(file, format=path.suffix[1:])
        facts["picture"] = process.shown(path)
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
