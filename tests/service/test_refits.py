from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager

import numpy as np
import psutil
import pytest

import onlinekrig as ok
from onlinekrig.fitting.policy import STALE
from onlinekrig.service.config import Settings
from onlinekrig.service.hub import Hub
from onlinekrig.storage import entries
from onlinekrig.stream import refits
from onlinekrig_workers.service_cluster import ServiceCluster
from serving import FIXED, as_rows, on_steered_cluster, until

SPEC = {"factors": ["x"], "covariance": {"family": "matern", "nu": 1.5}}


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    """On a scheduler with three threads, so two fits run at a time."""
    with on_steered_cluster(tmp_path_factory.mktemp("refits")) as running:
        yield running


class Steered:
    def __init__(self, service, name, **spec):
        self.service, self.name, self.path = service, name, f"/v1/models/{name}"
        self.spec, self.rng = SPEC | {"responses": name} | spec, np.random.default_rng(1)
        self.call("PUT", "", self.spec)

    def call(self, method, route, body=None):
        return self.service.call(method, self.path + route, body)

    def observe(self, count):
        rows = [{"x": x, self.name: np.sin(6 * x) + self.rng.normal(0, 0.1)} for x in self.rng.random(count).tolist()]
        return self.call("POST", "/observations", rows)

    def predict(self):
        return self.call("POST", "/predict", [{"x": 0.2}, {"x": 0.7}])

    def history(self, count):
        """Oldest first, once it has `count` records."""
        return until(lambda: len(found := self.call("GET", "/refits")) >= count and found, what="a refit")[::-1]

    def fitted(self):
        self.observe(60)
        self.history(1)
        return self

    def began(self, count):
        until(lambda: fits(self.service).count(self.name) >= count, what="the start of a fit")

    @contextmanager
    def made_to(self, action):
        flag = self.service.folder / f"{self.name}.{action}"
        flag.touch()
        try:
            yield
        finally:
            flag.unlink()


def fits(service):
    return (service.folder / "fits.txt").read_text().split()


def test_the_history_gives_reasons_and_a_forced_refit_equals_the_librarys(service):
    model = Steered(service, "plain").fitted()
    model.observe(40)
    model.history(2)
    forced = model.call("POST", "/refits?wait=true")
    history = model.history(3)
    reasons = ["the first estimate", "the data grew from 60 to 100 rows", "it was asked for"]
    assert [(each["reason"], each["outcome"]) for each in history] == [(reason, "accepted") for reason in reasons]
    assert forced.items() <= history[2].items() and forced["version"] == model.predict()["version"]
    library = ok.from_spec(model.spec)
    library.observe(model.call("GET", "/observations"))
    np.testing.assert_allclose(model.predict()["std"], library.predict([0.2, 0.7]).std, rtol=1e-4)
    assert 'onlinekrig_refits_total{model="plain",outcome="accepted"} 3.0' in service.http.get("/metrics").text
    assert model.call("GET", "/report")
    assert not psutil.Process(service.process.pid).children()


def test_work_goes_on_during_a_fit_which_then_catches_up(service):
    model = Steered(service, "busy", refit=False).fitted()
    old = model.call("GET", "")["parameters"]
    model.observe(20)
    with model.made_to("hold"):
        assert service.http.post(f"{model.path}/refits").status_code == 202
        model.began(2)
        assert None not in model.observe(25)["score"]
        model.call("POST", "/correct", {"id": 3, "busy": 0.0})
        assert model.call("POST", "/forget", {"ids": [4, 90]})["version"] == model.predict()["version"]
        assert model.call("GET", "")["refitting"] == "it was asked for"
    record, described = model.history(2)[1], model.call("GET", "")
    assert (record["observations"], record["caught_up"], described["observations"]) == (80, 25, 103)
    assert described["parameters"] != old
    library = ok.from_spec(model.spec | {key: described["parameters"][key] for key in ("covariance", "noise")})
    library.observe(model.call("GET", "/observations"))
    np.testing.assert_allclose(model.predict()["mean"], library.predict([0.2, 0.7]).mean, atol=1e-8)


def test_rows_that_come_during_a_fit_on_one_row_call_for_another(service):
    model = Steered(service, "early", refit=False)
    with model.made_to("hold"):
        model.observe(1)
        model.began(1)
        model.observe(50)
    assert all(0 < std < 0.2 for std in model.predict()["std"])


