"""A program written against a release keeps working in every later one."""

import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement

import surface

ROOT = Path(__file__).parents[1]
PINNED = sorted((ROOT / "tests" / "fixtures").glob("surface-*.txt"))


@pytest.fixture(scope="module")
def offered(tmp_path_factory):
    return surface.promises(tmp_path_factory.mktemp("service"))


@pytest.mark.parametrize("pinned", PINNED, ids=lambda path: path.stem)
def test_nothing_that_was_released_goes_missing(pinned, offered):
    promised = set(pinned.read_text("utf-8").splitlines())
    assert {line.split()[0] for line in promised} == {"python", "command", "route", "config"}
    assert sorted(promised - offered) == []


def test_a_moved_argument_breaks_a_promise(monkeypatch):
    def forget(self, reason, ids):
        pass

    promise = "python Model.forget(ids) at 0"
    assert promise in PINNED[0].read_text("utf-8").splitlines()
    monkeypatch.setattr(surface.ok.Model, "forget", forget)
    assert promise not in set(surface.python_promises())


def test_a_plain_install_and_each_extra_keep_their_features():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    plain = {Requirement(line).name for line in project["dependencies"]}
    assert plain >= {"clarabel", "distributed", "fastapi", "matplotlib", "openpyxl", "paho-mqtt", "xarray", "zarr"}
    assert set(project["optional-dependencies"]) >= {"crs", "geotiff", "netcdf", "optuna", "parquet", "s3", "sklearn"}
