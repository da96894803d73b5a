"""With fewer bits, the two copies at the ends of a link stay equal, or the difference is told and mended."""

import math
import socket
import threading
import zlib
from contextlib import suppress

import networkx as nx
import pytest
import torch
from peering import PATIENT, WHOLE, Caller, Vector, address, hello, message, status, together, wait_for

import torchgossip as tg
from torchgossip.gossip.compression import Codec
from torchgossip.peers.identity.roster import Roster

pytestmark = pytest.mark.filterwarnings("ignore:.*(initial weights|did not mix|hardly hears)")

WIDTH, CODEC = 1024, Codec(2)


def checksum(vector):
    return zlib.crc32(vector.numpy().tobytes())


def whole(vector, round):
    return [status(round), *message(vector, round, checksum=checksum(vector))]


@pytest.fixture
def node(tmp_path):
    """It goes on alone, and at once, unless its neighbour's message is already there."""
    roster, model = tg.peers.create(nx.path_graph("ab"), tmp_path), Vector(torch.randn(WIDTH))
    with tg.Peer(model, roster, "a", tg.rules.EdgeClipping(1, 1, 0), 0.01, bits=2, quorum=0) as peer:
        peer.model, peer.link = model, peer._exchange.links["b"]

        def call(round, copy=-1):
            wait_for(lambda: peer.link.current is None)
            return Caller(roster, "b", "a").send(hello(round, copy=copy))

        peer.call = call
        yield peer


def test_a_neighbour_that_was_away_gets_the_changes_that_it_missed_or_the_copy_whole(node):
    copy, kinds = torch.zeros(WIDTH), []
    for away in (1, 1, 4, 0, 15, 16):  # 15 changes are smaller than the copy
        for _ in range(away):
            node.model.x.data += torch.randn(WIDTH)
            node.gossip()
        caller = node.call(node.round - 1, checksum(copy))
        round, changes, data = caller.next_message()
        parts = [data, *(caller.next_message()[2] for _ in range(0 if changes == WHOLE else changes - 1))]
        if changes == WHOLE:
            copy = torch.frombuffer(bytearray(data), dtype=torch.float32)
        for part in parts[: changes * (changes != WHOLE)]:
            CODEC.add(copy, torch.frombuffer(bytearray(part), dtype=torch.uint8))
        assert round == node.round - 1 and caller.checksum == checksum(copy) and copy.equal(node.state_dict()["copy"])
        kinds.append(changes)
        caller.close()
    assert kinds == [WHOLE, 1, 4, 0, 15, WHOLE]


def test_a_neighbour_that_keeps_losing_its_copy_draws_about_twice_the_usual_bytes(node):
    allowance, drawn = node.link.contact.allowance, 0
    allowance._rate = 0  # as with a long deadline
    for _ in range(40):
        node.gossip()
        caller = node.call(node.round - 1)
        drawn += len(caller.data_so_far())
        caller.close()
    assert 3 * 4 * WIDTH < drawn <= 4 * 4 * WIDTH + 2 * 40 * CODEC.size(WIDTH)  # of the 40 copies that it asked for


def heard(node, caller, *frames):
    before = (contact := node.link.contact).arrived_at
    caller.send(*frames)
    wait_for(lambda: contact.arrived_at > before or (contact.fault and contact.fault.status))
    return node.gossip().neighbours["b"]


def test_copies_that_differ_are_told_and_the_next_comes_whole(node):
    caller, ones = node.call(0), torch.ones(WIDTH)
    assert heard(node, caller, *whole(ones, 0)).status == "answered"
    with pytest.warns(UserWarning, match="our copy of it differs from its own"):
        wrong = message(CODEC.encode(2 * ones, ones), 1, changes=1, checksum=checksum(ones))
        assert heard(node, caller, *wrong).status == "malformed"
    caller = node.call(2)
    assert next(caller.events()) and caller.hello["copy"] == -1
    wait_for(lambda: node.link.contact.fault is None)
    assert heard(node, caller, *whole(ones, 2)).status == "answered"
    caller.close()


def test_hostile_scales_spoil_only_the_sender_s_copy(node):
    caller, generator = node.call(0), torch.Generator().manual_seed(0)
    for round in range(0, 12, 2):
        copy, change = torch.ones(WIDTH), torch.randint(256, [CODEC.size(WIDTH)], generator=generator).byte()
        change[:8].view(torch.bfloat16)[round % 4] = [math.nan, math.inf, -3e38][round % 3]
        assert heard(node, caller, *whole(copy, round)).gain > 0
        CODEC.add(copy, change)
        before = node.model.x.detach().clone()
        found = heard(node, caller, *message(change, round + 1, changes=1, checksum=checksum(copy)))
        assert found.status == "answered" and found.distance > 1e30 and (node.model.x - before).norm() <= 1.001
    caller.close()


