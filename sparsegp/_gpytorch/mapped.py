"""An objective seen through some of its coordinates."""

import numpy as np

from sparsegp._objectives.base import Evaluation, Layout, Objective, evaluate_through


class MappedObjective(Objective):
    """Coordinate ``i``, times ``scale[i]``, is ``inner``'s at ``positions[i]``. Others stay at ``rest``."""

    def __init__(
        self, inner: Objective, rest: np.ndarray, positions: np.ndarray, scale: np.ndarray, layout: Layout
    ) -> None:
        self._inner, self._rest, self._positions, self._scale = inner, rest, positions, scale
        self.layout, self.judges_single_moves = layout, inner.judges_single_moves

    def whole(self, thetas: np.ndarray) -> np.ndarray:
        """The inner parameters for one vector, or for a stack of them."""
        whole = np.tile(self._rest, (*thetas.shape[:-1], 1))
        whole[..., self._positions] = thetas * self._scale
        return whole

    def losses(self, thetas: np.ndarray) -> np.ndarray:
        return self._inner.losses(self.whole(thetas))

    def evaluate(self, theta: np.ndarray, among: np.ndarray | None = None) -> Evaluation:
        return evaluate_through(self._inner, theta, among, self.whole(theta), self._positions, self._scale)

    def axis_slopes(self, theta: np.ndarray) -> np.ndarray:
        entries = self._positions[: self.layout.n_entries]
        return np.asarray((self._inner.axis_slopes(self.whole(theta)) * self._inner.layout.unit**2)[entries])
