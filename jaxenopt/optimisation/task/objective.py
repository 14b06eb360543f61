"""Makes one loss, to be minimised, of a simulation's outputs."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from jaxenopt._checks import finite_array, is_traced
from jaxenopt._types import Json, PyTree
from jaxenopt.evaluation.outputs import Name, Outputs

ObjectiveLike: TypeAlias = Name | Mapping[Name, float] | Sequence[float] | np.ndarray


def checked_name(what: str, name: object) -> Name:
    """An output's name or index."""
    if isinstance(name, bool) or not isinstance(name, str | int | np.integer):
        raise TypeError(f"{what} must be an output's name or index, not {name!r:.60}.")
    return str(name) if isinstance(name, str) else int(name)


def _find_output(name: Name, names: tuple[Name, ...], others: tuple[Name, ...]) -> Name:
    """The output that a name or an index means. The `others` have no position."""
    if name in names or name in others:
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
    is_implied: bool = False  # Whether it is the first output only because none was named.

    @classmethod
    def of(cls, given: PyTree, maximize: bool, is_implied: bool = False) -> "Objective":
        """From a name, an index, or weights by name or by position."""
        sign = -1 if maximize else 1
        length = None
        if given is None:
            return cls(None, sign)
        if not hasattr(given, "items"):
            length = len(given) if np.ndim(given) == 1 else None
            given = (
                {checked_name("objective", given): 1} if length is None else dict(enumerate(given))
            )
        weights = {}
        for name, factor in given.items():
            weight = finite_array("A weight of objective", factor)
            if weight.ndim:
                raise ValueError("Each weight of objective must be one number.")
            if is_traced(weight) or weight:
                weights[checked_name("A key of objective", name)] = weight
        if not weights:
            raise ValueError("objective gives no output a weight. Give one that is not zero.")
        return cls(weights, sign, length, is_implied)

    @property
    def is_unnamed(self) -> bool:
        """Whether the user left it to the outputs to show which is meant."""
        return self.weights is None or self.is_implied

    def by_name(self, names: tuple[Name, ...], others: tuple[Name, ...]) -> dict[Name, PyTree]:
        """The weights of the outputs that count, for a loss whose outputs have this order."""
        if self.weights is None:
            if len(names) != 1:
                raise ValueError(
                    f"The loss returns the {len(names)} outputs {list(names)!r:.200}. Only one "
                    "objective can be optimised: pick or weigh them with objective=."
                )
            return {names[0]: np.ones(())}
        if self.length not in (None, len(names)):
            raise ValueError(
                f"objective has {self.length} weights, but the loss has {len(names)} outputs. "
                "Give one for each."
            )
        weights: dict[Name, PyTree] = {}
        for key, weight in self.weights.items():
            name = names[int(key)] if self.length else _find_output(key, names, others)
            weights[name] = weights.get(name, 0) + weight
        return weights

    def __call__(self, outputs: Outputs) -> PyTree:
        """The loss of each simulation."""
        values = outputs.values
        return self.sign * sum(
            values[..., outputs.names.index(name)] * weight.astype(values.dtype)
            for name, weight in self.by_name(outputs.numeric, outputs.names).items()
        )

    def described(self) -> Json:
        terms = [[name, float(weight)] for name, weight in (self.weights or {}).items()]
        return sorted(terms, key=str) or None


@dataclass(frozen=True)
class Wanted:
    """The outputs that a task uses. It is small enough to travel with a job."""

    objective: Objective
    constrained: tuple[Name, ...]
    is_settled: bool = False  # Whether every position has been turned into its output's name.

    @property
    def goes_by_position(self) -> bool:
        """Whether it takes the order of the loss's outputs to tell which are meant."""
        return not self.objective.weights or len(self.by_name) < len(self.names)

    @property
    def by_name(self) -> list[Name]:
        """The outputs that were asked for by name."""
        return [name for name in self.names if isinstance(name, str)]

    @property
    def names(self) -> tuple[Name, ...]:
        """The outputs of the objective, then those of the constraints."""
        return *(self.objective.weights or ()), *self.constrained

    def settled(self, order: tuple[Name, ...], others: tuple[Name, ...] = ()) -> "Wanted":
        """The same with positions turned into names, for a loss whose outputs have this order."""
        weights = self.objective.by_name(order, others)
        constrained = tuple(_find_output(name, order, others) for name in self.constrained)
        # The order of named outputs may be an accident, or may be meant, so both must agree.
        free = [name for name in order if name not in constrained]
        if self.objective.is_implied and order[1:] and order[0] != 0 and free != [order[0]]:
            raise ValueError(
                f"The loss returns {list(order)!r:.200}, and the constraints leave {free!r:.200} "
                "free. Say which output to optimise, with objective=."
            )
        return Wanted(Objective(weights, self.objective.sign), constrained, True)

    def __call__(self, outputs: Outputs) -> tuple[Name, ...]:
        """Those that a simulation must give. It is not to blame if the task does not fit."""
        if outputs.names == (0,):
            return outputs.names
        with suppress(ValueError):
            return (self if self.is_settled else self.settled(outputs.numeric, outputs.names)).names
        return ()

    def values(self, outputs: Outputs, failed: np.ndarray) -> np.ndarray:
        """What a method is told of simulations: the loss, then each constrained output, or NaN."""
        if not self.is_settled:
            return np.full((len(failed), 1 + len(self.constrained)), np.nan)
        needed = Outputs(self.names, outputs.columns(self.names))
        with np.errstate(invalid="ignore", over="ignore"):
            values = np.column_stack([self.objective(needed), outputs.columns(self.constrained)])
        return np.where((failed | ~np.isfinite(values).all(1))[:, None], np.nan, values)
