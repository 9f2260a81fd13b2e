import numpy as np
import pytest
from hypothesis import given, strategies as st
from scipy.linalg import null_space

import onlinekrig as ok

# A feed splits into two lines, each measured twice, which join again.
NETWORK = np.array([[1, -1, -1, 0, 0, 0], [0, 1, 0, -1, 0, 0], [0, 0, 1, 0, -1, 0], [0, 0, 0, 1, 1, -1]])
FLOWS = np.array([100.0, 60, 40, 60, 40, 100])


@given(seed=st.integers(0, 999), loose=st.integers(0, 2))
def test_equals_gls_on_a_basis_of_the_admissible_space(seed, loose):
    rng = np.random.default_rng(seed)
    mix, root, z = rng.normal(size=(6, 4)), rng.normal(size=(7, 7)), rng.normal(size=7)
    relations, free = (mix @ rng.normal(size=(4, 7)), mix @ rng.normal(size=(4, loose)))  # two rows are redundant
    noise = root @ root.T + np.eye(7)
    basis = null_space(np.hstack([relations, -free]), 1e-10)[:7]
    covariance = basis @ np.linalg.solve(basis.T @ np.linalg.solve(noise, basis), basis.T)
    result = ok.reconcile(z, noise, relations, free=free)
    np.testing.assert_allclose(result.values, covariance @ np.linalg.solve(noise, z), atol=1e-7)
    np.testing.assert_allclose(result.covariance, covariance, atol=1e-7)
    assert result.redundancy == 4 - loose


def test_a_triangle_shares_its_excess_and_cannot_name_one_culprit():
    result = ok.reconcile([61, 61, 61], 0.09, [1, 1, 1], 180)
    np.testing.assert_allclose([result.values, result.std], [[60] * 3, [np.sqrt(0.06)] * 3])
    assert result.suspects == [0, 1, 2]


def test_a_network_balances_and_points_to_the_faulty_meter(rng):
    readings = FLOWS + rng.normal(0, 0.5, 6)
    assert ok.reconcile(readings, 0.25, NETWORK).suspects == []
    readings[3] += 5
    result = ok.reconcile(readings, 0.25, NETWORK)
    np.testing.assert_allclose(NETWORK @ result.values, 0, atol=1e-10)
    assert result.suspects == [3]
    assert result.p_value < 1e-4


def test_false_alarms_keep_to_the_significance(rng):
    results = [ok.reconcile(FLOWS + rng.normal(size=6), 1, NETWORK) for _ in range(600)]
    assert 0.02 < np.mean([bool(result.suspects) for result in results]) < 0.07
    assert np.mean([result.p_value for result in results]) == pytest.approx(0.5, abs=0.04)


def test_unmeasured_flows_are_inferred_where_they_can_be():
    readings = np.array([101, 60, 40, np.nan, 40.5, 99])
    vague = ok.reconcile(np.nan_to_num(readings), [1, 1, 1, 1e8, 1, 1], NETWORK)
    result = ok.reconcile(readings, 1, NETWORK)
    np.testing.assert_allclose([result.values, result.std], [vague.values, vague.std], atol=1e-5)
    np.testing.assert_allclose(ok.reconcile([101, *[np.nan] * 4, 99], 1, NETWORK).values, [100, *[np.nan] * 4, 100])


def test_contradictions_are_refused():
    with pytest.raises(ok.InputError, match="contradict"):
        ok.reconcile([1, 2], 1, [[1, 1], [2, 2]], [3, 7])
