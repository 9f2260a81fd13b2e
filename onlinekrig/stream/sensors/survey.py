"""Offsets without a time factor, where each instrument, line or batch reads the field at places of its own.

They are random effects: the readings' covariance gains a constant among those of one sensor. Its
size is chosen by restricted maximum likelihood, and the offsets are the best linear predictions.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import LinAlgError, cho_factor, cho_solve, null_space

from onlinekrig.arrays import Floats, Ints
from onlinekrig.engines.forest import compact_order
from onlinekrig.engines.prior import Prior
from onlinekrig.engines.rows import Rows
from onlinekrig.field.angles import RADIUS
from onlinekrig.field.metric import Metric
from onlinekrig.fitting.cluster_errors import fit_levels
from onlinekrig.fitting.estimate import Parameters
from onlinekrig.stream.observations.kind import StateView, is_angle
from onlinekrig.stream.readings import Batch
from onlinekrig.stream.sensors.inspection import Findings, Inspection
from onlinekrig.stream.sensors.roster import MUTE, Roster
from onlinekrig.stream.sensors.tracks import Scale, Tracks, tracks_key

_BLOCK = 500  # near readings that are solved together; different blocks count as independent
_MOST_SENSORS = 2000  # beyond this the sensors' own matrix is too large, and no offsets are estimated
_RATIOS = 10.0 ** np.arange(-3, 6.1, 0.25)  # of the offsets' variance to that of a typical estimate
_NEEDED_GAIN = 2.0  # in log likelihood, for there to be any offsets
_STANDS_OUT = 4.0  # standard deviations
_FEWEST_PER_SENSOR = 3  # readings on average, for a fit to tell offsets from noise
_JITTER = 1e-9
_NORMAL_MEDIAN = 0.6745  # of |z|


def inspect(state: StateView, roster: Roster) -> Inspection:
    """Estimate every sensor's offset from all held point values."""
    inspection = Inspection(memory=dict(Scale.to_remember(state)))
    sensors = len(state.sensor_names)
    if not 1 < sensors <= _MOST_SENSORS:
        return inspection
    batch = state.readings.all()
    batch = batch[~batch.parts.any(axis=(1, 2)) & ((batch.sensor < 0) | (roster.verdict[batch.sensor] != MUTE))]
    for kind in state.kinds:
        batch = kind.for_fitting(batch)
    rows, owner = batch.readings()
    for kind in state.kinds:
        rows = kind.to_engine_scale(state.fitted_parameters, rows)
    for kind in state.kinds:
        rows = kind.stand_in(state, batch, rows)

    for response in np.flatnonzero(state.fitted_parameters.variance_known).tolist():
        own = rows.sites.response == response
        equations = _equations_of_angles if is_angle(state, response) else _normal_equations
        information, evidence = equations(state.fitted_engine.prior, rows[own], batch.sensor[owner[own]], sensors)
        offset, std = _shrunk(information, evidence)
        scale, tracks = Scale.of(state, response), Tracks.of(state, response, copy=True)
        tracks.offset[:], tracks.offset_std[:] = offset / scale.slope, std / scale.slope
        departure = np.abs(offset - np.median(offset))
        tracks.stands_out[:] = departure > _STANDS_OUT * np.maximum(np.median(departure) / _NORMAL_MEDIAN, std)
        inspection.findings.append(Findings(response, scale, before=Tracks.of(state, response), after=tracks))
        inspection.memory[tracks_key(response)] = tracks.packed
    return inspection


def fitted_with_levels(state: StateView, batch: Batch, parameters: Parameters) -> Parameters:
    """Parameters to seek the offsets under. Those of a plain fit have taken the offsets for part of the field.

    Only the default covariance of one response with point values, and not of an angle, is replaced.
    """
    batch = batch[(batch.sensor >= 0) & batch.measured.any(axis=1)]
    is_plain_default = len(parameters.calibrations) == len(parameters.noise) == 1 and not batch.parts.any()
    has_repeats = 1 < len(state.sensor_names) <= len(batch) // _FEWEST_PER_SENSOR
    if not (is_plain_default and has_repeats) or parameters.compass is not None:
        return parameters
    fitted = state.with_engine(parameters)
    rows, owner = fitted.engine_rows(batch)
    rows, owner = rows[rows.count > 0], owner[rows.count > 0]
    levels = fit_levels(fitted.problem(rows), rows, batch.sensor[owner])
    if levels is None:
        return parameters
    return replace(parameters, covariance=levels.covariance, noise=levels.noise)


