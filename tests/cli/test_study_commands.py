import csv
import io
import json
import os
import shlex
import signal
import subprocess
import sys
from pathlib import Path

import openpyxl
import pandas as pd
import psutil
import pytest
from hypothesis import given, settings, strategies as st
from matplotlib import image

import onlinekrig as ok
from commands import COMMAND, run_command
from onlinekrig import tables
from onlinekrig.cli import main, study_sheets
from onlinekrig.design import study_tables
from onlinekrig.design.bench.trial_rows import columns_of
from onlinekrig.design.study import plan_of
from onlinekrig.field.columns import as_records
from serving import until


@pytest.fixture
def study(tmp_path, monkeypatch, capsys):
    """`onlinekrig study ...` in this process, which spares the imports."""
    monkeypatch.chdir(tmp_path)

    def call(line, *more, status=0):
        monkeypatch.setattr(sys, "argv", ["onlinekrig", "study", *shlex.split(line), *more])
        with pytest.raises(SystemExit) as ended:
            main()
        printed = capsys.readouterr()
        assert ended.value.code == status, printed.err
        return printed

    return call


def test_a_day_at_the_bench(study):
    factors = "--factor heat=20:80 --factor dose=0.01:10:log --factor stirs=1:5:int --factor solvent=water,None"
    run_command("study", "new", "lab", *factors.split(), "--goal", "maximize", "--response", "yield", "--seed", 1)
    study("ask lab -n 14 --out sheet.csv")
    sheet = pd.read_csv("sheet.csv", keep_default_na=False)
    assert list(sheet) == ["id", "heat", "dose", "stirs", "solvent", "yield"] and set(sheet["yield"]) == {""}
    assert sheet.stirs.dtype.kind == "i" and set(sheet.solvent) == {"water", "None"}
    sheet["heat"] = sheet.heat.round()  # the dial has whole degrees
    truth = 90 - (sheet.heat - 55) ** 2 / 30
    sheet["yield"] = [*truth[:12], "failed", ""]
    sheet.to_csv("sheet.csv", index=False, encoding="utf-8-sig")
    assert "not told yet" in study("ask lab --out sheet.csv", status=2).err
    assert study("tell lab sheet.csv").err == "12 recorded, 1 failed, 1 without a result\n"
    assert study("tell lab sheet.csv").err == "0 recorded, 13 known already, 1 without a result\n"
    study("tell lab --id 13 --failed --reason =spilt")
    shown = json.loads(study("show lab --json --plot lab.png").out)
    assert (shown["done"], shown["failed"], shown["pending"]) == (12, 2, 0)
    assert shown["best"]["params"]["heat"] == sheet.heat[truth[:12].idxmax()]
    assert shown["progress"][:12] == pytest.approx(truth[:12].cummax().tolist())
    assert f"trial {shown['best']['id']}: yield = " in study("show lab").out
    pixels = image.imread("lab.png")[..., :3]
    assert (pixels.max(axis=2) - pixels.min(axis=2) > 0.1).mean() > 0.002
    assert study("show lab --csv").out.endswith(",,failed,'=spilt\n")
    assert study("ask lab --out sheet.csv").err == ""


def test_spec_limits_earlier_results_and_corrections(study):
    Path("s.toml").write_text("constraints = ['a + b = 1']\n[space]\na = {low = 0, high = 1}\nb = {low = 0, high = 1}")
    for _ in range(2):
        study("new mix --spec s.toml --limit cost=:5 --noise 0 --expire-after 2d")
    assert "another noise" in study("new mix --spec s.toml --limit cost=:5 --expire-after 2d", status=2).err
    Path("old.csv").write_text("a,b,value,cost,note\n0.2,0.8,1,9,dear\n0.5,0.5,2,4,\n")
    study("tell mix old.csv")
    asked = pd.read_csv(io.StringIO(study("ask mix").out))
    assert list(asked) == ["id", "a", "b", "value", "cost"] and (asked.a + asked.b)[0] == pytest.approx(1)
    assert "no cost yet" in study("tell mix --id 2 --value 3").err
    study("tell mix --id 2 --value cost=1")
    assert json.loads(study("show mix --json").out)["progress"] == [None, 2, 2]
    assert "--replace" in study("tell mix --id 2 --value -3 --value cost=1", status=2).err
    study("tell mix --id 2 --value -3 --value cost=1 --replace")
    assert ok.Study.open("mix").best.value == -3


