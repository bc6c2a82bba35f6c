"""Columns of any container type, and errors that name their rows."""

import re
from collections.abc import Iterator, Mapping
from typing import Any, NoReturn

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from pymc_randset.readings._cells import (
    EMPTY,
    FROM_WORKBOOK,
    LIKE_THOUSANDS,
    CellError,
    Reader,
    Reading,
)
from pymc_randset.readings._words import clean

# The fields of `Reading` as a record dtype. The other modules call an array of these `read`, and
# change it in place.
READING = np.dtype(list(zip(Reading._fields, [float, float, bool, bool, object], strict=True)))
# Two readings that differ by this share are the same. It is far above the rounding of floats, and
# far below the precision of an instrument.
_SAME_READING = 1e-9


class Column:
    """One argument as a flat array of cells, with its name and its row labels."""

    def __init__(self, name: str, data: Any) -> None:
        if isinstance(data, Mapping | set | Iterator):
            raise TypeError(f"{name} is a {type(data).__name__}. Pass a list, array or Series.")
        self.name = name
        self._is_from_workbook = FROM_WORKBOOK in getattr(data, "attrs", ())
        self.labels = data.index if isinstance(data, pd.Series) else None
        if isinstance(data, xr.DataArray) and data.ndim == 1:
            self.labels = data.indexes.get(data.dims[0])
        # Left alone, NumPy would make text or numbers of all the cells of a mixed list.
        cells = np.asarray(data, dtype=None if hasattr(data, "dtype") else object)
        # Rows of (lower, upper) pairs must not pass for twice as many exact readings.
        if cells.ndim > 1:
            raise ValueError(
                f"{name} has shape {cells.shape}, but must be one column. Select a column, "
                "or flatten it with np.ravel and reshape the result."
            )
        self.shape = cells.shape
        self.cells = cells.ravel()
        if self.cells.dtype.kind == "f" and self.cells.dtype.itemsize < 8:
            # Through the text, so that a float32 102.3 still meets a limit of 102.3.
            self.cells = self.cells.astype(str).astype(float)
        if isinstance(data, np.ma.MaskedArray):
            self.cells = np.array([*self.cells], object)
            self.cells[np.ma.getmaskarray(data).ravel()] = None

    def beside(self, name: str, data: Any) -> "Column":
        """Return an option that holds one value, or one for each row of this column."""
        other = Column(name, data)
        if other.shape not in ((), self.shape):
            raise ValueError(
                f"{name} has length {other.cells.size}, but {self.name} has length "
                f"{self.cells.size}. Give one value for each row, or a scalar for all."
            )
        if other.labels is None:
            other.labels = self.labels
        elif self.labels is not None and not other.labels.equals(self.labels):
            raise ValueError(
                f"{name} and {self.name} have different row labels. Align them with .reindex, "
                f"or pass {name} as a NumPy array to match the rows by position."
            )
        return other

    def fail(self, row: int, why: str) -> NoReturn:
        """Raise the error for one row."""
        where = self.name
        if self.shape:
            where += f" at position {row}"
            if self.labels is not None:
                where += f" (label {self.labels[row : row + 1].tolist()[0]!r})"
        cell = self.cells[row if self.shape else 0]
        shown = repr(str(cell)) if isinstance(cell, str) else str(cell)
        raise ValueError(f"{where} is {shown}: {why}.") from None

    def refuse(self, bad: NDArray[np.bool_], why: str) -> None:
        """Raise the error for the first bad row, if there is one."""
        if bad.any():
            self.fail(int(bad.argmax()), why)

    def read(self, decimal: str | None, missing: Any = ()) -> NDArray[Any]:
        """Return a `READING` for each cell."""
        codes = Column("missing", list(missing) if isinstance(missing, set) else missing).cells
        words = {clean(code) for code in codes}
        out = np.empty(self.cells.size, READING)
        if self.cells.dtype.kind in "fiu":
            out[:] = Reading(0, 0)
            out["lower"] = out["upper"] = self.cells
            out[np.isnan(self.cells)] = EMPTY
        else:
            if decimal == "," and self._is_from_workbook:
                self.refuse(
                    np.array([bool(LIKE_THOUSANDS.fullmatch(str(c))) for c in self.cells], bool),
                    "a workbook's numbers come with a decimal point. Leave out decimal=','",
                )
                # Any other point in a plain number can only be the workbook's own.
                texts = [c.replace(".", ",") if _is_stored(c) else c for c in self.cells]
                self.cells = np.array(texts, object)
            reader = Reader(decimal)
            out[:] = self._parse(reader, words)
            if reader.comma_seen:
                # A decimal comma casts doubt on a 1.234 in the rows above it too.
                self._parse(reader, words)
        sentinels = pd.to_numeric(list(words), errors="coerce")
        out[(out["lower"] == out["upper"]) & np.isin(out["lower"], sentinels)] = EMPTY
        self.refuse(
            (out["lower"] == np.inf) | (out["upper"] == -np.inf),
            "it allows no finite value. Write an overflow like '>100', or list it in missing=",
        )
        return out

    def _parse(self, reader: Reader, missing: set[str]) -> list[Reading]:
        readings = []
        known: dict[str, Reading] = {}  # Loggers repeat a few texts many times.
        for row, cell in enumerate(self.cells):
            try:
                if not isinstance(cell, str):
                    readings.append(EMPTY if pd.isna(cell) is True else reader.read(cell))
                    continue
                if cell not in known:
                    known[cell] = EMPTY if clean(cell) in missing else reader.read(cell)
                readings.append(known[cell])
            except CellError as error:
                self.fail(row, str(error))
        return readings

    def numbers(self, decimal: str | None, missing: Any = ()) -> NDArray[np.float64]:
        """Return the cells as plain numbers, with NaN for empty ones."""
        read = self.read(decimal, missing)
        empty = is_empty(read)
        self.refuse(~empty & (read["lower"] != read["upper"]), "it must be a plain number")
        return np.where(empty, np.nan, read["lower"])


def is_at(ends: NDArray[np.float64], limit: NDArray[np.float64]) -> NDArray[np.bool_]:
    """Return which ends are at a limit, as 3 * 0.1 is at 0.3 despite its rounding."""
    return np.isclose(ends, limit, rtol=_SAME_READING, atol=0)


def is_empty(read: NDArray[Any]) -> NDArray[np.bool_]:
    """Return which readings say nothing about their value."""
    return np.asarray((read["lower"] == -np.inf) & (read["upper"] == np.inf))


def _is_stored(cell: object) -> bool:
    """Return whether a cell is a number as `read_table` writes one that a workbook stores."""
    return isinstance(cell, str) and bool(re.fullmatch(r"-?\d+\.\d+(?:e[-+]\d+)?", cell))
