"""How far a function ranges over each of some regions.

This is the one engine behind the bounds over sets that are regions. A set of the discrete method is
a list of points, and its bounds are simply the extremes over those.

`ranges` chooses a method by what is known of the target and the regions:

- An affine target takes linear programmes, followed by a local search on curved pieces.
- A target with an enclosure, over boxes, takes interval branch and bound (`proof`).
- A target with an enclosure, over any other pieces, is searched (`search`). Branch and bound closes
  too slowly there, and serves to find the jumps, poles and narrow peaks that a search would miss.
- A target with no enclosure is only searched.

Every target that is not affine is surveyed first, and the survey sets the effort. A value is
*rough* if it strays far from its tangent plane, and then it gets a multistart search and an
`audit`. It is *steep* if its enclosed gradient may vary far more than the survey showed, so that it
may hide a narrow peak. A target with many values is fitted where it can be (`surrogate`).

Each range says by its `Quality` which way it may err: a proved or enclosed one only outward, and a
searched one inward if the search missed a basin. The modules named above cite their methods.
The rules for choosing among them are the package's own, and docs/explanation/ranges.md describes
them.
"""

from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np

from pymc_randset.common import Array
from pymc_randset.geometry.audit import audit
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

#: How many numbers a proof may compute for each piece. Equal boxes pool theirs. In all, that is
#: some seconds for a variable whose proof never closes.
BUDGET = 100_000
#: The budget is reckoned as if there were at least this many boxes, or this many polytopes.
_FEWEST_BOXES = 1000
_FEWEST_POLYTOPES = 100
#: Over boxes, a proof spends this share of the budget before a search is called to help.
_BEFORE_SEARCH = 0.2
#: After that search, this share of the budget may go to tightening ends that are proved already.
_POLISH = 0.1
#: Over a polytope, boxes close slowly and only guide the search, with this share of the budget.
_GUIDE = 0.02
#: Where the search cannot be trusted, they go on up to this share.
_FOR_JUMPS = 0.2
#: The survey's probes in a polytope, which is small, if the target is expensive, has an enclosure,
#: or has many values.
_FEW_PROBES = 6
#: The least number of probes in each piece otherwise.
_PROBES = 24
#: If the pieces and values are few, they share this many probes among them instead.
_SHARED_PROBES = 8192
#: A hollow piece is surveyed at this many members more, since its other probes mostly miss it.
_ALL_OVER = 64
#: Of a target's affine forms, this many that reach highest and as many that reach lowest add their
#: extreme points to the survey.
_LEADS = 8
#: The survey crosses the range of a black box's argument with this many points. That range gets
#: this share of a proof's budget, since only the places of its ends are wanted.
_ACROSS = 24
_FOR_ARGUMENTS = 0.05
#: A value is rough if it strays from a plane by this share of its range: it may have several peaks.
_ROUGH = 0.1
#: A value is steep if its gradient may vary by this many times what was seen. At 6, a resonance
#: peak can pass for a smooth one.
_STEEP = 3
#: Beyond `LISTED` dimensions intervals overestimate more, so boxes seek a peak only above this
#: steepness.
_SHEER = 30
#: Of many values, this many steep ones share the budget of one piece.
_STEEP_PER_BUDGET = 4
#: With no enclosure, a sign of peaks brings this many more probes to each piece.
_MORE_PROBES = 96
#: A probe stands alone, which is such a sign, if it is beyond all the others by this share of the
#: range.
_LONE = 0.5
#: How often the values of a target may pass their best points on to each other.
_SHARING_ROUNDS = 3
#: An end is searched again if another value's point improves it by this share of its range.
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
    """The range of each value of a target over each piece."""

    #: (pieces, values, 2): the lower and upper ends to report.
    bounds: Array
    #: (pieces, values, 2): the least and greatest values that were found. They lie within `bounds`,
    #: and differ from them only where an enclosure gave those.
    found: Array
    #: (pieces, values): the `Quality` of the worse end.
    quality: Array
    #: (pieces, points, d): the members at which the searched values were least and greatest.
    where: Array


def looseness(slack: Array, widths: Array) -> float:
    """Return the share of the mean width that may be too much, for the worst of the values.

    `slack` is by how much each range may be too wide. It and `widths` have the shape (pieces, ...).
    Infinite widths are left out of the mean.
    """
    with np.errstate(all="ignore"):
        shares = slack.sum(0, dtype=float) / np.where(np.isinf(widths), 0, widths).sum(0)
    return float(np.minimum(np.nan_to_num(shares), 1).max(initial=0))


