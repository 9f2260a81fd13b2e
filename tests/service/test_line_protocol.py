import re

import pytest
from hypothesis import given, settings, strategies as st

from onlinekrig import InputError
from onlinekrig.service.line_protocol import Point, parse

quick = settings(max_examples=100, derandomize=True, deadline=None)
names = st.text('ab ,="\\#é\u2028', min_size=1, max_size=6).filter(lambda name: not name.endswith("\\"))
values = st.one_of(
    st.floats(allow_nan=False, allow_infinity=False),
    st.integers(-(2**63), 2**64 - 1),
    st.booleans(),
    st.text('a ,="\\\n\r#é', max_size=8),
)
points = st.builds(
    Point,
    names.filter(lambda name: name[0] != "#"),
    st.dictionaries(names, names, max_size=3),
    st.dictionaries(names, values, min_size=1, max_size=3),
    st.none() | st.integers(1 - 2**63, 2**63 - 1),
)


def written(point):
    def escaped(text, special=" ,="):
        return "".join("\\" + c if c in special else c for c in text)

    def value(v):
        if isinstance(v, str):
            return '"' + escaped(v, '"\\') + '"'
        return f"{v}{'iu'[v >= 2**63]}" if type(v) is int else repr(v)

    tags = "".join(f",{escaped(k)}={escaped(v)}" for k, v in point.tags.items())
    fields = ",".join(f"{escaped(k)}={value(v)}" for k, v in point.fields.items())
    stamp = "" if point.nanoseconds is None else f" {point.nanoseconds}"
    return f"{escaped(point.measurement, ' ,')}{tags} {fields}{stamp}"


@quick
@given(st.lists(points, max_size=3), st.sampled_from(["\n", "\r\n", "\n\n# a note\n"]))
def test_what_is_written_is_read_back(sent, between):
    lines = list(map(written, sent))
    assert repr(list(parse(between.join(lines).encode()))) == repr(list(zip(lines, sent, strict=True)))


@quick
@given(st.binary(max_size=30) | st.text('m ,="\\1i\n', max_size=20).map(str.encode))
def test_rubbish_never_harms_the_next_line(rubbish):
    found = list(parse(rubbish + b'\nair,x=1 z=2,note="fine" 3'))
    assert found[-1][1] == Point("air", {"x": "1"}, {"z": 2.0, "note": "fine"}, 3)
    assert all(line.encode() for line, _ in found)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        (b"air", "column 4"),
        (b"air,x= z=1", "tag=value"),
        (b"air z=1,", "field=value"),
        (b'air z="open', "field=value"),
        (b"air z=NaN", "not a finite number"),
        (b"air z=1e999", "not a finite number"),
        (b"air z=-1u", "not a finite number"),
        (b"air z=1 1.5", "whole numbers"),
        (b"air z=1 1700000000000", "precision"),
        (b"air,s=\xff z=1", "UTF-8"),
    ],
)
def test_the_reason_is_named(line, cause):
    [(_, error)] = parse(line, "s")
    assert isinstance(error, InputError) and re.search(cause, str(error))
