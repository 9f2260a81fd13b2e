"""Giving rejected messages another try.

A note is dropped by the very commit that stores its readings, so neither a kill nor a second call can double them.
A message also keeps its key, so it counts once if its sender has repeated it too.
"""

import threading
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import orjson

from onlinekrig.arrays import Array, Floats
from onlinekrig.errors import InputError
from onlinekrig.service import line_messages, records
from onlinekrig.service.hub import Hub
from onlinekrig.service.kept_messages import Kept, KeptMessages, NotReplayable
from onlinekrig.service.refusals import Refusal
from onlinekrig.service.sent import Message
from onlinekrig.service.served import ServedModel
from onlinekrig.service.writer import Draft
from onlinekrig.storage.log import RECEIPT_SECONDS, Commit, Receipt, StorageError

_KIND = "rejected"
_MOST_TRIED = 10_000  # notes in one call; the answer says where to go on
_MOST_PASSED_OVER = 200_000  # notes of other models, likewise
_PAGE = 200  # notes that are read, and then committed, together; so that live readings get their turn
_REPLAYED, _SET_ASIDE, _REPEATS = "replayed", "set_aside", "repeats"
_running = threading.Lock()  # or two calls could read a note before either has dropped it


@dataclass
class _Group:
    """Messages of one source for one model, in the order of their notes. No two notes share a key."""

    model: ServedModel
    source: str
    by_number: dict[int, list[Message]] = field(default_factory=dict)

    @property
    def messages(self) -> list[Message]:
        return [message for messages in self.by_number.values() for message in messages]


def replay(hub: Hub, numbers: Sequence[int] | None, name: str | None, after: int) -> dict[str, Any]:
    """Try the notes with these `numbers`, or all, that are for the model `name`, or any, and lie beyond `after`."""
    if name is not None:
        hub.get(name)
    if not _running.acquire(blocking=False):
        raise Refusal(429, "another replay is running", retry_after=1)
    try:
        return _Replay(hub).run(numbers, name, after)
    finally:
        _running.release()


class _Replay:
    def __init__(self, hub: Hub) -> None:
        self._hub = hub
        self._kept = KeptMessages(hub)
        self._groups: dict[tuple[ServedModel, str], _Group] = {}
        self._keys: set[str | None] = set()  # of the messages in the groups
        self._reasons: dict[int, str | None] = {}  # that are still to be written to their notes
        self._taken: dict[str, list[int]] = {_REPLAYED: [], _SET_ASIDE: [], _REPEATS: []}
        self._still_rejected: dict[int, str] = {}
        self._unknown: list[int] = []
        self._held: dict[ServedModel, Array] = {}  # each model's readings, sorted, if an old note needed them

    def run(self, numbers: Sequence[int] | None, name: str | None, after: int) -> dict[str, Any]:
        tried = 0
        resume = None
        for seen, note in enumerate(self._all(after) if numbers is None else self._numbered(numbers, after)):
            if tried == _MOST_TRIED or seen - tried == _MOST_PASSED_OVER or self._hub.stopping.is_set():
                resume = note["number"] - 1
                break
            if name is None or self._kept.is_for(note, name):
                self._add(note)
                tried += 1
                if tried % _PAGE == 0:
                    self._commit()
        self._commit()
        rejected = [{"number": number, "reason": reason} for number, reason in sorted(self._still_rejected.items())]
        taken = {outcome: sorted(each) for outcome, each in self._taken.items()}
        return {**taken, "rejected": rejected, "unknown": self._unknown, "next": resume}

    def _all(self, after: int) -> Iterator[Kept]:
        """The notes that there are now, the oldest first."""
        log = self._hub.log
        newest = max((note["number"] for note in log.notes(None, _KIND, 1)), default=0)
        while page := [note for note in log.notes_after(_KIND, after, _PAGE) if note["number"] <= newest]:
            yield from page
            after = page[-1]["number"]

    def _numbered(self, numbers: Sequence[int], after: int) -> Iterator[Kept]:
        for number in sorted({number for number in numbers if number > after}):
            found = self._hub.log.notes_after(_KIND, number - 1, 1)
            if found and found[0]["number"] == number:
                yield found[0]
            else:
                self._unknown.append(number)

    def _add(self, note: Kept) -> None:
        number = note["number"]
        try:
            model, messages = self._kept.read(note)
            if time.time() - note["at"] >= RECEIPT_SECONDS:
                self._refuse_forgotten_repeat(model, messages)
        except NotReplayable as refusal:  # the note keeps the reason for which it was rejected
            self._still_rejected[number] = f"it cannot be replayed: {refusal}"
            return
        except InputError as error:
            self._still_rejected[number] = self._reasons[number] = str(error)
            return
        keys = {message.key for message in messages}
        if not self._keys.isdisjoint(keys):  # its twin must have its receipt first
            self._commit()
        self._keys |= keys
        source = note["source"]
        self._groups.setdefault((model, source), _Group(model, source)).by_number[number] = messages

    def _refuse_forgotten_repeat(self, model: ServedModel, messages: Sequence[Message]) -> None:
        """The sender may have repeated an old message with success, so long ago that no receipt shows it."""
        state = model.state
        unknown = [each for each in messages if self._hub.log.receipt(model.writer.stream, str(each.key)) is None]
        if not unknown or state.space.time_index is None:  # without times, equal readings may well be two
            return
        if model not in self._held:
            held = state.readings.all()
            self._held[model] = np.sort(_as_bytes(held.x, held.y))
        batch = records.checked(state, [record for each in unknown for record in each.records], model.spec).batch
        known, readings = self._held[model], _as_bytes(batch.x, batch.y)
        if (
            known.dtype == readings.dtype
            and (known.searchsorted(readings, "right") > known.searchsorted(readings)).any()
        ):
            raise NotReplayable("the model holds an equal reading of that place and time")

    def _commit(self) -> None:
        for group in self._groups.values():
            self._hand_over(group)
        if self._reasons:
            self._hub.log.commit(None, Commit(restated=self._reasons))
        self._groups = {}
        self._keys = set()
        self._reasons = {}

    def _hand_over(self, group: _Group) -> None:
        rows = sum(len(message.records) for message in group.messages)
        try:
            outcomes, reasons = group.model.writer.submit(lambda draft: _take(draft, group), rows).result()
        except Exception as error:  # one message must not block all the others
            if isinstance(error, StorageError) or (isinstance(error, Refusal) and error.retry_after is not None):
                raise
            for number, messages in group.by_number.items():
                if len(group.by_number) == 1:
                    self._still_rejected[number] = str(error) or type(error).__name__
                else:
                    self._hand_over(_Group(group.model, group.source, {number: messages}))
            return
        self._still_rejected |= reasons
        for number, outcome in outcomes.items():
            self._taken[outcome].append(number)


