"""`study_runs`: optimisers compared over many seeds."""

import functools
import warnings
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager, nullcontext
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxenopt._checks import has_64_bits, typed_key, whole_number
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
from jaxenopt.evaluation.binding import precision_for
from jaxenopt.evaluation.evaluator import BlackBox, with_names
from jaxenopt.evaluation.pairs import pairs_at
from jaxenopt.evaluation.realisations import with_float_dtype
from jaxenopt.optimisation.ask_tell import AskTell
from jaxenopt.optimisation.methods import traceable_method
from jaxenopt.optimisation.minimize import maximize, minimize
from jaxenopt.optimisation.record.result import Result
from jaxenopt.optimisation.task.task import Task, TaskOptions
from jaxenopt.problems.problem import Problem, checked_problem, columns_of_x
from jaxenopt.status import Status
from jaxenopt.studies.estimates import seed_keys

if TYPE_CHECKING:
    import xarray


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


_FRESH = 100
_MOST_BUDGETS = 20  # At which the runs are scored.
_MOST_AT_ONCE = 2**12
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
        `status` and `feasible` tell how the run ended. `compare` takes it. Select a method with a
        dict, as in `runs.sel({"method": "stosag"})`, since `sel` has a `method=` of its own.

    Examples:
        >>> problem, methods = eo.problems.rosenbrock(2), {"model": {"method": "surrogate"}}
        >>> runs = eo.study_runs(problem, [0.0, 0.0], methods=methods, budget=50, seeds=3)
        >>> runs.fresh_value.shape
        (1, 3, 5)
    """
    _check_methods(methods, options)
    executor = None if executor is None else checked_executor(executor)
    words = np.asarray(jax.random.key_data(seed_keys(key, whole_number("seeds", seeds, 2))))
    count, fresh = _ensemble_sizes(checked_problem(problem), realisations, fresh)
    budget = whole_number("budget", budget, count)
    budgets = np.append(
        np.arange(count, budget, count * -(-budget // (count * _MOST_BUDGETS))), budget
    )
    with precision_for(problem.loss, start):
        trials = Trials(problem, start, options, bool(maximize), count, fresh, budgets)
        for own in methods.values():
            trials.check(own, words[0])
        found = []
        with progress_bar(progress, total=2 * len(methods) * len(words), unit="step") as bar:
            for name, own in methods.items():
                bar.set_description(str(name))
                path = _paths(trials, own, words, executor, bar.update)
                found.append((path, *_scores(trials, words, path.points, bar.update)))
    return _dataset(trials, list(methods), *jax.tree.map(lambda *each: np.stack(each), *found))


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


def _ensemble_sizes(problem: Problem, realisations: int, fresh: int | None) -> tuple[int, int]:
    """The sizes of a seed's own ensemble, and of its fresh one."""
    count = problem.realisation_count(1, realisations)
    fresh = None if fresh is None else whole_number("fresh", fresh)
    if (fixed := problem.fixed_size) is None:
        return count, fresh or _FRESH
    if count + (fresh or 1) > fixed:
        raise ValueError(
            f"The problem has {fixed} realisations, which is too few for {count} in a run and "
            f"{fresh or 'some'} fresh ones. Lower realisations= or fresh=."
        )
    return count, fresh or min(fixed - count, _FRESH)


@contextmanager
def _results(
    executor: Executor | None, function: Callable[[PyTree], PyTree], jobs: list[PyTree]
) -> Iterator[Iterator[PyTree]]:
    """The jobs' results in order. By default each core has a thread."""
    wide, settings = has_64_bits(), callers_settings()

    def here(job: PyTree) -> PyTree:
        with jax.enable_x64(wide), settings():
            return jax.device_get(function(job))

    with ExitStack() as stack:
        if executor is None:
            run, executor = here, ThreadPoolExecutor(core_count())
            stack.callback(executor.shutdown, cancel_futures=True)
        else:
            run = functools.partial(_elsewhere, cloudpickle.dumps(function), wide)
        ended = in_order(executor, run, iter(jobs), slot_count(executor) or 64)
        yield (result for _, result in stack.enter_context(closing(ended)))


def _elsewhere(function: bytes, wide: bool, job: PyTree) -> PyTree:
    with jax.enable_x64(wide):
        return cloudpickle.loads(function)(job)


