"""Finds the problem or estimator that a word on the command line names."""

import functools
import runpy
import sys
from pathlib import Path
from typing import Any

from jaxenopt import problems
from jaxenopt.problems.problem import Problem

_PROBLEMS: dict[str, Any] = {
    "hermite": problems.hermite,
    "bilinear": problems.bilinear,
    "rosenbrock": problems.rosenbrock,
}


@functools.cache
def _run_file(path: Path) -> dict[str, Any]:
    # Its neighbours can be imported, as by a script. Its own functions go to workers by value.
    sys.path.insert(0, str(path.parent))
    try:
        return runpy.run_path(str(path), run_name="_jaxenopt_user_file")
    except Exception as error:
        raise ValueError(f"Running {path} raised {type(error).__name__}: {error}") from error


def forget_files() -> None:
    """Run each file again when it is next named, since it or its data may have changed."""
    _run_file.cache_clear()


def _from_file(word: str) -> Any:
    file, _, name = word.rpartition(":")
    path = Path(file).resolve()
    if not path.is_file():
        raise ValueError(f"There is no file {file}. Write FILE.py:NAME, as in mine.py:problem.")
    defined = _run_file(path)
    if name not in defined:
        raise ValueError(f"{file} defines no {name!r}. Put its variable's name after the colon.")
    return defined[name]


def find_problem(word: str) -> Problem:
    """A built-in problem, `rosenbrock:D`, or `FILE.py:NAME` for one or a function that makes it."""
    name, _, dimension = word.partition(":")
    if name == "rosenbrock" and dimension.isdecimal():
        return problems.rosenbrock(int(dimension))
    if word not in _PROBLEMS and ":" not in word:
        raise ValueError(
            f"Unknown problem {word!r}. Choose from {', '.join(_PROBLEMS)}, or write FILE.py:NAME."
        )
    found = _PROBLEMS.get(word) or _from_file(word)
    problem = found() if callable(found) else found
    if not isinstance(problem, Problem):
        raise TypeError(f"{word} must be an eo.Problem, but is {problem!r:.60}.")
    return problem


def find_estimator(word: str) -> Any:
    """A built-in estimator's name, or `FILE.py:NAME`."""
    return {word.rpartition(":")[2]: _from_file(word)} if ":" in word else word
