"""The client's methods that ask how a served model's response varies."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from onlinekrig.client_connection import JsonObject
from onlinekrig.errors import InputError
from onlinekrig.inference.exchange import DataFrame
from onlinekrig.inference.variation.distributions import Distributions, Stored, understood
from onlinekrig.inference.variation.sampling import Effort

if TYPE_CHECKING:  # that module and `sobol` load the engines, which a client that only sends readings does not need
    from onlinekrig.inference.variation.failure import FailureProbability


class ClientVariation(ABC):
    """A part of `Client`."""

    @abstractmethod
    def _call(self, method: str, name: str, tail: str = "", body: object = None) -> JsonObject: ...

    def sensitivity(
        self,
        name: str,
        distributions: Distributions | None = None,
        *,
        response: str | None = None,
        level: float = 0.95,
        seed: int = 0,
    ) -> DataFrame:
        """Tell which factors matter.

        Parameters
        ----------
        name : str
            The model.
        distributions, response, level, seed
            As for `Model.sensitivity`.

        Returns
        -------
        pandas.DataFrame
            Indexed by factor, with `first`, `total` and their intervals.
        """
        from onlinekrig.inference.variation.sobol import Sensitivity

        body = _body(distributions, response, Effort(level, seed))
        return Sensitivity.from_json(self._call("POST", name, "/sensitivity", body)).to_frame()

    def failure_probability(
        self,
        name: str,
        distributions: Distributions | None = None,
        *,
        above: float | None = None,
        below: float | None = None,
        response: str | None = None,
        level: float = 0.95,
        seed: int = 0,
    ) -> "FailureProbability":
        """Estimate how often the response passes a limit, when the factors vary independently.

        Parameters
        ----------
        name : str
            The model.
        distributions, above, below, response, level, seed
            As for `Model.failure_probability`.

        Returns
        -------
        FailureProbability
            The `probability`, with its interval from `lower` to `upper`.
        """
        from onlinekrig.inference.variation.failure import FailureProbability, Limits, announced

        body = _body(distributions, response, Effort(level, seed)) | Limits.checked(above, below)._asdict()
        found = self._call("POST", name, "/failure-probability", body)
        found["warnings"] = tuple(found["warnings"])
        return announced(FailureProbability(**found))


def _body(distributions: Distributions | None, response: str | None, effort: Effort) -> dict[str, Any]:
    if not isinstance(distributions, Mapping | None):
        raise InputError("distributions is a mapping by factor, such as {'x': 'normal(10, 2)'}")
    written = {name: _written(name, given) for name, given in (distributions or {}).items()}
    return {"distributions": written, "response": response, "level": float(effort.level), "seed": int(effort.seed)}


def _written(name: str, given: object) -> Stored:
    """A text goes as it is, since only the service knows whether it is a level."""
    stored = given if isinstance(given, str) else understood(given).stored
    if stored is None:
        raise InputError(f"the distribution of {name} cannot be sent; give a text such as 'normal(10, 2)'")
    return stored
