"""`AskTell`: the same run, with the simulations left to the caller."""

import functools
from collections.abc import Callable, Generator, Iterator
from contextlib import AbstractContextManager, ExitStack, closing
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxenopt._checks import single_key
from jaxenopt._jax.programs import compiled
from jaxenopt._parallel import progress_bar
from jaxenopt._storage import PathLike
from jaxenopt.estimators.estimator import Estimator
from jaxenopt.estimators.evaluation import for_caller, precision_for
from jaxenopt.optimisation import rounds
from jaxenopt.optimisation.journal import Journal
from jaxenopt.optimisation.moves import optimizer_step
from jaxenopt.optimisation.options import Options
from jaxenopt.optimisation.plan import make_plan
from jaxenopt.optimisation.result import History, Result, result_of
from jaxenopt.optimisation.state import State, state_before_start
from jaxenopt.simulators.realisations import Realisations
from jaxenopt.simulators.simulator import Simulator
from jaxenopt.status import EvaluationError, Status


@dataclass(frozen=True, eq=False)
class Jobs:
    """Simulations that can run side by side. Iterating gives their `(x, u)` pairs.

    Attributes:
        ids: A number for each, which stays the same when a run is resumed.
        indices: Each one's position in `xs`, or −1 for the mean model.
        realisations: A list of each one's x.
        controls: Each one's u, on the leading axis.
    """

    ids: np.ndarray
    indices: np.ndarray
    realisations: list[Any]
    controls: Any

    def __len__(self) -> int:
        return len(self.ids)

    def __iter__(self) -> Iterator[tuple[Any, Any]]:
        for row, x in enumerate(self.realisations):
            yield x, jax.tree.map(lambda leaf, row=row: leaf[row], self.controls)


