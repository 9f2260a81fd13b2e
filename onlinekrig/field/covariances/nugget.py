"""Variation without any correlation in space."""

from dataclasses import dataclass

import numpy as np

from onlinekrig.arrays import Floats
from onlinekrig.field.covariances.base import Term
from onlinekrig.field.covariances.parameters import Parameter


@dataclass(frozen=True, repr=False)
class Nugget(Term):
    """Variation of the field at zero distance: `variance` where h = 0, and zero elsewhere.

    Unlike `noise=`, it belongs to the field. So it is not filtered out at an observed place,
    repeated readings share it, and it averages to zero over a block. The field has no derivatives.

    Parameters
    ----------
    variance : float or Estimate, optional
        The sill, in the response's unit squared. Estimated if it is left out.
    on : list of str, optional
        The factors in which two points must be equal to share it. By default, all.

    Examples
    --------
    >>> import onlinekrig as ok
    >>> covariance = ok.Gaussian(variance=1, scale=1) + ok.Nugget(0.5)
    >>> model = ok.Model(["x"], covariance=covariance, drift=None, noise=0)
    >>> _ = model.observe([0.0], [3.0])
    >>> model.predict([0.0, 0.001]).mean.round(3).tolist()
    [3.0, 2.0]
    """

    family = "nugget"
    is_white = True  # so simulation draws it place by place, and it needs no spectrum

    variance: Parameter = None

    @classmethod
    def profile(cls, s: Floats, order: int, shape: float) -> Floats:
        if order > 0:
            return np.zeros(np.shape(s))
        return np.where(s == 0, 1.0, 0.0)

    @classmethod
    def smoothness(cls, shape: float) -> float:
        return 0.0
