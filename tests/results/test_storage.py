"""The stored format. The fixtures were saved when each format was new; never regenerate them."""

from pathlib import Path

import arviz as az
import numpy as np
import pymc as pm
import pytest
from cases import REFERENCES
from support import as_idata, ends, fit, pilot_draws, prior_sets

import pymc_randset as rs
from pymc_randset.results import storage


def answers(idata, group="posterior"):
    return [
        rs.summary(idata, group=group).values,
        rs.cdf_bounds(idata, "E", [0.9], group=group),
        rs.probability(idata, "q", 0.9, 0.91, group=group),
        rs.event_probability(idata, lambda E, q: q - E, group=group),
        rs.selection_expectation(idata, ["E", "q"], group=group)["vertices"],
        rs.members(idata, 7, group=group)["E"],
    ]


# As few pilot draws as suit a test leave `discrete` 2% short, and more across a thin set.
@pytest.mark.slow
@pytest.mark.filterwarnings(r"ignore:.*too narrow by about [12]\.", "ignore:.*too few for this")
@pytest.mark.parametrize("method", ["vertex", "discrete", "contour"])
def test_every_answer_survives_saving(method, tmp_path):
    model = REFERENCES["truss, one reading"].build()
    options, version = (
        ({"evidence": "likelihood"}, 2) if method == "contour" else ({"method": method}, 1)
    )
    start = pilot_draws(model, 12_000, walkers=600) if method == "discrete" else None
    idata = prior_sets(model, idata=fit(model, start, **options))
    sets = idata["posterior_sets"]
    assert sets["E"].dims == ("chain", "draw", "bound") and sets["E"].size == 8000
    assert (sets.attrs["method"], sets.attrs["format_version"]) == (method, version)
    points = rs.members(idata, 7)["E"]
    assert [points.min(), points.max()] == ends(idata, "E")[0, 7].tolist()
    idata.to_netcdf(tmp_path / "fit.nc")
    loaded = az.from_netcdf(tmp_path / "fit.nc")
    for group in ("posterior", "prior"):
        for before, after in zip(answers(idata, group), answers(loaded, group), strict=True):
            assert np.array_equal(before, after)
    assert str(rs.diagnose(loaded)) == str(rs.diagnose(idata))


def test_a_failure_while_storing_restores_the_earlier_groups(monkeypatch):
    with pm.Model() as model:
        rs.RandomSetPrior("x", rs.Interval(0, 1))
    idata = as_idata(x=np.zeros(8))
    original = type(idata).__setitem__

    def failing(self, name, value):
        if name == "prior_sets_runs":
            raise KeyboardInterrupt
        original(self, name, value)

    monkeypatch.setattr(type(idata), "__setitem__", failing)
    with pytest.raises(KeyboardInterrupt):
        prior_sets(model, idata=idata, draws=4)
    assert list(storage.groups_of(idata)) == ["posterior"]


def test_a_copy_leaves_the_original_and_a_rerun_replaces_every_group():
    model = REFERENCES["skew"].build()
    idata = fit(model, method="discrete")
    copy = fit(model, idata, extend_inferencedata=False, draws=2000)
    assert [i["posterior_sets"].attrs["method"] for i in (idata, copy)] == ["discrete", "vertex"]
    assert fit(model, idata, draws=2000) is idata
    listed = list(idata.groups() if callable(idata.groups) else idata.groups)
    assert len(listed) == len(set(listed))
    assert all(
        group.identical(storage.groups_of(copy)[name])
        for name, group in storage.groups_of(idata).items()
    )


@pytest.mark.filterwarnings("ignore:.*16 sets resolve no tail")
@pytest.mark.parametrize("saved_under", ["pymc5", "pymc6"])
def test_a_released_file_opens_under_either_pymc(saved_under):
    idata = az.from_netcdf(Path(__file__).parent / "data" / f"format1_{saved_under}.nc")
    with pytest.warns(rs.RandomSetWarning, match="effective sample size 16"):
        table, hull = rs.summary(idata), rs.selection_expectation(idata, "x", [[1, 2, 3]])
    # Saved from x ~ Interval(0, 10) ** 3 and the tolerance readings x0 + x1 + x2 <= 1.
    assert table.loc["x[c]", ["mean_lower", "mean_upper"]].tolist() == pytest.approx([0, 1])
    assert hull["support"].item() == pytest.approx(3)
    assert rs.event_probability(
        idata, lambda kind: kind == "<new>", group="prior"
    ).values.tolist() == [0, 1]
    assert rs.diagnose(idata).findings["audit"][0]
    assert rs.diagnose(idata).findings["prior"][1].startswith("Not checked")


def test_a_file_of_level_sets_opens():
    idata = az.from_netcdf(Path(__file__).parent / "data" / "format2.nc")
    # Saved from one reading of 0 for each of three coordinates, so that every set is a ball.
    with pytest.warns(rs.RandomSetWarning, match="effective sample size"):
        hull = rs.selection_expectation(idata, "x", [[1, 0, 0], [1, 2, -2]])
    assert hull["support"].values == pytest.approx(
        ends(idata, "x")[..., 1].mean() * np.array([1, 3]), 1e-3
    )


def test_a_newer_format_is_refused():
    with pm.Model() as model:
        rs.RandomSetPrior("x", rs.Interval(0, 1))
    idata = prior_sets(model, draws=4)
    idata["prior_sets"].attrs["format_version"] = 99
    with pytest.raises(ValueError, match="Upgrade"):
        rs.summary(idata, group="prior")


def edited(name, change):
    with pm.Model() as model:
        pm.Deterministic("y", 2 * rs.RandomSetPrior("x", rs.Interval(0, 1)) + 1)
    groups = storage.groups_of(prior_sets(model))
    groups["prior_sets"] = groups["prior_sets"].assign({name: change})
    return storage.container(groups, None)


def test_reversed_bounds_are_refused():
    idata = edited("negative", lambda sets: -sets["x"])
    with pytest.raises(ValueError, match="'negative' have lower bounds above"):
        rs.probability(idata, "negative", lower=-0.5, group="prior")
    assert rs.probability(idata, "x", lower=0.5, group="prior").values.tolist() == [0, 1]


@pytest.mark.parametrize(
    ("name", "scale", "shift"), [("x", 1000, 0), ("x", 0.5, 0), ("x", 1, 273), ("y", 1000, 0)]
)
def test_rescaled_bounds_answer_alone_but_not_with_their_members(name, scale, shift):
    idata = edited(name, lambda sets: sets[name] * scale + shift)
    right = np.array([0, 1] if name == "x" else [1, 3]) * scale + shift
    assert rs.probability(idata, name, *[right.mean()] * 2, group="prior").values.tolist() == [0, 1]
    assert rs.to_random_set(idata, name, group="prior").focal == [tuple(right)]
    with pytest.raises(ValueError, match=f"bounds of '{name}' no longer match its members"):
        rs.event_probability(idata, lambda x, y: x - y, group="prior")
