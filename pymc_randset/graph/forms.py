"""Split a stabilised graph into an inner part to solve or search, and an outer part for intervals.

The range of ``invlogit(X @ b)`` over a polytope needs no search: linear programmes give the range
of the affine form ``X @ b``, and interval arithmetic carries that through ``invlogit``. This adds
no width, as long as each outer operation has just one varying operand, and no non-monotone one is
applied to values that have gaps between them.

A *test*, which is a boolean result, has no gradient for a search to follow. It is replaced by its
*margin*, a number that is at least 0 just where the test holds. See docs/explanation/ranges.md for
what can be proved in this way.
"""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_randset.common import TINY
from pymc_randset.graph.affine import AFFINE, CONSTANT, CURVED, degrees
from pymc_randset.graph.intervals.enclosure import has_rule
from pymc_randset.graph.operations import kind, made_by

#: Of the operations with a rule on intervals, these may leave gaps in an interval's image.
_STEPS = {
    *("GE", "GT", "LE", "LT", "EQ", "NEQ", "Switch", "Cast", "IntDiv", "Mod", "Sign"),
    *("Floor", "Ceil", "Trunc", "RoundHalfToEven"),
}
#: These are not monotone, so applied to an interval that spans such gaps they could give extremes
#: that do not occur. A quotient is one of them if its divisor varies.
_FOLDS = {"Abs", "Sqr", "Pow", "Reciprocal", "Sin", "Cos", "Tan", "Cosh", "EQ", "NEQ", "Mod"}
#: The size of the margin of a test that is constant over a set. It is so large that, in a minimum
#: or maximum with a varying margin, it is chosen only if it settles the result.
_FAR = 1e100


class Split(NamedTuple):
    """Where `split` has cut a graph."""

    #: What to find the range of.
    inner: Variable
    #: The variable of the graph that this stands for; if it is a test, `inner` is its margin.
    cut: Variable
    #: Whether `inner` is the margin of `cut`, and not `cut` itself.
    is_margin: bool
    #: Whether `inner` is proved affine, or constant, in the varying inputs.
    affine: bool


def _degrees(output: Variable, varying: Sequence[Variable]) -> dict[Variable, int]:
    """Return the degree in `varying` of every variable that `output` is computed from."""
    variables = list(ancestors([output], blockers=varying))
    return dict(zip(variables, degrees(variables, varying), strict=True))


def split(output: Variable, varying: Sequence[Variable]) -> Split:
    """Peel off functions of one variable, whose range follows exactly from that variable's.

    That pays if it ends at an affine form, or passes a test, whose margin can be searched.
    Otherwise the whole of `output` is returned as the inner part.
    """
    degree = _degrees(output, varying)
    # Go inward from the output. `test` is the innermost boolean so far, and `folded` says whether a
    # non-monotone function has been peeled off, under which no gaps may arise.
    cut, test, folded = output, None, False
    while degree[cut] == CURVED:
        name = made_by(cut)
        if cut.type.dtype == "bool":
            test = cut
        moving = [v for v in cut.owner.inputs if degree[v]]
        if len(moving) != 1 or not has_rule(cut.owner):
            break
        folds = name in _FOLDS or (name in ("TrueDiv", "IntDiv") and degree[cut.owner.inputs[1]])
        if folded and (folds or name in _STEPS):
            break
        folded |= bool(folds)
        (cut,) = moving
    if degree[cut] <= AFFINE:
        return Split(cut, cut, False, True)
    if test is None:
        return Split(output, output, False, False)
    margin = _margin(test, degree)
    return Split(margin, test, True, degrees([margin], varying)[0] <= AFFINE)


def margin_of(test: Variable, varying: Sequence[Variable]) -> Variable:
    """Return a number that is at least 0 just where a test of some `varying` inputs holds."""
    return _margin(test, _degrees(test, varying))


def _margin(test: Variable, degree: dict[Variable, int]) -> Variable:
    """Return a number that is at least 0 just where a test holds."""
    name = made_by(test)
    operands = test.owner.inputs if test.owner else []
    logical = all(getattr(v.type, "dtype", "") == "bool" for v in operands)
    if degree[test] == CONSTANT:
        return pt.switch(test, np.float64(_FAR), np.float64(-_FAR))
    if name in ("GE", "GT", "LE", "LT", "EQ", "NEQ"):
        left, right = (pt.cast(v, "float64") for v in operands)
        gap = left - right if name[0] == "G" else right - left
        gap = {"EQ": -abs(gap), "NEQ": abs(gap)}.get(name, gap)
        # Taking the least number off changes no gap but 0, which a strict test fails.
        return gap - np.float64(TINY) if name in ("GT", "LT", "NEQ") else gap
    if logical and name in ("AND", "Mul", "OR", "Add"):
        combine = pt.minimum if name in ("AND", "Mul") else pt.maximum
        return reduce(combine, [_margin(v, degree) for v in operands])
    if logical and name == "Invert":
        return -_margin(operands[0], degree) - np.float64(TINY)
    if logical and name in ("All", "Any"):
        extreme = pt.min if name == "All" else pt.max
        return extreme(_margin(operands[0], degree), axis=test.owner.op.axis)
    if kind(test.owner.op) in ("DimShuffle", "Subtensor"):
        return test.owner.op(_margin(operands[0], degree), *operands[1:])
    # Any other test gets a margin with the right sign, but no gradient.
    return pt.cast(test, "float64") - 0.5


def forms_under_extreme(output: Variable, varying: Sequence[Variable]) -> list[Variable]:
    """Return the affine forms from which a graph is computed, if it takes the extreme of many.

    In ``max(abs(X @ b))`` that is ``X @ b``. The list is empty if no maximum or minimum is taken
    along an axis.
    """
    degree = _degrees(output, varying)
    curved = [variable for variable, order in degree.items() if order == CURVED]
    if not any(made_by(variable) in ("Max", "Min") for variable in curved):
        return []
    return list(dict.fromkeys(v for c in curved for v in c.owner.inputs if degree[v] == AFFINE))
