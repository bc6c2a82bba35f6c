import datetime
import math
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from pymc_randset.readings import as_intervals

INF = math.inf
ANY = (-INF, INF)


def pairs(*args, **kwargs):
    lower, upper = as_intervals(*args, **kwargs)
    assert lower.dtype == upper.dtype == np.float64
    return list(zip(lower.tolist(), upper.tolist(), strict=True))


CELLS = {
    (5, 5): [5, "5", " 5\xa0", "+5", "5.", "=5", "5,0", "0.5E+1", b"5", Decimal(5), "\ufeff5"],
    (-0.5, -0.5): ["−0.5", "–0,5", "- .5", "-5e−1", Fraction(-1, 2)],
    (1.234, 1.234): ["1.234", "1,2340", np.float32(1.234)],
    (0.123, 0.123): ["0,123"],
    (1234.5, 1234.5): ["1,234.5", "1.234,5", "1\u202f234,5", "1’234.5"],
    (1234567, 1234567): ["1,234,567", "1.234.567"],
    (-INF, 0.5): ["<0.5", "≤ 0,5", "<=.5", "=< 0.5", "＜0.5", "Less than 0.5", "(-∞, 0.5]"],
    (-INF, -5): ["<-5", "< −5"],
    (100, INF): [">100", ">= 100", "≥1e2", "100+", "over 100", "[100, Inf)", "100 to inf"],
    (3, 5): ["3-5", "3 – 5", "3—5", "3 -5", "3 TO 5", "[3, 5]", "[3,5]", "]3;5]", "(3-5)", "4±1"],
    (-6, -5): ["-6 to -5", "-6--5", "−6 – −5", "[-6,-5]", pd.Interval(-6, -5)],
    (-6, 5): ["-6-5", "-6 - 5"],
    (0.001, 0.002): ["1e-3-2e-3", "1E−3–2E−3", "0,001-0,002"],
    (1.5, 2.5): ["1,5-2,5", "[1,5; 2,5]", "[1,5, 2,5]", "[1.5,2.5]"],
    (4.1, 4.3): ["4.2 ± 0.1", "4.2+/-0.1", "4,2 +- 0,1", "4.2 +/− 0.1"],
    ANY: ["", " \xa0", None, np.nan, pd.NA, pd.NaT, "NA", "n/a", "NaN", "#N/A"],
}


@pytest.mark.parametrize(("cell", "ends"), [(c, e) for e, cells in CELLS.items() for c in cells])
def test_cell(cell, ends):
    assert pairs([cell]) == [ends]


REFUSED = {
    "decimal='.' to read 1234 or decimal=',' to read 1.234": ["1,234", "<1,234", "1-1,234"],
    "one number or two": ["100 200"],
    "do not make one number": ["3 5", "1,23,4", "12,34.5"],
    "detection_limit=": ["ND", "n.d.", "<LOD", "< DL", "below LOD", "Not detected"],
    "quantification_limit=": ["<LOQ", "BLQ"],
    "reversed": ["5-3", "-5 to -6", "[5, 3]", "3--5", "10-3"],
    "minus sign": ["-6 -5"],
    r"\[a; b\]": ["[1,5,2]", "[1,5,2,5]", "(1,234)"],
    "date": [
        "5-Mar",
        "Mar-05",
        "03. Mai",
        "3/5/2024",
        "2024-03-05 00:00:00",
        "03.05.24",
        "03-05",
        datetime.date(2024, 3, 5),
        pd.Timestamp("2024-03-05"),
        np.datetime64("2024-03-05"),
    ],
    "duration": [np.timedelta64(3, "D"), pd.Timedelta(days=3)],
    "boolean": [True, np.False_],
    "no finite value": [INF, "-inf", ">inf"],
    "range of a float": ["1e999"],
    "margin": ["4 ± -1", "inf ± inf"],
    "one number or text": [1j, (3, 5)],
    "not a number": ["5 mg", "~5", "10³", "5%", "4 ± 5%", "(5)", "-", "<", "5-", "1_0", "<3-5"],
}


@pytest.mark.parametrize(("cell", "why"), [(c, w) for w, cells in REFUSED.items() for c in cells])
def test_refused_cell(cell, why):
    with pytest.raises(ValueError, match=rf"^values at position 1 \(label 'b'\) is .*{why}"):
        as_intervals(pd.Series(["1", cell], index=["a", "b"], dtype=object))


