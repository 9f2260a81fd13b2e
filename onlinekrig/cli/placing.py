"""Where a command's model lies: the factors and the CRS that a GIS file or --crs gives it."""

import warnings
from dataclasses import replace
from typing import Any

from onlinekrig.errors import InputError, KrigingWarning
from onlinekrig.geo import crs as systems
from onlinekrig.model import Model, model_holding, state_of
from onlinekrig.tables.point_files import AXES, PointFile
from onlinekrig.tables.style import Style, folded


def placing_keys(source: str, stated: dict[str, Any], style: Style) -> dict[str, Any]:
    """The keys of a spec that a file of points supplies, where they are not `stated`."""
    factors = stated.get("factors", list(AXES))
    by_folded = {folded(str(name)): name for name in factors} if isinstance(factors, list) else {}
    if not set(AXES) <= set(by_folded):  # the model lies in fields of the file, and not in its geometry
        return {}
    keys: dict[str, Any] = {"factors": factors}
    crs = stated.get("crs") or PointFile.read(source, style).layer.crs
    if crs is None and "lonlat" not in stated:
        message = f"{source} names no CRS, so x and y are taken as they stand, on a plane; --crs CODE gives it one"
        warnings.warn(message, KrigingWarning, stacklevel=2)
    elif crs is not None:
        keys["crs"] = crs
        if systems.is_geographic(crs):
            keys["lonlat"] = [by_folded[axis] for axis in AXES]
    return {key: value for key, value in keys.items() if key not in stated}


def in_crs(model: Model, crs: str | None, source: str) -> Model:
    """A saved model with the CRS that --crs gives. One that has another is refused, and never relabelled."""
    if crs is None:
        return model
    state = state_of(model)
    if state.setup.crs is None:
        state = systems.check_new_model(replace(state, setup=replace(state.setup, crs=systems.crs_text(crs))))
        systems.check_points(state, state.readings.all().x)
    elif not systems.same_crs(state.setup.crs, crs):
        raise InputError(
            f"{source} was fitted in {systems.crs_name(state.setup.crs)}, and cannot move to another CRS; "
            "drop --crs, or fit the observations again with it"
        )
    return model_holding(state)
