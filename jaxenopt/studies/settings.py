"""The settings that decide a study's numbers."""

import dataclasses
import itertools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias, TypeVar

import jax
import numpy as np
from jax.typing import DTypeLike

from jaxenopt._checks import non_negative_scalar, one_of, single_key, whole_number
from jaxenopt._jax.frozen import TracedOnce
from jaxenopt._jax.widths import in_either_width
from jaxenopt._types import Json, KeyLike, Numbers
from jaxenopt.estimators.catalogue import AnyEstimator, EstimatorLike, resolve
from jaxenopt.problems.flat import CallOut, flat_problem, tried, with_spread
from jaxenopt.problems.problem import Problem, altered, checked_problem, with_valid_truth
from jaxenopt.regression import moments
from jaxenopt.regression.solver import are_firm
from jaxenopt.sampling.schemes import check_scheme

Named: TypeAlias = EstimatorLike | Mapping[str, EstimatorLike]
Item = TypeVar("Item")


class Case(NamedTuple):
    """One way to draw a seed's ensembles. Every seed is drawn in each."""

    sampling: str
    spread_index: int
    size_index: int


@dataclass(frozen=True, eq=False)
class Settings:
    """Everything that the results depend on, but for the number of seeds."""

    problem: Problem  # From `flat_problem`.
    estimators: tuple[AnyEstimator, ...]
    sizes: tuple[int, ...]
    regs: tuple[float, ...]
    key: np.ndarray  # The two words of a JAX key.
    sampling: str | tuple[str, ...]  # A tuple gives the results an axis, as `spreads` does.
    center: bool
    realisations: int | None
    truth_over: str
    truth_draws: int | None
    dtype: str
    spreads: tuple[float, ...] | None
    group_size: int
    blurred_truth: bool

    @property
    def black_box(self) -> CallOut | None:
        return self.problem.loss if isinstance(self.problem.loss, CallOut) else None

    @property
    def controls(self) -> int:
        return len(self.problem.controls.mean)

    @property
    def names(self) -> list[str]:
        return [estimator.name for estimator in self.estimators]

    @property
    def schemes(self) -> tuple[str, ...]:
        return (self.sampling,) if isinstance(self.sampling, str) else self.sampling

    @property
    def factors(self) -> tuple[float, ...]:
        """On the spread of the members."""
        return self.spreads or (1.0,)

    @property
    def truth_factors(self) -> tuple[float, ...]:
        """On the spread that the truth is averaged over, for each of `factors`."""
        return tuple(factor * self.blurred_truth for factor in self.factors)

    @property
    def cases(self) -> list[Case]:
        places = range(len(self.factors)), range(len(self.sizes))
        return list(itertools.starmap(Case, itertools.product(self.schemes, *places)))

    def points_for(self, estimator: AnyEstimator) -> int:
        """How many points of each group the estimator takes."""
        return {None: 1, "two": 2, "any": self.group_size}[estimator.groups]

    @property
    def points(self) -> int:
        """How many points are drawn for each member."""
        return max(map(self.points_for, self.estimators))

    @property
    def drawing(self) -> dict[str, Json]:
        """The options of `Problem.draw`, for the first scheme."""
        names = "realisations", "center", "dtype", "group_size"
        return {name: getattr(self, name) for name in names} | {"sampling": self.schemes[0]}

    @property
    def is_firm(self) -> bool:
        """Whether every λ is so large that no regression needs checking."""
        spreads = np.max(self.problem.controls.std) * np.array(self.factors)
        return all(are_firm(self.regs, spread, self.dtype) for spread in spreads)

    @property
    def by_moments(self) -> bool:
        """Whether a seed's regressions can wait for the second stage, as their moments."""
        return self.controls <= moments.MOST_ROWS and self.is_firm

    def with_scheme(self, sampling: str) -> "Settings":
        return dataclasses.replace(self, sampling=sampling)

    def with_spread(self, factor: float | jax.Array) -> "Settings":
        return dataclasses.replace(self, problem=with_spread(self.problem, factor))

    def described(self) -> dict[str, Json]:
        """The settings in JSON's types."""
        plain = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        plain |= {"problem": self.problem.name, "estimators": self.names, "key": self.key.tolist()}
        return {name: list(v) if isinstance(v, tuple) else v for name, v in plain.items()}


