import pytest
import torch
import torch.nn.functional as F
from samples import Problem, assert_close
from sklearn.linear_model import LogisticRegression

import torchgossip as tg

pytestmark = pytest.mark.filterwarnings("error:The inner solver")


def ridge(nodes=14, scale=1.0):
    features, targets = torch.randn(nodes, 40, 4).double(), torch.randn(nodes, 40).double()
    objective = tg.dual.Quadratic.ridge(features, targets, l2=0.5)
    a, b = features.flatten(0, 1), targets.flatten()
    best = torch.linalg.solve(a.T @ a / len(a) + 0.5 * torch.eye(4), a.T @ b / len(a))
    return tg.dual.Quadratic(scale * objective.H, scale * objective.q), best


def test_ridge_reaches_the_centralized_solution():
    objective, best = ridge()
    result = tg.dual.solve(objective, Problem.draw(0, most=0).gossip("Plain"), rounds=300)
    assert (result.x - best).abs().max() < 1e-8


def test_logistic_regression_on_digits_reaches_the_centralized_solution():
    images, digits = tg.data.digits()[0][:400]
    x, y = images.flatten(1).double() / 4, (digits >= 5).double()

    def loss(a, b):
        return lambda w: F.binary_cross_entropy_with_logits(a @ w, b) + 0.05 * w @ w

    objective = tg.dual.Smooth([*map(loss, x.chunk(4), y.chunk(4))], torch.zeros(64).double(), strong_convexity=0.1)
    result = tg.dual.solve(objective, tg.Gossip(tg.Network(tg.topologies.ring(4)), tg.rules.Plain()), rounds=90)
    best = LogisticRegression(C=1 / (0.1 * 400), fit_intercept=False, tol=1e-10).fit(x, y).coef_[0]
    assert (result.x - torch.from_numpy(best)).abs().max() < 1e-4


@pytest.mark.parametrize("rounds", [1, 7])
def test_symmetric_gains_keep_the_sum_of_y(rounds):
    gossip, y0 = Problem.draw(0, most=0).gossip(tg.rules.EdgeClipping(0.05)), torch.randn(14, 4).double()
    result = tg.dual.solve(ridge()[0], gossip, rounds)
    assert result.y.sum(0).abs().max() < 1e-14 < result.y.abs().max()
    assert_close(tg.dual.solve(ridge()[0], gossip, rounds, y0).y.sum(0), y0.sum(0))


def test_averaging_is_the_simplest_case():
    problem = Problem.draw(0)
    gossip = problem.gossip("GCR", tg.attacks.ALIE())
    objective = tg.dual.Quadratic(torch.eye(6).double().expand(14, 6, 6), problem.x)
    assert_close(tg.dual.solve(objective, gossip, 10).x, tg.average(problem.x, gossip, 10).x)


def test_scaling_every_function_changes_nothing():
    results = []
    for scale in (1.0, 1000.0):
        torch.manual_seed(0)
        results.append(tg.dual.solve(ridge(scale=scale)[0], Problem.draw(0).gossip("GCR", tg.attacks.FOE()), 10).x)
    assert_close(*results)


def test_the_inner_solver_equals_the_closed_form():
    exact, gossip = ridge()[0], Problem.draw(0).gossip("LocalClipping", tg.attacks.ALIE())
    functions = [lambda x, H=H, q=q: x @ H @ x / 2 - q @ x for H, q in zip(exact.H, exact.q, strict=True)]
    smooth = tg.dual.Smooth(functions, torch.zeros(4).double(), exact.strong_convexity)
    assert_close(tg.dual.solve(smooth, gossip, 4).x, tg.dual.solve(exact, gossip, 4).x, 1e-6)


def test_an_inner_solver_that_stops_short_warns():
    curvature = torch.logspace(0, 6, 50).double()
    objective = tg.dual.Smooth([lambda x: curvature @ (x - 1) ** 2 / 2], torch.zeros(50).double(), 1, max_iterations=10)
    with pytest.warns(UserWarning, match="did not converge"):
        objective.conjugate_gradient(objective.start, objective.start)


def test_refusals():
    with pytest.raises(TypeError, match="float64"):
        tg.dual.Smooth([torch.sum], torch.zeros(2), 1)
    with pytest.raises(ValueError, match="not positive definite at nodes 1"):
        tg.dual.Quadratic(torch.stack([torch.eye(2), torch.zeros(2, 2)]), torch.zeros(2, 2))
    with pytest.raises(ValueError, match="3 functions for 14 nodes"):
        tg.dual.solve(ridge(3)[0], Problem.draw(0).gossip("Plain"))
