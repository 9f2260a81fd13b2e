"""The suite that every engine faces. To test a new engine, add its builder to BUILDERS.

With so few rows, every engine has to give the answers of a dense solve.
"""

import inspect
import json
from dataclasses import replace

import numpy as np
import pytest

import dense
import onlinekrig as ok
from onlinekrig.engines.exact import ExactEngine
from onlinekrig.engines.local import LocalEngine
from onlinekrig.engines.neighborhood import Plan
from onlinekrig.engines.prior import Prior
from onlinekrig.engines.protocol import Engine, Locality
from onlinekrig.engines.reach import Probes, Reach
from onlinekrig.engines.rows import Noise, Rows
from onlinekrig.engines.summaries import knot_posterior, knots
from onlinekrig.engines.summaries.engine import SummarizedEngine
from onlinekrig.engines.summaries.knots import Knots
from onlinekrig.engines.summaries.patches import Patches
from onlinekrig.field.drift import Drift
from onlinekrig.field.kernel import Kernel
from onlinekrig.field.sites import Sites
from onlinekrig.model import state_of


def index_of(prior, rows):
    return LocalEngine.build(prior, rows, Plan(ok.Neighborhood(60)))


# Each takes a prior and rows.
BUILDERS = [
    pytest.param(ExactEngine.build, id="exact"),
    pytest.param(index_of, id="local"),
    pytest.param(
        lambda prior, rows: LocalEngine.build(prior, rows, Plan(ok.Neighborhood(60), coarse=(16, 8))), id="thinned"
    ),
    pytest.param(lambda prior, rows: SummarizedEngine(Patches.build(index_of(prior, rows), tolerance=0)), id="patches"),
    pytest.param(lambda prior, rows: SummarizedEngine(Knots.build(index_of(prior, rows))), id="knots"),
]

KERNEL = dense.matern(1.5, 2.0, 0.4)
NOISE = 0.05
COUNT = 40
RANDOM = np.random.default_rng(3)
X = RANDOM.random((COUNT, 2))
Y = RANDOM.normal(size=COUNT)
AT = RANDOM.random((12, 2))
TARGETS = Sites.points(AT)


def new_prior(drift=1, mean=0.0):
    space = state_of(ok.Model(["a", "b"])).space
    kernel = Kernel(ok.Matern(1.5, 2.0, 0.4), space, 1)
    return Prior(kernel, Drift.build(drift, kernel), Noise(np.array([NOISE])), np.array([mean]))


def rows_of(x, y, channel=0):
    return Rows.of(Sites.points(x), np.array(y), np.ones(len(x)), np.full(len(x), channel, np.int32))


ROWS = rows_of(X, Y)


def kriged(which=slice(None), at=AT, y=Y):
    return dense.krige(KERNEL, X[which], y[which], at, NOISE, dense.linear)


def assert_holds(engine, which):
    """The engine has just these of ROWS, finds them, and predicts from them."""
    held = np.zeros(COUNT, bool)
    held[which] = True
    assert len(engine) == held.sum()
    np.testing.assert_array_equal(np.sort(engine.live_rows().y), np.sort(Y[held]))
    slots = engine.find(ROWS)
    np.testing.assert_array_equal(slots >= 0, held)
    np.testing.assert_array_equal(engine.take(slots[held]).y, Y[held])
    dense.assert_matches(engine.predict(TARGETS), kriged(held))


def record_of(engine, sites):
    reach = Reach()
    found = engine.predict(sites, reach=reach)
    locality = engine.locality()
    return found, np.array([locality.record(reach, locality.strata)], float)


@pytest.fixture(params=BUILDERS)
def build(request, monkeypatch):
    # Knots equal a dense solve if every row is one, and they have no noise of their own.
    monkeypatch.setattr(knots, "_leading_rows", lambda count: count)
    monkeypatch.setattr(knot_posterior, "_KNOT_NOISE", 1e-14)
    return request.param


@pytest.fixture
def engine(build):
    return build(new_prior(), ROWS)


def test_it_has_every_member_of_the_protocols_with_their_arguments(engine):
    for protocol, instance in ((Engine, engine), (Locality, engine.locality())):
        members = {name: member for name, member in vars(protocol).items() if not name.startswith("_")}
        for name, member in members.items():
            assert hasattr(instance, name)
            if inspect.isfunction(member):
                assert arguments(getattr(type(instance), name)) == arguments(member), name


def arguments(function):
    return [(each.name, each.kind, each.default) for each in inspect.signature(function).parameters.values()]


def test_it_describes_itself(engine):
    assert engine.name in ("exact", "local")
    assert engine.uses_all_rows == (engine.neighbor_count is None)
    assert engine.jitter == 0
    json.dumps([engine.stored_plan(), engine.locality().signature()])


