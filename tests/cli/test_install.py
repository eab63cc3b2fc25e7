"""The package as users get it, away from the source tree."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
from live_runs import csv_rows, eeg, write_edf

ROOT = Path(__file__).parent.parent.parent


def test_a_wheel_built_from_git_scores_a_night_from_another_directory(tmp_path):
    if not (ROOT / ".git").exists():
        pytest.skip("needs a git checkout")
    pytest.importorskip("hatchling")
    site = tmp_path / "site"
    pip = [sys.executable, "-m", "pip", "install", "-q", "--no-index", "--no-deps", "--no-build-isolation"]
    subprocess.run([*pip, "--target", site, f"git+{ROOT.as_uri()}"], check=True)
    write_edf(tmp_path / "night.edf", eeg(3))
    options = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(site)}, "check": True}
    where = subprocess.run(
        [sys.executable, "-c", "import streamsleep as s; print(s.__file__)"],
        stdout=subprocess.PIPE,
        text=True,
        **options,
    )
    assert where.stdout.startswith(str(site))
    subprocess.run([site / "bin" / "streamsleep", "score", "night.edf", "--out", "night.csv"], **options)
    assert len(csv_rows(tmp_path / "night.csv")) == 3
    assert (site / "streamsleep" / "phone" / "static" / "index.html").exists()
