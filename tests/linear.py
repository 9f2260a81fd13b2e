"""Feeding models, and textbook functionals as weighted sums of point values."""

import numpy as np
import pytest

import dense
import onlinekrig as ok

both_feeds = pytest.mark.parametrize("streamed", [False, True], ids=["batch", "streamed"])


def feed(model, x, y, streamed=False, noise=None, wrap=None):
    """`wrap` turns rows of x into functionals. A stream also sees a decoy, then forgets it."""
    wrap = wrap or (lambda rows: rows)
    if not streamed:
        model.observe(wrap(x), y, noise=noise)
        return model
    decoy = model.observe(wrap(x[:1] + 0.0123), y[:1] + 1)
    for row in (slice(i, i + 1) for i in range(len(x))):
        model.observe(wrap(x[row]), y[row], noise=None if noise is None else noise[row])
    model.forget(decoy.ids)
    return model


def values(x):
    """Each functional is a pair: points (m, d) and weights (m,)."""
    return [(point[None], np.ones(1)) for point in x]


def derivatives(x, columns, step):
    """Fourth-order central differences, once along each of `columns`."""
    offsets, weights = np.zeros((1, x.shape[1])), np.ones(1)
    for column in columns:
        moves = np.outer([-2, -1, 1, 2], np.eye(x.shape[1])[column]) * step
        offsets = (offsets[:, None] + moves).reshape(-1, x.shape[1])
        weights = np.outer(weights, np.array([1, -8, 8, -1]) / (12 * step)).ravel()
    return [(point + offsets, weights) for point in x]


def means(lower, upper, count):
    """Gauss-Legendre rules with `count` nodes along each factor that a box spans."""
    roots, shares = np.polynomial.legendre.leggauss(count)
    rules = []
    for low, high in zip(lower, upper, strict=True):
        axes = [
            (a + (b - a) * (roots + 1) / 2, shares / 2) if b > a else ([a], [1.0])
            for a, b in zip(low, high, strict=True)
        ]
        points, weights = (np.stack(np.meshgrid(*each), -1).reshape(-1, len(low)) for each in zip(*axes, strict=True))
        rules.append((points, weights.prod(axis=1)))
    return rules


def apply(functionals, function):
    points = np.concatenate([points for points, _ in functionals])
    ends = np.cumsum([len(weights) for _, weights in functionals])[:-1]
    pieces = np.split(function(points), ends)
    return np.array([w @ piece for (_, w), piece in zip(functionals, pieces, strict=True)])


def krige(kernel, observed, y, wanted, noise=0.0, drift=dense.constant):
    def covariances(first, second):
        return np.array([[v @ kernel(a, b) @ w for b, w in second] for a, v in first])

    return dense.solve(
        covariances(observed, observed) + np.diag(np.broadcast_to(noise, len(y))),
        covariances(observed, wanted),
        np.array([covariances([each], [each]).item() for each in wanted]),
        apply(observed, drift),
        apply(wanted, drift),
        y,
    )


def gaussian(variance, scale):
    def kernel(a, b):
        return variance * np.exp(-(((a[:, None] - b) / scale) ** 2).sum(axis=2) / 2)

    return kernel


def power(exponent, variance=1.0):
    def kernel(a, b):
        r = dense.cdist(a, b)
        if exponent % 2:
            return variance * (-1) ** np.ceil(exponent / 2) * r**exponent
        logarithm = np.log(np.where(r > 0, r, 1))
        return variance * (-1) ** (exponent // 2 + 1) * r**exponent * logarithm

    return kernel


def on_sphere(lonlat):
    """Degrees as three coordinates in km."""
    lon, lat = np.radians(lonlat).T
    unit = [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
    return 6371.0088 * np.column_stack(unit)


def plane(covariance, neighbors, noise=0, **options):
    """A model of two factors, u and v."""
    return ok.Model(["u", "v"], covariance=covariance, noise=noise, neighbors=neighbors, **options)


def line(covariance, neighbors, noise=0, **options):
    """A model of one factor, u."""
    return ok.Model(["u"], covariance=covariance, noise=noise, neighbors=neighbors, **options)
