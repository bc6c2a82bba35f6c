"""Run every Python snippet of the README and the manual, page by page."""

import re
from functools import partial
from pathlib import Path

import numpy as np
import oracles
import pymc as pm
import pytest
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


@pytest.mark.parametrize("page", SNIPPETS)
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
