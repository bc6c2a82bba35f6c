"""Apply the rewrites by which PyTensor avoids overflow and cancellation, and no others.

A compiled model computes ``log(1 + exp(x))`` as a softplus, and users rely on that, so a graph that
we interpret needs the same rewrites. Each is an identity of real functions, which changes only the
rounding and the range over which a result is finite.

PyTensor's whole pipeline is slow, and it also reorders sums, cancels factors that may be zero or
infinite, and folds constants by running them. That would undo the care in `families`. So the
rewrites are chosen by name. They match only graphs in the form that the rest of the pipeline
leaves, and three rewrites of our own bring a graph into that form.
"""

from collections.abc import Mapping, Sequence
from functools import cache

import pytensor.tensor as pt
from pytensor.compile import optdb
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.basic import EquilibriumGraphRewriter, node_rewriter
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.subtensor import Subtensor

from pymc_randset.graph.excerpt import Excerpt, is_number
from pymc_randset.graph.native import without_compiler
from pymc_randset.graph.operations import has_dims, made_by, without_dims

#: These go first, as in PyTensor: ``log(1 + erf(x))`` must become a log of erfc, and not a log1p.
_ERF_REWRITES = (
    "local_one_minus_erf",
    "local_one_plus_erf",
    "local_erf_minus_one",
    "local_one_minus_erfc",
    "local_erf_neg_minus_one",
)
#: PyTensor's other stabilising rewrites. A name that the installed version lacks is skipped.
_REWRITES = (
    *("local_log1p", "local_expm1", "local_exp_log", "local_log1p_plusminus_exp"),
    *("local_log_add_exp", "local_log_sum_exp", "logdiffexp_to_log1mexpdiff"),
    *("logmexpm1_to_log1mexp", "local_mul_exp_to_exp_add", "local_div_exp_to_mul_exp"),
    *("local_exp_over_1_plus_exp", "local_reciprocal_1_plus_exp", "local_sigm_times_exp"),
    *("logsigm_to_softplus", "log1msigm_to_softplus", "log1p_neg_sigmoid", "local_1msigmoid"),
    *("local_odds_sigmoid", "local_inv_odds_sigmoid", "local_logit_sigmoid"),
    *("local_logsoftmax", "local_softmax_stabilize", "local_log_softmax_from_logsumexp"),
    *("local_log_erfc", "local_log_iv", "local_log_kv", "local_log_prod_to_sum_log"),
    *("local_log_sqrt_sqr", "slogdet_specialization"),
)
#: Functions that overflow, or round to a limit, long before what is computed from them does.
_SATURATING = {"Exp", "Expm1", "Sigmoid", "Erf", "Erfc"}
#: In PyTensor 3 these hold inner graphs. Its rewrites would not recognise them once inlined.
_WHOLE = {"Softmax", "LogSoftmax", "LogSumExp"}
#: A graph with none of these has nothing to rewrite.
_TRIGGERS = {"Log", "Log1p"} | _SATURATING | _WHOLE
#: How often a rewrite may apply for each node; PyTensor's default, against endless cycles.
_MOST_USES = 8
#: Unnesting stops here; repeated squaring would otherwise give exponentially many factors.
_MOST_OPERANDS = 64


def _saturates(variable: Variable) -> bool:
    """Whether a variable is a saturating function, perhaps negated or shifted by numbers."""
    while made_by(variable) in ("Add", "Sub", "Neg"):
        operands = [v for v in variable.owner.inputs if not is_number(v)]
        if len(operands) != 1:
            return False
        (variable,) = operands
    return made_by(variable) in _SATURATING


@node_rewriter([DimShuffle, Subtensor])
def _select_first(graph: FunctionGraph, node: Apply) -> list[Variable] | None:
    """Rewrite ``exp(x)[i]`` to ``exp(x[i])``, so that a later ``log``, say, meets the ``exp``."""
    source, *index = node.inputs
    if not _saturates(source) or all(map(is_number, source.owner.inputs)):
        return None
    ones = (1,) * node.outputs[0].type.ndim
    operands = [
        pt.constant(v.data.reshape(ones)) if is_number(v) else node.op(v, *index)
        for v in source.owner.inputs
    ]
    return [source.owner.op(*operands)]


