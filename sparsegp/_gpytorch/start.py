"""The estimators' selection, as the start of a projection in a user's own model."""

from typing import Any, NamedTuple

import numpy as np
import torch

from sparsegp._checks.warnings import warn
from sparsegp._checks.words import MAX_CLASSES
from sparsegp._data.inputs import from_tensor
from sparsegp._gpytorch.sample import measure_lengthscales
from sparsegp._model.profiles import PROFILES, standard_profile
from sparsegp.classifier import SparseProjectionClassifier
from sparsegp.estimator import SparseProjectionRegressor
from sparsegp.kernel import SparseProjectionKernel

# Floats with up to this many values are taken for classes.
_FEW_VALUES = 5
# A row of zeros has no gradient, so each spare entry starts at about this share of its column's size.
_SPARE = 0.05


class Start(NamedTuple):
    S: np.ndarray
    """In the units of X, for a unit lengthscale, without rows of zeros."""
    signal: float
    noise: float | None
    """Variances in the units of y. Classes have no noise."""


def initialize(kernel: SparseProjectionKernel, X: Any, y: Any) -> None:
    """`SparseProjectionKernel.initialize_from_data`."""
    X = np.asarray(from_tensor(X))
    X = X if kernel.active_dims is None else X[..., kernel.active_dims.tolist()]
    starts = find_starts(kernel, *check_rows(kernel, X, y))
    S, random = np.zeros((len(starts), kernel.rank, kernel.num_dims)), np.random.default_rng(0)
    for member, start in enumerate(starts):
        S[member, : len(start.S)] = start.S
        spare = _SPARE * np.linalg.norm(start.S, axis=0) * random.standard_normal(S.shape[1:])
        S[member] = np.where(S[member], S[member], spare)
        S[member] *= measure_lengthscales(kernel.base_kernel, len(starts), member)
    if not S.any():
        warn("no input showed an effect on y, so S is frozen at zero and the kernel is a constant")
    with torch.no_grad():
        kernel.S.copy_(kernel.S.new_tensor(S).view_as(kernel.S))
    kernel.unfreeze_support().freeze_support()


def check_rows(kernel: SparseProjectionKernel, X: Any, y: Any) -> tuple[np.ndarray, np.ndarray]:
    """X and y as arrays, with a first axis for the batch's members, or of 1 where they share it."""
    X, y, batch = np.asarray(from_tensor(X), float), np.asarray(from_tensor(y)), tuple(kernel.S.shape[:-2])
    if X.ndim < 2 or X.shape[-1] != kernel.num_dims or X.shape[:-2] not in ((), batch):
        raise ValueError(
            f"X must have the kernel's {kernel.num_dims} columns, and any batch shape of its own, "
            f"but it has the shape {X.shape}"
        )
    if not np.isfinite(X).all():
        raise ValueError(f"X holds NaN or infinity in column {np.nonzero(~np.isfinite(X))[-1][0]}")
    n_rows = X.shape[-2]
    y = y[..., 0] if kernel._has_gradients and y.shape[-2:] == (n_rows, 1 + kernel.num_dims) else y
    if batch and y.shape == (n_rows, *batch) != (*batch, n_rows):
        y = np.moveaxis(y, 0, -1)
    lead = len(batch) * (y.shape[: len(batch) + 1] == (*batch, n_rows))
    if y.shape[lead : lead + 1] != (n_rows,) or y.ndim > lead + 2:
        raise ValueError(f"mismatched lengths: X has {n_rows} rows, but y has the shape {y.shape}")
    return X.reshape(-1, *X.shape[-2:]), y.reshape(-1, *y.shape[lead:])


def find_starts(
    kernel: SparseProjectionKernel, X: np.ndarray, y: np.ndarray, exclude: list[int] | None = None
) -> list[Start]:
    """One for each member of the batch, from the results of `check_rows`."""
    profile = standard_profile(kernel.base_kernel) or PROFILES["matern32"]
    options = {"kernel": profile.name, "max_rank": kernel.rank, "exclude": exclude, "device": kernel.S.device}
    count = max(len(X), len(y))
    starts = [_find_start(X[i % len(X)], y[i % len(y)], options) for i in range(count)]
    return starts * (kernel.S.shape[:-2].numel() // count)


def _find_start(X: np.ndarray, y: np.ndarray, options: dict[str, Any]) -> Start:
    y = y[:, 0] if y.shape[1:] == (1,) else y
    n_values = len(np.unique(y)) if y.dtype.kind in "fiu" else 2
    if y.ndim == 1 and y.dtype.kind != "f" and n_values > MAX_CLASSES:
        raise ValueError(
            f"y has {n_values:,} different integers, too many for classes: pass numbers as floats"
        )
    if y.ndim == 1 and n_values > 1 and (y.dtype.kind != "f" or n_values <= _FEW_VALUES):
        classifier = SparseProjectionClassifier(**options).fit(X, y)
        return Start(classifier.projection_, classifier._fitted.model.signal_variance, None)
    outputs = SparseProjectionRegressor(**options).fit(X, y.astype(float))._outputs()
    signal = np.mean([own._fitted.model.signal_variance * own.y_scale_**2 for own in outputs])
    S = np.concatenate([own.projection_ for own in outputs])
    if len(outputs) > 1:
        S = _merge_rows(S * (scale := outputs[0].x_scale_), options["max_rank"]) / scale
    return Start(S, float(signal), float(np.mean([own.noise_std_**2 for own in outputs])))


def _merge_rows(S: np.ndarray, rank: int) -> np.ndarray:
    """The leading principal rows. An input that only the others have stays, faintly."""
    _, lengths, rows = np.linalg.svd(S, full_matrices=False)
    merged, sizes = (rows * lengths[:, None])[:rank], np.linalg.norm(S, axis=0)
    return np.where(np.linalg.norm(merged, axis=0) > _SPARE * sizes, merged * (sizes > 0), _SPARE * sizes)
