"""The engine of neighbors="auto" for many rows: a neighbour index, and a summary of all that it holds."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from onlinekrig.arrays import Array, Floats, Ints
from onlinekrig.engines.compiled import search
from onlinekrig.engines.exact import ExactEngine
from onlinekrig.engines.local import LocalEngine
from onlinekrig.engines.prior import Estimates, Frame, Prior
from onlinekrig.engines.protocol import DriftFit, JointErrors, Locality, MeansAt, WeightProblem
from onlinekrig.engines.reach import Part, Reach
from onlinekrig.engines.rows import Rows
from onlinekrig.engines.summaries.blur import exact_periods
from onlinekrig.engines.summaries.knots import Knots
from onlinekrig.engines.summaries.patches import Patches
from onlinekrig.engines.summaries.probed import ProbedPatches
from onlinekrig.engines.summaries.summary import FEW_AXES, BeyondPartError, Summary, covarying_axes
from onlinekrig.field.sites import Sites
from onlinekrig.status import Status


@dataclass(frozen=True)
class SummarizedEngine:
    """Nearly the exact answer at any size. Adding or removing a row costs O(log² n), amortized.

    `Engine` describes the methods. The forecasts of new rows come from their neighbours alone, which
    is many times faster: their variance is that of the neighbours too, so their scores stay honest.
    """

    name: ClassVar[str] = "local"
    uses_all_rows: ClassVar[bool] = False
    jitter: ClassVar[float] = 0.0  # it is chosen for each system instead, and flagged in the status

    summary: Summary

    @classmethod
    def of(cls, near: LocalEngine, stored_plan: Mapping[str, Any] | None = None) -> "SummarizedEngine":
        """Summarize the rows of an index that has just been built. `stored_plan` is an earlier engine's."""
        if not wants_knots(near.prior):
            return cls(Patches.build(near))
        if stored_plan is not None and "knots" in stored_plan:
            return cls(Knots.restore(near, stored_plan["knots"]))
        return cls(Knots.build(near))

    @property
    def near(self) -> LocalEngine:
        return self.summary.near

    @property
    def prior(self) -> Prior:
        return self.near.prior

    @property
    def frame(self) -> Frame:
        return self.near.frame

    @property
    def neighbor_count(self) -> int | None:
        return self.near.neighbor_count

    def stored_plan(self) -> dict[str, Any] | None:
        return (self.near.stored_plan() or {}) | self.summary.stored()

    def __len__(self) -> int:
        return len(self.near)

    def live_rows(self) -> Rows:
        return self.near.live_rows()

    def pooled_rows(self) -> Rows:
        return self.summary.pooled_rows()

    def find(self, rows: Rows) -> Ints:
        return self.near.find(rows)

    def take(self, slots: Ints) -> Rows:
        return self.near.take(slots)

    def newest(self, count: int) -> Ints:
        return self.near.newest(count)

    def around(self, sites: Sites) -> Rows:
        return self.near.around(sites)

    def append(self, rows: Rows, score: bool = True) -> tuple["SummarizedEngine", Estimates]:
        near, forecast = self.near.append(rows, score)
        return SummarizedEngine(self.summary.after_append(near)), forecast

    def remove(self, slots: Ints) -> "SummarizedEngine":
        if not len(slots):
            return self
        return SummarizedEngine(self.summary.after_remove(self.near.remove(slots), slots))

    def with_prior(self, prior: Prior) -> "SummarizedEngine":
        return SummarizedEngine(self.summary.with_index(self.near.with_prior(prior)))

    def with_part(self, part: Part) -> "SummarizedEngine":
        return SummarizedEngine(self.summary.with_part(part))

    def predict(
        self, sites: Sites, variance: bool = True, *, reach: Reach | None = None, threads: int = 1
    ) -> Estimates:
        if not len(self) or not len(sites):
            return self.near.predict(sites)
        if reach is None:
            return self.summary.predict(sites, variance, threads)
        try:
            found = self.summary.predict(sites, True, threads)
        except BeyondPartError:
            reach.note_unlimited()
            return Estimates(np.zeros(len(sites)), np.zeros(len(sites)), np.full(len(sites), Status.EMPTY, np.uint8))
        places = self.near.places_of(sites)
        reach.note_box(search.bounds(places))
        reach.note_distance(0, 0.0)
        reach.note_answers(sites, places, found)
        return found

    def screen(self, sites: Sites) -> Estimates:
        return self.near.screen(sites)

    def leave_out(self, readings: Rows, owner: Ints) -> Estimates:
        return self.summary.leave_out(readings, owner)

    def drift_fit(self) -> DriftFit:
        return self.summary.drift_fit() if len(self) else self.near.drift_fit()

    def means_for(self, values: Floats) -> MeansAt:
        if not len(self):
            return self.near.means_for(values)
        means = self.summary.means_for(values)

        def means_at(sites: Sites, reach: Reach | None) -> tuple[Floats, Array]:
            if reach is not None:  # probes would not tell how far each set of values has moved
                reach.note_unlimited()
            return means(sites)

        return means_at

    def joint_errors(self, sites: Sites) -> JointErrors:
        rows = self.summary.rows_for(sites) if len(self) else self.live_rows()
        return JointErrors(
            rows, rows_to_factor=len(rows), compute=lambda: ExactEngine.build(self.prior, rows).error_covariance(sites)
        )

    def weight_problems(self, sites: Sites, reach: Reach | None = None) -> Iterator[WeightProblem]:
        if reach is not None:
            reach.note_unlimited()
        return self.near.weight_problems(sites)

    def locality(self) -> Locality:
        return ProbedPatches(self.summary)


def wants_knots(prior: Prior) -> bool:
    """With many axes, and where far readings tell as much as near ones but cannot be pooled with them.

    That is so with a cycle that does not repeat exactly, and in a sum of terms on different axes.
    """
    kernel = prior.kernel
    axes = covarying_axes(kernel)
    if axes > FEW_AXES or kernel.intrinsic:
        return axes > FEW_AXES
    cyclic = {element.factors[0] for element in kernel.elements if element.period is not None}
    if cyclic - exact_periods(prior).keys():
        return True
    return all(covarying_axes(kernel, summand.elements) < axes for summand in kernel.summands)
