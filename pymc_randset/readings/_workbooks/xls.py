"""Scan an .xls file, whose formats xlrd can read."""

import io
import struct
from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import xlrd
from xlrd.compdoc import CompDoc

from pymc_randset.readings._workbooks import formats
from pymc_randset.readings._workbooks.findings import (
    Display,
    Findings,
    Run,
    Scan,
    by_fonts,
    by_format,
    conditional,
)

# The `escapement` of a font that is raised.
_SUPERSCRIPT = 1
# LibreOffice, in any language, gives its files this type.
_BY_LIBREOFFICE = b"Microsoft Excel 97-Tabelle"
# The types of two records, and how the first begins if it starts a worksheet.
_BEGINNING, _FORMULA = 0x0809, 0x0006
_OF_WORKSHEET = b"\x00\x06\x10\x00"


def scan(data: bytes) -> Scan:
    try:
        book = xlrd.open_workbook(
            file_contents=data, formatting_info=True, ragged_rows=True, logfile=io.StringIO()
        )
    # xlrd fails in many ways on a damaged file, and none of them leaves its formats known.
    except Exception as error:
        raise ValueError(
            f"it is a damaged workbook, an encrypted one or another kind of file ({error}). Open "
            "it in a spreadsheet program, and save it as .xlsx without a password"
        ) from None
    codes = {key: own.format_str or "" for key, own in book.format_map.items()}
    of_styles = [codes.get(style.format_key, "") for style in book.xf_list]
    displays, used, found = [*map(by_format, of_styles)], set[str](), Scan(Findings)
    for sheet in book.sheets():
        own = found[sheet.name]
        own.merged = [(range(top, stop), left) for top, stop, left, _ in sheet.merged_cells]
        for row in range(sheet.nrows):
            for column, cell in enumerate(sheet.row(row)):
                used.add(of_styles[cell.xf_index])
                fonts = sheet.rich_text_runlist_map.get((row, column))
                if display := _marked(book, cell, fonts) or displays[cell.xf_index]:
                    own.displays[row, column] = display
    # Under a format for numbers, LibreOffice stores 0 as the result of a formula that gives text.
    for place, row, column, style in _zero_formulas(data) if _BY_LIBREOFFICE in data else ():
        if of_styles[style].lower() != "general":
            found[book.sheet_names()[place]].fault = (
                f"the formula in cell {xlrd.cellname(row, column)} is stored as 0, which may stand "
                "for a text such as '<0.5'. Open the workbook, and save it as .xlsx or .ods"
            )
    # xlrd does not read conditions, so any format that no cell has may belong to one.
    for code in filter(formats.has_sign, sorted(set(codes.values()) - used)):
        raise ValueError(conditional(code))
    return found


def _zero_formulas(data: bytes) -> Iterator[tuple[int, int, int, int]]:
    """Yield the sheet, row, column and style of each formula whose stored result is 0.

    xlrd does not tell formulas from numbers, so the file's records are read in turn.
    """
    stream = CompDoc(data, logfile=io.StringIO()).get_named_stream("Workbook") or b""
    at, sheet = 0, -1
    while at + 4 <= len(stream):
        kind, size = struct.unpack_from("<HH", stream, at)
        record, at = stream[at + 4 : at + 4 + size], at + 4 + size
        sheet += kind == _BEGINNING and record.startswith(_OF_WORKSHEET)
        if kind == _FORMULA and record[6:14] == bytes(8):
            row, column, style = struct.unpack_from("<HHH", record)
            yield sheet, row, column, style


def _marked(book: Any, cell: Any, fonts: list[tuple[int, int]] | None) -> Display | None:
    """Return how to show a cell's text, whose `fonts` each begin at some place, if that matters."""
    if not fonts:
        return None
    runs, first = [], (0, book.xf_list[cell.xf_index].font_index)
    for (start, number), (stop, _) in pairwise([first, *fonts, (len(cell.value), 0)]):
        font, text = book.font_list[number], cell.value[start:stop]
        runs.append(
            Run(text, font.escapement == _SUPERSCRIPT, font.struck_out, font.underline_type)
        )
    return by_fonts(runs)
