"""What users observe or predict beyond point values: slopes, block means and their sums."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from onlinekrig.aliases import Table
from onlinekrig.arrays import Bools, Floats
from onlinekrig.errors import InputError, unknown_name
from onlinekrig.field.columns import as_numbers
from onlinekrig.field.sites import OWN_RESPONSE, Sites, pack_parts, part_width
from onlinekrig.field.space import Space

# The cost of a covariance grows steeply with the orders of its two functionals, and with the
# product of their numbers of parts.
MAX_ORDER = 8
MAX_PARTS = 256


@dataclass(frozen=True)
class _Part:
    """One term of a sum of functionals, as the user gave it."""

    at: Table  # the points, or the lower corners of blocks
    upper: Table | None = None  # the upper corners of blocks
    orders: tuple[tuple[str, int], ...] = ()  # factors, each with how often it is differentiated
    integral: bool = False
    response: str | None = None
    weight: float | Floats = 1.0


class Functional:
    """n linear functionals of the field, which go wherever n points go.

    `Value`, `Derivative` and `Block` make them. They add and subtract row by row, and scale by one
    number or by n. The variance of such a sum includes the covariances of its terms.

    Parameters
    ----------
    parts : sequence
        The terms of the sum, at most 256. The operators supply them.
    """

    __array_ufunc__ = None  # makes `array * functional` come here

    def __init__(self, parts: Sequence[_Part]) -> None:
        if len(parts) > MAX_PARTS:
            raise InputError(f"a sum of functionals can have at most {MAX_PARTS} terms")
        self._parts = tuple(parts)

    def __add__(self, other: "Functional") -> "Functional":
        """The sum, row by row."""
        if not isinstance(other, Functional):
            return NotImplemented
        return Functional(self._parts + other._parts)

    def __mul__(self, weight: ArrayLike) -> "Functional":
        """The functionals times one finite number, or times one for each row."""
        weights = as_numbers(weight, "the weight")
        if weights.ndim > 1 or not np.isfinite(weights).all():
            raise InputError("a functional is scaled by one finite number, or one for each row")
        return Functional([replace(part, weight=part.weight * weights) for part in self._parts])

    __rmul__ = __mul__

    def __neg__(self) -> "Functional":
        """The functionals with their signs changed."""
        return self * -1.0

    def __sub__(self, other: "Functional") -> "Functional":
        """The difference, row by row."""
        return self + -other


class Value(Functional):
    """The value of the field at each point, for use in sums and differences.

    Functionals add and subtract row by row, and scale by one number or by one for each row. The
    result goes wherever points go, and its variance includes the covariances of its terms.

    Parameters
    ----------
    at : table of shape (n, d)
        The points: an array with the factors in their order, or a frame, mapping or list of records
        with the factors by name.
    response : str, optional
        The response to read. A functional that names its responses gives one number for each row;
        otherwise it applies to each response in turn. In a sum, every term names one or none does.

    Examples
    --------
    The rise from 0 to 1:

    >>> import onlinekrig as ok
    >>> model = ok.Model(["x"], covariance=ok.Gaussian(1.0, 1.0), noise=0)
    >>> seen = model.observe([0.0, 1.0, 2.0], [1.0, 3.0, 2.0])
    >>> model.predict(ok.Value([1.0]) - ok.Value([0.0])).mean.round(6).tolist()
    [2.0]
    """

    def __init__(self, at: Table, *, response: str | None = None) -> None:
        super().__init__([_Part(at, response=response)])


class Derivative(Functional):
    """A partial derivative of the field at each point, to observe or to predict.

    It is in the response's units for each unit of the factor, and for each second if that is a time.
    The covariance must be smooth enough: ``Gaussian``, ``Matern`` with `nu` above the order, or ``Power``
    with an exponent above twice the order. Derivatives add, subtract and scale as `Value` does.

    Parameters
    ----------
    at : table of shape (n, d)
        The points, in any form that `Value` takes.
    factor : str or sequence of str
        The factor to differentiate along, or several for a mixed derivative. It cannot be a category.
    order : int, default 1
        How often to differentiate along each of those factors; at most 8 times in all.
    response : str, optional
        The response to read, as for `Value`.

    Raises
    ------
    InputError
        If `order` is no whole number, or the total order is not from 1 to 8.

    Examples
    --------
    A cubic spline through three points on a line has that line's slope:

    >>> import onlinekrig as ok
    >>> model = ok.Model(["t"], covariance=ok.Power(3, 1.0), noise=0)
    >>> seen = model.observe([0.0, 1.0, 2.0], [1.0, 3.0, 5.0])
    >>> model.predict(ok.Derivative([0.5], "t")).mean.round(6).tolist()
    [2.0]

    A boundary condition is a derivative observed without noise:

    >>> seen = model.observe(ok.Derivative([2.0], "t"), [0.5])
    >>> model.predict(ok.Derivative([2.0], "t")).mean.round(6).tolist()
    [0.5]
    """

    def __init__(self, at: Table, factor: str | Sequence[str], order: int = 1, *, response: str | None = None) -> None:
        factors = [factor] if isinstance(factor, str) else list(factor)
        if not isinstance(order, int | np.integer) or not 1 <= order * len(factors) <= MAX_ORDER:
            raise InputError(f"a derivative's order is a whole number from 1 to {MAX_ORDER}")
        orders = tuple((name, int(order)) for name in factors)
        super().__init__([_Part(at, orders=orders, response=response)])


class Block(Functional):
    """The mean of the field over each box, or its integral, to observe or to predict.

    A box is computed as a weighted sum of up to 2,048 point values at Gauss-Legendre nodes. So it costs
    that many covariances against a point, and their square against another box. The local engine takes
    the neighbours of its centre. Blocks add, subtract and scale as `Value` does.

    Parameters
    ----------
    lower : table of shape (n, d)
        The lower corner of each box, in any form that `Value` takes.
    upper : table of shape (n, d)
        The upper corners. A box is flat along a factor where its corners agree, as they must in a category.
    integral : bool, default False
        Give the integral over the factors that the boxes span, in the response's units times theirs
        (seconds for a time). Over longitude and latitude, ask for the mean and scale it by the area.
    response : str, optional
        The response to read, as for `Value`.

    Examples
    --------
    The mean and the integral of 1 + 2t from 0 to 2:

    >>> import onlinekrig as ok
    >>> model = ok.Model(["t"], covariance=ok.Power(3, 1.0), noise=0)
    >>> seen = model.observe([0.0, 1.0, 2.0], [1.0, 3.0, 5.0])
    >>> model.predict(ok.Block([0.0], [2.0])).mean.round(6).tolist()
    [3.0]
    >>> model.predict(ok.Block([0.0], [2.0], integral=True)).mean.round(6).tolist()
    [6.0]
    """

    def __init__(self, lower: Table, upper: Table, *, integral: bool = False, response: str | None = None) -> None:
        super().__init__([_Part(at=lower, upper=upper, integral=integral, response=response)])


class _EncodedPart(NamedTuple):
    """One term of a sum of n functionals, as numbers."""

    centres: Floats  # (n, d)
    weights: Floats  # (n,)
    response: int
    orders: Floats  # (n, d)
    half_widths: Floats  # (n, d)


def encode(at: Any, space: Space, responses: Sequence[str]) -> tuple[Space, Floats, Floats]:
    """Points or functionals as the `x` and `parts` of `Sites`, after the space with any levels that they add."""
    if not isinstance(at, Functional):
        space, x = space.encode(at)
        return space, x, np.empty((len(x), 0, part_width(len(space.names))))
    if len({part.response is None for part in at._parts}) > 1:
        raise InputError("in a sum of functionals, either every term names its response or none")
    encoded: list[_EncodedPart] = []
    for part in at._parts:
        space, numbers = _encode_part(part, space, responses)
        if encoded and len(numbers.centres) != len(encoded[0].centres):
            raise InputError(f"functionals of {len(encoded[0].centres)} and {len(numbers.centres)} rows do not add")
        encoded.append(numbers)

    sites = _as_sites(encoded)
    _refuse_void(at, sites)
    sites.parts[sites.weights == 0] = 0
    # Without parts it is a plain point, which pools with others and takes the fast path.
    sites.parts[_is_lone_value(sites)] = 0
    return space, sites.x, sites.parts


def named_response(at: Any, responses: Sequence[str]) -> int | None:
    """For functionals that name their responses, the number of the first one named; otherwise None."""
    if not isinstance(at, Functional):
        return None
    name = at._parts[0].response
    return None if name is None else list(responses).index(name)


def _as_sites(encoded: Sequence[_EncodedPart]) -> Sites:
    """The sum of these parts, placed at the centres of the first."""
    x = encoded[0].centres
    parts = pack_parts(
        weights=np.stack([part.weights for part in encoded], axis=1),
        named_responses=np.array([part.response for part in encoded]),
        offsets=np.stack([part.centres - x for part in encoded], axis=1),
        orders=np.stack([part.orders for part in encoded], axis=1),
        half_widths=np.stack([part.half_widths for part in encoded], axis=1),
    )
    return Sites(x, np.zeros(len(x), np.int32), parts)


def _refuse_void(functional: Functional, sites: Sites) -> None:
    """Refuse a row whose weights are all zero, as it would be taken for a plain point."""
    void = ~sites.weights.any(axis=1)
    if not void.any():
        return
    if all(part.integral for part in functional._parts):
        raise InputError(f"row {np.argmax(void)}: the integral is zero, as its block has no width or no weight")
    raise InputError(f"row {np.argmax(void)}: every weight of the functional is zero")


def _is_lone_value(sites: Sites) -> Bools:
    """(n,) which are only their first part, and that the unweighted value of their own response."""
    unweighted = (sites.weights[:, 0] == 1) & ~sites.weights[:, 1:].any(axis=1)
    is_value = ~sites.orders[:, 0].any(axis=1) & ~sites.half_widths[:, 0].any(axis=1)
    return np.asarray(unweighted & is_value & (sites.named_responses[:, 0] == OWN_RESPONSE))


def _encode_part(part: _Part, space: Space, responses: Sequence[str]) -> tuple[Space, _EncodedPart]:
    space, centres = space.encode(part.at)
    rows = len(centres)
    if np.size(part.weight) not in (1, rows):
        raise InputError(f"{np.size(part.weight)} weights do not fit {rows} functionals")
    if part.response is not None and part.response not in responses:
        raise unknown_name("response", part.response, responses)
    weights = np.full(rows, part.weight, float)
    response = OWN_RESPONSE if part.response is None else responses.index(part.response)

    orders = np.zeros(centres.shape)
    for name, order in part.orders:
        if name in space.levels:
            raise InputError(f"{name} is a category, which has no derivative")
        orders[:, space.index(name)] += order

    half_widths = np.zeros(centres.shape)
    if part.upper is not None:
        space, upper = space.encode(part.upper)
        widths = _widths(centres, upper, space)
        half_widths = widths / 2
        centres = centres + half_widths
        if part.integral:
            weights *= _volumes(widths, space)
    encoded = _EncodedPart(centres=centres, weights=weights, response=response, orders=orders, half_widths=half_widths)
    return space, encoded


def _widths(lower: Floats, upper: Floats, space: Space) -> Floats:
    """(n, d) the checked widths of boxes."""
    if lower.shape != upper.shape:
        raise InputError(f"a block has {len(lower)} lower corners and {len(upper)} upper ones")
    widths = upper - lower
    for name, width in zip(space.names, widths.T, strict=True):
        if name in space.levels and width.any():
            raise InputError(f"row {np.argmax(width != 0)}: {name} is a category, which a block cannot span")
        if (width < 0).any():
            raise InputError(f"row {np.argmax(width < 0)}: {name} has upper < lower")
    return widths


def _volumes(widths: Floats, space: Space) -> Floats:
    """(n,) the size of each box over the factors that any of them spans; zero if none spans any."""
    spanned = np.asarray(widths.any(axis=0))
    if space.lonlat and any(spanned[space.index(name)] for name in space.lonlat):
        raise InputError("over longitude and latitude, ask for the mean and scale it by the area")
    if not spanned.any():
        return np.zeros(len(widths))
    return np.asarray(widths[:, spanned].prod(axis=1))


def leading_table(at: Any) -> Any:
    """The points themselves, or the table of a functional's first term, whose rows are those of the functional."""
    return at._parts[0].at if isinstance(at, Functional) else at
