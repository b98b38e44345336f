"""The scikit-learn regressor, which chooses the variables, the rank, the kernel and the likelihood."""

import copy
import os
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import RegressorMixin, clone
from sklearn.metrics import r2_score
from sklearn.utils import check_random_state

from sparsegp._checks.arguments import check_choice, check_integer, check_level
from sparsegp._checks.vectors import as_floats
from sparsegp._checks.warnings import warn
from sparsegp._data.inputs import checked_target, from_tensor, training_inputs
from sparsegp._data.outputs import (
    align_outputs,
    checked_outputs,
    correlate_errors,
    mix_outputs,
    naming_output,
    split_outputs,
)
from sparsegp._data.rows import RowFacts
from sparsegp._estimator import Outcome, SparseProjectionEstimator
from sparsegp._fit import fit_output, share
from sparsegp._fit.guide import Guide
from sparsegp._inference import Stored
from sparsegp._likelihoods import Gaussian
from sparsegp._likelihoods.offers import AUTO, UNEVEN, list_choices
from sparsegp._outputs import as_columns, for_outputs
from sparsegp._solution import predictions
from sparsegp._solution.solution import Solution

__all__ = ["SparseProjectionRegressor"]


@dataclass(kw_only=True, eq=False, repr=False)
class SparseProjectionRegressor(RegressorMixin, SparseProjectionEstimator):
    """Gaussian process regression on a sparse projection ``S x``, which selects its own inputs.

    Parameters
    ----------
    kernel : {"auto", "exponential", "matern32", "matern52", "rbf"} or a GPyTorch kernel
        The base kernel. One given as an object must depend on distance alone. Giving ``kernel``, ``rank`` or
        ``criterion="bic"`` asks for the paper's model, with no curves, trend or warps beside the kernel.
    rank : int, optional
        The number of rows of ``S``. By default the data decides. Zero rows make up one that is too high.
    max_rank : int, optional
        A limit on that number. An input on its own axis takes a row, and a whole trend takes one.
    criterion : {"auto", "bic"}
        "auto" prices the search itself. "bic" is the paper's rule: λ by BIC, and the rank by mBIC.
    selection : {"strict", "lenient", "soft"}
        "lenient" also keeps the doubtful inputs, shrunk. It misses fewer, and keeps more idle ones. "soft"
        is for the best prediction: it selects as "strict" does, and `predict` uses the other inputs a little.
    fdr : float, optional
        Select the likeliest inputs, for as long as the expected share of false ones among them stays within
        this. It trusts the probabilities of `importance`, and applies to each output by itself.
    likelihood : str, or a list with one for each output
        How y scatters about the fitted function: "gaussian", "heteroscedastic" for a noise that varies with
        the inputs, "counts", "bounded" for many rows at a bound, "two-part" for many zeros,
        "proportion", "ordinal" for grades, or "binary". "auto" chooses by the evidence. It is "gaussian" for
        the paper's model, and in a distributed fit.
    robust : "auto" or bool
        What becomes of the rows whose y lies far from the fit, which `outliers_` names. With "auto" they do
        not steer the fit, but count in predictions as its tail, unless they are plainly errors. True sets
        them all aside, and False fits them like any others.
    include : list of column names or positions, optional
        Inputs that are selected whatever the data says.
    exclude : list of column names or positions, optional
        Inputs that are never used.
    adjust : list of column names or positions, optional
        Covariates, which are always in the model, and only as a straight line or as levels. They count in
        `get_support`, and `coefficients` gives their effects.
    n_blocks : int, optional
        The blocks of the likelihood; 1 is exact. By default, above 1,000 rows, a block has 400 rows on the
        CPU and up to 2,048 on CUDA.
    predictor : {"auto", "exact", "neighbours", "patchwork"}
        "auto" is exact up to 4,400 training rows on the CPU, and up to 60,000 on CUDA if they fit. Above that
        it uses the rows around each query's region. Can be changed after a fit.
    device : str or torch.device, optional
        The CPU or a CUDA device. By default a CUDA tensor's own device, and otherwise the CPU.
    distributed : bool
        Every process of the ``torch.distributed`` group calls `fit` with its own rows, and all get the same
        ``S``. Each then predicts from its own rows.
    checkpoint : path, optional
        A file that records progress. Fitting again with it resumes, and reaches the same result. If it
        cannot be written, the fit warns and goes on.
    n_jobs : int, optional
        joblib workers for independent fits. Without them, a fit uses the threads that PyTorch is allowed.
    verbose : bool
        Show progress.
    random_state : int or RandomState, optional
        Seeds the restarts and the choice of blocks. None is the same as 0, so fits always repeat.

    Attributes
    ----------
    projection_ : ndarray of shape (rank_, n_features_in_)
        ``S`` in the units of X, for a base kernel of unit lengthscale. A linear trend is one more row, the
        first, in standard deviations of y or of its warp.
        A covariate, and an input with a curve or with effects for its levels, has a row of its own.
    rank_ : int
        The number of rows of ``projection_``, which is 0 if nothing was selected.
    kernel_ : str
        The name of the base kernel. It has no meaning for a model of a trend or levels alone.
    likelihood_ : str
        The name of the likelihood that was fitted.
    noise_std_ : float
        The standard deviation of the noise in the units of y, for a new row of the median weight. It includes
        the errors that rows share.
    levels_ : dict
        The levels of each category column, by its name. In `projection_`, `project` and `model_`, such a
        column is the position of its level in this list. "" is the blank level.
    outliers_ : ndarray of int
        The positions of the training rows that lie far from the fit: gross errors, and any tail.
    x_mean_, x_scale_ : ndarray of shape (n_features_in_,)
        `model_` and `path_` take ``(X - x_mean_) / x_scale_`` as their inputs.
    y_mean_, y_scale_ : float
        They take ``(y - y_mean_) / y_scale_`` as their target.
    n_features_in_ : int
        The number of columns of X.
    feature_names_in_ : ndarray of str
        Their names, if X was a data frame whose columns are named by text.
    n_rows_ : int
        The number of training rows.
    interrupted_ : bool
        Whether Ctrl-C ended the fit, at the best model so far.
    metadata_ : object
        What `save` was given, on a loaded model; otherwise None.
    estimators_ : list of SparseProjectionRegressor
        Only with several outputs: the fit of each. The attributes from ``projection_`` to ``y_scale_`` are
        then theirs, and not this estimator's.
    output_names_ : list of str
        Their names: a data frame's own, or else y0, y1, …
    error_correlation_ : ndarray of shape (outputs, outputs)
        The correlation of their leave-one-out errors.
    """

    _kind = "Regressor"

    likelihood: str | Sequence[str] = "auto"
    robust: bool | str = "auto"

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None, order: Any = None) -> Self:
        """Select the inputs that predict a numeric y, and fit the model on them.

        Parameters
        ----------
        X, y : arrays, tensors or data frames of shapes (n, p), and (n,) or (n, outputs)
            X may have gaps, and a frame may have text, category, Boolean and date columns. A row whose y
            is NaN is left out, for that output.
        sample_weight : array-like of shape (n,), optional
            Divides each row's noise variance. Only ratios count, and a weight of 0 drops the row.
        groups : array-like of shape (n,), optional
            Each row's specimen, batch or site. The rows of a group share an error.
        order : array-like of shape (n,), optional
            Each row's time, or anything that sorts as time does. The noise may drift along it.
        """
        if (outputs := split_outputs(y)) is None:
            return self._fit(X, y, sample_weight, groups, order)
        with self._fitting():
            return self._fit_outputs(X, outputs, (sample_weight, groups, order))

    def _fit_outputs(self, X: Any, outputs: pd.DataFrame, of_rows: tuple[Any, Any, Any]) -> Self:
        if self.distributed:
            raise ValueError("distributed=True cannot be used with several outputs: fit one at a time")
        count, names = outputs.shape[1], self.likelihood
        if len(names := [names] * count if isinstance(names, str) else list(names)) != count:
            raise ValueError(f"likelihood has {len(names)} names, and y has {count} outputs")
        estimators = {}
        for k, (name, likelihood) in enumerate(zip(outputs, names, strict=True)):
            checkpoint = self.checkpoint and f"{os.fspath(self.checkpoint)}.{k}"
            estimators[name] = own = clone(self).set_params(likelihood=likelihood, checkpoint=checkpoint)
            own._is_clone = self._is_clone
            own._name_likelihood()
        Y = checked_outputs(outputs, len(training_inputs(self, X, self.exclude).values))
        joint = copy.copy(self).set_params(likelihood=Gaussian.name)
        inputs, mixed, facts, input_names, request = joint._read(X, mix_outputs(Y), *of_rows)
        try:
            guides: list[Guide | None] = [*share(inputs, mixed, facts, input_names, request, Y)]
        except KeyboardInterrupt:
            warn("the fit was interrupted before any output had a model")
            guides = [None] * count
        errors, is_interrupted = [], False
        for (name, own), y, guide in zip(estimators.items(), Y.T, guides, strict=True):
            with naming_output(name):
                problem = own._read(X, y, *of_rows)
                solution, left_out = fit_output(*problem, guide=None if is_interrupted else guide)
            is_interrupted = own._adopt(solution, None).interrupted_
            errors.append(left_out)
        return self._adopt_outputs(estimators, correlate_errors(errors), len(facts.rows_to_fit(mixed)), None)

    @for_outputs(as_columns)
    def predict(
        self, X: Any, return_std: bool = False, return_cov: bool = False
    ) -> np.ndarray | tuple[np.ndarray, np.ndarray]:
        """The predictive mean in y's units, and if asked its standard deviation or its (n, n) covariance.

        Both include the noise, which each row of X draws for itself. Asking for both is an error.
        Several outputs make a further last axis, as they do for the gradient and the interval.
        """
        if return_std and return_cov:  # The same error as scikit-learn's GP raises.
            raise RuntimeError("At most one of return_std or return_cov can be requested.")
        with self._queries(X) as queries:
            if return_cov:
                return predictions.covariance(queries, self.predictor)
            mean, std = predictions.moments(queries, self.predictor, return_std)
        return (mean, std) if return_std else mean

    def sample_y(
        self, X: Any, n_samples: int = 1, random_state: int | np.random.RandomState | None = 0
    ) -> np.ndarray:
        """Joint draws of new y, of shape (n, n_samples), with `predict`'s mean and covariance.

        For several outputs the shape is (n, outputs, n_samples), and their errors correlate as
        `error_correlation_` says. A seed gives the same draws every time, and independent ones for models of
        different targets.
        """
        check_integer("n_samples", n_samples, minimum=1)
        outputs = self._outputs()
        if isinstance(random_state, Integral):
            order = outputs[0]._fitted.target.y.cpu().numpy().argsort(kind="stable")
            random_state = np.random.RandomState([random_state, zlib.crc32(order.astype("<i8").tobytes())])
        random, n_rows = check_random_state(random_state), len(outputs[0]._read_queries(X)[0])
        root = np.linalg.cholesky(getattr(self, "error_correlation_", np.ones((1, 1))))
        normals = iter(np.tensordot(root, random.standard_normal((len(root), n_rows, int(n_samples))), 1))
        return self._sample_y(X, normals, random)

    @for_outputs(lambda answers: np.stack(list(answers.values()), axis=1))
    def _sample_y(self, X: Any, normals: Iterator[np.ndarray], random: np.random.RandomState) -> np.ndarray:
        with self._queries(X) as queries:
            return predictions.samples(queries, self.predictor, next(normals), random)

    @for_outputs(as_columns)
    def predict_gradient(self, X: Any) -> np.ndarray:
        """The gradient of `predict`'s mean, of shape (n, p), in units of y for a unit of each input.

        It is 0 for an input that `predict` does not use. Any other gives NaN if it is a category, and where
        it has a gap.
        """
        with self._queries(X) as queries:
            return predictions.gradients(queries, self.predictor)

    @for_outputs(as_columns)
    def predict_interval(self, X: Any, level: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        """The lower and upper ends of an interval for a new y. It allows for skew and for far rows."""
        level = check_level(level)
        with self._queries(X) as queries:
            lower, upper = predictions.interval(queries, self.predictor, level)
        return lower, upper

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """R², the share of y's variance that `predict` explains, or its mean over several outputs."""
        if len(self._outputs()) == 1 or (frame := split_outputs(y)) is None:
            return float(super().score(X, from_tensor(y), from_tensor(sample_weight)))
        Y = as_floats(align_outputs(frame, self.output_names_).to_numpy())
        weights = np.ones(len(Y)) if sample_weight is None else np.asarray(from_tensor(sample_weight))
        each = zip(Y.T, np.asarray(self.predict(X)).T, ~np.isnan(Y.T), strict=True)
        return float(
            np.mean([r2_score(a[rows], b[rows], sample_weight=weights[rows]) for a, b, rows in each])
        )

    def importance_by_output(self, column: str = "probability") -> pd.DataFrame:
        """One ``column`` of each output's own `importance`, as a table of inputs by outputs."""
        tables = [own.importance() for own in self._outputs()]
        check_choice("column", column, tuple(tables[0].columns))
        names = pd.Index(getattr(self, "output_names_", ["y"]), name="output")
        return pd.concat([own[column] for own in tables], axis=1).set_axis(names, axis=1)

    def _read_target(self, y: Any, n_rows: int, facts: RowFacts) -> Outcome:
        return Outcome(checked_target(y, n_rows), self._name_likelihood())

    def _name_likelihood(self) -> str:
        check_choice("likelihood", self.likelihood, list_choices())
        if self.likelihood == AUTO:
            is_papers = self.kernel != "auto" or self.rank or self.criterion == "bic"
            return Gaussian.name if is_papers or self.distributed else AUTO
        if self.likelihood != Gaussian.name and (self.criterion == "bic" or self.distributed):
            other = "distributed=True" if self.distributed else "criterion='bic'"
            raise ValueError(f"likelihood={self.likelihood!r} cannot go with {other}, which needs 'gaussian'")
        if self.likelihood == UNEVEN and (self.rank or self.max_rank):
            raise ValueError(
                f"likelihood={UNEVEN!r} cannot go with rank or max_rank: an input that moves only the noise "
                "needs a row of its own"
            )
        return str(self.likelihood)

    def _adopt(self, solution: Solution, metadata: Any, stored: Stored | None = None) -> Self:
        plain = solution.plain.target
        self.y_mean_, self.y_scale_ = plain.centre, plain.scale
        self.likelihood_, self.noise_std_ = solution.likelihood_name, solution.noise_std
        return super()._adopt(solution, metadata, stored)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags
