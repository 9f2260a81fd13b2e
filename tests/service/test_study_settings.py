"""Steps, held factors and changes of the space, through the commands and a real service."""

import csv
import io
import json
import shlex
import sys

import pytest

import onlinekrig as ok
from onlinekrig.cli import main
from serving import Service


def test_from_the_shell(tmp_path, monkeypatch, capsys):
    def study(line, status=0):
        monkeypatch.setattr(sys, "argv", ["onlinekrig", "study", *shlex.split(line)])
        with pytest.raises(SystemExit) as ended:
            main()
        printed = capsys.readouterr()
        assert ended.value.code == status, printed.err
        return printed

    def sheet(line):
        return list(csv.DictReader(io.StringIO(study(f"ask lab {line}").out)))

    monkeypatch.chdir(tmp_path)
    factors = "--factor salt=0.1:0.4:step=0.1 --factor dose=1,2,5:ordered:log --factor speed=low,mid,high:ordered"
    study(f"new lab {factors} --factor oven=100:200 --noise 0")
    space = {"salt": ok.Range(0.1, 0.4, step=0.1), "dose": ok.Ordered([1, 2, 5], log=True)}
    python = ok.Study(space | {"speed": ok.Ordered(["low", "mid", "high"]), "oven": (100, 200)}, noise=0, path="lab")
    plate = sheet("-n 4 --fixed speed=mid --fixed dose=5 --same oven")
    assert sorted(row["salt"] for row in plate) == ["0.1", "0.2", "0.3", "0.4"]
    ((speed, dose, oven),) = {(row["speed"], row["dose"], row["oven"]) for row in plate}
    assert (speed, dose, round(float(oven), 1)) == ("mid", "5", float(oven))
    study("tell lab --id 0 --value 3")
    assert "trial 0 gave 3" in study("best lab --fixed speed=mid").out
    assert json.loads(study("best lab --fixed speed=low --json").out) == {"best": None}
    assert "cannot be the best: trial 0" in study("change lab --factor speed=low,high,top:ordered").err
    assert python.best is None
    assert sheet("--fixed speed=top")[0]["speed"] == "top"
    assert "NAME=VALUE" in study("ask lab --fixed oven", status=2).err
    assert "step=5" in study("change lab --factor oven=0:100:5", status=2).err


@pytest.mark.long
def test_over_http_and_a_restart(tmp_path):
    spec = {"space": {"heat": {"low": 20, "high": 60, "step": 5}, "speed": {"ordered": ["low", "mid", "high"]}}}
    wider = {"space": {"heat": {"low": 40, "high": 90, "step": 5}}}
    route = "/v1/studies/lab"
    with Service(tmp_path) as service:
        service.call("PUT", route, spec)
        plate = service.call("POST", f"{route}/ask?count=3&fixed=heat=35", headers={"Idempotency-Key": "a"})
        assert {(row["heat"], row["speed"]) for row in plate} == {(35, "low"), (35, "mid"), (35, "high")}
        other = service.http.post(f"{route}/ask?count=3&fixed=heat=40", headers={"Idempotency-Key": "a"})
        assert other.status_code == 422
        service.call("POST", f"{route}/tell", [{"id": 0, "value": 1.5}])
        assert service.call("GET", f"{route}/best?fixed=heat=35")["best"]["value"] == 1.5
        assert service.call("GET", route)["best"]["id"] == 0
        changed = service.call("PATCH", route, wider)
        assert (changed["best"], changed["done"], len(changed["warnings"])) == (None, 1, 2)
        assert service.call("PATCH", route, wider)["warnings"] == []
        assert service.http.patch(route, json={"space": {"speed": {"low": 0, "high": 1}}}).status_code == 422
    with Service(tmp_path) as service:
        assert service.call("PUT", route, spec)["spec"]["space"]["heat"]["high"] == 90
        plate = service.call("POST", f"{route}/ask?count=2&fixed=heat=85&same=speed")
        assert [row["heat"] for row in plate] == [85]  # one setting is left
