"""Missing-value codes, numbers that are written with more than digits, and dates in digits, in parts or with a zone."""

import datetime

import numpy as np
import pandas as pd
import pytest
from numpy.random import default_rng
from table_reading import read

import onlinekrig as ok
from onlinekrig.cli.options import ModelOptions, TableOptions
from onlinekrig.cli.sources import open_source, read_targets
from onlinekrig.field.codes import codes_in
from onlinekrig.field.space import Space
from onlinekrig.model import state_of
from onlinekrig.tables.style import RESPONSE, Column

WAVES = np.round(1 + np.arange(18) / 18, 2).tolist()
CLOCK = Column(is_clock=True)


def column(cells, wanted=None, name="f", **style):
    text = "\n".join([f"{name}\tother", *(f"{cell}\t1" for cell in cells)])
    records, notes = read(text, {name: wanted or Column()}, **style)
    return [record[name] for record in records], notes


def encoded(cells, name="f"):
    return Space.declare([name]).encode({name: cells})[1][:, 0].tolist()


def opened(folder, text, **options):
    (folder / "t.csv").write_text(text, "utf-8")
    return open_source(str(folder / "t.csv"), ModelOptions(response="v", **options))


def points(folder, model, text):
    (folder / "at.csv").write_text(text, "utf-8")
    found = read_targets(str(folder / "at.csv"), model, TableOptions()).points
    return state_of(model).space.encode(found)[1][:, 0].tolist()


@pytest.mark.parametrize("is_response", [True, False])
@pytest.mark.parametrize(
    ("ordinary", "codes"),
    [
        *((WAVES, [code] * 2) for code in (99, -200, 999.9, -99, 32767, 55.5)),
        (WAVES, [-200, -200, 99, 99, 999, 999]),
        (WAVES[:3], [99] * 50),
        ([], [99] * 5),
        (range(0, 360, 10), [999] * 2),
        (range(2, 1500, 3), [-200] * 2),
        (np.add(WAVES, 1010), [0] * 2),
    ],
)
def test_a_repeated_far_value_is_a_code(ordinary, codes, is_response):
    found = codes_in(np.array([*ordinary, *codes], float), is_response)
    assert [code.value for code in found] == sorted(set(codes))


@pytest.mark.parametrize(
    "values",
    [
        [0] * 80 + WAVES,
        [0.005] * 9 + WAVES,
        [100] * 9 + list(range(60, 99)),
        [0, 99] * 9,
        [0, 1, 2, 3, 5, 100] * 3,
        [99, 99.9, 99.99] * 3,
        *(np.round(default_rng(seed).lognormal(0, 2, 300), 1) for seed in range(5)),
        *(np.round(default_rng(seed).standard_cauchy(300)) for seed in range(5)),
    ],
)
def test_ordinary_repeats_are_no_codes(values):
    assert not codes_in(np.array(values, float), is_response=False)


def test_a_command_leaves_out_a_sure_code_unless_told_to_keep_it(tmp_path):
    text = "x,v\n" + "".join(f"{90 + row},{wave}\n" for row, wave in enumerate([*WAVES, "99.00", "99.00"]))
    with pytest.warns(ok.KrigingWarning) as said:
        assert len(opened(tmp_path, text, factors="x")) == 18
    assert "v is 99 in lines 20, 21, which is left out" in str(said[0].message)
    with pytest.warns(ok.KrigingWarning, match="skipped 2 rows without v"):
        assert len(opened(tmp_path, text, factors="x", missing=["v=99,999"])) == 18  # x = 99 stays
    with pytest.warns(ok.KrigingWarning, match="or --missing v=99 for this column"):
        assert len(opened(tmp_path, text, factors="x", missing=["v=none"])) == 20


def test_observe_and_the_report_name_a_code():
    model = ok.Model(["x"], "v", covariance=ok.Matern(1.5, 1, 3), noise=0.1)
    with pytest.warns(ok.KrigingWarning, match="v = -200 looks like a missing-value code"):
        model.observe(np.arange(20.0), [*WAVES, -200, -200])
    assert "v = -200" in model.report().warnings[0]


@pytest.mark.parametrize(
    ("cells", "numbers"),
    [
        (["01:00", "1:30:05", "12:15 AM", "1:30 pm", "1:30.5"], [3600, 5405, 900, 48600, 90.5]),
        (["90 min", "PT1H30M", "1h30m", "1.5 h", "0 days 01:30:00"], [5400] * 5),
        (["10%", "12,5 %", "-3%"], [10, 12.5, -3]),
        (["47°30'36\"N", "47° 30.6′ S", "N 47 30 36", "47:30:36S", "47d30m36sN"], [47.51, -47.51] * 2 + [47.51]),
        (["82.5W", "W82.25", "3E", "-0°30'"], [-82.5, -82.25, 3, -0.5]),
        (["30m", "1h"], [1800, 3600]),
        (["100 W", "50 W"], [100, 50]),
        (["5m", "7.5 m"], [5, 7.5]),
        (["20°C", "21.5 °C"], [20, 21.5]),
    ],
)
def test_written_numbers_are_read_from_a_file_and_from_python(cells, numbers):
    from_file, notes = column(cells)
    assert not notes
    assert encoded(from_file) == pytest.approx(numbers)
    assert encoded(pd.Series(cells, dtype=object)) == pytest.approx(numbers)
    assert column(cells, RESPONSE)[0] == pytest.approx(numbers)


