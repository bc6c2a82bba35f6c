"""Scan a workbook for what python-calamine does not look for, before it opens the file.

A small archive can unpack to gigabytes, and two cells far apart make a huge array. Either refuses
the whole file. A cell whose stored value is not what it shows refuses only its own sheet.
"""

import io
import posixpath
import re
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from xml.etree import ElementTree
from xml.parsers import expat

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
# An .xlsx cell that holds no text and is not empty, with its attributes.
_NUMBER = re.compile(
    rb"""<(?:\w+:)?c\s(?![^<>]*\bt=["'](?:s|str|inlineStr)["'])([^<>]*)(?<!/)>(?!</)"""
)
_ATTRIBUTE = re.compile(r"""(\w+)=["'](\w+)""")
# An .xlsx formula with no stored result. One whose result is an empty text has the type "str".
_UNCOMPUTED = re.compile(
    rb'<c r="(\w+)"(?![^<>]*t="str")[^<>]*><f>[^<]*</f>(?:<v ?/>|<v></v>)?</c>'
)
_DAMAGED = (
    zipfile.BadZipFile,
    zlib.error,
    expat.ExpatError,
    ElementTree.ParseError,
    EOFError,
    RuntimeError,
)


def require_few_cells(rows: int, columns: int) -> None:
    if rows * columns > _MAX_CELLS:
        raise ValueError(
            f"a sheet spans {rows:,} rows and {columns:,} columns, over the limit of "
            f"{_MAX_CELLS:,} cells. {_SMALLER}"
        )


def check_packed(data: bytes) -> dict[str, str]:
    """Raise a `ValueError` if no sheet can be read safely. Return why single sheets cannot."""
    if not data.startswith(b"PK"):
        _require_plain(formats.of_xls(data))
        return {}
    try:
        parts = _unpacked(data)
        if any(name.endswith(".bin") and "worksheets/sheet" in name for name in parts):
            raise ValueError("it is a binary .xlsb workbook. Save it as .xlsx")
        return _Ods().scan(parts["content.xml"]) if "content.xml" in parts else _scan_xlsx(parts)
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


def _require_plain(codes: Iterable[str]) -> None:
    """Refuse a file for a format whose cells are not known."""
    if code := next(filter(formats.misleads, codes), None):
        raise ValueError(f"it has the number format {code!r}, {formats.MISLEADS}")


def _scan_xlsx(parts: dict[str, bytes]) -> dict[str, str]:
    of_cells, of_conditions = formats.of_xlsx(parts.get("xl/styles.xml", b"<none/>"))
    _require_plain(of_conditions)
    misleading = {str(k): code for k, code in enumerate(of_cells) if formats.misleads(code)}
    sheets, faults = _sheet_names(parts), {}
    for part, content in parts.items():
        if not (part.endswith(".xml") and (cells := _CELL.findall(content))):
            continue
        last = max({letters for letters, _ in cells}, key=lambda own: (len(own), own))
        # The letters are digits in base 26, in which A is 1.
        columns = sum((code - ord("A") + 1) * 26**k for k, code in enumerate(last[::-1]))
        require_few_cells(max(int(row) for _, row in cells), columns)
        if not (fault := next(_faults(content, misleading), "")):
            continue
        if part not in sheets:
            raise ValueError(fault)
        faults[sheets[part]] = fault
    return faults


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


def _faults(sheet: bytes, misleading: dict[str, str]) -> Iterator[str]:
    """Yield what is wrong with an .xlsx sheet. `misleading` has formats by their styles' places."""
    for formula in _UNCOMPUTED.finditer(sheet):
        yield f"the formula in cell {formula[1].decode()} {_RECOMPUTE}"
    for number in _NUMBER.finditer(sheet) if misleading else ():
        cell = dict(_ATTRIBUTE.findall(number[1].decode("latin-1")))
        if code := misleading.get(cell.get("s", "0")):
            yield f"cell {cell.get('r', '')} has the number format {code!r}, {formats.MISLEADS}"


class _Ods:
    """Scans an .ods file. One row or cell there may stand for many, and a cell holds its text."""

    def __init__(self) -> None:
        self._row = self._column = self._columns = 0
        self._sheet, self._faults = "", dict[str, str]()
        #: What the present cell shows if it holds a number, and the same while a comment is read.
        self._shown: list[str] | None = None
        self._outer: list[str] | None = None
        #: Whether the present cell has a formula, and so far no sign of its result.
        self._is_uncomputed = False

    def scan(self, content: bytes) -> dict[str, str]:
        """Return the first fault of each sheet that has one."""
        parser = expat.ParserCreate()
        parser.StartElementHandler, parser.EndElementHandler = self._start, self._end
        parser.CharacterDataHandler = self._text
        parser.Parse(content, True)
        return self._faults

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        self._is_uncomputed = False
        if tag == "table:table":
            self._row = self._columns = 0
            self._sheet = attributes.get("table:name", "")
        elif tag == "table:table-row":
            self._row += int(attributes.get("table:number-rows-repeated", 1))
            self._column = 0
        elif tag in ("table:table-cell", "table:covered-table-cell"):
            self._column += int(attributes.get("table:number-columns-repeated", 1))
            self._shown = [""] if "office:value" in attributes else None
            has_value = any(key.endswith("value") for key in attributes)
            self._is_uncomputed = "table:formula" in attributes and not has_value
            if any(key.endswith(("value", "value-type", "formula")) for key in attributes):
                self._columns = max(self._columns, self._column)
                require_few_cells(self._row, self._columns)
        elif tag == "office:annotation":
            self._outer, self._shown = self._shown, None

    def _text(self, text: str) -> None:
        if self._shown:
            self._shown.append(text)

    def _end(self, tag: str) -> None:
        if tag == "office:annotation":
            self._shown = self._outer
        elif tag == "table:table-cell":
            if fault := self._fault("".join(self._shown or ()).strip()):
                self._faults.setdefault(self._sheet, fault)
            self._shown = None

    def _fault(self, shown: str) -> str:
        if self._is_uncomputed:
            return f"a formula in row {self._row} {_RECOMPUTE}"
        if re.match("#[A-Z]|Err:", shown):
            return f"row {self._row} shows the error {shown!r}. Correct or clear it"
        if shown and formats.is_qualified(shown):
            return f"row {self._row} shows a number as {shown!r}, {formats.MISLEADS}"
        return ""
