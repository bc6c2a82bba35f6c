"""Learn the reliability index as a function of the held variables, by a Gaussian process.

The index is nearly flat in those variables, so a few estimates give it everywhere. More are added
wherever the process allows that the index passes an end of some piece's range by more than the
tolerance. That covers both an end that is not yet accurate and an extreme that is still hidden. It
is the confidence-bound rule of Bayesian optimisation (Srinivas et al. 2010), for both ends at once.
"""

from collections.abc import Callable

import numpy as np

from pymc_randset.common import Array
from pymc_randset.failure.estimate import BEYOND, Estimate, hazard
from pymc_randset.failure.pieces import Pieces
from pymc_randset.geometry.target import Target
from pymc_randset.simulators.gaussian_process import Choice, GaussianProcess, Training, chosen

#: The first estimates are this many for each varying coordinate, and as many more.
_FIRST = 4
#: The estimates are at most this many times the first, plus so many, and never over the last.
_BUDGET, _SPARE, _MOST = 4, 60, 400
#: A batch adds this share of the estimates so far, but at least so many.
_BATCH_SHARE, _LEAST_BATCH = 0.25, 4
#: The index may lie this many of the process's deviations from its mean.
_DEVIATIONS = 3.5
#: A batch is picked from this many of the most doubtful points.
_CANDIDATES = 1000
#: Up to this many pieces are searched after each batch. More are judged by their pool alone.
_SEARCHED = 32
#: Between these indices an end must meet `rtol`. Outside them the probability is within 0.2% of 1,
#: or below 1e-15, and the index may be wrong by this share of its distance from them.
_ACCURATE = (-3.0, 8.0)
_SLACK = 0.25


def slack(beta: Array) -> Array:
    """Return the error that an index may have for lying outside the range of interest."""
    return _SLACK * np.abs(beta - np.clip(beta, *_ACCURATE))


def tolerance(beta: Array, rtol: float) -> Array:
    """Return the error of an index that changes the probability by the share `rtol`."""
    return rtol / hazard(np.clip(beta, 0, BEYOND)) + slack(beta)


class Surface:
    """The estimates so far, and the process that is fitted to them. `estimate` makes one."""

    def __init__(self, pieces: Pieces, estimate: Callable[[Array], Estimate], rtol: float) -> None:
        self._pieces, self._estimate, self._rtol = pieces, estimate, rtol
        self._pool, self._pool_piece = pieces.pool, pieces.pool_piece
        #: Where each estimate was made, and in which piece.
        self.x, self.piece = pieces.pool[:0], pieces.pool_piece[:0]
        self.estimates: list[Estimate] = []
        self._choice: Choice | None = None
        first = _FIRST * (len(pieces.varying) + 1)
        self._budget = min(_BUDGET * first + _SPARE, _MOST)
        index = far_apart(self._inputs(pieces.pool), min(first, _MOST // 2))
        self.add(pieces.pool[index], pieces.pool_piece[index])

    def _inputs(self, x: Array) -> Array:
        return x[:, self._pieces.varying]

    def __call__(self, x: Array) -> Array:
        """Return the fitted index at some points."""
        return self._process.emulator(self._inputs(x))[:, 0]

    def add(self, x: Array, piece: Array) -> list[Estimate]:
        """Make estimates at some points of some pieces, and return them. The fit is not changed."""
        new = [self._estimate(point) for point in x]
        self.x, self.piece = np.vstack([self.x, x]), np.append(self.piece, piece)
        self.estimates += new
        return new

    @property
    def betas(self) -> Array:
        """The estimates as values to fit. One that is only a limit lies beyond all the others."""
        betas = np.array([own.beta for own in self.estimates])
        is_limit = np.array([own.is_limit for own in self.estimates])
        far = np.where(betas > 0, max(betas.max(), BEYOND), min(betas.min(), -BEYOND))
        return np.where(is_limit, far, betas)

    def _fit(self) -> None:
        inputs = self._inputs(np.vstack([self._pieces.pool, self.x]))
        box = np.array([inputs.min(0), inputs.max(0)])
        training = Training(self._inputs(self.x), self.betas[:, None], box, is_noisy=True)
        self._choice = chosen(training, self._choice)
        self._process = GaussianProcess(training, self._choice, np.full(box.shape[1], np.nan))

    def extremes(self) -> Array:
        """Return where the fitted index is least and greatest: (pieces, 2, columns)."""
        uses = np.isin(np.arange(self.x.shape[1]), self._pieces.varying)
        target = Target(lambda rows: self(rows)[:, None], uses)
        return self._pieces.extremes(target, np.arange(len(self._pieces)))

    def learn(self) -> bool:
        """Fit, and add estimates until no end is in doubt; False if the budget ends first."""
        while True:
            self._fit()
            if len(self._pieces) <= _SEARCHED:
                self.consider(self.extremes())
            doubts, errors = self._doubts()
            if doubts.max() <= 1 or len(self.x) >= self._budget:
                return bool(doubts.max() <= 1)
            index = np.argsort(-doubts, kind="stable")[: min(_CANDIDATES, (doubts > 1).sum())]
            count = max(int(_BATCH_SHARE * len(self.x)), _LEAST_BATCH)
            inputs, weights = self._inputs(self._pool[index]), doubts[index] / errors[index]
            index = index[self._process.most_uncertain(inputs, weights, count)]
            self.add(self._pool[index], self._pool_piece[index])

    def consider(self, extremes: Array) -> None:
        """Let the `extremes` of all the pieces join the points at which the ends are judged."""
        self._pool = np.vstack([self._pool, extremes.reshape(-1, self.x.shape[1])])
        self._pool_piece = np.append(self._pool_piece, np.arange(len(extremes)).repeat(2))

    def _doubts(self) -> tuple[Array, Array]:
        """Return by how many tolerances each point may pass an end, and its likely error."""
        betas, piece = self(self._pool), self._pool_piece
        errors = self._process.likely_errors(self._inputs(self._pool))[:, 0]
        doubts = np.zeros(len(betas))
        for signed, sign in ((betas, 1), (-betas, -1)):
            ends = np.full(len(self._pieces), np.inf)
            np.minimum.at(ends, piece, signed)
            beyond = _DEVIATIONS * errors - (signed - ends[piece])
            doubts = np.maximum(doubts, beyond / tolerance(sign * ends, self._rtol)[piece])
        return doubts, errors


def far_apart(x: Array, count: int) -> Array:
    """Pick up to `count` points: the middle one, and then each as far as can be from the others."""
    x = (x - x.mean(0)) / np.ptp(x, axis=0).clip(np.finfo(float).tiny)
    picks, gaps = [int((x**2).sum(1).argmin())], np.full(len(x), np.inf)
    while len(picks) < count and (gaps := np.minimum(gaps, ((x - x[picks[-1]]) ** 2).sum(1))).any():
        picks.append(int(gaps.argmax()))
    return np.array(picks)
