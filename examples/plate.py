"""Calibrate a finite-element plate that runs as a separate program, and then bound its failure.

Usage: python examples/plate.py [folder for the runs and the figure]
It needs scikit-fem. Stop it at any time and start it again, and it goes on from its stored runs.
"""

import json
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pymc as pm

import pymc_randset as rs

PROGRAM = Path(__file__).resolve().with_name("plate_solver.py")
SECONDS = 120

# The sag at five gauges under a test pressure, rounded to the nearest 0.1 mm (invented).
TEST_PRESSURE, SAGS = 0.02, [1.8, 2.6, 1.4, 1.1, 0.8]
YIELD_STRESS = 355


def run_plate(thickness, folder, refinements):
    """Run the program in a new folder. An error or an overrun is recorded as a failed run."""
    place = Path(tempfile.mkdtemp(prefix="run_", dir=folder))
    settings = {"thickness": thickness.tolist(), "refinements": refinements}
    (place / "input.json").write_text(json.dumps(settings))
    command = [sys.executable, PROGRAM]
    ended = subprocess.run(command, cwd=place, timeout=SECONDS, capture_output=True, text=True)
    if ended.returncode:
        raise RuntimeError(f"See {place}. {ended.stderr}")
    return json.loads((place / "output.json").read_text())


def plate_model(solver):
    """Return the model. The plate is linear, so the solver is run for a unit pressure only."""
    with pm.Model(coords={"half": ["left", "right"]}) as model:
        # Epistemic: corrosion has left each half between 6 and 10 mm thick.
        thickness = rs.RandomSetPrior("thickness", rs.Interval(6, 10), dims="half")
        response = solver(thickness)
        pm.Deterministic("unit_stress", response[5:], dims="half")
        lower, upper = rs.as_intervals(SAGS, resolution=0.1)
        sag = pm.Normal.dist(TEST_PRESSURE * response[:5], 0.05)
        rs.IntervalCensored("gauges", sag, lower=lower, upper=upper)
    return model


def yields(unit_stress, pressure):
    """Return a margin that is at least 0 if either half yields."""
    return pressure * np.max(unit_stress, axis=1) - YIELD_STRESS


def main(folder, refinements=5):
    """Five refinements of the mesh give 4,225 unknowns."""
    (runs := folder / "plate_runs").mkdir(parents=True, exist_ok=True)
    # Threads are enough, since each run is a process of its own.
    with ThreadPoolExecutor(2) as pool:
        run = partial(run_plate, folder=runs, refinements=refinements)
        options = {"max_calls": 100, "store": runs / "runs.db", "executor": pool, "name": "plate"}
        solver = rs.Simulator(run, shape=7, **options)
        with plate_model(solver):
            idata = rs.calibrate(evidence="likelihood", random_seed=1)
            # Aleatory: the year's greatest pressure, in N/mm².
            pm.Gumbel("pressure", 0.03, 0.003)
            failure = rs.rare_event_probability(idata, yields, random_seed=1)

    print(f"\n{rs.summary(idata).round(2).to_string()}\n\n{rs.diagnose(idata)}")
    belief, plausibility = failure.values
    limit = failure.confidence_limit.values[1]
    print(
        f"\nThat the plate yields within a year has belief {belief:.1e} and plausibility "
        f"{plausibility:.1e}.\nA safety case should quote {limit:.1e}, "
        f"which allows for the Monte Carlo error.\nAll this rests on {len(solver.runs)} runs."
    )
    rs.plot_simulator(idata)[0].figure.savefig(folder / "plate.png", dpi=120)
    return idata, failure


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "example_figures"))
