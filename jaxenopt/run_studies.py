"""`study_runs`: optimisers compared over many seeds."""

import functools
import math
import warnings
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import ExitStack, closing
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxenopt._checks import typed_key, whole_number
from jaxenopt._jax.batching import has_cpu_shape, prompt_effort
from jaxenopt._jax.jaxprs import effort
from jaxenopt._jax.programs import callers_settings, compiled, default_platform
from jaxenopt._parallel import (
    ExecutorLike,
    checked_executor,
    core_count,
    in_order,
    progress_bar,
    slot_count,
)
from jaxenopt._types import KeyLike, Loss, PyTree
from jaxenopt._version import __version__
from jaxenopt.controls.controls import Controls
from jaxenopt.evaluation.evaluator import BlackBox, with_float_dtype, with_names
from jaxenopt.evaluation.jax_loss import precision_for
from jaxenopt.evaluation.pairs import pairs_at
from jaxenopt.optimisation.ask_tell import AskTell
from jaxenopt.optimisation.minimize import maximize, minimize
from jaxenopt.optimisation.record.result import Result
from jaxenopt.optimisation.request import traceable_method
from jaxenopt.optimisation.task.constraints import sort_constraints
from jaxenopt.optimisation.task.risk import checked_risk
from jaxenopt.optimisation.task.task import Task, TaskOptions
from jaxenopt.problems.problem import Problem, as_given, check_sampler, checked_problem
from jaxenopt.status import Status
from jaxenopt.studies.estimates import seed_keys
from jaxenopt.studies.results import RUN_AXES

if TYPE_CHECKING:
    import xarray


Options = Mapping[str, PyTree]
Bar = Callable[..., Iterable[PyTree]]
_OF_THE_SCORE = ("objective", "risk", "constraints")


class Path(NamedTuple):
    """What a run had to show after each of some numbers of evaluations, and how it ended."""

    points: PyTree  # (budgets, d)
    spent: PyTree
    status: PyTree
    feasible: PyTree  # (budgets,)


