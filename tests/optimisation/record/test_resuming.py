"""A resumed run is the same run, and what an outage took from it is run again."""

import dataclasses
import datetime
import functools
import logging
import shutil
import subprocess
import tempfile
import types
import warnings
from pathlib import Path

import bowl_run
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray
from helpers import DATA
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint as Linear

import jaxenopt as eo

BOX = {"lower": -5, "upper": 5, "budget": 12}
GAS = Linear([[2e5, 1e5]], ub=5e6)
TABLE = pd.DataFrame({"realisation": [0, 1], "u[0]": 1.0, "u[1]": 0.5, "a": [1e9, 2.0], "b": 1.0})
Case = dataclasses.make_dataclass("Case", ["depth"], frozen=True)


class Model:
    def __init__(self, depth, cache=None):
        self.depth, self._cache, self.itself = depth, cache, self
        self.log = logging.getLogger(f"model {id(self)}")


class Slotted:
    __slots__ = ("depth",)

    def __init__(self, depth):
        self.depth = depth


@pytest.fixture
def opened(tmp_path):
    def open_and_tell(xs=(1.0, 3.0), start=(0.0, 0.0), **options):
        start = list(start) if isinstance(start, tuple) else start
        options = BOX | {"objective": "a", "method": "surrogate"} | options
        run = eo.AskTell(xs, start, checkpoint=tmp_path / "run.npz", **options)
        run.tell([{"a": 1.0 + n, "b": 1.0} for n in run.ask().ids])

    return open_and_tell


@pytest.mark.parametrize(
    "make",
    [
        Case,
        Model,
        Slotted,
        lambda n: types.SimpleNamespace(inner=[Case({"depth": np.arange(3) * n})]),
        lambda n: pd.DataFrame({"depth": [n, n], "zone": ["a", "b"]}),
        lambda n: pd.DataFrame({f"depth {n > 3}": [1.0, 2.0]}),
        lambda n: xarray.DataArray([1.0, 2.0], {"x": [0, n]}),
        lambda n: 1_700_000_000 + n,
        lambda n: 2**80 + n,
        lambda n: 1.7e9 + n,
        lambda n: [1e12, 1e-50 * n],
        lambda n: datetime.date(2020, 1, n),
        lambda n: {"deck": Path(f"{n}.DATA"), "wells": {n, 9}},
        lambda n: np.ma.masked_array([1.0, 2.0], [n > 3, False]),
    ],
)
def test_realisations_of_any_type_are_compared(opened, make):
    opened([make(1), make(3)])
    opened([make(1), make(3)])
    with pytest.raises(ValueError, match="the realisations have changed"):
        opened([make(1), make(4)])


def test_another_container_or_another_machines_rounding_is_no_change(opened):
    xs = np.random.default_rng(0).normal(size=(2, 3000))
    opened(xs, weights=[1, 3], std=0.5)
    opened(list(np.nextafter(xs, 9)), weights=np.array([0.25, 0.75]), std=[0.5, 0.5])


def test_what_ask_and_tell_cannot_check_gets_a_warning(opened):
    opened([Model(1), Model(3)])
    with pytest.warns(UserWarning, match="private attributes of the realisations"):
        opened([Model(1), Model(3, cache=7)])
    opened([np.sin, lambda u: u], overwrite=True)
    opened([np.sin, lambda u: u])
    with pytest.warns(UserWarning, match="the code or"):
        opened([np.sin, lambda u: 2 * u])


@pytest.mark.parametrize(
    ("make", "read"),
    [
        (lambda n: Model(1, n), lambda x: x._cache),
        (lambda n: lambda: n, lambda x: x()),
        (lambda n: functools.partial(abs, n), lambda x: x()),
        (np.random.default_rng, lambda x: x.random()),
    ],
)
def test_a_hidden_change_in_the_realisations_is_found_by_simulating(tmp_path, make, read):
    simulator = eo.Simulator(lambda x, u: read(x) * u[0])
    xs = [make(1), make(3)]
    for same in (xs, xs, [make(1), make(3)]):
        eo.evaluate(simulator, same, [1.0], checkpoint=tmp_path / "r")
    assert simulator.evaluations == 2
    with pytest.raises(ValueError, match="private attributes of the realisations changed"):
        eo.evaluate(simulator, [make(1), make(4)], [1.0], checkpoint=tmp_path / "r")


