import json
from importlib import resources
from pathlib import Path

import numpy as np
import pytest
import torch
from folders import SMALL, events, logged_rounds, summary, table
from hydra.utils import instantiate
from omegaconf import OmegaConf
from PIL import Image
from samples import ADAPTIVE_ATTACKS, AIMED_ATTACKS, ATTACKS, LASTING_ATTACKS, RULES, assert_close

import torchgossip as tg
from torchgossip.cli import _display

CONF = resources.files("torchgossip.conf")


def options(group):
    return sorted(file.name.removesuffix(".yaml") for file in (CONF / group).iterdir())


@pytest.mark.slow
def test_the_default_run(cli):
    shown = cli("train hydra.run.dir=run").out
    assert summary()["status"] == "finished"
    assert summary()["accuracy_mean"] >= 0.94
    assert all(text in shown for text in ("32 nodes", "Δ∞ = 0.25", "GCR", "ALIE", "--logdir run/tensorboard"))
    assert len(shown.splitlines()) < 15
    assert "\x1b" not in shown and "\r" not in shown
    assert logged_rounds() == list(range(1, 301))

    steps = events()
    each_round = ["train/loss", "gossip/distance", "gossip/contraction", "gossip/bias", "gossip/variance"]
    for tag in [*each_round, "rule/threshold", "rule/clipped_fraction", "rule/byzantine_push"]:
        assert steps[tag] == list(range(1, 301))
    for tag in ("accuracy/mean", "accuracy/worst_node", "accuracy/mean_model"):
        assert steps[tag] == list(range(25, 301, 25))
    assert {"network", "_hparams_/session_start_info"} <= steps.keys()


@pytest.mark.parametrize("group", ["rule", "attack"])
def test_every_option_is_its_class_in_snake_case(group):
    made = {
        name: instantiate(OmegaConf.load(CONF / group / f"{name}.yaml")) for name in options(group) if name != "none"
    }
    assert {type(value).__name__ for value in made.values()} == set(
        RULES if group == "rule" else ATTACKS + ADAPTIVE_ATTACKS + AIMED_ATTACKS + LASTING_ATTACKS
    )
    if group == "rule":
        assert repr(made.pop("advised")) == repr(made["ledger_mean"])
    for name, value in made.items():
        assert type(value).__name__.lower() == name.removesuffix("_negative").replace("_", "")
        assert getattr(value, "sign", 1) == (-1 if name == "foe_negative" else 1)


@pytest.mark.parametrize(
    "overrides",
    [
        "model=linear optimizer=adam partition=iid schedule=linear loss=cross_entropy rule=ios weights=metropolis",
        "model=cnn optimizer=adamw partition=label_shards max_grad_norm=1 rule=trimming gossip.link_loss=0.2",
        "optimizer._target_=torch.optim.Adagrad optimizer.lr=0.05 byzantine=[0,1,0,0,1,0,2] gossip.steps=2",
        "schedule._target_=torch.optim.lr_scheduler.StepLR +schedule.step_size=5 gossip.step_size=theorem",
    ],
)
def test_other_settings_train(cli, overrides):
    cli(f"train topology=complete topology.nodes=7 byzantine=1 rounds=20 {overrides} hydra.run.dir=run")
    rows = table("run/metrics.csv")
    assert float(rows[-1]["loss"]) < float(rows[0]["loss"])


@pytest.mark.slow
def test_resnet_is_an_option(cli):
    cli("train topology=ring topology.nodes=2 byzantine=0 model=resnet rounds=1 batch_size=2 hydra.run.dir=run")
    model = tg.models.resnet((1, 8, 8), 10)
    model.load_state_dict(tg.load_run("run").state_dict())
    assert model.bn1.num_batches_tracked == 1


def test_regression_on_a_dataset_of_ones_own(cli):
    own = "data._target_=plugins.Line +data.size=200 model=linear +metrics.top=plugins.largest_error"
    cli(f"train topology=complete topology.nodes=7 byzantine=1 rounds=80 {own} hydra.run.dir=run")
    assert summary()["accuracy_mean"] is None
    assert summary()["test_loss_mean"] < 0.05
    assert summary()["test_loss_mean"] ** 0.5 < summary()["test_top_max"] < 1


def test_files_of_data_and_graphs(cli):
    x = np.random.default_rng(0).normal(size=(200, 4))
    np.savez("data.npz", x=x, y=x[:, 0] > 0)
    Path("graph.csv").write_text("from,to,cost\na,b,1\nb,c,2\nc,a,3\n")
    files = "data=npz data.path=data.npz topology=file topology.path=graph.csv"
    loss = "loss._target_=torch.nn.CrossEntropyLoss +loss.label_smoothing=0.1"
    assert "column 3 (cost)" in cli(f"train {files} {loss} byzantine=0 rounds=50 hydra.run.dir=run").err
    assert summary()["accuracy_mean"] > 0.85


