"""Allow for the tests of values that may be NaN, which are false whatever they ask.

The rules of `jets` enclose a root or a logarithm only where it is defined, since a NaN normally
spreads to the result and is noticed there. A comparison stops it, and so can pick a branch that no
defined value would. Each step therefore passes on in which boxes it may be NaN.
"""

from collections.abc import Sequence

from pymc_randset.common import Array
from pymc_randset.graph.intervals import jets
from pymc_randset.graph.intervals.jets import Jet
from pymc_randset.graph.intervals.spans import WHOLE, Span

#: The comparisons, each with its result for NaN.
OF_NAN = {"GE": 0.0, "GT": 0.0, "LE": 0.0, "LT": 0.0, "EQ": 0.0, "NEQ": 1.0}


def leaves_domain(name: str, operands: Sequence[Jet | Array]) -> Array | bool:
    """Return in which boxes the operands of an elementwise step may lie outside its domain."""
    spans = [v.value if isinstance(v, Jet) else Span.point(v) for v in operands[:2]]
    if name == "Pow":
        base, exponent = spans
        outside = (base.lower < 0) & ((exponent.lower < exponent.upper) | (exponent.lower % 1 != 0))
    elif domain := getattr(jets.RULES.get(name), "domain", None):
        outside = (spans[0].lower < domain[0]) | (spans[0].upper > domain[1])
    else:
        return False
    return outside.reshape(len(outside), -1).any(1)


def with_nan(name: str, test: Jet, is_undefined: Array) -> Jet:
    """Return a comparison's jet, which in some boxes may jump to its result for NaN."""
    flags = is_undefined.reshape(-1, *[1] * (test.value.lower.ndim - 1))
    value = (test.value | Span.point(OF_NAN[name])).where(flags, test.value)
    jumps = flags & (value.lower < value.upper)
    return Jet(value, test.gradients and WHOLE.where(jumps, test.gradients))
