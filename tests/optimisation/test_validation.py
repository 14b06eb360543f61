"""`evaluate`, `validation=` and chance constraints."""

import collections
import contextlib
import shutil
import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from helpers import DATA
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxenopt as eo
from jaxenopt.cli.main import main
from jaxenopt.optimisation import validation
from jaxenopt.optimisation.request import Request

XS, OTHERS = np.array([1.0, 2.0, 3.0]), np.array([1.5, 2.5, 3.5, 4.5, 6.0])
LIMITS = {"lower": 0, "upper": 5, "budget": 45}


def field(x, u):
    return {"npv": x * u[0], "water": x * u[0] ** 2}


def bowl(x, u):
    return (u[0] - x) ** 2


def run(simulator, **options):
    water = eo.OutputConstraint("water", upper=8)
    return eo.maximize(simulator, XS, [1.0], constraints=water, **LIMITS | options)


@pytest.mark.parametrize("wrap", [eo.Simulator, lambda loss: loss])
def test_an_evaluation_is_the_mean_and_its_standard_error(wrap):
    check = eo.evaluate(wrap(field), OTHERS, [2.0], objective={"npv": 1, "water": -2})
    values = -6 * OTHERS
    assert_allclose(check.values, values)
    assert_allclose(
        [check.value, check.standard_error], [values.mean(), values.std(ddof=1) / 5**0.5]
    )
    assert check.outputs == pytest.approx({"npv": 7.2, "water": 14.4}) and check.feasible
    assert list(check.simulations.npv) == list(2 * OTHERS) and "-21.6 ± 4.7" in repr(check)


@pytest.mark.parametrize(
    ("options", "of"),
    [
        ({"weights": [1, 2, 0, 3, 4]}, lambda v, w: np.average(v, weights=w)),
        ({"risk": eo.mean_std(2.0)}, lambda v, _: v.mean() + 2 * v.std()),
        ({"risk": eo.mean_std(2.0), "maximize": True}, lambda v, _: v.mean() - 2 * v.std()),
        ({"risk": lambda v, _: v.max()}, lambda v, _: v.max()),
    ],
)
def test_the_standard_error_is_the_jackknifes(options, of):
    check = eo.evaluate(eo.Simulator(bowl), OTHERS, [0.0], **options)
    weights = np.array(options.get("weights", [1] * 5))
    values, weights = OTHERS[weights > 0] ** 2, weights[weights > 0]
    without = [of(np.delete(values, n), np.delete(weights, n)) for n in range(len(values))]
    expected = of(values, weights), np.sqrt((len(values) - 1) * np.var(without))
    assert_allclose([check.value, check.standard_error], expected)


def test_one_realisation_has_no_standard_error():
    check = eo.evaluate(eo.Simulator(lambda u: u["a"] + u["b"]), None, pd.Series({"b": 1, "a": 2}))
    assert (check.value, check.standard_error) == (3, None)


def test_feasible_judges_both_kinds_of_constraint_and_needs_every_realisation():
    def feasible(constraint, loss=field):
        return eo.evaluate(eo.Simulator(loss), XS, [2.0], constraints=constraint).feasible

    assert [feasible(eo.OutputConstraint("water", upper=u)) for u in (8, 7.99)] == [True, False]
    assert [feasible(eo.LinearConstraint([[1]], ub=u)) for u in (2, 1.99)] == [True, False]
    with pytest.warns(RuntimeWarning, match="1 of the 3 simulations failed.*ZeroDivision"):
        loose = eo.OutputConstraint("water", upper=99)
        assert not feasible(loose, lambda x, u: field(x, u) if x < 3 else 1 / 0)
    with pytest.raises(eo.EvaluationError, match="3 of the 3 simulations failed"):
        feasible(loose, lambda x, u: 1 / 0)


def test_an_evaluation_resumes_and_refuses_other_controls(tmp_path):
    def loss(x, u):
        if x > 3 and simulator is first:
            raise KeyboardInterrupt
        return x

    path, simulator = tmp_path / "check.npz", (first := eo.Simulator(loss))
    with pytest.raises(KeyboardInterrupt):
        eo.evaluate(simulator, OTHERS, [0.0], checkpoint=path)
    simulator = eo.Simulator(loss)
    for _ in range(2):
        assert_array_equal(eo.evaluate(simulator, OTHERS, [0.0], checkpoint=path).values, OTHERS)
    assert simulator.evaluations == 3 and eo.load_run(path).value == pytest.approx(3.6)
    main(["report", str(path)])
    with pytest.raises(ValueError, match="other settings"):
        eo.evaluate(simulator, OTHERS, [1.0], checkpoint=path)
    with pytest.raises(ValueError, match="method was 'evaluate'"):
        eo.minimize(simulator, OTHERS, [0.0], checkpoint=path)


