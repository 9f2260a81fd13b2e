"""Ask what to run next, and tell what came of it."""

import copy
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from onlinekrig.aliases import Duration, Level, PathLike, Table
from onlinekrig.design import repeats, space_changes
from onlinekrig.design.bench.sheet_digits import Shortener
from onlinekrig.design.bench.telling import Teller
from onlinekrig.design.bench.told_rows import verdict
from onlinekrig.design.choosing import contexts
from onlinekrig.design.choosing.advisor import Advisor
from onlinekrig.design.choosing.version_advisor import VersionAdvisor
from onlinekrig.design.goals import Goal, in_words
from onlinekrig.design.history import History, Journal, NoJournal
from onlinekrig.design.notes import Notes, warn_of
from onlinekrig.design.plan import Limit, StudyPlan
from onlinekrig.design.settings.space import Factor
from onlinekrig.design.study_answers import StudyAnswers
from onlinekrig.design.study_log import open_study
from onlinekrig.design.trials import Trial
from onlinekrig.engines.blas import single_thread
from onlinekrig.errors import InputError
from onlinekrig.field.columns import as_records

MAX_ASKED = 1000

WhichTrial: TypeAlias = Trial | int | Mapping[str, Level | None]
"""A trial, its id, or the value of each factor at any point."""
Readings: TypeAlias = float | str | Mapping[str, float | str | None]
"""One number, or one for each of several responses."""
Telling: TypeAlias = Callable[[Teller], Iterable[int]]


