"""The surrogate method's `init`, `step` and `terminate`, and the `Method` that runs them.

A step explores around the centre, fits the models to all that is in memory, and moves to the best
point that they predict within the trust region. Now and then it scores that point.
"""

import math
from typing import NamedTuple

import jax
import numpy as np

from jaxenopt._cpu import one_blas_thread
from jaxenopt._fingerprint import sketch
from jaxenopt._types import Json, PyTree
from jaxenopt.evaluation.pairs import host_pairs
from jaxenopt.optimisation.method import Iterations, Recall, may_go_on
from jaxenopt.optimisation.record.record import Simulated, Step
from jaxenopt.optimisation.surrogate import earlier, exploration, scoring
from jaxenopt.optimisation.surrogate.posterior import Posterior
from jaxenopt.optimisation.surrogate.state import Rounds, Setup, State, succeeded
from jaxenopt.optimisation.surrogate.trust_region import CAUTIOUS, LAST_CHANCE, TrustRegion
from jaxenopt.optimisation.task.task import ENOUGH_STEPS, Task, in_own_terms
from jaxenopt.status import Status

_SCORE_EVERY = 4  # Perturbed simulations of each realisation, between two scores.
_NOISY_RUNS = 8  # A noisy last score averages so many simulations, if a tenth of the budget pays.
_REPEAT_MARGIN = 1.5  # On the failures that are expected, in the reserve for running them again.
_LAST_ROUND = 1.5  # With under so many rounds left, one round takes all, so that none is tiny.
_AT_START = 1e-5  # A point within this share of the ranges is the test for noise.
# Noise hides the controls' effect at this share of the values' scatter, among so many simulations.
_DROWNED = 0.8
_ENOUGH_FOR_NOISE = 15
# With a tolerance, a run ends at so many times the steps of its last gain, and so many more.
_STALLED = 2, 60
_ALL_ROSE = 4  # So many perturbations, all worse than the start, suggest that they go too far.


class _Allowance(NamedTuple):
    """What the limits leave a step."""

    explored: int  # Its perturbed simulations.
    spread: float  # Their size, which shrinks towards the end.
    closing: int  # At the end of the run, the rounds of scoring to come, with its own. Before, 0.
    runs: int  # Of each realisation, in a closing score.
    spare: float  # The simulations that are left after its exploration, besides those reserved.


