"""Turn a user's NumPy function into a graph, by calling it on stand-ins for arrays.

The range of a graph can be proved, where that of a Python function can only be searched. So an
event or a utility is called once on `_Array` objects, which record what NumPy is asked to do with
them. Only what is listed here is understood. Anything else raises, and the function is then
searched as a black box.
"""

import operator
from collections.abc import Callable, Mapping, Sequence
from functools import partial, reduce
from typing import Any, NoReturn

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_randset.inputs.labels import is_per_place


def _truth(x: Variable) -> Variable:
    return x if x.dtype == "bool" else pt.neq(x, 0)


def _norm(x: Variable, ord: Any = None, axis: Any = None) -> Variable:
    """Return a vector norm along one axis; any other use of ``np.linalg.norm`` raises."""
    if not isinstance(axis, int):
        raise TypeError
    if ord is None or ord == 2:
        return pt.sqrt(pt.sqr(x).sum(axis))
    return {1: pt.sum, np.inf: pt.max}[ord](abs(x), axis=axis)


def _invert(x: Variable) -> Variable:
    # An integer here may be a boolean in NumPy, since we count booleans as 0 and 1. The two have
    # different inverses.
    if x.dtype != "bool":
        raise TypeError
    return ~x


def _isin(x: Variable, values: Any) -> Variable:
    return reduce(operator.or_, [pt.eq(x, value) for value in values])


#: NumPy's and SciPy's functions whose namesake in PyTensor does the same.
_SAME = (
    *("add", "exp", "expm1", "exp2", "log", "log1p", "log2", "log10", "sqrt", "square", "power"),
    *("sin", "cos", "tan", "arcsin", "arccos", "arctan", "sinh", "cosh", "tanh", "arcsinh"),
    *("arccosh", "arctanh", "deg2rad", "rad2deg", "maximum", "minimum", "sign", "floor", "ceil"),
    *("trunc", "matmul", "dot", "erf", "erfc", "erfinv", "where", "clip", "sum", "prod", "mean"),
    *("max", "min", "any", "all", "cumsum", "diff", "stack", "concatenate", "transpose"),
    *("swapaxes", "squeeze", "expand_dims", "zeros_like", "ones_like"),
)
#: The PyTensor form of every function or method that can be traced, by its name in NumPy or SciPy.
_FUNCTIONS: dict[str, Callable[..., Variable]] = {
    **{name: getattr(pt, name) for name in _SAME},
    "subtract": pt.sub,
    "multiply": pt.mul,
    "divide": pt.true_div,
    "floor_divide": operator.floordiv,
    "remainder": pt.mod,
    "fmod": lambda x, y: pt.sign(x) * pt.mod(abs(x), abs(y)),
    "negative": pt.neg,
    "positive": lambda x: x,
    "absolute": pt.abs,
    "fabs": pt.abs,
    "radians": pt.deg2rad,
    "degrees": pt.rad2deg,
    "rint": pt.round_half_to_even,
    "round": pt.round_half_to_even,
    "hypot": lambda a, b: pt.sqrt(pt.sqr(a) + pt.sqr(b)),
    "expit": pt.sigmoid,
    "ndtr": lambda x: pt.erfc(-x * np.sqrt(0.5)) / 2,
    "greater": pt.gt,
    "greater_equal": pt.ge,
    "less": pt.lt,
    "less_equal": pt.le,
    "equal": pt.eq,
    "not_equal": pt.neq,
    "invert": _invert,
    "bitwise_and": pt.and_,
    "bitwise_or": pt.or_,
    "bitwise_xor": pt.xor,
    "logical_and": lambda a, b: _truth(a) & _truth(b),
    "logical_or": lambda a, b: _truth(a) | _truth(b),
    "logical_not": lambda x: ~_truth(x),
    "amax": pt.max,
    "amin": pt.min,
    "ptp": lambda x, axis=None: x.max(axis) - x.min(axis),
    "column_stack": lambda xs: pt.concatenate([x[:, None] if x.ndim == 1 else x for x in xs], 1),
    "astype": lambda x, dtype: x.astype(np.dtype(dtype).name),
    "reshape": lambda x, *shape: x.reshape(shape[0] if np.ndim(shape[0]) else shape),
    "norm": _norm,
    "isin": _isin,
}
#: These give booleans from boolean variables. In any other function such variables count as 0 and
#: 1.
LOGICAL = ("invert", "bitwise_and", "bitwise_or", "bitwise_xor", "multiply", "maximum", "minimum")
#: Functions whose arguments are all arrays. Others take an array, or a list of them, then options.
_ALL_OPERANDS = ("where", "dot")


def _graph(value: Any) -> Any:
    """Return the graph of an operand: a stand-in, a list that holds some, or a constant."""
    if isinstance(value, _Array):
        return value.graph
    if isinstance(value, list | tuple) and any(isinstance(v, _Array) for v in value):
        return [_graph(v) for v in value]
    # PyTensor would hold a Python number in the shortest type that fits, and overflow in it.
    return pt.constant(np.asarray(value))


