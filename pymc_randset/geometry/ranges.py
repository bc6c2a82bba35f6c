"""How far a function ranges over each of some regions: the one engine behind every bound.

An affine function takes linear programmes. Any other is surveyed, enclosed where its graph
allows, and searched where that leaves the answer open.
"""

from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np

from pymc_randset.common import Array
from pymc_randset.geometry.edges import reach_edges
from pymc_randset.geometry.extremes import SIGNS, Extremes, Planes
from pymc_randset.geometry.outline import LISTED
from pymc_randset.geometry.proof import ROUNDING, Proof
from pymc_randset.geometry.regions import Curved, Regions
from pymc_randset.geometry.search import economy, search_rough, search_smooth
from pymc_randset.geometry.surrogate import along_line, by_fits
from pymc_randset.geometry.target import FEW, Target
from pymc_randset.graph.intervals.spans import Span
from pymc_randset.numerics.arrays import LARGE_CHUNK, Batch, chunks, distinct

#: The numbers that a proof may compute for each piece, as if there were at least this many.
#: Equal boxes pool theirs. That is some seconds for a variable whose proof never closes.
BUDGET = 100_000
_FEWEST_BOXES = 1000
_FEWEST_POLYTOPES = 100
#: Shares of the budget: before the search is called to help, and up to which ends are polished.
_BEFORE_SEARCH = 0.2
_POLISH = 0.1
#: Over a polytope, boxes close slowly and only guide the search. They get the first share, and
#: where it cannot be trusted the second.
_GUIDE = 0.02
_FOR_JUMPS = 0.2
#: A survey's probes in each piece: of a dear function on a polytope, which is small, and
#: otherwise. Few pieces share the last number among them.
_FEW_PROBES = 6
_PROBES = 24
_SHARED_PROBES = 8192
#: A hollow piece is surveyed at this many members more, since its other probes mostly miss it.
_ALL_OVER = 64
#: The forms that reach highest, and as many that reach lowest, lend their extremes to a survey.
_LEADS = 8
#: A value that strays from a plane by this share of its range may have several peaks.
_ROUGH = 0.1
#: A value is steep if its slopes may vary by this many times those seen. At 6, a resonance peak
#: can pass for a smooth one.
_STEEP = 3
#: In many dimensions intervals overestimate more, and boxes seek a peak only beyond this.
_SHEER = 30
#: Of many values, this many steep ones share the budget of one piece.
_SHARING = 4
#: With no enclosure, a sign of peaks brings this many more probes to each piece. A probe stands
#: alone if it is beyond all the others by this share of the range.
_MORE_PROBES = 96
_LONE = 0.5
#: An end is searched again, up to this many times, if another's point beats it by this share.
_FELLOW_ROUNDS = 3
_BEATEN = 0.01
#: A search may be in doubt on this share of the sets before an answer is.
MAX_DOUBTFUL = 0.04


class Quality(IntEnum):
    """What is known of a range, from best to worst."""

    #: It encloses every value, and lies within 1% of some that were found.
    PROVED = 0
    #: It encloses every value, but the budget ran out before it was that tight.
    ENCLOSED = 1
    #: It is what a search found, which passed its checks.
    SEARCHED = 2
    #: The search may have missed an extreme.
    DOUBTFUL = 3


@dataclass
class Ranges(Batch):
    #: (pieces, values, 2): the ranges, and within them the values that were found.
    bounds: Array
    found: Array
    #: (pieces, values)
    quality: Array
    #: (pieces, points, d): the members at which the searched values were least and greatest.
    where: Array


def looseness(slack: Array, widths: Array) -> float:
    """Return the share of the mean width that may be slack, for the worst of (pieces, ...)."""
    with np.errstate(all="ignore"):
        shares = slack.sum(0, dtype=float) / np.where(np.isinf(widths), 0, widths).sum(0)
    return float(np.minimum(np.nan_to_num(shares), 1).max(initial=0))


