"""The factor that says whether a trial runs the cheap or the real version of an experiment."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from onlinekrig.aliases import Level
from onlinekrig.arrays import Bools, Floats
from onlinekrig.errors import InputError

CHEAP, REAL = 0, 1  # the numbers of the two levels, as they stand in a point
_FEWEST_FIRST_RUNS, _MOST_FIRST_RUNS = 4, 60
_COST_RANGE = (1e-100, 1e100)  # so that sums and ratios of costs stay finite


@dataclass(frozen=True)
class Fidelity:
    """A factor of a `Study` whose two levels are a cheap version of the experiment and the real one.

    The study learns how the two are related, and chooses each run by its gain for the cost. The cheap
    version may be biased, in other units, noisier, reversed or useless. `Study.best` is a run of the real one.

    Parameters
    ----------
    costs : mapping
        The cost of one run of each of the two versions, in any unit, by a text or a number that names the
        version. The costlier one is the real one.

    Examples
    --------
    >>> import onlinekrig as ok
    >>> study = ok.Study({"heat": (20.0, 80.0), "by": ok.Fidelity({"simulation": 1, "bench": 10})}, seed=0)
    >>> _ = study.tell({"heat": 50, "by": "simulation"}, 3.0)
    >>> _ = study.tell({"heat": 60, "by": "bench"}, 7.5)
    >>> study.best.params, study.spent
    ({'heat': 60.0, 'by': 'bench'}, 11.0)
    """

    costs: Mapping[Level, float]

    def __post_init__(self) -> None:
        if not isinstance(self.costs, Mapping) or len(self.costs) != 2:
            raise InputError("a fidelity needs two versions with their costs, such as {'simulation': 1, 'bench': 10}")
        least, most = _COST_RANGE
        for version, cost in self.costs.items():
            is_number = isinstance(cost, int | float | np.integer | np.floating) and not isinstance(cost, bool)
            if not is_number or not least < cost < most:
                raise InputError(f"the cost of {version!r} must be a positive number, not {cost!r}")
        if len(set(self.costs.values())) == 1:
            raise InputError("the costs of the two versions must differ, as the costlier one is taken as the real one")
        cheap_first = sorted(self.costs, key=self.costs.__getitem__)
        object.__setattr__(self, "costs", {version: float(self.costs[version]) for version in cheap_first})


class Versions(NamedTuple):
    """A `Fidelity` as it stands in a space, where it is a category. Its lists go by `CHEAP` and `REAL`."""

    name: str
    column: int
    levels: list[Any]
    costs: list[float]

    @classmethod
    def among(cls, given: Mapping[str, object], checked: Mapping[str, Any]) -> "Versions | None":
        """Those of the `Fidelity` among the given factors, if there is one. `checked` has its levels."""
        found = {name: factor for name, factor in given.items() if isinstance(factor, Fidelity)}
        if not found:
            return None
        if len(found) > 1 or len(given) == 1:
            raise InputError("a study can have one fidelity, and needs another factor beside it")
        ((name, fidelity),) = found.items()
        return cls(name, list(checked).index(name), checked[name], list(fidelity.costs.values()))

    @classmethod
    def factor_of(cls, spec: Mapping[str, Any]) -> Fidelity:
        """The inverse of `to_spec`."""
        if len(spec["versions"]) != len(spec["costs"]):
            raise InputError("a fidelity needs one cost for each of its versions")
        return Fidelity(dict(zip(spec["versions"], spec["costs"], strict=True)))

    def to_spec(self) -> dict[str, list[Any]]:
        """Two lists, since the keys of a JSON object cannot be numbers."""
        return {"versions": self.levels, "costs": self.costs}

    def first_cheap_runs(self, factors: int) -> int:
        """The size of a first design. It costs at most half as much as a first design of real runs."""
        affordable = int((factors + 1) * min(self.costs[REAL] / self.costs[CHEAP], _MOST_FIRST_RUNS))
        return max(min(3 * factors + 5, affordable, _MOST_FIRST_RUNS), _FEWEST_FIRST_RUNS)

    def of(self, params: Mapping[str, Any]) -> int:
        """`CHEAP` or `REAL`, for checked params."""
        return self.levels.index(params[self.name])

    def are_real(self, points: Floats) -> Bools:
        return np.asarray(points[:, self.column] == REAL)

    def moved(self, points: Floats, version: int) -> Floats:
        """The same settings in one version."""
        moved = points.copy()
        moved[:, self.column] = version
        return moved