def _take(draft: Draft, group: _Group) -> tuple[dict[int, str], dict[int, str]]:
    """In the model's writer. Returns the outcome of each note that is dropped, and the reason of each that stays."""
    restated = draft.commit.restated
    restated |= dict.fromkeys(group.by_number)
    before = {message.key: draft.receipt(str(message.key)) for message in group.messages}
    for number, messages in group.by_number.items():
        if any(_would_undo(draft, group.model, message, before[message.key]) for message in messages):
            restated[number] = "the model holds other values for this point, which may be newer"
    group.model.take_in_draft(draft, [each for each in group.messages if not restated[each.number or 0]], group.source)

    aside = {body["id"] for _, body in draft.commit.notes if "id" in body}
    outcomes = {}
    for number, messages in group.by_number.items():
        if restated[number] is not None:
            continue
        receipts = [draft.commit.receipts.get(str(message.key)) for message in messages]
        ids = [each for receipt in receipts if receipt is not None for each in orjson.loads(receipt.reply)]
        outcomes[number] = _REPEATS if not ids else _REPLAYED if aside.isdisjoint(ids) else _SET_ASIDE
        if group.source == line_messages.SOURCE and ids:
            for message in messages:
                draft.commit.receipts[_replayed_key(message)] = Receipt(message.digest, b"%d" % number)
    return outcomes, {number: reason for number, reason in restated.items() if reason is not None}


def _replayed_key(message: Message) -> str:
    """The key of the receipt that says from which note a point has its values."""
    return f"replayed:{message.key}"


def _would_undo(draft: Draft, model: ServedModel, message: Message, earlier: Receipt | None) -> bool:
    """Whether a line would replace values of its point that may have come after it."""
    if earlier is None or earlier.digest == message.digest:
        return False
    origin = draft.receipt(_replayed_key(message))
    if origin is not None and origin.digest == earlier.digest and int(origin.reply) < (message.number or 0):
        return False
    readings = draft.state.readings
    slots = readings.locate(np.array(orjson.loads(earlier.reply), np.int64))
    if (slots < 0).any():
        return True
    is_named = [name in message.records[0] for name in model.state.setup.responses]
    return not np.isnan(readings.take(slots).y[:, is_named]).all()


def _as_bytes(x: Floats, y: Floats) -> Array:
    """One value for each reading, which is equal for equal readings."""
    table = np.hstack([x, np.where(np.isnan(y), np.inf, y)]) + 0.0  # NaN and zero have several spellings
    return np.ascontiguousarray(table).view(f"V{table.itemsize * table.shape[1]}").ravel()
