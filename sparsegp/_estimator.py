"""What the estimators share: their arguments, their fit and its findings."""

import os
from abc import abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from itertools import combinations, repeat
from numbers import Integral
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd
import torch
from gpytorch.kernels import Kernel
from gpytorch.models import ExactGP
from sklearn import get_config
from sklearn.base import BaseEstimator
from sklearn.feature_selection import SelectorMixin
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted

from sparsegp._checks.arguments import check_choice, check_integer, check_level
from sparsegp._checks.memory import explain_full_gpu
from sparsegp._checks.warnings import FarWarning, NewLevelWarning, warn
from sparsegp._data.categories import in_order_of, is_frame, number_levels
from sparsegp._data.devices import checked_device
from sparsegp._data.inputs import (
    MIN_ROWS,
    Inputs,
    column_numbers,
    from_tensor,
    input_names,
    query_inputs,
    select_columns,
    training_inputs,
)
from sparsegp._data.labels import read_labels, write_labels
from sparsegp._data.rows import RowFacts
from sparsegp._data.shards import check_process_group, total_count
from sparsegp._data.spellings import merge_spellings
from sparsegp._fit import fit
from sparsegp._fit.design import Request
from sparsegp._inference import Inference, Stored
from sparsegp._inference.contrasts import IDENTITY, Contrast, Link, contrast_rows
from sparsegp._model.profiles import PROFILES, KernelProfile, Profile, standard_profile
from sparsegp._outputs import (
    as_columns,
    as_one_list,
    as_one_table,
    describe_outputs,
    for_outputs,
    in_any,
    merge_importances,
    merge_sets,
)
from sparsegp._posterior import PREDICTORS
from sparsegp._posterior.exact import check_exact_prediction_fits
from sparsegp._search.table import default_blocks
from sparsegp._solution.answers import LEVEL, Answers
from sparsegp._solution.formulas import formula
from sparsegp._solution.input_law import checked_bounds
from sparsegp._solution.privacy import without_unused
from sparsegp._solution.queries import Queries
from sparsegp._solution.sobol import sobol_indices
from sparsegp._solution.solution import Solution
from sparsegp._solution.summary import Findings, as_html, as_text, findings
from sparsegp._storage import models
from sparsegp.path import Path


class OneOutputError(ValueError, AttributeError):
    """What was asked for has no meaning for several outputs. A property that raises it counts as absent."""


class Outcome(NamedTuple):
    """y as numbers, with NaN where a row has none, the likelihood to ask for, and any censored rows."""

    values: np.ndarray
    likelihood: str
    censored: np.ndarray | None = None


