"""What the Gaussian processes expect of the objective and the constraints."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxenopt.optimisation.surrogate.gaussian_process import (
    Fitted,
    GaussianProcess,
    Prediction,
    learnt_metric,
)
from jaxenopt.optimisation.surrogate.state import MOST_MEMORY, State, succeeded
from jaxenopt.optimisation.surrogate.warps import GAPS, WARP_COST

_ITERATIONS = 3  # Of a fit that begins where the last one ended. The first has twice as many.
_FOR_A_CONTROL = 7  # Simulations, before the metric is learnt.


class _Fit(NamedTuple):
    misfit: float
    gap: int  # A position in `GAPS`.
    model: GaussianProcess
    ended: Fitted


class Posterior:
    """A model of each output, and the measures that are made of them."""

    def __init__(self, state: State) -> None:
        """Fit a model to each output in memory. The state keeps where each fit ended.

        Each step tries one other warp of the controls, which takes over if its evidence is greater.
        """
        setup = state.setup
        self._measures = setup.measures
        # A realisation that has never succeeded has no weight.
        self._weights = setup.weights * state.known / (setup.weights @ state.known)
        _, indices, points, _ = state.memory
        values = state.screened()
        # A fit's time is cubic, and one large round can overfill the memory.
        rows = np.flatnonzero(succeeded(values))[-max(setup.memory_size, MOST_MEMORY) :]
        if state.least_spread:
            # Points that the simulator cannot tell apart would make the loss seem flat.
            firsts = np.unique(np.column_stack([indices, values])[rows], True, axis=0)[1]
            rows = np.sort(rows[firsts])

        def fit(column: int, gap: int, last: Fitted | None, iterations: int) -> _Fit:
            model = GaussianProcess(
                setup.correlations,
                indices[rows],
                points[rows],
                values[rows, column],
                setup.warp.about(state.centre, gap, state.units),
                state.metrics[column] if state.metrics.size else None,
            )
            ended = model.fit(last, iterations, state.noisy)
            return _Fit(model.misfit + WARP_COST * bool(gap), gap, model, ended)

        fits = []
        for column in range(values.shape[1]):
            if state.offsets.size:
                last = Fitted(state.offsets[column], state.relevance_widths[column])
                own = fit(column, state.gaps[column], last, _ITERATIONS)
            else:
                own = fit(column, 0, None, 2 * _ITERATIONS)
            others = [gap for gap in range(len(GAPS)) if gap != own.gap]
            rival = fit(column, others[-1 - state.steps % len(others)], own.ended, 1)
            fits.append(rival if rival.misfit < own.misfit else own)
        _, gaps, self.models, ends = zip(*fits, strict=True)
        state.gaps = np.array(gaps)
        state.offsets, state.relevance_widths = map(np.array, zip(*ends, strict=True))
        # With fewer, the gradients show the path taken, and not the loss's d²/2 curvatures.
        d = len(state.centre)
        if len(rows) > max(_FOR_A_CONTROL * d, d**2 / 6):
            state.metrics = np.array([learnt_metric(m.gradients_at_data()) for m in self.models])

    def outputs(self, point: np.ndarray) -> np.ndarray:
        """Every realisation's values, `(M, outputs)`."""
        return np.column_stack([model.predict(point).values for model in self.models])

    def terms(self, point: np.ndarray) -> Iterator[tuple[Prediction, float, np.ndarray]]:
        """For each measure: its output's prediction, its value, and its slopes in that output."""
        predictions = [model.predict(point) for model in self.models]
        for measure in self._measures:
            prediction = predictions[measure.column]
            yield prediction, *measure(prediction.values, self._weights)

    def __call__(self, point: np.ndarray) -> np.ndarray:
        """The measures."""
        return np.array([value for _, value, _ in self.terms(point)])

    def with_gradients(self, point: np.ndarray) -> tuple[np.ndarray, ...]:
        """The measures, and their gradients in rows."""
        pairs = [(value, output.gradient(slopes)) for output, value, slopes in self.terms(point)]
        return tuple(map(np.array, zip(*pairs, strict=True)))

    def stds(self, point: np.ndarray) -> np.ndarray:
        """The standard deviation of each measure."""
        return np.array([output.std(slopes) for output, _, slopes in self.terms(point)])

    def noise_stds(self, point: np.ndarray) -> np.ndarray:
        """The standard deviation that noise gives each measure, in one run of every realisation."""
        return np.array(
            [each.noise * np.linalg.norm(slopes) for each, _, slopes in self.terms(point)]
        )
