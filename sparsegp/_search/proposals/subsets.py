"""A beam search over small sets of inputs. On a few rows, screening is blind and likelihoods are cheap."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from sparsegp._model.candidate import Candidate
from sparsegp._objectives.cholesky import Cholesky
from sparsegp._objectives.gaussian import gaussian_loss, sum_factor
from sparsegp._search.samples.table import TableSample
from sparsegp._search.state import Search

# The matrix elements that one step may evaluate, which sets the beam's width: time, against a missed set.
_ELEMENTS = 2**20
_LARGEST_SET = 6
# Guesses at the joint scale, and at the noise over the signal: all that matters is in the set, or part of it.
_GUESSES = ((0.5, 1e-3), (0.7, 0.1))


def search_subsets(search: Search[TableSample], model: Candidate) -> Iterator[Candidate]:
    """Grow sets by one input at a time, until two steps have not paid. It is for a plain Gaussian y."""
    sample, pool = search.sample, search.space.pool
    width = min(_ELEMENTS // (len(pool) * sample.n_rows**2), len(pool))
    if model.inputs or not width or len(sample.chunks[0]) > 1:
        return
    X, y = sample.inputs(pool)[0][0].mT, sample.target.y[sample.rows]
    gaps = (X[:, :, None] - X[:, None]).square()
    beam, found = [frozenset[int]()], list[tuple[float, Candidate]]()
    for size in range(1, min(_LARGEST_SET, len(pool)) + 1):
        sets = list(dict.fromkeys(kept | {j} for kept in beam for j in range(len(pool)) if j not in kept))
        members = torch.tensor([sorted(each) for each in sets], device=X.device)
        squared = (
            torch.zeros_like(X[:, 0]).repeat(len(sets), 1).scatter_(1, members, 1 / size)
        ) @ gaps.flatten(1)
        fits = [_profile_signal(model, squared.view(-1, *gaps.shape[1:]), y, *guess) for guess in _GUESSES]
        losses, signals = (torch.stack(parts) for parts in zip(*fits, strict=True))
        lowest, guesses = losses.min(dim=0)
        order = lowest.argsort(stable=True)[:width].tolist()
        beam, first = [sets[i] for i in order], order[0]
        scale, ratio = _GUESSES[guess := int(guesses[first])]
        start = model.with_signal().add_columns(
            [pool[j] for j in sorted(beam[0])], model.S.new_tensor(scale / size**0.5)
        )
        log_signal = math.log(signals[guess, first])
        start = start.with_values(log_signal=log_signal, log_noise=log_signal + math.log(ratio))
        found.append((2 * float(lowest[first]) + search.rule.price(start), start))
        if size > 2 and min(score for score, _ in found[:-2]) < min(score for score, _ in found[-2:]):
            break
    # The guesses are crude, so the runner-up may win once it is fitted.
    yield from filter(search.is_new, (start for _, start in sorted(found, key=lambda pair: pair[0])[:2]))


def _profile_signal(
    model: Candidate, squared: Tensor, y: Tensor, scale: float, ratio: float
) -> tuple[Tensor, Tensor]:
    """For each matrix of squared distances, L at the best signal variance, and that variance."""
    M = squared * (model.profile.stretch * scale**2)
    model.profile.fill(M, torch.empty_like(M), model.parameters["shape"], with_slope=False)
    M.diagonal(dim1=1, dim2=2).add_(ratio)
    cholesky = Cholesky(M)
    sums = sum_factor(cholesky.whiten(y.expand(len(M), 1, -1)), cholesky.log_pivots(), len(M))
    return gaussian_loss(sums, len(y), (signal := sums[:, 0] / len(y)).log()), signal
