"""Trials, and what a study concludes from them."""

from collections.abc import Iterable
from dataclasses import dataclass, field

from onlinekrig.design.settings.space import Params

MAX_TRIALS = 5000
STATUSES = ("done", "failed", "pending", "expired", "withdrawn", "aside")  # in the order of reports
FINISHED = ("done", "failed")
WAITING = ("pending", "expired")


@dataclass(frozen=True)
class Trial:
    """One run of a study's experiment, as it stood when the study returned it.

    A study makes its trials. They do not change when a result is told: `Study.tell` returns the new one.

    Attributes
    ----------
    id : int
        Its place in `Study.trials`, counted from 0.
    params : dict
        The value of each factor by name, in the user's units.
    status : {"pending", "expired", "done", "failed", "withdrawn", "aside"}
        An expired trial has been pending for longer than the study's `expire_after`. It can still be told.
        A result is set aside if the model has no place for its params, such as a level that the study lacks.
    value : float or None
        The measured response, once the trial is done.
    values : dict of str to float
        Every measured response by name, including those of the `limits`. One that was not measured is absent.
    reason : str
        Why the trial failed, or was withdrawn or set aside.
    asked_at : float or None
        When it was asked for, in seconds since 1970. None for a result that was told without being asked for.
    key : str or None
        The `key` of the call to `Study.ask` that made it.
    std : dict of str to float
        The error bar of each response that was told with one, as a standard deviation.
    censored : dict of str to int
        -1 for each response that was told as "<0.5", and 1 for one like ">200". `values` holds the bound.
    earlier_id : str or None
        The id that the result had in a table of earlier data.
    replicate_of : int or None
        If it was asked for as an exact copy of an earlier trial, the id of the first one with these params.

    Examples
    --------
    >>> import onlinekrig as ok
    >>> study = ok.Study({"heat": (20.0, 80.0)})
    >>> study.tell({"heat": 50}, 71.2)
    Trial(id=0, params={'heat': 50.0}, status='done', value=71.2)
    """

    id: int
    params: Params
    status: str = "pending"
    value: float | None = None
    values: dict[str, float] = field(default_factory=dict, repr=False)
    reason: str = field(default="", repr=False)
    asked_at: float | None = field(default=None, repr=False)
    key: str | None = field(default=None, repr=False)
    std: dict[str, float] = field(default_factory=dict, repr=False)
    censored: dict[str, int] = field(default_factory=dict, repr=False)
    earlier_id: str | None = field(default=None, repr=False)
    replicate_of: int | None = field(default=None, repr=False)


@dataclass(frozen=True)
class Best:
    """The trial that a study believes to be best, as `Study.best` gives it, or a member of `Study.front`.

    Attributes
    ----------
    id : int
        The trial's id.
    params : dict
        The value of each factor by name.
    value : float
        The response that was measured in this trial.
    mean : float
        The response that the model expects there. It equals `value` if `noise` is 0, and until three
        results differ.
    std : float
        The standard deviation of `mean`, in the response's units. Until three results differ it is that
        of the given noise, or NaN if the noise is to be estimated.
    chance : float
        The probability that the trial truly keeps the `limits`. It is below 0.99 only if no trial's is that high,
        and NaN while too few readings show the noise of a limit, so that they are believed.
    values : dict of str to float
        Every measured response by name. With several goals, `value`, `mean` and `std` are those of the first.
    means, stds : dict of str to float
        The `mean` and `std` of each goal by name.
    """

    id: int
    params: Params
    value: float
    mean: float
    std: float
    chance: float = field(default=1.0, repr=False)
    values: dict[str, float] = field(default_factory=dict, repr=False)
    means: dict[str, float] = field(default_factory=dict, repr=False)
    stds: dict[str, float] = field(default_factory=dict, repr=False)


@dataclass(frozen=True)
class Recommendation:
    """The settings that a study recommends for a context, as `Study.best_for` gives them.

    Attributes
    ----------
    params : dict
        The value of each factor by name, the fixed ones included.
    id : int or None
        The trial that has these settings. None if they were never run, so that only the model speaks for them.
    value : float or None
        The response that was measured in that trial.
    mean, std : float
        The response that is expected there, and the standard deviation of that, as in `Study.best`.
    chance : float
        The probability that these settings keep the `limits`, as in `Study.best`.
    """

    params: Params
    id: int | None
    value: float | None
    mean: float
    std: float
    chance: float = field(default=1.0, repr=False)


@dataclass(frozen=True)
class Outlook:
    """Whether more runs will pay, as `Study.outlook` gives it.

    Attributes
    ----------
    converged : bool
        True when more runs are unlikely to pay.
    remaining : float
        What is left to gain, or NaN while there are too few results. For "minimize" and "maximize" it is
        the improvement expected of one more run, and for "explore" and "max_variance" the root mean
        variance over the space, both in the response's units. For a `Contour` it is the share of the space
        that is expected on the wrong side of the level, or with distributions half the width of the interval of
        the probability of failure. For a `Target` it is how much nearer one more run is
        expected to come, and for several goals what it adds to the front, as a share of the box that that spans.
    text : str
        The same in words.
    """

    converged: bool
    remaining: float
    text: str


def with_status(trials: Iterable[Trial], *statuses: str) -> list[Trial]:
    """The trials that have one of these statuses, in their order."""
    return [trial for trial in trials if trial.status in statuses]
