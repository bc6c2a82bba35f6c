"""Carry a population from one power of its density to another, by sequential Monte Carlo.

Each stage changes the power as far as the importance weights stay even, resamples, and moves the
particles by a kernel for the new power. The particles then follow the new distribution, and the
product of the stages' mean weights estimates the ratio of the normalising constants (Del Moral,
Doucet and Jasra 2006; the choice of powers is that of Jasra et al. 2011).

Rare events use this to spread drawn sets out and to bring them back. The check of the readings
uses it to fade one row out of a fit.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np
from scipy import optimize

from pymc_randset.common import Array
from pymc_randset.numerics.arrays import Batch
from pymc_randset.particles.kernel import metropolis_test
from pymc_randset.particles.weights import effective_size, resample

#: Stands for no floor. It is finite, so that an impossible state has a weight and not NaN.
_NO_FLOOR = -1e300


@dataclass
class Particles(Batch):
    """States whose log-density is known, up to a constant, as the sum of two parts."""

    #: A point of each particle's set: the set-valued coordinates, and then the precise ones.
    z: Array
    #: The coordinates in which proposals are made.
    position: Array
    #: The part of the log-density that tempering scales, and the part that it leaves.
    log_density: Array
    log_rest: Array


class Tempering(NamedTuple):
    """How a kernel's target differs from the true distribution. The defaults change nothing."""

    power: float = 1.0
    #: Log-densities below this keep their true shape, so the target is proper at any power.
    floor: float = _NO_FLOOR
    #: If the target is confined to an event: which of some particles lie in it.
    admits: Callable[[Any], Array] | None = None

    def log_weight(self, log_density: Array) -> Array:
        """Return the log of the target's density over the true one."""
        return (self.power - 1) * np.maximum(log_density, self.floor)

    def accept(
        self, state: Particles, proposal: Particles, log_ratio: Array, rng: np.random.Generator
    ) -> None:
        """Take proposals in place, given their Metropolis ratios under the true distribution.

        The event may need a search of each set, so it judges only those that pass the test.
        """
        new, old = (self.log_weight(own.log_density) for own in (proposal, state))
        taken = np.flatnonzero(metropolis_test(log_ratio + new - old, rng))
        if self.admits and len(taken):
            taken = taken[self.admits(proposal[taken])]
        state[taken] = proposal[taken]


UNTEMPERED = Tempering()


@dataclass(frozen=True)
class Population:
    """Equally weighted particles of a tempered distribution."""

    particles: Particles
    #: For each particle, the one of the first population that it descends from.
    ancestors: Array
    tempering: Tempering = UNTEMPERED
    #: The log of that distribution's normalising constant, over the true distribution's.
    log_mass: float = 0.0
    #: Whether the last moves still changed the particles' distribution.
    drifting: bool = False

    def __len__(self) -> int:
        return len(self.ancestors)

    def at_power(self, power: float) -> Self:
        return replace(self, tempering=self.tempering._replace(power=power))

    def resampled(self, log_weights: Array, rng: np.random.Generator) -> Self:
        """Trade weights for copies, and keep account of their mean."""
        weights = np.exp(log_weights - log_weights.max())
        kept = resample(weights, rng)
        return replace(
            self,
            particles=self.particles[kept],
            ancestors=self.ancestors[kept],
            log_mass=self.log_mass + (log_weights.max() + np.log(weights.mean())),
        )


P = TypeVar("P", bound=Population)


def tempering_stages(
    population: P,
    goal: float,
    move: Callable[[P], P],
    rng: np.random.Generator,
    least_share: float,
    least_ratio: float = 0.0,
    refresh: Callable[[P], tuple[P, float]] | None = None,
) -> Iterator[P]:
    """Yield the population after each stage on its way to the power `goal`.

    The caller may stop at any stage. The last, at the goal itself, is resampled but not moved.

    Parameters
    ----------
    move
        Spreads resampled particles over their target again.
    least_share
        The weights of a stage keep this share of the effective size.
    least_ratio
        A stage multiplies the power by at least this.
    refresh
        For states with an auxiliary part on which the log-density depends. It moves that part
        alone, and returns by how much the power may change before it must do so again.
    """
    while (power := population.tempering.power) != goal:
        aim = goal if goal > power else max(goal, least_ratio * power)
        population, log_weights = _reweighted(population, aim, least_share, refresh)
        population = population.resampled(log_weights, rng)
        if population.tempering.power != goal:
            population = move(population)
        yield population


def _reweighted(
    population: P, aim: float, least_share: float, refresh: Callable[[P], tuple[P, float]] | None
) -> tuple[P, Array]:
    """Change the power toward `aim` while the weights stay even; return the log-weights too."""
    log_weights = np.zeros(len(population))

    def log_weights_at(power: float) -> Array:
        old, log_density = population.tempering, population.particles.log_density
        new = old._replace(power=power)
        return log_weights + new.log_weight(log_density) - old.log_weight(log_density)

    def surplus(power: float) -> float:
        return effective_size(log_weights_at(power)) - least_share * len(population)

    is_even = True
    while is_even and (now := population.tempering.power) != aim:
        population, stride = refresh(population) if refresh else (population, np.inf)
        power = float(np.clip(aim, now - stride, now + stride))
        if not (is_even := surplus(power) > 0):
            power = optimize.brentq(surplus, now, power)
        log_weights = log_weights_at(power)
        population = population.at_power(power)
    return population, log_weights