def _mapped(
    function: Callable[..., PyTree],
    arrays: tuple[np.ndarray, ...],
    advance: Callable[[float], object],
) -> PyTree:
    """`vmap(function)(*arrays)`, in calls that are short enough, on every core."""
    size, cpu = len(arrays[0]), has_cpu_shape(default_platform())
    each = effort(jax.make_jaxpr(function)(*(array[0] for array in arrays)))
    most = min(prompt_effort(cpu) / each, _MOST_AT_ONCE)
    calls = max(-(-size // max(int(most), 1)), min(core_count(), size) if cpu else 1)
    rows = np.resize(np.arange(size), (calls, -(-size // calls)))
    rows = rows[: -(-size // rows.shape[1])]
    program = compiled(jax.vmap(function), *(array[rows[0]] for array in arrays), calls=len(rows))
    parts = []
    with _results(None, lambda chosen: program(*(a[chosen] for a in arrays)), list(rows)) as found:
        for part in found:
            parts.append(part)
            advance(1 / len(rows))
    return jax.tree.map(lambda *each: np.concatenate(each)[:size], *parts)


def _paths(
    trials: Trials,
    options: Options,
    words: np.ndarray,
    executor: Executor | None,
    update: Callable[[int], object],
) -> Path:
    """One method's runs, stacked."""
    advance = _in_shares(update, len(words))
    if trials.can_be_mapped(options):
        return _mapped(functools.partial(trials.traced, options), (words,), advance)
    run, paths = functools.partial(trials.on_host, options), []
    # Threads would only wait for Python's lock, and a simulator may not be safe for them.
    with (
        _results(executor, run, list(words)) if executor else nullcontext(map(run, words)) as found
    ):
        for path in found:
            paths.append(path)
            advance(1 / len(words))
    return jax.tree.map(lambda *each: np.stack(each), *paths)


def _in_shares(update: Callable[[int], object], total: int) -> Callable[[float], None]:
    """Moves a bar by shares of so many whole steps."""
    done = [0.0]

    def advance(share: float) -> None:
        done.append(done[-1] + share * total)
        update(round(done[-1]) - round(done.pop(0)))

    return advance


def _scores(
    trials: Trials, words: np.ndarray, points: np.ndarray, update: Callable[[int], object]
) -> tuple[np.ndarray, np.ndarray]:
    """The `(seeds, budgets, 2)` scores, and the failures. A point that stays is scored once."""
    moved = np.ones(points.shape[:2], bool)
    moved[:, 1:] = (points[:, 1:] != points[:, :-1]).any(-1)
    pairs, advance = (words[np.nonzero(moved)[0]], points[moved]), _in_shares(update, len(words))
    if trials.in_jax:
        values, failures = _mapped(trials.scores, pairs, advance)
    else:
        found = [
            (trials.scores(*pair), advance(1 / moved.sum()))[0] for pair in zip(*pairs, strict=True)
        ]
        values, failures = map(np.stack, zip(*found, strict=True))
    return values[np.cumsum(moved).reshape(moved.shape) - 1], failures.sum()


def _dataset(
    trials: Trials, names: list[str], paths: Path, values: np.ndarray, failures: np.ndarray
) -> "xarray.Dataset":
    import xarray

    axes, layout = ("method", "seed", "evaluations"), trials.controls
    statuses = np.vectorize(lambda code: Status(code).name)(paths.status)
    variables = {
        "value": (axes, values[..., 0]),
        "fresh_value": (axes, values[..., 1]),
        "controls": ((*axes, "control"), paths.points[..., layout.order]),
        "spent": (axes[:2], paths.spent),
        "status": (axes[:2], statuses),
        "feasible": (axes[:2], paths.feasible),
    }
    labels = {"method": names, "seed": np.arange(values.shape[1]), "evaluations": trials.budgets}
    labels |= {"control": layout.names} if layout.is_named else {}
    about = {"problem": trials.problem.name, "jaxenopt_version": __version__}
    sizes = {"realisations": trials.realisations, "fresh": trials.fresh}
    troubles = [
        f"{count} of the runs of {name} ended with {status}"
        for name, each in zip(names, statuses, strict=True)
        for status, count in zip(*np.unique(each, return_counts=True), strict=True)
        if Status[status] not in _SOUND
    ]
    troubles += [f"{n} runs ended infeasible" for n in [(~paths.feasible).sum()] if n]
    troubles += [f"the scores leave out {n} evaluations that failed" for n in [failures.sum()] if n]
    if troubles:
        warnings.warn(f"In this study, {', and '.join(troubles)}.", RuntimeWarning, stacklevel=3)
    return xarray.Dataset(variables, labels, about | sizes | {"maximize": int(trials.maximize)})
