import json

import numpy as np
import pytest
from scipy.interpolate import CubicSpline
from scipy.special import erf

import dense
import linear
import onlinekrig as ok
from linear import both_feeds, feed, gaussian, line, plane


def test_block_means_agree_with_gstat(shared, neighbors):
    case = json.loads((shared / "reference" / "meuse-block.json").read_text())
    terms = [getattr(ok, part.pop("family"))(**part) for part in case["model"]["covariance"]]
    spec = {**case["model"], "covariance": sum(terms[1:], terms[0]), "neighbors": neighbors}
    at, half = np.array(case["at"])[:8], case["block"] / 2
    got = feed(ok.Model(**spec), case["X"], case["y"]).predict(ok.Block(at - half, at + half))
    for name in ("mean", "variance"):
        allowed = case["rtol"] * np.abs(case[name]).max()
        np.testing.assert_allclose(getattr(got, name), case[name][:8], atol=allowed)


@pytest.mark.parametrize("d", [1, 2, 3])
def test_blocks_are_quadratures_of_point_predictions(d, neighbors, rng):
    x, y, lower = rng.random((15, d)), rng.normal(size=15), 0.5 * rng.random((3, d))
    upper = lower + rng.uniform(0.2, 0.5, (3, d))
    model = ok.Model(list("abc"[:d]), covariance=ok.Gaussian(2, 0.4), drift=1, noise=0.1, neighbors=neighbors)
    mean, rules = feed(model, x, y).predict(ok.Block(lower, upper)), linear.means(lower, upper, 7)
    np.testing.assert_allclose(mean.mean, linear.apply(rules, model.predict_mean), atol=1e-6)
    expected = linear.krige(gaussian(2, 0.4), linear.values(x), y, rules, 0.1, dense.linear)
    dense.assert_matches(mean, expected, 1e-6)
    size = (upper - lower).prod(axis=1)
    integral = model.predict(ok.Block(lower, upper, integral=True))
    dense.assert_matches(integral, (mean.mean * size, mean.variance * size**2))


@both_feeds
@pytest.mark.parametrize("integral", [False, True])
def test_observed_blocks_are_honoured_and_inform_points(integral, streamed, neighbors, rng):
    x, lower, at = rng.random((5, 2)), rng.random((6, 2)), rng.random((4, 2))
    y, size = rng.normal(size=11), 0.06 if integral else 1.0

    def block(corner):
        return ok.Block(corner, corner + np.array([0.2, 0.3]), integral=integral)

    model = feed(plane(ok.Gaussian(1, 0.2), neighbors, drift=1), x, y[:5])
    feed(model, lower, y[5:] * size, streamed, wrap=block)
    observed = linear.values(x) + linear.means(lower, lower + np.array([0.2, 0.3]), 10)
    expected = linear.krige(gaussian(1, 0.2), observed, y, linear.values(at), 0, dense.linear)
    dense.assert_matches(model.predict(at), expected, 1e-6)
    dense.assert_matches(model.predict(block(lower)), (y[5:] * size, np.zeros(6)), 1e-8)


@pytest.mark.parametrize("width", [0.1, 3, 40, 1000])
def test_a_wide_stretch_has_its_closed_form(width, neighbors):
    model = line(ok.Exponential(1, 1) + ok.Nugget(0.5), neighbors, drift=None)
    got = feed(model, [0.0], [1.0]).predict(ok.Block([-width / 2], [width / 2]))
    cross = 2 * (1 - np.exp(-width / 2)) / width
    own = 2 * (width - 1 + np.exp(-width)) / width**2
    np.testing.assert_allclose(got.mean, cross / 1.5, rtol=0.03)
    np.testing.assert_allclose(got.variance, own - cross**2 / 1.5, rtol=0.04)


@pytest.mark.parametrize("width", [1, 10, 30])
@pytest.mark.filterwarnings("error")
def test_a_wide_square_has_its_closed_form(width, neighbors):
    model = plane(ok.Gaussian(1, 1) + ok.Nugget(0.5), neighbors, drift=None)
    half = np.full((1, 2), width / 2)
    got = feed(model, [[0.0, 0.0]], [1.0]).predict(ok.Block(-half, half))
    cross = (np.sqrt(2 * np.pi) * erf(width / 8**0.5) / width) ** 2
    side = np.sqrt(2 * np.pi) * erf(width / 2**0.5) / width
    own = (side - 2 * (1 - np.exp(-(width**2) / 2)) / width**2) ** 2
    np.testing.assert_allclose(got.mean, cross / 1.5, rtol=0.03)
    np.testing.assert_allclose(got.variance, own - cross**2 / 1.5, rtol=0.03)


