"""Matrices over controls whose keys are not sorted: their order, labels and refusals."""

import ast
from collections import OrderedDict

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint

import jaxenopt as eo

START, BOX = {"west": 1.0, "east": 1.0}, {"lower": 0, "upper": 5}
NAMES = list(START)
GREEDY = eo.Simulator(lambda u: -u["west"] - u["east"])


def first_spreads(cov):
    run = eo.AskTell(None, START, cov=cov, method="surrogate", budget=20)
    run.tell([0.0])
    std = run.result().history.std
    return std["west"][0] / std["east"][0]


SMOOTH = eo.smooth_covariance(START, std={"west": 1, "east": 3}, length=1)
BARE = np.diag([1.0, 4.0])
TWO_ORDERS = r"no labels.*\['west', 'east'\].*\['east', 'west'\].*names"


@pytest.mark.parametrize(
    "cov", [[1.0, 4.0], BARE, pd.DataFrame(BARE), SMOOTH + BARE, SMOOTH[::-1, ::-1]]
)
def test_an_unlabelled_covariance_is_refused(cov):
    with pytest.raises(ValueError, match=TWO_ORDERS):
        first_spreads(cov)
    with pytest.raises(ValueError, match=TWO_ORDERS):
        eo.Gaussian(START, cov=cov)


def test_any_other_bare_array_is_refused():
    us = eo.Gaussian(START, std=1).sample(0, 4)
    assert list(us) == NAMES
    for call in (
        lambda: eo.Gaussian(START, std=pd.Series([1.0, 2.0])),
        lambda: eo.AskTell(None, START, constraints=LinearConstraint([1, 2], ub=9)),
        lambda: eo.ScipyAdapter(GREEDY, None, START).minimize(LinearConstraint([1, 2], ub=9)),
        lambda: eo.ensemble_gradient(GREEDY, us, precondition="once", cov=BARE),
        lambda: eo.ensemble_gradient(GREEDY, us, precondition="once", cov=eo.Gaussian(0, cov=BARE)),
        lambda: eo.ensemble_gradient(
            sum, BARE, precondition="once", cov=eo.Gaussian(START, cov=SMOOTH)
        ),
        lambda: jax.eval_shape(lambda cov: eo.Gaussian(START, cov=cov), np.ones(2)),
    ):
        with pytest.raises(ValueError, match=TWO_ORDERS):
            call()
    with pytest.raises(ValueError, match="no labels"):
        jax.eval_shape(lambda cov: eo.Gaussian({"y": 0.0, "bare": 0.0}, cov=cov), BARE)


def test_the_librarys_own_covariances_stay_usable():
    own = eo.Gaussian(START, std={"west": 1, "east": 3}).cov
    for cov in (own, (own + SMOOTH.T) / 2, 2 * own.copy() - SMOOTH + 1e-12 * np.eye(2)):
        assert eo.Gaussian(START, cov=cov).std == pytest.approx({"west": 1, "east": 3})
    east = jax.jit(lambda factor: eo.Gaussian(START, cov=factor * own).std["east"])
    assert_allclose(east(jnp.array(4.0)), 6)


def test_a_series_may_name_each_entry_of_a_dict_of_arrays():
    start, upper = {"z": np.zeros(2), "a": 0.0}, pd.Series({"z[1]": 2, "a": None, "z[0]": 1})
    assert list(eo.ScipyAdapter(GREEDY, None, start, upper=upper).bounds.ub) == [1, 2, np.inf]


def test_a_gaussian_of_a_dict_meets_a_table_of_members_by_name():
    us = pd.DataFrame([[0.0, 0], [1, 0], [0, 1]], columns=NAMES)
    cov = eo.Gaussian(START, std={"west": 1, "east": 3})
    assert_allclose(eo.ensemble_gradient(GREEDY, us, precondition="once", cov=cov), [-1, -9])