def test_rows_of_nothing_but_written_numbers_are_no_units():
    assert read("a,b\n10%,1 kg\n20%,2 kg\n", {"b": RESPONSE}) == ([{"b": 1}, {"b": 2}], [])


def test_timedeltas_are_seconds():
    assert encoded(np.array([1, 2], "m8[m]")) == encoded(pd.to_timedelta(["1min", "2min"])) == [60, 120]
    assert encoded([datetime.timedelta(minutes=1), datetime.time(0, 2)]) == [60, 120]


@pytest.mark.parametrize("cells", [["5 m", "6 m", "2 km"], ["1:00 pm", "2:00 pm", "12:75 pm"], ["1%", "2%", "high"]])
def test_a_cell_of_another_form_is_refused(cells):
    for reader in (column, encoded):
        with pytest.raises(ok.InputError, match=f"{cells[-1]}' is not .* among the categories"):
            reader(cells)


def test_labels_stay_categories_and_numeric_ones_are_warned_of():
    assert encoded(["S1", "S2", "N1"]) == [0, 1, 2]
    assert Space.declare(["f"], categories="f").encode({"f": ["10%", "20%"]})[0].levels == {"f": ("10%", "20%")}
    for cells in (["1A", "2B"], ["1,5", "2,5"], ["0-10", "10-20"]):
        with pytest.warns(ok.KrigingWarning, match="taken as a category"):
            assert encoded(cells) == [0, 1]


def test_a_saved_model_reads_a_column_as_it_first_did(tmp_path):
    opened(tmp_path, "f,v\n10%,1\n20%,2\n30%,4\n", factors="f").save(tmp_path / "m.krig")
    model = ok.load(tmp_path / "m.krig")
    assert points(tmp_path, model, "f\n11%\n12\n") == [11, 12]
    with pytest.raises(ok.InputError, match="'11 kg' is not a number in %"):
        points(tmp_path, model, "f\n11 kg\n")


def test_observe_warns_of_dates_in_digits():
    with pytest.warns(ok.KrigingWarning, match="date = 20250130 looks like a date"):
        ok.Model(["date"], "v").observe([20250130, 20250131, 20250201], [1, 2, 3])


def test_compact_dates():
    assert column(["20250131", "20250202"], CLOCK) == (["2025-01-31", "2025-02-02"], [])
    assert column(["202501312330"], name="date")[0] == column(["20250131T2330"])[0] == ["2025-01-31T23:30:00"]
    assert column(["2025030423"], dates="ymd")[0] == ["2025-03-04T23:00:00"]
    numbers, notes = column(["20250131"])
    assert numbers == [20250131] and "give --dates ymd" in notes[0]
    assert column(["20250131"], Column(is_clock=True, is_counted=True)) == ([20250131], [])
    with pytest.raises(ok.InputError, match="not a date"):
        column(["2025-03-04 12:75 pm"], Column("time"))


@pytest.mark.parametrize(
    ("text", "name"),
    [
        ("#YY  MM DD hh mm v\n#yr mo dy hr mn m\n2025 03 14 15 30 1.5\n", "time"),
        ("Date,Time,v\n14/03/2025,3:30 PM,1\n", "time"),
        ("d,c,v\n20250314,1530,1\n", "d+c"),
        ("year,doy,hhmm,v\n2025,73,1530,1\n", "time"),
    ],
)
def test_a_date_in_parts_is_one_factor(text, name):
    records, _ = read(text, {name: Column(is_clock=name == "time"), "v": RESPONSE})
    assert pd.Timestamp(records[0][name]) == pd.Timestamp("2025-03-14 15:30")


@pytest.mark.parametrize(
    ("head", "name"),
    [
        ('"Date Time, GMT-04:00",v', "Date Time, GMT-04:00"),
        ("time,v\nUTC-4,m", "time"),
        ("# Time zone: America/New_York\ntime,v", "time"),
        ("# Exported at time 12:00 UTC\n# All times are EDT\ntime,v", "time"),
    ],
)
def test_a_zone_in_the_header_is_used(head, name):
    text = f"{head}\n2024-06-21 03:00,1\n"
    records, notes = read(text, {name: Column(zone="Europe/Berlin"), "v": RESPONSE})
    assert records[0][name] == "2024-06-21T03:00:00-04:00"
    assert "not in the model's timezone, Europe/Berlin" in notes[-1]


def test_the_zone_of_the_observations_holds_for_later_times(tmp_path):
    with pytest.warns(ok.KrigingWarning, match="titles or units"):
        model = opened(tmp_path, "time,v\nUTC-4,m\n2024-06-21 03:00,1\n2024-06-21 04:00,2\n", factors="time")
    assert points(tmp_path, model, "time\n2024-06-21 03:00\n") == [pd.Timestamp("2024-06-21 07:00Z").timestamp()]
