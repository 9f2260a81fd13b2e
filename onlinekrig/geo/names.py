"""Names that a file format can hold."""

import re
from collections.abc import Callable, Iterable

_DEVICES = re.compile(r"(?i)(con|prn|aux|nul|com[1-9]|lpt[1-9])(?=\.|$)")  # no file of Windows has such a name
_NETCDF_BYTES = 200  # the format allows 256


def cleaned(
    names: Iterable[str], clean: Callable[[str], str], taken: Iterable[str] = (), most_bytes: int = _NETCDF_BYTES
) -> dict[str, str]:
    """For each name, one that the format holds. Those that need no change keep theirs, and a clash gets a number."""
    fitting = {name: _shortened(clean(name), most_bytes) for name in names}
    used = {name.casefold() for name in taken}
    result = {}
    for name in sorted(fitting, key=lambda name: fitting[name] != name):
        new, number = fitting[name], 1
        while new.casefold() in used:
            number += 1
            new = f"{_shortened(fitting[name], most_bytes - len(f'_{number}'))}_{number}"
        used.add(new.casefold())
        result[name] = new
    return {name: result[name] for name in fitting}


def renamed(names: Iterable[str], clean: Callable[[str], str], taken: Iterable[str] = ()) -> dict[str, str]:
    """New names for only those that must change, in a format that tells upper case from lower."""
    names = list(names)
    kept = [name for name in names if _shortened(clean(name), _NETCDF_BYTES) == name]
    return cleaned([name for name in names if name not in kept], clean, [*kept, *taken])


def _shortened(name: str, most_bytes: int) -> str:
    return name.encode()[:most_bytes].decode(errors="ignore")


def as_word(name: str) -> str:
    """Letters, digits and underscores, beginning with a letter."""
    word = re.sub(r"\W+", "_", name.replace("%", "_percent_")).strip("_")
    return word if word[:1].isalpha() else f"v_{word}"


def for_netcdf(name: str) -> str:
    """The name itself if NetCDF allows it."""
    return name if re.fullmatch(r"\w[^/\x00-\x1f\x7f]*(?<!\s)", name) else as_word(name)


def for_folder(name: str) -> str:
    """The name itself if it can be a folder of a zarr store on any system."""
    if re.search(r'[/\\<>:"|?*\x00-\x1f]|^__|[. ]$', name):
        name = as_word(name)
    device = _DEVICES.match(name)
    return f"{device[0]}_{name[device.end() :]}" if device else name
