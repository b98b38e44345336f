"""A lengthscale that stands for a whole metric, for code that knows only of one for each axis."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor


class Lengthscale(Tensor):
    """A row with a value for each input. Dividing rows of points by it, or by a power, applies the metric.

    Ax's derivative GP works out a kernel's derivatives in that way. Any other operation gives a plain tensor.
    """

    metric: Tensor
    power: float

    @staticmethod
    def of(steps: Tensor, metric: Tensor, power: float = 1.0) -> "Lengthscale":
        own = steps.as_subclass(Lengthscale)
        own.metric, own.power = metric, power
        return own

    def __deepcopy__(self, memo: dict[int, Any]) -> "Lengthscale":
        return self.of(self.clone(), self.metric, self.power)

    @classmethod
    def __torch_function__(
        cls, function: Callable[..., Any], types: Any, args: Any = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        with torch._C.DisableTorchFunctionSubclass():
            name, result = getattr(function, "__name__", "").strip("_"), function(*args, **kwargs or {})
            first, last = args[0], args[-1]
            if name in ("detach", "pow") and isinstance(first, cls):
                return cls.of(result, first.metric, first.power * (last if name == "pow" else 1))
            if name in ("div", "truediv") and type(first) is Tensor and first.shape[-1:] == last.shape[-1:]:
                values, vectors = torch.linalg.eigh(last.metric)
                return first.to(vectors) @ (vectors * values.clamp_min(0) ** (last.power / 2)) @ vectors.mT
            return result
