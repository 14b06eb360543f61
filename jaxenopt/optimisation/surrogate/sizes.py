"""The sizes of the surrogate method's memory and rounds, and what they cost. It needs no SciPy."""

import math

from jaxenopt.optimisation.task.task import Task

MOST = 1000  # Controls, or realisations. The model's arrays grow with the square of both.


def memory_size(task: Task) -> int:
    """How many simulations the model is fitted to."""
    return max(min(20 * task.controls.size + 6 * task.count, 600), 60, 3 * task.count)


def round_size(task: Task, count: int, spent: int) -> int:
    """A round's perturbed simulations, on so many realisations. Long runs have larger rounds."""
    d = task.controls.size
    wanted = d + 2 if spent <= task.count else max(d / 3, spent / 15)
    most = min(memory_size(task) / 3, (task.budget or math.inf) / 4)
    if task.budget is None and spent > task.count:  # Then larger rounds would not be fewer.
        wanted = d / 3
    return max(count * max(1, round(min(wanted, most) / count)), 2)


def expected_length(task: Task) -> tuple[int, int]:
    """About how many steps and simulations the whole run takes."""
    steps, spent, unscored = 0, task.count, 0
    while steps < min(task.steps or math.inf, 10_000) and spent < (task.budget or math.inf):
        size = round_size(task, task.count, spent)
        steps, unscored = steps + 1, (unscored + size) * (unscored + size < 5 * task.count)
        spent += size + task.count * (not unscored)
    return steps, task.budget or spent + task.count


def is_worth_it(task: Task) -> bool:
    """Whether the run is short and narrow enough for the model's own time to be some seconds."""
    steps, simulations = expected_length(task)
    work = steps * (0.15 + (min(memory_size(task), simulations) / 400) ** 2)
    return task.controls.size <= 150 and task.count <= MOST and work <= 100
