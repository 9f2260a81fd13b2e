"""The unknowns of a covariance as one vector θ, in units taken from the data.

Positive unknowns are logarithms. So θ, its bounds and its weak prior are the same in any units.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from onlinekrig.arrays import Array, Floats
from onlinekrig.errors import InputError
from onlinekrig.field.covariances import (
    Coregional,
    Covariance,
    Estimate,
    Power,
    Product,
    Sum,
    Term,
    has_coregional,
    is_free,
)
from onlinekrig.field.kernel import check_angles, check_coregional, scales_by_axis, term_axes
from onlinekrig.field.space import Axis
from onlinekrig.fitting.problem import Problem

Builder = Callable[[list[Any]], Any]


class Key(NamedTuple):
    """`owner` counts amplitudes for variance, deviation, link and delay; channels for noise; else
    elements.
    """

    kind: str
    owner: int
    detail: Any = None


@dataclass(frozen=True)
class Unknown:
    key: Key
    label: str
    unit: float  # the value at θ = 0 if logarithmic, else the step for θ = 1
    logarithmic: bool
    low: float  # all three in θ
    start: float
    high: float
    spread: float  # of the prior, which is centred on θ = 0
    steered: bool  # whether the user gave the start

    def value(self, theta: float) -> float:
        return self.unit * (math.exp(theta) if self.logarithmic else theta)

    def theta(self, value: float) -> float:
        return math.log(max(value / self.unit, 1e-300)) if self.logarithmic else value / self.unit


class Template:
    """A scale that is left out is one unknown here; `fitting.choice` tries the other shapes."""

    def __init__(self, covariance: Covariance, problem: Problem) -> None:
        self.problem = problem
        self.unknowns: list[Unknown] = []
        self.matrices: dict[int, tuple[list[int], Builder]] = {}  # amplitude: its unknowns
        self.delayed: dict[int, range] = {}  # amplitude: the elements under it
        self._elements = self._amplitudes = 0
        self._covariance = self._node(self._by_response(covariance), 1.0, True)
        self._noise = [
            self._noise_of(channel, given) for channel, given in enumerate(problem.noise)
        ]
        self.start, self.low, self.high = (
            np.array([getattr(u, name) for u in self.unknowns]) for name in ("start", "low", "high")
        )

    def values(self, theta: Floats) -> list[float]:
        return [unknown.value(t) for unknown, t in zip(self.unknowns, theta.tolist(), strict=True)]

    def build(self, theta: Floats) -> tuple[Covariance, Floats]:
        """The covariance, and the noise of each channel."""
        values = self.values(theta)
        return self._covariance(values), np.array([noise(values) for noise in self._noise])

    def start_from(self, earlier: Mapping[Key, float]) -> Floats:
        """θ from an earlier fit's values, where it had the same unknowns."""
        theta = [u.theta(earlier[u.key]) if u.key in earlier else u.start for u in self.unknowns]
        return np.asarray(np.clip(np.array(theta), self.low, self.high))

    def prior_precision(self) -> Floats:
        """Of the weak Gaussian prior on θ. The scales of one term are drawn towards each other."""
        covariance = np.diag([unknown.spread**2 for unknown in self.unknowns])
        groups = [
            u.key.owner if u.key.kind == "scale" else -1 - at for at, u in enumerate(self.unknowns)
        ]
        together = np.equal.outer(groups, groups) & ~np.eye(len(groups), dtype=bool)
        return np.linalg.inv(covariance + together * 0.5 * np.diag(covariance)[:, None])

    def _by_response(self, node: Covariance) -> Covariance:
        """With several responses, a term without a variance gets a matrix of them."""
        if len(self.problem.responses) == 1 or (has_coregional(node) and not isinstance(node, Sum)):
            return node
        if isinstance(node, Sum):
            return Sum(tuple(map(self._by_response, node.terms)))
        return (
            _Separate(node)
            if any(leaf.given().get("variance") is None for leaf in node.leaves())
            else node
        )

    def _add(
        self,
        given: Any,
        key: Key,
        label: str,
        unit: float,
        bounds: tuple[float, float],
        spread: float,
        start: float = 0.0,
        logarithmic: bool = True,
    ) -> Builder:
        if not is_free(given):
            return lambda _: given
        unknown = Unknown(key, label, unit, logarithmic, bounds[0], start, bounds[1], spread, False)
        steer = given or Estimate()
        low, high = bounds if steer.bounds is None else map(unknown.theta, steer.bounds)
        if steer.start is not None:
            start = unknown.theta(steer.start)
        if steer.bounds is None:
            low, high = min(low, start), max(high, start)
        self.unknowns.append(
            replace(
                unknown,
                low=low,
                high=high,
                start=min(max(start, low), high),
                steered=steer.start is not None,
            )
        )
        at = len(self.unknowns) - 1
        return lambda values: values[at]

    def _noise_of(self, channel: int, given: Any) -> Builder:
        problem = self.problem
        if is_free(given) and not problem.channels_used[channel]:
            given = (
                problem.typical_given_noise(channel) if channel < len(problem.responses) else 0.0
            )
        name = (
            problem.responses[channel]
            if channel < len(problem.responses)
            else f"functionals {channel - len(problem.responses) + 1}"
        )
        label = "noise" if len(problem.noise) == 1 else f"noise[{name}]"
        return self._add(
            given,
            Key("noise", channel),
            label,
            0.02 * problem.channel_variances[channel],
            (-19.0, 6.0),
            4.0,
        )

    def _node(self, node: Covariance, share: float, carries: bool) -> Builder:
        """`carries` says whether this node sets the size of its product, or has variance one."""
        if isinstance(node, Term):
            return self._term(node, share, carries)
        if isinstance(node, Coregional):
            return self._coregional(node, share)
        children, kind = node.children, type(node)
        if isinstance(node, Sum):
            # Inside a product or a matrix, the first term is the yardstick for the others.
            builders = [
                self._node(c, share / len(children) if carries else -1.0, carries or at > 0)
                for at, c in enumerate(children)
            ]
        else:
            ranks = [
                2 * has_coregional(c) + any(is_free(t.given().get("variance")) for t in c.leaves())
                for c in children
            ]
            carrier = ranks.index(max(ranks))
            builders = [
                self._node(c, share, carries and at == carrier) for at, c in enumerate(children)
            ]
        return lambda values: (Sum if kind is Sum else Product)(
            tuple(build(values) for build in builders)
        )

    def _coregional(self, node: Coregional, share: float) -> Builder:
        problem, names = self.problem, self.problem.responses
        check_coregional(node, problem.space, len(names))
        owner, first = self._amplitudes, self._elements
        self._amplitudes += 1
        given_size = math.prod(
            v for t in node.leaves() if isinstance(v := t.given().get("variance"), float)
        )
        matrix = (
            self._matrix(node, owner, abs(share) / given_size)
            if node.matrix is None
            else lambda _: node.matrix
        )
        term = self._node(
            node.term,
            -1.0 if node.matrix is None else share / max(np.mean(np.diag(node.matrix)), 1e-300),
            node.matrix is not None,
        )
        self.delayed[owner] = range(first, self._elements)
        delays = {}
        for factor, given in (node.delay or {}).items():
            column = problem.space.index(factor)
            unit = (problem.extent(problem.space.axes_on([factor])[0]) or 1.0) / 40
            given = [0.0, *given[1:]] if all(value is None for value in given) else given
            delays[factor] = [
                self._add(
                    value,
                    Key("delay", owner, (at, column)),
                    f"delay[{names[at]}, {factor}]",
                    unit,
                    (-20, 20),
                    10,
                    logarithmic=False,
                )
                for at, value in enumerate(given)
            ]
        return lambda values: Coregional(
            term(values),
            matrix(values),
            {name: [each(values) for each in listed] for name, listed in delays.items()} or None,
        )

    def _matrix(self, node: Coregional, owner: int, share: float) -> Builder:
        """D C D, where C is L Lᵀ scaled to a unit diagonal and L has ones on its diagonal."""
        names, first = self.problem.responses, len(self.unknowns)
        prefix, q = f"matrix {len(self.matrices) + 1}", len(names)
        for at, name in enumerate(names):
            self._add(
                None,
                Key("deviation", owner, at),
                f"{prefix}: variance[{name}]",
                share * self.problem.variances[at],
                (-12.0, 9.0),
                2.0,
            )
        below = np.tril_indices(0 if isinstance(node, _Separate) else q, -1)
        for row, column in zip(*below, strict=True):
            label = f"{prefix}: link[{names[row]}, {names[column]}]"
            self._add(
                None,
                Key("link", owner, (int(row), int(column))),
                label,
                1.0,
                (-6.0, 6.0),
                1.5,
                logarithmic=False,
            )
        places = list(range(first, len(self.unknowns)))

        def build(values: list[Any]) -> Array:
            own = np.array([values[at] for at in places])
            lower = np.eye(q, dtype=own.dtype)
            lower[below] = np.sinh(own[q:])
            lower *= np.sqrt(own[:q] / (lower * lower).sum(axis=1))[:, None]
            return np.asarray(lower @ lower.T)

        self.matrices[owner] = places, build
        return build

    def _term(self, term: Term, share: float, carries: bool) -> Builder:
        """A negative `share` marks a variance that is relative to another term's."""
        problem, given = self.problem, term.given()
        element, amplitude = self._elements, self._amplitudes
        self._elements, self._amplitudes = element + 1, amplitude + 1
        name, axes = f"{type(term).__name__} {element + 1}: ", term_axes(term, problem.space)
        variance = given.get("variance", None if carries else 1.0)
        unit = 0.5 if share < 0 else share * float(problem.variances.mean())
        fields = {
            "variance": self._add(
                variance, Key("variance", amplitude), name + "variance", unit, (-14.0, 16.0), 2.0
            )
        }
        if term.family == "matern":
            fields["nu"] = self._add(
                given.get("nu"),
                Key("shape", element),
                name + "nu",
                1.5,
                (math.log(0.1), math.log(16)),
                1.0,
            )
        if isinstance(term, Power):
            fields["exponent"] = self._exponent(term, Key("shape", element), name + "exponent")
        if term.family == "periodic":
            span = problem.extent(axes[0]) or 1.0
            fields["period"] = self._add(
                given.get("period"),
                Key("period", element),
                name + "period",
                span / 4,
                (-12.0, 2.0),
                6.0,
            )
            scale = given.get("scale")
            fields["scale"] = self._add(
                scale[0] if isinstance(scale, tuple) else scale,
                Key("scale", element, (0,)),
                name + "scale",
                1.0,
                (-4.0, 4.0),
                1.5,
            )
        elif term.family != "nugget":
            fields["scale"] = self._scales(
                term,
                axes,
                element,
                name,
                redundant=isinstance(term, Power) and "variance" not in given,
            )
        if "angle" in given:
            angles = given["angle"] if isinstance(given["angle"], tuple) else (given["angle"],)
            check_angles(term, axes, len(angles))
            turns = [
                self._add(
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
            fields["angle"] = (
                turns[0]
                if len(turns) == 1
                else lambda values: tuple(turn(values) for turn in turns)
            )
        kind: Any = type(term)
        return lambda values: kind(
            on=term.on, **{field: build(values) for field, build in fields.items()}
        )

    def _exponent(self, term: Power, key: Key, label: str) -> Builder:
        """An estimate stays between two even numbers, as the form changes at each."""
        steer = term.exponent or Estimate()
        if not isinstance(steer, Estimate):
            return lambda _: steer
        low, high = steer.bounds or (0.0, math.inf)
        even = 2 * ((steer.start if steer.start is not None else low) // 2)
        low, high = max(low, even + 0.05), min(high, even + 1.98)
        if low >= high:
            raise InputError(
                f"the bounds of Power's exponent, {steer.bounds}, leave no room between even "
                "numbers"
            )
        start = min(max(steer.start or even + 1, low), high)
        return self._add(Estimate(start, (low, high)), key, label, even + 1, (0, 0), 3.0)

    def _scales(
        self, term: Term, axes: tuple[Axis, ...], element: int, name: str, redundant: bool
    ) -> Builder:
        """`redundant`: the variance can stand in for a common factor on the scales."""
        problem, given = self.problem, term.given().get("scale")
        extents = [problem.extent(axis) for axis in axes]
        breadth = (
            0.25
            * math.sqrt(sum(map(bool, extents)) or 1)
            * (2.5 if term.family in ("spherical", "cubic", "wendland") else 1)
        )
        # A later term of a sum starts shorter, so that the two do not begin alike.
        start = -1.5 * sum(u.key.kind == "variance" for u in self.unknowns[:-1]) * (not redundant)
        bounds = (-math.log(100 * max(len(problem.rows), 10)), 9.0)

        def unknown(value: Any, which: tuple[int, ...], label: str, fixed: bool) -> Builder:
            extent = max(extents[at] for at in which)
            unit = (
                breadth
                * (extent or max(extents) or 1.0)
                * (3 if axes[which[0]].kind == "category" else 1)
            )
            if is_free(value) and (fixed or not extent):
                value = value.start if value is not None and value.start is not None else unit
            return self._add(
                value, Key("scale", element, which), name + label, unit, bounds, 1.7, start
            )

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
            builders[at] = (
                builders[which[0]] if at != which[0] else unknown(value, which, label, fixed)
            )
        factors = (
            sorted(f for axis in axes for f in axis.factors)
            if term.on is None
            else map(problem.space.index, term.on)
        )
        places = [
            next(at for at, axis in enumerate(axes) if factor in axis.factors) for factor in factors
        ]
        return lambda values: tuple(builders[at](values) for at in places)


class Tied(Estimate):
    """One unknown for all the places in a list of scales that hold this very object."""


class _Separate(Coregional):
    """Responses that share a term's form, with a variance each and no correlation."""
