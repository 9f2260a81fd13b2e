"""The Matérn tables, against Bessel functions."""

import numpy as np
import pytest
from numpy.polynomial import polynomial

from onlinekrig.field import profiles
from onlinekrig.field.profile_table import LOWEST_OCTAVE, PIECES, table_nodes
from onlinekrig.field.profiles import Profile

NUS = [0.05, 0.15, 0.7, 1.0, 2.5, 17.3, 64.0]


def at_nodes(table):
    t = (table_nodes()[0] * 2.0**-LOWEST_OCTAVE - 1) * 2 * PIECES - 1
    return polynomial.polyval(t, table[1:-1].T)


@pytest.mark.parametrize("nu", NUS)
def test_the_table_equals_bessel_functions(nu):
    table = profiles.table(Profile("matern", nu))
    np.testing.assert_allclose(at_nodes(table), Profile("matern", nu)(table_nodes()), rtol=0, atol=5e-14)
    assert table[0].tolist() == [1] + 7 * [0] and not table[-1].any()


@pytest.mark.parametrize("nu", [*NUS, 100.0])
def test_the_table_by_nu_equals_differences_of_bessel_functions(nu):
    step = 1e-4 * nu
    above, below = (Profile("matern", each)(table_nodes()) for each in (nu + step, nu - step))
    table = profiles.shape_table(Profile("matern", nu))
    np.testing.assert_allclose(nu * at_nodes(table), nu * (above - below) / (2 * step), rtol=0, atol=1e-8)
    assert not table[0].any()
