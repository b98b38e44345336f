import pandas as pd

from benchmarks import stability

ROWS = pd.DataFrame(
    {
        "frequency": [1.0, 0.9, 0.5, 0.3, 0.0],
        "relevant": [True, True, True, False, False],
        "selected": [True, True, True, True, False],
    }
)


def test_tables_equal_a_count():
    assert stability.band_table(ROWS).splitlines()[2:] == [
        "| 0 to 20% | 1 | 0.0% | 0.0% |",
        "| over 20 to 50% | 2 | 50.0% | 100.0% |",
        "| over 80% | 2 | 100.0% | 100.0% |",
    ]
    rules = stability.rule_table(ROWS)
    assert "| one fit on all rows | 0.500 | 0.000 |" in rules
    assert "| frequency over 50% | 0.000 | 0.333 |" in rules


def test_study_writes_its_page(tmp_path):
    stability.main(["--rows", "40", "--resamples", "2", "--scenarios", "1", "--out", str(tmp_path)])
    page = (tmp_path / "results" / "stability.md").read_text()
    assert "1 of 1 planned runs" in page and "30% of" in page
