"""Steps and ordered levels: only what can be set is suggested, also under constraints."""

import itertools
import json
import pickle
from decimal import Decimal

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st

import onlinekrig as ok
from onlinekrig.design.plan import StudyPlan
from onlinekrig.design.settings.region import Region
from onlinekrig.design.settings.space import DesignSpace
from onlinekrig.design.study import plan_of
from onlinekrig.design.study_spec import StudySpec

PERCENT = ok.Range(0, 100, step=5)


def run(study, function, asks, count=1):
    for _ in range(asks):
        for trial in study.ask(count):
            study.tell(trial, function(**trial.params))
    return study


def rows(trials):
    return [tuple(trial.params.values()) for trial in trials]


@settings(max_examples=40)
@given(first=st.integers(-999, 999), stride=st.integers(1, 99), steps=st.integers(1, 30), decimals=st.integers(0, 9))
def test_steps_are_the_decimals_that_a_person_would_write(first, stride, steps, decimals):
    written = [float(Decimal(first + stride * step).scaleb(-decimals)) for step in range(steps + 1)]
    factor = ok.Range(written[0], written[-1], step=float(Decimal(stride).scaleb(-decimals)))
    assert np.unique(factor.from_unit(np.linspace(0, 1, 200))).tolist() == written


@pytest.mark.parametrize(
    ("factor", "values"),
    [
        (ok.Range(0, 1, step=0.3), [0.0, 0.3, 0.6, 0.9]),
        (ok.Range(0, 1, step=1 / 3), [0.0, 1 / 3, 2 / 3, 1.0]),
        (ok.Range(-0.3, 0.1, step=0.1), [-0.3, -0.2, -0.1, 0.0, 0.1]),
        (ok.Range(1, 41, log=True, step=10), [1, 11, 21, 31, 41]),
        (range(20, 0, -5), [5, 10, 15, 20]),
        (ok.Ordered([10, 1, 5, 2]), [1, 2, 5, 10]),
        (ok.Ordered(np.array([0.01, 0.1, 1]), log=True), [0.01, 0.1, 1.0]),
        (ok.Ordered(["low", "mid", "high"]), ["high", "low", "mid"]),
    ],
)
def test_each_setting_is_offered_once_also_from_a_spec_and_a_copy(factor, values):
    study = ok.Study({"x": factor}, noise=0)
    spec = json.loads(json.dumps(plan_of(study).to_spec()))
    assert StudySpec(**spec).plan().to_spec() == spec
    offered = sorted(trial.params["x"] for trial in pickle.loads(pickle.dumps(study)).ask(9))
    assert repr(offered) == repr(values)


@pytest.mark.filterwarnings("ignore:the run lies outside")
def test_a_result_may_lie_between_the_settings():
    study = ok.Study({"x": ok.Range(0, 1, step=0.1), "dose": ok.Ordered([1, 2, 5])})
    assert study.tell({"x": 0.1 + 0.2, "dose": 3}, 1.0).params == {"x": 0.3, "dose": 3}
    assert study.tell({"x": 0.34, "dose": 2.0}, 2.0).params == {"x": 0.34, "dose": 2}


@pytest.mark.parametrize("seed", [0, pytest.param(1, marks=pytest.mark.long), pytest.param(2, marks=pytest.mark.long)])
def test_a_stepped_range_is_searched_as_ordered(seed):
    study = ok.Study(dict.fromkeys("abc", range(0, 105, 5)), noise=0, seed=seed)
    run(study, lambda a, b, c: ((a - 35) ** 2 + (b - 70) ** 2 + (c - 20) ** 2) / 100, 12, 2)
    assert study.best.params == {"a": 35, "b": 70, "c": 20}


@pytest.mark.long
def test_ordered_words_inform_their_neighbours():
    words = [f"grade {letter}" for letter in "qwertyuiopasdfghjklz"]
    study = ok.Study({"grade": ok.Ordered(words)}, noise=0, seed=0)
    run(study, lambda grade: (words.index(grade) - 13) ** 2, 8)
    assert study.best.params == {"grade": words[13]}
    assert study.predict([study.best.params]).mean == pytest.approx([0], abs=1e-3)


