"""Saved models, Ctrl-C and checkpoints."""

import json
import os
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import safetensors.torch
import torch
from gpytorch.kernels import RQKernel, ScaleKernel

from sparsegp import SparseProjectionRegressor, _fit
from sparsegp._search import journal
from sparsegp._search.samples.base import Sample
from sparsegp._storage import models
from tests.support import make_data

FIXTURES = Path(__file__).parent / "fixtures"
X, Y = make_data(60, seed=1)
FRAME = pd.DataFrame(X, columns=["a", "β", "c", "d", "e"])


@pytest.mark.parametrize(
    "options",
    [
        {"include": np.array([1]), "random_state": np.int64(2)},
        {"criterion": "bic", "rank": 1, "kernel": "rbf"},
        {"kernel": RQKernel(), "n_blocks": 2, "predictor": "patchwork"},
        {"exclude": list(FRAME)},
    ],
)
def test_a_saved_model_comes_back_whole(options, tmp_path):
    gp = SparseProjectionRegressor(**options).fit(FRAME, Y)
    gp.save(tmp_path / "model.sgp", metadata={"target": "y"})
    loaded = SparseProjectionRegressor.load(tmp_path / "model.sgp")
    np.testing.assert_allclose(
        loaded.predict(FRAME, return_std=True), gp.predict(FRAME, return_std=True), atol=1e-12
    )
    assert loaded.summary() == gp.summary()
    assert loaded.metadata_ == {"target": "y"}
    pd.testing.assert_frame_equal(loaded.candidates_, gp.candidates_)
    pd.testing.assert_frame_equal(loaded.path_.to_frame(), gp.path_.to_frame())
    np.testing.assert_allclose(loaded.fit(FRAME, Y).projection_, gp.projection_)


@pytest.mark.parametrize("name", ["auto", "bic"])
def test_version_1_files_still_open(name):
    expected = json.loads((FIXTURES / "version1.json").read_text())[name]
    gp = SparseProjectionRegressor.load(FIXTURES / f"version1_{name}.sgp")
    assert gp.get_feature_names_out().tolist() == ["a", "c"]
    np.testing.assert_allclose(gp.predict(FRAME[:3] + 0.1, return_std=True), expected, rtol=1e-7)
    np.testing.assert_allclose(gp.path_.best.S.numpy() / gp.x_scale_, gp.projection_)


GOOD = (FIXTURES / "version1_auto.sgp").read_bytes()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (GOOD[:-9], "cut-off"),
        (GOOD[:300], "cut-off"),
        (GOOD[:-1] + bytes([GOOD[-1] ^ 1]), "checksum"),
        (b"", "not a sparsegp model"),
        (pickle.dumps({"S": 1}), "not a sparsegp model"),
        (safetensors.torch.save({"S": torch.ones(1)}), "not a sparsegp model"),
    ],
    ids=["cut tail", "cut header", "flipped bit", "empty", "pickle", "other safetensors"],
)
def test_a_bad_file_is_named(content, message, tmp_path):
    (tmp_path / "bad.sgp").write_bytes(content)
    with pytest.raises(ValueError, match=message):
        SparseProjectionRegressor.load(tmp_path / "bad.sgp")


