"""A whole record as one NumPy archive. docs/formats.md describes its contents."""

import dataclasses
import json
import uuid
from pathlib import Path

import numpy as np

from jaxenopt import _storage
from jaxenopt._types import Json
from jaxenopt.optimisation.record import version_1
from jaxenopt.optimisation.record.record import EARLIER, Record, Round, Step

KIND, VERSION = "jaxenopt run checkpoint", 3
_STORED = {"realisations": "realisation", "errors": "error"}  # Fields with other names in a file.
_ABOUT = ("settings", "limits", "controls", "labels", "weights")
_ARRAYS = ("controls", "value")  # Of a step.


def write(path: Path, record: Record) -> str:
    """Replace the file, and return the name by which a log can continue it."""
    columns = record.columns()
    texts = {text: code for code, text in enumerate(dict.fromkeys([None, *columns["errors"]]))}
    columns["errors"] = np.array([texts[text] for text in columns["errors"]], np.int32)
    arrays = {_STORED.get(name, name): column for name, column in columns.items()}
    for name in record.history[0] if record.history else ():
        arrays[f"history/{name}"] = np.stack([row[name] for row in record.history])
    steps = []
    for position, step in enumerate(record.steps):
        fields = {
            f.name: getattr(step, f.name) for f in dataclasses.fields(step) if f.name != "row"
        }
        arrays |= {f"step/{position}/{name}": fields.pop(name) for name in _ARRAYS}
        arrays |= {f"state/{position}/{name}": a for name, a in fields.pop("state").items()}
        steps.append(fields)
    header = {
        **record.about,
        "name": uuid.uuid4().hex,
        "outputs": record.names,
        "order": record.order,
        "confirmed": record.is_confirmed,
        "texts": [[number, *item] for number, own in record.texts.items() for item in own.items()],
        "purposes": [round_.purpose for round_ in record.rounds],
        "errors": list(texts),
        "steps": steps,
        "halted": record.halted,
        "validation": record.validation,
    }
    _storage.save(path, KIND, VERSION, header, arrays)
    return header["name"]


def _under(prefix: str, arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {name.removeprefix(prefix): a for name, a in arrays.items() if name.startswith(prefix)}


def _named_by(settings: Json) -> str:
    return uuid.uuid5(uuid.NAMESPACE_OID, json.dumps(settings, sort_keys=True)).hex


def order_as_released(record: Record) -> None:
    """The outputs' order in a file before version 3, where all of them had a position."""
    only = record.about["settings"].get("objective") is None and bool(record.steps)
    record.order = (record.names[:1] if only else record.names) or None
    record.is_confirmed = bool(record.order) and record.rounds[0].purpose != EARLIER


def _record(header: dict[str, Json], arrays: dict[str, np.ndarray]) -> Record:
    record = Record({name: header[name] for name in _ABOUT})
    record.names, record.halted = tuple(header["outputs"]), header["halted"]
    record.validation = header.get("validation")
    if header["version"] == 2:
        record.about["version"] = 2
    else:
        record.order = None if header["order"] is None else tuple(header["order"])
        record.is_confirmed, record.about["identity"] = header["confirmed"], header["identity"]
        for number, name, text in header["texts"]:
            record.texts.setdefault(number, {})[name] = text
    # An older file has no name for its run, and its settings must serve.
    record.about["run"] = header.get("run") or _named_by(header["settings"])
    arrays["error"] = np.array(header["errors"], object)[arrays["error"]]
    ends = np.searchsorted(arrays["round"], np.arange(len(header["purposes"]) + 1)).tolist()
    names = [_STORED.get(field.name, field.name) for field in dataclasses.fields(Round)[2:]]
    for purpose, first, end in zip(header["purposes"], ends, ends[1:], strict=False):
        record.rounds.append(Round(purpose, first, *(arrays[name][first:end] for name in names)))
    history = _under("history/", arrays)
    rows = zip(*history.values(), strict=True)
    record.history = [dict(zip(history, row, strict=True)) for row in rows]
    for position, fields in enumerate(header["steps"]):
        fields |= _under(f"step/{position}/", arrays)
        state, row = _under(f"state/{position}/", arrays), record.history[fields["number"]]
        record.steps.append(Step(row=row, state=state, **fields))
    return record


def read(path: Path) -> tuple[Record, str | None]:
    """The record and the archive's name. A file of version 1 has none."""
    header, arrays = _storage.load(path, KIND, VERSION)
    try:
        if header["version"] == 1:
            record = version_1.record_of(header, arrays)
            record.about["run"] = _named_by(header["settings"])
            return record, None
        return _record(header, arrays), header["name"]
    except (KeyError, IndexError, TypeError, ValueError) as error:
        raise _storage.damaged(path, KIND, f"it lacks {error}") from None
