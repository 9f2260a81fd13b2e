"""What the command loads and compiles when it starts, and where it writes."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import onlinekrig
from commands import run_command

# The command, followed by a last line that says what it imported and compiled.
HELP = """
import atexit, json, sys
atexit.register(lambda: print(json.dumps(list(sys.modules))))
from onlinekrig.cli import main
main()
"""
COMPILING = """
import atexit, json
from numba.core import event
import onlinekrig.cli
from onlinekrig.engines.uncompiled import kernels_only
with event.install_recorder("numba:compile") as compiled, kernels_only():
    atexit.register(lambda: print(json.dumps({"compiled": len(compiled.buffer), "from": onlinekrig.__file__})))
    onlinekrig.cli.main()
"""
HEAVY = {"dask", "distributed", "fastapi", "httpx", "matplotlib", "numba", "numpy", "pandas", "pydantic", "scipy"}


def watched(script, *arguments, **options):
    done = subprocess.run([sys.executable, "-c", script, *arguments], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    *output, report = done.stdout.splitlines()
    return output, json.loads(report)


@pytest.mark.parametrize("command", [[], ["map"], ["study", "new"]], ids=" ".join)
def test_help_imports_nothing_heavy(command):
    output, modules = watched(HELP, *command, "--help")
    assert output[0].startswith("Usage: onlinekrig")
    assert HEAVY & set(modules) <= ({"pydantic"} if command else set())  # typer itself loads it for a subcommand


def test_completion_prints_a_script_and_completes():
    script = run_command(env={"_ONLINEKRIG_COMPLETE": "source_bash"}).stdout
    assert "complete -o default -F _onlinekrig_completion onlinekrig" in script
    assert "--install-completion" in run_command("--help").stdout
    typed = {"_ONLINEKRIG_COMPLETE": "complete_bash", "COMP_WORDS": "onlinekrig map --cr", "COMP_CWORD": "2"}
    assert run_command(env=typed).stdout.split() == ["--crs"]


@pytest.fixture
def predict(tmp_path):
    """Arguments that predict halfway between two readings, where the mean is 2."""
    (tmp_path / "data.csv").write_text("x,z\n0,1\n1,3\n")
    (tmp_path / "at.csv").write_text("x\n0.5\n")
    covariance = {"family": "exponential", "variance": 1, "scale": 1}
    spec = {"factors": ["x"], "responses": ["z"], "covariance": covariance, "noise": 0.1}
    (tmp_path / "spec.json").write_text(json.dumps(spec))
    return ["predict", "data.csv", "--spec", "spec.json", "--at", "at.csv"]


def test_a_second_predict_compiles_nothing(tmp_path, predict):
    # The first was in conftest.py, which warms the cache.
    output, report = watched(COMPILING, *predict, cwd=tmp_path)
    assert float(output[1].split(",")[1]) == pytest.approx(2) and report["compiled"] == 0


@pytest.mark.long
def test_a_read_only_install_works_without_any_cache(tmp_path, predict):
    site, blocked = tmp_path / "site", tmp_path / "a file"
    shutil.copytree(Path(onlinekrig.__file__).parent, site / "onlinekrig", ignore=shutil.ignore_patterns("__pycache__"))
    # Permissions do not stop root, but nobody can make a folder where a file is.
    for path in (blocked, *(module.with_name("__pycache__") for module in list(site.rglob("__init__.py")))):
        path.touch()
    before = sorted(tmp_path.rglob("*"))
    folders = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], str(blocked / "cache"))
    output, report = watched(COMPILING, *predict, cwd=tmp_path, env=os.environ | folders | {"PYTHONPATH": str(site)})
    assert float(output[1].split(",")[1]) == pytest.approx(2)
    assert report["compiled"] > 0 and Path(report["from"]).is_relative_to(site)
    assert sorted(tmp_path.rglob("*")) == before
