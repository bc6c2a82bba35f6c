"""Split a model's variables into the aleatory and the held, and draw the sets of the held ones.

The sets come by the usual routes: from the priors, or as a prediction of the held variables. So
new data, added variables and interventions mean here what they mean in any prediction.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable

from pymc_randset.binding.binding import Binding
from pymc_randset.common import Array
from pymc_randset.distributions.prior import RandomSetRV, sets_of
from pymc_randset.execution.runner import Runner
from pymc_randset.failure.pieces import Pieces
from pymc_randset.failure.validity import require_valid
from pymc_randset.geometry.regions import Regions
from pymc_randset.graph.batch import depends_on
from pymc_randset.inputs.arguments import as_names
from pymc_randset.model.rewriting import Rewriting
from pymc_randset.model.scope import read_model, require_own_labels
from pymc_randset.model.structure import Structure, users_name
from pymc_randset.model.variables import Variables
from pymc_randset.prediction.predict import predicted
from pymc_randset.refinement.calls import require_plain_priors
from pymc_randset.results import storage
from pymc_randset.results.findings import Algorithm
from pymc_randset.samplers.prior import draw_prior_sets, ignored_potentials
from pymc_randset.samplers.reporting.store import dims_of, rarest, store_sets
from pymc_randset.sets.mass import MassFunction
from pymc_randset.simulators.operation import calls_of
from pymc_randset.stats.lookup import space_over
from pymc_randset.stats.members import spans
from pymc_randset.stats.space import UNSPANNED, Space
from pymc_randset.stats.tails import FEWEST
from pymc_randset.stats.user_function import Function, function_of

#: A focal set should be drawn about this often, for its share of a mean to be known to a fifth.
_SEEN = 25
_LISTS = (
    "The sets of method='discrete' are lists of draws of pm.sample, so the range of `pf` over each "
    "may be too narrow. Draw them with method='vertex' or evidence='likelihood'."
)


@dataclass(frozen=True)
class Setting:
    """A question, with the sets that it is asked of."""

    function: Function
    #: The model as it is now. Its free variables are the held ones, and then the `scores`.
    structure: Structure
    scores: list[Variable]
    pieces: Pieces
    #: "prior" or "posterior", and the sets as they were drawn, with their attributes and faults.
    group: str
    drawn: storage.DrawnSets
    #: What is known of every variable that is a function of the held ones.
    notes: dict[str, Any]

    @property
    def size(self) -> int:
        """The number of scores."""
        return sum(self.structure.coordinates().sizes[-len(self.scores) :])

    def points(self, count: int, rng: np.random.Generator) -> Array:
        """Return usual points of all the free variables: members, with standard normal scores."""
        x = self.pieces.pool[rng.integers(len(self.pieces.pool), size=count)]
        return np.hstack([x, rng.standard_normal((count, self.size))])


def read_event(event: Any, over: Any, model: pm.Model) -> tuple[Function, list[str], list[str]]:
    """Return the event, and the aleatory and the held variables that it reads; or refuse them."""
    given = [over] if isinstance(over, Variable) else over
    if isinstance(given, Iterable) and not isinstance(given, str):
        given = [v.name if isinstance(v, Variable) else v for v in given]
    if not (over := [] if given is None else as_names(given)):
        raise ValueError(
            "`over` is empty. Name the aleatory variables, such as loads and strengths. If there "
            "are none, ask rs.rare_event_probability."
        )
    for name in over:
        _require_aleatory(name, model)
    names = [variable.name for variable in model.free_RVs + model.deterministics]
    function = function_of(event, names, names, "`event`")
    graphs = [model[name] for name in function.names.values()]
    read = depends_on(graphs, model.free_RVs, model.observed_RVs)
    aleatory, held = ([rv for rv in read if (rv.name in over) == own] for own in (True, False))
    if not aleatory:
        raise ValueError(f"`event` depends on none of {over}, which `over` names. Name its loads.")
    for rv in held:
        if parents := depends_on(rv.owner.inputs, aleatory):
            raise ValueError(
                f"'{rv.name}' cannot be held while its parent '{parents[0].name}' varies. Add "
                f"'{rv.name}' to `over`, or take '{parents[0].name}' out."
            )
    return function, [rv.name for rv in aleatory], [rv.name for rv in held]


def _require_aleatory(name: str, model: pm.Model) -> None:
    """Raise unless a variable is precise, and follows its prior whatever the readings say."""
    if name not in model.named_vars:
        raise ValueError(f"`over` holds {name!r}. Choose from {[v.name for v in model.free_RVs]}.")
    rv, terms = model[name], [*model.observed_RVs, *model.potentials]
    if rv in model.observed_RVs:
        raise ValueError(
            f"`over` names the observed '{name}'. Add a new variable with the same distribution, "
            "for a member that has not been measured, and name that."
        )
    if rv not in model.free_RVs:
        parents = [parent.name for parent in depends_on([rv], model.free_RVs, model.basic_RVs)]
        raise ValueError(
            f"`over` names '{name}', which is no random variable. Name the aleatory ones among "
            f"those that it is computed from, {parents}."
        )
    if isinstance(rv.owner.op, RandomSetRV):
        raise ValueError(
            f"`over` names '{name}', whose prior is a random set, so there is no one distribution "
            "to integrate over. Give it an ordinary distribution whose parameters have the random "
            "sets as priors. For a PBox.from_family, write each parameter's interval as "
            "mu = rs.RandomSetPrior('mu', rs.Interval(...)), and then the family itself, as in "
            f"pm.Normal('{name}', mu, sigma). For any other p-box, ask rs.rare_event_probability."
        )
    if readings := [term for term in terms if depends_on([term], [rv])]:
        raise ValueError(
            f"`over` names '{name}', but the readings '{readings[0].name}' bear on it, so it no "
            f"longer follows its own distribution. Leave it out of `over` to ask about the very "
            f"'{name}' that was measured. For a new one, add a second variable with the same "
            "distribution and no readings, and name that."
        )


def of_priors(
    event: Any, over: Any, model: pm.Model, draws: int, entropy: int, runner: Runner
) -> Setting:
    """Return the setting for the priors alone."""
    require_own_labels(model, model.free_RVs)
    function, aleatory, held = read_event(event, over, model)
    now = read_model(Rewriting(model, aleatory=aleatory).model)
    if calls_of(model):
        require_plain_priors(now)
    plain = now.only([rv for rv in now.free if users_name(rv) in held])
    graphs = {rv.name: rv for rv in plain.free}
    if graphs:
        drawn, variables = draw_prior_sets(plain, graphs, draws, entropy, runner)
        space = _space(drawn, variables, "prior")
        batches, owner = _regions(space)
    else:
        drawn = storage.DrawnSets(1, {}, {}, {}, Algorithm.PRIOR_DRAWS.attrs)
        batches, owner = [Regions.boxes(*np.empty((2, draws, 0)))], np.arange(draws)
    require_valid(model, aleatory, drawn.points)
    drawn.faults |= ignored_potentials(model) | _undrawn(plain, draws)
    notes = {"rarest": float(np.prod([rarest(rv, plain) for rv in plain.free]))}
    laid_out = _laid_out(function, now, plain, aleatory, batches, owner)
    return Setting(function, *laid_out, "prior", drawn, notes)


def of_posterior(
    event: Any, over: Any, model: pm.Model, idata: Any, draws: int, entropy: int, runner: Runner
) -> Setting:
    """Return the setting for the posterior sets of `idata`, with the model as it is now."""
    stored = storage.load(idata, "posterior", quiet=True)
    binding = Binding(stored, model).with_emulators({})
    function, aleatory, held = read_event(event, over, model)
    names = list(function.names.values())
    scored = binding.including(binding.added_to(names), aleatory=aleatory)
    now = scored.now(names, over_stored=False)
    # A prediction needs some variable, even if the event reads none of the fit.
    wanted = held or [name for name in binding.record.names if name in model.named_vars][:1]
    drawn, variables, _ = predicted(binding, wanted, draws, entropy, runner)
    require_valid(model, aleatory, drawn.points)
    space = _space(drawn, variables, "predictive")
    if not binding.undone:
        rng = np.random.default_rng(entropy)
        space.fit = lambda: binding.including(binding.added_to(wanted)).fit(rng)
    batches, owner = _regions(space)
    drawn.faults |= scored.faults(names) | _undrawn(variables.structure, draws)
    if space.members.stored.is_sampled_coarsely:
        drawn.faults["resolution"] = _LISTS
    if space.is_unspanned:
        drawn.faults["range"] = UNSPANNED
    laid_out = _laid_out(function, now, variables.structure, aleatory, batches, owner)
    return Setting(function, *laid_out, "posterior", drawn, {})


def _undrawn(structure: Structure, draws: int) -> dict[str, str]:
    """Return a fault if a prior has focal sets that are too rare to be drawn.

    A failure probability spans decades, so such a set may well decide its mean.
    """
    for rv in structure.set_valued:
        for prior in sets_of(rv) if rv.owner else ():
            masses = prior.masses if isinstance(prior, MassFunction) else np.ones(1)
            if 0 < (mass := masses[masses * draws < FEWEST].sum()) < min(FEWEST / draws, 1):
                return {
                    "draws": f"The prior of '{rv.name}' has focal sets with a mass of {mass:.2g}, "
                    f"which {draws:,} sets may well miss. The mean of 'pf' and its high quantiles "
                    f"may then be far too low. Raise `draws` to about {_SEEN / mass:,.0f}."
                }
    return {}


def _space(drawn: storage.DrawnSets, variables: Variables, group: str) -> Space:
    """Return sets that were just drawn as a space. Their faults are left for the caller to give."""
    quiet = replace(drawn, faults={}, bounds=drawn.bounds | _bounds_of_held(drawn))
    result = store_sets(None, group, quiet, variables, dims_of(variables), in_place=False)
    stored = storage.load(result, group)
    return space_over(stored, variables.structure, variables.structure.free)


def _bounds_of_held(drawn: storage.DrawnSets) -> dict[str, Array]:
    return {name: np.stack([values, values], axis=-1) for name, values in drawn.held.items()}


def _regions(space: Space) -> tuple[list[Regions], Array]:
    """Return a space's pieces in batches, and the set of each. A listed point is a piece too."""
    members = space.members
    if members.are_pieces and space.x.shape[1]:
        return list(space.regions(np.arange(len(members.start)), 1)), members.owner
    point, run = spans(members.start, members.stop)
    boxes = Regions.boxes(space.x[point], space.x[point], space.held[run])
    return [replace(boxes, inside=space.inside)], members.owner[run]


