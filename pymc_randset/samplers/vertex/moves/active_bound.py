"""Move one coordinate of a corner on to an end of its prior, off one, or to another.

The ends of focal intervals are atoms, so a corner lies exactly on one with positive probability. A
slide never lands there, and never leaves. This move does both, which also lets the chains reach
point masses and cross the gaps between focal sets.

To *attach*, the prior's end takes the place of a row's constraint in the basis. To *detach* is the
reverse. A coordinate on an atom has no density, so the two states differ in dimension, and this is
a reversible jump (Green 1995).
"""

from dataclasses import dataclass

import numpy as np

from pymc_randset.samplers.vertex.corner import Corners, weigh
from pymc_randset.samplers.vertex.moves.metropolis import Moved, accept
from pymc_randset.sources.problem import Problem, SourceGroup

#: The narrowest window for a frozen coordinate, as a share of its prior's span. The pilot draws
#: give no scale for isolated values.
_LEAST_WINDOW = 1 / 50
#: The share of proposals in which the other coordinates follow, by their regression on this one in
#: the pilot draws.
_FOLLOW = 0.75


@dataclass(frozen=True)
class ActiveBoundJump:
    """The jump of coordinate `k`, whose prior is in `group`.

    The new value comes from a window of width w. That is placed at random around the old value, so
    it is as likely from either. Let m be the chance that the prior's end lies in the window. Let
    the rows have n constraints, of which b bind when k is off its prior. The ratio of the corners'
    densities, without that of k's own end, is multiplied by ``2 m b / (n w)`` to attach, and
    divided by it to detach.
    """

    group: SourceGroup
    k: int

    def __call__(self, problem: Problem, corners: Corners, rng: np.random.Generator) -> Moved:
        k, d, count = self.k, problem.d, len(corners)
        law = self.group.law
        x = corners.z[:, k]
        row_constraints = 2 * (problem.size - d)

        # Place the window. Its width is random on a log scale, up to twice the prior's span.
        span = problem.bulk[1, k] - problem.bulk[0, k]
        narrowest = min(problem.gaussian.conditional_sd[k], span / 2)
        narrowest = span * _LEAST_WINDOW if problem.frozen[k] else narrowest
        width = narrowest * (2 * span / narrowest) ** np.sqrt(rng.random(count))
        low = x - width * rng.random(count)

        # Draw the new value: an end of a focal set in the window, or else any point of it. A
        # coordinate that is on a lower end can only go to another lower end, and likewise for
        # upper.
        slots = (corners.basis == k) | (corners.basis == d + k)
        was_bound = slots.any(1)
        will_bind = (rng.random(count) < 0.5) | problem.frozen[k] | (row_constraints == 0)
        upper = np.where(was_bound, (corners.basis == d + k).any(1), rng.random(count) < 0.5)
        log_mass, (start, end, part) = law.draw_end(low, low + width, upper, rng)
        target = np.where(will_bind, np.where(upper, end, start), low + width * rng.random(count))

        # Attaching gives the place of a random binding row to the prior; detaching, the reverse.
        attach = will_bind & ~was_bound
        detach = was_bound & ~will_bind
        is_row = corners.basis >= 2 * d
        slot = np.where(was_bound, slots.argmax(1), (is_row * rng.random((count, d))).argmax(1))
        entering = np.where(
            will_bind, k + d * upper, 2 * d + rng.integers(max(row_constraints, 1), size=count)
        )
        source = problem.source[entering]
        # A row cannot enter if it binds already, except that one with a count may bind at both
        # ends.
        repeated = np.where(
            problem.counts[source] > 1,
            (corners.basis == entering[:, None]).any(1),
            (problem.source[corners.basis] == source[:, None]).any(1),
        )
        possible = np.where(will_bind, log_mass > -np.inf, ~(detach & repeated))
        log_attach = log_mass + np.log(2 * (is_row.sum(1) + detach) / (row_constraints * width))
        log_hastings = np.where(attach, log_attach, np.where(detach, -log_attach, 0.0))

        # Build the proposal. The coordinates that are not fixed may follow k, along the ridge of
        # the density.
        regressors = corners.fixed | (np.arange(d) == k)
        follow = problem.gaussian.gain(regressors)[:, :, k] * (rng.random((count, 1)) < _FOLLOW)
        proposal = corners.copy()
        proposal.z += follow * problem.gaussian.sd * ((target - x) / problem.scale[k])[:, None]
        proposal.z[:, k] = target
        swapped = np.flatnonzero(attach | detach)
        proposal.basis[swapped, slot[swapped]] = entering[swapped]
        proposal.thresholds[:, [k, d + k]] = np.column_stack([start, -end])
        proposal.parts[:, k] = part
        is_atom = np.isneginf(law.log_end_density(target, upper))
        proposal.held[:, k] = proposal.fixed[:, k] = will_bind & is_atom
        weigh(problem, proposal)
        # The end was drawn from its own law, so its density is no part of the ratio.
        after, before = (c.log_density - c.end_terms[:, k] for c in (proposal, corners))
        log_ratio = np.where(possible, after - before + log_hastings, -np.inf)
        return Moved(accept(problem, corners, proposal, log_ratio, rng, same_basis=False))
