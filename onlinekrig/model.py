"""The model that users hold: the latest state, and one writer at a time."""

import threading
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from datetime import datetime
from functools import partial
from importlib import import_module
from typing import TYPE_CHECKING, Any, Self, TypeAlias

from numpy.typing import ArrayLike

from onlinekrig import background
from onlinekrig.aliases import DaskClient, Duration, Level, PathLike, Table
from onlinekrig.arrays import Floats
from onlinekrig.engines.neighborhood import Neighborhood
from onlinekrig.errors import KrigingWarning
from onlinekrig.field.covariances import Covariance, Estimate
from onlinekrig.fitting.policy import RefitPolicy
from onlinekrig.geo.crs import CrsLike, check_new_model, check_points, crs_text
from onlinekrig.geo.frames import with_coordinates
from onlinekrig.inference.code_warnings import warn_of_codes
from onlinekrig.inference.groups import row_labels
from onlinekrig.inference.innovations import Innovations
from onlinekrig.inference.queries import Places
from onlinekrig.report import Report
from onlinekrig.snapshot import Reader, Snapshot
from onlinekrig.stream import changes, intake, refits
from onlinekrig.stream.constraints import Bound, SupportVectors
from onlinekrig.stream.state import State
from onlinekrig.stream.swaps import Change

if TYPE_CHECKING:
    from matplotlib.figure import Figure  # slow to load

DriftTerms: TypeAlias = str | int | Sequence[str | Callable[[Floats], ArrayLike]] | None
"""The text "auto", a polynomial's degree, a list of terms and functions, or None for a known mean."""

NoiseVariance: TypeAlias = float | Estimate | Sequence[float | Estimate | None] | Floats | None
"""A variance, or one for each response. None and `Estimate` leave it to be estimated."""

TransformChoice: TypeAlias = str | float | Sequence[str | float | None] | None
"""The text "log" or "boxcox", a Box-Cox exponent, or None; or one of those for each response."""

ValidRange: TypeAlias = Sequence[float | None]
"""The least and the greatest value that a reading can have, with None for an open end."""

Assumption: TypeAlias = str | float | Sequence[str | float | None] | None
"""The text "auto" to find it from the data, a number, or None for none; or one of those for each response."""

AxisChoice: TypeAlias = Level | datetime | ArrayLike
"""One value of a factor, or its range as `Grid` takes it."""

SpecDocument: TypeAlias = Mapping[str, Any]
"""The keys of a spec with their values, as a TOML or JSON file would give them."""

_DEFAULT_POLICY = RefitPolicy()


