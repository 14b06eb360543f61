"""Finds the problem or estimator that a word on the command line names."""

import functools
import runpy
import sys
from collections.abc import Callable
from pathlib import Path

from jaxenopt import problems
from jaxenopt._types import PyTree
from jaxenopt.cli.words import plain_name
from jaxenopt.problems.problem import Problem
from jaxenopt.studies.settings import Named

_PROBLEMS: dict[str, Callable[..., Problem]] = {
    "hermite": problems.hermite,
    "bilinear": problems.bilinear,
    "rosenbrock": problems.rosenbrock,
    "waterflood": problems.waterflood,
}


@functools.cache
def _run_file(path: Path) -> dict[str, PyTree]:
    # Its neighbours can be imported, as by a script. Its own functions go to workers by value.
    sys.path.insert(0, str(path.parent))
    try:
        return runpy.run_path(str(path), run_name="_jaxenopt_user_file")
    except Exception as error:
        raise ValueError(f"Running {path} raised {type(error).__name__}: {error}") from error


def forget_files() -> None:
    """Run each file again when it is next named, since it or its data may have changed."""
    _run_file.cache_clear()


def _from_file(word: str) -> PyTree:
    file, _, name = word.rpartition(":")
    path = Path(file).resolve()
    if not path.is_file():
        raise ValueError(f"There is no file {file}. Write FILE.py:NAME, as in mine.py:problem.")
    defined = _run_file(path)
    if name not in defined:
        raise ValueError(f"{file} defines no {name!r}. Put its variable's name after the colon.")
    return defined[name]


def looks_like_a_problem(word: str) -> bool:
    """Whether `find_problem` would know what to do with it."""
    return ":" in word or plain_name(word) in _PROBLEMS


def _built_in(name: str, argument: str) -> Problem:
    numbers = [int(part) for part in argument.split(",") if part.strip().isdecimal()]
    allowed = {"hermite": len(numbers), "rosenbrock": 1, "waterflood": min(len(numbers), 2)}.get(
        name, 0
    )
    if not 0 < len(numbers) == allowed == len(argument.split(",")):
        raise ValueError(
            f"{name} does not take {argument!r}. Write hermite:3 or hermite:2,3,5 for the orders, "
            "rosenbrock:20 for the number of controls, waterflood:15,4 for the grid and the "
            "periods, or bilinear."
        )
    return _PROBLEMS[name](*([numbers] if name == "hermite" and numbers[1:] else numbers))


def find_problem(word: str) -> Problem:
    """A built-in problem, such as `hermite:3`, or `FILE.py:NAME` for one or for what makes it."""
    name, colon, argument = word.partition(":")
    if not looks_like_a_problem(word):
        raise ValueError(
            f"Unknown problem {word!r}. Choose from {', '.join(_PROBLEMS)}, or write FILE.py:NAME."
        )
    if colon and plain_name(name) in _PROBLEMS and not Path(name).is_file():
        return _built_in(plain_name(name), argument)
    found = _from_file(word) if colon else _PROBLEMS[plain_name(name)]
    problem = found() if callable(found) else found
    if not isinstance(problem, Problem):
        raise TypeError(f"{word} must be an eo.Problem, but is {problem!r:.60}.")
    return problem


def find_estimator(word: str) -> Named:
    """A built-in estimator's name, or `FILE.py:NAME`."""
    return {word.rpartition(":")[2]: _from_file(word)} if ":" in word else plain_name(word)
