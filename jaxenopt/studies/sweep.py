"""`sweep=`: an estimator becomes a variant for each combination of its settings' values."""

import itertools
from collections.abc import Mapping, Sequence

import jax
import numpy as np

from jaxenopt._checks import finite_array
from jaxenopt.estimators.catalogue import AnyEstimator, resolve, settings_of, with_settings
from jaxenopt.studies.inspection import is_traceable
from jaxenopt.studies.settings import Settings, Variant

_TAKEN = {
    "problem", "sampling", "spread", "objective", "estimator", "size", "budget", "control", "batch",
    "degrees", "rmse", "bias", "std", "angle", "within", "covered", "failures", "evaluations",
    "truth",
}  # fmt: skip


def _values(name: str, given: Sequence[float]) -> tuple[float, ...]:
    values = finite_array(f"The sweep of {name}", given)
    if values.ndim != 1 or len(set(values.tolist())) < max(len(values), 1):
        raise ValueError(f"The sweep of {name} must list different numbers, not {given!r:.60}.")
    if name == "reg":
        raise ValueError("A study has an axis of λ already. Give its values as regs=.")
    if name in _TAKEN:
        raise ValueError(f"A study has its own {name!r}, so rename the setting to sweep it.")
    return tuple(np.asarray(given).tolist())


def swept(settings: Settings, sweep: Mapping[str, Sequence[float]]) -> Settings:
    """The settings with each estimator's variants in its place."""
    if not isinstance(sweep, Mapping):
        raise TypeError(f"sweep must be a dict such as {{'length': [1, 3]}}, not {sweep!r:.60}.")
    axes = {name: _values(name, values) for name, values in sweep.items()}
    known = sorted({name for e in settings.estimators for name in settings_of(e)})
    for name in axes.keys() - set(known):
        raise ValueError(
            f"No estimator here has a setting {name!r} to sweep. They have {known}, besides any "
            "that functools.partial has fixed."
        )
    estimators: list[AnyEstimator] = []
    variants: list[Variant] = []
    for given in settings.estimators:
        own = [name for name in axes if name in settings_of(given)]
        chosen = [
            dict(zip(own, values, strict=True))
            for values in itertools.product(*map(axes.get, own))  # type: ignore[arg-type]
        ]
        family = [
            resolve(with_settings(given, each), f"{given.name} {each}") if each else given
            for each in chosen
        ]
        # A setting that is static, or that shapes an array, needs a trace for each value.
        structures = {jax.tree.structure(getattr(e, "settings", None)) for e in family}
        together = len(structures) == 1 < len(family) and is_traceable(settings, given, chosen[0])
        estimators += family
        variants += [
            Variant(e.name, given.name, each, together)
            for e, each in zip(family, chosen, strict=True)
        ]
    return settings._replace(estimators=tuple(estimators), sweep=axes, variants=tuple(variants))
