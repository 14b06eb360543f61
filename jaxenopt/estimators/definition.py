"""An estimator as two halves: which pairs to evaluate, and how to combine their values."""

import copy
import dataclasses
import functools
import inspect
from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxenopt._checks import has_64_bits, non_negative, on_device, one_of, typed_key
from jaxenopt._jax.batching import one_matrix_at_a_time
from jaxenopt._jax.programs import call, once, run
from jaxenopt._types import Numbers, PyTree
from jaxenopt.evaluation.evaluator import Evaluator, called, returned_array
from jaxenopt.evaluation.pairs import Blocks, Pairs, count_pairs
from jaxenopt.regression.fit import (
    Fit,
    anomalies_of,
    centered,
    cross_products,
    root_or_zero,
    shifted,
    weighted_fit,
)
from jaxenopt.regression.posterior import (
    NO_PRIOR,
    Automatic,
    Priors,
    errors_of,
    expected_angle,
    solve_with,
)
from jaxenopt.status import Status, first_status

_STREAM = 2**32 - 2  # Far from the indices that a user's sampler may fold into the same key.
_CAST_UP = 2.0**30  # Twice float32's ε over float64's, since its arithmetic leaves some too.
_MOST_BYTES = 2**31  # Of an array that grows as the square of a call's size.


def fits_float32(array: Array) -> Array:
    """Which numbers have no digits beyond those of float32."""
    return jax.lax.reduce_precision(array, 8, 23) == array


def check_memory(what: str, numbers: int, like: Array, remedy: str) -> None:
    """Refuse so many numbers of this dtype, if they are too many."""
    if (needed := numbers * like.dtype.itemsize) > _MOST_BYTES:
        raise ValueError(
            f"The limit is {_MOST_BYTES >> 30} GiB, but {what} would take "
            f"{needed / 2**30:,.1f} GiB. {remedy}"
        )


