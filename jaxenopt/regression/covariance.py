"""The paper's three estimates of a cross-covariance."""

import jax.numpy as jnp
from jax import Array

from jaxenopt._checks import finite_array
from jaxenopt._jax.programs import call
from jaxenopt._types import Numbers
from jaxenopt.controls.labels import aligned, labels_along
from jaxenopt.regression.fit import centered


def cross_covariance(
    values: Numbers, us: Numbers, *, mean: Numbers | None = None, baseline: Numbers | None = None
) -> Array:
    """Estimate the covariance of f(u) with u.

    | Given | Estimate |
    | --- | --- |
    | neither | Σ f(uₙ)(uₙ − ū)ᵀ / (N − 1) |
    | `mean` | Σ f(uₙ)(uₙ − μ)ᵀ / N, which is usually noisier |
    | `mean` and `baseline` | Σ (f(uₙ) − f(μ))(uₙ − μ)ᵀ / N |

    Pandas arguments are matched by their labels.

    Args:
        values: f at each member: `(N,)` or `(N, objectives)`.
        us: The members, `(N, d)`.
        mean: The known mean μ. With it, one member is enough.
        baseline: f(μ).

    Returns:
        An array of shape `(d,)` or `(objectives, d)`.

    Examples:
        >>> print(eo.cross_covariance([1, 5], [[0], [2]]))
        [4.]
    """
    values = aligned("values", values, labels_along(us))
    mean = aligned("mean", mean, labels_along(us, -1))
    if getattr(values, "ndim", 0) == 2:
        baseline = aligned("baseline", baseline, labels_along(values, 1))
    values = finite_array("values", values)
    us = finite_array("us", us)
    if us.ndim != 2 or values.ndim not in (1, 2) or len(values) != len(us):
        raise ValueError(
            "Expected values of shape (N,) or (N, objectives) and us of shape (N, d), "
            f"but got {values.shape} and {us.shape}."
        )
    if len(us) < (2 if mean is None else 1):
        raise ValueError(f"Got {len(us)} members. Pass at least 2, or 1 and the known mean=.")
    if baseline is not None and mean is None:
        raise TypeError("baseline= is f(μ), so it needs the mean= that it was run at.")
    known = _shaped("mean", mean, us.shape[1:]), _shaped("baseline", baseline, values.shape[1:])
    return call(_cross_covariance, (), values, us, *known)


def _cross_covariance(
    values: Array, us: Array, mean: Array | None, baseline: Array | None
) -> Array:
    values = values.astype(us.dtype)
    if baseline is not None:
        values = values - baseline.astype(us.dtype)[None]
    if mean is None:
        values = centered(values, axis=0)
        anomalies = centered(us, axis=0)
        divisor = len(us) - 1
    else:
        anomalies = us - mean.astype(us.dtype)[None]
        divisor = len(us)
    return jnp.matmul(values.T, anomalies, precision="highest") / divisor


def _shaped(name: str, value: Numbers | None, shape: tuple[int, ...]) -> Array | None:
    array = None if value is None else finite_array(name, value)
    if array is not None and array.shape != shape:
        raise ValueError(f"{name} must have shape {shape}, but has shape {array.shape}.")
    return array
