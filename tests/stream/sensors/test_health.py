"""Networks with faults, against the field that they were simulated from."""

import warnings

import numpy as np
import pandas as pd
import pytest

import onlinekrig as ok
from onlinekrig.model import model_holding, state_of
from onlinekrig.stream.sensors.reporting import overrule, report

SENSORS, HOURS, ONSET = 25, 110, 50
GIVEN = {"covariance": ok.Gaussian(25, [5, 5, 7]), "noise": 0.25, "neighbors": 48}


class Network:
    def __init__(self, seed=0):
        self.rng = np.random.default_rng(seed)
        lattice = np.stack(np.meshgrid(np.arange(5), np.arange(5)), axis=-1).reshape(-1, 2)
        self.places = 2.0 * lattice + self.rng.uniform(0, 1.5, (SENSORS, 2))
        waves, phase = self.rng.normal(size=(100, 3)) / [5, 5, 7], self.rng.uniform(0, 2 * np.pi, 100)
        self.x = np.column_stack([np.tile(self.places, (HOURS, 1)), np.repeat(np.arange(HOURS), SENSORS)])
        self.truth = 40 + 5 * np.cos(self.x @ waves.T + phase).sum(axis=1).reshape(HOURS, SENSORS) / np.sqrt(50)
        self.values = self.truth + self.rng.normal(0, 0.5, self.truth.shape)

    def table(self, first=0, last=HOURS):
        table = pd.DataFrame(self.x, columns=["x", "y", "t"])
        table = table.assign(station=np.tile(np.arange(SENSORS), HOURS), v=self.values.ravel())
        return table[first * SENSORS : last * SENSORS]

    def streamed(self, last=HOURS, step=5, **options):
        model = ok.Model(["x", "y", "t"], "v", sensor="station", **GIVEN | options)
        for first in range(0, last, step):
            model.observe(self.table(first, min(first + step, last)))
        return model

    def error(self, model, sensor, first=ONSET, last=HOURS):
        """The RMSE of the map at one sensor's place."""
        at = self.x.reshape(HOURS, SENSORS, 3)[first:last, sensor]
        return np.sqrt(np.mean((model.predict(at).mean - self.truth[first:last, sensor]) ** 2))


def sensors(model):
    state = state_of(model)
    return pd.DataFrame(report(state), index=list(state.sensor_names))


def in_trouble(model):
    return sensors(model).query("status != 'ok'").status.to_dict()


FAULTS = [
    ("biased", lambda y, rng: y + 4),
    ("biased", lambda y, rng: y - 30),
    ("drifting", lambda y, rng: y + 0.3 * np.arange(len(y))),
    ("gain", lambda y, rng: 1.5 * y),
    ("noisy", lambda y, rng: y + rng.normal(0, 5, len(y))),
    ("stuck", lambda y, rng: np.full(len(y), y[0])),
]


@pytest.mark.parametrize(("status", "fault"), FAULTS)
def test_a_fault_is_named_dated_and_kept_off_the_map(status, fault):
    network = Network()
    network.values[ONSET:, 12] = fault(network.values[ONSET:, 12], network.rng)
    model = network.streamed()
    assert in_trouble(model) == {12: status}
    assert abs(sensors(model).since[12] - ONSET) <= 6
    assert network.error(model, 12) < 0.7


def test_a_settled_bias_is_taken_off_and_the_sensor_used_again():
    network = Network(1)
    network.values[ONSET:, 12] += 6
    model = network.streamed()
    assert sensors(model).offset[12] == pytest.approx(6, abs=0.5)
    assert ONSET * SENSORS + 12 in model.outliers
    assert (HOURS - 1) * SENSORS + 12 not in model.outliers


def test_a_sensor_that_recovers_regains_its_weight_from_then_on():
    network = Network(2)
    network.values[ONSET:70, 7] += 15
    assert in_trouble(network.streamed(70)) == {7: "biased"}
    model = network.streamed()
    assert in_trouble(model) == {}
    hours = model.outliers[model.outliers % SENSORS == 7] // SENSORS
    assert set(range(ONSET, 70)) <= set(hours) <= set(range(ONSET - 3, 74))


def test_a_sensor_stays_sick_between_its_spikes():
    network = Network(2)
    spikes = [50, 52, 54, 56, 64, 72, 88, 104]
    network.values[spikes, 7] += 30
    for last in (87, 103):
        assert in_trouble(network.streamed(last, step=last)) == {7: "noisy"}


