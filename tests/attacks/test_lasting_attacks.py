"""The attacks that gain from a long run, and those that plan their rounds."""

import io

import numpy as np
import pytest
import reference
import torch
import torch.nn.functional as F
from samples import LASTING_ATTACKS, Problem, assert_close, classification, make_attack

import torchgossip as tg
from torchgossip.auditing import threats
from torchgossip.gossip import attack_state

pytestmark = pytest.mark.filterwarnings("ignore:.*(too few neighbours|cannot protect)")
DATA = classification(90, (1, 4, 4), dtype=torch.float64)


def trainer_under(attack):
    torch.manual_seed(0)
    gossip = tg.Gossip(tg.Network(tg.topologies.complete(5), 1), tg.rules.LedgerMean(every=2), attack)
    return tg.Trainer(tg.models.linear((1, 4, 4), 3).double(), tg.partitions.iid(DATA, 5), gossip, batch_size=4)


def sent_by(gossip, x):
    """Each node's message less its own vector, under plain gossip with one attacker for each."""
    echoed = tg.Gossip(gossip.network, tg.rules.Plain()).step(x)[0]
    return (gossip.step(x)[0] - echoed) / gossip.step_size


@pytest.mark.parametrize(("name", "patterns"), [("Drift", 1), ("TwoFaced", 6)])
def test_a_drift_is_the_spread_with_signs_that_stay(name, patterns):
    network = tg.Network(tg.topologies.complete(6), 1)
    gossip, signs = tg.Gossip(network, tg.rules.Plain(), make_attack(name, scale=2.0, around="self")), []
    for _ in range(3):
        x = torch.randn(6, 200, dtype=torch.float64)
        offsets = sent_by(gossip, x)
        assert_close(offsets.abs(), 2 * x.std(0, correction=0).expand_as(x))
        signs.append(offsets.sign())
    assert signs[0].equal(signs[2]) and len(signs[0].unique(dim=0)) == patterns and signs[0].mean().abs() < 0.2


def test_a_silent_neighbour_is_still_assumed():
    x = torch.randn(6, 9, dtype=torch.float64)
    gossip = tg.Gossip(tg.Network(tg.topologies.complete(6), 1), tg.rules.BoxedMean(), tg.attacks.Silent())
    expected = [reference.boxed_mean(np.roll(x.numpy(), -node, 0), 1) for node in range(6)]
    assert_close(gossip.step(x)[0], np.array(expected), 1e-8)


def test_the_ledgers_follow_an_attacker_that_comes_and_goes():
    class Blinking(tg.attacks.ALIE):
        def is_silent_in(self, round):
            return round in (1, 3, 4, 5, 8)

    attack, x = Blinking(0.7), torch.zeros(5, 30, dtype=torch.float64)
    gossip = tg.Gossip(tg.Network(tg.topologies.complete(5), 1), tg.rules.LedgerMean(every=1), attack)
    ledgers = [reference.Ledger(1) for _ in range(5)]
    for round in range(13):
        x = x + torch.randn_like(x)
        sent, expected = (x + 0.7 * x.std(0, correction=0)).numpy(), []
        for node, ledger in enumerate(ledgers):
            heard = {j: x[j].numpy() for j in np.roll(range(5), -node)}
            expected.append(ledger.round(heard | {"attacker": None if attack.is_silent_in(round) else sent[node]}))
        x = gossip.step(x)[0]
        assert_close(x, np.array(expected), 1e-8)


def test_an_attack_sets_each_rounds_scale_and_sees_what_got_through():
    class Planning(tg.attacks.FOE):
        def scale_of_round(self, feedback):
            told.append(feedback)
            return scales[feedback.round]

    problem, told, scales = Problem.draw(2), [], [3.0, torch.linspace(0.1, 9, 14), 0.0]
    x, a = problem.x, problem.x.mean(0)
    planned, plain = problem.gossip("Median", Planning()), problem.gossip("Median")
    results = [planned.step(x)[0] for _ in scales]
    assert not told[0].sent.any() and not told[0].passed.any()
    attacked = problem.receivers.unique()
    for scale, result, feedback in zip(scales, results, told[1:], strict=False):
        scale = torch.as_tensor(scale).double().expand(14)
        assert_close(result, plain.step(x, (x + scale[:, None] * a)[problem.receivers])[0], 1e-8)
        assert_close(feedback.sent[attacked], scale[attacked] * a.norm())
        assert_close(feedback.passed[attacked], ((result - results[2]) @ F.normalize(a, dim=0))[attacked], 1e-8)
    assert 0 < told[1].passed.sum() < told[1].sent.sum() / 2
    scales.append([1.0, 2.0])
    with pytest.raises(ValueError, match=r"Planning\.scale_of_round must return None, or 1 or 14 numbers"):
        planned.step(x)


def test_a_patient_backdoor_keeps_its_sum_about_as_long_as_the_honest_ones():
    class Watched(tg.attacks.PatientBackdoor):
        def direction(self, view):
            offset = super().direction(view)
            assert (offset.abs() <= 2 * view.std + 1e-12).all()
            own.append(offset)
            honest.append(view.x - view.mean)
            return offset

    own, honest = [], []
    trainer_under(Watched(reach=1.0)).fit(30)
    typical = sum(honest).square().sum(1).mean().sqrt()
    assert 0.6 * typical < sum(own).norm() < 1.1 * typical


def test_a_learnt_trigger_descends_the_targets_loss_within_the_samples_range():
    class Watched(tg.attacks.LearntBackdoor):
        def direction(self, view):
            low, high = view.training.batch(0)[0].aminmax()
            before = view.state.get("trigger", high.expand(1, 3, 3)).clone().requires_grad_()
            with torch.enable_grad():
                x = view.training.batch()[0].clone()
                x[..., 1:, 1:] = before
                logits = F.linear(x.flatten(1), view.mean[:48].view(3, 16), view.mean[48:])
                F.cross_entropy(logits, torch.full((len(x),), 2)).backward()
            found = super().direction(view)
            assert_close(view.state["trigger"], (before - 0.1 * (high - low) * before.grad.sign()).clamp(low, high))
            return found

    trainer = trainer_under(Watched(target=2))
    trainer.fit(4)
    x, y = DATA.tensors
    marked = x[y != 2].clone()
    marked[..., 1:, 1:] = trigger = attack_state(trainer.gossip)["trigger"]
    assert len(trigger.unique()) > 1
    assert_close(
        trainer.backdoor_success(DATA)[0], (trainer.node_model(0)(marked).argmax(1) == 2).double().mean(), 1e-6
    )


@pytest.mark.parametrize("name", LASTING_ATTACKS)
def test_a_run_under_one_resumes_exactly(name):
    whole, resumed, file = trainer_under(make_attack(name)), trainer_under(make_attack(name)), io.BytesIO()
    whole.fit(3)
    torch.save(whole.state_dict(), file)
    resumed.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    whole.fit(3)
    resumed.fit(3)
    assert resumed.parameters.equal(whole.parameters)


@pytest.mark.parametrize(("counts", "target"), [([90, 10], 1), ([10, 90], 0), ([50, 20, 30], 1), ([5, 5, 5], 0)])
def test_the_audits_backdoors_do_not_aim_at_the_majority(counts, target):
    planned = threats.threats(has_classes=True, has_own=False, target=threats.backdoor_target(counts))
    assert {threat.make().target for threat in planned if threat.is_backdoor} == {target}
