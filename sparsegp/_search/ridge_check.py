"""A last comparison with ridge regression, by leave-one-out error.

The likelihood can be unfair to a ridge fit. On spectra, the weights that predict well are far larger in the
faint directions than in the strong ones, and a prior wide enough for those is charged for all of them.
"""

import math

import torch

from sparsegp._model.candidate import Candidate
from sparsegp._model.terms import Trend
from sparsegp._search.ridge import ridge_at, ridge_ratios
from sparsegp._search.samples.table import TableSample
from sparsegp._search.state import Search

# In 2 L, what a ridge fit must win by, since its penalty is chosen by the same errors. Less admits noise.
_MARGIN = 10.0


def better_ridge(search: Search[TableSample]) -> Candidate | None:
    """A cross-validated trend in all the inputs, if it predicts clearly better than the best model."""
    sample, pool, best = search.sample, search.space.numeric, search.best
    if not (search.space.any_terms and pool and set(search.space.forced) <= set(pool)):
        return None
    if best.family == "trend" and set(best.inputs) >= set(pool):
        return None
    trend = Trend(tuple(pool))
    ratios, sums = ridge_ratios(sample, trend), []
    for X, y, ones in sample.decorrelated(best, trend):
        # Each block has an intercept of its own, which is left out with the row.
        level = ones / ones.norm(dim=1, keepdim=True)
        X, y = (part - level * (level.mT @ part) for part in (X, y))
        left, lengths, _ = torch.linalg.svd(X, full_matrices=False)
        shrinkage = 1 - 1 / (1 + ratios * lengths[..., None].square())
        residuals = y - left @ (shrinkage * (left.mT @ y))
        precisions = (1 - level.square() - left.square() @ shrinkage).clamp_min(1e-12)
        errors = (residuals / precisions).square()
        sums.append(torch.stack([errors.sum(dim=(0, 1)), (errors * precisions).sum(dim=(0, 1))]))
    errors, whitened = sample.total(torch.stack(sums).sum(dim=0)) / sample.n_rows
    chosen = errors.argmin()
    if sample.n_rows * math.log(max(float(errors[chosen]), 1e-300)) + _MARGIN >= _score(sample, best):
        return None
    return ridge_at(sample, best, trend, ratios[chosen], whitened[chosen])


def better_kernel(search: Search[TableSample], trend: Candidate) -> Candidate | None:
    """The best model with a kernel, if it predicts clearly better than ``trend``.

    L forgives a trend its large errors at odd rows, since it expects them there. A user does not.
    """
    rival = next((model for model in search.leaders if model.columns and search.space.allows(model)), None)
    if rival is None or trend.noise.shared:  # Errors do not compare between two fits of what rows share.
        return None
    score = _score(search.sample, rival) + search.rule.price(rival)  # It has already lost once.
    return rival if score < _score(search.sample, trend) else None


def _score(sample: TableSample, model: Candidate) -> float:
    """The errors flatter a model, by Akaike's 2 for each entry that was fitted to the same rows."""
    return sample.n_rows * math.log(sample.squared_error(model)) + 2 * int(model.entries.count_nonzero())
