"""The saved-model format, which docs/file-format.md describes."""

import json
import os
from collections import defaultdict
from dataclasses import asdict
from numbers import Real
from typing import Any

import numpy as np
import torch
from gpytorch.kernels import Kernel, MaternKernel, RBFKernel, RQKernel

from sparsegp._checks.words import number
from sparsegp._data.dates import FORMAT_3_FORM, DateForm
from sparsegp._data.inputs import column_numbers
from sparsegp._files.archive import read_archive, write_archive
from sparsegp._inference import Stored
from sparsegp._likelihoods import Likelihood, Survival
from sparsegp._model.average import Average, Broad
from sparsegp._model.candidate import Candidate, declare_blocks
from sparsegp._model.marginals import Marginals
from sparsegp._model.noise import Noise
from sparsegp._model.parameters import Parameters
from sparsegp._model.profiles import PROFILES, KernelProfile, Profile, standard_profile
from sparsegp._model.terms import TERMS, Term
from sparsegp._model.two_scales import TwoScales
from sparsegp._solution.alternatives import Alternatives, Rival
from sparsegp._solution.paths import Trace, pack_steps, unpack_steps
from sparsegp._solution.solution import Solution
from sparsegp._storage import answers, likelihoods

FORMAT_VERSION = 4
_BROAD, _SELECTOR = "broad_", "selector_"
_ALTERNATIVES = ("nominees", "forced", "n_candidates", "dispersion", "twins", "least_noise")
_PLAIN_FIELDS = (
    "columns",
    "n_rows",
    "n_blocks",
    "seed",
    "n_copies",
    "outliers",
    "cautions",
    "notes",
    "min_rank",
    "candidates",
    "interrupted",
    "doubtful",
)


Packed = tuple[dict[str, Any], dict[str, torch.Tensor]]
"""A header and its tensors."""


def save(
    path: str | os.PathLike[str], header: dict[str, Any], tensors: dict[str, torch.Tensor], metadata: Any
) -> None:
    try:
        json.dumps(metadata)
    except (TypeError, ValueError) as error:
        raise ValueError(f"metadata must be made of what JSON can hold: {error}") from error
    write_archive(path, "model", FORMAT_VERSION, header | {"metadata": metadata}, tensors)


def join(parts: list[Packed], fields: dict[str, Any], names: list[str], correlation: np.ndarray) -> Packed:
    """One model of several outputs, given the estimator's own ``fields``."""
    tensors = {f"{k}/{name}": values for k, (_, own) in enumerate(parts) for name, values in own.items()}
    header = fields | {"output_names": names, "outputs": [header for header, _ in parts]}
    return header, tensors | {"correlation": torch.from_numpy(correlation)}


def pack(solution: Solution, fields: dict[str, Any], stored: Stored | None) -> Packed:
    """The model of one output, given the estimator's own ``fields``."""
    average, trace, others = solution.average, solution.trace, solution.alternatives
    header, tensors = likelihoods.pack(solution.likelihood)
    header |= {
        **{name: getattr(solution, name) for name in _PLAIN_FIELDS},
        **fields,
        **_model_fields(average.winner),
        "broad": average.broad
        and {**_model_fields(average.broad), "columns": average.broad.columns, "weight": average.weight},
        "selector": others.selector
        and {**_model_fields(others.selector), "columns": others.selector.columns},
        "levels": list(solution.levels.items()),
        "dates": list(solution.dates.items()),
        "fills": list(solution.fills.items()),
        "substitutes": list(solution.substitutes.items()),
        "alternatives": {
            **{name: getattr(others, name) for name in _ALTERNATIVES},
            "rivals": others.rivals,
            "borrowed": list(others.borrowed.items()),
        },
        "path": trace and {"rank": trace.template.rank, "chosen": trace.chosen},
    }
    arrays = {"x_mean": solution.x_mean, "x_scale": solution.x_scale, "shortfall": solution.shortfall}
    tensors |= {name: torch.from_numpy(np.array(values)) for name, values in arrays.items()}
    models = {"": average.winner, _BROAD: average.broad, _SELECTOR: others.selector}
    for prefix, model in ((prefix, model) for prefix, model in models.items() if model is not None):
        extras = torch.stack(list(model.by_column.values())) if model.by_column else model.S[:0]
        tensors |= {
            f"{prefix}S": model.S,
            f"{prefix}hyper": model.parameters.values,
            f"{prefix}extras": extras,
        }
    tensors |= {
        "X": solution.X,
        "knots": solution.marginals.knots,
        "slopes": solution.slopes,
        "repeats": solution.repeats,
    }
    if trace is not None:
        tensors["path"] = pack_steps(trace.steps)
    if stored is not None:
        header["answers"], of_answers = answers.pack(stored)
        tensors |= of_answers
    return header, tensors


