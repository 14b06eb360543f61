"""Reads options as people type them, and finds the problem or estimator that a word names."""

import argparse
import functools
import math
import runpy
import sys
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from jaxenopt import problems
from jaxenopt._types import Keywords
from jaxenopt.estimators.catalogue import resolve
from jaxenopt.problems.problem import Problem
from jaxenopt.studies.settings import Named

# The built-in problems, with the most numbers that may follow their names.
_PROBLEMS = {"hermite": math.inf, "bilinear": 0, "rosenbrock": 1, "waterflood": 2, "channels": 2}


def count(text: str) -> int:
    """A whole number, which may be written as 1e6."""
    with suppress(ValueError):
        if float(text).is_integer():
            return int(float(text))
    raise argparse.ArgumentTypeError(f"{text!r} is not a whole number")


def plain_name(word: str) -> str:
    """A built-in name, from spellings such as StoSAG or two-sided."""
    return word.strip().lower().replace("-", "_").replace("generalised", "generalized")


def split(values: Sequence[str]) -> list[str]:
    """The words between commas. The name of an existing file may hold some."""
    words = []
    for value in values:
        file = value.rpartition(":")[0]
        kept = file if Path(file).is_file() else ""
        first, *rest = value.removeprefix(kept).split(",")
        words += [kept + first, *rest]
    return list(filter(None, map(str.strip, words)))


def separated(read: Callable[[str], object]) -> Keywords:
    """What makes an option a list, whose values have spaces or commas between them."""

    class Separated(argparse.Action):
        def __call__(self, _: object, options: object, values: Any, *__: object) -> None:  # type: ignore[override]
            try:
                setattr(options, self.dest, list(map(read, split(values))))
            except (ValueError, argparse.ArgumentTypeError) as error:
                raise argparse.ArgumentError(self, str(error)) from None

    return {"action": Separated, "nargs": "+"}


@functools.cache
def _run_file(path: Path) -> dict[str, Any]:
    # Its neighbours can be imported, as by a script. Its own functions go to workers by value.
    sys.path.insert(0, str(path.parent))
    try:
        return runpy.run_path(str(path), run_name="_jaxenopt_user_file")
    except Exception as error:
        raise ValueError(f"Running {path} raised {type(error).__name__}: {error}") from error


def _from_file(word: str) -> Any:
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


def _maker(name: str) -> Callable[..., Problem]:
    def channels(grid: int = 9, periods: int = 25) -> Problem:
        return problems.waterflood(grid, periods, geology="channels")

    return channels if name == "channels" else getattr(problems, name)


def _built_in(name: str, argument: str) -> Problem:
    parts = argument.split(",")
    if len(parts) > _PROBLEMS[name] or not all(part.strip().isdecimal() for part in parts):
        raise ValueError(
            f"{name} does not take {argument!r}. Write hermite:3 or hermite:2,3,5 for the orders, "
            "rosenbrock:20 for the number of controls, waterflood:15,4 for the grid and the "
            "periods, or bilinear."
        )
    numbers = list(map(int, parts))
    return _maker(name)(*([numbers] if name == "hermite" and numbers[1:] else numbers))


def find_problem(word: str) -> Problem:
    """A built-in problem, such as `hermite:3`, or `FILE.py:NAME` for one or for what makes it."""
    name, colon, argument = word.partition(":")
    if not looks_like_a_problem(word):
        raise ValueError(
            f"Unknown problem {word!r}. Choose from {', '.join(_PROBLEMS)}, or write FILE.py:NAME."
        )
    if colon and plain_name(name) in _PROBLEMS and not Path(name).is_file():
        return _built_in(plain_name(name), argument)
    found = _from_file(word) if colon else _maker(plain_name(name))
    problem = found() if callable(found) else found
    if not isinstance(problem, Problem):
        raise TypeError(f"{word} must be an eo.Problem, but is {problem!r:.60}.")
    return problem


def find_estimator(word: str) -> Named:
    """A built-in estimator's name, or `FILE.py:NAME`. Either may end in `:auto`."""
    rest, _, name = word.rpartition(":")
    if plain_name(name) == "auto" and rest and not Path(rest).is_file():
        label = rest.rpartition(":")[2] if ":" in rest else plain_name(rest)
        estimator = _from_file(rest) if ":" in rest else resolve(label)
        return {f"{label}:auto": functools.partial(estimator, reg="auto")}
    return {name: _from_file(word)} if rest else plain_name(word)
