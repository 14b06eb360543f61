"""A run's record: its table, its outputs, its callback, and carrying it on."""

import pickle

import bowl_run
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from bowl_run import XS, bowl
from numpy.testing import assert_allclose, assert_array_equal

import jaxenopt as eo
from jaxenopt.evaluation.pairs import host_pairs
from jaxenopt.optimisation.method import MethodSpec
from jaxenopt.optimisation.record.record import Step
from jaxenopt.optimisation.request import METHODS


def three_outputs(x, u):
    return {"npv": 5 - bowl(x, u), "co2": u[0], "spare": np.nan if u[1] < -0.1 else 1.0}


def test_the_table_holds_every_simulation_as_it_was_run(method):
    calls = []

    def simulate(x, u):
        calls.append((XS.index(x.tolist()), *u))
        if len(calls) in (7, 20):
            raise KeyError(f"call {len(calls)}")
        return three_outputs(x, u)

    best = eo.maximize(
        eo.Simulator(simulate), XS, np.zeros(2), objective="npv", **bowl_run.OPTIONS, **method
    )
    table = best.simulations
    assert list(table) == [
        *("id", "round", "realisation", "purpose", "u[0]", "u[1]"),
        *("npv", "co2", "spare", "duration", "attempts", "error"),
    ]
    assert_array_equal(table[["realisation", "u[0]", "u[1]"]], calls)
    assert_array_equal(table.id, np.arange(best.evaluations))
    assert list(table.id[table.error.notna()]) == [6, 19] and best.failures == 2
    assert "KeyError: 'call 20'" in table.error[19] and "in simulate" in table.error[19]
    assert best.first_error == "KeyError: 'call 7'"
    sound = table[table.error.isna()]
    expected = [5 - bowl(XS[m], u) for m, *u in np.array(calls, object)[sound.id]]
    assert_allclose(sound.npv, expected)
    assert sound.spare.isna().any()  # An output that is not used fails nothing.
    assert (table.purpose[:4] == "start").all() and (table.duration > 0).all()
    assert_allclose([best.outputs["npv"], best.outputs["co2"]], [best.value, best.controls[0]])
    assert pickle.loads(pickle.dumps(best)).simulations.equals(table)


def test_maximize_is_the_mirror_image_of_minimize(method):
    options = bowl_run.OPTIONS | method | {"risk": eo.cvar(0.5)}
    low = eo.minimize(eo.Simulator(bowl), XS, np.zeros(2), **options)
    high = eo.maximize(eo.Simulator(lambda x, u: -bowl(x, u)), XS, np.zeros(2), **options)
    assert_array_equal(high.history.controls, low.history.controls)
    for name in ("value", "best_value", "gradient"):
        assert_array_equal(getattr(high.history, name), -getattr(low.history, name))
    assert_allclose(high.value, np.sort([-bowl(x, high.controls) for x in XS])[:2].mean())


@pytest.mark.parametrize("objective", [{"b": 1, "a": -0.5}, [1, -0.5, 0], {0: 1, -2: -0.5}])
def test_weights_on_outputs_move_the_optimum_also_under_jit(objective):
    def loss(x, u):
        return {"b": ((u - x) ** 2).sum(), "a": u[0], "c": jnp.nan}

    def run(loss):
        return eo.minimize(loss, XS, np.zeros(2), objective=objective, lower=-1, upper=1, steps=40)

    recorded = run(loss)
    assert list(recorded.outputs) == ["b", "a", "c"]
    compiled = jax.jit(lambda: run(loss))()
    assert compiled.simulations is None
    assert_allclose([recorded.controls, compiled.controls], [[0.65, -0.2]] * 2, atol=0.02)


