import numpy as np
import pytest
from fields import fitted, survey, wave_field

import onlinekrig as ok
from onlinekrig.fitting.choice import Chooser
from onlinekrig.fitting.dips import dip_in_sight
from onlinekrig.fitting.forms import Shape
from onlinekrig.model import state_of


def boreholes(depth, rises, holes):
    """Readings through beds that rise by these shares of the depth along each level factor, and the field."""
    level = len(rises)
    beds = wave_field(1, 1.5, [600] * level + [depth / 13])

    def field(x):
        return beds(np.c_[x[:, :level], x[:, level] - x[:, :level] @ rises * depth / 1000])

    rng = np.random.default_rng(0)
    x = np.c_[np.repeat(rng.random((holes, level)) * 1000, 16, 0), np.tile(np.linspace(0, depth, 16), holes)]
    return x, field(x) + rng.normal(0, 0.1, len(x)), field


def problem_of(x, y):
    model = ok.Model(list("xyz"[: x.shape[1]]))
    model.observe(x, y)
    return state_of(model).problem()


@pytest.mark.parametrize("depth", [0.5, 40, 1000])
@pytest.mark.parametrize("rises", [(0.75, 0), (-1, 1.5), (0.3, -2)])
def test_the_dip_is_in_sight_whatever_the_spans_and_its_direction(depth, rises):
    dip = dip_in_sight(problem_of(*boreholes(depth, rises, 20)[:2]))
    first, second = np.radians([value for key, value in dip.start.items() if key.kind == "angle"])
    assert dip.across == "z"
    np.testing.assert_allclose(
        np.array([np.tan(first), np.tan(second) / np.cos(first)]) * 1000 / depth, rises, atol=0.3
    )


def test_no_dip_is_in_sight_in_level_beds_or_in_a_plain_field():
    assert dip_in_sight(problem_of(*boreholes(40, (0, 0), 20)[:2])) is None
    assert dip_in_sight(problem_of(*survey(300))) is None


def test_a_thin_level_fit_makes_a_weak_stack_worth_a_fit():
    problem = problem_of(*boreholes(40, (0, 0), 20)[:2])
    assert dip_in_sight(problem, np.array([100.0, 100.0, 4.0])).across == "z"
    assert dip_in_sight(problem, np.array([100.0, 100.0, 30.0])) is None


@pytest.mark.parametrize(("rises", "holes", "order"), [((0.75, 0), 12, [2, 0, 1]), ((-1.5,), 27, [0, 1])])
def test_the_default_predicts_dipping_beds_as_the_true_covariance_does(rises, holes, order, tmp_path):
    x, y, field = boreholes(40, rises, holes)
    names = list("xyz"[: len(order)])
    at = np.random.default_rng(2).random((300, len(order))) * x.max(axis=0)
    dip = np.degrees(np.arctan(rises[0] * 0.04))
    true = ok.Matern(1.5, 1, [600] * len(rises) + [40 / 13], angle=dip if len(rises) == 1 else [0, dip, 0])
    best = fitted(x, y, names, covariance=true, noise=0.01).predict(at).mean
    model = fitted(x[:, order], y, [names[column] for column in order])
    model.save(tmp_path / "beds.krig")
    model = ok.load(tmp_path / "beds.krig")
    assert np.std(model.predict(at[:, order]).mean - field(at)) < 1.1 * np.std(best - field(at))
    angle = next(each for each in model.report().parameters if "angle" in each.name)
    assert angle.value == pytest.approx(dip % 180, abs=0.15) and angle.std_error < 0.15


def test_a_doubtful_anisotropy_is_kept_in_part_in_any_units():
    x = np.random.default_rng(0).random((50, 2))
    y = wave_field(4, 1.5, [0.3, 0.18])(x @ [[0.8, -0.6], [0.6, 0.8]])
    ratios = []
    for unit in (1, 1000):
        model = fitted(x * unit, y)
        assert state_of(model).parameters.shape.pull > 0
        ratios.append(abs(np.log(np.divide(*model.covariance.scale))))
    unshrunk = Chooser(None, problem_of(x, y)).finish(Shape("rotated"), {}).optimum.prior.kernel.covariance
    assert 0.2 < ratios[0] / abs(np.log(np.divide(*unshrunk.scale))) < 0.9
    assert ratios[1] == pytest.approx(ratios[0], rel=1e-3)


def test_three_angles_turn_three_numbers_also_beside_a_category():
    x = np.random.default_rng(0).random((20, 3))
    covariance = {"variance": 1.0, "angle": [20, -35, 50]}
    plain = ok.Model(list("abc"), covariance=ok.Exponential(scale=[1, 0.3, 0.1], **covariance), noise=0.01)
    beside = ok.Model([*"abc", "lot"], covariance=ok.Exponential(scale=[1, 0.3, 0.1, 1], **covariance), noise=0.01)
    columns = dict(zip("abc", x.T, strict=True))
    plain.observe(columns, x[:, 0])
    beside.observe(columns | {"lot": ["one"] * 20}, x[:, 0])
    at = dict(zip("abc", x.T / 2, strict=True))
    np.testing.assert_allclose(beside.predict(at | {"lot": ["one"] * 20}).mean, plain.predict(at).mean, rtol=1e-9)


@pytest.mark.parametrize("place", [0, 1, 3])
def test_the_default_fit_tries_a_turn_of_three_numbers_beside_a_category(place):
    random = np.random.default_rng(0)
    x, lots = random.random((60, 3)), random.choice(["one", "two"], 60)
    y = (x[:, 0] - 0.3) ** 2 + (x[:, 1] - 0.5) ** 2 + 0.1 * (lots == "two")
    columns = dict(zip("abc", x.T, strict=True)) | {"lot": lots}
    model = ok.Model([*"abc"[:place], "lot", *"abc"[place:]])
    model.observe({name: column[:50] for name, column in columns.items()}, y[:50])
    held_out = model.predict({name: column[50:] for name, column in columns.items()})
    np.testing.assert_allclose(held_out.mean, y[50:], atol=0.03)
