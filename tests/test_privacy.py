"""A model file holds nothing of the rows of a column that the model does not use, and answers as before."""

from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
from safetensors.numpy import load_file

from sparsegp import SparseProjectionClassifier, SparseProjectionRegressor

FIXTURES = Path(__file__).parent / "fixtures"
RNG, N = np.random.default_rng(0), 90
X = pd.DataFrame(
    {
        "dose": (DOSE := RNG.normal(size=N)),
        "age": RNG.normal(size=N),
        "twin": DOSE + 0.3 * RNG.normal(size=N),
        "salary": RNG.integers(20_000, 200_000, N),
        "name": [f"Person {i}" for i in range(N)],
        "town": RNG.choice(["Secretville", "secretville", "Hideaway"], N),
        "born": RNG.choice(["03/04/1971", "05/06/1972"], N),
        "account": 987654321,
    }
)
Y = np.sin(2 * DOSE) + X["age"] + 0.2 * RNG.normal(size=N)
KINDS = {
    "default": (SparseProjectionRegressor(), Y),
    "adjusted": (SparseProjectionRegressor(adjust=["age"], selection="lenient"), Y),
    "bic": (SparseProjectionRegressor(criterion="bic", rank=1, kernel="rbf", exclude=["name"]), Y),
    "classes": (SparseProjectionClassifier(), pd.qcut(Y, 3, labels=False)),
}


@cache
def fit(name):
    return KINDS[name][0].fit(X, KINDS[name][1])


def count_columns(path):
    """Of the inputs that vary, in all the file's tables of rows."""
    arrays = load_file(path)
    return sum(
        np.count_nonzero(np.ptp(own, axis=0)) for name, own in arrays.items() if "X" in name and own.size
    )


@pytest.mark.parametrize("name", KINDS)
def test_a_file_has_no_rejected_value_and_gives_the_same_answers(name, tmp_path):
    (gp := fit(name)).save(path := tmp_path / "model.sgp")
    type(gp).load(path).save(path)
    loaded, raw, arrays = type(gp).load(path), path.read_bytes(), load_file(path).values()
    assert not gp.get_support()[3:].any() and count_columns(path) == gp.get_support().sum()
    assert not any(word in raw for word in (b"Person", b"ecretville", b"Hideaway", b"/197"))
    assert not any(np.isclose(own, 987654321).any() for own in arrays)
    assert loaded.summary() == gp.summary()
    pd.testing.assert_frame_equal(loaded.importance(), gp.importance())
    pd.testing.assert_frame_equal(loaded.coefficients(0.8), gp.coefficients(0.8))
    assert all(loaded.credible_sets(level) == gp.credible_sets(level) for level in (0.3, 0.9, 0.999))
    np.testing.assert_array_equal(loaded.predict(X), gp.predict(X))


@pytest.mark.parametrize("moved", ["dose", "age", "twin", "salary"])
def test_a_loaded_contrast_keeps_its_mean_and_its_doubt(moved, tmp_path):
    fit("default").save(tmp_path / "model.sgp")
    rows = [X.assign(**{moved: X[moved].quantile(share)}) for share in (0.8, 0.2)]
    loaded = SparseProjectionRegressor.load(tmp_path / "model.sgp")
    assert loaded.contrast(*rows) == pytest.approx(fit("default").contrast(*rows), rel=1e-9)


@pytest.mark.filterwarnings("ignore:X does not have valid feature names")
@pytest.mark.parametrize("form", [pd.DataFrame, pl.from_pandas, np.asarray])
@pytest.mark.parametrize("levels", [["drug", "placebo"], ["drug", "none", "placebo"]])
def test_a_loaded_contrast_doubts_a_rejected_category(levels, form, tmp_path):
    table = X[["dose", "age"]].assign(arm=np.resize(levels, N))
    (gp := SparseProjectionRegressor().fit(table, Y)).save(path := tmp_path / "model.sgp")
    loaded, rows = SparseProjectionRegressor.load(path), (form(table), form(table.assign(arm="placebo")))
    assert b"placebo" not in path.read_bytes() and gp.contrast(*rows).std > 1e-4
    assert loaded.contrast(*rows) == pytest.approx(gp.contrast(*rows), rel=1e-9)


def test_a_point_of_the_path_that_needs_a_rejected_input_is_refused(tmp_path):
    inputs = (rng := np.random.default_rng(1)).normal(size=(50, 3))
    inputs[:, 2] = inputs @ [1, 1, 0.5]  # The path takes this proxy first, and drops it later.
    y = inputs[:, 0] + inputs[:, 1] + 0.05 * rng.normal(size=50)
    gp = SparseProjectionRegressor(criterion="bic", rank=1, kernel="rbf").fit(inputs, y)
    gp.save(tmp_path / "model.sgp")
    path, rejected = SparseProjectionRegressor.load(tmp_path / "model.sgp").path_, ~gp.get_support()
    assert count_columns(tmp_path / "model.sgp") == gp.get_support().sum()
    path.load(path.best_index)
    with pytest.raises(ValueError, match="uses a rejected input"):
        path.load(next(i for i, point in enumerate(path) if point.S[:, rejected].any()))


@pytest.mark.parametrize(
    "name", ["version1_bic", "version2_measured", "version3_adjusted", "version3_classes"]
)
def test_saving_a_released_file_again_drops_the_rejected_columns(name, tmp_path):
    kind = SparseProjectionClassifier if "classes" in name else SparseProjectionRegressor
    (old := kind.load(FIXTURES / f"{name}.sgp")).save(path := tmp_path / "model.sgp")
    assert count_columns(path) == old.get_support().sum()
    assert kind.load(path).summary() == old.summary()
    pd.testing.assert_frame_equal(kind.load(path).importance(), old.importance())
