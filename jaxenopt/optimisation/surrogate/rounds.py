"""Runs a round: its cost is counted, and its values are remembered."""

import numpy as np

from jaxenopt.evaluation.pairs import host_pairs
from jaxenopt.optimisation.surrogate import memory
from jaxenopt.optimisation.surrogate.crashes import Walls, find_walls
from jaxenopt.optimisation.surrogate.setup import Setup
from jaxenopt.optimisation.surrogate.sizes import memory_size
from jaxenopt.optimisation.surrogate.state import Rounds, State


def units_of(state: State) -> np.ndarray:
    """What distances in each control are measured in."""
    return np.where(state.ranges > 0, state.ranges, 1)


def simulate(
    setup: Setup, state: State, purpose: str, indices: np.ndarray, points: np.ndarray
) -> Rounds[np.ndarray]:
    """The pairs' values, with NaN for a failure or a penalty."""
    count = len(indices)
    rows = np.broadcast_to(points, (count, len(state.centre)))
    columns = rows.T.astype(setup.task.controls.dtype)
    new = yield purpose, host_pairs(columns, indices)
    state.evaluations += count
    state.failures += int(np.isnan(new.values[:, 0]).sum())
    both, room = memory.joined(state.memory, new), memory_size(setup.task)
    state.memory = memory.trimmed(both, room, count, state.centre, units_of(state))
    values = memory.screened(state.memory)
    state.known[state.memory.indices[np.isfinite(values[:, 0])]] = True
    # A penalty may be known for one only once there are other values to compare it with.
    for point, scores in ((state.best, state.best_values), (setup.start, state.first_values)):
        same = (state.memory.points == point).all(1)
        same &= state.memory.values[:, 0] == scores[state.memory.indices, 0]
        scores[state.memory.indices[same & np.isnan(values[:, 0])]] = np.nan
    return values[-count:]


def walls_of(state: State) -> Walls:
    """Where the simulations in memory fail."""
    failed = np.isnan(memory.screened(state.memory)[:, 0])
    simulated = state.memory
    return find_walls(simulated.indices, simulated.points, failed, state.centre, units_of(state))


def values_at(state: State, point: np.ndarray) -> np.ndarray:
    """Each realisation's mean values at exactly this point, `(M, outputs)`, or NaN."""
    values, count = memory.screened(state.memory), len(state.known)
    there = (state.memory.points == point).all(1) & np.isfinite(values[:, 0])
    members = np.eye(count)[state.memory.indices[there]].T
    runs = members.sum(1, keepdims=True)
    return members @ values[there] / np.where(runs > 0, runs, np.nan)
