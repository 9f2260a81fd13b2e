"""What a new process compiles, what it finds in the cache, and what it says while it compiles."""

import json
import os
import subprocess
import sys
import threading
from types import SimpleNamespace

import pytest
from llvmlite.binding import get_host_cpu_features

from onlinekrig.engines import kernel_cache
from onlinekrig.engines.compiler_notice import CompilerNotice
from onlinekrig.warm_up import warm_up

SMALL_PROBLEM = """
import numpy as np
import onlinekrig as ok
x = np.random.default_rng(3).random((60, 2))
model = ok.Model(["a", "b"], drift=1)
seen = model.observe(x, np.sin(6 * x[:, 0]) * x[:, 1] + 0.02 * np.cos(1e4 * x[:, 0]))
model.fit()
model.forget(seen.ids[:3])
model.observe([[0.1, 0.2]], [0.1])
predicted = model.predict(x[:5])
answer = [*predicted.mean.tolist(), *predicted.std.tolist()]
"""

ONE_KERNEL = """
import numpy as np
from onlinekrig.engines.compiled.hashing import digest
answer = [digest(np.arange(2), np.ones((2, 1))).tolist(), digest.stats.cache_hits.total()]
"""

EVERY_KERNEL = """
import importlib, pkgutil
import numpy as np
import onlinekrig as ok
from onlinekrig.engines import compiled
from onlinekrig.engines.uncompiled import kernels_only
from onlinekrig.stream import engine_choice
from onlinekrig.warm_up import warm_up

for module in pkgutil.iter_modules(compiled.__path__):
    importlib.import_module(f"{compiled.__name__}.{module.name}")

def loaded():
    return {f"{kernel.__name__}{signature}" for kernel in compiled.ENTRIES for signature in kernel.signatures}

def callees(kernel):
    named = (kernel.py_func.__globals__.get(name) for name in kernel.py_func.__code__.co_names)
    return [each for each in named if hasattr(each, "py_func")]

warm_up()
warmed = loaded()
reached = [kernel for kernel in compiled.ENTRIES if kernel.signatures]
for kernel in reached:
    reached += [each for each in callees(kernel) if each not in reached]

engine_choice.AUTO_EXACT_ROWS = 100
x = np.random.default_rng(0).random((130, 2))
with kernels_only():
    for neighbors in (None, 12, "auto"):
        model = ok.Model(["a", "b"], covariance=ok.Matern(), neighbors=neighbors)
        model.observe(x[:-1], np.sin(5 * x[:-1, 0]) + 0.1 * np.cos(1e4 * x[:-1, 1]))
        model.fit()
        model.observe(x[-1:], [0.0])
        model.forget([5])
        model.predict(x[::-1])
        model.simulate(x[:20] + 0.01, 2, seed=0)
        model.report()
        ok.predict_grid(model, ok.Grid({"a": (0, 1, 40), "b": (0, 1, 40)}), f"{neighbors}.zarr")
answer = [kernel.__name__ for kernel in compiled.ENTRIES if kernel not in reached] + sorted(loaded() - warmed)
"""


def run(script, folder=None, **environment):
    """The script's `answer`, and its standard error."""
    command = [sys.executable, "-c", f"{script}\nimport json\nprint(json.dumps(answer))"]
    done = subprocess.run(command, env=os.environ | environment, cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout), done.stderr


def test_a_small_problem_compiles_nothing_and_has_the_bits_of_a_warm_process(tmp_path):
    answer, said = run(SMALL_PROBLEM, NUMBA_CACHE_DIR=str(tmp_path))
    assert not said and not list(tmp_path.rglob("*.nb?"))
    warm_up()
    exec(SMALL_PROBLEM, here := {})
    assert answer == here["answer"]


@pytest.mark.parametrize(
    ("module", "patience", "told"), [("onlinekrig.kernels", 0, 1), ("onlinekrig.kernels", 1e6, 0), ("other", 0, 0)]
)
def test_only_a_long_wait_for_our_own_kernels_is_explained_and_once(module, patience, told, caplog):
    notice = CompilerNotice(patience)
    compiling = SimpleNamespace(data={"dispatcher": SimpleNamespace(py_func=SimpleNamespace(__module__=module))})
    for hear in 2 * [notice.on_start, notice.on_start, notice.on_end, notice.on_end]:
        hear(compiling)
    for thread in threading.enumerate():
        if isinstance(thread, threading.Timer) and thread.function == notice._tell:
            thread.join()
    assert [record.name for record in caplog.records] == told * ["onlinekrig"]


@pytest.mark.long
def test_the_explanation_reaches_standard_error_once(tmp_path):
    impatient = "from onlinekrig.engines.compiler_notice import CompilerNotice as N\nN.__init__.__defaults__ = (0,)"
    twice = impatient + ONE_KERNEL + "digest(np.arange(2), np.ones((2, 4))[:, ::2])"
    (line,) = run(twice, NUMBA_CACHE_DIR=str(tmp_path))[1].splitlines()
    assert line.startswith("Compiling onlinekrig's") and str(tmp_path) in line


def test_a_processor_gets_the_highest_class_that_it_can_run():
    v3 = "cx16 popcnt sahf sse3 sse4.1 sse4.2 ssse3 avx avx2 bmi bmi2 f16c fma lzcnt movbe xsave"
    features = dict.fromkeys(v3.split(), True)
    assert kernel_cache.class_of(features | {"avx512f": True, "avx512vl": False}) == "x86-64-v3"
    assert kernel_cache.class_of(features | {"fma": False}) == "x86-64-v2"
    assert kernel_cache.class_of({"neon": True}) == "generic"
    assert kernel_cache.class_of(get_host_cpu_features()) in kernel_cache.processor_classes()


@pytest.mark.long
def test_an_images_kernels_serve_another_processor_from_a_folder_that_cannot_be_written(tmp_path):
    image = {"NUMBA_CACHE_DIR": str(tmp_path), kernel_cache.PORTABLE: "1"}
    lowest = kernel_cache.processor_classes()[0]
    (built, _), _ = run(f"{ONE_KERNEL}from onlinekrig.warm_up import compile_for\ncompile_for([{lowest!r}])", **image)
    files = sorted(tmp_path.rglob("*"))
    # Permissions do not stop root, so the refusal is made up, as is the older processor.
    elsewhere = f"""
import tempfile, llvmlite.binding
def refuse(**options): raise PermissionError
tempfile.TemporaryFile = refuse
features = dict.fromkeys("cx16 popcnt sahf sse3 sse4.1 sse4.2 ssse3".split(), {lowest != "generic"})
llvmlite.binding.get_host_cpu_features = lambda: features
{ONE_KERNEL}
import numba
answer.append(numba.config.CPU_NAME)
"""
    assert run(elsewhere, **image)[0] == [built, 1, lowest]
    assert sorted(tmp_path.rglob("*")) == files


@pytest.mark.long
def test_warming_up_reaches_every_kernel_with_the_types_that_real_uses_pass(tmp_path):
    assert run(EVERY_KERNEL, tmp_path)[0] == []
