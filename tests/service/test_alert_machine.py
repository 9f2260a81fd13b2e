"""Firing and resolving, for any run of findings."""

from itertools import accumulate, takewhile

from hypothesis import given, settings, strategies as st

from onlinekrig.service.alerts.findings import Finding, Findings
from onlinekrig.service.alerts.machine import Phase, Waits, step
from onlinekrig.service.alerts.watch import Watch

HOLDS = st.sampled_from([True, False, None])
WAITS = st.builds(Waits, st.integers(0, 6), st.integers(0, 6))
SEEDED = settings(max_examples=150, deadline=None, derandomize=True, database=None)


def is_due(is_open, seen, waits):
    """From the (time, finding) pairs since the last change: whether the latest have said the opposite long enough."""
    if seen[-1][1] != (not is_open):
        return False
    allowed = (False,) if is_open else (True, None)
    run = [time for time, holds in takewhile(lambda pair: pair[1] in allowed, seen[::-1]) if holds is not None]
    return run[0] - run[-1] >= (waits.clear if is_open else waits.fire)


@SEEDED
@given(st.lists(st.tuples(st.integers(1, 3), HOLDS), max_size=40), WAITS)
def test_an_alert_turns_exactly_when_the_opposite_has_lasted(looks, waits):
    phase, seen = Phase(), []
    for time, (_, holds) in zip(accumulate(pause for pause, _ in looks), looks, strict=True):
        seen.append((time, holds))
        before, phase = phase, step(phase, holds, time, waits)
        assert (phase.is_open != before.is_open) == is_due(before.is_open, seen, waits)
        if phase.is_open != before.is_open:
            seen = []


@SEEDED
@given(st.lists(st.integers(1, 5), max_size=30), st.booleans())
def test_flapping_quicker_than_the_waits_changes_nothing(spells, is_open):
    phase = Phase(is_open)
    findings = [number % 2 == 0 for number, length in enumerate(spells) for _ in range(length)]
    for time, holds in enumerate(findings):
        phase = step(phase, holds, time, Waits(5, 5))
        assert phase.is_open == is_open


@SEEDED
@given(st.lists(st.tuples(st.dictionaries(st.sampled_from("ab"), HOLDS), st.booleans()), max_size=25), WAITS)
def test_each_firing_has_one_resolution_whatever_restarts_come_between(looks, waits):
    watch, messages = Watch("air", "visit", "sick_sensor", None, []), []
    for time, (by_sensor, restarts) in enumerate(looks):
        if restarts:
            watch = Watch(**watch.stored())
        findings = Findings(Finding(False, "fine"), {name: Finding(holds, "x") for name, holds in by_sensor.items()})
        messages += watch.advance(findings, waits, time, time)
        assert (watch.described()["state"] == "ok") == (not watch.opened and set(by_sensor.values()) <= {False})
    messages += watch.end("the rule was removed", len(looks))
    assert len({message["id"] for message in messages}) == len(messages)
    for sensor in "ab":
        own = [message for message in messages if message["sensor"] == sensor]
        assert [message["state"] for message in own] == ["firing", "resolved"] * (len(own) // 2)
        assert [message["alert"] for message in own[1::2]] == [message["id"] for message in own[::2]]
