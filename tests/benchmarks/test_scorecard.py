import numpy as np
import pandas as pd
import pytest

from benchmarks import scorecard
from benchmarks.baseline import pair_runs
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
    runs = runs.assign(code="c", support="s")
    before = runs.assign(error=0.2, seconds=1.0, yardstick=0.1)
    after = runs.assign(error=[0.1, 0.4], fnr=[0.0, 0.5], seconds=[2.0, 6.0], yardstick=0.2)
    _, totals, _, summary, detail = scorecard.compare(pair_runs(before, after))
    assert "take 2.000× the baseline's time" in totals
    assert "| designs | 1.000× | 0.000 → 0.250 |" in summary
    assert "| a | 0.200 → 0.100 | 0.000 |" in detail
    assert detail.endswith("| b | 0.200 → 0.400 | 0.000 → 0.500 | – | – | – | – | – | – | – | – | 3.000× |")


def test_a_symptom_is_shown_and_parts_may_share_a_name():
    names = {"method": ["tables", "decoys", "responses"], "name": ["a", "a", "small_counts"]}
    runs = pd.DataFrame(names).assign(variant=0, seed=0, code="c", support="s", seconds=1.0, yardstick=0.1)
    before, after = (runs.assign(stated=x, symptom=[np.nan, np.nan, x]) for x in (0.5, 0.9))
    sections = scorecard.compare(pair_runs(before, after))
    assert "on 1 of 1 lines of `tables` and `dense`, and in the baseline on 0 of 1" in sections[1]
    assert sections[-1].endswith("below 0 | 0.00 | 0.50 → 0.90 |")


def test_stored_runs_become_the_baseline(tmp_path, monkeypatch):
    monkeypatch.setattr(scorecard, "DESIGNS", ["collinear_contrast"])
    options = ["--parts", "designs", "--seeds", "1", "--jobs", "1", "--out", str(tmp_path)]
    page = tmp_path / "results" / "scorecard.md"
    scorecard.main(options)
    assert "has none of these runs" in page.read_text(encoding="utf-8")
    scorecard.main([*options, "--store"])
    scorecard.main(options)
    full = page.read_text(encoding="utf-8")
    assert "| designs | 1.000× |" in full
    assert "differs from the baseline's in 0 of 1 runs" in full and "error is under 1e-08" in full
    scorecard.main([*options, "--quick"])
    assert page.read_text(encoding="utf-8") == full
    assert "--quick\n" in (tmp_path / "runs" / "scorecard_quick.md").read_text(encoding="utf-8")


@pytest.mark.parametrize("part", scorecard.PARTS)
def test_the_quick_form_is_a_subset_that_touches_every_part(part):
    def list_runs(quick):
        settings = scorecard.list_settings(part, 4, quick=quick)
        return {(name, variant, seed) for n_seeds, name, variant in settings for seed in range(n_seeds)}

    assert set() < list_runs(quick=True) <= list_runs(quick=False)
