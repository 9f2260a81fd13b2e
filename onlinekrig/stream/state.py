"""One immutable state of a model. Every change is a function from one state to the next."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from onlinekrig.arrays import Bools, Ints
from onlinekrig.engines.prior import Prior
from onlinekrig.engines.protocol import Engine
from onlinekrig.engines.rows import Noise, Rows
from onlinekrig.errors import InputError
from onlinekrig.field.covariances import Gaussian
from onlinekrig.field.drift import Drift
from onlinekrig.field.kernel import Kernel
from onlinekrig.field.metric import Metric
from onlinekrig.field.space import Space
from onlinekrig.fitting.calibration import Calibrator
from onlinekrig.fitting.estimate import Parameters
from onlinekrig.fitting.policy import Watch
from onlinekrig.fitting.problem import Problem
from onlinekrig.fitting.template import Template
from onlinekrig.stream import engine_choice, pooling
from onlinekrig.stream.channels import Channels
from onlinekrig.stream.observations.kind import Memory, ReadingKind
from onlinekrig.stream.readings import Batch, Readings
from onlinekrig.stream.screening import verdicts
from onlinekrig.stream.sensor_ids import SensorNames
from onlinekrig.stream.set_aside import Aside
from onlinekrig.stream.setup import Setup
from onlinekrig.stream.timeline import Clock


@dataclass(frozen=True, slots=True)
class State:
    """All that a model knows at one version."""

    setup: Setup
    space: Space
    readings: Readings
    aside: Aside
    channels: Channels
    estimated: bool  # whether any parameter is estimated, rather than given
    parameters: Parameters | None = None
    engine: Engine | None = None  # there is one whenever there are parameters and the space is settled
    watch: Watch = field(default_factory=Watch)
    version: int = 0
    next_id: int = 0
    skipped: int = 0  # rows that came with no measured response
    calibrator: Calibrator | None = None
    sensor_names: SensorNames = field(default_factory=SensorNames)
    clock: Clock = field(default_factory=Clock)
    memory: Memory = field(default_factory=dict)  # what the kinds of reading keep between batches
    # A cache for what is computed from this state alone. A changed state starts with an empty one.
    derived: dict[str, Any] = field(default_factory=dict, init=False, compare=False, repr=False)

    @classmethod
    def declare(
        cls, factors: Any, responses: Any, *, lonlat: Any, time: Any, timezone: Any, categories: Any, **settings: Any
    ) -> "State":
        """The state of a model with no observations, from all the arguments of `Model`."""
        setup = Setup.check(responses, **settings)
        return cls.new(setup, Space.declare(factors, lonlat, time, timezone, categories))

    @classmethod
    def new(cls, setup: Setup, space: Space) -> "State":
        """The state with no observations. It has parameters at once if all of them are given."""
        if setup.sensor in space.names:
            raise InputError(f"sensor names a column of its own, but {setup.sensor!r} is a factor")
        nothing = Batch.empty(len(space.names), len(setup.responses))
        readings = Readings.of(nothing, space.time_index, windowed=setup.window is not None)
        aside = Aside(nothing, why=np.empty(0, np.int64))
        state = cls(setup=setup, space=space, readings=readings, aside=aside, channels=Channels(), estimated=True)
        trial = state.trial_prior()
        if setup.has_unknowns:
            return state
        known = np.ones(len(setup.responses), bool)
        parameters = Parameters(
            covariance=trial.kernel.covariance, noise=trial.noise.variances, variance_known=known, noise_known=known
        )
        for kind in setup.kinds:
            parameters = kind.add_given(parameters)
        return replace(state, estimated=False, parameters=parameters)

    @property
    def kinds(self) -> tuple[ReadingKind, ...]:
        """The kinds of reading that this model knows."""
        return self.setup.kinds

    @property
    def fitted_engine(self) -> Engine:
        """The engine of a state that is known to have one."""
        assert self.engine is not None
        return self.engine

    @property
    def fitted_parameters(self) -> Parameters:
        """The parameters of a state that is known to have them."""
        assert self.parameters is not None
        return self.parameters

    def holding(self, readings: Readings, engine: Engine | None) -> "State":
        """This state with other readings and another engine.

        It is spelt out because `replace` costs three times as much, which counts for single rows.
        """
        return State(
            setup=self.setup,
            space=self.space,
            readings=readings,
            channels=self.channels,
            estimated=self.estimated,
            parameters=self.parameters,
            engine=engine,
            watch=self.watch,
            version=self.version,
            next_id=self.next_id,
            skipped=self.skipped,
            calibrator=self.calibrator,
            sensor_names=self.sensor_names,
            memory=self.memory,
            aside=self.aside,
            clock=self.clock,
        )

    def with_memory(self, memory: Memory) -> "State":
        """This state with another memory, in place of the whole of the old one."""
        return replace(self, memory=memory)

    def with_engine(self, parameters: Parameters, stored_plan: Mapping[str, Any] | None = None) -> "State":
        """This state with these parameters, and an engine built afresh from the readings.

        `stored_plan` is an earlier engine's, from a model file. Without it the engine is chosen anew.
        """
        prior = self.prior(parameters)
        rows, _ = replace(self, parameters=parameters).rows().pooled()
        prior.check(rows.sites)
        engine = engine_choice.for_rows(self.setup, self.space, prior, rows, stored_plan, parameters.compass)
        calibrator = Calibrator(parameters.calibrations, Metric.of(prior.kernel)) if parameters.calibrations else None
        return replace(self, parameters=parameters, engine=engine, calibrator=calibrator)

    def with_parameters(self, parameters: Parameters) -> "State":
        """This state with these parameters and no engine, which is enough to make rows."""
        return replace(self, parameters=parameters, engine=None, calibrator=None)

    def settled(self) -> "State":
        """This state with the rows that stand in for intervals brought up to date; itself if they are."""
        state = self
        if self.engine is not None:
            for kind in self.kinds:
                state = kind.settle(state)
        return state

    # From readings to rows

    def measured_rows(self, batch: Batch) -> tuple[Rows, Ints]:
        """A row for each measured value, in the response's own units, and its observation's position in the batch."""
        rows, owner = batch.readings()
        for kind in self.kinds:
            rows = kind.to_rows(batch, rows)
        return rows, owner

    def on_engine_scale(self, rows: Rows) -> Rows:
        """Rows in the responses' own units, on the scale on which the field is Gaussian."""
        for kind in self.kinds:
            rows = kind.to_engine_scale(self.fitted_parameters, rows)
        return rows

    def engine_rows(self, batch: Batch, doubted: bool = True) -> tuple[Rows, Ints]:
        """`measured_rows` on the engine's scale, and unless `doubted` is false, weighted as the engine holds them.

        A state without parameters knows neither the scale nor the weights, and leaves the rows as they are.
        """
        rows, owner = self.measured_rows(batch)
        if self.parameters is None:
            return rows, owner
        rows = self.on_engine_scale(rows)
        if batch.stand_in.shape[1]:
            for kind in self.kinds:
                rows = kind.stand_in(self, batch, rows)
        if doubted:
            for kind in self.kinds:
                rows = kind.weigh(self, batch, rows)
            if verdicts.any_unused(self.memory):
                is_unused = verdicts.are_unused(self.memory, batch)[batch.measured]
                rows = replace(rows, count=np.where(is_unused, 0, rows.count))
        for kind in self.kinds:
            rows = kind.to_pools(self.parameters, rows)
        return rows, owner

    def rows(self, doubted: bool = True) -> Rows:
        """`engine_rows` of every held reading, unpooled. With `doubted` the unused ones are left out. O(n)."""
        return pooling.used(self.engine_rows(self.readings.all(), doubted)[0])

    def for_fitting(self, batch: Batch) -> Batch:
        """The batch with NaN for each value that must not influence the parameters."""
        for kind in self.kinds:
            batch = kind.for_fitting(batch)
        return batch

    def rows_for_fitting(self, batch: Batch | None = None) -> Rows:
        """The readings that parameters are estimated from, on the engine's scale; by default among all held."""
        batch = self.readings.all() if batch is None else batch
        rows, _ = self.engine_rows(self.for_fitting(batch), doubted=False)
        compass = self.parameters.compass if self.parameters else None
        if compass is None:
            return rows
        return Rows.of(rows.sites, compass.sines(rows.sites.response, rows.y), rows.weight, rows.channel)

    def outliers(self, batch: Batch) -> Bools:
        """For each measured value of held observations, whether some kind of reading takes it for a fault."""
        found = np.zeros(np.count_nonzero(batch.measured), bool)
        for kind in self.kinds:
            found |= kind.outliers(batch)
        return found

    def outlier_ids(self) -> Ints:
        """The ids of the held observations that have an outlier, rising. O(n)."""
        batch = self.readings.all()
        _, owner = batch.readings()
        return np.unique(batch.id[owner[self.outliers(batch)]])

    # Priors, and what estimates them

    def noise(self, parameters: Parameters) -> Noise:
        """The noise of every channel under these parameters."""
        # A channel newer than the fit borrows another's variance, until the refit that it calls for.
        variances = np.resize(parameters.noise, len(self.channels.noise(self.setup)))
        return Noise(variances, self.channels.batches)

    def prior(self, parameters: Parameters) -> Prior:
        kernel = Kernel(parameters.covariance, self.space, len(self.setup.responses))
        return Prior(kernel, Drift.build(self.setup.drift, kernel), self.noise(parameters), self.setup.mean)

    def problem(self, readings: Rows | None = None) -> Problem:
        """The task of estimating parameters from these rows, or by default from all that are held."""
        setup = self.setup
        return Problem(
            space=self.space,
            responses=setup.responses,
            drift=setup.drift,
            mean=setup.mean,
            noise=self.channels.noise(setup),
            batches=self.channels.batches,
            readings=self.rows(doubted=False) if readings is None else readings,
            criterion=setup.criterion,
            threads=cores(),
            trusts_ties=False,
            slopes=tuple(bound.slope for bound in setup.bounds if bound.slope),
        )

    def trial_prior(self) -> Prior:
        """The smoothest prior that a fit could give. Building it refuses a covariance that does not suit the model."""
        no_rows, _ = self.readings.take(np.empty(0, int)).readings()
        problem = self.problem(no_rows)
        form = self.setup.covariance or Gaussian()
        template = Template(form, problem)
        is_smoothness = [unknown.key.kind == "shape" for unknown in template.unknowns]
        covariance, noise = template.build(np.where(is_smoothness, template.high, template.start))
        if self.setup.criterion == "ml" and any(term.is_intrinsic for term in form.leaves()):
            raise InputError("an intrinsic covariance has no likelihood for 'ml'; use 'reml' or 'loo'")
        prior = problem.prior(covariance, noise)
        if self.setup.method == "nonnegative" and len(prior.drift) > 1:
            raise InputError("non-negative weights cannot reproduce the drift that this covariance needs")
        for bound in self.setup.bounds:
            if bound.slope is not None:
                orders = np.zeros((1, len(self.space.names)))
                orders[0, self.space.index(bound.slope)] = 1
                prior.kernel.check_differentiable(orders)
        return prior


def cores() -> int:
    """How many cores this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
