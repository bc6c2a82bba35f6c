"""Metropolis moves of the focal sets and the precise variables, under likelihood evidence.

Importance weights can only reweigh what the pilot draws visit. These moves also reach point masses
and narrow focal sets, which the pilot draws all but miss, and values of θ beyond their tails. Each
is a Metropolis-Hastings step for ``P(A) π(θ) sup_A L``, in which the supremum is found afresh.

Rare events move the same sets by normal scores instead (`samplers.tempered.vectors`). That lets
them be tempered, whereas the redraw here takes a focal set at its true mass, which is quicker
when nothing is rare.
"""

from dataclasses import dataclass

import numpy as np

from pymc_randset.common import Array
from pymc_randset.geometry import pieces
from pymc_randset.numerics.gaussian import GaussianApproximation
from pymc_randset.particles.kernel import metropolis_test
from pymc_randset.particles.proposals import untuned_proposal
from pymc_randset.samplers.likelihood.profile import FocalDraws, ProfileLikelihood, varied_sources

#: A new focal set must come within one of these many deviations of the pilot draws' mean.
_WINDOWS = np.array([1.0, 4.0, np.inf, np.inf])


@dataclass(frozen=True)
class FocalSetKernel:
    """A `SetKernel` for `FocalDraws`. A step redraws one prior's focal set, and then shifts θ."""

    profile: ProfileLikelihood
    #: The Gaussian approximation of θ; None if θ is to stay.
    gaussian: GaussianApproximation | None

    def step(self, state: FocalDraws, rng: np.random.Generator) -> None:
        if varied_sources(self.profile.problem):
            self._accept(state, *self.redrawn(state, rng), rng)
        if self.gaussian:
            d, proposal = self.profile.problem.d, state.copy()
            proposal.z[:, d:], log_hastings = untuned_proposal(self.gaussian, state.z[:, d:], rng)
            self._accept(state, proposal, log_hastings, rng)

    def redrawn(self, state: FocalDraws, rng: np.random.Generator) -> tuple[FocalDraws, Array]:
        """Propose another focal set for one prior of each state, with the log Hastings ratios.

        It is drawn by its mass among those that meet a window, so the masses cancel. The move is
        refused if the old one does not meet that window, since it could then not be undone.
        """
        problem, d, count = self.profile.problem, self.profile.problem.d, len(state)
        gaussian, sources = problem.gaussian, varied_sources(problem)
        unions = pieces.unions(problem)
        for group in unions:
            for k in group.sources:
                first = group.mass_function.siblings[0][state.parts[:, k]]
                pieces.narrow(problem, state.sets, group, k, first)
        proposal, log_hastings = state.copy(), np.zeros(count)
        lower, upper = problem.box(state.thresholds)
        chosen = rng.integers(len(sources), size=count)
        for number, (group, k) in enumerate(sources):
            own = np.flatnonzero(chosen == number)
            at = np.ix_(own, k)
            windows = _WINDOWS[-1:] if any(group is union for union in unions) else _WINDOWS
            reach = rng.choice(windows, (len(own), 1)) * gaussian.sd[k]
            low, high = gaussian.mean[k] - reach, gaussian.mean[k] + reach
            least, greatest, proposal.parts[at] = group.law.draw_given_meets(low, high, rng)
            proposal.thresholds[at], proposal.thresholds[np.ix_(own, d + k)] = least, -greatest
            log_hastings[own[((lower[at] > high) | (upper[at] < low)).any(1)]] = -np.inf

        # Half of the time θ follows along the pilot draws' regression. That shift depends on the
        # two focal sets alone, so the reverse move undoes it.
        before, after = (
            np.clip(gaussian.mean[:d], *problem.box(own.thresholds)) for own in (state, proposal)
        )
        gain = gaussian.gain(np.ones((1, d), bool))[0, d:] * gaussian.sd[d:, None] / problem.scale
        proposal.z[:, d:] += (after - before) @ gain.T * rng.integers(2, size=(count, 1))
        return proposal, log_hastings

    def _accept(
        self, state: FocalDraws, proposal: FocalDraws, log_hastings: Array, rng: np.random.Generator
    ) -> None:
        """Take proposals in place. The likelihood is maximised only where the priors allow."""
        log_prior = self.profile.problem.log_precise
        log_ratio = log_hastings + log_prior(proposal.z) - log_prior(state.z)
        if len(at := np.flatnonzero(log_ratio > -np.inf)):
            proposal = proposal[at]
            self.profile.maximise(proposal, warm=True)
            log_ratio = log_ratio[at] + proposal.log_likelihood - state.log_likelihood[at]
            taken = metropolis_test(log_ratio, rng)
            state[at[taken]] = proposal[taken]
