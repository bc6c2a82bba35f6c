"""What warm-up measures, and how the chains then spend their effort."""

from dataclasses import dataclass, field, replace

import numpy as np

from pymc_randset.common import Array
from pymc_randset.samplers.vertex.moves import SLIDES
from pymc_randset.sources.frame import Frame
from pymc_randset.sources.problem import Problem


@dataclass
class Tally:
    #: For each kind of slide, the summed squared jump and the tries.
    jumps: Array = field(default_factory=lambda: np.zeros((len(SLIDES), 2)))
    #: Searches that ended at a corner that could move, and all searches.
    corners: Array = field(default_factory=lambda: np.zeros(2))
    #: The squared jumps that passed the determinant's test, and all that took it.
    tests: Array = field(default_factory=lambda: np.zeros(2))
    visited: list[Array] = field(default_factory=list)


@dataclass(frozen=True)
class Tuning:
    weights: Array = field(default_factory=lambda: np.full(len(SLIDES), 1 / len(SLIDES)))
    slides: int = 4
    redraws: int = 0
    has_corners: bool = True
    #: Whether every slide is judged with the determinant.
    careful: bool = False
    #: The corners' own location and shape, where the cloud's would mislead the proposals.
    frame: Frame | None = None

    def learn(self, problem: Problem, tallies: list[Tally]) -> "Tuning":
        """Favour the slides that went furthest, and take enough for about one fresh draw a step."""
        jumps, tries = np.sum([tally.jumps for tally in tallies], axis=0).T
        found, searches = np.sum([tally.corners for tally in tallies], axis=0)
        reach = jumps / np.maximum(tries, 1) + 1e-9
        weights = (reach / reach.max()) ** 3 + 0.004
        weights /= weights.sum()
        most = 3 if self.careful else min(2 + 2 * len(problem.frame.sd), 80)
        slides = int(np.clip(np.ceil(0.9 / (weights @ reach)), 1, most)) if tries.any() else 1
        # With very few rows a plain redraw often succeeds, and then nothing mixes better.
        redraws = 3 if found < 0.4 * searches else int(problem.size - problem.d <= 4)
        return replace(
            self,
            weights=weights,
            slides=slides,
            redraws=redraws,
            has_corners=bool(found > 0.02 * searches),
        )

    def needs_care(self, problem: Problem, tallies: list[Tally]) -> bool:
        """Whether the determinant matters, as with a set-valued scale and weak readings."""
        passed, tested = np.sum([tally.tests for tally in tallies], axis=0)
        return bool(passed < 0.6 * tested) and len(problem.frame.sd) <= 8

    def refitted(self, problem: Problem, tallies: list[Tally]) -> "Tuning":
        """Shape the proposals by the corners visited, if there are enough of them."""
        z = np.concatenate([z for tally in tallies for z in tally.visited])
        enough = len(z) >= 40 * z.shape[1]
        return replace(self, frame=Frame.fit(z, problem.frame.sd)) if enough else self
