"""Makes a pair of halves callable, and reports how a call went."""

import dataclasses
import functools
import inspect
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxenopt._checks import is_traced, is_tracing, on_device, one_of, single_key
from jaxenopt._cpu import blockwise, stored
from jaxenopt._jax.programs import Frozen, call, run
from jaxenopt._jax.sharding import on_their_mesh, replicated
from jaxenopt._types import KeyLike, Loss, Numbers, PyTree
from jaxenopt.controls.controls import Controls, restored
from jaxenopt.controls.labels import aligned, labels_of
from jaxenopt.controls.trees import library
from jaxenopt.estimators import arguments
from jaxenopt.estimators.arguments import Options, flat_call
from jaxenopt.estimators.definition import (
    Blocks,
    Combined,
    Definition,
    Ensemble,
    Values,
    baseline_pairs,
    check_memory,
    fits_float32,
)
from jaxenopt.estimators.priors import checked_priors
from jaxenopt.evaluation.evaluator import BlackBox, Evaluator
from jaxenopt.evaluation.jax_loss import (
    FrozenEvaluator,
    JaxEvaluator,
    NoDerivativeError,
    bind,
    bits_for,
    for_caller,
    precision_for,
)
from jaxenopt.evaluation.pairs import Pairs, as_list, count_pairs
from jaxenopt.regression.fit import Fit
from jaxenopt.regression.posterior import Automatic, checked_reg, in_dtype
from jaxenopt.regression.pseudo_inverse import checked_truncation
from jaxenopt.regression.solver import known_damping
from jaxenopt.sampling.gaussian import Gaussian, times_covariance
from jaxenopt.status import EvaluationError, Status, first_status, readable


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Estimate:
    """What `estimate` returns. It is a pytree.

    Attributes:
        gradient: `(d,)`, `(objectives, d)` or a pytree. NaN if the status is `FAILED` or
            `INVALID_INPUT`.
        status: A `Status`.
        evaluations: The pairs evaluated, failed ones too.
        failures: The pairs that raised an error, timed out, or gave NaN or infinity.
        baseline: ℓ(X, μ), of shape `(M,)` or `(M, objectives)`, if the estimator has it. For
            `mirrored` and `two_sided` it is approximated by the mean of the two sides.
        standard_error: One for each entry of the gradient, such that ± 1.96 of it is a 95%
            interval. Every estimator that regresses has it, unless it is preconditioned.
        first_error: Why the first failed simulation failed, outside jit.
        angle: The expected angle to the true gradient, in degrees, beside a `standard_error`.
        reg: The λ that was used, if there is one. With `"auto"`, its weighted mean.
    """

    gradient: PyTree
    status: Status | Array
    evaluations: int | Array
    failures: int | Array
    baseline: Array | None = None
    standard_error: PyTree = None
    first_error: str | None = field(default=None, metadata={"static": True})
    angle: Array | None = None
    reg: Array | None = None


SWALLOWED = (
    "Rounding swallows the differences between the members, or between their losses. Widen the "
    "spread, take any large constant off the loss, or use float64, by "
    "jax.config.update('jax_enable_x64', True)."
)
_RESOLVED = 8  # Roundings. Values that differ by fewer give slopes that are off by about a tenth.
_PLAIN_SLOPE = 0.1  # Equal values count as flat if they would have shown a slope of this size.


class Rounding(NamedTuple):
    """How the differences between each objective's values compare with their rounding."""

    least: Array  # The smallest difference that means something.
    faint: Array  # Whether none reaches it: the loss is flat, or rounding has swallowed them.
    doubtful: Array  # Whether it looks like the second, to one who has no derivative.


