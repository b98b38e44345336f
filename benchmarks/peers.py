"""Other libraries' regressors, at their defaults."""

import numpy as np
import pandas as pd
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize, Standardize
from botorch.models.utils.gpytorch_modules import get_covar_module_with_dim_scaled_prior
from catboost import CatBoostRegressor
from gpytorch.mlls import ExactMarginalLogLikelihood
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import RidgeCV
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import StandardScaler


def fit_botorch(
    X: np.ndarray, y: np.ndarray, *, seed: int = 0, device: str = "cpu", matern: bool = False
) -> SingleTaskGP:
    """Fit BoTorch's ARD GP in float64, with normalised inputs and a standardised outcome.

    ``matern`` takes Matérn 5/2 in place of the RBF, under the same priors.
    """
    inputs, outcome = (torch.as_tensor(values, dtype=torch.float64, device=device) for values in (X, y))
    kernel = get_covar_module_with_dim_scaled_prior(X.shape[1], use_rbf_kernel=not matern)
    model = SingleTaskGP(
        inputs,
        outcome[:, None],
        covar_module=kernel,
        input_transform=Normalize(X.shape[1]),
        outcome_transform=Standardize(1),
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


def fit_catboost(X: np.ndarray | pd.DataFrame, y: np.ndarray, *, seed: int = 0) -> CatBoostRegressor:
    """Fit CatBoost, on as many threads as PyTorch has. A frame's text columns are its categories."""
    categories = None
    if isinstance(X, pd.DataFrame):
        categories = list(X.select_dtypes(exclude="number"))
        X = X.fillna(dict.fromkeys(categories, ""))
    options = {"thread_count": torch.get_num_threads(), "verbose": False, "allow_writing_files": False}
    return CatBoostRegressor(random_seed=seed, cat_features=categories, **options).fit(X, y)


def fit_ridge(X: np.ndarray, y: np.ndarray) -> Pipeline:
    """Fit ridge regression to standardised inputs, with its penalty chosen by leave-one-out error."""
    return make_pipeline(StandardScaler(), RidgeCV(np.logspace(-4, 5, 37))).fit(X, y)
