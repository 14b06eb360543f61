"""`jaxenopt benchmark`, with the CPU standing in for a GPU."""

import re

import jax
import numpy as np
import pytest
from helpers import run_python
from numpy.testing import assert_allclose

import jaxenopt as eo
from jaxenopt._jax import batching
from jaxenopt.cli import benchmark, checks, plain_jax
from jaxenopt.cli.main import make_parser
from jaxenopt.estimators.catalogue import BUILT_IN

# It can import no compiled package but those that the command may need, and opens no socket.
BARE = """
import importlib.metadata, socket, sys
allowed = {"jax", "jaxlib", "ml_dtypes", "numpy", "scipy", "pandas"}
for package in importlib.metadata.distributions():
    compiled = {file.parts[0] for file in package.files or () if file.suffix == ".so"}
    sys.modules.update(dict.fromkeys({name.partition(".")[0] for name in compiled} - allowed))
sys.modules["dask"] = sys.modules["distributed"] = None  # xarray would import them, if it can.
assert sys.modules["psutil"] is sys.modules["matplotlib"] is sys.modules["h5py"] is None
socket.socket.connect = None
from jaxenopt.cli import benchmark, main
benchmark._SECONDS = 0
sys.exit(main.main(["benchmark", "--sizes", "3", "--seeds", "16"]))
"""


def rows_of(printed):
    return [line.strip("| ").split(" | ") for line in printed.splitlines() if line.startswith("|")]


def test_every_check_passes_and_both_studies_are_timed_with_few_packages():
    printed = run_python("-c", BARE)
    rows = rows_of(printed)
    checked = {row[0]: row[1:3] for row in rows if len(row) == 4}
    others = {"A split study", "A fused study", "A wide study", "blurred under grad"}
    assert {*BUILT_IN, *others, "A Simulator's callback", "1,000 descents"} < set(checked)
    double, single = map(float, checked["Solver: Cholesky"])
    assert double < 1e-12 < single
    assert float(checked["The study of hermite"][0]) < 1e-9
    timed = [row for row in rows if len(row) == 7][2:]
    sides = [[study, side] for study in ("hermite", "wide") for side in ("jaxenopt", "plain JAX")]
    assert [row[:2] for row in timed] == sides
    assert "No GPU was found" in printed and "All checks passed" in printed


def test_a_failure_is_printed_at_once_and_stops_nothing(monkeypatch, capsys):
    def broken():
        assert "| wrong | FAILED: 1.0e-04 > 1e-09 | 1e-04 |" in capsys.readouterr().out
        raise RuntimeError("CUDA_ERROR | lost\nand more")

    def speed(run, seeds):
        if run is plain_jax.wide_study:
            raise MemoryError
        return 1.0, 100.0

    listed = [
        checks.Check("wrong", lambda: np.array([1 + 1e-4 * batching.AS_ON_A_GPU])),
        checks.Check("broken", broken),
        checks.Check("not finite", lambda: np.array([np.nan if batching.AS_ON_A_GPU else 1])),
        checks.Check("sound", lambda: np.zeros(2)),
    ]
    monkeypatch.setattr(benchmark, "checks", lambda *_: listed)
    monkeypatch.setattr(benchmark, "_speed", speed)
    options = make_parser().parse_args(["benchmark", "bilinear"])
    with pytest.raises(ValueError, match="4 of 7 rows failed"):
        options.run(options)
    printed = capsys.readouterr().out
    assert "| broken | FAILED: RuntimeError: CUDA_ERROR / lost | not run |" in printed
    assert "| not finite | FAILED: nan" in printed and "| sound | 0e+00 | 0e+00 |" in printed
    assert re.findall(r"\| (\w+) \| plain JAX \| cpu \| \d+ \| (\w+)", printed) == [
        ("wide", "FAILED")
    ]
    assert not batching.AS_ON_A_GPU


@pytest.mark.parametrize("fault", [None, "key", "failures"])
def test_a_study_with_other_draws_or_one_more_failure_is_noticed(fault, monkeypatch):
    options = {"problem": eo.problems.hermite(2), "estimators": ["stosag"], "sizes": [3]}
    sound, other = (eo.study(seeds=50, key=key, **options) for key in (0, 1))
    faulty = {"key": other, "failures": sound.assign(failures=sound.failures + 1)}.get(fault, sound)
    monkeypatch.setattr(eo, "study", lambda **_: faulty if batching.AS_ON_A_GPU else sound)
    cpu = jax.devices()[0]
    assert benchmark._passes(checks._study("A study"), cpu, cpu, True) == (fault is None)


def test_a_card_is_timed_beside_plain_jax_and_the_cpu():
    options = make_parser().parse_args(["benchmark"])
    sides = benchmark._sides(eo.problems.hermite(), options, "cpu", "card")
    assert [(side.by, side.device, side.seeds) for side in sides] == [
        ("jaxenopt", "card", 2**16),
        ("plain JAX", "card", 2**16),
        ("jaxenopt", "cpu", 2**11),
        ("jaxenopt", "card", 2**8),
        ("plain JAX", "card", 2**8),
    ]


def test_a_speed_leaves_compiling_out(monkeypatch):
    clock, seen = [0.0], set()

    def run(seeds):
        clock[0] += seeds / 1000 + 20 * (seeds not in seen)
        seen.add(seeds)

    monkeypatch.setattr(benchmark.time, "perf_counter", lambda: clock[0])
    assert_allclose(benchmark._speed(run, 100), (20.1, 1000))
    assert seen == {100, 3200}


def test_plain_jax_runs_the_same_wide_study(monkeypatch):
    monkeypatch.setitem(plain_jax.WIDE_STUDY, "sizes", (20,))
    theirs = np.sqrt(plain_jax.wide_study(256)[1] / 256).mean(-1)
    ours = eo.study(seeds=256, **plain_jax.WIDE_STUDY).rmse.mean("control")[0]
    assert_allclose(theirs, ours, rtol=0.03)


def test_plain_jax_runs_the_papers_study_in_the_callers_dtype():
    with jax.enable_x64(False):
        sums = plain_jax.paper_study(2048, [20])
    ours = eo.study(sizes=[20], seeds=2048).rmse.transpose("estimator", "size", "reg", ...)
    assert sums.dtype == np.float32
    assert_allclose(np.sqrt(sums[1] / 2048)[..., 2, :], ours[..., 2, :], rtol=0.1)
