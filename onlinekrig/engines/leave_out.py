"""Predicting each observation from all the others."""

from onlinekrig.arrays import Ints
from onlinekrig.engines.prior import Estimates
from onlinekrig.engines.protocol import Engine
from onlinekrig.engines.rows import Rows


def leave_out(engine: Engine, readings: Rows, owner: Ints) -> Estimates:
    """`Engine.leave_out`."""
    return engine.leave_out(readings, owner)
