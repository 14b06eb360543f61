"""A loss with the distributions of its arguments."""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxenopt._checks import single_key, whole_number
from jaxenopt._jax.lapack import one_matrix_at_a_time
from jaxenopt._jax.programs import call
from jaxenopt.evaluation.evaluator import BlackBox
from jaxenopt.evaluation.realisations import as_arrays, count_realisations, with_float_dtype
from jaxenopt.sampling.gaussian import Gaussian
from jaxenopt.sampling.philox import philox
from jaxenopt.sampling.schemes import side_by_side


@dataclass(frozen=True, eq=False)
class Problem:
    """What an error study draws from, and what it aims at.

    Attributes:
        loss: `loss(x, u)` in JAX, giving a scalar or a vector of objectives.
        uncertain: Where x comes from: a `Gaussian`; a function `sampler(key, size)` that returns
            `size` realisations (or `sampler(key)` for one); a fixed ensemble, as an array or a
            pytree; or None, for `loss(u)`.
        controls: The `Gaussian` of u.
        truth: E ∇ℓ over x and u, `(d,)` or `(objectives, d)`. If None, autodiff estimates it.
        objectives: A name for each objective.
        name: A name for the problem.
        x_mean: The mean model, for realisations such as indices that cannot be averaged.
        gradient: An optional closed form of ∂ℓ/∂u, `gradient(x, u)`, in place of autodiff.
        ensemble_mean: An optional closed form of the plain estimator's M·N evaluations:
            `ensemble_mean(xs)` returns the function u ↦ Σₘ ℓ(xₘ, u) / M.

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

    loss: Callable[..., Any]
    _: KW_ONLY
    uncertain: Any = None
    controls: Gaussian
    truth: Any = None
    objectives: Sequence[str] | None = None
    name: str = "problem"
    x_mean: Any = None
    gradient: Callable[[Any, Array], Array] | None = None
    ensemble_mean: Callable[[Any], Callable[[Array], Array]] | None = None

    def __post_init__(self) -> None:
        if not callable(self.loss):
            raise TypeError(f"loss must be a function of (x, u), not {self.loss!r:.60}.")
        if not isinstance(self.controls, Gaussian):
            raise TypeError(f"controls must be an eo.Gaussian, not {self.controls!r:.60}.")
        if self.fixed_size is not None:
            object.__setattr__(self, "uncertain", as_arrays(self.uncertain))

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

    def draw_realisations(self, key: Array, count: int, dtype: Any) -> Any:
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
        key: Any,
        size: int,
        *,
        grouped: bool = False,
        realisations: int | None = None,
        sampling: str = "random",
        center: bool = True,
        dtype: Any = None,
    ) -> tuple[Any, Array]:
        """One seed's `xs` and `us`, exactly as `estimates` and `study` draw them.

        With `grouped=True`, `us` is `(size, 2, d)`: the same members, each beside a second one.
        """
        key, size = single_key(key), whole_number("size", size, 2)
        dtype = jax.dtypes.canonicalize_dtype(dtype or self.controls.mean.dtype)
        count = self.realisation_count(size, realisations)
        xs = self.draw_realisations(key, count, dtype)

        def columns(stream: Any) -> Array:
            options = {"center": center, "sampling": sampling, "dtype": dtype}
            return self.controls.sample(fast_key(key, stream, size), size, **options).T

        return xs, (side_by_side(columns, jnp.arange(1, 3)) if grouped else columns(1)).T


def fast_key(key: Array, stream: Array | int, size: Array | int) -> Array:
    """An independent key for each stream of draws at each size."""
    return call(_fold_into_philox, (), key, 4 * size + stream)


def _fold_into_philox(key: Array, number: Array) -> Array:
    return jax.random.fold_in(philox(key), number)


def checked_problem(problem: Any) -> Problem:
    """`problem`, if it is one that JAX can run."""
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be an eo.Problem, not {problem!r:.60}.")
    if isinstance(problem.loss, BlackBox):
        raise TypeError("A study needs a loss in JAX, not a Simulator. Study a JAX proxy of it.")
    return problem