def _allowance(state: State) -> _Allowance:
    setup = state.setup
    count = setup.count
    budget = setup.budget
    closing = setup.closing_rounds
    runs = max(int(min(budget / 10, _NOISY_RUNS) / count), 1) if state.noisy else 1
    repeats = math.ceil(_REPEAT_MARGIN * state.failure_rate * count * closing)
    reserve = min(count * (closing - 1 + runs) + repeats, max(budget // 3, count))
    spare = budget - state.evaluations - reserve
    left = 1 - state.steps / setup.steps  # The share of the run.
    if setup.task.budget:
        left = min(spare / (budget - count - reserve), left)
    size = setup.round_size(state.evaluations)
    if spare < _LAST_ROUND * size:
        size = int(spare) if spare > 1 else 0
        closing = int(min(closing, max((spare + reserve - size) // (count * runs), 1)))
    else:
        steps_left = setup.steps - state.steps
        closing = int(steps_left) if steps_left <= closing else 0
    spread = exploration.sampling_radius(state, max(left, 0))
    return _Allowance(size, spread, closing, runs, spare - size)


def _can_go_on(state: State) -> bool:
    """Whether the limits allow another step."""
    setup = state.setup
    return setup.budget - state.evaluations >= setup.count and state.steps < setup.steps


def init(setup: Setup, recall: Recall) -> Rounds[State]:
    """Score the start, or the best point of the earlier simulations."""
    state = State(setup, recall, np.arange(setup.earlier.size))
    if setup.earlier.size:
        yield from earlier.take_up(state)
    else:
        yield from state.request("start", np.arange(setup.count), setup.start)
        scoring.begin_with(state, state.values_at(setup.start))
    successes = max(setup.count - state.failures, state.known.sum())
    state.recent = np.array([setup.count, successes], float)
    state.chance = np.array([successes, 0])
    if not state.known[setup.active].any():
        state.status = Status.FAILED
    elif setup.task.too_few(setup.count, successes):
        state.status = Status.TOO_MANY_FAILURES
    elif not setup.space.size:
        state.status = Status.NO_SPREAD
    elif setup.budget - state.evaluations < setup.count + 2:
        state.status = Status.BUDGET_SPENT
    return state


def step(state: State, random: np.random.Generator) -> Rounds[Posterior | None]:
    """Explore, fit, move and perhaps score. It returns the models, if it came to fitting them."""
    count = state.setup.count
    size, spread, closing, runs, spare = _allowance(state)
    explored = None
    planned = exploration.plan(state, random, size, spread) if size else None
    if planned:
        explored = yield from exploration.explore(state, planned, spread)
    elif size:  # Every whole point within reach has been tried.
        closing = 1
    if not (explored if planned else state.responded):
        return None
    posterior = Posterior(state)
    region = TrustRegion(state, posterior, random)
    scoring.refresh_best(state, posterior)
    if explored:
        new, hidden = explored
        too_wide = _learn_from(state, posterior, new, spread)
        region.judge_last_step(new, hidden, spread)
    else:  # Only the last corrections remain.
        hidden = state.hidden_constraints()
        too_wide = False
        state.radius /= 2

    space = exploration.space_at(state, state.radius)
    waited = state.unscored >= _SCORE_EVERY * max(count, min(size, state.setup.task.slots))
    due = waited and spare >= (_SCORE_EVERY - 1) * count
    converged = region.has_converged(space)
    if not (closing or ((due or too_wide or converged) and spare >= count)):
        region.move(space, hidden, 0)
        return posterior
    last_chance = closing == 1 and not scoring.is_feasible(state)
    region.move(space, hidden, LAST_CHANCE if last_chance else CAUTIOUS)

    improved = False
    if state.noisy or any(state.centre != state.best):
        left = state.setup.budget - state.evaluations
        runs = max(int(min(runs, left // count)), 1) if closing == 1 or converged else 1
        spare = left - count * (runs + max(closing - 1, 0))
        improved = yield from scoring.score(state, posterior, runs, spare)
        scoring.refresh_best(state, posterior)
    if converged and scoring.is_feasible(state) and region.is_as_predicted():
        state.status = Status.CONVERGED
    elif too_wide and not improved and not closing:
        exploration.narrow(state)
    elif not improved and not succeeded(state.values_at(state.centre))[state.known].all():
        state.undo_step(1 / 2)
    return posterior


def _learn_from(state: State, posterior: Posterior, new: Simulated, spread: float) -> bool:
    """Update the state from a round's successes, and say whether the ranges may be far too wide."""
    setup = state.setup
    if (setup.count == 1 or state.tried) and state.noise_tested and not state.noisy:
        for point, values in zip(new.points, new.values[:, None], strict=True):
            if setup.count > 1:  # The round may have completed a whole point.
                values = state.values_at(point)
            if succeeded(values).all():
                scoring.consider(state, posterior, point, values)
    _, indices, points, _ = state.memory
    rises = state.screened() - state.first_values[indices]
    apart = (abs(points - setup.start) > _AT_START * state.ranges).any(1)
    rises = rises[apart & succeeded(rises), 0]
    if state.gained or len(rises) < 2:
        return False
    if all(state.centre == setup.start):
        state.response = abs(rises).mean()
    model = posterior.models[0]
    noise = model.predict(state.centre).noise if state.noisy else 0
    if noise > _DROWNED * model.scale and len(indices) > _ENOUGH_FOR_NOISE:
        exploration.widen_spread(state, spread)
        return False
    roomy = any(state.ranges > setup.scales.least) and not state.least_spread
    return roomy and len(rises) >= _ALL_ROSE and rises.min() > 3 * noise


def _has_stalled(state: State, posterior: Posterior | None) -> bool:
    """Whether it has long gained less than the tolerance, whatever the models promise."""
    tolerance = state.setup.task.tolerance
    if tolerance is None or not posterior or not scoring.is_feasible(state):
        return False
    best = state.best_measures[0]
    if state.mark - best > tolerance * abs(scoring.first_measures(state, posterior)[0] - best):
        state.mark = best
        state.marked = state.steps
    return state.steps > _STALLED[0] * state.marked + _STALLED[1]


def terminate(state: State, posterior: Posterior | None, idle: bool) -> None:
    """Count the step, and end the run if it was the last. An `idle` step ran nothing."""
    state.steps += 1
    if state.status != Status.OK:
        return
    settled = (idle and _allowance(state).explored) or _has_stalled(state, posterior)
    if _can_go_on(state) and not (idle or settled):
        return
    if not state.responded and state.recent[1] >= 0.5 * state.recent[0]:
        state.status = Status.NO_RESPONSE
    elif not state.gained and scoring.is_feasible(state) and state.steps >= ENOUGH_STEPS:
        state.status = Status.NO_PROGRESS
    elif settled:
        state.status = Status.CONVERGED
    else:
        state.status = (
            Status.STEPS_DONE if state.steps == state.setup.steps else Status.BUDGET_SPENT
        )


def _resumed(setup: Setup, last: Step, recall: Recall) -> State:
    """The step's state, running again if the limits that ended it are now wider."""
    state = State(setup, recall, last.state["memory"])
    state.restore(last.state)
    if state.status != Status.OK and may_go_on(last, setup.task) and _can_go_on(state):
        state.status = Status.OK
        state.mark = np.inf
        state.radius = max(state.radius, exploration.sampling_radius(state, 0.5))
    return state


def _described(state: State, posterior: Posterior | None) -> Step:
    """What the record keeps of a step."""
    setup = state.setup
    point = state.best
    measures = state.best_measures
    gradient = np.zeros(len(point))
    if posterior:
        gradient = posterior.with_gradients(state.origin)[1][0]
        if any(state.centre != point):
            point = state.centre
            measures = posterior(point)
    value = measures[0]
    if not state.steps and state.status != Status.FAILED:  # Earlier points may have beaten it.
        point = setup.start
        value = scoring.first_measures(state, None)[0]
    spread = _allowance(state).spread
    std = spread * np.linalg.norm(exploration.space_at(state, spread).basis, axis=1)
    best = state.best_measures[0]
    row = {"controls": point, "value": value, "best_value": best, "gradient": gradient, "std": std}
    with np.errstate(over="ignore"):
        row = {name: np.asarray(part, setup.dtype) for name, part in row.items()}
    row["evaluations"], row["failures"] = np.array([state.evaluations, state.failures], np.int32)
    if setup.task.constraints:  # In the outputs' own terms, for a report.
        row["constraints"] = in_own_terms(setup.measures, measures)
        row["best_constraints"] = in_own_terms(setup.measures, state.best_measures)
    return Step(
        row=row,
        controls=state.best.astype(setup.dtype),
        value=row["best_value"],
        status=int(state.status),
        missing=int(sum(~succeeded(state.best_values))),
        state=state.stored(),
        feasible=scoring.is_feasible(state),
        standard_error=state.standard_error if state.noise_tested or state.noisy else None,
    )


class Surrogate:
    """The surrogate method as a `Method`."""

    takes_any_pairs = True

    def __init__(self, task: Task, key: jax.Array, start: PyTree, **options: PyTree) -> None:
        self._setup = setup = Setup(task, start, **options)
        self._seed = np.asarray(jax.random.key_data(key)).tolist()
        self.scales = setup.space.units
        size = setup.round_size(task.count + 1)
        steps = task.steps or 0
        scores = 2 + steps // math.ceil(_SCORE_EVERY * task.count / size)
        self.expected_cost = task.budget or steps * size + scores * task.count

    def iterate(self, last: Step | None, recall: Recall) -> Iterations:
        """The run, on one thread: its matrices are small, and the sums are then reproducible."""
        steps = self._steps(last, recall)
        sent: PyTree = None
        while True:
            with one_blas_thread():
                try:
                    made = steps.send(sent)
                except StopIteration:
                    return
            sent = yield made

    def _steps(self, last: Step | None, recall: Recall) -> Iterations:
        if last is None:
            state = yield from init(self._setup, recall)
            yield _described(state, None)
        else:
            state = _resumed(self._setup, last, recall)
        while state.status == Status.OK:
            spent = state.evaluations
            posterior = yield from step(state, np.random.default_rng([*self._seed, state.steps]))
            idle = state.evaluations == spent
            if idle:  # A step ends with a round, even an empty one.
                nothing = np.zeros((len(state.centre), 0), self._setup.dtype)
                yield "score", host_pairs(nothing, np.zeros(0, int))
            terminate(state, posterior, idle)
            yield _described(state, posterior)

    def described(self) -> dict[str, Json]:
        setup = self._setup
        spread = np.zeros(0) if setup.spread is None else setup.space.ranges
        shape = [] if setup.shape is None else setup.shape
        return {"round size": setup.size, "std or cov": sketch(np.append(spread, shape))}
