"""What a map holds beyond mean, std and status.

A layer is asked for by text such as "slope:x", which is the same in Python, the command and the service.
"""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from onlinekrig.arrays import Floats
from onlinekrig.errors import InputError, unknown_name
from onlinekrig.field.functionals import MAX_ORDER
from onlinekrig.field.sites import OWN_RESPONSE, Sites, part_width
from onlinekrig.field.space import Space

MAX_LAYERS = 64  # a task holds every layer of its tile in memory
_KINDS = ("slope", "cell_mean", "combination", "quantile", "exceedance")
_RESERVED_NAMES = ("mean", "std", "status", "response", "realization", "crs")  # a map's other arrays
# A name becomes a folder of the store: a letter or a digit, then up to 99 of those or of "_.-".
_VALID_NAME = re.compile(r"[^\W_][\w.-]{0,99}")
_UNFIT_FOR_A_NAME = re.compile(r"[^\w.-]+")


@dataclass(frozen=True)
class Layer:
    """One further quantity at each node.

    `numbers` holds the order along each factor for a slope, the weight of each response for a
    combination, the probability of a quantile, the level of an exceedance, and nothing for a cell mean.
    The fields are part of a stored map's signature.
    """

    name: str
    kind: str
    numbers: tuple[float, ...]

    @property
    def by_response(self) -> bool:
        """Whether it has a value for each response, rather than one for all."""
        return self.kind != "combination"

    @property
    def is_functional(self) -> bool:
        """Whether it is kriged itself, rather than derived from the prediction at the node."""
        return self.kind not in ("quantile", "exceedance")

    @property
    def arrays(self) -> tuple[str, ...]:
        """The names of its arrays in the store. A functional has a standard deviation too."""
        return (self.name, f"{self.name}_std") if self.is_functional else (self.name,)

    def parts(self, x: Floats, cells: Floats | None = None) -> Floats:
        """The functional at the nodes `x` (n, d), packed as `Sites.parts`.

        `cells` (2, n, d) holds the low and the high corner of each node's cell, for a cell mean.
        """
        count, factors = x.shape
        part_count = len(self.numbers) if self.kind == "combination" else 1
        sites = Sites(x, np.zeros(count, np.int32), np.zeros((count, part_count, part_width(factors))))
        if self.kind == "combination":
            sites.weights[:] = self.numbers
            sites.name_responses(np.arange(part_count))
            return sites.parts
        sites.weights[:] = 1
        sites.name_responses(OWN_RESPONSE)
        if self.kind == "slope":
            sites.orders[:, 0] = self.numbers
        elif cells is not None:
            low, high = cells
            sites.offsets[:, 0] = cells.mean(axis=0) - x
            sites.half_widths[:, 0] = (high - low) / 2
        return sites.parts


def parse_layers(
    given: Sequence[str] | Mapping[str, str] | None, space: Space, responses: Sequence[str]
) -> tuple[Layer, ...]:
    """The layers that some texts ask for. A mapping names them; otherwise each is named after its text."""
    named = _names_and_texts(given)
    if len(named) > MAX_LAYERS:
        raise InputError(f"a map can have at most {MAX_LAYERS} layers")
    layers = tuple(_parse(name, text, space, responses) for name, text in named)
    _check_names(layers, space)
    return layers


def _names_and_texts(given: Sequence[str] | Mapping[str, str] | None) -> list[tuple[str, str]]:
    if isinstance(given, Mapping):
        return [(name, str(text)) for name, text in given.items()]
    if isinstance(given, str):
        given = [given]
    return [(_UNFIT_FOR_A_NAME.sub("_", str(text)), str(text)) for text in given or ()]


def _check_names(layers: Sequence[Layer], space: Space) -> None:
    in_store = [*_RESERVED_NAMES, *space.names]
    for layer in layers:
        in_store.extend(layer.arrays)
    for layer in layers:
        if not _VALID_NAME.fullmatch(layer.name) or any(in_store.count(name) > 1 for name in layer.arrays):
            raise InputError(
                f"{layer.name!r} cannot name a layer: it is taken, or is not a short run of letters, digits and _"
            )


def _parse(name: str, text: str, space: Space, responses: Sequence[str]) -> Layer:
    """One layer from text of the form "kind" or "kind:argument,argument"."""
    kind, _, listed = text.partition(":")
    if kind not in _KINDS:
        raise unknown_name("kind of layer", kind, _KINDS)
    arguments = [argument.strip() for argument in listed.split(",")] if listed else []
    if kind == "slope":
        numbers = _slope_orders(arguments, text, space)
    elif kind == "combination":
        numbers = _combination_weights(arguments, text, responses)
    elif kind in ("quantile", "exceedance"):
        numbers = (_probability_or_level(kind, arguments, text),)
    elif arguments:
        raise InputError(f"the layer {kind} takes no argument")
    else:
        numbers = ()
    return Layer(name=name, kind=kind, numbers=numbers)


def _slope_orders(factors: list[str], text: str, space: Space) -> tuple[float, ...]:
    """The order of the derivative along each factor of the space, which is how often it is named."""
    orders = np.bincount([space.index(factor) for factor in factors], minlength=len(space.names))
    if not 1 <= len(factors) <= MAX_ORDER or any(factor in space.levels for factor in factors):
        raise InputError(f"the layer {text!r} needs numeric factors, as in 'slope:x' or 'slope:x,x'")
    return tuple(orders.astype(float))


def _combination_weights(terms: list[str], text: str, responses: Sequence[str]) -> tuple[float, ...]:
    """The weight of each response, from terms of the form "response=weight"."""
    weights = dict.fromkeys(responses, 0.0)
    for term in terms:
        response, _, weight = term.rpartition("=")
        if response not in weights:
            raise InputError(
                f"the layer {text!r} needs responses with weights, as in "
                f"'combination:{responses[0]}=1,{responses[-1]}=-1'"
            )
        weights[response] += _finite_number(weight, text)
    if not any(weights.values()):
        raise InputError(f"the layer {text!r} has no weight other than zero")
    return tuple(weights.values())


def _probability_or_level(kind: str, arguments: list[str], text: str) -> float:
    """The one argument of a quantile or an exceedance."""
    if len(arguments) == 1:
        number = _finite_number(arguments[0], text)
        if kind == "exceedance" or 0 < number < 1:
            return number
    raise InputError(f"the layer {text!r} needs one number, as in 'quantile:0.9' (between 0 and 1) or 'exceedance:50'")


def _finite_number(argument: str, text: str) -> float:
    try:
        number = float(argument)
    except ValueError:
        number = math.nan
    if not math.isfinite(number):
        raise InputError(f"in the layer {text!r}, {argument!r} is not a finite number")
    return number