def test_decimal_mark():
    assert pairs(["1,234", "1.234", "1 234"], decimal=".") == [(x, x) for x in (1234, 1.234, 1234)]
    assert pairs(["1,234", "1.234", 1.234], decimal=",") == [(x, x) for x in (1.234, 1234, 1.234)]
    assert pairs(["0,5", "4.2"]) == [(0.5, 0.5), (4.2, 4.2)]


@pytest.mark.parametrize(
    "values",
    [
        [0.1, None],
        ("0.1", ""),
        np.array([0.1, np.nan], dtype="float32"),
        np.array(["0.1", ""]),
        np.ma.array([0.1, 7], mask=[False, True]),
        pd.Index([0.1, None]),
        pd.array([0.1, None], dtype="Float64"),
        pd.Series([0.1, None], dtype="Float32"),
        pd.Series(["0.1", None], dtype="string"),
        pd.Series(["0.1", None], dtype="category"),
        xr.DataArray([0.1, np.nan]),
    ],
)
def test_containers(values):
    assert pairs(values) == [(0.1, 0.1), ANY]


def test_scalar_empty_and_binned_input():
    lower, upper = as_intervals("<5")
    assert (lower.shape, lower, upper) == ((), -INF, 5)
    assert pairs([], 1, censored=[], saturation=(0, 1)) == []
    assert pairs(pd.Series([3, None], dtype="Int64")) == [(3, 3), ANY]
    assert pairs(pd.cut([1, 7], [0, 5, INF])) == [(0, 5), (5, INF)]


def test_containers_without_row_order_are_refused():
    with pytest.raises(TypeError, match="values is a set"):
        as_intervals({1, 2})


def test_input_is_left_alone():
    values = np.array([1.0, 2.0])
    as_intervals(values, 1, censored=["<", ""])
    assert values.tolist() == [1, 2]


@pytest.mark.parametrize(
    ("rounding", "expected"),
    [
        ("nearest", [(-2.5, -1.5), (-0.5, 0.5), (1.5, 2.5)]),
        ("down", [(-2, -1), (0, 1), (2, 3)]),
        ("up", [(-3, -2), (-1, 0), (1, 2)]),
        ("truncate", [(-3, -2), (-1, 1), (2, 3)]),
    ],
)
def test_rounding(rounding, expected):
    assert pairs([-2, 0, 2], 1, rounding=rounding) == expected


def test_resolution_widens_the_ends_that_are_readings():
    expected = [(-INF, 5), (-INF, 5.5), (2.5, 5.5), (3, 5.5), ANY]
    assert pairs(["<5", "≤5", "3-5", "(3, 5]", ""], 1) == expected
    assert pairs(["20-29"], 1, rounding="down") == [(20, 30)]


def test_resolution_per_row():
    assert pairs([5, 5, "<5"], ["0,5", 0, None]) == [(4.75, 5.25), (5, 5), (-INF, 5)]


def test_saturation():
    expected = [(-INF, 0.5), (49.5, 50.5), (99.5, INF), (94.5, INF), (-INF, 100)]
    assert pairs([0, 50, 100, "95-100", "<100"], 1, saturation=(0, 100)) == expected
    assert pairs([10, 10], saturation=(-INF, [10, 20])) == [(10, INF), (10, 10)]
    assert pairs(np.float32([102.3]), saturation=(None, 102.3)) == [(102.3, INF)]
    assert pairs([0.7 + 0.1], saturation=(None, 0.8))[0][1] == INF


def test_named_limits():
    result = pairs(["ND", "<LOQ", "1"], detection_limit=[2, 2, None], quantification_limit=6)
    assert result == [(-INF, 2), (-INF, 6), (1, 1)]


def test_missing_codes():
    assert pairs(["-999.0", "Lost", "ND", -999], missing=[-999, "lost", "ND"]) == [ANY] * 4
    assert pairs(np.array([-999, 1]), missing=-999, saturation=(0, 5)) == [ANY, (1, 1)]


@pytest.mark.parametrize(
    "flags",
    [
        [True, False],
        [1, 0],
        np.array([1.0, 0.0]),
        ["TRUE", " false"],
        ["yes", "N"],
        pd.Series([True, False], dtype="boolean"),
    ],
)
def test_true_and_false_flags(flags):
    assert pairs([5, 7], censored=flags, side="left") == [(-INF, 5), (7, 7)]
    assert pairs([5, 7], censored=flags, side="right") == [(5, INF), (7, 7)]


