"""The settings that decide a study's numbers."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxenopt._checks import non_negative_scalar, one_of, single_key, whole_number
from jaxenopt.estimators.catalogue import AnyEstimator, resolve
from jaxenopt.problems.problem import Problem, checked_problem
from jaxenopt.sampling.schemes import check_scheme

PAPER_SIZES = (2, 3, 5, 6, 10, 20, 100, 400, 1000)
PAPER_REGS = (0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1.0, 2.0, 5.0)
PAPER_ESTIMATORS = (
    "average_gradient", "plain", "fragile", "paired", "stosag",
    "two_sided", "mirrored", "hybrid", "average_lls", "decorrelated",
)  # fmt: skip


@dataclass(frozen=True, eq=False)
class Settings:
    """Everything that the results depend on, but for the number of seeds."""

    problem: Problem
    estimators: tuple[AnyEstimator, ...]
    sizes: tuple[int, ...]
    regs: tuple[float, ...]
    key: np.ndarray  # The two words of a JAX key.
    sampling: str
    center: bool
    realisations: int | None
    truth_over: str
    truth_draws: int | None
    dtype: str

    def __post_init__(self) -> None:
        one_of("truth_over", self.truth_over, ("distribution", "ensemble"))
        one_of("dtype", self.dtype, ("float32", "float64"))
        if not np.any(self.problem.controls.std):
            raise ValueError("The controls have no spread to regress on. Give them a std above 0.")
        for size in self.sizes:
            check_scheme(self.sampling, self.controls, size, self.center)

    @property
    def controls(self) -> int:
        return len(self.problem.controls.mean)

    @property
    def names(self) -> list[str]:
        return [estimator.name for estimator in self.estimators]

    @property
    def grouped(self) -> bool:
        """Whether some estimator needs two points for each member."""
        return any(estimator.groups for estimator in self.estimators)

    @property
    def drawing(self) -> dict[str, Any]:
        """The options of `Problem.draw`."""
        names = "realisations", "sampling", "center", "dtype"
        return {name: getattr(self, name) for name in names}

    def described(self) -> dict[str, Any]:
        """The settings in JSON's types."""
        return {
            "problem": self.problem.name,
            "estimators": self.names,
            "sizes": list(self.sizes),
            "regs": list(self.regs),
            "key": self.key.tolist(),
            "sampling": self.sampling,
            "center": self.center,
            "realisations": self.realisations,
            "truth_over": self.truth_over,
            "truth_draws": self.truth_draws,
            "dtype": self.dtype,
        }


def _distinct(name: str, values: list[Any]) -> tuple[Any, ...]:
    if not values:
        raise ValueError(f"{name} is empty. Give at least one.")
    if repeated := [value for value in values if values.count(value) > 1]:
        remedy = "Name them in a dict" if name == "estimators" else "Give each once"
        raise ValueError(f"{name} holds {repeated[0]!r} twice. {remedy}.")
    return tuple(values)


def checked_estimators(estimators: Any) -> tuple[AnyEstimator, ...]:
    """Estimators from one, from a list, or from a mapping of names to them."""
    if isinstance(estimators, str) or callable(estimators):
        estimators = [estimators]
    found: list[AnyEstimator] = []
    for item in [estimators] if isinstance(estimators, Mapping) else estimators:
        named = item.items() if isinstance(item, Mapping) else [(None, item)]
        found += [resolve(estimator, name) for name, estimator in named]
    _distinct("estimators", [estimator.name for estimator in found])
    return tuple(found)


def checked_settings(
    problem: Problem,
    *,
    estimators: Any,
    sizes: Any,
    regs: Any,
    key: Any,
    center: bool,
    realisations: int | None,
    truth_draws: int | None,
    dtype: Any,
    **others: str,
) -> Settings:
    """Settings from the arguments of `study`."""
    sizes = [whole_number("An ensemble size", size, 2) for size in np.atleast_1d(sizes).tolist()]
    regs = [float(non_negative_scalar("reg (λ)", reg)) for reg in np.atleast_1d(regs).tolist()]
    words = jax.random.key_data(single_key(key))
    if words.shape != (2,):
        raise TypeError("A study's key must be an integer, or of JAX's default kind.")
    return Settings(
        checked_problem(problem),
        checked_estimators(estimators),
        _distinct("sizes", sizes),
        _distinct("regs", regs),
        np.asarray(words),
        center=bool(center),
        realisations=None if realisations is None else whole_number("realisations", realisations),
        truth_draws=None if truth_draws is None else whole_number("truth_draws", truth_draws),
        dtype=np.dtype(dtype).name,
        **others,
    )
