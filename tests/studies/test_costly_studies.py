"""Studies of costly losses and of black boxes, and the share of seeds within an angle."""

import dataclasses
import shutil
import threading
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pandas
import pytest
import small_study
import xarray
from helpers import DATA
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxenopt as eo
from jaxenopt.studies import truth

KNOWN = eo.problems.rosenbrock(3)
BARE = dataclasses.replace(KNOWN, truth=None)
FEW = {"estimators": ["stosag", "fragile"], "sizes": [8], "regs": [0.1]}
CONTROLS = eo.Gaussian([0.5, 1.0], std=0.1)


@pytest.fixture
def _costly(monkeypatch):
    """Any loss counts as costly, and its truth comes in calls of about 500 draws."""
    monkeypatch.setattr(truth, "_CHEAP", 0)
    monkeypatch.setattr(truth, "_FIRST_EFFORT", 2**14)


def test_within_is_the_share_of_all_seeds_under_each_angle():
    problem = eo.Problem(
        lambda x, u: KNOWN.loss(x, u) + 0 * jnp.log(x[0] + 0.55),  # Some seeds fail.
        uncertain=KNOWN.uncertain,
        controls=KNOWN.controls,
        truth=KNOWN.truth,
    )
    with pytest.warns(RuntimeWarning, match="not finite"):
        errors = eo.study(problem, estimators="stosag", sizes=8, regs=[0.1, 1], seeds=300)
    assert errors["within"].dims == (*errors["angle"].dims, "degrees")
    each = np.asarray(eo.estimates(eo.seed_keys(0, 300), problem, "stosag", size=8, reg=0.1))
    cosines = each @ KNOWN.truth / np.linalg.norm(each, axis=1) / np.linalg.norm(KNOWN.truth)
    shares = (np.degrees(np.arccos(cosines))[:, None] < errors["degrees"].values).mean(0)
    found = errors.sel(reg=0.1).squeeze()
    assert_allclose(found["within"], shares)
    for share, error in zip(shares, found["within_se"], strict=True):
        interval = stats.binomtest(round(share * 300), 300).proportion_ci(method="wilson")
        assert_allclose(1.96 * error, np.abs(np.array(interval) - share).max(), rtol=1e-4)
    assert_array_equal(eo.best_reg(errors)["within"], errors["within"].max("reg"))
    axes = eo.plots.study_errors(errors, "within", against="evaluations", degrees=20).axes[0]
    assert_allclose(axes.lines[0].get_xydata(), [[16, errors["within"].sel(degrees=20).max()]])
    with pytest.raises(ValueError, match=r"no limit of 7 degrees. Choose from \[2, 5, 10"):
        eo.plots.study_errors(errors, "within", degrees=7)


def test_an_older_checkpoint_counts_within_from_where_it_left_off(tmp_path):
    options = {"sizes": [4], "regs": [0.1], "spreads": [1, 2]}
    path = shutil.copy(DATA / "study_v2" / "checkpoint.npz", tmp_path)
    assert "within" not in small_study.run(100, checkpoint=path, **options)
    before, whole = (small_study.run(seeds, **options)["within"] for seeds in (100, 150))
    found = small_study.run(150, checkpoint=path, **options)["within"]
    assert_allclose(found, 3 * whole - 2 * before, atol=1e-12)


def test_an_estimator_that_takes_no_reg_is_given_no_best_one(tmp_path):
    fixed = {"fixed": lambda *given: eo.stosag(*given, reg=0.5)}
    errors = small_study.run(20, estimators=[fixed, "average_gradient", "stosag"], sizes=4)
    eo.save_study(errors.drop_attrs().assign_attrs(format_version=2), tmp_path)
    for study in (errors, eo.load_study(tmp_path)):  # Older files lack the attribute.
        assert_array_equal(np.isnan(eo.best_reg(study)["rmse_reg"]).squeeze(), [True, True, False])
    found = eo.compare(errors, "fixed", "stosag", reg=0.1)
    assert np.isnan(found["first_reg"]) and found["second_reg"] == 0.1


def test_old_sobol_groups_are_extended_by_todays_draws(tmp_path):
    """The checkpoint is from release a66d5f4, with these options, at 40 seeds."""
    options = {"estimators": "two_sided", "sizes": 16, "regs": 0.1, "sampling": "sobol"}
    path = shutil.copy(DATA / "sobol_v2" / "checkpoint.npz", tmp_path)
    old, extended = (small_study.run(n, checkpoint=path, **options)["bias"] for n in (40, 80))
    before, whole = (small_study.run(n, **options)["bias"] for n in (40, 80))
    assert_allclose(2 * extended - old, 2 * whole - before, rtol=1e-6)
    assert abs(old / before - 1).max() > 0.01


