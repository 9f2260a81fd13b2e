"""Maps and refits on `dask scheduler` and `dask worker` processes, which talk TLS, and on S3."""

import itertools
import json
import logging
import os
import signal
import socket
import ssl
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress

import dask
import httpx
import numpy as np
import pytest
import xarray
import zarr

import onlinekrig as ok
from clusters import Cluster
from commands import run_command
from onlinekrig.fitting.template import Template
from onlinekrig.fitting.vecchia import Conditionals, VecchiaCriterion
from onlinekrig.maps.map_store import MapStore
from onlinekrig.model import state_of
from onlinekrig.storage import entries, model_file
from onlinekrig.stream import refits
from onlinekrig_workers import excerpts, fits, submission
from onlinekrig_workers.cluster import connect
from serving import Service, as_rows, until

GRID = ok.Grid({"x": (0, 1, 48), "y": (0, 1, 40)})
SMALL = {"chunks": (8, 8)}  # 30 tiles


def new_model(seed=0, rows=500, **options):
    random = np.random.default_rng(seed)
    given = {"covariance": ok.Matern(nu=1.5, variance=1.0, scale=0.2), "noise": 0.01, "neighbors": 8} | options
    model = ok.Model(["x", "y"], "z", **given)
    model.observe(random.random((rows, 2)), random.normal(size=rows))
    return model


def assert_same(found, expected):
    assert found.attrs["complete"]
    xarray.testing.assert_allclose(found.compute(), expected.compute(), rtol=0, atol=1e-10)


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory):
    return ok.predict_grid(new_model(), GRID, tmp_path_factory.mktemp("plain") / "map").load()


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cluster")
    aws = {
        "AWS_ACCESS_KEY_ID": "testing",
        "AWS_SECRET_ACCESS_KEY": "testing",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": str(folder / "none"),
        "AWS_SHARED_CREDENTIALS_FILE": str(folder / "none"),
        "no_proxy": "127.0.0.1",
    }
    cluster = Cluster(folder, aws)
    with ExitStack() as stack:
        stack.callback(cluster.close)
        for name, value in aws.items():
            stack.enter_context(pytest.MonkeyPatch.context()).setenv(name, value)
        cluster.start_scheduler()
        yield cluster


@pytest.fixture
def client(running):
    """Of a cluster with at least one worker."""
    if not running.workers:
        running.start_worker("first")
    with dask.config.set(
        {"distributed.comm.tls.ca-file": running.ca, "distributed.comm.tls.client": running.client_keys}
    ):
        connected = connect(running.address)
    with connected:
        wait_for_workers(connected, running)
        yield connected


def wait_for_workers(client, cluster):
    def names():
        return {worker["name"] for worker in client.scheduler_info(n_workers=-1)["workers"].values()}

    until(lambda: names() == set(cluster.workers), what="the workers")


def test_a_client_without_a_certificate_is_refused(running, client):
    def greeting():
        with (
            suppress(ssl.SSLError, ConnectionError),
            socket.create_connection(("127.0.0.1", running.port), 30) as plain,
            context.wrap_socket(plain) as secured,
        ):
            return secured.recv(8)

    assert all(address.startswith("tls://") for address in client.nthreads())
    context = ssl.create_default_context(cafile=running.ca)
    context.check_hostname = False
    assert not greeting()
    context.load_cert_chain(running.client_keys["cert"], running.client_keys["key"])
    assert greeting()
    with pytest.raises(ok.InputError, match=r"cannot reach the dask scheduler.*TLS"):
        connect(running.address)


@pytest.mark.long
def test_a_map_outlives_its_worker_and_waits_for_a_new_one(running, client, tmp_path, undisturbed, caplog, monkeypatch):
    def allow(count):
        client.run_on_scheduler(lambda dask_scheduler: setattr(dask_scheduler, "allowed_failures", count))

    def disturb(done, due):
        if done == 1:  # it takes the next tasks, and never ends them
            running.workers[first].send_signal(signal.SIGSTOP)
            pool.submit(relieve)

    def relieve():
        try:
            until(lambda: any(client.processing().values()), 20)
            running.kill_worker(first)
            until(lambda: "no workers" in caplog.text, 20)
        finally:
            running.start_worker("relief")

    (first,) = running.workers
    monkeypatch.setattr(submission, "_ASK_SECONDS", 0.1)
    allow(0)  # so dask itself gives the lost tasks up
    with caplog.at_level(logging.WARNING), ThreadPoolExecutor(1) as pool:
        found = ok.predict_grid(new_model(), GRID, tmp_path / "map", client, progress=disturb, **SMALL)
    allow(3)
    assert_same(found, undisturbed)
    assert "no workers" in caplog.text


