"""Options that several commands share."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, fields, is_dataclass
from functools import wraps
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from onlinekrig.lists import items_of

if TYPE_CHECKING:
    from onlinekrig.tables.style import Style

Source = Annotated[
    str, Argument(help="A table of observations, - for standard input, or a saved model.", show_default=False)
]
IncludeNoise = Annotated[
    bool, Option("--include-noise", help="Give the uncertainty of a new reading, not of the field.")
]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="Use this dask scheduler, not embedded workers.")]
At = Annotated[str, Option(metavar="TABLE", help="The points to predict, with a column for each factor.")]
Out = Annotated[Path | None, Option(help="Write here, not to standard output: CSV, .gpkg, .geojson or .shp.")]
Seed = Annotated[int | None, Option(min=0, help="Makes the realizations repeatable.")]
AsJson = Annotated[bool, Option("--json", help="Report as JSON.")]


@dataclass(kw_only=True)
class TableOptions:
    """Options that say how a table is written, where that cannot be told from the table itself."""

    missing: Annotated[
        list[str] | None,
        Option(metavar="VALUE", help="What marks a gap, as -9999, or in one column, as wave=99. Repeatable."),
    ] = None
    decimal: Annotated[str | None, Option(metavar="point|comma", help="Settles numbers like 1,234.")] = None
    dates: Annotated[str | None, Option(metavar="dmy|mdy|ymd|excel", help="Settles dates like 03/04/2025.")] = None
    encoding: Annotated[str | None, Option(metavar="NAME", help="The table's code page, such as cp1252.")] = None
    separator: Annotated[
        str | None, Option(metavar="NAME", help="comma, semicolon, tab, bar or space. The default is to detect it.")
    ] = None
    sheet: Annotated[str | None, Option(metavar="NAME", help="The workbook's sheet, GIS layer or zipped file.")] = None
    columns: Annotated[str | None, Option(metavar="X,Y,Z", help="The names of a table that has no header.")] = None

    def style(self) -> "Style":
        from onlinekrig.tables.style import Style

        return Style(
            encoding=self.encoding,
            separator=self.separator,
            decimal=self.decimal,
            dates=self.dates,
            missing=[as_typed(text) for text in self.missing or ()],
            sheet=self.sheet and as_typed(self.sheet),
            columns=listed(self.columns) if self.columns else (),
        )


@dataclass
class ModelOptions(TableOptions):
    """Options that describe the model to be made from a table."""

    factors: Annotated[str | None, Option(metavar="A,B", help="The columns that are factors.")] = None
    response: Annotated[
        str | None, Option(metavar="C", help="The column to predict; several, with commas, are cokriged.")
    ] = None
    spec: Annotated[Path | None, Option(help="A TOML or JSON file that describes the model.")] = None
    lonlat: Annotated[str | None, Option(metavar="LON,LAT", help="The two factors that are degrees on the sphere.")] = (
        None
    )
    crs: Annotated[
        str | None,
        Option(
            "--crs", metavar="CODE", help="What x and y are in, such as EPSG:28992. A GIS file is reprojected to it."
        ),
    ] = None
    covariate: Annotated[
        list[str] | None,
        Option(metavar="NAME=RASTER", help="A raster to sample at the points, as an external drift. Repeatable."),
    ] = None
    categories: Annotated[
        str | None, Option(metavar="A,B", help="Factors that are categories though written as numbers.")
    ] = None
    timezone: Annotated[
        str | None, Option(metavar="ZONE", help="The zone of times that name none. The default is UTC.")
    ] = None
    positions: Annotated[
        str | None, Option(metavar="TABLE", help="Each sensor's name and factors, if SOURCE has a column for each.")
    ] = None
    sensor: Annotated[
        str | None, Option(metavar="COLUMN", help="The column of the instruments' ids, to learn their faults.")
    ] = None
    transform: Annotated[
        str | None,
        Option(metavar="NAME", help="log, boxcox or an exponent for skewed values; angle for degrees that wrap."),
    ] = None
    rounding: Annotated[
        str | None,
        Option(metavar="STEP|auto|none", help="The step that readings were rounded to. The default is auto."),
    ] = None
    floor: Annotated[
        str | None,
        Option(metavar="0|auto|none", help="0 if the response cannot be negative, as rain. The default is auto."),
    ] = None

    def inputs(self) -> list[str]:
        """The files that these options name, which no result may replace."""
        rasters = [entry.partition("=")[2].strip() for entry in self.covariate or ()]
        without_band = [raster.rpartition(":")[0] for raster in rasters]
        return [str(each) for each in (self.positions, self.spec, *rasters, *without_band) if each]


def with_option_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Show the fields of a command's dataclass parameters as options of their own.

    typer reads a command's options from its signature. So it is given a function whose signature lists
    those fields, and which gathers their values into the dataclasses again.
    """
    groups: dict[str, Any] = {}
    parameters = []
    for parameter in inspect.signature(command).parameters.values():
        if is_dataclass(parameter.annotation):
            groups[parameter.name] = parameter.annotation
        else:
            parameters.append(parameter)
    for group in groups.values():
        parameters += inspect.signature(group).parameters.values()

    @wraps(command)
    def expanded(**given: Any) -> None:
        gathered = {}
        for name, group in groups.items():
            gathered[name] = group(**{field.name: given.pop(field.name) for field in fields(group)})
        command(**given, **gathered)

    # As keywords, those without a default may follow those with one.
    keywords = [parameter.replace(kind=inspect.Parameter.KEYWORD_ONLY) for parameter in parameters]
    expanded.__signature__ = inspect.Signature(keywords)  # type: ignore[attr-defined]
    expanded.__annotations__ = {parameter.name: parameter.annotation for parameter in keywords}
    return expanded


def listed(text: str) -> list[str]:
    """The items of an option's value such as "a, b". One in double quotes may hold commas."""
    return items_of(as_typed(text))


def as_typed(text: str) -> str:
    """An argument as UTF-8, where an ASCII locale has left its bytes undecoded."""
    try:
        return text.encode("utf-8", "surrogateescape").decode("utf-8")
    except UnicodeError:
        return text
