"""Files as instruments and agencies write them, read whole and as `feed` reads them."""

import io
import zipfile

import pytest
from table_reading import read, saved

from onlinekrig.errors import InputError
from onlinekrig.tables.chunks import OpenLine, read_chunks
from onlinekrig.tables.line_files import Followed, opened_as_lines
from onlinekrig.tables.position import Position
from onlinekrig.tables.style import NUMBER, Bounds, Style, TooLarge

XV = {"x": NUMBER, "v": NUMBER}
ROWS = [(1, 2.5), (2, 3.5), (3, 4.5)]
COMMENTS = "".join(f'# {i} - x and v of the 5" pipe, "filtered, in mg/l\n' for i in range(400))
CNV = (
    "* Sea-Bird\n# name 0 = x: Depth [m]\n# name 1 = s: Salinity\n# name 2 = v: T [C]\n# bad_flag = -9.990e-29\n*END*\n"
)
SEGMENT = "Channels\t1\t\nSamples\t2\t\nX0\t0\t\n***End_of_Header***\t\t\nX_Value\tx\tv\tComment\n"
LVM = f"LabVIEW Measurement\t\nSeparator\tTab\n***End_of_Header***\t\n\t\n{SEGMENT}"


def zipped(files, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(file := io.BytesIO(), "w", method) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return file.getvalue()


def pairs(content, **style):
    return [(row["x"], row["v"]) for row in read(content, XV, **style)[0]]


def fed(tmp_path, content, **style):
    path = tmp_path / "t"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    followed = Followed(path, False, XV, Style(**style))
    with opened_as_lines(path, followed) as file:
        return [row.record for chunk in read_chunks(file, Position(), followed, OpenLine.SEND) for row in chunk.rows]


FILES = {
    "rdb": f"{COMMENTS}site\tx\tv\n5s\t10d\t12n\nA\t1\t2.5\nA\t2\t3.5\nA\t3\t4.5\n",
    "comments-and-spaces": f"{COMMENTS}x v\n1 2.5\n2 3.5\n3 4.5\n",
    "unmarked-preamble": "".join(f"Setting {i}: on\n" for i in range(300)) + "x,v\n1,2.5\n2,3.5\n3,4.5\n",
    "ndbc": "#x  WD  v\n#yr degT m\n1 10  2.5\n2 20  3.5\n3 30  4.5\n",
    "matlab": "% made today\n% x v\n1 2.5\n2 3.5\n3 4.5\n",
    "listed-names": "/begin_header\n/fields=x,v\n/end_header\n1 2.5\n2 3.5\n3 4.5\n",
    "remarks": "x v note\n1 2.5\n2 3.5 rain\n3 4.5",
    "ragged": "x,v,w,z\n1,2.5\n2,3.5,1,1\n3,4.5,1\n",
    "stray": "x;v,,,\n1;2,5;;,\n2;3,5;;\n3;4,5,,\n",
    "stray-after-rows": "x,v\n1,2.5;\n2,3.5;\n3,4.5;\n",
    "cnv": CNV
    + "      1.000-1234.56789     2.5000\n      2.000     35.000     3.5000\n      3.000     35.0004.500000000\n",
    "lvm": f"{LVM}0\t1\t2.5\n1\t2\t3.5\n\t\n{SEGMENT}2\t3\t4.5\n",
    "zip": zipped({"about.txt": "x;name\n1;a\n", "__MACOSX/._t": "x", "d/t.txt": "x;v\n1;2.5\n2;3.5\n3;4.5\n"}),
}


@pytest.mark.parametrize("name", FILES)
def test_a_file_is_read_whole_and_by_feed(name, tmp_path):
    assert pairs(FILES[name]) == ROWS
    assert [float(record["v"].replace(",", ".")) for record in fed(tmp_path, FILES[name])] == [2.5, 3.5, 4.5]


@pytest.mark.parametrize(
    "text",
    [
        "1\t2.5\n2\t3.5\n3\t4.5\n",
        "1;2,5\n2;3,5\n3;4,5",
        "1, 2.5\n2, 3.5\n3, 4.5\n",
        "1 2,5\n2 3,5\n3 4,5\n",
        "# a survey of the bay\n  1  2.5\n  2  3.5\n  3  4.5\n",
        "Survey\n1,2.5,\n2,3.5,\n3,4.5,\n",
    ],
)
def test_a_table_without_a_header_needs_its_names(text, tmp_path):
    assert pairs(text, columns=["x", "v"]) == ROWS
    assert len(fed(tmp_path, text, columns=["x", "v"])) == 3
    with pytest.raises(InputError, match=r"has no header: line \d \(1.*--columns x,y"):
        pairs(text)


def test_given_names_must_fit_and_yield_to_a_header():
    with pytest.raises(InputError, match="has 3 fields, but --columns x,v names 2"):
        pairs("1 2 3\n4 5 6\n", columns=["x", "v"])
    assert pairs("1 2 3\n4 5 6\n", columns=["x", "", "v"]) == [(1, 3), (4, 6)]
    assert pairs("a,b\n1,2\n", columns=["x", "v"]) == [(1, 2)]
    records, notes = read("v,x\n1,2\n", XV, columns=["x", "v"])
    assert records == [{"x": 2, "v": 1}] and "is not used" in notes[0]
    with pytest.raises(InputError, match=r"\?columns=x,y"):
        pairs("1,2\n3,4\n", in_query=True)


@pytest.mark.parametrize("first", ["1,bad", "#VALUE!,2"])
def test_a_damaged_first_row_is_no_title(first):
    with pytest.raises(InputError, match="line 1, column"):
        pairs(f"{first}\n3,4\n5,6\n", columns=["x", "v"])


def test_a_hash_heads_a_column_only_if_that_numbers_the_rows():
    assert pairs("# x v\n1 7 8\n2 5 6\n") == [(7, 8), (5, 6)]
    with pytest.raises(InputError, match="has 3 fields"):
        pairs("# x v\n1 2 3\n4 5 6\n")


def test_a_workbook_without_a_header():
    book = pytest.importorskip("openpyxl").Workbook()
    for row in ROWS:
        book.active.append(row)
    assert pairs(zipped({"a.xlsx": saved(book.save)}), columns=["x", "v"]) == ROWS
    with pytest.raises(InputError, match="has no header"):
        pairs(saved(book.save))


@pytest.mark.parametrize(
    ("line", "cell"),
    [
        ("NODATA_value -9999", "-9999.00"),
        ("# v:_FillValue = 1.e+20f ;", "1.00000002e20"),
        ("# missing_value: 0", "0.0"),
        ("# missing_value = M", "M"),
        ("/missing=-999", "-999"),
        ("The value for missing source data is: -999.", "-999.0"),
    ],
)
def test_a_declared_code_is_a_gap(line, cell, tmp_path):
    text = f"{line}\nx,v\n1,2.5\n2,{cell}\n"
    assert pairs(text) == [(1, 2.5), (2, None)]
    assert [record["v"] for record in fed(tmp_path, text)] == ["2.5", ""]


def test_a_code_holds_only_where_it_is_declared():
    assert pairs("# missing values: 2\n# x:missing_value = 3\nx,v\n2,3\n3,2\n") == [(2, 3), (None, 2)]
    assert pairs("# nodata 0 cells\n# no data: 999 rows\nx,v\n0,999\n") == [(0, 999)]
    assert pairs(CNV + "      1.000     35.000 -9.990e-29\n") == [(1, None)]


def test_damaged_rows_are_never_read_in_silence(tmp_path):
    cut = "x,v,w\n1,2.5,7\n2,3.5,7\n3,4"
    with pytest.raises(InputError, match=r"line 4 .*'3,4'.*cut off"):
        pairs(cut)
    assert "line 4" in read(cut + "\n4,5.5,7\n", XV)[1][0]
    for text in (cut, cut + "\n4,5.5,7\n"):
        assert fed(tmp_path, text)[2] == "the line has 2 values for 3 columns"
    for text in ("x v w\n1 2.5 7\n2 7\n3 4.5 7\n", "x v note\n1 2.5 dry\n2 rain\n"):
        with pytest.raises(InputError, match=r"line 3 has 2 fields.*which is lacking"):
            pairs(text)


def test_an_archive_is_refused_when_in_doubt_or_too_large():
    two = zipped({"a.csv": "x,v\n1,2\n", "d/b.csv": "x,v\n3,4\n"})
    assert pairs(two, sheet="b.csv") == [(3, 4)]
    for content, message in [
        (two, r"a\.csv, d/b\.csv.*--sheet a\.csv"),
        (zipped({"inner.zip": two}), "holds no table"),
        (zipped({f"{i}.csv": "x" for i in range(101)}), "more than 100 files"),
        (zipped({"a.csv": "x,v\n1,2\n"}, zipfile.ZIP_BZIP2), "unpack it first"),
    ]:
        with pytest.raises(InputError, match=message):
            pairs(content)
    with pytest.raises(TooLarge, match="unpacked"):
        read(zipped({"a.csv": "x,v\n" + "1,2\n" * 10_000}), XV, Bounds(size=5000))


def test_a_toa5_file_without_any_row_of_words():
    assert read("TOA5,1\nx,2\n", {"x": NUMBER})[0] == []


def test_the_structs_of_a_parquet_file():
    pyarrow, parquet = pytest.importorskip("pyarrow"), pytest.importorskip("pyarrow.parquet")
    table = pyarrow.table({"at": [{"x": 1, "in": {"y": "5"}}, None], "tags": [[1], []], "v": [2.5, 3.5]})
    raw = saved(lambda file: parquet.write_table(table, file))
    assert read(raw, {"at.in.y": NUMBER, "v": NUMBER})[0] == [{"at.in.y": 5, "v": 2.5}, {"at.in.y": None, "v": 3.5}]
    with pytest.raises(InputError, match=r"'at' holds objects; name one of at\.x, at\.in\.y"):
        read(raw, {"at": NUMBER})


def test_json_in_a_code_page_is_refused_as_such():
    raw = '[{"x": 1, "v": 2, "site": "表示"}]'.encode("cp932")
    with pytest.raises(InputError, match=r"not UTF-8.*--encoding"):
        pairs(raw)
    assert pairs(raw, encoding="cp932") == [(1, 2)]


@pytest.mark.parametrize("name", ["Temp, °C", "Temp (air,dry)"])
def test_a_name_that_the_separator_splits_does_not_shift_the_columns(name):
    with pytest.raises(InputError, match="put that name in double quotes"):
        read(f"{name},x,v,w\n20,1,5,9\n21,2,6,9\n", {"x": NUMBER, "v": NUMBER})
    assert read("x, v, w\n1, 5\n2, 6\n", {"x": NUMBER, "v": NUMBER})[0] == [{"x": 1, "v": 5}, {"x": 2, "v": 6}]
