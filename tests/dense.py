"""Textbook kriging by dense solves. It shares no code with the product."""

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import gamma, kv


def matern(nu, variance=1.0, scale=1.0):
    def kernel(a, b):
        z = np.sqrt(2 * nu) * cdist(np.asarray(a) / scale, np.asarray(b) / scale)
        safe = np.where(z > 0, z, 1.0)
        return variance * np.where(z > 0, 2 ** (1 - nu) / gamma(nu) * safe**nu * kv(nu, safe), 1.0)

    return kernel


def constant(x):
    return np.ones((len(x), 1))


def linear(x):
    return np.column_stack([np.ones(len(x)), x])


def no_drift(x):
    return np.empty((len(x), 0))


def solve(gram, cross, prior, basis, target_basis, y):
    """Mean and variance from the bordered system. `cross` is (n, targets)."""
    q = basis.shape[1]
    bordered = np.block([[gram, basis], [basis.T, np.zeros((q, q))]])
    right = np.vstack([cross, target_basis.T])
    weights = np.linalg.solve(bordered, right)
    return weights[: len(y)].T @ y, prior - (weights * right).sum(axis=0)


def krige(kernel, x, y, at, noise=0.0, drift=constant):
    """`noise` is a variance, one for each row, or a matrix."""
    noise = noise if np.ndim(noise) == 2 else np.diag(np.broadcast_to(noise, len(x)))
    return solve(kernel(x, x) + noise, kernel(x, at), np.diag(kernel(at, at)), drift(x), drift(at), y)


def krige_nearest(kernel, x, y, at, k, noise=0.0, drift=constant, scale=1.0):
    noise = np.broadcast_to(noise, len(x))
    nearest = np.argsort(cdist(at / scale, x / scale), axis=1)[:, :k]
    each = [krige(kernel, x[n], y[n], p[None], noise[n], drift) for n, p in zip(nearest, at, strict=True)]
    return tuple(np.concatenate(column) for column in zip(*each, strict=True))


def restricted_cost(gram, basis, y):
    """The negative log density of y's orthonormal contrasts."""
    contrasts = np.linalg.svd(basis)[0][:, basis.shape[1] :] if basis.size else np.eye(len(y))
    inner, z = contrasts.T @ gram @ contrasts, contrasts.T @ y
    return (np.linalg.slogdet(2 * np.pi * inner)[1] + z @ np.linalg.solve(inner, z)) / 2


def sample(kernel, x, rng, noise=0.0):
    return np.linalg.cholesky(kernel(x, x) + (noise + 1e-10) * np.eye(len(x))) @ rng.normal(size=len(x))


def assert_matches(prediction, expected, tolerance=1e-9):
    mean, variance = (expected.mean, expected.variance) if hasattr(expected, "variance") else expected
    assert np.isfinite(mean).all()
    np.testing.assert_allclose(prediction.mean, mean, rtol=tolerance, atol=tolerance)
    np.testing.assert_allclose(prediction.variance, variance, rtol=tolerance, atol=tolerance)