def test_caches_and_realisations_that_the_simulator_changes_do_not_block_a_resume(tmp_path):
    def simulate(model, u):
        model.latest = u
        return (u[0] - model.depth) ** 2

    def run(xs, budget):
        options = BOX | {"budget": budget, "checkpoint": tmp_path / "r"}
        return eo.minimize(simulator, xs, [0.0], **options)

    simulator, xs = eo.Simulator(simulate), [Model(1), Model(3)]
    run(xs, 12)
    best = run(xs, 20)
    assert best.value < 1.1 and simulator.evaluations == best.evaluations
    assert run([Model(1), Model(3, cache=7)], 20).value == best.value
    assert simulator.evaluations == best.evaluations + 2


def test_an_edited_jax_loss_goes_on_only_if_every_stored_pair_agrees(tmp_path, monkeypatch):
    def run(edit=lambda x, u: 0.0, side=1.0, names=("f", "g")):
        def loss(x, u):
            f = 1e9 + (u[0] - x) ** 2 + edit(x, u)
            return dict(zip(names, (f, side * u[0]), strict=True))

        options = {"objective": "f", "validation": [2.0, 9.0], "checkpoint": path}
        return eo.minimize(loss, [1.0, 3.0], [0.0], **options, **BOX)

    path = tmp_path / "r"
    first = run()
    before = path.read_bytes()
    rare = first.simulations["u[0]"][3]
    for change in (
        {"edit": lambda x, u: jnp.where(u[0] == rare, 0.01, 0)},
        {"edit": lambda x, u: jnp.where(u[0] == rare, jnp.nan, 0)},
        {"side": np.array([2.0])[0]},
        {"names": ("g", "f")},
    ):
        with pytest.raises(ValueError, match="the loss changed"):
            run(**change)
    assert path.read_bytes() == before
    elsewhere = run(lambda x, u: jnp.where(x > 8, 5.0, 0))
    assert elsewhere.simulations.equals(first.simulations)
    assert_allclose(elsewhere.validation.values - first.validation.values, [0, 5])
    monkeypatch.setattr(eo.Simulator, "simulate", lambda *_, **__: pytest.fail("It ran again."))
    run(lambda x, u: jnp.where(x > 8, 5.0, 0))


def test_an_old_file_is_checked_against_a_jax_loss(tmp_path):
    path = shutil.copy(DATA / "run_v1.npz", tmp_path)
    with pytest.raises(ValueError, match="the loss changed"):
        bowl_run.run(lambda x, u: ((u - x) ** 2).sum() * 1.001, checkpoint=path)
    assert bowl_run.run(lambda x, u: (u - x) @ (u - x), checkpoint=path).evaluations > 29


@pytest.mark.parametrize(
    ("option", "old", "new", "message"),
    [
        ("constraints", Linear([[1, -1]], lb=0), Linear([[1, -1]], ub=0), "limits of the linear"),
        ("constraints", Linear([[0, 1]], ub=4), Linear([[0, 1]], 0, 4), "limits of the linear"),
        ("constraints", *([GAS, Linear([[1, 0]], ub=ub)] for ub in (3, 0.5)), "limits of the"),
        ("constraints", *([GAS, Linear([[a, 0]], ub=3)] for a in (1, 2)), "the linear constraints"),
        ("constraints", *(eo.OutputConstraint(n, upper=9) for n in "ab"), "constraints' outputs"),
        ("constraints", *(eo.OutputConstraint("b", upper=n) for n in (8, 9)), "constraints was"),
        (
            "constraints",
            *(eo.OutputConstraint("b", upper=9, risk=eo.mean_std(n)) for n in (1, 2)),
            "risk of constraint 0",
        ),
        ("upper", [5, np.inf], [5, 1e300], "bounds"),
        ("objective", "a", "b", "objective"),
        ("objective", {"a": 1, "b": 1e-9}, {"a": 1, "b": 2e-9}, "objective"),
        ("weights", [1, 1e-7], [1, 2e-7], "weights"),
        ("std", [1e6, 1], [1e6, 2], "std or cov"),
        ("risk", None, lambda v, w: (w * v).sum() + (v.max() - 50).clip(0), "risk"),
        ("risk", *(lambda v, w, n=n: w @ v + (v.max() - n).clip(0) for n in (1e6, 1e7)), "trace"),
        ("start", pd.Series({"p": 0.0, "q": 0.0}), pd.Series({"q": 0.0, "p": 0.0}), "names"),
        ("earlier", TABLE, TABLE.assign(a=[1e9, 3.0]), "simulation 1 of earlier.* its a"),
        ("earlier", TABLE, TABLE.assign(realisation=[1, 0]), "its realisation"),
        ("earlier", TABLE, TABLE.assign(error=[None, "lost"]), "its error"),
        ("earlier", TABLE, None, "earlier had 2 rows and now has 0"),
    ],
)
def test_a_change_is_refused_by_name_and_the_file_is_left(
    opened, tmp_path, option, old, new, message
):
    opened(**{option: old})
    opened(**{option: old})
    before = (tmp_path / "run.npz").read_bytes()
    with pytest.raises(ValueError, match=message):
        opened(**{option: new})
    assert (tmp_path / "run.npz").read_bytes() == before