def test_an_image_folder_and_a_random_split(cli):
    for name, shade in (("dark", 0), ("light", 200)):
        Path("images", name).mkdir(parents=True)
        for i in range(20):
            Image.new("L", (9, 9), shade + i).save(f"images/{name}/{i}.png")
    network = "topology=complete topology.nodes=4 byzantine=0 batch_size=4 rounds=15"
    cli(f"train {network} data=image_folder data.root=images data.size=4 model=cnn hydra.run.dir=run")
    assert summary()["accuracy_mean"] == 1
    cli(f"train {network} data._target_=plugins.halves hydra.run.dir=other")
    assert summary("other")["accuracy_mean"] > 0.3


def test_a_silent_gcr_warns(cli):
    warning = cli("train byzantine=8 rounds=1").err
    assert "never communicate" in warning
    assert "tolerates 7 Byzantine neighbours" in warning


def test_divergence_is_a_result(cli):
    line = f"{SMALL} rule=plain attack=non_finite hydra.run.dir=run"
    assert "Diverged at round 1" in cli(line).out
    assert (summary()["status"], summary()["test_loss_mean"]) == ("diverged", None)
    assert "Already diverged" in cli(line).out
    cli("average rule=plain attack=non_finite hydra.run.dir=other")
    assert (summary("other")["status"], summary("other")["relative_mse"]) == ("diverged", None)


def test_average_equals_the_library(cli):
    cli("average hydra.run.dir=run")
    network = tg.Network(tg.topologies.two_worlds(64, 16), 3)
    result = tg.average(tg.data.gaussian(64, 5), tg.Gossip(network, tg.rules.GCR(), tg.attacks.ALIE()))
    run = tg.load_run("run")
    assert run.parameters.equal(result.x)
    assert [row["relative_bias"] for row in run.metrics] == result.relative_bias.tolist()
    assert summary()["relative_mse"] == result.relative_mse[-1]
    assert events()["error/relative_variance"] == list(range(1, 101))


def test_average_of_a_file_and_of_clusters(cli):
    np.save("x.npy", np.arange(8).reshape(4, 2))
    cli("average topology=ring topology.nodes=4 byzantine=0 vectors=file vectors.path=x.npy hydra.run.dir=run")
    assert_close(tg.load_run("run").parameters, [[3, 4]] * 4)
    cli("average vectors=two_clusters dtype=float32 dim=3 rounds=1 hydra.run.dir=other")
    assert (tg.load_run("other").parameters.dtype, tg.load_run("other").parameters.shape) == (torch.float32, (64, 3))


def test_inspect(cli):
    line = "inspect topology.nodes=64 topology.cross_links=16 byzantine=3"
    facts = json.loads(cli(f"{line} --json").out)
    assert Image.open(facts.pop("picture")).size == (600, 500)
    assert facts == pytest.approx(
        {"nodes": 64, "edges": 1504, "byzantine_edges": 192, "degree_min": 47, "degree_mean": 47, "degree_max": 47}
        | {"algebraic_connectivity": 32, "largest_eigenvalue": 58.2023, "spectral_gap": 32 / 58.2023}
        | {"delta_inf": 3 / 16, "tolerated_byzantine": 15, "step_size": 1 / 58.2023}
        | {"theorem_step_size": 1 / 58.2023 / (1 + 1504 * 13 / 16)},
        rel=1e-5,
    )
    assert "15 Byzantine neighbours per node" in cli(line).out


@pytest.mark.parametrize("topology", [name for name in options("topology") if name != "file"])
def test_inspect_every_topology(cli, topology):
    facts = json.loads(cli(f"inspect topology={topology} json=true picture=null").out)
    assert facts["nodes"] == (36 if topology == "torus" else 32)
    assert (facts["theorem_step_size"] is None) == (facts["delta_inf"] >= 1)


def test_the_closing_line_has_a_backdoors_success():
    scores = {"test_loss_mean": 2.0, "backdoor_success": 0.25, "accuracy_mean": 0.5, "accuracy_min": None}
    assert _display.headline(scores) == "mean accuracy 0.5, backdoor success 0.25, test loss 2"


def test_help(cli):
    assert "report" in cli("--help").out
    assert all(word in cli("train --help").out for word in ("local_clipping", "batch_size", "quick"))
