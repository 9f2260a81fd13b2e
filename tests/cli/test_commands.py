import io
import os
import re

import numpy as np
import pandas as pd
import pytest
import xarray
from matplotlib import cbook, image

import dense
import onlinekrig as ok
from commands import refusal, run_command, run_on_terminal
from onlinekrig.maps.default_grid import default_grid
from onlinekrig.model import state_of
from onlinekrig.plots import map_plots as plots

SPEC = """
factors = ["x", "y"]
responses = ["z"]
noise = 0.01
drift = 0
covariance = { family = "matern", nu = 1.5, variance = 2.0, scale = 0.4 }
"""
needs_terminal = pytest.mark.skipif(os.name != "posix", reason="needs a pseudo-terminal")


@pytest.fixture
def table(tmp_path, monkeypatch, rng):
    """The observations, which are also in the working folder, with points and a spec."""
    monkeypatch.chdir(tmp_path)
    table = pd.DataFrame({"y": rng.random(30), "note": "dry", "x": 2 * rng.random(30)})
    table["z"] = np.sin(3 * table.x) + table.y
    for name, frame in (("data", table), ("at", table[:7].assign(x=rng.random(7)))):
        frame.to_csv(f"{name}.csv", index=False)
        frame.to_csv(f"{name}.csv.gz", index=False)
    (tmp_path / "spec.toml").write_text(SPEC)
    return table


def assert_kriged(result, table, noise=0.0):
    x, at = (frame[["x", "y"]].to_numpy() for frame in (table, result))
    mean, variance = dense.krige(dense.matern(1.5, 2.0, 0.4), x, table.z.to_numpy(), at, 0.01)
    np.testing.assert_allclose(result["mean"], mean, atol=1e-9)
    np.testing.assert_allclose(result["std"] ** 2, variance + noise, atol=1e-9)


def assert_two_coloured_panels(path):
    coloured = np.ptp(image.imread(path)[..., :3], axis=2) > 0.1
    assert all(half.mean() > 0.25 for half in np.array_split(coloured, 2, axis=1))


def test_predict_from_gzipped_tables_with_a_picture(table):
    command = "predict data.csv.gz --spec spec.toml --at at.csv.gz --include-noise --plot p.png"
    done = run_command(*command.split())
    result = pd.read_csv(io.StringIO(done.stdout))
    assert list(result) == ["x", "y", "mean", "std", "note", "z"]
    np.testing.assert_allclose(result[["x", "y"]], pd.read_csv("at.csv")[["x", "y"]])
    assert_kriged(result, table, noise=0.01)
    assert "30 observations" in done.stderr and "\x1b" not in done.stderr
    assert_two_coloured_panels("p.png")


@needs_terminal
@pytest.mark.long
def test_fit_saves_a_model_that_predict_uses_behind_a_progress_bar(table):
    done = run_command("fit", "data.csv", "--factors", "x,y", "--response", "z", "--out", "m.krig")
    assert not done.stdout and "saved m.krig" in done.stderr
    output, shown = run_on_terminal("predict", "m.krig", "--at", "at.csv", "--out", "out.csv")
    assert not output and re.search("Predicting.*100%", shown)
    result = pd.read_csv("out.csv")
    np.testing.assert_allclose(result["mean"], ok.load("m.krig").predict(result[["x", "y"]]).mean)
    np.testing.assert_allclose(result["mean"], np.sin(3 * result.x) + result.y, atol=0.1)


@needs_terminal
@pytest.mark.long
def test_map_spans_the_data_and_is_replaced_only_when_asked(table):
    command = ["map", "--spec", "spec.toml", "--out", "map.zarr"]
    output, shown = run_on_terminal(*command, "data.csv.gz", "--plot", "map.png")
    assert not output and re.search("Mapping.*100%", shown)
    assert_two_coloured_panels("map.png")
    assert "exists" in refusal(*command, "data.csv")
    dataset = xarray.open_zarr("map.zarr")
    for name in "xy":
        np.testing.assert_allclose(dataset[name][[0, -1]], [table[name].min(), table[name].max()])
    assert float(np.diff(dataset.x)[0] / np.diff(dataset.y)[0]) == pytest.approx(1, abs=0.01)
    assert_kriged(dataset.thin(40).to_dataframe().reset_index(), table)

    run_command(*command, "data.csv", "--overwrite", "--grid", "y=1:-1:3", "--grid", "x=0.5,0.1")
    dataset = xarray.open_zarr("map.zarr")
    assert dataset["mean"].dims == ("y", "x")
    assert (list(dataset.y.values), list(dataset.x.values)) == ([1, 0, -1], [0.5, 0.1])
    assert_kriged(dataset.to_dataframe().reset_index(), table)


