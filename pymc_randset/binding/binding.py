"""The one link between stored sets and a model, for every question that takes both.

Variables are matched by name and their elements by label, never by position. A binding says what
has changed since the sets were drawn, and gives two views of the model over the same coordinates:
as it was fitted, to draw the sets again, and as it is now, to evaluate over them.

After ``pm.do`` a model may no longer hold the likelihood that was fitted. Its sets then cannot be
drawn again, and those that were stored are carried through it.
"""

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import replace
from typing import Self

import numpy as np
import pymc as pm
from pytensor.graph.basic import Apply, Variable

from pymc_randset.binding.changes import Changes, changes_since, present_layouts
from pymc_randset.binding.held import held_parents, held_places, held_priors, with_other_priors
from pymc_randset.binding.order import in_present_order, laid_out, moved_dimension
from pymc_randset.binding.record import Layout, Record
from pymc_randset.binding.views import (
    constant_like,
    require_known,
    stand_in_for,
    unknown_variables,
    view_by_labels,
)
from pymc_randset.common import Array
from pymc_randset.distributions.prior import labels_along
from pymc_randset.graph.batch import depends_on
from pymc_randset.graph.operations import without_dims
from pymc_randset.graph.precision import double_precision
from pymc_randset.graph.stabilise import with_dims_of
from pymc_randset.model.draws import another_model, has_imprecise_noise, recorded_log_density
from pymc_randset.model.fit import Fit
from pymc_randset.model.rewriting import Rewriting, copied, with_replaced
from pymc_randset.model.scope import lost_atoms, read_model
from pymc_randset.model.structure import Structure, users_name
from pymc_randset.results.storage import StoredSets
from pymc_randset.simulators.emulator import Emulator
from pymc_randset.simulators.operation import calls_in, emulators_in, is_emulator


