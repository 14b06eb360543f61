"""What the Gaussian processes expect of the objective and the constraints."""

from typing import NamedTuple

import numpy as np

from jaxenopt.optimisation.surrogate.gaussian_process import (
    GaussianProcess,
    can_learn_metric,
    learnt_metric,
    level_correlations,
    levels_of,
)
from jaxenopt.optimisation.surrogate.setup import Setup
from jaxenopt.optimisation.surrogate.state import State, screened
from jaxenopt.optimisation.task.measures import Measure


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
        """How much each realisation counts in each measure."""
        outputs = self.outputs(point)
        return [measure(outputs[:, measure.column], self.weights)[1] for measure in self.measures]

    def stds(self, point: np.ndarray, other: np.ndarray | None = None) -> np.ndarray:
        """The standard deviation of each measure, or of its change from the `other` point."""
        pairs = zip(self.measures, self.slopes(point), strict=True)
        return np.array([self.models[m.column].std(w, point, other) for m, w in pairs])

    def noise_stds(self, point: np.ndarray) -> np.ndarray:
        """The standard deviation that noise gives each measure, in one run of every realisation."""
        pairs = zip(self.measures, self.slopes(point), strict=True)
        return np.array([self.models[m.column].noise * np.linalg.norm(w) for m, w in pairs])


def fit(setup: Setup, state: State, units: np.ndarray) -> Posterior:
    """Fit a model to each output in memory. The state keeps their hyperparameters and metrics."""
    values = screened(state.memory)
    sound = np.isfinite(values[:, 0])
    if state.least_spread:
        # Points that the simulator cannot tell apart would teach the model that the loss is flat.
        rows = np.column_stack([state.memory.indices, values])[sound]
        sound[sound] = np.isin(np.arange(len(rows)), np.unique(rows, True, axis=0)[1])
    indices, points = state.memory.indices[sound], state.memory.points[sound]
    # Each fit begins where the last ended, and small ones are cheap.
    iterations = int(np.clip(2000 / len(indices), 5, 16)) * (1 if state.hyperparameters.size else 2)
    models, hyperparameters = [], []
    for column, own in enumerate(values[sound].T):
        by_level = level_correlations(levels_of(indices, own, setup.task.count))
        last = state.metrics[column] if state.metrics.size else None
        models.append(
            GaussianProcess(setup.correlations + by_level, indices, points, own, units, last)
        )
        hyperparameters.append(
            models[-1].fit(
                state.hyperparameters[column] if state.hyperparameters.size else None, iterations
            )
        )
    state.hyperparameters = np.array(hyperparameters)
    if can_learn_metric(len(indices), len(units)):
        state.metrics = np.array([learnt_metric(m.gradients_at_data()) for m in models])
    return Posterior(models, setup.measures, setup.weights_of(state.known))
