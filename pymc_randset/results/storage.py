"""Write and read the stored format, the plain xarray groups of ``docs/reference/format.md``.

A sampler returns `DrawnSets`. `to_groups` labels those arrays, and `attach` puts the groups into
the inference data. Every question starts with `load`, which gives them back as `StoredSets`.

The main group, such as ``posterior_sets``, has each variable's bounds over each set. Its companions
have a table of points of the sets (the *members*), the ranges of that table that make up each set
(the *runs*), and what is needed to match the result with a model. Files from earlier releases must
still load, so most attributes are read with a default.
"""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from pymc_randset.common import Array, warn
from pymc_randset.inputs.labels import in_order
from pymc_randset.results.findings import Algorithm, Finding

#: The newest format. A result is marked with the oldest that can hold it, so that earlier releases
#: can read it; only the level sets of a likelihood need this one.
FORMAT_VERSION = 2
#: Stands in `set_whole` if the noise is a random set, whose likelihood is only an upper bound.
WHOLE_UNKNOWN = -1
#: The labels of the dimension ``bound``.
BOUND = ["lower", "upper"]
#: The dimensions along the table of members, and along the runs in the group of pieces.
POINT = "member_point"
RUN = "member_run"
#: The kinds of result. Each is stored as the group ``<kind>_sets`` and its companions.
GROUPS = ("posterior", "prior", "predictive")
#: The checks that the sources agree; a prediction takes them over from its fit.
AGREEMENT = ("prior", "readings")
#: Rounding, in single precision too, may move a value by this share of it.
_ROUNDING = 5e-7
#: It may move a value that cancels to nearly 0 by this much.
_CANCELLED = 1e-12
#: The endings of the names of one result's groups, in the order of the fields of `StoredSets`.
_SUFFIXES = ("", "_points", "_runs", "_data", "_readings", "_pieces", "_model", "_simulators")
#: What the group ``posterior`` says of itself once sets have been drawn from it.
PILOT_NOTE = (
    "These draws only guide the search for the posterior random set. Where a prior is a random "
    "set, their means and quantiles are not the answer, and may lie outside its bounds. The answer "
    "is in the group 'posterior_sets': see pymc_randset.summary."
)


class FittedRows(NamedTuple):
    """The ends of an observed variable's rows, (*shape, 2), and the readings in each row."""

    ends: Array
    counts: Array


def counts_name(name: str) -> str:
    """Return the name under which a group of readings holds a variable's counts."""
    return f"{name}, counts"


@dataclass
class DrawnSets:
    """Sampled sets as arrays. Set ``chain * draws + draw`` is the union of its runs of points."""

    chains: int
    #: For each variable: (sets, *shape, 2).
    bounds: dict[str, Array]
    #: For each variable: (points, *shape).
    points: dict[str, Array]
    #: The variables of the runs group, each as its dims and its values.
    runs: dict[str, tuple[Any, Array]]
    attrs: dict[str, Any] = field(default_factory=dict)
    #: Why the result should not be trusted, each with its remedy, under the name of the check.
    faults: dict[str, str] = field(default_factory=dict)
    #: For predicted observed variables, the rows that the model has as its data.
    readings: dict[str, FittedRows] = field(default_factory=dict)
    #: If some set has several runs, each one's own bounds: (runs, *shape, 2).
    pieces: dict[str, Array] = field(default_factory=dict)
    #: For each variable that is constant over a set: (sets, *shape). These are not stored.
    held: dict[str, Array] = field(default_factory=dict)
    #: Each variable's attributes.
    notes: dict[str, dict[str, Any]] = field(default_factory=dict)
    #: The record of the model that the sets were drawn from.
    model: xr.Dataset = field(default_factory=xr.Dataset)
    #: The runs behind each emulator, and its errors on them.
    simulators: xr.Dataset = field(default_factory=xr.Dataset)
    #: Under likelihood evidence, whether each set is all of its prior focal set.
    whole: Array | None = None

    def record(self, check: str, finding: Finding) -> None:
        """Keep the outcome of a check, as an attribute if it passed and as a fault if not."""
        if finding.passed:
            self.attrs[f"passed_{check}"] = finding.text
        else:
            self.faults[check] = finding.text


def groups_of(idata: Any) -> dict[str, xr.Dataset]:
    """Return the groups of an ``InferenceData`` (PyMC 5) or a ``DataTree`` (PyMC 6)."""
    if isinstance(idata, xr.DataTree):
        return {str(name): node.to_dataset() for name, node in idata.children.items()}
    if callable(getattr(idata, "groups", None)):
        return {name: idata[name] for name in idata.groups()}
    raise TypeError(
        f"`idata` must be the inference data that pm.sample returns, not {type(idata).__name__}. "
        "A random set by itself has methods instead, such as `belief` and `quantile_bounds`."
    )


