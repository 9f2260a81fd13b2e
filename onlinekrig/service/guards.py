"""Who may ask what: tokens, and on loopback the Host and Origin headers."""

import hmac
import ipaddress
import time
from urllib.parse import urlsplit

from starlette.datastructures import Headers, MutableHeaders
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from onlinekrig.service.config import Settings
from onlinekrig.service.metrics import Metrics
from onlinekrig.service.refusals import Refusal

_HEADERS = [
    (
        b"content-security-policy",
        b"default-src 'self'; img-src 'self' data: blob:; style-src 'self' 'unsafe-inline'; frame-ancestors 'none'",
    ),
    (b"x-content-type-options", b"nosniff"),
]


def is_loopback(host: str | None) -> bool:
    try:
        return host == "localhost" or ipaddress.ip_address(host or "").is_loopback
    except ValueError:
        return False


def refusal_response(refusal: Refusal) -> JSONResponse:
    headers = {} if refusal.retry_after is None else {"Retry-After": str(refusal.retry_after)}
    if refusal.status == 401:
        headers["WWW-Authenticate"] = "Bearer"
    return JSONResponse({"detail": str(refusal).encode(errors="replace").decode()}, refusal.status, headers)


class Guard:
    def __init__(self, app: ASGIApp, settings: Settings, loopback: bool, metrics: Metrics) -> None:
        self._app, self._settings, self._loopback, self._metrics = app, settings, loopback, metrics

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        began = time.perf_counter()

        async def sending(message: Message) -> None:
            if message["type"] == "http.response.start":
                message["headers"] = [*message.get("headers", ()), *_HEADERS]
                route = getattr(scope.get("route"), "path", "other")
                if message["status"] == 405 and (methods := scope["app"].openapi()["paths"].get(route)):
                    # Starlette names only the methods of the first route that has this path.
                    MutableHeaders(scope=message)["allow"] = ", ".join(sorted(methods)).upper()
                self._metrics.request_seconds.labels(route, message["status"]).observe(time.perf_counter() - began)
            await send(message)

        try:
            self._check(scope["method"], scope["path"], Headers(scope=scope))
        except Refusal as refusal:
            return await refusal_response(refusal)(scope, receive, sending)
        await self._app(scope, receive, sending)

    def _check(self, method: str, path: str, headers: Headers) -> None:
        host, origin = headers.get("host", ""), headers.get("origin")
        try:
            named, from_elsewhere = (
                urlsplit(f"//{host}").hostname,
                origin is not None and urlsplit(origin).netloc != host,
            )
        except ValueError:
            raise Refusal(400, "the Host or Origin header is malformed") from None
        # A web page elsewhere can aim the user's browser at loopback, or rebind its own name to it.
        if self._loopback and not is_loopback(named):
            raise Refusal(403, "on loopback the Host header must be localhost or a loopback address")
        if self._loopback and from_elsewhere:
            raise Refusal(403, "requests from pages of another origin are refused")
        settings = self._settings
        is_public = path in ("/", "/healthz", "/docs", "/openapi.json") or path.startswith(
            "/static/"
        )  # they hold no data
        if is_public or not (settings.token or settings.read_token):
            return
        scheme, _, given = headers.get("authorization", "").partition(" ")

        def matches(token: str | None) -> bool:
            return (
                bool(token)
                and scheme.lower() in ("bearer", "token")
                and hmac.compare_digest(given.strip().encode("latin-1"), (token or "").encode())
            )

        if matches(settings.token):
            return
        if not matches(settings.read_token):
            raise Refusal(401, "send a valid token as 'Authorization: Bearer TOKEN'")
        parts = path.strip("/").split("/")
        if method not in ("GET", "HEAD") and not (
            method == "POST" and len(parts) == 4 and parts[3] in ("predict", "simulate")
        ):
            raise Refusal(403, "this token may only read")
