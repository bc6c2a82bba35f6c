"""Metropolis moves of the particles.

They reach what weights cannot: point masses and narrow focal sets, which the cloud all but
misses, and values of θ that its tails do not cover.
"""

from dataclasses import dataclass

import numpy as np

from pymc_randset.common import Array
from pymc_randset.geometry import pieces
from pymc_randset.numerics.gaussian import GaussianApproximation
from pymc_randset.samplers.likelihood.profile import Particles, ProfileLikelihood
from pymc_randset.samplers.particles import propose
from pymc_randset.sources.laws import IntervalLaw
from pymc_randset.sources.problem import Block, Problem

#: A new focal set must come within one of these many deviations of the cloud's mean.
_WINDOWS = np.array([1.0, 4.0, np.inf, np.inf])


def varied_sources(problem: Problem) -> list[tuple[Block, Array]]:
    """Return the coordinates of each prior that has more than one focal set."""
    return [
        (block, at)
        for block in problem.priors
        if not isinstance(block.law, IntervalLaw)
        for at in ([block.sources] if block.joint else block.sources[:, None])
    ]


def _accept(
    profile: ProfileLikelihood,
    particles: Particles,
    proposal: Particles,
    log_hastings: Array,
    rng: np.random.Generator,
) -> None:
    """Accept with ``min(1, π(θ') sup L' / (π(θ) sup L))`` times the Hastings ratio."""
    log_prior = profile.problem.log_precise
    log_ratio = log_hastings + log_prior(proposal.z) - log_prior(particles.z)
    if len(at := np.flatnonzero(log_ratio > -np.inf)):
        proposal = proposal[at]
        profile.maximise(proposal, warm=True)
        taken = np.log(rng.random(len(at))) < log_ratio[at] + proposal.height - particles.height[at]
        particles[at[taken]] = proposal[taken]


@dataclass(frozen=True)
class FocalSetRedraw:
    """Redraw one prior's focal set, among those that meet a window; their masses cancel.

    Half of the time θ follows along the cloud's regression. That shift depends on the two focal
    sets alone, so the reverse move undoes it.
    """

    def __call__(
        self, profile: ProfileLikelihood, particles: Particles, rng: np.random.Generator
    ) -> None:
        problem, d, count = profile.problem, profile.problem.d, len(particles)
        gaussian, sources = problem.gaussian, varied_sources(problem)
        unions = pieces.unions(problem)
        for block in unions:
            for k in block.sources:
                first = block.law.siblings[0][particles.parts[:, k]]
                pieces.narrow(problem, particles.sets, block, k, first)
        proposal, log_hastings = particles.copy(), np.zeros(count)
        lower, upper = problem.box(particles.thresholds)
        chosen = rng.integers(len(sources), size=count)
        for number, (block, k) in enumerate(sources):
            own = np.flatnonzero(chosen == number)
            at = np.ix_(own, k)
            is_union = any(block is other for other in unions)
            reach = (
                rng.choice(_WINDOWS[-1:] if is_union else _WINDOWS, (len(own), 1)) * gaussian.sd[k]
            )
            low, high = gaussian.mean[k] - reach, gaussian.mean[k] + reach
            least, greatest, proposal.parts[at] = block.law.draw(low, high, rng)
            proposal.thresholds[at], proposal.thresholds[np.ix_(own, d + k)] = least, -greatest
            log_hastings[own[((lower[at] > high) | (upper[at] < low)).any(1)]] = -np.inf
        before, after = (
            np.clip(gaussian.mean[:d], *problem.box(p.thresholds)) for p in (particles, proposal)
        )
        gain = gaussian.gain(np.ones((1, d), bool))[0, d:] * gaussian.sd[d:, None] / problem.scale
        proposal.z[:, d:] += (after - before) @ gain.T * rng.integers(2, size=(count, 1))
        _accept(profile, particles, proposal, log_hastings, rng)


@dataclass(frozen=True)
class Shift:
    """Move θ by a random walk, or by a Crank-Nicolson step for the normal `gaussian`."""

    gaussian: GaussianApproximation

    def __call__(
        self, profile: ProfileLikelihood, particles: Particles, rng: np.random.Generator
    ) -> None:
        d, proposal = profile.problem.d, particles.copy()
        proposal.z[:, d:], log_hastings = propose(self.gaussian, particles.z[:, d:], rng)
        _accept(profile, particles, proposal, log_hastings, rng)
