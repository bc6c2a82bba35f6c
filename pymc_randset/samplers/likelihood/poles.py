"""Look for a pole: a point beside which the likelihood grows without bound.

Likelihood evidence divides the likelihood by its supremum, so a model with a pole must be refused.
A maximiser does not notice one, since it just stops at some large value. So we look at how the
log-likelihood rises on the approach. Near a pole it gains about as much each time that the distance
shrinks by the same factor, whereas near a finite maximum the gains die out.

This is a heuristic of the package's own. It sees only the poles that its searches lead to.
"""

import numpy as np

from pymc_randset.common import Array
from pymc_randset.geometry.level_sets.likelihood import Iterates, LogLikelihood
from pymc_randset.geometry.level_sets.maximise import finish, maximise
from pymc_randset.samplers.likelihood.profile import FocalDraws, ProfileLikelihood

#: Toward a pole, the log-likelihood gains more than this from each of the `_SHARES` to the next. A
#: step in the likelihood gains only once.
_GAIN = 0.05
#: The second gain is also more than this share of the first. At a kink it is a hundredth.
_STEADY = 0.1
#: The log-likelihood is compared at these shares of the way from a maximum back to its start.
_SHARES = np.array([1e-2, 1e-4, 1e-6])
#: For a pole to show at those distances, the search goes on down to steps of this many standard
#: deviations.
_FINEST = 1e-9
#: A coordinate whose prior starts at 0 is divided by this factor, up to this many times.
_SQUEEZE = 3.0
_SQUEEZES = 18
#: A path whose log-likelihood has fallen by this much for each term will not rise again.
_FALLEN = 10.0


def find_pole(profile: ProfileLikelihood, draws: FocalDraws) -> Array | None:
    """Return a point z beside a pole, or None if no search leads to one.

    The `draws` must still stand at their pilot draws, as `ProfileLikelihood.draws_at` leaves them.
    """
    likelihood, start = profile.likelihood, draws.z[:, : profile.problem.d].copy()
    iterates, owner, _ = profile.maximise(draws.copy(), warm=False)
    finish(likelihood, iterates, _FINEST)
    to_start = likelihood.within(iterates, start[owner]) - iterates.x
    values = likelihood.at(
        iterates.held, iterates.x[:, None] + _SHARES[:, None] * to_start[:, None]
    )
    if not (rising := _rises(values)).any():
        iterates, values = _squeezed(likelihood, iterates[:1])
        rising = _rises(values[:, -len(_SHARES) :])
    return np.hstack([iterates.x, iterates.held])[rising.argmax()] if rising.any() else None


def _rises(values: Array) -> Array:
    """Return which rows of log-likelihoods, (paths, 3), keep rising as they would at a pole."""
    first, second = np.diff(values).T
    steady = (first > _GAIN) & (second > np.maximum(_GAIN, _STEADY * first))
    return steady & np.isfinite(values).all(1)


def _squeezed(likelihood: LogLikelihood, iterates: Iterates) -> tuple[Iterates, Array]:
    """Take each coordinate that may be a scale toward 0, and maximise over the others on the way.

    That finds a mixture's component collapsing on one reading, where no plain search leads. There
    is one path for each such coordinate. Returns the ends of the paths and their log-likelihoods,
    (paths, `_SQUEEZES`), which are -inf after a path is given up.
    """
    which, axis = np.nonzero((iterates.lower == 0) & (iterates.x > 0))
    iterates, values = iterates[which], np.full((len(which), _SQUEEZES), -np.inf)
    floor = iterates.value - _FALLEN * likelihood.size
    live = np.arange(len(which))
    for turn in range(_SQUEEZES):
        batch, place = iterates[live], (np.arange(len(live)), axis[live])
        batch.x[place] /= _SQUEEZE
        batch.lower[place] = batch.upper[place] = batch.x[place]
        batch.precision *= _SQUEEZE**2
        batch.value = likelihood.at(batch.held, batch.x)
        maximise(likelihood, batch)
        iterates[live], values[live, turn] = batch, batch.value
        # Once a path is flat, the coordinate no longer matters.
        moves = np.abs(batch.value - values[live, turn - 1]) > _GAIN
        live = live[(batch.value > floor[live]) & moves]
    return iterates, values
