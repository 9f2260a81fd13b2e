"""A model in the service: what can be done to it, each as one durable change."""

import time
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from functools import partial
from typing import Any

import numpy as np
import orjson

from onlinekrig.arrays import Floats, Ints
from onlinekrig.errors import InputError
from onlinekrig.field.limits import MEASURED
from onlinekrig.service import positions, records, resending, sensor_health
from onlinekrig.service.config import ServedSpec
from onlinekrig.service.events import Events, to_json
from onlinekrig.service.metrics import Metrics
from onlinekrig.service.outcomes import Taken, amended, listed_reasons, notes_of, reasons_now
from onlinekrig.service.rebuild_queue import Queue
from onlinekrig.service.records import Record
from onlinekrig.service.sent import Message, Note, Sent, rejection
from onlinekrig.service.writer import Draft, Published, Writer
from onlinekrig.storage import entries
from onlinekrig.storage.log import Receipt
from onlinekrig.stream import changes, intake, refits, swaps, triage
from onlinekrig.stream.state import State

_KEPT_ANOMALIES = 200
_SENSOR_CHARACTERS = 200  # of a sensor's id in an anomaly, as the sender can make it any length
_LAST_READING_AT = "last_reading_at"  # a fact in the log: when a reading was last accepted


class ServedModel:
    """Turns requests into changes for the model's writer. `changed` is called after each that is durable.

    `observe`, `forget` and `correct` give their reply as JSON. A request that repeats a `key` gets the first
    reply again and has no effect; it is refused if its `digest`, a hash of the request, differs. Only
    readings that the model lacks are taken from a repeat, as `resending` explains.
    """

    def __init__(
        self, name: str, spec: ServedSpec, writer: Writer, metrics: Metrics, changed: Callable[[], None]
    ) -> None:
        self.name = name
        self.spec = spec
        self.writer = writer
        self.events = Events()
        self.anomalies: deque[dict[str, Any]] = deque(maxlen=_KEPT_ANOMALIES)
        self.last_reading_at: float | None = writer.log.recall(writer.stream, _LAST_READING_AT)  # Unix time
        self.rebuilds = Queue.recalled(writer.log, writer.stream)
        self.rebuilt_at = 0  # the version that the last rebuild since the start gave it
        self._metrics = metrics
        self._changed = changed

    @property
    def state(self) -> State:
        """The latest durable state."""
        return self.writer.published.state

    # Requests that are answered

    def observe(
        self,
        rows: Sequence[Record],
        key: str | None = None,
        digest: str = "",
        text_of: Callable[[int], str] | None = None,
    ) -> Future[bytes]:
        """Absorb all of the rows or none. `text_of` gives the text of a row that is set aside; by default its JSON."""
        sent = Sent.over_http(rows, text_of)
        return self._submit_once(
            lambda draft: self._observe(draft, sent)[0],
            key,
            digest,
            len(rows),
            repeat=lambda draft, reply: self._answer_repeat(draft, sent, reply),
        )

    def forget(self, ids: Any, key: str | None = None, digest: str = "") -> Future[bytes]:
        """Remove the observations with these ids."""
        listed = intake.ids(ids)
        return self._submit_once(lambda draft: self._forget(draft, listed), key, digest, len(listed))

    def correct(
        self,
        ids: Any,
        rows: Sequence[Record],
        key: str | None = None,
        digest: str = "",
        text_of: Callable[[int], str] | None = None,
    ) -> Future[bytes]:
        """Replace the responses of these observations. A response that a row does not name keeps its value."""
        listed = intake.ids(ids)
        sent = Sent.over_http(rows, text_of)
        return self._submit_once(lambda draft: self._correct(draft, listed, sent), key, digest, len(listed))

    def set_sensor(self, sensor: str, verdict: str, key: str | None = None, digest: str = "") -> Future[bytes]:
        """Mute a sensor, declare it healthy, or leave it to the model again."""
        return self._submit_once(lambda draft: self._set_sensor(draft, sensor, verdict), key, digest, rows=1)

    def _submit_once(
        self,
        act: Callable[[Draft], bytes],
        key: str | None,
        digest: str,
        rows: int,
        repeat: Callable[[Draft, bytes], bytes] | None = None,
    ) -> Future[bytes]:
        """Queue `act`, unless its key turns out to have a receipt already. Then `repeat` may amend the reply."""

        def change(draft: Draft) -> bytes:
            if key is None:
                return act(draft)
            stored_key = resending.receipt_key(key)
            receipt = draft.receipt(stored_key)
            if receipt is None:
                receipt = Receipt(digest, act(draft))
                draft.commit.receipts[stored_key] = receipt
                return receipt.reply
            resending.refuse_other_request(receipt, digest)
            if repeat is not None and (reply := repeat(draft, receipt.reply)) != receipt.reply:
                receipt = Receipt(digest, reply)
                draft.commit.receipts[stored_key] = receipt
            return receipt.reply

        return self.writer.submit(change, max(rows, 1))  # an empty request counts against the limits too

    def _observe(self, draft: Draft, sent: Sent) -> tuple[bytes, Ints]:
        """The answer, and the id of each row."""
        rows = sent.rows
        checked = records.checked(sensor_health.following(draft.state, self.spec), rows, self.spec)
        checked = checked._replace(state=positions.knowing_moves(checked.state, self.spec))
        taken = Taken.of(checked)
        if len(rows):
            draft.record(taken.outcome.state, entries.observed(draft.state, checked))
        self._keep(draft, taken.notes(sent, self.name, self.spec), sent.source)
        body = taken.answer()
        reply = self.announce_change(draft, "observations", body)

        accepted = body["accepted"] + len(taken.outcome.admitted)
        if accepted:
            now = draft.commit.facts[_LAST_READING_AT] = time.time()
            draft.afterwards.append(lambda: setattr(self, "last_reading_at", now))
        scores = taken.scores
        anomalous = np.argwhere(np.abs(scores["score"]) > self.spec.anomaly_score)
        latest = [
            self._anomaly(checked, scores, rows[row], row, response)
            for row, response in anomalous[-_KEPT_ANOMALIES:].tolist()
        ]
        draft.afterwards.append(lambda: self._count_readings(accepted, len(anomalous), latest))
        return reply, checked.batch.id

    def _observe_again(self, draft: Draft, sent: Sent, ids: Ints) -> tuple[Ints, bytes, Ints]:
        """Of repeated rows with these ids, observe those that the model lacks and would now hold.

        Returns their positions, the answer for them, and their new ids.
        """
        rows = resending.rows_to_take_again(draft, self.spec, sent.rows, ids)
        if not len(rows):
            return rows, b"", rows
        resending.withdraw(draft, ids[rows])
        return rows, *self._observe(draft, sent.only(rows))

    def _answer_repeat(self, draft: Draft, sent: Sent, reply: bytes) -> bytes:
        first = orjson.loads(reply)
        if len(first["ids"]) != len(sent.rows):  # a wide table, and the sensors have changed since
            return reply
        rows, again, _ = self._observe_again(draft, sent, np.array(first["ids"], np.int64))
        return to_json(amended(first, rows, orjson.loads(again))) if len(rows) else reply

    def _keep(self, draft: Draft, notes: list[Note], source: str) -> None:
        """Add notes to the rejected, and count them once they are durable."""
        if notes:
            draft.commit.notes += notes
            draft.afterwards.append(lambda: self._metrics.rejected.labels(source).inc(len(notes)))

    def _anomaly(
        self, checked: changes.Checked, scores: dict[str, Floats], record: Record, row: int, response: int
    ) -> dict[str, Any]:
        """Describe one response of one row of a batch, as the `anomaly` event does."""
        batch = checked.batch
        sensor = record.get(self.spec.sensor_column)
        place = records.point_table(checked.state, batch.x[row : row + 1])
        return {
            "id": int(batch.id[row]),
            "sensor": None if sensor is None else str(sensor)[:_SENSOR_CHARACTERS],
            "at": records.rows_of(place)[0],
            "response": checked.state.setup.responses[response],
            "value": float(batch.y[row, response]),
            "censored": int(batch.censored[row, response]) if batch.censored.size else MEASURED,
            **{name: float(values[row, response]) for name, values in scores.items()},
        }

    def _count_readings(self, accepted: int, anomalous: int, latest_anomalies: list[dict[str, Any]]) -> None:
        self.events.count(accepted)
        self._metrics.readings.labels(self.name).inc(accepted)
        self._metrics.anomalies.labels(self.name).inc(anomalous)
        for anomaly in latest_anomalies:
            self.anomalies.append(anomaly)
            self.events.publish("anomaly", to_json(anomaly))

    def _forget(self, draft: Draft, ids: Ints) -> bytes:
        draft.record(changes.forget(draft.state, ids), entries.forgotten(ids))
        resending.note_taken_back(draft, ids)
        return self.announce_change(draft, "forget", {"ids": ids})

    def _correct(self, draft: Draft, ids: Ints, sent: Sent) -> bytes:
        rows = sent.rows
        state = draft.state
        responses = state.setup.responses
        is_named = np.array([[name in row for name in responses] for row in rows], bool).reshape(-1, len(responses))
        given, given_sides = intake.responses(records.response_columns(rows, state, self.spec), len(ids), state.setup)
        held = changes.readings_with(state, ids)
        y = np.where(is_named, given, held.y)
        sides = np.where(is_named, given_sides if given_sides.shape[1] else MEASURED, held.sides)
        draft.record(changes.correct(state, ids, y, censored=sides), entries.corrected(ids, y, sides))
        resending.note_taken_back(draft, ids[np.isnan(y).all(axis=1)])
        reasons = reasons_now(draft.state, ids)
        self._keep(draft, notes_of(reasons, ids, sent, self.name), sent.source)
        return self.announce_change(draft, "correct", {"ids": ids, "set_aside": listed_reasons(reasons)})

    def _set_sensor(self, draft: Draft, sensor: str, verdict: str) -> bytes:
        sensor_health.overrule(draft, self.spec, sensor, verdict)
        return self.announce_change(draft, "sensor", {"id": sensor, "verdict": verdict})

    def announce_change(self, draft: Draft, kind: str, body: dict[str, Any]) -> bytes:
        """Announce a change to the readings, with the version and the count of observations after it."""
        after = {"version": draft.state.version, "observations": len(draft.state.readings)}
        return self._announce(draft, kind, body | after)

    def _announce(self, draft: Draft, kind: str, body: dict[str, Any]) -> bytes:
        """Have an event published once the draft is durable. Returns its JSON."""
        data = to_json(body)
        draft.afterwards.append(lambda: self.events.publish(kind, data))
        draft.afterwards.append(self._changed)
        return data

    # Messages, whose senders cannot be answered

    def take_messages(self, messages: Sequence[Message], source: str) -> Future[int]:
        """Use what can be used, and keep the rest with its reason. The result counts the rejected."""
        rows = sum(len(message.records) for message in messages)
        return self.writer.submit(lambda draft: self.take_in_draft(draft, messages, source), rows)

    def take_in_draft(self, draft: Draft, messages: Sequence[Message], source: str) -> int:
        """What `take_messages` does in the writer."""
        fresh: dict[str | int, Message] = {}  # by key, or by position if there is none
        repeats: dict[str, tuple[Message, Receipt]] = {}
        for position, message in enumerate(messages):
            if message.key is None:
                fresh[position] = message
                continue
            if message.key in fresh:  # it repeats a message in this call, which must get its receipt first
                self._take_fresh(draft, list(fresh.values()), source)
                fresh.clear()
            earlier = draft.receipt(message.key)
            if earlier is None:
                fresh[message.key] = message
            elif earlier.digest != message.digest:
                repeats.pop(message.key, None)
                self._revise(draft, message, message.key, earlier, source)
            else:
                repeats[message.key] = (message, earlier)
        self._take_fresh(draft, list(fresh.values()), source)
        self._take_repeats(draft, repeats, source)
        return len(draft.commit.notes)

    def _take_repeats(self, draft: Draft, repeats: dict[str, tuple[Message, Receipt]], source: str) -> None:
        """Messages that came before, by their keys. Those of their readings that are taken again get new ids."""
        ids_by_key = {key: orjson.loads(receipt.reply) for key, (_, receipt) in repeats.items()}
        ids = np.array([each for own_ids in ids_by_key.values() for each in own_ids], np.int64)
        sent = Sent.of([message for message, _ in repeats.values()], source)
        if not len(ids):
            return
        rows, _, new_ids = self._observe_again(draft, sent, ids)
        ids[rows] = new_ids
        latest = iter(ids.tolist())
        for key, (message, _) in repeats.items():
            own_ids = [next(latest) for _ in message.records]
            if own_ids != ids_by_key[key]:
                draft.commit.receipts[key] = Receipt(message.digest, to_json(own_ids))

    def _take_fresh(self, draft: Draft, messages: Sequence[Message], source: str) -> None:
        """Observe messages as one batch. If that is refused, halve it until the unusable ones stand alone."""
        if not messages:
            return
        try:
            _, new_ids = self._observe(draft, Sent.of(messages, source))
        except InputError as error:
            if len(messages) == 1:
                self._reject(draft, messages[0], source, error)
            else:
                middle = len(messages) // 2
                self._take_fresh(draft, messages[:middle], source)
                self._take_fresh(draft, messages[middle:], source)
            return
        # A message's receipt holds the ids of its rows, so that a revision can find them.
        ids = iter(new_ids.tolist())
        for message in messages:
            own_ids = [next(ids) for _ in message.records]
            if message.key is not None:
                draft.commit.receipts[message.key] = Receipt(message.digest, to_json(own_ids))

    def _revise(self, draft: Draft, message: Message, key: str, earlier: Receipt, source: str) -> None:
        """Let a message replace the earlier one that had its key."""
        ids = np.array(orjson.loads(earlier.reply), np.int64)
        if len(ids) == len(message.records) and (draft.state.readings.locate(ids) >= 0).all():
            try:
                self._correct(draft, ids, Sent.of([message], source))
            except InputError as error:
                self._reject(draft, message, source, error)
            else:
                draft.commit.receipts[key] = Receipt(message.digest, earlier.reply)
            return
        # The rows cannot be paired, so the new ones are observed and what is left of the old ones is forgotten.
        self._take_fresh(draft, [message], source)
        if draft.receipt(key) != earlier:  # an unchanged receipt means that it was rejected
            is_left = triage.knows(draft.state, ids)
            resending.withdraw(draft, ids[~is_left & (ids >= 0)])
            if is_left.any():
                self._forget(draft, ids[is_left])

    def _reject(self, draft: Draft, message: Message, source: str, error: InputError) -> None:
        if message.number is not None:
            draft.commit.restated[message.number] = str(error)
        else:
            self._keep(draft, [rejection(source, self.name, message.payload, str(error), **message.envelope)], source)

    # Refits

    def swap(self, fit: refits.Fit, base: State, record: dict[str, Any]) -> dict[str, Any]:
        """Put a fit that was made on `base` in use, and add its record to the history. Returns that record.

        The new engine is built, and mostly caught up, in the calling thread. The writer does only the
        rest, so readings hardly wait.
        """
        state, seq = self.writer.published
        outdated = record | {"outcome": "rejected", "detail": "the model was rebuilt meanwhile"}
        if base.version < self.rebuilt_at:
            return outdated

        def missed(candidate: State) -> list[swaps.Change] | None:
            nonlocal seq
            latest = self.writer.published
            after, seq = seq, latest.seq
            return self._changes_since(candidate, after, latest)

        successor = swaps.Successor(state, lambda state: entries.adopted(state, fit, *swaps.since(base, state)), missed)
        successor.catch_up()

        def change(draft: Draft) -> dict[str, Any]:
            if base.version < self.rebuilt_at:
                return outdated
            arrived, revised = swaps.since(base, draft.state)
            draft.record(successor.in_place_of(draft.state), entries.refitted(fit, arrived, revised))
            return self._note_refit(draft, record | {"caught_up": arrived})

        # It leads a group, so all earlier changes are in the log by then.
        return self.writer.submit(change, leads=True).result()

    def note_refit(self, record: dict[str, Any]) -> None:
        """Add the record of a refit that changed nothing to the history."""
        self.writer.submit(lambda draft: self._note_refit(draft, record)).result()

    def _changes_since(self, candidate: State, seq: int, target: Published) -> list[swaps.Change] | None:
        """The log's entries after `seq`, up to those of `target`, as changes for a candidate.

        Returns None if the retention has dropped one of them, or the model was rebuilt.
        """
        if seq == target.seq:
            return []
        missed = [entry for _, entry in self.writer.log.entries(self.writer.stream, seq, target.seq)]
        # Each entry adds one to the version, and adopting the fit has put the candidate one ahead.
        if candidate.version + len(missed) != target.state.version + 1 or self.rebuilt_at >= candidate.version:
            return None
        return [partial(entries.replay, entry=entry) for entry in missed]

    def _note_refit(self, draft: Draft, record: dict[str, Any]) -> dict[str, Any]:
        record = record | {"version": draft.state.version}
        draft.commit.notes.append(("refit", record))
        draft.afterwards.append(self._metrics.refits.labels(self.name, record["outcome"]).inc)
        self._announce(draft, "refit", record)
        return record
