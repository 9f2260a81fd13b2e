"""What a prediction says about how it was made, and when a reading is flagged."""

from enum import IntFlag

STATUS_TYPE = "uint16"  # of the arrays of flags that users get; an engine's own flags fit in a byte
INFLATED_MEANS = (  # follows a count, in warnings
    "have the status MEAN_FROM_VARIANCE: their mean owes more to the variance than to readings, and may be far too "
    "high. Leave them out, or use the median"
)
WILD = 4.0  # standard deviations from its forecast beyond which a reading is flagged


class Status(IntFlag):
    """Bit flags that say how a value was predicted. Each predicted value has 16 bits of them.

    Attributes
    ----------
    OK
        0, no flag: an ordinary prediction.
    EMPTY
        1: the data in reach do not determine the value; mean and std are NaN.
    DRIFT_LOWERED
        2: drift terms that the data cannot tell apart were left out.
    WIDENED
        4: more neighbours than asked for were needed.
    REGULARIZED
        8: the system was numerically singular and got a small jitter.
    VARIANCE_UNKNOWN
        16: the responses have not varied yet; std is infinite.
    MASKED
        32: a grid node that was not asked for.
    NO_VARIANCE
        64: the method gives no variance; std is NaN.
    PENDING
        128: a grid node that has not been computed yet.
    MEAN_FROM_VARIANCE
        256: under a transform, the mean owes more to the variance than to readings; use the median.
    OUTSIDE_TIME
        512: a model with a window holds no readings of about this time. It lies before the first of them, or
        so far from any that the answer is little more than the mean.

    Examples
    --------
    >>> import onlinekrig as ok
    >>> model = ok.Model(["x"], covariance=ok.Gaussian(variance=1.0, scale=1.0), noise=0.1)
    >>> status = model.predict([0.0]).status  # nothing has been observed yet
    >>> (status & ok.Status.EMPTY != 0).tolist()
    [True]
    """

    OK = 0
    EMPTY = 1
    DRIFT_LOWERED = 2
    WIDENED = 4
    REGULARIZED = 8
    VARIANCE_UNKNOWN = 16
    MASKED = 32
    NO_VARIANCE = 64
    PENDING = 128
    MEAN_FROM_VARIANCE = 256
    OUTSIDE_TIME = 512
