"""`study`, which measures estimators' errors over many seeds, and the truth that it aims at."""

import inspect
import sys
import warnings
from collections.abc import Hashable, Iterable, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jax.typing import DTypeLike

from jaxenopt._checks import is_traced, whole_number
from jaxenopt._parallel import ExecutorLike
from jaxenopt._storage import PathLike
from jaxenopt._types import KeyLike, Keywords, PyTree
from jaxenopt.controls.controls import restored
from jaxenopt.problems.hermite import hermite
from jaxenopt.problems.problem import Problem, altered, checked_problem
from jaxenopt.sampling.gaussian import structure_of
from jaxenopt.studies import dataset
from jaxenopt.studies.run import Run
from jaxenopt.studies.settings import Named

if TYPE_CHECKING:
    import xarray


def _runs(problems: Mapping[Hashable, Problem], options: Keywords) -> list[Run]:
    """One for each problem, with the same choices."""
    kinds = {isinstance(label, str) for label in problems}
    if len(kinds) != 1 or np.array(list(problems)).ndim != 1:
        raise ValueError(
            "Give at least one problem, and label them all by names or all by numbers."
        )
    listed = list(map(checked_problem, problems.values()))

    def run(place: int, problem: Problem, **changes: PyTree) -> Run:
        if place and options["checkpoint"]:
            path = Path(options["checkpoint"])
            changes["checkpoint"] = path.with_stem(f"{path.stem}.{place + 1}")
        return Run(problem, **options | changes)

    widest = int(np.argmax([len(problem.controls.root) for problem in listed]))
    first = run(widest, listed[widest])
    shared = {"study_defaults": listed[widest].study_defaults}
    runs = [
        first if place == widest else run(place, altered(problem, **shared), **first.choices)
        for place, problem in enumerate(listed)
    ]
    affordable = min(each.seeds for each in runs)  # All get the same, so the costliest decides.
    for each in runs:
        each.seeds = affordable
    names = [run.objectives for run in runs]
    if any(len(own) != len(names[0]) or (own[1:] and set(own) != set(names[0])) for own in names):
        raise ValueError(
            f"The problems have different objectives: {names!r:.200}. Give them the same "
            "objectives=, or study them apart."
        )
    return runs


