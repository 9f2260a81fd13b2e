"""Responses in degrees that wrap at 360."""

import numpy as np
import pytest
from matplotlib.collections import QuadMesh

import dense
import onlinekrig as ok
from onlinekrig.field.angles import RADIUS, Compass
from onlinekrig.inference.portable import latent_of, prediction_from

GIVEN = {"covariance": ok.Matern(1.5, 2000.0, 0.5), "noise": 25.0}
AT = np.random.default_rng(1).random((300, 2))


def around_north(x):
    return 80 * x[:, 0] - 40 + 10 * np.sin(5 * x[:, 1])


def vortex(x):
    return np.degrees(np.arctan2(x[:, 1] - 0.45, x[:, 0] - 0.55)) + 90


def two_turns(x):
    return 700 * x[:, 0] + 100 * np.sin(4 * x[:, 1])


def valley(x):
    return 30 + 180 * (x[:, 0] > 0.5)


def apart(first, second):
    return np.abs(np.angle(np.exp(1j * np.radians(first - second)), deg=True))


def readings(field, count=80, noise=5.0):
    rng = np.random.default_rng(0)
    x = rng.random((count, 2))
    return x, (field(x) + rng.normal(0, noise, count)) % 360


def fitted(x, y, **options):
    model = ok.Model(["x", "y"], "wind", transform="angle", **options)
    model.observe(x, y)
    return model


@pytest.mark.parametrize(
    ("field", "noise", "typical_error"),
    [(around_north, 2, 1.5), (around_north, 35, 10), (vortex, 5, 5), (two_turns, 5, 7), (valley, 5, 7)],
)
def test_default_fits_are_near_and_their_intervals_hold(field, noise, typical_error):
    model = fitted(*readings(field, noise=noise))
    predicted = model.predict(AT)
    lower, upper = predicted.interval()
    assert np.median(apart(predicted.mean, field(AT))) < typical_error
    assert np.mean((field(AT) - lower) % 360 <= upper - lower) > 0.88
    assert np.median(predicted.std) < 3 * typical_error
    assert (predicted.mean >= 0).all() and (predicted.mean < 360).all()


@pytest.mark.parametrize("neighbors", [None, 80])
def test_the_mean_is_the_direction_of_the_kriged_unit_vector(neighbors):
    x, y = readings(vortex)
    sine, cosine = (
        dense.krige(dense.matern(1.5, 2000.0, 0.5), x, part(np.radians(y)), AT, 25.0, dense.constant)[0]
        for part in (np.sin, np.cos)
    )
    predicted = fitted(x, y, neighbors=neighbors, drift=0, **GIVEN).predict(AT)
    assert apart(predicted.mean, np.degrees(np.arctan2(sine, cosine))).max() < 1e-6


@pytest.mark.parametrize("error", [2.0, 20.0, 60.0, 200.0])
def test_the_variance_is_that_of_the_direction_of_an_uncertain_vector(error):
    vectors = 30 + error * np.random.default_rng(0).normal(size=(200_000, 2)) @ [1, 1j]
    mean_cosine = np.cos(np.angle(vectors)).mean()
    variance = Compass.plain((True,)).variances(np.zeros(1, int), np.zeros(1), np.full(1, 30.0), np.full(1, error**2))
    assert variance[0] == pytest.approx(-2 * np.log(mean_cosine) * RADIUS**2, rel=0.02)


def test_neither_the_range_nor_the_place_of_north_matters():
    x, y = readings(around_north, 40)
    plain = fitted(x, y).predict(AT)
    for turned_by, given in ((0, (y + 180) % 360 - 180), (0, y + 720), (140, (y + 140) % 360)):
        other = fitted(x, given).predict(AT)
        assert apart(other.mean, plain.mean + turned_by).max() < 0.01
        np.testing.assert_allclose(other.std, plain.std, rtol=0.01)


@pytest.mark.parametrize("options", [{}, {"neighbors": 20}, {"window": 40}])
def test_a_vane_that_keeps_veering_is_followed_online(options):
    times = np.arange(150.0)
    vane = (300 + 9 * times + np.random.default_rng(0).normal(0, 3, 150)) % 360
    model = ok.Model(["t"], "wind", time="t", transform="angle", **options)
    seen = [model.observe(times[first : first + 10], vane[first : first + 10]) for first in range(0, 150, 10)]
    forecast, score = (np.concatenate([getattr(each, name) for each in seen[5:]]) for name in ("forecast", "score"))
    assert np.median(apart(forecast, vane[50:])) < 10 and np.abs(score).max() < 4
    assert apart(model.predict([140.5]).mean, 300 + 9 * 140.5) < 5


