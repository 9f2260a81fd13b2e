"""Estimating parameters from readings of which some are intervals.

Once the stand-ins have settled, their likelihood has the same slope in the parameters as that of the intervals.
So settling them and fitting them in turn ends at the intervals' own optimum.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from onlinekrig.arrays import Bools, Floats
from onlinekrig.engines.rows import Rows
from onlinekrig.field.covariances import Nugget, is_free
from onlinekrig.field.transform import BoxCox
from onlinekrig.fitting import policy
from onlinekrig.fitting.calibration import Calibration
from onlinekrig.fitting.estimate import Parameters, estimate
from onlinekrig.fitting.exponent import fixed_transform, with_modest_sill
from onlinekrig.fitting.lattice import Lattice
from onlinekrig.fitting.problem import Problem, Scatter
from onlinekrig.fitting.scaling import TINY
from onlinekrig.stream.intervals import assumed, exponent, propagation, scores
from onlinekrig.stream.intervals.ends import ends_of
from onlinekrig.stream.intervals.kind import assuming
from onlinekrig.stream.intervals.stand_ins import StandIns, has_spread
from onlinekrig.stream.readings import Batch, Readings
from onlinekrig.stream.scoring import SCORE, with_noise
from onlinekrig.stream.state import State

Lattices: TypeAlias = tuple[Lattice | None, ...]

_MOST_ROUNDS = 10
_MOST_ROUNDS_OF_MANY = 5  # where the readings number more than _MANY
_MANY = 1000
_ROUNDS_BEFORE_CHOICE = 2  # the shape was chosen on guesses, so it is chosen again after these
_SWEEPS_PER_ROUND = 6
_SETTLED = 0.05  # a round that changes the log of no variance or scale by more than this is the last
_SETTLED_EXPONENT = 0.02
_FIRST_EXPONENT = 0.5
_NEVER_OUTGROWN = 2**62  # as the rows on which a shape was chosen, this keeps the shape
_MOST_SCORED = 20_000  # as many as a calibration learns from
# The noise's information is at least that of each row alone, and in dense data a few times that.
_INFORMATION_FACTOR = 2.0
_CAUTION = 1.5  # times the slope is the least information, so that a round cuts the noise to a third at most


def estimate_from(
    state: State,
    batch: Batch,
    previous: Parameters | None,
    plain: Callable[[Parameters | None], Parameters],
    threads: int | None,
) -> Parameters:
    """The parameters for a batch. `plain` estimates them from its readings at face value, given earlier ones."""
    floored = assumed.floors(state, batch)
    in_sight = assumed.lattices_in_sight(state, batch, floored)
    lattices = assumed.given_lattices(state)
    if previous is not None and previous.lattices:  # a step stays while the noise is small against it
        kept = zip(in_sight, previous.lattices, strict=True)
        lattices = _joined(lattices, _that_may_matter(previous, batch, tuple(old and new for new, old in kept)))
    if previous is not None and previous.floored != (floored if any(floored) else ()):
        previous = None  # it is on another scale
    fit = _Fit(state, batch, floored, threads)

    if any(floored) or any(lattices) or batch.censored[batch.measured[:, : batch.censored.shape[1]]].any():
        parameters, batch = fit.alternate(lattices, previous)
    else:
        parameters = plain(previous)
    new = tuple(None if used else each for each, used in zip(in_sight, lattices, strict=True))
    new = _that_may_matter(parameters, batch, new)
    if not any(new):
        return parameters
    fitted = propagation.settled(_holding_only(state, batch).with_engine(parameters))
    new = tuple(each if each and assumed.matters(fitted, response, each) else None for response, each in enumerate(new))
    return fit.alternate(_joined(lattices, new), None)[0] if any(new) else parameters


def _joined(first: Lattices, second: Lattices) -> Lattices:
    return tuple(one or other for one, other in zip(first, second, strict=True))


def _that_may_matter(parameters: Parameters, batch: Batch, lattices: Lattices) -> Lattices:
    return tuple(
        each if each and assumed.may_matter(parameters, batch, response, each) else None
        for response, each in enumerate(lattices)
    )


def _holding_only(state: State, batch: Batch) -> State:
    """A state without an engine that holds this batch, with every reading at its full weight."""
    batch = batch[batch.measured.any(axis=1)].without_doubts()
    return state.holding(Readings.of(batch, time=None, windowed=False), None)


@dataclass(frozen=True)
class _Fit:
    """The readings to fit, and what stays the same in every round."""

    state: State
    batch: Batch
    floored: tuple[bool, ...]
    threads: int | None

    def alternate(self, lattices: Lattices, previous: Parameters | None) -> tuple[Parameters, Batch]:
        """Settle and fit in turn. Also gives the batch with its last stand-ins."""
        state = _holding_only(self.state, self.batch)
        if previous is None or not previous.variance_known.all():
            state = _holding_only(state, replace(self.batch, stand_in=np.empty((len(self.batch), 0))))
            parameters, choice_round = self._first_guess(state, lattices), _ROUNDS_BEFORE_CHOICE
            previous = None
        else:
            parameters, choice_round = assuming(previous, self.floored, lattices), 0

        for number in range(_MOST_ROUNDS if len(self.batch) <= _MANY else _MOST_ROUNDS_OF_MANY):
            if not parameters.variance_known.any():
                return parameters, state.readings.all()
            state = propagation.settled(state.with_engine(parameters), _SWEEPS_PER_ROUND)
            before = parameters
            start = previous if number == choice_round else replace(before, chosen_on=_NEVER_OUTGROWN)
            state, parameters = self._fitted(state, start)
            if number != choice_round:
                parameters = replace(parameters, chosen_on=before.chosen_on)
            if number >= choice_round and _has_settled(before, parameters):
                break
        state = propagation.settled(state.with_engine(parameters), _SWEEPS_PER_ROUND)
        state = self._with_modest_sill(state)
        return _calibrated(state), state.readings.all()

    def _free_exponents(self) -> list[int]:
        """The responses whose exponent is estimated. That of a floor is, unless any number was given in its units."""
        setup, batch = self.state.setup, self.batch
        free = []
        for response, wanted in enumerate(setup.transform):
            own = batch.measured[:, response]
            has_no_unit = setup.covariance is None and is_free(setup.noise[response])
            has_no_unit &= bool((batch.channel[own, response] >= 0).all())
            is_open = wanted == "boxcox" or (wanted is None and self.floored[response] and has_no_unit)
            if is_open and (batch.y[own, response] > 0).any():
                free.append(response)
        return free

    def _first_transform(self) -> BoxCox | None:
        wanted = list(self.state.setup.transform)
        pivot = np.ones(len(wanted))
        for response, each in enumerate(wanted):
            if each == "boxcox" or response in self._free_exponents():
                y = self.batch.y[:, response]
                wanted[response] = _FIRST_EXPONENT
                pivot[response] = np.exp(np.log(y[y > 0]).mean()) if (y > 0).any() else 1.0
        transform = fixed_transform(tuple(wanted))
        return None if transform is None else replace(transform, pivot=pivot)

    def _first_guess(self, state: State, lattices: Lattices) -> Parameters:
        """A fit to stand-ins that know nothing of their neighbours."""
        known = np.ones(len(self.floored), bool)
        scale = Parameters(Nugget(1.0), np.zeros(len(known)), known, known, transform=self._first_transform())
        state = state.with_parameters(assuming(scale, self.floored, lattices))
        batch = state.readings.all()
        ends = ends_of(state, batch)
        rows = state.engine_rows(batch, doubted=False)[0]
        if ends is not None:
            guessed = StandIns.guessed(ends).applied(rows, np.zeros(len(rows)))
            # Equal readings show no variance, whatever depth is guessed for them.
            rows = guessed if state.problem(rows).varies.any() else rows
        return self._estimated(state, self._problem(state, rows), None)

    def _fitted(self, state: State, start: Parameters | None) -> tuple[State, Parameters]:
        """One fit to settled stand-ins, and the state with them on the scale of that fit."""
        batch = state.readings.all()
        scatter = noise_evidence(state, batch)
        for response in self._free_exponents() if batch.stand_in.shape[1] else ():
            state, batch, stretch = exponent.improved(state, batch, response)
            scatter.squares[response] *= stretch
        problem = replace(self._problem(state, state.engine_rows(batch, doubted=False)[0]), hidden=scatter)
        return state.holding(state.readings.replaced_by(batch), None), self._estimated(state, problem, start)

    def _with_modest_sill(self, state: State) -> State:
        """As for any fit under a transform, so that a log map stays near its readings."""
        fitted, batch = state.fitted_parameters, state.readings.all()
        if fitted.transform is None:
            return state
        rows = state.engine_rows(batch, doubted=False)[0]
        problem = replace(self._problem(state, rows), hidden=noise_evidence(state, batch))
        modest = with_modest_sill(state.setup.covariance, problem, fitted.transform, fitted)
        if modest is fitted:
            return state
        return propagation.settled(state.with_engine(_on_scale_of(fitted, modest)), _SWEEPS_PER_ROUND)

    def _problem(self, state: State, rows: Rows) -> Problem:
        problem = state.problem(rows)
        return replace(problem, threads=self.threads) if self.threads else problem

    def _estimated(self, state: State, problem: Problem, start: Parameters | None) -> Parameters:
        """A fit that keeps the scale and the assumptions of the state's parameters."""
        return _on_scale_of(state.fitted_parameters, estimate(state.setup.covariance, problem, start))


