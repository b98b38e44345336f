import numpy as np
import pandas as pd

from benchmarks import sensitivity


def test_the_closed_form_equals_a_monte_carlo_run():
    found = sensitivity.monte_carlo_indices(sensitivity.SIMULATORS["ishigami"], 2**14)
    np.testing.assert_allclose(sensitivity.true_indices("ishigami"), found, atol=0.005)


def test_tables_equal_a_count():
    shared = {"simulator": "toy", "rows": 9, "over": "bounds", "index": "total", "seconds": 1.0, "std": 0.01}
    rows = pd.DataFrame(
        {
            "seed": [0, 0, 1, 1],
            "input": ["a", "idle0"] * 2,
            "truth": [1.0, 0.0] * 2,
            "estimate": [0.99, 0.0, 0.91, 0.01],
            "selected": [True, False, True, True],
        }
    )
    page = "\n".join(sensitivity.sections(rows.assign(**shared)))
    assert "| toy | 9 | bounds | 2 | 1 | 0.050 | 0.090 | 0.5 | 1.00 |" in page
    assert "| toy | total | 3 | 66.7% |" in page


def test_the_study_meets_its_target_with_half_of_the_rows(tmp_path, monkeypatch):
    monkeypatch.setattr(sensitivity, "MONTE_CARLO_ROWS", 2**13)
    monkeypatch.setattr(sensitivity, "N_IDLE", 2)
    monkeypatch.setattr("sparsegp._solution.sobol._ANCHORS", 200)
    sensitivity.main(
        [
            "--simulators",
            "borehole",
            "--rows",
            "40",
            "--seeds",
            "1",
            "--first-seed",
            "0",
            "--out",
            str(tmp_path),
        ]
    )
    assert "| borehole | 40 | bounds | 1 | 1 |" in (tmp_path / "results" / "sensitivity.md").read_text()
