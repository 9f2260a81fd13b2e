"""The demo's terrain: the elevation model in matplotlib's sample data."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from matplotlib import cbook

from onlinekrig.arrays import Bools, Floats

_KM_A_DEGREE = 111.2
_ALTIMETER_ERROR_M = 3.0


@dataclass(frozen=True)
class Terrain:
    """Heights on a regular grid."""

    description: ClassVar[str] = "the Jacksboro fault in Tennessee"
    east: Floats  # km
    north: Floats  # km
    height: Floats  # (east, north) in m

    @classmethod
    def load(cls) -> "Terrain":
        sample: Any = cbook.get_sample_data("jacksboro_fault_dem.npz")
        height = sample["elevation"][::-1].T.astype(float)  # it is stored as a picture, with north at the top
        east_step = float(sample["dx"]) * _KM_A_DEGREE * np.cos(np.radians(float(sample["ymin"])))
        east = np.arange(height.shape[0]) * east_step
        north = np.arange(height.shape[1]) * float(sample["dy"]) * _KM_A_DEGREE
        return cls(east=east, north=north, height=height)

    def survey(self, count: int, random: np.random.Generator) -> tuple[Floats, Floats]:
        """Places (count, 2) and noisy heights, at random cells."""
        cells = random.choice(self.height.size, count, replace=False)
        along_east, along_north = np.unravel_index(cells, self.height.shape)
        places = np.column_stack([self.east[along_east], self.north[along_north]])
        errors = random.normal(0, _ALTIMETER_ERROR_M, count)
        return places, self.height[along_east, along_north] + errors

    def is_unsurveyed(self, places: Floats) -> Bools:
        """(east, north) which cells are none of these places."""
        unsurveyed = np.ones(self.height.shape, bool)
        unsurveyed[np.searchsorted(self.east, places[:, 0]), np.searchsorted(self.north, places[:, 1])] = False
        return unsurveyed
