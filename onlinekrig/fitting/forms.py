"""The covariances to choose among, for what the user left open."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from onlinekrig.field.covariances import Coregional, Covariance, Estimate, Matern, Periodic, Product, Sum, Term
from onlinekrig.fitting.problem import Problem
from onlinekrig.fitting.sites_apart import LIKE_SPANS
from onlinekrig.fitting.unknowns import Tied, Tilt

_MOST_COUPLED = 8  # beyond this many responses, their correlations are too many to estimate
_MOST_SPATIAL = 3  # with more numeric factors than this, they are taken not to be space
_FLAT_SPANS = 3  # a factor whose span is so many times shorter than another's is taken to run across the beds
_ADDED_NU = 1.5  # so that an added term does not take the slopes from a field that has them
_LEVELS_IN_SPAN = 30  # a shared level starts this much shorter than the data, so that it is not taken for the mean
_FIRST_ANGLE = 30.0  # off the factors' axes, where the likelihood may have no slope in the angle

# The time over which a cycle changes its form, in periods. One that changes faster than the bound is no cycle.
_CYCLE_MEMORY = 20.0
_CYCLE_MEMORY_BOUNDS = (2.0, 1e6)
_FEWEST_CYCLES_FOR_MEMORY = 7  # fewer do not show how fast the form changes, so the usual time is kept


class Cycle(NamedTuple):
    """A cyclic term whose form changes slowly with time."""

    period: float  # in seconds
    by_place: bool  # whether it also changes with the other factors, or is the same everywhere


@dataclass(frozen=True)
class Shape:
    """One candidate for what the user left open.

    `anisotropy` concerns the factors that are space: "none", "by factor" or "rotated". For thin beds
    it is "dipping", or "dipping and rotated" if they also have a grain; `across` names the factor in which
    they are thin. `pull` draws a doubtful anisotropy towards none; see `fitting.shrinkage`.

    `structure` is "single"; "two scales" or "three scales", which are nested terms; "two scales and a
    level", which adds one in time alone; "separable", a product of space and time; or "layered", with
    terms in space alone and in time alone beside the joint one.

    `cycles` are terms that follow those of the structure.
    """

    anisotropy: str = "by factor"
    structure: str = "single"
    cycles: tuple[Cycle, ...] = ()
    across: str | None = None
    pull: float = 0.0

    def __post_init__(self) -> None:
        cycles = tuple(Cycle(float(period), bool(by_place)) for period, by_place in self.cycles)
        object.__setattr__(self, "cycles", cycles)  # a model file has them as lists


def spatial_factors(problem: Problem, on: Sequence[str] | None = None) -> list[str]:
    """The first two or three numeric factors, time aside, if their spans suggest that they share a unit."""
    space = problem.space
    axes = [axis for axis in space.axes_on(on) if axis.kind == "number" and space.time_index not in axis.factors]
    if len(axes) > _MOST_SPATIAL or space.lonlat:
        return []
    extents = [problem.extent(axis) for axis in axes]
    for count in (3, 2):
        if len(axes) >= count and max(extents[:count]) < LIKE_SPANS * min(extents[:count]):
            return [space.names[axis.factors[0]] for axis in axes[:count]]
    return []


def bedded_factors(problem: Problem, across: str | None = None) -> list[str]:
    """The two or three numeric factors in which beds could dip, whatever their spans. The last runs `across` them."""
    space = problem.space
    axes = [axis for axis in space.axes if axis.kind == "number" and space.time_index not in axis.factors]
    if not 1 < len(axes) <= _MOST_SPATIAL or space.lonlat:
        return []
    extents = {space.names[axis.factors[0]]: problem.extent(axis) for axis in axes}
    if across is None:
        thinnest = min(extents, key=lambda name: extents[name])
        across = thinnest if _FLAT_SPANS * extents[thinnest] < max(extents.values()) else list(extents)[-1]
    return sorted(extents, key=lambda name: name == across)


def may_dip(given: Covariance | None) -> bool:
    """Whether the covariance is the default, or one stationary term on all factors with open scales and no angle."""
    if not isinstance(given, Term):
        return given is None
    return _has_open_scales(given) and given.on is None and not given.is_intrinsic and "angle" not in given.given()


def has_open_anisotropy(given: Covariance | None, problem: Problem) -> bool:
    """Whether some term acts on space and leaves its scales to be chosen."""
    if given is None:
        return bool(spatial_factors(problem))
    return any(_has_open_scales(term) and spatial_factors(problem, term.on) for term in given.leaves())


def form_of(given: Covariance | None, shape: Shape, problem: Problem) -> Covariance:
    """The covariance to fit, in which only numbers are unknown."""
    covariance = _automatic(shape, problem) if given is None else given
    return _with_anisotropy(covariance, shape, problem)


def _automatic(shape: Shape, problem: Problem) -> Covariance:
    """The covariance of this shape, for a user who gave none."""
    terms = _automatic_terms(shape.structure, problem)
    for cycle in shape.cycles:
        terms += _cyclic_terms(cycle, problem)
    if 1 < len(problem.responses) <= _MOST_COUPLED:
        terms = [Coregional(term) for term in terms]
    return Sum.of(*terms)


def _time_and_place(problem: Problem) -> tuple[list[str], list[str]]:
    """The time factor, if there is one, and the others."""
    space = problem.space
    time = [] if space.time_index is None else [space.names[space.time_index]]
    return time, [name for name in space.names if name not in time]


def _added_nu(problem: Problem) -> float:
    highest_order = float(problem.rows.sites.orders.sum(axis=2).max(initial=0))
    return max(_ADDED_NU, highest_order + 0.5)


def _cyclic_terms(cycle: Cycle, problem: Problem) -> list[Covariance]:
    period = cycle.period
    time, place = _time_and_place(problem)
    nu = _added_nu(problem)
    shortest, longest = _CYCLE_MEMORY_BOUNDS
    memory: Estimate | float = _CYCLE_MEMORY * period
    if problem.extent(problem.space.axes_on(time)[0]) >= _FEWEST_CYCLES_FOR_MEMORY * period:
        memory = Estimate(_CYCLE_MEMORY * period, (shortest * period, longest * period))
    term = Periodic(period, on=time) * Matern(nu, on=time, scale=memory)
    if cycle.by_place:
        return [term * Matern(nu, on=place, scale=_scales(problem, place, "none"))]
    # A cycle has a mean of its own. Without a term for the level, it would follow that and forget its form as fast.
    return [term, Matern(nu, on=time, scale=Estimate(period))]


def _automatic_terms(structure: str, problem: Problem) -> list[Covariance]:
    time, place = _time_and_place(problem)
    added_nu = _added_nu(problem)

    def isotropic(on: Sequence[str] | None) -> Matern:
        return Matern(added_nu, on=on, scale=_scales(problem, on, "none"))

    if structure == "two scales":
        return [Matern(), isotropic(_space_first(problem, None))]
    if structure == "two scales and a level":
        span = problem.extent(problem.space.axes_on(time)[0]) or 1.0
        level = Matern(added_nu, on=time, scale=Estimate(span / _LEVELS_IN_SPAN))
        return [*_automatic_terms("two scales", problem), level]
    if structure == "three scales":
        added = isotropic(_space_first(problem, None))
        return [Matern(), added, added]
    if structure == "separable":
        return [Matern(on=place) * Matern(on=time)]
    if structure == "layered":
        return [Matern(), isotropic(place), Matern(added_nu, on=time)]
    return [Matern()]


def _has_open_scales(term: Term) -> bool:
    """Whether a term has a scale along each factor, and the user said nothing of them."""
    return not term.is_white and not term.is_periodic and "scale" not in term.given()


def _space_first(problem: Problem, on: Sequence[str] | None) -> Sequence[str] | None:
    """`on` with the spatial factors first, since angles turn the first factors that a term acts on."""
    names = list(on or problem.space.names)
    spatial = spatial_factors(problem, on)
    if names[: len(spatial)] == spatial:
        return on
    return spatial + [name for name in names if name not in spatial]


def _scales(problem: Problem, on: Sequence[str] | None, anisotropy: str) -> Estimate | tuple[Estimate | None, ...]:
    """Unknown scales: one for each factor, except that without anisotropy space shares one."""
    names = on or problem.space.names
    sharing = spatial_factors(problem, on) if anisotropy == "none" else []
    if len(sharing) == len(names) or len(problem.space.axes_on(on)) == 1:
        return Estimate()
    shared = Tied()
    return tuple(shared if name in sharing else None for name in names)


def _with_anisotropy(node: Covariance, shape: Shape, problem: Problem) -> Covariance:
    """The covariance with this shape's anisotropy in every term whose scales are open."""
    if isinstance(node, Term):
        return _term_with_anisotropy(node, shape, problem) if _has_open_scales(node) else node
    if isinstance(node, Coregional):
        return replace(node, term=_with_anisotropy(node.term, shape, problem))
    children = tuple(_with_anisotropy(child, shape, problem) for child in node.children)
    return Sum(children) if isinstance(node, Sum) else Product(children)


