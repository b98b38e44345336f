"""The container of models and checkpoints: safetensors with a JSON header. Reading one runs no code."""

import hashlib
import json
import os
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from torch import Tensor

from sparsegp._files.atomic import write_atomically

_KEY = "sparsegp"


def write_archive(
    path: str | os.PathLike[str], kind: str, version: int, header: dict[str, Any], tensors: dict[str, Tensor]
) -> None:
    tensors = {
        name: tensor.detach().cpu().clone(memory_format=torch.contiguous_format)
        for name, tensor in tensors.items()
    }
    text = json.dumps({"kind": kind, "version": version, **header})
    write_atomically(path, safetensors.torch.save(tensors, {_KEY: text, "sha256": _digest(text, tensors)}))


def read_archive(
    path: str | os.PathLike[str], kind: str, version: int
) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """The header and the tensors, on the CPU, of an archive of at most this ``version``."""
    with Path(path).open("rb") as file:
        opening = file.read(256)
    damaged = f"{path} is a cut-off or damaged sparsegp {kind}"
    try:
        # Older releases of safetensors would read onto the default device.
        with torch.device("cpu"), safetensors.safe_open(path, framework="pt", device="cpu") as archive:
            metadata = archive.metadata() or {}
            # Copied, because the file is mapped and may be replaced while the model is in use.
            tensors = {name: archive.get_tensor(name).clone() for name in archive.keys() if _KEY in metadata}  # noqa: SIM118
        header = json.loads(metadata.get(_KEY, "{}"))
    except (safetensors.SafetensorError, ValueError) as error:
        if _KEY.encode() in opening:
            raise ValueError(damaged) from error
        raise ValueError(f"{path} is not a sparsegp {kind}, or only the very start of one") from error
    if (
        not isinstance(header, dict)
        or header.get("kind") != kind
        or not isinstance(header.get("version"), int)
    ):
        raise ValueError(f"{path} is not a sparsegp {kind}")
    if header["version"] > version:
        raise ValueError(
            f"{path} has the newer format version {header['version']}, and this sparsegp reads up to "
            f"{version}: upgrade sparsegp"
        )
    if metadata.get("sha256") != _digest(metadata[_KEY], tensors):
        raise ValueError(f"{damaged}: its checksum does not match")
    return header, tensors


def _digest(text: str, tensors: dict[str, Tensor]) -> str:
    digest = hashlib.sha256(text.encode())
    for name in sorted(tensors):
        digest.update(tensors[name].numpy().tobytes())
    return digest.hexdigest()
