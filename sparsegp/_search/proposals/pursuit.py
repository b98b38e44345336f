"""Projection pursuit from many random starts. Binning makes one trial cost O(N), and a likelihood O(N³)."""

import math

import torch
from torch import Tensor
from torch.nn.functional import normalize, softshrink

from sparsegp._data.devices import fast_dtype, sums_by_index
from sparsegp._search.samples.table import TableSample

# In standard deviations along a direction. The first sets how far off a start may be, and the last how sharp
# a direction can be told from noise.
BANDWIDTHS = (0.12, 0.08, 0.05, 0.03)
# Each further column multiplies the starts that a direction needs by about this.
_BASINS = 2.5
# At each bandwidth, the steps of a climb and the share that goes on: time, against losing the true direction.
_ITERATIONS, _SURVIVORS = 5, 0.15
# In standard deviations of the score under noise. A direction with more inputs has more ways to be lucky.
_INPUT_HANDICAP = 0.8
# These bound the time and memory of a trial, and the bins are finer than the last bandwidth needs.
_MAX_ROWS, _AT_ONCE, _MAX_COMPARED = 1000, 512, 4000
_BINS, _HALF_RANGE = 128, 3.0


class Pursuit:
    """Finds unit directions over ``columns`` along which nearby rows agree most in y."""

    def __init__(self, sample: TableSample, columns: list[int], seed: int) -> None:
        rows = sample.rows
        step = math.ceil(len(rows) / _MAX_ROWS)
        # Of several classes, the one whose residuals are least extreme, which is the most balanced one.
        rows, y = rows[::step], min(sample.residuals(sample.empty), key=lambda own: own.abs().max())[::step]
        dtype = fast_dtype(rows.device)
        self._X, self._y = sample.X[rows][:, columns].to(dtype), y.clamp(-4, 4).to(dtype)
        self._total, self._map = sample.total, sample.map
        self._generator = torch.Generator().manual_seed(seed)
        steps = torch.arange(_BINS, device=rows.device, dtype=dtype) + 0.5
        centres = _HALF_RANGE * (2 * steps / _BINS - 1)
        self._gaps = (centres[:, None] - centres).square()
        density = torch.exp(-centres.square() / 2)
        self._expected_rows = density / density.sum() * sample.total(density.new_tensor([len(rows)]))
        # Pairs in the tails are few, and would otherwise count for nothing.
        sparseness = (density + 0.15).rsqrt()
        self._pair_weights = sparseness * sparseness[:, None]

    def best(self, n_starts: int) -> Tensor:
        """The best few distinct directions, one for each thousand starts. Fewer go on to each bandwidth."""
        # Few columns have few directions that the widest bandwidth can tell apart.
        n_starts = max(_AT_ONCE // 2, min(n_starts, round(BANDWIDTHS[0] ** (1 - self._X.shape[1]))))
        directions, count = self._starts(n_starts), 8 + n_starts // 1000
        for bandwidth in BANDWIDTHS:
            kernel = torch.exp(-self._gaps / (2 * bandwidth**2))
            kernel += 0.3 * torch.exp(-self._gaps / (2 * (3 * bandwidth) ** 2))
            kernel.clamp_(min=1e-12)  # Subnormal numbers are slow.
            directions = self._climb(directions, kernel, bandwidth)
            n_inputs = (directions.abs() / (2 * bandwidth)).clamp_max(1).sum(dim=1)
            scores = self._agreement(directions, kernel) - _INPUT_HANDICAP * n_inputs
            kept = max(count, int(len(directions) * _SURVIVORS))
            directions = directions[scores.argsort(descending=True, stable=True)[: 2 * kept][:_MAX_COMPARED]]
            directions = directions[~_mark_repeats(directions, 1 - bandwidth**2 / 2)][:kept]
        return directions[:count].double()

    def _starts(self, count: int) -> Tensor:
        """Random directions, each on two or more random columns.

        Most go to the numbers of columns whose directions they can just about cover. Fewer columns need few
        starts, and on more they would be wasted.
        """
        shape, generator = (count, self._X.shape[1]), self._generator
        needed = [math.comb(shape[1], size) * _BASINS ** (size - 1) for size in range(2, shape[1] + 1)]
        shares = torch.tensor([min(n / count, count / n) ** 0.5 for n in needed], device="cpu")
        sizes = 2 + torch.multinomial(shares, count, replacement=True, generator=generator)[:, None]
        used = torch.rand(shape, generator=generator, device="cpu").argsort(dim=1) < sizes
        return normalize((torch.randn(shape, generator=generator, device="cpu") * used).to(self._X))

    def _bin(self, directions: Tensor) -> tuple[Tensor, Tensor]:
        """Each row's bin along each direction, and each bin's sum of y."""
        position = (directions @ self._X.mT).mul_(_BINS / (2 * _HALF_RANGE)).add_(_BINS / 2)
        bins = position.clamp_(0, _BINS - 1).long()
        y, size = self._y.expand_as(bins), len(bins) * _BINS
        if bins.is_cpu:
            sums = y.new_zeros(len(bins), _BINS).scatter_add_(1, bins, y)
        else:  # There `scatter_add_` adds in an order that varies.
            firsts = torch.arange(0, size, _BINS, device=bins.device)[:, None]
            sums = sums_by_index(y.flatten(), (firsts + bins).flatten(), size).view(-1, _BINS)
        return bins, self._total(sums)

    def _climb(self, directions: Tensor, kernel: Tensor, bandwidth: float) -> Tensor:
        slope = (torch.gradient(kernel, dim=0)[0] * self._pair_weights).mT
        weighted, velocity = self._X * self._y[:, None], torch.zeros_like(directions)

        def find_gradient(some: Tensor) -> Tensor:
            bins, sums = self._bin(some)
            return (sums @ slope).gather(1, bins) @ weighted

        for iteration in range(_ITERATIONS):
            gradient = self._total(torch.cat(self._map(find_gradient, directions.split(_AT_ONCE))))
            gradient -= directions * (gradient * directions).sum(dim=1, keepdim=True)
            velocity = 0.5 * velocity + normalize(gradient)
            step = 2 * bandwidth * (1 - 0.7 * iteration / _ITERATIONS)
            directions = normalize(softshrink(directions + step * velocity, 0.2 * step))
        return directions

    def _agreement(self, directions: Tensor, kernel: Tensor) -> Tensor:
        """Σ y_i y_j k_ij along each direction, in units of its standard deviation under noise."""
        kernel = kernel * self._pair_weights
        parts = map(self._bin, directions.split(_AT_ONCE))
        scores = torch.cat([((sums @ kernel) * sums).sum(dim=1) for _, sums in parts])
        return scores / (2 * self._expected_rows @ kernel.square() @ self._expected_rows).sqrt()


def _mark_repeats(directions: Tensor, cosine: float) -> Tensor:
    """Mark each direction that is closer than ``cosine`` to an earlier one, or to its opposite."""
    closest = []
    for start in range(0, len(directions), _AT_ONCE):
        cosines = (directions[start : start + _AT_ONCE] @ directions[: start + _AT_ONCE].mT).abs_()
        cosines[:, start:].tril_(-1)
        closest.append(cosines.amax(dim=1))
    return torch.cat(closest) > cosine
