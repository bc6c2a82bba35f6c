"""Move one coordinate of a corner on to an end of its prior, off one, or to another."""

from dataclasses import dataclass

import numpy as np

from pymc_randset.samplers.vertex.corner import Corners, weigh
from pymc_randset.samplers.vertex.moves.metropolis import Moved, accept
from pymc_randset.sources.problem import Block, Problem

#: For isolated values, which give the cloud no scale, windows start at this share of the span.
_LEAST_WINDOW = 1 / 50
#: The share of proposals in which the other coordinates follow along the cloud's regression.
_FOLLOW = 0.75


@dataclass(frozen=True)
class ActiveBoundJump:
    """A reversible jump (Green 1995) of coordinate `k`, to point masses and across gaps.

    The new value comes from a window of width w, placed at random around the old, which is as
    likely from either. Let m be the chance that the prior's end lies in the window, and b of the
    n rows' sides bind when k is off its prior. The ratio of the corners' densities, without that
    of k's own end, is multiplied by ``2 m b / (n w)`` to attach, and divided by it to detach.
    """

    block: Block
    k: int

    def __call__(self, problem: Problem, corners: Corners, rng: np.random.Generator) -> Moved:
        k, d, count = self.k, problem.d, len(corners)
        law = self.block.law
        x = corners.z[:, k]
        rows = 2 * (problem.size - d)
        span = problem.bulk[1, k] - problem.bulk[0, k]
        least = min(problem.gaussian.conditional_sd[k], span / 2)
        least = span * _LEAST_WINDOW if problem.frozen[k] else least
        width = least * (2 * span / least) ** np.sqrt(rng.random(count))
        low = x - width * rng.random(count)
        slots = (corners.basis == k) | (corners.basis == d + k)
        was_bound = slots.any(1)
        bound = (rng.random(count) < 0.5) | problem.frozen[k] | (rows == 0)
        upper = np.where(was_bound, (corners.basis == d + k).any(1), rng.random(count) < 0.5)
        log_mass, (start, end, part) = law.draw_end(low, low + width, upper, rng)
        target = np.where(bound, np.where(upper, end, start), low + width * rng.random(count))

        # Attaching gives the place of a random binding row to the prior; detaching, the reverse.
        attach = bound & ~was_bound
        detach = was_bound & ~bound
        is_row = corners.basis >= 2 * d
        slot = np.where(was_bound, slots.argmax(1), (is_row * rng.random((count, d))).argmax(1))
        entering = np.where(bound, k + d * upper, 2 * d + rng.integers(max(rows, 1), size=count))
        source = problem.source[entering]
        repeated = np.where(
            problem.counts[source] > 1,
            (corners.basis == entering[:, None]).any(1),
            (problem.source[corners.basis] == source[:, None]).any(1),
        )
        possible = np.where(bound, log_mass > -np.inf, ~(detach & repeated))
        log_attach = log_mass + np.log(2 * (is_row.sum(1) + detach) / (rows * width))
        log_hastings = np.where(attach, log_attach, np.where(detach, -log_attach, 0.0))

        others = corners.fixed | (np.arange(d) == k)
        follow = problem.gaussian.gain(others)[:, :, k] * (rng.random((count, 1)) < _FOLLOW)
        proposal = corners.copy()
        proposal.z += follow * problem.gaussian.sd * ((target - x) / problem.scale[k])[:, None]
        proposal.z[:, k] = target
        swapped = np.flatnonzero(attach | detach)
        proposal.basis[swapped, slot[swapped]] = entering[swapped]
        proposal.thresholds[:, [k, d + k]] = np.column_stack([start, -end])
        proposal.parts[:, k] = part
        is_atom = np.isneginf(law.log_end_density(target, upper))
        proposal.held[:, k] = proposal.fixed[:, k] = bound & is_atom
        weigh(problem, proposal)
        # The end was drawn from its own law, so its density is no part of the ratio.
        after, before = (c.log_density - c.end_terms[:, k] for c in (proposal, corners))
        log_ratio = np.where(possible, after - before + log_hastings, -np.inf)
        return Moved(accept(problem, corners, proposal, log_ratio, rng, same_basis=False))
