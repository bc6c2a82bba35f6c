"""The stored pieces as regions, and the stored variables as graphs of a point in them.

A Deterministic is known only at the members, and may do anything between them. So the model
evaluates it. With no model, one that is not affine gets an axis of its own across its whole
range, which errs outward. Likewise the model gives a curved piece itself, and with none the facets
around it stand in.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_randset.common import Array
from pymc_randset.geometry.level_sets.ellipsoids import OuterApproximations
from pymc_randset.geometry.regions import Regions
from pymc_randset.geometry.target import FEW, Target
from pymc_randset.graph.precision import double_precision
from pymc_randset.inputs.labels import read_labels
from pymc_randset.model.fit import Fit
from pymc_randset.model.structure import Coordinates, unflatten
from pymc_randset.model.targets import Targets
from pymc_randset.numerics.arrays import LARGE_CHUNK, chunks
from pymc_randset.numerics.polygons import polygon_facets
from pymc_randset.results.storage import StoredSets
from pymc_randset.stats.members import Members, padded, spans
from pymc_randset.stats.true_sets import TrueSets

#: A plane is exact if it fits to this share of the values' spread.
_EXACT = 1e-7
#: The pieces in one batch; equal boxes in a batch share their work.
_BATCH = 4000
#: Besides its members, a piece is surveyed at about this many points.
_SURVEYED = 32
#: Two facets are parallel if their unit normals agree to this many decimals.
_PARALLEL = 6
#: Across a coordinate that ranges freely, an ellipsoid loses this share of its squared radius.
_FLAT = 1e-5
UNSPANNED = (
    "These sets were saved by an earlier release, which did not record whether their sides are "
    "curved. If they are, an answer about several parameters together may be too narrow. Pass "
    "`model=` if it is linear, and otherwise run rs.sample_posterior_sets again."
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
    #: Returns the fit that the sets were drawn from, whose rows and priors define them. It is None
    #: where the model no longer holds that fit, as with no model or after ``pm.do``.
    fit: Callable[[], Fit] | None = None

    @cached_property
    @double_precision()
    def _fit(self) -> Fit | None:
        try:
            with np.errstate(all="ignore"):
                return self.fit() if self.fit else None
        except (KeyError, ValueError):
            # The draws of pm.sample were dropped or changed. The stored facets still hold.
            return None

    @cached_property
    def true_sets(self) -> TrueSets | None:
        """The curved pieces themselves, if their facets are loose and the fit can rebuild them."""
        if not (self.cut and self.has_size and self.members.is_loose and self._fit):
            return None
        sets = TrueSets(self._fit, self.members, self.x)
        return sets if sets.agree else None

    @cached_property
    def is_unspanned(self) -> bool:
        """Whether the pieces may be curved, and reach beyond all that is stored of them."""
        if not (self.cut and self.has_size and self.members.is_shape_unknown):
            return False
        return not (self._has_parallel_facets() or (self._fit and self._fit.problem.affine))

    def _has_parallel_facets(self) -> bool:
        """Whether the same few slanted facets bound all the pieces, as only straight rows do."""
        members, runs = self.members, np.arange(len(self.members.start))
        points = self.x[padded(members.start, members.stop), : self.cut]
        normals, offsets = _facets(members, runs, points)
        normals = normals[offsets > -np.inf] * np.diff(self.box[:, : self.cut]).mean(0).T
        normals = normals[(normals != 0).sum(1) > 1]
        normals = (normals / np.linalg.norm(normals, axis=1, keepdims=True)).round(_PARALLEL)
        most = min(2 * members.stored.sets.attrs.get("rows", 0) + self.cut, len(normals) / 2)
        return len(np.unique(normals, axis=0)) <= most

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
                spanned = d == 2 and not members.has_constraints
                regions = replace(regions, normals=normals, offsets=offsets, spanned=spanned)
            if self.are_level_sets:
                regions = _rounded(regions, *members.ellipsoids(own))
            yield self.true_sets.within(regions, own, values > FEW) if self.true_sets else regions

    @property
    def are_level_sets(self) -> bool:
        return bool(self.cut) and self.members.are_level_sets


def _rounded(regions: Regions, centre: Array, precision: Array) -> OuterApproximations:
    """Cut regions to ellipsoids, which are all but flat along any further coordinates."""
    cut, d = centre.shape[1], regions.lower.shape[1]
    whole = np.eye(d) * (_FLAT / regions.unit(np.arange(len(regions))) ** 2)[:, None]
    whole[:, :cut, :cut] = precision * (1 - _FLAT * (d - cut))
    # One facet that binds nowhere, since regions with none count as boxes.
    normals = np.pad(regions.normals, ((0, 0), (0, 1), (0, 0)))
    offsets = np.pad(regions.offsets, ((0, 0), (0, 1)), constant_values=-np.inf)
    fields = vars(replace(regions, normals=normals, offsets=offsets, spanned=False))
    return OuterApproximations(
        **fields, centre=np.hstack([centre, regions.origin[:, cut:]]), precision=whole
    )


def _facets(members: Members, runs: Array, points: Array) -> tuple[Array, Array]:
    if points.shape[-1] == 2 and not (members.are_level_sets or members.has_constraints):
        return polygon_facets(points)
    normals, offsets = members.facets(runs, points.shape[-1])
    if members.has_constraints and not offsets.shape[1]:
        # One facet that binds nowhere, since regions with none count as boxes.
        return 0 * points[:, :1], np.full((len(runs), 1), -np.inf)
    return normals, offsets


def is_cut_by_facets(members: Members, d: int) -> bool:
    """Whether the pieces are more than boxes; those of the priors are, if they are in order."""
    stored = members.stored
    return members.convex and (stored.group != "prior" or "ordered" in stored.sets.attrs) and d > 1


def stored_labels(stored: StoredSets, name: str) -> list | None:
    return read_labels(stored.points[name]) if name in stored.points else None


def as_argument(graph: Variable, shape: tuple[int, ...], whole: bool) -> Variable:
    dtype = "bool" if graph.dtype == "bool" else "int64" if whole else "float64"
    return pt.specify_shape(pt.cast(graph, dtype), shape)


def without_model(members: Members) -> Space:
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
    is_cut = is_cut_by_facets(members, x.shape[1]) and bool(lift.any())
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
        graph = graph > 0.5 if stored.points[name].attrs.get("boolean") else graph
        graphs[name] = as_argument(graph, index.shape[1:], whole)
    about = f"the coordinates of {members.names}"
    coordinates = Coordinates([about, "offsets"], [(n,) for n in lift.shape], [False] * 2, 1)
    return Space(
        members,
        Targets([point, fixed], coordinates, {}),
        graphs,
        {name: stored_labels(stored, name) for name in members.names},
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
        gradients, _, rank, _ = np.linalg.lstsq(shifts[:, unit > 0] / unit[unit > 0], rises, _EXACT)
        lift[np.ix_(unit > 0, affine)] = gradients / unit[unit > 0, None]
        fits = np.abs(shifts @ lift[:, affine] - rises).max(0) <= _EXACT * np.abs(rises).max(0)
        known[affine] = fits & (rank == (unit > 0).sum())
    return lift * known, known
