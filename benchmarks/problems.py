"""Further standard test functions on the unit cube, as in Surjanovic and Bingham's library."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from onlinekrig.arrays import Floats


class Problem(NamedTuple):
    function: Callable[[Floats], float]
    factors: int
    evaluations: int
    minimum: float
    noise: float = 0.0  # a standard deviation


def camel(u: Floats) -> float:
    x, y = 6 * u[0] - 3, 4 * u[1] - 2
    return float((4 - 2.1 * x**2 + x**4 / 3) * x**2 + x * y + (4 * y**2 - 4) * y**2)


def hartmann3(u: Floats) -> float:
    widths = np.array([[3, 10, 30], [0.1, 10, 35], [3, 10, 30], [0.1, 10, 35]])
    centres = np.array([[3689, 1170, 2673], [4699, 4387, 7470], [1091, 8732, 5547], [381, 5743, 8828]]) / 1e4
    return float(-np.array([1, 1.2, 3, 3.2]) @ np.exp(-(widths * (u - centres) ** 2).sum(axis=1)))


def levy(u: Floats) -> float:
    w = 1 + (20 * u - 11) / 4
    inner = (w[:-1] - 1) ** 2 * (1 + 10 * np.sin(np.pi * w[:-1] + 1) ** 2)
    return float(np.sin(np.pi * w[0]) ** 2 + inner.sum() + (w[-1] - 1) ** 2 * (1 + np.sin(2 * np.pi * w[-1]) ** 2))


def ackley(u: Floats) -> float:
    x = 25 * u - 10  # off centre, so that the middle of the box is not the answer
    return float(20 + np.e - 20 * np.exp(-0.2 * np.sqrt(np.mean(x**2))) - np.exp(np.mean(np.cos(2 * np.pi * x))))


def styblinski_tang(u: Floats) -> float:
    x = 10 * u - 5
    return float((x**4 - 16 * x**2 + 5 * x).sum() / 2)


def borehole(u: Floats) -> Floats:
    low, high = (
        np.array([0.05, 100, 63070, 990, 63.1, 700, 1120, 9855]),
        np.array([0.15, 50000, 115600, 1110, 116, 820, 1680, 12045]),
    )
    rw, r, tu, hu, tl, hl, length, kw = (low + u * (high - low)).T
    log = np.log(r / rw)
    return np.asarray(2 * np.pi * tu * (hu - hl) / (log * (1 + 2 * length * tu / (log * rw**2 * kw) + tu / tl)))


def franke(u: Floats) -> Floats:
    x, y = 9 * u.T
    peaks = 0.75 * np.exp(-((x - 2) ** 2 + (y - 2) ** 2) / 4) + 0.5 * np.exp(-((x - 7) ** 2 + (y - 3) ** 2) / 4)
    return np.asarray(
        peaks + 0.75 * np.exp(-((x + 1) ** 2) / 49 - (y + 1) / 10) - 0.2 * np.exp(-((x - 4) ** 2) - (y - 7) ** 2)
    )


FURTHER = {
    "camel": Problem(camel, 2, 35, -1.0316284535),
    "hartmann3": Problem(hartmann3, 3, 35, -3.86277979),
    "levy4": Problem(levy, 4, 50, 0.0),
    "ackley3": Problem(ackley, 3, 50, 0.0),
    "styblinski_tang3": Problem(styblinski_tang, 3, 50, -39.16616570377 * 3),
    "camel, noisy": Problem(camel, 2, 40, -1.0316284535, 0.2),
    "hartmann3, noisy": Problem(hartmann3, 3, 40, -3.86277979, 0.2),
}
