"""Intervals for readings on lines, tracks and contours."""

import numpy as np
import pytest
from numpy.random import default_rng

import dense
import onlinekrig as ok
from onlinekrig.fitting.clusters import find_clusters
from onlinekrig.model import fitted_state_of


def random_field(seed, scale):
    """A Matérn 3/2 field of variance one, as a sum of waves."""
    rng = default_rng(seed)
    waves = rng.normal(size=(400, 2)) / np.sqrt(rng.chisquare(3, (400, 1)) / 3) / scale
    phases = rng.random(400) * 2 * np.pi
    return lambda points: np.sqrt(2 / 400) * np.cos(points @ waves.T + phases).sum(1)


def fitted(points, values, line=None):
    model = ok.Model(["x", "y"], "v", sensor=None if line is None else "line")
    model.observe({"x": points[:, 0], "y": points[:, 1], "v": values} | ({} if line is None else {"line": line}))
    return model


def coverage(model, points, truth):
    predicted = model.predict(points)
    return np.mean(abs(predicted.mean - truth) < 1.96 * predicted.std)


def parallel(count, length):
    return np.vstack([np.c_[np.linspace(0, 1000, length), np.full(length, y)] for y in np.linspace(50, 925, count)])


def tied(count, length):
    return np.vstack([parallel(count, length), parallel(count, length)[:, ::-1]])


@pytest.mark.parametrize("named", [False, True])
def test_intervals_hold_on_and_between_lines_with_level_errors(named):
    lines, line = parallel(8, 36), np.repeat(np.arange(8), 36)
    targets = default_rng(2).random((300, 2)) * [1000, 875] + [0, 50]
    field = dense.sample(dense.matern(1.5, 1, 150), np.r_[lines, targets], default_rng(1))
    values = field[:288] + default_rng(6).normal(0, 0.02, 288) + default_rng(10).normal(0, 0.5, 8)[line]
    model = fitted(lines, values, line if named else None)
    assert coverage(model, targets, field[288:]) > 0.88
    assert coverage(model, lines, field[:288]) > 0.87  # seven lines of the eight
    report = model.report()
    assert any("leaving out whole clusters" in warning for warning in report.warnings)
    assert report.cluster_validation["v"]["rmse"] > 3 * report.cross_validation["v"]["rmse"]
    assert "Leave-cluster-out v" in str(report)


@pytest.mark.long
def test_named_crossing_lines_are_levelled_and_the_intervals_keep_what_remains(tmp_path):
    lines, line, field = tied(4, 45), np.repeat(np.arange(8), 45), random_field(4, 200)
    levels = default_rng(5).normal(0, 0.5, 8)
    model = fitted(lines, field(lines) + levels[line] + default_rng(6).normal(0, 0.02, 360), line)
    assert np.std(model.predict(lines).mean - field(lines)) < 0.2 * levels.std()
    assert coverage(model, lines, field(lines)) > 0.88
    model.save(tmp_path / "m.krig")
    dense.assert_matches(ok.load(tmp_path / "m.krig").predict(lines), model.predict(lines), 1e-6)


def test_crossing_lines_without_level_errors_keep_narrow_intervals():
    lines = tied(4, 45)
    model = fitted(lines, random_field(4, 200)(lines) + default_rng(6).normal(0, 0.02, 360))
    assert model.predict(lines).std.mean() < 0.04


def test_intervals_hold_between_digitized_contours():
    contourpy = pytest.importorskip("contourpy")
    roughness = random_field(1, 90)

    def terrain(points):
        first, second = (((points - centre) ** 2).sum(1) / 2 for centre in ([400, 500], [750, 300]))
        return 100 * np.exp(-first / 220**2) + 60 * np.exp(-second / 130**2) + 3 * roughness(points)

    axis = np.linspace(0, 1000, 25)
    heights = terrain(np.stack(np.meshgrid(axis, axis), -1).reshape(-1, 2)).reshape(25, 25)
    tracer = contourpy.contour_generator(axis, axis, heights)
    rows = np.vstack([np.c_[line, np.full(len(line), z)] for z in range(5, 110, 15) for line in tracer.lines(z)])
    targets = default_rng(1).random((400, 2)) * 700 + 150
    model = fitted(rows[:, :2], rows[:, 2])
    assert coverage(model, targets, terrain(targets)) > 0.88
    assert any("contour lines" in warning for warning in model.report().warnings)


def clusters_of(points, values):
    model = ok.Model(["x", "y"], covariance=ok.Matern(1.5, 1.0, 100.0), noise=0.1, neighbors=8)
    model.observe(points, values)
    state = fitted_state_of(model)
    return find_clusters(state.space, state.engine.live_rows(), state.engine.metric, 0)


def test_lines_are_found_in_any_order_and_number_and_even_places_are_not(rng):
    assert clusters_of(tied(20, 300), rng.random(12_000)).size == 40
    assert clusters_of(rng.permutation(parallel(20, 300)), rng.random(6000)).size == 20
    assert clusters_of(rng.permutation(tied(5, 100)), rng.random(1000)).kind == "blocks"
    assert clusters_of(parallel(20, 20), rng.random(400)) is None
    for count in (40, 100, 3000):
        points = rng.random((count, 2)) * 1000
        assert clusters_of(points, (points[:, 0] / 300).round()) is None


def test_sweeps_that_are_declared_exact_have_no_level_errors():
    x = np.c_[np.tile(np.linspace(0, 1, 25), 5), np.repeat(np.linspace(0, 1, 5), 25)]
    model = ok.Model(["a", "b"], noise=0)
    model.observe(x, np.abs(x[:, 0] - 0.4) ** 1.5 + np.cos(4 * x[:, 1]))
    assert model.predict(x).std.max() < 1e-3
