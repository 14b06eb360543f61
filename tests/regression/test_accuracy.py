"""Every estimator, on every route of the solver, against `lstsq` as the conditioning worsens."""

import functools

import jax
import numpy as np
import pytest
import scipy.linalg

import jaxenopt as eo

# Up to where NumPy's own cutoff would begin to drop directions.
DECADES = {"float32": np.arange(0, 5.1, 0.5), "float64": np.arange(0, 13.1, 1)}
MEMBERS = "plain", "fragile", "paired", "stosag", "mirrored", "decorrelated", "simplex"
GROUPS = "two_sided", "generalized_stosag", "hybrid", "average_lls"


def correlated(dtype, shape, seed=0):
    """A slope, and an ensemble for each condition number."""
    rng, d = np.random.default_rng(seed), shape[-1]
    axes = np.linalg.qr(rng.normal(size=(d, d)))[0]
    roots = (axes * np.logspace(0, -decades, d) @ axes.T for decades in DECADES[dtype])
    us = np.array([rng.normal(size=shape) @ root for root in roots])
    return rng.normal(size=d).astype(dtype), us.astype(dtype)


def lstsq(design, responses, reg=0.0):
    """In the arrays' own precision, where `np.linalg.lstsq` would use float64 for both."""
    damping = reg * np.linalg.norm(design, 2) * np.eye(design.shape[1], dtype=design.dtype)
    return scipy.linalg.lstsq(np.r_[design, damping], np.r_[responses, 0 * damping[0]], cond=0)[0]


def equation(name, us, slope, reg=0.0):
    """The estimator on the loss u·slope, in plain NumPy."""
    values = us @ slope
    if name == "simplex":
        return lstsq(us, values, reg)
    if name == "two_sided":
        return lstsq(us[:, 0] - us[:, 1], values[:, 0] - values[:, 1], reg)
    within, changes = us - us.mean(-2, keepdims=True), values - values.mean(-1, keepdims=True)
    if name == "average_lls":
        return np.mean([lstsq(*group, reg) for group in zip(within, changes, strict=True)], 0)
    points = us.reshape(-1, us.shape[-1])
    if name == "hybrid":
        weight = (len(points) - 1) / (len(points) - len(us))
        return weight * lstsq(points - points.mean(0), changes.ravel(), reg)
    return lstsq(within.reshape(points.shape), changes.ravel(), reg)


def assert_as_exact(found, name, us, slope, reg=0.0):
    """NumPy's error is the yardstick, or where it is lucky, that of a better ensemble."""
    wide = us.astype(float), slope.astype(float)
    exact = np.array([equation(name, one, wide[1], reg) for one in wide[0]])
    if name != "hybrid" and not reg:
        exact[:] = slope
    theirs = np.linalg.norm([equation(name, one, slope, reg) for one in us] - exact, axis=1)
    ours, size = np.linalg.norm(found - exact, axis=1), np.linalg.norm(exact, axis=1)
    conditions = 10.0 ** DECADES[us.dtype.name] if not reg else 1 / reg
    # Hybrid's answer is not the slope, so in float64 `exact` has NumPy's own rounding in it.
    rounding = np.finfo(us.dtype).eps * conditions * size * (10 if name == "hybrid" else 1)
    assert (ours <= 30 * np.maximum(np.maximum.accumulate(theirs), rounding)).all(), ours / theirs


def simplex(loss, xs, us):
    return eo.simplex_gradient(functools.partial(loss, 0), us, mean=0)


@pytest.mark.parametrize("dtype", DECADES)
@pytest.mark.parametrize("name", MEMBERS + GROUPS)
def test_one_ensemble_and_a_batch_of_small_ones(name, dtype):
    estimator = getattr(eo, name, simplex)
    shape = (24, 6) if name in MEMBERS else (3, 24, 6) if name == "average_lls" else (24, 2, 6)
    slope, us = correlated(dtype, shape)
    one = functools.partial(estimator, lambda x, u: x + u @ slope, np.zeros(shape[0], dtype))
    assert_as_exact(np.array([one(members) for members in us]), name, us, slope)
    assert_as_exact(np.array(jax.jit(jax.vmap(one))(us)), name, us, slope)


@pytest.mark.parametrize("dtype", DECADES)
@pytest.mark.parametrize(("d", "reg"), [(6, 1e-4), (6, 0.1), (20, 0.0), (20, 1e-4), (20, 0.1)])
def test_the_other_routes_of_a_batch(d, reg, dtype):
    slope, us = correlated(dtype, (4 * d, d))
    one = functools.partial(eo.stosag, lambda x, u: x + u @ slope, np.zeros(4 * d, dtype), reg=reg)
    assert_as_exact(np.array(jax.jit(jax.vmap(one))(us)), "stosag", us, slope, reg)


def test_failed_members_cost_no_accuracy():
    slope, us = correlated("float64", (30, 6))
    xs = np.where(np.arange(30) < 6, np.nan, 0)
    found = [eo.estimate(eo.paired, lambda x, u: x + u @ slope, xs, one).gradient for one in us]
    assert_as_exact(np.array(found), "paired", us[:, 6:], slope)


@pytest.mark.parametrize(("dtype", "decades"), [("float32", 3), ("float64", 7)])
@pytest.mark.parametrize("regs", [[0.0, 1e-5], [0.01]], ids=["any λ", "firm λ"])
@pytest.mark.usefixtures("_any_truth")
def test_a_study_of_correlated_controls(regs, dtype, decades):
    """From its moments alone, a study loses the digits of 1/λ², and no more."""
    rng = np.random.default_rng(0)
    axes, slope = np.linalg.qr(rng.normal(size=(4, 4)))[0], rng.normal(size=4).astype(dtype)
    cov = axes * np.logspace(0, -2 * decades, 4) @ axes.T
    controls = eo.Gaussian(np.zeros(4), cov=cov)
    problem = eo.Problem(lambda u: u @ slope, controls=controls, truth=np.zeros(4))
    errors = eo.study(problem, estimators="stosag", sizes=16, regs=regs, seeds=9, dtype=dtype)
    us = [np.array(problem.draw(key, 16, dtype=dtype)[1], float) for key in eo.seed_keys(0, 9)]
    for reg in regs:
        expected = np.mean([equation("stosag", one, slope.astype(float), reg) for one in us], 0)
        inflation = reg**-2 if reg == 0.01 else 10 * 10**decades
        miss = np.abs(errors["bias"].sel(reg=reg).values - expected).max()
        assert miss < 3 * inflation * np.finfo(dtype).eps
