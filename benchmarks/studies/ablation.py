"""What each device of the tuning is worth: the time with it switched off, over the time with it.

Each row is a fresh process on one core, and a first call's time is CPU time. The studies are those
of `paper_study` and `general_study`, at four of their sizes. A warm time is that of the compiled
programs alone, each at its best of many calls, which a busy machine hardly moves. What only acts
between threads is timed on a whole study on all cores. It needs Linux.
"""

import argparse
import collections
import contextlib
import functools
import json
import os
import subprocess
import sys
import time
from collections.abc import Callable
from unittest.mock import patch

import jax
import jax.numpy as jnp
import numpy as np

import jaxenopt as eo
from benchmarks import timing
from benchmarks.estimators import batched_stosag
from benchmarks.studies import numpy_study
from jaxenopt import _cpu
from jaxenopt._jax import batching, programs
from jaxenopt.regression import gram, moments, solver
from jaxenopt.studies import layout, seed, stages

SIZES = 5, 10, 20, 1000
STUDIES = "paper", "rosenbrock"
Times = tuple[float, float]  # The first call's, and a warm one's.


def _best(calls: list[Callable[[], float]], seconds: float = 1.5) -> np.ndarray:
    rounds, end = [], time.monotonic() + seconds
    while len(rounds) < 2 or time.monotonic() < end:
        rounds.append([call() for call in calls])
    return np.min(rounds, 0)


def _one_call(program: Callable[..., object], *arguments: object) -> float:
    arguments = jax.block_until_ready(jax.device_put(arguments, may_alias=False))
    return timing.timed(lambda: jax.block_until_ready(program(*arguments))).wall


def _study(problem: eo.Problem, **options: object) -> Times:
    run, met, counts = jax.stages.Compiled.__call__, {}, collections.Counter()

    def noting(program: jax.stages.Compiled, *arguments: object) -> object:
        met[program] = jax.tree.map(np.array, arguments)
        counts[program] += 1
        return run(program, *arguments)

    with patch.object(jax.stages.Compiled, "__call__", noting):
        first = timing.timed(eo.study, problem, seeds=320, workers=1, progress=False, **options).cpu
    best = _best([functools.partial(_one_call, program, *met[program]) for program in met])
    return first, best @ list(counts.values())


def _on_all_cores() -> Times:
    runs = [timing.timed(eo.study, sizes=SIZES, seeds=n) for n in (2, *[12_800] * 4)]
    return runs[0].cpu, min(run.wall for run in runs[1:])


def _stosag() -> Times:
    """The geometric mean over a row of each of `batched_stosag`'s routes."""
    first, calls = 0.0, []
    for seeds, n, d, reg in ((5000, 20, 5, 0.0), (1000, 100, 10, 0.1), (200, 100, 50, 0.0)):
        arrays = np.random.default_rng(0).standard_normal((2, seeds, n, d)) / 10
        batched = jax.jit(jax.vmap(functools.partial(eo.stosag, batched_stosag.loss, reg=reg)))
        first += timing.timed(_one_call, batched, *arrays).cpu
        calls.append(functools.partial(_one_call, batched, *arrays))
    return first, np.exp(np.log(_best(calls)).mean())


def _estimates() -> Times:
    problem, keys = eo.problems.hermite(3), eo.seed_keys(0, 20_000)
    batched = jax.jit(lambda keys: eo.estimates(keys, problem, eo.stosag, size=10, reg=0.1))
    first = timing.timed(_one_call, batched, keys).cpu
    return first, _best([functools.partial(_one_call, batched, keys)])[0]


def _eager() -> Times:
    """A first descent, and a repeated estimate outside jit."""
    xs, us = jnp.asarray(np.random.default_rng(0).standard_normal((2, 20, 3)))
    first = timing.timed(eo.minimize, batched_stosag.loss, xs, us[0], steps=20).cpu
    return first, _best([lambda: timing.timed(eo.stosag, batched_stosag.loss, xs, us).wall])[0]


WORKLOADS: dict[str, Callable[[], Times]] = {
    "paper": lambda: _study(eo.problems.hermite(), sizes=SIZES),
    "rosenbrock": lambda: _study(
        eo.problems.rosenbrock(10),
        sizes=SIZES,
        estimators=[n for n in numpy_study.NAMES if n != "plain"],
    ),
    "stosag": _stosag,
    "estimates": _estimates,
    "wide": lambda: _study(eo.problems.rosenbrock(200), sizes=[100], estimators="stosag"),
    "eager": _eager,
    "cores": _on_all_cores,
}


