import numpy as np
import pandas as pd
import pytest

from benchmarks import scorecard
from benchmarks.designs import DESIGNS, design


@pytest.mark.parametrize("name", DESIGNS)
def test_a_design_repeats_and_its_truth_is_the_mean_of_y(name):
    data = design(name, 3)
    np.testing.assert_array_equal(data.X, design(name, 3).X)
    assert not np.array_equal(data.y, design(name, 4).y)
    errors = data.y_test - data.f_test
    assert abs(errors.mean()) <= 4 * errors.std() / len(errors) ** 0.5


def test_a_loss_on_one_setting_shows_beside_a_gain_on_another():
    runs = pd.DataFrame({"method": "designs", "name": ["a", "b"], "variant": 0, "seed": 0, "fnr": 0.0})
    before = runs.assign(error=0.2, seconds=1.0, yardstick=0.1)
    after = runs.assign(error=[0.1, 0.4], fnr=[0.0, 0.5], seconds=[2.0, 6.0], yardstick=0.2)
    _, summary, detail = scorecard.comparison(before, after)
    assert "| designs | 1.000× | 0.000 → 0.250 |" in summary
    assert "| a | 0.200 → 0.100 | 0.000 |" in detail
    assert detail.endswith("| b | 0.200 → 0.400 | 0.000 → 0.500 | – | – | – | – | – | 3.000× |")


def test_stored_runs_become_the_baseline(tmp_path, monkeypatch):
    monkeypatch.setattr(scorecard, "DESIGNS", ["collinear_contrast"])
    options = ["--parts", "designs", "--seeds", "1", "--jobs", "1", "--out", str(tmp_path)]
    page = tmp_path / "results" / "scorecard.md"
    scorecard.main(options)
    assert "has none of these runs" in page.read_text(encoding="utf-8")
    scorecard.main([*options, "--store"])
    scorecard.main(options)
    assert "| designs | 1.000× |" in page.read_text(encoding="utf-8")
