"""Labelled input is aligned by its labels or refused, wherever it can be given."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from support import ends, prior_sets

import pymc_randset as rs
from pymc_randset.graph.batch import evaluate

COORDS = {"site": ["A", "B"], "year": [2020, 2021]}
TABLE = pd.DataFrame([[0.0, 1], [10, 11]], COORDS["site"], COORDS["year"])
CUBE = xr.DataArray(TABLE.to_numpy(), COORDS)
BACKWARDS = pd.Series({"B": 10.0, "A": 0.0})


def rows(coords=COORDS, **arguments):
    """Return the counts and ends that an IntervalCensored variable holds."""
    with pm.Model(coords=coords):
        y = rs.IntervalCensored("y", pm.Normal.dist(), **arguments)
    return np.broadcast_arrays(*evaluate(y.owner.inputs[1:]), evaluate([y.shape])[0][0] * 0.0)[:3]


@pytest.mark.parametrize(
    "lower", [BACKWARDS, dict(BACKWARDS), xr.DataArray(BACKWARDS.rename_axis("site"))]
)
def test_ends_and_counts_follow_the_coordinates(lower):
    found = rows(lower=lower, upper=pd.Series({"A": 1, "B": 11}), counts=BACKWARDS + 1, dims="site")
    np.testing.assert_array_equal(found, [[1, 11], [0, 10], [1, 11]])


@pytest.mark.parametrize(
    "lower",
    [TABLE.iloc[::-1, ::-1], TABLE.T.iloc[::-1], CUBE.T, CUBE[::-1], CUBE.drop_vars(COORDS).T],
)
def test_tables_follow_the_coordinates_in_any_layout(lower):
    found = rows(lower=lower, upper=TABLE + 1, dims=("site", "year"))
    np.testing.assert_array_equal(found[1:], [TABLE, TABLE + 1])


@pytest.mark.parametrize("lower", [BACKWARDS, CUBE[:, 0]])
def test_a_column_spreads_along_its_own_dimension(lower):
    found = rows(lower=lower, upper=TABLE + 1, dims=("site", "year"))
    np.testing.assert_array_equal(found[1], [[0, 0], [10, 10]])


def test_rows_take_their_dimension_from_the_prediction():
    with pm.Model(coords=COORDS):
        x = rs.RandomSetPrior("x", rs.Interval(0, 20), dims="site")
        y = rs.IntervalCensored("y", pm.Normal.dist(2 * x + 1), lower=BACKWARDS)
        named = rs.IntervalCensored("z", pm.Normal.dist(pm.Deterministic("mu", x)), lower=BACKWARDS)
    np.testing.assert_array_equal(evaluate([v.owner.inputs[2] for v in (y, named)]), [[0, 10]] * 2)


def test_labels_of_a_dimension_that_a_variable_may_follow_warn():
    with pm.Model(coords=COORDS) as model:
        x = rs.RandomSetPrior("x", rs.Interval(0, 20), dims="site")
        mu = pm.Deterministic("mu", np.eye(2) @ x)
        rs.IntervalCensored("in order", pm.Normal.dist(mu), lower=BACKWARDS[::-1])
        with pytest.warns(rs.RandomSetWarning, match="dimension 'site' in another order, but 'y'"):
            y = rs.IntervalCensored("y", pm.Normal.dist(mu), lower=BACKWARDS)
    np.testing.assert_array_equal(evaluate([y.owner.inputs[2]]), [[10, 0]])
    with pytest.warns(rs.RandomSetWarning, match="Give 'mu' its `dims`"):
        rs.probability(prior_sets(model, draws=40), "mu", upper=BACKWARDS + 1, group="prior")


@pytest.mark.parametrize(
    ("labels", "index"),
    [
        (pd.date_range("2020", periods=2), pd.date_range("2020", periods=2)[::-1]),
        (["2020-01-01", "2020-01-02"], pd.date_range("2020", periods=2)[::-1]),
        ([2020, 2021], [2021, 2020]),
        ([0, 1], pd.Index([1, 0], name="site")),
        ([("a", 1), ("a", 2)], pd.MultiIndex.from_tuples([("a", 2), ("a", 1)])),
    ],
)
def test_labels_of_any_type_are_matched(labels, index):
    found = rows({"site": labels}, lower=pd.Series([10, 0], index), dims="site")
    np.testing.assert_array_equal(found[1], [0, 10])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"lower": pd.Series({"B": 1, "C": 2}), "dims": "site"}, "only one of them has 'C'"),
        ({"lower": pd.Series({"B": 1}), "dims": "site"}, "only one of them has 'A'"),
        ({"lower": CUBE[0].assign_coords(year=[1, 2]), "dims": "year"}, "the dimension 'year'"),
        ({"lower": TABLE, "upper": TABLE.iloc[:, ::-1] + 1}, "different orders"),
        ({"lower": BACKWARDS, "upper": CUBE[:, 1]}, "different orders"),
        ({"lower": [0, 0], "upper": BACKWARDS, "counts": TABLE[2021]}, "different orders"),
        ({"lower": BACKWARDS, "upper": pd.Series({"C": 11, "A": 1})}, "`upper` has the labels"),
    ],
)
def test_rows_whose_labels_do_not_match_are_refused(arguments, message):
    with pytest.raises(ValueError, match=f"'y': .*{message}"):
        rows(**arguments)


@pytest.mark.parametrize("index", [[0, 1], [7, 3], pd.Index([7, 3], name="line")])
@pytest.mark.parametrize("labels", [["A", "B"], [0, 1], [2020, 2021], None])
def test_row_numbers_are_read_in_order(index, labels):
    lower = pd.Series([10, 0], index)
    found = rows(labels and {"site": labels}, lower=lower, upper=lower + 1, dims=labels and "site")
    np.testing.assert_array_equal(found[1:], [[10, 0], [11, 1]])


def test_shuffled_row_numbers_warn_against_coordinates_that_count():
    with pytest.warns(rs.RandomSetWarning, match="read in the order in which they stand"):
        found = rows({"row": [0, 1]}, lower=pd.Series([10, 0], [1, 0]), dims="row")
    np.testing.assert_array_equal(found[1], [10, 0])


SETS = {"B": rs.Interval(10, 11), "A": rs.Interval(0, 1)}
BOX = pd.DataFrame([[10, 11], [0, 1]], ["B", "A"], ["lower", "upper"])


@pytest.mark.parametrize(
    "given",
    [
        SETS,
        pd.Series(SETS),
        rs.MassFunction.from_boxes([BOX, BOX.iloc[::-1, ::-1]], [0.5, 0.5]),
        rs.MassFunction.from_boxes(xr.DataArray(BOX).expand_dims("box"), [1]),
    ],
)
def test_priors_follow_the_coordinates(given):
    with pm.Model(coords=COORDS) as model:
        rs.RandomSetPrior("x", given, dims="site")
    drawn = ends(prior_sets(model, draws=8), "x", "prior")
    np.testing.assert_array_equal(drawn.mean((0, 1)), [[0, 1], [10, 11]])


def test_priors_for_other_labels_are_refused():
    with pm.Model(coords={"site": ["A", "C"]}), pytest.raises(ValueError, match=r"'x': .* has 'B'"):
        rs.RandomSetPrior("x", SETS, dims="site")


def test_questions_follow_the_stored_labels():
    with pm.Model(coords=COORDS) as model:
        rs.RandomSetPrior("x", SETS, dims="site")
    idata = prior_sets(model, draws=40)
    for lower in (BACKWARDS - 1, xr.DataArray((BACKWARDS - 1).rename_axis("site"))):
        found = rs.probability(idata, "x", lower, pd.Series({"A": 2, "B": 12}), group="prior")
        np.testing.assert_array_equal(found, np.ones((2, 2)))
    weights = pd.DataFrame({"x[B]": [1, 0], "x[A]": [0, 1]})
    for directions in (weights, weights.set_axis(["B", "A"], axis=1), xr.DataArray(weights).T):
        hull = rs.selection_expectation(idata, "x", directions, group="prior")
        np.testing.assert_allclose(hull["support"], [11, 1])
    ax = rs.plot_sets(idata, group="prior", reference=BACKWARDS)
    np.testing.assert_array_equal(ax.lines[-1].get_xydata(), [[0, 10]])


def test_columns_of_a_set_are_paired_by_label():
    focal, shares = pd.Series({"p": (0, 1), "q": (-5, 5)}), pd.Series({"q": 0.2, "p": 0.8})
    table = pd.DataFrame(focal.tolist(), focal.index)
    sets = focal.map(lambda pair: rs.Interval(*pair))
    for found in (
        rs.MassFunction(focal, shares),
        rs.MassFunction(table, xr.DataArray(shares)),
        rs.MassFunction.from_boxes(xr.DataArray(table).expand_dims("parameter", 1), shares),
        rs.Possibility.from_intervals(table, pd.Series({"q": 1, "p": 0.8})),
        rs.combine(sets, rule="mixture", weights=shares),
    ):
        np.testing.assert_allclose(found.mean_bounds().ravel(), [-1, 1.8])
    with pytest.raises(ValueError, match="different orders"):
        rs.MassFunction(focal.reset_index(drop=True), pd.Series([0.2, 0.8], [1, 0]))
    cdfs = pd.DataFrame({"x": [0, 1, 2], "lower": [0, 0.2, 1], "upper": [0, 0.6, 1]}, list("abc"))
    box = rs.PBox.from_cdf_bounds(cdfs["x"], cdfs["lower"][::-1], cdfs["upper"][::-1])
    np.testing.assert_allclose(box.masses, [0.2, 0.4, 0.4])
    upper = pd.Series({"A": 0.5, "B": 12})
    np.testing.assert_array_equal(SETS["B"].belief(BACKWARDS, upper), [1, 0])


def test_boxes_keep_the_labels_of_their_parameters():
    first, second = (rs.MassFunction.from_boxes([box], [1]) for box in (BOX, BOX[::-1] + 0.5))
    both = rs.combine(first, second)
    np.testing.assert_array_equal(both.mean_bounds(), [[10.5, 11], [0.5, 1]])
    wide = both.discount(0.25, BOX[::-1].add([-1, 1]))
    assert wide.belief(BOX["lower"][::-1], BOX["upper"][::-1]) == 0.75


def test_a_correlation_matrix_follows_the_arguments():
    either = rs.MassFunction([0.0, 1.0], [0.5, 0.5])
    signs = pd.Series({"c": -1.0, "a": 1.0, "b": 1.0})
    matrix = pd.DataFrame(np.outer(signs, signs), signs.index, signs.index).iloc[:, ::-1]
    found = rs.propagate(lambda a, b, c: a + b - c, either, either, either, dependence=matrix)
    assert found.focal == [(-1, -1), (2, 2)]


@pytest.mark.parametrize("hold", [dict, pd.Series, lambda m: xr.DataArray(pd.Series(m))])
@pytest.mark.parametrize("listed", [list, pd.Series])
@pytest.mark.parametrize(
    ("focal", "names"),
    [
        ([{"wear"}, {"fatigue"}], ["wear", "fatigue"]),
        (["a", {"a", "b"}], ["a", frozenset("ab")]),
        ([1, 2], [1, 2]),
        ([{5}, {7}], [5, 7]),
        ([0.5, 1.5], ["0.5", "1.5"]),
        ([(0, 1), (1, 3)], [pd.Interval(0, 1), pd.Interval(1, 3)]),
    ],
)
def test_masses_follow_the_focal_sets_that_they_name(hold, listed, focal, names):
    found = rs.MassFunction(listed(focal), hold({names[1]: 0.9, names[0]: 0.1}))
    assert found.masses.tolist() == [0.1, 0.9]


def test_counts_pairs_and_boxes_name_their_sets():
    shares = pd.Series([3, 3, 3, 2, 2, 1]).value_counts(normalize=True)
    np.testing.assert_allclose(rs.MassFunction([1, 2, 3], shares).masses, [1 / 6, 2 / 6, 3 / 6])
    nested = rs.Possibility.from_intervals([(4, 5), (0, 9)], pd.Series({(0, 9): 1, (4, 5): 0.75}))
    assert nested.belief(4, 5) == 0.75
    boxes = [((0, 1), (0, 1)), ((2, 3), (2, 3))]
    joint = rs.MassFunction.from_boxes(boxes, {boxes[1]: 0.9, boxes[0]: 0.1})
    assert joint.masses.tolist() == [0.1, 0.9]


def test_masses_whose_index_may_be_row_numbers():
    masses = pd.Series([0.9, 0.1])
    with pytest.warns(rs.RandomSetWarning, match="counts as row numbers"):
        assert rs.MassFunction([1, 0], masses).masses.tolist() == [0.9, 0.1]
    for labelled in (masses.rename_axis("k"), masses.to_dict()):
        assert rs.MassFunction([1, 0], labelled).masses.tolist() == [0.1, 0.9]
    for focal in ([0, 1], [1, 2], pd.Series([1, 0])):
        assert rs.MassFunction(focal, masses).masses.tolist() == [0.9, 0.1]
    assert rs.MassFunction([1, 0], pd.Series([0.5, 0.5])).masses.tolist() == [0.5, 0.5]


def test_masses_that_name_only_some_sets():
    focal = [{"wear"}, {"wear", "fatigue"}]
    assert rs.MassFunction(focal, {"wear": 0.9, "either": 0.1}).masses.tolist() == [0.9, 0.1]
    with pytest.raises(ValueError, match=r"`masses`.*only some of the sets in `focal`"):
        rs.MassFunction(focal, {"either": 0.1, "wear": 0.9})
    with pytest.warns(rs.RandomSetWarning, match="only some of the sets"):
        assert rs.MassFunction([2, 3], {"1": 0.9, "2": 0.1}).masses.tolist() == [0.9, 0.1]


ENDS = pd.DataFrame({"lower": [0.0, 1], "upper": [10.0, 11]}, ["ann", "bob"])
SWAPPED = ENDS[["upper", "lower"]]


@pytest.mark.parametrize(
    "table",
    [
        *(ENDS.T, SWAPPED, SWAPPED.T, SWAPPED.T.rename(str.title)),
        *(xr.DataArray(SWAPPED.T), list(xr.DataArray(SWAPPED))),
    ],
)
def test_the_axis_of_the_ends_is_found_by_its_labels(table):
    right = [(0, 10), (1, 11)]
    assert rs.MassFunction(table, [0.5, 0.5]).focal == right
    assert rs.PBox.from_sample(table, confidence=0).focal == right
    assert rs.MassFunction.from_boxes([table], [1]).focal == [right]
    box = rs.MassFunction.from_boxes([[(2, 3), (2, 3)]], [1])
    assert right in box.discount(0.5, frame=table).focal


def test_other_labels_hold_once_the_ends_are_found():
    assert rs.MassFunction(SWAPPED.T, {"bob": 0.9, "ann": 0.1}).masses.tolist() == [0.1, 0.9]
    nested = pd.DataFrame({"a": [5, 4], "b": [9, 0]}, ["upper", "lower"])
    assert rs.Possibility.from_intervals(nested, {"b": 1, "a": 0.75}).belief(4, 5) == 0.75
    boxes = xr.DataArray(SWAPPED, dims=("parameter", "side")).expand_dims("box")
    for dims in (("side", "box", "parameter"), ("box", "side", "parameter"), boxes.dims):
        joint = rs.MassFunction.from_boxes(boxes.transpose(*dims), [1])
        assert joint.focal == [[(0, 10), (1, 11)]]
        assert joint.belief({"bob": 1, "ann": 0}, {"bob": 11, "ann": 10}) == 1
    support = xr.DataArray(SWAPPED.loc["ann"])
    assert rs.Possibility(support, 2).quantile_bounds(0)[0] == 0


def test_parameters_may_be_called_lower_and_upper():
    right = [[(0, 1), (10, 11)]]
    boxes = xr.DataArray(right, {"name": ["lower", "upper"]}, ("box", "name", "bound"))
    assert rs.MassFunction.from_boxes(boxes, [1]).focal == right
    with pytest.warns(rs.RandomSetWarning, match="last is read as the ends"):
        assert (
            rs.MassFunction.from_boxes([ENDS.T.set_axis(["min", "max"], axis=1)], [1]).focal
            == right
        )


def test_quantiles_may_be_a_table():
    def focal(quantiles):
        return rs.PBox.from_statistics(minimum=0, maximum=20, quantiles=quantiles).focal

    assert focal(pd.Series({0.9: 6, 0.1: 1})) == [(0, 1), (1, 6), (6, 20)]
    assert focal(SWAPPED.set_axis([0.1, 0.9]).T) == [(0, 10), (0, 11), (1, 20)]
    with pytest.raises(TypeError, match="must map probabilities"):
        focal(pd.Series([1, 6]))


def test_propagate_says_how_to_index_a_table():
    table, k = np.array([0, 1, 2, 30, 4, 5, 6]), rs.MassFunction([{1, 3, 6}], [1])
    with pytest.raises(TypeError, match="`function` gets floats"):
        rs.propagate(lambda k: table[k], k, dependence="independent")
    found = rs.propagate(lambda k: table[np.rint(k).astype(int)], k, dependence="independent")
    assert found.mean_bounds().tolist() == [1, 30]


def prior_by_keys(sets, labels):
    with pm.Model(coords={"year": labels}) as model:
        rs.RandomSetPrior("x", sets, dims="year")
    return prior_sets(model, draws=4)["prior_sets"]["x"].values[0, 0].tolist()


def test_the_integer_keys_of_a_dict_are_labels():
    low, high = rs.Interval(0, 1), rs.Interval(10, 11)
    assert prior_by_keys({1: high, 0: low}, [0, 1]) == [[0, 1], [10, 11]]
    for keys, labels in [([2021, 2019], [2020, 2021]), ([2, 1], [0, 1]), ([0, 1], ["A", "B"])]:
        with pytest.raises(ValueError, match="Give one value for each of those labels"):
            prior_by_keys(dict(zip(keys, (high, low), strict=True)), labels)


def test_labels_that_have_nothing_to_match_warn():
    low, high = rs.Interval(0, 1), rs.Interval(10, 11)
    with pytest.warns(rs.RandomSetWarning, match="name none of the sets"):
        rs.combine(low, high, rule="mixture", weights=pd.Series({"second": 9, "first": 1}))
    assert len(rs.combine(low, high, rule="mixture", weights=pd.Series([9, 1])).masses) == 2
    matrix = pd.DataFrame([[1, 0.9, 0], [0.9, 1, 0], [0, 0, 1]], list("CAB"), list("CAB"))
    with pytest.warns(rs.RandomSetWarning, match="name none of the function's arguments"):
        rs.propagate(lambda a, b, c: a + b + c, low, low, high, dependence=matrix)


def test_the_lower_and_upper_ends_of_two_readings_are_not_taken_for_rows_in_silence():
    ends = rs.as_intervals(["1-2", "3-9"])
    with pytest.warns(rs.RandomSetWarning, match="is a pair of arrays"):
        rs.PBox.from_sample(ends, confidence=0)
    stacked = rs.PBox.from_sample(np.column_stack(ends), confidence=0)
    assert stacked.mean_bounds().tolist() == [2, 5.5]
