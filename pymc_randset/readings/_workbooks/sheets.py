"""The rows of a workbook's sheet, as the text that its CSV export would hold.

python-calamine reads the cells. It gives their stored values and not their display, and it holds a
sheet as one dense array, so `packed` first finds the cells that show more than they store, and
refuses a file that is too large.
"""

import datetime
import io
import numbers
import re
import unicodedata
from collections.abc import Iterator
from typing import Any

import python_calamine as calamine

from pymc_randset.common import warn
from pymc_randset.readings._cells import LIKE_THOUSANDS, CellError, Reader
from pymc_randset.readings._records import FileRow, is_reading
from pymc_randset.readings._words import clean, limit_named
from pymc_randset.readings._workbooks.findings import Findings, require_few_cells
from pymc_randset.readings._workbooks.formats import Shown
from pymc_randset.readings._workbooks.packed import scan

# An .xlsx or .ods file is a zip archive, and an .xls file is an OLE2 container.
_STARTS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
# Spreadsheets show and export this many digits, which hides the rounding of their arithmetic.
_DIGITS = 15
# What marks a row as censored, beside the words for a non-detect.
_FLAG = re.compile(r"[<>≤≥]|run.?outs?|censored|suspended|survived|yes|true")


def is_workbook(data: bytes) -> bool:
    return data.startswith(_STARTS)


def rows_of_sheet(data: bytes, sheet: str | int | None) -> list[FileRow]:
    """Return the rows of one sheet that are not empty. Their lines are the sheet's row numbers."""
    findings = scan(data)
    try:
        with calamine.load_workbook(io.BytesIO(data)) as book:
            chosen = _chosen(book, sheet)
            if fault := findings[chosen.name].fault:
                raise ValueError(f"on the sheet {chosen.name!r}, {fault}")
            cells = chosen.to_python(skip_empty_area=False, preserve_errors=True)
    except calamine.PasswordError:
        raise ValueError("it is protected by a password. Save a copy without one") from None
    except calamine.CalamineError as error:
        raise ValueError(
            f"it is a damaged workbook, or another kind of archive ({error}). Open it in a "
            "spreadsheet program, and save it as .xlsx or as 'CSV UTF-8'"
        ) from None
    _show(cells, findings[chosen.name])
    return list(_records(cells))


def _show(cells: list[list[Any]], findings: Findings) -> None:
    """Replace the stored values by what the sheet shows, in place."""
    for (row, column), display in findings.displays.items():
        if row < len(cells) and column < len(cells[row]):
            cells[row][column] = display(cells[row][column])
    # An empty flag means an exact reading, so a flag that is merged over rows goes into them all.
    for rows, column in findings.merged:
        if rows.start < len(cells) and column < len(cells[rows.start]):
            flag = cells[rows.start][column]
            text = clean(flag.number if isinstance(flag, Shown) else flag)
            if _FLAG.fullmatch(text) or limit_named(text):
                for below in cells[rows.start : rows.stop]:
                    below[column] = flag
            elif len(rows) > 1 and is_reading(text):
                warn(
                    f"The number {text} is merged over rows {rows.start + 1} to {rows.stop}, and "
                    "only the first of those gets it. If it holds for them all, as a detection "
                    "limit does, the bounds may be too narrow: fill it into each row."
                )


def _chosen(book: Any, sheet: str | int | None) -> Any:
    """Return the sheet that was asked for, or else the only visible one with data."""
    sheets = [own for own in book.sheets_metadata if own.typ == calamine.SheetTypeEnum.WorkSheet]
    names = [own.name for own in sheets]
    if sheet is None:
        visible = [own.name for own in sheets if own.visible == calamine.SheetVisibleEnum.Visible]
        filled = [name for name in visible or names if _has_data(_loaded(book, name))]
        if len(filled) > 1:
            raise ValueError(f"it has data in the sheets {filled}. Name one of them as sheet=")
        sheet = filled[0] if filled else 0
    if isinstance(sheet, numbers.Integral) and -len(names) <= int(sheet) < len(names):
        sheet = names[sheet]
    sheet = str(sheet) if str(sheet) in names else sheet
    if sheet not in names:
        raise ValueError(
            f"it has no sheet {sheet!r}. Pass one of {names} as sheet=, or its place from 0"
        )
    return _loaded(book, sheet)


def _loaded(book: Any, name: object) -> Any:
    sheet = book.get_sheet_by_name(name, load_merged_cells=False)
    last_row, last_column = sheet.end or (0, 0)
    require_few_cells(last_row + 1, last_column + 1)
    return sheet


def _has_data(sheet: Any) -> bool:
    return bool(sheet.end) and any(str(cell).strip() for row in sheet.to_python() for cell in row)


def _records(cells: list[list[Any]]) -> Iterator[FileRow]:
    columns = [{c for c in own if isinstance(c, str)} for own in zip(*cells, strict=True)]
    marks, apart = [_marks(column) for column in columns], False
    # A comma elsewhere on the sheet may be a label's, so it only puts a column's mark in doubt.
    if any("," in own for own in marks):
        marks = [[".", ","] if own == ["."] else own for own in marks]
    for line, row in enumerate(cells, 1):
        texts = [_text(cell, own) for cell, own in zip(row, marks, strict=True)]
        if any(texts):
            yield FileRow(line, texts, apart, bad_quote=False)
        apart = not any(texts)


def _marks(texts: set[str]) -> list[str]:
    """Return the decimal marks that a column's typed readings, such as '<0,5', leave possible.

    A workbook stores numbers with no mark, and its export writes them with that of its author. If
    no reading has or needs a comma, or the readings disagree, the point is taken.
    """
    possible, has_comma = {".", ","}, False
    for text in filter(re.compile(r"\d[.,]\d").search, texts):
        if fitting := {mark for mark in ".," if _is_read(text, mark)}:
            possible, has_comma = possible & fitting, has_comma or "," in text
    has_comma |= possible == {","}
    return sorted(possible or ".,", reverse=True) if has_comma else ["."]


def _is_read(text: str, mark: str) -> bool:
    try:
        Reader(mark).read(text)
    except CellError:
        return False
    return True


def _text(cell: Any, marks: list[str]) -> str:
    """Return a cell as text. A number has the first of the possible decimal `marks`."""
    if isinstance(cell, bool):
        return str(cell).upper()
    if isinstance(cell, Shown):
        # Users strip a unit by hand, which can lose the mark that the table is from a workbook.
        return (cell.before + _text(cell.number, [*marks, ","]) + cell.after).strip()
    if isinstance(cell, int | float):
        text = f"{cell + 0:.{_DIGITS}g}"
        # With one more digit, the other mark gives an error instead of a wrong number.
        is_in_doubt = "," in marks and LIKE_THOUSANDS.fullmatch(text)
        return text.replace(".", marks[0]) + "0" * bool(is_in_doubt)
    if isinstance(cell, calamine.CellError):
        return cell.value
    if isinstance(cell, datetime.datetime) and cell.time() == datetime.time():
        return str(cell.date())
    return unicodedata.normalize("NFC", re.sub("\r\n?", "\n", str(cell))).strip()
