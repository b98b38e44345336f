"""Multiple hot-deck imputation: the training rows most like a query, its donors, each fill its gaps."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from sparsegp._data.gaps import gaps_in
from sparsegp._model.candidate import Candidate
from sparsegp._model.terms import Missing

N_DRAWS = 24
"""More give a steadier mean, from less alike rows, and cost time in proportion."""
_MAX_DONORS = 2000
_GAPS_AT_ONCE = 2**10
# The draws that a covariance may add to its queries. They cost memory as their square.
_JOINT_DRAWS = 2000
# Gaps are informative if this many of their rows err one way by this many standard errors. Fewer of either
# would say so of random gaps.
_ROWS_TESTED, _EVIDENT_BIAS = 100, 3.5


class HotDeck:
    """``X`` holds the standardised selected inputs, with gaps filled as ``fills`` says."""

    def __init__(self, X: Tensor, fills: dict[int, float], is_category: Tensor) -> None:
        self._all, self._fills = X, fills
        # Shuffled, so that ties in distance do not favour the first rows.
        order = torch.randperm(len(X), generator=torch.Generator().manual_seed(0), device="cpu")
        self._X, self._is_category = X[order[:_MAX_DONORS].to(X.device)], is_category
        self._gaps = gaps_in(self._X, fills, list(range(X.shape[1]))).to(X.dtype)

    def impute(self, queries: Tensor) -> Tensor:
        """Of shape (queries, draws, inputs), for queries with NaN in their gaps.

        A donor may have the same gap, and then gives the value that marks it. So where gaps come in kinds of
        row, such as all those of one study, a query is predicted as the rows of its kind were fitted.
        """
        X, gaps = self._X, queries.isnan()
        seen = (~gaps & ~self._is_category).to(X.dtype)
        values = queries.detach().nan_to_num(0.0).clamp(-1e3, 1e3) * seen
        distances = seen @ X.square().mT - 2 * values @ X.mT
        for j in self._is_category.nonzero()[:, 0].tolist():
            distances += 2.0 * ((queries[:, j, None] - X[:, j]).abs() > 1e-5)
        # With nothing else to go by, many rows tie. A few donors would then be a poor sample of them.
        count = min(N_DRAWS, math.ceil(len(X) / 2))
        nearest = distances.round(decimals=6).argsort(dim=1, stable=True)[:, :count]
        nearest[gaps.all(dim=1)] = self._evenly(count)
        return torch.where(gaps[:, None], X[nearest], queries[:, None])

    def average(
        self,
        queries: Tensor,
        predict: Callable[[Tensor], Tensor],
        n_results: int,
        informative: Callable[[], list[int]],
    ) -> Tensor:
        """``predict``'s rows of means, variances and any others, over what the queries' gaps may hide.

        ``informative`` gives `informative_gaps`, which cost predictions, so only a gap calls for them.
        """

        def over(draws: Tensor) -> Tensor:
            found = predict(draws.flatten(0, 1)).unflatten(1, draws.shape[:2])
            mean, variance, *others = found.mean(dim=2)
            return torch.stack([mean, variance + found[0].var(dim=1) * (1 + 1 / draws.shape[1]), *others])

        is_whole = ~queries.isnan().any(dim=1)
        result = queries.new_empty(n_results, len(queries))
        if is_whole.any():
            result[:, is_whole] = predict(queries[is_whole])
        for rows in () if is_whole.all() else (~is_whole).nonzero()[:, 0].split(_GAPS_AT_ONCE):
            draws = self.impute(queries[rows])
            result[:, rows] = over(draws)
            # Where a gap is informative, the model has learned its effect at the value that marks it.
            if positions := informative():
                marked = draws.clone()
                for position in positions:
                    marked[queries[rows, position].isnan(), :, position] = self._fills[position]
                result[0, rows] = over(marked)[0]
        return result

    def covariance(self, queries: Tensor, among: Callable[[Tensor], Tensor]) -> Tensor:
        """The covariance of the function's mean over each query's draws, from that ``among`` whole rows."""
        has_gap = queries.isnan().any(dim=1)
        if not has_gap.any():
            return among(queries)
        whole, step = queries[~has_gap], math.ceil(N_DRAWS * int(has_gap.sum()) / _JOINT_DRAWS)
        parts = [self.impute(part)[:, ::step].clone() for part in queries[has_gap].split(_GAPS_AT_ONCE)]
        draws = torch.cat(parts)
        matrix = among(torch.cat([whole, draws.flatten(0, 1)]))
        places = has_gap.long().argsort(stable=True).argsort()
        for _ in range(2):  # Rows, and then columns.
            means = matrix[len(whole) :].unflatten(0, draws.shape[:2]).mean(dim=1)
            matrix = torch.cat([matrix[: len(whole)], means])[places].mT
        return matrix

    def informative_gaps(self, model: Candidate, y: Tensor, mean: Callable[[Tensor], Tensor]) -> list[int]:
        """The positions of the inputs whose gaps say something of ``y`` that the other inputs do not."""
        found = []
        for position in (term.columns[0] for term in model.levels if isinstance(term, Missing)):
            has_gap = gaps_in(self._all, self._fills, [position])[:, 0]
            queries = self._all[rows := has_gap.nonzero()[:_ROWS_TESTED, 0]]
            queries[:, position] = math.nan
            # Donors with the same gap would carry its effect, and so hide it.
            draws = HotDeck(self._all[~has_gap], self._fills, self._is_category).impute(queries)
            errors = y[rows] - mean(draws.flatten(0, 1)).view(draws.shape[:2]).mean(dim=1)
            is_biased = (
                len(rows) > 1 and errors.mean().abs() * math.sqrt(len(rows)) > _EVIDENT_BIAS * errors.std()
            )
            found += [position] * bool(is_biased or position in model.by_levels_alone)
        return found

    def _evenly(self, count: int) -> Tensor:
        """Whole rows, at even quantiles of the first input."""
        lacking = self._gaps.sum(dim=1)
        whole = (lacking == lacking.min()).nonzero()[:, 0]
        steps = (torch.arange(count, device=whole.device) + 0.5) * len(whole) / count
        return whole[self._X[whole, 0].argsort(stable=True)[steps.long()]]