def fits(idata: Any) -> dict[str, Any]:
    """Return one fit, or a dict or list of them, by label."""
    if isinstance(idata, dict):
        if len(set(map(str, idata))) < len(idata):
            raise ValueError(f"Two of the labels {list(idata)} read the same. Rename one.")
        return {str(label): fit for label, fit in idata.items()}
    if isinstance(idata, list | tuple):
        return {f"fit {k + 1}": fit for k, fit in enumerate(idata)}
    return {"": idata}


def load_named(label: str, idata: Any, group: str) -> "StoredSets":
    """`load` one of several `fits`. An error then says which one it is about."""
    try:
        return load(idata, group)
    except (TypeError, ValueError) as error:
        if label:
            error.args = (f"In the fit {label!r}: {error}",)
        raise


def makes_trees() -> bool:
    """Whether new results are a ``DataTree``, as from ArviZ 1 on."""
    import arviz as az

    return not az.__version__.startswith("0.")


def container(groups: Mapping[str, xr.Dataset], like: Any) -> Any:
    """Return new inference data with these groups, of the same type and attributes as `like`.

    If `like` is None, the type is the one that the installed ArviZ uses.
    """
    import arviz as az

    is_tree = makes_trees() if like is None else isinstance(like, xr.DataTree)
    result = xr.DataTree.from_dict(dict(groups)) if is_tree else az.InferenceData(**groups)
    result.attrs.update(getattr(like, "attrs", {}))
    return result


