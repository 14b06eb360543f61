"""A `Simulator` in the estimators."""

import functools
import multiprocessing
import os
import queue
import threading
import time
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from distributed import Client, KilledWorker, LocalCluster
from helpers import ensemble, smooth_loss
from numpy.testing import assert_allclose, assert_array_equal

import jaxenopt as eo
from jaxenopt.estimators.catalogue import BUILT_IN

XS, US = ensemble(eo.stosag, n=20)
SLOPES = np.array([1.0, 2.0, 3.0])


def in_numpy(x, u):
    return np.sin(x.sum() + u).sum() + x[0] * (u**2).sum()


@pytest.mark.parametrize("name", [name for name in BUILT_IN if name != "average_gradient"])
def test_every_estimator_equals_the_jax_result(name):
    xs, us = ensemble(BUILT_IN[name])
    batched = eo.Simulator(lambda xs, us: list(map(in_numpy, xs, us)), batched=True)
    expected = BUILT_IN[name](smooth_loss, xs, us)
    for simulator in (eo.Simulator(in_numpy), batched):
        result = eo.estimate(name, simulator, xs, us)
        assert_allclose(result.gradient, expected, rtol=1e-9)
        assert result.evaluations == simulator.evaluations


@pytest.mark.parametrize("transform", ["none", "jit", "vmap"])
def test_plain_runs_each_pair_exactly_once(transform):
    pairs, xs, us = [], XS[:4], US[:5]

    def recorded(x, u):
        assert type(x) is type(u) is np.ndarray and u.dtype == np.float64
        pairs.append((*x, *u))
        return in_numpy(x, u)

    run = functools.partial(eo.plain, eo.Simulator(recorded))
    if transform == "vmap":
        found = jax.vmap(run, (None, 0))(xs, us[None])[0]
    else:
        found = (jax.jit(run) if transform == "jit" else run)(xs, us)
    assert_allclose(found, eo.plain(smooth_loss, xs, us), rtol=1e-12)
    assert len(pairs) == len(set(pairs)) == 20


def test_float64_survives_with_x64_off():
    us = 1e3 + 1e-6 * US
    with jax.enable_x64(False):
        found = eo.ensemble_gradient(eo.Simulator(lambda u: (u - 1e3) @ SLOPES), us)
    assert found.dtype == np.float64
    assert_allclose(found, SLOPES, rtol=1e-9)
    jax.config.update("jax_enable_x64", False)
    with jax.enable_x64(True):  # A callback's thread does not see this.
        run = jax.jit(
            functools.partial(eo.ensemble_gradient, eo.Simulator(lambda u: (u - 1e3) @ SLOPES))
        )
        assert_allclose(run(us), SLOPES, rtol=1e-9)


def test_a_realisation_can_be_anything():
    names = [Path("a"), "bb", {"depth": 1}, None]
    met = []
    simulator = eo.Simulator(lambda x, u: met.append(x) or [u @ SLOPES, u[0]], objectives=2)
    found = jax.jit(lambda us: eo.stosag(simulator, names, us))(US[:4])
    assert_allclose(found, [SLOPES, [1, 0, 0]], atol=1e-12)
    assert met == names * 2
    eo.fragile(simulator, names, US[:4], x_mean="typical")
    assert met[8:] == ["typical"] * 4
    with pytest.raises(TypeError, match="x_mean="):
        eo.fragile(simulator, range(4), US[:4])


def test_there_are_no_derivatives():
    simulator = eo.Simulator(in_numpy)
    with pytest.raises(TypeError, match="autodiff"):
        eo.average_gradient(simulator, XS, US)
    with pytest.raises(TypeError, match="no derivative"):
        jax.grad(lambda us: eo.paired(simulator, XS, us).sum())(jnp.asarray(US))
    assert simulator.evaluations == 0


@pytest.mark.parametrize(
    ("failure", "error"),
    [
        (lambda: np.nan, "returned nan"),
        (lambda: -np.inf, "returned -inf"),
        (lambda: 1 / 0, "ZeroDivisionError"),
        (lambda: None, "not a real number"),
        (lambda: time.sleep(30), "time limit of 0.5 s"),
    ],
)
def test_one_failure_in_twenty_is_left_out_and_reported(failure, error):
    simulator = eo.Simulator(lambda x, u: failure() if x == 7 else u @ SLOPES, timeout=0.5)
    result = eo.estimate(eo.paired, simulator, range(20), US)
    assert_allclose(result.gradient, SLOPES)
    assert (result.failures, result.evaluations, result.status) == (1, 20, eo.Status.SOME_FAILED)
    assert error in result.first_error


@pytest.mark.parametrize(
    "name",
    [
        "plain",
        "stosag",
        "mirrored",
        "decorrelated",
        "two_sided",
        "generalized_stosag",
        "kernel_stosag",
    ],
)
def test_failures_do_not_bias_a_linear_loss(name):
    xs, us = ensemble(BUILT_IN[name], n=20)
    simulator = eo.Simulator(
        lambda x, u: np.nan if simulator.evaluations % 11 == 5 else 100 * x[0] + u @ SLOPES
    )
    with pytest.warns(RuntimeWarning, match="left out"):
        assert_allclose(BUILT_IN[name](simulator, xs, us), SLOPES, rtol=1e-6)


