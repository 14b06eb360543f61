"""What a run returns."""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np

from jaxenopt._checks import is_traced
from jaxenopt._types import PyTree
from jaxenopt.controls.controls import Controls, on_host
from jaxenopt.evaluation.outputs import Name
from jaxenopt.optimisation.record import evaluation, summary, views
from jaxenopt.optimisation.record.evaluation import Evaluation
from jaxenopt.optimisation.record.record import Record
from jaxenopt.simulators import batch
from jaxenopt.status import Status

if TYPE_CHECKING:
    import pandas
    import xarray

_OF_CONTROLS = ("controls", "gradient", "std")
_SIGNED = ("value", "best_value", "gradient")


class History(NamedTuple):
    """A row for the start and one for each step. `enopt`'s step returns one such row.

    Under jit or vmap, a run that ends early repeats its last row. Read the fields by name.

    Attributes:
        controls: The point that the step moved to.
        value: The robust objective there. With the surrogate method or `subsample=`, it is an
            estimate unless every realisation was run at that point.
        best_value: The robust objective of the best point so far.
        gradient: The estimated gradient that led to this point. Zero at the start.
        std: The spread of the next step's perturbations.
        evaluations: The simulations so far.
        failures: How many of them failed.
    """

    controls: PyTree
    value: PyTree
    best_value: PyTree
    gradient: PyTree
    std: PyTree
    evaluations: PyTree
    failures: PyTree

    def to_xarray(self) -> "xarray.Dataset":
        """The history over (step, control), led by `run` for a batch. Controls keep their names."""
        import xarray

        shape = np.shape(self.value)
        axes = (*(f"run{axis or ''}" for axis in range(len(shape) - 1)), "step")
        layout, variables = Controls.shown(self.controls, len(shape)), {}
        for name, tree in self._asdict().items():
            flat = on_host(tree, len(shape))
            if name in _OF_CONTROLS:
                variables[name] = (*axes, "control"), flat[..., layout.order]
            else:
                variables[name] = axes, flat[..., 0]
        names = {"control": layout.names} if layout.is_named else {}
        return xarray.Dataset(variables, {"step": np.arange(shape[-1]), **names})


@dataclass(frozen=True, eq=False)
class Result:
    """What `minimize` and `maximize` return. It is a pytree.

    Attributes:
        controls: The best point that was evaluated.
        value: Its robust objective.
        status: A `Status`: why the run ended.
        steps: The steps taken.
        evaluations: The simulations that were run, failed ones too.
        failures: How many of them failed.
        missing: The realisations that failed at `controls`. `value` estimates their losses from
            other points, or leaves them out if they never succeeded.
        history: A `History`.
        first_error: Why the first failed simulation failed, outside jit.
        feasible: Whether simulations of every realisation at `controls` show that all constraints
            hold. Bounds and linear constraints always do, so only an `OutputConstraint` can fail.
        standard_error: Of `value`, from a simulator's noise and from `missing`. It is 0 for a
            loss that repeats exactly, and None if the run could not tell.
        method: The method that ran.
        validation: With `validation=`, the `Evaluation` of `controls` on those realisations.
    """

    controls: PyTree
    value: PyTree
    status: PyTree
    steps: PyTree
    evaluations: PyTree
    failures: PyTree
    missing: PyTree
    history: History = field(repr=False)
    first_error: str | None = None
    feasible: PyTree = field(default=True, kw_only=True)
    standard_error: PyTree = field(default=None, kw_only=True)
    method: str = field(default="enopt", kw_only=True)
    validation: Evaluation | None = field(default=None, repr=False, kw_only=True)
    _record: Record | None = field(default=None, repr=False, kw_only=True)

    def _is_single(self) -> bool:
        """Whether it is one run's numbers, and not a batch, a trace or what a tree map made."""
        numbers = isinstance(self.value, jax.Array | np.ndarray | np.generic)
        return (
            numbers
            and not is_traced(self)
            and np.ndim(self.value) == 0
            and self.status in list(Status)
        )

    @property
    def message(self) -> str:
        """Why the run ended, in words, with the likely cause if it learnt nothing."""
        if is_traced(self.status) or np.ndim(self.status):
            raise TypeError(
                "A traced run or a batch has no one message. Compare its status instead."
            )
        return summary.message_of(self)

    def __repr__(self) -> str:
        if self._is_single():
            return summary.as_text(summary.rows_of(self, self._record))
        shown = (f"{f.name}={getattr(self, f.name)!r}" for f in dataclasses.fields(self) if f.repr)
        return f"Result({', '.join(shown)})"

    def _repr_html_(self) -> str | None:
        return summary.as_html(summary.rows_of(self, self._record)) if self._is_single() else None

    @functools.cached_property
    def simulations(self) -> "pandas.DataFrame | None":
        """A row for each simulation. None if the run was one JAX program, which keeps none."""
        return None if self._record is None else views.as_frame(self._record)

    @functools.cached_property
    def outputs(self) -> dict[Name, float] | None:
        """Each output's mean over the realisations at `controls`. None as for `simulations`."""
        if self._record is None or not self._record.steps:
            return None
        return views.mean_outputs(self._record, self._record.steps[-1].controls)