def too_wide(what: str, slack: float) -> str:
    """Return the warning for a proof that ran out of budget."""
    return (
        f"The bounds of {what} hold, but they may be too wide by up to {slack:.0%} of their width: "
        "the proof ran out of budget. Write it so that each variable appears once, or as seldom "
        "as it can, or split wide focal sets."
    )


def ranges(
    target: Target, regions: Regions, least_span: float = 0.0, effort: float = 1.0
) -> Ranges:
    """Return the range of each value. One narrower than `least_span` is judged by that width.

    A proof gets the share `effort` of its usual budget.
    """
    with np.errstate(all="ignore"):
        if not regions.are_boxes:
            budget = effort * BUDGET * max(len(regions), _FEWEST_POLYTOPES)
            return _finished(target, regions.pruned(), least_span, budget)
        # Boxes that differ only in what the function does not read are one box.
        d = regions.lower.shape[1]
        used = target.uses[:d]
        held = regions.held[:, target.uses[d:]]
        first, back = distinct(np.hstack([regions.lower[:, used], regions.upper[:, used], held]))
        boxes = regions.select(first)
        boxes = replace(
            boxes,
            points=np.where(used, boxes.points, boxes.lower[:, None]),
            upper=np.where(used, boxes.upper, boxes.lower),
        )
        budget = effort * BUDGET * max(len(regions), _FEWEST_BOXES)
        result = _finished(target, boxes, least_span, budget)[back]
        result.where = np.where(used, result.where, regions.lower[:, None])
        return result


def _finished(target: Target, regions: Regions, least_span: float, budget: float) -> Ranges:
    found = Extremes(target, regions)
    hollow = _survey_hollow(found)
    if not len(found.free):
        bounds, quality = found.least, np.full(len(found.least), Quality.PROVED)
    elif target.affine:
        bounds, quality = _affine(found)
        # A hollow piece has several lowest corners, even under a plane.
        end = np.flatnonzero(hollow & _undecided(found))
        quality[end] = np.where(search_rough(found, end), Quality.DOUBTFUL, Quality.SEARCHED)
    else:
        bounds, quality = _curved(found, least_span, budget)
    # An enclosure may differ from a value in its last digits, on either side.
    bounds = np.where(bounds >= found.least - ROUNDING * np.abs(found.least), found.least, bounds)
    ends = [values.reshape(len(regions), -1, 2) * SIGNS + 0.0 for values in (bounds, found.least)]
    quality = quality.reshape(len(regions), -1, 2).max(-1).astype(np.int8)
    if target.outer:
        rows = regions.rows(np.arange(len(regions)), regions.lower)
        spans = [target.outer(Span(v[..., 0], v[..., 1]), rows) for v in ends]
        ends = [np.stack([span.lower, span.upper], axis=-1) for span in spans]
        if ends[0].shape[:2] != quality.shape:
            quality = quality.max(1, keepdims=True).repeat(ends[0].shape[1], axis=1)
    where = found.where.reshape(len(regions), 2 * found.size, -1)
    return Ranges(ends[0], ends[1], quality, where)


def _survey_hollow(found: Extremes) -> Array:
    """Survey hollow pieces all over, and return their ends. Each arm of one has its own optima."""
    regions = found.regions
    hollow = regions.hollow() & _undecided(found).reshape(len(regions), -1).any(1)
    if hollow.any():
        count = _ALL_OVER // economy(regions.traits | found.target.traits)
        x = regions.points[:, :1].repeat(count, axis=1)
        x[hollow] = regions.spread(np.flatnonzero(hollow), count)
        values = found.surveyed[:, :1].repeat(count, axis=1)
        values[hollow] = found.all_values(np.flatnonzero(hollow), x[hollow])
        found.survey(x, values)
    return _for_ends(found, hollow[:, None])


