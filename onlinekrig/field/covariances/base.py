"""What all covariances share: sums, products, and the elementary term that each family extends."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import KW_ONLY, dataclass, fields
from typing import Any, ClassVar, TypeAlias

from onlinekrig.arrays import Floats
from onlinekrig.errors import InputError
from onlinekrig.field.columns import distinct_names
from onlinekrig.field.covariances.parameters import Angles, Parameter, Scales, checked, checked_each, shown
from onlinekrig.field.covariances.traits import FROM_TABLE, ClosedForm, ShapeSearch, Spectrum
from onlinekrig.field.space import Axis, Space

MAX_TERMS = 64
_MAX_NAMES_IN_ON = 1000  # only a guard; the names are checked against the factors later

Arguments: TypeAlias = dict[str, Any]
"""A term's arguments by name: a parameter, a tuple of parameters, or for `on` a tuple of names."""


class Covariance:
    """A covariance of the field. Terms combine with `+` and `*`.

    Attributes
    ----------
    family : str
        Its name in specs and model files.

    Examples
    --------
    >>> import onlinekrig as ok
    >>> ok.Matern(1.5, on=["x", "y"]) * ok.Exponential(on=["t"]) + ok.Nugget()
    Matern(nu=1.5, on=['x', 'y']) * Exponential(on=['t']) + Nugget()
    """

    family: ClassVar[str]

    def __add__(self, other: "Covariance") -> "Covariance":
        return Sum.of(self, other)

    def __mul__(self, other: "Covariance") -> "Covariance":
        return Product.of(self, other)

    def leaves(self) -> Iterator["Term"]:
        """The elementary terms, from left to right.

        Returns
        -------
        iterator of Term
            Every term, however deeply it is nested. A single term gives itself.
        """
        if isinstance(self, Term):
            yield self
        for child in self.children:
            yield from child.leaves()

    @property
    def children(self) -> tuple["Covariance", ...]:
        """The covariances that this one combines. An elementary term has none."""
        return ()


@dataclass(frozen=True, repr=False)
class _Combination(Covariance):
    terms: tuple[Covariance, ...]

    def __post_init__(self) -> None:
        if len(list(self.leaves())) > MAX_TERMS:
            raise InputError(f"a covariance can have at most {MAX_TERMS} terms")

    @classmethod
    def of(cls, *terms: Covariance) -> Covariance:
        """Combine covariances without needless nesting.

        Parameters
        ----------
        *terms : Covariance
            At least one.

        Returns
        -------
        Covariance
            A sum of sums is one sum, and likewise for products. A single term is returned as it is.
        """
        flat: list[Covariance] = []
        for term in terms:
            if not isinstance(term, Covariance):
                raise InputError(f"a covariance combines with another covariance, not {term!r}")
            if type(term) is cls:
                flat.extend(term.terms)
            else:
                flat.append(term)
        return cls(tuple(flat)) if len(flat) > 1 else flat[0]

    @property
    def children(self) -> tuple[Covariance, ...]:
        """The covariances that this one combines."""
        return self.terms


class Sum(_Combination):
    """The covariance of a sum of independent fields, as `+` makes it.

    Parameters
    ----------
    terms : tuple of Covariance
        What is added.
    """

    family = "sum"

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.terms))


class Product(_Combination):
    """A product of covariances, as `*` makes it.

    Parameters
    ----------
    terms : tuple of Covariance
        What is multiplied. None of them may hold an intrinsic term.
    """

    family = "product"

    def __post_init__(self) -> None:
        super().__post_init__()
        for leaf in self.leaves():
            if leaf.is_intrinsic:
                name = type(leaf).__name__
                raise InputError(f"{name} is intrinsic: it can be added to a covariance, not multiplied")

    def __repr__(self) -> str:
        return " * ".join(f"({term!r})" if isinstance(term, Sum) else repr(term) for term in self.terms)


