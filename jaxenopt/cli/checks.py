"""What `jaxenopt benchmark` computes on both devices.

A check gives an array of rows, such as gradients, in JAX's default dtype.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

import jaxenopt as eo
from jaxenopt._types import Keywords, Loss, PyTree
from jaxenopt.cli.plain_jax import WIDE_STUDY
from jaxenopt.estimators.catalogue import BUILT_IN


class Check(NamedTuple):
    name: str
    run: Callable[[], Array | np.ndarray]
    # The difference that rounding explains in float64 and in float32, as a share of a row's size.
    # A product that a card shortens to 10 bits would be off by more.
    tolerances: tuple[float, float] = 1e-9, 3e-4


_DRAWN = 1e-4, 1e-2  # The draws' radii are found in float32, which devices round differently.
_BATCH = 16  # Ensembles. A CPU would solve fewer than 8 by the SVD.


def _loss(x: Array, u: Array) -> Array:
    return jnp.sin(x[0] + u).sum() + x[1] * (u**2).sum()


def _ensembles(*shape: int) -> tuple[np.ndarray, np.ndarray]:
    """A batch of `xs`, and of `us` of this shape. NumPy gives both devices the same."""
    rng = np.random.default_rng(0)
    return rng.normal(0, 0.3, (_BATCH, shape[0], 2)), rng.normal(0, 0.3, (_BATCH, *shape))


def _batched(
    estimator: Callable[..., Array], *shape: int, loss: Loss = _loss, **options: object
) -> Callable[[], Array]:
    one = functools.partial(estimator, loss, **options)
    return lambda: jax.jit(jax.vmap(one))(*_ensembles(*shape))


def _single(function: Callable[..., Array]) -> Callable[[], Array]:
    return lambda: function(*(batch[0] for batch in _ensembles(12, 5)))


def _with_a_repeated_control(loss: Loss, xs: Array, us: Array) -> Array:
    return eo.stosag(loss, xs, us.at[:, 0].set(us[:, 1]))


def _standard_error(xs: np.ndarray, us: np.ndarray) -> Array:
    return eo.estimate(eo.stosag, _loss, xs, us, reg="auto").standard_error


def _in_numpy(xs: np.ndarray, us: np.ndarray) -> np.ndarray:
    return np.sin(xs[:, :1] + us).sum(1) + xs[:, 1] * (us**2).sum(1)


def _blurred() -> Array:
    slope = jax.grad(eo.blurred(eo.problems.rastrigin, std=0.5), 1)
    return jax.jit(jax.vmap(slope, (0, None)))(eo.seed_keys(0, _BATCH), jnp.ones(3))


def _descents() -> Array:
    """The share that reach Rastrigin's global minimum. Each path by itself is chaotic."""

    def falling(first: float, factor: float) -> optax.Schedule:
        return optax.exponential_decay(first, 100, factor, transition_begin=100)

    options: Keywords = {"size": 20, "steps": 200, "sampling": "mirrored", "std": falling(1, 0.02)}
    options["optimizer"] = optax.sgd(falling(0.012, 0.01), momentum=0.5)

    def has_arrived(key: Array, start: Array) -> Array:
        best = eo.minimize(eo.problems.rastrigin, None, start, key=key, **options)
        return jnp.linalg.norm(best.controls) < 0.1

    starts = np.random.default_rng(0).uniform(-4, 4, (1000, 2))
    return jax.jit(jax.vmap(has_arrived))(eo.seed_keys(0, 1000), starts).mean(keepdims=True)


def _study(name: str, **options: PyTree) -> Check:
    """Its rows are RMS errors, biases, and a hundredth of the truth. Less may be rounding.

    The counts of failed seeds have rows of their own, where no large error can hide one.
    """

    def run() -> np.ndarray:
        errors = eo.study(dtype=jnp.result_type(float), progress=False, **options)
        floor = errors["truth"].broadcast_like(errors["rmse"]) / 100
        scores = np.concatenate([errors["rmse"], errors["bias"], floor], -1)
        failures = np.broadcast_to(errors["failures"].values[..., None], scores.shape)
        return np.stack([scores, failures])

    return Check(name, run, _DRAWN)


def checks(problem: eo.Problem, sizes: Sequence[int], seeds: int) -> Iterator[Check]:
    """All of them. The last is a study of this problem."""
    others: dict[str, Callable[..., Array]] = {
        "ensemble_hessian": eo.ensemble_hessian,
        "simplex_gradient": lambda loss, xs, us: eo.simplex_gradient(
            functools.partial(loss, xs[0]), us
        ),
        "two_level": functools.partial(eo.two_level, cheap=lambda x, u: u.sum(), share=0.5),
    }
    for name, estimator in (BUILT_IN | others).items():
        group = {"two": [2], "any": [3]}.get(getattr(estimator, "groups", ""), [])
        yield Check(name, _batched(estimator, 24, *group, 4))

    stosag = functools.partial(eo.stosag, _loss, reg=0.1)
    yield Check("Solver: the SVD", _single(stosag))
    yield Check("Solver: its derivative", _single(jax.jit(jax.jacrev(stosag, 1))))
    for name, shape, reg in [
        ("a small Gram matrix", (12, 5), 0.1),
        ("Cholesky", (60, 24), 0.0),
        ("the members' Gram matrix", (10, 60), 0.1),
        ("one factorisation for every λ", (140, 130), 0.1),
        ("reg='auto', few controls", (12, 5), "auto"),
        ("reg='auto', many", (30, 40), "auto"),
    ]:
        yield Check(f"Solver: {name}", _batched(eo.stosag, *shape, reg=reg))
    yield Check("Solver: small singular batches", _batched(_with_a_repeated_control, 12, 5))
    yield Check("Solver: large singular batches", _batched(_with_a_repeated_control, 40, 5))
    yield Check("Solver: standard errors", _single(_standard_error))

    simulator = eo.Simulator(_in_numpy, batched=True)
    yield Check("A Simulator's callback", _batched(eo.stosag, 12, 5, loss=simulator))
    yield Check("blurred under grad", _blurred, _DRAWN)
    yield Check("1,000 descents", _descents, (0.02, 0.02))

    small: Keywords = {"estimators": ["stosag", "mirrored"], "sizes": [8], "seeds": 64}
    draws = eo.Gaussian(np.zeros(2), std=0.3), eo.Gaussian(np.zeros(3), std=0.3)
    # A GPU splits a study only for a simulator, and a CPU splits both of these.
    for name, loss in ("A split study", simulator), ("A fused study", _loss):
        own = eo.Problem(loss, uncertain=draws[0], controls=draws[1])
        yield _study(name, problem=own, regs=[0, 0.1], truth_draws=4096, **small)
    yield _study("A wide study", seeds=64, **WIDE_STUDY)
    yield _study(f"The study of {problem.name}", problem=problem, sizes=sizes, seeds=seeds)
