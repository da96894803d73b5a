"""The example of `tg.Peer` with Opacus, as the guide has it."""

import re
import threading
from pathlib import Path

import networkx as nx
import pytest
import torch
from peering import echoing

import torchgossip as tg

GUIDE = Path(__file__).parents[2] / "docs/guides/peers.md"
EXAMPLE = next(code for code in re.findall(r"```py\n(.*?)```", GUIDE.read_text(), re.DOTALL) if "opacus" in code)


@pytest.mark.filterwarnings("ignore")
def test_a_site_that_reseeds_after_building_the_model_draws_noise_that_nobody_can_repeat(here):
    pytest.importorskip("opacus")
    roster = tg.peers.create(nx.star_graph("abc"), ".")
    data = torch.utils.data.TensorDataset(torch.randn(64, 30), torch.arange(64) % 2)

    def trained(code):
        for other in "bc":
            threading.Thread(target=echoing, args=(roster, other, "a", torch.zeros(62)), daemon=True).start()
        exec(code.replace("300", "3"), names := {"name": "a", "data": data})
        assert names["stats"].answered == ["b", "c"] and names["engine"].accountant.history[-1][2] == 3
        return names["stats"].neighbours["b"].distance

    unaccounted = EXAMPLE.partition("print(")[0]  # which is quicker
    careless = unaccounted.replace("torch.seed()", "pass")
    assert trained(careless) == trained(careless) and trained(EXAMPLE) != trained(unaccounted)
