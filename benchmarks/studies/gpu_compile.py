"""What XLA plans for an A100, and the time that implies. These are estimates: no GPU is used.

It needs `jax[cuda12]==0.10.2`, which takes 6 GB, so give it an environment of its own. Run it with
JAX_PLATFORMS=cpu. Each kernel is charged its bytes or its operations, whichever take longer at the
card's published rates, and a launch besides. Real kernels reach only a part of those rates.
"""

import argparse
import functools
import itertools
import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import topologies

import jaxenopt as eo
from benchmarks import timing
from benchmarks.estimators import batched_stosag
from benchmarks.studies.stages import stages_of_the_paper
from jaxenopt._jax.programs import GPU_OPTIONS
from jaxenopt.estimators.catalogue import BUILT_IN
from jaxenopt.studies.layout import Resources

# NVIDIA's figures for the A100 80GB SXM: bytes, and float64 operations outside the tensor cores.
BANDWIDTH, OPERATIONS = 2039e9, 9.7e12
LAUNCH = 5e-6  # Seconds. It is assumed, and no credit is taken for CUDA graphs.
MEMORY = 32 * 2**30  # What a study takes by default, of the three quarters that JAX reserves.
SEEDS = 10**6
_LAUNCHED = {"fusion", "custom-call", "copy", "sort"}
_PARTS = {"slice", "dynamic-slice", "gather"}
_FREE = _PARTS | {
    *("parameter", "constant", "broadcast", "bitcast", "reshape", "transpose", "iota", "tuple"),
    *("concatenate", "pad", "dynamic-update-slice", "get-tuple-element", "copy"),
}


class Instruction(NamedTuple):
    """A line of XLA's text."""

    kind: str
    numbers: int  # In its results.
    bytes: int
    operands: list[str]
    line: str

    def called(self, *roles: str) -> list[str]:
        found = re.findall(rf"(?:{'|'.join(roles)})=(\{{.*?\}}|\S+)", self.line)
        return re.findall(r"%([\w.\-]+)", " ".join(found))


def parsed(text: str) -> dict[str, dict[str, Instruction]]:
    """Each computation's instructions, by name. The entry's name is the empty one."""
    computations = {}
    for entry, name, body in re.findall(r"^(ENTRY )?%(\S+) \(.*?\{\n(.*?)^\}", text, re.M | re.S):
        instructions = computations["" if entry else name] = {}
        for line in body.splitlines():
            if found := re.match(r"\s*(?:ROOT )?%(\S+) = (.*?) ([a-z-]+)\((.*?)\)(?:,|$)", line):
                shapes = re.findall(r"[a-z]+(\d*)\[([\d,]*)\]", found[2])
                sizes = [math.prod(int(n) for n in axes.split(",") if n) for _, axes in shapes]
                size = sum(
                    n * int(bits or 8) // 8 for n, (bits, _) in zip(sizes, shapes, strict=True)
                )
                operands = re.findall(r"%([\w.\-]+)", found[4])
                instructions[found[1]] = Instruction(found[3], sum(sizes), size, operands, line)
    return computations


def _fusion(body: dict[str, Instruction]) -> tuple[float, float]:
    """Its bytes and operations. Of an array that it slices or updates, only that part counts."""
    *_, root = steps = list(body.values())
    updates = [step for step in steps if step.kind == "dynamic-update-slice"]
    moved = sum(body[step.operands[1]].bytes for step in updates) or root.bytes
    for name, given in body.items():
        if given.kind == "parameter" and all(step.operands[0] != name for step in updates):
            users = [step for step in steps if name in step.operands]
            read = sum(step.bytes if step.kind in _PARTS else given.bytes for step in users)
            moved += min(read, given.bytes)
    operations = sum(
        max(step.numbers, body[step.operands[0]].numbers)
        for step in steps
        if step.kind not in _FREE and step.operands
    )
    return moved, operations


