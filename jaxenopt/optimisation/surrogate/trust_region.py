"""The trust region: the best point that the models predict within it, and how it is resized.

Each move of the centre is judged by the models that follow it. See Nocedal and Wright, Numerical
Optimization, chapter 4.
"""

import functools
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy import optimize

from jaxenopt.optimisation.record.record import Simulated
from jaxenopt.optimisation.surrogate.exploration import FINEST, widen_ranges
from jaxenopt.optimisation.surrogate.hidden_constraints import HiddenConstraints
from jaxenopt.optimisation.surrogate.posterior import Posterior
from jaxenopt.optimisation.surrogate.scoring import first_measures
from jaxenopt.optimisation.surrogate.space import Space
from jaxenopt.optimisation.surrogate.state import FIRST_RADIUS, State
from jaxenopt.optimisation.task.bounds import BOLD_WIDENING, WIDENING

# The subproblem, in units in which the ball's radius and every slope are about one.
_PENALTY = 30.0  # The price of a broken constraint. It must exceed the Lagrange multipliers.
_HIDDEN_SLOPE = 3  # A crash loses the whole point, so a hidden constraint outweighs another.
_MOST_EXCESS = 5  # More is out of the ball's reach anyway, and would only spoil SLSQP's scaling.
_GRID = 2**14  # Moves are rounded, so that the last digits of the outputs cannot change a run.
_ON_A_LIMIT = 1e-7  # Ten times SLSQP's tolerance.

_CLEARANCE = 0.3  # Of the radius: how far inside a hidden constraint a point is scored.
CAUTIOUS = 1.5  # Standard deviations inside the constraints, before a score.
LAST_CHANCE = 4.0  # The same before the last, if no point has been feasible.
_CANDIDATES = 24  # Whole points that are tried.
_POLISHED = 3  # The best of them have their continuous controls optimised again.

# The radius, as a share of the controls' ranges. The models say little beyond the largest.
_LEAST_RADIUS = 0.05
_MOST_RADIUS = 0.3
# It follows the ratio of a step's gain to the predicted one, as in their Algorithm 4.1.
_FULL_LENGTH = 0.7  # A step of this share of the radius was limited by it.
_FAIR_RATIO = 0.5
_GOOD_RATIO = 0.7
_AFTER_LOSS = 0.5  # A factor on the radius, as are the next.
_AFTER_SHORT_STEP = 0.8
_AFTER_GAIN = 1.4
_AFTER_GOOD_GAIN = 1.8
# A ratio so near to one means that the loss is linear at this scale, so the ranges are too narrow.
_LINEAR = 0.03
_NEARLY_LINEAR = 0.1
_CLEAR_RISE = 5  # Standard deviations of the noise, by which a rise all round shows a bowl.
# A step below this share of the spread, inside a bowl, means that the minimum is near. The spread
# then closes in on so many steps' lengths, by a factor within these limits.
_NEAR_MINIMUM = 0.15
_STEPS_IN_SPREAD = 10
_CLOSING_IN = 0.25, 0.6

# Before any gain, this share of the loss's changes stands in for it, or the tolerance would be 0.
_GAIN_STAND_IN = 0.1
# Convergence is judged over so many radii, and at least this share of the ranges, lest a small
# trust region pass for a minimum. It must hold for so many steps running.
_LONG_STEP = 4
_LEAST_LONG_STEP = 0.05
_QUIET_STEPS = 3


