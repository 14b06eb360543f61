"""What the two halves of an estimator get to see."""

from dataclasses import dataclass, field
from functools import cached_property

import jax
import jax.numpy as jnp
from jax import Array

from jaxenopt._types import PyTree
from jaxenopt.regression.fit import Fit, anomalies_of, centered, shifted


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Ensemble:
    """The inputs of one estimate. Members are columns, as in the paper.

    Attributes:
        controls: U, of shape `(d, N)`, or `(d, K, M)` for a grouped estimator.
        mean: μ, of shape `(d,)`.
        realisations: M.
        baseline: ℓ(X, μ), of shape `(objectives, M)`, if the estimator asked for it.
        xs: The realisations, if they are numbers.
        reg: The Tikhonov λ.
        settings: The estimator's own options.
    """

    controls: Array
    mean: Array
    realisations: int = field(metadata={"static": True})
    baseline: Array | None = None
    xs: PyTree = None
    reg: Array | float = 0.0
    settings: PyTree = None
    truncate: Array | float = 0.0
    mask: Array | None = None  # (K, M): which points of each group exist.
    bounds: tuple[Array, Array] | None = None  # The caller clips every pair to these.
    # If the caller dealt out its realisations: the index of each among so many.
    slots: Array | None = None
    dealt_from: int | None = field(default=None, metadata={"static": True})
    skip_failures: bool = field(default=False, metadata={"static": True})
    damped: bool | None = field(default=None, metadata={"static": True})  # If known: is λ above 0?
    ranked: bool = field(default=False, metadata={"static": True})  # Does the status need the rank?
    cross_form: bool = field(default=False, metadata={"static": True})

    @cached_property
    def anomalies(self) -> Array:
        """Ũ: the controls less their sample mean."""
        return anomalies_of(self.controls)

    @cached_property
    def paired_baseline(self) -> Array:
        """ℓ(xₙ, μ) for each member n, of shape `(objectives, N)`."""
        if self.baseline is None:
            raise TypeError("This estimator reads the baseline, so define it with baseline=True.")
        return jnp.tile(self.baseline, (1, self.controls.shape[-1] // self.realisations))

    @cached_property
    def magnitudes(self) -> Array:
        return jnp.abs(self.controls).reshape(len(self.controls), -1).max(1)

    def for_each_realisation(self, name: str, rows: Array) -> Array:
        """An option with a row for each of the user's realisations, in the order of `xs`."""
        count = self.dealt_from or self.realisations
        if rows.shape[:1] != (count,):
            raise ValueError(f"{name} must have M = {count} rows, but has shape {rows.shape}.")
        return rows if self.slots is None else rows[self.slots]

    def usable(self, values: Array) -> Array | None:
        """Which points to regress on, or None for all of them."""
        kept = jnp.isfinite(values).all(0) if self.skip_failures else None
        if self.mask is None or values.shape[1:] != self.mask.shape:
            return kept
        return self.mask if kept is None else kept & self.mask

    def regress(self, values: Array, controls: Array, *, center: bool = True) -> Fit:
        """The regression F Ũ⁺, which the caller solves with its λ. Failed members are left out.

        Args:
            values: F, of shape `(objectives, n)`.
            controls: U, of shape `(d, n)`.
            center: False if both are differences already, so that there is no intercept.
        """
        kept = self.usable(values)
        count = values.shape[-1] if kept is None else kept.sum(dtype=jnp.int32)
        if center:
            shared = controls is self.controls and kept is None
            if controls.ndim == 3 and kept is not None:
                design = centered(controls, kept[None])
            else:
                design = self.anomalies if shared else centered(controls, kept)
            responses, rank = shifted(values, kept), count - 1
            return Fit(design, responses, rank, rank, self.magnitudes, centred=True, kept=kept)
        if kept is not None:
            controls, values = jnp.where(kept, controls, 0), jnp.where(kept, values, 0)
        return Fit(controls, values, count, count, self.magnitudes)
