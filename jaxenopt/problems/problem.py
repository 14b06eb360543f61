"""A loss with the distributions of its arguments."""

import copy
import functools
import inspect
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, fields

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxenopt._checks import is_traced, one_of, single_key, typed_key, whole_number
from jaxenopt._fingerprint import digest
from jaxenopt._jax.batching import one_matrix_at_a_time
from jaxenopt._jax.programs import call, identity, ignores_last, trace_digest
from jaxenopt._jax.widths import in_either_width
from jaxenopt._types import KeyLike, Loss, PyTree
from jaxenopt.controls.controls import restored
from jaxenopt.controls.labels import Labels
from jaxenopt.controls.trees import as_arrays, in_brief
from jaxenopt.evaluation.evaluator import (
    BlackBox,
    aligned_mean,
    columns_of,
    count_realisations,
    in_one_order,
    is_numeric,
    with_float_dtype,
)
from jaxenopt.sampling.gaussian import Gaussian, flattened, structure_of
from jaxenopt.sampling.philox import philox
from jaxenopt.sampling.schemes import shuffled, side_by_side

_NUMBERS = ("uncertain", "controls", "truth", "x_mean")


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
    # A built-in problem's truth, from `uncertain` and `controls`. None where it does not hold.
    _formula: Callable[[PyTree, Gaussian], np.ndarray | None] | None = None
    _columns: Labels | None = None  # Of a fixed ensemble that came as a DataFrame.
    _origin: Mapping[str, PyTree] | None = None  # The parts, for a copy to tell what has changed.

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
        if not self._origin or self.uncertain is not self._origin["uncertain"]:
            vars(self).update(_columns=columns_of(source))
        vars(self).update(uncertain=source)
        if self.fixed_size is not None:
            vars(self).update(uncertain=as_arrays(source), x_mean=aligned_mean(source, self.x_mean))
        _drop_stale_forms(self)

    def __repr__(self) -> str:
        parts = {each.name: getattr(self, each.name) for each in fields(Problem)[:-4]}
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
        source = self.uncertain
        fixed = self.fixed_size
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
        key = single_key(key)
        size = whole_number("size", size, 2)
        points = whole_number("group_size", group_size, 2)
        controls = flattened(self.controls)
        dtype = jax.dtypes.canonicalize_dtype(dtype or controls.mean.dtype)
        xs = self.draw_realisations(key, self.realisation_count(size, realisations), dtype)

        def columns(key: Array) -> Array:
            return controls.sample(key, size, center=center, sampling=sampling, dtype=dtype).T

        if grouped:
            us = side_by_side(lambda stream: columns(fast_key(key, stream, size)), jnp.arange(1, 3))
            last = fast_key(key, 2, size)
            if points > 2:  # Each size has only four streams, so further points branch off one.
                more = side_by_side(
                    lambda point: columns(jax.random.fold_in(last, point)), jnp.arange(2, points)
                )
                us = jnp.concatenate([us, more], 1)
            us = shuffled(us, last, sampling)
        else:
            us = columns(fast_key(key, 1, size))
        return xs, restored(structure_of(self.controls), us.T)


def is_function(value: object) -> bool:
    """Whether it is a function, and not a pytree of arrays that can be called, such as a model."""
    return callable(value) and jax.tree_util.treedef_is_leaf(jax.tree.structure(value))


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


def _digests(problem: Problem) -> list[Hashable]:
    """Of the truth, and of what it holds for. Passing through jit does not change them."""

    def of_leaf(leaf: PyTree) -> Hashable:
        if is_traced(leaf):
            return object()
        if callable(leaf):
            return leaf
        return repr(leaf.tolist()) if getattr(leaf, "dtype", None) == np.object_ else digest(leaf)

    given = problem.uncertain, None if is_function(problem.truth) else problem.controls
    parts = problem.truth, None if problem.truth is None else given
    return [tuple(map(of_leaf, jax.tree.leaves(part))) for part in parts]


def _has_loss(problem: Problem, loss: Loss) -> bool:
    """Whether its loss provably computes the same as this one, as a wrapper of it does."""
    if loss is problem.loss:
        return True
    try:
        pair = jax.eval_shape(lambda: jax.tree.map(lambda leaf: leaf[0], problem.draw(0, 2)))
        pair = pair[problem.uncertain is None :]
        return identity(loss, *pair) == identity(problem.loss, *pair)
    except Exception:  # The old loss may fail in any way on the new problem's draws.
        return False


