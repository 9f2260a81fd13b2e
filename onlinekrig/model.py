"""The model that users hold: the latest state, and one writer at a time."""

import threading
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from onlinekrig.engines.neighborhood import Neighborhood
from onlinekrig.errors import KrigingWarning
from onlinekrig.field.covariances import Covariance
from onlinekrig.fitting.policy import RefitPolicy
from onlinekrig.inference.report import Report
from onlinekrig.inference.results import Innovations
from onlinekrig.snapshot import Reader, Snapshot
from onlinekrig.stream import changes, intake, refits
from onlinekrig.stream.constraints import Bound, SupportVectors
from onlinekrig.stream.state import State

_DEFAULT_POLICY = RefitPolicy()


class Model(Reader):
    """A kriging model that stays current while observations arrive.

    A number that is given is fixed; one that is left out is estimated when first needed, and
    again when `refit` calls for it. docs/reference.md describes every argument.
    """

    def __init__(
        self,
        factors: Sequence[str],
        responses: str | Sequence[str] = "y",
        *,
        covariance: Covariance | None = None,
        drift: Any = "auto",
        mean: Any = 0.0,
        noise: Any = None,
        neighbors: int | str | Neighborhood | None = "auto",
        window: Any = None,
        lonlat: Sequence[str] | None = None,
        time: str | None = None,
        timezone: str | None = None,
        categories: Mapping[str, Sequence[Any] | None] | Sequence[str] | None = None,
        refit: RefitPolicy | None = _DEFAULT_POLICY,
        criterion: str = "reml",
        transform: Any = None,
        robust: bool | str = False,
        bounds: Bound | Sequence[Bound] | None = None,
        method: str | SupportVectors = "kriging",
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
        )
        self._lock = threading.RLock()

    def observe(self, X: Any, y: Any = None, *, noise: Any = None) -> Innovations:
        """Absorb observations of points or functionals, and return their innovations.

        Without `y`, the responses are columns of `X`. `noise` is a variance, one for each row, or
        the (n, n) covariance of correlated errors. A row costs O(n²) in the exact engine.
        """
        with self._lock:
            state = self._state if self._state.parameters is None else self._fitted()
            before, batch = changes.check(state, X, y, noise)
            after, scores = changes.observe(before, batch)
            self._move_to(after)
        shape = (3, *batch.y.shape[: 1 if state.setup.single else 2])
        if scores is not None:
            return Innovations(batch.id.copy(), state.setup.responses, scores.reshape(shape))
        return Innovations(
            batch.id.copy(),
            state.setup.responses,
            lambda: changes.score_later(before, batch, self._fitted).reshape(shape),
        )

    def forget(self, ids: Any) -> None:
        """Take observations back, as if they had never come. O(n²) each in the exact engine."""
        with self._lock:
            self._move_to(changes.forget(self._state, intake.ids(ids)))

    def correct(self, ids: Any, y: Any, *, noise: Any = None) -> None:
        """Replace the responses of held observations, which keep their ids."""
        with self._lock:
            self._move_to(changes.correct(self._state, intake.ids(ids), y, noise))

    def fit(self) -> Report:
        """Estimate the parameters now, afresh, from the observations held."""
        with self._lock:
            self._move_to(refits.refit(self._state, refits.ASKED))
            return Report(self._state)

    def save(self, path: str | Path) -> None:
        """Write the model to a file, atomically. `ok.load` reads it."""
        from onlinekrig.storage.model_file import save

        save(self._state, path)

    def plot(self, path: str | Path | None = None, *, at: Mapping[str, Any] | None = None) -> Any:
        """Draw mean and uncertainty with the data, and return the matplotlib figure.

        `at` holds factors fixed, or gives their ranges as in `Grid`. With `path` it is saved.
        """
        from onlinekrig.plots import map_plots as plots

        figure = plots.model_figure(self, at or {}, plots.new_figure(path))
        if path is not None:
            plots.save_figure(figure, path)
        return figure

    def snapshot(self) -> Snapshot:
        """The present version, fitted if that is due. Taking it copies nothing."""
        return Snapshot(self._fitted())

    def _fitted(self) -> State:
        state = self._state
        if state.engine is not None and not refits.due(state):
            return state
        with self._lock:
            state = self._state
            if reason := refits.due(state):
                self._move_to(refits.refit(state, reason))
            elif state.engine is None and state.parameters is not None:
                self._move_to(state.with_engine(state.parameters))
            return self._state

    def _move_to(self, state: State) -> None:
        before = self._state.engine
        jitter = 0.0 if state.engine is None else state.engine.jitter
        if jitter > (0.0 if before is None else before.jitter):
            message = (
                f"the covariance matrix is numerically singular, so each variance was raised by {jitter:.0e} of itself"
            )
            warnings.warn(message, KrigingWarning, stacklevel=3)
        self._state = state


def load(path: str | Path) -> Model:
    """The model that `Model.save` wrote. The factor or the index is built anew."""
    from onlinekrig.storage import model_file

    return model_holding(model_file.load(path))


def from_spec(spec: Mapping[str, Any] | str | Path) -> Model:
    """A new model from a spec, given as a mapping or as the path of a TOML or JSON file."""
    from onlinekrig.storage.spec import new_state

    return model_holding(new_state(spec))


# The rest of the package passes between models and states by these three functions alone.


def model_holding(state: State) -> Model:
    """A model that goes on from this state."""
    model = Model.__new__(Model)
    model._state, model._lock = state, threading.RLock()
    return model


def state_of(model: Reader) -> State:
    """The present state of a model or a snapshot, which may have no parameters yet."""
    return model._state


def fitted_state_of(model: Reader) -> State:
    """The present state with parameters and an engine. It refits first if that is due."""
    return model._fitted()
