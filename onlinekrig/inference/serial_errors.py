"""Errors that carry over from one reading of a series to the next. A fit takes them for part of the field."""

from collections.abc import Iterator

import numpy as np

from onlinekrig.engines.exact import ExactEngine
from onlinekrig.field.covariances import is_free
from onlinekrig.stream.state import State

_FEWEST_READINGS = 50  # fewer hardly show how smooth a series is
_MOST_READINGS = 1000  # the last ones, which are forecast exactly
_FIRST_FORECASTS = 5  # these rest on too little
_ROUGH_BELOW = 1.0  # a field of less smoothness has no slope
_SIGNIFICANT = 2.33  # standard errors, which chance passes once in a hundred times


def warnings(state: State) -> Iterator[str]:
    """For the default fit of one series whose noise is estimated, the sign of such errors if there is one."""
    setup = state.setup
    is_series = len(state.space.names) == 1 and len(setup.responses) == 1 and not any(setup.angular)
    if not is_series or setup.covariance is not None or not is_free(setup.noise[0]):
        return
    rows, _ = state.rows_for_fitting().pooled()
    rows = rows[rows.sites.plain & (rows.channel >= 0)]
    if len(rows) < _FEWEST_READINGS or not state.fitted_parameters.variance_known.all():
        return
    prior = state.fitted_engine.prior
    smoothness = min(element.profile.smoothness for element in prior.kernel.elements)
    if smoothness < _ROUGH_BELOW:
        yield _warning(f"The series is fitted as rough (nu {smoothness:.2g})")
        return
    rows = rows[np.argsort(rows.sites.x[:, 0])[-_MOST_READINGS:]]
    _, forecast = ExactEngine.build(prior, rows[:0]).append(rows)
    usable = (np.arange(len(rows)) >= _FIRST_FORECASTS) & (forecast.variance > 0)
    scores = (rows.y - forecast.mean)[usable] / np.sqrt(forecast.variance[usable])
    if scores[1:] @ scores[:-1] * np.sqrt(len(scores)) > _SIGNIFICANT * (scores @ scores):
        yield _warning("Successive forecast errors are alike")


def _warning(sign: str) -> str:
    return (
        f"{sign}. Correlated errors, as of a running mean or a slow sensor, look so. They then count as field, which "
        "makes its intervals too narrow. If there are such, give their covariance as noise= to observe, or use only "
        "readings far enough apart."
    )
