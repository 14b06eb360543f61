"""What stays the same from step to step: the options, the measures, and the sizes of rounds."""

import math

import numpy as np

from jaxenopt._checks import whole_number
from jaxenopt._types import Numbers, PyTree
from jaxenopt.optimisation.method import Prior
from jaxenopt.optimisation.surrogate.gaussian_process import realisation_correlations
from jaxenopt.optimisation.surrogate.space import Space
from jaxenopt.optimisation.surrogate.warps import ControlWarp
from jaxenopt.optimisation.task.bounds import Scales
from jaxenopt.optimisation.task.task import Task, given_root, measures_of

FIRST_SPREAD = 0.09  # A share of each control's range.
# At each of these budgets, in simulations a realisation, constraints get one more closing round.
_FURTHER_TRIES = 8, 16
_ROUNDS = 20  # That a budget should pay for. More gained nothing.
# The memory has so many simulations for each control and for each realisation, within these limits.
# A fit's time grows as the cube of that.
_FOR_A_CONTROL = 20
_FOR_A_REALISATION = 6
_LEAST_MEMORY = 60
_MOST_MEMORY = 600


class Setup:
    """The surrogate method, set up for one task."""

    def __init__(
        self,
        task: Task,
        start: PyTree,
        *,
        std: PyTree = None,
        cov: Numbers | None = None,
        size: int | None = None,
        earlier: Prior | None = None,
    ) -> None:
        """Mistakes are refused here, before any simulation."""
        self.count = count = task.count
        least = 2 * count + 2
        if task.budget is not None and task.budget < least:
            raise ValueError(
                f"A budget of {task.budget} is too small for one step: the start and the result "
                f"take {count} simulations each, and perturbations some more. Raise it to {least}."
            )
        if callable(std):
            raise TypeError("The surrogate method adapts its own spread. Give std as numbers.")
        self.task = task
        self.dtype = task.controls.dtype
        self.eps = float(np.finfo(self.dtype).eps)
        self.budget = task.budget or math.inf
        self.steps = task.steps or math.inf
        self.size = None if size is None else whole_number("size", size, 2)
        self.earlier = earlier or Prior()

        self.start = np.clip(task.checked_start(start)[0], *task.bounds).astype(float)
        self.spread = None  # Of the first perturbations, if it was given.
        self.shape = None  # A root of the correlations of perturbations and steps.
        given = given_root(task, std, cov)
        if given is not None:
            self.spread = root = np.asarray(given, float)
            if root.ndim == 2:
                self.spread = np.linalg.norm(root, axis=1)
                self.shape = root / np.where(self.spread, self.spread, 1)[:, None]
        with np.errstate(over="ignore"):
            self.scales = Scales.of(np, self.start, task.bounds, self.spread)
        ranges = self.scales.first
        if self.spread is not None:
            ranges = np.where(self.scales.width > 0, self.spread / FIRST_SPREAD, 0)
        self.space = self._latest = Space(task, self.start, ranges, self.shape)
        self.warp = ControlWarp(np.array(task.bounds, float), self.start, self.scales)

        self.weights = np.array(task.weights, float)
        self.weights /= self.weights.sum()
        self.active = self.weights > 0
        self.measures = measures_of(task)
        self.correlations = realisation_correlations(task.evaluator.xs, count)

        wanted = _FOR_A_CONTROL * task.controls.size + _FOR_A_REALISATION * count
        # How many simulations the models are fitted to.
        self.memory_size = max(min(wanted, _MOST_MEMORY), _LEAST_MEMORY, 3 * count)
        # How often all realisations are run at the end. A constraint may take several tries.
        tries = sum(self.budget >= rounds * count for rounds in _FURTHER_TRIES)
        self.closing_rounds = 1 + tries if task.constraints else 1

    def space_with(self, ranges: np.ndarray) -> Space:
        """The coordinates for moves, with these ranges. `space` has the first."""
        if (self._latest.ranges != ranges).any():
            self._latest = Space(self.task, self.start, ranges, self.shape)
        return self._latest

    def round_size(self, spent: int) -> int:
        """The perturbed simulations of the round after so many.

        The first finds a slope. After it, a small budget is cut into enough steps, even if a round
        then misses some realisations. A long run has larger rounds, to keep the fits few.
        """
        if self.size:
            return self.size
        d = len(self.start)
        active = int(self.active.sum())
        most = min(self.memory_size / 3, self.budget / 4)
        if spent <= self.count:
            return int(max(min(d + 2, most), active, 2))
        if self.budget == math.inf:
            return max(active * max(1, round(min(d / 3, most) / active)), 2)
        wanted = max(min(self.budget / _ROUNDS, max(active, d / 3)), d / 6, spent / _ROUNDS)
        return int(max(min(wanted, most), 2))