def _on_scale_of(scale: Parameters, found: Parameters) -> Parameters:
    return replace(found, transform=scale.transform, floored=scale.floored, lattices=scale.lattices)


def noise_evidence(state: State, batch: Batch) -> Scatter:
    """What held intervals say about the model's noise, as so many replicates with so much scatter.

    A stand-in's row has a given variance, so a fit does not see the noise in it. These replicates have
    the slope that the fit misses, and about its curvature.
    """
    variances = state.fitted_engine.prior.noise.variances
    ends = ends_of(state, batch)
    if ends is None:
        return Scatter(np.zeros(len(variances)), np.zeros(len(variances)))
    field = propagation.from_the_others(state, batch, ends.is_interval & (ends.rows.channel >= 0))
    noise = state.fitted_engine.prior.noise.of(ends.rows)
    known = has_spread(with_noise(field, noise))
    shift, extra = StandIns.of(batch)
    whole = (np.maximum(field.variance, 0) + noise + extra)[known]
    share = noise[known] / whole
    squared_scores = (ends.rows.y + shift - field.mean)[known] ** 2 / whole

    def by_channel(values: Floats) -> Floats:
        return np.asarray(np.bincount(ends.rows.channel[known], values, len(variances)), float)

    slope = by_channel(share * (squared_scores - 1))
    replicates = np.maximum(_INFORMATION_FACTOR * by_channel(share**2), _CAUTION * np.abs(slope))
    return Scatter(replicates, variances * (replicates + slope))