def test_a_block_too_wide_to_resolve_says_so(neighbors):
    model = feed(plane(ok.Gaussian(1, 1), neighbors), [[0.0, 0.0]], [1.0])
    with pytest.warns(ok.KrigingWarning, match="block is too wide"):
        model.predict(ok.Block([[-50, -50]], [[50, 50]]))


def test_a_nugget_averages_out_of_a_block_but_not_of_a_point(neighbors, rng):
    x, y, lower = rng.random((12, 2)), rng.normal(size=12), rng.random((3, 2))
    smooth = ok.Matern(1.5, 1, 0.3)
    rough = feed(plane(smooth + ok.Nugget(0.3), neighbors), x, y)
    noisy = feed(plane(smooth, neighbors, 0.3), x, y)
    for block in (ok.Block(lower, lower + 0.2), ok.Block(x - [0.1, 0], x + np.array([0.1, 0]))):
        dense.assert_matches(rough.predict(block), noisy.predict(block))
    dense.assert_matches(rough.predict(ok.Block(x, x)), (y, np.zeros(12)))


def test_the_integral_of_a_known_mean(neighbors):
    model = feed(plane(ok.Gaussian(1, 1), neighbors, drift=None, mean=3.0), [[99.0, 0]], [0.0])
    boxes = ok.Block([[0, 0], [0, 0]], [[2, 4], [2, 1]], integral=True)
    np.testing.assert_allclose(model.predict_mean(boxes), [24, 6], atol=1e-12)


def test_a_mean_on_the_sphere_is_by_area(neighbors, rng):
    x = rng.uniform([0, 0], [60, 80], (8, 2))
    model = plane(ok.Gaussian(1, 3000), neighbors, lonlat=("u", "v"), drift=1)
    got = feed(model, x, np.sin(np.radians(x[:, 1]))).predict_mean(ok.Block([[0, 0]], [[60, 90]]))
    np.testing.assert_allclose(got, 0.5, atol=1e-7)


def test_parameters_are_estimated_from_blocks(rng):
    lower = np.arange(60.0)[:, None]
    y = np.cos(lower[:, 0] / 3) - np.cos((lower[:, 0] + 1) / 3) + 0.003 * rng.normal(size=60)
    model = ok.Model(["u"], covariance=ok.Gaussian())
    model.observe(ok.Block(lower, lower + 1), 3 * y)
    at = np.linspace(5, 55, 11)
    np.testing.assert_allclose(model.predict_mean(at), np.sin(at / 3), atol=0.03)


@pytest.mark.parametrize(
    ("options", "block", "cause"),
    [
        ({}, ok.Block([[0, 1]], [[1, 0]]), "row 0: v has upper < lower"),
        ({}, ok.Block([[0, 0]], [[1, 1], [2, 2]]), "corners"),
        ({}, ok.Block([[0, 0]], [[0, 0]], integral=True), "no width"),
        ({"categories": ["v"]}, ok.Block([[0, 0]], [[1, 1]]), "v is a category"),
        ({"lonlat": ("u", "v")}, ok.Block([[0, 0]], [[1, 1]], integral=True), "longitude"),
    ],
)
def test_impossible_blocks_are_refused_by_name(options, block, cause):
    with pytest.raises(ok.InputError, match=cause):
        plane(ok.Gaussian(1, 1), None, **options).observe(block, [1.0])


def test_a_block_among_many_readings_is_resolved_as_finely_as_they_are(rng):
    knots, y = np.linspace(0, 1, 100), rng.normal(size=100)
    spline = ok.Model(["t"], covariance=ok.Power(3, 1, 1), noise=0)
    spline.observe(knots, y)
    expected = CubicSpline(knots, y, bc_type="natural").integrate(0, 1)
    assert spline.predict(ok.Block([0.0], [1.0], integral=True)).mean[0] == pytest.approx(expected, abs=2e-3)
    rough = ok.Model(["u", "v"], covariance=ok.Exponential(1, 1), noise=0)
    rough.observe(rng.random((100, 2)), y)
    corners = np.indices((10, 10)).reshape(2, -1).T / 10
    pieces = [ok.Block([corner], [corner + 0.1]) * 0.01 for corner in corners]
    assert rough.predict(ok.Block([[0, 0]], [[1, 1]])).std[0] == pytest.approx(
        rough.predict(sum(pieces[1:], pieces[0])).std[0], rel=0.03
    )
