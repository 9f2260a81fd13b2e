"""deploy/: schemas and rules for every file, and the Compose file run as plain processes on loopback."""

import getpass
import gzip
import json
import os
import re
import shlex
import shutil
import signal
import socket
import ssl
import subprocess
import sys
import time
import tomllib
from contextlib import ExitStack, suppress
from pathlib import Path

import httpx
import kubernetes_validate
import numpy as np
import psutil
import pytest
import xarray
import yaml
from compose_spec import PyCompose
from paho.mqtt import MQTTException, publish

from onlinekrig.engines.kernel_cache import CACHE_FOLDER, PORTABLE
from serving import until

ROOT = Path(__file__).parents[1]
DEPLOY = ROOT / "deploy"
PATH = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", ""), "/usr/sbin"])
COMPOSE = yaml.safe_load((DEPLOY / "compose.yaml").read_text())
SERVICES = COMPOSE["services"]
KUSTOMIZATION = yaml.safe_load((DEPLOY / "kustomization.yaml").read_text())
MANIFESTS = [each for name in KUSTOMIZATION["resources"] for each in yaml.safe_load_all((DEPLOY / name).read_text())]
DOCKERFILE = (DEPLOY / "Dockerfile").read_text()
LEAVE_OUT = shutil.ignore_patterns("secrets", "__pycache__")


def program(name):
    return shutil.which(name, path=PATH) or pytest.skip(f"{name} is not installed")


def instructions(name):
    return re.findall(rf"^{name} (.*)", DOCKERFILE, re.MULTILINE)


def manifests(kind):
    return {each["metadata"]["name"]: each for each in MANIFESTS if each["kind"] == kind}


def variables(path):
    return dict(line.split("=", 1) for line in path.read_text().splitlines())


def make_secrets(folder):
    program("openssl")
    return subprocess.run([sys.executable, folder / "make_secrets.py"], capture_output=True, text=True)


def prepared(folder):
    """A copy of deploy/ with secrets of its own."""
    shutil.copytree(DEPLOY, folder, ignore=LEAVE_OUT)
    done = make_secrets(folder)
    assert done.returncode == 0, done.stderr
    return folder


def test_secrets_are_private_new_each_time_and_never_replaced(tmp_path):
    first, second = (prepared(tmp_path / name) / "secrets" for name in "ab")
    made = {path.name: path.read_text() for path in first.iterdir()}
    assert first.stat().st_mode & 0o077 == 0
    assert all(text != (second / name).read_text() for name, text in made.items())
    assert "exists" in make_secrets(first.parent).stderr
    assert made == {path.name: path.read_text() for path in first.iterdir()}

    wanted = [each["file"] for each in COMPOSE["secrets"].values()] + SERVICES["service"]["env_file"]
    wanted += [name for each in KUSTOMIZATION["secretGenerator"] for name in each.get("files") or each["envs"]]
    assert set(wanted) <= {f"secrets/{name}" for name in made}


def test_no_file_holds_a_secret(tmp_path):
    assigned = re.compile(r"""(token|password)"?\s*[=:]\s*(?!\s|false|"?\$\{)|PRIVATE KEY""", re.IGNORECASE)
    files = [path for path in shutil.copytree(DEPLOY, tmp_path / "d", ignore=LEAVE_OUT).rglob("*") if path.is_file()]
    assert [path.name for path in files if path.suffix != ".py" and assigned.search(path.read_text())] == []
    assert not manifests("Secret")
    assert "secrets/" in (DEPLOY / ".gitignore").read_text().split()


def test_the_image_holds_only_the_package_and_compiles_as_its_user():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())
    packages = project["tool"]["hatch"]["build"]["targets"]["wheel"]["packages"]
    needed = {"pyproject.toml", project["project"]["readme"], *(Path(each).parts[0] for each in packages)}
    copied = {name for line in instructions("COPY") if "--from" not in line for name in line.split()[:-1]}
    rules = [line for line in (ROOT / ".dockerignore").read_text().splitlines() if not line.startswith("#")]
    assert rules[0] == "*"
    assert copied == needed == {rule[1:] for rule in rules if rule.startswith("!")}
    assert instructions("USER") == [SERVICES["service"]["user"]]
    steps = ("ENV NUMBA_CACHE_DIR=", f"ENV {PORTABLE}=1", "USER ", "RUN python -m onlinekrig.warm_up --all-processors")
    assert sorted(steps, key=DOCKERFILE.index) == list(steps)
    assert instructions("EXPOSE") == ["8000"]


