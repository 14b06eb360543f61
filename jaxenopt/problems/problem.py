"""A loss with the distributions of its arguments."""

import copy
import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, fields

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxenopt._checks import is_traced, one_of, single_key, whole_number
from jaxenopt._jax.lapack import one_matrix_at_a_time
from jaxenopt._jax.programs import call
from jaxenopt._jax.widths import in_either_width
from jaxenopt._types import KeyLike, Loss, PyTree
from jaxenopt.controls.controls import restored
from jaxenopt.controls.labels import Labels
from jaxenopt.controls.trees import as_arrays, in_brief
from jaxenopt.evaluation.evaluator import BlackBox
from jaxenopt.evaluation.realisations import (
    aligned_mean,
    columns_of,
    count_realisations,
    in_one_order,
    is_numeric,
    with_float_dtype,
)
from jaxenopt.problems.origin import ClosedForm, Formula, Origin, digest, is_function, same_trace
from jaxenopt.sampling.gaussian import Gaussian, flattened, structure_of
from jaxenopt.sampling.philox import philox
from jaxenopt.sampling.schemes import shuffled, side_by_side


@dataclass(frozen=True, eq=False, repr=False)
class Problem:
    """What an error study draws from, and what it aims at.

    It is a pytree, whose leaves are the numbers in `uncertain`, `controls`, `truth` and `x_mean`.

    A copy made by `dataclasses.replace` keeps only the closed forms that still hold. With another
    loss or another distribution, a built-in problem works out its truth again, and your own `truth`
    becomes None unless you pass a new one.

    Attributes:
        loss: `loss(x, u)`, giving a scalar or a vector of objectives: JAX code or a `Simulator`.
        uncertain: Where x comes from: a `Gaussian`; a function `sampler(key, size)` that returns
            `size` realisations (or `sampler(key)` for one); a fixed ensemble, as an array or a
            pytree, or for a `Simulator` as a list of anything; or None, for `loss(u)`.
        controls: The `Gaussian` of u, whose mean may be a pytree.
        truth: E ∇ℓ over x and u, `(d,)`, `(objectives, d)` or a pytree. Or a function
            `truth(controls)` of the `Gaussian`, which then serves every spread of a study. Where
            there is none, it is estimated by autodiff, or for a `Simulator` by central differences.
        objectives: A name for each objective.
        name: A name for the problem.
        x_mean: The mean model, for realisations such as indices that cannot be averaged.
        gradient: An optional closed form of ∂ℓ/∂u, `gradient(x, u)`, in place of autodiff.
        ensemble_mean: An optional closed form of the plain estimator's M·N evaluations:
            `ensemble_mean(xs)` returns the function u ↦ Σₘ ℓ(xₘ, u) / M.
        study_defaults: The `estimators`, `sizes`, `regs` and `seeds` that suit the problem, or some
            of them, as a dict. A study that is not given them takes these.

    Examples:
        >>> problem = eo.Problem(
        ...     lambda x, u: jnp.sin(x + u).sum(),
        ...     uncertain=eo.Gaussian(jnp.zeros(3), std=0.5),
        ...     controls=eo.Gaussian(jnp.zeros(3), std=0.1),
        ... )
        >>> xs, us = problem.draw(jax.random.key(0), 10)
        >>> xs.shape, us.shape
        ((10, 3), (10, 3))
    """

    loss: Loss
    _: KW_ONLY
    uncertain: PyTree = None
    controls: Gaussian
    truth: PyTree = None
    objectives: Sequence[str] | None = None
    name: str = "problem"
    x_mean: PyTree = None
    gradient: Callable[[PyTree, PyTree], PyTree] | None = None
    ensemble_mean: Callable[[PyTree], Callable[[PyTree], Array]] | None = None
    study_defaults: Mapping[str, PyTree] | None = None
    _origin: Origin | None = None  # `dataclasses.replace` hands it to the copy.

    def __post_init__(self) -> None:
        if not callable(self.loss):
            raise TypeError(f"loss must be a function of (x, u), not {self.loss!r:.60}.")
        if not isinstance(self.controls, Gaussian):
            raise TypeError(f"controls must be an eo.Gaussian, not {self.controls!r:.60}.")
        for name in self.study_defaults or ():
            one_of("entry of study_defaults", name, ("estimators", "sizes", "regs", "seeds"))
        source = in_one_order(self.uncertain)[0]
        if isinstance(self.loss, BlackBox) and _holds_objects(source):
            source = np.fromiter(source, object)
        vars(self).update(uncertain=source)
        if self.fixed_size is not None:
            vars(self).update(uncertain=as_arrays(source), x_mean=aligned_mean(source, self.x_mean))
        vars(self).update(_valid_closed_forms(self, columns_of(source)))

    def __repr__(self) -> str:
        parts = {field.name: getattr(self, field.name) for field in fields(Problem)[:-2]}
        with np.printoptions(precision=4, threshold=8, edgeitems=2, linewidth=10**6):
            lines = [f"    {name}={_brief(v)}," for name, v in parts.items() if v is not None]
        return "\n".join([f"{type(self).__name__}(", *lines, ")"])

    @property
    def fixed_size(self) -> int | None:
        """The size of a fixed ensemble, or None if x is drawn."""
        source = self.uncertain
        if source is None or isinstance(source, Gaussian) or callable(source):
            return None
        return count_realisations(as_arrays(source))

    def realisation_count(self, size: int, realisations: int | None = None) -> int:
        """M at a given N: as asked, or a whole fixed ensemble if N is a multiple of it, or N."""
        if self.uncertain is None:
            return 1
        if realisations is not None:
            return whole_number("realisations", realisations)
        fixed = self.fixed_size
        return fixed if fixed and size % fixed == 0 else size

    def draw_realisations(self, key: Array, count: int, dtype: DTypeLike) -> PyTree:
        """`count` realisations, not centred. A fixed ensemble is dealt in a random order."""
        source, fixed = self.uncertain, self.fixed_size
        if source is None:
            return None
        if isinstance(source, Gaussian):
            return source.sample(fast_key(key, 0, count), count, center=False, dtype=dtype)
        if fixed is not None:
            xs = with_float_dtype(source, dtype)
            if count == fixed:
                return xs
            order = jnp.resize(jax.random.permutation(key, fixed), (count,))
            return jax.tree.map(lambda x: x[order], xs)
        parameters = inspect.signature(source).parameters.values()
        source = in_either_width(source)
        if len(parameters) == 1 and all(p.kind is not p.VAR_POSITIONAL for p in parameters):
            xs = jax.vmap(one_matrix_at_a_time(source))(jax.random.split(key, count))
        else:
            xs = one_matrix_at_a_time(lambda: as_arrays(source(key, count)))()
        if count_realisations(xs) != count:
            raise ValueError(
                f"uncertain(key, {count}) must return {count} realisations on the leading axis, "
                f"but returned {count_realisations(xs)}."
            )
        return with_float_dtype(xs, dtype)

    def draw(
        self,
        key: KeyLike,
        size: int,
        *,
        grouped: bool = False,
        realisations: int | None = None,
        sampling: str = "random",
        center: bool = True,
        dtype: DTypeLike | None = None,
        group_size: int = 2,
    ) -> tuple[PyTree, PyTree]:
        """One seed's `xs` and `us`, exactly as `estimates` and `study` draw them.

        With `grouped=True`, `us` is `(size, group_size, d)`, and the members are the first points
        of the groups. A larger group begins with the points of a smaller one.
        """
        key, size = single_key(key), whole_number("size", size, 2)
        controls, points = flattened(self.controls), whole_number("group_size", group_size, 2)
        dtype = jax.dtypes.canonicalize_dtype(dtype or controls.mean.dtype)
        count = self.realisation_count(size, realisations)
        xs = self.draw_realisations(key, count, dtype)

        def columns(key: Array) -> Array:
            return controls.sample(key, size, center=center, sampling=sampling, dtype=dtype).T

        if not grouped:
            return xs, restored(structure_of(self.controls), columns(fast_key(key, 1, size)).T)
        us = side_by_side(lambda stream: columns(fast_key(key, stream, size)), jnp.arange(1, 3))
        if points > 2:  # Each size has only four streams, so further points branch off one.
            last = fast_key(key, 2, size)
            more = side_by_side(
                lambda point: columns(jax.random.fold_in(last, point)), jnp.arange(2, points)
            )
            us = jnp.concatenate([us, more], 1)
        us = shuffled(us, fast_key(key, 2, size), sampling) if sampling == "sobol" else us
        return xs, restored(structure_of(self.controls), us.T)


