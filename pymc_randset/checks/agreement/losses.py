"""Warn where a prior or a noise has lost something that matters to this fit.

Some random sets are simplified forms of the evidence that they were made from, and carry a record
of that. See `sets.losses` for why a set that is too wide can give a posterior that is too narrow.
There are three kinds of record:

- A `Study` marks a set from `rs.to_random_set`. It may have lost the shape of the earlier fit's
  sets or their dependence on other variables, and it holds only a finite sample of them.
- `Gaps` marks a set whose focal sets may have been filled in. That always warns.
- A `Pairing` marks a p-box that no longer knows which ends of its focal sets belong together. That
  matters only if the other evidence allows separate ranges of values.
"""

import numpy as np
from pytensor.graph.basic import Variable

from pymc_randset.distributions.censored import ImpreciseNoiseRV
from pymc_randset.distributions.prior import sets_of
from pymc_randset.model.fit import Fit
from pymc_randset.samplers.modes import find_modes
from pymc_randset.sets.base import RandomSet, losses_of
from pymc_randset.sets.losses import Gaps, Pairing, Study
from pymc_randset.sets.mass import MassFunction

#: To see whether a row is monotone, it is followed along each coordinate through `_LINES` pilot
#: draws, at `_STOPS` values on each line.
_LINES, _STOPS = 4, 33
#: A change in a row's constraint function of less than this, in its latent's units, is rounding.
_ROUNDING = 1e-6
#: Bounds that rest on fewer of an earlier fit's draws than this are off by over a tenth of their
#: spread, and their Monte Carlo errors do not show it.
_FEWEST_DRAWS = 100
#: The readings are taken to favour the values between these quantiles of the pilot draws.
_CENTRAL = (0.05, 0.95)
_ONE_FIT = "Fit the earlier readings and the new ones together in one model."


def check_losses(fit: Fit, rng: np.random.Generator) -> str:
    """Return the warning, or an empty text if nothing that matters was lost."""
    structure = fit.structure
    noises = [rv for rv in structure.observed if isinstance(rv.owner.op, ImpreciseNoiseRV)]
    used = [(rv, s) for rv in structure.set_valued for s in dict.fromkeys(sets_of(rv))]
    used += [(rv, s) for rv in noises for s in sets_of(rv.owner.inputs[0])]
    studies = [(rv, s, loss) for rv, s in used for loss in losses_of(s) if isinstance(loss, Study)]
    faults = [_of_study(fit, *use, [study for *_, study in studies]) for use in studies]
    faults += [
        f"The gaps in the focal sets of '{rv.name}' were filled by {loss.cause}. If the readings "
        "favour values in those gaps, the bounds are too narrow and misplaced. Write a function as "
        "a Deterministic of the model, and mix continuous sets after `to_mass_function`."
        for rv, s in used
        for loss in sorted(losses_of(s), key=str)
        if isinstance(loss, Gaps)
    ]
    unpaired = [rv.name for rv, s in used if Pairing() in losses_of(s)]
    if unpaired and _may_be_in_pieces(fit, rng):
        faults.append(
            f"The random set of '{unpaired[0]}' was combined or propagated into a p-box, which "
            "does not keep how the two ends of each focal set belong together. The other evidence "
            "may allow separate ranges of values, and the bounds can then be too narrow. Convert "
            "each source with `to_mass_function` before you combine them, which keeps the focal "
            "sets."
        )
    return " ".join(dict.fromkeys(filter(None, faults)))


def _of_study(
    fit: Fit, rv: Variable, random_set: RandomSet, study: Study, studies: list[Study]
) -> str:
    """Return the warning for a random set that comes from an earlier fit, or an empty text.

    `rv` is the variable that uses it, and `studies` are the records of all such sets in the model.
    """
    start = f"The random set of '{rv.name}' comes from rs.to_random_set, and"
    end = f"so the bounds may be too narrow. {_ONE_FIT}"
    if study.difference:
        return f"{start} {study.difference}, {end}"
    # A variable of the earlier fit that appears here again is treated as independent of this one.
    again = {v.name for v in fit.structure.free if v is not rv}
    again |= {name for other in studies if other.identity == study.identity for name in other.names}
    if shared := sorted(again.intersection(study.left_out)):
        return f"{start} has lost how it depended on '{shared[0]}' in that fit, {end}"
    # The new readings may favour a tail that few of the earlier draws reached.
    if rv in fit.structure.set_valued and isinstance(random_set, MassFunction):
        values = fit.values[fit.structure.free.index(rv)]
        is_one_set = len(sets_of(rv)) == 1 and random_set.labels is None
        agreeing = random_set.plausibility(*np.quantile(values, _CENTRAL, axis=0))
        if is_one_set and (count := study.draws * np.min(agreeing)) < _FEWEST_DRAWS:
            return f"{start} only {count:.0f} of that fit's draws agree with the readings, {end}"
    return ""


def _may_be_in_pieces(fit: Fit, rng: np.random.Generator) -> bool:
    """Whether the values that the sources allow may fall apart into separate pieces.

    They cannot if all is affine. Otherwise we look for a row that rises with a coordinate in one
    place and falls in another, which is how a square or a product gives two solutions.
    """
    problem, d = fit.problem, fit.problem.d
    if any(group.law.has_unions for group in problem.groups):
        return True
    if problem.affine:
        return False
    # The chains of ``pm.sample`` may all have stayed in one of the pieces.
    modes = find_modes(fit, rng).z
    visited = np.concatenate([fit.pilot, modes])
    starts = fit.pilot[np.linspace(0, len(fit.pilot) - 1, _LINES).astype(int)]
    starts = np.concatenate([starts, modes[:_LINES]])
    # A set has one value of each precise coordinate, so those are the same on every line.
    starts[:, d:] = starts[0, d:]
    for k in np.flatnonzero(~problem.frozen):
        points = np.repeat(starts, _STOPS, axis=0)
        # Stay within the range of those points, where the pieces matter.
        stops = np.linspace(visited[:, k].min(), visited[:, k].max(), _STOPS)
        points[:, k] = np.tile(stops, len(starts))
        with np.errstate(all="ignore"), fit.forgiving():
            constraints = problem.constraints(points)[:, 2 * d :]
            changes = np.diff(constraints.reshape(len(starts), _STOPS, -1), axis=1)
        if ((changes > _ROUNDING).any((0, 1)) & (changes < -_ROUNDING).any((0, 1))).any():
            return True
    return False
