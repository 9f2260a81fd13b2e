"""`onlinekrig export`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from onlinekrig.cli import console


def export(
    store: Annotated[str, Argument(help="The zarr store that `map` wrote.", show_default=False)],
    file: Annotated[Path, Argument(help="Ends in .nc for NetCDF, or .tif for GeoTIFF.", show_default=False)],
    variable: Annotated[
        list[str] | None, Option(metavar="NAME", help="Export only this, such as mean. Repeatable.")
    ] = None,
) -> None:
    """Write a map as NetCDF or GeoTIFF."""
    from onlinekrig.maps.export import export_map

    with console.progress("Exporting"):
        export_map(store, file, variables=variable or None)
    console.say(f"wrote {store} to {file}")