def to_groups(
    drawn: DrawnSets,
    group: str,
    dims: Mapping[str, tuple[str, ...]],
    coords: Mapping[str, Any],
    data: Mapping[str, Array],
) -> dict[str, xr.Dataset]:
    """Return drawn sets as labelled groups, by name, with the main group first.

    `group` is one of `GROUPS`. `dims` gives each variable's own dimensions, `coords` their labels,
    and `data` the values of the model's ``pm.Data`` and dimensions. A group that would be empty is
    left out.
    """
    version = FORMAT_VERSION if drawn.attrs.get("method") == "contour" else 1

    def dataset(variables: dict[str, tuple]) -> xr.Dataset:
        result = xr.Dataset(variables, attrs={"format_version": version})
        known = {
            "bound": BOUND,
            **{dim: list(values) for dim, values in coords.items() if values is not None},
        }
        # A dimension gets the model's labels only if their number fits, and is numbered otherwise.
        labels = {
            dim: known[str(dim)]
            if size and len(known.get(str(dim), ())) == size
            else np.arange(size)
            for dim, size in result.sizes.items()
            if dim not in (POINT, RUN)
        }
        # A file cannot hold tuples as labels.
        return result.assign_coords(
            {
                dim: [str(v) if isinstance(v, tuple) else v for v in values]
                for dim, values in labels.items()
            }
        )

    sets = dataset(
        {
            name: (
                ("chain", "draw", *dims[name], "bound"),
                v.reshape(drawn.chains, len(v) // drawn.chains, *v.shape[1:]),
                drawn.notes.get(name, {}),
            )
            for name, v in drawn.bounds.items()
        }
    )
    sets.attrs |= drawn.attrs | {f"warning_{check}": text for check, text in drawn.faults.items()}
    points = dataset(
        {
            name: ((POINT, *dims[name]), v, drawn.notes.get(name, {}))
            for name, v in drawn.points.items()
        }
    )
    runs = xr.Dataset(drawn.runs, attrs=points.attrs)
    if drawn.whole is not None:
        runs["set_whole"] = ("set", drawn.whole.astype(np.int8))
    kept = xr.Dataset(
        {name: ([f"{name}_axis_{k}" for k in range(v.ndim)], v) for name, v in data.items()},
        attrs=points.attrs,
    )
    readings = dataset(
        {name: ((*dims[name], "bound"), rows.ends) for name, rows in drawn.readings.items()}
        | {counts_name(name): (dims[name], rows.counts) for name, rows in drawn.readings.items()}
    )
    pieces = dataset({name: ((RUN, *dims[name], "bound"), v) for name, v in drawn.pieces.items()})
    records = [record.assign_attrs(points.attrs) for record in (drawn.model, drawn.simulators)]
    groups = (sets, points, runs, kept, readings, pieces, *records)
    return {
        f"{group}_sets{suffix}": value
        for suffix, value in zip(_SUFFIXES, groups, strict=True)
        if value.data_vars
    }


def attach(idata: Any, groups: Mapping[str, xr.Dataset], in_place: bool) -> Any:
    """Return `idata`, or a new container, with these groups in place of older ones of their kind.

    The main group must come first in `groups`. A new fit also removes the predictions of the old
    one. If a change in place is interrupted, the old groups are put back, so `idata` never holds a
    mix of the two.
    """
    before = {} if idata is None else groups_of(idata)
    is_fit = "posterior_sets" in groups
    # Predictions belong to the fit that they were made from.
    kinds = [next(iter(groups))] + ["predictive_sets"] * is_fit
    stale = [kind + suffix for kind in kinds for suffix in _SUFFIXES]
    if idata is None or not in_place:
        kept = {name: value for name, value in before.items() if name not in stale}
        if is_fit:
            kept["posterior"] = kept["posterior"].assign_attrs(pymc_randset_note=PILOT_NOTE)
        return container(kept | dict(groups), idata)

    def put(wanted: Mapping[str, xr.Dataset]) -> None:
        for name in stale:
            # ArviZ 0.23 lists a group again each time that it is set, so the old one goes first.
            if name in idata and isinstance(idata, xr.DataTree):
                del idata[name]
            elif name in idata:
                delattr(idata, name)
            if name in wanted:
                idata[name] = wanted[name]

    try:
        put(groups)
    except BaseException:
        put(before)
        raise
    if is_fit:
        # A new dictionary, since a copy of `idata` may share the old one.
        idata["posterior"].attrs = idata["posterior"].attrs | {"pymc_randset_note": PILOT_NOTE}
    return idata


@dataclass(frozen=True)
class StoredSets:
    """One stored random set: its main group `sets`, and the companions of that group.

    `group` is one of `GROUPS`. A companion that was not stored is an empty dataset.
    """

    group: str
    sets: xr.Dataset
    points: xr.Dataset
    runs: xr.Dataset
    data: xr.Dataset
    readings: xr.Dataset
    pieces: xr.Dataset
    model: xr.Dataset
    simulators: xr.Dataset
    #: All the groups of the inference data that holds it.
    groups: Mapping[str, xr.Dataset]

    @property
    def faults(self) -> dict[str, str]:
        """The warning of each check that failed, by the name of the check."""
        return {
            key.removeprefix("warning_"): text
            for key, text in self.sets.attrs.items()
            if key.startswith("warning_")
        }

    def finding(self, check: str) -> Finding | None:
        """Return what a recorded check found; None if it did not run."""
        if check in self.faults:
            return Finding(False, self.faults[check])
        text = self.sets.attrs.get(f"passed_{check}")
        return Finding(True, text) if text else None

    @property
    def algorithm(self) -> Algorithm:
        return Algorithm.of(self.sets.attrs, self.group)

    @property
    def is_of_failure(self) -> bool:
        """Whether these are the ranges of a failure probability, and no sets of parameters."""
        return "aleatory" in self.sets.attrs

    @property
    def is_sampled_coarsely(self) -> bool:
        """Whether each set is a list of pilot draws, which leaves out what lies between them."""
        return self.algorithm is Algorithm.DISCRETE and not self.sets.attrs.get("exhaustive")

    @property
    def tail_attrs(self) -> dict[str, float]:
        """What `stats.tails` must know of these sets, to say how far into a tail they can see."""
        min_ess = self.sets.attrs.get("min_ess", np.inf)
        return {"min_ess": min_ess} | ({"coarse": 1} if self.is_sampled_coarsely else {})

    @property
    def evidence(self) -> str:
        return self.sets.attrs.get("evidence", "rows")

    @property
    def set_valued(self) -> list[str]:
        return json.loads(self.sets.attrs["set_valued"])

    @property
    def pinned(self) -> list[str]:
        """The set-valued parameters that exact readings leave no width."""
        return json.loads(self.sets.attrs.get("pinned", "[]"))

    @property
    def stand_ins(self) -> dict[str, str]:
        """For a prediction, the stored names of the fitted variables that its model had changed."""
        return json.loads(self.sets.attrs.get("stand_ins", "{}"))

    @property
    def fit_data(self) -> dict[str, Array]:
        """The values that the model's ``pm.Data`` and dimensions had when it was fitted."""
        is_later = self.group == "predictive" and "posterior_sets" in self.groups
        data = self.groups.get("posterior_sets_data", xr.Dataset()) if is_later else self.data
        return {str(name): values.values for name, values in data.items()}

    @property
    def own_data(self) -> dict[str, Array]:
        """Like `fit_data`, but from when these sets were bounded; a prediction has its own."""
        return {str(name): values.values for name, values in self.data.items()}

    def require_unsliced(self) -> None:
        """Raise if some chains or draws were selected, so that the runs describe other sets."""
        chains, draws = self.sets.sizes["chain"], self.sets.sizes["draw"]
        if not (
            np.array_equal(self.sets["chain"], np.arange(chains))
            and np.array_equal(self.sets["draw"], np.arange(draws))
            and self.runs["run_set"][-1] == chains * draws - 1
        ):
            raise ValueError(
                "The stored sets were sliced, and no longer match their members. Use the whole "
                "`idata`."
            )

    def bounds(self, var_name: str) -> xr.DataArray:
        """Return a variable's bounds, (chain, draw, ..., bound), with the `tail_attrs`.

        It raises if the variable was not stored, or if an edit has reversed its bounds.
        """
        if not isinstance(var_name, str) or var_name not in self.sets:
            remedy = (
                "the `var_names` of rs.sample_prior_sets"
                if self.group == "prior"
                else "rs.sample_predictive_sets, which replaces earlier predictions, and pass "
                "group='predictive'"
            )
            raise ValueError(
                f"`var_name` {var_name!r} is not among the stored variables, "
                f"{list(self.sets.data_vars)}. To bound a reading or a new Deterministic, name it "
                f"in {remedy}."
            )
        if _are_reversed(self.sets[var_name].values):
            raise ValueError(
                f"The stored sets of '{var_name}' have lower bounds above their upper bounds, as "
                "after arithmetic on the group that holds them. Make the new quantity a "
                "pm.Deterministic, or give it as a function to rs.event_probability or rs.decide."
            )
        return self.sets[var_name].assign_attrs(self.tail_attrs)


def rounding(values: Array) -> Array:
    """Return by how much stored values may be off through rounding, in single precision too."""
    return _ROUNDING * np.abs(np.where(np.isfinite(values), values, 0.0)) + _CANCELLED


def _are_reversed(ends: Array) -> bool:
    """Whether some lower bound is above its upper bound by more than rounding."""
    if ends.shape[-1] != len(BOUND):
        return False
    lower, upper = ends[ends[..., 0] > ends[..., 1]].astype(float).T
    return bool((lower > upper + rounding(upper)).any())


def load(idata: Any, group: str, quiet: bool = False) -> StoredSets:
    """Return stored sets, and unless `quiet` repeat the warnings that they came with."""
    kind = str(group).removesuffix("_sets")
    if kind not in GROUPS:
        raise ValueError(f"`group` must be one of {list(GROUPS)}, not {group!r}.")
    groups = groups_of(idata)
    # The result of a failure probability has just one kind of sets, so none need be named.
    if kind == "posterior" and "aleatory" in groups.get("prior_sets", xr.Dataset()).attrs:
        kind = kind if "posterior_sets" in groups else "prior"
    if f"{kind}_sets" not in groups:
        other = ", or pass group='prior'" * ("prior_sets" in groups)
        raise ValueError(
            f"`idata` has no '{kind}_sets' group. Run rs.sample_{kind}_sets first{other}."
        )
    sets, points, runs, data, readings, pieces, *records = (
        groups.get(f"{kind}_sets{suffix}", xr.Dataset()) for suffix in _SUFFIXES
    )
    if sets.attrs.get("format_version", FORMAT_VERSION) > FORMAT_VERSION:
        raise ValueError(
            f"`idata` holds sets in format {sets.attrs['format_version']}, newer than this "
            "release reads. Upgrade pymc_randset."
        )
    if lost := {"chain", "draw", "bound"} - set(sets.dims):
        raise ValueError(
            f"The stored sets have lost their dimension {lost.pop()!r}. Select with a list of "
            "labels, or use the whole `idata`."
        )
    # Users reorder and select labels, in all the groups or in this one alone.
    sets = in_order(sets.transpose("chain", "draw", ..., "bound"), {"bound": BOUND})
    points, readings, pieces = (_like(companion, sets) for companion in (points, readings, pieces))
    stored = StoredSets(
        kind, sets, points, runs, data, readings, pieces, records[0], records[1], groups
    )
    for fault in () if quiet else stored.faults.values():
        warn(fault)
    return stored


def _like(companion: xr.Dataset, sets: xr.Dataset) -> xr.Dataset:
    """Return a companion group with its labels and axes in the order that the sets have."""
    companion = in_order(companion, sets.indexes)
    return companion.assign(
        {
            name: values.transpose(..., *[dim for dim in sets[name].dims if dim in values.dims])
            for name, values in companion.items()
            if name in sets
        }
    )
