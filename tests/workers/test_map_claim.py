import sys
import threading
import uuid
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import onlinekrig as ok
from onlinekrig.maps import tiles
from onlinekrig.maps.location import Location
from onlinekrig.maps.map_claim import Claim
from onlinekrig.stream.state import cores
from onlinekrig_workers import tile_task
from serving import until

GRID = ok.Grid({"x": (0, 1, 8)})


def level(value):
    model = ok.Model(["x"], covariance=ok.Exponential(1, 1), noise=0.1, drift=0)
    model.observe([[0.0], [1.0]], [value, value])
    return model


def interrupt(done, due):
    raise KeyboardInterrupt


@pytest.mark.skipif(cores() < 2, reason="needs two threads in the embedded cluster")
@pytest.mark.parametrize("where", ["disk", "objects"])
@pytest.mark.parametrize("held", ["computing", "writing"])
def test_a_task_of_an_interrupted_run_cannot_spoil_the_next(tmp_path, monkeypatch, where, held):
    store = tmp_path / "map" if where == "disk" else f"memory://{uuid.uuid4().hex}"
    first, holding, go = threading.Lock(), threading.Event(), threading.Event()
    compute, write, late = tiles.compute, tile_task.write_region, []

    def hold():
        if first.acquire(blocking=False):
            holding.set()
            go.wait(60)
        holding.wait(60)

    def computing(*arguments):
        hold()
        return compute(*arguments)

    def writing(location, array, region, values):
        if array.path == "mean":
            hold()
        write(location, array, region, values)

    def runs():
        with pytest.raises(KeyboardInterrupt):
            ok.predict_grid(level(1.0), GRID, store, chunks=[4], progress=interrupt)
        return ok.predict_grid(level(2.0), GRID, store, update=True)

    def watched(claim):
        try:
            return check(claim)
        except ok.InputError:
            late.append(claim)
            raise

    check = Claim.check
    monkeypatch.setattr(Claim, "check", watched)
    monkeypatch.setattr(
        *((tiles, "compute", computing) if held == "computing" else (tile_task, "write_region", writing))
    )
    with ThreadPoolExecutor(1) as pool:
        second = pool.submit(runs)
        try:
            if held == "computing":
                second.result(60)
            else:
                assert holding.wait(60)
                with pytest.raises(TimeoutError):
                    second.result(0.7)
        finally:
            go.set()
    until(lambda: late if held == "computing" else not tile_task._writing, 20)
    np.testing.assert_allclose(second.result()["mean"], 2.0)


@pytest.mark.parametrize("how", ["update", "overwrite"])
def test_a_second_run_on_disk_is_refused(tmp_path, how):
    def intrude(done, due):
        with pytest.raises(ok.InputError, match="another run is writing"):
            ok.predict_grid(level(2.0), GRID, tmp_path / "map", **{how: True})

    np.testing.assert_allclose(ok.predict_grid(level(1.0), GRID, tmp_path / "map", progress=intrude)["mean"], 1.0)


def test_a_second_run_on_an_object_store_takes_over():
    def intrude(done, due):
        if done == 1:
            ok.predict_grid(level(2.0), GRID, store, update=True)

    store = f"memory://{uuid.uuid4().hex}"
    with pytest.raises(ok.InputError, match="another run has taken over"):
        ok.predict_grid(level(1.0), GRID, store, chunks=[4], progress=intrude)
    np.testing.assert_allclose(ok.predict_grid(level(2.0), GRID, store, update=True, progress=interrupt)["mean"], 2.0)


def test_a_worker_that_lacks_the_store_says_so(tmp_path):
    with pytest.raises(ok.InputError, match="cannot see it"), Claim(Location.of(tmp_path / "map"), "run").writing():
        pass


def test_a_missing_s3_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "s3fs", None)
    with pytest.raises(ok.InputError, match=r"onlinekrig\[s3\]"):
        Location.of("s3://maps/map.zarr")
