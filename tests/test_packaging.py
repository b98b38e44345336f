"""Installed outside the checkout, from a wheel and from a git URL, the package is whole and runs."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PIP = [sys.executable, "-m", "pip"]
OFFLINE = ["--quiet", "--no-deps", "--no-build-isolation"]


@pytest.mark.parametrize("route", ["wheel", "git"])
def test_an_installed_copy_is_whole_and_runs(route, tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(ROOT / "sparsegp", source / "sparsegp", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    if route == "wheel":
        subprocess.run([*PIP, "wheel", *OFFLINE, "--wheel-dir", tmp_path, source], check=True)
        [requirement] = tmp_path.glob("*.whl")
    else:
        git = ["git", "-C", source, "-c", "user.name=test", "-c", "user.email=test@example.invalid"]
        for command in (["init", "-q"], ["add", "."], ["commit", "-qm", "Snapshot"]):
            subprocess.run([*git, *command], check=True)
        requirement = f"git+{source.as_uri()}"
    subprocess.run([*PIP, "install", *OFFLINE, "--target", site, requirement], check=True)
    shutil.rmtree(source)
    assert (site / "sparsegp" / "py.typed").exists()

    def run(*arguments):
        environment = {**os.environ, "PYTHONPATH": str(site)}
        return subprocess.check_output([sys.executable, *arguments], cwd=tmp_path, env=environment, text=True)

    # The checkout's editable install must not fill in for anything that the wheel lacks.
    assert str(site) in run("-c", "import sparsegp; print(sparsegp.__file__)")
    shipped = {path.relative_to(site) for path in site.glob("sparsegp/**/*.py")}
    assert shipped == {path.relative_to(ROOT) for path in ROOT.glob("sparsegp/**/*.py")}
    assert "bmi" in run(site / "bin" / "sparsegp", "demo")
