"""A summarized model is still online. Two axes take patches, and four take knots."""

import pickle

import numpy as np
import pytest
from summarized import LIMIT, ROWS, assert_agree, both, drawn, gaps, names

import dense
import onlinekrig as ok

pytestmark = pytest.mark.usefixtures("early_switch")

GIVEN = {"covariance": ok.Matern(2.5, 1.0, 0.7), "noise": 0.25}


@pytest.fixture(params=[2, 4], ids=["patches", "knots"])
def data(request, rng):
    x = rng.random((ROWS, request.param))
    return x, drawn(x, **GIVEN), rng.random((60, request.param))


def fresh(x, y, **options):
    model = ok.Model(names(x.shape[1]), **GIVEN | options)
    model.observe(x, y)
    return model


def assert_as_fresh(model, x, y, at):
    """Patches agree to round-off. Knots may have been drawn from other rows."""
    found, expected = model.predict(at), fresh(x, y).predict(at)
    if x.shape[1] == 2:
        dense.assert_matches(found, expected)
    assert np.sqrt(np.mean(gaps(found, expected) ** 2)) < 0.1
    np.testing.assert_allclose(found.std, expected.std, rtol=0.02)


def test_a_new_reading_counts_in_the_next_prediction(data):
    x, y, at = data
    models = both(x, y, **GIVEN)
    before = models[0].predict(at)
    for model in models:
        seen = model.observe(at[:1], [before.mean[0] + 0.5], noise=0.001)
    assert models[0].predict(at[:1]).mean[0] > before.mean[0] + 0.3
    assert_agree(models, at)
    models[0].forget(seen.ids)
    dense.assert_matches(models[0].predict(at), before, 1e-7)


def test_a_model_that_only_grew_equals_a_fresh_one(data):
    x, y, at = data
    model = fresh(x[:100], y[:100])
    for rows in np.split(
        np.arange(100, ROWS), [LIMIT - 101, LIMIT - 100, LIMIT - 99, 700, 1130, 1131, 1132, 1185, 1186, 1190]
    ):
        model.predict(at[:1])
        model.observe(x[rows], y[rows])
    dense.assert_matches(model.predict(at), fresh(x, y).predict(at), 1e-7)


@pytest.mark.parametrize("count", [1, 12, 700])
def test_forgetting_and_correcting(count, data, rng):
    x, y, at = data
    model, chosen = fresh(x, y), rng.permutation(ROWS)[:count]
    model.predict(at[:1])
    y[chosen] += rng.normal(0, 0.3, count)
    model.correct(chosen, y[chosen])
    assert_as_fresh(model, x, y, at)
    model.forget(chosen)
    assert_as_fresh(model, np.delete(x, chosen, axis=0), np.delete(y, chosen), at)


@pytest.mark.parametrize("wild", [1e5, 1e30])
def test_a_wild_reading_leaves_no_trace(wild, data):
    x, y, at = data
    model = fresh(x, y)
    before = model.predict(at)
    seen = model.observe(at[:1], [wild])
    assert model.predict(at[:1]).mean[0] > wild / 1e4
    model.forget(seen.ids)
    dense.assert_matches(model.predict(at), before, 1e-7)


def test_a_window(data):
    x, y, at = data
    model = fresh(x[:600], y[:600], window=600)
    for rows in np.split(np.arange(600, ROWS), [1, 2, 100, 400, 696, 698]):
        model.predict(at[:1])
        model.observe(x[rows], y[rows])
    assert_as_fresh(model, x[-600:], y[-600:], at)


def test_replicates(data, rng):
    x, y, at = data
    model, again = fresh(x, y), rng.integers(0, 5, 30)
    repeated = y[again] + rng.normal(0, 0.5, 30)
    for rows in np.split(np.arange(30), 3):
        model.predict(at[:1])
        model.observe(x[again[rows]], repeated[rows])
    assert_as_fresh(model, np.vstack([x, x[again]]), np.append(y, repeated), np.vstack([at, x[:5]]))


def test_a_robust_model_shrugs_off_wild_readings(data):
    x, y, at = data
    wild = np.arange(ROWS) % 100 == 99
    model = fresh(x[:1000], (y + 50 * wild)[:1000], robust=True)
    model.predict(at[:1])
    model.observe(x[1000:], (y + 50 * wild)[1000:])
    assert set(np.flatnonzero(wild)) <= set(model.outliers) and len(model.outliers) < 2 * wild.sum()
    assert gaps(model.predict(at), fresh(x[~wild], y[~wild], neighbors=None).predict(at)).max() < 1


def test_snapshots_keep_their_answers_whenever_they_are_first_asked(data):
    x, y, at = data
    model = fresh(x[:-20], y[:-20])
    first, before = model.snapshot(), model.predict(at)
    model.observe(x[-20:-10], y[-20:-10])
    unasked = model.snapshot()
    model.observe(x[-10:], y[-10:] + 9)
    model.forget([0, 1, 2])
    assert gaps(model.predict(at), before).max() > 0.5
    np.testing.assert_array_equal(first.predict(at).mean, before.mean)
    assert_as_fresh(unasked, x[:-10], y[:-10], at)


def test_a_saved_or_pickled_model_predicts_as_it_did_and_goes_on_alike(data, tmp_path):
    x, y, at = data
    model = fresh(x[:-5], y[:-5])
    model.predict(at[:1])
    model.forget(np.arange(10))
    model.save(tmp_path / "m.krig")
    copies = [ok.load(tmp_path / "m.krig"), pickle.loads(pickle.dumps(model))]
    for copy in copies:
        dense.assert_matches(copy.predict(at), model.predict(at), 1e-7)
    for each in (model, *copies):
        each.observe(x[-5:], y[-5:])
    for copy in copies:
        dense.assert_matches(copy.predict(at), model.predict(at), 1e-7)


def test_it_is_exact_again_below_the_limit_and_can_be_emptied(data):
    x, y, at = data
    model = fresh(x, y)
    model.predict(at[:1])
    model.forget(np.arange(100, ROWS))
    dense.assert_matches(model.predict(at), dense.krige(dense.matern(2.5, 1.0, 0.7), x[:100], y[:100], at, 0.25))
    model.forget(model.ids)
    model.observe(x, y)
    assert_as_fresh(model, x, y, at)


def test_a_stream_may_wander_far_from_where_it_began(data):
    x, y, at = data
    moved = x + np.eye(x.shape[1])[0] * 1e6
    model = fresh(x, y, window=ROWS, drift=1)
    model.predict(at[:1])
    model.observe(moved, y)
    found = model.predict(at + moved[0] - x[0])
    assert gaps(found, fresh(x, y, neighbors=None, drift=1).predict(at)).max() < 0.5
