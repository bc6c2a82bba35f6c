"""Write runs as a table with one row for each, and read such a table back.

An element of an argument is the column ``k[0]``, or ``k[0,1]`` in a matrix, and a scalar is just
``k``. The outputs are the columns ``output[0]`` and so on, and ``error`` has a failure's message.
Columns are matched by these names, never by their order.
"""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymc_randset.common import TINY, Array
from pymc_randset.simulators.store import Inputs, Run, key_of

OUTPUT, ERROR = "output", "error"
_ELEMENT = re.compile(r"(.+?)\s*(?:\[([\d,\s]+)\])?")
#: A row answers a request if each input is within such a share of it, by its significant digits.
_THREE_DIGITS, _FOUR_DIGITS = 5e-3, 5e-4
#: So it does if it is within this share of the range that the input has over all the requests, as
#: with a fixed number of decimals.
_OF_RANGE = 0.02
#: An exit code of 0 in the column of errors means that the run succeeded.
_NO_ERROR = {"0": "", "0.0": ""}


def columns_of(name: str, shape: tuple[int, ...]) -> list[str]:
    """Return the column of each element of an array."""
    if not shape:
        return [name]
    return [f"{name}[{','.join(map(str, index))}]" for index in np.ndindex(shape)]


def _cells(arrays: Inputs) -> dict[str, Any]:
    return {
        column: value
        for name, values in arrays.items()
        for column, value in zip(columns_of(name, values.shape), values.flat, strict=True)
    }


def table_of_inputs(points: Sequence[Inputs]) -> pd.DataFrame:
    return pd.DataFrame(map(_cells, points))


def table_of(runs: Sequence[Run], shape: tuple[int, ...]) -> pd.DataFrame:
    """Return the runs of a simulator with outputs of this `shape`."""
    outputs = [np.full(shape, np.nan) if run.outputs is None else run.outputs for run in runs]
    columns = columns_of(OUTPUT, shape)
    table = pd.DataFrame(np.reshape(outputs, (len(runs), len(columns))), columns=columns)
    inputs = table_of_inputs([run.inputs for run in runs])
    return pd.concat([inputs, table], axis=1).assign(**{ERROR: [run.error for run in runs]})


def _arrays(table: pd.DataFrame) -> dict[str, Array]:
    """Return each argument, and the output, as an array with one leading row for each run."""
    elements: dict[str, dict[tuple[int, ...], Array]] = {}
    for column, cells in table.items():
        numbers = pd.to_numeric(cells, errors="coerce")
        if (is_text := numbers.isna() & cells.notna()).any():
            raise ValueError(
                f"`table` has {cells[is_text].iloc[0]!r} in the column {column!r}, row "
                f"{cells.index[is_text].tolist()[0]!r}. Give numbers, and drop columns that are "
                f"neither arguments nor outputs. A failure's message goes in the column '{ERROR}'."
            )
        match = _ELEMENT.fullmatch(str(column).strip())
        name, index = match.groups() if match else (str(column), None)
        place = tuple(map(int, re.findall(r"\d+", index or "")))
        if place in elements.setdefault(name, {}):
            raise ValueError(f"`table` has the column {column!r} twice. Drop one.")
        elements[name][place] = numbers.to_numpy(float, na_value=np.nan)
    arrays = {}
    for name, by_place in elements.items():
        shape = tuple(max(indices) + 1 for indices in zip(*by_place, strict=False))
        if set(by_place) != set(np.ndindex(shape)):
            raise ValueError(
                f"`table` lacks a column for some element of '{name}'. Give each of them once, "
                f"counted from 0, as in {columns_of(name, shape or (1,))[0]!r}."
            )
        columns = [by_place[place] for place in np.ndindex(shape)]
        arrays[name] = np.stack(columns, axis=1).reshape(len(table), *shape)
    return arrays


def runs_of(
    table: Any, shape: tuple[int, ...], pending: Sequence[Inputs], known: Sequence[Run]
) -> list[Run]:
    """Return the runs in a user's table. Those at `pending` inputs are marked as requested.

    `known` are the runs that are stored already.
    """
    if not isinstance(table, pd.DataFrame):
        raise TypeError(
            f"`table` must be a pandas DataFrame, not {type(table).__name__}. Read a file with "
            "pd.read_csv first."
        )
    if len(table.columns) == 1 and ";" in str(table.columns[0]):
        raise ValueError(
            f"`table` has the one column {table.columns[0]!r}. Read its file with sep=';', and "
            "with decimal=',' if it has decimal commas."
        )
    # A spreadsheet often saves rows of nothing at its end.
    table = table.dropna(how="all")
    errors = [""] * len(table)
    if ERROR in table:
        errors = table[ERROR].fillna("").astype(str).replace(_NO_ERROR).tolist()
    # pandas saves its index by default, and reads it back under this name.
    arrays = _arrays(table.drop(columns=[ERROR, "Unnamed: 0"], errors="ignore"))
    outputs = arrays.pop(OUTPUT, None)
    if outputs is None or outputs.shape[1:] != shape or not arrays:
        first, *_, last = columns_of(OUTPUT, shape) * 2
        wanted = f"the column {first!r}" if first == last else f"the columns {first!r} to {last!r}"
        raise ValueError(
            f"`table` must have {wanted} for the outputs, and columns for the arguments, named as "
            "in the simulator's `.runs`."
        )
    runs = []
    for row, (label, error) in enumerate(zip(table.index.tolist(), errors, strict=True)):
        inputs = {name: np.asarray(values[row]) for name, values in arrays.items()}
        if missing := [name for name, values in inputs.items() if not np.isfinite(values).all()]:
            raise ValueError(
                f"`table` has no finite value of the argument '{missing[0]}' in row {label!r}. "
                "Fill it in, or drop that row."
            )
        if not np.isfinite(outputs[row]).all():
            error = error.strip() or "It has an output that is missing or not finite."
        values = None if error.strip() else np.asarray(outputs[row])
        runs.append(Run(inputs, inputs, values, error.strip(), "added"))
    for row, request in _answered([run.inputs for run in runs], pending, known).items():
        runs[row] = runs[row]._replace(requested=request, source="requested")
    return runs


def _answered(
    rows: Sequence[Inputs], pending: Sequence[Inputs], known: Sequence[Run]
) -> dict[int, Inputs]:
    """Return the request that each row is a rounding of, by the row's number, where there is one.

    The nearest pairs are matched first, and no row or request twice.
    """
    if not (rows and pending and _cells(rows[0]).keys() == _cells(pending[0]).keys()):
        return {}
    table = table_of_inputs(pending)
    asked, given = table.to_numpy(float), table_of_inputs(rows)[table.columns].to_numpy(float)
    # A row that was handed back before is no fresh run, unless the very same was asked for again.
    stored = {key_of(run.inputs) for run in known}
    is_new = np.array([key_of(row) not in stored for row in rows])[:, None, None]
    coarse = np.maximum(_THREE_DIGITS * np.abs(asked), _OF_RANGE * np.ptp(asked, axis=0))
    allowed = np.maximum(np.where(is_new, coarse, _FOUR_DIGITS * np.abs(asked)), TINY)
    distances, found = (np.abs(given[:, None] - asked) / allowed).max(-1), {}
    while distances.min() <= 1:
        row, request = np.unravel_index(distances.argmin(), distances.shape)
        found[int(row)], distances[row], distances[:, request] = pending[request], np.inf, np.inf
    return found
