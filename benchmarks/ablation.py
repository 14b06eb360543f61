"""What each device of the tuning is worth: the time with it switched off, over the time with it.

Each row is a fresh process, and times are CPU times. Pin it to one core. The studies are those of
`paper_study` and `general_study`, at four of their sizes. A warm time is that of the compiled
programs alone, each at its best of many calls, which a busy machine hardly moves.
"""

import argparse
import collections
import functools
import json
import subprocess
import sys
import time
from collections.abc import Callable
from unittest.mock import patch

import jax
import jax.numpy as jnp
import numpy as np

import jaxenopt as eo
from benchmarks import batched_stosag, numpy_study, timing
from jaxenopt._cpu import barrier, blocks, compiler, formulas
from jaxenopt._jax import jaxprs, lapack, programs
from jaxenopt.regression import fast_route, gram, moments, solver
from jaxenopt.sampling import normals
from jaxenopt.studies.kernel import algebra, second_stage
from jaxenopt.studies.running import layout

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
        first = timing.timed(eo.study, problem, seeds=320, workers=1, **options).cpu
    best = _best([functools.partial(_one_call, program, *met[program]) for program in met])
    return first, best @ list(counts.values())


def _stosag() -> Times:
    """The geometric mean over a row of each of `batched_stosag`'s routes."""
    first, calls = 0.0, []
    for seeds, n, d, reg in ((5000, 20, 5, 0.0), (1000, 100, 10, 0.1), (200, 100, 50, 0.0)):
        arrays = np.random.default_rng(0).standard_normal((2, seeds, n, d)) / 10
        batched = jax.jit(jax.vmap(functools.partial(eo.stosag, batched_stosag.loss, reg=reg)))
        first += timing.timed(_one_call, batched, *arrays).cpu
        calls.append(functools.partial(_one_call, batched, *arrays))
    return first, np.exp(np.log(_best(calls)).mean())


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
    "small": lambda: _study(eo.problems.hermite(), sizes=[6, 20]),
    "wide": lambda: _study(eo.problems.rosenbrock(24), sizes=[50], estimators="stosag"),
    "eager": _eager,
}


def _unless_repeated(
    *arguments: object, shortcut: Callable[..., object] = algebra.shortcut
) -> object:
    return None if arguments[-1] is None else shortcut(*arguments)


def _by_svd(form: object, given: fast_route.Regressions) -> object:
    return jax.lax.map(functools.partial(solver._careful_route, form), given)


def _switches() -> dict[str, tuple[tuple[str, ...], object]]:
    """Each device, the workloads that it acts on, and the patch that switches it off."""
    both, put = (*STUDIES, "stosag"), patch.object
    passes = {
        f"Skipping XLA's `{name}`": (
            STUDIES,
            put(compiler, "SKIPPED_PASSES", [p for p in compiler.SKIPPED_PASSES if p != name]),
        )
        for name in compiler.SKIPPED_PASSES
    }
    options = {
        f"`{name}`": (
            STUDIES,
            put(compiler, "OPTIONS", {k: v for k, v in compiler.OPTIONS.items() if k != name}),
        )
        for name in compiler.OPTIONS
    }
    return {
        "Nothing": (tuple(WORKLOADS), put(layout, "_CACHE", layout._CACHE)),
        "Storing intermediate arrays": (
            ("paper", "stosag"),
            put(barrier, "_on_cpu", lambda _, a: a),
        ),
        "Fixing their layout": (STUDIES, put(barrier, "with_layout_constraint", lambda a, _: a)),
        "Storing them with the seeds last": ((*both, "small"), put(barrier, "_LANES", 2**62)),
        "Blocks of seeds in a study": (STUDIES, put(layout, "_CACHE", 2**28)),
        "Blocks under `vmap`": (("stosag",), put(blocks, "_NUMBERS", 2**40)),
        "Moments by algebra": (STUDIES, put(algebra, "shortcut", _unless_repeated)),
        "Sizes that share a program": (STUDIES, put(algebra, "_SPARE_MEMBERS", 0)),
        "Philox in 64-bit lanes": (
            STUDIES,
            put(normals, "random_words", lambda key, n: jax.random.bits(key, (n,), "uint32")),
        ),
        "A polynomial for arctan": (
            STUDIES,
            put(second_stage, "horner", lambda _, s: jnp.arctan(s**0.5) / (s**0.5 + 1e-300)),
        ),
        "Small products as sums": (STUDIES, put(formulas, "_FEW_PRODUCTS", 0)),
        **passes,
        **options,
        "Solving from moments": (STUDIES, put(moments, "_MOST_ROWS", 0)),
        "Gram matrices, in place of SVDs": (
            ("stosag",),
            put(
                solver._Solver, "run", lambda s, _, *a: _by_svd(s.form, fast_route.Regressions(*a))
            ),
        ),
        "Small ones across seeds, in place of LAPACK": (("stosag",), put(gram, "SMALL", 0)),
        "One eigendecomposition for every λ": (
            ("wide",),
            put(
                fast_route,
                "_by_eigenvectors",
                functools.partial(fast_route._by_elimination, gram.SeedsFirst(True)),
            ),
        ),
        "Looping over LAPACK calls, lest they hang": (("stosag",), put(lapack, "CAN_HANG", False)),
        "Not optimising small programs": (("eager",), put(programs, "QUICK_OPTIONS", {})),
        "Tracing without `make_jaxpr`": (("eager",), put(jaxprs, "partial_eval", None)),
    }


def _measure(switch: str, limit: float) -> dict[str, Times]:
    command = [sys.executable, "-m", "benchmarks.ablation", "--inside", switch]
    try:
        printed = subprocess.run(command, capture_output=True, timeout=limit, check=True).stdout
    except subprocess.TimeoutExpired as expired:
        printed = expired.stdout or b""
    return dict(map(json.loads, printed.splitlines()))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", default=[""], help="words in the names of switches")
    parser.add_argument("--limit", type=float, default=75, help="seconds for each switch")
    parser.add_argument("--inside", help=argparse.SUPPRESS)
    options, switches = parser.parse_args(), _switches()
    jax.config.update("jax_enable_x64", True)
    if options.inside:
        workloads, switch = switches[options.inside]
        switch.start()
        for name in workloads:
            print(json.dumps([name, WORKLOADS[name]()]), flush=True)
        return
    timing.describe_machine()
    base = _measure("Nothing", 600)
    print("Seconds with nothing off, first and warm:", base)
    for name, (workloads, _) in list(switches.items())[1:]:
        if any(word in name for word in options.only):
            found = _measure(name, options.limit)
            ratios = {w: np.divide(found.get(w, np.inf), base[w]) for w in workloads}
            cells = (
                f"{w} {first:.2f} first, {warm:.2f} warm" for w, (first, warm) in ratios.items()
            )
            print(f"{name}: {'; '.join(cells)}", flush=True)


if __name__ == "__main__":
    main()
