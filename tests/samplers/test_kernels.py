"""Every kernel keeps its target distribution, and none does so with a wrong Metropolis test.

The states start as exact draws, by rejection. Whatever a right kernel does to them, their moments
stay those of the start. The comparison is paired, so it sees a small drift. A new kernel adds one
entry to `KERNELS`.
"""

import sys
from collections.abc import Callable
from functools import cache, partial
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytest
from marks import slow_except
from scipy import stats
from support import SIGMAS, pilot_draws

import pymc_randset as rs
from pymc_randset.geometry import pieces
from pymc_randset.geometry.descent import find_members
from pymc_randset.geometry.outline import outline
from pymc_randset.model.rewriting import Rewriting
from pymc_randset.numerics.gaussian import GaussianApproximation
from pymc_randset.particles.adaptive import KINDS, AdaptiveProposal
from pymc_randset.particles.kernel import SetKernel, advanced, metropolis_test
from pymc_randset.particles.proposals import JUMP_KINDS
from pymc_randset.particles.tempering import Tempering
from pymc_randset.results import storage
from pymc_randset.samplers.capacity import at_points, capacity_kernel
from pymc_randset.samplers.likelihood.kernel import FocalSetKernel
from pymc_randset.samplers.likelihood.profile import ProfileLikelihood
from pymc_randset.samplers.modes import no_modes
from pymc_randset.samplers.tempered.choose import prior_distribution
from pymc_randset.samplers.tempered.vectors import LikelihoodDistribution, PointDistribution
from pymc_randset.samplers.tempered.vertex import RowDistribution
from pymc_randset.samplers.vertex.kernel import VertexKernel
from pymc_randset.samplers.vertex.moves.active_bound import ActiveBoundJump
from pymc_randset.samplers.vertex.moves.active_row import ActiveRowJump
from pymc_randset.samplers.vertex.moves.focal_set import FocalSetJump
from pymc_randset.samplers.vertex.moves.slide import Slide
from pymc_randset.samplers.vertex.tuning import Tuning
from pymc_randset.sets.base import law_of
from pymc_randset.sources.laws import NORMAL
from pymc_randset.sources.problem import Problem
from pymc_randset.sources.rows import Rows

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")

STEPS = 8
#: The two shortest random walks share their code with the others, and cannot go far enough in so
#: few steps for any fault to show.
LONG_KINDS = [k for k in range(KINDS) if k >= len(JUMP_KINDS) or JUMP_KINDS[k][1] > 0.1]
DESIGN = np.array([[1, 0.5], [-0.4, 1], [1, 1]])
ENDS = np.array([[1.5, 1.0, 2.5], [0.0, -0.5, 0.5]])
PRIORS = {
    "experts": rs.MassFunction([(-1, 0.2), (0.5, 0.6), (0.4, 2.5)], [0.3, 0.3, 0.4]),
    "boxes": rs.MassFunction.from_boxes([[(-1, 1), (-1, 2)], [(0.6, 1), (0, 0.5)]], [0.4, 0.6]),
    "unions": rs.MassFunction([{(-1, 0.2), (0.4, 0.7), (0.9, 2)}, (0, 1)], [0.5, 0.5]),
}


class Case(NamedTuple):
    kernel: SetKernel
    #: Exact draws of the kernel's target, and what is compared of them.
    state: object
    statistics: Callable


def rows_problem(prior, means, pilot, affine):
    """Return a problem with three rows, whose gradients vary with a precise θ that is normal."""
    d = pilot.shape[1] - 1
    return Problem(
        [(law_of(prior), np.arange(d))],
        [Rows(NORMAL, ENDS, [0], lambda ends, mean: ends - mean)],
        lambda z: [means(z[:, :d]) * np.exp(z[:, d:] / 2)],
        lambda z: -(z[:, d] ** 2) / 2,
        pilot,
        affine=affine,
        has_constant_gradients=False,
        exact=False,
    )


@cache
def row_sets(name):
    """Return a problem, its pilot draws, and exact draws of its sets, each as one of its pieces."""
    rng = np.random.default_rng(0)
    if name == "change point":
        return change_point(rng)
    # The pilot draws are poor ones, which must not matter.
    pilot = rng.normal([0.9, 0, 0.3], 0.6, (500, 3))
    problem = rows_problem(PRIORS[name], lambda x: x @ DESIGN.T, pilot, affine=True)
    boxes, owner = pieces.all_parts(problem, problem.draw(rng.normal(size=(30_000, 3)), rng))
    sets, member = find_members(problem, boxes)
    return problem, pilot, sets[member][np.unique(owner[member], return_index=True)[1]]


