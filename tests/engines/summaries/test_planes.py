"""A network's map at one time shares its work, and still equals the predictions of its nodes one by one."""

import numpy as np
import pytest
from summarized import assert_nearly_exact, both_on_a_field

import onlinekrig as ok
from onlinekrig.engines.local import LocalEngine
from onlinekrig.engines.neighborhood import Plan
from onlinekrig.engines.summaries import planes
from onlinekrig.engines.summaries.patches import Patches
from onlinekrig.field.sites import Sites
from onlinekrig.model import fitted_state_of

SIDE, STATIONS, HOURS = 48, 12, 70
PLACE, TIME = ["a", "b"], ["t"]
WEATHER = ok.Matern(0.8, 1.0, [0.5, 0.4, 6.0], on=PLACE + TIME)
CYCLE = ok.Periodic(24.0, 1.0, 1.0, on=TIME) * ok.Matern(1.5, 1.0, 200.0, on=TIME)

pytestmark = pytest.mark.usefixtures("early_switch")


@pytest.fixture
def ranks(monkeypatch):
    """Lists how many features each box took."""
    found, approximate = [], planes.low_rank.approximate

    def noting(*arguments):
        found.append(approximate(*arguments))
        return found[-1]

    monkeypatch.setattr(planes.low_rank, "approximate", noting)
    return found


def readings(rng):
    """The first station lies on a node of `plane`."""
    stations = rng.random((STATIONS, 2))
    stations[0] = 0.4 + 20 / 256, 0.4 + 30 / 256
    x = np.column_stack([np.tile(stations, (HOURS, 1)), np.repeat(np.arange(HOURS), STATIONS)])
    return x, np.sin(3 * x[:, 0] + x[:, 2] / 4) + x[:, 1] + rng.normal(0, 0.2, len(x))


def plane(time=40.0):
    return np.column_stack([0.4 + np.indices((SIDE, SIDE)).reshape(2, -1).T / 256, np.full(SIDE**2, time)])


def network(x, y, factors="abt", **options):
    model = ok.Model(list(factors), time="t", **{"noise": 0.04} | options)
    model.observe(x, y)
    assert model.engine == "local"
    return model


def assert_as_one_by_one(model, at, monkeypatch):
    together = model.predict(at)
    stds = together.std.reshape(len(at), -1)[:, 0]
    some = np.concatenate([np.arange(0, len(at), 61), [20 * SIDE + 30, len(at) - 1], np.argsort(stds)[:12]])
    np.testing.assert_allclose(model.predict_mean(at), together.mean, atol=1e-6)
    monkeypatch.setattr(planes, "predict", lambda source, sites, threads, others: others(sites))
    alone = model.predict(at[some])
    allowed = 1e-6 * alone.std + 1e-10
    assert (np.abs(together.mean[some] - alone.mean) <= allowed).all()
    assert (np.abs(together.variance[some] - alone.variance) <= 2 * allowed * alone.std + 1e-13).all()
    np.testing.assert_array_equal(together.status[some], alone.status)


MODELS = {
    "plain": {"covariance": WEATHER},
    "known-mean": {"covariance": WEATHER, "drift": None, "mean": 3.0},
    "exact-readings": {"covariance": WEATHER, "noise": 0.0},
    "nugget": {"covariance": WEATHER + ok.Nugget(0.3)},
    "narrow-peaks": {"covariance": WEATHER + ok.Gaussian(0.5, 0.002, on=PLACE)},
    "sphere": {"covariance": ok.Matern(1.5, 1.0, [50.0, 50.0, 6.0]), "lonlat": ("a", "b")},
}


@pytest.mark.parametrize("cyclic", [False, True], ids=["patches", "knots"])
@pytest.mark.parametrize("name", MODELS)
def test_features_give_the_answers_of_single_targets(name, cyclic, ranks, rng, monkeypatch):
    options = MODELS[name] | ({"covariance": MODELS[name]["covariance"] + CYCLE} if cyclic else {})
    assert_as_one_by_one(network(*readings(rng), **options), plane(), monkeypatch)
    assert ranks and 0 < min(ranks) <= max(ranks) < 200


