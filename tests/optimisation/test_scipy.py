"""`ScipyAdapter`, under SciPy's own optimisers."""

import jax.numpy as jnp
import numpy as np
import pytest
from bowl_run import XS, bowl, with_sum
from numpy.testing import assert_allclose
from scipy import optimize, sparse

import jaxenopt as eo

BOX = {"lower": -1, "upper": 1}


def test_scaling_a_linear_constraint_changes_nothing():
    solutions = []
    for scale in (1, 1e6):
        simulator = eo.Simulator(lambda x, u, scale=scale: [bowl(x, u), scale * (u[0] - u[1])])
        problem = eo.ScipyAdapter(simulator, XS, [0, 0], lower=-1, upper=1)
        simulated = problem.minimize(problem.constraints(upper=0.2 * scale))
        known = problem.minimize(optimize.LinearConstraint([scale, -scale], ub=0.2 * scale))
        assert simulated.success and known.success
        assert_allclose([simulated.x, known.x], [[0.2, 0.0]] * 2, atol=5e-3)
        solutions.append([simulated.x, known.x])
    assert_allclose(*solutions, atol=1e-9)


def test_scipy_gets_objective_and_constraints_from_shared_simulations():
    def loss(x, u):
        return jnp.stack([-u.sum(), ((u - x) ** 2).sum()])

    xs = np.array([[0.1, -0.1], [-0.1, 0.1]])
    problem = eo.ScipyAdapter(loss, xs, [0.1, 0.2], lower=-2, upper=2, size=4, sampling="mirrored")
    limit = problem.constraints(upper=1.02)
    for function in (problem.fun, problem.jac, limit.fun, limit.jac):
        function([0.1, 0.2])
    assert problem.evaluations == 2 + 2 * 4
    arguments = {"jac": problem.jac, "bounds": problem.bounds, "constraints": limit}
    result = optimize.minimize(problem.fun, problem.start, method="SLSQP", **arguments)
    assert_allclose(result.x, [0.5**0.5] * 2, atol=1e-4)


@pytest.mark.parametrize("name", ["SLSQP", "L-BFGS-B", "trust-constr"])
@pytest.mark.filterwarnings("ignore:delta_grad")
def test_scipy_backs_off_from_a_crash_and_its_callbacks_get_the_users_units(name):
    simulator = eo.Simulator(lambda x, u: 1 / 0 if u.sum() > 1200 else bowl(x, u))
    problem, trail = eo.ScipyAdapter(simulator, [400, 600], [200, 200], lower=0, upper=1000), []

    def callback(intermediate_result):
        trail.append(intermediate_result)

    result = problem.minimize(method=name, callback=callback, options={"maxiter": 12})
    assert_allclose([result.x, trail[-1].x], 500, atol=15)
    assert_allclose(trail[-1].fun, np.mean([bowl(x, trail[-1].x) for x in (400, 600)]))
    assert problem.fun([900, 900]) == np.inf


@pytest.mark.filterwarnings("ignore:delta_grad")
def test_scipy_keeps_feasible_and_takes_sparse_jacobians():
    problem, iterates = eo.ScipyAdapter(eo.Simulator(bowl), XS, [0, 0], **BOX), []

    slopes = {"jac": lambda u: sparse.csr_array([[1.0, 0]]), "keep_feasible": True}
    limit = optimize.NonlinearConstraint(lambda u: u[:1], -np.inf, 0.1, **slopes)
    result = problem.minimize(
        limit, method="trust-constr", callback=lambda u, _: iterates.append(u[0])
    )
    assert max(iterates) <= 0.1
    assert_allclose(result.x, [0.1, -0.2], atol=0.02)


def test_scipys_success_needs_every_realisation():
    simulator = eo.Simulator(lambda x, u: 1 / 0 if x[0] == 0.9 else with_sum(x, u))
    problem = eo.ScipyAdapter(simulator, XS, [0, 0], **BOX)
    result = problem.minimize(problem.constraints(upper=0.6))
    assert not result.success and "1 realisations failed" in result.message
