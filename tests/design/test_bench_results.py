"""Results as they come from a bench: rounded, incomplete, with error bars, or from elsewhere."""

import itertools
import pickle
from contextlib import contextmanager

import numpy as np
import pytest
from scipy.stats import norm

import dense
import onlinekrig as ok
from onlinekrig.design.plan import StudyPlan
from onlinekrig.design.settings.space import DesignSpace
from onlinekrig.design.study_log import open_study
from onlinekrig.design.surrogates.learner import Learner

pytestmark = pytest.mark.filterwarnings("error::onlinekrig.KrigingWarning")  # a clean input draws no warning

LINE = {"x": (0.0, 1.0)}
BENCH = {"heat": (20.0, 80.0), "solvent": ["water", "ethanol"]}


@contextmanager
def says(*phrases):
    """Each phrase is in a warning, and each warning has one of the phrases."""
    with pytest.warns(ok.KrigingWarning) as caught:
        yield
    said = [str(each.message) for each in caught]
    assert all(any(phrase in text for text in said) for phrase in phrases), said
    assert all(any(phrase in text for phrase in phrases) for text in said), said


def mixture(total=1, relation="=", **more):
    space = dict.fromkeys("abc", (0, total))
    return ok.Study(space, "maximize", constraints=[f"a + b + c {relation} {total}"], noise=0, seed=0, **more)


def blend(*parts):
    return dict(zip("abc", parts, strict=True))


@pytest.mark.parametrize(
    ("total", "parts"),
    [(1, (0.33, 0.33, 0.33)), (1, (0.13, 0.88, 0)), (100, (33, 33, 33)), (100, (16.7, 16.7, 66.7)), (5, (1.7,) * 3)],
)
def test_a_rounded_mixture_can_be_best(total, parts):
    study = mixture(total)
    study.tell(blend(total, 0, 0), 1)
    study.tell(blend(*parts), 2)
    assert study.best.params == blend(*parts)


@pytest.mark.parametrize(
    ("total", "parts"),
    [(1, (0.5, 0.3, 0.1)), (1, (0.33, 0.33, 0.32)), (1, (0.333, 0.333, 0.33)), (100, (50, 33.33, 16)), (1, (1, 1, 0))],
)
def test_a_mixture_that_is_off_by_more_than_its_digits_is_never_best(total, parts):
    study = mixture(total)
    study.tell(blend(total, 0, 0), 1)
    with says("breaks a constraint"):
        study.tell(blend(*parts), 2)
    assert study.best.value == 1 and len(study.model) == 2


def test_rounded_mixtures_stay_candidates_and_the_others_are_named(tmp_path):
    rows = [(50, 50, 0), (20, 20, 60), (33.33,) * 3, (16.67, 16.67, 66.67), (14.29, 14.29, 71.43)]
    pool = [blend(*row) for row in [*rows, (33.33, 33.33, 33), (50, 50, 0)]]
    with says("row 5: a candidate that breaks a constraint", "row 6: a candidate that repeats"):
        ok.Study(candidates=pool, constraints=["a + b + c = 100"], noise=0, path=tmp_path)
    study = ok.Study.open(tmp_path)
    asked = study.ask(7)
    assert sorted(tuple(trial.params.values()) for trial in asked) == sorted(rows)
    study.tell_table([trial.params | {"value": trial.params["a"]} for trial in asked])
    assert study.best.params == blend(*rows[-1])


@pytest.mark.parametrize(("relation", "keeps"), [("=", np.equal), ("<=", np.less_equal)])
def test_a_full_grid_of_candidates_is_not_taken_for_rounded(relation, keeps):
    grid = list(itertools.product(range(31, 37), repeat=3))
    with says("is left out"):
        study = mixture(1, relation, candidates=[blend(*np.divide(row, 100)) for row in grid])
    assert len(study._plan.candidates) == keeps(np.sum(grid, axis=1), 100).sum()


