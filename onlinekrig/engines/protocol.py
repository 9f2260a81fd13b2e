"""What every engine offers. Callers ask the engine, never its class.

A new engine is one class that meets `Engine`, one choice where a state builds its engine, and one
builder in tests/engines/test_protocol.py.

An engine holds *rows*: one for all readings of one functional on one noise channel. A *slot* is a
row's place in one version of one engine, and means nothing to any other.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Protocol, TypeAlias

from onlinekrig.arrays import Array, Floats, Ints
from onlinekrig.engines.prior import Estimates, Frame, Prior
from onlinekrig.engines.reach import Part, Probes, Reach
from onlinekrig.engines.rows import Rows
from onlinekrig.engines.trend import Trend
from onlinekrig.field.sites import Sites

MeansAt: TypeAlias = Callable[[Sites, Reach | None], tuple[Floats, Array]]
"""Gives the means (sets of values, targets) and the status (targets,). `Reach` is as in `Engine.predict`."""


class DriftFit(NamedTuple):
    """The drift's estimate over all rows, in variables that are measured from `centre`."""

    trend: Trend
    centre: Floats


class WeightProblem(NamedTuple):
    """What it takes to choose the weights of the k rows that one target rests on."""

    gram: Floats  # (k, k) the covariance of the rows, with their noise
    cross: Floats  # (k,) their covariance with the target
    variance: float  # the target's own
    y: Floats  # (k,) their values, less the known mean


class JointErrors(NamedTuple):
    """The errors of several targets together. Their cost is known before they are computed."""

    rows: Rows  # that they are conditioned on
    rows_to_factor: int  # how many of these `compute` has to factor first, at a cubic cost
    compute: Callable[[], tuple[Floats, Floats]]  # the covariance (m, m), and the variance (m,) that the rows explain


class Locality(Protocol):
    """Which rows the predictions of a map rest on.

    For each patch of nodes a map keeps a *record*, a few numbers that bound the rows that mattered.
    From it the engine tells later whether the patch is out of date, and which rows a worker needs.
    """

    @property
    def strata(self) -> list[int]:
        """The groups of rows that a record has one entry for."""

    @property
    def record_width(self) -> int:
        """How many numbers a record has."""

    @property
    def joins_patches(self) -> bool:
        """Whether adjacent patches are best predicted in one call. `Reach.of_points` then gives each its own reach."""

    def record(self, reach: Reach, strata: list[int]) -> list[float]:
        """The record of the predictions that filled `reach`. `strata` are those of the whole engine."""

    def fingerprints(self, records: Floats) -> Ints:
        """For each record, 64 bits that change when a row that matters to its patch does."""

    def signature(self) -> Any:
        """As JSON, all that predictions depend on besides the prior and the rows."""

    def distances(self, x: Floats, origin: Floats) -> Floats:
        """(n,) how far points lie from one point, for the purpose of sharing work between targets."""

    def part_around(self, probes: Probes | None) -> Part | None:
        """Rows that should do for a tile, or for no target at all if `probes` is None.

        None if the whole engine would serve better.
        """

    def part_reaching(self, records: Floats) -> Part | None:
        """A larger part, from the records of a try that fell short. None as in `part_around`."""

    def suffices(self, part: Part, records: Floats) -> bool:
        """Whether the predictions that a part gave, with these records, are those of the whole engine."""


class Engine(Protocol):
    """Conditions a prior on rows.

    An engine is immutable. A change returns a new one, and every earlier version keeps its answers.
    """

    # What it is.

    @property
    def name(self) -> str:
        """What users see: "exact" or "local". Nothing branches on it."""

    @property
    def uses_all_rows(self) -> bool:
        """Whether every target is solved against every row, so that it costs O(n²)."""

    @property
    def prior(self) -> Prior:
        """The covariance, drift and noise."""

    @property
    def frame(self) -> Frame:
        """Where coordinates and the drift's variables are measured from."""

    @property
    def jitter(self) -> float:
        """The share that was added to every row's variance to keep the matrix positive definite."""

    @property
    def neighbor_count(self) -> int | None:
        """How many nearest rows a target uses; None if it uses all."""

    def stored_plan(self) -> dict[str, Any] | None:
        """As JSON, what a model file needs to build this engine again from its rows; None if nothing."""

    # Its rows.

    def __len__(self) -> int:
        """How many rows it holds."""

    def live_rows(self) -> Rows:
        """All rows, in the order of their slots. O(n)."""

    def pooled_rows(self) -> Rows:
        """Rows that say all that the live ones do, and are fewer if the engine averages some. O(n log n)."""

    def find(self, rows: Rows) -> Ints:
        """For each of `rows`, the slot that holds its functional and channel, or -1."""

    def take(self, slots: Ints) -> Rows:
        """The rows in these slots."""

    def newest(self, count: int) -> Ints:
        """The slots of the `count` rows that were just appended."""

    def around(self, sites: Sites) -> Rows:
        """Some rows that include the nearest to each site."""

    # Changes.

    def append(self, rows: Rows, score: bool = True) -> tuple["Engine", Estimates]:
        """Add distinct rows that it does not hold yet.

        Also returns each row's forecast from the rows before it, with the row's noise in the variance.
        Without `score` the forecasts may be left out.
        """

    def remove(self, slots: Ints) -> "Engine":
        """Drop the rows in these distinct slots."""

    def with_prior(self, prior: Prior) -> "Engine":
        """Swap in a prior that says the same about the rows held, such as one with a further noise channel."""

    def with_part(self, part: Part) -> "Engine":
        """From an engine without rows, one that predicts from a part that `locality` cut. For reading only."""

    # Answers.

    def predict(
        self, sites: Sites, variance: bool = True, *, reach: Reach | None = None, threads: int = 1
    ) -> Estimates:
        """The mean, variance and status of some functionals of the field.

        Without `variance` the variances may be NaN. A map passes `reach`: the engine then notes there
        what the targets rest on, and may count on near targets following each other. It may use up
        to `threads` threads of its own.
        """

    def screen(self, sites: Sites) -> Estimates:
        """A prediction that is as quick, and as sharp, as the forecasts of `append`."""

    def leave_out(self, readings: Rows, owner: Ints) -> Estimates:
        """The field at each held reading, given all but the readings with the same `owner`.

        `readings` are unpooled. Owners are numbered from 0, and have at most one reading of each response.
        """

    def drift_fit(self) -> DriftFit:
        """The generalized least-squares estimate of the drift over all rows."""

    def means_for(self, values: Floats) -> MeansAt:
        """Kriging of other data: each row of `values` (m, n) takes the place of the values of `live_rows`.

        The known mean is taken as zero.
        """

    def joint_errors(self, sites: Sites) -> JointErrors:
        """How the errors of these targets covary, given all rows that any of them rests on."""

    def weight_problems(self, sites: Sites, reach: Reach | None = None) -> Iterator[WeightProblem]:
        """For each target in turn, its system of equations, for predictors that choose their own weights."""

    def locality(self) -> Locality:
        """What a map needs to know of this engine."""