def test_a_worker_with_another_version_or_none_is_named(running, client, tmp_path):
    def join(done, due):
        if done == 1:
            running.start_worker("odd", env={"PYTHONPATH": str(tmp_path)})
            wait_for_workers(client, running)

    package, model = tmp_path / "onlinekrig" / "__init__.py", new_model()
    package.parent.mkdir()
    package.write_text("raise ModuleNotFoundError(\"No module named 'onlinekrig'\")")
    try:
        with pytest.raises(ok.InputError, match=r"worker tls://127.0.0.1:\d+ cannot import onlinekrig.*No module"):
            ok.predict_grid(model, GRID, tmp_path / "map", client, progress=join, **SMALL)
        package.write_text("__version__ = '0.0.1'")
        message = rf"worker tls://127.0.0.1:\d+ has onlinekrig 0.0.1; every worker needs onlinekrig {ok.__version__}"
        with pytest.raises(ok.InputError, match=message):
            ok.predict_grid(model, GRID, tmp_path / "other", client)
        assert not (tmp_path / "other").exists()
        with ThreadPoolExecutor(8) as pool, pytest.raises(ok.InputError, match=message):  # as refits are sent
            list(pool.map(lambda _: submission.run_one(client, abs, (1,), threading.Event()), range(64)))
    finally:
        running.kill_worker("odd")


def test_what_tasks_share_is_sent_once(client, tmp_path, monkeypatch):
    raster, sent, submit = np.random.default_rng(0).random(100_000), [], client.submit

    def weighing(function, *arguments, **options):
        sent.append(sum(len(each) for each in arguments if isinstance(each, bytes)))
        return submit(function, *arguments, **options)

    model = new_model(drift=[lambda at: raster[0] * at[:, 0]])
    monkeypatch.setattr(client, "submit", weighing)
    found = ok.predict_grid(model, GRID, tmp_path / "map", client, chunks=(16, 20))
    assert sent[0] > raster.nbytes > 10 * sum(sent[1:])
    assert_same(found, ok.predict_grid(model, GRID, tmp_path / "plain"))


def model_to_fit(rows, **options):
    random = np.random.default_rng(3)
    x = random.random((rows, 2))
    model = ok.Model(["x", "y"], "z", **options)
    model.observe(x, np.sin(9 * x[:, 0] + 2 * x[:, 1]) + random.normal(0, 0.01, rows))
    return model


def assert_same_fit(found, expected):
    found, expected = state_of(found).parameters, state_of(expected).parameters
    assert found.shape == expected.shape
    assert found.values == pytest.approx(expected.values, rel=1e-6)


def test_the_workers_evaluate_terms_with_slopes_alike(client, monkeypatch):
    model = model_to_fit(40, covariance=ok.Gaussian())
    model.observe(ok.Derivative([[0.0, 0.0]], "y"), [2.0], noise=0.01)
    template = Template(ok.Gaussian(), state_of(model).problem())
    like = template.prior(template.start)
    criterion = VecchiaCriterion(template, like, Conditionals.choose(template.problem, like, 41, count=10))
    monkeypatch.setattr(fits, "_FEWEST_ASSEMBLED_TERMS", 10)
    monkeypatch.setattr(fits, "threads_of", lambda client: 3)
    with fits.spread_over(client):
        spread = criterion(template.start)
    np.testing.assert_allclose(np.append(*spread), np.append(*criterion(template.start)), rtol=1e-8)


