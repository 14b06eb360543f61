"""`minimize` and `enopt` on JAX losses."""

import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import central_difference, compilations, each_robust_objective
from numpy.testing import assert_allclose, assert_array_equal

import jaxenopt as eo
from benchmarks.optimisers import rastrigin

XS = np.array([[0.2, 0.0], [0.4, -0.6], [0.9, 0.0], [0.1, -0.2]])
BOX = {"lower": -1, "upper": 1}


def bowl(x, u):
    return ((u - x) ** 2).sum()


def robust(u, xs=XS):
    return ((np.asarray(u) - xs) ** 2).sum(-1).mean()


def test_the_optimum_is_reached_from_inside_and_from_a_corner_or_on_the_bound():
    def run(start, target):
        return eo.minimize(lambda u: bowl(target, u), None, start, key=0, **BOX)

    starts = np.array([[-0.1] * 3, [1.0] * 3, [0.0] * 3])
    best = jax.jit(jax.vmap(run))(starts, np.array([[0.5] * 3, [0.5] * 3, [2, -3, 0.5]]))
    assert_allclose(best.controls, [[0.5] * 3, [0.5] * 3, [1, -1, 0.5]], atol=1e-3)
    assert_array_equal(best.controls[2, :2], [1, -1])
    assert_array_equal(best.status, eo.Status.STEPS_DONE)
    assert best.history.to_xarray()["controls"].sizes == {"run": 3, "step": 101, "control": 3}


@pytest.mark.parametrize("count", [4, 12], ids=["stosag", "kernel"])
def test_the_path_does_not_depend_on_scale_or_units(count):
    xs = np.random.default_rng(0).normal(0.3, 0.3, (count, 2))

    @jax.jit
    def path(factor, units):
        def loss(x, u):
            return factor * bowl(x, u / units)

        run = eo.minimize(loss, xs, 0.1 * units, key=3, lower=-units, upper=units, budget=200)
        return run.history.controls / units[None]

    expected = path(1.0, np.ones(2))
    assert_allclose(path(1e6, np.ones(2)), expected, atol=1e-10)
    assert_allclose(path(1.0, np.array([1e-5, 300])), expected, atol=1e-10)


def differences(loss, xs, us, *, mean):
    points = mean[None] + 0.01 * jnp.concatenate([jnp.eye(3), -jnp.eye(3)])
    values = jax.vmap(jax.vmap(loss, (None, 0)), (0, None))(xs, points).mean(0)
    return (values[:3] - values[3:]) / 0.02


NAMES = "stosag", "average_gradient", "plain", "mirrored", "decorrelated", "hybrid", "kernel_stosag"
SETTINGS = [{"estimator": name} for name in NAMES]
SETTINGS += [
    {"estimator": differences},
    {"backtracks": 2, "optimizer": 0.8},
    {"subsample": 2},
    {"subsample": 3, "backtracks": 1, "adapt": "gradient"},
    {"adapt": "cma", "estimator": "two_sided"},
]


@pytest.mark.parametrize(
    "options",
    SETTINGS,
    ids=lambda o: "-".join(f"{k}={getattr(v, '__name__', v)}" for k, v in o.items()),
)
def test_the_books_are_true_and_no_evaluation_is_out_of_bounds(options):
    seen, lower, upper = [], np.array([-1, -0.1, 0.3]), np.array([1, 1, 0.3])

    def loss(x, u):
        jax.debug.callback(lambda _, u: seen.append(u), x, u)
        return bowl(x, u[:2]) + u[2] - 0.3

    best = eo.minimize(
        loss, XS, [-1, 1, 0.3], key=1, lower=lower, upper=upper, budget=601, **options
    )
    jax.effects_barrier()
    seen = np.array(seen)
    assert 560 < len(seen) == best.evaluations <= 601
    assert ((lower <= seen) & (seen <= upper)).all()
    assert (seen == np.asarray(best.controls)).all(1).sum() >= len(XS)
    assert_allclose(best.value, robust(best.controls[:2]))
    assert_allclose(best.controls, [0.4, -0.1, 0.3], atol=0.1)
    assert best.status == eo.Status.BUDGET_SPENT
    if options == {"estimator": "stosag"}:
        assert best.evaluations == 4 + best.steps * (4 + 4)
    if options == {"backtracks": 2, "optimizer": 0.8}:
        assert (np.diff(best.history.value) <= 0).all()


