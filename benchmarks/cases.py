"""How often each case in a Python file passes. Its list CASES has functions from a seed to (ok, detail)."""

import runpy
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path

from benchmarks.runner import Case, Row, Study, make_parser
from benchmarks.tables import RUNS, table


def _read_cases(file: Path) -> dict[str, Callable[[int], tuple[bool, str]]]:
    return {case.__name__: case for case in runpy.run_path(str(file))["CASES"]}


def _measure(case: Case, file: Path) -> Row:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # A few test rows are far out.
        is_ok, detail = _read_cases(file)[case["method"]](case["seed"])
    return {"ok": bool(is_ok), "detail": detail}


def main(argv: Sequence[str] | None = None) -> None:
    """Run the cases. The file is not the project's, so the page goes beside the log."""
    parser = make_parser(__doc__, seeds=40, timed=False)
    parser.add_argument("--file", type=Path, required=True, help="the file of cases")
    parser.add_argument("--names", nargs="+", help="the cases to run, if not all")
    study = Study("cases", parser, argv)
    options = study.options
    for name in options.names or _read_cases(options.file):
        study.plan(name, file=options.file.name)
    rows = study.run(lambda case: [_measure(case, options.file)])
    failures = (f"- {row.method}({row.seed}): {row.detail}" for row in rows[~rows["ok"]].itertuples())
    rates = table(rows, ["method"], {**RUNS, "Passed": ("ok", "mean", ".0%")})
    study.publish("Cases", [rates, "\n".join(failures)], options.out / "runs" / "cases.md")


if __name__ == "__main__":
    main()
