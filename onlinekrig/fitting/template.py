"""The unknowns of a covariance as one vector θ, in units taken from the data.

Positive unknowns are logarithms. So θ, its bounds and its weak prior are the same in any units.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from onlinekrig.arrays import Array, Floats
from onlinekrig.engines.prior import Prior
from onlinekrig.field.covariances import Coregional, Covariance, Product, Sum, Term, has_coregional, is_free
from onlinekrig.field.kernel import check_coregional
from onlinekrig.fitting.problem import Problem
from onlinekrig.fitting.scaling import TINY
from onlinekrig.fitting.term_unknowns import term_builder
from onlinekrig.fitting.unknowns import Builder, Key, Tied, Unknown, Unknowns

__all__ = ["Key", "Template", "Tied", "Unknown"]

# In place of a share of the data's variance: the term's variance is relative to another term's.
_RELATIVE = -1.0

_SCALE_CORRELATION = 0.5  # in the weak prior, between the log scales of one term

# Bounds and spreads are in θ. The bounds only keep the arithmetic sound; the spreads are the weak prior.
_NOISE_SHARE = 0.02  # of the readings' variance, at θ = 0
_NOISE_BOUNDS = (-19.0, 6.0)
_NOISE_SPREAD = 4.0
_MATRIX_VARIANCE_BOUNDS = (-12.0, 9.0)
_MATRIX_VARIANCE_SPREAD = 2.0
_LINK_BOUNDS = (-6.0, 6.0)  # two responses have the correlation tanh θ
_LINK_SPREAD = 1.5
_DELAY_UNITS_PER_EXTENT = 40
_DELAY_BOUNDS = (-20, 20)  # half of the data's extent, either way
_DELAY_SPREAD = 10
_LONGEST_START_WITH_DELAYS = -2.7  # a scale of about the step between trial delays


class Template:
    """A covariance and the problem's noise, with a place in θ for each number that is left open.

    A scale that is left out is one unknown here; `fitting.choice` tries the other shapes.

    The private methods walk the covariance once, in the order in which `Kernel` numbers it. Each
    adds the unknowns of a node and returns the `Builder` that makes that node from their values.
    """

    def __init__(self, covariance: Covariance, problem: Problem) -> None:
        self.problem = problem
        self.unknowns = Unknowns()
        self.matrices: dict[int, Builder] = {}  # by amplitude, for each estimated matrix between responses
        self.delayed: dict[int, range] = {}  # by the amplitude of a matrix, the elements under it
        self._element_count = 0
        self._amplitude_count = 0
        self._covariance = self._add_node(self._by_response(covariance), share=1.0, carries=True)
        self._noise = [self._add_noise(channel, given) for channel, given in enumerate(problem.noise)]
        self.start: Floats = np.array([unknown.start for unknown in self.unknowns])
        self.low: Floats = np.array([unknown.low for unknown in self.unknowns])
        self.high: Floats = np.array([unknown.high for unknown in self.unknowns])

    def values(self, theta: Floats) -> list[float]:
        """The value of each unknown at θ, in the user's units."""
        return [unknown.value(entry) for unknown, entry in zip(self.unknowns, theta.tolist(), strict=True)]

    def named(self, theta: Floats) -> dict[Key, float]:
        """The same values under their keys."""
        return {unknown.key: value for unknown, value in zip(self.unknowns, self.values(theta), strict=True)}

    def build(self, theta: Floats) -> tuple[Covariance, Floats]:
        """The covariance at θ, and the noise of each channel."""
        values = self.values(theta)
        return self._covariance(values), np.array([noise(values) for noise in self._noise])

    def prior(self, theta: Floats, like: Prior | None = None) -> Prior:
        """The prior of the field at θ; see `Problem.prior` for `like`."""
        covariance, noise = self.build(theta)
        return self.problem.prior(covariance, noise, like)

    def start_from(self, earlier: Mapping[Key, float]) -> Floats:
        """θ from an earlier fit's values, where it had the same unknowns or scales on the same axes."""
        theta = self.start.copy()
        for at, unknown in enumerate(self.unknowns):
            alike = [unknown.theta(value) for key, value in earlier.items() if _are_alike(key, unknown.key)]
            if alike:
                theta[at] = np.mean(alike)
        return np.asarray(np.clip(theta, self.low, self.high))

    def prior_precision(self) -> Floats:
        """The precision matrix of the weak Gaussian prior on θ. It draws the scales of one term together."""
        variances = np.array([unknown.spread**2 for unknown in self.unknowns], float)
        is_scale = self.unknowns.of_kind("scale")
        owners = [unknown.key.owner for unknown in self.unknowns]
        scales_of_one_term = np.outer(is_scale, is_scale) & np.equal.outer(owners, owners)
        covariance = np.where(scales_of_one_term, _SCALE_CORRELATION * variances[:, None], 0.0)
        np.fill_diagonal(covariance, variances)
        return np.linalg.inv(covariance)

    def _by_response(self, node: Covariance) -> Covariance:
        """With several responses, give each term without a variance one variance for each response."""
        if len(self.problem.responses) == 1:
            return node
        if isinstance(node, Sum):
            return Sum(tuple(map(self._by_response, node.terms)))
        if has_coregional(node):
            return node
        if any(leaf.given().get("variance") is None for leaf in node.leaves()):
            return _Separate(node)
        return node

    def _add_noise(self, channel: int, given: Any) -> Builder:
        problem = self.problem
        of_a_response = channel < len(problem.responses)
        if is_free(given) and not problem.channels_used[channel]:  # no reading could tell its value
            given = problem.typical_given_noise(channel) if of_a_response else 0.0
        if len(problem.noise) == 1:
            label = "noise"
        elif of_a_response:
            label = f"noise[{problem.responses[channel]}]"
        else:
            label = f"noise[functionals {channel - len(problem.responses) + 1}]"
        unit = _NOISE_SHARE * problem.channel_variances[channel]
        return self.unknowns.add(given, Key("noise", channel), label, unit, _NOISE_BOUNDS, _NOISE_SPREAD)

    def _add_node(self, node: Covariance, share: float, carries: bool) -> Builder:
        """Add any node.

        `share` is the part of the data's variance that it starts with, or `_RELATIVE`. Only one factor of
        a product can have its variance estimated: `carries` says whether this node does, or has variance one.
        """
        if isinstance(node, Term):
            return self._add_term(node, share, carries)
        if isinstance(node, Coregional):
            return self._add_coregional(node, share)
        if isinstance(node, Sum):
            return self._add_sum(node.children, share, carries)
        return self._add_product(node.children, share, carries)

    def _add_term(self, term: Term, share: float, carries: bool) -> Builder:
        element = self._element_count
        amplitude = self._amplitude_count
        self._element_count += 1
        self._amplitude_count += 1
        return term_builder(self.unknowns, self.problem, term, element, amplitude, share, carries)

    def _add_sum(self, children: Sequence[Covariance], share: float, carries: bool) -> Builder:
        if carries:
            builders = [self._add_node(child, share / len(children), carries=True) for child in children]
        else:  # inside a product or a matrix, the first term is the yardstick for the others
            builders = [self._add_node(child, _RELATIVE, carries=at > 0) for at, child in enumerate(children)]
        return lambda values: Sum(tuple(build(values) for build in builders))

    def _add_product(self, children: Sequence[Covariance], share: float, carries: bool) -> Builder:
        claims = [_claim_to_carry(child) for child in children]
        carrier = claims.index(max(claims))
        builders = [self._add_node(child, share, carries and at == carrier) for at, child in enumerate(children)]
        return lambda values: Product(tuple(build(values) for build in builders))

    def _add_coregional(self, node: Coregional, share: float) -> Builder:
        check_coregional(node, self.problem.space, len(self.problem.responses))
        amplitude = self._amplitude_count
        self._amplitude_count += 1
        first_element = self._element_count

        matrix = self._add_matrix(node, amplitude, share)
        first_unknown_of_term = len(self.unknowns)
        if node.matrix is None:  # the estimated matrix sets the size
            term = self._add_node(node.term, _RELATIVE, carries=False)
        else:
            matrix_size = max(float(np.mean(np.diag(node.matrix))), TINY)
            term = self._add_node(node.term, share / matrix_size, carries=True)
        self.delayed[amplitude] = range(first_element, self._element_count)

        given_delays = node.delay or {}
        if any(is_free(delay) for listed in given_delays.values() for delay in listed):
            self._start_scales_short(first_unknown_of_term)
        delays = {factor: self._add_delays(amplitude, factor, given) for factor, given in given_delays.items()}

        def build(values: list[Any]) -> Coregional:
            by_factor = {factor: [delay(values) for delay in listed] for factor, listed in delays.items()}
            return Coregional(term(values), matrix(values), by_factor or None)

        return build

    def _add_delays(self, amplitude: int, factor: str, given: Sequence[Any]) -> list[Builder]:
        """Add each response's delay along one factor."""
        space = self.problem.space
        unit = (self.problem.extent(space.axes_on([factor])[0]) or 1.0) / _DELAY_UNITS_PER_EXTENT
        if all(delay is None for delay in given):  # only their differences matter
            given = [0.0, *given[1:]]
        builders = []
        for response, delay in enumerate(given):
            key = Key("delay", amplitude, (response, space.index(factor)))
            label = f"delay[{self.problem.responses[response]}, {factor}]"
            builders.append(self.unknowns.add(delay, key, label, unit, _DELAY_BOUNDS, _DELAY_SPREAD, logarithmic=False))
        return builders

    def _start_scales_short(self, first: int) -> None:
        """Shorten the starts of the scales from the unknown `first` on.

        Trial delays are told apart only by a scale not much longer than the step between them.
        """
        for at in range(first, len(self.unknowns)):
            unknown = self.unknowns[at]
            if unknown.key.kind == "scale" and not unknown.steered:
                short = min(unknown.start, _LONGEST_START_WITH_DELAYS)
                self.unknowns[at] = replace(unknown, start=min(max(short, unknown.low), unknown.high))

    def _add_matrix(self, node: Coregional, amplitude: int, share: float) -> Builder:
        """Add the matrix between responses, unless it is given.

        It is L Lᵀ, and so positive definite at any θ. L starts with ones on its diagonal and the sinh
        of the links below it; then each row is scaled to give its response's variance.
        """
        if node.matrix is not None:
            return lambda _: node.matrix
        names = self.problem.responses
        count = len(names)
        prefix = f"matrix {len(self.matrices) + 1}"
        first = len(self.unknowns)

        given_variances = [leaf.given().get("variance") for leaf in node.leaves()]
        own_share = abs(share) / math.prod(variance for variance in given_variances if isinstance(variance, float))
        for response, name in enumerate(names):
            key = Key("deviation", amplitude, response)
            label = f"{prefix}: variance[{name}]"
            unit = own_share * self.problem.variances[response]
            spread = _MATRIX_VARIANCE_SPREAD / self.problem.firmness
            self.unknowns.add(None, key, label, unit, _MATRIX_VARIANCE_BOUNDS, spread)

        linked = np.tril_indices(0 if isinstance(node, _Separate) else count, -1)
        for row, column in zip(*linked, strict=True):
            key = Key("link", amplitude, (int(row), int(column)))
            label = f"{prefix}: link[{names[row]}, {names[column]}]"
            self.unknowns.add(None, key, label, 1.0, _LINK_BOUNDS, _LINK_SPREAD, logarithmic=False)
        end = len(self.unknowns)

        def build(values: list[Any]) -> Array:
            own = np.array(values[first:end])  # complex while the gradient is taken
            variances, links = own[:count], own[count:]
            lower = np.eye(count, dtype=own.dtype)
            lower[linked] = np.sinh(links)
            lower *= np.sqrt(variances / (lower * lower).sum(axis=1))[:, None]
            return np.asarray(lower @ lower.T)

        self.matrices[amplitude] = build
        return build


class _Separate(Coregional):
    """Responses that share a term's form, with a variance each and no correlation."""


def _are_alike(one: Key, other: Key) -> bool:
    """Whether two keys name the same unknown, or scales of one term that have an axis in common."""
    if one.kind != other.kind or one.owner != other.owner:
        return False
    if one.kind == "scale":
        return not set(one.detail).isdisjoint(other.detail)
    return bool(one.detail == other.detail)


def _claim_to_carry(factor: Covariance) -> tuple[bool, bool]:
    """Ranks the factors of a product for setting its size: first a matrix, then an open variance."""
    has_open_variance = any(is_free(leaf.given().get("variance")) for leaf in factor.leaves())
    return has_coregional(factor), has_open_variance
