"""Quadratic programs, solved by Clarabel's interior-point method."""

import clarabel
import numpy as np
from scipy import sparse

from onlinekrig.arrays import Floats
from onlinekrig.errors import InputError


def solve(
    quadratic: object, linear: Floats, rows: object, limits: Floats, equalities: int, problem: str
) -> tuple[Floats, Floats]:
    """Minimize ½ xᵀQx + linearᵀx with rows @ x ≤ limits, the first few as equalities. Returns x and the multipliers."""
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-10
    cones = [clarabel.ZeroConeT(equalities), clarabel.NonnegativeConeT(len(limits) - equalities)]
    found = clarabel.DefaultSolver(
        sparse.triu(quadratic, format="csc"), linear, sparse.csc_matrix(rows), limits, cones, settings
    ).solve()
    if str(found.status) not in ("Solved", "AlmostSolved"):
        raise InputError(f"{problem} (the solver says {found.status})")
    return np.array(found.x), np.array(found.z)