def _distinct(name: str, values: list[Item]) -> tuple[Item, ...]:
    if not values:
        raise ValueError(f"{name} is empty. Give at least one.")
    if repeated := [value for value in values if values.count(value) > 1]:
        remedy = "Name them in a dict" if name == "estimators" else "Give each once"
        raise ValueError(f"{name} holds {repeated[0]!r} twice. {remedy}.")
    return tuple(values)


def checked_estimators(estimators: Named | Iterable[Named]) -> tuple[AnyEstimator, ...]:
    """Estimators from one, from a list, or from a mapping of names to them."""
    if isinstance(estimators, str) or callable(estimators):
        estimators = [estimators]
    found: list[AnyEstimator] = []
    for item in [estimators] if isinstance(estimators, Mapping) else estimators:
        named = item.items() if isinstance(item, Mapping) else [(None, item)]
        found += [resolve(estimator, name) for name, estimator in named]
    _distinct("estimators", [estimator.name for estimator in found])
    return tuple(found)


def _check_draws(settings: Settings) -> None:
    """Refuse ensembles that cannot be drawn, or that would show nothing."""
    controls = settings.problem.controls
    if not np.any(controls.std):
        raise ValueError("The controls have no spread to regress on. Give them a std above 0.")
    for factor in settings.spreads or ():
        std = factor * np.asarray(controls.std, float)
        lost = std <= np.finfo(settings.dtype).eps * np.abs(np.asarray(controls.mean))
        if lost[np.asarray(controls.std) > 0].any():
            raise ValueError(
                f"spreads holds {factor:g}, which leaves no perturbation in {settings.dtype}. "
                "Use larger factors. For the unblurred gradient as the truth, pass "
                "blurred_truth=False."
            )
    for scheme, size in itertools.product(settings.schemes, settings.sizes):
        check_scheme(scheme, settings.controls, size, settings.center)
    if settings.group_size > max(settings.points, 2):
        raise ValueError(
            f"group_size is {settings.group_size}, but none of the estimators takes more than two "
            "points a group. Add generalized_stosag, hybrid or average_lls."
        )


def _non_negative(name: str, each: str, values: Numbers) -> tuple[float, ...]:
    listed = np.atleast_1d(values).tolist()  # type: ignore[arg-type]
    return _distinct(name, [float(non_negative_scalar(each, value)) for value in listed])


def checked_settings(
    problem: Problem,
    *,
    estimators: Named | Iterable[Named],
    sizes: Sequence[int],
    regs: Numbers,
    key: KeyLike,
    sampling: str | Sequence[str],
    center: bool,
    realisations: int | None,
    truth_over: str,
    truth_draws: int | None,
    dtype: DTypeLike,
    spreads: Numbers | None,
    group_size: int,
    blurred_truth: bool,
) -> Settings:
    """Settings from the arguments of `study`."""
    sizes = [whole_number("An ensemble size", size, 2) for size in np.atleast_1d(sizes).tolist()]
    words = jax.random.key_data(single_key(key))
    if words.shape != (2,):
        raise TypeError("A study's key must be an integer, or of JAX's default kind.")
    settings = Settings(
        flat_problem(with_valid_truth(checked_problem(problem))),
        checked_estimators(estimators),
        _distinct("sizes", sizes),
        _non_negative("regs", "reg (λ)", regs),
        np.asarray(words),
        _distinct("sampling", list(map(str, sampling))) if np.ndim(sampling) else str(sampling),
        center=bool(center),
        realisations=None if realisations is None else whole_number("realisations", realisations),
        truth_over=one_of("truth_over", truth_over, ("distribution", "ensemble")),
        truth_draws=None if truth_draws is None else whole_number("truth_draws", truth_draws),
        dtype=one_of("dtype", np.dtype(dtype).name, ("float32", "float64")),
        spreads=None if spreads is None else _non_negative("spreads", "A spread", spreads),
        group_size=whole_number("group_size", group_size, 2),
        blurred_truth=bool(blurred_truth),
    )
    _check_draws(settings)
    flat = tried(settings.problem) if settings.black_box else settings.problem
    functions = {"gradient": flat.gradient, "loss": None if settings.black_box else flat.loss}
    traced = {
        name: TracedOnce(in_either_width(f)) for name, f in functions.items() if f is not None
    }
    return dataclasses.replace(settings, problem=altered(flat, **traced))
