"""Tell the number formats that change what a cell of a workbook says.

A format such as ``"<"0.0`` shows the number 0.5 as the limit <0.5, but the stored value would pass
for an exact reading.
"""

import re
import struct
from collections.abc import Iterator
from contextlib import suppress
from xml.parsers import expat

from pymc_randset.readings._cells import CellError, Reader

#: The end of every message about such a format.
MISLEADS = (
    "so an estimate or a limit would be read as an exact value. Save the sheet as 'CSV UTF-8', "
    "which keeps what the cells show"
)
# An .xls record that defines a format: its type, size and number, the length and width of its text.
_FORMAT_RECORD = re.compile(rb"\x1e\x04(?=(..)..(..)([\x00\x01]))", re.S)
# The parts of a format: literal text; conditions, colours and padding; the digits; a section's end.
_FORMAT_PART = re.compile(
    r'"([^"]*)"|\\(.)|(\[[^\]]*\]|[_*].)|([0#?][0#?.,]*|General)|(;)|(.)', re.I
)
# The signs and qualifiers that labs add, other than those that a cell may hold.
_QUALIFIER = re.compile(r"[<>≤≥]|\b(?:UJ|TNTC|max|n\.n)\b|\d ?J[-+]?$")


def is_qualified(shown: str) -> bool:
    """Return whether a number is shown as a limit, an estimate or a word for a missing reading."""
    with suppress(CellError):
        reading = Reader(None).read(shown)
        if reading.lower != reading.upper and re.search(r"\w", shown):
            return True
    return bool(_QUALIFIER.search(shown))


def misleads(code: str) -> bool:
    """Return whether any section of a format would show a number as something else."""
    sections = [""]
    for quoted, escaped, _, digits, end, plain in _FORMAT_PART.findall(code):
        sections[-1] += quoted + escaped + plain + "5" * bool(digits)
        sections += [""] * bool(end)
    return any(map(is_qualified, sections))


def of_xlsx(styles: bytes) -> tuple[list[str], list[str]]:
    """Return the format of each style of cells in an .xlsx file, and those of its conditions."""
    codes, of_cells, of_conditions, within = dict[str, str](), list[str](), list[str](), ""

    def start(tag: str, attributes: dict[str, str]) -> None:
        nonlocal within
        tag, number = tag.split(":")[-1], attributes.get("numFmtId", "")
        if tag in ("cellStyleXfs", "cellXfs", "dxfs"):
            within = tag
        elif tag == "numFmt" and within == "dxfs":
            of_conditions.append(attributes.get("formatCode", ""))
        elif tag == "numFmt":
            codes[number] = attributes.get("formatCode", "")
        elif tag == "xf" and within == "cellXfs":
            of_cells.append(codes.get(number, ""))

    parser = expat.ParserCreate()
    parser.StartElementHandler = start
    parser.Parse(styles, True)
    return of_cells, of_conditions


def of_xls(data: bytes) -> Iterator[str]:
    """Yield the formats of an .xls file. A record counts if its two sizes agree."""
    for match in _FORMAT_RECORD.finditer(data):
        size, length, is_wide = struct.unpack("<HH?", b"".join(match.groups()))
        if size == 5 + length * (1 + is_wide):
            text = data[match.end(3) : match.end(3) + length * (1 + is_wide)]
            yield text.decode("utf-16-le" if is_wide else "latin-1", "replace")
