"""Every public call on the estimators, on CUDA beside the CPU. Without a GPU, the device is emulated."""

import pickle
from functools import cache
from typing import NamedTuple
from unittest import mock

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import torch
from gpytorch.kernels import RQKernel

from sparsegp import SparseProjectionClassifier, SparseProjectionRegressor, SparseProjectionSurvival, plots
from sparsegp._objectives.fused import FusedObjective
from sparsegp._search.proposals.pursuit import Pursuit
from sparsegp.report import render_report
from sparsegp.stability import stability_selection
from sparsegp.validation import holdout_score
from tests.search.test_refinement import draw_detail
from tests.support import make_data
from tests.test_two_parts import draw as draw_with_zeros

pytestmark = pytest.mark.filterwarnings("ignore:.*far outside")
needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a real GPU")


class Case(NamedTuple):
    X: object
    y: np.ndarray
    options: dict
    facts: dict


def cases():
    rng = np.random.default_rng(0)
    X, y = make_data(60, 3, seed=1)
    noise = 0.1 * rng.normal(size=60)
    frame = pd.DataFrame({"a": X[:, 0], "b": np.where(np.arange(60) % 6, X[:, 1], np.nan)})
    frame["site"] = rng.choice(list("pqrs"), 60)
    # It bends, or L would hardly fix the scale of S and the kernel, and rounding would choose them.
    messy = (
        np.sin(X[:, 0] + X[:, 1]) + frame["site"].map({"p": 2, "q": -2, "r": 1, "s": 0}).to_numpy() + noise
    )
    messy[5] += 50
    U = rng.uniform(size=(100, 3))
    curves = np.sin(U * [7, 9, 11]).sum(axis=1) + 0.1 * rng.normal(size=100)
    wide = rng.normal(size=(60, 55))
    fast_X, _ = make_data(150, 3, seed=1)
    fast = np.sin(9 * (fast_X[:, 0] - fast_X[:, 2])) + 0.1 * rng.normal(size=150)
    groups, weights = np.arange(60) // 4, rng.uniform(0.5, 2, 60)
    facts = {"groups": groups, "order": np.arange(60), "sample_weight": weights}
    days = pd.DataFrame({"day": pd.date_range("2021-01-01", periods=100, freq="11D"), "u": U[:, 0]})
    seasons = np.sin(2 * np.pi * days["day"].dt.day_of_year.to_numpy() / 365) + np.resize(noise, 100)
    return {
        "plain": Case(X, y, {"rank": 1}, {}),
        "messy": Case(frame, messy, {"max_rank": 1}, {}),
        "curves": Case(U, curves, {}, {}),
        "skewed": Case(X, np.exp(2 * y), {"max_rank": 1}, {}),
        "wide": Case(
            wide, wide[:, :4] @ [2, 1, 1, 0.05] + noise, {"selection": "lenient", "max_rank": 1}, {}
        ),
        "pursuit": Case(fast_X, fast, {"kernel": "rbf", "max_rank": 1}, {}),
        "shared": Case(X, y + 0.2 * rng.normal(size=15)[groups], {"n_blocks": 2, "rank": 1}, facts),
        "bic": Case(
            X[:20], y[:20], {"criterion": "bic", "rank": 1, "kernel": RQKernel(), "exclude": [1, 2]}, {}
        ),
        "forced": Case(X[:30].repeat(2, axis=0), noise, {"include": [1], "robust": False}, {}),
        "adjusted": Case(frame, messy, {"adjust": ["site"]}, {}),
        "counts": Case(X, rng.poisson(np.exp(2 * y)), {"likelihood": "counts", "rank": 1}, {}),
        "bounded": Case(X, np.maximum(y, 0), {"max_rank": 1}, {}),
        "proportion": Case(X, 1 / (1 + np.exp(-3 * y)), {"likelihood": "proportion", "rank": 1}, {}),
        "ordinal": Case(X, np.round(1.5 * y), {"likelihood": "ordinal", "rank": 1}, {}),
        "uneven": Case(U, 3 * U[:, 0] + np.exp(4 * U[:, 1] - 4) * rng.normal(size=100), {}, {}),
        "tail": Case(
            U, U[:, 0] + 5 * (U[:, 1] > 0.7) * (U[:, 2] * 97 % 1 < 0.4) + np.resize(noise, 100), {}, {}
        ),
        "shared terms": Case(frame, messy, {"adjust": ["site"], "n_blocks": 4}, {}),
        "jump": Case(U, U[:, 0] + 3 * (U[:, 1] > 0.4) + np.resize(noise, 100), {}, {}),
        "dates": Case(days, seasons, {}, {}),
        "soft": Case(X, y, {"selection": "soft"}, {}),
        "empty": Case(X[:20], noise[:20], {"kernel": "rbf", "max_rank": 1}, {}),
    }


