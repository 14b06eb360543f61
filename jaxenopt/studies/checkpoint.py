"""The file that keeps a study's progress."""

import functools
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import jax
import numpy as np

from jaxenopt import _storage
from jaxenopt._checks import typed_key
from jaxenopt._jax.keys import keys_as_words
from jaxenopt._jax.programs import default_platform
from jaxenopt._jax.stages import Staged
from jaxenopt._locks import exclusively
from jaxenopt._types import Json, PyTree
from jaxenopt.estimators.catalogue import BUILT_IN
from jaxenopt.evaluation.pairs import Pairs
from jaxenopt.problems.flat import known_truth
from jaxenopt.studies.estimates import estimates
from jaxenopt.studies.loss import ApartEvaluator, Runtime
from jaxenopt.studies.settings import Settings
from jaxenopt.studies.tally import ALL_SEEDS, DEGREES, Batches, Done, Progress, Tally, Truth

_KIND, _VERSION = "jaxenopt study checkpoint", 3
_SETTINGS_OF_VERSION_1 = {"spreads": None, "group_size": 2, "blurred_truth": True}


def _sketch(array: np.ndarray) -> np.ndarray:
    """Two sums that change if the array does, and the scale to compare them on."""
    flat = np.nan_to_num(np.ravel(array).astype(float), posinf=0, neginf=0)
    with np.errstate(over="ignore", invalid="ignore"):
        return np.stack([flat.sum(), flat @ np.cos(np.arange(flat.size)), np.linalg.norm(flat)])


def fingerprint(settings: Settings) -> dict[str, np.ndarray]:
    """Code cannot be stored, so the settings that are code are known by their values on a seed."""
    problem, box = settings.problem, settings.black_box
    size = min(settings.sizes) if box else max(settings.sizes)
    drawing: dict[str, Json] = settings.drawing | {"dtype": "float64"}
    truths = [known_truth(problem, factor) for factor in settings.truth_factors]

    def probe(key: jax.Array) -> dict[str, PyTree]:
        xs, us = problem.draw(key, size, **drawing)
        evaluator = ApartEvaluator(settings, xs)
        members = -(-size // evaluator.count) * evaluator.count
        values = evaluator.values(Pairs(us[np.arange(members) % size].T))
        parts = {
            "the controls": us,
            "the uncertainty": (
                xs,
                problem.uncertain if problem.fixed_size else (),
                problem.x_mean,
            ),
            "the loss": values - values[:, :1],
            "the truth": [np.zeros(0) if truth is None else truth for truth in truths],
        }
        for estimator in settings.estimators:
            if estimator is not BUILT_IN.get(estimator.name):
                parts[f"the estimator {estimator.name}"] = estimates(
                    key, problem, estimator, size=size, reg=settings.regs[0], **drawing
                )
        return {name: jax.tree.leaves(keys_as_words(part)) or [0.0] for name, part in parts.items()}

    key, runtime = typed_key(0), Runtime(settings, jax.local_devices(backend=default_platform())[0])
    with runtime.entered():
        program = runtime.prepared(Staged(probe, key), quick=True)
        parts = jax.device_get(program({}, key))
    if box:  # What a noisy simulator cannot repeat says nothing of a change.
        again = jax.device_get(program({}, key))
        same = jax.tree.map(functools.partial(np.array_equal, equal_nan=True), parts, again)
        parts = {name: part if all(same[name]) else [np.zeros(0)] for name, part in parts.items()}
        parts["the uncertainty"].append(np.frombuffer(box.objects or b"", np.uint8))
    return {name: np.stack(list(map(_sketch, leaves))) for name, leaves in parts.items()}


def stored_settings(path: _storage.PathLike | None) -> dict[str, Json]:
    """The settings in the file, if it exists, with the most `seeds` that a case has done."""
    if path is None or not Path(path).exists():
        return {}
    header = _storage.load(Path(path), _KIND, _VERSION)[0]
    return header.get("settings", {}) | {"seeds": max(header.get("done", [0]))}


class Checkpoint:
    """The file of one study. It refuses to serve another."""

    def __init__(self, path: _storage.PathLike, settings: Settings) -> None:
        self.path, self._settings = Path(path), settings
        _storage.prepare_folder(self.path.parent)
        self._fingerprint = fingerprint(settings)

    @contextmanager
    def held(self) -> Iterator[None]:
        """Refuse any other study the file, meanwhile."""
        with exclusively(self.path):
            _storage.remove_leftovers(self.path)
            yield

    def save(self, progress: Progress) -> None:
        header = {
            "settings": self._settings.described(),
            "fingerprint": {name: part.tolist() for name, part in self._fingerprint.items()},
            "done": progress.done,
            "unbatched": progress.unbatched,
            "uncounted": progress.uncounted,
            "unshuffled": False,
            "truth_draws": progress.truth.draws,
            "truth_serves": progress.truth.serves,
        }
        arrays = {f"sum_{name}": array for name, array in progress.sums._asdict().items()}
        arrays |= {f"batch_{name}": array for name, array in progress.batches._asdict().items()}
        arrays |= {"truth": progress.truth.value, "truth_se": progress.truth.error}
        _storage.save(self.path, _KIND, _VERSION, header, arrays)

    def load(self, seeds: int) -> Progress:
        header, arrays = _storage.load(self.path, _KIND, _VERSION)
        try:
            stored = _SETTINGS_OF_VERSION_1 | header["settings"]
            _storage.check_same(self.path, stored, self._settings.described())
            self._check_fingerprint(header["fingerprint"])
            if header["version"] == 1:
                arrays, header["unbatched"] = self._upgraded(arrays), header["done"]
            if header["version"] <= 2:
                arrays["sum_within"] = np.zeros((*arrays["sum_count"].shape, len(DEGREES)))
                header |= {"uncounted": header["done"], "truth_serves": ALL_SEEDS}
            tallies = map(Tally, *(arrays[f"sum_{name}"] for name in Tally._fields))
            batches = map(Batches, *(arrays[f"batch_{name}"] for name in Batches._fields))
            extent = header["truth_draws"], header["truth_serves"]
            progress = Progress(
                Truth(arrays["truth"], arrays["truth_se"], *extent),
                list(map(Done, header["done"], tallies, batches)),
                header["unbatched"],
                header["uncounted"],
            )
        except KeyError as error:
            raise _storage.damaged(self.path, _KIND, f"it lacks {error}") from None
        if max(progress.done) > seeds:
            held = f"it already holds {max(progress.done)} seeds, and {seeds} were asked for"
            raise _storage.made_otherwise(self.path, held)
        return progress

    def _upgraded(self, arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """A version 1 file's arrays, with a spread axis, and empty batches for new seeds."""
        empty, cases = Batches.empty(self._settings, len(arrays["truth"])), len(arrays["sum_count"])
        batches = {f"batch_{name}": np.stack([a] * cases) for name, a in empty._asdict().items()}
        return arrays | batches | {name: arrays[name][None] for name in ("truth", "truth_se")}

    def _check_fingerprint(self, stored: dict[str, Json]) -> None:
        for name in ["the controls", "the uncertainty", "the loss", *stored, *self._fingerprint]:
            then, now = np.array(stored.get(name, [])), self._fingerprint.get(name, np.zeros(0))
            # The draws are float32 numbers, which round differently on other machines.
            if then.shape != now.shape or (np.abs(then - now) > 1e-5 * now[:, 2:]).any():
                raise _storage.made_otherwise(self.path, f"{name} changed")
