"""An engine for angles, made of two others: one kriges their sines, and one their cosines.

Neither has a cut at which 360 jumps to 0, so the field may turn any number of times, or around a
vortex. Outside, all is in degrees and there is one row for each reading. `protocol.Engine` describes the methods.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from onlinekrig.arrays import Floats, Ints
from onlinekrig.engines.locality import AllRows
from onlinekrig.engines.prior import Estimates, Frame, Prior
from onlinekrig.engines.protocol import DriftFit, Engine, JointErrors, Locality, MeansAt, WeightProblem
from onlinekrig.engines.reach import Part, Reach
from onlinekrig.engines.rows import Rows
from onlinekrig.engines.uncompiled import hashing
from onlinekrig.field.angles import HALF_TURN, Compass, nearest
from onlinekrig.field.sites import Sites

# Replicates are pooled by averaging, which is right for angles only if they are close. So they pool by sector.
_SECTOR = 10.0  # degrees; the mean of so narrow a fan is within 0.01° of its mean direction
_FIRST_EDGE = -np.pi  # degrees that no instrument reports, so that round-off moves no reading to another sector


def on_one_turn(angles: Floats) -> Floats:
    """The angles as rows hold them: within one turn from the first sector's edge."""
    return nearest(angles, _FIRST_EDGE + HALF_TURN)


def by_sector(compass: Compass, rows: Rows) -> Rows:
    """The rows, such that angles pool only with those of their own sector."""
    sector = np.floor((rows.y - _FIRST_EDGE) / _SECTOR)
    with_sector = hashing.digest(rows.digest, sector[:, None])
    return replace(rows, digest=np.where(compass.angular[rows.sites.response], with_sector, rows.digest))


def components(compass: Compass, rows: Rows) -> tuple[Rows, Rows]:
    """The rows with the sines for their angles, and with the cosines."""
    response = rows.sites.response
    return replace(rows, y=compass.sines(response, rows.y)), replace(rows, y=compass.cosines(response, rows.y))


def combined(
    compass: Compass, response: Ints, sines: Estimates, cosines: Estimates, noise: Floats | float = 0.0
) -> Estimates:
    """Estimates of angles from those of their components. `noise` is the part of the variance that is the reading's."""
    of_field = compass.variances(response, sines.mean, cosines.mean, sines.variance - noise)
    variance = np.where(compass.angular[response], of_field + noise, sines.variance)
    return Estimates(compass.angles(response, sines.mean, cosines.mean), variance, sines.status)


