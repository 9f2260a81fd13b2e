import csv
import gzip
import io
import json
import sys
import warnings
import zipfile
from datetime import datetime

import numpy as np
import pandas as pd
import pytest
import table_reading
from hypothesis import given, settings, strategies as st
from table_reading import saved

from onlinekrig import InputError, KrigingWarning, tables
from onlinekrig.field.space import Space
from onlinekrig.storage import spec
from onlinekrig.tables import dates, formats, numbers, reading
from onlinekrig.tables.following import Position, read_on
from onlinekrig.tables.style import NUMBER, TEXT, Ambiguous, Bounds, Column, Style, TooLarge
from onlinekrig.tables.values import Values

seeded = settings(max_examples=80, derandomize=True, deadline=None, database=None)
WANTED = {"time": Column(is_clock=True), "site": TEXT, "x": Column(), "z": NUMBER}
ROWS = [
    {"time": "2025-03-04", "site": "007", "x": 1200.5, "z": -1.5},
    {"time": "2025-03-14", "site": "Köln", "x": 1234.0, "z": None},
]
CSV = "time,site,x,z\n2025-03-04,007,1200.5,-1.5\n2025-03-14,Köln,1234,\n"
FRAME = pd.DataFrame(ROWS)


def read(content, wanted=WANTED, **options):
    return table_reading.read(content, wanted, **options)


FORMS = {
    "plain": CSV,
    "gzip": gzip.compress(CSV.encode()),
    "utf-16": CSV.replace(",", "\t").encode("utf-16"),
    "mac": "\ufeff" + CSV.replace("\n", "\r"),
    "german": "sep=;\nTime;SITE; x ;Z;\n04.03.2025;007;1.200,5;−1,5;\n;;;;\n14.03.2025;Köln;1.234;NA;\n",
    "titled": 'x, z\n\ntime,site,x,z\n,,m,°C\n3/4/2025,007,"1,200.5",-1.5\n3/14/2025,Köln,"1,234",NaN\nTotal,,2,1',
    "spaces": "# time site x z\n 4-Mar-25   007\t1200.5 -1.5\n14-Mar-25  Köln 1.234D3 NA\n",
    "note": 'note,time,site,x,z\n"a\nb",2025-03-04,007,1200.5,-1.5\n,2025-03-14,Köln,1234,\n',
    "gslib": "Survey\n4\nTime\nsite\nx\nz\n2025-03-04 007 1200.5 -1.5\n2025-03-14 Köln 1234 NaN\n",
    "toa5": '"TOA5","s"\n"TIMESTAMP","site","x","z"\n"TS","","m",""\n"","","",""\n' + CSV[14:-1] + '"NAN"',
    "json": json.dumps(ROWS, indent=1),
    "columns": json.dumps({name: [row[name] for row in ROWS] for name in WANTED}),
    "lines": "\n".join(map(json.dumps, ROWS)).replace('"x"', '"X"', 1),
    "xlsx": saved(FRAME.to_excel, index=False, startrow=2, startcol=1),
    "parquet": saved(FRAME.to_parquet),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_rows_whole_or_line_by_line(form, tmp_path):
    content = FORMS[form]
    assert read(content)[0] == ROWS
    (path := tmp_path / "t").write_bytes(content.encode() if isinstance(content, str) else content)
    found = [row.record for chunk in read_on(path, Position(), False, print, WANTED) for row in chunk.rows]
    assert [{name.lower(): cell for name, cell in record.items()}["site"] for record in found] == ["007", "Köln"]


def test_skipped_rows_have_their_lines():
    assert read(FORMS["titled"])[1] == [
        "t: skipped 2 rows of titles or units (lines 1, 4)",
        "t: skipped 1 row of totals (line 7)",
    ]


@pytest.mark.parametrize(
    ("content", "option", "value", "expected"),
    [
        ('x,n\n"1,234",1', "decimal", "point", 1234),
        ('x,n\n"1,234",1', "decimal", "comma", 1.234),
        ("x;n\n1.234;1", "decimal", "comma", 1234),
        ("x\n03/04/2025", "dates", "dmy", "2025-04-03"),
        ("x\n03/04/2025 1:05 PM", "dates", "mdy", "2025-03-04T13:05:00"),
        ("x\nKöln".encode("cp1252"), "encoding", "cp1252", "Köln"),
    ],
)
def test_doubt_names_the_option_that_settles_it(content, option, value, expected):
    with pytest.raises(Ambiguous, match=f"line 2, column x: .*--{option} {value}"):
        read(content, {"x": Column()})
    assert read(content, {"x": Column()}, **{option: value})[0] == [{"x": expected}]


def test_a_spreadsheets_days_are_not_taken_for_seconds():
    wanted = {"t": Column("time", is_clock=True)}
    with pytest.raises(Ambiguous, match="--dates excel"):
        read("t\n45720.5", wanted)
    assert read("t\n45720.5", wanted, dates="excel")[0] == [{"t": "2025-03-04T12:00:00"}]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (CSV + "2025-03-15,a,1", "line 4 has 3 fields"),
        (CSV + "2025-03-15,a,1_0,1", "line 4, column x: '1_0' is not a number"),
        (CSV + "soon,a,1,1", "line 4, column time"),
        (CSV + '2025-03-15,"a,1,1', "line 4 is not valid CSV"),
        (CSV.replace("x,z", "X,X "), "'x' more than once"),
        (FORMS["xlsx"][:900], "not a readable xlsx"),
        (FORMS["parquet"][:900], "not a readable Parquet"),
        (FORMS["gzip"][:-9], "not valid gzip"),
        ("[" * 100_000, "nests too deeply"),
        (" \n", "is empty"),
    ],
    ids=lambda value: str(value)[-20:],
)
def test_refusals_name_the_cause(content, cause):
    with pytest.raises(InputError, match=cause):
        read(content)