@pytest.mark.parametrize("wrap", [eo.Simulator, lambda loss: loss])
def test_validation_is_outside_the_budget_and_never_steers(method, wrap):
    plain = eo.minimize(wrap(bowl), XS, [0.0], **LIMITS, **method)
    best = eo.minimize(loss := wrap(bowl), XS, [0.0], validation=OTHERS, **LIMITS, **method)
    assert_array_equal(best.history.controls, plain.history.controls)
    assert plain.validation is None and best.evaluations == plain.evaluations
    assert getattr(loss, "evaluations", best.evaluations + 10) == best.evaluations + 10
    values, check = bowl(OTHERS, np.asarray(best.controls)), best.validation
    gains = OTHERS**2 - values
    assert_allclose(check.values, values)
    assert_allclose([check.gain, check.gain_se], [gains.mean(), gains.std(ddof=1) / 5**0.5])


TABLE = pd.DataFrame({"depth": XS, "price": 50 + XS})
Case = collections.namedtuple("Case", TABLE.columns)
FORMS = [
    lambda table: table,
    lambda table: {name: column.to_numpy() for name, column in table.items()},
    lambda table: table.to_dict("records"),
    lambda table: [row for _, row in table.iterrows()],
    lambda table: list(table.itertuples(index=False)),
    lambda table: collections.namedtuple("Columns", table.columns)(*table.to_numpy().T),
]


@pytest.mark.parametrize("form", FORMS)
def test_validation_is_matched_to_the_ensemble_by_name(form):
    simulator = eo.Simulator(lambda x, u: x["depth"] if isinstance(x, dict) else next(iter(x)))
    for other in FORMS:
        others = other(TABLE[["price", "depth"]])
        request = Request(simulator, form(TABLE), [0.0], 0, {}, False, others).validation
        assert [simulator(request.xs.one(n), [0.0]) for n in range(3)] == list(XS)


def test_a_jax_loss_is_validated_by_name_and_other_names_are_refused():
    def run(xs, others):
        return eo.minimize(lambda x, u: bowl(x[0], u), xs, [0.0], validation=others, **LIMITS)

    best = run(TABLE, TABLE[["price", "depth"]])
    assert_allclose(best.validation.values, bowl(XS, np.asarray(best.controls)))
    with pytest.raises(ValueError, match="validation has the labels"):
        run(TABLE, TABLE.rename(columns={"depth": "height"}))
    with pytest.raises(ValueError, match="validation has the labels"):
        run(Case(XS, XS), {"price": XS})


def test_the_jackknife_of_many_realisations_leaves_out_groups(monkeypatch):
    monkeypatch.setattr(validation, "_MOST_GROUPS", 200)
    xs = np.sort(np.random.default_rng(0).normal(size=1000))
    simulator = eo.Simulator(lambda xs, us: xs, batched=True)
    check = eo.evaluate(simulator, xs, [0.0], risk=lambda values, weights: weights @ values)
    assert_allclose(check.standard_error, stats.sem(xs), rtol=0.15)


def test_the_summary_and_the_report_show_a_constraint_that_breaks_in_validation(tmp_path, capsys):
    best = run(eo.Simulator(field), validation=OTHERS, checkpoint=tmp_path / "run.npz")
    assert best.feasible and not best.validation.feasible and "not in validation" in best.message
    assert_allclose(best.validation.gain, 3.6 * (best.controls[0] - 1))
    (tmp_path / "copy").mkdir()
    path = shutil.copy(tmp_path / "run.npz", tmp_path / "copy")
    assert repr(eo.load_run(path)) == repr(best)
    main(["report", path])
    for text in (capsys.readouterr().out, (tmp_path / "copy" / "run.html").read_text("utf-8")):
        assert "Gain in validation" in text and "no: water ≤ 8 is at 14." in text


