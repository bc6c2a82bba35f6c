"""No run is lost or repeated, a changed solver is refused, and runs made elsewhere count."""

import io
import os
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from solvers import RANGE, asked, bumpy

import pymc_randset as rs

HERE = Path(__file__).parent
near = pytest.approx(RANGE, abs=0.03)


class Logged:
    """A solver that lists its runs, and is interrupted at one of them."""

    def __init__(self, stop_at=None, factor=1.0):
        self.points, self.stop_at, self.factor = [], stop_at, factor

    def __call__(self, k):
        if len(self.points) == self.stop_at:
            raise KeyboardInterrupt
        self.points.append(tuple(k))
        return self.factor * bumpy(k)


@pytest.fixture(scope="module")
def whole():
    """Return the bounds and the runs of a question that nothing interrupted."""
    function = Logged()
    bounds = asked(solver := rs.Simulator(function))
    assert bounds == near and solver.calls == len(set(function.points)) == len(solver.runs)
    return bounds, function.points


@pytest.mark.parametrize("stop_at", [5, 12, 23])
def test_an_interrupted_script_goes_on_to_the_same_result(whole, stop_at, tmp_path):
    first, second, third = Logged(stop_at), Logged(), Logged()
    with pytest.raises(KeyboardInterrupt):
        asked(rs.Simulator(first, store=tmp_path / "runs.db"))
    for function in (second, third):
        assert (asked(rs.Simulator(function, store=tmp_path / "runs.db")) == whole[0]).all()
    # Each later script repeats just one run, to see that the solver is the same.
    assert first.points + second.points[1:] == whole[1]
    assert second.points[0] == first.points[-1] and third.points == second.points[-1:]


@pytest.mark.slow
def test_another_seed_goes_on_from_all_the_runs(whole, tmp_path):
    asked(rs.Simulator(bumpy, store=tmp_path / "runs.db"))
    again = rs.Simulator(bumpy, store=tmp_path / "runs.db")
    assert asked(again, random_seed=2) == near
    assert again.calls < 0.6 * len(whole[1])


SCRIPT = """
import os, signal, sys
import pymc_randset as rs
from solvers import asked, bumpy

def solve(k):
    if solver.calls == int(sys.argv[2]):
        os.kill(os.getpid(), signal.SIGKILL)
    return bumpy(k)

solver = rs.Simulator(solve, store=sys.argv[1])
asked(solver, random_seed=int(sys.argv[3]))
"""


@pytest.mark.slow
def test_two_processes_share_a_store_and_one_that_is_killed_loses_nothing(tmp_path):
    path, paths = tmp_path / "runs.db", os.pathsep.join([str(HERE), str(HERE.parent)])
    processes = [
        subprocess.Popen(
            [sys.executable, "-c", SCRIPT, path, stop, seed], env=os.environ | {"PYTHONPATH": paths}
        )
        for stop, seed in [("7", "1"), ("6", "2")]
    ]
    assert all(process.wait() for process in processes)
    runs = rs.Simulator(bumpy, store=path).runs
    # The later of the two may have spent one call on confirming the other's runs.
    assert len(runs) in (12, 13)
    assert runs["output"].tolist() == [bumpy(k) for k in runs[["k[0]", "k[1]"]].values]


def test_a_changed_solver_is_refused_and_its_store_left_alone(tmp_path):
    path, function = tmp_path / "runs.db", Logged()
    asked(solver := rs.Simulator(function, store=path))
    before = solver.runs
    with pytest.raises(ValueError, match=r"runs\.db.*another solver.*differs by"):
        asked(rs.Simulator(Logged(factor=1.001), store=path), random_seed=2)
    with pytest.raises(ValueError, match=r"another solver.*shape \(\), not \(3,\)"):
        rs.Simulator(bumpy, shape=3, store=path)
    with pytest.raises(ValueError, match=r"another solver.*\['k'\].*\['stiffness'\]"):
        asked(rs.Simulator(lambda stiffness: bumpy(stiffness), store=path))
    # The same object, whose answer would otherwise come from the store alone.
    function.factor = 2
    with pytest.raises(ValueError, match="another solver"):
        asked(solver)
    assert solver.runs.equals(before)


def test_a_change_is_noticed_beside_a_large_offset(tmp_path):
    asked(rs.Simulator(lambda k: 1e7 + bumpy(k), store=tmp_path / "runs.db"))
    with pytest.raises(ValueError, match="another solver"):
        asked(rs.Simulator(lambda k: 1e7 + 2 * bumpy(k), store=tmp_path / "runs.db"))


@pytest.mark.slow
def test_a_noisy_solver_is_not_taken_for_a_changed_one(tmp_path):
    rng = np.random.default_rng(0)
    for seed in range(3):
        solver = rs.Simulator(lambda k: bumpy(k) + rng.normal(0, 1e-4), store=tmp_path / "runs.db")
        assert asked(solver, random_seed=seed) == near


