"""Seeded generators of awkward but ordinary data, each with a known truth.

Unless one says otherwise, its field is a Matérn of variance one on a square of side 100.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from contourpy import contour_generator
from numpy.random import Generator
from scipy.signal import lfilter

from onlinekrig.arrays import Array, Floats

Field = Callable[[Floats], Floats]

_WAVES = 500
_TARGETS = 300


@dataclass(frozen=True)
class Case:
    """What a user has, and the truth that the user wants."""

    points: Floats
    values: Array
    targets: Floats
    truth: Floats
    options: dict[str, Any] = field(default_factory=dict)  # for `Model`, beyond the defaults
    sensor: Array | None = None
    cause: str = ""  # a pattern that a warning must match to count as naming what is wrong


GENERATORS: dict[str, Callable[[Generator], Case]] = {}


def generator(function: Callable[[Generator], Case]) -> Callable[[Generator], Case]:
    GENERATORS[function.__name__.replace("_", "-")] = function
    return function


def matern(random: Generator, nu: float, scales: list[float]) -> Field:
    """A field of variance one, as a sum of waves drawn from the Matérn's spectrum."""
    spread = np.sqrt(random.chisquare(2 * nu, (_WAVES, 1)) / (2 * nu))
    waves = random.normal(size=(_WAVES, len(scales))) / spread / scales
    phases = random.uniform(0, 2 * np.pi, _WAVES)
    return lambda points: np.sqrt(2 / _WAVES) * np.cos(points @ waves.T + phases).sum(axis=1)


def square(random: Generator, count: int, factors: int = 2) -> Floats:
    return random.uniform(0, 100, (count, factors))


def sampled(random: Generator, truth: Field, points: Floats, noise: float, targets: Floats | None = None) -> Case:
    """Readings with Gaussian errors of deviation `noise`."""
    if targets is None:
        targets = square(random, _TARGETS, points.shape[1])
    return Case(points, truth(points) + random.normal(0, noise, len(points)), targets, truth(targets))


def plain(random: Generator, count: int = 120, noise: float = 0.2, nu: float = 1.5, scale: float = 25) -> Case:
    return sampled(random, matern(random, nu, [scale, scale]), square(random, count), noise)


def _with_rows(case: Case, rows: Array) -> Case:
    return replace(
        case, points=np.vstack([case.points, case.points[rows]]), values=np.r_[case.values, case.values[rows]]
    )


# Copies


@generator
def pasted_rows(random: Generator) -> Case:
    return _with_rows(plain(random, 100, noise=0.3, nu=2.5), random.choice(100, 3, replace=False))


@generator
def file_three_times(random: Generator) -> Case:
    return _with_rows(plain(random, 100, noise=0.3), np.tile(np.arange(100), 2))


@generator
def copy_in_single_precision(random: Generator) -> Case:
    """A second export of half the rows, whose coordinates went through float32."""
    case = _with_rows(plain(random, 100, noise=0.3), np.arange(50))
    case.points[100:] = case.points[100:].astype(np.float32)
    return case


@generator
def poles_and_seam(random: Generator) -> Case:
    in_space = matern(random, 2.5, [0.9] * 3)

    def truth(points: Floats) -> Floats:
        lon, lat = np.radians(points.T)
        return in_space(np.c_[np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])

    lon, lat = (axis.ravel() for axis in np.meshgrid(np.arange(-180, 181, 30.0), np.arange(-90, 91, 15.0)))
    targets = random.uniform([-180, -90], [180, 90], (_TARGETS, 2))
    case = sampled(random, truth, np.c_[lon, lat], 0.2, targets)
    values = case.values
    values[lon == 180] = values[lon == -180]
    values[lat == -90], values[lat == 90] = values[0], values[-1]
    return replace(case, options={"lonlat": ("a", "b")})


@generator
def few_sites_often(random: Generator) -> Case:
    """True replicates, which must count."""
    return sampled(random, matern(random, 1.5, [30, 30]), np.repeat(square(random, 30), 8, axis=0), 0.5)


@generator
def filled_forward(random: Generator) -> Case:
    """A logger that is polled four times as often as it measures."""
    times = np.arange(240.0)[:, None]
    case = sampled(random, matern(random, 2.5, [40]), times, 0.2, random.uniform(0, 239, (_TARGETS, 1)))
    return replace(case, values=np.repeat(case.values[::4], 4), cause="repeat|filled|held")


# Intervals


@generator
def whole_degrees(random: Generator) -> Case:
    weather = matern(random, 3.5, [45])
    times, targets = np.arange(300.0)[:, None], random.uniform(0, 299, (_TARGETS, 1))
    case = sampled(random, lambda points: 20 + 2 * weather(points), times, 0.02, targets)
    return replace(case, values=case.values.round())


@generator
def converted_from_fahrenheit(random: Generator) -> Case:
    """Whole degrees Fahrenheit, given in Celsius to two decimals."""
    case = plain(random, 250, noise=0.02, nu=3.5, scale=50)
    celsius = (((case.values + 15) * 1.8 + 32).round() - 32) / 1.8
    return replace(case, values=celsius.round(2), truth=case.truth + 15)


