"""Refits beside the stream. Gates hold the thread at a chosen step, so that nothing rests on timing."""

import copy
import gc
import pickle
import subprocess
import sys
import threading
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import onlinekrig as ok
from onlinekrig import background
from onlinekrig.fitting import sharing
from onlinekrig.model import fitted_state_of, model_holding, state_of
from onlinekrig.stream import engine_choice, refits, swaps

BESIDE = ok.RefitPolicy(background=True)
AT = np.array([[0.3, 0.4], [0.8, 0.1]])
PATIENCE = 60


def readings(rng, count):
    x = rng.random((count, 2))
    return x, np.sin(5 * x[:, 0]) + x[:, 1] + rng.normal(0, 0.1, count)


def fitted(rng, refit=BESIDE, **options):
    model = ok.Model(["a", "b"], covariance=ok.Matern(1.5, scale=0.5), refit=refit, **options)
    model.observe(*readings(rng, 40))
    model.predict(AT)
    return model


class Gate:
    """Holds background threads just after a function, until it is opened."""

    def __init__(self, monkeypatch, owner, name):
        self.reached, self.opened, self.threads = threading.Event(), threading.Event(), []
        honest = getattr(owner, name)

        def held(*arguments, **options):
            result = honest(*arguments, **options)
            if threading.current_thread() is not threading.main_thread():
                self.threads.append(threading.current_thread())
                self.reached.set()
                while not self.opened.wait(0.005):
                    sharing.pause()
            return result

        monkeypatch.setattr(owner, name, held)

    def hold(self, model, rng):
        """Make a refit due, and wait until it is here."""
        model.observe(*readings(rng, 25))
        assert self.reached.wait(PATIENCE)

    def let_finish(self):
        self.opened.set()
        self.threads[0].join(PATIENCE)
        assert not self.threads[0].is_alive()


STEPS = {"fitting": (refits, "fit"), "building": (swaps, "adopted"), "caught up": (swaps.Successor, "catch_up")}


@pytest.fixture(params=STEPS)
def any_gate(request, monkeypatch):
    gate = Gate(monkeypatch, *STEPS[request.param])
    yield gate
    gate.opened.set()


@pytest.fixture
def gate(monkeypatch):
    gate = Gate(monkeypatch, refits, "fit")
    yield gate
    gate.opened.set()


def assert_as_if_built_afresh(model, at=AT):
    state = state_of(model)
    afresh = model_holding(state.with_engine(state.parameters)).snapshot()
    assert len(state.engine) == len(state_of(afresh).engine)
    np.testing.assert_allclose(model.predict(at).mean, afresh.predict(at).mean, rtol=1e-7)
    np.testing.assert_allclose(model.predict(at).std, afresh.predict(at).std, rtol=1e-7)


def test_waiting_after_each_call_gives_the_default_fits():
    models = [fitted(np.random.default_rng(1), refit) for refit in (BESIDE, ok.RefitPolicy())]
    for model in models:
        rng = np.random.default_rng(2)
        for _ in range(8):
            model.observe(*readings(rng, 10))
            assert model.wait_for_refit()
    assert models[0].version == models[1].version > 10
    np.testing.assert_allclose(models[0].predict(AT).std, models[1].predict(AT).std, rtol=1e-6)