def rounding_of(order: int, e: Ensemble, blocks: Blocks, values: Values) -> Rounding:
    """Values are compared on their own realisation, if that has several."""
    own = [v for b, v in zip(blocks, values, strict=True) if b.meet == "own" and b.indices is None]
    own = [(own[0] + own[1]) / 2] if order == 2 else own
    own += [e.baseline] if own and e.baseline is not None else []
    parts = [v.reshape(len(v), -1, e.realisations) for v in own]
    table = jnp.concatenate(parts or [values[0].reshape(len(values[0]), -1, 1)], 1)
    table = jax.lax.stop_gradient(table if table.shape[1] > 1 else table.mT)
    kept = jnp.isfinite(table)
    span = (
        table.max(1, where=kept, initial=-np.inf) - table.min(1, where=kept, initial=np.inf)
    ).max(1)
    table = jnp.where(kept, table, 0)
    narrow = fits_float32(table).all((1, 2))  # A simulator's float64 may come from float32.
    least = _RESOLVED * 2.0**-52 * jnp.abs(table).mean((1, 2))
    least = jnp.where(narrow, 2.0**29 * least, least)
    faint = span <= least
    coarse = least > _PLAIN_SLOPE * jnp.linalg.norm(e.spreads) ** order
    return Rounding(least, faint, faint & (coarse | (narrow & (span > 0))))


def is_swallowed(
    rounding: Rounding, order: int, evaluate: Evaluator, mean: Array, block: Pairs
) -> Array | np.bool_:
    """For each objective. Outside jit, a JAX loss's derivative tells whether it is truly flat."""
    if is_traced(rounding, mean, block) or not isinstance(evaluate, JaxEvaluator):
        return rounding.doubtful
    least, faint, doubtful = jax.tree.map(np.asarray, rounding)
    if not faint.any():
        return faint
    meet = "own" if block.meet == "all" else block.meet
    pairs = as_list(dataclasses.replace(block, meet=meet, wants="slopes"), evaluate.count)
    steps = np.asarray(pairs.controls).T - np.asarray(mean)
    try:
        slopes = np.asarray(run(evaluate.listed, pairs))
    except NoDerivativeError:
        return doubtful
    if order == 2:
        centre = baseline_pairs(mean, len(steps)).controls
        slopes = slopes - np.asarray(
            run(evaluate.listed, dataclasses.replace(pairs, controls=centre))
        )
    change = abs(np.einsum("nod,nd->no", slopes, steps)).max(0)
    # A larger change may cancel by symmetry, but not if the members agree on their slope.
    agreed = abs(steps @ slopes.mean(0).T).max(0) > change / 2
    return faint & (change > 0) & ((change <= least) | agreed)


def no_answer(estimate: Estimate, what: str = "gradient") -> EvaluationError:
    """The error for an estimate whose status is FAILED."""
    if estimate.failures == 0:
        return EvaluationError(f"The {what} is not finite. Check the baseline, or scale the loss.")
    cause = (
        f"The first error: {estimate.first_error}"
        if estimate.first_error
        else "The loss gave NaN or infinity. Use eo.estimate to leave such pairs out."
    )
    return EvaluationError(
        f"No {what}: {estimate.failures} of {estimate.evaluations} evaluations failed. {cause}"
    )


def gradient_or_raise(estimate: Estimate, what: str = "gradient") -> PyTree:
    """The bare gradient. It has no room for a status, so trouble is raised or warned of."""
    if is_traced(estimate.status):
        return estimate.gradient
    if estimate.status == Status.FAILED:
        raise no_answer(estimate, what)
    if estimate.status == Status.INVALID_INPUT:
        raise ValueError("us must be finite, reg at least 0, and truncate from 0 to 1.")
    if estimate.status == Status.NO_SPREAD:
        raise EvaluationError(SWALLOWED)
    if estimate.status == Status.SOME_FAILED:
        message = (
            f"{estimate.failures} of {estimate.evaluations} simulations failed and were left out. "
            f"The first error: {estimate.first_error}"
        )
        warnings.warn(message, RuntimeWarning, stacklevel=3)
    return estimate.gradient


