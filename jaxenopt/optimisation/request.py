"""`Request`: a user's arguments for a run on the host, checked."""

import json
import uuid
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from typing import cast

import numpy as np

from jaxenopt._checks import single_key
from jaxenopt._types import Json, KeyLike, PyTree
from jaxenopt.evaluation.binding import precision_for
from jaxenopt.optimisation.method import Method, Offer, Prior
from jaxenopt.optimisation.methods import METHODS, OPTIONS, choose_method, given_options
from jaxenopt.optimisation.record.door import is_ambiguous
from jaxenopt.optimisation.record.earlier import read_earlier
from jaxenopt.optimisation.record.identity import identity_of, settings_of
from jaxenopt.optimisation.record.record import Record
from jaxenopt.optimisation.task.spread import given_spread
from jaxenopt.optimisation.task.task import Limits, Task, split_options
from jaxenopt.simulators.bridge import SimulatorEvaluator
from jaxenopt.simulators.simulator import Simulator

_THE_CALLER = Simulator(lambda *_: np.nan)  # It stands for whoever simulates, and is never run.


class Request:
    """A run on the host, as it was asked for."""

    def __init__(
        self,
        xs: PyTree,
        start: PyTree,
        key: KeyLike,
        options: Mapping[str, PyTree],
        maximize: bool,
        offer: Offer | None = None,
    ) -> None:
        """An `offer` stands in for the choice of a method."""
        self._start, self._offer = start, offer
        asked, own = split_options(options, ("method", *OPTIONS))
        self._own, self._method = given_options(own), own.get("method")
        with self.precision():
            self._key = single_key(key)
            self.task = task = Task.of(_THE_CALLER, xs, start, asked.with_an_end(), maximize)
        self.xs, self.earlier = cast(SimulatorEvaluator, task.evaluator).realisations, None
        if "earlier" in self._own:
            self.earlier = table = read_earlier(self._own["earlier"], task, self.xs.names())
            count = len(table.errors) if table else 0
            self._own["earlier"] = Prior(count, is_ambiguous(table, task.needs))

    def precision(self) -> AbstractContextManager[object]:
        """JAX's precision for these controls."""
        return precision_for(_THE_CALLER, self._start)

    def flat_start(self) -> np.ndarray:
        with self.precision():
            return np.asarray(self.task.flat(self._start))

    def plan(
        self, stored: Record | None, keeps_files: bool
    ) -> tuple[Callable[[Limits], Method], Method, dict[str, Json]]:
        """What makes the method for some limits, the method itself, and the record's heading."""
        task, options = self.task, dict(self._own)
        then = stored.about["settings"] if stored else {}
        begun = then.get("method") if then.get("method") in METHODS else None
        offer = self._offer or choose_method(self._method or begun, task, options)
        if then.get("method") == offer.name:
            options = offer.resumed(then) | options

        def make(limits: Limits) -> Method:
            return offer.make(task.within(limits), self._key, self._start, **options)

        method, identity = make(task.limits), {}
        if keeps_files:
            std = options.get("std")
            spread = None if callable(std) else given_spread(task, std, options.get("cov"))
            identity = identity_of(task, self.xs, spread)
        settings = settings_of(task, self._start, self._key)
        about = {
            "run": stored.about["run"] if stored else uuid.uuid4().hex,
            "settings": settings | {"method": offer.name} | method.described(),
            "identity": identity,
            "limits": task.limits,
            "controls": task.controls.to_json(),
            "labels": self.xs.names(),
            "weights": np.asarray(task.weights).tolist(),
        }
        return make, method, json.loads(json.dumps(about))