class _Array(np.lib.mixins.NDArrayOperatorsMixin):
    """A graph that acts as a NumPy array, through NumPy's protocols for overriding its functions.

    With `labels`, the graph holds indices into them, and the array can be indexed or tested for
    equality with a label, but not computed with. With `is_flag`, it comes from a boolean variable,
    and counts as 0 and 1 in arithmetic.
    """

    def __init__(
        self, graph: Variable, labels: Sequence[Any] | None = None, is_flag: bool = False
    ) -> None:
        self._graph = graph
        self.labels, self.is_flag = labels, is_flag

    @property
    def graph(self) -> Variable:
        if self.labels:
            raise TypeError
        return self._graph.astype("int64") if self.is_flag else self._graph

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(int, self._graph.type.shape))

    @property
    def ndim(self) -> int:
        return self._graph.ndim

    @property
    def T(self) -> "_Array":
        return _Array(self._graph.T, self.labels, self.is_flag)

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Any:
        return (self[k] for k in range(len(self)))

    def __getitem__(self, index: Any) -> "_Array":
        return _Array(self._graph[index], self.labels, self.is_flag)

    def __getattr__(self, name: str) -> Callable[..., "_Array"]:
        if name not in _FUNCTIONS:
            raise AttributeError(name)
        return partial(_call, name, self)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: Any, **options: Any) -> Any:
        if self.labels and ufunc in (np.equal, np.not_equal):
            # Comparing with a label is comparing with its index.
            (label,) = (operand for operand in operands if operand is not self)
            operands = _Array(self._graph), list(self.labels).index(label)
        (out,) = options.pop("out", [None])
        if method != "__call__" or options:
            raise TypeError
        # Flags stay boolean only in a logical function whose operands are all boolean.
        graphs = [*map(_graph, operands)]
        flags = [isinstance(v, _Array) and v.is_flag for v in operands]
        logic = [v._graph if f else g for v, f, g in zip(operands, flags, graphs, strict=True)]  # noqa: SLF001
        is_flag = any(flags) and ufunc.__name__ in LOGICAL and all(g.dtype == "bool" for g in logic)
        result = _FUNCTIONS[ufunc.__name__](*(logic if is_flag else graphs))
        if not isinstance(out, _Array):
            # After `total += x` the name holds this result, though the plain array is unchanged.
            return _Array(result, is_flag=is_flag)
        out._graph, out.is_flag = result, is_flag  # noqa: SLF001
        return out

    def __array_function__(self, function: Callable, types: Any, args: Any, kwargs: Any) -> Any:
        return _call(function.__name__, *args, **kwargs)

    # A stand-in has no value, so `np.asarray(x)` and `if x` must end the trace.
    def __array__(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise TypeError

    __bool__ = __array__


def _call(name: str, first: Any, *rest: Any, **options: Any) -> _Array:
    """Apply a function or method that is not a ufunc, by its name."""
    if name == "clip":
        # NumPy's clip is a maximum and then a minimum, and either limit may be None.
        limits = zip((pt.maximum, pt.minimum), rest, strict=True)
        used = [(limit, _graph(end)) for limit, end in limits if end is not None]
        return _Array(reduce(lambda x, pair: pair[0](x, pair[1]), used, _graph(first)))
    others = map(_graph, rest) if name in _ALL_OPERANDS else rest
    return _Array(_FUNCTIONS[name](_graph(first), *others, **options))


def _stand_in(graph: Variable, labels: Sequence[Any] | None) -> _Array:
    """Return what the user's function gets for a variable: a batch that holds one point."""
    if labels and is_per_place(labels):
        # Each place along the last axis has its own labels, so its indices are first translated
        # into those of one common list.
        if not all(labels):
            raise TypeError
        all_labels = list(dict.fromkeys(label for place_labels in labels for label in place_labels))
        table = np.zeros((max(map(len, labels)), len(labels)), np.int64)
        for place, place_labels in enumerate(labels):
            table[: len(place_labels), place] = [*map(all_labels.index, place_labels)]
        graph, labels = pt.add(*[pt.eq(graph, k) * row for k, row in enumerate(table)]), all_labels
    return _Array(graph[None], labels, graph.dtype == "bool")


def trace(
    function: Callable[[Mapping[str, Any]], Any],
    graphs: Mapping[str, Variable],
    labels: Mapping[str, Sequence[Any] | None],
) -> Variable | None:
    """Return the graph of a function's result at one point, or None if it cannot be traced.

    `function` takes a mapping of arrays with a leading axis over points. `graphs` has the variable
    for each key, without that axis, and `labels` the labels that its values index, if any.
    """
    try:
        result = function({key: _stand_in(g, labels[key]) for key, g in graphs.items()})
        graph = _graph(result)
        return graph[0] if graph.ndim else graph
    except Exception:
        return None
