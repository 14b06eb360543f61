"""`reg="auto"`, priors and standard errors, against plain NumPy and closed forms."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import logsumexp

import jaxenopt as eo
from jaxenopt.regression.evidence import CHANCES, RATIOS


def noisy(n, d, seed=0, noise=0.5, batch=()):
    """Noise for each member, the members, and a slope."""
    rng = np.random.default_rng(seed)
    slope = rng.standard_normal(d)
    level = noise * np.linalg.norm(slope)
    return level * rng.standard_normal((*batch, n)), rng.standard_normal((*batch, n, d)), slope


def plane(slope):
    return lambda x, u: x + u @ slope


def lags(d, length):
    return np.exp(-abs(np.subtract.outer(*[np.arange(d)] * 2)) / length)


def posterior(us, values, priors):
    """The posterior mean, from the values' Gaussian density under each hypothesis."""
    n, d = us.shape
    basis = np.linalg.svd(np.eye(n) - 1 / n)[0][:, :-1]
    u, f = basis.T @ us, basis.T @ values
    m = n - 1
    means, logs = [], []
    for prior in priors:
        covs = []
        for power, ratios in RATIOS.items():
            cov = prior if power == 1 else prior @ u.T @ u @ prior
            covs += [cov * ratio * m / np.trace(u @ cov @ u.T) for ratio in ratios]
        for cov, chance in zip(covs, CHANCES, strict=False):
            kernel = np.eye(m) + u @ cov @ u.T
            weights = np.linalg.solve(kernel, f)
            means.append(cov @ u.T @ weights)
            logs.append(
                np.log(chance) - (np.linalg.slogdet(kernel)[1] + m * np.log(f @ weights)) / 2
            )
        if m > d:
            slope = np.linalg.lstsq(u, f)[0]
            left = np.sum((f - u @ slope) ** 2)
            ratio = max((m - d) / d * (f @ f) / left, 1000)
            means.append(slope)
            misfit = left + f @ f / ratio
            logs.append(np.log(CHANCES[-1]) - (d * np.log1p(ratio) + m * np.log(misfit)) / 2)
    return np.exp(logs - logsumexp(logs)) @ np.array(means)


@pytest.mark.parametrize(("n", "d"), [(2, 1), (3, 5), (6, 5), (7, 5), (30, 4), (15, 30), (40, 14)])
def test_one_ensemble_and_a_batch_give_the_posterior_mean(n, d):
    xs, us, slope = noisy(n, d, batch=(9,))
    expected = [posterior(u, x + u @ slope, [np.eye(d)]) for x, u in zip(xs, us, strict=True)]
    automatic = functools.partial(eo.paired, plane(slope), reg="auto")
    assert_allclose(automatic(xs[0], us[0]), expected[0], atol=1e-7)
    assert_allclose(jax.jit(jax.vmap(automatic))(xs, us), expected, atol=1e-7)


@pytest.mark.parametrize("n", [5, 20])
def test_candidates_are_weighed_against_each_other_and_against_none(n):
    xs, us, slope = noisy(n, 8)
    values = xs + us @ slope
    smooth, scaled = lags(8, 5), np.arange(1.0, 9)
    found = eo.paired(plane(slope), xs, us, reg="auto", prior=[1e6 * smooth, np.diag(scaled)])
    assert_allclose(found, posterior(us, values, [np.eye(8), smooth, np.diag(scaled)]), atol=1e-7)
    found = eo.paired(plane(slope), xs, us, reg="auto", prior=scaled)
    assert_allclose(found, posterior(us, values, [np.eye(8), np.diag(scaled)]), atol=1e-7)


@pytest.mark.parametrize("prior", [lags(8, 3), eo.guided_covariance(np.arange(8.0), share=0.7)])
def test_a_prior_with_a_number_is_generalised_tikhonov(prior):
    xs, us, slope = noisy(6, 8)
    u, cov = us - us.mean(0), np.asarray(prior)
    kernel = u @ cov @ u.T
    shift = 0.3**2 * np.linalg.eigvalsh(kernel)[-1]
    expected = cov @ u.T @ np.linalg.solve(kernel + shift * np.eye(6), xs + us @ slope)
    assert_allclose(eo.paired(plane(slope), xs, us, reg=0.3, prior=prior), expected, atol=1e-10)


@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-9), ("float32", 1e-4)])
@pytest.mark.parametrize("n", [7, 30])
def test_an_exact_fit_is_exact_in_any_units(dtype, tolerance, n):
    _, us, slope = noisy(n, 5, batch=(8,))
    automatic = jax.jit(lambda s, u: eo.ensemble_gradient(lambda u: u @ s, u, reg="auto"))
    batched = jax.jit(jax.vmap(automatic, (None, 0)))
    for units in np.ones(5), np.geomspace(1e-5, 1e5, 5):
        scaled, members = (slope / units).astype(dtype), (us * units).astype(dtype)
        assert_allclose(np.asarray(automatic(scaled, members[0])) * units, slope, atol=tolerance)
        assert_allclose(
            np.asarray(batched(scaled, members)) * units, np.tile(slope, (8, 1)), atol=tolerance
        )


