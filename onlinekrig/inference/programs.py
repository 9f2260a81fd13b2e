"""Quadratic programs, solved by Clarabel's interior-point method."""

import clarabel
import numpy as np
from scipy import sparse

from onlinekrig.arrays import Floats
from onlinekrig.errors import InputError

# Tighter than Clarabel's default of 1e-8, as an ill-conditioned covariance magnifies the solution's error.
_TOLERANCE = 1e-10


def solve(
    quadratic: sparse.spmatrix, linear: Floats, rows: sparse.spmatrix, limits: Floats, equalities: int, failure: str
) -> tuple[Floats, Floats]:
    """Minimize ½ xᵀ quadratic x + linearᵀx subject to rows @ x ≤ limits.

    The first `equalities` rows must hold with equality. Returns x and the Lagrange multiplier of each
    row. If there is no solution, raises an InputError whose message starts with `failure`.
    """
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = _TOLERANCE
    settings.tol_gap_rel = _TOLERANCE
    settings.tol_feas = _TOLERANCE
    cones = [clarabel.ZeroConeT(equalities), clarabel.NonnegativeConeT(len(limits) - equalities)]
    upper_triangle = sparse.triu(quadratic, format="csc")
    solver = clarabel.DefaultSolver(upper_triangle, linear, sparse.csc_matrix(rows), limits, cones, settings)
    solution = solver.solve()
    if str(solution.status) not in ("Solved", "AlmostSolved"):
        raise InputError(f"{failure} (the solver says {solution.status})")
    return np.array(solution.x), np.array(solution.z)
