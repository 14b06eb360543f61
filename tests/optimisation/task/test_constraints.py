"""Constraints on the controls and on the outputs."""

from collections import OrderedDict

import numpy as np
import pytest
from bowl_run import XS, bowl, with_sum
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, sparse
from scipy.optimize import LinearConstraint

import jaxenopt as eo
from examples import flood_formula

BOX = {"lower": -1, "upper": 1}


def points_of(best):
    return best.simulations.filter(regex=r"^u\[").to_numpy()


@settings(max_examples=12)
@given(st.integers(0, 10**6), st.sampled_from([np.float32, np.float64]))
def test_no_simulation_breaks_a_linear_constraint_and_the_optimum_is_found(seed, dtype):
    random = np.random.default_rng(seed)
    xs, start = random.normal(0.3, 0.4, (3, 4)), random.choice([-1, 0.25, 0.5], 4).astype(dtype)
    matrix = random.integers(-3, 4, (3, 4)) * 10.0 ** random.integers(-3, 4, (3, 1))
    at_start, sizes = matrix @ start, np.abs(matrix).sum(1) + 1e-9
    upper = at_start + sizes * random.choice([0, 0.1], 3)
    lower = np.where(random.random(3) < [0.5, 0, 0], at_start, -np.inf)
    limit = LinearConstraint(matrix, lower, upper)
    best = eo.minimize(eo.Simulator(bowl), xs, start, constraints=limit, budget=120, **BOX)
    values, rounding = points_of(best) @ matrix.T, 30 * np.finfo(dtype).eps * sizes
    assert ((lower - rounding <= values) & (values <= upper + rounding)).all() and best.feasible
    rows = np.vstack([-matrix, matrix]) / np.tile(sizes, 2)[:, None]
    room = np.append(upper, -lower) / np.tile(sizes, 2)
    exact = optimize.minimize(
        lambda u: bowl(xs.mean(0), u),
        start.astype(float),
        bounds=[(-1, 1)] * 4,
        constraints={"type": "ineq", "fun": lambda u: (room + rows @ u)[np.isfinite(room)] + 1e-9},
    )
    assert bowl(xs.mean(0), best.controls) < exact.fun + 5e-3


def test_inequalities_hold_to_the_last_digit_and_can_add_up_to_an_equality():
    pair = [
        LinearConstraint([1, 1, 0], ub=0.3),
        LinearConstraint(sparse.csr_array([[1, 1, 0]]), lb=0.3),
    ]
    simulator = eo.Simulator(lambda u: bowl([0.9, 0.1, 0.8], u))
    limits = [*pair, LinearConstraint([0.1, 0, 0.7], ub=0.3)]
    points = points_of(
        best := eo.minimize(simulator, None, [0.1, 0.2, 0], constraints=limits, budget=60)
    )
    assert (points @ [0.1, 0, 0.7] <= 0.3).all()
    assert_allclose(points @ [1, 1, 0], 0.3, atol=1e-14)
    assert_allclose(best.controls, [0.5182, -0.2182, 0.3545], atol=2e-3)


def test_linear_constraints_go_by_the_controls_own_order():
    simulator, limit = eo.Simulator(lambda u: -u["z"] - u["a"]), LinearConstraint([1, 0], ub=0.25)
    start = OrderedDict(z=0.0, a=0.0)  # JAX would sort a plain dict, which is then refused.
    best = eo.minimize(simulator, None, start, constraints=[limit], budget=40, **BOX)
    assert_allclose([best.controls["z"], best.controls["a"]], [0.25, 1], atol=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"constraints": LinearConstraint([1, 1], lb=0.5)}, r"start breaks row 0.*such as \["),
        ({"constraints": LinearConstraint([1, 1], lb=3)}, "No point is feasible"),
        (
            {"constraints": LinearConstraint([[1, 1], [2, 2]], [0, 1], [0, 2])},
            "No point is feasible",
        ),
        ({"constraints": LinearConstraint([1, 1, 1], ub=3)}, "3 columns"),
        ({"constraints": optimize.NonlinearConstraint(sum, 0, 1)}, "return it as an output"),
        ({"constraints": eo.OutputConstraint(1, upper=0), "method": "enopt"}, "use 'surrogate'"),
        ({"constraints": eo.OutputConstraint(1, upper=0), "reg": 0.1}, "no option of"),
    ],
)
def test_mistakes_are_refused_before_any_simulation(options, message):
    simulator = eo.Simulator(with_sum)
    with pytest.raises((ValueError, TypeError), match=message):
        eo.minimize(simulator, XS, [0, 0], **BOX, **options)
    assert simulator.evaluations == 0


