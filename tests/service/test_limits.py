"""Readings below or above a limit on every way into the service, and out of it."""

import numpy as np
import pytest

import onlinekrig as ok
from commands import run_command
from serving import FIXED, Service

AT = {"x": [0.2, 0.8], "y": [0.3, 0.6]}
SENT = ["<0.5", 0.9, ">1.5", -0.25]
ROWS = [{"x": 0.25 * row, "y": 0.5, "z": z} for row, z in enumerate(SENT)]


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    with Service(tmp_path_factory.mktemp("limits")) as running:
        yield running


def created(service, name, spec=FIXED):
    service.call("PUT", f"/v1/models/{name}", spec)
    return f"/v1/models/{name}"


def held(service, model, response="z", **query):
    return [row[response] for row in service.call("GET", f"{model}/observations", params=query)]


def test_limits_come_in_by_every_way_and_go_out_as_they_came(service):
    lines = ['x=0,y=0.5,z="ND (0.5)"', "x=0.25,y=0.5,z=0.9", 'x=0.5,y=0.5,z="≥1.5"', "x=0.75,y=0.5,z=-0.25"]
    models = {name: created(service, name) for name in ("json", "csv", "lines", "client")}
    service.call("POST", f"{models['json']}/observations", ROWS)
    table = "x;y;z\n0;0,5;< 0,5\n0,25;0,5;0,9\n0,5;0,5;>1,5\n0,75;0,5;-0,25\n"
    service.call("POST", f"{models['csv']}/observations", content=table)
    service.call("POST", "/api/v2/write", content="\n".join(f"lines {fields}" for fields in lines))
    for form in ("csv", "json", "jsonl"):
        exported = service.http.get(f"{models['json']}/observations", params={"format": form}).content
        models[f"again-{form}"] = created(service, f"again-{form}")
        service.call("POST", f"{models[f'again-{form}']}/observations", content=exported)

    local = ok.Model(["x", "y"], "z", covariance=ok.Matern(1.5, 1, 0.3), noise=0.01)
    local.observe(ROWS)
    with ok.Client(service.url) as client:
        client.observe("client", {"x": np.arange(4) / 4, "y": 0.5, "z": SENT})
        for name, model in models.items():
            assert held(service, model) == held(service, model, history=True) == SENT
            assert client.predict(name, AT).mean == pytest.approx(local.predict(AT).mean)
    assert service.call("GET", f"{models['json']}/view")["slice"]["readings"]["value"] == [-0.25, 1.5, 0.9, 0.5]


def test_a_non_detect_without_its_limit_is_refused_by_every_way(service):
    model = created(service, "bare")
    for body in (b'{"x": 0, "y": 0, "z": "ND"}', b"x,y,z\n0,0,<LOQ\n"):
        refusal = service.http.post(f"{model}/observations", content=body)
        assert refusal.status_code == 422 and "as in <0.5" in refusal.text and "missing" not in refusal.text
    service.call("POST", "/api/v2/write", content='bare x=0,y=0,z="BDL"')
    assert "as in <0.5" in service.call("GET", "/v1/rejected")[0]["reason"]
    answer = service.call("POST", f"{model}/observations", {"x": 0, "y": 0, "z": 0.5, "censored": -1})
    assert "'censored' is not used" in answer["warnings"][0]


def test_feed_takes_a_limit_after_chunks_of_plain_numbers(service, tmp_path):
    model = created(service, "fed", FIXED | {"window": 20})
    rows = "".join(f"{row};0;0,75\n" for row in range(1001))
    (tmp_path / "lab.csv").write_text(f"x;y;z\n{rows}1;1;<1,234\n2;1;n.d.\n3;1;0,5 U\n")
    done = run_command("feed", "lab.csv", "--to", service.url + model, "--state", "state", cwd=tmp_path, status=2)
    assert "line 1004" in done.stderr and "as in <0.5" in done.stderr and "--missing" not in done.stderr
    assert held(service, model)[-3:] == [0.75, "<1.234", "<0.5"]


@pytest.mark.parametrize("first, held_as", [(5, 20250102), ("2025-01-01", "2025-01-02T00:00:00.000000Z")])
def test_feed_sends_compact_dates_as_the_model_has_its_times(service, tmp_path, first, held_as):
    model = created(service, f"days{first}", FIXED | {"factors": ["time"]})
    service.call("POST", f"{model}/observations", [{"time": first, "z": 1}])
    (tmp_path / "days.csv").write_text("time,z\n20250102,2\n")
    run_command("feed", "days.csv", "--to", service.url + model, "--state", "state", cwd=tmp_path)
    assert service.call("GET", f"{model}/observations")[-1]["time"] == held_as


