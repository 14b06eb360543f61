import jax
import numpy as np
import pytest
from numpy.polynomial import hermite, hermite_e
from numpy.testing import assert_allclose, assert_array_equal

import jaxenopt as eo

NODES, WEIGHTS = hermite_e.hermegauss(80)
WEIGHTS = WEIGHTS / WEIGHTS.sum()


def test_hermite_and_its_closed_forms():
    problem = eo.problems.hermite()
    xs, us = map(np.asarray, problem.draw(0, 4))
    table = np.moveaxis(hermite.hermvander(xs[:, None] + us, 6).sum(2), 0, -1)
    assert_allclose(problem.loss(xs[1], us[2]), table[2, :, 1])
    assert_allclose(problem.ensemble_mean(xs)(us[2]), table[2].mean(-1))
    assert_allclose(problem.gradient(xs[0], us[0]), jax.jacobian(problem.loss, 1)(xs[0], us[0]))
    z = np.linspace(-2, 2, 5)[:, None] + 0.26**0.5 * NODES
    slopes = [hermite.hermval(z, hermite.hermder(row)) @ WEIGHTS for row in np.eye(7)]
    assert_allclose(problem.truth, slopes, atol=1e-9)


@pytest.mark.parametrize("problem", [eo.problems.rosenbrock(3), eo.problems.bilinear()])
def test_the_truth_is_the_mean_gradient(problem):
    found = eo.estimates(eo.seed_keys(0, 200), problem, "average_gradient", size=1000)
    assert (np.abs(found.mean(0) - problem.truth) <= 4 * found.std(0) / 200**0.5 + 1e-12).all()


def test_blurred_rastrigin_is_the_mean_of_the_sharp_one():
    point, std = np.array([0.3, -1.2]), np.array([0.1, 0.3])
    grid = np.stack(np.meshgrid(NODES, NODES), -1)
    mean = WEIGHTS @ eo.problems.rastrigin(point + std * grid) @ WEIGHTS
    assert_allclose(eo.problems.blurred_rastrigin(point, std=std), mean)


def test_a_fixed_ensemble_is_used_whole_or_dealt_without_repeats():
    fixed = {"level": np.arange(6.0), "index": np.arange(6)}
    problem = eo.Problem(lambda x, u: u[0], uncertain=fixed, controls=eo.Gaussian([0.0], std=1))
    assert_array_equal(problem.draw(0, 12)[0]["index"], np.arange(6))
    dealt = problem.draw(0, 5)[0]
    assert len(set(dealt["index"].tolist())) == 5
    assert_array_equal(dealt["level"], dealt["index"])


def test_estimates_is_the_estimator_on_each_keys_draws_and_differentiable():
    problem, keys = eo.problems.hermite(3), eo.seed_keys(4, 3)
    batch = jax.jit(lambda reg: eo.estimates(keys, problem, eo.stosag, size=8, reg=reg))
    assert_allclose(batch(0.1)[2], eo.stosag(problem.loss, *problem.draw(keys[2], 8), reg=0.1))
    difference = (batch(0.1 + 1e-6) - batch(0.1 - 1e-6)).sum() / 2e-6
    assert_allclose(jax.grad(lambda reg: batch(reg).sum())(0.1), difference, rtol=1e-6)
