"""A CSV or TSV file, or a sheet of a workbook, as a table of text."""

import io
import math
import numbers
import os
import re
from collections import Counter

import pandas as pd

from pymc_randset.readings._cells import FROM_WORKBOOK
from pymc_randset.readings._encodings import decode
from pymc_randset.readings._layout import find_header, find_separator, without_footer
from pymc_randset.readings._records import FileRow, split
from pymc_randset.readings._workbooks import is_workbook, rows_of_sheet

# Every cell becomes a Python string, so a file takes up to about 40 times its size in memory.
_MAX_MEGABYTES = 20
_MAX_BYTES = _MAX_MEGABYTES * 10**6
# Excel's way to state the separator. Saving the file again may quote or pad it.
_SEP_LINE = re.compile(r'"?sep=(.)"?[,;\t ]*\n?', re.I)
# Many programs export a web page, and name it .xls.
_MARKUP = re.compile(r"\s*<(?:!doctype|\?xml|html|head|meta|style|table)\b", re.I)


def read_table(
    path: str | os.PathLike[str],
    *,
    encoding: str | None = None,
    sep: str | None = None,
    header_line: int | None = None,
    last_line: int | None = None,
    sheet: str | int | None = None,
) -> pd.DataFrame:
    """Read a CSV file, a TSV file or a workbook, as labs save it, with every cell as text.

    The encoding, the separator and the header are detected. Titles, comments, empty rows,
    unnamed empty columns and closing remarks are left out. Pass an option when an error asks
    for it.

    Parameters
    ----------
    path : str or path-like
        A text file, or an .xlsx, .xls or .ods workbook, of at most 20 MB.
    encoding : str, optional
        A Python codec, such as ``"cp1250"``. By default UTF-8, UTF-16, UTF-32 and the usual
        code pages are detected.
    sep : str, optional
        The character between cells. By default a comma, semicolon, tab or ``|``.
    header_line : int, optional
        The line that holds the names, counted from 1 as an editor does. With 0 there is no
        header, and the columns are named ``"column 1"``, ``"column 2"`` and so on.
    last_line : int, optional
        The last line of the table. In a workbook, the lines are the sheet's rows.
    sheet : str or int, optional
        A workbook's sheet, by its name or its place from 0. It is needed if several have data.

    Returns
    -------
    pandas.DataFrame
        The cells without the spaces around them, ready for `as_intervals`. An empty cell is
        ``""`` and ``NA`` stays ``"NA"``.

    Raises
    ------
    ValueError
        If the file is too large, of another kind, malformed or ambiguous. The message names the
        cause, the line and the remedy.

    Notes
    -----
    A code page is inferred from symbols such as ``≤`` and ``µ``, and from words by chardet. A first
    line such as ``sep=;`` names the separator. A closing remark has three words or more, and stands
    below an empty row. If a row of units follows the header, pass `header_line` and drop that row.

    Examples
    --------
    >>> import pathlib, tempfile, pymc_randset as rs
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "lab.csv")
    ...     _ = path.write_text("Report\\n\\nWell;Lead\\nA;≤0,5\\nB;NA\\n", encoding="utf-16")
    ...     table = rs.read_table(path)
    >>> table.to_dict("list")
    {'Well': ['A', 'B'], 'Lead': ['≤0,5', 'NA']}
    """
    _check_options(path, encoding, sep, header_line, last_line)
    if isinstance(sheet, bool) or not isinstance(sheet, str | numbers.Integral | None):
        raise ValueError(f"sheet must be one sheet's name, or its place from 0, not {sheet!r}.")
    with open(os.path.expanduser(path), "rb") as file:
        data = file.read(_MAX_BYTES + 1)
    try:
        if len(data) > _MAX_BYTES:
            raise ValueError(
                f"it is larger than the limit of {_MAX_MEGABYTES} MB. Split it, or use "
                "pandas.read_csv with dtype=str and keep_default_na=False"
            )
        if is_workbook(data):
            rows, last = rows_of_sheet(data, sheet), last_line or math.inf
            records = [row for row in rows if (header_line or 1) <= row.line <= last]
        elif sheet is not None:
            raise ValueError("it is a text file, which has no sheets. Leave out sheet=")
        else:
            records = _records(decode(data, encoding), sep, header_line, last_line)
        table = _table(records, header_line, last_line)
        table.attrs |= {FROM_WORKBOOK: True} if is_workbook(data) else {}
        return table
    except ValueError as error:
        raise ValueError(f"Cannot read {os.fspath(path)!r}: {error}.") from None


