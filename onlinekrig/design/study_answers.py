"""The methods of a study that read what its results say: the best trial, the outlook and the models."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import ndtr

from onlinekrig.aliases import Level, PathLike, Table
from onlinekrig.arrays import Floats
from onlinekrig.design.answers import assessment, front, recommendation, results_model
from onlinekrig.design.bench.trial_rows import frame_of
from onlinekrig.design.choosing.advisor import LARGE_POOL
from onlinekrig.design.history import History
from onlinekrig.design.notes import warn_of
from onlinekrig.design.plan import StudyPlan
from onlinekrig.design.study_variation import StudyVariation
from onlinekrig.design.surrogates.response_models import measuring
from onlinekrig.design.trials import Best, Outlook, Recommendation
from onlinekrig.engines.blas import single_thread
from onlinekrig.errors import InputError, unknown_name
from onlinekrig.inference.results import Prediction
from onlinekrig.model import Model

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_LEAST_STD = 1e-150  # an exact result has none, and a probability divides by it


class StudyAnswers(StudyVariation):
    """A part of `Study`. Nothing here asks for a trial or changes one."""

    _history: History
    _models: dict[str, tuple[object, Model]]  # by response, with what each was built from

    @property
    def _plan(self) -> StudyPlan:
        """The plan as it is now, since another process may have changed a range."""
        with self._lock:
            self._history.catch_up()
            return self._advisor.plan

    @property
    def best(self) -> Best | None:
        """The best trial that keeps the limits and constraints, with the model's `mean` and `std` there.

        Under noise the models pick it, so luck decides neither its value nor its limits. It is None until there is
        such a trial, and for goals that seek no optimum. With several goals it is the most balanced of `front`.
        """
        with self._lock, single_thread():
            best = front.best_of(self._advisor, self.trials)
        warn_of(assessment.doubts_about(best))
        return best

    def best_for(self, fixed: Mapping[str, Level | None]) -> Recommendation | None:
        """The best trial in a context, or untried settings if the model is confident that they are better.

        Parameters
        ----------
        fixed : mapping
            The values of some factors, as for `ask`.

        Returns
        -------
        Recommendation or None
            Its `params`, `mean` and `std`, and the `id` of their trial if they were run. None if none is known.
        """
        with self._lock, single_thread():
            best = recommendation.best_for(self._advisor, self.trials, fixed)
        warn_of(assessment.doubts_about(best))
        return best

    @property
    def front(self) -> list[Best]:
        """The trials that no other beats in every goal, from the best in the first goal to the worst.

        Each is judged as `best` is, and has `values`, `means` and `stds` by response. With one goal it holds `best`.
        """
        with self._lock, single_thread():
            members = front.front_of(self._advisor, self.trials)
        warn_of(assessment.doubts_about(members[0] if members else None))
        return members

    @property
    def spent(self) -> float | None:
        """The cost of the runs that are done or failed, in the unit of the study's `Fidelity`; None without one."""
        return self._plan.spent(self.trials)

    @property
    def outlook(self) -> Outlook:
        """Whether more runs will pay: `converged`, the gain `remaining`, and a `text`. It costs as much as an ask."""
        with self._lock, single_thread():
            return front.outlook_of(self._advisor, self.trials)

    @property
    def model(self) -> Model:
        """A `Model` of the results in the user's units, in which a log-scaled factor x is named `log10(x)`.

        It is built anew when the results have changed. The study does not choose its trials with it.
        With a `Fidelity` it cokriges two responses: the real version, and then the cheap one.
        With several goals it is that of the first; `model_of` gives the others.
        """
        return self.model_of(self._plan.response)

    def model_of(self, response: str) -> Model:
        """The `model` of any goal or limit.

        Parameters
        ----------
        response : str
            Its name.

        Returns
        -------
        Model
        """
        if response not in self._plan.responses:
            raise unknown_name("response", response, self._plan.responses)
        with self._lock:
            done = measuring(response, self.trials)
            if response not in self._models or self._models[response][0] != (self._plan, done):
                self._models[response] = (self._plan, done), results_model.model_of(self._plan, done, response)
            return self._models[response][1]

    def predict(self, at: Table, response: str | None = None) -> Prediction:
        """Predict the response with `model`.

        Parameters
        ----------
        at : data frame, mapping of columns, list of records or array of shape (m, d)
            The points, in the user's units also for log-scaled factors. An array has the factors in the
            order of `space`.
        response : str, optional
            Any goal or limit. The default is the first goal.

        Returns
        -------
        Prediction
            With a `mean` and a `std` of shape (m,), in the response's units.
        """
        response = self._plan.response if response is None else response
        return results_model.predicted(self.model_of(response), self._plan, response, at)

    def plot(self, path: PathLike | None = None) -> "Figure":
        """Draw the front of several goals, or else the progress and each factor's effect.

        Parameters
        ----------
        path : str or Path, optional
            A .png, .svg, .pdf or .jpg file to save the picture in. Without it, pyplot can show the figure.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from onlinekrig.design.study_picture import drawn_study  # it loads matplotlib

        return drawn_study(self, self._plan, path)

    def exceedance(self, at: Table | None = None, level: float | None = None) -> float | Floats:
        """The probability that the response is above a level.

        Parameters
        ----------
        at : table, optional
            The points, as for `predict`. By default the probability is averaged over the candidates, or over
            the space that the constraints allow.
        level : float, optional
            In the response's units. The default is that of the study's `Contour`.

        Returns
        -------
        ndarray of shape (m,), or float
            The probability at each point; or without points, the share of the space expected above the level.
        """
        plan = self._plan
        if level is None:
            level = plan.level
        if level is None:
            raise InputError("give a level, as the study's goal is no contour")
        if at is None:
            everywhere = plan.candidates
            if everywhere is None:  # a fixed seed, so that the same results give the same answer
                everywhere = list(map(plan.space.decode, plan.region.sample(LARGE_POOL, np.random.default_rng(0))))
            return float(np.mean(self.exceedance(everywhere, level)))
        predicted = self.predict(at)
        return np.asarray(ndtr((predicted.mean - level) / np.maximum(predicted.std, _LEAST_STD)))

    def to_frame(self) -> "pd.DataFrame":
        """The trials as a table, in the form that `tell_table` reads.

        Returns
        -------
        pandas.DataFrame
            A row for each trial, with `id`, the factors, the responses, `status` and `reason`.
        """
        return frame_of(self._plan, self.trials)
