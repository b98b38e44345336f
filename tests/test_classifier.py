"""The classifier, as its users meet it."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from scipy.special import expit, ndtr, softmax
from sklearn.metrics import confusion_matrix, log_loss, roc_auc_score
from sklearn.utils.estimator_checks import parametrize_with_checks

from sparsegp import SparseProjectionClassifier, SparseProjectionRegressor
from sparsegp._search.samples.base import Sample
from sparsegp.stability import stability_selection
from sparsegp.validation import holdout_score
from tests.internals import without_selection_doubt
from tests.support import finite_differences

NAMES = np.array(["cat", "dog", "owl"])


def draw(n_classes, n=160, seed=0, p=4):
    """Rows, labels and their true probabilities. Columns 0 and 2 matter."""
    rng = np.random.default_rng(seed)
    X = rng.uniform(-2, 2, (n, p))
    logits = np.column_stack([2 * X[:, 0], 3 * np.cos(1.5 * X[:, 2]), np.full(n, 1.0)])[:, :n_classes]
    return X, NAMES[(logits + rng.gumbel(size=logits.shape)).argmax(axis=1)], softmax(logits, axis=1)


@cache
def fit(n_classes, seed=0):
    return SparseProjectionClassifier().fit(*draw(n_classes, seed=seed)[:2])


@parametrize_with_checks([SparseProjectionClassifier()])
@pytest.mark.usefixtures("shared_searches")
def test_scikit_learn_contract(estimator, check):
    check(estimator)


@pytest.mark.parametrize("n_classes", [2, 3])
def test_it_selects_the_inputs_and_its_probabilities_are_near_the_truth(n_classes):
    X, y, truth = draw(n_classes, 2000, seed=99)
    fits = [fit(n_classes, seed) for seed in range(4)]
    rates = np.mean([gp.get_support() for gp in fits], axis=0)
    assert rates[[0, 2]].tolist() == [1, 1] and rates[[1, 3]].mean() <= 1 / 8
    losses = [log_loss(y, gp.predict_proba(X)) for gp in fits]
    assert np.mean(losses) < log_loss(y, truth) + 0.07
    stated = [float(gp.summary().split("log loss: ")[1].split(",")[0]) for gp in fits]
    assert np.mean(stated) == pytest.approx(np.mean(losses), rel=0.2)


def test_separable_classes_get_sure_probabilities_and_rare_ones_their_share():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((4300, 3))
    sure = SparseProjectionClassifier().fit(X[:150], X[:150, 1] > 0)
    assert log_loss(X[300:, 1] > 0, sure.predict_proba(X[300:])) < 0.07
    y = rng.random(4300) < expit(2 * X[:, 0] - 4.2)
    chances = SparseProjectionClassifier().fit(X[:300], y[:300]).predict_proba(X)[:, 1]
    assert chances[:300].mean() == pytest.approx(y[:300].mean(), rel=0.15)
    assert log_loss(y[300:], chances[300:]) < 1.15 * log_loss(y[300:], expit(2 * X[300:, 0] - 4.2))


@pytest.mark.parametrize("shares", [[0.5, 0.5], [0.95, 0.05], [0.25] * 4])
def test_noise_seldom_selects_anything_and_then_predicts_the_shares(shares):
    n_empty = 0
    for rng in map(np.random.default_rng, range(6)):
        X, y = (
            rng.standard_normal((80, 4)),
            np.repeat(range(len(shares)), np.rint(80 * np.array(shares)).astype(int)),
        )
        if not (gp := SparseProjectionClassifier().fit(X, y)).rank_:
            np.testing.assert_allclose(gp.predict_proba(X[:3]), [shares] * 3)
            n_empty += 1
    assert n_empty >= 5


@pytest.mark.parametrize("n_classes", [2, 3])
def test_all_predictions_agree(n_classes):
    gp, X = fit(n_classes), draw(n_classes, 20, seed=1)[0]
    chances = gp.predict_proba(X)
    np.testing.assert_allclose(chances.sum(axis=1), 1)
    np.testing.assert_array_equal(gp.predict(X), NAMES[chances.argmax(axis=1)])
    scores = gp.decision_function(X)
    np.testing.assert_allclose(
        expit(scores) if n_classes == 2 else softmax(scores, axis=1)[:, 1], chances[:, 1]
    )
    for k in range(n_classes):
        slopes = finite_differences(lambda x, k=k: gp.predict_proba(x[None])[0, k], X[0])
        np.testing.assert_allclose(gp.predict_gradient(X)[0, k], slopes, atol=1e-5)
    X[:, ~gp.get_support()] = np.nan
    np.testing.assert_array_equal(gp.predict_proba(X), chances)
    np.testing.assert_array_equal(gp.projection_.any(axis=0), gp.get_support())


def test_the_gpytorch_model_gives_the_latent_function_of_two_classes():
    gp, X = fit(2), draw(2, 20, seed=1)[0]
    with torch.no_grad():
        latent = gp.model_(torch.tensor((X - gp.x_mean_) / gp.x_scale_))
    chances = ndtr((latent.mean / (1 + latent.variance).sqrt()).numpy())
    np.testing.assert_allclose(chances, gp.predict_proba(X)[:, 1], atol=0.04)
    assert len(gp.path_) > 1 and gp.sobol_indices()["total"].iloc[[0, 2]].min() > 0.2


@pytest.mark.parametrize("name", ["model_", "path_", "sobol_indices"])
def test_what_needs_one_function_is_refused_by_name_for_more_classes(name):
    with pytest.raises(ValueError, match=f"{name} is for a numeric y or two classes"):
        getattr(fit(3), name)()


@pytest.mark.parametrize(
    "recode",
    [
        lambda y: y == "dog",
        lambda y: np.where(y == "dog", 7.5, -1.0),
        lambda y: torch.tensor(y == "dog").long(),
        lambda y: pd.Series(y, dtype="category"),
        lambda y: pd.Series(y == "dog", dtype="boolean"),
        lambda y: pl.Series(y.tolist()),
    ],
)
@pytest.mark.usefixtures("shared_searches")
def test_any_labels_give_the_same_fit_and_survive_a_file(recode, tmp_path):
    X, y, _ = draw(2, 40)
    gp, plain = (SparseProjectionClassifier().fit(X, labels) for labels in (recode(y), y.tolist()))
    gp.save(tmp_path / "model.sgp")
    loaded = SparseProjectionClassifier.load(tmp_path / "model.sgp")
    assert loaded.classes_.tolist() == sorted(set(np.asarray(recode(y)).tolist()))
    assert loaded.classes_.dtype == gp.classes_.dtype
    np.testing.assert_allclose(loaded.predict_proba(X), plain.predict_proba(X))


def test_a_saved_model_of_three_classes_is_whole(tmp_path):
    gp, X = fit(3), draw(3, 20, seed=1)[0]
    gp.save(path := tmp_path / "model.sgp")
    for twin in (SparseProjectionClassifier.load(path), pickle.loads(pickle.dumps(gp))):
        np.testing.assert_allclose(twin.predict_proba(X), gp.predict_proba(X))
        pd.testing.assert_frame_equal(twin.importance(), gp.importance(), atol=0.2)
    with pytest.raises(
        ValueError, match=r"holds a classifier: open it with SparseProjectionClassifier\.load"
    ):
        SparseProjectionRegressor.load(path)


def test_frames_with_gaps_categories_and_unlabelled_rows():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(
        {"dose": rng.normal(size=240), "site": rng.choice(list("abcd"), 240), "idle": rng.random(240)}
    )
    y = pd.Series(
        np.where(X.dose + 2 * X.site.isin(["b", "d"]) + 0.4 * rng.normal(size=240) > 1, "yes", "no")
    )
    X.loc[::10, "dose"], y[5::40] = np.nan, None
    gp = SparseProjectionClassifier().fit(X, y)
    assert gp.n_rows_ == 234 and gp.get_feature_names_out().tolist() == ["dose", "site"]
    queries = pd.DataFrame({"dose": [0, 0, np.nan, 3], "site": list("abaa"), "idle": 0.5})
    low, high, unknown, highest = gp.predict_proba(queries)[:, 1]
    assert low < 0.15 < 0.85 < min(high, highest) and low < unknown < 0.5


def test_weights_count_rows_and_move_probabilities():
    X, y, _ = draw(2)
    weights = np.where(y == "dog", 4.0, 1.0)
    gp = SparseProjectionClassifier().fit(X, y, sample_weight=weights)
    chances = gp.predict_proba(X)[:, 1]
    assert np.average(chances, weights=weights) == pytest.approx(
        np.average(y == "dog", weights=weights), abs=0.02
    )
    assert chances.mean() > fit(2).predict_proba(X)[:, 1].mean() + 0.05
    scaled = SparseProjectionClassifier().fit(X, y, sample_weight=1000 * weights)
    np.testing.assert_allclose(scaled.predict_proba(X)[:, 1], chances, atol=1e-6)


def test_groups_keep_a_patients_own_leaning_from_passing_for_an_effect():
    found = {False: 0, True: 0}
    for rng in map(np.random.default_rng, range(4)):
        patients = np.repeat(np.arange(12), 10)
        X = rng.standard_normal((12, 2))[patients] + 0.01 * rng.standard_normal((120, 2))
        y = 2 * rng.standard_normal(12)[patients] + rng.standard_normal(120) > 0
        for is_told in found:
            found[is_told] += bool(
                SparseProjectionClassifier().fit(X, y, groups=patients if is_told else None).rank_
            )
    assert found[True] <= 1 and found[False] >= 3


def test_few_settings_that_recur_are_evidence_and_not_copies():
    X = np.random.default_rng(0).integers(0, 2, (120, 3))
    gp = SparseProjectionClassifier().fit(X, y := X[:, 0] ^ X[:, 2])
    assert gp.get_support().tolist() == [True, False, True] and log_loss(y, gp.predict_proba(X)) < 0.1


def test_soft_and_lenient_selections():
    X, y, _ = draw(2, p=6)
    strict, lenient, soft = (
        SparseProjectionClassifier(selection=s).fit(X, y) for s in ("strict", "lenient", "soft")
    )
    np.testing.assert_array_equal(soft.get_support(), strict.get_support())
    assert (lenient.get_support() >= strict.get_support()).all()
    assert np.abs(soft.predict_gradient(X[:5])[:, 1, ~soft.get_support()]).max() > 0


@pytest.mark.parametrize("count", [2, 3])
def test_a_class_without_weight_keeps_its_place_and_changes_nothing_else(count, tmp_path):
    X, y, _ = draw(count)
    y = np.where(np.arange(len(y)) < 9, "bee", y)
    SparseProjectionClassifier().fit(X, y, sample_weight=y != "bee").save(tmp_path / "model.sgp")
    gp, without = SparseProjectionClassifier.load(tmp_path / "model.sgp"), SparseProjectionClassifier()
    others = gp.classes_ != "bee"
    assert gp.classes_.tolist() == sorted({*y}) and not gp.predict_proba(X)[:, ~others].any()
    np.testing.assert_allclose(gp.predict_proba(X)[:, others], without.fit(X[9:], y[9:]).predict_proba(X))
    np.testing.assert_array_equal(gp.classes_[gp.decision_function(X).argmax(axis=1)], without.predict(X))
    rises, expected = gp.contrast(X[:1], X[1:2]).mean, without.contrast(X[:1], X[1:2]).mean
    np.testing.assert_allclose(rises[others], expected if count > 2 else [-expected, expected], atol=1e-6)
    assert not rises[~others].any()
    rise = gp.predict_proba(X[:1]) - gp.predict_proba(X[1:2])
    with without_selection_doubt():
        np.testing.assert_allclose(gp.contrast(X[:1], X[1:2]).mean, rise[0], atol=1e-9)
    assert gp.predict_gradient(X[:2]).shape == (2, count + 1, X.shape[1])


@pytest.mark.parametrize(
    "recode",
    [
        lambda y: y + 0.5,
        lambda y: y.astype(object),
        lambda y: np.array([b"a", b"\xff"])[y],
        lambda y: np.datetime64("2020-01-01") + y,
        lambda y: np.array(["a", "b"], "T" if hasattr(np.dtypes, "StringDType") else "U")[y],
    ],
)
@pytest.mark.usefixtures("shared_searches")
def test_any_labels_that_fit_takes_are_scored_and_saved(recode, tmp_path):
    X, y, _ = draw(2, 40, p=3)
    labels = recode((y == "dog").astype(int))
    (gp := SparseProjectionClassifier().fit(X, labels)).save(tmp_path / "model.sgp")
    loaded = SparseProjectionClassifier.load(tmp_path / "model.sgp")
    assert loaded.classes_.dtype == gp.classes_.dtype and loaded.classes_.tolist() == gp.classes_.tolist()
    assert loaded.score(X, labels) == np.mean(gp.predict(X) == labels) > 0.6


def test_a_score_skips_rows_without_a_label_and_refuses_labels_of_another_kind():
    X, y, _ = draw(2)
    assert fit(2).score(X, [None] * 20 + list(y[20:])) == np.mean(fit(2).predict(X[20:]) == y[20:])
    with pytest.raises(ValueError, match="labels of the fit's kind"):
        fit(2).score(X, y == "dog")


def test_blocks_and_local_predictors():
    (X, y, _), (queries, labels, truth) = draw(3, 300), draw(3, 300, seed=1)
    gp = SparseProjectionClassifier(n_blocks=3, kernel="matern52").fit(X, y)
    assert gp.get_support()[[0, 2]].all()
    for predictor in ("exact", "neighbours", "patchwork"):
        assert (
            log_loss(labels, gp.set_params(predictor=predictor).predict_proba(queries))
            < log_loss(labels, truth) + 0.1
        )


def test_a_checkpoint_replays_the_fit_exactly(tmp_path, monkeypatch):
    X, y, _ = draw(2)
    SparseProjectionClassifier(checkpoint=tmp_path / "progress").fit(X, y)
    original, iterations = Sample.fit, []

    def record(sample, start, **options):
        iterations.append(options["max_iterations"] * bool(start.inputs))
        return original(sample, start, **options)

    monkeypatch.setattr(Sample, "fit", record)
    resumed = SparseProjectionClassifier(checkpoint=tmp_path / "progress").fit(X, y)
    assert iterations and not any(iterations)
    np.testing.assert_array_equal(resumed.predict_proba(X), fit(2).predict_proba(X))
    with pytest.raises(ValueError, match="of other data"):
        SparseProjectionRegressor(likelihood="gaussian", checkpoint=tmp_path / "progress").fit(X, y == "dog")


@pytest.mark.parametrize(
    ("y", "arguments", "message"),
    [
        (["a"] * 120, {}, "only one class, 'a'"),
        (np.linspace(0, 1, 120), {}, "continuous.*SparseProjectionRegressor"),
        (np.arange(120) // 2, {}, "60 classes, and at most 50"),
        (np.array([1, "a"] * 60, dtype=object), {}, "of one kind"),
        ([0, 1] * 50, {}, "mismatched lengths"),
        ([0, 1] * 60, {"criterion": "bic"}, "criterion='bic' cannot be used with classes"),
        ([0, 1] * 60, {"robust": True}, "robust=True cannot be used with classes"),
        ([0, 1] * 60, {"distributed": True}, "distributed=True cannot be used with classes"),
    ],
)
def test_bad_input_names_its_cause_and_leaves_no_fit(y, arguments, message):
    gp = SparseProjectionClassifier(**arguments)
    with pytest.raises(ValueError, match=message):
        gp.fit(draw(2, 120)[0], y)
    assert not hasattr(gp, "classes_")


def test_a_class_of_one_row_draws_a_warning():
    X, y, _ = draw(2, 30)
    y[3] = "owl"
    with pytest.warns(UserWarning, match="only one row of the class 'owl'"):
        assert SparseProjectionClassifier().fit(X, y).predict_proba(X).shape == (30, 3)


@pytest.mark.parametrize("n_classes", [2, 3])
def test_held_out_scores_equal_scikit_learns(n_classes):
    X, y, _ = draw(n_classes, 100)
    score = holdout_score(SparseProjectionClassifier(), X, y, test_size=0.3, random_state=0)
    chances, labels = score.estimator.predict_proba(X[score.test_rows]), y[score.test_rows]
    assert (
        score.log_loss == pytest.approx(log_loss(labels, chances))
        and score.log_loss < score.baseline_log_loss
    )
    assert score.auc == pytest.approx(
        roc_auc_score(labels, chances[:, 1] if n_classes == 2 else chances, multi_class="ovr")
    )
    np.testing.assert_array_equal(score.confusion, confusion_matrix(labels, NAMES[chances.argmax(axis=1)]))
    np.testing.assert_allclose(score.confusion.sum(axis=1), 0.3 * np.unique(y, return_counts=True)[1], atol=1)


def test_stability_selection_keeps_a_rare_class_in_every_subsample():
    X = np.random.default_rng(0).standard_normal((60, 2))
    y = np.where(X[:, 0].argsort().argsort() < 2, "rare", "common")
    assert len(stability_selection(SparseProjectionClassifier(), X, y, n_resamples=8, random_state=0)) == 2
    shares = stability_selection(SparseProjectionClassifier(), X, X[:, 1] > 0, n_resamples=3, random_state=0)
    assert shares["x1"] == 1 > shares["x0"]
