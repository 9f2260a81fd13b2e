"""A model's changes as log entries. Replaying them on the state before gives the state after."""

import json
import math
from dataclasses import replace
from typing import Any

import numpy as np

from onlinekrig.arrays import Array, Floats, Ints
from onlinekrig.errors import InputError
from onlinekrig.field.columns import label
from onlinekrig.storage import model_file
from onlinekrig.storage.log import Entry
from onlinekrig.storage.log_spans import Span
from onlinekrig.stream import changes, refits, triage
from onlinekrig.stream.readings import Batch
from onlinekrig.stream.sensors import moves
from onlinekrig.stream.state import State
from onlinekrig.stream.swaps import adopted as adopted

NO_TIME: Span = (math.inf, -math.inf)  # the span of an entry without readings, which meets no other

_FLOAT = "<f8"
_INTEGER = "<i8"
_STORED_TYPES = {_FLOAT: np.dtype(_FLOAT), _INTEGER: np.dtype(_INTEGER)}  # no other is ever read
_QUOTED_CHARACTERS = 40  # of an unknown kind, in a message


def observed(before: State, checked: changes.Checked) -> Entry:
    """The entry for a batch of point values with independent errors, which is what arrives over a wire."""
    header: dict[str, Any] = {}
    if checked.state.space is not before.space:
        header["learnt"] = model_file.learnt_of(checked.state.space)
    if checked.state.setup.sensor != before.setup.sensor:
        header["sensor"] = checked.state.setup.sensor
    if new_sensors := checked.state.sensor_names[len(before.sensor_names) :]:
        header["sensors"] = new_sensors
    if checked.state.memory.get(moves.MOVES) is not before.memory.get(moves.MOVES):
        header["moves"] = moves.known(checked.state.memory).tolist()
    entry = _pack("observe", header, checked.batch.columns())
    column = checked.state.space.time_index
    return entry if column is None else entry._replace(span=span_of(checked.batch.x[:, column]))


def span_of(times: Floats) -> Span:
    """The span of an entry whose readings have these times."""
    return (float(times.min()), float(times.max())) if len(times) else NO_TIME


def dated(entry: Entry, before: State) -> Entry:
    """An entry that corrects or forgets, with the span of its readings. Any other comes back as it is."""
    column = before.space.time_index
    if entry.kind not in ("correct", "forget") or entry.span is not None or column is None:
        return entry
    ids = arrays_of(entry)["ids"]
    try:
        named = changes.readings_with(before, ids[ids != changes.SKIPPED])
    except InputError:  # some are no longer held; without a span the entry is always read
        return entry
    return entry._replace(span=span_of(named.x[:, column]))


def forgotten(ids: Ints, if_known: bool = False) -> Entry:
    """The entry for `changes.forget`. With `if_known`, some of the readings may be left only in the log."""
    return _pack("forget", {"if_known": True} if if_known else {}, {"ids": ids})


def corrected(ids: Ints, y: Floats, censored: Ints | None = None) -> Entry:
    """The entry for `changes.correct`. `censored` is shaped like `y`."""
    sides = {} if censored is None or not censored.any() else {"censored": censored}
    return _pack("correct", {}, {"ids": ids, "y": y, **sides})


def overruled(sensor: Any, verdict: str) -> Entry:
    """The entry for `changes.overrule`."""
    return _pack("overrule", {"sensor": label(sensor), "verdict": verdict}, {})


def refitted(fit: refits.Fit, arrived: int, revised: int = 0) -> Entry:
    """The entry for `adopted`."""
    return _pack("parameters", fit_to(fit) | {"arrived": arrived, "revised": revised}, {})


def rebuilt(exact: list[bool]) -> Entry:
    """The entry that marks a change of spec. It is committed with a snapshot, and so never replayed.

    `exact` says for each response whether the model's noise was zero until then.
    """
    return _pack("rebuild", {"exact": exact}, {})


def relocated(ids: Ints, x: Floats, time: int) -> Entry:
    """The entry that gives earlier readings other points, at the same times. An entry of `rebuilt` follows it."""
    return _pack("move", {}, {"ids": ids, "x": x})._replace(span=span_of(x[:, time]))


def fit_to(fit: refits.Fit) -> dict[str, Any]:
    """A fit as JSON."""
    return {"parameters": model_file.parameters_to(fit.parameters), "rows": fit.rows, "since": fit.since}


def fit_from(stored: dict[str, Any]) -> refits.Fit:
    """The inverse of `fit_to`."""
    return refits.Fit(model_file.parameters_from(stored["parameters"]), rows=stored["rows"], since=stored["since"])


def batch_of(entry: Entry) -> Batch:
    """The batch in an entry that `observed` made."""
    return Batch.from_columns(arrays_of(entry))


def arrays_of(entry: Entry) -> dict[str, Array]:
    """The arrays in an entry, by name."""
    _, arrays = _unpack(entry)
    return arrays


def header_of(entry: Entry) -> dict[str, Any]:
    """What an entry holds beside its arrays."""
    header, _ = _unpack(entry)
    return header


def replay(state: State, entry: Entry) -> State:
    """The state after the change that an entry records."""
    header, arrays = _unpack(entry)
    if entry.kind == "observe":
        if "sensor" in header:
            state = changes.with_sensor(state, header["sensor"])
        if "learnt" in header:
            space = model_file.with_learnt(state.space, header["learnt"])
            state = changes.adapted(replace(state, space=space), state)
        if "sensors" in header:
            state = replace(state, sensor_names=state.sensor_names.extended(header["sensors"]))
        if "moves" in header:
            state = moves.knowing(state, np.array(header["moves"], float))
        # An entry without sensors is from release 0.1, which set nothing aside. Later entries rest on that.
        return changes.take_in(state, Batch.from_columns(arrays), trusting="sensor" not in arrays).state
    if entry.kind == "forget":
        ids = arrays["ids"]
        return changes.forget(state, ids[triage.knows(state, ids)] if "if_known" in header else ids)
    if entry.kind == "correct":
        return changes.correct(state, arrays["ids"], arrays["y"], censored=arrays.get("censored"))
    if entry.kind == "overrule":
        return changes.overrule(state, header["sensor"], header["verdict"])
    if entry.kind == "parameters":
        return adopted(state, fit_from(header), header["arrived"], header.get("revised", 0))
    raise ValueError(f"an entry has the unknown kind {entry.kind[:_QUOTED_CHARACTERS]!r}")


def _pack(kind: str, header: dict[str, Any], arrays: dict[str, Array]) -> Entry:
    """An entry whose body is a line of JSON, and then the arrays that the line lists, little-endian."""
    listed = []
    contents = []
    for name, array in arrays.items():
        stored_type = _FLOAT if array.dtype.kind == "f" else _INTEGER
        listed.append([name, stored_type, array.shape])
        contents.append(array.astype(stored_type, copy=False).tobytes())
    line = json.dumps(header | {"arrays": listed})
    return Entry(kind, b"".join([line.encode(), b"\n", *contents]))


def _unpack(entry: Entry) -> tuple[dict[str, Any], dict[str, Array]]:
    """The header and the arrays that `_pack` was given."""
    end_of_line = entry.body.index(b"\n")
    header = json.loads(entry.body[:end_of_line])
    arrays = {}
    offset = end_of_line + 1
    for name, stored_type, shape in header["arrays"]:
        flat = np.frombuffer(entry.body, _STORED_TYPES[stored_type], count=math.prod(shape), offset=offset)
        arrays[name] = flat.reshape(shape).copy()
        offset += flat.nbytes
    return header, arrays