@generator
def non_detects(random: Generator) -> Case:
    case = plain(random)
    values = np.exp(case.values)
    limit = float(f"{np.quantile(values, 0.4):.2g}")
    written = np.array([f"<{limit}" if value < limit else value for value in values], object)
    return replace(case, values=written, truth=np.exp(case.truth), options={"transform": "log"})


@generator
def saturated(random: Generator) -> Case:
    case = plain(random)
    limit = round(float(np.quantile(case.values, 0.75)), 1)
    return replace(case, values=np.array([f">{limit}" if value > limit else value for value in case.values], object))


@generator
def saturated_unmarked(random: Generator) -> Case:
    """The sensor just reports the end of its range."""
    case = plain(random)
    limit = np.quantile(case.values, 0.75)
    return replace(case, values=np.minimum(case.values, limit), cause="saturat|limit")


@generator
def rain(random: Generator) -> Case:
    case = plain(random, noise=0.05)
    dry = np.quantile(case.values, 0.55)
    values, truth = (8 * np.maximum(latent - dry, 0) ** 1.5 for latent in (case.values, case.truth))
    return replace(case, values=values.round(1), truth=truth)


@generator
def counts(random: Generator) -> Case:
    case = plain(random, 150, noise=0)
    values, truth = (np.exp(1.5 + 0.6 * latent) for latent in (case.values, case.truth))
    return replace(case, values=random.poisson(values).astype(float), truth=truth)


# Lines and clumps


def _in_groups(random: Generator, truth: Field, groups: list[Floats], level: float, noise: float) -> Case:
    """Each group of points has a level error of deviation `level`."""
    case = sampled(random, truth, np.vstack(groups), noise)
    group = np.repeat(np.arange(len(groups)), [len(points) for points in groups])
    return replace(case, values=case.values + random.normal(0, level, len(groups))[group], sensor=group)


@generator
def named_survey_lines(random: Generator) -> Case:
    lines = [np.c_[np.linspace(0, 100, 36), np.full(36, north)] for north in np.linspace(3, 97, 8)]
    case = _in_groups(random, matern(random, 1.5, [15, 15]), lines, level=0.5, noise=0.02)
    return replace(case, options={"sensor": "line"})


@generator
def survey_lines(random: Generator) -> Case:
    return replace(named_survey_lines(random), options={}, sensor=None)


@generator
def crossing_tracks(random: Generator) -> Case:
    tracks = []
    for _ in range(7):
        heading = random.uniform(0, np.pi) + np.cumsum(random.normal(0, 0.05, 45))
        track = np.cumsum(2.2 * np.c_[np.cos(heading), np.sin(heading)], axis=0)
        tracks.append(track - track.mean(axis=0) + random.uniform(25, 75, 2))
    return replace(_in_groups(random, matern(random, 1.5, [25, 25]), tracks, level=0.3, noise=0.05), sensor=None)


@generator
def boreholes(random: Generator) -> Case:
    holes = [np.c_[np.tile(top, (15, 1)), np.linspace(0, 100, 15)] for top in square(random, 18)]
    return replace(_in_groups(random, matern(random, 1.5, [40, 40, 20]), holes, level=0.3, noise=0.1), sensor=None)


@generator
def contours(random: Generator) -> Case:
    hills, roughness = matern(random, 4, [45, 45]), matern(random, 1.5, [8, 8])

    def terrain(points: Floats) -> Floats:
        return hills(points) + 0.1 * roughness(points)

    axis = np.linspace(0, 100, 30)
    heights = terrain(np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)).reshape(30, 30)
    tracer = contour_generator(axis, axis, heights)
    levels = np.linspace(heights.min(), heights.max(), 9)[1:-1]
    rows = np.vstack([np.c_[line, np.full(len(line), z)] for z in levels for line in tracer.lines(z)])
    targets = square(random, _TARGETS)
    return Case(rows[:, :2], rows[:, 2], targets, terrain(targets))


@generator
def clumps(random: Generator) -> Case:
    groups = [centre + random.normal(0, 1.5, (12, 2)) for centre in square(random, 16)]
    return replace(_in_groups(random, matern(random, 1.0, [20, 20]), groups, level=0.2, noise=0.1), sensor=None)


@generator
def follow_up_at_hot_spots(random: Generator) -> Case:
    truth = matern(random, 1.5, [20, 20])
    first = square(random, 60)
    hottest = first[np.argsort(truth(first))[-6:]]
    return sampled(random, truth, np.vstack([first, hottest.repeat(12, axis=0) + random.normal(0, 2, (72, 2))]), 0.2)


@generator
def gap_in_a_series(random: Generator) -> Case:
    slow, fast = matern(random, 1.5, [40]), matern(random, 1.5, [3])
    times = np.r_[0:140.0, 170:300.0][:, None]
    return sampled(random, lambda at: slow(at) + 0.3 * fast(at), times, 0.1, random.uniform(140, 170, (_TARGETS, 1)))


