"""The chance of passing a level, against dense kriging and Monte Carlo."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist
from scipy.stats import norm

from onlinekrig.service import records
from onlinekrig.service.alerts import anywhere, levels
from onlinekrig.service.config import ServedSpec
from onlinekrig.storage.spec import validate
from onlinekrig.stream import changes
from serving import as_rows

NOISE = 0.01
FAMILIES = {
    "exponential": ({"family": "exponential"}, lambda r: np.exp(-r)),
    "gaussian": ({"family": "gaussian"}, lambda r: np.exp(-(r**2) / 2)),
}


def square(count):
    return {name: {"start": 0, "stop": 1, "count": count} for name in "xy"}


def evaluated(spec, rows, **rule):
    """The finding, and how often the evaluation paused."""
    spec = validate(ServedSpec, spec | {"alerts": {"rule": rule}})
    state, _ = changes.observe(*records.checked(spec.new_state(), rows, spec))
    evaluation, pauses = levels.evaluate(spec.alerts["rule"], spec, state), 0
    while True:
        try:
            next(evaluation)
        except StopIteration as end:
            return end.value, pauses
        pauses += 1


class Field:
    """Readings of a field with a known mean of zero, and its posterior by the textbook's formulas."""

    def __init__(self, family, count, readings=25):
        term, profile = FAMILIES[family]
        self.covariance = lambda a, b: profile(cdist(a, b) / 0.15)
        self.random = np.random.default_rng(5)
        self.x = self.random.random((readings, 2))
        self.gram = self.covariance(self.x, self.x) + NOISE * np.eye(readings)
        self.z = np.linalg.cholesky(self.gram) @ self.random.normal(size=readings)
        self.spec = {
            "factors": ["x", "y"],
            "responses": "z",
            "covariance": term | {"variance": 1, "scale": 0.15},
            "noise": NOISE,
            "drift": None,
            "mean": 0,
            "grids": {"g": {"axes": square(count)}},
        }
        self.nodes = np.stack(np.meshgrid(*[np.linspace(0, 1, count)] * 2), -1).reshape(-1, 2)

    def posterior(self, at):
        cross = self.covariance(at, self.x)
        weights = np.linalg.solve(self.gram, cross.T).T
        return weights @ self.z, self.covariance(at, at) - weights @ cross.T

    def draws(self, count=4000):
        mean, covariance = self.posterior(self.nodes)
        root = np.linalg.cholesky(covariance + 1e-8 * np.eye(len(mean)))
        return mean + self.random.normal(size=(count, len(mean))) @ root.T

    def finding(self, back=lambda z: z, spec=None, **rule):
        return evaluated(self.spec | (spec or {}), as_rows(self.x, back(self.z)), **rule)[0]


def test_the_chance_at_a_place():
    field = Field("exponential", 2)
    [mean], [[variance]] = field.posterior(np.array([[0.3, 0.6]]))
    below = norm.cdf(0.4, mean, np.sqrt(variance))
    for rule, expected in (({"below": 0.4}, below), ({"above": 0.4}, 1 - below)):
        for margin in (-0.001, 0.001):
            finding = field.finding(at={"y": 0.6, "x": 0.3}, chance=expected + margin, **rule)
            assert finding.details["chance"] == finding.details["at_most"] == pytest.approx(expected)
            assert finding.holds == (margin < 0)


@pytest.mark.parametrize("family", FAMILIES)
def test_anywhere_is_neither_the_likeliest_node_nor_the_sum(family):
    field = Field(family, 20)
    draws = field.draws()
    for kind, sign in (("above", 1), ("below", -1)):
        level = np.median((sign * draws).max(axis=1))
        each = (sign * draws > level).mean(axis=0)
        assert each.max() < 0.35 and each.sum() > 0.8
        details = field.finding(grid="g", **{kind: float(sign * level)}).details
        assert details["chance"] == details["at_most"] == pytest.approx(0.5, abs=0.035)


def test_anywhere_under_a_transform():
    field = Field("exponential", 20)
    level = np.quantile(np.exp(field.draws()).max(axis=1), 0.7)
    spec = {"transform": "log"}
    assert field.finding(np.exp, spec, grid="g", above=level).details["chance"] == pytest.approx(0.3, abs=0.035)
    assert field.finding(np.exp, spec, grid="g", above=-1).details["chance"] == 1
    assert field.finding(np.exp, spec, grid="g", below=0).details["at_most"] == 0


@pytest.mark.long
@pytest.mark.parametrize(
    ("family", "readings", "spec"),
    [("exponential", 25, {}), ("gaussian", 10, {}), ("exponential", 300, {"neighbors": 32})],
)
def test_many_nodes_are_simulated_in_sequence(family, readings, spec):
    field = Field(family, 50, readings)
    highest = field.draws().max(axis=1)
    for chance in (0.1, 0.5):
        details = field.finding(spec=spec, grid="g", above=np.quantile(highest, 1 - chance)).details
        assert details["chance"] == details["at_most"] == pytest.approx(chance, abs=0.05)


@pytest.mark.parametrize("family", FAMILIES)
def test_too_many_nodes_give_bounds_and_no_all_clear_between_them(family, monkeypatch):
    monkeypatch.setattr(anywhere, "MOST_SIMULATED", 60)
    field = Field(family, 25, readings=10)
    level = np.median(field.draws().max(axis=1))
    details = field.finding(grid="g", above=level).details
    assert 0.1 < details["chance"] < 0.5 < details["at_most"]
    between = field.finding(grid="g", above=level, chance=0.5)
    assert between.holds is None and "coarser grid" in between.text
    assert field.finding(grid="g", above=level + 2.5).holds is False


def test_a_large_grid_is_evaluated_in_pieces():
    field = Field("exponential", 100)
    finding, pauses = evaluated(field.spec, as_rows(field.x, field.z), grid="g", above=8)
    assert finding.holds is False and pauses == 3


def test_nodes_without_a_prediction_are_no_all_clear():
    field = Field("exponential", 20)
    spec = {"drift": 0, "neighbors": {"radius": 0.1}}
    finding = field.finding(spec=spec, grid="g", above=9)
    assert finding.holds is None and "nodes have no prediction" in finding.text
    assert field.finding(spec=spec, grid="g", above=0).holds
    assert field.finding(spec=spec, at={"x": 9, "y": 9}, above=9).holds is None


def test_a_method_without_a_joint_distribution_gives_the_plain_bounds():
    field = Field("exponential", 6)
    details = field.finding(spec={"drift": 0, "method": "nonnegative"}, grid="g", above=2).details
    assert 0 < details["chance"] < details["at_most"]


def test_a_series_some_time_ahead():
    covariance = {"family": "exponential", "variance": 1, "scale": 3600}
    spec = {"factors": ["time"], "responses": "z", "covariance": covariance, "noise": 0, "drift": None, "mean": 0}
    finding, _ = evaluated(spec, [{"time": "2026-03-01T10:00:00Z", "z": 3}], above=1, at={}, ahead="1h")
    assert finding.details["chance"] == pytest.approx(norm.sf(1, 3 / np.e, np.sqrt(1 - np.e**-2)))
    assert finding.details["time"].startswith("2026-03-01T11:00:00")
    assert finding.text == "the chance that z is above 1 in 1 h is 54%"
