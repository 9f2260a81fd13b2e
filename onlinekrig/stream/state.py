"""One immutable state of a model. Every change is a function from one state to the next."""

import os
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from onlinekrig.arrays import Ints
from onlinekrig.engines.exact import ExactEngine
from onlinekrig.engines.local import LocalEngine
from onlinekrig.engines.neighborhood import Neighborhood, Plan
from onlinekrig.engines.prior import Prior
from onlinekrig.engines.rows import CORRELATED, GIVEN, Noise, Rows
from onlinekrig.errors import InputError
from onlinekrig.field.covariances import Gaussian, has_unknowns, is_free
from onlinekrig.field.drift import Drift
from onlinekrig.field.kernel import Kernel
from onlinekrig.field.metric import Metric
from onlinekrig.field.space import Space
from onlinekrig.fitting.calibration import Calibrator
from onlinekrig.fitting.estimate import Parameters
from onlinekrig.fitting.exponent import fixed_transform
from onlinekrig.fitting.policy import Watch
from onlinekrig.fitting.problem import Problem
from onlinekrig.fitting.template import Template
from onlinekrig.stream.intake import Channels
from onlinekrig.stream.pooling import Engine
from onlinekrig.stream.readings import Batch, Readings
from onlinekrig.stream.setup import Setup

AUTO_EXACT_ROWS = 2000  # distinct observations up to which "auto" is exact


