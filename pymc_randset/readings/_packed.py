"""Scan a workbook for what python-calamine does not look for, before it opens the file.

A small archive can unpack to gigabytes, and two cells far apart make a huge array. Either refuses
the whole file. The scan also finds, for each sheet, the formulas that have no stored result and the
cells that show something other than their stored value.
"""

import io
import posixpath
import re
import zipfile
import zlib
from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import partial
from itertools import product
from typing import Any
from xml.etree import ElementTree
from xml.parsers import expat

import xlrd

from pymc_randset.readings import _formats as formats

# A sheet's XML takes about 40 bytes for a cell, so this is about as many cells as a CSV file of
# the greatest size has.
_MAX_UNPACKED_MEGABYTES = 100
# The most cells, counting the empty ones above and to the left of the last.
_MAX_CELLS = 10_000_000
_SMALLER = "Copy just the table to a new workbook, or save it as 'CSV UTF-8'"
_RECOMPUTE = "has no stored result. Open the workbook in a spreadsheet program, and save it again"
# An .xlsx cell that is not empty, with its column's letters and its row.
_CELL = re.compile(rb"""<(?:\w+:)?c\s[^<>]*?\br=["']([A-Z]+)(\d+)["'][^<>]*(?<!/)>(?!</)""")
# The same cell with all its attributes, and one of those.
_FILLED = re.compile(rb"<(?:\w+:)?c\s([^<>]*)(?<!/)>(?!</)")
_ATTRIBUTE = re.compile(r"""(\w+)=["']([A-Z]*)(\d+)""")
# The text of a number in an .ods file that says no more than its value, signed or in a currency.
_PLAIN = re.compile(r"[-\s$€£¥]*[\d.,'/\s]*(?:E[-+]?\d+)?[\s$€£¥]*")
# An .xlsx formula with no stored result. One whose result is an empty text has the type "str".
_UNCOMPUTED = re.compile(
    rb'<c r="(\w+)"(?![^<>]*t="str")[^<>]*><f>[^<]*</f>(?:<v ?/>|<v></v>)?</c>'
)
# The formats that an .xlsx file need not define, as far as they matter.
_BUILT_IN = {"9": "0%", "10": "0.00%"}
_DAMAGED = (
    zipfile.BadZipFile,
    zlib.error,
    expat.ExpatError,
    ElementTree.ParseError,
    EOFError,
    RuntimeError,
)


@dataclass
class Findings:
    """What the scan found on one sheet."""

    #: Why the sheet cannot be read, if it cannot.
    fault: str = ""
    #: By row and column from 0, the function from a cell's stored value to what it shows.
    displays: dict[tuple[int, int], Callable[[Any], Any]] = field(default_factory=dict)


def require_few_cells(rows: int, columns: int) -> None:
    if rows * columns > _MAX_CELLS:
        raise ValueError(
            f"a sheet spans {rows:,} rows and {columns:,} columns, over the limit of "
            f"{_MAX_CELLS:,} cells. {_SMALLER}"
        )


def scan(data: bytes) -> defaultdict[str, Findings]:
    """Return the findings by the sheets' names, or raise a `ValueError` if none can be read."""
    if not data.startswith(b"PK"):
        return _scan_xls(data)
    try:
        parts = _unpacked(data)
        if any(name.endswith(".bin") and "worksheets/sheet" in name for name in parts):
            raise ValueError("it is a binary .xlsb workbook. Save it as .xlsx")
        return _scan_ods(parts) if "content.xml" in parts else _scan_xlsx(parts)
    except _DAMAGED as error:
        raise ValueError(
            f"it is a damaged or encrypted archive ({error}). Save the workbook again"
        ) from None


