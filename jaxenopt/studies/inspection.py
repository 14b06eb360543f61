"""What tracing tells of a study, before anything is computed: shapes, costs, and what suits."""

import bisect
import functools
import itertools
import warnings
from collections.abc import Callable, Hashable
from contextlib import suppress
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import JaxprEqn

from jaxenopt._checks import typed_key
from jaxenopt._jax.jaxprs import all_equations, effort, numbers_in, split, widest, work
from jaxenopt._jax.programs import identity, spelled_out, trace
from jaxenopt._jax.widths import depends_on_width, in_32_bits
from jaxenopt._types import PyTree
from jaxenopt.controls.controls import restored
from jaxenopt.controls.trees import as_arrays
from jaxenopt.estimators.catalogue import AnyEstimator, is_ours
from jaxenopt.estimators.costs import costs_in
from jaxenopt.estimators.estimator import Estimator
from jaxenopt.estimators.members import average_gradient
from jaxenopt.evaluation.jax_loss import NoDerivativeError
from jaxenopt.evaluation.pairs import Pairs
from jaxenopt.problems.flat import difference_steps, known_truth
from jaxenopt.problems.problem import altered
from jaxenopt.sampling.gaussian import Gaussian, structure_of
from jaxenopt.sampling.schemes import check_scheme
from jaxenopt.studies.loss import ApartEvaluator, ProblemEvaluator
from jaxenopt.studies.seed import Seed, all_gaussian
from jaxenopt.studies.settings import Settings

Found = TypeVar("Found")

_SIMULATION = 2**31  # The effort that a black box is taken to need.
_MOST_MEMBERS = 2**24
_STEPS = {"atan2", "ceil", "floor", "rem", "round", "sign", "stop_gradient"}


class Shapes(NamedTuple):
    """Counts of numbers, and what else the trace shows."""

    objectives: int
    realisation: int  # In one x.
    widest: int  # In the largest array that one evaluation computes.
    work: float  # That one evaluation handles.
    may_jump: bool  # Whether the loss has an operation that can hide a slope from autodiff.
    effort: float  # As `work`, but never endless.
    equations: int  # In the loss's trace, which its compiling time follows.
    of_x_alone: float  # The effort that pairs with one realisation can share.


def _stand_ins(settings: Settings, size: int, key: Array) -> tuple[PyTree, Array]:
    """Arrays with the shapes of the draws, which are quick to trace unless a user draws them."""
    problem = settings.problem
    if not all_gaussian(problem):
        return problem.draw(key, size, grouped=settings.points > 1, **settings.drawing)
    count = settings.realisation_count(size)

    def blank(gaussian: Gaussian, *shape: int) -> Array:
        return jax.lax.full((*shape, len(gaussian.root)), 0, np.dtype(settings.dtype))

    source = problem.uncertain
    xs = None if source is None else restored(structure_of(source), blank(source, count))
    return xs, blank(problem.controls, size, *[settings.points] * (settings.points > 1))


def _traced(settings: Settings, look: Callable[[Seed], Found], size: int | None = None) -> Found:
    """What `look` finds in a seed that is only traced. By default, one of the least size."""
    found: list[Found] = []

    def inspect(key: Array) -> None:
        draws = _stand_ins(settings, size or min(settings.sizes), key)
        found.append(look(Seed(settings, key, *draws, ProblemEvaluator)))

    jax.eval_shape(inspect, typed_key(0))
    return found[0]


def _may_jump(equation: JaxprEqn) -> bool:
    name = equation.primitive.name
    results = (variable.aval for variable in equation.outvars)
    discrete = any(not jnp.issubdtype(getattr(r, "dtype", float), jnp.inexact) for r in results)
    return discrete or name in _STEPS or name.startswith("custom_")