@pytest.mark.long
def test_demo_reports_its_true_error(tmp_path):
    done = run_command("demo", "--readings", 40, cwd=tmp_path)
    dataset = xarray.open_zarr(tmp_path / "onlinekrig-demo" / "map.zarr")
    truth = cbook.get_sample_data("jacksboro_fault_dem.npz")["elevation"]  # north is the first row
    error = dataset["mean"].transpose("north_km", "east_km").values[::-1] - truth
    covered = np.abs(error) <= 1.96 * dataset["std"].values.T[::-1]
    rmse = np.sqrt(np.mean(error**2))
    assert f"terrain: {rmse:.1f} m" in done.stdout and f"{covered.mean():.1%}" in done.stdout
    assert rmse < truth.std() and "refitted" in done.stderr
    assert_two_coloured_panels(tmp_path / "onlinekrig-demo" / "map.png")


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("predict absent.csv --spec spec.toml --at at.csv", "absent.csv"),
        ("predict data.csv --factors xx,y --response z --at at.csv", "did you mean 'x'"),
        ("fit data.csv --factors x,y --response note --out m.krig", "dry"),
        ("predict data.csv --spec spec.toml --at at.csv --out at.csv", "is an input"),
        ("fit data.csv --spec spec.toml --out data.csv", "is an input"),
        ("fit data.csv --spec spec.toml --out absent/m.krig", "folder does not exist"),
        ("map data.csv --spec spec.toml --out m --grid x=0:1", "start:stop:count"),
        ("map data.csv --spec spec.toml --out m --grid x=0:1:0", "count must be"),
        ("map data.csv --spec spec.toml --out m --grid x=0 --grid x=1", "x twice"),
    ],
)
def test_bad_input_gets_one_message_and_changes_nothing(table, tmp_path, command, cause):
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    assert cause in refusal(*command.split())
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def fixed_model(columns):
    covariance = ok.Exponential(variance=1.0, scale=1.0, on=["x"])
    model = ok.Model([name for name in columns if name != "z"], "z", covariance=covariance, noise=0.1)
    model.observe(columns)
    return model


def test_the_default_grid_holds_further_factors_at_their_medians(table):
    state = state_of(fixed_model({"x": table.x, "y": table.y, "u": np.arange(30.0) ** 2, "z": table.z}))
    assert repr(default_grid(state)).endswith("u = 210.5>")
    assert default_grid(state, {"y": 0.5}).dims == ("x", "u")
    assert set(default_grid(state, {"y": np.arange(3.0)}).dims) == {"x", "y"}


def test_a_picture_sorts_its_axes_and_sets_apart_data_far_from_its_slice():
    x, y = np.array([2.0, 0.0, 1.0]), np.array([1.0, 0.0])
    plane = (("y", "x"), x + 10 * y[:, None])
    dataset = xarray.Dataset({"mean": plane, "std": plane}, {"x": x, "y": y, "u": 0.0})
    points = {"x": x, "y": x / 2, "u": np.array([0.0, 0.1, 5.0])}
    figure = plots.map_figure(dataset, points, {"z": np.array([7.0, 8.0, 9.0])})
    mesh, far, near = figure.axes[0].collections
    assert figure.axes[0].get_xlabel() == "x" and "u = 0" in figure.get_suptitle()
    assert mesh.get_array().tolist() == [[0, 1, 2], [10, 11, 12]]
    assert far.get_offsets().tolist() == [[1, 0.5]] and sorted(near.get_array()) == [7, 8]


def test_one_factor_is_drawn_as_a_curve_whatever_its_names(table):
    model = fixed_model({"x": table.x, "$^$": np.ones(30), "z": table.z})
    along, mean = model.plot("curve.svg").axes[0].lines[0].get_data()
    expected = model.predict({"x": along, "$^$": np.ones(len(along))})
    np.testing.assert_allclose(mean, expected.mean)
