"""The members of stored sets.

A run of a `discrete` result is a list of members. A run of a `vertex` result is a convex piece,
spanned by its points; beyond two dimensions it has too many corners to list, and its facets
give the rest. If its rows are curved it reaches beyond its points, and its facets enclose it.
A run of a `contour` result is round, and lies within its facets and its ellipsoid.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from pymc_randset.common import Array
from pymc_randset.results.findings import Algorithm
from pymc_randset.results.storage import POINT, StoredSets, rounding

#: Members are tried against the facets of this many pieces. A curved piece overshoots a facet
#: by a few percent, so they do not match if this share of the facets is passed by this share.
_TRIED, _BEYOND = 100, 0.1
#: Facets stand for curved pieces if this share of them is too wide by at most the second share,
#: which is also what a proof allows.
_MOST, _TIGHT = 0.95, 0.01
#: Members are compared with the bounds of this many sets. The bounds were edited if in over the
#: first share of those they are off by the second share of their width.
_COMPARED = 16
_EDITED, _OFF = 0.25, 0.01


def chosen(values: xr.DataArray, coords: Mapping[str, Any] | None) -> xr.DataArray:
    """Keep the given labels of whichever dimensions the array has."""
    return values.sel(
        {dim: np.atleast_1d(labels) for dim, labels in (coords or {}).items() if dim in values.dims}
    )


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
    """The stored sets, seen through some of their variables.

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
        if not (
            np.array_equal(stored.sets["chain"], np.arange(self.shape[0]))
            and np.array_equal(stored.sets["draw"], np.arange(self.shape[1]))
            and stored.runs["run_set"][-1] == np.prod(self.shape) - 1
        ):
            raise ValueError(
                "The stored sets were sliced, and no longer match their members. Use the whole "
                "`idata`."
            )
        self.owner, self.start, self.stop = (
            stored.runs[f"run_{key}"].values for key in ("set", "start", "stop")
        )
        self.first_run = np.searchsorted(self.owner, np.arange(np.prod(self.shape) + 1))
        self.convex = stored.algorithm is not Algorithm.DISCRETE
        self.is_one_piece_each = self.convex and len(self.start) == np.prod(self.shape)
        for name in () if for_ranges and self.is_one_piece_each else self.names:
            if name in stored.sets and self._was_edited(name):
                raise ValueError(
                    f"The stored bounds of '{name}' no longer match its members, as after "
                    "arithmetic on the group that holds them. Use the unchanged `idata`, and "
                    "rescale in a pm.Deterministic or in the function that you ask about."
                )

    def _was_edited(self, name: str) -> bool:
        """Whether members lie outside a variable's bounds, or fall short of a parameter's."""
        bounds, points = self.stored.sets[name].values, self.stored.points[name].values
        if bounds.shape[2:] != (*points.shape[1:], 2):
            return False
        count, off = int(np.prod(self.shape)), []
        for k in range(0, count, max(1, count // _COMPARED)):
            runs = slice(self.first_run[k], self.first_run[k + 1])
            own = points[spans(self.start[runs], self.stop[runs])[0]].astype(float)
            if not len(own):
                continue
            ends = bounds[divmod(k, self.shape[1])].astype(float)
            with np.errstate(invalid="ignore"):
                beyond = np.stack([ends[..., 0] - own.min(0), own.max(0) - ends[..., 1]], axis=-1)
                # Any other variable may reach its bounds between the members.
                beyond = np.abs(beyond) if name in self.stored.set_valued else beyond
                off.append((beyond > _OFF * np.abs(np.diff(ends)) + rounding(ends)).any())
        return sum(off) > _EDITED * len(off)

    def _columns(self, names: Sequence[str], coords: Mapping[str, Any] | None = None) -> Array:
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
        """Return the members' set-valued coordinates, in the order of the facets' normals."""
        runs = self.stored.runs
        if "point_coordinates" in runs:
            return runs["point_coordinates"].values
        x = self._columns(self.stored.set_valued)
        if "facet_normal" in runs and not self._fits_facets(x):
            raise ValueError(
                "The labels of the stored sets were selected or reordered, and no longer match "
                "their facets. Use the whole `idata`, and choose labels with `coords`."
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
        heights = ((members - members[:, :1]) * normals[facets, None]).sum(-1)
        outside = offsets[facets] - heights.min(1) > _BEYOND * np.ptp(heights, axis=1)
        return not len(facets) or outside.mean() <= _BEYOND

    def facets(self, runs: Array, d: int) -> tuple[Array, Array]:
        """Return the normals and offsets of some runs, padded to one length."""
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
        """Return the centres and precisions of some runs."""
        stored = self.stored.runs
        return stored["ellipsoid_centre"].values[runs], stored["ellipsoid_precision"].values[runs]

    @property
    def excess(self) -> Array:
        """About the share by which each run's facets and ellipsoid may be wider than it."""
        runs = self.stored.runs
        return runs["run_excess"].values if "run_excess" in runs else np.zeros(len(self.start))

    @property
    def precise(self) -> Array:
        """The sampler's precise coordinates on each curved run."""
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
        """Whether they are sets of row evidence from a release that took them all as straight."""
        stored = self.stored
        is_of_rows = stored.group != "prior" and stored.sets.attrs["method"] == "vertex"
        return is_of_rows and "run_excess" not in stored.runs

    @property
    def needs_fit(self) -> bool:
        """Whether the fit can say more about the pieces than what is stored of them."""
        return self.is_loose or self.is_shape_unknown

    def run_ranges(self) -> Array:
        """Return (runs, columns, 2). An enclosure reaches beyond the members' own values."""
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
        order = np.argsort(self.start, kind="stable")
        reduced = extreme.reduceat(
            np.concatenate([values, values[:1]]),
            np.column_stack([self.start, self.stop])[order].ravel(),
        )[::2]
        return reduced[np.argsort(order)]
