"""What users observe or predict beyond point values: slopes, block means and their sums."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from onlinekrig.arrays import Floats
from onlinekrig.errors import InputError, unknown_name
from onlinekrig.field.columns import as_numbers
from onlinekrig.field.sites import OWN_RESPONSE, RESPONSE, WEIGHT
from onlinekrig.field.space import Space

MAX_ORDER = 8
MAX_PARTS = 256


@dataclass(frozen=True)
class _Part:
    at: Any
    upper: Any = None
    orders: tuple[tuple[str, int], ...] = ()
    integral: bool = False
    response: str | None = None
    weight: Any = 1.0


class Functional:
    """n linear functionals. They add and subtract row by row, and scale by one or n numbers."""

    __array_ufunc__ = None  # makes `array * functional` come here

    def __init__(self, parts: Sequence[_Part]) -> None:
        if len(parts) > MAX_PARTS:
            raise InputError(f"a sum of functionals can have at most {MAX_PARTS} terms")
        self._parts = tuple(parts)

    def __add__(self, other: "Functional") -> "Functional":
        if not isinstance(other, Functional):
            return NotImplemented
        return Functional(self._parts + other._parts)

    def __mul__(self, weight: Any) -> "Functional":
        weights = as_numbers(weight, "the weight")
        if weights.ndim > 1 or not np.isfinite(weights).all():
            raise InputError("a functional is scaled by one finite number, or one for each row")
        return Functional([replace(part, weight=part.weight * weights) for part in self._parts])

    __rmul__ = __mul__

    def __neg__(self) -> "Functional":
        return self * -1.0

    def __sub__(self, other: "Functional") -> "Functional":
        return self + -other


class Value(Functional):
    """The value at each point, for use in sums: `Value(at, response="a") - Value(at, ...)`."""

    def __init__(self, at: Any, *, response: str | None = None) -> None:
        super().__init__([_Part(at, response=response)])


class Derivative(Functional):
    """The partial derivative at each point, per unit of the factor (per second for times).

    `factor` may list several factors for a mixed derivative; each is taken `order` times.
    """

    def __init__(self, at: Any, factor: str | Sequence[str], order: int = 1, *, response: str | None = None) -> None:
        factors = [factor] if isinstance(factor, str) else list(factor)
        if not isinstance(order, int | np.integer) or not 1 <= order * len(factors) <= MAX_ORDER:
            raise InputError(f"a derivative's order is a whole number from 1 to {MAX_ORDER}")
        orders = tuple((name, int(order)) for name in factors)
        super().__init__([_Part(at, orders=orders, response=response)])


class Block(Functional):
    """The mean over each box, or with `integral` its integral over the factors that it spans."""

    def __init__(self, lower: Any, upper: Any, *, integral: bool = False, response: str | None = None) -> None:
        super().__init__([_Part(lower, upper, integral=integral, response=response)])


def encode(at: Any, space: Space, responses: Sequence[str]) -> tuple[Space, Floats, Floats]:
    """Points or functionals as places (n, d) and parts (n, p, 2 + 3d); see `Sites`."""
    d = len(space.names)
    if not isinstance(at, Functional):
        space, x = space.encode(at)
        return space, x, np.empty((len(x), 0, 2 + 3 * d))
    named = {part.response is not None for part in at._parts}
    if len(named) > 1:
        raise InputError("in a sum of functionals, either every term names its response or none")
    centres: list[Floats] = []
    encoded = []
    for part in at._parts:
        space, centre, row = _encode_part(part, space, responses)
        if centres and len(centre) != len(centres[0]):
            raise InputError(f"functionals of {len(centres[0])} and {len(centre)} rows do not add")
        centres.append(centre)
        encoded.append(row)
    parts = np.stack(encoded, axis=1)
    parts[:, :, 2 : 2 + d] = np.stack(centres, axis=1) - centres[0][:, None]
    void = ~parts[:, :, WEIGHT].any(axis=1)
    if void.any():
        cause = (
            "the integral is zero, as its block has no width or no weight"
            if all(part.integral for part in at._parts)
            else "every weight of the functional is zero"
        )
        raise InputError(f"row {np.argmax(void)}: {cause}")
    parts[parts[:, :, WEIGHT] == 0] = 0
    # A lone unweighted value is a plain point, which pools with others and takes the fast path.
    lone = np.zeros(parts.shape[1:])
    lone[0, WEIGHT], lone[0, RESPONSE] = 1, OWN_RESPONSE
    parts[(parts == lone).all(axis=(1, 2))] = 0
    return space, centres[0], parts


def named_response(at: Any, responses: Sequence[str]) -> int | None:
    """For functionals that name their responses, the first one named."""
    name = at._parts[0].response if isinstance(at, Functional) else None
    return None if name is None else list(responses).index(name)


def _encode_part(part: _Part, space: Space, responses: Sequence[str]) -> tuple[Space, Floats, Floats]:
    space, centre = space.encode(part.at)
    n, d = centre.shape
    row = np.zeros((n, 2 + 3 * d))
    if np.size(part.weight) not in (1, n):
        raise InputError(f"{np.size(part.weight)} weights do not fit {n} functionals")
    if part.response is not None and part.response not in responses:
        raise unknown_name("response", part.response, responses)
    row[:, WEIGHT] = part.weight
    row[:, RESPONSE] = OWN_RESPONSE if part.response is None else responses.index(part.response)
    for name, order in part.orders:
        if name in space.levels:
            raise InputError(f"{name} is a category, which has no derivative")
        row[:, 2 + d + space.index(name)] += order
    if part.upper is not None:
        space, upper = space.encode(part.upper)
        width = _widths(centre, upper, space.names, space.levels)
        centre = centre + width / 2
        row[:, 2 + 2 * d :] = width / 2
        if part.integral:
            if space.lonlat and width[:, list(map(space.index, space.lonlat))].any():
                raise InputError("over longitude and latitude, ask for the mean and scale it by the area")
            spanned = width.any(axis=0)
            row[:, WEIGHT] *= width[:, spanned].prod(axis=1) if spanned.any() else 0.0
    return space, centre, row


def _widths(lower: Floats, upper: Floats, names: Sequence[str], levels: Mapping[str, Any]) -> Floats:
    if lower.shape != upper.shape:
        raise InputError(f"a block has {len(lower)} lower corners and {len(upper)} upper ones")
    width = upper - lower
    for column, name in enumerate(names):
        bad = width[:, column] != 0 if name in levels else width[:, column] < 0
        if bad.any():
            cause = "is a category, which a block cannot span" if name in levels else "has upper < lower"
            raise InputError(f"row {np.argmax(bad)}: {name} {cause}")
    return width
