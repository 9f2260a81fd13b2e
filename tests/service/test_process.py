"""The service as a process among others: its worker, its ports, Ctrl-C and its restarts."""

import itertools
import os
import re
import signal
import socket
import subprocess
from contextlib import closing, suppress

import httpx
import psutil
import pytest
from prometheus_client import Counter, generate_latest

from commands import COMMAND
from onlinekrig.service import writer
from onlinekrig.service.config import Settings
from onlinekrig.service.hub import Hub
from onlinekrig_workers.service_cluster import ServiceCluster
from serving import FIXED, Service, as_rows, until

MODEL = "/v1/models/m"
ESTIMATED = {"factors": ["x", "y"], "responses": ["z"]}
DASK_PAGES = ("/info/main/workers.html", "/info/main/logs.html", "/json/identity.json", "/metrics", "/health")


def worker_of(pid):
    for child in psutil.Process(pid).children():
        with suppress(psutil.Error):
            if "spawn_main" in " ".join(child.cmdline()):
                return child
    return None


@pytest.mark.long
def test_the_worker_has_the_services_priority_and_dask_serves_no_page(tmp_path, rng):
    with Service(tmp_path, config={"models": {"m": ESTIMATED}}) as service:
        service.call("POST", f"{MODEL}/observations", as_rows(rng.random((20, 2)), rng.random(20)))
        service.call("POST", f"{MODEL}/predict", [{"x": 0.5, "y": 0.5}])
        parent, worker = psutil.Process(service.process.pid), worker_of(service.process.pid)
        assert {os.getpriority(os.PRIO_PROCESS, thread.id) for thread in worker.threads()} == {parent.nice()}
        listening = [each.laddr for one in (parent, worker) for each in one.net_connections() if not each.raddr]
        assert {address.ip for address in listening} == {"127.0.0.1"}
        statuses = []
        for port, page in itertools.product({address.port for address in listening} - {service.port}, DASK_PAGES):
            with suppress(httpx.TransportError):  # a port that speaks TLS
                statuses.append(httpx.get(f"http://127.0.0.1:{port}{page}", trust_env=False).status_code)
        assert set(statuses) == {404}


@pytest.mark.long
@pytest.mark.parametrize("moment", ["the worker loads", "a model is fitted"])
def test_ctrl_c_in_a_terminal_ends_the_demo_without_a_traceback(moment):
    command = [*COMMAND, "demo", "--live", "--no-browser", "--port", "0"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, start_new_session=True) as demo:
        try:
            url = re.search(r"http://\S+", demo.stderr.readline())[0]
            worker = until(lambda: worker_of(demo.pid))
            if moment == "the worker loads":
                until(lambda: worker.cpu_times().user > 0.1)
            else:
                until(lambda: any(model["engine"] for model in httpx.get(f"{url}/v1/models", trust_env=False).json()))
            os.killpg(demo.pid, signal.SIGINT)  # as a terminal does
            said = demo.stderr.read()
            assert demo.wait(60) == 0
        finally:
            demo.kill()
    assert not re.search("Traceback|distributed|KeyboardInterrupt|Warning", said), said


@pytest.mark.long
def test_a_scheduler_that_cannot_be_reached_is_named_at_the_start(tmp_path):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        with Service(tmp_path, "--scheduler", f"tcp://127.0.0.1:{deaf.getsockname()[1]}") as service:
            until(lambda: "cannot reach the dask scheduler" in service.messages.read_text())
            assert service.call("GET", "/healthz")["workers"] is False


def test_a_model_that_counted_nothing_can_be_deleted_under_prometheus_client_0_20(tmp_path, monkeypatch):
    monkeypatch.setattr(Counter, "remove", lambda self, *labels: self._metrics.pop(labels))  # raises, as it did
    with closing(Hub(tmp_path, Settings(models={"idle": FIXED, "busy": FIXED}), ServiceCluster())) as hub:
        hub.get("busy").observe([{"x": 0, "y": 0, "z": 1}]).result()
        assert b'model="busy"' in generate_latest(hub.metrics.registry)
        hub.delete("idle")
        hub.delete("busy")
        assert b'model="busy"' not in generate_latest(hub.metrics.registry)


def test_changes_that_were_costly_to_apply_need_not_be_replayed(tmp_path, monkeypatch):
    clock = itertools.count(step=0.06)  # so each change seems to take that long
    monkeypatch.setattr(writer.time, "thread_time", lambda: next(clock))
    with closing(Hub(tmp_path, Settings(models={"m": FIXED}), ServiceCluster())) as hub:
        model = hub.get("m")
        for x in range(2):
            model.observe([{"x": x, "y": 0, "z": 1}]).result()
        assert hub.log.snapshot(model.writer.stream)[0] == 0
        model.observe([{"x": 2, "y": 0, "z": 1}]).result()
        until(lambda: hub.log.snapshot(model.writer.stream)[0] == model.writer.published.seq)
