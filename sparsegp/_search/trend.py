"""A linear trend: its start from ridge regression, what the data says of its inputs, and its trimming."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import compress, islice
from typing import NamedTuple

import torch
from torch import Tensor

from sparsegp._data.devices import cumulative_sum
from sparsegp._data.shards import total_count
from sparsegp._model.candidate import Candidate
from sparsegp._model.noise import LEAST_NOISE
from sparsegp._model.terms import Term, Trend
from sparsegp._objectives.fitted import pool_scores
from sparsegp._objectives.left_out import LeaveOneOut
from sparsegp._search.samples.table import TableSample
from sparsegp._search.state import Search

# The share of false inputs that a trend's significant ones may hold: false inputs, against missed ones.
_FALSE_DISCOVERIES = 0.05
# The share by which a trend's squared error may grow so that doubtful inputs can go.
_TRIMMING_LOSS = 0.1
_VALUES_AT_ONCE = 2**18  # Bounds the memory, since each score is tried at every point of a grid.


class TrendInputs(NamedTuple):
    """Each tensor has a value for each of ``term.columns``."""

    term: Term
    slopes: Tensor
    """The posterior mean of the weights. For several responses, the leading direction of theirs."""
    scores: Tensor
    """A slope's square, over the variance that noise alone would give it: χ² for an idle input."""
    leverages: Tensor
    """The share of a degree of freedom that the input takes."""
    importances: Tensor
    """The rise in L without the input, all else as it is."""

    @property
    def replaceable(self) -> set[int]:
        """The columns for which the others make up most of the loss, as the parts of a total do.

        Alone, an input's importance is about half of its score.
        """
        return set(compress(self.term.columns, (self.importances < self.scores / 4).tolist()))

    def significant(self, n_candidates: int) -> set[int]:
        """The columns that Benjamini and Hochberg's procedure finds. Those dropped before still count."""
        p_values, order = torch.special.erfc((self.scores / 2).sqrt()).sort(stable=True)
        limits = _FALSE_DISCOVERIES * torch.arange(1, len(order) + 1, device=order.device) / n_candidates
        passed = (p_values <= limits).nonzero()
        return {self.term.columns[i] for i in order[: int(passed[-1]) + 1 if len(passed) else 0].tolist()}


def trend_of(model: Candidate) -> Term | None:
    return next((term for term in model.terms if isinstance(term, Trend)), None)


def _ridge_ratios(sample: TableSample, trend: Term) -> Tensor:
    """Ratios of a weight's variance to the noise's, from a trend that is nothing to one that is all."""
    return torch.logspace(-3, 9, 49, dtype=sample.X.dtype, device=sample.X.device) / len(trend.columns)


def _ridge_at(sample: TableSample, like: Candidate, trend: Term, ratio: Tensor, noise: Tensor) -> Candidate:
    """A trend alone, whose likelihood has the other parameters of ``like``."""
    ratio, noise = torch.stack([ratio.view(()), noise.view(())]).cpu()
    values = {block.name: like.parameters[block.name] for block in sample.likelihood.blocks}
    log_noise = noise.clamp_min(LEAST_NOISE).log()
    if sample.likelihood.has_free_scale:
        values["log_noise"] = log_noise
    start = sample.empty.with_values(log_signal=-math.log(sample.n_rows), **values)
    return start.with_term(trend, [float(log_noise + ratio.log())])


def _span(ones: Tensor, covariates: Tensor) -> Tensor:
    """For each block, an orthonormal basis of these columns, padded with zeros."""
    if not covariates.shape[-1]:
        return ones / ones.norm(dim=1, keepdim=True)
    left, lengths, _ = torch.linalg.svd(torch.cat([ones, covariates], dim=-1), full_matrices=False)
    return left * (lengths > 1e-6 * lengths[:, :1])[:, None]


def _project_out(basis: Tensor, *parts: Tensor) -> list[Tensor]:
    return [part - basis @ (basis.mT @ part) for part in parts]


