"""The stored answers of a model file, as header fields and arrays."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from sparsegp._inference import Stored
from sparsegp._inference.chances import Chances, Group
from sparsegp._inference.coefficients import Coefficients
from sparsegp._inference.doubt import SelectionDoubt
from sparsegp._solution.solution import Solution

_PREFIX = "answer_"
_OF_GROUP = ("states", "conditionals", "shares")
_OF_DOUBT = ("shifts", "doubt", "leaks", "gram", "pulls")


def pack(stored: Stored) -> tuple[dict[str, Any], dict[str, Tensor]]:
    importance, chances, coefficients, doubt = stored
    fields = {
        "empty": chances.empty,
        "groups": [{"columns": own.columns, "is_joint": own.is_joint} for own in chances.groups],
        "look_alikes": list(chances.look_alikes.items()),
        "coefficients": coefficients.names,
        "doubted": doubt.columns,
    }
    arrays = {
        "importance": importance,
        "alone": chances.alone,
        "estimates": coefficients.estimates,
        "stds": coefficients.stds,
        **dict(zip(_OF_DOUBT, doubt[1:], strict=True)),
        **{f"{name}_{i}": getattr(own, name) for i, own in enumerate(chances.groups) for name in _OF_GROUP},
    }
    return fields, {_PREFIX + name: torch.from_numpy(np.array(own, float)) for name, own in arrays.items()}


def unpack(fields: dict[str, Any], tensors: dict[str, Tensor], solution: Solution) -> Stored:
    def read(name: str) -> np.ndarray:
        return tensors[_PREFIX + name].cpu().numpy()

    errors = read("doubt")
    if (columns := fields.get("doubted")) is None:  # The file has only the variance of each input's slope.
        columns = list(dict.fromkeys([*solution.columns, *np.flatnonzero(errors.any(axis=0)).tolist()]))
        errors = np.stack([np.diag([0, *own[columns]]) for own in errors])
    (count, size, _), p = errors.shape, len(columns)
    shifts, leaks, gram, pulls = (
        read(name) if _PREFIX + name in tensors else np.zeros((count, *shape))
        for name, shape in {"shifts": [size], "leaks": [size, p], "gram": [p, p], "pulls": [p]}.items()
    )
    groups = [
        Group(
            states=read(f"states_{i}") > 0,
            conditionals=read(f"conditionals_{i}"),
            shares=read(f"shares_{i}"),
            **own,
        )
        for i, own in enumerate(fields["groups"])
    ]
    return Stored(
        read("importance"),
        Chances(solution, read("alone"), groups, fields["empty"], dict(fields["look_alikes"])),
        Coefficients(fields["coefficients"], read("estimates"), read("stds")),
        SelectionDoubt(columns, shifts, errors, leaks, gram, pulls),
    )