@pytest.mark.long
def test_a_fit_on_the_cluster_equals_one_here_and_sends_its_data_once(client, monkeypatch):
    here, spread = (model_to_fit(520, covariance=ok.Matern(1.5), drift=["1", lambda at: at[:, 0]]) for _ in range(2))
    here.fit()
    sent, send_once = [], fits.send_once
    monkeypatch.setattr(fits, "send_once", lambda client, data: sent.append(data) or send_once(client, data))
    monkeypatch.setattr(fits, "threads_of", lambda client: 2)
    monkeypatch.setattr(fits, "_FEWEST_TERMS", 200)
    monkeypatch.setattr(VecchiaCriterion, "evaluated", None)  # so that only the workers can
    spread.fit(client=client)
    assert_same_fit(spread, here)
    values = state_of(spread).readings.all().y.tobytes()
    assert sum(values in data for data in sent) == 1
    assert not any(client.run(lambda: len(sys.modules["onlinekrig_workers.fits"]._loaded)).values())
    until(lambda: not client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks)), 20, "no tasks")


@pytest.mark.long
def test_a_fit_is_spread_by_a_refit_task_and_survives_a_lost_worker(running, client, monkeypatch):
    def refit_of_few_rows(*arguments):
        from unittest import mock

        from onlinekrig_workers import fits, refit_task

        with (
            mock.patch.object(refit_task, "_FEWEST_SPREAD_ROWS", 0),
            mock.patch.object(fits, "run_bounded", wraps=fits.run_bounded) as runs,
        ):
            return refit_task.fit_candidate(*arguments), runs.call_count

    def killing(*arguments, **options):
        if next(evaluations) == 3:
            running.kill_worker("doomed")
        return submission.run_bounded(*arguments, **options)

    running.start_worker("doomed")
    wait_for_workers(client, running)
    here, spread = (model_to_fit(520, covariance=ok.Matern(1.5)) for _ in range(2))
    arguments = (model_file.to_bytes(state_of(here)), refits.ASKED)
    here.fit()
    result, runs = submission.run_one(client, refit_of_few_rows, arguments, threading.Event())
    assert runs > 3
    assert entries.fit_from(result["fit"]).parameters.values == pytest.approx(state_of(here).parameters.values)

    evaluations = itertools.count()
    monkeypatch.setattr(fits, "run_bounded", killing)
    spread.fit(client)
    assert "doomed" not in running.workers
    assert_same_fit(spread, here)


def test_a_fit_refuses_other_versions_and_bad_clients_and_changes_nothing(client, monkeypatch):
    model = model_to_fit(420)
    with pytest.raises(ok.InputError, match="client must be a dask Client"):
        model.fit("tcp://127.0.0.1:1")
    with monkeypatch.context() as patch, pytest.raises(ok.InputError, match=r"every worker needs onlinekrig 0\.0\.0"):
        patch.setattr(submission, "__version__", "0.0.0")
        model.fit(client)
    monkeypatch.setattr(fits, "send_once", lambda *arguments: client.close() or submission.send_once(*arguments))
    with pytest.raises(ConnectionError, match="scheduler was lost"):
        model.fit(client)
    assert state_of(model).parameters is None


@pytest.mark.long
def test_the_command_fits_on_a_cluster(running, client, tmp_path):
    def tasks_done():
        return sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values())

    model = model_to_fit(420, covariance=ok.Matern(1.5))
    model.save(tmp_path / "new.krig")
    before = tasks_done()
    flags = ["--out", tmp_path / "fitted.krig", "--scheduler", running.address]
    run_command("fit", tmp_path / "new.krig", *flags, env=running.client_env)
    assert tasks_done() > before
    model.fit()
    assert_same_fit(ok.load(tmp_path / "fitted.krig"), model)


