"""The file that keeps a study's progress."""

import functools
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import jax
import numpy as np

from jaxenopt import _storage
from jaxenopt._checks import keys_as_words, typed_key
from jaxenopt._fingerprint import fingerprint, is_same
from jaxenopt._jax.stages import Staged
from jaxenopt._storage import exclusively
from jaxenopt._types import Json, PyTree
from jaxenopt._version import __version__
from jaxenopt.estimators.catalogue import BUILT_IN
from jaxenopt.evaluation.pairs import Pairs
from jaxenopt.problems.flat import known_truth
from jaxenopt.studies.estimates import estimates
from jaxenopt.studies.inspection import users_code
from jaxenopt.studies.loss import ApartEvaluator, Runtime
from jaxenopt.studies.settings import Settings
from jaxenopt.studies.tally import ALL_SEEDS, DEGREES, Done, Progress, Tally, Truth, batch_count

_KIND = "jaxenopt study checkpoint"
_VERSION = 4
_SECONDS_BETWEEN_SAVES = 2.0  # About as much work as a kill may lose.
_SHARE_FOR_SAVING = 0.02  # Of the time. A large checkpoint is saved less often.


def _migrate(header: dict[str, Json], arrays: dict[str, np.ndarray]) -> None:
    """Convert a file of version 1, 2 or 3, in place."""
    added_in_2 = {"spreads": None, "group_size": 2, "blurred_truth": True}
    header["settings"] = added_in_2 | header["settings"]
    # Its seeds cannot be scored against a better truth. Without any, the truth is drawn afresh.
    is_final = max(header["done"]) or header.get("truth_serves", ALL_SEEDS) == ALL_SEEDS
    header |= {"truth_serves": ALL_SEEDS * bool(is_final), "truth_batches": 0, "migrated": True}
    header["truth_draws"] *= bool(is_final)
    uncounted: Json = header.get("uncounted", header["done"])
    header["within_seeds"] = np.subtract(header["done"], uncounted).tolist()
    arrays["truth"] = np.array(arrays["truth"], ndmin=3)
    arrays["truth_terms"] = np.array(arrays["truth_se"], ndmin=4)
    arrays["truths"] = np.stack([arrays["sum_truth"], arrays["sum_truth_variance"]], 1)
    arrays.setdefault("sum_within", np.zeros((*arrays["sum_count"].shape, len(DEGREES))))

    def sums(name: str) -> np.ndarray:
        return arrays[f"sum_{name}"].swapaxes(2, 3)

    def batched(name: str, total: np.ndarray) -> np.ndarray:
        """The seeds of version 1 were in no batch, and go into the first."""
        blank = np.zeros((*total.shape, batch_count(sums("square")[0].size)))
        batches = arrays.get(f"batch_{name}", blank)
        batches[..., 0] += total - batches.sum(-1)
        return batches

    within = np.moveaxis(sums("within"), -1, 0)
    arrays["errors"] = np.stack([sums("cube"), sums("fourth")], 3)
    arrays["firsts"] = batched("error", sums("error"))
    arrays["estimates"] = arrays["firsts"][..., :0]
    arrays["angles"] = np.stack([sums("angle"), sums("angle_square"), *within], 3)
    arrays["squares"] = batched("square", sums("square"))
    arrays["counts"] = batched("seeds", sums("count"))


def stored_settings(path: Path) -> dict[str, Json]:
    """The settings in the file, if it exists, with the most `seeds` that a case has done."""
    header = _storage.load(path, _KIND, _VERSION)[0] if path.exists() else {}
    return header.get("settings", {}) | {"seeds": max(header.get("done", [0]))}


def _sketch(array: np.ndarray) -> list[float]:
    """Two sums that change if the array does, and the scale to compare them on."""
    flat = np.nan_to_num(np.ravel(array).astype(float), posinf=0, neginf=0)
    with np.errstate(over="ignore", invalid="ignore"):
        return [flat.sum(), flat @ np.cos(np.arange(flat.size)), (flat @ flat) ** 0.5]


