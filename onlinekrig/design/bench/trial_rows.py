"""Trials as the rows of a table, in the form that `Study.tell_table` reads back."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from onlinekrig.design import repeats
from onlinekrig.design.bench.told_rows import std_columns
from onlinekrig.design.plan import StudyPlan
from onlinekrig.design.trials import Trial
from onlinekrig.field.limits import with_side

if TYPE_CHECKING:
    import pandas as pd


def rows_of(plan: StudyPlan, trials: Sequence[Trial]) -> list[dict[str, Any]]:
    """A response that was not measured is None. A row has error bars and an earlier id only if its trial does."""
    error_bars = std_columns(plan)
    rows = []
    for trial in trials:
        row = {"id": trial.id, **trial.params, **dict.fromkeys(plan.responses)}
        row |= {name: with_side(value, trial.censored.get(name, 0)) for name, value in trial.values.items()}
        row |= {error_bars[name]: std for name, std in trial.std.items()}
        row |= {"status": trial.status, "reason": trial.reason}
        if trial.earlier_id is not None:
            row.setdefault("earlier_id", trial.earlier_id)
        rows.append(row)
    for name, column in repeats.marks(plan, trials).items():
        rows = [row | {name: original} for row, original in zip(rows, column, strict=True)]
    return rows


def columns_of(plan: StudyPlan, trials: Sequence[Trial], earlier: Sequence[Trial] = ()) -> dict[str, list[Any]]:
    """The same by column. There is one for the error bars that these trials or the `earlier` ones have."""
    rows = rows_of(plan, trials)
    with_bars = {name for trial in (*trials, *earlier) for name in trial.std}
    error_bars = [column for name, column in std_columns(plan).items() if name in with_bars]
    names = ["id", *plan.space.names, *plan.responses, *error_bars, "status", "reason"]
    names += [name for row in rows for name in row]
    return {name: [row.get(name) for row in rows] for name in dict.fromkeys(names)}


def frame_of(plan: StudyPlan, trials: Sequence[Trial]) -> "pd.DataFrame":
    """The same as a data frame, with NaN for a response that was not measured."""
    import pandas as pd  # it is slow to import

    frame = pd.DataFrame(columns_of(plan, trials))
    unmeasured = {name: float for name in plan.responses if frame[name].isna().all()}
    return frame.astype(unmeasured | dict.fromkeys(repeats.marks(plan, trials), "Int64"))
