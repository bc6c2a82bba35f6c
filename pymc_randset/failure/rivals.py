"""Find where the margin itself suggests that an end lies, to challenge the fitted surface.

A surface knows only its estimates, so it misses a narrow peak between them, or a way to fail that
governs in one corner. But with the scores held fixed the margin is a cheap function of the held
variables, and can be searched far more finely than the index. Two such searches are made.

- With the scores at a design point, or toward one way to fail, the margin shows where in a piece
  failure is easiest and hardest.
- With the scores just nearer to the origin than a piece's least index, in many directions, the
  margin should be negative all over that piece. Any failure there is suspect.

The margins at the ends of all the pieces are also compared with each other.

The checks are the package's own. A rival is only a suggestion, which an estimate then judges.
"""

import numpy as np
from scipy import stats

from pymc_randset.common import TINY, Array
from pymc_randset.failure.design_points import axes_of
from pymc_randset.failure.estimate import BEYOND
from pymc_randset.failure.limit_state import LimitState
from pymc_randset.failure.pieces import Pieces
from pymc_randset.failure.surface import Surface
from pymc_randset.geometry.extremes import SIGNS
from pymc_randset.numerics.arrays import distinct

#: The margin is searched with up to this many design points, over about so many pieces for all.
_HELD, _SEARCHED = 8, 32
#: A point rivals an end if its margin is better by this share of the margin's range.
_BETTER = 1e-3
#: Failures are sought along the axes and so many random directions, at up to so many points each.
_DIRECTIONS = 24
_POINTS = 4096
#: They are sought at this share of the least index, and at most so many are put forward.
_NEARER = 0.97
_SUSPECTS = 6


def held_scores(limit: LimitState, surface: Surface) -> Array:
    """Return the origin, and design points of the least, the middle and the greatest index."""
    order = [k for k in np.argsort(surface.betas) if not surface.estimates[k].is_limit]
    chosen = [order[k] for k in (0, len(order) // 2, -1)] if order else []
    points = [surface.estimates[k].design_points[: _HELD // 2] for k in chosen]
    u = np.vstack([np.zeros((1, limit.size)), *points])
    return u[distinct(u + 0.0)[0]][:_HELD]


def by_margin(limit: LimitState, pieces: Pieces, piece: Array, u: Array) -> Array:
    """Return where the margin is greatest and least in some pieces, each with its own scores."""
    return pieces.extremes(limit.analysed, piece, limit.rows(np.empty(0), u))[:, ::-1]


def out_of_line(limit: LimitState, surface: Surface, x: Array, beta: Array) -> Array:
    """Return which ends `x` have margins that least suit their fitted indices `beta`.

    Pieces may be unlike all their neighbours, as are the entries of a table. Such a piece has an
    extreme margin, or one whose rank among the others is far from that of its index.
    """
    odd, ranks = [], stats.rankdata(-beta)
    for u in held_scores(limit, surface):
        margins = np.nan_to_num(limit.at(x, np.broadcast_to(u, (len(x), len(u)))), nan=np.inf)
        shifts = stats.rankdata(margins) - ranks
        odd += [margins.argmin(), margins.argmax(), shifts.argmin(), shifts.argmax()]
    return np.array(odd)


def rivals_of(
    limit: LimitState,
    pieces: Pieces,
    surface: Surface,
    x: Array,
    beta: Array,
    rng: np.random.Generator,
) -> tuple[Array, Array, Array]:
    """Return some rivals of the ends `beta`, which lie at `x`, with the piece and side of each."""
    radii = _NEARER * beta[:, 0].clip(0, BEYOND)
    leads = max((own.leads for own in surface.estimates), key=len)
    leads = leads / np.linalg.norm(leads, axis=1, keepdims=True).clip(TINY)
    rivals = _outdoing(limit, pieces, held_scores(limit, surface), x, rng)
    rivals += _failing(limit, pieces, leads, radii, rng)
    table = np.reshape(rivals, (-1, x.shape[-1] + 2))
    table = table[distinct(table + 0.0)[0]]
    return table[:, :-2], table[:, -2].astype(int), table[:, -1].astype(int)


def _outdoing(
    limit: LimitState, pieces: Pieces, scores: Array, at_ends: Array, rng: np.random.Generator
) -> list[list[float]]:
    """Return for each of some scores the points whose margin most outdoes that at an end."""
    some, rivals = rng.permutation(len(pieces))[: _SEARCHED // len(scores)], []
    found = by_margin(limit, pieces, np.tile(some, len(scores)), scores.repeat(len(some), axis=0))
    piece = np.append(pieces.pool_piece, some.repeat(2))
    for u, own in zip(scores, np.split(found, len(scores)), strict=True):
        x = np.vstack([pieces.pool, *own, *at_ends])
        margins = limit.at(x, np.broadcast_to(u, (len(x), len(u))))
        margins, of_ends = margins[: len(piece)], margins[len(piece) :].reshape(-1, 2)
        gains = np.nan_to_num((margins[:, None] - of_ends[piece]) * SIGNS)
        least = _BETTER * np.nan_to_num(np.fmax.reduce(margins) - np.fmin.reduce(margins))
        best = enumerate(gains.argmax(0))
        rivals += [[*x[k], piece[k], side] for side, k in best if gains[k, side] > least]
    return rivals


def _failing(
    limit: LimitState, pieces: Pieces, leads: Array, radii: Array, rng: np.random.Generator
) -> list[list[float]]:
    """Return points that fail at the distance `radii` of their pieces, one for each direction.

    The directions `leads` are those of the ways to fail. Along these each way's own margin is
    searched too, since the others hide it wherever it does not govern.
    """
    kept = rng.permutation(len(pieces.pool))[:_POINTS]
    x, piece = pieces.pool[kept], pieces.pool_piece[kept]
    if len(leads) and limit.of_ways:
        some = rng.permutation(len(pieces))[: max(_SEARCHED // len(leads), 1)]
        each = np.tile(some, len(leads))
        more = limit.rows(np.empty(0), leads.repeat(len(some), axis=0) * radii[each, None])
        found = pieces.extremes(limit.plain, each, more, guide=limit.of_ways)
        x, piece = np.vstack([x, found[:, 1]]), np.append(piece, each)
    others = rng.standard_normal((_DIRECTIONS * (limit.size > 1), limit.size))
    others /= np.linalg.norm(others, axis=1, keepdims=True)
    suspects = []
    for direction in np.vstack([leads, axes_of(limit.blocks), others]):
        margins = np.nan_to_num(limit.at(x, radii[piece, None] * direction), nan=-np.inf)
        margins[radii[piece] == 0] = -np.inf
        if margins[k := margins.argmax()] >= 0:
            suspects.append([*x[k], piece[k], 0])
    return [suspects[k] for k in rng.permutation(len(suspects))[:_SUSPECTS]]