def test_the_image_can_write_geotiff():
    extras = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"]
    (extra,) = re.findall(r'pip install .*"\.\[(\w+)\]"', DOCKERFILE)
    assert any(each.startswith("rasterio") for each in extras[extra])
    assert "libexpat1" in DOCKERFILE.rpartition("\nFROM ")[2]


def test_telegraf_has_no_removed_option_and_adds_no_tag_to_a_point():
    telegraf = tomllib.loads((DEPLOY / "telegraf.conf").read_text())
    (source,) = telegraf["inputs"]["tail"]
    assert "from_beginning" not in source and source["initial_read_offset"] == "beginning"
    assert source["path_tag"] == "" and telegraf["agent"]["omit_hostname"]


def test_compose_is_valid_unprivileged_and_keeps_dask_inside():
    assert len(PyCompose.from_json(json.dumps(COMPOSE))) == 4
    for service in SERVICES.values():
        assert int(service["user"].split(":")[0]) > 0 and service["cap_drop"] == ["ALL"]
        assert not {"privileged", "network_mode", "cap_add"} & set(service)
    published = {name: service["ports"] for name, service in SERVICES.items() if "ports" in service}
    assert published == {"service": ["127.0.0.1:8000:8000"], "mosquitto": ["127.0.0.1:1883:1883"]}
    inside = {name for name, network in COMPOSE["networks"].items() if network["internal"]}
    assert set(SERVICES["scheduler"]["networks"]) == set(SERVICES["worker"]["networks"]) == inside
    assert inside < set(SERVICES["service"]["networks"])
    assert SERVICES["worker"]["volumes"] == SERVICES["service"]["volumes"]


def test_manifests_fit_the_kubernetes_schemas():
    assert {DEPLOY / name for name in KUSTOMIZATION["resources"]} == set((DEPLOY / "kubernetes").iterdir())
    for manifest in MANIFESTS:
        kubernetes_validate.validate(manifest, "1.30", strict=True)


def test_pods_are_unprivileged_and_run_what_compose_runs():
    secrets = {each["name"] for each in KUSTOMIZATION["secretGenerator"]}
    assert set(re.findall(r'(?:"secretName"|"secretRef": \{"name"): "([^"]+)', json.dumps(MANIFESTS))) == secrets
    assert set(re.findall(r'"claimName": "([^"]+)', json.dumps(MANIFESTS))) == set(manifests("PersistentVolumeClaim"))
    mounts = {}
    for name, service in SERVICES.items():
        pod = manifests("Deployment")[name]["spec"]["template"]["spec"]
        assert "{runAsUser}:{runAsGroup}".format(**pod["securityContext"]) == service["user"]
        for container in pod["containers"] + pod.get("initContainers", []):
            rights = container["securityContext"]
            assert rights["readOnlyRootFilesystem"] and rights["capabilities"] == {"drop": ["ALL"]}
            assert container["image"] == service["image"]
            assert {each["name"] for each in container["volumeMounts"]} <= {each["name"] for each in pod["volumes"]}
        (main,) = pod["containers"]
        mounts[name] = {each["name"]: each["mountPath"] for each in main["volumeMounts"]}
        command = service["command"].replace("/run/secrets", mounts[name].get("config", ""))
        assert re.sub(r" --memory-limit \S+", "", " ".join(main["command"])) == command
        if "environment" in service:
            assert {"configMapRef": {"name": "dask"}} in main["envFrom"]
            moved = {k: v.replace("/run/secrets", mounts[name]["dask-key"]) for k, v in service["environment"].items()}
            assert manifests("ConfigMap")["dask"]["data"] == moved
    assert mounts["worker"]["maps"] == mounts["service"]["maps"] == mounts["service"]["log"] + "/maps"
    mounted = [path for paths in mounts.values() for path in paths.values()]
    (cache,) = (each.partition("=")[2] for each in instructions("ENV") if each.startswith("NUMBA_CACHE_DIR="))
    assert not any(map(Path(cache).is_relative_to, mounted)), "a mount hides the image's kernels"