def _holds_objects(source: PyTree) -> bool:
    """Whether it lists realisations that make no array of numbers, such as file names."""
    if not isinstance(source, list | tuple) or is_traced(source):
        return False
    if isinstance(source, tuple):  # A tuple of arrays is a pytree.
        return not is_numeric(as_arrays(source))
    try:
        return not is_numeric(np.asarray(source))
    except (TypeError, ValueError):
        return True


def _brief(value: object) -> str:
    """One line for a part of a problem."""
    if is_function(value):
        return getattr(value, "__name__", type(value).__name__)
    return repr(value) if isinstance(value, Gaussian | str) else in_brief(value)


def _valid_closed_forms(problem: Problem, columns: Labels | None = None) -> dict[str, object]:
    """`truth`, `gradient` and `ensemble_mean`, less any inherited one that no longer holds."""
    origin, truth = problem._origin, problem.truth
    forms = {name: getattr(problem, name) for name in ("gradient", "ensemble_mean")}
    digests = {name: digest(getattr(problem, name)) for name in ("uncertain", "controls", "truth")}
    formula = truth.formula if isinstance(truth, ClosedForm) else None

    def one_pair() -> tuple[PyTree, ...]:
        pair = jax.tree.map(lambda leaf: leaf[0], problem.draw(0, 2))
        return pair[problem.uncertain is None :]

    if origin is not None:
        same = {name: digests[name] == origin.digests[name] for name in digests}
        columns = columns or (origin.columns if same["uncertain"] else None)
        same_loss = same_trace(origin.loss, problem.loss, one_pair)
        if not same_loss:
            forms = {k: None if v is getattr(origin, k) else v for k, v in forms.items()}
        if truth is origin.truth and (origin.formula or same["truth"]):
            formula = origin.formula if same_loss else None
            holds = same_loss and same["uncertain"] and (same["controls"] or is_function(truth))
            truth = truth if holds else None
    if formula is not None:
        sources = problem.uncertain, problem.controls
        truth = None if is_traced(sources) else formula(*sources)
    digests["truth"] = digest(truth)
    origin = Origin(
        problem.loss, **forms, truth=truth, formula=formula, digests=digests, columns=columns
    )
    return forms | {"truth": truth, "_origin": origin}