@dataclass(frozen=True, eq=False)
class Trials:
    """What all runs of a study share. Each function takes the two words of a seed's key."""

    problem: Problem
    loss: Loss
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
        return not isinstance(self.loss, BlackBox)

    def can_be_mapped(self, options: Options) -> bool:
        """Whether the method's runs can share one program, under `vmap`."""
        return self.in_jax and traceable_method({**self.shared, **options}) is not None

    def _draw(self, words: Array, fresh: bool) -> PyTree:
        """The seed's own ensemble, or its fresh one. A fixed ensemble is split between them."""
        problem = self.problem
        key = jax.random.fold_in(typed_key(words), 0)
        count = self.fresh if fresh else self.realisations
        if problem.fixed_size is None:
            key = jax.random.fold_in(key, 1) if fresh else key
            return problem.draw_realisations(key, count, self.controls.dtype)
        first = self.realisations if fresh else 0
        chosen = jax.random.permutation(key, problem.fixed_size)[first : first + count]
        if self.in_jax:
            source = with_float_dtype(problem.uncertain, self.controls.dtype)
            return jax.tree.map(lambda leaf: leaf[chosen], source)
        xs = jax.tree.map(lambda leaf: leaf[np.asarray(chosen)], problem.uncertain)
        return as_given(problem, xs)

    def _options(self, options: Options, words: Array) -> dict[str, PyTree]:
        key = jax.random.fold_in(typed_key(words), 1)
        own = {"x_mean": self.problem.x_mean, "key": key, "budget": int(self.budgets[-1])}
        return {**own, **self.shared, **options}

    def _run(self, options: Options, words: Array, **more: PyTree) -> Result:
        run = maximize if self.maximize else minimize
        xs = self._draw(words, False)
        return run(self.loss, xs, self.start, **self._options(options, words), **more)

    def check(self, options: Options, words: Array) -> None:
        """Refuse a method's mistakes, without evaluating anything."""
        if self.can_be_mapped(options):
            jax.eval_shape(functools.partial(self.traced, options), words)
        else:
            AskTell(self._draw(words, False), self.start, **self._options(options, words))
        if self.in_jax:
            point = jax.ShapeDtypeStruct((self.controls.size,), self.controls.dtype)
            jax.eval_shape(self.losses, words, point)

    def traced(self, options: Options, words: Array) -> Path:
        """The run, for `vmap`."""
        result = self._run(options, words)
        history = result.history
        # The best point is that of the latest step that changed the best value.
        values = history.best_value
        steps = jnp.arange(len(values))
        changed = jnp.concatenate([jnp.ones(1, bool), values[1:] != values[:-1]])
        paid = history.evaluations[None] <= self.budgets[:, None].astype(history.evaluations.dtype)
        latest = jnp.where(paid & changed[None], steps[None], 0).max(1)
        points = jax.vmap(self.controls.flatten)(history.controls)[latest]
        points = points.at[-1].set(self.controls.flatten(result.controls))
        return Path(points, result.evaluations, result.status, jnp.ones(len(points), bool))

    def on_host(self, options: Options, words: Array) -> Path:
        """The run, one round after another."""

        flat = functools.partial(self.controls.broadcast, "controls")
        points = np.tile(flat(self.start), (len(self.budgets), 1)).astype(self.controls.dtype)
        on_outputs, _ = sort_constraints(self._options(options, words).get("constraints"))
        feasible = np.full(len(points), not on_outputs)

        def note(so_far: Result) -> None:
            later = self.budgets >= so_far.evaluations
            points[later] = flat(so_far.controls)
            feasible[later] = so_far.feasible or not on_outputs

        result = self._run(options, words, callback=note, progress=False)
        note(result)
        return Path(points, result.evaluations, int(result.status), feasible)

    def losses(self, words: Array, point: Array) -> tuple[Array, Array]:
        """Each realisation's loss, in the seed's ensemble and in the fresh one."""
        asked = TaskOptions(**{n: self.shared[n] for n in _OF_THE_SCORE if n in self.shared})

        def of(fresh: bool) -> Array:
            task = Task.of(self.loss, self._draw(words, fresh), self.start, asked, self.maximize)
            return task.evaluator.listed(pairs_at(point, jnp.arange(task.count)))[:, 0]

        own = of(False)
        return own, own if self.problem.uncertain is None else of(True)

    def score(self, losses: np.ndarray, seeds: np.ndarray) -> np.ndarray:
        """The robust objective of each row of losses. `seeds` has the rows' own, in rising order.

        Leaving failures out would reward a point for failing on the hard realisations.
        """
        losses = np.where(np.isfinite(losses), losses, np.nan)
        firsts = np.unique(seeds, return_index=True)[1]
        worst = np.fmax.reduceat(losses, firsts)
        varied = worst - np.fmin.reduceat(losses, firsts)
        charge = np.fmax.reduce([worst, varied], 2, keepdims=True).sum(0)
        losses = np.where(np.isnan(losses) & ~np.isnan(worst)[seeds], charge[seeds], losses)
        kept = jnp.isfinite(losses).astype(losses.dtype)
        risk = jax.vmap(checked_risk(self.shared.get("risk")))
        scores = np.asarray(risk(np.nan_to_num(losses), kept / kept.sum(1, keepdims=True)))
        return -scores if self.maximize else scores


_FRESH = 100
_MOST_BUDGETS = 20  # At which the runs are scored.
_MOST_AT_ONCE = 2**12
_MOST_LOSSES = 2**24  # Held at once for scoring, unless one seed has more.
_MOST_DRAWN = 10**6  # Seeds, or fresh realisations.
_OF_ONE_RUN = (
    "key",
    "budget",
    "weights",
    "earlier",
    "checkpoint",
    "overwrite",
    "callback",
    "progress",
)
_SOUND = (Status.BUDGET_SPENT, Status.STEPS_DONE, Status.CONVERGED, Status.NO_PROGRESS)


