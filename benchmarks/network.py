"""A simulated network in which six of forty sensors go wrong, and something real happens as well.

Ten days of hourly readings of a smooth field with a daily cycle. The faults begin on day 5. On day 8 a real plume
covers the sensors around one place for twelve hours. The yardstick is the same model given the healthy sensors alone.
"""

import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

import onlinekrig as ok
from common import arguments, row, table
from onlinekrig.arrays import Floats

Faults = dict[str, Callable[[Floats, np.random.Generator], Floats]]
Field = Callable[[Floats, int], Floats]

HOURS, ONSET, PLUME = 240, 120, slice(190, 202)
FAULTS: Faults = {  # (healthy readings since the onset, random) -> readings
    "offset": lambda y, r: y + 12,
    "drift": lambda y, r: y + 0.2 * np.arange(len(y)),
    "stuck": lambda y, r: np.full(len(y), y[0]),
    "noisy": lambda y, r: y + r.normal(0, 8, len(y)),
    "sentinel": lambda y, r: np.full(len(y), -9999.0),
    "gain": lambda y, r: 0.6 * y,
}
SMALLER: Faults = {
    "offset": lambda y, r: y - 6,
    "drift": lambda y, r: y - 0.1 * np.arange(len(y)),
    "stuck": lambda y, r: y[0] + r.normal(0, 0.05, len(y)),
    "noisy": lambda y, r: y + r.normal(0, 4, len(y)),
    "zero": lambda y, r: np.zeros(len(y)),
    "gain": lambda y, r: 1.25 * y,
}
LARGER: Faults = {
    "offset": lambda y, r: y + 80,
    "drift": lambda y, r: y + 1.0 * np.arange(len(y)),
    "stuck": lambda y, r: np.full(len(y), 500.0),
    "noisy": lambda y, r: y + r.normal(0, 40, len(y)),
    "spiky": lambda y, r: y + 60 * (r.random(len(y)) < 0.3),
    "gain": lambda y, r: 10 * y,
}
# About the simulation's own covariance, with which a run needs no fit and takes seconds.
GIVEN: dict[str, Any] = {
    "covariance": ok.Gaussian(25, [4, 4, 10 * 3600]) + ok.Gaussian(20, [100, 100, 5 * 3600]),
    "noise": 1.0,
}


def simulate(seed: int, sensors: int = 40, faults: Faults = FAULTS) -> tuple[Any, Field, Floats]:
    """Returns the readings, the true field as a function of places and an hour, and the plume's centre."""
    r = np.random.default_rng(seed)
    waves, phase = r.normal(size=(300, 3)) / [4, 4, 10], r.uniform(0, 2 * np.pi, 300)
    places, centre = r.uniform(0, 10, (sensors, 2)), r.uniform(3, 7, 2)

    def field(at: Floats, hour: int) -> Floats:
        weather = np.cos(np.c_[at, np.full(len(at), hour)] @ waves.T + phase).sum(axis=1) * np.sqrt(2 / 300)
        plume = 25 * np.exp(-((at - centre) ** 2).sum(axis=1) / 8) * (PLUME.start <= hour < PLUME.stop)
        return np.asarray(30 + 6 * np.sin(2 * np.pi * hour / 24) + 5 * weather + plume)

    values = np.array([field(places, hour) for hour in range(HOURS)]) + r.normal(0, 1, (HOURS, sensors))
    for column, fault in enumerate(faults.values()):
        values[ONSET:, column] = fault(values[ONSET:, column], r)
    names = [*faults, *(f"s{i}" for i in range(len(faults), sensors))]
    hours = np.repeat(np.arange(HOURS), sensors)
    readings = pd.DataFrame(np.tile(places, (HOURS, 1)), columns=["x", "y"])
    readings = readings.assign(hour=hours, time=_time(hours), station=names * HOURS, pm10=values.ravel())
    return readings, field, centre


def _time(hours: Any) -> Any:
    return pd.Timestamp("2025-05-01") + pd.to_timedelta(hours, "h")


def at_random_times(readings: Any, seed: int) -> Any:
    """Six in ten of the readings, each stamped up to half an hour off, in the order of time."""
    r = np.random.default_rng(seed)
    readings = readings.assign(time=readings.time + pd.to_timedelta(r.integers(-1800, 1800, len(readings)), "s"))
    return readings[r.random(len(readings)) < 0.6].sort_values("time")


def follow(
    readings: Any, field: Field, centre: Floats, singly: bool = False, **options: Any
) -> tuple[ok.Model, float, float]:
    """Streams the readings. Returns the model, its maps' RMSE after the onset, and its error in the plume."""
    model = ok.Model(["x", "y", "time"], "pm10", window="4d", **options)
    at = np.r_[centre[None], np.random.default_rng(0).uniform(0, 10, (200, 2))]
    model.observe(readings[readings.hour < ONSET])
    errors = {}
    for hour in range(ONSET, HOURS):
        new = readings[readings.hour == hour]
        for message in new.to_dict("records") if singly else [new]:
            model.observe(message)
        errors[hour] = model.predict({"x": at[:, 0], "y": at[:, 1], "time": _time(hour)}).mean - field(at, hour)
    in_plume = np.mean([errors[hour][0] for hour in range(PLUME.start + 2, PLUME.stop)])
    return model, float(np.sqrt(np.mean(np.square(list(errors.values()))))), float(in_plume)


