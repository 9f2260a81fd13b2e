"""Which factors make up a variogram's distances: the places, without the drift's covariates."""

from onlinekrig.fitting.forms import spatial_factors
from onlinekrig.fitting.problem import Problem
from onlinekrig.stream.screening.covariates import factors_of
from onlinekrig.stream.state import State

_VERTICAL_NAMES = ("z", "depth")  # a drift along one of these is a trend, and the factor stays a coordinate


def lag_factors(state: State, problem: Problem, lags_given: bool = False) -> list[str]:
    """The factors over which lags are plain distances; none if they share no unit.

    A user who gives the lags has a distance in mind, so two or three coordinates then count whatever their spans.
    """
    space = state.space
    places = _without_covariates(state, problem)
    axes = space.axes_on(places)
    if len(axes) == 1 or spatial_factors(problem, places) == places:
        return places
    are_coordinates = all(axis.kind == "number" and space.time_index not in axis.factors for axis in axes)
    has_covariates = len(places) < len(space.names)
    most = 3 if lags_given else 2 if has_covariates else 0
    return places if are_coordinates and len(axes) <= most else []


def _without_covariates(state: State, problem: Problem) -> list[str]:
    space = state.space
    places = factors_of(state.setup.covariance, space)
    shared = spatial_factors(problem, places)
    variables = state.fitted_engine.prior.drift.variables
    in_drift = {
        space.names[variable.column]
        for variable in variables
        if variable.kind in ("factor", "level") and variable.column != space.time_index
    }
    in_drift -= {name for name in shared if name.lower() in _VERTICAL_NAMES}
    if isinstance(state.setup.drift, tuple) and len(shared) == 3 and shared[-1] in in_drift:
        shared = shared[:-1]  # a third factor that the drift names has a like span by chance
    others = [name for name in places if name not in in_drift]
    if len(others) >= 2 or (others and not shared):
        return others
    # The coordinates are in the drift too, so only their like spans tell them from the covariates.
    return shared if shared and set(others) <= set(shared) else places
