"""Each stand-in against its kernel. Small problems elsewhere in the suite test the stand-ins against the textbook."""

import copy

import numpy as np
import pytest
from scipy.spatial.distance import cdist

import onlinekrig as ok
from onlinekrig.engines.forest import PointIndex
from onlinekrig.engines.uncompiled import SMALL_ROWS, covariance, hashing, kernels_only, triangle
from onlinekrig.field.metric import Metric
from onlinekrig.fitting import exact
from onlinekrig.model import state_of


def both(function, *arguments):
    """What the stand-in and the kernel each return, followed by their arguments afterwards."""
    own, other = copy.deepcopy(arguments), copy.deepcopy(arguments)
    with np.errstate(all="ignore"):
        by_stand_in = [function.__wrapped__(*own), *own]
    with kernels_only():
        by_kernel = [function(*other), *other]
    return [pair for pair in zip(by_stand_in, by_kernel, strict=True) if isinstance(pair[1], np.ndarray | float)]


def assert_same_bits(function, *arguments):
    for ours, kernels in both(function, *arguments):
        np.testing.assert_array_equal(ours, kernels, strict=True)


def assert_close(function, *arguments):
    for ours, kernels in both(function, *arguments):
        np.testing.assert_allclose(ours, kernels, rtol=1e-11, atol=1e-13 * np.abs(kernels).max(initial=0))


def packed_factor(n, rng):
    x = rng.random((n, 2))
    lower = np.linalg.cholesky(np.exp(-cdist(x, x)) + 0.1 * np.eye(n))
    return np.concatenate([lower[np.tril_indices(n)], np.zeros(5 * n + 20)])


