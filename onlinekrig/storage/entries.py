"""A model's changes as log entries. Replaying them on the state before gives the state after."""

import json
from dataclasses import fields, replace
from typing import Any

import numpy as np

from onlinekrig.arrays import Array, Floats, Ints
from onlinekrig.storage import model_file
from onlinekrig.storage.log import Entry
from onlinekrig.stream import changes, refits
from onlinekrig.stream.readings import Batch
from onlinekrig.stream.state import State


def _pack(kind: str, header: dict[str, Any], arrays: dict[str, Array]) -> Entry:
    """A line of JSON, then the arrays that it lists, little-endian."""
    stored = {
        name: array.astype("<f8" if array.dtype.kind == "f" else "<i8", copy=False) for name, array in arrays.items()
    }
    line = json.dumps(header | {"arrays": [[name, array.dtype.str, array.shape] for name, array in stored.items()]})
    return Entry(kind, b"".join([line.encode(), b"\n", *(array.tobytes() for array in stored.values())]))


def _unpack(entry: Entry) -> tuple[dict[str, Any], dict[str, Array]]:
    end = entry.body.index(b"\n")
    header, arrays, offset = json.loads(entry.body[:end]), {}, end + 1
    for name, kind, shape in header["arrays"]:
        array = np.frombuffer(entry.body, {"<f8": "<f8", "<i8": "<i8"}[kind], int(np.prod(shape)), offset)
        arrays[name], offset = array.reshape(shape).copy(), offset + array.nbytes
    return header, arrays


def observed(before: State, checked: changes.Checked) -> Entry:
    """For point values with independent errors, which is what arrives over a wire."""
    space = checked.state.space
    return _pack(
        "observe", {} if space is before.space else {"learnt": model_file.learnt_of(space)}, checked.batch.columns()
    )


def forgotten(ids: Ints) -> Entry:
    return _pack("forget", {}, {"ids": ids})


def corrected(ids: Ints, y: Floats) -> Entry:
    return _pack("correct", {}, {"ids": ids, "y": y})


def fit_to(fit: refits.Fit) -> dict[str, Any]:
    return {"parameters": model_file.parameters_to(fit.parameters), "rows": fit.rows, "since": fit.since}


def fit_from(stored: dict[str, Any]) -> refits.Fit:
    return refits.Fit(model_file.parameters_from(stored["parameters"]), stored["rows"], stored["since"])


def refitted(fit: refits.Fit, arrived: int) -> Entry:
    return _pack("parameters", fit_to(fit) | {"arrived": arrived}, {})


def batch_of(entry: Entry) -> Batch:
    arrays = _unpack(entry)[1]
    return Batch(*(arrays[column.name] for column in fields(Batch)))


def replay(state: State, entry: Entry) -> State:
    header, arrays = _unpack(entry)
    if entry.kind == "observe":
        if "learnt" in header:
            state = changes.adapted(replace(state, space=model_file.with_learnt(state.space, header["learnt"])), state)
        return changes.observe(state, batch_of(entry))[0]
    if entry.kind == "forget":
        return changes.forget(state, arrays["ids"])
    if entry.kind == "correct":
        return changes.correct(state, arrays["ids"], arrays["y"])
    if entry.kind == "parameters":
        return adopted(state, fit_from(header), header["arrived"])
    raise ValueError(f"an entry has the unknown kind {entry.kind[:40]!r}")


def adopted(state: State, fit: refits.Fit, arrived: int) -> State:
    """With the fit in use. If only rows that came meanwhile show a response's variance, another is due."""
    state, unknown = refits.adopt(state, fit, arrived), ~fit.parameters.variance_known
    if arrived and unknown.any():
        y = state.readings.all().y[:, unknown]
        if (np.fmax.reduce(y, initial=-np.inf) > np.fmin.reduce(y, initial=np.inf)).any():
            return replace(state, watch=replace(state.watch, needed="the variance was not known yet"))
    return state
