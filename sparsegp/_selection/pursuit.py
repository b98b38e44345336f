"""Projection pursuit from many random starts, for a response that varies fast along one direction.

Such a response looks like noise from every direction but nearly the right one, so no local search from an
axis-aligned model finds it. Binning makes one trial cost O(N), where a likelihood costs O(N³).
"""

import torch
from torch import Tensor
from torch.nn.functional import normalize, softshrink

from sparsegp._selection.sample import Sample

# The directions to tell apart grow exponentially with the columns. Past this, a blind search finds none.
MAX_COLUMNS = 16
_STARTS_PER_COLUMN = 300
_MAX_ROWS = 1000
_BINS, _HALF_RANGE = 128, 3.0
_BANDWIDTHS = (0.1, 0.07, 0.04)
_ITERATIONS = 10
_SURVIVORS = 0.25


def pursue(sample: Sample, columns: list[int], count: int, generator: torch.Generator) -> Tensor:
    """The ``count`` distinct unit directions over ``columns`` along which nearby rows agree most in y."""
    device = sample.X.device
    rows = torch.cat([chunk.flatten() for chunk in sample.chunks])
    rows = rows[:: -(-len(rows) // _MAX_ROWS)]
    X, y = sample.X[rows][:, columns].float(), sample.y[rows].clamp(-4, 4).float()
    shape = (_STARTS_PER_COLUMN * len(columns), len(columns))
    # Uneven weights favour directions that use few columns.
    weights = torch.rand(shape, generator=generator, device="cpu").square()
    directions = normalize((torch.randn(shape, generator=generator, device="cpu") * weights).to(X))
    centres = (
        torch.arange(_BINS, device=device, dtype=X.dtype) + 0.5
    ) / _BINS * 2 * _HALF_RANGE - _HALF_RANGE
    gaps = (centres[:, None] - centres).square()
    sparseness = (torch.exp(-centres.square() / 2) + 0.15).rsqrt()
    sparseness = sparseness * sparseness[:, None]

    def binned(directions: Tensor) -> tuple[Tensor, Tensor]:
        position = (directions @ X.mT).mul_(_BINS / (2 * _HALF_RANGE)).add_(_BINS / 2)
        bins = position.clamp_(0, _BINS - 1).long()
        return bins, sample.total(
            X.new_zeros(len(directions), _BINS).scatter_add_(1, bins, y.expand_as(bins))
        )

    for bandwidth in _BANDWIDTHS:
        kernel = torch.exp(-gaps / (2 * bandwidth**2)) + 0.3 * torch.exp(-gaps / (2 * (3 * bandwidth) ** 2))
        kernel = kernel.clamp_min(1e-12)  # Subnormal numbers are slow.
        slope = (torch.gradient(kernel, dim=0)[0] * sparseness).mT
        velocity = torch.zeros_like(directions)
        for iteration in range(_ITERATIONS):
            parts = [
                (sums @ slope).gather(1, bins) @ (X * y[:, None])
                for bins, sums in map(binned, directions.split(512))
            ]
            gradient = sample.total(torch.cat(parts))
            gradient -= directions * (gradient * directions).sum(dim=1, keepdim=True)
            velocity = 0.5 * velocity + normalize(gradient)
            step = 2 * bandwidth * (1 - 0.7 * iteration / _ITERATIONS)
            directions = normalize(softshrink(directions + step * velocity, 0.2 * step))
        sums = binned(directions)[1]
        order = ((sums @ (kernel * sparseness)) * sums).sum(dim=1).argsort(descending=True, stable=True)
        directions = directions[order[: len(order) // 2 + 1]]
        repeated = ((directions @ directions.mT).abs().triu_(1) > 1 - bandwidth**2 / 2).any(dim=0)
        directions = directions[~repeated][: max(64, int(len(order) * _SURVIVORS))]
    return directions[:count].double()
