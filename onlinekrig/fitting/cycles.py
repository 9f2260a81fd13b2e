"""A quick look for the cycles of the calendar, so that only those in sight cost a fit."""

from collections.abc import Iterator

import numpy as np

from onlinekrig.arrays import Bools, Floats
from onlinekrig.fitting.problem import Problem

DAY = 86_400.0
PERIODS = (DAY, 7 * DAY, 365.2425 * DAY)

_FEWEST_CYCLES = 2  # nothing has been seen to repeat in fewer
_CYCLES_EACH_WAY = 500  # from the median time; more add nothing, and a stray date would make the grid huge
_BINS_PER_CYCLE = 168  # hours and days both fall on this grid, for a day as for a week
_FEWEST_BINS = 16  # that hold readings
_ONE_PHASE = 0.9  # readings whose phases have a longer mean vector were all taken at about the same one
_HARMONICS = (1, 2)  # two rush hours a day may show only in the second
_MOST_HALVED_FACTORS = 3

# A peak is measured against the frequencies within this many cycles per period, and at least so many each way.
_BACKGROUND_WIDTH = 0.4
_FEWEST_BESIDE = 4
_PEAK_RATIO = 8.0  # chance reaches it at one frequency in some hundreds
_ROUND_OFF = 1e-20  # of the readings' sum of squares


def periods_in_sight(problem: Problem) -> list[float]:
    """The periods, in seconds, at which some response has a peak in its periodogram. O(n log n)."""
    space = problem.space
    along = space.time_index
    if along is None or space.names[along] not in space.datetimes:
        return []
    rows = problem.rows
    time = rows.sites.x[:, along]
    parts = list(_parts(problem, along))
    return [period for period in PERIODS if any(_has_peak(time[part] / period, rows.y[part]) for part in parts)]


def _parts(problem: Problem, along: int) -> Iterator[Bools]:
    """Each response's point values, and their halves by place, as cycles of opposite phase cancel in the whole."""
    sites = problem.rows.sites
    places = np.delete(sites.x, along, axis=1)[:, :_MOST_HALVED_FACTORS]
    for response in range(len(problem.responses)):
        own = sites.plain & (sites.response == response)
        if not own.any():
            continue
        yield own
        for column in places.T:
            is_high = column > column[own].mean()
            yield own & is_high
            yield own & ~is_high


def _has_peak(cycles: Floats, y: Floats) -> bool:
    """Whether `y`, at times that are counted in periods, has far more power at a harmonic than beside it."""
    if len(y) < _FEWEST_BINS or np.ptp(cycles) < _FEWEST_CYCLES:
        return False
    cycles = cycles - np.quantile(cycles, 0.5, method="lower")
    near = np.abs(cycles) <= _CYCLES_EACH_WAY
    bins = np.round((cycles[near] - cycles[near].min()) * _BINS_PER_CYCLE).astype(np.int64)
    counts = np.bincount(bins)
    held = np.flatnonzero(counts)
    span = len(counts) / _BINS_PER_CYCLE
    phase = 2 * np.pi * held / _BINS_PER_CYCLE
    if len(held) < _FEWEST_BINS or span < _FEWEST_CYCLES or abs(np.exp(1j * phase).mean()) > _ONE_PHASE:
        return False
    means = np.bincount(bins, y[near] - y[near].mean())[held] / counts[held]

    columns = [np.ones(len(held)), held / len(counts)]
    rest = _unexplained(means, columns)
    peaks = []
    for harmonic in _HARMONICS:
        columns += [np.cos(harmonic * phase), np.sin(harmonic * phase)]
        before, rest = rest, _unexplained(means, columns)
        peaks.append(before @ before - rest @ rest)

    # The background is that of the rest, since gaps would leak a peak into the frequencies beside it.
    power = 2 * np.abs(np.fft.rfft(np.bincount(held, rest))) ** 2 / len(held) + _ROUND_OFF * (y @ y)
    return any(
        peak > _PEAK_RATIO * _background(power, round(harmonic * span), span)
        for harmonic, peak in zip(_HARMONICS, peaks, strict=True)
    )


def _unexplained(values: Floats, columns: list[Floats]) -> Floats:
    design = np.column_stack(columns)
    return np.asarray(values - design @ np.linalg.lstsq(design, values, rcond=1e-8)[0])


def _background(power: Floats, at: int, span: float) -> float:
    """The mean power beside a frequency. It is taken from the logarithms, which a slope or a second peak sway less."""
    width = max(round(_BACKGROUND_WIDTH * span), _FEWEST_BESIDE)
    emptied = [round(harmonic * span) for harmonic in _HARMONICS]
    beside = np.setdiff1d(np.arange(max(at - width, 1), at + width + 1), emptied)
    with np.errstate(divide="ignore"):  # readings that are all zero have no power
        return float(np.exp(np.log(power[beside]).mean() + np.euler_gamma))