def test_a_newer_file_asks_for_an_upgrade(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(models, "FORMAT_VERSION", 5)
        SparseProjectionRegressor.load(FIXTURES / "version1_auto.sgp").save(tmp_path / "new.sgp")
    with pytest.raises(ValueError, match=r"newer format version 5.*upgrade"):
        SparseProjectionRegressor.load(tmp_path / "new.sgp")


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    target = tmp_path / "model.sgp"
    target.write_bytes(b"old")
    with pytest.raises(ValueError, match="ScaleKernel cannot be saved"):
        SparseProjectionRegressor(kernel=ScaleKernel(RQKernel()), rank=1).fit(X[:20, :1], Y[:20]).save(target)

    def disk_full(descriptor):
        raise OSError("no space")

    monkeypatch.setattr(os, "fsync", disk_full)
    with pytest.raises(OSError, match="no space"):
        SparseProjectionRegressor.load(FIXTURES / "version1_auto.sgp").save(target)
    assert target.read_bytes() == b"old" and list(tmp_path.iterdir()) == [target]


class Fits:
    """Counts the fits that optimise anything, and calls `action` at one of them."""

    def __init__(self, patch, at=None, action=None):
        self.count, fit = 0, Sample.fit

        def counted(sample, start, **options):
            self.count += bool(options["max_iterations"] and start.columns)
            if self.count == at:
                self.count += 1
                action()
            return fit(sample, start, **options)

        patch.setattr(Sample, "fit", counted)


def press_ctrl_c():
    raise KeyboardInterrupt


@pytest.mark.parametrize("at", [1, 3, 6])
def test_ctrl_c_leaves_a_usable_model(at, monkeypatch, tmp_path):
    Fits(monkeypatch, at, press_ctrl_c)
    with pytest.warns(UserWarning, match="interrupted"):
        gp = SparseProjectionRegressor().fit(X, Y)
    gp.save(tmp_path / "model.sgp")
    loaded = SparseProjectionRegressor.load(tmp_path / "model.sgp")
    assert loaded.interrupted_ and "interrupted" in loaded.summary()
    assert loaded.score(X, Y) > (0.9 if at > 1 else -0.01)


@pytest.mark.parametrize("version", [1, 2])
def test_a_released_checkpoint_gives_way_to_one_that_resumes_and_knows_its_arguments(
    version, monkeypatch, tmp_path
):
    (path := tmp_path / "old").write_bytes((FIXTURES / f"version{version}_checkpoint.sgp").read_bytes())
    (X, y), groups, counts = make_data(30, 4), np.arange(30) // 3, []
    for checkpoint in (None, path, path):
        with monkeypatch.context() as patch:
            fits = Fits(patch)
            SparseProjectionRegressor(checkpoint=checkpoint, include=[3], exclude=[1]).fit(
                X, y, groups=groups
            )
        counts.append(fits.count)
    assert counts[0] == counts[1] > 5 and counts[2] == 0
    for options, own in (
        ({"include": [1], "exclude": [3]}, groups),
        ({"include": [3], "exclude": [1]}, groups // 2),
    ):
        with pytest.raises(ValueError, match="other data or arguments"):
            SparseProjectionRegressor(checkpoint=path, **options).fit(X, y, groups=own)


def test_ctrl_c_keeps_the_best_model_while_its_leaders_are_confirmed(monkeypatch):
    confirm = _fit.confirm

    def interrupted(*arguments):
        Fits(monkeypatch, 1, press_ctrl_c)
        return confirm(*arguments)

    monkeypatch.setattr(_fit, "confirm", interrupted)
    with pytest.warns(UserWarning, match="interrupted"):
        gp = SparseProjectionRegressor(n_blocks=2).fit(X, np.exp(2 * Y))
    assert gp.interrupted_ and gp.score(X, np.exp(2 * Y)) > 0.8


def test_a_killed_fit_resumes_to_the_same_result(monkeypatch, tmp_path):
    monkeypatch.setattr(journal, "_SECONDS_BETWEEN_WRITES", 0)
    live, survivor = tmp_path / "live", tmp_path / "as a kill would leave it"
    with monkeypatch.context() as patch:
        whole = Fits(patch, 6, lambda: survivor.write_bytes(live.read_bytes()))
        SparseProjectionRegressor(checkpoint=live).fit(X, Y)
    with monkeypatch.context() as patch:
        rest = Fits(patch)
        resumed = SparseProjectionRegressor(checkpoint=survivor).fit(X, Y)
    assert rest.count <= whole.count - 6
    np.testing.assert_array_equal(resumed.projection_, SparseProjectionRegressor().fit(X, Y).projection_)
    with pytest.raises(ValueError, match="other data or arguments"):
        SparseProjectionRegressor(checkpoint=survivor).fit(X, -Y)


@pytest.mark.parametrize("name", ["absent/progress", ".", "fills the disk"])
def test_a_checkpoint_that_cannot_be_written_warns_once(name, monkeypatch, tmp_path):
    def sync_once(descriptor):
        if (tmp_path / name).exists():
            raise OSError("no space")

    monkeypatch.setattr(journal, "_SECONDS_BETWEEN_WRITES", 0)
    monkeypatch.setattr(os, "fsync", sync_once)
    options, data = {"kernel": "rbf", "rank": 1, "criterion": "bic"}, (X[:20, :2], Y[:20])
    with pytest.warns(UserWarning, match="cannot write the checkpoint") as caught:
        gp = SparseProjectionRegressor(checkpoint=tmp_path / name, **options).fit(*data)
    assert len(caught) == 1
    np.testing.assert_array_equal(gp.projection_, SparseProjectionRegressor(**options).fit(*data).projection_)
