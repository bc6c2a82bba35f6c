"""Scan an .xls file, whose formats xlrd can read."""

import io
from itertools import pairwise
from typing import Any

import xlrd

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
    # xlrd does not read conditions, so any format that no cell has may belong to one.
    for code in filter(formats.has_sign, sorted(set(codes.values()) - used)):
        raise ValueError(conditional(code))
    return found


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
