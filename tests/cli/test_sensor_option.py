"""`--sensor`, on a small network with one biased instrument."""

import json

import numpy as np
import pandas as pd
import pytest

import onlinekrig as ok
from commands import refusal, run_command

SPEC = """
factors = ["x", "y", "time"]
responses = "z"
noise = 0.25
valid = [0, 500]
covariance = { family = "exponential", variance = 10.0, scale = [8, 8, "6h"] }
"""
OPTIONS = ("--spec", "spec.toml", "--sensor", "station")


@pytest.fixture
def table(tmp_path, monkeypatch, rng):
    monkeypatch.chdir(tmp_path)
    hour, number = np.divmod(np.arange(48 * 12), 12)
    table = pd.DataFrame({"station": [f"{each:03}" for each in number], "x": number % 4, "y": number // 4})
    table["time"] = pd.Timestamp("2024-06-01") + pd.to_timedelta(hour, "h")
    table["z"] = 20 + 3 * np.sin(table.x / 2 + hour / 5) + rng.normal(0, 0.5, len(table)) + 15 * (number == 5)
    table.loc[30, "z"] = -1
    table.to_csv("long.csv", index=False)
    (tmp_path / "spec.toml").write_text(SPEC)
    return table


@pytest.mark.long
def test_check_names_the_sick_sensor_and_the_rows_set_aside(table):
    done = run_command("check", "long.csv", *OPTIONS)
    assert "Sensors: 11 of 12 are ok\n  005: " in done.stdout
    assert "1 row set aside as invalid (line 32)" in done.stderr
    assert "no column named 'unit'" in refusal("check", "long.csv", "--spec", "spec.toml", "--sensor", "unit")


@pytest.mark.long
def test_a_wide_table_names_its_sensors_in_the_header(table):
    table.pivot(index="time", columns="station", values="z").to_csv("wide.csv")
    table[:12][["station", "x", "y"]].rename(columns={"station": "name"}).to_csv("places.csv", index=False)
    run_command("fit", "wide.csv", *OPTIONS, "--positions", "places.csv", "--out", "m.krig")
    assert list(ok.load("m.krig").sensors().index) == list(table.station[:12])
    sensors = json.loads(run_command("check", "m.krig", "--json").stdout)["sensors"]
    assert [sensor["id"] for sensor in sensors if sensor["status"] != "ok"] == ["005"]