@pytest.mark.parametrize(
    "cov",
    [
        {"west": 1.0, "east": 4.0},
        pd.Series([1.0, 4.0], NAMES),
        pd.DataFrame(np.diag([1.0, 4.0]), NAMES, NAMES),
        pd.DataFrame([[0, 1.0], [4.0, 0]], NAMES, NAMES[::-1]),
        pd.DataFrame(np.diag([1.0, 4.0]), columns=NAMES),
        pd.DataFrame(np.diag([1.0, 4.0]), NAMES),
    ],
)
def test_a_labelled_covariance_goes_by_name(cov):
    assert first_spreads(cov) == pytest.approx(0.5)
    assert eo.Gaussian(START, cov=cov).std["east"] == 2


def test_nothing_is_refused_where_the_order_cannot_matter():
    assert first_spreads(np.eye(2)) == pytest.approx(1)
    smooth = eo.smooth_covariance(START, std={"west": 1, "east": 3}, length=1)
    assert first_spreads(4 * smooth) == pytest.approx(1 / 3)
    assert eo.Gaussian(OrderedDict(START), cov=[1.0, 4.0]).std["east"] == 2
    assert eo.Gaussian(OrderedDict(START), std=OrderedDict(west=1, east=2)).std["east"] == 2


@pytest.mark.parametrize(
    "limit",
    [
        eo.LinearConstraint({"west": 1}, ub=2),
        eo.LinearConstraint(pd.Series({"east": 0, "west": 1}), ub=2),
        eo.LinearConstraint([{"west": -1}, {"east": 1}], [-2, 0], [0, 9]),
        eo.LinearConstraint(
            pd.DataFrame({"east": [1, 0], "west": [0, 1]}, ["a", "b"]),
            ub=pd.Series({"b": 2, "a": 9}),
        ),
    ],
)
def test_a_labelled_linear_constraint_goes_by_name(limit):
    best = eo.minimize(GREEDY, None, START, constraints=limit, budget=40, **BOX)
    assert_allclose(list(best.controls.values()), [2, 5], atol=0.01)


def test_a_key_stands_for_its_whole_array_and_a_stranger_is_refused():
    start, loss = {"z": np.ones(2), "a": 1.0}, eo.Simulator(lambda u: -u["z"].sum() - u["a"])
    limits = [eo.LinearConstraint({"z": 1}, ub=3), eo.LinearConstraint({"z[0]": 1, "a": 1}, ub=2)]
    table = eo.minimize(loss, None, start, constraints=limits, budget=40, **BOX).simulations
    assert_allclose([(table["z[0]"] + table[n]).max() for n in ("z[1]", "a")], [3, 2], atol=1e-6)
    with pytest.raises(ValueError, match="names 'b', which is no control"):
        eo.AskTell(None, start, constraints=eo.LinearConstraint({"b": 1}, ub=3))


@pytest.mark.parametrize("method", ["SLSQP", "TNC"])
def test_scipy_takes_labelled_constraints_and_calls_back_in_any_method(method):
    problem, seen = eo.ScipyAdapter(GREEDY, None, START, **BOX), []
    limits = [eo.LinearConstraint({"west": 1}, ub=2)] * (method == "SLSQP")
    found = problem.minimize(
        *limits,
        method=method,
        callback=lambda intermediate_result: seen.append(intermediate_result),
    )
    assert_allclose(list(found.x.values()), [2 if limits else 5, 5], atol=1e-4)
    assert seen[-1].fun == pytest.approx(found.fun, abs=1e-4) and list(seen[-1].x) == NAMES


@pytest.mark.parametrize("seed", range(12))
def test_the_suggested_start_is_in_the_users_order_and_is_accepted(seed):
    random, size = np.random.default_rng(seed), 3 + 40 * (seed == 0)
    matrix = random.normal(size=(2, size)) * 10.0 ** random.integers(-3, 6, (2, 1))
    values = matrix @ random.uniform(0, 10.0 ** (seed % 4), size)
    start = {f"w{size - n}": 1000.0 for n in range(size)}
    limit = eo.LinearConstraint(
        pd.DataFrame(matrix, columns=list(start)), values - [0, np.inf], values
    )

    def begin(start):
        return eo.AskTell(None, start, lower=0, upper=1000, constraints=limit, budget=20)

    with pytest.raises(ValueError, match="such as") as refusal:
        begin(start)
    suggested = ast.literal_eval(str(refusal.value).partition("such as ")[2][:-1])
    assert list(suggested) == list(start) and len(begin(suggested).ask()) == 1
