"""Split drawn sets into pieces, since a local search sees only the piece that it starts in.

A set falls apart in two ways. A focal set may be a union of intervals, its *parts*; every
combination of parts is a box, and all these boxes are listed. A model that is not monotone may also
split the set within one box; those pieces are sought by multistart. Searches that reach the same
piece go on to its lowest point along a fixed direction, so duplicates can be recognised.

A piece that no start leads to is missed, which makes the set too small; the sampler's audit looks
for that. The method is the package's own: see "The vertex sampler" in docs/explanation/method.md.
"""

from collections.abc import Iterable

import numpy as np

from pymc_randset.common import Array
from pymc_randset.geometry.descent import find_members
from pymc_randset.numerics.arrays import LARGE_CHUNK, chunks
from pymc_randset.sources.laws import Law, as_mass_function
from pymc_randset.sources.problem import Problem, Sets, SourceGroup

#: The most combinations of parts that one drawn set may have; each is a search of its own.
_MOST_PIECES = 2000
#: Searches that end within this share of the pilot draws' standard deviation, in every coordinate,
#: have found the same piece.
_SAME_POINT = 1e-3


def unions(problem: Problem) -> list[SourceGroup]:
    """Return the groups of priors in which some focal set has several parts."""
    return [group for group in problem.priors if group.law.has_unions]


def _count(priors: Iterable[tuple[Law, Array]]) -> float:
    """Return the most combinations of parts that a draw of these (law, coordinates) can have."""
    parts = [
        (as_mass_function(law).siblings[1].max(), len(coordinates))
        for law, coordinates in priors
        if law.has_unions
    ]
    return float(np.prod([float(most) ** size for most, size in parts]))


def most_pieces(problem: Problem) -> float:
    """Return the most boxes into which the priors' unions can split one set."""
    return _count((group.law, group.sources) for group in problem.priors)


def why_too_many(priors: Iterable[tuple[Law, Array]], names: list[str]) -> str | None:
    """Return why the sets of these priors have too many pieces, as a clause, if they have."""
    if (count := _count(priors)) <= _MOST_PIECES:
        return None
    return (
        f"the unions and discrete sets among {names} split a set into {count:,.0f} pieces, over "
        f"the limit of {_MOST_PIECES:,}"
    )


def too_many(priors: Iterable[tuple[Law, Array]], names: list[str]) -> str | None:
    """Return the reason of `why_too_many` as a whole message, with its remedy."""
    if (reason := why_too_many(priors, names)) is None:
        return None
    return f"{reason[0].upper()}{reason[1:]}. Replace some of them by single intervals."


def all_parts(problem: Problem, sets: Sets) -> tuple[Sets, Array]:
    """Repeat each set once for each combination of its unions' parts.

    Returns the copies, each narrowed to one box, and the index of the set that each came from. A
    copy may be empty, and its anchor need not lie in its box.
    """
    owner = np.arange(len(sets))
    for group in unions(problem):
        for k in group.sources:
            first, count = (values[sets.parts[:, k]] for values in group.mass_function.siblings)
            which = np.repeat(np.arange(len(sets)), count)
            part = first[which] + np.arange(len(which)) - np.repeat(np.cumsum(count) - count, count)
            sets, owner = sets[which], owner[which]
            narrow(problem, sets, group, k, part)
    return sets, owner


def narrow(problem: Problem, sets: Sets, group: SourceGroup, k: int, part: Array) -> None:
    """Narrow the union of coordinate `k` to one of its parts, in place."""
    sets.parts[:, k] = part
    sets.thresholds[:, k] = group.mass_function.parts[part, 0, 0]
    sets.thresholds[:, problem.d + k] = -group.mass_function.parts[part, 0, 1]


def find(problem: Problem, sets: Sets, extra_starts: Array) -> tuple[Sets, Array]:
    """Return the pieces of the sets, each with its own anchor, and the set that each belongs to.

    Every box of a set is searched from the set's anchor and from each of `extra_starts`, which are
    points that all the sets share.
    """
    width = int(problem.size * most_pieces(problem)) * (1 + len(extra_starts)) * problem.d
    results = [
        _find(problem, sets[part], extra_starts, part.start)
        for part in chunks(len(sets), width, LARGE_CHUNK)
    ]
    joined = Sets.join([pieces for pieces, _ in results])
    return joined, np.concatenate([owner for _, owner in results])


def _find(problem: Problem, sets: Sets, extra_starts: Array, offset: int) -> tuple[Sets, Array]:
    """Do the work of `find` for a chunk of sets, the first of which has the index `offset`."""
    d, tries = problem.d, 1 + len(extra_starts)
    boxes, owner = all_parts(problem, sets)
    starts = np.concatenate(
        [
            boxes.z[:, None, :d],
            np.broadcast_to(extra_starts[:, :d], (len(boxes), len(extra_starts), d)),
        ],
        axis=1,
    )
    pieces, member = find_members(
        problem,
        boxes[np.repeat(np.arange(len(boxes)), tries)],
        starts.reshape(-1, d),
        canonical=tries > 1,
    )
    # The piece that holds the anchor exists, even if rounding hides it from the search.
    anchor_boxes = np.flatnonzero((boxes.parts[:, :d] == sets.parts[owner, :d]).all(1))
    lost = anchor_boxes[~member[anchor_boxes * tries]]
    pieces[lost * tries], member[lost * tries] = sets[owner[lost]], True
    # Of the searches in one box that ended at the same point, only the first is kept.
    x, member = (pieces.z[:, :d] / problem.scale).reshape(-1, tries, d), member.reshape(-1, tries)
    same = np.abs(x[:, :, None] - x[:, None]).max(-1) < _SAME_POINT
    member &= ~(same & member[:, None] & np.tri(tries, k=-1, dtype=bool)).any(-1)
    return pieces[member.ravel()], np.repeat(owner, tries)[member.ravel()] + offset
