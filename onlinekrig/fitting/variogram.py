"""The empirical variogram (Matheron's estimator), beside what a model expects of the same pairs."""

from dataclasses import dataclass

import numpy as np

from onlinekrig.arrays import Bools, Floats, Ints
from onlinekrig.engines.forest import PointIndex
from onlinekrig.engines.prior import Prior
from onlinekrig.engines.rows import Rows
from onlinekrig.errors import InputError
from onlinekrig.field.metric import Metric
from onlinekrig.field.space import Space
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

    Each array has one entry for each bin that holds any pairs, by rising distance. Bins reach to half
    the largest distance, and are narrower near zero. With a transform, all is on the transformed scale.

    Attributes
    ----------
    distance : ndarray of float, shape (lags,)
        The mean distance of the pairs in each bin, in `unit`.
    semivariance : ndarray of float, shape (lags,)
        Half the mean squared difference of those pairs, about the least-squares drift, in the
        response's units squared.
    model : ndarray of float, shape (lags,)
        What the model's covariance and noise expect of `semivariance` for the same pairs.
    pairs : ndarray of int, shape (lags,)
        How many pairs each bin counts. Beyond 300,000 pairs in all, they are a sample.
    unit : str
        What `distance` is measured in: the names of the factors if they share a unit, ``"km"`` for
        longitude and latitude, or else ``"scales"``, which are those of the covariance.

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


def variogram(prior: Prior, rows: Rows, spatial: list[str], direction: float | None, bins: int) -> Variogram:
    """The variogram of the point values among `rows`, about their least-squares drift.

    `spatial` names the factors that share a unit. `direction` keeps the pairs within 22.5° of it, in
    the plane of the first two factors.
    """
    space = prior.kernel.space
    rows = rows[rows.sites.plain]
    if len(rows) < 3 or not 1 <= bins <= _MOST_BINS:
        raise InputError(f"a variogram needs three point values or more, and from 1 to {_MOST_BINS} bins")
    sites = rows.sites
    origin, centre = prior.frame(sites.x)
    basis = prior.basis(sites, centre)
    y = rows.y
    if basis.size:
        y = y - least_squares_fit(unit_columns(basis), y)

    metric = Metric.of(prior.kernel)
    places = metric.place(sites.x, sites.response)
    first, second = _pairs(places, metric)
    if len(space.axes) == 1 or len(spatial) == len(space.names):
        coordinates = space.coordinates(sites.x)
        gaps = coordinates[first] - coordinates[second]
        unit = "km" if space.lonlat else ", ".join(space.names)
    else:
        gaps = _in_scales(places[first] - places[second], metric)
        unit = "scales"

    distance = np.linalg.norm(gaps, axis=1)
    farthest = _SHARE_OF_DIAMETER * distance.max() or 1.0
    kept = distance <= farthest
    if direction is not None:
        kept &= _along(direction, gaps, space) & (distance > 0)
    first, second, distance = first[kept], second[kept], distance[kept]

    variance = prior.variance(sites, origin) + prior.noise.of(rows)
    expected = (variance[first] + variance[second]) / 2 - prior.pairs(sites, first, sites, second, origin)
    lag = np.minimum((np.sqrt(distance / farthest) * bins).astype(int), bins - 1)  # narrower near zero
    counts = np.bincount(lag, minlength=bins)
    filled = counts > 0

    def mean_by_lag(values: Floats) -> Floats:
        return np.asarray(np.bincount(lag, values, bins)[filled] / counts[filled])

    return Variogram(
        distance=mean_by_lag(distance),
        semivariance=mean_by_lag((y[first] - y[second]) ** 2 / 2),
        model=mean_by_lag(expected),
        pairs=counts[filled],
        unit=unit,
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


def _along(direction: float, gaps: Floats, space: Space) -> Bools:
    """Which gaps point along `direction` or against it, in degrees from the first factor towards the second."""
    if gaps.shape[1] < 2 or space.lonlat:
        raise InputError("a directional variogram needs two planar factors")
    turn = np.degrees(np.arctan2(gaps[:, 1], gaps[:, 0])) - direction
    return np.asarray(np.abs((turn + 90) % 180 - 90) <= _ANGLE_TOLERANCE)
