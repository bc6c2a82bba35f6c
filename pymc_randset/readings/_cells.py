"""The grammar of one cell: from a number or a text such as "<5" or "3 to 5" to a `Reading`."""

import datetime
import math
import numbers
import re
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_randset.readings._words import clean, estimate_advice, limit_named


class CellError(ValueError):
    """A cause and its remedy; the caller adds the argument and the row."""


class Reading(NamedTuple):
    """The ends that a cell states, and whether each is itself a possible reading.

    For a non-detect, `needs` names the option of `as_intervals` that holds its limit. Its upper end
    is NaN if the cell gives no number.
    """

    lower: float
    upper: float
    lower_included: bool = True
    upper_included: bool = True
    needs: str = ""


EMPTY = Reading(-math.inf, math.inf, False, False)

# Under a decimal comma, a workbook's number like this would be read as a thousand times more. So a
# table from a workbook has this key in its `attrs`, which pandas passes on to its columns.
LIKE_THOUSANDS = re.compile(r"-?[1-9]\d{0,2}\.\d{3}")
FROM_WORKBOOK = "from_workbook"
# Loose about separators on purpose: `Reader._number` can say what is wrong with them.
_NUMBER = r"((?:[-+] ?)?(?:inf|[.,]?[0-9]+(?:[.,' ][0-9]+)*\.?(?:e[-+]?[0-9]+)?))"
# 3-5, and the half-open bins 3-<5 and >3 to 5.
_RANGE = re.compile(rf"([>≥]?) ?{_NUMBER}( ?(?:-|~|to) ?)([<≤]?) ?{_NUMBER}")
_WORD = r"(?P<word>[<≤]? ?[a-z][-a-z./ ]*?)"
_LIMIT = rf"(?P<sign>[<≤]?) ?(?P<number>{_NUMBER})"
# ND<0.5, ND (0.5) and <LOD=0.5, but not the range ND-0.5; then 0.5 U and <0.5 (ND).
_WORD_FIRST = re.compile(rf"{_WORD}(?<!-)(?<!- )(?! ?-) ?[,:=@]? ?[(\[]? ?{_LIMIT} ?[)\]]?")
_WORD_LAST = re.compile(rf"{_LIMIT} ?[(\[]?{_WORD}\+?[)\]]?")
_MONTH = "(?:jan|feb|m[aä]r|mrz|apr|ma[iy]|jun|jul|aug|sep|o[ck]t|nov|de[cz])[a-z]*"
_DATE = re.compile(
    rf"\d+[-/. ]+{_MONTH}.*|{_MONTH}[-/. ]+\d.*|\d+/\d+|0\d-\d+"
    r"|\d{1,4}([-/.])\d\d?\1\d{1,4}(?:[ t].*)?"
)
_DATE_ADVICE = (
    "it looks like a date, which a spreadsheet makes of a range such as 3-5. Format the column "
    "as text and enter the cell again, or write '3 to 5'"
)


def one_sided(sign: str, limit: float, needs: str = "") -> Reading:
    """Return the reading for one of ``< ≤ > ≥`` and a limit."""
    if sign in "<≤":
        return Reading(-math.inf, limit, False, sign == "≤", needs)
    return Reading(limit, math.inf, sign == "≥", False, needs)


def _with_mark(digits: str, mark: str) -> str | None:
    """Return the digits as Python writes them, if they are valid with this decimal mark."""
    whole, _, fraction = digits.partition(mark)
    grouped = r"[1-9]\d{0,2}([.,' ])\d{3}(?:\1\d{3})*"
    if re.fullmatch(rf"\d*|{grouped}", whole) and re.fullmatch(r"\d*", fraction):
        return re.sub(r"\D", "", whole) + "." + fraction
    return None


