"""The records of a delimited text, and what kind of thing each of their cells is."""

import csv
import re
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

from pymc_randset.readings._cells import CellError, Reader
from pymc_randset.readings._words import clean, limit_named

SEPARATORS = ",;\t|"
# A separator that splits nothing, because decoding refuses control characters.
NO_SEPARATOR = "\x1f"
# Uranium, neodymium and sodium head columns, though U, ND and NA are also readings.
_ELEMENTS = {"U", "Nd", "Na"}
# A label such as "North well" has fewer words than a remark such as "End of report".
_PROSE_WORDS = 3
_COMMENT = re.compile(r"# +[^\W\d]|##")
# Each trial of a separator looks at much the same cells.
_REMEMBERED_CELLS = 4096


class FileRow(NamedTuple):
    """A row that is not empty, with its first line and whether an empty row lies above it."""

    line: int
    cells: list[str]
    apart: bool
    bad_quote: bool

    @property
    def filled(self) -> list[str]:
        return [cell for cell in self.cells if cell]

    @property
    def extent(self) -> int:
        """The number of cells, without the empty ones at the end."""
        return max(i for i, cell in enumerate(self.cells, 1) if cell)

    @property
    def has_value(self) -> bool:
        return any(map(is_value, self.cells))

    @property
    def is_comment(self) -> bool:
        # A quote in a comment must not take the rows below it along.
        return bool(_COMMENT.match(self.cells[0])) and "\n" not in "".join(self.cells)

    @property
    def is_setting(self) -> bool:
        """Whether the row is like 'Operator:, AB'."""
        first = re.split(f"[{SEPARATORS}]", self.filled[0])[0]
        return first.endswith(":") and not self.cells[-1].endswith(":")

    @property
    def is_remark(self) -> bool:
        return self.extent == 1 and not self.bad_quote and is_prose(self.cells[0])


def split(lines: Sequence[str], first_line: int, sep: str) -> Iterator[FileRow]:
    """Yield the records. Bad quotes are noted and not raised, since a title may have them."""
    at, apart = 0, False
    while at < len(lines):
        rest = (lines[i] for i in range(at, len(lines)))
        reader = csv.reader(rest, delimiter=sep, skipinitialspace=True, strict=True)
        try:
            cells, length = next(reader), reader.line_num
            # Two ditto marks make one quoted cell of all the rows between them.
            bad_quote = length > 1 and any(
                "\n" in cell and sep in cell and cell.lstrip(" ")[0] in ("\n", sep)
                for cell in cells
            )
        except csv.Error:
            cells, length, bad_quote = lines[at].split(sep), 1, True
        cells = [cell.strip() for cell in cells]
        empty = not any(cells) or (sep == NO_SEPARATOR and not cells[0].strip(SEPARATORS))
        if not empty:
            yield FileRow(first_line + at, cells, apart, bad_quote)
        apart = empty
        at += length


@lru_cache(_REMEMBERED_CELLS)
def is_reading(cell: str) -> bool:
    """Return whether a cell is a number, limit or range under either decimal mark."""
    for decimal in ".,":
        try:
            Reader(decimal).read(cell)
        except CellError:
            continue
        return bool(re.search(r"\d", cell))
    return False


@lru_cache(_REMEMBERED_CELLS)
def is_value(cell: str) -> bool:
    """Return whether a cell looks like data: a reading, a date, or a number with a unit."""
    return is_reading(cell) or bool(re.match(r"[<>≤≥]? ?[-+]?\d[-\d.,:/]*(?: |T\d|$)", cell))


def is_prose(cell: str) -> bool:
    """Return whether a cell holds one line of words, such as 'ND = not detected'."""
    words = len(re.findall(r"[^\W\d_]{2,}", cell)) + bool(re.search("[:=] ", cell))
    return words >= _PROSE_WORDS and not ("\n" in cell or is_value(cell) or is_stand_in(cell))


@lru_cache(_REMEMBERED_CELLS)
def is_stand_in(cell: str) -> bool:
    """Return whether a cell is a word or a dash that stands in for a number, like ND or n/a."""
    text = clean(cell)
    return cell not in _ELEMENTS and (text in ("", "-") or bool(limit_named(text)))