def test_files_that_are_no_store(tmp_path):
    (text := tmp_path / "notes.txt").write_text("Not a database, and long enough to show it. " * 9)
    with closing(sqlite3.connect(other := tmp_path / "other.db")) as database:
        database.execute("CREATE TABLE things (name)")
    for path in (text, other, tmp_path / "no folder" / "runs.db"):
        with pytest.raises(ValueError, match=r"`store`.*cannot be used"):
            rs.Simulator(bumpy, store=path)
    assert text.read_text().startswith("Not a database")


def test_the_first_format_opens_and_a_newer_one_is_refused(tmp_path):
    with closing(sqlite3.connect(path := tmp_path / "runs.db")) as database:
        database.executescript((HERE / "data" / "format1.sql").read_text())
        solver = rs.Simulator(None, shape=2, store=path)
        assert solver.runs.fillna(-1).values.tolist() == [
            [1.0, 2.0, 0.5, 3.0, 4.0, ""],
            [5.0, 6.0, 0.5, -1, -1, "no licence"],
        ]
        assert solver.pending.to_dict("records") == [{"k[0]": 7.0, "k[1]": 8.0, "load": 0.5}]
        solver.add_runs(solver.pending.assign(**{"output[0]": 1, "output[1]": 2}))
        assert solver.pending.empty
        database.execute("PRAGMA user_version = 2")
    with pytest.raises(ValueError, match="format 2, newer"):
        rs.Simulator(None, shape=2, store=path)


def through_a_file(table, **options):
    return pd.read_csv(io.StringIO(table.to_csv(**options)))


@pytest.mark.slow
def test_an_exported_table_spares_most_runs_whatever_its_order(whole):
    asked(first := rs.Simulator(bumpy))
    table = through_a_file(first.runs).iloc[::-1, ::-1]
    (second := rs.Simulator(bumpy)).add_runs(pd.concat([table, table]))
    assert len(second.runs) == len(first.runs)
    assert asked(second, random_seed=2) == near
    assert second.calls < 0.6 * first.calls


@pytest.mark.slow
@pytest.mark.parametrize("digits", [None, "%.4g", "%.2E", "%.2f"])
def test_with_no_function_the_user_makes_the_runs(whole, digits, tmp_path):
    for _ in range(10):
        solver = rs.Simulator(None, store=tmp_path / "runs.db")
        try:
            bounds = asked(solver, random_seed=None if digits else 1)
            break
        except rs.RunsNeeded as error:
            assert error.simulator is solver
            table = through_a_file(solver.pending, float_format=digits)
            solver.add_runs(table.assign(output=bumpy(table[["k[0]", "k[1]"]].values.T)))
    assert bounds == near and solver.pending.empty and solver.calls == 0
    assert digits or len(solver.runs) == len(whole[1])


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"k": [1, 2], "output": [1, "n/a"]}, r"'n/a' in the column 'output', row 1"),
        ({"k": [1, None], "output": [1, 2]}, r"argument 'k' in row 1"),
        ({"k": [1, 2], "sag": [1, 2]}, "the column 'output'"),
        ({"k[1]": [1, 2], "output": [1, 2]}, r"some element of 'k'"),
        ({"k;output": ["1;2"]}, "sep=';'"),
        ({"stiffness": [1, 2], "output": [1, 2]}, r"\['stiffness'\].*\['k'\]"),
    ],
)
def test_a_bad_table_adds_nothing(table, message):
    (solver := rs.Simulator(None)).add_runs(pd.DataFrame({"k": [0], "output": [0]}))
    with pytest.raises(ValueError, match=message):
        solver.add_runs(pd.DataFrame(table))
    assert len(solver.runs) == 1


def test_a_fixed_input_that_comes_back_rounded_warns():
    solver = rs.Simulator(None)
    with pm.Model(), pytest.warns(rs.RandomSetWarning, match=r"other values of \['kelvin'\]"):
        pm.Deterministic("y", rs.RandomSetPrior("k", rs.Interval(1, 2)) * solver(kelvin=293.14))
        with pytest.raises(rs.RunsNeeded):
            rs.sample_prior_sets(10, random_seed=1, progressbar=False)
        solver.add_runs(solver.pending.round(1).assign(output=0.1))
        rs.sample_prior_sets(10, random_seed=1, progressbar=False)


def test_exit_codes_and_blank_rows_as_a_spreadsheet_saves_them():
    (solver := rs.Simulator(None)).add_runs(
        pd.read_csv(io.StringIO("k,output,error\n1,2,0\n3,4,137\n,,\n"))
    )
    assert solver.runs["output"].isna().tolist() == [False, True]


def test_rows_that_are_not_recognised_are_pointed_out():
    solver = rs.Simulator(None)
    with pytest.raises(rs.RunsNeeded):
        asked(solver)
    solver.add_runs(solver.pending.round().assign(output=1.0))
    with pytest.raises(rs.RunsNeeded, match="keep more digits"):
        asked(solver)
