"""A study's factors as random inputs, in the unit cube. They are uniform there unless given a distribution."""

from dataclasses import replace
from functools import partial

import numpy as np

from onlinekrig.arrays import Array, Floats
from onlinekrig.design.goals import Contour
from onlinekrig.design.settings.factors import MAX_LEVELS, Range, checked_level
from onlinekrig.design.settings.fidelity import REAL
from onlinekrig.design.settings.space import DesignSpace
from onlinekrig.errors import InputError
from onlinekrig.field.columns import as_numbers, label
from onlinekrig.inference.variation.distributions import Distributions
from onlinekrig.inference.variation.inputs import Factor, Inputs, uniform_between

_FAR_BELOW = 1e-9  # of the low end of a log-scaled range; it stands in for values that have no logarithm
_EVERY_LEVEL = np.linspace(0, 1, 2 * MAX_LEVELS, endpoint=False)


def inputs_of(space: DesignSpace, distributions: Distributions | None) -> Inputs:
    inputs = Inputs([_factor(space, column) for column in range(len(space.names))], distributions, "the study's ranges")
    if space.versions is not None and space.versions.name in inputs.stored:
        raise InputError(f"{space.versions.name} takes no distribution, as the answer is about the real version")
    return inputs


def storable(space: DesignSpace, contour: Contour) -> Contour:
    """The contour with its distributions checked, and written as JSON can hold them."""
    if contour.distributions is None:
        return contour
    written = {}
    for name, stored in inputs_of(space, contour.distributions).stored.items():
        if stored is None:
            raise InputError(
                f"the distribution of {name} cannot be stored with a study; give a common frozen one, such as "
                "scipy.stats.norm(10, 2), or a text such as 'normal(10, 2)'"
            )
        written[name] = stored
    return replace(contour, distributions=written)


def _factor(space: DesignSpace, column: int) -> Factor:
    name = space.names[column]
    factor = space.factors[name]
    usual = uniform_between(0.0, 1.0) if space.continuous[column] else partial(_settings, space, column)
    if space.versions is not None and column == space.versions.column:
        usual = uniform_between(REAL, REAL)
    if isinstance(factor, Range):
        ends = factor.to_unit(np.array([factor.low, factor.high]))
        return Factor(name, partial(_encoded_numbers, name, factor), usual, ends)
    encode = partial(_encoded_levels, space, column, factor)
    return Factor(name, encode, usual, np.unique(usual(_EVERY_LEVEL)), list(map(label, factor)))


def _settings(space: DesignSpace, column: int, probabilities: Floats) -> Floats:
    cube = np.zeros((len(probabilities), len(space.names)))
    cube[:, column] = probabilities
    return space.from_cube(cube)[:, column]


def _encoded_numbers(name: str, factor: Range, values: Array) -> Floats:
    numbers = as_numbers(values, name)
    return factor.to_unit(np.maximum(numbers, _FAR_BELOW * factor.low) if factor.log else numbers)


def _encoded_levels(space: DesignSpace, column: int, levels: list[object], values: Array) -> Floats:
    labels = list(map(label, levels))
    name = space.names[column]
    codes = np.array([labels.index(label(checked_level(name, levels, value))) for value in values], float)
    return space.axes[column].to_unit(codes) if column in space.axes else codes
