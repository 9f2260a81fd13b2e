"""The drift: functions whose coefficients are unknown and not regularized."""

import math
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np

from onlinekrig.arrays import Array, Bools, Floats, Ints
from onlinekrig.errors import InputError, unknown_name
from onlinekrig.field import jets
from onlinekrig.field.atoms import Atoms
from onlinekrig.field.kernel import Kernel
from onlinekrig.field.space import Space

MAX_DRIFT_TERMS = 500
MAX_DEGREE = 12


class Variable(NamedTuple):
    """What drift terms are monomials of."""

    kind: str  # factor, sphere, level or function
    name: str
    column: int = 0  # the factor, or the coordinate on the sphere
    detail: Any = None  # the level's number, or the function


Monomial = frozenset[tuple[Variable, int]]


@dataclass(frozen=True)
class Drift:
    """Each response has its own coefficient for each term: column `response * terms + term`."""

    space: Space
    responses: int
    variables: tuple[Variable, ...]
    exponents: Ints  # (terms, variables)
    essential: Bools  # (terms,) those without which there is no prediction
    intrinsic: Bools  # (terms,) those that an intrinsic covariance needs

    @classmethod
    def build(cls, given: Any, kernel: Kernel) -> "Drift":
        """From None, a degree, a list of terms, or "auto": the least that the covariance needs."""
        space = kernel.space
        needed: dict[Monomial, str] = {}
        for element in kernel.elements:
            for term in _polynomial(space, element.factors, element.profile.drift_degree):
                needed[term] = f"{element.name} needs a drift of degree {element.profile.drift_degree}"
        terms = list(dict.fromkeys([frozenset(), *needed] if given == "auto" else _terms(given, space)))
        for term, reason in needed.items():
            if term not in terms:
                raise InputError(f"{reason} or more; the term {_name(term)!r} is missing")
        if len(terms) * kernel.responses > MAX_DRIFT_TERMS:
            raise InputError(f"the drift has more than {MAX_DRIFT_TERMS} terms")
        # Terms that the data cannot tell apart are dropped from the end, so the needed ones lead.
        terms.sort(key=lambda term: (bool(term), term not in needed))
        variables = tuple(dict.fromkeys(v for term in terms for v, _ in sorted(term, key=_place)))
        exponents = np.array([[dict(term).get(v, 0) for v in variables] for term in terms], int)
        intrinsic = np.array([term in needed for term in terms], bool)
        essential = intrinsic | np.array([not term for term in terms], bool)
        shaped = exponents.reshape(len(terms), len(variables))
        return cls(space, kernel.responses, variables, shaped, essential, intrinsic)

    def __len__(self) -> int:
        return len(self.exponents) * self.responses

    @property
    def names(self) -> list[str]:
        return [_name(zip(self.variables, row, strict=True)) for row in self.exponents]

    @cached_property
    def shiftable(self) -> Bools:
        """(variables,) those that can be centred without changing what the drift spans."""
        rows = set(map(tuple, self.exponents))
        steps = np.eye(len(self.variables), dtype=int)
        closed = [all(tuple(row - step) in rows for row in self.exponents if row @ step) for step in steps]
        return np.array(closed, bool)

    def values(self, x: Floats) -> Floats:
        """(n, variables) at points."""
        values = np.empty((len(x), len(self.variables)))
        for at, variable in enumerate(self.variables):
            if variable.kind == "function":
                values[:, at] = _call(variable, x)
            elif variable.kind == "level":
                values[:, at] = x[:, variable.column] == variable.detail
            else:
                source = self.space.coordinates(x) if variable.kind == "sphere" else x
                values[:, at] = source[:, variable.column]
        return values

    def centre(self, x: Floats) -> Floats:
        """(variables,) a centre for the basis, among these points."""
        if not len(x) or not self.variables:
            return np.zeros(len(self.variables))
        values = self.values(x[:: len(x) // 1000 + 1])
        return np.asarray(np.sort(values, axis=0)[len(values) // 2] * self.shiftable)

    def at_points(self, x: Floats, response: Ints, centre: Floats) -> Floats:
        """(n, columns) the basis, with its variables centred."""
        terms = np.ones((len(x), len(self.exponents)))
        if self.variables:
            centred = self.values(x) - centre
            centred[np.abs(centred) <= 1e-15 * np.abs(centre)] = 0  # a last bit is no variation
            for term, variable in zip(*np.nonzero(self.exponents), strict=True):
                terms[:, term] *= centred[:, variable] ** self.exponents[term, variable]
        return self._by_response(terms, response)

    def at_atoms(self, groups: Sequence[Atoms], centre: Floats, steps: Floats) -> Floats:
        """(sites, columns) for functionals. Functions are differenced over a fraction of `steps`."""
        basis = np.zeros((len(groups[0].start) - 1, len(self)))
        for atoms in groups:
            if any(atoms.orders):
                each = self._by_response(self._derivatives(atoms, centre, steps), atoms.response)
            else:
                each = self.at_points(atoms.x, atoms.response, centre)
            owner = atoms.owner
            for column in range(len(self)):
                basis[:, column] += np.bincount(owner, each[:, column] * atoms.weight, len(basis))
        return basis

    def uncentre(self, centre: Floats) -> Floats:
        """The matrix that turns coefficients of the centred basis into those of the user's."""
        size = len(self.exponents)
        change = np.zeros((size, size))
        for row, column in np.ndindex(size, size):
            low, high = self.exponents[row], self.exponents[column]
            if (low <= high).all():
                change[row, column] = math.prod(map(math.comb, high, low)) * np.prod((-centre) ** (high - low))
        return np.asarray(np.kron(np.eye(self.responses), change), float)

    def _by_response(self, terms: Floats, response: Ints) -> Floats:
        if self.responses == 1:
            return terms
        basis = np.zeros((len(terms), self.responses, terms.shape[1]))
        basis[np.arange(len(terms)), response] = terms
        return basis.reshape(len(terms), len(self))

    def _derivatives(self, atoms: Atoms, centre: Floats, steps: Floats) -> Floats:
        factors = jets.seed(atoms.x, atoms.orders)
        coordinates = jets.coordinate_jets(self.space, factors)
        constant = (0,) * (factors[0].ndim - 1)
        terms = np.zeros((len(atoms.x), len(self.exponents)))
        series = []
        for variable, values in zip(self.variables, (self.values(atoms.x) - centre).T, strict=True):
            jet = (coordinates if variable.kind == "sphere" else factors)[variable.column].copy()
            jet[constant] = values
            series.append(jet)
        for term, row in enumerate(self.exponents):
            used = np.repeat(np.arange(len(row)), row)
            if len(used) and self.variables[used[0]].kind == "function":
                terms[:, term] = _difference(self.variables[used[0]], atoms.x, atoms.orders, steps)
            elif len(used):
                terms[:, term] = jets.top_derivative(reduce(jets.multiply, (series[v] for v in used)))
        return terms


def _terms(given: Any, space: Space) -> list[Monomial]:
    if given is None:
        return []
    if isinstance(given, int | np.integer) and not isinstance(given, bool):
        if not 0 <= given <= MAX_DEGREE:
            raise InputError(f"the drift's degree must be from 0 to {MAX_DEGREE}, not {given}")
        return _polynomial(space, range(len(space.names)), int(given))
    if not isinstance(given, list | tuple):
        raise InputError(f"drift is None, a degree or a list of terms, not {given!r}")
    terms: list[Monomial] = []
    for term in given:
        if callable(term):
            name = getattr(term, "__name__", "function")
            terms.append(frozenset({(Variable("function", name, 0, term), 1)}))
        else:
            terms += _parse(str(term), space, list(map(str, given)))
    return terms


def _polynomial(space: Space, factors: Iterable[int], degree: int) -> list[Monomial]:
    """Monomials up to a degree. On the sphere they are in x, y and z, so they have no seam."""
    chosen = set(factors)
    variables = []
    for axis in space.axes:
        if axis.factors[0] in chosen and axis.kind == "number":
            variables.append(Variable("factor", space.names[axis.factors[0]], axis.factors[0]))
        elif axis.factors[0] in chosen and axis.kind == "sphere":
            variables += [Variable("sphere", f"sphere_{n}", c) for n, c in zip("xyz", axis.coordinates, strict=True)]
    if degree > 0 and math.comb(len(variables) + degree, degree) > MAX_DRIFT_TERMS:
        raise InputError(f"a drift of degree {degree} has more than {MAX_DRIFT_TERMS} terms here")
    products = (p for size in range(degree + 1) for p in combinations_with_replacement(variables, size))
    return [
        frozenset((variable, picked.count(variable)) for variable in picked)
        for picked in products
        if sum(v.kind == "sphere" and v.name == "sphere_z" for v in picked) < 2  # z² = R² - x² - y²
    ]


def _parse(text: str, space: Space, siblings: Sequence[str]) -> list[Monomial]:
    """A product of powers such as "x^2*y". A category gives one term for each level."""
    pieces = [text] if text in space.names else text.replace("**", "^").split("*")
    pieces = [piece.strip() for piece in pieces if piece.strip() != "1"]
    terms: list[dict[Variable, int]] = [{}]
    for piece in pieces:
        raised = None if piece in space.names else re.fullmatch(r"(.+?)\s*\^\s*(\d{1,2})", piece)
        name, power = (raised[1], int(raised[2])) if raised else (piece, 1)
        if name not in space.names:
            raise InputError(f"in the drift term {text[:80]!r}: {unknown_name('factor', name, space.names)}")
        if not 1 <= power <= MAX_DEGREE:
            raise InputError(f"in the drift term {text!r}: powers go from 1 to {MAX_DEGREE}")
        choices = [Variable("factor", name, space.index(name))]
        if name in space.levels:
            rest = "*".join(other for other in pieces if other != piece) or "1"
            numbered = list(enumerate(space.levels[name]))[rest in siblings :]  # the first is the base
            choices = [Variable("level", f"{name}={level}", space.index(name), at) for at, level in numbered]
        terms = [{**term, v: term.get(v, 0) + power} for term in terms for v in choices]
        if len(terms) > MAX_DRIFT_TERMS:
            raise InputError(f"the drift has more than {MAX_DRIFT_TERMS} terms")
    return [frozenset(term.items()) for term in terms]


def _place(power: tuple[Variable, int]) -> tuple[int, str]:
    return power[0].column, power[0].name


def _name(powers: Iterable[tuple[Variable, int]]) -> str:
    ordered = sorted(powers, key=_place)
    return "*".join(v.name + (f"^{power}" if power > 1 else "") for v, power in ordered if power) or "1"


def _call(variable: Variable, x: Floats) -> Array:
    if not len(x):
        return np.empty(0)
    function: Callable[[Floats], Any] = variable.detail
    values = np.asarray(function(x.copy()), float)
    if values.shape not in ((), (len(x),), (len(x), 1)):
        raise InputError(f"the drift function {variable.name} must map (n, d) points to n values, not {values.shape}")
    values = np.broadcast_to(values.ravel(), len(x))
    if not np.isfinite(values).all():
        raise InputError(f"the drift function {variable.name} is not finite at {x[np.argmin(np.isfinite(values))]}")
    return values


def _difference(variable: Variable, x: Floats, orders: Sequence[int], steps: Floats) -> Array:
    """A central difference. Its step shrinks wherever the function is finer than `steps` says."""
    best, finer = (_central(variable, x, orders, steps / shrink) for shrink in (1, 8))
    open_rows = np.arange(len(x))
    for shrink in 8.0 ** np.arange(2, 7):
        gap = np.abs(best[open_rows] - finer)
        unsettled = gap > 1e-8 * np.abs(finer)
        open_rows, finer, gap = open_rows[unsettled], finer[unsettled], gap[unsettled]
        finest = _central(variable, x[open_rows], orders, steps / shrink)
        # Truncation falls 64-fold with each step, whereas round-off grows.
        gaining = (np.abs(finer - finest) < gap / 8) & (finest != 0)
        open_rows = open_rows[gaining]
        best[open_rows], finer = finer[gaining], finest[gaining]
    return best


def _central(variable: Variable, x: Floats, orders: Sequence[int], steps: Floats) -> Array:
    """With the fraction of `steps` that balances truncation against round-off."""
    fraction = 1e-16 ** (1 / (sum(orders) + 2))
    stencil = [(np.zeros(x.shape[1]), 1.0)]
    for column in np.repeat(np.arange(len(orders)), orders):
        step = np.eye(x.shape[1])[column] * 2.0 ** np.round(np.log2(fraction * steps[column]))
        stencil = [(at + sign * step, sign * w / (2 * step[column])) for at, w in stencil for sign in (1, -1)]
    return np.asarray(sum(weight * _call(variable, x + offset) for offset, weight in stencil))
