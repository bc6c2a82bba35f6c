"""Refuse a workbook that is too large once unpacked, or whose number formats change its readings.

A small archive can unpack to gigabytes, and two cells far apart make a huge array. A format such as
``"<"0.0`` shows the number 0.5 as the limit <0.5, but the stored value would pass for an exact
reading. python-calamine looks for none of these, so the file is scanned for them first.
"""

import io
import re
import struct
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from contextlib import suppress
from xml.parsers import expat

from pymc_randset.readings._cells import CellError, Reader

# A sheet's XML takes about 40 bytes for a cell, so this is about as many cells as a CSV file of
# the greatest size has.
_MAX_UNPACKED_MEGABYTES = 100
# The most cells, counting the empty ones above and to the left of the last.
_MAX_CELLS = 10_000_000
_SMALLER = "Copy just the table to a new workbook, or save it as 'CSV UTF-8'"
# An .xlsx cell that is not empty, with its column's letters and its row.
_CELL = re.compile(rb"""<(?:\w+:)?c\s[^<>]*?\br=["']([A-Z]+)(\d+)["'][^<>]*(?<!/)>(?!</)""")
# An .xls record that defines a format: its type, size and number, the length and width of its text.
_FORMAT_RECORD = re.compile(rb"\x1e\x04(?=(..)..(..)([\x00\x01]))", re.S)
# An .xlsx formula with no stored result. One whose result is an empty text has the type "str".
_UNCOMPUTED = re.compile(
    rb'<c r="(\w+)"(?![^<>]*t="str")[^<>]*><f>[^<]*</f>(?:<v ?/>|<v></v>)?</c>'
)
# The parts of a format: literal text; conditions, colours and padding; the digits; a section's end.
_FORMAT_PART = re.compile(
    r'"([^"]*)"|\\(.)|(\[[^\]]*\]|[_*].)|([0#?][0#?.,]*|General)|(;)|(.)', re.I
)


def require_few_cells(rows: int, columns: int) -> None:
    if rows * columns > _MAX_CELLS:
        raise ValueError(
            f"a sheet spans {rows:,} rows and {columns:,} columns, over the limit of "
            f"{_MAX_CELLS:,} cells. {_SMALLER}"
        )


def check_packed(data: bytes) -> None:
    """Raise a `ValueError` if a workbook cannot be read safely."""
    if not data.startswith(b"PK"):
        return _require_no_limits(_xls_formats(data))
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(part.file_size for part in archive.infolist()) > _MAX_UNPACKED_MEGABYTES * 10**6:
                raise ValueError(
                    f"it unpacks to over the limit of {_MAX_UNPACKED_MEGABYTES} MB. {_SMALLER}"
                )
            for part in archive.infolist():
                # zipfile stops at a part's stated size, and fails if the checksum then differs.
                with archive.open(part) as file:
                    _check_part(part.filename.lower(), file.read(part.file_size + 1))
    except (zipfile.BadZipFile, zlib.error, expat.ExpatError, EOFError, RuntimeError) as error:
        raise ValueError(
            f"it is a damaged or encrypted archive ({error}). Save the workbook again"
        ) from None


def _check_part(name: str, content: bytes) -> None:
    if name.endswith(".bin") and "worksheets/sheet" in name:
        raise ValueError("it is a binary .xlsb workbook. Save it as .xlsx")
    if name == "content.xml":
        _Ods().scan(content)
    elif name.endswith("xl/styles.xml"):
        _require_no_limits(_xlsx_formats(content))
    elif name.endswith(".xml") and (cells := _CELL.findall(content)):
        if formula := _UNCOMPUTED.search(content):
            raise ValueError(
                f"the formula in cell {formula[1].decode()} has no stored result. Open the "
                "workbook in a spreadsheet program, and save it again"
            )
        last = max({letters for letters, _ in cells}, key=lambda own: (len(own), own))
        # The letters are digits in base 26, in which A is 1.
        columns = sum((code - ord("A") + 1) * 26**k for k, code in enumerate(last[::-1]))
        require_few_cells(max(int(row) for _, row in cells), columns)


def _require_no_limits(formats: Iterable[str]) -> None:
    """Raise if any section of these formats would show a number as something else."""
    for code in formats:
        sections = [""]
        for quoted, escaped, _, digits, end, plain in _FORMAT_PART.findall(code):
            sections[-1] += quoted + escaped + plain + "5" * bool(digits)
            sections += [""] * bool(end)
        for shown in sections:
            _require_number(shown, f"it has the number format {code!r}")


def _require_number(shown: str, where: str) -> None:
    """Raise if a number is shown as a limit, or as a word for a missing reading."""
    is_limit = bool(re.search(r"[<>≤≥]|\b(?:UJ|TNTC|max|n\.n)\b", shown))
    with suppress(CellError):
        reading = Reader(None).read(shown)
        is_limit |= reading.lower != reading.upper and bool(re.search(r"\w", shown))
    if is_limit:
        raise ValueError(
            f"{where}, so a limit would be read as an exact value. Save the sheet as 'CSV UTF-8', "
            "which keeps what the cells show"
        )


def _xlsx_formats(styles: bytes) -> list[str]:
    """Return the formats of an .xlsx file that some style of cells, or some condition, uses."""
    codes, used = list[tuple[str, str]](), set[str]()

    def start(tag: str, attributes: dict[str, str]) -> None:
        number = attributes.get("numFmtId", "")
        if tag.endswith("numFmt"):
            codes.append((number, attributes.get("formatCode", "")))
        # The conditional formats come after the styles, and each defines its own.
        if used or tag.endswith("xf"):
            used.add(number)

    parser = expat.ParserCreate()
    parser.StartElementHandler = start
    parser.Parse(styles, True)
    return [code for number, code in codes if number in used]


def _xls_formats(data: bytes) -> Iterator[str]:
    """Yield the formats of an .xls file. A record counts if its two sizes agree."""
    for match in _FORMAT_RECORD.finditer(data):
        size, length, is_wide = struct.unpack("<HH?", b"".join(match.groups()))
        if size == 5 + length * (1 + is_wide):
            text = data[match.end(3) : match.end(3) + length * (1 + is_wide)]
            yield text.decode("utf-16-le" if is_wide else "latin-1", "replace")


class _Ods:
    """Scans an .ods file. One row or cell there may stand for many, and a cell holds its text."""

    def __init__(self) -> None:
        self._row = self._column = self._columns = 0
        #: What the present cell shows if it holds a number, and the same while a comment is read.
        self._shown: list[str] | None = None
        self._outer: list[str] | None = None

    def scan(self, content: bytes) -> None:
        parser = expat.ParserCreate()
        parser.StartElementHandler, parser.EndElementHandler = self._start, self._end
        parser.CharacterDataHandler = self._text
        parser.Parse(content, True)

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        if tag == "table:table":
            self._row = self._columns = 0
        elif tag == "table:table-row":
            self._row += int(attributes.get("table:number-rows-repeated", 1))
            self._column = 0
        elif tag in ("table:table-cell", "table:covered-table-cell"):
            self._column += int(attributes.get("table:number-columns-repeated", 1))
            self._shown = [""] if "office:value" in attributes else None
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
        elif tag == "table:table-cell" and self._shown:
            shown = "".join(self._shown).strip()
            if re.match("#[A-Z]|Err:", shown):
                raise ValueError(f"row {self._row} shows the error {shown!r}. Correct or clear it")
            _require_number(shown, f"row {self._row} shows a number as {shown!r}")
            self._shown = None