@dataclass(frozen=True, slots=True)
class State:
    setup: Setup
    space: Space
    readings: Readings
    channels: Channels
    estimated: bool  # whether anything is left to estimate
    parameters: Parameters | None = None
    engine: Engine | None = None  # there is one whenever there are parameters and the space is settled
    watch: Watch = Watch()  # noqa: RUF009 (it is immutable)
    version: int = 0
    next_id: int = 0
    skipped: int = 0
    calibrator: Calibrator | None = None
    derived: dict[str, Any] = field(default_factory=dict, init=False, compare=False, repr=False)  # a cache

    @property
    def fitted_engine(self) -> Engine:
        assert self.engine is not None
        return self.engine

    @property
    def fitted_parameters(self) -> Parameters:
        assert self.parameters is not None
        return self.parameters

    @classmethod
    def declare(
        cls,
        factors: Any,
        responses: Any,
        *,
        lonlat: Any,
        time: Any,
        timezone: Any,
        categories: Any,
        transform: Any,
        robust: Any,
        bounds: Any,
        method: Any,
        **settings: Any,
    ) -> "State":
        """The state of a model with no observations, from all the arguments of `Model`."""
        setup = Setup.check(responses, **settings).beyond_gaussian(transform, robust, bounds, method)
        return cls.new(setup, Space.declare(factors, lonlat, time, timezone, categories))

    @classmethod
    def new(cls, setup: Setup, space: Space) -> "State":
        readings = Readings.of(
            Batch.empty(len(space.names), len(setup.responses)), space.time_index, setup.window is not None
        )
        state = cls(setup, space, readings, Channels(), True)
        trial = state.trial_prior()
        if (
            setup.covariance is None
            or has_unknowns(setup.covariance)
            or any(map(is_free, setup.noise))
            or "boxcox" in setup.transform
        ):
            return state
        known = np.ones(len(setup.responses), bool)
        return replace(
            state,
            estimated=False,
            parameters=Parameters(
                trial.kernel.covariance, trial.noise.variances, known, known, transform=fixed_transform(setup.transform)
            ),
        )

    def holding(self, readings: Readings, engine: Engine | None) -> "State":
        """As `replace` would give, at a third of the cost, which counts for single rows."""
        return State(
            self.setup,
            self.space,
            readings,
            self.channels,
            self.estimated,
            self.parameters,
            engine,
            self.watch,
            self.version,
            self.next_id,
            self.skipped,
            self.calibrator,
        )

    def trial_prior(self) -> Prior:
        """The given covariance with any values for its unknowns, to check it against the factors."""
        problem = self.problem(self.readings.take(np.empty(0, int)).readings()[0])
        form = self.setup.covariance or Gaussian()
        template = Template(form, problem)
        smoothest = [u.key.kind == "shape" for u in template.unknowns]
        covariance, noise = template.build(np.where(smoothest, template.high, template.start))
        if self.setup.criterion == "ml" and any(leaf.family == "power" for leaf in form.leaves()):
            raise InputError("an intrinsic covariance has no likelihood for 'ml'; use 'reml' or 'loo'")
        prior = problem.prior(covariance, noise)
        if self.setup.method == "nonnegative" and len(prior.drift) > 1:
            raise InputError("non-negative weights cannot reproduce the drift that this covariance needs")
        for bound in self.setup.bounds:
            if bound.slope is not None:
                prior.kernel.check_differentiable(np.eye(len(self.space.names))[[self.space.index(bound.slope)]])
        return prior

    def problem(self, readings: Rows | None = None) -> Problem:
        setup = self.setup
        return Problem(
            self.space,
            setup.responses,
            setup.drift,
            setup.mean,
            self.channels.noise(setup),
            self.channels.batches,
            self.rows(doubted=False) if readings is None else readings,
            setup.criterion,
            cores(),
            tuple(bound.slope for bound in setup.bounds if bound.slope),
        )

    def rows(self, doubted: bool = True) -> Rows:
        """Every held reading, unpooled. O(n)."""
        return self.engine_rows(self.readings.all(), doubted)[0]

    def engine_rows(self, batch: Batch, doubted: bool = True) -> tuple[Rows, Ints]:
        """`Batch.readings` on the engine's scale, and with the extra noise of doubted readings."""
        (rows, owner), parameters = batch.readings(), self.parameters
        if parameters is not None and parameters.transform is not None:
            rows = replace(rows, y=parameters.transform[rows.sites.response](rows.y))
        if parameters is not None and doubted and batch.doubt.shape[1]:
            extra = batch.doubt[:, : batch.y.shape[1]][~np.isnan(batch.y)]
            raised = (extra > 0) & (rows.channel > CORRELATED)
            total = np.where(raised, self._noise(parameters).of(rows) + extra, 1.0)
            rows = Rows.of(
                rows.sites, rows.y, np.where(raised, 1 / total, rows.weight), np.where(raised, GIVEN, rows.channel)
            )
        return rows, owner

    def outlier_ids(self) -> Ints:
        """The ids of the held observations with a reading that is set aside as wild, rising. O(n)."""
        from onlinekrig.stream.observations import robust

        batch = self.readings.all()
        return np.unique(batch.id[batch.readings()[1][robust.outliers(batch)]])

    def rows_for_fitting(self) -> Rows:
        """The held readings that parameters are estimated from, on the engine's scale. O(n)."""
        from onlinekrig.stream.observations import robust

        batch = self.readings.all()
        return self.engine_rows(robust.without_outliers(batch) if self.setup.robust else batch, doubted=False)[0]

    def _noise(self, parameters: Parameters) -> Noise:
        # A channel newer than the fit has no variance yet; the refit that it calls for will come.
        return Noise(np.resize(parameters.noise, len(self.channels.noise(self.setup))), self.channels.batches)

    def prior(self, parameters: Parameters) -> Prior:
        kernel = Kernel(parameters.covariance, self.space, len(self.setup.responses))
        return Prior(kernel, Drift.build(self.setup.drift, kernel), self._noise(parameters), self.setup.mean)

    def with_engine(self, parameters: Parameters, plan: Plan | None = None) -> "State":
        """These parameters, and an engine built afresh from the readings."""
        prior, rows = self.prior(parameters), replace(self, parameters=parameters).rows().pooled()[0]
        prior.check(rows.sites)
        engine = self.engine_for(prior, rows, len(rows)) if plan is None else LocalEngine.build(prior, rows, plan)
        calibrator = Calibrator(parameters.calibrations, Metric.of(prior.kernel)) if parameters.calibrations else None
        return replace(self, parameters=parameters, engine=engine, calibrator=calibrator)

    def wants_exact(self, rows: int) -> bool:
        # With many factors no neighbourhood is as good, and a large one is not much cheaper.
        most = AUTO_EXACT_ROWS if len(self.space.axes) <= 3 else AUTO_EXACT_ROWS * 5 // 2
        return (
            self.setup.neighbors is None
            or self.setup.needs_all_rows
            or (self.setup.neighbors == "auto" and rows <= most)
        )

    def engine_for(self, prior: Prior, rows: Rows, expected: int, coming: Any = None) -> Engine:
        """The kind of engine that suits `expected` rows. `coming` are places about to be added."""
        if self.wants_exact(expected):
            return ExactEngine.build(prior, rows)
        if isinstance(self.setup.neighbors, Neighborhood):
            return LocalEngine.build(prior, rows, Plan.given(self.setup.neighbors, self.space))
        x = rows.sites.x if coming is None else np.concatenate([rows.sites.x, coming])
        return LocalEngine.build(prior, rows, Plan.automatic(self.space, x))


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
