"""What the two halves of an estimator get to see."""

from dataclasses import dataclass, field
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxenopt._checks import non_negative, typed_key
from jaxenopt._types import Numbers, PyTree
from jaxenopt.regression.fit import (
    Fit,
    anomalies_of,
    centered,
    cross_products,
    shifted,
    weighted_fit,
)
from jaxenopt.regression.solver import solve

_STREAM = 2**32 - 2  # Far from the indices that a user's sampler may fold into the same key.


def own_key(key: Array, index: Array | int) -> Array:
    """An estimator's key, which is independent of the draws from `key`, at a size or a step."""
    return jax.random.fold_in(jax.random.fold_in(key, np.uint32(_STREAM)), index)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Ensemble:
    """The inputs of one estimate. Members are columns, as in the paper.

    In `minimize` and `ScipyAdapter`, the controls are measured from μ in units of their spreads,
    and the values are of what is minimised. If `weights=` or `risk=` gives a realisation more say
    than its share of the members, its values are stretched to match.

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
    projected: bool = field(default=False, metadata={"static": True})  # May bounds move a pair?
    # If the caller dealt out its realisations: the index of each among so many.
    slots: Array | None = None
    dealt_from: int | None = field(default=None, metadata={"static": True})
    skip_failures: bool = field(default=False, metadata={"static": True})
    damped: bool | None = field(default=None, metadata={"static": True})  # If known: is λ above 0?
    ranked: bool = field(default=False, metadata={"static": True})  # Does the status need the rank?
    cross_form: bool = field(default=False, metadata={"static": True})
    given_key: Array | None = None

    @property
    def key(self) -> Array:
        """A JAX key for a randomised estimator, which is the same in both halves.

        Each seed of a study has its own, as does each step of a run. A direct call takes it as
        `key=`, or else makes one from the members.
        """
        if self.given_key is not None:
            return self.given_key
        members = jax.lax.stop_gradient(self.controls).astype(jnp.float32).ravel()
        words = jax.lax.bitcast_convert_type(members, jnp.uint32)
        odd = 2 * jnp.arange(len(words), dtype=jnp.uint32) + 1
        return jax.random.fold_in(typed_key(0), ((words ^ (words >> 16)) * odd).sum(dtype="uint32"))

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

    def regress(
        self, values: Array, controls: Array, *, center: bool = True, weights: Numbers | None = None
    ) -> Fit:
        """The regression F Ũ⁺, which the caller solves with its λ. Failed members are left out.

        Args:
            values: F, of shape `(objectives, n)`.
            controls: U, of shape `(d, n)`.
            center: False if both are differences already, so that there is no intercept.
            weights: Of each member's squared residual, of shape `(n,)`. Only their ratios matter.
        """
        kept = self.usable(values)
        if weights is not None:
            given = jnp.asarray(non_negative("weights", weights), controls.dtype)
            if given.shape != values.shape[-1:]:
                raise ValueError(
                    f"regress needs a weight for each of the {values.shape[-1]} members, but "
                    f"weights has shape {given.shape}."
                )
            given = given if kept is None else jnp.where(kept, given, 0)
            return weighted_fit(values, controls, given, center, self.magnitudes)
        count = values.shape[-1] if kept is None else kept.sum(dtype=jnp.int32)
        if center:
            shared = controls is self.controls and kept is None
            if controls.ndim == 3 and kept is not None:
                design = centered(controls, kept[None])
            else:
                design = self.anomalies if shared else centered(controls, kept)
            responses = shifted(values, kept)
            rank = count - 1
            return Fit(design, responses, rank, rank, self.magnitudes, centred=True, kept=kept)
        if kept is not None:
            controls = jnp.where(kept, controls, 0)
            values = jnp.where(kept, values, 0)
        return Fit(controls, values, count, count, self.magnitudes)

    def solve(self, fit: Fit) -> Array:
        """A regression's `(objectives, d)` gradient at the caller's λ, to add, scale or taper."""
        if not isinstance(fit, Fit):
            raise TypeError(f"e.solve takes the result of e.regress, not {fit!r:.60}.")
        answerless = jnp.asarray(fit.max_rank <= 0).any()  # type: ignore[operator]
        return jnp.where(answerless, jnp.nan, self.solved(fit)[0])

    def solved(self, fit: Fit) -> tuple[Array, Array | None]:
        """The gradient in the form that was asked for, and the design's rank if that shows it."""
        if self.cross_form:
            return cross_products(fit) / jnp.asarray(fit.divisor, fit.design.dtype), None
        return solve(fit, self.reg, self.truncate, damped=self.damped, ranked=self.ranked)
