"""Choose the moves of the vertex chains' step, from what they achieved during warm-up.

A `Tally` records what some steps did, and a `Tuning` says which moves a step makes and how many.
The kinds of slide are favoured by their mean squared jump, the criterion of Pasarica and Gelman
(2010). Where few searches end at a corner, the effort goes to redraws instead.

Every move keeps the law of the sets, and the tuning is fixed before any set is kept. So a poor
tuning slows the chains but cannot bias them.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from pymc_randset.common import Array
from pymc_randset.numerics.gaussian import GaussianApproximation
from pymc_randset.particles.proposals import JUMP_KINDS
from pymc_randset.samplers.vertex.corner import Corners
from pymc_randset.samplers.vertex.moves.active_bound import ActiveBoundJump
from pymc_randset.samplers.vertex.moves.active_row import ActiveRowJump
from pymc_randset.samplers.vertex.moves.focal_set import FocalSetJump
from pymc_randset.samplers.vertex.moves.metropolis import Move, Moved
from pymc_randset.samplers.vertex.moves.slide import Slide
from pymc_randset.sources.problem import Problem

# These numbers were set by the benchmarks. They change the speed of the chains, never their law.

#: This many slides share one test of the determinant.
_BUNDLE = 4
#: If under this share of their squared jumps survives that test, each slide is accepted together
#: with the determinant.
_LEAST_PASSED = 0.6
#: Such slides cost d model calls each, so a step has at most this many.
_MOST_WITH_DETERMINANT = 3
#: For the same reason they are used only up to this many coordinates.
_DETERMINANT_DIMENSIONS = 8
#: A step has at most this many ordinary slides.
_MOST_SLIDES = 80
#: The squared jumps of a step's slides should add up to this share of a fresh draw's.
_REACH = 0.9
#: A kind of slide is chosen in proportion to this power of its mean squared jump.
_FAVOUR = 3
#: This is added to each kind's weight, of which the best is 1, so that none is quite dropped.
_LEAST_WEIGHT = 0.004
#: If under this share of the searches end at a corner, a step has `_REDRAWS` redraws.
_FEW_CORNERS = 0.4
#: Below this share it has nothing but redraws.
_NO_CORNERS = 0.02
#: The redraws in a step where corners are rare.
_REDRAWS = 3
#: With so few rows a plain redraw often succeeds, and then nothing mixes better.
_FEW_ROWS = 4
#: If `Problem.row_similarity` is below this, different rows bind in different places, and the
#: chains need `ActiveRowJump`.
_LOCAL_ROWS = 0.8
#: The corners needed for each coordinate, to fit a Gaussian approximation of their own.
_CORNERS_TO_FIT = 40


@dataclass
class Tally:
    """What some steps did."""

    #: Whether to keep the corners, as warm-up does.
    keeps_corners: bool = False
    #: The points of those corners, one array for each step.
    visited: list[Array] = field(default_factory=list)
    #: How many searches were made, and how many ended at a corner that could move.
    searches: int = 0
    corners: int = 0
    #: For each kind of slide: how often it was tried, the sum of its squared jumps before the test
    #: of the determinant, and the sum of those that passed it.
    tries: Array = field(default_factory=lambda: np.zeros(len(JUMP_KINDS)))
    tested: Array = field(default_factory=lambda: np.zeros(len(JUMP_KINDS)))
    passed: Array = field(default_factory=lambda: np.zeros(len(JUMP_KINDS)))

    def count(self, move: Move[Corners], corners: Corners, moved: Moved) -> None:
        """Record the outcome of a move, if it is a slide."""
        if isinstance(move, Slide) and moved.jumps is not None:
            # A corner whose coordinates are all fixed cannot slide, so it counts as no try.
            np.add.at(self.tries, move.kinds, (corners.fixed.sum(1) < corners.z.shape[1]).sum())
            np.add.at(self.tested, move.kinds, moved.jumps.sum(1))
            np.add.at(self.passed, move.kinds, moved.jumps[:, moved.accepted].sum(1))

    def visit(self, z: Array) -> None:
        """Record the corners at which a step's moves ended."""
        self.corners += len(z)
        self.visited += [z] * self.keeps_corners

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(**{name: value + vars(other)[name] for name, value in vars(self).items()})


