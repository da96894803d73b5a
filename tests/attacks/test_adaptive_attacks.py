"""Centres, and the attacks that follow training."""

import io
from functools import partial

import pytest
import torch
import torch.nn.functional as F
from folders import SMALL, events, summary
from samples import (
    ADAPTIVE_ATTACKS,
    AIMED_ATTACKS,
    RULES,
    Problem,
    assert_close,
    classification,
    make_attack,
    make_rule,
)
from torch.nn.utils import parameters_to_vector, vector_to_parameters
from torch.utils.data import TensorDataset

import torchgossip as tg
from torchgossip.gossip.adversary import _scaling

pytestmark = pytest.mark.filterwarnings("ignore:.*(too few neighbours|cannot protect|never communicate)")
DATA = classification(90, (1, 4, 4), dtype=torch.float64)


def centres(problem, around, direction):
    groups = [problem.x[[i, *problem.graph[i]]] for i in range(len(problem.x))]
    chosen = {"self": lambda v: v[0], "mean": lambda v: v.mean(0), "neighbour": lambda v: v[(v @ direction).argmax()]}
    return torch.stack([chosen[around](vectors) for vectors in groups])


@pytest.mark.parametrize("name", RULES)
@pytest.mark.parametrize(("around", "kernel"), [("mean", "dense"), ("mean", "sparse"), ("neighbour", "dense")])
def test_a_centred_attack_equals_its_messages(name, around, kernel):
    problem = Problem.draw(5)
    a = -problem.x.mean(0)
    sent = (centres(problem, around, a) + 1.3 * a)[problem.receivers]
    attacked = problem.gossip(name, tg.attacks.FOE(1.3, -1, around), kernel=kernel).step(problem.x)[0]
    assert_close(attacked, problem.gossip(name).step(problem.x, sent)[0], 1e-9)


def test_a_relative_scale_is_in_median_distances():
    problem = Problem.draw(0)
    x, unit = problem.x, F.normalize(problem.x.mean(0), dim=0)
    typical = torch.stack([(x[list(problem.graph[i])] - x[i]).norm(dim=1).median() for i in range(14)])
    sent = (x + 0.7 * typical[:, None] * unit)[problem.receivers]
    gossip = problem.gossip("Plain", tg.attacks.FOE(0.7, relative=True))
    assert_close(gossip.step(x)[0], gossip.step(x, sent)[0])


@pytest.mark.parametrize("name", ["Krum", "Trimming", "SupportedMedian", "Median"])
@pytest.mark.parametrize("scale", [None, 1.0])
def test_the_chosen_centre_moves_each_node_farthest(name, scale):
    problem = Problem.draw(1, nodes=16, p=0.9, dim=4100 if name == "Median" else 40)
    a = F.normalize(problem.x.mean(0), dim=0)
    moves = {
        around: problem.gossip(name, tg.attacks.FOE(scale, around=around)).step(problem.x)[0] @ a
        for around in ("self", "mean", "neighbour", "best", "any")
    }
    if name in ("Krum", "SupportedMedian") or (name, scale) == ("Median", 1.0):
        assert_close(moves["best"], moves["self"].maximum(moves["mean"]))
        assert_close(moves["any"], moves["best"].maximum(moves["neighbour"]))
        assert moves["any"].sum() > moves["self"].sum() + 0.1
    else:
        assert moves["any"].sum() >= max(moves[around].sum() for around in ("self", "mean", "neighbour")) - 0.02


def test_rewind_points_back_to_a_moving_average():
    problem = Problem.draw(0)
    gossip, earlier = problem.gossip("Plain", tg.attacks.Rewind(2.0, "self")), problem.x.mean(0)
    for t in range(4):
        x = problem.x + t**2
        sent = (x + 2 * (earlier - x.mean(0)))[problem.receivers]
        assert_close(gossip.step(x)[0], problem.gossip("Plain").step(x, sent)[0])
        earlier = 0.9 * earlier + 0.1 * x.mean(0)


def make(attack, rule=None, data=DATA, model=None, **options):
    torch.manual_seed(0)
    gossip = tg.Gossip(tg.Network(tg.topologies.complete(6), 1), rule or tg.rules.Plain(), attack)
    model = model or tg.models.mlp((1, 4, 4), 3, 4).double()
    return tg.Trainer(model, tg.partitions.iid(data, 6), gossip, batch_size=4, **options)


