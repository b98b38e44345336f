"""The likelihood of the standard model with its derivatives, from one Cholesky factor and one inverse.

θ is in the order of `Candidate.theta`. For each column it holds the entries of S, any blend and any weights
of terms. Then come log s² (signal variance), log σ² (noise variance), the constant mean, the profile's shape,
the likelihood's further parameters, and the shared ones of any terms T. The locals follow the
equations of docs/speed.md:

    K = s² M,   M = k(d) + T / s² + η R,   η = σ² / s²,   a = M⁻¹ (y − mean),   C = k'(d) / d

The exact likelihood is the case of one block. Among several, k and R join only the rows of one block, and T
joins all rows, as `coupling` describes. Inside, the data's rows run along the last dimension, as in
(blocks, columns, n), because thin products and elementwise work are quicker that way round.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from functools import reduce
from itertools import chain, product
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from sparsegp._data.devices import fast_dtype
from sparsegp._data.graphs import MAX_REPLAYED, Replays
from sparsegp._data.partition import matrices_per_chunk
from sparsegp._data.workers import Item, Result, map_batches, stream_batches
from sparsegp._model.noise import Noise
from sparsegp._model.profiles import KernelProfile, Profile
from sparsegp._objectives.base import (
    Evaluation,
    Layout,
    Objective,
    overflow_allowed,
    to_device,
    to_device_together,
    to_host,
)
from sparsegp._objectives.cholesky import Cholesky
from sparsegp._objectives.coupling import SharedTerms, Solved, Solver, solve_together
from sparsegp._objectives.fitted import Factor, FittedModel
from sparsegp._objectives.gaussian import gaussian_loss
from sparsegp._objectives.propagation import Sites
from sparsegp._objectives.rescaling import rescale
from sparsegp._objectives.terms import Features, TermOnRows
from sparsegp._objectives.woodbury import Woodbury
from sparsegp._objectives.workspace import Workspace

# With less noise than this, relative to the signal, float32 cannot resolve L to a hundredth.
_FLOAT32_NOISE_RATIO = 1e-3
# What a shared function may add to 2 L by chance and still be left out, in a quick and a precise evaluation.
_FAINT, _FAINT_IF_PRECISE = 1e-2, 1e-8

Entries = tuple[int, ...]
"""Some entries of S, by their numbers."""


class Points(NamedTuple):
    """Values of θ, as the device needs them. They agree in ``shape``."""

    dtype: torch.dtype
    S: Tensor
    """Of shape (points, 1, rank, columns)."""
    signal: Tensor
    eta: Tensor
    mean: Tensor
    shape: Tensor
    each_shared: Tensor
    blend: Tensor | None
    variances: Tensor | None
    """`Features.variances` of each point, in the units of M and in float64."""
    active: Tensor | None
    """The numbers, among the shared features, of those in use. Any other has no variance."""

    @property
    def shared(self) -> Tensor:
        """The likelihood's further parameters at the first point."""
        return self.each_shared[0]


class Built(NamedTuple):
    """The parts of one chunk's M, at each of some points."""

    chunk: int
    X: Tensor
    """As the first point warps it."""
    z: Tensor
    M: Tensor | None
    """Without its noise and the shared terms. None if the solver works in weight space."""
    slope: Tensor | None
    by_shape: list[Tensor]
    """∂M by each parameter of the profile and of R, or its diagonal as a row if that is all of it."""
    y: Tensor
    noise: Tensor
    """η R, or its diagonal as a row if that is all of it."""


class Factorised(NamedTuple):
    """One chunk of blocks, factorised. That overwrites the M of ``built``."""

    built: Built
    solved: Solved
    sums: Tensor
    """`Solved.sums`, with what any sites add."""
    sites: Sites | None = None
    """For a likelihood that is not normal. M then includes their variances."""
    inverse: Tensor | None = None
    """`Solved.inverse` in a buffer, if it is already known."""
    response: int = 0