def test_a_small_gain_is_not_taken_for_a_bias():
    network = Network(3)
    network.values[ONSET:, 12] *= 1.1
    assert in_trouble(network.streamed(step=HOURS)) == {12: "gain"}


@pytest.mark.parametrize("seed", range(4))
def test_a_fault_after_a_short_past_is_not_learnt_as_usual(seed):
    network = Network(seed)
    network.values[20:, 12] += network.rng.normal(0, 2.5, HOURS - 20)
    model = network.streamed(70, step=70)
    assert in_trouble(model) == {12: "noisy"}
    assert sensors(model).since[12] >= 15


def test_a_bias_that_dwindles_away_is_no_longer_reported():
    network = Network(1)
    hours = np.arange(330)
    bias = np.interp(hours, [29, 30, 70, 270], [0, 2.2, 2.2, 0])
    values = 40 + network.rng.normal(0, 0.5, (len(hours), SENSORS)) + np.outer(bias, np.arange(SENSORS) == 12)
    table = pd.DataFrame(np.tile(network.places, (len(hours), 1)), columns=["x", "y"])
    table = table.assign(t=hours.repeat(SENSORS), station=table.index % SENSORS, v=values.ravel())
    model = ok.Model(["x", "y", "t"], "v", sensor="station", **GIVEN)
    model.observe(table[table.t < 90])
    assert in_trouble(model) == {12: "biased"}
    model.observe(table[table.t >= 90])
    assert in_trouble(model) == {}


def test_a_plume_that_neighbours_see_is_no_fault():
    network = Network(3)
    plume = 20 * np.exp(-((network.places - network.places[12]) ** 2).sum(axis=1) / 12)
    network.values[ONSET:62] += plume
    network.truth[ONSET:62] += plume
    model = network.streamed(62, step=1)
    plain = ok.Model(["x", "y", "t"], "v", **GIVEN)
    plain.observe(network.table(0, 62))
    assert in_trouble(model) == {}
    assert network.error(model, 12, last=62) < 1.1 * network.error(plain, 12, last=62)


@pytest.mark.parametrize("transform", [None, "log"])
def test_steady_offsets_are_learnt_and_left_out_of_the_map(transform):
    network = Network(4)
    offsets = network.rng.normal(0, 2, SENSORS)
    network.values += offsets - offsets.mean()
    on_logs = {"transform": "log", "covariance": ok.Gaussian(25 / 1600, [5, 5, 7]), "noise": 0.25 / 1600}
    model = network.streamed(**on_logs if transform else {})
    assert np.corrcoef(sensors(model).offset, offsets)[0, 1] > 0.85
    assert np.mean([network.error(model, sensor, first=0) for sensor in range(SENSORS)]) < 0.6 * np.abs(offsets).mean()


def test_a_lasting_pattern_of_the_field_is_no_offset():
    network = Network(5)
    network.values += 6 * np.sin(network.places[:, 0] / 3)
    model = network.streamed()
    assert in_trouble(model) == {}
    assert sensors(model).offset.abs().max() < 0.5


def test_a_sensor_that_was_always_off_or_noisy_is_reported_and_used():
    network = Network(6)
    network.values[:, 12] += 10
    network.values[:, 6] += network.rng.normal(0, 4, HOURS)
    model = network.streamed()
    assert in_trouble(model) == {6: "noisy", 12: "biased"}
    assert sensors(model).offset[12] == pytest.approx(10, abs=1)
    assert sensors(model).noise[6] == pytest.approx(16, rel=0.5)
    assert np.count_nonzero(model.outliers % SENSORS == 12) < 10
    plain = ok.Model(["x", "y", "t"], "v", **GIVEN)
    plain.observe(network.table())
    for sensor in (6, 12):
        assert network.error(model, sensor) < 0.6 * network.error(plain, sensor)