def _operands(variable: Variable, name: str) -> list[Variable]:
    """Return the terms of a nested sum, or the factors of a nested product."""
    operands: list[Variable] = []
    pending = [variable]
    while pending and len(operands) + len(pending) <= _MOST_OPERANDS:
        if made_by(last := pending.pop()) == name and last.dtype == variable.dtype:
            pending += last.owner.inputs[::-1]
        else:
            operands.append(last)
    return operands + pending[::-1]


@node_rewriter([pt.log, pt.mul])
def _unnest_exponentials(graph: FunctionGraph, node: Apply) -> list[Variable] | None:
    """Bring the exponentials of a product, or of a sum under a log, into one node."""
    is_log = node.op == pt.log
    whole, name = (node.inputs[0], "Add") if is_log else (node.outputs[0], "Mul")
    operands = _operands(whole, name)
    count = sum(made_by(operand) == "Exp" for operand in operands)
    if count < 2 or len(operands) == len(whole.owner.inputs):
        return None
    if is_log:
        return [pt.log(pt.add(*operands))] if count == len(operands) else None
    return [pt.mul(*operands)]


@node_rewriter([pt.mul])
def _drop_unit_factor(graph: FunctionGraph, node: Apply) -> list[Variable] | None:
    """PyTensor rewrites ``1 / (1 + exp(-x))`` to a sigmoid times one, which hides the sigmoid."""
    rest = [v for v in node.inputs if not (is_number(v) and v.data.item() == 1)]
    return rest if len(rest) == 1 and rest[0].type == node.outputs[0].type else None


@cache
def _rewriter(names: tuple[str, ...]) -> EquilibriumGraphRewriter:
    """Return a rewriter that applies PyTensor's named rewrites, and ours, until none applies."""
    stages = [optdb, *[optdb[stage] for stage in ("canonicalize", "stabilize", "specialize")]]
    theirs = {name: stage[name] for stage in stages for name in names if name in stage}
    return EquilibriumGraphRewriter(
        [*theirs.values(), _select_first, _unnest_exponentials, _drop_unit_factor],
        max_use_ratio=_MOST_USES,
        # A rewrite that fails on a node leaves it as it was, as it does in PyTensor.
        failure_callback=lambda *failure: None,
    )


def with_dims_of(variable: Variable, stand_in: Variable) -> Variable:
    """Return a plain tensor `stand_in` with the named dimensions of `variable`, if it has any."""
    if not has_dims(variable):
        return stand_in
    from pytensor.xtensor import as_xtensor  # It warns on import that it is experimental.

    return as_xtensor(stand_in, dims=variable.type.dims)


def stabilised(outputs: Sequence[Variable], cuts: Mapping[Variable, Variable]) -> list[Variable]:
    """Return a numerically stable copy of the graph of `outputs`.

    `cuts` maps the variables at which the copy stops to their stand-ins. The copy has no
    OpFromGraph, and neither it nor the stand-ins have named dimensions.
    """
    cuts = {variable: with_dims_of(variable, stand_in) for variable, stand_in in cuts.items()}
    excerpt = Excerpt([without_dims(output) for output in outputs], cuts, _WHOLE)
    if "TensorFromXTensor" in excerpt.kinds:
        with without_compiler():
            excerpt = Excerpt(rewrite_graph(excerpt.outputs, ["lower_xtensor"]), {}, _WHOLE)
    if not excerpt.kinds & _TRIGGERS:
        return excerpt.outputs
    graph = FunctionGraph(outputs=excerpt.outputs, clone=False)
    if excerpt.kinds & {"Erf", "Erfc"}:
        _rewriter(_ERF_REWRITES).rewrite(graph)
    _rewriter(_REWRITES).rewrite(graph)
    # Copying once more inlines the inner graphs that were kept whole for the rewrites.
    return Excerpt(graph.outputs, {}).outputs
