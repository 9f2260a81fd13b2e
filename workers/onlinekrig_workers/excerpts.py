"""The part of a very large model that one tile needs, and the proof that it was enough."""

from dataclasses import dataclass, replace

import numpy as np

from onlinekrig.arrays import Floats, Ints
from onlinekrig.engines.exact import MAX_ROWS
from onlinekrig.engines.local import LocalEngine, Reach
from onlinekrig.engines.neighborhood import UNLIMITED
from onlinekrig.engines.prior import Frame
from onlinekrig.engines.rows import Rows
from onlinekrig.maps.nodes import Nodes
from onlinekrig.maps.tiles import Content
from onlinekrig.storage import model_file
from onlinekrig.stream.readings import Readings
from onlinekrig.stream.state import State

WHOLE_MODEL_ROWS = 300_000  # up to this many, every worker loads them all
_MOST_ROWS = 1 << 20  # in one task
_PROBES = 100  # searches that bound a tile's reach
_MARGIN = 2.0  # searches that share their candidates report up to about this times their k-th distance


@dataclass(frozen=True)
class _PartialEngine(LocalEngine):
    """It gives the whole model's size, as widening and the nodes of blocks depend on that."""

    total: int = 0

    def __len__(self) -> int:
        return self.total


@dataclass(frozen=True)
class Excerpt:
    """Every row within `covered`, which is a box and its squared reaches as in `Reach.record`."""

    rows: Rows
    covered: Floats
    frame: Frame
    general: bool
    total: int

    def state(self, outline: State) -> State:
        """A model with these rows, from one with none. It serves for prediction only."""
        empty = outline.fitted_engine
        assert isinstance(empty, LocalEngine)
        built = LocalEngine.build(empty.prior, self.rows, empty.plan)
        records = {"record": empty.prior.records(self.rows.sites, self.frame.origin, self.rows)}
        store = replace(built.store, buffers=built.store.buffers | records)
        engine = _PartialEngine(
            built.prior,
            built.plan,
            built.metric,
            self.frame,
            store,
            built.forests,
            built.table,
            self.general,
            self.total,
        )
        return replace(outline, engine=engine)

    def sufficed(self, state: State, records: Floats) -> bool:
        """Whether all that lies in reach of the patches with these records is among the rows."""
        assert isinstance(state.engine, LocalEngine)
        metric = state.engine.metric
        low, high, reach = _parts(self.covered, len(metric.weights))
        lows, highs, reaches = _parts(records, len(metric.weights))
        outside = np.maximum(np.maximum(low - lows, highs - high), 0)
        beyond = np.sqrt(np.minimum((outside * metric.weights) ** 2, metric.caps).sum(axis=1, keepdims=True))
        return bool(((reaches < 0) | ((np.sqrt(np.abs(reaches)) + beyond) ** 2 <= reach)).all())