def _best_within(
    posterior: Posterior,
    space: Space,
    hidden: HiddenConstraints,
    origin: np.ndarray,
    radius: float,
    margins: np.ndarray,
) -> np.ndarray:
    """The point of least objective with each constraint below minus its margin.

    If the ball holds none, it is the point that breaks the constraints least. Each has a slack
    variable for that, as in Fletcher's Sℓ₁QP. SLSQP's variables are the move and then the slacks.
    """
    size = space.size
    root = np.sqrt(size)
    reach = radius * root
    basis = space.basis * reach
    base, slopes = posterior.with_gradients(origin)
    lengths = np.linalg.norm(slopes @ basis, axis=1)
    # Near a minimum the slope vanishes, so the change out to the ball's edge counts too.
    edge = posterior(origin + basis @ np.cos(np.arange(size)) / root)
    sizes = np.maximum(lengths, abs(edge - base))
    sizes = np.where(sizes > 0, sizes, np.inf)
    shift = np.append(-base[0], margins + (margins > 0) * lengths[1:] * root / _GRID)
    norms = np.maximum(hidden.steepness(basis), 1e-300)
    barred = hidden.normals @ basis / norms[:, None]
    to_planes = hidden.room(origin) / norms
    room = space.room(origin)
    rows = space.rows[room < reach]
    room = room[room < reach] / reach
    soft = len(margins) + len(barred)

    @functools.lru_cache(1)
    def scaled(encoded: bytes) -> tuple[np.ndarray, np.ndarray]:
        """The scaled objective and soft constraints after a move, with their gradients."""
        move = np.frombuffer(encoded, count=size)
        values, gradients = posterior.with_gradients(origin + basis @ move)
        return (
            np.append((values + shift) / sizes, _HIDDEN_SLOPE * (barred @ move - to_planes)),
            np.vstack([gradients @ basis / sizes[:, None], _HIDDEN_SLOPE * barred]),
        )

    def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
        values, gradients = scaled(x.tobytes())
        return values[0] + _PENALTY * x[size:].sum(), np.append(gradients[0], [_PENALTY] * soft)

    def spare(x: np.ndarray) -> np.ndarray:
        move, slack = x[:size], x[size:]
        broken = scaled(x.tobytes())[0][1:] - beyond_reach
        return np.concatenate([slack - broken, slack, room - rows @ move, [1 - move @ move]])

    def spare_slopes(x: np.ndarray) -> np.ndarray:
        of_move = [-scaled(x.tobytes())[1][1:], np.zeros((soft, size)), -rows, -2 * x[:size]]
        return np.hstack([np.vstack(of_move), of_slack])

    def stop_if_still(x: np.ndarray) -> None:
        """Rounding in the models can keep SLSQP from seeing that it has converged.

        Such a last step is mostly rounding, so it is not kept.
        """
        if abs(x - iterates[-1]).max() < 0.25 / _GRID:
            raise StopIteration
        iterates.append(x.copy())

    of_slack = np.vstack([np.eye(soft), np.eye(soft + len(rows) + 1, soft)])
    broken = scaled(np.zeros(size).tobytes())[0][1:]
    beyond_reach = np.maximum(broken - _MOST_EXCESS, 0)
    iterates = [np.append(np.zeros(size), np.maximum(broken - beyond_reach, 0))]
    # Newer SciPy catches the callback's StopIteration, and returns the step that raised it.
    with np.errstate(all="ignore"), suppress(StopIteration):
        found = optimize.minimize(
            objective,
            iterates[0],
            method="SLSQP",
            jac=True,
            constraints={"type": "ineq", "fun": spare, "jac": spare_slopes},
            callback=stop_if_still,
            options={"maxiter": 40, "ftol": 1e-8},
        )
        stop_if_still(found.x)
    solution = np.nan_to_num(iterates[-1][:size])
    move = np.round(solution / max(np.linalg.norm(solution), 1) * _GRID) / _GRID
    # Rounding must not lift a control off its bound.
    move += rows[room - rows @ solution < _ON_A_LIMIT].sum(0) / _GRID
    return space.moved(origin, reach * move[None])[0] if move.any() else origin


