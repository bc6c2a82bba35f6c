"""Scan an .xlsx file. Its sheets can be large, so they are searched and not parsed."""

import html
import posixpath
import re
from collections.abc import Mapping
from xml.etree import ElementTree

from pymc_randset.readings._workbooks import formats
from pymc_randset.readings._workbooks.findings import (
    UNCOMPUTED,
    Display,
    Findings,
    Run,
    Scan,
    by_fonts,
    by_format,
    conditional,
    require_few_cells,
)

# A cell that is not empty, with its column's letters and its row.
_CELL = re.compile(rb"""<(?:\w+:)?c\s[^<>]*?\br=["']([A-Z]+)(\d+)["'][^<>]*(?<!/)>(?!</)""")
# The same cell with its attributes and its content, and one of those attributes.
_FILLED = re.compile(r"<(?:\w+:)?c\s([^<>]*)(?<!/)>(.*?)</(?:\w+:)?c>", re.S)
_ATTRIBUTE = re.compile(r"""(\w+)=["'](\w+)""")
_ADDRESS = re.compile(r"([A-Z]+)(\d+)")
# A formula with no stored result. One whose result is an empty text has the type "str".
_UNCOMPUTED = re.compile(
    rb'<c r="(\w+)"(?![^<>]*t="str")[^<>]*><f>[^<]*</f>(?:<v ?/>|<v></v>)?</c>'
)
# A merged cell, with its first column and its first and last row.
_MERGED = re.compile(rb"""mergeCell ref=["']([A-Z]+)(\d+):[A-Z]+(\d+)""")
# A conditional rule, with the place of the style that it applies.
_RULE = re.compile(rb"""cfRule\s[^<>]*dxfId=["'](\d+)""")
# A run of text, with the markup of its font before it.
_RUN = re.compile(r"(.*?)<t(?: [^<>]*)?>([^<]*)</t>", re.S)
# The markup of a font that is raised, struck out or underlined.
_MARKS = [
    re.compile(mark + r"""(?! val=["'](?:0|false|none))""")
    for mark in ("superscript", "<strike", r"<u\b")
]
# The formats that a file need not define, as far as they matter.
_BUILT_IN = {"9": "0%", "10": "0.00%"}


def scan(parts: Mapping[str, bytes]) -> Scan:
    """Return the findings in the `parts` of the archive."""
    of_styles, of_conditions = _formats(parts.get("xl/styles.xml", b"<none/>"))
    by_style = {str(k): display for k, code in enumerate(of_styles) if (display := by_format(code))}
    by_text = _marked_texts(parts.get("xl/sharedstrings.xml", b""))
    sheets, found = _sheet_names(parts), Scan(Findings)
    for part, content in parts.items():
        if part.endswith(".xml") and (cells := _CELL.findall(content)):
            last = max({letters for letters, _ in cells}, key=lambda own: (len(own), own))
            require_few_cells(max(int(row) for _, row in cells), _column(last.decode()) + 1)
        if part not in sheets:
            continue
        own = found[sheets[part]]
        own.merged = [
            (range(int(top) - 1, int(bottom)), _column(letters.decode()))
            for letters, top, bottom in _MERGED.findall(content)
        ]
        if formula := _UNCOMPUTED.search(content):
            own.fault = f"the formula in cell {formula[1].decode()} {UNCOMPUTED}"
        elif codes := [of_conditions[k] for k in _RULE.findall(content) if k in of_conditions]:
            own.fault = conditional(codes[0])
        elif by_style or by_text or b"<rPr>" in content:
            _add_displays(own, content.decode(errors="replace"), by_style, by_text)
    return found


def _add_displays(
    own: Findings, sheet: str, by_style: Mapping[str, Display], by_text: Mapping[str, Display]
) -> None:
    """Note a sheet's cells that have one of some styles or shared texts, or marked digits."""
    for attributes, content in _FILLED.findall(sheet):
        cell = dict(_ATTRIBUTE.findall(attributes))
        marked = by_text.get(content) if cell.get("t") == "s" else _marked(content)
        if not (content and (display := marked or by_style.get(cell.get("s", "0")))):
            continue
        if not (address := _ADDRESS.fullmatch(cell.get("r", ""))):
            own.fault = "a formatted cell has no address. Save it in a spreadsheet program"
            return
        own.displays[int(address[2]) - 1, _column(address[1])] = display


def _marked(markup: str) -> Display | None:
    """Return how to show a text with several fonts, if they raise or strike out a digit."""
    runs = [
        Run(html.unescape(text), *[bool(mark.search(font)) for mark in _MARKS])
        for font, text in (_RUN.findall(markup) if "<rPr>" in markup else ())
    ]
    return by_fonts(runs)


def _marked_texts(shared: bytes) -> dict[str, Display]:
    """Return `_marked` for the texts that cells share, by the content of a cell that has one."""
    texts = re.split(r"<si\b", shared.decode(errors="replace"))[1:]
    return {f"<v>{k}</v>": display for k, text in enumerate(texts) if (display := _marked(text))}


def _column(letters: str) -> int:
    """Return a column's place from 0. Its letters are digits in base 26, in which A is 1."""
    return sum((ord(letter) - ord("A") + 1) * 26**k for k, letter in enumerate(letters[::-1])) - 1


def _formats(styles: bytes) -> tuple[list[str], dict[bytes, str]]:
    """Return the format of each style of cells, and those of conditions that matter, by place."""
    root = ElementTree.fromstring(styles)
    of_conditions = {
        str(place).encode(): own.get("formatCode", "")
        for place, style in enumerate(root.iterfind("{*}dxfs/{*}dxf"))
        for own in style.iterfind("{*}numFmt")
        if formats.matters(own.get("formatCode", ""))
    }
    listed = root.iterfind("{*}numFmts/{*}numFmt")
    codes = _BUILT_IN | {own.get("numFmtId", ""): own.get("formatCode", "") for own in listed}
    of_cells = root.iterfind("{*}cellXfs/{*}xf")
    return [codes.get(own.get("numFmtId", ""), "") for own in of_cells], of_conditions


def _sheet_names(parts: Mapping[str, bytes]) -> dict[str, str]:
    """Return the name of each sheet, by the name of its part."""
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
