from datetime import UTC, datetime

import numpy as np
import pandas as pd
import pytest

import dense
import linear
import onlinekrig as ok
from linear import both_feeds, feed, gaussian, line, plane


def test_one_instant_is_the_same_in_every_spelling(neighbors, rng):
    """The readings span the night when Berlin's clocks go forward."""
    times = pd.date_range("2024-03-30 20:00", periods=12, freq="h", tz="Europe/Berlin")
    y = rng.normal(size=12)
    model = line(ok.Matern(1.5, 1, "2h"), neighbors, 0.1, drift=1, timezone="Europe/Berlin")
    model.observe(pd.DataFrame({"u": times[:6], "y": y[:6]}))
    for time, value in zip(times[6:].tz_localize(None), y[6:], strict=True):
        model.observe({"u": [time.isoformat()]}, [value])
    hours = np.arange(12.0)[:, None]
    expected = dense.krige(dense.matern(1.5, 1, 2), hours, y, np.array([[7.5]]), 0.1, dense.linear)
    for spelling in [
        "2024-03-31T02:30Z",
        "2024-03-31 04:30",
        "2024-03-30T21:30-05:00",
        datetime(2024, 3, 31, 2, 30, tzinfo=UTC),
        np.datetime64("2024-03-31T04:30"),
        pd.Timestamp("2024-03-31 11:30", tz="Asia/Tokyo"),
    ]:
        dense.assert_matches(model.predict({"u": [spelling]}), expected)
    for unclear in ("2024-03-31 02:30", "2024-10-27 02:30"):
        with pytest.raises(ok.InputError, match="clock change"):
            model.predict({"u": [unclear]})


def test_slopes_and_integrals_over_time_are_in_seconds(neighbors):
    times = pd.date_range("2024-01-01", periods=5, freq="h", tz="UTC")
    model = feed(line(ok.Power(3, 1, "1h"), neighbors), {"u": times}, np.arange(5.0))
    start, end = {"u": times[:1]}, {"u": times[-1:]}
    np.testing.assert_allclose(model.predict_mean(ok.Derivative(end, "u")), 1 / 3600)
    np.testing.assert_allclose(model.predict_mean(ok.Block(start, end, integral=True)), 8 * 3600)


@both_feeds
@pytest.mark.parametrize(
    ("covariance", "kernel", "drift"),
    [
        (ok.Matern(1.5, 1, 900), dense.matern(1.5, 1, 900), dense.constant),
        (ok.Power(3, 1e-9, 1), linear.power(3, 1e-9), lambda z: dense.linear(z / 6000)),
    ],
)
def test_longitude_and_latitude_have_no_seam(covariance, kernel, drift, streamed, neighbors, rng):
    x, y = rng.uniform([150, 55], [210, 89], (15, 2)), rng.normal(size=15)
    at = np.array([[180.0, 70], [-180, 70], [0, 90], [77, 90], [-170, 60]])
    wrapped = np.column_stack([(x[:, 0] + 180) % 360 - 180, x[:, 1]])
    model = feed(plane(covariance, neighbors, 0.1, lonlat=("u", "v")), wrapped, y, streamed)
    expected = dense.krige(kernel, linear.on_sphere(x), y, linear.on_sphere(at), 0.1, drift)
    dense.assert_matches(model.predict(at), expected, 1e-7)


@pytest.mark.parametrize("drift", [["1"], ["1", "v"]], ids=["one mean", "a mean for each"])
@pytest.mark.parametrize("declared", [None, {"v": ["clay", "sand", "peat"]}], ids=["found", "given"])
def test_levels_are_equally_far_and_may_come_late(drift, declared, neighbors, rng):
    u, y, level = rng.random(15), rng.normal(size=15), np.arange(15) // 5
    names = np.array(["clay", "sand", "peat"])[level]
    model = plane(ok.Gaussian(1, [0.3, 1.2]), neighbors, 0.1, drift=drift, categories=declared)
    for i in range(15):
        model.observe([{"u": u[i], "v": names[i], "y": y[i]}])
    corners = np.column_stack([u / 0.3, np.eye(3)[level] / 1.2 / np.sqrt(2)])
    basis = dense.constant if len(drift) == 1 else lambda p: p[:, 1:]
    expected = dense.krige(gaussian(1, 1), corners, y, corners, 0.1, basis)
    dense.assert_matches(model.predict({"u": u, "v": names}), expected)


