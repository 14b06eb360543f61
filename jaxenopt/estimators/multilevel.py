"""`multilevel`: a costly loss's gradient, with most of the members on a cheap one."""

import functools
import itertools
from collections.abc import Hashable, Iterator, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxenopt._checks import is_traced, real_array, single_key
from jaxenopt._jax.widths import in_32_bits, is_widened
from jaxenopt._types import KeyLike, Loss, Numbers, PyTree, Unflatten
from jaxenopt.controls.controls import restored
from jaxenopt.controls.labels import aligned, is_pandas, labels_of
from jaxenopt.controls.trees import as_arrays
from jaxenopt.estimators.arguments import FlatCall, flat_call
from jaxenopt.estimators.catalogue import EstimatorLike, for_flat_controls, resolve, with_prior
from jaxenopt.estimators.members import stosag
from jaxenopt.evaluation.evaluator import BlackBox, Evaluator, count_realisations, in_one_order
from jaxenopt.evaluation.jax_loss import JaxEvaluator, bind
from jaxenopt.evaluation.outputs import Name
from jaxenopt.evaluation.pairs import Pairs
from jaxenopt.regression.posterior import checked_reg


def _less(finer: PyTree, coarser: PyTree) -> PyTree:
    if jnp.shape(finer) != jnp.shape(coarser):
        raise ValueError(
            f"One level's loss gives the shape {jnp.shape(finer)}, and the one before it "
            f"{jnp.shape(coarser)}. Give every level the same objectives."
        )
    return finer - coarser


def _listed(level: Evaluator, pairs: Pairs) -> Array:
    """A JAX loss keeps its own precision beside a black box, whose values are wider."""
    is_narrow = isinstance(level, JaxEvaluator) and pairs.controls.dtype == jnp.float32
    values = in_32_bits(level.listed, pairs) if is_narrow and is_widened() else level.listed(pairs)
    return values.astype(float) if pairs.wide else values


class _Differences(Evaluator):
    """Runs every pair on two levels."""

    def __init__(self, finer: Evaluator, coarser: Evaluator) -> None:
        self._levels = finer, coarser
        self.count = finer.count
        self.xs = finer.xs

    def listed(self, pairs: Pairs) -> Array:
        finer, coarser = self._levels
        values = _listed(coarser, pairs)  # Its mistakes then show before the costly one runs.
        values = _less(_listed(finer, pairs), values)
        self.scalar = finer.scalar
        self.first_error = finer.first_error or coarser.first_error
        return values

    def value(self, x: PyTree, u: Array) -> Array:
        return _less(*(level.value(x, u) for level in self._levels))

    def check(self, pairs: Pairs) -> None:
        for level in self._levels:
            level.check(pairs)


class _Correction(BlackBox):
    """One loss less any other, with a black box among them."""

    def __init__(self, losses: Sequence[Loss], names: list[tuple[Name, ...]]) -> None:
        self._losses = losses
        self._names = names  # The first result of any level orders the objectives of all.

    def bind(
        self, xs: PyTree, x_mean: PyTree = None, unflatten: Unflatten | None = None
    ) -> Evaluator:
        bound = [bind(loss, xs, x_mean, unflatten, skip_failures=True) for loss in self._losses]
        for level in bound:
            level.first_names = self._names  # type: ignore[attr-defined]
        return _Differences(*bound) if bound[1:] else bound[0]

    def __call__(self, *pair: PyTree) -> PyTree:
        return _difference(self._losses, *pair)


def _difference(losses: Sequence[Loss], *pair: PyTree) -> PyTree:
    values = (loss(*pair) for loss in losses)
    return functools.reduce(_less, map(jnp.asarray, values) if is_traced(pair) else values)


def _corrections(losses: Sequence[Loss]) -> Iterator[Loss]:
    """The first loss, and each later one less the one before."""
    names: list[tuple[Name, ...]] = []
    yield _Correction(losses[:1], names) if isinstance(losses[0], BlackBox) else losses[0]
    for pair in zip(losses[1:], losses, strict=False):
        is_opaque = any(isinstance(loss, BlackBox) for loss in pair)
        yield _Correction(pair, names) if is_opaque else functools.partial(_difference, pair)


def _matched(
    name: str, value: PyTree, leading: int, first: dict[Hashable, PyTree], path: Hashable = ()
) -> PyTree:
    """The tables in `value`, each in the order of the first that stands for the same thing.

    The leading axes count levels and members, whose labels need not agree.
    """
    if type(value) is list:
        return [_matched(name, item, max(leading - 1, 0), first, path) for item in value]
    if type(value) in (dict, tuple):
        items = value.items() if type(value) is dict else enumerate(value)
        parts = {key: _matched(name, part, leading, first, (path, key)) for key, part in items}
        return parts if type(value) is dict else tuple(parts.values())
    if axes := labels_of(value)[leading:]:
        return aligned(f"A level's {name}", value, *[None] * leading, *first.setdefault(path, axes))
    return value