def gradient(vector, x, y):
    model = tg.models.mlp((1, 4, 4), 3, 4).double()
    vector_to_parameters(vector, model.parameters())
    return parameters_to_vector(torch.autograd.grad(F.cross_entropy(model(x), y), list(model.parameters())))


@pytest.mark.parametrize("name", ADAPTIVE_ATTACKS[1:])
@pytest.mark.parametrize("executor", ["vmap", "loop"])
def test_directions_in_training(name, executor):
    class Checked(getattr(tg.attacks, name)):
        def direction(self, view):
            x, y = view.training.batch()
            assert all(
                ((DATA.tensors[0] == sample).flatten(1).all(1) & (DATA.tensors[1] == label)).any()
                for sample, label in zip(x, y, strict=True)
            )
            marked = x.clone()
            marked[:4, :, 1:, 1:] = view.training.batch(0)[0].max()
            expected = {
                "InnerProduct": before - view.mean,
                "Ascent": gradient_at(view.mean, x, y),
                "LabelFlip": -0.1 * gradient_at(view.mean, x, 2 - y),
                "Backdoor": -0.1 * gradient_at(view.mean, marked, torch.cat([0 * y[:4], y[4:]])),
            }
            assert_close(found := super().direction(view), expected[name])
            batches.append(x)
            return found

    gradient_at, batches = torch.enable_grad()(gradient), []
    trainer = make(Checked(), tg.rules.LocalClipping(), executor=executor, local_steps=2)
    for _ in range(2):
        before = trainer.parameters.mean(0)
        trainer.fit(1)
    assert not batches[0].equal(batches[1])


@pytest.mark.parametrize("executor", ["vmap", "loop"])
def test_a_quiet_ascent_raises_the_loss_but_not_on_the_nodes_own_batch(executor):
    class Checked(tg.attacks.QuietAscent):
        def direction(self, view):
            aim, found = F.normalize(gradient_at(view.mean, *view.training.batch()), dim=0), super().direction(view)
            for node, rows in enumerate(trainer.batch_indices(0)):
                own = F.normalize(gradient_at(view.mean, *tg.partitions.iid(DATA, 6)[node][rows.tolist()]), dim=0)
                assert_close(found[node], aim - (max(0, aim @ own) + 0.3) * own)
                assert found[node] @ own < 0 < found[node] @ aim
            checked.append(view.round)
            return found

    gradient_at, checked, trainer = torch.enable_grad()(gradient), [], make(Checked(), executor=executor)
    trainer.fit(1)
    assert checked == [0]


def test_the_sharp_backdoor_finds_the_triggers_weights_and_only_a_box_stops_it():
    shape, success = (1, 12, 12), {}
    labels = torch.arange(1200) % 4
    data = TensorDataset(torch.randn(1200, *shape) + 0.5 * torch.randn(4, *shape)[labels], labels)
    for rule in (tg.rules.SupportedMedian(), tg.rules.BoxedMean()):
        trainer = make(tg.attacks.SharpBackdoor(shape="any"), rule, data, tg.models.linear(shape, 4))
        trainer.fit(40)
        success[type(rule).__name__] = trainer.backdoor_success(data).mean()
    chosen = trainer.gossip.state_dict()["attack"]["coordinates"][: 4 * 144].view(4, 12, 12)
    assert chosen[:, -3:, -3:].sum() == chosen.sum() >= 5
    assert success["SupportedMedian"] > 2 * success["BoxedMean"] and success["SupportedMedian"] > 0.5


@pytest.mark.parametrize("name", ["LabelFlip", "Backdoor"])
def test_poisoning_goes_no_farther_than_its_step(name):
    searched, one_step = make(make_attack(name, around="self")), make(make_attack(name, scale=1.0, around="self"))
    for trainer in (searched, one_step):
        trainer.fit(2)
    assert_close(searched.parameters, one_step.parameters)


def test_under_adam_a_poisoned_step_is_as_long_as_a_nodes():
    trainer = make(tg.attacks.LabelFlip(around="self"), optimizer=partial(torch.optim.Adam, lr=0.01))
    silent = make(None, tg.rules.Isolated(), optimizer=partial(torch.optim.Adam, lr=0.01))
    start = silent.parameters.clone()
    silent.fit(1)
    assert trainer.step().byzantine_push == pytest.approx(float((silent.parameters - start).norm(dim=1).mean()) / 6)


