"""The empirical variogram (Matheron's estimator), beside what a model expects of the same pairs."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from onlinekrig.arrays import Bools, Floats, Ints
from onlinekrig.engines.forest import PointIndex
from onlinekrig.engines.prior import Prior
from onlinekrig.engines.rows import Rows
from onlinekrig.errors import InputError
from onlinekrig.field.columns import as_numbers
from onlinekrig.field.metric import Metric
from onlinekrig.fitting.scaling import least_squares_fit, unit_columns

_MOST_BINS = 1000
_ANGLE_TOLERANCE = 22.5  # in degrees, so that four directions cover all pairs
_SHARE_OF_DIAMETER = 0.5  # longer lags have only pairs from the edges of the region

# Beyond _MOST_PAIRS the pairs are sampled, and some points are also paired with their neighbours.
_MOST_PAIRS = 300_000
_POINTS_WITH_NEIGHBOURS = 3000
_NEIGHBOURS = 16


@dataclass(frozen=True)
class Variogram:
    """An empirical variogram beside the model's, as ``Model.variogram`` returns it.

    Each array has one entry for each bin that holds any pairs, by rising distance. By default bins
    reach to half the largest distance, and are narrower near zero.

    Attributes
    ----------
    distance : ndarray of float, shape (lags,)
        The mean distance of the pairs in each bin, in `unit`.
    semivariance : ndarray of float, shape (lags,)
        Half the mean squared difference of those pairs, about the least-squares drift, on the
        `scale` squared.
    model : ndarray of float, shape (lags,)
        What the model's covariance and noise expect of `semivariance` for the same pairs.
    pairs : ndarray of int, shape (lags,)
        How many pairs each bin counts. Beyond 300,000 pairs in all, they are a sample.
    unit : str
        What `distance` is measured in: the names of the factors if they share a unit, ``"km"`` for
        longitude and latitude, or else ``"scales"``, which are those of the covariance. A drift's covariates
        are no part of a distance.
    scale : str
        What the response was taken on: ``"original"``, ``"log"``, ``"Box-Cox"`` with its exponent, or ``"angle"``.

    Examples
    --------
    >>> import numpy as np
    >>> import onlinekrig as ok
    >>> model = ok.Model(["x"], covariance=ok.Exponential(1.0, 3.0), noise=0.01)
    >>> seen = model.observe(np.arange(5.0), [0.0, 1.0, 0.0, 1.0, 0.0])
    >>> found = model.variogram()
    >>> found.distance.tolist(), found.semivariance.round(3).tolist(), found.pairs.tolist(), found.unit
    ([1.0, 2.0], [0.5, 0.0], [4, 3], 'x')
    """

    distance: Floats
    semivariance: Floats
    model: Floats
    pairs: Ints
    unit: str
    scale: str = "original"


class Lags(NamedTuple):
    """The distance classes that were asked for. Without `edges`, they suit the data."""

    bins: int
    edges: Floats | None

    @classmethod
    def checked(cls, bins: Any, cutoff: Any) -> "Lags":
        """From a count or the edges of the bins, and the greatest distance or None."""
        given = as_numbers(bins, "bins")
        farthest = as_numbers(np.inf if cutoff is None else cutoff, "cutoff")
        if farthest.ndim or not farthest > 0:
            raise InputError(f"cutoff must be a positive distance, not {cutoff!r}")
        if given.ndim == 0:
            if not 1 <= given <= _MOST_BINS or given % 1:
                raise InputError(f"a variogram needs from 1 to {_MOST_BINS} bins, not {bins!r}")
            return cls(int(given), np.linspace(0, farthest, int(given) + 1) if np.isfinite(farthest) else None)
        is_rising = given.ndim == 1 and 2 <= len(given) <= _MOST_BINS + 1 and (np.diff(given) > 0).all()
        if not is_rising or given[0] < 0:
            raise InputError(f"bins must be a count, or from 2 to {_MOST_BINS + 1} rising edges that are not negative")
        if farthest <= given[0]:
            raise InputError(f"cutoff = {cutoff} leaves none of the bins, which begin at {given[0]:g}")
        edges = np.unique(np.minimum(given, farthest))
        return cls(len(edges) - 1, edges)

    def of(self, distance: Floats) -> Ints:
        """The bin of each distance, or -1. A bin includes its upper edge, as in gstat, and the first also zero."""
        if self.edges is None:
            farthest = _SHARE_OF_DIAMETER * distance.max() or 1.0
            lag = np.minimum((np.sqrt(distance / farthest) * self.bins).astype(int), self.bins - 1)  # narrower near 0
            return np.where(distance <= farthest, lag, -1)
        lag = self.edges.searchsorted(distance) - 1
        if self.edges[0] == 0:
            lag[distance == 0] = 0
        return np.where(lag < self.bins, lag, -1)


def variogram(
    prior: Prior, rows: Rows, factors: list[str], direction: float | None, lags: Lags, scale: str
) -> Variogram:
    """The variogram of the point values among `rows`, about their least-squares drift.

    Distances are over `factors`, which share a unit, or without any in the covariance's scales. `direction`
    keeps the pairs within 22.5° of it, in the plane of the first two.
    """
    space = prior.kernel.space
    rows = rows[rows.sites.plain]
    if len(rows) < 3:
        raise InputError("a variogram needs three point values or more")
    sites = rows.sites
    origin, centre = prior.frame(sites.x)
    basis = prior.basis(sites, centre)
    y = rows.y
    if basis.size:
        y = y - least_squares_fit(unit_columns(basis), y)

    metric = Metric.of(prior.kernel)
    places = metric.place(sites.x, sites.response)
    first, second = _pairs(places, metric)
    if factors:
        columns = [column for axis in space.axes_on(factors) for column in axis.coordinates]
        coordinates = space.coordinates(sites.x)[:, columns]
        gaps = coordinates[first] - coordinates[second]
        unit = "km" if space.lonlat and space.lonlat[0] in factors else ", ".join(factors)
    else:
        gaps = _in_scales(places[first] - places[second], metric)
        unit = "scales"

    distance = np.linalg.norm(gaps, axis=1)
    lag = lags.of(distance)
    kept = lag >= 0
    if lags.edges is not None and not kept.any():
        raise InputError(
            f"no pair falls into the bins: distances in {unit} run from {distance.min():.4g} to {distance.max():.4g}; "
            "give another cutoff or other bins"
        )
    if direction is not None:
        kept &= _along(direction, gaps, on_sphere=space.lonlat is not None) & (distance > 0)
    first, second, distance, lag = first[kept], second[kept], distance[kept], lag[kept]

    variance = prior.variance(sites, origin) + prior.noise.of(rows)
    expected = (variance[first] + variance[second]) / 2 - prior.pairs(sites, first, sites, second, origin)
    counts = np.bincount(lag, minlength=lags.bins)
    filled = counts > 0

    def mean_by_lag(values: Floats) -> Floats:
        return np.asarray(np.bincount(lag, values, lags.bins)[filled] / counts[filled])

    return Variogram(
        distance=mean_by_lag(distance),
        semivariance=mean_by_lag((y[first] - y[second]) ** 2 / 2),
        model=mean_by_lag(expected),
        pairs=counts[filled],
        unit=unit,
        scale=scale,
    )


def _pairs(places: Floats, metric: Metric) -> tuple[Ints, Ints]:
    """The two members of every pair of places, or of a sample if there are too many."""
    n = len(places)
    if n * (n - 1) // 2 <= _MOST_PAIRS:
        return np.triu_indices(n, 1)
    # Random pairs are nearly all far apart, so near neighbours are added for the first lags.
    random = np.random.default_rng(0)
    some = random.choice(n, min(n, _POINTS_WITH_NEIGHBOURS), replace=False)
    neighbours, _ = PointIndex.build(places, metric).nearest(places[some], _NEIGHBOURS)
    first = np.concatenate([random.integers(0, n, _MOST_PAIRS), np.repeat(some, _NEIGHBOURS)])
    second = np.concatenate([random.integers(0, n, _MOST_PAIRS), neighbours.ravel()])
    distinct = first != second
    return first[distinct], second[distinct]


def _in_scales(gaps: Floats, metric: Metric) -> Floats:
    """Gaps between places, with each column weighted and capped as the metric does."""
    return np.asarray(np.sign(gaps) * np.sqrt(np.minimum((gaps * metric.weights) ** 2, metric.caps)))


def _along(direction: float, gaps: Floats, on_sphere: bool) -> Bools:
    """Which gaps point along `direction` or against it, in degrees from the first factor towards the second."""
    if gaps.shape[1] < 2 or on_sphere:
        raise InputError("a directional variogram needs two planar factors")
    turn = np.degrees(np.arctan2(gaps[:, 1], gaps[:, 0])) - direction
    return np.asarray(np.abs((turn + 90) % 180 - 90) <= _ANGLE_TOLERANCE)
