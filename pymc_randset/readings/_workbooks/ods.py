"""Scan an .ods file. Its number styles are rewritten as the format codes of the other kinds."""

import re
from collections.abc import Mapping
from itertools import product
from xml.etree import ElementTree
from xml.etree.ElementTree import Element
from xml.parsers import expat

from pymc_randset.readings._workbooks import formats
from pymc_randset.readings._workbooks.findings import (
    UNCOMPUTED,
    Display,
    Findings,
    Run,
    Scan,
    as_text,
    by_fonts,
    by_format,
    conditional,
    require_few_cells,
)

_CELLS = ("table:table-cell", "table:covered-table-cell")
# The text of a number that says no more than its value, signed or in a currency.
_PLAIN = re.compile(r"[-\s$€£¥(]*[\d.,'/\s]*(?:E[-+]?\d+)?[\s$€£¥)]*|#+")
# The styles of a document's content, which come before its tables.
_OWN_STYLES = re.compile(rb".*?</office:automatic-styles>", re.S)
# A style inherits through at most this many others, which stops a circle of them.
_MOST_PARENTS = 20


def scan(parts: Mapping[str, bytes]) -> Scan:
    """Return the findings in the `parts` of the archive."""
    content, documents = parts["content.xml"], [parts.get("styles.xml", b"<none/>")]
    if head := _OWN_STYLES.match(content):
        documents.append(head[0] + b"</office:document-content>")
    return _Tables(_Styles([ElementTree.fromstring(own) for own in documents])).scan(content)


def _get(element: Element, name: str) -> str:
    """Return an attribute, whatever its namespace is."""
    return next((value for key, value in element.items() if key.endswith("}" + name)), "")


class _Styles:
    """The styles of some documents, by their names."""

    def __init__(self, documents: list[Element]) -> None:
        found = [own for root in documents for group in root for own in group if _get(own, "name")]
        self._of_numbers = {_get(own, "name"): own for own in found if own.tag.endswith("-style")}
        self._others = {
            _get(own, key): own
            for key in ("display-name", "name")
            for own in found
            if own.tag.endswith("}style") and _get(own, key)
        }

    def code_of_cells(self, name: str) -> str:
        """Return the number format of a style of cells, or of the first parent that has one."""
        for _ in range(_MOST_PARENTS):
            if (style := self._others.get(name)) is None:
                break
            if (own := self._of_numbers.get(_get(style, "data-style-name"))) is not None:
                return ";".join([*map(self._conditional, own.iterfind("{*}map")), _section(own)])
            name = _get(style, "parent-style-name")
        return ""

    def _conditional(self, link: Element) -> str:
        """Return the section that one of a number style's conditions leads to."""
        condition = _get(link, "condition").removeprefix("value()").replace("!=", "<>")
        style = self._of_numbers.get(_get(link, "apply-style-name"))
        return f"[{condition}]{'General' if style is None else _section(style)}"

    def marks(self, name: str) -> tuple[bool, ...]:
        """Return whether a style of text is raised, struck out and underlined."""
        properties = list(self._others.get(name, ()))

        def has(line: str) -> bool:
            keys = (f"text-{line}-style", f"text-{line}-type")
            return any(_get(own, key) not in ("", "none") for own in properties for key in keys)

        is_raised = any(re.match("super|[1-9]", _get(own, "text-position")) for own in properties)
        return is_raised, has("line-through"), has("underline")


