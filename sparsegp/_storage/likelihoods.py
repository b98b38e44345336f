"""A fitted likelihood, as the header fields and arrays of a model file."""

from dataclasses import asdict, replace
from typing import Any

import torch
from torch import Tensor

from sparsegp._data.rows import WEIGHT, plain_keys
from sparsegp._data.target import Target
from sparsegp._likelihoods import LIKELIHOODS, Gaussian
from sparsegp._likelihoods.classes import mark_classes
from sparsegp._likelihoods.fitted import FittedLikelihood
from sparsegp._likelihoods.gate import Gate
from sparsegp._likelihoods.predictive import Calibration
from sparsegp._likelihoods.tail import Tail
from sparsegp._likelihoods.warp import Warp
from sparsegp._model.noise import Noise
from sparsegp._model.noise_scale import NoiseCurve, NoiseScale


def pack(fitted: FittedLikelihood) -> tuple[dict[str, Any], dict[str, Tensor]]:
    family, target = fitted.family, fitted.target
    fields = {
        "likelihood": family.name,
        "settings": {"shifts": fitted.shifts} | {name: getattr(family, name) for name in family.settings},
        "y_mean": target.centre,
        "y_scale": target.scale,
        "noise": asdict(family.noise),
        "warp": family.warp and asdict(family.warp),
        "spread": asdict(fitted.calibration),
        "noise_scale": fitted.noise_scale.curves,
        "tail": fitted.tail and asdict(fitted.tail),
    }
    y = target.y if target.n_outputs == 1 else target.values.argmax(dim=1).double()
    tensors = {"y": y, "sites": fitted.sites} | ({} if family.noise.is_plain else {"keys": target.keys})
    tensors |= {} if target.bounds is None else {"bounds": target.bounds}
    return fields, tensors | (
        {} if torch.equal(target.weights, target.keys[:, WEIGHT]) else {"powers": target.weights}
    )


def unpack(header: dict[str, Any], tensors: dict[str, Tensor]) -> FittedLikelihood:
    settings: dict[str, Any] = {name: tuple(own) for name, own in header.get("settings", {}).items()}
    shifts, warp = settings.pop("shifts", (0.0,)), header.get("warp") and Warp(**header["warp"])
    # Format 3 has a bounded likelihood's warp, and the sharpness of classes, among the settings.
    warp = Warp(*settings.pop("shape")) if "shape" in settings else warp
    calibration = Calibration(**{"sharpness": settings.pop("sharpness", (1.0,))[0], **header["spread"]})
    if header.get("warp") and not header["columns"] and "constant_std" not in header["spread"]:
        calibration = replace(calibration, constant_std=(1 + 1 / len(tensors["y"])) ** 0.5)
    keys = tensors.get("keys", plain_keys(y := tensors["y"]))
    target = replace(
        Target.of(y),
        values=mark_classes(y) if shifts[1:] else y[:, None],
        weights=tensors.get("powers", keys[:, WEIGHT]),
        keys=keys,
        bounds=tensors.get("bounds"),
        known=Noise(tuple(header["noise"]["shared"]), header["noise"]["weighted"]).known,
        centre=header["y_mean"],
        scale=header["y_scale"],
    )
    if "gate" in settings:
        settings["gate"] = Gate.from_json(*settings["gate"])
    if warp and "piles" in settings:  # Format 3 has no bounds.
        target = target.censor(warp.low, warp.high)
    family = LIKELIHOODS[header.get("likelihood", Gaussian.name)](target, warp=warp, **settings)
    return FittedLikelihood(
        family,
        tensors["sites"] if "sites" in tensors else family.observe(()),
        shifts,
        calibration,
        NoiseScale(tuple(NoiseCurve(*own) for own in header.get("noise_scale", ()))),
        Tail.from_json(header["tail"]) if header.get("tail") else None,
    )
