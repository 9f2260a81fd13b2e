"""The terms of a drift as monomials, from a degree or from what the user listed."""

import math
import re
from collections.abc import Iterable, Sequence
from itertools import combinations_with_replacement
from typing import Any, Literal, NamedTuple

import numpy as np

from onlinekrig.errors import InputError, unknown_name
from onlinekrig.field.columns import QUOTED_LENGTH
from onlinekrig.field.space import Space

# Every local system solves for all terms, and high powers lose all their digits.
MAX_DRIFT_TERMS = 500
MAX_DEGREE = 12

_POWER = re.compile(r"(?P<name>.+?)\s*\^\s*(?P<power>\d{1,2})")


class Variable(NamedTuple):
    """What drift terms are monomials of.

    It is a numeric factor, a coordinate on the sphere, the indicator of a category's level, or a user's function.
    """

    kind: Literal["factor", "sphere", "level", "function"]
    name: str
    column: int = 0  # the factor, or the coordinate on the sphere
    detail: Any = None  # the level's number, or the function


Monomial = frozenset[tuple[Variable, int]]  # its variables, each with its power
CONSTANT: Monomial = frozenset()


def terms_of(given: Any, space: Space) -> list[Monomial]:
    """The terms of None (there are none), of a degree, or of a list of texts and functions."""
    if given is None:
        return []
    if isinstance(given, int | np.integer) and not isinstance(given, bool):
        if not 0 <= given <= MAX_DEGREE:
            raise InputError(f"the drift's degree must be from 0 to {MAX_DEGREE}, not {given}")
        return polynomial(space, range(len(space.names)), int(given))
    if not isinstance(given, list | tuple):
        raise InputError(f"drift is None, a degree or a list of terms, not {given!r}")
    texts = [str(term) for term in given]
    terms: list[Monomial] = []
    for term in given:
        if callable(term):
            function = Variable("function", getattr(term, "__name__", "function"), detail=term)
            terms.append(frozenset({(function, 1)}))
        else:
            terms += _parse(str(term), space, texts)
    return terms


def polynomial(space: Space, factors: Iterable[int], degree: int) -> list[Monomial]:
    """The monomials of some factors up to a degree. On the sphere they are in x, y and z, so they have no seam."""
    variables = _numeric_variables(space, set(factors))
    if degree > 0 and math.comb(len(variables) + degree, degree) > MAX_DRIFT_TERMS:
        raise InputError(f"a drift of degree {degree} has more than {MAX_DRIFT_TERMS} terms here")
    terms = []
    for size in range(degree + 1):
        for picked in combinations_with_replacement(variables, size):
            heights = [variable for variable in picked if variable.kind == "sphere" and variable.name == "sphere_z"]
            if len(heights) < 2:  # z² = R² - x² - y² adds nothing
                terms.append(frozenset((variable, picked.count(variable)) for variable in picked))
    return terms


def in_order(powers: Iterable[tuple[Variable, int]]) -> list[tuple[Variable, int]]:
    """The variables of a monomial with their powers, in the order of the factors."""
    return sorted(powers, key=lambda pair: (pair[0].column, pair[0].name))


def name_of(powers: Iterable[tuple[Variable, int]]) -> str:
    """A monomial as text, such as "x^2*y" or "1"."""
    pieces = []
    for variable, power in in_order(powers):
        if power == 1:
            pieces.append(variable.name)
        elif power > 1:
            pieces.append(f"{variable.name}^{power}")
    return "*".join(pieces) or "1"


def check_term_count(count: int) -> None:
    """Refuse a drift of too many terms."""
    if count > MAX_DRIFT_TERMS:
        raise InputError(f"the drift has more than {MAX_DRIFT_TERMS} terms")


def _numeric_variables(space: Space, factors: set[int]) -> list[Variable]:
    """One variable for each number among the factors, three for the sphere, and none for a category."""
    variables = []
    for axis in space.axes:
        column = axis.factors[0]
        if column not in factors:
            continue
        if axis.kind == "number":
            variables.append(Variable("factor", space.names[column], column))
        elif axis.kind == "sphere":
            for letter, coordinate in zip("xyz", axis.coordinates, strict=True):
                variables.append(Variable("sphere", f"sphere_{letter}", coordinate))
    return variables


def _parse(text: str, space: Space, all_texts: Sequence[str]) -> list[Monomial]:
    """The terms of a product of powers, such as "x^2*y". A category gives one term for each level."""
    pieces = [text] if text in space.names else text.replace("**", "^").split("*")
    pieces = [piece.strip() for piece in pieces if piece.strip() != "1"]
    terms: list[dict[Variable, int]] = [{}]
    for piece in pieces:
        name, power = _name_and_power(piece, text, space)
        if name in space.levels:
            variables = _indicators(name, space)
            rest = "*".join(other for other in pieces if other != piece) or "1"
            if rest in all_texts:  # the indicators sum to that term, so the first level is left out as the base
                variables = variables[1:]
        else:
            variables = [Variable("factor", name, space.index(name))]
        terms = [{**term, variable: term.get(variable, 0) + power} for term in terms for variable in variables]
        check_term_count(len(terms))
    return [frozenset(term.items()) for term in terms]


def _name_and_power(piece: str, text: str, space: Space) -> tuple[str, int]:
    """The factor and the power of one piece of `text`, such as "x^2"."""
    name = piece
    power = 1
    if piece not in space.names:  # a factor's own name may look like a power
        raised = _POWER.fullmatch(piece)
        if raised:
            name = raised["name"]
            power = int(raised["power"])
    if name not in space.names:
        raise InputError(f"in the drift term {text[:QUOTED_LENGTH]!r}: {unknown_name('factor', name, space.names)}")
    if not 1 <= power <= MAX_DEGREE:
        raise InputError(f"in the drift term {text!r}: powers go from 1 to {MAX_DEGREE}")
    return name, power


def _indicators(category: str, space: Space) -> list[Variable]:
    return [
        Variable("level", f"{category}={level}", column=space.index(category), detail=number)
        for number, level in enumerate(space.levels[category])
    ]
