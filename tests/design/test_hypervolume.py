"""The geometry of fronts and the expected gain, against brute force."""

from itertools import combinations

import numpy as np
import pytest
from numpy.random import default_rng
from scipy.integrate import quad
from scipy.stats import norm

import onlinekrig as ok
from onlinekrig.design.choosing.boxes import Boxes, undominated
from onlinekrig.design.choosing.hypervolume_gain import HypervolumeGain, Sought
from onlinekrig.design.goals import cost_of
from onlinekrig.design.settings.space import DesignSpace
from onlinekrig.design.surrogates.learner import Learner

SPACE = DesignSpace({"a": (0.0, 1.0), "b": (0.0, 1.0)})


def dominated_volume(costs, reference):
    """By inclusion and exclusion. `costs` is (..., n, goals)."""
    count = costs.shape[-2]
    return sum(
        (-1) ** (size + 1) * np.maximum(reference - costs[..., list(rows), :].max(axis=-2), 0).prod(axis=-1)
        for size in range(1, count + 1)
        for rows in combinations(range(count), size)
    )


def surrogate(function, bend=0.0, noise=0.0):
    x = default_rng(5).random((7, 2))
    learner = Learner(SPACE, noise)
    learner._leader = learner._leader._replace(bend=bend)
    learner.bends, learner.may_be_smooth = (bend,), False
    return learner.fit(x, function(*x.T))


@pytest.mark.parametrize("goals", [1, 2, 3, 4])
@pytest.mark.parametrize("levels", [4, 1000])
def test_boxes_fill_exactly_what_the_front_leaves(goals, levels):
    random = default_rng(goals)
    for _ in range(10):
        costs, reference = random.integers(1, levels + 1, (7, goals)) / levels, np.full(goals, 0.9)
        boxes = Boxes.below(costs, reference)
        lower, upper = (
            np.column_stack([np.append(0, edges)[corner[:, goal]] for goal, edges in enumerate(boxes.edges)])
            for corner in (boxes.lower, boxes.upper)
        )
        assert (upper - lower).prod(axis=1).sum() == pytest.approx(0.9**goals - dominated_volume(costs, reference))
        probes = 0.9 * random.random((200, 1, goals))
        holding = ((lower < probes) & (probes < upper)).all(axis=2).sum(axis=1)
        assert np.array_equal(holding, ~(costs < probes).all(axis=2).any(axis=1))
        beaten = [((costs <= row).all(axis=1) & (costs < row).any(axis=1)).any() for row in costs]
        assert sorted(undominated(costs)) == np.flatnonzero(~np.array(beaten)).tolist()


def gain_for(aims, bends=(0.0, 0.0, 0.0), noise=0.0):
    functions = [lambda a, b: np.exp(a + np.sin(5 * b)), lambda a, b: 30 * np.cos(4 * a) + b, lambda a, b: a * b]
    goals = [Sought(aim, surrogate(*each, noise)) for aim, *each in zip(aims, functions, bends, strict=False)]
    x = default_rng(5).random((4, 2))
    costs = np.column_stack([cost_of(aim, function(*x.T)) for aim, function in zip(aims, functions, strict=False)])
    reference = costs.max(axis=0) + 0.3 * np.ptp(costs, axis=0)
    return HypervolumeGain(goals, Boxes.below(costs, reference)), costs, reference


@pytest.mark.parametrize(
    "aims", [[ok.Target(2.0)], ["minimize", "maximize"], ["maximize", ok.Target(5.0), "minimize"]], ids=len
)
def test_the_gain_is_that_of_drawn_results(aims):
    gain, costs, reference = gain_for(aims)
    random, draws = default_rng(0), 20_000
    points = random.random((30, 2))
    values, _ = gain(points, False)
    for row in np.argsort(-values)[:12:4]:
        drawn = []
        for aim, model, _ in gain.goals:
            moments = model.moments(points[[row]])
            drawn.append(cost_of(aim, model.warp.inverse(random.normal(moments.mean, moments.variance**0.5, draws))))
        fronts = np.concatenate([np.tile(costs, (draws, 1, 1)), np.column_stack(drawn)[:, None]], axis=1)
        gains = dominated_volume(fronts, reference) - dominated_volume(costs, reference)
        assert np.exp(values[row]) == pytest.approx(gains.mean(), abs=4 * gains.std() / draws**0.5)


@pytest.mark.parametrize(("aim", "bend"), [("minimize", 0.1), ("maximize", 0.1), ("minimize", -0.3)])
def test_a_bent_response_gains_in_its_own_units(aim, bend):
    model = surrogate(lambda a, b: np.exp(a + np.sin(5 * b)), bend)
    edges = np.sort(cost_of(aim, np.linspace(1.5, 3.5, 200)))
    mean, std = model.warp.at(2.5), 0.3
    leads = Sought(aim, model).log_leads(edges, np.array([[mean]]), np.array([[std**2]]), False)
    cdf, _ = quad(lambda y: norm.cdf(model.warp.at(y), mean, std), 1.5, 3.5)
    assert np.ptp(np.exp(leads.value)) == pytest.approx(cdf if aim == "minimize" else 2 - cdf, rel=1e-3)


@pytest.mark.parametrize("miss", [1e-9, 1e-5, 1e-3, 0.1, 5.0])
@pytest.mark.parametrize("offset", [0.0, -0.7, 30.0])
def test_the_gain_on_a_target_is_accurate_however_narrow_or_far(miss, offset):
    model = surrogate(lambda a, b: a + b)
    mean = np.array([[model.warp.at(1.0) + offset]])
    lead = Sought(ok.Target(1.0), model).log_leads(np.array([miss * model.warp.size]), mean, np.ones((1, 1)), False)
    relative, _ = quad(lambda u: (1 - abs(u)) * np.exp(miss * u * offset - (miss * u) ** 2 / 2), -1, 1, points=[0])
    assert lead.value.item() == pytest.approx(
        np.log(relative * miss**2 * model.warp.size) + norm.logpdf(offset), abs=1e-5
    )


@pytest.mark.parametrize("noise", [0.0, 0.01])
def test_the_gradient_is_the_slope(noise):
    gain, _, _ = gain_for(["maximize", ok.Target(5.0), "minimize"], (0.1, 0.0, -0.3), noise)
    points = default_rng(1).random((20, 2))
    values, gradient = gain(points, True)
    assert values == pytest.approx(gain(points, False)[0])
    slopes = [(gain(points + step, False)[0] - gain(points - step, False)[0]) / 2e-6 for step in 1e-6 * np.eye(2)]
    assert gradient == pytest.approx(np.column_stack(slopes), rel=1e-3, abs=1e-3)
