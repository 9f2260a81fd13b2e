"""Readings below or above a limit, as laboratories write them."""

import json

import openpyxl
import pandas as pd
import pytest
from table_reading import read, saved

from onlinekrig import InputError
from onlinekrig.field.limits import as_readings
from onlinekrig.tables.style import NUMBER, RESPONSE, TEXT, Ambiguous, Column

WANTED = {"x": Column(), "z": RESPONSE}
BELOW = [
    *[
        "<0.5",
        " < 0.5 ",
        "≤0.5",
        "<=0.5",
        "=<.5",
        "＜0.5",
        "<5e-1",
        "<5.0E-01",
        "less than 0.5",
        "<0.5 U",
        "<0.5 (LOD)",
    ],
    *["0.5 U", "0.5U", "0.50 UJ", "0.5 (ND)", "ND (0.5)", "ND(<0.5)", "nd<0.5", "n.d. [0.5]", "BDL 0.5"],
    *["<LOD (0.5)", "< LOQ=0.5", "<MDL(0.5)", "not detected (0.5)"],
]
OTHERS = {">200": ">200.0", "≥ 2e2": ">200.0", ">ULOQ (200)": ">200.0", "<-3": "<-3.0", "-0.5": -0.5, "0.7 J": 0.7}
WITHOUT_LIMIT = [
    *["ND", "n.d.", "BDL", "<LOQ", "<", "< LOD", ">ULOQ", "not detected", "TNTC", "<0.5 mg/l", "<<0.5", "<nan"],
    *["ND-0.5", "-0.5 U", "ND (>5)", "LOD (0.5)"],
]


def column(content, wanted=WANTED, **style):
    return [row["z"] for row in read(content, wanted, **style)[0]]


@pytest.mark.parametrize("text, expected", [*dict.fromkeys(BELOW, "<0.5").items(), *OTHERS.items()])
def test_spellings_mean_the_same_in_tables_and_in_python(text, expected):
    assert column(f"x,z\n1,{text}\n2,\n3,4\n") == [expected, None, 4]
    assert column(f"x;z\n1;{text.replace('0.5', '0,5')}\n") == [expected]
    values, sides = as_readings([text], "z")
    assert values[0] == float(str(expected).lstrip("<>"))
    assert (0 if sides is None else sides[0]) == {"<": -1, ">": 1}.get(str(expected)[0], 0)


@pytest.mark.parametrize("text", WITHOUT_LIMIT)
def test_a_non_detect_without_a_limit_is_refused_with_advice_to_give_one(text):
    with pytest.raises(InputError, match=r"line 2, column z: .* as in <0\.5") as refusal:
        read(f"x,z\n1,{text}\n2,3\n", WANTED)
    assert "missing" not in str(refusal.value)
    with pytest.raises(InputError, match=r"row 1: z = .* as in <0\.5"):
        as_readings([3, text], "z")


@pytest.mark.parametrize("text", ["broken", "0.5 u", "5 kJ", "nothing"])
def test_other_text_may_mark_a_gap(text):
    with pytest.raises(InputError, match="give --missing"):
        read(f"x,z\n1,{text}\n", WANTED)


def test_every_format_holds_limits():
    rows = [{"x": 1, "z": "0.7"}, {"x": 2, "z": "< 0.5"}, {"x": 3, "z": None}]
    frame = pd.DataFrame(rows)
    toa5 = '"TOA5","s"\n"x","z"\n1,0.7\n2,"<0.5"\n3,"NAN"\n'
    forms = [json.dumps(rows), saved(frame.to_excel, index=False), saved(frame.to_parquet), toa5]
    assert [column(form) for form in forms] == [[0.7, "<0.5", None]] * len(forms)


def test_limits_follow_and_prove_the_decimal_mark():
    assert column("x;z\n1;1,250\n2;< 0,5\n3;>2.000\n") == [1.25, "<0.5", ">2000.0"]
    assert column('x,z\n1,0.25\n2,">2,000"\n') == [0.25, ">2000.0"]
    with pytest.raises(Ambiguous, match="may be 2000 or 2; give --decimal"):
        read("x;z\n1;>2,000\n", WANTED)


def test_a_first_row_with_a_limit_is_not_taken_for_units():
    wanted = {"well": TEXT, "z": RESPONSE}
    assert column("well,z\n,mg/l\nnorth,<0.5\nsouth,2\n", wanted) == ["<0.5", 2]
    with pytest.raises(InputError, match="line 2, column z: 'ND'"):
        read("well,z\nnorth,ND\nsouth,2\n", wanted)


def test_only_a_response_can_be_a_limit_and_classes_stay_levels():
    with pytest.raises(InputError, match="only the response") as refusal:
        read("x,z\n1,2\n2,<0.5\n", {"z": NUMBER})
    assert "missing" not in str(refusal.value)
    assert [row["x"] for row in read("x,z\n<5,1\n>5,2\n", WANTED)[0]] == ["<5", ">5"]


def test_limits_that_would_be_lost_get_a_warning():
    rows, notes = read("x,z\n1,ND\n2,3\n", WANTED, missing=["ND"])
    assert rows[0]["z"] is None and "missing in line 2" in notes[0] and "biases" in notes[0]
    for header, flags in {"qualifier": ("U", ""), "sign": ("=", "<"), "Censored": (-1, 0)}.items():
        (note,) = read(f"x,{header},z\n1,{flags[0]},0.5\n2,{flags[1]},3\n", WANTED)[1]
        assert f"{header!r} is not used" in note
    assert not read("x,way,z\n1,U,0.5\n2,D,3\n", WANTED)[1]


def test_a_workbook_may_have_the_sign_in_the_number_format():
    cells = [
        (1.234, '"<"0.000', "<1.234"),
        (0.5, r"\<\ General", "<0.5"),
        (2000, '[Red]">"#,##0', ">2000.0"),
        (5e-7, '0.0E+00" U"', "<5e-07"),
        (-0.5, '0.0;"<"0.0', "<0.5"),
        (0.7, '0.0;"<"0.0', 0.7),
        (0.3, '[<0.5]"<0.5";0.0', 0.3),
        (4, '0 "USD"', 4),
        (-2, "General", -2),
    ]
    book = openpyxl.Workbook()
    book.active.append(["x", "gap", "z"])
    for value, number_format, _ in cells:
        book.active.append([1, None, value])
        book.active.cell(book.active.max_row, 3).number_format = number_format
    assert column(saved(book.save), decimal="comma") == [expected for _, _, expected in cells]
