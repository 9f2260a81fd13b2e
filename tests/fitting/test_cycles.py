from dataclasses import replace

import numpy as np
import pytest

import dense
import onlinekrig as ok
from onlinekrig.fitting import choice, optimize as optimizing
from onlinekrig.fitting.cycles import DAY, PERIODS, periods_in_sight
from onlinekrig.fitting.forms import Cycle, Shape
from onlinekrig.fitting.policy import STALE
from onlinekrig.fitting.unknowns import Key
from onlinekrig.model import fitted_state_of, state_of
from onlinekrig.stream import refits

WEEK, YEAR = PERIODS[1:]


def dated(hours):
    return np.datetime64("2024-03-01T00:00:00") + np.round(3600 * hours).astype("m8[s]")


def wave(hours, period=24):
    return np.sin(2 * np.pi * hours / period)


def wander(rng, count, keeps=0.9):
    """An autoregression with variance one."""
    values = rng.normal(size=count)
    for at in range(1, count):
        values[at] = keeps * values[at - 1] + np.sqrt(1 - keeps**2) * values[at]
    return values


def holding(**columns):
    model = ok.Model([name for name in columns if name != "v"], "v")
    model.observe(columns)
    return model


def in_sight(**columns):
    return periods_in_sight(state_of(holding(**columns)).problem())


def rmse(errors):
    return np.sqrt(np.mean(errors**2))


@pytest.mark.parametrize(
    ("step", "count", "hours_in_cycle", "period"),
    [(1, 120, 24, DAY), (0.1, 2400, 24, DAY), (1, 240, 12, DAY), (24, 140, 168, WEEK), (168, 260, 8766, YEAR)],
)
@pytest.mark.parametrize("jitter", [0, 0.5])
def test_the_periodogram_shows_each_cycle_of_the_calendar(step, count, hours_in_cycle, period, jitter, rng):
    hours = step * (np.arange(count) + rng.uniform(-jitter, jitter, count))
    assert period in in_sight(t=dated(hours), v=3 * wave(hours, hours_in_cycle) + wander(rng, count, 0.7))


@pytest.mark.parametrize("keeps", [0.0, 0.9, 0.999])
def test_chance_seldom_shows_a_cycle(keeps, rng):
    found = [in_sight(t=dated(np.arange(700.0)), v=wander(rng, 700, keeps)) for _ in range(40)]
    assert sum(map(bool, found)) <= 4


def test_no_cycle_is_sought_that_the_times_cannot_show(rng):
    hours = np.arange(400.0)
    values = wave(hours) + rng.normal(0, 0.1, 400)
    assert in_sight(t=3600 * hours, v=values) == []  # plain numbers have no calendar
    assert in_sight(t=dated(hours[:45]), v=values[:45]) == []
    assert DAY not in in_sight(t=dated(24 * hours), v=values)
    assert in_sight(t=dated(hours), v=np.zeros(400)) == in_sight(t=dated(hours), v=np.full(400, 0.1)) == []


def test_cycles_of_opposite_phase_and_a_stray_date_hide_nothing(rng):
    hours, x = np.repeat(np.arange(200.0), 2), np.tile([-1.0, 1.0], 200)
    values = x * wave(hours) + rng.normal(0, 0.3, 400)
    hours[-1] = 1e6
    assert DAY in in_sight(x=x, t=dated(hours), v=values)


def test_a_gap_in_a_daily_cycle_is_filled_by_the_cycle(rng, tmp_path):
    hours = np.arange(400.0)
    truth = 10 + 5 * wave(hours) + hours / 200
    gap = (hours > 200) & (hours < 272)
    model = holding(t=dated(hours[~gap]), v=(truth + rng.normal(0, 0.3, 400))[~gap])
    assert rmse(model.predict({"t": dated(hours[gap])}).mean - truth[gap]) < 0.15
    model.save(tmp_path / "model")
    shape = state_of(ok.load(tmp_path / "model")).parameters.shape
    assert shape == state_of(model).parameters.shape
    assert shape.cycles == (Cycle(DAY, by_place=False),)