class Study(StudyAnswers):
    """A design-of-experiments loop: ask it for trials, run them, and tell it the results.

    The first trials fill the space. Later ones are chosen with a kriging model of the results, at a cost
    of O(n³) for n results, so a study suits hundreds of runs. It holds up to 5,000.

    Threads may share a study, and with `path` so may processes. One without `path` can be pickled and
    deep-copied: the copy is independent, and asks for the same next trial.

    Parameters
    ----------
    space : mapping, optional
        Up to 100 factors by name. Each is a pair `(low, high)` for a continuous factor, a `range` for an
        integer one, a `Range`, `Ordered` levels, a list of levels or a `Fidelity`. The default is the span of
        `candidates`.
    goal : {"minimize", "maximize", "explore", "max_variance"}, Contour, Target or mapping, default "minimize"
        What the runs are for. "explore" seeks a good model everywhere by reducing the mean variance, and
        "max_variance" by running where the variance is greatest. A `Contour` seeks where the response
        crosses a level, and a `Target` one run near a value. Up to four goals go by their responses, as in
        `{"yield": "maximize", "pH": Target(7)}`; see `front`.
    noise : float, optional
        The variance of a result, in the response's units squared. Give 0 if a run repeats exactly. By
        default it is estimated. Any other number than 0 is about the first response only.
    seed : int, optional
        The same seed and the same calls give the same trials. By default one is drawn, and then stored.
    response : str, default "value"
        The name of what is measured.
    constraints : sequence of str, optional
        Linear rules such as "a + 2*b <= 1", with <=, >= or =, on numeric factors that are not log-scaled.
    limits : mapping of str to (low, high), optional
        Other measured responses and their bounds, as in `{"cost": (None, 5)}`.
    candidates : data frame, mapping of columns or list of records, optional
        Up to 200,000 points. Only these are suggested.
    initial : int, optional
        The number of space-filling trials at the start, earlier results included. The default is
        2 × factors + 2, and at most 20 unless it takes more to tell the effects of all levels apart.
    expire_after : float, str or timedelta, optional
        Seconds, or a duration such as "2d", after which a pending trial no longer holds its place. It can
        still be told. By default none expires.
    path : str or Path, optional
        A folder that keeps the study: each ask and tell is on the disk before it returns. A study that is
        there already is resumed, if its arguments are the same. By default the study lives in memory.

    Examples
    --------
    >>> import onlinekrig as ok
    >>> study = ok.Study({"heat": (20.0, 80.0)}, "maximize", noise=0, seed=0)
    >>> for _ in range(10):
    ...     (trial,) = study.ask()
    ...     _ = study.tell(trial, 90 - (trial.params["heat"] - 55) ** 2 / 30)
    >>> round(study.best.params["heat"])
    55
    """

    def __init__(
        self,
        space: Mapping[str, Factor] | None = None,
        goal: Goal = "minimize",
        *,
        noise: float | None = None,
        seed: int | None = None,
        response: str = "value",
        constraints: Sequence[str] = (),
        limits: Mapping[str, Limit] | None = None,
        candidates: Table | None = None,
        initial: int | None = None,
        expire_after: float | Duration | None = None,
        path: PathLike | None = None,
    ) -> None:
        plan = StudyPlan(
            space,
            goal,
            noise=noise,
            seed=seed,
            response=response,
            constraints=constraints,
            limits=limits,
            candidates=candidates,
            initial=initial,
            expire_after=expire_after,
        )
        warn_of(plan.notes.lines())
        journal: Journal = NoJournal()
        if path is not None:
            plan, journal = open_study(path, plan, any_seed=seed is None)
        self._begin(plan, journal)

    @classmethod
    def open(cls, path: PathLike) -> "Study":
        """Resume the study that is stored in a folder, with the arguments that it was made with.

        Parameters
        ----------
        path : str or Path
            The folder, as it was given to `Study` or to `onlinekrig study new`.

        Returns
        -------
        Study
        """
        study = cls.__new__(cls)
        study._begin(*open_study(path))
        return study

    def _begin(self, plan: StudyPlan, journal: Journal) -> None:
        self._advisor = Advisor(plan) if plan.space.versions is None else VersionAdvisor(plan)
        self._history = History(journal, plan.expire_after, self._advisor.change_space)
        self._lock = threading.RLock()
        self._models = {}

    def ask(
        self,
        count: int = 1,
        *,
        key: str | None = None,
        fixed: Mapping[str, Level | None] | None = None,
        digits: int | None = None,
        same: Sequence[str] = (),
    ) -> list[Trial]:
        """Choose the next trials, by what they are expected to gain together with those that are still pending.

        Parameters
        ----------
        count : int, default 1
            How many, up to 1,000.
        key : str, optional
            A name for this request. Repeating it gives the same trials, as they stand now, and no new ones.
        fixed : mapping, optional
            Values that all these trials get, by factor: a context that you cannot choose, or a plate's setting.
        digits : int, optional
            Round continuous factors to this many digits of their range, within the constraints. Sheets use 4.
        same : sequence of str, optional
            Factors for which the study chooses one value, which all these trials share.

        Returns
        -------
        list of Trial
            New pending trials. There are fewer than `count` only if the space is used up. Under noise some may
            be replicates, which `Trial.replicate_of` marks.
        """
        if not isinstance(count, int | np.integer) or not 0 <= count <= MAX_ASKED:
            raise InputError(f"ask for 0 to {MAX_ASKED} trials at a time, not {count!r}")
        with self._lock, self._history.changing() as draft, single_thread():
            if key is not None:
                earlier = [trial for trial in draft.trials if trial.key == key]
                if earlier:
                    contexts.check_repeat(self._plan, earlier, fixed)
                    return _copies(earlier)
            first_new = len(draft.trials)
            advisor = contexts.held_for(self._advisor, draft.trials, fixed, same, digits)
            shortener = Shortener(advisor.plan, digits)
            for suggestion in advisor.suggest(draft.trials, count):
                params = shortener.shortened(suggestion.params, draft.trials)
                event = {"id": len(draft.trials), "params": params, "asked_at": time.time(), "key": key}
                draft.add(event | repeats.mark(draft.trials, params))
        return _copies(draft.trials[first_new:])

    def tell(self, trial: WhichTrial, value: Readings, *, replace: bool = False, std: Readings | None = None) -> Trial:
        """Record the result of a run. Telling the same again changes nothing.

        Parameters
        ----------
        trial : Trial, int or mapping
            A trial, its id, or the params of any point. The point need not have been asked for.
        value : float, str or mapping
            The measured response, or several by name. NaN for the first, or infinity, is a failure. Another
            that is missing can be told later. A text such as "<0.5" is a reading beyond a bound.
        replace : bool, default False
            Allow another value for a response that the trial has.
        std : float or mapping of str to float, optional
            The error bar of this result, or of each response: a standard deviation, in place of the study's noise.

        Returns
        -------
        Trial
            The trial with its result.
        """
        return self._told(lambda teller: [teller.tell_value(trial, value, std)], replace)[0]

    def fail(self, trial: WhichTrial, reason: str = "") -> Trial:
        """Record that a run gave no result. The search then avoids its surroundings.

        Parameters
        ----------
        trial : Trial, int or mapping
            A trial, its id, or the params of any point.
        reason : str, optional
            Why it failed. The first 2,000 characters are kept.

        Returns
        -------
        Trial
            The failed trial.
        """
        return self._told(lambda teller: [teller.tell(trial, verdict("failed", reason))])[0]

    def withdraw(self, trial: WhichTrial, reason: str = "", *, replace: bool = False) -> Trial:
        """Take a trial back without a verdict. The study learns nothing from it, and may suggest its point again.

        Parameters
        ----------
        trial : Trial, int or mapping
            A trial, its id, or its params.
        reason : str, optional
            Why it is withdrawn.
        replace : bool, default False
            Allow it for a trial that has ended. Its numbers stay on record.

        Returns
        -------
        Trial
            The withdrawn trial.
        """
        return self._told(lambda teller: [teller.tell(trial, verdict("withdrawn", reason))], replace)[0]

    def tell_table(self, table: Table, *, replace: bool = False) -> list[Trial]:
        """Record many results, all or none, such as earlier ones or a filled-in sheet.

        Repeating a table changes nothing. Equal rows within one table are replicates.

        Parameters
        ----------
        table : data frame, mapping of columns or list of records
            A row has a trial's `id` or else every factor, the responses, and perhaps error bars such as
            `value_std`. With both an id and factors, the factors say what was really run; if they show that
            the id is another table's, the row is a new trial. `status` may be "failed" or "withdrawn", and
            `reason` may say why. A warning names the rows without a result.
        replace : bool, default False
            Allow other values for trials that are done.

        Returns
        -------
        list of Trial
            The trials of the rows that had a result, in their order.

        Examples
        --------
        >>> import onlinekrig as ok
        >>> study = ok.Study({"heat": (20.0, 80.0)}, response="yield")
        >>> told = study.tell_table({"heat": [30, 50, 70], "yield": [61.0, 71.2, "failed"]})
        >>> [trial.value for trial in told]
        [61.0, 71.2, None]
        """
        return self._told(lambda teller: teller.tell_rows(as_records(table)), replace, in_rows=True)

    def _told(self, tell: Telling, replace: bool = False, in_rows: bool = False) -> list[Trial]:
        trials, notes = told_to(self, tell, replace)
        warn_of(notes.lines() if in_rows else notes.rows_by_text, stacklevel=4)
        return trials

    def change_space(self, factors: Mapping[str, Factor]) -> None:
        """Give some factors other ranges, steps or levels. Repeating it changes nothing.

        No result is lost: one that is now outside still teaches the model, but cannot be `best`.

        Parameters
        ----------
        factors : mapping
            The factors that change, each written in full as in `space`.
        """
        warn_of(space_changed(self, factors))

    @property
    def trials(self) -> list[Trial]:
        """Every `Trial` in the order of their ids, including what other processes have asked and told."""
        with self._lock, self._history.changing() as draft:
            return _copies(draft.trials)

    def __repr__(self) -> str:
        return f"<Study {headline_of(self)}>"

    def __getstate__(self) -> dict[str, Any]:
        """The trials and the advisor's last fits, on which its next choice depends."""
        folder = folder_of(self)
        if folder is not None:
            raise TypeError(
                f"the study in {folder} cannot be pickled or copied, as a copy would not be independent; "
                "pass its path, and call Study.open there"
            )
        with self._lock:  # another thread may go on asking while this state is written out
            history, advisor = copy.deepcopy((self._history, self._advisor))
        own = {"_history": history, "_advisor": advisor}
        return vars(self) | own | {"_lock": None, "_models": {}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._lock = threading.RLock()


# The rest of the package reaches inside a study by these functions alone.


def study_on(plan: StudyPlan, journal: Journal) -> Study:
    """The study whose events a journal keeps."""
    study = Study.__new__(Study)
    study._begin(plan, journal)
    return study


def told_to(study: Study, tell: Telling, replace: bool) -> tuple[list[Trial], Notes]:
    """Record results, all or none. Returns their trials and the remarks on them, and warns of nothing."""
    with study._lock, study._history.changing() as draft:
        teller = Teller(study._plan, draft, replace)
        told = [draft.trials[trial_id] for trial_id in tell(teller)]
    return _copies(told), teller.notes


def space_changed(study: Study, factors: Mapping[str, Factor]) -> list[str]:
    """Change factors, and return the remarks on that."""
    with study._lock, study._history.changing() as draft:
        return space_changes.record_change(study._plan, draft, factors)


def plan_of(study: Study) -> StudyPlan:
    return study._plan


def folder_of(study: Study) -> Path | None:
    """The folder that keeps a study, or None if it lives in memory."""
    return study._history.journal.folder


def headline_of(study: Study) -> str:
    """One line with the goal, the factors and the number of trials of each status."""
    plan = study._plan
    counts = Counter(trial.status for trial in study.trials)
    trials = ", ".join(f"{count} {status}" for status, count in counts.items()) or "no trials"
    goal = in_words(plan.goals) or f"{plan.goal} {plan.response}"
    return f"{goal} over {', '.join(plan.space.names)}; {trials}"


def _copy(trial: Trial) -> Trial:
    """Users may change the dicts that they get."""
    copies: dict[str, Any] = {name: dict(each) for name, each in vars(trial).items() if isinstance(each, dict)}
    return replace(trial, **copies)


def _copies(trials: Sequence[Trial]) -> list[Trial]:
    return [_copy(trial) for trial in trials]
