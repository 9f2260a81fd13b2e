"""Letting the pages of listed origins use the service from a browser."""

import re
from collections.abc import Sequence
from typing import Annotated

from pydantic import AfterValidator
from starlette.middleware.cors import CORSMiddleware
from starlette.middleware.errors import ServerErrorMiddleware
from starlette.types import ASGIApp

_ORIGIN = re.compile(r"(https?)://([a-z0-9_.-]+|\[[0-9a-f:.]+\])(?::([0-9]{1,5}))?/?")
_USUAL_PORTS = {"http": 80, "https": 443}


def _as_browsers_send_it(text: str) -> str:
    """In lower case, and without the scheme's usual port or a last slash."""
    found = _ORIGIN.fullmatch(text.lower())
    if found is None:
        raise ValueError(
            f"{text[:80]!r} is not an origin such as 'https://maps.example.org:3000'; there is no wildcard"
        )
    scheme, host, port = found.groups()
    if port is None or int(port) == _USUAL_PORTS[scheme]:
        return f"{scheme}://{host}"
    return f"{scheme}://{host}:{int(port)}"


Origin = Annotated[str, AfterValidator(_as_browsers_send_it)]


def open_to(origins: Sequence[str], app: ASGIApp) -> ASGIApp:
    """The app, with preflights answered and with every answer readable by these origins, even a crash's.

    A page must send its token itself: a login that the browser remembers is not allowed to count.
    """
    if not origins:
        return app
    return CORSMiddleware(
        ServerErrorMiddleware(app), origins, allow_methods=["*"], allow_headers=["*"], expose_headers=["*"]
    )
