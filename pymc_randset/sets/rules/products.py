"""Exact intersections and mixtures of mass functions.

Dempster's rule gives the intersection of each pair of focal sets the product of their masses, and
divides out the mass of the pairs that do not meet (Shafer 1976). Focal sets are unions of disjoint
boxes, so their intersection is the union of the intersections of their parts.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd

from pymc_randset.common import Array
from pymc_randset.sets.focal import Focal, _label_order, check_size
from pymc_randset.sets.mass import MassFunction

#: The most pairs of parts to compare in one step; each takes a byte in a table.
MAX_PAIRS = 100_000_000
#: The most pairs that may meet, times the number of parameters; the ends of each are kept.
MAX_OVERLAPS = 10_000_000


def share_labels(sets: Sequence[MassFunction]) -> list[MassFunction]:
    """Return the sets with one list of labels, if any has labels; integers then count as labels."""
    if not any(s.labels for s in sets):
        return list(sets)
    named = [
        [
            s.labels[code] if s.labels else code
            for code in s._focal.parts[:, 0, 0].astype(int).tolist()
        ]
        for s in sets
    ]
    every = {
        label
        for s, part_labels in zip(sets, named, strict=True)
        for label in s.labels or part_labels
    }
    labels = tuple(sorted(every, key=_label_order))
    place = {label: float(code) for code, label in enumerate(labels)}
    shared = []
    for s, part_labels in zip(sets, named, strict=True):
        parts = np.array([[(place[label], place[label])] for label in part_labels])
        focal = replace(s._focal, parts=parts, labels=labels)
        shared.append(MassFunction._from_focal(focal, s._masses))
    return shared


def intersect(first: MassFunction, second: MassFunction) -> tuple[MassFunction | None, float]:
    """Return Dempster's combination, or None if no focal sets meet, and the conflict."""
    a, b = first._focal, second._focal
    check_pairs(len(a.parts) * len(b.parts), MAX_PAIRS, "compare")
    meets = np.ones((len(a.parts), len(b.parts)), bool)
    for axis in range(a.size):
        meets &= a.parts[:, None, axis, 0] <= b.parts[:, axis, 1]
        meets &= a.parts[:, None, axis, 1] >= b.parts[:, axis, 0]
    check_pairs(int(np.count_nonzero(meets)), MAX_OVERLAPS // a.size, "intersect")
    i, j = np.nonzero(meets)
    if not len(i):
        return None, 1.0
    # Group the parts that meet by their pair of focal sets: each pair is a new focal set.
    pair = a.owner[i] * b.count + b.owner[j]
    order = np.argsort(pair, kind="stable")
    i, j, pair = i[order], j[order], pair[order]
    parts = a.parts[i]
    np.maximum(parts[..., 0], b.parts[j, :, 0], out=parts[..., 0])
    np.minimum(parts[..., 1], b.parts[j, :, 1], out=parts[..., 1])
    new = np.diff(pair, prepend=-1) > 0
    masses = first._masses[a.owner[i[new]]] * second._masses[b.owner[j[new]]]
    # Sum the conflict directly: one minus the rest would lose a small conflict, or invent one.
    apart = np.ones((a.count, b.count), bool)
    apart.flat[pair] = False
    conflict = float(np.einsum("i,ij,j->", first._masses, apart, second._masses))
    if not masses.sum():
        return None, 1.0
    focal = replace(a, parts=parts, owner=np.cumsum(new) - 1, discrete=a.discrete or b.discrete)
    return _merged(focal, masses / masses.sum()), min(conflict, 1.0)


def check_pairs(pairs: int, limit: int, action: str) -> None:
    if pairs > limit:
        raise ValueError(
            f"Combining `sets` would {action} {pairs:,} pairs of intervals, boxes or values, over "
            f"the limit of {limit:,}. Merge some focal sets, or use fewer steps."
        )


def mix(sets: Sequence[MassFunction], weights: Array) -> MassFunction:
    """Return the weighted average of mass functions."""
    focals = [s._focal for s in sets]
    offsets = np.cumsum([0, *[focal.count for focal in focals[:-1]]])
    focal = replace(
        focals[0],
        parts=np.concatenate([focal.parts for focal in focals]),
        owner=np.concatenate([f.owner + offset for f, offset in zip(focals, offsets, strict=True)]),
        discrete=all(focal.discrete for focal in focals),
    )
    return _merged(
        focal, np.concatenate([w * s._masses for s, w in zip(sets, weights, strict=True)])
    )


def _merged(focal: Focal, masses: Array) -> MassFunction:
    """Return the mass function in which equal focal sets are one, in order of first appearance."""
    # Give equal parts one code, numbered in order of first appearance.
    codes = np.zeros(len(focal.parts), np.int64)
    for column in focal.parts.reshape(len(codes), -1).T:
        places, values = pd.factorize(column)
        codes = pd.factorize(codes * len(values) + places)[0]
    # If there are unions, do the same for each focal set's sequence of codes.
    if len(codes) > focal.count:
        seen: dict[bytes, int] = {}
        raw, cuts = codes.tobytes(), (np.append(focal.starts, len(codes)) * codes.itemsize).tolist()
        codes = np.array([seen.setdefault(raw[a:b], len(seen)) for a, b in pairwise(cuts)])
    # A focal set is the first of its kind where the greatest code so far rises.
    kept = focal.select(np.diff(np.maximum.accumulate(codes), prepend=-1) > 0)
    check_size(len(kept.parts))
    return MassFunction._from_focal(kept, np.bincount(codes, masses))
