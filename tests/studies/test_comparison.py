"""Differences between estimators, and the table that marks them."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
import small_study
import xarray
from helpers import DATA
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import jaxenopt as eo
from jaxenopt.studies.dataset import jackknife
from jaxenopt.studies.results import summary_table
from jaxenopt.studies.stages import dealt
from jaxenopt.studies.tally import Tally

NAMES = ["stosag", "mirrored", "fragile"]


@pytest.fixture(scope="module")
def errors():
    return small_study.run(1001, estimators=NAMES, sizes=[50])


def squared_errors(name, reg):
    keys, problem = eo.seed_keys(0, 1001), small_study.problem
    return (np.asarray(eo.estimates(keys, problem, name, size=50, reg=reg)) - problem.truth) ** 2


@pytest.mark.parametrize("regs", [(0.1, 0.1), (1.0, 0.1)])
def test_it_agrees_with_the_paired_errors_of_single_seeds(errors, regs):
    squares = np.stack(list(map(squared_errors, NAMES[:2], regs)))
    rmse = np.sqrt(squares.mean(1))
    first, second = (squares / (2 * rmse[:, None])).mean(-1)
    found = eo.compare(errors, eo.stosag, "mirrored", reg=regs).squeeze()
    assert_allclose(found["difference"], rmse[0].mean() - rmse[1].mean())
    assert_allclose(found["difference_se"], stats.sem(first - second), rtol=0.25)
    if regs[0] == regs[1]:
        assert (
            found["difference_se"] < 0.5 * errors["rmse_se"].sel(estimator="stosag", reg=0.1).mean()
        )


def test_the_best_reg_a_saved_study_and_a_selection(errors, tmp_path):
    eo.save_study(errors, tmp_path)
    found, best = eo.compare(tmp_path, "stosag", "fragile"), eo.best_reg(errors)
    assert found["difference"].dims == ("objective", "size")
    assert_allclose(found["difference"], best["rmse"][:, 0] - best["rmse"][:, 2])
    assert_allclose(found["second_reg"], best["rmse_reg"][:, 2])
    one = eo.compare(errors.sel(size=50, reg=1.0, control=2), "stosag", "fragile")
    assert_allclose(
        one["difference"], errors["rmse"][:, 0, 0, 1, 2] - errors["rmse"][:, 2, 0, 1, 2]
    )
    same = eo.compare(errors, "stosag", {"estimator": "stosag"})
    assert same["difference"] == 0 and same["difference_se"] == 0


@pytest.mark.parametrize("controls", [[0, 1, 2], [1]])
def test_a_mean_over_the_controls_has_its_own_standard_error(errors, controls):
    keys, problem = eo.seed_keys(0, 1001), small_study.problem
    each = np.asarray(eo.estimates(keys, problem, "stosag", size=50, reg=1.0)) - problem.truth
    each = each[:, controls]
    effects = {  # Of each seed, by the delta method.
        "rmse": each**2 / (2 * np.sqrt((each**2).mean(0))),
        "bias": each * np.sign(each.mean(0)),
        "std": (each - each.mean(0)) ** 2 / (2 * each.std(0)),
    }
    best = eo.best_reg(errors.sel(estimator="stosag", reg=1.0, control=controls))
    for score, effect in effects.items():
        assert_allclose(best[f"{score}_se"], stats.sem(effect.mean(1)), rtol=0.25)


def test_many_controls_and_the_truth_average_out_and_noise_stays_a_bound(errors):
    many = errors.isel(estimator=[0], reg=0, control=[0] * 400).copy(deep=True)
    rng = np.random.default_rng(0)
    for score, value in {"rmse": 5, "std": 5, "bias": rng.normal(size=400)}.items():
        many[score][:], many[f"{score}_se"][:] = value, 1
        many[f"{score}_by_batch"][:] = rng.normal(size=(400, 64)) / 8
    best = eo.best_reg(many.pad(batch=(0, 500), constant_values=0))  # Batches may be empty.
    assert_allclose([best["rmse_se"], best["std_se"]], 1 / 20, rtol=0.25)
    assert_allclose(best["bias_se"], stats.halfnorm.std() / 20, rtol=0.45)
    assert eo.plots.study_errors(many, "bias").axes[0].lines[-1].get_marker() == "v"
    plt.close("all")
    many["bias"][:] = 4
    many["truth_by_batch"] = ("control", "truth_batch"), np.tile([0.3, -0.3], (400, 1)) / 2**0.5
    rough = eo.best_reg(many)
    assert_allclose(rough["rmse_se"] ** 2, best["rmse_se"] ** 2 + (0.3 * 4 / 5) ** 2)
    assert_allclose(rough["bias_se"], np.hypot(0.3, 1 / 20), rtol=0.02)


def test_the_truths_own_error_counts(errors):
    rough = errors.assign(truth_se=errors["truth_se"] + 100)
    rough["bias"] = errors["rmse"] * xarray.DataArray([1, 0, 0.5], dims="estimator")
    assert_allclose(eo.compare(rough, "stosag", "fragile")["difference_se"], 50, rtol=0.01)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (["stosag", "paired"], {}, "no estimator 'paired'. Choose from"),
        (NAMES[:2], {"reg": 0.3}, r"no reg 0.3. Choose from \[0.1, 1.0\]"),
        (NAMES[:2], {"reg": [0.1] * 3}, "a pair"),
        ([{"spread": 2}, "stosag"], {}, "lacks 'spread'"),
    ],
)
def test_mistakes(errors, arguments, options, message):
    with pytest.raises(ValueError, match=message):
        eo.compare(errors, *arguments, **options)


@given(st.integers(0, 200), st.sampled_from([1, 7, 8, 20, 200]))
def test_a_seed_goes_to_its_own_batch_however_it_is_chunked(start, chunk):
    values, sums = np.arange(1.0, chunk + 1), Tally(*np.zeros((7, 8)))
    sums.add(Tally(*[dealt(values, 8)] * 7), start)
    assert_allclose(sums.squares, np.bincount((start + np.arange(chunk)) % 8, values, 8))


@pytest.mark.parametrize("seeds", [12, 500])
def test_the_intervals_of_normal_errors_cover(seeds):
    squares = np.random.default_rng(0).normal(3, 1, size=(4000, 1, seeds)) ** 2
    member = np.arange(seeds)[:, None] % 16 == np.arange(16)
    terms = jackknife(squares @ member, member.sum(0))
    misses = np.abs(np.sqrt(squares.mean(-1)) - 10**0.5)
    assert (misses < 1.96 * np.linalg.norm(terms, axis=-1)).mean() == pytest.approx(0.95, abs=0.012)


def test_the_table_marks_what_is_within_noise_of_the_best(errors):
    close = errors.sel(reg=[0.1]).copy(deep=True)
    close["rmse"][:] = np.array([10.0, 10.19, 10.21])[:, None, None, None]
    close["rmse_by_batch"][:] = 1
    close["rmse_by_batch"][:, 0, ..., 0] = 1.1
    lines = summary_table(close).splitlines()[3:6]
    assert [(line.split()[0], line[-1] == "*") for line in lines] == [
        ("stosag", True),
        ("mirrored", True),
        ("fragile", False),
    ]
    assert "*" not in summary_table(eo.load_study(DATA / "study_v1"))


def test_the_table_of_the_papers_study_is_a_screenful(errors):
    orders, sizes = (
        [f"hermite{k}" for k in range(7)],
        np.array([2, 3, 5, 6, 10, 20, 100, 400, 1000]),
    )
    full = errors.isel(objective=[0] * 7, estimator=[0, 1] * 5, size=[0] * 9)
    full = full.assign_coords(objective=orders, estimator=list("abcdefghij"), size=sizes)
    full["rmse"] = full["rmse"] / full["size"] * xarray.DataArray(range(7), dims="objective")
    lines = summary_table(full).splitlines()
    assert len(lines) <= 40 and max(map(len, lines)) <= 100
    assert [line.split()[0] for line in lines if "N=2" in line] == [
        "hermite2",
        "hermite3",
        "hermite5",
    ]
    cells = [line.replace("*", "").split()[1:] for line in lines[3:13]]
    for column in zip(*cells, strict=True):
        assert len({len(cell.partition(".")[2]) for cell in column}) == 1
    assert "hermite0: every estimator is exact" in summary_table(full, ["hermite0"])
