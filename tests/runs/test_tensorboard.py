"""What TensorBoard's own backend makes of a sweep."""

import io
import json

import numpy as np
import pytest
from PIL import Image
from tensorboard.backend.event_processing import data_provider, plugin_event_multiplexer
from tensorboard.plugins import base_plugin
from tensorboard.plugins.hparams.hparams_plugin import HParamsPlugin
from werkzeug.test import Client

import torchgossip as tg
from torchgossip.report import network_picture
from torchgossip.runs._tensorboard import Board

NETWORK = tg.Network(tg.topologies.ring(4), [0, 0, 0, 3])
RUNS = {
    "a": {"rule": {"_target_": "mine.NNM", "rule": {"_target_": "mine.Krum"}}, "attack": {"scale": None}},
    "b": {"rule": {"_target_": "mine.GCR", "oracle": True}, "attack": {"scale": 3.0}},
    "c": {"rule": {"_target_": "mine.Median", "iterations": 30}, "attack": {"value": float("nan")}},
}


@pytest.fixture
def events(tmp_path):
    for name, config in RUNS.items():
        board = Board(tmp_path / name, config, network_picture.pixels(NETWORK))
        board.log({"round": 1, "accuracy_mean": 0.5} | ({"backdoor_success": 0.25} if name == "b" else {}))
        board.close()
    multiplexer = plugin_event_multiplexer.EventMultiplexer()
    multiplexer.AddRunsFromDirectory(str(tmp_path))
    return multiplexer.Reload()


def test_the_table_has_the_columns_of_every_run(events, tmp_path):
    provider = data_provider.MultiplexerDataProvider(events, str(tmp_path))
    routes = HParamsPlugin(base_plugin.TBContext(data_provider=provider)).get_plugin_apps()

    def ask(route, **query):
        return Client(routes[route]).post("/", data=json.dumps(query)).json

    table = ask("/experiment")
    columns = {"rule", "rule.rule", "rule.oracle", "rule.iterations", "attack.scale", "attack.value"}
    assert {column["name"] for column in table["hparamInfos"]} == columns
    assert {column["name"]["tag"] for column in table["metricInfos"]} == {"accuracy/mean", "attack/backdoor_success"}
    statuses = ["STATUS_UNKNOWN", "STATUS_SUCCESS"]
    rows = {row["name"]: row for row in ask("/session_groups", sliceSize=9, allowedStatuses=statuses)["sessionGroups"]}
    assert [rows[name]["hparams"]["rule"] for name in RUNS] == ["NNM(Krum)", "GCR", "Median"]
    assert (rows["c"]["hparams"]["rule.iterations"], rows["c"]["hparams"]["attack.value"]) == (30, "nan")
    assert sorted(score["value"] for score in rows["b"]["metricValues"]) == [0.25, 0.5]


def test_the_picture_shows_which_nodes_are_attacked(events):
    (event,) = events.Tensors("a", "network")
    shown = np.array(Image.open(io.BytesIO(event.tensor_proto.string_val[2])).convert("RGB"), dtype=int)
    assert shown.shape == (500, 600, 3)
    safe, attacked = ((abs(shown[40:460] - colour).max(2) < 12).sum() for colour in [(253, 231, 37), (68, 1, 84)])
    assert safe / attacked == pytest.approx(3, rel=0.2)


@pytest.mark.parametrize("nodes", [1, 2, 600])
def test_any_network_can_be_drawn(nodes):
    picture = network_picture.pixels(tg.Network(tg.topologies.complete(1) if nodes == 1 else tg.topologies.ring(nodes)))
    assert (picture[40:460] != 255).any()