def test_a_workbook_shows_the_stored_trials_and_is_told_back(study):
    levels = ["=1+1", "007", "'=x", "#N/A", "1-2"]
    space = dict.fromkeys("abc", (0, 1)) | {"=lot": levels}
    held = ok.Study(space, constraints=["a + b + c = 1"], limits={"cost": (None, 5)}, seed=0, path="s")
    study("ask s -n 10 --out plate.xlsx")
    book = openpyxl.load_workbook("plate.xlsx")
    header, *rows = book.active.rows
    assert [cell.value for cell in header] == ["id", "a", "b", "c", "=lot", "value", "cost"]
    assert {row[4].data_type for row in (header, *rows)} == {"s"}
    asked = held.trials
    assert {trial.params["=lot"] for trial in asked} >= set(levels[:3])
    for trial, row in zip(asked, rows, strict=True):
        shown = [cell.value for cell in row[1:4]]
        assert shown == [trial.params[name] for name in "abc"] == [round(part, 3) for part in shown]
        assert sum(shown) == pytest.approx(1, abs=1e-12)
        row[5].value, row[6].value = trial.id + 0.5, {0: "<0.5", 1: None, 2: -999}.get(trial.id, 1)
    book.save("plate.xlsx")
    assert "not told yet" in study("ask s --out plate.xlsx", status=2).err
    said = study("tell s plate.xlsx").err
    assert "row 2: cost is known only" in said and "rows 3, 4: there is no cost" in said and "-999 is left out" in said
    assert [(trial.params, trial.value) for trial in held.trials] == [(each.params, each.id + 0.5) for each in asked]
    study("tell s --id 1 --value 'cost=<=2' --std cost=0.1")
    assert (held.trials[1].std, held.trials[1].censored) == ({"cost": 0.1}, {"cost": -1})
    for name in ("all.xlsx", "all.csv"):
        study(f"show s --out {name}")
        assert study(f"tell s {name}").err == "0 recorded, 10 known already\n"


def test_the_shell_says_what_it_left_out_and_withdraws(study):
    Path("c.csv").write_text("a,b\n0.33,0.66\n0.5,0.5\n0.2,0.8\n0.9,0.9\n")
    assert "row 3: a candidate that breaks" in study("new s --candidates c.csv --constraint a+b=1").err
    assert len(study("ask s -n 2").out.split()) == 3
    Path("old.csv").write_text("id,a,b,value,SD\n1,0.25,0.75,3,0.1\nB-2,0.4,0.6,4,0.1\n")
    said = study("tell s old.csv").err
    assert "old.csv, line 2: the id is that of a trial" in said and "if it is value_std" in said
    assert study("withdraw s --id 0 --id 1 --reason late").err == "0 recorded, 2 withdrawn\n"
    assert "--replace" in study("withdraw s --id 2", status=2).err
    assert study("show s --csv").out.endswith(",4.0,done,,B-2\n")
    assert "2 done, 2 withdrawn" in study("show s").out


def test_candidates_keep_their_codes(study):
    Path("c.csv").write_text("n,t,lot,value\n1,0.5,007,\n2,0.7,010,\n4,1.5,007,\n")
    study("new c --candidates c.csv --goal contour=2")
    asked = study("ask c -n 5")
    assert "only 3 of 5" in asked.err
    assert sorted(line[2:] for line in asked.out.split()[1:]) == ["1,0.5,007,", "2,0.7,010,", "4,1.5,007,"]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("new t", "needs --factor"),
        ("new t --factor x=0-1", "write low:high"),
        ("new t --factor x=0:1:log", "x: a log-scaled range must be positive"),
        ("new t --factor x=0:1 --factor x=1:2", "twice"),
        ("new t --factor x=0:1 --goal maximise", "did you mean 'maximize'"),
        ("new t --factor x=0:1 --limit cost=5", "write low:high"),
        ("ask t", "holds no study"),
        ("ask s --out no/sheet.csv", "does not exist"),
        ("ask s --out plate.xls", "end the name in .csv or .xlsx"),
        ("ask s --digits 0", "digits must"),
        ("show s --out report.pdf", "not written as .pdf"),
        ("show s --json --out all.xlsx", "not written as .xlsx"),
        ("withdraw s --id 0", "no trial with id 0"),
        ("tell s --id 0", "give a table"),
        ("tell s --id 7 --value 1", "no trial with id 7"),
        ("tell s bad.csv", "bad.csv, line 3, column value"),
        ("show s --plot p.png", "no result"),
        ("run s -- no-such-program {x}", "no such program"),
        (f"run s -- {shlex.quote(sys.executable)} {{X}}", "holds {x}"),
        (f"run s --timeout 0 -- {shlex.quote(sys.executable)} {{x}}", "timeout must"),
    ],
)
def test_bad_input_changes_nothing(study, line, message):
    held = ok.Study({"x": (0, 1)}, path="s")
    Path("bad.csv").write_text("x,value\n0.1,1\n0.2,high\n")
    assert message in study(line, status=2).err
    assert not held.trials and not Path("t").exists()


