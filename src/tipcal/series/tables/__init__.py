"""Reading text tables: the output of external programs, and observed records.

One reader serves both uses. In *strict* mode, for a program's output, no row of data may be
skipped and no value may be missing. In *lenient* mode, for a record, the table has a time column,
and may have gaps and footnotes.

`reader.read_table` is the entry point. It works in three stages:

1. `layout` finds the separator (`fields`), the header (`header`) and the rows of data (`rows`), and
   rewrites Fortran's forms so that each row is one line with one field per column (`fortran`).
2. `pandas.read_csv` cuts those rows into columns of text.
3. `numbers` converts a column to floats. Plain numbers in a program's output skip this stage,
   because pandas converts them to the same floats more quickly.

A record may also be one of several tables in a file (`stacked`), have a column for each month
(`months`) or each year (`wide`), or be only some of the rows (`labels`). `markers` lists the
numbers that conventionally stand for a missing value.
"""
