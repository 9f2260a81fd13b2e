"""Ask what to run next, and tell what came of it."""

import threading
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import ndtr

from onlinekrig.arrays import Floats
from onlinekrig.design import telling
from onlinekrig.design.advisor import Advisor
from onlinekrig.design.plan import Contour, StudyPlan
from onlinekrig.design.space import Params
from onlinekrig.design.trials import MAX_TRIALS, Best, Event, Journal, NoJournal, Outlook, Trial, apply
from onlinekrig.engines.blas import single_thread
from onlinekrig.errors import InputError
from onlinekrig.field.columns import as_array, as_records, is_named, label
from onlinekrig.inference.results import Prediction
from onlinekrig.model import Model

MAX_ASKED = 1000


class Study:
    """A design-of-experiments loop. With `path` it is durable, and resumes if that folder holds it.

    docs/design.md describes every argument. Any number of threads or processes may share a study.
    """

    def __init__(
        self,
        space: Mapping[str, Any] | None = None,
        goal: str | Contour = "minimize",
        *,
        noise: float | None = None,
        seed: int | None = None,
        response: str = "value",
        constraints: Sequence[str] = (),
        limits: Mapping[str, tuple[float | None, float | None]] | None = None,
        candidates: Any = None,
        initial: int | None = None,
        expire_after: Any = None,
        path: str | Path | None = None,
    ) -> None:
        plan = StudyPlan(space, goal, noise, seed, response, constraints, limits, candidates, initial, expire_after)
        if path is None:
            self._begin(plan, NoJournal())
        else:
            from onlinekrig.design.study_log import open_study

            self._begin(*open_study(path, plan, any_seed=seed is None))

    @classmethod
    def open(cls, path: str | Path) -> "Study":
        """The study that is stored in a folder."""
        from onlinekrig.design.study_log import open_study

        return cls._on(*open_study(path))

    @classmethod
    def _on(cls, plan: StudyPlan, journal: Journal) -> "Study":
        study = cls.__new__(cls)
        study._begin(plan, journal)
        return study

    def _begin(self, plan: StudyPlan, journal: Journal) -> None:
        self._plan, self._journal, self._advisor, self._lock = plan, journal, Advisor(plan), threading.RLock()
        self._trials: list[Trial] = []
        self._model: tuple[list[Trial], Model] | None = None

    @contextmanager
    def _changing(self) -> Iterator[tuple[list[Trial], list[Event]]]:
        """The current trials, as a copy, and a list for events, which count once they are durable."""
        with self._lock, self._journal.session() as session:
            for event in session.unseen():
                apply(self._trials, event)
            oldest = -np.inf if self._plan.expire_after is None else time.time() - self._plan.expire_after
            events: list[Event] = []
            yield (
                [
                    replace(t, status="expired") if t.status == "pending" and (t.asked_at or 0) < oldest else t
                    for t in self._trials
                ],
                events,
            )
            if sum(event["id"] >= MAX_TRIALS for event in events):
                raise InputError(f"a study can hold at most {MAX_TRIALS:,} trials")
            if events:
                session.write(events)
            for event in events:
                apply(self._trials, event)

    def ask(self, count: int = 1, *, key: str | None = None) -> list[Trial]:
        """New pending trials; fewer only if the space is used up. Repeating a `key` repeats its answer."""
        if not isinstance(count, int | np.integer) or not 0 <= count <= MAX_ASKED:
            raise InputError(f"ask for 0 to {MAX_ASKED} trials at a time, not {count!r}")
        with self._changing() as (trials, events), single_thread():
            if key is not None and (earlier := [trial for trial in trials if trial.key == key]):
                return _copies(earlier)
            while len(events) < count and (params := self._advisor.suggest(trials)) is not None:
                events.append({"id": len(trials), "params": params, "asked_at": time.time(), "key": key})
                apply(trials, events[-1])
        return _copies(trials[len(trials) - len(events) :])

    def tell(
        self, trial: Trial | int | Mapping[str, Any], value: float | Mapping[str, float], *, replace: bool = False
    ) -> Trial:
        """Record a result: a number, or with `limits` a mapping by response. NaN is a failure.

        `trial` is a trial, its id, or the params of any point. Telling the same again changes
        nothing; another value for a finished trial needs `replace`.
        """
        with self._changing() as (trials, events):
            number = telling.tell(self._plan, trials, events, trial, telling.outcome(self._plan, value), replace)
        return _copies([trials[number]])[0]

    def fail(self, trial: Trial | int | Mapping[str, Any], reason: str = "") -> Trial:
        """Record that a run gave no result. The search then avoids its surroundings."""
        with self._changing() as (trials, events):
            number = telling.tell(self._plan, trials, events, trial, telling.failure(reason), False)
        return _copies([trials[number]])[0]

    def tell_table(self, table: Any, *, replace: bool = False) -> list[Trial]:
        """Record many results, all or none, such as earlier ones or a filled-in sheet.

        A row has an `id` or the factors, and the responses. One whose response is empty is passed
        over, unless its `status` is "failed". Repeating a table changes nothing.
        """
        with self._changing() as (trials, events):
            numbers = telling.tell_rows(self._plan, trials, events, as_records(table), replace)
        return _copies([trials[number] for number in numbers])

    @property
    def trials(self) -> list[Trial]:
        with self._changing() as (trials, _):
            return _copies(trials)

    @property
    def best(self) -> Best | None:
        """None until a result keeps the limits, and for goals that seek no optimum."""
        with self._lock, single_thread():
            return self._advisor.best(self.trials)

    @property
    def outlook(self) -> Outlook:
        with self._lock, single_thread():
            return self._advisor.outlook(self.trials)

    @property
    def model(self) -> Model:
        """A `Model` of the results in the user's units. A log-scaled factor x is its `log10(x)`."""
        with self._lock:
            plan, done = self._plan, [trial for trial in self.trials if trial.status == "done"]
            if self._model is None or self._model[0] != done:
                columns, names = self._model_columns([trial.params for trial in done]), plan.space.names
                levels = {
                    names[at]: list(map(str, range(len(listed)))) if None in listed else listed
                    for at, listed in plan.space.levels.items()
                }
                model = Model(
                    list(columns),
                    plan.response,
                    noise=None if plan.noise == 0 and _has_conflict(done) else plan.noise,
                    categories=levels,
                    neighbors=None,
                )
                model.observe(columns, [trial.value for trial in done])
                self._model = done, model
            return self._model[1]

    def predict(self, at: Any) -> Prediction:
        """The response at points given by name, or as (n, d) rows, in the user's units."""
        space = self._plan.space
        if not is_named(at):
            rows = as_array(at, "the points")
            rows = rows[:, None] if rows.ndim == 1 and len(space.names) == 1 else rows
            if rows.ndim != 2 or rows.shape[1] != len(space.names):
                raise InputError(f"the points have shape {rows.shape}, not (n, {len(space.names)})")
            at = dict(zip(space.names, rows.T, strict=True))
        return self.model.predict(
            self._model_columns([space.checked(record) for record in as_records(at, space.names)])
        )

    def exceedance(self, at: Any = None, level: float | None = None) -> Any:
        """The probability that the response is above `level`, by default the contour's, at each
        point; without points, its mean over the space.
        """
        plan = self._plan
        level = plan.goal.level if level is None and isinstance(plan.goal, Contour) else level
        if level is None:
            raise InputError("give a level, as the study's goal is no contour")
        points = (
            at
            if at is not None
            else plan.candidates or list(map(plan.space.decode, plan.region.sample(4096, np.random.default_rng(0))))
        )
        predicted = self.predict(points)
        chance: Floats = ndtr((predicted.mean - level) / np.maximum(predicted.std, 1e-150))
        return float(chance.mean()) if at is None else chance

    def to_frame(self) -> Any:
        """A pandas DataFrame of the trials, in the form that `tell_table` reads."""
        import pandas as pd

        rows = [{"id": t.id, **t.params, **t.values, "status": t.status, "reason": t.reason} for t in self.trials]
        return pd.DataFrame(rows, columns=["id", *self._plan.space.names, *self._plan.responses, "status", "reason"])

    def _model_columns(self, rows: Sequence[Params]) -> dict[str, Any]:
        columns: dict[str, Any] = {}
        for name, factor in self._plan.space.factors.items():
            values = [row[name] for row in rows]
            if isinstance(factor, list):  # None cannot be a model's level, so such a factor goes by number
                columns[name] = np.array(
                    [factor.index(value) for value in values] if None in factor else values, object
                )
            else:
                columns[f"log10({name})" if factor.log else name] = (
                    np.log10(np.array(values, float)) if factor.log else np.array(values, float)
                )
        return columns

    def __repr__(self) -> str:
        statuses = [trial.status for trial in self.trials]
        counts = ", ".join(f"{statuses.count(status)} {status}" for status in dict.fromkeys(statuses)) or "no trials"
        return f"<Study {self._plan.goal} {self._plan.response} over {', '.join(self._plan.space.names)}; {counts}>"


def _copies(trials: Sequence[Trial]) -> list[Trial]:
    """Users may change the dicts that they get."""
    return [replace(trial, params=dict(trial.params), values=dict(trial.values)) for trial in trials]


def _has_conflict(done: Sequence[Trial]) -> bool:
    places = [tuple(f"{v:.7g}" if isinstance(v, float) else label(v) for v in trial.params.values()) for trial in done]
    return len(set(places)) < len(set(zip(places, (trial.value for trial in done), strict=True)))