def _check_options(
    path: object, encoding: object, sep: object, header_line: object, last_line: object
) -> None:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be the name of a file, not a {type(path).__name__}.")
    if not isinstance(encoding, str | None):
        raise ValueError(f"encoding must be a name such as 'cp1252', not {encoding!r}.")
    if sep is not None and not (isinstance(sep, str) and re.fullmatch(r'[^"\r\n]', sep)):
        raise ValueError(f"sep must be one character, such as ';' or '\\t', not {sep!r}.")
    for name, line, least in (("header_line", header_line, 0), ("last_line", last_line, 1)):
        if line is None:
            continue
        if isinstance(line, bool) or not isinstance(line, numbers.Integral) or int(line) < least:
            raise ValueError(f"{name} must be a line number, counted from 1, not {line!r}.")


def _records(
    text: str, sep: str | None, header_line: int | None, last_line: int | None
) -> list[FileRow]:
    """Return the rows of a text between those lines, detecting the separator if need be."""
    if _MARKUP.match(text):
        raise ValueError(
            "it is a web page or an XML file. Open it in a spreadsheet program, and save it as "
            ".xlsx or as 'CSV UTF-8'"
        )
    # Unlike str.splitlines, this ends lines only where an editor does.
    lines = io.StringIO(text, newline=None).readlines()[:last_line]
    if lines and (stated := _SEP_LINE.fullmatch(lines[0])):
        sep = sep or stated[1]
        lines[0] = "\n"
    first_line = header_line or 1
    lines = lines[first_line - 1 :]
    sep = sep or find_separator(lines, first_line, header_line)
    return list(split(lines, first_line, sep))


def _table(records: list[FileRow], header_line: int | None, last_line: int | None) -> pd.DataFrame:
    """Return the table among some rows, detecting whatever the options leave open."""
    if header_line and not (records and records[0].line == header_line):
        raise ValueError(
            f"header_line={header_line} is empty, or beyond the table's end. Count lines from 1"
        )
    if not records:
        raise ValueError("it holds no table. Check the export that made it")

    if header_line == 0:
        rows = records
        header = next((row for row in rows if not row.is_comment), rows[0])
        names = [""] * len(header.cells)
    else:
        header, *rows = records[0 if header_line else find_header(records) :]
        names = header.cells
    # A row that has the table's shape and a value is data, even if its label starts with #.
    rows = [
        row
        for row in rows
        if not row.is_comment or (len(row.cells) == len(names) and row.has_value)
    ]
    if last_line is None:
        rows = without_footer(rows)
    _check_shape(header, rows)
    return _frame(header, names, rows, confirmed=header_line is not None)


def _check_shape(header: FileRow, rows: list[FileRow]) -> None:
    """Refuse a row whose cells may belong to other columns than their places say."""
    # A separator at the end of every row is a habit; at the end of some, a shift.
    alike = len({len(row.cells) for row in rows}) == 1
    width, named = len(header.cells), header.extent
    for row in (header, *rows):
        if row.bad_quote:
            raise ValueError(
                f"line {row.line} has a quote that does not close at the end of its cell. "
                'Remove it, or quote the whole cell and write the quotes inside as ""'
            )
        count = len(row.cells)
        if count < named or (count > width and not (alike and row.extent <= width)):
            raise ValueError(
                f"line {row.line} has {count} cell(s), but line {header.line}, which sets the "
                f"columns, has {width}: {row.cells}. Add the missing separators, or quote the "
                f"cells that hold one. Pass last_line={row.line - 1} if the table ends above it, "
                "or header_line= or sep= if those were misjudged"
            )


def _frame(header: FileRow, names: list[str], rows: list[FileRow], confirmed: bool) -> pd.DataFrame:
    """Return the rows as a DataFrame of text.

    Unnamed or repeated columns suggest a misjudged header. They are refused unless the user has
    `confirmed` the header's line.
    """
    columns = {}
    counts = Counter(names)
    for at, name in enumerate(names):
        cells = [row.cells[at] if at < len(row.cells) else "" for row in rows]
        if not name:
            if not any(cells):
                continue
            # R and pandas leave their first column, the row labels, unnamed.
            if at and not confirmed:
                line = next(row.line for row, cell in zip(rows, cells, strict=True) if cell)
                raise ValueError(
                    f"line {line} has a cell in column {at + 1}, which has no name on line "
                    f"{header.line}. Quote a cell that holds the separator, or pass the header's "
                    "line as header_line= to accept unnamed columns"
                )
            name = f"column {at + 1}"
            counts[name] += 1
        if counts[name] > 1 and not confirmed:
            raise ValueError(
                f"line {header.line} has the name {name!r} more than once. Rename a column, or "
                f"pass header_line={header.line} to have the column numbers added to such names"
            )
        columns[f"{name} (column {at + 1})" if counts[name] > 1 else name] = cells
    return pd.DataFrame(columns, dtype=str)
