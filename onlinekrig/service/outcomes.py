"""Absorbing a batch, and telling what became of each reading: in the answer, and in the log's notes."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from onlinekrig.arrays import Array, Floats, Ints
from onlinekrig.service import records
from onlinekrig.service.config import ServedSpec
from onlinekrig.service.events import to_json
from onlinekrig.service.sent import Note, Sent, rejection
from onlinekrig.stream import changes
from onlinekrig.stream.state import State

_SCORES = ("forecast", "std", "score")


@dataclass(frozen=True)
class Taken:
    """A batch after the model has seen it. Each of the `scores` is (rows, responses), and NaN without parameters."""

    checked: changes.Checked
    outcome: changes.Outcome
    scores: dict[str, Floats]

    @classmethod
    def of(cls, checked: changes.Checked) -> "Taken":
        state, batch = checked.state, checked.batch
        outcome = changes.take_in(state, batch, eager=True)
        scores = outcome.scores
        if scores is None and state.engine is not None:
            scores = changes.score_later(state, batch, lambda: state)
        if scores is None:
            scores = np.full((len(_SCORES), *batch.y.shape), np.nan)
        return cls(checked, outcome, dict(zip(_SCORES, scores, strict=True)))

    def answer(self) -> dict[str, Any]:
        """What the sender is told. A row of which only some responses were set aside counts as accepted too."""
        ids = self.checked.batch.id
        reasons = self.outcome.reasons
        skipped = int(np.count_nonzero(ids < 0))
        unused = int(np.count_nonzero(self.outcome.state.readings.locate(ids[reasons != ""]) < 0))
        body: dict[str, Any] = {"accepted": len(ids) - skipped - unused, "skipped": skipped, "ids": ids}
        for name, values in self.scores.items():
            body[name] = values[:, 0] if values.shape[1] == 1 else values
        body["set_aside"] = listed_reasons(reasons)
        if len(self.outcome.admitted):
            body["admitted"] = self.outcome.admitted.id
        if len(self.outcome.evicted):
            body["evicted"] = self.outcome.evicted.id
        return body

    def notes(self, sent: Sent, model: str, spec: ServedSpec) -> list[Note]:
        """A note for each reading that was set aside. The text of an earlier one is gone, so it is written as JSON."""
        outcome = self.outcome
        notes = []
        if len(outcome.evicted):
            earlier = records.rows_of(records.observation_table(outcome.state, outcome.evicted, spec))
            for record, given_id, reason in zip(earlier, outcome.evicted.id, outcome.evicted_reasons, strict=True):
                notes.append(rejection(sent.source, model, to_json(record).decode(), str(reason), id=int(given_id)))
        return notes + notes_of(outcome.reasons, self.checked.batch.id, sent, model)


def reasons_now(state: State, ids: Ints) -> Array:
    """For each id, why the state keeps that reading aside; empty if it does not."""
    if not len(state.aside.batch):
        return np.full(len(ids), "", object)
    by_id = dict(zip(state.aside.batch.id.tolist(), state.aside.reasons, strict=True))
    return np.array([by_id.get(each, "") for each in ids.tolist()], object)


def listed_reasons(reasons: Array) -> list[dict[str, Any]]:
    """The rows that have a reason, as an answer lists them."""
    return [{"row": row, "reason": reasons[row]} for row in np.flatnonzero(reasons != "").tolist()]


def notes_of(reasons: Array, ids: Ints, sent: Sent, model: str) -> list[Note]:
    """A note for each row that has a reason."""
    rows = np.flatnonzero(reasons != "").tolist()
    return [rejection(sent.source, model, sent.text_of(row), reasons[row], id=int(ids[row])) for row in rows]


def amended(first: dict[str, Any], rows: Ints, again: dict[str, Any]) -> dict[str, Any]:
    """The `first` answer to a request, after some of its `rows` were observed anew with the answer `again`."""
    merged = again | {name: list(first[name]) for name in ("ids", *_SCORES)}
    positions = rows.tolist()
    for name in ("ids", *_SCORES):
        for row, value in zip(positions, again[name], strict=True):
            merged[name][row] = value
    retaken = set(positions)
    earlier = first.get("set_aside", [])  # a receipt may be from a release that set nothing aside
    still_aside = [aside for aside in earlier if aside["row"] not in retaken]
    aside_again = [aside | {"row": positions[aside["row"]]} for aside in again["set_aside"]]
    merged["set_aside"] = sorted(still_aside + aside_again, key=lambda aside: aside["row"])
    merged["accepted"] = first["accepted"] + len(earlier) - len(merged["set_aside"])
    merged["skipped"] = first["skipped"]
    return merged
