"""Digests that tell whether a stored map can be kept. Stores hold them, so what goes in is a format."""

import hashlib
import inspect
import json
import math
from collections.abc import Callable
from dataclasses import asdict
from typing import Any

import numpy as np
from dask.base import tokenize

from onlinekrig.arrays import Floats
from onlinekrig.geo.names import for_folder, renamed
from onlinekrig.inference import coverage
from onlinekrig.maps.nodes import MASK, Nodes
from onlinekrig.maps.tiles import Content, Trailing
from onlinekrig.storage import model_file
from onlinekrig.storage.spec import spec_of
from onlinekrig.stream.state import State
from onlinekrig.version import __version__

_SPEC_KEYS = ("factors", "drift", "mean", "lonlat", "bounds", "method")  # those that predictions depend on
_HEX_DIGITS = 32
_SAMPLED_NODES = 1 << 16  # about so many stand for a drift function, which has no digest


def layout_of(nodes: Nodes, arrays: dict[str, Trailing]) -> str:
    """Stands for a store's axes and arrays. A store with another layout cannot be updated."""
    described: list[Any] = [list(nodes.axes), list(map(_hashed, nodes.axes.values())), list(nodes.fixed), arrays]
    described += renamed([*nodes.axes, *nodes.fixed], for_folder).values()  # the release stored these unchanged
    if nodes.crs:
        described.append(nodes.crs.name)
    return _digest(described)


def signature_of(state: State, nodes: Nodes, content: Content, first_node: Floats) -> str:
    """Stands for all that the values depend on, but for the observations. If it changes, every patch is stale."""
    engine = state.fitted_engine
    spec = spec_of(state)
    described = [
        __version__,
        [spec[key] for key in _SPEC_KEYS],
        model_file.parameters_to(state.fitted_parameters),
        engine.locality().signature(),
        engine.prior.drift.values(first_node).tolist(),
        [(first, _hashed(matrix)) for first, matrix in state.channels.batches],
        nodes.fixed,
        {name: tokenize(field) for name, field in nodes.fields.items()},
        asdict(content),
    ]
    if functions := model_file.drift_functions(state):
        x = _sampled_points(nodes)
        described += [[_values_of(function, x), _code_of(function)] for function in functions]
    if (uncovered := _uncovered_times(state, nodes)) is not None:
        described.append(_hashed(uncovered))
    return _digest(described)


def _uncovered_times(state: State, nodes: Nodes) -> Floats | None:
    """The map's times that have the status OUTSIDE_TIME, which readings anywhere can change. None if none has."""
    if not coverage.applies(state) or state.space.time_index is None:
        return None
    name = state.space.names[state.space.time_index]
    times = np.unique(np.asarray({**nodes.fixed, **nodes.fields, **nodes.axes}[name], float))
    is_outside = coverage.outside(state, times := times[np.isfinite(times)])
    return None if is_outside is None else times[is_outside]


def _sampled_points(nodes: Nodes) -> Floats:
    """(n, d) the nodes that get computed, or of a large grid an even sample of them."""
    counts = list(nodes.shape)
    while math.prod(counts) > _SAMPLED_NODES:
        counts[counts.index(max(counts))] //= 2
    sample = nodes.cut(tuple(slice(None, None, size // count) for size, count in zip(nodes.shape, counts, strict=True)))
    x = sample.points(np.unravel_index(np.arange(math.prod(sample.shape)), sample.shape))
    wanted = np.isfinite(x).all(axis=1)
    if MASK in sample.fields:
        wanted &= sample.fields[MASK].ravel() == 0
    return np.asarray(x[wanted])


def _values_of(function: Callable[..., Any], x: Floats) -> str:
    return _hashed(np.asarray(function(x.copy()), float)) if len(x) else ""


def _code_of(function: Any) -> list[Any]:
    """A function's instructions and the numbers built into it, for a change that shows only off the sampled nodes."""
    code = getattr(function, "__code__", None)
    if code is None:
        return []
    built_in = [*code.co_consts, *(function.__defaults__ or ()), *inspect.getclosurevars(function).nonlocals.values()]
    return [code.co_code.hex(), [repr(each) for each in built_in if isinstance(each, int | float)]]


def _hashed(values: Floats) -> str:
    return hashlib.sha256(np.ascontiguousarray(values).data).hexdigest()


def _digest(described: Any) -> str:
    return hashlib.sha256(json.dumps(described).encode()).hexdigest()[:_HEX_DIGITS]