class AskTell:
    """`minimize` for those who submit their own jobs: ask for pairs, and tell their values.

    With a `checkpoint`, a new process with the same arguments takes up where the last one stopped.

    Args:
        xs: The realisations, which can be anything, or None.
        start: The first controls.
        key: An integer or a JAX key.
        checkpoint: A file that keeps every value told.
        overwrite: Start afresh, and replace the checkpoint.
        **options: As for `minimize`.

    Examples:
        >>> run = eo.AskTell([1.0, 3.0], [0.0], key=0, lower=-5, upper=5, steps=30)
        >>> while not run.done:
        ...     run.tell([(u[0] - x) ** 2 for x, u in run.ask()])
        >>> print(run.result().controls.round(1))
        [2.]
    """

    def __init__(
        self,
        xs: Any,
        start: Any,
        *,
        key: Any = 0,
        checkpoint: PathLike | None = None,
        overwrite: bool = False,
        **options: Any,
    ) -> None:
        absent = Simulator(lambda *_: np.nan)  # It stands for the caller, and is never run.
        self._precision: Callable[[], AbstractContextManager[Any]]
        self._precision = functools.partial(precision_for, absent, start)
        with self._precision():
            self._plan = plan = make_plan(
                absent, xs, start, Options.from_keywords(options).with_an_end()
            )
            if not isinstance(plan.estimator, Estimator):
                raise TypeError(
                    f"{plan.estimator.name} is a plain function, which cannot name its pairs in "
                    "advance. Write it with eo.define_estimator."
                )
            self._key = single_key(key)
            self._state = compiled(lambda: state_before_start(plan, start))()
            zeros = jax.ShapeDtypeStruct((plan.space.size,), plan.space.dtype)
            jax.eval_shape(
                functools.partial(optimizer_step, plan), self._state, zeros
            )  # It may refuse.
            weights = None if plan.options.weights is None else np.asarray(plan.weights)
            self._xs = Realisations(xs, plan.options.x_mean, weights)
            self._journal = Journal(self._described(), checkpoint, overwrite)
        self._rows: list[History] = []
        self._run = self._rounds()
        self._waiting = slice(0, 0)
        self._advance()

    def _described(self) -> dict[str, Any]:
        """The settings that have a lasting form. The journal finds changes in the rest."""
        plan = self._plan
        given = {name: getattr(plan.options, name) for name in ("budget", "steps", "size")}
        return given | {
            "start": plan.space.broadcast("start", self._state.controls).tolist(),
            "bounds": [list(map(str, bound)) for bound in (plan.space.lower, plan.space.upper)],
            "key": np.asarray(jax.random.key_data(self._key)).tolist(),
            "estimator": plan.estimator.name,
            "realisations": self._xs.digest(),
        }

    def _rounds(self) -> Generator[slice, None, None]:
        """Runs to the end, and yields the journal's rows whenever they lack values."""
        plan, first, steps = self._plan, 0, self._plan.most_steps or 1
        programs: dict[Any, Any] = {}

        def apply(piece: Any, *arguments: Any) -> Any:
            shapes = piece, *map(np.shape, jax.tree.leaves(arguments))
            if shapes not in programs:
                programs[shapes] = compiled(functools.partial(piece, plan), *arguments, calls=steps)
            return programs[shapes](*arguments)

        routine, results = rounds.start(plan, apply, self._state), None
        while True:
            try:
                rows, active = jax.device_get(routine.send(results))  # type: ignore[arg-type]
            except StopIteration as finished:
                self._state, row = finished.value
                self._rows.append(jax.device_get(row))
                if int(self._state.status) != Status.OK:
                    return
                routine, results = rounds.step(plan, apply, self._key, self._state), None
                continue
            indices = np.concatenate([block.indices for block in rows])
            values = np.zeros(len(indices))
            if active:
                points = np.concatenate([block.points for block in rows])
                self._journal.enter(first, indices, points, np.asarray(self._state.inner.ranges))
                waiting, first = slice(first, first + len(indices)), first + len(indices)
                while not self._journal.finished[waiting].all():
                    yield waiting
                values = self._journal.values[waiting]
            ends = np.cumsum([len(block.indices) for block in rows])
            results = tuple(np.split(values.astype(plan.space.dtype)[:, None], ends[:-1]))

    def _advance(self) -> None:
        with self._precision():
            self._waiting = next(self._run, slice(0, 0))

    def _open_ids(self) -> np.ndarray:
        return self._waiting.start + np.flatnonzero(~self._journal.finished[self._waiting])

    @property
    def done(self) -> bool:
        """Whether the run has ended."""
        return self._waiting.stop == 0

    def ask(self) -> Jobs:
        """The simulations whose values are needed next. Asking again gives the same ones."""
        if self.done:
            raise RuntimeError("The run has ended, so there is nothing to ask for. See result().")
        ids, space = self._open_ids(), self._plan.space
        indices, points = self._journal.indices[ids], self._journal.points[ids].astype(space.dtype)
        return Jobs(ids, indices, list(map(self._xs.one, indices)), space.unflatten(points))

    def tell(self, values: Any, *, ids: Any = None, error: str | None = None) -> None:
        """Give the values of all the jobs asked for, or of those with these `ids`.

        NaN or None marks a failure, and `error` may say why.
        """
        waiting = self._open_ids()
        ids = waiting if ids is None else np.atleast_1d(ids)
        values = np.atleast_1d(np.asarray(values, float))
        if self.done or not np.isin(ids, waiting).all() or len(set(ids.tolist())) < len(ids):
            raise ValueError("These jobs are not waiting for values. Tell each job of ask() once.")
        if values.shape not in ((len(ids),), (len(ids), 1)):
            raise ValueError(
                f"Expected one value for each of {len(ids)} jobs, but got shape {values.shape}. "
                "Only one objective can be minimised, and ids= tells some of the jobs."
            )
        failed = values[~np.isfinite(values)]
        error = (error or f"It returned {failed[0]}.") if failed.size else None
        self._journal.record(ids.astype(int), values.ravel(), error)
        self._advance()

    def finish(self, simulator: Simulator, *, progress: bool | None = None) -> Result:
        """Run all that remains on a simulator. A kill loses only the simulations in flight."""
        plan, journal, space = self._plan, self._journal, self._plan.space
        total = plan.options.budget or plan.count + (plan.most_steps or 0) * plan.least_step_cost
        bar = progress_bar(progress, total=total, initial=int(journal.finished.sum()), unit="sim")
        with ExitStack() as stack, bar:
            stack.callback(journal.save)
            while not self.done:
                ids = self._open_ids()
                pairs = journal.indices[ids], journal.points[ids].astype(space.dtype)
                with closing(simulator.simulate(self._xs, *pairs, space.unflatten)) as runs:
                    for rows, (values, error) in runs:
                        values = np.full(len(rows), np.nan) if values is None else values
                        self.tell(values, ids=ids[rows], error=error)
                        bar.update(len(rows))
                row = self._rows[-1]
                bar.set_postfix_str(f"best {row.best_value:.6g}, {row.failures} failed", False)
        return self.result()

    def result(self) -> Result:
        """The best point so far. Its status is `OK` until the run ends."""
        if not self._rows:
            raise RuntimeError("Nothing has been evaluated yet. Tell the first values.")
        state: State = self._state
        if not np.isfinite(self._rows[0].value):
            raise EvaluationError(
                f"All {state.evaluations} simulations at the start failed. "
                f"The first error: {self._journal.first_error}"
            )
        with self._precision():
            history = jax.tree.map(lambda *rows: np.stack(rows), *self._rows)
            result = result_of(state, history, self._journal.first_error)
        return for_caller(result)
