"""Which observations the local engine uses for a target."""

from dataclasses import dataclass, replace

import numpy as np

from onlinekrig.arrays import Floats, Ints
from onlinekrig.engines.compiled.hashing import digest
from onlinekrig.engines.compiled.search import Query
from onlinekrig.engines.rows import Rows
from onlinekrig.errors import InputError
from onlinekrig.field.space import Space

MAX_NEIGHBORS = 2000
UNLIMITED = 1e150
_THINNING_BITS = 3  # each coarser level holds an eighth of the rows


@dataclass(frozen=True)
class Neighborhood:
    """At most `count` observations of each response, the nearest in the covariance's metric.

    `radius` is in the units of the first factor that is not time; the metric stretches it along
    the others. `sectors` shares the count among equal wedges around the target, in the plane of
    the first two factors. `per_site` caps the readings taken from one place at different times.
    """

    count: int = 32
    radius: float | None = None
    sectors: int = 1
    per_site: int | None = None

    def __post_init__(self) -> None:
        for name in ("count", "sectors", "per_site"):
            value = getattr(self, name)
            whole = isinstance(value, int | np.integer) and not isinstance(value, bool)
            if not (whole and 1 <= value <= MAX_NEIGHBORS) and (name, value) != ("per_site", None):
                raise InputError(
                    f"the neighbourhood's {name} must be a whole number from 1 to {MAX_NEIGHBORS}, not {value!r}"
                )
        if self.sectors > self.count:
            raise InputError(f"{self.count} neighbours cannot be shared among {self.sectors} sectors")
        if self.radius is not None and not (isinstance(self.radius, int | float) and self.radius > 0):
            raise InputError(f"the neighbourhood's radius must be a positive number, not {self.radius!r}")


@dataclass(frozen=True)
class Plan:
    """A neighbourhood as searches. Rows fall into strata that are searched separately: by
    response, values apart from derivatives, and by a level drawn from the row's digest.
    """

    near: Neighborhood
    coarse: tuple[int, ...] = ()  # how many more to take from each thinner level
    spanning: Neighborhood | None = None  # a second search, across the sites of a network
    along: int | None = None  # the factor along which one site is read again and again

    @classmethod
    def given(cls, near: Neighborhood, space: Space) -> "Plan":
        if near.per_site and space.time_index is None:
            raise InputError("per_site needs a time factor; name it with time=...")
        return cls(near, along=space.time_index if near.per_site else None)

    @classmethod
    def automatic(cls, space: Space, x: Floats) -> "Plan":
        """The nearest alone see one side of a gap, or one cluster; thinner levels see beyond it."""
        along, dimensions = _network_factor(space, x), len(space.axes)
        if along is not None:
            return cls(Neighborhood(24), spanning=Neighborhood(48, per_site=2), along=along)
        return cls(Neighborhood(min(24 * max(dimensions - 1, 1), 160)), (8, 16, 32))

    @classmethod
    def for_fitting(cls, space: Space, x: Floats, count: int) -> "Plan":
        along = _network_factor(space, x)
        if along is not None:
            return cls(Neighborhood(count // 2), spanning=Neighborhood(count, per_site=2), along=along)
        return cls(Neighborhood(count))

    def widened(self, factor: int) -> "Plan":
        return replace(self, near=replace(self.near, count=min(self.near.count * factor, MAX_NEIGHBORS)))

    def strata(self, rows: Rows) -> Ints:
        """(n,) each row's stratum: 16 · (2 · response + is a derivative) + level."""
        strata = 32 * rows.sites.response.astype(np.int64)
        if not rows.sites.all_plain:
            strata += 16 * rows.sites.orders.any(axis=(1, 2))
        for level in range(1, len(self.coarse) + 1):
            strata += (rows.digest >> 32) % (1 << _THINNING_BITS * level) == 0
        return strata

    def sites(self, x: Floats) -> Ints:
        """(n,) equal for readings of one site; empty if sites do not matter."""
        if self.along is None:
            return np.empty(0, np.int64)
        return _site_digests(x, self.along)

    def queries(self, stratum: int, unit: float, held: int) -> list[Query]:
        level = stratum % 16
        if level:
            return [Query(min(self.coarse[level - 1], held), UNLIMITED, 0, 0, 1)]
        queries = []
        for near in filter(None, (self.near, self.spanning)):
            radius = min((near.radius or np.inf) * unit * (1 + 1e-12), UNLIMITED)
            for sector in range(near.sectors):
                share = int(near.count + sector) // int(near.sectors)
                queries.append(Query(min(share, held), radius, int(near.per_site or 0), sector, int(near.sectors)))
        return queries


def _site_digests(x: Floats, along: int) -> Ints:
    places = x.copy()
    places[:, along] = 0
    return digest(np.zeros(len(x), np.int64), places)


def _network_factor(space: Space, x: Floats) -> int | None:
    """The time factor; or, without one, a factor along which few sites were read very often."""
    if len(space.names) < 2:
        return None
    if space.time_index is not None:
        return space.time_index
    sample = x[:20_000]
    for column in range(x.shape[1]) if x.shape[1] > 2 else ():
        if 50 * len(np.unique(_site_digests(sample, column))) < len(sample):
            return column
    return None
