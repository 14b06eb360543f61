"""What stays the same from step to step: the options, and the objective and the constraints."""

from dataclasses import dataclass, field

import numpy as np

from jaxenopt._checks import whole_number
from jaxenopt._types import Numbers, PyTree
from jaxenopt.optimisation.method import Prior
from jaxenopt.optimisation.surrogate import sizes
from jaxenopt.optimisation.surrogate.kernels import realisation_correlations
from jaxenopt.optimisation.surrogate.space import Space
from jaxenopt.optimisation.task.bounds import Scales
from jaxenopt.optimisation.task.measures import Measure, measures_of
from jaxenopt.optimisation.task.spread import given_root
from jaxenopt.optimisation.task.task import Task

FIRST_SPREAD = 0.09  # A share of each control's range.
# At each of these budgets, in simulations a realisation, constraints get one more closing round.
_SECOND_TRY, _THIRD_TRY = 8, 16


@dataclass(frozen=True, eq=False)
class Setup:
    """The surrogate method, set up for one task."""

    task: Task
    start: np.ndarray
    scales: Scales
    shape: np.ndarray | None  # A root of the correlations of perturbations and steps.
    size: int | None
    earlier: Prior
    weights: np.ndarray
    measures: list[Measure]
    correlations: np.ndarray
    _spaces: list[Space] = field(default_factory=list)  # The latest.

    @classmethod
    def of(
        cls,
        task: Task,
        start: PyTree,
        *,
        std: PyTree = None,
        cov: Numbers | None = None,
        size: int | None = None,
        earlier: Prior | None = None,
    ) -> "Setup":
        """Mistakes are refused here, before any simulation."""
        count = task.count
        if max(count, task.controls.size) > sizes.MOST:
            raise ValueError(
                f"The surrogate method takes up to {sizes.MOST} controls and realisations, but "
                f"here are {task.controls.size} and {count}. Use fewer, or method='enopt'."
            )
        if task.budget is not None and task.budget < (least := 2 * count + 2):
            raise ValueError(
                f"A budget of {task.budget} is too small for one step: the start and the result "
                f"take {count} simulations each, and perturbations some more. Raise it to {least}."
            )
        if callable(std):
            raise TypeError("The surrogate method adapts its own spread. Give std as numbers.")
        flat = np.clip(task.checked_start(start)[0], *task.bounds).astype(float)
        root, spread, shape = given_root(task, std, cov), None, None
        if root is not None:
            root = np.asarray(root, float)
            spread = root if root.ndim == 1 else np.linalg.norm(root, axis=1)
            shape = None if root.ndim == 1 else root / np.where(spread > 0, spread, 1)[:, None]
        with np.errstate(over="ignore"):
            scales = Scales.of(np, flat, task.bounds, spread)
        if spread is not None:
            scales = scales._replace(first=np.where(scales.width > 0, spread / FIRST_SPREAD, 0))
        weights = np.asarray(task.weights, float)
        return cls(
            task,
            flat,
            scales,
            shape,
            None if size is None else whole_number("size", size, 2),
            earlier or Prior(),
            weights / weights.sum(),
            measures_of(task),
            realisation_correlations(task.evaluator.xs, count),
        )

    @property
    def active(self) -> np.ndarray:
        """The realisations that have a weight."""
        return np.flatnonzero(self.weights > 0)

    def space(self, ranges: np.ndarray) -> Space:
        """The coordinates for moves, with these ranges."""
        if not self._spaces or (self._spaces[0].ranges != ranges).any():
            self._spaces[:] = [Space(self.task, self.start, ranges, self.shape)]
        return self._spaces[0]

    def weights_of(self, known: np.ndarray) -> np.ndarray:
        """The weights, shared among these realisations."""
        return self.weights * known / (self.weights @ known)

    def measured(self, values: np.ndarray, known: np.ndarray) -> np.ndarray:
        """The measures of `(M, outputs)` values, on these realisations."""
        return np.array(
            [m.of_known(values[:, m.column], self.weights, known) for m in self.measures]
        )

    def round_size(self, spent: int) -> int:
        """The perturbed simulations of the round after so many."""
        return self.size or sizes.round_size(self.task, len(self.active), spent)

    @property
    def closing_rounds(self) -> int:
        """How often all realisations are run at the end. A constraint may take several tries."""
        rounds = (self.task.budget or np.inf) / self.task.count
        return 1 + bool(self.task.constraints) * ((rounds >= _SECOND_TRY) + (rounds >= _THIRD_TRY))
