"""The Gaussian profile, along straight axes and round a circle."""

import math
from dataclasses import dataclass

import numpy as np

from onlinekrig.arrays import Floats
from onlinekrig.errors import InputError
from onlinekrig.field.covariances.base import Radial, Term
from onlinekrig.field.covariances.parameters import Length, Parameter, Scales
from onlinekrig.field.covariances.traits import GAUSSIAN_FORM, ClosedForm, Spectrum
from onlinekrig.field.space import Axis, Space


class _GaussianProfile(Term):
    """exp(-s / 2)."""

    @classmethod
    def profile(cls, s: Floats, order: int, shape: float) -> Floats:
        return (-0.5) ** order * np.exp(-s / 2)

    @classmethod
    def smoothness(cls, shape: float) -> float:
        return math.inf

    @classmethod
    def spectrum(cls, shape: float, dimension: int, extent: float) -> Spectrum:
        return Spectrum(magnitudes=np.ones(1), masses=np.ones(1))

    @classmethod
    def closed_form(cls, shape: float) -> ClosedForm:
        return GAUSSIAN_FORM


class Gaussian(Radial, _GaussianProfile):
    """variance · exp(-r² / 2), with r = ‖h / scale‖. The field has derivatives of every order.

    It is also called the squared exponential, or the radial basis function kernel.

    Parameters
    ----------
    variance : float or Estimate, optional
        The sill, in the response's unit squared. Estimated if it is left out.
    scale : float, duration, Estimate or a list of them, optional
        The distance at which r = 1, in the factors' units; the correlation is 5% at 2.45 scales.
        A list has one for each factor, in the order of `on` or else of the model's factors.
        Longitude and latitude share one, in km. If it is left out, the fit chooses the anisotropy.
    angle : float, Estimate or a list of them, optional
        Degrees by which the first scale's axis turns from the first factor towards the second.
        A list turns the planes of axes (1, 2), (1, 3), ..., (2, 3), ... in turn.
    on : list of str, optional
        The factors that the term acts on. By default, all.

    Examples
    --------
    >>> import onlinekrig as ok
    >>> model = ok.Model(["x"], covariance=ok.Gaussian(variance=1, scale=2), drift=None, noise=0)
    >>> _ = model.observe([0.0], [1.0])
    >>> model.predict([2.0]).mean.round(3).tolist()  # exp(-1/2)
    [0.607]
    """

    family = "gaussian"


@dataclass(frozen=True, repr=False)
class Periodic(_GaussianProfile):
    """variance · exp(-2 sin²(π h / period) / scale²): a cycle of any smooth form, along one factor.

    Multiply it by another term to let the cycle's form change with time or place.

    Parameters
    ----------
    period : float, duration or Estimate, optional
        The length of one cycle, in the factor's unit. Estimated if it is left out.
    variance : float or Estimate, optional
        The sill, in the response's unit squared. Estimated if it is left out.
    scale : float or Estimate, optional
        It has no unit. Below 1 a cycle has fine detail, and well above 1 it is nearly a sine.
        Estimated if it is left out.
    on : list of str, optional
        One numeric or time factor. By default the only factor, or else the time factor.

    Examples
    --------
    >>> import onlinekrig as ok
    >>> ok.Periodic("1d") * ok.Exponential(scale="30d")
    Periodic(period=86400) * Exponential(scale=2.592e+06)
    """

    family = "periodic"
    is_periodic = True

    period: Length = None
    variance: Parameter = None
    scale: Scales = None

    def axes_in(self, space: Space) -> tuple[Axis, ...]:
        axes = super().axes_in(space)
        if self.on is None and len(axes) > 1 and space.time_index is not None:
            axes = space.axes_on([space.names[space.time_index]])
        if len(axes) != 1 or axes[0].kind != "number":
            raise InputError("Periodic acts on one numeric or time factor; name it with on=[...]")
        return axes
