"""``sparsegp predict``: one row of predictions for each row of a table."""

import argparse
import sys
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from sparsegp._checks.warnings import FarWarning, NewLevelWarning
from sparsegp._checks.words import counted, listed
from sparsegp._files.atomic import write_atomically
from sparsegp.cli.tables.numbers import is_number
from sparsegp.cli.tables.recipe import Column, Recipe
from sparsegp.cli.tables.table import RawTable, tidy

from .console import say, say_notes
from .files import check_kind, check_outputs, read_input

if TYPE_CHECKING:
    from sparsegp._estimator import SparseProjectionEstimator

_OTHER_FORMATS = {".xlsx", ".xls", ".parquet", ".json", ".gz", ".zip", ".bz2", ".xz", ".zst"}


def run(args: argparse.Namespace) -> int:
    check_outputs({"--out": args.out}, {"the table": args.table, "the model": args.model})
    suffix = Path(args.out or "").suffix.lower()
    if suffix in _OTHER_FORMATS:
        raise ValueError(f"--out writes CSV or TSV, not {suffix}")
    check_kind("--out", args.out, "table of predictions")
    Path(args.model).stat()  # A mistyped name should not wait for the table and for torch.
    table = read_input(args)
    kept = {name: table.cells[name] for name in table.find_all(args.keep)}
    table.cells = table.cells.drop(columns=table.find_all(args.drop))

    predictions = _predict(_load(args.model, args.device), table, args.missing, args.times)
    say_notes(table.notes)
    text = _to_csv(kept, predictions, "\t" if suffix == ".tsv" else ",")
    if args.out:
        write_atomically(args.out, text.encode())
        say("saved", args.out)
    else:
        sys.stdout.write(text)
    return 0


def _load(path: str, device: str | None) -> "SparseProjectionEstimator":
    import sparsegp
    from sparsegp._data.devices import checked_device
    from sparsegp._storage.models import load, name_estimator

    solutions, header = load(path, checked_device(device))
    kind: type[SparseProjectionEstimator] = getattr(sparsegp, f"SparseProjection{name_estimator(header)}")
    return kind._rebuild(solutions, header, device)


def _recipe_of(model: "SparseProjectionEstimator") -> Recipe:
    metadata = model.metadata_ or {}
    if not isinstance(metadata.get("recipe"), dict):  # Saved from Python.
        levels = {name for own in model._outputs() for name in own.levels_}
        columns = [Column(tidy(name), is_whole=name in levels) for name in model.variable_names()]
        for j, form in model._outputs()[0]._fitted.dates.items():
            columns[j] = Column(columns[j].name, is_date=True, **form._asdict())
        return Recipe(columns, [column.name for column in columns], hasattr(model, "feature_names_in_"))
    recipe = Recipe.from_json(metadata["recipe"])
    if recipe.features != model.variable_names():
        raise ValueError("the model's record of its table does not match its inputs")
    return recipe


def _predict(
    model: "SparseProjectionEstimator", table: RawTable, missing: list[str], at: list[float]
) -> pd.DataFrame:
    recipe, is_of_classes = _recipe_of(model), hasattr(model, "classes_")
    if at and not hasattr(model, "predict_survival_function"):
        raise ValueError("--times is for a model that was fitted with --event")
    if model.interrupted_:
        table.notes.append("the model's fit was interrupted, so it is only the best that had been found")
    used = [recipe.features[column] for column in model._list_used()]
    given = recipe.apply(table, recipe.columns_of(set(used)), missing)[used]
    lines, gaps = given.index, given.select_dtypes(["number", "datetime", "datetimetz"]).isna()
    if gaps.any(axis=None):
        table.notes.append(
            f"{counted(gaps.any(axis=1).sum(), 'row')} without a usable {listed(gaps.columns[gaps.any()])} "
            f"got {'less sure probabilities' if is_of_classes else 'a wider interval'}: "
            f"line {listed(lines[gaps.any(axis=1)], 5)}"
        )

    X = given.reindex(columns=recipe.features)  # The other inputs have no effect, and are left as gaps.
    is_named = hasattr(model, "feature_names_in_")
    named = X.set_axis(model.feature_names_in_ if is_named else range(X.shape[1]), axis=1)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", NewLevelWarning)
        warnings.simplefilter("ignore", FarWarning)  # The output and a note have it.
        if hasattr(model, "predict_survival_function"):
            columns = _predict_times(model, named, at)
        else:
            columns = (
                _predict_classes(model, named) if is_of_classes else _predict_numbers(model, named, recipe)
            )
    table.notes += list(dict.fromkeys(str(warning.message) for warning in caught))
    if recipe.log_target:
        logs, plain = (", ".join(form.format(name) for name in recipe.targets) for form in ("log({})", "{}"))
        table.notes.append(f"the model is of {logs}; predictions are of {plain} itself")
    if (far := model.is_far(named)).any():
        table.notes.append(
            f"{counted(far.sum(), 'row')} far outside the training data, where a prediction may be wrong, "
            f"marked by 1 under 'far': line {listed(lines[far], 5)}"
        )
    return pd.DataFrame(columns | {"far": far.astype(int)}, lines)


def _predict_numbers(model: Any, X: pd.DataFrame, recipe: Recipe) -> dict[str, np.ndarray]:
    (mean, std), (lower, upper) = model.predict(X, return_std=True), model.predict_interval(X)
    if recipe.log_target:
        mean, lower, upper = np.exp([mean + std**2 / 2, lower, upper])
        std = mean * np.sqrt(np.expm1(std**2))
    columns = {"mean": mean, "std": std, "lower": lower, "upper": upper}
    if mean.ndim == 1:
        return columns
    names = enumerate(recipe.targets or model.output_names_)
    return {_as_text(f"{name}_{kind}"): own[:, k] for k, name in names for kind, own in columns.items()}


def _predict_classes(model: Any, X: pd.DataFrame) -> dict[str, np.ndarray]:
    chances, labels = model.predict_proba(X), [str(label) for label in model.classes_]
    likeliest = np.array([_as_text(label) for label in labels])[chances.argmax(axis=1)]
    return {"class": likeliest} | {f"p_{label}": own for label, own in zip(labels, chances.T, strict=True)}


def _predict_times(model: Any, X: pd.DataFrame, at: list[float]) -> dict[str, np.ndarray]:
    lower, upper = model.predict_interval(X)
    columns = {
        "risk": model.predict(X),
        "median": model.predict_median_time(X),
        "lower": lower,
        "upper": upper,
    }
    curves = model.predict_survival_function(X, at).T if at else ()
    return columns | {f"p_after_{time:g}": own for time, own in zip(at, curves, strict=True)}


def _to_csv(kept: dict[str, pd.Series], predictions: pd.DataFrame, separator: str) -> str:
    copies = [
        (cells if pd.api.types.is_float_dtype(cells) else cells.map(_as_text)).rename(
            f"input_{name}" if name in predictions else _as_text(name)
        )
        for name, cells in kept.items()
    ]
    return pd.concat([*copies, predictions], axis=1).to_csv(index=False, sep=separator, lineterminator="\n")


def _as_text(cell: str) -> str:
    """Spreadsheets run a cell that starts like a formula, unless an apostrophe comes first."""
    return f"'{cell}" if cell.startswith(("=", "+", "-", "@")) and not is_number(cell) else cell