def _dipping(term: Term, shape: Shape, problem: Problem) -> Term:
    """The term tilted against the level factors. Without a grain those share a scale."""
    bedded = bedded_factors(problem, shape.across)
    on = bedded + [name for name in term.on or problem.space.names if name not in bedded]
    changes: dict[str, Any] = {"on": on, "scale": (None,) * len(on), "angle": Tilt()}
    if len(bedded) > 2 and shape.anisotropy == "dipping":
        shared = Tied()
        changes["scale"] = (shared, shared, *changes["scale"][2:])
        changes["angle"] = (0.0, Tilt(), Tilt())
    elif len(bedded) > 2:
        changes["angle"] = (Estimate(), Tilt(), Tilt())
    return replace(term, **changes)


def _term_with_anisotropy(term: Term, shape: Shape, problem: Problem) -> Term:
    if shape.across is not None and shape.across in (term.on or problem.space.names):
        return _dipping(term, shape, problem)
    anisotropy = shape.anisotropy
    changes: dict[str, Any] = {}
    if "angle" in term.given():  # the user has chosen a turn, which needs a scale for each factor
        changes["scale"] = _scales(problem, term.on, "by factor")
        return replace(term, **changes)
    changes["on"] = _space_first(problem, term.on)
    changes["scale"] = _scales(problem, changes["on"], anisotropy)
    spatial = spatial_factors(problem, term.on)
    if anisotropy == "rotated" and spatial:
        angle = Estimate(_FIRST_ANGLE)
        changes["angle"] = angle if len(spatial) == 2 else (angle, angle, angle)
    return replace(term, **changes)
