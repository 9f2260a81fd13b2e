"""Which predictor answers for a state: its engine, or one that is built on it when first needed.

The other predictors are imported where they are built, as they load solvers that few models need.
"""

from typing import Protocol

from onlinekrig.engines.exact import ExactEngine
from onlinekrig.engines.prior import Estimates
from onlinekrig.engines.reach import Reach
from onlinekrig.errors import InputError
from onlinekrig.field.sites import Sites
from onlinekrig.stream.constraints import SupportVectors
from onlinekrig.stream.state import State, cores


class Predictor(Protocol):
    """Answers in place of an engine. The arguments are those of `Engine.predict`."""

    def predict(self, sites: Sites, variance: bool = True, *, reach: Reach | None = None) -> Estimates: ...


def estimates(state: State, sites: Sites, variance: bool = True, reach: Reach | None = None) -> Estimates:
    """Predictions on the engine's scale, by the state's method. The arguments are those of `Engine.predict`."""
    if state.setup.is_kriging:
        threads = cores() if reach is None else 1  # a map already has a thread for each tile
        return state.fitted_engine.predict(sites, variance, reach=reach, threads=threads)
    if "predictor" not in state.derived:
        state.derived["predictor"] = _build_predictor(state)
    predictor: Predictor = state.derived["predictor"]
    return predictor.predict(sites, variance, reach=reach)


def refuse_unless_kriging(state: State, what: str) -> None:
    """Raise an error that names `what` if the state predicts by another method."""
    if not state.setup.is_kriging:
        raise InputError(f"{what} is defined for kriging, not for bounds, non-negative weights or support vectors")


def _build_predictor(state: State) -> Predictor:
    engine = state.fitted_engine
    method = state.setup.method
    if method == "nonnegative":
        from onlinekrig.inference.nonnegative import NonnegativePredictor

        return NonnegativePredictor(engine)

    # The rest work on the factor of all rows, so a state with one of them has no other engine.
    assert isinstance(engine, ExactEngine)
    if isinstance(method, SupportVectors):
        from onlinekrig.inference.support_vectors import SupportVectorPredictor

        return SupportVectorPredictor.solve(engine, state.rows(), method)

    from onlinekrig.inference.bounded import BoundedPredictor

    return BoundedPredictor.solve(state, engine)
