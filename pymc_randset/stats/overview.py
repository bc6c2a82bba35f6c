"""The summary table of one fit or several: bounds, intervals and the chains' diagnostics."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_randset.inputs.arguments import as_probabilities
from pymc_randset.numerics import mixing
from pymc_randset.results import storage
from pymc_randset.stats import tails
from pymc_randset.stats.marginal import central_interval, components_of
from pymc_randset.stats.table import Table


@np.errstate(invalid="ignore")
def summary(
    idata: Any,
    var_names: str | Iterable[str] | None = None,
    *,
    group: str = "posterior",
    prob: float = 0.9,
    coords: Mapping[str, Any] | None = None,
) -> pd.DataFrame:
    """Return a table of bounds and chain diagnostics.

    Parameters
    ----------
    idata : inference data, or a dict of them
        A dict gives one table, with its keys as the outer level of the index. Each fit shows
        those of `var_names` that it has.
    group : str
        As for `cdf_bounds`.
    var_names : str or list of str, optional
        Which variables; all by default. A leading ``~`` leaves one out.
    prob : float
        The belief that the interval from ``ci_lower`` to ``ci_upper`` has at least.
    coords : dict, optional
        Which labels of a dimension to keep.

    Returns
    -------
    pandas.DataFrame
        One row for each component: the bounds of its mean, the standard deviation of each end,
        the interval, the means' Monte Carlo errors, and the worse end's ESS and R-hat.

    Examples
    --------
    >>> import pymc as pm, pymc_randset as rs
    >>> with pm.Model():
    ...     x = rs.RandomSetPrior("x", rs.MassFunction([(0, 2), (1, 4)], [0.25, 0.75]))
    ...     idata = rs.sample_prior_sets(progressbar=False)
    >>> rs.summary(idata, group="prior")[["ci_lower", "ci_upper"]]
       ci_lower  ci_upper
    x       0.0       4.0
    """
    if not (named := storage.fits(idata)):
        raise ValueError("`idata` holds no fit. Pass one, or a dict of them.")
    stores = [storage.load_named(label, fit, group) for label, fit in named.items()]
    prob, of_each = float(as_probabilities(prob, "prob")), components_of(stores, var_names, coords)
    tables = [_table(stored, own, prob) for stored, own in zip(stores, of_each, strict=True)]
    if not isinstance(idata, dict | list | tuple):
        return tables[0]
    filled = {label: table for label, table in zip(named, tables, strict=True) if len(table)}
    return Table(pd.concat(filled or {"": tables[0]}, names=["fit", "variable"]))


def _table(stored: storage.StoredSets, scalars: dict[str, xr.DataArray], prob: float) -> Table:
    """Return the summary of some components of one fit."""
    rows = {}
    tails.check_interval(list(scalars.values()), prob)
    judged = [n for n, own in scalars.items() if own.name == "pf" or not stored.is_of_failure]
    tails.check_means({label: scalars[label].values for label in judged}, stored.is_of_failure)
    for label, bounds in scalars.items():
        ends = bounds.values
        ess, r_hat = mixing.of_bounds(ends)
        interval = central_interval(ends.reshape(-1, 2), prob)
        rows[label] = [
            *ends.mean((0, 1)),
            *ends.std((0, 1)),
            *interval,
            *mixing.standard_error(ends),
            ess.min().round(),
            r_hat.max(),
        ]
    columns = [
        f"{figure}_{end}" for figure in ("mean", "sd", "ci", "mcse") for end in storage.BOUND
    ]
    return Table(list(rows.values()), index=list(rows), columns=[*columns, "ess_bulk", "r_hat"])