def study_runs(
    problem: Problem,
    start: PyTree,
    *,
    methods: Mapping[str, Mapping[str, PyTree]],
    budget: int,
    realisations: int = 10,
    seeds: int = 100,
    fresh: int | None = None,
    key: KeyLike = 0,
    maximize: bool = False,
    executor: ExecutorLike | None = None,
    progress: bool | None = None,
    **options: PyTree,
) -> "xarray.Dataset":
    """Run optimisers on many seeds, and score them on realisations that no run saw.

    Each seed draws its own ensemble, and every method gets the same one, with the same key. With a
    loss in JAX, EnOpt's runs share a program under `vmap`. Other runs go one by one. As in
    `minimize`, the runs keep the dtype of `start`.

    Args:
        problem: A `Problem`, of which the `loss`, `uncertain` and `x_mean` are used.
        start: The first controls.
        methods: A name for each method, with its options for `minimize`.
        budget: The most evaluations of each run. Scoring is outside it.
        realisations: M, the size of each seed's ensemble.
        seeds: How many ensembles to draw.
        fresh: How many more realisations each seed draws for scoring. By default 100, or those of
            a fixed ensemble that the seed was not given.
        key: An integer or a JAX key.
        maximize: Whether the objective should be large.
        executor: A `concurrent.futures` executor or a Dask client, for the runs that go one by one.
        progress: Whether to show a progress bar. By default, only on a terminal.
        **options: Those of `minimize` that all methods share, such as `lower` and `upper`. The
            scores follow the `objective` and `risk` given here.

    Returns:
        An `xarray.Dataset`. Over (method, seed, evaluations), `controls` is the best point that the
        run had found within so many evaluations, `value` its robust objective on the seed's
        ensemble, and `fresh_value` that on the fresh realisations. Over (method, seed), `spent`,
        `status` and `feasible` tell how the run ended. `compare` and `save_study` take it. Select a
        method with a dict, as in `runs.sel({"method": "stosag"})`, since `sel` has a `method=`.

        A point that the run has not shown to be feasible scores infinity, with the worse sign.
        `failures` counts the realisations that fail at a point. Each is scored as the worst value
        in its ensemble at any of the seed's points, plus the most that a realisation varied
        between them. One that fails at all those points is left out for every method.

    Examples:
        >>> problem, methods = eo.problems.rosenbrock(2), {"model": {"method": "surrogate"}}
        >>> runs = eo.study_runs(problem, [0.0, 0.0], methods=methods, budget=50, seeds=3)
        >>> runs.fresh_value.shape
        (1, 3, 5)
    """
    _check_methods(methods, options)
    executor = None if executor is None else checked_executor(executor)
    seeds = whole_number("seeds", seeds, 2, _MOST_DRAWN)
    words = np.asarray(jax.random.key_data(seed_keys(key, seeds)))
    count, fresh = _ensemble_sizes(checked_problem(problem), realisations, fresh)
    budget = whole_number("budget", budget, count)
    spacing = count * math.ceil(budget / (count * _MOST_BUDGETS))
    budgets = np.append(np.arange(count, budget, spacing), budget)
    with precision_for(problem.loss, start):
        check_sampler(problem)
        loss = with_names(problem.loss, 0, problem._columns)
        trials = Trials(problem, loss, start, options, bool(maximize), count, fresh, budgets)
        for own in methods.values():
            trials.check(own, words[0])
        bar = functools.partial(progress_bar, progress, unit="step")
        paths = _stacked(
            _paths(trials, own, words, executor, functools.partial(bar, desc=str(name)))
            for name, own in methods.items()
        )
        scoring = functools.partial(bar, desc="scores")
        group = max(1, _MOST_LOSSES // (len(methods) * len(budgets) * (count + fresh)))
        parts = [
            _scores(trials, words[i : i + group], paths.points[:, i : i + group], scoring)
            for i in range(0, seeds, group)
        ]
    return _dataset(trials, list(methods), paths, *map(np.hstack, zip(*parts, strict=True)))


def _check_methods(methods: Mapping[str, Options], shared: Options) -> None:
    named = isinstance(methods, Mapping) and all(isinstance(m, Mapping) for m in methods.values())
    if not named or not methods:
        raise TypeError(
            "methods must give each name its options for minimize, as in "
            "{'stosag': {'estimator': 'stosag'}, 'model': {'method': 'surrogate'}}."
        )
    for name in _OF_ONE_RUN:
        if any(name in options for options in (shared, *methods.values())):
            raise TypeError(f"A method cannot have a {name}= of its own in a study. Leave it out.")
    if shared.get("constraints") and any("constraints" in own for own in methods.values()):
        raise TypeError(
            "A method's constraints= would replace those that the others must meet. Give "
            "constraints= to study_runs alone, or to each method."
        )


def _ensemble_sizes(problem: Problem, realisations: int, fresh: int | None) -> tuple[int, int]:
    """The sizes of a seed's own ensemble, and of its fresh one."""
    count = problem.realisation_count(1, realisations)
    fresh = None if fresh is None else whole_number("fresh", fresh, 1, _MOST_DRAWN)
    if (fixed := problem.fixed_size) is None:
        return count, fresh or _FRESH
    if count + (fresh or 1) > fixed:
        raise ValueError(
            f"The problem has {fixed} realisations, which is too few for {count} in a run and "
            f"{fresh or 'some'} fresh ones. Lower realisations= or fresh=."
        )
    return count, fresh or min(fixed - count, _FRESH)


def _pickled_run(function: bytes, settings: Callable[[], ExitStack], words: np.ndarray) -> Path:
    with settings():
        return cloudpickle.loads(function)(words)


def _stacked(parts: Iterable[PyTree]) -> PyTree:
    return jax.tree.map(lambda *each: np.stack(each), *parts)


def _mapped(function: Callable[..., PyTree], bar: Bar, *arrays: np.ndarray) -> PyTree:
    """`vmap(function)(*arrays)`, in calls that are short enough, on every core."""
    size = len(arrays[0])
    cpu = has_cpu_shape(default_platform())
    each = effort(jax.make_jaxpr(function)(*(array[0] for array in arrays)))
    most = int(np.clip(prompt_effort(cpu) / each, 1, _MOST_AT_ONCE))
    length = math.ceil(size / max(math.ceil(size / most), core_count() if cpu else 1))
    rows = np.resize(np.arange(size), (math.ceil(size / length), length))
    program = compiled(jax.vmap(function), *(array[rows[0]] for array in arrays), calls=len(rows))
    settings = callers_settings(x64=True)

    def run(chosen: np.ndarray) -> PyTree:
        with settings():
            return jax.device_get(program(*(array[chosen] for array in arrays)))

    with ThreadPoolExecutor(core_count()) as pool:
        parts = list(bar(iterable=pool.map(run, rows), total=len(rows)))
    return jax.tree.map(lambda *each: np.concatenate(each)[:size], *parts)


def _paths(
    trials: Trials, options: Options, words: np.ndarray, executor: Executor | None, bar: Bar
) -> Path:
    """One method's runs, stacked."""
    if trials.can_be_mapped(options):
        return _mapped(functools.partial(trials.traced, options), bar, words)
    run = functools.partial(trials.on_host, options)
    if executor is None:  # Threads would wait for Python's lock, and a simulator may not be safe.
        return _stacked(map(run, bar(iterable=words)))
    remote = functools.partial(_pickled_run, cloudpickle.dumps(run), callers_settings(x64=True))
    with closing(in_order(executor, remote, iter(words), slot_count(executor) or 64)) as ended:
        return _stacked(path for _, path in bar(iterable=ended, total=len(words)))


def _scores(
    trials: Trials, words: np.ndarray, points: np.ndarray, bar: Bar
) -> tuple[np.ndarray, np.ndarray]:
    """Each point's two scores, and its failures. A point that stays is scored once."""
    points = points.swapaxes(0, 1)
    moved = np.diff(points, axis=2, prepend=np.nan).any(-1)
    seeds = np.nonzero(moved)[0]
    if trials.in_jax:
        both = _mapped(trials.losses, bar, words[seeds], points[moved])
    else:
        both = _stacked(map(trials.losses, bar(iterable=words[seeds]), points[moved]))
    values = np.stack([trials.score(losses, seeds) for losses in both], -1)
    rows = np.cumsum(moved).reshape(moved.shape).swapaxes(0, 1) - 1
    return values[rows], (~np.isfinite(np.hstack(both))).sum(1)[rows]


def _dataset(
    trials: Trials, names: list[str], paths: Path, values: np.ndarray, failures: np.ndarray
) -> "xarray.Dataset":
    import xarray

    worst = -np.inf if trials.maximize else np.inf
    values = np.where(paths.feasible[..., None] & np.isfinite(values), values, worst)
    axes = RUN_AXES
    layout = trials.controls
    statuses = np.vectorize(lambda code: Status(code).name)(paths.status)
    variables = {
        "value": (axes, values[..., 0]),
        "fresh_value": (axes, values[..., 1]),
        "controls": ((*axes, "control"), paths.points[..., layout.order]),
        "failures": (axes, failures),
        "spent": (axes[:2], paths.spent),
        "status": (axes[:2], statuses),
        "feasible": (axes[:2], paths.feasible[..., -1]),
    }
    labels = {"method": names, "seed": np.arange(values.shape[1]), "evaluations": trials.budgets}
    labels |= {"control": layout.names} if layout.is_named else {}
    attributes = {
        "problem": trials.problem.name,
        "jaxenopt_version": __version__,
        "realisations": trials.realisations,
        "fresh": trials.fresh,
        "maximize": int(trials.maximize),
    }
    troubles = [
        f"{count} of the runs of {name} ended with {status}"
        for name, each in zip(names, statuses, strict=True)
        for status, count in zip(*np.unique(each, return_counts=True), strict=True)
        if Status[status] not in _SOUND
    ]
    if failures.any():
        troubles.append("the scores are charged for evaluations that failed: see `failures`")
    if troubles:
        warnings.warn(f"In this study, {', and '.join(troubles)}.", RuntimeWarning, stacklevel=3)
    return xarray.Dataset(variables, labels, attributes)
