"""The methods of models and snapshots that ask how the response varies."""

from abc import ABC, abstractmethod

from onlinekrig.inference.exchange import DataFrame
from onlinekrig.inference.variation import of_state
from onlinekrig.inference.variation.distributions import Distributions
from onlinekrig.inference.variation.failure import FailureProbability, Limits, announced
from onlinekrig.inference.variation.sampling import Effort
from onlinekrig.stream.state import State


class VariationReader(ABC):
    """A part of `Reader`."""

    @abstractmethod
    def _fitted(self) -> State: ...

    def sensitivity(
        self,
        distributions: Distributions | None = None,
        *,
        response: str | None = None,
        level: float = 0.95,
        seed: int = 0,
    ) -> DataFrame:
        """Tell which factors matter, by Sobol's indices: their shares of the response's variance.

        The factors vary independently. A `KrigingWarning` says if they do not in the data, or if their
        distributions reach far outside the data. It takes about a second for each response.

        Parameters
        ----------
        distributions : mapping, optional
            By factor: a frozen distribution of SciPy, a text such as "normal(10, 2)", one value to hold, or a
            weight for each level. The other factors are uniform over the data's range, or over its levels.
        response : str, optional
            By default all responses.
        level : float, default 0.95
            The probability of each interval. It allows for the model's uncertainty and the sampling error.
        seed : int, default 0
            Of the sample and of the model's draws.

        Returns
        -------
        pandas.DataFrame
            Indexed by factor. `first` is the share that the factor makes alone, and `total` adds its interactions.
            Their intervals are `first_lower` to `first_upper`, and `total_lower` to `total_upper`. With several
            responses the columns are such as `first_zinc`. Noise is no part of the variance.

        Examples
        --------
        >>> import numpy as np
        >>> import onlinekrig as ok
        >>> x = np.random.default_rng(0).random((60, 2))
        >>> model = ok.Model(["a", "b"], noise=0)
        >>> seen = model.observe(x, 2 * x[:, 0] + x[:, 1])
        >>> model.sensitivity()["first"].round(1).to_dict()
        {'a': 0.8, 'b': 0.2}
        """
        return of_state.sensitivity(self._fitted(), distributions, response, Effort(level, seed)).to_frame()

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
        """Estimate how often the response passes a limit, when the factors vary independently.

        The sample is steered into the tails, so a probability of one in a billion costs no more than a large one.

        Parameters
        ----------
        distributions : mapping, optional
            As for `sensitivity`.
        above, below : float, optional
            The response, without noise, fails above the one or below the other. Give one or both.
        response : str, optional
            Which one, if there are several.
        level : float, default 0.95
            The probability of the interval. It allows for the model's uncertainty and the sampling error.
        seed : int, default 0
            Of the sample and of the model's draws.

        Returns
        -------
        FailureProbability
            The `probability`, its interval from `lower` to `upper`, the probability of factors `outside` the
            data, a `text` and any `warnings`.

        Examples
        --------
        >>> import numpy as np
        >>> import onlinekrig as ok
        >>> load = np.linspace(0, 20, 21)
        >>> model = ok.Model(["load"], "stress", noise=0)
        >>> seen = model.observe(load, load**2)
        >>> round(model.failure_probability({"load": "normal(10, 2)"}, above=225).probability, 3)
        0.006
        """
        limits = Limits.checked(above, below)
        return announced(
            of_state.failure_probability(self._fitted(), distributions, limits, response, Effort(level, seed))
        )
