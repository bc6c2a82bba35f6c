"""Whole numbers, stated limits, qualifiers and dilutions."""

import itertools
import math

import numpy as np
import pandas as pd
import pytest

import pymc_randset as rs

INF = math.inf


def pairs(*args, **kwargs):
    lower, upper = rs.as_intervals(*args, **kwargs)
    return list(zip(lower.tolist(), upper.tolist(), strict=True))


COUNTS = {
    (-INF, 4): ["<5", "≤4", "<4.5", "≤4.5", "fewer than 5", "4 or less", "ND<5", "(-inf, 5)"],
    (6, INF): [">5", "≥6", ">5.5", "≥5.5", "6+", "6 or more", "over 5", "＞５"],
    (3, 4): ["[3,5)", "[3; 5[", "3-<5", "≥3 to <5", "2.5-4.5", pd.Interval(3, 5, "left")],
    (4, 5): ["(3,5]", ">3-5", ">3 to ≤5", pd.Interval(3, 5, "right")],
    (3, 5): ["3-5", "4±1", "３～５", pd.Interval(3, 5, "both")],
    (4, 4): [4, "4.0", "(3, 5)", pd.Interval(3, 5, "neither"), np.nextafter(4, 5)],
    (-INF, -3): ["<-2", "<-2.5"],
    (10**12 + 1, INF): [">1e12", "≥1000000000000.5"],
    (-INF, INF): [""],
}


@pytest.mark.parametrize(("cell", "ends"), [(c, e) for e, cells in COUNTS.items() for c in cells])
def test_whole_numbers(cell, ends):
    assert pairs([cell], integer=True) == [ends]


def test_strict_limits_have_their_poisson_probability():
    import pymc as pm

    lower, upper = rs.as_intervals(["<5", ">5"], integer=True)
    rows = rs.IntervalCensored.dist(pm.Poisson.dist(5), lower=lower, upper=upper)
    np.testing.assert_allclose(np.exp(pm.logp(rows, 0).eval()), [0.440493, 0.384039], atol=1e-6)


@pytest.mark.parametrize(
    ("values", "options", "expected"),
    [
        ([5] * 4, {"censored": ["<", "<=", ">", ">="]}, [(-INF, 4), (-INF, 5), (6, INF), (5, INF)]),
        ([5, 5], {"censored": [1, 0], "side": "left"}, [(-INF, 4), (5, 5)]),
        ([5, 5], {"censored": [1, 0], "side": "right"}, [(6, INF), (5, 5)]),
        (["<5", "≤5"], {"censored": ["<=", "<"]}, [(-INF, 5), (-INF, 5)]),
        (["ND", "≤LOD", 0], {"detection_limit": 5}, [(-INF, 4), (-INF, 5), (-INF, 4)]),
        (["", 0], {"censored": ["<=", "<="], "detection_limit": 5}, [(-INF, 5), (-INF, 5)]),
        ([0, 9], {"saturation": (0, 9)}, [(-INF, 0), (9, INF)]),
        (["20-29", "<5"], {"resolution": 1, "rounding": "down"}, [(20, 29), (-INF, 4)]),
        ([20, 20], {"resolution": [10, 0], "rounding": "up"}, [(11, 20), (20, 20)]),
        ([20, 20], {"resolution": [10, 5]}, [(15, 25), (18, 22)]),
        ([8], {"dilution": 2}, [(5, 8)]),
        (pd.cut([0, 7], [0, 5, INF], include_lowest=True), {}, [(0, 5), (6, INF)]),
        (pd.Series(pd.cut([0, 7], [0, 5, 10], right=False)), {}, [(0, 4), (5, 9)]),
    ],
)
def test_whole_numbers_with_options(values, options, expected):
    assert pairs(values, integer=True, **options) == expected


