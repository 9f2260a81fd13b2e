"""pandas objects are paired by their labels where those show another order."""

import numpy as np
import pandas as pd
import pytest

import onlinekrig as ok
from onlinekrig import client_payloads
from onlinekrig.sklearn import KrigingRegressor

RANDOM = np.random.default_rng(0)
FRAME = pd.DataFrame(RANDOM.random((12, 4)), RANDOM.permutation(12) + 5, ["x", "y", "v", "noise"])
FRAME = FRAME.assign(site=list("aabbccddeeff"), side=[0, 1] + [0] * 10)
SORTED = FRAME.sort_values("v")
PLACES = FRAME[["x", "y"]]


def observed(*arguments, **options):
    sensor = "site" if "sensor" in options else None
    model = ok.Model(["x", "y"], "v", covariance=ok.Exponential(1, 1), noise=0.01, sensor=sensor)
    model.observe(*arguments, **options)
    return model


def assert_same(model, expected):
    assert model.predict(PLACES).mean == pytest.approx(expected.predict(PLACES).mean)


def test_each_argument_is_aligned_with_the_frame():
    model = observed(PLACES, SORTED.v, noise=SORTED.noise[::-1], censored=SORTED.side, sensor=SORTED.site)
    expected = observed(FRAME, noise=FRAME.noise.values, censored=FRAME.side.values, sensor=FRAME.site.values)
    assert_same(model, expected)
    assert model.sensors().index.tolist() == expected.sensors().index.tolist()


@pytest.mark.parametrize(
    "arguments",
    [
        ({"x": FRAME.x, "y": SORTED.y, "v": SORTED.v[::-1]},),
        (PLACES, {"v": SORTED.v}),
        (PLACES, SORTED[["v"]]),
        (ok.Value(PLACES), SORTED.v),
        (PLACES, FRAME.v.set_axis(range(100, 112))),
        (PLACES, FRAME.v.set_axis(pd.date_range("2024", periods=12))),
        (PLACES.set_axis([1, 2] * 6), FRAME.v.set_axis([1, 2] * 6)),
    ],
)
def test_the_same_labels_align_and_unrelated_ones_pair_by_position(arguments):
    assert_same(observed(*arguments), observed(FRAME))


def test_columns_of_targets_and_of_the_client_are_aligned():
    model, columns = observed(FRAME), {"x": FRAME.x, "y": SORTED.y}
    assert model.predict(columns).mean == pytest.approx(model.predict(PLACES).mean)
    assert client_payloads.as_records(columns) == PLACES.to_dict("records")


def test_labels_that_cannot_be_matched_are_objected_to():
    with pytest.warns(ok.KrigingWarning, match="index of y .* paired by position"):
        assert_same(observed(PLACES, FRAME.v.reset_index(drop=True)), observed(FRAME))
    with pytest.raises(ok.InputError, match=r"1, 2, 1.* labels that repeat.*to_numpy"):
        observed(PLACES.set_axis([1, 2] * 6), FRAME.v.set_axis([2, 1] * 6))


def test_groups_follow_the_frame_that_was_observed():
    model = observed(FRAME)
    expected = model.cross_validate(groups=FRAME.site.values).mean
    by_id = pd.Series(FRAME.site.values).rename_axis("id")[::-1]
    assert model.snapshot().cross_validate(groups=SORTED.site).mean == pytest.approx(expected)
    unlabelled = observed(PLACES.values, FRAME.v.values)
    assert unlabelled.cross_validate(groups=by_id).mean == pytest.approx(expected)
    with pytest.warns(ok.KrigingWarning, match="by position"):
        unlabelled.cross_validate(groups=SORTED.site)


def test_corrections_follow_their_ids():
    ids = pd.Series(range(12), FRAME.index)
    by_id = pd.Series(FRAME.v.values).rename_axis("id")[::-1]
    for arguments in [(ids, SORTED.v), (ids.values, by_id), (ids.values, FRAME.v)]:
        model = observed(PLACES, np.zeros(12))
        model.correct(*arguments)
        assert_same(model, observed(FRAME))


def test_the_regressor_pairs_by_position_and_says_so():
    with pytest.warns(ok.KrigingWarning, match="scikit-learn pairs rows by position"):
        regressor = KrigingRegressor(ok.Exponential(1, 1), noise=0.01).fit(PLACES, SORTED.v)
    assert_same(regressor.model_, observed(PLACES, SORTED.v.values))