@pytest.mark.usefixtures("_costly")
def test_a_costly_truth_takes_the_draws_that_the_seeds_need(tmp_path, capsys):
    found = [
        eo.study(BARE, seeds=n, checkpoint=tmp_path / "file", progress=True, **FEW)
        for n in (100, 2000)
    ]
    assert "truth" in capsys.readouterr().err
    for errors in found:
        needed = errors["rmse"].mean("control").min() / errors.attrs["seeds"] ** 0.5
        assert 0.5 * needed < errors["truth_se"].mean() < 1.5 * needed
        assert (abs(errors["truth"] - KNOWN.truth) < 4 * errors["truth_se"]).all()
    # The scores of earlier seeds have followed the truth as it was refined.
    last, draws = found[1], found[1].attrs["truth_draws"]
    at_once = eo.study(BARE, seeds=2000, truth_draws=draws, **FEW)
    for name in ("truth", "truth_se", "rmse", "rmse_se", "bias", "std", "std_se"):
        assert_allclose(last[name], at_once[name], rtol=1e-8)
    xarray.testing.assert_allclose(last, at_once, rtol=1e-8)
    differences = (
        eo.compare(each, "stosag", "fragile")["difference_se"] for each in (last, at_once)
    )
    assert_allclose(*differences, rtol=0.02)
    again = eo.study(BARE, seeds=2000, checkpoint=tmp_path / "file", **FEW)
    xarray.testing.assert_identical(again, last)


@pytest.mark.usefixtures("_costly")
def test_an_interrupted_truth_is_kept(tmp_path, monkeypatch):
    options, drawing, asked = (
        FEW | {"seeds": 50, "truth_draws": 5000},
        truth.TruthFinder.drawing,
        [],
    )
    monkeypatch.setattr(truth, "_SHOWN", 0)

    def interrupted(self, before, batches):
        asked.append(self.draws(before.batches))
        for count, better in enumerate(drawing(self, before, batches)):
            if count == 3 and not before.batches:
                raise KeyboardInterrupt
            yield better

    expected = eo.study(BARE, **options)
    monkeypatch.setattr(truth.TruthFinder, "drawing", interrupted)
    with pytest.raises(KeyboardInterrupt):
        eo.study(BARE, checkpoint=tmp_path / "file", **options)
    xarray.testing.assert_allclose(
        eo.study(BARE, checkpoint=tmp_path / "file", **options), expected
    )
    assert asked[0] == 0 < asked[1] < 5000


@pytest.mark.usefixtures("_costly")
def test_a_precision_is_met_with_a_costly_truth():
    best = eo.best_reg(errors := eo.study(BARE, precision=0.02, **FEW))
    assert 0.015 < (best["rmse_se"] / best["rmse"]).max() <= 0.02
    assert errors.attrs["truth_draws"] < 2**17


def test_a_wide_loss_in_blocks_gives_the_estimators_own_numbers():
    waves = np.linspace(0, 3, 2**12)
    problem = eo.Problem(
        lambda x, u: jnp.sin(waves * (x[0] + u[0]) + u[1]).mean(),
        uncertain=CONTROLS,
        controls=CONTROLS,
        study_defaults={"estimators": ["average_gradient", "plain", "two_sided"], "seeds": 3},
    )
    errors = eo.study(problem, sizes=19, regs=0.1, truth_draws=2000)
    for name in problem.study_defaults["estimators"]:
        each = eo.estimates(eo.seed_keys(0, 3), problem, name, size=19, reg=0.1)
        assert_allclose(
            errors["bias"].sel(estimator=name).squeeze(), each.mean(0) - errors["truth"][0].values
        )
    with pytest.raises(ValueError, match="entry of study_defaults 'size'"):
        dataclasses.replace(problem, study_defaults={"size": 3})


def cubic(x, u):
    return (x[0] + u[0]) ** 3 + x[1] * u[1]


def test_a_black_box_has_the_same_errors_and_runs_each_pair_once_on_one_thread():
    seen, problem = [], eo.Problem(cubic, uncertain=CONTROLS, controls=CONTROLS, truth=[3.06, 1.0])
    simulator = eo.Simulator(lambda x, u: seen.append((*x, *u)) or cubic(x, u))
    box = dataclasses.replace(problem, loss=simulator, truth=[3.06, 1.0])
    names = ["plain", "fragile", "paired", "stosag", "mirrored", "two_sided", "hybrid"]
    options = {"estimators": names, "sizes": [2, 4], "regs": [0.1, 1], "seeds": 7}
    xarray.testing.assert_allclose(eo.study(box, **options), eo.study(problem, **options))
    # One to try it, and 64 to check its truth. Then N² for plain, and N each for x̄, μ,
    # the mirror and two points.
    assert len(seen) == simulator.evaluations == 1 + 64 + 7 * (4 + 16 + 5 * 6)


