"""Tables as people save them, through the commands and a real service."""

import io
import json
import sys
import warnings
from pathlib import Path

import pandas as pd
import pytest

import onlinekrig as ok
from onlinekrig.cli import main
from serving import FIXED, Service

DOUBTFUL = 'Survey\nX,Y,Z\n0.1,0.2,"1,234"\n0.3,0.4,-9999\n'


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    with Service(tmp_path_factory.mktemp("tables")) as running:
        yield running


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("spec.json").write_text(json.dumps(FIXED))

    def call(line, status=0, input=""):
        monkeypatch.setattr(sys, "argv", ["onlinekrig", *line.split()])
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(input.encode())))
        with warnings.catch_warnings(action="default"), pytest.raises(SystemExit) as ended:
            main()
        printed = capsys.readouterr()
        assert ended.value.code == status, printed.err
        return printed

    return call


def held(service, name):
    return [(row["x"], row["z"]) for row in service.call("GET", f"/v1/models/{name}/observations")]


def test_fit_and_predict_from_standard_input(command):
    assert "--decimal point" in command("fit - --spec spec.json --out m.krig", 2, DOUBTFUL).err
    done = command("fit - --spec spec.json --out m.krig --decimal point --missing -9999 --json", input=DOUBTFUL)
    assert "skipped 1 row without z (line 4)" in done.err
    report = json.loads(done.out)
    assert (report["observations"], report["covariance"]["scale"], report["noise"]) == (1, 0.3, [0.01])
    done = command("predict m.krig --at - --decimal comma", input="x;y\n0,1;0,2\n")
    assert pd.read_csv(io.StringIO(done.out))["mean"][0] == pytest.approx(1234)
    assert "line 3: y is missing" in command("predict m.krig --at -", 2, "x,y\n1,1\n1,\n").err


def test_a_study_takes_a_workbook_and_decimal_commas(command):
    Path("c.csv").write_text("Dose;lot\n0,5;007\n1,5;008\n")
    command("study new s --candidates c.csv")
    pd.DataFrame({"dose": [0.5, 1.5], "LOT": ["007", "008"], "Value": ["failed", "2,5"]}).to_excel("r.xlsx")
    assert "1 recorded, 1 failed" in command("study tell s r.xlsx").err
    trial = ok.Study.open("s").trials[1]
    assert (trial.params, trial.value) == ({"Dose": 1.5, "lot": "008"}, 2.5)


def test_query_parameters_settle_a_body(service):
    service.call("PUT", "/v1/models/a", FIXED)
    refused = service.http.post("/v1/models/a/observations", content=DOUBTFUL)
    assert refused.status_code == 422 and "?decimal=point" in refused.json()["detail"]
    reply = service.call("POST", "/v1/models/a/observations?decimal=point", content=DOUBTFUL)
    assert "line 1" in reply["warnings"][0] and "?missing=-9999" in reply["warnings"][1]
    service.call("POST", "/v1/models/a/observations?missing=-9999", [{"X": "0,5", "y": 0, "z": z} for z in (-9999, 1)])
    assert held(service, "a") == [(0.1, 1234), (0.3, -9999), (0.5, 1)]


def test_a_served_factor_keeps_its_form(service):
    service.call("PUT", "/v1/models/forms", FIXED)
    route = "/v1/models/forms/observations"
    service.call("POST", route, content="x,y,z\n10%,00:01,1\n20%,90 s,2\n")
    service.call("POST", route, [{"x": "30%", "y": "PT2M", "z": 3}])
    assert [(row["x"], row["y"]) for row in service.call("GET", route)] == [(10, 60), (20, 90), (30, 120)]
    refused = service.http.post(route, content="x,y,z\n5 kg,00:01,1\n")
    assert refused.status_code == 422 and "not a number in %" in refused.json()["detail"]


def test_a_slip_does_not_make_a_category(service):
    service.call("PUT", "/v1/models/b", FIXED)
    for line in ("b,x=oops y=0,z=1 1", "b,x=0.5 y=0,z=2 2"):
        service.call("POST", "/api/v2/write", content=line)
    assert held(service, "b") == [(0.5, 2)] and "categories" in service.call("GET", "/v1/rejected")[0]["reason"]


def test_feed_sends_nothing_in_doubt_and_lets_later_rows_settle_it(service, command):
    service.call("PUT", "/v1/models/c", FIXED | {"neighbors": 4})
    feed = f"--to {service.url}/v1/models/c --state state"
    Path("t.csv").write_text("x;y;z\n0;0;1,234\n" + "0;0;\n" * 1100)
    assert "--decimal" in command(f"feed t.csv {feed}", 2).err and not held(service, "c")
    with open("t.csv", "a") as file:
        file.write("1;0;2,5\n")
    command(f"feed t.csv {feed}")
    assert held(service, "c") == [(0, 1.234), (1, 2.5)]


def test_wide_tables_use_the_models_sensors(service, command):
    service.call("PUT", "/v1/models/d", FIXED | {"sensors": {"A": {"x": 1}, "B": {"x": 2}}})
    service.call("POST", "/v1/models/d/observations", content="y,a,b\n0,5,6\n")
    for count in (2, 0):
        sent = command(f"feed - --to {service.url}/v1/models/d --state state", input="y\tA\tB\n1\t7\t8\n")
        assert f"sent {count} new" in sent.err
    assert held(service, "d") == [(1, 5), (2, 6), (1, 7), (2, 8)]
