"""`propagate`: read the arguments, take the function part by part, and return a random set.

A grid over all the inputs at once grows exponentially with their number. So wherever the dependence
allows, `_by_parts` reduces a part of the formula to one random set, which then stands as an input
of the rest. Each such step is done by `cells` if the dependence is known, and by `frechet` if it is
not. Every step rounds outward, and their errors add up to `cdf_error`. See
``docs/explanation/tails.md``.
"""

import inspect
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_randset.common import Array, warn
from pymc_randset.execution.counts import counting
from pymc_randset.geometry.ranges import MAX_DOUBTFUL
from pymc_randset.graph.precision import double_precision
from pymc_randset.inputs.alignment import Axis, align, axes_of, warn_if_unmatched
from pymc_randset.inputs.arguments import as_numbers
from pymc_randset.numerics.halton import halton_points
from pymc_randset.propagation import frechet
from pymc_randset.propagation.cells import Cells, can_be_exact, loadings_of
from pymc_randset.propagation.formula import Formula
from pymc_randset.sets.base import RandomSet, losses_of, with_losses
from pymc_randset.sets.constructors.distribution import read_distribution
from pymc_randset.sets.continuous import ContinuousSet
from pymc_randset.sets.focal import MAX_PARTS
from pymc_randset.sets.losses import Gaps, Loss, Pairing
from pymc_randset.sets.mass import Interval, MassFunction, has_gaps, is_joint
from pymc_randset.sets.pbox import PBox
from pymc_randset.sets.rules.slices import are_points
from pymc_randset.sets.sliced import Sliced, finite_between, finite_set, precise

#: The kinds of dependence that can be given by name.
_NAMED = ("independent", "perfect", "opposite", "unknown")
#: The most inputs. Each adds a step, and its rounding.
_MOST_INPUTS = 10
#: The most cells of each step, if the formula is split into several.
_CELLS_A_STEP = 500_000
#: The function is first tried at this many points, to learn how it can be called and traced.
_TRIED = 64
#: A correlation matrix may be off by this much, as from rounding.
_ALLOWANCE = 1e-8
#: Continuous inputs can give a result with few different ends, as a step function does. To notice
#: that cheaply, we look at one end in this many, and ask that under one in this many of those
#: differ.
_SPACED = 31
#: A result warns if its own rounding adds more than this to `cdf_error`.
_COARSE = 0.1


@dataclass
class _Result:
    """The outcome of one step, before it is made a random set."""

    #: The laws of the two ends, as values and masses.
    lower: tuple[Array, Array]
    upper: tuple[Array, Array]
    #: By how much the cdf bounds may be too wide.
    error: float
    #: Whether the two laws list the ends of the same intervals, row by row.
    are_paired: bool = False
    #: Whether each of those intervals holds the next, as in a possibility distribution.
    is_nested: bool = False

    @cached_property
    def table(self) -> Sliced:
        return Sliced.between(self.lower, self.upper)


