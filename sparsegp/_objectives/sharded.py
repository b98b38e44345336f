"""One objective over the rows of several processes."""

import numpy as np
import torch

from sparsegp._data.shards import total
from sparsegp._objectives.base import Evaluation, Objective, to_device, to_host


class ShardedObjective(Objective):
    """The sum of every process's objective, taken on ``device``. Each process then takes the same steps."""

    def __init__(self, local: Objective, device: torch.device) -> None:
        self._local, self._device = local, device
        self.layout, self.judges_single_moves = local.layout, local.judges_single_moves

    def losses(self, thetas: np.ndarray) -> np.ndarray:
        return self._total(self._local.losses(thetas))

    def evaluate(self, theta: np.ndarray, among: np.ndarray | None = None) -> Evaluation:
        _, value, gradient, curvature = self._local.evaluate(theta, among)
        own = np.concatenate([[value], gradient, [] if curvature is None else curvature.ravel()])
        (value,), gradient, flat = np.split(self._total(own), [1, 1 + len(theta)])
        return Evaluation(
            theta, value, gradient, None if curvature is None else flat.reshape(curvature.shape)
        )

    def rescale(self, here: Evaluation, among: np.ndarray) -> Evaluation:
        return self._local.rescale(here, among)

    def axis_slopes(self, theta: np.ndarray) -> np.ndarray:
        return self._total(self._local.axis_slopes(theta))

    def _total(self, values: np.ndarray) -> np.ndarray:
        return to_host(total(to_device(values, self._device), True))
