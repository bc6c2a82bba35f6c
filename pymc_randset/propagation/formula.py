"""A user's function of a few numbers: its range over very many boxes, and its separate parts."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import toposort

from pymc_randset.common import Array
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

#: The boxes that one step may take, and of those the range engine: about a second's worth each.
_BOXES = 1_500_000
_SEARCHED_BOXES = 15_000
#: Boxes go in batches of this many. However many the engine gets, it proves as for the second.
_BATCH = 2**15
_PROVED_BOXES = 2000
#: A black box is searched in about this many parts, if it has fewer boxes.
_PARTS = 256
#: It may be undefined with this chance, as far out in a normal tail. There it may be anything.
_MOST_UNDEFINED = 1e-6
#: Stands for NaN in a search.
_UNDEFINED = 7e150


def _at_points(function: Callable, rows: Array) -> Array:
    def at(point: list[float]) -> float:
        try:
            return function(*point)
        except (ValueError, ArithmeticError):
            return np.nan

    return _as_column([at(point) for point in rows.tolist()], len(rows))


def _at_once(function: Callable, rows: Array) -> Array:
    return _as_column(function(*rows.T.copy()), len(rows))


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

    A search finds a narrow peak only from a start near it, and few boxes leave time for more.
    A box is no longer `doubtful` if sound searches of its parts reach as far.
    """
    varied = np.flatnonzero((boxes[..., 0] < boxes[..., 1]).any(0))
    cuts = int((_PARTS / len(boxes)) ** (1 / max(len(varied), 1)))
    if cuts < 2 or not len(varied) or not np.isfinite(boxes).all():
        return ends, doubtful
    edges = np.linspace(boxes[..., 0], boxes[..., 1], cuts + 1)
    first = np.zeros((cuts ** len(varied), boxes.shape[1]), int)
    first[:, varied] = list(np.ndindex((cuts,) * len(varied)))
    axes = np.arange(boxes.shape[1])
    lower, upper = (
        edges[at, :, axes].swapaxes(1, 2).reshape(-1, len(axes)) for at in (first, first + 1)
    )
    parts = ranges(target, Regions.boxes(lower, upper))
    signed = parts.found.reshape(len(first), -1, 2) * SIGNS
    least = np.minimum(ends * SIGNS, signed.min(0))
    is_sound = parts.quality.reshape(len(first), -1, 1) != Quality.DOUBTFUL
    reached = is_sound & (signed <= least - PROVED * least.sum(1, keepdims=True))
    return least * SIGNS, doubtful & ~reached.any(0).all(1)


def _targets(inputs: Sequence[Variable]) -> Targets:
    size = len(inputs)
    coordinates = Coordinates([str(v) for v in inputs], [()] * size, [False] * size, size)
    return Targets(inputs, coordinates, {}, negligible=everywhere)