@settings(max_examples=40, derandomize=True, deadline=None)
@given(
    st.lists(st.text("=+-@',\" \nab", min_size=1, max_size=4).filter(str.strip), min_size=2, max_size=4, unique=True)
)
def test_any_levels_survive_a_sheet(tmp_path_factory, levels):
    first, second, text = ok.Study({"=k": levels}), ok.Study({"=k": levels}), io.StringIO()
    study_tables.write_csv(columns_of(plan_of(first), [first.tell({"=k": level}, 1.0) for level in levels]), text)
    assert not any(cell.startswith(("=", "@")) for row in csv.reader(io.StringIO(text.getvalue())) for cell in row)
    (path := tmp_path_factory.getbasetemp() / "levels.csv").write_text(text.getvalue())
    table = tables.read_table(str(path))
    rows = [row | {"id": None} for row in as_records(table)]
    assert second.tell_table(rows) == first.trials


def test_values_reach_the_program_as_they_are(study):
    levels = ["two words; echo $HOME > made", "{id}", "quits", "babbles"]
    held = ok.Study({"word": levels}, noise=0, limits={"id2": (0, None)}, path="s")
    program = """import json, sys
word = sys.argv[1].removeprefix("--word=")
print("starting")
if word == "quits": sys.exit("no licence")
print("fine" if word == "babbles" else json.dumps({"value": len(word), "id2": 2 * int(sys.argv[2])}))"""
    ran = study("run s --workers 2 --", sys.executable, "-c", program, "--word={word}", "{id}")
    assert "stopped at 4 trials" in ran.err and not Path("made").exists()
    by_word = {trial.params["word"]: trial for trial in held.trials}
    for word in levels[:2]:
        assert by_word[word].values == {"value": len(word), "id2": 2 * by_word[word].id}
    assert by_word["quits"].reason == "exit status 1: no licence"
    assert "'fine', not a number" in by_word["babbles"].reason


@pytest.mark.long
def test_a_program_may_give_error_bars_and_lack_an_assay_but_not_its_value(study):
    held = ok.Study({"x": (0, 1)}, limits={"cost": (None, 5)}, path="s")
    program = """import sys
print(['{"value": 1, "value_std": 0.5}', '{"cost": 2}', '{"value": -999, "cost": 3}'][int(sys.argv[1])])"""
    assert "no cost yet" in study("run s -n 3 --", sys.executable, "-c", program, "{id}", "{x}").err
    assert [(trial.status, trial.values, trial.std) for trial in held.trials] == [
        ("done", {"value": 1}, {"value": 0.5}),
        ("failed", {"cost": 2}, {}),
        ("failed", {"cost": 3}, {}),
    ]


def test_a_run_in_which_all_fails_says_so(study):
    ok.Study({"x": (0, 1)}, path="s")
    assert "every run failed" in study("run s -n 1 --", sys.executable, "-c", "1 / 0", "{x}", status=1).err


@pytest.mark.skipif(os.name != "posix", reason="needs signals")
@pytest.mark.parametrize("ending", ["SIGKILL", "SIGINT"])
def test_an_ended_run_leaves_no_process_and_resumes(study, ending):
    held = ok.Study({"x": (0, 1)}, path="s")
    held.ask()  # a person's trial, which is not the run's to take
    program = """import os, sys, time
if int(sys.argv[2]) > 2 and not os.path.exists("go"):
    open(f"{os.getpid()}.pid", "w").close()
    time.sleep(100)
print(sys.argv[1])"""
    line = ["run", "s", "-n", "5", "--workers", "2", "--", sys.executable, "-c", program, "{x}", "{id}"]
    with subprocess.Popen([*COMMAND, "study", *line], start_new_session=True, stderr=subprocess.PIPE) as driver:
        try:
            until(lambda: len(list(Path().glob("*.pid"))) == 2)
            runs = [psutil.Process(int(path.stem)) for path in Path().glob("*.pid")]
            assert "another run" in study("", *line, status=2).err
        finally:
            os.killpg(driver.pid, getattr(signal, ending))
        assert b"Traceback" not in driver.communicate(timeout=30)[1]
    until(lambda: not any(run.is_running() for run in runs), 20)
    before = held.trials
    assert [trial.status for trial in before] == ["pending", "done", "done", "pending", "pending"]
    Path("go").touch()
    study("", *line)
    assert [trial.status for trial in held.trials] == ["pending", *["done"] * 5]
    assert [trial.value for trial in held.trials[1:5]] == [trial.params["x"] for trial in before[1:]]


