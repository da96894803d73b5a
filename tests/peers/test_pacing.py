"""The pacing, in a simulated network and event by event."""

import itertools
import math
import random
from collections import Counter

import pytest
from pacing_world import DEADLINE, GRACE, PATIENCE, ROUNDS, World

from torchgossip.peers._pacing import NEAR, Pacing, Waits


def complete(count):
    return {u: [v for v in range(count) if v != u] for u in range(count)}


def random_graph(rng, count):
    links = {(u, rng.randrange(u)) for u in range(1, count)}
    links |= {pair[::-1] for pair in itertools.combinations(range(count), 2) if rng.random() < 0.3}
    return {u: [a + b - u for a, b in sorted(links) if u in (a, b)] for u in range(count)}


def with_liars(seed):
    """With fewer than 3b + 1 nodes, none can tell a neighbour that was held up from one that pretends to be."""
    b = 1 + (seed % 25 == 0)
    return World(seed, complete(3 * b + 1), b, liars=range(b))


def test_without_faults_every_message_counts_in_its_round():
    for seed in range(150):
        rng = random.Random(seed)
        world = World(seed, random_graph(rng, rng.randint(2, 5)), b=rng.randint(0, 2))
        world.run({name: rng.uniform(0, 0.2) for name in world.graph})
        assert all(rounds == list(range(ROUNDS)) for rounds in world.heard().values()), seed


@pytest.mark.slow
def test_liars_cost_no_honest_node_a_message_or_more_than_twice_the_grace():
    for seed in range(400):
        world = with_liars(seed).run()
        assert all(rounds == list(range(ROUNDS)) for rounds in world.heard().values()), seed
        assert all(node.log[-1][1] < DEADLINE + ROUNDS * 2 * GRACE for node in world.honest.values()), seed


def test_liars_cost_no_honest_node_a_message_where_transfers_outlast_the_grace():
    for seed in range(40):
        world = with_liars(seed)
        seconds = {(u, v): world.rng.uniform(1.5 * GRACE, 2 * GRACE) for u in world.graph for v in world.graph}
        world.transfer = lambda *link, seconds=seconds: seconds[link]
        assert all(rounds == list(range(ROUNDS)) for rounds in world.run().heard().values()), seed


@pytest.mark.parametrize(("step", "spread"), [(2.5 * DEADLINE, 0.3 * DEADLINE), (2.5 * GRACE, 1.25 * GRACE)])
def test_liars_cost_no_honest_node_a_message_after_the_start_where_local_steps_are_long(step, spread):
    for seed in range(40):
        world = with_liars(seed)
        for node in world.honest.values():
            node.step = step + world.rng.uniform(0, spread)
        assert all(rounds == list(range(2, ROUNDS)) for rounds in world.run().heard(2).values()), seed


@pytest.mark.slow
@pytest.mark.parametrize(
    ("tricks", "least", "mean"), [(["prompt", "prompt", "late", "stale"], 0.65, 0.95), ([], 0.35, 0.9)]
)
def test_a_liar_that_is_linked_to_all_does_not_split_a_ring(tricks, least, mean):
    graph, shares = {u: [(u - 1) % 6, (u + 1) % 6, 6] for u in range(6)} | {6: list(range(6))}, []
    for seed in range(25):
        world = World(seed, graph, liars=[6], rounds=40)
        world.opening = 2
        world.nodes[6].tricks |= {u: world.rng.choice(tricks) for u in range(6) if tricks}
        shares += [len(rounds) / 40 for rounds in world.run().heard(age=40).values()]
    assert min(shares) >= least and sum(shares) / len(shares) >= mean


@pytest.mark.parametrize(("way", "seconds"), [("delay", 0.6), ("delay", 1.25), ("delay", 3), ("transfer", 1.25)])
def test_a_site_behind_a_link_that_is_slower_than_the_grace_hears_and_is_heard(way, seconds):
    for seed in range(4):
        world = World(seed, complete(4), rounds=50)
        setattr(world, way, lambda *link: seconds * GRACE * (0 in link))
        assert min(map(len, world.run().heard(age=50).values())) >= 33, seed


