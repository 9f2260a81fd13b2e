"""The CPU seconds of default fits, beside those of the first release.

Each side runs in a fresh process, after a small fit that loads its kernels. The error and coverage on
held-out readings show that the time is not saved at their cost. Set OPENBLAS_NUM_THREADS=1, as idle BLAS threads
count as CPU time.
"""

import time
from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from baseline import FIRST_RELEASE, run_on

import onlinekrig as ok
from common import arguments, row
from onlinekrig.warm_up import warm_up

SEED = 1
HELD_OUT = 500
WAVES = 4000  # a sum of so many random waves is close to a Gaussian field; with few, single ones pass for cycles
ROWS_AT_A_TIME = 500


def rough_field(x: Any, scales: Any, random: np.random.Generator, nu: float = 1.5) -> Any:
    """A Matérn field of variance one at the points `x`."""
    frequencies = random.normal(size=(WAVES, x.shape[1])) / np.sqrt(random.chisquare(2 * nu, (WAVES, 1)) / (2 * nu))
    phases = random.uniform(0, 2 * np.pi, WAVES)
    parts = np.array_split(x / scales, len(x) // ROWS_AT_A_TIME + 1)
    sums = [np.cos(part @ frequencies.T + phases, dtype=np.float32).sum(axis=1, dtype=float) for part in parts]
    return np.sqrt(2 / WAVES) * np.concatenate(sums)


def station_days(rows: int, seed: int) -> pd.DataFrame:
    """Daily readings of 100 stations: weather that passes over them, an offset for each, and noise."""
    random = np.random.default_rng(seed)
    places = random.uniform(0, 500, (100, 2))
    day, station = np.divmod(np.arange(rows), 100)
    x = np.column_stack([places[station], day])
    z = 20 + 5 * rough_field(x, [200, 200, 3], random) + 2 * rough_field(places, 40, random)[station]
    dates = np.datetime64("2023-01-01") + day.astype("m8[D]")
    return pd.DataFrame({"x": x[:, 0], "y": x[:, 1], "date": dates, "z": z + random.normal(0, 1, rows)})


def twenty_factors(rows: int, seed: int) -> pd.DataFrame:
    """Friedman's function of five factors, with weak effects of five more, and ten that do nothing."""
    random = np.random.default_rng(seed)
    x = random.random((rows, 20))
    z = 10 * np.sin(np.pi * x[:, 0] * x[:, 1]) + 20 * (x[:, 2] - 0.5) ** 2 + 10 * x[:, 3] + 5 * x[:, 4]
    z += np.sin(3 * x[:, 5:10]).sum(axis=1) + random.normal(0, 0.5, rows)
    return pd.DataFrame(x, columns=[f"x{i}" for i in range(20)]).assign(z=z)


def plane(rows: int, seed: int) -> pd.DataFrame:
    """Scattered readings of a rough field in the unit square."""
    random = np.random.default_rng(seed)
    x = random.random((rows, 2))
    return pd.DataFrame({"x": x[:, 0], "y": x[:, 1], "z": rough_field(x, 0.15, random) + random.normal(0, 0.1, rows)})


DATA = {"network": station_days, "factors": twenty_factors, "plane": plane}


def model_for(data: pd.DataFrame) -> ok.Model:
    return ok.Model([name for name in data.columns if name != "z"], "z")


def load_kernels() -> None:
    warm_up()
    data = plane(2100, seed=0)
    model = model_for(data)
    model.observe(data)
    model.predict(data[:10])


def error_and_coverage(z: Any, mean: Any, std: Any) -> list[float]:
    return [float(np.sqrt(np.mean((z - mean) ** 2))), float(np.mean(np.abs(z - mean) <= 1.96 * std))]


def timed_fit(kind: str, rows: int, seed: int) -> list[float]:
    """The CPU seconds of `observe` and `fit`, those with one prediction too, and the scores on further readings."""
    load_kernels()
    data = DATA[kind](rows + HELD_OUT, seed)
    held = data.sample(HELD_OUT, random_state=seed)
    model = model_for(data)
    began = time.process_time()
    model.observe(data.drop(held.index))
    model.fit()
    taken = time.process_time() - began
    model.predict(held[:1])  # an engine may leave part of its build to this
    with_answer = time.process_time() - began
    found = model.predict(held, include_noise=True)
    return [taken, with_answer, *error_and_coverage(held["z"].to_numpy(), found.mean, found.std)]


def timed_stream(kind: str, rows: int, seed: int) -> list[float]:
    """The CPU seconds of the steps that refitted, and the scores of forecasting each next reading."""
    load_kernels()
    data = DATA[kind](rows + 1, seed)
    readings = data.to_dict("records")
    model = model_for(data)
    model.observe(data[:10])
    in_refits, covariance, forecasts = 0.0, None, []
    for reading, following in pairwise(readings[10:]):
        began = time.process_time()
        model.observe(reading)
        found = model.predict(following, include_noise=True)
        taken = time.process_time() - began
        if model.covariance is not covariance:
            in_refits, covariance = in_refits + taken, model.covariance
        forecasts.append([following["z"], np.ravel(found.mean)[0], np.ravel(found.std)[0]])
    return [in_refits, *error_and_coverage(*np.transpose(forecasts))]


def compare(work: Callable[..., list[float]], kind: str, rows: int, *times: str) -> None:
    """Print both sides. `times` name the leading numbers that `work` returns."""
    row("code", *times, "RMSE", "coverage")
    first, now = run_on(FIRST_RELEASE, work, kind, rows, SEED), run_on(None, work, kind, rows, SEED)
    row("first release", *first)
    row("now", *now)
    row("ratio", *(after / before for before, after in zip(first[:-1], now, strict=False)), "")


if __name__ == "__main__":
    FIT = ("CPU seconds to fit", "and to answer once")
    arguments(
        __doc__,
        {
            "network": partial(compare, timed_fit, "network", 40_000, *FIT),
            "factors": partial(compare, timed_fit, "factors", 15_000, *FIT),
            "stream": partial(compare, timed_stream, "plane", 4000, "CPU seconds in refits"),
        },
    )