@pytest.mark.long
def test_a_cheap_and_a_real_version(study):
    Path("pool.csv").write_text("x\n" + "\n".join(str(x / 20) for x in range(21)))
    study("new lab --fidelity by=bench:10,model:1 --candidates pool.csv --noise 0 --seed 0")
    for count in (11, 3):
        sheet = pd.read_csv(io.StringIO(study(f"ask lab -n {count}").out))
        sheet["value"] = (sheet.x - 0.6) ** 2 - 50 * (sheet.by == "model")
        sheet.to_csv("sheet.csv", index=False)
        study("tell lab sheet.csv")
    summary = json.loads(study("show lab --json").out)
    assert summary["best"]["params"] == {"x": 0.6, "by": "bench"}
    real = summary["versions"]["real"]["runs"]
    shown = study("show lab --plot lab.png").out
    assert f"{14 + 9 * real}: {14 - real} × model at 1, {real} × bench at 10" in shown
    assert ",model," in study("ask lab --fixed by=model").out
    assert "two versions with their costs" in study("new other --factor x=0:1 --fidelity by=a,b", status=2).err


def test_several_goals(study):
    Path("pool.csv").write_text("x,yield,target\n" + "".join(f"{x},,\n" for x in range(9)))
    made = study("new lab --candidates pool.csv --goal yield=maximize --goal target=target=7 --noise 0")
    assert "maximize yield, bring target to 7 over x;" in made.err
    Path("sheet.csv").write_text("x,yield,target\n0,1,7\n1,8,6\n2,7,9\n3,9,2\n")
    study("tell lab sheet.csv")
    assert study("ask lab").out.startswith("id,x,yield,target\n")
    study("tell lab --id 4 --value yield=0 --value target=1")
    report = study("show lab --plot front.png").out
    assert "trial 1, the most balanced of the front: yield = 8, target = 6" in report
    assert "front    trial 3: yield = 9, target = 2 at x = 3\n" in report and "trial 2" not in report
    assert [member["id"] for member in json.loads(study("show lab --json").out)["front"]] == [3, 1, 0]
    assert image.imread("front.png").std() > 0
    assert "needs its response" in study("new no --factor x=0:1 --goal maximize --goal minimize", status=2).err
    assert "twice" in study("new no --factor x=0:1 --goal y=maximize --goal y=minimize", status=2).err

    study("new near --factor x=0:9 --goal target=7 --response target --noise 0")
    Path("sheet.csv").write_text("x,target\n0,1\n1,9\n2,6\n3,4\n")
    study("tell near sheet.csv")
    assert "trial 2: target = 6" in study("show near --plot near.png").out
    assert json.loads(study("show near --json").out)["progress"] == [1, 9, 6, 6]


def test_a_sheet_marks_replicates_and_can_be_told_back(study):
    study("new lab --factor kind=a,b,c,d --goal maximize --noise 1 --seed 0")
    Path("first.csv").write_text("kind,value\na,20\nb,19.8\nc,3\nd,0\n")
    study("tell lab first.csv")
    study("ask lab -n 4 --out plate.csv")
    plate = pd.read_csv("plate.csv")
    assert set(zip(plate["kind"], plate["replicate_of"], strict=True)) == {("a", 0), ("b", 1)}
    plate.assign(value=20).to_csv("plate.csv", index=False)
    assert "replicate_of" not in study("tell lab plate.csv").err
    shown = pd.read_csv(io.StringIO(study("show lab --csv").out))
    assert shown["replicate_of"].dropna().tolist() == plate["replicate_of"].tolist()
    assert set(shown["status"]) == {"done"}


def test_a_level_that_no_workbook_can_hold_leaves_no_trial_pending(tmp_path):
    held = ok.Study({"lot": ["plain", "bell\a"], "heat": (0, 1)}, path=tmp_path / "s")
    with pytest.raises(ok.InputError, match="control character"):
        study_sheets.check_output(held, tmp_path / "plate.xlsx", study_sheets.SHEET_ENDINGS)
    assert held.trials == []
