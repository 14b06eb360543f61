"""What a study chooses when it is not told, and what it shows meanwhile."""

import sys
import types

import jax.numpy as jnp
import numpy as np
import pytest
import small_study
import xarray
from hypothesis import given
from hypothesis import strategies as st

import jaxenopt as eo
from jaxenopt import _parallel
from jaxenopt.cli.main import main
from jaxenopt.problems.hermite import PAPER_SIZES
from jaxenopt.studies.run import sizes_around

SINES = eo.Problem(
    lambda x, u: jnp.sin(x + u).sum(),
    uncertain=eo.Gaussian([0.5, -0.5], std=0.5),
    controls=eo.Gaussian([0.0, 0.0], std=0.1),
)


def test_with_no_options_it_reaches_its_precision_and_says_what_it_chose(capsys):
    errors = eo.study(SINES)
    best = eo.best_reg(errors)
    assert errors["size"].values.tolist() == [2, 5, 10, 20] and errors.sizes["estimator"] == 10
    assert 0.016 < (best["rmse_se"] / best["rmse"]).max() <= 0.02
    assert "chose sizes=[2, 5, 10, 20]; precision=0.02" in capsys.readouterr().err


@given(st.integers(1, 10**5), st.sampled_from([None, 3, 40]))
def test_the_sizes_lie_around_d_as_far_as_memory_allows(d, realisations):
    sizes = np.array(sizes_around(d, realisations))
    assert not (sizes % (realisations or 1)).any() and len(set(sizes)) == len(sizes)
    if realisations is None:
        assert len(sizes) == 4 and sizes[0] <= max(d, 2) and sizes[-1] * d <= 2**21
        assert sizes[-2] > d or d >= 500


def test_plain_is_left_out_only_if_it_is_not_asked_for_and_would_swamp_the_rest(capsys):
    options = {"sizes": 50, "regs": 0.1, "seeds": 2}
    assert "plain" not in eo.study(small_study.problem, **options)["estimator"]
    assert "chose no plain" in capsys.readouterr().err
    assert "plain" in eo.study(small_study.problem, estimators="plain", **options)["estimator"]
    assert not capsys.readouterr().err


def test_a_costly_study_stops_sooner_and_without_a_warning():
    problem = eo.Problem(eo.Simulator(lambda u: u[0] ** 2), controls=SINES.controls, truth=[0, 0])
    errors = eo.study(problem, estimators="paired", sizes=4, progress=False)
    assert errors.attrs["seeds"] == 100 and problem.loss.evaluations == 1 + 64 + 100 * 4


def test_a_checkpoint_keeps_the_sizes_and_the_estimators_that_it_began_with(tmp_path):
    options = {"regs": 0.1, "checkpoint": tmp_path / "file"}
    names = eo.problems.hermite().study_defaults["estimators"]
    begun = eo.study(small_study.problem, estimators=names, sizes=17, seeds=10_001, **options)
    xarray.testing.assert_identical(eo.study(small_study.problem, **options), begun)


def test_the_papers_problem_and_the_command_keep_the_papers_settings(monkeypatch, tmp_path):
    found = []

    def stop(job, costs, seeds):
        found.append((job.settings.sizes, len(job.settings.estimators), seeds))
        raise KeyboardInterrupt

    monkeypatch.setattr("jaxenopt.studies.layout.Job.planned", stop)
    with pytest.raises(KeyboardInterrupt):
        eo.study(eo.problems.hermite(3))
    assert main(["study", "rosenbrock:3", "--out", str(tmp_path)]) == 130
    assert found == [(PAPER_SIZES, 10, 10_000)] * 2


@pytest.mark.parametrize("notebook", [False, True])
def test_a_long_study_shows_its_progress_without_a_terminal(notebook, monkeypatch, capsys):
    def run(seconds_a_look, **options):
        clock = iter(np.arange(10**6) * seconds_a_look)
        monkeypatch.setattr("tqdm.std.time", lambda: next(clock))
        small_study.run(**options)
        return capsys.readouterr().err

    monkeypatch.setattr(_parallel.tqdm, "monitor_interval", 0)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    if notebook:
        monkeypatch.setitem(sys.modules, "ipykernel", types.ModuleType("ipykernel"))
    shown = run(60)
    assert "1000/1000" in shown and ("\r" in shown) == notebook
    assert not run(1e-6) and not run(60, progress=False)
