"""The empty state that follows a served model's under another spec, and what it refuses to become."""

import re
from dataclasses import replace

from onlinekrig.errors import InputError
from onlinekrig.field.space import Space
from onlinekrig.geo.crs import check_new_model
from onlinekrig.service import positions, sensor_health
from onlinekrig.service.config import ServedSpec
from onlinekrig.service.placement import check_crs
from onlinekrig.stream import changes, intake
from onlinekrig.stream.conflicts import refuse_conflicts
from onlinekrig.stream.readings import Batch
from onlinekrig.stream.state import State

_ANOTHER_MODEL = "create another model for that"


def blank(old: State, before: ServedSpec, after: ServedSpec) -> State:
    """A state of the spec `after` without readings or engine, which reads the numbers in the old one's log alike."""
    if after.factors != before.factors:
        raise InputError(f"factors cannot change, as the log holds the readings by them; {_ANOTHER_MODEL}")
    responses = old.setup.responses
    named = (after.responses,) if isinstance(after.responses, str) else tuple(after.responses)
    if named[: len(responses)] != responses:
        raise InputError(
            f"responses can only be added, after those that the model has ({', '.join(responses)}); "
            f"to remove, rename or reorder them, {_ANOTHER_MODEL}"
        )
    check_crs(after.crs)
    new = after.new_state()
    if (after.lonlat, after.crs) != (before.lonlat, before.crs):
        check_new_model(new)
    stays_on = old.setup.sensor is not None and (before.sensor is None or bool(after.sensors))
    if stays_on and after.sensor_health and new.setup.sensor is None:
        new = changes.with_sensor(new, after.sensor_column)
    return replace(in_step(new, old.space, old, after), engine=None, calibrator=None)


def in_step(new: State, learnt: Space, old: State, spec: ServedSpec) -> State:
    """The new state, with the levels and times in `learnt` and the sensors that the old one has met."""
    space = _with_learnt(new.space, learnt)
    if space != new.space:
        new = changes.adapted(replace(new, space=space), new)
    new = sensor_health.following(replace(new, sensor_names=old.sensor_names), spec)
    return positions.knowing_moves(new, spec)


def _with_learnt(space: Space, learnt: Space) -> Space:
    """The log holds times and levels as numbers, which must keep their meaning."""
    space = replace(space, capital_t_is_time=learnt.capital_t_is_time)
    if not learnt.settled:
        return space
    levels = dict(space.levels)
    for name in space.levels.keys() - learnt.levels.keys():
        raise InputError(f"categories: the log holds {name} as a number or a time; {_ANOTHER_MODEL}")
    for name, known in learnt.levels.items():
        own = space.levels.get(name, ())
        if name == space.time or name in (space.lonlat or ()):
            raise InputError(f"the log holds {name} as a category, so it cannot be a time or a coordinate")
        if name in space.closed and (missing := [level for level in known if level not in own]):
            raise InputError(f"categories: {name} must keep the level {missing[0]!r}, which the log may hold")
        if space.settled and own[: len(known)] != known[: len(own)]:
            raise InputError(f"a new level of {name} came while the model was rebuilt; ask for the change again")
        levels[name] = tuple(dict.fromkeys([*known, *own]))
    merged = replace(space, levels=levels, datetimes=learnt.datetimes, forms=learnt.forms, settled=True)
    if merged.time_index != learnt.time_index:
        raise InputError(f"time: the log is ordered by its time factor, which cannot change; {_ANOTHER_MODEL}")
    return merged


def refuse_unusable(state: State, batch: Batch) -> None:
    """Raise `InputError`, which names a reading by its id, if the state could not take these readings."""
    batch = batch[batch.measured.any(axis=1)]
    if not len(batch):
        return
    try:
        state.space.check_points(batch.x)
        intake.check_batch(batch, state.setup, held=len(state.readings))
        refuse_conflicts(state, batch)
    except InputError as error:
        named = re.sub(r"\brow (\d+)", lambda row: f"observation {batch.id[int(row[1])]}", str(error))
        raise InputError(f"the readings do not suit this change: {named}") from None


def retouched(old: State, spec: ServedSpec) -> State:
    """The old state with those keys of a spec that act only on what comes later."""
    declared = spec.new_state()
    space = replace(old.space, timezone=declared.space.timezone)
    return replace(old, space=space, setup=replace(old.setup, refit=declared.setup.refit))
