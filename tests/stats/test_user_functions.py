"""What a user's function is given, and what it may do with it."""

from functools import partial

import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_randset as rs

M, I = rs.MassFunction, rs.Interval  # noqa: E741


def prior_sets(draws=400):
    return rs.sample_prior_sets(draws, random_seed=1, progressbar=False)


@pytest.fixture(scope="module")
def soils():
    with pm.Model(coords={"site": ["a", "b", "c"]}) as model:
        sets = [
            M([{"clay"}, {"sand"}], [0.5, 0.5]),
            M([{"sand"}], [1.0]),
            M([{"rock", "sand"}], [1]),
        ]
        rs.RandomSetPrior("x", sets, dims="site")
        rs.RandomSetPrior("z", I(0, 1))
        return model, prior_sets()


@pytest.mark.parametrize("hide", [lambda x: x, np.asarray], ids=["traced", "untraced"])
def test_each_set_of_a_list_keeps_its_own_labels(soils, hide):
    model, idata = soils
    for given in (model, None):
        for place, label, right in [(1, "sand", [1, 1]), (1, "clay", [0, 0]), (2, "rock", [0, 1])]:
            found = rs.event_probability(
                idata,
                lambda x, z, k=place, v=label: np.where(hide(x)[:, k] == v, z + 1, -z - 1),
                group="prior",
                model=given,
            )
            assert found.values.tolist() == right


def test_labels_follow_a_selection(soils):
    idata = soils[1].sel(site=["b", "a"])
    found = rs.event_probability(idata, lambda x: x[:, 0] == "sand", group="prior")
    assert found.values.tolist() == [1, 1]


@pytest.fixture(scope="module")
def loads():
    with pm.Model() as model:
        rs.RandomSetPrior("r", I(4.5, 5.5))
        pm.Normal("L", 3, 1, shape=3)
        pm.Normal("x")
        pm.Poisson("k", 3)
        return model, prior_sets(4000)


def utility(idata, function, model=None):
    return rs.decide(idata, {"a": function}, group="prior", model=model).loc["a"]


MIXING = {
    "max": lambda r, L: r - L.max(),
    "only max": lambda L: L.max(),
    "test of max": lambda r, L: r > L.max(),
    "mean": lambda x: x - x.mean(),
    "sort": lambda x: np.sort(x),
    "first": lambda x: x[0],
    "third": lambda x: x[2] + x,
    "cumsum": lambda x: np.cumsum(x),
    "norm": lambda r, L: r - np.linalg.norm(L),
    "only in a tail": lambda x: np.minimum(x, np.quantile(x, 0.999)),
    "length": lambda x: x / len(x),
}


@pytest.mark.parametrize("function", MIXING.values(), ids=MIXING)
def test_a_function_that_mixes_its_points_is_refused(loads, function):
    with pytest.raises(ValueError, match=r"utilities\['a'\].*first axis.*axis=1"):
        utility(loads[1], function)


def test_a_rare_event_that_mixes_its_points_is_refused(loads):
    # At likely points the second is False, both alone and in a batch.
    for event in (lambda r, L: L.max() - r - 3, lambda x: np.asarray(x).max() + 0 * x > 3.5):
        with pytest.raises(ValueError, match="mixes the points"):
            rs.rare_event_probability(None, event, model=loads[0], random_seed=1, progressbar=False)


def test_random_numbers_are_refused(loads):
    rng = np.random.default_rng(0)
    for function in (lambda x: x + rng.normal(size=len(x)), lambda x: x > rng.normal(size=len(x))):
        with pytest.raises(ValueError, match="random numbers"):
            utility(loads[1], function)
    with pytest.raises(ValueError, match="random numbers"):
        rs.propagate(lambda a: a + rng.normal(), I(0, 1), dependence="independent")


def test_the_remedy_gives_the_right_answer_for_few_more_calls(loads):
    found = utility(loads[1], lambda r, L: r - L.max(axis=1))
    right = 4.5 - 3 - 1.5 / np.sqrt(np.pi)
    assert abs(found["lower"] - right) < 4 * found["mcse_lower"]
    sizes = []
    utility(loads[1], lambda x: sizes.append(len(np.asarray(x))) or x)
    assert sizes.count(1) <= 10