def _drop_stale_forms(problem: Problem) -> None:
    """Drop each closed form that was inherited and no longer holds, and note the new origin."""
    parts = vars(problem)
    if origin := parts.pop("_origin"):
        inherited = [n for n in ("gradient", "ensemble_mean", "truth") if parts[n] is origin[n]]
        if "truth" not in inherited:
            parts["_formula"] = None
        if not _has_loss(problem, origin["loss"]):
            parts.update(dict.fromkeys([*inherited, "_formula"]))
        elif "truth" in inherited:
            truth, given = _digests(problem)
            if truth == origin["_digests"][0] and given != origin["_digests"][1]:
                parts["truth"] = None
    if problem._formula:
        sources = problem.uncertain, problem.controls
        parts["truth"] = None if is_traced(sources) else problem._formula(*sources)
    parts["_digests"] = _digests(problem)
    parts["_origin"] = dict(parts)


def altered(problem: Problem, **changes: object) -> Problem:
    """A copy with these parts changed, and nothing checked."""
    changed = copy.copy(problem)
    vars(changed).update(changes)
    return changed


def with_valid_truth(problem: Problem) -> Problem:
    """The problem without a stale truth, which a change to its leaves would have left behind."""
    problem = copy.copy(problem)
    _drop_stale_forms(problem)
    return problem


def as_given(problem: Problem, xs: PyTree) -> PyTree:
    """Rows of a fixed ensemble, in the form that a black box was given it in."""
    if problem._columns:
        import pandas

        return pandas.DataFrame(xs, columns=list(problem._columns)).infer_objects()
    objects = isinstance(xs, np.ndarray) and xs.ndim == 1 and not is_numeric(xs)
    return xs.tolist() if objects else xs


def sum_of(uncertain: PyTree, controls: Gaussian) -> tuple[np.ndarray, np.ndarray] | None:
    """The means and variances of x + u, if both are Gaussian vectors of one length."""
    if not isinstance(uncertain, Gaussian) or structure_of(uncertain) or structure_of(controls):
        return None
    if uncertain.mean.shape != controls.mean.shape:
        return None
    mean, std = np.array([[g.mean, g.std] for g in (uncertain, controls)], float).swapaxes(0, 1)
    return mean.sum(0), (std**2).sum(0)


@dataclass(frozen=True)
class _Static:
    """The parts of a problem that are not numbers. Only the key can make jit trace again."""

    key: tuple[Hashable, ...]
    parts: dict[str, PyTree] = field(compare=False)


def _flatten(problem: Problem) -> tuple[list[tuple[object, PyTree]], _Static]:
    parts = dict(vars(problem), _origin=None)
    numbers = [
        (jax.tree_util.GetAttrKey(name), None if is_function(parts[name]) else parts.pop(name))
        for name in _NUMBERS
    ]
    key = ((n, id(v) if callable(v) else str(v)) for n, v in parts.items() if n != "_digests")
    return numbers, _Static(tuple(sorted(key)), parts)


def _unflatten(static: _Static, numbers: Sequence[PyTree]) -> Problem:
    parts = dict(zip(_NUMBERS, numbers, strict=True)) | static.parts
    problem = object.__new__(Problem)  # JAX rebuilds pytrees from leaves that no check would pass.
    vars(problem).update(parts, _origin=parts)
    return problem


jax.tree_util.register_pytree_with_keys(Problem, _flatten, _unflatten)  # type: ignore[arg-type]


def fast_key(key: Array, stream: Array | int, size: Array | int) -> Array:
    """An independent key for each stream of draws at each size."""
    return call(_fold_into_philox, (), key, 4 * size + stream)


def _fold_into_philox(key: Array, number: Array) -> Array:
    return jax.random.fold_in(philox(key), number)


def check_sampler(problem: Problem) -> None:
    """Refuse a sampler whose draws do not come from its key. Traced once, it would repeat them."""
    if not callable(problem.uncertain):
        return
    draw = functools.partial(problem.draw_realisations, count=2, dtype=float)
    key = typed_key(0)
    if ignores_last(draw, key) or trace_digest(draw, key) != trace_digest(draw, key):
        raise ValueError(
            "The sampler in uncertain= does not draw all its numbers from its key, so every seed "
            "would get the same ones. Draw with jax.random and that key, not with NumPy or SciPy. "
            "Or draw many realisations beforehand, and pass them as a fixed ensemble."
        )


def checked_problem(problem: object) -> Problem:
    """`problem`, if it is one."""
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be an eo.Problem, not {problem!r:.60}.")
    return problem
