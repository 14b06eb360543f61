"""`jaxenopt benchmark`: checks a GPU's study against the CPU's, and times both."""

import argparse
import platform
import time
from importlib import metadata
from typing import TYPE_CHECKING

import jax
import numpy as np

from jaxenopt._jax import batching
from jaxenopt._parallel import core_count
from jaxenopt._version import __version__
from jaxenopt.cli.arguments import count, find_problem, plain_name, separated
from jaxenopt.problems.hermite import PAPER_SIZES
from jaxenopt.problems.problem import Problem
from jaxenopt.studies.study import study

if TYPE_CHECKING:
    import xarray

# The draws' radii are found in float32, which devices round differently.
_TOLERANCE = {"float64": 1e-4, "float32": 1e-2}
_SECONDS = 3.0  # The least that a timed study lasts, so that its start does not count.
_MOST_SEEDS = 2**26


def add_command(commands: "argparse._SubParsersAction[argparse.ArgumentParser]") -> None:
    """Add `benchmark` to the parser."""
    parser = commands.add_parser(
        "benchmark",
        help="check a GPU's study against the CPU's, and time both",
        description="Run one study on the CPU and on the GPU, check that their numbers agree, and "
        "print the speed of each as Markdown. With no GPU, the CPU runs the GPU's programs too.",
    )
    parser.set_defaults(run=_run)
    add = parser.add_argument
    add("problem", nargs="?", default="hermite", help="as for study (default: the paper's)")
    add("--seeds", type=count, default=2000, help="for the check (default: 2000)")
    add("--sizes", **separated(count), default=PAPER_SIZES, metavar="N")
    add("--dtype", type=plain_name, choices=tuple(_TOLERANCE), default="float64")


def _measure(
    problem: Problem, options: argparse.Namespace, device: jax.Device, name: str, unit: float = 0
) -> tuple["xarray.Dataset", float]:
    """Print the device's row. Give its study and its seeds a second. `unit` is the CPU's."""

    def timed(seeds: int) -> tuple["xarray.Dataset", float]:
        start = time.perf_counter()
        with jax.default_device(device):
            errors = study(problem, sizes=options.sizes, seeds=seeds, dtype=options.dtype)
        return errors, time.perf_counter() - start

    seeds = options.seeds
    errors, first = timed(seeds)
    while (seconds := timed(seeds)[1]) < _SECONDS and seeds < _MOST_SEEDS:
        seeds = min(seeds * 4, _MOST_SEEDS)
    rate = seeds / min(seconds, timed(seeds)[1])  # A longer study may have had to compile again.
    print(f"| {name} | {first:.1f} | {seeds:,} | {rate:,.0f} | {rate / (unit or rate):.2f} |")
    return errors, rate


def _difference(found: "xarray.Dataset", expected: "xarray.Dataset") -> float:
    """The largest difference in RMS error or bias, as a share of the gradient's error.

    An error below a hundredth of the true gradient counts as that large, since it may be rounding.
    """
    if not found["failures"].equals(expected["failures"]):
        return np.inf
    scale = expected["rmse"].clip(abs(expected["truth"]) / 100).max("control")
    gaps = abs(found - expected)[["rmse", "bias"]] / scale.where(scale > 0, 1)
    return float(gaps.to_dataarray().fillna(0).max())


def _run(options: argparse.Namespace) -> None:
    with jax.enable_x64(True):
        problem = find_problem(options.problem)
    print(
        f"jaxenopt {__version__}, jax {jax.__version__}, jaxlib {metadata.version('jaxlib')}, "
        f"Python {platform.python_version()}\n"
        f"Study of {options.problem} in {options.dtype}, at sizes {list(options.sizes)}\n\n"
        "| Device | First call, s | Seeds timed | Seeds a second | Times the CPU's |\n"
        "| --- | --- | --- | --- | --- |"
    )
    cpu = jax.local_devices(backend="cpu")[0]
    on_cpu, rate = _measure(problem, options, cpu, f"CPU, {core_count()} cores")
    devices = jax.local_devices()
    batching.AS_ON_A_GPU = devices[0].platform == "cpu"
    name = f"{len(devices)} × {devices[0].device_kind}"
    if batching.AS_ON_A_GPU:
        name = "No GPU found: its programs, on the CPU"
    try:
        on_gpu, _ = _measure(problem, options, devices[0], name, rate)
    finally:
        batching.AS_ON_A_GPU = False
    difference = _difference(on_gpu, on_cpu)
    tolerance = _TOLERANCE[options.dtype]
    found = f"Over {options.seeds:,} seeds, the results differ by {difference:.1e} of the errors"
    if difference > tolerance:
        raise ValueError(f"{found}, where rounding explains {tolerance:g}. Please report this.")
    print(f"\n{found}, so they agree.")