def test_a_resumed_run_validates_only_what_is_new(tmp_path):
    def spent(**options):
        simulator = eo.Simulator(lambda x, u: bowl(x, u) ** 2)
        best = eo.minimize(simulator, XS, [0.0], checkpoint=path, **LIMITS | options)
        return simulator.evaluations, best

    path = tmp_path / "run.npz"
    assert spent(budget=9)[0] == 9
    assert [spent(budget=9, validation=OTHERS)[0] for _ in range(2)] == [10, 0]
    assert spent(budget=9, validation=OTHERS[:2])[0] == 4
    count, longer = spent()
    assert longer.validation is None and count == longer.evaluations - 9
    assert spent(validation=OTHERS)[0] == 5
    path.unlink()
    assert spent(budget=9, validation=OTHERS)[0] == 19
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("working", [0, 3, 16])
def test_a_validation_is_made_good_after_an_outage(tmp_path, working):
    options = LIMITS | {"budget": 9, "validation": OTHERS, "checkpoint": tmp_path / "run.npz"}
    down = eo.Simulator(lambda x, u: bowl(x, u) if down.evaluations < working else 1 / 0)
    with warnings.catch_warnings(action="ignore"), contextlib.suppress(eo.EvaluationError):
        eo.minimize(down, XS, [0.0], **options)
    mended = eo.Simulator(bowl)
    best = eo.minimize(mended, XS, [0.0], **options)
    assert mended.evaluations == 19 - working and best.validation.failures == 0
    assert list(best.simulations.id) == list(range(9))
    assert list(best.validation.simulations.id) == list(range(5))
    assert_allclose(best.validation.start_values, OTHERS**2)


@pytest.mark.parametrize("version", [3, 4])
def test_a_stored_validation_is_not_simulated_again(tmp_path, version):
    """Each sample was interrupted with two of the result's five simulations done."""
    shutil.copytree(DATA / f"run_v{version}", tmp_path, dirs_exist_ok=True)
    path = tmp_path / "validating.npz"
    stored = eo.load_run(path)
    simulator = eo.Simulator(field)
    best = run(simulator, budget=12, validation=OTHERS, checkpoint=path)
    assert simulator.evaluations == 3 and best.simulations.equals(stored.simulations)
    assert_allclose(best.validation.start_values, OTHERS)
    assert_allclose(best.validation.values, OTHERS * best.controls[0])
    assert repr(eo.load_run(path)) == repr(best)


def test_bad_validation_costs_no_run_and_loses_no_result():
    simulator = eo.Simulator(field)
    with pytest.raises(eo.EvaluationError, match="validation simulations at the start"):
        run(simulator, validation=["a file"])
    with pytest.raises(ValueError, match="validation="):
        run(simulator, validation=[])
    assert simulator.evaluations == 1
    with pytest.raises(TypeError, match="validation= do not work under jit"):
        jax.jit(lambda: eo.minimize(bowl, XS, [0.0], validation=OTHERS))()

    def stopping(error):
        def loss(x, u):
            if x not in XS and u[0] != 1:
                raise error
            return field(x, u)

        return run(eo.Simulator(loss), validation=OTHERS)

    with pytest.raises(KeyboardInterrupt) as caught:
        stopping(KeyboardInterrupt)
    with pytest.warns(RuntimeWarning, match="5 of the 5 validation simulations at the result"):
        best = stopping(OSError)
    assert_allclose([caught.value.result.controls, best.controls], 2, atol=0.01)
    assert not best.validation.feasible and "5 failed" in " ".join(repr(best).split())


def test_ask_and_tell_validate_last_and_can_resume_at_every_job(tmp_path):
    def opened():
        return eo.AskTell(XS, [0.0], **options, checkpoint=tmp_path / "run.npz")

    options, ids = LIMITS | {"budget": 12, "validation": OTHERS}, []
    while not (asked := opened()).done:
        jobs = asked.ask()
        asked.tell([bowl(*next(iter(jobs)))], ids=jobs.ids[:1])
        ids.append(jobs.ids[0])
    whole = eo.minimize(eo.Simulator(bowl), XS, [0.0], **options)
    assert ids == list(range(whole.evaluations + 10))
    assert repr(eo.load_run(tmp_path / "run.npz")) == repr(asked.result()) == repr(whole)
    assert repr(eo.AskTell(XS, [0.0], **options).finish(eo.Simulator(bowl))) == repr(whole)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(
    st.lists(st.tuples(st.integers(-5, 5), st.integers(0, 3)), min_size=1, max_size=8),
    st.sampled_from([0.1, 0.25, 0.5, 0.7, 0.9, 1]),
    st.sampled_from([(-np.inf, 2), (-2, np.inf), (-2, 1)]),
)
def test_a_chance_constraint_holds_if_enough_weight_is_within_its_limits(rows, share, limits):
    xs, weights = np.array([*rows, (0, 1)], float).T
    limit = eo.OutputConstraint("y", lower=limits[0], upper=limits[1], probability=share)
    simulator = eo.Simulator(lambda x, u: {"loss": 0, "y": x})
    check = eo.evaluate(simulator, xs, [0.0], weights=weights, constraints=limit)
    inside = (limits[0] <= xs) & (xs <= limits[1])
    assert check.feasible == (weights @ inside >= share * weights.sum() - 1e-9)


