"""The variogram's bins, distances and scale."""

import numpy as np
import pytest
from matplotlib.figure import Figure

import onlinekrig as ok
from onlinekrig.model import fitted_state_of
from onlinekrig.plots.check_plots import _draw_variograms

ROW = np.arange(60)
DATA = {"x": ROW * 7 % 23, "y": ROW * 11 % 19, "h": np.sin(ROW)}
DATA["z"] = np.exp(DATA["h"] + np.cos(DATA["x"] / 4) + np.sin(ROW * ROW) / 3)


def surveyed(factors=("x", "y", "h"), on=("x", "y"), drift=("1", "h"), transform="log"):
    covariance = ok.Exponential(1, 5, on=on)
    model = ok.Model(factors, "z", covariance=covariance, noise=0.1, drift=drift, transform=transform)
    model.observe(DATA)
    return model


# From gstat's variogram(log(z) ~ h) with cutoff=12, width=3, and with boundaries=c(0, 2, 5, 10).
@pytest.mark.parametrize(
    ("lags", "pairs", "distance", "semivariance"),
    [
        (
            {"cutoff": 12, "bins": np.int64(4)},
            [64, 296, 276, 355],
            [2.35639093, 4.75577682, 7.6418531, 10.384417],
            [0.1179764491, 0.2198364514, 0.5419904333, 0.6747023069],
        ),
        ({"bins": [0, 2, 5, 10]}, [242, 539], [3.68506538, 7.73211589], [0.2142597575, 0.4998420808]),
    ],
)
@pytest.mark.parametrize("options", [{}, {"on": None}, {"on": None, "factors": ["h", "x", "y"]}])
def test_the_bins_are_those_of_gstat(options, lags, pairs, distance, semivariance):
    found = surveyed(**options).variogram(**lags)
    assert (found.unit, found.scale, found.pairs.tolist()) == ("x, y", "log", pairs)
    assert found.distance == pytest.approx(distance)
    assert found.semivariance == pytest.approx(semivariance)


@pytest.mark.parametrize("drift", [["1", "x", "y", "h"], ["1", "x", "h"], ["1", "x"]])
def test_a_trend_leaves_the_coordinates_in_the_distance(drift):
    factors = ["x", "y"] if drift == ["1", "x"] else ["x", "y", "h"]
    assert surveyed(factors, on=None, drift=drift).variogram().unit == "x, y"


@pytest.mark.parametrize(("transform", "scale"), [(None, "original"), ("log", "log"), (0.5, "Box-Cox 0.5")])
def test_the_result_and_its_plot_name_the_scale(transform, scale):
    model, panel = surveyed(transform=transform), Figure().subplots()
    _draw_variograms(panel, fitted_state_of(model), "z", [None], 15, None)
    assert model.variogram().scale == scale
    assert (scale in panel.get_ylabel()) == (transform is not None)


@pytest.mark.parametrize(
    "lags",
    [
        {"bins": [3, 1]},
        {"bins": [-1, 1]},
        {"bins": 2.5},
        {"bins": [1]},
        {"cutoff": 0},
        {"cutoff": np.nan},
        {"cutoff": 0.01},
    ],
)
def test_impossible_lags_are_refused(lags):
    with pytest.raises(ok.InputError, match=next(iter(lags))):
        surveyed().variogram(**lags)


def test_the_reports_picture_takes_the_cutoff(tmp_path):
    model = surveyed()
    panel = model.report().plot(tmp_path / "check.svg", bins=2, cutoff=6).axes[0]
    assert panel.lines[0].get_xdata() == pytest.approx(model.variogram(bins=[0, 3, 6]).distance)