def test_kubernetes_exposes_nothing_and_fences_dask():
    assert {each["spec"].get("type", "ClusterIP") for each in manifests("Service").values()} == {"ClusterIP"}
    assert not re.search("hostPort|hostNetwork|hostPath|externalIPs", json.dumps(MANIFESTS))
    policy = manifests("NetworkPolicy")["dask"]["spec"]
    assert policy["podSelector"]["matchExpressions"][0]["values"] == ["scheduler", "worker"]
    assert [list(peer) for rule in policy["ingress"] for peer in rule["from"]] == [["podSelector"]]


def test_systemd_accepts_the_unit_and_finds_it_confined(tmp_path):
    analyze, unit = program("systemd-analyze"), tmp_path / "onlinekrig.service"
    unit.write_text((DEPLOY / unit.name).read_text().replace("/opt/onlinekrig/bin", str(Path(sys.executable).parent)))
    verified = subprocess.run([analyze, "verify", unit], capture_output=True, text=True)
    assert verified.returncode == 0 and unit.name not in verified.stderr, verified.stderr  # a bad key only warns
    rated = subprocess.run([analyze, "security", "--offline=true", "--threshold=20", unit], capture_output=True)
    assert rated.returncode == 0, rated.stdout + rated.stderr


class Stack(ExitStack):
    """Runs Compose's services. Only addresses, ports and mounted paths change; each gets only what it mounts."""

    def __init__(self, folder):
        super().__init__()
        self.folder, self.deploy, self.processes = folder, prepared(folder / "deploy"), {}
        with ExitStack() as held:
            free = [held.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(3)]
            self.ports = {port: each.getsockname()[1] for port, each in zip((8000, 8786, 1883), free, strict=True)}

    def local(self, text, paths=()):
        text = re.sub(r'0\.0\.0\.0|(?<=//)scheduler|(?<=host = ")mosquitto', "127.0.0.1", text)
        text = text.replace("--interface eth0", "--interface lo")
        text = re.sub(r"(?<=[ :])(8000|8786|1883)\b", lambda found: str(self.ports[int(found[0])]), text)
        return re.sub(r"(?<![\w/])/[\w./]*\w", lambda found: str(dict(paths).get(found[0], found[0])), text)

    def start(self, name):
        service, home = SERVICES[name], self.folder / name
        home.mkdir()
        sources = dict(reversed(volume.split(":")[:2]) for volume in service.get("volumes", []))
        for secret in service["secrets"]:
            secret = secret if isinstance(secret, dict) else {"source": secret, "target": f"/run/secrets/{secret}"}
            sources[secret["target"]] = COMPOSE["secrets"][secret["source"]]["file"]
        paths = {
            target: self.folder / source if source in COMPOSE["volumes"] else home / Path(target).name
            for target, source in sources.items()
        }
        for target, source in sources.items():
            if source in COMPOSE["volumes"]:
                paths[target].mkdir(exist_ok=True)
                continue
            text = (self.deploy / source).read_text()
            if source.endswith(".conf"):  # as root, mosquitto would become a user who cannot read this folder
                text += f"user {getpass.getuser()}\n"
            paths[target].write_text(self.local(text, paths) if source.endswith((".conf", ".toml")) else text)

        # The suite's compiled kernels stand in for the image's.
        env = {"PATH": PATH, "HOME": str(home), "TMPDIR": str(home), "NUMBA_CACHE_DIR": str(Path(CACHE_FOLDER).parent)}
        env |= {key: self.local(value, paths) for key, value in service.get("environment", {}).items()}
        for file in service.get("env_file", []):
            env |= variables(self.deploy / file)
        command = shlex.split(self.local(service["command"], paths))
        with (home / "output").open("w") as output:
            process = subprocess.Popen(command, env=env, cwd=home, stdout=output, stderr=output, start_new_session=True)
        self.processes[name] = process
        self.callback(self.end, name)

    def end(self, name):
        with suppress(ProcessLookupError):
            os.killpg(self.processes[name].pid, signal.SIGKILL)  # with the nanny's child
        self.processes[name].wait()
        print(f"--- {name}\n{self.output(name)}")  # shown if the test fails

    def output(self, name):
        return (self.folder / name / "output").read_text()

    def wait_for(self, name, text):
        until(lambda: text in self.output(name) or self.processes[name].poll() is not None, what=f"{name}: {text}")
        assert self.processes[name].poll() is None

    def listening(self):
        parents = [psutil.Process(process.pid) for process in self.processes.values()]
        family = parents + [child for parent in parents for child in parent.children(recursive=True)]
        return {link.laddr.ip for each in family for link in each.net_connections() if link.status == "LISTEN"}


