"""A study's truth is right, or there is no study."""

import dataclasses
import shutil

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import small_study
from helpers import DATA
from numpy.testing import assert_allclose
from scipy import stats

import jaxenopt as eo
from jaxenopt import _storage

SMALL = {"estimators": ["stosag"], "sizes": [6], "regs": [0.1], "seeds": 40}
UNCERTAIN, CONTROLS = eo.Gaussian(np.zeros(2), std=0.5), eo.Gaussian([0.2, -0.1], std=0.2)
pytestmark = pytest.mark.filterwarnings("ignore:The truth's standard error")


def run(loss, controls=CONTROLS, uncertain=UNCERTAIN, truth=None, **options):
    problem = eo.Problem(loss, uncertain=uncertain, controls=controls, truth=truth)
    return eo.study(problem, **SMALL | options).squeeze()


def assert_right(errors, expected, within):
    assert (abs(errors["truth"] - np.array(expected)) <= 4 * errors["truth_se"] + 1e-9).all()
    assert errors["truth_se"].max() < within


def jumping(x, u):
    return u[1] + jnp.where(u[0] > x[0], 1.0, 0.0)


JUMP = [stats.norm.pdf(0.2, scale=np.hypot(0.2, 0.5)), 1]


@pytest.mark.parametrize(
    ("loss", "expected"),
    [
        (jumping, JUMP),
        (lambda x, u: u[1] + jnp.where(u[0] > 0, u[0], 0), [stats.norm.cdf(1), 1]),
        (lambda x, u: u[1] + 3 * jax.lax.stop_gradient(u[0]), [3, 1]),
        (
            lambda x, u: u[1] + jnp.where(u[0] > 0.94, 999.0, 0),
            [999 * stats.norm.pdf(3.7) / 0.2, 1],
        ),
    ],
    ids=["jump", "kink", "hidden", "rare jump"],
)
def test_the_values_give_what_autodiff_misses(loss, expected):
    assert_right(run(loss, truth_draws=10**5), expected, 0.01 + expected[0] / 2)


def test_a_jump_under_correlated_and_fixed_controls():
    controls = eo.Gaussian([0.2, -0.1, 1], cov=[[0.04, 0.05, 0], [0.05, 0.09, 0], [0, 0, 0]])
    errors = run(lambda x, u: jumping(x, u) + u[2] * u[1], controls, truth_draws=10**5)
    assert_right(errors, [JUMP[0], 2, -0.1], 0.02)


def test_each_seeds_own_truth_has_the_jump_and_an_unblurred_one_is_refused():
    errors = run(jumping, uncertain=np.zeros((2, 2)), truth_over="ensemble")
    assert_allclose(errors["truth"], [stats.norm.pdf(1) / 0.2, 1], atol=0.08)
    with pytest.raises(ValueError, match=r"as when it jumps.*blurred_truth=True"):
        run(jumping, blurred_truth=False)


def test_a_draw_that_failed_is_no_part_of_the_truth():
    with pytest.warns(RuntimeWarning) as said:
        errors = run(lambda x, u: x[0] * u[0] + 0 * jnp.log(x[0] + 0.8), truth_draws=10**5)
    assert "of the truth's draws failed" in str(said[0].message)
    assert_right(errors, [stats.truncnorm.mean(-1.6, np.inf, scale=0.5), 0], 0.005)


@pytest.mark.parametrize("wrap", [lambda loss: loss, eo.Simulator], ids=["JAX", "black box"])
def test_a_given_truth_that_the_loss_contradicts_is_refused(wrap):
    loss = wrap(lambda x, u: (5 + x[0]) * u[0] + u[1])
    assert run(loss, truth=[5.02, 1], seeds=2)["truth"][0] == 5.02
    for wrong in ([1, 5], [-5, -1], [10, 2], [0, 0]):
        with pytest.raises(ValueError, match=r"truth is .* but the loss's own values give"):
            run(loss, truth=wrong)


