"""Lead particles into an event in standard normal space, by sequential Monte Carlo.

Subset simulation (Au and Beck 2001) keeps, copies and moves the particles with the highest margins,
level by level, until they lie in the event. The product of the shares that were kept estimates its
probability. It needs no design point and no gradient, so it finds what those miss, but for the same
error it costs far more than importance sampling does.

It cannot cross a plateau of the margin, such as True and False or a discrete variable make. The
particles then start in the event under a much wider normal law, and are tempered back from that.

The moves are Crank-Nicolson steps, which keep a normal law in any dimension. Their size follows the
share that is accepted (Papaioannou et al. 2015).
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from pymc_randset.common import Array
from pymc_randset.failure.design_points import Margin
from pymc_randset.particles.metropolis import MetropolisKernel
from pymc_randset.particles.tempering import Particles, Population, Tempering, tempering_stages

#: The levels end at this probability, which is about the least by which a float can fall below 1.
FLOOR = 1e-16
#: Each level keeps this share of the particles, which then take this many steps.
_KEPT = 0.2
_STEPS = 6
#: The share of the steps that should be accepted.
_ACCEPTED = 0.4
#: By the rule of three, this many particles would have been in an event that none was in.
_UNSEEN = 3
#: Tempering starts from the first of these deviations at which this share of the draws fail.
_SPREADS = (1.5, 2.5, 4.5)
_ENOUGH = 0.03
#: Each of its stages keeps this share of the effective size.
_EVEN = 0.6


class Subset(NamedTuple):
    """The outcome of one run. If it has no `points` of the event, the chance is an upper limit."""

    log_chance: float
    points: Array


def subset_simulation(margin: Margin, size: int, count: int, rng: np.random.Generator) -> Subset:
    """Run `count` particles of `size` scores toward the event."""
    population = Population(at_scores(margin, rng.standard_normal((count, size))), np.arange(count))
    move, none = _Moves(margin, rng), np.empty((0, size))
    while population.log_mass > np.log(FLOOR):
        values = population.particles.z[:, 0]
        level = min(np.quantile(values, 1 - _KEPT, method="lower"), 0.0)
        if level < 0 and level == values.min():
            # The margin has a plateau here, so only what stands above it leads on.
            if (values > level).mean() < _ENOUGH:
                unseen = (_UNSEEN + 2 * (values > level).sum()) / count
                limit = max(population.log_mass + np.log(unseen), np.log(FLOOR))
                return _tempered(margin, size, count, rng) or Subset(limit, none)
            level = min(values[values > level].min(), 0.0)
        population = move(population.resampled(np.where(values >= level, 0.0, -np.inf), rng), level)
        if level == 0:
            return Subset(population.log_mass, population.particles.position)
    return Subset(np.log(FLOOR), none)


def _tempered(margin: Margin, size: int, count: int, rng: np.random.Generator) -> Subset | None:
    """Start in the event under a wider law, and narrow that; None if too few draws fail even so."""
    for spread in _SPREADS:
        particles = at_scores(margin, spread * rng.standard_normal((count, size)))
        if (fails := particles.z[:, 0] >= 0).mean() >= _ENOUGH:
            wide = Population(
                particles, np.arange(count), Tempering(spread**-2), size * np.log(spread)
            )
            move = _Moves(margin, rng)
            start = move(wide.resampled(np.where(fails, 0.0, -np.inf), rng))
            *_, last = tempering_stages(start, 1.0, move, rng, _EVEN)
            return Subset(last.log_mass, move(last).particles.position)
    return None


class _Moves:
    """Spreads resampled particles again, and learns the size of step for that."""

    def __init__(self, margin: Margin, rng: np.random.Generator) -> None:
        self._margin, self._rng, self._step = margin, rng, 1.0

    def __call__(self, population: Population, level: float = 0.0) -> Population:
        particles, power = population.particles.copy(), population.tempering.power
        for _ in range(_STEPS):
            before = particles.log_density.copy()
            kernel_above(self._margin, level, self._step, power).step(particles, self._rng)
            accepted = (particles.log_density != before).mean()
            self._step = min(self._step * np.exp(2 * (accepted - _ACCEPTED)), 1.0)
        return replace(population, particles=particles)


def at_scores(margin: Margin, u: Array, _: Particles | None = None) -> Particles:
    """Return the particles at some scores. Their `z` holds their margins."""
    return Particles(margin(u)[:, None], u, -(u**2).sum(1) / 2, np.zeros(len(u)))


def kernel_above(margin: Margin, level: float, step: float, power: float) -> MetropolisKernel:
    """Return the kernel for a `power` of the normal density, where the margin reaches `level`."""

    def propose(u: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        new = np.sqrt(1 - step**2) * u + step / np.sqrt(power) * rng.standard_normal(u.shape)
        return new, power * (new**2 - u**2).sum(1) / 2

    confined = Tempering(power, admits=lambda particles: particles.z[:, 0] >= level)
    return MetropolisKernel(partial(at_scores, margin), propose, confined)
