"""Covariances between several responses, and questions about a whole tree of terms."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import TypeAlias

import numpy as np

from onlinekrig.arrays import Floats
from onlinekrig.errors import InputError
from onlinekrig.field.covariances.base import Covariance, Term
from onlinekrig.field.covariances.parameters import Length, check_covariance_matrix, checked_each, is_free, shown

Matrix: TypeAlias = Sequence[Sequence[float]] | Floats
"""A square matrix, as rows of numbers or as an array."""

Delays: TypeAlias = Mapping[str, Sequence[Length]]
"""For the name of a factor, one delay for each response."""


@dataclass(frozen=True, repr=False)
class Coregional(Covariance):
    """A field that several responses share: matrix[a, b] · term between responses a and b.

    A sum of these is the linear model of coregionalization. Outside a `Coregional`, a term gives
    the responses independent fields.

    Parameters
    ----------
    term : Covariance
        The covariance of the shared field. It cannot hold another `Coregional`.
    matrix : (q, q) array, optional
        The covariances between the q responses, in the products of their units. It must be
        symmetric and positive semi-definite. If it is left out it is estimated, and a variance
        that `term` leaves out is 1.
    delay : mapping, optional
        For a numeric or time factor, how much later each response follows the shared field, in the
        factor's unit or as durations: `{"t": [0, 2.5]}`. None or an `Estimate` estimates a delay.

    Examples
    --------
    Readings of one response tell of another that is correlated with it.

    >>> import onlinekrig as ok
    >>> shared = ok.Coregional(ok.Gaussian(variance=1, scale=1), matrix=[[1, 0.8], [0.8, 1]])
    >>> model = ok.Model(["x"], ["a", "b"], covariance=shared, drift=None, noise=0)
    >>> _ = model.observe([[0.0]], [[1.0, float("nan")]])
    >>> model.predict([[0.0]]).mean.round(3).tolist()
    [[1.0, 0.8]]
    """

    family = "coregional"

    term: Covariance
    matrix: Matrix | None = None
    delay: Delays | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.term, Covariance):
            raise InputError(f"Coregional takes a covariance, not {self.term!r}")
        if has_coregional(self.term):
            raise InputError("a Coregional term cannot hold another")
        if self.matrix is not None:
            matrix = check_covariance_matrix(self.matrix, "the Coregional matrix")
            object.__setattr__(self, "matrix", tuple(map(tuple, matrix.tolist())))
        if self.delay is not None:
            if not _maps_to_lists(self.delay):
                raise InputError("delay maps a factor to one number for each response: {'t': [0, 2]}")
            delay = {name: checked_each(values, "delay", least=-math.inf) for name, values in self.delay.items()}
            object.__setattr__(self, "delay", delay)

    @property
    def children(self) -> tuple[Covariance, ...]:
        """The shared term alone."""
        return (self.term,)

    def __repr__(self) -> str:
        arguments = [repr(self.term)]
        if self.matrix is not None:
            arguments.append(f"matrix={shown(self.matrix)}")
        if self.delay:
            delays = ", ".join(f"{name!r}: {shown(values)}" for name, values in self.delay.items())
            arguments.append("delay={" + delays + "}")
        return f"Coregional({', '.join(arguments)})"


def _maps_to_lists(delay: object) -> bool:
    return isinstance(delay, Mapping) and all(np.ndim(values) == 1 for values in delay.values())


def has_coregional(covariance: Covariance) -> bool:
    """Whether a `Coregional` is anywhere in it."""
    return isinstance(covariance, Coregional) or any(map(has_coregional, covariance.children))


def has_unknowns(covariance: Covariance) -> bool:
    """Whether anything is left to estimate."""
    if isinstance(covariance, Term):
        return any(map(is_free, _parameters_of(covariance)))
    if isinstance(covariance, Coregional):
        delays = [delay for values in (covariance.delay or {}).values() for delay in values]
        if covariance.matrix is None or any(map(is_free, delays)):
            return True
    return any(map(has_unknowns, covariance.children))


def _parameters_of(term: Term) -> list[object]:
    parameters: list[object] = []
    for field in fields(term):
        value = getattr(term, field.name)
        is_unturned = field.name == "angle" and value is None  # an angle that is left out is zero
        if field.name == "on" or is_unturned:
            continue
        parameters.extend(value if isinstance(value, tuple) else [value])
    return parameters
