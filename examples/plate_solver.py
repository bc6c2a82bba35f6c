"""A finite-element program for a clamped square plate whose two halves differ in thickness.

Usage: python plate_solver.py, in a folder with input.json; it writes output.json there.
It stands for any solver that is run as a program of its own, and needs scikit-fem.
"""

import json
from pathlib import Path

import numpy as np
import skfem
from skfem.helpers import dd, ddot, eye, trace

# Steel, in N and mm.
SIDE, MODULUS, POISSON = 1000.0, 210e3, 0.3
GAUGES = SIDE * np.array([[0.25, 0.5, 0.75, 0.25, 0.75], [0.5, 0.5, 0.5, 0.25, 0.25]])


def moments(curvature, thickness):
    rigidity = MODULUS * thickness**3 / (12 * (1 - POISSON**2))
    return rigidity * ((1 - POISSON) * curvature + POISSON * eye(trace(curvature), 2))


def solve(thickness, refinements):
    """Return the sag at the gauges and the greatest stress in each half, under 1 N/mm²."""
    basis = skfem.Basis(skfem.MeshTri().refined(refinements).scaled(SIDE), skfem.ElementTriMorley())
    is_right = basis.global_coordinates()[0] > SIDE / 2
    own = np.where(is_right, thickness[1], thickness[0])
    bending = skfem.BilinearForm(lambda u, v, _: ddot(moments(dd(u), own), dd(v))).assemble(basis)
    pressure = skfem.LinearForm(lambda v, _: v).assemble(basis)
    sag = skfem.solve(*skfem.condense(bending, pressure, D=basis.get_dofs()))
    stress = 6 * np.abs(moments(dd(basis.interpolate(sag)), own)[0, 0]) / own**2
    # The stress peaks in the middle of each half's clamped end.
    is_at_end = np.abs(basis.global_coordinates()[0] / SIDE - 0.5) > 0.4
    peaks = [stress[is_at_end & half].max() for half in (~is_right, is_right)]
    return [*(basis.probes(GAUGES) @ sag), *peaks]


if __name__ == "__main__":
    outputs = solve(**json.loads(Path("input.json").read_text()))
    Path("output.json").write_text(json.dumps(outputs))
