"""Run every Python snippet of the README and the manual, and check what they claim."""

import ast
import doctest
import inspect
import re
from functools import partial
from pathlib import Path

import numpy as np
import oracles
import pymc as pm
import pytest
from marks import slow_except
from support import assert_mean, assert_same_sets, ends, error_of_mean

import pymc_randset as rs

ROOT = Path(__file__).parent.parent
PAGES = {path.name: path for path in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*/*.md"))]}
TEXTS = {name: path.read_text(encoding="utf-8") for name, path in PAGES.items()}
SNIPPETS = {
    name: blocks
    for name, text in TEXTS.items()
    if (blocks := re.findall(r"^```python\n(.*?)^```", text, re.DOTALL | re.MULTILINE))
}
SOURCES = [path.read_text(encoding="utf-8") for path in (ROOT / "pymc_randset").rglob("*.py")]


def is_the_printed_answer(names):
    """The README prints two digits of what brute force gives, and the run agrees with that."""
    rng, trials = np.random.default_rng(0), 2_000_000
    sag = rng.choice([(4, 6), (5, 8)], trials, p=[0.6, 0.4]) / [1.2, 0.8]
    gauge = ([5, 6, 5] - rng.normal(size=(trials, 3)))[..., None] + [0, 1]
    exact = (oracles.intersections(sag, gauge)[0] >= 6.5).mean((0, 1))
    assert "belief {:.2f}, plausibility {:.2f}\n".format(*exact) in TEXTS["README.md"]
    assert_mean(1.0 * (ends(names["idata"], "sag") >= 6.5), exact)


def updates_exactly(names):
    rng, years = np.random.default_rng(0), np.array([[4], [8], [12]])
    loss = ([0.5, 1.5, 2] - rng.normal(0, 0.4, (400_000, 3)))[..., None] + [0, 0.5]
    exact, _ = oracles.intersections(np.tile([0.05, 0.5], (len(loss), 1)), loss / years)
    assert_same_sets(ends(names["fits"]["year 12"], "rate"), exact)
    # The second step rests on 4,000 draws of the first, whose error adds to its own.
    first_step = error_of_mean(ends(names["fits"]["year 8"], "rate"))
    assert_mean(ends(names["in_two_steps"], "rate"), exact.mean((0, 1)), first_step)


CLAIMS = {"README.md": is_the_printed_answer, "updating.md": updates_exactly}


@pytest.mark.parametrize("page", slow_except(SNIPPETS, "README.md"))
def test_snippets_run_without_a_warning(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(pm, "sample", partial(pm.sample, random_seed=1))
    monkeypatch.setattr(
        rs, "sample_posterior_sets", partial(rs.sample_posterior_sets, random_seed=1)
    )
    names = {}
    for block in SNIPPETS[page]:
        exec(compile(block, page, "exec"), names)
    assert "idata" not in names or any(
        f"{g}_sets" in names["idata"] for g in ("prior", "posterior")
    )
    if page in CLAIMS:
        CLAIMS[page](names)


def test_the_table_of_warnings_quotes_real_messages():
    nodes = [node for source in SOURCES for node in ast.walk(ast.parse(source))]
    texts = "\n".join(str(node.value) for node in nodes if isinstance(node, ast.Constant))
    quoted = re.findall(r' "(\S[^"]+)"[ ,]', TEXTS["warnings.md"])
    assert len(quoted) > 50
    assert [words for words in quoted if words not in texts] == []


def test_the_pages_that_the_readme_and_the_source_name_exist():
    """Sphinx checks the links within the manual."""
    named = re.findall(r"docs/[\w/-]+\.\w+", "\n".join([TEXTS["README.md"], *SOURCES]))
    assert [path for path in named if not (ROOT / path).exists()] == []
    assert {path.name for path in PAGES.values()} - {Path(p).name for p in named} == {"README.md"}


def test_every_public_name_is_in_the_reference_with_an_example():
    listed = re.findall(
        r"^\.\. auto\w+:: (\w+)",
        (ROOT / "docs" / "reference" / "api.rst").read_text(),
        re.MULTILINE,
    )
    assert sorted(listed) == sorted(rs.__all__)
    assert [name for name in listed if ">>> " not in getattr(rs, name).__doc__] == []


@pytest.mark.parametrize("name", [n for n in rs.__all__ if inspect.isfunction(getattr(rs, n))])
def test_a_public_function_is_called_by_its_own_example(name):
    """The examples are all in the quick run, so that run calls every public function."""
    examples = doctest.DocTestParser().get_examples(getattr(rs, name).__doc__)
    source = "".join(e.source for e in examples if not e.options.get(doctest.SKIP))
    calls = [node for node in ast.walk(ast.parse(source)) if isinstance(node, ast.Call)]
    assert f"rs.{name}" in [ast.unparse(call.func) for call in calls]
