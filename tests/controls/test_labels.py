"""Inputs as users have them: pandas objects, dicts of named controls, and None for no bound."""

import collections
import sys
import types

import cloudpickle
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxenopt as eo

WINDS = pd.DataFrame({"speed": [0.2, 0.4, 0.9], "layers": [1, 2, 3]}, ["calm", "mild", "gale"])
START = pd.Series({"west": 0.0, "east": 0.5})


def by_name(x, u):
    return (u["west"] - x["speed"]) ** 2 + (u["east"] - x["layers"]) ** 2


def by_position(x, u):
    return (u[0] - x[0]) ** 2 + (u[1] - x[1]) ** 2


def on_arrays(x, u):
    return by_position(np.asarray(x), np.asarray(u))


LOSSES = {
    "by name": eo.Simulator(by_name),
    "by position": eo.Simulator(on_arrays),
    "batched by name": eo.Simulator(by_name, batched=True),
    "batched by row": eo.Simulator(lambda xs, us: list(map(on_arrays, xs, us)), batched=True),
    "JAX by name": by_name,
    "JAX by position": by_position,
}


@pytest.mark.parametrize("loss", LOSSES.values(), ids=LOSSES)
def test_labels_are_honoured_in_whatever_order_they_come(loss):
    best = eo.minimize(
        loss,
        WINDS,
        START,
        lower={"east": None, "west": -1},
        upper=pd.Series({"east": 1.0, "west": None}),
        weights=pd.Series({"gale": 1, "calm": 3, "mild": 0}),
        budget=200,
    )
    assert list(best.controls.index) == ["west", "east"]
    assert_allclose(best.controls, [(3 * 0.2 + 0.9) / 4, 1], atol=0.05)
    assert list(best.history.to_xarray().control) == ["west", "east"]
    assert_array_equal(best.history.controls["east"][0], best.history.controls[0]["east"])


@pytest.mark.parametrize("name", ["lower", "weights", "x_mean"])
def test_labels_that_do_not_match_are_refused(name):
    with pytest.raises(ValueError, match=f"{name} is labelled .*'south'"):
        eo.minimize(eo.Simulator(by_name), WINDS, START, **{name: pd.Series({"south": 1, "x": 2})})


def test_a_row_keeps_its_name_its_text_and_its_integers_on_the_way_to_a_worker():
    rows = eo.AskTell(WINDS, START).ask().realisations
    row = cloudpickle.loads(cloudpickle.dumps(rows[2]))
    assert (row.name, row.speed, list(range(row["layers"]))) == ("gale", 0.9, [0, 1, 2])
    assert_array_equal(row, [0.9, 3])
    decks = WINDS.assign(deck=["a.dat", "bb.dat", "ccc.dat"])
    simulator = eo.Simulator(lambda x, u: len(x["deck"]) * u[0])
    assert_allclose(eo.plain(simulator, decks, [[0.0], [1.0]]), [6])


def test_the_mean_model_and_a_dict_of_series_go_by_label():
    simulator, us = eo.Simulator(lambda x, u: x["speed"] * u[0]), [[0.0], [1.0]]
    assert_allclose(eo.fragile(simulator, WINDS, us), [0.5])
    assert_allclose(eo.fragile(simulator, WINDS, us, x_mean={"layers": 2, "speed": 7}), [7])
    parts = {"speed": WINDS.speed, "layers": WINDS.layers[::-1] * 1.0}
    found = eo.plain(lambda x, u: x["speed"] * x["layers"] * u[0], parts, us)
    assert_allclose(found, [(WINDS.speed * WINDS.layers).mean()])


def test_a_table_of_controls_and_named_realisations_reach_the_record(tmp_path):
    start = pd.DataFrame(0.0, [2030, 2031], ["I2", "I10"])
    simulator = eo.Simulator(lambda x, u: (u.loc[2031, "I2"] - x.speed) ** 2 - u["I10"].sum())
    upper = pd.Series({"I10": 0.25, "I2": 1})
    path = tmp_path / "run.npz"
    best = eo.minimize(simulator, WINDS, start, lower=-1, upper=upper, budget=300, checkpoint=path)
    assert_allclose([*best.controls["I10"], best.controls.I2[2031]], [0.25, 0.25, 0.5], atol=0.05)
    assert list(best.simulations.label[:3]) == ["calm", "mild", "gale"]
    assert list(best.simulations)[5:7] == ["u[2030,I2]", "u[2030,I10]"]
    assert eo.load_run(path).controls.equals(best.controls)