def test_the_waterflood_in_closed_form_reaches_its_known_optima():
    rates, water = flood_formula.with_limited_rates(), flood_formula.with_limited_water()
    assert (points_of(rates) @ flood_formula.TOTALS.T <= 160).all()
    assert rates.value > 29.461 - 0.01 and water.value > 27.402 - 0.05
    outputs = [flood_formula.simulate(x, water.controls) for x in flood_formula.REALISATIONS]
    assert_allclose(water.outputs["water"], np.mean([output["water"] for output in outputs]))
    assert water.feasible and water.outputs["water"] <= 60 * (1 + 1e-6)


@pytest.mark.parametrize(
    ("limit", "difference"),
    [
        ({"upper": 0.6}, 0.2),
        ({"lower": 1.3}, 0.9),
        ({"lower": 0.7, "upper": 0.7}, 0.3),
        ({"upper": 0.6, "risk": eo.cvar(0.75)}, -0.3),
        ({"lower": 1.0, "risk": eo.cvar(0.75)}, 0.9),
        ({"upper": 5}, 0.6),
    ],
)
def test_each_kind_of_limit_on_an_output(limit, difference):
    constraint = eo.OutputConstraint("sum", **limit)
    best = eo.minimize(
        eo.Simulator(with_sum), XS, [0, 0], constraints=[constraint], budget=120, **BOX
    )
    assert best.feasible
    assert_allclose(best.controls, [0.1 + difference / 2, 0.1 - difference / 2], atol=5e-3)


@pytest.mark.parametrize("scales", [(1e6, 1, 1), (1, 1e6, 1), (1e-6, 1e-6, 1e6)])
def test_scaling_an_output_or_a_constraint_changes_nothing(scales):
    def run(of_loss, of_output, of_row):
        simulator = eo.Simulator(
            lambda x, u: [of_loss * bowl(x, u), of_output * np.exp(u[0] + x[1])]
        )
        limits = (
            eo.OutputConstraint(1, upper=0.9 * of_output),
            LinearConstraint([0, of_row], lb=-0.1 * of_row),
        )
        return eo.minimize(simulator, XS, [0.5, 0.5], constraints=limits, budget=100, **BOX)

    assert_allclose(points_of(run(*scales)), points_of(run(1, 1, 1)), atol=1e-8)


def test_feasible_needs_every_realisation_and_an_impossible_limit_is_approached():
    broken = eo.Simulator(lambda x, u: 1 / 0 if x[0] == 0.9 else with_sum(x, u))
    options = {"start": [0, 0], "budget": 100, **BOX}
    best = eo.minimize(broken, XS, constraints=eo.OutputConstraint("sum", upper=5), **options)
    assert not best.feasible and best.missing == 1 and "shown to be feasible" in best.message
    limit = eo.OutputConstraint("sum", upper=-9)
    best = eo.minimize(eo.Simulator(with_sum), XS, constraints=limit, **options)
    assert not best.feasible
    assert_allclose(best.controls, [-1, 1], atol=1e-3)


def test_failures_by_chance_are_run_again_to_show_feasibility(tmp_path):
    random, limit = np.random.default_rng(0), eo.OutputConstraint("sum", upper=0.6)
    run = eo.AskTell(
        XS * 3, [0, 0], constraints=limit, budget=300, checkpoint=tmp_path / "run.npz", **BOX
    )
    while not run.done:
        run.tell([None if random.random() < 0.1 else with_sum(x, u) for x, u in run.ask()])
    best = eo.load_run(tmp_path / "run.npz")
    assert best.feasible and best.missing == 0
    assert_allclose(best.controls, [0.2, 0], atol=0.01)