def propagate(function: Callable[..., Any], *sets: Any, dependence: Any = None) -> RandomSet:
    """Return the random set of a function of random sets. It needs no model, and draws nothing.

    Parameters
    ----------
    function : callable
        It takes one number, or one array of them, for each set. Plain NumPy code is enclosed, so
        that ``x - x`` is 0; other code is searched.
    *sets : RandomSet
        Up to ten sets on the line. A number or a distribution may stand among them.
    dependence : {"independent", "perfect", "opposite", "unknown"} or array_like
        How the sets depend on each other. Each is drawn at a uniform random probability, and this
        says how those probabilities are related. It must be given, since it decides the answer.

        - "independent": not at all.
        - "perfect": they are equal. For nested focal sets that is fuzzy arithmetic.
        - "opposite", for two sets: one falls as the other rises.
        - A correlation matrix: by that Gaussian copula. If it is labelled with the names of the
          function's arguments, it may list them in any order.
        - "unknown": in any way. The cdf bounds are the best possible for two sets, and valid for
          more.

    Returns
    -------
    RandomSet
        A `MassFunction` if the sets are, and otherwise a `PBox`. Any rounding is outward, and its
        size is `cdf_error`.

    Raises
    ------
    ValueError
        If `function` ties so many sets together that a grid over them would be too coarse.

    References
    ----------
    Williamson and Downs (1990), Probabilistic arithmetic I. Berleant and Goodman-Strauss (1998),
    Bounding the results of arithmetic operations on random variables of unknown dependency.

    Examples
    --------
    >>> import pymc_randset as rs
    >>> a = rs.MassFunction([(1, 3), (2, 4)], [0.5, 0.5])
    >>> b = rs.MassFunction([(2, 8), (6, 10)], [0.5, 0.5])
    >>> rs.propagate(lambda a, b: a + b, a, b, dependence="perfect")
    MassFunction([3, 11]: 0.5, [8, 14]: 0.5)
    >>> rs.propagate(lambda a, b: a + b, a, b, dependence="unknown")
    MassFunction([3, 12]: 0.5, [7, 14]: 0.5)
    """
    _check_call(function, len(sets))
    correlation = _read_dependence(_by_labels(dependence, function, len(sets)), len(sets))
    variables = [pt.dscalar(f"sets[{k}]") for k in range(len(sets))]
    given = list(map(_read_set, sets, map(str, variables)))
    inputs = Sliced.of_each(given)
    with np.errstate(all="ignore"), double_precision(), counting() as counts:
        formula = Formula.of(function, variables, _members(inputs))
        # Keep only the inputs that the function reads.
        places = list(map(variables.index, formula.inputs))
        tables = {v: inputs[k] for v, k in zip(formula.inputs, places, strict=True)}
        if correlation is not None:
            correlation = correlation[np.ix_(places, places)]
        is_finite = all(table.is_finite for table in tables.values())
        text = f"propagated, dependence={dependence if isinstance(dependence, str) else 'Gaussian'}"
        outcome = _by_parts(formula, tables, correlation)
        outcome.error += (inherited := sum(given[k].cdf_error for k in places))
        result = _as_set(outcome, is_finite, text)
    if counts["doubtful"] > MAX_DOUBTFUL * counts["searched"]:
        warn(
            "The search for the extremes of `function` failed in "
            f"{counts['doubtful'] / counts['searched']:.0%} of the combinations of focal sets, so "
            "the bounds may be too narrow. Write it with plain NumPy functions, which can be "
            "enclosed."
        )
    is_coarse = result.cdf_error - inherited > _COARSE
    if is_coarse or counts["loose"] > MAX_DOUBTFUL * counts["searched"]:
        warn(
            "The bounds hold, but may be much too wide: `function` needs a finer grid over its "
            "inputs, or longer proofs of its range, than the budget allows (`cdf_error` is "
            f"{result.cdf_error:.2g}). Write it with each input used once, or as a model for "
            "rs.sample_prior_sets."
        )
    losses = losses_of(*given) | _own_losses(outcome, result)
    if _may_fill_gaps(formula, [given[k] for k in places], result):
        losses |= {Gaps("rs.propagate, from a union, integers, or a function that may jump")}
    return with_losses(result, losses)


def _may_fill_gaps(formula: Formula, sets: Sequence[RandomSet], result: RandomSet) -> bool:
    """Whether the result may hold values that the function does not take over the focal sets."""
    if isinstance(result, MassFunction) and are_points(result):
        return False

    def is_bounded(random_set: RandomSet) -> bool:
        return bool(np.isfinite(random_set.quantile_bounds([0, 1])).all())

    # If bounded inputs give an unbounded result, the function has a pole.
    has_pole = not is_bounded(result) and all(map(is_bounded, sets))
    return has_pole or any(map(has_gaps, sets)) or not formula.is_continuous


def _own_losses(outcome: _Result, result: RandomSet) -> set[Loss]:
    """Return the `Pairing` loss if the result is a p-box that pairs its ends differently.

    A p-box pairs its ends in rising order, which the images of the cells need not be in.
    """
    if not (outcome.are_paired and isinstance(result, PBox)):
        return set()
    lower, upper = outcome.lower[0], outcome.upper[0]
    in_order = upper[np.lexsort([upper, lower])]
    return set() if (in_order[1:] >= in_order[:-1]).all() else {Pairing()}


def _check_call(function: Any, count: int) -> None:
    """Raise unless `function` can be called with `count` arguments, and that is not too many."""
    if not callable(function):
        raise TypeError(
            "`function` must come first, as in propagate(lambda a, b: a + b, a, b, dependence=...)."
        )
    if not 0 < count <= _MOST_INPUTS:
        raise ValueError(
            f"`sets` must be 1 to {_MOST_INPUTS} random sets, not {count}. For more, propagate "
            "them in groups, or write a model for rs.sample_prior_sets."
        )
    try:
        inspect.signature(function).bind(*range(count))
    except ValueError:
        return  # A compiled function may have no signature.
    except TypeError as error:
        raise TypeError(
            f"`function` must take one argument for each of the {count} `sets`: {error}."
        ) from None