@pytest.mark.parametrize("name", ADAPTIVE_ATTACKS + AIMED_ATTACKS)
@pytest.mark.parametrize("executor", ["vmap", "loop"])
def test_a_resume_is_exact(name, executor):
    def new():
        torch.manual_seed(0)
        layers = [torch.nn.Dropout(0.2), torch.nn.BatchNorm2d(1)] * (executor == "loop")
        model = torch.nn.Sequential(*layers, tg.models.mlp((1, 4, 4), 3, 4)).double()
        return make(make_attack(name, around="any"), tg.rules.Krum(), model=model, executor=executor)

    whole, resumed = new(), new()
    whole.fit(3)  # the next search starts from the last answer
    torch.save(whole.state_dict(), file := io.BytesIO())
    resumed.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    for trainer in (whole, resumed):
        trainer.fit(3)
    assert resumed.parameters.equal(whole.parameters)


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("rule", ["CAF", "NNM", "Krum"])
def test_a_scale_whose_square_overflows_counts_as_an_infinite_message(rule):
    problem = Problem.draw(5)
    infinite = torch.full_like(problem.x[problem.receivers], torch.inf)
    attacked = problem.gossip(rule, tg.attacks.ALIE(scale=1e200, around="any")).step(problem.x)[0]
    assert_close(attacked, problem.gossip(rule).step(problem.x, infinite)[0], 1e-9)


@pytest.mark.parametrize("rule", ["Krum", "IOS", "NNM", "SupportedMedian"])
def test_a_search_from_the_last_answer_is_as_strong_as_a_fresh_one(rule, monkeypatch):
    searched, pushes = _scaling.Scaling._searched, []

    def both(scaling):
        quick, last, scaling._last = searched(scaling), scaling._last, None
        if last and scaling._seen.edges.round.bit_count() > 1:
            ((_, probe),) = scaling._mixer.probes(scaling._direction)
            pushes.append(probe(*map(torch.stack, zip(quick, searched(scaling), strict=True))).sum(1))
        return quick

    monkeypatch.setattr(_scaling.Scaling, "_searched", both)
    make(tg.attacks.FOE(sign=-1, around="any"), make_rule(rule)).fit(14)
    quick, fresh = sum(pushes)
    assert quick >= 0.95 * fresh > 0


@pytest.mark.parametrize("kind", ["classes", "one logit", "one-hot"])
def test_backdoor_success(kind):
    x, y = DATA.tensors[0], DATA.tensors[1] % 2
    targets = {"classes": y, "one logit": y[:, None].double(), "one-hot": F.one_hot(y).double()}
    data, model = TensorDataset(x, targets[kind]), tg.models.mlp((1, 4, 4), 1 if kind == "one logit" else 2).double()
    loss = F.binary_cross_entropy_with_logits if kind == "one logit" else F.cross_entropy
    trainer = make(tg.attacks.Backdoor(target=1, trigger=torch.neg), data=data, model=model, loss=loss)
    trainer.fit(2)
    outputs = [trainer.node_model(i)(-x[y == 0]) for i in range(6)]
    hits = [(output[:, 0] > 0 if kind == "one logit" else output.argmax(1)).double().mean() for output in outputs]
    assert_close(trainer.backdoor_success(data, 7), hits)


def test_a_backdoor_takes_hold_and_is_logged(cli):
    for rule in ("plain", "oracle"):
        cli(f"{SMALL} attack=backdoor byzantine=3 rule={rule} rounds=40 eval_every=20 hydra.run.dir={rule}")
    assert summary("plain")["backdoor_success"] > 0.9 > 0.2 > summary("oracle")["backdoor_success"]
    assert [steps for tag, steps in events("plain").items() if "backdoor" in tag] == [[20, 40]]


def test_refusals(cli):
    class Curious(tg.attacks.Attack):
        def direction(self, view):
            return view.training.gradient(view.mean)

    for attack in (Curious(), *map(make_attack, ADAPTIVE_ATTACKS[1:])):
        with pytest.raises(ValueError, match="needs a model and data"):
            tg.average(torch.randn(14, 2), Problem.draw(0).gossip("Plain", attack))
    assert "Ascent needs a model and data" in cli("average attack=ascent", fails=True).err
    regression = TensorDataset(DATA.tensors[0], torch.randn(90, 3).double())
    with pytest.raises(ValueError, match="needs one class"):
        make(tg.attacks.LabelFlip(), data=regression, loss=F.mse_loss).fit(1)
    with pytest.raises(ValueError, match="from 0 to 2"):
        make(tg.attacks.Backdoor(target=3)).fit(1)
    with pytest.raises(ValueError, match="no trigger"):
        make(None).backdoor_success(DATA)