def test_earlier_rows_do_not_count_against_a_budget_that_a_resume_adds(opened):
    table = pd.concat([TABLE] * 10)
    opened(earlier=table, budget=None, steps=3)
    opened(earlier=table, budget=12)


def field(x, u):
    return {"npv": x.depth * u["west"] + u["east"], "water": u["west"] ** 2}


def stored_run(path, budget, limit=4, depths=(1, 3), simulate=field):
    """The run in tests/data/run_v*/constrained.npz, which had a budget of 12."""
    limits = [Linear([[1, 1]], ub=limit), eo.OutputConstraint("water", upper=4)]
    table = {"realisation": [0], "west": 0.5, "east": 0.5, "npv": 1.0, "water": 0.25}
    options = {"constraints": limits, "earlier": pd.DataFrame(table), "lower": 0, "upper": 5}
    start = {"west": 1.0, "east": 1.0}
    return eo.maximize(
        eo.Simulator(simulate),
        list(map(Case, depths)),
        start,
        budget=budget,
        checkpoint=path,
        **options,
    )


@pytest.mark.parametrize("version", [2, 3])
def test_a_stored_run_with_constraints_and_a_table_is_carried_on(tmp_path, version):
    path = shutil.copy(DATA / f"run_v{version}" / "constrained.npz", tmp_path)
    before = eo.load_run(path)
    assert before.value == before.outputs["npv"] and len(before.simulations) == 13
    assert version == 2 or set(before.simulations.host.dropna()) == {"node"}
    with pytest.raises(ValueError, match="limits"):
        stored_run(path, 40, limit=2)
    with warnings.catch_warnings(record=True, action="always") as said:
        best = stored_run(path, 40)
    assert ["realisations, which its old format" in str(w.message) for w in said] == [True] * (
        version == 2
    )
    assert best.simulations.npv[:13].equals(before.simulations.npv)
    assert_allclose(list(best.controls.values()), [2, 2], atol=0.02)
    with pytest.raises(ValueError, match="realisations have changed"):
        stored_run(path, 40, depths=(1, 4))


def with_outage(path, method, fails=lambda count: None):
    def loss(x, u):
        if reason := fails(simulator.evaluations):
            raise reason if isinstance(reason, Exception) else RuntimeError(reason)
        return ((u - x) ** 2).sum()

    simulator, options = eo.Simulator(loss), BOX | {"budget": 40} | method
    return eo.minimize(
        simulator, np.linspace(1, 3, 4), [0, 0], checkpoint=path, **options
    ), simulator


def test_an_outage_is_made_good_however_late_it_began(tmp_path, method):
    clean, _ = with_outage(None, method)
    for left in (1, 2, 4, 5, 6, 9):
        path, working = tmp_path / f"{left}.npz", clean.evaluations - left
        with_outage(path, method, lambda count, working=working: count >= working and "no licence")
        if left == 2:  # A resume may come too soon.
            with_outage(path, method, lambda _: "no licence")
        best, simulator = with_outage(path, method)
        assert (best.value, best.failures, simulator.evaluations) == (clean.value, 0, left)
        assert with_outage(path, method)[1].evaluations == 0


