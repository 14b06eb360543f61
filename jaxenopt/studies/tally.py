"""Sums of errors over seeds: all that a study keeps, so that memory does not grow with them."""

import operator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxenopt._cpu import stored
from jaxenopt._cpu.formulas import added, horner
from jaxenopt.studies.batches import batch_count, dealt
from jaxenopt.studies.settings import Settings

# arctan(t)/t as a polynomial in t² on [0, 1], good to 1e-12. XLA's own arctan does not vectorise.
_ARCTAN = (
    np.polynomial.Chebyshev.interpolate(lambda s: np.arctan(s**0.5) / s**0.5, 14, domain=(0, 1))
    .convert(kind=np.polynomial.Polynomial)
    .coef
)


class Tally(NamedTuple):
    """Sums over the seeds whose estimate is finite. Axes: estimator, reg, objective, control."""

    count: np.ndarray  # type: ignore[assignment]
    error: np.ndarray
    square: np.ndarray
    cube: np.ndarray
    fourth: np.ndarray
    angle: np.ndarray
    angle_square: np.ndarray
    truth: np.ndarray  # (objective, control), as is the next. Summed over all seeds.
    truth_variance: np.ndarray

    @classmethod
    def empty(cls, settings: Settings, objectives: int) -> "Tally":
        """The tally of no seeds."""
        full = len(settings.estimators), len(settings.regs), objectives, settings.controls
        shapes = [full[:3], *[full] * 4, *[full[:3]] * 2, *[full[2:]] * 2]
        return cls(*map(np.zeros, shapes))

    def plus(self, other: "Tally") -> "Tally":
        """The tally of both sets of seeds."""
        return Tally(*map(operator.add, self, other))


class RowSums(NamedTuple):
    """The second stage's running sums. A first axis holds every objective of every estimator."""

    errors: Array | np.ndarray  # (power, reg, control), of the powers 1, 3 and 4.
    angles: Array | np.ndarray  # (power, reg), of the powers 1 and 2.
    squares: Array | np.ndarray  # (reg, control, batch), where batch 0 has a chunk's first seed.
    seeds: Array | np.ndarray  # (reg, batch)

    @classmethod
    def empty(cls, settings: Settings, objectives: int, chunk: int) -> "RowSums":
        """Those of no seeds. A short chunk fills only some of the batches."""
        rows, regs, d = len(settings.estimators) * objectives, len(settings.regs), settings.controls
        batches = min(batch_count(rows * regs * d), chunk)
        shapes = (3, regs, d), (2, regs), (regs, d, batches), (regs, batches)
        return cls(*(np.zeros((rows, *shape)) for shape in shapes))

    def unpacked(self, truths: Array) -> tuple[Tally, tuple[np.ndarray, np.ndarray]]:
        """The tally, given its sums of the truth and its variance, and the sums by batch."""
        truth, variance = np.asarray(truths)
        errors, angles, squares, seeds = (
            np.asarray(sums).reshape(-1, len(truth), *sums.shape[1:]) for sums in self
        )
        error, cube, fourth = np.moveaxis(errors, (2, 3), (0, 2))
        angle, angle_square = np.moveaxis(angles, (2, 3), (0, 2))
        square, count = (sums.sum(-1).swapaxes(1, 2) for sums in (squares, seeds))
        tally = Tally(count, error, square, cube, fourth, angle, angle_square, truth, variance)
        return tally, (squares, seeds)


def _total(array: Array) -> Array:
    """The sum over controls, spelled out when short so that it fuses with its neighbours."""
    d = array.shape[-2]
    return array.sum(-2) if d > 16 else added(array[..., i, :] for i in range(d))


def _angles(along: Array, across: Array, truth_is_zero: Array) -> Array:
    """In radians, from a gradient's length along the truth and its squared length across it.

    The angle is 0 between two zero vectors, and π/2 between one and any other vector.
    """
    larger = jnp.maximum(along**2, across)
    square = jnp.minimum(along**2, across) / jnp.where(larger > 0, larger, 1)
    small = jnp.sqrt(square) * horner(_ARCTAN, square)
    steep = (across > along**2) | ((along == 0) & ~truth_is_zero)
    acute = jnp.where(steep, np.pi / 2 - small, small)
    return jnp.where(along < 0, np.pi - acute, acute)


def tally_errors(gradients: Array, truth: Array, valid: Array, batches: int) -> RowSums:
    """The sums of one row, from its `(regs, d, seeds)` gradients."""
    truth = stored(truth[None])
    length = stored(jnp.sqrt(_total(truth**2)))
    direction = stored(truth / jnp.where(length > 0, length, 1)[:, None])
    along = stored(_total(gradients * direction))
    across = stored(_total((gradients - along[:, None] * direction) ** 2))
    finite = jnp.isfinite((along**2 + across + length**2) ** 2) & valid[None]
    counted = stored(finite.astype(along.dtype))  # Booleans make slower loops.
    errors = jnp.where(counted[:, None] > 0, gradients - truth, 0)
    angles = stored(jnp.where(counted > 0, _angles(along, across, length == 0), 0))
    by_batch = dealt(errors**2, batches), dealt(counted, batches)
    # Choosing the factors by the power makes one loop of several sums.
    power = np.array([1, 3, 4])[:, None, None, None]
    errors, squares = errors[None], errors[None] ** 2
    of_errors = jnp.where(power < 4, errors, squares) * jnp.where(power > 1, squares, 1)
    order, angles = np.array([1, 2])[:, None, None], angles[None]
    of_angles = angles * jnp.where(order > 1, angles, 1)
    return RowSums(*stored((of_errors.sum(-1), of_angles.sum(-1))), *by_batch)
