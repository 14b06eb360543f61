"""Values from a simulator and from `tell`: missing ones, text, extra outputs, and ids."""

import collections
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxenopt as eo

XS, BOX = [1.0, 2.0, 6.0], {"lower": -5, "upper": 5, "budget": 24}
WATER = {"constraints": eo.OutputConstraint("water", upper=99)}
MISSING = [None, pd.NA, np.ma.masked, np.ma.masked_equal([-9.0], -9), np.ma.masked_equal(-9.0, -9)]
Case = collections.namedtuple("Case", "depth wells")


def cost(x, u):
    return float((u[0] - x) ** 2)


def minimized(function, **options):
    return eo.minimize(eo.Simulator(function), XS, [0.0], **BOX | options)


@pytest.mark.parametrize("missing", MISSING, ids=repr)
@pytest.mark.parametrize("dress", [lambda v: v, lambda v: {"cost": v}, lambda v: [v]])
def test_a_missing_result_is_a_failure(missing, dress):
    best = minimized(lambda x, u: dress(missing if x == 2 else cost(x, u)), budget=9)
    assert (best.simulations.error.notna() == (best.simulations.realisation == 1)).all()
    assert best.history.value[0] == (1 + 36) / 2


@pytest.mark.parametrize(
    "values",
    [
        np.ma.masked_equal([1.0, -9999.0, 9.0], -9999),
        list(np.ma.masked_equal([1, -9999, 9], -9999)),
        {"cost": np.ma.masked_equal([1.0, -9999.0, 9.0], -9999)},
        [1.0, pd.NA, 9.0],
        pd.array([1, None, 9], "Int64"),
        pd.Series([1, None, 9], dtype="Float64"),
        pd.DataFrame({"cost": [1.0, pd.NA, 9.0]}),
        pd.DataFrame({"cost": [1.0, "crashed", 9.0], "host": list("abc")}),
        [{"cost": 1}, {"cost": None}, {"cost": 9, "warnings": "many"}],
    ],
)
def test_so_is_one_that_is_told_or_in_a_batch(values):
    run = eo.AskTell(XS, [0.0], **BOX)
    run.tell(values)
    assert (run.result().value, run.result().failures) == (5, 1)
    batched = eo.Simulator(lambda xs, us: values, batched=True)
    found = eo.minimize(batched, XS, [0.0], callback=lambda _: True, **BOX)
    assert (found.value, found.failures) == (5, 1)


def test_text_and_occasional_outputs_are_kept_also_through_a_file(tmp_path, method):
    def chatty(x, u):
        extra = {"warnings": 2} if u[0] > 0.2 else {"warnings": []}
        return {"host": f"node {x:g}", "cost": cost(x, u), "log": tmp_path} | extra

    best = minimized(chatty, checkpoint=tmp_path / "run.npz", **method)
    assert best.value == minimized(cost, **method).value and not best.failures
    assert set(best.outputs) == {"cost", "warnings"}
    for table in (best.simulations, eo.load_run(tmp_path / "run.npz").simulations):
        assert list(table.host) == [f"node {XS[index]:g}" for index in table.realisation]
        assert set(table.log) == {str(tmp_path)}
        assert (table.warnings.notna() == (table["u[0]"] > 0.2)).all() and table.warnings.any()
    assert (
        minimized(chatty, checkpoint=tmp_path / "run.npz", objective="cost", **method).value
        == best.value
    )


def test_the_first_success_settles_the_objective():
    def shuffled(x, u):
        items = [("npv", "crashed" if (x, u[0]) == (1, 0) else cost(x, u)), ("water", u[0])]
        return dict(items[:: -1 if u[0] else 1])

    best = minimized(shuffled, **WATER)
    assert best.value == pytest.approx(best.outputs["npv"]) and best.failures == 1
    assert "'crashed' for npv" in best.first_error
    with pytest.raises(ValueError, match="put 'cost' first"):
        minimized(lambda x, u: {"cpu": 1.0} if x == 1 else {"cost": cost(x, u), "cpu": 1.0})


def test_the_columns_of_a_told_table_do_not_pick_the_objective():
    table = pd.DataFrame({"water": [7.0, 8.0, 9.0], "npv": [1.0, 2.0, 3.0]})
    run = eo.AskTell(XS, [0.0], **BOX, **WATER)
    run.tell(table)
    assert run.result().value == pytest.approx(2)
    run = eo.AskTell(XS, [0.0], **BOX, **WATER)
    for values in (table.assign(cpu=1.0), table.to_dict("list"), table.to_dict("records")):
        with pytest.raises(ValueError, match="objective="):
            run.tell(values)
    run.tell(table)
    assert run.result().value == pytest.approx(2)


@pytest.mark.parametrize("names", [("cpu", "npv", "water"), ("water", "npv")])
def test_nor_does_the_order_of_a_dict_and_the_refusal_loses_nothing(tmp_path, names):
    def loss(x, u):
        return {name: (u[0] - x) ** 2 if name == "npv" else 1.0 for name in names}

    simulator = eo.Simulator(loss)
    options = BOX | WATER | {"budget": 9, "checkpoint": tmp_path / "run.npz"}
    for wrong in (loss, simulator, simulator):
        with pytest.raises(ValueError, match="objective="):
            eo.minimize(wrong, XS, [0.0], **options)
    assert simulator.evaluations <= 2
    best = eo.minimize(simulator, XS, [0.0], objective="npv", **options)
    assert best.history.value[0] == pytest.approx(41 / 3)
    assert best.evaluations == simulator.evaluations


