"""The saved-model format, which docs/file-format.md describes."""

import json
import os
from dataclasses import asdict
from numbers import Integral
from typing import Any

import numpy as np
import torch
from gpytorch.kernels import Kernel, MaternKernel, RBFKernel, RQKernel

from sparsegp._files.archive import read_archive, write_archive
from sparsegp._model.candidate import Candidate
from sparsegp._model.marginals import Marginals
from sparsegp._model.noise import Noise
from sparsegp._model.profiles import PROFILES, KernelProfile, standard_profile
from sparsegp._model.terms import TERMS, Term
from sparsegp._model.warp import Warp
from sparsegp._solution.paths import Trace, pack_steps, unpack_steps
from sparsegp._solution.solution import Scaling, Solution
from sparsegp._solution.spread import Spread

FORMAT_VERSION = 2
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


def save(
    path: str | os.PathLike[str],
    solution: Solution,
    arguments: dict[str, Any],
    names: list[str] | None,
    metadata: Any,
) -> None:
    try:
        json.dumps(metadata)
    except (TypeError, ValueError) as error:
        raise ValueError(f"metadata must be made of what JSON can hold: {error}") from error
    model, scaling, trace = solution.model, solution.scaling, solution.trace
    header = {
        **{name: getattr(solution, name) for name in _PLAIN_FIELDS},
        "arguments": {name: _plain(value) for name, value in arguments.items()},
        "feature_names": names,
        "metadata": metadata,
        "kernel": _plain(model.profile.kernel(model.shape)),
        "axis_aligned": model.axis_aligned,
        "warped": model.warped,
        "terms": [{"name": term.name, **asdict(term)} for term in model.terms],
        "levels": list(solution.levels.items()),
        "fills": list(solution.fills.items()),
        "noise": asdict(model.noise),
        "warp": solution.warp and asdict(solution.warp),
        "spread": asdict(solution.spread),
        "y_mean": scaling.y_mean,
        "y_scale": scaling.y_scale,
        "substitutes": list(solution.substitutes.items()),
        "path": trace and {"rank": trace.template.rank, "chosen": trace.chosen},
    }
    arrays = {"x_mean": scaling.x_mean, "x_scale": scaling.x_scale, "shortfall": solution.shortfall}
    tensors = {name: torch.from_numpy(np.array(values)) for name, values in arrays.items()}
    tensors |= {"S": model.S, "hyper": model.hyper, "X": solution.X, "y": solution.y}
    extras = torch.stack(model.extras) if model.extras else model.S[:0]
    tensors |= {
        "extras": extras,
        "knots": solution.marginals.knots,
        "slopes": solution.slopes,
        "repeats": solution.repeats,
    }
    if solution.keys is not None:
        tensors["keys"] = solution.keys
    if trace is not None:
        tensors["path"] = pack_steps(trace.steps)
    write_archive(path, "model", FORMAT_VERSION, header, tensors)


def load(path: str | os.PathLike[str], device: torch.device) -> tuple[Solution, dict[str, Any]]:
    """The solution, and the header with its "arguments", "feature_names" and "metadata"."""
    header, tensors = read_archive(path, "model", FORMAT_VERSION)
    try:
        if header["version"] == 1:
            _upgrade_version_1(header, tensors)
        _add_defaults(header, tensors)
        noise = Noise(tuple(header["noise"]["shared"]), header["noise"]["weighted"])
        names = ("S", "hyper", "X", "y", "extras", "knots", "slopes", "repeats")
        S, hyper, X, y, extras, knots, slopes, repeats = (tensors[name].to(device) for name in names)
        profile = PROFILES.get(header["kernel"]) or KernelProfile(_kernel_object(header["kernel"]))
        model = Candidate(tuple(range(S.shape[1])), S, hyper, profile, header["axis_aligned"], noise=noise)
        terms = tuple(map(_term, header["terms"]))
        model = model.replace(terms=terms, warped=header["warped"], extras=extras.unbind())
        trace = None
        if header["path"]:
            template = Candidate(
                tuple(range(X.shape[1])),
                X.new_zeros(header["path"]["rank"], X.shape[1]),
                hyper,
                profile,
                False,
                noise=noise,
            )
            trace = Trace(template, unpack_steps(tensors["path"].to(device)), header["path"]["chosen"])
        solution = Solution(
            model=model,
            X=X,
            y=y,
            repeats=repeats,
            levels=dict(header["levels"]),
            fills=dict(header["fills"]),
            keys=None if noise.is_plain else tensors["keys"].to(device),
            warp=header["warp"] and Warp(**header["warp"]),
            spread=Spread(**header["spread"]),
            scaling=Scaling(
                tensors["x_mean"].numpy(), tensors["x_scale"].numpy(), header["y_mean"], header["y_scale"]
            ),
            shortfall=tensors["shortfall"].numpy(),
            substitutes=dict(header["substitutes"]),
            trace=trace,
            marginals=Marginals(knots),
            slopes=slopes,
            **{name: header[name] for name in _PLAIN_FIELDS},
        )
        if header["arguments"]["kernel"] == "rq":
            header["arguments"]["kernel"] = _kernel_object("rq")
    except (KeyError, IndexError, TypeError) as error:
        raise ValueError(f"{path} is a damaged sparsegp model: {error!r}") from error
    return solution, header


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
        mean_variance = float(tensors["hyper"][1].exp()) / header["n_rows"] if is_empty else 0.0
        if is_empty:  # Such a model predicted the mean of y exactly.
            tensors["hyper"][2] = 0
        header["spread"] = {"inflation": header["variance_inflation"], "mean_variance": mean_variance}
        header.update(noise=asdict(Noise()), warp=None, n_copies=0, outliers=[], cautions=[])
        header.update(notes=[], levels=[], fills=[])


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
    if value is None or isinstance(value, str | Integral):
        return value
    if isinstance(value, torch.device | os.PathLike):
        return str(value)
    return [_plain(item) for item in value]
