"""Which observations the local engine uses for a target."""

from dataclasses import dataclass, replace

import numpy as np

from onlinekrig.arrays import Bools, Floats, Ints
from onlinekrig.engines.compiled.hashing import digest
from onlinekrig.engines.compiled.search import Query
from onlinekrig.engines.rows import Rows
from onlinekrig.errors import InputError
from onlinekrig.field.space import Space

MAX_NEIGHBORS = 2000
UNLIMITED = 1e150  # in place of an infinite radius, so that its square is finite

_RADIUS_SLACK = 1 + 1e-12  # a row exactly on the radius is inside, whatever the round-off

# A stratum's number is response · 32, plus 16 for derivatives, plus its level. Stored maps hold these.
_LEVELS = 16
_STRATA_PER_RESPONSE = 2 * _LEVELS
_THINNING = 8  # each coarser level holds one in so many of the rows of the last
_TABLE_BITS = 32  # hash tables use the low bits of a digest, so levels are drawn from the high ones

# The automatic neighbourhood. Its counts weigh accuracy against the cubic cost of a target.
_NEAREST = 24  # for up to two axes, and as many again for each further one
_MOST_NEAREST = 160
_COARSE = (8, 16, 32)  # from each thinner level
_SPANNING = 48  # across the sites of a network
_SPANNING_PER_SITE = 2  # enough to show where each site is heading

# Without a time factor, a sample of rows counts as a network if its sites were read this often.
_NETWORK_SAMPLE = 20_000
_NETWORK_READINGS = 50


@dataclass(frozen=True)
class Neighborhood:
    """A moving neighbourhood: which observations a prediction is conditioned on.

    Pass it as `neighbors` to `Model`. Distances are in the covariance's own metric, so the
    neighbourhood is stretched and rotated as the covariance is. A target with k neighbours among
    n observations costs O(k³ + log² n).

    Parameters
    ----------
    count : int, default 32
        The most observations of each response, from 1 to 2,000. The nearest are taken. Derivatives
        are counted apart from values.
    radius : float, optional
        The greatest distance, in the units of the first factor that is not time. The metric
        stretches it along the others. A target with no observation in reach has the status `EMPTY`.
    sectors : int, default 1
        Shares `count` among this many equal wedges around the target, in the plane of the first two
        factors, so that a cluster on one side does not crowd out the rest. At most `count`.
    per_site : int, optional
        The most readings to take from one place at different times. It needs a time factor.

    Raises
    ------
    InputError
        If a value is out of range.

    Examples
    --------
    >>> import onlinekrig as ok
    >>> near = ok.Neighborhood(8, radius=2.0)
    >>> model = ok.Model(["x"], covariance=ok.Exponential(1.0, 1.0), noise=0.1, neighbors=near)
    >>> _ = model.observe([0.0, 1.0, 2.0], [5.0, 5.0, 5.0])
    >>> model.predict([1.5, 10.0]).mean.round(3).tolist()
    [5.0, nan]
    """

    count: int = 32
    radius: float | None = None
    sectors: int = 1
    per_site: int | None = None

    def __post_init__(self) -> None:
        for name, value in list(vars(self).items()):
            if isinstance(value, np.number):  # as plain numbers, which a model file can hold
                object.__setattr__(self, name, value.item())
        _check_count("count", self.count)
        _check_count("sectors", self.sectors)
        if self.per_site is not None:
            _check_count("per_site", self.per_site)
        if self.sectors > self.count:
            raise InputError(f"{self.count} neighbours cannot be shared among {self.sectors} sectors")
        if self.radius is not None and not (isinstance(self.radius, int | float) and self.radius > 0):
            raise InputError(f"the neighbourhood's radius must be a positive number, not {self.radius!r}")


def _check_count(name: str, value: object) -> None:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or not 1 <= value <= MAX_NEIGHBORS:
        raise InputError(f"the neighbourhood's {name} must be a whole number from 1 to {MAX_NEIGHBORS}, not {value!r}")


