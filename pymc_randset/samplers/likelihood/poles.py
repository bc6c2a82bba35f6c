"""Look for a point beside which the likelihood grows without bound."""

import numpy as np

from pymc_randset.common import Array
from pymc_randset.geometry.level_sets.likelihood import Iterates, LogLikelihood
from pymc_randset.geometry.level_sets.maximise import finish, maximise
from pymc_randset.samplers.likelihood.profile import FocalDraws, ProfileLikelihood

#: A pole gains this many logs between each two of these shares of the way from a cloud point, and
#: the second time at least this share of the first. A kink gains a hundredth as much, and a step
#: only once. To be seen, it is climbed down to steps of this many deviations.
_GAIN = 0.05
_STEADY = 0.1
_SHARES = np.array([1e-2, 1e-4, 1e-6])
_FINEST = 1e-9
#: A coordinate whose prior starts at 0 is divided by this, this many times. A path that has fallen
#: by this many logs for each term will not rise again.
_SQUEEZE = 3.0
_SQUEEZES = 18
_FALLEN = 10.0


def find_pole(profile: ProfileLikelihood, draws: FocalDraws) -> Array | None:
    """Return such a point, if a climb leads to one. The particles stand at their cloud points."""
    likelihood, start = profile.likelihood, draws.z[:, : profile.problem.d].copy()
    iterates, owner, _ = profile.maximise(draws.copy(), warm=False)
    finish(likelihood, iterates, _FINEST)
    way = likelihood.within(iterates, start[owner]) - iterates.x
    heights = likelihood.at(iterates.held, iterates.x[:, None] + _SHARES[:, None] * way[:, None])
    if not (rising := _rises(heights)).any():
        iterates, heights = _squeezed(likelihood, iterates[:1])
        rising = _rises(heights[:, -len(_SHARES) :])
    return np.hstack([iterates.x, iterates.held])[rising.argmax()] if rising.any() else None


def _rises(heights: Array) -> Array:
    first, second = np.diff(heights).T
    steady = (first > _GAIN) & (second > np.maximum(_GAIN, _STEADY * first))
    return steady & np.isfinite(heights).all(1)


def _squeezed(likelihood: LogLikelihood, iterates: Iterates) -> tuple[Iterates, Array]:
    """Take each coordinate that may be a scale toward 0, while the others keep to their best.

    That finds a mixture's component collapsing on one reading, where no plain climb leads.
    """
    at, axis = np.nonzero((iterates.lower == 0) & (iterates.x > 0))
    iterates, heights = iterates[at], np.full((len(at), _SQUEEZES), -np.inf)
    floor = iterates.value - _FALLEN * likelihood.size
    live = np.arange(len(at))
    for turn in range(_SQUEEZES):
        own, place = iterates[live], (np.arange(len(live)), axis[live])
        own.x[place] /= _SQUEEZE
        own.lower[place] = own.upper[place] = own.x[place]
        own.precision *= _SQUEEZE**2
        own.value = likelihood.at(own.held, own.x)
        maximise(likelihood, own)
        iterates[live], heights[live, turn] = own, own.value
        # Once a path is level, the coordinate no longer matters.
        moves = np.abs(own.value - heights[live, turn - 1]) > _GAIN
        live = live[(own.value > floor[live]) & moves]
    return iterates, heights
