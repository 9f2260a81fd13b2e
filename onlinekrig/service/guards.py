"""Who may ask what: tokens, and on loopback the Host and Origin headers."""

import ipaddress
import time
from urllib.parse import urlsplit

from starlette.datastructures import Headers, MutableHeaders
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from onlinekrig.service import influx_errors
from onlinekrig.service.config import Settings
from onlinekrig.service.metrics import Metrics
from onlinekrig.service.origins import open_to
from onlinekrig.service.refusals import Refusal
from onlinekrig.service.tokens import check_token


def _security_headers(settings: Settings) -> list[tuple[bytes, bytes]]:
    """Scripts come only from the service's own files. The basemap's host may supply images, and nothing else."""
    images = " ".join(["'self' data: blob:", *(settings.basemap.origins if settings.basemap else [])])
    policy = f"default-src 'self'; img-src {images}; style-src 'self' 'unsafe-inline'; frame-ancestors 'none'"
    return [(b"content-security-policy", policy.encode()), (b"x-content-type-options", b"nosniff")]


def is_loopback(host: str | None) -> bool:
    try:
        return host == "localhost" or ipaddress.ip_address(host or "").is_loopback
    except ValueError:
        return False


def refusal_response(refusal: Refusal, path: str) -> JSONResponse:
    headers = {}
    if refusal.retry_after is not None:
        headers["Retry-After"] = str(refusal.retry_after)
    if refusal.status == 401:
        headers["WWW-Authenticate"] = "Bearer"  # never Basic, for which a browser would prompt
    detail = str(refusal).encode(errors="replace").decode()  # it may quote input that UTF-8 cannot hold
    body = {"detail": detail}
    if path in influx_errors.PATHS:
        body |= influx_errors.keys_for(refusal.status, detail)
    return JSONResponse(body, refusal.status, headers)


class Guard:
    """Middleware that refuses what is not allowed, adds security headers to every answer, and times it."""

    def __init__(self, app: ASGIApp, settings: Settings, loopback: bool, metrics: Metrics) -> None:
        self._app = app
        self._settings = settings
        self._loopback = loopback
        self._metrics = metrics
        self._security_headers = _security_headers(settings)
        self._pass_on = open_to(settings.allowed_origins, self._pass_on_with_token)  # a preflight carries no token

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        began = time.perf_counter()

        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                message["headers"] = [*message.get("headers", ()), *self._security_headers]
                route = getattr(scope.get("route"), "path", "other")
                if message["status"] == 405:
                    _list_allowed_methods(scope, route, message)
                self._metrics.request_seconds.labels(route, message["status"]).observe(time.perf_counter() - began)
            await send(message)

        try:
            self._check_origin(Headers(scope=scope))
        except Refusal as refusal:
            return await refusal_response(refusal, scope["path"])(scope, receive, send_with_headers)
        await self._pass_on(scope, receive, send_with_headers)

    async def _pass_on_with_token(self, scope: Scope, receive: Receive, send: Send) -> None:
        try:
            check_token(self._settings, scope)
        except Refusal as refusal:
            return await refusal_response(refusal, scope["path"])(scope, receive, send)
        await self._app(scope, receive, send)

    def _check_origin(self, headers: Headers) -> None:
        """A web page elsewhere can aim the user's browser at loopback, or rebind its own name to it."""
        host = headers.get("host", "")
        origin = headers.get("origin")
        try:
            hostname = urlsplit(f"//{host}").hostname
            from_elsewhere = origin is not None and urlsplit(origin).netloc != host
        except ValueError:
            raise Refusal(400, "the Host or Origin header is malformed") from None
        if self._loopback and not is_loopback(hostname):
            raise Refusal(403, "on loopback the Host header must be localhost or a loopback address")
        if self._loopback and from_elsewhere and origin not in self._settings.allowed_origins:
            raise Refusal(403, "requests from pages of another origin are refused, unless it is in allowed_origins")


def _list_allowed_methods(scope: Scope, route: str, message: Message) -> None:
    """Mend the Allow header, in which Starlette names only the methods of the first route with this path."""
    methods = scope["app"].openapi()["paths"].get(route.replace(":path}", "}"))
    if methods:
        MutableHeaders(scope=message)["allow"] = ", ".join(sorted(methods)).upper()
