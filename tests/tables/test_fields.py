"""The spec's key `fields`: paths, and the commands that read tables by them."""

import json

import pandas as pd
import pytest

import onlinekrig as ok
from commands import run_command
from onlinekrig.field.space import Space
from onlinekrig.tables import reading
from onlinekrig.tables.fields import Fields
from onlinekrig.tables.style import Style

MESSAGE = {
    "SDS0X1": {"PM2.5": 1, "PM10": 2},
    "DS18B20-1": {"Temperature": 3},
    "a.b": {"c": 4, "d.e": [5, {"f": 6}, [7, 8]]},
    "a": {"b": {"g": 9}},
    "ch": {"0": 10},
    "dust [1]": 11,
}


def found(path):
    return Fields({"z": path}, responses=["z"]).of_record(MESSAGE).get("z", "absent")


def test_paths_lead_through_dots_dashes_and_lists():
    paths = ["SDS0X1.PM2.5", "SDS0X1.PM10", "DS18B20-1.Temperature", "a.b.c", "a.b.d.e.0", "a.b.d.e[1].f"]
    paths += ["a.b.d.e[2][0]", "a.b.d.e.-1[-1]", "a.b.g", "ch.0", "dust [1]"]
    assert [found(path) for path in paths] == list(range(1, 12))
    assert found("a.b.d.e.1.f") == 6 and found(["PMS5003.PM10", "SDS0X1.PM10", "ch.0"]) == 2
    for path in ("SDS0X1.PM2", "SDS0X1.PM10.x", "SDS0X1.", "a.b.d.e.3", "a.b.d.e[-4]", "a.b.d.e.f", ".", "["):
        assert found(path) == "absent"


def test_plain_names_still_work_but_never_stand_in_for_a_devices_value():
    fields = Fields({"z": "cal.z", "sensor": "dev", "noise": "var"}, ["x"], ["z"], "station")
    assert fields.of_record({"station": "a", "z": 1, "noise": 65}) == {"station": "a", "z": 1, "noise": None}
    assert fields.of_record({"dev": "a", "z": 1}) == {"dev": "a", "station": "a", "noise": None}
    assert Fields({"loudness": "noise"}, ["x"], ["loudness"]).of_record({"noise": 65}) == {
        "loudness": 65,
        "noise": None,
    }
    swapped = Fields({"x": "y", "y": "x", "noise": "a.var"}, ["x", "y"], ["z"])
    record = {"x": 1, "y": 2, "z": 3, "noise": 4}
    assert swapped.of_record(swapped.as_sent(record)).items() >= record.items()


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"zink": "a"}, "did you mean 'zinc'"),
        ({"zinc": ""}, "fields.zinc"),
        ({"zinc": []}, "list"),
        ({"x": 1}, "fields"),
    ],
)
def test_a_spec_with_bad_fields_is_refused(given, cause):
    with pytest.raises(ok.InputError, match=cause):
        ok.from_spec({"factors": ["x"], "responses": "zinc", "fields": given})


def test_tables_of_any_format_are_read_by_their_paths(tmp_path):
    rows = [{"at": {"east": 1}, "lab": {"Zn ppm": 5.5}}, {"at": {"east": 2}, "lab": {"Zn ppm": 7.0}}]
    (tmp_path / "list").write_text(json.dumps(rows))
    (tmp_path / "mixed").write_text(json.dumps(rows[0] | {"gateways": [{"rssi": -90}]}) + '\n{"x": 2, "zinc": 7}\n')
    (tmp_path / "csv").write_text("A title\nAT.EAST;lab.Zn ppm;zinc\n1;5,5;0\n2;7;0\n")
    pd.json_normalize(rows).to_parquet(tmp_path / "parquet")

    def read(name, path):
        fields = Fields({"x": "at.east", "zinc": path}, ["x"], ["zinc"])
        columns, _ = reading.read_observations(str(tmp_path / name), Space(("x",)), ["zinc"], Style(), fields=fields)
        return {name: values.tolist() for name, values in columns.items()}

    for name in ("list", "mixed", "parquet"):
        assert read(name, "lab.Zn ppm") == {"x": [1, 2], "zinc": [5.5, 7]}
    (tmp_path / "alone").write_text(json.dumps(rows[0] | {"gateways": [{"rssi": -90}]}))
    assert read("alone", "lab.Zn ppm") == {"x": [1], "zinc": [5.5]}
    with pytest.warns(ok.KrigingWarning, match="skipped"):
        assert read("csv", "lab.Zn ppm") == {"x": [1, 2], "zinc": [5.5, 7]}
    with pytest.raises(ok.InputError, match=r"fields.zinc: no key named 'lab.Zn pm'; did you mean 'lab.Zn ppm'"):
        read("list", "lab.Zn pm")


@pytest.mark.long
def test_commands_follow_the_fields_of_a_spec(tmp_path):
    line = {"noise": 0, "responses": "z", "covariance": {"family": "power", "exponent": 1, "variance": 1, "scale": 1}}
    (tmp_path / "model.json").write_text(json.dumps(line | {"factors": ["x"], "fields": {"x": "east", "z": "Zn"}}))
    (tmp_path / "series.json").write_text(json.dumps(line | {"fields": {"z": "Zn"}}))
    (tmp_path / "data.csv").write_text("east,Zn,z\n0,1,9\n2,5,9\n3,2,9\n4,1,9\n")
    (tmp_path / "at.csv").write_text("x\n1\n")
    for command, mean in [("predict --spec model.json --at at.csv", 3), ("forecast --spec series.json", 5)]:
        written = run_command(*command.split(), "data.csv", cwd=tmp_path).stdout
        assert float(written.splitlines()[1].split(",")[1]) == pytest.approx(mean)
