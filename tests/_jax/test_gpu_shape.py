"""The programs that a GPU is given, run on the CPU or lowered for CUDA."""

import functools
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import small_study
import xarray
from awkward_ensembles import awkward_batch, batched_paired
from helpers import run_python, smooth_loss
from numpy.testing import assert_allclose, assert_array_equal

import jaxenopt as eo
from benchmarks.studies import million
from jaxenopt._jax import batching, programs
from jaxenopt._jax.jaxprs import all_equations
from jaxenopt.studies.inspection import trace_shapes
from jaxenopt.studies.layout import Job, Resources
from jaxenopt.studies.stages import Spreads, first_stage, second_stage
from jaxenopt.studies.tally import Tally
from jaxenopt.studies.workers import Worker

GIB = 2**30


@pytest.fixture
def gpu_shape(monkeypatch):
    def switch():
        jax.clear_caches()
        monkeypatch.setattr(batching, "AS_ON_A_GPU", True)

    yield switch
    jax.clear_caches()


def test_the_papers_study_agrees_with_the_reference(gpu_shape, tmp_path):
    gpu_shape()
    eo.save_study(eo.study(sizes=[2, 6], seeds=20_000), tmp_path)
    share, rows = million.agreement(tmp_path / "errors.csv")
    assert rows == 7 * 10 * 2 * 9 and share >= 0.99


def test_both_shapes_give_the_same_study_at_equal_cost(gpu_shape):
    named = {"auto": functools.partial(eo.stosag, reg="auto"), "paired": "paired"}
    options = {"estimators": named, "budgets": [40], "regs": [0.1], "seeds": 40, "coverage": False}
    expected = eo.study(eo.problems.rosenbrock(14), **options)
    gpu_shape()
    xarray.testing.assert_allclose(eo.study(eo.problems.rosenbrock(14), **options), expected)


@pytest.mark.parametrize(
    "options", [{"regs": [0.01, 1]}, {"regs": [0, 0.1], "truth_over": "ensemble"}], ids=str
)
def test_both_shapes_give_the_same_study(options, gpu_shape):
    names = ["hybrid", "average_gradient", "decorrelated", "stosag", "average_lls"]
    options = options | {"estimators": names, "sizes": [4], "seeds": 300, "memory": 2**22}
    run = functools.partial(eo.study, eo.problems.hermite([2, 3]), sampling="orthogonal", **options)
    expected = run()
    gpu_shape()
    xarray.testing.assert_allclose(run(), expected, rtol=1e-8, atol=1e-8)


def test_a_split_and_a_fused_study_draw_the_same_truth(gpu_shape):
    draws = {"uncertain": eo.Gaussian(np.zeros(2), std=1), "controls": eo.Gaussian([0, 1], std=1)}
    problem = eo.Problem(smooth_loss, **draws)
    expected = eo.true_gradient(problem, draws=500)
    gpu_shape()
    assert_allclose(eo.true_gradient(problem, draws=500), expected, rtol=1e-9)


@pytest.mark.parametrize("shape", [(9, 5), (45, 18)], ids=str)
def test_both_shapes_solve_awkward_ensembles_alike(shape, gpu_shape):
    values, us = awkward_batch(np.random.default_rng(0), *shape)
    expected = [batched_paired()[0](values, us, reg) for reg in (0.0, 0.1)]
    gpu_shape()
    for reg, (gradients, statuses) in zip((0.0, 0.1), expected, strict=True):
        found = batched_paired()[0](values, us, reg)
        assert_array_equal(found[1], statuses)
        assert (abs(found[0] - gradients) <= 1e-6 * abs(gradients).max(-1, keepdims=True)).all()


@pytest.mark.parametrize(("n", "d"), [(64, 32), (32, 24)])
def test_strongly_correlated_controls(n, d, gpu_shape):
    rng = np.random.default_rng(0)
    axes = np.linalg.qr(rng.normal(size=(d, d)))[0]
    us, slope = rng.normal(size=(16, n, d)) @ (axes * np.logspace(0, -8, d) @ axes.T), np.ones(d)
    gpu_shape()
    found = jax.jit(jax.vmap(functools.partial(eo.ensemble_gradient, lambda u: u @ slope)))(us)
    assert_allclose(found, np.ones((16, d)), atol=1e-6)


def both_stages(problem, sizes, memory=32 * GIB):
    settings = small_study.papers_settings(problem, sizes)
    shapes = trace_shapes(settings)
    job = Job(settings, shapes, None, None, {})
    layouts = list(map(job.allocate(Resources(False, 1, memory)).layouts.get, sizes))

    def stages(keys, tally):
        reduced = first_stage(settings, sizes[0], layouts[0], False, keys, 0, Spreads(1.0, 1.0))
        return second_stage(False, tally, reduced, jnp.array(settings.regs), tally.truths[0], 9)

    keys = np.zeros((layouts[0].chunk, 4, 2), np.uint32)
    tally = Tally.empty(settings, shapes.objectives, layouts[0].chunk)
    return layouts, jax.jit(stages).trace(keys, tally)


