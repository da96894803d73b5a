"""What a network can withstand, in figures."""

import warnings
from typing import Any

from torchgossip.network import Network


def facts_of(network: Network) -> dict[str, Any]:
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
