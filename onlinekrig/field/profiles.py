"""Radial profiles: a covariance at unit variance, as a function of the squared scaled distance s = r²."""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from onlinekrig.arrays import Floats
from onlinekrig.field.covariances import Term, family_named
from onlinekrig.field.covariances.traits import ClosedForm, Spectrum
from onlinekrig.field.profile_table import interpolating_table, table_nodes

_SHAPE_STEP = 1e-5  # relative; near the cube root of round-off, which is best for a central difference


@dataclass(frozen=True)
class Profile:
    """One member of a registered family. Every answer comes from the family's class.

    It leaves out a term's variance and scales, so it is the key under which tables and spectra are
    cached. `shape` is what `Term.shape_in` gives, such as ν for Matérn.
    """

    family: str
    shape: float = 0.0

    def __post_init__(self) -> None:
        family_named(self.family)  # an unknown family fails here, and not at its first use

    @property
    def kind(self) -> type[Term]:
        """The class of the family."""
        return family_named(self.family)

    @property
    def is_intrinsic(self) -> bool:
        return self.kind.is_intrinsic

    @property
    def is_white(self) -> bool:
        return self.kind.is_white

    @property
    def is_compact(self) -> bool:
        return self.kind.is_compact

    @property
    def smoothness(self) -> float:
        """The field has the derivatives of any order below this."""
        return self.kind.smoothness(self.shape)

    @property
    def drift_degree(self) -> int:
        """The polynomial degree that the drift must hold; -1 for a stationary profile."""
        return self.kind.drift_degree(self.shape)

    @property
    def has_spectrum(self) -> bool:
        """Whether spectral simulation can draw waves for it."""
        return self.kind.has_spectrum(self.shape)

    @property
    def closed_form(self) -> ClosedForm:
        """The formula by which the compiled kernels evaluate it, if not from its table."""
        return self.kind.closed_form(self.shape)

    def spectrum(self, dimension: int, extent: float) -> Spectrum:
        """Its frequencies in so many coordinates, for a region that is `extent` scales wide."""
        return self.kind.spectrum(self.shape, dimension, extent)

    def __call__(self, s: Floats, order: int = 0) -> Floats:
        """The derivative of this order with respect to s; zero at s = 0 where it has none."""
        with np.errstate(all="ignore"):
            values = self.kind.profile(s, order, self.shape)
        return np.where(np.isfinite(values), values, 0.0)


@lru_cache(maxsize=32)
def table(profile: Profile) -> Floats:
    """(TABLE_ROWS, 8) the polynomial pieces from which compiled code reads the profile."""
    if (by_shortcut := profile.kind.tabulated(profile.shape)) is not None:
        return by_shortcut
    return interpolating_table(profile(table_nodes()), at_zero=0.0 if profile.is_intrinsic else 1.0)


def shape_table(profile: Profile) -> Floats:
    """The table of the profile's derivative with respect to its shape."""
    if (by_shortcut := profile.kind.tabulated(profile.shape, by_shape=True)) is not None:
        return by_shortcut
    step = _SHAPE_STEP * profile.shape
    above = table(replace(profile, shape=profile.shape + step))
    below = table(replace(profile, shape=profile.shape - step))
    return (above - below) / (2 * step)
