"""What users' rules, attacks and subclasses are given, and what they may declare."""

import networkx as nx
import numpy as np
import pytest
import reference
import torch
from samples import RULES, Problem, assert_close, classification, make_rule

import torchgossip as tg

pytestmark = pytest.mark.filterwarnings("ignore:.*(too few neighbours|cannot protect|never communicate)")


def trainer_for(gossip, **options):
    torch.manual_seed(0)
    shards = tg.partitions.iid(classification(80), gossip.network.num_nodes)
    return tg.Trainer(tg.models.mlp((5,), 3, 4), shards, gossip, batch_size=4, **options)


def small_network():
    return tg.Network(tg.topologies.complete(6), [1, 1, 0, 2, 1, 1])


class Counting(tg.rules.Rule):
    def gains(self, edges):
        for notes in (edges.state, edges.memory):
            notes["calls"] = notes.get("calls", 0) + 1
        return tg.rules.clip_gains(edges.norms, 1 / edges.memory["calls"])


def count_visits(context):
    context.memory.setdefault("visits", torch.zeros(6))[context.nodes] += 1
    return 1 / (1 + context.memory["visits"][context.nodes, None])


class CountingVectors(tg.rules.VectorRule):
    needs_context = True

    def aggregate(self, vectors, weights, byzantine, context):
        return torch.lerp(vectors[:, 0], vectors.median(1).values, count_visits(context))


class CountingGram(tg.rules.GramRule):
    needs_context = True

    def coefficients(self, gram, weights, byzantine, context):
        pull = (count_visits(context) - gram.diagonal(dim1=1, dim2=2)).exp()
        return pull / pull.sum(1, keepdim=True)


@pytest.mark.parametrize("rule", [Counting, CountingVectors, CountingGram])
@pytest.mark.parametrize("attack", [tg.attacks.FOE, tg.attacks.Greedy])
def test_memory_lasts_the_run_and_its_checkpoints_and_ignores_trials(rule, attack):
    whole, resumed = (trainer_for(tg.Gossip(small_network(), rule(), attack()), gossip_steps=2) for _ in range(2))
    whole.fit(1)
    resumed.load_state_dict(whole.state_dict())
    for trainer in (whole, resumed):
        trainer.fit(1)
    state = resumed.gossip.state_dict()
    if rule is Counting:
        assert (state["rule"], state["memory"]) == ({"calls": 2}, {"calls": 4})
    else:
        assert state["memory"]["visits"].tolist() == [4] * 6
    assert resumed.parameters.equal(whole.parameters)


def test_rules_are_told_who_sent_what():
    problem, seen = Problem.draw(0), {}

    class Vectors(tg.rules.VectorRule):
        needs_context = True

        def aggregate(self, vectors, weights, byzantine, context):
            assert_close(context.own_norms(), vectors[:, 0].norm(dim=1))
            for node, senders, received in zip(context.nodes.tolist(), context.senders.tolist(), vectors, strict=True):
                seen.update({(node, sender): vector for sender, vector in zip(senders, received, strict=True)})
            return vectors[:, 0]

    class Gains(tg.rules.Rule):
        def gains(self, edges):
            for node, sender, norm in zip(edges.receiver.tolist(), edges.sender.tolist(), edges.norms, strict=True):
                assert_close(norm, (seen.pop((node, sender)) - problem.x[node]).norm())
            return torch.zeros_like(edges.norms)

    problem.gossip(Vectors(), link_loss=0.3).step(problem.x, problem.messages)
    inboxes = problem.messages.split(problem.counts)
    assert all(v.equal(problem.x[j] if j < 14 else inboxes[i][j - 14]) for (i, j), v in seen.items())
    problem.gossip(Gains(), link_loss=0.3).step(problem.x, problem.messages)
    assert sorted(seen) == [(i, i) for i in range(14)]


