"""A fitted model as the predictors see it."""

import torch
from torch import Tensor

from sparsegp._model.candidate import Candidate, FittedTerm
from sparsegp._model.marginals import Marginals
from sparsegp._model.noise import Noise, plain_keys
from sparsegp._posterior.process import Features, Process


class Embedding:
    """``model``'s inputs are the first columns of a table, and ``marginals`` are theirs."""

    def __init__(self, model: Candidate, marginals: Marginals, noise: Noise) -> None:
        self._model, self._marginals = model, marginals
        self._rank = max(model.rank, 1)
        signals, noises = (
            [t for t in model.fitted_terms if t.term.is_noise == kind] for kind in (False, True)
        )
        self.process = Process(
            model.profile,
            model.parameters,
            self._rank,
            self._features(signals),
            self._features(noises),
            noise,
        )

    def points(self, X: Tensor, keys: Tensor | None = None) -> Tensor:
        """The process's points for standardised inputs. Without keys, they are new rows of weight 1."""
        model = self._model
        x = X[:, : len(model.columns)]
        if model.warped:
            x = self._marginals[model.columns].warp(x, model.by_column["blend"])
        # With no columns the kernel is a constant. Rows are set a hair apart, to be partitioned.
        z = x @ model.S.mT if model.columns else 1e-9 * X[:, :1].tanh()
        return torch.column_stack(
            [z, X[:, : None if model.terms else 0], plain_keys(X) if keys is None else keys]
        )

    def _features(self, terms: list[FittedTerm]) -> Features | None:
        def features(points: Tensor) -> Tensor:
            x = points[..., self._rank :]
            parts = [
                term.features(x[..., list(columns)], self._marginals[columns], weights, shared)
                for term, columns, weights, shared in terms
            ]
            return torch.cat(parts, dim=-1)

        return features if terms else None
