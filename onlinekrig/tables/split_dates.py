"""One time from several columns: a date and a clock, or a year, a month, a day and so on."""

import re
from collections.abc import Sequence
from datetime import date, timedelta
from typing import Any

from onlinekrig.field.columns import label
from onlinekrig.field.written import clock_seconds
from onlinekrig.tables import dates, numbers
from onlinekrig.tables.style import Wanted, folded

_ROLES = {
    word: role
    for role, words in {
        "year": "year,yr,yy,yyyy,jahr",
        "month": "month,mon,mo,mm,monat",
        "day": "day,dd,dy,da,tag",
        "ordinal": "doy,day of year,dayofyear,yday,jday,julian day,ddd",
        "hour": "hour,hr,hh,stunde",
        "minute": "minute,min,mn,mi",
        "second": "second,sec,ss",
        "date": "date,datum,fecha",
        "clock": "time,hhmm,zeit,uhrzeit,hora,heure",
    }.items()
    for word in words.split(",")
}
_REMARK = re.compile(r" ?[(\[].*|,? (?:utc|gmt|lst|local).*")  # after a name, as in "Time (UTC)"
_DAYS = (("date",), ("year", "month", "day"), ("year", "ordinal"))
_UNITS_OF_CLOCK = ("hour", "minute", "second")
_SAMPLED_CELLS = 20


def _roles(names: Sequence[str]) -> dict[str, int]:
    """The columns that together give a time, by their roles; empty if these names give none."""
    found: dict[str, int] = {}
    for index, name in enumerate(names):
        word = _REMARK.sub("", folded(name))
        role = "minute" if word == "mm" and "month" in found else _ROLES.get(word)
        if role:
            found.setdefault(role, index)
    day = next((roles for roles in _DAYS if set(roles) <= found.keys()), ())
    clock = ["clock"] if "clock" in found else []
    for unit in () if clock else _UNITS_OF_CLOCK:
        if unit not in found:
            break
        clock.append(unit)
    roles = [*day, *clock]
    return {role: found[role] for role in roles} if day and len(roles) > 1 else {}


def _listed(names: Sequence[str], name: str) -> dict[str, int]:
    """The roles of the columns that a name such as "Date+Time" lists. Their order tells what their names do not."""
    parts = [part.strip() for part in name.split("+")]
    loose = [folded(each) for each in names]
    if len(parts) < 2 or not all(folded(part) in loose for part in parts):
        return {}
    indices = [names.index(part) if part in names else loose.index(folded(part)) for part in parts]
    by_name = _roles(parts)
    if len(by_name) == len(parts):
        return {role: indices[at] for role, at in by_name.items()}
    in_order = ("date", "clock") if len(parts) == 2 else ("year", "month", "day", *_UNITS_OF_CLOCK)
    return dict(zip(in_order, indices, strict=True)) if len(parts) <= len(in_order) else {}


def parts_of(names: Sequence[str], name: str) -> list[int]:
    """The columns that a time of this name may be made from."""
    roles = _listed(names, name) or _roles(names)
    own = [index for index, each in enumerate(names) if folded(each) == folded(name)]
    return list(roles.values()) if set(own) <= set(roles.values()) else []


def joined(
    names: Sequence[str], columns: Sequence[Sequence[Any]], wanted: Wanted, indices: dict[str, int]
) -> dict[str, Sequence[Any]]:
    """The wanted times that the table has only in parts. `indices` are the columns that it has under wanted names."""
    found: dict[str, Sequence[Any]] = {}
    for name, column in wanted.items():
        if column.kind not in ("any", "time") or column.is_counted or not (column.is_clock or "+" in name):
            continue
        roles = _listed(names, name) if "+" in name else _roles(names)
        if name in indices:  # it is whole, unless it is a bare clock beside a date that has no use of its own
            is_clock = roles.get("clock") == indices[name] and _holds_clocks(columns[indices[name]])
            if not is_clock or len(set(roles.values()) & set(indices.values())) > 1:
                continue
        if roles:
            rows = zip(*(columns[index] for index in roles.values()), strict=True)
            found[name] = [_time_of(dict(zip(roles, map(_text, row), strict=True))) for row in rows]
    return found


def _holds_clocks(cells: Sequence[Any]) -> bool:
    return any(clock_seconds(_text(cell)) is not None for cell in cells[:_SAMPLED_CELLS])


def _text(cell: Any) -> str:
    return "" if cell is None else label(cell).strip()


def _time_of(parts: dict[str, str]) -> str | None:
    """One row's time as text for the reader of dates, which refuses it if the parts make none."""
    if any(part.lower() in numbers.MISSING for part in parts.values()):
        return None
    try:
        return f"{_day_of(parts)} {_clock_of(parts)}".strip()
    except (ValueError, OverflowError):
        return ", ".join(f"{role} {part}" for role, part in parts.items())


def _whole(text: str) -> int:
    return int(text.removesuffix(".0"))


def _day_of(parts: dict[str, str]) -> str:
    if "date" in parts:
        day = re.sub(r"[T ]00:00(?::00)?$", "", parts["date"])  # a workbook's date is a midnight
        return dates.compact(day) or day
    year = dates.full_year(f"{_whole(parts['year']):02}")
    if "month" in parts:
        return date(
            year, dates.month_number(parts["month"].lower().removesuffix(".0")), _whole(parts["day"])
        ).isoformat()
    found = date(year, 1, 1) + timedelta(days=_whole(parts["ordinal"]) - 1)
    if found.year != year:
        raise ValueError("no such day")
    return found.isoformat()


def _clock_of(parts: dict[str, str]) -> str:
    if "clock" in parts:
        clock = parts["clock"]
        if not clock.isdigit():
            return re.sub(r"^(\d\d?)\.(\d\d)\.(\d\d)$", r"\1:\2:\3", clock)
        if len(clock) > 4:
            return f"{clock[:-4]}:{clock[-4:-2]}:{clock[-2:]}"
        if len(clock) < 3 and clock not in ("0", "00", "30", "45"):
            raise ValueError("hours, or minutes after midnight")
        return "{}:{:02}".format(*divmod(int(clock), 100))
    if "hour" not in parts:
        return ""
    if ":" in parts["hour"]:
        return parts["hour"]
    seconds = float(parts.get("second", 0))
    return f"{_whole(parts['hour']):02}:{_whole(parts.get('minute', '0')):02}:{seconds:09.6f}".removesuffix(".000000")
