"""Small problems that the default fit solves only some of the time, and how often it does."""

import warnings
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from benchmarks.designs import design
from benchmarks.runner import Case, Row, Study, make_parser
from benchmarks.scoring import share_far_off
from benchmarks.tables import RUNS, table
from sparsegp import SparseProjectionRegressor

NOTE = """\
- A sharp peak: 200 rows of 3 inputs. The third has a peak 50 noise sd high, on about one row in twenty.
  Solved means that no row is set aside, and that the prediction at the top is within 7 noise sd.
- Few exact points: the scorecard's design of that name. Solved means its exact inputs, and an R² of 0.9975.
- A hidden direction: 300 rows, and a fast wave along three inputs, none of which shows alone. Solved means
  those inputs, at rank 1.
- A plateau: 100 rows of a logistic curve that rises by 50 noise sd, over about half or a sixth of the range.
  Solved means that the prediction a whole range further on is within 15% of the plateau.
- A dozen noiseless runs: a smooth function of two inputs. Solved means that the 95% intervals hold 90% of
  new rows, and in the median are under three times as wide as the error calls for.
- Sharp grades: 100 rows of 6 inputs. The target is a sum of two of them, rounded to four grades. Solved means
  those inputs, and that under 0.2% of new rows are over 10 sd from their predictions.
- A total: 120 rows of 6 inputs, of which the last is the sum of the others. Solved means that a line in two
  of those selects just them."""


def keeps_a_sharp_peak(gp: SparseProjectionRegressor, seed: int) -> bool:
    rng = np.random.default_rng(seed)
    X = rng.uniform(-1, 1, (200, 3))
    f = np.sin(3 * X[:, 0]) + X[:, 1] + 5 * np.exp(-(((X[:, 2] - 0.2) / 0.04) ** 2))
    gp.fit(X, f + 0.1 * rng.standard_normal(200))
    return not len(gp.outliers_) and abs(gp.predict([[0, 0, 0.2]])[0] - 5) < 0.7


def fits_few_exact_points(gp: SparseProjectionRegressor, seed: int) -> bool:
    data = design("few_exact_points", seed)
    gp.fit(data.X, data.y)
    return np.array_equal(gp.get_support(), data.support) and gp.score(data.X_test, data.f_test) > 0.9975


def finds_a_hidden_direction(gp: SparseProjectionRegressor, seed: int, n_inputs: int) -> bool:
    rng = np.random.default_rng(seed)
    X = rng.uniform(-1, 1, (300, n_inputs))
    gp.fit(X, np.sin(7 * (X[:, 0] - X[:, 1] + X[:, 2])) + 0.2 * rng.standard_normal(300))
    return (gp.get_support(indices=True).tolist(), gp.rank_) == ([0, 1, 2], 1)


def keeps_a_plateau(gp: SparseProjectionRegressor, seed: int, steepness: float) -> bool:
    rng = np.random.default_rng(seed)
    X = rng.uniform(0, 10, (100, 3))
    gp.fit(X, 100 / (1 + np.exp(-steepness * (X[:, 0] - 4))) + 2 * rng.standard_normal(100))
    with warnings.catch_warnings(action="ignore"):  # The row is far.
        return bool(abs(gp.predict([[20, 5, 5]])[0] - 100) < 15)


def has_sharp_intervals(gp: SparseProjectionRegressor, seed: int) -> bool:
    X = np.random.default_rng(seed).uniform(size=(312, 2))
    y = np.sin(3 * X[:, 0]) + X[:, 1] ** 2
    with warnings.catch_warnings(action="ignore"):  # Some rows are far from so few.
        mean, (lower, upper) = gp.fit(X[:12], y[:12]).predict(X[12:]), gp.predict_interval(X[12:])
    error, coverage = np.sqrt(np.mean((mean - y[12:]) ** 2)), np.mean((lower <= y[12:]) & (y[12:] <= upper))
    return bool(coverage >= 0.9 and np.median(upper - lower) < 3 * 3.92 * error)


def doubts_sharp_grades(gp: SparseProjectionRegressor, seed: int) -> bool:
    X = np.random.default_rng(seed).uniform(size=(2100, 6))
    y = np.round(2 * X[:, 0] + X[:, 1])
    mean, std = gp.fit(X[:100], y[:100]).predict(X[100:], return_std=True)
    return gp.get_support(indices=True).tolist() == [0, 1] and share_far_off(y[100:], mean, std) < 0.002


def leaves_out_a_total(gp: SparseProjectionRegressor, seed: int) -> bool:
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((120, 6))
    X[:, -1] = X[:, :5].sum(axis=1)
    gp.fit(X, 2 * X[:, 0] + 1.5 * X[:, 1] + 0.3 * rng.standard_normal(120))
    return gp.get_support(indices=True).tolist() == [0, 1]


PROBLEMS: dict[str, Callable[[SparseProjectionRegressor, int], bool]] = {
    "a sharp peak": keeps_a_sharp_peak,
    "few exact points": fits_few_exact_points,
    **{
        f"a hidden direction among {p} inputs": partial(finds_a_hidden_direction, n_inputs=p)
        for p in (16, 17, 20)
    },
    "a gentle plateau": partial(keeps_a_plateau, steepness=1),
    "a steep plateau": partial(keeps_a_plateau, steepness=3),
    "a dozen noiseless runs": has_sharp_intervals,
    "sharp grades": doubts_sharp_grades,
    "a total": leaves_out_a_total,
}


def measure(case: Case) -> list[Row]:
    gp = SparseProjectionRegressor(device=case["device"])
    return [{"solved": bool(PROBLEMS[case["problem"]](gp, case["seed"]))}]


def main(argv: Sequence[str] | None = None) -> None:
    """Run the study and write its page."""
    parser = make_parser(__doc__, seeds=40, timed=False)
    parser.add_argument(
        "--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS), help="those to run"
    )
    study = Study("hard_cases", parser, argv)
    for problem in study.options.problems:
        study.plan("sparsegp", problem=problem)
    rates = table(study.run(measure), ["problem"], {**RUNS, "Solved": ("solved", "mean", ".0%")})
    study.publish("Hard cases", [NOTE, rates])


if __name__ == "__main__":
    main()
