"""Optimizer state from one executor's form to the other's, so that a run can change its executor.

The loop keeps a `state_dict` per node. vmap keeps each slot stacked, under `index.name`, and one copy of the rest.
"""

import copy
from typing import Any

import torch

from torchgossip.training.steps.executor import PerNode

_COUNTERS = ("step", "mu_product")  # the slots of element-wise optimizers that are one number for all nodes


def for_loop(per_node: PerNode, shared: dict[str, Any], nodes: int) -> tuple[PerNode, dict[str, Any]]:
    def own(node: int) -> dict[str, Any]:
        slots = {key: value[node] for key, value in per_node.items()} | copy.deepcopy(shared["scalars"])
        return {"state": by_parameter(slots), "param_groups": copy.deepcopy(shared["param_groups"])}

    converted: PerNode = {"optimizer": [own(node) for node in range(nodes)]}
    if shared["schedulers"]:
        converted["scheduler"] = [copy.deepcopy(shared["schedulers"][0]) for _ in range(nodes)]
    return converted, {}


def for_vmap(per_node: Any) -> tuple[PerNode, dict[str, Any]]:
    slots = [by_slot(optimizer["state"]) for optimizer in per_node["optimizer"]]
    counters = [{key: value for key, value in own.items() if _is_shared(key, value)} for own in slots]
    groups = [optimizer["param_groups"] for optimizer in per_node["optimizer"]]
    if len({repr((sorted(own), *rest)) for own, *rest in zip(slots, counters, groups, strict=True)}) > 1:
        raise ValueError("The nodes' optimizers have taken different steps, which vmap cannot do. Use executor='loop'.")
    stacked: PerNode = {key: torch.stack([own[key] for own in slots]) for key in slots[0] if key not in counters[0]}
    return stacked, {"scalars": counters[0], "param_groups": groups[0], "schedulers": per_node.get("scheduler", [])[:1]}


def by_slot(state: dict[int, dict[str, Any]]) -> dict[str, Any]:
    return {f"{index}.{name}": value for index, slots in state.items() for name, value in slots.items()}


def by_parameter(slots: dict[str, Any]) -> dict[int, dict[str, Any]]:
    state: dict[int, dict[str, Any]] = {}
    for key, value in slots.items():
        index, name = key.split(".", 1)
        state.setdefault(int(index), {})[name] = value
    return state


def _is_shared(key: str, value: Any) -> bool:
    return key.partition(".")[2] in _COUNTERS or not torch.is_tensor(value)
