"""Apply a workbook's number formats, as far as they change what a cell says.

The format ``"<"0.0`` shows the number 0.5 as the limit <0.5, and ``0,`` shows 2000 as 2. The stored
value alone would pass for an exact reading, or for one in other units than the typed limits beside
it. So a format's words, signs and scale are applied. Its rounding is not. The rules are those of
ECMA-376, part 1, section 18.8.31.
"""

import operator
import re
from functools import lru_cache
from typing import Any, NamedTuple

# The parts of a format, in the order of their groups: quoted text, an escaped letter, a currency's
# symbol, a condition's sign and number, colours and padding, the value, and any other letter.
_PART = re.compile(
    r'"([^"]*)"|\\(.)|\[\$([^\]-]*)[^\]]*\]|\[([<>=]+) ?([-+]?\d*\.?\d+(?:e[-+]?\d+)?)\]'
    r"|(\[[^\]]*\]|[_*].)|(\.?[0#?][0#?.,]*(?:e[-+][0#]+)?(?: ?[0#?]*/[\d#?]+)?|General|@)|(.)",
    re.I,
)
_COMPARISONS = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "=": operator.eq,
    "<>": operator.ne,
}
#: What may change a reading's meaning, unlike the brackets, dashes and currency signs of accounts.
MEANINGFUL = re.compile(r"[^\s\d.,'()\-$€£¥]")


class Shown(NamedTuple):
    """A number with the text that its format puts around it."""

    before: str
    number: float
    after: str


class _Section(NamedTuple):
    """One of the alternatives of a format."""

    before: str = ""
    #: The code that stands for the value; empty if the section shows only text.
    value: str = ""
    after: str = ""
    condition: tuple[str, float] | None = None
    is_percent: bool = False
    #: Whether it puts a minus sign, a point or a bracket before a positive number.
    is_marked: bool = False

    @property
    def scale(self) -> float:
        """Each comma after the digits divides by a thousand, and a percent sign multiplies."""
        thousands = len(self.value) - len(self.value.rstrip(","))
        return (100 if self.is_percent else 1) / 1000**thousands

    @property
    def matters(self) -> bool:
        text = self.before + self.after
        has_words = bool(MEANINGFUL.search(text) or re.search(r"\d", text))
        return self.scale != 1 or self.is_marked or has_words

    def hides(self, number: float) -> bool:
        """Whether it shows none of a number's digits, as for a zero under ``#`` or ``"-"??``."""
        return not self.value or (number == 0 and not re.search("[0@a-z]", self.value))

    def holds(self, number: float) -> bool:
        assert self.condition
        return _COMPARISONS.get(self.condition[0], operator.eq)(number, self.condition[1])


@lru_cache
def _sections(code: str) -> list[_Section]:
    sections = [_Section()]
    for quoted, escaped, currency, sign, limit, _, value, other in _PART.findall(code):
        own = sections[-1]._replace(is_percent=sections[-1].is_percent or other == "%")
        text = quoted + escaped + currency + other
        if other == ";":
            sections.append(_Section())
        elif sign:
            sections[-1] = own._replace(condition=(sign, float(limit)))
        elif value:
            # Text among the digits, as in 3-5, is not put in its place, but the cell says so.
            after = own.after + "…" * bool(own.after.strip(" \xa0'"))
            is_marked = len(sections) == 1 and bool(re.search("[-(.,]", own.before))
            sections[-1] = own._replace(value=own.value + value, after=after, is_marked=is_marked)
        elif own.value:
            sections[-1] = own._replace(after=own.after + text)
        else:
            sections[-1] = own._replace(before=own.before + text)
    return sections


def matters(code: str) -> bool:
    """Return whether a format can change what a cell says."""
    sections = _sections(code)
    return any(
        own.matters or (own.hides(0) and bool(own.value or sections[1:])) for own in sections
    )


def has_sign(code: str) -> bool:
    """Return whether a format can add the sign of a limit."""
    return any(re.search("[<>≤≥]", own.before + own.after) for own in _sections(code))


def applied(code: str, cell: Any) -> Any:
    """Return a cell as a format shows it: as it was, as text, or as a number `Shown`."""
    sections = _sections(code)
    for_text = sections[3:] or [own for own in sections[-1:] if "@" in own.value]
    if isinstance(cell, str) and cell and for_text and (own := for_text[0]).matters:
        return own.before + cell * bool(own.value) + own.after
    for_numbers = sections[: len(sections) - len(for_text)]
    if isinstance(cell, bool) or not isinstance(cell, int | float) or not for_numbers:
        return cell
    own, has_own_sign = _chosen(for_numbers, cell)
    if own.hides(cell) and (own.matters or own.value or sections[1:]):
        return own.before + own.after
    if not own.matters:
        return cell
    # Digits of the format's own would join those of the number, which is not rounded to suit them.
    before, after = re.sub(r"(?<=\d)$", "…", own.before), re.sub(r"^(?=\d)", "…", own.after)
    return Shown(before, own.scale * (abs(cell) if has_own_sign else cell), after)


def _chosen(sections: list[_Section], number: float) -> tuple[_Section, bool]:
    """Return the section that shows a number, and whether it serves negative numbers alone."""
    usual = [(">=" if len(sections) == 2 else ">", 0.0), ("<", 0.0)]
    for place, own in enumerate(sections):
        if own.condition is None and place == len(sections) - 1:
            # The last section is for negative numbers if the others take all the rest.
            taken = [
                other.condition or usual[min(k, 1)] for k, other in enumerate(sections[:place])
            ]
            return own, taken == [(">=", 0)]
        own = own._replace(condition=own.condition or usual[min(place, 1)])
        if own.holds(number):
            return own, own.condition == ("<", 0)
    return _Section(value="General"), False
