"""The simulations that the model is fitted to. There is room for a fixed number."""

import numpy as np

from jaxenopt.optimisation.record.record import Simulated

_GULF, _GULF_IF_REPEATED = 100, 4  # In units of the range of all lower values.
_FAR = 40  # Times the distance of the latest points from the centre.


def rows_of(simulated: Simulated, chosen: np.ndarray | slice) -> Simulated:
    """Some of the simulations."""
    return Simulated(*(column[chosen] for column in simulated))


def joined(*parts: Simulated) -> Simulated:
    """All of the simulations."""
    return Simulated(*map(np.concatenate, zip(*parts, strict=True)))


def _penalties(indices: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Which values lie beyond a gulf, as a number that stands for failure does.

    A realisation that is always out there, at changing values, is merely unlike the others. One
    with a single value may be so too, and the model learns nothing but a level from that value.
    """
    order = np.argsort(values)[: np.isfinite(values).sum()]
    ranked, found = values[order], np.zeros(len(values), bool)
    if len(ranked) < 4:
        return found
    below, gaps = ranked[:-1] - ranked[0], np.diff(ranked)
    wide = (below > 0) & (gaps > _GULF_IF_REPEATED * below)
    for cut in 1 + np.flatnonzero(wide & (np.arange(len(gaps)) >= len(ranked) // 2)):
        beyond = order[cut:]
        repeated = len(set(indices[beyond].tolist())) > 1 and ranked[cut] == ranked[-1]
        if repeated or gaps[cut - 1] > _GULF * below[cut - 1]:
            for index in set(indices[beyond].tolist()):
                own = beyond[indices[beyond] == index]
                always = len(own) == (indices[order] == index).sum()
                unlike = np.ptp(values[own]) > 0 or (len(own) == 1 and not repeated)
                found[own] = not (always and unlike)
            if found.any():
                break
    return found


def screened(simulated: Simulated) -> np.ndarray:
    """The values, with NaN for the simulations that returned a penalty, of either sign."""
    values, indices = simulated.values, simulated.indices
    columns = [values[:, 0], *values[:, 1:].T, *-values[:, 1:].T]
    penalised = np.any([_penalties(indices, column) for column in columns], axis=0)
    return np.where(penalised[:, None], np.nan, values)


def trimmed(
    simulated: Simulated, room: int, latest: int, centre: np.ndarray, units: np.ndarray
) -> Simulated:
    """The `latest` simulations, and as many of the nearest others as there is `room` for."""
    distances = np.linalg.norm((simulated.points - centre) / units, axis=1)
    reach = distances[len(distances) - latest :].max(initial=0)
    distances[len(distances) - latest :] = -1
    nearest = np.argsort(distances.astype(np.float32), kind="stable")[: max(room, latest)]
    return rows_of(simulated, np.sort(nearest[distances[nearest] <= (_FAR * reach or np.inf)]))
