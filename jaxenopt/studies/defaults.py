"""What a study chooses for itself, where neither the caller nor the problem has."""

import dataclasses
import math

import numpy as np

from jaxenopt._checks import whole_number
from jaxenopt.estimators.members import plain
from jaxenopt.problems.paper import PAPER_SEEDS
from jaxenopt.studies.kernel.inspection import Shapes
from jaxenopt.studies.settings import Settings

PRECISION = 0.02  # It parts estimators whose errors differ by a tenth.
_SIZES = (2, 5, 10, 20, 50, 100, 200, 500, 1000)
_MOST_NUMBERS = 2**21  # In one ensemble of controls. More would not fit the default memory.
_FEWEST_SEEDS, _EFFORT = 100, 2**37  # That effort takes a minute or so.


def sizes_around(d: int, realisations: int | None) -> list[int]:
    """Four round sizes, of which two are above d unless that would be too large."""
    above = sum(size <= d for size in _SIZES) + 2
    fitting = max(sum(size * d <= _MOST_NUMBERS for size in _SIZES), 1)
    step = 1 if realisations is None else whole_number("realisations", realisations)
    sizes = _SIZES[: min(max(above, 4), fitting)][-4:]
    return sorted({math.ceil(size / step) * step for size in sizes})


def without_plain(settings: Settings, costs: np.ndarray) -> tuple[Settings, np.ndarray]:
    """The settings and the costs, less `plain` if it would take more than all the others."""
    kept = np.array([estimator is not plain for estimator in settings.estimators])
    if settings.problem.ensemble_mean is not None or costs[~kept].sum() <= costs[kept].sum():
        return settings, costs
    others = tuple(estimator for estimator in settings.estimators if estimator is not plain)
    return dataclasses.replace(settings, estimators=others), costs[kept]


def most_seeds(settings: Settings, shapes: Shapes, costs: np.ndarray) -> int:
    """Where a study stops short of the precision. A costly one stops sooner."""
    rows = np.minimum(settings.sizes, settings.controls).astype(float)
    solving = (rows * settings.sizes).sum() * settings.controls
    affordable = _EFFORT / (shapes.effort * costs.sum() + solving)
    return int(np.clip(float(f"{affordable:.1g}"), _FEWEST_SEEDS, PAPER_SEEDS))


def described(settings: Settings, chosen: list[str], seeds: int) -> str:
    """One line on what was `chosen`, of `"sizes"`, `"estimators"` and `"seeds"`."""
    parts = {
        "sizes": f"sizes={list(settings.sizes)}",
        "estimators": "no plain, which would be most of the cost",
        "seeds": f"precision={PRECISION}, with at most {seeds:,} seeds",
    }
    return f"The study chose {'; '.join(parts[name] for name in chosen)}."
