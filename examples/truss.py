"""Identify a truss's stiffness and load from coarse gauges, and draw the paper's figures.

Usage: python examples/truss.py [folder for the figures]
"""

import sys
from pathlib import Path

import pymc as pm
from truss_model import truss_model

import pymc_randset as rs


def main(folder):
    fits = {}
    for label, readings in (("one reading", 1), ("eleven readings", 11)):
        with truss_model(readings):
            idata = pm.sample(chains=4, random_seed=1)
            rs.sample_posterior_sets(idata, random_seed=1)
            fits[label] = rs.sample_prior_sets(idata=idata, random_seed=1)

    print("E is the stiffness and q the load. The readings were simulated at E = q = 1.")
    for label, idata in fits.items():
        print(f"\nWith {label}:\n{rs.summary(idata).round(4).to_string()}")
        for name, at in (("E", [0.8, 0.9, 1.0]), ("q", [0.9, 0.97, 1.05])):
            bounds = rs.cdf_bounds(idata, name, at).values.round(3).tolist()
            print(f"The cdf of {name} at {at} lies within {bounds}.")
        belief, plausibility = rs.probability(idata, "q", lower=1).values
        print(
            f"A load of 1 or more has belief {belief:.2f} and plausibility {plausibility:.2f}: "
            "the evidence forces it\nwith the first probability, and allows it with the second."
        )
    print(f"\n{rs.diagnose(idata)}")

    folder.mkdir(parents=True, exist_ok=True)
    figures = {
        "capacity": rs.plot_capacity(fits)[0],
        "cdf_bounds": rs.plot_cdf_bounds(fits)[0],
        "expectation_hulls": rs.plot_selection_expectation(fits, reference=(1, 1)),
    }
    for name, ax in figures.items():
        ax.figure.savefig(folder / f"{name}.png", dpi=120)
    print(f"\nThe figures are in {folder}.")
    return fits


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "truss_figures"))
