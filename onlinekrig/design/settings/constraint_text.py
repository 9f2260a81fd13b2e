"""Reading a linear constraint from text such as "2*a + b <= 1"."""

import re
from typing import NamedTuple

import numpy as np

from onlinekrig.arrays import Floats
from onlinekrig.design.settings.space import DesignSpace
from onlinekrig.errors import InputError, unknown_name

_LONGEST_TEXT = 10_000  # characters; it bounds the work that a request can cause
_RELATION = re.compile(r"(<=|>=|==|=|≤|≥)")
_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_WORD = re.compile(r"[^\W\d]\w*")


class Constraint(NamedTuple):
    """`normal @ point <= bound` on points of the unit cube. The normal has length one."""

    normal: Floats
    bound: float
    is_equality: bool


class _Sum(NamedTuple):
    """One side of a constraint, in the factors' own units."""

    coefficients: Floats
    constant: float


def parse_constraint(text: str, space: DesignSpace) -> Constraint:
    pieces = _RELATION.split(text)
    if len(pieces) != 3 or len(text) > _LONGEST_TEXT:
        raise InputError("it needs exactly one of <=, >= and =")
    left_text, relation, right_text = pieces
    left = _parse_sum(left_text, space)
    right = _parse_sum(right_text, space)
    coefficients = left.coefficients - right.coefficients
    bound = -(left.constant - right.constant)
    if relation in (">=", "≥"):
        coefficients, bound = -coefficients, -bound
    if not np.isfinite(coefficients).all() or not np.isfinite(bound) or not coefficients.any():
        raise InputError("it must hold a factor, and finite numbers")
    normal, bound = _on_unit_cube(coefficients, bound, space)
    length = np.linalg.norm(normal)
    return Constraint(normal / length, float(bound / length), is_equality=relation in ("=", "=="))


def _on_unit_cube(coefficients: Floats, bound: float, space: DesignSpace) -> tuple[Floats, float]:
    """Substitute value = start + width · coordinate for each factor."""
    normal = np.zeros(len(coefficients))
    for column in np.flatnonzero(coefficients).tolist():
        factor = space.ranges.get(column)
        if factor is None or factor.log:
            raise InputError(
                f"{space.names[column]} is a category, ordered words or log-scaled, so it cannot be constrained"
            )
        start, end = space.axes[column].ends
        normal[column] = coefficients[column] * (end - start)
        bound -= coefficients[column] * start
    return normal, bound


def _parse_sum(text: str, space: DesignSpace) -> _Sum:
    """Read a sum such as "2*a - b + 1", one term at a time."""
    pattern = _term_pattern(space)
    coefficients = np.zeros(len(space.names))
    constant = 0.0
    position = 0
    while True:
        term = pattern.match(text, position)
        if term is None:
            raise _unreadable(text[position:], space)
        size = float(term["coefficient"] or term["constant"] or 1)
        if term["sign"] == "-":
            size = -size
        if term["name"]:
            coefficients[space.names.index(term["name"])] += size
        else:
            constant += size
        position = term.end()
        if position == len(text):
            return _Sum(coefficients, constant)


def _term_pattern(space: DesignSpace) -> re.Pattern[str]:
    """A signed factor with an optional coefficient, or a signed constant, up to the next sign or the end."""
    # The longest names come first, since one name may begin with another.
    names = "|".join(map(re.escape, sorted(space.names, key=len, reverse=True)))
    factor = rf"(?:(?P<coefficient>{_NUMBER})\s*\*?\s*)?(?P<name>{names})"
    return re.compile(rf"\s*(?P<sign>[-+]?)\s*(?:{factor}|(?P<constant>{_NUMBER}))\s*(?=[-+]|$)")


def _unreadable(rest: str, space: DesignSpace) -> InputError:
    for word in _WORD.findall(rest):
        if word not in space.names:
            return unknown_name("factor", word, space.names)
    return InputError("write sums of factors times numbers, as in '2*a + b <= 1'")