def test_many_readings_switch_engine_and_back(early_switch):
    x, y = readings(vortex, 500)
    model = fitted(x[:250], y[:250], **GIVEN)
    before = model.predict(AT)
    seen = model.observe(x[250:], y[250:])
    exact = fitted(x, y, neighbors=None, **GIVEN)
    assert model.engine == "local"
    assert np.quantile(apart(model.predict(AT).mean, exact.predict(AT).mean), 0.95) < 1
    assert np.median(apart(model.cross_validate().mean, y)) < 5
    assert np.median(apart(model.simulate(AT, seed=0, method="spectral")[0], vortex(AT))) < 8
    assert np.median(apart(model.simulate(AT, seed=0, method="sequential")[0], vortex(AT))) < 8
    model.forget(seen.ids)
    assert model.engine == "exact" and apart(model.predict(AT).mean, before.mean).max() < 1e-6


def test_replicates_on_both_sides_of_north_are_pooled_and_taken_back():
    model = ok.Model(["x"], transform="angle", covariance=ok.Gaussian(100.0, 1.0), noise=4.0)
    ids = np.concatenate([model.observe([0.0], [each]).ids for each in (358, 2, 360, 0, 330, 30)])
    assert apart(model.predict([0.0]).mean, 0) < 0.01
    model.forget(ids[[1, 2, 3, 4, 5]])
    assert model.predict([0.0]).mean == pytest.approx(358)
    model.correct(ids[:1], [-170])
    assert model.predict([0.0]).mean == pytest.approx(190)


def test_exact_readings_conflict_only_if_their_directions_differ():
    model = ok.Model(["x"], transform="angle", covariance=ok.Gaussian(100.0, 1.0), noise=0)
    model.observe([0.0, 0.0, 1.0], [0, 360, 20])
    with pytest.raises(ok.InputError, match=r"conflicts with the observation with id 2 \(20\)"):
        model.observe([1.0], [200])


def test_a_steady_direction_has_no_variance_yet_and_an_unknown_one_takes_most_of_the_circle():
    steady = fitted(AT[:20], np.full(20, 350.0)).predict(AT[20:22])
    assert steady.mean == pytest.approx(350) and np.isinf(steady.std).all()
    lower, upper = fitted(*readings(vortex), **GIVEN).predict([[50, 50]]).interval(0.9)
    assert 250 < upper - lower <= 0.9 * 360 + 1e-9


def test_robust_finds_a_reversed_reading_and_no_other():
    x, y = readings(lambda x: around_north(x) / 4 + 6, 60, noise=2)
    y[7] = (y[7] + 180) % 360
    model = fitted(x, y, robust=True)
    assert model.outliers.tolist() == [7]
    assert apart(model.predict(x[7:8]).mean, around_north(x[7:8]) / 4 + 6) < 3


@pytest.mark.parametrize("field", [around_north, vortex])
def test_the_offsets_of_instruments_are_turns(field):
    x, y = readings(field, 120, noise=2)
    vane = np.arange(120) % 4
    model = ok.Model(["x", "y"], "wind", transform="angle", sensor="vane")
    model.observe({"x": x[:, 0], "y": x[:, 1], "vane": vane, "wind": (y + 20 * (vane == 2)) % 360})
    offsets = model.sensors()["offset"].to_numpy()
    np.testing.assert_allclose(offsets - np.median(offsets), [0, 0, 20, 0], atol=3)


@pytest.mark.parametrize(("field", "fault", "onset"), [(around_north, 90, 55), (around_north, 180, 0), (vortex, 0, 0)])
def test_a_network_that_veers_through_north_has_only_its_true_fault(field, fault, onset):
    rng = np.random.default_rng(0)
    places = rng.random((16, 2))
    covariance = ok.Matern(1.5, 2000.0, [3.0, 3.0, 10.0])
    model = ok.Model(
        ["x", "y", "t"], "wind", time="t", transform="angle", sensor="vane", covariance=covariance, noise=4
    )
    for hour in range(70):
        wind = field(places) + 11 * hour + rng.normal(0, 2, 16)
        wind[5] += fault * (hour >= onset)
        table = {"x": places[:, 0], "y": places[:, 1], "t": np.full(16, float(hour)), "vane": np.arange(16)}
        model.observe(table | {"wind": wind % 360})
    assert np.flatnonzero(model.sensors()["status"] != "ok").tolist() == ([5] if fault else [])
    assert apart(model.predict([[*places[5], 69]]).mean, field(places)[5] + 11 * 69) < 8


