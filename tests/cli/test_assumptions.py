"""Limits, rounding, floors and transforms through the commands."""

import io

import numpy as np
import pandas as pd
import pytest

import onlinekrig as ok
from commands import refusal, run_command
from onlinekrig.model import state_of

COLUMNS = ["--factors", "x,y", "--response"]


@pytest.fixture
def points(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "at.csv").write_text("x,y\n0.9,0.9\n0.3,0.3\n")
    return pd.DataFrame(np.random.default_rng(0).random((80, 2)), columns=["x", "y"])


def predicted(table):
    table.to_csv("table.csv", index=False)
    done = run_command("predict", "table.csv", *COLUMNS, "v", "--at", "at.csv")
    return pd.read_csv(io.StringIO(done.stdout))["mean"], done.stderr


def test_non_detects_keep_the_map_low_where_nothing_was_found(points, rng):
    plume = 50 * np.exp(-((points - 0.3) ** 2).sum(axis=1) / 0.03) * rng.lognormal(0, 0.3, 80)
    (clean, source), messages = predicted(points.assign(v=["<0.5" if value < 0.5 else value for value in plume]))
    assert clean < 0.5 and source > 25
    assert "--missing" not in messages


def test_an_assumption_is_printed_without_the_report(points):
    rain = np.maximum(10 - 15 * np.hypot(points.x - 0.3, points.y - 0.3), 0) * (1 + np.sin(9 * points.x) / 4)
    (dry, wet), messages = predicted(points.assign(v=rain))
    assert 0 <= dry < 0.1 and wet > 8
    assert any(line.startswith("warning: ") and "floor" in line for line in messages.splitlines())


@pytest.mark.long
def test_flags_hold_for_all_responses_or_for_each(points):
    points[:12].assign(a=lambda at: (20 * at.x).round(), b=lambda at: 1 + at.y).to_csv("table.csv", index=False)
    flags = ["--transform", "none,Log", "--rounding", "1,none", "--floor", "none"]
    run_command("fit", "table.csv", *COLUMNS, "a,b", *flags, "--out", "model.krig")
    setup = state_of(ok.load("model.krig")).setup
    assert (setup.transform, setup.rounding, setup.floor) == ((None, 0.0), (1.0, None), (None, None))
    assert "saved model" in refusal("predict", "model.krig", "--at", "at.csv", "--floor", "0")
