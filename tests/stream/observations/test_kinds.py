"""The seam for kinds of reading, tried with kinds that the package does not have."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
import pytest

import dense
import onlinekrig as ok
from onlinekrig.inference import finishing
from onlinekrig.model import fitted_state_of, model_holding, state_of
from onlinekrig.stream.observations.kind import Moments, ReadingKind
from onlinekrig.stream.state import State

GIVEN = {"covariance": ok.Matern(2.5, 1, 0.3), "noise": 0.01}
FAULT = -9999.0


class Tenths(ReadingKind):
    """Readings and predictions are in whole tenths of the field's unit."""

    def check(self, batch):
        if (batch.y % 1 > 0).any():
            raise ok.InputError("readings must be whole tenths")

    def to_rows(self, batch, rows):
        return replace(rows, y=rows.y / 10)

    def finish(self, parameters, response, moments):
        return Moments(moments.mean * 10, moments.variance * 100)

    def finish_samples(self, parameters, response, values):
        return values * 10


@dataclass(frozen=True)
class FaultCode(ReadingKind):
    """A reading with this value is kept, but has no weight and no say in a fit."""

    judges_readings: ClassVar[bool] = True

    code: float

    def absorb(self, state, engine, batch, proceed):
        faulty = self.outliers(batch)
        return proceed(batch.with_doubts(np.where(faulty, 1e16, 0.0), np.zeros(len(faulty))))

    def weigh(self, state, batch, rows):
        return replace(rows, weight=rows.weight / (1 + batch.doubts().extra_variance))

    def for_fitting(self, batch):
        return replace(batch, y=np.where(batch.y == self.code, np.nan, batch.y))

    def outliers(self, batch):
        return batch.y[batch.measured] == self.code


def model_with(*kinds, **options):
    plain = state_of(ok.Model(["a", "b"], **options))
    return model_holding(State.new(replace(plain.setup, kinds=kinds + plain.kinds), plain.space))


@pytest.fixture
def data(rng):
    x = rng.random((60, 2))
    return x, np.round(10 * dense.sample(dense.matern(2.5, 1, 0.3), x, rng, 0.01))


@pytest.mark.parametrize("robust", [False, True])
def test_a_kind_turns_readings_into_rows_and_finishes_what_comes_back(data, neighbors, robust):
    x, tenths = data
    options = {"covariance": ok.Matern(2.5), "neighbors": neighbors, "robust": robust, "rounding": None}
    model = model_with(Tenths(), **options)
    plain = ok.Model(["a", "b"], **options)
    seen = []
    for each, y in ((model, tenths), (plain, tenths / 10)):
        each.observe(x[:50], y[:50])
        each.fit()
        seen.append(each.observe(x[50:], y[50:]))
        each.forget([3])
        each.correct([4], y[5:6])

    assert model.covariance == plain.covariance
    np.testing.assert_allclose(seen[0].score, seen[1].score)
    np.testing.assert_allclose(seen[0].forecast, 10 * seen[1].forecast)
    np.testing.assert_allclose(model.predict(x).mean, 10 * plain.predict(x).mean)
    np.testing.assert_allclose(model.predict(x).std, 10 * plain.predict(x).std)
    np.testing.assert_allclose(model.cross_validate().mean, 10 * plain.cross_validate().mean)


def test_a_kind_finishes_samples():
    state = fitted_state_of(model_with(Tenths(), **GIVEN))
    sites, _ = finishing.targets(state, [[0.5, 0.5]])
    assert finishing.finish_samples(state, sites, np.array([[1.5]])).tolist() == [[15.0]]


def test_a_kind_refuses_new_and_corrected_readings(data):
    model = model_with(Tenths(), **GIVEN)
    model.observe(*data)
    version = model.version
    with pytest.raises(ok.InputError, match="whole tenths"):
        model.observe([[0.5, 0.5]], [0.25])
    with pytest.raises(ok.InputError, match="whole tenths"):
        model.correct([0], [0.25])
    assert model.version == version


def test_a_kind_judges_readings_as_they_are_absorbed(data, neighbors):
    x, y = data
    faulty = np.isin(np.arange(len(y)), [7, 30])
    model = model_with(FaultCode(FAULT), neighbors=neighbors, **GIVEN)
    clean = ok.Model(["a", "b"], neighbors=neighbors, **GIVEN)
    model.observe(x, np.where(faulty, FAULT, y))
    clean.observe(x[~faulty], y[~faulty])

    assert len(model) == len(y)
    assert model.outliers.tolist() == [7, 30]
    np.testing.assert_allclose(model.predict(x).mean, clean.predict(x).mean, atol=1e-6)
    model.forget([7])
    np.testing.assert_allclose(model.predict(x).mean, clean.predict(x).mean, atol=1e-6)
    version = model.version
    model.fit()
    assert model.version == version + 1


def test_a_kind_keeps_readings_out_of_a_fit(data):
    x, y = data
    model = model_with(FaultCode(FAULT), covariance=ok.Matern(2.5))
    clean = ok.Model(["a", "b"], covariance=ok.Matern(2.5))
    model.observe(x, np.append(FAULT, y[1:]))
    clean.observe(x[1:], y[1:])
    assert model.covariance == clean.covariance
    assert len(fitted_state_of(model).rows_for_fitting()) == len(y) - 1


def test_the_transform_comes_before_robustness_and_says_what_it_does():
    assert [type(kind).__name__ for kind in state_of(ok.Model(["a"])).kinds] == ["Intervals"]
    state = fitted_state_of(ok.Model(["a"], ["u", "v"], transform=["log", None], robust=True))
    transform, _, robustness = state.kinds
    assert [transform.rescales(0), transform.rescales(1), robustness.rescales(0)] == [True, False, False]
    assert transform.describe(state.parameters) == ["Box-Cox exponent: 0, nan; parameters are on that scale."]
    assert finishing.mean_needs_variance(state)
