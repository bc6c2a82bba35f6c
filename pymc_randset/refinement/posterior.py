"""The question of a fit, whose region moves as the emulators improve.

The region is surveyed by tempering from the priors to the posterior (Del Moral, Doucet and Jasra
2006), and the particles of every stage are kept. Those that fit the readings about as well as the
last stage's are its core. The others misfit by some number of noise units, and there an emulator
may err by a third of that: enough to rule a place out, but not while it might hide another mode.
That rule is the package's own.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from pytensor.graph.basic import Apply, Variable

from pymc_randset.common import Array
from pymc_randset.model.likelihood import log_densities
from pymc_randset.model.structure import Structure, flatten, users_name
from pymc_randset.particles.kernel import advanced
from pymc_randset.particles.metropolis import MetropolisKernel
from pymc_randset.particles.proposals import differences
from pymc_randset.particles.tempering import Particles, Population, Tempering, tempering_stages
from pymc_randset.refinement.calls import Calls, corners, require_plain_priors
from pymc_randset.refinement.errors import TOLERANCE, SetErrors, SetMeasure
from pymc_randset.refinement.over_sets import Sets, region_of
from pymc_randset.refinement.region import Region
from pymc_randset.samplers.capacity import movable
from pymc_randset.samplers.tempered.choose import prior_distribution

#: The particles, and the Metropolis steps of each stage. A rough survey is all that is needed.
_PARTICLES = 600
_STEPS = 8
#: The weights of a stage keep this share of the effective size.
_EVEN = 0.4
#: A survey ends after this many stages, each of which narrows it by a like factor.
_MOST_STAGES = 80
#: A jump is the difference of two particles, shrunk by up to this many decades. This share of the
#: jumps is not shrunk, and can so cross between modes or whole numbers.
_DECADES = 1.5
_WHOLE_JUMPS = 0.15
#: The core reaches this many noise units beyond this quantile of the last stage's misfits, since
#: sets reach beyond the draws of the posterior.
_BEYOND = 1.0
_MOST = 0.9
#: Outside the core, an emulator may err by this share of a point's distance from it.
_SHARE_OF_MISFIT = 1 / 3
#: The last stage is followed by one at this share of its power.
_WIDER = 0.4
#: The region has up to this many points in its core, and as many outside.
_KEPT = 1500
#: Stands for the log-likelihood where the readings are impossible, so that weights stay finite.
_IMPOSSIBLE = -1e30


class OfPosterior:
    """The `Question` of a fit. `graphs` are the variables to bound.

    `fit` takes the emulators and some points of the posterior to start from. It returns the result
    of ``pm.sample`` and the sets.
    """

    where = "at the extremes of the sets"
    is_strict = False

    def __init__(
        self,
        structure: Structure,
        nodes: Sequence[Apply],
        graphs: Sequence[Variable],
        fit: Callable[[Mapping[str, Array], dict[str, Array]], tuple[Any, Sets]],
        rng: np.random.Generator,
    ) -> None:
        require_plain_priors(structure)
        self.calls, self._fit = Calls(structure, nodes), fit
        terms = structure.observed + structure.model.potentials
        self._errors = SetErrors(self.calls, terms, graphs)
        self._terms = self.calls.function([term.sum() for term in log_densities(structure, terms)])
        self._priors, self._coordinates = prior_distribution(structure, rng)
        self.starts = self._points(self._priors.pilot)
        self.spans = [np.vstack([self.starts, self._points(corners(self._priors, rng))])]
        #: The last stage of the latest survey.
        self._likely = self.starts

    def _points(self, z: Array) -> Array:
        return flatten(self._coordinates.values(z), len(z))

    def _particles(self, z: Array, near: Any = None) -> Particles:
        """Return the particles at some of the samplers' points; only the likelihood is tempered."""
        log_priors = self._priors.problem.log_capacity(z)
        log_likelihoods = np.full(len(z), _IMPOSSIBLE)
        if (allowed := log_priors > -np.inf).any():
            total = sum(self._terms(self._points(z[allowed])), np.zeros(allowed.sum()))
            log_likelihoods[allowed] = np.where(np.isfinite(total), total, _IMPOSSIBLE)
        return Particles(z, z, log_likelihoods.clip(_IMPOSSIBLE), log_priors)

    def _moved(self, population: Population, rng: np.random.Generator) -> Population:
        """Move the particles by differential evolution, which takes the shape of any mode."""
        pool = population.particles.z
        is_free = movable(self._priors.problem, pool)

        def propose(z: Array, rng: np.random.Generator) -> tuple[Array, float]:
            is_whole = rng.random((len(z), 1)) < _WHOLE_JUMPS
            shrunk = is_free * 10 ** rng.uniform(-_DECADES, 0, (len(z), 1))
            return z + np.where(is_whole, 1.0, shrunk) * differences(pool, len(z), rng), 0.0

        # The target is written out, since a tiny power of a huge misfit would be lost in rounding.
        def at_power(z: Array, near: Any = None) -> Particles:
            particles = self._particles(z)
            return replace(particles, log_density=particles.log_density * power)

        power = population.tempering.power
        moved = advanced(MetropolisKernel(at_power, propose), at_power(pool), _STEPS, rng)
        return replace(population, particles=self._particles(moved.z))

    def survey(self, rng: np.random.Generator) -> Region:
        first = self._particles(self._priors.pilot)
        if (first.log_density == _IMPOSSIBLE).all():
            # Nothing leads toward the readings yet, so all that the priors allow must be learnt.
            return self._region(first, first, rng)
        start = first[first.log_density > _IMPOSSIBLE]
        start = start[np.resize(rng.permutation(len(start)), _PARTICLES)]
        population = Population(start, np.arange(_PARTICLES), Tempering(0.0))
        stages = tempering_stages(population, 1.0, lambda p: self._moved(p, rng), rng, _EVEN)
        visited = [first]
        for _, population in zip(range(_MOST_STAGES), stages, strict=False):
            visited.append(population.particles)
        # One more stage, at a lower power, reaches as far out as the sets do.
        last = self._moved(population, rng)
        wider = self._moved(last.at_power(last.tempering.power * _WIDER), rng)
        everything = Particles.join([*visited[:-1], wider.particles, last.particles])
        return self._region(everything, last.particles, rng)

    def _region(self, visited: Particles, last: Particles, rng: np.random.Generator) -> Region:
        """Return the region of the `visited` particles, given those of the `last` stage."""
        self._likely = self._points(last.z)
        totals, of_last = (p.log_density + p.log_rest for p in (visited, last))
        misfits = np.sqrt(2 * (totals.max() - totals))
        edge = np.quantile(np.sqrt(2 * (totals.max() - of_last)), _MOST) + _BEYOND
        beyond = np.maximum(misfits - edge, 0)
        parts = [
            np.flatnonzero(flags) for flags in (beyond == 0, np.isfinite(beyond) & (beyond > 0))
        ]
        kept = np.concatenate([rng.permutation(part)[:_KEPT] for part in parts])
        return Region(
            self._points(visited.z[kept]),
            TOLERANCE + _SHARE_OF_MISFIT * beyond[kept],
            beyond[kept] == 0,
            SetMeasure(self._errors, self._likely, None),
        )

    def answer(self, rng: np.random.Generator) -> tuple[tuple[Any, Sets], Region]:
        structure = self.calls.structure
        written = [structure.model[users_name(rv)] for rv in structure.free]
        values = self.calls.function(written)(rng.permutation(self._likely))
        starts = {variable.name: own for variable, own in zip(written, values, strict=True)}
        idata, sets = self._fit(self.calls.emulators, starts)
        return (idata, sets), region_of(sets, self._errors, rng)