def test_a_folder_that_lost_its_rounded_candidates_still_resumes(tmp_path):
    pool = [blend(0.5, 0.5, 0), blend(0.2, 0.2, 0.6), blend(0.33, 0.33, 0.33)]
    space = dict.fromkeys("abc", (0, 1))
    open_study(
        tmp_path, StudyPlan(space, "maximize", constraints=["a + b + c = 1"], noise=0, seed=0, candidates=pool[:2])
    )
    assert len(mixture(candidates=pool, path=tmp_path).ask(3)) == 2


@pytest.mark.parametrize("with_id", [True, False])
def test_a_candidate_told_back_rounded_is_that_candidate(with_id):
    thirds = [i / 3 for i in range(1, 7)]
    study = ok.Study(candidates={"a": thirds}, noise=0, seed=0)
    with says("a candidate, rounded"):
        study.tell({"a": 1.67}, 0.1)
    asked = study.ask(9)
    rows = [{"id": trial.id if with_id else None, "a": round(trial.params["a"], 2), "value": 1} for trial in asked]
    if with_id:
        study.tell_table(rows)
    else:
        with says("rounded"):
            study.tell_table(rows)
    study.tell_table(rows)
    assert sorted(trial.params["a"] for trial in study.trials if trial.status == "done") == thirds
    assert study.ask() == []


def test_one_digit_is_enough_where_it_can_mean_nothing_else():
    study = ok.Study(candidates={"a": [0.0, 1 / 3, 0.52, 2 / 3, 1.0]}, noise=0, seed=0)
    with says("a candidate, rounded"):
        assert [study.tell({"a": a}, 1).params["a"] for a in (0.3, 0.5, 0.7)] == [1 / 3, 0.5, 2 / 3]
    study = mixture()
    asked = study.ask(24)
    rows = [
        {"id": trial.id, "value": 1} | {name: round(part, 1) for name, part in trial.params.items()} for trial in asked
    ]
    with says("asked for, rounded", "are recorded in place"):
        told = study.tell_table(rows)
    assert [sum(trial.params.values()) for trial in told] == pytest.approx([1] * 24)
    assert [trial.id for trial in told] == list(range(24))


def test_a_trial_told_back_rounded_is_that_trial_but_earlier_data_nearby_is_not():
    study = ok.Study({"heat": (20.0, 80.0)}, seed=0)
    asked = study.ask(4)
    study.tell_table({"heat": range(20, 81), "value": range(20, 81)})
    assert study.trials[:4] == asked
    rows = [{"heat": round(trial.params["heat"], 1), "value": 0.5} for trial in asked]
    with says("rounded"):
        told = study.tell_table(rows)
    assert [trial.id for trial in told] == [0, 1, 2, 3] and study.tell_table(rows) == told


@pytest.mark.parametrize("ids", [[1, 2], [0, 1], ["A-1", "007"], [2, 900], [1, 1], [2.5, -1]])
@pytest.mark.parametrize("replace", [False, True])
def test_earlier_data_with_its_own_ids_overwrites_nothing(ids, replace):
    study = ok.Study(BENCH, seed=0)
    asked = study.ask(4)
    table = {"id": ids, "heat": [21.0, 79.0], "solvent": ["water", "water"], "value": [5.0, 6.0]}
    with says("earlier_id"):
        told = study.tell_table(table, replace=replace)
    assert study.tell_table(table, replace=replace) == told
    assert study.trials == asked + told
    assert [(trial.earlier_id, trial.value) for trial in told] == [(str(ids[0]), 5), (str(ids[1]), 6)]
    assert study.tell(asked[1], 70.0).params == asked[1].params
    assert study.tell_table(table | {"value": [5.5, 6.0]}, replace=True)[0] == study.trials[4] != told[0]


