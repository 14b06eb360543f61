"""What a run of EnOpt holds: the state that changes at each step, and the setup that does not."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxenopt._checks import non_negative_scalar, one_of, whole_number
from jaxenopt._types import Numbers, OptimizerLike, PyTree
from jaxenopt.estimators.catalogue import EstimatorLike, resolve
from jaxenopt.estimators.estimator import Estimator
from jaxenopt.estimators.kernel import kernel_stosag
from jaxenopt.evaluation.jax_loss import JaxEvaluator
from jaxenopt.optimisation.enopt import adaptation
from jaxenopt.optimisation.perturbations import Design, default_size
from jaxenopt.optimisation.record.result import History
from jaxenopt.optimisation.task.bounds import SPREAD, Scales
from jaxenopt.optimisation.task.risk import Scores, mean
from jaxenopt.optimisation.task.task import DEFAULT_STEPS, MOST_COUNT, Task, given_root
from jaxenopt.sampling.gaussian import Frame, check_dense
from jaxenopt.status import Status, first_status


class Reliability(NamedTuple):
    """How often simulations have failed."""

    runs: Array  # (M,)
    failures: Array  # (M,)
    recent: Array  # Runs and successes that count towards `min_success`, older ones faded.

    def expected_gaps(self, suspects: Array) -> Array:
        """How many of a full round would fail by chance, to judge by the other realisations."""
        others = ~suspects & (self.runs > self.failures)
        failures = self.failures.sum(where=others, dtype=jnp.float32)
        return (
            len(others) * failures / jnp.maximum(self.runs.sum(where=others, dtype=jnp.float32), 1)
        )


class Settling(NamedTuple):
    """What `tolerance` is held against."""

    means: Array  # Of the steps' values, over a short and a long share of the run.
    mark: Array  # The best value, when it last fell by more than the tolerance.
    marked: Array  # The steps by then.
    end: Array  # The steps at which the run stops, unless it gains again.


class Inner(NamedTuple):
    """The private part of the state."""

    scores: Scores
    best_scores: Scores
    reliability: Reliability
    optimizer: PyTree
    root: Array  # Of C_u, before any schedule.
    ranges: Array  # The length that each control's default step is a share of.
    step_length: Array  # The share of a step to try first. Rejections lower it.
    improved: Array
    scales: Scales
    first_value: Array  # At the start.
    settling: Settling
    responded: Array  # Whether any perturbation has changed the loss.
    responses: Array  # Mid-run and late: sums of squared changes, of squared spreads, and of ones.


class State(NamedTuple):
    """A run between two steps. Read its fields by name, since there may come to be more.

    Attributes:
        controls: The current μ.
        value: The robust objective there.
        best_controls: The best point that was evaluated.
        best_value: The robust objective there.
        status: `Status.OK` while the run can go on.
        steps: The steps taken.
        evaluations: The pairs evaluated, failed ones too.
        failures: The pairs that failed.
    """

    controls: PyTree
    value: Array
    best_controls: PyTree
    best_value: Array
    status: Array
    steps: Array
    evaluations: Array
    failures: Array
    inner: Inner

    def with_inner(self, **changes: PyTree) -> "State":
        return self._replace(inner=self.inner._replace(**changes))

    def as_best(self) -> "State":
        """With the current point as the best."""
        best = self._replace(best_controls=self.controls, best_value=self.value)
        return best.with_inner(best_scores=self.inner.scores)

    def stopped_if(self, *cases: tuple[Array | bool, Status]) -> "State":
        """With the status of the first case that holds, unless the run has ended already."""
        return self._replace(status=jnp.where(self.running, first_status(*cases), self.status))

    @property
    def running(self) -> Array:
        return self.status == jnp.int32(Status.OK)


def select(condition: PyTree, chosen: State, other: State) -> State:
    """One whole state or the other."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, other)


_REG = 0.1  # The default λ. It damps the directions that few members hardly span.
# With a tolerance, the share of a run that counts as left falls as this power of its steps, in
# tens. The steps then shrink about as 1/n, so that they average out the gradient's noise.
_SETTLING = 0.3
_CLOSING = 3, 0.95  # So many last steps have the spread of this share, which shows any noise.
_SPREAD_DECAY = 0.99  # The share of the spread that is gone by the end, so that no blur remains.
_KERNEL_ALONE = functools.partial(kernel_stosag, mean_model=False)
_KERNEL_REALISATIONS = 10  # It needs so many to learn from.
_KERNEL_MEMBERS = 300  # With more it is slow.
_LINE_SEARCH = (
    "An optax line search would run the loss outside the budget. Leave it out, as in "
    "optax.lbfgs(linesearch=None), and validate steps with backtracks=."
)
# Why some of optax's optimisers cannot work here, by the names of their states.
_UNFIT = {
    "SAMState": "optax's sam climbs on purpose between its steps, and needs exact gradients there. "
    "Use another optimiser, such as optax.adam.",
    "LookaheadState": "optax's lookahead keeps two copies of the controls, and a run has one. "
    "Use another optimiser, such as optax.adam.",
    "SophiaState": "optax's sophia needs second derivatives by autodiff, and a run has none. "
    "Use another optimiser, such as optax.adam.",
    "ScaleByBacktrackingLinesearchState": _LINE_SEARCH,
    "ScaleByZoomLinesearchState": _LINE_SEARCH,
}


