"""Names with commas and accents, and messages in the terms of a command."""

import pytest

import onlinekrig as ok
from commands import run_command
from onlinekrig.cli.keywords import for_commands
from onlinekrig.cli.options import ModelOptions
from onlinekrig.cli.sources import new_model, open_source
from onlinekrig.storage.documents import read_document


@pytest.mark.parametrize("factors", ["x,Depth, m", 'x, "Depth, m"'])
def test_a_name_may_hold_commas(tmp_path, factors):
    (tmp_path / "t.csv").write_text('x,"Depth, m","Temp, °C"\n1,2,20.1\n2,3,20.7\n3,1,21.4\n', "utf-8")
    model = open_source(str(tmp_path / "t.csv"), ModelOptions(factors=factors, response="Temp, °C"))
    assert (list(model.factors), list(model.responses), len(model)) == (["x", "Depth, m"], ["Temp, °C"], 3)


@pytest.mark.long
@pytest.mark.parametrize("encoding", ["", "cp1252"])
def test_output_is_utf8_in_any_locale(tmp_path, encoding):
    (tmp_path / "t.csv").write_text("1,Łódź,1\n2,Gent,2\n3,Łódź,4\n4,Gent,\n", "utf-8")
    locale = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0", "PYTHONIOENCODING": encoding}
    command = "predict t.csv --columns x,town,ż --factors x,town --response ż --at t.csv"
    done = run_command(*command.split(), cwd=tmp_path, env=locale)
    assert done.stdout.count("Łódź") == 2 and "without ż" in done.stderr


@pytest.mark.parametrize(
    ("python", "command"),
    [
        ("use transform='boxcox' with floor=0", "use --transform boxcox with --floor 0"),
        ("consider robust=True.", "consider robust = true in the spec."),
        ("give it as noise= to observe, or", "give it as the noise of Model.observe in Python, or"),
        ("'a floor=0' is not a number", "'a floor=0' is not a number"),
        ("--grid time= is wrong", "--grid time= is wrong"),
    ],
)
def test_advice_names_flags_and_keys(python, command):
    assert for_commands(python) == command


@pytest.mark.parametrize("line", ['noise = "0.1"', 'noise = "1e-3"', 'window = "50"', 'mean = "5"'])
def test_a_number_in_quotes_is_called_that(tmp_path, line):
    (tmp_path / "s.toml").write_text(f'factors = ["x"]\nresponses = "v"\n{line}\n')
    with pytest.raises(ok.InputError, match=r": .*(in|without) quotes") as refusal:
        new_model(ModelOptions(spec=tmp_path / "s.toml"))
    assert "duration" not in str(refusal.value)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b'// mine\n{"a": 1}', "JSON: line 1 has a comment"),
        (b'/* two\nlines */ {"a": 1}', "JSON: line 1 has a comment"),
        (b'{\n"a": 1 # one\n}', "JSON: line 2 has a comment"),
        ('{"a": "表示"}'.encode("cp932"), "line 1: not UTF-8"),
        ('a = "表示"'.encode("cp932"), "line 1: not UTF-8"),
    ],
)
def test_a_spec_is_refused_for_its_real_fault(tmp_path, content, message):
    (tmp_path / "s").write_bytes(content)
    with pytest.raises(ok.InputError, match=message):
        read_document(tmp_path / "s")
