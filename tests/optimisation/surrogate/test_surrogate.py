"""The surrogate method: its model, its choice as the default, failures, noise and earlier runs."""

import io

import jax
import numpy as np
import pandas as pd
import pytest
from bowl_run import XS, bowl
from helpers import central_difference, each_robust_objective
from numpy.testing import assert_allclose, assert_array_equal

import jaxenopt as eo
from jaxenopt.optimisation.surrogate.gaussian_process import (
    GaussianProcess,
    Hyperparameters,
    learnt_metric,
    metric_of_moves,
)
from jaxenopt.optimisation.surrogate.warps import value_warps

BOX = {"lower": -1, "upper": 1}


@pytest.mark.parametrize("steep", [False, True])
def test_the_model_is_the_gaussian_process_that_the_manual_states(steep):
    random = np.random.default_rng(0)
    indices, points = np.arange(24) % 3, random.normal(size=(24, 2))
    raw = np.sin(points @ [0.5, 1]) + 0.3 * indices * points[:, 0]
    raw = np.exp(4 * raw) if steep else raw
    like = np.array([[1, 0.5, 0], [0.5, 1, 0.2], [0, 0.2, 1]])
    skew, correlations = np.array([[1.2, 0.3], [0.3, 0.6]]), np.array([np.ones((3, 3)), like])
    model = GaussianProcess(
        correlations, indices, points, raw, lambda u: (np.sinh(u), np.cosh(u)), skew
    )
    theta = Hyperparameters.median(2, 2, True).times(random.normal(0, 0.5, 15))
    logarithms, extent = np.log(theta.flat()), np.sqrt((np.sinh(points) @ skew).var(0).sum())
    scatter = np.sinh(points).var(0).sum()
    _, *parts = model._condition(theta)
    anchors, knee, *_ = model._warps[model._warp]
    assert np.isfinite(knee) or not steep
    values = knee * np.log1p((raw - anchors[indices]) / knee) if np.isfinite(knee) else raw
    levels = np.array([values[indices == m].mean() for m in range(3)])
    changes = values - levels[indices]

    def covariance(logarithms, ms, us, ns, vs):
        _, smooth, rough, *shares = np.exp(logarithms[:-2])
        a, b = (np.sinh(u) @ skew * np.exp(logarithms[-2:]) / extent for u in (us, vs))
        r, own = np.linalg.norm(a[:, None] - b, axis=-1), like[np.ix_(ms, ns)]
        s = np.sqrt(5) * r / rough
        kernels = np.exp(-((r / smooth) ** 2) / 2), (1 + s + s**2 / 3) * np.exp(-s)
        parabolas = 2 * ((np.sinh(us)[:, None] * np.sinh(vs)) ** 2).sum(-1) / scatter**2
        kernels += a @ b.T, (a @ b.T) ** 2, parabolas
        pairs = zip(np.reshape(shares, (5, 2)), kernels, strict=True)
        level = 1e6 * (ms[:, None] == ns)  # All but a flat prior.
        return sum((shared + apart * own) * k for (shared, apart), k in pairs) + level

    def of_data(logarithms):
        k = covariance(logarithms, indices, points, indices, points)
        k += np.exp(logarithms[0]) * np.eye(24)
        return k, changes @ np.linalg.solve(k, changes) / (24 - 3)

    def misfit(logarithms):
        k, variance = of_data(logarithms)
        return (np.linalg.slogdet(k)[1] + (24 - 3) * np.log(variance)) / 2

    (k, variance), (gradient, information) = of_data(logarithms), model._derivatives(*parts)
    slopes = [central_difference(misfit, logarithms, e, 1e-2) for e in np.eye(15)]
    assert_allclose(gradient, slopes, rtol=2e-3, atol=1e-3)
    alpha = np.linalg.solve(k, changes)
    v = np.array(
        [
            central_difference(lambda t: of_data(t)[0], logarithms, e, 1e-2) @ alpha
            for e in np.eye(15)
        ]
    )
    q = v @ alpha / variance
    expected = (v @ np.linalg.solve(k, v.T) / variance - np.outer(q, q) / 21) / 2
    assert_allclose(information, expected, rtol=2e-3, atol=1e-3)

    point, weights = np.array([0.3, -0.2]), np.array([0.2, 0.3, 0.5])
    there = np.arange(3), np.tile(point, (3, 1))
    cross = covariance(logarithms, *there, indices, points)
    (predicted, _, gradient, std), warped = model.predict(point), levels + cross @ alpha
    unwarped = anchors + knee * np.expm1(warped / knee) if np.isfinite(knee) else warped
    assert_allclose(predicted, unwarped, rtol=1e-4, atol=1e-4)
    posterior = covariance(logarithms, *there, *there) - cross @ np.linalg.solve(k, cross.T)
    felt = weights * np.exp(warped / knee)
    assert_allclose(std(weights) ** 2, variance * felt @ posterior @ felt, rtol=1e-3)
    slopes = [
        central_difference(lambda u: weights @ model.predict(u)[0], point, e) for e in np.eye(2)
    ]
    assert_allclose(gradient(weights), slopes, rtol=1e-5)

    def in_coordinates(m, u):
        values, _, gradient, _ = model.predict(u)
        return gradient(np.eye(3)[m]) / np.cosh(u) / (1 + (values - anchors)[m] / knee)

    ratios = model.gradients_at_data() / list(map(in_coordinates, indices, points))
    assert_allclose(ratios, ratios[0, 0], rtol=1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_controls_that_do_not_interact_are_learnt_from_three_simulations_each(seed):
    """A general quadratic in 20 controls would take 231."""
    random = np.random.default_rng(seed)
    curvatures, optimum = random.uniform(0.1, 2, 20), random.normal(0, 0.3, 20)
    points, point = random.normal(size=(60, 20)), random.normal(size=20)
    values = (points - optimum) ** 2 @ curvatures
    model = GaussianProcess(
        np.ones((1, 1, 1)), np.zeros(60, int), points, values, lambda u: (u, np.ones(20))
    )
    model.fit(None, 20, False)
    truth = 2 * curvatures * (point - optimum)
    error = model.predict(point).gradient(np.ones(1)) - truth
    assert np.linalg.norm(error) < 0.05 * np.linalg.norm(truth)


def test_each_warp_of_the_values_is_undone_by_its_inverse():
    indices, values = np.arange(20) % 4, np.random.default_rng(0).lognormal(0, 9, 20) - 7
    for warp in value_warps(indices, values, 4):
        assert_allclose(warp.inverse(warp.warped[:4])[0], values[:4])


def gaps_left(loss, xs, start, least, keys=3, **options):
    """The share of the possible gain that each run leaves."""
    runs = [eo.minimize(eo.Simulator(loss), xs, start, key=k, **options) for k in range(keys)]
    return [(run.value - least) / (run.history.value[0] - least) for run in runs]


@pytest.mark.parametrize(("sign", "far"), [(1, 100), (-1, 100), (1, np.inf)])
def test_a_pole_at_a_bound(sign, far):
    xs = np.random.default_rng(0).exponential(size=(10, 10))
    box = dict(zip(("lower", "upper"), sorted([0.01 * sign, far * sign]), strict=True))

    def loss(x, u):
        return sign * (x @ u + (1 / u).sum())

    least = 2 * np.sqrt(xs.mean(0)).sum()
    assert np.median(gaps_left(loss, xs, np.full(10, 8.0 * sign), least, budget=200, **box)) < 0.1


@pytest.mark.parametrize(("power", "offset"), [(1, 0), (1, -1e3), (3, 0)])
def test_values_over_many_orders_of_magnitude(power, offset):
    def loss(x, u):
        return x * (np.exp(power * ((u - 1) ** 2).sum()) + offset)

    options = {"lower": -3, "upper": 3, "budget": 150}
    runs = (
        eo.minimize(eo.Simulator(loss), [0.8, 1, 1.2], [-1] * 3, key=k, **options) for k in range(3)
    )
    assert np.median([run.value - offset for run in runs]) < 1.2


def test_controls_of_very_unequal_weight():
    xs, weights = np.random.default_rng(0).normal(0.8, 0.05, (5, 8)), np.geomspace(3, 0.05, 8)

    def loss(x, u):
        return np.cosh(weights * (u - x)).sum()

    least = np.sqrt(np.exp(weights * xs).mean(0) * np.exp(-weights * xs).mean(0)).sum()
    assert np.median(gaps_left(loss, xs, np.zeros(8), least, lower=-3, upper=3, budget=150)) < 0.01


def test_a_small_budget_has_rounds_smaller_than_the_ensemble_and_shares_them_fairly():
    xs = np.random.default_rng(0).normal(0.4, 0.1, (20, 3))
    best = eo.minimize(eo.Simulator(bowl), xs, np.zeros(3), budget=200, **BOX)
    explored = best.simulations.query("purpose == 'explore'")
    assert explored.groupby("round").size().median() == 10
    assert explored.realisation.value_counts().reindex(range(20)).min() >= 5
    assert_allclose(best.controls, xs.mean(0), atol=0.01)


@pytest.mark.parametrize("budget", [40, 100])
@pytest.mark.parametrize("failing", [(0,), (2,), (9,), (1, 5, 6)])
def test_failures_by_chance_in_the_last_round_lose_nothing(budget, failing):
    def run(fails):
        simulator = eo.Simulator(
            lambda x, u: 1 / 0 if simulator.evaluations in fails else bowl(x, u)
        )
        return eo.minimize(simulator, xs, [0, 0, 0], lower=-5, upper=5, budget=budget)

    xs = np.linspace(1, 3, 10)
    clean = run(())
    best = run([clean.evaluations - 1 - n for n in failing])
    assert best.failures == len(failing) and best.status == eo.Status.BUDGET_SPENT
    truth = np.mean([bowl(x, best.controls) for x in xs])
    assert truth < 1.02 * clean.value and abs(best.value - truth) <= 1e-9 + 4 * best.standard_error


def test_three_controls_are_found_in_24_simulations():
    simulator = eo.Simulator(lambda u: ((u - 0.5) ** 2).sum())
    ends = [
        eo.minimize(simulator, None, [0.1] * 3, key=k, budget=24, **BOX).controls for k in range(20)
    ]
    assert (np.abs(np.subtract(ends, 0.5)).max(1) < 0.05).sum() >= 18
    assert simulator.evaluations <= 20 * 24


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, "surrogate"),
        ({"budget": 50_000}, "surrogate"),
        ({"start": np.zeros(400)}, "surrogate"),
        ({"start": np.zeros(1001)}, "enopt"),
        ({"xs": np.arange(1001.0), "budget": None, "steps": 1}, "enopt"),
        ({"std": 0.1, "size": 6}, "surrogate"),
        ({"cov": np.eye(2)}, "surrogate"),
        ({"std": lambda step: 0.1}, "enopt"),
        ({"backtracks": 1}, "enopt"),
        ({"std": 0.1, "constraints": eo.OutputConstraint(0, upper=9)}, "surrogate"),
    ],
)
def test_the_default_method(options, expected):
    run = eo.AskTell(**{"xs": XS, "start": np.zeros(2), "budget": 400} | options)
    run.tell(np.arange(len(run.ask())))
    assert run.result().method == expected


