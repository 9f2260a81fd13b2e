"""How the values of a numeric factor lie on the unit interval, and which of them can be set."""

import math
from collections.abc import Sequence
from decimal import Decimal

import numpy as np

from onlinekrig.arrays import Floats

_ROUND_OFF = 1e-9  # of a step, by which the last one may pass the end of its range
_FLOAT_DIGITS = 15
# A value that is within this share of its range from one with so few digits owes its others to round-off.
_NOISE = 1e-13
_SHORT_DIGITS = 8


class Axis:
    """A continuous factor. Its `ends` map to 0 and 1."""

    count = 0  # of the settings, if they can be counted

    def __init__(self, low: float, high: float, log: bool) -> None:
        self.low, self.high, self.log = low, high, log
        self.ends = (low, high)

    def to_unit(self, values: Floats) -> Floats:
        start, end = self._scaled_ends()
        return np.asarray(((np.log(values) if self.log else values) - start) / (end - start))

    def from_unit(self, unit: Floats) -> Floats:
        """The nearest values that can be set."""
        # Round-off must not move a suggestion off an end of the range.
        values = np.where(unit <= 0, self.low, self._unrounded(unit))
        return np.asarray(np.clip(np.where(unit >= 1, self.high, values), self.low, self.high))

    def plain(self, setting: float) -> int | float:
        """A setting as users get it. The rest of a mixture is 5, not 4.999999999999999."""
        width = setting if self.log else self.high - self.low
        short = round(setting, _SHORT_DIGITS - math.floor(math.log10(width))) + 0.0
        return short if abs(short - setting) <= _NOISE * width and self.low <= short <= self.high else setting

    def _unrounded(self, unit: Floats) -> Floats:
        start, end = self._scaled_ends()
        values = start + np.clip(unit, 0, 1) * (end - start)
        return np.asarray(np.exp(values) if self.log else values)

    def _scaled_ends(self) -> tuple[float, float]:
        start, end = self.ends
        return (math.log(start), math.log(end)) if self.log else (start, end)


class Lattice(Axis):
    """A factor with `count` settings, numbered from the lowest.

    Its ends lie half a step past the first and the last setting, so that these get as wide a share as the others.
    """

    is_whole: bool

    def settings(self, numbers: Floats) -> Floats:
        """The values of the settings with these numbers."""
        raise NotImplementedError

    def numbers(self, unit: Floats) -> Floats:
        """The numbers of the nearest settings."""
        raise NotImplementedError

    def places(self, numbers: Floats) -> Floats:
        """Where the settings with these numbers lie. A number past an end stands for that end."""
        return self.to_unit(self.settings(np.clip(numbers, 0, self.count - 1)))

    def from_unit(self, unit: Floats) -> Floats:
        return self.settings(self.numbers(unit))

    def plain(self, setting: float) -> int | float:
        return int(setting) if self.is_whole else float(setting)


class Stepped(Lattice):
    """Even steps from `low`, which include the integers."""

    def __init__(self, low: float, high: float, step: float, log: bool) -> None:
        super().__init__(low, high, log)
        self.step = step
        # In decimals, as the user wrote them: in binary, 0.3 / 0.1 is below 3.
        first, last, stride = (Decimal(repr(number)) for number in (low, high, step))
        self.count = int((last - first) / stride + Decimal(_ROUND_OFF)) + 1
        self.is_whole = low % 1 == 0 and step % 1 == 0
        self._decimals = max(-int(number.as_tuple().exponent) for number in (first, stride))
        self._is_decimal = self._decimals + math.log10(max(abs(low), abs(high))) < _FLOAT_DIGITS and not self.is_whole
        start = max(low - step / 2, low / 2) if log else low - step / 2
        self.ends = (start, low + (self.count - 0.5) * step)

    def settings(self, numbers: Floats) -> Floats:
        values = self.low + numbers * self.step
        if self._is_decimal:
            values = np.round(values, self._decimals) + 0.0  # the sum turns -0.0 into 0.0
        return np.asarray(np.clip(values, self.low, self.high))

    def numbers(self, unit: Floats) -> Floats:
        return np.asarray(np.clip(np.round((self._unrounded(unit) - self.low) / self.step), 0, self.count - 1))


class Listed(Lattice):
    """Uneven settings, from a list in ascending order."""

    def __init__(self, values: Sequence[float], log: bool) -> None:
        super().__init__(values[0], values[-1], log)
        self.values = np.array(values, float)
        self.count = len(values)
        self.is_whole = bool((self.values % 1 == 0).all())
        first, second, last_but_one, last = self.values[[0, 1, -2, -1]].tolist()
        if log:
            self.ends = (first * math.sqrt(first / second), last * math.sqrt(last / last_but_one))
        else:
            self.ends = (first - (second - first) / 2, last + (last - last_but_one) / 2)
        places = self.to_unit(self.values)
        self._borders = (places[1:] + places[:-1]) / 2

    def settings(self, numbers: Floats) -> Floats:
        return np.asarray(self.values[np.asarray(numbers, int)])

    def numbers(self, unit: Floats) -> Floats:
        return np.asarray(np.searchsorted(self._borders, unit), float)