@pytest.mark.long
def test_composes_commands_take_readings_refit_and_map(tmp_path):
    program("mosquitto")
    with Stack(tmp_path) as stack:
        for name in ("mosquitto", "scheduler", "worker", "service"):
            stack.start(name)
        stack.wait_for("service", "serving")
        stack.wait_for("worker", "Registered to")
        stack.wait_for("mosquitto", "as onlinekrig")
        assert stack.listening() == {"127.0.0.1"}
        _, *check = SERVICES["service"]["healthcheck"]["test"]
        subprocess.run([stack.local(word) for word in check], env={"PATH": PATH}, check=True)

        secrets = stack.deploy / "secrets"
        token = variables(secrets / "tokens.env")["ONLINEKRIG_TOKEN"]
        telegraf = stack.local((DEPLOY / "telegraf.conf").read_text()).replace("${ONLINEKRIG_TOKEN}", token)
        telegraf = tomllib.loads(telegraf)
        (source,), (sink,) = telegraf["inputs"]["tail"], telegraf["outputs"]["influxdb_v2"]
        http = stack.enter_context(httpx.Client(base_url=sink["urls"][0], timeout=120, trust_env=False))
        assert http.get("/v1/models").status_code == 401
        http.headers["Authorization"] = f"Token {sink['token']}"

        rng, now = np.random.default_rng(0), int(time.time())
        lines = [
            f"{source['name_override']},{source['csv_tag_columns'][0]}={sensor} "
            f"pm10={20 + place + 5 * np.sin(hour / 3) + rng.normal(0, 0.3)} {(now - 3600 * hour) * 10**9}"
            for hour in range(10, 0, -1)
            for place, sensor in enumerate(["gate", "park", "roof", "road"])
        ]
        written = http.post(
            "/api/v2/write",
            params={"org": sink["organization"], "bucket": sink["bucket"]},
            headers={"Content-Encoding": "gzip"},
            content=gzip.compress("\n".join(lines).encode()),
        )
        assert written.status_code == 204

        reading = json.dumps({"time": f"{np.datetime64(now, 's')}Z", "pm10": 21.5})
        broker = {"qos": 1, "hostname": "127.0.0.1", "port": stack.ports[1883]}
        with pytest.raises(MQTTException, match=r"(?i)not authori"):
            publish.single("air/roof", reading, **broker)
        login = {"username": "sensor", "password": (secrets / "sensor.password").read_text().strip()}
        publish.single("air/roof", reading, auth=login, **broker)
        air = "/v1/models/air"
        until(lambda: http.get(air).json()["observations"] == 41, what="the reading over MQTT")

        refit = http.post(f"{air}/refits?wait=true").json()
        assert refit["outcome"] in ("accepted", "rejected") and refit["covariance"], refit
        grid = until(lambda: (found := http.get(f"{air}/grids/latest").json())["current"] and found, what="the map")
        nodes = [{"x": x, "y": 80, "time": json.loads(reading)["time"]} for x in (0, 300, 500)]
        predicted = http.post(f"{air}/predict", json=nodes).json()
        assert predicted["version"] == grid["version"]
        mapped = xarray.open_zarr(tmp_path / "data/maps/air/latest.zarr", consolidated=False, chunks=None)
        np.testing.assert_allclose(mapped["mean"].sel(x=[0, 300, 500], y=80).squeeze(), predicted["mean"], rtol=1e-5)
        assert not psutil.Process(stack.processes["service"].pid).children()  # it started no worker of its own

        def greeting(*key):
            context = ssl.create_default_context(cafile=secrets / "dask.crt")
            context.check_hostname = False
            if key:
                context.load_cert_chain(*key)
            plain = socket.create_connection(("127.0.0.1", stack.ports[8786]), timeout=60)
            with suppress(ssl.SSLError, ConnectionError), context.wrap_socket(plain) as connection:
                return connection.recv(1)

        assert greeting(secrets / "dask.crt", secrets / "dask.key") and not greeting()

        stack.processes["service"].terminate()
        assert stack.processes["service"].wait(60) == 0
