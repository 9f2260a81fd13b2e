"""The methods of a study that ask how the response varies."""

import threading
from abc import ABC, abstractmethod

from onlinekrig.design.answers import variation
from onlinekrig.design.choosing.advisor import Advisor
from onlinekrig.design.trials import Trial
from onlinekrig.engines.blas import single_thread
from onlinekrig.inference.exchange import DataFrame
from onlinekrig.inference.variation.distributions import Distributions
from onlinekrig.inference.variation.failure import FailureProbability, Limits, announced
from onlinekrig.inference.variation.sampling import Effort
from onlinekrig.inference.variation.sobol import Sensitivity


class StudyVariation(ABC):
    """A part of `Study`."""

    _advisor: Advisor
    _lock: "threading.RLock"

    @property
    @abstractmethod
    def trials(self) -> list[Trial]: ...

    def sensitivity(
        self,
        distributions: Distributions | None = None,
        *,
        response: str | None = None,
        level: float = 0.95,
        seed: int = 0,
    ) -> DataFrame:
        """Tell which factors matter, as `Model.sensitivity` does, in the study's own factors and units.

        Parameters
        ----------
        distributions : mapping, optional
            As for `Model.sensitivity`. Another factor has the distribution of the study's `Contour`, or else is
            uniform over its range, on its own scale. The constraints are not kept, and a warning says so.
        response : str, optional
            By default that of each goal.
        level : float, default 0.95
            The probability of each interval.
        seed : int, default 0
            Of the sample and of the model's draws.

        Returns
        -------
        pandas.DataFrame
            Indexed by factor, with `first`, `total` and their intervals.
        """
        return sensitivity_of(self, distributions, response, Effort(level, seed)).to_frame()

    def failure_probability(
        self,
        distributions: Distributions | None = None,
        *,
        above: float | None = None,
        below: float | None = None,
        response: str | None = None,
        level: float = 0.95,
        seed: int = 0,
    ) -> FailureProbability:
        """Estimate how often a response passes a limit, as `Model.failure_probability` does.

        Parameters
        ----------
        distributions : mapping, optional
            As for `sensitivity`.
        above, below : float, optional
            The response fails above the one or below the other. By default it fails beyond the study's
            `Contour`, or beyond its own `limits`.
        response : str, optional
            By default that of the goal.
        level : float, default 0.95
            The probability of the interval.
        seed : int, default 0
            Of the sample and of the model's draws.

        Returns
        -------
        FailureProbability
            The `probability`, its interval from `lower` to `upper`, the probability of factors `outside` their
            ranges, a `text` and any `warnings`.
        """
        return announced(failure_of(self, distributions, Limits.checked(above, below), response, Effort(level, seed)))


def sensitivity_of(
    study: StudyVariation, distributions: Distributions | None, response: str | None, effort: Effort
) -> Sensitivity:
    """The indices, with their warnings kept and not given."""
    with study._lock, single_thread():
        trials = study.trials  # first, as another process may have changed the plan
        return variation.sensitivity(study._advisor, trials, distributions, response, effort)


def failure_of(
    study: StudyVariation, distributions: Distributions | None, limits: Limits, response: str | None, effort: Effort
) -> FailureProbability:
    """The probability, with its warnings kept and not given."""
    with study._lock, single_thread():
        trials = study.trials
        return variation.failure_probability(study._advisor, trials, distributions, limits, response, effort)
