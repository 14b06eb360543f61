"""Integer controls, and the plateaus that priorities make. Optima are found by enumeration."""

import itertools

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import jaxenopt as eo
from examples import drilling_order

XS = np.random.default_rng(0).normal([2.3, -1.2, 0.6], 0.1, (5, 3))


def bowl(x, u):
    return ((u - x) ** 2).sum() + (u[0] - x[0]) * (u[2] - x[2])


def points_of(best):
    table = best.simulations
    return table.iloc[:, table.columns.get_loc("purpose") + 1 :].to_numpy()[:, :-4].astype(float)


@pytest.mark.parametrize("key", range(3))
def test_a_mixed_problem_gets_whole_numbers_and_its_optimum(key):
    options = {"lower": -5.5, "upper": 5.5, "budget": 150, "integrality": [True, True, False]}
    best = eo.minimize(eo.Simulator(bowl), XS, [0, 0, 0], key=key, **options)
    points, mean = points_of(best), XS.mean(0)
    assert (points[:, :2] % 1 == 0).all() and np.abs(points[:, :2]).max() <= 5
    assert_allclose(best.controls, [2, -1, mean[2] - (2 - mean[0]) / 2], atol=0.01)


def test_a_jax_loss_with_no_bounds_and_a_tolerance():
    best = eo.minimize(bowl, XS * 5, np.zeros(3), integrality=True, budget=600, tolerance=1e-3)
    grid = np.array(list(itertools.product(range(9, 15), range(-8, -3), range(6))), float)
    least = min(np.mean([bowl(x, u) for x in XS * 5]) for u in grid)
    assert (best.method, best.status) == ("surrogate", eo.Status.CONVERGED)
    assert_allclose(best.value, least)


@pytest.mark.parametrize("kind", ["linear", "equality", "output"])
def test_a_choice_of_items_under_a_constraint(kind):
    random = np.random.default_rng(1)
    worth, sizes = random.uniform(1, 9, 8) + random.normal(0, 0.5, (5, 8)), random.integers(1, 6, 8)
    limit, fits = {
        "linear": (eo.LinearConstraint([sizes], ub=11), lambda u: u @ sizes <= 11),
        "equality": (eo.LinearConstraint([np.ones(8)], 3, 3), lambda u: u.sum(-1) == 3),
        "output": (eo.OutputConstraint("size", upper=11), lambda u: u @ sizes <= 11),
    }[kind]
    simulator = eo.Simulator(lambda x, u: {"worth": x @ u, "size": sizes @ u})
    options = {"lower": 0, "upper": 1, "budget": 200, "integrality": 1, "constraints": limit}
    start = np.isin(range(8), np.argsort(sizes)[:3]) * 1
    best = eo.maximize(simulator, worth, start, objective="worth", **options)
    every = np.array(list(itertools.product((0, 1), repeat=8)))
    assert best.feasible and (kind == "output" or fits(points_of(best)[:, :8]).all())
    assert_allclose(best.value, (every[fits(every)] @ worth.mean(0)).max())


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.integers(0, 999), st.sampled_from([np.float32, np.float64]), st.booleans())
def test_no_simulation_has_a_fraction_or_breaks_a_limit(seed, dtype, equal):
    random = np.random.default_rng(seed)
    integer, row = random.permutation([True, True, False, False]), random.uniform(0.2, 2, 4)
    start = np.where(integer, 1, random.random(4)).astype(dtype)
    total = row @ start + 0.7 * (not equal)
    limit = eo.LinearConstraint([row], total if equal else -np.inf, total)
    options = {"lower": 0, "upper": 3.5, "budget": 40, "integrality": integer, "constraints": limit}
    best = eo.maximize(eo.Simulator(lambda x, u: x @ u), random.random((2, 4)), start, **options)
    points = points_of(best)
    assert (points[:, integer] % 1 == 0).all() and (points >= 0).all() and (points <= 3.5).all()
    assert_allclose(points @ row, total, 2e-6) if equal else np.testing.assert_array_less(
        points @ row, np.nextafter(total, np.inf)
    )
    assert best.value > best.history.value[0]


@pytest.mark.parametrize(
    ("start", "integrality"),
    [
        ({"wells": 1, "rate": 0.5}, {"wells": True}),
        ({"rigs": 1, "speed": 0.5}, [True, False]),
        (pd.Series({"wells": 1, "rate": 0.5}), pd.Series({"rate": False, "wells": True})),
        (pd.DataFrame({"wells": [1], "rate": [0.5]}), {"rate": False, "wells": True}),
        (np.array([[1], [0.5]]), np.array([1, 0])),
    ],
)
def test_the_flags_go_by_name_or_in_the_users_order(start, integrality):
    run = eo.AskTell(range(9), start, lower=0, upper=9, integrality=integrality, budget=99)
    for _ in range(2):
        run.tell(np.arange(len(run.ask())))
    whole = (points_of(run.result()) % 1 == 0).all(0)
    assert_array_equal(whole, [True, False])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"start": [0.5, 0, 0]}, r"u\[0\] is an integer, but starts at 0.5"),
        ({"lower": 0.2, "upper": 0.8}, "there is none from 0.2 to 0.8"),
        ({"integrality": [True, False]}, "integrality must be one number or match start"),
        ({"integrality": [2, 0, 0]}, "True or False"),
        ({"start": {"b": 0, "a": 0}, "integrality": [True, False]}, "two orders"),
        ({"method": "enopt"}, "takes only bounds"),
        ({"constraints": eo.LinearConstraint([[2, 2, 2]], lb=1)}, r"such as \[.*1\.0"),
    ],
)
def test_mistakes_are_refused_before_any_simulation(options, message):
    simulator = eo.Simulator(bowl)
    with pytest.raises((TypeError, ValueError), match=message):
        eo.minimize(simulator, XS, **{"start": [0, 0, 0], "integrality": True} | options)
    assert simulator.evaluations == 0


def test_what_cannot_keep_to_integers_says_so(tmp_path):
    with pytest.raises(TypeError, match="integrality="):
        jax.jit(lambda: eo.minimize(bowl, XS, np.zeros(3), integrality=True))()
    with pytest.raises(TypeError, match="bounds"):
        eo.enopt(bowl, XS, integrality=True).init(np.zeros(3))
    options = {"budget": 20, "checkpoint": tmp_path / "run.npz"}
    eo.minimize(eo.Simulator(bowl), XS, np.zeros(3), integrality=True, **options)
    with pytest.raises(ValueError, match="integrality was"):
        eo.minimize(eo.Simulator(bowl), XS, np.zeros(3), **options)


def test_priorities_order_and_select_wells():
    xs = drilling_order.geology(0, 10).mean(0)  # The NPV is linear in the reserves.
    paying = drilling_order.WELLS.index[xs > drilling_order.WELL_COST]
    most = max(
        drilling_order.npv(xs, {"priority": pd.Series(ranks, paying), "rigs": rigs})
        for ranks in itertools.permutations(range(1, len(paying) + 1))
        for rigs in (1, 2, 3)
    )
    runs = list(map(drilling_order.optimise, range(3)))
    left = [(most - run.value) / (most - run.history.value[0]) for run in runs]
    assert min(left) > -1e-9 and np.median(left) < 0.05
    assert all(run.validation.gain > 5 * run.validation.gain_se for run in runs)
