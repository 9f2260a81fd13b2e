"""A client's connection to the service, which repeats requests while the service is busy or away."""

import time
from collections.abc import Iterator
from contextlib import closing, suppress
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime
from typing import Any, TypeAlias

import httpx
import orjson
import tenacity

from onlinekrig import client_payloads as payloads
from onlinekrig.errors import InputError

JsonObject: TypeAlias = dict[str, Any]
"""An answer of the service, as parsed from JSON."""

_PASSING_STATUSES = (429, 502, 503, 504, 507)  # a full queue, a proxy's trouble, a restart, a full disk
_BACK_OFF = tenacity.wait_random_exponential(multiplier=0.1, max=5)  # seconds
_CONNECT_SECONDS = 5
_ANSWER_SECONDS = 120  # the service may itself wait a minute for a model's first fit
_RECONNECT_SECONDS = 0.2  # the pause before an event stream is opened again
_DEADLINE_ROUNDING = 0.001  # the length of an event stream is sent in whole milliseconds
_LOOPBACK_HOSTS = ("localhost", "127.0.0.1", "::1")
NO_TIMEOUT = httpx.Timeout(None, connect=_CONNECT_SECONDS)  # for an answer that comes at the end of long work


class Refused(InputError):
    """The service turned a request down. `status` is the HTTP status of its answer."""

    def __init__(self, message: str, status: int = 422) -> None:
        super().__init__(message)
        self.status = status


class _Busy(Exception):
    """The service cannot answer now, and asks to be left alone for `seconds`."""

    def __init__(self, message: str, seconds: float) -> None:
        super().__init__(message)
        self.seconds = seconds


class Connection:
    """`patience` is for how many seconds a request is repeated."""

    def __init__(self, url: str, token: str | None, patience: float) -> None:
        base = _parse_url(url)
        if token and not _suits_a_header(token):
            raise InputError("a token is printable ASCII text with no space at either end")
        self._patience = patience
        self._shown_url = base.copy_with(userinfo=b"")  # messages must not show a password
        self._http = httpx.Client(
            base_url=base,
            headers={"Authorization": f"Bearer {token}"} if token else None,
            timeout=httpx.Timeout(_ANSWER_SECONDS, connect=_CONNECT_SECONDS),
            trust_env=base.host not in _LOOPBACK_HOSTS,  # a proxy cannot reach these
        )

    def close(self) -> None:
        self._http.close()

    def events(self, path: str, deadline: float | None) -> Iterator[tuple[str, JsonObject]]:
        """A connection that has no event to resume from begins with a gap. So the first is always one."""
        resume: dict[str, str] = {}
        while True:
            query = "" if deadline is None else f"?seconds={max(deadline - time.monotonic(), 0):.3f}"
            request = self._http.build_request("GET", f"{path}{query}", headers=resume)
            with closing(self._send(request, stream=True)) as response, suppress(httpx.TransportError):
                if not resume:
                    yield "gap", {}
                for fields in _server_sent_events(response):
                    if "id" in fields:
                        resume = {"Last-Event-ID": fields["id"]}
                    if "data" in fields:
                        yield fields["event"], orjson.loads(fields["data"])
            if deadline is not None and time.monotonic() >= deadline - _DEADLINE_ROUNDING:
                return
            time.sleep(_RECONNECT_SECONDS)

    def call(self, method: str, path: str, body: object, key: str | None = None, **options: Any) -> JsonObject:
        """Send `body` as JSON under an idempotency `key`, and parse the answer. `options` are those of httpx."""
        content = None if body is None else payloads.to_json(body)
        headers = {"Content-Type": "application/json"}
        if key:
            if not _suits_a_header(key):
                raise InputError("a key is printable ASCII text with no space at either end")
            headers["Idempotency-Key"] = key
        request = self._http.build_request(method, path, content=content, headers=headers, **options)
        try:
            answer: JsonObject = orjson.loads(self._send(request).content)
        except orjson.JSONDecodeError:
            raise ConnectionError(f"{self._shown_url} does not answer as an onlinekrig service does") from None
        return answer

    def _send(self, request: httpx.Request, stream: bool = False) -> httpx.Response:
        retrying = tenacity.Retrying(
            retry=tenacity.retry_if_exception_type((httpx.TransportError, _Busy)),
            stop=tenacity.stop_before_delay(self._patience),
            wait=_pause,
            reraise=True,
        )
        try:
            return retrying(self._attempt, request, stream)
        except (httpx.TransportError, _Busy) as error:
            raise ConnectionError(f"{self._shown_url} is not available: {str(error) or type(error).__name__}") from None

    def _attempt(self, request: httpx.Request, stream: bool) -> httpx.Response:
        response = self._http.send(request, stream=stream)
        if response.is_success:
            return response
        status = response.status_code
        try:
            detail = str(orjson.loads(response.read())["detail"])
        except (ValueError, KeyError, TypeError):  # the answer is not the service's, but perhaps a proxy's
            detail = f"{status} {response.reason_phrase}"
        if status in _PASSING_STATUSES:
            raise _Busy(detail, _seconds_to_wait(response.headers.get("Retry-After", "")))
        if status < httpx.codes.INTERNAL_SERVER_ERROR:
            raise Refused(detail, status)
        raise ConnectionError(f"{self._shown_url} failed: {detail}")


def _parse_url(url: str) -> httpx.URL:
    with suppress(httpx.InvalidURL):
        parsed = httpx.URL(url)
        if parsed.scheme in ("http", "https") and parsed.host:
            return parsed
    raise InputError(f"{url[:200]!r} is not a URL like http://127.0.0.1:8000")


def _suits_a_header(text: str) -> bool:
    return text.isascii() and text.isprintable() and text == text.strip()


def _pause(state: tenacity.RetryCallState) -> float:
    """Seconds before the next attempt: a growing random pause, or what the service asked for if that is longer."""
    error = None if state.outcome is None else state.outcome.exception()
    asked = error.seconds if isinstance(error, _Busy) else 0.0
    return max(asked, _BACK_OFF(state))


def _seconds_to_wait(retry_after: str) -> float:
    """Read a Retry-After header, which holds seconds or a date."""
    with suppress(ValueError, TypeError):
        if retry_after.isdecimal():
            return float(retry_after)
        return (parsedate_to_datetime(retry_after) - datetime.now(UTC)).total_seconds()
    return 0.0


def _server_sent_events(response: httpx.Response) -> Iterator[dict[str, str]]:
    """The fields of each event. Events are lines of "name: value", with an empty line after each."""
    unfinished = b""
    for piece in response.iter_bytes():
        *blocks, unfinished = (unfinished + piece).split(b"\n\n")
        for block in blocks:
            lines = (line.partition(": ") for line in block.decode().split("\n"))
            yield {name: value for name, _, value in lines}
