"""Spellings of one level in free text, such as North and north. They are merged unless y tells them apart."""

import numpy as np
from scipy.stats import kruskal

from sparsegp._checks.words import some
from sparsegp._data.categories import fold
from sparsegp._data.inputs import Inputs

# The chance that mere spellings of a level are kept apart. That costs little, and merging two levels much.
_LEVEL = 0.01
_MAX_NAMED = 3


def merge_spellings(inputs: Inputs, y: np.ndarray, names: list[str]) -> Inputs:
    """Merge the levels of free text that differ only in letter case. It changes ``values`` in place."""
    levels, notes = dict(inputs.levels), list(inputs.notes)
    for column in inputs.free_text:
        labels, codes = levels[column], inputs.values[:, column].astype(int)
        counts, alike = np.bincount(codes, minlength=len(labels)), dict[str, list[int]]()
        for code in sorted(range(len(labels)), key=lambda code: -counts[code]):
            alike.setdefault(fold(labels[code]), []).append(code)
        if not (sets := [own for own in alike.values() if len(own) > 1]):
            continue
        quoted = [[repr(labels[code]) for code in own] for own in sets]
        # One level alone would be a constant, which nobody records.
        if (
            len(alike.keys() - {""}) == 1
            or min(_test_spellings(codes, y, own) for own in sets) * len(sets) < _LEVEL
        ):
            listing = some([", ".join(own) for own in quoted], _MAX_NAMED, "; ")
            notes.append(f"In column {names[column]!r}, these stay separate levels: {listing}.")
            continue
        keys = sorted(alike)
        levels[column] = [labels[alike[key][0]] for key in keys]
        inputs.values[:, column] = np.array([keys.index(fold(label)) for label in labels])[codes]
        listing = some([" = ".join(own) for own in quoted], _MAX_NAMED)
        notes.append(
            f"In column {names[column]!r}, these are one level each: {listing}. "
            "To keep them apart, declare the column a category."
        )
    return inputs._replace(levels=levels, notes=notes)


def _test_spellings(codes: np.ndarray, y: np.ndarray, spellings: list[int]) -> float:
    """The p-value of Kruskal and Wallis's test that y is alike under all of them."""
    samples = [own for code in spellings if len(own := y[(codes == code) & ~np.isnan(y)])]
    if len(samples) < 2 or not np.ptp(np.concatenate(samples)):
        return 1.0
    return float(kruskal(*samples).pvalue)