def test_a_rule_gets_each_nodes_loss_on_its_latest_batch():
    asked = []

    class Asking(tg.rules.VectorRule):
        needs_context = True

        def aggregate(self, vectors, weights, byzantine, context):
            wanted = torch.rand(weights.shape) < 0.5
            assert_close(context.losses(wanted), context.loss(vectors).where(wanted, torch.inf))
            asked.extend(zip(context.nodes.tolist(), vectors[:, 1], context.loss(vectors[:, 1:2])[:, 0], strict=True))
            return vectors[:, 0]

    trainer = trainer_for(tg.Gossip(small_network(), Asking()), local_steps=2)
    trainer.fit(1)
    data, model = classification(80), tg.models.mlp((5,), 3, 4)
    shards = tg.partitions.iid(data, 6)
    assert len(asked) == 6
    for node, vector, loss in asked:
        x, y = shards[node][trainer.batch_indices(1)[node].tolist()]
        torch.nn.utils.vector_to_parameters(vector, model.parameters())
        assert_close(loss, torch.nn.functional.cross_entropy(model(x), y), 1e-6)
    with pytest.raises(ValueError, match="averaging has no model"):
        tg.average(torch.randn(6, 3), tg.Gossip(small_network(), tg.rules.UBAR()))


@pytest.mark.parametrize("outer", ["NNM", "Bucketing"])
@pytest.mark.parametrize("inner", ["MultiKrum", "CAF", "TrimmedMean", "Median"])
def test_composed_rules(outer, inner):
    problem = Problem.draw(0, nodes=16, p=1, most=1)
    gossip = problem.gossip(make_rule(outer, rule=make_rule(inner)), tg.attacks.ALIE(2.0))
    assert type(gossip._mixer).__name__ == ("GramMixer" if inner in ("MultiKrum", "CAF") else "VectorMixer")
    x, (mixed, _) = problem.x.numpy(), gossip.step(problem.x)
    for i, b in enumerate(problem.counts):
        vectors = np.array([x[i], *np.delete(x, i, 0), *[x[i] + 2 * x.std(0)] * b])
        nearest = outer == "NNM"
        means = (
            reference.nearest_neighbour_means(vectors, b) if nearest else reference.bucket_means(vectors, 2, 0, 0, i)
        )
        assert_close(mixed[i], reference.aggregate(inner, means, None, b), 1e-9)


def test_a_parents_declarations_lapse_where_a_child_redefines_the_rule():
    class Cliff(tg.rules.LocalClipping):  # a huge message is its weakest
        def gains(self, edges):
            return edges.norms < 5

    class Wide(tg.rules.Trimming):
        gains = Cliff.gains

    class Trusting(tg.rules.Plain):
        gains = Cliff.gains

    problem = Problem.draw(0)
    for rule in (Cliff(), Wide(), Trusting()):
        gossip = problem.gossip(rule, tg.attacks.ALIE())
        stats, attacked = gossip.step(problem.x)[1], [count for count in problem.counts if count]
        assert stats.byzantine_push == pytest.approx(5 * gossip.step_size * np.mean(attacked), rel=0.05)
        assert np.isnan(stats.threshold)
        assert problem.gossip(rule, tg.attacks.NonFinite()).step(problem.x)[0].isfinite().all()


@pytest.mark.parametrize("parent", [tg.rules.Median, tg.rules.Krum])
def test_a_child_with_its_own_aggregate_gets_whole_vectors(parent):
    class Reversing(parent):
        def aggregate(self, vectors, weights, byzantine):
            return super().aggregate(vectors, weights, byzantine).flip(1)

    problem = Problem.draw(0, nodes=8, p=1, dim=40_000, most=1)
    assert_close(problem.gossip(Reversing()).step(problem.x)[0].flip(1), problem.gossip(parent()).step(problem.x)[0])


def test_a_subclass_of_gossip_takes_part_in_training():
    class Lazy(tg.Gossip):
        def step(self, x, messages=None):
            mixed, stats = super().step(x, messages)
            return (x + mixed) / 2, stats

    lazy = trainer_for(Lazy(small_network(), tg.rules.Plain(), tg.attacks.Ascent(1.0), step_size=0.1))
    halved = trainer_for(tg.Gossip(small_network(), tg.rules.Plain(), tg.attacks.Ascent(1.0), step_size=0.05))
    for trainer in (lazy, halved):
        trainer.fit(3)
    assert_close(lazy.parameters, halved.parameters, 1e-6)


@pytest.mark.parametrize("name", [name for name in RULES if name != "UBAR"])
def test_a_new_network_leaves_nothing_of_the_old(name):
    old, new = Problem.draw(0), Problem.draw(1)
    gossip, fresh = (problem.gossip(name, tg.attacks.Dissensus(1.0)) for problem in (old, new))
    gossip.step(old.x)
    gossip.network, fresh.round = fresh.network, 1
    gossip.reset()
    assert gossip.step_size == fresh.step_size
    assert gossip.step(new.x)[0].equal(fresh.step(new.x)[0])