def as_in_32_bits(settings: Settings) -> Settings:
    """The settings for a caller who has not turned on 64 bits, which would change some problems.

    Their functions are given 32 bits, as the caller gives them. A sampler's own draws are not such
    a change, but constants that it draws from a fixed key are.
    """
    problem = settings.problem
    narrow = []
    if not settings.black_box and _traced(
        settings, lambda seed: seed.evaluator.depends_on_width(seed.first_pair[1])
    ):
        narrow += ["loss", "gradient"]
        truth = functools.partial(_truth_in_32_bits, problem.truth)
        # `ensemble_mean` is only a quicker way to the loss's own mean.
        problem = altered(problem, truth=truth, ensemble_mean=None)
    if callable(problem.uncertain):
        draw = functools.partial(problem.draw_realisations, count=2, dtype=settings.dtype)
        program = trace(draw, typed_key(0))[0]
        if depends_on_width(program, fresh={program.invars[-1]}):
            narrow.append("uncertain")
    changes = {
        name: functools.wraps(function)(functools.partial(in_32_bits, function))
        for name in narrow
        if (function := getattr(problem, name)) is not None
    }
    return settings._replace(problem=altered(problem, **changes))


def _truth_in_32_bits(truth: Callable[[Gaussian], Found], controls: Gaussian) -> Found:
    with jax.enable_x64(False):
        return truth(controls)


def trace_shapes(settings: Settings) -> Shapes:
    """The shapes of the problem, checked against its truth and its names of objectives."""

    def of_seed(seed: Seed) -> Shapes:
        x, u = seed.first_pair
        program = trace(seed.evaluator.objectives, x, u)[0]
        numbers = sum(leaf.size for leaf in jax.tree.leaves(x))
        counts = numbers_in(program.outvars[0]), numbers, widest(program.eqns), work(program)
        if settings.black_box:
            return Shapes(*counts, True, _SIMULATION, 0, 0)
        of_x_alone, of_u = split(program, len(program.invars) - 1)
        is_unproven = problem.gradient is not None and problem._formula is None
        may_jump = is_unproven or any(map(_may_jump, all_equations(of_u)))
        equations = len(list(all_equations(program)))
        return Shapes(*counts, may_jump, effort(program), equations, effort(of_x_alone))

    problem = settings.problem
    shapes = _traced(settings, of_seed)
    objectives = shapes.objectives
    d = settings.controls
    if problem.objectives is not None and len(set(problem.objectives)) != objectives:
        raise ValueError(
            f"The loss returns {objectives} objectives, but they are named "
            f"{list(problem.objectives)}. Give each one name of its own."
        )
    truths = (known_truth(problem, factor) for factor in {1.0, *settings.truth_factors})
    for shape in (truth.shape for truth in truths if truth is not None):
        if shape != (objectives, d) and (objectives, shape) != (1, (d,)):
            expected = (d,) if objectives == 1 else (objectives, d)
            raise ValueError(f"truth must have the gradient's shape {expected}, but has {shape}.")
    return shapes


def is_traceable(settings: Settings, estimator: AnyEstimator, values: dict[str, float]) -> bool:
    """Whether the estimator takes these settings as traced numbers."""
    try:
        _traced(settings, lambda seed: seed.swept(estimator, [values]))
    except (TypeError, IndexError, ValueError):  # A real fault comes out again with plain numbers.
        return False
    return True


def _of_cheap_models(settings: Settings, estimator: AnyEstimator, size: int) -> float:
    """What the estimator's own models cost."""
    if is_ours(estimator):
        return 0
    alone = settings._replace(estimators=(estimator,), regs=settings.regs[:1], variants=())

    def outcome(key: Array) -> PyTree:
        return Seed(alone, key, *_stand_ins(alone, size, key), ApartEvaluator).outcome(estimator)

    return costs_in(trace(outcome, typed_key(0))[0])[1]


def count_evaluations(settings: Settings) -> np.ndarray:
    """The cost of each estimator at each size. Counting it refuses a size that does not suit."""
    leaders = list(map(settings.leader, settings.estimators))
    has_none: set[AnyEstimator] = set()  # No cheap model, so it is not traced for one again.

    def costs(size: int) -> list[float]:
        own = settings.at(size)
        counted = [e for e in own.estimators if e in leaders]
        found = _traced(own, lambda seed: {e: float(seed.cost(e)) for e in counted}, size)
        for estimator in (e for e in counted if e not in has_none):
            cheap = _of_cheap_models(settings, estimator, size)
            found[estimator] += cheap
            if not cheap:
                has_none.add(estimator)
        return [found.get(leader, 0) for leader in leaders]

    table = np.array(list(map(costs, settings.sizes))).T.round(9)
    return table if (table % 1).any() else table.astype(np.int64)