def test_a_simulator_under_jit_takes_an_objective():
    def run():
        simulator = eo.Simulator(three_outputs)
        return eo.maximize(simulator, XS, np.zeros(2), objective="npv", **bowl_run.OPTIONS)

    best = jax.jit(run)()
    assert_allclose(best.value, np.mean([5 - bowl(x, best.controls) for x in XS]))
    assert_allclose(best.controls, [0.4, -0.2], atol=0.1)


@pytest.mark.parametrize(("wrong", "message"), [(None, "objective="), ("NPV", "no output 'NPV'")])
def test_a_wrong_objective_costs_one_simulation_which_is_kept(tmp_path, wrong, message):
    simulator, options = eo.Simulator(three_outputs), {"checkpoint": tmp_path / "run.npz"}
    with pytest.raises(ValueError, match=message):
        bowl_run.run(simulator, objective=wrong, **options)
    assert simulator.evaluations == 1
    assert bowl_run.run(simulator, objective="co2", **options).evaluations == simulator.evaluations


@pytest.mark.parametrize("shape", [(), (1,), (1, 1), (1, 1, 1)])
def test_a_result_with_one_element_is_a_number(shape):
    single = eo.Simulator(lambda x, u: np.reshape(bowl(x, u), shape))
    batched = eo.Simulator(lambda xs, us: ((us - xs) ** 2).sum(1).reshape(-1, *shape), batched=True)
    expected = bowl_run.run(eo.Simulator(bowl), steps=1)
    for loss in (single, batched):
        assert_array_equal(
            bowl_run.run(loss, steps=1).simulations.value, expected.simulations.value
        )
    gradient = eo.stosag(lambda x, u: (3 * u[0]).reshape(shape), [0.0, 1.0], [[0.0], [1.0]])
    assert_allclose(gradient, [[3]] if shape == (1,) else [3])


def test_a_callback_sees_each_round_and_can_stop_a_run_that_resumes(tmp_path, method):
    seen, simulator = [], eo.Simulator(bowl)
    options = method | {"checkpoint": tmp_path / "run.npz"}

    def callback(result):
        seen.append(result)
        assert eo.load_run(options["checkpoint"]).simulations.equals(result.simulations)
        return np.int32(len(seen)) == 5

    stopped = bowl_run.run(simulator, callback=callback, **options)
    assert [result.simulations["round"].max() for result in seen] == [0, 1, 2, 3, 4]
    assert stopped.status == eo.load_run(options["checkpoint"]).status == eo.Status.STOPPED
    assert stopped.evaluations == simulator.evaluations == seen[-1].evaluations
    resumed = bowl_run.run(simulator, callback=lambda result: result.value, **options)
    assert_array_equal(resumed.controls, bowl_run.run(eo.Simulator(bowl), **method).controls)
    assert resumed.evaluations == simulator.evaluations


@pytest.mark.parametrize("form", ["dicts", "columns", "frame"])
def test_ask_tell_takes_outputs_in_any_form(form):
    import pandas as pd

    options = bowl_run.OPTIONS | {"objective": "npv", "steps": 2}
    run = eo.AskTell(XS, np.zeros(2), maximize=True, **options)
    while not run.done:
        jobs = run.ask()
        rows = [three_outputs(x, u) for x, u in jobs]
        frame = pd.DataFrame(rows, jobs.ids)
        run.tell({"dicts": rows, "columns": frame.to_dict("list"), "frame": frame[::-1]}[form])
    expected = eo.maximize(eo.Simulator(three_outputs), XS, np.zeros(2), **options)
    assert run.result().simulations.npv.equals(expected.simulations.npv)


