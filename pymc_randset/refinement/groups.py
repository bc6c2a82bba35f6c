"""Draw each kind of stored group for a model with simulators, with emulators that were made for it.

Every function here passes straight on to the plain sampler if its variables read no simulator.
"""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from pymc_randset.binding.binding import Binding
from pymc_randset.common import Array
from pymc_randset.graph.batch import depends_on
from pymc_randset.graph.precision import double_precision
from pymc_randset.model.rewriting import Rewriting
from pymc_randset.refinement.calls import Calls, require_plain_priors
from pymc_randset.refinement.errors import SetErrors
from pymc_randset.refinement.over_sets import OverKnownSets, Sets, region_of
from pymc_randset.refinement.search import checked, refined
from pymc_randset.simulators.emulator import NO_EMULATOR
from pymc_randset.simulators.operation import calls_in, calls_of, emulators_in

#: This many sets of the free variables alone show where a question's runs are needed.
_PLAIN_SETS = 400

#: Draws sets: from the emulators, the variables' names, how many, and whether to show a bar.
Draw = Callable[[Mapping[str, Array], Sequence[str], int, bool], Sets]


def prior_sets(
    draw: Draw, rewriting: Rewriting, names: list[str], draws: int, entropy: int, progressbar: bool
) -> Sets:
    """Return prior sets. They never rest on the emulators of a fit, which the model may hold."""
    model = rewriting.model
    none = emulators_in({}, model)
    if none:
        require_plain_priors(rewriting.structure())
    if not (none and calls_in(model[name] for name in names)):
        return draw(none, names, draws, progressbar)
    # Without the simulators, prior sets cost so little that even the rarest can be surveyed.
    plain = draw(none, [], max(draws, _PLAIN_SETS), False)
    return _over(plain, None, draw, none, names, draws, "prior", entropy, progressbar)


def predictive_sets(
    draw: Draw, binding: Binding, names: list[str], draws: int, entropy: int, progressbar: bool
) -> Sets:
    """Return predictive sets. A call keeps its emulator if the fit's check holds for them.

    That check was made at the fit's arguments, and for the Deterministics that the fit stored. Any
    other formula may magnify the emulator's error.
    """
    model = binding.rewriting.model
    if not binding.emulators:
        return draw({}, names, draws, progressbar)
    formulas = [
        model[name]
        for name in names
        if model[name] in model.deterministics
        and not (name in binding.stored.sets and binding.is_as_stored(name))
    ]
    unchecked = binding.unchecked_calls(list(model.named_vars)) + calls_in(formulas)
    stale = {call.inputs[0].name for call in unchecked}
    emulators = binding.emulators | dict.fromkeys(stale, NO_EMULATOR)
    if not (binding.unchecked_calls(names) or calls_in(formulas)):
        return draw(emulators, names, draws, progressbar)
    free = binding.model.free_RVs
    read = depends_on([binding.model[name] for name in names], free) or free[:1]
    plain = draw(emulators, [rv.name for rv in read], min(draws, _PLAIN_SETS), False)
    return _over(plain, stale, draw, emulators, names, draws, "prediction", entropy, progressbar)


def _over(
    plain: Sets,
    stale: set[str] | None,
    draw: Draw,
    others: Mapping[str, Array],
    names: list[str],
    draws: int,
    kind: str,
    entropy: int,
    progressbar: bool,
) -> Sets:
    """Refine the `stale` emulators that some variables read, or all, and draw their sets."""
    graphs = [plain.variables.structure.model[name] for name in names]
    nodes = [node for node in calls_in(graphs) if stale is None or node.inputs[0].name in stale]

    def draw_all(emulators: Mapping[str, Array]) -> Sets:
        return draw({**others, **emulators}, names, draws, progressbar)

    with double_precision(), np.errstate(all="ignore"):
        question = OverKnownSets(plain, nodes, graphs, draw_all, np.random.default_rng(entropy))
    sets, verdict = refined(question, kind, entropy, progressbar)
    verdict.add_to(sets.drawn)
    return sets


def check_fit(sets: Sets, entropy: int) -> None:
    """Check the emulators of sets whose pilot draws the user made, and record the verdict.

    They cannot be refined, since those draws would then belong to other emulators.
    """
    structure = sets.variables.structure
    if not (nodes := calls_of(structure.model)):
        return
    rng, graphs = np.random.default_rng(entropy), list(sets.variables.graphs.values())
    with double_precision(), np.errstate(all="ignore"):
        calls = Calls(structure, nodes)
        calls.emulators |= {key: structure.data[key] for key in calls.emulators}
        errors = SetErrors(calls, structure.observed + structure.model.potentials, graphs)
        region = region_of(sets, errors, rng)
        remedy = "Fit the model with rs.calibrate, which makes the runs that these sets need."
        verdict = checked(calls.each, region, OverKnownSets.where, remedy, entropy)
    verdict.add_to(sets.drawn)