#: The remedy for a doubtful search that remains once a function is smooth and can be enclosed.
MANY_PEAKS = "If it sums many terms that each have a kink or a peak, bound those terms one by one."


def too_wide(what: str, slack: float) -> str:
    """Return the warning for a proof that ran out of budget."""
    return (
        f"The bounds of {what} may be too wide by up to {slack:.0%} of their width: "
        "the proof ran out of budget before it could tighten them. Write the formula so that each "
        "variable appears once, or as seldom as it can, or split wide focal sets."
    )


def ranges(
    target: Target, regions: Regions, least_span: float = 0.0, effort: float = 1.0
) -> Ranges:
    """Return the range of each of the target's values over each of the regions.

    A proof's tolerance is a share of the range, and a range narrower than `least_span` is judged as
    if it had that width. A proof gets the share `effort` of its usual budget.
    """
    with np.errstate(all="ignore"):
        if not regions.are_boxes:
            budget = effort * BUDGET * max(len(regions), _FEWEST_POLYTOPES)
            return _solve(target, regions.pruned(), least_span, budget)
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
        result = _solve(target, boxes, least_span, budget)[back]
        result.where = np.where(used, result.where, regions.lower[:, None])
        return result


def across(argument: Target, regions: Regions, count: int) -> Array:
    """Return members at which a black box's argument takes its whole range: (pieces, points, d).

    A sum or a product of several coordinates nears its ends only in corners that scattered points
    miss. So for each of its values, `count` points lie on the line between its two extremes.
    """
    first = regions.points[:, 0]
    if argument.function(regions.rows(np.arange(1), first[:1])).shape[1] > FEW:
        return first[:, None]
    where = ranges(argument, regions, effort=_FOR_ARGUMENTS).where[:, :, None]
    least, greatest = where[:, ::2], where[:, 1::2]
    x = least + np.linspace(0, 1, count)[:, None] * (greatest - least)
    x = x.reshape(len(regions), -1, x.shape[-1]).clip(
        regions.lower[:, None], regions.upper[:, None]
    )
    every = np.arange(len(regions))
    if regions.are_boxes:
        # The coordinates that the argument does not read are free to be scattered.
        return np.where(argument.uses[: x.shape[-1]], x, regions.probes(every, x.shape[1]))
    return regions.members_or(every, x, first)


def _solve(target: Target, regions: Regions, least_span: float, budget: float) -> Ranges:
    """Find all the ends by the method that suits the target, and assemble them into ranges.

    Each method returns two flat arrays with an entry for each end: the bound on its signed value,
    and its `Quality`.
    """
    extremes = Extremes(target, regions)
    hollow = _survey_hollow(extremes)
    if not len(extremes.free):
        bounds, quality = extremes.least, np.full(len(extremes.least), Quality.PROVED)
    elif target.affine:
        bounds, quality = _affine(extremes)
        # A hollow piece has several locally lowest corners, even for an affine function.
        end = np.flatnonzero(hollow & _undecided(extremes))
        quality[end] = np.where(search_rough(extremes, end), Quality.DOUBTFUL, Quality.SEARCHED)
    else:
        bounds, quality = _not_affine(extremes, least_span, budget)
    # What was searched errs outward by as much as the search may have stopped short. That is a tiny
    # share of a range, but if many sets have the same extreme it decides a probability.
    bounds = np.where(quality >= Quality.SEARCHED, np.minimum(bounds, extremes.floor), bounds)
    bounds = np.minimum(np.maximum(bounds, extremes.enclosed), extremes.least)
    # An enclosure may differ from a value in its last digits, on either side.
    least = extremes.least
    bounds = np.where(bounds >= least - ROUNDING * np.abs(least), least, bounds)
    # Undo the signs; adding 0.0 turns -0.0 into 0.0. Then apply the target's last step, if any.
    ends = [values.reshape(len(regions), -1, 2) * SIGNS + 0.0 for values in (bounds, least)]
    quality = quality.reshape(len(regions), -1, 2).max(-1).astype(np.int8)
    if target.outer:
        rows = regions.rows(np.arange(len(regions)), regions.lower)
        spans = [target.outer(Span(v[..., 0], v[..., 1]), rows) for v in ends]
        ends = [np.stack([span.lower, span.upper], axis=-1) for span in spans]
        if ends[0].shape[:2] != quality.shape:
            quality = quality.max(1, keepdims=True).repeat(ends[0].shape[1], axis=1)
    where = extremes.where.reshape(len(regions), 2 * extremes.size, -1)
    return Ranges(ends[0], ends[1], quality, where)


