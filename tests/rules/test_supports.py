"""The search's short way to each vector's distance from its b-th nearest other."""

import numpy as np
import pytest
from samples import Problem, assert_close

import torchgossip as tg
from torchgossip.rules import Supports


@pytest.mark.parametrize("honest", [1, 2, 6])
@pytest.mark.parametrize("copies", [1, 3])
def test_supports_are_those_of_the_whole_neighbourhood(honest, copies):
    rng = np.random.default_rng(0)
    own = np.broadcast_to(rng.normal(size=(4, honest, 3)), (5, 4, honest, 3))
    messages = rng.normal(size=(5, 4, 1, 3)) * 10 ** rng.uniform(-1, 1, (5, 4, 1, 1))
    vectors = np.concatenate([own, messages.repeat(copies, 2)], 2) - own[:, :, :1]
    gram = vectors @ vectors.swapaxes(2, 3)
    ordered = np.sort(np.square(vectors[:, :, None] - vectors[:, :, :, None]).sum(4))
    for b in range(honest + copies):
        assert_close(Supports(gram[0, :, :honest, :honest], copies, b).of(gram), ordered[..., b])


@pytest.mark.parametrize("kind", [tg.rules.SupportedMedian, tg.rules.BoxedMean])
@pytest.mark.parametrize("assumed", [None, 1, 3])
def test_the_search_asks_a_subclass_for_its_own_coefficients_and_finds_the_same(kind, assumed):
    sizes = []

    class Own(kind):
        def coefficients(self, gram, weights, byzantine):
            sizes.append(len(gram))
            return super().coefficients(gram, weights, byzantine)

    problem = Problem.draw(1, p=0.9)
    quick, plain = (problem.gossip(k(assumed), tg.attacks.ALIE(around="any")).step(problem.x)[0] for k in (kind, Own))
    assert_close(quick, plain)
    assert max(sizes) > len(problem.x)  # many candidates at once