def test_flags_that_name_their_side():
    result = pairs([5, 5, 5, 5, "<5", None], 1, censored=["<", ">=", None, "ND", "<", ""])
    assert result == [(-INF, 5), (4.5, INF), (4.5, 5.5), (-INF, 5), (-INF, 5), ANY]
    assert pairs([None], censored=["<"], detection_limit=2) == [(-INF, 2)]


@pytest.mark.parametrize(
    ("values", "options", "why"),
    [
        (["1.234", "0,5"], {}, "position 0 .*also holds 0,5"),
        (["0,5", "1,234"], {}, "position 1 .*ambiguous"),
        (["0,5"], {"decimal": "."}, "does not fit"),
        (["4.2"], {"decimal": ","}, "does not fit"),
        (["[3,5]"], {"decimal": ","}, "comma may separate"),
        (["<LOQ"], {"detection_limit": 1}, "quantification_limit="),
        (["ND", "ND"], {"detection_limit": [1, None]}, "position 1 .*detection_limit="),
        ([5], {"censored": [True]}, "^censored at position 0 .*side='left'"),
        ([5], {"censored": [-1]}, "not a flag"),
        ([5, 6], {"censored": [False, None]}, "position 1 .*empty"),
        ([5, 6], {"censored": [True, None], "side": "left"}, "position 1 .*empty"),
        ([5], {"censored": [""], "side": "left"}, "empty"),
        (["<5"], {"censored": [False]}, "contradicts"),
        (["<5"], {"censored": [">"]}, "contradicts"),
        (["3-5"], {"censored": ["<"]}, "contradicts"),
        ([None], {"censored": ["<"]}, "detection_limit="),
        ([None], {"censored": [">"]}, "no limit"),
        ([5], {"side": "left"}, "needs flags"),
        ([5], {"rounding": "down"}, "needs the step"),
        ([5], {"rounding": "floor"}, "rounding must be one of"),
        ([5], {"resolution": -1}, "^resolution is -1: .*negative"),
        ([5], {"resolution": "1-2"}, "plain number"),
        ([5, 6], {"resolution": [1, None]}, "^resolution at position 1 .*empty"),
        ([5, 6], {"resolution": [1]}, "has length 1"),
        ([-999], {"saturation": (0, 100)}, "beyond the saturation"),
        ([5], {"saturation": 100}, "must be a pair"),
        ([5], {"saturation": (9, 1)}, "low < high"),
        ([(3, 5), (4, 6)], {}, "one column"),
        (pd.DataFrame({"x": [1]}), {}, "one column"),
        (pd.Series([1, 2]), {"censored": pd.Series(["<", ""], [1, 0])}, "different row labels"),
        (pd.Series(pd.to_datetime(["2024-03-05"]).as_unit("ns")), {}, "date"),
        (np.array([True]), {}, "boolean"),
        (xr.DataArray(["1", "x"], {"t": [10, 20]}), {}, r"position 1 \(label 20\)"),
    ],
)
def test_refused_call(values, options, why):
    with pytest.raises(ValueError, match=why):
        as_intervals(values, **options)


@pytest.mark.parametrize(
    ("rounding", "to_step"),
    [("nearest", np.round), ("down", np.floor), ("up", np.ceil), ("truncate", np.trunc)],
)
def test_a_simulated_instrument_never_loses_the_true_value(rounding, to_step):
    rng = np.random.default_rng(0)
    truth = rng.normal(0, 20, 1000)
    step = rng.choice([0.01, 0.5, 2], truth.size)
    shown = np.clip(to_step(truth / step) * step, -30, 30)
    forms = ["{x:.2f}", " {x:.5e}\xa0", "≤ {x:.2f}", ">={x:.2f}", "{x:.2f}–{y:.2f}", "{x:.2f}±1"]
    forms += ["[{x:.2f}; {y:.2f}]", "{x:.2f} to {y:.2f}"]
    form = rng.integers(len(forms), size=truth.size)
    cells = [
        forms[i].format(x=x, y=x + 1).replace(".", rng.choice([".", ","])).replace("-", minus)
        for i, x, minus in zip(form, shown, rng.choice(["-", "−"], truth.size), strict=True)
    ]
    lower, upper = as_intervals(cells, step, rounding=rounding, saturation=(-30, 30))
    assert ((lower <= truth) & (truth <= upper)).all()
    plain = (form < 2) & (abs(shown) < 30) & (shown != 0)
    np.testing.assert_allclose((upper - lower)[plain], step[plain])
