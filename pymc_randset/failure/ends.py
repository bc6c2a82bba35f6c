"""Find the least and greatest reliability index over each piece, and check them.

The `surface` says where the ends lie and what they are. Two checks follow. Fresh estimates at some
of the ends must agree with it, and so must estimates at the `rivals` that the margin itself points
to. If the checks keep failing, every end is estimated directly, at the best of the places that the
surface and the margin give.

Last, some ends are estimated thoroughly and with fresh numbers, since the best of several estimates
is biased. If the ends are few, that is all of them. If those estimates contradict the quick ones,
the whole search is repeated with thorough estimates.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from pymc_randset.common import Array
from pymc_randset.failure.estimate import BEYOND, Estimate, estimate
from pymc_randset.failure.limit_state import LimitState
from pymc_randset.failure.pieces import Pieces
from pymc_randset.failure.rivals import by_margin, held_scores, out_of_line, rivals_of
from pymc_randset.failure.surface import Surface, slack, tolerance
from pymc_randset.geometry.extremes import SIGNS
from pymc_randset.numerics.arrays import distinct

#: The standard errors of a quick estimate and of a final one, as shares of `rtol`.
_QUICK, _FINAL = 1 / 4, 1 / 5
#: Up to this many distinct ends all get a final estimate.
_FEW = 16
#: Up to this many pieces that are single points need no surface.
_FEW_POINTS = 24
#: The surface gets this many chances to pass its checks, each with fresh estimates at so many ends.
_CHANCES = 4
_CHECKED = 10
#: Design points and the places that they lead to are sought in turn at most this often.
_ALTERNATIONS = 4
#: An end climbs at most this many steps, while each gains this share of its tolerance.
_CLIMBS = 8
_GAIN = 0.5
#: An end whose standard error is too large is moved outward by this many of them.
_OUTWARD = 2.0
#: Beyond this index the search does not seek the true end, so it is given as infinite.
_UNSOUGHT = 2 * BEYOND


@dataclass
class Ends:
    """The range of the index over each piece. Along the second axis the least comes first."""

    #: (pieces, 2) and (pieces, 2, columns): the ends, and where they lie.
    beta: Array
    x: Array
    #: The ends that were estimated directly, by their piece and side.
    estimates: dict[tuple[int, int], Estimate] = field(default_factory=dict)
    #: The share of the pieces whose extremes may have been missed.
    doubtful: float = 0.0
    #: All the estimates that were made on the way.
    made: list[Estimate] = field(default_factory=list)
    #: For each side, the piece that has the median end. Those ends are among the `estimates`.
    middle: list[int] = field(default_factory=list)

    def put(self, piece: int, side: int, found: Estimate) -> None:
        self.beta[piece, side], self.estimates[piece, side] = found.beta, found

    def offer(self, piece: Array, side: Array, x: Array, estimates: Sequence[Estimate]) -> Array:
        """Take those estimates that pass the present ends, and return which they are."""
        is_better = np.zeros(len(x), bool)
        for k, end in enumerate(zip(piece.tolist(), side.tolist(), strict=True)):
            if SIGNS[end[1]] * (self.beta[end] - estimates[k].beta) > 0:
                self.put(*end, estimates[k])
                self.x[end], is_better[k] = x[k], True
        return is_better

    def outward(self, rtol: float) -> Array:
        """Return the ends to report, widened wherever they are not known to `rtol`."""
        beta = self.beta - 2 * SIGNS * slack(self.beta)
        # Where an outcome may be impossible, the surface cannot tell that from very rare.
        if any(own.is_limit for own in self.made):
            beta = np.where(-SIGNS * self.beta > BEYOND - 1, -SIGNS * np.inf, beta)
        for (piece, side), own in self.estimates.items():
            is_rough = own.error > tolerance(np.array(own.beta), rtol) / _OUTWARD
            is_rough |= abs(own.beta) > BEYOND
            beta[piece, side] = own.beta - SIGNS[side] * _OUTWARD * own.error * is_rough
            if own.is_limit and own.beta * SIGNS[side] < 0:
                beta[piece, side] = -SIGNS[side] * np.inf
        beta = np.sort(beta, axis=1)
        return np.where(-SIGNS * beta > _UNSOUGHT, -SIGNS * np.inf, beta)


def ends_of(limit: LimitState, pieces: Pieces, rtol: float, rng: np.random.Generator) -> Ends:
    """Return the range of one limit state's index over each of the pieces."""
    for thorough in (False, True):
        search = _Search(limit, pieces, rtol, rng, thorough)
        ends = search.ends()
        if search.confirm(ends):
            break
    return ends