# Wrong coordinates


def _in_utm(case: Case) -> Case:
    corner = np.array([4.1e5, 5.3e6])
    return replace(case, points=case.points + corner, targets=case.targets + corner)


@generator
def lost_fixes(random: Generator) -> Case:
    case = _in_utm(plain(random, 80, noise=0.05))
    case.points[:2] = 0
    return case


@generator
def slipped_decimal_point(random: Generator) -> Case:
    case = _in_utm(plain(random, 80, noise=0.05))
    case.points[0, 0] *= 10
    case.points[1] = case.points[1, ::-1].copy()
    return case


@generator
def rounded_coordinates(random: Generator) -> Case:
    case = plain(random, 200, noise=0.05, nu=2.5)
    return replace(case, points=(case.points / 5).round() * 5)


# Scales of the response


@generator
def wind_directions(random: Generator) -> Case:
    case = plain(random, 80, noise=0.1)
    return replace(case, values=50 * case.values % 360, truth=50 * case.truth % 360, options={"transform": "angle"})


@generator
def undeclared_directions(random: Generator) -> Case:
    return replace(wind_directions(random), options={}, cause="angle")


@generator
def lognormal(random: Generator) -> Case:
    case = plain(random)
    return replace(case, values=np.exp(1.2 * case.values), truth=np.exp(1.2 * case.truth), options={"transform": "log"})


@generator
def undeclared_lognormal(random: Generator) -> Case:
    return replace(lognormal(random), options={}, cause="skew")


# Uneven errors and fields


@generator
def spikes(random: Generator) -> Case:
    case = plain(random, 150, noise=0.1)
    case.values[:4] += random.choice([-8, 8], 4)
    return replace(case, cause="robust")


@generator
def heavy_tails(random: Generator) -> Case:
    case = plain(random, 150, noise=0)
    return replace(case, values=case.values + 0.15 * random.standard_t(3, 150), cause="robust")


@generator
def noisier_in_the_east(random: Generator) -> Case:
    case = plain(random, 200, noise=0)
    return replace(case, values=case.values + random.normal(0, 0.03 + 0.5 * (case.points[:, 0] / 100) ** 2))


@generator
def smoothed_errors(random: Generator) -> Case:
    """A logger's running mean, of which the errors look like a small field."""
    case = sampled(
        random, matern(random, 2.5, [40]), np.arange(300.0)[:, None], 0, random.uniform(0, 299, (_TARGETS, 1))
    )
    return replace(case, values=case.values + lfilter([0.7], [1, -0.3], random.normal(0, 0.3, 300)), cause="correlat")


@generator
def cliff(random: Generator) -> Case:
    base = matern(random, 2.5, [30, 30])
    return sampled(random, lambda at: base(at) + 3 * (at[:, 0] + 0.3 * at[:, 1] > 60), square(random, 150), 0.1)


@generator
def plain_and_mountains(random: Generator) -> Case:
    gentle, rough = matern(random, 2.5, [40, 40]), matern(random, 1.0, [8, 8])
    return sampled(random, lambda at: gentle(at) + rough(at) * (at[:, 0] / 100) ** 3, square(random, 200), 0.03)


@generator
def beyond_a_trend(random: Generator) -> Case:
    """The targets lie up to a fifth of the region outside it."""
    base = matern(random, 1.5, [15, 15])
    outside = random.uniform([100, 0], [120, 100], (_TARGETS, 2))
    return sampled(random, lambda at: base(at) + at[:, 0] / 12, square(random, 100), 0.2, outside)


@generator
def dipping_beds(random: Generator) -> Case:
    beds, dip = matern(random, 1.5, [600, 600, 3]), random.normal(0, 0.025, 2)
    holes = np.c_[np.repeat(10 * square(random, 16), 18, axis=0), np.tile(np.linspace(0, 40, 18), 16)]
    targets = square(random, _TARGETS, 3) * [10, 10, 0.4]
    return sampled(random, lambda at: beds(np.c_[at[:, :2], at[:, 2] - at[:, :2] @ dip]), holes, 0.1, targets)


@generator
def turned_field(random: Generator) -> Case:
    stretched, angle = matern(random, 1.5, [60, 15]), random.uniform(0, np.pi)
    turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    return sampled(random, lambda at: stretched(at @ turn), square(random, 70), 0.1)


@generator
def fifteen_points(random: Generator) -> Case:
    return replace(plain(random, 15, scale=35), cause="only 15")


@generator
def faint_signal(random: Generator) -> Case:
    return replace(plain(random, 120, noise=2.0), cause="noise")


@generator
def idle_factors(random: Generator) -> Case:
    """Two of six factors matter."""
    base = matern(random, 2.5, [35, 35])
    return sampled(random, lambda at: base(at[:, :2]), square(random, 80, 6), 0.1)
