"""Speed as ratios from one run: a likelihood, and a path."""

import statistics
import time
from collections.abc import Callable, Sequence

import gpytorch
import pandas as pd
import torch

from benchmarks.resources import measured
from benchmarks.runner import Case, Row, Study, make_parser
from benchmarks.tables import Columns, table
from sparsegp import FSEG
from sparsegp._gpytorch.exact import ExactObjective
from sparsegp._gpytorch.standard import fastest_form
from sparsegp._model.gp import ProjectionGP
from sparsegp._objectives.parameters import ModelParameters
from sparsegp.simulation import simulate

SIZES = ((1, 400), (1, 2000), (40, 360))
EPSILONS = (1e-3, 1e-2)
LIKELIHOOD: Columns = {
    "Ours, ms": ("ours", "median", ".1f"),
    "Ours / floor": ("over_floor", "median", ".2f"),
    "GPyTorch / ours": ("speedup", "median", ".2f"),
    "Our memory, MB": ("ours_mb", "max", ".0f"),
    "GPyTorch's, MB": ("gpytorch_mb", "max", ".0f"),
}
PATH: Columns = {
    "Default, s": ("default", "median", ".2f"),
    "Exhaustive, s": ("exhaustive", "median", ".1f"),
    "Ratio": ("ratio", "median", ".0f"),
    "Reached the same L": ("reached", "mean", ".0%"),
    "Ended short of it": ("ended_short", "mean", ".0%"),
    "Share of the fall in L": ("share", "median", ".0%"),
    "Default's memory, MB": ("default_mb", "max", ".0f"),
    "Exhaustive's, MB": ("exhaustive_mb", "max", ".0f"),
}
LIKELIHOOD_NOTE = """\
L and its full gradient as FSEG computes them for a GPyTorch model: float64, Matérn 3/2, rank 2, 10 inputs.
The floor is `cholesky_ex` plus `cholesky_inverse` on the same matrices. GPyTorch is its marginal likelihood
with `backward`, on Cholesky, for its own Matérn kernel on the projected inputs. The three take turns, and
times are medians."""
PATH_NOTE = """\
One data set of the paper's simulation (rank 2, five relevant inputs, noise sd 0.3). The default runs its
whole path. The exhaustive search runs until it reaches the L of the default's chosen point, until its own
path ends, or for {patience:g} times the default's time. Unless it reached that L, the ratio is a
lower bound."""


class _Reference(gpytorch.models.ExactGP):
    """The same model from GPyTorch's own parts, with one batch member a block."""

    def __init__(self, X: torch.Tensor, y: torch.Tensor, S: torch.Tensor) -> None:
        super().__init__(X, y, gpytorch.likelihoods.GaussianLikelihood())
        self.S = torch.nn.Parameter(S.detach().clone())
        self.mean_module = gpytorch.means.ConstantMean()
        self.covar_module = gpytorch.kernels.ScaleKernel(gpytorch.kernels.MaternKernel(nu=1.5))
        self.covar_module.base_kernel.raw_lengthscale.requires_grad_(False)
        self.to(X)

    def forward(self, x: torch.Tensor) -> gpytorch.distributions.MultivariateNormal:
        return gpytorch.distributions.MultivariateNormal(
            self.mean_module(x), self.covar_module(x @ self.S.mT)
        )


def _milliseconds(work: Callable[[], object], device: str) -> float:
    start = time.perf_counter()
    work()
    if device.startswith("cuda"):
        torch.cuda.synchronize()
    return 1e3 * (time.perf_counter() - start)


