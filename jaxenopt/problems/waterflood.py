"""A waterflood: water is injected at four corners, and pushes oil to a well in the middle.

Both fluids are incompressible, and there is no gravity or capillarity. The scheme is IMPES, which
finds the pressure implicitly and moves the saturation explicitly, as in Aarnes, Gimse and Lie
(2007), "An introduction to the numerics of flow in porous media using Matlab".
"""

import functools
import math
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxenopt._checks import one_of, whole_number
from jaxenopt._types import Numbers
from jaxenopt.problems.problem import Problem
from jaxenopt.sampling.gaussian import Gaussian

_OIL_VISCOSITY = 3  # Water's is 1.
_STEEPEST = 2.21  # The largest slope of the water's fractional flow, rounded up.
_MOST_INFLOW = 8  # Four wells at their upper bound of 2.
_VOLUME = 0.6 / 4  # The pore volumes that one well injects over all periods, at a rate of 1.
_LEAST_SOLVES = 6  # Of the pressure, over all periods.
_INJECTION_COST, _DISPOSAL_COST = 0.1, 0.2  # Of water, as shares of the oil's price.
_LAST_DISCOUNT = 0.9**3  # What money is worth at the end.
_CORRELATION_LENGTH = 0.3  # As a share of the field's side.
_SAND, _SHALE = 3.0, -2.0  # Log-permeabilities, inside a channel and outside.
_HALF_WIDTH = 0.1  # As a share of the field's side.
_MEANDERS = (0.3, 0.15)  # The same, of the most that each of two waves moves the channel aside.
_ROUGHNESS = 0.5  # The spread of the smooth field that is added to both.
_STUDY = {
    "estimators": (
        *("average_gradient", "fragile", "paired", "stosag"),
        *("two_sided", "mirrored", "kernel_stosag"),
    ),
    "sizes": (5, 10, 20, 50),
    "seeds": 300,
}


def mobilities(saturation: Array) -> tuple[Array, Array]:
    """Of water and of oil: Corey's quadratic relative permeabilities, over the viscosities."""
    return saturation**2, (1 - saturation) ** 2 / _OIL_VISCOSITY


def fluxes(conductivity: Array, sources: Array) -> tuple[Array, Array]:
    """The flow from each cell to the next one down, and to the right, by two-point fluxes."""
    cells = np.arange(sources.size).reshape(sources.shape)
    down = 2 / (1 / conductivity[:-1] + 1 / conductivity[1:])
    right = 2 / (1 / conductivity[:, :-1] + 1 / conductivity[:, 1:])
    matrix = jnp.zeros((cells.size, cells.size), sources.dtype)
    for a, b, transmissibility in (
        (cells[:-1], cells[1:], down),
        (cells[:, :-1], cells[:, 1:], right),
    ):
        places = np.stack([a, b, a, b]), np.stack([a, b, b, a])
        matrix = matrix.at[places].add(jnp.stack([transmissibility] * 2 + [-transmissibility] * 2))
    matrix = matrix.at[0, 0].add(conductivity[0, 0])  # Only differences of pressure are determined.
    factor = jax.lax.linalg.cholesky(matrix, symmetrize_input=False)
    pressure = jax.scipy.linalg.cho_solve((factor, True), sources.ravel()).reshape(sources.shape)
    return -down * jnp.diff(pressure, axis=0), -right * jnp.diff(pressure, axis=1)


def flood(permeability: Array, saturation: Array, sources: Array, steps: int) -> Array:
    """The water's saturation after one pressure solve, and so many steps of upwind transport.

    `sources` is the volume that enters each cell in a step, in units of a cell's pore volume.
    """
    down, right = fluxes(permeability * sum(mobilities(saturation)), sources)
    rows, columns = ((1, 1), (0, 0)), ((0, 0), (1, 1))

    def step(saturation: Array, _: None) -> tuple[Array, None]:
        water, oil = mobilities(saturation)
        share = water / (water + oil)
        vertical = jnp.pad(down * jnp.where(down > 0, share[:-1], share[1:]), rows)
        sideways = jnp.pad(right * jnp.where(right > 0, share[:, :-1], share[:, 1:]), columns)
        wells = sources * jnp.where(sources < 0, share, 1)
        return saturation + wells - jnp.diff(vertical, axis=0) - jnp.diff(sideways, axis=1), None

    return jax.lax.scan(jax.checkpoint(step, prevent_cse=False), saturation, length=steps)[0]