def load(path: str | os.PathLike[str], device: torch.device) -> tuple[list[Solution], dict[str, Any]]:
    """Each output's solution, and the header with the estimator's arguments, names, answers and metadata."""
    header, tensors = read_archive(path, "model", FORMAT_VERSION)
    try:
        if "outputs" not in header:
            solutions = [_unpack(header, tensors, device)]
        else:
            header["correlation"], by_output = tensors.pop("correlation").numpy(), defaultdict[str, Any](dict)
            for place, name in (key.split("/") for key in tensors):
                by_output[place][name] = tensors[f"{place}/{name}"]
            header["outputs"] = [own | {"version": header["version"]} for own in header["outputs"]]
            solutions = [_unpack(own, by_output[str(k)], device) for k, own in enumerate(header["outputs"])]
        for own in (header, *header.get("outputs", ())):
            if own["arguments"]["kernel"] == "rq":
                own["arguments"]["kernel"] = _kernel_object("rq")
    except (KeyError, IndexError, TypeError) as error:
        raise ValueError(f"{path} is a damaged sparsegp model: {error!r}") from error
    return solutions, header


def _unpack(header: dict[str, Any], tensors: dict[str, torch.Tensor], device: torch.device) -> Solution:
    """Also brings ``header`` up to date, and puts any stored answers in it."""
    if header["version"] == 1:
        _upgrade_version_1(header, tensors)
    _add_defaults(header, tensors)
    _caution_of_bias(header)
    x_mean, x_scale, shortfall = (tensors.pop(name).numpy() for name in ("x_mean", "x_scale", "shortfall"))
    tensors = {name: tensor.to(device) for name, tensor in tensors.items()}
    likelihood = likelihoods.unpack(header, tensors)
    average, X, trace = _load_average(header, tensors, likelihood.family), tensors["X"], None
    model = average.winner
    if header["path"]:
        S = X.new_zeros(header["path"]["rank"], X.shape[1])
        template = Candidate(tuple(range(X.shape[1])), S, model.parameters, model.profile, False)
        trace = Trace(template, unpack_steps(tensors["path"]), header["path"]["chosen"])
    solution = Solution(
        average=average,
        likelihood=likelihood,
        X=X,
        repeats=tensors["repeats"],
        x_mean=x_mean,
        x_scale=x_scale,
        levels=dict(header["levels"]),
        dates={column: _date_form(*form) for column, form in header.get("dates", ())},
        fills=dict(header["fills"]),
        shortfall=shortfall,
        substitutes=dict(header["substitutes"]),
        alternatives=_load_alternatives(header, tensors, shortfall, likelihood.family),
        trace=trace,
        marginals=Marginals(tensors["knots"]),
        slopes=tensors["slopes"],
        **{name: header[name] for name in _PLAIN_FIELDS},
    )
    header.setdefault("classes", None)
    header["answers"] = header.get("answers") and answers.unpack(header["answers"], tensors, solution)
    return solution


def make_plain(arguments: dict[str, Any]) -> dict[str, Any]:
    """As JSON can hold them."""
    return {name: _plain(value) for name, value in arguments.items()}


def name_estimator(header: dict[str, Any]) -> str:
    """What follows SparseProjection in the name of the class that saved this header."""
    if header["classes"] is not None:
        return "Classifier"
    return "Survival" if header.get("likelihood") == Survival.name else "Regressor"


def holds_finished_model(path: str | os.PathLike[str]) -> bool:
    try:
        return os.path.isfile(path) and not read_archive(path, "model", FORMAT_VERSION)[0]["interrupted"]
    except (OSError, ValueError):
        return False


def _model_fields(model: Candidate) -> dict[str, Any]:
    two_scales = isinstance(model.profile, TwoScales)
    return {
        "kernel": model.profile.name
        if two_scales
        else _plain(model.profile.kernel(model.parameters["shape"])),
        "two_scales": two_scales,
        "axis_aligned": model.axis_aligned,
        "warped": model.warped,
        "terms": [{"name": term.name, **asdict(term)} for term in model.terms],
    }


def _load_model(
    kind: type[Candidate],
    fields: dict[str, Any],
    tensors: dict[str, torch.Tensor],
    prefix: str,
    likelihood: Likelihood,
) -> Candidate:
    """Give the file's flat ``hyper`` and ``extras`` the names of their blocks."""
    profile: Profile = PROFILES.get(fields["kernel"]) or KernelProfile(_kernel_object(fields["kernel"]))
    profile = TwoScales(profile) if fields.get("two_scales") else profile
    S, hyper, extras = (tensors[prefix + name] for name in ("S", "hyper", "extras"))
    columns, terms = fields["columns"] if prefix else range(S.shape[1]), tuple(map(_term, fields["terms"]))
    parameters = Parameters.of(declare_blocks(profile, likelihood.blocks, terms), S).at(hyper)
    names = ["blend"] * fields["warped"] + [term.label for term in terms if not term.columns]
    by_column = {name: extras[i] for i, name in enumerate(names)}
    return kind(
        tuple(columns), S, parameters, profile, fields["axis_aligned"], terms=terms, by_column=by_column
    )