def _decorrelate(sample: TableSample, model: Candidate, trend: Term) -> Iterator[list[Tensor]]:
    """`FittedModel.decorrelate` for the lines and the covariates. Blocks that share the trend come as one."""
    chunks = sample.factorise(model).decorrelate(sample.lines(trend), sample.covariate_bases())
    if not sample.shares(trend):
        yield from chunks
    while response := list(islice(chunks, len(sample.chunks))):
        yield [torch.cat([part.flatten(0, 1) for part in own])[None] for own in zip(*response, strict=True)]


def ridge_start(sample: TableSample, trend: Term) -> Candidate:
    """A trend alone, at the best of all ratios of its variance to the noise's.

    On collinear inputs L has a minimum for each scale of contrast, so a descent would stop at the first.
    """
    ratios = _ridge_ratios(sample, trend)[:, None]
    sums = []
    for y, ones, X, Z in _decorrelate(sample, sample.empty, trend):
        y = y - sample.empty.parameters["mean"] * ones
        if sample.table.covariates:
            X, y = _project_out(_span(ones, Z), X, y)
        y = y[..., 0]
        left, lengths, _ = torch.linalg.svd(X, full_matrices=False)
        seen, growth = (y[:, None] @ left).flatten().square(), 1 + ratios * lengths.flatten().square()
        unseen = (y.square().sum() - seen.sum()).clamp_min(0)
        sums.append(torch.stack([(seen / growth).sum(dim=1) + unseen, growth.log().sum(dim=1)]))
    squares, log_determinant = sample.total(torch.stack(sums).sum(dim=0))
    noise = (squares / (freedom := (sample.n_rows - 1) * sample.target.n_outputs)).clamp_min(LEAST_NOISE)
    if not sample.likelihood.has_free_scale:  # The noise of sites is known.
        noise = torch.ones_like(noise)
    best = (freedom * noise.log() + squares / noise + log_determinant).argmin()
    return _ridge_at(sample, sample.empty, trend, ratios[best], noise[best])


def cross_validate_ridge(sample: TableSample, like: Candidate, trend: Term) -> tuple[Candidate, float]:
    """A trend alone at the ratio with the least leave-one-out error, and that error's mean square.

    The working response and its noise are those of ``like``. One SVD gives the precisions at every ratio.
    """
    ratios, sums = _ridge_ratios(sample, trend), []
    for y, ones, X, Z in _decorrelate(sample, like, trend):
        # The intercept and the covariates' effects are left out with the row.
        X, y = _project_out(fixed := _span(ones, Z), X, y)
        left, lengths, _ = torch.linalg.svd(X, full_matrices=False)
        shrinkage = 1 - 1 / (1 + ratios * lengths[..., None].square())
        precisions = (1 - fixed.square().sum(dim=-1, keepdim=True) - left.square() @ shrinkage).clamp_min(
            1e-12
        )
        left_out = LeaveOneOut((y - left @ (shrinkage * (left.mT @ y))).mT, precisions.mT)
        sums.append(torch.stack([left_out.errors, left_out.standardised]).square().sum(dim=(1, 3)))
    errors, noises = sample.total(torch.stack(sums).sum(dim=0)) / sample.n_rows
    best = errors.argmin()
    return _ridge_at(sample, like, trend, ratios[best], noises[best]), max(float(errors[best]), 1e-300)


def assess_trend(sample: TableSample, model: Candidate) -> TrendInputs:
    """Work out what the data says of each input of the model's trend."""
    term = trend_of(model)
    assert term is not None
    fitted, prior, sums = sample.factorise(model), model.parameters[term.label].exp().view(()), []
    for (factor, X, solved), (_, root) in zip(
        fitted.solve(sample.lines(term)), fitted.observe(), strict=True
    ):
        parts = solved * X, (solved if root is None else root.mT @ solved).square()
        sums.append(torch.stack([factor.score(X), *(part.sum(dim=(0, 1)) for part in parts)]))
    pulls, information, variances = fitted.sum_chunks(sums).unbind(dim=1)
    # The noise variance is read off α itself, since a fit with more inputs than rows may put it at zero.
    # Below the floor it is mere rounding, against which any slope would be significant.
    variances = variances * fitted.estimate_noise().clamp_min(LEAST_NOISE)[:, None]
    if not sample.shares(term):  # Each block has its own weights, and these are their mean.
        prior = prior / total_count(len(sample.blocks), sample.X.device, sample.distributed)
    leverages = (prior * information).clamp(0, 1 - 1e-12)
    importances = (prior * pulls.square() / (1 - leverages) + (1 - leverages).log()) / 2
    scores, slopes = pool_scores(pulls.square() / variances.clamp_min(1e-300)), prior * pulls
    leading = slopes[0] if len(slopes) == 1 else _lead(slopes)
    return TrendInputs(term, leading, scores, leverages.mean(dim=0), importances.sum(dim=0) * fitted.temper)