def _affine(found: Extremes) -> tuple[Array, Array]:
    regions = found.regions
    quality = np.full(len(found.least), Quality.PROVED)
    if not regions.spanned:
        # Differences of any length are exact, and long ones have the least rounding.
        _solve_linear(found, _tangents(found, regions.points[:, 0], 1.0))
    if isinstance(regions, Curved):
        quality[:] = Quality.SEARCHED
        # On a curved piece the programmes are solved again and again, unless its outline will do.
        many = found.size > FEW
        will_do = (regions.flat[:, None] & (regions.spanned or many)) | (regions.spanned and many)
        end = np.flatnonzero(_undecided(found) & ~_for_ends(found, will_do))
        quality[end[search_smooth(found, end)]] = Quality.DOUBTFUL
    return found.least, quality


def _curved(found: Extremes, least_span: float, budget: float) -> tuple[Array, Array]:
    target, regions = found.target, found.regions
    few = found.size <= FEW
    shared = _SHARED_PROBES // (len(regions) * found.size * economy(target.traits))
    probes = max(_PROBES, shared)
    probes = (
        _FEW_PROBES
        if not regions.are_boxes and (target.traits.expensive or target.enclose or not few)
        else probes
    )
    found.survey(regions.probes(np.arange(len(regions)), probes))
    floor = _from_forms(found) if target.forms and few else np.full(len(found.least), -np.inf)
    if not target.enclose:
        _, doubtful = _search(found, _undecided(found), _tangents(found, found.points[:, -1]))
        reach_edges(found, _undecided(found))
        return found.least, np.where(doubtful, Quality.DOUBTFUL, Quality.SEARCHED)
    if regions.are_boxes:
        return _over_boxes(found, Proof(found, floor, least_span), budget)
    planes = _tangents(found, found.points[:, -1])
    steepness = _steepness(found, planes)
    steep = steepness > _STEEP
    # Of many values only the steep ones get boxes. The rest can be fitted or searched.
    guarded = steep | few
    if not few:
        shares = max(guarded.sum() / (2 * _SHARING), len(regions))
        budget *= shares / max(len(regions), _FEWEST_POLYTOPES)
    if not guarded.any():
        _, doubtful = _search(found, _undecided(found), planes)
        return found.least, np.where(doubtful, Quality.DOUBTFUL, Quality.SEARCHED)
    proof = Proof(found, floor, least_span, guarded)
    proof.run(_GUIDE * budget)
    is_open = proof.open() | ~guarded
    wanted = _undecided(found) & (is_open | (few and not target.sign_only))
    rough, doubtful = _search(found, wanted, planes, is_open, ~guarded)
    closed = proof.bounds
    # A search is blind to a jump or a pole, so the boxes that may hold one have the last word.
    # Boxes also find a narrow peak more surely.
    peaked = rough | steep if len(found.free) <= LISTED else steepness > _SHEER
    proof.leave_to_search(doubtful, peaked)
    proof.run(_FOR_JUMPS * budget)
    quality = np.where(doubtful & (proof.open() | ~guarded), Quality.DOUBTFUL, Quality.SEARCHED)
    proof.leave_to_search(*np.zeros((2, len(quality)), bool))
    least = found.least if few else np.where(is_open, found.least, closed)
    return np.where(proof.open() & ~proof.hopeless(), proof.bounds, least), quality


def _over_boxes(found: Extremes, proof: Proof, budget: float) -> tuple[Array, Array]:
    proof.run(_BEFORE_SEARCH * budget)
    end = np.flatnonzero(proof.open())
    if len(end) * found.together <= FEW * _FEWEST_BOXES:
        search_rough(found, end)
    proof.run(budget, polish=found.work + _POLISH * budget)
    quality = np.where(proof.open(), Quality.ENCLOSED, Quality.PROVED)
    end = np.flatnonzero(hopeless := proof.hopeless())
    quality[end] = np.where(search_rough(found, end), Quality.DOUBTFUL, Quality.SEARCHED)
    return np.where(hopeless, found.least, proof.bounds), quality