def _laid_out(
    function: Function,
    now: Structure,
    plain: Structure,
    aleatory: Sequence[str],
    batches: list[Regions],
    owner: Array,
) -> tuple[Structure, list[Variable], Pieces]:
    """Match the variables of `now` by name with those of the drawn sets, which `plain` lays out."""
    by_name = {rv.name: rv for rv in now.free}
    graphs = [now.model[name] for name in function.names.values()]
    read = {rv.name for rv in depends_on(graphs, now.free, [*now.free, *now.observed])}
    scores = sorted([rv for rv in now.precise if users_name(rv) in aleatory], key=users_name)
    precise = [rv for rv in plain.precise if rv.name in read and users_name(rv) not in aleatory]
    places = [plain.places[plain.free.index(rv)] - plain.d for rv in precise]
    columns = np.concatenate([np.empty(0, int), *places])
    # After an intervention, the sets keep a coordinate that the model no longer has.
    structure = now.over(
        [by_name.get(rv.name, rv) for rv in plain.set_valued],
        [by_name[rv.name] for rv in precise] + scores,
    )
    held = structure.free[: -len(scores)]
    sizes = structure.coordinates().sizes[: len(held)]
    is_read = np.repeat([rv.name in read for rv in held], sizes).astype(bool)
    batches = [replace(own, held=own.held[:, columns]) for own in batches]
    return structure, scores, Pieces(batches, owner, is_read)
