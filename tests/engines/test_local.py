import numpy as np
import pytest
from hypothesis import given, strategies as st
from scipy.spatial import cKDTree
from scipy.spatial.distance import cdist

import dense
import onlinekrig as ok
from onlinekrig.engines.forest import lattice_order
from onlinekrig.engines.reach import Reach
from onlinekrig.field.sites import Sites


def lattice(side, width):
    return np.indices((side, side)).reshape(2, -1).T * (width / side)


@pytest.mark.parametrize(("drift", "basis"), [(None, dense.no_drift), (0, dense.constant), (1, dense.linear)])
@pytest.mark.parametrize("width", [0.02, 0.3, 1.2], ids=["dense", "between", "sparse"])
def test_targets_that_share_neighbours_get_their_own_dense_solve(drift, basis, width, rng):
    x, y, at = rng.random((1500, 2)), rng.normal(size=1500), lattice(20, width) - 0.005
    scale = np.array([0.2, 0.07])
    model = ok.Model(["a", "b"], covariance=ok.Matern(0.8, 2, scale), noise=0.01, drift=drift, neighbors=20)
    model.observe(x, y)
    expected = dense.krige_nearest(dense.matern(0.8, 2, scale), x, y, at, 20, 0.01, basis, scale)
    dense.assert_matches(model.predict(at), expected)


@given(d=st.integers(1, 7), k=st.integers(1, 70), spread=st.floats(-3, 0.5), batches=st.integers(1, 9))
def test_the_index_finds_exactly_the_nearest(d, k, spread, batches):
    rng = np.random.default_rng(k)
    x = rng.normal(size=(700, d)) * rng.choice([0.01, 1], size=(700, 1))  # a cluster in a cloud
    at = rng.normal(size=(300, d)) * 10**spread
    at = at[np.argsort(at[:, 0])]
    model = ok.Model(list("abcdefg"[:d]), covariance=ok.Exponential(1, 1), noise=0.1, neighbors=k)
    for part in np.array_split(x, batches):
        model.observe(part, np.zeros(len(part)))
    found = model._state.engine.search(at)
    np.testing.assert_array_equal(np.sort(found), np.sort(cKDTree(x).query(at, [*range(1, k + 1)])[1]))


@pytest.mark.parametrize("k", [1, 3, 13, 64, 70, 131])
def test_lists_in_any_order_with_gaps_and_repeats_get_their_own_dense_solve(k, rng):
    x, y, at = rng.random((400, 2)), rng.normal(size=400), 0.4 + lattice(7, 0.05).copy("C")
    model = ok.Model(["a", "b"], covariance=ok.Exponential(1, 0.3), noise=0.01, drift=0, neighbors=k)
    model.observe(x, y)
    engine = model._state.engine
    lists = engine.search(at)
    lists[::3] = rng.permuted(lists[::3], axis=1)
    lists[::4, 1::5] = -1
    lists[::5, -1] = lists[::5, 0]
    found = engine.solve(Sites.points(at), lists)
    for target, listed in enumerate(lists):
        near = np.unique(listed[listed >= 0])
        system = np.ones((len(near) + 1,) * 2)
        system[:-1, :-1] = np.exp(-cdist(x[near], x[near]) / 0.3) + 0.01 * np.eye(len(near))
        system[-1, -1] = 0
        links = np.append(np.exp(-cdist(at[[target]], x[near]) / 0.3), 1)
        weights = np.linalg.solve(system, links)
        assert found.mean[target] == pytest.approx(weights[:-1] @ y[near], abs=1e-11)
        assert found.variance[target] == pytest.approx(1 - weights @ links, abs=1e-11)


@pytest.mark.parametrize("radius", [None, 1.9, 3.0])
@pytest.mark.parametrize("k", [5, 30, 90])
def test_close_targets_find_what_each_finds_alone_among_ties_and_within_a_radius(k, radius, rng):
    x = np.vstack([lattice(14, 14.0), rng.random((60, 2)) * 14])
    model = ok.Model(["a", "b"], covariance=ok.Exponential(1, 3), noise=0.01, neighbors=ok.Neighborhood(k, radius))
    model.observe(x, np.zeros(len(x)))
    engine, at = model._state.engine, lattice(32, 4.0) - 1
    at = at[lattice_order((32, 32), (1.0, 1.0))][:-3].copy("C")
    reach = Reach()
    together = engine.search(at, reach=reach)
    alone = np.vstack([engine.search(point[None]) for point in at[::3]])
    np.testing.assert_array_equal(np.sort(together[::3]), np.sort(alone))
    squared = (((x[together] - at[:, None]) * engine.metric.weights) ** 2).sum(axis=2)
    assert squared[together >= 0].max() <= reach.record([0], 2)[-1] * (1 + 1e-12)


def test_neighbours_are_the_nearest_in_the_rotated_metric(rng):
    x, y, at = rng.random((300, 2)), rng.normal(size=300), rng.random((40, 2))
    model = ok.Model(["a", "b"], covariance=ok.Exponential(1, [1, 0.1], 30), noise=0.01, neighbors=9)
    model.observe(x, y)
    turn = np.array([[np.sqrt(3), -1], [1, np.sqrt(3)]]) / 2 / [1, 0.1]
    dense.assert_matches(model.predict(at), dense.krige_nearest(dense.matern(0.5), x @ turn, y, at @ turn, 9, 0.01))


def test_ties_break_the_same_way_in_any_order_and_company(rng):
    x, y, at = lattice(20, 20.0), rng.normal(size=400), lattice(30, 15.0)
    results = []
    for order in (np.arange(400), rng.permutation(400)):
        model = ok.Model(["a", "b"], covariance=ok.Exponential(1, 3), noise=0.01, neighbors=10)
        for part in np.array_split(order, 3):
            model.observe(x[part], y[part])
        results.append(model.predict(at))
    dense.assert_matches(*results)
    alone = [model.predict(point[None]).mean[0] for point in at[::7]]
    np.testing.assert_allclose(alone, results[0].mean[::7], atol=1e-10)


def test_with_all_rows_as_neighbours_it_equals_the_exact_engine(rng):
    covariance = ok.Matern(2.2, 1, [0.5, 0.2, 1], 20) * ok.Gaussian(2, 2) + ok.Spherical(0.3, 0.4) + ok.Nugget(0.05)
    x, y, at = rng.random((80, 3)), rng.normal(size=80), rng.random((50, 3))
    models = [ok.Model(list("abc"), covariance=covariance, noise=0.02, drift=2, neighbors=k) for k in (80, None)]
    local, exact = (model.observe(x, y) for model in models)
    assert [model.engine for model in models] == ["local", "exact"]
    dense.assert_matches(models[0].predict(at), models[1].predict(at))
    np.testing.assert_allclose(local.score, exact.score, atol=1e-7)


def test_innovations_use_the_nearest_earlier_rows(rng):
    x, y = rng.random((200, 2)), rng.normal(size=200)
    seen = ok.Model(["a", "b"], covariance=ok.Exponential(1, 0.3), noise=0.1, neighbors=8).observe(x, y)
    for n in range(1, 200, 9):
        mean, variance = dense.krige_nearest(dense.matern(0.5, 1, 0.3), x[:n], y[:n], x[n : n + 1], 8, 0.1)
        np.testing.assert_allclose([seen.forecast[n], seen.std[n] ** 2], [mean[0], variance[0] + 0.1])
