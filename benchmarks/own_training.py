"""Selection in GPyTorch models that train on minibatches, observe gradients or have a network."""

import time
from collections.abc import Callable, Sequence
from itertools import product
from pathlib import Path

import gpytorch
import numpy as np
import pandas as pd
import torch
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from gpytorch.kernels import Matern52KernelGrad, RBFKernel, RBFKernelGrad, ScaleKernel
from gpytorch.likelihoods import GaussianLikelihood, MultitaskGaussianLikelihood
from gpytorch.means import ConstantMean, ConstantMeanGrad
from gpytorch.mlls import VariationalELBO
from torch import Tensor, nn

from benchmarks.datasets import Dataset, shuffled_split
from benchmarks.methods import selection_scores
from benchmarks.own_models import ExactModel, VariationalModel
from benchmarks.runner import Case, Row, Study, make_parser
from benchmarks.tables import RUNS, Columns, table
from sparsegp import FSEG, SparseProjectionKernel, SparseProjectionRegressor

RANK, INDUCING_POINTS, BATCH_ROWS, EPOCHS = 3, 128, 1024, 15
WING_TEST_ROWS = 100
GRADIENT_KERNELS = {"gradients": RBFKernelGrad, "gradients, Matérn": Matern52KernelGrad}
COLUMNS: Columns = {
    **RUNS,
    "Exactly the true inputs": ("exact", "mean", ".0%"),
    "Inputs kept": ("n_selected", "mean", ".1f"),
    "RMSE / sd": ("error", "median", ".3f"),
    "At worst": ("error", "max", ".3f"),
    "CPU time, s": ("seconds", "median", ".1f"),
}
NOTES = f"""\
Every kernel has rank {RANK}. Errors and times are medians. The simulated y is sin(x₁ − x₂) + x₃ / 2 + noise,
in normal inputs, and its error is that of the true function.

- `minibatches` has 20 inputs and noise of sd 0.3. An SVGP with {INDUCING_POINTS} inducing points trains by
  Adam for {EPOCHS} epochs, on batches of {BATCH_ROWS:,}, from a dense S or from `initialize_from_data`.
- `closure` has 10 inputs and the same noise. FSEG fits an SVGP with 24 inducing points, by a closure alone
  or with `labelled`.
- `network` has 10 inputs and noise of sd 0.1. FSEG fits an RBF kernel on a network of S x, which has 16
  hidden units.
- `lift` and `drag` are the ONERA M6 wing's, with 50 inputs that all matter. FSEG fits an RBF kernel to the
  values, or to those and the adjoint solver's gradients, to which it also fits Matérn 5/2. `estimator` is
  the regressor, on the values."""


class GradientModel(gpytorch.models.ExactGP):
    """Each row of ``Y`` is a value and its gradient."""

    def __init__(self, X: Tensor, Y: Tensor, kernel: SparseProjectionKernel) -> None:
        super().__init__(X, Y, MultitaskGaussianLikelihood(Y.shape[1]))
        self.mean_module, self.covar_module = ConstantMeanGrad(), ScaleKernel(kernel)
        self.to(X)

    def forward(self, x: Tensor) -> MultitaskMultivariateNormal:
        return MultitaskMultivariateNormal(self.mean_module(x), self.covar_module(x))


class NetworkModel(gpytorch.models.ExactGP):
    """A deep kernel, whose raw inputs pass through a projection."""

    def __init__(self, X: Tensor, y: Tensor) -> None:
        super().__init__(X, y, GaussianLikelihood())
        self.gate, self.covar_module = SparseProjectionKernel(X.shape[1], RANK), ScaleKernel(RBFKernel())
        self.net = nn.Sequential(nn.Linear(RANK, 16), nn.Tanh(), nn.Linear(16, 2))
        self.mean_module = ConstantMean()
        self.to(X)

    def forward(self, x: Tensor) -> MultivariateNormal:
        return MultivariateNormal(self.mean_module(x), self.covar_module(self.net(self.gate.project(x))))


def draw(seed: int, n_rows: int, n_inputs: int, noise: float) -> Dataset:
    """The targets of its 1,000 test rows have no noise."""
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n_rows + 1000, n_inputs))
    y = np.sin(X[:, 0] - X[:, 1]) + X[:, 2] / 2
    y[:n_rows] += noise * rng.standard_normal(n_rows)
    return shuffled_split(X, y, n_rows, 3, rng)


def train_on_minibatches(model: VariationalModel, X: Tensor, y: Tensor) -> None:
    """The loop of GPyTorch's own tutorial, with a falling rate."""
    elbo, optimiser = (
        VariationalELBO(model.likelihood, model, len(y)),
        torch.optim.Adam(model.parameters(), 0.05),
    )
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, EPOCHS)
    for _ in range(EPOCHS):
        for rows in torch.randperm(len(y)).split(BATCH_ROWS):
            optimiser.zero_grad()
            (-elbo(model(X[rows]), y[rows])).backward()
            optimiser.step()
        schedule.step()


def _fit_minibatches(method: str, X: Tensor, y: Tensor) -> nn.Module:
    model = VariationalModel(X[:INDUCING_POINTS], GaussianLikelihood(), learns_locations=True)
    if method == "initialised":
        model.covar_module.base_kernel.initialize_from_data(X, y)
    train_on_minibatches(model, X, y)
    return model


