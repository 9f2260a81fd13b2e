"""A client for the service."""

import math
import time
import uuid
from collections.abc import Iterator, Mapping
from contextlib import closing, suppress
from datetime import UTC, date, datetime
from email.utils import parsedate_to_datetime
from typing import Any, Self
from urllib.parse import quote

import httpx
import numpy as np
import orjson
import tenacity

from onlinekrig.errors import InputError
from onlinekrig.inference.results import Innovations, Prediction

_PASSING = (429, 502, 503, 504, 507)
_BACK_OFF = tenacity.wait_random_exponential(0.1, 5)


class Refused(InputError):
    def __init__(self, message: str, status: int = 422) -> None:
        super().__init__(message)
        self.status = status


class _Busy(Exception):
    def __init__(self, message: str, seconds: float) -> None:
        super().__init__(message)
        self.seconds = seconds


class Client:
    """Rows are a data frame, a mapping of columns, one record or a list of records.

    A refusal raises `InputError`. While the service is busy or out of reach, a request is repeated for
    up to `patience` seconds and counts once; after that it raises `ConnectionError`.
    """

    def __init__(self, url: str, token: str | None = None, *, patience: float = 60.0) -> None:
        try:
            base = httpx.URL(url)
        except httpx.InvalidURL:
            base = httpx.URL()
        if base.scheme not in ("http", "https") or not base.host:
            raise InputError(f"{url[:200]!r} is not a URL like http://127.0.0.1:8000")
        if token and not (token.isascii() and token.isprintable() and token == token.strip()):
            raise InputError("a token is printable ASCII text with no space at either end")
        self._patience, self._url = patience, base.copy_with(userinfo=b"")
        self._known: dict[str, tuple[str, ...]] = {}
        self._http = httpx.Client(
            base_url=base,
            headers={"Authorization": f"Bearer {token}"} if token else None,
            timeout=httpx.Timeout(120, connect=5),
            trust_env=base.host not in ("localhost", "127.0.0.1", "::1"),  # a proxy cannot reach these
        )

    def create(self, name: str, spec: Mapping[str, Any]) -> dict[str, Any]:
        """Create a model from its spec, and describe it. Repeating it is safe."""
        self._known.pop(name, None)
        return self._call("PUT", name, body=dict(spec))

    def describe(self, name: str) -> dict[str, Any]:
        """Its spec, its parameters, its version and the count of `observations` held."""
        return self._call("GET", name)

    def observe(self, name: str, rows: Any, *, key: str | None = None) -> Innovations:
        """Absorb all of the rows or none, durably. Calls that share a `key` count once."""
        records, responses = _records(rows), self._responses(name)
        seen = self._call("POST", name, "/observations", records, key or uuid.uuid4().hex)
        scores = np.array([seen["forecast"], seen["std"], seen["score"]], float)
        return Innovations(np.array(seen["ids"], np.int64), responses, scores)

    def predict(self, name: str, at: Any, *, include_noise: bool = False) -> Prediction:
        found = self._call("POST", name, f"/predict?include_noise={bool(include_noise)}", _records(at))
        mean, std = np.array([found["mean"], found["std"]], float)
        return Prediction(mean, std**2, np.array(found["status"], np.uint8), found["version"], self._responses(name))

    def correct(self, name: str, ids: Any, y: Any) -> None:
        """`y` is rows that name responses, or values in the order of the model's responses."""
        listed = _ids(ids)
        first = y[0] if isinstance(y, list | tuple) and y else y
        if not isinstance(first, Mapping) and not hasattr(y, "columns"):
            responses, values = self._responses(name), np.asarray(y, object)
            shape = len(listed), len(responses)
            if values.shape != shape and (values.ndim > 1 or 1 not in shape or values.size != math.prod(shape)):
                raise InputError(f"y has shape {values.shape}, but these ids need {shape}")
            y = dict(zip(responses, values.reshape(shape).T, strict=True))
        if len(rows := _records(y)) != len(listed):
            raise InputError(f"y has {len(rows)} rows for {len(listed)} ids")
        body = [row | {"id": each} for row, each in zip(rows, listed, strict=True)]
        self._call("POST", name, "/correct", body, uuid.uuid4().hex)

    def forget(self, name: str, ids: Any) -> None:
        self._call("POST", name, "/forget", {"ids": _ids(ids)}, uuid.uuid4().hex)

    def refit(self, name: str) -> dict[str, Any]:
        """Estimate the parameters afresh, and wait for the refit's record in the history."""
        return self._call("POST", name, "/refits?wait=true", timeout=httpx.Timeout(None, connect=5))

    def events(self, name: str, seconds: float | None = None) -> Iterator[tuple[str, dict[str, Any]]]:
        """(kind, data) from this call on, for `seconds` or for good. The kind `gap` says that some were missed."""
        events = self._events(name, None if seconds is None else time.monotonic() + seconds)
        next(events)  # it listens from here on, not from the first read
        return events

    def close(self) -> None:
        self._http.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _events(self, name: str, deadline: float | None) -> Iterator[tuple[str, dict[str, Any]]]:
        resume: dict[str, str] = {}
        while True:
            query = "" if deadline is None else f"?seconds={max(deadline - time.monotonic(), 0):.3f}"
            request = self._http.build_request("GET", f"{_path(name)}/events{query}", headers=resume)
            with closing(self._send(request, stream=True)) as response, suppress(httpx.TransportError):
                if not resume:
                    yield "gap", {}
                rest = b""
                for piece in response.iter_bytes():
                    *blocks, rest = (rest + piece).split(b"\n\n")
                    for block in blocks:
                        fields = dict(line.partition(": ")[::2] for line in block.decode().split("\n"))
                        if "id" in fields:
                            resume = {"Last-Event-ID": fields["id"]}
                        if "data" in fields:
                            yield fields["event"], orjson.loads(fields["data"])
            if deadline is not None and time.monotonic() >= deadline - 0.001:
                return
            time.sleep(0.2)

    def _responses(self, name: str) -> tuple[str, ...]:
        if name not in self._known:
            self._known[name] = tuple(self.describe(name)["responses"])
        return self._known[name]

    def _call(
        self, method: str, name: str, tail: str = "", body: Any = None, key: str | None = None, **options: Any
    ) -> dict[str, Any]:
        try:
            content = None if body is None else orjson.dumps(body, _plain)
        except TypeError as error:
            raise InputError(f"this cannot be sent as JSON: {error}") from None
        if key and not (key.isascii() and key.isprintable() and key == key.strip()):
            raise InputError("a key is printable ASCII text with no space at either end")
        headers = {"Content-Type": "application/json"} | ({"Idempotency-Key": key} if key else {})
        request = self._http.build_request(method, _path(name) + tail, content=content, headers=headers, **options)
        try:
            answer: dict[str, Any] = orjson.loads(self._send(request).content)
        except orjson.JSONDecodeError:
            raise ConnectionError(f"{self._url} does not answer as an onlinekrig service does") from None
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
            raise ConnectionError(f"{self._url} is not available: {str(error) or type(error).__name__}") from None

    def _attempt(self, request: httpx.Request, stream: bool) -> httpx.Response:
        response = self._http.send(request, stream=stream)
        if response.is_success:
            return response
        status = response.status_code
        try:
            detail = str(orjson.loads(response.read())["detail"])
        except (ValueError, KeyError, TypeError):
            detail = f"{status} {response.reason_phrase}"
        if status in _PASSING:
            raise _Busy(detail, _seconds(response.headers.get("Retry-After", "")))
        raise Refused(detail, status) if status < 500 else ConnectionError(f"{self._url} failed: {detail}")


