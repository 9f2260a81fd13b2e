"""The covariance families that exist, by the names that specs and model files give them."""

from onlinekrig.errors import unknown_name
from onlinekrig.field.covariances.base import Covariance, Product, Sum, Term
from onlinekrig.field.covariances.coregional import Coregional

FAMILIES: dict[str, type[Term]] = {}
COMBINATIONS: dict[str, type[Covariance]] = {kind.family: kind for kind in (Sum, Product, Coregional)}


def register(kind: type[Term]) -> None:
    """Make a family known to the engines, the spec and model files, under the name `kind.family`."""
    name = kind.family
    if name in FAMILIES or name in COMBINATIONS:
        raise ValueError(f"there already is a covariance family named {name!r}")
    if not name.islower():  # a spec's family is put in lower case before it is looked up
        raise ValueError(f"the name of a covariance family must be in lower case, unlike {name!r}")
    FAMILIES[name] = kind


def family_named(name: str) -> type[Term]:
    """The class of a registered family. Any other name is an error."""
    if name not in FAMILIES:
        raise unknown_name("covariance family", name, FAMILIES)
    return FAMILIES[name]
