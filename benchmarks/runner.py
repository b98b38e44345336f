"""What every study shares: its options, a resumable log of its runs, and its page of results."""

import argparse
import json
import shlex
import sys
import time
import traceback
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import pandas as pd
import torch
from joblib import Parallel, cpu_count, delayed

from benchmarks.resources import limited_threads, processor
from sparsegp._files.atomic import write_atomically

# A case says what to run, and has at least "method", "seed" and "device". A row is a case and its result.
Case = dict[str, Any]
Row = dict[str, Any]
Measure = Callable[[Case], list[Row]]

# These change how a study is run, not what it measures, so a page's command leaves them out.
_UNSTATED = {"out", "redo", "minutes", "tables_only", "parts", "store"}


def make_parser(doc: str | None, seeds: int, *, timed: bool, tables: bool = False) -> argparse.ArgumentParser:
    """The common options. A ``timed`` study runs serially, and one with ``tables`` reads the public data."""
    parser = argparse.ArgumentParser(description=doc, formatter_class=argparse.ArgumentDefaultsHelpFormatter)
    add = parser.add_argument
    if tables:
        add("--data-dir", type=Path, default=Path("data"), help="folder of the public tables")
    add("--seeds", type=int, default=seeds, help="runs of each setting")
    add("--first-seed", type=int, default=1000, help="seeds below 1000 are for tuning")
    add("--device", default="cpu", help="PyTorch device")
    if timed:
        add("--threads", type=int, default=cpu_count(), help="threads for every method")
    else:
        add("--jobs", type=int, default=1, help="worker processes, of one thread each")
    add("--minutes", type=float, help="start no further seed after this long")
    add("--redo", nargs="+", default=[], metavar="METHOD", help="first forget these methods' runs")
    add("--tables-only", action="store_true", help="run nothing, and report what has run so far")
    add("--out", type=Path, default=Path(__file__).parent, help="folder that holds runs/ and results/")
    return parser


def add_selection_option(parser: argparse.ArgumentParser) -> None:
    """Add ``--selection``. `Study.plan` puts it in the cases of sparsegp, and `methods.fit` passes it on."""
    parser.add_argument("--selection", help="the estimator's `selection`, in place of its default")


def _attempt(measure: Measure, case: Case) -> dict[str, Any]:
    try:
        with limited_threads(case.get("threads", 1)):
            return {"case": case, "rows": measure(case)}
    except Exception as error:  # One failure must not cost the rest of a long study. The page reports it.
        traceback.print_exc()
        return {"case": case, "rows": [], "error": type(error).__name__}


def _key(case: Case) -> str:
    return json.dumps(case, sort_keys=True)