@dataclass(frozen=True, repr=False)
class Term(Covariance):
    """One elementary covariance: a variance times a profile of s = r², where r = ‖h / scale‖.

    A family is a subclass that sets `family` and defines `profile`, `smoothness` and `spectrum`.
    Its fields are `variance`, `scale` and `angle`, which `Radial` has, and at most one parameter
    of the profile itself, its *shape*, which `shape_name` names. All else has a default that suits
    a stationary family that is valid in any dimension.

    Parameters
    ----------
    on : list of str, optional
        The factors that the term acts on. By default, all.

    Attributes
    ----------
    shape_name : str or None
        The field that holds the shape, such as "nu".
    largest_shape : float
        The highest value that a user may give it.
    is_intrinsic : bool
        It is a covariance only of increments, and has no sill.
    is_white : bool
        It is zero at any distance but zero, and has no scale.
    is_periodic : bool
        It wraps one factor round a circle, by its field `period`.
    is_compact : bool
        Its support ends at r = 1.

    Methods
    -------
    profile, smoothness, spectrum
        What every family defines.
    has_spectrum, drift_degree, shape_in, shape_search, axes_in
        What a family defines where it differs from the default.
    closed_form, tabulated
        Shortcuts, which change no result.
    """

    shape_name: ClassVar[str | None] = None
    largest_shape: ClassVar[float] = math.inf
    is_intrinsic: ClassVar[bool] = False
    is_white: ClassVar[bool] = False
    is_periodic: ClassVar[bool] = False
    is_compact: ClassVar[bool] = False

    _: KW_ONLY
    on: Sequence[str] | None = None

    def __post_init__(self) -> None:
        for name, value in self.given().items():
            object.__setattr__(self, name, self._checked_argument(name, value))

    def _checked_argument(self, name: str, value: object) -> object:
        if name == "on":
            return distinct_names(value, "the factors in `on`", _MAX_NAMES_IN_ON)
        if name == "scale":
            return checked_each(value, name, least=0.0)
        if name == "angle":
            return checked_each(value, name, least=-math.inf)
        if name == self.shape_name:
            return checked(value, name, most=self.largest_shape)
        return checked(value, name)

    def given(self) -> Arguments:
        """The arguments that were not left out.

        Returns
        -------
        dict
            Values by name, in the order of the signature. Durations are seconds, and lists tuples.
        """
        on_last = sorted(fields(self), key=lambda field: bool(field.kw_only))
        values = {field.name: getattr(self, field.name) for field in on_last}
        return {name: value for name, value in values.items() if value is not None}

    def __repr__(self) -> str:
        listed = ", ".join(f"{name}={shown(value)}" for name, value in self.given().items())
        return f"{type(self).__name__}({listed})"

    @classmethod
    def profile(cls, s: Floats, order: int, shape: float) -> Floats:
        """The covariance at unit variance, or one of its derivatives with respect to s.

        Parameters
        ----------
        s : array
            Squared distances, in scales.
        order : int
            How often to differentiate; 0 gives the profile itself, which is 1 at s = 0.
        shape : float
            What `shape_in` gives.

        Returns
        -------
        array
            Shaped like `s`. It may be infinite or NaN at s = 0, if there is no such derivative.
        """
        raise NotImplementedError(f"{cls.__name__} defines no profile")

    @classmethod
    def smoothness(cls, shape: float) -> float:
        """How often the field can be differentiated.

        Parameters
        ----------
        shape : float
            What `shape_in` gives.

        Returns
        -------
        float
            The field has the derivatives of any order below this.
        """
        raise NotImplementedError(f"{cls.__name__} defines no smoothness")

    @classmethod
    def spectrum(cls, shape: float, dimension: int, extent: float) -> Spectrum:
        """The frequencies of which spectral simulation makes the field.

        Parameters
        ----------
        shape : float
            What `shape_in` gives.
        dimension : int
            The number of coordinates.
        extent : float
            The size of the simulated region, in scales.

        Returns
        -------
        Spectrum
            Magnitudes and masses, such that the profile is Σ mass · exp(-magnitude² s / 2). For a
            compact family, the distribution of the length of the frequency.
        """
        raise NotImplementedError(f"{cls.__name__} defines no spectrum")

    @classmethod
    def has_spectrum(cls, shape: float) -> bool:
        """Whether spectral simulation can use `spectrum`.

        Parameters
        ----------
        shape : float
            What `shape_in` gives.

        Returns
        -------
        bool
        """
        return True

    @classmethod
    def drift_degree(cls, shape: float) -> int:
        """The degree of the polynomial that the drift must hold.

        Parameters
        ----------
        shape : float
            What `shape_in` gives.

        Returns
        -------
        int
            -1 for a stationary family, which needs no drift.
        """
        return -1

    def shape_in(self, dimension: int) -> float:
        """The number that picks this term's profile within its family. It must not be unknown.

        Parameters
        ----------
        dimension : int
            The number of coordinates that the term acts on.

        Returns
        -------
        float
            The parameter that `shape_name` names, such as `nu`; 0 if the family has one profile.
        """
        return 0.0 if self.shape_name is None else float(self.given()[self.shape_name])

    def shape_search(self, derivative_order: float) -> ShapeSearch:
        """How the fit looks for the parameter that `shape_name` names.

        Parameters
        ----------
        derivative_order : float
            The highest order of derivative that is observed or bounded along the term's factors.

        Returns
        -------
        ShapeSearch
            The start, the bounds and the weak prior.
        """
        return ShapeSearch(None if self.shape_name is None else self.given().get(self.shape_name))

    def axes_in(self, space: Space) -> tuple[Axis, ...]:
        """The axes that the term acts on, after checking that it is positive definite there.

        Parameters
        ----------
        space : Space
            The factors of a model.

        Returns
        -------
        tuple of Axis
            One for each scale.
        """
        return space.axes_on(self.on)

    @classmethod
    def closed_form(cls, shape: float) -> ClosedForm:
        """A shortcut for the compiled kernels, which otherwise read the profile from a table.

        Parameters
        ----------
        shape : float
            What `shape_in` gives.

        Returns
        -------
        ClosedForm
            One of the formulas that the kernels have built in, or `FROM_TABLE`.
        """
        return FROM_TABLE

    @classmethod
    def tabulated(cls, shape: float, by_shape: bool = False) -> Floats | None:
        """That table by a shortcut, where `profile` is slow.

        Parameters
        ----------
        shape : float
            What `shape_in` gives.
        by_shape : bool
            Give the table of the profile's derivative with respect to its shape.

        Returns
        -------
        array or None
            The table, or None to have it filled from `profile`.
        """
        return None


@dataclass(frozen=True, repr=False)
class Radial(Term):
    """The fields of a family whose profile has no parameter."""

    variance: Parameter = None
    scale: Scales = None
    angle: Angles = None
