"""Which token a request presents, in any of the ways that clients have of sending one, and what it allows."""

import hmac
from base64 import b64decode
from contextlib import suppress
from urllib.parse import urlsplit

from starlette.datastructures import Headers, QueryParams
from starlette.types import Scope

from onlinekrig.service.config import Settings
from onlinekrig.service.refusals import Refusal

_PUBLIC_PATHS = ("/", "/healthz", "/ping", "/health", "/docs", "/openapi.json")  # they hold no data
_OWN_SITE = ("same-origin", "none")  # values of Sec-Fetch-Site; the second is for an address that was typed


def check_token(settings: Settings, scope: Scope) -> None:
    """Refuse a request that lacks the token which its route needs."""
    path = scope["path"]
    is_public = path in _PUBLIC_PATHS or path.startswith("/static/")
    if is_public or not (settings.token or settings.read_token):
        return
    presented = _in_header(Headers(scope=scope))
    if path == "/write":  # InfluxDB 1 takes a password in the query. Nowhere else, since proxies log addresses.
        presented.append(QueryParams(scope["query_string"]).get("p", "").encode(errors="replace"))
    if _is_among(settings.token, presented):
        return
    if not _is_among(settings.read_token, presented):
        raise Refusal(401, "send a valid token as 'Authorization: Bearer TOKEN', or as the password of any user")
    if not _only_reads(scope["method"], path):
        raise Refusal(403, "this token may only read")


def _in_header(headers: Headers) -> list[bytes]:
    """What in the Authorization header may be a token."""
    scheme, _, rest = headers.get("authorization", "").partition(" ")
    given = rest.strip().encode("latin-1")
    match scheme.lower():
        case "bearer":
            return [given]
        case "token":  # InfluxDB's clients send "user:password" if they are set up for its version 1.8
            return [given, _password_of(given)]
        case "basic":
            if _is_from_another_site(headers):
                raise Refusal(401, "a page of another origin must send its token as 'Authorization: Bearer TOKEN'")
            with suppress(ValueError):
                return [_password_of(b64decode(given, validate=True))]
    return []


def _password_of(login: bytes) -> bytes:
    return login.partition(b":")[2]


def _is_from_another_site(headers: Headers) -> bool:
    """A browser that has learnt a password, as from a proxy's prompt, adds it to the requests of any page."""
    if headers.get("sec-fetch-site", "none") not in _OWN_SITE:
        return True
    pages = [headers[name] for name in ("origin", "referer") if name in headers]
    try:
        return any(urlsplit(page).netloc != headers.get("host") for page in pages)
    except ValueError:
        return True


def _is_among(token: str | None, presented: list[bytes]) -> bool:
    """The time taken does not show how much of the token matched."""
    return token is not None and any(hmac.compare_digest(each, token.encode()) for each in presented)


def _only_reads(method: str, path: str) -> bool:
    if method in ("GET", "HEAD"):
        return True
    parts = path.strip("/").split("/")  # v1, models, the name, the action
    return (
        method == "POST"
        and len(parts) == 4
        and parts[-1] in ("predict", "simulate", "sensitivity", "failure-probability")
    )
