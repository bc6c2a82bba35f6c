"""Turn the variables of ``pymc.dims``, whose axes have names, into plain tensors.

The rest of the package works with axes by position, and recognises only plain distributions.
"""

from collections.abc import Sequence
from typing import Any

import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.replace import graph_replace
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.tensor.random.op import RandomVariable

from pymc_randset.graph.native import without_compiler
from pymc_randset.graph.operations import has_dims, kind
from pymc_randset.graph.probability import is_distribution


def aligned(value: Any, dims: Sequence[str]) -> Any:
    """Return a named tensor as a plain one with an axis for each of `dims`; else the value."""
    if not (isinstance(value, Variable) and has_dims(value)):
        return value
    if extra := set(value.type.dims) - set(dims):
        raise ValueError(
            f"an argument has the dimension {extra.pop()!r}, and the rows do not. Add it to `dims`."
        )
    present = value.type.dims
    return value.values.dimshuffle([present.index(dim) if dim in present else "x" for dim in dims])


def plain_distribution(dist: Variable) -> Variable:
    """Return a distribution with the same axes and no names, or raise NotImplementedError."""
    if not has_dims(dist):
        return dist
    node, dims = dist.owner, dist.type.dims
    name = kind(node.op)
    if name == "Transpose":
        axes = [node.inputs[0].type.dims.index(dim) for dim in dims]
        return _transposed(plain_distribution(node.inputs[0]), axes)
    if name == "DimCensoredRV" or (name == "XElemwise" and kind(node.op.scalar_op) == "Clip"):
        # Censoring is rebuilt around the plain form of the distribution under it.
        inner, *limits = node.inputs[:3]
        inner = plain_distribution(inner.transpose(*dims))
        return pm.Censored.dist(inner, *[aligned(limit, dims) for limit in limits])
    # Let PyTensor lower this one node on stand-ins, so that it rewrites none of the user's graph,
    # and then put the real inputs back.
    stand_ins = {value: value.type() for value in node.inputs}
    isolated = node.clone_with_new_inputs([stand_ins[v] for v in node.inputs]).outputs[dist.index]
    with without_compiler():
        lowered = rewrite_graph(isolated.values, include=["lower_xtensor"], clone=False)
    if not is_distribution(lowered):
        raise NotImplementedError(node.op)
    return graph_replace(lowered, {new: old for old, new in stand_ins.items()}, strict=False)


def _transposed(dist: Variable, axes: list[int]) -> Variable:
    """Return a distribution with its axes permuted, by permuting its parameters and its size.

    A transposed draw would no longer be recognised as a distribution.
    """
    if axes == sorted(axes):
        return dist
    op, ndim = dist.owner.op, len(axes)
    if not isinstance(op, RandomVariable) or any(op.ndims_params):
        raise NotImplementedError(op)
    rng, size, *parameters = dist.owner.inputs
    parameters = [pt.atleast_Nd(p, n=ndim).transpose(axes) for p in parameters]
    return op.make_node(rng, size[axes] if hasattr(size, "ndim") else size, *parameters).outputs[1]
