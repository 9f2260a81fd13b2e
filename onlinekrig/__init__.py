"""Kriging that keeps up with its data."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from onlinekrig.version import __version__ as __version__

if TYPE_CHECKING:
    from onlinekrig.client import Client as Client
    from onlinekrig.design.goals import Contour as Contour, Target as Target
    from onlinekrig.design.settings.factors import Ordered as Ordered, Range as Range
    from onlinekrig.design.settings.fidelity import Fidelity as Fidelity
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
    from onlinekrig.inference.innovations import Innovations as Innovations
    from onlinekrig.inference.results import Prediction as Prediction
    from onlinekrig.maps.export import export_map as export_map
    from onlinekrig.maps.grid import Grid as Grid
    from onlinekrig.model import Model as Model, from_spec as from_spec, load as load
    from onlinekrig.report import Report as Report
    from onlinekrig.snapshot import Snapshot as Snapshot
    from onlinekrig.status import Status as Status
    from onlinekrig.stream.constraints import Bound as Bound, SupportVectors as SupportVectors
    from onlinekrig.tools.curves import Curve as Curve
    from onlinekrig.tools.forecasting import Forecaster as Forecaster
    from onlinekrig.tools.reconciliation import reconcile as reconcile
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
    "onlinekrig.model": ["Model", "from_spec", "load"],
    "onlinekrig.inference.innovations": ["Innovations"],
    "onlinekrig.inference.results": ["Prediction"],
    "onlinekrig.report": ["Report"],
    "onlinekrig.snapshot": ["Snapshot"],
    "onlinekrig.stream.constraints": ["Bound", "SupportVectors"],
    "onlinekrig.tools.forecasting": ["Forecaster"],
    "onlinekrig.tools.curves": ["Curve"],
    "onlinekrig.tools.reconciliation": ["reconcile"],
    "onlinekrig.design.settings.factors": ["Ordered", "Range"],
    "onlinekrig.design.goals": ["Contour", "Target"],
    "onlinekrig.design.settings.fidelity": ["Fidelity"],
    "onlinekrig.design.trials": ["Trial"],
    "onlinekrig.design.study": ["Study"],
    "onlinekrig.maps.grid": ["Grid"],
    "onlinekrig.maps.export": ["export_map"],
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
