"""The warnings about copies and strays."""

import numpy as np

from onlinekrig.stream.readings import Batch
from onlinekrig.stream.screening import review, verdicts
from onlinekrig.stream.state import State

_MOST_NAMED = 5  # readings in one warning


def about_copies_and_strays(state: State) -> list[str]:
    """One warning for each of the two that the state holds."""
    batch = state.readings.all()
    strays = batch[review.are_strays(state, batch.x)]
    warnings = []
    if verdicts.COPIES in state.memory:
        warnings.append(_about_copies(state))
    if len(strays):
        warnings.append(_about_strays(state, strays))
    return warnings


def _about_copies(state: State) -> str:
    pairs = verdicts.copy_pairs(state.memory) // len(state.setup.responses)
    pairs = pairs[np.unique(pairs[:, 0], return_index=True)[1]]
    named = _listed([f"id {copy} repeats id {original}" for copy, original in pairs[:_MOST_NAMED]], len(pairs))
    subject = "1 observation is a copy" if len(pairs) == 1 else f"{len(pairs):,} observations are copies"
    return (
        f"{subject}, with the place and the value of an earlier one ({named}). Such duplicates count once. If they "
        "are separate measurements, give the covariance and the noise."
    )


def _about_strays(state: State, strays: Batch) -> str:
    columns = state.space.decode(strays.x[:_MOST_NAMED])
    places = []
    for row, number in enumerate(strays.id[:_MOST_NAMED]):
        place = ", ".join(f"{name} = {_brief(column[row])}" for name, column in columns.items())
        places.append(f"id {number} at {place}")
    subject = "1 stray observation lies" if len(strays) == 1 else f"{len(strays):,} stray observations lie"
    left_out_of = "the default grid and plots"
    if verdicts.UNUSED_STRAYS in state.memory:
        left_out_of = f"the fit, the predictions, {left_out_of}"
    elif state.estimated:
        left_out_of = f"the fit, {left_out_of}"
    return (
        f"{subject} far from all the others ({_listed(places, len(strays))}). Strays are left out of {left_out_of}. "
        "Check the coordinates, and forget any that are wrong."
    )


def _listed(named: list[str], count: int) -> str:
    return "; ".join(named) + (f"; and {count - len(named):,} more" if count > len(named) else "")


def _brief(value: object) -> str:
    if isinstance(value, np.datetime64):
        return str(np.datetime_as_string(value, "s"))
    return f"{value:.10g}" if isinstance(value, float) else str(value)