def _load_average(
    header: dict[str, Any], tensors: dict[str, torch.Tensor], likelihood: Likelihood
) -> Average:
    """Versions 1 and 2 have the winner alone."""
    winner = _load_model(Candidate, header, tensors, "", likelihood)
    if header["version"] < 3 or (broad := header["broad"]) is None:
        return Average(winner)
    return Average(winner, _load_model(Broad, broad, tensors, _BROAD, likelihood), broad["weight"])


def _load_alternatives(
    header: dict[str, Any], tensors: dict[str, torch.Tensor], shortfall: np.ndarray, likelihood: Likelihood
) -> Alternatives:
    """Earlier files know the rejected inputs by their shortfalls alone."""
    if (fields := header.get("alternatives")) is None:
        names = header["feature_names"] or [f"x{j}" for j in range(len(shortfall))]
        forced = column_numbers("include", header["arguments"]["include"], names)
        n_candidates = max(int(np.isfinite(shortfall).sum()), len(header["columns"]))
        return Alternatives([], [], tensors["X"][:, :0], {}, [], forced, n_candidates, 1.0)
    selector = header.get("selector")
    return Alternatives(
        selector=selector and _load_model(Candidate, selector, tensors, _SELECTOR, likelihood),
        columns=fields.get("columns", []),  # Format 3 has the rows of rejected inputs.
        X=tensors.get("alternative_X", tensors["X"][:, :0]),
        fills=dict(fields.get("fills", ())),
        borrowed=dict(fields.get("borrowed", ())),
        rivals=[Rival(*rival) for rival in fields["rivals"]],
        **{name: fields[name] for name in _ALTERNATIVES if name in fields},
    )


def _upgrade_version_1(header: dict[str, Any], tensors: dict[str, torch.Tensor]) -> None:
    """Version 1 had the paper's model alone, a strict selection, and no repeated rows."""
    header.update(warped=False, terms=[], doubtful=[])
    header["candidates"] = [record | {"terms": ""} for record in header["candidates"]]
    S, y = tensors["S"], tensors["y"]
    tensors.update(extras=S[:0], knots=S[:0], slopes=y[:0], repeats=torch.ones_like(y))


def _add_defaults(header: dict[str, Any], tensors: dict[str, torch.Tensor]) -> None:
    """A file without ``spread`` has plain noise, and no warp of y, rows set aside, categories or gaps."""
    if "spread" not in header:
        is_empty = not (tensors["S"].numel() or header["terms"])
        _, log_noise, mean = tensors["hyper"][:3]
        mean_variance = float(log_noise.exp()) / header["n_rows"] if is_empty else 0.0
        if is_empty:  # Such a model predicted the mean of y exactly.
            mean.zero_()
        header["spread"] = {"inflation": header["variance_inflation"], "mean_variance": mean_variance}
        header.update(noise=asdict(Noise()), warp=None, n_copies=0, outliers=[], cautions=[])
        header.update(notes=[], levels=[], fills=[])


def _caution_of_bias(header: dict[str, Any]) -> None:
    """Format 3 has no tail, but says how far its predictions are off if the far rows are real."""
    if bias := header["spread"].pop("bias", 0.0) * header["y_scale"]:
        side, result = ("above", "low") if bias > 0 else ("below", "high")
        header["cautions"].insert(
            0,
            f"Most of the rows that were set aside lie {side} the fit. If they are real, predictions are too "
            f"{result} by {number(abs(bias))} on average, and a new fit with robust='auto' mends that.",
        )


def _date_form(day_first: bool | None, zone: str | None, year: int | None = FORMAT_3_FORM.year) -> DateForm:
    return DateForm(day_first, FORMAT_3_FORM.zone if zone is None else zone, year)


def _term(record: dict[str, Any]) -> Term:
    return TERMS[record["name"]](**{key: tuple(values) for key, values in record.items() if key != "name"})


def _kernel_object(name: str) -> Kernel:
    with torch.device("cpu"):
        return {"rq": RQKernel}[name]()


def _plain(value: Any) -> Any:
    """An argument as JSON can hold it."""
    if isinstance(value, Kernel):
        if type(value) not in (MaternKernel, RBFKernel, RQKernel):
            raise ValueError(
                f"a model with a {type(value).__name__} cannot be saved, since loading it would run code: "
                "only Matérn, RBF and rational quadratic kernels can. Use pickle for a file that you trust"
            )
        return profile.name if (profile := standard_profile(value)) else "rq"
    if isinstance(value, np.generic):
        return value.item()
    if value is None or isinstance(value, str | Real):
        return value
    if isinstance(value, torch.device | os.PathLike):
        return str(value)
    return [_plain(item) for item in value]