HARMLESS = {
    "cancels": lambda L: L @ [0.1, 0.7, 0.3] - (L * [0.1, 0.7, 0.3]).sum(1),
    "single precision": lambda L: 1e4 + L.astype("float32") @ np.float32([0.1, 0.7, 0.3]),
    "on a step": lambda r: np.floor(r + 0.5 - 1e-15 * (len(r) > 1)),
    "squeezed": lambda L: np.squeeze(L)[:, 0],
    "solver": lambda x: x + 1e-4 * np.cos(len(x)),
    "infinite": lambda x: np.where(x > 0, np.inf, x),
    "constant": lambda x: 3.0,
}


@pytest.mark.parametrize("function", HARMLESS.values(), ids=HARMLESS)
def test_rounding_is_not_taken_for_mixing(loads, function):
    utility(loads[1], function)


def test_propagate_takes_single_numbers_if_a_batch_differs_in_a_tail():
    capped = rs.propagate(
        lambda a: np.minimum(a, np.quantile(a, 0.9)),
        M([(k, k + 1) for k in range(50)], [0.02] * 50),
        dependence="independent",
    )
    assert capped.mean_bounds() == pytest.approx([24.5, 25.5])


def test_a_default_that_hides_a_variable_warns_and_a_partial_is_kept(loads):
    with pytest.warns(rs.RandomSetWarning, match=r"default values for \['r'\]"):
        assert utility(loads[1], lambda x, r=1.0: r + 0 * x)["lower"] == 4.5
    for function in (lambda x, r: r + 0 * x, lambda **v: v["r"] + 0 * v["x"]):
        assert utility(loads[1], partial(function, r=1.0))["lower"] == 1


def test_a_missing_keyword_says_which_variables_were_given(loads):
    with pytest.raises(KeyError, match=r"was given the variables .*'x'"):
        utility(loads[1], lambda **v: v["nowhere"])


def test_integers_stay_integers(loads):
    found = utility(loads[1], lambda k: np.arange(100.0)[k])
    assert abs(found["lower"] - 3) < 4 * found["mcse_lower"]


@pytest.fixture(scope="module")
def flags(tmp_path_factory):
    with pm.Model() as model:
        load = rs.RandomSetPrior("load", M([(0, 4), (3, 8)], [0.5, 0.5]))
        x = pm.Normal("x", shape=3)
        pm.Deterministic("failed", load > 5)
        pm.Deterministic("a", x[0] > 0)
        pm.Deterministic("b", x[1] > 0)
        pm.Deterministic("v", x > 0)
        pm.Deterministic("far", x[0] + load > 12)
        path = tmp_path_factory.mktemp("flags") / "sets.nc"
        prior_sets().to_netcdf(path)
    return model, az.from_netcdf(path)


def by_mask(failed):
    values = np.full(len(failed), 10.0)
    values[failed] = -100
    return values


NEGATING = {
    "where": lambda failed: np.where(~failed, 10.0, -100.0),
    "sum": lambda failed: 10.0 * ~failed - 100 * failed,
    "plain": lambda failed: np.where(~np.asarray(failed), 10.0, -100.0),
    "stacked": lambda failed: np.where(~np.stack([failed, failed]).max(0), 10.0, -100.0),
    "mask": by_mask,
    "select": lambda failed: np.select([failed, ~failed], [-100.0, 10.0]),
    "table": lambda failed: np.array([10.0, -100.0])[failed],
    "table of not": lambda failed: np.array([-100.0, 10.0])[~failed],
    "with the load": lambda failed, load: np.where(~(failed & (load > 1)), 10.0, -100.0),
}


@pytest.mark.filterwarnings("ignore:Without the model")
@pytest.mark.parametrize("function", NEGATING.values(), ids=NEGATING)
def test_a_boolean_variable_can_be_negated(flags, function):
    model, idata = flags
    share = float(idata["prior_sets"]["load"].sel(bound="upper").mean() - 4) / 4
    for given in (model, None):
        found = utility(idata, function, given)
        assert [found["lower"], found["upper"]] == pytest.approx([10 - 110 * share, 10])