def _survey_hollow(extremes: Extremes) -> Array:
    """Survey the hollow pieces all over, and return a flag for each end: whether its piece is one.

    Each arm of a hollow piece may have its own optimum, and ordinary probes mostly miss the arms.
    """
    regions = extremes.regions
    hollow = regions.hollow() & _undecided(extremes).reshape(len(regions), -1).any(1)
    if hollow.any():
        count = _ALL_OVER // economy(regions.traits | extremes.target.traits)
        # The survey has one shape for all pieces, so the others repeat their first point.
        x = regions.points[:, :1].repeat(count, axis=1)
        x[hollow] = regions.spread(np.flatnonzero(hollow), count)
        values = extremes.surveyed[:, :1].repeat(count, axis=1)
        values[hollow] = extremes.all_values(np.flatnonzero(hollow), x[hollow])
        extremes.survey(x, values)
    return _for_ends(extremes, hollow[:, None])


def _affine(extremes: Extremes) -> tuple[Array, Array]:
    """Return the bound and quality of each end of an affine target.

    The extremes over a polytope are at its corners. If the regions' points include all those, the
    survey has the answer already. Otherwise linear programmes give it.
    """
    regions = extremes.regions
    quality = np.full(len(extremes.least), Quality.PROVED)
    if not regions.has_all_corners:
        # Differences of any length are exact, and long ones have the least rounding.
        _solve_linear(extremes, _tangents(extremes, regions.points[:, 0], 1.0))
    if isinstance(regions, Curved):
        quality[:] = Quality.SEARCHED
        # A curved piece needs a local search, unless two of three things hold: it is flat, its
        # points include all its corners, and the values are too many to search one by one.
        many = extremes.size > FEW
        will_do = (regions.flat[:, None] & (regions.has_all_corners or many)) | (
            regions.has_all_corners and many
        )
        end = np.flatnonzero(_undecided(extremes) & ~_for_ends(extremes, will_do))
        quality[end[search_smooth(extremes, end)]] = Quality.DOUBTFUL
    return extremes.least, quality