def test_unseen_levels_are_new_or_refused(neighbors):
    rows = {"u": [0.0, 0.0], "v": ["clay", "sand"], "y": [1.0, 3.0]}
    free = feed(plane(ok.Gaussian(1, 1), neighbors), rows, None)
    np.testing.assert_allclose(free.predict_mean({"u": [0.0], "v": ["peat"]}), 2)
    closed = feed(plane(ok.Gaussian(1, 1), neighbors, categories={"v": rows["v"]}), rows, None)
    with pytest.raises(ok.InputError, match="peat"):
        closed.predict({"u": [0.0], "v": ["peat"]})


@both_feeds
def test_periodic_is_its_formula(streamed, neighbors, rng):
    x, y, at = 20 * rng.random((15, 1)), rng.normal(size=15), np.array([[1.0], [3001.0], [2.2]])
    model = feed(line(ok.Periodic(3, 2, 0.8), neighbors, 0.1), x, y, streamed)

    def kernel(a, b):
        return 2 * np.exp(-2 * np.sin(np.pi * (a - b.T) / 3) ** 2 / 0.64)

    dense.assert_matches(model.predict(at), dense.krige(kernel, x, y, at, 0.1))


@pytest.mark.parametrize("steered", [False, True])
@pytest.mark.parametrize("period", [2.3, 7.0, 24.0])
def test_the_period_is_estimated(period, steered, rng):
    def truth(t):
        return np.exp(np.sin(2 * np.pi * t / period))

    t, later = rng.uniform(0, 100, 120), np.linspace(100, 130, 20)
    covariance = ok.Periodic(ok.Estimate(bounds=(period / 1.5, period * 1.4)) if steered else None)
    model = feed(line(covariance, None, None), t, truth(t) + 0.1 * rng.normal(size=120))
    assert model.covariance.period == pytest.approx(period, rel=0.01)
    np.testing.assert_allclose(model.predict_mean(later), truth(later), atol=0.25)


@pytest.mark.parametrize(("family", "d"), [(ok.Spherical, 3), (ok.Cubic, 3), (ok.Wendland, 6)])
def test_compact_families_are_positive_definite_and_end(family, d, neighbors, rng):
    x, y = rng.random((60, d)), rng.normal(size=60)
    factors = list("abcdef"[:d])
    model = ok.Model(factors, covariance=family(2, 1), drift=None, noise=0, neighbors=neighbors)
    assert (model.observe(x, y).std > 0).all()
    assert model.regularization == 0
    dense.assert_matches(model.predict(x[:5]), (y[:5], np.zeros(5)))
    dense.assert_matches(model.predict(np.eye(1, d) * 2), ([0], [2]), 1e-14)


@pytest.mark.parametrize(
    ("covariance", "options", "cause"),
    [
        (ok.Spherical(), {}, "Spherical is not positive definite in 4"),
        (ok.Cubic(on=["a", "b", "c"]), {"lonlat": ("a", "b")}, "Cubic is not positive definite"),
        (ok.Wendland(), {"categories": ["a"]}, "Wendland .* category"),
        (ok.Periodic(), {}, "Periodic acts on one"),
        (ok.Gaussian(on=["a"]), {"lonlat": ("a", "b")}, "together"),
        (ok.Gaussian(1, [1, 2, 1, 1]), {"lonlat": ("a", "b")}, "share one scale"),
        (ok.Gaussian(angle=30), {"lonlat": ("a", "b")}, "angle"),
        (ok.Gaussian(), {"timezone": "Europe/Nowhere"}, "time zone"),
    ],
)
def test_impossible_factors_are_refused_by_name(covariance, options, cause):
    with pytest.raises(ok.InputError, match=cause):
        ok.Model(list("abcd"), covariance=covariance, **options)
