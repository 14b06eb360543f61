"""What the Gaussian processes expect of the objective and the constraints."""

from typing import NamedTuple

import numpy as np

from jaxenopt.optimisation.surrogate.gaussian_process import Fitted, GaussianProcess
from jaxenopt.optimisation.surrogate.kernels import can_learn_metric, learnt_metric
from jaxenopt.optimisation.surrogate.setup import Setup
from jaxenopt.optimisation.surrogate.state import State, screened, units_of
from jaxenopt.optimisation.surrogate.warps import GAPS, WARP_COST, ControlWarp
from jaxenopt.optimisation.task.measures import Measure

_ITERATIONS = 3  # Of a fit that begins where the last one ended. The first has twice as many.


class Posterior(NamedTuple):
    """A model of each output, and the measures that are made of them."""

    models: list[GaussianProcess]
    measures: list[Measure]
    weights: np.ndarray  # Of the realisations. One that has never succeeded has none.

    def outputs(self, point: np.ndarray) -> np.ndarray:
        """Every realisation's values, `(M, outputs)`."""
        return np.column_stack([model.predict(point)[0] for model in self.models])

    def __call__(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The measures, and their gradients in rows."""
        predictions, values, gradients = [model.predict(point) for model in self.models], [], []
        for measure in self.measures:
            outputs, gradient = predictions[measure.column]
            value, slopes = measure(outputs, self.weights)
            values.append(value)
            gradients.append(gradient(slopes))
        return np.array(values), np.array(gradients)

    def slopes(self, point: np.ndarray) -> list[np.ndarray]:
        """The derivative of each measure with respect to each realisation's value."""
        outputs = self.outputs(point)
        return [measure(outputs[:, measure.column], self.weights)[1] for measure in self.measures]

    def stds(self, point: np.ndarray) -> np.ndarray:
        """The standard deviation of each measure."""
        pairs = zip(self.measures, self.slopes(point), strict=True)
        return np.array([self.models[m.column].std(w, point) for m, w in pairs])

    def noise_stds(self, point: np.ndarray) -> np.ndarray:
        """The standard deviation that noise gives each measure, in one run of every realisation."""
        pairs = zip(self.measures, self.slopes(point), strict=True)
        return np.array([self.models[m.column].noise(point) * np.linalg.norm(w) for m, w in pairs])


class _Fit(NamedTuple):
    misfit: float
    gap: int  # A position in `GAPS`.
    model: GaussianProcess
    ended: Fitted


def fit(setup: Setup, state: State) -> Posterior:
    """Fit a model to each output in memory. The state keeps where each fit ended.

    Each step tries one other warp of the controls, which takes over if its evidence is greater.
    """
    values, units = screened(state.memory), units_of(state)
    sound = np.isfinite(values[:, 0])
    if state.least_spread:
        # Points that the simulator cannot tell apart would teach the model that the loss is flat.
        rows = np.column_stack([state.memory.indices, values])[sound]
        sound[sound] = np.isin(np.arange(len(rows)), np.unique(rows, True, axis=0)[1])
    indices, points = state.memory.indices[sound], state.memory.points[sound]

    def fitted(column: int, gap: int, last: Fitted | None, iterations: int) -> _Fit:
        warp = ControlWarp(setup, state.centre, GAPS[gap])

        def coordinates(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            offsets, slopes = warp(points)
            return offsets / units, slopes / units

        data = indices, points, values[sound, column]
        metric = state.metrics[column] if state.metrics.size else None
        model = GaussianProcess(setup.correlations, *data, coordinates, metric)
        ended = model.fit(last, iterations, state.noisy)
        return _Fit(model.misfit + WARP_COST * bool(gap), gap, model, ended)

    fits = []
    for column in range(values.shape[1]):
        if state.offsets.size:
            last = Fitted(state.offsets[column], state.relevance_widths[column])
            own = fitted(column, int(state.gaps[column]), last, _ITERATIONS)
        else:
            own = fitted(column, 0, None, 2 * _ITERATIONS)
        others = [gap for gap in range(len(GAPS)) if gap != own.gap]
        rival = fitted(column, others[-1 - state.steps % len(others)], own.ended, 1)
        fits.append(rival if rival.misfit < own.misfit else own)
    state.offsets = np.array([each.ended.offsets for each in fits])
    state.relevance_widths = np.array([each.ended.relevance_width for each in fits])
    state.gaps, models = np.array([each.gap for each in fits]), [each.model for each in fits]
    if can_learn_metric(len(indices), len(units)):
        state.metrics = np.array([learnt_metric(m.gradients_at_data()) for m in models])
    return Posterior(models, setup.measures, setup.weights_of(state.known))
