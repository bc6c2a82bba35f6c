"""Choose between actions when expected utility is an interval.

An action's lower and upper expected utility are the means of its least and greatest utility over
the drawn sets. Intervals do not rank actions by themselves, so four usual rules are reported:
Gamma-maximin, Hurwicz, interval dominance and maximality (Walley 1991; Troffaes 2007).

The last two rule actions out, and err towards keeping them: a rival must be better by more than
Monte Carlo error, and maximality disregards a comparison whose search was in doubt.
"""

from collections.abc import Callable, Mapping
from itertools import combinations
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from pymc_randset.common import Array
from pymc_randset.geometry.ranges import MAX_DOUBTFUL
from pymc_randset.inputs.arguments import as_probabilities
from pymc_randset.numerics import mixing
from pymc_randset.results import storage
from pymc_randset.stats import tails
from pymc_randset.stats.functions import function_ranges, read_function
from pymc_randset.stats.table import Table
from pymc_randset.stats.user_function import Function

#: A difference is clear beyond this many Monte Carlo errors: by chance, once in 40 times.
_CLEAR = 2


@np.errstate(invalid="ignore")
def decide(
    idata: Any,
    utilities: Mapping[Any, Callable[..., Any] | str | float],
    *,
    optimism: float = 0.5,
    group: str = "posterior",
    model: pm.Model | None = None,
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
    model : pymc.Model, optional
        As for `event_probability`.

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
    functions = [
        _read(utility, stored, model, f"`utilities[{action!r}]`")
        for action, utility in utilities.items()
    ]
    answers = [function_ranges(function, stored, model) for function in functions]
    for function, answer in zip(functions, answers, strict=True):
        answer.check(function.argument)
    ends = np.concatenate([answer.bounds for answer in answers], axis=2)
    tails.check_means({str(action): ends[:, :, k] for k, action in enumerate(utilities)})
    lower, upper = ends.mean((0, 1)).T
    # Interval dominance: ``dominates[i, j]`` if the lower bound of i is clearly above the upper one
    # of j.
    dominates = _clearly_positive(ends[..., :, None, 0] - ends[..., None, :, 1])
    beaten = dominates.any(0)
    # Maximality: an action also beats another if the lower expectation of their difference is
    # positive. That takes a range of its own, since both utilities are then evaluated at the same
    # point of each set.
    for first, second in combinations(range(len(functions)), 2):
        if dominates[first, second] or dominates[second, first]:
            continue
        # Much may cancel in a difference, so it is judged by the utilities' own widths.
        width = np.nan_to_num(upper - lower, posinf=0)[[first, second]].max()
        gain = _difference(functions[first], functions[second])
        answer = function_ranges(gain, stored, model, least_span=width)
        # Whether `first` beats `second`, and the reverse: by the bounds, and by the values that
        # were reached.
        by_bounds, by_found = (
            _clearly_positive(gains[:, :, 0] * [1, -1]) for gains in (answer.bounds, answer.found)
        )
        if by_found.any():
            # Only a doubt that bears on the verdict matters. A failed search rules nothing out.
            found = answer.bounds if by_bounds.any() else answer.found
            answer._replace(found=found).check(gain.argument)
        beaten[[second, first]] |= by_bounds & (answer.doubtful.mean() <= MAX_DOUBTFUL)
    # An end with no weight does not count, even if it is infinite.
    hurwicz = sum(share * end for share, end in ((1 - weight, lower), (weight, upper)) if share)
    lower_error, upper_error = mixing.standard_error(ends).T
    columns = {
        "lower": lower,
        "upper": upper,
        "mcse_lower": lower_error,
        "mcse_upper": upper_error,
        "hurwicz_value": hurwicz,
    }
    columns |= {
        "gamma_maximin": lower == lower.max(),
        "hurwicz": hurwicz == np.fmax.reduce(hurwicz),
        "interval_dominance": ~dominates.any(0),
        "maximality": ~beaten,
    }
    return Table(columns, index=pd.Index(list(utilities), name="action"))


def _read(
    utility: Any, stored: storage.StoredSets, model: pm.Model | None, argument: str
) -> Function:
    """Return a utility as a `Function`, whether it is a number, a variable's name or a callable."""
    if isinstance(utility, Real):
        return Function(lambda: utility, {}, argument)
    if isinstance(utility, str):
        return Function(lambda value: value, {"value": utility}, argument)
    return read_function(utility, stored, model, argument)


def _difference(first: Function, second: Function) -> Function:
    """Return ``first - second`` as a function of the variables of both."""
    names = {name: name for f in (first, second) for name in f.names.values()}
    argument = f"{first.argument} less {second.argument}"
    return Function(lambda **values: 1.0 * first(values) - second(values), names, argument)


def _clearly_positive(values: Array) -> Array:
    """Whether the means of (chain, draw, ...) values are above 0 by more than Monte Carlo error."""
    return values.mean((0, 1)) > _CLEAR * np.nan_to_num(mixing.standard_error(values))
