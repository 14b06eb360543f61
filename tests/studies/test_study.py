"""A study's numbers."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import DATA
from numpy.testing import assert_allclose, assert_array_equal
from small_study import papers_settings

import jaxenopt as eo
from benchmarks.studies import million, numpy_rosenbrock, numpy_study
from jaxenopt.cli import plain_jax
from jaxenopt.problems.hermite import PAPER_ESTIMATORS
from jaxenopt.studies.seed import program_sizes

CONTROLS = eo.Gaussian([0.2, -0.1, 0.4], std=0.2)
SINES = eo.Problem(
    lambda x, u: jnp.sin(x + u).sum(),
    uncertain=eo.Gaussian(np.zeros(3), std=0.5),
    controls=CONTROLS,
    truth=np.cos(CONTROLS.mean) * np.exp(-(0.2**2 + 0.5**2) / 2),
)


def public_estimates(errors, problem, estimator, size, **options):
    """(objective, reg, seed, control), from the public functions on the study's draws."""
    keys = eo.seed_keys(0, errors.attrs["seeds"])
    run = jax.vmap(
        lambda reg: eo.estimates(keys, problem, estimator, size=size, reg=reg, **options)
    )
    found = np.asarray(jax.jit(run)(errors["reg"].values))
    return found[None] if found.ndim == 3 else found.transpose(2, 0, 1, 3)


def assert_matches_public(errors, problem, estimators, rtol=1e-8, **options):
    truth = errors["truth"].values[:, None, None]
    for name, estimator in zip(errors["estimator"].values, estimators, strict=True):
        for size in errors["size"].values:
            misses = public_estimates(errors, problem, estimator, size, **options) - truth
            found, rmse = errors.sel(estimator=name, size=size), np.sqrt((misses**2).mean(2))
            close = {"rtol": rtol, "atol": rtol * (1 + rmse.max()) / 100, "err_msg": name}
            assert_allclose(found["rmse"], rmse, **close)
            assert_allclose(found["bias"], misses.mean(2), **close)


@pytest.mark.tuned
def test_the_papers_study_agrees_with_the_reference(tmp_path):
    eo.save_study(eo.study(sizes=[2, 6, 100], seeds=20_000), tmp_path)
    header = (DATA / "errors.csv").read_text().splitlines()[0]
    assert (tmp_path / "errors.csv").read_text().splitlines()[0] == header
    share, rows = million.agreement(tmp_path / "errors.csv")
    assert rows == 7 * 10 * 3 * 9
    assert share >= 0.99


@pytest.mark.tuned
def test_the_papers_study_equals_the_public_functions():
    errors = eo.study(sizes=[6], seeds=150)
    jax.config.update("jax_disable_most_optimizations", True)  # The rest need not be tuned.
    assert_matches_public(errors, eo.problems.hermite(), PAPER_ESTIMATORS)
    assert errors["rmse"].dims == ("objective", "estimator", "size", "reg", "control")
    assert_array_equal(errors["evaluations"][:, 0], [6, 36, 6, 6, 12, 12, 12, 12, 12, 12])


@pytest.mark.parametrize(("dtype", "rtol"), [("float64", 1e-8), ("float32", 2e-3)])
def test_sums_found_by_algebra_equal_the_public_functions(dtype, rtol):
    """Order 0 has no ψ."""
    problem, names = eo.problems.hermite([0, 3]), ["hybrid", "decorrelated"]
    errors = eo.study(problem, estimators=names, sizes=[40], regs=[0.02], seeds=5, dtype=dtype)
    assert_matches_public(errors, problem, names, rtol=rtol, dtype=dtype)


@pytest.mark.parametrize(
    ("d", "size", "regs"),
    [
        (3, 3, [0.0, 0.1]),
        (14, 5, [0.1]),
        (14, 20, [1e-9, 0.1]),
        (60, 30, [0.01, 1]),
        (30, 40, [0.01, 1]),
    ],
)
def test_every_solver_equals_the_public_functions(d, size, regs):
    problem, names = eo.problems.rosenbrock(d), ["stosag", "hybrid", "decorrelated"]
    errors = eo.study(problem, estimators=names, sizes=[size], regs=regs, seeds=20)
    assert_matches_public(errors, problem, names, rtol=1e-7)


@pytest.mark.parametrize(
    "options",
    [{"sampling": "sobol", "center": False}, {"realisations": 2, "sampling": "whitened"}],
    ids=str,
)
def test_options_reach_the_draws(options):
    names = ["plain", "stosag", "two_sided"]
    errors = eo.study(SINES, estimators=names, sizes=[8], regs=[0.1], seeds=20, **options)
    assert_matches_public(errors, SINES, names, **options)


