"""One reader for every table that a command or the service takes, and the CSV that they write.

A whole table passes through three steps:

1. `formats` unpacks the bytes and hands them to `delimited`, `objects` or `binary`, by their content.
2. Those find the header and the rows, with the help of `rows`, and give a `Table` of raw cells.
3. `values` turns the wanted columns into numbers, times and levels, cell by cell through `cells`.

`reading` joins the steps for a file. `following` reads a logger's file a piece at a time instead.
"""

from onlinekrig.tables.reading import read_columns, read_table
from onlinekrig.tables.writing import write_csv

__all__ = ["read_columns", "read_table", "write_csv"]