@pytest.mark.parametrize("n", [0, 1, 7, 90])
def test_digests_and_their_table_have_the_kernels_bits(n, rng):
    x = rng.choice([0.0, -0.0, 1.5, -2e300, 5e-324, np.inf, np.nan], (n, 3))
    seeds = rng.choice([0, -1, 2**63 - 1, -(2**63)], n)
    assert_same_bits(hashing.digest, seeds, x)
    digests = hashing.digest(seeds, x) % 5 - 2  # so that rows collide
    table = np.full(256, -1, np.int32)
    assert_same_bits(hashing.enter, table, digests, x, n // 3)
    hashing.enter(table, digests, x, n // 3)
    assert_same_bits(hashing.find, table, digests, x, digests, x)


@pytest.mark.parametrize("n", [0, 1, 8, 13])
def test_columns_have_the_kernels_bits(n, rng):
    x, response = rng.normal(5e5, 10, (n, 4)), rng.integers(0, 3, n, np.int32)
    assert_same_bits(covariance.as_columns, x, response)
    assert_same_bits(covariance.linear_columns, x, response, rng.normal(5e5, 1, 4), np.triu(rng.normal(size=(3, 4))))
    assert covariance.aligned(n + 1).ctypes.data % 64 == 0


@pytest.mark.parametrize("n", [2, 9, 70])
def test_changes_to_a_factor_have_the_kernels_bits(n, rng):
    packed = packed_factor(n, rng)
    assert_same_bits(triangle.unpack, packed, n // 3, n - 1, rng.random((n, n)))
    assert_same_bits(triangle.pack, packed, rng.random((3, n)), rng.random((3, 3)))
    for gone in {0, n // 2, n - 2}:
        assert_same_bits(triangle.drop_row, packed, n, gone, np.zeros_like(packed))


@pytest.mark.parametrize("terms", [0, 1, 4])
def test_the_trend_has_the_kernels_bits(terms, rng):
    basis, solved = rng.normal(size=(300, terms)), rng.normal(size=(300, terms + 1))
    basis[:, 2:3] = 2 * basis[:, :1][:, : max(terms - 2, 0)]  # a term that stays undetermined
    arguments = np.zeros((terms, terms)), np.zeros((terms, terms + 1)), np.zeros(terms), basis, solved
    assert_same_bits(triangle.absorb_drift_rows, *arguments, np.zeros((300, 2)))
    triangle.absorb_drift_rows(*arguments, np.zeros((300, 2)))
    assert_same_bits(triangle.invert_echelon, arguments[1], arguments[0])


@pytest.mark.parametrize("n", [0, 1, 8, 45])
def test_sweeps_equal_the_kernels(n, rng):
    packed = packed_factor(n, rng)
    assert_close(triangle.solve_lower, packed, rng.normal(size=(3, n)), 0)
    assert_close(triangle.solve_upper, packed, rng.normal(size=n))
    assert_close(triangle.row_norms, packed, n)
    for variance in (2.0 * n + 1, 0.0):
        assert_close(triangle.innovation_step, rng.random((1, n)), rng.random((n, 2)), variance, rng.random((1, 2)))


class Enough(Exception):
    pass


@pytest.mark.parametrize(
    "options",
    [
        {"covariance": ok.Matern(scale=[None] * 3, angle=[ok.Estimate(20)] * 3)},
        {"covariance": ok.Matern(1.5) + ok.Matern(2.5, on=["a"]) * ok.Gaussian(on=["b", "c"]) + ok.Nugget()},
        {"covariance": ok.Exponential(on=["a", "b"]) * ok.Periodic(on=["c"], period=ok.Estimate(2)) + ok.Spherical()},
        {"covariance": ok.Power()},
        {"covariance": ok.Matern(), "categories": {"c": [0, 1, 2]}},
        {"covariance": ok.Coregional(ok.Matern()), "responses": ["u", "v"]},
    ],
    ids=["angles", "closed forms", "a period", "intrinsic", "a category", "two responses"],
)
def test_covariances_and_their_slopes_equal_the_kernels(options, rng, monkeypatch):
    x = np.column_stack([rng.random((37, 2)), rng.integers(0, 3, 37)])
    x[1] = x[0] + [1e-9, 0, 0]
    y = rng.normal(size=(37, 2))
    compared = []

    def compare(program, slopes, columns, weights):
        assert_close(covariance.weighted_slopes, program, slopes, columns, weights)
        assert_close(covariance.cross, program, columns[:, 3:].copy(), columns, False, np.zeros((5, 40)))
        assert_close(covariance.cross, program, columns, columns, False, np.zeros((37, 40)))
        *_, (ours, kernels) = both(covariance.cross, program, columns, columns, True, np.zeros(weights.shape))
        np.testing.assert_allclose(np.triu(ours), np.triu(kernels), rtol=0, atol=4e-15 * np.abs(kernels).max())
        compared.append(program)
        if len(compared) == 4:
            raise Enough
        return covariance.weighted_slopes(program, slopes, columns, weights)

    monkeypatch.setattr(exact, "weighted_slopes", compare)
    model = ok.Model(["a", "b", "c"], **options)
    with pytest.raises(Enough):
        model.observe(x, y if "responses" in options else y[:, 0])
        model.fit()


@pytest.mark.parametrize("scattered", [200, 1000], ids=["among all", "by SciPy's tree"])
@pytest.mark.parametrize("k", [1, 6, 64])
def test_the_nearest_are_those_of_the_compiled_search_even_among_ties(k, scattered, rng):
    model = ok.Model(["a", "b"], covariance=ok.Exponential(1, [1, 0.5]), noise=0.1)
    model.observe([[0, 0]], [1])
    metric = Metric.of(state_of(model).fitted_engine.prior.kernel)
    places = rng.permutation(np.indices((8, 8), float).reshape(2, -1).T.repeat(2, axis=0))
    targets = np.vstack([places, rng.uniform(-3, 10, (scattered, 2))])
    index = PointIndex.build(places, metric)
    found, squared = index.nearest(targets, k)
    assert "_forest" not in vars(index)
    with kernels_only():
        by_tree, _ = index.nearest(targets, k)
    np.testing.assert_array_equal(np.sort(found), np.sort(by_tree))
    np.testing.assert_allclose(np.sort(squared), np.sort(cdist(targets * [1, 2], places * [1, 2]) ** 2)[:, :k])


def test_a_stream_that_outgrows_the_stand_ins_equals_the_kernels_alone(rng):
    x = rng.random((SMALL_ROWS + 20, 2))

    def stream():
        model = ok.Model(["a", "b"], covariance=ok.Matern(1.2, 1, 0.3), noise=0.01, drift=1)
        model.observe(x[:-40], np.sin(5 * x[:-40, 0]))
        model.forget([3])
        steps = [(model.observe([each], [each[1]]).score, model.predict([[0.5, 0.5]])) for each in x[-40:]]
        return [[score[0], at.mean[0], at.std[0]] for score, at in steps]

    with kernels_only():
        expected = stream()
    np.testing.assert_allclose(stream(), expected, rtol=1e-9)
