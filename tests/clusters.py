"""A real dask cluster over TLS, and moto's S3 server: processes of their own, on loopback."""

import datetime
import json
import os
import re
import subprocess
import sys

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from serving import until

_LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0", "--protocol", "tls"]


def issue(folder, name, authority=None):
    """Write NAME.pem and NAME.key. Without an authority, the result is one."""
    key, subject = ec.generate_private_key(ec.SECP256R1()), x509.Name.from_rfc4514_string(f"CN={name}")
    signer, issuer = authority or (key, subject)
    now, day = datetime.datetime.now(datetime.UTC), datetime.timedelta(1)
    certificate = (
        x509.CertificateBuilder(issuer, subject, key.public_key(), x509.random_serial_number(), now - day, now + day)
        .add_extension(x509.BasicConstraints(authority is None, None), critical=True)
        .add_extension(x509.KeyUsage(True, *[False] * 4, authority is None, *[False] * 3), critical=True)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), critical=False)
        .add_extension(x509.AuthorityKeyIdentifier.from_issuer_public_key(signer.public_key()), critical=False)
        .sign(signer, hashes.SHA256())
    )
    pem = serialization.Encoding.PEM
    (folder / f"{name}.pem").write_bytes(certificate.public_bytes(pem))
    (folder / f"{name}.key").write_bytes(
        key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    )
    return key, subject


class Cluster:
    """The scheduler and the workers get their keys from a dask config file, clients from `client_env`."""

    def __init__(self, folder, env):
        self.folder, self.port, self.workers, self._started = folder, 0, {}, []
        authority, self.ca = issue(folder, "ca"), str(folder / "ca.pem")
        keys = {}
        for role in ("scheduler", "worker", "client"):
            issue(folder, role, authority)
            keys[role] = {"cert": str(folder / f"{role}.pem"), "key": str(folder / f"{role}.key")}
        self.client_keys = keys.pop("client")
        comm = {"require-encryption": True, "tls": {"ca-file": self.ca, **keys}}
        (folder / "dask.yaml").write_text(json.dumps({"distributed": {"comm": comm}}))
        self.env = env | {"DASK_CONFIG": str(folder / "dask.yaml"), "DASK_TEMPORARY_DIRECTORY": str(folder)}
        self.client_env = env | {
            "DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION": "True",
            "DASK_DISTRIBUTED__COMM__TLS__CA_FILE": self.ca,
            "DASK_DISTRIBUTED__COMM__TLS__CLIENT__CERT": self.client_keys["cert"],
            "DASK_DISTRIBUTED__COMM__TLS__CLIENT__KEY": self.client_keys["key"],
        }

    def launch(self, module, *arguments, announces=None, env=None):
        """The process and, once its log shows it, the group of the pattern `announces`."""
        log = self.folder / f"{len(self._started)}.log"
        with log.open("w") as file:
            command = [sys.executable, "-m", module, *map(str, arguments)]
            environment = os.environ | self.env | (env or {})
            process = subprocess.Popen(command, cwd=self.folder, env=environment, stdout=file, stderr=file)
        self._started.append(process)

        def announced():
            assert process.poll() is None, log.read_text()
            return re.search(announces, log.read_text())

        return process, announces and until(announced)[1]

    def start_scheduler(self):
        self.scheduler, port = self.launch(
            "dask", "scheduler", "--port", self.port, *_LOOPBACK, announces=r"Scheduler at: +\S+:(\d+)\n"
        )
        self.port, self.address = int(port), f"tls://127.0.0.1:{port}"

    def start_worker(self, name, *arguments, env=None):
        options = ["--name", name, "--no-nanny", "--nthreads", 1, "--memory-limit", 0, *_LOOPBACK, *arguments]
        self.workers[name] = self.launch("dask", "worker", self.address, *options, env=env)[0]

    def start_s3(self):
        return self.launch(
            "moto.server", "-H", "127.0.0.1", "-p", 0, announces=r"Running on (http://127\.0\.0\.1:\d+)"
        )[1]

    def kill_worker(self, name):
        process = self.workers.pop(name)
        process.kill()
        process.wait()

    def close(self):
        for process in self._started:
            process.kill()
            process.wait()
