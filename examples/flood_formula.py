"""A waterflood in closed form, with constraints: 4 rates over 3 periods, and 10 realisations.

The most mean NPV is 31.647. With at most 160 injected in each period it is 29.461, and with a mean
of at most 60 for the produced water it is 27.402.
"""

import numpy as np
from scipy.optimize import LinearConstraint

import jaxenopt as eo

_random = np.random.default_rng(0)
REALISATIONS = 40e3 * np.exp(
    0.3 * _random.standard_normal(4) + 0.3 * _random.standard_normal((10, 4))
)
TOTALS = np.kron(np.eye(3), np.ones(4))  # Each period's total rate.


def simulate(capacities: np.ndarray, u: np.ndarray) -> dict[str, float]:
    rates, reserves = np.reshape(u, (3, 4)), 1.3 * capacities
    recovered = (reserves * (1 - np.exp(-np.cumsum(480 * rates, 0) / reserves))).sum(1)
    oil, injected = np.diff(recovered, prepend=0), 480 * rates.sum(1)
    cash = 300 * oil - 30 * (injected - oil) - (10 + 0.1 * rates.sum(1)) * injected
    discounts = 1.1 ** -(np.array([240, 720, 1200]) / 365)
    return {"npv": float(cash @ discounts / 1e6), "water": float((injected - oil).sum() / 1e3)}


def with_limited_rates(key: int = 0) -> eo.Result:
    limit, start = LinearConstraint(TOTALS, ub=160), np.full(12, 35.0)
    options = {"key": key, "lower": 0, "upper": 150, "budget": 200, "constraints": [limit]}
    return eo.maximize(eo.Simulator(simulate), REALISATIONS, start, objective="npv", **options)


def with_limited_water(key: int = 0) -> eo.Result:
    limit, start = eo.OutputConstraint("water", upper=60), np.full(12, 75.0)  # It gives 243.
    options = {"key": key, "lower": 0, "upper": 150, "budget": 300, "constraints": [limit]}
    return eo.maximize(eo.Simulator(simulate), REALISATIONS, start, **options)


if __name__ == "__main__":
    print(with_limited_rates(), with_limited_water(), sep="\n\n")
