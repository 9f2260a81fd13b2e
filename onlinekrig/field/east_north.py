"""Which factors run east and north, as their names tell."""

import re
from collections.abc import Sequence

from onlinekrig.errors import InputError
from onlinekrig.field.space import Space

EAST, NORTH = "east", "north"

# Whole words, in order of how surely they name a coordinate. So "Lon (deg E)" outweighs "wind_east".
_WORDS = (
    (
        "lon|lng|longitude|longitud|longitudine|lon(dd|deg|wgs)|(gps|dec|dd)(lon|long|longitude)|long(dd|deg)"
        "|laengengrad|längengrad|eastings?|rechtswert|ostwert",
        "lat|latitude|latitud|latitudine|lat(dd|deg|wgs)|(gps|dec|dd)(lat|latitude)"
        "|breitengrad|northings?|hochwert|nordwert",
    ),
    ("x|long|x(coord|coordinate|utm|pos)|(utm|coord|pos)[xe]", "y|y(coord|coordinate|utm|pos)|(utm|coord|pos)[yn]"),
    ("east|ost|este|oost|rechts", "north|nord|norte|noord|hoch"),
)
_DEGREES = re.compile(r"lon|lng|lat|ngengrad|breitengrad")
# A lone E or N may be an error or a count, unless one of these stands beside it.
_SYSTEMS = frozenset({"utm", "coord", "coords", "coordinate", "gk", "lv", "mga", "bng", "itm", "nztm", "etrs", "grid"})
# These make a name that of another quantity, as in "lat_error".
_OTHER_QUANTITIES = frozenset({"err", "error", "std", "sd", "accuracy", "uncertainty", "wind", "velocity", "term"})
_WORD_BREAK = re.compile(r"[\W\d_]+|(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{2})")


def _words(name: str) -> list[str]:
    return [word.lower() for word in _WORD_BREAK.split(str(name)) if word]


def _reading(name: str) -> tuple[int, str] | None:
    """How surely a name tells a direction, with 0 for surest, and which."""
    words = _words(name)
    if _OTHER_QUANTITIES.intersection(words) or re.fullmatch(r"(?i)[xy]\d+", str(name)):  # x1 is just some factor
        return None
    if _SYSTEMS.intersection(words):
        words = [{"e": "easting", "n": "northing"}.get(word, word) for word in words]
    for rank, patterns in enumerate(_WORDS):
        east, north = (any(re.fullmatch(pattern, word) for word in words) for pattern in patterns)
        if east != north:
            is_bare = len(words) == 1
            return (0 if is_bare and rank < 2 else rank + 1), EAST if east else NORTH
    return None


def direction_of(name: str) -> str | None:
    """EAST or NORTH if a name such as "SITE_LATITUDE" or "UTM_E" tells, and else None."""
    reading = _reading(name)
    return reading[1] if reading else None


def named_east_and_north(names: Sequence[str]) -> tuple[str, str] | None:
    """The horizontal pair, if names such as x and y or lon and lat leave no doubt."""
    readings = {name: reading for name in names if (reading := _reading(name))}
    pair = []
    for direction in (EAST, NORTH):
        ranks = {name: rank for name, (rank, found) in readings.items() if found == direction}
        surest = [name for name in ranks if ranks[name] == min(ranks.values())]
        if len(surest) != 1:
            return None
        pair.append(surest[0])
    return pair[0], pair[1]


def spatial_factors(space: Space) -> list[str]:
    """Those that could run east or north: all but categories and times."""
    return [name for name in space.names if name not in (*space.levels, *space.datetimes, space.time)]


def east_and_north_of(space: Space) -> tuple[str, str] | None:
    """The factors that run east and north: as declared, or by their names, or the only two that could."""
    numeric = spatial_factors(space)
    pair = space.lonlat or named_east_and_north(numeric)
    if pair is None and len(numeric) == 2:
        return east_first(*numeric)
    return pair


def east_first(first: str, second: str) -> tuple[str, str]:
    """Two horizontal factors in their given order, unless a name tells that north came first."""
    directions = direction_of(first), direction_of(second)
    if directions in ((NORTH, EAST), (NORTH, None), (None, EAST)):
        return second, first
    return first, second


def check_lonlat_order(lonlat: Sequence[str] | None) -> None:
    """Refuse a pair whose names say latitude first. Only for new models, since stored ones must still open."""
    if lonlat is None or east_first(*lonlat) == tuple(lonlat):
        return
    first, second = lonlat
    says_degrees = any(_DEGREES.search(name.lower()) for name in lonlat)
    if says_degrees or (direction_of(first) and direction_of(second)):
        raise InputError(
            f"lonlat takes longitude first, but {first}, {second} look swapped; "
            f"give --lonlat {second},{first} (in Python, lonlat={[second, first]}), or rename the columns"
        )