@dataclass(frozen=True)
class Formula:
    inputs: list[Variable]
    #: Its graph, unless it is a black box; its values at rows of the inputs; and their range.
    graph: Variable | None
    values: Callable[[Array], Array]
    target: Target
    enclose: Callable | None = None

    @classmethod
    def of(cls, function: Callable, inputs: list[Variable], rows: Array) -> "Formula":
        """Read a function, which is tried at `rows`. It may take arrays, or only numbers."""
        try:
            first = function(*rows[0])
        except (IndexError, TypeError) as error:
            if "indices" not in str(error):
                raise
            raise TypeError(
                "`function` gets floats, also from sets of integers, and cannot index with them. "
                "Write table[np.rint(k).astype(int)] for table[k]."
            ) from error
        if isinstance(first, Variable):
            return cls.of_graph(inputs, function(*inputs))
        values = partial(_at_points, function)
        try:
            found = _at_once(function, rows)[:, 0]
        except Exception:
            found = np.full(len(rows), np.nan)
        at = pointwise.telling_points(rows, found, pointwise.FIRST)
        expected = values(rows[at])[:, 0]
        allowed = pointwise.tolerance(expected)
        pointwise.require_repeatable(expected, values(rows[at])[:, 0], allowed, "`function`")
        if (agree(found[at], expected) | np.isnan(expected)).all() and (found == found).any():
            values = partial(_at_once, function)
        target = Target(values, np.ones(len(inputs), bool), traits=BLACK_BOX)
        named = {str(variable): variable for variable in inputs}
        defined = rows[~np.isnan(values(rows)[:, 0])]
        traced = trace(lambda v: function(*v.values()), named, dict.fromkeys(named))
        if (graph := confirmed(traced, _targets(inputs), target, defined)) is None:
            return cls(inputs, None, values, target)
        return cls.of_graph(inputs, graph)

    @classmethod
    def of_graph(cls, inputs: list[Variable], graph: Variable) -> "Formula":
        inputs = depends_on([graph], inputs) or inputs[:1]
        targets, named = _targets(inputs), {"`function`": pt.cast(graph.sum(), "float64")}
        values = targets.plain(named).function
        return cls(inputs, graph, values, targets.analysed(named), targets.enclosure(named))

    def _reads(self) -> tuple[dict[Variable, Counter], Counter]:
        """Return how many paths lead from each input to each variable, and to the result."""
        paths = {variable: Counter([variable]) for variable in self.inputs}
        for node in toposort([self.graph], blockers=self.inputs):
            own = sum((paths.get(variable, Counter()) for variable in node.inputs), Counter[Any]())
            paths |= dict.fromkeys(node.outputs, own)
        return paths, paths.get(self.graph, Counter())

    @property
    def is_plain(self) -> bool:
        """Whether each input appears once, so that interval arithmetic is exact (Moore 1966)."""
        return bool(self.enclose) and max(self._reads()[1].values(), default=1) == 1

    def split(self) -> tuple["Formula", "Formula", Variable] | None:
        """Return a smallest part that alone reads some inputs, the rest, and what joins them."""
        if self.graph is None:
            return None
        paths = self._reads()[0]
        parts = [v for v, own in paths.items() if 1 < len(own) < len(self.inputs)]
        # Of those with the same inputs the last comes first, since it holds the most.
        for part in sorted(parts[::-1], key=lambda variable: len(paths[variable])):
            is_single = part.dtype == "float64" and set(part.type.shape) <= {1}
            if is_single and not depends_on([self.graph], paths[part], [part]):
                joint = pt.dscalar("a part of `function`")
                rest = graph_replace(self.graph, {part: joint.dimshuffle(["x"] * part.ndim)})
                whole = self.of_graph([*self.inputs, joint], rest)
                return self.of_graph(self.inputs, part), whole, joint
        return None

    def budget(self, boxes: Array, masses: Array) -> int:
        """Return how many boxes like these can be afforded."""
        if self.is_plain:
            return _BOXES
        hard = masses @ np.isnan(self._by_corners(boxes)).any(1) if self.enclose else 1.0
        return int(_SEARCHED_BOXES / max(hard, _SEARCHED_BOXES / _BOXES))

    def over(self, boxes: Array, masses: Array | None = None) -> Array:
        """Return the range over each of (boxes, inputs, 2); the whole line where it is undefined.

        With `masses`, raise if that has any weight.
        """
        ends, undefined = np.full((len(boxes), 2), np.nan), np.zeros(len(boxes), bool)
        quickly = self._by_intervals if self.is_plain else self._by_corners
        for part in chunks(len(boxes), 1, _BATCH):
            if self.enclose:
                ends[part] = quickly(boxes[part])
            if not self.target.affine or self.target.outer:
                undefined[part] = np.isnan(self._at_corners(boxes[part])).any(1)
        hard = np.flatnonzero(np.isnan(ends).any(1) & ~undefined)
        if self.enclose and masses is not None:
            # Far in the tails there are many more boxes of next to no mass. Intervals will do.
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
        assert self.enclose
        span = self.enclose(boxes[..., 0], boxes[..., 1], None).values
        return np.hstack([span.lower, span.upper])

    def _by_corners(self, boxes: Array) -> Array:
        """Return the ranges where every slope is proved to keep its sign, and else NaN."""
        assert self.enclose
        lower, upper = boxes[..., 0], boxes[..., 1]
        span, slopes, _ = self.enclose(lower, upper, np.arange(lower.shape[1]))
        rises, falls = slopes.lower[:-1, :, 0].T >= 0, slopes.upper[:-1, :, 0].T <= 0
        is_bounded = np.isfinite(span.upper - span.lower)
        is_sure = (rises | falls | (lower == upper)).all(1, keepdims=True) & is_bounded
        corners = np.where(rises, lower, upper), np.where(rises, upper, lower)
        return np.where(is_sure, np.hstack([*map(self.values, corners)]), np.nan)

    def _by_engine(self, boxes: Array, effort: float) -> Array:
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