@pytest.mark.parametrize("step", [1, 2, 5, 10])
@pytest.mark.parametrize(
    ("rounding", "to_step"), [("down", np.floor), ("up", np.ceil), ("truncate", np.trunc)]
)
def test_a_bin_holds_just_the_counts_that_round_to_it(rounding, to_step, step):
    truth = np.arange(-50, 51)
    shown = to_step(truth / step) * step
    readings = np.arange(-3, 4) * step
    expected = [(truth[shown == x].min(), truth[shown == x].max()) for x in readings]
    assert pairs(readings, step, rounding=rounding, integer=True) == expected


@pytest.mark.parametrize("cell", [4.5, "4,5", "(3, 4)", "3.2-3.8", "[3, 3)", 1e9 + 0.5])
def test_a_row_with_no_whole_number_is_named(cell):
    with pytest.raises(ValueError, match=r"^values at position 1 .*no whole number"):
        rs.as_intervals([1, cell], integer=True)


@pytest.mark.parametrize("option", ["detection_limit", "quantification_limit"])
@pytest.mark.parametrize("flag", ["ND", "U", "<", "<=", True, "<LOD"])
def test_a_stated_limit_holds_whatever_stands_in_for_the_value(flag, option):
    values = [0, "0", -1, 0.25, 0.5, "<0.1", "ND<0.1", "0.1 U", 0.8, "<0.8"]
    result = pairs(values, censored=flag, side="left", **{option: 0.5})
    assert result == [(-INF, 0.5)] * 8 + [(-INF, 0.8)] * 2


def test_no_combination_ends_below_a_limit_that_it_states():
    cells = {"": 0, 0: 0, 0.3: 0.3, 2: 2, "<0.3": 0.3, "ND (2)": 2, "ND": 0, "<LOQ": 0}
    read = 0
    for cell, flag, detection, quantification in itertools.product(
        cells, ["ND", "U", "<", True, "BLQ"], [None, 0.5, 1.5], [None, 1]
    ):
        limits = {"detection_limit": detection, "quantification_limit": quantification}
        try:
            ((lower, upper),) = pairs([cell], censored=[flag], side="left", **limits)
        except ValueError as error:
            assert "no limit" in str(error) and None in limits.values()
            continue
        read += 1
        assert lower == -INF
        assert upper >= max(cells[cell], detection or quantification or 0)
        if cell == "<LOQ" or flag == "BLQ":
            assert upper >= (quantification or 0)
    assert read > 150


def test_a_number_rises_to_the_first_limit_that_is_not_below_it():
    values = ["<0.1", "<0.3", 3 * 0.1, "<0.5", "<2", "", "<LOQ (0.1)"]
    _, upper = rs.as_intervals(values, censored="<", detection_limit=0.3, quantification_limit=1)
    np.testing.assert_allclose(upper, [0.3, 0.3, 0.3, 1, 2, 0.3, 1])


def test_limits_per_row():
    result = pairs([0, 0.2, 0.1], censored=["ND", "ND", ""], detection_limit=[0.5, None, None])
    assert result == [(-INF, 0.5), (-INF, 0.2), (0.1, 0.1)]


def test_an_unmarked_number_below_the_detection_limit_is_a_non_detect():
    result = pairs([0, 0.2, "0.1-0.2", 0.5, ">0.1", ""], detection_limit=0.5)
    assert result == [(-INF, 0.5)] * 3 + [(0.5, 0.5), (0.1, INF), (-INF, INF)]
    assert pairs([0.2], censored=[False], detection_limit=0.5) == [(0.2, 0.2)]
    assert pairs([0, "≤0"], 1, detection_limit=0.2) == [(-INF, 0.5)] * 2
    assert pairs([0], saturation=(0, 9), detection_limit=0.5) == [(-INF, 0.5)]


