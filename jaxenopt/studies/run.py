"""One problem's study: its checks, what it chooses if it is not told, and its course."""

import math
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

import jax
import numpy as np
from jax.typing import DTypeLike

from jaxenopt._checks import non_negative_scalar, one_of, real_array, single_key, whole_number
from jaxenopt._jax.programs import callers_settings, default_platform, once
from jaxenopt._jax.widths import in_64_bits, is_widened
from jaxenopt._parallel import ExecutorLike, checked_executor
from jaxenopt._storage import PathLike
from jaxenopt._types import KeyLike
from jaxenopt.estimators.catalogue import AnyEstimator, resolve
from jaxenopt.estimators.costs import CheapModel
from jaxenopt.estimators.members import plain
from jaxenopt.estimators.multilevel import two_level
from jaxenopt.evaluation.evaluator import BlackBox
from jaxenopt.problems.hermite import PAPER_ESTIMATORS, PAPER_REGS, PAPER_SEEDS
from jaxenopt.problems.problem import Problem, checked_problem
from jaxenopt.studies import dataset, inspection, schedule
from jaxenopt.studies.checkpoint import checkpointed, stored_settings
from jaxenopt.studies.layout import Job, Resources
from jaxenopt.studies.loss import Runtime
from jaxenopt.studies.settings import Named, Settings
from jaxenopt.studies.sweep import swept
from jaxenopt.studies.tally import Progress
from jaxenopt.studies.truth import TruthFinder
from jaxenopt.studies.workers import Worker

if TYPE_CHECKING:
    import xarray

Item = TypeVar("Item")

_PRECISION = 0.02  # It parts estimators whose errors differ by a tenth.
_SIZES = (2, 5, 10, 20, 50, 100, 200, 500, 1000)
_MOST_NUMBERS = 2**21  # In one ensemble of controls. More would not fit the default memory.
_FEWEST_SEEDS = 100
_EFFORT = 2**37  # It takes a minute or so.
_DEFAULT_CAP = 1_000_000
_MOST_SEEDS = 2**32 - 2**16  # Seeds have 32-bit indices, and the truth's draws take the last.


def sizes_around(d: int, realisations: int | None) -> list[int]:
    """Four round sizes, of which two are above d unless that would be too large."""
    above = sum(size <= d for size in _SIZES) + 2
    fitting = max(sum(size * d <= _MOST_NUMBERS for size in _SIZES), 1)
    step = realisations or 1
    sizes = _SIZES[: min(max(above, 4), fitting)][-4:]
    return sorted({math.ceil(size / step) * step for size in sizes})


def _affordable_seeds(settings: Settings, effort: float) -> int:
    """Where a study stops short of the precision, if the loss takes this effort for each seed."""
    rows = np.minimum(settings.sizes, settings.controls).astype(float)
    affordable = _EFFORT / (effort + rows @ settings.sizes * settings.controls)
    return int(np.clip(float(f"{affordable:.1g}"), _FEWEST_SEEDS, PAPER_SEEDS))


def _checked_precision(precision: float) -> float:
    share = real_array("precision", precision)
    if share.ndim or not 0 < share < 1:
        raise ValueError(
            f"precision is the standard error as a share of the RMS error, but got {precision}. "
            "Use one number between 0 and 1, such as 0.02 for 2%."
        )
    return float(share)


def _distinct(name: str, values: list[Item]) -> tuple[Item, ...]:
    if not values:
        raise ValueError(f"{name} is empty. Give at least one.")
    if repeated := [value for value in values if values.count(value) > 1]:
        remedy = "Name them in a dict" if name == "estimators" else "Give each once"
        raise ValueError(f"{name} holds {repeated[0]!r} twice. {remedy}.")
    return tuple(values)


def _checked_estimators(estimators: Named | Iterable[Named]) -> tuple[AnyEstimator, ...]:
    """Estimators from one, from a list, or from a mapping of names to them."""
    if isinstance(estimators, str | Mapping) or callable(estimators):
        estimators = [estimators]
    found: list[AnyEstimator] = []
    for item in estimators:
        named = item.items() if isinstance(item, Mapping) else [(None, item)]
        found += [resolve(estimator, name) for name, estimator in named]
    for function in (getattr(estimator, "function", None) for estimator in found):
        cheap = getattr(function, "keywords", {}).get("cheap")
        if getattr(function, "func", function) is two_level and not isinstance(cheap, CheapModel):
            raise TypeError(
                "A study must know the cheap model's cost. Pass "
                "functools.partial(eo.two_level, cheap=eo.CheapModel(f, cost=0.01))."
            )
    _distinct("estimators", [estimator.name for estimator in found])
    return tuple(found)


def _non_negative(name: str, each: str, values: Sequence[float]) -> tuple[float, ...]:
    return _distinct(name, [float(non_negative_scalar(each, n)) for n in np.atleast_1d(values)])