class Excerpter:
    """The client's side. A tile costs a hundred searches and a copy of its rows."""

    def __init__(self, state: State, engine: LocalEngine) -> None:
        self._state, self._engine, self._strata = state, engine, sorted(engine.forests)
        plan = engine.plan.widened(16) if engine.prior.drift.intrinsic.sum() > 1 else engine.plan
        # A search acts otherwise in a stratum that it exhausts, so every excerpt has more than it takes.
        spare, self._complete = [], np.zeros(len(self._strata), bool)
        for at, stratum in enumerate(self._strata):
            forest = engine.forests[stratum]
            most = max(query.k for query in plan.queries(stratum, engine.metric.unit, len(forest))) + 1
            slots = np.concatenate([tree.slots for tree in forest.trees])
            slots = slots[engine.store.alive(slots)]
            spare.append(slots[:most])
            self._complete[at] = len(slots) <= most
        self._spare: Ints = np.concatenate(spare)

    @classmethod
    def of(cls, state: State, content: Content) -> "Excerpter | None":
        """None if the model is small, or if its tiles depend on more than their neighbours."""
        engine = state.fitted_engine
        if not isinstance(engine, LocalEngine) or not state.setup.is_kriging or content.ensemble is not None:
            return None
        return cls(state, engine) if len(engine) > max(WHOLE_MODEL_ROWS, MAX_ROWS) else None

    def outline(self) -> bytes:
        """The model's file without its observations."""
        state = self._state
        none = Readings.of(state.readings.take(np.empty(0, int)), state.space.time_index, False)
        return model_file.to_bytes(replace(state, readings=none))

    def around(self, nodes: Nodes) -> Excerpt | None:
        """The k-th neighbour's distance changes no faster than the place does, so searches on a
        coarse lattice bound it everywhere. Sectors and covariates can break that bound.
        """
        engine, reach = self._engine, Reach()
        wanted = nodes.fields[""] == 0 if "" in nodes.fields else np.ones(1, bool)
        covariates = {name: field for name, field in nodes.fields.items() if name}
        for field in covariates.values():
            wanted = wanted & np.isfinite(field)
        if not wanted.any():
            return self._within(np.array(reach.record(self._strata, len(engine.metric.weights))))
        side = max(int(_PROBES ** (1 / max(sum(size > 1 for size in nodes.shape), 1))), 2)
        picks = [
            np.argsort(values)[np.linspace(0, len(values) - 1, min(side, len(values))).round().astype(int)]
            for values in nodes.axes.values()
        ]
        x = nodes.points([index.ravel() for index in np.meshgrid(*picks, indexing="ij")])
        corners = x[[0, -1]]
        for name, field in covariates.items():
            column, values = nodes.space.index(name), field[wanted]
            corners[:, column] = values.min(), values.max()
            x[:, column] = np.clip(np.nan_to_num(x[:, column], nan=values[0]), *corners[:, column])
        for response in range(len(self._state.setup.responses)):
            places = engine.metric.place(np.vstack([x, corners]), np.full(len(x) + 2, response))
            engine.search(places, reach=reach)
        lattice, gap = places[:-2].reshape(*map(len, picks), -1), 0.0
        for axis, size in enumerate(nodes.shape):
            if size > side:
                steps = (np.diff(lattice, axis=axis) * engine.metric.weights) ** 2
                gap += np.minimum(steps, engine.metric.caps).sum(axis=-1).max() / 4
        covered = np.array(reach.record(self._strata, len(engine.metric.weights)))
        reaches = _parts(covered, len(engine.metric.weights))[2]
        reaches[:] = (_MARGIN * np.sqrt(reaches) + np.sqrt(gap)) ** 2
        return self._within(covered)

    def reaching(self, records: Floats) -> Excerpt | None:
        """From the records of a try that fell short: more rows can only shorten their reach."""
        lows, highs, reaches = _parts(records, len(self._engine.metric.weights))
        seen = reaches.max(axis=1) >= 0
        return self._within(
            np.concatenate([lows[seen].min(axis=0), highs[seen].max(axis=0), reaches.max(axis=0) * _MARGIN**2])
        )

    def _within(self, covered: Floats) -> Excerpt | None:
        """None if the whole model would serve better."""
        engine = self._engine
        reaches = _parts(covered, len(engine.metric.weights))[2]
        reaches[self._complete] = np.inf
        if (reaches[~self._complete] >= UNLIMITED**2 / 2).any():
            return None
        hit = engine.in_reach(covered[None])[1]
        hit[self._spare] = True
        slots = np.flatnonzero(hit)
        if len(slots) > min(len(engine) // 2, _MOST_ROWS):
            return None
        return Excerpt(engine.take(slots), covered, engine.frame, engine.general, len(engine))


def _parts(records: Floats, columns: int) -> tuple[Floats, Floats, Floats]:
    """Views of the lowest places, the highest, and the squared reaches."""
    return records[..., :columns], records[..., columns : 2 * columns], records[..., 2 * columns :]