def _section(style: Element) -> str:
    """Return a number style as one section of a format code. Dates and truth values give none."""
    if style.tag.endswith(("date-style", "time-style", "boolean-style")):
        return "General"
    parts = []
    for element in style:
        kind, text = element.tag.split("}")[-1], "".join(element.itertext())
        escaped = "".join(letter if letter == "%" else "\\" + letter for letter in text)
        if kind in ("text", "currency-symbol"):
            parts.append(escaped if "percentage" in style.tag else escaped.replace("%", "\\%"))
        elif kind == "text-content":
            parts.append("@")
        elif kind in ("number", "scientific-number", "fraction"):
            # A factor of a thousand has three zeros, and is one comma. Any text lies among digits.
            commas = "," * (_get(element, "display-factor").count("0") // 3)
            least = [_get(element, f"min-{key}") for key in ("integer-digits", "decimal-places")]
            digit = "#" if least == ["0", "0"] else "0"
            parts.append(f"{digit}{escaped}{digit}{commas}")
    return "".join(parts)


class _Tables:
    """Scans the tables. One row or cell there may stand for many, and a cell holds its text."""

    def __init__(self, styles: _Styles) -> None:
        self._styles, self._found, self._sheet = styles, Scan(Findings), Findings()
        self._displays: dict[str, Display | None] = {}
        #: The rows and columns that the present cell stands for, and the sheet's width so far.
        self._rows, self._columns, self._width = range(0), range(0), 0
        #: The styles that cells have unless they name one: by their columns, and in this row.
        self._of_columns: list[tuple[range, str]] = []
        self._of_row = ""
        #: The present cell's attributes and runs of text, and the elements that are open in it.
        self._cell: dict[str, str] = {}
        self._runs: list[Run] = []
        self._open: list[tuple[str, tuple[bool, ...]]] = []

    def scan(self, content: bytes) -> Scan:
        parser = expat.ParserCreate()
        parser.StartElementHandler, parser.EndElementHandler = self._start, self._end
        parser.CharacterDataHandler = self._text
        parser.Parse(content, True)
        return self._found

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        def after(last: range, kind: str) -> range:
            count = int(attributes.get(f"table:number-{kind}-repeated", 1))
            return range(last.stop, last.stop + count)

        usual = attributes.get("table:default-cell-style-name", "")
        if self._open:
            style = attributes.get("text:style-name", "")
            self._open.append((tag, self._styles.marks(style if tag == "text:span" else "")))
            self._text(" " * (tag in ("text:s", "text:p")))
        elif tag == "table:table":
            self._rows, self._columns, self._width, self._of_columns = range(0), range(0), 0, []
            self._sheet = self._found[attributes.get("table:name", "")]
        elif tag == "table:table-column":
            self._columns = after(self._columns, "columns")
            self._of_columns.append((self._columns, usual))
        elif tag == "table:table-row":
            self._rows, self._columns, self._of_row = after(self._rows, "rows"), range(0), usual
        elif name := attributes.get("calcext:apply-style-name"):
            if formats.matters(code := self._styles.code_of_cells(name)):
                self._sheet.fault = conditional(code)
        elif tag in _CELLS:
            self._columns = after(self._columns, "columns")
            self._cell, self._runs, self._open = attributes, [], [(tag, self._styles.marks(""))]

    def _text(self, text: str) -> None:
        if self._open and all(tag != "office:annotation" for tag, _ in self._open):
            marks = zip(*[own for _, own in self._open], strict=True)
            self._runs.append(Run(text, *map(any, marks)))

    def _end(self, _: str) -> None:
        if self._open and self._open.pop() and not self._open:
            self._note_cell()

    def _note_cell(self) -> None:
        cell, sheet = self._cell, self._sheet
        if not any(key.endswith(("value", "value-type", "formula")) for key in cell):
            return
        self._width = max(self._width, self._columns.stop)
        require_few_cells(self._rows.stop, self._width)
        if "table:formula" in cell and not (self._runs or any(k.endswith("value") for k in cell)):
            sheet.fault = sheet.fault or f"a formula in row {self._rows.stop} {UNCOMPUTED}"
        if (spanned := int(cell.get("table:number-rows-spanned", 1))) > 1:
            sheet.merged.append((range(self._rows[0], self._rows[0] + spanned), self._columns[0]))
        for column in self._columns:
            if display := by_fonts(self._runs) or self._display(column):
                sheet.displays |= dict.fromkeys(product(self._rows, [column]), display)

    def _display(self, column: int) -> Display | None:
        """Return how the present cell is shown in one of its columns, if not as it is stored."""
        cell, shown = self._cell, "".join(run.text for run in self._runs).strip()
        # The text of a string has its format applied already, and so has that of an error.
        if "office:value" not in cell or re.match("#[A-Z]|Err:", shown):
            is_stored = "office:value" in cell or "office:string-value" in cell
            return as_text(shown) if shown and is_stored else None
        of_column = next((name for own, name in self._of_columns if column in own), "")
        style = cell.get("table:style-name") or self._of_row or of_column
        if style not in self._displays:
            self._displays[style] = by_format(self._styles.code_of_cells(style))
        # A text that no format explains is that of a truth value, or a script has written it.
        return self._displays[style] or (None if _PLAIN.fullmatch(shown) else as_text(shown))