@pytest.mark.parametrize("options", [{}, {"window": 68}, {"neighbors": 12}])
def test_every_change_during_a_refit_is_kept(rng, any_gate, options, monkeypatch):
    model = fitted(rng, **options)
    before = model.covariance
    any_gate.hold(model, rng)
    twin = model_holding(replace(state_of(model), setup=replace(state_of(model).setup, refit=None)))
    x, y = readings(rng, 8)
    for each in (model, twin):
        one_x, one_y, one_id = np.empty((1, 2)), np.empty(1), np.array([20])  # a caller may reuse its arrays
        for row in range(6):
            one_x[:], one_y[:] = x[row], y[row]
            each.observe(one_x, one_y)
        each.observe(x[6:], y[6:], noise=[[0.02, 0.01], [0.01, 0.02]])
        each.forget(one_id)
        one_id[:] = 21
        each.correct(one_id, one_y, noise=0.5)
        one_id[:], one_y[:] = 22, 9.0
    assert model.covariance == before and not model.wait_for_refit(0)

    builds = []
    honest = refits.adopt
    monkeypatch.setattr(refits, "adopt", lambda *a: builds.append(threading.current_thread()) or honest(*a))
    any_gate.opened.set()
    assert model.wait_for_refit()
    assert threading.main_thread() not in builds
    assert model.covariance != before and model.version == twin.version + 1
    for name, column in state_of(twin).readings.all().columns().items():
        np.testing.assert_array_equal(state_of(model).readings.all().columns()[name], column)
    assert (state_of(model).watch.arrived, state_of(model).watch.revised) == (8, 2)
    assert_as_if_built_afresh(model)


def test_new_levels_and_sensors_during_a_refit_are_kept(rng, any_gate):
    def table(count, soil):
        a = rng.random(count)
        return pd.DataFrame({"a": a, "soil": soil, "id": soil, "y": np.sin(5 * a) + rng.normal(0, 0.1, count)})

    model = ok.Model(["a", "soil"], covariance=ok.Matern(1.5, scale=0.5), sensor="id", refit=BESIDE)
    model.observe(table(30, "clay"))
    model.snapshot()
    model.observe(table(20, "clay"))
    assert any_gate.reached.wait(PATIENCE)
    model.observe(table(5, "sand"))
    model.set_sensor("sand", "muted")
    any_gate.opened.set()
    assert model.wait_for_refit()
    assert len(model) == 55 and model.sensors().status["sand"] == "muted"
    assert_as_if_built_afresh(model, table(3, "sand"))


@pytest.mark.parametrize("options", [{"transform": "log", "robust": True}, {"valid": (0, 50), "window": 60}])
def test_limits_outliers_and_an_emptied_model_during_a_refit(rng, monkeypatch, options):
    def positive(count):
        x, y = readings(rng, count)
        return x, np.exp(y)

    gate = Gate(monkeypatch, swaps, "adopted")
    model = ok.Model(["a", "b"], covariance=ok.Matern(1.5, scale=0.5), refit=BESIDE, **options)
    model.observe(*positive(30))
    model.snapshot()
    model.observe(*positive(20))
    assert gate.reached.wait(PATIENCE)
    with warnings.catch_warnings(action="ignore"):
        model.observe(AT, ["<0.9", 400.0])
    model.correct([3, 4], [">2", np.nan])
    held = state_of(model).readings.all()
    gate.let_finish()
    assert model.wait_for_refit()
    for name in ("id", "y", "sides"):
        np.testing.assert_array_equal(getattr(state_of(model).readings.all(), name), getattr(held, name))

    gate = Gate(monkeypatch, refits, "fit")
    model.forget(model.ids[:20])
    assert gate.reached.wait(PATIENCE)
    model.forget(model.ids)
    gate.let_finish()
    assert model.wait_for_refit() and not len(model)
    assert model.predict(AT).status.tolist() == [ok.Status.EMPTY] * 2


def test_calls_share_a_long_catch_up(rng, monkeypatch):
    monkeypatch.setattr(background, "_SLICE_SECONDS", -1)
    gate = Gate(monkeypatch, swaps.Successor, "catch_up")
    model = fitted(rng)
    before = model.covariance
    gate.hold(model, rng)
    for _ in range(10):
        model.observe(*readings(rng, 1))
    gate.let_finish()
    is_swapped = []
    for _ in range(10):
        model.observe(*readings(rng, 1))
        is_swapped.append(state_of(model).parameters.covariance != before)
    assert not is_swapped[5] and is_swapped[-1]
    assert_as_if_built_afresh(model)


