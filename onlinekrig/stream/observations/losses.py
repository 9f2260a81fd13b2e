"""How much a score lowers a reading's weight: Huber's loss (1964) and Tukey's bisquare."""

import numpy as np

from onlinekrig.arrays import Floats

# The usual tuning constants, with which each loss is 95% efficient on Gaussian errors.
_HUBER = 1.345
_BISQUARE = 4.685

_ORDINARY = 2.5  # a score up to this casts no doubt on what a reading says about the field
_LEAST_WEIGHT = 1e-10  # above zero, so that every variance stays finite


def weights(scores: Floats, loss: str) -> Floats:
    """The weight w(z) of each score, up to 1. A score of NaN has full weight."""
    size = np.nan_to_num(np.abs(scores))
    if loss == "huber":
        return np.asarray(_HUBER / np.clip(size, _HUBER, _HUBER / _LEAST_WEIGHT))
    return np.asarray(np.maximum((1 - np.minimum(size / _BISQUARE, 1) ** 2) ** 2, _LEAST_WEIGHT))


def extra_variance(scores: Floats, variance: Floats, noise: Floats, loss: str) -> Floats:
    """What to add to each reading's noise, given its score and its forecast's variance, noise included.

    The noise is divided by w(z). The rest of the variance is the field's, and is raised only for
    scores that are truly unusual: an ordinary surprise there is what the reading was taken to find out.
    """
    size = np.nan_to_num(np.abs(scores))
    noise = np.minimum(noise, variance)
    # The score as the field's part sees it: rescaled, so that its weight begins to fall at _ORDINARY.
    if loss == "huber":
        unusual = size * (_HUBER / _ORDINARY)
    else:
        unusual = np.maximum(size - _ORDINARY, 0) * (_BISQUARE / (_BISQUARE - _ORDINARY))
    return noise * (1 / weights(size, loss) - 1) + (variance - noise) * (1 / weights(unusual, loss) - 1)
