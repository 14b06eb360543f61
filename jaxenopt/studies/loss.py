"""All that a study does with its loss: it is traced into a stage, or left apart and served."""

import dataclasses
import functools
import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.stages import Compiled
from jax.tree_util import PyTreeDef

from jaxenopt._checks import is_key, keys_as_words
from jaxenopt._cpu import compile_tuned, stored
from jaxenopt._jax.batching import has_cpu_shape, one_matrix_at_a_time
from jaxenopt._jax.programs import configuration, memoised, once, options_for
from jaxenopt._jax.stages import LONG_ROW, Call, InBlocks, Prepared, Server, Staged, apart
from jaxenopt._jax.widths import in_64_bits, in_either_width
from jaxenopt._types import Keywords, PyTree
from jaxenopt.evaluation.jax_loss import JaxEvaluator, NoDerivativeError
from jaxenopt.evaluation.pairs import Pairs
from jaxenopt.problems.flat import CallOut
from jaxenopt.studies.estimates import loss_and_realisations
from jaxenopt.studies.settings import Settings

Entering = Callable[[], AbstractContextManager[object]]  # The JAX settings of a study's caller.


class ProblemEvaluator(JaxEvaluator):
    """Uses a problem's closed forms, and evaluates a block once however many estimators ask."""

    def __init__(self, settings: Settings, xs: PyTree, block: int = 2**62) -> None:
        self._problem = settings.problem
        self.loss, xs = loss_and_realisations(self._problem, xs)
        super().__init__(self.loss, xs, self._problem.x_mean, crossed_block=block)
        self._is_opaque = settings.black_box and self._problem.gradient is None
        self._known: list[tuple[Pairs, Array]] = []

    def check(self, pairs: Pairs) -> None:
        if pairs.wants == "slopes" and self._is_opaque:
            raise NoDerivativeError(
                "average_gradient needs derivatives, which a Simulator does not have. Leave it "
                "out, or give the problem its gradient=."
            )
        super().check(pairs)

    def slopes(self, x: PyTree, u: Array) -> Array:
        if self._problem.gradient is None:
            return super().slopes(x, u)
        slopes = jnp.atleast_2d(one_matrix_at_a_time(self._problem.gradient)(x, u)).astype(u.dtype)
        if self._problem._formula or isinstance(self._problem.loss, CallOut):
            return slopes
        return jnp.where(
            jnp.isfinite(JaxEvaluator.objectives(self, x, u))[:, None], slopes, jnp.nan
        )

    def crossed(self, controls: Array) -> Array:
        ensemble_mean = self._problem.ensemble_mean
        if ensemble_mean is None:
            return super().crossed(controls)

        @one_matrix_at_a_time
        def mean_loss(u: Array) -> Array:
            value = in_either_width(lambda xs, u: ensemble_mean(xs)(u))(self.xs, u)
            return jnp.ravel(value).astype(u.dtype)

        return jax.vmap(mean_loss, -1, -1)(controls)

    def values(self, pairs: Pairs) -> Array:
        for known, values in self._known:
            same_kind = (known.meet, known.wants) == (pairs.meet, pairs.wants)
            if same_kind and known.indices is pairs.indices and known.controls is pairs.controls:
                return values
        values = super().values(dataclasses.replace(pairs, controls=self.laid_out(pairs.controls)))
        # Slopes are summed at once, and cost less to compute there than to keep.
        return self.remember(pairs, values if pairs.wants == "slopes" else stored(values))

    def laid_out(self, controls: Array) -> Array:
        return controls

    def remember(self, pairs: Pairs, values: Array) -> Array:
        self._known.append((pairs, values))
        return values


class _Wanted(NamedTuple):
    """What is asked of the loss, and how to rebuild x from its arrays."""

    slopes: bool
    structure: PyTreeDef
    kinds_of_keys: tuple[Hashable, ...]  # None for a leaf that is no key.

    def x(self, leaves: Sequence[PyTree]) -> PyTree:
        return self.structure.unflatten(
            leaf if kind is None else jax.random.wrap_key_data(leaf, impl=kind)
            for leaf, kind in zip(leaves, self.kinds_of_keys, strict=True)
        )