def _not_affine(extremes: Extremes, least_span: float, budget: float) -> tuple[Array, Array]:
    """Return the bound and quality of each end of a target that is not affine."""
    target, regions = extremes.target, extremes.regions
    few = extremes.size <= FEW
    shared = _SHARED_PROBES // (len(regions) * extremes.size * economy(target.traits))
    is_brief = not regions.are_boxes and (target.traits.expensive or target.enclose or not few)
    probes = _FEW_PROBES if is_brief else max(_PROBES, shared)
    extremes.survey(regions.probes(np.arange(len(regions)), probes))
    floor = _from_forms(extremes) if target.forms and few else np.full(len(extremes.least), -np.inf)
    for argument in target.arguments:
        extremes.survey(across(argument, regions, _ACROSS // economy(target.traits)))
    if not target.enclose:
        wanted = _undecided(extremes)
        _, doubtful = _search(extremes, wanted, _tangents(extremes, extremes.points[:, -1]))
        reach_edges(extremes, _undecided(extremes))
        return extremes.least, np.where(doubtful, Quality.DOUBTFUL, Quality.SEARCHED)
    if regions.are_boxes:
        return _over_boxes(extremes, Proof(extremes, floor, least_span), budget)

    # What is left is a target with an enclosure, over polytopes. The search gives the answer, and
    # branch and bound guards it against what a search cannot see.
    planes = _tangents(extremes, extremes.points[:, -1])
    steepness = _steepness(extremes, planes)
    steep = steepness > _STEEP
    # Of many values only the steep ones get boxes. The rest can be fitted or searched.
    guarded = steep | few
    if not few:
        shares = max(guarded.sum() / (2 * _STEEP_PER_BUDGET), len(regions))
        budget *= shares / max(len(regions), _FEWEST_POLYTOPES)
    if not guarded.any():
        _, doubtful = _search(extremes, _undecided(extremes), planes)
        return extremes.least, np.where(doubtful, Quality.DOUBTFUL, Quality.SEARCHED)
    # A short run finds good starts and closes the easy ends. Those are searched too, for the last
    # digits, unless the values are many or only their sign matters.
    proof = Proof(extremes, floor, least_span, guarded)
    proof.run(_GUIDE * budget)
    is_open = proof.open() | ~guarded
    wanted = _undecided(extremes) & (is_open | (few and not target.sign_only))
    rough, doubtful = _search(extremes, wanted, planes, is_open, ~guarded, steep)
    closed = proof.bounds
    np.maximum(extremes.enclosed, closed, out=extremes.enclosed, where=guarded)
    # A search is blind to a jump or a pole, so the boxes that may hold one have the last word.
    # Boxes also find a narrow peak more surely.
    peaked = rough | steep if len(extremes.free) <= LISTED else steepness > _SHEER
    proof.leave_to_search(doubtful, peaked)
    proof.run(_FOR_JUMPS * budget)
    quality = np.where(doubtful & (proof.open() | ~guarded), Quality.DOUBTFUL, Quality.SEARCHED)
    # In the end only the boxes that may hold a jump or a pole can widen what was found. Of many
    # values, the ends that the short run closed were not searched, and take its bounds.
    proof.leave_to_search(*np.zeros((2, len(quality)), bool))
    least = extremes.least if few else np.where(is_open, extremes.least, closed)
    return np.where(proof.open() & ~proof.hopeless(), proof.bounds, least), quality


def _over_boxes(extremes: Extremes, proof: Proof, budget: float) -> tuple[Array, Array]:
    """Return the bound and quality of each end over plain boxes, by branch and bound."""
    proof.run(_BEFORE_SEARCH * budget)
    end = np.flatnonzero(proof.open())
    # A better value lets the proof discard more boxes, so the open ends are searched if affordable.
    if len(end) * extremes.together <= FEW * _FEWEST_BOXES:
        search_rough(extremes, end)
    proof.run(budget, polish=extremes.work + _POLISH * budget)
    quality = np.where(proof.open(), Quality.ENCLOSED, Quality.PROVED)
    # Beside a removable singularity the enclosure stays infinite, and only a search can answer.
    end = np.flatnonzero(hopeless := proof.hopeless())
    doubtful = search_rough(extremes, end) | audit(extremes, end)
    quality[end] = np.where(doubtful, Quality.DOUBTFUL, Quality.SEARCHED)
    return np.where(hopeless, extremes.least, proof.bounds), quality


def _steepness(extremes: Extremes, planes: Planes) -> Array:
    """Return, for each end, how much more its value may vary than the survey has shown.

    This is the width of the gradient's enclosure over the piece's box, in units and summed over the
    coordinates, divided by what was seen: the range so far, plus that of the tangent plane over the
    box. The enclosures of the values themselves are kept in ``extremes.enclosed``.
    """
    regions, enclose = extremes.regions, extremes.target.enclose
    assert enclose
    spread, every = np.empty(planes.values.shape), np.arange(len(regions))
    work = extremes.box_work * extremes.size // extremes.together * (len(extremes.free) + 2)
    for part in chunks(len(every), work, LARGE_CHUNK):
        piece = every[part]
        rows = [regions.rows(piece, x[piece]) for x in (regions.lower, regions.upper)]
        values, gradients, _ = enclose(rows[0], rows[1], extremes.free)
        extremes.enclosed.reshape(*spread.shape, 2)[part] = np.stack(
            [values.lower, -values.upper], -1
        )
        assert gradients
        widths = (regions.upper - regions.lower)[piece][:, extremes.free].T[..., None]
        variation = (gradients.upper - gradients.lower)[:-1] * widths
        spread[part] = np.where(widths > 0, variation, 0).sum(0)
    seen = extremes.spans[::2].reshape(spread.shape) + np.abs(planes.gradients).sum(-1)
    seen += ROUNDING * np.abs(planes.values)
    return _for_ends(extremes, np.where(spread == 0, 0, np.nan_to_num(spread / seen, nan=np.inf)))


def _for_ends(extremes: Extremes, flags: Array) -> Array:
    """Spread flags for (pieces, values) over their ends."""
    return np.broadcast_to(flags, (len(extremes.regions), extremes.size)).ravel().repeat(2)


def _undecided(extremes: Extremes) -> Array:
    """Return which ends may still improve: the goal is not reached, and the piece is no point."""
    has_size = (extremes.regions.upper > extremes.regions.lower).any(1, keepdims=True)
    return (extremes.least > extremes.goal) & _for_ends(extremes, has_size)


def _tangents(extremes: Extremes, x: Array, step: float | None = None) -> Planes:
    """Return the tangent planes of all the values at `x`, one point of each piece.

    `step` is that of the finite differences, in units. Derivatives that are not finite count as 0.
    """
    every = np.arange(len(x))
    values, gradients = extremes.differentiate(extremes.all_values, every, every, x, step)
    return Planes(x, values, np.nan_to_num(gradients, posinf=0, neginf=0))


def _solve_linear(extremes: Extremes, planes: Planes) -> None:
    """Take the ends of an affine function from its planes, in the pieces that are flat."""
    regions = extremes.regions
    x, least = planes.lowest(regions)
    x, flat = x.reshape(extremes.where.shape), _for_ends(extremes, regions.flat[:, None])
    if extremes.size > FEW:
        # To evaluate all the values at the corner of each would cost the square of their number.
        better = flat & (least.ravel() < extremes.least)
        np.copyto(extremes.least, least.ravel(), where=better)
        np.copyto(extremes.where, x, where=better[:, None])
        return
    # The function itself is exact at a corner where its plane would round.
    x = x[end := np.flatnonzero(flat)]
    if not regions.are_level_sets:
        # The corner of a curved piece's facets may lie outside it. Level sets need no such test,
        # since their `lowest` allows for the curved face.
        x = regions.members_or(extremes.piece(end), x[:, None], extremes.where[end])[:, 0]
    extremes.offer(end, x, extremes.values(end, x[:, None])[:, 0])


def _from_forms(extremes: Extremes) -> Array:
    """Survey where the target's affine forms are extreme, and return a lower bound for each end.

    For a target such as the maximum of several affine forms, their exact ranges give both good
    points to try and an enclosure of the target.
    """
    forms, regions = extremes.target.forms, extremes.regions
    assert forms and forms.outer
    of_forms = Extremes(forms, regions)
    _affine(of_forms)
    least = of_forms.least.reshape(len(regions), -1, 2)
    leads = np.argsort(least, axis=1)[:, :_LEADS, :, None]
    x = np.take_along_axis(of_forms.where.reshape(*least.shape, -1), leads, axis=1)
    x = x.reshape(len(regions), -1, x.shape[-1])
    extremes.survey(regions.members_or(np.arange(len(regions)), x, regions.points[:, 0]))
    rows = regions.rows(np.arange(len(regions)), regions.lower)
    span = forms.outer(Span(least[..., 0], -least[..., 1]), rows)
    return np.stack([span.lower, -span.upper], axis=-1).ravel()


def _search(
    extremes: Extremes,
    wanted: Array,
    planes: Planes,
    may_be_rough: Array | bool = True,
    may_fit: Array | bool = True,
    steep: Array | bool = False,
) -> tuple[Array, Array]:
    """Search the `wanted` ends, each with an effort that suits how far from linear it is.

    All arguments but `planes` and `extremes` are flags for the ends. Only those that `may_be_rough`
    get a multistart search from the outset, and only those that `may_fit` can be settled by a
    surrogate. Those that are `steep` are audited, however smooth they seem. Returns which ends are
    rough, and which are in doubt.
    """
    regions, many = extremes.regions, extremes.size > FEW
    departure, rough = _departures(extremes, planes)
    hidden = np.zeros(len(wanted), bool)
    if (
        not extremes.target.enclose
        and (rough & (extremes.spans > 0) & (many | _lone(extremes))).any()
    ):
        # Nothing bounds the gradients, and a peak that shows in one piece or value may be hidden in
        # the others.
        extremes.survey(regions.probes(np.arange(len(regions)), _MORE_PROBES, skip=_SHARED_PROBES))
        departure, rough = _departures(extremes, planes)
        # A probe that still stands alone puts its end in doubt. But if the ranges are few, each
        # gets so many starts that its search can judge itself.
        hidden = rough & _lone(extremes) & (len(regions) * extremes.size > FEW)
    rough = rough & may_be_rough
    # Of many values, fits settle as many as they can.
    fitted = np.zeros(len(wanted), bool)
    if many and len(extremes.free) == 1:
        fitted = along_line(extremes, wanted & may_fit & ~(rough & (not extremes.target.enclose)))
    elif many:
        fitted, guided = by_fits(extremes, wanted & may_fit, planes, departure)
        rough &= ~guided
    doubtful = np.zeros(len(wanted), bool)
    # The nearly linear ends get one descent, which may show that they are rough after all.
    end = np.flatnonzero(wanted & ~fitted & ~rough)
    before = extremes.least[end]
    doubtful[end] = search_smooth(extremes, end)
    rough[end] = _met_a_peak(extremes, planes, end, before)
    end = np.flatnonzero(wanted & ~fitted & rough & _undecided(extremes))
    doubtful[end] = search_rough(extremes, end)
    # A value that is rough in one piece may hide a peak in any other.
    has_peaks = (rough | steep).reshape(len(regions), -1, 2).any((0, 2))
    end = np.flatnonzero(wanted & ~fitted & _for_ends(extremes, has_peaks) & _undecided(extremes))
    doubtful[end] |= audit(extremes, end)
    if many and extremes.together > 1:
        doubtful |= _share_best_points(extremes, wanted, wanted & ~fitted)
    return rough, doubtful | hidden


def _lone(extremes: Extremes) -> Array:
    """Return the ends at which one probe stands far out from all the rest of the survey.

    A peak that is hit once in some pieces is about as often missed in others (Good 1953).
    """
    signed = extremes.surveyed[..., None] * SIGNS
    best, second = np.partition(signed, 1, axis=1)[:, :2].swapaxes(0, 1)
    is_probe = signed.argmin(1) >= extremes.regions.points.shape[1]
    return is_probe.ravel() & ((second - best).ravel() > _LONE * extremes.spans)


def _departures(extremes: Extremes, planes: Planes) -> tuple[Array, Array]:
    """Return how far the survey strays from the tangent planes, and which ends are rough.

    The distances have the shape (pieces, values). A value that seems constant counts as rough,
    since a descent has nothing to follow there.
    """
    origin, values, gradients = planes
    unit = extremes.regions.unit(np.arange(len(origin)))
    shifts = (extremes.points - origin[:, None]) / unit[:, None]
    residuals = extremes.surveyed - values[:, None] - shifts @ gradients.swapaxes(1, 2)
    departure = np.abs(residuals).max(1)
    spans = extremes.spans[::2].reshape(departure.shape)
    # Where only the sign is asked, a peak counts only if it may rise that far.
    to_goal = (extremes.least - extremes.goal).reshape(*departure.shape, 2).max(-1)
    allowed = _ROUGH * np.fmax(spans, to_goal * extremes.target.sign_only)
    return departure, _for_ends(extremes, ~(departure <= allowed) | (spans == 0))


def _met_a_peak(extremes: Extremes, planes: Planes, end: Array, before: Array) -> Array:
    """Return which descents ended well below both their value `before` and the tangent plane.

    Such a descent has met a peak that the survey missed, and may have stalled on its flank.
    """
    piece, value = extremes.piece(end), end // 2 % extremes.size
    shifts = (extremes.where[end] - planes.origin[piece]) / extremes.regions.unit(piece)
    predicted = planes.values[piece, value] + (planes.gradients[piece, value] * shifts).sum(1)
    surprise = np.minimum(before, predicted * SIGNS[end % 2]) - extremes.least[end]
    return surprise > _ROUGH * extremes.spans[end]


def _share_best_points(extremes: Extremes, wanted: Array, searched: Array) -> Array:
    """Try each value where the searches of the others ended; return the ends that are in doubt.

    Neighbouring values have their peaks side by side, so one that was found leads to the next.
    """
    doubtful = np.zeros(len(wanted), bool)
    end = np.flatnonzero(searched)
    for _ in range(_SHARING_ROUNDS):
        before = extremes.least.copy()
        extremes.offer_to_all(extremes.piece(end), extremes.where[end])
        end = np.flatnonzero(wanted & (extremes.least < before - _BEATEN * extremes.spans))
        doubtful[end] |= search_rough(extremes, end)
    return doubtful
