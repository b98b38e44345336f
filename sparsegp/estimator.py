"""The scikit-learn estimator, which chooses the variables, the rank and the kernel."""

import os
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from numbers import Integral, Real
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from gpytorch.kernels import Kernel
from gpytorch.models import ExactGP
from sklearn import get_config
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.feature_selection import SelectorMixin
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted

from sparsegp._checks.arguments import check_choice, check_integer
from sparsegp._checks.warnings import FarWarning, NewLevelWarning
from sparsegp._data.categories import in_order_of
from sparsegp._data.devices import checked_device
from sparsegp._data.inputs import (
    MIN_ROWS,
    checked_target,
    column_numbers,
    from_tensor,
    input_names,
    query_inputs,
    training_inputs,
)
from sparsegp._data.rows import RowFacts
from sparsegp._data.shards import check_process_group, total_count
from sparsegp._likelihoods import LIKELIHOODS
from sparsegp._model.profiles import PROFILES, KernelProfile, Profile, standard_profile
from sparsegp._posterior import PREDICTORS
from sparsegp._posterior.exact import check_exact_prediction_fits
from sparsegp._search.table import default_blocks
from sparsegp._solution import fitting, predictions
from sparsegp._solution.design import Request
from sparsegp._solution.input_law import checked_bounds
from sparsegp._solution.queries import Queries
from sparsegp._solution.sobol import sobol_indices
from sparsegp._solution.solution import Solution
from sparsegp._solution.summary import Findings, as_html, as_text, findings, formula
from sparsegp._storage import models
from sparsegp.path import Path

__all__ = ["SparseProjectionRegressor"]