@pytest.mark.long
def test_a_mixture_in_steps_sums_exactly_and_reaches_its_optimum():
    study = ok.Study(dict.fromkeys("abcde", PERCENT), noise=0, seed=0, constraints=["a + b + c + d + e = 100"])
    run(study, lambda a, b, c, d, e: (a - 40) ** 2 + (b - 5) ** 2 + 2 * (c - 20) ** 2 + d**2 + (e - 35) ** 2, 14, 2)
    assert {sum(row) for row in rows(study.trials)} == {100}
    assert not (np.array(rows(study.trials)) % 5).any()
    assert study.best.value == 0


def test_uneven_steps_under_an_equality_are_all_found():
    space = {"a": ok.Ordered([1, 2, 5, 10, 20]), "b": range(0, 31, 2), "c": ok.Range(0, 30, step=3)}
    study = ok.Study(space, noise=0, constraints=["a + b + c = 30", "b >= 2*a - 10"])
    every = itertools.product([1, 2, 5, 10, 20], range(0, 31, 2), range(0, 31, 3))
    assert sorted(rows(study.ask(99))) == [(a, b, c) for a, b, c in every if a + b + c == 30 and b >= 2 * a - 10]


def test_the_continuous_rest_of_a_mixture_is_a_round_number():
    space = {"a": ok.Range(0, 100, step=10), "b": range(0, 101, 25), "water": (0, 8)}
    trials = ok.Study(space, seed=0, constraints=["a + b + water = 100"]).ask(9)
    assert sorted(rows(trials)) == [(0, 100, 0), (20, 75, 5), (50, 50, 0), (70, 25, 5), (100, 0, 0)]


def test_snapping_keeps_the_constraints_and_stays_near(rng):
    space = DesignSpace({"a": range(0, 99, 7), "b": range(0, 100, 3), "c": ok.Ordered([0, 11, 13, 40]), "d": (0, 0.5)})
    wanted = rng.random((8, 4))
    snapped = [space.decode(point) for point in Region(space, ["a + b + c + d = 100.2"]).snapped(wanted)]
    assert len(snapped) == 8
    for a, b, c, d in (params.values() for params in snapped):
        assert (a % 7, b % 3, a + b + c, d) == (0, 0, 100, pytest.approx(0.2))
    mixture = DesignSpace(dict.fromkeys("abc", PERCENT))
    (near,) = Region(mixture, ["a + b + c = 100"]).snapped(mixture.encode([{"a": 32.4, "b": 31.6, "c": 36}]))
    assert mixture.decode(near) == {"a": 35, "b": 30, "c": 35}


@pytest.mark.parametrize("steps", [range(0, 25, 5), range(20, -1, -5)])
def test_a_study_that_stored_a_stepped_range_as_a_category_resumes(steps, tmp_path):
    first = ok.Study({"x": list(steps)}, path=tmp_path).ask(2)
    assert ok.Study({"x": steps}, path=tmp_path).trials == first
    with pytest.raises(ok.InputError, match="another space"):
        ok.Study({"x": range(0, 30, 5)}, path=tmp_path)


def test_a_study_with_the_former_default_size_resumes(tmp_path):
    space = {f"f{i}": ["off", "on"] for i in range(20)}
    assert StudyPlan(space).initial == 24
    ok.Study(space, initial=20, path=tmp_path)
    assert plan_of(ok.Study(space, path=tmp_path)).initial == 20


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ok.Range(0, 1, step=0), "positive"),
        (lambda: ok.Range(0, 1, step=float("nan")), "positive"),
        (lambda: ok.Range(0, 1, step=2), "wider than the range"),
        (lambda: ok.Range(0, 1, step=1e-30), "too fine"),
        (lambda: ok.Range(0, 9, integer=True, step=1.5), "whole step"),
        (lambda: ok.Ordered("abc"), "list of 2"),
        (lambda: ok.Ordered([1, 1.0]), "distinct"),
        (lambda: ok.Ordered([0, 1], log=True), "positive"),
        (lambda: ok.Study({"a": ok.Ordered(["low", "high"])}, constraints=["a <= 1"]), "cannot be constrained"),
        (lambda: ok.Study({"a": PERCENT, "b": PERCENT}, constraints=["a + b = 52"]), "no point"),
    ],
)
def test_bad_settings_are_refused(make, message):
    with pytest.raises(ok.InputError, match=message):
        make()
