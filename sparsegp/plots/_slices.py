"""The inputs at which to predict, so as to move along one or two directions and hold all else."""

import numpy as np

from sparsegp._solution.predictions import Bands, bands
from sparsegp.plots._canvas import spread_rows
from sparsegp.plots._dates import find_turn
from sparsegp.plots._rows import PlotRows

FEW_VALUES = 12
# A step of more standard deviations than this, of a direction's finer terms, parts the rows into clusters.
_WIDE_STEP = 2.5
# A direction that keeps less of its variance than this once others are held could move only off the data.
_LEAST_FREEDOM = 0.1
# How far a row's own prediction may be from the curve, as a share of the curve's standard deviation.
_MAX_MISFIT = 0.25
_CHECKED_ROWS, _SWEEPS = 200, 30


class Slice:
    """A category is held at its commonest level, as is an input whose few values lie far apart on an axis.

    Nothing lies between two levels, and a direction often lays their curves end to end.
    """

    def __init__(self, rows: PlotRows, directions: list[int]) -> None:
        estimator = rows.estimator
        self.rows, self.directions, S = rows, directions, estimator.projection_
        self._scale, self._used = estimator.x_scale_, S.any(axis=0)
        self._filled = np.where(np.isnan(rows.X), estimator.x_mean_, rows.X)
        self.base = np.array(estimator.x_mean_)
        """The inputs through which the slice passes."""
        self._steps = np.zeros(len(self.base))
        for column in {*np.flatnonzero(self._used).tolist(), *estimator._fitted.used}:
            values, counts = np.unique(rows.X[~np.isnan(rows.X[:, column]), column], return_counts=True)
            if column in rows.levels:
                self.base[column], self._steps[column] = np.round(rows.typical[column]), np.inf
            elif len(values) and find_turn(estimator._fitted, column):  # Its cycles would ripple the curve.
                self.base[column], self._steps[column] = values[len(values) // 2], np.inf
            elif 1 < len(values) <= min(FEW_VALUES, counts.sum() / 3):  # In a short table, any has few.
                self.base[column], self._steps[column] = values[counts.argmax()], np.diff(values).max()

        self.weights = np.array([self._drop_coarse(S[row]) for row in directions])
        """The directions, over the inputs that move."""
        coarse = np.where(self.weights == 0, S[directions], 0)
        if len(directions) == 2 and coarse.any() and not self._are_free(self.weights[:1], self.weights[1:]):
            axis = int(np.abs(coarse * self._scale).max(axis=1).argmax())  # What is held told them apart.
            self.weights[axis] = self._keep_leading(coarse[axis])
        self._moving = self.weights.any(axis=0)
        self.held = np.flatnonzero(S[directions].any(axis=0) & ~self._moving).tolist()
        """The directions' own inputs that do not move."""
        self._free = self._used & (self._moving | (self._steps == 0))

        others = np.delete(S, directions, axis=0) * self._free
        is_apart = ~others[:, self._moving].any(axis=1)
        self.holds_others = self._are_free(self.weights, others[~is_apart])
        """False if directions that share its inputs have to move along."""
        self._others = others if self.holds_others else others[is_apart]

    @property
    def places(self) -> np.ndarray:
        """Each row's place on each axis: S x, with the inputs that do not move along it at `base`."""
        return np.asarray((self._filled - self.base) @ self.weights.T + self.origin)

    @property
    def origin(self) -> np.ndarray:
        """The place of `base`."""
        return np.asarray(self.rows.estimator.projection_[self.directions] @ self.base)

    def predict(self, places: np.ndarray) -> Bands:
        """The predictions at these places, which have a column for each axis."""
        estimator, start = self.rows.estimator, np.tile(self.base, (len(places), 1))
        return bands(estimator._fitted, self._move(start, places), estimator.predictor)

    def predict_rows(self, chosen: np.ndarray) -> np.ndarray:
        """The mean for these rows, each with its own values of the inputs that move and all else held."""
        own = np.where(self._moving, self._filled[chosen], self.base)
        return self.rows.mean_at(self._move(own, self.places[chosen]))

    def is_faithful(self) -> bool:
        """Whether the response follows weighted sums of several inputs, however each sum is made up."""
        # A log trend's row has its slopes at the medians, and is not the sum that the model follows.
        is_local = 0 in self.directions and "log trend" in self.rows.estimator._fitted.model.additions
        if is_local or np.count_nonzero(self.weights, axis=1).min() < 2:
            return False
        chosen = self.rows.drawn[spread_rows(len(self.rows.drawn), _CHECKED_ROWS)]
        curve = self.predict(self.places[chosen]).mean
        return bool(np.sqrt(np.mean((self.predict_rows(chosen) - curve) ** 2)) <= _MAX_MISFIT * curve.std())

    def _drop_coarse(self, row: np.ndarray) -> np.ndarray:
        """``row`` without the inputs to hold. If that is all of them, the leading one stays."""
        columns, kept = np.flatnonzero(row), np.zeros_like(row)
        steps, finer = np.abs(row[columns]) * self._steps[columns], np.zeros(len(self.rows.drawn))
        for step, column in sorted(zip(steps, columns, strict=True)):
            if step <= _WIDE_STEP * finer.std() or (step < np.inf and not kept.any()):
                kept[column] = row[column]
                finer += row[column] * self._filled[self.rows.drawn, column]
        return kept if kept.any() else self._keep_leading(row)

    def _keep_leading(self, row: np.ndarray) -> np.ndarray:
        return np.where(np.arange(len(row)) == np.abs(row * self._scale).argmax(), row, 0.0)

    def _are_free(self, weights: np.ndarray, others: np.ndarray) -> bool:
        """Whether each of these sums still varies among rows that agree in the others."""
        sample = self._filled[self.rows.drawn]
        own, given = ((sample - sample.mean(axis=0)) @ part.T for part in (weights, others))
        left = own - given @ np.linalg.lstsq(given, own, rcond=None)[0]
        return bool((left.var(axis=0) >= _LEAST_FREEDOM * own.var(axis=0)).all())

    def _move(self, X: np.ndarray, places: np.ndarray) -> np.ndarray:
        """The inputs near ``X`` that lie at these places, with the other directions as they are at `base`."""
        free, base, scale = self._free, self.base[self._free], self._scale[self._free]
        if not free.any():
            return X
        weights = np.vstack([self.weights, self._others])[:, free] * scale
        lengths = np.linalg.norm(weights, axis=1).clip(1e-300)
        weights /= lengths[:, None]
        wanted = np.pad(places - self.origin, ((0, 0), (0, len(self._others)))) / lengths
        sample, points = ((part[:, free] - base) / scale for part in (self._filled[self.rows.drawn], X))
        # Inputs move together as they do in the data. A trend is unsure of the other ways.
        links = weights @ sample.T @ sample / len(sample) + 1e-9 * weights
        points += (wanted - points @ weights.T) @ np.linalg.pinv(links @ weights.T) @ links
        # Each also stays in its range if it can, since a curve or a logarithm means nothing past it.
        low, high, inverse = sample.min(axis=0), sample.max(axis=0), np.linalg.pinv(weights.T)
        for _ in range(_SWEEPS):
            points = points.clip(low, high)
            points += (wanted - points @ weights.T) @ inverse
        moved = X.copy()
        moved[:, free] = base + points * scale
        for column, levels in self.rows.levels.items():
            moved[:, column] = moved[:, column].round().clip(0, len(levels) - 1)
        return moved
