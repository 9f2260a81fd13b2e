"""Kriging that keeps up with its data."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from onlinekrig.client import Client as Client
    from onlinekrig.design.plan import Contour as Contour
    from onlinekrig.design.space import Range as Range
    from onlinekrig.design.study import Study as Study
    from onlinekrig.design.trials import Trial as Trial
    from onlinekrig.engines.neighborhood import Neighborhood as Neighborhood
    from onlinekrig.errors import InputError as InputError, KrigingWarning as KrigingWarning
    from onlinekrig.field.covariances import (
        Coregional as Coregional,
        Cubic as Cubic,
        Estimate as Estimate,
        Exponential as Exponential,
        Gaussian as Gaussian,
        Matern as Matern,
        Nugget as Nugget,
        Periodic as Periodic,
        Power as Power,
        Spherical as Spherical,
        Wendland as Wendland,
    )
    from onlinekrig.field.functionals import Block as Block, Derivative as Derivative, Value as Value
    from onlinekrig.fitting.policy import RefitPolicy as RefitPolicy
    from onlinekrig.io.export import export_map as export_map
    from onlinekrig.io.grid import Grid as Grid
    from onlinekrig.io.model_file import load as load
    from onlinekrig.io.spec import from_spec as from_spec
    from onlinekrig.model.constraints import Bound as Bound, SupportVectors as SupportVectors
    from onlinekrig.model.curves import Curve as Curve
    from onlinekrig.model.forecasting import Forecaster as Forecaster
    from onlinekrig.model.model import Model as Model
    from onlinekrig.model.reconciliation import reconcile as reconcile
    from onlinekrig.model.report import Report as Report
    from onlinekrig.model.results import Innovations as Innovations, Prediction as Prediction
    from onlinekrig.model.snapshot import Snapshot as Snapshot
    from onlinekrig.status import Status as Status
    from onlinekrig_workers.evaluations import run_study as run_study
    from onlinekrig_workers.grids import predict_grid as predict_grid, simulate_grid as simulate_grid

# Names load on first use, so that the command starts at once and dask loads only for grids.
_HOMES = {
    "onlinekrig.client": ["Client"],
    "onlinekrig.errors": ["InputError", "KrigingWarning"],
    "onlinekrig.status": ["Status"],
    "onlinekrig.field.covariances": [
        "Coregional",
        "Cubic",
        "Estimate",
        "Exponential",
        "Gaussian",
        "Matern",
        "Nugget",
        "Periodic",
        "Power",
        "Spherical",
        "Wendland",
    ],
    "onlinekrig.field.functionals": ["Block", "Derivative", "Value"],
    "onlinekrig.engines.neighborhood": ["Neighborhood"],
    "onlinekrig.fitting.policy": ["RefitPolicy"],
    "onlinekrig.model.model": ["Model"],
    "onlinekrig.model.results": ["Innovations", "Prediction"],
    "onlinekrig.model.report": ["Report"],
    "onlinekrig.model.snapshot": ["Snapshot"],
    "onlinekrig.model.constraints": ["Bound", "SupportVectors"],
    "onlinekrig.model.forecasting": ["Forecaster"],
    "onlinekrig.model.curves": ["Curve"],
    "onlinekrig.model.reconciliation": ["reconcile"],
    "onlinekrig.design.space": ["Range"],
    "onlinekrig.design.plan": ["Contour"],
    "onlinekrig.design.trials": ["Trial"],
    "onlinekrig.design.study": ["Study"],
    "onlinekrig.io.spec": ["from_spec"],
    "onlinekrig.io.model_file": ["load"],
    "onlinekrig.io.grid": ["Grid"],
    "onlinekrig.io.export": ["export_map"],
    "onlinekrig_workers.grids": ["predict_grid", "simulate_grid"],
    "onlinekrig_workers.evaluations": ["run_study"],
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