def test_a_dict_of_controls_keeps_its_own_order():
    start, target = {"z": 0.0, "round": [0.0, 0.0], "a": 0.0}, np.array([0.1, 0.2, 0.3, 0.4])
    simulator = eo.Simulator(lambda u: ((np.hstack(list(u.values())) - target) ** 2).sum())
    best = eo.minimize(simulator, None, start, lower=-1, upper=1, budget=300)
    names = ["z", "round[0]", "round[1]", "a"]
    assert list(best.controls) == list(best.history.controls) == list(start)
    assert list(best.simulations)[4:8] == list(best.history.to_xarray().control) == names
    assert_allclose(best.history.to_xarray().controls[-1], target, atol=0.02)
    problem = eo.ScipyAdapter(
        simulator, None, start, lower=-1, upper={"a": 0.2, "z": 1, "round": 1}
    )
    assert problem.names == names and list(problem.bounds.ub) == [1, 1, 1, 0.2]
    assert_allclose(problem.jac(problem.start), -2 * target, atol=0.05)
    assert_allclose(np.hstack(list(problem.minimize().x.values())), [0.1, 0.2, 0.3, 0.2], atol=0.02)


def test_none_is_an_open_bound_and_nan_is_refused():
    simulator = eo.Simulator(lambda u: ((u + 1) ** 2).sum())
    best = eo.minimize(simulator, None, [1.0, 1.0], lower=[0, None], budget=200)
    assert_allclose(best.controls, [0, -1], atol=0.02)
    with pytest.raises(ValueError, match="None or ±inf"):
        eo.minimize(simulator, None, [1.0, 1.0], lower=[0, np.nan])


def test_a_jax_loss_never_pairs_equal_labels_by_position():
    xs = pd.DataFrame({"east": [1.0], "west": [2.0]})
    with pytest.raises(ValueError, match=r"another order.*xs\[start\.index\]"):
        eo.minimize(lambda x, u: ((u - x) ** 2).sum(), xs, START)


def test_a_jax_loss_shows_its_own_mistake_whichever_way_it_reads():
    def run(loss):
        eo.minimize(loss, WINDS, START, steps=1)

    with pytest.raises(KeyError, match="south"):
        run(lambda x, u: x["speed"] * u["south"])
    with pytest.raises(AttributeError, match="summ"):
        run(lambda x, u: (x[0] * u[0]).summ())
    with pytest.raises(AttributeError, match="summ"):
        run(lambda x, u: (x["speed"] * u["west"]).summ())


def test_a_batch_of_labelled_pairs_is_not_aligned_by_label():
    simulator = eo.Simulator(lambda xs, us: ((us - xs) ** 2).sum(1), batched=True)
    best = eo.minimize(simulator, WINDS, START, lower=-3, upper=3, budget=100)
    assert_allclose(best.controls, WINDS.mean(), atol=0.05)


def test_a_tuple_of_bounds_has_one_for_each_branch():
    simulator = eo.Simulator(lambda u: -u[0].sum() - u[1].sum())
    best = eo.minimize(
        simulator, None, (np.zeros(2), np.zeros(2)), lower=0, upper=(1, 2), budget=60
    )
    assert_allclose(best.controls, [[1, 1], [2, 2]], atol=0.01)


def test_a_named_tuple_of_numbers_is_one_array():
    point = collections.namedtuple("Point", "west east")
    jobs = eo.AskTell(None, point(1.0, 2.0), upper=point(3.0, 4.0)).ask()
    assert_array_equal(jobs.controls[0], [1, 2])


def test_a_half_imported_pandas_does_no_harm(monkeypatch):
    """A study imports it on one thread while others trace the loss."""
    monkeypatch.setitem(sys.modules, "pandas", types.ModuleType("pandas"))
    assert_allclose(eo.Gaussian([1.0, 2.0], std=[3.0, 4.0]).std, [3, 4])
