"""From what the cells state to where the true values lie."""

import numbers
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from pymc_randset.readings import _scales
from pymc_randset.readings._columns import Column
from pymc_randset.readings._flags import apply_flags
from pymc_randset.readings._limits import stated_limits, widen_to_limits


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
    integer: bool = False,
    dilution: float | None = None,
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Turn a column of readings into the intervals that hold the true values.

    Parameters
    ----------
    values : scalar, list, array, pandas.Series or xarray.DataArray
        One column of numbers, or of text such as ``<5``, ``≥ 0,5``, ``3-5``, ``-6 to -5``,
        ``[3, 5]``, ``4.2 ± 0.1``, ``ND``, ``ND<0.5`` or ``0.5 U``. An empty cell gives
        ``(-inf, inf)``.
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
        Flags for the rows whose value is a limit: ``<``, ``<=``, ``>``, ``>=``, ``=``, ``ND``
        and ``U``, or true and false (booleans, 1 and 0, or their text) together with ``side``.
    side : {"left", "right"}, optional
        Whether a true flag means ``<`` (left) or ``>`` (right).
    detection_limit : float or column, optional
        The limit for ``ND``, ``U``, ``BDL`` and ``<LOD``. Every row that lies below it, marked
        or not, becomes ``(-inf, limit)``, unless a false flag says that it is a detection.
    quantification_limit : float or column, optional
        The limit for ``<LOQ`` and ``BLQ``. The number of any other left-censored row rises to
        the first of the two limits that is not below it.
    decimal : {".", ","}, optional
        The decimal mark; the other one may then group thousands. By default both are read,
        but ``1,234`` is an error, and so is ``1.234`` in a column with decimal commas.
    missing : scalar or list, optional
        Codes that mean no reading, such as ``-999`` or ``"lost"``. ``NA``, ``n/a``, ``NaN``
        and ``null`` always do.
    integer : bool, default False
        Whether the true values are whole numbers. The ends are then the least and the greatest
        that a reading allows: ``<5`` ends at 4, and ``[3, 5)`` is 3 to 4. Pass it for every
        discrete distribution, because `IntervalCensored` includes both ends.
    dilution : float, optional
        The factor between the steps of a dilution series, in place of ``resolution``. With 2,
        ``4`` means (2, 4], or [4, 8) with ``rounding="down"``, and the short labels 0.12, 0.06,
        0.03 and so on stand for 1/8, 1/16 and 1/32.

    Returns
    -------
    lower, upper : numpy.ndarray
        Floats in the shape of ``values``: infinite at open ends, equal for exact readings.

    Raises
    ------
    ValueError
        If a cell is ambiguous or malformed, or contradicts an option. The message names the
        argument, the row, the cause and the remedy.

    Notes
    -----
    Full-width digits and signs are read like the usual ones. True and false flags must be filled
    in for every reading, but flags that name their side may be blank in the other rows.

    With ``integer=True``, a row that allows no whole number is an error. A tie in rounding may go
    either way, so ``20`` at a resolution of 10 is 15 to 25.

    With ``dilution=2``, ``≥64`` is 32 and more, and ``≤0.25`` ends at 0.25. With
    ``rounding="down"`` they start at 64 and end at 0.5. If the column also holds a number of
    another series, such as 0.24, a short label's interval covers both its meanings.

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

    Counts, and doubling dilutions:

    >>> rs.as_intervals(["<5", ">5", "[3, 5)"], integer=True)
    (array([-inf,   6.,   3.]), array([ 4., inf,  4.]))
    >>> rs.as_intervals(["≤0.25", "4", ">64"], dilution=2)
    (array([-inf,   2.,  64.]), array([0.25, 4.  ,  inf]))
    """
    _check_choice("rounding", rounding, (*_scales.SHARE_BELOW, "truncate"))
    _check_choice("side", side, ("left", "right", None))
    _check_choice("decimal", decimal, (".", ",", None))
    if not isinstance(integer, bool | np.bool_):
        raise ValueError(f"integer must be True or False, not {integer!r}.")
    if dilution is not None:
        _check_dilution(dilution, resolution, rounding)
    elif resolution is None and rounding != "nearest":
        raise ValueError(f"rounding={rounding!r} needs the step. Pass resolution= as well.")
    if censored is None and side is not None:
        raise ValueError(f"side={side!r} needs flags. Pass censored= as well.")

    column = Column("values", values)
    read = column.read(decimal, missing)
    detected = np.zeros(read.shape, bool)
    if censored is not None:
        detected = apply_flags(column, read, column.beside("censored", censored), side)
    if saturation is not None:
        _scales.saturate(column, read, saturation, decimal)
    # Limits are compared with the numbers as written, but are not themselves rounded readings.
    limits = stated_limits(
        column,
        read,
        column.beside("detection_limit", detection_limit).numbers(decimal),
        column.beside("quantification_limit", quantification_limit).numbers(decimal),
        detected,
    )
    if resolution is not None:
        _scales.widen_by_step(read, column.beside("resolution", resolution), rounding, decimal)
    if dilution is not None:
        # A 0 that stands in for a limit is no dilution.
        read["upper"][(read["upper"] <= 0) & (limits["upper"] > 0)] = np.nan
        _scales.widen_by_dilution(column, read, float(dilution), rounding)
    widen_to_limits(read, limits)
    if integer:
        _scales.keep_whole_numbers(column, read)
    return read["lower"].reshape(column.shape).copy(), read["upper"].reshape(column.shape).copy()


def _check_choice(name: str, value: object, choices: tuple[str | None, ...]) -> None:
    if not isinstance(value, str | None) or value not in choices:
        raise ValueError(f"{name} must be one of {choices}, not {value!r}.")


def _check_dilution(dilution: Any, resolution: Any, rounding: str) -> None:
    if not isinstance(dilution, numbers.Real) or not 1 < float(dilution) < np.inf:
        raise ValueError(
            f"dilution must be one number above 1, such as 2 for doubling, not {dilution!r}."
        )
    if resolution is not None:
        raise ValueError("dilution and resolution both give the step. Pass only one of them.")
    if rounding == "truncate":
        raise ValueError("rounding='truncate' does not apply to dilutions. Pass 'up' or 'down'.")