@pytest.mark.parametrize(
    ("first", "then"),
    [
        ({"budget": 60}, {"budget": 140}),
        ({"budget": None, "steps": 3}, {"budget": None, "steps": 9}),
    ],
)
@pytest.mark.parametrize("broken", [False, True], ids=["finished", "interrupted"])
def test_wider_limits_carry_a_run_on_and_repeat_nothing(tmp_path, method, first, then, broken):
    calls, options = [], method | {"checkpoint": tmp_path / "run.npz"}
    simulator = eo.Simulator(lambda x, u: calls.append((*x, *u)) or bowl(x, u))
    short = bowl_run.run(
        simulator, **first, **options, callback=lambda r: broken and r.evaluations > 12
    )
    long = bowl_run.run(simulator, **then, **options)
    assert long.simulations[: short.evaluations].equals(short.simulations)
    assert short.evaluations < long.evaluations == len(calls) == len(set(calls))
    assert long.steps == 9 if "steps" in then else 130 < long.evaluations <= 140
    assert long.value <= short.value
    again = bowl_run.run(simulator, **then, **options)
    assert again.evaluations == len(calls) and again.status == long.status != eo.Status.OK


@pytest.mark.parametrize(
    ("optimizer", "name"),
    [
        (optax.contrib.sam(optax.sgd(0.1), optax.sgd(0.01)), "sam"),
        (optax.lookahead(optax.sgd(0.1), 2, 0.5), "lookahead"),
        (optax.chain(optax.clip(1), optax.contrib.sophia(0.1)), "sophia"),
    ],
)
def test_an_optimiser_that_cannot_work_is_refused_with_the_reason(optimizer, name):
    simulator = eo.Simulator(bowl)
    for loss in (simulator, lambda x, u: u.sum()):
        with pytest.raises(TypeError, match=f"optax's {name} .* Use another"):
            bowl_run.run(loss, optimizer=optimizer)
    assert simulator.evaluations == 0


@pytest.mark.parametrize("kind", ["jax", "simulator", "batched"])
def test_random_keys_are_realisations_like_any_other(tmp_path, method, kind):
    def loss(x, u):
        return ((u - x["centre"] - 0.1 * jax.random.normal(x["key"], (2,))) ** 2).sum()

    xs = {"key": eo.seed_keys(0, 4), "centre": np.array(XS)}
    given = {"jax": loss, "simulator": eo.Simulator(loss)}
    given["batched"] = eo.Simulator(jax.jit(jax.vmap(loss)), batched=True)
    options = {"lower": -1, "upper": 1, "budget": 40, "checkpoint": tmp_path / "run.npz", **method}
    best = eo.minimize(given[kind], xs, np.zeros(2), **options)
    assert_allclose(best.value, jax.vmap(loss, (0, None))(xs, best.controls).mean())
    with pytest.raises(ValueError, match="other settings"):
        eo.minimize(given[kind], xs | {"key": eo.seed_keys(1, 4)}, np.zeros(2), **options)


def test_a_new_method_is_one_spec(tmp_path, monkeypatch):
    class Halving:
        scales, expected_cost, takes_any_pairs = np.ones(1), 8, False

        def __init__(self, task, key, start):
            self.task, self.start = task, np.array(start)

        def described(self):
            return {}

        def iterate(self, last, recall):
            done = 0 if last is None else int(last.state["done"])
            for number in range(done + 1, self.task.steps + 1):
                u = self.start / 2**number
                value = (
                    yield "score", host_pairs(np.tile(u[:, None], 2), np.arange(2))
                ).values.mean()
                row = dict(
                    zip(eo.History._fields, (u, value, value, u, u, 2 * number, 0), strict=True)
                )
                status = eo.Status.STEPS_DONE * (number == self.task.steps)
                state = {"done": np.array(number)}
                yield Step(row=row, controls=u, value=value, status=status, missing=0, state=state)

    monkeypatch.setitem(METHODS, "halving", MethodSpec("halving", Halving, {}))
    simulator = eo.Simulator(lambda x, u: x * u[0])
    for steps in (2, 3):
        options = {"method": "halving", "steps": steps, "checkpoint": tmp_path / "run.npz"}
        best = eo.minimize(simulator, [1.0, 3.0], [8.0], **options)
    assert (best.value, best.method, simulator.evaluations) == (2, "halving", 6)
