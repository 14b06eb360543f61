"""A result in a few lines, for a terminal or a notebook."""

import html
import textwrap
from typing import TYPE_CHECKING

import numpy as np

from jaxenopt.controls.controls import Controls, on_host
from jaxenopt.evaluation.outputs import Name, column_name
from jaxenopt.optimisation.record import views
from jaxenopt.optimisation.record.record import Record
from jaxenopt.status import Status

if TYPE_CHECKING:
    from jaxenopt.optimisation.record.evaluation import Evaluation
    from jaxenopt.optimisation.record.result import Result

_SHOWN = 12  # Controls or outputs.
_RESUME = "Mend the cause. With a checkpoint, the same call then runs them again and goes on."
_MESSAGES = {
    Status.OK: "The run has not ended.",
    Status.BUDGET_SPENT: "The budget is spent. A larger one may gain more.",
    Status.STEPS_DONE: "All steps are taken.",
    Status.CONVERGED: "The gain still expected is below the tolerance.",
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


def message_of(result: "Result") -> str:
    """Why a single run ended, and what to do about it."""
    text = _MESSAGES[Status(int(result.status))]
    if result.status == Status.NO_PROGRESS and result.standard_error:
        text = (
            "The run found nothing clearly better than the start. The loss is noisy, which most "
            "likely hides its slope: try a larger std or budget."
        )
    if result.status == Status.NO_PROGRESS and result.failures:
        text += " Failed simulations may also have kept a better point from being shown."
    unshown = not result.feasible and np.isfinite(result.value)
    text += " No point has been shown to be feasible." * bool(unshown)
    if result.feasible and result.validation is not None and not result.validation.feasible:
        text += " The constraints hold on the run's own realisations, but not in validation."
    return text


def printable(text: str) -> str:
    """The text without the control characters by which it could command a terminal."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)


def _listed(names: list[str], values: list[float]) -> str:
    shown = [f"{name} = {value:.6g}" for name, value in zip(names[:_SHOWN], values, strict=False)]
    return ", ".join(shown) + f", and {len(names) - _SHOWN} more" * (len(names) > _SHOWN)


def _with_error(value: float, error: float | None) -> str:
    return f"{value:.6g}" + (f" ± {error:.2g}" if error else "")


def _rows_of_outputs(outputs: dict[Name, float]) -> list[tuple[str, str]]:
    listed = _listed(list(map(column_name, outputs)), list(outputs.values()))
    return [("Mean outputs", listed)] * (len(outputs) > 1)


def _feasibility(feasible: bool, levels: dict[str, float]) -> str:
    each = "; ".join(f"{limit} is at {level:.6g}" for limit, level in levels.items())
    return ("yes" if feasible else "no") + f": {each}" * bool(each)


def rows_of_evaluation(check: "Evaluation", within_run: bool = False) -> list[tuple[str, str]]:
    """The summary of an evaluation, alone or as a part of its run's."""
    count, value = len(check.values), _with_error(check.value, check.standard_error)
    text = f"{value}, on {count:,} {'other ' * within_run}realisation{'s' * (count != 1)}"
    if check.failures:
        cause = str(check.first_error).partition("\n")[0][:200]
        text += f", of which {check.failures:,} failed. The first error: {cause}"
    rows = [("Validation" if within_run else "Value", text)]
    if check.gain is not None:
        gain = f"{_with_error(check.gain, check.gain_se)}, over the start"
        rows.append(("Gain in validation" if within_run else "Gain", gain))
    if not within_run:
        rows += _rows_of_outputs(check.outputs)
    if check.constraints or not check.feasible:
        heading = "Feasible in validation" if within_run else "Feasible"
        rows.append((heading, _feasibility(check.feasible, check.constraints)))
    for limit, (share, low, high) in check.chances.items():
        text = f"{limit} is met in {share:.0%}, with a 95% interval of {low:.0%} to {high:.0%}"
        rows.append(("Chance in validation" if within_run else "Chance", text))
    return rows


def rows_of(result: "Result", record: Record | None) -> list[tuple[str, str]]:
    """The summary of a single run, as headings and their texts."""
    layout = Controls.shown(result.controls)
    flat = on_host(result.controls)
    value = "none yet"
    if np.isfinite(result.value):
        error = f" ± {result.standard_error:.2g}" if result.standard_error else ""
        value = f"{result.value:.8g}{error}, from {result.history.value[0]:.8g} at the start"
        value += ", which was beyond a limit" * bool(record and views.starts_beyond_a_limit(record))
    seeks = "Highest" if record and record.about["settings"].get("maximize") else "Lowest"
    rows = [
        ("Status", f"{Status(int(result.status))}. {message_of(result)}"),
        (f"{seeks} {views.objective_name(record)}" if record else "Best value", value),
        ("Controls", _listed(layout.names, flat[layout.order].tolist())),
    ]
    rows += _rows_of_outputs(result.outputs or {})
    if record and (levels := views.levels(record)):
        rows.append(("Feasible", _feasibility(result.feasible, levels)))
    if result.validation is not None:
        rows += rows_of_evaluation(result.validation, within_run=True)
    cost = f"{result.evaluations:,} in {result.steps} steps of the {result.method} method"
    rows.append(("Simulations", f"{cost}, of which {result.failures:,} failed"))
    if result.missing and np.isfinite(result.value):
        rows.append(("Missing", f"{result.missing} of the realisations, at the best point"))
    if result.first_error:
        rows.append(("First error", result.first_error.partition("\n")[0][:200]))
    return rows


def as_text(rows: list[tuple[str, str]]) -> str:
    """In two columns, within a terminal's width."""
    width, lines = min(max(len(heading) for heading, _ in rows), 28) + 2, []
    for heading, text in rows:
        # No line may break inside "name = value".
        words = printable(text).replace(" = ", "\0")
        wrapped = textwrap.wrap(words, 94 - width, break_on_hyphens=False) or [""]
        lines.append(f"{printable(heading)}  ".ljust(width) + f"\n{' ' * width}".join(wrapped))
    return "\n".join(lines).replace("\0", " = ")


def as_html(rows: list[tuple[str, str]]) -> str:
    """As a table, in which all text stays text."""
    left = 'style="text-align: left; vertical-align: top"'
    cells = (
        f"<tr><th {left}>{html.escape(a)}</th><td {left}>{html.escape(b)}</td></tr>"
        for a, b in rows
    )
    return f'<table class="tex2jax_ignore mathjax_ignore">{"".join(cells)}</table>'
