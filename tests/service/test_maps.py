import numpy as np
import pandas as pd
import pytest
import xarray as xr

from serving import FIXED, Service, as_rows, until


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    with Service(tmp_path_factory.mktemp("maps")) as running:
        yield running


def span(start, stop, count):
    return {"start": start, "stop": stop, "count": count}


def current(service, model, grid="g"):
    """The grid's description and its store, once they are those of the model's version."""

    def probe():
        described = service.call("GET", f"{model}/grids/{grid}")
        assert described["error"] is None
        return described["current"] and described

    described = until(probe, what="a current map")
    stored = xr.open_zarr(service.data / described["store"], consolidated=False).load()
    assert stored.attrs["complete"] and stored.attrs["model_version"] == described["version"]
    return described, stored


def assert_map_is_prediction(service, model, stored, **fixed):
    nodes = stored[["mean", "std"]].reset_coords(drop=True).to_dataframe().reset_index()
    nodes = nodes.iloc[:: len(nodes) // 3000 + 1]
    predicted = service.call("POST", f"{model}/predict", nodes.assign(**fixed).to_dict("records"))
    np.testing.assert_allclose(nodes[["mean", "std"]].T, [predicted["mean"], predicted["std"]], atol=1e-7)


@pytest.mark.long
def test_a_reading_refreshes_only_the_patches_in_its_reach(service, rng):
    model, x = "/v1/models/field", rng.random((3000, 2))
    service.call("PUT", model, FIXED | {"neighbors": 8})
    service.call("PUT", f"{model}/grids/g", {"axes": {"x": span(0, 1, 400), "y": span(0, 1, 400)}, "every": 0})
    service.call("POST", f"{model}/observations", as_rows(x, np.sin(5 * x).sum(axis=1)))
    whole, before = current(service, model)
    service.call("POST", f"{model}/observations", {"x": 0.05, "y": 0.05, "z": 9})
    part, after = current(service, model)
    assert 0 < part["patches"] <= whole["patches"] / 4
    assert (after["mean"] - before["mean"]).max() > 0.5
    assert_map_is_prediction(service, model, after)
    assert_map_is_prediction(service, model, after.sel(x=slice(0, 0.13), y=slice(0, 0.13)))
    service.call("POST", f"{model}/forget", {"ids": [3000]})
    np.testing.assert_allclose(current(service, model)[1]["mean"], before["mean"], atol=1e-9)
    assert "event: grid" in service.http.get(f"{model}/events?seconds=0", headers={"Last-Event-ID": "0"}).text


def test_a_grid_can_be_changed_and_removed(service, rng):
    model, grid = "/v1/models/small", {"axes": {"x": span(0, 1, 9), "y": [0.2, 0.4]}, "every": 0}
    service.call("PUT", model, FIXED)
    service.call("POST", f"{model}/observations", as_rows(rng.random((30, 2)), rng.normal(size=30)))
    for axes in ({"x": [0, 1]}, {"x": [0, 1], "y": "now"}, {"x": [0, 1], "y": 0, "q": 0}):
        assert service.http.put(f"{model}/grids/g", json={"axes": axes}).status_code == 422
    assert [service.http.put(f"{model}/grids/g", json=grid).status_code for _ in range(2)] == [201, 200]
    assert current(service, model)[1]["mean"].shape == (9, 2)
    service.call("PUT", f"{model}/grids/g", grid | {"axes": {"x": span(0, 1, 5), "y": 0.5}})
    assert_map_is_prediction(service, model, current(service, model)[1], y=0.5)
    service.call("PUT", f"{model}/grids/h", grid)
    current(service, model, "h")
    service.call("DELETE", f"{model}/grids/g")
    assert [path.name for path in (service.data / "maps/small").iterdir()] == ["h.zarr"]
    service.call("DELETE", model)
    assert not (service.data / "maps/small").exists()


def test_the_map_for_now_follows_the_latest_reading_and_a_refit(service, rng):
    model = "/v1/models/now"
    covariance = {"family": "exponential", "scale": [0.5, "2h"]}
    grids = {"g": {"axes": {"x": span(0, 1, 20), "time": "now"}, "every": 0}}
    spec = {"factors": ["x", "time"], "responses": "z", "covariance": covariance, "refit": False, "grids": grids}
    service.call("PUT", model, spec)
    for hour, latest in ((10, 10), (12, 12), (11, 12)):
        rows = [{"x": x, "time": f"2024-05-01T{hour}:00Z", "z": np.sin(hour * x)} for x in rng.random(15).tolist()]
        service.call("POST", f"{model}/observations", rows)
        assert_map_is_prediction(service, model, current(service, model)[1], time=f"2024-05-01T{latest}:00Z")
    assert service.call("POST", f"{model}/refits?wait=true")["outcome"] == "accepted"
    assert_map_is_prediction(service, model, current(service, model)[1], time="2024-05-01T12:00Z")


@pytest.mark.long
def test_a_year_of_pm10_gives_a_current_map(service, shared):
    model, table = "/v1/models/pm10", pd.read_csv(shared / "data/pm10.csv.gz")
    axes = {name: span(int(table[name].min()), int(table[name].max()), 40) for name in ("x_m", "y_m")}
    spec = {
        "factors": ["x_m", "y_m", "date"],
        "responses": "pm10",
        "covariance": {"family": "exponential"},
        "neighbors": 24,
        "window": "14d",
        "refit": {"evidence": False},
        "sensor_column": "station",
        "grids": {"g": {"axes": axes | {"date": "now"}, "every": 0.2}},
    }
    service.call("PUT", model, spec)
    service.call("PUT", f"{model}/sensors", content=table.drop_duplicates("station").drop(columns="date").to_csv())
    for _, days in table.groupby(table["date"].str[:9]):
        service.call("POST", f"{model}/observations", content=days[["date", "station", "pm10"]].to_csv())
    service.call("POST", f"{model}/refits?wait=true")
    stored, last = current(service, model)[1], table[table["date"] == "2005-12-31"]
    assert stored.attrs["observations"] == (table["date"] > "2005-12-17").sum()
    assert_map_is_prediction(service, model, stored, date="2005-12-31")
    at_stations = stored["mean"].interp({name: xr.DataArray(last[name].to_numpy()) for name in axes})
    assert np.corrcoef(at_stations, last["pm10"])[0, 1] > 0.8
