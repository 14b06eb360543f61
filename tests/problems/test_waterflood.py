"""The waterflood, against conservation, a closed form, finite differences and MiniRes."""

import jax
import numpy as np
import pytest
from helpers import central_difference
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxenopt as eo
from jaxenopt.problems.waterflood import flood

PROBLEM = eo.problems.waterflood(grid=5)
saturations = jax.jit(PROBLEM.loss.saturations)


def case(grid, periods=3, seed=0):
    rng = np.random.default_rng(seed)
    return rng.normal(size=grid**2), rng.uniform(0.3, 1.7, 4 * periods)


@pytest.mark.parametrize(("grid", "periods"), [(9, 3), (8, 2), (9, 7)])
def test_all_water_is_kept_until_it_breaks_through(grid, periods):
    x, u = case(grid, periods)
    loss = eo.problems.waterflood(grid, periods).loss
    injected = np.cumsum((u / 20).reshape(periods, 4).sum(1)) * 0.15 / periods
    assert_allclose(jax.jit(loss.saturations)(x, u / 20).mean((1, 2)), injected, rtol=1e-10)
    cash = 0.9 * np.diff(injected, prepend=0) * 0.9 ** (3 * np.arange(periods) / periods)
    assert_allclose(jax.jit(loss)(x, u / 20), -100 * cash.sum(), rtol=1e-10)


def test_one_dimension_tends_to_buckley_and_leverett():
    s = np.linspace(0.5, 1, 2001)  # Welge's tangent touches at 1/√(1 + 3).
    speeds = np.gradient(s**2 / (s**2 + (1 - s) ** 2 / 3), s, edge_order=2)

    def error(cells):
        sources, steps = np.zeros((1, cells)), cells
        sources[0, [0, -1]] = 0.4, -0.4  # So 0.4 pore volumes in all.
        found = jax.jit(flood, static_argnums=3)(np.ones((1, cells)), 0 * sources, sources, steps)
        assert_allclose(found.mean(), 0.4)
        places = (np.arange(cells) + 0.5) / cells
        return np.abs(found[0] - np.interp(places / 0.4, speeds[::-1], s[::-1], right=0)).mean()

    assert error(400) < min(0.004, 0.4 * error(100))


@given(st.integers(0, 2**32 - 1), st.sampled_from([0, 1, 4]))
def test_it_is_stable_at_any_rates_within_the_bounds(seed, contrast):
    rng = np.random.default_rng(seed)
    rates = rng.choice([0, 2, 2, 2 * rng.random()], 12) if seed % 3 else np.full(12, 2.0)
    found = np.asarray(saturations(contrast * rng.normal(size=25), rates))
    assert found.min() >= -1e-9 and found.max() <= 1 + 1e-9
    assert (np.diff(found.mean((1, 2))) >= -1e-12).all()


def test_too_much_inflow_gives_nan_and_wrong_shapes_are_named():
    assert np.isnan(saturations(np.zeros(25), np.full(12, 2.01))).all()
    for x, u, message in ((np.zeros(25), np.ones(8), "12 rates"), (0.0, np.ones(12), "5 × 5")):
        with pytest.raises(ValueError, match=message):
            PROBLEM.loss(x, u)


def test_autodiff_agrees_with_finite_differences_and_float32_with_float64():
    (x, u), loss = case(5), jax.jit(PROBLEM.loss)
    slopes = [central_difference(lambda u: loss(x, u), u, axis) for axis in np.eye(12)]
    assert_allclose(jax.jit(jax.grad(loss, 1))(x, u), slopes, atol=1e-6)
    narrow = loss(np.float32(x), np.float32(u))
    assert narrow.dtype == np.float32
    assert_allclose(narrow, loss(x, u), rtol=1e-4)


def test_it_agrees_with_minires():
    minires = pytest.importorskip("minires", reason="MiniRes needs Python 3.12")
    x, u = case(9)
    rates = u.reshape(3, 4).repeat(2, 0).T
    corners = [(0.05, 0.05), (0.05, 0.95), (0.95, 0.05), (0.95, 0.95)]
    wells = [{"xy": xy, "rate": rate} for xy, rate in zip(corners, rates, strict=True)]
    wells.append({"xy": (0.5, 0.5), "rate": -rates.sum(0)})
    model = minires.ResSim(Lx=1, Ly=1, Nx=9, Ny=9, wells=wells, fluid=minires.Fluid(vo=3))
    model.K = np.stack([np.exp(x).reshape(9, 9)] * 2)
    expected = model.sim(0.025, 6, np.zeros(81), pbar=False)[0][2::2].reshape(3, 9, 9)
    found = jax.jit(eo.problems.waterflood().loss.saturations)(x, u)
    assert_allclose(found, expected, atol=0.01)  # The two choose other time steps.
    assert_allclose(found.mean((1, 2)), expected.mean((1, 2)), rtol=1e-3)


def test_minimize_raises_the_net_present_value():
    xs = PROBLEM.uncertain.sample(0, 4)
    best = eo.minimize(PROBLEM.loss, xs, np.ones(12), lower=0, upper=2, budget=200)
    assert best.value < best.history.value[0] - 1