def test_own_estimators_run_beside_ours():
    def halved(loss, xs, us, *, reg):
        return eo.paired(loss, xs, us, reg=reg) / 2

    own = [halved, functools.partial(eo.average_lls, rank_correction=True), "fragile"]
    errors = eo.study(SINES, estimators=own, sizes=[5], regs=[0.1, 1], seeds=20)
    assert list(errors["estimator"]) == ["halved", "average_lls", "fragile"]
    assert_array_equal(errors["evaluations"][:, 0], [5, 10, 5])
    assert_matches_public(errors, SINES, own)


@pytest.mark.parametrize("name", ["hybrid", "average_lls"])
def test_an_estimator_with_its_own_use_of_lambda_runs_alone(name):
    errors = eo.study(SINES, estimators=name, sizes=[5], regs=[0.1, 1], seeds=20)
    assert_matches_public(errors, SINES, [name])


def test_estimators_may_differ_in_precision():
    def narrow(loss, xs, us):
        return eo.average_gradient(loss, xs, us).astype(jnp.float32)

    errors = eo.study(SINES, estimators=[narrow, "average_gradient"], sizes=5, regs=0.1, seeds=20)
    assert_allclose(*errors["rmse"][0], rtol=1e-6)


def test_statistics_and_their_standard_errors():
    errors = eo.study(SINES, estimators="paired", sizes=5, regs=0.1, seeds=500)
    gradients, found = public_estimates(errors, SINES, "paired", 5)[0, 0], errors.squeeze()
    misses = gradients - SINES.truth

    def error_of_mean(samples):
        return samples.std(0, ddof=1) / 500**0.5

    cosines = gradients @ SINES.truth / np.linalg.norm(gradients, axis=1)
    angles = np.degrees(np.arccos(cosines / np.linalg.norm(SINES.truth)))
    assert angles.min() < 45 and angles.max() > 135
    assert_allclose([found["angle"], found["angle_se"]], [angles.mean(), error_of_mean(angles)])
    assert_allclose(found["std"], misses.std(0, ddof=1))
    assert_allclose(found["bias_se"], error_of_mean(misses))
    assert_allclose(found["rmse_se"], error_of_mean(misses**2) / (2 * found["rmse"]))
    squares = (misses - misses.mean(0)) ** 2
    assert_allclose(found["std_se"], error_of_mean(squares) / (2 * found["std"]))


def test_precision_follows_the_option_and_not_the_caller():
    options = {"estimators": "paired", "sizes": 5, "regs": 0.1, "seeds": 500}
    wide = eo.study(SINES, **options)["rmse"]
    with jax.enable_x64(False):
        assert_array_equal(eo.study(SINES, **options)["rmse"], wide)
    narrow = eo.study(SINES, dtype=jnp.float32, **options)["rmse"]
    assert 1e-10 < abs(narrow / wide - 1).max() < 1e-4


@pytest.mark.parametrize(
    "uncertain",
    [SINES.uncertain, lambda key, n: 0.5 * jax.random.normal(key, (n, 3))],
    ids=["gaussian", "sampler"],
)
def test_autodiff_finds_the_truth(uncertain):
    bare = dataclasses.replace(SINES, uncertain=uncertain, truth=None)
    errors = eo.study(bare, estimators="average_gradient", sizes=20, regs=0.1, seeds=100).squeeze()
    assert (abs(errors["truth"] - SINES.truth) < 4 * errors["truth_se"]).all()
    assert (errors["truth_se"] < 0.02 * errors["rmse"]).all()


def test_the_truth_of_a_fixed_pytree_and_of_each_seeds_ensemble():
    def loss(x, u):
        return x["slope"] * u.sum()

    options = {"estimators": "plain", "sizes": 4, "regs": 0.0, "seeds": 20}
    fixed = eo.Problem(loss, uncertain={"slope": np.arange(9.0)}, controls=CONTROLS)
    over_all = eo.study(fixed, **options)
    assert_allclose(over_all["truth"], 4)
    assert over_all["rmse"].min() > 0.5
    assert eo.study(fixed, truth_over="ensemble", **options)["rmse"].max() < 1e-9


def test_seeds_that_fail_are_counted_and_reported():
    problem = dataclasses.replace(
        SINES,
        loss=lambda x, u: SINES.loss(x, u) + 0 * jnp.log(x[0] + 1.2),
        truth=SINES.truth.copy(),
    )
    with pytest.warns(RuntimeWarning, match=r"up to \d+ for stosag\. "):
        errors = eo.study(problem, estimators=["stosag", "fragile"], sizes=5, regs=0.1, seeds=200)
    misses = public_estimates(errors, problem, "stosag", 5)[0, 0] - SINES.truth
    assert_array_equal(errors["failures"].squeeze(), [np.isnan(misses[:, 0]).sum(), 0])
    assert_allclose(errors["bias"].squeeze()[0], np.nanmean(misses, 0))


