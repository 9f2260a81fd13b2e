"""What a map holds beyond mean, std and status. A layer is named by text, the same everywhere."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from onlinekrig.arrays import Floats
from onlinekrig.errors import InputError, unknown_name
from onlinekrig.field.functionals import MAX_ORDER
from onlinekrig.field.sites import OWN_RESPONSE, RESPONSE, WEIGHT
from onlinekrig.field.space import Space

MAX_LAYERS = 64
_KINDS = ("slope", "cell_mean", "combination", "quantile", "exceedance")


@dataclass(frozen=True)
class Layer:
    """Stored as the arrays `name` and, for a functional, `name_std`."""

    name: str
    kind: str
    numbers: tuple[float, ...]  # the order along each factor, the weight of each response, or a level

    @property
    def by_response(self) -> bool:
        return self.kind != "combination"

    @property
    def is_functional(self) -> bool:
        return self.kind not in ("quantile", "exceedance")

    @property
    def arrays(self) -> tuple[str, ...]:
        return (self.name, f"{self.name}_std") if self.is_functional else (self.name,)

    def parts(self, x: Floats, cells: Floats | None = None) -> Floats:
        """(n, p, 2 + 3d) as in `Sites`. `cells` (2, n, d) are the corners of the nodes' cells."""
        n, d = x.shape
        if self.kind == "combination":
            parts = np.zeros((n, len(self.numbers), 2 + 3 * d))
            parts[:, :, WEIGHT], parts[:, :, RESPONSE] = self.numbers, np.arange(len(self.numbers))
            return parts
        parts = np.zeros((n, 1, 2 + 3 * d))
        parts[:, 0, WEIGHT], parts[:, 0, RESPONSE] = 1, OWN_RESPONSE
        if self.kind == "slope":
            parts[:, 0, 2 + d : 2 + 2 * d] = self.numbers
        elif cells is not None:
            parts[:, 0, 2 : 2 + d], parts[:, 0, 2 + 2 * d :] = (cells.mean(axis=0) - x, (cells[1] - cells[0]) / 2)
        return parts


def parse_layers(
    given: Sequence[str] | Mapping[str, str] | None, space: Space, responses: Sequence[str]
) -> tuple[Layer, ...]:
    listed = [given] if isinstance(given, str) else given or ()
    named = (
        listed.items()
        if isinstance(listed, Mapping)
        else [(re.sub(r"[^\w.-]+", "_", str(text)), text) for text in listed]
    )
    if len(named) > MAX_LAYERS:
        raise InputError(f"a map can have at most {MAX_LAYERS} layers")
    layers = tuple(_parse(name, str(text), space, responses) for name, text in named)
    taken = [
        "mean",
        "std",
        "status",
        "response",
        "realization",
        "crs",
        *space.names,
        *(name for layer in layers for name in layer.arrays),
    ]
    for layer in layers:
        if not re.fullmatch(r"[^\W_][\w.-]{0,99}", layer.name) or any(taken.count(name) > 1 for name in layer.arrays):
            raise InputError(
                f"{layer.name!r} cannot name a layer: it is taken, or is not a short run of letters, digits and _"
            )
    return layers


def _parse(name: str, text: str, space: Space, responses: Sequence[str]) -> Layer:
    kind, _, argument = text.partition(":")
    if kind not in _KINDS:
        raise unknown_name("kind of layer", kind, _KINDS)
    items = [item.strip() for item in argument.split(",")] if argument else []
    if kind == "slope":
        orders = np.bincount([space.index(factor) for factor in items], minlength=len(space.names))
        if not 1 <= len(items) <= MAX_ORDER or set(items) & set(space.levels):
            raise InputError(f"the layer {text!r} needs numeric factors, as in 'slope:x' or 'slope:x,x'")
        return Layer(name, kind, tuple(orders.astype(float)))
    if kind == "combination":
        weights = dict.fromkeys(responses, 0.0)
        for response, _, weight in (item.rpartition("=") for item in items):
            if response not in weights:
                raise InputError(
                    f"the layer {text!r} needs responses with weights, as in "
                    f"'combination:{responses[0]}=1,{responses[-1]}=-1'"
                )
            weights[response] += _number(weight, text)
        if not any(weights.values()):
            raise InputError(f"the layer {text!r} has no weight other than zero")
        return Layer(name, kind, tuple(weights.values()))
    if kind in ("quantile", "exceedance"):
        if len(items) != 1 or (kind == "quantile" and not 0 < _number(items[0], text) < 1):
            raise InputError(
                f"the layer {text!r} needs one number, as in 'quantile:0.9' (between 0 and 1) or 'exceedance:50'"
            )
        return Layer(name, kind, (_number(items[0], text),))
    if items:
        raise InputError(f"the layer {kind} takes no argument")
    return Layer(name, kind, ())


def _number(text: str, layer: str) -> float:
    try:
        if np.isfinite(float(text)):
            return float(text)
    except ValueError:
        pass
    raise InputError(f"in the layer {layer!r}, {text!r} is not a finite number")
