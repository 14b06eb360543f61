"""`Request`: a user's arguments, checked, and set against what a checkpoint was made with."""

import json
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from pathlib import Path
from typing import cast

import jax
import numpy as np

from jaxenopt import _storage
from jaxenopt._checks import on_device, single_key
from jaxenopt._types import Json, KeyLike, PyTree
from jaxenopt.evaluation.binding import precision_for
from jaxenopt.optimisation.method import Method
from jaxenopt.optimisation.methods import OPTIONS, choose_method, given_options
from jaxenopt.optimisation.record.checkpoint import Checkpoint
from jaxenopt.optimisation.record.record import Ended, Proposed, Record
from jaxenopt.optimisation.task import constraints, risk
from jaxenopt.optimisation.task.task import Limits, Task, split_options
from jaxenopt.optimisation.telling import earlier_entries
from jaxenopt.simulators.bridge import SimulatorEvaluator
from jaxenopt.simulators.realisations import Realisations
from jaxenopt.simulators.simulator import Simulator

_THE_CALLER = Simulator(lambda *_: np.nan)  # It stands for whoever simulates, and is never run.
_NAMING_OUTPUTS = ("objective", "constraints")


def _check_limits(path: Path, then: Limits, now: Limits, spent: tuple[int, int]) -> None:
    for name, old, new, used in zip(("budget", "steps"), then, now, spent, strict=False):
        if new is not None and new < (used if old is None else old):
            difference = f"{name} was {old} and is now {new}, but it can only be raised"
            raise _storage.made_otherwise(path, difference)


class Request:
    """A run on the host, as it was asked for."""

    def __init__(
        self, xs: PyTree, start: PyTree, key: KeyLike, options: Mapping[str, PyTree], maximize: bool
    ) -> None:
        self._start = start
        asked, own = split_options(options, ("method", *OPTIONS))
        self._own, self._method = given_options(own), own.get("method")
        with self.precision():
            self._key = single_key(key)
            self.task = Task.of(_THE_CALLER, xs, start, asked.with_an_end(), maximize)
        self.xs = cast(SimulatorEvaluator, self.task.evaluator).realisations
        self.earlier: tuple[Proposed, Ended] | tuple[()] = ()
        if "earlier" in self._own:
            self.earlier = earlier_entries(self.task, self.xs.names(), self._own["earlier"])
            self._own["earlier"] = len(self.earlier[0].realisations) if self.earlier else 0

    def precision(self) -> AbstractContextManager[object]:
        """JAX's precision for these controls."""
        return precision_for(_THE_CALLER, self._start)

    def plan(
        self, stored: Record | None, checkpoint: Checkpoint | None
    ) -> tuple[Callable[[Limits], Method], Method, dict[str, Json]]:
        """What makes the method for some limits, the method itself, and the record's heading."""
        task, options = self.task, dict(self._own)
        then = stored.about["settings"] if stored else {}
        offer = choose_method(self._method or then.get("method"), task, options)
        if then.get("method") == offer.name:
            options = offer.resumed(then) | options

        def make(limits: Limits) -> Method:
            return offer.make(task.within(limits), self._key, self._start, **options)

        method = make(task.limits)
        settings = self._settings() | {"method": offer.name} | method.described()
        if stored and checkpoint:
            self._check(checkpoint.path, stored, settings)
        about = {
            "settings": settings,
            "limits": task.limits,
            "controls": task.controls.to_json(),
            "labels": self.xs.names(),
            "weights": np.asarray(task.weights).tolist(),
        }
        return make, method, json.loads(json.dumps(about))

    def _check(self, path: Path, stored: Record, settings: dict[str, Json]) -> None:
        then = stored.about["settings"]
        if stored.about.get("version") == 1:
            settings = {name: settings.get(name) for name in then}
        elif not stored.steps:  # A mistake in these shows only once the start is being run.
            settings = {name: now for name, now in settings.items() if name not in _NAMING_OUTPUTS}
        _storage.check_same(path, then, settings)
        spent = stored.size, len(stored.history)
        _check_limits(path, Limits(*stored.about["limits"]), self.task.limits, spent)

    def _settings(self) -> dict[str, Json]:
        task = self.task
        # A risk measure is code, so it is known by what it makes of some fixed losses.
        losses = np.cos(np.arange(task.count) ** 2, dtype=task.controls.dtype)

        def probe(measure: risk.Risk | None) -> float:
            plain = measure is None or measure is risk.mean
            return 0.0 if plain else float(measure(on_device(losses), task.weights))  # type: ignore[misc]

        return {
            "start": np.clip(task.checked_start(self._start)[0], *task.bounds).tolist(),
            "the controls' names": sorted(task.controls.names),
            "bounds": [list(map(str, bound)) for bound in task.bounds],
            "key": np.asarray(jax.random.key_data(self._key)).tolist(),
            "realisations": self.xs.digest(),
            "names in the realisations": self.xs.digest_of_text(),
            "x_mean": None if task.x_mean is None else Realisations([task.x_mean]).digest(),
            "objective": task.objective.described(),
            "constraints": list(map(constraints.described, task.constraints)),
            "the constraints' risk": _storage.sketch([probe(c.risk) for c in task.constraints]),
            "linear constraints": _storage.sketch(task.linear.matrix),
            "their limits": _storage.sketch([task.linear.lower, task.linear.upper]),
            "earlier": _storage.sketch(self.earlier[0].controls if self.earlier else []),
            "maximize": task.objective.sign < 0,
            "weights": _storage.sketch(task.weights),
            "risk": _storage.sketch(probe(task.risk)),
        }
