"""The part of a very large model that one tile needs, and the proof that it was enough.

Workers then load only the model's *outline*, which has no observations, and each task carries its own.
"""

from dataclasses import dataclass, replace

import numpy as np

from onlinekrig.arrays import Floats, Ints
from onlinekrig.engines.exact import MAX_ROWS
from onlinekrig.engines.protocol import Engine
from onlinekrig.engines.reach import Part, Probes
from onlinekrig.engines.rows import Rows
from onlinekrig.inference import coverage
from onlinekrig.maps.nodes import MASK, Nodes
from onlinekrig.maps.tiles import Content
from onlinekrig.storage import model_file
from onlinekrig.stream.readings import Readings
from onlinekrig.stream.state import State

WHOLE_MODEL_ROWS = 300_000  # up to this many, every worker loads them all
_PROBES = 100  # searches that bound a tile's reach


@dataclass(frozen=True)
class Excerpt:
    """The worker's side: a part of the engine, which makes a model with the outline."""

    part: Part

    @property
    def rows(self) -> Rows:
        return self.part.rows

    def state(self, outline: State) -> State:
        """The outline with these rows. It serves for prediction only."""
        return replace(outline, engine=outline.fitted_engine.with_part(self.part))

    def sufficed(self, state: State, records: Floats) -> bool:
        """Whether all that lies in reach of the patches with these records is among the rows."""
        return state.fitted_engine.locality().suffices(self.part, records)


class Excerpter:
    """The client's side. A tile costs a hundred searches and a copy of its rows."""

    def __init__(self, state: State, engine: Engine) -> None:
        self._state = state
        self._locality = engine.locality()

    @classmethod
    def of(cls, state: State, content: Content) -> "Excerpter | None":
        """None if the model is small, or if the map depends on more than the engine's predictions."""
        engine = state.fitted_engine
        if not state.setup.is_kriging or content.ensemble is not None:
            return None
        # The outline of a model that is small enough to be exact could be read with another engine.
        if len(engine) <= max(WHOLE_MODEL_ROWS, MAX_ROWS):
            return None
        return cls(state, engine)

    def outline(self) -> bytes:
        """The model's file without its observations."""
        state = coverage.pinned(self._state) if coverage.applies(self._state) else self._state
        no_readings = Readings.of(state.readings.take(np.empty(0, int)), state.space.time_index, False)
        return model_file.to_bytes(replace(state, readings=no_readings))

    def around(self, nodes: Nodes) -> Excerpt | None:
        """What should do for these nodes. None if the whole model would serve better."""
        part = self._locality.part_around(_probes(nodes))
        return None if part is None else Excerpt(part)

    def reaching(self, records: Floats) -> Excerpt | None:
        """A larger excerpt, from the records of a try that fell short. None as in `around`."""
        part = self._locality.part_reaching(records)
        return None if part is None else Excerpt(part)


def _probes(nodes: Nodes) -> Probes | None:
    """About `_PROBES` of the nodes, spread evenly. None if no node is to be computed."""
    covariates = {name: field for name, field in nodes.fields.items() if name != MASK}
    wanted = nodes.fields[MASK] == 0 if MASK in nodes.fields else np.ones(1, bool)
    for field in covariates.values():
        wanted = wanted & np.isfinite(field)
    if not wanted.any():
        return None

    dimensions = max(sum(1 for size in nodes.shape if size > 1), 1)
    per_side = max(int(_PROBES ** (1 / dimensions)), 2)
    picks = [_spread_over(values, per_side) for values in nodes.axes.values()]
    x = nodes.points([positions.ravel() for positions in np.meshgrid(*picks, indexing="ij")])
    corners = x[[0, -1]]
    for name, field in covariates.items():
        # A probe may fall on a node that is not computed, so it gets a value from the range of the others.
        column = nodes.space.index(name)
        values = field[wanted]
        corners[:, column] = values.min(), values.max()
        x[:, column] = np.clip(np.nan_to_num(x[:, column], nan=values[0]), values.min(), values.max())
    thinned = tuple(axis for axis, size in enumerate(nodes.shape) if size > per_side)
    return Probes(lattice=x.reshape(*map(len, picks), -1), corners=corners, thinned=thinned)


def _spread_over(values: Floats, most: int) -> Ints:
    """The positions of at most `most` values, at even ranks from the lowest to the highest."""
    ranks = np.linspace(0, len(values) - 1, min(most, len(values))).round().astype(int)
    return np.asarray(np.argsort(values)[ranks])