class Estimator(Definition):
    """A gradient estimator, called as `estimator(loss, xs, us, **options)`.

    All take the same options, and ignore `reg`, `mean`, `baseline` or `x_mean` if their equation
    has no use for it. Outside jit, a gradient that is not finite, or that rounding has swallowed,
    raises `EvaluationError`. Under jit, use `estimate` for the status. Pandas arguments are matched
    by their labels.

    Args:
        loss: `loss(x, u)`, giving a scalar or a vector of objectives: JAX code or a `Simulator`.
        xs: M realisations: an array or a pytree that leads with an axis of M. None means `loss(u)`.
        us: The members, `(N, d)`, or `(M, K, d)` for the grouped estimators. Or a pytree whose
            leaves lead with N or (M, K), which the loss then gets, one member at a time.
        reg: The Tikhonov λ, relative to the largest singular value. `"auto"` averages over λ, by
            how likely each makes the values.
        prior: The gradient's covariance before any data, up to a factor: a matrix, d variances or a
            `guided_covariance`. With a number for `reg`, that gives generalised Tikhonov. Under
            `"auto"`, or in a list of candidates, the values weigh it against having no prior.
        truncate: Drop the singular values below this fraction of the largest.
        mean: μ, where the baseline is run and points are mirrored. By default, the mean of `us`.
        baseline: ℓ(X, μ) if it is known, `(M,)` or `(M, objectives)`. Pass its `mean` too.
        x_mean: The mean model x̄. By default the mean of `xs`, which must then be floats.
        mask: `(M, K)` booleans that mark the points in use, for groups of unequal size.
        precondition: `"once"` or `"twice"` multiplies the gradient by `cov`. `"cross"` gives the
            cross-covariance form, with Ũᵀ/(N − 1) in place of Ũ⁺.
        cov: The known C_u: a `Gaussian`, a variance, d variances or a matrix.
        key: An integer or a JAX key, for an estimator of your own that reads `Ensemble.key`.

    Returns:
        The gradient, `(d,)` or `(objectives, d)`, in the dtype of `us`. For a pytree, it is one
        too, whose leaves lead with the objectives if there are several.
    """

    def __init__(self, *args: PyTree, **kwargs: PyTree) -> None:
        super().__init__(*args, **kwargs)
        _, _, *shared, _ = inspect.signature(self._estimate).parameters.values()
        shared = [each for each in shared if each.name != "prior" or self.takes_prior]
        own = [
            inspect.Parameter(name, shared[-1].kind, default=getattr(self.settings, name))
            for name in self.setting_names()
        ]
        # With these, help(), notebooks and jax.jit treat the object as a function.
        vars(self).update(
            __name__=self.name,
            __doc__=self.combine.__doc__,
            __signature__=inspect.Signature(shared + own),
        )

    @property
    def takes_prior(self) -> bool:
        """False if the estimator has a setting of that name."""
        return "prior" not in self.setting_names()

    def __repr__(self) -> str:
        return f"<estimator {self.name}>"

    def __call__(self, loss: Loss, xs: PyTree, us: PyTree, **options: PyTree) -> PyTree:
        return gradient_or_raise(self.run(False, loss, xs, us, options))

    def with_options(self, options: Options) -> Callable[..., PyTree]:
        """The estimator with these options fixed, whatever its caller offers."""
        return lambda *given, **offered: self(*given, **{**offered, **options})

    def run(self, diagnose: bool, loss: Loss, xs: PyTree, us: PyTree, options: Options) -> Estimate:
        """The estimate. To `diagnose` is to leave failed pairs out, and to find the rank."""
        options = {**options, **self.fixed}
        loss, us, options, structure, names = flat_call(loss, xs, us, options, bool(self.groups))
        with precision_for(loss, us, xs, options), on_their_mesh(xs, us, options):
            find = functools.partial(self._estimate, diagnose, names, loss, xs, us, **options)
            # A simulator wants its pairs in as few batches as can be.
            in_blocks = is_tracing() and not isinstance(loss, BlackBox)
            estimate = blockwise(find) if in_blocks else find()
        estimate = for_caller(estimate)
        parts = estimate.gradient, estimate.standard_error
        gradient, error = jax.tree.map(functools.partial(restored, structure), parts)
        return dataclasses.replace(estimate, gradient=gradient, standard_error=error)

    def _estimate(
        self,
        diagnose: bool,
        names: Controls | None,
        loss: Loss,
        xs: PyTree,
        us: PyTree,
        *,
        reg: Numbers | str = 0.0,
        prior: PyTree = None,
        truncate: Numbers = 0.0,
        mean: PyTree = None,
        baseline: Numbers | None = None,
        x_mean: PyTree = None,
        mask: Numbers | None = None,
        precondition: str | None = None,
        cov: Gaussian | Numbers | None = None,
        key: KeyLike | None = None,
        **settings: PyTree,
    ) -> Estimate:
        black_box = isinstance(loss, BlackBox)
        skip_failures = diagnose or black_box
        us, mean, baseline, mask = replicated((us, mean, baseline, mask))
        evaluate = bind(loss, xs, x_mean, skip_failures=skip_failures)
        count = evaluate.count
        controls, used = arguments.control_columns(self, us, mask, count)
        damping = checked_reg(reg)
        cutoff = checked_truncation(truncate)
        if isinstance(damping, Automatic) and (is_traced(cutoff) or cutoff):
            raise TypeError("reg='auto' finds the damping by itself, so leave out truncate=.")
        if prior is not None and not self.takes_prior:
            settings["prior"] = prior
            prior = None
        elif prior is not None and (not self.regularised or precondition == "cross"):
            raise TypeError(f"Here {self.name} solves no regression with a λ, so leave out prior=.")
        covariances = arguments.preconditioner(precondition, cov, len(controls))
        self.check_form(precondition)
        ensemble = Ensemble(
            controls,
            mean if mean is None else arguments.checked_mean(mean, controls),  # type: ignore[arg-type]
            count,
            xs=evaluate.xs,
            reg=in_dtype(damping, controls.dtype),
            prior=checked_priors(prior, names, len(controls)),
            settings=self.settings_with(settings),
            truncate=cutoff.astype(controls.dtype),
            mask=used,
            skip_failures=skip_failures,
            # Outside jit, one program serves every λ.
            damped=known_damping(damping) if is_tracing() else None,
            ranked=diagnose,
            cross_form=precondition == "cross",
            given_key=None if key is None else single_key(key),
            origin=arguments.coarse_origin(us, controls),
        )
        planned = self.planned_pairs(ensemble, evaluate)
        for block in planned:
            if block.meet == "all" and skip_failures:
                what = f"a list of the members on each of {count:,} realisations"
                check_memory(what, count * block.controls.size, controls, "Use stosag.")
        if black_box:  # JAX would remember the user's NumPy arrays as having had 64 bits.
            ensemble, covariances = on_device((ensemble, covariances))
        dtype = np.float64 if black_box else controls.dtype
        if self.baseline and baseline is not None:
            known = arguments.checked_baseline(baseline, count, dtype)
            ensemble = dataclasses.replace(ensemble, baseline=known)
        frozen = None
        if isinstance(evaluate, JaxEvaluator) and self.is_ours(ensemble.settings):
            inputs = evaluate.x_mean, ensemble
            frozen = None if is_tracing(inputs) else evaluate.frozen(planned[0])
        if frozen is None:
            outcome = _evaluate(self, evaluate, ensemble)
        else:
            program, constants = frozen
            outcome = call(_evaluate_frozen, (self, program), constants, *inputs)
        ensemble, blocks, values, failed, cost = outcome
        outputs = [name for name in evaluate.names if isinstance(name, str)]
        if self.baseline and len(outputs) > 1 and labels_of(baseline):  # They are known only now.
            known = arguments.checked_baseline(
                aligned("baseline", baseline, None, outputs), count, dtype
            )
            ensemble = dataclasses.replace(ensemble, baseline=known)

        # Under jit, a bare call has no use for a status.
        judged = all(b.wants != "slopes" for b in planned) and (diagnose or not is_tracing())
        given = (evaluate.scalar, judged), ensemble, blocks, values, failed, covariances
        conclude = functools.partial(self.apply, _conclude, *given)
        with bits_for(evaluate):
            # In blocks, it is also batched and compiled with 64 bits.
            estimate, rounding = blockwise(conclude) if black_box and is_tracing() else conclude()
        status = readable(estimate.status)
        if rounding:
            lost = is_swallowed(rounding, self.order, evaluate, ensemble.mean, blocks[0]).any()
            lost &= status < Status.NO_SPREAD.value
            status = readable(library(lost).where(lost, np.int32(Status.NO_SPREAD), status))
        evaluations, failures = (n if is_traced(n) else int(n) for n in (cost, estimate.failures))
        return dataclasses.replace(
            estimate,
            status=status,
            evaluations=evaluations,
            failures=failures,
            first_error=evaluate.first_error,
        )