def test_beside_other_responses_and_through_a_file(tmp_path):
    x, y = readings(vortex, 50)
    speed = np.exp(1 + x[:, 0] + np.random.default_rng(2).normal(0, 0.05, 50))
    model = ok.Model(["x", "y"], ["speed", "wind"], transform=["log", "angle"])
    model.observe(x, np.column_stack([speed, y]))
    predicted = model.predict(AT)
    assert np.median(apart(predicted.mean[:, 1], vortex(AT))) < 6
    np.testing.assert_allclose(predicted.mean[:, 0], np.exp(1 + AT[:, 0]), rtol=0.1)
    assert np.isnan(predicted.exceedance(4)).all(axis=0).tolist() == [False, True]
    assert np.isnan(model.drift_estimate().coefficients).all(axis=0).tolist() == [False, True]
    model.save(tmp_path / "model.krig")
    np.testing.assert_allclose(ok.load(tmp_path / "model.krig").predict(AT).interval(), predicted.interval(), atol=1e-5)


def test_a_client_gets_the_same_arcs():
    predicted = fitted(*readings(vortex), **GIVEN).predict([[0.5, 0.1], [50, 50]])
    answer = {"mean": predicted.mean, "std": predicted.std, "status": predicted.status, "version": 1}
    rebuilt = prediction_from(answer | {"latent": latent_of(predicted, (2,))}, ("wind",))
    np.testing.assert_allclose(rebuilt.interval(), predicted.interval())


def test_the_report_measures_errors_the_shorter_way_round():
    model = fitted(*readings(around_north))
    report = model.report()
    summary = report.cross_validation["wind"]
    assert 4 < summary["rmse"] < 7 and summary["skill"] > 0.9 and summary["coverage"] > 0.9
    assert report.importance["x"] > 0.8 and not [text for text in report.warnings if "bound" not in text]
    assert model.variogram().semivariance[0] < 100


@pytest.mark.parametrize("method", ["cholesky", "spectral"])
def test_realizations_scatter_as_predicted(method):
    model, at = fitted(*readings(vortex, 40), **GIVEN), AT[:20]
    predicted, fields = model.predict(at), model.simulate(at, 200, seed=0, method=method)
    assert (fields >= 0).all() and (fields < 360).all()
    spread = np.sqrt(np.mean(apart(fields, predicted.mean) ** 2, axis=0))
    assert np.median(spread / predicted.std) == pytest.approx(1, abs=0.15)


def test_a_map_follows_a_change_that_leaves_the_sine_alone(tmp_path):
    model, grid = fitted(AT[:30], np.full(30, 60.0), neighbors=10, **GIVEN), ok.Grid({"x": (0, 1, 4), "y": (0, 1, 3)})
    assert ok.predict_grid(model, grid, tmp_path / "map")["mean"].values == pytest.approx(60)
    model.correct(model.ids, np.full(30, 120.0))
    assert ok.predict_grid(model, grid, tmp_path / "map", update=True)["mean"].values == pytest.approx(120)
    with pytest.raises(ok.InputError, match="no exceedance"):
        ok.predict_grid(model, grid, tmp_path / "other", layers=["exceedance:10"])


def test_pictures_wrap():
    panel = fitted(*readings(around_north, 20), **GIVEN).plot().axes[0]
    (mesh,) = [each for each in panel.collections if isinstance(each, QuadMesh)]
    assert mesh.get_clim() == (0, 360) and mesh.cmap.name == "twilight"
    series = ok.Model(["t"], transform="angle", covariance=ok.Gaussian(2000.0, 8.0), noise=1.0)
    series.observe(np.arange(40.0), np.arange(40) * 20 % 360)
    curves = [line.get_ydata() for line in series.plot().axes[0].lines if line.get_color() == "C0"]
    assert curves and all(np.nanmax(np.abs(np.diff(curve)), initial=0) < 30 for curve in curves)


@pytest.mark.parametrize(
    ("use", "words"),
    [
        (lambda model: model.predict(AT).exceedance(10), "no exceedance"),
        (lambda model: model.predict(ok.Derivative(AT, "x")), "no slopes"),
        (lambda model: model.drift_estimate(), "no coefficients"),
        (lambda model: model.observe(AT[:1], ["<5"]), "cannot be below or above"),
        (lambda model: model.observe(AT[:1], [1e20]), "too large for an angle"),
        (lambda model: fitted(AT, AT[:, 0], drift=None), "mean direction"),
        (lambda model: fitted(AT, AT[:, 0], method="nonnegative"), "no order"),
        (lambda model: fitted(AT, AT[:, 0], bounds=ok.Bound(lower=0)), "not with a transform"),
        (lambda model: ok.Forecaster("wind", transform="angle"), "would not wrap"),
    ],
)
def test_what_an_angle_cannot_mean_is_refused(use, words):
    with pytest.raises(ok.InputError, match=words):
        use(fitted(*readings(vortex, 10), **GIVEN))