@dataclass(kw_only=True, eq=False, repr=False)
class SparseProjectionEstimator(SelectorMixin, BaseEstimator):
    """The base of the estimators. Call its methods on any of them, and do not import it.

    Each of those reads y and names the likelihood.
    """

    _kind: ClassVar[str]
    """What follows SparseProjection in its name."""

    kernel: str | Kernel = "auto"
    rank: int | None = None
    max_rank: int | None = None
    criterion: str = "auto"
    selection: str = "strict"
    fdr: float | None = None
    robust: bool | str = False
    include: Any = None
    exclude: Any = None
    adjust: Any = None
    n_blocks: int | None = None
    predictor: str = "auto"
    device: str | torch.device | None = None
    distributed: bool = False
    checkpoint: str | os.PathLike[str] | None = None
    n_jobs: int | None = None
    verbose: bool = False
    random_state: int | np.random.RandomState | None = None

    interrupted_: bool = field(init=False)
    estimators_: list[Self] = field(init=False)
    output_names_: list[str] = field(init=False)
    error_correlation_: np.ndarray = field(init=False)
    classes_: np.ndarray = field(init=False)
    _present: np.ndarray = field(init=False)
    """The positions in ``classes_`` of the classes that were fitted. The others have no weight."""
    _is_clone = False

    @abstractmethod
    def _read_target(self, y: Any, n_rows: int, facts: RowFacts) -> Outcome:
        """Check y, and the arguments that bear on its likelihood."""

    def _refuse_numeric_options(self, target: str) -> None:
        for is_asked, argument, reason in (
            (self.criterion == "bic", "criterion='bic'", "the paper's rule is for a numeric y"),
            (self.robust, f"robust={self.robust!r}", "only a plain number can be told for a gross error"),
            (self.distributed, "distributed=True", "each process would judge y by its own rows"),
        ):
            if is_asked:
                raise ValueError(f"{argument} cannot be used with {target}: {reason}")

    def _fit(self, X: Any, y: Any, sample_weight: Any, groups: Any, order: Any) -> Self:
        with self._fitting():
            return self._adopt(fit(*self._read(X, y, sample_weight, groups, order)), None)

    @contextmanager
    def _fitting(self) -> Iterator[None]:
        """Forget any earlier fit, unless this one fails."""
        before = dict(vars(self))
        for name in before:
            if name.endswith("_") or name in ("_solution", "_inference"):
                delattr(self, name)
        try:
            with explain_full_gpu():
                yield
        except BaseException:
            self.__dict__ = before
            raise

    def _read(
        self, X: Any, y: Any, sample_weight: Any, groups: Any, order: Any
    ) -> tuple[Inputs, np.ndarray, RowFacts, list[str], Request]:
        """Check the data and the arguments, and set the names of the inputs."""
        device = checked_device(self.device, X)
        inputs = training_inputs(self, X, self.exclude)
        facts = RowFacts.checked(len(inputs.values), from_tensor(sample_weight), groups, order)
        target, likelihood, censored = self._read_target(y, len(inputs.values), facts)
        facts = replace(facts, censored=censored)
        for name, labels in (("groups", groups), ("order", order)):
            if self.distributed and labels is not None:
                raise ValueError(f"{name} cannot be used with distributed=True: processes share no errors")
        if self.distributed and (named := [j for j, levels in inputs.levels.items() if levels]):
            raise ValueError(
                f"the category column {self._names()[named[0]]!r} cannot be used with distributed=True, "
                "since processes may see different levels: encode it as numbers"
            )
        request = self._request(likelihood, len(facts.rows_to_fit(target)), device)
        inputs = merge_spellings(inputs, target, self._names())
        if request.rank or request.criterion == "bic":  # These have no term for a category.
            inputs = inputs._replace(levels=in_order_of(target, inputs.values, inputs.levels))
        return inputs, target, facts, self._names(), request

    @for_outputs(in_any)
    def is_far(self, X: Any) -> np.ndarray:
        """Whether each row is far outside the training data, in a selected input or along a direction."""
        return Queries(self._fitted, self._read_queries(X)[0]).far()

    def transform(self, X: Any) -> Any:
        """The selected columns of X."""
        return select_columns(self, super().transform, X)

    def inverse_transform(self, X: Any) -> Any:
        """The selected columns back in their places, with zeros for the others."""
        return super().inverse_transform(from_tensor(X))

    def project(self, X: Any) -> np.ndarray:
        """Each row's position along each direction: ``S x``, of shape (n, rank_).

        A level counts as its position, a date in days from 1970, and a gap as `x_mean_`. A trend is the first
        direction, on the model's standardised scale.
        """
        values = self._read_queries(X)[0]
        return np.asarray(np.where(np.isnan(values), self.x_mean_, values) @ self.projection_.T)

    def variable_names(self) -> list[str]:
        """The names of all inputs: a data frame's own, or else x0, x1, …"""
        check_is_fitted(self)
        return self._names()

    @for_outputs(as_one_list)
    def formulas(self) -> list[str]:
        """Each projected direction as text, in the units of X.

        A trend is the first, on the model's standardised scale. `coefficients` has it in y's units.
        """
        names = self.variable_names()
        return [formula(i + 1, row, self.x_scale_, names) for i, row in enumerate(self.projection_)]

    @for_outputs(merge_importances)
    @explain_full_gpu()
    def importance(self) -> pd.DataFrame:
        """How firmly each input is in or out. The first call refits the models around the chosen one.

        Returns
        -------
        DataFrame
            A row for each input, with these columns.

            - ``selected``: whether it is in the model.
            - ``importance``: the log likelihood lost by refitting without a selected input. No rejected input
              takes its place, so a twin does not lower it. An input of a trend alone needs no refit. A large
              value is found only roughly, and a large table's small blocks tend to understate it.
            - ``shortfall``: the log likelihood that a rejected input lacked, which is its price less the gain
              that a score test expects. It is infinite for one that is excluded or constant.
            - ``substitutes``: the rejected inputs, correlated with a selected one at 0.9 or more, that could
              replace it for less than its price.
            - ``acts``: how a selected input acts, in words.
            - ``doubtful``: whether only a lenient selection keeps it.
            - ``probability``: that it matters. That is 1 for an input that was included or adjusted for, and
              0 for one that was excluded.

            With several outputs, an input is selected if any has it, its importance is their sum, and its
            probability is the highest of theirs.
        """
        solution, names, selected = self._fitted, self._names(), self.get_support()
        columns = {
            "selected": selected,
            "importance": self._inference.importance,
            "shortfall": np.where(selected, np.nan, solution.shortfall),
            "substitutes": [
                tuple(names[i] for i in solution.substitutes.get(j, [])) for j in range(len(names))
            ],
            "acts": [self._inference.roles.get(j, "") for j in range(len(names))],
            "doubtful": np.isin(np.arange(len(names)), solution.doubtful),
            "probability": self._inference.chances.probabilities,
        }
        return pd.DataFrame(columns, index=pd.Index(names, name="variable"))

    @for_outputs(merge_sets)
    @explain_full_gpu()
    def credible_sets(self, level: float = 0.95) -> list[tuple[str, ...]]:
        """Sets of names, each of which holds an input that matters with at least this probability.

        An input that is that sure by itself is a set of one. A longer set has inputs that the data cannot
        tell apart, the likeliest first. No input is in two sets, and a doubtful one is in none.
        """
        names = self.variable_names()
        sets = self._inference.chances.find_sets(check_level(level))
        return [tuple(names[j] for j in columns) for columns in sets]

    @for_outputs(as_one_table)
    @explain_full_gpu()
    def coefficients(self, level: float = 0.95) -> pd.DataFrame:
        """The effects of the covariates in ``adjust``, and the slopes of any linear trend.

        Returns
        -------
        DataFrame
            ``estimate``, ``std``, and the ``lower`` and ``upper`` ends of an interval at this ``level``, in
            units of y for a unit of the input. A category has a row such as ``site[south]`` for each level
            but its first, from which that is the difference. Where y is not linear in the model, as counts
            are not, it is the mean effect over the rows. A classifier's are on the probit scale, and with
            three or more classes that have no order they are indexed by class first.
        """
        check_is_fitted(self)
        frames = self._inference.coefficients.tabulate(check_level(level))
        return (
            frames[0] if len(frames) == 1 else pd.concat(frames, keys=self._fitted_classes, names=["class"])
        )

    @for_outputs(as_columns)
    def contrast(self, X1: Any, X0: Any) -> Contrast:
        """The mean and the standard deviation of the average of f(X1) − f(X0) over the rows.

        f is the mean of y, or for two classes the probability of the second. With more classes, both results
        are arrays in the order of ``classes_``. The standard deviation has no noise in it. Neither result
        trusts the selection of the inputs that differ, so the mean is not quite that of `predict`.

        Parameters
        ----------
        X1, X0 : arrays, tensors or data frames of shape (n, p)
            Either may be a single row, with which every row of the other is compared.

        Returns
        -------
        A named tuple of ``mean`` and ``std``
        """
        return self._compare(X1, X0, IDENTITY)

    def _compare(self, X1: Any, X0: Any, link: Link) -> Contrast:
        with self._queries(X1) as first, self._queries(X0) as second:
            if len(first) != len(second) and 1 not in (len(first), len(second)):
                raise ValueError(
                    f"X1 has {len(first)} rows and X0 has {len(second)}: they need as many, or a single one"
                )
            for j in self._inference.doubt.columns:
                if self._fitted.levels.get(j) == []:  # A file withholds the levels of a rejected category.
                    frames = [X if is_frame(X) else pd.DataFrame(from_tensor(X)) for X in (X1, X0)]
                    first.X[:, j], second.X[:, j] = number_levels(frames, j)
            rows, others = np.broadcast_arrays(first.X[None], second.X[None])
            mean, std = self._contrast_rows(rows, others, link)[:, 0]
        if len(getattr(self, "classes_", ())) <= 2:
            return Contrast(float(mean[0]), float(std[0]))
        both = np.stack([mean, std] if len(mean) > 1 else [np.r_[-mean, mean], np.r_[std, std]])
        return Contrast(*self._for_all_classes(both, 0.0))

    def _contrast_rows(self, X1: np.ndarray, X0: np.ndarray, link: Link = IDENTITY) -> np.ndarray:
        return contrast_rows(self._fitted, self._inference.doubt, X1, X0, self.predictor, link)

    @for_outputs(as_one_table)
    @explain_full_gpu()
    def interactions(self) -> pd.DataFrame:
        """The pairs of inputs that evidently act together, the strongest first.

        Returns
        -------
        DataFrame
            Indexed by pairs of names, and empty if none is evident. ``strength`` is the share of the fitted
            function's variance that needs both inputs at once.
        """
        names, found = self.variable_names(), self._inference.interactions
        levels = [[names[pair[i]] for pair in found] for i in range(2)]
        index = pd.MultiIndex.from_arrays(levels, names=["first", "second"])
        return pd.DataFrame({"strength": np.array(list(found.values()), dtype=float)}, index)

    @for_outputs(as_one_table)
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
        with explain_full_gpu():
            return sobol_indices(
                solution, checked_bounds(bounds, names, solution.levels), self.predictor, names
            )

    def summary(self) -> str:
        """The selected inputs, how each acts, the error and any cautions, as text.

        A notebook shows a fitted estimator as the same findings in HTML, or as this text under
        ``sklearn.set_config(display="text")``.
        """
        return as_text(self._findings())

    @property
    def candidates_(self) -> pd.DataFrame:
        """The best model that was compared at each ``family``, ``rank``, ``kernel`` and set of ``terms``.

        Each has its ``n_variables``, its ``criterion``, of which lower is better, and whether it was
        ``chosen``.
        """
        return pd.DataFrame(self._fitted.candidates)

    @property
    def model_(self) -> ExactGP:
        """The fit as a GPyTorch model of standardised X and y. Changing it does not change `predict`."""
        return self._fitted.gp

    @property
    def path_(self) -> Path:
        """The FSEG path, whose points load into `model_`.

        With ``criterion="bic"`` it is the path that chose the model. Otherwise it is traced on first use,
        over the chosen entries of ``S`` and on at most about 3,200 rows. It then ends in a "refit" step to
        the chosen model, with which any terms and the broad GP come in.
        """
        return self._fitted.path

    def save(self, path: str | os.PathLike[str], metadata: Any = None) -> None:
        """Write the model to one file, atomically. Of the training rows, it holds y and the columns in use.

        The probabilities need the other columns, so they are worked out first, as `importance` does.
        ``metadata`` is anything that JSON can hold, and comes back as ``metadata_``. An interrupted fit
        raises FileExistsError rather than replace a finished model.
        """
        check_is_fitted(self)
        if self.interrupted_ and models.holds_finished_model(path):
            raise FileExistsError(
                f"{path} holds a finished model, and this fit was interrupted: name another file"
            )
        self._write(path, metadata, self._store())

    @for_outputs(lambda answers: [own for each in answers.values() for own in each])
    @explain_full_gpu()
    def _store(self) -> list[Stored | None]:
        """For each output."""
        return [self._inference.store()]

    def _write(self, path: str | os.PathLike[str], metadata: Any, stored: list[Stored | None] | None) -> None:
        metadata, outputs = self.metadata_ if metadata is None else metadata, self._outputs()
        parts = [own._pack(each) for own, each in zip(outputs, stored or repeat(None), strict=False)]
        if len(parts) > 1:
            seed, names = outputs[0]._fitted.seed, self.output_names_
            fields = self._describe(seed) | {"interrupted": self.interrupted_, "n_rows": self.n_rows_}
            parts = [models.join(parts, fields, names, self.error_correlation_)]
        models.save(path, *parts[0], metadata)

    def _pack(self, stored: Stored | None) -> models.Packed:
        solution = without_unused(self._fitted, self._names())
        return models.pack(solution, self._describe(solution.seed), stored)

    def _describe(self, seed: int) -> dict[str, Any]:
        """What a file says of the estimator itself."""
        # Where the fit ran is not part of the model.
        arguments = self.get_params(deep=False) | {"device": None, "distributed": False, "checkpoint": None}
        if isinstance(self.random_state, np.random.RandomState):
            arguments["random_state"] = seed
        names, classes = self._names() if hasattr(self, "feature_names_in_") else None, None
        if hasattr(self, "classes_"):
            classes = write_labels(self.classes_) | {"present": self._present.tolist()}
        return {"arguments": models.make_plain(arguments), "feature_names": names, "classes": classes}

    @classmethod
    def load(cls, path: str | os.PathLike[str], device: str | torch.device | None = None) -> Self:
        """Read a file written by `save`, onto ``device`` (the CPU by default). No code in it is run."""
        return cls._rebuild(*models.load(path, checked_device(device)), device)

    @classmethod
    def _rebuild(
        cls, solutions: list[Solution], header: dict[str, Any], device: str | torch.device | None
    ) -> Self:
        if (kind := models.name_estimator(header)) != cls._kind:
            noun = "survival model" if kind == "Survival" else kind.lower()
            raise ValueError(f"the file holds a {noun}: open it with SparseProjection{kind}.load")
        estimator = cls(**{**header["arguments"], "device": device})
        estimator.n_features_in_ = len(solutions[0].x_mean)
        if header["feature_names"] is not None:
            estimator.feature_names_in_ = np.array(header["feature_names"], dtype=object)
        if header["classes"] is not None:
            estimator.classes_ = read_labels(header["classes"])
            estimator._present = np.array(header["classes"].get("present", range(len(estimator.classes_))))
        if len(solutions) == 1:
            return estimator._adopt(solutions[0], header.get("metadata"), header["answers"])
        pairs = zip(header["output_names"], solutions, header["outputs"], strict=True)
        outputs = {name: cls._rebuild([solution], own, device) for name, solution, own in pairs}
        return estimator._adopt_outputs(outputs, header["correlation"], header["n_rows"], header["metadata"])

    def _adopt_outputs(
        self, outputs: dict[str, Self], correlation: np.ndarray, n_rows: int, metadata: Any
    ) -> Self:
        self.output_names_, self.estimators_ = list(outputs), list(outputs.values())
        self.error_correlation_, self.n_rows_, self.metadata_ = correlation, n_rows, metadata
        self.interrupted_ = any(own.interrupted_ for own in self.estimators_)
        return self

    def _outputs(self) -> list[Self]:
        """The estimators that have one output each."""
        check_is_fitted(self)
        return getattr(self, "estimators_", [self])

    def _list_used(self) -> list[int]:
        """The columns that any prediction reads."""
        return sorted({j for own in self._outputs() for j in own._fitted.used})

    @property
    def _fitted_classes(self) -> np.ndarray:
        return np.asarray(self.classes_[self._present])

    def _for_all_classes(self, values: np.ndarray, absent: float) -> np.ndarray:
        """``values``, whose second axis has the fitted classes, with a place for each of ``classes_``."""
        whole = np.full((len(values), len(self.classes_), *values.shape[2:]), absent)
        whole[:, self._present] = values
        return whole

    def _read_queries(self, X: Any) -> tuple[np.ndarray, dict[int, str]]:
        return query_inputs(self, X, self._fitted.levels, self._fitted.dates)

    @contextmanager
    def _queries(self, X: Any) -> Iterator[Queries]:
        """The warning of far rows comes last, since reading the rows is what finds them."""
        check_choice("predictor", self.predictor, PREDICTORS)
        solution = self._fitted
        values, unseen = self._read_queries(X)
        for column in set(unseen) & set(solution.used):
            warn(unseen[column], NewLevelWarning)
        with explain_full_gpu():
            yield (queries := Queries(solution, values))
        if (far := queries.far()).any():
            warn(
                f"{far.sum():,} of {len(far):,} rows are far outside the training data, so their predictions "
                "and intervals may be wrong; is_far(X) marks them",
                FarWarning,
            )

    def _request(self, likelihood: str, n_rows: int, device: torch.device) -> Request:
        names = self._names()
        if n_rows < MIN_ROWS:
            raise ValueError(
                f"only {n_rows} rows have a y and a sample_weight above zero, and a fit needs {MIN_ROWS}"
            )
        if not isinstance(self.robust, bool | np.bool_) and self.robust != "auto":
            raise ValueError(f"robust must be True or False, or 'auto', got {self.robust!r}")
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
        fdr = None if self.fdr is None else check_level(self.fdr, "fdr")
        if fdr and (self.selection != "strict" or self.criterion == "bic" or self.distributed):
            raise ValueError(
                "fdr selects by the probabilities of the default rule, so it cannot go with another "
                "selection, criterion='bic' or distributed=True"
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
        roles = {
            name: column_numbers(name, getattr(self, name), names)
            for name in ("include", "exclude", "adjust")
        }
        for first, second in combinations(roles, 2):
            if both := set(roles[first]) & set(roles[second]):
                raise ValueError(f"{names[min(both)]!r} is in both {first} and {second}")
        if roles["adjust"] and (self.criterion == "bic" or self.distributed):
            other = "distributed=True" if self.distributed else "criterion='bic'"
            raise ValueError(f"adjust cannot go with {other}")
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
            likelihood=likelihood,
            profile=profile,
            rank=self.rank and int(self.rank),
            max_rank=self.max_rank and min(int(self.max_rank), len(names)),
            criterion=self.criterion,
            selection=self.selection,
            fdr=fdr,
            robust=self.robust if isinstance(self.robust, str) else bool(self.robust),
            include=roles["include"],
            exclude=roles["exclude"],
            adjust=roles["adjust"],
            n_blocks=int(
                self.n_blocks or max(1, round(default_blocks(all_rows, device) * n_rows / all_rows))
            ),
            has_default_blocks=self.n_blocks is None,
            device=device,
            distributed=self.distributed,
            checkpoint=self.checkpoint,
            is_clone=self._is_clone,
            n_jobs=self.n_jobs,
            verbose=bool(self.verbose),
            seed=int(seed if isinstance(seed, Integral) else check_random_state(seed).randint(2**31)),
        )

    def _profile(self) -> Profile | None:
        if isinstance(self.kernel, Kernel):
            return standard_profile(self.kernel) or KernelProfile(self.kernel)
        check_choice("kernel", self.kernel, ("auto", *PROFILES))
        return PROFILES.get(self.kernel)

    def _adopt(self, solution: Solution, metadata: Any, stored: Stored | None = None) -> Self:
        self._solution, self.metadata_ = solution, metadata
        self._inference = Inference(solution, self._names(), self.n_jobs, stored)
        self.projection_ = solution.projection
        self.rank_, self.kernel_ = len(self.projection_), solution.model.profile.name
        names = self._names()
        self.levels_ = {names[j]: list(levels) for j, levels in solution.levels.items() if levels}
        self.outliers_ = np.array(solution.outliers, dtype=np.intp)
        self.x_mean_, self.x_scale_ = solution.x_mean, solution.x_scale
        self.n_rows_, self.interrupted_ = solution.n_rows, solution.interrupted
        return self

    def _findings(self) -> Findings:
        if len(outputs := self._outputs()) == 1:
            return findings(self._fitted, self._answers())
        solutions = {name: own._fitted for name, own in zip(self.output_names_, outputs, strict=True)}
        return describe_outputs(solutions, self.importance(), self.n_rows_)

    def _answers(self) -> Answers:
        solution, names, coefficients = self._fitted, self._names(), None
        if (adjusted := [names[j] for j in solution.adjusted]) and len(solution.responses) == 1:
            coefficients = self.coefficients(LEVEL)
            coefficients = coefficients.drop(coefficients.index.intersection(names).difference(adjusted))
        included, sets = [names[j] for j in solution.alternatives.forced], self.credible_sets(LEVEL)
        return Answers(self.importance(), sets, self.interactions(), adjusted, included, coefficients)

    @property
    def _fitted(self) -> Solution:
        if len(outputs := self._outputs()) > 1:
            raise OneOutputError(
                f"this is for one output, and the fit has {len(outputs)}: take one from estimators_"
            )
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
        return "_solution" in vars(self) or "estimators_" in vars(self)

    def _names(self) -> list[str]:
        return input_names(self)

    @for_outputs(in_any)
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