@pytest.mark.parametrize("form", [None, "once", "twice", "cross"])
def test_an_optimizer_acts_in_the_users_units(form):
    slope, cov = np.array([3.0, -2.0]), np.array([[0.04, 0.3], [0.3, 9.0]])
    options = {"cov": cov, "precondition": form, "reg": 0, "size": 5, "steps": 1}
    best = eo.minimize(lambda u: slope @ u, None, [0, 0], optimizer=optax.sgd(0.1), **options)
    power = {None: 0, "once": 1, "twice": 2, "cross": 1}[form]
    assert_allclose(best.controls, -0.1 * np.linalg.matrix_power(cov, power) @ slope)


def test_the_regression_uses_the_perturbations_that_a_bound_left():
    slope = np.array([3.0, -2.0])
    best = eo.minimize(lambda u: slope @ u, None, [1, -1], reg=0, size=8, steps=1, **BOX)
    assert_allclose(best.history.gradient[1], slope)


def test_pytrees_in_float32_with_one_trace_of_the_step():
    chex.clear_trace_counter()
    adam = optax.adam(optax.cosine_decay_schedule(0.1, 150))
    optimizer = adam._replace(update=chex.assert_max_traces(lambda *a, **k: adam.update(*a), 1))
    start = {"rates": np.zeros((2, 2), np.float32), "angle": np.float32(0)}

    def loss(u):
        return ((u["rates"] - 0.5) ** 2).sum() + (u["angle"] - 3) ** 2

    upper = {"rates": np.inf, "angle": 0.1}
    best = eo.minimize(loss, None, start, upper=upper, std=0.01, optimizer=optimizer, steps=150)
    chex.assert_type(jax.tree.leaves((best.controls, best.value, best.history.std)), jnp.float32)
    assert_allclose(best.controls["rates"], 0.5, atol=0.02)
    assert 0.0999999 < float(best.controls["angle"]) <= 0.1


def test_init_and_step_under_scan_equal_minimize():
    options, key = {"steps": 5, "weights": [1, 2, 3, 4], **BOX}, jax.random.key(2)
    method = eo.enopt(bowl, XS, **options)

    @jax.jit
    def run(start):
        return jax.lax.scan(lambda state, _: method.step(key, state), method.init(start), length=7)

    state, rows = run(np.zeros(2))
    best = eo.minimize(bowl, XS, np.zeros(2), key=key, **options)
    assert_allclose(rows.controls[:5], best.history.controls[1:])
    assert (state.steps, state.evaluations) == (5, best.evaluations)


def test_a_new_number_in_the_loss_compiles_nothing_in_a_recorded_run():
    def start_value(factor):
        best = eo.minimize(lambda x, u: factor * bowl(x, u), XS, [0, 0], steps=1, objective=0)
        return best.history.value[0]

    start_value(2.0)
    with compilations() as compiled:
        assert_allclose(start_value(3.0), 3 * robust([0, 0]))
    assert not compiled


def test_a_short_run_is_differentiable():
    def final(settings):
        rate, spread, bend = settings

        def loss(x, u):
            return bowl(x, u) + jnp.sin(bend * u).sum()

        options = {"optimizer": optax.sgd(rate, 0.5), "std": spread, "steps": 4, "upper": 2}
        return eo.minimize(loss, XS, np.zeros(2), **options).history.value[-1]

    both, point = jax.jit(jax.value_and_grad(final)), np.array([0.05, 0.2, 1.5])
    expected = [central_difference(lambda p: both(p)[0], point, e) for e in np.eye(3)]
    assert_allclose(both(point)[1], expected, rtol=1e-5)


def test_grad_reaches_a_parameter_that_the_loss_closes_over():
    def value(level):
        return eo.minimize(lambda u: level + 0 * u[0], None, [0.0], steps=1).value

    assert jax.grad(value)(1.0) == 1