class FusedObjective(Objective):
    """The Gaussian L, summed over blocks.

    For each chunk, ``inputs`` holds X (blocks, n, columns) and ``targets`` y (blocks, n), both in float64.
    With ``mixed_precision``, the N x N work is done in float32 wherever the noise allows it. ``bends``
    holds, for each chunk, what a blend of 1 adds to X, and ``keys`` what ``noise`` needs to know of its rows.
    ``n_further`` counts the likelihood's parameters after σ². If ``distributed``, the other processes' rows
    share the terms' coefficients, so all must evaluate together. Each still gets its own part of the sum.
    """

    has_sites = False
    temper = 1.0
    """The factor on L, which is below 1 where several responses count the same evidence."""

    def __init__(
        self,
        inputs: Sequence[Tensor],
        layout: Layout,
        profile: Profile,
        *,
        targets: Sequence[Tensor],
        mixed_precision: bool = False,
        workspace: Workspace | None = None,
        bends: Sequence[Tensor] = (),
        terms: Sequence[TermOnRows] = (),
        noise: Noise | None = None,
        keys: Sequence[Tensor] = (),
        n_further: int = 0,
        distributed: bool = False,
    ) -> None:
        # Only differences within a block count, and an offset would cost digits.
        self.chunks = [
            (_centre(X), y.view(len(X), -1, X.shape[1])) for X, y in zip(inputs, targets, strict=True)
        ]
        self.n_responses = self.chunks[0][1].shape[1]
        self._bends = [_centre(bend) for bend in bends]
        self.layout, self.profile, self._noise, self._keys = layout, profile, noise or Noise(), keys
        self._n_chunks, self._distributed = len(inputs), distributed
        self._device, self._n_columns = inputs[0].device, inputs[0].shape[-1]
        self._place_parameters(terms, n_further, in_blocks=distributed or sum(map(len, targets)) > 1)
        self.is_coupled = bool(self._features and self._features.n_shared)
        """Whether the blocks share any terms. The factors of all chunks are then held at once."""
        # Whether points can share one batch.
        self._is_batched = self._shared.stop == self._shape.start and not self.is_coupled
        self._rank, self._n_rows = int(self._row.max(initial=0)) + 1, sum(y.numel() for y in targets)
        self._is_axis_aligned = self._m == self._n_columns == self._rank and (self._row == self._column).all()
        self._faint = (_FAINT if mixed_precision else _FAINT_IF_PRECISE) / layout.n_rows
        # Processes that share a sum cannot each decide to try again in float64.
        mixed_precision = mixed_precision and not (self.is_coupled and distributed)
        self._quick = fast_dtype(self._device) if mixed_precision else torch.float64
        self._most_weight = self._noise.most_weight(keys) if mixed_precision else 1.0
        self._workspace = workspace or Workspace()
        self._indices: dict[Entries, list[Tensor]] = {}
        self._replays: dict[str, Replays] = defaultdict(Replays)
        # With no columns the kernel is a constant, so M is a few functions' covariance and the noise.
        n_functions = 1 + (self._features.n_own if self._features else 0)
        is_low_rank = not self._n_columns and 2 * n_functions < targets[0].shape[-1]
        self._in_weight_space = is_low_rank and not (self._noise.shared or profile.start)

    def _place_parameters(self, terms: Sequence[TermOnRows], n_further: int, in_blocks: bool) -> None:
        """Find where θ holds each kind of parameter."""
        end, n_by_column = self.layout.n_entries, bool(self._bends) + sum(not own.columns for own, _ in terms)
        entries, by_column = np.arange(end), np.zeros((0, 0), int)
        if n_by_column:
            entries, by_column = np.split(entries.reshape(self._n_columns, -1), [-n_by_column], axis=1)
        self._entries, self._m = entries.ravel(), entries.size
        self._row, self._column = self.layout.row[self._entries], self.layout.column[self._entries]
        self._log_signal, self._log_noise, self._mean = range(end, end + 3)
        self._shape = slice(end + 3, end + 3 + len(self.profile.start))
        self._shared = slice(self._shape.stop, self._shape.stop + n_further)
        blends, self._weights = np.split(by_column.T, [len(self._bends[:1])])
        self._blend, self._log_variances = blends.ravel(), [self._log_signal, self._log_noise]
        self._features = Features(terms, self._weights, self._shared.stop, in_blocks) if terms else None
        self._log_variances += self._features.log_variances if self._features else []
        self._is_scalable = all(term.has_log_variance for term, _ in terms if term.columns)
        of_terms = self._features.places if self._features else self._blend[:0]
        # Derivatives come kind by kind. This is the place among them of each of θ's.
        self._results = np.r_[self._entries, end : self._shared.stop, self._blend, of_terms].argsort()

    @overflow_allowed()
    def losses(self, thetas: np.ndarray) -> np.ndarray:
        size = min(matrices_per_chunk(X.shape[2], self._device) // len(X) for X, _ in self.chunks)
        size = max(1, size) if self._is_batched else 1
        dtype = self._precision(thetas, variances := self._variances(thetas))
        batches = [
            self._points(thetas[some], variances if variances is None else variances[some], dtype)
            for some in (slice(start, start + size) for start in range(0, len(thetas), size))
        ]
        groups = self._groups
        sums = self._map_groups(lambda task: self._run(self._sum, *task), product(batches, groups))
        by_batch = (sum(sums[i : i + len(groups)]) for i in range(0, len(sums), len(groups)))
        return self._losses(thetas, to_host(torch.cat(list(by_batch))))  # type: ignore[arg-type]

    @overflow_allowed()
    def evaluate(self, theta: np.ndarray, among: np.ndarray | None = None) -> Evaluation:
        dtype = self._precision(theta[None], variances := self._variances(theta[None]))
        found = self._evaluate(theta, among, variances, dtype)
        if found.value == math.inf and dtype == torch.float32:
            return self._evaluate(theta, among, variances, torch.float64)
        return found

    def axis_slopes(self, theta: np.ndarray) -> np.ndarray:
        pairs = zip(self._factorise(theta, precise=False), self.chunks, strict=True)
        slopes = torch.stack([factor.metric_slopes(X.mT) for factor, (X, _) in pairs]).sum(dim=0)
        return np.asarray(to_host(slopes)[self.layout.column])

    def rescale(self, here: Evaluation, among: np.ndarray) -> Evaluation:
        variances = self._log_variances
        if not (self._is_scalable and (self.layout.lower < self.layout.upper)[variances].all()):
            return here
        return rescale(here, among, self.layout, variances, self._weights.ravel())

    def factorise(self, theta: np.ndarray, precise: bool) -> Iterator[Factor]:
        """Yield each chunk's factor.

        It is in float64 if ``precise``. Otherwise it may be in float32, and it has any kernel's slope.
        """
        return self._factorise(theta, precise)

    def priors(self, theta: np.ndarray) -> Iterator[tuple[Tensor, ...]]:
        """Yield what `condition` needs of each chunk: K without `shared_terms`, and the residual."""
        points = self._point(theta, precise=True)
        return stream_batches(
            lambda chunk: (self._covariance(points, chunk), self.chunks[chunk][1] - points.mean[0]),
            range(len(self.chunks)),
        )

    def condition(self, priors: dict[int, tuple[Tensor, ...]], terms: SharedTerms | None) -> Iterator[Factor]:
        """Yield the factors of some chunks under other `priors`, and these shared ``terms``."""
        covariances, residuals = zip(*priors.values(), strict=True)
        solvers = map_batches(Cholesky, covariances)
        for solver, solved in zip(solvers, solve_together(solvers, residuals, terms), strict=True):
            inverse = solved.inverse(torch.empty_like(solver.U))
            yield Factor.of(solved, inverse, 1.0, solved.sums()[0], self.profile)

    def shared_terms(self, theta: np.ndarray) -> SharedTerms | None:
        """The rest of K."""
        points = self._point(theta, precise=True)
        terms = self._share(points)
        return terms and terms._replace(variances=terms.variances * points.signal[0])

    def observe(self, fitted: FittedModel) -> Iterator[tuple[Tensor, Tensor | None]]:
        """Yield each chunk's working response (blocks, n), and the Cholesky factor of R unless that is I."""
        for chunk, (_, y) in enumerate(self.chunks):
            if self._noise.is_plain:
                yield y[:, 0], None
            else:
                shared = to_device(fitted.theta[self._shared], self._device)
                yield y[:, 0], torch.linalg.cholesky(self._noise.matrix(self._keys[chunk], shared)[0])

    @property
    def _groups(self) -> list[range]:
        """The chunks that are factorised together: all those of one response if they share terms."""
        size = self._n_chunks if self.is_coupled else 1
        return [range(start, start + size) for start in range(0, len(self.chunks), size)]

    def _map_groups(self, function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
        """Threads take whole groups, or else share the chunks of each."""
        return list(map(function, items)) if self.is_coupled else map_batches(function, items)

    def _run(self, method: Callable[[Points, Any], Tensor], points: Points, option: Hashable) -> Tensor:
        """``method(points, option)``, which a GPU may replay unless it needs the host on its way."""
        needs_host = self.has_sites or self._distributed or isinstance(self.profile, KernelProfile)
        if needs_host or len(points.S) * self._n_rows * self.chunks[0][0].shape[-1] > MAX_REPLAYED:
            return method(points, option)
        replays = self._replays[method.__name__]
        return replays.run(lambda own, *fields: [method(Points(*fields), own)], option, *points)[0]

    def _sum(self, points: Points, group: range) -> Tensor:
        return reduce(torch.add, (part.sums for part in self._factor(points, group, with_slope=False)))

    def _share(self, points: Points) -> SharedTerms | None:
        if self._features is None or points.variances is None or points.active is None:
            return None
        bases = (self._features.split(chunk, points.dtype)[1] for chunk in range(self._n_chunks))
        variances = points.variances[0, self._features.shared, 0][points.active]
        return SharedTerms(
            [own.index_select(1, points.active) for own in bases],
            variances,
            self.layout.n_rows,
            self._distributed,
        )

    def _buffer(self, name: str, z: Tensor, dtype: torch.dtype) -> Tensor:
        """A matrix for each block of a chunk, which lasts as long as its group's factors are needed."""
        if self.is_coupled:
            return z.new_empty(len(z), z.shape[-1], z.shape[-1], dtype=dtype)
        return self._workspace.get(name, z, dtype)

    def _factorise(self, theta: np.ndarray, precise: bool) -> Iterator[Factor]:
        points = self._point(theta, precise)

        def keep(part: Factorised) -> Factor:
            built, (blocks, _, n) = part.built, part.solved.residual.shape
            inverse = part.solved.residual.new_empty(blocks, n, n)
            inverse = part.solved.inverse(inverse) if part.inverse is None else inverse.copy_(part.inverse)
            slope = None if precise or built.slope is None else built.slope.clone()
            signal = float(points.signal[0])
            return Factor.of(
                part.solved, inverse, signal, part.sums[0], self.profile, part.sites, built.z, slope
            )

        def factorise_group(group: range) -> list[Factor]:
            return map_batches(keep, self._factor(points, group, with_slope=not precise))

        stream = map if self.is_coupled else stream_batches
        return chain.from_iterable(stream(factorise_group, self._groups))

    @overflow_allowed()
    def _point(self, theta: np.ndarray, precise: bool) -> Points:
        variances = self._variances(theta[None])
        dtype = torch.float64 if precise else self._precision(theta[None], variances)
        return self._points(theta[None], variances, dtype)

    def _variances(self, thetas: np.ndarray) -> np.ndarray | None:
        if self._features is None:
            return None
        signals, noises = np.exp(thetas[:, [self._log_signal, self._log_noise]].T)
        triples = zip(thetas, signals, noises * self._faint / self._most_weight, strict=True)
        return np.stack([self._features.variances(theta, least) / signal for theta, signal, least in triples])

    def _precision(self, thetas: np.ndarray, variances: np.ndarray | None) -> torch.dtype:
        eta = np.exp(thetas[:, self._log_noise] - thetas[:, self._log_signal])
        signal = 1.0 if variances is None else np.maximum(1.0, variances[..., 0].sum(axis=1))
        if not self._noise.is_plain:  # A bound on the spread of R's eigenvalues.
            odds = np.exp(thetas[:, self._shared][:, : len(self._noise.shared)]).sum(axis=1)
            signal = np.maximum(signal, eta) * (1 + odds) * self._most_weight
        return self._quick if (eta / signal).min() > _FLOAT32_NOISE_RATIO else torch.float64

    def _points(self, thetas: np.ndarray, variances: np.ndarray | None, dtype: torch.dtype) -> Points:
        S = np.zeros((len(thetas), 1, self._rank, self._n_columns))
        S[:, 0, self._row, self._column] = thetas[:, self._entries]
        each = thetas[:, None, None]
        log_eta = each[..., [self._log_noise]] - each[..., [self._log_signal]]
        arrays = [S, np.exp(thetas[:, self._log_signal]), np.exp(log_eta), each[..., [self._mean]]]
        arrays += [thetas[0, self._shape], thetas[:, self._shared], thetas[:, self._blend][:, None, :, None]]
        arrays += [] if variances is None else [variances]
        on_device, signal, eta, mean, shape, shared, blend, *rest = to_device_together(arrays, self._device)
        of_terms, blends, active = rest[0] if rest else None, blend if self._bends else None, None
        if self.is_coupled and self._features is not None and variances is not None:
            is_active = variances[0, self._features.shared, 0] != 0
            # A GPU gains more from shapes that recur than from fewer functions.
            active = to_device(np.flatnonzero(is_active | (self._device.type == "cuda")), self._device)
        return Points(dtype, on_device, signal, eta.to(dtype), mean, shape, shared, blends, of_terms, active)

    def _losses(self, thetas: np.ndarray, sums: np.ndarray) -> np.ndarray:
        losses = self.temper * gaussian_loss(sums, self._n_rows, thetas[:, self._log_signal])
        return np.where(np.isfinite(losses), losses, math.inf)

    def _factor(self, points: Points, group: range, with_slope: bool) -> list[Factorised]:
        """Factorise M for a group's chunks. Each has every pair of a point and a block in one batch."""

        def factorise(chunk: int) -> tuple[Built, Solver, Tensor]:
            built = self._build(points, chunk, with_slope)
            return (
                built,
                self._make_solver(points, built),
                (built.y - points.mean).to(points.dtype).flatten(0, 1),
            )

        each, solvers, residuals = zip(*map_batches(factorise, group), strict=True)
        pairs = zip(each, solve_together(solvers, residuals, self._share(points)), strict=True)
        return [Factorised(built, solved, solved.sums(len(points.S))) for built, solved in pairs]

    def _make_solver(self, points: Points, built: Built) -> Solver:
        M, noise, shape = built.M, built.noise, (len(points.S), *built.y[:, :1].shape)
        if M is None:
            return self._solve_for_weights(points, built.chunk, noise.expand(shape))
        (M.diagonal(dim1=1, dim2=2).view(shape) if _is_diagonal(noise) else M).add_(noise)
        return Cholesky(M)

    def _covariance(self, points: Points, chunk: int) -> Tensor:
        solver = self._make_solver(points, self._build(points, chunk, with_slope=False))
        return solver.matrix().mul_(points.signal[0])

    def _build(self, points: Points, chunk: int, with_slope: bool) -> Built:
        X = self.chunks[chunk][0]
        if points.blend is not None:
            X = torch.addcmul(X, points.blend, self._bends[chunk])
        z = (points.S @ X).flatten(0, 1)
        M, slope, by_shape = None, None, list[Tensor]()
        if not self._in_weight_space:
            M, slope, by_shape = self._fill(points, chunk, z, with_slope)
        y, (noise, *by_shared) = self._observe(points, chunk, with_slope)
        return Built(
            chunk, X[0] if X.dim() > 3 else X, z.to(points.dtype), M, slope, by_shape + by_shared, y, noise
        )

    def _fill(
        self, points: Points, chunk: int, z: Tensor, with_slope: bool
    ) -> tuple[Tensor, Tensor, list[Tensor]]:
        """M without its noise, the kernel's slope, and ∂M by each parameter of the profile."""
        # Distances by a matrix product lose half their digits, so this product is always float64.
        norms, stretch = z.square().sum(dim=1, keepdim=True), self.profile.stretch
        ones = torch.ones_like(norms)
        left, right = torch.cat([-2 * z, norms, ones], 1).mul_(stretch), torch.cat([z, ones, norms], 1)
        M = self._buffer(str(points.dtype), z, points.dtype)
        if points.dtype == torch.float64:
            torch.bmm(left.mT, right, out=M)
        else:
            M.copy_(torch.bmm(left.mT, right, out=self._workspace.get(str(z.dtype), z, z.dtype)))
        M.diagonal(dim1=1, dim2=2).zero_()
        slope = self._buffer("slope", z, points.dtype)
        by_shape = self.profile.fill(M, slope, points.shape, with_slope)
        if self._features is not None and points.variances is not None:
            self._features.add_to(M, chunk, points.variances[..., 0])
        if with_slope:
            slope.diagonal(dim1=1, dim2=2).zero_()
        return M, slope, by_shape

    def _solve_for_weights(self, points: Points, chunk: int, noise: Tensor) -> Woodbury:
        """For a model with no columns. ``noise`` has a row for each point and block."""
        noise = noise.double()
        features = torch.ones_like(noise).mT
        if self._features is not None and points.variances is not None:
            features = torch.cat([features, self._features.scale(chunk, points.variances[..., 0])], dim=-1)
        return Woodbury(features.flatten(0, 1), noise.flatten(0, 1))

    def _observe(self, points: Points, chunk: int, with_slopes: bool) -> tuple[Tensor, list[Tensor]]:
        """y, and its noise η R with its derivatives."""
        y = self.chunks[chunk][1]
        if self._noise.is_plain:
            return y, [points.eta]
        keys = self._keys[chunk].to(points.dtype)
        if self._noise.shared:
            return y, self._noise.matrix(keys, points.shared, with_slopes, scale=points.eta.view(()))
        return y, [points.eta * self._noise.diagonal(keys, points.shared)[:, None]]

    def _evaluate(
        self, theta: np.ndarray, among: np.ndarray | None, variances: np.ndarray | None, dtype: torch.dtype
    ) -> Evaluation:
        signal, points = np.exp(theta[self._log_signal]), self._points(theta[None], variances, dtype)
        wanted = None if among is None else self._results[among]
        entries = None if wanted is None else tuple(wanted[wanted < self._m].tolist())
        flat = to_host(self._run(self._sum_derivatives, points, entries))
        sums, by_S, by_noise, by_mean, rest = np.split(
            flat, np.cumsum([2, self._rank * self._n_columns, 1 + self.has_sites, 1])
        )
        value = float(self._losses(theta[None], sums[None])[0]) if np.isfinite(flat).all() else math.inf
        curvature, by_terms = None, np.zeros(1)
        if wanted is not None and entries is not None:
            rest, products = np.split(rest, [-((len(entries) + len(theta) - self._m) ** 2)])
            curvature = _curvature(products, wanted, self._m, len(theta)) * (self.temper / signal)
        if variances is not None:
            rest, by_features = np.split(rest, [len(rest) - len(variances[0])])
            by_terms = (by_features[:, None] * variances[0]).sum(axis=0) / 2
        # Whatever follows the noise's trace is that of any sites, which the signal does not scale either.
        by_signal = (self._n_rows - sums[:1] / signal - by_noise.sum()) / 2 - by_terms[0]
        by_entry = by_S.reshape(self._rank, -1)[self._row, self._column]
        gradient = np.concatenate(
            [by_entry, by_signal, by_noise[:1] / 2, -by_mean / signal, rest, by_terms[1:]]
        )
        return Evaluation(theta, value, gradient[self._results] * self.temper, curvature)

    def _sum_derivatives(self, points: Points, entries: Entries | None) -> Tensor:
        def sum_group(group: range) -> Tensor:
            return self._differentiate(points, self._factor(points, group, with_slope=True), entries)

        return reduce(torch.add, self._map_groups(sum_group, self._groups))

    def _differentiate(self, points: Points, parts: list[Factorised], entries: Entries | None) -> Tensor:
        """The sums that `_evaluate` finishes, over one group, end to end.

        With ``entries``, the last is 2 s² times the average information ½ (∂ᵤK α)ᵀ K⁻¹ (∂ᵥK α).
        """
        precision = 1 / points.signal[0]

        def sum_chunk(part: Factorised) -> list[Tensor]:
            a, inverse, spread = part.solved.weights(), part.inverse, part.solved.spread
            if inverse is None:
                inverse = part.solved.inverse(self._workspace.get("inverse", part.built.z, points.dtype))
            products = []
            if entries is not None:
                V = self._moves(points, part, a, entries)
                products = [(V @ inverse @ V.mT).sum(dim=0, dtype=torch.float64)]
                if spread is not None:  # Back to the blocks' own inverse.
                    crossed = (V @ spread.mT).double()
                    products = [products[0] + (crossed @ crossed.mT).sum(dim=0), crossed.sum(dim=0)]
            return [part.sums, *self._gradient(points, part, a, inverse, precision), *products]

        pieces = [reduce(torch.add, own) for own in zip(*map_batches(sum_chunk, parts), strict=True)]
        if couplings := [part.solved.coupling for part in parts if part.solved.coupling]:
            assert self._features is not None and points.variances is not None and points.active is not None
            coefficients, share = couplings[0].coefficients, sum(each.share for each in couplings)
            if entries is not None:
                slopes = points.variances[0, self._features.shared, 1:][points.active].mT
                crossed = pieces.pop()
                pieces[-1] += share * coefficients.information(crossed, slopes)
            by_terms = -1 if entries is None else -2
            by_shared = coefficients.u.new_zeros(self._features.n_shared)
            by_shared[points.active] = share * coefficients.gradient(precision)
            pieces[by_terms] = torch.cat([pieces[by_terms], by_shared])
        if entries is not None:
            pieces[-1] = self._arrange(pieces[-1], parts[0], len(entries))
        return torch.cat([piece.reshape(-1) for piece in pieces])

    def _arrange(self, products: Tensor, part: Factorised, n_entries: int) -> Tensor:
        """From the products among the rows of `_moves` to those among the parameters."""
        return products

    def _gradient(
        self, points: Points, part: Factorised, a: Tensor, inverse: Tensor, precision: Tensor
    ) -> list[Tensor]:
        """One chunk's part in the gradient, apart from that of the shared terms. Overwrites ``inverse``."""
        built, W = part.built, inverse.baddbmm_(a.mT, a * precision, beta=a.shape[1], alpha=-1)  # 2 s² ∂L/∂K.
        diagonal = W.diagonal(dim1=1, dim2=2)[:, None]
        by_noise, *by_shape = (
            ((diagonal if _is_diagonal(change) else W) * change).sum(dim=-1).sum(dtype=torch.float64)
            for change in (built.noise, *built.by_shape)
        )
        by_shape = [trace / 2 for trace in by_shape]
        by_terms = [] if self._features is None else [self._features.gradient(W, built.chunk)]
        by_mean = a.sum(dtype=torch.float64)
        if built.slope is None:
            return [part.sums[:0], by_noise, by_mean, *by_shape, *by_terms]
        sums = torch.cat([built.z, torch.ones_like(a[:, :1])], dim=1) @ W.mul_(built.slope)
        by_z = (sums[:, -1:] * built.z).sub_(sums[:, :-1]).double().mul_(self.profile.slope_factor)
        by_S = (by_z @ built.X.mT).sum(dim=0)
        if self._bends:
            by_shape.append((points.S[0, 0].mT @ by_z * self._bends[built.chunk]).sum(dim=(0, 2)))
        return [by_S, by_noise, by_mean, *by_shape, *by_terms]

    def _moves(self, points: Points, part: Factorised, a: Tensor, entries: Entries) -> Tensor:
        """V, whose rows are ∂M a for each parameter, without the shared terms. The mean's row is of ones."""
        built = part.built
        S, ones = points.S[0, 0].to(a.dtype), torch.ones_like(a)
        # Each is Σ_j C_ij (u_i − u_j)(v_i − v_j) a_j, with the product of differences multiplied out.
        if built.slope is None:
            by_S = a[:, :0]
        elif self._is_axis_aligned and len(entries) == self._m:
            x = built.X.to(a.dtype)
            Ca, Cx, Cxx = _products(built.slope, a, [ones, x, x.square()])
            by_S = (x * Ca).sub_(Cx, alpha=2).mul_(x).add_(Cxx).mul_(S.diagonal()[:, None])
        else:
            rows, columns, inputs = self._index_entries(entries)
            x = built.X.index_select(1, inputs).to(a.dtype)
            u, v = built.z.index_select(1, rows), x.index_select(1, columns)
            Ca, Cz, Cx, Cuv = _products(built.slope, a, [ones, built.z, x, u * v])
            by_S = (v * Ca).sub_(Cx.index_select(1, columns)).mul_(u).add_(Cuv)
            by_S.addcmul_(v, Cz.index_select(1, rows), value=-1)
        by_noise, *rest = (
            (change * a).view_as(a) if _is_diagonal(change) else a @ change
            for change in (built.noise, *built.by_shape)
        )
        by_signal = part.solved.residual - by_noise
        if self._bends and built.slope is not None:  # A blend moves z along its column of S.
            u, v = S.mT @ built.z, self._bends[built.chunk].to(a.dtype)
            Cu, Cv, Cuv = _products(built.slope, a, [u, v, u * v])
            rest.append((u * (v * Ca - Cv) - v * Cu + Cuv).mul_(self.profile.slope_factor))
        if self._features is not None and points.variances is not None:
            by_terms = self._features.products(a, built.chunk, points.variances[0].mT)
            by_signal, rest = by_signal - by_terms[:, :1], [*rest, by_terms[:, 1:]]
        return torch.cat([by_S.mul_(self.profile.slope_factor), by_signal, by_noise, ones, *rest], dim=1)

    def _index_entries(self, entries: Entries) -> list[Tensor]:
        """Each entry's row, its place among the columns in use, and those columns. A refit's never change."""
        if entries not in self._indices:
            rows, columns = self._row[list(entries)], self._column[list(entries)]
            used, places = np.unique(columns, return_inverse=True)
            self._indices[entries] = to_device_together([rows, places, used], self._device)
        return self._indices[entries]


def _is_diagonal(matrix: Tensor) -> bool:
    """Whether it is given by its diagonal alone, as a row."""
    return matrix.shape[-2] == 1


def _centre(X: Tensor) -> Tensor:
    rows = X.mT.contiguous()
    return rows - rows.mean(dim=-1, keepdim=True)


def _products(C: Tensor, a: Tensor, factors: list[Tensor]) -> tuple[Tensor, ...]:
    """(a ∘ f) C for each factor f, by one product."""
    return (torch.cat(factors, dim=1).mul_(a) @ C).split_with_sizes([f.shape[1] for f in factors], dim=1)


def _curvature(products: np.ndarray, wanted: np.ndarray, n_entries: int, size: int) -> np.ndarray:
    """s² times the information among the ``wanted`` results, from `FusedObjective._differentiate`."""
    count = int((is_entry := wanted < n_entries).sum())
    information = products.reshape(count + size - n_entries, -1)
    mean = count + 2  # It is orthogonal to the covariance parameters, and its information is exact.
    for_mean = 2 * information[mean, mean]
    information[mean] = information[:, mean] = 0
    information[mean, mean] = for_mean
    kept = np.where(is_entry, is_entry.cumsum() - 1, wanted - n_entries + count)
    return np.asarray((information + information.T)[kept][:, kept] / 4)