def _fit_closure(method: str, X: Tensor, y: Tensor) -> nn.Module:
    model = VariationalModel(X[:24], GaussianLikelihood())
    elbo, labelled = (
        VariationalELBO(model.likelihood, model, len(y)),
        (X, y) if method == "labelled" else None,
    )
    FSEG(model, closure=lambda: -elbo(model(X), y), n_rows=len(y), labelled=labelled).run()
    return model


def _fit_network(method: str, X: Tensor, y: Tensor) -> nn.Module:
    FSEG(model := NetworkModel(X, y)).run()
    return model


_SIMULATED: dict[str, tuple[Callable[[str, Tensor, Tensor], nn.Module], int, float]] = {
    "minibatches": (_fit_minibatches, 20, 0.3),
    "closure": (_fit_closure, 10, 0.3),
    "network": (_fit_network, 10, 0.1),
}


@torch.no_grad()
def _predict(model: nn.Module, X: Tensor) -> np.ndarray:
    with gpytorch.settings.max_cholesky_size(10_000), gpytorch.settings.skip_posterior_variances():
        return np.asarray(model.eval()(X).mean.reshape(len(X), -1)[:, 0].cpu().numpy())


def _support(model: nn.Module) -> np.ndarray:
    kernel = next(own for own in model.modules() if isinstance(own, SparseProjectionKernel))
    return np.asarray(kernel.support.cpu().numpy())


def _measure_simulated(case: Case) -> Row:
    fit, n_inputs, noise = _SIMULATED[case["part"]]
    data = draw(case["seed"], case["rows"], n_inputs, noise)
    X, y, X_test = (torch.tensor(own, device=case["device"]) for own in (data.X, data.y, data.X_test))
    model = fit(case["method"], X, y)
    error = np.sqrt(np.mean((_predict(model, X_test) - data.y_test) ** 2)) / data.y_test.std()
    return selection_scores(_support(model), data) | {"error": float(error)}


def _measure_wing(case: Case, data_dir: Path) -> Row:
    frame = pd.read_csv(data_dir / "onera-m6.csv.gz").sample(frac=1, random_state=case["seed"])
    X, gradients = (frame.filter(regex=own).to_numpy() for own in (r"^x\d", f"^d{case['part']}"))
    y, train, test = (
        frame[case["part"].capitalize()].to_numpy(),
        slice(case["rows"]),
        slice(-WING_TEST_ROWS, None),
    )
    spread = X[train].std(axis=0)
    X, Y = X / spread, np.column_stack([y - y[train].mean(), gradients * spread]) / y[train].std()
    inputs, targets = (torch.tensor(own, device=case["device"]) for own in (X, Y))
    if case["method"] == "estimator":
        gp = SparseProjectionRegressor(device=case["device"]).fit(X[train], Y[train, 0])
        mean, support = np.asarray(gp.predict(X[test])), gp.get_support()
    else:
        if base := GRADIENT_KERNELS.get(case["method"]):
            model = GradientModel(inputs[train], targets[train], SparseProjectionKernel(50, RANK, base()))
        else:
            model = ExactModel(
                inputs[train], targets[train, 0], GaussianLikelihood(), ConstantMean(), RBFKernel()
            )
        FSEG(model).run()
        mean, support = _predict(model, inputs[test]), _support(model)
    error = np.sqrt(np.mean((mean - Y[test, 0]) ** 2)) / Y[test, 0].std()
    return {"n_selected": int(support.sum()), "error": float(error)}


def _measure(case: Case, data_dir: Path) -> Row:
    start = time.process_time()
    with torch.random.fork_rng():
        torch.manual_seed(case["seed"])  # GPyTorch and the network start some parameters at random.
        row = _measure_simulated(case) if case["part"] in _SIMULATED else _measure_wing(case, data_dir)
    return row | {"seconds": time.process_time() - start}


def main(argv: Sequence[str] | None = None) -> None:
    """Run the study and write its page."""
    parser, parts = make_parser(__doc__, seeds=3, timed=False, tables=True), [*_SIMULATED, "lift", "drag"]
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts, help="parts to run")
    parser.add_argument("--rows", type=int, default=50_000, help="N for the minibatch model")
    parser.add_argument("--network-seeds", type=int, default=30, help="runs of the deep kernel")
    study = Study("own_training", parser, argv)
    options = study.options
    for method in ("dense", "initialised"):
        study.plan(method, part="minibatches", rows=options.rows)
    for method in ("alone", "labelled"):
        study.plan(method, part="closure", rows=200)
    study.plan("projection", options.network_seeds, part="network", rows=150)
    for part, n_rows, method in product(parts[-2:], (20, 50), ("estimator", "values", *GRADIENT_KERNELS)):
        study.plan(method, part=part, rows=n_rows)
    rows = study.run(
        lambda case: [_measure(case, options.data_dir)], lambda case: case["part"] in options.parts
    )
    study.publish(
        "Minibatches, gradients and deep kernels", [NOTES, table(rows, ["part", "rows", "method"], COLUMNS)]
    )


if __name__ == "__main__":
    main()
