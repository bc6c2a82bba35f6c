"""From what the cells state to where the true values lie."""

from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from pymc_randset.readings._cells import clean, limit_named, one_sided
from pymc_randset.readings._columns import Column, is_empty

_TRUE = {"true", "t", "yes", "y", "1", "1.0"}
_FALSE = {"false", "f", "no", "n", "0", "0.0", "="}
_SIGNS = {"<": "<", "≤": "≤", ">": ">", "≥": "≥", "left": "<", "right": ">"}
# The share of one step by which the true value can lie below the reading.
_SHARE_BELOW = {"nearest": 0.5, "down": 0.0, "up": 1.0}


def as_intervals(
    values: Any,
    resolution: Any = None,
    *,
    rounding: Literal["nearest", "down", "up", "truncate"] = "nearest",
    saturation: tuple[Any, Any] | None = None,
    censored: Any = None,
    side: Literal["left", "right"] | None = None,
    detection_limit: Any = None,
    quantification_limit: Any = None,
    decimal: Literal[".", ","] | None = None,
    missing: Any = (),
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Turn a column of readings into the intervals that hold the true values.

    Parameters
    ----------
    values : scalar, list, array, pandas.Series or xarray.DataArray
        One column of numbers, or of text such as ``<5``, ``≥ 0,5``, ``3-5``, ``-6 to -5``,
        ``[3, 5]``, ``4.2 ± 0.1`` or ``ND``. An empty cell gives ``(-inf, inf)``.
    resolution : float or column, optional
        The step that the readings were rounded to. It widens every end that is itself a
        possible reading: those of ``5``, ``3-5`` and ``≤5``, but not that of ``<5``.
        By default numbers are exact.
    rounding : {"nearest", "down", "up", "truncate"}, default "nearest"
        How the readings were brought to ``resolution``. ``"truncate"`` drops digits, which
        rounds toward zero.
    saturation : (low, high), optional
        The least and the greatest reading that the instrument shows, each a float, a column
        or None. A reading at one of them is open on that side; one beyond them is an error.
    censored : column, optional
        Flags for the rows whose value is a limit: ``<``, ``<=``, ``>``, ``>=`` and ``=``, or
        true and false (booleans, 1 and 0, or their text) together with ``side``.
    side : {"left", "right"}, optional
        Whether a true flag means ``<`` (left) or ``>`` (right).
    detection_limit : float or column, optional
        The limit for ``ND``, ``BDL`` and ``<LOD``, and for left-flagged rows with no value.
    quantification_limit : float or column, optional
        The limit for ``<LOQ`` and ``BLQ``.
    decimal : {".", ","}, optional
        The decimal mark; the other one may then group thousands. By default both are read,
        but ``1,234`` is an error, and so is ``1.234`` in a column with decimal commas.
    missing : scalar or list, optional
        Codes that mean no reading, such as ``-999`` or ``"lost"``. ``NA``, ``n/a``, ``NaN``
        and ``null`` always do.

    Returns
    -------
    lower, upper : numpy.ndarray
        Floats in the shape of ``values``: infinite at open ends, equal for exact readings.

    Raises
    ------
    ValueError
        If a cell is ambiguous or malformed, or contradicts an option. The message names the
        argument, the row, the cause and the remedy.

    Examples
    --------
    >>> import pymc_randset as rs
    >>> lower, upper = rs.as_intervals(["12.1", "<5", "3-5", "4.2 ± 0.1", ""])
    >>> lower.tolist()
    [12.1, -inf, 3.0, 4.1, -inf]
    >>> upper.tolist()
    [12.1, 5.0, 5.0, 4.3, inf]

    A gauge that shows whole numbers up to 100:

    >>> rs.as_intervals([42, 100], resolution=1, saturation=(None, 100))
    (array([41.5, 99.5]), array([42.5,  inf]))
    """
    _check_choice("rounding", rounding, (*_SHARE_BELOW, "truncate"))
    _check_choice("side", side, ("left", "right", None))
    _check_choice("decimal", decimal, (".", ",", None))
    if resolution is None and rounding != "nearest":
        raise ValueError(f"rounding={rounding!r} needs the step. Pass resolution= as well.")
    if censored is None and side is not None:
        raise ValueError(f"side={side!r} needs flags. Pass censored= as well.")

    column = Column("values", values)
    read = column.read(decimal, missing)
    if censored is not None:
        _apply_flags(column, read, column.beside("censored", censored), side)
    _fill_limit(column, read, column.beside("detection_limit", detection_limit), decimal)
    _fill_limit(column, read, column.beside("quantification_limit", quantification_limit), decimal)
    if saturation is not None:
        _saturate(column, read, saturation, decimal)
    if resolution is not None:
        _widen(read, column.beside("resolution", resolution), rounding, decimal)
    return read["lower"].reshape(column.shape).copy(), read["upper"].reshape(column.shape).copy()


def _check_choice(name: str, value: object, choices: tuple[str | None, ...]) -> None:
    if not isinstance(value, str | None) or value not in choices:
        raise ValueError(f"{name} must be one of {choices}, not {value!r}.")


def _apply_flags(column: Column, read: NDArray[Any], flags: Column, side: str | None) -> None:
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
                read[row] = one_sided(sign, lower)
            elif empty[row]:
                if not left:
                    column.fail(row, "it is flagged as censored but has no limit. Fill it in")
                read[row] = one_sided("<", np.nan, needs or "detection_limit")
        if not agrees:
            column.fail(row, f"it contradicts its flag {text!r} in censored. Correct one of them")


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
        return "<", needs
    if text not in _SIGNS:
        flags.fail(row, "it is not a flag. Use True, False, 1, 0, '<', '>' or '='")
    return _SIGNS[text], ""


def _fill_limit(column: Column, read: NDArray[Any], limits: Column, decimal: str | None) -> None:
    rows = read["needs"] == limits.name
    np.copyto(read["upper"], limits.numbers(decimal), where=rows)
    column.refuse(
        rows & np.isnan(read["upper"]),
        f"it is a non-detect with no limit. Pass {limits.name}=, one number "
        "or one per row, or write the limit in the cell like '<5'",
    )


def _saturate(column: Column, read: NDArray[Any], saturation: Any, decimal: str | None) -> None:
    if not isinstance(saturation, tuple | list) or len(saturation) != 2:
        raise ValueError("saturation must be a pair (low, high), with None for no limit.")
    low, high = (
        column.beside("saturation", end).numbers(decimal, missing=no_limit)
        for end, no_limit in zip(saturation, (-np.inf, np.inf), strict=True)
    )
    if (low >= high).any():
        raise ValueError("saturation must be (low, high) with low < high. Correct the order.")
    plain = read["lower"] == read["upper"]
    for name, limit, outward in (("lower", low, -1), ("upper", high, 1)):
        end = read[name]
        # A reading that went through arithmetic, such as 3 * 0.1, is still at the limit 0.3.
        at_limit = np.isclose(end, limit, rtol=1e-9, atol=0)
        beyond = (outward * end > outward * limit) & ~at_limit
        column.refuse(
            plain & beyond,
            "it is beyond the saturation limits. List it in missing= if it is an error code, "
            "clip it to the limit if it means overload, or correct saturation=",
        )
        end[read[f"{name}_included"] & (at_limit | beyond)] = outward * np.inf


def _widen(read: NDArray[Any], steps: Column, rounding: str, decimal: str | None) -> None:
    step = steps.numbers(decimal)
    steps.refuse(step < 0, "it is negative. Give the size of one step, or 0 for exact readings")
    lower, upper = read["lower"], read["upper"]
    move_lower = read["lower_included"] & np.isfinite(lower)
    move_upper = read["upper_included"] & np.isfinite(upper)
    steps.refuse(
        np.isnan(step) & (move_lower | move_upper),
        "it is empty, but there is a reading. Give the step, or 0 for an exact reading",
    )
    if rounding == "truncate":
        # A truncated 0 can come from either side.
        below, above = step * (lower <= 0), step * (upper >= 0)
    else:
        below, above = step * _SHARE_BELOW[rounding], step * (1 - _SHARE_BELOW[rounding])
    np.subtract(lower, below, out=lower, where=move_lower)
    np.add(upper, above, out=upper, where=move_upper)
