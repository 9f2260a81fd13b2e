"""The tiles that the page draws under its maps. They are all that it loads from another host."""

import re

from pydantic import Field, field_validator
from pydantic_core import PydanticCustomError

from onlinekrig.storage.spec import Section

_SUBDOMAINS = "abc"  # what Leaflet puts for {s}
# A content security policy can name neither a user nor an IPv6 address.
_ADDRESS = re.compile(r"(https?://(?:\{s\}\.)?[a-z0-9-]+(?:\.[a-z0-9-]+)*(?::[0-9]{1,5})?)(/\S*)", re.I | re.A)
_PLACEHOLDERS = {"z", "x", "y", "-y", "r", "s"}


class Basemap(Section):
    """Raster tiles in the web Mercator projection."""

    tiles: str = Field(description="Their address, with {z}, {x} and {y}.")
    attribution: str = Field("", description="The credit that their provider asks for, as plain text.")
    max_zoom: int = Field(19, ge=0, le=24, description="The deepest level that there are tiles for.")

    @field_validator("tiles")
    @classmethod
    def _check_address(cls, tiles: str) -> str:
        address = _ADDRESS.fullmatch(tiles)
        used = set(re.findall(r"\{([^}]*)\}", address[2])) if address else set()
        if not ({"z", "x"} <= used <= _PLACEHOLDERS and used & {"y", "-y"}):
            raise PydanticCustomError("tiles", "an http or https address with {z}, {x} and {y} in its path")
        return tiles

    @property
    def origins(self) -> list[str]:
        """The scheme, host and port of each server that a browser will ask."""
        origin = "/".join(self.tiles.split("/")[:3])
        return sorted({origin.replace("{s}", subdomain) for subdomain in _SUBDOMAINS})
