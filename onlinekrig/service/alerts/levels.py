"""Rules about a level: checking them against a model, and evaluating them on one of its states."""

import math
from collections.abc import Generator
from dataclasses import replace
from typing import Any

import numpy as np

from onlinekrig.arrays import Floats, Ints
from onlinekrig.errors import InputError, unknown_name
from onlinekrig.field.sites import Sites
from onlinekrig.inference import coverage
from onlinekrig.inference.finishing import finish
from onlinekrig.inference.predictors import estimates
from onlinekrig.maps.nodes import Nodes
from onlinekrig.service import maps, records
from onlinekrig.service.alerts.anywhere import Chance, chance_anywhere
from onlinekrig.service.alerts.findings import Finding, spoken
from onlinekrig.service.alerts.rules import EVEN_CHANCE, Rule, seconds
from onlinekrig.service.config import GridSpec, ServedSpec
from onlinekrig.storage.documents import under_key
from onlinekrig.stream.clocks import trusted_time
from onlinekrig.stream.state import State

MOST_NODES = 1_000_000  # of a grid under a rule, as each is predicted at every evaluation
_NODES_AT_ONCE = 4096  # then other rules get their turn


def check(path: str, rule: Rule, spec: ServedSpec, state: State) -> None:
    """Refuse a rule that does not suit the model. `path` names it in messages."""
    with under_key(f"{path}.response"):
        _response_of(rule, state)
    with under_key(f"{path}.{'at' if rule.grid is None else 'grid'}"):
        grid = _grid_of(rule, spec, state)
        count = math.prod(_nodes_of(grid, state, 0.0).shape)  # any time will do
        if count > MOST_NODES:
            raise InputError(f"it has {count:,} nodes, and a rule can watch {MOST_NODES:,}; register a coarser grid")
    if rule.ahead is not None and "now" not in grid.axes.values():
        raise InputError(f'{path}.ahead: it needs a model with a time factor, which a grid must give as "now"')


def evaluate(rule: Rule, spec: ServedSpec, state: State) -> Generator[None, None, Finding]:
    """It pauses after each bounded piece of work, and returns the finding."""
    if not len(state.readings):
        return Finding(None, "the model holds no readings")
    if state.parameters is None or state.watch.needed:
        return Finding(None, "the model's parameters are not estimated yet")
    if state.engine is None:
        state = state.with_engine(state.parameters)
    response = _response_of(rule, state)
    nodes = _nodes_of(_grid_of(rule, spec, state), state, trusted_time(state) + seconds(rule.ahead))

    def sites_of(positions: Ints) -> Sites:
        x = nodes.points(np.unravel_index(positions, nodes.shape))
        return Sites.points(x, response)

    chances = np.empty(math.prod(nodes.shape))
    for first in range(0, len(chances), _NODES_AT_ONCE):
        positions = np.arange(first, min(first + _NODES_AT_ONCE, len(chances)))
        chances[positions] = _chances_at(sites_of(positions), rule, state)
        if len(chances) > _NODES_AT_ONCE:
            yield
    empty = int(np.isnan(chances).sum())
    if empty == len(chances):
        return Finding(None, "the model has no prediction with a variance there")
    likeliest = sites_of(np.array([np.nanargmax(chances)])).x
    details = {"response": state.setup.responses[response], "level": rule.level}
    details |= _place_and_time(replace(state, space=nodes.space), likeliest)
    finding = _finding(rule, chance_anywhere(state, chances, sites_of), empty, details)
    return finding.doubted(_why_not_covered(nodes, state))


def _why_not_covered(nodes: Nodes, state: State) -> str | None:
    """Far in time from all readings, a prediction is the plain mean whatever happens."""
    if state.space.time_index is None:
        return None
    name = state.space.names[state.space.time_index]
    watched = nodes.axes[name] if name in nodes.axes else np.array([nodes.fixed[name]])
    return None if coverage.outside(state, watched) is None else "the readings held say nothing about that time"