class Model(Reader):
    """A kriging model that stays current while observations arrive.

    A number that is given is fixed. One that is left out is estimated when it is first needed, and
    again when `refit` calls for it. Bad input raises `InputError` and changes nothing. Threads may
    share a model: writers take turns, and each read sees one whole version.

    A model can be pickled and deep-copied. The copy is independent, and builds its factor or index
    anew as `load` does. Functions in the drift must themselves be picklable.

    Parameters
    ----------
    factors : sequence of str
        The names of up to 200 inputs: coordinates, times, settings or categories.
    responses : str or sequence of str, default "y"
        The name of the output, or a list of up to 64 names. With a list, results have a last axis
        for the responses.
    covariance : Covariance, optional
        Such as `Matern(nu=1.5)`, or a sum or product of terms. By default the family and the
        anisotropy are chosen from the data.
    drift : "auto", int, sequence of terms, or None, default "auto"
        The form of the field's mean, whose coefficients are estimated. "auto" is a constant, or the
        polynomial that a `Power` needs. An int is the degree of a polynomial in all factors but
        categories. A list such as `["1", "x*y", "w^2", function]` gives the terms; a function maps
        (n, factors) points to n values. None says that the mean is known.
    mean : float or sequence of float, default 0
        The known mean with `drift=None`, or one for each response.
    noise : float, Estimate or sequence of those, optional
        The variance of the measurement error, in the response's unit squared, or one for each
        response. By default it is estimated; 0 interpolates the readings.
    neighbors : "auto", int, Neighborhood or None, default "auto"
        None is the exact engine, which conditions on all of up to 30,000 distinct observations. A
        count or a `Neighborhood` is the local engine, which uses the nearest ones. "auto" is exact
        up to 2,000 distinct observations (5,000 with four factors or more). Beyond that it is local
        too, but adds summaries of all readings to the near ones, and is nearly exact.
    window : int, float, str or timedelta, optional
        Keep only the latest observations. An int is their number. A duration such as "2h", or a
        float in the unit of a numeric time factor, is their span. By default all are kept. A reading
        far ahead of the others waits until more readings confirm that time has moved.
    lonlat : pair of str, optional
        The factors that are longitude and latitude, in degrees. They share one scale, in km.
    time : str, optional
        The factor that orders the stream. By default it is the first that holds datetimes, or else
        one named `time`, `t`, `timestamp`, `datetime` or `date`, in any letter case but `T`.
    timezone : str, optional
        The zone, such as "Europe/Berlin", of times that name none. By default it is UTC.
    categories : sequence of str, or mapping of str to levels, optional
        Factors that are categories; one that holds text is recognized without this. A mapping such
        as `{"soil": ["clay", "sand"]}` also refuses other levels.
    refit : RefitPolicy or None, default RefitPolicy()
        When the parameters are estimated again: by default when the rows have grown by half, or the
        forecast errors show a changed variance. None leaves it to `fit`.
    criterion : {"reml", "ml", "loo"}, default "reml"
        What the estimate maximizes: the restricted likelihood, the likelihood, or the leave-one-out
        predictive density.
    transform : "log", "boxcox", "angle", float or sequence of those, optional
        Krige a transform of a positive response: its logarithm, or a Box-Cox transform whose exponent
        is estimated or is a given number from 0 to 2. A list has one, or None, for each response.
        `covariance`, `noise` and `mean` are on the transformed scale, and predictions are not.
        "angle" is for a direction in degrees, which wraps at 360.
    robust : bool, "bisquare" or "huber", default False
        Give less weight to readings that are far from their forecast. True is "bisquare", which all
        but ignores a gross error; "huber" bounds its pull.
    bounds : Bound or sequence of Bound, optional
        Up to 32 limits on the predicted mean or its slopes. They use the exact engine, do not change
        `std`, and do not combine with a `transform` or another `method`.
    method : "kriging", "nonnegative" or SupportVectors, default "kriging"
        The predictor: kriging, kriging with no negative weights, or support-vector regression.
    sensor : str, optional
        A column of the readings, not a factor, that names the instrument behind each. An id is text
        of up to 200 characters or a number, and a model tells up to 100,000 apart.
    valid : (low, high), or one such pair for each response, optional
        Values outside this range are set aside. The ends belong to it, and None leaves one open.
    rounding : "auto", float, None or sequence of those, default "auto"
        The step to which readings were rounded, so that each stands for an interval. "auto" finds it
        where parameters are estimated, and uses it if it matters. None takes readings as they stand.
    floor : "auto", 0, None or sequence of those, default "auto"
        0 says that the response cannot be negative, and that a zero is a reading at or below that
        floor, as for rain. "auto" assumes so where parameters are estimated and the readings pile up
        at zero. None takes zeros as they stand.
    crs : str, int or CRS, optional
        What the factors that run east and north are in, such as "EPSG:28992". Maps inherit it.

    Examples
    --------
    >>> import numpy as np
    >>> import onlinekrig as ok
    >>> points = np.random.default_rng(0).random((40, 2))
    >>> model = ok.Model(["east", "north"], "zinc", covariance=ok.Matern(nu=2.5), noise=1e-4)
    >>> seen = model.observe(points, np.sin(3 * points[:, 0]) + points[:, 1])
    >>> model.predict({"east": [0.5], "north": [0.5]}).mean.round(1).tolist()
    [1.5]
    >>> model.forget(seen.ids[:10])
    >>> len(model)
    30
    """

    def __init__(
        self,
        factors: Sequence[str],
        responses: str | Sequence[str] = "y",
        *,
        covariance: Covariance | None = None,
        drift: DriftTerms = "auto",
        mean: ArrayLike = 0.0,
        noise: NoiseVariance = None,
        neighbors: int | str | Neighborhood | None = "auto",
        window: int | float | Duration | None = None,
        lonlat: Sequence[str] | None = None,
        time: str | None = None,
        timezone: str | None = None,
        categories: Mapping[str, Sequence[Level] | None] | Sequence[str] | None = None,
        refit: RefitPolicy | None = _DEFAULT_POLICY,
        criterion: str = "reml",
        transform: TransformChoice = None,
        robust: bool | str = False,
        bounds: Bound | Sequence[Bound] | None = None,
        method: str | SupportVectors = "kriging",
        sensor: str | None = None,
        valid: ValidRange | Sequence[ValidRange | None] | None = None,
        rounding: Assumption = "auto",
        floor: Assumption = "auto",
        crs: CrsLike | None = None,
    ) -> None:
        self._state = State.declare(
            factors,
            responses,
            covariance=covariance,
            drift=drift,
            mean=mean,
            noise=noise,
            neighbors=neighbors,
            window=window,
            lonlat=lonlat,
            time=time,
            timezone=timezone,
            categories=categories,
            refit=refit,
            criterion=criterion,
            transform=transform,
            robust=robust,
            bounds=bounds,
            method=method,
            sensor=sensor,
            valid=valid,
            rounding=rounding,
            floor=floor,
            crs=crs_text(crs),
        )
        check_new_model(self._state)
        self._begin()

    def observe(
        self,
        X: Places,
        y: Table | None = None,
        *,
        noise: ArrayLike | None = None,
        sensor: ArrayLike | None = None,
        censored: Table | None = None,
    ) -> Innovations:
        """Absorb observations of points or functionals.

        With n observations held, a row costs O(n²) in the exact engine, and about one prediction in
        the local one.

        Parameters
        ----------
        X : array_like of shape (m, factors), table or functional
            What was observed, in any form that `predict` takes.
        y : array_like of shape (m,) or (m, responses), or table, optional
            The readings, with NaN where a response was not measured. A row with none is skipped.
            By default the responses are columns of `X`. A text such as "<0.5" or ">200" is a reading
            below or above a limit.
        noise : float or array_like of shape (m,), (m, responses) or (m, m), optional
            For these rows, in place of the model's noise: a variance, one for each row or reading,
            or the covariance of correlated errors. NaN leaves a reading the model's noise.
        sensor : str, number or array_like of shape (m,), optional
            For a model with `sensor`, the id of all rows or of each, if that is not a column of `X`
            or `y`. A row whose id is missing belongs to no sensor.
        censored : int, or array_like or table shaped like `y`, optional
            -1 where the value is a limit that the reading lay below, 1 where it lay above, and else 0.

        Returns
        -------
        Innovations
            Each row's id, and its forecast and score from all the rows before it. Rows that are too
            old or too new for the window, invalid, or missing-value codes are set aside with a warning.
        """
        with self._lock:
            # The first estimate waits for a read, so that a model can be filled in many calls.
            state = self._state if self._state.parameters is None else self._fitted()
            state, X = with_coordinates(state, X)
            before, batch = changes.check(state, X, y, noise, sensor, censored)
            check_points(before, batch.x)
            with self._background.changing(before):
                outcome = changes.take_in(before, batch)
            if outcome.state.aside is not before.aside:
                _warn_of_set_aside(before, outcome.state)
            warn_of_codes(outcome.state, batch)
            self._move_to(outcome.state, background.observing(before, batch))
            self._row_labels = row_labels(batch.id, X, y)
        reasons = None if outcome.why is None else outcome.reasons
        setup = state.setup
        shape_of_y = (len(batch),) if setup.single else batch.y.shape
        shape = (3, *shape_of_y)  # forecast, std and score
        if outcome.scores is not None:
            return Innovations(batch.id.copy(), setup.responses, outcome.scores.reshape(shape), reasons)

        def score_when_read() -> Floats:
            return changes.score_later(before, batch, self._fitted).reshape(shape)

        return Innovations(batch.id.copy(), setup.responses, score_when_read, reasons)

    def forget(self, ids: ArrayLike) -> None:
        """Take observations back, as if they had never come. Each costs O(n²) in the exact engine.

        Parameters
        ----------
        ids : int or array_like of int
            The ids of observations that are held or set aside, from `Innovations.ids` or `Model.ids`.
        """
        with self._lock:
            self._change(partial(changes.forget, ids=intake.ids(ids).copy()))

    def correct(
        self, ids: ArrayLike, y: Table, *, noise: ArrayLike | None = None, censored: Table | None = None
    ) -> None:
        """Replace the readings of held observations, which keep their ids and their places.

        Parameters
        ----------
        ids : int or array_like of int, shape (m,)
            The ids of held observations, or of ones that were set aside and are to be judged again.
        y : array_like of shape (m,) or (m, responses), or table
            Their new readings. NaN removes a value.
        noise : float or array_like, optional
            Their new noise, as for `observe`. By default each keeps the noise that it had.
        censored : int, or array_like or table shaped like `y`, optional
            Which new values are limits, as for `observe`. By default only those written as such are.
        """
        with self._lock:
            y, noise, censored = intake.paired_with_ids(ids, self._state.setup, y=y, noise=noise, censored=censored)
            self._change(background.correcting(self._state, intake.ids(ids), y, noise, censored))

    def set_sensor(self, sensor: str | float, verdict: str) -> None:
        """Overrule the model's judgement of a sensor, for its held readings and those to come.

        Parameters
        ----------
        sensor : str or number
            The id of a sensor that has reported.
        verdict : {"muted", "healthy", "auto"}
            Give its readings no weight, trust them, or leave that to the model again.
        """
        with self._lock:
            self._change(partial(changes.overrule, sensor=sensor, verdict=verdict))

    def fit(self, client: DaskClient | None = None) -> Report:
        """Estimate the parameters now, afresh, from the observations held.

        A model does this by itself when `refit` calls for it, so calling this is optional.

        Parameters
        ----------
        client : distributed.Client, optional
            A dask cluster to spread a large fit over, with the same result. Its workers need this version.

        Returns
        -------
        Report
            Parameters with standard errors, cross-validated skill, and warnings.
        """
        with self._lock, _spread_over(client):
            if self._state.estimated and refits.too_few_rows(self._state, asked=True):
                message = f"the parameters were kept, as {len(self)} observations are too few to improve on them"
                warnings.warn(message, KrigingWarning, stacklevel=2)
            self._background.give_up()
            self._move_to(refits.refit(self._state, refits.ASKED))
            return Report(self._state)

    def wait_for_refit(self, timeout: float | None = None) -> bool:
        """Wait until no refit is under way or due, and put the result in use. Other threads may go on meanwhile.

        Parameters
        ----------
        timeout : float, optional
            The most seconds to wait for a refit in the background. By default there is no limit.

        Returns
        -------
        bool
            False if the time ran out, or if the last refit failed or was rejected, which also gives a warning.
        """
        return self._background.wait(self._fitted, timeout)

    def save(self, path: PathLike) -> None:
        """Write the model to a file that `load` reads.

        The file holds data only, so a model with Python functions in its drift is refused.

        Parameters
        ----------
        path : str or Path
            The file, by convention named `*.krig`. An existing one is replaced atomically.
        """
        from onlinekrig.storage import model_file  # loads pydantic

        model_file.save(self._state, path)

    def plot(self, path: PathLike | None = None, *, at: Mapping[str, AxisChoice] | None = None) -> "Figure":
        """Draw the mean and its uncertainty with the data: as maps, or as curves along one factor.

        Parameters
        ----------
        path : str or Path, optional
            A .png, .svg, .pdf or .jpg file to save the picture in. Without it, pyplot can show the figure.
        at : mapping, optional
            By factor, a value to hold it at, or its range as `Grid` takes it. By default the picture
            spans the data.

        Returns
        -------
        matplotlib.figure.Figure
            With two panels for each response.
        """
        from onlinekrig.plots import figures, map_plots  # these load matplotlib

        return figures.drawn(path, lambda figure: map_plots.model_figure(self._fitted(), at or {}, figure))

    def snapshot(self) -> Snapshot:
        """Freeze the present version, after a refit if that is due. Nothing is copied.

        Returns
        -------
        Snapshot
            It has the reading methods of the model, and later changes do not reach it.
        """
        frozen = Snapshot(self._fitted())
        frozen._row_labels = self._row_labels
        return frozen

    def __getstate__(self) -> dict[str, Any]:
        attributes = super().__getstate__()
        del attributes["_lock"], attributes["_background"]
        return attributes

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        super().__setstate__(attributes)
        self._begin()

    def __copy__(self) -> Self:
        twin = super().__copy__()
        twin._begin()
        return twin

    def _begin(self) -> None:
        """Make what no two models share."""
        self._lock = threading.RLock()
        self._background = background.Background(self._state)

    def _fitted(self) -> State:
        """The current state, after refitting or building its engine if either is due."""
        state = self._state
        if background.serves_meanwhile(state):
            return self._with_any_refit(state)
        if state.engine is not None and not refits.due(state):
            return state  # without the lock, so that readers do not wait for a writer
        with self._lock:
            state = self._state  # another thread may have done the work meanwhile
            reason = refits.due(state)
            if reason:
                self._background.give_up()
                self._move_to(refits.refit(state, reason))
            elif state.engine is None and state.parameters is not None:
                self._move_to(state.with_engine(state.parameters))
            return self._state

    def _with_any_refit(self, state: State) -> State:
        """The current state, or its successor if a background refit is ready. It waits for no other thread."""
        if self._lock.acquire(blocking=False):
            try:
                if self._state is state and (refitted := self._background.result()) is not None:
                    self._move_to(refitted)
                    return self._fitted()
                self._background.start_if_due(self._state)
            finally:
                self._lock.release()
        return state

    def _change(self, change: Change) -> None:
        before = self._state
        with self._background.changing(before):
            after = change(before)
        _warn_of_set_aside(before, after, stacklevel=4)
        self._move_to(after, background.repeating(before, change))

    def _move_to(self, state: State, change: Change | None = None) -> None:
        """Make this the current state. The warning comes first, so that as an error it leaves the model unchanged."""
        jitter = _jitter_of(state)
        if jitter > _jitter_of(self._state):
            message = (
                f"the covariance matrix is numerically singular, so each variance was raised by {jitter:.0e} of itself"
            )
            warnings.warn(message, KrigingWarning, stacklevel=3)
        self._state = state
        self._background.moved(state, change)


