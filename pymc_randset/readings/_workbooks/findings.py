"""What a scan of a workbook finds beside the cells' stored values, for any kind of file."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

from pymc_randset.readings._records import is_reading
from pymc_randset.readings._workbooks import formats

#: The remedy for a file that is too large, and the fault of a formula that was never computed.
SMALLER = "Copy just the table to a new workbook, or save it as 'CSV UTF-8'"
UNCOMPUTED = "has no stored result. Open the workbook in a spreadsheet program, and save it again"
# The most cells, counting the empty ones above and to the left of the last.
_MAX_CELLS = 10_000_000
_RAISED = str.maketrans("0123456789+-", "⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻")
# This combining character strikes out the one before it.
_STROKE = "\u0336"
# Many people underline a sign of inequality to make it include its end.
_UNDERLINED = str.maketrans("<>", "≤≥")

#: From a cell's stored value to what it shows.
Display = Callable[[Any], Any]


class Run(NamedTuple):
    """A part of a cell's text that has one font."""

    text: str
    is_raised: bool = False
    is_struck: bool = False
    is_underlined: bool = False

    @property
    def shown(self) -> str:
        """The text, with what its font says written into it."""
        text = "".join(letter + _STROKE * self.is_struck for letter in self.text)
        text = text.translate(_RAISED) if self.is_raised else text
        return text.translate(_UNDERLINED) if self.is_underlined else text


@dataclass
class Findings:
    """What was found on one sheet. Rows and columns count from 0."""

    #: Why the sheet cannot be read, if it cannot.
    fault: str = ""
    #: By row and column, the cells that may show something other than their stored value.
    displays: dict[tuple[int, int], Display] = field(default_factory=dict)
    #: The rows and the first column of each merged cell.
    merged: list[tuple[range, int]] = field(default_factory=list)


#: The findings by the sheets' names.
Scan = defaultdict[str, Findings]


def require_few_cells(rows: int, columns: int) -> None:
    if rows * columns > _MAX_CELLS:
        raise ValueError(
            f"a sheet spans {rows:,} rows and {columns:,} columns, over the limit of "
            f"{_MAX_CELLS:,} cells. {SMALLER}"
        )


def conditional(code: str) -> str:
    """Return the fault of a conditional format, of which it is not known what cells it changes."""
    return (
        f"a condition may give some cells the number format {code!r}, so a limit would be read "
        "as an exact value. Type the limits into the cells, and delete that conditional format"
    )


def by_format(code: str) -> Display | None:
    """Return how a number format shows a cell, if that can differ from its value."""
    return partial(formats.applied, code) if formats.matters(code) else None


def as_text(text: str) -> Display:
    return lambda _: text


def by_fonts(runs: Sequence[Run]) -> Display | None:
    """Return how to show a reading whose fonts change what it says, if they do.

    Without that, >10⁷ would be read as >107. Names such as m³ stay as a CSV export has them.
    """
    plain = "".join(run.text for run in runs)
    shown = "".join(run.shown for run in runs)
    return as_text(shown) if shown != plain and is_reading(plain) else None
