"""A model in the service: what can be done to it, each as one durable change."""

from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import orjson

from onlinekrig.arrays import Floats, Ints
from onlinekrig.errors import InputError
from onlinekrig.service import records
from onlinekrig.service.config import ServedSpec
from onlinekrig.service.events import Events, to_json
from onlinekrig.service.metrics import Metrics
from onlinekrig.service.records import Record
from onlinekrig.service.refusals import Refusal
from onlinekrig.service.writer import Draft, Writer
from onlinekrig.storage import entries
from onlinekrig.storage.log import Receipt
from onlinekrig.stream import changes, intake, refits
from onlinekrig.stream.state import State

_KEPT_ANOMALIES = 200
MAX_KEPT_PAYLOAD = 1 << 16


@dataclass(frozen=True)
class Message:
    """Readings from a sender that cannot be answered. A `key` that was seen before marks a repeat;
    if the `digest` differs, its values replace the earlier ones.
    """

    payload: str
    records: Sequence[Record]
    key: str | None = None
    digest: str = ""


def rejection(source: str, model: str | None, payload: str, reason: str) -> tuple[str, dict[str, Any]]:
    return "rejected", {"source": source, "model": model, "reason": reason, "payload": payload[:MAX_KEPT_PAYLOAD]}


class ServedModel:
    def __init__(
        self, name: str, spec: ServedSpec, writer: Writer, metrics: Metrics, changed: Callable[[], None]
    ) -> None:
        self.name, self.spec, self.writer, self.events = name, spec, writer, Events()
        self.anomalies: deque[dict[str, Any]] = deque(maxlen=_KEPT_ANOMALIES)
        self._metrics, self._changed = metrics, changed

    @property
    def state(self) -> State:
        return self.writer.published[0]

    def observe(self, rows: Sequence[Record], key: str | None = None, digest: str = "") -> "Future[bytes]":
        """All of the rows or none. The result is the reply, as JSON."""
        return self._once(lambda draft: self._observe(draft, rows)[0], key, digest, len(rows))

    def forget(self, ids: Any, key: str | None = None, digest: str = "") -> "Future[bytes]":
        listed = intake.ids(ids)
        return self._once(lambda draft: self._forget(draft, listed), key, digest, len(listed))

    def correct(self, ids: Any, rows: Sequence[Record], key: str | None = None, digest: str = "") -> "Future[bytes]":
        """A response that a row does not name keeps its value."""
        listed = intake.ids(ids)
        return self._once(lambda draft: self._correct(draft, listed, rows), key, digest, len(listed))

    def take_messages(self, messages: Sequence[Message], source: str) -> "Future[int]":
        """Use what can be used, and keep the rest with its reason. The result counts the rejected."""

        def change(draft: Draft) -> int:
            fresh: dict[str | int, Message] = {}
            for number, message in enumerate(messages):
                if message.key in fresh:  # its twin must be in first
                    self._take(draft, list(fresh.values()), source)
                    fresh.clear()
                earlier = None if message.key is None else draft.receipt(message.key)
                if earlier is None:
                    fresh[number if message.key is None else message.key] = message
                elif earlier.digest != message.digest:
                    self._revise(draft, message, earlier, source)
            self._take(draft, list(fresh.values()), source)
            draft.afterwards.append(lambda: self._metrics.rejected.labels(source).inc(len(draft.commit.notes)))
            return len(draft.commit.notes)

        return self.writer.submit(change, sum(len(message.records) for message in messages))

    def swap(self, fit: refits.Fit, base: State, record: dict[str, Any]) -> dict[str, Any]:
        """The new engine is built, and mostly caught up, beside the writer, which only does the rest."""
        state, seq = self.writer.published
        candidate: State | None = entries.adopted(state, fit, state.next_id - base.next_id)
        for _ in range(3):
            latest = self.writer.published
            candidate, seq = self._caught_up(candidate, seq, *latest), latest[1]

        def change(draft: Draft) -> dict[str, Any]:
            arrived = draft.state.next_id - base.next_id
            ready = self._caught_up(candidate, seq, *self.writer.published)
            draft.record(ready or entries.adopted(draft.state, fit, arrived), entries.refitted(fit, arrived))
            return self._note_refit(draft, record | {"caught_up": arrived})

        # It leads a group, so all earlier changes are in the log by then.
        return self.writer.submit(change, leads=True).result()

    def _caught_up(self, candidate: State | None, seq: int, target: State, last: int) -> State | None:
        """None if the retention has dropped an entry on the way. Each entry adds one to the version."""
        if candidate is None or seq == last:
            return candidate
        missed = [entry for _, entry in self.writer.log.entries(self.writer.stream, seq, last)]
        if candidate.version + len(missed) != target.version + 1:
            return None
        return reduce(entries.replay, missed, candidate)

    def note_refit(self, record: dict[str, Any]) -> None:
        self.writer.submit(lambda draft: self._note_refit(draft, record)).result()

    def _note_refit(self, draft: Draft, record: dict[str, Any]) -> dict[str, Any]:
        record = record | {"version": draft.state.version}
        draft.commit.notes.append(("refit", record))
        draft.afterwards.append(self._metrics.refits.labels(self.name, record["outcome"]).inc)
        self._announce(draft, "refit", record)
        return record

    def _once(self, act: Callable[[Draft], bytes], key: str | None, digest: str, rows: int) -> "Future[bytes]":
        def change(draft: Draft) -> bytes:
            if key is None:
                return act(draft)
            earlier = draft.receipt(f"http:{key}")
            if earlier is None:
                earlier = draft.commit.receipts[f"http:{key}"] = Receipt(digest, act(draft))
            elif earlier.digest != digest:
                raise Refusal(409, "this Idempotency-Key was already used for another request")
            return earlier.reply

        return self.writer.submit(change, max(rows, 1))

    def _announce(self, draft: Draft, kind: str, body: dict[str, Any]) -> bytes:
        data = to_json(
            body | {"version": draft.state.version, "observations": len(draft.state.readings)}
            if kind != "refit"
            else body
        )
        draft.afterwards += [lambda: self.events.publish(kind, data), self._changed]
        return data

    def _observe(self, draft: Draft, rows: Sequence[Record]) -> tuple[bytes, Ints]:
        before = draft.state
        checked = changes.check(before, *records.observation_columns(rows, before, self.spec))
        after, scores = changes.observe(*checked, eager=True)
        batch = checked.batch
        if scores is None and checked.state.engine is not None:
            scores = changes.score_later(checked.state, batch, lambda: checked.state)
        scores = np.full((3, *batch.y.shape), np.nan) if scores is None else scores
        if len(rows):
            draft.record(after, entries.observed(before, checked))
        accepted = int(np.count_nonzero(batch.id >= 0))
        forecast, std, score = scores[:, :, 0] if batch.y.shape[1] == 1 else scores
        reply = self._announce(
            draft,
            "observations",
            {
                "accepted": accepted,
                "skipped": len(rows) - accepted,
                "ids": batch.id,
                "forecast": forecast,
                "std": std,
                "score": score,
            },
        )
        anomalies = self._anomalies(checked, scores, rows)
        wild = int(np.count_nonzero(np.abs(scores[2]) > self.spec.anomaly_score))

        def count() -> None:
            self.events.count(accepted)
            self._metrics.readings.labels(self.name).inc(accepted)
            self._metrics.anomalies.labels(self.name).inc(wild)
            for anomaly in anomalies:
                self.anomalies.append(anomaly)
                self.events.publish("anomaly", to_json(anomaly))

        draft.afterwards.append(count)
        return reply, batch.id

    def _anomalies(self, checked: changes.Checked, scores: Floats, rows: Sequence[Record]) -> list[dict[str, Any]]:
        (state, batch), found = checked, []
        for row, response in np.argwhere(np.abs(scores[2]) > self.spec.anomaly_score)[-_KEPT_ANOMALIES:].tolist():
            sensor = rows[row].get(self.spec.sensor_column)
            found.append(
                {
                    "id": int(batch.id[row]),
                    "sensor": None if sensor is None else str(sensor)[:200],
                    "at": records.rows_of(records.point_table(state, batch.x[row : row + 1]))[0],
                    "response": state.setup.responses[response],
                    "value": float(batch.y[row, response]),
                    **dict(zip(("forecast", "std", "score"), scores[:, row, response].tolist(), strict=True)),
                }
            )
        return found

    def _forget(self, draft: Draft, ids: Ints) -> bytes:
        draft.record(changes.forget(draft.state, ids), entries.forgotten(ids))
        return self._announce(draft, "forget", {"ids": ids})

    def _correct(self, draft: Draft, ids: Ints, rows: Sequence[Record]) -> bytes:
        state = draft.state
        named = (
            np.array([[name in row for name in state.setup.responses] for row in rows], bool).reshape(len(rows), -1)
            if rows
            else False
        )
        given = intake.responses(records.response_columns(rows, state), len(ids), state.setup)
        y = np.where(named, given, state.readings.take(state.readings.slots_of(ids)).y)
        draft.record(changes.correct(state, ids, y), entries.corrected(ids, y))
        return self._announce(draft, "correct", {"ids": ids})

    def _take(self, draft: Draft, messages: Sequence[Message], source: str) -> None:
        """As one batch; if that is refused, in halves, until the unusable messages stand alone."""
        if not messages:
            return
        try:
            ids = iter(self._observe(draft, [record for message in messages for record in message.records])[1].tolist())
            replies = [[next(ids) for _ in message.records] for message in messages]
        except InputError as error:
            if len(messages) > 1:
                self._take(draft, messages[: len(messages) // 2], source)
                self._take(draft, messages[len(messages) // 2 :], source)
                return
            draft.commit.notes.append(rejection(source, self.name, messages[0].payload, str(error)))
            return
        for message, reply in zip(messages, replies, strict=True):
            if message.key is not None:
                draft.commit.receipts[message.key] = Receipt(message.digest, to_json(reply))

    def _revise(self, draft: Draft, message: Message, earlier: Receipt, source: str) -> None:
        ids = np.array(orjson.loads(earlier.reply), np.int64)
        if len(ids) != len(message.records) or (draft.state.readings.locate(ids) < 0).any():
            self._take(draft, [message], source)
            held = ids[draft.state.readings.locate(ids) >= 0]
            if len(held) and draft.receipt(message.key or "") != earlier:  # its new rows stand for these
                self._forget(draft, held)
            return
        try:
            self._correct(draft, ids, message.records)
            draft.commit.receipts[message.key or ""] = Receipt(message.digest, earlier.reply)
        except InputError as error:
            draft.commit.notes.append(rejection(source, self.name, message.payload, str(error)))
