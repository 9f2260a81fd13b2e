import threading
from dataclasses import replace
from datetime import timedelta

import numpy as np
import pandas as pd
import pytest

import dense
import onlinekrig as ok
from onlinekrig.engines.cholesky import Factor

KERNEL = dense.matern(1.5, 1, 0.3)


def new_model(factors=("a", "b"), **options):
    return ok.Model(factors, **{"covariance": ok.Matern(1.5, 1, 0.3), "noise": 0.05} | options)


def test_forgetting_and_correcting_slopes_blocks_and_responses_under_a_spline(neighbors, rng):
    x, y = rng.random((3, 14, 2)), rng.normal(size=(3, 14, 2))
    y[0, ::3, 1] = np.nan
    covariance = ok.Coregional(ok.Power(3, 1, 1), [[1, 0.5], [0.5, 2]])

    def build(kept, values):
        model = ok.Model(["a", "b"], ["u", "v"], covariance=covariance, noise=[0.01, 0.02], neighbors=neighbors)
        for at, rows in zip(
            (x[0, kept], ok.Derivative(x[1, kept], "a"), ok.Block(x[2, kept], x[2, kept] + [0.1, 0])),
            values,
            strict=True,
        ):
            model.observe(at, rows[kept])
        return model

    model = build(slice(None), y)
    for gone in (0, 14, 28):
        model.forget([gone])
    y[:, 5] = [[3, np.nan], [1, 2], [np.nan, -1]]
    model.correct([5, 19, 33], y[:, 5])
    dense.assert_matches(model.predict(x[0] + 0.03), build(slice(1, None), y).predict(x[0] + 0.03), 1e-8)


def test_a_failed_change_leaves_the_model_as_it_was(neighbors, rng):
    x = rng.random((10, 2))
    model = new_model(noise=0, neighbors=neighbors)
    model.observe(np.vstack([x, x[:1]]), [*range(10), 0])
    before = model.predict(x + 0.1)
    for change, message in [
        (lambda: model.forget([3, 99]), "id 99"),
        (lambda: model.correct([2, 2], [1, 2]), "twice"),
        (lambda: model.correct([1, 0], [5, 7]), "conflicts with the observation with id 10"),
        (lambda: model.forget([1.5]), "whole numbers"),
    ]:
        with pytest.raises(ok.InputError, match=message):
            change()
    assert (len(model), model.version) == (11, before.version)
    model.forget(model.observe([[2.0, 2.0]], [1.0]).ids)
    dense.assert_matches(model.predict(x + 0.1), before)


def test_taking_back_a_wild_reading_leaves_no_trace(neighbors, rng):
    x, y = rng.random((20, 2)), rng.normal(size=20)
    model = new_model(neighbors=neighbors)
    spikes = model.observe([x[4], [0.5, 0.5]], [1e30, -1e25])
    model.observe(x, y)
    model.forget(spikes.ids)
    dense.assert_matches(model.predict(x), dense.krige(KERNEL, x, y, x, 0.05))


@pytest.mark.parametrize("window", [30, 0.25])
def test_windows_go_by_each_readings_own_time(window, neighbors, rng):
    x = np.column_stack([rng.random(1500), np.linspace(0, 12, 1500) + rng.normal(0, 0.1, 1500)])
    y = rng.normal(size=1500)
    model = new_model(["a", "t"], window=window, neighbors=neighbors)
    for end in (40, 41, 700, 1490, 1495, 1500):
        model.observe(x[model._state.next_id : end], y[model._state.next_id : end])
        times = x[:end, 1]
        kept = np.sort(np.argsort(times)[-30:]) if window == 30 else np.flatnonzero(times > times.max() - 0.25)
        assert model.ids.tolist() == kept.tolist()
        dense.assert_matches(model.predict(x[kept]), dense.krige(KERNEL, x[kept], y[kept], x[kept], 0.05))


@pytest.mark.parametrize("window", ["2h", timedelta(hours=2), np.timedelta64(120, "m")])
def test_a_duration_on_datetimes_drops_what_comes_too_late(window):
    model = ok.Model(["when"], covariance=ok.Exponential(1, "1h"), noise=0.1, window=window)
    model.observe({"when": pd.date_range("2026-01-01", periods=10, freq="30min")}, np.arange(10.0))
    late = model.observe({"when": ["2026-01-01T01:10", "2026-01-01T03:10"]}, [0.0, 1.0])
    assert model.ids.tolist() == [6, 7, 8, 9, 11]
    assert np.isfinite(late.score).all()


def test_a_duration_needs_a_time_factor():
    with pytest.raises(ok.InputError, match="time factor"):
        new_model(window="1h").observe([[0.0, 0.0]], [1.0])


@pytest.mark.parametrize("neighbors", [None, 12])
def test_a_long_stream_through_a_window_equals_a_fresh_model_in_flat_memory(neighbors, rng):
    x = np.column_stack([rng.random(100_000), np.arange(100_000) / 100])
    y = rng.normal(size=100_000)
    model, fresh = (new_model(["a", "t"], window=200, neighbors=neighbors, drift=1) for _ in range(2))
    cuts = [*range(1, 1500), *range(1500, 99_000, 97), *range(99_000, 100_000)]
    sizes = []
    for rows in np.split(np.arange(100_000), cuts):
        model.observe(x[rows], y[rows])
        sizes.append(sum(buffer.nbytes for buffer in model._state.readings.store.buffers.values()))
    fresh.observe(x[-200:], y[-200:])
    dense.assert_matches(model.predict(x[-200:] + 0.01), fresh.predict(x[-200:] + 0.01))
    assert max(sizes) < 100_000
    assert neighbors is None or model._state.engine.store.size < 700


