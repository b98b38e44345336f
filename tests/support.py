"""Models, data and plain NumPy computations that several test files share."""

import functools
import inspect

import gpytorch
import numpy as np
import pytest
import torch
from gpytorch.kernels import MaternKernel, RBFKernel, RQKernel, ScaleKernel

from sparsegp import SparseProjectionKernel

BASES = {
    "exponential": lambda: MaternKernel(nu=0.5),
    "matern32": lambda: MaternKernel(nu=1.5),
    "matern52": lambda: MaternKernel(nu=2.5),
    "rbf": RBFKernel,
    "rq": RQKernel,
}
SOFTPLUS_OF_ZERO = np.log(2)  # GPyTorch's initial lengthscale and alpha.


class ExactModel(gpytorch.models.ExactGP):
    def __init__(self, X, y, kernel, likelihood=None, mean=None):
        super().__init__(X, y, likelihood or gpytorch.likelihoods.GaussianLikelihood())
        self.mean_module = mean or gpytorch.means.ConstantMean()
        self.covar_module = kernel
        self.to(X)

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(self.mean_module(x), self.covar_module(x))


class MultitaskModel(ExactModel):
    def forward(self, x):
        return gpytorch.distributions.MultitaskMultivariateNormal(self.mean_module(x), self.covar_module(x))


def holds_on(at_least, of):
    """Make a test of a ``seed`` pass if its assertions hold on ``at_least`` of ``of`` consecutive seeds.

    It is for outcomes that are a matter of chance. Measure the rate on other seeds, note it beside the test,
    and choose counts that this rate would miss about one time in twenty, or less. It stops as soon as the
    count is reached, and an error that is no failed assertion fails the test at once.
    """
    if 2 * at_least <= of:
        raise ValueError("A test must hold on most seeds. Move a rarer outcome to benchmarks/hard_cases.py.")

    def decorate(test):
        @functools.wraps(test)
        def run(**arguments):
            failures = []
            for count, seed in enumerate(range(10, 10 + of), 1):  # The fixed test data has seeds below 10.
                try:
                    test(**arguments, seed=seed)
                except (AssertionError, pytest.fail.Exception) as failure:
                    failures.append(f"Seed {seed}: {failure}")
                    if len(failures) > of - at_least:
                        message = [f"It holds on fewer than {at_least} of {of} seeds.", *failures]
                        raise AssertionError("\n".join(message)) from failure
                if count - len(failures) == at_least:
                    return

        others = [value for name, value in inspect.signature(test).parameters.items() if name != "seed"]
        run.__signature__ = inspect.Signature(others)  # Or pytest would look for a fixture named seed.
        return run

    return decorate


def make_model(X, y, rank=2, base="matern32", **options):
    X, y = torch.as_tensor(X), torch.as_tensor(y)
    return ExactModel(X, y, ScaleKernel(SparseProjectionKernel(X.shape[-1], rank, BASES[base]())), **options)


def make_data(n=80, p=5, seed=0, noise=0.1):
    """Columns 0 and 2 matter, through one direction."""
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n, p))
    return X, np.sin(X[:, 0] - 0.7 * X[:, 2]) + noise * rng.standard_normal(n)


def correlation(name, Z1, Z2, alpha=SOFTPLUS_OF_ZERO):
    d = np.sqrt(((Z1[:, None] - Z2[None]) ** 2).sum(-1))
    return {
        "exponential": np.exp(-d),
        "matern32": (1 + 3**0.5 * d) * np.exp(-(3**0.5) * d),
        "matern52": (1 + 5**0.5 * d + 5 * d**2 / 3) * np.exp(-(5**0.5) * d),
        "rbf": np.exp(-(d**2) / 2),
        "rq": (1 + d**2 / (2 * alpha)) ** -alpha,
    }[name]


def likelihood(name, Z, y, signal, noise, mean, alpha=SOFTPLUS_OF_ZERO):
    K = signal * correlation(name, Z, Z, alpha) + noise * np.eye(len(y))
    return 0.5 * (y - mean) @ np.linalg.solve(K, y - mean) + 0.5 * np.linalg.slogdet(K)[1]


def model_likelihood(name, X, y, theta, rank):
    """L of `make_model` at its raw parameters: S, noise, mean, output scale, and alpha if there is one."""
    m = rank * X.shape[1]
    positive = np.logaddexp(0, theta[m:])
    Z = X @ theta[:m].reshape(rank, -1).T / SOFTPLUS_OF_ZERO
    return likelihood(
        name, Z, y, positive[2], positive[0] + float(np.float32(1e-4)), theta[m + 1], *positive[3:]
    )


def finite_differences(function, theta, step=1e-6):
    return np.array(
        [(function(theta + step * e) - function(theta - step * e)) / (2 * step) for e in np.eye(len(theta))]
    )


def selected(kernel):
    return kernel.support.nonzero()[:, -1].tolist()


def assert_valid_path(path, xi, r=1.0):
    """Theorem 1, a λ that never rises, and gradient steps that stay on the support."""
    points = list(path)
    norms = [float(point.S.double().abs().pow(r).sum()) for point in points]
    gammas = [
        point.loss + (point.lam * norm if norm else 0) for point, norm in zip(points, norms, strict=True)
    ]
    rounding = 1e-9 if points[0].S.dtype == torch.float64 else 1e-4
    for t in range(1, len(points)):
        assert gammas[t] <= gammas[t - 1] - xi + rounding
        assert 0 <= points[t].lam <= points[t - 1].lam
        if points[t].kind == "gradient":
            assert not ((points[t].S != 0) & (points[t - 1].S == 0)).any()
