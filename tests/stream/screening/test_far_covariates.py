"""A far value of a drift's factor is real if its reading follows the drift."""

import numpy as np
import pytest

import onlinekrig as ok
from onlinekrig.model import fitted_state_of
from onlinekrig.stream.screening.verdicts import UNUSED_STRAYS


def survey(slope):
    random = np.random.default_rng(3)
    points = random.random((40, 3))
    points[-1, 2] = 12
    return points, slope * points[:, 2] + np.sin(4 * points[:, 0]) + 0.1 * random.standard_normal(40)


def left_out(points, values, on=("x", "y"), late=False, **options):
    model = ok.Model(
        ["x", "y", "h"], "z", covariance=ok.Exponential(scale=0.5, on=on), **{"drift": ["1", "h"]} | options
    )
    model.observe(points[:-1], values[:-1])
    if late:
        model.fit()
    model.observe(points[-1:], values[-1:])
    return list(fitted_state_of(model).memory.get(UNUSED_STRAYS, []))


@pytest.mark.parametrize(
    ("slope", "options"),
    [
        (2, {}),
        (0.05, {}),
        (2, {"late": True}),
        (2, {"on": None}),
        (2, {"drift": 1}),
        (2, {"drift": ["1", lambda x: x[:, 2]]}),
    ],
)
def test_a_real_far_covariate_is_used(slope, options):
    assert left_out(*survey(slope), **options) == []


def test_it_is_judged_on_the_transformed_scale():
    points, values = survey(-2)
    assert left_out(points, np.exp(values), transform="log") == []


@pytest.mark.parametrize("column", [0, 2])
def test_a_code_for_a_covariate_or_a_wrong_coordinate_is_still_a_stray(column):
    points, values = survey(4)
    points[-1], values[-1] = 0.5, np.median(values)
    points[-1, column] = -9999
    assert left_out(points, values) == [39]