@pytest.mark.parametrize(("drift", "basis"), [(None, dense.no_drift), (0, dense.constant), (1, dense.linear)])
def test_predictions_equal_a_dense_solve(build, drift, basis):
    found = build(new_prior(drift), ROWS).predict(TARGETS)
    dense.assert_matches(found, dense.krige(KERNEL, X, Y, AT, NOISE, basis))
    assert not found.status.any()


def test_no_option_of_predict_changes_the_mean(engine):
    for options in ({"variance": False}, {"reach": Reach()}, {"threads": 2}):
        np.testing.assert_allclose(engine.predict(TARGETS, **options).mean, kriged()[0], atol=1e-9)
    assert [len(column) for column in engine.predict(TARGETS[:0])] == [0, 0, 0]


def test_screening_is_a_prediction(engine):
    dense.assert_matches(engine.screen(TARGETS), kriged())


def test_the_pooled_rows_say_all_that_the_live_ones_do(engine):
    pooled = engine.remove(engine.find(ROWS[:2])).pooled_rows()
    assert pooled.count.sum() == COUNT - 2
    dense.assert_matches(ExactEngine.build(engine.prior, pooled).predict(TARGETS), kriged(slice(2, None)))


def test_without_rows_it_gives_the_prior_or_nothing(build):
    known = build(new_prior(drift=None, mean=3.0), ROWS[:0])
    assert len(known) == 0
    assert (known.find(ROWS) == -1).all()
    dense.assert_matches(known.predict(TARGETS), (np.full(len(AT), 3.0), np.full(len(AT), 2.0)))
    assert (build(new_prior(), ROWS[:0]).predict(TARGETS).status & ok.Status.EMPTY).all()


@pytest.mark.parametrize("score", [True, False])
def test_appending_in_any_batches_equals_building(build, score):
    engine = build(new_prior(), ROWS[:0])
    for first, last in ((0, 10), (10, 11), (11, 12), (12, COUNT)):
        engine, _ = engine.append(ROWS[first:last], score)
        np.testing.assert_array_equal(engine.take(engine.newest(last - first)).y, Y[first:last])
        assert_holds(engine, slice(last))


def test_appending_forecasts_each_reading_from_those_before_it(build):
    _, forecast = build(new_prior(), ROWS[:0]).append(ROWS)
    np.testing.assert_array_equal(np.flatnonzero(forecast.status & ok.Status.EMPTY), [0, 1, 2])
    for row in range(3, COUNT):
        mean, variance = kriged(slice(row), at=X[row : row + 1])
        np.testing.assert_allclose([forecast.mean[row], forecast.variance[row]], [mean[0], variance[0] + NOISE], 1e-7)


@pytest.mark.parametrize("gone", [[0], [COUNT - 1], [3, 17, 4], list(range(0, COUNT, 2))])
def test_removed_rows_are_forgotten_and_can_come_back(engine, gone):
    smaller = engine.remove(engine.find(ROWS[gone]))
    assert_holds(smaller, np.delete(np.arange(COUNT), gone))
    assert_holds(smaller.append(ROWS[gone])[0], slice(None))


def test_it_can_lose_every_row_and_start_again(engine):
    emptied = engine.remove(engine.find(ROWS))
    assert len(emptied) == 0
    assert_holds(emptied.append(ROWS[:20])[0], slice(20))


def test_a_row_is_found_by_its_place_and_channel_and_not_by_its_value(engine):
    np.testing.assert_array_equal(engine.find(rows_of(X, Y + 1)), engine.find(ROWS))
    assert (engine.find(rows_of(X, Y, channel=1)) == -1).all()
    assert (engine.find(rows_of(X + 1e-9, Y)) == -1).all()


def test_every_version_keeps_its_answers_when_history_branches(build):
    root = build(new_prior(), ROWS[:19]).append(ROWS[19:20])[0]
    grown = root.append(ROWS[20:25])[0]
    shrunk = grown.remove(grown.find(ROWS[:3]))
    sibling = root.append(ROWS[30:])[0]
    pruned = grown.remove(grown.find(ROWS[22:25]))
    assert_holds(root, slice(20))
    assert_holds(grown, slice(25))
    assert_holds(shrunk, slice(3, 25))
    assert_holds(sibling, np.r_[:20, 30:COUNT])
    assert_holds(pruned, slice(22))


def test_the_rows_around_sites_include_the_nearest(engine):
    nearest = np.linalg.norm(AT[:, None] - X, axis=2).argmin(axis=1)
    assert set(Y[nearest]) <= set(engine.around(TARGETS).y)