@dataclass(frozen=True)
class Plan:
    """A neighbourhood as a list of searches.

    Rows fall into strata that are searched separately: by response, values apart from derivatives,
    and by a level of thinning. The level is drawn from the row's digest, so it does not depend on
    the order of arrival.
    """

    near: Neighborhood
    coarse: tuple[int, ...] = ()  # how many more to take from each thinner level
    spanning: Neighborhood | None = None  # a second search, across the sites of a network
    along: int | None = None  # the factor along which one site is read again and again

    @classmethod
    def given(cls, near: Neighborhood, space: Space) -> "Plan":
        """Just what the user asked for."""
        if not near.per_site:
            return cls(near)
        if space.time_index is None:
            raise InputError("per_site needs a time factor; name it with time=...")
        return cls(near, along=space.time_index)

    @classmethod
    def automatic(cls, space: Space, x: Floats) -> "Plan":
        """The default. The nearest alone see one side of a gap, or one station; further searches see beyond."""
        along = _network_factor(space, x)
        if along is not None:
            spanning = Neighborhood(_SPANNING, per_site=_SPANNING_PER_SITE)
            return cls(Neighborhood(_NEAREST), spanning=spanning, along=along)
        count = min(_NEAREST * max(len(space.axes) - 1, 1), _MOST_NEAREST)
        return cls(Neighborhood(count), coarse=_COARSE)

    @classmethod
    def for_fitting(cls, space: Space, x: Floats, count: int) -> "Plan":
        """About `count` neighbours for each term of an approximate likelihood."""
        along = _network_factor(space, x)
        if along is not None:
            spanning = Neighborhood(count, per_site=_SPANNING_PER_SITE)
            return cls(Neighborhood(count // 2), spanning=spanning, along=along)
        return cls(Neighborhood(count))

    def widened(self, factor: int) -> "Plan":
        """With `factor` times as many of the nearest."""
        return replace(self, near=replace(self.near, count=min(self.near.count * factor, MAX_NEIGHBORS)))

    def strata(self, rows: Rows) -> Ints:
        """(n,) each row's stratum."""
        strata = _STRATA_PER_RESPONSE * rows.sites.response.astype(np.int64)
        if not rows.sites.all_plain:
            is_derivative = rows.sites.orders.any(axis=(1, 2))
            strata[is_derivative] += _LEVELS
        if self.coarse:
            lot = rows.digest >> _TABLE_BITS
            for level in range(1, len(self.coarse) + 1):
                strata[lot % _THINNING**level == 0] += 1
        return strata

    def sites(self, x: Floats) -> Ints:
        """(n,) numbers that are equal for readings of one site; empty if sites do not matter."""
        if self.along is None:
            return np.empty(0, np.int64)
        return _site_digests(x, self.along)

    def queries(self, stratum: int, unit: float, held: int) -> list[Query]:
        """The searches in a stratum of `held` rows. `unit` turns a radius into a distance in the metric."""
        level = stratum % _LEVELS
        if level:
            return [plain_query(min(self.coarse[level - 1], held))]
        queries = _sector_queries(self.near, unit, held)
        if self.spanning is not None:
            queries += _sector_queries(self.spanning, unit, held)
        return queries


def response_of(stratum: int) -> int:
    """The response whose rows a stratum holds."""
    return stratum // _STRATA_PER_RESPONSE


def is_unlimited(squared: Floats) -> Bools:
    """Which squared distances stand for no limit at all."""
    return squared >= UNLIMITED**2 / 2


def plain_query(count: int) -> Query:
    """A search for the nearest `count`, wherever they lie."""
    return Query(k=count, radius=UNLIMITED, per_site=0, sector=0, sectors=1)


def _sector_queries(near: Neighborhood, unit: float, held: int) -> list[Query]:
    """One search for each sector. The last sectors get what is left over from an equal share."""
    radius = UNLIMITED if near.radius is None else min(near.radius * unit * _RADIUS_SLACK, UNLIMITED)
    # The compiled search is typed for Python's integers, and users may give NumPy's.
    count = int(near.count)
    sectors = int(near.sectors)
    per_site = int(near.per_site or 0)
    return [
        Query(
            k=min((count + sector) // sectors, held), radius=radius, per_site=per_site, sector=sector, sectors=sectors
        )
        for sector in range(sectors)
    ]


def _site_digests(x: Floats, along: int) -> Ints:
    """(n,) digests of the points, but for the factor `along`."""
    places = x.copy()
    places[:, along] = 0
    return digest(np.zeros(len(x), np.int64), places)


def _network_factor(space: Space, x: Floats) -> int | None:
    """The time factor; or, without one, a factor along which few sites were read very often."""
    if len(space.names) < 2:
        return None
    if space.time_index is not None:
        return space.time_index
    if x.shape[1] <= 2:  # repeated values are then more likely the lines of a grid
        return None
    sample = x[:_NETWORK_SAMPLE]
    for column in range(x.shape[1]):
        site_count = len(np.unique(_site_digests(sample, column)))
        if _NETWORK_READINGS * site_count < len(sample):
            return column
    return None
