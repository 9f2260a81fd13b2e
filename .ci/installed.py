"""Uses the onlinekrig that is installed beside this interpreter. `.ci/wheel` runs it.

Arguments: the checkout, a new working folder, the checkout's kernel cache, and any wheel to inspect.
"""

import os
import re
import shutil
import subprocess
import sys
import time
import zipfile
from pathlib import Path

import httpx
from numba.core.caching import UserProvidedCacheLocator

import onlinekrig
from onlinekrig.service.page_files import LIBRARIES

COMMAND = Path(sys.executable).with_name("onlinekrig")
PACKAGE = Path(onlinekrig.__file__).parent


def check_contents(wheel, checkout):
    names = {name for name in zipfile.ZipFile(wheel).namelist() if ".dist-info/" not in name}
    sources = {
        path.relative_to(package.parent).as_posix()
        for package in (checkout / "onlinekrig", checkout / "workers/onlinekrig_workers")
        for path in package.rglob("*")
        if path.is_file() and "__pycache__" not in path.parts
    }
    needed = {"onlinekrig/py.typed", "onlinekrig_workers/py.typed", "onlinekrig/service/static/index.html"}
    assert names == sources | needed, f"missing from the wheel, or stray in it: {names ^ (sources | needed)}"


def borrow_kernels(kernels, checkout, cache):
    """numba files machine code under its source's folder, so the checkout's copy needs a new name."""
    old, new = (
        UserProvidedCacheLocator.get_suitable_cache_subpath(package / "engines/compiled/__init__.py")
        for package in (checkout / "onlinekrig", PACKAGE)
    )
    if (kernels / old).is_dir():
        shutil.copytree(kernels / old, cache / kernels.name / new)
    os.environ["NUMBA_CACHE_DIR"] = str(cache)


def check_service(server, messages):
    deadline = time.monotonic() + 120
    while not (announced := re.search(r" at (http://127\.0\.0\.1:\d+)\n", messages.read_text())):
        assert server.poll() is None and time.monotonic() < deadline, messages.read_text()
        time.sleep(0.1)
    with httpx.Client(base_url=announced[1], trust_env=False, timeout=120) as http:
        for page in ("/", "/docs"):
            linked = re.findall(r'"(static/[^"]+)"', http.get(page).raise_for_status().text)
            assert linked, f"{page} loads no static file"
            for name in {*linked, *(f"static/{file.name}" for file in (PACKAGE / "service/static").iterdir())}:
                if not name.startswith("static/lib/"):
                    assert http.get(name).content == (PACKAGE / "service" / name).read_bytes(), name
        for name in LIBRARIES:
            assert http.get(f"static/{name}").raise_for_status().content, name
        covariance = {"family": "exponential", "variance": 1, "scale": 1}
        spec = {"factors": ["x"], "responses": ["z"], "covariance": covariance, "noise": 0.1}
        http.put("/v1/models/line", json=spec).raise_for_status()
        http.post("/v1/models/line/observations", json=[{"x": 0, "z": 1}, {"x": 1, "z": 3}]).raise_for_status()
        answer = http.post("/v1/models/line/predict", json=[{"x": 0.5}]).raise_for_status().json()
        assert abs(answer["mean"][0] - 2) < 1e-9, answer


def main(checkout, folder, kernels, wheel=None):
    assert PACKAGE.is_relative_to(sys.prefix), f"{PACKAGE} is not the installed package"
    if wheel:
        check_contents(wheel, checkout)
    folder.mkdir()
    os.chdir(folder)
    borrow_kernels(kernels, checkout, folder / "cache")
    messages = folder / "serve.txt"
    with messages.open("w") as file, subprocess.Popen([COMMAND, "serve", "--port", "0"], stderr=file) as server:
        try:
            subprocess.run([COMMAND, "demo", "--readings", "150"], check=True, timeout=300)
            assert Path("onlinekrig-demo/map.png").read_bytes().startswith(b"\x89PNG")
            check_service(server, messages)
            server.terminate()
            server.wait(60)
        finally:
            server.kill()
    assert "Traceback" not in messages.read_text(), messages.read_text()


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