@pytest.mark.parametrize("seed", range(10))
def test_earlier_data_that_agrees_with_some_trials_by_luck_leaves_them_pending(seed):
    random = np.random.default_rng(seed)
    study = ok.Study(dict.fromkeys("abcd", ("off", "on")), seed=seed)
    asked = study.ask(8)
    table = {name: random.choice(["off", "on"], 12) for name in "abcd"} | {"id": range(12), "value": random.random(12)}
    with says("earlier_id"):
        study.tell_table(table)
    study.tell_table(table)
    assert study.trials[:8] == asked and len(study.trials) == 20


def test_earlier_data_with_a_gap_in_a_factor_is_refused_whatever_its_id():
    study = ok.Study(BENCH, seed=0)
    asked = study.ask(4)
    with pytest.raises(ok.InputError, match=r"row 1: .* ids of its own; .* lacks heat"):
        study.tell_table({"id": [1, 2, 3], "heat": [21, None, 79], "solvent": "water", "value": [1, 2, 3]})
    assert study.trials == asked


def test_a_sheet_may_change_a_run_and_add_one():
    study = ok.Study(BENCH, seed=0)
    rows = [{"id": trial.id, **trial.params, "value": 1.0} for trial in study.ask(4)]
    rows[1]["heat"] = 100 - rows[1]["heat"]
    with says("trial 1 is recorded with heat = "):
        study.tell_table(rows[:2])
    with says("earlier_id"):
        study.tell_table([*rows, {"id": 4, "heat": 50, "solvent": "water", "value": 2}])
    assert [(trial.status, trial.params["heat"]) for trial in study.trials] == [
        ("done", heat) for heat in [*(row["heat"] for row in rows), 50]
    ]


def test_a_run_that_was_asked_for_is_known_under_the_labs_own_id():
    study = ok.Study(BENCH, seed=0)
    _, second = study.ask(2)
    assert study.tell_table([{"id": "EXP-17", **second.params, "value": 3}])[0].id == second.id


def test_a_missing_side_assay_keeps_the_rest_and_can_be_told_later(tmp_path):
    study = ok.Study(LINE, "maximize", limits={"purity": (90, None)}, noise=0, path=tmp_path)
    first, second = study.ask(2)
    with says("no purity yet"):
        assert study.tell(first, {"value": 88.0, "purity": np.nan}).value == 88
    with says("no value yet"):
        assert study.tell_table([{"id": second.id, "value": None, "purity": 91}])[0].status == "pending"
    assert study.best is None
    other = ok.Study.open(tmp_path)
    other.tell(first, {"purity": 95})
    other.tell(second.params, 70)
    study.tell_table([{"id": first.id, "value": 88, "purity": None}])  # an older sheet
    assert [trial.values for trial in study.trials] == [{"value": 88, "purity": 95}, {"value": 70, "purity": 91}]
    assert study.best.id == first.id
    with pytest.raises(ok.InputError, match=r"already has the result 95\.0 for purity"):
        study.tell(first, {"purity": 80})


def test_earlier_data_gets_a_late_assay_by_its_own_id():
    study = ok.Study(LINE, limits={"purity": (90, None)}, seed=0, initial=2)
    with says("earlier_id", "no purity yet"):
        study.tell_table({"id": list("ABC"), "x": [0.1, 0.5, 0.9], "value": [1, 2, 4], "purity": ["failed", None, ""]})
    assert len(study.ask()) == 1  # with no reading of the limit at all
    assert study.tell_table([{"id": "B", "purity": 93}])[0].values == {"value": 2, "purity": 93}


def test_a_missing_limit_is_judged_by_its_model():
    study = ok.Study(LINE, "maximize", limits={"cost": (None, 0.75)}, noise=0)
    x = np.linspace(0, 1, 11)
    with says("rows 7, 9: there is no cost"):
        study.tell_table({"x": x, "value": x, "cost": np.where(np.isin(range(11), [7, 9]), np.nan, x)})
    assert study.best.id == 7 and study.best.chance > 0.99