@pytest.mark.slow
def test_after_cuts_restarts_and_late_starts_the_honest_are_together_again():
    """A node that comes back too late to find the others must not finish."""
    seen = Counter()
    for seed in range(600):
        world = with_liars(seed) if seed % 2 else World(seed, complete(3 + seed % 4 // 2))
        rng, healed = world.rng, 0.0
        starts = {name: rng.choice([0, 0, rng.uniform(0, 15)]) for name in world.honest}
        for _ in range(rng.randint(1, 3)):
            name, start, seconds = rng.choice(list(world.honest)), rng.uniform(0, 12), rng.expovariate(1 / 3)
            rng.choice([world.cut, world.restart])(name, starts[name] + start, seconds)
            healed = max(healed, starts[name] + start + seconds, *starts.values())
        world.run(starts)
        logs = [node.log for node in world.honest.values()]
        reached = max((round for log in logs for round, at, _ in log if at <= healed), default=-1)
        if reached + 5 < ROUNDS:
            seen["in time"] += 1
            seen["moved up"] += any(len(log) < ROUNDS for log in logs)
            assert all(rounds[-1:] == [ROUNDS - 1] for rounds in world.heard().values()), seed
            together = max(rounds[0] for rounds in world.heard(reached + 1).values())
            assert all(len(rounds) >= ROUNDS - together - 2 for rounds in world.heard(together).values()), seed
        for node in world.honest.values():
            assert node.state in ("finished and gone", "cut off"), seed
            seen[node.state] += 1
    assert min(seen.values()) >= 50 and len(seen) == 4, seen


def test_a_node_that_stays_cut_off_ends_no_round_alone_and_gives_up():
    for seed in range(60):
        world = World(seed, complete(4))
        world.cut(0, start := world.rng.uniform(0, 1))
        world.run()
        assert [node.state for node in world.honest.values()] == ["cut off"] + ["finished and gone"] * 3
        assert sum(at > start for _, at, _ in world.honest[0].log) <= 1


def test_two_groups_that_drifted_apart_meet_again():
    """Each node has just one neighbour in the other group, so none can move up."""
    graph = {u: [v for v in range(8) if v != u and (v // 4 == u // 4 or v % 4 == u % 4)] for u in range(8)}
    world = World(0, graph)
    for node in list(world.honest.values())[:4]:
        node.start = lambda start=node.start: start(NEAR + 3)
    assert all(rounds[-2:] == [ROUNDS - 2, ROUNDS - 1] for rounds in world.run().heard().values())


def test_a_much_slower_node_is_heard_and_hears():
    world = World(0, complete(4))
    for name, node in world.honest.items():
        node.step = GRACE if name else 4 * GRACE
    log = world.run().honest[0].log
    assert 4 <= len(log) < ROUNDS and all(one.status == "answered" for *_, found in log for one in found.values())
    assert sum(found[0].status == "answered" for *_, found in world.honest[1].log) >= len(log) - 1


def pacing(neighbours="ab", round=0, b=0, quorum=None, last=math.inf):
    made = Pacing(neighbours, Waits.of(DEADLINE, GRACE, PATIENCE, b, quorum), round, 0.0, last)
    made.open(0.0)
    return made


@pytest.mark.parametrize(
    ("age", "expected"), [(1, ("answered", 1)), (NEAR, ("answered", NEAR)), (NEAR + 1, ("late", 0))]
)
def test_a_late_message_counts_once_unless_it_is_too_old(age, expected):
    node = pacing("a", round=20)
    node.connect("a", 20 - age, -1)
    assert node.begin("a", 20 - age)
    node.arrive("a", 20 - age, 0.0)
    assert node.close(1.0)["a"] == expected
    assert not node.begin("a", 20 - age) and node.close(2.0)["a"].status == "absent"


def test_neighbours_that_announce_rounds_but_send_nothing_are_no_quorum_for_long():
    node, now = pacing(), 0.0
    for name in "ab":
        node.connect(name, 0, -1)
    while (decision := node.poll(now)).action != "give up":
        now = decision.until if decision.action != "end" else now
        if decision.action == "end":
            node.close(now)
            node.open(now)
            for name in "ab":
                node.announce(name, node.round)
    assert (node.round, now) == (NEAR + 1, (NEAR + 1) * DEADLINE + PATIENCE)


def test_a_quorum_that_comes_and_goes_renews_neither_deadline_nor_patience():
    node, now = pacing("a"), 0.0
    while node.poll(now).action in ("wait", "hold"):
        node.disconnect("a") if node.standings["a"].is_connected else node.connect("a", 0, -1)
        node.poll(now)
        now += 1
    assert now == 2 * DEADLINE - 1


def test_a_liar_that_claims_to_have_finished_cannot_keep_a_cut_off_node_going():
    node = pacing(["liar", "b", "c"], b=1)
    node.connect("liar", 0, -1)
    node.announce("liar", 99, has_finished=True)
    assert node.poll(0.0).action == "hold" and node.begin("liar", 0)
    node.arrive("liar", 0, 0.0)
    assert node.poll(DEADLINE).action == "hold"


def test_the_last_message_of_a_neighbour_that_has_finished_keeps_the_quorum():
    node = pacing(["done", "dead"], round=8, last=8)
    node.connect("done", 8, -1)
    node.announce("done", 9, has_finished=True)
    assert node.has_use_for("done") and node.begin("done", 8)
    node.arrive("done", 8, 0.0)
    assert not node.has_use_for("done") and node.poll(0.0).action == "wait" and node.poll(DEADLINE).action == "end"


def test_without_a_quorum_a_node_waits_once_and_goes_on_alone():
    node = pacing(quorum=0)
    assert (node.poll(0.0), node.poll(DEADLINE).action) == (("wait", DEADLINE), "end")
    assert node.close(DEADLINE)["a"].status == "late"
    node.open(DEADLINE)
    assert node.poll(DEADLINE).action == "end" and node.close(DEADLINE)["a"].status == "absent"


@pytest.mark.parametrize(
    ("b", "last", "expected"), [(0, math.inf, 900), (1, math.inf, 50), (2, math.inf, 0), (0, 29, 29)]
)
def test_it_takes_more_than_b_neighbours_to_move_a_node_up(b, last, expected):
    node = pacing(["0", "50", "900"], b=b, last=last)
    for name in node.standings:
        node.connect(name, int(name), -1)
    assert (node.poll(0.0).action == "move", node.round) == (expected > 0, expected)