def test_a_prior_with_a_further_channel_serves_new_rows(build):
    engine = build(new_prior(), ROWS[:30])
    wider = engine.with_prior(replace(engine.prior, noise=Noise(np.array([NOISE, 0.7]))))
    grown, _ = wider.append(rows_of(X[30:], Y[30:], channel=1))
    noise = np.where(np.arange(COUNT) < 30, NOISE, 0.7)
    dense.assert_matches(grown.predict(TARGETS), dense.krige(KERNEL, X, Y, AT, noise, dense.linear))
    assert len(engine.prior.noise.variances) == 1


@pytest.mark.parametrize("replicates", [0, 5])
def test_leaving_out_equals_a_solve_without_the_reading(build, replicates):
    x = np.concatenate([X, X[:replicates]])
    y = np.concatenate([Y, Y[:replicates] + 0.3])
    readings = rows_of(x, y)
    found = build(new_prior(), readings.pooled()[0]).leave_out(readings, np.arange(len(x)))
    for row in range(len(x)):
        mean, variance = dense.krige(KERNEL, np.delete(x, row, 0), np.delete(y, row), x[[row]], NOISE, dense.linear)
        np.testing.assert_allclose([found.mean[row], found.variance[row]], [mean[0], variance[0]], atol=1e-8)


def test_the_drift_is_that_of_generalized_least_squares(engine):
    basis = dense.linear(X)
    weighted = np.linalg.solve(KERNEL(X, X) + NOISE * np.eye(COUNT), basis)
    expected = dense.linear(AT) @ np.linalg.solve(weighted.T @ basis, weighted.T @ Y)
    trend, centre = engine.drift_fit()
    np.testing.assert_allclose(engine.prior.basis(TARGETS, centre) @ trend.coefficients, expected, atol=1e-9)


def test_other_values_are_kriged_with_the_same_weights(engine):
    engine = engine.remove(engine.find(ROWS[:2]))
    x = engine.live_rows().sites.x
    values = np.random.default_rng(0).normal(size=(3, len(x)))
    means, status = engine.means_for(values)(TARGETS, None)
    expected = [dense.krige(KERNEL, x, each, AT, NOISE, dense.linear)[0] for each in values]
    np.testing.assert_allclose(means, expected, atol=1e-9)
    assert not status.any()
    assert_holds(engine, slice(2, None))


def test_joint_errors_have_the_covariance_of_a_dense_solve(engine):
    basis = dense.linear(X)
    bordered = np.block([[KERNEL(X, X) + NOISE * np.eye(COUNT), basis], [basis.T, np.zeros((3, 3))]])
    right = np.vstack([KERNEL(X, AT), dense.linear(AT).T])
    joint = engine.joint_errors(TARGETS)
    assert joint.rows_to_factor <= len(joint.rows) == COUNT
    covariance, _ = joint.compute()
    np.testing.assert_allclose(covariance, KERNEL(AT, AT) - right.T @ np.linalg.solve(bordered, right), atol=1e-9)


def test_solving_the_weight_problems_is_kriging(build):
    problems = list(build(new_prior(drift=None), ROWS).weight_problems(TARGETS))
    means, variances = dense.krige(KERNEL, X, Y, AT, NOISE, dense.no_drift)
    for problem, mean, variance in zip(problems, means, variances, strict=True):
        weights = np.linalg.solve(problem.gram, problem.cross)
        assert (weights @ problem.y, problem.variance - weights @ problem.cross) == pytest.approx((mean, variance))


def test_a_fingerprint_changes_with_the_rows_and_not_with_their_order(build, engine):
    _, records = record_of(engine, TARGETS)
    assert records.shape == (1, engine.locality().record_width)
    fingerprint = engine.locality().fingerprints(records)
    assert build(new_prior(), ROWS[np.arange(COUNT)[::-1]]).locality().fingerprints(records) == fingerprint
    without = engine.remove(engine.find(ROWS[:1]))
    corrected, _ = without.append(rows_of(X[:1], Y[:1] + 1))
    assert without.locality().fingerprints(records) != fingerprint
    assert corrected.locality().fingerprints(records) != fingerprint
    assert len(engine.locality().fingerprints(records[:0])) == 0


def test_a_part_is_either_declined_or_predicts_as_the_whole(build, rng):
    count = 1500
    whole = build(new_prior(), rows_of(rng.random((count, 2)) * [40, 1], rng.normal(size=count)))
    lattice = np.stack(np.meshgrid([0.2, 0.4], [0.4, 0.6], indexing="ij"), axis=-1)
    sites = Sites.points(lattice.reshape(-1, 2))
    part = whole.locality().part_around(Probes(lattice, corners=sites.x[[0, -1]], thinned=()))
    if part is None:
        return
    partial = build(new_prior(), ROWS[:0]).with_part(part)
    found, records = record_of(partial, sites)
    assert len(part.rows) < count
    assert partial.locality().suffices(part, records)
    dense.assert_matches(found, whole.predict(sites))
