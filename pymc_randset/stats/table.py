"""A table that prints every column."""

import shutil

import pandas as pd


class Table(pd.DataFrame):
    """A DataFrame that wraps in a narrow terminal, where pandas would hide its middle columns."""

    @property
    def _constructor(self) -> type["Table"]:
        return Table

    def __repr__(self) -> str:
        width = shutil.get_terminal_size().columns
        with pd.option_context("display.max_columns", None, "display.width", width):
            return super().__repr__()
