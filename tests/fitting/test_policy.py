import numpy as np
import pytest

import dense
import onlinekrig as ok
from onlinekrig.fitting.policy import STALE, Watch, level_of

POLICY = ok.RefitPolicy()


def alarmed(scores, level=Watch.level):
    return POLICY.reason(Watch(100, level=level).after(scores, 0, len(scores)), 100, 0.0) == STALE


def test_growth_revisions_and_time_make_a_refit_due():
    watch = Watch(100, fitted_at=1000.0, arrived=1)
    assert not POLICY.reason(watch, 149, 1e9)
    assert "grew" in POLICY.reason(watch, 150, 1000.0)
    assert "forgotten" in POLICY.reason(watch.after_revising(40), 60, 1000.0)
    hourly = ok.RefitPolicy(every="1h")
    assert not hourly.reason(watch, 101, 4599.0)
    assert "passed" in hourly.reason(watch, 101, 4600.0)
    assert not hourly.reason(Watch(100), 100, 1e9)


def test_outliers_do_not_trigger_it_and_a_changed_variance_does(rng):
    scores = rng.normal(size=1000)
    scores[[200, 500, 501]] = 1e9
    assert not alarmed(scores)
    assert alarmed(np.append(scores, rng.normal(0, 2, 60)))
    assert alarmed(np.append(scores, rng.normal(0, 0.5, 120)))


def test_false_alarms_are_rare_also_with_heavy_tails(rng):
    assert sum(alarmed(rng.normal(size=10_000)) for _ in range(100)) <= 4
    heavy = rng.standard_t(4, (51, 10_000)) / np.sqrt(2)
    assert sum(alarmed(scores, level_of(heavy[0])) for scores in heavy[1:]) <= 12


def test_the_test_does_not_depend_on_batching_and_dates_the_change(rng):
    scores = np.append(rng.normal(size=500), rng.normal(0, 3, 100))
    whole, stepped = Watch().after(scores, 0, 600), Watch()
    for first in range(0, 600, 7):
        stepped = stepped.after(scores[first : first + 7], first, len(scores[first : first + 7]))
    assert (stepped.peak, stepped.changed_at) == (pytest.approx(whole.peak), whole.changed_at)
    assert whole.changed_at == pytest.approx(500, abs=25)


@pytest.mark.parametrize(("refit", "fits"), [(None, 1), (ok.RefitPolicy(growth=2, evidence=None), 4)])
def test_a_model_follows_its_policy(refit, fits, rng):
    model, found = ok.Model(["a"], covariance=ok.Exponential(), refit=refit), set()
    for x in rng.random((16, 10)):
        model.observe(x, np.sin(9 * x) + rng.normal(0, 0.1, 10))
        found.add(model.noise)
    assert len(found) == fits + bool(refit)


def test_coverage_returns_after_variance_and_range_change(rng):
    t = np.arange(1500.0)[:, None]
    y = np.append(
        dense.sample(dense.matern(1.5, 1, 30), t, rng, 0.01), dense.sample(dense.matern(1.5, 9, 6), t, rng, 0.01)
    )
    coverage = []
    for refit in (ok.RefitPolicy(growth=None), None):
        model = ok.Model(["t"], covariance=ok.Matern(1.5), refit=refit, neighbors=12)
        model.observe(np.arange(1000.0), y[:1000])
        model.fit()
        scores = [
            model.observe(np.arange(first, first + 50.0), y[first : first + 50]).score
            for first in range(1000, 3000, 50)
        ]
        coverage.append(np.mean(np.abs(np.concatenate(scores)[-800:]) < 1.96))
    assert coverage[0] == pytest.approx(0.95, abs=0.03)
    assert coverage[1] < 0.5