def test_a_lucky_reading_of_a_noisy_limit_does_not_make_the_best():
    x = np.linspace(0, 1, 30)
    by_model, by_reading = [], []
    for seed in range(8):
        readings = x + np.random.default_rng(seed).normal(0, 0.1, 30)
        study = ok.Study(LINE, "maximize", limits={"impurity": (None, 0.6)}, noise=1e-6)
        study.tell_table({"x": x, "value": x, "impurity": readings})
        by_model.append(study.best.params["x"])
        by_reading.append(x[readings <= 0.6].max())
    assert sum(found > 0.6 for found in by_reading) >= 4
    assert all(0.4 < found < 0.6 for found in by_model)


def test_best_warns_if_no_trial_is_sure_of_its_limit_and_trusts_no_clear_breach():
    study = ok.Study(LINE, "maximize", limits={"cost": (None, 5)})
    study.tell({"x": 0.5}, {"value": 1, "cost": 4.9}, std={"cost": 0.2})
    with says("no trial is sure"):
        assert study.best.chance == pytest.approx(norm.cdf(0.5))
    study.tell({"x": 0.9}, {"value": 0, "cost": 1})  # with so few readings, one without an error bar is believed
    assert study.best.id == 1 and np.isnan(study.best.chance)
    spiked = ok.Study(LINE, "maximize", limits={"cost": (None, 5)})
    x = np.linspace(0, 1, 21)
    spiked.tell_table({"x": x, "value": -abs(x - 0.5), "cost": np.where(x == 0.5, 9, np.cos(99 * x))})
    assert spiked.best.id != 10


@pytest.mark.parametrize("noise", [None, 0.0, 0.01])
def test_the_surrogate_weighs_each_result_by_its_error_bar(noise, rng):
    x, at = rng.random((12, 1)), rng.random((5, 1))
    variances = np.where(np.arange(12) % 3, rng.uniform(0.01, 0.2, 12), np.nan)
    y = np.sin(5 * x[:, 0]) + rng.normal(size=12) * np.sqrt(np.nan_to_num(variances))
    model = Learner(DesignSpace(LINE), noise, (0.0,), may_be_smooth=False).fit(x, y, variances)
    fitted = model.engine.prior.kernel.covariance
    kernel = dense.matern(2.5, fitted.variance, np.array(fitted.scale))
    shared = model.noise if noise is None else max(noise / y.var(), 1e-10)
    expected = dense.krige(kernel, x, model.warp(y), at, np.where(np.isnan(variances), shared, variances / y.var()))
    np.testing.assert_allclose(model.moments(at)[:2], expected[:2], atol=1e-5)


@pytest.mark.parametrize("noise", [None, 0])
def test_a_result_with_a_wide_error_bar_is_not_best_by_luck(noise):
    study = ok.Study(LINE, "maximize", noise=noise, seed=0)
    x = np.linspace(0, 1, 9)
    study.tell_table({"x": x, "value": -((x - 0.25) ** 2), "value_std": 0.002})
    assert study.tell({"x": 0.9}, 1.0, std=2).std == {"value": 2}
    study = pickle.loads(pickle.dumps(study))
    assert study.best.params == {"x": 0.25} and 0 < study.best.std < 0.003
    assert study.predict([0.9]).mean[0] == pytest.approx(-0.42, abs=0.03)
    with pytest.raises(ok.InputError, match="already has the error bar"):
        study.tell(9, 1.0, std=1)
    with pytest.raises(ok.InputError, match="standard deviation"):
        study.tell({"x": 0.3}, 1.0, std=-1)
    assert study.tell(9, 0.5, replace=True).std == {}


