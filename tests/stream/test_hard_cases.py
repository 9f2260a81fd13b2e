"""Inputs that break other kriging tools."""

import numpy as np
import pytest

import dense
import onlinekrig as ok
from onlinekrig import Status
from onlinekrig.stream import changes

FIXED = ok.Matern(2.5, 1, 0.3)


@pytest.mark.parametrize("gap", [0, 1e-10])
def test_replicates_count_fully_with_noise(gap, neighbors):
    x, y, at = (np.array([[0], [0.5], [0.5 + gap], [1]]), np.array([0, 1, 1.2, 0]), np.array([[0.3], [0.5]]))
    model = ok.Model(["x"], covariance=FIXED, noise=0.01, neighbors=neighbors)
    model.observe(x, y)
    dense.assert_matches(model.predict(at), dense.krige(dense.matern(2.5, 1, 0.3), x, y, at, 0.01))


@pytest.mark.filterwarnings("ignore::onlinekrig.KrigingWarning")
@pytest.mark.parametrize("covariance", [FIXED, ok.Exponential(1, 0.05), ok.Matern(2.5)])
@pytest.mark.parametrize("gap", [0, 1e-10])
def test_without_noise_an_equal_value_is_accepted_and_a_conflict_refused(gap, covariance, neighbors):
    model = ok.Model(["x"], covariance=covariance, noise=0, neighbors=neighbors)
    with pytest.raises(ok.InputError, match=r"row 2 \(1.2\) conflicts with row 1 \(1\)"):
        model.observe([0, 0.5, 0.5 + gap, 1], [0, 1, 1.2, 0])
    model.observe([0, 0.5, 0.5 + gap, 1], [0, 1, 1, 0])
    for _ in range(2):  # before and after the fit
        with pytest.raises(ok.InputError, match=r"row 0 .* id [12]"):
            model.observe([0.5 - gap], [1.2])
        np.testing.assert_allclose(model.predict([0.5, 1]).mean, [1, 0], atol=1e-6)
    assert len(model) == 4


