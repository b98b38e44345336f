"""What the data says of each input of a linear trend."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from sparsegp._model.candidate import Candidate
from sparsegp._model.terms import Term, Trend
from sparsegp._search.samples.table import TableSample

# The share of false inputs that a trend's significant ones may hold: false inputs, against missed ones.
_FALSE_DISCOVERIES = 0.05


class TrendInputs(NamedTuple):
    """Each tensor has a value for each of ``term.columns``."""

    term: Term
    slopes: Tensor
    """The posterior mean of the weights."""
    scores: Tensor
    """A slope's square, over the variance that noise alone would give it: χ² for an idle input."""
    leverages: Tensor
    """The share of a degree of freedom that the input takes, over all blocks."""
    importances: Tensor
    """The rise in L without the input, all else as it is."""

    def significant(self, n_candidates: int) -> list[int]:
        """The columns that Benjamini and Hochberg's procedure finds. Those dropped before still count."""
        p_values, order = torch.special.erfc((self.scores / 2).sqrt()).sort(stable=True)
        limits = _FALSE_DISCOVERIES * torch.arange(1, len(order) + 1, device=order.device) / n_candidates
        passed = (p_values <= limits).nonzero()
        return sorted(
            self.term.columns[i] for i in order[: int(passed[-1]) + 1 if len(passed) else 0].tolist()
        )


def trend_of(model: Candidate) -> Term | None:
    return next((term for term in model.terms if isinstance(term, Trend)), None)


def ridge_ratios(sample: TableSample, trend: Term) -> Tensor:
    """Ratios of a weight's variance to the noise's, from a trend that is nothing to one that is all."""
    return torch.logspace(-3, 9, 49, dtype=sample.y.dtype, device=sample.y.device) / len(trend.columns)


def ridge_at(sample: TableSample, like: Candidate, trend: Term, ratio: Tensor, noise: Tensor) -> Candidate:
    """A trend alone, whose rows share errors as those of ``like`` do."""
    hyper = sample.empty.hyper.clone()
    hyper[sample.empty.noise_span] = like.hyper[like.noise_span]
    hyper[0], hyper[1] = -math.log(sample.n_rows), noise.clamp_min(1e-6).log()
    return sample.empty.replace(hyper=hyper).with_term(trend, [float(hyper[1] + ratio.log())])


def ridge_start(sample: TableSample, trend: Term) -> Candidate:
    """A trend alone, at the best of all ratios of its variance to the noise's.

    On collinear inputs L has a minimum for each scale of contrast, so a descent would stop at the first.
    """
    ratios = ridge_ratios(sample, trend)[:, None]
    sums = []
    for X, y, ones in sample.decorrelated(sample.empty, trend):
        y = (y - sample.empty.hyper[2] * ones)[..., 0]
        left, lengths, _ = torch.linalg.svd(X, full_matrices=False)
        seen, growth = (y[:, None] @ left).flatten().square(), 1 + ratios * lengths.flatten().square()
        unseen = (y.square().sum() - seen.sum()).clamp_min(0)
        sums.append(torch.stack([(seen / growth).sum(dim=1) + unseen, growth.log().sum(dim=1)]))
    squares, log_determinant = sample.total(torch.stack(sums).sum(dim=0))
    noise = (squares / (sample.n_rows - 1)).clamp_min(1e-6)
    best = ((sample.n_rows - 1) * noise.log() + squares / noise + log_determinant).argmin()
    return ridge_at(sample, sample.empty, trend, ratios[best], noise[best])


def trend_inputs(sample: TableSample, model: Candidate) -> TrendInputs:
    term, _, _, shared = next(fitted for fitted in model.fitted_terms if fitted.term == trend_of(model))
    prior, sums = shared.exp(), []
    parts = zip(sample.solutions(model), sample.lines(term), sample.noise_roots(model), strict=True)
    for (inverse, alpha), X, root in parts:
        solved, pulls = inverse @ X, (alpha * X).sum(dim=1)
        leverages = (prior * (solved * X).sum(dim=1)).clamp(0, 1 - 1e-12)
        if root is not None:
            inverse, alpha, solved = root.mT @ inverse @ root, root.mT @ alpha, root.mT @ solved
        # The noise variance is read off α itself, since a fit with more inputs than rows may put it at zero.
        noise = alpha.square().sum(dim=1) / inverse.square().sum(dim=(1, 2))[:, None]
        importances = (prior * pulls.square() / (1 - leverages) + (1 - leverages).log()) / 2
        by_block = [pulls, noise * solved.square().sum(dim=1), leverages, importances, torch.ones_like(pulls)]
        sums.append(torch.stack(by_block).sum(dim=1))
    pulls, variances, leverages, importances, n_blocks = sample.total(torch.stack(sums).sum(dim=0))
    scores = pulls.square() / variances.clamp_min(1e-300)
    return TrendInputs(term, prior * pulls / n_blocks, scores, leverages / n_blocks, importances)


def narrowed(sample: TableSample, model: Candidate, kept: set[int], n_candidates: int) -> Candidate:
    """``model`` with its trend on ``kept``, and on any other of its inputs that is then plainly missed.

    Collinear inputs can share an effect so that none is significant beside the others. One of them returns.
    """
    trend = trend_of(model)
    assert trend is not None
    while True:
        smaller = model.with_term_on(trend, [column for column in trend.columns if column in kept])
        if not (dropped := [column for column in trend.columns if column not in kept]):
            return smaller
        score, position = _entry_scores(sample, smaller, replace(trend, columns=tuple(dropped))).max(dim=0)
        if math.erfc(math.sqrt(score / 2)) > _FALSE_DISCOVERIES / n_candidates:
            return smaller
        kept = kept | {dropped[int(position)]}


def _entry_scores(sample: TableSample, model: Candidate, trend: Term) -> Tensor:
    """The χ² of each line of ``trend`` beside ``model``, whose variances may be out of scale."""
    sums = []
    parts = zip(sample.solutions(model), sample.lines(trend), sample.chunks, strict=True)
    for (inverse, alpha), X, rows in parts:
        misfit = (alpha[..., 0] * (sample.y[rows] - model.hyper[2])).sum().expand(X.shape[-1])
        sums.append(torch.stack([(alpha * X).sum(dim=(0, 1)), (inverse @ X * X).sum(dim=(0, 1)), misfit]))
    pulls, variances, misfit = sample.total(torch.stack(sums).sum(dim=0))
    return pulls.square() / (variances * misfit / sample.n_rows).clamp_min(1e-300)