def study(
    problem: Problem
    | Mapping[str, Problem]
    | Mapping[float, Problem]
    | list[Problem]
    | None = None,
    *,
    estimators: Named | Iterable[Named] | None = None,
    sizes: Sequence[int] | None = None,
    budgets: Sequence[int] | None = None,
    regs: Sequence[float] | None = None,
    sweep: Mapping[str, Sequence[float]] | None = None,
    seeds: int | None = None,
    precision: float | None = None,
    key: KeyLike = 0,
    spreads: Sequence[float] | None = None,
    sampling: str | Sequence[str] = "random",
    group_size: int = 2,
    center: bool = True,
    realisations: int | None = None,
    truth_over: str = "distribution",
    blurred_truth: bool = True,
    truth_draws: int | None = None,
    coverage: bool | None = None,
    dtype: DTypeLike = "float64",
    memory: int | None = None,
    chunk_size: int | None = None,
    workers: int | None = None,
    executor: ExecutorLike | None = None,
    checkpoint: PathLike | None = None,
    overwrite: bool = False,
    progress: bool | None = None,
) -> "xarray.Dataset":
    """Measure estimators' errors against the true gradient.

    What is not given comes from the problem's `study_defaults`, as the paper's settings do.
    Otherwise the study chooses, and says so on stderr. A checkpoint keeps its first choices.
    All estimators see the same draws, which depend only on `key`, the seed's index and the size.
    The options from `memory` on change the results by rounding alone.

    Args:
        problem: A `Problem`. By default, `problems.hermite()`. A list of them, or a dict by names
            or numbers, adds a `problem` axis. They get the same options, and the same draws where
            their shapes agree. What is left to choose is chosen for the one with most controls.
        estimators: Names, estimators, or your own functions of `(loss, xs, us)`, which are given
            `reg`, `mean` and `x_mean` if they take them, and a `key` if they need one. A dict gives
            them names. By default the paper's ten, less any that the problem cannot run, and less
            `plain` if it would take more evaluations than the others together. One of the ten,
            `average_gradient`, uses exact derivatives, and is only a yardstick.
        sizes: The ensemble sizes N. For a grouped estimator, the number of groups. By default, four
            around the number of controls.
        budgets: In place of `sizes`, numbers of evaluations. Each estimator gets the largest N
            that it can pay for. The result has a `budget` axis, and `size` holds those N. Where an
            estimator can pay for none, N is 0 and its scores are NaN.
        regs: The values of the Tikhonov λ. By default, the paper's nine from 0.01 to 5. An
            estimator can keep its own, as in `functools.partial(eo.stosag, reg="auto")`.
        sweep: Numbers for settings of the estimators, as in `{"length": [1.0, 3.0]}`. Each adds an
            axis. A setting is a field of `settings=`, a plain function's keyword, or `truncate`.
            An estimator that lacks it runs once, and has the same scores along that axis.
        seeds: How many ensembles to draw at each size. With `precision` it is the most to draw, by
            default a million, and reaching it gives a warning. With neither, the study stops at a
            precision of 0.02 or at 10,000 seeds, or at as few as 100 if it is costly.
        precision: Draw seeds until every `rmse_se` is at most this share of its `rmse`, such as
            0.02. Both are those of the mean over the controls, at the best λ, as in `best_reg`.
        key: An integer or a JAX key.
        spreads: Factors on the controls' spread. They add a `spread` axis, and share their draws.
        sampling: A scheme of `Gaussian.sample`, for the controls. A list adds a `sampling` axis.
        group_size: The points in each group of `generalized_stosag`, `hybrid` and `average_lls`.
        center: Whether the controls are centred on their mean.
        realisations: M, if it is not to follow the size.
        truth_over: `"distribution"` of x, or each seed's own `"ensemble"`.
        blurred_truth: Whether the truth is averaged over u too, at each spread. If not, it is the
            gradient at the controls' mean.
        truth_draws: Gradients to average where there is no closed form: in all, or for each member
            if the truth is over the ensemble. By default a costly loss gets only as many as the
            seeds need. For a given truth, it is the most draws to check that with.
        coverage: Whether to find `covered`, the share of estimates within 1.96 stated standard
            errors of the truth. It takes longer, so by default only if one has `reg="auto"`.
        dtype: The estimators' precision, whatever JAX's default. Sums are always float64. A loss
            is given 32 bits if it fails with 64, or if they change it and `jax_enable_x64` is off.
            A `Simulator`'s study is in float64.
        memory: The bytes that the arrays may take in each process. By default 1 GiB, or up to
            90% of what each GPU has free. If an allocation fails, the study goes on with less.
        chunk_size: Seeds in one compiled call. By default it follows from `memory`.
        workers: Local threads. By default one for each core or GPU, or one for a `Simulator`.
        executor: A `concurrent.futures` executor or a Dask client, to run on instead.
        checkpoint: A file to save progress in. If it exists, the study resumes or is extended.
            Further problems get files beside it, such as `study.2.npz` for `study.npz`.
        overwrite: Start afresh, and replace the checkpoint.
        progress: Whether to show a progress bar. By default, once the study has taken a while.
            False also hides what it chose, and what a `Simulator` will cost.

    Returns:
        An `xarray.Dataset`. `rmse`, `bias` and `std` are over (objective, estimator, size, reg,
        control), and `angle`, in degrees, lacks the control. `within` is the share of seeds
        whose angle is under each of a few `degrees`. Each has a standard error, such as `rmse_se`.
        `failures` counts the seeds left out because their estimate was not finite,
        `evaluations` is what one objective's gradient costs, with any `CheapModel`'s share, and
        `truth` has its `truth_se`.
        Those that end in `_by_batch` give `best_reg` and `compare` their standard errors.

    Examples:
        >>> errors = eo.study(eo.problems.hermite(1), estimators=["stosag"], sizes=[10], regs=[0])
        >>> print(errors.rmse.max().item() < 1e-12, errors.evaluations.item())
        True 20
    """
    options = {name: value for name, value in locals().items() if name != "problem"}
    given: PyTree = dict(enumerate(problem)) if isinstance(problem, list | tuple) else problem
    is_several = isinstance(given, Mapping)
    problems = given if is_several else {"": hermite() if given is None else given}
    runs = _runs(problems, options)
    if progress is not False:
        if chosen := max((run.chosen for run in runs), key=len):
            print(f"The study chose {'; '.join(chosen)}.", file=sys.stderr)
        for run in runs:
            run.announce()
    with ExitStack() as stack:
        for run in runs:
            run.advance(stack)
        most = max(max(run.state.done) for run in runs)  # Only the same seeds make pairs.
        for run in runs:
            if min(run.state.done) < most:
                run.advance(stack, most)
    batches = min(run.state.cases[0].tally.counts.shape[-1] for run in runs)
    parts, troubles = zip(*(run.result(batches) for run in runs), strict=True)
    for label, own in zip(problems, troubles, strict=True):
        for trouble in own:
            where = f"Problem {label!r}: " * (len(runs) > 1)
            warnings.warn(where + trouble, RuntimeWarning, stacklevel=2)
    return dataset.joined(parts, list(problems)) if is_several else parts[0]


class TrueGradient(NamedTuple):
    """What `true_gradient` returns, in NumPy arrays of float64.

    Attributes:
        gradient: `(d,)`, `(objectives, d)` or a pytree, as an estimator gives it.
        standard_error: Like it. It is zero for a closed form.
    """

    gradient: PyTree
    standard_error: PyTree


def true_gradient(
    problem: Problem, *, key: KeyLike = 0, draws: int | None = None, blurred_truth: bool = True
) -> TrueGradient:
    """The gradient that a study scores against: the mean over x and over the controls' spread.

    It is found as in a study, so a given `truth=` is checked, and a jump is allowed for. It is no
    JAX function, so call it once, before any `jit` or `grad` that uses its result.

    Args:
        problem: A `Problem`.
        key: An integer or a JAX key.
        draws: The gradients to average. By default a million for a cheap loss. A costly one gets
            enough for an error of 1%, or about a minute's work, and a `Simulator` only a few.
        blurred_truth: False for the gradient at the controls' mean.

    Examples:
        >>> print(eo.true_gradient(eo.problems.hermite(2)).gradient)
        [-16.  -8.   0.   8.  16.]
    """
    if is_traced(problem):
        raise TypeError("true_gradient is no JAX function. Call it before jit or grad.")
    _, *defaults = inspect.signature(study).parameters.values()
    options: Keywords = {each.name: each.default for each in defaults}
    options |= {"estimators": ["paired"], "sizes": [10], "seeds": 2, "key": key}
    options["blurred_truth"] = blurred_truth
    options["truth_draws"] = None if draws is None else whole_number("draws", draws)
    finder = Run(problem, **options).finder
    truth = finder.alone()
    for trouble in finder.troubles(truth):
        warnings.warn(trouble, RuntimeWarning, stacklevel=2)
    parts = (part[0, 0] if part.shape[1] == 1 else part[0] for part in (truth.value, truth.error))
    return TrueGradient(*(restored(structure_of(problem.controls), part) for part in parts))
