"""The grammar of one cell."""

import datetime
import math
import numbers
import re
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np
import pandas as pd


class CellError(ValueError):
    """A cause and its remedy; the caller adds the argument and the row."""


class Reading(NamedTuple):
    """The ends that a cell states. NaN stands for the limit that ``needs`` names."""

    lower: float
    upper: float
    lower_included: bool = True
    upper_included: bool = True
    needs: str = ""


EMPTY = Reading(-math.inf, math.inf, False, False)

# Spelled out because Unicode's own folding (NFKC) would turn 10³ into 103.
_SPELLINGS = {
    "-": "[−‐‑‒–—﹣－]",
    "": "[\u200b\u200e\u200f\u202a-\u202e\u2060\ufeff]",
    " ": r"\s+",
    "<": "＜|^(?:less than|below|under)",
    ">": "＞|^(?:greater than|more than|above|over)(?= ?[-+.,0-9])",
    "≤": "< ?=|=<|[≦⩽]|^at most",
    "≥": "> ?=|=>|[≧⩾]|^at least",
    "±": r"\+ ?/ ?-|\+-",
    "'": "’",
    "inf": "∞|infinity",
}
_REWRITES = [(re.compile(old), new) for new, old in _SPELLINGS.items()]
_BLANKS = {"", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "null"}
_LIMIT_WORDS = {
    "detection_limit": "nd|n/d|notdetected|nondetect|bdl|blod|<(?:l?lod|m?dl)",
    "quantification_limit": "blq|bql|bloq|<(?:l?loq|ql)",
}
# Loose about separators on purpose: `Reader._number` can say what is wrong with them.
_NUMBER = r"((?:[-+] ?)?(?:inf|[.,]?[0-9]+(?:[.,' ][0-9]+)*\.?(?:e[-+]?[0-9]+)?))"
_MONTH = "(?:jan|feb|m[aä]r|mrz|apr|ma[iy]|jun|jul|aug|sep|o[ck]t|nov|de[cz])[a-z]*"
_DATE = re.compile(
    rf"\d+[-/. ]+{_MONTH}.*|{_MONTH}[-/. ]+\d.*|\d+/\d+|0\d-\d+"
    r"|\d{1,4}([-/.])\d\d?\1\d{1,4}(?:[ t].*)?"
)
_DATE_ADVICE = (
    "it looks like a date, which a spreadsheet makes of a range such as 3-5. Format the column "
    "as text and enter the cell again, or write '3 to 5'"
)


def clean(cell: Any) -> str:
    """Return a cell's text with one spelling for each symbol, and '' for an empty cell."""
    if isinstance(cell, bytes):
        cell = cell.decode(errors="replace")
    if pd.isna(cell) is True:
        return ""
    text = str(cell).lower()
    for pattern, new in _REWRITES:
        text = pattern.sub(new, text).strip()
    return "" if text in _BLANKS else text


def limit_named(text: str) -> str:
    """Return the option that holds the limit of a word such as 'nd', or ''."""
    word = re.sub("[-. ]", "", text).replace("≤", "<")
    return next((name for name, words in _LIMIT_WORDS.items() if re.fullmatch(words, word)), "")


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
        if match := re.fullmatch(rf"{_NUMBER}( ?(?:-|to) ?){_NUMBER}", text):
            if match[2] == " -" and match[1][0] == "-" and match[3][0] not in "-+":
                raise CellError("the second dash may be a minus sign. Write 'a to b'")
            return self._range(match[1], match[3])
        if match := re.fullmatch(r"([\[(\]]) ?(.*?) ?([\])\[])", text):
            for between in (" ?(?:;|to) ?", " ?, ", " ?,", " ?- ?"):
                if ends := re.fullmatch(_NUMBER + between + _NUMBER, match[2]):
                    if between == " ?,":
                        self._check_separator(text)
                    return self._range(ends[1], ends[2], match[1] == "[", match[3] == "]")
        if needs := limit_named(text):
            return one_sided("<", math.nan, needs)
        raise CellError(
            "it is not a number, limit or range. Write it like 4.2, 1.2e3, <5, >100, 3 to 5 or "
            "4.2 ± 0.1, without units or notes, or list it in missing= if it means no reading"
        )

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
        lower_included, upper_included = included or (True, True)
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