@pytest.mark.filterwarnings("ignore:The truth's standard error")
def test_the_truth_of_a_black_box_is_by_central_differences():
    def outputs(x, u):
        return {"cubic": cubic(x, u), "step": float(u[0] > 0.5)}

    problem = eo.Problem(eo.Simulator(outputs), uncertain=CONTROLS, controls=CONTROLS)
    with pytest.warns(RuntimeWarning, match="leaves out average_gradient"):
        errors = eo.study(problem, sizes=3, regs=0.1, seeds=2, truth_draws=2000)
    assert list(errors["objective"]) == ["cubic", "step"]
    expected = [[3 * (1 + 0.02), 1], [10 / (2 * np.pi) ** 0.5, 0]]
    assert (abs(errors["truth"] - expected) <= 4 * errors["truth_se"]).all()
    with pytest.raises(ValueError, match="average_gradient needs derivatives"):
        eo.study(problem, estimators="average_gradient", sizes=3)


SLOPES = {"dry": 1.0, "wet": 3.0, "typical": 5.0}


@pytest.mark.parametrize(
    ("xs", "x_mean", "slope"),
    [
        (["dry", "wet"], "typical", SLOPES.get),
        ([{"a": 1}, {"a": 3}], {"a": 5}, lambda x: x["a"]),
        (pandas.DataFrame({"b": [0.0, 0.0], "a": [1.0, 3.0]}), {"a": 5, "b": 0}, lambda x: x["a"]),
    ],
)
def test_a_black_box_gets_its_own_realisations_and_named_controls(xs, x_mean, slope):
    with ThreadPoolExecutor(3, "pool") as pool:

        def simulate(x, u):
            assert threading.current_thread().name.startswith("pool")
            return slope(x) * u["rate"]

        controls, simulator = (
            eo.Gaussian({"rate": 1.0}, std=0.1),
            eo.Simulator(simulate, executor=pool),
        )
        problem = eo.Problem(simulator, uncertain=xs, controls=controls, x_mean=x_mean)
        errors = eo.study(problem, estimators=["plain", "fragile"], sizes=2, regs=0, seeds=3)
    assert_allclose(errors["truth"], 2)
    assert_allclose(errors["bias"].squeeze(), [0, 3], atol=1e-9)


def test_a_black_boxs_failures_are_left_out_and_reported():
    def simulate(x, u):
        if x[0] > 0.6:
            raise RuntimeError("No convergence")
        return x[0] + 3 * u[0]

    problem = eo.Problem(
        eo.Simulator(simulate), uncertain=CONTROLS, controls=CONTROLS, truth=[3.0, 0.0]
    )
    with pytest.warns(RuntimeWarning) as said:
        errors = eo.study(problem, estimators="stosag", sizes=[2, 12], regs=0, seeds=20).squeeze()
    assert "first error: RuntimeError: No convergence" in str(said[0].message)
    assert errors["failures"][0] > 0 == errors["failures"][1] and errors["rmse"][1].max() < 1e-9
    broken = dataclasses.replace(problem, loss=eo.Simulator(lambda x, u: 1 / 0))
    with pytest.raises(eo.EvaluationError, match=r"first 5 simulations failed.*ZeroDivision"):
        eo.study(broken)


def test_a_black_box_resumes_even_if_it_is_noisy_or_uses_jax(tmp_path):
    rng, options = np.random.default_rng(0), {"estimators": "paired", "sizes": 3, "regs": 0.1}

    def run(function, seeds, name):
        problem = eo.Problem(eo.Simulator(function), controls=CONTROLS, truth=[1.0, 0.0])
        return eo.study(problem, seeds=seeds, checkpoint=tmp_path / name, **options), problem.loss

    for name, function in {
        "noisy": lambda u: rng.normal(u[0]),
        "jax": jax.jit(lambda u: u[0]),
    }.items():
        run(function, 20, name)
        errors, simulator = run(function, 22, name)
        assert errors.attrs["seeds"] == 22 and simulator.evaluations == 1 + 3 * (2 + 2)
    with pytest.raises(ValueError, match="the loss changed"):
        run(lambda u: u[1], 22, "jax")


def test_a_black_boxs_values_are_differenced_in_float64():
    simulator = eo.Simulator(lambda u: 2e8 + 3 * float(u[0]))
    problem = eo.Problem(simulator, controls=CONTROLS, truth=[3, 0])
    with jax.enable_x64(False):
        errors = eo.study(problem, estimators="paired", sizes=4, regs=0, seeds=2, dtype="float32")
        found = jax.jit(lambda keys: eo.estimates(keys, problem, "paired", size=4))(
            eo.seed_keys(0, 2)
        )
    assert errors["rmse"].max() < 1e-4 and found.dtype == np.float32
    assert_allclose(found, [[3, 0]] * 2, atol=1e-4)