class Reader:
    """Reads the cells of one column, and notes whether it met a decimal comma."""

    def __init__(self, decimal: str | None) -> None:
        self.decimal = decimal
        self.comma_seen = ""

    def read(self, cell: Any) -> Reading:
        """Return what a cell states, or raise `CellError`."""
        if isinstance(cell, bool | np.bool_):
            raise CellError("it is a boolean, not a reading. Pass censoring flags as censored=")
        # Before the numbers, because NumPy counts a timedelta64 as an integer.
        if isinstance(cell, datetime.timedelta | np.timedelta64):
            raise CellError("it is a duration. Divide the column by a unit of time")
        if isinstance(cell, datetime.date | datetime.time | np.datetime64):
            raise CellError(_DATE_ADVICE)
        if not (text := clean(cell)):
            return EMPTY
        if isinstance(cell, pd.Interval):
            ends = (self.read(end).lower for end in (cell.left, cell.right))
            return Reading(next(ends), next(ends), cell.closed_left, cell.closed_right)
        if isinstance(cell, numbers.Real | Decimal):
            # Through the text, so that a float32 0.1 is 0.1.
            value = float(text if isinstance(cell, np.floating) else cell)
            return Reading(value, value)
        if not isinstance(cell, str | bytes):
            raise CellError(f"it is a {type(cell).__name__}. Give one number or text per row")
        return self._text(text)

    def _text(self, text: str) -> Reading:
        """Read a cleaned text by the first form that fits: number, limit, ±, range or word."""
        if _DATE.fullmatch(text):
            raise CellError(_DATE_ADVICE)
        if match := re.fullmatch(rf"([<≤>≥=]?) ?{_NUMBER}", text):
            value = float(self._number(match[2]))
            return Reading(value, value) if match[1] in "=" else one_sided(match[1], value)
        if match := re.fullmatch(rf"{_NUMBER} ?\+", text):
            return one_sided("≥", float(self._number(match[1])))
        if match := re.fullmatch(rf"{_NUMBER} ?± ?{_NUMBER}", text):
            centre, half = self._number(match[1]), self._number(match[2])
            if half < 0 or centre.is_infinite():
                raise CellError("± needs a finite centre and a margin of 0 or more. Correct it")
            return Reading(float(centre - half), float(centre + half))
        if match := _RANGE.fullmatch(text):
            above, first, dash, below, second = match.groups()
            if dash == " -" and first[0] == "-" and second[0] not in "-+":
                raise CellError("the second dash may be a minus sign. Write 'a to b'")
            return self._range(first, second, above != ">", below != "<")
        if match := re.fullmatch(r"([\[(\]]) ?(.*?) ?([\])\[])", text):
            for between in (" ?(?:;|to) ?", " ?, ", " ?,", " ?- ?"):
                if ends := re.fullmatch(_NUMBER + between + _NUMBER, match[2]):
                    if between == " ?,":
                        self._check_separator(text)
                    return self._range(ends[1], ends[2], match[1] == "[", match[3] == "]")
        if needs := limit_named(text):
            return one_sided("≤" if "≤" in text else "<", math.nan, needs)
        match = _WORD_FIRST.fullmatch(text) or _WORD_LAST.fullmatch(text)
        if match and (reading := self._qualified(match)):
            return reading
        raise CellError(
            "it is not a number, limit or range. Write it like 4.2, 1.2e3, <5, >100, 3 to 5 or "
            "4.2 ± 0.1, without units or notes, or list it in missing= if it means no reading"
        )

    def _qualified(self, match: re.Match[str]) -> Reading | None:
        """Read a limit with a word beside it, if the word says that it is a non-detect's."""
        word, sign = match["word"].strip(), match["sign"]
        if advice := estimate_advice(word):
            raise CellError(advice)
        # The sign of '<0.5 (LOD)' also serves its word.
        if not (needs := limit_named(word) or limit_named(sign + word)):
            return None
        if match.re is _WORD_LAST and not sign and word.replace(".", "") not in ("u", "nd"):
            raise CellError(
                "the number may be the limit or an estimate below it. Write the limit like '<5'"
            )
        limit = float(self._number(match["number"]))
        return one_sided("≤" if "≤" in match[0] else "<", limit, needs)

    def _check_separator(self, text: str) -> None:
        """Refuse brackets in which a comma with no space after it may belong to a number."""
        # (1,234) is how accountants write -1234.
        accounting = re.fullmatch(r"\([1-9]\d{0,2},\d{3}(?:\.\d+)?\)", text)
        if text.count(",") > 1 or self.decimal == "," or accounting:
            raise CellError("a comma may separate the ends or be part of a number. Write '[a; b]'")

    def _range(self, first: str, second: str, *included: bool) -> Reading:
        lower, upper = float(self._number(first)), float(self._number(second))
        if lower > upper:
            raise CellError("the range is reversed. Write the smaller end first, as 'a to b'")
        lower_included, upper_included = included
        return Reading(lower, upper, lower_included, upper_included)

    def _number(self, text: str) -> Decimal:
        """Read one number, as a Decimal so that 4.2 ± 0.1 starts at 4.1 and not just above."""
        sign = "-" if text[0] == "-" else ""
        digits, _, exponent = text.lstrip("+- ").partition("e")
        if digits == "inf":
            return Decimal(sign + digits)
        number = f"{sign}{self._digits(digits)}e{exponent or 0}"
        if len(exponent) > 6 or math.isinf(float(number)):
            raise CellError("it is beyond the range of a float. Correct it, or change the unit")
        return Decimal(number)

    def _digits(self, digits: str) -> str:
        """Return the digits as Python writes them, or raise if the decimal mark is in doubt."""
        point, comma = _with_mark(digits, "."), _with_mark(digits, ",")
        either = point or comma
        if either is None:
            raise CellError("its points, commas or spaces do not make one number. Correct it")
        if self.decimal:
            if stated := point if self.decimal == "." else comma:
                return stated
            raise CellError(
                f"it does not fit decimal={self.decimal!r}. Correct the cell or the option; "
                "without the option a column may mix the marks"
            )
        # 1.234 is taken at face value unless the column gives a reason to doubt it.
        trusted = "." in digits and not self.comma_seen
        if point is None:
            self.comma_seen = digits
        elif comma and (" " in digits or comma != point) and not trusted:
            raise CellError(self._doubt(digits, point, comma))
        return either

    def _doubt(self, digits: str, point: str, comma: str) -> str:
        """Return the error for digits that read as `point` or as `comma`, by the decimal mark."""
        if point == comma:
            return (
                f"{digits} may be one number or two. Write a range as 'a to b', or pass "
                "decimal='.' or decimal=',' to accept spaces between thousands"
            )
        reason = f"the column also holds {self.comma_seen}, so " if "." in digits else ""
        return (
            f"{reason}{digits} is ambiguous. Pass decimal='.' to read {point.rstrip('.')} "
            f"or decimal=',' to read {comma.rstrip('.')}"
        )
