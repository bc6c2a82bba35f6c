"""Find the arguments of black boxes and emulators that a search could not cover by chance.

Scattered points cover the range of each coordinate, and so that of any function of one coordinate.
They do not cover the range of an argument that mixes several, such as a sum of tolerances.
"""

from collections.abc import Sequence

from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import toposort

from pymc_randset.graph.operations import is_approximate, is_dense, is_foreign, kind

#: These operations only rearrange their inputs' elements.
_REARRANGING = ("DimShuffle", "Join", "MakeVector", "Reshape", "SpecifyShape", "Subtensor")


def mixed_arguments(outputs: Sequence[Variable], varying: Sequence[Variable]) -> list[Variable]:
    """Return the arguments that mix elements of the `varying` inputs, by formulas alone."""
    varies, mixed, hidden, found = set(varying), set[Variable](), set[Variable](), []
    for node in toposort(list(outputs)):
        is_opaque = is_foreign(node.op) or is_approximate(node.op)
        if is_opaque:
            found += [v for v in node.inputs if v in mixed - hidden and is_dense(v.type)]
        if is_opaque or hidden.intersection(node.inputs):
            hidden.update(node.outputs)
        if read := varies.intersection(node.inputs):
            varies.update(node.outputs)
            if read & mixed or _mixes(node, len(read)):
                mixed.update(node.outputs)
    return list(dict.fromkeys(found))


def _mixes(node: Apply, read: int) -> bool:
    """Whether an element of a node's output can depend on several of its `read` inputs' ones."""
    return read > 1 if kind(node.op) == "Elemwise" else kind(node.op) not in _REARRANGING
