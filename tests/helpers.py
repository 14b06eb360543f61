"""Data and plain NumPy statements that several test modules share."""

import os
import resource
import signal
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxenopt as eo

ROOT = Path(__file__).parent.parent
TESTS = str(ROOT / "tests")
DATA = ROOT / "tests" / "data"
# Options for four realisations, each with the same objective in NumPy.
each_robust_objective = pytest.mark.parametrize(
    ("options", "objective"),
    [
        ({"weights": [6, 0, 1, 1]}, lambda v: v @ [6, 0, 1, 1] / 8),
        ({"risk": eo.mean_std(2.0)}, lambda v: v.mean(-1) + 2 * v.std(-1)),
        ({"risk": eo.cvar(0.5)}, lambda v: np.sort(v)[..., 2:].mean(-1)),
    ],
    ids=["weights", "mean_std", "cvar"],
)


def smooth_loss(x, u):
    return jnp.sin(x.sum() + u).sum() + x[0] * (u**2).sum()


def ensemble(estimator, n=6, d=3, seed=0, spread=0.3):
    """Realisations, and members of the shape that the estimator takes."""
    rng = np.random.default_rng(seed)
    shape = {None: (n, d), "two": (n, 2, d), "any": (n, 3, d)}[estimator.groups]
    return rng.normal(size=(n, 2)), 0.5 + spread * rng.normal(size=shape)


def tikhonov(matrix, reg):
    left, values, right = np.linalg.svd(matrix, full_matrices=False)
    kept = values > 1e-12 * values[0]
    gains = np.where(kept, values / (values**2 + (reg * values[0]) ** 2 + ~kept), 0)
    return (right.T * gains) @ left.T


def central_difference(function, point, direction, step=1e-6):
    return (function(point + step * direction) - function(point - step * direction)) / (2 * step)


def start_python(*arguments, **variables):
    """A fresh interpreter that finds the package, and the tests that pytest has loaded."""
    paths = os.pathsep.join(path for path in sys.path if Path(path) == ROOT or TESTS in path)
    return subprocess.Popen(
        [sys.executable, *map(str, arguments)],
        env=os.environ | {"PYTHONPATH": paths} | variables,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )


def run_python(*arguments, **variables):
    with start_python(*arguments, **variables) as process:
        output, _ = process.communicate(timeout=600)
    assert process.returncode == 0, output
    return output


def wait_until(condition, process=None, seconds=300):
    deadline = time.monotonic() + seconds
    while not condition():
        assert process is None or process.poll() is None, process.stdout.read()
        assert time.monotonic() < deadline
        time.sleep(0.02)


@contextmanager
def file_size_limit(size):
    """It stands for a full disk."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)


@contextmanager
def compilations():
    counted = []

    def count(event, *_, **__):
        counted.extend([event] * event.endswith("backend_compile_duration"))

    jax.monitoring.register_event_duration_secs_listener(count)
    try:
        yield counted
    finally:
        jax.monitoring.unregister_event_duration_listener(count)
