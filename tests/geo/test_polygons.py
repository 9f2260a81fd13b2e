"""Reading polygons from files and objects."""

import json
import pickle
import zipfile

import geopandas
import numpy as np
import pytest
import shapely

import onlinekrig as ok
from onlinekrig.geo.polygons import read_polygons

RING = shapely.box(180_000, 330_000, 181_000, 331_000) - shapely.box(180_400, 330_400, 180_600, 330_600)
FIELDS = geopandas.GeoDataFrame({"name": ["één"]}, geometry=[RING], crs=28992)


@pytest.mark.parametrize("suffix", ["geojson", "gpkg", "shp", "zip"])
def test_a_file_in_degrees_is_reprojected_with_its_hole_and_columns(tmp_path, suffix):
    path = tmp_path / f"fields.{suffix}"
    FIELDS.to_crs(4326).to_file(path.with_suffix(".shp") if suffix == "zip" else path)
    if suffix == "zip":
        parts = list(tmp_path.iterdir())
        with zipfile.ZipFile(path, "w") as archive:
            for part in parts:
                archive.write(part, f"folder/{part.name}")
    polygons = pickle.loads(pickle.dumps(read_polygons(path, "EPSG:28992")))
    assert polygons.columns["name"].tolist() == ["één"]
    assert polygons.bounds == pytest.approx(RING.bounds, abs=0.1)
    assert polygons.contains(np.array([180_100, 180_500]), np.array([330_500, 330_500])).tolist() == [True, False]


def test_one_of_several_layers_can_be_named(tmp_path):
    for layer in ("fields", "woods"):
        FIELDS.assign(name=layer).to_file(tmp_path / "farm.gpkg", layer=layer)
    with pytest.warns(ok.KrigingWarning, match="read the layer 'fields', and not 'woods'"):
        read_polygons(tmp_path / "farm.gpkg")
    assert read_polygons(f"{tmp_path}/farm.gpkg:woods").columns["name"].tolist() == ["woods"]


def test_invalid_polygons_are_repaired_and_others_refused():
    bow_tie = shapely.Polygon([(0, 0), (2, 2), (2, 0), (0, 2)])
    overlapping = shapely.MultiPolygon([shapely.box(0, 0, 2, 1), shapely.box(1, 0, 3, 1)])
    with pytest.warns(ok.KrigingWarning, match="2 invalid polygons were repaired"):
        assert shapely.area(read_polygons([bow_tie, overlapping, None]).shapes).tolist() == [2, 3, 0]
    with pytest.raises(ok.InputError, match="feature 1 is a Point"):
        read_polygons([RING, shapely.Point(0, 0)])
    with pytest.raises(ok.InputError, match="true CRS"):
        read_polygons(FIELDS.set_crs(4326, allow_override=True), "EPSG:28992")


def test_a_file_that_points_to_another_is_refused(tmp_path):
    FIELDS.to_file(tmp_path / "real.gpkg")
    layer = f"<OGRVRTLayer name='real'><SrcDataSource>{tmp_path}/real.gpkg</SrcDataSource></OGRVRTLayer>"
    (tmp_path / "fields.shp").write_text(f"<OGRVRTDataSource>{layer}</OGRVRTDataSource>")
    with pytest.raises(ok.InputError, match="is no local GeoJSON"):
        read_polygons(tmp_path / "fields.shp")
    linked = {"type": "FeatureCollection", "crs": {"properties": {"href": "own.prj"}, "type": "link"}, "features": []}
    (tmp_path / "fields.json").write_text(json.dumps(linked))
    with pytest.raises(ok.InputError, match="as a link"):
        read_polygons(tmp_path / "fields.json")
