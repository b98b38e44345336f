"""A dense start for inputs that pay only all together, on too few rows for an axis-aligned model to see them.

All the columns of a short S are fitted at once, each under a normal prior whose variance follows the column's
size, so that idle columns fade. Meanwhile the noise and some random jolts are lowered. The locals follow
those of the fused likelihood.
"""

import math

import torch
from torch import Tensor

from sparsegp._model.candidate import Candidate, principal_rows
from sparsegp._objectives.cholesky import Cholesky
from sparsegp._objectives.gaussian import gaussian_loss, sum_factor
from sparsegp._search.samples.table import TableSample

# More runs, steps and rows each slip past more local optima, and cost time.
_RUNS, _STEPS, _RANK = 6, 150, 3
# In units of var(y). A lower first noise lets S fit by chance.
_SIGNAL, _FIRST_NOISE, _LAST_NOISE = 3.0, 0.2, 1e-3
# The first squared length of S. Then the first step and jolt, in standard deviations of a column's prior.
_FIRST_SIZE, _STEP, _JOLT = 0.3, 0.4, 0.3
# The share of the mean variance that every column keeps. Without it a faded column could not come back.
_FLOOR = 0.1
# A row or a column with less than this share of the largest one's length has faded.
_FADED = 0.15


def anneal(sample: TableSample, columns: list[int]) -> Candidate:
    """The best run, on the rows and columns that it kept. The sample must be one block."""
    X, y, profile = sample.inputs(columns)[0][0], sample.target.y[sample.rows], sample.empty.profile
    shape, generator = (_STEPS + 1, _RUNS, len(columns), _RANK), torch.Generator().manual_seed(0)
    first, *jolts = torch.randn(shape, generator=generator, dtype=torch.float32, device="cpu").to(X)
    variances = torch.full_like(first[..., :1], _FIRST_SIZE / first[0].numel())
    S, velocity, C = first * variances.sqrt(), torch.zeros_like(first), X.new_empty(_RUNS, len(y), len(y))
    for step, jolt in enumerate(jolts):
        done = step / (_STEPS - 1)
        noise = max(_FIRST_NOISE * (_LAST_NOISE / _FIRST_NOISE) ** done, sample.least_noise)
        z = X @ S
        norms = z.square().sum(dim=-1, keepdim=True)
        M = torch.baddbmm(norms + norms.mT, z, z.mT, beta=profile.stretch, alpha=-2 * profile.stretch)
        profile.fill(M, C, X.new_zeros(0))
        M.add_(1 / _SIGNAL).diagonal(dim1=1, dim2=2).add_(noise / _SIGNAL)  # The constant stands for a mean.
        whitened = (cholesky := Cholesky(M)).whiten(y.expand(_RUNS, 1, -1))
        inverse, a = cholesky.inverse(torch.empty_like(M)), cholesky.solve(whitened).mT
        W = inverse.addcmul_(a, a.mT, value=-1 / _SIGNAL).mul_(C)
        gradient = X.mT @ (W.sum(dim=-1, keepdim=True) * z - W @ z) * profile.slope_factor + S / variances
        pull = gradient * (unit := variances.sqrt())
        velocity.lerp_(pull / pull.square().mean(dim=(1, 2), keepdim=True).sqrt(), 0.2)
        S = S + unit * (_JOLT * (1 - done) * jolt - _STEP * (1 - 0.7 * done) * velocity)
        sizes = S.square().mean(dim=-1, keepdim=True)
        floor = _FLOOR * sizes.mean(dim=1, keepdim=True)
        variances.lerp_(sizes + floor, 0.1)
    losses = gaussian_loss(sum_factor(whitened, cholesky.log_pivots(), _RUNS), len(y), math.log(_SIGNAL))
    best = S[(losses + _RANK / 2 * (sizes / floor).log1p().sum(dim=(1, 2))).argmin()].mT.cpu()
    start = sample.empty.with_values(log_signal=math.log(_SIGNAL), log_noise=math.log(noise), mean=0.0)
    return drop_faded(start.replace(columns=tuple(columns)).to_dense(best), sample.n_rows)


def drop_faded(model: Candidate, n_rows: int) -> Candidate:
    """A dense model without its faded rows and columns. It keeps fewer entries than the data has rows."""
    S = principal_rows(model.S)
    model = model.to_dense(S[: _count_bright(S.norm(dim=1))])
    count = min(_count_bright(model.sizes), n_rows // (model.rank + 1))
    return model.keep(model.sizes.argsort(descending=True, stable=True)[:count].tolist())


def _count_bright(lengths: Tensor) -> int:
    return int((lengths >= _FADED * lengths.max()).sum())