def test_the_stages_have_one_large_chunk_and_no_loop_of_unknown_length():
    layouts, traced = both_stages(eo.problems.hermite(), [20, 1000])
    assert layouts[0].chunk == layouts[1].chunk == layouts[0].block >= 2**15 > layouts[1].block
    assert not {"while", "cond"} & {step.primitive.name for step in all_equations(traced.jaxpr)}
    module = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert f"x9x5x{layouts[0].chunk}xf64" in module and "custom_call" not in module


def test_a_chunk_is_no_larger_than_the_study_needs():
    settings = small_study.papers_settings(small_study.problem, [20])
    job = Job(settings, trace_shapes(settings), None, None, {}).planned(np.ones((10, 1)), 100)
    assert job.allocate(Resources(False, 1, 32 * GIB)).layouts[20].chunk == 128


def test_no_d_by_d_matrix_is_formed_for_few_members():
    module = both_stages(eo.problems.rosenbrock(1333), [10])[1].lower(lowering_platforms=("cuda",))
    assert "1333x10x" in module.as_text() and "1333x1333" not in module.as_text()


def test_a_kept_program_gets_the_options_of_its_own_platform(monkeypatch):
    given, jit = [], jax.jit

    def noting(function, compiler_options):
        given.append(compiler_options)
        return jit(function, compiler_options=compiler_options)

    def twice(number):
        return 2 * number

    programs.known_options(programs.QUICK_OPTIONS)
    monkeypatch.setattr(jax, "jit", noting)
    for platform in "cpu", "gpu", "cpu":
        monkeypatch.setattr(programs, "default_platform", lambda platform=platform: platform)
        assert programs.call(twice, (), 1.5) == 3
    assert [options == programs.GPU_OPTIONS for options in given] == [False, True]


def card(limit, used):
    usage = {"bytes_limit": limit, "bytes_in_use": used}
    return types.SimpleNamespace(platform="gpu", memory_stats=lambda: usage)


def test_the_default_memory_follows_the_cards():
    assert Resources.of([card(60 * GIB, GIB)], None, None) == (False, 1, 32 * GIB)
    assert Resources.of([card(60 * GIB, 0), card(60 * GIB, 50 * GIB)], None, None)[1:] == (
        2,
        16 * GIB,
    )
    assert Resources.of([card(60 * GIB, 0)], None, GIB).memory == GIB
    assert Resources.of(jax.devices(), None, None).memory == GIB


@pytest.mark.parametrize("most", [200, 0])
def test_a_failed_allocation_makes_the_study_go_on_with_less(most, gpu_shape, monkeypatch):
    expected, stages, chunks = small_study.run(), Worker._run, []

    def on_a_small_card(self, *arguments):
        if (chunk := self.allocation.layouts[50].chunk) <= most:
            return stages(self, *arguments)
        chunks.append(chunk)
        return jnp.zeros(2**48, np.uint8).block_until_ready()  # XLA's own refusal.

    gpu_shape()
    monkeypatch.setattr(Worker, "_run", on_a_small_card)
    if most:
        xarray.testing.assert_allclose(small_study.run(), expected, rtol=1e-9, atol=1e-9)
    else:
        with pytest.raises(ValueError, match="One seed at size 50 needs"):
            small_study.run()
    assert chunks[0] == 1024 and chunks[-1] == (256 if most else 1)


def test_a_worker_leaves_the_other_devices_alone(tmp_path):
    script = """
import jax, jaxenopt as eo
from concurrent.futures import ThreadPoolExecutor
from jaxenopt.studies.workers import claimed_device
import threading
used, put = set(), jax.device_put
def noting(*arguments, **options):
    result = put(*arguments, **options)
    if threading.current_thread().name.startswith("worker"):
        arrays = (a for a in jax.tree.leaves(result) if not isinstance(a, jax.core.Tracer))
        used.update(device.id for array in arrays for device in array.devices())
    return result
jax.device_put = noting
claimed_device()
with ThreadPoolExecutor(1, "worker") as pool:
    eo.study(eo.problems.hermite(1), estimators=["stosag"], sizes=[4], seeds=8, executor=pool)
print(used)
"""
    output = run_python("-c", script, JAX_NUM_CPU_DEVICES="2", TMPDIR=str(tmp_path))
    assert output.split()[-1] == "{1}"
