"""Choosing between actions when expected utility is an interval."""

from collections.abc import Callable, Mapping
from itertools import combinations
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pymc_randset import mixing, storage
from pymc_randset.common import Array, as_probabilities
from pymc_randset.stats import search
from pymc_randset.stats.members import Geometry
from pymc_randset.stats.table import Table


def decide(
    idata: Any,
    utilities: Mapping[Any, Callable[..., Any] | str | float],
    *,
    optimism: float = 0.5,
    group: str = "posterior",
) -> pd.DataFrame:
    """Return each action's lower and upper expected utility, and which rules would choose it.

    Parameters
    ----------
    idata, group
        As for `cdf_bounds`.
    utilities : dict
        For each action: a function of the variables, as for `event_probability`; the name of a
        scalar variable; or a number. Higher is better.
    optimism : float
        The Hurwicz rule's weight on the upper expectation.

    Returns
    -------
    pandas.DataFrame
        One row for each action, with ``lower``, ``upper``, their Monte Carlo errors and
        ``hurwicz_value``; then whether it is chosen by ``gamma_maximin`` (best lower bound) and
        ``hurwicz``, and whether it survives ``interval_dominance`` (no rival's lower bound is
        above its upper one) and ``maximality`` (no rival is better under every distribution that
        the sets allow). An action is ruled out only by more than two Monte Carlo errors.

    Examples
    --------
    >>> import pymc as pm, pymc_randset as rs
    >>> with pm.Model():
    ...     x = rs.RandomSetPrior("x", rs.MassFunction([(0, 2), (1, 4)], [0.25, 0.75]))
    ...     idata = rs.sample_prior_sets(progressbar=False)
    >>> actions = {"wait": 1.0, "act": lambda x: x, "act late": lambda x: x - 0.1}
    >>> rs.decide(idata, actions, group="prior")["maximality"].tolist()
    [True, True, False]
    """
    stored, weight = storage.load(idata, group), float(as_probabilities(optimism, "optimism"))
    if not isinstance(utilities, Mapping) or not utilities:
        raise ValueError("`utilities` must be a dict from each action's name to its utility.")
    needs = {action: _needs(u, stored, f"utilities[{action!r}]") for action, u in utilities.items()}
    geometry = Geometry(
        stored,
        list(dict.fromkeys(name for names in needs.values() for name in names.values()))
        or [str(next(iter(stored.points)))],
    )
    functions = [
        search.on_table(_as_function(u), geometry, needs[action], f"utilities[{action!r}]")
        for action, u in utilities.items()
    ]
    ends = np.stack([search.extremes(geometry, function) for function in functions], axis=2)
    lower, upper = ends.mean((0, 1)).T
    apart = _clearly_positive(ends[..., :, None, 0] - ends[..., None, :, 1])
    beaten = apart.any(0)
    for first, second in combinations(range(len(functions)), 2):

        def gain(table: Array, first: int = first, second: int = second) -> Array:
            return 1.0 * functions[first](table) - functions[second](table)

        beaten[[second, first]] |= _clearly_positive(search.extremes(geometry, gain) * [1, -1])
    hurwicz, (lower_error, upper_error) = (
        (1 - weight) * lower + weight * upper,
        mixing.standard_error(ends).T,
    )
    columns = {
        "lower": lower,
        "upper": upper,
        "mcse_lower": lower_error,
        "mcse_upper": upper_error,
        "hurwicz_value": hurwicz,
    }
    columns |= {
        "gamma_maximin": lower == lower.max(),
        "hurwicz": hurwicz == hurwicz.max(),
        "interval_dominance": ~apart.any(0),
        "maximality": ~beaten,
    }
    return Table(columns, index=pd.Index(list(utilities), name="action"))


def _needs(utility: Any, stored: storage.Stored, argument: str) -> dict[str, str]:
    if isinstance(utility, Real):
        return {}
    if isinstance(utility, str):
        return {utility: utility}
    return search.variables_of(utility, stored, argument)


def _as_function(utility: Any) -> Callable[..., Any]:
    if callable(utility):
        return utility
    return lambda **values: values[utility] if isinstance(utility, str) else utility


def _clearly_positive(values: Array) -> Array:
    return values.mean((0, 1)) > 2 * mixing.standard_error(values)
