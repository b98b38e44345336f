"""A fitted regressor as a BoTorch model, with the way between its table and BoTorch's points."""

from typing import Any

import numpy as np
import pandas as pd
import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model
from botorch.posteriors import GPyTorchPosterior, Posterior
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from linear_operator import to_linear_operator
from torch import Tensor

from sparsegp._data.categories import is_frame
from sparsegp._data.inputs import from_tensor
from sparsegp._solution.solution import Solution
from sparsegp.estimator import SparseProjectionRegressor

# Keeps the correlation of equal points positive definite.
_JITTER = 1e-8


class EstimatorModel(Model):
    """A fitted `SparseProjectionRegressor` for BoTorch's acquisition functions.

    A point has a number for each column of X, in that column's units. A category is the position of its
    level, and a date its day from 1970. The posterior is normal, with the mean of ``predict``.

    Parameters
    ----------
    estimator : SparseProjectionRegressor
        It may have several outputs, which are then independent.
    X : data frame or array
        Rows that span the settings on offer, such as those of the fit.

    Attributes
    ----------
    bounds : Tensor of shape (2, p)
        The least and the greatest value of each column in X.
    levels : dict
        For the position of each category or Boolean column, the numbers that stand for its levels in X.
        Any other number counts as the nearest of those.
    """

    bounds: Tensor

    def __init__(self, estimator: SparseProjectionRegressor, X: Any) -> None:
        if not isinstance(estimator, SparseProjectionRegressor):
            raise TypeError(
                f"EstimatorModel takes a SparseProjectionRegressor, not {type(estimator).__name__}"
            )
        super().__init__()
        self._estimators = estimator._outputs()
        self._first = self._estimators[0]
        X = X.to_pandas() if is_frame(X) and not isinstance(X, pd.DataFrame) else from_tensor(X)
        values, table = self._read(X), pd.DataFrame(X)
        self._names = table.columns if is_frame(X) else None
        self._cells: dict[int, pd.Series] = {}
        self.levels: dict[int, list[float]] = {}
        for j in range(table.shape[1]):
            if any(j in own._fitted.levels for own in self._estimators) or table.dtypes.iloc[j].kind == "b":
                codes, rows = np.unique(values[:, j], return_index=True)
                rows = rows[is_known] if (is_known := ~np.isnan(codes)).any() else rows[:1]
                self.levels[j], self._cells[j] = np.nan_to_num(values[rows, j]).tolist(), table.iloc[rows, j]
        self.register_buffer("bounds", torch.stack(self.encode(X).aminmax(dim=0)))

    @property
    def num_outputs(self) -> int:
        """The number of the estimator's outputs."""
        return len(self._estimators)

    @property
    def batch_shape(self) -> torch.Size:
        """Empty, since it is one model."""
        return torch.Size()

    def encode(self, X: Any) -> Tensor:
        """Rows like those of X as points, of shape (n, p). A gap becomes a typical value."""
        values = self._read(X)
        whole = np.where(np.isnan(values), self._first.x_mean_, values)
        return self._snap(self._first._fitted.X.new_tensor(whole))

    def decode(self, points: Tensor) -> Any:
        """Points of shape (n, p) as rows like those of X, with its names, levels and dates."""
        values = self._snap(points.detach()).cpu().numpy()
        table = pd.DataFrame(values)
        for j, cells in self._cells.items():
            table[j] = cells.iloc[np.searchsorted(self.levels[j], values[:, j])].reset_index(drop=True)
        for j in self._first._fitted.dates:
            table[j] = pd.to_datetime(values[:, j], unit="D").round("s")
        return table.to_numpy() if self._names is None else table.set_axis(self._names, axis=1)

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> Posterior:
        """Of the mean of y at points of shape (..., q, p), or with ``observation_noise`` of a new y."""
        if isinstance(observation_noise, Tensor):
            raise ValueError(
                "observation_noise must be True or False, since the estimator has fitted its own"
            )
        if X.shape[-1] != (count := self.bounds.shape[1]):
            raise ValueError(f"the points have {X.shape[-1]} columns, but the estimator has {count}")
        points = self._snap(X.to(self._first._fitted.X))
        each = [
            _predict(self._estimators[k]._fitted, self._estimators[k].predictor, points, observation_noise)
            for k in output_indices or range(self.num_outputs)
        ]
        normals = [MultivariateNormal(mean.to(X), to_linear_operator(matrix.to(X))) for mean, matrix in each]
        joint = (
            normals[0] if len(normals) == 1 else MultitaskMultivariateNormal.from_independent_mvns(normals)
        )
        posterior = GPyTorchPosterior(joint)
        return posterior if posterior_transform is None else posterior_transform(posterior=posterior, X=X)

    def _read(self, X: Any) -> np.ndarray:
        """A saved output lacks the levels of a category that only another one uses."""
        return np.asarray(np.fmin.reduce([own._read_queries(X)[0] for own in self._estimators]))

    def _snap(self, points: Tensor) -> Tensor:
        points = points.clone()
        for j, levels in self.levels.items():
            codes = points.new_tensor(levels)
            points[..., j] = codes[(points[..., j, None].detach() - codes).abs().argmin(dim=-1)]
        return points


def _predict(solution: Solution, predictor: str, points: Tensor, with_noise: bool) -> tuple[Tensor, Tensor]:
    """The mean and the covariance of each set of points, in the units of y."""
    used, target, shape = solution.used, solution.target, points.shape[:-1]
    inputs = solution.standardise(points[..., used])
    new = solution.predict(inputs.flatten(0, -2), predictor, with_variance=True)
    (mean, whole), (_, low, high) = new.moments(), new.mean_band(1.0)
    std = ((high - low) / 2).clamp_min(_JITTER).view(shape)
    identity = torch.diag(points.new_ones(shape[-1]))
    correlation = solution.rough_correlation(inputs) if used and shape[-1] > 1 else torch.ones_like(identity)
    matrix = correlation.lerp(identity, _JITTER) * std[..., None] * std[..., None, :]
    if with_noise:
        matrix = matrix + torch.diag_embed((whole.view(shape).square() - std.square()).clamp_min(0))
    # An estimator that selected nothing still needs a gradient, which is zero.
    return target.centre + target.scale * mean.view(shape) + 0 * points[..., 0], target.scale**2 * matrix