CASES = cases()


def fitted(case, device=None, **options):
    gp = SparseProjectionRegressor(device=device, **case.options, **options)
    return gp.fit(case.X, case.y, **case.facts)


@pytest.fixture(scope="module")
def fits(on_gpu):
    @cache
    def both(name):
        with on_gpu():
            there = fitted(CASES[name], "cuda")
            assert there._solution.X.is_cuda
        return fitted(CASES[name]), there

    return both


def answers(gp, case):
    queries = case.X[:3]
    found = {"projection": gp.projection_, "noise": gp.noise_std_, "outliers": gp.outliers_}
    is_thorough = case is CASES["messy"] or case is CASES["shared"]  # One has terms, and the other blocks.
    if is_thorough:
        found["importance"] = gp.importance()[["importance", "shortfall", "probability"]]
        found["sets"] = [len(names) for names in gp.credible_sets()]
        found["contrast"], found["pairs"] = gp.contrast(queries, case.X[3:6]), gp.interactions()
    if case is CASES["adjusted"]:
        found["coefficients"] = gp.coefficients()
    for predictor in ("neighbours", "patchwork") * is_thorough + ("exact",):
        gp.set_params(predictor=predictor)
        found[f"{predictor} moments"] = gp.predict(queries, return_std=True)
        found[f"{predictor} covariance"] = gp.predict(queries, return_cov=True)[1]
        found[f"{predictor} gradient"] = gp.predict_gradient(queries)
    return found | {
        "interval": gp.predict_interval(queries),
        "samples": gp.sample_y(queries, 2),
        "far": gp.is_far(queries),
        "score": gp.score(queries, case.y[:3]),
    }


def assert_agree(found, expected):
    """The device inverts by other steps, in float32, so a fit stops at a slightly different point."""
    for name, value in expected.items():
        size = np.abs(np.nan_to_num(np.asarray(value).astype(float))).max(initial=0)
        np.testing.assert_allclose(found[name], value, rtol=0, atol=5e-3 * size + 1e-4, err_msg=name)


@pytest.mark.parametrize("name", CASES)
def test_fits_and_predictions_agree_and_survive_saving(name, fits, on_gpu, tmp_path):
    case, (here, there), file = CASES[name], fits(name), tmp_path / "model.sgp"
    expected = answers(here, case)
    with on_gpu():
        assert_agree(found := answers(there, case), expected)
        there.save(file)
        loaded = SparseProjectionRegressor.load(file, device="cuda")
        assert loaded._solution.X.is_cuda
        moments = [loaded.predict(case.X[:3], return_std=True)]
    moments.append(SparseProjectionRegressor.load(file).predict(case.X[:3], return_std=True))
    np.testing.assert_allclose(moments, [found["exact moments"]] * 2, atol=1e-6)


def test_a_large_table_is_refined_on_the_devices_larger_blocks(on_gpu):
    X, y = draw_detail(2000)
    with on_gpu():
        gp = SparseProjectionRegressor(device="cuda").fit(X[:1500], y[:1500])
        assert gp._solution.n_blocks == 2 and "at two scales" in gp.summary()
        exact, local = (gp.set_params(predictor=name).predict(X[1500:]) for name in ("auto", "neighbours"))
    assert gp.get_support(indices=True).tolist() == [0, 1, 2]
    stated = gp.y_scale_ * gp._solution.likelihood.calibration.error
    np.testing.assert_allclose([np.std(own - y[1500:]) for own in (exact, local)], stated, rtol=0.15)


@pytest.mark.parametrize("kind", ["classes", "grades"])
def test_sites_in_blocks_predict_as_well_as_on_the_cpu(kind, on_gpu):
    X, y = make_data(1600, 3, seed=1)
    labels = np.digitize(y, [0.0] if kind == "classes" else np.quantile(y, [0.3, 0.7]))
    labels = pd.Categorical(labels, ordered=kind == "grades")

    def fit(device):
        gp = SparseProjectionClassifier(rank=1, kernel="rbf", device=device).fit(X[:1100], labels[:1100])
        return gp.get_support(indices=True).tolist(), gp.predict_proba(X[1100:])

    with on_gpu():
        selected, found = fit("cuda")
    assert selected == [0, 2] and np.abs(found - fit("cpu")[1]).mean() < 0.01


@needs_cuda
@pytest.mark.parametrize("name", ["messy", "pursuit", "counts", "shared"])
def test_a_second_fit_repeats_exactly(name, fits):
    case = CASES[name]
    first, second = (gp.predict(case.X, return_std=True) for gp in (fits(name)[1], fitted(case, "cuda")))
    np.testing.assert_array_equal(first, second)