def _unpacked(data: bytes) -> dict[str, bytes]:
    """Return the parts of an archive, by their names in lower case."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if sum(part.file_size for part in archive.infolist()) > _MAX_UNPACKED_MEGABYTES * 10**6:
            raise ValueError(
                f"it unpacks to over the limit of {_MAX_UNPACKED_MEGABYTES} MB. {_SMALLER}"
            )
        parts = {}
        for part in archive.infolist():
            # zipfile stops at a part's stated size, and fails if the checksum then differs.
            with archive.open(part) as file:
                parts[part.filename.lower()] = file.read(part.file_size + 1)
        return parts


def _refuse_conditional(texts: Iterable[str]) -> None:
    """Raise for any of these conditional formats, since it is not known which cells they change."""
    for text in texts:
        raise ValueError(
            f"a conditional number format may add {text!r} to some cells, so a limit would be read "
            "as an exact value. Type the limits into the cells, and delete that format"
        )


def _scan_xls(data: bytes) -> defaultdict[str, Findings]:
    found = defaultdict[str, Findings](Findings)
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
    displays, used = _displays(of_styles), set[str]()
    for sheet in book.sheets():
        for row in range(sheet.nrows):
            for column, cell in enumerate(sheet.row(row)):
                used.add(of_styles[cell.xf_index])
                if cell.xf_index in displays:
                    found[sheet.name].displays[row, column] = displays[cell.xf_index]
    # xlrd does not read conditions, so any format that no cell has may belong to one.
    _refuse_conditional(filter(formats.has_sign, sorted(set(codes.values()) - used)))
    return found


def _displays(of_styles: list[str]) -> dict[int, Callable[[Any], Any]]:
    """Return how to show the cells of each style whose format matters, by the style's place."""
    return {
        place: partial(formats.applied, code)
        for place, code in enumerate(of_styles)
        if formats.matters(code)
    }


def _scan_xlsx(parts: dict[str, bytes]) -> defaultdict[str, Findings]:
    displays = _displays(_xlsx_formats(parts.get("xl/styles.xml", b"<none/>")))
    sheets, found = _sheet_names(parts), defaultdict[str, Findings](Findings)
    for part, content in parts.items():
        if part.endswith(".xml") and (cells := _CELL.findall(content)):
            last = max({letters for letters, _ in cells}, key=lambda own: (len(own), own))
            require_few_cells(max(int(row) for _, row in cells), _column_number(last.decode()))
        if part not in sheets:
            continue
        own = found[sheets[part]]
        if formula := _UNCOMPUTED.search(content):
            own.fault = f"the formula in cell {formula[1].decode()} {_RECOMPUTE}"
        for cell in _FILLED.findall(content) if displays else ():
            given = {key: rest for key, *rest in _ATTRIBUTE.findall(cell.decode("latin-1"))}
            if not (display := displays.get(int(given.get("s", "00")[1]))):
                continue
            if "r" not in given:
                own.fault = "a formatted cell has no address. Save it in a spreadsheet program"
                break
            letters, row = given["r"]
            own.displays[int(row) - 1, _column_number(letters) - 1] = display
    return found


def _column_number(letters: str) -> int:
    """Return a column's place from 1. Its letters are digits in base 26, in which A is 1."""
    return sum((ord(letter) - ord("A") + 1) * 26**k for k, letter in enumerate(letters[::-1]))


def _xlsx_formats(styles: bytes) -> list[str]:
    """Return the format of each style of cells in an .xlsx file."""
    root = ElementTree.fromstring(styles)
    of_conditions = [own.get("formatCode", "") for own in root.iterfind("{*}dxfs//{*}numFmt")]
    _refuse_conditional(filter(formats.matters, of_conditions))
    listed = root.iterfind("{*}numFmts/{*}numFmt")
    codes = _BUILT_IN | {own.get("numFmtId", ""): own.get("formatCode", "") for own in listed}
    return [codes.get(own.get("numFmtId", ""), "") for own in root.iterfind("{*}cellXfs/{*}xf")]


def _sheet_names(parts: dict[str, bytes]) -> dict[str, str]:
    """Return the name of each sheet of an .xlsx file, by the name of its part."""
    book, links = (
        ElementTree.fromstring(parts.get(name, b"<none/>"))
        for name in ("xl/workbook.xml", "xl/_rels/workbook.xml.rels")
    )
    targets = {link.get("Id"): posixpath.join("/xl", link.get("Target", "")) for link in links}
    return {
        targets.get(link, "").lower().lstrip("/"): sheet.get("name", "")
        for sheet in book.iterfind(".//{*}sheet")
        for key, link in sheet.items()
        if key.endswith("}id")
    }


