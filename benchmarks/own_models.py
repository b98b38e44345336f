"""FSEG with default arguments on the GPyTorch models that users write."""

import time
from collections.abc import Sequence
from dataclasses import replace
from itertools import product

import gpytorch
import numpy as np
import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import Kernel, ScaleKernel
from gpytorch.likelihoods import (
    BernoulliLikelihood,
    FixedNoiseGaussianLikelihood,
    GaussianLikelihood,
    Likelihood,
)
from gpytorch.means import ConstantMean, LinearMean, Mean
from gpytorch.variational import CholeskyVariationalDistribution, VariationalStrategy
from torch import Tensor

from benchmarks.datasets import SCENARIOS, Dataset, Scenario, pure_noise, scenario_data
from benchmarks.methods import selection_scores
from benchmarks.runner import Case, Row, Study, make_parser
from benchmarks.tables import RUNS, table
from sparsegp import FSEG, SparseProjectionKernel

VARIANTS = ("linear mean", "fixed noise", "classifier")
RANK, INDUCING_POINTS = 3, 24
RATES = {"FNR": ("fnr", "mean", ".3f"), "FPR": ("fpr", "mean", ".3f")}
EMPTY = {"Nothing selected": ("exact", "mean", ".0%")}
TIME = {"CPU time, s": ("seconds", "median", ".1f")}
NOTES = f"""\
Every model has a scaled `SparseProjectionKernel` of rank {RANK} with its default Matérn 3/2 base, and
standardised X and y. `plain` is an `ExactGP` with a constant mean and learned noise. `linear mean` has a
`LinearMean`, and a linear trend in all ten inputs is added to y: an input counts as relevant only if it is in
the true S. `fixed noise` is given the true noise. `classifier` is a variational GP with {INDUCING_POINTS}
inducing points, of whether y is above its median. FSEG is given its rows as `labelled`."""


class ExactModel(gpytorch.models.ExactGP):
    """A scaled projection kernel, with this likelihood, mean and base kernel."""

    def __init__(
        self, X: Tensor, y: Tensor, likelihood: Likelihood, mean: Mean, base: Kernel | None = None
    ) -> None:
        super().__init__(X, y, likelihood)
        self.mean_module, self.covar_module = (
            mean,
            ScaleKernel(SparseProjectionKernel(X.shape[1], RANK, base)),
        )
        self.to(X)

    def forward(self, x: Tensor) -> MultivariateNormal:
        return MultivariateNormal(self.mean_module(x), self.covar_module(x))


class VariationalModel(gpytorch.models.ApproximateGP):
    """An SVGP with a scaled projection kernel."""

    def __init__(self, inducing: Tensor, likelihood: Likelihood, learns_locations: bool = False) -> None:
        distribution = CholeskyVariationalDistribution(len(inducing))
        super().__init__(VariationalStrategy(self, inducing, distribution, learns_locations))
        self.mean_module, self.likelihood = ConstantMean(), likelihood
        self.covar_module = ScaleKernel(SparseProjectionKernel(inducing.shape[1], RANK))
        self.to(inducing)

    def forward(self, x: Tensor) -> MultivariateNormal:
        return MultivariateNormal(self.mean_module(x), self.covar_module(x))


def select_inputs(case: Case, data: Dataset) -> np.ndarray:
    """Run FSEG on the model that the case's method names, and return its support."""
    method = case["method"]
    X, y = (torch.tensor((v - v.mean(0)) / v.std(0), device=case["device"]) for v in (data.X, data.y))
    if method == "classifier":
        model, labels = VariationalModel(X[:INDUCING_POINTS], BernoulliLikelihood()), (y > y.median()).to(y)
        elbo = gpytorch.mlls.VariationalELBO(model.likelihood, model, num_data=len(y))
        FSEG(model, closure=lambda: -elbo(model(X), labels), n_rows=len(y), labelled=(X, labels)).run()
    else:
        likelihood = GaussianLikelihood()
        if method == "fixed noise":
            variance = Scenario(*case["scenario"]).noise_std ** 2 / data.y.var()
            likelihood = FixedNoiseGaussianLikelihood(torch.full_like(y, variance))
        mean = LinearMean(X.shape[1]) if method == "linear mean" else ConstantMean()
        model = ExactModel(X, y, likelihood, mean)
        FSEG(model).run()
    return np.asarray(model.covar_module.base_kernel.support.cpu().numpy())


def measure(case: Case) -> list[Row]:
    """Fit one model to one scenario, or to noise."""
    if "scenario" in case:
        data = scenario_data(Scenario(*case["scenario"]), case["seed"], case["rows"])
    else:
        data = pure_noise(case["rows"], case["inputs"], case["seed"])
    if case["method"] == "linear mean":
        data = replace(data, y=data.y + data.X @ np.linspace(-1, 1, data.X.shape[1]))
    start = time.process_time()
    with torch.random.fork_rng():
        torch.manual_seed(case["seed"])  # GPyTorch starts some parameters at random.
        support = select_inputs(case, data)
    return [selection_scores(support, data) | {"seconds": time.process_time() - start}]


def main(argv: Sequence[str] | None = None) -> None:
    """Run the study and write its page."""
    parser = make_parser(__doc__, seeds=4, timed=False)
    add = parser.add_argument
    add("--rows", type=int, nargs="+", default=[400, 200], help="values of N for the plain model")
    add("--noise-seeds", type=int, default=10, help="runs of each size of pure noise")
    add("--noise-rows", type=int, nargs="+", default=[40, 100, 400], help="values of N for noise")
    add("--variant-seeds", type=int, default=1, help="runs of each scenario for the other models")
    add("--variant-rows", type=int, default=200, help="N for the other models")
    study = Study("own_models", parser, argv)
    options = study.options
    for n_rows, scenario in product(options.rows, SCENARIOS):
        study.plan("plain", part="scenarios", rows=n_rows, scenario=scenario)
    for n_rows, n_inputs in product(options.noise_rows, (10, 50)):
        study.plan("plain", options.noise_seeds, part="noise", rows=n_rows, inputs=n_inputs)
    for method, scenario in product(VARIANTS, SCENARIOS):
        study.plan(
            method, options.variant_seeds, part="scenarios", rows=options.variant_rows, scenario=scenario
        )
    rows = study.run(measure)

    sections = [NOTES]
    if len(runs := rows[rows["part"] == "scenarios"]):
        sections += [
            "## The paper's 27 scenarios",
            table(runs, ["rows", "method"], {**RUNS, **RATES, **TIME}),
        ]
    if len(runs := rows[rows["part"] == "noise"]):
        runs = runs.astype({"inputs": int})
        sections += [
            "## Pure noise, with the plain model",
            table(runs, ["rows", "inputs"], {**RUNS, **EMPTY, **TIME}),
        ]
    study.publish("FSEG on users' own models", sections)


if __name__ == "__main__":
    main()
