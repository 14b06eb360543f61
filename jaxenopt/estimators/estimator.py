"""Makes a pair of halves callable, and reports how a call went."""

import dataclasses
import functools
import inspect
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Literal

import jax
import jax.numpy as jnp
from jax import Array

from jaxenopt._checks import is_traced, is_tracing, one_of, single_key
from jaxenopt._cpu import blockwise, stored
from jaxenopt._jax.programs import Frozen, call
from jaxenopt._jax.sharding import on_their_mesh, replicated
from jaxenopt._types import KeyLike, Loss, Numbers, PyTree
from jaxenopt.controls.controls import restored
from jaxenopt.estimators import arguments
from jaxenopt.estimators.arguments import Options, flat_call
from jaxenopt.estimators.definition import (
    Blocks,
    Combined,
    Definition,
    Ensemble,
    Values,
    baseline_pairs,
)
from jaxenopt.evaluation.evaluator import BlackBox, Evaluator
from jaxenopt.evaluation.jax_loss import (
    FrozenEvaluator,
    JaxEvaluator,
    bind,
    for_caller,
    precision_for,
)
from jaxenopt.evaluation.pairs import Pairs, count_pairs
from jaxenopt.regression.fit import Fit
from jaxenopt.regression.pseudo_inverse import checked_regularisation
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
        standard_error: One for each entry of the gradient, from `kernel_stosag`, or from your own
            estimator's `Combined`.
        first_error: Why the first failed simulation failed, outside jit.
    """

    gradient: PyTree
    status: Status | Array
    evaluations: int | Array
    failures: int | Array
    baseline: Array | None = None
    standard_error: PyTree = None
    first_error: str | None = field(default=None, metadata={"static": True})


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
        message = (
            f"The members are equal up to rounding, so the {what} says nothing. "
            "Widen the spread, or use float64."
        )
        warnings.warn(message, RuntimeWarning, stacklevel=3)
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
    has no use for it. Outside jit, a gradient that is not finite raises `EvaluationError`. Under
    jit it is NaN, and `estimate` says why. Pandas arguments are matched by their labels.

    Args:
        loss: `loss(x, u)`, giving a scalar or a vector of objectives: JAX code or a `Simulator`.
        xs: M realisations: an array or a pytree that leads with an axis of M. None means `loss(u)`.
        us: The members, `(N, d)`, or `(M, K, d)` for the grouped estimators. Or a pytree whose
            leaves lead with N or (M, K), which the loss then gets, one member at a time.
        reg: The Tikhonov λ, relative to the largest singular value.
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
        _, *shared, _ = inspect.signature(self._estimate).parameters.values()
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

    def __repr__(self) -> str:
        return f"<estimator {self.name}>"

    def __call__(self, loss: Loss, xs: PyTree, us: PyTree, **options: PyTree) -> PyTree:
        return gradient_or_raise(self.run(False, loss, xs, us, options))

    def with_options(self, options: Options) -> Callable[..., PyTree]:
        """The estimator with these options fixed, whatever its caller offers."""
        return lambda *given, **offered: self(*given, **{**offered, **options})

    def run(self, diagnose: bool, loss: Loss, xs: PyTree, us: PyTree, options: Options) -> Estimate:
        """The estimate. To `diagnose` is to leave failed pairs out, and to find the rank."""
        loss, us, options, structure = flat_call(loss, xs, us, options, bool(self.groups))
        with precision_for(loss, us, xs, options), on_their_mesh(xs, us, options):
            find = functools.partial(self._estimate, diagnose, loss, xs, us, **options)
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
        loss: Loss,
        xs: PyTree,
        us: PyTree,
        *,
        reg: Numbers = 0.0,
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
        skip_failures = diagnose or isinstance(loss, BlackBox)
        us, mean, baseline, mask = replicated((us, mean, baseline, mask))
        evaluate = bind(loss, xs, x_mean, skip_failures=skip_failures)
        count = evaluate.count
        controls, used = arguments.control_columns(self, us, mask, count)
        damping, cutoff = checked_regularisation(reg, truncate)
        covariances = arguments.preconditioner(precondition, cov, len(controls))
        self.check_form(precondition)
        ensemble = Ensemble(
            controls,
            mean if mean is None else arguments.checked_mean(mean, controls),  # type: ignore[arg-type]
            count,
            xs=evaluate.xs,
            reg=damping.astype(controls.dtype),
            settings=self.settings_with(settings),
            truncate=cutoff.astype(controls.dtype),
            mask=used,
            skip_failures=skip_failures,
            # Outside jit, one program serves every λ.
            damped=known_damping(damping) if is_tracing() else None,
            ranked=diagnose,
            cross_form=precondition == "cross",
            given_key=None if key is None else single_key(key),
        )
        planned = self.planned_pairs(ensemble, evaluate)
        if self.baseline and baseline is not None:
            known = arguments.checked_baseline(baseline, count, controls.dtype)
            ensemble = dataclasses.replace(ensemble, baseline=known)
        frozen = None
        if isinstance(evaluate, JaxEvaluator) and self.is_ours(ensemble.settings):
            inputs = evaluate.x_mean, ensemble
            frozen = None if is_tracing(inputs) else evaluate.frozen(planned[0])
        if frozen is None:
            *found, cost = _evaluate(self, evaluate, ensemble)
        else:
            program, constants = frozen
            *found, cost = call(_evaluate_frozen, (self, program), constants, *inputs)
        estimate = self.apply(_conclude, (evaluate.scalar,), *found, covariances)
        evaluations, failures = (n if is_traced(n) else int(n) for n in (cost, estimate.failures))
        return dataclasses.replace(
            estimate,
            status=readable(estimate.status),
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
        baseline, failed = evaluate(first_round)
        cost = count
        failures.append(failed)
    ensemble = dataclasses.replace(ensemble, controls=controls, mean=mean, baseline=baseline)
    blocks = estimator.apply(Definition.first_half, (), ensemble)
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


def _conclude(
    estimator: Definition,
    scalar: bool,
    ensemble: Ensemble,
    blocks: Blocks,
    values: Values,
    failed: list[Array],
    covariances: list[Gaussian],
) -> Estimate:
    """The second half, preconditioned, with its status."""
    (gradient, error, baseline), status = estimator.finish(ensemble, blocks, values)
    for gaussian in covariances:
        gradient = times_covariance(gradient, gaussian)
        error = None
    if estimator.baseline:
        baseline = ensemble.baseline
    if scalar:  # Then there is no axis of objectives.
        gradient, error, baseline = jax.tree.map(lambda rows: rows[0], (gradient, error, baseline))
    failures = sum(failed)
    sound = (status == jnp.int32(Status.OK)) | (status == jnp.int32(Status.RANK_DEFICIENT))
    status = first_status((sound & (failures > 0), Status.SOME_FAILED), default=status)
    return Estimate(gradient, status, 0, failures, None if baseline is None else baseline.T, error)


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
    return lambda combine: Estimator(
        combine.__name__, pairs, combine, baseline, groups, regularised, settings
    )