def test_a_spline_follows_its_window_far_from_where_it_began(rng):
    t = np.arange(3000.0) + rng.uniform(0, 0.5, 3000)
    model, fresh = (ok.Model(["t"], covariance=ok.Power(3, 1, 1), noise=0.1, window=25) for _ in range(2))
    for rows in np.split(t, 1000):
        model.observe(rows, np.sin(rows))
    fresh.observe(t[-25:], np.sin(t[-25:]))
    dense.assert_matches(model.predict(t[-25:] + 0.2), fresh.predict(t[-25:] + 0.2), 1e-7)


def test_a_worn_factor_is_replaced(rng):
    x, y = rng.random((30, 2)), rng.normal(size=30)
    model = new_model()
    model.observe(x, y)
    engine = model._state.engine
    worn = replace(engine.factor, packed=engine.factor.packed[: 30 * 31 // 2] * (1 + 1e-7))
    model._state = replace(model._state, engine=replace(engine, factor=worn))
    model.forget([0])
    dense.assert_matches(model.predict(x), dense.krige(KERNEL, x[1:], y[1:], x, 0.05), 1e-11)


@pytest.mark.parametrize("gone", [[0], [36], [3, 4, 20], list(range(5, 37, 2))])
def test_dropping_rows_gives_the_factor_of_the_smaller_matrix(gone, rng):
    x = rng.random((37, 2))
    gram = KERNEL(x, x) + 0.01 * np.eye(37)
    factor = Factor.empty().extended(np.empty((37, 0)), np.linalg.cholesky(gram))
    expected = np.linalg.cholesky(np.delete(np.delete(gram, gone, 0), gone, 1))
    np.testing.assert_allclose(factor.without(np.array(gone)).dense(), expected, atol=1e-12)


def test_replicates_are_pooled_exactly_and_each_is_scored_in_turn(neighbors, rng):
    x, y = rng.random((12, 2))[rng.integers(0, 12, 300)], rng.normal(size=300)
    model = new_model(neighbors=neighbors)
    seen = model.observe(x, y)
    assert (len(model), len(model._state.engine)) == (300, 12)
    dense.assert_matches(model.predict(x[:9] + 0.1), dense.krige(KERNEL, x, y, x[:9] + 0.1, 0.05))
    for n in (1, 17, 255, 256, 299):
        mean, variance = dense.krige(KERNEL, x[:n], y[:n], x[n : n + 1], 0.05)
        np.testing.assert_allclose([seen.forecast[n], seen.std[n] ** 2], [mean[0], variance[0] + 0.05], atol=1e-9)


@pytest.mark.long
def test_a_million_readings_of_200_sensors_are_200_rows_and_give_the_noise(rng):
    sites = rng.random((200, 2))
    field, model = dense.sample(KERNEL, sites, rng), ok.Model(["a", "b"], covariance=ok.Matern(1.5))
    for _ in range(4):
        which = rng.integers(0, 200, 250_000)
        model.observe(sites[which], field[which] + rng.normal(0, 0.5, 250_000))
        assert model.engine == "exact"
    assert (len(model), len(model._state.engine)) == (1_000_000, 200)
    assert model.noise == pytest.approx(0.25, rel=0.01)
    np.testing.assert_allclose(model.predict(sites).mean, field, atol=0.03)


def test_auto_is_exact_while_small_and_local_when_large(rng):
    x, y = rng.random((2100, 2)), rng.normal(size=2100)
    model, fresh = new_model(), new_model()
    model.observe(x[:2000], y[:2000])
    assert model.engine == "exact"
    model.observe(x[2000:], y[2000:])
    fresh.observe(x, y)
    assert model.engine == "local"
    dense.assert_matches(model.predict(x[:30]), fresh.predict(x[:30]))
    model.forget(np.arange(100, 2100))
    assert model.engine == "exact"


def test_the_index_follows_the_metric_of_a_refit(rng):
    x, at = rng.random((250, 2)), rng.random((20, 2))
    y = np.sin(14 * x[:, 0]) + x[:, 1] + rng.normal(0, 0.05, 250)
    model = new_model(covariance=ok.Matern(1.5, 1, [None, None]), neighbors=7, refit=None)
    model.observe(x[:3], y[:3])
    model.fit()
    model.observe(x[3:], y[3:])
    model.fit()
    scale = np.array(model.covariance.scale)
    assert scale[1] > 5 * scale[0]
    dense.assert_matches(
        model.predict(at), dense.krige_nearest(dense.matern(1.5, 1, scale), x, y, at, 7, 0.05, scale=scale)
    )


@pytest.mark.parametrize("neighbors", [None, 10])
def test_readers_never_see_half_an_update(neighbors, rng):
    x, y, at = rng.random((500, 2)), rng.normal(size=500), rng.random((5, 2))
    model, read, finished = new_model(window=40, neighbors=neighbors), [], threading.Event()
    model.observe(x[:40], y[:40])

    def keep_reading():
        while not finished.wait(0.002):
            snapshot = model.snapshot()
            read.append((snapshot.ids, snapshot.predict(at), snapshot.cross_validate()))

    readers = [threading.Thread(target=keep_reading) for _ in range(2)]
    for reader in readers:
        reader.start()
    for i in range(40, 500):
        model.observe(x[i : i + 1], y[i : i + 1])
    finished.set()
    for reader in readers:
        reader.join()
    assert len({prediction.version for _, prediction, _ in read}) > 5
    for ids, prediction, left_out in read[:: len(read) // 30 + 1]:
        dense.assert_matches(prediction, dense.krige_nearest(KERNEL, x[ids], y[ids], at, neighbors or 40, 0.05))
        assert left_out.mean[0] == pytest.approx(
            dense.krige_nearest(KERNEL, x[ids[1:]], y[ids[1:]], x[ids[:1]], neighbors or 40, 0.05)[0][0]
        )
