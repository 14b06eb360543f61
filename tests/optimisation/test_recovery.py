"""Either method recovers from wrong scales, rounded controls and penalties, or says why not."""

import re
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxenopt as eo

XS = np.array([2.9, 3.1])


def squares(x, u):
    return ((u - x) ** 2).sum()


@pytest.mark.parametrize(
    ("unit", "options"),
    [
        (1, {"start": [1.0, 1.0], "lower": -sys.float_info.max, "upper": sys.float_info.max}),
        (1, {"start": [1.0, 1.0], "lower": -1e6, "upper": 1e6}),
        (1, {"start": [0.0, 0.0], "lower": 0, "upper": 1e9}),
        (1, {"start": [1.0, 1.0], "lower": -1e6, "upper": 1e6, "std": 0.1}),
        (1e5, {"start": [0.0, 0.0]}),
        (1e5, {"start": [1.0, 1.0], "lower": 0, "upper": 1e6}),
        (1e-5, {"start": [0.0, 0.0]}),
    ],
)
def test_a_wrong_scale_is_recovered_from(method, unit, options):
    best = eo.minimize(eo.Simulator(squares), unit * XS, budget=500, **options, **method)
    assert_allclose(best.controls / unit, 3, atol=0.05)


def test_a_jax_loss_recovers_too():
    def run(unit):
        return (
            eo.minimize(squares, unit * XS, jnp.zeros(2), lower=-1e20, upper=1e20).controls / unit
        )

    assert_allclose(jax.jit(jax.vmap(run))(np.array([1e-4, 1, 1e4])), 3, atol=0.05)


@pytest.mark.parametrize("options", [{}, {"std": 0.001}, {"lower": 0, "upper": 10}])
def test_perturbations_that_a_deck_rounds_away_are_widened(method, options):
    simulator = eo.Simulator(lambda x, u: squares(x, np.round(u)))
    best = eo.minimize(simulator, XS + 4, [1.0, 1.0], budget=400, **options, **method)
    assert_allclose(np.round(best.controls), 7)


@pytest.mark.parametrize("penalty", [1e12, 1e30, 1e5])
def test_a_few_penalties_do_not_derail_a_run(method, penalty):
    random = np.random.default_rng(1)
    simulator = eo.Simulator(lambda x, u: penalty if random.random() < 0.05 else squares(x, u))
    xs = np.linspace(0.2, 0.8, 10)
    best = eo.minimize(simulator, xs, [-0.5] * 3, lower=-1, upper=1, budget=600, **method)
    assert_allclose(best.controls, 0.5, atol=0.1)
    assert best.value < 1


def test_a_realisation_that_is_merely_huge_is_no_penalty(method):
    simulator = eo.Simulator(lambda x, u: (u[0] - x) ** 2 + 1e6 * (x == 0.9))
    best = eo.minimize(
        simulator, [0.0, 0.1, 0.2, 0.3, 0.9], [-0.5], lower=-1, upper=1, budget=300, **method
    )
    assert_allclose([best.controls[0], best.value], [0.3, 2e5 + 0.1], atol=0.03)


@pytest.mark.parametrize("bounds", [{}, {"lower": 0, "upper": 1}])
def test_a_loss_that_never_changes_is_named_early(method, bounds):
    best = eo.minimize(
        eo.Simulator(lambda x, u: 3 * x), XS, [0.2, 0.2], budget=600, **bounds, **method
    )
    assert best.status == eo.Status.NO_RESPONSE and best.evaluations < 100
    assert "do not reach the model" in best.message


def test_a_run_that_gains_nothing_says_so(method):
    random, options = np.random.default_rng(0), {"lower": -5, "upper": 5, "budget": 200, **method}
    optimal = eo.minimize(eo.Simulator(squares), XS, [3.0, 3.0], **options)
    noise = eo.minimize(eo.Simulator(lambda x, u: random.normal()), XS, [3.0, 3.0], **options)
    assert optimal.status == noise.status == eo.Status.NO_PROGRESS
    assert "local optimum" in optimal.message and "is noisy" in noise.message


@pytest.mark.parametrize("offset", [0, 1e9])
def test_enopt_on_float32_controls_keeps_the_digits_of_a_loss_that_falls_far(offset, tmp_path):
    def loss(x, u):
        return offset + np.exp(squares(x, u.astype(float)))

    def run(**more):
        options = {"lower": -3, "upper": 3, "budget": 400, "method": "enopt"}
        start = np.float32([-2, -2])
        return eo.minimize(eo.Simulator(loss), [0.9, 1.1], start, **options, **more)

    best = run()
    assert_allclose(best.value, np.mean([loss(x, best.controls) for x in (0.9, 1.1)]), 1e-6)
    assert_allclose(best.controls, 1, atol=0.03)
    run(checkpoint=tmp_path / "run.npz", callback=lambda so_far: so_far.steps == 20)
    assert (run(checkpoint=tmp_path / "run.npz").controls == best.controls).all()


def test_the_default_size_plans_no_square_array():
    def run(u):
        return eo.minimize(squares, jnp.linspace(0, 1, 50), u, std=0.1, steps=5).value

    shapes = re.findall(r"f64\[(\d+),(\d+)\]", str(jax.make_jaxpr(run)(jnp.zeros(100_000))))
    assert max(int(a) * int(b) for a, b in shapes) <= 100 * 100_000
