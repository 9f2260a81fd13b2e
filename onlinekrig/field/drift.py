"""The drift: functions whose coefficients are unknown and not regularized."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import numpy as np

from onlinekrig.arrays import Bools, Floats, Ints
from onlinekrig.errors import InputError
from onlinekrig.field import drift_functions, drift_terms, jets
from onlinekrig.field.atoms import Atoms
from onlinekrig.field.drift_terms import CONSTANT, Monomial, Variable
from onlinekrig.field.kernel import Kernel
from onlinekrig.field.space import Space

_POINTS_FOR_CENTRE = 1000  # any point in the midst of the data will do, so a sample is enough
_LAST_BITS = 1e-15  # a value that differs from the centre by a smaller share differs only by round-off


@dataclass(frozen=True)
class Drift:
    """Terms that are monomials of some variables.

    Each response has its own coefficient for each term, in the column `response * terms + term` of the basis.
    The basis is taken about a *centre*, so that a large offset in a factor costs no digits.
    """

    space: Space
    responses: int
    variables: tuple[Variable, ...]
    exponents: Ints  # (terms, variables)
    essential: Bools  # (terms,) those without which there is no prediction
    intrinsic: Bools  # (terms,) those that an intrinsic covariance needs

    @classmethod
    def build(cls, given: Any, kernel: Kernel) -> "Drift":
        """The drift for None, a degree, a list of terms, or "auto": the least that the covariance needs."""
        needed = _needed_terms(kernel)
        listed = [CONSTANT, *needed] if given == "auto" else drift_terms.terms_of(given, kernel.space)
        terms = list(dict.fromkeys(listed))
        for term, reason in needed.items():
            if term not in terms:
                raise InputError(f"{reason} or more; the term {drift_terms.name_of(term)!r} is missing")
        drift_terms.check_term_count(len(terms) * kernel.responses)
        # Terms that the data cannot tell apart are dropped from the end, so the constant and the needed ones lead.
        terms.sort(key=lambda term: (term != CONSTANT, term not in needed))

        variables = tuple(dict.fromkeys(variable for term in terms for variable, _ in drift_terms.in_order(term)))
        exponents = np.zeros((len(terms), len(variables)), int)
        for row, term in enumerate(terms):
            for variable, power in term:
                exponents[row, variables.index(variable)] = power
        return cls(
            space=kernel.space,
            responses=kernel.responses,
            variables=variables,
            exponents=exponents,
            essential=np.array([term == CONSTANT or term in needed for term in terms], bool),
            intrinsic=np.array([term in needed for term in terms], bool),
        )

    def __len__(self) -> int:
        """The number of columns in the basis."""
        return len(self.exponents) * self.responses

    @property
    def names(self) -> list[str]:
        """Each term as text, such as "x^2*y"."""
        return [drift_terms.name_of(zip(self.variables, powers, strict=True)) for powers in self.exponents]

    @cached_property
    def shiftable(self) -> Bools:
        """(variables,) those that can be centred without changing what the drift spans.

        That holds if lowering the variable's power in any term gives another of the terms.
        """
        terms = set(map(tuple, self.exponents))
        shiftable = np.empty(len(self.variables), bool)
        for variable in range(len(self.variables)):
            lowered = self.exponents[self.exponents[:, variable] > 0]
            lowered[:, variable] -= 1
            shiftable[variable] = terms.issuperset(map(tuple, lowered))
        return shiftable

    def values(self, x: Floats) -> Floats:
        """(n, variables) the variables at points `x`."""
        values = np.empty((len(x), len(self.variables)))
        for at, variable in enumerate(self.variables):
            if variable.kind == "function":
                values[:, at] = drift_functions.values_of(variable, x)
            elif variable.kind == "level":
                values[:, at] = x[:, variable.column] == variable.detail
            elif variable.kind == "sphere":
                values[:, at] = self.space.coordinates(x)[:, variable.column]
            else:
                values[:, at] = x[:, variable.column]
        return values

    def centre(self, x: Floats) -> Floats:
        """(variables,) a centre for the basis: the median of each shiftable variable at these points, else zero."""
        if not len(x) or not self.variables:
            return np.zeros(len(self.variables))
        values = self.values(x[:: len(x) // _POINTS_FOR_CENTRE + 1])
        medians = np.sort(values, axis=0)[len(values) // 2]
        return np.where(self.shiftable, medians, 0.0)

    def at_points(self, x: Floats, response: Ints, centre: Floats) -> Floats:
        """(n, columns) the basis at points, with its variables centred."""
        terms = np.ones((len(x), len(self.exponents)))
        if self.variables:
            centred = self.values(x) - centre
            centred[np.abs(centred) <= _LAST_BITS * np.abs(centre)] = 0
            for term, variable in zip(*np.nonzero(self.exponents), strict=True):
                terms[:, term] *= centred[:, variable] ** self.exponents[term, variable]
        return self._by_response(terms, response)

    def at_atoms(self, groups: Sequence[Atoms], centre: Floats, steps: Floats) -> Floats:
        """(sites, columns) the basis for functionals. Users' functions are differenced over a fraction of `steps`."""
        sites = len(groups[0].start) - 1
        basis = np.zeros((sites, len(self)))
        for atoms in groups:
            if any(atoms.orders):
                by_atom = self._by_response(self._derivatives(atoms, centre, steps), atoms.response)
            else:
                by_atom = self.at_points(atoms.x, atoms.response, centre)
            owner = atoms.owner
            for column in range(len(self)):
                basis[:, column] += np.bincount(owner, by_atom[:, column] * atoms.weight, sites)
        return basis

    def uncentre(self, centre: Floats) -> Floats:
        """The matrix that turns coefficients of the centred basis into those of the user's terms.

        It expands each centred term by the binomial theorem.
        """
        size = len(self.exponents)
        change = np.zeros((size, size))
        for row, column in np.ndindex(size, size):
            low, high = self.exponents[row], self.exponents[column]
            if (low <= high).all():
                change[row, column] = math.prod(map(math.comb, high, low)) * np.prod((-centre) ** (high - low))
        return np.asarray(np.kron(np.eye(self.responses), change), float)

    def _by_response(self, terms: Floats, response: Ints) -> Floats:
        """(n, columns) each row's terms in the columns of its own response, and zero in the others."""
        if self.responses == 1:
            return terms
        basis = np.zeros((len(terms), self.responses, terms.shape[1]))
        basis[np.arange(len(terms)), response] = terms
        return basis.reshape(len(terms), len(self))

    def _derivatives(self, atoms: Atoms, centre: Floats, steps: Floats) -> Floats:
        """(atoms, terms) the derivative of each term, of the orders that these atoms share."""
        series = self._taylor_series(atoms, centre)
        derivatives = np.zeros((len(atoms.x), len(self.exponents)))
        for term, powers in enumerate(self.exponents):
            multiplied = np.repeat(np.arange(len(powers)), powers)  # x²y is x, x, y
            if not len(multiplied):
                continue  # the constant
            first = self.variables[multiplied[0]]
            if first.kind == "function":  # which is always a term by itself
                derivatives[:, term] = drift_functions.derivative_of(first, atoms.x, atoms.orders, steps)
            else:
                product = reduce(jets.multiply, (series[variable] for variable in multiplied))
                derivatives[:, term] = jets.top_derivative(product)
        return derivatives

    def _taylor_series(self, atoms: Atoms, centre: Floats) -> list[Floats]:
        """Each centred variable as a jet about the atoms."""
        factors = jets.seed(atoms.x, atoms.orders)
        coordinates = jets.coordinate_jets(self.space, factors)
        zeroth_order = (0,) * (factors[0].ndim - 1)
        series = []
        for variable, centred in zip(self.variables, (self.values(atoms.x) - centre).T, strict=True):
            source = coordinates if variable.kind == "sphere" else factors
            jet = source[variable.column].copy()
            jet[zeroth_order] = centred
            series.append(jet)
        return series


def _needed_terms(kernel: Kernel) -> dict[Monomial, str]:
    """The terms without which the kernel's intrinsic elements are not valid, each with the reason in words."""
    needed = {}
    for element in kernel.elements:
        degree = element.profile.drift_degree
        for term in drift_terms.polynomial(kernel.space, element.factors, degree):
            needed[term] = f"{element.name} needs a drift of degree {degree}"
    return needed