def test_a_bare_truth_is_refused_where_the_controls_have_two_orders():
    controls = eo.Gaussian({"rate": 0.0, "depth": 0.0}, std=0.1)
    with pytest.raises(ValueError, match=r"truth.*name"):
        run(lambda x, u: u["rate"] + 1.001 * u["depth"], controls, truth=np.array([1, 1.001]))


def test_an_old_checkpoints_truth_that_missed_a_jump_is_refused(tmp_path, monkeypatch):
    path = shutil.copyfile(DATA / "study_v3" / "checkpoint.npz", tmp_path / "file")
    header, arrays = _storage.load(path, "jaxenopt study checkpoint", 3)
    header["truth_draws"] = 2**20
    _storage.save(path, header["format"], 3, header, arrays)
    monkeypatch.setattr("jaxenopt.studies.checkpoint._fingerprint", lambda _: header["fingerprint"])
    known = small_study.problem
    problem = dataclasses.replace(
        known, loss=lambda x, u: known.loss(x, u) + jnp.where(u[1] > 0, 99.0, 0)
    )
    with pytest.raises(ValueError, match=r"missed a jump\. Pass overwrite"):
        small_study.run(100, problem=problem, sizes=4, regs=0.1, spreads=[1, 2], checkpoint=path)


@pytest.mark.parametrize("blurred", [False, True])
@pytest.mark.parametrize("fault", ["six digits", "noise", "neither"])
def test_a_black_boxs_step_follows_its_rounding_and_noise(fault, blurred):
    rng = np.random.default_rng(0)

    def simulate(x, u):
        value = 1000 + x + 3 * u[0] + np.sin(u[1]) + (fault == "noise") * rng.normal(0, 0.003)
        return float(f"{value:.6g}") if fault == "six digits" else value

    controls = eo.Gaussian([0.0, 0.0], std=0.05)
    errors = run(eo.Simulator(simulate), controls, [1.0, 2.0], seeds=10, blurred_truth=blurred)
    expected = [3, np.exp(-(0.05**2) / 2 * blurred)]
    assert_right(errors, expected, 0.002 if fault == "neither" else 0.05)


def test_a_black_box_shows_its_cost_first_and_keeps_to_truth_draws(capsys):
    shown = []
    simulator = eo.Simulator(
        lambda x, u: shown.append(capsys.readouterr().err) or sum(np.sin(x + u))
    )
    gaussian = eo.Gaussian(np.zeros(7), std=0.1)
    run(simulator, gaussian, gaussian, seeds=2, truth_draws=4)
    # Nine try it and find the step. Each draw takes two for each control, and one for itself.
    assert simulator.evaluations == 9 + 4 * (2 * 7 + 1) + 2 * 12
    assert shown[9] == "The study takes up to 24 simulations, and its truth up to 60 more.\n"


def test_a_precision_waits_for_a_tail_that_only_the_truth_has_met():
    """Without it, the study stops at some hundred seeds with an RMS error of 0.05."""
    rare = stats.norm.sf(3.5)
    errors = run(
        lambda x, u: u[0] * (1 + 0.2 * x[0] + jnp.where(x[0] > 1.75, 300.0, 0)),
        estimators="plain",
        sizes=4,
        regs=0.01,
        seeds=None,
        precision=0.15,
    )
    assert_allclose(errors["rmse"][0], 300 * (rare / 4) ** 0.5, rtol=0.4)


@pytest.mark.parametrize(
    "sampler",
    [
        lambda key, size: np.random.default_rng(0).normal(size=(size, 2)),
        lambda key, size: jax.random.normal(key, (size, 2)) * np.random.default_rng().normal(),
        jax.jit(lambda key: jnp.ones(2)),
    ],
)
def test_a_sampler_that_does_not_draw_from_its_key_is_refused(sampler):
    with pytest.raises(ValueError, match="from its key"):
        run(jumping, uncertain=sampler)