@settings(max_examples=20)
@given(st.integers(0, 999), st.integers(-30, 30), st.integers(-30, 30))
def test_results_follow_the_units_and_a_rotation(seed, of_loss, of_controls):
    xs, us, slope = noisy(6, 4, seed)
    turn = np.linalg.qr(np.random.default_rng(seed).standard_normal((4, 4)))[0]
    a, b = 10.0**of_loss, 10.0**of_controls
    one = eo.estimate(eo.paired, plane(slope), xs, us, reg="auto")
    scaled = eo.estimate(eo.paired, plane(slope * a / b), a * xs, b * us, reg="auto")
    assert_allclose(scaled.gradient * b / a, one.gradient, atol=1e-9)
    assert_allclose(scaled.standard_error * b / a, one.standard_error, rtol=1e-6)
    assert_allclose([scaled.angle, scaled.reg], [one.angle, one.reg], rtol=1e-6)
    turned = eo.paired(plane(slope @ turn), xs, us @ turn, reg="auto")
    assert_allclose(turned, one.gradient @ turn, atol=1e-9)


@pytest.mark.parametrize(("n", "sampling"), [(4, "random"), (12, "whitened")])
def test_derivatives_equal_finite_differences(n, sampling):
    """Whitened members have one singular value five times, where an SVD has no derivative."""
    xs, moves, slope = noisy(n, 5)
    us = np.asarray(eo.Gaussian(np.zeros(5), std=1.0).sample(0, n, sampling=sampling))

    def score(t):
        prior = [jnp.exp(-abs(np.subtract.outer(*[np.arange(5.0)] * 2)) / (2 + t))]
        given = plane(slope * (1 + t)), xs, us + t * moves
        found = eo.estimate(eo.paired, *given, reg="auto", prior=prior)
        return jnp.stack([found.gradient @ slope, found.standard_error.sum(), found.angle])

    compiled = jax.jit(score)
    expected = (compiled(1e-6) - compiled(-1e-6)) / 2e-6
    assert_allclose(jax.jit(jax.jacrev(score))(0.0), expected, rtol=1e-4)


def test_many_members_give_the_sandwich_standard_error():
    xs, us, slope = noisy(4000, 2)
    xs *= us[:, 0]  # So the first control's variance is three times the second's.
    found = eo.estimate(eo.paired, plane(slope), xs, us)
    expected = np.sqrt(np.array([3, 1]) / 4000) * 0.5 * np.linalg.norm(slope)
    assert_allclose(found.standard_error, expected, rtol=0.1)
    assert found.reg == 0


@pytest.mark.parametrize(("n", "reg"), [(4, "auto"), (21, 0.0), (21, 1.0), (60, "auto")])
def test_intervals_and_angles_are_calibrated(n, reg):
    xs, us, slope = noisy(n, 20, batch=(200,))
    found = jax.jit(jax.vmap(lambda *a: eo.estimate(eo.paired, plane(slope), *a, reg=reg)))(xs, us)
    found = jax.tree.map(np.asarray, found)
    assert 0.9 < np.mean(abs(found.gradient - slope) < 1.96 * found.standard_error) < 0.98
    cosines = (
        found.gradient @ slope / np.linalg.norm(found.gradient, axis=1) / np.linalg.norm(slope)
    )
    assert_allclose(np.median(found.angle), np.median(np.degrees(np.arccos(cosines))), rtol=0.25)


@pytest.mark.parametrize(
    "name", ["plain", "fragile", "stosag", "mirrored", "decorrelated", "two_sided",
             "generalized_stosag", "hybrid", "average_lls"]
)  # fmt: skip
def test_every_regression_finds_its_own_reg_and_states_its_error(name):
    def loss(x, u):
        return jnp.stack([(1 + x) * u[0] + 2 * u[1], 3 * u[1] + jnp.where(x > 0.5, jnp.nan, x)])

    xs = np.append(np.linspace(-0.3, 0.3, 59), 0.6)  # The last one fails.
    groups = {"two": (2,), "any": (4,), None: ()}[getattr(eo, name).groups]
    us = eo.Gaussian(np.zeros(2), std=1.0).sample(0, (60, *groups))
    found = eo.estimate(name, loss, xs, us, reg="auto")
    assert found.angle.shape == found.reg.shape == (2,)
    assert (found.standard_error < 0.6).all()
    assert (
        abs(found.gradient - np.array([[1.0, 2], [0, 3]])) < 3 * found.standard_error + 0.02
    ).all()


def test_a_flat_loss_gives_zero():
    found = eo.estimate(eo.stosag, lambda x, u: x, [1.0, 2.0, 4.0], np.eye(3), reg="auto")
    assert not found.gradient.any() and found.standard_error.max() < 1e-12