_STATIC, _DROPPED = ["first_error", "method"], ["validation", "_record"]
jax.tree_util.register_dataclass(
    Result,
    [field.name for field in dataclasses.fields(Result) if field.name not in _STATIC + _DROPPED],
    _STATIC,
    drop_fields=_DROPPED,
)


def record_of(result: Result) -> Record:
    """The record behind a result."""
    if not isinstance(result, Result):
        raise TypeError(f"Expected the result of minimize or load_run, not {result!r:.60}.")
    if result._record is None:
        raise ValueError(
            "This run was one JAX program, which keeps no simulations. Give it a callback= or a "
            "checkpoint=, or wrap its loss in eo.Simulator."
        )
    return result._record


def for_user(result: Result, present: Callable[[PyTree], PyTree], sign: int) -> Result:
    """A result in losses, given the user's sign, and with `present` applied to its controls."""

    def flip(tree: PyTree) -> PyTree:
        return tree if sign > 0 else jax.tree.map(lambda leaf: 0 - leaf, tree)

    history = result.history._replace(**{n: flip(getattr(result.history, n)) for n in _SIGNED})
    result = dataclasses.replace(result, value=flip(result.value), history=history)
    if is_traced(result):
        return result
    history = history._replace(**{name: present(getattr(history, name)) for name in _OF_CONTROLS})
    return dataclasses.replace(result, controls=present(result.controls), history=history)


def result_from(record: Record, present: Callable[[np.ndarray], PyTree]) -> Result:
    """The result so far. Before the start has been scored, it is the start, with a value of NaN."""
    record, settings = record.snapshot(), record.about["settings"]
    history = History(
        *(np.array([row[name] for row in record.history]) for name in History._fields)
    )
    if record.steps:
        step = record.steps[-1]
        controls, value, status, missing = step.controls, step.value, step.status, step.missing
    else:
        controls, value, status = np.array(settings["start"]), np.array(np.nan), Status.OK
        missing = len(record.about["weights"])
        history = history._replace(**dict.fromkeys(_OF_CONTROLS, np.zeros((0, len(controls)))))
    error, checked = record.first_error(), record.validation
    is_validated = checked and np.array_equal(checked["controls"], controls)
    result = Result(
        np.array(controls),
        np.array(value)[()],
        Status(status or record.halted or Status.OK),
        max(len(record.history) - 1, 0),
        *record.counts(),
        missing,
        history,
        error and batch.summary(error),
        feasible=bool(record.steps and record.steps[-1].feasible),
        standard_error=record.steps[-1].standard_error if record.steps else None,
        method=settings["method"],
        validation=evaluation.from_json(checked["result"]) if checked and is_validated else None,
        _record=record,
    )
    return for_user(result, present, -1 if settings.get("maximize") else 1)
