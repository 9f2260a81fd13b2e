"""Kriging that keeps up with its data."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from onlinekrig.engines.neighborhood import Neighborhood as Neighborhood

# Names load on first use, so that the command starts at once and dask loads only for grids.
_HOMES = {
    "onlinekrig.errors": ["InputError", "KrigingWarning"],
    "onlinekrig.status": ["Status"],
    "onlinekrig.field.covariances": ["Coregional", "Cubic", "Estimate", "Exponential", "Gaussian", "Matern", "Nugget", "Periodic", "Power", "Spherical", "Wendland"],
    "onlinekrig.field.functionals": ["Block", "Derivative", "Value"],
    "onlinekrig.engines.neighborhood": ["Neighborhood"],
    "onlinekrig.fitting.policy": ["RefitPolicy"],
    "onlinekrig.model.model": ["Model"],
    "onlinekrig.model.results": ["Innovations", "Prediction"],
    "onlinekrig.model.snapshot": ["Snapshot"],
    "onlinekrig.io.spec": ["from_spec"],
    "onlinekrig.io.model_file": ["load"],
    "onlinekrig.io.grid": ["Grid"],
    "onlinekrig_workers.grids": ["predict_grid"],
}
_HOME_OF = {name: home for home, names in _HOMES.items() for name in names}
__all__ = sorted(_HOME_OF)


def __getattr__(name: str) -> Any:
    if name not in _HOME_OF:
        raise AttributeError(f"module 'onlinekrig' has no attribute {name!r}")
    globals()[name] = value = getattr(import_module(_HOME_OF[name]), name)
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
