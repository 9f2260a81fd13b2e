"""The usual test functions with a cheap and a costly version, on the unit cube and to be minimized.

Currin, Park and the borehole are maximized in the literature, so they are negated here.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from onlinekrig.arrays import Floats

Function = Callable[[Floats], float]


class Pair(NamedTuple):
    factors: int
    real: Function
    cheap: Function | None
    minimum: float
    budget: int  # in runs of the real version
    noise: float = 0.0  # the standard deviation of a real result
    cheap_noise: float = 0.0


def forrester(x: Floats) -> float:
    return float((6 * x[0] - 2) ** 2 * np.sin(12 * x[0] - 4))


def cheap_forrester(x: Floats) -> float:
    return float(0.5 * forrester(x) + 10 * (x[0] - 0.5) - 5)


def currin(x: Floats) -> float:
    a, b = x
    ratio = (2300 * a**3 + 1900 * a**2 + 2092 * a + 60) / (100 * a**3 + 500 * a**2 + 4 * a + 20)
    return float(-(1 - np.exp(-0.5 / max(b, 1e-9))) * ratio)


def cheap_currin(x: Floats) -> float:
    corners = [(x[0] + across, max(x[1] + up, 0)) for across in (-0.05, 0.05) for up in (-0.05, 0.05)]
    return float(np.mean([currin(np.array(corner)) for corner in corners]))


def park(x: Floats) -> float:
    a, b, c, d = x
    return float(-(np.sqrt(a**2 + (b + c**2) * d) - a) / 2 - (a + 3 * d) * np.exp(1 + np.sin(c)))


def cheap_park(x: Floats) -> float:
    a, b, c, _ = x
    return float((1 + np.sin(a) / 10) * park(x) + 2 * a - b**2 - c**2 - 0.5)


def branin(x: Floats, error: float = 0.0) -> float:
    """`error` shifts three of the constants."""
    a, b = 15 * x[0] - 5, 15 * x[1]
    valley = b - (5.1 / (4 * np.pi**2) - 0.01 * error) * a**2 + (5 / np.pi - 0.1 * error) * a - 6
    return float(valley**2 + 10 * (1 - 1 / (8 * np.pi) - 0.05 * error) * np.cos(a) + 10)


_DEPTHS = np.array([1.0, 1.2, 3.0, 3.2])
_DEPTH_ERRORS = np.array([0.01, -0.01, -0.1, 0.1])
_WIDTHS = {
    3: np.array([[3, 10, 30], [0.1, 10, 35], [3, 10, 30], [0.1, 10, 35]]),
    6: np.array(
        [[10, 3, 17, 3.5, 1.7, 8], [0.05, 10, 17, 0.1, 8, 14], [3, 3.5, 1.7, 10, 17, 8], [17, 8, 0.05, 10, 0.1, 14]]
    ),
}
_WELLS = {
    3: np.array([[3689, 1170, 2673], [4699, 4387, 7470], [1091, 8732, 5547], [381, 5743, 8828]]) / 1e4,
    6: np.array(
        [
            [1312, 1696, 5569, 124, 8283, 5886],
            [2329, 4135, 8307, 3736, 1004, 9991],
            [2348, 1451, 3522, 2883, 3047, 6650],
            [4047, 8828, 8732, 5743, 1091, 381],
        ]
    )
    / 1e4,
}


def hartmann(x: Floats, error: float = 0.0) -> float:
    """In three or six factors. `error` changes the depths of the wells."""
    wells = np.exp(-(_WIDTHS[len(x)] * (x - _WELLS[len(x)]) ** 2).sum(axis=1))
    return float(-(_DEPTHS + error * _DEPTH_ERRORS) @ wells)


_BOREHOLE_LOW = np.array([0.05, 100, 63070, 990, 63.1, 700, 1120, 9855])
_BOREHOLE_HIGH = np.array([0.15, 50000, 115600, 1110, 116, 820, 1680, 12045])


def borehole(x: Floats, gain: float = 2 * np.pi, offset: float = 1.0) -> float:
    rw, r, tu, hu, tl, hl, length, kw = _BOREHOLE_LOW + x * (_BOREHOLE_HIGH - _BOREHOLE_LOW)
    reach = np.log(r / rw)
    return float(-gain * tu * (hu - hl) / (reach * (offset + 2 * length * tu / (reach * rw**2 * kw) + tu / tl)))


def unrelated(x: Floats) -> float:
    return float(np.sin(7 * x + np.arange(len(x))).sum())


# By the end of each budget, a study of the real version alone has typically found the optimum.
USUAL = {
    "Forrester": Pair(1, forrester, cheap_forrester, -6.020740055767083, 16),
    "Currin": Pair(2, currin, cheap_currin, -13.798722044728434, 20),
    "Branin": Pair(2, branin, lambda x: branin(x, 1), 0.39788735772973816, 30),
    "Hartmann 3": Pair(3, hartmann, lambda x: hartmann(x, 2), -3.862779787332663, 30),
    "Park": Pair(4, park, cheap_park, park(np.ones(4)), 20),
    "Hartmann 6": Pair(6, hartmann, lambda x: hartmann(x, 3), -3.322368011415515, 50),
    "borehole": Pair(8, borehole, lambda x: borehole(x, 5, 1.5), borehole(np.array([1, 0, 1, 1, 1, 0, 0, 1])), 30),
}
_H3 = USUAL["Hartmann 3"]
_BRANIN = USUAL["Branin"]
AWKWARD = {
    "Hartmann 3, reversed": _H3._replace(cheap=lambda x: 500 - 40 * hartmann(x, 2)),
    "Hartmann 3, noisy": _H3._replace(noise=0.05, cheap_noise=0.2),
    "Hartmann 3, unrelated": _H3._replace(cheap=unrelated),
    "Hartmann 3, mirrored": _H3._replace(cheap=lambda x: hartmann(1 - x)),
    "Branin, unrelated": _BRANIN._replace(cheap=unrelated),
    "Branin, false well": _BRANIN._replace(cheap=lambda x: branin(x) - 150 * np.exp(-20 * ((x - 0.7) ** 2).sum())),
}


def himmelblau(x: Floats, shrink: tuple[float, float] = (1, 1)) -> float:
    a, b = (8 * x - 4) * shrink
    return float((a**2 + b - 11) ** 2 + (a + b**2 - 7) ** 2)


def cheap_himmelblau(x: Floats) -> float:
    a, b = 8 * x - 4
    return float(himmelblau(x, (0.5, 0.8)) + b**3 - (a + 1) ** 2)


def camel(x: Floats, shrink: float = 1) -> float:
    a, b = (4 * x - 2) * shrink
    return float(4 * a**2 - 2.1 * a**4 + a**6 / 3 + a * b - 4 * b**2 + 4 * b**4)


def styblinski(x: Floats) -> float:
    z = 10 * x - 5
    return float((z**4 - 16 * z**2 + 5 * z).sum() / 2)


# These had no part in the development. The cheap versions of the first two are only loosely related.
FURTHER = {
    "Himmelblau": Pair(2, himmelblau, cheap_himmelblau, 0.0, 40),
    "six-hump camel": Pair(2, camel, lambda x: camel(x, 0.7) + np.prod(4 * x - 2) - 15, -1.0316284534898774, 40),
    "Styblinski-Tang": Pair(2, styblinski, lambda x: 0.9 * styblinski(x + 0.01) + 8 * x.sum(), -78.33233140754282, 40),
}