def test_one_fit_a_model_and_the_longest_unserved_goes_first(service):
    first, second, slow, eager = (Steered(service, name).fitted() for name in ("first", "second", "slow", "eager"))
    first.call("POST", "/refits?wait=true")
    start = len(fits(service))
    with slow.made_to("hold"):
        slow.call("POST", "/refits")
        slow.began(2)
        slow.call("POST", "/refits")  # there is room for it, but it must wait for its own first
        with eager.made_to("hold"):
            eager.call("POST", "/refits")
            eager.began(2)
            for model in (eager, eager, first, second):
                model.call("POST", "/refits")
        eager.history(3)
        assert fits(service)[start:] == ["slow", "eager", "second", "first", "eager"]
    slow.history(3)


@pytest.mark.parametrize(("action", "outcome", "words"), [("fail", "failed", "no room"), ("spoil", "rejected", "CRPS")])
def test_a_failed_or_worse_candidate_changes_nothing_and_is_retried_later(service, action, outcome, words):
    model = Steered(service, action).fitted()
    old = model.call("GET", "")["parameters"]
    with model.made_to(action):
        version = model.observe(40)["version"]
        model.history(2)
        model.call("POST", "/refits?wait=true")
    _, one, two, last = model.history(4)
    assert [each["outcome"] for each in (one, two, last)] == [outcome, outcome, "accepted"]
    assert words in one["detail"] and (one["retry_in"], two["retry_in"]) == (2, 4)
    assert last["at"] - two["at"] > 3
    assert (one["version"], two["version"], last["version"]) == (version, version, version + 1)
    assert model.call("GET", "")["parameters"] != old


def test_waiting_for_a_refit_ends_when_the_model_is_deleted(service):
    model = Steered(service, "doomed").fitted()
    with ThreadPoolExecutor() as pool, model.made_to("hold"):
        waiting = pool.submit(service.http.post, f"{model.path}/refits?wait=true")
        model.began(2)
        model.call("DELETE", "")
        assert waiting.result(30).status_code == 404


@pytest.mark.parametrize("retention", [None, 0])
def test_a_swap_keeps_rows_that_come_while_its_engine_is_built(tmp_path, rng, monkeypatch, retention):
    spec = FIXED | {"noise": None, "window": 500, "retention": retention}
    with closing(Hub(tmp_path, Settings.model_validate({"models": {"m": spec}}), ServiceCluster())) as hub:
        model, x, z = hub.get("m"), rng.random((60, 2)), rng.normal(size=60)
        model.observe(as_rows(x[:40], z[:40])).result()

        def slowly(*arguments):
            monkeypatch.undo()
            model.observe(as_rows(x[40:50], z[40:50])).result()
            hub.tidy()
            model.observe(as_rows(x[50:], z[50:])).result()
            return entries.adopted(*arguments)

        monkeypatch.setattr(entries, "adopted", slowly)
        record = model.swap(refits.fit(model.state, refits.ASKED), model.state, {"outcome": "accepted"})
        assert (record["caught_up"], record["version"], len(model.state.engine)) == (20, 4, 60)
        np.testing.assert_array_equal(model.state.readings.all().y.ravel(), z)


@pytest.mark.long
def test_coverage_returns_after_the_variance_and_the_range_change(service, rng):
    def regime(count, variance, scale):
        """An Ornstein-Uhlenbeck process at unit steps, read with noise."""
        keep, values = np.exp(-1 / scale), [rng.normal(0, variance**0.5)]
        for shock in rng.normal(0, (variance * (1 - keep**2)) ** 0.5, count - 1):
            values.append(keep * values[-1] + shock)
        return values + rng.normal(0, 0.1, count)

    path, z, scores = "/v1/models/shift", np.concatenate([regime(1500, 1, 40), regime(2500, 9, 8)]), []
    spec = {"factors": ["t"], "responses": "z", "covariance": {"family": "exponential"}, "neighbors": 12}
    service.call("PUT", path, spec)
    for first in range(0, len(z), 100):
        rows = [{"t": t, "z": z[t]} for t in range(first, first + 100)]
        scores += service.call("POST", f"{path}/observations", rows)["score"]
        service.call("POST", f"{path}/predict", rows[:1])
        until(lambda: not service.call("GET", path)["refitting"])  # a stream that is slow beside a fit
    covered = np.abs(np.array(scores, float)) < 1.96
    assert 0.92 < covered[700:1500].mean() < 0.98
    assert covered[1500:1600].mean() < 0.6
    assert 0.93 < covered[2500:].mean() < 0.97
    assert any(
        each["reason"] == STALE and each["outcome"] == "accepted" for each in service.call("GET", f"{path}/refits")
    )
    fitted = service.call("GET", path)["parameters"]["covariance"]
    assert 6 < fitted["variance"] < 13 and 5 < np.ravel(fitted["scale"])[0] < 13