def test_a_jax_loss_keeps_to_enopt_unless_asked():
    def run(**options):
        return eo.minimize(lambda x, u: ((u - x) ** 2).sum(), XS, np.zeros(2), budget=60, **options)

    assert run().method == run(callback=print).method == "enopt"
    assert_allclose(run(method="surrogate").controls, [0.4, -0.2], atol=0.005)
    with pytest.raises(TypeError, match="not work under jit"):
        jax.jit(lambda: run(method="surrogate"))()
    with pytest.raises(TypeError, match="reg= is no option of method='surrogate'"):
        run(method="surrogate", reg=0.1)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_books_are_true_and_the_best_point_was_run_on_every_realisation(dtype):
    seen, lower, upper = [], np.array([-1, -0.1, 0.3], dtype), np.array([1, 1, 0.3], dtype)
    simulator = eo.Simulator(lambda x, u: seen.append(u) or bowl(x, u[:2]))
    best = eo.minimize(
        simulator, XS, np.array([-1, 1, 0.3], dtype), lower=lower, upper=upper, budget=101
    )
    seen = np.array(seen)
    assert 95 < len(seen) == best.evaluations <= 101 and seen.dtype == best.controls.dtype == dtype
    assert ((lower <= seen) & (seen <= upper)).all()
    assert (seen == best.controls).all(1).sum() == len(XS)
    assert_allclose(best.value, np.mean([bowl(x, best.controls[:2]) for x in XS]), rtol=1e-6)
    assert_allclose(best.controls, [0.4, -0.1, 0.3], atol=0.005)
    assert (np.diff(best.history.best_value) <= 0).all() and best.standard_error == 0