def change_point(rng):
    """The same for one coordinate, on which each row bears in a place of its own."""
    pilot, centres = rng.normal([0.9, 0.3], [2, 0.8], (500, 2)), np.array([-2, 0, 2])
    problem = rows_problem(rs.Interval(-4, 4), lambda x: 1 + np.tanh(x - centres), pilot, False)
    sets = problem.draw(rng.normal(size=(150_000, 2)), rng)
    # Each mean rises with x, so a row's ends invert to an interval.
    shares = (ENDS[::-1] - sets.thresholds[:, None, 2:5]) / np.exp(sets.z[:, None, 1:] / 2) - 1
    ends = np.arctanh(np.clip(shares, -1, 1)) + centres
    least, greatest = ends[:, 0].max(1).clip(min=-4), ends[:, 1].min(1).clip(max=4)
    sets.z[:, 0] = (least + greatest) / 2
    sets = sets[least < greatest]
    sets.constraints = problem.constraints(sets.z)
    return problem, pilot, sets


def boxes_and_theta(problem, sets):
    """Return each whole set's ends and widths, whichever of its pieces stands for it, and θ."""
    parts, owner = pieces.find(problem, sets, np.empty((0, problem.d)))
    points, first = outline(problem, parts).points, np.unique(owner, return_index=True)[1]
    lower = np.minimum.reduceat(points.min(1), first)
    upper = np.maximum.reduceat(points.max(1), first)
    return np.column_stack([lower, upper, upper - lower, sets.z[:, -1]])


def vertex(name, move=None, redraws=0):
    """Return the fit's kernel with one move alone, or with none its usual mixture."""
    problem, pilot, sets = row_sets(name)
    tuning = Tuning.initial(problem)
    if move or redraws:
        moves = [move(problem)] if move else []
        tuning = SimpleNamespace(has_corners=bool(move), moves=lambda _: moves, redraws=redraws)
    kernel = VertexKernel(problem, tuning, pilot[:0, : problem.d])
    return Case(kernel, sets, partial(boxes_and_theta, problem))


def slides(*kinds, with_determinant=False):
    return lambda problem: Slide(np.array(kinds), problem.gaussian, with_determinant)


@cache
def points():
    """Return a problem, its pilot draws, and exact draws of its capacity density."""
    rng, (problem, pilot, _) = np.random.default_rng(1), row_sets("experts")
    z = np.column_stack([rng.uniform(-1, 2.5, (600_000, 2)), rng.normal(size=600_000)])
    chances = np.exp(problem.log_capacity(z) - problem.log_precise(z))
    return problem, pilot, z[rng.random(len(z)) < chances / chances.max()][:8000]


def capacity():
    problem, _, z = points()
    return Case(capacity_kernel(problem, problem.gaussian), at_points(problem, z), lambda s: s.z)


@cache
def focal_draws():
    """Return a profile likelihood, and exact draws of (u, θ); the focal set is [u, u + 1]."""
    rng = np.random.default_rng(0)
    with pm.Model() as model:
        x = rs.RandomSetPrior("x", rs.PBox(stats.norm(0, 1), stats.norm(1, 1)))
        pm.Normal("y", x + pm.Normal("t"), 1, observed=2.0)
    fit = Rewriting(model).fit(storage.groups_of(pilot_draws(model, 1000)), rng, "likelihood")
    u, t = rng.normal(size=(2, 20_000))
    kept = rng.random(len(u)) < np.exp(-((np.clip(2 - t, u, u + 1) + t - 2) ** 2) / 2)
    profile = ProfileLikelihood(fit.problem, fit.likelihood, fit.pilot, fit.pilot[:0, :1])
    return profile, np.column_stack([u, t])[kept]


def focal_sets(shifts_theta):
    profile, exact = focal_draws()
    draws = profile.draws_at(exact, np.random.default_rng(1))
    draws.thresholds = np.column_stack([exact[:, 0], -exact[:, 0] - 1])
    profile.maximise(draws, warm=False)
    gaussian = GaussianApproximation.fit(exact[:, 1:], 1) if shifts_theta else None
    kernel = FocalSetKernel(profile, gaussian)
    return Case(kernel, draws, lambda s: np.column_stack([s.thresholds[:, 0], s.z[:, 1]]))


def tempered_points(rng):
    problem, pilot, z = points()
    sets = PointDistribution(problem, pilot, None, rng)
    return sets, sets.evaluate(sets.stretch(z), None), lambda state: state.z


def tempered_priors(rng):
    with pm.Model() as model:
        rs.RandomSetPrior("x", rs.PBox(stats.norm(0, 1), stats.norm(1, 1)))
        rs.RandomSetPrior("y", rs.MassFunction([(0, 1), (0.5, 3), (4, 5)], [0.7, 0.25, 0.05]))
        pm.Gumbel("load", 0, 1)
    sets, _ = prior_distribution(Rewriting(model).structure(), rng)
    return sets, sets.start(12_000, rng), lambda state: state.position