def _lead(slopes: Tensor) -> Tensor:
    """The first principal row, with the sign of the response that it serves most."""
    shares = torch.linalg.svd(slopes, full_matrices=False).U[:, 0]
    return shares @ slopes * (shares.max() + shares.min()).sign().add(0.5).sign()


def narrow_trend(sample: TableSample, model: Candidate, kept: set[int], n_candidates: int) -> Candidate:
    """Put the model's trend on ``kept``, and on any other of its inputs that is then plainly missed.

    Collinear inputs can share an effect so that none is significant beside the others. One of them returns.
    """
    trend = trend_of(model)
    assert trend is not None
    while True:
        smaller = model.with_term_on(trend, [column for column in trend.columns if column in kept])
        if not (dropped := [column for column in trend.columns if column not in kept]):
            return smaller
        score, position = entry_scores(sample, smaller, replace(trend, columns=tuple(dropped))).max(dim=0)
        if math.erfc(math.sqrt(score / 2)) > _FALSE_DISCOVERIES / n_candidates:
            return smaller
        kept = kept | {dropped[int(position)]}


def entry_scores(sample: TableSample, model: Candidate, trend: Term) -> Tensor:
    """The χ² of each line of ``trend`` beside ``model``, whose variances may be out of scale."""
    pulls, variances, misfit = sample.factorise(model).test(sample.lines(trend).__getitem__)
    return pool_scores(pulls.square() / (variances * misfit / sample.n_rows).clamp_min(1e-300))


def trim_trend(search: Search[TableSample], model: Candidate) -> Candidate:
    """Drop the inputs of a trend that are not significant. It is priced as one thing, so some may be idle.

    Where many weak inputs matter, the least significant go only for as long as the predictions can bear it.
    """
    if (trend := trend_of(model)) is None:
        return model
    found = assess_trend(search.sample, model)
    # Beside a few strong inputs, one that is barely significant is more likely idle than not.
    n_candidates, count = search.rule.n_candidates, len(found.scores)
    relevance = _relevance(torch.nn.functional.pad(found.scores, (0, n_candidates - count), value=1.0))[
        :count
    ]
    is_plain = (relevance > 0.5).tolist()
    kept = (
        set(compress(trend.columns, is_plain))
        .intersection(found.significant(n_candidates))
        .union(search.space.forced)
    )
    losses = relevance.square() * found.scores * found.leverages / search.sample.n_rows
    order = found.scores.argsort(stable=True)
    kept.update(trend.columns[i] for i in order[cumulative_sum(losses[order]) > _TRIMMING_LOSS].tolist())
    return narrow_trend(search.sample, model, kept, n_candidates)


def _relevance(scores: Tensor) -> Tensor:
    """The probability that each input matters, where some scores are χ² and the rest a multiple of it."""
    shares = torch.linspace(0.02, 1, 50, dtype=scores.dtype, device=scores.device)[:, None, None]
    multiples = scores.max().clamp_min(1.0) ** shares[:, 0]
    evidence, means = [], []
    # A mean over the grid of both, weighted by how well each pair explains the scores.
    for part in shares.split(max(1, _VALUES_AT_ONCE // (len(multiples) * len(scores)))):
        relevant = part.log() - (multiples.log() + scores / multiples) / 2
        either = relevant.logaddexp((1 - part).log() - scores / 2)
        log_weights = either.sum(dim=-1).flatten()
        evidence.append(log_weights.logsumexp(dim=0))
        means.append(log_weights.softmax(dim=0) @ (relevant - either).exp().flatten(0, 1))
    return torch.stack(evidence).softmax(dim=0) @ torch.stack(means)
