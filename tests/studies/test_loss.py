"""A study's loss is compiled apart, or fused with the same stages, for the same numbers."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray
from helpers import compilations
from numpy.testing import assert_allclose, assert_array_equal

import jaxenopt as eo
from jaxenopt.problems.hermite import PAPER_ESTIMATORS
from jaxenopt.sampling.philox import philox, words_at
from jaxenopt.studies import layout

CONTROLS, UNCERTAIN = eo.Gaussian([0.2, -0.1, 0.4], std=0.2), eo.Gaussian(np.zeros(3), std=0.5)


@eo.define_estimator(
    lambda e: (eo.Pairs(e.controls * (1 + e.baseline.mean() / 99)),), baseline=True
)
def planned(e, pairs, values):
    return e.regress(values[0] - e.paired_baseline, pairs[0].controls)


EVERY = {"estimators": [*PAPER_ESTIMATORS, planned], "sizes": [3, 8], "regs": 0.1, "seeds": 50}


def test_an_edit_compiles_two_programs_and_traces_the_loss_once():
    traces = []

    def run(bend):
        def loss(x, u):
            traces.append(u)
            return bend(x + u).sum()

        problem = eo.Problem(loss, uncertain=UNCERTAIN, controls=CONTROLS)
        return eo.study(problem, truth_draws=10**5, **EVERY)

    run(jnp.sin)
    with compilations() as compiled:
        errors = run(lambda z: jnp.exp(z / 3) * jnp.ones(40).mean())
    assert len(compiled) == 2 and len(traces) == 2
    expected = np.exp(CONTROLS.mean / 3 + (0.2**2 + 0.5**2) / 18) / 3
    assert (abs(errors["truth"] - expected) < 4 * errors["truth_se"]).all()


@pytest.mark.parametrize("fused", [False, True])
@pytest.mark.parametrize("source", ["gaussian", "fixed", "sampler"])
def test_new_data_of_the_same_shape_compile_nothing(source, fused, monkeypatch):
    monkeypatch.setattr(layout, "_COMPILING", 0 if fused else 2**60)

    def run(level):
        slope, xs = np.full(3, level), np.full((4, 3), level)
        uncertain = {
            "gaussian": eo.Gaussian(xs[0], std=1e-9 * level),
            "fixed": xs,
            "sampler": lambda key, size: xs[:1] + 1e-9 * jax.random.normal(key, (size, 3)),
        }
        loss, controls = jax.jit(lambda x, u: (slope * x) @ u), eo.Gaussian(slope, std=level)
        problem = eo.Problem(loss, uncertain=uncertain[source], controls=controls, x_mean=xs[0])
        names = ["stosag", "fragile"]
        errors = eo.study(problem, estimators=names, sizes=8, regs=1e-3, seeds=9, truth_draws=99)
        assert_allclose(errors["truth"], level**2)
        assert errors["rmse"].max() < 1e-3

    run(2.0)
    with compilations() as compiled:
        run(3.0)
    assert not compiled


@pytest.mark.parametrize(
    ("d", "options"),
    [
        (3, EVERY),
        (3, EVERY | {"estimators": PAPER_ESTIMATORS, "sizes": [2, 4, 12], "chunk_size": 7}),
        (3, EVERY | {"estimators": ["stosag"], "truth_over": "ensemble", "spreads": [1, 2]}),
        (14, EVERY | {"estimators": ["stosag", "hybrid"], "sizes": 5}),
    ],
    ids=["own estimator", "repeated members", "each seed's truth", "wide"],
)
def test_fused_and_split_differ_by_rounding(d, options, monkeypatch):
    problem = eo.problems.rosenbrock(d)
    problem = dataclasses.replace(
        problem,
        loss=lambda x, u, loss=problem.loss: jnp.stack([loss(x, u), x @ u]),
        truth=lambda controls, known=problem: np.stack(
            [dataclasses.replace(known, controls=controls).truth, np.zeros(d)]
        ),
    )
    allocate, ways = layout.Job.allocate, []

    def noting(*arguments):
        ways.append((allocation := allocate(*arguments)).split)
        return allocation

    monkeypatch.setattr(layout.Job, "allocate", noting)
    split, was_split = eo.study(problem, **options), ways[-1]
    monkeypatch.setattr(layout, "_COMPILING", 0)
    xarray.testing.assert_allclose(eo.study(problem, **options), split, rtol=1e-6, atol=1e-9)
    assert was_split and not ways[-1]


def test_a_study_is_fused_only_if_it_is_long_and_its_loss_soon_compiled(monkeypatch):
    def is_split(loss, seeds):
        def stop(*arguments, choose=layout.Job.planned):
            raise StopIteration(choose(*arguments).split)

        problem = eo.Problem(loss, uncertain=UNCERTAIN, controls=CONTROLS)
        with monkeypatch.context() as patched, pytest.raises(StopIteration) as stopped:
            patched.setattr(layout.Job, "planned", stop)
            eo.study(problem, estimators="stosag", sizes=100, seeds=seeds)
        return stopped.value.value

    def long_to_compile(x, u):
        for _ in range(2000):
            u = jnp.sin(x + u)
        return u.sum()

    assert is_split(jnp.dot, 10**4) and not is_split(jnp.dot, 10**6)
    assert is_split(long_to_compile, 10**6)


def test_the_loss_meets_no_spare_seed_and_no_repeated_member():
    met = set()

    def loss(x, u):
        jax.debug.callback(lambda x, u: met.add((*x.tolist(), *u.tolist())), x[:1], u[:1])
        return x @ u

    problem = eo.Problem(loss, uncertain=UNCERTAIN, controls=CONTROLS, truth=np.zeros(3))
    eo.study(problem, estimators="stosag", sizes=[2, 4], regs=0.1, seeds=3, truth_draws=4)
    jax.effects_barrier()
    assert len(met) == 4 + 3 * 2 * (2 + 4)


def test_wide_words_are_philoxs_own():
    key = philox(jax.random.key(2**40 + 7))
    found = words_at(jax.random.key_data(key), np.arange(99, dtype=np.uint32))
    assert_array_equal(found, jax.random.bits(key, (99,), np.uint32))
