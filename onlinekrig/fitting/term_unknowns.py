"""The unknowns of one elementary term: its variance, shape, period, scales and angles."""

import math
from typing import Any

from onlinekrig.errors import InputError
from onlinekrig.field.covariances import Estimate, Power, Term, is_free
from onlinekrig.field.kernel import check_angles, scales_by_axis, term_axes
from onlinekrig.field.space import Axis
from onlinekrig.fitting.problem import Problem
from onlinekrig.fitting.unknowns import Builder, Key, Tied, Unknowns


def term_builder(
    unknowns: Unknowns, problem: Problem, term: Term, element: int, amplitude: int, share: float, carries: bool
) -> Builder:
    """A negative `share` marks a variance that is relative to another term's."""
    given = term.given()
    name, axes = f"{type(term).__name__} {element + 1}: ", term_axes(term, problem.space)
    variance = given.get("variance", None if carries else 1.0)
    unit = 0.5 if share < 0 else share * float(problem.variances.mean())
    fields = {
        "variance": unknowns.add(variance, Key("variance", amplitude), name + "variance", unit, (-14.0, 16.0), 2.0)
    }
    if term.family == "matern":
        fields["nu"] = unknowns.add(
            _smooth_enough(given.get("nu"), problem, axes),
            Key("shape", element),
            name + "nu",
            1.5,
            (math.log(0.1), math.log(16)),
            1.0,
        )
    if isinstance(term, Power):
        fields["exponent"] = _exponent(unknowns, term, Key("shape", element), name + "exponent")
    if term.family == "periodic":
        span = problem.extent(axes[0]) or 1.0
        fields["period"] = unknowns.add(
            given.get("period"), Key("period", element), name + "period", span / 4, (-12.0, 2.0), 6.0
        )
        scale = given.get("scale")
        fields["scale"] = unknowns.add(
            scale[0] if isinstance(scale, tuple) else scale,
            Key("scale", element, (0,)),
            name + "scale",
            1.0,
            (-4.0, 4.0),
            1.5,
        )
    elif term.family != "nugget":
        fields["scale"] = _scales(
            unknowns, problem, term, axes, element, name, redundant=isinstance(term, Power) and "variance" not in given
        )
    if "angle" in given:
        angles = given["angle"] if isinstance(given["angle"], tuple) else (given["angle"],)
        check_angles(term, axes, len(angles))
        turns = [
            unknowns.add(
                angle,
                Key("angle", element, at),
                name + "angle" + f" {at + 1}" * bool(at),
                180 / math.pi,
                (-7.0, 7.0),
                10.0,
                logarithmic=False,
            )
            for at, angle in enumerate(angles)
        ]
        fields["angle"] = turns[0] if len(turns) == 1 else lambda values: tuple(turn(values) for turn in turns)
    kind: Any = type(term)
    return lambda values: kind(on=term.on, **{field: build(values) for field, build in fields.items()})


def _smooth_enough(nu: Any, problem: Problem, axes: tuple[Axis, ...]) -> Any:
    """An estimate of nu stays above the order of the derivatives that were observed, or are bounded."""
    factors = [factor for axis in axes for factor in axis.factors]
    order = float(problem.readings.sites.orders[:, :, factors].sum(axis=2).max(initial=0))
    order = max(order, float(any(problem.space.index(name) in factors for name in problem.slopes)))
    if not order or not is_free(nu):
        return nu
    steer = nu or Estimate()
    low, high = steer.bounds or (0.0, max(16.0, steer.start or 0.0))
    if high <= order:
        return nu  # the kernel refuses it by name
    low = max(low, min(order + 0.05, (order + high) / 2))
    start = steer.start if steer.start is not None and steer.start >= low else order + 1.5
    return Estimate(min(max(start, low), high), (low, high))


def _exponent(unknowns: Unknowns, term: Power, key: Key, label: str) -> Builder:
    """An estimate stays between two even numbers, as the form changes at each."""
    steer = term.exponent or Estimate()
    if not isinstance(steer, Estimate):
        return lambda _: steer
    low, high = steer.bounds or (0.0, math.inf)
    even = 2 * ((steer.start if steer.start is not None else low) // 2)
    low, high = max(low, even + 0.05), min(high, even + 1.98)
    if low >= high:
        raise InputError(f"the bounds of Power's exponent, {steer.bounds}, leave no room between even numbers")
    start = min(max(steer.start or even + 1, low), high)
    return unknowns.add(Estimate(start, (low, high)), key, label, even + 1, (0, 0), 3.0)


def _scales(
    unknowns: Unknowns, problem: Problem, term: Term, axes: tuple[Axis, ...], element: int, name: str, redundant: bool
) -> Builder:
    """`redundant`: the variance can stand in for a common factor on the scales."""
    given = term.given().get("scale")
    extents = [problem.extent(axis) for axis in axes]
    breadth = (
        0.25
        * math.sqrt(sum(map(bool, extents)) or 1)
        * (2.5 if term.family in ("spherical", "cubic", "wendland") else 1)
    )
    # A later term of a sum starts shorter, so that the two do not begin alike.
    start = -1.5 * min(len({u.key.owner for u in unknowns if u.key.kind == "scale"}), 3) * (not redundant)
    bounds = (-math.log(100 * max(len(problem.rows), 10)), 9.0)

    def unknown(value: Any, which: tuple[int, ...], label: str, fixed: bool) -> Builder:
        extent = max(extents[at] for at in which)
        unit = breadth * (extent or max(extents) or 1.0) * (3 if axes[which[0]].kind == "category" else 1)
        if is_free(value) and (fixed or not extent):
            value = value.start if value is not None and value.start is not None else unit
        return unknowns.add(value, Key("scale", element, which), name + label, unit, bounds, 1.7, start)

    if not isinstance(given, tuple):
        return unknown(given, tuple(range(len(axes))), "scale", redundant)
    by_axis = scales_by_axis(term, problem.space, axes)
    ties = {
        id(value): tuple(at for at, other in enumerate(by_axis) if other is value)
        for value in by_axis
        if isinstance(value, Tied)
    }
    builders: dict[int, Builder] = {}
    for at, value in enumerate(by_axis):
        which = ties.get(id(value), (at,))
        label = f"scale[{', '.join(problem.space.names[f] for a in which for f in axes[a].factors)}]"
        fixed = redundant and at == 0 and all(map(is_free, by_axis))
        builders[at] = builders[which[0]] if at != which[0] else unknown(value, which, label, fixed)
    factors = sorted(f for axis in axes for f in axis.factors) if term.on is None else map(problem.space.index, term.on)
    places = [next(at for at, axis in enumerate(axes) if factor in axis.factors) for factor in factors]
    return lambda values: tuple(builders[at](values) for at in places)
