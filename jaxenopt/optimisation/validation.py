"""`validation=`: a run's start and its result, evaluated on realisations that it never saw.

Each is an evaluation of its own, so neither can steer the run. Their checkpoints are in a folder
beside the run's, and the outcome goes into the run's own record.
"""

import dataclasses
import hashlib
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path

from jaxenopt._types import Loss, PyTree
from jaxenopt.optimisation import evaluate
from jaxenopt.optimisation.driver import Driver
from jaxenopt.optimisation.record.evaluation import to_json
from jaxenopt.optimisation.record.fingerprint import fingerprint
from jaxenopt.optimisation.record.result import Result
from jaxenopt.optimisation.traced_loss import simulator_for
from jaxenopt.status import EvaluationError, Status

_OF_THE_SCORE = ("objective", "risk", "constraints")


class Validation:
    """One run's validation. It has that run's options, except its weights."""

    def __init__(
        self,
        xs: PyTree,
        start: PyTree,
        options: Mapping[str, PyTree],
        maximize: bool,
        run: Driver | None,
    ) -> None:
        """Mistakes are refused here. The `run` has the record, unless it is one JAX program."""
        self._xs, self._maximize, self._run = xs, maximize, run
        self._score = {name: options.get(name) for name in _OF_THE_SCORE}
        self._evaluations: dict[bytes, Driver] = {}
        try:
            request = evaluate.request_at(xs, start, self._score, maximize)
        except (TypeError, ValueError) as error:
            error.add_note("That concerns validation=, which takes realisations as xs does.")
            raise
        self._start = start
        content = fingerprint(request.xs.content())["digest"] if run and run.checkpoint else ""
        self._name = str(content).encode()

    def _path(self, point: bytes) -> Path | None:
        """An evaluation's checkpoint. It names the run, so a later run cannot take its values."""
        if not (self._run and self._run.checkpoint):
            return None
        with self._run.held():
            self._run.save()
            folder = Path(f"{self._run.checkpoint.path}.validation")
            run = self._run.record.about["run"][:12]
            for other in folder.glob(f"{'[0-9a-f]' * 12}-*.npz*"):
                if not other.name.startswith(run):
                    other.unlink(missing_ok=True)
        return folder / f"{run}-{hashlib.sha256(self._name + point).hexdigest()[:12]}.npz"

    def _at(self, controls: PyTree) -> Driver:
        request = evaluate.request_at(self._xs, controls, self._score, self._maximize)
        if (point := request.flat_start().tobytes()) not in self._evaluations:
            self._evaluations[point] = Driver(request, self._path(point), False, None)
        return self._evaluations[point]

    def waiting(self, result: Result) -> tuple[Driver, int] | None:
        """The evaluation that lacks values, if any, and how many simulations come before it."""
        for number, controls in enumerate((self._start, result.controls)):
            if not (run := self._at(controls)).done:
                return run, number * run.task.count
        return None

    def around(self, finish: Callable[[], Result], loss: Loss, progress: bool | None) -> Result:
        """Evaluate the start, finish the run, and evaluate its result, which no error then loses.

        The start is first, so that realisations which cannot work cost no more than that.
        """
        simulator, self._start = simulator_for(loss, self._xs, self._start, self._score)
        check = evaluate.finished(self._at(self._start), simulator, progress)
        evaluate.report_failures(check, "validation simulations at the start", fatal=True)
        result = finish()
        if result.status == Status.EXECUTOR_FAILED:
            return result
        try:
            check = evaluate.finished(self._at(result.controls), simulator, progress)
            evaluate.report_failures(check, "validation simulations at the result", fatal=False)
            return self.attached(result)
        except EvaluationError as error:
            warnings.warn(f"The result is not validated. {error}", RuntimeWarning, stacklevel=4)
            return result
        except BaseException as error:
            vars(error)["result"] = result
            raise

    def attached(self, result: Result) -> Result:
        """The result with its validation, once both evaluations have ended."""
        run = self._at(result.controls)
        first, check = map(evaluate.evaluation_of, (self._at(self._start), run))
        change, error = evaluate.jackknifed(run.task, check.values, first.values)
        gain = 0 - run.task.objective.sign * change
        check = dataclasses.replace(check, gain=gain, gain_se=error, start_values=first.values)
        if self._run:
            controls = run.record.steps[-1].controls.tolist()
            self._run.note_validation({"controls": controls, "result": to_json(check)})
            result = self._run.result()
        return dataclasses.replace(result, validation=check)
