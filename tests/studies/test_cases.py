"""Spreads, schemes and groups in one study, the truth that goes with each, and awkward losses."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import compilations
from numpy.testing import assert_allclose

import jaxenopt as eo

CONTROLS = eo.Gaussian([0.2, -0.1], std=0.2)
SMALL = {"estimators": ["stosag"], "sizes": [6], "regs": [0.1], "seeds": 40}


def sines_truth(controls):
    return np.cos(controls.mean) * np.exp(-(controls.std**2 + 0.5**2) / 2)


SINES = eo.Problem(
    lambda x, u: jnp.sin(x + u).sum(),
    uncertain=eo.Gaussian(np.zeros(2), std=0.5),
    controls=CONTROLS,
    truth=sines_truth(CONTROLS),
)


def widened(factor):
    return eo.Gaussian(CONTROLS.mean, std=0.2 * factor)


def mean_estimate(problem, estimator="stosag", **options):
    return eo.estimates(eo.seed_keys(0, 40), problem, estimator, size=6, reg=0.1, **options).mean(0)


def test_each_spread_and_scheme_is_the_problem_drawn_so():
    problem, schemes = dataclasses.replace(SINES, truth=sines_truth), ["random", "mirrored"]
    errors = eo.study(problem, spreads=[0.5, 4], sampling=schemes, **SMALL)
    assert errors["rmse"].dims[:3] == ("sampling", "spread", "objective")
    for scheme in schemes:
        for factor in (0.5, 4):
            wide = dataclasses.replace(SINES, controls=widened(factor))
            expected = mean_estimate(wide, sampling=scheme) - sines_truth(wide.controls)
            assert_allclose(errors["bias"].sel(sampling=scheme, spread=factor).squeeze(), expected)
    found = eo.compare(errors, {"sampling": "random"}, {"sampling": "mirrored"})
    rmse = errors["rmse"].mean(("control", "reg"))
    assert_allclose(found["difference"], rmse[0] - rmse[1])


@pytest.mark.parametrize("truth_over", ["distribution", "ensemble"])
def test_autodiff_follows_the_spread_and_another_compiles_nothing(truth_over):
    options = SMALL | {"truth_over": truth_over, "seeds": 400}
    options["truth_draws"] = 10**5 if truth_over == "distribution" else None
    eo.study(SINES, spreads=[2], **options)
    with compilations() as compiled:
        wide = eo.study(SINES, spreads=[1, 5], **options)
        sharp = eo.study(SINES, spreads=[5], blurred_truth=False, **options)
    assert not compiled
    for errors, factors in ((wide, [1, 5]), (sharp, [0])):
        expected = [sines_truth(widened(factor)) for factor in factors]
        assert_allclose(errors["truth"].squeeze(), np.squeeze(expected), atol=0.015)


def test_groups_of_three_equal_the_public_functions():
    names = ["paired", "two_sided", "hybrid", "average_lls"]
    errors = eo.study(SINES, group_size=3, **SMALL | {"estimators": names}).squeeze()
    assert errors["evaluations"].values.tolist() == [6, 12, 18, 18]
    expected = [mean_estimate(SINES, name, group_size=3) - SINES.truth for name in names]
    assert_allclose(errors["bias"], expected)
    us = np.asarray(SINES.draw(0, 2000, grouped=True, group_size=4)[1])
    assert_allclose(us[:, :2], SINES.draw(0, 2000, grouped=True)[1])
    assert_allclose(np.corrcoef(us.reshape(2000, 8).T), np.eye(8), atol=0.08)
    with pytest.raises(ValueError, match="none of the estimators takes more than two"):
        eo.study(SINES, group_size=3, **SMALL)


def test_a_copy_keeps_only_the_closed_forms_that_hold():
    cubic, wide = eo.problems.hermite(3), eo.Gaussian(np.ones(5), std=1.0)
    mean, replace = cubic.uncertain.mean, dataclasses.replace
    assert_allclose(replace(cubic, controls=wide).truth, 24 * ((mean + 1) ** 2 + 1.25) - 12)
    assert_allclose(replace(cubic, uncertain=wide).truth, np.full(5, 24 * 2.01 - 12))
    assert replace(cubic, uncertain=np.ones((4, 5))).truth is None
    doubled = replace(cubic, loss=lambda x, u: 2 * cubic.loss(x, u))
    assert doubled.truth is doubled.gradient is doubled.ensemble_mean is None
    assert replace(SINES, controls=widened(2)).truth is None
    assert replace(SINES, controls=widened(2), truth=[1, 2]).truth == [1, 2]
    same = replace(SINES, loss=lambda x, u: SINES.loss(x, u), controls=widened(1), name="other")
    assert same.truth is SINES.truth


def test_a_problem_is_a_pytree_whose_truth_does_not_go_stale():
    traces = []

    @jax.jit
    def first_value(problem):
        traces.append(problem)
        return problem.loss(problem.uncertain.mean, problem.controls.mean)

    moved = dataclasses.replace(SINES, controls=eo.Gaussian([1.0, 1], std=1), truth=np.ones(2))
    assert_allclose(first_value(SINES), np.sin(CONTROLS.mean).sum())
    assert_allclose(first_value(moved), 2 * np.sin(1))
    assert len(traces) == 1
    wide = jax.tree.map(lambda leaf: 5 * leaf if leaf is CONTROLS.root else leaf, SINES)
    errors = eo.study(wide, truth_draws=10**5, **SMALL)
    assert_allclose(errors["truth"][0], sines_truth(widened(5)), atol=0.015)
    assert "controls=Gaussian(mean=[ 0.2 -0.1], std=[0.2 0.2])," in repr(SINES)


def test_what_is_no_gradient_is_not_scored_as_one():
    cubic = eo.problems.hermite([2, 3])
    for estimator, message in (
        (functools.partial(eo.stosag, precondition="cross"), "precondition="),
        (lambda *given: eo.paired(*given)[0], "a gradient for each objective"),
    ):
        with pytest.raises(ValueError, match=message):
            eo.study(cubic, **SMALL | {"estimators": estimator})


def carried(x, u):
    def step(carry, a):
        return (carry[0] + x, carry[1] + np.float64(2) * a), None

    count, total = jax.lax.scan(step, (jnp.int32(0), jnp.float32(0)), u)[0]
    return count.astype(float) * total


def looped(x, u):
    def step(carry):
        return carry[0] + 1, carry[1] + u.sum()

    return jax.lax.while_loop(lambda carry: carry[0] < x, step, (0, 0.0))[1]


def noisy(x, u):
    return (3 + jax.random.normal(x, dtype=u.dtype)) * u.sum()


@pytest.mark.parametrize(
    ("loss", "uncertain", "truth"),
    [(carried, np.arange(3), 4), (looped, np.arange(3), 1), (noisy, jax.random.split, 3)],
    ids=["32-bit carries", "while loop", "keys"],
)
def test_a_loss_that_an_estimator_takes_can_be_studied(loss, uncertain, truth, tmp_path):
    source = (lambda key, n: uncertain(key, n)) if callable(uncertain) else uncertain
    problem = eo.Problem(loss, uncertain=source, controls=CONTROLS)
    options = SMALL | {"estimators": ["average_gradient", "plain"], "regs": 0.0}
    errors = eo.study(problem, truth_draws=10**5, checkpoint=tmp_path / "file", **options)
    assert_allclose(errors["truth"], truth, atol=0.02)
    assert (abs(errors["bias"]) < 4 * errors["bias_se"] + 1e-5).all()
    assert_allclose(*errors["bias"][0], atol=1e-5)


def test_a_loss_with_no_derivative_is_told_about_the_truth():
    def loss(x, u):
        result = jax.ShapeDtypeStruct((), jnp.float32)
        return jax.pure_callback(np.sum, result, u.astype(jnp.float32), vmap_method="sequential")

    problem = eo.Problem(loss, uncertain=np.arange(3), controls=CONTROLS)
    with (
        pytest.warns(RuntimeWarning, match="leaves out (fragile|average_gradient)") as said,
        pytest.raises(ValueError, match=r"cannot differentiate.*truth="),
    ):
        eo.study(problem, sizes=[3])
    assert len(said) == 2
