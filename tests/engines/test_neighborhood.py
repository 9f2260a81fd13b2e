import numpy as np
import pytest
from hypothesis import given, strategies as st

import dense
import onlinekrig as ok


def found(model, at):
    """The ids that each target rests on, for a model that has lost no row."""
    engine = model._state.engine
    return [set(row[row >= 0].tolist()) for row in engine.search(engine.metric.place(at, np.zeros(len(at), int)))]


@given(
    seed=st.integers(0, 99),
    count=st.integers(8, 30),
    sectors=st.sampled_from([1, 2, 3, 4, 8]),
    per_site=st.sampled_from([None, 1, 3]),
    radius=st.sampled_from([None, 0.3]),
    pace=st.sampled_from([0.01, 1, 100]),
)
def test_radius_sectors_and_cap_equal_a_search_by_brute_force(seed, count, sectors, per_site, radius, pace):
    rng = np.random.default_rng(seed)
    station = rng.integers(0, 25, 900)
    x, at = np.column_stack([rng.random((25, 2))[station], rng.random(900)]), rng.random((20, 3))
    near = ok.Neighborhood(count, radius, sectors, per_site)
    model = ok.Model(["x", "y", "t"], "z", covariance=ok.Exponential(1, [2, 2, 2 * pace]), noise=0.1, neighbors=near)
    for rows in np.split(x, [700, 860]):
        model.observe(rows, np.zeros(len(rows)))
    for target, ours in zip(at, found(model, at), strict=True):
        gap = (x - target) / [1, 1, pace]
        distance = np.linalg.norm(gap, axis=1)
        wedge = np.floor(np.arctan2(gap[:, 1], gap[:, 0]) / (2 * np.pi) * sectors) % sectors
        expected = []
        for row in np.argsort(distance):
            room = np.sum(wedge[expected] == wedge[row]) < (count + wedge[row]) // sectors
            if (
                room
                and distance[row] <= (radius or np.inf)
                and np.sum(station[expected] == station[row]) < (per_site or count)
            ):
                expected.append(row)
        assert ours == set(expected)


def test_a_radius_on_a_dense_grid_leaves_far_nodes_empty(rng):
    x, y = rng.random((60, 2)), rng.normal(size=60)
    at = np.indices((40, 40)).reshape(2, -1).T / 30
    model = ok.Model(
        ["a", "b"], covariance=ok.Exponential(1, 0.3), noise=0.1, neighbors=ok.Neighborhood(5, radius=0.15)
    )
    model.observe(x, y)
    predicted, distances = model.predict(at), np.linalg.norm(at[:, None] - x, axis=2)
    np.testing.assert_array_equal(predicted.status == ok.Status.EMPTY, distances.min(axis=1) > 0.15)
    np.testing.assert_array_equal(np.isnan(predicted.mean), distances.min(axis=1) > 0.15)
    for node in np.flatnonzero(predicted.status == 0)[::11]:
        near = distances[node] <= 0.15
        assert predicted.mean[node] == pytest.approx(
            dense.krige_nearest(dense.matern(0.5, 1, 0.3), x[near], y[near], at[node : node + 1], 5, 0.1)[0][0]
        )


@pytest.mark.parametrize("clock", ["t", "seconds"])
def test_a_map_for_now_spans_the_stations_of_a_network(clock, rng):
    stations = rng.random((20, 2))
    x = np.column_stack([np.tile(stations, (400, 1)), np.repeat(np.arange(400.0), 20)])
    field = dense.sample(dense.matern(1.5, 1, 0.4), stations, rng)
    model = ok.Model(["x", "y", clock], "z", covariance=ok.Matern(1.5, 1, [0.4, 0.4, 1e5]), noise=1e-4)
    model.observe(x, np.tile(field, 400))
    at = np.column_stack([rng.random((50, 2)), np.full(50, 399.0)])
    index = model._state.engine.near  # which forecasts each new reading
    neighbours = index.search(index.metric.place(at, np.zeros(len(at), int)))
    assert min(len(set(rows[rows >= 0] % 20)) for rows in neighbours) >= 10
    best = dense.krige(dense.matern(1.5, 1, 0.4), stations, field, at[:, :2], 1e-5)[0]
    np.testing.assert_allclose(model.predict(at).mean, best, atol=0.15)


@pytest.mark.parametrize("options", [{"count": 0}, {"radius": -1}, {"count": 4, "sectors": 8}, {"per_site": 1.5}])
def test_bad_neighbourhoods_are_refused(options):
    with pytest.raises(ok.InputError, match=r"neighbour"):
        ok.Neighborhood(**options)