@pytest.mark.parametrize(("share", "deciding"), [(0.5, 5), (0.9, 9), (1, 10)])
def test_a_run_goes_up_to_the_realisation_that_decides_a_chance_constraint(share, deciding):
    limit = eo.OutputConstraint("water", upper=20, probability=share)
    simulator = eo.Simulator(lambda x, u: {"npv": u.sum(), "water": x * (u**2).sum()})
    options = {"lower": 0, "upper": 5, "budget": 200, "constraints": limit}
    best = eo.maximize(simulator, np.arange(1.0, 11), [3.0, 0.5], **options)
    assert best.feasible and f"in {100 * share:g}% is at" in repr(best)
    assert_allclose(best.value, (40 / deciding) ** 0.5, rtol=0.01)


@pytest.mark.parametrize(
    "options", [{"probability": 90}, {"probability": 0}, {"probability": 0.9, "risk": eo.cvar()}]
)
def test_a_wrong_probability_is_refused(options):
    with pytest.raises((TypeError, ValueError), match="probability"):
        eo.OutputConstraint("water", upper=1, **options)


@pytest.mark.parametrize(("lower", "upper", "met"), [(None, 3.5, 3), (2, 5, 3), (None, 9, 5)])
def test_a_chance_constraints_share_has_wilsons_interval(lower, upper, met):
    chance = eo.OutputConstraint("water", lower=lower, upper=upper, probability=0.8)
    constraints = [eo.OutputConstraint("npv", lower=0), chance]
    check = eo.evaluate(eo.Simulator(field), OTHERS, [1.0], constraints=constraints)
    expected = met / 5, *stats.binomtest(met, 5).proportion_ci(method="wilson")
    assert list(check.chances) == list(check.constraints)[1:]
    assert_allclose(list(check.chances.values()), [expected] * len(check.chances), atol=1e-4)
    assert f"is met in {met / 5:.0%}" in str(check)


def test_a_stored_validation_keeps_its_chances_and_tells_of_an_infeasible_start(tmp_path):
    chance = eo.OutputConstraint("water", upper=8, probability=0.6)
    options = {"constraints": chance, "validation": OTHERS, "checkpoint": tmp_path / "run.npz"}
    best = eo.maximize(eo.Simulator(field), XS, [3.0], **options, **LIMITS)
    stored = eo.load_run(tmp_path / "run.npz")
    assert stored.validation.chances == best.validation.chances
    assert stored.validation.chances["water ≤ 8 in 60%"][0] == pytest.approx(0.2)
    assert "at the start, which was beyond a limit" in " ".join(str(stored).split())


def test_the_sample_with_integers_and_a_validation_opens_and_goes_on(tmp_path):
    def fleet(x, u):
        cost = (u["ships"] * u["speed"] - 7 * x) ** 2 + (u["speed"] - 2.2) ** 2
        return {"cost": cost, "fuel": x * u["speed"]}

    path = shutil.copy(DATA / "run_v3" / "validated.npz", tmp_path)
    stored, others = eo.load_run(path), [0.8, 1.0, 1.6]
    assert_allclose(stored.validation.values, [fleet(x, stored.controls)["cost"] for x in others])
    assert stored.validation.chances["fuel ≤ 3 in 50%"][0] == pytest.approx(2 / 3)
    fuel = eo.OutputConstraint("fuel", upper=3, probability=0.5)
    options = {"lower": 0, "upper": 6, "integrality": {"ships": True}, "constraints": fuel}
    simulator, start = eo.Simulator(fleet), {"ships": 2, "speed": 3.0}
    best = eo.minimize(simulator, [0.9, 1.1], start, budget=40, checkpoint=path, **options)
    assert 0 < simulator.evaluations <= 10 and best.value <= stored.value
