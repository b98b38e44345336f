"""The methods that fit large tables on a device. Those that may be absent are imported as they run."""

from collections.abc import Callable
from importlib.util import find_spec

import gpytorch
import numpy as np
import torch

Predictor = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray | None]]
"""From queries to the mean, and any standard deviation with the noise."""
_INDUCING, _STEPS, _BATCH = 1024, 1000, 1024
_VALIDATION_SHARE = 0.1


def fit_catboost(X: np.ndarray, y: np.ndarray, seed: int, device: str) -> Predictor:
    """At its defaults, on as many threads as PyTorch has."""
    from catboost import CatBoostRegressor

    place = torch.device(device)
    options = {"task_type": "GPU", "devices": str(place.index or 0)} if place.type == "cuda" else {}
    model = CatBoostRegressor(
        random_seed=seed,
        thread_count=torch.get_num_threads(),
        verbose=False,
        allow_writing_files=False,
        **options,
    ).fit(X, y)
    return lambda queries: (model.predict(queries), None)


def fit_xrfm(X: np.ndarray, y: np.ndarray, seed: int, device: str) -> Predictor:
    """At its defaults. It needs validation rows, and gets a tenth of the training rows for them."""
    from xrfm import xRFM

    def convert(values: np.ndarray) -> torch.Tensor:
        return torch.as_tensor(values, dtype=torch.float32, device=device)

    held, rest = np.split(np.random.default_rng(seed).permutation(len(y)), [int(_VALIDATION_SHARE * len(y))])
    model = xRFM(device=torch.device(device), random_state=seed, verbose=False)
    model.fit(convert(X[rest]), convert(y[rest, None]), convert(X[held]), convert(y[held, None]))
    return lambda queries: (np.ravel(model.predict(convert(queries))), None)


class _Variational(gpytorch.models.ApproximateGP):
    def __init__(self, inducing: torch.Tensor) -> None:
        values = gpytorch.variational.CholeskyVariationalDistribution(len(inducing))
        super().__init__(gpytorch.variational.VariationalStrategy(self, inducing, values))
        self.mean_module = gpytorch.means.ConstantMean()
        kernel = gpytorch.kernels.MaternKernel(nu=1.5, ard_num_dims=inducing.shape[1])
        kernel.lengthscale = inducing.shape[1] ** 0.5
        self.covar_module = gpytorch.kernels.ScaleKernel(kernel)
        self.likelihood = gpytorch.likelihoods.GaussianLikelihood()

    def forward(self, x: torch.Tensor) -> gpytorch.distributions.MultivariateNormal:
        return gpytorch.distributions.MultivariateNormal(self.mean_module(x), self.covar_module(x))


def fit_svgp(X: np.ndarray, y: np.ndarray, seed: int, device: str) -> Predictor:
    """GPyTorch's variational GP with an ARD Matérn 3/2 kernel, trained by Adam on minibatches."""
    inputs, target = (torch.as_tensor(values, dtype=torch.float32, device=device) for values in (X, y))
    random = np.random.default_rng(seed)
    model = _Variational(inputs[random.permutation(len(y))[:_INDUCING]]).to(device)
    bound = gpytorch.mlls.VariationalELBO(model.likelihood, model, len(y))
    adam = torch.optim.Adam(model.parameters(), lr=0.02)
    for _ in range(min(_STEPS, len(y))):  # A tiny table, as in a warm-up, needs few.
        rows = random.integers(len(y), size=min(_BATCH, len(y)))
        adam.zero_grad()
        (-bound(model(inputs[rows]), target[rows])).backward()
        adam.step()
    model.eval()

    @torch.no_grad()
    def predict(queries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        new = model.likelihood(model(torch.as_tensor(queries).to(inputs)))
        return new.mean.cpu().numpy(), new.stddev.cpu().numpy()

    return predict


PEERS = {"catboost": fit_catboost, "xrfm": fit_xrfm, "svgp": fit_svgp}


def list_installed() -> list[str]:
    """The names of the peers that can run here."""
    return [name for name in PEERS if name == "svgp" or find_spec(name)]
