"""The surrogate method as a `Method`."""

import functools

import jax
import numpy as np
from jax import Array
from threadpoolctl import ThreadpoolController

from jaxenopt._storage import sketch
from jaxenopt._types import Json, PyTree
from jaxenopt.evaluation.pairs import host_pairs
from jaxenopt.optimisation.method import Course, Recall
from jaxenopt.optimisation.record.record import Simulated, Step
from jaxenopt.optimisation.surrogate import scoring, solver, trust_region
from jaxenopt.optimisation.surrogate.posterior import Posterior
from jaxenopt.optimisation.surrogate.setup import Setup
from jaxenopt.optimisation.surrogate.sizes import expected_length
from jaxenopt.optimisation.surrogate.state import State
from jaxenopt.optimisation.task.measures import in_own_terms
from jaxenopt.optimisation.task.task import Task
from jaxenopt.status import Status

_AT_A_LIMIT = Status.BUDGET_SPENT, Status.STEPS_DONE, Status.NO_PROGRESS, Status.CONVERGED
_libraries = functools.cache(ThreadpoolController)


def _in_float64(simulated: Simulated) -> Simulated:
    return simulated._replace(points=simulated.points.astype(float))


class Surrogate:
    """Runs `solver`'s generators."""

    takes_any_pairs = True

    def __init__(self, task: Task, key: Array, start: PyTree, **options: PyTree) -> None:
        self._setup = Setup.of(task, start, **options)
        self._seed = np.asarray(jax.random.key_data(key)).tolist()
        self._spread_given = options.get("std") is not None or options.get("cov") is not None
        self._space = self._setup.space(self._setup.scales.first)

    def course(self, last: Step | None, recall: Recall) -> Course:
        """The run, on one thread: its matrices are small, and the sums are then reproducible."""
        steps, sent = self._steps(last, lambda ids: _in_float64(recall(ids))), None
        while True:
            with _libraries().limit(limits=1):
                try:
                    made = steps.send(None if sent is None else _in_float64(sent))  # type: ignore[arg-type]
                except StopIteration:
                    return
            sent = yield made

    def _steps(self, last: Step | None, recall: Recall) -> Course:
        setup = self._setup
        if last is None:
            state = yield from solver.init(setup, recall, self._space)
            yield self._describe(state, None)
        else:
            state = self._resumed(last, recall)
        while state.status == Status.OK:
            random, spent = np.random.default_rng([*self._seed, state.steps]), state.evaluations
            posterior = yield from solver.step(setup, state, random)
            if idle := state.evaluations == spent:  # A step ends with a round, even an empty one.
                nothing = np.zeros((len(state.centre), 0), setup.task.controls.dtype)
                yield "score", host_pairs(nothing, np.zeros(0, int))
            solver.terminate(setup, state, idle)
            yield self._describe(state, posterior)

    def _resumed(self, last: Step, recall: Recall) -> State:
        """The step's state, running again if the limits that ended it are now wider."""
        setup, state = self._setup, State.restored(last.state, recall)
        budget, _, tolerance = last.limits
        spent = state.status == Status.BUDGET_SPENT and budget == setup.task.budget
        settled = state.status == Status.CONVERGED and tolerance == setup.task.tolerance
        wider = list(setup.task.limits) != last.limits and not (spent or settled)
        if wider and state.status in _AT_A_LIMIT and solver.can_go_on(setup, state):
            state.status = Status.OK
            state.radius = max(state.radius, trust_region.sampling_radius(setup, state, 0.5))
        return state

    def _describe(self, state: State, posterior: Posterior | None) -> Step:
        setup, dtype = self._setup, self._setup.task.controls.dtype
        best = state.best_measures[0]
        value, gradient, point = best, np.zeros(len(state.best)), state.best
        if posterior:
            point, gradient = state.centre, posterior(state.origin)[1][0]
            value = best if (point == state.best).all() else posterior(point)[0][0]
        elif not state.steps and state.known[setup.active].any():
            point, value = (
                setup.start,
                setup.measured(state.first_values, np.isfinite(state.first_values[:, 0]))[0],
            )
        spread = 0.0
        if self._space.size:
            spread = trust_region.sampling_radius(setup, state, solver.allowance(setup, state).left)
        std = spread * np.linalg.norm(trust_region.space_at(setup, state, spread).basis, axis=1)
        row = {"controls": point, "value": value, "best_value": best, "gradient": gradient}
        with np.errstate(over="ignore"):
            row = {name: np.asarray(part, dtype) for name, part in (row | {"std": std}).items()}
        if setup.task.constraints:  # In the outputs' own terms, for a report.
            there = (
                state.best_measures
                if (point == state.best).all() or not posterior
                else posterior(point)[0]
            )
            row["constraints"] = in_own_terms(setup.measures, there)
            row["best_constraints"] = in_own_terms(setup.measures, state.best_measures)
        counts = np.array([state.evaluations, state.failures], np.int32)
        return Step(
            row=row | {"evaluations": counts[0], "failures": counts[1]},
            controls=state.best.astype(dtype),
            value=row["best_value"],
            status=int(state.status),
            missing=int(np.isnan(state.best_values[:, 0]).sum()),
            state=state.stored(),
            feasible=scoring.is_feasible(setup, state, state.best_values, state.best_measures),
            standard_error=state.standard_error if state.noise_tested or state.noisy else None,
        )

    @property
    def scales(self) -> np.ndarray:
        return self._space.units

    @property
    def expected_cost(self) -> int:
        return expected_length(self._setup.task)[1]

    def described(self) -> dict[str, Json]:
        setup = self._setup
        spread = setup.scales.first if self._spread_given else []
        shape = np.zeros(0) if setup.shape is None else setup.shape
        return {"round size": setup.size, "std or cov": sketch(np.append(spread, shape))}
