"""The unknowns of one elementary term: its variance, shape, period, scales and angles.

Each has a unit that is taken from the data. Its bounds, and the spread of its weak prior, are in
θ: the logarithm of the value over that unit, or for an angle the plain ratio.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from onlinekrig.field.covariances import Parameter, Term, is_free
from onlinekrig.field.kernel import check_angles, factors_as_listed, scales_by_axis
from onlinekrig.field.space import Axis
from onlinekrig.fitting.problem import Problem
from onlinekrig.fitting.unknowns import Builder, Key, Tied, Tilt, Unknowns

# A smooth field with a long scale can have a variance far above that of the data.
_VARIANCE_BOUNDS = (-14.0, 16.0)
_VARIANCE_SPREAD = 2.0
_RELATIVE_VARIANCE = 0.5  # the unit of a variance that is measured against another term's

_CYCLES_IN_SPAN = 4  # the unit of a period is the data's span over this
_PERIOD_BOUNDS = (-12.0, 2.0)  # up to about twice the span
_PERIOD_SPREAD = 6.0  # nearly flat, as the span says little of the period
_CYCLE_SCALE_BOUNDS = (-4.0, 4.0)  # from a row of spikes to a pure sine
_CYCLE_SCALE_SPREAD = 1.5

_SCALE_PER_SPAN = 0.25  # the unit of a scale in one factor; distances grow as the root of their number
_RANGE_PER_SCALE = 2.5  # a compact family ends at its scale, where others still correlate
_CATEGORY_STRETCH = 3  # levels are always a whole span apart, and should start out as correlated
_SCALES_PER_ROW = 100  # the shortest scale is this much finer than the spacing of rows along a line
_LEAST_ROWS = 10  # that this spacing is reckoned with
_LONGEST_SCALE = 9.0  # so long that the factor has no effect
_SCALE_SPREAD = 1.7
_LATER_TERM_STEP = -1.5  # each later term starts this much shorter, so that no two begin alike
_MOST_LATER_STEPS = 3

_RADIAN = 180 / math.pi  # the unit of an angle
_ANGLE_BOUNDS = (-7.0, 7.0)  # more than a full turn each way, so that they are never in the way
_ANGLE_SPREAD = 10.0  # nearly flat, as no direction is likelier than another
_TILT_STEP = 0.2  # the unit of a tilt raises a bed by this share of the data's thickness, over their length


def term_builder(
    unknowns: Unknowns, problem: Problem, term: Term, element: int, amplitude: int, share: float, carries: bool
) -> Builder:
    """Add a term's unknowns to `unknowns`, and return what builds the term from their values.

    `element` and `amplitude` are its numbers in the kernel. `share` is the part of the data's
    variance that it is expected to have; a negative one marks a variance that is relative to another
    term's. Unless it `carries` the size of its product, a variance that is left out is 1.
    """
    own = _TermUnknowns(
        unknowns=unknowns, problem=problem, term=term, axes=term.axes_in(problem.space), element=element
    )
    builders = {"variance": own.variance(amplitude, share, carries)}
    if term.shape_name is not None:
        builders[term.shape_name] = own.shape(term.shape_name)
    if term.is_periodic:
        builders["period"] = own.period()
        builders["scale"] = own.cycle_scale()
    elif not term.is_white:
        builders["scale"] = own.scales()
    if "angle" in term.given():
        builders["angle"] = own.angles()
    kind: Callable[..., Term] = type(term)
    return lambda values: kind(on=term.on, **{name: build(values) for name, build in builders.items()})


def _tuple_builder(builders: list[Builder]) -> Builder:
    return lambda values: tuple(build(values) for build in builders)


@dataclass(frozen=True)
class _TermUnknowns:
    """Each public method adds the unknowns of one argument of the term, and returns its builder."""

    unknowns: Unknowns
    problem: Problem
    term: Term
    axes: tuple[Axis, ...]
    element: int

    def variance(self, amplitude: int, share: float, carries: bool) -> Builder:
        return self.unknowns.add(
            self.term.given().get("variance", None if carries else 1.0),
            Key("variance", amplitude),
            self._label("variance"),
            unit=_RELATIVE_VARIANCE if share < 0 else share * float(self.problem.variances.mean()),
            bounds=_VARIANCE_BOUNDS,
            spread=_VARIANCE_SPREAD / self.problem.firmness,
        )

    def shape(self, name: str) -> Builder:
        search = self.term.shape_search(self._derivative_order())
        return self.unknowns.add(
            search.value,
            Key("shape", self.element),
            self._label(name),
            unit=search.typical,
            bounds=search.log_bounds,
            spread=search.spread,
        )

    def period(self) -> Builder:
        span = self.problem.extent(self.axes[0]) or 1.0
        return self.unknowns.add(
            self.term.given().get("period"),
            Key("period", self.element),
            self._label("period"),
            unit=span / _CYCLES_IN_SPAN,
            bounds=_PERIOD_BOUNDS,
            spread=_PERIOD_SPREAD,
        )

    def cycle_scale(self) -> Builder:
        """A periodic term's one scale, which has no unit."""
        scale = self.term.given().get("scale")
        return self.unknowns.add(
            scale[0] if isinstance(scale, tuple) else scale,
            Key("scale", self.element, (0,)),
            self._label("scale"),
            unit=1.0,
            bounds=_CYCLE_SCALE_BOUNDS,
            spread=_CYCLE_SCALE_SPREAD,
        )

    def angles(self) -> Builder:
        given = self.term.given()["angle"]
        angles = given if isinstance(given, tuple) else (given,)
        check_angles(self.term, self.axes, len(angles))
        builders = [self._angle(angle, at, turned_axes=2 if len(angles) == 1 else 3) for at, angle in enumerate(angles)]
        return builders[0] if len(builders) == 1 else _tuple_builder(builders)

    def _angle(self, angle: Any, at: int, turned_axes: int) -> Builder:
        step = 1.0  # in radians
        if isinstance(angle, Tilt):
            extents = [self.problem.extent(axis) for axis in self.axes[:turned_axes]]
            step = _TILT_STEP * (min(extents) / max(extents) if min(extents) else 1.0)
        low, high = _ANGLE_BOUNDS
        return self.unknowns.add(
            angle,
            Key("angle", self.element, at),
            self._label("angle" if at == 0 else f"angle {at + 1}"),
            unit=_RADIAN * step,
            bounds=(low / step, high / step),
            spread=_ANGLE_SPREAD / step,
            logarithmic=False,
        )

    def scales(self) -> Builder:
        """One scale for all axes, or a list with one for each factor."""
        given = self.term.given()
        # A factor on all the scales of an intrinsic term does what its variance does, so one is held.
        is_redundant = self.term.is_intrinsic and "variance" not in given
        start = 0.0 if is_redundant else self._staggered_start()
        if isinstance(given.get("scale"), tuple):
            return self._listed_scales(start, is_redundant)
        every_axis = tuple(range(len(self.axes)))
        return self._scale(given.get("scale"), every_axis, "scale", start, is_held=is_redundant)

    def _listed_scales(self, start: float, is_redundant: bool) -> Builder:
        space = self.problem.space
        values = scales_by_axis(self.term, space, self.axes)
        holds_first = is_redundant and all(map(is_free, values))
        by_axis: list[Builder] = []
        for at, value in enumerate(values):
            sharing = _axes_that_share(values, at)
            if sharing[0] < at:
                by_axis.append(by_axis[sharing[0]])
                continue
            names = ", ".join(space.names[factor] for axis in sharing for factor in self.axes[axis].factors)
            by_axis.append(self._scale(value, sharing, f"scale[{names}]", start, is_held=holds_first and at == 0))
        by_factor = {factor: build for axis, build in zip(self.axes, by_axis, strict=True) for factor in axis.factors}
        return _tuple_builder([by_factor[factor] for factor in factors_as_listed(self.term, space, self.axes)])

    def _scale(self, value: Any, sharing: tuple[int, ...], name: str, start: float, is_held: bool) -> Builder:
        """The one scale of the axes numbered `sharing`. One that is held stays at its start."""
        extents = [self.problem.extent(axis) for axis in self.axes]
        extent = max(extents[at] for at in sharing)
        varying_axes = len([each for each in extents if each > 0])
        unit = _SCALE_PER_SPAN * math.sqrt(max(varying_axes, 1))
        if self.term.is_compact:
            unit *= _RANGE_PER_SCALE
        unit *= extent or max(extents) or 1.0
        if self.axes[sharing[0]].kind == "category":
            unit *= _CATEGORY_STRETCH
        # Data that do not vary along an axis say nothing of its scale.
        if is_free(value) and (is_held or extent == 0):
            value = unit if value is None or value.start is None else value.start
        shortest = -math.log(_SCALES_PER_ROW * max(len(self.problem.rows), _LEAST_ROWS))
        return self.unknowns.add(
            value,
            Key("scale", self.element, sharing),
            self._label(name),
            unit=unit,
            bounds=(shortest, _LONGEST_SCALE),
            spread=_SCALE_SPREAD,
            start=start,
        )

    def _staggered_start(self) -> float:
        earlier_terms = {unknown.key.owner for unknown in self.unknowns if unknown.key.kind == "scale"}
        return _LATER_TERM_STEP * min(len(earlier_terms), _MOST_LATER_STEPS)

    def _derivative_order(self) -> float:
        """The highest order of derivative along the term's factors that was observed, or is bounded."""
        problem = self.problem
        factors = [factor for axis in self.axes for factor in axis.factors]
        observed = float(problem.readings.sites.orders[:, :, factors].sum(axis=2).max(initial=0))
        has_bounded_slope = any(problem.space.index(name) in factors for name in problem.slopes)
        return max(observed, 1.0) if has_bounded_slope else observed

    def _label(self, name: str) -> str:
        return f"{type(self.term).__name__} {self.element + 1}: {name}"


def _axes_that_share(scales: tuple[Parameter, ...], at: int) -> tuple[int, ...]:
    """The axes whose scale is the same unknown as that of axis `at`, itself included."""
    if not isinstance(scales[at], Tied):
        return (at,)
    return tuple(other for other, scale in enumerate(scales) if scale is scales[at])
