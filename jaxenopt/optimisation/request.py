"""A user's arguments for a run, checked, and the method that they choose."""

import functools
import json
import uuid
from collections.abc import Callable, Hashable, Mapping
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import cast

import jax
import numpy as np

from jaxenopt._checks import one_of, single_key
from jaxenopt._fingerprint import digest
from jaxenopt._jax.programs import compiled, trace_digest
from jaxenopt._types import Json, KeyLike, Keywords, Loss, PyTree
from jaxenopt.controls.labels import labels_of
from jaxenopt.evaluation.evaluator import in_one_order
from jaxenopt.evaluation.jax_loss import precision_for
from jaxenopt.evaluation.outputs import Name, Outputs
from jaxenopt.evaluation.pairs import MEAN_MODEL, Pairs
from jaxenopt.optimisation import enopt, surrogate
from jaxenopt.optimisation.method import Method, MethodSpec, Prior
from jaxenopt.optimisation.record.earlier import read_earlier
from jaxenopt.optimisation.record.identity import identity_of, settings_of
from jaxenopt.optimisation.record.record import Record
from jaxenopt.optimisation.record.views import described_linear
from jaxenopt.optimisation.task.task import Limits, Task, TaskOptions, given_spread, split_options
from jaxenopt.simulators.evaluator import Batch, SimulatorEvaluator
from jaxenopt.simulators.simulator import Call, Simulator

_FEW_WORKERS = 4  # Any round keeps most of so few busy, so they get the run of a single one.
METHODS = {"surrogate": surrogate.SPEC, "enopt": enopt.SPEC}
_OPTIONS = {"method": None, **surrogate.SPEC.options, **enopt.SPEC.options}


def sort_options(options: Mapping[str, PyTree]) -> tuple[TaskOptions, str | None, Keywords]:
    """The task's options, the method's name, and those of its options that are no defaults."""
    of_task, others = split_options(options, _OPTIONS)
    method = others.pop("method", None)
    one_of("method", method, (None, *sorted(METHODS)))
    given = {
        name: value
        for name, value in others.items()
        if value is not None and not (isinstance(value, int) and value == _OPTIONS[name])
    }
    return of_task.with_an_end(), method, given


def traceable_method(options: Mapping[str, PyTree]) -> Callable[..., PyTree] | None:
    """The function that makes one JAX program of a run with these options of `minimize`, if any."""
    constraints = options.get("constraints")
    is_plain = (
        options.get("method") in (None, "enopt")
        and options.get("earlier") is None
        and (constraints is None or (isinstance(constraints, list | tuple) and not constraints))
        and not any(map(np.any, jax.tree.leaves(options.get("integrality"))))
    )
    return enopt.run_in_jax if is_plain else None


def choose_method(asked: str | None, task: Task, given: Keywords) -> MethodSpec:
    """The method for a run on the host, where these of the methods' options were given."""
    modelled = task.is_constrained or "earlier" in given or surrogate.suits(task, given)
    spec = METHODS[asked or ("surrogate" if modelled else "enopt")]
    if foreign := [option for option in given if option not in spec.options]:
        why = "" if asked else ", which constraints=, integrality= and earlier= need"
        raise TypeError(f"{foreign[0]}= is no option of method={spec.name!r}{why}. Leave it out.")
    return spec


THE_CALLER = Simulator(lambda *_: np.nan)  # It stands for whoever simulates, and is never run.
_OF_THE_LOSS = ("objective", "constraints", "weights", "x_mean")
_OF_THE_SCORE = ("objective", "constraints", "risk")


class _Traced(Simulator):
    """A JAX loss in a simulator's place, so that its run has a record. A round is one program."""

    def __init__(self, task: Task) -> None:
        super().__init__(self._outputs, batched=True)
        self._evaluator = task.evaluator
        self._names: tuple[Name, ...] = ()
        self._programs: dict[tuple[int, bool], Loss] = {}
        self._evaluator.select = self._all
        one = jax.ShapeDtypeStruct((task.controls.size, 1), task.controls.dtype)
        self._pair = Pairs(one, indices=np.zeros(1, int))  # type: ignore[arg-type]
        jax.eval_shape(self._evaluator.listed, self._pair)
        task.needs.settled(self._names)

    def described(self) -> tuple[str, str]:
        """JAX's version, and a digest of the loss's trace, its data and its outputs' names."""
        trace = trace_digest(self._evaluator.listed, self._pair)
        return jax.__version__, digest((trace, self._names))

    def _all(self, outputs: Outputs) -> PyTree:
        self._names = outputs.names
        return outputs.values

    def _call(self, batch: Batch, rows: np.ndarray) -> Call:
        return Call(self._outputs, (batch.indices[rows], batch.points[rows].T), len(rows))

    def _outputs(self, indices: np.ndarray, controls: np.ndarray) -> dict[Name, np.ndarray]:
        pairs = Pairs(controls, "mean" if indices[0] == MEAN_MODEL else "own", indices=indices)  # type: ignore[arg-type]
        kind = len(indices), pairs.meet == "mean"
        if kind not in self._programs:
            self._programs[kind] = compiled(self._evaluator.listed, pairs, calls=100, scalars=True)
        return dict(zip(self._names, np.asarray(self._programs[kind](pairs)).T, strict=True))


