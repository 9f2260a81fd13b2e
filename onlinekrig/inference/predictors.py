"""Which predictor answers for a state: an engine, or one built on it when first needed."""

from typing import Any

from onlinekrig.engines.exact import ExactEngine
from onlinekrig.engines.local import LocalEngine, Reach
from onlinekrig.engines.prior import Estimates
from onlinekrig.errors import InputError
from onlinekrig.field.sites import Sites
from onlinekrig.stream.constraints import SupportVectors
from onlinekrig.stream.state import State, cores


def estimates(state: State, sites: Sites, variance: bool = True, reach: Reach | None = None) -> Estimates:
    """With `reach`, the sites come in a compact order, and what they rest on is noted there."""
    engine, setup = state.fitted_engine, state.setup
    if setup.is_kriging:
        return (
            engine.predict(sites, ordered=reach is not None, reach=reach, threads=cores() if reach is None else 1)
            if isinstance(engine, LocalEngine)
            else engine.predict(sites, variance)
        )
    if "predictor" not in state.derived:
        state.derived["predictor"] = _built(state)
    found: Estimates = state.derived["predictor"].predict(sites, variance, *[reach] * (setup.method == "nonnegative"))
    return found


def refuse_unless_kriging(state: State, what: str) -> None:
    if not state.setup.is_kriging:
        raise InputError(f"{what} is defined for kriging, not for bounds, non-negative weights or support vectors")


def _built(state: State) -> Any:
    """Imported here, as few models need the solvers."""
    engine, method = state.fitted_engine, state.setup.method
    if method == "nonnegative":
        from onlinekrig.inference.nonnegative import NonnegativePredictor

        return NonnegativePredictor(engine)
    assert isinstance(engine, ExactEngine)
    if isinstance(method, SupportVectors):
        from onlinekrig.inference.support_vectors import SupportVectorPredictor

        return SupportVectorPredictor.solve(engine, state.rows(), method)
    from onlinekrig.inference.bounded import BoundedPredictor

    return BoundedPredictor.solve(state, engine)
