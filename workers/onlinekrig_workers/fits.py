"""One large fit, spread over a cluster.

The search stays with the caller, and rival shapes are searched side by side. Each evaluation of Vecchia's likelihood
is cut into parts for the workers. They return every term, so the sums are made just as without a cluster.
"""

import copy
import io
import pickle
import threading
import uuid
from collections import OrderedDict
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from contextvars import copy_context
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

import cloudpickle
import numpy as np

from onlinekrig.arrays import Floats
from onlinekrig.engines import blas
from onlinekrig.errors import InputError
from onlinekrig.fitting import sharing
from onlinekrig.fitting.problem import Problem
from onlinekrig.fitting.sharing import Result
from onlinekrig.fitting.vecchia import Conditionals, VecchiaCriterion
from onlinekrig_workers.cluster import check_client, threads_of
from onlinekrig_workers.submission import check_workers, on_workers, run_bounded, send_once

_FEWEST_TERMS = 1500  # in a part; fewer take less time than their task's journey
_FEWEST_ASSEMBLED_TERMS = 50  # with functionals or correlated errors, a term is far slower
_RIVALS_AT_ONCE = 8  # more than a contest has
_MOST_LOADED = 24  # pieces that a worker keeps unpickled: enough for the rivals of a few fits


@contextmanager
def spread_over(client: Any) -> Iterator[None]:
    """Spread the fits within this block over the workers of a dask client. With None they stay here."""
    if client is None:
        yield
        return
    check_client(client)
    check_workers(client)
    with closing(_SpreadFit(client)) as spread, sharing.using(spread):
        yield


class _Sent(NamedTuple):
    """A piece of a fit that is on the cluster: its readings, some terms, or a criterion."""

    piece: Any  # held, so that no other object gets its id
    name: str
    futures: dict[str, Any]  # by name, the pickles of the pieces that it refers to, and last its own


class _SpreadFit:
    """The `sharing.Cluster` of a dask client."""

    def __init__(self, client: Any) -> None:
        self._client = client
        self._threads = threads_of(client)
        self._lock = threading.RLock()
        self._sent: dict[int, _Sent] = {}
        self._rivals = ThreadPoolExecutor(_RIVALS_AT_ONCE, thread_name_prefix="rival")
        self._stopping = threading.Event()

    def ahead(self, calls: Sequence[Callable[[], Result]]) -> list[Callable[[], Result]]:
        self._threads = threads_of(self._client)  # workers may have come or gone
        return [self._rivals.submit(copy_context().run, call).result for call in calls]

    def evaluated(self, criterion: VecchiaCriterion, theta: Floats, gradient: bool) -> list[Floats]:
        futures = self._send(criterion).futures
        count = len(criterion.terms.targets)
        is_assembled = criterion.problem.batches or not criterion.terms.rows.sites.all_plain
        parts = max(min(self._threads, count // (_FEWEST_ASSEMBLED_TERMS if is_assembled else _FEWEST_TERMS)), 1)
        spans = pairwise(count * part // parts for part in range(parts + 1))
        jobs = [(first, (list(futures), slice(first, last), theta, gradient)) for first, last in spans]
        by_first = dict(run_bounded(self._client, jobs, _evaluate, sent=[*futures.values()], stopping=self._stopping))
        return [np.concatenate(column) for column in zip(*(by_first[first] for first, _ in jobs), strict=True)]

    def close(self) -> None:
        self._stopping.set()
        self._rivals.shutdown(cancel_futures=True)
        if self._sent:
            on_workers(self._client, _unload, [sent.name for sent in self._sent.values()])
        for sent in self._sent.values():
            sent.futures[sent.name].release()
        self._sent.clear()

    def _send(self, piece: Any) -> _Sent:
        """Send a piece, and those that it refers to, unless that was done before."""
        with self._lock:
            if id(piece) not in self._sent:
                futures: dict[str, Any] = {}

                def name_of(other: Any) -> str:
                    sent = self._send(other)
                    futures.update(sent.futures)
                    return sent.name

                # A task has one thread.
                pickled = _pickled(replace(piece, threads=1) if isinstance(piece, Problem) else piece, name_of)
                name = uuid.uuid4().hex
                self._sent[id(piece)] = _Sent(piece, name, futures | {name: send_once(self._client, pickled)})
            return self._sent[id(piece)]


def _pickled(piece: Any, name_of: Callable[[Any], str]) -> bytes:
    """With only a name in place of the readings and the terms, which many criteria share."""

    class Pickler(cloudpickle.Pickler):  # type: ignore[misc]
        def persistent_id(self, value: Any) -> str | None:
            return name_of(value) if value is not piece and isinstance(value, Problem | Conditionals) else None

    buffer = io.BytesIO()
    try:
        Pickler(buffer).dump(piece)
    except (pickle.PicklingError, TypeError) as error:
        raise InputError(f"the model's drift or covariance cannot be sent to the workers: {error}") from error
    return buffer.getvalue()


# On a worker

_loaded: OrderedDict[str, Any] = OrderedDict()  # by name, with the last used at the end
_loading = threading.Lock()


def _evaluate(names: list[str], span: slice, theta: Floats, gradient: bool, *pickles: bytes) -> tuple[Floats, ...]:
    """Some terms of the criterion, which is the last of the named pieces."""
    part: VecchiaCriterion = copy.copy(_load(dict(zip(names, pickles, strict=True))))
    part.terms = part.terms.part(span)
    with blas.single_thread():
        return tuple(part.evaluated(theta, part.template.prior(theta, part.like), gradient))


def _load(pickles: dict[str, bytes]) -> Any:
    """The last of these pieces. They come from the caller of the task, as the task's own code does."""

    class Unpickler(pickle.Unpickler):
        def persistent_load(self, name: str) -> Any:
            return _loaded[name]

    with _loading:
        for name, pickled in pickles.items():
            if name not in _loaded:
                _loaded[name] = Unpickler(io.BytesIO(pickled)).load()
            _loaded.move_to_end(name)
        while len(_loaded) > _MOST_LOADED:
            _loaded.popitem(last=False)
        return _loaded[name]


def _unload(names: list[str]) -> None:
    with _loading:
        for name in names:
            _loaded.pop(name, None)
