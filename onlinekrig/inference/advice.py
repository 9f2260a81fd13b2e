"""What to do about errors that are not Gaussian. Each remedy is one that the model and its readings allow."""

import math
from collections.abc import Iterator

import numpy as np

from onlinekrig.arrays import Bools, Floats
from onlinekrig.field.covariances import has_unknowns
from onlinekrig.inference.diagnostics import LeftOut
from onlinekrig.stream.constraints import SupportVectors
from onlinekrig.stream.state import State

_MOST_SKEWNESS = 1
_SKEWNESS_OF_BULK = 0.7  # with less among the readings that are not wild, the wild ones are the cause
_FAULT_SCORE = 6  # standard deviations; chance gives two such readings in a billion
_BULK = 0.9  # of the readings; a spike errs by more than the width of the range that holds so many
_NORMAL_MEDIAN = 0.6745  # of |z|
_EXPONENTS_FOR_ZEROS = (0.5, 0.33, 0.25)  # a lower one would set the zeros far apart from all other values
_MARGINS = (0.01, 0.03, 0.1, 0.3, 1.0)  # of the values' deviation: how far from zero a shift may put the least


def about_tails(state: State, response: int, errors: LeftOut) -> Iterator[str]:
    """Warnings for a skewed response and for wild readings, from its leave-one-out errors."""
    name = state.setup.responses[response]
    observed = errors.observed
    count = len(observed)
    skewness = _skewness(observed)
    skewness_error = np.sqrt(6 / count)  # its standard error in a Gaussian sample
    has_floor = any(state.fitted_parameters.floored[response : response + 1])
    is_rescaled = has_floor or any(kind.rescales(response) for kind in state.kinds)
    is_skewed = not is_rescaled and abs(skewness) > _MOST_SKEWNESS + skewness_error
    is_wild = (np.abs(errors.scores) > _FAULT_SCORE) | (_are_spikes(errors) & (not is_rescaled))
    is_by_spikes = is_skewed and is_wild.any() and _skewness(observed[~is_wild]) * np.sign(skewness) < _SKEWNESS_OF_BULK

    if is_skewed and not is_by_spikes:
        remedy = _for_skewness(state, response, skewness)
        yield f"{name} is skewed (skewness {skewness:.1f}), so symmetric intervals fit it poorly. {remedy}"
    faults = np.count_nonzero(is_wild)
    if faults:
        remedy = "They may be its long tail: mend the skewness first."
        if is_by_spikes or not is_skewed:
            remedy = _for_faults(state)
        yield (
            f"{faults} of {count:,} readings of {name} are over {_FAULT_SCORE} standard deviations from their "
            f"prediction. {remedy}"
        )


def _are_spikes(errors: LeftOut) -> Bools:
    """Gross errors, measured against the others. They have inflated the fitted variance, so their scores are small."""
    size = np.abs(errors.observed - errors.mean)
    spread = np.quantile(np.abs(errors.observed - np.median(errors.observed)), _BULK)
    return np.asarray((size > _FAULT_SCORE * np.median(size) / _NORMAL_MEDIAN) & (size > 2 * spread) & (spread > 0))


def _skewness(values: Floats) -> float:
    if not len(values) or not values.std():
        return 0.0
    return float(np.mean(((values - values.mean()) / values.std()) ** 3))


def _for_faults(state: State) -> str:
    if state.setup.robust or isinstance(state.setup.method, SupportVectors):
        return "If they are faults, forget them, or set them aside with valid=(low, high)."
    return "If they are faults, consider robust=True."


def _for_skewness(state: State, response: int, skewness: float) -> str:
    setup = state.setup
    batch = state.readings.all()  # all of them, as one that a transform cannot take would be refused
    if batch.parts.any():
        return "Slopes, blocks and sums cannot be transformed, so rely on the mean more than on the intervals."
    remedy = _transform_for(setup.responses[response], batch.y[batch.measured[:, response], response], skewness)
    if setup.needs_all_rows:
        remedy += " It goes with neither bounds nor support vectors."
    has_given_noise = isinstance(setup.noise[response], float) and setup.noise[response] != 0
    has_given_covariance = setup.covariance is not None and not has_unknowns(setup.covariance)
    if has_given_noise or has_given_covariance or setup.drift is None:
        remedy += " Then leave out the given covariance, noise and mean, or give them on the transformed scale."
    return remedy


def _transform_for(name: str, y: Floats, skewness: float) -> str:
    """The transform that leaves these values least skewed, with the shift or the reflection that it needs."""
    if skewness > 0 and y.min() > 0:
        if abs(_skewness(np.log(y))) < _MOST_SKEWNESS:
            return "Consider transform='log' or 'boxcox'."
        if _skewness(np.log(y)) < 0:  # the logarithm overdoes it
            return "Consider transform='boxcox'."
    if skewness > 0 and y.min() == 0:
        exponent = min(_EXPONENTS_FOR_ZEROS, key=lambda each: abs(_skewness(y**each)))
        return f"Consider transform={exponent}, which takes zeros."
    if skewness < 0:
        return f"Consider observing {_shift(-y):.12g} - {name}, with transform='log'."
    shift = _shift(y)
    return f"Consider observing {name} {'-' if shift < 0 else '+'} {abs(shift):.12g}, with transform='log'."


def _shift(y: Floats) -> float:
    """A round number that makes all values positive, and their logarithms about symmetric."""
    least, deviation = float(y.min()), float(y.std())
    margin = deviation * min(_MARGINS, key=lambda each: abs(_skewness(np.log(y - least + each * deviation))))
    step = 10.0 ** math.floor(math.log10(margin))
    return math.ceil((margin - least) / step) * step