def _has_settled(before: Parameters, after: Parameters) -> bool:
    if before.values.keys() != after.values.keys():
        return False
    old, new = before.transform, after.transform
    if old is not None and new is not None and (np.abs(old.exponent - new.exponent) > _SETTLED_EXPONENT).any():
        return False
    sizes = [key for key in after.values if key.kind in ("variance", "deviation", "scale", "noise")]
    return all(abs(np.log(after.values[key] / before.values[key])) < _SETTLED for key in sizes)


def _calibrated(state: State) -> Parameters:
    """The parameters, with calibrations from the scores of the intervals. Their stand-ins' own are far too small."""
    parameters, batch = state.fitted_parameters, state.readings.all()
    ends = ends_of(state, batch)
    if ends is None:
        return parameters
    parameters = replace(parameters, level=policy.NORMAL_LEVEL)
    if state.calibrator is None:
        return parameters
    chosen = np.zeros(len(ends.rows), bool)
    chosen[np.random.default_rng(0).permutation(len(chosen))[:_MOST_SCORED]] = True
    field = propagation.from_the_others(state, batch, chosen & ends.rows.sites.plain)
    forecast = with_noise(field, state.fitted_engine.prior.noise.of(ends.rows))
    errors = scores.table_of(replace(state, calibrator=None), batch, ends, forecast)[SCORE]
    calibrations = list(parameters.calibrations)
    for response in np.unique(ends.rows.sites.response[ends.is_interval]).tolist():
        own = ends.rows.sites.response == response
        inflation = 1 + 2 * len(parameters.values) / max(_informative(forecast.variance, batch, own), 1)
        x, metric = ends.rows.sites.x[own], state.calibrator.metric
        calibration = Calibration.learn(x, field.mean[own], errors[own], metric, response, inflation)
        calibration = calibration.learnt_among(forecast.variance[own & np.isfinite(errors)])
        of_gaps = calibrations[response]
        if of_gaps.far > 1:  # what whole clusters showed still holds
            calibration = replace(
                calibration, near_variance=of_gaps.near_variance, far=of_gaps.far, shared=of_gaps.shared
            )
        calibrations[response] = calibration
    return replace(parameters, calibrations=tuple(calibrations))


def _informative(variance: Floats, batch: Batch, own: Bools) -> float:
    """How many ordinary readings these are worth to the parameters."""
    extra = StandIns.of(batch).extra[own]
    return float(np.sum(np.where(extra > 0, variance[own] / np.maximum(variance[own] + extra, TINY), 1.0)))