@each_robust_objective
def test_weights_and_risk_need_no_features(options, objective):
    places, grid = {"a": -0.6, "b": -0.5, "c": -0.3, "d": 0.9}, np.linspace(-1, 1, 2001)
    xs, simulator = (
        np.array(list(places.values())),
        eo.Simulator(lambda x, u: (u[0] - places[x]) ** 2),
    )
    best = eo.minimize(simulator, list(places), [-1.0], budget=80, **BOX, **options)
    assert_allclose(best.controls, grid[objective((grid[:, None] - xs) ** 2).argmin()], atol=0.005)
    assert_allclose(best.value, objective((best.controls - xs) ** 2))


@pytest.mark.parametrize("key", range(3))
def test_it_learns_to_keep_out_of_a_region_that_crashes(key):
    xs = np.random.default_rng(0).normal(0.6, 0.05, (6, 4))
    simulator = eo.Simulator(lambda x, u: bowl(x, u) if u.sum() < 1 else 1 / 0)
    best = eo.minimize(simulator, xs, np.zeros(4), key=key, budget=240, **BOX)
    optimum = xs.mean(0) - (xs.mean(0).sum() - 1) / 4
    gain = bowl(xs.mean(0), 0) - bowl(xs.mean(0), optimum)
    assert bowl(xs.mean(0), best.controls) - bowl(xs.mean(0), optimum) < 0.03 * gain
    assert (best.status, best.missing) == (eo.Status.BUDGET_SPENT, 0) and best.failures < 60


