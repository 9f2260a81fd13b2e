"""The course of a fault after its alarm: what kind it is, whether it has settled, and whether it is over."""

import numpy as np

from onlinekrig.arrays import Bools, Floats, Ints
from onlinekrig.stream.sensors.tracks import Fault, Tracks

_MEMORY = 100  # readings over which a fault's statistics fade
_FEWEST_FOR_SLOPES = 12  # fewer residuals lie along some line by chance
_EXPLAINED = 0.35  # the share of the residuals' variance that a slope must explain to name the fault
_MATERIAL = 0.7  # and the same of a healthy residual's
_PROPORTIONAL = 0.2  # the share that suffices for a gain, if the mean residual foretold its slope
_NOISY = 4.0  # times the usual variance
_DEAF = -0.85  # a slope on the predicted value below this means that the sensor follows nothing
_SETTLING = 36  # readings for which a bias must hold before it is taken off

# A squared score below _ORDINARY_SQUARE counts towards recovery. A healthy sensor gains about 1 a reading.
_ORDINARY_SQUARE = 2.0
_WORST_SETBACK = 4.0
_RECOVERED = 10.0
_LULLS, _LONGEST_PROBATION = 3, 40.0  # so many times a fault's longest lull are needed besides, up to a limit
_RELAPSE = 5.0  # a score from which the count starts again

_TINY = 1e-300


def follow(tracks: Tracks, which: Ints, residual: Floats, predicted: Floats, usual: Floats) -> None:
    """Add a reading to each of these faults, and name them anew. `usual` is a healthy residual's variance."""
    tracks.age[which] += 1
    age = tracks.age[which]
    rate = 1 / np.minimum(age, _MEMORY)
    r, a, p = residual - tracks.mean_r[which], age - tracks.mean_a[which], predicted - tracks.mean_p[which]
    for mean, gap in ((tracks.mean_r, r), (tracks.mean_a, a), (tracks.mean_p, p)):
        mean[which] += rate * gap
    products = ((tracks.cov_rr, r * r), (tracks.cov_aa, a * a), (tracks.cov_pp, p * p))
    for covariance, product in (*products, (tracks.cov_ra, r * a), (tracks.cov_rp, r * p)):
        covariance[which] = (1 - rate) * (covariance[which] + rate * product)
    tracks.fault[which] = _named(tracks, which, usual)


def _named(tracks: Tracks, which: Ints, usual: Floats) -> Ints:
    """The fault that best explains the residuals since the alarm."""
    mean, variance = tracks.mean_r[which], tracks.cov_rr[which]
    drift = tracks.cov_ra[which] / (tracks.cov_aa[which] + _TINY)
    gain = tracks.cov_rp[which] / (tracks.cov_pp[which] + _TINY)
    by_drift = np.where(drift * mean > 0, drift * tracks.cov_ra[which], 0.0)  # one towards zero is a recovery
    by_gain = gain * tracks.cov_rp[which]
    needed = np.maximum(_EXPLAINED * variance, _MATERIAL * usual)
    has_slope = (tracks.age[which] >= _FEWEST_FOR_SLOPES) & (np.maximum(by_drift, by_gain) > needed)

    fault = np.where((variance > _NOISY * usual) & (variance > mean**2) | (mean**2 < usual), Fault.NOISY, Fault.BIASED)
    with_slope = np.where(by_drift > by_gain, Fault.DRIFTING, np.where(gain < _DEAF, Fault.STUCK, Fault.GAIN))
    fault[(fault == Fault.BIASED) & _is_proportional(tracks, which)] = Fault.GAIN
    fault = np.where(has_slope, with_slope, fault)
    # A bias that had settled, and then grew further, was a slow drift.
    fault[(fault == Fault.BIASED) & (mean * tracks.shift[which] > 0)] = Fault.DRIFTING
    return fault


def _is_proportional(tracks: Tracks, which: Ints) -> Bools:
    """Whether the residuals follow the line through zero that their mean implies. Fitting no slope, it needs less."""
    value = tracks.mean_p[which] + tracks.level[which]
    slope = tracks.mean_r[which] / np.where(value != 0, value, np.inf)
    explained = slope * (2 * tracks.cov_rp[which] - slope * tracks.cov_pp[which])
    return np.asarray((tracks.age[which] >= _FEWEST_FOR_SLOPES) & (explained > _PROPORTIONAL * tracks.cov_rr[which]))


def settled(tracks: Tracks, which: Ints, usual: Floats) -> Bools:
    """Which faults have proved to be a steady bias, about which the sensor is as good as ever."""
    is_steady = (tracks.age[which] >= _SETTLING) & (tracks.cov_rr[which] < _NOISY * usual)
    is_bias = tracks.fault[which] == Fault.BIASED
    # A drift has stopped once it explains nothing over the whole memory.
    has_stopped = (tracks.fault[which] == Fault.DRIFTING) & (tracks.age[which] >= _MEMORY)
    has_stopped &= tracks.cov_ra[which] ** 2 < _EXPLAINED**2 * tracks.cov_aa[which] * tracks.cov_rr[which]
    return np.asarray(is_steady & (is_bias | has_stopped))


def recovered(tracks: Tracks, which: Ints, score: Floats, times: Floats) -> Bools:
    """Which faults are over, given each sensor's score with no shift taken off."""
    resting = tracks.recovery[which] == 0
    tracks.recovery_since[which[resting]] = times[resting]
    # While the field is restless a faulty reading passes for a good one, so it counts for less.
    step = np.maximum(_ORDINARY_SQUARE - score**2, -_WORST_SETBACK) / tracks.unrest[which] ** 2
    # A fault that comes and goes must stay away for longer than it has before.
    relapsed = which[np.abs(score) >= _RELAPSE]
    tracks.longest_lull[relapsed] = np.maximum(tracks.longest_lull[relapsed], tracks.recovery[relapsed])
    tracks.recovery[which] = np.maximum(tracks.recovery[which] + step, 0)
    tracks.recovery[relapsed] = 0
    probation = np.minimum(_LULLS * tracks.longest_lull[which], _LONGEST_PROBATION)
    return np.asarray(tracks.recovery[which] > _RECOVERED + tracks.persistence(which) + probation)
