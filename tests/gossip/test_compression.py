"""Messages of a few bits, and the public copies that they keep."""

import io
import itertools
import math

import numpy as np
import pytest
import torch
from folders import SMALL, summary
from samples import RULES, Problem, assert_close, classification, make_attack

import torchgossip as tg
from torchgossip.gossip.compression import Codec

pytestmark = pytest.mark.filterwarnings("ignore:.*(too few neighbours|cannot protect|never communicate)")
every_width = pytest.mark.parametrize("bits", [8, 4, 2])


def rounded(values, bits):
    """The definition, block by block."""
    found, top = [], 2 ** (bits - 1)
    for start in range(0, len(values), 256):
        block = np.resize(values[start : start + 256], 256)
        spacing = {2: 1.4, 4: 0.4, 8: 1 / 16}[bits] * math.sqrt((block**2).mean())
        levels = np.floor(block / (spacing or 1)).clip(-top, top - 1) + 0.5
        found += list(levels * float(torch.tensor(block @ levels / (levels @ levels)).bfloat16()))
    return np.array(found[: len(values)])


@every_width
@pytest.mark.parametrize("width", [1, 5, 256, 1000, 530_000])
def test_a_message_adds_what_the_definition_says(bits, width):
    codec, (x, copy) = Codec(bits), torch.randn(2, width).double()
    x[: width // 2] = copy[: width // 2]
    expected, message = copy.numpy() + rounded((x - copy).numpy(), bits), codec.encode(x, copy)
    assert len(message) == codec.size(width) == math.ceil(width / 256) * (2 + 32 * bits)
    direct = copy + codec.rounded((x - copy)[None])[0]
    codec.add(copy, message)
    assert copy.equal(direct)
    assert_close(copy, expected)


@every_width
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_a_copy_closes_in_even_on_spikes(bits, dtype):
    codec, x = Codec(bits), (torch.randn(700) ** 7).index_fill(0, torch.arange(1, 256), 0).to(dtype)
    copy, gaps = torch.zeros(700), []
    for _ in range(60):
        gaps.append(float((x.float() - copy).norm()))
        codec.add(copy, codec.encode(x, copy))
    assert all(later < earlier for earlier, later in itertools.pairwise(gaps[:4]))
    assert gaps[-1] < 1e-2 * gaps[0]


@every_width
def test_any_bytes_can_be_added(bits):
    codec, copies = Codec(bits), torch.zeros(3, 2000)
    message = torch.randint(256, (1 + codec.size(2000),), dtype=torch.uint8)[1:]
    message[:2] = 255  # a scale that is not a number
    codec.add(copies[1], message)
    assert copies[1, :256].isnan().all() and not copies[[0, 2]].any()


@pytest.mark.parametrize("name", RULES)
def test_the_rule_moves_the_copies_and_the_nodes_follow(name):
    problem, settings = Problem.draw(1), {} if name == "GCR" else {"link_loss": 0.2}
    coded, exact = (problem.gossip(name, make_attack("ALIE"), **settings, **more) for more in ({"bits": 2}, {}))
    x = copies = problem.x
    for _ in range(3):
        copies = copies + torch.from_numpy(np.array([rounded(row, 2) for row in (x - copies).numpy()]))
        expected, x = x + exact.step(copies)[0] - copies, coded.step(x)[0]
        assert_close(x, expected, 1e-9)


def test_averaging_at_two_bits_finds_the_mean():
    gossip, x = tg.Gossip(tg.Network(tg.topologies.complete(8)), tg.rules.Plain(), bits=2), torch.randn(8, 600)
    assert tg.average(x, gossip, 40).relative_mse[-1] < 1e-6
    assert gossip.bytes_per_link == 600 * 8 + 39 * 3 * 66


def test_a_link_that_is_back_carries_what_it_missed():
    gossip = tg.Gossip(tg.Network(tg.topologies.complete(30)), tg.rules.Plain(), link_loss=0.2, bits=2)
    tg.average(torch.randn(30, 256), gossip, 41)
    assert gossip.bytes_per_link == pytest.approx(2048 + 40 * 66, rel=0.02)


def test_a_new_averaging_problem_starts_with_new_copies():
    def new():
        return tg.Gossip(tg.Network(tg.topologies.ring(5)), tg.rules.Plain(), bits=2)

    used, x = new(), torch.randn(5, 300)
    used.step(torch.full_like(x, math.nan))
    assert tg.average(x, used, 3).x.equal(tg.average(x, new(), 3).x)


def test_a_resume_is_exact():
    def new():
        torch.manual_seed(0)
        gossip = tg.Gossip(tg.Network(tg.topologies.complete(5), 1), tg.rules.BoxedMean(), tg.attacks.Ascent(), bits=4)
        return tg.Trainer(tg.models.mlp((5,), 3, 40), tg.partitions.iid(classification(), 5), gossip)

    whole, resumed = new(), new()
    whole.fit(3)
    torch.save(whole.state_dict(), file := io.BytesIO())
    resumed.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    for trainer in (whole, resumed):
        trainer.fit(2)
    assert resumed.parameters.equal(whole.parameters)
    assert resumed.gossip.bytes_per_link == whole.gossip.bytes_per_link == 363 * 4 + 4 * 2 * 130


def test_the_command(cli):
    out = cli(f"{SMALL} rounds=3 gossip.bits=2 hydra.run.dir=run").out
    assert "198 B to each neighbour" in out and summary()["bytes_per_link"] == 610 * 4 + 2 * 198
    assert "bits must be 8, 4 or 2" in cli(f"{SMALL} gossip.bits=3", fails=True).err
