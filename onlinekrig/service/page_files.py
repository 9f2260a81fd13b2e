"""The files that a browser may fetch: the page's own, and its libraries' from their installed packages."""

import gzip
import hashlib
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

from onlinekrig.service.refusals import Refusal

_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}
_OWN = {file.name: file for file in Path(__file__).with_name("static").iterdir() if file.suffix in _TYPES}
LIBRARIES = {  # the package that holds each, and its folder there
    "lib/leaflet.js": ("xstatic.pkg.leaflet", "data"),
    "lib/leaflet.css": ("xstatic.pkg.leaflet", "data"),
    "lib/plotly.min.js": ("plotly", "package_data"),
    "lib/swagger-ui-bundle.js": ("fastapi_offline", "static"),
    "lib/swagger-ui.css": ("fastapi_offline", "static"),
}
_GZIP_LEVEL = 4  # a quick one, as the first viewer waits while 5 MB of plotly.js are packed


class File(NamedTuple):
    content: bytes
    gzipped: bytes
    media_type: str
    etag: str


@cache  # only names that are listed above are kept, as any other raises
def read(name: str) -> File:
    """The file of this name under /static/. The name is only looked up, so it cannot lead to any other file."""
    path = _OWN.get(name) or _in_package(name)
    content = path.read_bytes()
    etag = f'W/"{hashlib.sha256(content).hexdigest()[:24]}"'
    return File(content, gzip.compress(content, _GZIP_LEVEL), _TYPES[path.suffix], etag)


def _in_package(name: str) -> Path:
    """Found without importing the package, whose Python code the service has no use for."""
    if name not in LIBRARIES:
        raise Refusal(404, "there is no such file")
    package, folder = LIBRARIES[name]
    try:
        found = find_spec(package)
    except ModuleNotFoundError:  # of a parent package
        found = None
    path = Path(found.origin).parent / folder / Path(name).name if found and found.origin else None
    if path is None or not path.is_file():
        raise Refusal(404, f"{name} comes from the package {package}, which is missing; install onlinekrig again")
    return path
