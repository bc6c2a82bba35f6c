"""A column of censoring flags beside the values."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymc_randset.readings._cells import one_sided
from pymc_randset.readings._columns import Column, is_empty
from pymc_randset.readings._words import clean, estimate_advice, limit_named

_TRUE = {"true", "t", "yes", "y", "1", "1.0"}
_FALSE = {"false", "f", "no", "n", "0", "0.0", "="}
_SIGNS = {"<": "<", "≤": "≤", ">": ">", "≥": "≥", "left": "<", "right": ">"}


def apply_flags(
    column: Column, read: NDArray[Any], flags: Column, side: str | None
) -> NDArray[np.bool_]:
    """Make limits of the flagged values, and return the rows that are flagged as not censored."""
    texts = [clean(flag) for flag in np.broadcast_to(flags.cells, read.shape)]
    # Many labs put a sign on the censored rows only. Among true and false, a blank is a gap.
    blank_is_gap = not (_TRUE | _FALSE).isdisjoint(texts) or bool(side and not any(texts))
    empty = is_empty(read)
    for row, text in enumerate(texts):
        lower, upper = read["lower"][row], read["upper"][row]
        plain = lower == upper
        if not text:
            if blank_is_gap and plain:
                flags.fail(row, "it is empty, so the row may be censored or not. Fill it in")
            continue
        if text in _FALSE:
            agrees = empty[row] or not (np.isinf(lower) or np.isinf(upper))
        else:
            sign, needs = _sign(flags, row, text, side)
            left = sign in "<≤"
            agrees = plain or np.isinf(lower if left else upper)
            if plain:
                read[row] = one_sided(sign, lower, needs)
            elif empty[row]:
                if not left:
                    column.fail(row, "it is flagged as censored but has no limit. Fill it in")
                read[row] = one_sided(sign, np.nan, needs)
            else:
                # The cell and the flag both state a limit, and the wider statement holds.
                read["upper_included" if left else "lower_included"][row] |= sign in "≤≥"
                if needs and read["needs"][row] != "quantification_limit":
                    read["needs"][row] = needs
        if not agrees:
            column.fail(row, f"it contradicts its flag {text!r} in censored. Correct one of them")
    return np.array([text in _FALSE for text in texts], bool)


def _sign(flags: Column, row: int, text: str, side: str | None) -> tuple[str, str]:
    """Return the inequality that a flag stands for, and the limit that it names, if any."""
    if text in _TRUE:
        if side is None:
            flags.fail(
                row,
                "it does not say on which side the true value lies. Pass side='left' if it is "
                "below the value (a non-detect) or side='right' if it is above",
            )
        return _SIGNS[side], ""
    if needs := limit_named(text):
        return "≤" if "≤" in text else "<", needs
    if text not in _SIGNS:
        flags.fail(
            row,
            estimate_advice(text)
            or "it is not a flag. Use True, False, 1, 0, '<', '>', '=', 'ND' or 'U'",
        )
    return _SIGNS[text], ""