def _scan_ods(parts: dict[str, bytes]) -> defaultdict[str, Findings]:
    content, styles = parts["content.xml"], parts.get("styles.xml", b"<none/>")
    # A cell's text leaves out what a condition adds, so the styles that those apply are read.
    applied = {name.decode() for name in re.findall(rb'apply-style-name="([^"]*)"', content)}
    elements = [
        ({key.split("}")[-1]: value for key, value in own.items()}, own)
        for own in ElementTree.fromstring(styles).iterfind("{*}styles/*")
    ]
    names = {own.get("data-style-name") for own, _ in elements if own.get("name") in applied}
    # The sections of the format N12 are named N12P0, N12P1 and so on.
    texts = [
        text.text or ""
        for own, element in elements
        if re.sub(r"P\d+$", "", own.get("name", "")) in names
        for text in element.iterfind("{*}text")
    ]
    _refuse_conditional(filter(formats.MEANINGFUL.search, texts))
    return _Ods(is_scaled=b"display-factor" in content + styles).scan(content)


class _Ods:
    """Scans an .ods file. One row or cell there may stand for many, and a cell holds its text.

    If the file `is_scaled`, some format shows thousands, so every number is taken as it is shown.
    """

    def __init__(self, is_scaled: bool) -> None:
        self._is_scaled, self._found = is_scaled, defaultdict[str, Findings](Findings)
        self._sheet = Findings()
        #: The rows and columns that the present cell stands for, and the sheet's width so far.
        self._rows, self._columns, self._width = range(0), range(0), 0
        #: What the present cell shows if it also stores a value; the same while a comment is read.
        self._shown: list[str] | None = None
        self._outer: list[str] | None = None
        #: Whether the present cell has a formula, and so far no sign of its result.
        self._is_uncomputed = False
        #: Whether its number is negative, which accounts show by brackets.
        self._is_negative = False

    def scan(self, content: bytes) -> defaultdict[str, Findings]:
        parser = expat.ParserCreate()
        parser.StartElementHandler, parser.EndElementHandler = self._start, self._end
        parser.CharacterDataHandler = self._text
        parser.Parse(content, True)
        return self._found

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        def after(last: range, kind: str) -> range:
            count = int(attributes.get(f"table:number-{kind}-repeated", 1))
            return range(last.stop, last.stop + count)

        self._is_uncomputed = False
        if tag == "table:table":
            self._rows, self._width = range(0), 0
            self._sheet = self._found[attributes.get("table:name", "")]
        elif tag == "table:table-row":
            self._rows, self._columns = after(self._rows, "rows"), range(0)
        elif tag in ("table:table-cell", "table:covered-table-cell"):
            self._columns = after(self._columns, "columns")
            is_stored = "office:value" in attributes or "office:string-value" in attributes
            self._shown = [""] if is_stored else None
            self._is_negative = attributes.get("office:value", "").startswith("-")
            has_value = any(key.endswith("value") for key in attributes)
            self._is_uncomputed = "table:formula" in attributes and not has_value
            if any(key.endswith(("value", "value-type", "formula")) for key in attributes):
                self._width = max(self._width, self._columns.stop)
                require_few_cells(self._rows.stop, self._width)
        elif tag == "office:annotation":
            self._outer, self._shown = self._shown, None
        elif tag in ("text:s", "text:p"):
            self._text(" ")

    def _text(self, text: str) -> None:
        if self._shown:
            self._shown.append(text)

    def _end(self, tag: str) -> None:
        if tag == "office:annotation":
            self._shown = self._outer
        elif tag in ("table:table-cell", "table:covered-table-cell"):
            if self._is_uncomputed and not self._sheet.fault:
                self._sheet.fault = f"a formula in row {self._rows.stop} {_RECOMPUTE}"
            shown, self._shown = "".join(self._shown or ()).strip(), None
            says_more = not _PLAIN.fullmatch(shown.strip("()") if self._is_negative else shown)
            # A column that is too narrow shows ### in place of its number.
            if shown.strip("#") and (says_more or self._is_scaled):
                places = product(self._rows, self._columns)
                self._sheet.displays |= dict.fromkeys(places, lambda _: shown)
