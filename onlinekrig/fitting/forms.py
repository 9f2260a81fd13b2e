"""The covariances to choose among, for what the user left open."""

from dataclasses import dataclass, replace
from typing import Any

from onlinekrig.field.covariances import Coregional, Covariance, Estimate, Matern, Product, Sum, Term
from onlinekrig.fitting.problem import Problem
from onlinekrig.fitting.template import Tied

_MOST_COUPLED = 8  # beyond this many responses, their correlations are too many to estimate


@dataclass(frozen=True)
class Shape:
    """`anisotropy` is none, by factor or rotated, and concerns the factors that are space.

    `structure` is single; two scales or three scales, nested; separable, a product of space and time; or
    layered, with terms in space alone and in time alone beside the joint one.
    """

    anisotropy: str = "by factor"
    structure: str = "single"


def spatial_factors(problem: Problem, on: Any = None) -> list[str]:
    """Two or three numeric factors, time aside, whose spans suggest that they share a unit."""
    space = problem.space
    axes = [a for a in space.axes_on(on) if a.kind == "number" and space.time_index not in a.factors]
    extents = [problem.extent(axis) for axis in axes]
    for size in (3, 2) if len(axes) <= 3 and not space.lonlat else ():
        if len(axes) >= size and max(extents[:size]) < 20 * min(extents[:size]):
            return [space.names[axis.factors[0]] for axis in axes[:size]]
    return []


def has_open_anisotropy(given: Covariance | None, problem: Problem) -> bool:
    leaves = [Matern()] if given is None else given.leaves()
    return any(_is_open(leaf) and spatial_factors(problem, leaf.on) for leaf in leaves)


def form_of(given: Covariance | None, shape: Shape, problem: Problem) -> Covariance:
    """The covariance to fit, in which only numbers are unknown."""
    return _rewritten(given or _automatic(shape, problem), shape, problem)


def _automatic(shape: Shape, problem: Problem) -> Covariance:
    space = problem.space
    time = [] if space.time_index is None else [space.names[space.time_index]]
    place = [name for name in space.names if name not in time]
    # Added terms are smooth enough for slopes, and have no anisotropy of their own.
    added = max(1.5, float(problem.rows.sites.orders.sum(axis=2).max(initial=0)) + 0.5)
    terms: list[Covariance] = [Matern()]
    if shape.structure in ("two scales", "three scales"):
        on = _space_first(problem, None)
        terms += [Matern(added, on=on, scale=_scales(problem, on, "none"))] * (1 + (shape.structure == "three scales"))
    elif shape.structure == "separable":
        terms = [Matern(on=place) * Matern(on=time)]
    elif shape.structure == "layered":
        terms += [Matern(added, on=place, scale=_scales(problem, place, "none")), Matern(added, on=time)]
    coupled = 1 < len(problem.responses) <= _MOST_COUPLED
    return Sum.of(*(Coregional(term) if coupled else term for term in terms))


def _is_open(term: Term) -> bool:
    return term.family not in ("nugget", "periodic") and "scale" not in term.given()


def _space_first(problem: Problem, on: Any) -> Any:
    """Angles turn the first factors that a term acts on."""
    names, spatial = list(on or problem.space.names), spatial_factors(problem, on)
    return on if names[: len(spatial)] == spatial else spatial + [name for name in names if name not in spatial]


def _scales(problem: Problem, on: Any, anisotropy: str) -> Any:
    shared = dict.fromkeys(spatial_factors(problem, on) if anisotropy == "none" else (), Tied())
    names = on or problem.space.names
    if len(shared) == len(names) or len(problem.space.axes_on(on)) == 1:
        return Estimate()
    return tuple(shared.get(name) for name in names)


def _rewritten(node: Covariance, shape: Shape, problem: Problem) -> Covariance:
    if isinstance(node, Coregional):
        return replace(node, term=_rewritten(node.term, shape, problem))
    if not isinstance(node, Term):
        return (Sum if isinstance(node, Sum) else Product)(
            tuple(_rewritten(child, shape, problem) for child in node.children)
        )
    changes: dict[str, Any] = {}
    if _is_open(node):
        turned, spatial = "angle" in node.given(), spatial_factors(problem, node.on)
        on = node.on if turned else _space_first(problem, node.on)
        changes = {"on": on, "scale": _scales(problem, on, "by factor" if turned else shape.anisotropy)}
        if shape.anisotropy == "rotated" and spatial and not turned:
            changes["angle"] = Estimate(30.0) if len(spatial) == 2 else (Estimate(30.0),) * 3
    return replace(node, **changes)
