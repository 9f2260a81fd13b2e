"""From the compiled kernels' derivative slots to the gradient in θ."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from onlinekrig.arrays import Floats
from onlinekrig.engines.compiled.covariance import Slopes
from onlinekrig.engines.compiled.simd import LANES
from onlinekrig.engines.prior import Prior
from onlinekrig.field import profiles
from onlinekrig.field.kernel import Element, Kernel
from onlinekrig.field.sites import Sites
from onlinekrig.fitting.template import Key, Template

_STEP = 1e-30  # imaginary, which gives a derivative without cancellation


class Chain(NamedTuple):
    slopes: Slopes
    tangents: Floats  # (n, columns) derivatives of the embedding, which follow it in a record
    matrix: Floats  # (slots + channels, unknowns)


def chain(template: Template, theta: Floats, prior: Prior, sites: Sites, origin: Floats, gap: int = 0) -> Chain:
    """`gap` counts the fields between the embedding and the tangents."""
    kernel, values = prior.kernel, template.values(theta)
    scale_slots = kernel.coefficients.size
    shape_slots = scale_slots + kernel.spans[-1, 1]
    tangent_slots = shape_slots + len(kernel.elements)
    shapes = np.full(len(kernel.elements), -1)
    tables: list[Floats] = []
    tangents: list[tuple[int, int]] = []
    columns: list[Floats] = []
    entries: list[tuple[int | slice, int, Floats | float]] = []
    for at, unknown in enumerate(template.unknowns):
        kind, owner, detail = unknown.key
        rate = values[at] if unknown.logarithmic else unknown.unit  # of the value, by θ
        if kind == "noise":
            entries.append((owner - len(template.problem.noise), at, 1.0))
        elif kind == "scale":
            for column, axis in enumerate(kernel.elements[owner].axis_of_column):
                if axis in detail:
                    entries.append((scale_slots + kernel.spans[owner, 0] + column, at, 1.0))
        elif kind == "shape":
            shapes[owner] = len(tables)
            tables.append(profiles.shape_table(kernel.elements[owner].profile))
            entries.append((shape_slots + owner, at, rate))
        elif kind in ("variance", "deviation", "link"):
            change = rate
            if kind != "variance":
                change = (
                    template.matrices[owner][1]([*values[:at], values[at] + 1j * _STEP * rate, *values[at + 1 :]]).imag
                    / _STEP
                )
            entries.append((slice(scale_slots), at, _coefficient_change(kernel, owner, change)))
        else:
            z = kernel.space.coordinates(sites.x) - origin
            for element in template.delayed[owner] if kind == "delay" else (owner,):
                entries.append((tangent_slots + len(tangents), at, rate))
                tangents.append((element, 1 + kernel.spans[-1, 1] + gap + sum(c.shape[1] for c in columns)))
                columns.append(_nudged(kernel.elements[element], unknown.key).embed(z, sites.response).imag / _STEP)
    matrix = np.zeros((tangent_slots + len(tangents) + len(template.problem.noise), len(theta)))
    for slot, at, value in entries:
        matrix[slot, at] = value
    slopes = Slopes(
        shapes, np.array(tables).reshape(-1, profiles.TABLE_ROWS, LANES), np.array(tangents, np.int64).reshape(-1, 2)
    )
    return Chain(slopes, np.hstack(columns) if columns else np.empty((len(sites), 0)), matrix)


def _coefficient_change(kernel: Kernel, amplitude: int, change: Floats | float) -> Floats:
    changes = np.zeros_like(kernel.coefficients)
    for at, summand in enumerate(kernel.summands):
        if amplitude in summand.amplitudes:
            changes[at] = kernel.coefficient(summand, without=amplitude) * change
    return changes.ravel()


def _nudged(element: Element, key: Key) -> Element:
    if key.kind == "period":
        return replace(element, period=element.period + 1j * _STEP)
    name = "angles" if key.kind == "angle" else "delays"
    values = getattr(element, name).astype(complex)
    values[key.detail] += 1j * _STEP
    return replace(element, **{name: values})


def neighbours_in_theta(template: Template, theta: Floats, prior: Prior, at: int) -> tuple[Prior, Prior, float]:
    """Priors a little above and below in one unknown, and the gap between them.

    The compiled derivatives cover point values; covariances of other functionals are differenced.
    """
    step = 1e-5 * np.eye(len(theta))[at]
    above, below = (template.problem.prior(*template.build(theta + sign * step), prior) for sign in (1, -1))
    return above, below, 2e-5
