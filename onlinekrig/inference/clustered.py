"""What the report says of readings that lie on lines or in clumps."""

from collections.abc import Iterator

import numpy as np

from onlinekrig.field.metric import Metric
from onlinekrig.fitting.cluster_errors import forecasts_across_gaps
from onlinekrig.fitting.clusters import Clusters, find_clusters
from onlinekrig.inference.diagnostics import LeftOut
from onlinekrig.stream import pooling
from onlinekrig.stream.scoring import on_response_scale, scored, with_noise
from onlinekrig.stream.screening import review
from onlinekrig.stream.state import State


def clusters_by_response(state: State) -> dict[int, Clusters]:
    """The clusters of each response that has any."""
    if state.space.time_index is not None:  # spares a long stream the pass over its rows
        return {}
    readings, _ = state.engine_rows(review.counted(state, state.readings.all()))
    rows, metric = pooling.used(readings).pooled()[0], Metric.of(state.fitted_engine.prior.kernel)
    known = np.flatnonzero(state.fitted_parameters.variance_known).tolist()
    found = {response: find_clusters(state.space, rows, metric, response) for response in known}
    return {response: clusters for response, clusters in found.items() if clusters is not None}


def left_out(state: State, clusters: Clusters) -> LeftOut:
    """Readings that cover the clusters evenly, each predicted without its own cluster."""
    prior = state.fitted_engine.prior
    chosen, field = forecasts_across_gaps(prior, clusters)
    rows = clusters.rows[chosen]
    mean, std, scores = scored(state, rows, with_noise(field, prior.noise.of(rows))).table
    observed = on_response_scale(state, rows.sites.response, rows.y, np.zeros(len(rows))).mean
    usable = np.isfinite(std) & (std > 0)
    return LeftOut(observed=observed[usable], mean=mean[usable], std=std[usable], scores=scores[usable])


def warnings(state: State, found: dict[int, Clusters]) -> Iterator[str]:
    """For each clustered response, that it is so and what was done about it."""
    calibrations = state.fitted_parameters.calibrations
    for response, clusters in found.items():
        where = "on contour lines" if clusters.kind == "contours" else "on lines or in clusters"
        warning = (
            f"The readings of {state.setup.responses[response]} lie {where}, so leave-one-out says little of the "
            "space between them."
        )
        calibration = calibrations[response] if calibrations else None
        if calibration is None or calibration.far == 1:
            yield f"{warning} The intervals were not calibrated for that, and may be too narrow in the gaps."
            continue
        warning += " The intervals in the gaps were calibrated by leaving out whole clusters."
        if calibration.shared:
            scale = " on the transformed scale" if any(kind.rescales(response) for kind in state.kinds) else ""
            warning += (
                f" Each cluster is taken to have an error in common of about {np.sqrt(calibration.shared):.2g}{scale}, "
                "which the intervals include."
            )
            if state.setup.sensor is None and clusters.kind == "groups":
                warning += " To remove such levels, name the column that tells the clusters apart as the sensor."
        yield warning
