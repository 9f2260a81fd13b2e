"""Digests that tell whether a stored map can be kept. Stores hold them, so what goes in is a format."""

import hashlib
import json
from dataclasses import asdict
from typing import Any

import numpy as np
from dask.base import tokenize

from onlinekrig.arrays import Floats
from onlinekrig.maps.nodes import Nodes
from onlinekrig.maps.tiles import Content, Trailing
from onlinekrig.storage import model_file
from onlinekrig.storage.spec import spec_of
from onlinekrig.stream.state import State
from onlinekrig.version import __version__

_SPEC_KEYS = ("factors", "drift", "mean", "lonlat", "bounds", "method")  # those that predictions depend on
_HEX_DIGITS = 32


def layout_of(nodes: Nodes, arrays: dict[str, Trailing]) -> str:
    """Stands for a store's axes and arrays. A store with another layout cannot be updated."""
    described: list[Any] = [list(nodes.axes), list(map(_hashed, nodes.axes.values())), list(nodes.fixed), arrays]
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
        engine.prior.drift.values(first_node).tolist(),  # a sample of the user's functions, which have no digest
        [(first, _hashed(matrix)) for first, matrix in state.channels.batches],
        nodes.fixed,
        {name: tokenize(field) for name, field in nodes.fields.items()},
        asdict(content),
    ]
    return _digest(described)


def _hashed(values: Floats) -> str:
    return hashlib.sha256(np.ascontiguousarray(values).data).hexdigest()


def _digest(described: Any) -> str:
    return hashlib.sha256(json.dumps(described).encode()).hexdigest()[:_HEX_DIGITS]
