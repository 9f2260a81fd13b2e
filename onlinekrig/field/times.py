"""Datetimes and durations as seconds, the unit of a time factor."""

import re
from datetime import timedelta
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np

from onlinekrig.arrays import Array, Floats
from onlinekrig.errors import InputError

ISO_DATE = re.compile(r"\s*\d{4}-\d{2}-\d{2}")
_HAS_OFFSET = r"[T ]\d.*(?:Z|[+-]\d{2}(?::?\d{2})?)$"


def is_duration(value: object) -> bool:
    return isinstance(value, str | timedelta | np.timedelta64)


def seconds(duration: Any) -> float:
    """The length of a timedelta, or of text such as "90s", "15min", "2h" or "7d"."""
    import pandas as pd

    if isinstance(duration, str):
        if not re.search("[A-Za-z:]", duration):
            raise InputError(f"the duration {duration!r} needs a unit, as in '90s' or '2h'")
        duration = re.sub(r"(?<=[\d ])[dw]\b", lambda unit: unit[0].upper(), duration)
    try:
        return float(pd.Timedelta(duration) / pd.Timedelta(seconds=1))
    except (ValueError, OverflowError):
        raise InputError(f"{duration!r} is not a duration such as '90s', '2h' or '7d'") from None


def check_zone(zone: str) -> None:
    try:
        ZoneInfo(zone)
    except (KeyError, ValueError, OSError):
        raise InputError(f"unknown time zone {zone!r}; use a name like 'Europe/Berlin'") from None


def to_seconds(values: Array, zone: str | None, name: str) -> Floats:
    """Seconds since 1970 UTC. Times without a zone are read in `zone`, or else in UTC."""
    import pandas as pd

    if values.dtype.kind == "M":
        stamps = pd.Series(values).dt.tz_localize("UTC")
        naive = np.ones(len(values), bool)
    else:
        text = pd.Series([str(value).strip() for value in values], dtype=object)
        dated = text.where(text.str.match(ISO_DATE.pattern))
        stamps = pd.to_datetime(dated, format="ISO8601", utc=True, errors="coerce")
        naive = ~text.str.contains(_HAS_OFFSET).to_numpy(bool)
    _refuse_gaps(stamps.isna().to_numpy(), values, name, "is not an ISO 8601 date or time")
    if zone is not None and naive.any():
        wall = stamps.dt.tz_localize(None).dt.tz_localize(zone, ambiguous="NaT", nonexistent="NaT")
        stamps = stamps.where(~naive, wall.dt.tz_convert("UTC"))
        cause = f"is skipped or repeated by a clock change in {zone}; give its UTC offset"
        _refuse_gaps(stamps.isna().to_numpy(), values, name, cause)
    microseconds = stamps.dt.tz_localize(None).to_numpy("datetime64[us]").astype(np.int64)
    return np.asarray(microseconds / 1e6)


def to_datetimes(values: Floats) -> Array:
    """UTC datetimes, to the microsecond."""
    return np.round(np.asarray(values) * 1e6).astype(np.int64).astype("datetime64[us]")


def _refuse_gaps(bad: Array, values: Array, name: str, cause: str) -> None:
    if bad.any():
        row = int(np.argmax(bad))
        raise InputError(f"row {row}: {name} = {str(values[row])[:80]!r} {cause}")
