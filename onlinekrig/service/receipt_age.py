"""For how long a model recognises a message that it has had.

Telegraf sends its whole file again at each start, however old. So a message's receipt must last for as long
as its readings could be doubled: while the log keeps them as history, and while the model holds them.
The receipts thus take space in proportion to those two, and are bounded whenever the log is.
"""

import math
import time
from bisect import bisect_right

from onlinekrig.storage.log import RECEIPT_SECONDS, Log
from onlinekrig.stream.state import State

_MARKS = "id_marks"  # a fact: pairs of an id and a Unix time, both rising. No id from that one on is older.
_MARK_SECONDS = 86400  # between marks, and so by how much a receipt may outstay its readings
_MOST_MARKS = 400  # a window of years gets coarser marks
_COMMIT_SECONDS = 3600  # more than a commit can take, which is dated before its ids are published


def receipt_seconds(log: Log, stream: int, state: State, retention: float | None) -> float:
    """The age up to which the receipts of a model's messages must be kept. Call it regularly, as it sets marks."""
    if retention is None:
        return math.inf
    now = time.time()
    stored = log.recall(stream, _MARKS) or []
    marks = list(stored)
    if not marks or now - marks[-1][1] >= _MARK_SECONDS:
        marks.append([state.next_id, now])
    passed = bisect_right(marks, state.readings.lowest_id(state.next_id), key=lambda mark: mark[0])
    marks = marks[max(passed - 1, 0) :]
    if len(marks) > _MOST_MARKS:
        marks = marks[::2]
    if marks != stored:
        log.remember(stream, _MARKS, marks)
    if not passed:  # the oldest reading is from before the first mark
        return math.inf
    return max(RECEIPT_SECONDS, retention, now - float(marks[0][1]) + _COMMIT_SECONDS)
