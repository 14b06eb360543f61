"""One seed's run of one method, and the scores of the points that it reached."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxenopt._checks import typed_key
from jaxenopt._types import Loss, PyTree
from jaxenopt.controls.controls import Controls
from jaxenopt.evaluation.evaluator import BlackBox, with_names
from jaxenopt.evaluation.pairs import pairs_at
from jaxenopt.evaluation.realisations import with_float_dtype
from jaxenopt.optimisation.ask_tell import AskTell
from jaxenopt.optimisation.methods import traceable_method
from jaxenopt.optimisation.minimize import maximize, minimize
from jaxenopt.optimisation.record.result import Result
from jaxenopt.optimisation.task.task import Task, TaskOptions
from jaxenopt.problems.problem import Problem, columns_of_x

Options = Mapping[str, PyTree]
_OF_THE_SCORE = ("objective", "risk", "constraints")


class Path(NamedTuple):
    """What a run had to show after each of some numbers of evaluations, and how it ended."""

    points: PyTree  # (budgets, d)
    spent: PyTree
    status: PyTree
    feasible: PyTree


@dataclass(frozen=True, eq=False)
class Trials:
    """What all runs of a study share. Each function takes the two words of a seed's key."""

    problem: Problem
    start: PyTree
    shared: Options
    maximize: bool
    realisations: int
    fresh: int
    budgets: np.ndarray

    @functools.cached_property
    def controls(self) -> Controls:
        return Controls.like(self.start)

    @property
    def in_jax(self) -> bool:
        return not isinstance(self.problem.loss, BlackBox)

    def can_be_mapped(self, options: Options) -> bool:
        """Whether the method's runs can share one program, under `vmap`."""
        return self.in_jax and traceable_method({**self.shared, **options}) is not None

    def _draw(self, words: Array, fresh: bool) -> PyTree:
        """The seed's own ensemble, or its fresh one. A fixed ensemble is split between them."""
        problem, key = self.problem, jax.random.fold_in(typed_key(words), 0)
        if problem.fixed_size is None:
            count, key = (
                (self.fresh, jax.random.fold_in(key, 1)) if fresh else (self.realisations, key)
            )
            return problem.draw_realisations(key, count, self.controls.dtype)
        order, first = jax.random.permutation(key, problem.fixed_size), self.realisations * fresh
        chosen = order[first : first + (self.fresh if fresh else self.realisations)]
        if self.in_jax:
            source = with_float_dtype(problem.uncertain, self.controls.dtype)
            return jax.tree.map(lambda leaf: leaf[chosen], source)
        xs = jax.tree.map(lambda leaf: leaf[np.asarray(chosen)], problem.uncertain)
        if columns := columns_of_x(problem):
            import pandas

            return pandas.DataFrame(xs, columns=list(columns)).infer_objects()
        return xs.tolist() if getattr(xs, "dtype", None) == np.dtype(object) else xs

    @property
    def _loss(self) -> Loss:
        return with_names(self.problem.loss, 0, columns_of_x(self.problem))

    def _options(self, options: Options, words: Array) -> dict[str, PyTree]:
        key = jax.random.fold_in(typed_key(words), 1)
        own = {"x_mean": self.problem.x_mean, "key": key, "budget": int(self.budgets[-1])}
        return {**own, **self.shared, **options}

    def _run(self, options: Options, words: Array, **more: PyTree) -> Result:
        run, xs = maximize if self.maximize else minimize, self._draw(words, False)
        return run(self._loss, xs, self.start, **self._options(options, words), **more)

    def check(self, options: Options, words: Array) -> None:
        """Refuse a method's mistakes, without evaluating anything."""
        if self.can_be_mapped(options):
            jax.eval_shape(functools.partial(self.traced, options), words)
        else:
            AskTell(self._draw(words, False), self.start, **self._options(options, words))
        if self.in_jax:
            point = jax.ShapeDtypeStruct((self.controls.size,), self.controls.dtype)
            jax.eval_shape(self.scores, words, point)

    def traced(self, options: Options, words: Array) -> Path:
        """The run, for `vmap`."""
        result = self._run(options, words)
        history = result.history
        # The best point is that of the latest step that changed the best value.
        values, steps = history.best_value, jnp.arange(len(history.value))
        changed = jnp.concatenate([jnp.ones(1, bool), values[1:] != values[:-1]])
        paid = history.evaluations[None] <= self.budgets[:, None].astype(history.evaluations.dtype)
        latest = jnp.where(paid & changed[None], steps[None], 0).max(1)
        points = jax.vmap(self.controls.flatten)(history.controls)[latest]
        points = points.at[-1].set(self.controls.flatten(result.controls))
        return Path(points, result.evaluations, result.status, jnp.asarray(result.feasible))

    def on_host(self, options: Options, words: Array) -> Path:
        """The run, one round after another."""

        def flat(controls: PyTree) -> np.ndarray:
            return np.asarray(self.controls.broadcast("controls", controls), self.controls.dtype)

        points = np.tile(flat(self.start), (len(self.budgets), 1))

        def note(so_far: Result) -> None:
            points[self.budgets >= so_far.evaluations] = flat(so_far.controls)

        note(result := self._run(options, words, callback=note, progress=False))
        return Path(points, result.evaluations, int(result.status), bool(result.feasible))

    def scores(self, words: Array, point: Array) -> tuple[Array, Array]:
        """The robust objective on the seed's ensemble and on the fresh one, and their failures."""
        asked = TaskOptions(**{n: self.shared[n] for n in _OF_THE_SCORE if n in self.shared})

        def score(fresh: bool) -> tuple[Array, Array]:
            task = Task.of(self._loss, self._draw(words, fresh), self.start, asked, self.maximize)
            pairs = pairs_at(point, jnp.arange(task.count))
            losses = task.evaluator.listed(pairs)[:, 0]
            weights = (kept := jnp.isfinite(losses)).astype(losses.dtype)
            value = task.risk(jnp.where(kept, losses, 0), weights / weights.sum())
            return task.objective.sign * value, (~kept).sum()

        own = score(False)
        other = own if self.problem.uncertain is None else score(True)
        return jnp.stack([own[0], other[0]]), own[1] + other[1]