def drawable(settings: Settings, sizes: range) -> int:
    """The first of these sizes that every scheme can draw, or 0."""
    for size in sizes:
        with suppress(ValueError):
            for scheme in settings.schemes:
                check_scheme(scheme, len(settings.problem.controls.root), size, settings.center)
            return size
    return 0


def _largest_sizes(settings: Settings, budgets: tuple[int, ...]) -> tuple[int, ...]:
    """That the one estimator can pay for with each budget, or 0."""

    @functools.cache
    def cost(size: int) -> float:
        return count_evaluations(settings._replace(sizes=(size,))).item()

    steps = {1, settings.problem.fixed_size or 1}  # A whole ensemble's baseline is shared.
    if settings.realisations:
        try:
            cost(settings.realisations + 1)
        except ValueError:
            steps = {settings.realisations}

    def largest(budget: int, step: int) -> int:
        most = -(-budget // step) * step
        # With a cheap model, a member may cost less than one.
        while not is_ours(settings.estimators[0]) and cost(most) < budget and most < _MOST_MEMBERS:
            most *= 2
        sizes = range(max(step, 2), most + 1, step)
        return drawable(settings, sizes[: bisect.bisect(sizes, float(budget), key=cost)][::-1])

    return tuple(max(largest(budget, step) for step in steps) for budget in budgets)


def within_budgets(settings: Settings, budgets: tuple[int, ...]) -> Settings:
    """The settings with the sizes that the budgets pay for."""

    @functools.cache
    def largest(estimator: AnyEstimator) -> tuple[int, ...]:
        return _largest_sizes(settings._replace(estimators=(estimator,), variants=()), budgets)

    paid = [largest(settings.leader(estimator)) for estimator in settings.estimators]
    for name, sizes in zip(settings.names, paid, strict=True):
        if not any(sizes):
            raise ValueError(
                f"{name} cannot pay for an ensemble with {max(budgets):,} evaluations. Add a "
                "larger budget, or leave it out of estimators=."
            )
    sizes = tuple(sorted({size for own in paid for size in own if size}))
    return settings._replace(sizes=sizes, paid=tuple(paid))


def without_unsuited(settings: Settings) -> Settings:
    """Settings with the default estimators, less those that need what the problem lacks."""
    lacking: dict[str, str] = {}

    def try_both(seed: Seed) -> None:
        try:
            seed.evaluator.mean_model()
        except TypeError:
            lacking["fragile"] = "the realisations have no mean, and the problem no x_mean="
        try:
            x, u = seed.first_pair
            seed.evaluator.check(Pairs(u, wants="slopes"))
            seed.evaluator.slopes(x, u)
        except NoDerivativeError:
            lacking["average_gradient"] = "JAX cannot differentiate the loss"

    _traced(settings, try_both)
    for name, reason in lacking.items():
        warnings.warn(f"The study leaves out {name}, since {reason}.", RuntimeWarning, stacklevel=6)
        settings = settings.without(name)
    return settings


def check_gradients(settings: Settings) -> None:
    """Refuse a preconditioned estimator."""
    for estimator in settings.estimators:
        options = getattr(getattr(estimator, "function", None), "keywords", {})
        if options.get("precondition"):
            raise ValueError(
                f"{estimator.name} has precondition=, so it estimates a covariance times the "
                "gradient, but a study's truth is the gradient itself. Drop the option, or score "
                "eo.estimates yourself."
            )


def study_identity(settings: Settings, shapes: Shapes) -> Hashable:
    """It differs between two studies unless they do the same around their losses.

    The scheme is left for the caller to add, and a program takes the spread as an argument.
    """
    problem = settings.problem
    theirs = [estimator for estimator in settings.estimators if not is_ours(estimator)]

    fixed = [estimator.fixed for estimator in settings.estimators]

    def users_part(key: Array) -> list[Array]:
        """The data, and each function of the user's but the loss, at each shape that it meets."""
        results = [
            problem.controls,
            problem.uncertain if isinstance(problem.uncertain, Gaussian) else None,
            as_arrays(problem.x_mean),
            difference_steps(problem, min(settings.factors)),
            [estimator.settings for estimator in settings.estimators if is_ours(estimator)],
            fixed,
        ]
        if theirs or problem.ensemble_mean is not None or not all_gaussian(problem):
            for size in settings.sizes:
                own = settings.at(size)
                xs, us = _stand_ins(own, size, key)
                seed = Seed(own, key, xs, us, ApartEvaluator)
                results += [xs, us, *(seed.outcome(e) for e in theirs if e in own.estimators)]
                if problem.ensemble_mean is not None:
                    results.append(seed.evaluator.crossed(seed.first_pair[1][:, None]))
        return jax.tree.leaves(results)

    free = dict.fromkeys(("problem", "key", "sampling", "spreads", "blurred_truth"))
    return (
        identity(users_part, typed_key(0)),
        *((e.pairs, e.combine) if is_ours(e) else None for e in settings.estimators),
        jax.tree.structure((problem.uncertain, problem.x_mean, fixed)),
        problem.gradient is None,
        settings.black_box is None,
        settings.is_firm,
        shapes.objectives,
        repr(settings.described() | free),
    )


def loss_identity(settings: Settings) -> Hashable:
    """It differs between two studies unless their losses agree, and any gradients that they use."""

    def of_seed(seed: Seed) -> Hashable:
        evaluator = seed.evaluator
        x, u = seed.first_pair
        halves = {e for e in map(settings.leader, settings.estimators) if isinstance(e, Estimator)}
        kinds = {kind for e in halves for b in seed.planned_pairs(e) for kind in (b.meet, b.wants)}
        calls = [(evaluator.objectives, x)]
        if "slopes" in kinds or (settings.truth_over == "ensemble" and not settings.black_box):
            calls.append((evaluator.slopes, x))
        if "mean" in kinds:
            calls.append((evaluator.objectives, evaluator.mean_model()))
        return tuple(identity(function, x, u) for function, x in calls)

    return _traced(settings, of_seed, settings.size_for_all)


def users_code(settings: Settings) -> dict[str, PyTree]:
    """The whole trace and data of each part that a user wrote, for a checkpoint to know it by."""
    problem = settings.problem
    key = typed_key(0)
    largest = settings.size_for_all or max(settings.sizes)
    xs, us = jax.eval_shape(functools.partial(_stand_ins, settings, largest), key)

    def of_loss(key: Array, xs: PyTree, us: Array) -> PyTree:
        seed = Seed(settings, key, xs, us, ProblemEvaluator)
        x, u = seed.first_pair
        found = [seed.evaluator.loss(x, u)]
        if problem.gradient is not None or average_gradient in settings.estimators:
            found.append(seed.evaluator.slopes(x, u))
        return [*found, problem.ensemble_mean and problem.ensemble_mean(xs)(u)]

    def of_estimator(estimator: AnyEstimator, key: Array, xs: PyTree, us: Array) -> PyTree:
        return Seed(settings, key, xs, us, ApartEvaluator).outcome(estimator)

    parts: dict[str, PyTree] = {}
    if not (settings.black_box or problem._formula):
        parts["the loss"] = spelled_out(of_loss, key, xs, us)
    if callable(problem.uncertain):
        parts["the uncertainty"] = spelled_out(
            lambda k: problem.draw_realisations(k, 2, float), key
        )
    elif problem.fixed_size:
        parts["the uncertainty"] = problem.uncertain
    leaders = dict.fromkeys(map(settings.leader, settings.estimators))
    for estimator in itertools.filterfalse(is_ours, leaders):
        spelled = spelled_out(functools.partial(of_estimator, estimator), key, xs, us)
        parts[f"the estimator {estimator.name}"] = spelled
    return parts