def tempered_likelihood(rng):
    profile, exact = focal_draws()
    sets = LikelihoodDistribution(profile, profile.pilot, rng)
    position = np.column_stack(
        [exact[:, 0], sets.stretch(exact)[:, 1], rng.normal(size=len(exact))]
    )
    return sets, sets.evaluate(position, None), lambda state: state.position


def tempered_rows(name, rng):
    problem, pilot, exact = row_sets(name)
    sets = RowDistribution(problem, pilot, no_modes(pilot.shape[1]), rng)
    return sets, sets.directed(exact, 0.0, rng), lambda state: boxes_and_theta(problem, state.sets)


def tempered(make, kinds=range(KINDS), is_confined=False):
    """Thin exact draws to a tempered law, whose floor bounds its weights, and perhaps an event."""
    rng = np.random.default_rng(2)
    sets, state, statistics = make(rng)
    admits = (lambda own: own.z[:, -1] > -0.3) if is_confined else None
    tempering = Tempering(0.6, np.quantile(state.log_density, 0.1), admits)
    log_chances = tempering.log_weight(state.log_density) - tempering.log_weight(tempering.floor)
    kept = np.log(rng.random(len(state))) < log_chances
    pool, state = state[~kept].position, state[kept & (admits(state) if admits else True)]
    proposal = AdaptiveProposal.fit(pool, len(pool), sets.gaussian)
    kernel = sets.kernel(tempering, proposal.of_kinds(rng.choice(kinds, len(state))))
    return Case(kernel, state, statistics)


KERNELS = {
    "fresh slide": partial(vertex, "experts", slides(0)),
    "random walk": partial(vertex, "experts", slides(3)),
    "slide on an axis": partial(vertex, "boxes", slides(7)),
    "bundle of slides": partial(vertex, "experts", slides(1, 3, 1)),
    "slide with the determinant": partial(vertex, "boxes", slides(1, with_determinant=True)),
    "active bound": partial(vertex, "experts", lambda p: ActiveBoundJump(p.priors[0], 0)),
    "focal set": partial(vertex, "boxes", lambda p: FocalSetJump(p.priors[0])),
    "active row": partial(vertex, "change point", lambda p: ActiveRowJump(p.gaussian)),
    "redraw": partial(vertex, "experts", redraws=1),
    "redraw of boxes": partial(vertex, "boxes", redraws=1),
    "vertex, in pieces": partial(vertex, "unions"),
    "capacity": capacity,
    "likelihood, focal sets": partial(focal_sets, False),
    "likelihood, with θ": partial(focal_sets, True),
    **{f"tempered points, kind {k}": partial(tempered, tempered_points, [k]) for k in LONG_KINDS},
    **{
        f"tempered {name}{', in an event' * is_confined}": partial(
            tempered, make, is_confined=is_confined
        )
        for name, make in {
            "priors": tempered_priors,
            "likelihood": tempered_likelihood,
            **{name: partial(tempered_rows, name) for name in PRIORS},
        }.items()
        for is_confined in (False, True)
    },
}
#: One of each family of kernels is in the quick run.
QUICK = "fresh slide", "capacity", "likelihood, focal sets", "tempered priors"


def drift(name):
    """Return the largest change of a moment in standard errors, and the share that moved."""
    with np.errstate(all="ignore"):
        kernel, state, statistics = KERNELS[name]()
        before = statistics(state)
        after = statistics(advanced(kernel, state, STEPS, np.random.default_rng(3)))
    change = np.hstack([after - before, after**2 - before**2])
    change = change[:, change.std(0) > 1e-9]
    errors = np.abs(change.mean(0) / change.std(0)) * np.sqrt(len(state))
    return errors.max(), (np.abs(after - before) > 1e-9).any(1).mean()


@pytest.mark.parametrize("name", slow_except(KERNELS, *QUICK))
def test_a_kernel_keeps_its_target(name):
    errors, moved = drift(name)
    assert errors < SIGMAS and moved > 0.3


@pytest.mark.parametrize("name", slow_except(KERNELS, *QUICK))
def test_with_a_wrong_ratio_it_does_not(name, monkeypatch):
    def lenient(log_ratio, rng):
        return metropolis_test(log_ratio / 4, rng)

    for path, module in list(sys.modules.items()):
        if path.startswith("pymc_randset.") and "metropolis_test" in vars(module):
            monkeypatch.setattr(module, "metropolis_test", lenient)
    assert drift(name)[0] > SIGMAS
