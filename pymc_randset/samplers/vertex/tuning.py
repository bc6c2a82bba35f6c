"""What warm-up measures, and how the chains then spend their effort."""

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

#: This many slides share one test of the determinant, unless under this share of them passes it.
_BUNDLE = 4
_MOST_PASS = 0.6
#: Careful slides cost d model calls each, so a step has few, and in few dimensions only.
_MOST_CAREFUL = 3
_CAREFUL_DIMENSIONS = 8
_MOST_SLIDES = 80
#: A step should go this share of the way to a fresh draw.
_REACH = 0.9
#: A kind of slide is chosen by this power of its mean squared jump, and never quite dropped.
_FAVOUR = 3
_LEAST_WEIGHT = 0.004
#: If fewer searches than the first share end at a corner, a step has this many redraws. Below
#: the second share it has nothing else.
_FEW_CORNERS = 0.4
_NO_CORNERS = 0.02
_REDRAWS = 3
#: With so few rows a plain redraw often succeeds, and then nothing mixes better.
_FEW_ROWS = 4
#: If the rows' slopes at two cloud points are less alike than this, other rows bind at each.
_LOCAL_ROWS = 0.8
#: The corners needed for each dimension, to fit a frame of their own.
_CORNERS_TO_FIT = 40


@dataclass
class Tally:
    """What some steps did."""

    #: Whether to keep the corners, as warm-up does.
    keeps_corners: bool = False
    visited: list[Array] = field(default_factory=list)
    #: Searches, and those that ended at a corner that could move.
    searches: int = 0
    corners: int = 0
    #: For each kind of slide: its tries, and its squared jumps before and after the last test.
    tries: Array = field(default_factory=lambda: np.zeros(len(JUMP_KINDS)))
    tested: Array = field(default_factory=lambda: np.zeros(len(JUMP_KINDS)))
    passed: Array = field(default_factory=lambda: np.zeros(len(JUMP_KINDS)))

    def count(self, move: Move[Corners], corners: Corners, moved: Moved) -> None:
        if isinstance(move, Slide) and moved.jumps is not None:
            np.add.at(self.tries, move.kinds, (corners.fixed.sum(1) < corners.z.shape[1]).sum())
            np.add.at(self.tested, move.kinds, moved.jumps.sum(1))
            np.add.at(self.passed, move.kinds, moved.jumps[:, moved.accepted].sum(1))

    def visit(self, z: Array) -> None:
        self.corners += len(z)
        self.visited += [z] * self.keeps_corners

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(**{name: value + vars(other)[name] for name, value in vars(self).items()})


@dataclass(frozen=True)
class Tuning:
    """The moves of one step."""

    #: The cloud's location and shape, or the corners' own where that would mislead the proposals.
    gaussian: GaussianApproximation
    #: The moves between focal sets or binding rows, each made once.
    jumps: list[Move[Corners]]
    redraws: int
    has_corners: bool = True
    #: How many slides, how likely each kind is, and whether each is judged with the determinant.
    slides: int = _BUNDLE
    weights: Array = field(default_factory=lambda: np.full(len(JUMP_KINDS), 1 / len(JUMP_KINDS)))
    careful: bool = False

    @classmethod
    def initial(cls, problem: Problem) -> "Tuning":
        jumps: list[Move[Corners]] = []
        for block in problem.priors:
            if block.joint:
                jumps.append(FocalSetJump(block))
            elif block.law.has_atoms and hasattr(block.law, "draw_end"):
                spread = problem.bulk[1] > problem.bulk[0]
                jumps += [ActiveBoundJump(block, k) for k in block.sources if spread[k]]
        if problem.d == 1 and problem.rows and problem.row_similarity < _LOCAL_ROWS:
            jumps.append(ActiveRowJump(problem.gaussian))
        has_atoms = any(group.law.has_atoms for group in problem.rows)
        return cls(problem.gaussian, jumps, int(has_atoms or bool(problem.joint_priors)))

    def moves(self, rng: np.random.Generator) -> Iterator[Move[Corners]]:
        """Yield one step's moves of the corners; a random order makes the whole reversible."""
        kinds = np.searchsorted(np.cumsum(self.weights)[:-1], rng.random(self.slides))
        bundles = np.array_split(kinds, len(kinds) if self.careful else -(-len(kinds) // _BUNDLE))
        moves = self.jumps + [Slide(bundle, self.gaussian, self.careful) for bundle in bundles]
        yield from (moves[k] for k in rng.permutation(len(moves)))

    def learn(self, problem: Problem, tally: Tally) -> "Tuning":
        """Favour the slides that went furthest, and take enough for about one fresh draw a step."""
        reach = np.maximum(tally.passed / np.maximum(tally.tries, 1), np.finfo(float).eps)
        weights = (reach / reach.max()) ** _FAVOUR + _LEAST_WEIGHT
        weights /= weights.sum()
        most = _MOST_CAREFUL if self.careful else min(2 + 2 * len(self.gaussian.sd), _MOST_SLIDES)
        slides = np.clip(np.ceil(_REACH / (weights @ reach)), 1, most) if tally.tries.any() else 1
        one = problem.size - problem.d <= _FEW_ROWS or bool(problem.joint_priors)
        return replace(
            self,
            weights=weights,
            slides=int(slides),
            redraws=_REDRAWS if tally.corners < _FEW_CORNERS * tally.searches else int(one),
            has_corners=tally.corners > _NO_CORNERS * tally.searches,
        )

    def needs_care(self, tally: Tally) -> bool:
        """Whether the determinant matters, as with a set-valued scale and weak readings."""
        few_pass = tally.passed.sum() < _MOST_PASS * tally.tested.sum()
        return bool(few_pass) and len(self.gaussian.sd) <= _CAREFUL_DIMENSIONS

    def refitted(self, tally: Tally) -> "Tuning":
        """Shape the proposals by the corners visited, if there are enough of them."""
        if tally.corners < _CORNERS_TO_FIT * len(self.gaussian.sd):
            return self
        return replace(
            self,
            gaussian=GaussianApproximation.fit(np.concatenate(tally.visited), self.gaussian.sd),
        )