def _fingerprint(runtime: Runtime) -> dict[str, Json]:
    """The values of the settings that are code, on one seed. Unlike traces, any JAX gives them."""
    settings = runtime.settings
    problem = settings.problem
    size = settings.size_for_all or (min if settings.black_box else max)(settings.sizes)
    drawing: dict[str, Json] = settings.drawing | {"dtype": "float64"}

    def probe(key: jax.Array) -> dict[str, PyTree]:
        xs, us = problem.draw(key, size, **drawing)
        evaluator = ApartEvaluator(settings, xs)
        members = -(-size // evaluator.count) * evaluator.count
        values = evaluator.values(Pairs(us[np.arange(members) % size].T))
        fixed = problem.uncertain if problem.fixed_size else ()
        parts = {
            "the controls": us,
            "the uncertainty": (xs, fixed, problem.x_mean),
            "the loss": values - values[:, :1],
        }
        for estimator in settings.estimators:
            leads = estimator is settings.leader(estimator)
            if leads and estimator is not BUILT_IN.get(estimator.name):
                parts[f"the estimator {estimator.name}"] = estimates(
                    key, problem, estimator, size=size, reg=settings.regs[0], **drawing
                )
        return {name: jax.tree.leaves(keys_as_words(part)) or [0.0] for name, part in parts.items()}

    with runtime.entered():
        key = typed_key(0)
        program = runtime.prepared(Staged(probe, key), quick=True)
        parts = jax.device_get(program({}, key))
        if box := settings.black_box:  # What a noisy simulator cannot repeat says nothing.
            equal = functools.partial(np.array_equal, equal_nan=True)
            same = jax.tree.map(equal, parts, program({}, key))
            parts = {name: part if all(same[name]) else [0.0] for name, part in parts.items()}
            parts["the uncertainty"].append(list(box.objects or b""))
        truths = (known_truth(problem, factor) for factor in settings.truth_factors)
        parts["the truth"] = [0.0 if truth is None else truth for truth in truths]
    return {name: list(map(_sketch, leaves)) for name, leaves in parts.items()}


def _resume(path: Path, identity: dict[str, Json], state: Progress, seeds: int) -> None:
    """Put the file's progress into the state, unless it belongs to another study."""
    header, arrays = _storage.load(path, _KIND, _VERSION)
    try:
        if header["version"] < _VERSION:
            _migrate(header, arrays)
        extent = header["truth_draws"], header["truth_serves"]
        sums = arrays.get("truth_sums", state.truth.sums), header["truth_batches"]
        state.truth = Truth(arrays["truth"], arrays["truth_terms"], *extent, *sums)
        state.is_migrated = header["migrated"]
        tallies = map(Tally, *(arrays[name] for name in Tally._fields))
        state.cases = list(map(Done, header["done"], header["within_seeds"], tallies))
        begun = Settings._field_defaults | header["settings"]  # An older file lacks those.
        _storage.check_same(path, begun, identity["settings"])
        stored, current = header["fingerprint"], identity["fingerprint"]
    except KeyError as error:
        raise _storage.damaged(path, _KIND, f"it lacks {error}") from None
    for name in ["the controls", "the uncertainty", "the loss", *stored, *current]:
        then, now = np.array(stored.get(name, [])), np.array(current.get(name, []))
        # The draws are float32 numbers, which round differently on other machines.
        if then.shape != now.shape or (np.abs(then - now) > 1e-5 * now[:, 2:]).any():
            raise _storage.made_otherwise(path, f"{name} changed")
    # Another JAX traces the same code otherwise.
    if header.get("traced_by") == identity["traced_by"]:
        for name, then in header["traces"].items():
            if not is_same(then, identity["traces"].get(name, then)):
                raise _storage.made_otherwise(path, f"{name} changed")
    if "kept" in arrays:
        state.estimates[:, : arrays["kept"].shape[1]] = arrays["kept"]
    if max(state.done) > seeds:
        held = f"it already holds {max(state.done)} seeds, and {seeds} were asked for"
        raise _storage.made_otherwise(path, held)


@contextmanager
def checkpointed(
    path: Path, runtime: Runtime, state: Progress, seeds: int, overwrite: bool
) -> Iterator[Callable[[], None]]:
    """Resume from the file and hold it. It is saved however this ends, and on a call if due."""
    _storage.prepare_folder(path.parent)
    if overwrite:
        _storage.check_ours(path, _KIND)
    identity: dict[str, Json] = {
        "settings": runtime.settings.described(),
        "fingerprint": _fingerprint(runtime),
        "traced_by": [jax.__version__, __version__],
    }
    with runtime.entered():
        identity["traces"] = {n: fingerprint(v) for n, v in users_code(runtime.settings).items()}
    due = 0.0

    def save() -> None:
        nonlocal due
        began = time.monotonic()
        header = identity | {
            "done": state.done,
            "within_seeds": [case.within_seeds for case in state.cases],
            "truth_draws": state.truth.draws,
            "truth_serves": state.truth.serves,
            "truth_batches": state.truth.batches,
            "migrated": state.is_migrated,
        }
        value, terms, _, serves, sums, _ = state.truth
        arrays = {"truth": value, "truth_terms": terms, "truth_sums": sums}
        if serves < ALL_SEEDS:
            arrays["kept"] = state.estimates[:, : max(state.done)]
        _storage.save(path, _KIND, _VERSION, header, state.stacked.tally._asdict() | arrays)
        due = began + max(_SECONDS_BETWEEN_SAVES, (time.monotonic() - began) / _SHARE_FOR_SAVING)

    with exclusively(path):
        if path.exists() and not overwrite:
            _resume(path, identity, state, seeds)
        save()
        try:
            yield lambda: save() if time.monotonic() > due else None
        finally:
            save()
