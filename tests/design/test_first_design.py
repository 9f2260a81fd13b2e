"""First designs are balanced and nearly orthogonal, however they are asked for."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.stats import qmc

import onlinekrig as ok
from onlinekrig.design.choosing.balance_columns import orthogonal_array


def switches(count):
    return {f"f{i}": ["off", "on"] for i in range(count)}


def table(study, *asks, **options):
    for count in asks:
        study.ask(count, **options)
    return pd.DataFrame([trial.params for trial in study.trials])


def signs(frame):
    return np.where(frame.filter(regex=r"^f\d") == "on", 1, -1)


def worst_correlation(columns):
    return np.abs(np.triu(np.corrcoef(np.transpose(columns)), 1)).max()


@pytest.mark.parametrize("size", [4, 8, 12, 16, 28, 36, 40, 56, 104])
def test_orthogonal_arrays_are_orthogonal(size):
    columns = np.column_stack([np.ones(size), 2 * orthogonal_array(size) - 1])
    np.testing.assert_array_equal(columns.T @ columns, size * np.eye(size))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("factors", "worst"), [(5, 0), (6, 0.15), (7, 0), (10, 0), (12, 0), (20, 0.41)])
def test_on_off_factors_are_balanced_and_not_confounded(factors, worst, seed):
    design = signs(table(ok.Study(switches(factors), seed=seed), min(2 * factors + 2, 20)))
    assert not design.sum(axis=0).any()
    assert worst_correlation(design) <= worst + 1e-9


def test_the_default_size_tells_twenty_factors_apart_also_one_by_one():
    study = ok.Study(switches(20), seed=0)
    for _ in range(24):
        (trial,) = study.ask()
        study.tell(trial, float(trial.id % 5))
    design = np.column_stack([np.ones(24), signs(table(study))])
    np.testing.assert_array_equal(design.T @ design, 24 * np.eye(21))


def test_a_design_goes_on_alike_in_another_process_and_in_a_copy(tmp_path):
    space = switches(3) | {"x": (0.0, 1.0)}
    whole = table(ok.Study(space, seed=1), *[1] * 10)
    ok.Study(space, seed=1, path=tmp_path).ask(3)
    study = ok.Study(space, seed=1)
    study.ask(2)
    assert table(ok.Study.open(tmp_path), 3, 4).equals(whole)
    assert table(pickle.loads(pickle.dumps(study)), 4, 4).equals(whole)


def test_a_large_plate_is_balanced_in_levels_and_fills_the_continuous_factors():
    levels = {"kind": list("abc"), "passes": range(1, 5), "speed": ok.Ordered(["low", "high"])}
    plate = table(ok.Study(levels | {"x": (0.0, 1.0), "y": (0.0, 1.0)}, seed=0), 48)
    for first, second in itertools.combinations(levels, 2):
        assert np.ptp(plate[first].value_counts()) == 0
        assert np.ptp(pd.crosstab(plate[first], plate[second]).to_numpy()) <= 2
    assert sorted((plate.x * 48).astype(int)) == list(range(48))
    assert np.ptp(plate.groupby("kind").x.mean()) < 0.05
    latin = [qmc.discrepancy(qmc.LatinHypercube(2, rng=seed).random(48)) for seed in range(9)]
    assert qmc.discrepancy(plate[["x", "y"]].to_numpy()) < min(latin)


def test_a_plate_of_switches_repeats_no_run():
    plate = table(ok.Study(switches(10), seed=0), 96)
    assert len(plate.drop_duplicates()) == 96
    assert not signs(plate).sum(axis=0).any()


def test_earlier_runs_are_evened_out(rng):
    study = ok.Study(switches(7), seed=0)
    study.tell_table({name: rng.choice(["off", "on"], 5) for name in switches(7)} | {"value": rng.random(5)})
    design = signs(table(study, 11))
    assert np.abs(design.sum(axis=0)).max() <= 2
    assert worst_correlation(design) < 0.3


def test_lopsided_earlier_runs_do_not_confound_the_new_ones():
    study = ok.Study(switches(5), seed=0)
    study.tell_table({name: ["off"] * 6 for name in switches(5)} | {"value": range(6)})
    assert worst_correlation(signs(table(study, 6))) < 0.7


def test_each_plate_with_a_held_factor_is_balanced():
    study = ok.Study(switches(5) | {"oven": (100.0, 200.0)}, seed=0, initial=24)
    for oven in (135, 150):
        design = signs(table(study, 8, fixed={"oven": oven})[-8:])
        assert not design.sum(axis=0).any()
        assert worst_correlation(design) < 1e-9


def test_switches_beside_a_mixture():
    space = switches(4) | dict.fromkeys("abc", ok.Range(0, 100, step=5))
    plate = table(ok.Study(space, seed=0, constraints=["a + b + c = 100"]), 16)
    assert (plate.a + plate.b + plate.c == 100).all()
    assert not signs(plate).sum(axis=0).any()
    assert worst_correlation(signs(plate)) < 0.3
    assert plate[list("abc")].max().min() >= 60
    np.testing.assert_allclose(plate[list("abc")].mean(), 100 / 3, atol=5)


def test_switches_under_a_constraint():
    names = [f"f{i}" for i in range(8)]
    plate = table(ok.Study(dict.fromkeys(names, range(2)), seed=0, constraints=[" + ".join(names) + " <= 5"]), 20)
    assert plate.sum(axis=1).max() <= 5
    assert np.abs(plate.sum() - 10).max() <= 1
    assert worst_correlation(plate.to_numpy()) < 0.35


def test_rare_levels_of_candidates_get_their_share(rng):
    pool = {"kind": rng.choice(list("abc"), 3000, p=[0.9, 0.09, 0.01]), "heat": rng.choice([20.0, 40.0], 3000)}
    plate = table(ok.Study(candidates=pool | {"x": rng.random(3000)}, seed=0), 12)
    assert (pd.crosstab(plate.kind, plate.heat).to_numpy() == 2).all()


def test_continuous_candidates_are_represented_without_their_outliers(rng):
    pool = pd.DataFrame(rng.normal(size=(500, 3)), columns=list("xyz"))
    radii = np.linalg.norm(table(ok.Study(candidates=pool, seed=0), 20), axis=1)
    assert np.median(radii) == pytest.approx(np.median(np.linalg.norm(pool, axis=1)), abs=0.3)
