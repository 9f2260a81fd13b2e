"""A grid of factor values, as the user describes it."""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import date
from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from onlinekrig.aliases import Level, PathLike
from onlinekrig.arrays import Array
from onlinekrig.errors import InputError
from onlinekrig.field.columns import as_array
from onlinekrig.maps.crs import CrsLike, parse_crs

MAX_NODES = 10**11  # a terabyte or two of results; more is surely a mistake
MAX_AXIS = 10**8  # the values of each axis are held in memory


class LazyArray(Protocol):
    """An array that is read a piece at a time, such as one of dask or zarr."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def __getitem__(self, region: Any, /) -> Any: ...


FactorValue: TypeAlias = Level | date | np.generic
"""One value of a factor: a number, a time, or a level of a category."""

Raster: TypeAlias = ArrayLike | LazyArray
"""A value at each node: an array of the grid's shape, or a DataArray that covers the grid."""

GridFactor: TypeAlias = tuple[FactorValue, FactorValue, int] | Sequence[FactorValue] | FactorValue | Raster
"""What a grid says of one factor: `(start, stop, count)`, a list of values, one value, or a raster."""


@dataclass(frozen=True)
class EvenAxis:
    """`count` evenly spaced values from `start` to `stop`, both included."""

    start: FactorValue
    stop: FactorValue
    count: int

    def __len__(self) -> int:
        return self.count


@dataclass(frozen=True)
class GridDefinition:
    """What a `Grid` was given, sorted by role. The values are still the user's, not a model's numbers."""

    axes: dict[str, EvenAxis | Array]
    fixed: dict[str, Any]
    covariates: dict[str, Any]
    mask: Any  # an array, or None
    crs: Any  # a pyproj CRS, or None
    within: Any = None  # polygons, or None


