"""The empirical variogram, beside what a model expects of the same pairs."""

from dataclasses import dataclass

import numpy as np

from onlinekrig.arrays import Floats, Ints
from onlinekrig.engines.forest import PointIndex
from onlinekrig.engines.prior import Prior
from onlinekrig.engines.rows import Rows
from onlinekrig.errors import InputError
from onlinekrig.field.metric import Metric

_PAIRS = 300_000


@dataclass(frozen=True)
class Variogram:
    """By lag: half the mean squared difference, the model's value for it, and the pairs counted."""

    distance: Floats
    semivariance: Floats
    model: Floats
    pairs: Ints
    unit: str  # the factors that the distance is in, or "scales" where they share no unit


def variogram(prior: Prior, rows: Rows, spatial: list[str], direction: float | None, bins: int) -> Variogram:
    """Of point values, about their least-squares drift. Large data are sampled.

    `direction` keeps the pairs within 22.5° of it, in the plane of the first two factors.
    """
    space, metric = prior.kernel.space, Metric.of(prior.kernel)
    rows = rows[rows.sites.plain]
    if len(rows) < 3 or not 1 <= bins <= 1000:
        raise InputError("a variogram needs three point values or more, and from 1 to 1000 bins")
    origin, centre = prior.frame(rows.sites.x)
    basis = prior.basis(rows.sites, centre)
    basis = basis / np.maximum(np.abs(basis).max(axis=0), 1e-300)
    # An intrinsic covariance of order zero describes the raw differences; a constant drops out anyway.
    y = rows.y - basis @ np.linalg.lstsq(basis, rows.y, rcond=1e-9)[0] if basis.size else rows.y
    places = metric.place(rows.sites.x, rows.sites.response)
    i, j = _pairs(places, metric)
    own_units = len(space.axes) == 1 or len(spatial) == len(space.names)
    z = space.coordinates(rows.sites.x)
    gaps = (
        z[i] - z[j]
        if own_units
        else np.sign(places[i] - places[j])
        * np.sqrt(np.minimum(((places[i] - places[j]) * metric.weights) ** 2, metric.caps))
    )
    distance = np.linalg.norm(gaps, axis=1)
    farthest = 0.5 * distance.max() or 1.0
    kept = distance <= farthest
    if direction is not None:
        if gaps.shape[1] < 2 or space.lonlat:
            raise InputError("a directional variogram needs two planar factors")
        turn = np.degrees(np.arctan2(gaps[:, 1], gaps[:, 0])) - direction
        kept &= (np.abs((turn + 90) % 180 - 90) <= 22.5) & (distance > 0)
    i, j, distance = i[kept], j[kept], distance[kept]
    own = prior.variance(rows.sites, origin) + prior.noise.of(rows)
    expected = (own[i] + own[j]) / 2 - prior.pairs(rows.sites, i, rows.sites, j, origin)
    lag = np.minimum((np.sqrt(distance / farthest) * bins).astype(int), bins - 1)  # narrower near zero
    counts = np.bincount(lag, minlength=bins)
    means = (
        np.bincount(lag, values, bins)[counts > 0] / counts[counts > 0]
        for values in (distance, (y[i] - y[j]) ** 2 / 2, expected)
    )
    unit = ("km" if space.lonlat else ", ".join(space.names)) if own_units else "scales"
    return Variogram(next(means), next(means), next(means), counts[counts > 0], unit)


def _pairs(places: Floats, metric: Metric) -> tuple[Ints, Ints]:
    n, random = len(places), np.random.default_rng(0)
    if n * (n - 1) // 2 <= _PAIRS:
        return np.triu_indices(n, 1)
    # Random pairs are nearly all far apart, so near neighbours are added for the first lags.
    some = random.choice(n, min(n, 3000), replace=False)
    near = PointIndex.build(places, metric).nearest(places[some], 16)[0]
    i = np.concatenate([random.integers(0, n, _PAIRS), np.repeat(some, 16)])
    j = np.concatenate([random.integers(0, n, _PAIRS), near.ravel()])
    return i[i != j], j[i != j]
