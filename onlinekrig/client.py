"""A client for the service."""

import time
import uuid
import warnings
from collections.abc import Iterator, Mapping
from datetime import datetime, timedelta
from typing import Any, Self, TypeAlias, cast
from urllib.parse import quote

import numpy as np

from onlinekrig import client_payloads as payloads
from onlinekrig.aliases import Table
from onlinekrig.client_connection import NO_TIMEOUT, Connection, JsonObject
from onlinekrig.client_payloads import NamedRows, ObservationIds
from onlinekrig.client_variation import ClientVariation
from onlinekrig.errors import InputError, KrigingWarning
from onlinekrig.inference.innovations import Innovations
from onlinekrig.inference.portable import prediction_from
from onlinekrig.inference.results import Prediction

Spec: TypeAlias = Mapping[str, Any]
"""The keys of a model's spec, with values that JSON can hold."""

When: TypeAlias = str | float | datetime | timedelta | None
"""A time or a duration, as in "now-2d" or "1h"; None leaves it to the service."""

_WITHOUT_TRANSFORM = "this service is too old to send its transform, so quantiles and exceedances are wrong"


class Client(ClientVariation):
    """Sends readings to a running service (`onlinekrig serve`), and asks it for predictions.

    While the service is busy or out of reach, a request is repeated, and it still counts only once.
    Use the client in a `with` block, or call `close`.

    Parameters
    ----------
    url : str
        Where the service is, such as "http://127.0.0.1:8000". Nothing is sent until a method is called.
    token : str, optional
        The service's token, or its token for reading only.
    patience : float, default 60
        For how many seconds a request is repeated after a lost connection, or after the status 429,
        502, 503, 504 or 507. The service's `Retry-After` is honoured.

    Raises
    ------
    InputError
        From any method, if the service refuses the request. Nothing was changed.
    ConnectionError
        From any method, once `patience` has run out. A change may or may not have been made.

    Examples
    --------
    This starts a service of its own, on a free port and in a temporary folder.

    >>> import subprocess, sys, tempfile
    >>> import onlinekrig as ok
    >>> covariance = {"family": "exponential", "variance": 1.0, "scale": 1.0}
    >>> spec = {"factors": ["x"], "responses": ["z"], "covariance": covariance, "noise": 0.1}
    >>> serve = [sys.executable, "-m", "onlinekrig", "serve", "--port", "0", "--data"]
    >>> with (
    ...     tempfile.TemporaryDirectory() as data,
    ...     subprocess.Popen([*serve, data], stderr=subprocess.PIPE, text=True) as service,
    ... ):
    ...     try:
    ...         url = service.stderr.readline().split()[-1]  # "serving DATA at URL"
    ...         with ok.Client(url) as client:
    ...             described = client.create("line", spec)
    ...             seen = client.observe("line", {"x": [0.0, 1.0], "z": [1.0, 3.0]})
    ...             halfway = client.predict("line", {"x": 0.5})
    ...     finally:
    ...         service.terminate()
    >>> seen.ids
    array([0, 1])
    >>> halfway.mean.round(3)
    array([2.])
    """

    def __init__(self, url: str, token: str | None = None, *, patience: float = 60.0) -> None:
        self._connection = Connection(url, token, patience)
        self._known_responses: dict[str, tuple[str, ...]] = {}  # by model

    def create(self, name: str, spec: Spec) -> JsonObject:
        """Create a model. Repeating the call is safe.

        Parameters
        ----------
        name : str
            Up to 64 letters, digits, "_", "-" and inner ".".
        spec : mapping
            The keys of a spec file: `factors`, `responses` and the other arguments of `Model`. The
            service's own keys, such as `sensors` and `grids`, can be changed by a later call. A
            difference in any other key is refused; `change` makes one.

        Returns
        -------
        dict
            The model, as `describe` gives it.
        """
        self._known_responses.pop(name, None)
        return self._call("PUT", name, body=dict(spec))

    def change(self, name: str, keys: Spec) -> JsonObject:
        """Change part of a model's spec, and wait until the model is rebuilt from its log if it must be.

        Parameters
        ----------
        name : str
            The model.
        keys : mapping
            Those to change, such as ``{"window": "30d"}``. Mappings are merged, and None removes a key.

        Returns
        -------
        dict
            The model, as `describe` gives it, with any `warnings`.
        """
        self._known_responses.pop(name, None)
        return self._call("PATCH", name, "?wait=true", body=dict(keys), timeout=NO_TIMEOUT)

    def describe(self, name: str) -> JsonObject:
        """Say what a model is, and what it holds.

        Parameters
        ----------
        name : str
            The model.

        Returns
        -------
        dict
            Among its keys are `factors`, `responses`, `spec`, `parameters` (None until they are known),
            `engine`, `version`, `observations` (how many are held) and `rate` (readings a second).
        """
        return self._call("GET", name)

    def observe(self, name: str, rows: NamedRows, *, key: str | None = None) -> Innovations:
        """Absorb all of the rows or none. It returns once they are on the service's disk.

        Parameters
        ----------
        name : str
            The model.
        rows : data frame, mapping of columns, record or list of records
            n readings, each with the factors and the responses by name. NaN is a missing value, and
            "<0.5" a reading below a limit. A known `sensor` can stand for its factors, and `noise` is the
            variance of a reading's error.
        key : str, optional
            Calls that share a key count once, so it makes a call safe to repeat after a
            `ConnectionError`. It is printable ASCII. Using it again for other rows is refused.

        Returns
        -------
        Innovations
            The `ids` (n,), and each reading's `forecast`, `std` and `score`: (n,), or (n, responses) if
            there are several. These three are NaN while the model has no parameters. `set_aside` (n,) is
            why the model does not use a row, such as "too old", or "" if it does.
        """
        records = payloads.as_records(rows)
        responses = self._responses(name)
        answer = self._call("POST", name, "/observations", records, key=key or _new_key())
        scores = np.array([answer["forecast"], answer["std"], answer["score"]], float)
        reasons = np.full(len(records), "", object)
        for aside in answer.get("set_aside", ()):  # an older service sets nothing aside
            reasons[aside["row"]] = aside["reason"]
        return Innovations(np.array(answer["ids"], np.int64), responses, scores, set_aside=reasons)

    def predict(self, name: str, at: NamedRows, *, include_noise: bool = False) -> Prediction:
        """Predict from the model's latest durable state. It may wait for the first estimate of the parameters.

        Parameters
        ----------
        name : str
            The model.
        at : data frame, mapping of columns, record or list of records
            n points, each with the factors by name, or with a known `sensor`. A time may be any that the
            service's log holds, "now", or the like of "now+1h".
        include_noise : bool, default False
            Give the uncertainty of a new reading, not of the field.

        Returns
        -------
        Prediction
            `mean` and `std` in the response's units, and `status`: (n,), or (n, responses) if there are
            several. Its quantiles and exceedances are those of the model, also with a transform.
        """
        query = f"include_noise={bool(include_noise)}&latent=true"
        answer = self._call("POST", name, f"/predict?{query}", payloads.as_records(at))
        if "latent" not in answer and self.describe(name)["spec"].get("transform") not in (None, "none"):
            warnings.warn(_WITHOUT_TRANSFORM, KrigingWarning, stacklevel=2)
        return prediction_from(answer, self._responses(name))

    def series(
        self, name: str, at: Mapping[str, object] | str, start: When = None, stop: When = None, every: When = None
    ) -> list[JsonObject]:
        """Follow the field at one place through time.

        Parameters
        ----------
        name : str
            The model.
        at : mapping or str
            Each factor but the time, or a sensor's id.
        start, stop : str, datetime or number, optional
            Both are included. "now-2d" and the like count from the latest reading. By default, the times held.
        every : str, timedelta or number, optional
            The step, such as "1h". By default a round one, for up to 500 times.

        Returns
        -------
        list of dict
            Each `time` with its `mean`, `std` and `status`, and the `lower` and `upper` end of a 95% interval.
        """
        place = {"sensor": at} if isinstance(at, str) else {f"at.{factor}": value for factor, value in at.items()}
        query = place | {"from": start, "to": stop, "every": every}
        given = {key: str(value) for key, value in query.items() if value is not None}
        return cast(list[JsonObject], self._call("GET", name, "/series", params=given))

    def correct(self, name: str, ids: ObservationIds, y: Table) -> None:
        """Replace the responses of earlier observations, all or none.

        Parameters
        ----------
        name : str
            The model.
        ids : int or array of int
            n ids, as `observe` returned them.
        y : array, data frame, mapping of columns or list of records
            The new values: (n,) for one response, (n, responses) in the model's order, or n rows that
            name responses. A response that a row does not name keeps its value.
        """
        listed = payloads.as_ids(ids)
        if not payloads.is_named(y):
            y = payloads.response_columns(y, len(listed), self._responses(name))
        rows = payloads.as_records(y)
        if len(rows) != len(listed):
            raise InputError(f"y has {len(rows)} rows for {len(listed)} ids")
        body = [row | {"id": row_id} for row, row_id in zip(rows, listed, strict=True)]
        self._call("POST", name, "/correct", body, key=_new_key())

    def forget(self, name: str, ids: ObservationIds) -> None:
        """Take observations back, as if they had never come.

        Parameters
        ----------
        name : str
            The model.
        ids : int or array of int
            The ids, as `observe` returned them.
        """
        self._call("POST", name, "/forget", {"ids": payloads.as_ids(ids)}, key=_new_key())

    def refit(self, name: str) -> JsonObject:
        """Estimate the parameters afresh from all observations held, and wait for as long as that takes.

        Parameters
        ----------
        name : str
            The model.

        Returns
        -------
        dict
            The refit's record in the model's history. Its `outcome` is "accepted", "rejected" if the
            candidate forecasts worse than the model in use, or "failed". In the last two cases the
            model is unchanged, and `detail` says why.
        """
        return self._call("POST", name, "/refits?wait=true", timeout=NO_TIMEOUT)

    def alerts(self, name: str) -> JsonObject:
        """Say which of a model's alerts are open, and how its rules stand.

        Parameters
        ----------
        name : str
            The model. Its rules are under `alerts` in its spec.

        Returns
        -------
        dict
            `state` is "firing", "unknown", "pending" or "ok". `open`, `rules` and `history` are lists.
        """
        return self._call("GET", name, "/alerts")

    def replay(self, name: str) -> JsonObject:
        """Try the model's rejected messages again, once their cause is mended. None counts twice.

        Parameters
        ----------
        name : str
            The model.

        Returns
        -------
        dict
            The messages' numbers under `replayed`, `set_aside` and `repeats`, and under `rejected` the
            `number` and `reason` of each that still cannot be used.
        """
        outcomes: JsonObject = {"replayed": [], "set_aside": [], "repeats": [], "rejected": []}
        after = 0
        while after is not None:
            answer = self._connection.call(
                "POST", "/v1/rejected/replay", {"model": name, "after": after}, timeout=NO_TIMEOUT
            )
            outcomes = {outcome: listed + answer[outcome] for outcome, listed in outcomes.items()}
            after = answer["next"]
        return outcomes

    def events(self, name: str, seconds: float | None = None) -> Iterator[tuple[str, JsonObject]]:
        """Listen to what happens to a model from this call on. A lost connection is opened again.

        Parameters
        ----------
        name : str
            The model.
        seconds : float, optional
            How long to listen. By default there is no end.

        Returns
        -------
        iterator of (str, dict)
            The kind of each event, and its data. The kinds are "observations", "anomaly", "correct",
            "forget", "sensor", "refit", "rebuild", "grid" and "alert", and "gap" where some may have been missed.
        """
        deadline = None if seconds is None else time.monotonic() + seconds
        events = self._connection.events(f"{_path(name)}/events", deadline)
        next(events)  # this connects, so that it listens from here on and not from the first read
        return events

    def close(self) -> None:
        """Close the connections to the service."""
        self._connection.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _responses(self, name: str) -> tuple[str, ...]:
        if name not in self._known_responses:
            self._known_responses[name] = tuple(self.describe(name)["responses"])
        return self._known_responses[name]

    def _call(
        self, method: str, name: str, tail: str = "", body: object = None, key: str | None = None, **options: Any
    ) -> JsonObject:
        """Send a request to a model's URL followed by `tail`, and parse the answer."""
        return self._connection.call(method, _path(name) + tail, body, key, **options)


def _path(name: str) -> str:
    if not isinstance(name, str) or not name.strip(".") or "/" in name:  # it would lead to another route
        raise InputError(f"{name!r:.80} cannot name a model")
    return f"/v1/models/{quote(name, safe='')}"


def _new_key() -> str:
    return uuid.uuid4().hex