@pytest.mark.parametrize("fault", [math.nan, math.inf, 1e30, 1e6])
def test_a_faulty_step_that_was_undone_leaves_no_trace_in_the_copies(tmp_path, fault):
    roster, starts = tg.peers.create(nx.complete_graph(4), tmp_path), torch.randn(4, WIDTH)

    def steps(x, round):
        return x.index_fill(-1, torch.arange(5), fault) if round == 2 else starts[0] if round == 3 else x

    def node(row):
        model = Vector(starts[row])
        with tg.Peer(model, roster, row, tg.rules.BoxedMean(1), bits=2, **PATIENT) as peer:
            for round in range(4):
                model.x.data = steps(model.x.data, round).clone() if row == 0 else model.x.data
                stats = peer.gossip()
        return model.x.detach(), stats

    ends, stats = zip(*together(node, range(4)), strict=True)
    assert stats[1].neighbours["0"].distance < 2 * starts[0].norm()
    gossip, x = tg.Gossip(tg.Network(nx.complete_graph(4)), tg.rules.BoxedMean(1), bits=2), starts.clone()
    for round in range(4):
        x[0] = steps(x[0], round)
        x = gossip.step(x)[0]
    assert (~((torch.stack(ends) - x).abs() < 1e-4)).float().mean() < 0.01  # rounding may flip a level


def test_settling_ends_on_one_model_although_a_liar_keeps_the_copies_apart(tmp_path):
    roster, starts = tg.peers.create(nx.complete_graph(5), tmp_path), torch.randn(5, WIDTH)

    def node(row):
        model, noise = Vector(starts[row]), torch.Generator().manual_seed(row)
        with tg.Peer(model, roster, row, tg.rules.BoxedMean(1), bits=2, **PATIENT) as peer:
            for round in range(25):
                if round < 5 or row == 4:
                    model.x.data += torch.randn(WIDTH, generator=noise)
                if round == 5:
                    peer.settle()
                peer.gossip()
        return model.x.detach()

    ends = torch.stack(together(node, range(5))[:4])
    assert torch.pdist(ends).max() < 1e-4 * torch.pdist(starts).min()


def test_half_precision_models_keep_their_copies_in_float32(tmp_path):
    roster = tg.peers.create(nx.path_graph("ab"), tmp_path)

    def node(name):
        model = Vector(torch.linspace(0, 1, WIDTH).bfloat16() * (name == "a"))
        with tg.Peer(model, roster, name, tg.rules.Plain(), bits=8, **PATIENT) as peer:
            peer.gossip(), peer.gossip()
            return peer.state_dict()["copy"].dtype, model.x.detach()

    for dtype, x in together(node, "ab"):
        assert dtype == torch.float32 and x.float().allclose(torch.linspace(0, 0.5, WIDTH), atol=0.02)


@pytest.mark.parametrize(("width", "bits"), [(650, 2), (40_000, 2), (40_000, None)])
def test_bytes_per_link_is_what_a_relay_counts(tmp_path, width, bits):
    roster, counts = tg.peers.create(nx.path_graph("ab"), tmp_path), [0, 0]
    relay, sites = socket.create_server(("127.0.0.1", 0)), Roster.read(roster).sites
    text = roster.read_text().replace(f'address = "{sites["a"].address}"\n', "").replace("format = 1", "format = 2")
    (tmp_path / "b.toml").write_text(text)
    (tmp_path / "a.toml").write_text(text.replace(sites["b"].address, f"127.0.0.1:{relay.getsockname()[1]}"))

    def pump(way, source, sink):
        sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        with suppress(OSError):
            while data := source.recv(2**16):
                counts[way] += len(data)
                sink.sendall(data)
            sink.shutdown(socket.SHUT_WR)

    def forward():
        with relay, relay.accept()[0] as near, socket.create_connection(address(roster, "b")) as far:
            together(lambda way: pump(way, *(near, far)[:: 1 - 2 * way]), [0, 1])

    def run(peer):
        for _ in range(20):
            peer.gossip()
        peer.__exit__(None)
        return peer.bytes_per_link

    a, b = (tg.Peer(Vector(torch.randn(width)), tmp_path / f"{n}.toml", n, tg.rules.Plain(), bits=bits) for n in "ab")
    (thread := threading.Thread(target=forward, daemon=True)).start()
    with b, a:
        reported = together(run, [a, b])
    thread.join()
    payload = 4 * width + 19 * (CODEC.size(width) if bits else 4 * width)
    assert reported == pytest.approx(counts, abs=100) and payload < min(counts) < 1.01 * payload + 4000