class Request:
    """A run on the host, as it was asked for."""

    spec: MethodSpec | None = None  # In place of the choice of a method.

    def __init__(
        self,
        loss: Loss,
        xs: PyTree,
        start: PyTree,
        key: KeyLike,
        options: Keywords,
        maximize: bool,
        validation: PyTree = None,
    ) -> None:
        of_task, self._method, self._options = sort_options(options)
        if isinstance(loss, Simulator):
            self.simulator = loss
        else:
            of_loss = TaskOptions(**{name: getattr(of_task, name) for name in _OF_THE_LOSS})
            task = Task.of(loss, xs, start, of_loss)
            self.simulator = _Traced(task)
            start = task.controls.present(np.asarray(task.flat(start)))  # In JAX's precision.
        self.can_run = loss is not THE_CALLER
        self._start = start
        with self.precision():
            self._key = single_key(key)
            task = Task.of(THE_CALLER, xs, start, of_task, maximize)
            slots = self.simulator.slots
            task = self.task = replace(task, slots=slots if slots > _FEW_WORKERS else 1)
            self.flat_start = np.asarray(task.flat(start))
        self.xs = cast(SimulatorEvaluator, task.evaluator).realisations
        self.earlier = None
        if "earlier" in self._options:
            table = self.earlier = read_earlier(self._options["earlier"], task, self.xs.names())
            self._options["earlier"] = (
                Prior(len(table.errors), table.likely_order(task.needs) is None)
                if table
                else Prior()
            )
        self.validation = None
        if validation is not None:
            self.validation = validation_request(loss, validation, xs, options, maximize, start)

    def precision(self) -> AbstractContextManager[object]:
        """JAX's precision for these controls."""
        return precision_for(THE_CALLER, self._start)

    def described(self) -> Json:
        """The realisations, for a record's heading."""
        return {"labels": self.xs.names(), "weights": np.asarray(self.task.weights).tolist()}

    @functools.cached_property
    def _identity(self) -> Json:
        """Found once, before a simulator can have changed the realisations."""
        std = self._options.get("std")
        spread = None if callable(std) else given_spread(self.task, std, self._options.get("cov"))
        trace = self.simulator.described() if isinstance(self.simulator, _Traced) else None
        return {"identity": identity_of(self.task, self.xs, spread), "trace": trace}

    def plan(self, stored: Record | None, is_kept: bool) -> tuple[Callable[[Limits], Method], Json]:
        """What makes the method for some limits, and the record's heading."""
        task = self.task
        options = dict(self._options)
        then = stored.about["settings"] if stored else {}
        begun = then["method"] if then.get("method") in METHODS else None
        spec = self.spec or choose_method(self._method or begun, task, options)
        if "size" in then and begun == spec.name:  # Its default follows the budget.
            options.setdefault("size", then["size"])

        @functools.cache
        def make(limits: Limits) -> Method:
            return spec.make(task.within(limits), self._key, self._start, **options)

        described = {"method": spec.name} | make(task.limits).described()
        about = {
            "run": stored.about["run"] if stored else uuid.uuid4().hex,
            "settings": settings_of(task, self._start, self._key) | described,
            "validation_labels": stored.about["validation_labels"] if stored else {},
            "linear": described_linear(task.linear, task.controls),
            "limits": task.limits,
            "controls": task.controls.to_json(),
        }
        about |= self._identity if is_kept else {"identity": {}}
        return make, json.loads(json.dumps(about | self.described()))


def _parts(x: PyTree, is_one: bool) -> dict[Hashable, PyTree]:
    """The named parts of one realisation, or of a stack of them, in which a Series is a column."""
    if type(x) is dict or len(labels_of(x)) >= 2 - is_one:
        return dict(x.items())
    return x._asdict() if hasattr(x, "_fields") else {}


def _matched(x: PyTree, is_one: bool, like: PyTree, like_is_one: bool) -> PyTree:
    """Realisations with their named parts in the form and the order of others."""
    if type(x) is type(like) is tuple and len(x) == len(like):
        return tuple(_matched(a, is_one, b, like_is_one) for a, b in zip(x, like, strict=True))
    own = _parts(x, is_one)
    wanted = _parts(like, like_is_one)
    if not wanted or own.keys() != wanted.keys():
        are_named = all(list(parts) != list(range(len(parts))) for parts in (own, wanted))
        # A dict is read by name anyway, and each realisation's own table may differ.
        if are_named and type(like) is not dict and not (like_is_one and labels_of(like)):
            raise ValueError(
                f"validation has the labels {list(own)!r:.120}, but xs has {list(wanted)!r:.120}. "
                "Give both the same."
            )
        return x
    if labels_of(x) and labels_of(like):
        return x if list(own) == list(wanted) else x[list(wanted)]
    parts = {name: _matched(own[name], is_one, part, like_is_one) for name, part in wanted.items()}
    if labels_of(like):
        import pandas

        return pandas.Series(parts) if is_one else pandas.DataFrame(parts)
    return parts if type(like) is dict else like._make(parts.values())


def validation_request(
    loss: Loss, others: PyTree, xs: PyTree, options: Keywords, maximize: bool, controls: PyTree
) -> Request:
    """The request to score some controls as a run on `xs` does, with equal weights."""
    score = {name: options.get(name) for name in _OF_THE_SCORE}
    xs = in_one_order(xs)[0]
    like = (xs[0], True) if isinstance(xs, list) else (xs, False)
    try:
        if isinstance(others, list):
            others = [_matched(x, True, *like) for x in others]
        else:
            others = _matched(others, False, *like)
        return Request(loss, others, controls, 0, score, maximize)
    except (TypeError, ValueError) as error:
        error.add_note("That concerns validation=, which takes realisations as xs does.")
        raise
