"""Datetimes and durations as seconds, the unit of a time factor."""

import re
from datetime import timedelta
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np

from onlinekrig.arrays import Array, Bools, Floats
from onlinekrig.errors import InputError
from onlinekrig.field.columns import QUOTED_LENGTH

ISO_DATE = re.compile(r"\s*\d{4}-\d{2}-\d{2}")
EARLIEST_COUNT = 1e8  # seconds since 1970, in 1973; a smaller number is more likely a count of something else
# "now", perhaps with a sign and a duration. A query turns "+" into a space.
NOW = re.compile(r" {0,9}now(?: {0,9}([-+ ]) {0,9}(\S.{0,79}))? {0,9}", re.IGNORECASE)
_HAS_OFFSET = r"[T ]\d.*(?:Z|[+-]\d{2}(?::?\d{2})?)$"  # a time of day, then Z or an offset such as +01:00
_HAS_UNIT = re.compile("[A-Za-z:]")  # a letter, or a colon as in 01:30:00
_DAYS_OR_WEEKS = re.compile(r"(?<=[\d ])[dw]\b")
_BARE_NUMBER = re.compile(r"\s*[-+]?(?:\d+(?:[.,]\d*)?|\.\d+)(?:[eE][-+]?\d+)?\s*")
_MICROSECONDS = 1e6  # in a second


def is_duration(value: object) -> bool:
    """Whether this is of a type that `seconds` reads, as opposed to a plain number."""
    return isinstance(value, str | timedelta | np.timedelta64)


def seconds(duration: Any) -> float:
    """The length of a timedelta, or of text such as "90s", "15min", "2h" or "7d"."""
    import pandas as pd  # loads slowly, and only times need it

    if isinstance(duration, str):
        if _BARE_NUMBER.fullmatch(duration):
            raise InputError(
                f"{duration!r} is a number in quotes; remove the quotes, or give a length of time its unit, as in '90s'"
            )
        if not _HAS_UNIT.search(duration):
            raise InputError(f"the duration {duration!r} needs a unit, as in '90s' or '2h'")
        duration = _DAYS_OR_WEEKS.sub(lambda unit: unit[0].upper(), duration)  # pandas wants these in capitals
    try:
        return float(pd.Timedelta(duration) / pd.Timedelta(seconds=1))
    except (ValueError, OverflowError):
        raise InputError(f"{duration!r} is not a duration such as '90s', '2h' or '7d'") from None


def check_zone(zone: str) -> None:
    """Refuse a name that is not in the time zone database."""
    try:
        ZoneInfo(zone)
    except (KeyError, ValueError, OSError):
        raise InputError(f"unknown time zone {zone!r}; use a name like 'Europe/Berlin'") from None


def to_seconds(values: Array, zone: str | None, name: str) -> Floats:
    """Datetimes or ISO 8601 texts of the factor `name` as seconds since 1970 UTC.

    Times without a zone are read in `zone`, or else in UTC.
    """
    stamps, without_zone = _read_as_utc(values)
    _refuse_unread(stamps, values, name, "is not an ISO 8601 date or time")
    if zone is not None and without_zone.any():
        on_the_wall = stamps.dt.tz_localize(None)
        local = on_the_wall.dt.tz_localize(zone, ambiguous="NaT", nonexistent="NaT")
        stamps = stamps.where(~without_zone, local.dt.tz_convert("UTC"))
        _refuse_unread(stamps, values, name, f"is skipped or repeated by a clock change in {zone}; give its UTC offset")
    microseconds = stamps.dt.tz_localize(None).to_numpy("datetime64[us]").astype(np.int64)
    return np.asarray(microseconds / _MICROSECONDS)


def to_datetimes(values: Floats) -> Array:
    """Seconds since 1970 as UTC datetimes, to the microsecond."""
    return np.round(np.asarray(values) * _MICROSECONDS).astype(np.int64).astype("datetime64[us]")


def _read_as_utc(values: Array) -> tuple[Any, Bools]:
    """A pandas series of UTC times, with NaT for what is no time, and which of them stated no zone."""
    import pandas as pd  # loads slowly, and only times need it

    if values.dtype.kind == "M":  # datetime64, which has no zone
        return pd.Series(values).dt.tz_localize("UTC"), np.ones(len(values), bool)
    text = pd.Series([str(value).strip() for value in values], dtype=object)
    dated = text.where(text.str.match(ISO_DATE.pattern))
    stamps = pd.to_datetime(dated, format="ISO8601", utc=True, errors="coerce")
    return stamps, ~text.str.contains(_HAS_OFFSET).to_numpy(bool)


def _refuse_unread(stamps: Any, values: Array, name: str, cause: str) -> None:
    """Refuse the first of the `values` that became NaT in `stamps`."""
    unread = stamps.isna().to_numpy()
    if unread.any():
        row = int(np.argmax(unread))
        raise InputError(f"row {row}: {name} = {str(values[row])[:QUOTED_LENGTH]!r} {cause}")