@pytest.mark.parametrize(
    ("step", "count", "periods"), [(24, 140, [WEEK]), (336, 130, [YEAR]), (4, 250, [DAY]), (4, 250, [DAY, WEEK])]
)
def test_the_real_cycles_are_kept_and_forecast(step, count, periods, rng):
    hours = step * np.arange(count + 26.0)
    truth = sum(3 * wave(hours, period / 3600) for period in periods)
    model = holding(t=dated(hours[:count]), v=truth[:count] + wander(rng, count, 0.5))
    assert rmse(model.predict({"t": dated(hours[count:])}).mean - truth[count:]) < 0.4 * truth.std()
    assert [cycle.period for cycle in state_of(model).parameters.shape.cycles] == periods


@pytest.mark.parametrize(("step", "period"), [(3, DAY), (24, WEEK), (336, YEAR)])
def test_a_cycle_that_is_tried_but_not_real_is_dropped(step, period, rng, monkeypatch):
    monkeypatch.setattr(choice, "periods_in_sight", lambda problem: [period])
    model = holding(t=dated(step * np.arange(140.0)), v=wander(rng, 140, 0.7))
    assert "Periodic" not in repr(model.covariance)


@pytest.mark.parametrize(("size", "structure"), [(4.0, "two scales and a level"), (0.0, "two scales")])
def test_two_scales_gain_a_level_if_all_places_share_one(size, structure, rng):
    stations, count = rng.random((10, 2)), 150
    x, t = np.tile(stations, (count, 1)), np.repeat(np.arange(count, dtype=float), 10)
    lasting_and_local, brief_and_wide = np.column_stack([x / 0.03, t / 20]), np.column_stack([x / 0.3, t])
    values = sum(dense.sample(dense.matern(1.5, 1, 1), at, rng, 0.01) for at in (lasting_and_local, brief_and_wide))
    values += size * np.repeat(dense.sample(dense.matern(2.5, 1, 8), t[::10, None], rng, 1e-6), 10)
    model = ok.Model(["x", "y", "t"], time="t")
    model.observe(np.column_stack([x, t]), values)
    chooser, nested = choice.Chooser(None, state_of(model).problem()), Shape("none", "two scales")
    terms = chooser._terms(nested, {}, len(t))
    assert chooser._try_third_scale(chooser._fit(nested, {}, terms), terms).shape.structure == structure


def stale_since(state, changed_at, arrived=1000):
    return replace(state, watch=replace(state.watch, peak=99.0, changed_at=changed_at, arrived=arrived))


def test_a_refit_after_a_change_keeps_enough_periods_of_a_cycle(rng):
    hours = np.arange(1500.0)
    rows = []
    for covariance in (ok.Periodic(24.0, 1.0, 1.0), ok.Matern(1.5, 1.0, 5.0)):
        model = ok.Model(["t"], time="t", covariance=covariance)
        model.observe(hours, wave(hours) + rng.normal(0, 0.3, 1500))
        rows.append(refits.fit(stale_since(fitted_state_of(model), 1490), STALE).rows)
    assert 28 * 24 <= rows[0] < 1000 and rows[1] == 400


def test_a_fit_with_cycles_goes_stale_only_when_a_tenth_of_the_rows_are_new(rng):
    hours = np.arange(200.0)
    state = fitted_state_of(holding(t=dated(hours), v=3 * wave(hours) + rng.normal(0, 0.3, 200)))
    assert [refits.due(stale_since(state, 190, arrived)) for arrived in (19, 20)] == ["", STALE]


@pytest.mark.parametrize(("places", "kept"), [(3, 1200), (1500, 400)])
def test_the_default_is_refitted_on_as_long_a_series_of_each_station_as_of_one(places, kept, rng):
    state = state_of(holding(x=np.resize(rng.random(places), 1500), t=dated(np.arange(1500) / 3), v=rng.random(1500)))
    assert len(refits._present_regime(stale_since(state, 1490), state.readings.all(), STALE)[0]) == kept