def _pause(state: tenacity.RetryCallState) -> float:
    error = state.outcome and state.outcome.exception()
    return max(error.seconds if isinstance(error, _Busy) else 0.0, _BACK_OFF(state))


def _seconds(retry_after: str) -> float:
    """The header holds seconds or a date."""
    with suppress(ValueError, TypeError):
        if retry_after.isdecimal():
            return float(retry_after)
        return (parsedate_to_datetime(retry_after) - datetime.now(UTC)).total_seconds()
    return 0.0


def _path(name: str) -> str:
    if not isinstance(name, str) or not name.strip(".") or "/" in name:
        raise InputError(f"{name!r:.80} cannot name a model")
    return f"/v1/models/{quote(name, safe='')}"


def _ids(ids: Any) -> list[int]:
    listed = np.atleast_1d(sorted(ids) if isinstance(ids, set) else ids)
    if listed.ndim != 1 or (listed.size and listed.dtype.kind not in "iu"):
        raise InputError("ids must be whole numbers, as `observe` returned them")
    return list(listed.tolist())


def _records(rows: Any) -> list[dict[str, Any]]:
    if isinstance(rows, Mapping) or hasattr(rows, "columns"):
        given = {name: rows[name] for name in getattr(rows, "columns", rows)}
        columns = {name: list(column) for name, column in given.items() if np.ndim(column)}
        lengths = {name: len(column) for name, column in columns.items()}
        if len(set(lengths.values())) > 1:
            raise InputError(f"the columns differ in length: {lengths}")
        count = max(lengths.values(), default=1)
        rows = [given | {name: column[row] for name, column in columns.items()} for row in range(count)]
    if not isinstance(rows, list | tuple) or not all(isinstance(record, Mapping) for record in rows):
        raise InputError("rows need names: give a data frame, a mapping of columns or a list of records")
    for row, record in enumerate(rows):
        for name, value in record.items():
            if isinstance(value, float | np.floating) and math.isinf(value):  # JSON would make it a missing value
                raise InputError(f"row {row}: {name} is {value}; it must be finite")
    return [{str(name): value for name, value in record.items()} for record in rows]


def _plain(value: Any) -> Any:
    """What JSON has no form for."""
    if value is np.ma.masked or str(value) in ("NaT", "<NA>"):
        return None
    if isinstance(value, date):
        return value.isoformat()
    if isinstance(value, np.datetime64):
        return str(value.astype("datetime64[us]"))
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    raise TypeError
