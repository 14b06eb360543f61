"""Makes one loss, to be minimised, of a simulation's outputs."""

import functools
import operator
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from jaxenopt._checks import finite_array
from jaxenopt._types import Json, PyTree
from jaxenopt.controls.labels import is_pandas
from jaxenopt.evaluation.outputs import Name, Outputs

ObjectiveLike: TypeAlias = Name | Mapping[Name, float] | Sequence[float] | np.ndarray


def checked_name(what: str, name: object) -> Name:
    """An output's name or index."""
    if isinstance(name, bool) or not isinstance(name, str | int | np.integer):
        raise TypeError(f"{what} must be an output's name or index, not {name!r:.60}.")
    return str(name) if isinstance(name, str) else int(name)


def find_output(name: Name, names: tuple[Name, ...]) -> Name:
    """The output that a name or an index means."""
    if name in names:
        return name
    if isinstance(name, int) and -len(names) <= name < len(names):
        return names[name]
    raise ValueError(f"The loss has no output {name!r}. Choose from {list(names)!r:.200}.")


@dataclass(frozen=True, eq=False)
class Objective:
    """A weighted sum of outputs, with the sign that makes it a loss."""

    weights: dict[Name, PyTree] | None  # None for the only output.
    sign: int  # -1 to maximise.
    length: int | None = None  # Of the vector, if the weights go by position.

    @classmethod
    def of(cls, given: PyTree, maximize: bool) -> "Objective":
        """From a name, an index, or weights by name or by position."""
        sign, length = -1 if maximize else 1, None
        if given is None:
            return cls(None, sign)
        if isinstance(given, Mapping) or is_pandas(given):
            items = [(checked_name("A key of objective", n), w) for n, w in given.items()]
        elif np.ndim(given) == 1:
            items, length = list(enumerate(given)), len(given)
        else:
            items = [(checked_name("objective", given), 1.0)]
        weights = {name: finite_array("A weight of objective", weight) for name, weight in items}
        if any(weight.ndim for weight in weights.values()):
            raise ValueError("Each weight of objective must be one number.")
        used = {n: w for n, w in weights.items() if not isinstance(w, np.ndarray) or w != 0}
        if not used:
            raise ValueError("objective gives no output a weight. Give one that is not zero.")
        return cls(used, sign, length)

    def terms(self, names: tuple[Name, ...]) -> list[tuple[Name, PyTree]]:
        """The outputs that count, with their weights."""
        if self.weights is None:
            if len(names) != 1:
                raise ValueError(
                    f"The loss returns the {len(names)} outputs {list(names)!r:.200}. Only one "
                    "objective can be optimised: pick or weigh them with objective=."
                )
            return [(names[0], np.ones(()))]
        if self.length is None:
            return [(find_output(name, names), weight) for name, weight in self.weights.items()]
        if self.length != len(names):
            raise ValueError(
                f"objective has {self.length} weights, but the loss has {len(names)} outputs. "
                "Give one for each."
            )
        return [(names[int(position)], weight) for position, weight in self.weights.items()]

    def __call__(self, outputs: Outputs) -> PyTree:
        """The loss of each simulation."""
        values, parts = outputs.values, []
        for name, weight in self.terms(outputs.names):
            column, factor = values[..., outputs.names.index(name)], self.sign * weight
            plain = isinstance(factor, np.generic | np.ndarray) and factor == 1
            parts.append(column if plain else column * factor.astype(values.dtype))
        return functools.reduce(operator.add, parts)

    def described(self) -> Json:
        terms = [[name, float(weight)] for name, weight in (self.weights or {}).items()]
        return sorted(terms, key=str) or None


@dataclass(frozen=True)
class Wanted:
    """The outputs that a task uses. It is small enough to travel with a job."""

    objective: Objective
    constrained: tuple[Name, ...]
    seen: tuple[Name, ...] = ()  # The outputs that other simulations have given.

    def after(self, seen: tuple[Name, ...]) -> "Wanted":
        return Wanted(self.objective, self.constrained, seen)

    def among(self, names: tuple[Name, ...]) -> tuple[Name, ...]:
        """Those of the objective and of the constraints, or an error if one is absent."""
        names = tuple(dict.fromkeys((*self.seen, *names)))
        constrained = (find_output(name, names) for name in self.constrained)
        return *(name for name, _ in self.objective.terms(names)), *constrained

    def __call__(self, names: tuple[Name, ...]) -> tuple[Name, ...]:
        """As `among`, but none if the task does not fit, which is no fault of a simulation."""
        with suppress(ValueError):
            return names if names == (0,) else self.among(names)
        return ()
