"""Warning of a map whose means rest on the variance."""

import warnings
from typing import Any

import numpy as np

from onlinekrig.errors import KrigingWarning
from onlinekrig.maps.datasets import blocks
from onlinekrig.status import INFLATED_MEANS, Status
from onlinekrig.stream.state import State


def warn_of_inflated_means(state: State, dataset: Any) -> None:
    """Count the nodes of a finished map that have the flag. Only a model with a transform needs its map read."""
    if state.fitted_parameters.transform is None:
        return
    status = dataset["status"].variable
    flag = Status.MEAN_FROM_VARIANCE.value
    count = sum(np.count_nonzero(block & flag) for _, block in blocks(status, status.dims))
    if count:
        message = f"{count:,} of the map's {status.size:,} values {INFLATED_MEANS}, which is the layer 'quantile:0.5'"
        warnings.warn(message, KrigingWarning, stacklevel=3)
