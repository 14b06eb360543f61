"""`jaxenopt benchmark`: checks a GPU against the CPU, and times studies on it beside plain JAX."""

import argparse
import functools
import math
import platform
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

import jax
import jaxlib
import numpy as np

from jaxenopt._jax import batching
from jaxenopt._jax.programs import once
from jaxenopt._parallel import core_count
from jaxenopt._types import PyTree
from jaxenopt._version import __version__
from jaxenopt.cli import plain_jax
from jaxenopt.cli.arguments import count, find_problem, plain_name, separated
from jaxenopt.cli.checks import Check, checks
from jaxenopt.problems.hermite import PAPER_SIZES
from jaxenopt.problems.problem import Problem
from jaxenopt.studies.study import study

_DTYPES = "float64", "float32"
_SECONDS = 3.0  # The least that a timed study lasts, so that its start does not count.
_MOST_SEEDS = 2**26


def add_command(commands: "argparse._SubParsersAction[argparse.ArgumentParser]") -> None:
    """Add `benchmark` to the parser."""
    parser = commands.add_parser(
        "benchmark",
        help="check a GPU against the CPU, and time studies on it",
        description="Check the estimators, the solver, studies and descents on the GPU against the "
        "CPU. Then time two studies beside plain JAX. It prints Markdown, to paste into a report. "
        "With no GPU, the checks give the CPU a GPU's programs.",
    )
    parser.set_defaults(run=_run, cache=False)  # A first call is to include compiling.
    add = parser.add_argument
    add("problem", nargs="?", default="hermite", help="as for study, to check and to time")
    add("--seeds", type=count, default=2000, metavar="COUNT", help="to check (default: 2000)")
    add("--sizes", **separated(count), default=PAPER_SIZES, metavar="N", help="as for study")
    add("--dtype", type=plain_name, choices=_DTYPES, default="float64", help="for the timings")


def _row(*cells: str) -> None:
    print("|", " | ".join(cells), "|", flush=True)


def _headings(*names: str) -> None:
    print()
    _row(*names)
    _row(*["---"] * len(names))


def _cell(error: Exception) -> str:
    first_line = str(error).partition("\n")[0].replace("|", "/")
    return f"FAILED: {type(error).__name__}: {first_line:.200}"


@contextmanager
def _on(device: jax.Device, dtype: str, as_a_gpu: bool = False) -> Iterator[None]:
    """It starts with no compiled program, since those do not notice `AS_ON_A_GPU`."""
    jax.clear_caches()
    once.cache_clear()
    batching.AS_ON_A_GPU = as_a_gpu
    try:
        with jax.default_device(device), jax.enable_x64(dtype == "float64"):
            yield
    finally:
        batching.AS_ON_A_GPU = False


def _passes(check: Check, cpu: jax.Device, card: jax.Device, debug: bool) -> bool:
    """Print the check's row. The CPU's float64 is the reference for both precisions."""
    started = time.perf_counter()
    cells = []
    try:
        with _on(cpu, "float64"):
            expected = np.asarray(check.run())
        scale = abs(expected).max(-1, keepdims=True)
        for dtype, tolerance in zip(_DTYPES, check.tolerances, strict=True):
            with _on(card, dtype, as_a_gpu=card == cpu):
                gap = (abs(np.asarray(check.run()) - expected) / np.where(scale, scale, 1)).max()
            cells.append(f"{gap:.0e}" if gap <= tolerance else f"FAILED: {gap:.1e} > {tolerance:g}")
    except Exception as error:  # Whatever a card does, the other checks are still wanted.
        if debug:
            raise
        cells += [_cell(error), "not run"]
    _row(check.name, *cells[:2], f"{time.perf_counter() - started:.0f}")
    return not any(cell.startswith("FAILED") for cell in cells)


