"""Split a stabilised graph into a part to search or solve, and a part that intervals finish."""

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
#: These are not monotone, so they would fill such gaps with values that do not occur. A quotient
#: is one of them by its divisor.
_FOLDS = {"Abs", "Sqr", "Pow", "Reciprocal", "Sin", "Cos", "Tan", "Cosh", "EQ", "NEQ", "Mod"}
#: The margin of a test that is the same all over a set. It must lose to any that varies.
_FAR = 1e100


class Split(NamedTuple):
    #: What to find the range of.
    inner: Variable
    #: The variable of the graph that this stands for; if it is a test, `inner` is its margin.
    cut: Variable
    is_margin: bool
    affine: bool


def _degrees(output: Variable, varying: Sequence[Variable]) -> dict[Variable, int]:
    variables = list(ancestors([output], blockers=varying))
    return dict(zip(variables, degrees(variables, varying), strict=True))


def split(output: Variable, varying: Sequence[Variable]) -> Split:
    """Peel off functions of one variable, whose range follows exactly from that variable's.

    That pays if it ends at an affine form, as in ``invlogit(X @ b)``, or at a test, which has no
    slope to follow where its margin has.
    """
    degree = _degrees(output, varying)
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
    return pt.cast(test, "float64") - 0.5


def forms_under_extreme(output: Variable, varying: Sequence[Variable]) -> list[Variable]:
    """Return the affine forms from which a graph is computed, if it takes the extreme of many."""
    degree = _degrees(output, varying)
    curved = [variable for variable, found in degree.items() if found == CURVED]
    if not any(made_by(variable) in ("Max", "Min") for variable in curved):
        return []
    return list(dict.fromkeys(v for c in curved for v in c.owner.inputs if degree[v] == AFFINE))