def _evaluate(estimator: Definition, evaluate: Evaluator, ensemble: Ensemble) -> tuple[PyTree, ...]:
    """The ensemble with its baseline, the second round and its values, failures, and the cost."""
    count = evaluate.count
    controls = stored(ensemble.controls)
    mean, first_round = call(_centre, (count,), controls, ensemble.mean)
    baseline = ensemble.baseline
    cost = 0
    failures = []
    if estimator.baseline and baseline is None:
        with bits_for(evaluate):
            baseline, failed = evaluate(first_round)
        cost = count
        failures.append(failed)
    ensemble = dataclasses.replace(ensemble, controls=controls, mean=mean, baseline=baseline)
    with bits_for(evaluate):
        narrow = dataclasses.replace(ensemble, baseline=_in_dtype(baseline, controls.dtype))
    blocks = estimator.apply(Definition.first_half, (), narrow)
    with bits_for(evaluate):
        values, failed_in_blocks = zip(*map(evaluate, blocks), strict=True)
    cost += sum(count_pairs(block, count) for block in blocks)
    if baseline is not None and len(baseline) != len(values[0]):
        raise ValueError(
            f"baseline holds {len(baseline)} objectives, but the loss gives {len(values[0])}. "
            f"Pass ℓ(X, μ) with shape ({count}, {len(values[0])})."
        )
    return ensemble, blocks, values, [*failures, *failed_in_blocks], cost