@needs_cuda
def test_nccl_with_one_process_gives_the_same_fit(tmp_path):
    case = CASES["plain"]
    torch.distributed.init_process_group("nccl", f"file://{tmp_path / 'group'}", world_size=1, rank=0)
    try:
        found = fitted(case, "cuda", distributed=True).predict(case.X)
    finally:
        torch.distributed.destroy_process_group()
    assert_agree({"mean": found}, {"mean": fitted(case).predict(case.X)})


def test_a_fit_unpickles_where_there_is_no_gpu(fits, on_gpu):
    def name_place(storage):
        return "cuda:0" if hasattr(storage, "is_emulated") else str(storage.device)

    queries, there = CASES["curves"].X[:3], fits("curves")[1]
    with on_gpu(), mock.patch("torch.serialization.location_tag", name_place):
        expected, _ = there.predict(queries, return_std=True), there.model_
        data = pickle.dumps(there)
    with mock.patch("torch.cuda.device_count", lambda: 0):
        loaded = pickle.loads(data)
    np.testing.assert_allclose(loaded.predict(queries, return_std=True), expected, atol=1e-6)
    assert loaded.model_.train_targets.is_cpu


def test_the_cases_reach_the_likelihoods(fits):
    names = [fits(name)[1].likelihood_ for name in ("counts", "bounded", "uneven")]
    assert names == ["counts", "bounded", "heteroscedastic"]


def test_a_classifier_agrees(on_gpu):
    X, y, *_ = CASES["plain"]
    labels, weights = np.digitize(y, np.quantile(y, [0.3, 0.7])), 1 + np.arange(60) % 2
    expected = SparseProjectionClassifier().fit(X, labels, weights).predict_proba(X)
    with on_gpu():
        gp = SparseProjectionClassifier(device="cuda").fit(X, labels, weights)
        assert gp._solution.X.is_cuda and gp.summary()
        np.testing.assert_allclose(gp.predict_proba(X), expected, atol=0.01)


def test_a_rate_of_false_inputs_and_the_intervals_of_classes_agree(on_gpu):
    X, y, *_ = CASES["plain"]

    def answer(device):
        gp = SparseProjectionClassifier(rank=1, fdr=0.5, device=device).fit(X, y > 0)
        assert gp._solution.verdict and gp._solution.X.device.type == device
        ratios = np.log([method(X[:9], X[9:18]) for method in (gp.risk_ratio, gp.odds_ratio)])
        return np.r_[gp.get_support(), ratios.ravel(), np.ravel(gp.predict_proba_interval(X[:5]))]

    with on_gpu():
        found = answer("cuda")
    np.testing.assert_allclose(found, answer("cpu"), atol=0.01)


def test_ranks_and_censored_times_agree(on_gpu):
    X, y, *_ = CASES["plain"]
    grades = pd.Categorical(np.digitize(y, np.quantile(y, [0.3, 0.7])), ordered=True)
    times = np.rec.fromarrays([np.arange(60) % 3 > 0, np.exp(y)])

    def predict(device):
        ranks = SparseProjectionClassifier(rank=1, device=device).fit(X, grades)
        survival = SparseProjectionSurvival(rank=1, device=device).fit(X, times)
        assert ranks._solution.X.device.type == survival._solution.X.device.type == device
        curves = survival.predict_survival_function(X, [0.5, 2])
        ratio = np.log(survival.time_ratio(X[1:], X[:1]))
        return np.r_[ranks.predict_proba(X).ravel(), ranks.contrast(X, X[:1]).std, curves.ravel(), ratio]

    with on_gpu():
        found = predict("cuda")
    np.testing.assert_allclose(found, predict("cpu"), atol=0.01)


@pytest.mark.parametrize("kind", ["counts", "amounts"])
def test_two_parts(kind, on_gpu):
    X, y, _ = draw_with_zeros(0, kind, 80)

    def predict(device):
        gp = SparseProjectionRegressor(likelihood="two-part", device=device).fit(X, y)
        return np.r_[gp.predict(X), gp.predict_interval(X[:1])[0], gp.contrast(X, X[:1])]

    with on_gpu():
        found = predict("cuda")
    np.testing.assert_allclose(found, predict("cpu"), rtol=0.05, atol=0.05)


def test_several_outputs(on_gpu, tmp_path):
    X, y, *_ = CASES["plain"]
    rng = np.random.default_rng(0)
    Y = y[:, None] * np.arange(1, 6) + rng.normal(size=(len(y), 5))
    Y[::7, 1] = np.nan

    def predict(device):
        gp = SparseProjectionRegressor(device=device).fit(X, Y)
        gp.save(tmp_path / "m")
        loaded = SparseProjectionRegressor.load(tmp_path / "m", device)
        assert loaded.estimators_[1]._solution.X.device.type == device
        return np.r_[gp.predict(X).ravel(), loaded.sample_y(X[:3]).ravel(), gp.importance()["probability"]]

    with on_gpu():
        found = predict("cuda")
    np.testing.assert_allclose(found, predict("cpu"), atol=0.05)


