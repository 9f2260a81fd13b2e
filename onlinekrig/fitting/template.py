"""The unknowns of a covariance as one vector θ, in units taken from the data.

Positive unknowns are logarithms. So θ, its bounds and its weak prior are the same in any units.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from onlinekrig.arrays import Array, Floats
from onlinekrig.field.covariances import Coregional, Covariance, Product, Sum, Term, has_coregional, is_free
from onlinekrig.field.kernel import check_coregional
from onlinekrig.fitting.problem import Problem
from onlinekrig.fitting.term_unknowns import term_builder
from onlinekrig.fitting.unknowns import Builder, Key, Tied, Unknown, Unknowns

__all__ = ["Key", "Template", "Tied", "Unknown"]


class Template:
    """A scale that is left out is one unknown here; `fitting.choice` tries the other shapes."""

    def __init__(self, covariance: Covariance, problem: Problem) -> None:
        self.problem = problem
        self.unknowns = Unknowns()
        self.matrices: dict[int, tuple[list[int], Builder]] = {}  # amplitude: its unknowns
        self.delayed: dict[int, range] = {}  # amplitude: the elements under it
        self._elements = self._amplitudes = 0
        self._covariance = self._node(self._by_response(covariance), 1.0, True)
        self._noise = [self._noise_of(channel, given) for channel, given in enumerate(problem.noise)]
        self.start, self.low, self.high = (
            np.array([getattr(u, name) for u in self.unknowns]) for name in ("start", "low", "high")
        )

    def values(self, theta: Floats) -> list[float]:
        return [unknown.value(t) for unknown, t in zip(self.unknowns, theta.tolist(), strict=True)]

    def build(self, theta: Floats) -> tuple[Covariance, Floats]:
        """The covariance, and the noise of each channel."""
        values = self.values(theta)
        return self._covariance(values), np.array([noise(values) for noise in self._noise])

    def named(self, theta: Floats) -> dict[Key, float]:
        return dict(zip((unknown.key for unknown in self.unknowns), self.values(theta), strict=True))

    def start_from(self, earlier: Mapping[Key, float]) -> Floats:
        """θ from an earlier fit's values, where it had the same unknowns or scales on the same axes."""
        theta = self.start.copy()
        for at, unknown in enumerate(self.unknowns):
            kind, owner, detail = unknown.key
            alike = [
                v
                for k, v in earlier.items()
                if k[:2] == (kind, owner) and (set(k.detail) & set(detail) if kind == "scale" else k.detail == detail)
            ]
            if alike:
                theta[at] = np.mean([unknown.theta(value) for value in alike])
        return np.asarray(np.clip(theta, self.low, self.high))

    def prior_precision(self) -> Floats:
        """Of the weak Gaussian prior on θ. The scales of one term are drawn towards each other."""
        covariance = np.diag([unknown.spread**2 for unknown in self.unknowns])
        groups = [u.key.owner if u.key.kind == "scale" else -1 - at for at, u in enumerate(self.unknowns)]
        together = np.equal.outer(groups, groups) & ~np.eye(len(groups), dtype=bool)
        return np.linalg.inv(covariance + together * 0.5 * np.diag(covariance)[:, None])

    def _by_response(self, node: Covariance) -> Covariance:
        """With several responses, a term without a variance gets a matrix of them."""
        if len(self.problem.responses) == 1 or (has_coregional(node) and not isinstance(node, Sum)):
            return node
        if isinstance(node, Sum):
            return Sum(tuple(map(self._by_response, node.terms)))
        return _Separate(node) if any(leaf.given().get("variance") is None for leaf in node.leaves()) else node

    def _noise_of(self, channel: int, given: Any) -> Builder:
        problem = self.problem
        if is_free(given) and not problem.channels_used[channel]:
            given = problem.typical_given_noise(channel) if channel < len(problem.responses) else 0.0
        name = (
            problem.responses[channel]
            if channel < len(problem.responses)
            else f"functionals {channel - len(problem.responses) + 1}"
        )
        label = "noise" if len(problem.noise) == 1 else f"noise[{name}]"
        return self.unknowns.add(
            given, Key("noise", channel), label, 0.02 * problem.channel_variances[channel], (-19.0, 6.0), 4.0
        )

    def _node(self, node: Covariance, share: float, carries: bool) -> Builder:
        """`carries` says whether this node sets the size of its product, or has variance one."""
        if isinstance(node, Term):
            element, amplitude = self._elements, self._amplitudes
            self._elements, self._amplitudes = element + 1, amplitude + 1
            return term_builder(self.unknowns, self.problem, node, element, amplitude, share, carries)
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
                2 * has_coregional(c) + any(is_free(t.given().get("variance")) for t in c.leaves()) for c in children
            ]
            carrier = ranks.index(max(ranks))
            builders = [self._node(c, share, carries and at == carrier) for at, c in enumerate(children)]
        return lambda values: (Sum if kind is Sum else Product)(tuple(build(values) for build in builders))

    def _coregional(self, node: Coregional, share: float) -> Builder:
        problem, names = self.problem, self.problem.responses
        check_coregional(node, problem.space, len(names))
        owner, first = self._amplitudes, self._elements
        self._amplitudes += 1
        given_size = math.prod(v for t in node.leaves() if isinstance(v := t.given().get("variance"), float))
        matrix = self._matrix(node, owner, abs(share) / given_size) if node.matrix is None else lambda _: node.matrix
        inner = len(self.unknowns)
        term = self._node(
            node.term,
            -1.0 if node.matrix is None else share / max(np.mean(np.diag(node.matrix)), 1e-300),
            node.matrix is not None,
        )
        self.delayed[owner] = range(first, self._elements)
        if any(is_free(value) for listed in (node.delay or {}).values() for value in listed):
            self._start_short(inner)
        delays = {}
        for factor, given in (node.delay or {}).items():
            column = problem.space.index(factor)
            unit = (problem.extent(problem.space.axes_on([factor])[0]) or 1.0) / 40
            given = [0.0, *given[1:]] if all(value is None for value in given) else given
            delays[factor] = [
                self.unknowns.add(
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

    def _start_short(self, first: int) -> None:
        """Trial delays are told apart only by a scale not much longer than the step between them."""
        for at, unknown in enumerate(self.unknowns[first:], first):
            if unknown.key.kind == "scale" and not unknown.steered:
                start = min(max(min(unknown.start, -2.7), unknown.low), unknown.high)
                self.unknowns[at] = replace(unknown, start=start)

    def _matrix(self, node: Coregional, owner: int, share: float) -> Builder:
        """D C D, where C is L Lᵀ scaled to a unit diagonal and L has ones on its diagonal."""
        names, first = self.problem.responses, len(self.unknowns)
        prefix, q = f"matrix {len(self.matrices) + 1}", len(names)
        for at, name in enumerate(names):
            self.unknowns.add(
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
            self.unknowns.add(
                None, Key("link", owner, (int(row), int(column))), label, 1.0, (-6.0, 6.0), 1.5, logarithmic=False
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


class _Separate(Coregional):
    """Responses that share a term's form, with a variance each and no correlation."""