class TrustRegion(NamedTuple):
    """The state's trust region, under one step's models."""

    state: State
    posterior: Posterior
    random: np.random.Generator

    def _merit(self, point: np.ndarray) -> float:
        """The ℓ₁ penalty function."""
        measures = self.posterior(point)
        return measures[0] + self.state.penalty_weights @ np.maximum(measures[1:], 0)

    def judge_last_step(self, new: Simulated, hidden: HiddenConstraints, spread: float) -> None:
        """Resize the trust region, and put the centre back if the step now seems to have lost.

        A step back from beyond a hidden constraint is meant to lose, and stands.
        """
        state = self.state
        here = self.posterior.models[0].predict(state.centre)
        rises = new.values[:, 0] - here.values[new.indices]
        size = abs(rises).max() or 1
        rises /= size  # So that huge ones do not overflow.
        in_a_bowl = rises.mean() > max(rises.std(), _CLEAR_RISE * here.noise / size)
        length = state.step_length if any(state.centre != state.origin) else 0
        gain = self._merit(state.origin) - self._merit(state.centre)
        predicted = state.predicted_reduction
        if state.steps and (predicted > 0 or not length):
            _resize(state, gain / predicted if predicted > 0 else 0.5, length, spread * in_a_bowl)
        if gain < 0 and (predicted >= 0 or hidden.enclose(state.origin)):
            state.centre = state.origin
        state.centre = min(state.centre, state.best, key=self._merit)

    def _best_point(
        self, space: Space, hidden: HiddenConstraints, radius: float, caution: float
    ) -> np.ndarray:
        """The best point this near the centre, `caution` standard deviations inside the limits.

        A whole point may lie exactly on a limit, so it gets the benefit of the models' uncertainty.
        """
        state, posterior, random = self
        setup = state.setup
        margins = np.zeros(len(state.slacks))
        best = _best_within(posterior, space, hidden, state.centre, radius, margins)
        if caution and len(margins):
            margins = caution * np.hypot(posterior.stds(best), posterior.noise_stds(best))[1:]
            # A margin reaches at most half the way to the output's other limit.
            halves = [
                np.ptp(each.limits) / 2 for each in setup.task.constraints for _ in each.sides
            ]
            margins = np.minimum(margins, halves)
            best = _best_within(posterior, space, hidden, state.centre, radius, margins)
        integer = setup.task.integer
        if not integer.any():
            return best

        ranges = space.ranges * ~integer
        benefit = 0 if caution == LAST_CHANCE else CAUTIOUS * posterior.stds(best)[1:]

        def rank(point: np.ndarray) -> tuple[bool, bool, float]:
            excesses = posterior(point)[1:] - state.slacks - benefit
            return not hidden.enclose(point), any(excesses > 0), self._merit(point)

        def polished(point: np.ndarray) -> np.ndarray:
            rest = Space(setup.task, point, ranges, setup.shape)
            if not rest.size:
                return point
            return _best_within(posterior, rest, hidden, point, state.radius, margins)

        # The nearest whole point, and ever farther others.
        spreads = np.linspace(0, 1 / np.sqrt(integer.sum()), _CANDIDATES)[:, None]
        near = best + integer * spreads * random.standard_normal((_CANDIDATES, len(best)))
        near[0] = np.where(integer, best.round(), best)
        whole = np.unique(setup.space.made_whole(state.centre, near, random), axis=0)
        if ranges.any():
            promising = sorted(whole, key=self._merit)[:_POLISHED]
            return min(map(polished, [state.centre, *promising]), key=rank)
        return min(state.centre, *whole, key=rank)

    def move(self, space: Space, hidden: HiddenConstraints, caution: float) -> None:
        """Step from the centre, staying `caution` standard deviations inside the constraints.

        Any caution also keeps it clear of the hidden constraints, since it is about to be scored.
        """
        state = self.state
        steepness = hidden.steepness(space.basis)
        lengths = np.maximum(steepness * np.sqrt(space.size), 1e-300)
        beyond = (-hidden.room(state.centre) / lengths).max(initial=0)
        if beyond > state.radius and hidden.enclose(state.best):  # No step would come back.
            state.centre = state.best
            state.fineness = 1.0
            state.radius = max(min(beyond, FIRST_RADIUS), state.radius)
        if caution:
            hidden = hidden._replace(offsets=hidden.offsets - _CLEARANCE * state.radius * steepness)

        # An excess should cost more than the objective can gain by it.
        state.origin = origin = state.centre
        before, gradients = self.posterior.with_gradients(origin)
        slopes = np.linalg.norm(gradients @ space.basis, axis=1)
        state.penalty_weights = _prices(slopes[0], slopes[1:])
        state.centre = point = self._best_point(space, hidden, state.radius, caution)
        after = self.posterior(point)
        eased = (np.maximum(before, 0) - np.maximum(after, 0))[1:]
        paid = _prices(after[0] - before[0], eased)
        state.penalty_weights = np.maximum(state.penalty_weights, paid)
        state.step_length = space.length(point - origin)
        state.predicted_reduction = self._merit(origin) - self._merit(point)

    def _tolerance(self) -> float:
        """The tolerance, in the units of the objective."""
        state = self.state
        gain = abs(first_measures(state, self.posterior)[0] - self.posterior(state.centre)[0])
        stand_in = 0 if state.gained else _GAIN_STAND_IN * state.response
        return (state.setup.task.tolerance or 0) * max(gain, stand_in)

    def has_converged(self, space: Space) -> bool:
        """Whether, several steps running, even a much longer step has promised too little gain."""
        state = self.state
        if state.setup.task.tolerance is None or not state.steps:
            return False
        wide = max(_LONG_STEP * state.radius, _LEAST_LONG_STEP)
        hoped = self._best_point(space, state.hidden_constraints(), wide, 0)
        quiet = abs(self._merit(state.centre) - self._merit(hoped)) <= self._tolerance()
        state.quiet_steps = state.quiet_steps + 1 if quiet else 0
        return state.quiet_steps >= _QUIET_STEPS

    def is_as_predicted(self) -> bool:
        """Whether the best point's simulations bear out the models' view of the centre."""
        state = self.state
        state.quiet_steps = 0
        shortfall = state.best_measures[0] - self.posterior(state.origin)[0]
        return shortfall <= self._tolerance() + 2 * self.posterior.noise_stds(state.best)[0]