def _evaluate_frozen(
    estimator: Definition, program: Frozen, constants: list[Array], x_mean: PyTree, e: Ensemble
) -> tuple[PyTree, ...]:
    """As `_evaluate`. It is the one program that an edit of the loss compiles again."""
    loss = functools.partial(program, constants)
    return _evaluate(
        estimator, FrozenEvaluator(loss, e.xs, x_mean, skip_failures=e.skip_failures), e
    )


def _centre(realisations: int, controls: Array, mean: Array | None) -> tuple[Array, Pairs]:
    """μ, which is the sample mean unless it is given, and the pairs of ℓ(X, μ)."""
    mean = controls.reshape(len(controls), -1).mean(1) if mean is None else mean
    return mean, baseline_pairs(mean, realisations)


def _in_dtype(tree: PyTree, dtype: np.dtype) -> PyTree:
    def cast(leaf: PyTree) -> PyTree:
        is_float = jnp.issubdtype(jax.typeof(leaf).dtype, jnp.floating)
        return leaf.astype(dtype) if is_float else leaf

    return jax.tree.map(cast, tree)


def _conclude(
    estimator: Definition,
    scalar: bool,
    judged: bool,
    ensemble: Ensemble,
    blocks: Blocks,
    values: Values,
    failed: list[Array],
    covariances: list[Gaussian],
) -> tuple[Estimate, Rounding | None]:
    """The second half, preconditioned, with its status."""
    dtype = ensemble.controls.dtype
    if values[0].dtype != dtype:
        ensemble, blocks = _in_dtype((ensemble, blocks), values[0].dtype)
    result, status = estimator.finish(ensemble, blocks, values)
    gradient = result.gradient
    error, angle, reg = result.judged(ensemble) if ensemble.ranked else (None,) * 3
    if reg is None and estimator.regularised and not isinstance(ensemble.reg, Automatic):
        reg = jnp.full(len(gradient), ensemble.reg)
    for gaussian in covariances:
        gradient = times_covariance(gradient, gaussian)
        error = angle = None
    baseline = ensemble.baseline if estimator.baseline else result.baseline
    if scalar:  # Then there is no axis of objectives.
        parts = gradient, error, baseline, angle, reg
        gradient, error, baseline, angle, reg = jax.tree.map(lambda rows: rows[0], parts)
    failures = sum(failed)
    sound = (status == jnp.int32(Status.OK)) | (status == jnp.int32(Status.RANK_DEFICIENT))
    status = first_status(
        (sound & (judged and ~ensemble.varies.any()), Status.NO_SPREAD),
        (sound & (failures > 0), Status.SOME_FAILED),
        default=status,
    )
    baseline = None if baseline is None else baseline.T
    estimate = Estimate(gradient, status, 0, failures, baseline, error, angle=angle, reg=reg)
    estimate = _in_dtype(estimate, dtype)
    return estimate, rounding_of(estimator.order, ensemble, blocks, values) if judged else None