class ApartEvaluator(ProblemEvaluator):
    """Leaves the loss and its gradient out of the trace, for a `Runtime` to serve."""

    @functools.cached_property
    def _rows(self) -> dict[int, Array]:
        return {}  # By the id of the controls, which `_known` keeps alive.

    def _apart(self, slopes: bool, shape: tuple[int, ...], x: PyTree, u: Array) -> Array:
        leaves, structure = jax.tree.flatten(x)
        kinds = tuple(jax.random.key_impl(leaf) if is_key(leaf) else None for leaf in leaves)
        result = jax.ShapeDtypeStruct(shape, u.dtype)
        return apart(_Wanted(slopes, structure, kinds), result, *keys_as_words(leaves), u)

    def mean_model(self) -> PyTree:
        return stored(super().mean_model())

    def laid_out(self, controls: Array) -> Array:
        """As the server's blocks will have them, so that the host has only to copy."""
        if len(controls) <= LONG_ROW:
            return stored(controls)
        if id(controls) not in self._rows:
            rows = jax.lax.optimization_barrier(jnp.moveaxis(controls, 0, -1))
            self._rows[id(controls)] = jnp.moveaxis(rows, -1, 0)
        return self._rows[id(controls)]

    def objectives(self, x: PyTree, u: Array) -> Array:
        return self._apart(False, jax.eval_shape(self._objectives, x, u).shape, x, u)

    def slopes(self, x: PyTree, u: Array) -> Array:
        if self._problem.gradient is not None:
            return self._apart(True, jax.eval_shape(super().slopes, x, u).shape, x, u)
        return self._apart(True, (jax.eval_shape(self._objectives, x, u).size, len(u)), x, u)


class _Simulations(NamedTuple):
    """The server of a black box."""

    loss: CallOut
    wanted: _Wanted
    capacity: int = 2**16

    def __call__(self, shape: tuple[int, ...], *arguments: np.ndarray) -> np.ndarray:
        *x, points = (np.array(a).reshape(-1, *a.shape[len(shape) :]) for a in arguments)
        return self.loss.each(self.wanted.x(x), points)


class Runtime:
    """Compiles and serves the stages of one study, on one device. Any thread may use it."""

    def __init__(self, settings: Settings, device: jax.Device, callers: Entering) -> None:
        self.settings = settings
        self.device = device
        self.cpu = has_cpu_shape(device.platform)
        self._callers = callers
        self._server = memoised(self._new_server)
        with self.entered():
            self.key = configuration(), self.cpu, device

    @contextmanager
    def entered(self) -> Iterator[None]:
        """The settings under which the programs are made and run."""
        with self._callers(), in_64_bits(), jax.default_device(self.device):
            yield

    def compiled(
        self,
        name: Hashable,
        function: Callable[..., PyTree],
        arguments: Sequence[PyTree],
        quick: bool = False,
        simple: bool = False,
        donated: tuple[int, ...] = (),
    ) -> Compiled:
        """From the process's cache, in which `name` tells it apart. It reuses `donated` buffers."""

        def make() -> Compiled:
            jitted = jax.jit(function, donate_argnums=donated)
            if self.device.platform == "cpu" and not quick:
                return compile_tuned(jitted, arguments, simple)
            options: Keywords = options_for(0 if quick else math.inf)
            return jitted.lower(*arguments).compile(options)

        return once((name, quick, *self.key), make)

    def _new_server(self, call: Call) -> Server:
        """What serves the call. That is the only program that holds the loss."""
        wanted = cast(_Wanted, call.name)
        if self.settings.black_box and not wanted.slopes:
            return _Simulations(self.settings.black_box, wanted)
        evaluator = ProblemEvaluator(self.settings, np.zeros(1))
        function = evaluator.slopes if wanted.slopes else evaluator.objectives
        return InBlocks(
            lambda *pair: function(wanted.x(pair[:-1]), pair[-1]), call, self.compiled, self.cpu
        )

    def prepared(self, staged: Staged, quick: bool) -> Prepared:
        """The function, compiled and served."""
        compiler = functools.partial(self.compiled, quick=quick, simple=len(staged.stages) > 1)
        return Prepared(staged, compiler, self._server)
