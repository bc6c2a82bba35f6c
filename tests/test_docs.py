"""Run every Python snippet of the README and the manual, page by page."""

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
from support import assert_mean, assert_same_sets, ends, fit

import pymc_randset as rs

ROOT = Path(__file__).parent.parent
SNIPPETS = {
    page.name: blocks
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
    if (
        blocks := re.findall(
            r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE
        )
    )
}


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


def test_the_recipe_for_shared_noise_gives_the_sets_of_correlated_noise():
    names = {"np": np, "pm": pm, "rs": rs}
    exec(next(block for block in SNIPPETS["models.md"] if "loadings" in block), names)
    found = ends(fit(names["model"]), "x")

    lower, rows = np.array([0, 1, 1, 0]), np.arange(4)
    covariance = 0.7 ** abs(rows[:, None] - rows)
    noise = np.random.default_rng(0).multivariate_normal(np.zeros(4), covariance, 400_000)
    assert_same_sets(found, oracles.intersections((lower - noise)[..., None] + [0, 1])[0])
    assert_mean(found, [0.6806, 0.9368])


def test_every_public_name_is_in_the_reference_with_an_example():
    listed = re.findall(
        r"^\.\. auto\w+:: (\w+)", (ROOT / "docs" / "api.rst").read_text(), re.MULTILINE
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