def multilevel(
    losses: Sequence[Loss],
    xs: Sequence[PyTree] | None,
    us: Sequence[PyTree],
    *,
    estimator: EstimatorLike = stosag,
    reg: Numbers | str = 0.0,
    key: KeyLike | None = None,
    **options: PyTree,
) -> PyTree:
    """The gradient of the last of several losses, which run from cheap to costly.

    It is the gradient of the first loss on the first ensemble, plus that of each later loss's
    difference from the one before, on an ensemble of its own. Those differences are small, so few
    members serve. Beyond the estimator's own, it has no bias however poor the cheap losses are.
    So give each level more members than controls, or the regression shrinks its part.

    Args:
        losses: A `loss(x, u)` for each level: JAX code or a `Simulator`. All take the same x and u.
        xs: The realisations of each level, drawn apart. None means `loss(u)`. Here and in `us`,
            the levels' tables are matched by label, and the first one sets the order.
        us: The members of each level, about the same mean. Each runs on that level's loss and on
            the one before.
        estimator: An estimator, its name, or your own function of `(loss, xs, us)`.
        reg: The Tikhonov λ, or `"auto"` for each level to find its own.
        key: For a randomised estimator. Each level gets its own from it.
        **options: Passed to the estimator on every level.

    Returns:
        The gradient, as an `Estimator` gives it.

    Examples:
        >>> cheap, costly = lambda x, u: x + 2 * u[0], lambda x, u: x + 3 * u[0]
        >>> xs, us = [[5.0, 7.0, 6.0], [4.0]], [[[0.0], [1.0], [2.0]], [[0.0], [2.0]]]
        >>> print(eo.multilevel([cheap, costly], xs, us))
        [3.]
    """
    if not isinstance(losses, Sequence) or not losses or not all(map(callable, losses)):
        raise TypeError(
            "losses must be a list of functions, from the cheapest to the costliest. "
            "For an estimator of (loss, xs, us), as in a study, use eo.two_level."
        )
    xs = [None] * len(losses) if xs is None else xs
    for name, given in (("xs", xs), ("us", us)):
        if not isinstance(given, Sequence) or len(given) != len(losses):
            raise ValueError(
                f"{name} must be a list of {len(losses)} ensembles, one for each loss."
            )
    if "baseline" in options:
        raise TypeError("Each level has a baseline of its own, so leave out baseline=.")
    checked_reg(reg)
    found = with_prior(resolve(estimator), options)
    parts = _corrections(losses)
    if any(isinstance(level, dict) for level in us):
        us = [dict(level.items()) if is_pandas(level) else level for level in us]
    xs = _matched("xs", list(xs), 2, {})
    us = _matched("us", list(us), 3 if found.groups else 2, {})
    calls = [
        flat_call(*level, options, bool(found.groups)) for level in zip(parts, xs, us, strict=True)
    ]
    structure = calls[0].structure
    layouts = {
        (c.structure and (c.structure.tree, *c.structure.shapes), jnp.asarray(c.us).shape[-1:])
        for c in calls
    }
    if len(layouts) > 1:
        raise ValueError(
            "The levels' members have different controls. Draw them from one Gaussian."
        )
    found = for_flat_controls(found, calls[0].names, jnp.asarray(calls[0].us).shape[-1])

    def of_level(level: int, flat: FlatCall) -> PyTree:
        own = {} if key is None else {"key": jax.random.fold_in(single_key(key), level)}
        return found.with_options(flat.options)(flat.loss, xs[level], flat.us, reg=reg, **own)

    return restored(structure, sum(itertools.starmap(of_level, enumerate(calls))))


def two_level(
    loss: Loss,
    xs: PyTree,
    us: PyTree,
    *,
    cheap: Loss,
    share: float = 0.1,
    reg: Numbers | str = 0.0,
    mean: PyTree = None,
    **options: PyTree,
) -> PyTree:
    """`multilevel` on one ensemble, so that a study can run it.

    Every member runs on the cheap model, and the first few on the loss too. In a study, pass
    `functools.partial(eo.two_level, cheap=eo.CheapModel(f, cost=0.01))`.

    Args:
        loss: The costly `loss(x, u)`.
        xs: M realisations, of which member n meets number n mod M. None means `loss(u)`.
        us: The members, `(N, d)` or a pytree.
        cheap: The cheap model. In a study, a `CheapModel`, which states its cost.
        share: Of the members that run on the loss. They are at least two.
        reg: The Tikhonov λ, or `"auto"`.
        mean: μ. By default, the mean of `us`.
        **options: Passed to `multilevel`.

    Examples:
        >>> loss, cheap = lambda x, u: x + 3 * u[0], lambda x, u: x + 2 * u[0]
        >>> print(eo.two_level(loss, [5.0, 7.0], [[0.0], [1.0], [2.0], [3.0]], cheap=cheap))
        [3.]
    """
    if is_traced(share):
        raise TypeError("share counts members, so JAX cannot trace it. Sweep it in a study.")
    if not 0 < share <= 1:
        raise ValueError(f"share is a part of the members, but got {share}. Use 0 to 1.")
    flat = flat_call(loss, xs, us, {"mean": mean, **options}, False)
    cheap = flat_call(cheap, xs, us, {"mean": mean}, False).loss
    members = real_array("us", flat.us)
    few = np.arange(max(round(share * len(members)), 2))
    some = None
    if xs is not None:
        xs = in_one_order(xs)[0]
        xs = xs if labels_of(xs) else as_arrays(xs)
        count = count_realisations(as_arrays(xs))
        rows = few % count if len(few) % count else np.arange(count)
        some = jax.tree.map(lambda part: part.take(rows, axis=0), xs)
    given = {**flat.options, "mean": members.mean(0) if mean is None else flat.options["mean"]}
    levels = [cheap, flat.loss], [xs, some], [members, members[: len(few)]]
    return restored(flat.structure, multilevel(*levels, reg=reg, **given))