def _unless_repeated(
    *arguments: object, shortcut: Callable[..., object] = seed._moments_of_twos
) -> object:
    return None if isinstance(arguments[-1], int) else shortcut(*arguments)


def _switches() -> dict[str, tuple[tuple[str, ...], object]]:
    """Each device, the workloads that it acts on, and the patch that switches it off."""
    both, put = (*STUDIES, "stosag"), patch.object
    skipped = _cpu.OPTIONS["xla_disable_hlo_passes"].split(",")
    passes = {
        f"Skipping XLA's `{name}`": (
            ("cores",) if "parallel" in name else STUDIES,
            patch.dict(_cpu.OPTIONS, xla_disable_hlo_passes=",".join({*skipped} - {name})),
        )
        for name in skipped
    }
    options = {
        f"`{name}`": (
            STUDIES,
            put(_cpu, "OPTIONS", {k: v for k, v in _cpu.OPTIONS.items() if k != name}),
        )
        for name in _cpu.OPTIONS
        if name != "xla_disable_hlo_passes"
    }
    return {
        "Storing intermediate arrays": (
            ("paper", "stosag"),
            put(_cpu.stored_p, "bind", lambda array: array),
        ),
        "Fixing their layout": (STUDIES, put(_cpu, "with_layout_constraint", lambda a, _: a)),
        "Storing them with the seeds last": ((*both, "estimates"), put(_cpu, "_LANES", 2**62)),
        "Blocks of seeds in a study": (STUDIES, put(layout, "_CACHE", 2**28)),
        "Blocks under `vmap`": (("stosag",), put(_cpu, "_NUMBERS", 2**40)),
        "Moments by algebra": (
            STUDIES,
            patch.multiple(
                seed, _moments_of_twos=_unless_repeated, _moments_of_projection=lambda *_: None
            ),
        ),
        "Sizes that share a program": (STUDIES, put(seed, "_SPARE_MEMBERS", 0)),
        "A polynomial for arctan": (
            STUDIES,
            put(stages, "horner", lambda _, s: jnp.arctan(s**0.5) / (s**0.5 + 1e-300)),
        ),
        "Small products as sums": (STUDIES, put(_cpu, "_FEW_PRODUCTS", 0)),
        **passes,
        **options,
        "Solving from moments": (STUDIES, put(moments, "MOST_ROWS", 0)),
        "Tallying rows in turn": (STUDIES, put(stages, "_add_in_turn", stages._add_at_once)),
        "No check where λ is firm": (
            ("wide",),
            put(stages, "solve_firmly", lambda fit, regs: solver.solve(fit, regs)[0]),
        ),
        "Gram matrices, in place of SVDs": (
            ("stosag",),
            put(solver.Solver, "run", batching.FlatRoute.run),
        ),
        "Small ones across seeds, in place of LAPACK": (("stosag",), put(gram, "SMALL", 0)),
        "A tridiagonal form, in place of eigenvectors": (("wide",), put(gram, "_FEW_ROWS", 2**62)),
        "Looping over LAPACK calls, lest they hang": (
            ("stosag",),
            put(batching, "CAN_HANG", False),
        ),
        "Not optimising small programs": (("eager",), put(programs, "QUICK_OPTIONS", {})),
    }


def _measure(workload: str, switch: str, limit: float) -> Times:
    command = [sys.executable, "-m", "benchmarks.studies.ablation", "--inside", workload, switch]
    if workload != "cores":
        command = ["taskset", "-c", str(min(os.sched_getaffinity(0))), *command]
    try:
        return json.loads(subprocess.check_output(command, timeout=limit))
    except subprocess.TimeoutExpired:
        return np.inf, np.inf


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", default=[""], help="words in the names of switches")
    parser.add_argument("--limit", type=float, default=120, help="seconds for each process")
    parser.add_argument("--inside", nargs=2, help=argparse.SUPPRESS)
    options, switches = parser.parse_args(), _switches()
    jax.config.update("jax_enable_x64", True)
    if options.inside:
        workload, name = options.inside
        with switches[name][1] if name else contextlib.nullcontext():
            return print(json.dumps(WORKLOADS[workload]()))
    timing.describe_machine()
    with_all = functools.cache(lambda workload: _measure(workload, "", options.limit))
    for name, (workloads, _) in switches.items():
        if any(word in name for word in options.only):
            ratios = {
                w: np.divide(_measure(w, name, options.limit), with_all(w)) for w in workloads
            }
            cells = (
                f"{w} {first:.2f} first, {warm:.2f} warm" for w, (first, warm) in ratios.items()
            )
            print(f"{name}: {'; '.join(cells)}", flush=True)


if __name__ == "__main__":
    main()
