"""Turn stored sets into regions to search, and stored variables into functions on those regions.

A question about several variables needs the range of a function over each set. `geometry.ranges`
computes that from a `Target` and some `Regions`, and a `Space` supplies both. The words *member*
and *run* are defined in `members`.

A Deterministic is stored only at the members, and may do anything between them, so the model has to
evaluate it; `lookup` builds that kind of space. With no model, `without_model` recovers the affine
ones from their stored values, and gives each other one a coordinate of its own that spans its whole
range. Likewise the model gives a curved piece itself, and with none the facets around it stand in.
Both substitutes contain the true set, so the lack of a model makes an answer wider and not
narrower. The exception is an old file that did not record curvature, which gets the warning
`UNSPANNED`.

The method is the package's own: see "With the model and without" in ``docs/explanation/ranges.md``.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_randset.common import Array
from pymc_randset.geometry.level_sets.ellipsoids import EllipsoidRegions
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

#: An affine fit counts as exact if its residuals are within this share of the values' spread.
_EXACT = 1e-7
#: The most pieces in one batch. It is large because equal boxes in a batch share their work.
_BATCH = 4000
#: A search evaluates a piece at about this many points besides its members, which sets its memory
#: use.
_SURVEYED = 32
#: Two facets are parallel if their unit normals agree to this many decimals.
_PARALLEL = 6
#: An ellipsoid is extended along each freely ranging coordinate, which may use up this share of its
#: squared radius. It is small so that the result is nearly a cylinder.
_FLAT = 1e-5
#: The warning for pieces that may reach beyond all that is stored of them.
UNSPANNED = (
    "These sets were saved by an earlier release, which did not record whether their boundaries "
    "are curved. If they are, an answer about several parameters together may be too narrow. Pass "
    "`model=` if it is linear, and otherwise run rs.sample_posterior_sets again."
)


@dataclass
class Space:
    """The stored sets as regions of one coordinate space, with some variables as graphs on it.

    The graphs are evaluated at *rows*: a point's coordinates, followed by the numbers that are
    constant over its run, such as the precise parameters.
    """

    members: Members
    #: Makes a `Target` of any graph of those rows.
    targets: Targets
    #: For each variable, its graph with its full shape, and its labels if it has any.
    graphs: dict[str, Variable]
    labels: dict[str, list | None]
    #: (members, coordinates): where each member lies.
    x: Array
    #: (runs, constants): the numbers that are constant over each run.
    held: Array
    #: How many of the leading coordinates the sets' facets cut; the rest range freely.
    cut: int
    #: (runs, coordinates, 2): the box around each run.
    box: Array
    #: (2, coordinates): the limits within which the model may be run, just inside the priors' ends.
    inside: Array
    #: The Deterministics that range freely beside other variables, for lack of a model.
    apart: list[str]
    #: Returns the fit that the sets were drawn from, whose rows and priors define them. It is None
    #: where the model no longer holds that fit, as with no model or after ``pm.do``.
    fit: Callable[[], Fit] | None = None

    @cached_property
    @double_precision()
    def _fit(self) -> Fit | None:
        """The fit that the sets were drawn from, or None if it cannot be rebuilt."""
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
        """Whether the same few slanted facets bound all the pieces, which shows affine rows.

        An affine row has the same normal in every set, so there are at most two directions for each
        row. The normals of a curved row differ from set to set.
        """
        members, runs = self.members, np.arange(len(self.members.start))
        points = self.x[padded(members.start, members.stop), : self.cut]
        normals, offsets = _facets(members, runs, points)
        # Scale by the mean widths so that units do not matter, and leave out the facets along the
        # axes.
        normals = normals[offsets > -np.inf] * np.diff(self.box[:, : self.cut]).mean(0).T
        normals = normals[(normals != 0).sum(1) > 1]
        normals = (normals / np.linalg.norm(normals, axis=1, keepdims=True)).round(_PARALLEL)
        most = min(2 * members.stored.sets.attrs.get("rows", 0) + self.cut, len(normals) / 2)
        return len(np.unique(normals, axis=0)) <= most

    @property
    def has_size(self) -> bool:
        """Whether there is more to the sets than their members."""
        return self.members.are_pieces and bool(np.diff(self.box).any())

    def variables(self) -> Target:
        """Return all the variables' values as one target."""
        return self.targets.plain({f"'{name}'": graph for name, graph in self.graphs.items()})

    def table(self) -> Array:
        """Return the variables' values at each member: (members, values)."""
        members = self.members
        if members.names == list(self.graphs):
            return members.table
        run = np.zeros(len(self.x), int)
        if self.held.size:
            point, run_of_point = spans(members.start, members.stop)
            run[point] = run_of_point
        rows = np.hstack([np.clip(self.x, *self.inside), self.held[run]])
        function = self.variables().function
        return np.concatenate([function(rows[part]) for part in chunks(len(rows), 1, _BATCH)])

    def rows(self, runs: Array) -> Array:
        """Return the members of these runs as rows: (runs, members, columns), padded by repeats."""
        x = self.x[padded(self.members.start[runs], self.members.stop[runs])]
        return np.concatenate([x, np.repeat(self.held[runs, None], x.shape[1], axis=1)], axis=-1)

    def regions(self, runs: Array, values: int) -> Iterator[Regions]:
        """Yield the regions of some runs in batches, sized for a function with this many values.

        Each region starts as a box. It is then cut by its facets and its ellipsoid, if it has
        those, and is given its true constraints if the fit can rebuild them.
        """
        members, d = self.members, self.x.shape[1]
        run_size = ((members.stop - members.start).max() + _SURVEYED) * (
            d + values
        ) + 2 * values * d
        for part in chunks(len(runs), max(run_size, LARGE_CHUNK // _BATCH), 2 * LARGE_CHUNK):
            batch = runs[part]
            points = self.x[padded(members.start[batch], members.stop[batch])]
            regions = Regions.boxes(self.box[batch, :, 0], self.box[batch, :, 1], self.held[batch])
            regions = replace(regions, points=points, origin=points[:, 0], inside=self.inside)
            if self.cut:
                normals, offsets = _facets(members, batch, points[..., : self.cut])
                normals = np.pad(normals, ((0, 0), (0, 0), (0, d - self.cut)))
                has_all_corners = d == 2 and not members.has_constraints
                regions = replace(
                    regions, normals=normals, offsets=offsets, has_all_corners=has_all_corners
                )
            if self.are_level_sets:
                regions = _cut_to_ellipsoids(regions, *members.ellipsoids(batch))
            yield self.true_sets.within(regions, batch, values > FEW) if self.true_sets else regions

    @property
    def are_level_sets(self) -> bool:
        return bool(self.cut) and self.members.are_level_sets


def _cut_to_ellipsoids(regions: Regions, centre: Array, precision: Array) -> EllipsoidRegions:
    """Return the regions cut to ellipsoids, which may span only their leading coordinates.

    Along any further coordinate an ellipsoid is extended almost as a cylinder. It is enlarged by as
    much as those coordinates can add to its quadratic form, so that no point is lost.
    """
    cut, d = centre.shape[1], regions.lower.shape[1]
    extended = np.eye(d) * (_FLAT / regions.unit(np.arange(len(regions))) ** 2)[:, None]
    extended[:, :cut, :cut] = precision * (1 - _FLAT * (d - cut))
    # One facet that binds nowhere, since regions with none count as boxes.
    normals = np.pad(regions.normals, ((0, 0), (0, 1), (0, 0)))
    offsets = np.pad(regions.offsets, ((0, 0), (0, 1)), constant_values=-np.inf)
    fields = vars(replace(regions, normals=normals, offsets=offsets, has_all_corners=False))
    return EllipsoidRegions(
        **fields, centre=np.hstack([centre, regions.origin[:, cut:]]), precision=extended
    )


def _facets(members: Members, runs: Array, points: Array) -> tuple[Array, Array]:
    """Return the normals and offsets of some runs, whose members are `points`.

    A straight piece in two dimensions is the polygon of its members. Any other has stored facets.
    """
    if points.shape[-1] == 2 and not (members.are_level_sets or members.has_constraints):
        return polygon_facets(points)
    normals, offsets = members.facets(runs, points.shape[-1])
    if members.has_constraints and not offsets.shape[1]:
        # One facet that binds nowhere, since regions with none count as boxes.
        return 0 * points[:, :1], np.full((len(runs), 1), -np.inf)
    return normals, offsets


def is_cut_by_facets(members: Members, d: int) -> bool:
    """Whether the pieces are more than boxes. Prior sets are so only if a vector is ordered."""
    stored = members.stored
    return (
        members.are_pieces and (stored.group != "prior" or "ordered" in stored.sets.attrs) and d > 1
    )


def stored_labels(stored: StoredSets, name: str) -> list | None:
    """Return the labels that a variable's stored indices stand for; None if it holds numbers."""
    return read_labels(stored.points[name]) if name in stored.points else None


def as_argument(graph: Variable, shape: tuple[int, ...], whole: bool) -> Variable:
    """Return a graph with the dtype and static shape in which a user's function gets it."""
    dtype = "bool" if graph.dtype == "bool" else "int64" if whole else "float64"
    return pt.specify_shape(pt.cast(graph, dtype), shape)


def without_model(members: Members) -> Space:
    """Return the space of the members' variables, built from the stored values alone.

    Each column of values is written as ``held + x @ lift``. A column that is known to be affine in
    the set-valued coordinates gets its slopes in `lift`, and one that is constant over each run is
    in `held` alone. Any other becomes a further coordinate, which ranges over its stored bounds
    whatever the rest do.
    """
    stored = members.stored
    names = np.array(members.column_names, object)
    ends = members.run_ranges()
    # The points of a list may differ in every column, even if each run holds just one of them.
    varies = (ends[..., 0] < ends[..., 1]).any(0) | (not members.are_pieces)
    # If only one column varies, its own range says everything, and no coordinates are needed.
    is_joint = members.are_pieces and varies.sum() > 1
    x = members.coordinates() if is_joint else members.table[:, :0]
    lift, known = _affine_columns(members, x)
    lift[:, ~varies] = 0
    free_columns = np.flatnonzero(varies & ~known)
    if members.are_pieces and not np.isfinite(ends[:, free_columns]).all():
        infinite = free_columns[np.isinf(ends[:, free_columns]).any((0, 2))]
        raise ValueError(
            f"'{names[infinite[0]]}' is infinite in some sets, so "
            "only its model can say what a function of it does. Pass `model=`."
        )
    held = (members.table - x @ lift)[members.start]
    held[:, free_columns] = 0
    # Keep the coordinates that a column or a facet depends on, and add one for each free column.
    is_cut = is_cut_by_facets(members, x.shape[1]) and bool(lift.any())
    used = lift.any(1) | is_cut
    x = np.hstack([x[:, used], members.table[:, free_columns]])
    lift = np.vstack([lift[used], np.eye(len(names))[free_columns]])
    box = np.stack([members.per_run(extreme, x) for extreme in (np.minimum, np.maximum)], axis=-1)
    box[:, used.sum() :] = ends[:, free_columns]

    # Write each variable as a graph of a point and its run's constants, in its own shape and dtype.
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
        apart=list(dict.fromkeys(names[free_columns])) if is_joint else [],
    )


def _affine_columns(members: Members, x: Array) -> tuple[Array, Array]:
    """Return each column's slopes in `x`, (coordinates, columns), and whether they are exact.

    The slopes are 0 for a column that they do not give exactly.
    """
    table, stored = members.table, members.stored
    lift = np.zeros((x.shape[1], table.shape[1]))
    known = np.zeros(table.shape[1], bool)
    # A set-valued parameter is one of the coordinates, which is recognised by its values.
    for j, k in np.ndindex(lift.T.shape):
        if not known[j] and members.column_names[j] in stored.set_valued:
            lift[k, j] = known[j] = np.array_equal(table[:, j], x[:, k])
    affine = np.flatnonzero([stored.points[n].attrs.get("affine", 0) for n in members.column_names])
    if len(affine) and x.shape[1]:
        # The graph proved these columns affine within a piece, but the slopes may differ between
        # pieces. So regress on the steps from each run's first member, and accept only a fit that
        # is exact and unique.
        point, run = spans(members.start, members.stop)
        first = members.start[run]
        shifts, rises = x[point] - x[first], (table[point] - table[first])[:, affine]
        unit = np.abs(shifts).max(0)
        slopes, _, rank, _ = np.linalg.lstsq(shifts[:, unit > 0] / unit[unit > 0], rises, _EXACT)
        lift[np.ix_(unit > 0, affine)] = slopes / unit[unit > 0, None]
        fits = np.abs(shifts @ lift[:, affine] - rises).max(0) <= _EXACT * np.abs(rises).max(0)
        known[affine] = fits & (rank == (unit > 0).sum())
    return lift * known, known