def define_estimator(
    pairs: Callable[[Ensemble], Blocks],
    *,
    baseline: bool = False,
    groups: Literal["two", "any"] | None = None,
    regularised: bool = True,
    settings: PyTree = None,
) -> Callable[[Callable[[Ensemble, Blocks, Values], Combined | Fit | Array]], Estimator]:
    """Decorate a second half to make an `Estimator`.

    The decorated `combine(ensemble, pairs, values)` gets the blocks as they were really evaluated,
    and their values. It returns `ensemble.regress(...)`, or an `(objectives, d)` gradient such as
    `ensemble.solve` gives, or either of them in a `Combined`, beside a standard error.

    Args:
        pairs: The first half: from an `Ensemble` to a tuple of `Pairs`.
        baseline: Whether ℓ(X, μ) is evaluated first, for both halves to use.
        groups: `"two"` or `"any"`, if `us` holds that many points for each realisation.
        regularised: False if the estimator has no λ.
        settings: A dataclass, registered as a pytree, with the defaults of its own options.

    Examples:
        >>> @eo.define_estimator(lambda e: (eo.Pairs(e.controls),), baseline=True)
        ... def my_stosag(e, pairs, values):
        ...     return e.regress(values[0] - e.paired_baseline, pairs[0].controls)
        >>> print(my_stosag(lambda x, u: x + 3 * u[0], [5.0, 7.0], [[0.0], [1.0]]))
        [3.]
    """
    one_of("groups", groups, (None, "two", "any"))
    is_pytree = not jax.tree_util.all_leaves([settings])  # A class is a leaf too.
    if settings is not None and not (dataclasses.is_dataclass(settings) and is_pytree):
        raise TypeError(
            "settings must be an instance of a dataclass that has "
            f"@jax.tree_util.register_dataclass above it, such as Options(), not {settings!r:.60}."
        )

    def define(combine: Callable[..., PyTree], *call: PyTree) -> Estimator:
        if call or not (callable(pairs) and callable(combine)):
            raise TypeError(
                "An estimator has two halves. Write @eo.define_estimator(pairs) above "
                "combine(e, pairs, values), where pairs(e) returns a tuple of eo.Pairs."
            )
        name = getattr(combine, "__name__", "estimator")
        return Estimator(name, pairs, combine, baseline, groups, regularised, settings)

    return define