def _steepness(found: Extremes, planes: Planes) -> Array:
    """Return, for each end, by how many times the slopes that were seen its slopes may vary."""
    regions, enclose = found.regions, found.target.enclose
    assert enclose
    spread, every = np.empty(planes.values.shape), np.arange(len(regions))
    work = found.box_work * found.size // found.together * (len(found.free) + 2)
    for part in chunks(len(every), work, LARGE_CHUNK):
        piece = every[part]
        rows = [regions.rows(piece, x[piece]) for x in (regions.lower, regions.upper)]
        gradients = enclose(rows[0], rows[1], found.free).gradients
        assert gradients
        widths = (regions.upper - regions.lower)[piece][:, found.free].T[..., None]
        spread[part] = np.where(
            widths > 0, (gradients.upper - gradients.lower)[:-1] * widths, 0
        ).sum(0)
    seen = found.spans[::2].reshape(spread.shape) + np.abs(planes.gradients).sum(-1)
    seen += ROUNDING * np.abs(planes.values)
    return _for_ends(found, np.where(spread == 0, 0, np.nan_to_num(spread / seen, nan=np.inf)))


def _for_ends(found: Extremes, flags: Array) -> Array:
    """Spread flags for (pieces, values) over their ends."""
    return np.broadcast_to(flags, (len(found.regions), found.size)).ravel().repeat(2)


def _undecided(found: Extremes) -> Array:
    has_size = (found.regions.upper > found.regions.lower).any(1, keepdims=True)
    return (found.least > found.goal) & _for_ends(found, has_size)


def _tangents(found: Extremes, x: Array, step: float | None = None) -> Planes:
    every = np.arange(len(x))
    values, gradients = found.differentiate(found.all_values, every, every, x, step)
    return Planes(x, values, np.nan_to_num(gradients, posinf=0, neginf=0))


def _solve_linear(found: Extremes, planes: Planes) -> None:
    """Take the ends of an affine function from its planes, in the pieces that are flat."""
    regions = found.regions
    x, heights = planes.lowest(regions)
    x, flat = x.reshape(found.where.shape), _for_ends(found, regions.flat[:, None])
    if found.size > FEW:
        better = flat & (heights.ravel() < found.least)
        np.copyto(found.least, heights.ravel(), where=better)
        np.copyto(found.where, x, where=better[:, None])
        return
    # The function itself is exact at a corner where its plane would round.
    x = x[end := np.flatnonzero(flat)]
    if not regions.are_level_sets:
        # A curved piece's programmes are only linearised. A round one's are its own.
        x = regions.members_or(found.piece(end), x[:, None], found.where[end])[:, 0]
    found.offer(end, x, found.values(end, x[:, None])[:, 0])


def _from_forms(found: Extremes) -> Array:
    """Survey where the affine forms are extreme, and return the bounds that follow from them."""
    forms, regions = found.target.forms, found.regions
    assert forms and forms.outer
    ends = Extremes(forms, regions)
    _affine(ends)
    least = ends.least.reshape(len(regions), -1, 2)
    leads = np.argsort(least, axis=1)[:, :_LEADS, :, None]
    x = np.take_along_axis(ends.where.reshape(*least.shape, -1), leads, axis=1)
    x = x.reshape(len(regions), -1, x.shape[-1])
    found.survey(regions.members_or(np.arange(len(regions)), x, regions.points[:, 0]))
    rows = regions.rows(np.arange(len(regions)), regions.lower)
    span = forms.outer(Span(least[..., 0], -least[..., 1]), rows)
    return np.stack([span.lower, -span.upper], axis=-1).ravel()