def test_a_run_that_was_begun_for_the_first_of_several_outputs_goes_on(tmp_path):
    def loss(x, u):
        return {"npv": cost(x, u), "water": 1.0, "cpu": 2.0}

    options = WATER | {"checkpoint": tmp_path / "run.npz"}
    minimized(loss, objective=0, budget=9, **options)
    best = minimized(loss, budget=15, **options)
    assert best.value == pytest.approx(best.outputs["npv"]) and best.evaluations > 9


@pytest.mark.parametrize(
    "tell",
    [
        lambda run, t: run.tell(t["loss"], ids=t["id"]),
        lambda run, t: run.tell(t[["loss"]], ids=list(t["id"])),
        lambda run, t: run.tell(t.set_axis([1, 0, 2])["loss"], ids=t.set_axis([1, 0, 2])["id"]),
        lambda run, t: run.tell(t.set_axis(list("abc"))["loss"], ids=t["id"].to_numpy()),
        lambda run, t: run.tell(t),
        lambda run, t: run.tell(t, ids=t["id"]),
        lambda run, t: run.tell(t.set_index("id")),
        lambda run, t: run.tell(t.set_index("id")["loss"].rename_axis(None)),
        lambda run, t: run.tell(t.to_dict("list")),
        lambda run, t: run.tell(t.to_dict("records")),
        lambda run, t: run.tell(t, ids=sorted(t["id"])),
        lambda run, t: run.tell(t.set_index("id"), ids=sorted(t["id"])),
        lambda run, t: run.tell({"loss": t.set_index("id")["loss"]}, ids=sorted(t["id"])),
    ],
)
def test_each_value_goes_to_its_own_job(tell):
    run = eo.AskTell(XS, [0.0], **BOX)
    for _ in range(2):
        jobs = run.ask()
        rows = [(number, cost(*pair)) for number, pair in zip(jobs.ids, jobs, strict=True)]
        tell(run, pd.DataFrame([rows[2], *rows[:2]], columns=["id", "loss"]))
    table = run.result().simulations
    assert_allclose(table.iloc[:, 5], (table["u[0]"] - np.take(XS, table.realisation)) ** 2)


@pytest.mark.parametrize(
    ("values", "ids"),
    [
        (pd.Series([5.0, 6.0, 7.0], [2, 0, 1]), [0, 1, 2]),
        (pd.Series([5.0, 6.0, 7.0], [0, 1, 2]), [2, 0, 1]),
        ({"cost": pd.Series([5.0, 6.0, 7.0], [2, 0, 1])}, [0, 1, 2]),
        (pd.Series([5.0, 6.0, 7.0], list("abc")), pd.Series([0, 1, 2], list("cab"))),
        (pd.Series([5.0, 6.0, 7.0], list("abc")), None),
        (pd.DataFrame({"id": [1, 2], "cost": 5.0}), [0, 1]),
        (pd.DataFrame({"id": [1, 2], "cost": 5.0}).set_index("id"), [0, 1]),
    ],
)
def test_labels_that_contradict_the_ids_are_refused(values, ids):
    run = eo.AskTell(XS, [0.0], **BOX)
    with pytest.raises(ValueError, match="ids="):
        run.tell(values, ids=ids)
    assert len(run.ask()) == 3


def test_durations_go_by_label_too():
    run = eo.AskTell(XS, [0.0], **BOX)
    run.tell(pd.Series({2: 7.0, 0: 5.0, 1: 6.0}), duration=pd.Series({1: 60, 2: 70, 0: 50}))
    table = run.result().simulations
    assert list(table.value) == [5, 6, 7] and list(table.duration) == [50, 60, 70]


def test_what_one_process_asks_for_after_overwriting_the_next_can_tell(tmp_path):
    def opened(**more):
        return eo.AskTell(XS, [0.0], checkpoint=tmp_path / "run.npz", **BOX, **more)

    old = opened()
    for _ in range(3):
        old.tell([cost(*pair) for pair in old.ask()])
    jobs = opened(overwrite=True).ask()
    opened().tell([cost(*pair) for pair in jobs])
    assert list(eo.load_run(tmp_path / "run.npz").simulations.value) == [1, 4, 36]


@pytest.mark.parametrize(
    ("xs", "depth"),
    [
        (
            [pd.DataFrame({"depth": [n, n], "wells": [7, 8]}) for n in (1.0, 3.0)],
            lambda x: x.loc[1, "depth"],
        ),
        ([Case(1.0, 7), Case(3.0, 8)], lambda x: x._asdict()["depth"] * isinstance(x, Case)),
        ([Case(1.0, 7), Case(3.0, 8)], lambda x: pickle.loads(pickle.dumps(x)).depth),
        ([np.ma.masked_equal([n, -9], -9) for n in (1.0, 3.0)], lambda x: x.mean()),
    ],
)
def test_realisations_keep_their_names(xs, depth):
    simulator = eo.Simulator(lambda x, u: depth(x) * u[0])
    assert_allclose(eo.plain(simulator, xs, [[0.0], [1.0]]), [2])
    if not isinstance(xs[0], np.ma.MaskedArray):
        assert_allclose(eo.fragile(simulator, xs, [[0.0], [1.0]]), [2])
