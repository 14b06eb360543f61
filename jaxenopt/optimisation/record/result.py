"""What a run or an evaluation returns, and its summary for a terminal or a notebook."""

import dataclasses
import functools
import html
import textwrap
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np

from jaxenopt._checks import is_traced
from jaxenopt._types import Json, PyTree
from jaxenopt.controls.controls import Controls, on_host
from jaxenopt.evaluation.outputs import Name, column_name
from jaxenopt.optimisation.record import views
from jaxenopt.optimisation.record.record import Record, Step
from jaxenopt.simulators.evaluator import summary
from jaxenopt.status import Status

if TYPE_CHECKING:
    import pandas
    import xarray

Summary = list[tuple[str, str]]  # Headings and their texts.
_OF_CONTROLS = ("controls", "gradient", "std")
_SIGNED = ("value", "best_value", "gradient")
_BY_REALISATION = ("values", "start_values")
_SHOWN = 12  # Controls or outputs.
_RESUME = "Mend the cause. With a checkpoint, the same call then runs them again and goes on."
_NOISY = (
    "The run found nothing clearly better than the start. The loss is noisy, which most likely "
    "hides its slope: try a larger std or budget."
)
_MESSAGES = {
    Status.OK: "The run has not ended.",
    Status.BUDGET_SPENT: "The budget is spent. A larger one may gain more.",
    Status.STEPS_DONE: "All steps are taken.",
    Status.CONVERGED: (
        "The gain still expected is below the tolerance, or no whole point nearby is left to try."
    ),
    Status.STOPPED: "The callback stopped the run.",
    Status.EXECUTOR_FAILED: "The executor failed. The simulations that it lost are still open.",
    Status.FAILED: f"Too few simulations succeeded to go on. {_RESUME}",
    Status.TOO_MANY_FAILURES: f"Fewer than min_success of the simulations succeeded. {_RESUME}",
    Status.NO_SPREAD: (
        "No control can be perturbed: bounds or equalities fix them all, or rounding swallows the "
        "perturbations. Free a control, widen std, or use float64."
    ),
    Status.NO_RESPONSE: (
        "The run learnt nothing, since the loss never changed, however the controls were "
        "perturbed. Most likely they do not reach the model: check that it reads them, and that "
        "old results are not being read."
    ),
    Status.NO_PROGRESS: (
        "The run found nothing clearly better than the start. Either the start is a local optimum "
        "already, or noise or roughness in the loss hides its slope: try a larger std or budget."
    ),
    Status.DIVERGED: "The optimiser's step was not finite. Lower its learning rate.",
    Status.INVALID_INPUT: "A traced start was out of bounds, or a traced option was negative.",
}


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
        layout = Controls.shown(self.controls, len(shape))
        variables = {}
        for name, tree in self._asdict().items():
            flat = on_host(tree, len(shape))
            if name in _OF_CONTROLS:
                variables[name] = (*axes, "control"), flat[..., layout.order]
            else:
                variables[name] = axes, flat[..., 0]
        names = {"control": layout.names} if layout.is_named else {}
        return xarray.Dataset(variables, {"step": np.arange(shape[-1]), **names})


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Evaluation:
    """Some controls, run on every one of some realisations.

    Attributes:
        value: The robust objective, over the realisations that succeeded.
        standard_error: How far `value` is likely to be from that of all realisations of this kind,
            by the jackknife. None for one realisation.
        values: Each realisation's objective, or NaN where it failed.
        outputs: Each output's mean.
        feasible: Whether the constraints hold. One on an output needs every realisation to succeed.
        constraints: For each limit on an output, what it is held against: the output's mean, its
            risk measure, or for a chance constraint its quantile. An example is
            `{"water ≤ 60": 61.2}`.
        chances: For each limit of a chance constraint, `(share, low, high)`: the share of the
            realisations that meet that constraint, and Wilson's 95% interval for new ones.
        failures: How many realisations failed.
        first_error: Why the first of them did.
        gain: In `Result.validation`, how much better `value` is than the start's, over the
            realisations that succeeded at both. It is negative if the result is worse.
        gain_se: Its standard error. The realisations are the same, so it is often the smaller one.
        start_values: In `Result.validation`, each realisation's objective at the start.
        simulations: A table like `Result.simulations`. None after `load_run`.
    """

    value: float
    standard_error: float | None
    values: np.ndarray
    outputs: dict[Name, float]
    feasible: bool
    constraints: dict[str, float]
    chances: dict[str, tuple[float, float, float]]
    failures: int
    first_error: str | None
    gain: float | None = None
    gain_se: float | None = None
    start_values: np.ndarray | None = None
    simulations: "pandas.DataFrame | None" = None
    _linear: str = ""

    def __repr__(self) -> str:
        return as_text(rows_of_evaluation(self))

    def _repr_html_(self) -> str:
        return as_html(rows_of_evaluation(self))

    def _to_json(self) -> dict[str, Json]:
        """A validation in JSON's types, without its table."""
        arrays = {name: getattr(self, name).tolist() for name in _BY_REALISATION}
        return vars(self) | arrays | {"outputs": list(self.outputs.items()), "simulations": None}

    @classmethod
    def _from_json(cls, stored: Json) -> "Evaluation":
        fields = stored | {name: np.array(stored[name], float) for name in _BY_REALISATION}
        chances = {limit: tuple(each) for limit, each in stored.get("chances", {}).items()}
        return cls(**fields | {"outputs": dict(stored["outputs"]), "chances": chances})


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
    _: dataclasses.KW_ONLY
    feasible: PyTree = True
    standard_error: PyTree = None
    method: str = "enopt"
    validation: Evaluation | None = field(default=None, repr=False)
    _record: Record | None = field(default=None, repr=False)
    _maximize: bool = field(default=False, repr=False)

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
        text = _MESSAGES[Status(int(self.status))]
        if self.status == Status.NO_PROGRESS:
            if self.standard_error:
                text = _NOISY
            if self.failures:
                text += " Failed simulations may also have kept a better point from being shown."
        if not self.feasible and np.isfinite(self.value):
            text += " No point has been shown to be feasible."
        if self.feasible and self.validation and not self.validation.feasible:
            text += " The constraints hold on the run's own realisations, but not in validation."
        return text

    def __repr__(self) -> str:
        if self._is_single():
            return as_text(rows_of(self))
        shown = (f"{f.name}={getattr(self, f.name)!r}" for f in dataclasses.fields(self) if f.repr)
        return f"Result({', '.join(shown)})"

    def _repr_html_(self) -> str | None:
        return as_html(rows_of(self)) if self._is_single() else None

    @functools.cached_property
    def simulations(self) -> "pandas.DataFrame | None":
        """A row for each simulation. None if the run was one JAX program, which keeps none."""
        return None if self._record is None else views.as_frame(self._record)

    @functools.cached_property
    def outputs(self) -> dict[Name, float] | None:
        """Each output's mean over the realisations at `controls`. None as for `simulations`."""
        return views.mean_outputs(self._record) if self._record and self._record.steps else None