def test_a_loss_that_factorises_matrices_runs_on_all_cores():
    """Left batched, two such calls at once hang jaxlib on two cores."""

    def loss(x, u):
        return jnp.linalg.solve((2 + x[0] ** 2) * jnp.eye(40) + u[0] / 100, jnp.ones(40)).sum()

    problem = dataclasses.replace(SINES, loss=loss)
    options = {"estimators": "paired", "sizes": 20, "regs": 0.1, "truth_draws": 2000}
    errors = eo.study(problem, seeds=200, chunk_size=4, **options)
    # Its blocks are short, and some processors round a float32 radius otherwise in a short loop.
    assert_matches_public(errors, problem, ["paired"], rtol=1e-6)


def test_a_changed_closure_gets_a_new_program():
    scale = [1.0]
    problem = dataclasses.replace(
        SINES, loss=lambda x, u: scale[0] * u.sum(), truth=lambda _: np.full(3, scale[0])
    )
    for scale[0] in (1.0, 2.0):
        errors = eo.study(problem, estimators="average_gradient", sizes=2, regs=0.1, seeds=2)
        assert_allclose(errors["bias"] + errors["truth"], scale[0])


def test_the_numpy_baseline_computes_the_same_estimates():
    problem = eo.problems.rosenbrock(10)
    xs, us = map(np.asarray, problem.draw(0, 12, grouped=True))
    anomalies = (us - problem.controls.mean).T[:, :, None]
    found = numpy_rosenbrock.estimates(xs.T[:, None], anomalies[:, 0], anomalies[:, 1], plain=True)
    for name in PAPER_ESTIMATORS:
        estimator = getattr(eo, name)
        run = jax.jit(functools.partial(estimator, problem.loss, reg=0.1))
        expected = run(xs, us if estimator.groups else us[:, 0])
        assert_allclose(found[name][3, 0], expected, rtol=1e-8, err_msg=name)


def test_the_plain_jax_baseline_computes_the_same_estimates():
    xs, us, vs = np.random.default_rng(0).normal(size=(3, 2, 8, 5))
    draws = xs, numpy_study.centred(us) / 10, numpy_study.centred(vs) / 10
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        found = jax.jit(plain_jax.paper_estimates)(*(np.moveaxis(a, -1, 0) for a in draws))
    for name, expected in numpy_study.estimates(*draws).items():
        assert_allclose(found[name], expected, atol=1e-9 * np.abs(expected).max(), err_msg=name)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"seeds": 0}, ValueError, "seeds must be at least 2"),
        ({"sizes": [1]}, ValueError, "size must be at least 2"),
        ({"sizes": [4, 4]}, ValueError, "twice"),
        ({"regs": [-1]}, ValueError, "negative"),
        ({"estimators": ["stosog"]}, ValueError, "Unknown estimator 'stosog'.*'stosag'"),
        ({"estimators": "stosag", "sizes": [5, 6], "realisations": 3}, ValueError, "multiple of M"),
        ({"sizes": [10**9]}, ValueError, "MiB.*Lower the sizes"),
        ({"dtype": "float16"}, ValueError, "float32"),
        ({"problem": SINES.loss}, TypeError, "eo.Problem"),
        ({"problem": dataclasses.replace(SINES, truth=[1, 2])}, ValueError, r"shape \(3,\)"),
    ],
)
def test_mistakes(options, error, message):
    with pytest.raises(error, match=message):
        eo.study(**({"problem": SINES} | options))


def test_sizes_that_share_a_program_equal_the_public_functions():
    sizes, problem = [2, 3, 6, 400], eo.problems.hermite([2, 3])
    settings = papers_settings(problem, sizes)
    assert program_sizes(settings, False) == {2: 6, 3: 6, 6: 6, 400: 400}
    errors = eo.study(problem, sizes=sizes, regs=[0.05], seeds=40)
    assert_matches_public(errors.sel(size=[3]), problem, PAPER_ESTIMATORS)
    assert_matches_public(errors.sel(size=[2], estimator=["stosag"]), problem, ["stosag"])


def test_decorrelating_three_members_in_float32_stretches_no_rounding():
    run = functools.partial(
        eo.study, eo.problems.hermite(5), estimators=["decorrelated"], sizes=[3]
    )
    assert_allclose(run(seeds=2000, dtype="float32").rmse, run(seeds=2000).rmse, rtol=2e-3)