@each_robust_objective
def test_weights_and_risk_measures(options, objective):
    xs, grid = np.array([-0.6, -0.5, -0.3, 0.9]), np.linspace(-1, 1, 2001)
    best = eo.minimize(bowl, xs, [-1.0], steps=200, **BOX, **options)
    assert_allclose(best.controls, grid[objective((grid[:, None] - xs) ** 2).argmin()], atol=0.01)
    assert_allclose(best.value, objective((np.asarray(best.controls) - xs) ** 2))


@pytest.mark.parametrize("adapt", ["cma", "gradient"])
def test_adaptation_narrows_the_blur_most_where_the_loss_is_steepest(adapt):
    def loss(u):
        return 100 * u[0] ** 2 + u[1] ** 2

    best = eo.minimize(loss, None, [0, 0], std=0.5, adapt=adapt, optimizer=0.0, steps=60)
    steep, flat = best.history.std[-1]
    assert 3 * steep < flat < 0.25


def test_a_shrinking_blur_finds_rastrigins_global_minimum():
    keys = eo.seed_keys(0, 1000)
    for method, least, most in ((rastrigin.ours, 0.95, 1), (rastrigin.exact, 0, 0.1)):
        with jax.enable_x64(False), jax.numpy_dtype_promotion("standard"):
            ends = jax.jit(jax.vmap(method))(keys, rastrigin.STARTS)
        assert least <= (np.linalg.norm(ends, axis=1) < 0.1).mean() <= most


def test_the_ensemble_gradient_tends_to_the_closed_form():
    point = np.array([0.7, -1.3])
    truth = jax.grad(functools.partial(eo.problems.blurred_rastrigin, std=0.2))(point)
    problem = eo.Problem(eo.problems.rastrigin, controls=eo.Gaussian(point, std=0.2), truth=truth)
    errors = eo.study(problem, estimators=eo.ensemble_gradient, sizes=[40, 4000], regs=0, seeds=200)
    small, large = errors["rmse"].squeeze().values
    assert_allclose(large / small, 0.1, rtol=0.25)


def test_trouble_comes_back_as_a_status():
    @jax.jit
    def run(start, std, rate, level):
        options = {"std": std, "optimizer": optax.sgd(rate), "lower": 0, "steps": 3}
        return eo.minimize(
            lambda u: jnp.log(level) - u.sum(), None, np.float32(1) * start, **options
        )

    cases = {
        eo.Status.STEPS_DONE: (1, 0.1, 0.1, 1),
        eo.Status.NO_SPREAD: (1e3, 1e-6, 0.1, 1),
        eo.Status.INVALID_INPUT: (-1, 0.1, 0.1, 1),
        eo.Status.DIVERGED: (1, 0.1, np.inf, 1),
        eo.Status.FAILED: (1, 0.1, 0.1, -1),
    }
    for status, arguments in cases.items():
        assert int(run(*np.float32(arguments)).status) == status
    assert int(run(*np.float32([1, -0.1, 0.1, 1])).status) == eo.Status.INVALID_INPUT
    assert run(*np.float32(cases[eo.Status.INVALID_INPUT])).evaluations == 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lower": 1, "upper": [2, 0]}, "Control 1 has a lower bound of 1 and an upper of 0"),
        ({"lower": 0.5}, "starts at 0, outside its bounds"),
        ({"lower": [0, 0, 0]}, "match the controls"),
        ({"budget": 9}, "too small for one step.*Raise it to 1[02]"),
        ({"std": -1}, "negative"),
        ({"std": 0}, "std is zero"),
        ({"weights": [1, 2]}, r"shape \(4,\)"),
        ({"subsample": 5}, "at most 4"),
        ({"adapt": "magic"}, "'cma'"),
        ({"estimator": "fragile", "risk": eo.cvar()}, "sees no risk"),
        ({"optimizer": optax.lbfgs()}, "linesearch=None"),
        ({"optimizer": optax.scale_by_backtracking_linesearch(5)}, "linesearch=None"),
    ],
)
def test_mistakes_are_refused_before_any_evaluation(options, message):
    simulator = eo.Simulator(bowl)
    for loss in (bowl, simulator):
        with pytest.raises((ValueError, TypeError), match=message):
            eo.minimize(loss, XS, [0, 0], **options)
    assert simulator.evaluations == 0