@dataclass
class _Search:
    """One attempt of `ends_of`."""

    limit: LimitState
    pieces: Pieces
    rtol: float
    rng: np.random.Generator
    thorough: bool
    made: list[Estimate] = field(default_factory=list)

    def _estimate(self, x: Array, is_final: bool = False) -> Estimate:
        error = self.rtol * (_FINAL if is_final else _QUICK)
        self.made.append(estimate(self.limit, x, error, self.rng, self.thorough or is_final))
        return self.made[-1]

    def _each(self, x: Array, is_final: bool = False) -> list[Estimate]:
        """Return an estimate at each point. Those that are equal for the event share one."""
        first, back = distinct(x[:, self.pieces.varying] + 0.0)
        estimates = [self._estimate(point, is_final) for point in x[first]]
        return [estimates[k] for k in back]

    def _allowed(self, beta: Array, estimates: list[Estimate]) -> Array:
        """Return by how much some estimates may differ from the values `beta`."""
        return tolerance(beta, self.rtol) + [own.error for own in estimates]

    def ends(self) -> Ends:
        """Return the ends as the surface gives them, or else by direct estimates."""
        pieces = self.pieces
        if not pieces.has_size and len(pieces) <= _FEW_POINTS:
            x = pieces.pool[:, None].repeat(2, axis=1)
            return Ends(np.full((len(pieces), 2), np.nan), x, made=self.made)
        surface = Surface(pieces, self._estimate, self.rtol)
        for _ in range(_CHANCES):
            is_learnt = surface.learn()
            x = surface.extremes()
            surface.consider(x)
            ends = Ends(surface(x.reshape(2 * len(x), -1)).reshape(-1, 2), x, made=self.made)
            passes = self._fits(surface, ends) & self._is_unrivalled(surface, ends)
            if not is_learnt or any(own.is_limit and own.is_blind for own in self.made):
                break
            # A few ends can afford to be placed more exactly than the surface does it.
            if passes and ends.beta.size <= _FEW:
                return self._climbed(replace(self._directly(surface, ends), doubtful=0.0))
            if passes:
                return ends
        # If a rival beats one of many direct estimates, others that were not tried would too.
        for _ in range(_CHANCES if ends.beta.size <= _FEW else 1):
            direct = self._directly(surface, ends)
            if self._is_unrivalled(surface, direct):
                return self._climbed(direct) if ends.beta.size <= _FEW else direct
        return replace(direct, doubtful=1.0)

    def _fits(self, surface: Surface, ends: Ends) -> bool:
        """Whether fresh estimates agree with the surface: at the outermost, odd and other ends."""
        beta, x = ends.beta.ravel(), ends.x.reshape(ends.beta.size, -1)
        index = np.r_[beta.argmin(), beta.argmax(), self.rng.permutation(len(beta))]
        index = index[distinct(x[index] + 0.0)[0]][:_CHECKED]
        index = np.r_[index, out_of_line(self.limit, surface, x, beta)]
        index = index[distinct(x[index] + 0.0)[0]]
        new = surface.add(x[index], index // 2)
        errors = np.abs(surface.betas[-len(new) :] - beta[index])
        return bool((errors <= self._allowed(beta[index], new)).all())

    def _is_unrivalled(self, surface: Surface, ends: Ends) -> bool:
        """Whether the ends stand against the points at which the margin itself is extreme."""
        if not self.pieces.has_size:
            return True
        x, piece, side = rivals_of(self.limit, self.pieces, surface, ends.x, ends.beta, self.rng)
        if not len(piece):
            return True
        new, beta = surface.add(x, piece), ends.beta[piece, side]
        gains = SIGNS[side] * (beta - surface.betas[-len(new) :])
        return bool(((gains <= 0) | self._agree(beta, new)).all())

    def _directly(self, surface: Surface, fitted: Ends) -> Ends:
        """Estimate every end where the surface puts it, and then where the margin does.

        An end is in doubt unless the margin leads to it, or the surface was right about it.
        """
        count = len(fitted.x)
        piece, side = np.divmod(np.arange(2 * count), 2)
        x, predicted = fitted.x.reshape(2 * count, -1), fitted.beta.ravel()
        ends = Ends(np.tile(SIGNS * np.inf, (count, 1)), fitted.x.copy(), made=self.made)
        ends.offer(piece, side, x, self._each(x))
        # If the pieces are single points, a choice among repeated estimates would only add bias.
        if not self.pieces.has_size:
            return ends
        for own in (0, 1):
            ends.offer(surface.piece, np.full(len(surface.x), own), surface.x, surface.estimates)
        is_sure, index = np.zeros(2 * count, bool), np.arange(2 * count)
        fallback = held_scores(self.limit, surface)[-1:]
        for _ in range(_ALTERNATIONS):
            best = [ends.estimates[divmod(k, 2)] for k in index.tolist()]
            u = np.array([np.vstack([own.design_points, fallback])[0] for own in best])
            rivals = by_margin(self.limit, self.pieces, piece[index], u)
            rivals = rivals[np.arange(len(index)), side[index]]
            is_new = (rivals != ends.x[piece[index], side[index]])[:, self.pieces.varying].any(1)
            new = iter(self._each(rivals[is_new]))
            found = [next(new) if k else own for k, own in zip(is_new, best, strict=True)]
            is_sure[index] = self._agree(ends.beta.ravel()[index], found)
            is_better = ends.offer(piece[index], side[index], rivals, found)
            if not len(index := index[is_better & ~is_sure[index]]):
                break
        is_sure |= self._agree(predicted, [ends.estimates[divmod(k, 2)] for k in range(2 * count)])
        ends.doubtful = float(1 - is_sure.reshape(-1, 2).all(1)[self.pieces.back].mean())
        return ends

    def _climbed(self, ends: Ends) -> Ends:
        """Move each end that lies inside a box to a better neighbour, for as long as there is one.

        This compass search finishes a peak that the surface has cut short and that the margin does
        not show, such as one in the chance of a scenario.
        """
        for end in np.ndindex(ends.beta.shape):
            for _ in range(_CLIMBS):
                before, x = ends.beta[end], self.pieces.neighbours(ends.x[end], end[0])
                if len(x):
                    ends.offer(np.full(len(x), end[0]), np.full(len(x), end[1]), x, self._each(x))
                if abs(ends.beta[end] - before) <= _GAIN * tolerance(before, self.rtol):
                    break
            else:
                ends.doubtful = 1.0
        return ends

    def _agree(self, beta: Array, estimates: list[Estimate]) -> Array:
        """Return which estimates have some values, as far as probabilities above the floor go."""
        beta, found = (np.clip(b, -BEYOND, BEYOND) for b in (beta, [e.beta for e in estimates]))
        return np.abs(found - beta) <= self._allowed(beta, estimates)

    def confirm(self, ends: Ends) -> bool:
        """Give some ends their final estimates, and return whether those bear the others out."""
        x = ends.x.reshape(ends.beta.size, -1)
        index = np.arange(len(x))
        is_unknown = np.isnan(ends.beta).any()
        if not is_unknown and len(distinct(x[:, self.pieces.varying] + 0.0)[0]) > _FEW:
            ends.middle = self._middle(ends)
            middle = 2 * np.array(ends.middle) + [0, 1]
            index = np.unique([ends.beta.argmin(), ends.beta.argmax(), *middle])
        before, finals = ends.beta.ravel()[index], self._each(x[index], is_final=True)
        for k, final in zip(index.tolist(), finals, strict=True):
            ends.put(*divmod(k, 2), final)
        ends.middle = ends.middle or self._middle(ends)
        before, after = (np.clip(b, -BEYOND, BEYOND) for b in (before, ends.beta.ravel()[index]))
        misfits = np.abs(after - before) / self._allowed(after, finals)
        # With thorough estimates there is nothing left to try, so a clear misfit is a doubt.
        if self.thorough and len(index) < len(x) and (misfits > 2).any():
            ends.doubtful = 1.0
        return not (misfits > 1).any()

    def _middle(self, ends: Ends) -> list[int]:
        back = self.pieces.back
        return back[np.argsort(ends.beta[back], axis=0, kind="stable")[len(back) // 2]].tolist()
