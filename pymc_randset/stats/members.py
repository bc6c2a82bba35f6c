"""Stored sets as geometry: their members, and how far they reach in any direction.

A run of a `discrete` result is a list of members. A run of a `vertex` result is a convex piece,
spanned by its points; beyond two dimensions it has too many corners to list, and its facets
give the rest.
"""

import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from pymc_randset.arrays import chunks
from pymc_randset.common import Array, warn
from pymc_randset.storage import POINT, Stored

#: Members are tried against the facets of this many pieces. A curved piece overshoots a facet
#: by a few percent, so they do not match if this share of the facets is passed by this share.
_TRIED, _BEYOND = 100, 0.1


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


@dataclass
class Pieces:
    """Some convex pieces, in the space of the chosen variables."""

    run: Array
    #: (pieces, places, columns); a short run repeats its last point.
    points: Array
    #: The facets and box in x, and the affine map from x to the columns; None without facets.
    polytopes: tuple[Array, ...] | None

    def highest(self, directions: Array) -> Array:
        """Return each piece's highest point along its directions: (pieces, directions, columns)."""
        heights = directions @ self.points.transpose(0, 2, 1)
        best = np.take_along_axis(self.points, heights.argmax(-1)[..., None], axis=1)
        if self.polytopes is None:
            return best
        from pymc_randset.geometry.simplex import lowest_points

        normals, offsets, lower, upper, lift, usable = self.polytopes
        y, _, solved = lowest_points(
            normals, offsets, lower, upper, -directions @ lift.transpose(0, 2, 1)
        )
        corners = self.points[:, :1] + y @ lift
        higher = solved & usable[:, None] & ((corners * directions).sum(-1) > heights.max(-1))
        return np.where(higher[..., None], corners, best)


class Geometry:
    """The stored sets, seen through some of their variables."""

    def __init__(
        self, stored: Stored, var_names: Sequence[str], coords: Mapping[str, Any] | None = None
    ) -> None:
        self.stored, self.names = stored, list(var_names)
        for name in self.names:
            if name not in stored.points:
                stored.bounds(name)
                raise ValueError(
                    f"Only the bounds of '{name}' were stored, not its value at each member. Put "
                    "the few values you need in a Deterministic of their own, and name it in "
                    "`var_names` when sampling."
                )
        self.table = self._columns(self.names, coords)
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
        self.convex = stored.sets.attrs["method"] == "vertex"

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

    def _coordinates(self) -> Array:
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

    def as_arguments(self, table: Array) -> dict[str, Array]:
        """Split rows of the table into the variables, each with the points along its first axis."""
        arguments, start = {}, 0
        for name in self.names:
            variable = self.stored.points[name]
            stop = start + int(np.prod(variable.shape[1:]))
            values = table[:, start:stop].reshape(-1, *variable.shape[1:])
            arguments[name], start = (
                (np.rint(values).astype(int) if variable.dtype.kind == "i" else values),
                stop,
            )
            if "labels" in variable.attrs:
                arguments[name] = np.array(json.loads(variable.attrs["labels"]), dtype=object)[
                    arguments[name]
                ]
        return arguments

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

    def pieces(self, width: int) -> Iterator[Pieces]:
        """Yield the convex pieces in batches, for work of `width` points each."""
        runs, described = self.stored.runs, self.stored.runs["run_complete"].values > 0
        x = self._coordinates()
        longest, d = (self.stop - self.start).max(), x.shape[1]
        pairs = np.ndindex(self.table.shape[1], d)
        coordinates = [(j, k) for j, k in pairs if np.array_equal(self.table[:, j], x[:, k])]
        for part in chunks(
            len(self.start), (width + longest) * (self.table.shape[1] + d + longest), 2**22
        ):
            index = padded(self.start[part], self.stop[part])
            polytopes = None
            if d > 2:
                shifts = x[index] - x[index[:, :1]]
                scale = np.where(np.ptp(shifts, axis=1) > 0, np.ptp(shifts, axis=1), 1.0)
                y, values = shifts / scale[:, None], self.table[index] - self.table[index[:, :1]]
                # Columns that are coordinates map exactly; for the rest, fit a plane to the
                # members.
                lift = np.linalg.pinv(y, rcond=1e-9) @ values
                for column, k in coordinates:
                    lift[..., column] = np.eye(d)[k] * scale
                described[part] &= (
                    np.abs(y @ lift - values).max(1)
                    <= 0.03 * np.ptp(values, axis=1) + 1e-12 * np.abs(self.table[index[:, 0]])
                ).all(1)
                normals, offsets = np.empty((len(y), 0, d)), np.empty((len(y), 0))
                if "facet_start" in runs:
                    first, last = runs["facet_start"].values[part], runs["facet_stop"].values[part]
                    facets = padded(first, last)
                    normals = runs["facet_normal"].values[facets] * scale[:, None]
                    offsets = np.where(
                        (last > first)[:, None], runs["facet_offset"].values[facets], -np.inf
                    )
                polytopes = (normals, offsets, y.min(1), y.max(1), lift, described[part])
            yield Pieces(np.arange(len(self.start))[part], self.table[index], polytopes)
        if described.mean() < 0.95 and self.table.shape[1] > 1:
            warn(
                f"The sets are curved in {self.names}, and in {d} dimensions their stored members "
                "do not span them, so this answer may be too narrow. Define the quantity you "
                "need as a Deterministic, whose bounds are searched for directly."
            )

    def support(self, directions: Array) -> Array:
        """Return how far each set reaches along each direction: (chain, draw, directions)."""
        if not self.convex:
            parts = chunks(len(directions), len(self.start) + len(self.table), 2**23)
            return np.concatenate(
                [
                    self.per_set(np.maximum, self.per_run(np.maximum, self.table @ directions[p].T))
                    for p in parts
                ],
                axis=-1,
            )
        heights = [
            (
                p.highest(np.broadcast_to(directions, (len(p.run), *directions.shape))) * directions
            ).sum(-1)
            for p in self.pieces(len(directions))
        ]
        return self.per_set(np.maximum, np.concatenate(heights))
