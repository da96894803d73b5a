"""What a launch leaves out, to start quickly."""

import gc
import sys
from functools import partial

import pytest
import torch
from processes import Process, succeed

import torchgossip as tg
from torchgossip.cli import main
from torchgossip.jobs import plugins
from torchgossip.support.importing import uncollected


def run_without(*modules):
    sys.modules.update(dict.fromkeys(name for name in [*modules, *sys.modules] if name.startswith(modules)))
    main(["train", "rounds=1"])
    assert gc.isenabled()


def test_the_default_run_needs_no_slow_library(here):
    succeed([Process(run_without, "matplotlib", "pandas", "torchvision")])


@pytest.mark.parametrize("was_on", [False, True])
def test_the_collector_is_left_as_it_was(was_on):
    (gc.enable if was_on else gc.disable)()
    try:
        with pytest.raises(ImportError), uncollected():
            assert not gc.isenabled()
            raise ImportError
        assert gc.isenabled() == was_on
    finally:
        gc.enable()


def test_a_loss_is_called_directly_with_its_settings():
    loss = plugins.function("loss", {"_target_": "torch.nn.functional.l1_loss", "reduction": "sum"})
    assert (type(loss), loss.func) == (partial, torch.nn.functional.l1_loss)
    assert loss(torch.ones(3), torch.zeros(3)) == 3


def test_a_built_in_target_gets_copies_and_nested_targets_made():
    settings = {"_target_": "torch.optim.Adam", "betas": [0.5, 0.6]}
    betas = plugins.factory("optimizer", settings).keywords["betas"]
    assert betas == settings["betas"] and betas is not settings["betas"]
    nested = {"_target_": "torchgossip.Gossip", "rule": {"_target_": "torchgossip.rules.Krum"}}
    gossip = plugins.make("gossip", nested, tg.Network(tg.topologies.complete(4)))
    assert isinstance(gossip.rule, tg.rules.Krum)


def test_what_was_frozen_stays_frozen():
    gc.freeze()
    with uncollected():
        pass
    assert gc.get_freeze_count()