class Study:
    """Runs cases seed by seed, logs each to ``runs/NAME.jsonl``, and writes ``results/NAME.md``."""

    def __init__(self, name: str, parser: argparse.ArgumentParser, argv: Sequence[str] | None) -> None:
        self.name, self._parser = name, parser
        self.options = options = parser.parse_args(argv)
        if options.device.startswith("cuda") and not (options.tables_only or torch.cuda.is_available()):
            parser.error("--device asks for CUDA, which is not available")
        if getattr(options, "store", False) and getattr(options, "selection", None):
            parser.error("a baseline is of default arguments, so --store cannot be used with --selection")
        self.results = options.out / "results"
        self._log = options.out / "runs" / f"{name}.jsonl"
        self._plan: list[Case] = []
        self._records: dict[str, dict[str, Any]] = {}
        for folder in (self.results, self._log.parent):
            folder.mkdir(parents=True, exist_ok=True)

    def plan(self, method: str, n_seeds: int | None = None, **settings: Any) -> None:
        """Add one case for each seed. Within a seed, cases run in the order of these calls."""
        options = self.options
        case = {"method": method, **settings, "device": options.device}
        if "threads" in options:
            case["threads"] = options.threads
        if method in ("sparsegp", "decoys") and getattr(options, "selection", None):
            case["selection"] = options.selection
        n_seeds = options.seeds if n_seeds is None else n_seeds
        self._plan += [case | {"seed": options.first_seed + offset} for offset in range(n_seeds)]

    def run(self, measure: Measure, wanted: Callable[[Case], bool] = lambda case: True) -> pd.DataFrame:
        """Run the ``wanted`` cases that have not run or have failed, and return the plan's rows so far."""
        if unknown := set(self.options.redo) - (methods := {case["method"] for case in self._plan}):
            self._parser.error(f"--redo takes {', '.join(sorted(methods))}, not {', '.join(sorted(unknown))}")
        self._read_log()
        if not self.options.tables_only:
            try:
                self._run_missing(measure, sorted(filter(wanted, self._plan), key=lambda case: case["seed"]))
            except KeyboardInterrupt:
                print("Stopped. The same command, without --redo, resumes.", file=sys.stderr)
            self._read_log()  # Only now, since another thread pickles ``measure``, which may hold this study.
        rows = [record["case"] | row for record in self._planned_records() for row in record["rows"]]
        if not rows:
            raise SystemExit(f"No run of {self.name} has finished with these options.")
        return pd.DataFrame(rows)

    def publish(self, title: str, sections: Sequence[str], file: Path | None = None) -> None:
        """Write and print the page: the command, the hardware and the run count, then ``sections``.

        ``file`` takes the place of ``results/NAME.md``.
        """
        records = self._planned_records()
        failures = [
            f"- {record['error']}: `{_key(record['case'])}`" for record in records if "error" in record
        ]
        threads = f"{self.options.threads} thread(s)" if "threads" in self.options else "one thread a run"
        parts = [
            f"# {title}",
            f"    {self._command()}",
            f"{len(records) - len(failures)} of {len(self._plan)} planned runs, with seeds from "
            f"{self.options.first_seed}. {processor()}, {threads}, device {self.options.device}, "
            f"PyTorch {torch.__version__}.",
            *(["These runs failed:", "\n".join(failures)] if failures else []),
            *sections,
        ]
        page = "\n\n".join(parts) + "\n"
        write_atomically(file or self.results / f"{self.name}.md", page.encode())
        print(page)

    def _planned_records(self) -> list[dict[str, Any]]:
        return [self._records[key] for key in map(_key, self._plan) if key in self._records]

    def _read_log(self) -> None:
        text = self._log.read_text() if self._log.exists() else ""
        # What follows the last newline is nothing, or half a line from a process that was killed.
        self._records = {_key(record["case"]): record for record in map(json.loads, text.split("\n")[:-1])}

    def _run_missing(self, measure: Measure, cases: list[Case]) -> None:
        for case in cases:
            if case["method"] in self.options.redo or "error" in self._records.get(_key(case), {}):
                self._records.pop(_key(case), None)
        write_atomically(self._log, "".join(json.dumps(r) + "\n" for r in self._records.values()).encode())
        missing = [case for case in cases if _key(case) not in self._records]
        parallel = Parallel(getattr(self.options, "jobs", 1), return_as="generator_unordered", batch_size=1)
        attempts = parallel(delayed(_attempt)(measure, case) for case in self._while_time_remains(missing))
        for count, record in enumerate(attempts, 1):
            with self._log.open("a") as log:
                log.write(json.dumps(record) + "\n")
            print(f"[{count}/{len(missing)}]", *record["case"].values(), file=sys.stderr)

    def _while_time_remains(self, cases: list[Case]) -> Iterator[Case]:
        start, minutes = time.monotonic(), self.options.minutes
        for previous, case in zip(cases[:1] + cases, cases, strict=False):
            if (
                case["seed"] != previous["seed"]
                and minutes is not None
                and time.monotonic() - start >= 60 * minutes
            ):
                return
            yield case

    def _command(self) -> str:
        words = ["python", "-m", f"benchmarks.{self.name}"]
        for name, value in vars(self.options).items():
            if name == "data_dir":
                words += ["--data-dir", "DATA"]
            elif name not in _UNSTATED and value != self._parser.get_default(name):
                values = [] if value is True else value if isinstance(value, list) else [value]
                words += [f"--{name.replace('_', '-')}", *map(str, values)]
        return shlex.join(words)