@dataclass(frozen=True)
class Tuning:
    """The moves of one step."""

    #: Shapes the proposals. It is fitted to the pilot draws, or to the corners themselves where
    #: those would mislead.
    gaussian: GaussianApproximation
    #: The moves between focal sets or binding rows, each made once.
    jumps: list[Move[Corners]]
    #: How many times a step makes the move `Redraw`.
    redraws: int
    #: Whether a step looks for a corner and moves it.
    has_corners: bool = True
    #: How many slides, how likely each kind is, and whether each is judged with the determinant.
    slides: int = _BUNDLE
    weights: Array = field(default_factory=lambda: np.full(len(JUMP_KINDS), 1 / len(JUMP_KINDS)))
    with_determinant: bool = False

    @classmethod
    def initial(cls, problem: Problem) -> "Tuning":
        """Return the tuning to warm up with: the jumps that the problem needs, and all slides."""
        jumps: list[Move[Corners]] = []
        # A slide cannot take a corner off an atom of its prior, so such priors need jumps.
        for group in problem.priors:
            if group.joint:
                jumps.append(FocalSetJump(group))
            elif group.law.has_atoms and group.law.is_random:
                has_width = problem.bulk[1] > problem.bulk[0]
                jumps += [ActiveBoundJump(group, k) for k in group.sources if has_width[k]]
        if problem.d == 1 and problem.rows and problem.row_similarity < _LOCAL_ROWS:
            jumps.append(ActiveRowJump(problem.gaussian))
        return cls(problem.gaussian, jumps, int(_needs_redraws(problem)))

    def moves(self, rng: np.random.Generator) -> Iterator[Move[Corners]]:
        """Yield one step's moves of the corners; a random order makes the whole reversible."""
        kinds = np.searchsorted(np.cumsum(self.weights)[:-1], rng.random(self.slides))
        bundles = np.array_split(
            kinds, len(kinds) if self.with_determinant else -(-len(kinds) // _BUNDLE)
        )
        moves = self.jumps + [
            Slide(bundle, self.gaussian, self.with_determinant) for bundle in bundles
        ]
        yield from (moves[k] for k in rng.permutation(len(moves)))

    def learn(self, problem: Problem, tally: Tally) -> "Tuning":
        """Favour the slides that went furthest, and take enough for about one fresh draw a step."""
        mean_jumps = np.maximum(tally.passed / np.maximum(tally.tries, 1), np.finfo(float).eps)
        weights = (mean_jumps / mean_jumps.max()) ** _FAVOUR + _LEAST_WEIGHT
        weights /= weights.sum()
        most = (
            _MOST_WITH_DETERMINANT
            if self.with_determinant
            else min(2 + 2 * len(self.gaussian.sd), _MOST_SLIDES)
        )
        slides = (
            np.clip(np.ceil(_REACH / (weights @ mean_jumps)), 1, most) if tally.tries.any() else 1
        )
        needs_redraw = problem.size - problem.d <= _FEW_ROWS or _needs_redraws(problem)
        return replace(
            self,
            weights=weights,
            slides=int(slides),
            redraws=_REDRAWS
            if tally.corners < _FEW_CORNERS * tally.searches
            else int(needs_redraw),
            has_corners=tally.corners > _NO_CORNERS * tally.searches,
        )

    def needs_determinant_each_slide(self, tally: Tally) -> bool:
        """Whether the determinant varies so fast that each slide should be judged with it.

        That happens with a set-valued scale and weak readings, for example.
        """
        few_pass = tally.passed.sum() < _LEAST_PASSED * tally.tested.sum()
        return bool(few_pass) and len(self.gaussian.sd) <= _DETERMINANT_DIMENSIONS

    def refitted(self, tally: Tally) -> "Tuning":
        """Shape the proposals by the corners visited, if there are enough of them."""
        if tally.corners < _CORNERS_TO_FIT * len(self.gaussian.sd):
            return self
        return replace(
            self,
            gaussian=GaussianApproximation.fit(np.concatenate(tally.visited), self.gaussian.sd),
        )


def _needs_redraws(problem: Problem) -> bool:
    """Whether some source is beyond the moves of a corner: noise with atoms, or a joint prior."""
    return bool(problem.joint_priors) or any(rows.law.has_atoms for rows in problem.rows)