def _key_words(key: KeyLike) -> np.ndarray:
    words = np.asarray(jax.random.key_data(single_key(key)))
    if words.shape != (2,):
        raise TypeError("A study's key must be an integer, or of JAX's default kind.")
    return words


def _optional_count(name: str, value: int | None) -> int | None:
    return None if value is None else whole_number(name, value)


class Run:
    """`study` describes the options. Mistakes are refused here, before any costly work."""

    def __init__(
        self,
        problem: Problem,
        *,
        estimators: Named | Iterable[Named] | None,
        sizes: Sequence[int] | None,
        budgets: Sequence[int] | None,
        regs: Sequence[float] | None,
        sweep: Mapping[str, Sequence[float]] | None,
        seeds: int | None,
        precision: float | None,
        key: KeyLike,
        spreads: Sequence[float] | None,
        sampling: str | Sequence[str],
        group_size: int,
        center: bool,
        realisations: int | None,
        truth_over: str,
        blurred_truth: bool,
        truth_draws: int | None,
        coverage: bool | None,
        dtype: DTypeLike,
        memory: int | None,
        chunk_size: int | None,
        workers: int | None,
        executor: ExecutorLike | None,
        checkpoint: PathLike | None,
        overwrite: bool,
        progress: bool | None,
    ) -> None:
        problem = checked_problem(problem)
        precision = None if precision is None else _checked_precision(precision)
        executor = None if executor is None else checked_executor(executor)
        realisations = _optional_count("realisations", realisations)
        memory = _optional_count("memory", memory)
        workers = _optional_count("workers", workers)
        chunk = _optional_count("chunk_size", chunk_size)
        own = problem.study_defaults or {}
        if seeds is None:
            seeds = own.get("seeds") if precision is None else _DEFAULT_CAP
        seeds = None if seeds is None else whole_number("seeds", seeds, 2, _MOST_SEEDS)
        chunk = chunk and min(chunk, seeds or PAPER_SEEDS)
        begun = {} if checkpoint is None or overwrite else stored_settings(Path(checkpoint))
        if isinstance(problem.loss, BlackBox):  # Fewer digits would save nothing.
            dtype = begun.get("dtype", "float64")
        chosen = []
        if budgets is not None:
            if sizes is not None:
                raise TypeError("Give sizes= or budgets=, not both. A budget sets the sizes.")
            costly = np.atleast_1d(budgets).tolist()
            budgets = _distinct("budgets", [whole_number("A budget", n, 2, 2**31) for n in costly])
            sizes = [max(realisations or 2, 2)]  # Until the costs are known.
        if sizes is None:
            sizes = own.get("sizes", begun.get("sizes"))
        if sizes is None:
            sizes = sizes_around(len(problem.controls.root), realisations)
            chosen.append(f"sizes={sizes}")
        listed = np.atleast_1d(sizes).tolist()
        named = own.get("estimators", PAPER_ESTIMATORS) if estimators is None else estimators
        regs = own.get("regs", PAPER_REGS) if regs is None else regs
        if any(isinstance(reg, str) for reg in np.atleast_1d(regs).tolist()):
            raise TypeError(
                "regs must be numbers. For an estimator that finds its own λ, pass "
                "estimators={'auto': functools.partial(eo.stosag, reg='auto')}."
            )
        found = _checked_estimators(named)
        if coverage is None:
            fixed = (estimator.fixed.get("reg") for estimator in found)
            coverage = any(isinstance(reg, str) for reg in fixed)
        devices = jax.local_devices(backend=default_platform())
        callers = callers_settings(x64=True)

        with in_64_bits():
            settings = Settings(
                problem,
                found,
                _distinct("sizes", [whole_number("An ensemble size", n, 2) for n in listed]),
                _non_negative("regs", "reg (λ)", regs),
                _key_words(key),
                _distinct("sampling", list(map(str, sampling)))
                if np.ndim(sampling)
                else str(sampling),
                bool(center),
                realisations,
                one_of("truth_over", truth_over, ("distribution", "ensemble")),
                _optional_count("truth_draws", truth_draws),
                one_of("dtype", np.dtype(dtype).name, ("float32", "float64")),
                None if spreads is None else _non_negative("spreads", "A spread", spreads),
                whole_number("group_size", group_size, 2),
                bool(blurred_truth),
                bool(coverage),
                budgets,
            )
            if budgets:
                step = realisations or 1
                least = inspection.drawable(
                    settings, range(settings.sizes[0], max(budgets) + 1, step)
                )
                settings = settings._replace(sizes=(least or settings.sizes[0],))
            settings = settings.prepared()
            if box := settings.black_box and settings.black_box.box:
                workers = workers or 1  # It may not be safe for threads.
            resources = Resources.of(devices, workers, memory)
            shapes = inspection.trace_shapes(settings)
            if estimators is None:
                settings = inspection.without_unsuited(settings)
            if sweep:
                settings = swept(settings, sweep)
            if budgets:
                settings = inspection.within_budgets(settings, budgets)
            if box:  # As many seeds as fill its executor.
                chunk = chunk or math.ceil(box.slots / max(settings.sizes))
            # This refuses a size that is too large, before anything of that size is traced.
            Job(settings, shapes, memory, chunk, {}).allocate(resources)
            if is_widened():
                settings = inspection.as_in_32_bits(settings)
            inspection.check_gradients(settings)
            identity = inspection.study_identity(settings, shapes)
            costs = once((identity, "costs"), lambda: inspection.count_evaluations(settings))
            asked = (
                estimators is not None
                or "estimators" in own
                or "plain" in begun.get("estimators", ())
            )
            others = [estimator is not plain for estimator in settings.estimators]
            swamped = (
                2 * costs[others].sum() < costs.sum() and settings.problem.ensemble_mean is None
            )
            if swamped and not (asked or budgets or sweep):
                settings = settings.without("plain")
                costs = costs[others]
                identity = identity, "no plain"
                chosen.append("no plain, which would be most of the cost")
            promised = precision
            if seeds is None:
                affordable = _affordable_seeds(settings, shapes.effort * costs.sum())
                seeds = max(affordable, begun.get("seeds", 0))
                precision = _PRECISION
            # Errors with moderate tails take about 2 / precision² seeds.
            likely = (
                seeds if precision is None else math.ceil(min(seeds, 2 / precision / precision))
            )
            job = Job(settings, shapes, memory, chunk, {}, callers=callers).planned(costs, likely)
            runtime = Runtime(settings, devices[0], callers)
            finder = TruthFinder(runtime, identity, shapes, resources.threads)
        job = job._replace(corrected=finder.misses_a_slope())
        with runtime.entered():
            used = devices[: resources.threads]
            self._workers = [Worker(job, identity, each, resources) for each in used]
        self._job = job
        self._resources = resources
        self._executor = executor
        self._checkpoint = checkpoint
        self._overwrite = overwrite
        self._save_if_due: Callable[[], None] = lambda: None
        self._progress = progress
        self._precision = precision
        self._promised = promised
        self._costs = costs.copy()
        self._controls = problem.controls
        self._failed_before = box.failures if box else 0
        self.settings = settings
        self.finder = finder
        self.state = Progress.of_no_seeds(settings, finder.start)
        self.seeds = seeds
        self._chosen = chosen
        self.objectives = dataset.objective_names(settings, shapes.objectives)
        # What another problem needs, to be studied alike.
        self.choices = {
            "estimators": [e for e in found if e.name in settings.given_names],
            "sizes": None if budgets else settings.sizes,
            "regs": settings.regs,
        }

    @property
    def chosen(self) -> list[str]:
        """What the study chose, in words."""
        seeds = f"precision={self._precision}, with at most {self.seeds:,} seeds"
        return self._chosen + [seeds] * (self._precision != self._promised)

    def announce(self) -> None:
        """Say what a simulator will cost."""
        if self.settings.black_box:
            cost = math.ceil(self._costs.sum())
            truth = self.finder.simulations(self.seeds, cost)
            counts = f"{self.seeds * cost:,} simulations, and its truth up to {truth:,}"
            print(f"The study takes up to {counts} more.", file=sys.stderr)

    def advance(self, stack: ExitStack, exactly: int | None = None) -> None:
        """Run as many seeds as were asked for, or else these. The stack holds the checkpoint."""
        state = self.state
        seeds = exactly or self.seeds
        if self._checkpoint and not exactly:
            given = Path(self._checkpoint), self._workers[0], state, seeds, self._overwrite
            self._save_if_due = stack.enter_context(checkpointed(*given))
        goals: Iterable[int] = [seeds]
        if self._precision and not exactly:
            goals = dataset.until_precise(self.settings, state, self._precision, seeds)
        with ExitStack() as running:
            if self._executor is None:
                for worker in self._workers if min(state.done) < seeds else ():
                    running.enter_context(worker.compiling_ahead())
                pool = running.enter_context(schedule.local_pool(self._workers, self._resources))
            else:
                pool = schedule.remote_pool(self._executor, self._job)
            cost = math.ceil(self._costs.sum())
            rest = self.finder, pool, cost, self._save_if_due, self._progress
            schedule.advance(self._job, state, goals, *rest)

    def result(self, batches: int) -> tuple["xarray.Dataset", list[str]]:
        """The dataset, with so many batches of seeds, and what to warn of."""
        errors = dataset.to_dataset(self.settings, self.state, self._costs, self._controls, batches)
        troubles = list(self.finder.troubles(self.state.truth))
        box = self.settings.black_box and self.settings.black_box.box
        if box and box.failures > self._failed_before:
            troubles.append(
                f"{box.failures - self._failed_before:,} simulations failed, and the estimators "
                f"left them out. The first error: {box.first_error}"
            )
        if self._promised:
            troubles += dataset.shortfall(self.settings, self.state, self._promised)
        return errors, [*troubles, *dataset.troubles(errors)]
