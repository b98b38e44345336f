"""The saved-model format, which docs/file-format.md describes."""

import json
import os
from numbers import Integral
from typing import Any

import numpy as np
import torch
from gpytorch.kernels import Kernel, MaternKernel, RBFKernel, RQKernel

from sparsegp._files.archive import read_archive, write_archive
from sparsegp._model.candidate import Candidate
from sparsegp._model.profiles import PROFILES, KernelProfile, standard_profile
from sparsegp._solution.paths import Trace, pack_steps, unpack_steps
from sparsegp._solution.solution import Scaling, Solution

FORMAT_VERSION = 1
_PLAIN_FIELDS = (
    "columns",
    "n_rows",
    "n_blocks",
    "seed",
    "variance_inflation",
    "min_rank",
    "candidates",
    "interrupted",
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
        "kernel": _plain(model.profile.kernel(model.hyper[3:])),
        "axis_aligned": model.axis_aligned,
        "y_mean": scaling.y_mean,
        "y_scale": scaling.y_scale,
        "substitutes": list(solution.substitutes.items()),
        "path": trace and {"rank": trace.template.rank, "chosen": trace.chosen},
    }
    arrays = {"x_mean": scaling.x_mean, "x_scale": scaling.x_scale, "shortfall": solution.shortfall}
    tensors = {name: torch.from_numpy(np.array(values)) for name, values in arrays.items()}
    tensors |= {"S": model.S, "hyper": model.hyper, "X": solution.X, "y": solution.y}
    if trace is not None:
        tensors["path"] = pack_steps(trace.steps)
    write_archive(path, "model", FORMAT_VERSION, header, tensors)


def load(path: str | os.PathLike[str], device: torch.device) -> tuple[Solution, dict[str, Any]]:
    """The solution, and the header with its "arguments", "feature_names" and "metadata"."""
    header, tensors = read_archive(path, "model", FORMAT_VERSION)
    try:
        S, hyper, X, y = (tensors[name].to(device) for name in ("S", "hyper", "X", "y"))
        profile = PROFILES.get(header["kernel"]) or KernelProfile(_kernel_object(header["kernel"]))
        model = Candidate(tuple(range(S.shape[1])), S, hyper, profile, header["axis_aligned"])
        trace = None
        if header["path"]:
            template = Candidate(
                tuple(range(X.shape[1])),
                X.new_zeros(header["path"]["rank"], X.shape[1]),
                hyper,
                profile,
                False,
            )
            trace = Trace(template, unpack_steps(tensors["path"].to(device)), header["path"]["chosen"])
        solution = Solution(
            model=model,
            X=X,
            y=y,
            scaling=Scaling(
                tensors["x_mean"].numpy(), tensors["x_scale"].numpy(), header["y_mean"], header["y_scale"]
            ),
            shortfall=tensors["shortfall"].numpy(),
            substitutes=dict(header["substitutes"]),
            trace=trace,
            **{name: header[name] for name in _PLAIN_FIELDS},
        )
        if header["arguments"]["kernel"] == "rq":
            header["arguments"]["kernel"] = _kernel_object("rq")
    except (KeyError, IndexError, TypeError) as error:
        raise ValueError(f"{path} is a damaged sparsegp model: {error!r}") from error
    return solution, header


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
