"""The guide for GIS users, run as it is written, beside R gstat on the same files."""

import re
import runpy
import shlex
import shutil
import subprocess
from contextlib import chdir
from pathlib import Path
from types import SimpleNamespace

import geopandas
import numpy as np
import pandas as pd
import pytest
import rasterio

import onlinekrig as ok
from commands import run_command

pytestmark = pytest.mark.long
GUIDE = (Path(__file__).parents[1] / "docs" / "gis.md").read_text("utf-8")
GSTAT = """
library(gstat)
meuse.grid$root <- sqrt(meuse.grid$dist)
between_cells <- function(x, y) {
  weight <- pmax(1 - abs(meuse.grid$x - x) / 40, 0) * pmax(1 - abs(meuse.grid$y - y) / 40, 0)
  weighted.mean(meuse.grid$root, weight)
}
meuse$root <- mapply(between_cells, meuse$x, meuse$y)
coordinates(meuse) <- ~ x + y
coordinates(meuse.grid) <- ~ x + y
save <- function(result, name) write.csv(as.data.frame(result), paste0("gstat-", name, ".csv"))
residual <- vgm(0.1764, "Exp", 340.3, 0.0571)
save(krige(log(zinc) ~ 1, meuse, meuse.grid, vgm(0.5906, "Sph", 897, 0.0507)), "ordinary")
save(krige(log(zinc) ~ root, meuse, meuse.grid, residual), "drift")
save(krige.cv(log(zinc) ~ root, meuse, residual, verbose = FALSE), "left-out")
save(variogram(log(zinc) ~ root, meuse, cutoff = 1500, width = 100), "variogram")
"""


def blocks(language):
    return re.findall(rf"^```{language}\n(.*?)^```", GUIDE, re.DOTALL | re.MULTILINE)


@pytest.fixture(scope="module")
def guide(tmp_path_factory):
    """The `folder` in which all of the guide has run, and the `variogram` of its last step."""
    if not shutil.which("Rscript") or subprocess.run(["Rscript", "-e", "library(gstat)"]).returncode:
        pytest.skip("needs R with gstat, as in Debian's r-cran-gstat")
    folder = tmp_path_factory.mktemp("guide")
    (folder / "steps.R").write_text("".join(blocks("r")) + GSTAT)
    subprocess.run(["Rscript", "steps.R"], cwd=folder, check=True)
    (folder / "gstat.toml").write_text("".join(blocks("toml")))
    for line in "".join(blocks("sh")).splitlines():
        assert "warning" not in run_command(*shlex.split(line)[1:], cwd=folder).stderr
    (folder / "steps.py").write_text("".join(blocks("python")))
    with chdir(folder):
        return SimpleNamespace(folder=folder, variogram=runpy.run_path("steps.py")["found"])


def bands_at(path, nodes):
    """(bands, nodes), and how many cells of the raster have a value."""
    with rasterio.open(path) as raster:
        assert raster.crs.to_epsg() == 28992 and raster.res == (40, 40) and raster.shape == (104, 78)
        rows, columns = rasterio.transform.rowcol(raster.transform, nodes.x, nodes.y)
        return raster.read()[:, rows, columns], np.isfinite(raster.read(1)).sum()


def assert_is_gstats_map(path, theirs):
    (mean, std, median, _), filled = bands_at(path, theirs)
    prediction, variance = theirs["var1.pred"], theirs["var1.var"]
    assert filled == len(theirs) == 3103
    np.testing.assert_allclose(np.log(median), prediction, rtol=1e-7)
    np.testing.assert_allclose(np.log1p((std / mean) ** 2), variance, rtol=1e-7)
    np.testing.assert_allclose(mean, np.exp(prediction + variance / 2), rtol=1e-7)


def test_kriging_with_the_rivers_drift_is_gstats(guide):
    assert_is_gstats_map(guide.folder / "gstat.tif", pd.read_csv(guide.folder / "gstat-drift.csv"))


def test_ordinary_kriging_is_gstats(guide):
    spec = 'covariance = { family = "spherical", variance = 0.5906, scale = 897 }\nnoise = 0.0507'
    (guide.folder / "ordinary.toml").write_text(spec)
    options = "--response zinc --transform log --spec ordinary.toml --mask area.geojson --cell 40 --include-noise"
    run_command("map", "soil.gpkg", *options.split(), "--layer", "quantile:0.5", "--out", "o.tif", cwd=guide.folder)
    assert_is_gstats_map(guide.folder / "o.tif", pd.read_csv(guide.folder / "gstat-ordinary.csv"))


def test_the_variogram_and_the_left_out_predictions_are_gstats(guide):
    ours, theirs = guide.variogram, pd.read_csv(guide.folder / "gstat-variogram.csv")
    assert ours.scale == "log" and ours.pairs.tolist() == theirs["np"].tolist()
    np.testing.assert_allclose([ours.distance, ours.semivariance], theirs[["dist", "gamma"]].T, rtol=1e-7)
    left_out = ok.load(guide.folder / "gstat.krig").cross_validate()
    theirs = pd.read_csv(guide.folder / "gstat-left-out.csv")
    np.testing.assert_allclose(np.log(left_out.median), theirs["var1.pred"], rtol=1e-7)


def test_the_map_without_tuning_is_near_gstats_and_agrees_with_the_areas_mean(guide):
    theirs = pd.read_csv(guide.folder / "gstat-drift.csv")
    (mean, std, chance, _), filled = bands_at(guide.folder / "zinc.tif", theirs)
    assert filled == len(theirs)
    assert np.abs((np.log(mean) - theirs["var1.pred"]) / np.sqrt(theirs["var1.var"])).max() < 1
    assert (chance[mean > 500 + 3 * std] > 0.99).all() and (chance[mean < 500 - 5 * std] < 0.01).all()
    area = pd.read_csv(guide.folder / "area.csv").iloc[0]
    assert area["area"] == pytest.approx(filled * 40**2) and area["mean"] == pytest.approx(mean.mean(), rel=0.01)
    assert 0 < area["std"] < std.mean() / 2
    samples, soil = (geopandas.read_file(guide.folder / name) for name in ("samples.gpkg", "soil.gpkg"))
    assert samples.geometry.equals(soil.geometry) and samples.zinc.equals(soil.zinc)
    assert np.corrcoef(samples["mean"], soil.zinc)[0, 1] > 0.9
