"""Read the stored points of each drawn set, and what else is stored of its shape.

A *member* is a stored point of a set. The members of all the sets are the rows of one table. A
*run* is a range of consecutive rows, and each set is the union of its runs
(``docs/reference/format.md``). What a run stands for depends on the method that drew the sets:

- `discrete`: just those points, which are pilot draws (the draws of ``pm.sample``).
- `vertex`: a convex piece, spanned by its points. Beyond two dimensions it has too many corners to
  list, and its facets give the rest. If its constraints are curved it reaches beyond its points,
  and its facets enclose it.
- `contour`: a piece of a level set of the likelihood, which lies within its facets and its
  ellipsoid.

Users may slice or edit the stored groups. `Members` refuses groups that it finds no longer match.
"""

import reprlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from pymc_randset.common import Array
from pymc_randset.results.findings import Algorithm
from pymc_randset.results.storage import POINT, StoredSets, rounding

#: To see whether members and facets still match, the members of this many pieces are tested.
_TRIED = 100
#: They do not match if over this share of the facets have a member beyond them by over this share
#: of the piece's width. It is more than the few percent by which a curved piece overshoots a facet.
_BEYOND = 0.1
#: Facets may stand in for curved pieces if the share `_MOST` of the pieces are too wide by at most
#: the share `_TIGHT`, which is also the slack that a proved range may have.
_MOST, _TIGHT = 0.95, 0.01
#: To see whether the bounds were edited, they are compared with the members in about this many
#: sets.
_COMPARED = 16
#: They were edited if, in over the share `_EDITED` of those sets, they are off by over the share
#: `_OFF` of their width.
_EDITED, _OFF = 0.25, 0.01


def chosen(values: xr.DataArray, coords: Mapping[str, Any] | None) -> xr.DataArray:
    """Keep the given labels of whichever dimensions the array has."""
    own = {dim: np.atleast_1d(at) for dim, at in (coords or {}).items() if dim in values.dims}
    try:
        return values.sel(own)
    except KeyError:
        held = {dim: values[dim].values.tolist() for dim in own}
        asked = {dim: labels.tolist() for dim, labels in own.items()}
        raise KeyError(
            f"`coords` asks for {asked}, but '{values.name}' has only {reprlib.repr(held)}."
        ) from None


def spans(starts: Array, stops: Array) -> tuple[Array, Array]:
    """Return every index of some ranges, and which range each belongs to."""
    lengths = stops.astype(np.int64) - starts
    which = np.repeat(np.arange(len(starts)), lengths)
    return np.arange(len(which)) + (starts - np.cumsum(lengths) + lengths)[which], which


def padded(starts: Array, stops: Array) -> Array:
    """Return the indices of some ranges as rows of one length, repeating each range's last."""
    return np.minimum(
        starts[:, None] + np.arange((stops - starts).max(initial=0)), stops[:, None] - 1
    )


