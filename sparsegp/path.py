"""The solution path that FSEG returns."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, overload

from torch import Tensor

from sparsegp._objectives.parameters import ModelParameters
from sparsegp._optim.stagewise import Step, bic

if TYPE_CHECKING:
    import pandas as pd

__all__ = ["Path", "PathPoint"]


@dataclass(frozen=True)
class PathPoint:
    """One solution on a path.

    Attributes
    ----------
    S : Tensor of shape (rank, num_dims)
        The projection of the model's first `SparseProjectionKernel`.
    parameters : dict of Tensor
        The other parameters, in natural units, and the ``S`` of any further projection kernels.
    lam : float
        The penalty's weight λ. It is infinite at the start.
    loss : float
        L, the negative log likelihood without its constant, less any log priors.
    bic : float
        The paper's criterion for λ. Lower is better.
    mbic : float
        Its criterion for the rank, which counts every entry in the columns of ``S`` that are in use.
    kind : {"start", "coordinate", "gradient", "forward", "refit"}
        The step that led here.
    """

    S: Tensor
    parameters: dict[str, Tensor]
    lam: float
    loss: float
    bic: float
    mbic: float
    kind: str


class Path(Sequence[PathPoint]):
    """A sequence of `PathPoint`, made by `FSEG`, any of which can be loaded into its model."""

    def __init__(
        self,
        steps: list[Step],
        parameters: ModelParameters,
        n_rows: int,
        chosen: int | None = None,
        lacking: Sequence[int] = (),
    ) -> None:
        self._lacking = list(lacking)  # The inputs whose training rows the model does not have.
        self._steps, self._parameters, self._n_rows, self._chosen = list(steps), parameters, n_rows, chosen

    def __len__(self) -> int:
        return len(self._steps)

    @overload
    def __getitem__(self, index: int) -> PathPoint: ...
    @overload
    def __getitem__(self, index: slice) -> list[PathPoint]: ...
    def __getitem__(self, index: int | slice) -> PathPoint | list[PathPoint]:
        if isinstance(index, slice):
            return [self[i] for i in range(len(self))[index]]
        step, parameters = self._steps[index], self._parameters
        matrices = parameters.split(step.theta)[: len(parameters.kernels)]
        size = sum(S.shape[-2] * int((S != 0).any(dim=-2).sum()) for S in matrices)
        mbic = 2 * step.loss + size * math.log(self._n_rows)
        others = parameters.constrained(step.theta)
        return PathPoint(matrices[0].clone(), others, step.lam, step.loss, self._bic(step), mbic, step.kind)

    def __repr__(self) -> str:
        return f"<Path of {len(self)} points, best at {self.best_index} with BIC {self.best.bic:.1f}>"

    @property
    def best_index(self) -> int:
        """The position of the chosen point: the search's result, or else the one with the lowest BIC."""
        if self._chosen is not None:
            return self._chosen
        return min(range(len(self)), key=lambda index: self._bic(self._steps[index]))

    @property
    def best(self) -> PathPoint:
        """The chosen point, at `best_index`."""
        return self[self.best_index]

    def load(self, index: int) -> None:
        """Put point ``index`` into the model. Its predictions then follow that point."""
        if self._lacking and self[index].S[..., self._lacking].any():
            raise ValueError(
                f"point {index} uses a rejected input, whose rows a file lacks: fit again to load it"
            )
        self._parameters.load(self._steps[index].theta)

    def to_frame(self, names: Sequence[str] | None = None) -> "pd.DataFrame":
        """One row a step: its kind, λ, L, criteria, scalar parameters, and each entry of S ever in use."""
        import pandas as pd

        points = list(self)
        num_dims = points[0].S.shape[-1]
        names = [f"x{j}" for j in range(num_dims)] if names is None else names
        if len(names) != num_dims:
            raise ValueError(f"got {len(names)} names for {num_dims} inputs")
        matrices = [point.S.reshape(-1, num_dims).cpu() for point in points]
        used = sum(S.abs() for S in matrices).nonzero().tolist()  # type: ignore[union-attr]
        records = [
            {
                **{field: getattr(point, field) for field in ("kind", "lam", "loss", "bic", "mbic")},
                "n_variables": int((S != 0).any(dim=0).sum()),
                **{name: value.item() for name, value in point.parameters.items() if value.numel() == 1},
                **{f"S[{row}, {names[column]}]": S[row, column].item() for row, column in used},
            }
            for point, S in zip(points, matrices, strict=True)
        ]
        return pd.DataFrame(records).rename_axis("step")

    def _bic(self, step: Step) -> float:
        return bic(step, self._parameters.n_entries, self._n_rows)
