"""Slopes and blocks of a model whose floor was only assumed. An assumption must not take a feature away."""

import warnings
from dataclasses import replace

from onlinekrig.errors import KrigingWarning
from onlinekrig.stream import refits
from onlinekrig.stream.intervals.kind import NO_FUNCTIONALS
from onlinekrig.stream.state import State

_KEY = "without floor"


def for_functionals(state: State) -> State:
    """The state itself; or, if it has assumed a floor, the same version as `floor=None` would have made it.

    That costs one more fit for each of the state's own, and a new engine for each version.
    """
    setup, parameters = state.setup, state.fitted_parameters
    was_asked_for = 0.0 in setup.floor or any(exponent is not None for exponent in setup.transform)
    if not parameters.floored or was_asked_for:
        return state
    message = f"{NO_FUNCTIONALS}, so this result ignores the assumed floor and may be negative; floor=None says so"
    warnings.warn(message, KrigingWarning, stacklevel=4)
    if _KEY not in state.derived:
        plain = replace(state, setup=setup.without_floor())
        if _KEY not in parameters.derived:
            parameters.derived[_KEY] = refits.fit(plain, refits.ASKED)
        state.derived[_KEY] = replace(refits.adopt(plain, parameters.derived[_KEY]), version=state.version)
    found: State = state.derived[_KEY]
    return found
