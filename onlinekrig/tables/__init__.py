"""One reader for every table that a command or the service takes, and the CSV that they write."""

from onlinekrig.tables.reading import read_columns, read_table
from onlinekrig.tables.writing import write_csv

__all__ = ["read_columns", "read_table", "write_csv"]