_STATIC = ["first_error", "method", "_maximize"]
_DROPPED = ["validation", "_record"]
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


def for_user(result: Result, present: Callable[[PyTree], PyTree], maximize: bool) -> Result:
    """A result in losses, given the user's sign, and with `present` applied to its controls."""
    own = {"value": result.value, "controls": result.controls}
    history = result.history._asdict()
    for fields in (own, history):
        for name in fields:
            if maximize and name in _SIGNED:
                fields[name] = jax.tree.map(lambda leaf: 0 - leaf, fields[name])
            if name in _OF_CONTROLS and not is_traced(result):
                fields[name] = present(fields[name])
    return dataclasses.replace(result, **own, history=History(**history), _maximize=maximize)


def result_from(record: Record, present: Callable[[np.ndarray], PyTree]) -> Result:
    """The result so far. Before the start has been scored, it is the start, with a value of NaN."""
    settings = record.about["settings"]
    step = record.last_step or Step(
        row={},
        controls=np.array(settings["start"]),
        value=np.array(np.nan),
        status=Status.OK,
        missing=len(record.about["weights"]),
        state={},
        feasible=False,
    )
    history = {name: record.history_of(name) for name in History._fields}
    for name in _OF_CONTROLS:
        history[name] = history[name].reshape(-1, len(step.controls))
    evaluations, failures, error = record.tally()
    checked = record.validation
    is_validated = checked and np.array_equal(checked["controls"], step.controls)
    result = Result(
        np.array(step.controls),
        np.array(step.value)[()],
        Status(step.status or record.halted or Status.OK),
        step.number,
        evaluations,
        failures,
        step.missing,
        History(**history),
        summary(error) or None,
        feasible=bool(step.feasible),
        standard_error=step.standard_error,
        method=settings["method"],
        validation=Evaluation._from_json(checked["result"]) if is_validated else None,
        _record=record.snapshot(),
    )
    return for_user(result, present, settings["maximize"])


