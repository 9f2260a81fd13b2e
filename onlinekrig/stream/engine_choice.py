"""Which engine a model uses, and how it is built. No other module of this folder names an engine's class."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from onlinekrig.arrays import Floats
from onlinekrig.engines import upkeep
from onlinekrig.engines.angular import AngularEngine
from onlinekrig.engines.exact import ExactEngine, check_size
from onlinekrig.engines.local import LocalEngine
from onlinekrig.engines.neighborhood import Neighborhood, Plan
from onlinekrig.engines.prior import Prior
from onlinekrig.engines.protocol import Engine
from onlinekrig.engines.rows import Rows
from onlinekrig.engines.summaries.engine import SummarizedEngine, wants_knots
from onlinekrig.engines.summaries.summary import FEW_AXES
from onlinekrig.field.angles import Compass
from onlinekrig.field.space import Space
from onlinekrig.stream.setup import Setup

# The distinct observations up to which neighbors="auto" is exact. With many axes no neighbourhood
# is as good, and a large one is not much cheaper, so the limit is higher.
AUTO_EXACT_ROWS = 2000
_AUTO_EXACT_ROWS_MANY_AXES = 5000


def wants_all_rows(setup: Setup, space: Space, rows: int) -> bool:
    """Whether a model with this many distinct rows conditions each target on all of them."""
    if setup.neighbors is None or setup.needs_all_rows:
        return True
    limit = AUTO_EXACT_ROWS if len(space.axes) <= FEW_AXES else _AUTO_EXACT_ROWS_MANY_AXES
    return setup.neighbors == "auto" and rows <= limit


def for_rows(
    setup: Setup, space: Space, prior: Prior, rows: Rows, stored_plan: Mapping[str, Any] | None, compass: Compass | None
) -> Engine:
    """`build`, or with a stored plan `rebuild`. With a compass it does so for each component of the angles."""
    if compass is not None:
        return AngularEngine.build(compass, rows, lambda part: for_rows(setup, space, prior, part, stored_plan, None))
    return build(setup, space, prior, rows) if stored_plan is None else rebuild(setup, prior, rows, stored_plan)


def build(setup: Setup, space: Space, prior: Prior, rows: Rows) -> Engine:
    """The engine that suits these pooled rows."""
    if wants_all_rows(setup, space, len(rows)):
        return ExactEngine.build(prior, rows)
    return _local(setup, space, prior, rows, rows.sites.x)


def rebuild(setup: Setup, prior: Prior, rows: Rows, stored_plan: Mapping[str, Any]) -> Engine:
    """The engine whose `stored_plan()` a model file holds."""
    spanning = stored_plan["spanning"]
    plan = Plan(
        near=Neighborhood(**stored_plan["near"]),
        coarse=tuple(Neighborhood(count).count for count in stored_plan["coarse"]),  # which checks each count
        spanning=Neighborhood(**spanning) if spanning else None,
        along=stored_plan["along"],
    )
    return _summarized_if_wanted(setup, LocalEngine.build(prior, rows, plan), stored_plan)


def before_adding(setup: Setup, space: Space, engine: Engine, coming: Rows, new_pools: int) -> Engine:
    """Switch to the local engine before a batch that would take the engine past its limit."""
    if not engine.uses_all_rows:
        return engine
    expected = len(engine) + new_pools
    if setup.window is not None:  # it may bring the count back under the limit, so it gets some leeway
        expected -= min(new_pools, AUTO_EXACT_ROWS)
    if wants_all_rows(setup, space, expected) or _switch_waits(setup, space, engine, expected):
        return engine
    places = np.concatenate([engine.live_rows().sites.x, coming.sites.x])
    return _switched(engine, lambda rows: _local(setup, space, engine.prior, rows, places))


def after_change(setup: Setup, space: Space, engine: Engine) -> Engine:
    """Switch engine if the row count has crossed the limit, in either direction."""
    if engine.uses_all_rows == wants_all_rows(setup, space, len(engine)):
        return engine
    if _switch_waits(setup, space, engine, len(engine)):
        return engine
    return _switched(engine, lambda rows: build(setup, space, engine.prior, rows))


def _switch_waits(setup: Setup, space: Space, engine: Engine, rows: int) -> bool:
    """Whether a switch that is due is left to a caller who puts upkeep off. Only a factor and knots are slow."""
    if not engine.uses_all_rows:
        return not wants_all_rows(setup, space, int(rows * upkeep.LEEWAY)) and upkeep.waits()
    return wants_knots(engine.prior) and wants_all_rows(setup, space, int(rows / upkeep.LEEWAY)) and upkeep.waits()


def _switched(engine: Engine, build_one: Callable[[Rows], Engine]) -> Engine:
    """The same rows in another kind of engine."""
    if isinstance(engine, AngularEngine):
        return engine.each(lambda part: build_one(part.live_rows()))
    return build_one(engine.live_rows())


def check_neighborhood(setup: Setup, space: Space) -> None:
    """Refuse a given neighbourhood that does not fit the factors."""
    if isinstance(setup.neighbors, Neighborhood):
        Plan.given(setup.neighbors, space)


def check_exact_size(rows: int) -> None:
    """Refuse more distinct rows than a model with neighbors=None can hold."""
    check_size(rows)


def _local(setup: Setup, space: Space, prior: Prior, rows: Rows, places: Floats) -> Engine:
    """A local engine. Unless the user gave a neighbourhood, its plan is made for data at `places`."""
    if isinstance(setup.neighbors, Neighborhood):
        plan = Plan.given(setup.neighbors, space)
    else:
        plan = Plan.automatic(space, places)
    return _summarized_if_wanted(setup, LocalEngine.build(prior, rows, plan))


def _summarized_if_wanted(setup: Setup, near: LocalEngine, stored_plan: Mapping[str, Any] | None = None) -> Engine:
    """A given neighbourhood is textbook moving-neighbourhood kriging, and non-negative weights need single rows."""
    if setup.neighbors == "auto" and setup.is_kriging:
        return SummarizedEngine.of(near, stored_plan)
    return near