@pytest.mark.parametrize(
    "cell",
    [
        *["ND<0.5", "nd < 0,5", "ND (0.5)", "ND(<0.5)", "N.D. [0.5]", "ND 0.5", "ND @ 0.5"],
        *["<0.5 U", "0.5 U", "0.5U", "5e-1 U", "U 0.5", "0.5 (U)", "0.5 ND", "<0.5 (ND)"],
        *["<LOD (0.5)", "<LOQ=0.5", "BDL<0.5", "<0.5 (LOD)", "Non-detect (<0.5)"],
        *["＜０．５", "ＮＤ（０．５）", "０．５　Ｕ", "≦０，５"],
    ],
)
def test_a_limit_with_a_word(cell):
    assert pairs([cell]) == [(-INF, 0.5)]


def test_full_width_numbers():
    assert pairs(["－１２．５", "１Ｅ＋３", "５＋"]) == [(-12.5, -12.5), (1000, 1000), (5, INF)]


def test_doubling_dilutions():
    result = pairs([4, "≤0.25", "<0.25", ">64", "≥128", "2-8", ""], dilution=2)
    assert result == [(2, 4), (-INF, 0.25), (-INF, 0.25), (64, INF), (64, INF), (1, 8), (-INF, INF)]
    assert pairs([0.25, 64], dilution=2, saturation=(0.25, 64)) == [(-INF, 0.25), (32, INF)]
    assert pairs([0, 4], dilution=2, detection_limit=1) == [(-INF, 1), (2, 4)]


def test_short_labels_leave_no_gap_between_dilutions():
    labels = [0.002, 0.004, 0.008, 0.015, 0.03, 0.06, 0.12, 0.25, 0.5]
    assert pairs(labels, dilution=2) == [(2.0 ** (n - 1), 2.0**n) for n in range(-9, 0)]
    assert pairs(["≤0.06", ">0.12"], dilution=2) == [(-INF, 0.0625), (0.125, INF)]


def test_other_series():
    assert pairs([0.12, 0.24], dilution=2) == [(0.06, 0.125), (0.12, 0.24)]
    assert pairs([0.001, 1000], dilution=10) == [(0.0001, 0.001), (100, 1000)]
    titres = pairs([40, "<10", "≥640"], dilution=2, rounding="down")
    assert titres == [(40, 80), (-INF, 10), (640, INF)]


@pytest.mark.parametrize(
    ("values", "options", "why"),
    [
        ([0], {"censored": ["ND"]}, "position 0 .*detection_limit="),
        (["0 U"], {}, "detection_limit="),
        ([0, 0], {"censored": "<", "detection_limit": [1, None]}, "position 1 .*no limit"),
        ([0.1], {"censored": ["<LOQ"], "detection_limit": 0.5}, "quantification_limit="),
        (["ND"], {"quantification_limit": 1}, "detection_limit="),
        ([-999], {"saturation": (0, 9), "detection_limit": 1}, "beyond the saturation"),
        (["0.5 J"], {}, "qualifier J marks an estimate"),
        (["<0.5 UJ"], {}, "qualifier UJ"),
        ([0.5], {"censored": ["J"]}, "^censored at position 0 .*qualifier J"),
        ([0.5], {"censored": ["R"]}, "is 'R': it is not a flag"),
        (["0.3 <LOQ"], {}, "limit or an estimate"),
        *[
            ([cell], {}, "not a number")
            for cell in ["0.5 B", "5 U/L", ">5 U", "ND-0.5", "ND - 0.5", "ND>5", "１０³", "①"]
        ],
        ([0], {"dilution": 2}, "position 0 .*above 0"),
        ([4], {"dilution": 0.5}, "above 1"),
        ([4], {"dilution": [2]}, "one number"),
        ([4], {"dilution": 2, "resolution": 1}, "only one"),
        ([4], {"dilution": 2, "rounding": "truncate"}, "does not apply"),
        ([4], {"integer": "no"}, "True or False"),
    ],
)
def test_refused(values, options, why):
    with pytest.raises(ValueError, match=why):
        rs.as_intervals(values, **options)