def test_feed_sends_written_numbers_in_a_later_run_too(service, tmp_path):
    model = created(service, "written", FIXED | {"factors": ["time", "share"]})
    for run in (1, 2):
        (tmp_path / f"{run}.csv").write_text(f"time,share,z\n0{run}:30,{run}0%,2\n")
        run_command("feed", f"{run}.csv", "--to", service.url + model, "--state", f"state{run}", cwd=tmp_path)
    rows = service.call("GET", f"{model}/observations")
    assert [(row["time"], row["share"]) for row in rows] == [(5400, 10), (9000, 20)]


@pytest.mark.long
def test_corrections_set_keep_and_lift_limits_across_restarts(service):
    model = created(service, "mended", FIXED | {"responses": ["z", "w"]})
    service.call("POST", f"{model}/observations", [row | {"w": "<2"} for row in ROWS])
    with ok.Client(service.url) as client:
        client.correct("mended", [0, 1], {"z": [0.4, "<0.9"]})
    service.call("POST", f"{model}/correct", content="id,w\n2,1.5\n3,ND (3)\n")
    for z in ("3", '"<3"'):  # a point that is sent again replaces the earlier one
        service.call("POST", "/api/v2/write", content=f"mended x=1,y=1,z={z},w=1 1000")

    def state():
        predicted = service.call("POST", f"{model}/predict", [{"x": 0.3, "y": 0.4}])
        return held(service, model), held(service, model, "w"), predicted

    before = state()
    assert before[:2] == ([0.4, "<0.9", ">1.5", -0.25, "<3.0"], ["<2.0", "<2.0", 1.5, "<3.0", 1])
    for end in (service.kill, service.stop):  # from the log, and then from the snapshot that a stop leaves
        end()
        service.start()
        *readings, predicted = state()
        assert readings == list(before[:2])
        for name in ("mean", "std"):
            assert predicted[name][0] == pytest.approx(before[2][name][0], rel=1e-9)


@pytest.mark.parametrize("responses, transform", [(["z"], "log"), (["z", "w"], [0.5, None]), (["z"], None)])
def test_the_client_gives_the_quantiles_of_the_model(service, tmp_path, rng, responses, transform):
    name = f"scaled-{len(responses)}-{transform is None}"
    model = created(service, name, FIXED | {"responses": responses, "transform": transform})
    with ok.Client(service.url) as client:
        client.observe(name, {key: rng.random(6) + 0.1 for key in ("x", "y", *responses)})
        remote = client.predict(name, AT, include_noise=True)
        assert client.predict(name, {"x": [], "y": []}).quantile(0.1).size == 0
    (tmp_path / "model.krig").write_bytes(service.http.get(f"{model}/file").content)
    local = ok.load(tmp_path / "model.krig").predict(AT, include_noise=True)
    curve = service.call("GET", f"{model}/view", params={"along": 0})["slice"]
    assert (min(curve["band"][0]) >= 0) or transform is None
    assert all(
        low <= mean <= high for low, mean, high in zip(curve["band"][0], curve["mean"], curve["band"][1], strict=True)
    )
    for ask in (lambda p: p.quantile(0.02), lambda p: p.median, lambda p: p.exceedance(1.5), lambda p: p.std):
        assert ask(remote).ravel() == pytest.approx(ask(local).ravel(), rel=1e-9)


def awkward_readings(kind, x, rng):
    wave = np.sin(6 * x) + rng.normal(0, 0.05, len(x))
    if kind == "limits":
        return ["<0.7" if value < 0.7 else value for value in np.exp(wave).tolist()]
    return {"rain": np.maximum(wave, 0), "rounded": (2 * np.sin(6 * x)).round(), "angle": 40 * wave % 360}[kind]


@pytest.mark.long
def test_a_worker_refits_awkward_readings_and_a_restart_keeps_the_result(service, rng):
    transforms = {"limits": "log", "rain": None, "rounded": None, "angle": "angle"}
    at = {"x": np.linspace(0.05, 0.95, 7)}
    before = {}
    with ok.Client(service.url) as client:
        for kind, transform in transforms.items():
            spec = {"covariance": {"family": "matern", "nu": 2.5}, "transform": transform, "refit": False}
            client.create(kind, spec | {"factors": ["x"], "responses": "z"})
            local = ok.Model(["x"], "z", covariance=ok.Matern(2.5), transform=transform, refit=None)
            for _ in range(2):
                x = rng.random(40)
                rows = {"x": x, "z": awkward_readings(kind, x, rng)}
                client.observe(kind, rows)
                client.predict(kind, at)  # waits for the first estimate
                local.observe(rows)
                local.predict(at)
            local.fit()
            record = client.refit(kind)
            assert record["outcome"] == "accepted" and record["crps"] > 0, record
            before[kind] = np.array(client.predict(kind, at).interval())
            assert before[kind] == pytest.approx(np.array(local.predict(at).interval()), rel=1e-3, abs=1e-3), kind
        service.kill()
        service.start()
        for kind, interval in before.items():
            assert np.array(client.predict(kind, at).interval()) == pytest.approx(interval, rel=1e-6, abs=1e-9), kind