def test_results_outside_the_space_teach_where_they_can_and_are_never_best(tmp_path):
    space = {"T": (20, 60), "dose": ok.Range(0.1, 10, log=True), "stirs": range(1, 5), "solvent": ["water", "ethanol"]}
    study = ok.Study(space, "maximize", noise=0, seed=0, initial=3, path=tmp_path)
    usual = {"T": 40, "dose": 1, "stirs": 2, "solvent": "water"}
    changes = [{"T": 25}, {"T": 55}, {"T": 90}, {"stirs": 2.5}, {"dose": 0}, {"solvent": "methanol"}]
    table = [usual | change | {"value": value} for value, change in enumerate(changes)]
    with says("rows 2, 3: the run lies outside", "dose = 0 has no place", "did you mean 'ethanol'"):
        told = study.tell_table(table)
    study = ok.Study.open(tmp_path)
    assert study.tell_table(table) == study.tell_table(study.to_frame()) == told
    assert [trial.status for trial in told] == ["done"] * 4 + ["aside"] * 2
    assert study.best.params["T"] == 55 and len(study.model) == 4
    assert 20 <= study.ask()[0].params["T"] <= 60
    with says("solvent = ethanol in place of methanol"):
        study.tell_table([{"id": 5, "solvent": "ethanol", "value": 5}])
    assert study.best.id == 5
    with pytest.raises(ok.InputError, match="did you mean 'water'"):
        study.tell_table([{"id": 6, "solvent": "watr", "value": 5}])


def test_a_result_between_ordered_levels_is_never_best_but_a_rounded_step_is_that_step():
    study = ok.Study({"x": ok.Range(0, 1, step=0.125), "d": ok.Ordered([1 / 3, 1, 5])}, noise=0)
    with says("row 2: the run lies outside"):
        study.tell_table({"x": [0.13, 0.3, 0.5], "d": [0.33, 1, 2], "value": [2, 3, 1]})
    assert study.best.params == {"x": 0.125, "d": 1 / 3}


def test_rows_and_columns_that_are_passed_over_are_named():
    study = ok.Study(BENCH, response="yield", seed=0)
    study.ask(3)
    table = {"id": [0, 1, 2], "Heat": 30, "yield": [1, None, 3], "yield sd": 0.1, "operator": "Ana"}
    with says("row 1: there is no result", "'Heat' is not used; if it is heat", "if it is yield_std", "'spilt'"):
        study.tell_table(table | {"status": ["", "", "spilt"]})
    with pytest.raises(ok.InputError, match="did you mean 'yeild'"):
        study.tell_table({"id": [1], "yeild": [2]})


@pytest.mark.parametrize("code", [-999, "-9999", 9999.9, 1e30])
def test_a_missing_value_code_is_no_result(code):
    study = ok.Study(LINE, limits={"cost": (None, 5)}, noise=0, seed=0)
    study.ask(4)
    with says("is left out as a missing-value code", "no cost yet", "no value yet"):
        study.tell_table({"id": [0, 1, 2], "value": [3.0, code, 2.0], "cost": [1, 1, code]})
    assert [trial.values for trial in study.trials[1:3]] == [{"cost": 1}, {"value": 2}]
    with says("is left out"):
        assert "missing-value code" in study.tell(3, {"value": code, "cost": 1}).reason
    with says("is taken as a number"):
        assert study.tell(1, code, replace=True).value == float(code)


def test_a_number_that_may_be_a_code_is_kept_with_a_warning():
    with says("row 2: value = -999 is taken as a number"):
        told = ok.Study(LINE).tell_table({"x": [0, 0.5, 1], "value": [-1200, -870, -999]})
    assert told[2].value == -999
    with says("row 2: value = -99 is taken as a number"):
        ok.Study(LINE).tell_table({"x": [0, 0.5, 1], "value": [1.5, 2, -99]})


