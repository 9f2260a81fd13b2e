"""The chain rule from the derivatives that the compiled kernels return to the gradient in θ.

The kernels return one derivative for each *slot*. In order, the slots stand for:

1. each coefficient of the kernel;
2. the log scale of each embedded column;
3. the shape of each element;
4. each tangent, which is the derivative of an element's embedding by an angle, a period or a delay.

One more derivative follows for the log noise of each channel.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from onlinekrig.arrays import Floats
from onlinekrig.engines.compiled.simd import LANES
from onlinekrig.engines.compiled.slopes import Slopes
from onlinekrig.engines.prior import Prior
from onlinekrig.field import profiles
from onlinekrig.field.kernel import Element, Kernel
from onlinekrig.field.profile_table import TABLE_ROWS
from onlinekrig.field.sites import Sites
from onlinekrig.fitting.template import Template
from onlinekrig.fitting.unknowns import Key

# f'(x) = Im f(x + ih) / h has no cancellation, so h can be far below round-off (Squire and Trapp, 1998).
_COMPLEX_STEP = 1e-30
_CENTRAL_STEP = 1e-5  # near the cube root of round-off, where a central difference is most accurate
_NO_TABLE = -1  # for an element whose shape is not estimated


class Chain(NamedTuple):
    """What to ask of the kernels, and how to turn their answer into the gradient."""

    slopes: Slopes
    tangents: Floats  # (n, columns) derivatives of the embedding, which follow it in a record
    matrix: Floats  # (slots + channels, unknowns) the derivative of each slot's parameter by each unknown


def chain(template: Template, theta: Floats, prior: Prior, sites: Sites, origin: Floats, gap: int = 0) -> Chain:
    """The chain rule at θ. `gap` counts the fields of a record between the embedding and the tangents."""
    builder = _ChainBuilder(template, theta, prior.kernel, sites, origin, gap)
    for at in range(len(theta)):
        builder.add(at)
    return builder.finish()


def neighbours_in_theta(template: Template, theta: Floats, prior: Prior, at: int) -> tuple[Prior, Prior, float]:
    """Priors a little above and below θ in the unknown `at`, and the gap between them.

    The compiled derivatives cover point values; covariances of other functionals are differenced.
    """
    step = np.zeros(len(theta))
    step[at] = _CENTRAL_STEP
    return template.prior(theta + step, prior), template.prior(theta - step, prior), 2 * _CENTRAL_STEP


class _ChainBuilder:
    """Collects, one unknown at a time, the slots that it moves and how fast."""

    def __init__(
        self, template: Template, theta: Floats, kernel: Kernel, sites: Sites, origin: Floats, gap: int
    ) -> None:
        self._template = template
        self._values = template.values(theta)
        self._kernel = kernel
        self._sites = sites
        self._origin = origin

        embedded_columns = kernel.spans[-1, 1]
        self._first_scale_slot = kernel.coefficients.size
        self._first_shape_slot = self._first_scale_slot + embedded_columns
        self._first_tangent_slot = self._first_shape_slot + len(kernel.elements)
        self._next_tangent_field = 1 + embedded_columns + gap  # the response's number comes first

        self._table_of_element = np.full(len(kernel.elements), _NO_TABLE)
        self._tables: list[Floats] = []
        self._tangents: list[tuple[int, int]] = []  # an element, and the field where its tangent begins
        self._tangent_columns: list[Floats] = []
        self._entries: list[tuple[int | slice, int, Floats | float]] = []  # slot, unknown, derivative

    def add(self, at: int) -> None:
        """Enter the unknown at this place in θ."""
        unknown = self._template.unknowns[at]
        key = unknown.key
        rate = self._values[at] if unknown.logarithmic else unknown.unit  # the derivative of its value by θ
        if key.kind == "noise":
            # Counted from the end, as the number of tangents before the channels is not known yet.
            self._entries.append((key.owner - len(self._template.problem.noise), at, 1.0))
        elif key.kind == "scale":
            self._add_scale(at, key)
        elif key.kind == "shape":
            self._add_shape(at, key.owner, rate)
        elif key.kind == "variance":
            self._add_amplitude(at, key.owner, rate)
        elif key.kind in ("deviation", "link"):
            self._add_amplitude(at, key.owner, self._matrix_change(at, key.owner, rate))
        elif key.kind == "delay":
            for element in self._template.delayed[key.owner]:
                self._add_tangent(at, key, element, rate)
        else:  # an angle or a period
            self._add_tangent(at, key, key.owner, rate)

    def finish(self) -> Chain:
        slots = self._first_tangent_slot + len(self._tangents)
        matrix = np.zeros((slots + len(self._template.problem.noise), len(self._values)))
        for slot, at, derivative in self._entries:
            matrix[slot, at] = derivative
        slopes = Slopes(
            shapes=self._table_of_element,
            tables=np.array(self._tables).reshape(-1, TABLE_ROWS, LANES),
            tangents=np.array(self._tangents, np.int64).reshape(-1, 2),
        )
        tangents = np.hstack(self._tangent_columns) if self._tangent_columns else np.empty((len(self._sites), 0))
        return Chain(slopes, tangents, matrix)

    def _add_scale(self, at: int, key: Key) -> None:
        first_slot = self._first_scale_slot + self._kernel.spans[key.owner, 0]
        for column, axis in enumerate(self._kernel.elements[key.owner].axis_of_column):
            if axis in key.detail:
                self._entries.append((first_slot + column, at, 1.0))

    def _add_shape(self, at: int, element: int, rate: float) -> None:
        self._table_of_element[element] = len(self._tables)
        self._tables.append(profiles.shape_table(self._kernel.elements[element].profile))
        self._entries.append((self._first_shape_slot + element, at, rate))

    def _add_amplitude(self, at: int, amplitude: int, change: Floats | float) -> None:
        """A change in one amplitude moves the coefficients of every product that it is part of."""
        kernel = self._kernel
        changes = np.zeros_like(kernel.coefficients)
        for number, summand in enumerate(kernel.summands):
            if amplitude in summand.amplitudes:
                changes[number] = kernel.coefficient(summand, without=amplitude) * change
        self._entries.append((slice(self._first_scale_slot), at, changes.ravel()))

    def _matrix_change(self, at: int, amplitude: int, rate: float) -> Floats:
        """The derivative of a matrix between responses by one of its unknowns."""
        nudged: list[complex] = list(self._values)
        nudged[at] += 1j * _COMPLEX_STEP * rate
        return np.asarray(self._template.matrices[amplitude](nudged).imag / _COMPLEX_STEP)

    def _add_tangent(self, at: int, key: Key, element: int, rate: float) -> None:
        coordinates = self._kernel.space.coordinates(self._sites.x) - self._origin
        nudged = _nudged(self._kernel.elements[element], key)
        tangent = nudged.embed(coordinates, self._sites.response).imag / _COMPLEX_STEP
        self._entries.append((self._first_tangent_slot + len(self._tangents), at, rate))
        self._tangents.append((element, self._next_tangent_field))
        self._tangent_columns.append(tangent)
        self._next_tangent_field += tangent.shape[1]


def _nudged(element: Element, key: Key) -> Element:
    """The element with the complex step added to its period, or to one of its angles or delays."""
    if key.kind == "period":
        return replace(element, period=element.period + 1j * _COMPLEX_STEP)
    if key.kind == "angle":
        angles = element.angles.astype(complex)
        angles[key.detail] += 1j * _COMPLEX_STEP
        return replace(element, angles=angles)
    assert element.delays is not None
    delays = element.delays.astype(complex)
    delays[key.detail] += 1j * _COMPLEX_STEP
    return replace(element, delays=delays)