def test_total_failure_is_an_error():
    simulator = eo.Simulator(lambda x, u: os.stat("no such licence"))
    for run in (eo.stosag, functools.partial(eo.estimate, eo.stosag)):
        with pytest.raises(eo.EvaluationError, match=r"40 of 40 .* FileNotFoundError"):
            run(simulator, XS, US)


def test_a_time_limit_in_a_thread_pool_counts_from_the_start_of_the_run():
    release = threading.Event()

    def slow(x, u):
        release.wait(60 if x == 0 else 0.1)
        return u @ SLOPES

    with ThreadPoolExecutor(1) as pool:
        result = eo.estimate(
            eo.paired, eo.Simulator(slow, executor=pool, timeout=1.5), range(20), US
        )
    release.set()
    assert result.failures == 1


def test_a_time_limit_may_be_any_kind_of_number():
    for timeout in (np.float32(60), jnp.float32(60)):
        simulator = eo.Simulator(lambda x, u: u @ SLOPES, timeout=timeout)
        assert_allclose(eo.paired(simulator, range(20), US), SLOPES)


def slope_of_settings(executor, transform=lambda f: f, **options):
    """It is 1 + 2⁻⁴⁰ if the worker has x64 on, and the other generator of random numbers."""

    def loss(u):
        return u[0] * float(jnp.ones(()) * int(not jax.config.jax_threefry_partitionable) + 2**-40)

    simulator = eo.Simulator(loss, executor=executor, **options)
    with jax.enable_x64(True), jax.threefry_partitionable(False):
        return transform(lambda us: eo.ensemble_gradient(simulator, us))(np.array([[-1.0], [1.0]]))


def test_threads_get_the_callers_settings():
    jax.config.update("jax_enable_x64", False)
    with ThreadPoolExecutor(1) as pool:
        found = slope_of_settings(pool, timeout=60), slope_of_settings(pool, jax.jit)
    assert_allclose(found, 2**-40 + 1, rtol=1e-14)


class Together(Executor):
    """Ends its jobs only once they are waited for, all as `end` says."""

    def __init__(self, end):
        self.end, self.jobs = end, {}

    def submit(self, job):
        self.jobs[future := Future()] = job
        return future

    def __enter__(self):
        executor = self

        class Waited(queue.SimpleQueue):
            def get(self, timeout):
                jobs, executor.jobs = executor.jobs, {}
                executor.end(jobs)
                return super().get()

        self.patch = mock.patch("queue.SimpleQueue", Waited)
        self.patch.start()
        return self

    def __exit__(self, *_):
        self.patch.stop()


def test_only_the_job_that_kills_a_dask_worker_fails():
    def end(jobs):
        dies = any(job.arguments[0] in (3, 11) for job in jobs.values())
        for future, job in jobs.items():
            if dies:
                future.set_exception(KilledWorker("job", mock.Mock(), 3))
            else:
                future.set_result(job())

    with Together(end) as worker:
        simulator = eo.Simulator(lambda x, u: u @ SLOPES, executor=worker)
        result = eo.estimate(eo.paired, simulator, range(20), US)
    assert (simulator.failures, simulator.evaluations, result.failures) == (2, 20, 2)
    assert_allclose(result.gradient, SLOPES)


def test_ctrl_c_in_some_workers_loses_no_finished_job():
    def end(jobs):
        for number, (future, job) in enumerate(jobs.items()):
            future.set_exception(KeyboardInterrupt()) if number < 2 else future.set_result(job())

    with Together(end) as pool, pytest.raises(KeyboardInterrupt):
        simulator = eo.Simulator(lambda x, u: u @ SLOPES, executor=pool)
        eo.paired(simulator, range(20), US)
    assert simulator.evaluations == 18


def test_a_spawned_pool_works_after_jax_and_a_crash_is_reported():
    expected = eo.stosag(smooth_loss, XS, US)
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        simulator = eo.Simulator(
            lambda x, u: np.sin(x.sum() + u).sum() + x[0] * (u @ u), executor=pool
        )
        assert_allclose(eo.stosag(simulator, XS, US), expected)
        assert_allclose(slope_of_settings(pool), 2**-40 + 1, rtol=1e-14)
        crashing = eo.Simulator(lambda x, u: os._exit(1), executor=pool)
        with pytest.raises(eo.EvaluationError, match="BrokenProcessPool"):
            eo.stosag(crashing, XS, US)
        assert crashing.failures == 0
    with (
        ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool,
        pytest.raises(ValueError, match="spawn"),
    ):
        eo.Simulator(in_numpy, executor=pool)


@pytest.mark.filterwarnings("ignore::ResourceWarning")
def test_a_dask_cluster_gives_the_serial_answer(tmp_path):
    def loss(x, u):
        return ((u - x) ** 2).sum()

    def run(executor):
        simulator = eo.Simulator(loss, executor=executor)
        return eo.minimize(simulator, XS[:4], [0, 0], lower=-2, upper=2, steps=3).history.controls

    options = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": tmp_path}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster) as client,
    ):
        assert_array_equal(run(client.get_executor()), run(None))
