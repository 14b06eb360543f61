"""Losses from the libraries that users build on give what a plain loop over the pairs does."""

import functools

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import lineax
import numpy as np
import optimistix
import pytest
from helpers import tikhonov
from numpy.testing import assert_allclose

import jaxenopt as eo

SEEDS, SIZE, REG = 64, 4, 0.1


def decay(solver, x, u):
    def field(t, y, u):
        return jnp.stack([-jnp.exp(x[0]) * y[0] + u[0], y[0] * u[1] - y[1] ** 3])

    control = diffrax.PIDController(rtol=1e-6, atol=1e-8)
    term, start = diffrax.ODETerm(field), jnp.ones(2)
    found = diffrax.diffeqsolve(
        term, solver, 0, 1, 0.1, start, u, stepsize_controller=control, max_steps=1024
    )
    return found.ys[-1].sum()


def newton(x, u):
    def residual(y, u):
        return y**3 + jnp.exp(x) * y - u

    solver = optimistix.Newton(rtol=1e-10, atol=1e-10)
    return optimistix.root_find(residual, solver, jnp.zeros(2), u).value.sum()


def linear_solve(x, u):
    def product(y):
        return (3 + x**2) * y + u * y[::-1]

    operator = lineax.FunctionLinearOperator(product, jax.eval_shape(lambda: u))
    return lineax.linear_solve(operator, u, lineax.LU()).value.sum()


def network(x, u):
    layers = eqx.nn.MLP(4, "scalar", 8, 1, jnp.tanh, key=jax.random.key(0))
    return layers(jnp.concatenate([x, eqx.error_if(u, u[0] > 100, "The rate is too high.")]))


LOSSES = {
    "adaptive diffrax": functools.partial(decay, diffrax.Tsit5()),
    "implicit diffrax": functools.partial(decay, diffrax.Kvaerno3()),
    "optimistix": newton,
    "lineax": linear_solve,
    "equinox": network,
}


def problem_of(loss):
    uncertain, controls = eo.Gaussian([0.0, 0.3], std=0.2), eo.Gaussian([0.5, 0.2], std=0.1)
    return eo.Problem(loss, uncertain=uncertain, controls=controls, truth=[0, 0])


@pytest.mark.parametrize("name", LOSSES)
@pytest.mark.usefixtures("_any_truth")
def test_every_way_in_equals_a_plain_loop(name):
    loss, problem = LOSSES[name], problem_of(LOSSES[name])
    one_pair, mean = jax.jit(jax.value_and_grad(loss, 1)), problem.controls.mean
    xs, us = map(np.asarray, jax.vmap(lambda k: problem.draw(k, SIZE))(eo.seed_keys(0, SEEDS)))
    looped, slopes = [], []
    for realisations, members in zip(xs, us, strict=True):
        values, own = zip(*map(one_pair, realisations, members), strict=True)
        changes = np.array(values) - [one_pair(x, mean)[0] for x in realisations]
        looped.append(changes @ tikhonov((members - mean).T, REG))
        slopes.append(np.mean(own, 0))
    close = functools.partial(assert_allclose, rtol=1e-6, atol=1e-8)

    stosag = functools.partial(eo.stosag, loss, reg=REG)
    close(stosag(xs[0], us[0]), looped[0])
    close(jax.jit(jax.vmap(stosag))(xs, us), looped)

    names = ["stosag", "average_gradient"]
    errors = eo.study(problem, estimators=names, sizes=SIZE, regs=REG, seeds=SEEDS).squeeze()
    close(errors["bias"], np.mean([looped, slopes], 1))
    close(errors["rmse"], np.mean(np.square([looped, slopes]), 1) ** 0.5)

    options = {"lower": -1, "upper": 1, "steps": 2, "method": "enopt", "estimator": "stosag"}
    ours, pair_by_pair = (
        eo.minimize(function, xs[0], mean, **options).history
        for function in (loss, eo.Simulator(lambda x, u: one_pair(x, u)[0]))
    )
    assert ours.value[-1] < ours.value[0]
    close(ours.controls, pair_by_pair.controls)
    close(ours.value, pair_by_pair.value)


@pytest.mark.usefixtures("_any_truth")
def test_an_alarm_that_is_due_still_sounds():
    problem = eo.Problem(
        network, uncertain=np.zeros((2, 2)), controls=eo.Gaussian([99.0, 0], std=1), truth=[0, 0]
    )
    with pytest.raises(Exception, match="The rate is too high"):
        eo.study(problem, estimators="paired", sizes=SIZE, regs=REG, seeds=SEEDS)