def test_a_callback_changes_the_graph():
    def rewire(trainer, record):
        trainer.gossip.network = tg.Network(tg.topologies.complete(6))

    trainer = trainer_for(tg.Gossip(tg.Network(tg.topologies.ring(6)), tg.rules.Plain()))
    trainer.fit(1, [rewire])
    assert trainer.parameters.std(0).max() > 1e-3 > 1e-6 > trainer.step().distance


@pytest.mark.parametrize(
    ("rule", "network", "message"),
    [
        (tg.rules.Plain(), tg.Network(nx.cycle_graph([0, 1, 2, 9])), "same nodes.*3, 9"),
        (tg.rules.EdgeClipping([1, 2, 3, 4]), tg.Network(nx.cycle_graph([0, 2, 1, 3])), "cannot follow"),
        (tg.rules.GCR(), tg.Network(nx.cycle_graph(4), weights="metropolis"), "unit weights"),
    ],
)
def test_a_refused_network_changes_nothing(rule, network, message):
    gossip, x = tg.Gossip(first := tg.Network(nx.cycle_graph(4)), rule), torch.randn(4, 3)
    before, _ = gossip.step(x)
    with pytest.raises(ValueError, match=message):
        gossip.network = network
    assert gossip.network is first
    assert gossip.step(x)[0].equal(before)


def test_a_step_size_that_was_given_outlasts_the_network():
    given, assigned = (tg.Gossip(small_network(), tg.rules.Plain(), step_size=size) for size in (0.01, "auto"))
    assigned.step_size = 0.01
    given.network = assigned.network = tg.Network(tg.topologies.ring(6))
    assert given.step_size == assigned.step_size == 0.01


@pytest.mark.parametrize("name", ["GCR", "Krum", "Median", "NNM"])
def test_autocast_does_not_reach_gossip(name):
    problem = Problem.draw(0, dim=300)
    expected, _ = problem.gossip(name, tg.attacks.Spectral()).step(problem.x.float())
    with torch.autocast("cpu", torch.bfloat16):
        assert problem.gossip(name, tg.attacks.Spectral()).step(problem.x.float())[0].equal(expected)


@pytest.mark.parametrize("name", ["Median", "TrimmedMean"])
@pytest.mark.parametrize("assumed", [None, 0, 1, 3])
def test_the_shared_sorting_of_wide_vectors_equals_the_reference(name, assumed):
    for seed, p in enumerate((0.3, 0.9)):
        problem = Problem.draw(seed, nodes=11, p=p, dim=4200, most=3)
        gossip = problem.gossip(make_rule(name, assumed_byzantine=assumed), tg.attacks.FOE(3.0))
        messages = problem.x[problem.receivers] + 3 * problem.x.mean(0)
        x, counts = problem.x.numpy(), problem.counts
        given = None if assumed is None else [assumed] * 11
        assert_close(
            gossip.step(problem.x)[0], reference.gossip_round(name, problem.graph, counts, x, messages, assumed=given)
        )
        assert gossip._mixer._program is not None


def test_a_supported_median_hears_a_distant_group_but_not_its_attackers():
    def moved(rule, far):
        vectors = torch.cat([torch.randn(12, 400), 1e3 + torch.randn(far, 400)]).double()[None]
        return float(rule.aggregate(vectors, torch.ones(vectors.shape[:2]), 2).mean()) / 1e3

    assert moved(tg.rules.SupportedMedian(), 4) == pytest.approx(4 / 16, abs=0.02)
    assert max(moved(tg.rules.SupportedMedian(), 2), moved(tg.rules.GeometricMedian(), 4)) < 0.001


def test_balance_tightens_up_to_its_horizon(cli):
    gossip = tg.Gossip(tg.Network(nx.path_graph(2)), tg.rules.BALANCE(gamma=0.3, kappa=2, horizon=4))
    x = torch.tensor([[1.0], [1.1]])  # 0.3·exp(−2·round/4) falls below 0.1 in round 3
    assert [bool(gossip.step(x)[0][0] != 1) for _ in range(5)] == [True, True, True, False, False]
    for rounds in (2, 3):
        cli(f"average rule=balance attack=none rounds={rounds} hydra.run.dir=run")
    assert tg.load_run("run").config["rule"]["horizon"] == 2
