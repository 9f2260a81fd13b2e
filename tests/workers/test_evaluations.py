import _thread
import os
import subprocess
import sys
import threading
import time

import psutil
import pytest
from distributed import Client, LocalCluster

import onlinekrig as ok
from commands import run_command
from serving import until


def test_a_script_needs_no_main_guard(tmp_path):
    (tmp_path / "beside.py").write_text("def square(x): return x * x")
    (tmp_path / "script.py").write_text("""
import onlinekrig as ok
from beside import square
def bowl(x):
    print("noise", end="")
    return square(x - 0.3)
study = ok.Study({"x": (0, 1)}, noise=0, seed=0)
print(len(ok.run_study(study, bowl, 10, workers=2)), len(ok.run_study(study, bowl, 10)), study.best.params["x"])
""")
    done = subprocess.run([sys.executable, tmp_path / "script.py"], capture_output=True, text=True, timeout=200)
    assert done.returncode == 0 and not done.stderr, done.stderr
    assert list(map(float, done.stdout.split())) == pytest.approx([10, 0, 0.3], abs=0.02)


def test_failures_keep_their_reason_and_a_time_out_ends_every_process(tmp_path):
    folder = str(tmp_path)

    def run(how):
        if how == "hangs":  # with a grandchild that has left the session and lost its parent
            sleeper = "import subprocess as s, sys; print(s.Popen(sys.argv[1:], start_new_session=True).pid)"
            with open(f"{folder}/pids", "w") as file:
                print(os.getpid(), file=file, flush=True)
                subprocess.run(
                    [sys.executable, "-c", sleeper, sys.executable, "-c", "import time; time.sleep(60)"], stdout=file
                )
            time.sleep(60)
        if how == "crashes":
            os._exit(7)
        return 1 / 0 if how == "raises" else {"forgets": None, "nan": float("nan"), "misnames": {"v": 1}}[how]

    reasons = {
        "hangs": "timed out after 3 s",
        "crashes": "exit status 7",
        "raises": "ZeroDivisionError: division by zero (in run, line",
        "forgets": "it returned None",
        "nan": "value was nan",
        "misnames": "the result needs value",
    }
    ran = ok.run_study(ok.Study({"how": list(reasons)}), run, 6, workers=3, timeout="3s")
    assert len(ran) == 6
    for trial in ran:
        assert trial.status == "failed" and trial.reason.startswith(reasons[trial.params["how"]])
    pids = list(map(int, (tmp_path / "pids").read_text().split()))
    assert not any(map(psutil.pid_exists, pids[: 2 if sys.platform == "linux" else 1])) and len(pids) == 2


def test_slow_runs_hold_up_no_other(tmp_path):
    """More runs wait than there are cores, and they end only once a later trial has run."""
    folder, waiting = str(tmp_path), min(os.cpu_count(), 4)

    def run(x):
        for place in range(waiting + 3):
            try:
                os.mkdir(f"{folder}/{place}")
                break
            except FileExistsError:
                continue
        while place < waiting and not os.path.exists(f"{folder}/{waiting + 2}"):
            time.sleep(0.02)
        return x

    ran = ok.run_study(ok.Study({"x": (0, 1)}), run, waiting + 3, workers=waiting + 1, timeout=30)
    assert [trial.value for trial in ran] == [trial.params["x"] for trial in ran] and len(ran) == waiting + 3


def test_on_a_users_cluster(tmp_path):
    study = ok.Study({"x": (0, 1)}, path=tmp_path)
    options = {"threads_per_worker": 2, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp"}
    with (
        LocalCluster(n_workers=1, processes=False, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        ok.run_study(study, lambda x: x, 2, client=client)
        program = [sys.executable, "-c", "print({x})"]
        run_command("study", "run", tmp_path, "-n", 4, "--scheduler", cluster.scheduler_address, "--", *program)
        assert cluster.workers[0].state.executed_count == 4
    assert [trial.value for trial in study.trials] == [trial.params["x"] for trial in study.trials]


def test_what_cannot_run_fails_no_trial():
    study, lock = ok.Study({"x": (0, 1)}), threading.Lock()
    for function, options, message in [
        (lambda y: y, {}, "must take x by name"),
        (lambda x: lock, {}, "cannot be sent"),
        (lambda x: x, {"workers": 0}, "workers must"),
        (lambda x: x, {"client": "here"}, "dask Client"),
    ]:
        with pytest.raises(ok.InputError, match=message):
            ok.run_study(study, function, 3, **options)
    assert not study.trials

    class Unloadable:
        def __call__(self, x):
            return x

        def __reduce__(self):
            return int, ("no",)

    with pytest.raises(ok.InputError, match="cannot be loaded"):
        ok.run_study(study, Unloadable(), 1)
    assert [(trial.id, trial.status) for trial in ok.run_study(study, lambda x: x, 1)] == [(0, "done")]


def test_an_interrupt_ends_the_runs_while_python_lives_on(tmp_path):
    study, folder = ok.Study({"x": (0, 1)}), str(tmp_path)

    def hang(x):
        os.mkdir(f"{folder}/{os.getpid()}")
        time.sleep(60)

    threading.Thread(target=lambda: (until(lambda: os.listdir(folder)), _thread.interrupt_main())).start()
    with pytest.raises(KeyboardInterrupt):
        ok.run_study(study, hang, 1)
    until(lambda: not psutil.pid_exists(int(os.listdir(folder)[0])), 20)
    assert [(trial.id, trial.status) for trial in ok.run_study(study, lambda x: x, 1)] == [(0, "done")]
