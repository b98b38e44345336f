"""Bayesian optimisation with `SparseProjectionGP`, beside BoTorch's default and its MAP-SAAS model."""

import time
import warnings
from collections.abc import Callable, Sequence
from statistics import fmean
from typing import Any, NamedTuple

import pandas as pd
import torch
from botorch.acquisition import LogExpectedImprovement, qLogExpectedImprovement
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.models.map_saas import EnsembleMapSaasSingleTaskGP
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler
from botorch.test_functions import Branin, Hartmann
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch import Tensor

from benchmarks.runner import Case, Row, Study, make_parser
from benchmarks.tables import RUNS, markdown, table
from sparsegp.botorch import SparseProjectionGP


class Problem(NamedTuple):
    """``function`` sees the mean of ``inputs_each`` inputs in each of its arguments."""

    function: Callable[[], Branin | Hartmann]
    n_inputs: int
    inputs_each: int
    n_first: int
    n_evaluations: int
    batch: int


PROBLEMS = {
    "branin in 50": Problem(Branin, 50, 1, 15, 40, 1),
    "hartmann in 50": Problem(Hartmann, 50, 1, 20, 100, 5),
    "branin on directions in 30": Problem(Branin, 30, 4, 20, 60, 2),
    "hartmann alone": Problem(Hartmann, 6, 1, 12, 60, 3),
}
MODELS = {"sparsegp": SparseProjectionGP, "default": SingleTaskGP, "map-saas": EnsembleMapSaasSingleTaskGP}
# The default is also fitted to sparsegp's own points in one round of this many, for a time side by side.
_TIMED_EVERY = 5


def objective(problem: Problem, seed: int) -> Callable[[Tensor], Tensor]:
    """Minus the gap to the optimum, on the unit cube. The seed picks the inputs that matter."""
    function, generator = problem.function(), torch.Generator().manual_seed(seed)
    used = torch.randperm(problem.n_inputs, generator=generator)[: function.dim * problem.inputs_each]
    low, high = function.get_buffer("bounds")

    def evaluate(X: Tensor) -> Tensor:
        unit = X[:, used.view(function.dim, -1)].mean(dim=-1).clamp(0, 1)
        return function.optimal_value - function(low + (high - low) * unit)[:, None]

    return evaluate


def fitted(method: str, X: Tensor, y: Tensor) -> tuple[SingleTaskGP, float]:
    """The model at its defaults, and the CPU seconds that it took."""
    start = time.process_time()
    model = MODELS[method](X, y)
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return model, time.process_time() - start


def next_points(model: SingleTaskGP, X: Tensor, y: Tensor, batch: int) -> Tensor:
    """The points of greatest log expected improvement."""
    acquisition = (
        LogExpectedImprovement(model, y.max())
        if batch == 1
        else qLogExpectedImprovement(model, y.max(), SobolQMCNormalSampler(torch.Size([128])))
    )
    bounds = X.new_tensor([[0.0], [1.0]]).expand(2, X.shape[1])
    options: dict[str, Any] = {"maxiter": 60, "sample_around_best": True}
    points: Tensor = optimize_acqf(
        acquisition, bounds, batch, 4, 128, options, retry_on_optimization_warning=False
    )[0]
    return points


def measure(case: Case) -> list[Row]:
    """One whole optimisation."""
    problem, seed = PROBLEMS[case["problem"]], case["seed"]
    evaluate, seconds, pairs = objective(problem, seed), [], []
    X = torch.quasirandom.SobolEngine(problem.n_inputs, True, seed).draw(problem.n_first, dtype=torch.float64)
    X = X.to(case["device"])
    with torch.random.fork_rng(), warnings.catch_warnings(action="ignore"):
        torch.manual_seed(seed)
        for step in range(min(case["rounds"], (problem.n_evaluations - problem.n_first) // problem.batch)):
            y = evaluate(X.cpu()).to(X)
            model, spent = fitted(case["method"], X, y)
            seconds.append(spent)
            if case["method"] == "sparsegp" and (step + seed) % _TIMED_EVERY == 0:
                pairs.append((spent, fitted("default", X, y)[1]))
            X = torch.cat([X, next_points(model, X, y, problem.batch)])
    row = {"gap": -float(evaluate(X.cpu()).max()), "seconds": fmean(seconds)}
    return [row | ({"over_default": sum(a for a, _ in pairs) / sum(b for _, b in pairs)} if pairs else {})]


def _against_peers(rows: pd.DataFrame) -> str:
    gaps = rows.pivot_table("gap", ["problem", "seed"], "method", sort=False).reindex(columns=list(MODELS))
    medians, columns = gaps.groupby("problem", sort=False).median(), {}
    for peer in list(MODELS)[1:]:
        losses = (gaps["sparsegp"] > gaps[peer]).groupby("problem", sort=False).sum()
        columns[f"Median gap over {peer}'s"] = (medians["sparsegp"] / medians[peer]).map("{:.3g}×".format)
        columns[f"Seeds lost to {peer}"] = losses
    return markdown(pd.DataFrame(columns).rename_axis("Problem").reset_index())


def main(argv: Sequence[str] | None = None) -> None:
    """Run the study and write its page."""
    parser = make_parser(__doc__, seeds=10, timed=False)
    add = parser.add_argument
    add("--parts", nargs="+", default=list(MODELS), choices=MODELS, help="run only these models")
    add("--problems", nargs="+", default=list(PROBLEMS), choices=PROBLEMS, help="problems to run")
    add("--rounds", type=int, default=25, help="the most rounds of a run, for a quick look")
    study = Study("optimisation", parser, argv)
    for name in study.options.problems:
        for method in MODELS:
            study.plan(method, problem=name, rounds=study.options.rounds)
    rows = study.run(measure, lambda case: case["method"] in study.options.parts)

    design = pd.DataFrame(
        [(name, p.n_inputs, p.n_first, p.n_evaluations, p.batch) for name, p in PROBLEMS.items()],
        columns=["Problem", "Inputs", "Sobol points", "Evaluations in all", "Points a round"],
    )
    columns = {
        **RUNS,
        "Median gap": ("gap", "median", ".3g"),
        "Least": ("gap", "min", ".3g"),
        "Greatest": ("gap", "max", ".3g"),
        "Fit, CPU s": ("seconds", "median", ".2f"),
        "Fit over the default's, same points": ("over_default", "median", ".2f"),
    }
    notes = (
        "Each round refits the model at its defaults, and takes the points of greatest log expected "
        "improvement, from four starts of at most 60 steps. The functions have no noise. On directions, each "
        "of Branin's arguments is the mean of four inputs. `map-saas` is `EnsembleMapSaasSingleTaskGP`. The "
        "last column fits the default to sparsegp's own points, in the same process, in every fifth round."
    )
    sections = [markdown(design), notes, table(rows, ["problem", "method"], columns), _against_peers(rows)]
    study.publish("Bayesian optimisation", sections)


if __name__ == "__main__":
    main()
