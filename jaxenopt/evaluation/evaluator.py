"""What gives pairs their values: a loss together with its realisations."""

import abc
from collections.abc import Callable, Hashable
from typing import TypeVar

from jax import Array

from jaxenopt._jax.programs import call
from jaxenopt._types import PyTree, Unflatten
from jaxenopt.controls.labels import Labels
from jaxenopt.evaluation.outputs import Name, Needs, Selection, every_output
from jaxenopt.evaluation.pairs import Blocks, Pairs, as_list, from_list

Result = TypeVar("Result")


class Evaluator(abc.ABC):
    """A loss together with its realisations."""

    count: int  # M
    xs: PyTree = None  # The realisations, if they are numbers.
    scalar: bool = True  # Whether the loss returns a scalar. Known after the first evaluation.
    first_error: str | None = None
    labels: Labels | None = None  # Of the realisations, if they came in pandas objects.
    names: tuple[Name, ...] = ()  # Of a black box's outputs, in the order of the objectives.
    select: Selection | None = None  # Makes the objectives of the loss's outputs.
    needs: Needs = staticmethod(every_output)  # The outputs without which an evaluation has failed.

    @abc.abstractmethod
    def listed(self, pairs: Pairs) -> Array:
        """A list's `(n, objectives)` values, NaN for a failure, or `(n, objectives, d)` slopes."""

    @abc.abstractmethod
    def weigh(self, weights: Array) -> None:
        """From now on, the mean model is the weighted mean."""

    @abc.abstractmethod
    def mean_model(self) -> PyTree:
        """x̄, or an error if there is none."""

    @abc.abstractmethod
    def value(self, x: PyTree, u: Array) -> Array:
        """The loss of one pair, for an estimator that evaluates it by itself."""

    def check(self, pairs: Pairs) -> None:
        """Refuse a block that cannot be evaluated, before any other is."""
        if pairs.meet == "mean":
            self.mean_model()

    def compiled(
        self,
        piece: Callable[..., Result],
        static: tuple[Hashable, ...],
        blocks: Blocks,
        *rest: PyTree,
    ) -> Result:
        """`piece(*static, self, *rest)`, as one program if the loss allows.

        The piece is the library's own, and evaluates blocks like these.
        """
        return piece(*static, self, *rest)

    def __call__(self, pairs: Pairs) -> tuple[Array, Array]:
        """A block's values, and how many of its pairs failed."""
        return call(from_list, (), pairs, self.listed(call(_as_list, (self.count,), pairs)))


def _as_list(realisations: int, pairs: Pairs) -> Pairs:
    return as_list(pairs, realisations)


class BlackBox(abc.ABC):
    """A loss that JAX cannot trace, and that evaluates its own pairs."""

    evaluations: int = 0
    failures: int = 0
    first_error: str | None = None

    @property
    def slots(self) -> int:
        """How many pairs it runs at once."""
        return 1

    @abc.abstractmethod
    def bind(
        self, xs: PyTree, x_mean: PyTree = None, unflatten: Unflatten | None = None
    ) -> Evaluator:
        """The evaluator for these realisations. `xs=None` means that there are none."""
