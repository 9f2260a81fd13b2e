"""Long fits and maps show their progress to a person, and to nobody else."""

import io
import os
import subprocess
import sys
import threading

import pytest
from jupyter_client.manager import run_kernel

from onlinekrig import progress

WORK = """
import numpy as np
import onlinekrig as ok
from onlinekrig import progress

progress.DELAY = 0
x = np.random.default_rng(0).random((40, 2))
model = ok.Model(["x", "y"])
model.observe(x, np.sin(5 * x[:, 0]))
model.predict(x)
ok.predict_grid(model, ok.Grid({"x": (0, 1, 20), "y": (0, 1, 20)}), "map.zarr")
"""


class Terminal(io.StringIO):
    def isatty(self):
        return True


def written_by(work, monkeypatch, stream=Terminal, delay=0):
    with monkeypatch.context() as patched:
        patched.setattr(sys, "stderr", stream())
        patched.setattr(progress, "DELAY", delay)
        work()
        return sys.stderr.getvalue()


def work():
    with progress.shown("Outer"), progress.shown("Inner") as advance:
        progress.step()
        advance(1, 2)


def test_only_the_outermost_work_is_shown_and_its_line_is_cleared(monkeypatch):
    text = written_by(work, monkeypatch)
    assert "Outer" in text and "Inner" not in text
    assert "\n" not in text and text.endswith(" \r")


def test_nothing_is_shown_where_nobody_waits(monkeypatch):
    def in_a_thread():
        thread = threading.Thread(target=work)
        thread.start()
        thread.join()

    assert written_by(work, monkeypatch, stream=io.StringIO) == ""
    assert written_by(work, monkeypatch, delay=3600) == ""
    assert written_by(in_a_thread, monkeypatch) == ""
    assert written_by(progress.hidden()(work), monkeypatch) == ""
    monkeypatch.setenv(progress.SWITCH, "0")
    assert written_by(work, monkeypatch) == ""


@pytest.mark.long
@pytest.mark.skipif(os.name != "posix", reason="it needs a pseudo-terminal")
def test_in_a_terminal(tmp_path):
    import termios

    ours, theirs = os.openpty()
    termios.tcsetwinsize(theirs, (24, 80))
    subprocess.run([sys.executable, "-c", WORK], cwd=tmp_path, stderr=theirs, check=True)
    text = os.read(ours, 1 << 16).decode(errors="replace")
    os.close(ours)
    os.close(theirs)
    assert "Fitting 40 observations: step" in text and "Mapping" in text


@pytest.mark.long
def test_in_a_notebook(tmp_path):
    messages = []
    with run_kernel(cwd=str(tmp_path)) as kernel:
        reply = kernel.execute_interactive(WORK, output_hook=messages.append, timeout=120)
    assert reply["content"]["status"] == "ok"
    text = "".join(message["content"]["text"] for message in messages if message["msg_type"] == "stream")
    assert "Fitting 40 observations: step" in text and "Mapping" in text