def test_the_cases_reach_every_term(fits):
    names = ("curves", "wide", "messy")
    chosen = (fits(name)[1].candidates_.query("chosen")["terms"].item() for name in names)
    assert {"curves", "warps", "trend", "levels"} <= {term for terms in chosen for term in terms.split(", ")}
    assert fits("messy")[1].outliers_.tolist() == [5]
    assert fits("skewed")[1]._solution.likelihood.family.warp is not None
    assert fits("pursuit")[1].get_support().tolist() == [True, False, True]


@pytest.mark.parametrize("name", ["messy", "curves", "bic"])
def test_the_gpytorch_model_and_its_path(name, fits, on_gpu):
    def read(gp):
        model, path = gp.model_.eval(), gp.path_
        path.load(path.best_index)
        with torch.no_grad():
            mean = model(model.train_inputs[0][:3]).mean
        return mean.device.type, {"mean": mean.cpu(), "S": path.best.S.cpu(), "loss": path.to_frame()["loss"]}

    here, there = fits(name)
    with on_gpu():
        device, found = read(there)
    assert device == "cuda"
    assert_agree(found, read(here)[1])


def test_sobol_indices(fits, on_gpu):
    here, there = fits("messy")
    with on_gpu():
        found = there.sobol_indices({"a": (-1, 1)})
    pd.testing.assert_frame_equal(found, here.sobol_indices({"a": (-1, 1)}), atol=1e-3)


def on_device(*arrays):
    """As a training loop would hold them."""
    return [torch.tensor(values, device="cuda", requires_grad=True) for values in arrays]


def test_tensors_choose_the_device_and_a_checkpoint_resumes_there(fits, on_gpu, tmp_path):
    case, here = CASES["plain"], fits("plain")[0]
    spy = mock.patch.object(FusedObjective, "evaluate", autospec=True, side_effect=FusedObjective.evaluate)
    with on_gpu(), spy as evaluate:
        X, y = on_device(case.X, case.y)
        gp = SparseProjectionRegressor(rank=1, checkpoint=tmp_path / "checkpoint").fit(X, y)
        first = evaluate.call_count
        gp.fit(X, y)
        assert evaluate.call_count - first < first
        assert gp._solution.X.is_cuda
        assert_agree({"z": gp.project(X)}, {"z": here.project(case.X)})
        np.testing.assert_array_equal(gp.transform(X), case.X[:, [0, 2]])
        np.testing.assert_array_equal(gp.inverse_transform(X[:, [0, 2]]), case.X * [1, 0, 1])
        assert gp.score(X, y, y.abs()) == pytest.approx(here.score(case.X, case.y, abs(case.y)), abs=1e-4)


def test_plots_and_the_report_take_tensors(fits, on_gpu):
    case, (here, there) = CASES["plain"], fits("plain")
    with on_gpu():
        X, y = on_device(case.X[:20], case.y[:20])
        plots.plot_projection(there, X[:1])
        plots.plot_predictions(y, y + 0.1, y.abs())
        plots.plot_path(there)
        page = render_report(there, X, y, target="y")
    plt.close("all")
    assert here.formulas()[0].split("=")[1].strip() in page


def test_stability_and_validation_fit_on_the_device_of_their_tensors(on_gpu):
    X, y = make_data(40, 3, seed=1)
    weights, devices = np.linspace(0.5, 1, 40), []

    class Recorder(SparseProjectionRegressor):
        def _adopt(self, solution, metadata):
            devices.append(solution.X.device.type)
            return super()._adopt(solution, metadata)

    def run(X, y, weights):
        gp, options = Recorder(rank=1, kernel="rbf"), {"sample_weight": weights, "random_state": 0}
        frequency = stability_selection(gp, X, y, n_resamples=1, fraction=0.8, **options)
        return {"frequency": frequency, "nlpd": holdout_score(gp, X, y, **options).nlpd}

    with on_gpu():
        found = run(*on_device(X, y, weights))
    assert devices == ["cuda", "cuda"]
    assert_agree(found, run(X, y, weights))


def test_tf32_leaves_no_float32_products(emulated, tf32):
    watched = mock.patch.object(Pursuit, "__init__", autospec=True, side_effect=Pursuit.__init__)
    with watched as pursued, emulated() as gpu:
        fitted(CASES["empty"], "cuda")
    assert pursued.called
    assert list(gpu.float32_products) == []