def test_the_other_calls_take_auto():
    xs, us, slope = noisy(12, 3)
    loss = plane(slope)
    assert_allclose(eo.simplex_gradient(lambda u: u @ slope, us, reg="auto"), slope, atol=1e-9)
    cheap = plane(0.9 * slope)
    found = eo.multilevel([cheap, loss], [xs, xs], [us, us], reg="auto", prior=lags(3, 2))
    assert_allclose(found, slope, atol=1e-9)
    hessian = eo.ensemble_hessian(lambda x, u: (u @ slope) ** 2, xs, us, reg="auto")
    assert_allclose(hessian, 2 * np.outer(slope, slope), atol=1e-9)
    smooth = eo.blurred(lambda u: u @ slope, size=12, reg="auto")
    assert_allclose(jax.grad(smooth, 1)(jax.random.key(0), jnp.zeros(3)), slope, atol=1e-9)


def test_a_run_takes_auto_and_a_prior_in_the_controls_own_units(tmp_path):
    def loss(x, u):
        return (u[0] - x) ** 2 + (u[1] / 100 - x) ** 2

    def run(**options):
        box = {"lower": [-2, -200], "upper": [2, 200], "budget": 300}
        return eo.minimize(eo.Simulator(loss), [0.9, 1.1], [0, 0], **box, **options)

    assert_allclose(run(reg="auto", checkpoint=tmp_path / "a").controls, [1, 100], rtol=0.05)
    with pytest.raises(ValueError, match="reg was 'auto'"):
        run(reg=0.1, checkpoint=tmp_path / "a")
    only_first = functools.partial(eo.stosag, reg=0.1, prior=[1.0, 0.0])
    assert_allclose(run(estimator=only_first).controls, [1, 0], atol=0.3)


def test_a_prior_is_matched_by_name():
    xs, us, slope = noisy(3, 3)
    names, cov = ["c", "a", "b"], lags(3, 2) * np.outer([1, 2, 3], [1, 2, 3])
    table = pd.DataFrame(cov, names, names).loc[["b", "c", "a"], ["a", "b", "c"]]
    guide = {"a": 2.0, "b": -1.0, "c": 5.0}

    def loss(x, u):
        return x + sum(u[name] * each for name, each in zip(names, slope, strict=True))

    pairs = (table, cov), (eo.guided_covariance(guide), eo.guided_covariance([5.0, 2.0, -1.0]))
    for named, bare in pairs:
        expected = eo.paired(plane(slope), xs, us, reg=0.2, prior=bare)
        found = eo.paired(loss, xs, dict(zip(names, us.T, strict=True)), reg=0.2, prior=named)
        assert_allclose([found[name] for name in names], expected)
        found = eo.paired(loss, xs, pd.DataFrame(us, columns=names), reg=0.2, prior=named)
        assert_allclose(found, expected)
    with pytest.raises(ValueError, match="prior has no labels"):
        eo.paired(loss, xs, dict(zip(names, us.T, strict=True)), prior=cov)


def test_a_guided_covariance_has_its_share_in_the_span():
    directions = np.array([[1.0, 2, 0, 0], [0, 0, 3e-9, 0], [2, 4, 0, 0]])
    projection = np.linalg.pinv(directions) @ directions
    expected = 4 * (0.7 * projection + 0.3 * (np.eye(4) - projection)) / 2
    assert_allclose(eo.guided_covariance(directions, share=0.7), expected, atol=1e-12)
    traced = jax.jit(lambda rows: jnp.asarray(eo.guided_covariance(rows, share=0.7)))
    assert_allclose(traced(directions), expected, atol=1e-12)
    assert_allclose(eo.guided_covariance(np.zeros(4)), np.eye(4))


def test_a_guide_serves_more_controls_than_a_matrix_could():
    xs, us, slope = noisy(8, 50_000, noise=0.1)
    prior = eo.guided_covariance(slope + np.roll(slope, 1) / 5, share=0.9)
    found = eo.estimate(eo.paired, plane(slope), xs, us, reg="auto", prior=prior)
    assert np.linalg.norm(found.gradient - slope) < 0.5 * np.linalg.norm(slope)


def test_an_estimators_own_setting_named_prior_stays_its_own():
    from dataclasses import dataclass

    @jax.tree_util.register_dataclass
    @dataclass(frozen=True)
    class Options:
        prior: float = 0.0

    @eo.define_estimator(lambda e: (eo.Pairs(e.controls),), settings=Options())
    def shifted(e, pairs, values):
        return e.solve(e.regress(values[0], e.controls)) + e.settings.prior

    assert_allclose(shifted(lambda u: 2 * u[0], None, [[0.0], [1.0]], prior=5.0), [7])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"reg": "automatic"}, "a number or 'auto'"),
        ({"reg": "auto", "truncate": 0.1}, "leave out truncate"),
        ({"prior": np.eye(3)}, r"shape \(2, 2\)"),
        ({"prior": [[1, 2], [2, 1]]}, "prior is not positive"),
        ({"prior": np.zeros((2, 2))}, "prior is zero"),
        ({"prior": eo.guided_covariance([1, 2, 3])}, "describes 3 controls"),
        ({"prior": np.eye(2), "precondition": "cross"}, "leave out prior"),
    ],
)
def test_mistakes_are_refused_before_any_simulation(options, message):
    simulator = eo.Simulator(plane(np.ones(2)))
    with pytest.raises((TypeError, ValueError), match=message):
        eo.stosag(simulator, [1.0, 2.0], np.eye(2), **options)
    assert simulator.evaluations == 0
