import numpy as np
import pytest
from scipy.interpolate import CubicSpline

import onlinekrig as ok


@pytest.mark.parametrize("dimensions", [2, 3])
def test_an_open_curve_is_the_natural_spline_on_chord_length(dimensions, rng):
    points, t = rng.normal(size=(12, dimensions)), np.linspace(0, 1, 50)
    along = np.concatenate([[0], np.cumsum(np.linalg.norm(np.diff(points, axis=0), axis=1))])
    spline, curve = CubicSpline(along / along[-1], points, bc_type="natural"), ok.Curve(points)
    np.testing.assert_allclose(curve(t), spline(t), atol=1e-9)
    np.testing.assert_allclose(curve.tangent(t), spline(t, 1), atol=1e-7)
    assert curve(0.5).shape == (dimensions,)


@pytest.mark.parametrize(("jitter", "tolerance"), [(0, 1e-10), (0.15, 1e-2)])
def test_points_on_a_circle_give_the_circle(jitter, tolerance, rng):
    angles = np.arange(10) * np.pi / 5 + rng.uniform(-jitter, jitter, 10)
    curve = ok.Curve([500, 900] + 2 * np.column_stack([np.cos(angles), np.sin(angles)]), closed=True)
    np.testing.assert_allclose(np.linalg.norm(curve(np.linspace(0, 1, 99)) - [500, 900], axis=1), 2, atol=tolerance)


def test_a_closed_curve_meets_its_points_and_is_smooth_at_the_seam(rng):
    points = rng.normal(size=(7, 3))
    curve = ok.Curve(np.vstack([points, points[:1]]), closed=True)
    np.testing.assert_allclose(curve(curve.knots[:7]), points, atol=1e-10)
    leaving, arriving = (curve(1e-7) - curve(0)) / 1e-7, (curve(1) - curve(1 - 1e-7)) / 1e-7
    np.testing.assert_allclose([leaving, arriving], [curve.tangent(0)] * 2, atol=1e-3)


def test_smoothing_brings_a_noisy_outline_closer_to_the_truth(rng):
    angles = np.linspace(0, 2 * np.pi, 40, endpoint=False)
    points = np.column_stack([np.cos(angles), np.sin(angles)]) + rng.normal(0, 0.03, (40, 2))
    rough, smooth = (
        np.linalg.norm(ok.Curve(points, closed=True, smoothing=s)(angles / 7), axis=1).std() for s in (0, 1)
    )
    assert smooth < rough / 1.5


@pytest.mark.parametrize(
    ("points", "message"), [([[0, 0], [0, 0]], "2 different"), ([[0, 0], [1, np.nan]], "row 1"), ([1, 2], "shape")]
)
def test_bad_points_are_refused(points, message):
    with pytest.raises(ok.InputError, match=message):
        ok.Curve(points)
