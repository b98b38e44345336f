"""The paper's real-data study on the Appliances table: the path, the factors, and full against reduced GP."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from benchmarks.datasets import real_split
from benchmarks.methods import score, timed_fit
from benchmarks.runner import Case, Row, Study, make_parser
from benchmarks.tables import COST, COST_NOTE, PREDICTION, RUNS, table

MODEL = {"Inputs": ("n_selected", "mean", "g"), "Rank": ("rank", "mean", "g"), "MSE": ("mse", "mean", ".4f")}
NOTES = """\
The paper's corrosion data is not public. This table of Candanedo, Feldheim and Deramaix also has 27 inputs,
of which `rv1` and `rv2` are noise. The target is the logarithm of the appliances' energy use. The likelihood
is a sum over {blocks} blocks. The `reduced` GP selects its inputs, and the `full` GP must include them all.

Both splits are 80/20. The rows are autocorrelated, so the `random` split tests filling gaps, and the split
by `time` tests the last fifth of the period. The paper reports MSE 0.0475 and NLPD −0.60 for its full GP, and
0.0434 and −1.09 for its reduced GP of ten factors, on its own data.

Each path is traced after the timed fit, over the chosen entries of S, and ends in the chosen model."""


def _draw_path(path: Any, names: list[str], file: Path) -> None:
    from sparsegp.plots import plot_path

    figure = Figure(figsize=(10.5, 6.2), layout="constrained")
    plot_path(path, names=names, ax=figure.subplots(2, 2))
    figure.savefig(file, dpi=110)


def main(argv: Sequence[str] | None = None) -> None:
    """Run the study and write its page."""
    parser = make_parser(__doc__, seeds=1, timed=True, tables=True)
    parser.add_argument("--blocks", type=int, default=40, help="the number of blocks, K")
    parser.add_argument("--max-rows", type=int, help="most training rows")
    study = Study("appliances", parser, argv)
    options = study.options
    for split in ("random", "time"):
        for method in ("reduced", "full"):
            study.plan(method, split=split, blocks=options.blocks, max_rows=options.max_rows)

    def measure(case: Case) -> list[Row]:
        seed, split = case["seed"], case["split"]
        data = real_split("appliances", options.data_dir, seed, case["max_rows"], 0, by_time=split == "time")
        include = list(range(len(data.names))) if case["method"] == "full" else None
        model, cost = timed_fit(case, data, n_blocks=case["blocks"], include=include)
        row = cost | score(case["method"], model, data)
        if include is None:
            row["figure"] = f"appliances_path_{split}_{seed}.png"
            _draw_path(model.path_, data.names, study.results / row["figure"])
        return [row]

    rows = study.run(measure)
    scores = table(rows, ["split", "method"], {**RUNS, **MODEL, **PREDICTION, **COST})
    sections = [NOTES.format(blocks=options.blocks), COST_NOTE, scores]
    for run in rows[rows["method"] == "reduced"].to_dict("records"):
        sections += [
            f"## Split: {run['split']}, seed {run['seed']}",
            f"Rank {run['rank']}, kernel {run['kernel']}.",
            f"Selected: {', '.join(run['selected']) or 'nothing'}.",
            f"![The path]({run['figure']})",
        ]
    study.publish("The real-data study", sections)


if __name__ == "__main__":
    main()