def _by_labels(dependence: Any, function: Callable[..., Any], count: int) -> Any:
    """Put a labelled correlation matrix in the order of the function's arguments."""
    if len(axes := axes_of(dependence, "dependence")) != 2:
        return dependence
    labels, names = axes[0].labels, []
    with suppress(ValueError):  # A compiled function may have no signature.
        names = list(inspect.signature(function).parameters)[:count]
    if labels is not None and labels.isin(names).any():
        labels = pd.Index(names)
    elif np.shape(dependence) == (count, count):
        remedy = "Name the function's arguments after them"
        warn_if_unmatched(dependence, "dependence", "the function's arguments", remedy)
    return align(dependence, "dependence", [Axis(None, labels, "the list of inputs")] * 2)


def _read_dependence(dependence: Any, count: int) -> Array | None:
    """Return the correlation of the levels' normal scores, or None if it is unknown."""
    choices = f"{', '.join(map(repr, _NAMED))} or a correlation matrix"
    if dependence is None:
        raise TypeError(
            f"Give `dependence`, since it decides the answer: {choices}. 'unknown' assumes nothing."
        )
    if isinstance(dependence, str):
        if dependence not in _NAMED:
            raise ValueError(f"`dependence` must be {choices}, not {dependence!r}.")
        if dependence == "opposite" and count != 2:
            raise ValueError(
                f"`dependence` can be 'opposite' for two sets only, not {count}. Give a "
                "correlation matrix of 1 and -1 that says which rise together."
            )
        shared = {"independent": 0.0, "perfect": 1.0, "opposite": -1.0}.get(dependence)
        return None if shared is None else shared + (1 - shared) * np.eye(count)
    matrix = as_numbers(dependence, "dependence")
    if matrix.shape != (count, count):
        raise ValueError(
            f"`dependence` has shape {matrix.shape}, and must be {count} × {count}. For two sets "
            "with correlation r, give [[1, r], [r, 1]]."
        )
    for wrong, fault in (
        (~(np.abs(matrix) <= 1 + _ALLOWANCE), "lies outside [-1, 1]"),
        (np.eye(count) * (1 - matrix) > _ALLOWANCE, "is on the diagonal, and not 1"),
        (np.abs(matrix - matrix.T) > _ALLOWANCE, "differs from its mirror image"),
    ):
        if wrong.any():
            index = np.argwhere(wrong)[0].tolist()
            raise ValueError(f"`dependence{index}` {fault}. Give a correlation matrix.")
    if np.linalg.eigvalsh(matrix)[0] < -_ALLOWANCE:
        raise ValueError(
            "`dependence` is not positive semi-definite, so no variables have these correlations. "
            "Weaken some, or use 'unknown'."
        )
    return matrix


def _read_set(value: Any, argument: str) -> MassFunction | ContinuousSet:
    """Return an input as a random set on the line; a number or distribution has no width."""
    if isinstance(value, Real):
        return Interval(*[float(as_numbers(value, argument))] * 2)
    if is_joint(value) or getattr(value, "labels", None):
        raise ValueError(
            f"`{argument}` is a set of labels or boxes, which have no order by which to define "
            "their dependence. Write a model for rs.sample_prior_sets."
        )
    if isinstance(value, MassFunction | ContinuousSet):
        return value
    if isinstance(value, Variable) and value.name:
        raise TypeError(
            f"`{argument}` is the model's variable '{value.name}'. Give its random set, or compute "
            "with it in the model."
        )
    try:
        return precise(*read_distribution(value, argument))
    except TypeError:
        raise TypeError(
            f"`{argument}` = {value!r} is not a random set, a distribution or a number. Give an "
            "interval as rs.Interval(lower, upper), and each set as an argument of its own."
        ) from None


def _members(inputs: Sequence[Sliced]) -> Array:
    """Return (points, inputs) at which to try the function: quasi-random members of the sets."""
    shares = halton_points(_TRIED, 2 * len(inputs)).reshape(_TRIED, 2, -1)
    columns = []
    for table, (level, share) in zip(inputs, shares.T, strict=True):
        lower, upper = table.ends[np.searchsorted(np.cumsum(table.masses)[:-1], level)].T
        columns.append(lower + share * (upper - lower))
    return np.column_stack(columns)


