"""The stored pieces as regions, and the stored variables as graphs of a point in them.

A Deterministic is known only at the members, and may do anything between them. So the model
evaluates it. With no model, one that is not affine gets an axis of its own across its whole
range, which errs outward.
"""

import json
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_randset.arrays import LARGE_CHUNK, chunks
from pymc_randset.common import Array, warn
from pymc_randset.geometry.proof import ROUNDING
from pymc_randset.geometry.regions import Regions, polygon_facets
from pymc_randset.geometry.rounds.shells import Shells
from pymc_randset.geometry.target import Target
from pymc_randset.graph.batch import depends_on
from pymc_randset.graph.operations import without_dims
from pymc_randset.model.rewriting import Rewriting
from pymc_randset.model.scope import read_model
from pymc_randset.model.structure import Coordinates, Structure, flatten, unflatten
from pymc_randset.model.targets import Targets
from pymc_randset.stats.members import Members, padded, spans
from pymc_randset.storage import Stored

#: Values agree to this share of their size if they differ by rounding, in single precision too.
_AGREE = 1e-5
#: A plane is exact if it fits to this share of the values' spread.
_EXACT = 1e-7
#: The model is compared with the stored values at about this many members, and must agree at
#: over this share: a member may lie on a pole or a jump.
_COMPARED = 16
_MOST_AGREE = 0.75
#: The model is run this share of a prior's sets inside its edge, where it may be undefined.
_INSET = 1e-13
#: The sampler kept inside too, by a share between these.
_STORED_INSETS = (1e-20, 1e-6)
#: The pieces in one batch; equal boxes in a batch share their work.
_BATCH = 4000
#: Besides its members, a piece is surveyed at about this many points.
_SURVEYED = 32
#: This share of the pieces may be curved, and so only roughly known, before an answer warns.
_CURVED = 0.05
#: Across a coordinate that ranges freely, an ellipsoid loses this share of its squared radius.
_FLAT = 1e-5


class _Mismatch(ValueError):
    def __init__(self, reason: str) -> None:
        super().__init__(
            f"`model` is not the one that these sets were drawn from: {reason}. Pass that model "
            "and the whole `idata`, or no model."
        )