def _response_of(rule: Rule, state: State) -> int:
    names = state.setup.responses
    if rule.response is None and len(names) > 1:
        raise InputError(f"say which of {', '.join(names)} is meant")
    if rule.response is not None and rule.response not in names:
        raise unknown_name("response", rule.response, names)
    response = 0 if rule.response is None else names.index(rule.response)
    if state.setup.angular[response]:
        raise InputError(f"{names[response]} is an angle, and no direction is above another")
    return response


def _grid_of(rule: Rule, spec: ServedSpec, state: State) -> GridSpec:
    """The rule's grid. A place is a grid of one node."""
    if rule.grid is not None:
        if rule.grid not in spec.grids:
            raise InputError(f"{unknown_name('grid', rule.grid, spec.grids)}; a rule's grid must stay registered")
        return spec.grids[rule.grid]
    place = rule.at or {}
    space = state.space
    time = None if space.time_index is None else space.names[space.time_index]
    if time in place:
        raise InputError(f"leave out {time}; a rule is for the latest reading's time, or for `ahead` of it")
    for name in place:
        space.index(name)  # refuses an unknown one
    if lacking := [name for name in space.names if name not in place and name != time]:
        hint = "" if space.settled or time else ", or name the time factor under the spec's key time"
        raise InputError(f"give a value for {', '.join(lacking)}{hint}")
    axes: dict[str, Any] = {name: [value] for name, value in place.items()}
    if time is not None:
        axes[time] = "now"
    return GridSpec.model_validate({"axes": axes})


def _nodes_of(grid: GridSpec, state: State, time: float) -> Nodes:
    if list(grid.axes.values()) == ["now"]:  # a grid needs a dimension
        grid = grid.model_copy(update={"axes": {name: [time] for name in grid.axes}})
    return Nodes.of(maps.grid_of(grid, state, now=time), state.space)


def _chances_at(sites: Sites, rule: Rule, state: State) -> Floats:
    """Each site's own chance of passing the level; NaN where there is no prediction, or its variance is not known."""
    assert rule.level is not None
    prediction = finish(state, sites, estimates(state, sites), (len(sites),))
    above = prediction.exceedance(rule.level)
    is_known = state.fitted_parameters.variance_known[sites.response]
    return np.where(is_known, above if rule.kind == "above" else 1 - above, np.nan)


def _place_and_time(state: State, x: Floats) -> dict[str, Any]:
    [place] = records.rows_of(records.point_table(state, x))
    column = state.space.time_index
    time = None if column is None else place.pop(state.space.names[column])
    return {"place": place, "time": time}


def _finding(rule: Rule, chance: Chance, empty: int, details: dict[str, Any]) -> Finding:
    """It is open while the rule's chance lies between the bounds. `empty` nodes have no prediction."""
    place = ", ".join(
        f"{name} = {value if isinstance(value, str) else format(value, '.8g')}"
        for name, value in details["place"].items()
    )
    text = f"the chance that {details['response']} is {rule.kind} {rule.level:.8g}"
    if rule.grid is not None:
        text += f" anywhere on the grid {rule.grid}"
    elif place:
        text += f" at {place}"
    if rule.ahead:
        text += f" in {spoken(seconds(rule.ahead))}" if isinstance(rule.ahead, str) else f", {rule.ahead:g} ahead,"
    text += " is " + " to ".join(dict.fromkeys(f"{bound:.0%}" for bound in chance))

    details = details | {"chance": chance.at_least, "at_most": chance.at_most}
    limit = rule.chance or EVEN_CHANCE
    if chance.at_least >= limit:
        return Finding(True, f"{text}, most likely at {place}" if rule.grid and place else text, details)
    if chance.at_most < limit:
        return Finding(False, text, details)
    why = f"{empty:,} nodes have no prediction" if empty else "a coarser grid would narrow that"
    return Finding(None, f"{text}; {why}", details)