def test_a_std_of_zero_fixes_a_control_that_has_one_bound():
    options = {"std": [0.1, 0], "lower": [-1, 0], "budget": 60}
    best = eo.minimize(eo.Simulator(bowl), XS, [0, 0], **options)
    assert_allclose(best.controls, [0.4, 0], atol=0.005)


@pytest.mark.parametrize("key", range(3))
def test_no_perturbation_is_lost_in_the_corner_of_a_linear_constraint(key):
    """Such a point repeats the start, and beside the two, real changes passed for penalties."""
    corner = {"lower": [0, -1], "upper": 1, "constraints": eo.LinearConstraint([[1, 1]], ub=0)}
    best = eo.minimize(eo.Simulator(bowl), XS, [0, 0], key=key, size=12, steps=1, **corner)
    explored = best.simulations.query("purpose == 'explore'")[["u[0]", "u[1]"]]
    assert (explored.abs().max(axis=1) < 1e-6).sum() == 1  # The test for noise.


def test_a_realisation_that_always_fails_is_left_out():
    simulator = eo.Simulator(lambda x, u: np.nan if x[0] == 0.9 else bowl(x, u))
    best = eo.minimize(simulator, XS, np.zeros(2), budget=100, **BOX)
    assert_allclose(best.controls, np.delete(XS, 2, 0).mean(0), atol=0.005)
    assert best.missing == 1


@pytest.mark.parametrize("count", [1, 8])
def test_a_noisy_value_is_unbiased_and_its_standard_error_is_true(method, count):
    xs, scores = np.random.default_rng(0).normal(0.4, 0.1, (count, 2)), []
    for key in range(12):
        random = np.random.default_rng(key)
        simulator = eo.Simulator(lambda x, u, random=random: bowl(x, u) + 0.03 * random.normal())
        best = eo.minimize(simulator, xs, [-0.5, -0.5], key=key, budget=160, **BOX, **method)
        truth = np.mean([bowl(x, best.controls) for x in xs])
        scores.append((best.value - truth) / best.standard_error)
    assert abs(np.mean(scores)) < 0.9 and 0.5 < np.std(scores) < 1.7


def test_tolerance_stops_a_converged_run_and_a_tighter_one_carries_it_on(method, tmp_path):
    options = {"budget": 1000, "checkpoint": tmp_path / "run.npz", **BOX, **method}
    best = eo.minimize(eo.Simulator(bowl), XS, [-0.8, 0.8], tolerance=1e-2, **options)
    assert best.status == eo.Status.CONVERGED and best.evaluations < 500
    assert bowl([0.4, -0.2], best.controls) < 1e-2 * bowl([0.4, -0.2], [-0.8, 0.8])
    again = eo.minimize(eo.Simulator(bowl), XS, [-0.8, 0.8], tolerance=1e-2, **options)
    further = eo.minimize(eo.Simulator(bowl), XS, [-0.8, 0.8], tolerance=1e-4, **options)
    assert best.evaluations == again.evaluations < further.evaluations