def _search(
    found: Extremes,
    wanted: Array,
    planes: Planes,
    may_be_rough: Array | bool = True,
    may_fit: Array | bool = True,
) -> tuple[Array, Array]:
    """Search ends with an effort that fits their bend; return the rough, and those in doubt."""
    regions, many = found.regions, found.size > FEW
    curvature, rough = _departures(found, planes)
    hidden = np.zeros(len(wanted), bool)
    if not found.target.enclose and (rough & (found.spans > 0) & (many | _lone(found))).any():
        # Nothing bounds the slopes, and a peak in one piece or value may be hidden in the others.
        found.survey(regions.probes(np.arange(len(regions)), _MORE_PROBES, skip=_SHARED_PROBES))
        curvature, rough = _departures(found, planes)
        # A few ranges share so many starts that their searches can judge themselves.
        hidden = rough & _lone(found) & (len(regions) * found.size > FEW)
    rough = rough & may_be_rough
    fitted = np.zeros(len(wanted), bool)
    if many and len(found.free) == 1:
        fitted = along_line(found, wanted & may_fit & ~(rough & (not found.target.enclose)))
    elif many:
        fitted, guided = by_fits(found, wanted & may_fit, planes, curvature)
        rough &= ~guided
    doubtful = np.zeros(len(wanted), bool)
    end = np.flatnonzero(wanted & ~fitted & ~rough)
    before = found.least[end]
    doubtful[end] = search_smooth(found, end)
    rough[end] = _met_a_peak(found, planes, end, before)
    end = np.flatnonzero(wanted & ~fitted & rough & _undecided(found))
    doubtful[end] = search_rough(found, end)
    if many and found.together > 1:
        doubtful |= _by_fellows(found, wanted, wanted & ~fitted)
    return rough, doubtful | hidden


def _lone(found: Extremes) -> Array:
    """Return the ends at which one probe stands far out from all the rest of the survey.

    A peak that is hit once in some pieces is about as often missed in others (Good 1953).
    """
    signed = found.surveyed[..., None] * SIGNS
    best, second = np.partition(signed, 1, axis=1)[:, :2].swapaxes(0, 1)
    is_probe = signed.argmin(1) >= found.regions.points.shape[1]
    return is_probe.ravel() & ((second - best).ravel() > _LONE * found.spans)


def _departures(found: Extremes, planes: Planes) -> tuple[Array, Array]:
    """Return how far each of (pieces, values) strays from its plane, and which ends are rough."""
    origin, values, gradients = planes
    shifts = (found.points - origin[:, None]) / found.regions.unit(np.arange(len(origin)))[:, None]
    curvature = np.abs(found.surveyed - values[:, None] - shifts @ gradients.swapaxes(1, 2)).max(1)
    spans = found.spans[::2].reshape(curvature.shape)
    # Where only the sign is asked, a peak counts only if it may rise that far.
    way = (found.least - found.goal).reshape(*curvature.shape, 2).max(-1) * found.target.sign_only
    return curvature, _for_ends(found, ~(curvature <= _ROUGH * np.fmax(spans, way)) | (spans == 0))


def _met_a_peak(found: Extremes, planes: Planes, end: Array, before: Array) -> Array:
    """Return which descents gained much, and far from the plane. One may stall on such a slope."""
    piece, value = found.piece(end), end // 2 % found.size
    shifts = (found.where[end] - planes.origin[piece]) / found.regions.unit(piece)
    heights = planes.values[piece, value] + (planes.gradients[piece, value] * shifts).sum(1)
    surprise = np.minimum(before, heights * SIGNS[end % 2]) - found.least[end]
    return surprise > _ROUGH * found.spans[end]


def _by_fellows(found: Extremes, wanted: Array, searched: Array) -> Array:
    """Try each value where the searches of the others ended; return the ends that are in doubt.

    Neighbouring values have their peaks side by side, so one that was found leads to the next.
    """
    doubtful = np.zeros(len(wanted), bool)
    end = np.flatnonzero(searched)
    for _ in range(_FELLOW_ROUNDS):
        before = found.least.copy()
        found.offer_to_all(found.piece(end), found.where[end])
        end = np.flatnonzero(wanted & (found.least < before - _BEATEN * found.spans))
        doubtful[end] |= search_rough(found, end)
    return doubtful