@pytest.mark.parametrize("variance", [1e-20, 1, 1e20])
@pytest.mark.parametrize("batch", [50, 1])
def test_a_singular_matrix_gets_a_small_relative_jitter_that_is_reported(variance, batch, neighbors, recwarn):
    x, at, size = np.linspace(0, 1, 50), np.linspace(0, 1, 77), np.sqrt(variance)
    model = ok.Model(["x"], covariance=ok.Gaussian(variance, 1), noise=0, neighbors=neighbors)
    for rows in np.split(x, 50 // batch):
        model.observe(rows, size * np.sin(2 * rows))
    predicted = model.predict(at)
    np.testing.assert_allclose(predicted.mean / size, np.sin(2 * at), atol=1e-5)
    assert (predicted.status == Status.REGULARIZED).all()
    assert (predicted.std / size < 1e-5).all()
    if neighbors is None:
        assert 0 < model.regularization <= 1e-12
        assert recwarn.pop(ok.KrigingWarning)


def test_the_jitter_goes_when_its_cause_is_forgotten():
    model = ok.Model(["x"], covariance=ok.Gaussian(1, 0.2), noise=0)
    with pytest.warns(ok.KrigingWarning, match="singular"):
        model.observe([0, 1e-9, 0.5, 1], [1, 1, 2, 3])
    model.forget([1])
    assert model.regularization == 0


def test_variances_are_right_when_the_scale_dwarfs_the_data(neighbors):
    x, at = np.linspace(0, 1, 12), np.linspace(0, 1, 30)
    model = ok.Model(["x"], covariance=ok.Gaussian(1e4, 100), noise=1e-5, drift=None, neighbors=neighbors)
    model.observe(x, x)

    def features(t):  # the Gaussian's Taylor features, which lose no digits
        return (
            100
            * np.exp(-((t[:, None] / 100) ** 2) / 2)
            * (t[:, None] / 100) ** np.arange(5)
            / np.sqrt([1, 1, 2, 6, 24])
        )

    upper = np.linalg.qr(np.vstack([features(x) / np.sqrt(1e-5), np.eye(5)]), mode="r")
    np.testing.assert_allclose(
        model.predict(at).variance, (np.linalg.solve(upper.T, features(at).T) ** 2).sum(axis=0), rtol=1e-4
    )


@pytest.mark.parametrize("covariance", [ok.Matern(1.5, 1, 2), ok.Matern(1.5), ok.Power(3, 1, 1)])
@pytest.mark.parametrize(("step", "offset"), [(1.0, [1.7e9]), (0.0625, [612_000, 5_757_000])])
def test_large_offsets_change_nothing(step, offset, covariance, neighbors, rng):
    x = step * np.indices((10, 3)[: len(offset)]).reshape(len(offset), -1).T
    y, results = np.sin(x.sum(axis=1) / step) + rng.normal(0, 0.1, len(x)), []
    for shift in (0, np.array(offset)):
        model = ok.Model(["a", "b"][: len(offset)], covariance=covariance, noise=0.01, drift=2, neighbors=neighbors)
        model.observe(x[:1] + shift, y[:1])
        model.observe(x[1:] + shift, y[1:])
        results.append(model.predict(x + step / 4 + shift))
    dense.assert_matches(*results, 1e-7)


@pytest.mark.parametrize(("length", "size"), [(1000, 1), (1, 1e-9), (0.001, 1e9)])
def test_units_rescale_the_fit_the_prediction_and_the_slope(length, size, neighbors, rng):
    x, at = rng.random((40, 2)), rng.random((9, 2))
    y, results = np.sin(4 * x[:, 0]) + x[:, 1] ** 2 + rng.normal(0, 0.02, 40), []
    for unit, gain in ((1, 1), (length, size)):
        model = ok.Model(["a", "b"], neighbors=neighbors)
        model.observe(x * unit, y * gain)
        value, slope = model.predict(at * unit), model.predict(ok.Derivative(at * unit, "a"))
        results.append(np.array([value.mean, value.std, slope.mean * unit, slope.std * unit]) / gain)
    np.testing.assert_allclose(*results, rtol=2e-3, atol=1e-4)


@pytest.mark.parametrize("covariance", [FIXED, None])
def test_too_few_points_and_a_constant_factor_give_a_status_and_recover(covariance, neighbors, rng):
    model = ok.Model(["a", "b"], covariance=covariance, noise=1e-4, drift=1, neighbors=neighbors)
    at = np.array([[0.4, 0.5], [0.4, 0.9]])
    assert (model.predict(at).status == Status.EMPTY).all()
    model.observe([[0.0, 0.5]], [2.0])
    assert model.predict(at).mean.tolist() == [2, 2]
    assert (model.predict(at).status & Status.DRIFT_LOWERED).all()
    for a in (1.0, 0.5, 0.2, 0.7):
        model.observe([[a, 0.5]], [2 + np.sin(a)])
        assert (model.predict(at).status & Status.DRIFT_LOWERED).tolist() == [0, Status.DRIFT_LOWERED]
    x = rng.random((30, 2))
    model.observe(x, 2 + np.sin(x[:, 0]) + x[:, 1] - 0.5)
    assert not model.predict(at).status.any()
    np.testing.assert_allclose(model.predict(at).mean, 2 + np.sin(0.4) + np.array([0, 0.4]), atol=0.02)


@pytest.mark.parametrize("refit", [ok.RefitPolicy(), None])
def test_a_stuck_sensor_has_no_variance_yet_and_recovers(refit, neighbors):
    model = ok.Model(["t"], neighbors=neighbors, refit=refit)
    for t in range(10):
        model.observe([t], [4.2])
        stuck = model.predict([3.5, 20])
        np.testing.assert_allclose(stuck.mean, 4.2)
        assert (stuck.status == Status.VARIANCE_UNKNOWN).all()
        assert np.isinf(stuck.std).all()
    model.observe([10], [5.0])
    assert not model.predict([9.5]).status.any()
    assert 0 < model.predict([20]).std[0] < 10


@pytest.mark.parametrize(
    ("x", "y", "message"),
    [
        ([[0, 1], [np.nan, 2], [3, 3]], [1, 2, 3], "row 1: a is nan"),
        ([[0, 1], [1, 2], [3, np.inf]], [1, 2, 3], "row 2: b is inf"),
        ([[0, 1], [1, 2], [3, 3]], [1, -np.inf, 3], "row 1: y is -inf"),
        ([[0, 1, 3], [1, 2, 3]], [1, 2, 3], r"shape \(2, 3\), not \(n, 2\)"),
        ([[0, 1], [1, "two"]], [1, 2], "row 1: b = 'two'"),
        ([[0, 1], [1, 2]], [1, 2, 3], "y has shape"),
        ({"a": [1], "B": [2]}, [1], "did you mean 'B'"),
    ],
)
def test_bad_rows_are_refused_by_number_before_anything_changes(x, y, message, neighbors):
    model = ok.Model(["a", "b"], covariance=FIXED, noise=0.1, neighbors=neighbors)
    model.observe([[5, 5]], [1])
    with pytest.raises(ok.InputError, match=message):
        model.observe(x, y)
    assert (len(model), model.version) == (1, 1)


def test_a_missing_response_is_skipped_and_counted(neighbors):
    model = ok.Model(["a"], covariance=FIXED, noise=0.1, neighbors=neighbors)
    seen = model.observe([0, 1, 2], [1, np.nan, 3])
    assert (seen.ids.tolist(), seen.skipped, model.skipped, len(model)) == ([0, -1, 1], 1, 1, 2)
    model.forget(seen.ids)
    assert len(model) == 0


@pytest.mark.parametrize("neighbors", [None, 6])
@pytest.mark.parametrize("latitudes", [(-2, 2), (88, 90)])
def test_one_chordal_metric_across_the_date_line_and_the_pole(latitudes, neighbors, rng):
    width = 180 if latitudes[0] > 0 else 3
    x = np.column_stack([180 + rng.uniform(-width, width, 50), rng.uniform(*latitudes, 50)])
    lon, lat = np.radians(x).T
    sphere = 6371.0088 * np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    y, wrapped = rng.normal(size=40), x - [360, 0] * (x[:, :1] > 180)
    model = ok.Model(
        ["lon", "lat"], covariance=ok.Exponential(1, 200), noise=0.1, lonlat=("lon", "lat"), neighbors=neighbors
    )
    model.observe(wrapped[:40], y)
    dense.assert_matches(
        model.predict(x[40:]),
        dense.krige_nearest(dense.matern(0.5, 1, 200), sphere[:40], y, sphere[40:], neighbors or 40, 0.1),
    )


def test_a_drift_sees_the_users_coordinates_under_rotated_anisotropy(neighbors, rng):
    x = rng.random((30, 2)) * 10
    model = ok.Model(
        ["x", "y"], "z", covariance=ok.Exponential(1, [10, 1], 30), noise=0, drift=["1", "x"], neighbors=neighbors
    )
    model.observe(x, 3 + 2 * x[:, 0])
    np.testing.assert_allclose(model.predict([[100, -50]]).mean, 203)


def test_600_000_points_are_local_and_the_exact_engine_refuses_early(rng):
    x = rng.random((600_000, 2))
    for covariance in (FIXED, None):
        with pytest.raises(ok.InputError, match=r"1,440.0 GB"):
            ok.Model(["a", "b"], covariance=covariance, noise=0.1, neighbors=None).observe(x, x[:, 0])
    model = ok.Model(["a", "b"], covariance=FIXED, noise=0.1)
    model.observe(x, x[:, 0])
    assert model.predict([[0.25, 0.5]]).mean[0] == pytest.approx(0.25, abs=0.01)


def test_the_late_scores_of_a_bulk_load_are_those_of_a_stream(rng):
    x = rng.random((5000, 2))
    bulk, stream = (ok.Model(["a", "b"], covariance=FIXED, noise=0.1, neighbors=8) for _ in range(2))
    eager = changes.observe(*changes.check(bulk._state, x, x[:, 0]), eager=True)[1]
    seen = bulk.observe(x, x[:, 0])
    bulk.observe(x[:50] + 0.01, x[:50, 1])
    streamed = [stream.observe(part, part[:, 0]).score for part in np.split(x, 5)]
    np.testing.assert_allclose(seen.score, np.concatenate(streamed), atol=1e-9)
    np.testing.assert_allclose(eager[2].ravel(), seen.score, atol=1e-9)
    assert len(bulk) == 5050


def test_survey_lines_lower_the_drift_or_widen_the_search_and_say_so():
    x = np.array([(a, b) for b in (0.0, 10.0) for a in np.arange(0, 1, 0.1)])
    at, y = np.array([[0.45, 0], [0.45, 2]]), x[:, 0] + x[:, 1]
    lowered = ok.Model(["a", "b"], covariance=ok.Exponential(1, 3), noise=0, drift=1, neighbors=6)
    widened = ok.Model(["a", "b"], covariance=ok.Power(2, 1, 1), noise=0, neighbors=6)
    for model, flag, off_line in ((lowered, Status.DRIFT_LOWERED, 0.45), (widened, Status.WIDENED, 2.45)):
        model.observe(x, y)
        assert model.predict(at).status.tolist() == [0, flag]
        np.testing.assert_allclose(model.predict(at).mean, [0.45, off_line])


def test_a_covariate_constant_among_the_neighbours_lowers_the_drift():
    a = np.arange(40.0)
    model = ok.Model(["a", "w"], covariance=ok.Exponential(1, 3, on="a"), noise=0, drift=["1", "w"], neighbors=6)
    model.observe(np.column_stack([a, a >= 20]), 5.0 * (a >= 20))
    predicted = model.predict([[3.2, 0], [3.2, 0.5], [19.5, 0.5]])
    assert predicted.status.tolist() == [0, Status.DRIFT_LOWERED, 0]
    np.testing.assert_allclose(predicted.mean, [0, 0, 2.5], atol=1e-12)