@pytest.mark.parametrize("how", ["bounded", "widened", "unbounded"])
def test_tiles_of_a_large_model_get_only_their_observations(client, tmp_path, monkeypatch, how):
    stored, put = [], MapStore.put_bytes
    monkeypatch.setattr(excerpts, "WHOLE_MODEL_ROWS", 0)
    monkeypatch.setattr(MapStore, "put_bytes", lambda *call: (stored.append(call[1]), put(*call)))
    model = new_model(rows=31_000, neighbors=ok.Neighborhood(8, sectors=4) if how == "unbounded" else 8)
    grid = ok.Grid({"x": (0, 0.5, 24), "y": (0.3, 0.6, 16)})
    if how == "widened":
        around = excerpts.Excerpter.around
        monkeypatch.setattr(excerpts.Excerpter, "around", lambda own, nodes: around(own, nodes.cut((slice(0, 2),) * 2)))
    found = ok.predict_grid(model, grid, tmp_path / "map", client, chunks=(8, 8))
    assert_same(found, ok.predict_grid(model, grid, tmp_path / "plain"))
    assert "outline" in stored and (how == "widened" or ("model" in stored) == (how == "unbounded"))
    due = []
    ok.predict_grid(model, grid, tmp_path / "map", client, update=True, progress=lambda *call: due.append(call[1]))
    assert not due
    if how == "bounded":
        model.observe([[0.25, 0.35]], [50.0])
        found = ok.predict_grid(
            model, grid, tmp_path / "map", client, update=True, progress=lambda *c: due.append(c[1])
        )
        assert_same(found, ok.predict_grid(model, grid, tmp_path / "plain", overwrite=True))
        assert due == [1]


CLIENT = """
import json, os, signal, sys
import psutil
import onlinekrig as ok
from onlinekrig_workers import map_run
from onlinekrig_workers.cluster import connect

model, client, memory = ok.load("model.krig"), connect(sys.argv[1]), psutil.Process().memory_info

def stop(done, due):
    tasks = client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks))
    print(json.dumps({"tasks": tasks, "grown": memory().rss - before, "due": due}), flush=True)
    raise KeyboardInterrupt

def die(done, due):
    if done == 10:
        os.kill(os.getpid(), signal.SIGKILL)

line = ok.Model(["x", "y"], covariance=ok.Exponential(1, 1), noise=0.1, neighbors=1)
line.observe([[0, 0], [1, 1]], [0, 1])
before = memory().rss
try:
    ok.predict_grid(line, ok.Grid({"x": (0, 1, 40_000), "y": (0, 1, 25_000)}), "huge", client, progress=stop)
except KeyboardInterrupt:
    map_run._LEDGER_SECONDS = 0
    ok.predict_grid(model, ok.Grid({"x": (0, 1, 48), "y": (0, 1, 40)}), "map", client, chunks=(8, 8), progress=die)
"""


def test_a_billion_nodes_swell_nothing_and_a_killed_client_is_resumed(running, client, tmp_path, undisturbed):
    new_model().save(tmp_path / "model.krig")
    command = [sys.executable, "-c", CLIENT, running.address]
    done = subprocess.run(command, cwd=tmp_path, env=os.environ | running.client_env, capture_output=True, text=True)
    assert done.returncode == -signal.SIGKILL, done.stderr
    seen = json.loads(done.stdout)
    assert seen["due"] > 100_000 and seen["tasks"] <= 3 * len(running.workers) + 2 and seen["grown"] < 250e6
    huge = zarr.open_group(tmp_path / "huge", mode="r")
    assert huge["mean"].shards == (1024, 1024) and huge["status"][-1, -1] == ok.Status.PENDING
    assert zarr.open_group(tmp_path / "map", mode="r").attrs["complete"] is False
    due = []
    found = ok.predict_grid(
        new_model(), GRID, tmp_path / "map", client, update=True, progress=lambda *c: due.append(c[1])
    )
    assert_same(found, undisturbed)
    assert due[0] == 20


