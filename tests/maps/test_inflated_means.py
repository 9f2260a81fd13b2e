"""Under a logarithm the mean grows exponentially with the variance. That must be rare, and never silent."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.collections import QuadMesh

import onlinekrig as ok
from onlinekrig.cli.results import warn_of_statuses

FLAG = ok.Status.MEAN_FROM_VARIANCE.value


def grid_over(x, count=30):
    return ok.Grid({"x": (x[:, 0].min(), x[:, 0].max(), count), "y": (x[:, 1].min(), x[:, 1].max(), count)})


@pytest.fixture(scope="module")
def strip():
    """A model of a slanting strip whose readings rise steeply towards one edge, their places, and the largest."""
    rng = np.random.default_rng(1)
    along, across = rng.random(150) * 4000, rng.random(150) * 900
    x = np.column_stack([0.6 * along + 0.8 * across, 0.8 * along - 0.6 * across])
    metal = np.exp(4.9 + 2.2 * np.exp(-across / 250) + 0.3 * np.sin(along / 300) + rng.normal(0, 0.25, 150))
    model = ok.Model(["x", "y"], "metal", transform="log")
    model.observe(x, metal)
    return model, x, metal.max()


@pytest.fixture(scope="module")
def unbounded():
    """A model whose variance has no sill."""
    model = ok.Model(["x", "y"], covariance=ok.Power(1.0, 1.0, 1.0), noise=0.01, transform="log")
    model.observe([[0, 0], [1, 0], [0, 1], [9, 9]], [1.0, 2.0, 3.0, 2.0])
    return model


@pytest.mark.filterwarnings("ignore::onlinekrig.KrigingWarning")
def test_a_log_map_stays_near_its_readings_where_it_is_not_flagged(strip, tmp_path):
    model, x, largest = strip
    dataset = ok.predict_grid(model, grid_over(x), tmp_path / "map").load()
    assert dataset["mean"].where(dataset["status"] == 0).max() < 5 * largest
    assert not model.predict(x).status.any()


def test_the_sill_of_meuse_stays_near_the_variance_of_its_readings(shared):
    table = pd.read_csv(shared / "data" / "meuse.csv")
    model = ok.Model(["x", "y"], "zinc", transform="log")
    model.observe(table)
    nodes = np.random.default_rng(0).uniform(table[["x", "y"]].min(), table[["x", "y"]].max(), (900, 2))
    assert model.predict(nodes).mean.max() < 2 * table.zinc.max()


def test_a_sill_that_the_readings_call_for_is_kept():
    x = np.linspace(0, 1, 25)
    model = ok.Model(["x"], transform="log")
    model.observe(x, np.exp(3 * x + x**2))
    assert model.predict([1.1]).mean == pytest.approx(np.exp(3.3 + 1.21), rel=0.005)


def test_the_flag_marks_means_over_twice_the_median_and_maps_warn_of_it(unbounded, tmp_path, capsys):
    grid = ok.Grid({"x": (0, 9, 10), "y": (0, 9, 10)})
    with pytest.warns(ok.KrigingWarning, match=r"median, which is the layer 'quantile:0\.5'"):
        dataset = ok.predict_grid(unbounded, grid, tmp_path / "map", layers={"median": "quantile:0.5"}).load()
    flagged = dataset["status"].values == FLAG
    assert 0 < flagged.sum() < flagged.size
    assert (flagged == (dataset["mean"] > 2 * dataset["median"]).values).all()
    warn_of_statuses(dataset["status"].values, "predictions")
    assert "use the median" in capsys.readouterr().err


@pytest.mark.parametrize("transform", ["log", 0.1])
def test_an_estimated_model_flags_far_places_and_keeps_doing_so_from_a_file(transform, tmp_path):
    rng = np.random.default_rng(0)
    model = ok.Model(["x"], covariance=ok.Power(1.0), transform=transform)
    model.observe(np.arange(40.0), np.exp(rng.normal(0, 0.3, 40).cumsum()))
    assert model.predict([20.5, 2000]).status.tolist() == [0, FLAG]
    model.save(tmp_path / "model.krig")
    assert ok.load(tmp_path / "model.krig").predict([20.5, 2000]).status.tolist() == [0, FLAG]


def test_a_picture_greys_them_out(unbounded):
    panel = unbounded.plot().axes[0]
    means, grey = (each for each in panel.collections if isinstance(each, QuadMesh))
    assert (
        means.get_clim()[1] < unbounded.predict([[0, 9]]).mean[0] / 3
        and (means.get_array().mask == ~grey.get_array().mask).all()
    )
    assert "median" in panel.get_legend().get_texts()[0].get_text()