def _checked_optimizer(given: OptimizerLike) -> optax.GradientTransformationExtraArgs:
    if not hasattr(given, "update"):
        if not callable(given):
            non_negative_scalar("optimizer, which is no optax optimiser or schedule,", given)
        given = optax.sgd(given)
    return optax.with_extra_args_support(given)


def _refuse_unfit(node: object) -> bool:
    """Raise for the state of an optimiser that cannot work here. As an `is_leaf`, it sees all."""
    if reason := _UNFIT.get(type(node).__name__):
        raise TypeError(reason)
    return False


class Setup:
    """`minimize` describes the options. Mistakes are refused here, before any evaluation."""

    def __init__(
        self,
        task: Task,
        *,
        std: PyTree = None,
        cov: Numbers | None = None,
        estimator: EstimatorLike | None = None,
        optimizer: OptimizerLike | None = None,
        size: int | None = None,
        reg: Numbers | str | None = None,
        sampling: str | None = None,
        precondition: str | None = None,
        backtracks: int = 0,
        subsample: int | None = None,
        adapt: str | None = None,
    ) -> None:
        if task.is_constrained:
            raise TypeError(
                "EnOpt takes only bounds. For constraints or integers, use 'surrogate' as the "
                "method of eo.minimize."
            )
        self.task = task
        self.has_jax_loss = isinstance(task.evaluator, JaxEvaluator)
        self.std = std
        self.cov = cov
        self.default_spread = std is None and cov is None
        self.optimizer = None if optimizer is None else _checked_optimizer(optimizer)
        self.adapt = one_of("adaptation", adapt, (None, *adaptation.ADAPTATIONS))
        self.backtracks = whole_number("backtracks", backtracks, 0, 30)
        one_of("precondition", precondition, (None, "once", "twice", "cross"))
        # The regression undoes the perturbations' correlations, which the steps should have too.
        smoothed = cov is not None and optimizer is None
        self.precondition = precondition or ("once" if smoothed else None)
        self.sample = task.count  # The realisations that a step works with.
        if subsample is not None:
            self.sample = whole_number("subsample", subsample, 1, task.count)
        self.subsampled = self.sample < task.count

        d = task.controls.size
        if adapt:
            check_dense(d)
        if size is None:
            size = default_size(task, self.sample, bool(adapt))
        size = whole_number("size", size, 2)
        cross_form = precondition == "cross"
        if estimator is None:
            # These ask for a regression's unshrunken gradient.
            regression = reg is not None or optimizer is not None or cross_form
            unsuited = self.sample < max(d, _KERNEL_REALISATIONS) or size > _KERNEL_MEMBERS
            estimator = "stosag" if regression or unsuited else _KERNEL_ALONE
        estimator = resolve(estimator)
        has_risk = task.risk is not mean
        if isinstance(estimator, Estimator):
            estimator.check_form(precondition)
        elif adapt or cross_form or has_risk or task.evaluator.xs is None:
            raise TypeError(
                f"{estimator.name} is a plain function, so it needs realisations that are numbers, "
                "and cannot serve adapt=, risk= or the 'cross' form. Write it with "
                "define_estimator."
            )
        # Adaptation learns from the members' different lengths, which whitening evens out.
        sampling = sampling or ("random" if adapt else "orthogonal")
        reg = _REG if reg is None else reg
        self.design = Design(task, estimator, size, sampling, reg, self.sample, cross_form)
        if adapt and self.design.blocks[0].wants != "values":
            raise TypeError(
                f"adapt= ranks the members' losses, which {estimator.name} lacks. Use stosag."
            )
        if has_risk and all(block.meet == "mean" for block in self.design.blocks):
            raise TypeError(
                f"{estimator.name} runs only the mean model, so it sees no risk. Use stosag."
            )

        # What a step costs if it scores no more realisations than it must.
        self.least_step_cost = self.design.cost + self.sample
        # What must be left to begin a step, and to score its end on all realisations.
        on_sample = self.sample * (1 + bool(backtracks)) * self.subsampled
        self.reserve = self.design.cost + on_sample + task.count
        self.most_steps = task.steps
        if task.budget is not None:
            least = task.count + self.reserve
            if task.budget < least:
                raise ValueError(
                    f"A budget of {task.budget} is too small for one step: the start takes "
                    f"{task.count} evaluations and a step {self.reserve}. Raise it to {least}, or "
                    "lower size=."
                )
            affordable = (task.budget - least) // self.least_step_cost + 1 + self.subsampled
            self.most_steps = min(affordable, task.steps or affordable)

    def affords(self, state: State, cost: int) -> Array | bool:
        """Whether the budget can pay for this many more evaluations."""
        return self.task.budget is None or state.evaluations + cost <= self.task.budget

    def progress(self, state: State) -> Array:
        """The share of the run that is over. With no end in sight, it is half after 100 steps."""
        task = self.task
        steps = state.steps.astype(task.controls.dtype)
        over = steps / (self.most_steps or steps + DEFAULT_STEPS)
        if task.budget is not None:
            spent = (state.evaluations - task.count).astype(steps.dtype)
            over = jnp.minimum(jnp.maximum(over, spent / (task.budget - task.count)), 1)
        settling = 1 - (1 + steps / 10) ** -_SETTLING
        return over if task.tolerance is None else jnp.maximum(over, settling)

    def spread_factor(self, state: State) -> Array:
        """What the default spread has shrunk to."""
        progress = self.progress(state)
        if self.task.tolerance is not None:
            closing = state.steps + _CLOSING[0] >= state.inner.settling.end
            progress = jnp.maximum(progress, jnp.where(closing, _CLOSING[1], 0.0))
        return 1 - _SPREAD_DECAY * progress

    def root(self, state: State) -> Array:
        """The root of C_u at this step."""
        root = state.inner.root
        if callable(self.std):
            with jax.numpy_dtype_promotion("standard"):  # optax mixes counts with floats.
                std = self.std(state.steps)
            return adaptation.scaled_rows(root, self.task.controls.broadcast("std", std))
        if self.default_spread and not self.adapt:
            return root * self.spread_factor(state)
        return root

    def point(self, state: State) -> Array:
        """μ, as a vector."""
        return self.task.controls.flatten(state.controls)

    def frame(self, state: State) -> Frame:
        """The coordinates that this step regresses in."""
        return Frame(self.point(state), adaptation.spreads(self.root(state)))

    def row(self, state: State, gradient: Array | None = None) -> History:
        """The state's row of the history."""
        std = self.frame(state).spread
        tree = self.task.controls.unflatten
        return History(
            state.controls,
            state.value,
            state.best_value,
            tree(jnp.zeros_like(std) if gradient is None else gradient),
            tree(std),
            state.evaluations,
            state.failures,
        )

    def first_state(self, start: PyTree) -> State:
        """The state with nothing evaluated."""
        task = self.task
        dtype = task.controls.dtype
        point, inside = task.checked_start(start)
        point = task.bounds.project(point)
        controls = task.controls.unflatten(point)

        root = given_root(task, self.std(0) if callable(self.std) else self.std, self.cov)
        root = None if root is None else jnp.asarray(root, dtype)
        spread = None if root is None else adaptation.spreads(root)
        scales = Scales.of(jnp, point, task.bounds, spread)
        if root is None:
            root = SPREAD * scales.first
        elif callable(self.std):
            root = jnp.ones_like(point)
        root = adaptation.scaled_rows(root, scales.width > 0)

        if self.optimizer is None:
            optimizer = adaptation.start_descent(point)
        else:
            optimizer = self.optimizer.init(controls)
            jax.tree.leaves(optimizer, _refuse_unfit)

        unknown = jnp.asarray(jnp.nan, dtype)
        zero = jnp.int32(0)
        scores = Scores.unknown(task.count, dtype)
        counts = jnp.zeros(task.count, jnp.int32)
        inner = Inner(
            scores,
            scores,
            Reliability(counts, counts, jnp.zeros(2, jnp.float32)),
            optimizer,
            jnp.diag(root) if self.adapt and root.ndim == 1 else root,
            scales.first,
            step_length=jnp.ones((), dtype),
            improved=jnp.array(True),
            scales=scales,
            first_value=unknown,
            settling=Settling(
                jnp.zeros(2, dtype), jnp.asarray(jnp.inf, dtype), zero, zero + MOST_COUNT
            ),
            responded=jnp.array(False),
            responses=jnp.zeros((2, 3), dtype),
        )
        state = State(controls, unknown, controls, unknown, zero, zero, zero, zero, inner)
        valid = inside & jnp.isfinite(point).all() & jnp.isfinite(task.weights).all()
        valid &= (self.frame(state).spread >= 0).all() & jnp.isfinite(root).all()
        return jax.tree.map(jnp.asarray, state.stopped_if((~valid, Status.INVALID_INPUT)))