def trials(faults: Faults, seeds: range, sensors: int = 40, irregular: bool = False, **options: Any) -> None:
    row("seed", "RMSE over the yardstick's", "plume error (of 25)", "the yardstick's", "missed", "false alarms")
    for seed in seeds:
        readings, field, centre = simulate(seed, sensors, faults)
        if irregular:
            readings = at_random_times(readings, seed)
        _, yardstick, at_best = follow(readings[~readings.station.isin(faults)], field, centre, **options)
        model, rmse, in_plume = follow(readings, field, centre, singly=irregular, sensor="station", **options)
        flagged = set(model.sensors().query("status != 'ok'").index)
        row(seed, rmse / yardstick, in_plume, at_best, sorted(set(faults) - flagged), sorted(flagged - set(faults)))


def default() -> None:
    """Every parameter is estimated."""
    trials(FAULTS, range(10))


def given() -> None:
    trials(FAULTS, range(10), neighbors=48, **GIVEN)


def sizes() -> None:
    """Other faults, on other seeds and networks."""
    for name, faults, sensors in (("smaller", SMALLER, 40), ("larger", LARGER, 40), ("the same", FAULTS, 20)):
        print(f"{name} faults, {sensors} sensors")
        trials(faults, range(10, 15), sensors, neighbors=48, **GIVEN)


def cadence() -> None:
    """Sensors that report irregularly, in one message for each reading."""
    trials(FAULTS, range(10, 15), irregular=True, neighbors=48, **GIVEN)


def plume() -> None:
    """What `robust=True` costs a healthy network."""
    row("seed", "RMSE over the plain model's", "plume error (of 25)", "the plain model's")
    for seed in range(3):
        simulated = simulate(seed, faults={})
        _, plain, at_best = follow(*simulated, neighbors=48, **GIVEN)
        _, rmse, in_plume = follow(*simulated, robust=True, neighbors=48, **GIVEN)
        row(seed, rmse / plain, in_plume, at_best)


def real() -> None:
    """Healthy networks: the error at stations that are held out, with `sensor=` and without."""
    beijing = table("beijing.csv.gz")
    beijing = beijing[beijing["time"] >= "2015-06-03"]
    sphere = {"lonlat": ("lon", "lat")}
    cases = [(table("pm10.csv.gz"), ["x_m", "y_m", "date"], "pm10", {})]
    cases += [(beijing, ["lon", "lat", "time"], name, sphere) for name in ("pm25", "o3", "no2")]
    row(
        "response",
        "RMSE without",
        "with",
        "ratio",
        "share unused",
        "statuses",
        "the dirtiest's offset",
        "its share unused",
    )
    for data, factors, response, options in cases:
        data = data.dropna(subset=response)
        held = data["station"].isin(sorted(set(data["station"]))[1::5])
        errors = []
        for sensor in (None, "station"):
            model = ok.Model(factors, response, sensor=sensor, **options)
            model.observe(data[~held])
            errors.append(float(np.sqrt(np.mean((model.predict(data[held]).mean - data[held][response]) ** 2))))
        sensors, stations = model.sensors(), data[~held]["station"]
        unused = pd.Series(np.isin(np.arange(len(stations)), model.outliers), stations)
        dirtiest = data[~held].groupby("station")[response].mean().idxmax()
        found = unused.mean(), sensors["status"].value_counts().to_dict(), sensors["offset"][dirtiest]
        row(response, *errors, errors[1] / errors[0], *found, unused[dirtiest].mean())


def speed() -> None:
    """Ingestion from 1,000 sensors, in processor time."""
    r = np.random.default_rng(0)
    places, names = r.uniform(0, 50, (1000, 2)), np.array([f"s{i}" for i in range(1000)], object)

    def readings(hour: int) -> dict[str, Any]:
        values = 30 + 5 * np.sin(places[:, 0] / 4 + hour / 10) * np.cos(places[:, 1] / 4) + r.normal(0, 1, 1000)
        return {"x": places[:, 0], "y": places[:, 1], "t": np.full(1000, hour * 3600.0), "station": names, "v": values}

    row("readings a message", "a second without", "with", "share")
    models = [ok.Model(["x", "y", "t"], "v", window=24_000, sensor=sensor, **GIVEN) for sensor in (None, "station")]
    for size, hours in ((None, range(30)), (1000, range(30, 78)), (1, range(78, 80))):
        taken = np.zeros(2)
        for hour in map(readings, hours):
            step = size or 1000
            messages = [{name: column[i : i + step] for name, column in hour.items()} for i in range(0, 1000, step)]
            for at, model in enumerate(models):
                began = time.process_time()
                for message in messages:
                    model.observe(message)
                taken[at] += time.process_time() - began
        if size:  # the first hours fill the window
            row(size, *(1000 * len(hours) / taken).tolist(), float(taken[0] / taken[1]))


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "readings were set aside")  # the -9999 sensor is meant to be
    parts = (default, given, sizes, cadence, plume, real, speed)
    arguments(__doc__, {part.__name__: part for part in parts})
