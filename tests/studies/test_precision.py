"""A study that runs until its standard errors are small enough."""

import dataclasses

import pytest
import small_study
import xarray

import jaxenopt as eo
from jaxenopt.cli.main import main


def worst(errors):
    best = eo.best_reg(errors)
    return (best["rmse_se"] / best["rmse"]).max().item()


@pytest.mark.parametrize("precision", [0.02, 0.005])
def test_it_stops_soon_after_the_precision_is_met(precision):
    errors = small_study.run(None, precision=precision)
    assert 0.7 * precision < worst(errors) <= precision
    xarray.testing.assert_allclose(errors, small_study.run(errors.attrs["seeds"]), rtol=1e-9)


def test_every_spread_counts_and_an_exact_zero_does_not():
    options = {"estimators": "stosag", "sizes": 8, "regs": [0.1, 1], "spreads": [1, 9]}
    errors = eo.study(eo.problems.hermite([0, 3]), precision=0.01, **options)
    assert not errors["rmse"].sel(objective="hermite0").any()
    assert 0.007 < worst(errors.sel(objective="hermite3")) <= 0.01


def test_the_cap_warns_and_its_advice_extends_the_checkpoint(tmp_path):
    with pytest.warns(
        RuntimeWarning, match=r"and not 0\.01, after 500 seeds. That is the cap"
    ) as said:
        capped = small_study.run(500, precision=0.01, checkpoint=tmp_path / "file")
    advised = int(str(said[0].message).split()[-1].strip(".").replace(",", ""))
    errors = small_study.run(2 * advised, precision=0.01, checkpoint=tmp_path / "file")
    assert capped.attrs["seeds"] == 500 and worst(errors) <= 0.01
    assert 0.6 * advised < errors.attrs["seeds"]
    again = small_study.run(None, precision=0.05, checkpoint=tmp_path / "file")
    xarray.testing.assert_equal(again, errors)


@pytest.mark.filterwarnings("ignore:The truth's standard error")
def test_no_seeds_are_spent_against_a_rough_truth():
    bare = dataclasses.replace(small_study.problem, truth=None)
    with pytest.warns(RuntimeWarning, match="Raise truth_draws"):
        errors = small_study.run(None, problem=bare, precision=0.005, truth_draws=1)
    assert errors.attrs["seeds"] < 10**5


@pytest.mark.parametrize("precision", [0, -0.1, 2, float("nan"), [0.1, 0.2]], ids=str)
def test_mistakes(precision):
    with pytest.raises(ValueError, match=r"between 0 and 1, such as 0\.02"):
        eo.study(precision=precision)


def test_the_command(tmp_path):
    flags = ["--precision", "2%", "--out", str(tmp_path), "--quiet", *small_study.FLAGS]
    assert main(["study", "rosenbrock:3", *flags]) == 0
    assert 0.014 < worst(eo.load_study(tmp_path)) <= 0.02