@pytest.mark.long
def test_maps_on_s3(running, client, tmp_path):
    endpoint = running.start_s3()
    httpx.put(f"{endpoint}/maps", trust_env=False).raise_for_status()
    model, grid, url = new_model(), ok.Grid({"x": (0, 1, 16), "y": (0, 1, 8)}), "s3://maps/a/map.zarr"
    options = {"storage_options": {"endpoint_url": endpoint}}

    def plain(grid):
        return ok.predict_grid(model, grid, tmp_path / "plain", overwrite=True)

    found = ok.predict_grid(model, grid, url, client, chunks=(4, 8), shards=(8, 8), **options)
    assert found["mean"].encoding["shards"] == (8, 8)
    assert_same(found, plain(grid))
    with pytest.raises(FileExistsError):
        ok.predict_grid(model, grid, url, client, **options)
    with pytest.raises(ok.InputError, match=r"cannot use s3://absent/map.*bucket"):
        ok.predict_grid(model, grid, "s3://absent/map", client, **options)

    model.observe([[0.0, 0.0]], [9.0])
    due = []
    found = ok.predict_grid(model, grid, url, client, update=True, progress=lambda *c: due.append(c[1]), **options)
    assert_same(found, plain(grid))
    assert due == [1]

    model.save(tmp_path / "model.krig")
    flags = ["--out", url, "--overwrite", "--grid", "x=0:1:5", "--grid", "y=0:1:4"]
    run_command(
        "map",
        tmp_path / "model.krig",
        *flags,
        env=running.client_env | {"FSSPEC_S3_ENDPOINT_URL": endpoint, "AWS_ENDPOINT_URL": endpoint},
    )
    found = xarray.open_zarr(
        url, consolidated=False, storage_options={"endpoint_url": endpoint, "use_listings_cache": False}
    )
    assert_same(found, plain(ok.Grid({"x": (0, 1, 5), "y": (0, 1, 4)})))


def test_a_scheduler_that_stops_answering_fails_the_run(running, client, tmp_path, monkeypatch):
    def freeze(done, due):
        running.scheduler.send_signal(signal.SIGSTOP)

    monkeypatch.setattr(submission, "_ASK_SECONDS", 0.1)
    try:
        with pytest.raises(ConnectionError, match="scheduler was lost"), ExitStack() as stack:

            def progress(*call):
                stack.enter_context(dask.config.set({"distributed.comm.timeouts.tcp": "0.5s"}))
                freeze(*call)

            ok.predict_grid(new_model(), GRID, tmp_path / "map", client, progress=progress, **SMALL)
    finally:
        running.scheduler.send_signal(signal.SIGCONT)


@pytest.mark.long
def test_a_service_goes_on_after_its_scheduler_restarts(running, client, tmp_path, rng):
    def crash(done, due):
        running.scheduler.kill()
        running.scheduler.wait()

    def grid():
        return service.call("GET", "/v1/models/m/grids/g")

    def refit():
        return service.call("POST", "/v1/models/m/refits?wait=true")

    x = rng.random((80, 2))
    z = np.sin(4 * x[:, 0]) + x[:, 1] + 0.1 * rng.normal(size=80)
    axes = {"x": {"start": 0, "stop": 1, "count": 48}, "y": {"start": 0, "stop": 1, "count": 40}}
    spec = {
        "factors": ["x", "y"],
        "responses": ["z"],
        "covariance": {"family": "matern", "nu": 1.5},
        "grids": {"g": {"axes": axes, "every": 0}},
    }
    arguments = (tmp_path, "--scheduler", running.address)
    with Service(*arguments, config={"models": {"m": spec}}, env=running.client_env) as service:
        service.call("POST", "/v1/models/m/observations", as_rows(x[:60], z[:60]))
        until(lambda: grid()["current"], what="the first map")
        with pytest.raises(ConnectionError, match="scheduler was lost"):
            ok.predict_grid(new_model(), GRID, tmp_path / "cut", client, progress=crash, **SMALL)
        client.close()
        for name in list(running.workers):  # they would shut down by themselves
            running.kill_worker(name)
        service.call("POST", "/v1/models/m/observations", as_rows(x[60:], z[60:]))
        running.start_scheduler()
        running.start_worker("restarted")
        until(lambda: refit()["outcome"] == "accepted", what="a refit")
        until(lambda: grid()["current"], what="the second map")
        (tmp_path / "model.krig").write_bytes(service.http.get("/v1/models/m/file").raise_for_status().content)
        model, found = (
            ok.load(tmp_path / "model.krig"),
            xarray.open_zarr(service.data / grid()["store"], consolidated=False),
        )
        assert found.attrs["observations"] == 80
        assert_same(found, ok.predict_grid(model, GRID, tmp_path / "plain"))