def cost(computations: dict[str, dict[str, Instruction]], name: str = "") -> np.ndarray:
    """Launches, bytes, operations, seconds in kernels, and loops of unknown length.

    Such a loop counts once. A conditional counts as its cheapest branch, which a well-conditioned
    ensemble takes. The operations of a library's call are not known, and are left out.
    """
    total, body, inner = np.zeros(5), computations[name], functools.partial(cost, computations)
    for step in body.values():
        if step.kind == "while":
            trips = re.search(r'known_trip_count":\{"n":"(\d+)"', step.line)
            total += sum(map(inner, step.called("body"))) * (int(trips[1]) if trips else 1)
            total[4] += not trips
        elif step.kind == "conditional":
            branches = step.called("branch_computations", "true_computation", "false_computation")
            total += min(map(inner, branches), key=lambda branch: branch[0])
        elif step.kind in ("call", "async-start"):
            total += sum(map(inner, step.called("to_apply", "calls")))
        elif step.kind in _LAUNCHED:
            moved, operations = step.bytes + sum(body[o].bytes for o in step.operands), 0.0
            if step.kind == "fusion":
                moved, operations = _fusion(computations[step.called("calls")[0]])
            total += 1, moved, operations, max(moved / BANDWIDTH, operations / OPERATIONS), 0
    return total


def report(
    name: str, function: Callable[..., object], *arguments: object, ours: bool = False
) -> np.ndarray:
    """Print the row of one call, and return its cost. A user's own jit lacks our options."""
    described = Path(__file__).with_name("a100.txtpb").read_text()
    card = topologies.get_topology_desc(platform="cuda", target_config=described, topology="1x1x1")
    place = jax.sharding.SingleDeviceSharding(card.devices[0])
    typed = jax.tree.map(
        lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=place), arguments
    )
    options = GPU_OPTIONS if ours else {}
    compiling = timing.timed(lambda: jax.jit(function).lower(*typed).compile(options))
    usage, found = compiling.result.memory_analysis(), cost(parsed(compiling.result.as_text()))
    memory = (usage.temp_size_in_bytes + usage.output_size_in_bytes) / 2**20
    print(f"{row(name, found)} {memory:,.0f} | {compiling.wall:.0f} |", flush=True)
    return found


def row(name: str, found: np.ndarray) -> str:
    launches, moved, operations, kernels, unknown = found
    seconds = kernels + launches * LAUNCH
    return (
        f"| {name} | {launches:,.0f} | {unknown:.0f} | {moved / 1e9:,.2f} "
        f"| {operations / 1e9:,.1f} | {1e3 * seconds:,.1f} | {launches * LAUNCH / seconds:.1%} |"
    )


def the_study() -> None:
    total = np.zeros(5)
    for stage in stages_of_the_paper(Resources(False, 1, MEMORY)):
        one = report(
            f"{stage.name}, {stage.chunk:,} seeds", stage.function, *stage.arguments, ours=True
        )
        total += one * len(stage.sizes) * math.ceil(SEEDS / stage.chunk)
    print(f"{row('The million seeds', total)} | |")


def estimates() -> None:
    for seeds, n, d in ((65_536, 10, 5), (4096, 30, 100)):
        stosag = jax.vmap(functools.partial(eo.stosag, batched_stosag.loss, reg=0.1))
        members = jax.ShapeDtypeStruct((seeds, n, d), np.float64)
        report(f"{seeds:,} × `stosag`, N = {n}, d = {d}", stosag, members, members)


def in_float32() -> None:
    """Each estimator, since Triton's kernels have failed to compile in float32 at some shapes."""
    named = BUILT_IN | {"auto": functools.partial(eo.stosag, reg="auto")}
    for (name, estimator), (n, d) in itertools.product(named.items(), [(16, 2), (24, 4), (8, 16)]):
        group = (2,) if getattr(estimator, "groups", None) else ()
        xs = jax.ShapeDtypeStruct((64, n, d), np.float32)
        us = jax.ShapeDtypeStruct((64, n, *group, d), np.float32)
        batched = jax.vmap(functools.partial(estimator, batched_stosag.loss))
        report(f"64 × `{name}`, N = {n}, d = {d}, float32", batched, xs, us)


def descents() -> None:
    def descend(key: jax.Array, xs: jax.Array) -> jax.Array:
        return eo.minimize(batched_stosag.loss, xs, jnp.zeros(5), key=key, steps=100).controls

    runs = 65_536
    keys, xs = np.zeros((runs, 2), np.uint32), jax.ShapeDtypeStruct((runs, 20, 5), np.float64)
    report(f"{runs:,} × `minimize`, 100 steps, M = 20, d = 5", jax.vmap(descend), keys, xs)


def main() -> None:
    parts = {"study": the_study, "stosag": estimates, "minimize": descents, "float32": in_float32}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=parts)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    timing.describe_machine()
    print("| Program | Launches | Loops of unknown length | GB moved | G operations | Implied ms "
          "| Of which launches | MiB | Compiling, s |")  # fmt: skip
    for name in [options.only] if options.only else parts:
        parts[name]()


if __name__ == "__main__":
    main()
