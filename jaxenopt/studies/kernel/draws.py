"""A seed's draws. They are those of `Problem.draw`, with the keys made once for all sizes."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxenopt._checks import typed_key
from jaxenopt._cpu import stored
from jaxenopt._jax.keys import is_key
from jaxenopt._types import PyTree
from jaxenopt.controls.controls import restored
from jaxenopt.problems.problem import Problem, fast_key
from jaxenopt.sampling.gaussian import Gaussian, flattened, shifted_and_scaled, structure_of
from jaxenopt.sampling.normals import box_muller
from jaxenopt.sampling.philox import words_at
from jaxenopt.sampling.schemes import side_by_side
from jaxenopt.studies.settings import Settings


def seed_words(chunk: int, key: Array, start: Array, counts: Array) -> Array:
    """For each seed from `start`, the words of its key, and of its three streams' keys.

    The streams are those of x and of two points in each group, for these `counts` of them.
    """

    def of_seed(index: Array) -> Array:
        own = jax.random.fold_in(typed_key(key), index)
        streams = jax.vmap(functools.partial(fast_key, own))(jnp.arange(3, dtype=np.int32), counts)
        return jnp.concatenate([jax.random.key_data(own)[None], jax.random.key_data(streams)])

    return jax.vmap(of_seed)(start + jnp.arange(chunk, dtype=jnp.uint32))


def _normals(dtype: str, key: Array, shape: tuple[int, int], distinct: Array | None) -> Array:
    """As `normals`. With `distinct`, they are the draws for that many columns, repeated."""
    quarter = -(-shape[1] // 4)
    places = jnp.arange(shape[0] * 3 * quarter, dtype=np.uint32)
    if distinct is not None:
        places = places // quarter * ((distinct.astype(np.uint32) + 3) // 4) + places % quarter
    draws = box_muller(stored(words_at(key, places)).reshape(shape[0], 3, quarter), dtype)
    if distinct is None:
        return draws[:, : shape[1]]
    part, place = jnp.divmod(np.arange(shape[1], dtype=np.int32) % distinct, (distinct + 3) // 4)
    return draws[:, stored(part * quarter + place)]


def members_last(draws: PyTree) -> PyTree:
    """The same arrays, stored with their first axis innermost."""
    return jax.tree.map(lambda a: a if is_key(a) else stored(a.T).T, draws)


def drawn(
    settings: Settings, size: int, distinct: Array | None, words: Array
) -> tuple[PyTree, Array]:
    """A seed's `xs` and `us`."""
    problem, key = settings.problem, typed_key(words[0])
    usual = type(problem) is Problem and type(problem.controls) is Gaussian
    if not usual or settings.sampling != "random" or settings.points > 2:
        return members_last(
            problem.draw(key, size, grouped=settings.points > 1, **settings.drawing)
        )

    def columns(gaussian: Gaussian, count: int, center: bool, stream: Array) -> Array:
        gaussian = flattened(gaussian)
        mean, root = (jnp.asarray(a, settings.dtype) for a in (gaussian.mean, gaussian.root))
        z = _normals(settings.dtype, stream, (len(mean), count), distinct)
        return shifted_and_scaled(z - z.mean(1, keepdims=True) if center else z, mean, root)

    source, count = problem.uncertain, problem.realisation_count(size, settings.realisations)
    if type(source) is Gaussian:
        xs = restored(structure_of(source), columns(source, count, False, words[1]).T)
    else:
        xs = problem.draw_realisations(key, count, settings.dtype)
    members = functools.partial(columns, problem.controls, size, settings.center)
    us = members(words[2]) if settings.points == 1 else side_by_side(members, words[2:])
    return members_last((xs, us.T))