def _prices(objective: float, constraints: np.ndarray) -> np.ndarray:
    """Twice the change in the objective, for each unit of these changes in the constraints."""
    return 2 * objective / np.where(constraints > 0, constraints, np.inf)


def _resize(state: State, ratio: float, length: float, bowl: float) -> None:
    """Resize after a step of this length, which gained `ratio` times the prediction.

    `bowl` is the spread if at that spread the loss rises all round the centre, and otherwise zero.
    """
    reached = length > _FULL_LENGTH * state.radius
    if ratio < 0:
        state.radius *= _AFTER_LOSS
    elif not reached:
        state.radius *= _AFTER_SHORT_STEP
    else:
        error = abs(ratio - 1)
        if error < _LINEAR or (ratio > _FAIR_RATIO and state.radius >= _MOST_RADIUS):
            widen_ranges(state, BOLD_WIDENING if error < _NEARLY_LINEAR else WIDENING)
        growth = _AFTER_GOOD_GAIN if ratio > _GOOD_RATIO else _AFTER_GAIN
        state.radius *= growth
        state.fineness = min(state.fineness * growth, 1.0)
    if not reached and length < _NEAR_MINIMUM * bowl:
        factor = np.clip(_STEPS_IN_SPREAD * length / bowl, *_CLOSING_IN)
        state.radius *= factor**0.5
        state.fineness *= factor
    state.fineness = max(state.fineness, FINEST)
    least = max(_LEAST_RADIUS * state.fineness, state.least_spread)
    state.radius = max(min(state.radius, _MOST_RADIUS), least)
