"""What a prediction says about how it was made."""

from enum import IntFlag


class Status(IntFlag):
    """Bit flags, one byte for each predicted value. Zero is an ordinary prediction."""

    OK = 0
    EMPTY = 1  # the data in reach do not determine it; mean and std are NaN
    DRIFT_LOWERED = 2  # drift terms that the data cannot tell apart were left out
    WIDENED = 4  # more neighbours than asked for were needed
    REGULARIZED = 8  # the system was numerically singular and got a small jitter
    VARIANCE_UNKNOWN = 16  # the responses have not varied yet; std is infinite
    MASKED = 32  # a grid node that was not asked for
    NO_VARIANCE = 64  # the method gives none; std is NaN
    PENDING = 128  # a grid node that has not been computed yet