@pytest.mark.parametrize(
    "crease", [ok.Spherical(1.0, 0.1, on=PLACE), ok.Exponential(1.0, 0.3, on=["a"])], ids=["support", "ridge"]
)
def test_covariances_with_creases_are_solved_for_each_target(crease, ranks, rng, monkeypatch):
    assert_as_one_by_one(network(*readings(rng), covariance=WEATHER + crease), plane(), monkeypatch)
    assert not ranks


def test_the_probes_catch_features_that_fall_short(rng, monkeypatch):
    monkeypatch.setattr(planes, "_CUT", 1e-3)
    assert_as_one_by_one(network(*readings(rng), covariance=WEATHER), plane(), monkeypatch)


@pytest.mark.parametrize("covariance", [WEATHER, WEATHER + CYCLE], ids=["patches", "knots"])
def test_a_covariate_two_responses_and_two_times_among_stray_targets(covariance, ranks, rng, monkeypatch):
    x, y = readings(rng)
    x = np.column_stack([x, np.tile(rng.random(STATIONS), HOURS)])
    y = np.column_stack([y, np.where(x[:, 0] < 0.6, y + 2 * x[:, 3], np.nan)])
    shared = ok.Coregional(covariance, [[1, 0.6], [0.6, 1]])
    model = network(x, y, "abtw", responses=["y", "z"], covariance=shared, drift=["1", "w"])
    at = np.vstack([plane(), plane(75.0), rng.random((5, 3))])
    assert_as_one_by_one(model, np.column_stack([at, rng.random(len(at))]), monkeypatch)
    assert len(ranks) >= 4


def test_sharing_the_neighbours_of_stations_is_nearly_exact_and_leaves_no_seams(rng):
    covariance = ok.Matern(2.5, 1.0, [0.3, 0.3, 20.0]) + CYCLE
    models = both_on_a_field(readings(rng)[0], covariance, 0.3, factors=PLACE + TIME, time="t")
    found, exact = (model.predict(np.linspace([0, 0.1, 50], [1, 0.9, 50], 1500)) for model in models)
    assert_nearly_exact(found, exact, loss=1.01)
    assert np.abs(np.diff((found.mean - exact.mean) / exact.std)).max() < 0.01


@pytest.mark.parametrize("rows", [1, 7, 16, 41])
@pytest.mark.parametrize(
    "covariance",
    [
        ok.Matern(1.2, 1.0, 0.1) + ok.Matern(1.5, 30.0, 5.0),
        ok.Matern(2.2, 1.0, [0.1, 0.3], angle=30)
        + ok.Gaussian(2.0, 0.2)
        + ok.Spherical(1.0, 0.3)
        + ok.Exponential(1, 2),
        ok.Nugget(0.2) + ok.Exponential(1.0, 0.2, on=["a"]) * ok.Gaussian(1.0, 0.4, on=["b"]) + ok.Gaussian(1.0, 1.0),
    ],
    ids=["all-merged", "some-merged", "product"],
)
def test_one_patch_of_any_size_is_exact_under_a_sum_of_terms(covariance, rows, rng):
    x, at = rng.random((rows, 2)), rng.random((37, 2))
    model = ok.Model(PLACE, covariance=covariance, noise=1e-4)
    model.observe(x, rng.normal(size=rows))
    exact = fitted_state_of(model).fitted_engine
    near = LocalEngine.build(exact.prior, exact.live_rows(), Plan.automatic(exact.prior.kernel.space, x))
    targets = Sites.points(np.vstack([at, x]))
    found, expected = Patches.build(near, tolerance=0.0).predict(targets, True, 1), exact.predict(targets)
    np.testing.assert_allclose(found[:2], expected[:2], atol=1e-10)