def test_a_remote_sensor_far_beyond_all_levels_has_an_offset():
    rng = np.random.default_rng(0)
    places = np.vstack([rng.random((11, 2)), [8, 8]])
    levels = np.append(3 * np.sin(3 * places[:11, 0]), 60)
    table = pd.DataFrame(np.tile(places, (40, 1)), columns=["x", "y"])
    table = table.assign(t=table.index // 12, station=table.index % 12, v=np.tile(levels, 40) + rng.normal(0, 0.5, 480))
    model = ok.Model(["x", "y", "t"], "v", sensor="station", **GIVEN)
    model.observe(table)
    assert in_trouble(model) == {11: "biased"}
    assert sensors(model).offset[11] == pytest.approx(60, abs=12)


def test_faults_in_a_load_before_any_fit_spoil_neither_the_parameters_nor_the_map():
    network = Network(7)
    network.values[30:, 12] += 15
    network.values[30:, 3] = 5000
    model = ok.Model(["x", "y", "t"], "v", sensor="station", covariance=ok.Gaussian(), neighbors=48)
    model.observe(network.table(0, 55))
    assert sensors(model).readings.tolist() == [55] * SENSORS
    assert network.error(model, 12, 30, 55) < 0.7
    assert in_trouble(model) == {3: "stuck", 12: "biased"}
    assert model.noise == pytest.approx(0.25, rel=0.3)


@pytest.mark.parametrize("robust", [False, True])
def test_single_messages_are_judged_too_and_a_wild_one_never_shows(robust):
    network = Network(8)
    network.values[30:, 12] = 5000 + np.arange(HOURS - 30)
    model = network.streamed(30, robust=robust)
    for hour in range(30, 36):
        for row in network.table(hour, hour + 1).sample(frac=1, random_state=hour).to_dict("records"):
            model.observe(row)
            if row["station"] == 12:
                assert network.error(model, 12, hour, hour + 1) < 3
    assert list(in_trouble(model)) == [12]


def test_single_messages_that_agree_on_a_plume_need_not_wait_for_their_round():
    network = Network(3)
    plume = 25 * np.exp(-((network.places - network.places[12]) ** 2).sum(axis=1) / 12)
    network.values[30] += plume
    network.truth[30] += plume
    model, plain = network.streamed(30), ok.Model(["x", "y", "t"], "v", **GIVEN)
    plain.observe(network.table(0, 30))
    for row in network.table(30, 31).iloc[np.argsort(-plume)[:12]].to_dict("records"):
        model.observe(row)
        plain.observe(row)
    assert network.error(model, 12, 30, 31) < 1.2 * network.error(plain, 12, 30, 31)


def test_readings_that_build_up_to_an_alarm_stay_off_the_map():
    network = Network()
    network.values[ONSET:, 12] += 3
    model = network.streamed(ONSET + 3, step=ONSET)
    assert in_trouble(model) == {}
    assert (ONSET + 2) * SENSORS + 12 in model.outliers


def test_gross_faults_that_begin_together_do_not_excuse_a_lesser_one():
    network = Network()
    network.values[ONSET, [7, 11, 12]] += [500, 300, 20]
    model = network.streamed(ONSET + 1, step=ONSET)
    assert {ONSET * SENSORS + sensor for sensor in (7, 11, 12)} <= set(model.outliers)


def test_a_silent_sensor_is_reported_with_its_last_time():
    network = Network()
    network.values[20:, 4] = np.nan
    model = network.streamed(30)
    assert in_trouble(model) == {4: "silent"}
    assert sensors(model).loc[4, ["readings", "last_seen", "since"]].tolist() == [20, 19, 19]


@pytest.mark.parametrize("step", [1, 50])
def test_a_sensor_that_reports_at_random_is_given_longer_before_it_is_silent(step):
    network = Network()
    network.values[:50][network.rng.random(50) < 0.5, 4] = np.nan
    network.values[49, 4] = network.truth[49, 4]
    network.values[50:, 4] = np.nan
    model = network.streamed(50, step=step)
    model.observe(network.table(50, 62))  # six of its mean intervals
    assert in_trouble(model) == {}
    model.observe(network.table(62, 80))
    assert in_trouble(model) == {4: "silent"}


def test_a_sensor_is_invalid_from_its_third_bad_value_until_its_next_good_one():
    network = Network()
    network.values[20:30, 4] = 5000
    model = network.streamed(20, valid=(0, 100))
    with pytest.warns(UserWarning, match="set aside"):
        model.observe(network.table(20, 22))
    assert in_trouble(model) == {}
    for first, last in ((22, 23), (23, 30)):  # by then it has missed enough reports to be silent too
        with warnings.catch_warnings(action="ignore"):
            model.observe(network.table(first, last))
        assert in_trouble(model) == {4: "invalid"}
    assert sensors(model).loc[4, ["readings", "since"]].tolist() == [20, 20]
    model.observe(network.table(30, 31))
    assert in_trouble(model) == {}


def test_an_operator_mutes_a_sensor_or_declares_it_healthy():
    network = Network()
    network.values[ONSET:, 12] += 15
    model = network.streamed(60)
    trusted = model_holding(overrule(state_of(model), 12, "healthy"))
    trusted.observe(network.table(60, 70))
    assert in_trouble(trusted).get(12) is None
    assert network.error(trusted, 12, last=70) > 2

    muted = model_holding(overrule(state_of(trusted), "12", "muted"))
    assert in_trouble(muted)[12] == "muted"
    assert network.error(muted, 12, last=70) < 1
    again = model_holding(overrule(state_of(muted), 12, "auto"))
    assert network.error(again, 12, last=70) == pytest.approx(network.error(trusted, 12, last=70), rel=0.05)
    with pytest.raises(ok.InputError, match="'muted', 'healthy' or 'auto'"):
        overrule(state_of(model), 12, "off")
    with pytest.raises(ok.InputError, match="sensor"):
        overrule(state_of(model), 99, "muted")


def test_a_saved_model_goes_on_as_the_original_and_a_snapshot_stays(tmp_path):
    network = Network()
    network.values[ONSET:, 12] += 0.3 * np.arange(HOURS - ONSET)
    model = network.streamed(55, window=40 * SENSORS)
    model.save(tmp_path / "m.krig")
    loaded, earlier, table = ok.load(tmp_path / "m.krig"), state_of(model), sensors(model)
    for each in (model, loaded):
        each.observe(network.table(55, 80))
    pd.testing.assert_frame_equal(sensors(loaded), sensors(model))
    pd.testing.assert_frame_equal(sensors(model_holding(earlier)), table)
    assert in_trouble(loaded) == {12: "drifting"}


def test_each_response_is_judged_on_its_own():
    network = Network()
    table = network.table(0, 70).assign(w=Network(1).values[:70].mean(axis=1).repeat(SENSORS))
    table["w"] += network.rng.normal(0, 0.5, len(table)) + 9 * ((table.station == 12) & (table.t >= ONSET))
    model = ok.Model(["x", "y", "t"], ["v", "w"], sensor="station", **GIVEN)
    model.observe(table)
    assert in_trouble(model) == {12: "biased"}
    assert sensors(model).loc[12, ["offset_v", "offset_w"]].tolist() == pytest.approx([0, 9], abs=0.7)


def test_without_time_the_offsets_of_survey_lines_are_levelled(rng):
    x, line, offsets = rng.random((300, 2)), rng.integers(0, 6, 300), np.array([-1.0, 0.5, 0, 1.5, -0.7, -0.3])
    truth = np.sin(5 * x[:, 0]) + np.cos(4 * x[:, 1])
    model = ok.Model(["a", "b"], "v", sensor="line", covariance=ok.Matern(2.5))
    model.observe({"a": x[:, 0], "b": x[:, 1], "line": line, "v": truth + offsets[line] + rng.normal(0, 0.05, 300)})
    assert np.std(model.predict(x).mean - truth) < 0.04
    assert sensors(model).offset.sort_index().tolist() == pytest.approx(offsets, abs=0.05)


@pytest.mark.parametrize("robust", [False, True])
def test_unused_readings_take_no_place_among_the_neighbours(robust):
    network = Network()
    network.values[:, 12] = 500.0
    table = network.table(last=30).assign(t=lambda rows: rows.t / 100)  # so that a sensor's own readings are nearest
    options = GIVEN | {"neighbors": 8, "robust": robust, "sensor": "station"}
    with_muted, without = (ok.Model(["x", "y", "t"], "v", **options) for _ in range(2))
    with_muted.observe(table[:SENSORS])
    with_muted.set_sensor(12, "muted")
    with_muted.observe(table[SENSORS:])
    without.observe(table[table.station != 12])
    at = [[*network.places[12], 0.3]]
    expected, found = without.predict(at), with_muted.predict(at)
    assert abs(found.mean - expected.mean) < expected.std
    assert found.std < 2 * expected.std
    assert np.abs(with_muted.cross_validate().mean - 40).max() < 30

    with_muted.forget(with_muted.ids)
    assert with_muted.predict(at).status == ok.Status.EMPTY


def test_a_sensor_whose_readings_left_the_window_before_the_first_fit_is_silent():
    rng = np.random.default_rng(5)
    model = ok.Model(["x", "time"], "v", sensor="id", window=10.0)
    for hour in range(30):
        ids = np.arange(6 if hour < 5 else 5)
        values = np.sin(ids / 3 + hour / 5) + rng.normal(0, 0.05, len(ids))
        model.observe({"id": ids, "x": ids / 5, "time": np.full(len(ids), hour), "v": values})
    assert model.sensors()["status"].tolist() == ["ok"] * 5 + ["silent"]