class SparseProjectionRegressor(RegressorMixin, SelectorMixin, BaseEstimator):
    """Gaussian process regression on a sparse projection ``S x``, which selects its own inputs.

    Parameters
    ----------
    kernel : {"auto", "exponential", "matern32", "matern52", "rbf"} or a GPyTorch kernel
        The base kernel. One given as an object must depend on distance alone. Giving ``kernel``, ``rank`` or
        ``criterion="bic"`` asks for the paper's model, with no curves, trend or warps beside the kernel.
    rank, max_rank : int, optional
        The number of rows of ``S``, or a limit on it. By default the data decides.
    criterion : {"auto", "bic"}
        "auto" prices the search itself. "bic" is the paper's rule: λ by BIC, and the rank by mBIC.
    selection : {"strict", "lenient", "soft"}
        "lenient" also keeps the doubtful inputs, shrunk. It misses fewer, and keeps more idle ones. "soft"
        is for the best prediction: it selects as "strict" does, and `predict` uses the other inputs a little.
    robust : bool
        Set gross errors in y aside. `outliers_` names them.
    include, exclude : list of column names or positions, optional
        Variables to force in or out.
    n_blocks : int, optional
        The blocks of the likelihood; 1 is exact. By default, blocks of 400 rows above 1,000 rows.
    predictor : {"auto", "exact", "neighbours", "patchwork"}
        "auto" is exact up to 8,000 training rows, and nearest neighbours above. Can be changed after a fit.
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
        Seeds the restarts and the choice of blocks. None is the same as 0.

    Attributes
    ----------
    projection_ : ndarray of shape (rank_, n_features_in_)
        ``S`` in the units of X, for a base kernel of unit lengthscale. A linear trend is one more row, the
        first, and an input with a curve or with effects for its levels has a row of its own.
    rank_ : int
        0 if nothing was selected.
    kernel_ : str
    noise_std_ : float
        In the units of y, for a new row of the median weight. It includes the errors that rows share.
    levels_ : dict
        The levels of each category column, by its name. In `projection_`, `project` and `model_`, such a
        column is the position of its level in this list. "" is the blank level.
    outliers_ : ndarray of int
        The positions of the training rows that were set aside as gross errors.
    x_mean_, x_scale_, y_mean_, y_scale_
        The standardisation that `model_` and `path_` work in.
    n_rows_ : int
    interrupted_ : bool
        Whether Ctrl-C ended the fit, at the best model so far.
    metadata_ : object
        What `save` was given, on a loaded model; otherwise None.
    """

    _is_clone: bool
    _likelihood = "gaussian"

    def __init__(
        self,
        *,
        kernel: str | Kernel = "auto",
        rank: int | None = None,
        max_rank: int | None = None,
        criterion: str = "auto",
        selection: str = "strict",
        robust: bool = True,
        include: Any = None,
        exclude: Any = None,
        n_blocks: int | None = None,
        predictor: str = "auto",
        device: str | torch.device | None = None,
        distributed: bool = False,
        checkpoint: str | os.PathLike[str] | None = None,
        n_jobs: int | None = None,
        verbose: bool = False,
        random_state: int | np.random.RandomState | None = None,
    ) -> None:
        self.kernel = kernel
        self.rank = rank
        self.max_rank = max_rank
        self.criterion = criterion
        self.selection = selection
        self.robust = robust
        self.include = include
        self.exclude = exclude
        self.n_blocks = n_blocks
        self.predictor = predictor
        self.device = device
        self.distributed = distributed
        self.checkpoint = checkpoint
        self.n_jobs = n_jobs
        self.verbose = verbose
        self.random_state = random_state

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None, order: Any = None) -> Self:
        """Select and fit.

        Parameters
        ----------
        X, y : arrays, tensors or data frames of shapes (n, p) and (n,)
            X may have gaps, and a frame may have text, category and Boolean columns. A row whose y is NaN
            is left out.
        sample_weight : array-like of shape (n,), optional
            Divides each row's noise variance. Only ratios count, and a weight of 0 drops the row.
        groups : array-like of shape (n,), optional
            Each row's specimen, batch or site. The rows of a group share an error.
        order : array-like of shape (n,), optional
            Each row's time, or anything that sorts as time does. The noise may drift along it.
        """
        before = dict(vars(self))
        try:
            device = checked_device(self.device, X)
            inputs = training_inputs(self, X, self.exclude)
            target = checked_target(y, len(inputs.values))
            facts = RowFacts.checked(len(target), from_tensor(sample_weight), groups, order)
            for name, labels in (("groups", groups), ("order", order)):
                if self.distributed and labels is not None:
                    raise ValueError(
                        f"{name} cannot be used with distributed=True: processes share no errors"
                    )
            if self.distributed and (named := [j for j, levels in inputs.levels.items() if levels]):
                raise ValueError(
                    f"the category column {self._names()[named[0]]!r} cannot be used with distributed=True, "
                    "since processes may see different levels: encode it as numbers"
                )
            request = self._request(len(facts.rows_to_fit(target)), device)
            if request.rank or request.criterion == "bic":  # These have no term for a category.
                inputs = inputs._replace(levels=in_order_of(target, inputs.values, inputs.levels))
            return self._adopt(fitting.fit(inputs, target, facts, self._names(), request), None)
        except BaseException:  # A failed fit must not leave an earlier one with another table's names.
            self.__dict__ = before
            raise

    def predict(
        self, X: Any, return_std: bool = False, return_cov: bool = False
    ) -> np.ndarray | tuple[np.ndarray, np.ndarray]:
        """The predictive mean in y's units, and if asked its standard deviation or its (n, n) covariance.

        Both include the noise, which each row of X draws for itself.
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
        """Joint draws of new y, of shape (n, n_samples), with `predict`'s mean and covariance."""
        check_integer("n_samples", n_samples, minimum=1)
        random = check_random_state(random_state)
        with self._queries(X) as queries:
            return predictions.samples(queries, self.predictor, int(n_samples), random)

    def predict_gradient(self, X: Any) -> np.ndarray:
        """The gradient of `predict`'s mean, of shape (n, p), in units of y for a unit of each input.

        It is 0 for an input that `predict` does not use. Any other gives NaN if it is a category, and where
        it has a gap.
        """
        with self._queries(X) as queries:
            return predictions.gradients(queries, self.predictor)

    def predict_interval(self, X: Any, level: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        """The lower and upper ends of an interval for a new y. It allows for skew and for gross errors."""
        if not (isinstance(level, Real) and 0 < float(level) < 1):
            raise ValueError(f"level must be between 0 and 1, got {level!r}")
        with self._queries(X) as queries:
            lower, upper = predictions.interval(queries, self.predictor, float(level))
        return lower, upper

    def is_far(self, X: Any) -> np.ndarray:
        """Whether each row is far outside the training data, in a selected input or along a direction."""
        return Queries(self._fitted, query_inputs(self, X, self._fitted.levels)[0]).far()

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """R², the share of y's variance that `predict` explains."""
        return float(super().score(X, from_tensor(y), from_tensor(sample_weight)))

    def transform(self, X: Any) -> Any:
        """The selected columns of X."""
        return super().transform(from_tensor(X))

    def inverse_transform(self, X: Any) -> Any:
        """The selected columns back in their places, with zeros for the others."""
        return super().inverse_transform(from_tensor(X))

    def project(self, X: Any) -> np.ndarray:
        """``S x``, of shape (n, rank_). A level counts as its position, and a gap as `x_mean_`."""
        values = query_inputs(self, X, self._fitted.levels)[0]
        return np.asarray(np.where(np.isnan(values), self.x_mean_, values) @ self.projection_.T)

    def variable_names(self) -> list[str]:
        """The names of all inputs: a data frame's own, or else x0, x1, …"""
        check_is_fitted(self)
        return self._names()

    def formulas(self) -> list[str]:
        """Each projected direction as text, in the units of X."""
        names = self.variable_names()
        return [formula(i + 1, row, self.x_scale_, names) for i, row in enumerate(self.projection_)]

    def importance(self) -> pd.DataFrame:
        """How firmly each input is in or out. The first call refits once for each selected input.

        Columns: ``selected``; ``importance``, the log likelihood lost without a selected input;
        ``shortfall``, the log likelihood that a rejected one lacked; ``substitutes``, the near-duplicates
        that would serve as well as a selected one; ``acts``, how it acts, in words; and ``doubtful``, whether
        only a lenient selection keeps it.
        """
        solution, names, selected = self._fitted, self._names(), self.get_support()
        columns = {
            "selected": selected,
            "importance": solution.importance(self.n_jobs),
            "shortfall": np.where(selected, np.nan, solution.shortfall),
            "substitutes": [
                tuple(names[i] for i in solution.substitutes.get(j, [])) for j in range(len(names))
            ],
            "acts": [solution.roles.get(j, "") for j in range(len(names))],
            "doubtful": np.isin(np.arange(len(names)), solution.doubtful),
        }
        return pd.DataFrame(columns, index=pd.Index(names, name="variable"))

    def sobol_indices(self, bounds: Any = None) -> pd.DataFrame:
        """Each input's share of the fitted function's variance, when the inputs vary independently.

        Parameters
        ----------
        bounds : mapping or array-like of shape (p, 2), optional
            ``(low, high)`` by name or position, or for each input in turn. An input with bounds is uniform
            between them, and any other takes its training values.

        Returns
        -------
        DataFrame
            A row for each input: ``first_order``, its share alone; ``total``, with its interactions; and
            ``first_order_std`` and ``total_std``, which hold the posterior's doubt and the Monte Carlo
            error. All are 0 for an input that `predict` does not use.
        """
        check_choice("predictor", self.predictor, PREDICTORS)
        solution, names = self._fitted, self._names()
        return sobol_indices(solution, checked_bounds(bounds, names, solution.levels), self.predictor, names)

    def summary(self) -> str:
        """The findings as text."""
        return as_text(self._findings())

    @property
    def candidates_(self) -> pd.DataFrame:
        """The best model that was compared at each family, rank, kernel and set of terms. Lower is better."""
        return pd.DataFrame(self._fitted.candidates)

    @property
    def model_(self) -> ExactGP:
        """The fit as a GPyTorch model of standardised X and y. Changing it does not change `predict`."""
        return self._fitted.gp

    @property
    def path_(self) -> Path:
        """The FSEG path, whose points load into `model_`.

        With ``criterion="bic"`` it is the path that chose the model. Otherwise it is traced on first use,
        over the chosen entries of ``S``, and ends in the chosen model.
        """
        return self._fitted.path

    def save(self, path: str | os.PathLike[str], metadata: Any = None) -> None:
        """Write one file, atomically. It holds y and the training values of the selected columns."""
        solution, arguments = self._fitted, self.get_params(deep=False)
        # Where the fit ran is not part of the model.
        arguments |= {"device": None, "distributed": False, "checkpoint": None}
        if isinstance(self.random_state, np.random.RandomState):
            arguments["random_state"] = solution.seed
        names = self._names() if hasattr(self, "feature_names_in_") else None
        models.save(path, solution, arguments, names, self.metadata_ if metadata is None else metadata)

    @classmethod
    def load(cls, path: str | os.PathLike[str], device: str | torch.device | None = None) -> Self:
        """Read a file written by `save`, onto ``device`` (the CPU by default). No code in it is run."""
        solution, header = models.load(path, checked_device(device))
        estimator = cls(**{**header["arguments"], "device": device})
        estimator.n_features_in_ = len(solution.x_mean)
        if header["feature_names"] is not None:
            estimator.feature_names_in_ = np.array(header["feature_names"], dtype=object)
        return estimator._adopt(solution, header["metadata"])

    @contextmanager
    def _queries(self, X: Any) -> Iterator[Queries]:
        """The warning of far rows comes last, since reading the rows is what finds them."""
        check_choice("predictor", self.predictor, PREDICTORS)
        solution = self._fitted
        values, unseen = query_inputs(self, X, solution.levels)
        for column in set(unseen) & set(solution.used):
            warnings.warn(unseen[column], NewLevelWarning, stacklevel=4)
        yield (queries := Queries(solution, values))
        if (far := queries.far()).any():
            warnings.warn(
                f"{far.sum():,} of {len(far):,} rows are far outside the training data, so their predictions "
                "and intervals may be wrong; is_far(X) marks them",
                FarWarning,
                stacklevel=4,
            )

    def _request(self, n_rows: int, device: torch.device) -> Request:
        names = self._names()
        if n_rows < MIN_ROWS:
            raise ValueError(
                f"only {n_rows} rows have a y and a sample_weight above zero, and a fit needs {MIN_ROWS}"
            )
        if not isinstance(self.robust, bool | np.bool_):
            raise ValueError(f"robust must be True or False, got {self.robust!r}")
        check_choice("criterion", self.criterion, ("auto", "bic"))
        check_choice("selection", self.selection, ("strict", "lenient", "soft"))
        if self.selection == "lenient" and self.criterion == "bic":
            raise ValueError(
                "selection='lenient' relaxes the default rule, so it cannot go with criterion='bic'"
            )
        if self.selection == "soft" and (self.criterion == "bic" or self.rank or self.kernel != "auto"):
            raise ValueError(
                "selection='soft' averages the model with a broad GP, so it cannot go with kernel, rank or "
                "criterion='bic', which ask for the paper's model alone"
            )
        check_choice("predictor", self.predictor, PREDICTORS)
        for name in ("rank", "max_rank", "n_blocks"):
            check_integer(name, getattr(self, name), minimum=1, optional=True)
        if self.rank and self.rank > len(names):
            raise ValueError(f"rank={self.rank} is above the number of inputs, n_features={len(names)}")
        if self.rank and self.max_rank and self.rank > self.max_rank:
            raise ValueError(f"rank={self.rank} is above max_rank={self.max_rank}")
        if self.n_blocks and self.n_blocks > n_rows // MIN_ROWS:
            raise ValueError(
                f"n_blocks={self.n_blocks} is too many for {n_rows} rows: a block needs {MIN_ROWS}"
            )
        include, exclude = (
            column_numbers("include", self.include, names),
            column_numbers("exclude", self.exclude, names),
        )
        if both := set(include) & set(exclude):
            raise ValueError(f"{names[min(both)]!r} is in both include and exclude")
        profile = self._profile()
        if self.predictor == "exact":
            check_exact_prediction_fits(n_rows, device, profile)
        all_rows = n_rows
        if self.distributed:
            check_process_group(device)
            if self.checkpoint is not None:
                raise ValueError("checkpoint cannot be used with distributed=True")
            all_rows = total_count(n_rows, device, True)
        seed = self.random_state or 0
        return Request(
            likelihood=LIKELIHOODS[self._likelihood],
            profile=profile,
            rank=self.rank and int(self.rank),
            max_rank=self.max_rank and min(int(self.max_rank), len(names)),
            criterion=self.criterion,
            selection=self.selection,
            robust=bool(self.robust),
            include=include,
            exclude=exclude,
            n_blocks=int(self.n_blocks or max(1, round(default_blocks(all_rows) * n_rows / all_rows))),
            device=device,
            distributed=self.distributed,
            checkpoint=self.checkpoint,
            is_clone=getattr(self, "_is_clone", False),
            n_jobs=self.n_jobs,
            verbose=bool(self.verbose),
            seed=int(seed if isinstance(seed, Integral) else check_random_state(seed).randint(2**31)),
        )

    def _profile(self) -> Profile | None:
        if isinstance(self.kernel, Kernel):
            return standard_profile(self.kernel) or KernelProfile(self.kernel)
        check_choice("kernel", self.kernel, ("auto", *PROFILES))
        return PROFILES.get(self.kernel)

    def _adopt(self, solution: Solution, metadata: Any) -> Self:
        likelihood, model = solution.likelihood, solution.model
        self._solution, self.metadata_ = solution, metadata
        self.projection_ = solution.projection
        self.rank_, self.kernel_ = len(self.projection_), model.profile.name
        self.noise_std_ = solution.noise_std
        names = self._names()
        self.levels_ = {names[j]: list(levels) for j, levels in solution.levels.items() if levels}
        self.outliers_ = np.array(solution.outliers, dtype=np.intp)
        self.x_mean_, self.x_scale_ = solution.x_mean, solution.x_scale
        self.y_mean_, self.y_scale_ = likelihood.centre, likelihood.scale
        self.n_rows_, self.interrupted_ = solution.n_rows, solution.interrupted
        return self

    def _findings(self) -> Findings:
        return findings(self._fitted, self.importance(), self.formulas())

    @property
    def _fitted(self) -> Solution:
        check_is_fitted(self)
        return self._solution

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def __sklearn_clone__(self) -> Self:
        twin: Self = super().__sklearn_clone__()
        if self.checkpoint is not None:  # The folds of a cross-validation all name the same file.
            twin._is_clone = True
        return twin

    def __sklearn_is_fitted__(self) -> bool:
        return "_solution" in vars(self)

    def _names(self) -> list[str]:
        return input_names(self)

    def _get_support_mask(self) -> np.ndarray:
        return np.isin(np.arange(self.n_features_in_), self._fitted.selected)

    @property
    def _repr_html_(self) -> Callable[[], str]:
        """A property, as in scikit-learn, so that it is absent under ``set_config(display="text")``."""
        diagram: Callable[[], str] = super()._repr_html_
        return (lambda: as_html(self._findings())) if self.__sklearn_is_fitted__() else diagram

    def _repr_mimebundle_(self, **kwargs: Any) -> dict[str, str]:
        if not self.__sklearn_is_fitted__():
            return dict(super()._repr_mimebundle_(**kwargs))
        html = {"text/html": self._repr_html_()} if get_config()["display"] == "diagram" else {}
        return {"text/plain": str(self.summary()), **html}