@dataclass
class Space:
    """Some variables over the stored sets."""

    members: Members
    targets: Targets
    #: For each variable, its graph with its full shape, and its labels if it has any.
    graphs: dict[str, Variable]
    labels: dict[str, list | None]
    #: The coordinates of each member, and for each run the numbers that it holds.
    x: Array
    held: Array
    #: How many of the leading coordinates the sets' facets cut; the rest range freely.
    cut: int
    #: (runs, coordinates, 2)
    box: Array
    inside: Array
    #: The Deterministics that range freely beside other variables, for lack of a model.
    apart: list[str]

    @property
    def is_unspanned(self) -> bool:
        """Whether too many pieces are curved, and so only roughly known."""
        return bool(self.cut > 2 and self.has_size and self.members.complete.mean() < 1 - _CURVED)

    @property
    def has_size(self) -> bool:
        """Whether there is more to the sets than their members."""
        return self.members.convex and bool(np.diff(self.box).any())

    def variables(self) -> Target:
        """Return all the variables' values as one target."""
        return self.targets.plain({f"'{name}'": graph for name, graph in self.graphs.items()})

    def table(self) -> Array:
        """Return the variables' values at each member."""
        members = self.members
        if members.names == list(self.graphs):
            return members.table
        run = np.zeros(len(self.x), int)
        if self.held.size:
            point, own = spans(members.start, members.stop)
            run[point] = own
        rows = np.hstack([np.clip(self.x, *self.inside), self.held[run]])
        function = self.variables().function
        return np.concatenate([function(rows[part]) for part in chunks(len(rows), 1, _BATCH)])

    def rows(self, runs: Array) -> Array:
        """Return the members of these runs as rows: (runs, places, columns)."""
        x = self.x[padded(self.members.start[runs], self.members.stop[runs])]
        return np.concatenate([x, np.repeat(self.held[runs, None], x.shape[1], axis=1)], axis=-1)

    def regions(self, runs: Array, values: int) -> Iterator[Regions]:
        """Yield the regions of some runs in batches, for work on this many values."""
        members, d = self.members, self.x.shape[1]
        width = ((members.stop - members.start).max() + _SURVEYED) * (d + values) + 2 * values * d
        for part in chunks(len(runs), max(width, LARGE_CHUNK // _BATCH), 2 * LARGE_CHUNK):
            own = runs[part]
            points = self.x[padded(members.start[own], members.stop[own])]
            regions = Regions.boxes(self.box[own, :, 0], self.box[own, :, 1], self.held[own])
            regions = replace(regions, points=points, origin=points[:, 0], inside=self.inside)
            if self.cut:
                normals, offsets = _facets(members, own, points[..., : self.cut])
                normals = np.pad(normals, ((0, 0), (0, 0), (0, d - self.cut)))
                regions = replace(regions, normals=normals, offsets=offsets, spanned=d == 2)
            yield _rounded(regions, *members.ellipsoids(own)) if self.is_round else regions

    @property
    def is_round(self) -> bool:
        return bool(self.cut) and self.members.is_round


def _rounded(regions: Regions, centre: Array, precision: Array) -> Shells:
    """Cut regions to ellipsoids, which are all but flat along any further coordinates."""
    cut, d = centre.shape[1], regions.lower.shape[1]
    whole = np.eye(d) * (_FLAT / regions.unit(np.arange(len(regions))) ** 2)[:, None]
    whole[:, :cut, :cut] = precision * (1 - _FLAT * (d - cut))
    # One facet that binds nowhere, since regions with none count as boxes.
    normals = np.pad(regions.normals, ((0, 0), (0, 1), (0, 0)))
    offsets = np.pad(regions.offsets, ((0, 0), (0, 1)), constant_values=-np.inf)
    fields = vars(replace(regions, normals=normals, offsets=offsets, spanned=False))
    return Shells(**fields, centre=np.hstack([centre, regions.origin[:, cut:]]), precision=whole)


def _facets(members: Members, runs: Array, points: Array) -> tuple[Array, Array]:
    if points.shape[-1] == 2 and not members.is_round:
        return polygon_facets(points)
    normals, offsets = members.facets(runs, points.shape[-1])
    complete = members.complete[runs]
    if complete.all():
        return normals, offsets
    # A curved piece has no stored facets. Slabs along its members' principal axes stand in.
    width = np.ptp(points, axis=1, keepdims=True)
    unit = np.where(width > 0, width, 1.0)
    y = (points - points.mean(1, keepdims=True)) / unit
    axes = np.linalg.eigh(y.swapaxes(1, 2) @ y)[1].swapaxes(1, 2) / unit
    slabs = np.concatenate([axes, -axes], axis=1)
    heights = (slabs @ (points - points[:, :1]).swapaxes(1, 2)).min(-1)
    heights[complete] = -np.inf
    return np.concatenate([normals, slabs], axis=1), np.hstack([offsets, heights])


def _at_hand(model: pm.Model | None) -> pm.Model | None:
    if model is not None and not isinstance(model, pm.Model):
        raise TypeError(f"`model` must be a pymc.Model, not {type(model).__name__}.")
    return pm.Model.get_context(error_if_none=False) if model is None else model


def known_names(stored: Stored, model: pm.Model | None) -> list[str]:
    """Return the variables that a question may name."""
    model = _at_hand(model)
    names = [*stored.points.data_vars, *stored.sets.data_vars]
    names += [variable.name for variable in model.deterministics] if model else []
    return list(dict.fromkeys(map(str, names)))


def space_of(stored: Stored, names: Sequence[str], model: pm.Model | None) -> Space:
    """Return the variables as `model` gives them, or that of the ``with`` block, or none."""
    space = _space_of(stored, names, model)
    if space.is_unspanned:
        warn(
            f"The sets are curved, and in {space.cut} dimensions their stored members do not span "
            f"them, so this answer about {list(space.graphs)} may be too narrow. Define the "
            "quantity you need as a Deterministic, and sample its bounds."
        )
    return space


def _space_of(stored: Stored, names: Sequence[str], model: pm.Model | None) -> Space:
    at_hand = _at_hand(model)
    has_all = all(name in stored.points for name in names)
    if at_hand is not None and not (has_all and _needs_no_model(Members(stored, names))):
        try:
            return _with_model(stored, names, at_hand)
        except ValueError:
            # A block may belong to another model, or have other data by now.
            if model is not None or not has_all:
                raise
    return _without_model(Members(stored, names))


def _needs_no_model(members: Members) -> bool:
    """Whether only parameters vary over a piece, or just one number, whose range is stored."""
    if not members.convex:
        return True
    ends = members.run_ranges()
    varies = (ends[..., 0] < ends[..., 1]).any(0)
    is_parameter = np.isin(members.column_names, members.stored.set_valued)
    return bool(is_parameter[varies].all() or (varies.sum() == 1 and np.isfinite(ends).all()))


def _is_cut(members: Members, d: int) -> bool:
    """Whether the pieces are more than boxes; those of the priors are, if they are in order."""
    stored = members.stored
    return members.convex and (stored.group != "prior" or "ordered" in stored.sets.attrs) and d > 1


def _labels(stored: Stored, name: str) -> list | None:
    text = stored.points[name].attrs.get("labels") if name in stored.points else None
    return json.loads(text) if text else None


def as_argument(graph: Variable, shape: tuple[int, ...], whole: bool) -> Variable:
    return pt.specify_shape(pt.cast(graph, "int64" if whole else "float64"), shape)


def _with_model(stored: Stored, names: Sequence[str], model: pm.Model) -> Space:
    model = Rewriting(model, stored.fit_data).model
    structure = read_model(model, stored.fit_data)
    variables = {v.name: v for v in model.free_RVs + model.deterministics}
    for name in set(names) - set(variables):
        Members(stored, [name])
        raise _Mismatch(f"it has no variable '{name}'")
    if [rv.name for rv in structure.set_valued] != stored.set_valued:
        raise _Mismatch(f"the sets are of {stored.set_valued}")
    structure.require_exact([variables[name] for name in names])
    space = space_over(stored, structure, [variables[name] for name in names])
    space.members = Members(stored, [name for name in names if name in stored.points])
    space.labels = {name: _labels(stored, name) for name in names}
    space.graphs = {
        name: as_argument(
            without_dims(variables[name]),
            structure.shape(variables[name]),
            not variables[name].dtype.startswith("float"),
        )
        for name in names
    }
    _compare(space, _hull(stored, structure))
    return space


def space_over(stored: Stored, structure: Structure, graphs: Sequence[Variable]) -> Space:
    """Return the stored sets in a model's coordinates, with the precise values that are read."""
    members = Members(stored, [])
    for dim, labels in stored.points.indexes.items():
        own = structure.model.coords.get(str(dim))
        is_same = own is None or len(own) != len(labels) or [*map(str, own)] == [*map(str, labels)]
        if not is_same and set(map(str, own)) == set(map(str, labels)):
            raise _Mismatch(f"the labels of '{dim}' are in another order")
    x = members.coordinates()
    if x.shape[1] != structure.d:
        raise _Mismatch(f"the sets have {x.shape[1]} coordinates, and it has {structure.d}")
    read = depends_on(graphs, structure.precise, structure.free)
    held = [
        _precise(members, rv.name, shape) if rv in read else np.zeros((1, *shape))
        for rv, shape in zip(structure.free, structure.shapes, strict=True)
        if rv in structure.precise
    ]
    box = np.stack([members.per_run(extreme, x) for extreme in (np.minimum, np.maximum)], axis=-1)
    return Space(
        members,
        Targets(structure.free, structure.coordinates(), structure.givens),
        {},
        {},
        x,
        flatten(held, len(members.start)),
        cut=structure.d * _is_cut(members, structure.d),
        box=box,
        inside=_within(_hull(stored, structure), box, _INSET),
        apart=[],
    )


def _hull(stored: Stored, structure: Structure) -> Array:
    limits = [
        stored.points[name].attrs.get("limits", [-np.inf, np.inf]) for name in stored.set_valued
    ]
    sizes = list(map(math.prod, structure.shapes[: len(limits)]))
    return np.reshape(limits, (-1, 2)).repeat(sizes, axis=0).T


def _within(hull: Array, box: Array, share: float) -> Array:
    """Return the priors' ends, (2, coordinates), moved inward by a share of the sets' width."""
    inset = np.outer([share, -share], np.diff(box).mean(0))
    return np.nextafter(hull + inset, hull[::-1])


def _precise(members: Members, name: str, shape: tuple[int, ...]) -> Array:
    """Return a precise variable's value on each run."""
    stored = members.stored
    if name in stored.points:
        values = stored.points[name].values[members.start]
    elif name in stored.runs:
        values = stored.runs[name].values
    elif name in stored.sets:
        values = stored.sets[name].values[..., 0]
        values = values.reshape(-1, *values.shape[2:])[members.owner]
    else:
        raise ValueError(f"'{name}' was not stored. Name it in `var_names` when sampling.")
    if values.shape[1:] != shape:
        raise _Mismatch(f"'{name}' has shape {values.shape[1:]} in the sets")
    return values


def _compare(space: Space, hull: Array) -> None:
    """Raise unless the model gives the stored values, or at least values within their bounds."""
    members, stored = space.members, space.members.stored
    runs = np.arange(len(members.start))[:: max(1, len(members.start) // _COMPARED)]
    # Different places of the runs, since all may be the same box.
    point = members.start[runs] + np.arange(len(runs)) % (members.stop - members.start)[runs]
    # A function such as a logarithm may be steep at a prior's edge, so it is run at two depths.
    points = [np.clip(space.x[point], *_within(hull, space.box, v)) for v in _STORED_INSETS]
    rows = [np.hstack([x, space.held[runs]]) for x in points]
    for name, graph in space.graphs.items():
        if name in stored.points:
            ends = stored.points[name].values[point][..., None] * np.ones(2)
        elif name in stored.sets:
            ends = stored.sets[name].values
            ends = ends.reshape(-1, *ends.shape[2:])[members.owner[runs]]
        else:
            continue
        if ends.shape[1:-1] != graph.type.shape:
            raise _Mismatch(f"'{name}' has shape {ends.shape[1:-1]} in the sets")
        found = space.targets.plain({f"'{name}'": graph}).function(np.vstack(rows))
        least, greatest = np.sort(found.reshape(2, *ends.shape[:-1]), axis=0)
        nearest = np.clip(least, ends[..., 0], ends[..., 1])
        if (
            agree(np.clip(nearest, least, greatest), nearest).reshape(len(runs), -1).all(1).mean()
            <= _MOST_AGREE
        ):
            raise _Mismatch(f"its '{name}' has other values than those stored")


def agree(first: Array, second: Array) -> Array:
    """Return which values differ by rounding only, also where they cancel to nearly 0."""
    sizes = np.append(np.abs(first[np.isfinite(first)]), 0)
    return np.isclose(first, second, _AGREE, _AGREE * np.median(sizes) + ROUNDING * sizes.max())


def _without_model(members: Members) -> Space:
    stored = members.stored
    names = np.array(members.column_names, object)
    ends = members.run_ranges()
    varies = (ends[..., 0] < ends[..., 1]).any(0) & members.convex
    x = members.coordinates() if varies.sum() > 1 else members.table[:, :0]
    lift, known = _planes(members, x)
    lift[:, ~varies] = 0
    own = np.flatnonzero(varies & ~known)
    if not np.isfinite(ends[:, own]).all():
        raise ValueError(
            f"'{names[own[np.isinf(ends[:, own]).any((0, 2))][0]]}' is infinite in some sets, so "
            "only its model can say what a function of it does. Pass `model=`."
        )
    held = (members.table - x @ lift)[members.start]
    held[:, own] = 0
    is_cut = _is_cut(members, x.shape[1]) and bool(lift.any())
    used = lift.any(1) | is_cut
    x = np.hstack([x[:, used], members.table[:, own]])
    lift = np.vstack([lift[used], np.eye(len(names))[own]])
    box = np.stack([members.per_run(extreme, x) for extreme in (np.minimum, np.maximum)], axis=-1)
    box[:, used.sum() :] = ends[:, own]

    point, fixed = (pt.tensor(dtype="float64", shape=(n,)) for n in lift.shape)
    shapes = [stored.points[name].shape[1:] for name in members.names]
    graphs = {}
    for name, index in zip(
        members.names, unflatten(np.arange(len(names))[None], shapes), strict=True
    ):
        columns = index.ravel()
        graph = (
            fixed[columns] + point @ lift[:, columns] if varies[columns].any() else fixed[columns]
        )
        whole = stored.points[name].dtype.kind != "f"
        graph = (pt.round(graph) if whole else graph).reshape(index.shape[1:])
        graphs[name] = as_argument(graph, index.shape[1:], whole)
    about = f"the coordinates of {members.names}"
    coordinates = Coordinates([about, "offsets"], [(n,) for n in lift.shape], [False] * 2, 1)
    return Space(
        members,
        Targets([point, fixed], coordinates, {}),
        graphs,
        {name: _labels(stored, name) for name in members.names},
        x,
        held,
        cut=int(used.sum()) * is_cut,
        box=box,
        inside=np.outer([-np.inf, np.inf], np.ones(x.shape[1])),
        apart=list(dict.fromkeys(names[own])) if varies.sum() > 1 else [],
    )


def _planes(members: Members, x: Array) -> tuple[Array, Array]:
    """Return each column's slopes in x, and whether they give it exactly."""
    table, stored = members.table, members.stored
    lift = np.zeros((x.shape[1], table.shape[1]))
    known = np.zeros(table.shape[1], bool)
    for j, k in np.ndindex(lift.T.shape):
        if not known[j] and members.column_names[j] in stored.set_valued:
            lift[k, j] = known[j] = np.array_equal(table[:, j], x[:, k])
    affine = np.flatnonzero([stored.points[n].attrs.get("affine", 0) for n in members.column_names])
    if len(affine) and x.shape[1]:
        # The graph proved them affine. The slopes are the same in all pieces if one plane fits.
        point, run = spans(members.start, members.stop)
        first = members.start[run]
        shifts, rises = x[point] - x[first], (table[point] - table[first])[:, affine]
        unit = np.abs(shifts).max(0)
        slopes, _, rank, _ = np.linalg.lstsq(shifts[:, unit > 0] / unit[unit > 0], rises, _EXACT)
        lift[np.ix_(unit > 0, affine)] = slopes / unit[unit > 0, None]
        fits = np.abs(shifts @ lift[:, affine] - rises).max(0) <= _EXACT * np.abs(rises).max(0)
        known[affine] = fits & (rank == (unit > 0).sum())
    return lift * known, known