def _warn_of_set_aside(before: State, after: State, stacklevel: int = 3) -> None:
    """The text has no counts, so that Python shows it once for each reason, however long the stream."""
    reasons = [reason for reason, count in after.aside.counts.items() if count > before.aside.counts.get(reason, 0)]
    if reasons:
        message = f"readings were set aside ({', '.join(reasons)}); model.set_aside() lists them"
        warnings.warn(message, KrigingWarning, stacklevel=stacklevel)


def _spread_over(client: DaskClient | None) -> AbstractContextManager[None]:
    """The workers' package is loaded by name, as for `predict_grid`: it lies above this module, and loads dask."""
    return nullcontext() if client is None else import_module("onlinekrig_workers.fits").spread_over(client)


def _jitter_of(state: State) -> float:
    return 0.0 if state.engine is None else state.engine.jitter


def load(path: PathLike) -> Model:
    """Read a model that `Model.save` wrote.

    The factor or the index is built anew, which costs O(n³) in the exact engine. The file holds data
    only, so reading it runs no code from it.

    Parameters
    ----------
    path : str or Path
        The model file.

    Returns
    -------
    Model
        With the observations, ids and parameters that were saved, and ready for more.

    Examples
    --------
    >>> import tempfile
    >>> import onlinekrig as ok
    >>> model = ok.Model(["x"])
    >>> seen = model.observe([0.0, 1.0], [1.0, 3.0])
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     model.save(f"{folder}/model.krig")
    ...     len(ok.load(f"{folder}/model.krig"))
    2
    """
    from onlinekrig.storage import model_file  # loads pydantic

    return model_holding(model_file.load(path))