def test_limits_hold_after_decompression():
    with zipfile.ZipFile(book := io.BytesIO(FORMS["xlsx"]), "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("filler", " " * 200_000)
    long = saved(pd.DataFrame({"site": ["a" * 200_000]}).to_parquet, compression="gzip")
    for content in (gzip.compress(b"x\n" * 100_000), book.getvalue(), long):
        with pytest.raises(TooLarge, match="unpacked"):
            read(content, bounds=Bounds(size=100_000))
    for form in ("plain", "json", "xlsx", "parquet"):
        with pytest.raises(TooLarge, match="rows"):
            read(FORMS[form], bounds=Bounds(rows=1))


def test_parquet_names_its_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(InputError, match=r"onlinekrig\[parquet\]"):
        read(FORMS["parquet"])


@pytest.mark.parametrize("sentinel", ["-9999", "1E31"])
def test_a_likely_sentinel_is_noted_and_a_named_one_is_missing(sentinel):
    text = f"z\n1\n{float(sentinel)}\n2\n"
    assert "in line 3; if that marks a gap, give --missing" in read(text, {"z": NUMBER})[1][0]
    assert read(text, {"z": NUMBER}, missing=[sentinel]) == ([{"z": 1}, {"z": None}, {"z": 2}], [])


def test_wide_and_long_tables_take_their_places_from_positions(tmp_path):
    (tmp_path / "p").write_text("x;name\n0,5;007\n2;B\n")
    for text in ("t,007,b,C\n1,5,6,0\n2,,7,0\n", "t,name,z\n1,007,5\n1,B,6\n2,007,\n2,B,7\n"):
        (tmp_path / "w").write_text(text)
        with pytest.warns(KrigingWarning) as told:
            found, _ = reading.read_observations(
                str(tmp_path / "w"), Space(("x", "t")), ["z"], Style(), str(tmp_path / "p")
            )
        assert {name: list(column) for name, column in found.items()} == {
            "x": [0.5, 2, 2],
            "t": [1, 1, 2],
            "z": [5, 6, 7],
        }
        assert "1 row without z" in str(told[-1].message) and ("C" not in text or "for C" in str(told[0].message))


def test_real_files_read_as_pandas_reads_them(shared):
    for name, columns, how in [
        ("meuse.csv", ["x", "om"], {}),
        (
            "cluster-gslib.dat",
            ["Xlocation", "Ylocation", "Primary"],
            {"sep": r"\s+", "skiprows": 7, "usecols": range(3)},
        ),
        ("logger-toa5.dat", ["TIMESTAMP", "Temperature_Avg"], {"skiprows": [0, 2, 3], "na_values": "NAN"}),
    ]:
        expected = pd.read_csv(shared / "data" / name, names=columns if "sep" in how else None, **how)
        with warnings.catch_warnings(action="ignore"):
            found = tables.read_columns(str(shared / "data" / name), columns)
        pd.testing.assert_frame_equal(pd.DataFrame(found), expected[columns], check_dtype=False)


@seeded
@given(
    st.lists(st.integers(-(10**10), 10**10), min_size=1, max_size=4),
    st.integers(0, 4),
    st.sampled_from([",.", ".,", " ,", "'."]),
)
def test_numbers_are_read_rightly_or_refused(units, places, marks):
    texts = [f"{unit / 10**places:,.{places}f}".translate(str.maketrans(",.", marks)) for unit in units]
    content, expected = "z;n\n" + "".join(f"{text};1\n" for text in texts), [{"z": u / 10**places} for u in units]
    assert read(content, {"z": NUMBER}, decimal="point" if marks[1] == "." else "comma")[0] == expected
    try:
        assert read(content, {"z": NUMBER})[0] == expected
    except Ambiguous:
        assert any(numbers.TWO_WAYS.match(text) for text in texts)


@seeded
@given(
    st.lists(st.datetimes(datetime(1970, 1, 1), datetime(2060, 1, 1)), min_size=1, max_size=3),
    st.sampled_from(
        [("%d/%m/%Y", "dmy"), ("%m/%d/%Y", "mdy"), ("%m-%d-%y", "mdy"), ("%Y/%m/%d", "ymd"), ("%B %d, %Y", "mdy")]
    ),
    st.sampled_from([" %H:%M:%S.%f", " %I:%M:%S.%f %p"]),
)
def test_dates_are_read_rightly_or_refused(stamps, day, clock):
    texts = [stamp.strftime(day[0] + clock) for stamp in stamps]
    content, expected = "t\n" + "".join(f'"{text}"\n' for text in texts), [{"t": s.isoformat()} for s in stamps]
    assert read(content, {"t": Column()}, dates=day[1])[0] == expected
    try:
        assert read(content, {"t": Column()})[0] == expected
    except Ambiguous:
        assert any(len(dates.readings(text)) > 1 for text in texts)


@seeded
@given(st.lists(st.text("=+-@'\",;#\t\r\n a1", min_size=1, max_size=5).filter(str.strip), min_size=1, max_size=4))
def test_written_text_is_no_formula_and_reads_back(texts):
    tables.write_csv({"=k": np.array(texts, object), "z": -np.ones(len(texts))}, file := io.StringIO())
    for cell, number in list(csv.reader(io.StringIO(file.getvalue(), newline="")))[1:]:
        assert number == "-1.0" and (cell[0] not in "=+-@\t\r" or len(cell) == 1 or np.isfinite(float(cell)))
    found, notes = read(file.getvalue(), {"=k": Column("text", texts), "z": NUMBER})
    assert [row["=k"] for row in found] == texts and not notes


@seeded
@given(st.lists(st.sampled_from([*'xz12,;.\t "\r\n#{[\0', "TOA5,", "sep=", "x,z\n", "1/2/03"]), max_size=25))
def test_any_text_is_read_or_refused(pieces):
    try:
        table = formats.parse("".join(pieces).encode(), "t", WANTED, Style(), Bounds())
        columns = Values(WANTED, Style()).read(table)
    except InputError as error:
        assert str(error).startswith("t")
    else:
        assert all(len(column) == len(table.origin.lines) for column in columns.values())


def test_specs_in_other_encodings_and_with_slips(tmp_path):
    path = tmp_path / "spec"
    for encoding in ("utf-16", "utf-16-le", "utf-8-sig", "cp1252"):
        path.write_bytes('a = "b" # °C\r\n'.encode(encoding))
        assert spec.read_document(path) == {"a": "b"}
    for content, cause in [
        ('a = "°C"'.encode("cp1252"), "line 1: not UTF-8"),
        ("token = “secret”".encode(), "'token'; use straight"),
    ]:
        path.write_bytes(content)
        with pytest.raises(InputError, match=cause) as refused:
            spec.read_document(path)
        assert "secret" not in str(refused.value)