def allowing_for_offsets(reviewed: StateView, parameters: Parameters) -> Parameters:
    """The parameters, with the errors that remain of the offsets in the default's calibration."""
    readings = Roster.of(reviewed).readings
    calibrations = []
    for response, calibration in enumerate(parameters.calibrations):
        tracks = Tracks.of(reviewed, response)
        if tracks.offset.any():
            variances = (tracks.offset_std * Scale.of(reviewed, response).slope) ** 2
            remaining = float(np.average(variances, weights=np.maximum(readings, 1)))
            calibration = replace(calibration, shared=max(calibration.shared, remaining))
        calibrations.append(calibration)
    return replace(parameters, calibrations=tuple(calibrations))


def _equations_of_angles(prior: Prior, rows: Rows, sensor: Ints, sensors: int) -> tuple[Floats, Floats]:
    """`_normal_equations` of the sines and the cosines together, each of which an offset moves by its slope."""
    sines, cosines = np.sin(np.radians(rows.y)), np.cos(np.radians(rows.y))
    first = _normal_equations(prior, replace(rows, y=RADIUS * sines), sensor, sensors, slope=cosines)
    second = _normal_equations(prior, replace(rows, y=RADIUS * cosines), sensor, sensors, slope=-sines)
    return first[0] + second[0], first[1] + second[1]


def _normal_equations(
    prior: Prior, rows: Rows, sensor: Ints, sensors: int, slope: Floats | None = None
) -> tuple[Floats, Floats]:
    """ZᵀPZ and ZᵀPy, where Z says whose each reading is, and P is their precision with the drift taken out.

    `slope` is how far an offset of one moves each value, if not by one.
    """
    information, evidence = np.zeros((sensors, sensors)), np.zeros(sensors)
    if not len(rows):
        return information, evidence
    metric = Metric.of(prior.kernel)
    order = compact_order(metric.place(rows.sites.x, rows.sites.response), metric.weights, metric.caps)
    for block in np.array_split(order, len(rows) // _BLOCK + 1):
        near = rows[block]
        frame = prior.frame(near.sites.x)
        covariance = prior.cross(near.sites, near.sites, frame.origin) + np.diag(prior.noise.of(near))
        # Contrasts that the drift cannot see have a proper covariance, under an intrinsic model too.
        basis = prior.basis(near.sites, frame.centre)
        contrasts = null_space(basis.T) if basis.shape[1] else np.eye(len(near))
        if not contrasts.shape[1]:
            continue
        covariance = contrasts.T @ covariance @ contrasts
        covariance[np.diag_indices_from(covariance)] *= 1 + _JITTER
        present = np.unique(sensor[block][sensor[block] >= 0])
        is_own = sensor[block][:, None] == present
        design = contrasts.T @ (is_own if slope is None else is_own * slope[block, None])
        try:
            weighted = cho_solve(cho_factor(covariance), design)
        except LinAlgError:  # exact readings that are too close to tell anything more
            continue
        information[np.ix_(present, present)] += design.T @ weighted
        evidence[present] += weighted.T @ (contrasts.T @ (near.y - prior.known_part(near.sites)))
    return information, evidence


def _shrunk(information: Floats, evidence: Floats) -> tuple[Floats, Floats]:
    """The offsets and their standard deviations, under the likeliest variance among sensors."""
    precision, directions = np.linalg.eigh(information)
    precision = np.maximum(precision, 0)
    if not precision.mean() > 0:
        return np.zeros(len(evidence)), np.zeros(len(evidence))
    along = directions.T @ evidence
    variances = _RATIOS[:, None] / precision.mean()
    posterior = variances / (1 + variances * precision)
    gain = (along**2 * posterior - np.log1p(variances * precision)).sum(axis=1) / 2
    best = int(gain.argmax())
    std = np.sqrt(directions**2 @ posterior[best])
    if gain[best] < _NEEDED_GAIN:
        return np.zeros(len(evidence)), std
    return directions @ (posterior[best] * along), std
