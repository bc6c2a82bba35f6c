"""Metropolis-Hastings moves of a corner. Each is reversible, whatever the cloud's quality."""

import numpy as np

from pymc_randset.common import Array
from pymc_randset.samplers.vertex.corner import Corners, binding_priors, orient, weigh
from pymc_randset.sources.frame import FREEDOM, Frame
from pymc_randset.sources.problem import Block, Problem

#: Moves of the free coordinates, with their sizes. A "fitted" move is reversible for the
#: Student-t fitted to the cloud, and at size 1 is a fresh draw from it.
SLIDES = (
    ("fitted", 1.0),
    ("fitted", 0.5),
    ("fitted", 0.2),
    ("walk", 1.0),
    ("walk", 0.15),
    ("walk", 0.02),
    ("walk", 0.002),
    ("axis", 1.0),
)
#: The share of moves that turn the direction with the corner; sharp corners prefer it fixed.
_CARRY = 0.6


def _accept(
    problem: Problem,
    current: Corners,
    proposal: Corners,
    log_ratio: Array,
    rng: np.random.Generator,
    same_basis: bool = True,
) -> Array:
    """Take the proposals that pass, given the ratio without the determinants; return which."""
    passed = np.flatnonzero(log_ratio > -np.inf)
    chosen, log_ratio = proposal[passed], log_ratio[passed]
    if len(passed) and not (same_basis and problem.constant):
        log_ratio = log_ratio + orient(problem, chosen, carry=same_basis and rng.random() < _CARRY)
    keep = np.log(rng.random(len(passed))) < log_ratio + chosen.log_det - current.log_det[passed]
    current.take(passed[keep], chosen if keep.all() else chosen[keep])
    return passed[keep]


def slide(
    problem: Problem,
    frame: Frame,
    corners: Corners,
    kinds: Array,
    rng: np.random.Generator,
    careful: bool,
) -> tuple[Array, Array]:
    """Move the free coordinates once for each of `kinds`, with proposals shaped by `frame`.

    The moves leave out the determinant, whose slopes cost d model calls; one test at the end
    corrects for it exactly. That is wasteful where it varies fast, so a `careful` move, of which
    there must be one only, is judged with it. Returns each move's squared jumps before that test,
    and which corners passed it.
    """
    gain, count = frame.gain(corners.fixed), len(corners.z)
    walker, gone, pending = corners.moved(corners.z), np.zeros((len(kinds), count)), np.zeros(count)
    for turn, kind in enumerate(kinds):
        jump, hastings, squared = _propose(frame, walker, gain, kind, rng)
        proposal = walker.moved(walker.z + jump)
        weigh(problem, proposal)
        log_ratio = proposal.score - walker.score + hastings
        taken = log_ratio > (-np.inf if careful else np.log(rng.random(count)))
        pending = log_ratio if careful else pending
        gone[turn] = np.where(taken, np.minimum(squared, 3), 0.0)
        walker.score = np.where(taken, proposal.score, walker.score)
        for name in ("z", "sides", "end_terms"):
            setattr(
                walker,
                name,
                np.where(taken[:, None], getattr(proposal, name), getattr(walker, name)),
            )
    return gone, _accept(problem, corners, walker, np.where(gone.any(0), pending, -np.inf), rng)


def _propose(
    frame: Frame, corners: Corners, gain: Array, kind: int, rng: np.random.Generator
) -> tuple[Array, Array | float, Array]:
    """Return a jump, its log Hastings ratio, and its squared length: 1 for a fresh draw."""
    d, (name, size) = corners.fixed.shape[1], SLIDES[kind]
    count, length = corners.z.shape
    free = length - corners.fixed.sum(1)

    def given_fixed(vectors: Array) -> Array:
        return vectors - (gain @ vectors[:, :d, None])[..., 0]

    def squared(vectors: Array) -> Array:
        return ((vectors @ frame.precision) * vectors).sum(1)

    noise, hastings = given_fixed(rng.standard_normal((count, length)) @ frame.root.T), 0.0
    if name == "fitted":
        offset = given_fixed((corners.z - frame.mean) / frame.sd)
        before = FREEDOM + squared(offset)
        jump = (np.sqrt(1 - size**2) - 1) * offset + size * np.sqrt(
            before / rng.chisquare(FREEDOM + free)
        )[:, None] * noise
        hastings = (FREEDOM + free) / 2 * np.log((FREEDOM + squared(offset + jump)) / before)
    elif name == "walk":
        jump = (
            noise
            * (size * 2.4 / np.sqrt(np.maximum(free, 1)) * np.exp(rng.normal(0, 0.5, count)))[
                :, None
            ]
        )
    else:
        axis = np.arange(length) == rng.integers(length, size=(count, 1))
        jump = (
            axis
            * frame.conditional_sd
            / frame.sd
            * rng.normal(0, 3, (count, 1))
            * 10 ** rng.uniform(-1.5, 0, (count, 1))
        )
    jump[:, :d] *= ~corners.fixed
    return jump * frame.sd, hastings, squared(jump) / (2 * np.maximum(free, 1))


