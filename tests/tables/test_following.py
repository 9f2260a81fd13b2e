import gzip
import os
import shutil

import pytest

from onlinekrig import InputError
from onlinekrig.tables.following import MAX_LINE, Position, read_on


class Logger:
    def __init__(self, path):
        self.path, self.position, self.warnings, self.clock = path, Position(), [], 1000

    def write(self, text, suffix=""):
        self.clock += 1
        with open(f"{self.path}{suffix}", "ab") as file:
            file.write(text.encode("latin-1"))
        os.utime(file.name, (self.clock, self.clock))

    def rotate(self, suffix):
        self.path.rename(f"{self.path}{suffix}")

    def read(self, growing=True):
        found = []
        for chunk in read_on(self.path, self.position, growing, self.warnings.append):
            found += [row.record if isinstance(row.record, str) else int(row.record["z"]) for row in chunk.rows]
            self.position = chunk.position
        return found


@pytest.fixture
def log(tmp_path):
    return Logger(tmp_path / "air.csv")


@pytest.mark.parametrize(
    "text", ["\xef\xbb\xbfz\r\n12\r\n34\r\n", '{"z": 12}\n\n{"z": 34}\n', '"TOA5","s"\n"z"\n"m"\n"Avg"\n12\n34\n']
)
def test_a_file_written_byte_by_byte(log, text):
    found = log.read()
    for character in text:
        log.write(character)
        found += log.read()
    assert found == [12, 34] and not log.warnings


@pytest.mark.parametrize("first", ["", "1\n"])
def test_rotations_while_away_are_read_in_order(log, first):
    log.write("z\n0\n", ".9")
    log.write("z\n" + first)
    assert log.read() == [1] * bool(first)
    for suffix, text in [(".2", "2\n"), (".1", "z\n3\n4")]:
        log.write(text)
        log.rotate(suffix)
    log.write("z\n99\n", ".other")
    log.write("z\n5\n")
    assert log.read() == [2, 3, "the line was cut off when the file was rotated", 5]
    assert log.read() == [] and not log.warnings


def test_the_logger_may_finish_the_renamed_file(log):
    log.write("z\n1\n2")
    assert log.read() == [1]
    log.rotate(".1")
    log.write("")
    assert log.read() == []
    log.write("0\n", ".1")
    log.write("z\n3\n")
    assert log.read() == [20, 3]


def test_truncation_with_and_without_a_copy(log):
    log.write("z\n1\n")
    log.read()
    log.write("2\n")
    shutil.copy(log.path, f"{log.path}.1")
    log.path.write_text("z\n3\n4\n5\n")
    assert log.read() == [2, 3, 4, 5] and not log.warnings
    log.path.write_text("z\n6\n7\n8\n9\n")
    assert log.read() == [6, 7, 8, 9] and "truncated" in log.warnings[0]


def test_a_longer_copy_continues_and_an_edited_table_is_refused(log):
    log.write("z\n1\n2\n")
    log.read()
    log.rotate("~")
    log.write("z\n1\n2\n3")
    assert log.read(growing=False) == [3]
    log.path.write_text("z\n1\n22\n3\n")
    with pytest.raises(InputError, match="edited"):
        log.read(growing=False)


def test_bad_lines_have_reasons(log):
    log.write('z\n1,2\n"3\n\xff\n' + "4" * (MAX_LINE + 5) + "\nz\n5\n")
    *reasons, last = log.read()
    causes = ["2 values", "not CSV", "UTF-8", "longer", "rest of a line"]
    assert last == 5 and all(cause in reason for cause, reason in zip(causes, reasons, strict=True))


def test_gzip(tmp_path):
    log = Logger(tmp_path / "air.csv.gz")
    log.path.write_bytes(gzip.compress("\n".join(map(str, ["z", *range(2500)])).encode()))
    assert log.read(growing=False) == list(range(2500)) and log.read(growing=False) == []
