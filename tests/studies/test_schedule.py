"""However a study is run, its results differ by rounding alone."""

import dataclasses
import multiprocessing
import os
import signal
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import jax
import pytest
import small_study
import xarray
from distributed import Client, LocalCluster
from helpers import run_python, start_python, wait_until
from threadpoolctl import threadpool_info, threadpool_limits

import jaxenopt as eo
from jaxenopt import _storage
from jaxenopt._cpu import one_blas_thread
from jaxenopt.cli.main import main
from jaxenopt.studies.workers import Worker


def assert_same(found, expected):
    xarray.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-9)


def seeds_saved(path):
    return (
        min(_storage.load(path, "jaxenopt study checkpoint", 4)[0]["done"]) if path.exists() else 0
    )


@pytest.mark.parametrize("batching", [{"chunk_size": 7, "workers": 3}, {"memory": 100_000}])
def test_batching(batching):
    assert_same(small_study.run(**batching), small_study.run())


def test_a_seed_does_not_depend_on_the_other_sizes_or_estimators():
    alone = small_study.run(sizes=[4], estimators=["two_sided", "fragile"])
    assert_same(*(e.sel(size=4, estimator="fragile") for e in (alone, small_study.run())))


def test_four_devices(tmp_path):
    script = f"""
import jax, small_study, jaxenopt as eo
from jaxenopt._jax.programs import once
eo.save_study(small_study.run(), {str(tmp_path)!r})
print("devices used:", len({{key[-1] for key in once.cache}} & {{*jax.devices()}}))
"""
    assert "devices used: 4" in run_python("-c", script, JAX_NUM_CPU_DEVICES="4")
    assert_same(eo.load_study(tmp_path), small_study.run())


def test_a_spawned_pool_runs_a_lambda_and_a_forking_one_is_refused():
    loss = small_study.problem.loss
    problem = dataclasses.replace(small_study.problem, loss=lambda x, u: loss(x, u))
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert_same(small_study.run(problem=problem, executor=pool), small_study.run())
    with (
        ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool,
        pytest.raises(ValueError, match="spawn"),
    ):
        small_study.run(executor=pool)


@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::UserWarning:distributed")
def test_a_dask_cluster_that_loses_a_worker(tmp_path):
    seeds, saved_at_kill = 400_000, []
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    options["local_directory"] = tmp_path / "dask"
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster) as client,
    ):
        victim = min(client.run(os.getpid).values())

        def both_busy_and_some_done(dask_scheduler):
            groups = dask_scheduler.task_groups.values()
            busy = all(worker.processing for worker in dask_scheduler.workers.values())
            return busy and any(group.duration for group in groups)

        def kill_midway():
            wait_until(lambda: client.run_on_scheduler(both_busy_and_some_done))
            os.kill(victim, signal.SIGKILL)
            saved_at_kill.append(seeds_saved(tmp_path / "checkpoint.npz"))

        killer = threading.Thread(target=kill_midway)
        killer.start()
        flags = ["--seeds", str(seeds), "--out", str(tmp_path), *small_study.FLAGS, "--quiet"]
        assert (
            main(["study", "rosenbrock:3", *flags, "--scheduler", cluster.scheduler_address]) == 0
        )
        killer.join()
    assert saved_at_kill[0] < seeds
    assert_same(eo.load_study(tmp_path), small_study.run(seeds))


@pytest.mark.parametrize("stop", [signal.SIGKILL, signal.SIGINT])
def test_a_stopped_study_resumes(tmp_path, stop):
    flags = ["study", "rosenbrock:3", "--out", tmp_path, *small_study.FLAGS]
    path = tmp_path / "checkpoint.npz"
    with start_python("-m", "jaxenopt", *flags, "--seeds", 10**8) as process:
        try:
            wait_until(lambda: seeds_saved(path), process)
        finally:
            process.send_signal(stop)
        try:
            output, _ = process.communicate(timeout=300)
        finally:
            process.kill()
    assert "Traceback" not in output
    assert ("resumes" in output) == (stop == signal.SIGINT)
    seeds = max(_storage.load(path, "jaxenopt study checkpoint", 4)[0]["done"]) + 1001
    assert_same(small_study.run(seeds, checkpoint=path), small_study.run(seeds))


@pytest.mark.parametrize(
    "error",
    [  # As JAX raises them: in a first call, in a later one, and for the stage before.
        jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory allocating 268435456 bytes."),
        ValueError("RESOURCE_EXHAUSTED: Out of memory allocating 268435456 bytes."),
        jax.errors.JaxRuntimeError("INTERNAL: Error dispatching computation: Out of memory"),
        MemoryError(),
    ],
)
def test_a_failed_allocation_halves_the_memory(error, monkeypatch):
    run, pending, budgets = Worker._run, [error], []

    def failing_once(self, *arguments):
        budgets.append(self.allocation.memory)
        if pending:
            raise pending.pop()
        return run(self, *arguments)

    expected = small_study.run(sizes=50)
    monkeypatch.setattr(Worker, "_run", failing_once)
    assert_same(small_study.run(sizes=50, workers=1), expected)
    assert budgets[1] <= budgets[0] / 2


def test_a_pools_workers_get_the_callers_settings():
    problem = dataclasses.replace(
        small_study.problem, uncertain=lambda key, n: jax.random.normal(key, (n, 3)) / 4
    )
    options = {"problem": problem, "sizes": 4, "truth_draws": 10**4}
    with jax.threefry_partitionable(False), ThreadPoolExecutor(1) as pool:
        assert_same(small_study.run(executor=pool, **options), small_study.run(**options))


def test_studies_in_threads_leave_blas_as_it_was():
    with threadpool_limits(2):
        first, second = one_blas_thread(), one_blas_thread()
        for limit in (first, second):
            limit.__enter__()
        assert {pool["num_threads"] for pool in threadpool_info()} == {1}
        for limit in (first, second):
            limit.__exit__(None, None, None)
        assert {pool["num_threads"] for pool in threadpool_info()} == {2}
