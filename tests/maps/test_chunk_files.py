import numpy as np
import pytest
import zarr

from onlinekrig.maps.chunk_files import write_region
from onlinekrig.maps.location import Location
from onlinekrig.maps.map_store import CODEC

WHOLE = [np.s_[0:4, 0:5], np.s_[8:9, 5:7]]
OTHER = [np.s_[1:4, 0:5], np.s_[4:8, 0:3], np.s_[0:8, 0:5]]


def created(folder, trailing=(), **options):
    options = {"dtype": "float64", "fill_value": 128, "compressors": CODEC} | options
    zarr.open_group(folder).create_array("a", shape=(9, 7, *trailing), chunks=(4, 5, *trailing), **options)
    return Location.of(folder), Location.of(folder).array("a")


@pytest.mark.parametrize("region", WHOLE + OTHER)
@pytest.mark.parametrize(
    "options", [{}, {"trailing": (3, 2)}, {"dtype": "uint16"}, {"shards": (8, 5)}, {"compressors": None}]
)
def test_zarr_reads_what_was_written_and_the_rest_is_kept(tmp_path, rng, region, options):
    location, array = created(tmp_path, **options)
    expected = rng.integers(0, 999, array.shape).astype(array.dtype)
    array[...] = expected
    expected[region] += 1000
    write_region(location, array, region, expected[region])
    np.testing.assert_array_equal(zarr.open_array(tmp_path / "a")[...], expected)


@pytest.mark.parametrize("region", WHOLE)
def test_a_whole_chunk_is_the_file_that_zarr_writes(tmp_path, rng, region, monkeypatch):
    (location, ours), (_, theirs) = created(tmp_path / "ours"), created(tmp_path / "theirs")
    theirs[region] = values = rng.random((9, 7))[region]
    monkeypatch.delattr(zarr.Array, "__setitem__")
    write_region(location, ours, region, values)
    files = [list((tmp_path / name).rglob("c/*/*")) for name in ("ours", "theirs")]
    assert [path.read_bytes() for path in files[0]] == [path.read_bytes() for path in files[1]]


def test_a_failed_write_leaves_the_old_chunk_and_no_stray_file(tmp_path, monkeypatch):
    def full(*_):
        raise OSError("no space left")

    location, array = created(tmp_path)
    write_region(location, array, WHOLE[0], np.ones((4, 5)))
    monkeypatch.setattr("os.replace", full)
    with pytest.raises(OSError, match="no space"):
        write_region(location, array, WHOLE[0], np.zeros((4, 5)))
    assert [path.name for path in (tmp_path / "a/c/0").iterdir()] == ["0"]
    assert (array[WHOLE[0]] == 1).all()
