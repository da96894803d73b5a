"""A sweep's shortcut gives the configs that Hydra itself composes."""

import itertools
import pickle
from importlib import resources
from pathlib import Path
from unittest import mock

import pytest
from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra._internal.utils import create_config_search_path
from hydra.core.utils import setup_globals
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import OmegaConf

from torchgossip.cli._composing import SweepLoader

FILES = {
    "rule/soft": "_target_: mine.Soft\nsize: ${seed}\n",
    "rule/wide": "# @package _global_\nrounds: 7\nrule: {_target_: mine.Wide}\n",
    "rule/heir": "defaults: [gcr, _self_]\noracle: true\n",
    "experiment/scaled": "# @package _global_\nattack: {scale: null}\n",
    "experiment/paired": "# @package _global_\ndefaults:\n  - optional /tuned: ${rule}\n",
    "tuned/krum": "# @package _global_\nrounds: 9\n",
}


def loaders(*hydra):
    for name, text in FILES.items():
        Path(name).parent.mkdir(exist_ok=True)
        Path(f"{name}.yaml").write_text(text)
    setup_globals()
    path = create_config_search_path(str(resources.files("torchgossip.conf")))
    path.prepend("command-line", f"file://{Path.cwd()}")
    plain = ConfigLoaderImpl(path)
    return plain, SweepLoader(path), plain.load_configuration("train", ["hydra.job.name=a", *hydra], RunMode.MULTIRUN)


def outcome(loader, master, line):
    try:
        config = loader.load_sweep_config(master, line.split())
    except HydraException as error:
        return type(error), str(error)
    return OmegaConf.to_yaml(config), OmegaConf.is_struct(config)


@pytest.mark.slow
@pytest.mark.parametrize(
    "runs",
    [
        [
            "seed=0 rule=gcr attack=foe attack.sign=-1 +_mine={a:[1]} ~max_grad_norm rounds=2",
            "seed=1 rule=soft attack=foe_negative attack.sign=1 +_mine={b:2} ~max_grad_norm rounds=2",
            "seed=0 rule=gcr attack=alie attack.sign=-1",
        ],
        ["rule=gcr", "rule=wide", "rule=heir", "rule=nowhere"],
        ["rule=wide", "rule=gcr"],
        ["experiment=scaled attack=alie", "experiment=scaled attack=sign_flip", "experiment=quick attack=alie"],
        ["experiment=paired rule=gcr", "experiment=paired rule=krum"],
    ],
)
def test_a_run_gets_the_config_or_the_error_that_hydra_would_give(here, runs):
    plain, quick, master = loaders("hydra.job.config.override_dirname.exclude_keys=[rounds]")
    for line in runs:
        assert outcome(quick, master, line) == outcome(plain, master, line)


def test_a_grid_is_composed_once_even_for_other_processes(here):
    _, quick, master = loaders()
    first = quick.load_sweep_config(master, ["experiment=quick", "rule=gcr", "seed=0"])
    quick = pickle.loads(pickle.dumps(quick))
    with mock.patch.object(ConfigLoaderImpl, "load_sweep_config", side_effect=AssertionError):
        for rule, seed in itertools.product(("krum", "median"), (1, 2)):
            config = quick.load_sweep_config(master, ["experiment=quick", f"rule={rule}", f"seed={seed}"])
            assert (config.rule._target_, config.seed) == (f"torchgossip.rules.{rule.title()}", seed)
    assert (first.rule._target_, first.seed) == ("torchgossip.rules.GCR", 0)