def printable(text: str) -> str:
    """The text without the control characters by which it could command a terminal."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)


def _listed(names: list[str], values: list[float]) -> str:
    shown = [f"{name} = {value:.6g}" for name, value in zip(names[:_SHOWN], values, strict=False)]
    return ", ".join(shown) + f", and {len(names) - _SHOWN} more" * (len(names) > _SHOWN)


def _with_error(value: float, error: float | None, digits: int = 6) -> str:
    return f"{value:.{digits}g}" + (f" ± {error:.2g}" if error else "")


def _first_line(error: str) -> str:
    return error.partition("\n")[0][:200]


def _rows_of_outputs(outputs: dict[Name, float]) -> Summary:
    listed = _listed(list(map(column_name, outputs)), list(outputs.values()))
    return [("Mean outputs", listed)] * (len(outputs) > 1)


def _feasibility(feasible: bool, levels: dict[str, float]) -> str:
    each = "; ".join(f"{limit} is at {level:.6g}" for limit, level in levels.items())
    return ("yes" if feasible else "no") + f": {each}" * bool(each)


def rows_of_evaluation(check: Evaluation, within_run: bool = False) -> Summary:
    """The summary of an evaluation, alone or as a part of its run's."""
    count = len(check.values)
    where = " in validation" * within_run
    text = _with_error(check.value, check.standard_error)
    text += f", on {count:,} {'other ' * within_run}realisation{'s' * (count != 1)}"
    if check.first_error:
        cause = _first_line(check.first_error)
        text += f", of which {check.failures:,} failed. The first error: {cause}"
    rows = [("Validation" if within_run else "Value", text)]
    if check.gain is not None:
        rows.append((f"Gain{where}", f"{_with_error(check.gain, check.gain_se)}, over the start"))
    if not within_run:
        rows += _rows_of_outputs(check.outputs) + [("Linear", check._linear)] * bool(check._linear)
    if check.constraints or not check.feasible:
        rows.append((f"Feasible{where}", _feasibility(check.feasible, check.constraints)))
    for limit, (share, low, high) in check.chances.items():
        text = f"{limit} is met in {share:.0%}, with a 95% interval of {low:.0%} to {high:.0%}"
        rows.append((f"Chance{where}", text))
    return rows


def rows_of(result: Result) -> Summary:
    """The summary of a single run."""
    record = result._record
    layout = Controls.shown(result.controls)
    limits = views.limits(record) if record else []
    value = "none yet"
    if np.isfinite(result.value):
        value = _with_error(result.value, result.standard_error, 8)
        value += f", from {result.history.value[0]:.8g} at the start"
        if any(limit.is_broken_at_start for limit in limits):
            value += ", which was beyond a limit"
    seeks = "Highest" if result._maximize else "Lowest"
    rows = [
        ("Status", f"{Status(int(result.status))}. {result.message}"),
        (f"{seeks} {views.objective_name(record)}" if record else "Best value", value),
        ("Controls", _listed(layout.names, on_host(result.controls)[layout.order].tolist())),
        *_rows_of_outputs(result.outputs or {}),
    ]
    if record and (linear := views.linear_levels(record, on_host(result.controls))):
        rows.append(("Linear", linear))
    if limits:
        rows.append(("Feasible", _feasibility(result.feasible, views.levels(limits))))
    if result.validation:
        rows += rows_of_evaluation(result.validation, within_run=True)
    cost = f"{result.evaluations:,} in {result.steps} steps of the {result.method} method"
    rows.append(("Simulations", f"{cost}, of which {result.failures:,} failed"))
    if result.missing and np.isfinite(result.value):
        rows.append(("Missing", f"{result.missing} of the realisations, at the best point"))
    if result.first_error:
        rows.append(("First error", _first_line(result.first_error)))
    return rows


def as_text(rows: Summary) -> str:
    """In two columns, within a terminal's width."""
    width = min(max(len(heading) for heading, _ in rows), 28) + 2
    lines = []
    for heading, text in rows:
        # No line may break inside "name = value".
        words = printable(text).replace(" = ", "\0")
        wrapped = textwrap.wrap(words, 94 - width, break_on_hyphens=False) or [""]
        lines.append(f"{printable(heading)}  ".ljust(width) + f"\n{' ' * width}".join(wrapped))
    return "\n".join(lines).replace("\0", " = ")


def as_html(rows: Summary) -> str:
    """As a table, in which all text stays text."""
    left = 'style="text-align: left; vertical-align: top"'
    cells = (
        f"<tr><th {left}>{html.escape(a)}</th><td {left}>{html.escape(b)}</td></tr>"
        for a, b in rows
    )
    return f'<table class="tex2jax_ignore mathjax_ignore">{"".join(cells)}</table>'