def from_spec(spec: SpecDocument | PathLike) -> Model:
    """Make a model from a spec, which states the arguments of `Model` as plain data.

    Parameters
    ----------
    spec : mapping, str or Path
        The spec, or the path of a TOML or JSON file that holds it. Its keys are named as the arguments
        of `Model`, and a covariance term is a mapping with its `family` and its numbers.

    Returns
    -------
    Model
        With no observations.

    Examples
    --------
    >>> import onlinekrig as ok
    >>> spec = {"factors": ["x", "y"], "responses": "zinc", "covariance": {"family": "matern", "nu": 1.5}}
    >>> ok.from_spec(spec)
    <Model x, y -> zinc; 0 observations; parameters not estimated yet>
    """
    from onlinekrig.storage.spec import new_state  # loads pydantic

    return model_holding(new_state(spec))


# The rest of the package passes between models and states by these three functions alone.


def model_holding(state: State) -> Model:
    """A model that goes on from this state."""
    model = Model.__new__(Model)
    model._state = state
    model._begin()
    return model


def state_of(model: Reader) -> State:
    """The present state of a model or a snapshot, which may have no parameters yet."""
    return model._state


def fitted_state_of(model: Reader) -> State:
    """The present state with parameters and an engine. It refits first if that is due."""
    return background.with_usual_engine(model._fitted())
