"""Prove from its graph that a function has no jumps.

A continuous function maps a connected set onto one interval, so its two bounds describe its values
in full. After a jump, some values between the bounds may not occur. The proof errs one way only:
it may suspect a function that is continuous, such as ``switch(x > 0, x, 0)`` or a black box.
"""

from collections.abc import Sequence

from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_randset.graph.affine import degrees
from pymc_randset.graph.operations import is_foreign, made_by

#: These jump although their results are floats. An operation with no name is not PyTensor's own.
_JUMPS = {"Floor", "Ceil", "Trunc", "RoundHalfToEven", "RoundHalfAwayFromZero", "Sign"}
_JUMPS |= {"IntDiv", "Mod", "ArcTan2", ""}


def is_continuous(output: Variable, varying: Sequence[Variable]) -> bool:
    """Whether `output` is sure to be continuous in the `varying` inputs, wherever it is finite."""
    variables = list(ancestors([output], blockers=varying))
    # A comparison, or any other integer that varies, is a jump in all that reads it.
    return not any(
        not str(getattr(v.type, "dtype", "")).startswith("float")
        or made_by(v) in _JUMPS
        or is_foreign(v.owner.op)
        for v, degree in zip(variables, degrees(variables, varying), strict=True)
        if degree and v not in varying
    )