def reseat(
    problem: Problem, corners: Corners, block: Block, k: int, rng: np.random.Generator
) -> None:
    """Move coordinate `k` on to an end of its prior, off one, or to another.

    This is how a chain reaches point masses and narrow focal sets across gaps. The new value
    comes from a window placed at random around the old, which is as likely from either.
    """
    d, count, every = problem.d, len(corners.z), np.arange(len(corners.z))
    x, rows = corners.z[:, k], 2 * (problem.size - d)
    span = problem.bulk[1, k] - problem.bulk[0, k]
    least = span / 50 if problem.frozen[k] else min(problem.frame.conditional_sd[k], span / 2)
    width = least * (2 * span / least) ** np.sqrt(rng.random(count))
    low = x - width * rng.random(count)
    slots = (corners.basis == k) | (corners.basis == d + k)
    was_bound, bound = slots.any(1), (rng.random(count) < 0.5) | problem.frozen[k] | (rows == 0)
    upper = np.where(was_bound, (corners.basis == d + k).any(1), rng.random(count) < 0.5)
    log_mass, (start, end, part) = block.law.draw_end(low, low + width, upper, rng)
    target = np.where(bound, np.where(upper, end, start), low + width * rng.random(count))

    # Attaching gives the place of a random binding row to the prior; detaching, the reverse.
    is_row = corners.basis >= 2 * d
    slot = np.where(was_bound, slots.argmax(1), (is_row * rng.random((count, d))).argmax(1))
    entering = np.where(bound, k + d * upper, 2 * d + rng.integers(max(rows, 1), size=count))
    attach, detach = bound & ~was_bound, was_bound & ~bound
    basis = corners.basis.copy()
    basis[every, slot] = np.where(attach | detach, entering, basis[every, slot])
    repeated = (problem.source[corners.basis] == problem.source[entering][:, None]).any(1)
    log_attach = log_mass + np.log(2 * (is_row.sum(1) + detach) / (rows * width))
    hastings = np.where(
        attach, log_attach, np.where(detach, np.where(repeated, -np.inf, -log_attach), 0.0)
    )
    possible = ~bound | (log_mass > -np.inf)

    others = corners.fixed | (np.arange(d) == k)
    follow = problem.frame.gain(others)[:, :, k] * (rng.random((count, 1)) < 0.75)
    z = corners.z + follow * problem.frame.sd * ((target - x) / problem.scale[k])[:, None]
    z[:, k] = target
    proposal = corners[every]
    proposal.z, proposal.basis = z, basis
    proposal.levels[:, k], proposal.levels[:, d + k], proposal.parts[:, k] = start, -end, part
    proposal.held[:, k] = proposal.fixed[:, k] = bound & np.isneginf(
        block.law.log_end_density(target, upper)
    )
    weigh(problem, proposal)
    # The end was drawn from its own law, so its density is no part of the ratio.
    gained = (proposal.score - proposal.end_terms[:, k]) - (corners.score - corners.end_terms[:, k])
    _accept(
        problem,
        corners,
        proposal,
        np.where(possible, gained + hastings, -np.inf),
        rng,
        same_basis=False,
    )


def rebox(problem: Problem, corners: Corners, block: Block, rng: np.random.Generator) -> None:
    """Carry a corner into another box of a joint prior, keeping its place within the box."""
    law, at, count = block.law, block.sources, len(corners.z)
    x, held = corners.z[:, at], corners.held[:, at[:1]]
    old = law.parts[np.where(held[:, 0], corners.parts[:, at[0]], law.draw(x, x, rng)[2][:, 0])]
    part = law.sample(x.shape, rng)[2]
    new = law.parts[part[:, 0]]
    binds = binding_priors(problem, corners.basis)[:, at]
    on_upper = (corners.basis[:, None, :] == (at + problem.d)[:, None]).any(-1)
    stretch = np.where(binds, 1.0, (new[..., 1] - new[..., 0]) / (old[..., 1] - old[..., 0]))
    proposal = corners[np.arange(count)]
    inside = np.minimum(new[..., 0] + (x - old[..., 0]) * stretch, new[..., 1])
    proposal.z[:, at] = np.where(binds, np.where(on_upper, new[..., 1], new[..., 0]), inside)
    proposal.levels[:, block.high], proposal.levels[:, block.low], proposal.parts[:, at] = (
        new[..., 0],
        -new[..., 1],
        part,
    )
    weigh(problem, proposal)
    # The scores of free corners sum over the boxes, but this move conditions on one.
    summed = np.where(
        held[:, 0],
        0.0,
        (law.log_meets(proposal.z[:, at], proposal.z[:, at]) - law.log_meets(x, x)).sum(1),
    )
    _accept(
        problem,
        corners,
        proposal,
        proposal.score - corners.score - summed + np.log(stretch).sum(1),
        rng,
    )
