"""Which controls take only whole numbers."""

from collections.abc import Mapping

import numpy as np

from jaxenopt._types import PyTree
from jaxenopt.controls.controls import Controls
from jaxenopt.optimisation.task.bounds import Bounds


def integer_mask(controls: Controls, given: PyTree) -> np.ndarray:
    """In the flat order, from flags like the start, or from SciPy's one flag for each control."""
    if given is None:
        return np.zeros(controls.size, bool)
    if isinstance(given, Mapping) and isinstance(controls.given, Mapping):
        given = dict.fromkeys(controls.given, False) | dict(given)
    try:
        flags = np.asarray(controls.broadcast("integrality", given, absent=0.0))
    except ValueError:
        is_listed = isinstance(given, list | tuple | np.ndarray) and len(given) == controls.size
        if not is_listed or any(map(np.ndim, given)):
            raise ValueError(
                "integrality must be one number or match start, or hold a flag for each of the "
                f"{controls.size} controls, but it is {given!r:.80}."
            ) from None
        flags = np.asarray(given)[np.argsort(controls.order)]
    if not np.isin(flags, (0, 1)).all():
        raise ValueError(f"integrality takes True or False for each control, not {given!r:.80}.")
    return flags.astype(bool)


def _first(controls: Controls, broken: np.ndarray) -> tuple[str, int]:
    """The name and the flat position of the first such control."""
    place = int(broken[controls.order].argmax())
    return controls.names[place], int(controls.order[place])


def whole_bounds(controls: Controls, bounds: Bounds, integer: np.ndarray) -> Bounds:
    """With those of integer controls moved in to whole numbers."""
    lower = np.where(integer, np.ceil(bounds.lower) + 0.0, bounds.lower)
    upper = np.where(integer, np.floor(bounds.upper), bounds.upper)
    if (lower > upper).any():
        name, index = _first(controls, lower > upper)
        raise ValueError(
            f"{name} is an integer, but there is none from {bounds.lower[index]:g} to "
            f"{bounds.upper[index]:g}. Widen its bounds."
        )
    return Bounds(lower, upper)  # type: ignore[arg-type]


def check_whole(controls: Controls, start: np.ndarray, integer: np.ndarray) -> None:
    """Refuse a start that has a fraction in an integer control."""
    if (broken := integer & (start != np.round(start))).any():
        name, index = _first(controls, broken)
        raise ValueError(
            f"{name} is an integer, but starts at {start[index]:.10g}. Start at a whole number."
        )