def test_the_newest_readings_do_not_bend_the_forecast_although_they_have_no_knots(rng):
    stations, count = rng.random((12, 2)), 231  # the last 117 rows come after those that the knots are drawn from
    hours, (x, y) = np.repeat(np.arange(count + 24.0), 12), np.tile(stations, (count + 24, 1)).T
    shared = ok.Matern(1.5, 5.0, 6.0, on=["t"]) + ok.Matern(1.5, 12.0, 80.0, on=["t"])
    shared += ok.Periodic(24.0, 7.0, 1.0, on=["t"]) * ok.Matern(1.5, 1.0, 800.0, on=["t"])
    given = {"covariance": ok.Matern(2.5, 0.3, [0.3, 0.3, 1.2]) + shared, "noise": 0.01}
    values = 3 * wave(hours) + np.repeat(3 * wander(rng, count + 24, 0.95), 12) + rng.normal(0, 0.3, len(hours))
    points, past = np.column_stack([x, y, hours]), hours < count
    found = []
    for neighbors in ("auto", None):
        model = ok.Model(["x", "y", "t"], neighbors=neighbors, **given)
        model.observe(points[past], values[past])
        found.append(model.predict(points[~past][::5]))
    assert rmse((found[0].mean - found[1].mean) / found[1].std) < 0.1
    np.testing.assert_allclose(found[0].std, found[1].std, rtol=0.1)


def test_a_shape_that_was_stored_without_cycles_has_none():
    assert Shape(anisotropy="none", structure="layered").cycles == ()


@pytest.mark.long
def test_a_network_is_forecast_by_its_cycles_as_the_exact_engine_would(rng):
    stations, count = rng.random((8, 2)), 288
    hours, (x, y) = np.repeat(np.arange(count, dtype=float), 8), np.tile(stations, (count, 1)).T
    cycle = 3 * wave(hours) + 4 * x * wave(hours + 3, 12)
    values = cycle + np.repeat(wander(rng, count, 0.7), 8) + rng.normal(0, 0.3, len(hours))
    past = hours < count - 24
    table = {"x": x, "y": y, "t": dated(hours), "v": values}
    seen, ahead = ({name: column[rows] for name, column in table.items()} for rows in (past, ~past))
    model = holding(**seen)
    found = model.predict(ahead)
    assert model.engine == "local"
    assert state_of(model).parameters.shape.cycles == (Cycle(DAY, by_place=False), Cycle(DAY, by_place=True))
    assert rmse(found.mean - cycle[~past]) < 0.3 * cycle.std()

    exact = ok.Model(["x", "y", "t"], "v", covariance=model.covariance, noise=model.noise, neighbors=None)
    exact.observe(seen)
    expected = exact.predict(ahead)
    assert rmse((found.mean - expected.mean) / expected.std) < 0.15


@pytest.mark.parametrize("multiple", [2, 3, 6])
def test_an_estimated_period_is_the_shortest_that_fits(multiple, rng):
    t = np.sort(rng.uniform(0, 400, 200))
    model = ok.Model(["t"], covariance=ok.Periodic())
    model.observe(t, np.exp(wave(t)) + rng.normal(0, 0.2, 200))
    start = {Key("period", 0): 24.0 * multiple, Key("scale", 0, (0,)): 1.5 / multiple}
    optimum = optimizing.optimize(ok.Periodic(), state_of(model).problem(), start)
    assert optimum.values[Key("period", 0)] == pytest.approx(24, rel=0.01)


def test_a_period_is_not_shortened_to_its_strongest_overtone(rng):
    t = np.arange(300.0)
    model = ok.Model(["t"], covariance=ok.Periodic())
    model.observe(t, 0.4 * wave(t) + wave(t, 12) + rng.normal(0, 0.2, 300))
    assert model.covariance.period == pytest.approx(24, rel=0.01)
