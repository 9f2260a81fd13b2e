"""What becomes of the times that devices send."""

from datetime import UTC, datetime

import pytest

import onlinekrig as ok
from onlinekrig.service import device_times, records
from onlinekrig.service.bodies import parse_records
from onlinekrig.service.config import Limits, ServedSpec
from onlinekrig.service.events import to_json
from onlinekrig.stream import changes

SECONDS, ISO, STORED = 1_790_000_000, "2026-09-21T14:13:20Z", "2026-09-21T14:13:20.000000Z"
EVERY_WAY = [SECONDS * 1000, ISO, SECONDS, SECONDS * 10**6, str(SECONDS), SECONDS * 10**9, "2026-09-21T16:13:20+02:00"]


def stored(keys, *batches):
    """The times that a model with these keys in its spec holds, after each batch of records."""
    spec = ServedSpec(factors=["time"], responses="z", **keys)
    state = spec.new_state()
    for batch in batches:
        body = to_json([record | {"z": 1} for record in batch])
        rows, _ = parse_records(body, Limits(), records.wanted_columns(state, spec), fields=spec.field_paths)
        state, _ = changes.observe(*records.checked(state, rows, spec))
    return records.point_table(state, state.readings.all().x)["time"].tolist()


@pytest.mark.parametrize(
    ("keys", "key"),
    [
        ({"window": "7d"}, "time"),
        ({"timezone": "Asia/Tokyo"}, "time"),
        ({"covariance": {"family": "exponential", "scale": "6h"}}, "time"),
        ({"fields": {"time": "ts"}}, "ts"),
        ({}, "timestamp"),
    ],
)
def test_counts_since_1970_in_any_unit_are_dates_first_or_mixed(keys, key):
    each = [{key: time} for time in EVERY_WAY]
    assert stored(keys, each) == stored(keys, *[[record] for record in each]) == [STORED] * len(each)
    assert stored(keys, [{key: SECONDS}], [{key: SECONDS * 1000 + 250}])[1] == "2026-09-21T14:13:20.250000Z"


def test_a_time_of_numbers_keeps_them():
    assert stored({}, [{"time": SECONDS * 1000}], [{"time": 5}]) == [SECONDS * 1000, 5]
    assert stored({"window": "7d"}, [{"time": 0}, {"time": 36_000}]) == [0, 36_000]
    assert stored({"fields": {"time": "step"}}, [{"step": 1}], [{"step": 2}]) == [1, 2]
    assert stored({}, [{"time": SECONDS * 1000}], [{"timestamp": SECONDS * 1000}]) == [SECONDS * 1000] * 2
    assert stored({}, [{"time": SECONDS}], [{"timestamp": SECONDS * 1000}, {"timestamp": ISO}]) == [SECONDS] * 3
    with pytest.raises(ok.InputError, match="time"):
        stored({}, [{"time": 3}], [{"timestamp": ISO}])


def test_a_timestamp_is_the_time_only_where_nothing_else_is():
    others = [{"time": ISO, "timestamp": other} for other in (5, "soon", {"seconds": 1})]
    assert stored({}, others, [{"Timestamp": "21 Sep 2026 14:13:20"}]) == [STORED] * 4
    began = datetime.now(UTC)
    arrivals = {"stamp_on_arrival": True}
    own, uptime = stored(arrivals, [{"timestamp": SECONDS}, {"timestamp": 86_400_000}])
    [unread] = stored(arrivals | {"fields": {"time": "ts"}}, [{"timestamp": SECONDS}])
    assert own == STORED and began <= datetime.fromisoformat(uptime) <= datetime.fromisoformat(unread)
    for stamp, cause in [(4000, "is the clock set"), ("03/04/2025", "not one date"), (1e30, "is no time")]:
        with pytest.raises(ok.InputError, match=f"row 1: .*{cause}"):
            stored({}, [{"time": ISO}], [{"time": ISO}, {"timestamp": stamp}])


def test_a_local_time_is_checked_against_the_arrival():
    def placed(local, zone, arrived):
        return device_times.placed(datetime.fromisoformat(local), zone, datetime.fromisoformat(arrived).timestamp())

    assert placed("2026-09-21T14:13:18", None, ISO) == "2026-09-21T14:13:18+00:00"
    assert placed("2026-09-21T10:13:20", "UTC", ISO) == "2026-09-21T10:13:20"  # it waited at the broker
    for arrived, offset in [("2026-10-25T00:30:01Z", "+02:00"), ("2026-10-25T01:30:01Z", "+01:00")]:
        assert placed("2026-10-25T02:30:00", "Europe/Berlin", arrived) == f"2026-10-25T02:30:00{offset}"
    for local, zone, cause in [
        ("2026-09-21T16:13:20", None, "2 h after"),
        ("2026-09-21T10:13:18", None, "4 h before"),
        ("2026-09-21T16:13:20", "Europe/London", "1 h after"),
        ("1970-01-01T00:00:12", "UTC", "not been set"),
    ]:
        with pytest.raises(ok.InputError, match=cause):
            placed(local, zone, ISO)