class Grid:
    """The nodes at which `predict_grid` and `simulate_grid` compute a map.

    A grid only describes its nodes, so it costs no memory for them. It is checked against a
    model's factors when it is used, and must then give each of them exactly once.

    Parameters
    ----------
    axes : mapping
        For each factor, in its own units, one of:

        - a tuple ``(start, stop, count)``: evenly spaced numbers or times, with both ends
          included and at most 10**8 of them;
        - a list or a 1-d array: those values, or those levels of a category;
        - one value: the factor is fixed, and stored as a scalar coordinate;
        - an array of the grid's shape, or a DataArray: a covariate, as in `covariates`.

        Ranges and lists are the grid's dimensions, in the order given. There must be at least
        one, and at most 10**11 nodes in all.
    covariates : mapping, optional
        Factors that vary from node to node, such as height. Each is an array of the grid's shape,
        or a DataArray that covers the grid and is matched by its coordinates: numbers are
        interpolated, and categories take the nearest value. Dask and zarr arrays are read a tile at
        a time. A node whose covariate is NaN holds NaN and gets the status ``EMPTY``. The path of
        a GeoTIFF, ESRI ASCII or NetCDF file will do too: the workers read it, in any CRS.
    mask : array or DataArray, optional
        True where a node is not to be computed; it then holds NaN and gets the status ``MASKED``.
        An array has the grid's shape. Of a DataArray, the nearest cell counts.
    crs : str, int or CRS object, optional
        The reference system of the horizontal factors, such as ``"EPSG:28992"``, WKT or a PROJ
        string. It labels the map and reprojects nothing. It needs the extra ``onlinekrig[crs]``.
        A model in longitude and latitude gets EPSG:4326 without it.
    within : path, GeoDataFrame or shapely geometry, optional
        Polygons, in any CRS. Only the nodes inside them are computed; the others are ``MASKED``.
        It takes the place of `mask`.

    Attributes
    ----------
    dims : tuple of str
        The factors that are dimensions, in order.
    shape : tuple of int
        The number of nodes along each dimension.

    Raises
    ------
    InputError
        If a range, the mask or the CRS is malformed, or the grid is empty or too large.

    Examples
    --------
    >>> import onlinekrig as ok
    >>> grid = ok.Grid({"y": (0, 600, 61), "x": (0, 900, 91), "depth": 2.5})
    >>> grid
    <Grid y: 61, x: 91, depth = 2.5>
    >>> grid.dims, grid.shape
    (('y', 'x'), (61, 91))

    With a covariate, and without the nodes below sea level:

    >>> import numpy as np
    >>> height = np.array([[-1.0, 4.0, 9.0], [2.0, 6.0, 12.0]])
    >>> ok.Grid({"y": [0, 50], "x": (0, 100, 3)}, covariates={"height": height}, mask=height < 0)
    <Grid y: 2, x: 3, height>
    """

    def __init__(
        self,
        axes: Mapping[str, GridFactor],
        *,
        covariates: Mapping[str, Raster | PathLike] | None = None,
        mask: Raster | None = None,
        crs: CrsLike | None = None,
        within: object = None,
    ) -> None:
        if mask is not None and within is not None:
            raise InputError("give a grid either mask or within")
        if not isinstance(axes, Mapping):
            raise InputError("a grid is a mapping such as {'x': (0, 1, 100), 'y': 0.5}")
        self._definition = GridDefinition(
            axes={},
            fixed={},
            covariates=dict(covariates or {}),
            mask=None if mask is None else _checked_mask(mask),
            crs=None if crs is None else parse_crs(crs),
            within=within,
        )
        for name, given in axes.items():
            self._add_factor(name, given)
        if not self.shape or 0 in self.shape:
            raise InputError("a grid needs at least one factor with a range or values, and none empty")
        nodes = math.prod(self.shape)
        if nodes > MAX_NODES:
            raise InputError(f"the grid has {nodes:.1e} nodes; the limit is {MAX_NODES:.0e}")

    def _add_factor(self, name: str, given: Any) -> None:
        """File a factor as a covariate, an axis or a fixed value, by the form in which it is given."""
        if isinstance(given, os.PathLike) or _is_raster(name, given):
            self._definition.covariates[name] = given
        elif isinstance(given, tuple):
            self._definition.axes[name] = _checked_range(name, given)
        elif np.ndim(given) == 0:
            self._definition.fixed[name] = given
        else:
            self._definition.axes[name] = as_array(given, name)

    @property
    def dims(self) -> tuple[str, ...]:
        """The factors that are given as a range or a list, in the order of a map's dimensions."""
        return tuple(self._definition.axes)

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of nodes along each of `dims`."""
        return tuple(len(axis) for axis in self._definition.axes.values())

    def __repr__(self) -> str:
        definition = self._definition
        described = [f"{name}: {len(axis):,}" for name, axis in definition.axes.items()]
        for name, value in definition.fixed.items():
            described.append(f"{name} = {value:.8g}" if isinstance(value, float) else f"{name} = {value}")
        described.extend(definition.covariates)
        if definition.crs is not None:
            described.append(definition.crs.name)
        return f"<Grid {', '.join(described)}>"


def definition_of(grid: Grid) -> GridDefinition:
    """What a grid holds. This is a function so that it stays out of `Grid`'s public names."""
    if not isinstance(grid, Grid):
        raise InputError(f"the grid must be an ok.Grid, not {type(grid).__name__}")
    return grid._definition


def _is_raster(name: str, given: Any) -> bool:
    """Whether a factor varies from node to node, rather than along a dimension of its own."""
    if hasattr(given, "dims") and given.dims not in ((name,), ()):  # a DataArray over other factors
        return True
    if isinstance(given, tuple):
        return False
    try:
        return np.ndim(given) > 1
    except ValueError:
        raise InputError(f"the grid's {name} has rows of unequal length") from None


def _checked_mask(mask: Any) -> Any:
    if not hasattr(mask, "dtype"):  # what has one may be lazy, and must stay so
        mask = as_array(mask, "the mask")
    if mask.dtype.kind not in "biuf":
        raise InputError(
            "the mask must be an array of true and false, with true where a node is not computed; "
            "polygons to map inside go in within="
        )
    return mask


def _checked_range(name: str, given: tuple[Any, ...]) -> EvenAxis:
    if len(given) == 3:
        start, stop, count = given
        is_whole = isinstance(count, int | np.integer) and not isinstance(count, bool)
        if is_whole and 1 <= count <= MAX_AXIS:
            return EvenAxis(start=start, stop=stop, count=int(count))
    raise InputError(
        f"{name}: a tuple is (start, stop, count), with a whole count from 1 to {MAX_AXIS:.0e}; give values as a list"
    )
