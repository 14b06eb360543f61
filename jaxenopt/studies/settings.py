"""The settings that decide a study's numbers."""

import itertools
from collections.abc import Mapping
from typing import NamedTuple, TypeAlias

import numpy as np

from jaxenopt._jax.programs import TracedOnce
from jaxenopt._jax.widths import in_either_width
from jaxenopt._types import Json
from jaxenopt.estimators.catalogue import AnyEstimator, EstimatorLike, for_flat_controls
from jaxenopt.problems.flat import CallOut, flat_problem, known_truth, tried, with_a_step
from jaxenopt.problems.problem import Problem, altered, with_valid_truth
from jaxenopt.regression import moments
from jaxenopt.regression.solver import are_firm
from jaxenopt.sampling.gaussian import names_of
from jaxenopt.sampling.schemes import check_scheme

Named: TypeAlias = EstimatorLike | Mapping[str, EstimatorLike]


class Case(NamedTuple):
    """One way to draw a seed's ensembles. Every seed is drawn in each."""

    sampling: str
    spread_index: int
    size: int


class Variant(NamedTuple):
    """An estimator at some values of a sweep."""

    name: str
    family: str  # The name of the estimator as it was given.
    values: dict[str, float]
    together: bool  # Whether one trace serves the whole family.


class Settings(NamedTuple):
    """Everything that the results depend on, but for the number of seeds."""

    problem: Problem  # From `flat_problem`, once they are `prepared`.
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
    coverage: bool = False  # Whether each estimate comes with its standard error.
    budgets: tuple[int, ...] | None = None
    paid: tuple[tuple[int, ...], ...] | None = None  # Each estimator's size at each budget, or 0.
    sweep: dict[str, tuple[float, ...]] | None = None
    variants: tuple[Variant, ...] = ()  # With a sweep, one for each of the estimators.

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
    def given_names(self) -> list[str]:
        """Of the estimators, before any sweep."""
        return list(dict.fromkeys(variant.family for variant in self.variants)) or self.names

    def family(self, estimator: AnyEstimator) -> list[Variant]:
        """The variants that one trace serves, if this estimator is among such."""
        own = next(
            (v.family for v in self.variants if v.name == estimator.name and v.together), None
        )
        return [variant for variant in self.variants if variant.family == own]

    def leader(self, estimator: AnyEstimator) -> AnyEstimator:
        """The first of those, which has the same shapes and costs."""
        family = self.family(estimator)
        return self.estimators[self.names.index(family[0].name)] if family else estimator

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
        axes = self.schemes, range(len(self.factors)), self.sizes
        return [Case(*labels) for labels in itertools.product(*axes)]

    def realisation_count(self, size: int) -> int:
        return self.problem.realisation_count(size, self.realisations)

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
        return self.controls <= moments.MOST_ROWS and self.is_firm and not self.coverage

    @property
    def size_for_all(self) -> int | None:
        """A size to trace every estimator at, if the budgets give them different ones."""
        step = self.realisations or 1
        return -(-min(self.sizes) // step) * step if self.paid else None

    def at(self, size: int) -> "Settings":
        """With the estimators that run at this size."""
        if self.paid is None:
            return self
        pairs = zip(self.estimators, self.paid, strict=True)
        return self._replace(estimators=tuple(e for e, own in pairs if size in own), paid=None)

    def without(self, name: str) -> "Settings":
        return self._replace(estimators=tuple(e for e in self.estimators if e.name != name))

    def described(self) -> dict[str, Json]:
        """The settings in JSON's types."""
        plain = {"problem": self.problem.name, "estimators": self.names, "key": self.key.tolist()}
        return {name: value for name, value in self._asdict().items() if name != "variants"} | plain

    def prepared(self) -> "Settings":
        """Checked, and with a flat problem whose functions are traced only once."""
        flat = flat_problem(with_valid_truth(self.problem))
        self._replace(problem=flat)._check_draws()
        functions = {"gradient": flat.gradient, "loss": flat.loss}
        if isinstance(flat.loss, CallOut):
            flat = tried(flat, flat.loss)
            del functions["loss"]
            known = (known_truth(flat, factor) is not None for factor in self.truth_factors)
            if flat.gradient is None and (self.truth_over == "ensemble" or not all(known)):
                flat = with_a_step(flat, min(self.factors), self.blurred_truth)
        traced = {n: TracedOnce(in_either_width(f)) for n, f in functions.items() if f is not None}
        names = names_of(self.problem.controls), len(flat.controls.mean)
        estimators = tuple(for_flat_controls(estimator, *names) for estimator in self.estimators)
        return self._replace(problem=altered(flat, **traced), estimators=estimators)

    def _check_draws(self) -> None:
        """Refuse ensembles that cannot be drawn, or that would show nothing."""
        controls = self.problem.controls
        std = np.asarray(controls.std, float)
        if not std.any():
            raise ValueError("The controls have no spread to regress on. Give them a std above 0.")
        rounding = np.finfo(self.dtype).eps * np.abs(controls.mean)
        for factor in self.spreads or ():
            if (factor * std <= rounding)[std > 0].any():
                raise ValueError(
                    f"spreads holds {factor:g}, which leaves no perturbation in {self.dtype}. "
                    "Use larger factors. For the unblurred gradient as the truth, pass "
                    "blurred_truth=False."
                )
        for scheme, _, size in self.cases:
            check_scheme(scheme, self.controls, size, self.center)
        if self.group_size > max(self.points, 2):
            raise ValueError(
                f"group_size is {self.group_size}, but none of the estimators takes more than two "
                "points a group. Add generalized_stosag, hybrid or average_lls."
            )
