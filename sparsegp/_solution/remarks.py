"""What a reader of a fit should know beside its selection."""

from collections.abc import Sequence

from sparsegp._checks.words import counted, listed
from sparsegp._solution.solution import Solution

# A noise below this share of the error is worth a word, unless the error is below this share of y's spread.
_FAR_BELOW, _SMALL_ERROR = 0.4, 0.1


def noise_caution(noise: float, error: float, spread: float, which: str) -> list[str]:
    if noise > _FAR_BELOW * error or error <= _SMALL_ERROR * spread:
        return []
    return [
        f"The fitted noise sd, {noise:.3g}, is far below the {which} error, {error:.3g}. Judge the accuracy "
        "by that error: the rows are too few for so rough a response, or some have far more noise."
    ]


def cautions(solution: Solution, has_holdout: bool = False) -> list[str]:
    """What bears on trust in the answer. Held-out rows speak for the noise better than these do."""
    found = ["The fit was interrupted: this is the best model so far."] * solution.interrupted
    scale, error = solution.likelihood.scale, solution.likelihood.calibration.error
    if error is not None and solution.selected and not (has_holdout or solution.likelihood.noise.weighted):
        found += noise_caution(solution.noise_std, scale * error, scale, "leave-one-out")
    return found + solution.cautions


def remarks(solution: Solution, labels: Sequence[object] | None = None, noun: str = "position") -> list[str]:
    """How the rows were treated. ``labels`` names them, if not by position."""
    return [*solution.notes, *rows_set_aside(solution, labels, noun), *noise_remarks(solution)]


def rows_set_aside(solution: Solution, labels: Sequence[object] | None, noun: str) -> list[str]:
    found = []
    if rows := solution.outliers:
        names = rows if labels is None else [labels[row] for row in rows]
        found.append(f"{counted(len(rows), 'row')} set aside as gross errors: {noun} {listed(names, 20)}.")
    if solution.n_copies:
        found.append(f"{counted(solution.n_copies, 'row')} set aside as copies of others.")
    return found


def noise_remarks(solution: Solution) -> list[str]:
    return solution.likelihood.describe(solution.model)
