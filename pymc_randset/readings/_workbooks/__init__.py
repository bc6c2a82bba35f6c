"""Read a sheet of an .xlsx, .xls or .ods workbook as rows of text.

Start at `sheets`, which takes the cells' stored values from python-calamine. Before that, `packed`
has `xlsx`, `xls` or `ods` scan the file for what that library leaves out, and they report it as
`findings`. `formats` applies a number format.
"""

from pymc_randset.readings._workbooks.sheets import is_workbook, rows_of_sheet

__all__ = ["is_workbook", "rows_of_sheet"]