def _speed(run: Callable[[int], object], seeds: int) -> tuple[float, float]:
    """The seconds of a first call with so many seeds, and the seeds a second of a long one."""

    def timed() -> float:
        started = time.perf_counter()
        run(seeds)
        return time.perf_counter() - started

    first = timed()
    while (seconds := timed()) < _SECONDS and seeds < _MOST_SEEDS:
        seeds = min(seeds * 2 ** math.ceil(math.log2(_SECONDS / seconds)), _MOST_SEEDS)
        run(seeds)  # A longer study may have to compile again.
    return first, seeds / seconds


class _Side(NamedTuple):
    """One way to run a study, and the seeds of its first call."""

    study: str
    by: str
    device: jax.Device
    run: Callable[[int], object]
    seeds: int


def _sides(
    problem: Problem, options: argparse.Namespace, cpu: jax.Device, card: jax.Device
) -> Iterator[_Side]:
    """Those of each study begin with jaxenopt on the card."""

    def ours(seeds: int, **asked: PyTree) -> None:
        study(seeds=seeds, dtype=options.dtype, progress=False, **asked)

    seeds = 2 ** math.ceil(math.log2(options.seeds))
    is_papers = options.problem == "hermite"
    # With fewer, a GPU would compile the paper's study again at each longer try.
    many = 32 * seeds if is_papers and card != cpu else seeds
    chosen = functools.partial(ours, problem=problem, sizes=options.sizes)
    yield _Side(problem.name, "jaxenopt", card, chosen, many)
    if is_papers:
        baseline = functools.partial(plain_jax.paper_study, sizes=options.sizes)
        yield _Side(problem.name, "plain JAX", card, baseline, many)
    if card != cpu:
        yield _Side(problem.name, "jaxenopt", cpu, chosen, seeds)
    few = max(seeds // 8, 2)
    yield _Side("wide", "jaxenopt", card, functools.partial(ours, **plain_jax.WIDE_STUDY), few)
    yield _Side("wide", "plain JAX", card, plain_jax.wide_study, few)


def _is_timed(side: _Side, options: argparse.Namespace, units: dict[str, float]) -> bool:
    """Print its row. `units` holds the rate of each study's first side."""
    labels = side.study, side.by, side.device.device_kind, f"{side.seeds:,}"
    try:
        with _on(side.device, options.dtype):
            first, rate = _speed(side.run, side.seeds)
    except Exception as error:
        if options.debug:
            raise
        units.setdefault(side.study, math.nan)
        _row(*labels, _cell(error))
        return False
    unit = units.setdefault(side.study, rate)
    _row(*labels, f"{first:.1f}", f"{rate:,.0f}", f"{unit / rate:.2f}")
    return True


def _run(options: argparse.Namespace) -> None:
    with jax.enable_x64(True):
        problem = find_problem(options.problem)
    cpu = jax.local_devices(backend="cpu")[0]
    card = jax.local_devices()[0]
    found = "No GPU was found, so the checks give the CPU a GPU's programs."
    if card != cpu:
        found = f"{jax.local_device_count()} × {card.device_kind}. Plain JAX uses one of them."
    print(
        f"jaxenopt {__version__}, jax {jax.__version__}, jaxlib {jaxlib.__version__}, Python "
        f"{platform.python_version()}, {core_count()} CPU cores. {found}\n\n"
        "Each check shows its largest relative difference from the CPU's result in float64."
    )
    _headings("Check", *_DTYPES, "Seconds")
    listed = checks(problem, options.sizes, options.seeds)
    passed = [_passes(check, cpu, card, options.debug) for check in listed]
    print(f"\nTimings in {options.dtype}. A first call includes compiling, and the rate does not.")
    _headings("Study", "By", "On", "Seeds", "First call, s", "Seeds a second", "Times as long")
    units: dict[str, float] = {}
    passed += [_is_timed(side, options, units) for side in _sides(problem, options, cpu, card)]
    if not all(passed):
        raise ValueError(f"{passed.count(False)} of {len(passed)} rows failed. Please report them.")
    print("\nAll checks passed.")
