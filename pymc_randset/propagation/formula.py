"""The range of a user's function over very many boxes, and its split into separate parts.

Propagation needs a range for each of up to a million boxes, so each box gets the cheapest of three
methods that is right for it:

- If each input appears once in the function's graph, interval arithmetic is exact (Moore 1966).
- If interval arithmetic proves that no partial derivative changes sign in the box, the extremes are
  at two known corners.
- Otherwise the box goes to the general range engine, `geometry.ranges`.

A range that is enclosed can only be too wide. A function that cannot be enclosed, such as a black
box, is searched, and its range can be too narrow. Doubtful searches and loose enclosures are
counted, so that `propagate` can warn of them.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import toposort

from pymc_randset.common import Array, warn
from pymc_randset.execution.counts import count
from pymc_randset.execution.traits import BLACK_BOX
from pymc_randset.geometry.extremes import SIGNS
from pymc_randset.geometry.proof import PROVED
from pymc_randset.geometry.ranges import Quality, ranges
from pymc_randset.geometry.regions import Regions
from pymc_randset.geometry.target import Target
from pymc_randset.graph.batch import depends_on
from pymc_randset.graph.tracing import trace
from pymc_randset.model.forward import everywhere
from pymc_randset.model.structure import Coordinates
from pymc_randset.model.targets import Targets
from pymc_randset.numerics.arrays import agree, chunks
from pymc_randset.stats import pointwise
from pymc_randset.stats.functions import confirmed

#: The boxes that one step may take by the two quick methods: about a second's worth.
_BOXES = 1_500_000
#: The boxes that it may give to the range engine, which is also about a second's worth.
_SEARCHED_BOXES = 15_000
#: Boxes go in batches of this many, which bounds the memory.
_BATCH = 2**15
#: However many boxes the engine gets, they share the budget for proofs of this many.
_PROVED_BOXES = 2000
#: If a black box has fewer boxes than this, they are cut into about this many parts in all and
#: searched again.
_PARTS = 256
#: The function may be undefined with this chance, as a root is far out in a normal tail. Its range
#: there is the whole line.
_MOST_UNDEFINED = 1e-6
#: Stands for NaN in a search. It is so large that a search which meets it reports it as the
#: maximum.
_UNDEFINED = 7e150


def _takes_numbers(function: Callable, point: Array) -> bool:
    """Whether a function takes plain numbers, or else does no better with arrays."""
    for call in (function, partial(_on_arrays, function)):
        with suppress(AttributeError, IndexError, TypeError):
            with suppress(ValueError, ArithmeticError):
                call(*point.tolist())
            return call is function
    return True


def _on_arrays(function: Callable, *point: float) -> Any:
    """Return the value at one point of a function that needs arrays."""
    value = function(*np.array(point)[:, None])
    return value if isinstance(value, Variable) else np.squeeze(value)[()]


def _at_points(function: Callable, rows: Array) -> Array:
    """Return the values (points, 1) from one call for each row; NaN where the function raises."""

    def value_at(point: list[float]) -> float:
        try:
            return function(*point)
        except (ValueError, ArithmeticError):
            return np.nan

    return _as_column([value_at(point) for point in rows.tolist()], len(rows))


def _at_once(function: Callable, rows: Array) -> Array:
    """Return the same from a single call, with an array for each argument."""
    return _as_column(function(*rows.T.copy()), len(rows))


def _at_rows(function: Callable, on_numbers: Callable, rows: Array) -> tuple[Callable, str | None]:
    """Return the best way to call a function on rows, and a warning if its meaning is in doubt.

    It gets whole arrays only if that agrees with calling it point by point. But Python's numbers
    differ from NumPy's: for them ``~True`` is -2, and ``True + True`` is 2. Where that matters, a
    function that takes arrays keeps NumPy's meaning, as it does in every other question.
    """
    one_by_one, at_once = partial(_at_points, on_numbers), partial(_at_once, function)
    try:
        vectorised = at_once(rows)[:, 0]
    except Exception:
        vectorised = np.full(len(rows), np.nan)
    checked = pointwise.telling_points(rows, vectorised, pointwise.FIRST)
    expected = one_by_one(rows := rows[checked])[:, 0]
    allowed = pointwise.tolerance(expected)
    pointwise.require_repeatable(expected, one_by_one(rows)[:, 0], allowed, "`function`")

    def are_same(first: Array, second: Array, allowed: float = 0.0) -> bool:
        return bool((agree(first, second) | ~(np.abs(first - second) > allowed)).all())

    takes_arrays, vectorised = (vectorised == vectorised).any(), vectorised[checked]
    if takes_arrays and (agree(vectorised, expected) | np.isnan(expected)).all():
        return at_once, None
    with suppress(Exception):
        as_numpy = partial(_on_arrays, function) if takes_arrays else on_numbers
        values = _as_column([as_numpy(*row) for row in rows], len(rows))[:, 0]
        if not are_same(values, expected, allowed):
            is_numpy = takes_arrays and are_same(vectorised, values)
            return at_once if is_numpy else one_by_one, (
                "`function` gives other values for NumPy's numbers than for Python's, as it does "
                "if it adds comparisons or applies ~ to one. The bounds are those for "
                f"{'NumPy' if is_numpy else 'Python'}, and are wrong if you meant the other. Write "
                "np.logical_not(a) for ~a, and 1 * a + b to count."
            )
    return one_by_one, None


def _as_column(values: Any, size: int) -> Array:
    values = np.asarray(values)
    if values.dtype.kind not in "biuf" or values.shape != (size,):
        raise TypeError(
            f"`function` returned {values.tolist()[0] if values.ndim else values!r}. Return one "
            "real number, and propagate each of several results by itself."
        )
    return values[:, None].astype(float)


def _or_undefined(function: Callable[[Array], Array], rows: Array) -> Array:
    values = function(rows)
    return np.where(np.isnan(values), _UNDEFINED, values)


def _searched_in_parts(
    target: Target, boxes: Array, ends: Array, doubtful: Array
) -> tuple[Array, Array]:
    """Widen the `ends` found in a few boxes by searching each again, cut into equal parts.

    A search finds a narrow maximum only from a start near it, and few boxes leave time for more
    starts. `boxes` is (boxes, inputs, 2), `ends` (boxes, 2) and `doubtful` (boxes,); the last two
    are returned updated. A box is no longer doubtful if sound searches of its parts reach as far.
    """
    varied = np.flatnonzero((boxes[..., 0] < boxes[..., 1]).any(0))
    cuts = int((_PARTS / len(boxes)) ** (1 / max(len(varied), 1)))
    if cuts < 2 or not len(varied) or not np.isfinite(boxes).all():
        return ends, doubtful
    edges = np.linspace(boxes[..., 0], boxes[..., 1], cuts + 1)
    # For each part and input, the index in `edges` of the part's lower end.
    first = np.zeros((cuts ** len(varied), boxes.shape[1]), int)
    first[:, varied] = list(np.ndindex((cuts,) * len(varied)))
    axes = np.arange(boxes.shape[1])
    lower, upper = (
        edges[corner, :, axes].swapaxes(1, 2).reshape(-1, len(axes))
        for corner in (first, first + 1)
    )
    parts = ranges(target, Regions.boxes(lower, upper))
    # With the upper ends negated, both ends widen by taking a minimum.
    signed = parts.found.reshape(len(first), -1, 2) * SIGNS
    least = np.minimum(ends * SIGNS, signed.min(0))
    is_sound = parts.quality.reshape(len(first), -1, 1) != Quality.DOUBTFUL
    reached = is_sound & (signed <= least - PROVED * least.sum(1, keepdims=True))
    return least * SIGNS, doubtful & ~reached.any(0).all(1)


def _targets(inputs: Sequence[Variable]) -> Targets:
    """Return what compiles graphs of these scalar inputs for the range engine."""
    size = len(inputs)
    coordinates = Coordinates([str(v) for v in inputs], [()] * size, [False] * size, size)
    return Targets(inputs, coordinates, {}, negligible=everywhere)


@dataclass(frozen=True)
class Formula:
    """A real function of scalar inputs, with the means to find its range over boxes."""

    inputs: list[Variable]
    #: Its PyTensor graph; None for a black box.
    graph: Variable | None
    #: Its values (points, 1) at points (points, inputs).
    values: Callable[[Array], Array]
    #: The function as the range engine takes it.
    target: Target
    #: Interval arithmetic on the graph, which bounds values and gradients over boxes; None if that
    #: is not possible.
    enclose: Callable | None = None

    @classmethod
    def of(cls, function: Callable, inputs: list[Variable], rows: Array) -> "Formula":
        """Read a user's function, trying it at the points `rows`, which are (points, inputs).

        It may be written with PyTensor, take NumPy arrays, or take only numbers. It becomes a graph
        if it can be traced, and stays a black box otherwise.
        """
        on_numbers = (
            function if _takes_numbers(function, rows[0]) else partial(_on_arrays, function)
        )
        try:
            first = on_numbers(*rows[0])
        except (IndexError, TypeError) as error:
            if "indices" not in str(error):
                raise
            raise TypeError(
                "`function` gets floats, also from sets of integers, and cannot index with them. "
                "Write table[np.rint(k).astype(int)] for table[k]."
            ) from error
        if isinstance(first, Variable):
            return cls.of_graph(inputs, function(*inputs))
        values, doubt = _at_rows(function, on_numbers, rows)
        # Trace it, and trust the graph only if that gives the function's own values.
        target = Target(values, np.ones(len(inputs), bool), traits=BLACK_BOX)
        named = {str(variable): variable for variable in inputs}
        defined = rows[~np.isnan(values(rows)[:, 0])]
        traced = trace(lambda v: function(*v.values()), named, dict.fromkeys(named))
        if (graph := confirmed(traced, _targets(inputs), target, defined)) is None:
            if doubt:
                warn(doubt)
            return cls(inputs, None, values, target)
        return cls.of_graph(inputs, graph)

    @classmethod
    def of_graph(cls, inputs: list[Variable], graph: Variable) -> "Formula":
        """Return the formula of a graph, as a function of only those inputs that it reads."""
        inputs = depends_on([graph], inputs) or inputs[:1]
        targets, named = _targets(inputs), {"`function`": pt.cast(graph.sum(), "float64")}
        values = targets.plain(named).function
        return cls(inputs, graph, values, targets.analysed(named), targets.enclosure(named))

    def _reads(self) -> tuple[dict[Variable, Counter], Counter]:
        """Return how many paths lead from each input to each variable, and to the result."""
        paths = {variable: Counter([variable]) for variable in self.inputs}
        for node in toposort([self.graph], blockers=self.inputs):
            reaching = sum(
                (paths.get(variable, Counter()) for variable in node.inputs), Counter[Any]()
            )
            paths |= dict.fromkeys(node.outputs, reaching)
        return paths, paths.get(self.graph, Counter())

    @property
    def is_plain(self) -> bool:
        """Whether each input appears once, so that interval arithmetic is exact (Moore 1966)."""
        return bool(self.enclose) and max(self._reads()[1].values(), default=1) == 1

    @property
    def is_continuous(self) -> bool:
        """Whether the function is proved to have no jumps, which a black box never is."""
        return self.graph is not None and _targets(self.inputs).is_continuous(self.graph)

    def split(self) -> tuple["Formula", "Formula", Variable] | None:
        """Split the function as ``rest(part(some inputs), other inputs)``; None if it cannot be.

        The part is a scalar in the graph through which alone its inputs reach the result, with as
        few inputs as possible but at least two. Return the part, the rest, and the new input that
        stands for the part in the rest.
        """
        if self.graph is None:
            return None
        paths = self._reads()[0]
        parts = [v for v, read in paths.items() if 1 < len(read) < len(self.inputs)]
        # Among parts with the same inputs, try the latest in the graph first: it does the most.
        for part in sorted(parts[::-1], key=lambda variable: len(paths[variable])):
            is_single = part.dtype == "float64" and set(part.type.shape) <= {1}
            if is_single and not depends_on([self.graph], paths[part], [part]):
                link = pt.dscalar("a part of `function`")
                rest = graph_replace(self.graph, {part: link.dimshuffle(["x"] * part.ndim)})
                whole = self.of_graph([*self.inputs, link], rest)
                return self.of_graph(self.inputs, part), whole, link
        return None

    def budget(self, boxes: Array, masses: Array) -> int:
        """Return how many boxes one step can afford, judging by a sample of them with masses.

        The more of their mass needs the range engine, the fewer.
        """
        if self.is_plain:
            return _BOXES
        hard_share = masses @ np.isnan(self._by_corners(boxes)).any(1) if self.enclose else 1.0
        return int(_SEARCHED_BOXES / max(hard_share, _SEARCHED_BOXES / _BOXES))

    def over(self, boxes: Array, masses: Array | None = None) -> Array:
        """Return the range (boxes, 2) over each of `boxes`, which is (boxes, inputs, 2).

        Where the function is undefined, the range is the whole line. With the boxes' `masses`,
        raise if that has more than a negligible chance.
        """
        ends, undefined = np.full((len(boxes), 2), np.nan), np.zeros(len(boxes), bool)
        # Try the quick method, which leaves NaN where it fails, and look for undefined corners.
        quickly = self._by_intervals if self.is_plain else self._by_corners
        for part in chunks(len(boxes), 1, _BATCH):
            if self.enclose:
                ends[part] = quickly(boxes[part])
            if not self.target.affine or self.target.outer:
                undefined[part] = np.isnan(self._at_corners(boxes[part])).any(1)
        # The remaining boxes need the range engine.
        hard = np.flatnonzero(np.isnan(ends).any(1) & ~undefined)
        if self.enclose and masses is not None:
            # Far in the tails there are many more boxes, of next to no mass. Plain interval
            # arithmetic will do for those: it may be too wide, but never too narrow.
            hard, light = np.split(hard[np.argsort(-masses[hard])], [2 * _SEARCHED_BOXES])
            for part in chunks(len(light), 1, _BATCH):
                ends[light[part]] = self._by_intervals(boxes[light[part]])
            count(loose=len(light) * (masses[light].sum() > PROVED))
        for part in chunks(len(hard), 1, _BATCH):
            ends[hard[part]] = self._by_engine(boxes[hard[part]], min(_PROVED_BOXES / len(hard), 1))
        undefined |= np.isnan(ends).any(1)
        if masses is not None and (chance := masses[undefined].sum()) > _MOST_UNDEFINED:
            box = boxes[np.where(undefined, masses, 0).argmax()]
            at = ", ".join(
                f"{v} in [{a:g}, {b:g}]" for v, (a, b) in zip(self.inputs, box, strict=True)
            )
            raise ValueError(
                f"`function` is NaN or raises with a chance of up to {chance:.2g}, as with {at}. "
                "Define it there, or cut the input first: combine(it, Interval(lower, upper))."
            )
        ends[undefined] = -np.inf, np.inf
        return ends

    def _at_corners(self, boxes: Array) -> Array:
        """Return the values at the lowest and highest corner, and at two between."""
        axes = np.arange(boxes.shape[1])
        corners = [0 * axes, 0 * axes + 1, axes % 2, 1 - axes % 2][: 2 * len(axes)]
        return np.hstack([self.values(boxes[:, axes, corner]) for corner in corners])

    def _by_intervals(self, boxes: Array) -> Array:
        """Return the ranges by interval arithmetic, which may be too wide if an input repeats."""
        assert self.enclose
        span = self.enclose(boxes[..., 0], boxes[..., 1], None).values
        return np.hstack([span.lower, span.upper])

    def _by_corners(self, boxes: Array) -> Array:
        """Return the range of each box in which the function is proved monotone, and else NaN."""
        assert self.enclose
        lower, upper = boxes[..., 0], boxes[..., 1]
        span, gradients, _ = self.enclose(lower, upper, np.arange(lower.shape[1]))
        rises, falls = gradients.lower[:-1, :, 0].T >= 0, gradients.upper[:-1, :, 0].T <= 0
        is_bounded = np.isfinite(span.upper - span.lower)
        is_sure = (rises | falls | (lower == upper)).all(1, keepdims=True) & is_bounded
        corners = np.where(rises, lower, upper), np.where(rises, upper, lower)
        return np.where(is_sure, np.hstack([*map(self.values, corners)]), np.nan)

    def _by_engine(self, boxes: Array, effort: float) -> Array:
        """Return the ranges from the range engine; NaN where it met an undefined value.

        `effort` is the share of the usual budget that each box's proof gets.
        """
        target = replace(self.target, function=partial(_or_undefined, self.target.function))
        result = ranges(target, Regions.boxes(boxes[..., 0], boxes[..., 1]), effort=effort)
        bounds, found = result.bounds[:, 0], result.found[:, 0]
        doubtful = result.quality[:, 0] == Quality.DOUBTFUL
        if not self.enclose:
            found, doubtful = _searched_in_parts(target, boxes, found, doubtful)
            bounds = found
        is_defined = found[:, 1] != _UNDEFINED
        is_loose = np.diff(found)[:, 0] < (1 - 2 * PROVED) * np.diff(bounds)[:, 0]
        count(
            searched=len(boxes),
            doubtful=(is_defined & doubtful).sum(),
            loose=(is_defined & is_loose & (result.quality[:, 0] == Quality.ENCLOSED)).sum(),
        )
        return np.where(is_defined[:, None], bounds, np.nan)
