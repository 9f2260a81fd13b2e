"""The covariance families as users write them. What is left out is estimated.

A family is one subclass of `Term`, which lists what it must define, and one call to `register`.
The engines, the fit, simulation and the spec learn all that they need from the class.
"""

from onlinekrig.field.covariances.base import Covariance, Product, Radial, Sum, Term
from onlinekrig.field.covariances.compact import Cubic, Spherical, Wendland
from onlinekrig.field.covariances.coregional import Coregional, has_coregional, has_unknowns
from onlinekrig.field.covariances.gaussian import Gaussian, Periodic
from onlinekrig.field.covariances.matern import Exponential, Matern
from onlinekrig.field.covariances.nugget import Nugget
from onlinekrig.field.covariances.parameters import Estimate, Parameter, check_covariance_matrix, checked, is_free
from onlinekrig.field.covariances.power import Power
from onlinekrig.field.covariances.registry import FAMILIES, family_named, register

__all__ = [
    "FAMILIES",
    "Coregional",
    "Covariance",
    "Cubic",
    "Estimate",
    "Exponential",
    "Gaussian",
    "Matern",
    "Nugget",
    "Parameter",
    "Periodic",
    "Power",
    "Product",
    "Radial",
    "Spherical",
    "Sum",
    "Term",
    "Wendland",
    "check_covariance_matrix",
    "checked",
    "family_named",
    "has_coregional",
    "has_unknowns",
    "is_free",
    "register",
]

register(Exponential)
register(Gaussian)
register(Matern)
register(Spherical)
register(Cubic)
register(Wendland)
register(Periodic)
register(Power)
register(Nugget)