@dataclass(frozen=True)
class AngularEngine:
    """Two engines with the same prior and the same rows in the same slots, which differ only in their values.

    Responses that are no angles are in `sines`, as they are. That one also answers for all that concerns errors
    and weights, where it stands for a small turn of the angle.
    """

    compass: Compass
    sines: Engine
    cosines: Engine

    @classmethod
    def build(cls, compass: Compass, rows: Rows, build_one: Callable[[Rows], Engine]) -> "AngularEngine":
        sines, cosines = components(compass, rows)
        return cls(compass, build_one(sines), build_one(cosines))

    def each(self, change: Callable[[Engine], Engine]) -> "AngularEngine":
        """With the same change to both engines."""
        return AngularEngine(self.compass, change(self.sines), change(self.cosines))

    @property
    def name(self) -> str:
        return self.sines.name

    @property
    def uses_all_rows(self) -> bool:
        return self.sines.uses_all_rows

    @property
    def prior(self) -> Prior:
        return self.sines.prior

    @property
    def frame(self) -> Frame:
        return self.sines.frame

    @property
    def jitter(self) -> float:
        return self.sines.jitter

    @property
    def neighbor_count(self) -> int | None:
        return self.sines.neighbor_count

    def stored_plan(self) -> dict[str, Any] | None:
        return self.sines.stored_plan()

    def __len__(self) -> int:
        return len(self.sines)

    def live_rows(self) -> Rows:
        return self._rows(lambda engine: engine.live_rows())

    def pooled_rows(self) -> Rows:
        return self._rows(lambda engine: engine.pooled_rows())

    def find(self, rows: Rows) -> Ints:
        return self.sines.find(rows)

    def take(self, slots: Ints) -> Rows:
        return self._rows(lambda engine: engine.take(slots))

    def newest(self, count: int) -> Ints:
        return self.sines.newest(count)

    def around(self, sites: Sites) -> Rows:
        return self._rows(lambda engine: engine.around(sites))

    def append(self, rows: Rows, score: bool = True) -> tuple[Engine, Estimates]:
        sine_rows, cosine_rows = components(self.compass, rows)
        sines, of_sines = self.sines.append(sine_rows, score)
        cosines, of_cosines = self.cosines.append(cosine_rows, score)
        grown = AngularEngine(self.compass, sines, cosines)
        if not score:
            return grown, of_sines
        return grown, self._beside(rows, of_sines, of_cosines, self.prior.noise.of(rows))

    def remove(self, slots: Ints) -> Engine:
        return self.each(lambda engine: engine.remove(slots))

    def with_prior(self, prior: Prior) -> Engine:
        return self.each(lambda engine: engine.with_prior(prior))

    def with_part(self, part: Part) -> Engine:
        raise AssertionError("the locality of angles cuts no parts")

    def predict(
        self, sites: Sites, variance: bool = True, *, reach: Reach | None = None, threads: int = 1
    ) -> Estimates:
        sines = self.sines.predict(sites, variance, reach=reach, threads=threads)
        cosines = self.cosines.predict(sites, False, reach=reach, threads=threads)
        return combined(self.compass, sites.response, sines, cosines)

    def screen(self, sites: Sites) -> Estimates:
        return combined(self.compass, sites.response, self.sines.screen(sites), self.cosines.screen(sites))

    def leave_out(self, readings: Rows, owner: Ints) -> Estimates:
        sines, cosines = components(self.compass, readings)
        return self._beside(readings, self.sines.leave_out(sines, owner), self.cosines.leave_out(cosines, owner))

    def drift_fit(self) -> DriftFit:
        return self.sines.drift_fit()

    def means_for(self, values: Floats) -> MeansAt:
        return self.sines.means_for(values)

    def joint_errors(self, sites: Sites) -> JointErrors:
        return self.sines.joint_errors(sites)

    def weight_problems(self, sites: Sites, reach: Reach | None = None) -> Iterator[WeightProblem]:
        return self.sines.weight_problems(sites, reach)

    def locality(self) -> Locality:
        return _Everywhere(self.live_rows(), self.jitter, self.sines.locality())

    def with_stretch(self, sites: Sites) -> tuple[Estimates, Floats]:
        """A prediction, and how many times larger its errors are than those of `sines`."""
        sines = self.sines.predict(sites)
        angles = combined(self.compass, sites.response, sines, self.cosines.predict(sites, variance=False))
        stretch = np.divide(angles.variance, sines.variance, out=np.ones(len(sites)), where=sines.variance > 0)
        return angles, np.sqrt(stretch)

    def _rows(self, rows_of: Callable[[Engine], Rows]) -> Rows:
        """Some rows of both engines, put together again."""
        rows = rows_of(self.sines)
        response = rows.sites.response
        y = self.compass.angles(response, rows.y, rows_of(self.cosines).y)
        return replace(rows, y=np.where(self.compass.angular[response], on_one_turn(y), y))

    def _beside(self, rows: Rows, sines: Estimates, cosines: Estimates, noise: Floats | float = 0.0) -> Estimates:
        """Estimates at rows, within half a turn of their values, so that the difference is the error."""
        response = rows.sites.response
        mean, variance, status = combined(self.compass, response, sines, cosines, noise)
        return Estimates(np.where(self.compass.angular[response], nearest(mean, rows.y), mean), variance, status)


def linear_part(engine: Engine) -> Engine:
    """The engine whose rows and variances are those of its prior: itself, unless it holds angles."""
    return engine.sines if isinstance(engine, AngularEngine) else engine


@dataclass(frozen=True)
class _Everywhere(AllRows):
    """Any change makes a whole map of angles stale. Its nodes are still visited in the order that suits the engines."""

    of_sines: Locality

    def distances(self, x: Floats, origin: Floats) -> Floats:
        return self.of_sines.distances(x, origin)
