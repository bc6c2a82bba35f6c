"""Estimate a high percentile of lead in groundwater, from a lab's workbook with non-detects.

Usage: python examples/censored_lab_data.py [folder for the figure]
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pymc as pm
from scipy import stats

import pymc_randset as rs

LIMIT = 10.0  # µg/L, which at most one well in twenty may exceed


def main(folder):
    # The sheet has titles, numbers, "ND", "<1" and a lost sample. Each reading becomes an interval.
    table = rs.read_table(Path(__file__).with_name("lab_report.xlsx"), sheet="Results")
    lower, upper = rs.as_intervals(table["Lead"], resolution=0.1, detection_limit=0.5)

    with pm.Model(coords={"well": table["Well"]}):
        # Lead is lognormal across the wells. Of its parameters we know only wide ranges.
        mu = rs.RandomSetPrior("mu", rs.Interval(-3, 4))
        sigma = rs.RandomSetPrior("sigma", rs.Interval(0.1, 3))
        pm.Deterministic("percentile_95", pm.math.exp(mu + stats.norm.ppf(0.95) * sigma))
        lead = pm.LogNormal.dist(mu, sigma)
        rs.IntervalCensored("lead", lead, lower=lower, upper=upper, dims="well")

        idata = pm.sample(chains=4, random_seed=1)
        rs.sample_posterior_sets(idata, evidence="likelihood", random_seed=1)
        rs.sample_predictive_sets(idata, "lead", random_seed=1)

    low, high = rs.summary(idata).loc["percentile_95", ["ci_lower", "ci_upper"]]
    belief, plausibility = rs.probability(idata, "percentile_95", lower=LIMIT).values
    print(
        f"With a belief of at least 90%, the 95th percentile is {low:.1f} to {high:.1f} µg/L.\n"
        f"That it exceeds {LIMIT:g} µg/L has belief {belief:.2f} and plausibility "
        f"{plausibility:.2f}.\n"
        "The belief is how far these wells prove a breach, and the plausibility how far they "
        "leave one open.\nTo show compliance, the plausibility must be small."
    )

    _, (left, ax) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
    rs.plot_predictive(idata, "lead", kind="cdf", ax=left)
    left.set(xscale="log", xlabel="lead in a well (µg/L)")
    rs.plot_cdf_bounds(idata, "percentile_95", ax=ax)
    ax.axvline(LIMIT, color="black", linestyle=":")
    ax.set(xlim=(0, 25), xlabel="95th percentile of lead (µg/L)")
    folder.mkdir(parents=True, exist_ok=True)
    ax.figure.savefig(folder / "censored_lab_data.png", dpi=120)
    return idata


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "example_figures"))