@dataclass(frozen=True)
class Waterflood:
    """The loss of `waterflood`."""

    grid: int
    periods: int

    def _rates(self, u: Numbers) -> Array:
        """`(periods, 4)`. More inflow than the time step is stable for gives NaN."""
        rates = jnp.asarray(u)
        if rates.shape not in ((4 * self.periods,), (self.periods, 4)):
            raise ValueError(
                f"The waterflood takes {4 * self.periods} rates, four for each of its "
                f"{self.periods} periods, but got shape {rates.shape}."
            )
        rates = rates.astype(jnp.result_type(rates, 1.0)).reshape(-1, 4)
        inflow = jnp.maximum(jnp.maximum(rates, 0).sum(1), jnp.maximum(-rates, 0).sum(1))
        return jnp.where((inflow <= _MOST_INFLOW).all(), rates, jnp.nan)

    def saturations(self, x: Numbers, u: Numbers) -> Array:
        """The water's saturation at the end of each period, of shape `(periods, grid, grid)`."""
        n = self.grid
        rates = self._rates(u)
        x = jnp.asarray(x, rates.dtype)
        if x.shape not in ((n * n,), (n, n)):
            raise ValueError(
                f"The waterflood takes a log-permeability for each of its {n} × {n} cells, but "
                f"got shape {x.shape}."
            )
        permeability = jnp.exp(x).reshape(n, n)
        wells = np.zeros((4, n, n), rates.dtype)
        wells[range(4), [0, 0, -1, -1], [0, -1, 0, -1]] = 1
        middle = slice((n - 1) // 2, n // 2 + 1)  # One cell, or four on an even grid.
        wells[:, middle, middle] = -1 if n % 2 else -1 / 4
        solves = math.ceil(_LEAST_SOLVES / self.periods)  # In each period.
        # No cell passes more than all the inflow, so this meets the CFL condition in any field.
        volume = _VOLUME * n**2 / (self.periods * solves)
        steps = math.ceil(_STEEPEST * _MOST_INFLOW * volume)

        def advance(saturation: Array, rates: Array) -> tuple[Array, Array]:
            sources = (rates[:, None, None] * wells).sum(0) * (volume / steps)
            saturation = flood(permeability, saturation, sources, steps)
            return saturation, saturation

        _, history = jax.lax.scan(advance, jnp.zeros_like(permeability), rates.repeat(solves, 0))
        return history[solves - 1 :: solves]

    def __call__(self, x: Numbers, u: Numbers) -> Array:
        rates = self._rates(u)
        stored = self.saturations(x, u).mean((1, 2))
        inflow = jnp.where(rates < 0, 0, rates).sum(1) - jnp.minimum(rates.sum(1), 0)
        injected = inflow * _VOLUME / self.periods
        oil = jnp.diff(jnp.pad(stored, (1, 0)))
        cash = oil - _INJECTION_COST * injected - _DISPOSAL_COST * (injected - oil)
        discount = _LAST_DISCOUNT ** (np.arange(self.periods, dtype=cash.dtype) / self.periods)
        return -100 * (discount * cash).sum()


def channels(centres: np.ndarray, field: Gaussian, key: Array, size: int) -> Array:
    """`(size, cells)` log-permeabilities. The wells on one diagonal are known to lie in sand."""
    of_channel, of_field = jax.random.split(key)
    along, across = np.array([[1, 1], [-1, 1]]) @ (centres - centres.mean(0)).T / 2**0.5
    waves = np.sin(np.pi * np.outer([1, 2], along / along.max())) * np.c_[list(_MEANDERS)]
    # Drawn in float32, so that a key gives the same channel whatever JAX's default is.
    shares = jax.random.uniform(of_channel, (size, len(waves), 1), jnp.float32, -1, 1)
    axis = (shares * waves[None]).sum(1)
    is_sand = jnp.abs(across[None] - axis) < _HALF_WIDTH
    rough = field.sample(of_field, size, center=False)
    return jnp.where(is_sand, _SAND, _SHALE) + _ROUGHNESS * rough


def waterflood(grid: int = 9, periods: int = 3, *, geology: str = "smooth") -> Problem:
    """Minus the net present value (NPV) of a waterflood, in percent of the worth of all its oil.

    x is the log-permeability of each cell, row by row. u is the rates of the four injectors in the
    first period, then in the second, and so on, with a mean of 1 and a spread of 0.1. At that mean,
    0.6 pore volumes are injected in all. Water costs 0.1 of the oil's price to inject and 0.2 to
    dispose of, and money loses a tenth in each third of the time.

    **The bounds of a rate are 0 and 2**, within which the simulation is stable in any field. The
    loss is NaN if a period's rates add up to more than 8. `problem.loss.saturations(x, u)` gives
    the water's saturation after each period, of shape `(periods, grid, grid)`.

    A study finds the truth by autodiff. By default it runs seven estimators, with `kernel_stosag`
    and without `plain`, on 300 seeds at the sizes 5, 10, 20 and 50.

    Args:
        grid: The cells along each side. The cost grows at least as its fourth power.
        periods: How often the rates are set.
        geology: `"smooth"` is Gaussian with a variance of 1, and a correlation that falls to 1/e
            over 0.3 of the field's side. `"channels"` has one channel of sand, 150 times as
            permeable as the shale around it, which links two injectors to the producer by an
            unknown path. Their mean has no channel, so the mean model misleads.

    Examples:
        >>> problem = eo.problems.waterflood(grid=5)
        >>> print(f"{-problem.loss(jnp.zeros(25), jnp.ones(12)):.0f}")
        43
    """
    grid = whole_number("grid", grid, 3)
    periods = whole_number("periods", periods)
    centres = np.indices((grid, grid)).reshape(2, -1).T / grid
    distances = np.linalg.norm(centres[:, None] - centres, axis=-1)
    field = Gaussian(np.zeros(grid**2), cov=np.exp(-distances / _CORRELATION_LENGTH))
    is_smooth = one_of("geology", geology, ("smooth", "channels")) == "smooth"
    return Problem(
        Waterflood(grid, periods),
        uncertain=field if is_smooth else functools.partial(channels, centres, field),
        controls=Gaussian(np.ones(4 * periods), std=0.1),
        name="waterflood",
        study_defaults=_STUDY,
    )
