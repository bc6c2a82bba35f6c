"""Every move leaves the law of the posterior sets as it is, and a broken one does not.

The sets start as exact draws, by rejection. Whatever a right move does to them, their moments
stay those of the start; the comparison is paired, so it sees a small drift.
"""

import numpy as np
import pytest
from support import SIGMAS

import pymc_randset as rs
from pymc_randset.geometry.descent import find_members
from pymc_randset.geometry.outline import outline
from pymc_randset.samplers.vertex.kernel import corner_step
from pymc_randset.samplers.vertex.moves import active_bound, active_row, focal_set, redraw, slide
from pymc_randset.samplers.vertex.moves.metropolis import accept
from pymc_randset.samplers.vertex.tuning import Tally
from pymc_randset.sets.base import law_of
from pymc_randset.sources.laws import NORMAL
from pymc_randset.sources.problem import Problem
from pymc_randset.sources.rows import Rows

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")

STEPS = 8
DESIGN = np.array([[1, 0.5], [-0.4, 1], [1, 1]])
ENDS = np.array([[1.5, 1.0, 2.5], [0.0, -0.5, 0.5]])
EXPERTS = law_of(rs.MassFunction([(-1, 0.2), (0.5, 0.6), (0.4, 2.5)], [0.3, 0.3, 0.4]))
BOXES = law_of(rs.MassFunction.from_boxes([[(-1, 1), (-1, 2)], [(0.6, 1), (0, 0.5)]], [0.4, 0.6]))


def posterior(joint, rng):
    """Return a problem whose slopes vary with a precise θ, and exact draws of its sets."""
    # The cloud is a poor one, which must not matter.
    pilot_draws = rng.normal([0.9, 0, 0.3], 0.6, (500, 3))
    problem = Problem(
        [(BOXES if joint else EXPERTS, np.arange(2))],
        [Rows(NORMAL, ENDS, [0], lambda ends, mean: ends - mean)],
        lambda z: [z[:, :2] @ DESIGN.T * np.exp(z[:, 2:] / 2)],
        lambda z: -(z[:, 2] ** 2) / 2,
        pilot_draws,
        affine=True,
        constant=False,
        exact=False,
    )
    sets, member = find_members(problem, problem.sample(rng.normal(size=(30_000, 3)), rng))
    return problem, sets[member]


def change_point(rng):
    """The same for one coordinate, on which each row bears in a place of its own."""
    problem = Problem(
        [(law_of(rs.Interval(-4, 4)), np.arange(1))],
        [Rows(NORMAL, ENDS, [0], lambda ends, mean: ends - mean)],
        lambda z: [(1 + np.tanh(z[:, :1] - [-2, 0, 2])) * np.exp(z[:, 1:] / 2)],
        lambda z: -(z[:, 1] ** 2) / 2,
        rng.normal([0.9, 0.3], [2, 0.8], (500, 2)),
        affine=False,
        constant=False,
        exact=False,
    )
    sets = problem.sample(rng.normal(size=(150_000, 2)), rng)
    # Each mean rises with x, so a row's ends invert to an interval.
    shares = (ENDS[::-1] - sets.thresholds[:, None, 2:5]) / np.exp(sets.z[:, None, 1:] / 2) - 1
    ends = np.arctanh(np.clip(shares, -1, 1)) + np.array([-2, 0, 2])
    least, greatest = ends[:, 0].max(1).clip(min=-4), ends[:, 1].min(1).clip(max=4)
    sets.z[:, 0] = (least + greatest) / 2
    sets = sets[least < greatest]
    sets.constraints = problem.constraints(sets.z)
    return problem, sets


def statistics(problem, sets):
    points = outline(problem, sets).points
    values = np.column_stack([points.min(1), points.max(1), np.ptp(points, axis=1), sets.z[:, -1]])
    return np.hstack([values, values**2])


def drift(make, joint):
    """Return the largest change of a moment in standard errors, and the share of moves taken."""
    rng = np.random.default_rng(0)
    problem, sets = change_point(rng) if joint is None else posterior(joint, rng)
    move, before, taken = make(problem), statistics(problem, sets), []

    def counted(*arguments):
        moved = move(*arguments)
        taken.append(len(moved.accepted) / len(sets))
        return moved

    for _ in range(STEPS):
        if isinstance(move, redraw.Redraw):
            counted(problem, sets, rng)
        else:
            corner_step(problem, sets, [counted], rng, Tally())
    change = statistics(problem, sets) - before
    return np.nanmax(np.abs(change.mean(0) / change.std(0))) * np.sqrt(len(sets)), np.mean(taken)


def slides(*kinds, careful=False):
    return lambda problem: slide.Slide(np.array(kinds), problem.gaussian, careful)


MOVES = {
    "fresh slide": (slide, slides(0), False),
    "walk": (slide, slides(3), False),
    "slide on an axis": (slide, slides(7), True),
    "bundle of slides": (slide, slides(1, 3, 1), False),
    "careful slide": (slide, slides(1, careful=True), True),
    "reseat": (
        active_bound,
        lambda problem: active_bound.ActiveBoundJump(problem.priors[0], 0),
        False,
    ),
    "rebox": (focal_set, lambda problem: focal_set.FocalSetJump(problem.priors[0]), True),
    "rebind": (active_row, lambda problem: active_row.ActiveRowJump(problem.gaussian), None),
    "redraw": (redraw, lambda problem: redraw.Redraw(), False),
    "redraw of boxes": (redraw, lambda problem: redraw.Redraw(), True),
}


@pytest.mark.parametrize("name", MOVES)
def test_a_move_keeps_the_law(name):
    errors, taken = drift(*MOVES[name][1:])
    assert errors < SIGMAS and taken > 0.05


@pytest.mark.parametrize("name", MOVES)
def test_a_move_with_a_wrong_ratio_does_not(name, monkeypatch):
    def lenient(problem, current, proposal, log_ratio, *rest, **options):
        wrong = log_ratio - (proposal.score - current.score) / 2
        return accept(problem, current, proposal, wrong, *rest, **options)

    if MOVES[name][0] is redraw:
        monkeypatch.setattr(redraw, "_log_weight", lambda p, sets: p.log_precise(sets.z) / 2)
    else:
        monkeypatch.setattr(MOVES[name][0], "accept", lenient)
    assert drift(*MOVES[name][1:])[0] > SIGMAS
