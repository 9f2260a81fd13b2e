"""Reading a model: what `Model` and `Snapshot` share, and `Snapshot` itself."""

from collections.abc import Mapping, Sequence
from datetime import datetime
from typing import Any, Self

from numpy.typing import ArrayLike

from onlinekrig.aliases import Level, PathLike
from onlinekrig.arrays import Floats, Ints
from onlinekrig.field.covariances import Covariance
from onlinekrig.fitting.variogram import Variogram
from onlinekrig.geo.frames import with_coordinates
from onlinekrig.geo.polygons import PolygonSource
from onlinekrig.inference import listings, queries
from onlinekrig.inference.drift_estimate import DriftEstimate, drift_estimate
from onlinekrig.inference.exchange import DataFrame
from onlinekrig.inference.groups import Labels, RowLabels, group_numbers, in_order_held
from onlinekrig.inference.queries import DEFAULT_BINS, Places
from onlinekrig.inference.results import Prediction
from onlinekrig.inference.variation.reader import VariationReader
from onlinekrig.report import Report
from onlinekrig.stream.state import State


class Reader(VariationReader):
    """What a model and its snapshots have in common: all that only reads. A model refits first if that is due."""

    _state: State
    _row_labels: RowLabels | None = None

    def _fitted(self) -> State:
        """The current state, with parameters and an engine."""
        return self._state

    def _asking(self, at: Places) -> tuple[State, Places]:
        """The fitted state, and the targets with any geometry as its factors."""
        state = self._fitted()
        return state, with_coordinates(state, at)[1]

    @property
    def factors(self) -> list[str]:
        """The names of the factors, in the order that the columns of an array of points must have."""
        return list(self._state.space.names)

    @property
    def responses(self) -> list[str]:
        """The names of the responses, in the order of the last axis of results."""
        return list(self._state.setup.responses)

    @property
    def version(self) -> int:
        """A number that rises with every change, refits included."""
        return self._state.version

    @property
    def skipped(self) -> int:
        """How many rows were passed over because no response was measured."""
        return self._state.skipped

    @property
    def ids(self) -> Ints:
        """The ids of the observations held, rising, with shape (len(model),)."""
        return self._state.readings.all().id

    def __len__(self) -> int:
        """The number of observations held."""
        return len(self._state.readings)

    @property
    def covariance(self) -> Covariance:
        """The covariance in use, with every number filled in."""
        return self._fitted().fitted_parameters.covariance

    @property
    def noise(self) -> float | Floats:
        """The noise variance in use: a number, or an array of shape (responses,) for a list of responses."""
        return queries.noise_variance(self._fitted())

    @property
    def exponent(self) -> float | Floats:
        """The Box-Cox exponent in use, in the shape of `noise`: 0 for the logarithm, NaN without a transform."""
        return queries.transform_exponent(self._fitted())

    @property
    def engine(self) -> str:
        """Which engine is in use: "exact" or "local"."""
        return self._fitted().fitted_engine.name

    @property
    def regularization(self) -> float:
        """The share that the exact engine added to each variance to stay positive definite; usually 0."""
        return self._fitted().fitted_engine.jitter

    @property
    def outliers(self) -> Ints:
        """The ids of the observations that a robust model holds as wild and gives little weight, rising."""
        return self._fitted().outlier_ids()

    def predict(self, at: Places, *, include_noise: bool = False) -> Prediction:
        """Predict the field, with its uncertainty, at points or functionals.

        With n observations, a target costs O(n²) in the exact engine, and O(k³ + log² n) in the
        local one with k neighbours. With summaries it costs a solve of a fixed size instead of k³.

        Parameters
        ----------
        at : array_like of shape (m, factors), table or functional
            The targets: an array in the order of `factors`; a data frame, a mapping of columns, a list
            of records or an xarray object that names them; a GeoDataFrame or GeoSeries of points;
            or a `Value`, `Derivative` or `Block`.
        include_noise : bool, default False
            Predict a new reading, whose variance includes the noise, instead of the field itself.

        Returns
        -------
        Prediction
            With `mean`, `std` and `status` of shape (m,), or (m, responses) for a list of responses.

        Examples
        --------
        >>> import onlinekrig as ok
        >>> model = ok.Model(["x"], covariance=ok.Power(exponent=1, variance=1, scale=1), noise=0)
        >>> seen = model.observe([0.0, 2.0], [1.0, 3.0])
        >>> model.predict({"x": [1.0]})
        Prediction(mean=[2.], std=[1.])
        """
        return queries.predict(*self._asking(at), include_noise)

    def predict_mean(self, at: Places) -> Floats:
        """Predict the mean alone. Without a transform, a target then costs only O(n) in the exact engine.

        Parameters
        ----------
        at : array_like of shape (m, factors), table or functional
            The targets, as for `predict`.

        Returns
        -------
        ndarray, shape (m,) or (m, responses)
            NaN where the data in reach do not determine the mean.
        """
        return queries.predict_mean(*self._asking(at))

    def predict_areas(
        self,
        polygons: PolygonSource,
        *,
        hold: Mapping[str, Level | datetime] | None = None,
        covariates: Mapping[str, PathLike] | None = None,
        level: float = 0.95,
        quantiles: Sequence[float] = (),
        exceedances: Sequence[float] = (),
        seed: int = 0,
    ) -> DataFrame:
        """Predict the field's mean and total over each polygon, with their uncertainty.

        Under a transform they are those of the back-transformed field. This needs the extra `geo`.

        Parameters
        ----------
        polygons : str, Path, GeoDataFrame or shapely geometries
            Up to 100,000. They are reprojected if both they and the model have a CRS.
        hold : mapping, optional
            A value for each factor that is not east, north, a covariate or a column of the polygons.
        covariates : mapping, optional
            By factor, the raster file that has its values.
        level : float, default 0.95
            The probability that the mean lies between `lower` and `upper`.
        quantiles : sequence of float, optional
            Probabilities, each of which adds a quantile of the mean.
        exceedances : sequence of float, optional
            Thresholds, each of which adds the probability that the mean is above it.
        seed : int, default 0
            Of the draws that give intervals and probabilities under a transform.

        Returns
        -------
        pandas.DataFrame
            The polygons' columns, `area`, `mean`, `std`, `lower`, `upper`, `total`, `total_std` and `status`;
            with several responses, such as `mean_zinc`. A GeoDataFrame gives a GeoDataFrame.
        """
        from onlinekrig.geo import areas

        request = areas.Request(hold or {}, covariates or {}, level, quantiles, exceedances, seed)
        return areas.as_table(self._fitted(), polygons, request)

    def cross_validate(
        self, *, include_noise: bool = False, groups: Labels | None = None, blocks: int | None = None
    ) -> Prediction:
        """Predict each held observation from all the others, under the parameters in use.

        This costs O(n³) in all in the exact engine, and one prediction for each reading in the local
        one. It is refused with bounds, non-negative weights or support vectors.

        Parameters
        ----------
        include_noise : bool, default False
            Add each reading's noise to its variance, as a comparison with the readings needs.
        groups : array_like of shape (len(model),), optional
            A label for each of `ids`, such as its line or borehole. Each observation is then predicted from
            those with other labels. Each group costs a removal, and at most 2,000 may have several members.
        blocks : int, optional
            Leave out this many compact blocks of places in turn, instead of `groups`.

        Returns
        -------
        Prediction
            With a row for each of `ids`, in that order. A response that was not measured is NaN.
        """
        numbers = group_numbers(self._state, in_order_held(groups, self._state, self._row_labels), blocks)
        return queries.cross_validate(self._fitted(), include_noise, numbers)

    def simulate(
        self, at: Places, n: int = 1, *, seed: int | None = None, conditional: bool = True, method: str = "auto"
    ) -> Floats:
        """Draw realizations of the field, for questions about many places at once.

        They include a `Nugget` but no measurement noise. They carry the uncertainty of the drift, but
        not that of the covariance's parameters. Models with bounds, non-negative weights or support
        vectors cannot be simulated.

        Parameters
        ----------
        at : array_like of shape (m, factors), table or functional
            The targets, as for `predict`.
        n : int, default 1
            How many realizations. A call returns at most 2²⁸ values.
        seed : int, optional
            The same seed repeats a call.
        conditional : bool, default True
            If False, the field varies about the known mean or the estimated drift, and ignores the
            readings otherwise.
        method : {"auto", "cholesky", "sequential", "spectral"}, default "auto"
            "cholesky" is exact, costs O(m³), and takes up to 10,000 targets. "sequential" visits the
            targets in random order, each given 32 neighbours. "spectral" sums random waves. "auto" is
            Cholesky up to 2,500 targets, and beyond that spectral where it applies.

        Returns
        -------
        ndarray, shape (n, m) or (n, m, responses)
            On the response's own scale; NaN where a prediction is empty.

        Examples
        --------
        >>> import onlinekrig as ok
        >>> model = ok.Model(["x"], covariance=ok.Gaussian(variance=1.0, scale=1.0), noise=0.01)
        >>> seen = model.observe([0.0, 2.0], [1.0, 3.0])
        >>> model.simulate([0.5, 1.0, 1.5], 100, seed=1).shape
        (100, 3)
        """
        return queries.realizations(*self._asking(at), n, seed, conditional, method)

    def sensors(self) -> DataFrame:
        """Tell how each sensor of a model with `sensor` is doing, as its neighbours show it.

        Returns
        -------
        pandas.DataFrame
            Indexed by the sensors' ids. `status` is "ok", "biased", "drifting", "gain", "noisy", "stuck",
            "invalid", "silent" or "muted", and `since` says from when. `offset` has the standard error
            `offset_std`, `noise` is a variance, and `readings` counts up to `last_seen`. Each of several
            responses also has columns such as `offset_zinc`.
        """
        can_be_judged = self._state.setup.sensor is not None and len(self) > 0
        return listings.sensors(self._fitted() if can_be_judged else self._state)

    def set_aside(self) -> DataFrame:
        """List the latest readings that were not taken: up to 10,000 that are too new, and 1,000 others.

        Returns
        -------
        pandas.DataFrame
            Indexed by id, with the factors, the responses, the sensor if there is one, and the `reason`.
            `observe` takes it as it is. `attrs["counts"]` has the number ever set aside for each reason.

        Examples
        --------
        >>> import warnings
        >>> import onlinekrig as ok
        >>> model = ok.Model(["x"], "humidity", valid=(0, 100))
        >>> with warnings.catch_warnings(action="ignore"):
        ...     seen = model.observe([0.0, 1.0], [55.0, 250.0])
        >>> model.set_aside().to_dict("index")
        {1: {'x': 1.0, 'humidity': 250.0, 'reason': 'invalid'}}
        """
        return listings.set_aside(self._state)

    def drift_estimate(self) -> DriftEstimate:
        """Estimate the drift's coefficients from all the data.

        Returns
        -------
        DriftEstimate
            The names of the `terms`, their `coefficients`, and the `std` and `covariance` of those.
        """
        return drift_estimate(self._fitted())

    def report(self) -> Report:
        """Report on the parameters in use. Unlike `Model.fit`, this does not ask for a new estimate.

        Returns
        -------
        Report
            Parameters with standard errors, cross-validated skill, and warnings.
        """
        return Report(self._fitted())

    def variogram(
        self,
        response: str | None = None,
        *,
        direction: float | None = None,
        bins: int | ArrayLike = DEFAULT_BINS,
        cutoff: float | None = None,
    ) -> Variogram:
        """Compute the empirical variogram, beside what the model expects of the same pairs.

        It is of the point values about their least-squares drift, on the transformed scale if there
        is one. With many observations, pairs are sampled.

        Parameters
        ----------
        response : str, optional
            By default the first response.
        direction : float, optional
            Keep only the pairs within 22.5° of this direction, in degrees counter-clockwise from the
            first factor towards the second.
        bins : int or array_like, default 15
            The number of distance classes, up to 1,000, or their rising edges. A class includes its
            upper edge. Empty ones are left out.
        cutoff : float, optional
            The greatest distance, in the result's `unit`. A number of classes then divides it evenly.

        Returns
        -------
        Variogram
            For each class its mean `distance`, the data's `semivariance`, the `model`'s, and the count
            of `pairs`. `unit` says what the distances are in, and `scale` whether the response was transformed.
        """
        return queries.response_variogram(self._fitted(), response, direction, bins, cutoff)

    def __repr__(self) -> str:
        state = self._state
        described = [f"{', '.join(self.factors)} -> {', '.join(self.responses)}", f"{len(self):,} observations"]
        if state.parameters is None:
            described.append("parameters not estimated yet")
        else:
            noise = ", ".join(f"{variance:.4g}" for variance in state.parameters.noise)
            described += [repr(state.parameters.covariance), f"noise {noise}"]
        if state.engine is not None:
            described.append(f"{state.engine.name} engine")
        return f"<{type(self).__name__} {'; '.join(described)}>"

    # A state holds locks and shares its buffers with other versions, so pickle and deepcopy carry it
    # in the form of a model file.

    def __getstate__(self) -> dict[str, Any]:
        from onlinekrig.storage import model_file  # loads pydantic

        return vars(self) | {"_state": model_file.to_pickled(self._state)}

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        from onlinekrig.storage import model_file  # loads pydantic

        vars(self).update(attributes, _state=model_file.from_pickled(attributes["_state"]))

    def __copy__(self) -> Self:
        # A shallow copy shares the state, which is immutable, and so rebuilds nothing.
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin


class Snapshot(Reader):
    """One version of a model, as `Model.snapshot` returns it.

    It has all the reading methods of a model. It never changes, and any number of threads may read
    it while another goes on writing to the model. It can be pickled and deep-copied, as a model can.

    Parameters
    ----------
    state : State
        The fitted version to read. A model passes its own.

    Examples
    --------
    >>> import onlinekrig as ok
    >>> model = ok.Model(["x"], covariance=ok.Gaussian(variance=1.0, scale=1.0), noise=0.01)
    >>> seen = model.observe([0.0], [1.0])
    >>> frozen = model.snapshot()
    >>> seen = model.observe([1.0], [2.0])
    >>> len(frozen), len(model)
    (1, 2)
    """

    def __init__(self, state: State) -> None:
        self._state = state
