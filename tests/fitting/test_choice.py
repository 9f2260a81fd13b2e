import numpy as np
import pytest

import dense
import onlinekrig as ok
from onlinekrig.model import state_of


def fitted(x, y, names="abcdefgh", **options):
    model = ok.Model(list(names)[: x.shape[1]], **options)
    model.observe(x, y)
    return model.snapshot()


def shape_of(model):
    return state_of(model).parameters.shape


@pytest.mark.parametrize("n", [250, 900])
def test_a_rotated_anisotropy_is_found(n, rng):
    x, turn = rng.random((n, 2)), np.radians(120)
    axes = np.array([[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]])
    y = dense.sample(dense.matern(1.5, 1, np.array([0.4, 0.08])), x @ axes, rng, 0.001)
    covariance = fitted(x, y, covariance=ok.Matern()).covariance
    longer = covariance.angle + 90 * (covariance.scale[1] > covariance.scale[0])
    assert longer % 180 == pytest.approx(120, abs=6)
    assert max(covariance.scale) / min(covariance.scale) == pytest.approx(5, rel=0.35)


@pytest.mark.long
def test_small_isotropic_samples_are_seldom_overfitted(rng):
    places = rng.random((12, 60, 2))
    shapes = [shape_of(fitted(x, dense.sample(dense.matern(1.5, 1, 0.3), x, rng, 0.01))) for x in places]
    assert sum((shape.anisotropy, shape.structure) == ("none", "single") for shape in shapes) >= 9


@pytest.mark.parametrize(("nu", "low", "high"), [(0.5, 0.3, 0.8), (2.5, 1.7, 4.5)])
def test_regularity_is_recovered(nu, low, high, rng):
    x = rng.random((350, 2))
    assert low < fitted(x, dense.sample(dense.matern(nu, 1, 0.2), x, rng), covariance=ok.Matern()).covariance.nu < high


def test_two_scales_are_found(rng):
    x = np.sort(rng.random((380, 1)), axis=0)
    y = dense.sample(dense.matern(2.5, 1, 0.005), x, rng, 0.001) + dense.sample(dense.matern(2.5, 25, 0.15), x, rng)
    short, long = sorted(term.scale for term in fitted(x, y).covariance.leaves())
    assert 0.002 < short < 0.01
    assert long > 0.05


@pytest.mark.long
def test_station_effects_give_a_space_time_structure(rng):
    stations = rng.random((20, 2))
    x = np.column_stack([np.tile(stations, (18, 1)), np.repeat(np.arange(18.0), 20)])
    y = np.tile(rng.normal(0, 2, 20), 18) + dense.sample(dense.matern(1.5, 1, np.array([0.6, 0.6, 1.5])), x, rng, 0.01)
    model = fitted(x, y, ["a", "b", "t"])
    assert shape_of(model).structure != "single"
    assert model.predict([[2.0, 2.0, 9.0]]).std[0] > 1.5  # a new station has an effect of its own


@pytest.mark.long
def test_ten_point_fits_stay_sane(rng):
    covered = []
    for x in rng.random((25, 60, 2)):
        y = dense.sample(dense.matern(1.5, 1, 0.4), x, rng, 0.01)
        predicted = fitted(x[:10], y[:10]).predict(x[10:], include_noise=True)
        assert np.abs(predicted.mean).max() < 2 * np.abs(y).max()
        covered.append(np.mean(np.abs(predicted.mean - y[10:]) < 1.96 * predicted.std))
    assert 0.88 < np.mean(covered) < 0.995


@pytest.mark.parametrize("criterion", ["reml", "ml", "loo"])
@pytest.mark.parametrize("n", [300, 2300])
def test_every_criterion_recovers_the_noise(criterion, n, rng):
    x = rng.random((n, 1))
    model = fitted(x, np.sin(9 * x[:, 0]) + rng.normal(0, 0.3, n), covariance=ok.Matern(2.5), criterion=criterion)
    assert model.noise == pytest.approx(0.09, rel=0.2)


@pytest.mark.parametrize("by", ["level", "place"])
def test_the_variance_adapts_where_the_errors_differ(by, rng):
    x = rng.random((1500, 2))
    mean = np.sin(5 * x[:, 1])
    loud = mean > 0 if by == "level" else x[:, 0] > 0.5
    y = mean + rng.normal(size=1500) * np.where(loud, 0.3, 0.06)
    predicted = fitted(x[:700], y[:700]).predict(x[700:], include_noise=True)
    inside = np.abs(predicted.mean - y[700:]) < 1.96 * predicted.std
    assert np.median(predicted.std[loud[700:]]) > 2.5 * np.median(predicted.std[~loud[700:]])
    assert inside[loud[700:]].mean() > 0.9


def test_the_default_neighbourhood_is_nearer_the_exact_engine_than_as_many_nearest(rng):
    x = rng.normal(size=(30, 2))[rng.integers(0, 30, 2600)] + rng.normal(0, 0.03, (2600, 2))
    y, at = dense.sample(dense.matern(0.5, 1, 2.0), x, rng, 0.1), rng.normal(size=(200, 2))
    exact, ours, plain = (
        fitted(x, y, covariance=ok.Exponential(1, 2), noise=0.1, neighbors=k).predict(at).mean
        for k in (None, "auto", 60)
    )
    assert np.abs(ours - exact).mean() < 0.6 * np.abs(plain - exact).mean()


def test_observed_slopes_after_a_rough_fit_call_for_a_smoother_one(rng):
    model = ok.Model(["a"], covariance=ok.Matern())
    model.observe(np.arange(80.0), rng.normal(size=80).cumsum())
    assert model.covariance.nu < 1
    model.observe(ok.Derivative([3.5], "a"), [0.2], noise=0)
    assert model.predict(ok.Derivative([3.5], "a")).mean[0] == pytest.approx(0.2)