def _likelihood(case: Case) -> Row:
    device, n = case["device"], case["blocks"] * case["rows"]
    generator = torch.Generator().manual_seed(case["seed"])
    X, y = (torch.randn(shape, generator=generator).double().to(device) for shape in ((n, 10), (n,)))
    model = ProjectionGP(X, y, 2, gpytorch.kernels.MaternKernel(nu=1.5))
    exact = ExactObjective(ModelParameters(model), case["blocks"])
    objective, theta = fastest_form(exact), exact.parameters.read()
    rows = torch.cat(exact.chunks) if exact.chunks else slice(None)
    reference = _Reference(X[rows], y[rows], model.covar_module.base_kernel.S)
    mll = gpytorch.mlls.ExactMarginalLogLikelihood(reference.likelihood, reference)
    with torch.no_grad():
        K = model.likelihood(model.forward(X[rows])).lazy_covariance_matrix.to_dense()

    def with_gpytorch() -> None:
        with gpytorch.settings.max_cholesky_size(n):
            (-mll(reference(*reference.train_inputs), reference.train_targets).sum()).backward()

    works: dict[str, Callable[[], object]] = {
        "ours": lambda: objective.evaluate(theta),
        "floor": lambda: torch.cholesky_inverse(torch.linalg.cholesky_ex(K).L),
        "gpytorch": with_gpytorch,
    }
    row: Row = {}
    for name, work in works.items():
        with measured() as cost:
            work()
        row[f"{name}_mb"] = cost["added_mb"]
    repeats = 9 if n > 1000 else 61
    turns = [[_milliseconds(work, device) for work in works.values()] for _ in range(repeats)]
    ours, floor, theirs = map(statistics.median, zip(*turns, strict=True))
    return row | {"ours": ours, "over_floor": ours / floor, "speedup": theirs / ours}


def _path(case: Case) -> Row:
    data = simulate(case["rows"], random_state=case["seed"])
    X, y = (torch.tensor((v - v.mean(0)) / v.std(0), device=case["device"]) for v in (data.X, data.y))

    def model() -> ProjectionGP:
        return ProjectionGP(X, y, 2, gpytorch.kernels.MaternKernel(nu=0.5))

    FSEG(model()).step()  # A warm-up.
    with measured() as default:
        path = FSEG(model(), criterion="bic").run()
    deadline = time.perf_counter() + case["patience"] * default["seconds"]
    with measured() as exhaustive:
        optimiser, loss = FSEG(model(), epsilon=case["epsilon"], exhaustive=True), path[0].loss
        while loss > path.best.loss and not optimiser.converged and time.perf_counter() < deadline:
            loss = min(loss, optimiser.step())
    return {
        "default": default["seconds"],
        "exhaustive": exhaustive["seconds"],
        "ratio": exhaustive["seconds"] / default["seconds"],
        "reached": loss <= path.best.loss,
        "ended_short": optimiser.converged and loss > path.best.loss,
        "share": (path[0].loss - loss) / max(path[0].loss - path.best.loss, 1e-12),
        "default_mb": default["added_mb"],
        "exhaustive_mb": exhaustive["added_mb"],
    }


def _sections(rows: pd.DataFrame, patience: float) -> list[str]:
    likelihoods, paths = (rows[rows["method"] == method] for method in ("likelihood", "path"))
    sections = []
    if len(likelihoods):
        likelihoods = likelihoods.astype({"blocks": int})
        sections += ["## One likelihood", LIKELIHOOD_NOTE, table(likelihoods, ["blocks", "rows"], LIKELIHOOD)]
    if len(paths):
        sections += [
            "## One path",
            PATH_NOTE.format(patience=patience),
            table(paths, ["rows", "epsilon"], PATH),
        ]
    return [*sections, "## The whole fit", "It is timed beside CatBoost's in [its own study](fit_time.md)."]


def main(argv: Sequence[str] | None = None) -> None:
    """Run the study and write its page."""
    parser = make_parser(__doc__, seeds=1, timed=True)
    parser.add_argument(
        "--patience", type=float, default=32, help="the exhaustive search's time, in default paths"
    )
    parser.add_argument("--scale", type=float, default=1.0, help="multiply every N by this, for a quick look")
    study = Study("speed", parser, argv)
    options = study.options
    for blocks, rows in SIZES:
        study.plan("likelihood", blocks=blocks, rows=round(options.scale * rows))
    for epsilon in EPSILONS:
        study.plan("path", rows=round(options.scale * 400), epsilon=epsilon, patience=options.patience)
    results = study.run(lambda case: [(_path if case["method"] == "path" else _likelihood)(case)])
    study.publish("Speed", _sections(results, options.patience))


if __name__ == "__main__":
    main()