def test_a_simulation_that_was_killed_with_its_job_is_run_again(tmp_path):
    def fails(count):
        if count == 11:
            raise KeyboardInterrupt
        return {8: subprocess.CalledProcessError(143, "srun"), 9: "a singular matrix"}.get(count)

    with pytest.raises(KeyboardInterrupt):
        with_outage(tmp_path / "r", {"size": 4}, fails)
    assert list(with_outage(tmp_path / "r", {"size": 4})[0].simulations.error.dropna().index) == [9]


class Killed(BaseException):
    pass


class AnyHistory(RuleBasedStateMachine):
    """Whatever happens to a run, its file holds the truth, and no success is run again."""

    @initialize(key=st.integers(0, 99), maximize=st.booleans())
    def begin(self, key, maximize):
        self.folder, self.succeeded, self.maximize = Path(tempfile.mkdtemp()), [], maximize
        limits = [Linear([[1, 1]], ub=2), eo.OutputConstraint("water", upper=1)]
        self.options = {"key": key, "lower": -3, "upper": 3, "budget": 15, "constraints": limits}
        self.options |= {"checkpoint": self.folder / "run.npz", "maximize": maximize}
        self.xs = [Case(0.5), Case(1.0), Case(2.0)]
        self.resume()

    def teardown(self):
        shutil.rmtree(self.folder)

    def outputs(self, x, u):
        return {"loss": (-1) ** self.maximize * ((u - x.depth) ** 2).sum(), "water": x.depth * u[0]}

    def simulate(self, x, u):
        self.succeeded.append((self.xs.index(x), *u))
        return self.outputs(x, u)

    @rule()
    def resume(self):
        self.run = eo.AskTell(self.xs, [0.0, 0.0], **self.options)

    @precondition(lambda self: not self.run.done)
    @rule(
        random=st.randoms(use_true_random=False), failure=st.sampled_from([(), (None,), (pd.NA,)])
    )
    def ask_and_tell_some(self, random, failure):
        jobs = self.run.ask()
        rows, pairs = random.sample(range(len(jobs)), random.randint(1, len(jobs))), list(jobs)
        values = [*failure, *(self.simulate(*pairs[row]) for row in rows[len(failure) :])]
        self.run.tell(pd.Series(values, dtype=object), ids=jobs.ids[rows])

    @rule(working=st.integers(0, 8), then=st.sampled_from(["outage", "kill", "nothing"]))
    def simulate_until(self, working, then):
        def loss(x, u):
            if simulator.evaluations >= working and then != "nothing":
                raise Killed if then == "kill" else OSError("no licence")
            return self.simulate(x, u)

        self.resume()
        try:
            self.run.finish(simulator := eo.Simulator(loss))
        except (Killed, eo.EvaluationError):
            self.resume()

    @rule()
    def raise_the_budget(self):
        self.options["budget"] += 9
        self.resume()

    @precondition(lambda self: self.succeeded)
    @rule(name=st.sampled_from(["xs", "upper", "key", "constraints", "weights"]))
    def change_a_setting(self, name):
        limits = [Linear([[1, 1]], 0, 2), self.options["constraints"][1]]
        changes = {"xs": self.xs[::-1], "upper": 2, "key": 100, "constraints": limits}
        change = {name: changes.get(name, [1, 1, 2])}
        with pytest.raises(ValueError, match="other settings"):
            eo.AskTell(**{"xs": self.xs, "start": [0.0, 0.0]} | self.options | change)

    @invariant()
    def the_file_is_true(self):
        if not self.succeeded:
            return
        best = eo.load_run(self.options["checkpoint"])
        table = best.simulations.query("error.isna()")
        pairs = list(table[["realisation", "u[0]", "u[1]"]].itertuples(index=False, name=None))
        assert sorted(pairs) == sorted(
            self.succeeded
        )  # So none was lost, or run again in its place.
        true = [self.outputs(self.xs[index], np.array(u)) for index, *u in pairs]
        assert_allclose(table[["loss", "water"]], pd.DataFrame(true), 1e-15)
        there = pd.DataFrame([self.outputs(x, best.controls) for x in self.xs]).mean()
        assert best.missing or best.value == pytest.approx(there.loss, rel=1e-12)
        assert best.feasible == (there.water <= 1 + 1e-6 and not best.missing)
        assert best.controls.sum() <= 2 and best.evaluations <= self.options["budget"]


TestAnyHistory = AnyHistory.TestCase
TestAnyHistory.settings = settings(max_examples=25, stateful_step_count=12)
