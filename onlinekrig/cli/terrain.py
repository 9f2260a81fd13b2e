"""The demo's terrain: the elevation model in matplotlib's sample data."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from matplotlib import cbook

from onlinekrig.arrays import Floats

_KM_A_DEGREE = 111.2
_ALTIMETER_ERROR_M = 3.0


@dataclass(frozen=True)
class Terrain:
    description: ClassVar[str] = "the Jacksboro fault in Tennessee"
    east: Floats  # km
    north: Floats
    height: Floats  # (east, north) in m

    @classmethod
    def load(cls) -> "Terrain":
        sample: Any = cbook.get_sample_data("jacksboro_fault_dem.npz")
        height = sample["elevation"][::-1].T.astype(float)
        east_step = float(sample["dx"]) * _KM_A_DEGREE * np.cos(np.radians(float(sample["ymin"])))
        return cls(
            np.arange(height.shape[0]) * east_step,
            np.arange(height.shape[1]) * float(sample["dy"]) * _KM_A_DEGREE,
            height,
        )

    def survey(self, count: int, random: np.random.Generator) -> tuple[Floats, Floats]:
        """Places (count, 2) and noisy heights, at random cells."""
        i, j = np.unravel_index(random.choice(self.height.size, count, replace=False), self.height.shape)
        return np.column_stack([self.east[i], self.north[j]]), self.height[i, j] + random.normal(
            0, _ALTIMETER_ERROR_M, count
        )