class Binding:
    """Stored sets and a model. It raises if the sets say nothing about that model."""

    @double_precision()
    def __init__(self, stored: StoredSets, model: pm.Model) -> None:
        if stored.is_of_failure:
            raise ValueError(
                "This is a result of rs.failure_probability, which holds no parameters for a "
                "model to be evaluated at. Leave `model` out, or use the `idata` of the fit."
            )
        self.stored, self.model = stored, model
        self.record = Record.read(stored, model)
        self._evidence = stored.evidence if self.record.has_evidence else None
        #: The data and the layouts with which the model gives the fit.
        self._data, self._layouts = stored.fit_data, self.record.layouts
        self.rewriting, self.changes = self._compared(self._data, self._layouts)
        changes = self.changes
        if changes.relabelled or (changes.data and (changes.refusal or changes.intervened)):
            self._try_present_labels()
        if self.changes.refusal:
            raise another_model(self.changes.refusal)
        #: The emulators with which the model is evaluated now; by default those of the stored sets.
        self.emulators = emulators_in(stored.own_data, model)
        #: Whether they were refined for the model as it is now.
        self._is_refined = False
        #: The variables that have set-valued parameters only in the fit, or only in the model.
        self._rescored = [
            users_name(rv)
            for rv in self.rewriting.structure().free
            if rv.name not in self.record.layouts
        ]

    def _compared(
        self, data: Mapping[str, Array], layouts: Mapping[str, Layout]
    ) -> tuple[Rewriting, Changes]:
        rewriting = Rewriting(self.model, data, names=self.record.names, evidence=self._evidence)
        return rewriting, changes_since(self.record, rewriting, layouts, self.stored.fit_data)

    def _try_present_labels(self) -> None:
        """Read the model as built with its labels in their present order, if that explains more.

        ``pm.set_data`` gives new labels to a graph that was built for the recorded ones, whereas a
        model that is built again may list them in any order. The recorded values tell which.
        """

        def doubt(changes: Changes) -> tuple[bool, int]:
            return bool(changes.refusal), len(changes.intervened)

        recorded = self.record.layouts
        present = present_layouts(self.rewriting.model, recorded)
        layouts = recorded | {name: present[name] for name in self.changes.relabelled}
        if not all(recorded[name].has_elements_of(own) for name, own in layouts.items()):
            return
        fit_data = self.stored.fit_data
        reordered = in_present_order(fit_data, recorded, self.rewriting.model)
        as_now = Structure(self.model, emulators_in(fit_data, self.model)).data
        for data in (fit_data, reordered, as_now):
            rewriting, changes = self._compared(data, layouts)
            # With no densities to go by, the labels of the draws are taken at their word.
            is_tie = self.record.is_inferred and self._layouts != layouts
            if doubt(changes) < doubt(self.changes) or (
                is_tie and doubt(changes) == doubt(self.changes)
            ):
                self.rewriting, self.changes = rewriting, changes
                self._data, self._layouts = dict(data), layouts

    @property
    def undone(self) -> list[str]:
        """The changed variables that keep the model from giving the fit again."""
        model, changes = self.rewriting.model, self.changes
        terms = [*model.basic_RVs, *model.potentials]
        found = [
            name
            for name in changes.intervened
            if name in [*self.record.layouts, *self.record.evidence]
            or depends_on(terms, [model[name]])
        ]
        # With no record and no log-density, nothing shows which order of labels gave the fit.
        written = self.rewriting.written
        is_unsure = self.record.is_inferred and (
            has_imprecise_noise(written)
            or recorded_log_density(written, self.stored.groups) is None
        )
        return found + changes.relabelled * is_unsure

    def require_fit(self, remedy: str) -> None:
        """Raise unless the model holds the fit, and no other evidence."""
        if reason := self._why_undone:
            raise ValueError(f"{reason} {remedy}")
        self.require_same_evidence()

    @property
    def _why_undone(self) -> str | None:
        if not (undone := self.undone):
            return None
        name = undone[0] if undone[0] in self.model else undone[0].removesuffix("_score")
        return (
            f"'{name}' is not what it was in the fit, so this model cannot draw the sets again. "
            "It has another formula, value or order of labels, as after pm.do, "
            "freeze_dims_and_data or an edit of the model."
        )

    def require_same_evidence(self) -> None:
        if added := self.changes.added_evidence:
            raise another_model(f"its sets were drawn without the evidence of '{added[0]}'")

    @property
    def has_stored_order(self) -> bool:
        """Whether the fit that the model gives has the coordinates of the stored sets."""
        return self._layouts == self.record.layouts and not moved_dimension(
            self.stored, self.record, self.changes
        )

    def record_of(self, fit: Fit) -> Record:
        """Return the record for sets that were drawn again from `fit`."""
        record = Record.of_fit(self.rewriting.written, fit)
        signatures = record.signatures | self.record.signatures
        return replace(record, layouts=record.layouts | self._layouts, signatures=signatures)

    def added_to(self, names: Sequence[str]) -> list[str]:
        """Return the free variables that were added after the fit, and that some variables read."""
        added = [self.model[name] for name in self.changes.added]
        return [rv.name for rv in depends_on([self.model[name] for name in names], added)]

    def including(
        self, added: Sequence[str], rare: bool = False, aleatory: Sequence[str] = ()
    ) -> Self:
        """Return a binding whose fit also has some added variables, which follow their priors.

        `rare` and `aleatory` are as for `Rewriting`.
        """
        other, names = copy(self), self.record.names
        if added or rare or aleatory:
            other.rewriting = Rewriting(
                self.model, self._data, rare, names, added, aleatory, self._evidence
            )
        return other

    def with_emulators(self, emulators: Mapping[str, Array]) -> Self:
        """Return a binding whose model is now evaluated with emulators that were refined for it."""
        other = copy(self)
        other.emulators, other._is_refined = self.emulators | dict(emulators), True  # noqa: SLF001
        return other

    def unchecked_calls(self, names: Sequence[str]) -> list[Apply]:
        """Return the calls that some variables read, whose stored emulators may not serve them.

        An emulator was checked only at the arguments that it got over the stored sets.
        """
        model, changes = self.rewriting.model, self.changes
        if not (calls := calls_in(model[name] for name in names)):
            return []
        then = Structure(model, self.stored.own_data, names=self.rewriting.names)
        known = [name for name in changes.intervened if name in model.named_vars]
        others = [model[name] for name in [*known, *changes.relabelled, *changes.added]]
        new = [*then.changed, *others]
        # A variable that has other values may owe them to other arguments.
        suspect = calls_in(model[name] for name in known)
        return [
            call
            for call in calls
            if self._is_altered_prediction
            or call in suspect
            or Emulator.unpacked(self.emulators[call.inputs[0].name]) is None
            or depends_on(call.inputs[1:], new, model.free_RVs)
        ]

    def _require_checked(self, names: Sequence[str]) -> None:
        if not self._is_refined and (calls := self.unchecked_calls(names)):
            raise ValueError(
                f"The simulator '{calls[0].op.name}' was not run for the arguments that "
                f"{list(names)} give it now. Bound that quantity as a Deterministic, with "
                f"rs.sample_{'prior' if self.stored.group == 'prior' else 'predictive'}_sets, "
                "which makes the runs, and then ask about the stored result with no `model=`."
            )

    def fit(self, rng: np.random.Generator, pinched: str | None = None) -> Fit:
        """Return the fit again, from the posterior draws and the data that it had."""
        groups = dict(self.stored.groups)
        if "posterior" not in groups or not groups["posterior"].sizes.get("draw"):
            raise ValueError("`idata` has no posterior draws. Use the whole result of the fit.")
        # PyMC's predictions overwrite these two groups, and the record says more.
        groups.pop("constant_data", None)
        if not self.record.is_inferred:
            groups.pop("observed_data", None)
        groups["posterior"] = laid_out(groups["posterior"], self._layouts)
        return self.rewriting.fit(groups, rng, self.stored.evidence, pinched)

    @double_precision()
    def now(
        self, names: Sequence[str], over_stored: bool = True, pinched: str | None = None
    ) -> Structure:
        """Return the model with its present data, over the stored sets or over those of `fit`.

        A fitted variable that the model has lost or relabelled gets a stand-in, ``<name>_fitted``.
        It raises if one of `names` reads a variable that the sets say nothing about.
        """
        if over_stored and (dim := moved_dimension(self.stored, self.record, self.changes)):
            raise ValueError(
                f"The labels of '{dim}' in the stored sets were selected or are in another order, "
                "so the model cannot be evaluated over them. Use the whole `idata`, and choose "
                "labels with `coords`."
            )
        rewriting, model = self.rewriting, self.rewriting.model
        own = {rv.name: rv for rv in model.free_RVs}
        layouts = dict(self.record.layouts if over_stored else self._layouts)
        if not over_stored:
            # For a rare event more variables have scores, and each has its variable's layout.
            scored = [rv for rv in own.values() if users_name(rv) in layouts]
            layouts |= {rv.name: layouts[users_name(rv)] for rv in scored}
        present = present_layouts(model, layouts)
        stand_ins, views, unknown = {}, {}, self._unknown
        for name, layout in layouts.items():
            if name in present and layout.is_like(present[name]):
                continue
            if name not in present and name not in self.record.set_valued:
                continue
            points = self.record.points.get(name, self.stored.points.get(name))
            stand_ins[name] = stand_in_for(name, layout, own.get(name), points, self.model)
            if name in present:
                try:
                    views[own[name]] = view_by_labels(
                        own[name], stand_ins[name], layout, present[name]
                    )
                except ValueError as error:
                    unknown[name] = str(error)
        model = with_replaced(model, views)
        now = read_model(model, self.emulators, pinched, rewriting.names)
        require_known(now, names, unknown)
        self._require_checked(names)
        free = {rv.name: rv for rv in now.free if rv.name not in unknown} | stand_ins
        fitted = [rv.name for rv in rewriting.structure(pinched).free]
        order = dict.fromkeys([*layouts, *fitted] if over_stored else fitted)
        is_set = {*self.record.set_valued, *[rv.name for rv in now.set_valued]} - {pinched}
        return now.over(
            [free[name] for name in order if name in free and name in is_set],
            [free[name] for name in order if name in free and name not in is_set],
        )

    def as_stored(self, names: Sequence[str], now: Structure) -> dict[str, Variable]:
        """Return stored variables over the coordinates of `now`, with the data that they had."""
        if not names:
            return {}
        stored, model = self.stored, self.rewriting.model
        graphs = [model[name] for name in names]
        changed = [model[name] for name in self.changes.intervened if name in model.named_vars]
        if depends_on(graphs, changed, model.free_RVs) or self._is_altered_prediction:
            raise another_model(
                "its sets and the model differ by an intervention (pm.do) that affects "
                f"{list(names)}"
            )
        if not self.has_stored_order:
            raise ValueError(
                f"The model has its labels in another order than the stored {list(names)}. Pass "
                "`model=` to ask about all the variables as that model has them."
            )
        then = Structure(model, stored.own_data, names=self.rewriting.names)
        require_known(then, names, self._unknown)
        copies = {
            variable: with_dims_of(variable, constant_like(variable, value))
            for variable, value in then.givens.items()
        }
        for rv in now.free:
            name = getattr(rv.tag, "fitted_name", rv.name)
            if (own := model.named_vars.get(name)) in then.free:
                plain = without_dims(own).type.filter_variable(without_dims(rv))
                copies[own] = own if rv is own else with_dims_of(own, plain)
        return {name: copied(model[name], copies) for name in names}

    @property
    def _is_altered_prediction(self) -> bool:
        return "intervened" in self.stored.sets.attrs or bool(self.stored.stand_ins)

    def is_as_stored(self, name: str) -> bool:
        """Whether nothing that a variable is computed from has changed since it was stored."""
        model, changes = self.rewriting.model, self.changes
        variable = model[name]
        if name in self.record.layouts and variable in model.free_RVs:
            return name not in changes.relabelled and name not in self.stored.stand_ins
        if self._is_altered_prediction or variable not in model.deterministics:
            return False
        # One that has become a constant or a draw was intervened on; any other should be checked.
        if name in changes.intervened and not depends_on([variable], model.free_RVs):
            return False
        then = Structure(model, self.stored.own_data, names=self.rewriting.names)
        data = {v: own for v, own in then.shared.items() if not is_emulator(v)}
        new = [v for v, own in data.items() if not np.array_equal(v.get_value(), own, True)]
        new += [rv for rv in then.observed if depends_on([model.rvs_to_values[rv]], new)]
        others = {*changes.intervened, *changes.relabelled} & set(model.named_vars) - {name}
        return not depends_on([variable], new + [model[other] for other in others], model.free_RVs)

    @property
    def gives_stored_sets(self) -> bool:
        """Whether `fit` has the very sources and coordinates of the stored sets."""
        is_fit = self.record.has_evidence and "posterior" in self.stored.groups
        is_whole = not self.undone and not self.changes.added_evidence
        has_draws = is_fit and all(
            users_name(rv) in self.stored.groups["posterior"] for rv in self.rewriting.written.free
        )
        return has_draws and is_whole and self.has_stored_order

    @property
    def _unknown(self) -> dict[str, str]:
        return unknown_variables(
            self.model, self.rewriting, self.changes, self._rescored, self._why_undone
        )

    def new_inputs(self, now: Structure) -> list[Variable]:
        """Return the variables of `now` that are not as they were in the fit."""
        names = [*self.changes.data, *self.changes.intervened, *self.changes.relabelled]
        return [now.model[name] for name in names if name in now.model.named_vars]

    def faults(self, names: Sequence[str]) -> dict[str, str]:
        """Return a fault if some variables read one that does not follow its new inputs."""
        now = self.rewriting.structure()
        chosen = [now.model[name] for name in names if now.model[name].owner]
        new = self.new_inputs(now)
        faults = held_priors(
            chosen + with_other_priors(now, self.changes, self.record.has_evidence) * bool(chosen),
            now,
            new,
        )
        faults |= held_parents(chosen, now, new)
        if chosen and self.record.has_evidence:
            faults |= lost_atoms(now)
        if self._layouts != self.record.layouts:
            return faults
        # Only labels that have moved since the model was built can leave its indices behind.
        first: dict[str, list[str]] = {}
        for rv in self.model.free_RVs:
            first |= getattr(rv.tag, "first_labels", {})
        moved = [
            now.model[name]
            for name in self.changes.relabelled
            if not labels_along(self._layouts[name].dims, self.model).items() <= first.items()
        ]
        return held_places(chosen, moved, now, new) | faults