def _by_parts(
    formula: Formula, tables: dict[Variable, Sliced], correlation: Array | None
) -> _Result:
    """Propagate a formula in as many steps as it can be split into, and add up their errors.

    A part that alone reads its inputs is reduced to one random set, and added to `tables` as a new
    input. Such parts are independent if the inputs are, and of unknown dependence (`correlation` is
    None) if those are. Under any other dependence, or if one step can be exact, nothing is split.
    """
    error, most = 0.0, np.inf
    if correlation is None or not np.count_nonzero(correlation - np.eye(len(tables))):
        while len(formula.inputs) > 2:
            inputs = [tables[variable] for variable in formula.inputs]
            is_whole = correlation is not None and can_be_exact(formula, inputs)
            if is_whole or not (split := formula.split()):
                break
            (part, formula, link), most = split, _CELLS_A_STEP
            part_inputs = [tables[variable] for variable in part.inputs]
            result = _step(
                part, part_inputs, None if correlation is None else np.eye(len(part_inputs)), most
            )
            finite = _as_finite(result, all(table.is_finite for table in part_inputs))
            tables[link] = result.table if finite is None else Sliced.of(finite)
            # Putting the result on a continuous table rounds it by up to one more slice.
            error += result.error + tables[link].masses.max() * (not tables[link].is_finite)
        correlation = None if correlation is None else np.eye(len(formula.inputs))
    result = _step(formula, [tables[variable] for variable in formula.inputs], correlation, most)
    result.error += error
    return result


def _step(
    formula: Formula, inputs: list[Sliced], correlation: Array | None, most: float
) -> _Result:
    """Propagate `inputs` through a formula in one step, on a grid of at most `most` cells."""
    # A plain interval is the same at every level, so it depends on nothing.
    varied = [k for k, table in enumerate(inputs) if len(table) > 1]
    if correlation is None and len(varied) > 1:
        if len(varied) == 2:
            tails, error = frechet.of_two(formula, inputs, np.eye(len(inputs))[:, varied], most)
        else:
            tails, error = frechet.of_many(formula, inputs)
        return _Result(tails[0].law(-1), tails[1].law(1), error)
    loadings = np.zeros((len(inputs), max(len(varied), 1)))
    if varied:
        among = np.ones((1, 1)) if correlation is None else correlation[np.ix_(varied, varied)]
        factor = loadings_of(among)
        loadings = loadings[:, : factor.shape[1]]
        loadings[varied] = factor
    cells = Cells.of(formula, inputs, loadings, most)
    masses, (lower, upper) = cells.masses.ravel(), cells.ranges(formula).T
    is_nested = len(cells.axes) == 1 and (np.diff(lower) >= 0).all() and (np.diff(upper) <= 0).all()
    result = _Result((lower, masses), (upper, masses), 0.0, True, bool(is_nested))
    if not cells.is_exact:
        # Estimate the rounding. The sets at the cells' middles err neither way, so they lie about
        # half way from the outer approximation to an inner one: hence twice the gap.
        lower, upper = cells.ranges(formula, middles=True).T
        middle = Sliced.between((lower, masses), (upper, masses))
        result.error = 2 * result.table.cdf_gap(middle) + middle.masses.max()
    return result


def _as_finite(result: _Result, is_finite: bool) -> MassFunction | None:
    """Return the result as a mass function, or None if it is unbounded or has too many sets.

    `is_finite` says whether all the inputs were mass functions.
    """
    (lower, masses), (upper, _) = result.lower, result.upper
    has_few = all(len(np.unique(v[::_SPACED])) * _SPACED**2 < len(v) for v in (lower, upper))
    if not ((is_finite or has_few) and np.isfinite(lower).all() and np.isfinite(upper).all()):
        return None
    if not result.are_paired:
        return finite_between(result.lower, result.upper)
    if len(masses) <= MAX_PARTS or len(np.unique(lower + 1j * upper)) <= MAX_PARTS:
        return finite_set(np.column_stack([lower, upper]), masses)
    return None


def _as_set(result: _Result, is_finite: bool, text: str) -> RandomSet:
    """Return a mass function if possible and else a continuous set, with its `cdf_error`."""
    random_set: RandomSet | None
    if (random_set := _as_finite(result, is_finite)) is None:
        random_set = result.table.to_set(text, result.is_nested and not is_finite)
    if not (isinstance(random_set, Interval) and random_set.lower == random_set.upper):
        random_set.cdf_error = float(min(random_set.cdf_error + result.error, 1))
    return random_set