def test_forgetting_much_during_a_refit_calls_for_another(rng, any_gate):
    model = fitted(rng)
    any_gate.hold(model, rng)
    model.forget(np.arange(30))
    any_gate.opened.set()
    assert model.wait_for_refit()
    assert state_of(model).watch.fitted_rows == len(model) == 35


def test_a_slope_that_comes_during_a_refit_gets_its_noise(rng, any_gate):
    model = fitted(rng)
    any_gate.hold(model, rng)
    model.observe(ok.Derivative(AT, "b"), [1.1, 0.9])
    any_gate.let_finish()
    assert model.wait_for_refit()
    assert state_of(model).parameters.noise_known.tolist() == [True, True]


def test_fit_ends_the_refit_under_way(rng, any_gate):
    model = fitted(rng)
    any_gate.hold(model, rng)
    model.observe(*readings(rng, 5))
    model.fit()
    version = model.version
    any_gate.threads[0].join(PATIENCE)
    assert not any_gate.threads[0].is_alive()
    assert model.wait_for_refit() and model.version == version and state_of(model).watch.fitted_rows == 70


def test_until_the_first_real_fit_the_deviation_is_infinite(rng, gate):
    model = ok.Model(["a", "b"], covariance=ok.Matern(1.5), refit=BESIDE)
    for _ in range(5):
        model.observe(*readings(rng, 1))
        assert np.isinf(model.predict(AT).std).all()
    gate.opened.set()
    assert model.wait_for_refit()
    assert np.isfinite(model.predict(AT).std).all() and state_of(model).watch.fitted_rows == 5


def test_slow_upkeep_of_the_engine_is_done_beside_the_stream(rng, monkeypatch):
    def knots():
        return state_of(model).engine.stored_plan()["knots"]

    def meanwhile(change):
        """Make a change, and give the engine's name and the model's answer before and after its upkeep."""
        gate.opened.clear()
        change()
        early = model.engine, model.predict(AT).mean
        gate.opened.set()
        assert model.wait_for_refit()
        assert_as_if_built_afresh(model)
        np.testing.assert_allclose(early[1], model.predict(AT).mean, atol=0.01)
        return early[0], model.engine

    monkeypatch.setattr(engine_choice, "AUTO_EXACT_ROWS", 60)
    gate = Gate(monkeypatch, background, "_renewed")
    covariance = ok.Matern(1.5, 1.0, 0.5, on=["a"]) + ok.Matern(1.5, 1.0, 0.5, on=["b"])
    model = ok.Model(["a", "b"], covariance=covariance, refit=ok.RefitPolicy(None, None, None, background=True))
    model.observe(*readings(rng, 58))
    noise = model.noise
    assert meanwhile(lambda: model.observe(*readings(rng, 4))) == ("exact", "local")

    drawn = knots()
    gate.opened.clear()
    model.observe(*readings(rng, 10))
    assert knots() == drawn
    gate.opened.set()
    assert model.wait_for_refit() and knots()["drawn_from"] > drawn["drawn_from"]

    assert meanwhile(lambda: model.forget(np.arange(14))) == ("local", "exact")
    gate.opened.clear()
    model.observe(*readings(rng, 4))
    assert (model.engine, fitted_state_of(model).engine.name) == ("exact", "local")  # as a map gets it
    assert meanwhile(lambda: model.observe(*readings(rng, 40))) == ("local", "local")  # too many to wait
    assert model.noise == noise


def out_of_memory(fit):
    raise MemoryError("no room")


def spoilt(fit):
    return fit._replace(parameters=replace(fit.parameters, noise=fit.parameters.noise + 100))