def test_earlier_simulations_save_new_ones_also_through_a_file():
    xs, start = np.random.default_rng(0).normal(0.4, 0.2, (5, 6)), np.zeros(6)
    first = eo.minimize(eo.Simulator(bowl), xs, start, budget=80, method="enopt", **BOX)
    table = pd.read_csv(io.StringIO(first.simulations.to_csv()))
    simulator = eo.Simulator(bowl)
    warm = eo.minimize(simulator, xs, start, budget=20, earlier=table[::-1], key=1, **BOX)
    cold = eo.minimize(eo.Simulator(bowl), xs, start, budget=20, key=1, **BOX)
    gaps = [bowl(xs.mean(0), run.controls) for run in (warm, first, cold)]
    assert gaps[0] < 0.2 * min(gaps[1:])
    assert warm.evaluations == simulator.evaluations <= 20
    assert (warm.simulations.purpose == "earlier").sum() == len(table)
    assert "start" not in set(warm.simulations.purpose)
    for broken, message in [
        (table.drop(columns="u[3]"), r"no column for the control 'u\[3\]'"),
        (table.assign(realisation=7), "'realisation' holds 7"),
        (table.drop(columns="value"), "no column for the output"),
    ]:
        with pytest.raises(ValueError, match=message):
            eo.minimize(simulator, xs, start, earlier=broken)


def test_its_memory_and_its_stored_state_stop_growing(tmp_path):
    sizes, run = [], eo.AskTell(XS, np.zeros(2), budget=900, checkpoint=tmp_path / "run.npz", **BOX)
    while not run.done:
        run.tell([bowl(x, u) + np.sin(1e3 * u[0]) / 100 for x, u in run.ask()])
        sizes.append(sum(array.size for array in run._run.record.steps[-1].state.values()))
    assert max(sizes[len(sizes) // 3 :]) <= max(sizes[: len(sizes) // 3])


def test_a_smooth_covariance_gives_smooth_schedules(method):
    """Only each well's total matters, so nothing but the covariance keeps a schedule smooth."""
    xs, start = np.random.default_rng(0).normal(size=(6, 12, 2)), np.zeros((12, 2))
    simulator = eo.Simulator(
        lambda x, u: ((u.mean(0) - [0.4, -0.3]) ** 2).sum() + (u * x).mean() / 50
    )

    def run(**spread):
        return eo.minimize(simulator, xs, start, budget=200, **BOX, **spread, **method).controls

    jagged, smooth = run(std=0.1), run(cov=eo.smooth_covariance(start, std=0.1, length=6))
    assert np.abs(np.diff(smooth, 2, 0)).mean() < 0.25 * np.abs(np.diff(jagged, 2, 0)).mean()
    assert_allclose(smooth.mean(0), [0.4, -0.3], atol=0.05)


def test_the_smooth_covariance_is_matern_within_each_schedule():
    start = {"b": np.zeros((2, 3)), "a": 0.0}
    cov = eo.smooth_covariance(start, std={"b": 2, "a": 3}, length=5, axis=1, times=[0, 5, 50])
    near = 4 * (1 + 5**0.5 + 5 / 3) * np.exp(-(5**0.5))
    assert_allclose(cov[:2], [[9, 0, 0, 0, 0, 0, 0], [0, 4, near, 0, 0, 0, 0]], atol=1e-6)
    assert_array_equal(cov[1:4, 1:4], cov[4:, 4:])


def test_the_metric_is_a_power_of_the_gradients_covariance():
    axes = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    sizes = np.array([3.0, 1, 0])
    gradients = 5 + np.vstack([axes.T, -axes.T]) * np.tile(sizes, 2)[:, None]
    lengths = (sizes**2 / np.mean(sizes**2) + 0.03) ** 0.275
    lengths /= np.sqrt(np.mean(lengths**2))
    found = learnt_metric(gradients)
    assert_allclose(found, axes * lengths @ axes.T)
    along = np.linalg.norm(metric_of_moves(found, np.eye(3)) @ axes, axis=0)
    assert_allclose(along / along[0], (lengths / lengths[0]) ** -0.5)
    assert_array_equal(learnt_metric(np.ones((4, 3))), np.eye(3))


@pytest.mark.parametrize("key", [3, 7, 9])
def test_one_realisation_that_crashes_on_one_side_makes_a_wall(key):
    simulator = eo.Simulator(
        lambda x, u: np.nan if x == 0 and u[0] > 0.3 else 100 * (x == 0) + (u[0] - 0.8) ** 2
    )
    best = eo.minimize(simulator, range(5), [0.0], key=key, budget=400, **BOX)
    assert 0.25 < best.controls[0] <= 0.3 and best.missing == 0
    assert best.history.best_value.min() > 20