class Members:
    """The members and runs of the stored sets, with the values of some variables at each member.

    `table` is (members, columns), with a column for each scalar component of `var_names` at the
    labels in `coords`, and `column_names` gives each column's variable. Run ``k`` is the rows from
    ``start[k]`` up to ``stop[k]``, and belongs to set ``owner[k]``. Set ``j`` has the runs from
    ``first_run[j]`` up to ``first_run[j + 1]``. `shape` is (chains, draws). `convex` is true if the
    runs are whole pieces, even curved ones, and false if they are lists of points.

    A caller whose answer rests on the ranges of convex pieces alone says so with `for_ranges`.
    Where each set is one piece those are its bounds, which then need not match the members.
    """

    def __init__(
        self,
        stored: StoredSets,
        var_names: Sequence[str],
        coords: Mapping[str, Any] | None = None,
        for_ranges: bool = False,
    ) -> None:
        self.stored = stored
        self.names = list(var_names)
        self.coords = coords
        for name in self.names:
            if name not in stored.points:
                # This raises a more fitting error if the name is not stored at all.
                stored.bounds(name)
                raise ValueError(
                    f"Only the bounds of '{name}' were stored, not its value at each member. Pass "
                    "`model=`; or put the few values you need in a Deterministic of their own, "
                    "and name it in `var_names` when sampling."
                )
        self.table = self._columns(self.names, coords)
        sizes = [chosen(stored.points[name], coords)[0].size for name in self.names]
        self.column_names = np.repeat(np.array(self.names, object), sizes)
        self.shape = (stored.sets.sizes["chain"], stored.sets.sizes["draw"])
        stored.require_unsliced()
        self.owner, self.start, self.stop = (
            stored.runs[f"run_{key}"].values for key in ("set", "start", "stop")
        )
        self.first_run = np.searchsorted(self.owner, np.arange(np.prod(self.shape) + 1))
        self.are_pieces = stored.algorithm is not Algorithm.DISCRETE
        self.is_one_piece_each = self.are_pieces and len(self.start) == np.prod(self.shape)
        for name in () if for_ranges and self.is_one_piece_each else self.names:
            if name in stored.sets and self._was_edited(name):
                raise ValueError(
                    f"The stored bounds of '{name}' no longer match its members, as after "
                    "arithmetic on the group that holds them. Use the unchanged `idata`, and "
                    "rescale in a pm.Deterministic or in the function that you ask about."
                )

    def _was_edited(self, name: str) -> bool:
        """Whether a variable's stored bounds disagree with its members, in a sample of the sets.

        No member may lie outside the bounds. The members of a set-valued parameter must also reach
        them.
        """
        bounds, points = self.stored.sets[name].values, self.stored.points[name].values
        if bounds.shape[2:] != (*points.shape[1:], 2):
            return False
        count, is_off = int(np.prod(self.shape)), []
        for k in range(0, count, max(1, count // _COMPARED)):
            runs = slice(self.first_run[k], self.first_run[k + 1])
            values = points[spans(self.start[runs], self.stop[runs])[0]].astype(float)
            if not len(values):
                continue
            ends = bounds[divmod(k, self.shape[1])].astype(float)
            with np.errstate(invalid="ignore"):
                beyond = np.stack(
                    [ends[..., 0] - values.min(0), values.max(0) - ends[..., 1]], axis=-1
                )
                # Any other variable may reach its bounds between the members.
                beyond = np.abs(beyond) if name in self.stored.set_valued else beyond
                is_off.append((beyond > _OFF * np.abs(np.diff(ends)) + rounding(ends)).any())
        return sum(is_off) > _EDITED * len(is_off)

    def _columns(self, names: Sequence[str], coords: Mapping[str, Any] | None = None) -> Array:
        """Return the variables' values side by side: (members, columns)."""
        count = self.stored.points.sizes[POINT]
        return np.hstack(
            [
                np.empty((count, 0)),
                *[
                    chosen(self.stored.points[name], coords).values.reshape(count, -1)
                    for name in names
                ],
            ]
        )

    def coordinates(self) -> Array:
        """Return the members' set-valued coordinates, (members, d), in the facets' order."""
        runs = self.stored.runs
        if "point_coordinates" in runs:
            return runs["point_coordinates"].values
        x = self._columns(self.stored.set_valued)
        if "facet_normal" in runs and not self._fits_facets(x):
            raise ValueError(
                "The labels of the stored sets were selected or reordered, and no longer match the "
                "geometry that is stored with them. Use the whole `idata`, and choose labels with "
                "`coords`."
            )
        return x

    def _fits_facets(self, x: Array) -> bool:
        """Whether members lie within their facets, for results without `point_coordinates`."""
        runs = self.stored.runs
        normals, offsets = runs["facet_normal"].values, runs["facet_offset"].values
        if x.shape[1] != normals.shape[1]:
            return False
        facets, run = spans(runs["facet_start"].values[:_TRIED], runs["facet_stop"].values[:_TRIED])
        members = x[padded(self.start[run], self.stop[run])]
        projections = ((members - members[:, :1]) * normals[facets, None]).sum(-1)
        outside = offsets[facets] - projections.min(1) > _BEYOND * np.ptp(projections, axis=1)
        return not len(facets) or outside.mean() <= _BEYOND

    def facets(self, runs: Array, d: int) -> tuple[Array, Array]:
        """Return the normals, (runs, facets, d), and the offsets, (runs, facets), of some runs.

        A piece satisfies ``normal @ (x - its first member) >= offset``. Runs with fewer facets
        repeat their last, and a run with none gets offsets of -inf, which exclude nothing.
        """
        stored = self.stored.runs
        if "facet_start" not in stored:
            return np.empty((len(runs), 0, d)), np.empty((len(runs), 0))
        first, last = stored["facet_start"].values[runs], stored["facet_stop"].values[runs]
        facets = padded(first, last)
        offsets = np.where((last > first)[:, None], stored["facet_offset"].values[facets], -np.inf)
        return stored["facet_normal"].values[facets], offsets

    @property
    def are_level_sets(self) -> bool:
        return "ellipsoid_centre" in self.stored.runs

    def ellipsoids(self, runs: Array) -> tuple[Array, Array]:
        """Return the centres, (runs, d), and precisions, (runs, d, d), of some runs' ellipsoids."""
        stored = self.stored.runs
        return stored["ellipsoid_centre"].values[runs], stored["ellipsoid_precision"].values[runs]

    @property
    def excess(self) -> Array:
        """About the share by which each run's facets and ellipsoid may be wider than it."""
        runs = self.stored.runs
        return runs["run_excess"].values if "run_excess" in runs else np.zeros(len(self.start))

    @property
    def precise(self) -> Array:
        """The precise parameters on each curved run, in the sampler's unconstrained coordinates."""
        runs = self.stored.runs
        return (
            runs["run_precise"].values if "run_precise" in runs else np.empty((len(self.start), 0))
        )

    @property
    def has_constraints(self) -> bool:
        """Whether the pieces are curved, and what defines them was stored."""
        return "constraint_level" in self.stored.runs

    @property
    def is_loose(self) -> bool:
        """Whether the pieces are so curved that their facets and ellipsoids are much wider."""
        return self.has_constraints and bool(np.quantile(self.excess, _MOST) > _TIGHT)

    @property
    def is_shape_unknown(self) -> bool:
        """Whether the sets are of row evidence, from a release that did not record curvature."""
        stored = self.stored
        is_of_rows = stored.group != "prior" and stored.sets.attrs["method"] == "vertex"
        return is_of_rows and "run_excess" not in stored.runs

    @property
    def needs_fit(self) -> bool:
        """Whether the fit can say more about the pieces than what is stored of them."""
        return self.is_loose or self.is_shape_unknown

    def run_ranges(self) -> Array:
        """Return the least and greatest value of each column over each run: (runs, columns, 2).

        Stored bounds are used where there are any, since a Deterministic may have its extremes
        between the members.
        """
        ends = np.stack([self.per_run(e, self.table) for e in (np.minimum, np.maximum)], axis=-1)
        source = self.stored.sets if self.is_one_piece_each else self.stored.pieces
        for name in set(self.names) & set(source.data_vars):
            stored = chosen(source[name], self.coords).values
            ends[:, np.equal(self.column_names, name)] = stored.reshape(len(ends), -1, 2)
        return ends

    def per_set(self, extreme: np.ufunc, values: Array) -> Array:
        """Reduce values, one row for each run, to (chain, draw, ...)."""
        return extreme.reduceat(values, self.first_run[:-1]).reshape(*self.shape, *values.shape[1:])

    def per_run(self, extreme: np.ufunc, values: Array) -> Array:
        """Reduce values, one row for each point, over each run's points."""
        # Given each start followed by its stop, `reduceat` has the runs at its even places. The
        # extra row lets a run stop at the end of the table.
        order = np.argsort(self.start, kind="stable")
        reduced = extreme.reduceat(
            np.concatenate([values, values[:1]]),
            np.column_stack([self.start, self.stop])[order].ravel(),
        )[::2]
        return reduced[np.argsort(order)]
