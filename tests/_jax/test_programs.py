"""Nothing that the library keeps outlives a change in what affects a result."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import DATA, compilations
from numpy.testing import assert_allclose

import jaxenopt as eo
from jaxenopt._jax.programs import identity, once

XS, US = np.random.default_rng(0).normal(size=(2, 6, 2))
SMALL = {"sizes": [4], "regs": [0.1], "seeds": 8}


class Notebook:
    """The variables of a notebook, and cells that read them."""

    def __init__(self):
        self.scale, self.power, self.d, self.dtype = 1.0, 2, 2, np.float64
        self.data, self.nested, self.rule, self.spread = np.ones(400), np.ones(400), 1.0, 1.0
        self.partitionable = True

        @eo.define_estimator(lambda e: (eo.Pairs(e.controls),), baseline=True)
        def mine(e, pairs, values):
            return e.regress(self.rule * (values[0] - e.paired_baseline), pairs[0].controls)

        self.mine = mine

    def change(self, name, rng):
        if name in ("data", "nested"):
            getattr(self, name)[-1] = 400 * rng.integers(2, 9)  # In place.
        else:
            choices = {"power": [2, 4], "d": [2, 3], "dtype": [np.float32, np.float64]}
            choices = (choices | {"partitionable": [True, False]}).get(name, [1.0, 2.0])
            setattr(self, name, next(c for c in choices if c != getattr(self, name)))

    def loss(self, x, u):
        @jax.custom_jvp
        def same(v):
            return v

        same.defjvp(lambda primals, tangents: (primals[0], self.rule * tangents[0]))
        inner = jax.jit(lambda v: (v * self.nested.astype(u.dtype)).mean())
        deep = jax.lax.scan(lambda v, _: (inner(v), None), u[0], length=1)[0]
        level = jnp.mean(u[0] * self.data.astype(u.dtype)) + deep / 9
        return self.scale * ((same(u) - x[0].astype(u.dtype)) ** self.power).sum() + level / 9

    def start(self):
        return np.zeros(self.d, self.dtype)

    def problem(self, **changes):
        def sampler(key, size):
            return self.spread * jax.random.normal(key, (size, 1))

        return eo.Problem(
            self.loss, uncertain=sampler, controls=eo.Gaussian([0, 1], std=1), **changes
        )

    def estimate(self):
        return [f(self.loss, XS, US.astype(self.dtype)) for f in (eo.stosag, eo.average_gradient)]

    def own_estimate(self):
        return self.mine(self.loss, XS, US), jax.jit(lambda us: self.mine(self.loss, XS, us))(US)

    def minimize(self):
        return eo.minimize(self.loss, XS, self.start(), steps=2, estimator=self.mine).history.value

    def simulate(self):
        simulator = eo.Simulator(lambda x, u: ((u - self.scale * x[0]) ** 2).sum())
        return eo.minimize(simulator, XS, self.start(), steps=2).history.controls

    def study(self):
        problem = self.problem(truth=[0, 0])
        return eo.study(problem, estimators=["stosag", "average_gradient"], **SMALL)["rmse"].values

    def own_study(self):
        errors = eo.study(self.problem(), estimators=self.mine, truth_draws=10**5, **SMALL)
        return np.append(errors["rmse"], errors["truth"])


CELLS = {
    "estimate": ["scale", "power", "data", "nested", "rule", "dtype"],
    "own_estimate": ["rule", "nested"],
    "minimize": ["data", "nested", "d"],
    "simulate": ["d", "dtype"],
    "study": ["data", "nested", "rule", "spread", "partitionable"],
    "own_study": ["nested", "rule"],
}


@pytest.mark.parametrize("cell", CELLS)
@pytest.mark.usefixtures("_any_truth")
def test_a_sequence_of_calls_equals_each_with_no_cache(cell):
    def run(notebook):
        with jax.threefry_partitionable(notebook.partitionable):
            return np.array(getattr(notebook, cell)())

    def history():
        rng, notebook = np.random.default_rng(len(cell)), Notebook()
        yield notebook
        for name in rng.permutation(CELLS[cell]):
            notebook.change(name, rng)
            yield notebook

    in_sequence = [run(notebook) for notebook in history()]
    for found, notebook in zip(in_sequence, history(), strict=True):
        once.cache_clear()
        jax.clear_caches()
        expected = run(notebook)
        assert_allclose(found, expected, rtol=1e-12, strict=True)
    assert len({result.tobytes() for result in in_sequence}) == len(in_sequence)


def test_a_kept_program_does_not_read_an_array_that_was_overwritten():
    def optimum(data):
        loss = jax.jit(lambda u: ((u[0] - data) ** 2).mean())
        return eo.minimize(loss, None, [0.0], lower=-5, upper=5, steps=30).controls[0]

    first = np.full(300, 1.0)
    assert optimum(first) == pytest.approx(1, abs=0.1)
    first[:] = 3
    assert optimum(np.full(300, 1.0)) == pytest.approx(1, abs=0.1)
    assert optimum(first) == pytest.approx(3, abs=0.1)


@pytest.mark.parametrize("field", ["gradient", "ensemble_mean", "x_mean", "controls"])
@pytest.mark.usefixtures("_any_truth")
def test_every_part_of_a_problem_is_part_of_its_program(field):
    base = eo.Problem(
        lambda x, u: x[0] * u[0] ** 2,
        uncertain=eo.Gaussian([1], std=1e-9),
        controls=eo.Gaussian([0.5], std=1e-6),
        truth=[0],
    )
    for slope in (2.0, 3.0):
        name, part = {
            "gradient": ("average_gradient", lambda x, u, s=slope: s + 0 * u),
            "ensemble_mean": ("plain", lambda xs, s=slope: lambda u: s * u[0]),
            "x_mean": ("fragile", [slope]),
            "controls": ("stosag", eo.Gaussian([slope / 2], std=1e-6)),
        }[field]
        problem = dataclasses.replace(base, truth=[0], **{field: part})
        errors = eo.study(problem, estimators=name, **SMALL)
        assert_allclose(errors["bias"], slope, rtol=0.011)


def test_a_function_of_features_may_change():
    column = [0]
    call = functools.partial(eo.kernel_stosag, lambda x, u: x[0] * u.sum(), XS, US)
    estimator = functools.partial(call, features=lambda x: x[column[0]])
    for column[0] in (0, 1):
        assert_allclose(estimator(), call(features=XS[:, column[0]]))


def test_traces_are_equal_only_if_all_in_them_is():
    def key(constant=0.0, unused=2):
        return identity(lambda u, _: jnp.copysign(u, constant), 1.0, np.ones(unused))

    assert key() == key()
    assert len({key(), key(constant=-0.0), key(unused=3)}) == 3


def test_few_programs_are_compiled_and_new_numbers_need_none():
    def cell(key, level):
        data, controls = np.full(50, level), eo.Gaussian([0.0, level], std=0.1)

        def loss(x, u):
            return ((u - x) ** 2).sum() + (u[0] * data).mean()

        xs = controls.sample(key, 7)
        eo.stosag(lambda x, u: level * loss(x, u), xs, controls.sample(key + 1, 7), reg=level)
        eo.minimize(loss, xs, [0.0, level], key=key, steps=3)

    with compilations() as first:
        cell(0, 1.0)
    with compilations() as again:
        cell(5, 2.0)
    assert 4 <= len(first) <= 9 and not again


def test_an_edit_compiles_only_the_loss_in_a_run_and_in_a_direct_call():
    def cell(bend):
        def loss(x, u):
            return bend(u - x).sum()

        gradient = eo.stosag(loss, XS, US)
        return gradient, eo.minimize(loss, XS, [1.0, 1.0], lower=-3, upper=3, size=6, steps=30)

    cell(jnp.cosh)
    with compilations() as compiled:
        gradient, best = cell(jnp.square)
    assert len(compiled) == 2
    traced, whole = jax.jit(lambda: cell(jnp.square))()
    assert_allclose(gradient, traced)
    assert_allclose(best.history.controls, whole.history.controls, atol=1e-9)
    assert_allclose(best.controls, XS.mean(0), atol=0.1)


def test_a_loss_that_only_works_outside_jit_still_does():
    def loss(x, u):
        return 3 * u[0] if jnp.sum(x) < np.inf else 0

    assert_allclose(eo.fragile(loss, XS, US), [3, 0], atol=1e-12)


def test_a_key_keeps_the_draws_of_the_first_release():
    with np.load(DATA / "draws.npz") as released:
        for name, expected in released.items():
            sampling, members = name.rsplit("_", 1)
            shape = (int(members), 2) if members == "6" else int(members)
            found = eo.Gaussian([1.0, -2.0], std=[0.5, 3]).sample(7, shape, sampling=sampling)
            if name == "sobol_6":  # The same points, dealt to the groups so as to be independent.
                assert_allclose(found[:, 0], expected[:, 0], atol=1e-5)
                found, expected = np.sort(found, 0), np.sort(expected, 0)
            assert_allclose(found, expected, atol=1e-5, err_msg=name)
        assert len(released) == 18
