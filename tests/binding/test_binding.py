"""A result is bound to its model by names and labels, and knows what has changed since."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats
from support import assert_mean, assert_same_mean, ends, fit, pilot_draws, prior_sets, rare

import pymc_randset as rs
from pymc_randset.binding.binding import Binding
from pymc_randset.results import storage

I, M = rs.Interval, rs.MassFunction  # noqa: E741


def spring(slopes=(1, 3), sigma=0.5, upper=(2, 5, 6)):
    with pm.Model() as model:
        load = pm.Data("load", [1.0, 2, 3])
        slope = rs.RandomSetPrior("slope", I(*slopes))
        y = pm.Deterministic("y", slope * load + rs.RandomSetPrior("offset", I(-0.5, 0.5)))
        pm.Deterministic("top", y.max())
        rs.IntervalCensored("g", pm.Normal.dist(y, sigma), lower=[1, 4, 5], upper=upper)
    return model


@pytest.fixture(scope="module")
def idata():
    return fit(spring(), draws=1000)


def predict(idata, model, *names, **options):
    options = {"progressbar": False, "extend_inferencedata": False, **options}
    return rs.sample_predictive_sets(idata, names or None, model=model, **options)


def predicted(idata, model, name):
    return ends(predict(idata, model, name), name, "predictive")


def means(idata, function, **options):
    return rs.decide(idata, {"it": function}, **options).loc["it", ["lower", "upper"]].tolist()


def near(bounds):
    return pytest.approx(list(bounds), rel=1e-4, abs=1e-6)


def line(idata, load):
    """Return the mean bounds of the stretch at a load, from the parameters alone."""
    return means(idata, lambda slope, offset: slope * load + offset)


def test_it_says_what_has_changed(idata):
    model = pm.do(spring(), {"offset": 1.0})
    with model:
        pm.set_data({"load": [4.0, 5.0]})
        pm.Normal("new", model["slope"])
    changes = Binding(storage.load(idata, "posterior"), model).changes
    assert (changes.data, changes.intervened, changes.added) == (["load"], ["offset"], ["new"])
    changes = Binding(storage.load(idata, "posterior"), spring().copy()).changes
    assert not any(vars(changes).values())


@pytest.mark.parametrize("is_shared", [True, False])
@pytest.mark.parametrize("loads", [np.array([4.0, 5, 6]), np.array([4, 5, 6])])
def test_new_inputs_by_pm_do(idata, loads, is_shared):
    model = pm.do(spring(), {"load": loads}, make_interventions_shared=is_shared)
    assert predicted(idata, model, "y")[:, :, 2].mean((0, 1)) == near(line(idata, 6))
    assert means(idata, lambda top: top, model=model) == near(line(idata, 6))


def test_a_joint_question_follows_an_intervention(idata):
    model, slope = pm.do(spring(), {"offset": 1.0}), ends(idata, "slope")
    found = rs.event_probability(idata, lambda top: top - 6, model=model)
    assert found.values == pytest.approx((3 * slope + 1 >= 6).mean((0, 1)), abs=2e-3)
    assert means(idata, lambda offset, slope: offset * slope, model=model) == near(
        slope.mean((0, 1))
    )
    with model:
        assert means(idata, lambda top: top) == near(line(idata, 3))


@pytest.mark.slow
def test_a_stored_variable_keeps_its_meaning_and_a_new_one_follows_the_data(idata):
    with spring() as model:
        pm.set_data({"load": [1, 2, 3.3]})
        pm.Deterministic("worst", model["y"].max())
        assert means(idata, lambda worst: worst) == near(line(idata, 3.3))
        assert means(idata, lambda top, slope: top + 0 * slope) == near(line(idata, 3))
        expected = 0.3 * ends(idata, "slope").mean((0, 1))
        assert means(idata, lambda worst, top: worst - top) == near(expected)
        hull = rs.selection_expectation(idata, ["worst", "top"], [[-1, 1], [1, -1]])
        assert hull["support"].values * [-1, 1] == near(expected)
    assert means(idata, lambda top: top, model=model) == near(line(idata, 3.3))


def test_the_hull_of_a_variable_that_has_changed_its_length(idata):
    with spring() as model:
        pm.set_data({"load": [4.0, 5.0]})
    hull = rs.selection_expectation(idata, "y", [[0, -1], [0, 1]], model=model)
    assert hull["support"].values * [-1, 1] == near(line(idata, 5))
    assert rs.plot_sets(idata, "y", model=model).get_ylabel() == "y[1]"


def test_a_prediction_under_an_intervention_keeps_its_meaning(idata):
    model, slope = spring(), ends(idata, "slope").mean((0, 1))
    under = pm.do(model, {"offset": 1.0})
    found = predict(idata, under, "top")
    with model:
        assert means(found, lambda top: top, group="predictive") == near(3 * slope + 1)
        with pytest.warns(rs.RandomSetWarning, match="Pass `model=`"):
            lower, upper = means(found, lambda top, slope: top - slope, group="predictive")
    assert lower <= 2 * slope[0] + 1 and upper >= 2 * slope[1] + 1
    assert means(found, lambda top: top, group="predictive", model=under) == near(3 * slope + 1)
    assert means(found, lambda top: top, group="predictive", model=model) == near(line(idata, 3))


@pytest.mark.parametrize(
    ("changes", "named"),
    [({"slopes": (1, 3.1)}, "slope"), ({"sigma": 0.6}, "g"), ({"upper": (2, 5, 6.5)}, "g")],
)
def test_another_prior_or_likelihood_is_refused_by_name(idata, changes, named):
    model = spring(**changes)
    for ask in (
        lambda: predict(idata, model),
        lambda: means(idata, lambda slope: slope, model=model),
        lambda: rare(model, lambda slope: slope - 2.9, idata),
        lambda: rs.sensitivity(idata, "top", model=model, progressbar=False),
    ):
        with pytest.raises(ValueError, match=f"another model.*'{named}'"):
            ask()


@pytest.mark.slow
@pytest.mark.parametrize("in_place", [True, False])
def test_a_new_fit_leaves_no_prediction_behind(idata, in_place):
    before = predict(idata, spring(), "top")
    after = fit(spring(), before, draws=1000, evidence="likelihood", extend_inferencedata=in_place)
    assert not [name for name in storage.groups_of(after) if name.startswith("predictive")]
    assert ("predictive_sets" in storage.groups_of(before)) != in_place


@pytest.mark.parametrize("in_place", [True, False])
def test_the_result_says_where_the_answer_is(capsys, in_place):
    draws = pilot_draws(spring(), 1000)
    found = fit(spring(), draws, draws=1000, progressbar=True, extend_inferencedata=in_place)
    assert 'idata["posterior_sets"]' in capsys.readouterr().out.splitlines()[-1]
    assert "not the answer" in found["posterior"].attrs["pymc_randset_note"]
    assert ("pymc_randset_note" in draws["posterior"].attrs) == in_place


@pytest.mark.slow
def test_variables_added_after_the_fit_follow_their_priors(idata):
    with spring() as model:
        pm.set_data({"load": [4.0, 5.0]})
        pm.Normal("new", model["y"] - 4, 1)
        pm.Deterministic("total", model["top"] + rs.RandomSetPrior("extra", I(0, 2)))
    top = predicted(idata, model, "top")
    assert top.mean((0, 1)) == near(line(idata, 5))
    found = predict(idata, model, "new", "total", "y")
    new, total, y = (ends(found, name, "predictive") for name in ("new", "total", "y"))
    assert_same_mean(total, top + np.array([0, 2]))
    assert_mean(new - y, -4)
    assert_mean((new - y + 4) ** 2, 1)
    with pytest.raises(ValueError, match=r"'extra' was not in the fit.*sample_predictive_sets"):
        means(idata, lambda total: total, model=model)


def test_a_joint_question_warns_of_readings_that_its_sets_have_not_seen(idata):
    with spring() as model:
        pm.Normal("more", model["slope"], 0.1, observed=2.5)
    with pytest.warns(rs.RandomSetWarning, match="without the evidence of 'more'"):
        means(idata, lambda top, slope: top - slope, model=model)


def test_a_variable_added_after_an_intervention_is_refused_with_that_cause(idata):
    with pm.do(spring(), {"offset": 1.0}) as model:
        pm.Normal("new", model["top"], 1)
    with pytest.raises(ValueError, match=r"'new' was not in the fit.*'offset' is not what.*Add"):
        predict(idata, model, "new")


def weighted_sites(order):
    with pm.Model(coords={"site": list(order)}) as model:
        x = rs.RandomSetPrior("x", {"A": I(3, 6), "B": I(0, 2), "C": I(6, 9)}, dims="site")
        weight = pm.Data("weight", [{"A": 1.0, "B": 2.0, "C": 3.0}[s] for s in order], dims="site")
        mean = pm.Deterministic("mean", pm.Data("gain", 1.0) * weight * x, dims="site")
        lower = pd.Series({"A": 4.0, "B": 2.0, "C": 21.0})
        rs.IntervalCensored(
            "y", pm.Normal.dist(mean, 0.5), lower=lower, upper=lower + 1, dims="site"
        )
    return model


@pytest.mark.slow
def test_new_data_and_a_new_variable_in_a_model_built_with_its_labels_in_another_order():
    model = weighted_sites("ABC")
    draws = pilot_draws(model)["posterior"]["x"].rename(x_dim_0="site")
    posterior = draws.assign_coords(site=list("ABC")).to_dataset()
    fitted = fit(model, storage.container({"posterior": posterior}, None), draws=2000)
    with weighted_sites("CAB") as model:
        pm.set_data({"gain": 2.0})
        pm.Deterministic("noisy", model["mean"] + pm.Normal("e", 0, 0.01), dims="site")
    found = predict(fitted, model, "noisy")["predictive_sets"]["noisy"].sel(site=list("ABC"))
    assert_same_mean(found.values, 2 * ends(fitted, "mean"))


def test_a_joint_question_on_a_predicted_reading(idata):
    with spring() as model:
        found = predict(idata, model, "g", "top")
        expected = ends(found, "g", "predictive").max(2).mean((0, 1))
        assert means(found, lambda g: g.max(1), group="predictive") == near(expected)
        lower, upper = means(found, lambda g, top: g[:, 2] - top, group="predictive", model=model)
        assert lower < 0 < upper
        pm.set_data({"load": [4.0, 5, 6]})
        with pytest.raises(ValueError, match="'load' may not be as it was when 'g' was predicted"):
            means(found, lambda g: g[:, 0], group="predictive", model=model)


def sites(labels=("A", "B")):
    with pm.Model(coords={"site": labels}) as model:
        effect = rs.RandomSetPrior("effect", I(-5, 15), dims="site")
        common = rs.RandomSetPrior("common", I(0, 1))
        noise = pm.Normal("noise", 0, 0.1, dims="site")
        scale = pm.Data("scale", np.ones(2), dims="site")
        mu = pm.Deterministic("mu", (effect + noise) * scale, dims="site")
        lower = pd.Series({"A": 0.0, "B": 10.0})
        rs.IntervalCensored("y", pm.Normal.dist(mu, 1), lower=lower, upper=lower + 1, dims="site")
        pm.Deterministic("twice", 2 * common)
    return model


@pytest.fixture(scope="module")
def by_site():
    return fit(sites(), draws=1000)


def relabelled(labels):
    model = sites()
    pm.set_data({"scale": np.ones(len(labels))}, model=model, coords={"site": labels})
    return model


@pytest.mark.slow
@pytest.mark.parametrize("labels", [["B", "A"], ["B"]])
@pytest.mark.parametrize("draws", [1000, 1200], ids=["carried", "drawn again"])
def test_each_label_keeps_its_own_bounds(by_site, labels, draws):
    found = predict(by_site, relabelled(labels), "mu", draws=draws)["predictive_sets"]["mu"]
    assert found["site"].values.tolist() == labels
    assert_same_mean(found.values, by_site["posterior_sets"]["mu"].sel(site=labels).values)


@pytest.mark.slow
def test_every_route_follows_the_labels(by_site):
    model, own = relabelled(["B", "A"]), by_site["posterior_sets"]["mu"].sel(site="B").values
    assert means(by_site, lambda mu: mu[:, 0], model=model) == near(own.mean((0, 1)))
    hull = rs.selection_expectation(by_site, "mu", [[1]], coords={"site": "B"}, model=model)
    assert hull["support"].values == near([own[..., 1].mean()])
    with model:
        assert means(by_site, lambda mu, common: mu[:, 1] + 0 * common) == near(own.mean((0, 1)))
    found = rare(model, lambda mu: mu[:, 0] - 11, by_site)
    assert_mean(own >= 11, found.values, found.mcse.values)


def test_a_new_label_is_refused_only_where_it_matters(by_site):
    model = relabelled(["B", "C"])
    with pytest.raises(ValueError, match="not fitted for the label 'C' of 'site'"):
        predict(by_site, model, "mu")
    assert predicted(by_site, model, "twice").mean((0, 1)) == near([0, 2])


def test_a_result_whose_labels_were_reordered(by_site):
    groups = storage.groups_of(by_site)
    groups = {k: g.sel(site=["B", "A"]) if "site" in g.dims else g for k, g in groups.items()}
    found = predict(storage.container(groups, by_site), sites(), "mu")["predictive_sets"]["mu"]
    assert_same_mean(found.values, ends(by_site, "mu"))


def test_axes_are_matched_by_name():
    def build(dims):
        with pm.Model(coords={"i": [0, 1], "j": [0, 1]}) as model:
            x = rs.RandomSetPrior("x", I(-5, 15), dims=dims)
            x = pm.Deterministic("same", x if dims[0] == "i" else x.T, dims=("i", "j"))
            lower = np.array([[0.0, 3], [6, 9]])
            rs.IntervalCensored("y", pm.Normal.dist(x, 1), lower=lower, upper=lower + 1)
        return model

    found = fit(build(("i", "j")), draws=1000)
    assert_same_mean(predicted(found, build(("j", "i")), "same"), ends(found, "same"))


def test_other_observed_values_for_interval_rows_are_refused():
    with pm.Model() as model:
        x = rs.RandomSetPrior("x", I(-10, 10))
        rs.IntervalCensored("y", pm.Normal.dist(x, 1), lower=[0, 0, 0], upper=[1, 1, 1])
    with pytest.raises(ValueError, match=r"'y' was given other observed values.*`lower`"):
        fit(pm.observe(model, {"y": [6.0, 7, 8]}), pilot_draws(model, 400))


def test_a_plain_reading_is_predicted_at_inputs_of_another_length():
    with pm.Model() as model:
        mu = pm.Deterministic("mu", rs.RandomSetPrior("b", I(0, 3)) * pm.Data("x", [1.0, 2, 3]))
        pm.Normal("y", mu, 1, observed=[1.0, 2, 3])
        idata = fit(model, draws=1000, evidence="likelihood")
        pm.set_data({"x": [4.0, 5.0]})
    found = predict(idata, model)
    noise = ends(found, "y", "predictive") - ends(found, "mu", "predictive")
    assert_mean(noise, 0)
    assert_mean(noise**2, 1)


def test_a_slash_in_a_dimension(tmp_path):
    with pm.Model(coords={"mg/L": [1, 2]}) as model:
        rs.RandomSetPrior("x", I(0, 1))
    prior_sets(model, draws=8).to_netcdf(str(tmp_path / "sets.nc"))
    with model:
        rs.RandomSetPrior("z", I(0, 1), dims="mg/L")
    if storage.makes_trees():
        with pytest.raises(ValueError, match="'mg per L'"):
            prior_sets(model)


def test_sensitivity_repeats_the_warnings_of_the_fit():
    with pm.Model() as model:
        x = rs.RandomSetPrior("x", I(0, 1))
        rs.IntervalCensored("y", pm.Normal.dist(x, 0.3), lower=[2, 2], upper=[3, 3])
    with pytest.warns(rs.RandomSetWarning) as first:
        idata = fit(model, draws=1000)
    with pytest.warns(rs.RandomSetWarning) as second:
        rs.sensitivity(idata, "x", draws=1000, model=model, progressbar=False)
    assert {str(w.message) for w in first} <= {str(w.message) for w in second}


@pytest.mark.slow
def test_pymcs_own_predictions_do_not_make_it_another_model():
    with spring() as model:
        idata = pm.sample(300, tune=300, chains=2, cores=1, random_seed=1, progressbar=False)
        before = ends(fit(model, idata, draws=1000), "top")
        pm.set_data({"load": [4.0, 5, 6]})
        pm.sample_posterior_predictive(idata, extend_inferencedata=True, progressbar=False)
        assert predicted(idata, model, "top").mean((0, 1)) == near(line(idata, 6))
        with pytest.raises(ValueError, match="another model"):
            fit(model, idata)
        pm.set_data({"load": [1.0, 2, 3]})
        np.testing.assert_array_equal(ends(fit(model, idata, draws=1000), "top"), before)


def test_rows_in_another_order_whose_inputs_alone_are_data(idata):
    with pm.Model() as model:
        slope, offset = (
            rs.RandomSetPrior("slope", I(1, 3)),
            rs.RandomSetPrior("offset", I(-0.5, 0.5)),
        )
        y = pm.Deterministic("y", slope * pm.Data("load", [3.0, 1, 2]) + offset)
        rs.IntervalCensored("g", pm.Normal.dist(y, 0.5), lower=[5, 1, 4], upper=[6, 2, 5])
    assert predicted(idata, model, "y")[:, :, 0].mean((0, 1)) == near(line(idata, 3))


def set_prior(random_set, **options):
    return lambda: rs.RandomSetPrior("k", random_set(), **options)


BOXES = [[(0, 1), (0, 1)], [(1, 2), (1, 2)], [(0, 1), (1, 2)], [(1, 2), (0, 1)]]
LOOK_ALIKES = {
    "pairing": [lambda: M([(0, 3), (1, 2)], [0.5, 0.5]), lambda: M([(0, 2), (1, 3)], [0.5, 0.5])],
    "a rare mass": [lambda p=p: M([(0, 1), (5, 6)], [1 - p, p]) for p in (1e-6, 2e-6)],
    "a gap": [lambda: M([{1, 3}], [1]), lambda: M([{1, 2, 3}], [1])],
    "labels": [lambda: M([{"clay", "sand"}], [1]), lambda: M([{"sand", "silt"}], [1])],
    "dependence": [lambda k=k: M.from_boxes(BOXES[k : k + 2], [0.5, 0.5]) for k in (0, 2)],
}
PRIORS = {name: [*map(set_prior, pair)] for name, pair in LOOK_ALIKES.items()} | {
    "order": [
        set_prior(lambda: I(0, 1), shape=2, **options)
        for options in ({"transform": pm.distributions.transforms.ordered}, {})
    ],
    "support": [lambda low=low: pm.Uniform("k", low, low + 1) for low in (0, 1e-3)],
}


@pytest.mark.parametrize("name", PRIORS)
def test_priors_that_look_alike_are_told_apart(name):
    def build(prior):
        with pm.Model() as model:
            rs.RandomSetPrior("z", I(0, 1))
            prior()
        return model

    first, second = PRIORS[name]
    found = prior_sets(build(first), draws=8)
    assert means(found, lambda z: z, group="prior", model=build(first)) == near([0, 1])
    with pytest.raises(ValueError, match="the prior of 'k' is not as in the fit"):
        means(found, lambda z: z, group="prior", model=build(second))


def test_what_was_given_by_label_is_not_drawn_for_moved_labels(by_site):
    with sites() as model:
        rs.RandomSetPrior("strength", {"A": I(3, 4), "B": I(11, 12)}, dims="site")
        pm.set_data({"scale": np.ones(2)}, coords={"site": ["B", "A"]})
    for name, ask in (
        ("strength", lambda: prior_sets(model)),
        ("strength", lambda: rare(model, lambda strength: 3.5 - strength[:, 1])),
        ("strength", lambda: predict(by_site, model, "strength")),
        ("y", lambda: fit(relabelled(["B", "A"]), by_site)),
    ):
        with pytest.raises(ValueError, match=f"'{name}' was given by the labels that 'site' had"):
            ask()


@pytest.mark.slow
def test_moved_elements_beside_values_that_go_by_position_warn():
    with pm.Model(coords={"site": ["A", "B"]}) as model:
        x = rs.RandomSetPrior("x", I(-5, 15), dims="site")
        pm.Deterministic("scaled", x * pm.Data("scale", [1.0, 2.0], dims="site"), dims="site")
        pm.Deterministic("shifted", x + np.array([0.0, 5.0]), dims="site")
        pm.Deterministic("first", x[0])
        pm.Deterministic("total", (2 * np.ones(2) * x).sum())
        dist = pm.Normal.dist(x, np.array([0.1, 2]))
        rs.IntervalCensored("y", dist, lower=[0, 10], upper=[1, 11], dims="site")
        found = fit(model, draws=1000)
        pm.set_data({"scale": [2.0, 1.0]}, coords={"site": ["B", "A"]})
    np.testing.assert_allclose(
        predicted(found, model, "scaled"), ends(found, "scaled")[:, :, ::-1], atol=1e-6
    )
    np.testing.assert_allclose(predicted(found, model, "total"), ends(found, "total"), atol=1e-6)
    for name in ("shifted", "first", "y"):
        with pytest.warns(rs.RandomSetWarning, match=f"'{name}' combines them with an index"):
            predict(found, model, name)


def without_record(idata):
    groups = storage.groups_of(idata)
    return storage.container({k: g for k, g in groups.items() if not k.endswith("_model")}, idata)


def test_a_result_saved_without_a_record_is_bound_too(idata, by_site):
    older, slope = without_record(idata), ends(idata, "slope").mean((0, 1))
    model = pm.do(spring(), {"load": np.array([4.0, 5, 6])}).copy()
    assert predicted(older, model, "top").mean((0, 1)) == near(line(idata, 6))
    model = pm.do(spring(), {"offset": 1.0})
    assert means(older, lambda top: top, model=model) == near(3 * slope + 1)
    older = without_record(by_site)
    for model in (sites(("B", "A")), relabelled(["B", "A"])):
        assert_same_mean(predicted(older, model, "mu"), ends(by_site, "mu")[:, :, ::-1])
    with pytest.raises(ValueError, match="label 'C'"):
        predict(older, relabelled(["B", "C"]), "mu")


def strength(limit=3.9, floor=0.0):
    with pm.Model() as model:
        s = rs.RandomSetPrior("s", I(0, 10))
        bias = pm.Normal("bias", pm.Data("usual", 0.0), 0.3)
        pm.Deterministic("loss", pm.math.maximum(limit - s, 0))
        dist = pm.Normal.dist(pm.math.maximum(s, floor) + bias, 0.3)
        rs.IntervalCensored("y", dist, lower=[4.7], upper=[5.3])
    return model


def test_changes_that_show_only_in_a_tail_or_through_another_variable():
    found = fit(strength(), draws=1000)
    expected = np.maximum(4.1 - ends(found, "s"), 0).mean((0, 1))[::-1]
    assert means(found, lambda loss: loss, model=strength(limit=4.1)) == near(expected)
    with pytest.raises(ValueError, match="log-density of 'y'"):
        means(found, lambda s: s, model=strength(floor=4.0))
    with strength():
        pm.set_data({"usual": 1.0})
        with pytest.warns(rs.RandomSetWarning, match="'bias' keeps the distribution.*'usual'"):
            predict(found, None, "loss")


@pytest.mark.slow
def test_newer_variables_beside_moved_labels(by_site):
    with sites() as model:
        pm.Deterministic("first", model["effect"][0])
        pm.Deterministic("again", 1 * model["effect"], dims="site")
        pm.set_data({"scale": np.ones(2)}, coords={"site": ["B", "A"]})
        with pytest.raises(ValueError, match="'effect' has the labels of 'site' in another order"):
            means(by_site, lambda effect, again: (again - effect)[:, 0])
    assert means(by_site, lambda effect, again: (again - effect)[:, 0], model=model) == near([0, 0])
    with pytest.warns(rs.RandomSetWarning, match="'first' combines them with an index"):
        predict(by_site, model, "first")


WITH_ATOMS = {
    "censored": lambda: pm.Censored("c", pm.Normal.dist(), lower=-3, upper=1),
    "hurdle": lambda: pm.HurdleGamma("c", 0.3, 2, 1),
    "clipped": lambda: pm.CustomDist("c", dist=lambda size: pm.Normal.dist(size=size).clip(-3, 1)),
}


def assert_warns_of_atoms(ask):
    """The samplers may warn of their own trouble with such a prior too."""
    with pytest.warns(rs.RandomSetWarning) as caught:
        ask()
    assert any("'c' gives weight to single values" in str(w.message) for w in caught)


@pytest.mark.slow
@pytest.mark.parametrize("name", WITH_ATOMS)
def test_a_precise_prior_with_point_masses_warns(idata, name):
    with spring() as model:
        WITH_ATOMS[name]()
    assert_warns_of_atoms(lambda: predict(idata, model, "c"))
    assert predicted(idata, model, "top").mean((0, 1)) == near(line(idata, 3))


@pytest.mark.slow
def test_point_masses_warn_in_a_fit_and_a_rare_event_and_a_clipped_deterministic_is_right(idata):
    with spring() as model:
        WITH_ATOMS["censored"]()
    assert_warns_of_atoms(lambda: fit(model, draws=1000))
    assert_warns_of_atoms(lambda: rare(model, lambda c: c - 0.9, rtol=0.5))
    with spring() as model:
        pm.Deterministic("c", pm.Normal("free").clip(-3, 1))
    assert_mean(predicted(idata, model, "c") >= 0.9, stats.norm.sf(0.9))


def test_with_no_record_a_log_density_that_is_never_compared_settles_no_order():
    def build():
        with pm.Model(coords={"site": ["A", "B"]}) as model:
            effect = rs.RandomSetPrior("effect", I(-5, 15), dims="site")
            mu = pm.Deterministic(
                "mu", effect * pm.Data("scale", np.ones(2), dims="site"), dims="site"
            )
            noise = rs.PBox(pm.Normal.dist(-0.2, 1), pm.Normal.dist(0.2, 1))
            rs.IntervalCensored("y", noise.shift(mu), lower=[0, 10], upper=[1, 11])
        return model

    model = build()
    groups = storage.groups_of(without_record(found := fit(model, draws=1000)))
    lp = 0 * groups["posterior"]["effect"][..., 0]
    older = storage.container(groups | {"sample_stats": lp.to_dataset(name="lp")}, found)
    pm.set_data({"scale": np.ones(2)}, model=model, coords={"site": ["B", "A"]})
    assert_same_mean(predicted(older, model, "mu"), ends(found, "mu")[:, :, ::-1])
    with pytest.raises(ValueError, match="'effect' is not what it was in the fit"):
        rare(model, lambda mu: mu[:, 0] - 12, older)


@pytest.mark.slow
@pytest.mark.parametrize("group", ["prior", "posterior"])
def test_sensitivity_keeps_the_meaning_of_a_stored_variable(group):
    with pm.Model() as model:
        a, b = (rs.RandomSetPrior(name, rs.Interval(0, end)) for name, end in [("a", 3), ("b", 1)])
        pm.Deterministic("q", a + pm.Data("k", 1.0) * b)
        rs.IntervalCensored("y", pm.Normal.dist(a + b, 1), lower=[-100], upper=[100])
        idata = prior_sets(model, draws=8) if group == "prior" else fit(model, draws=800)
        pm.set_data({"k": 9.0})
        for given, width in [(None, 4), (model, 12)]:
            options = {"group": group, "draws": 800, "random_seed": 1, "progressbar": False}
            table = rs.sensitivity(idata, "q", model=given, **options)
            assert table["width"].iloc[0] == pytest.approx(width, rel=1e-3)