def test_a_reading_beyond_a_bound_counts_only_for_what_it_proves():
    study = ok.Study(LINE, "maximize", limits={"impurity": (None, 1)}, noise=0)
    table = {"x": [0.1, 0.3, 0.5, 0.7], "value": [1, 2, 3, "<9"], "impurity": ["<0.5", ">0.5", "<2", 0.1]}
    with says("known only to lie"):
        told = study.tell_table(table)
    assert (told[0].values["impurity"], told[0].censored) == (0.5, {"impurity": -1})
    assert study.best.id == 0
    assert study.to_frame()["impurity"].tolist() == ["<0.5", ">0.5", "<2.0", 0.1]
    assert study.tell_table(study.to_frame()) == told
    assert study.predict([0.7]).mean[0] < 9
    with pytest.raises(ok.InputError, match="no limit that can be read"):
        study.tell({"x": 0.9}, "<LOQ")


def test_a_withdrawn_trial_teaches_nothing_and_frees_its_place(tmp_path):
    study = ok.Study(candidates={"x": [0.0, 1.0]}, noise=0, path=tmp_path)
    first, second = study.ask(2)
    assert study.withdraw(first, "no stock") == study.withdraw(first.params) == ok.Study.open(tmp_path).trials[0]
    assert (study.trials[0].status, study.trials[0].reason) == ("withdrawn", "no stock")
    assert [trial.params for trial in study.ask(2)] == [first.params]
    study.tell(second, 5)
    with pytest.raises(ok.InputError, match="already has the result"):
        study.withdraw(second)
    assert study.withdraw(second, replace=True).values == {"value": 5} and study.best is None
    with says("stays withdrawn"):
        study.tell(second, 5)
    with says("was withdrawn, and is now done"):
        assert study.tell(first, 7).status == "done"
    with pytest.raises(ok.InputError, match="no pending trial"):
        study.withdraw({"x": 0.5})


@pytest.mark.parametrize(
    ("space", "constraints", "decimals"),
    [
        (dict.fromkeys("abc", (0, 1)), ["a + b + c = 1", "a >= 2*b - 0.1"], (3, 3, 3)),
        ({"a": (0, 100), "b": (0, 5), "c": (10, 60)}, ["a + b + c = 100"], (1, 3, 2)),
        ({"a": (0, 10), "b": (0, 10), "c": range(4)}, ["1.5*a + 2*b + c = 12"], (2, 3, 0)),
        (dict.fromkeys("abc", (0, 1)), ["a + 3*b + c <= 0.2"], (3, 3, 3)),
        ({"a": (1000, 9000), "b": (-1e-3, 1e-3), "c": ok.Range(1, 1000, log=True)}, [], (0, 6, 3)),
    ],
)
def test_asking_for_few_digits_keeps_the_constraints(space, constraints, decimals):
    exact, short = (ok.Study(space, constraints=constraints, seed=3).ask(8, digits=digits) for digits in (None, 4))
    plan = StudyPlan(space, constraints=constraints)
    assert plan.region.holds(plan.points_of(short), 1e-12).all()
    np.testing.assert_allclose(plan.points_of(short), plan.points_of(exact), atol=0.005)
    for trial in short:
        assert list(map(round, trial.params.values(), decimals)) == list(trial.params.values())


def test_one_factor_for_each_equality_makes_up_what_round_numbers_cannot():
    constraints = ["0.3712*a + 1.1377*b + 0.71*c + 0.9*d = 1", "a + b + c + d = 1.2"]
    for trial in ok.Study(dict.fromkeys("abcd", (0, 1)), constraints=constraints, seed=0).ask(6, digits=4):
        parts = list(trial.params.values())
        assert (np.dot(parts, [0.3712, 1.1377, 0.71, 0.9]), sum(parts)) == pytest.approx((1, 1.2), abs=1e-9)
        assert sum(part == round(part, 3) for part in parts) >= 2


def test_few_digits_repeat_no_point_and_move_no_fixed_value():
    asked = ok.Study(LINE | {"y": (0, 1)}, seed=0).ask(4, digits=1, fixed={"y": 1 / 3})
    assert len({trial.params["x"] for trial in asked}) == 4 and {trial.params["y"] for trial in asked} == {1 / 3}
    with pytest.raises(ok.InputError, match="digits must"):
        ok.Study(LINE).ask(digits=0)
