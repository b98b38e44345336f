"""The command's options."""

import argparse
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NoReturn

from sparsegp import __version__

_SEPARATORS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_DECIMAL_MARKS = {"point": ".", ".": ".", "comma": ",", ",": ","}
_TABLE_HELP = (
    "CSV, TSV, a whitespace table, ARFF, Excel or Parquet, compressed or not; - reads standard input"
)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"sparsegp: error: {message} (see '{self.prog} --help')\n")


def parse_arguments(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = _Parser(
        prog="sparsegp", description="Gaussian process regression that says which inputs matter."
    )
    parser.add_argument("--version", action="version", version=f"sparsegp {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        # No abbreviations: a new option would break the scripts that use them.
        return commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)

    demo = command("demo", "Fit scikit-learn's diabetes data, with decoy columns added.")
    _add_results(demo)
    _add_model(demo)

    fit = command("fit", "Select the columns that predict a target, and score the model on held-out rows.")
    fit.add_argument("table", metavar="TABLE", help=_TABLE_HELP)
    fit.add_argument(
        "--target",
        required=True,
        action="append",
        metavar="COLUMN",
        help="the column to predict: a name, a number from 1, or last. Repeat it for several",
    )
    for add in (_add_results, _add_columns, _add_holdout, _add_model, _add_reading):
        add(fit)

    predict = command(
        "predict", "Write each row's mean and 95 percent interval, its class, or its median time."
    )
    predict.add_argument("model", metavar="MODEL", help="a model saved by 'fit --out' or from Python")
    predict.add_argument("table", metavar="TABLE", help=_TABLE_HELP)
    predict.add_argument("--out", metavar="FILE", help="write the CSV here, not to standard output")
    predict.add_argument(
        "--keep", action="append", default=[], metavar="COLUMN", help="copy this column to the output"
    )
    predict.add_argument(
        "--times",
        type=_number(float, lambda time: 0 <= time < math.inf, "a time from 0"),
        nargs="+",
        default=[],
        metavar="T",
        help="for a model of times to an event, add the probability of lasting past each of these",
    )
    predict.add_argument("--device", help="cpu (the default) or cuda")
    _add_reading(predict)

    check = command("check-device", "Check that a GPU gives the CPU's answers, and print its speed-up.")
    check.add_argument("--device", default="cuda", help="cuda (the default) or cuda:N")
    check.add_argument(
        "--rows",
        type=_number(int, lambda n: n >= 20, "a whole number from 20"),
        nargs="+",
        metavar="N",
        help="the sizes of the tables to fit (default 400 4000)",
    )

    for subparser in (demo, fit, predict, check):
        subparser.add_argument("--traceback", action="store_true", help="on an error, show where it arose")
    return parser.parse_args(argv)


def _add_results(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("results").add_argument
    add("--out", metavar="MODEL", help="save the model, for 'predict'")
    add("--report", metavar="FILE.html", help="write the findings and plots as one page")
    add("--json", action="store_true", help="print the findings as JSON")


def _add_columns(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("columns and rows", "Repeat an option, or list columns with commas.")
    add_list = partial(group.add_argument, action="append", default=[], metavar="COLUMN")
    add_list("--include", help="force this column into the model")
    add_list("--exclude", help="force it out of the model, but keep it in the findings")
    add_list("--adjust", help="a covariate: always in the model, as a straight line or as levels")
    add_list("--categorical", help="treat its values as categories, even numbers")
    add = group.add_argument
    add("--classes", action="store_true", help="treat a numeric target as classes, as text always is")
    add("--grades", metavar="LABELS", help="the target's classes in their order, such as low,medium,high")
    add("--event", metavar="COLUMN", help="the target is a time, and this says whether an event ended it")
    add("--event-is", metavar="VALUE", help="that column's value for an event, unless it is 1, true or yes")
    add("--log-target", action="store_true", help="model the target's natural logarithm")
    noise = group.add_mutually_exclusive_group().add_argument
    noise("--weights", metavar="COLUMN", help="divides each row's noise variance; 0 leaves the row out")
    noise("--standard-errors", metavar="COLUMN", help="each row's standard error, up to a common factor")
    group.add_argument("--drop-repeats", action="store_true", help="use each repeated row once")


def _add_holdout(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group(
        "time, groups and held-out scoring", "Rows are held out at random unless you say how."
    )
    group.add_argument(
        "--holdout",
        type=_number(float, lambda share: 0 <= share < 1, "at least 0 and below 1"),
        default=0.2,
        metavar="SHARE",
        help="the share of rows to hold out (default 0.2); 0 skips scoring",
    )
    add = group.add_mutually_exclusive_group().add_argument
    add(
        "--order-by",
        metavar="COLUMN",
        help="let the noise drift along this date or number, and hold out the latest rows",
    )
    add("--file-order", action="store_true", help="the same, for rows that are in time order")
    add("--group-by", metavar="COLUMN", help="let each group share an error, and hold out whole groups")
    group.add_argument("--date-format", metavar="FORMAT", help="of the dates, such as %%d/%%m/%%Y")


def _add_model(parser: argparse.ArgumentParser) -> None:
    add = (group := parser.add_argument_group("model")).add_argument
    count = _number(int, lambda n: n >= 1, "a whole number from 1")
    add("--kernel", default="auto", choices=["auto", "exponential", "matern32", "matern52", "rbf"])
    add("--rank", type=count, metavar="N", help="the number of projected directions (default: chosen)")
    add("--max-rank", type=count, metavar="N", help="the highest rank to try")
    add("--criterion", default="auto", choices=["auto", "bic"], help="bic is the paper's BIC and mBIC")
    add(
        "--selection",
        default="strict",
        choices=["strict", "lenient", "soft"],
        help="lenient keeps doubtful inputs; soft predicts best, by using every input a little",
    )
    add("--fdr", type=float, metavar="SHARE", help="select up to this expected share of false inputs")
    add(
        "--likelihood",
        default="auto",
        choices=[
            "auto",
            "gaussian",
            "heteroscedastic",
            "counts",
            "bounded",
            "proportion",
            "two-part",
            "ordinal",
            "binary",
        ],
        help="how a numeric target scatters (default: chosen by the evidence)",
    )
    add_robust = partial(group.add_mutually_exclusive_group().add_argument, dest="robust", default="auto")
    add_robust("--keep-outliers", action="store_false", help="fit rows with a far target like any others")
    add_robust("--drop-outliers", action="store_true", help="set them all aside, even if they may be real")
    add("--blocks", type=count, metavar="K", help="blocks in the likelihood (default: by the number of rows)")
    add("--device", help="cpu (the default) or cuda")
    add(
        "--jobs",
        type=_number(int, bool, "a whole number but 0"),
        metavar="N",
        help="parallel fits; -1: all cores",
    )
    add("--checkpoint", metavar="FILE", help="save progress here; the same command resumes from it")
    seed = _number(int, lambda n: 0 <= n < 2**32, "a whole number from 0 to 4294967295")
    add("--seed", type=seed, default=0, metavar="N", help="seeds the split and the search (default 0)")


def _add_reading(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("reading the table", "The layout is detected unless given.").add_argument
    add("--drop", action="append", default=[], metavar="COLUMN", help="ignore this column")
    add(
        "--missing",
        action="append",
        default=[],
        metavar="VALUE",
        help="a marker for missing cells, such as -200",
    )
    line = _number(int, lambda n: n >= 0, "a line number, or 0")
    add("--header", type=line, metavar="LINE", help="the line with the column names; 0 if there is none")
    add("--separator", type=_separator, metavar="CHAR", help="a character, tab or space")
    add("--decimal", type=_decimal_mark, metavar="MARK", help="point or comma, for numbers like 1,234")
    add("--encoding", metavar="NAME", help="such as cp1252 or shift_jis")
    add("--sheet", metavar="NAME", help="a workbook's sheet, or a file in an archive")
    add(
        "--max-megabytes",
        type=_number(float, lambda size: size > 0, "above 0"),
        default=1000,
        metavar="N",
        help="refuse a table larger than this once unpacked (default 1000)",
    )


def _number(kind: type, is_valid: Callable[[float], bool], wanted: str) -> Callable[[str], float]:
    def convert(text: str) -> float:
        try:
            if is_valid(value := kind(text)):
                return value
        except ValueError:
            pass
        raise argparse.ArgumentTypeError(f"must be {wanted}, got {text!r}")

    return convert


def _separator(text: str) -> str:
    separator = _SEPARATORS.get(text, text)
    if len(separator) != 1 or separator in '"\r\n':
        raise argparse.ArgumentTypeError(f"must be one character, tab or space, got {text!r}")
    return separator


def _decimal_mark(text: str) -> str:
    if text not in _DECIMAL_MARKS:
        raise argparse.ArgumentTypeError(f"must be point or comma, got {text!r}")
    return _DECIMAL_MARKS[text]
