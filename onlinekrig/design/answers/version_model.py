"""The `Model` that users get of a response with two versions: the study's own cokriging, in their units."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from onlinekrig.arrays import Array, Floats
from onlinekrig.design.plan import StudyPlan
from onlinekrig.design.settings.fidelity import CHEAP, REAL
from onlinekrig.design.settings.space import DesignSpace
from onlinekrig.design.surrogates.cokriging import Cokriging
from onlinekrig.design.surrogates.cokriging_learner import CokrigingLearner
from onlinekrig.design.surrogates.learner import NO_BEND
from onlinekrig.design.trials import Trial
from onlinekrig.errors import InputError
from onlinekrig.field.covariances import Coregional, Covariance, Sum
from onlinekrig.model import Model


def model_of_both(
    plan: StudyPlan,
    done: Sequence[Trial],
    response: str,
    noise: float | None,
    columns: Mapping[str, Array],
    categories: Mapping[str, list[Any]],
) -> Model:
    """A model whose first response is the real version, with this `noise`, and whose second is the cheap one."""
    versions = plan.space.versions
    assert versions is not None
    points = plan.points_of(done)
    values = np.array([trial.values[response] for trial in done], float)
    variances = np.array([trial.std.get(response, np.nan) for trial in done]) ** 2
    sides = np.array([trial.censored.get(response, 0) for trial in done], int)
    is_real = versions.are_real(points)
    if not is_real.any():
        raise InputError(f"there is no result of the real version yet, {versions.name} = {versions.levels[REAL]}")

    both = CokrigingLearner(plan.space, noise, NO_BEND).both(points, values, variances)
    if both is None:  # nothing is known yet of how the versions are related, so the real results stand alone
        fitted: dict[str, Any] = {"noise": noise}
        is_observed = np.column_stack([is_real, np.zeros_like(is_real)])
    else:
        sizes = np.array([both.warp.size, both.cheap_warp.size])
        real_noise = both.discrepancy.noise if noise is None else noise / both.warp.size**2
        noises = np.array([real_noise + both.discrepancy.least_noise, both.cheap_noise]) * sizes**2
        fitted = {"covariance": _covariance(both, sizes, _widths(plan.space)), "drift": 0, "noise": noises.tolist()}
        is_observed = np.column_stack([is_real, ~is_real])

    names = [response, f"{response} ({versions.levels[CHEAP]})"]
    model = Model(list(columns), names, categories=categories, neighbors=None, rounding=None, floor=None, **fitted)
    model.observe(
        columns,
        np.where(is_observed, values[:, None], np.nan),
        noise=None if np.isnan(variances).all() else variances,
        censored=is_observed * sides[:, None] if sides.any() else None,
    )
    return model


def _covariance(both: Cokriging, sizes: Floats, widths: Floats) -> Covariance:
    """That of the surrogate, for versions of these sizes and factors of these widths."""
    parts: list[Any] = list(both.engine.prior.kernel.covariance.children)
    rescaled = [
        Coregional(
            replace(part.term, scale=tuple(np.array(part.term.scale) * widths), on=None),
            np.array(part.matrix) * np.outer(sizes, sizes),
        )
        for part in parts
    ]
    return Sum(tuple(rescaled))


def _widths(space: DesignSpace) -> Floats:
    """How long the unit interval is in each of the model's columns. A category is the same in both."""
    assert space.versions is not None
    widths = np.ones(len(space.names))
    for column, axis in space.axes.items():
        widths[column] = np.ptp(np.log10(axis.ends) if axis.log else axis.ends)
    return np.delete(widths, space.versions.column)
