"""The sizes of the surrogate method's memory and rounds, and what they cost. It needs no SciPy."""

import math

from jaxenopt.optimisation.task.task import Task

MOST = 1000  # Controls, or realisations. The model's arrays grow with the square of both.
SCORE_EVERY = 4  # Perturbed simulations of each realisation, between two scores.
_ROUNDS = 20  # That a budget should pay for. More gained nothing.
# The memory has so many simulations for each control and for each realisation, within these limits.
# A fit's time grows as the cube of that.
_FOR_A_CONTROL, _FOR_A_REALISATION, _LEAST_MEMORY, _MOST_MEMORY = 20, 6, 60, 600


def memory_size(task: Task) -> int:
    """How many simulations the model is fitted to."""
    wanted = _FOR_A_CONTROL * task.controls.size + _FOR_A_REALISATION * task.count
    return max(min(wanted, _MOST_MEMORY), _LEAST_MEMORY, 3 * task.count)


def round_size(task: Task, count: int, spent: int) -> int:
    """A round's perturbed simulations, on so many realisations.

    The first finds a slope. After it, a small budget is cut into enough steps, even if a round then
    misses some realisations. A long run has larger rounds, to keep the fits few.
    """
    d, most = task.controls.size, min(memory_size(task) / 3, (task.budget or math.inf) / 4)
    if spent <= task.count:
        return int(max(min(d + 2, most), count, 2))
    if task.budget is None:
        return max(count * max(1, round(min(d / 3, most) / count)), 2)
    wanted = max(min(task.budget / _ROUNDS, max(count, d / 3)), d / 6, spent / _ROUNDS)
    return int(max(min(wanted, most), 2))


def expected_length(task: Task) -> tuple[int, int]:
    """About how many steps and simulations the whole run takes."""
    steps, spent, unscored = 0, task.count, 0
    while steps < min(task.steps or math.inf, 10_000) and spent < (task.budget or math.inf):
        size = round_size(task, task.count, spent)
        steps, unscored = (
            steps + 1,
            (unscored + size) * (unscored + size < SCORE_EVERY * task.count),
        )
        spent += size + task.count * (not unscored)
    return steps, task.budget or spent + task.count