def own_key(key: Array, index: Array | int) -> Array:
    """An estimator's key, which is independent of the draws from `key`, at a size or a step."""
    return jax.random.fold_in(jax.random.fold_in(key, np.uint32(_STREAM)), index)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Ensemble:
    """The inputs of one estimate. Members are columns, as in the paper.

    In an optimiser too, the controls and the values are the user's own. If `weights=` or `risk=`
    gives a realisation more say than its share of the members, its values' changes from the
    baseline are stretched to match.

    Attributes:
        controls: U, of shape `(d, N)`, or `(d, K, M)` for a grouped estimator.
        mean: μ, of shape `(d,)`.
        realisations: M.
        baseline: ℓ(X, μ), of shape `(objectives, M)`, if the estimator asked for it.
        xs: The realisations, if they are numbers.
        reg: The Tikhonov λ, or `"auto"`.
        settings: The estimator's own options.
    """

    controls: Array
    mean: Array
    realisations: int = field(metadata={"static": True})
    baseline: Array | None = None
    xs: PyTree = None
    reg: Array | float | Automatic = 0.0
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
    origin: Array | None = None  # (d,): where the controls were rounded, if not at their own size.
    prior: Priors = NO_PRIOR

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
        """The size of each control, which times ε is its rounding."""
        points = jax.lax.stop_gradient(self.controls).reshape(len(self.controls), -1)
        sizes = jnp.abs(points).max(1)
        if self.origin is not None:
            return sizes + jnp.abs(self.origin)
        if points.dtype == np.float32:
            return sizes
        # Members that were cast up keep the rounding of float32. Two or three of them show it.
        some = points[:, :: max(points.shape[1] // 2, 1)]
        counts = (some == jnp.floor(some)).all() & (sizes < 2**24).all()  # These are exact.
        return jnp.where(fits_float32(some).all() & ~counts, _CAST_UP * sizes, sizes)

    @cached_property
    def varies(self) -> Array:
        """Which controls differ between the members by more than their rounding."""
        reach = jnp.ptp(self.controls.reshape(len(self.controls), -1), 1)
        return reach > 2 * float(jnp.finfo(reach.dtype).eps) * self.magnitudes

    @cached_property
    def spreads(self) -> Array:
        """Each control's distance from μ, as a root mean square, or zero unless it `varies`."""
        steps = self.controls.reshape(len(self.controls), -1) - self.mean[:, None]
        return root_or_zero(jnp.where(self.varies, (steps**2).mean(1), 0))

    @cached_property
    def scales(self) -> Array:
        """The `(d, 1)` factors that measure a step in units of `spreads`, and ignore rounding."""
        spreads = self.spreads[:, None]
        return jnp.where(spreads > 0, 1 / jnp.where(spreads > 0, spreads, 1), 0)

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
        fits = values.ndim == 2 and controls.ndim in (2, 3) and len(controls) == len(self.controls)
        if not fits or values.shape[-1] != controls.shape[-1]:
            raise ValueError(
                "regress needs values of shape (objectives, n), then controls of shape "
                f"({len(self.controls)}, n), but got {values.shape} and {controls.shape}."
            )
        kept = self.usable(values)
        magnitudes = self.magnitudes
        if not center:  # They all share the rounding of their origin, which may be a long sum's.
            magnitudes *= 2 * min(controls.shape) ** 0.5 + controls.shape[-1] ** 0.5 / 4
        if weights is not None:
            given = jnp.asarray(non_negative("weights", weights), controls.dtype)
            if given.shape != values.shape[-1:]:
                raise ValueError(
                    f"regress needs a weight for each of the {values.shape[-1]} members, but "
                    f"weights has shape {given.shape}."
                )
            given = given if kept is None else jnp.where(kept, given, 0)
            return weighted_fit(values, controls, given, center, magnitudes)
        count = values.shape[-1] if kept is None else kept.sum(dtype=jnp.int32)
        if center:
            shared = controls is self.controls and kept is None
            if controls.ndim == 3 and kept is not None:
                design = centered(controls, kept[None])
            else:
                design = self.anomalies if shared else centered(controls, kept)
            responses = shifted(values, kept)
            rank = count - 1
            return Fit(design, responses, rank, rank, magnitudes, centred=True, kept=kept)
        if kept is not None:
            controls = jnp.where(kept, controls, 0)
            values = jnp.where(kept, values, 0)
        return Fit(controls, values, count, count, magnitudes)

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
        return solve_with(
            fit, self.reg, self.prior, self.truncate, damped=self.damped, ranked=self.ranked
        )


Values = tuple[Array, ...]
Result = TypeVar("Result")


class Combined(NamedTuple):
    """What an estimator's second half returns when it has more to tell than the gradient.

    Attributes:
        gradient: `ensemble.regress(...)`, or an array of shape `(objectives, d)`.
        standard_error: Of shape `(objectives, d)`. `estimate` passes it on.
        baseline: An approximation of ℓ(X, μ), of shape `(objectives, M)`.
        fit: In place of `standard_error`, a regression whose values tell the error of a gradient
            that is an array, such as a tapered one.
        reg: The λ for each objective, if the estimator chose it.

    Examples:
        >>> @eo.define_estimator(lambda e: (eo.Pairs(e.controls, wants="slopes"),))
        ... def mean_slope(e, pairs, values):
        ...     error = values[0].std(-1, ddof=1) / values[0].shape[-1] ** 0.5
        ...     return eo.Combined(values[0].mean(-1), standard_error=error)
        >>> result = eo.estimate(mean_slope, lambda x, u: x * u[0], [1.0, 3.0], [[0.0], [1.0]])
        >>> print(result.gradient, result.standard_error)
        [2.] [1.]
    """

    gradient: PyTree
    standard_error: Array | None = None
    baseline: Array | None = None
    fit: Fit | None = None
    reg: Array | None = None

    def judged(self, e: Ensemble) -> tuple[Array | None, Array | None, Array | None]:
        """The standard error, the expected angle and the λ of a solved gradient, if known."""
        gradient, error, _, fit, reg = self
        if error is not None:
            error = jnp.broadcast_to(error, gradient.shape)  # A study solves for several λ at once.
            return error, expected_angle(gradient, gradient, error**2), reg
        if fit is None or e.cross_form:
            return None, None, reg
        error, angle, mean_reg = errors_of(gradient, fit, e.prior)
        return error, angle, mean_reg if reg is None and isinstance(e.reg, Automatic) else reg


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Definition:
    """The halves of an estimator, and what they need."""

    name: str
    pairs: Callable[[Ensemble], Blocks]
    combine: Callable[[Ensemble, Blocks, Values], Combined | Fit | Array]
    baseline: bool = False
    groups: Literal["two", "any"] | None = None
    regularised: bool = True
    settings: PyTree = None  # A dataclass with the defaults of the estimator's own options.
    order: int = 1  # Of the derivative. A second one has d² entries for each objective.
    # `reg` and `prior`, if a `functools.partial` has set them. Neither is left to a caller then.
    fixed: Mapping[str, PyTree] = field(default_factory=dict)
    pinned: tuple[str, ...] = ()  # The settings that it has set, which no sweep changes.

    def setting_names(self) -> list[str]:
        return [] if self.settings is None else [f.name for f in dataclasses.fields(self.settings)]

    def settings_with(self, options: Mapping[str, PyTree]) -> PyTree:
        """The estimator's own options, with these changed."""
        if unknown := sorted(set(options) - set(self.setting_names())):
            known = list(inspect.signature(self).parameters)[3:]  # type: ignore[arg-type]
            raise TypeError(f"{self.name} has no option {unknown[0]!r}. It takes {known}.")
        # As a Partial, a function is a pytree that jit accepts.
        options = {k: jax.tree_util.Partial(v) if callable(v) else v for k, v in options.items()}
        return dataclasses.replace(self.settings, **options) if options else self.settings

    def check_form(self, precondition: str | None) -> None:
        """Refuse the cross-covariance form if there is none."""
        if precondition == "cross" and not self.regularised:
            raise TypeError(f"{self.name} is no plain regression, so it has no 'cross' form.")

    def is_ours(self, settings: PyTree) -> bool:
        """Whether the halves run the library's code alone, and so always compute the same."""
        halves = self.pairs, self.combine
        if not all(str(getattr(f, "__module__", "")).startswith("jaxenopt.") for f in halves):
            return False
        return not any(callable(getattr(settings, name)) for name in self.setting_names())

    def apply(
        self,
        piece: Callable[..., Result],
        static: tuple[Hashable, ...],
        ensemble: Ensemble,
        *rest: PyTree,
    ) -> Result:
        """`piece(self, *static, ensemble, *rest)` as one program."""
        if self.is_ours(ensemble.settings):
            return call(piece, (self, *static), ensemble, *rest)
        return run(functools.partial(piece, self, *static), *on_device((ensemble, *rest)))

    def _guarded(self, half: Callable[..., Result], e: Ensemble, *rest: PyTree) -> Result:
        """A half's result. A user's is kept from hanging, and from a GPU's shortened products."""
        if self.is_ours(e.settings):
            return half(e, *rest)
        # It may be traced apart, so it caches on a copy, which shares the anomalies with others.
        _ = e.anomalies
        try:
            with jax.default_matmul_precision("highest"):
                return one_matrix_at_a_time(lambda: half(copy.copy(e), *rest))()
        except AttributeError as error:
            if e.settings is None and error.obj is None:
                error.add_note("e.settings is None, unless define_estimator is given settings=.")
            raise

    def _blocks(self, ensemble: Ensemble) -> Blocks:
        blocks = called("pairs(e)", self.pairs, ensemble)
        return tuple(blocks) if isinstance(blocks, Iterator | list | tuple) else ()

    def first_half(self, ensemble: Ensemble) -> Blocks:
        """The pairs to evaluate. Every call, study and run comes here, and then to `combined`."""
        blocks = self._guarded(self._blocks, ensemble)
        d = len(ensemble.controls)
        if not blocks or not all(isinstance(block, Pairs) for block in blocks):
            raise TypeError(
                f"The first half of {self.name} must return a tuple of eo.Pairs, such as "
                "(eo.Pairs(e.controls),)."
            )
        for block in blocks:
            one_of("meet", block.meet, ("own", "mean", "all"))
            one_of("wants", block.wants, ("values", "own_objective", "slopes"))
            if len(shape := jnp.shape(block.controls)) < 2 or shape[0] != d:
                raise ValueError(
                    f"The Pairs of {self.name} must hold points in columns, of shape ({d}, n), "
                    f"but have shape {shape}."
                )
        return blocks

    def planned_pairs(self, ensemble: Ensemble, evaluator: Evaluator) -> Blocks:
        """The shapes of the second round's pairs, checked without evaluating anything."""
        count = ensemble.realisations
        controls = ensemble.controls
        if self.baseline and controls.shape[-1] % count:
            raise self._mismatch(controls.shape[-1], count)
        mean: PyTree = jax.ShapeDtypeStruct(controls.shape[:1], controls.dtype)
        baseline: PyTree = jax.ShapeDtypeStruct((1, count), controls.dtype)
        given = dataclasses.replace(ensemble, mean=mean, baseline=baseline)

        def plan() -> Blocks:  # JAX would remember the shapes of a function that has since changed.
            return jax.eval_shape(lambda e: self.first_half(e), given)

        leaves, structure = jax.tree.flatten(given)
        types = ((np.shape(leaf), getattr(leaf, "dtype", type(leaf))) for leaf in leaves)
        key: PyTree = self.pairs, structure, has_64_bits(), *types
        blocks = once(key, plan) if self.is_ours(ensemble.settings) else plan()
        for block in blocks:
            if block.meet == "own" and block.indices is None and block.controls.shape[-1] % count:
                raise self._mismatch(block.controls.shape[-1], count)
            evaluator.check(block)
        return blocks

    def cost(self, ensemble: Ensemble, evaluator: Evaluator) -> int:
        """The evaluations of the second round, if all its pairs are active."""
        blocks = self.planned_pairs(ensemble, evaluator)
        full = (dataclasses.replace(block, active=None) for block in blocks)
        return sum(count_pairs(block, ensemble.realisations) for block in full)

    def _mismatch(self, members: int, realisations: int) -> ValueError:
        return ValueError(
            f"{self.name} pairs member n with realisation n mod M, so N must be a multiple of M, "
            f"but got N = {members} and M = {realisations}. Change N, or use plain or fragile."
        )

    def combined(self, ensemble: Ensemble, blocks: Blocks, values: Values) -> Combined:
        """The second half, whose regression may be left to solve."""
        combine = functools.partial(called, "combine(e, pairs, values)", self.combine)
        result = self._guarded(combine, ensemble, blocks, values)
        result = result if isinstance(result, Combined) else Combined(result)
        if isinstance(result.gradient, Fit) and result.fit is None:
            result = result._replace(fit=result.gradient)
        shape = len(values[0]), len(ensemble.controls) ** self.order
        fit = result.gradient
        if isinstance(fit, Fit):
            found: tuple[int, ...] = len(fit.responses), len(fit.design)
        else:
            found = returned_array(f"The estimator {self.name}", fit).shape
        if found != shape:
            raise ValueError(
                f"The estimator {self.name} must give a gradient for each objective, of "
                f"shape {shape}, but gave {found}."
            )
        error = result.standard_error
        if error is not None and jnp.shape(error) != shape:
            raise ValueError(
                f"The standard_error of {self.name} must have the shape (objectives, d) = {shape}, "
                f"but has {jnp.shape(error)}."
            )
        return result

    def finish(self, ensemble: Ensemble, blocks: Blocks, values: Values) -> tuple[Combined, Array]:
        """The second half, solved, and its status. Without an answer, the gradient is NaN."""
        result = self.combined(ensemble, blocks, values)
        fit = gradient = result.gradient
        rank = full_rank = jnp.int32(1)
        if isinstance(fit, Fit):
            full_rank = jnp.minimum(jnp.asarray(fit.max_rank, jnp.int32), len(fit.design))
            gradient, found = ensemble.solved(fit)
            rank = full_rank if found is None else found
        points = ensemble.controls.reshape(len(ensemble.controls), -1)
        reg = 0.0 if isinstance(ensemble.reg, Automatic) else ensemble.reg
        valid = jnp.isfinite(points).all() & jnp.isfinite(reg) & (reg >= 0)
        valid &= (ensemble.truncate >= 0) & (ensemble.truncate <= 1)
        gradient = jnp.where(valid & (full_rank > 0).all(), gradient, jnp.nan)
        perturbs = any(block.wants != "slopes" for block in blocks)
        status = first_status(
            (~valid, Status.INVALID_INPUT),
            (~jnp.isfinite(gradient).all(), Status.FAILED),
            ((perturbs & (points == points[:, :1]).all()) | (rank == 0).any(), Status.NO_SPREAD),
            ((rank < full_rank).any(), Status.RANK_DEFICIENT),
        )
        return result._replace(gradient=gradient), status


def baseline_pairs(mean: Array, realisations: int) -> Pairs:
    """The first round: ℓ(X, μ)."""
    return Pairs(jnp.broadcast_to(mean[:, None], (len(mean), realisations)))