@pytest.mark.parametrize(
    ("fault", "text"), [(out_of_memory, "failed with MemoryError.*no room"), (spoilt, "was rejected.*CRPS")]
)
def test_a_bad_refit_is_reported_and_tried_again_later(rng, monkeypatch, fault, text):
    model = fitted(rng)
    before, honest, fits = model.covariance, refits.fit, []
    with monkeypatch.context() as patch:
        patch.setattr(refits, "fit", lambda *a, **k: fits.append(1) or fault(honest(*a, **k)))
        patch.setattr(swaps, "_FIRST_DELAY", 1000.0)
        model.observe(*readings(rng, 25))
        with pytest.warns(ok.KrigingWarning, match=f"on 65 observations {text}"):
            assert not model.wait_for_refit()
        with warnings.catch_warnings(action="error"):
            model.observe(*readings(rng, 1))
            assert not model.wait_for_refit()
    assert len(fits) == 1 and model.covariance == before and len(model) == 66
    model._background._not_before = 0.0
    assert model.wait_for_refit() and model.covariance != before


def test_copies_and_files_refit_by_themselves(rng, gate, tmp_path):
    model = fitted(rng)
    gate.hold(model, rng)
    model.save(tmp_path / "m.krig")
    others = [ok.load(tmp_path / "m.krig"), pickle.loads(pickle.dumps(model)), copy.deepcopy(model), copy.copy(model)]
    model.observe(*readings(rng, 3))
    gate.opened.set()
    assert model.wait_for_refit() and len(model) == 68
    for other in others:
        assert state_of(other).setup.refit == BESIDE
        assert other.wait_for_refit() and len(other) == 65
        assert other.noise == pytest.approx(model.noise, rel=1e-6)


def test_dropping_the_model_ends_its_thread(rng, gate):
    model = fitted(rng)
    gate.hold(model, rng)
    del model
    gc.collect()
    gate.threads[0].join(PATIENCE)
    assert not gate.threads[0].is_alive()


def test_threads_share_a_model(rng):
    model = fitted(rng)

    def stream(seed):
        for x, y in zip(*readings(np.random.default_rng(seed), 50), strict=True):
            model.observe(x[None], [y])
            model.predict(AT)

    threads = [threading.Thread(target=stream, args=(seed,)) for seed in range(3)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert model.wait_for_refit() and model.ids.tolist() == list(range(190))
    assert_as_if_built_afresh(model)


FORK_AND_LEAVE = """
import os, signal, threading, numpy as np, onlinekrig as ok
from threadpoolctl import threadpool_info
from onlinekrig.fitting import sharing
from onlinekrig.stream import refits

model = ok.Model(["a"], covariance=ok.Matern(1.5), refit=ok.RefitPolicy(background=True))
x = np.random.default_rng(0).random(100)
y = np.sin(5 * x) + np.random.default_rng(1).normal(0, 0.1, 100)
model.observe(x[:40], y[:40])
before, honest, parent, began = model.noise, refits.fit, os.getpid(), threading.Event()
limits = [each["num_threads"] for each in threadpool_info()]

def endless(*arguments, **options):
    while True:
        began.set()
        fit = honest(*arguments, **options)
        if os.getpid() != parent:
            return fit

refits.fit = endless
model.observe(x[40:], y[40:])
began.wait()
if not (child := os.fork()):
    signal.alarm(120)
    is_free = limits == [each["num_threads"] for each in threadpool_info()]
    os._exit(0 if is_free and model.wait_for_refit() and model.noise != before and len(model) == 100 else 1)
assert os.waitpid(child, 0)[1] == 0
assert not model.wait_for_refit(0.01)
"""


@pytest.mark.long
@pytest.mark.skipif(sys.platform == "win32", reason="there is no fork")
def test_forking_and_leaving_during_a_refit(monkeypatch):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "2")
    command = [sys.executable, "-W", "ignore::DeprecationWarning", "-c", FORK_AND_LEAVE]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300, check=False)
    assert (done.returncode, done.stderr) == (0, "")


def test_it_is_a_key_of_the_spec_and_bad_arguments_are_refused():
    model = ok.from_spec({"factors": ["a"], "responses": "y", "refit": {"background": True}})
    assert state_of(model).setup.refit == BESIDE
    assert model.wait_for_refit()
    with pytest.raises(ok.InputError, match="background must be True or False"):
        ok.RefitPolicy(background="no")
    with pytest.raises(ok.InputError, match="timeout must be"):
        model.wait_for_refit(-1)
