import sys

import numpy as np
import pandas as pd
import pytest
import torch

from benchmarks.resources import measured
from benchmarks.runner import Study, make_parser
from benchmarks.tables import RUNS, ratio_table, table


def toy_study(folder, *arguments):
    study = Study("toy", make_parser("", seeds=2, timed=False), ["--out", str(folder), *arguments])
    study.plan("a")
    study.plan("b")
    return study


def calls_of(study, raising=None):
    calls = []

    def measure(case):
        calls.append(f"{case['method']}{case['seed']}")
        if raising and calls[-1] in raising:
            raise raising[calls[-1]]
        return [{"threads_seen": torch.get_num_threads()}]

    assert (study.run(measure)["threads_seen"] == 1).all()
    return calls


def test_a_stopped_study_resumes_seed_by_seed(tmp_path):
    assert calls_of(toy_study(tmp_path), {"a1001": KeyboardInterrupt}) == ["a1000", "b1000", "a1001"]
    with (tmp_path / "runs" / "toy.jsonl").open("a") as log:
        log.write('{"case": {"meth')
    assert calls_of(toy_study(tmp_path, "--tables-only")) == []
    assert calls_of(toy_study(tmp_path)) == ["a1001", "b1001"]
    assert calls_of(toy_study(tmp_path)) == []
    assert calls_of(toy_study(tmp_path, "--redo", "b")) == ["b1000", "b1001"]


def test_a_time_budget_ends_between_seeds(tmp_path):
    assert calls_of(toy_study(tmp_path, "--minutes", "0")) == ["a1000", "b1000"]


def test_tuning_seeds_stay_out_of_the_results(tmp_path):
    calls_of(toy_study(tmp_path, "--first-seed", "0"))
    assert set(toy_study(tmp_path).run(lambda case: [{}])["seed"]) == {1000, 1001}


def test_a_failure_is_published_and_tried_again(tmp_path):
    study = toy_study(tmp_path, "--seeds", "3")
    calls_of(study, {"b1000": MemoryError})
    study.publish("Toy", [])
    page = (tmp_path / "results" / "toy.md").read_text()
    assert "python -m benchmarks.toy --seeds 3\n" in page
    assert "5 of 6 planned runs" in page
    assert "MemoryError" in page
    assert calls_of(toy_study(tmp_path, "--seeds", "3")) == ["b1000"]


def test_an_unknown_method_is_refused(tmp_path, capsys):
    with pytest.raises(SystemExit):
        calls_of(toy_study(tmp_path, "--redo", "c"))
    assert "--redo takes a, b, not c" in capsys.readouterr().err


@pytest.mark.skipif(sys.platform != "linux", reason="peak memory is read from /proc")
def test_peak_memory_counts_a_freed_array_and_forgets_earlier_peaks():
    np.ones(25_000_000)
    with measured() as cost:
        np.ones(10_000_000)
    assert cost["added_mb"] == pytest.approx(80, abs=10)


def test_tables_pair_the_seeds_and_mark_what_is_missing():
    runs = [("x", "sparsegp", 0, 1), ("x", "peer", 0, 4), ("x", "sparsegp", 1, 99)]
    runs += [("y", "sparsegp", 0, 2), ("y", "peer", 0, 2)]
    rows = pd.DataFrame(runs, columns=["table", "method", "seed", "seconds"]).assign(rmse=0.3)
    assert "| Geometric mean | 1.000× | 0.500× |" in ratio_table(rows, "table", "peer")
    assert "No run" in ratio_table(rows, "table", "absent")
    columns = {**RUNS, "Time": ("seconds", "mean", ".1f"), "NLPD": ("nlpd", "mean", ".1f")}
    assert "| x | sparsegp | 2 | 50.0 | – |" in table(rows, ["table", "method"], columns)
