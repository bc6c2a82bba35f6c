"""Update the forecast of a pipe's corrosion as each inspection arrives.

Usage: python examples/corrosion.py [folder for the figure]
"""

import sys
from pathlib import Path

import numpy as np
import pymc as pm

import pymc_randset as rs

ALLOWANCE = 6.0  # mm of wall that the pipe may lose
LIFE = 25.0  # years

# The loss of wall in each year of inspection, from a gauge that shows half millimetres (invented).
INSPECTIONS = {4: [1.0, 0.5, 1.0], 8: [2.0, 1.5, 2.0], 12: [2.5, 2.5, 2.0]}


def fit(years, readings):
    """Fit all the readings so far. That is the exact update, however they were grouped."""
    lower, upper = rs.as_intervals(readings, resolution=0.5)
    with pm.Model():
        rate = rs.RandomSetPrior("rate", rs.MassFunction([(0.1, 0.3), (0.05, 0.5)], [0.8, 0.2]))
        # The gauge's bias is the same in every reading, so it is a parameter and not noise.
        bias = rs.RandomSetPrior("bias", rs.Interval(-0.2, 0.2))
        pm.Deterministic("final_loss", rate * LIFE)
        gauge = pm.Normal.dist(rate * np.array(years) + bias, 0.4)
        rs.IntervalCensored("loss", gauge, lower=lower, upper=upper)
        return rs.sample_posterior_sets(pm.sample(chains=4, random_seed=1), random_seed=1)


def main(folder):
    years, readings, fits = [], [], {}
    for year, new in INSPECTIONS.items():
        years, readings = years + [year] * len(new), readings + new
        fits[f"year {year}"] = fit(years, readings)

    print(f"Will the pipe lose over {ALLOWANCE:g} mm in {LIFE:g} years?")
    for label, idata in fits.items():
        belief, plausibility = rs.probability(idata, "final_loss", lower=ALLOWANCE).values
        print(f"After {label:8} belief {belief:.3f}, plausibility {plausibility:.3f}")
    print("The plausibility is the risk that the inspections so far cannot rule out.")

    ax = rs.plot_cdf_bounds(fits, "final_loss")
    ax.axvline(ALLOWANCE, color="black", linestyle=":")
    ax.set_xlabel(f"loss of wall after {LIFE:g} years (mm)")
    folder.mkdir(parents=True, exist_ok=True)
    ax.figure.savefig(folder / "corrosion.png", dpi=120)
    return fits


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "example_figures"))