def formula_of(problem: Problem) -> Formula | None:
    """How a built-in problem's truth follows from its distributions."""
    return problem._origin and problem._origin.formula


def columns_of_x(problem: Problem) -> Labels | None:
    """The names of a realisation's entries, if the ensemble came as a DataFrame."""
    return problem._origin and problem._origin.columns


def altered(problem: Problem, **changes: object) -> Problem:
    """A copy with these parts changed, and nothing checked."""
    changed = copy.copy(problem)
    vars(changed).update(changes)
    return changed


@dataclass(frozen=True, eq=False)
class _Static:
    """The parts of a problem that are not numbers. Its origin does not make jit trace again."""

    functions: dict[str, object]
    name: str
    objectives: Sequence[str] | None
    origin: Origin | None
    study_defaults: Mapping[str, PyTree] | None

    def _key(self) -> tuple[object, ...]:
        functions = *self.functions.values(), self.origin and self.origin.formula
        labels = self.objectives, self.origin and self.origin.columns, self.study_defaults
        return *self.functions, *map(id, functions), self.name, str(labels)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Static) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())


_NUMBERS = ("uncertain", "controls", "truth", "x_mean")


def _flatten(problem: Problem) -> tuple[list[tuple[object, PyTree]], _Static]:
    functions = {name: getattr(problem, name) for name in ("loss", "gradient", "ensemble_mean")}
    functions |= {name: v for name in _NUMBERS if is_function(v := getattr(problem, name))}
    numbers = [
        (jax.tree_util.GetAttrKey(name), None if name in functions else getattr(problem, name))
        for name in _NUMBERS
    ]
    origin = problem._origin and problem._origin._replace(truth=None)  # It may be traced.
    return numbers, _Static(
        functions, problem.name, problem.objectives, origin, problem.study_defaults
    )


def _unflatten(static: _Static, numbers: Sequence[PyTree]) -> Problem:
    parts = dict(zip(_NUMBERS, numbers, strict=True)) | static.functions
    origin = static.origin and static.origin._replace(truth=parts["truth"])
    problem = object.__new__(Problem)  # JAX rebuilds pytrees from leaves that no check would pass.
    vars(problem).update(parts, name=static.name, objectives=static.objectives, _origin=origin)
    vars(problem).update(study_defaults=static.study_defaults)
    return problem


jax.tree_util.register_pytree_with_keys(Problem, _flatten, _unflatten)  # type: ignore[arg-type]


def fast_key(key: Array, stream: Array | int, size: Array | int) -> Array:
    """An independent key for each stream of draws at each size."""
    return call(_fold_into_philox, (), key, 4 * size + stream)


def _fold_into_philox(key: Array, number: Array) -> Array:
    return jax.random.fold_in(philox(key), number)


def checked_problem(problem: object) -> Problem:
    """`problem`, if it is one."""
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be an eo.Problem, not {problem!r:.60}.")
    return problem


def with_valid_truth(problem: Problem) -> Problem:
    """The problem without a stale truth, which a change to its leaves would have left behind."""
    return altered(problem, **_valid_closed_forms(problem))
