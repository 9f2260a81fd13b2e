"""A real mosquitto, on loopback."""

import getpass
import os
import shutil
import socket
import subprocess

import pytest
from paho.mqtt import publish

from serving import until

MOSQUITTO = shutil.which("mosquitto", path=os.environ.get("PATH", "") + os.pathsep + "/usr/sbin")


class Broker:
    """`lines` are added to its config, where they apply to its listener. It keeps its port over `stop` and `start`."""

    def __init__(self, folder, *lines, persistence=True):
        if not MOSQUITTO:
            pytest.skip("mosquitto is not installed")
        with socket.create_server(("127.0.0.1", 0)) as free:
            self.port = free.getsockname()[1]
        self.config, self.messages = folder / "mosquitto.conf", folder / "mosquitto.txt"
        self.config.write_text(
            f"listener {self.port} 127.0.0.1\nallow_anonymous true\nuser {getpass.getuser()}\n"
            f"persistence {str(persistence).lower()}\npersistence_location {folder}/\n"
            "max_queued_messages 0\nset_tcp_nodelay true\nlog_type all\n" + "".join(f"{line}\n" for line in lines)
        )

    def start(self):
        with self.messages.open("w") as messages:
            self.process = subprocess.Popen([MOSQUITTO, "-c", self.config], stderr=messages)
        until(lambda: self.said(" running"), 20, "the broker")
        return self

    def said(self, text):
        return self.messages.read_text().count(text)

    def stop(self):
        self.process.terminate()
        self.process.wait()

    def publish(self, topic, *payloads, retain=False, hostname="127.0.0.1", **options):
        publish.multiple([(topic, payload, 1, retain) for payload in payloads], hostname, self.port, **options)

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        self.stop()
