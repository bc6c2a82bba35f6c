"""Sets in several pieces: one for each part of a union, and each branch of a non-monotone model."""

from collections.abc import Iterable

import numpy as np

from pymc_randset.common import Array
from pymc_randset.geometry.descent import find_members
from pymc_randset.numerics.arrays import LARGE_CHUNK, chunks
from pymc_randset.sources.laws import FocalLaw, Law
from pymc_randset.sources.problem import Block, Problem, Sets

#: The most combinations of parts that one drawn set may have; each is a search of its own.
_MOST_PIECES = 2000
#: Searches that end within this share of the cloud's deviation have found the same piece.
_SAME_POINT = 1e-3


def unions(problem: Problem) -> list[Block]:
    return [b for b in problem.priors if isinstance(b.law, FocalLaw) and b.law.has_unions]


def _count(priors: Iterable[tuple[Law, Array]]) -> float:
    parts = [(law.siblings[1].max(), len(at)) for law, at in priors if isinstance(law, FocalLaw)]
    return float(np.prod([float(most) ** size for most, size in parts]))


def most_pieces(problem: Problem) -> float:
    return _count((block.law, block.sources) for block in problem.priors)


def too_many(priors: Iterable[tuple[Law, Array]], names: list[str]) -> str | None:
    """Return why the sets of these priors have too many pieces, if they have."""
    if (count := _count(priors)) <= _MOST_PIECES:
        return None
    return (
        f"The unions and discrete sets among {names} split a set into {count:,.0f} pieces, over "
        f"the limit of {_MOST_PIECES:,}. Replace some by intervals."
    )


def all_parts(problem: Problem, sets: Sets) -> tuple[Sets, Array]:
    """Repeat each set once for each combination of its unions' parts; return whose each is."""
    owner = np.arange(len(sets))
    for block in unions(problem):
        for k in block.sources:
            first, count = (values[sets.parts[:, k]] for values in block.law.siblings)
            which = np.repeat(np.arange(len(sets)), count)
            part = first[which] + np.arange(len(which)) - np.repeat(np.cumsum(count) - count, count)
            sets, owner = sets[which], owner[which]
            narrow(problem, sets, block, k, part)
    return sets, owner


def narrow(problem: Problem, sets: Sets, block: Block, k: int, part: Array) -> None:
    """Narrow the union of coordinate `k` to one of its parts, in place."""
    sets.parts[:, k] = part
    sets.thresholds[:, k] = block.law.parts[part, 0, 0]
    sets.thresholds[:, problem.d + k] = -block.law.parts[part, 0, 1]


def find(problem: Problem, sets: Sets, extra_starts: Array) -> tuple[Sets, Array]:
    """Return each set's pieces, found from its anchor and from `extra_starts`, and whose each is."""
    width = int(problem.size * most_pieces(problem)) * (1 + len(extra_starts)) * problem.d
    found = [
        _find(problem, sets[part], extra_starts, part.start)
        for part in chunks(len(sets), width, LARGE_CHUNK)
    ]
    return Sets.join([pieces for pieces, _ in found]), np.concatenate([owner for _, owner in found])


def _find(problem: Problem, sets: Sets, extra_starts: Array, offset: int) -> tuple[Sets, Array]:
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
    own = np.flatnonzero((boxes.parts[:, :d] == sets.parts[owner, :d]).all(1))
    lost = own[~member[own * tries]]
    pieces[lost * tries], member[lost * tries] = sets[owner[lost]], True
    x, member = (pieces.z[:, :d] / problem.scale).reshape(-1, tries, d), member.reshape(-1, tries)
    same = np.abs(x[:, :, None] - x[:, None]).max(-1) < _SAME_POINT
    member &= ~(same & member[:, None] & np.tri(tries, k=-1, dtype=bool)).any(-1)
    return pieces[member.ravel()], np.repeat(owner, tries)[member.ravel()] + offset
