"""Other libraries' regressors, at their defaults."""

import numpy as np
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize, Standardize
from gpytorch.mlls import ExactMarginalLogLikelihood
from sklearn.ensemble import HistGradientBoostingRegressor


def fit_botorch(X: np.ndarray, y: np.ndarray, *, seed: int = 0, device: str = "cpu") -> SingleTaskGP:
    """Fit BoTorch's ARD GP in float64, with normalised inputs and a standardised outcome."""
    inputs, outcome = (torch.as_tensor(values, dtype=torch.float64, device=device) for values in (X, y))
    model = SingleTaskGP(
        inputs, outcome[:, None], input_transform=Normalize(X.shape[1]), outcome_transform=Standardize(1)
    )
    with torch.random.fork_rng():
        torch.manual_seed(seed)  # A failed fit is retried from a random start.
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return model


@torch.no_grad()
def predict_botorch(model: SingleTaskGP, X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The predictive mean and standard deviation, noise included."""
    posterior = model.posterior(torch.as_tensor(X).to(model.train_targets), observation_noise=True)
    return posterior.mean[:, 0].cpu().numpy(), posterior.variance[:, 0].sqrt().cpu().numpy()


def fit_trees(X: np.ndarray, y: np.ndarray, *, seed: int = 0) -> HistGradientBoostingRegressor:
    """Fit scikit-learn's boosted trees."""
    return HistGradientBoostingRegressor(random_state=seed).fit(X, y)