COUNTING = [
    lambda a, b, v: a + b,
    lambda a, b, v: a - b,
    lambda a, b, v: -a,
    lambda a, b, v: 1 - a,
    lambda a, b, v: v.sum(1),
    lambda a, b, v: (a & b) + (a | b) + a * b,
    lambda a, b, v: v.cumsum(1)[:, 2] + v.mean(1),
    lambda a, b, v: v[:, 0] + v.max(1) + np.sign(a) + b**2,
    lambda a, b, v: (a == 1) + (b == 1),
]


@pytest.mark.parametrize("function", COUNTING)
def test_boolean_variables_count_as_0_and_1(flags, function):
    sets = flags[1]["prior_sets"]
    right = function(*[sets[name].values[0, ..., 0].astype(int) for name in "abv"]).mean()
    assert utility(flags[1], function)["lower"] == pytest.approx(right)


def test_plain_arrays_of_flags_still_count_and_warn(flags):
    with pytest.warns(rs.RandomSetWarning, match="astype"):
        found = utility(flags[1], lambda a, b: np.asarray(a) + np.asarray(b))
    assert found["lower"] == utility(flags[1], lambda a, b: a + b)["lower"]


@pytest.mark.slow
@pytest.mark.parametrize("event", [lambda far: far, lambda far, a: ~(~far | ~a)])
def test_a_rare_event_of_boolean_variables(flags, event):
    found = rs.rare_event_probability(None, event, model=flags[0], random_seed=1, progressbar=False)
    upper = found.sel(bound="upper")
    assert abs(upper - stats.norm.sf(4) / 2) < 4 * upper.mcse


@pytest.fixture(scope="module")
def kinds():
    with pm.Model():
        k = rs.RandomSetPrior("k", M([{"clay", "sand"}], [1]))
        pm.Deterministic("same", k)
        rs.RandomSetPrior("z", I(0, 1))
        return prior_sets()


@pytest.mark.filterwarnings("ignore:No ", "ignore:The search", "ignore:.*confidence_limit")
@pytest.mark.parametrize(
    ("event", "message"),
    [
        (lambda k: k == 1, r"'k' with 1, but its labels are \['clay', 'sand'\]"),
        (lambda k: k == "Sand", "'k' with 'Sand'"),
        (lambda k, z: (k != "Sand") & (z > 0.5), "'k' with 'Sand'"),
        (lambda k: np.isin(k, ["clay", "Sand"]), "'k' with 'Sand'"),
        (lambda k, same: k == same, "'k' with the numbers of 'same'"),
        (lambda same: same == "sand", "'same' with 'sand'.*holds the index"),
        (lambda z: z != "sand", "'z' with 'sand', but it holds numbers"),
    ],
)
def test_a_comparison_that_cannot_hold_warns(kinds, event, message):
    with pytest.warns(rs.RandomSetWarning, match=message):
        rs.event_probability(kinds, event, group="prior")


def test_utilities_and_parts_of_vectors_are_watched_too(soils):
    actions = {"dig": lambda x: 1.0 * (x[:, 2] == "Rock"), "wait": 0.5}
    with pytest.warns(rs.RandomSetWarning, match="'x' with 'Rock'") as caught:
        rs.decide(soils[1], actions, group="prior")
    assert sum("Rock" in str(warning.message) for warning in caught) == 1


def test_sound_comparisons_do_not_warn(kinds):
    def renamed(k):
        k[k == "sand"] = "loose"
        return k == "loose"

    for event in (
        lambda k: np.isin(k, ["sand"]),
        lambda same: same == 1,
        lambda k: np.where(k == "sand", "loose", "firm") == "loose",
        lambda same: same.astype(str) == "1",
        renamed,
    ):
        assert rs.event_probability(kinds, event, group="prior").values.tolist() == [0, 1]


def test_probability_sends_labels_to_event_probability(kinds):
    with pytest.raises(ValueError, match=r"labels of 'k' with rs\.event_probability"):
        rs.probability(kinds, "k", "sand", "sand", group="prior")
