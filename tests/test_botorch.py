import copy
import pickle
import subprocess
import sys
from functools import partial

import botorch
import numpy as np
import pytest
import torch
from botorch.acquisition import LogExpectedImprovement, qLogNoisyExpectedImprovement
from botorch.cross_validation import CVFolds, batch_cross_validation, loo_cv
from botorch.fit import fit_gpytorch_mll
from botorch.models import ModelListGP, SingleTaskGP
from botorch.models.transforms import Log, Normalize, Warp
from botorch.optim import optimize_acqf
from botorch.optim.closures import get_loss_closure_with_grads
from botorch.optim.fit import fit_gpytorch_mll_scipy, fit_gpytorch_mll_torch
from botorch.sampling import SobolQMCNormalSampler
from botorch.sampling.pathwise import draw_matheron_paths
from botorch.utils.evaluation import compute_in_sample_model_fit_metric
from gpytorch.kernels import MaternKernel, PeriodicKernel, RBFKernel, RBFKernelGrad, ScaleKernel
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.means import ConstantMean, LinearMean
from gpytorch.mlls import ExactMarginalLogLikelihood, LeaveOneOutPseudoLikelihood, SumMarginalLogLikelihood

from sparsegp import SparseProjectionKernel
from sparsegp.botorch import SparseProjectionGP

P = 10


@pytest.fixture(autouse=True)
def seeded():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        yield


def points(n, p=P, seed=0):
    return torch.rand(n, p, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def bowl(X):
    """Greatest, at 0, where x2 = 0.3 and x7 = 0.6."""
    return -((X[..., [2]] - 0.3) ** 2) - (2 * (X[..., [7]] - 0.6)).sin() ** 2


def ridge(X):
    return (3 * (X[..., [1]] + X[..., [4]] - X[..., [5]])).sin()


def fit(X, Y, *arguments, **options):
    model = SparseProjectionGP(X, Y, *arguments, **options)
    mll = ExactMarginalLogLikelihood(model.likelihood, model)
    assert fit_gpytorch_mll(mll) is mll and not model.training
    return model


def error(model, function, X=None):
    X = points(200, seed=9) if X is None else X
    return ((model.posterior(X).mean - function(X)).square().mean(0).sqrt() / function(X).std(0)).max().item()


@pytest.fixture(scope="module")
def model():
    return fit(X := points(30), bowl(X))


@pytest.fixture(scope="module")
def dense():
    return fit(X := points(50), ridge(X))


def test_it_names_its_inputs_and_predicts(model, dense):
    assert model.selected_inputs == [2, 7] and dense.selected_inputs == [1, 4, 5]
    assert model.support.tolist() == [j in (2, 7) for j in range(P)]
    assert error(model, bowl) < 0.05 and error(dense, ridge) < 0.05
    assert torch.linalg.matrix_rank(dense.covar_module.base_kernel.S) == 1


def test_the_posterior_is_that_of_the_documented_distance(dense):
    kernel, X, new = dense.covar_module.base_kernel, points(50).numpy(), points(5, seed=1)
    S, scales, y = kernel.S.detach().numpy(), kernel.scales.detach().numpy(), ridge(points(50)).numpy()[:, 0]

    def covariance(a, b):
        gaps = a[:, None] - b
        r = np.sqrt(5 * (((gaps @ S.T) ** 2).sum(-1) + ((gaps * scales) ** 2).sum(-1)))
        return dense.covar_module.outputscale.item() * (1 + r + r**2 / 3) * np.exp(-r)

    K = covariance(X, X) + dense.likelihood.noise.item() * np.eye(50)
    mean = y.mean() + y.std(ddof=1) * dense.mean_module.constant.item()
    expected = mean + covariance(new.numpy(), X) @ np.linalg.solve(K, y - mean)
    np.testing.assert_allclose(dense.posterior(new).mean.detach()[:, 0], expected, atol=1e-5)


def test_one_step_of_analytic_or_monte_carlo_acquisition_nears_the_optimum(model):
    X, bounds = points(30), torch.tensor([[0.0], [1.0]]).double().expand(2, P)
    sampler = SobolQMCNormalSampler(torch.Size([32]), seed=0)
    for acquisition, q in [
        (LogExpectedImprovement(model, bowl(X).max()), 1),
        (qLogNoisyExpectedImprovement(model, X, sampler), 2),
    ]:
        found, _ = optimize_acqf(acquisition, bounds, q, 2, 128, {"maxiter": 30})
        assert bowl(found).max() > max(-0.002, bowl(X).max())


def test_conditioning_equals_a_model_of_all_the_points_and_fantasies_shrink_the_doubt():
    X, more, new = points(20), points(3, seed=2), points(4, seed=3)
    model = fit(X, bowl(X), outcome_transform=None)
    before = model.posterior(more).variance
    whole = SparseProjectionGP(every := torch.cat([X, more]), bowl(every), outcome_transform=None)
    whole.load_state_dict(model.state_dict())
    conditioned, expected = (
        model.condition_on_observations(more, bowl(more)).posterior(new),
        whole.posterior(new),
    )
    torch.testing.assert_close(conditioned.mean, expected.mean, atol=1e-5, rtol=0)
    torch.testing.assert_close(conditioned.variance, expected.variance, atol=1e-7, rtol=0.02)

    fantasies = model.fantasize(more, SobolQMCNormalSampler(torch.Size([5])))
    after = fantasies.posterior(more).variance
    assert after.shape == (5, 3, 1) and (after < before / 2).all()
    with pytest.raises(ValueError, match="fantasy"):
        fit_gpytorch_mll(ExactMarginalLogLikelihood(fantasies.likelihood, fantasies))


def test_a_state_loads_across_ranks_and_a_model_pickles(model, dense):
    X, new = points(50), points(5, seed=4)
    other = SparseProjectionGP(X, ridge(X))
    for source in (model, dense):
        other.load_state_dict(source.state_dict())
        assert other.selected_inputs == source.selected_inputs
    for twin in (other, pickle.loads(pickle.dumps(dense)), copy.deepcopy(dense)):
        torch.testing.assert_close(twin.posterior(new).mean, dense.posterior(new).mean)


def test_a_state_has_the_released_layout_and_a_wrong_one_is_refused(dense):
    state, prefix = dense.state_dict(), "covar_module.base_kernel."
    shapes = {key.removeprefix(prefix): value.shape for key, value in state.items() if key.startswith(prefix)}
    assert {key: shape for key, shape in shapes.items() if "constraint" not in key} == {
        "S": (8, P),
        "scales": (P,),
        "support": (P,),
        "base_kernel.raw_lengthscale": (1, 1),
    }
    other, S = SparseProjectionGP(X := points(9), ridge(X)), points(8) - 0.5
    other.load_state_dict(state | {f"{prefix}S": S})
    assert torch.equal(other.covar_module.base_kernel.S, S)
    with pytest.raises(RuntimeError, match=r"size mismatch for covar_module\.base_kernel\.S"):
        other.load_state_dict(state | {f"{prefix}S": S[:2]})
    del state[f"{prefix}S"]
    with pytest.raises(RuntimeError, match=r'Missing key.*"covar_module\.base_kernel\.S"'):
        other.load_state_dict(state)


def test_the_directions_can_be_assigned_and_trained(dense):
    kernel, S = copy.deepcopy(dense.covar_module.base_kernel), torch.eye(8, P).double()
    kernel.S = torch.nn.Parameter(S)
    kernel.S.square().sum().backward()
    torch.optim.SGD(kernel.parameters(), lr=0.25).step()
    assert torch.equal(kernel.S, S / 2)


def test_the_criteria_charge_for_what_was_fitted(model, dense):
    def score(model, criterion):
        return compute_in_sample_model_fit_metric(copy.deepcopy(model), criterion)

    # A scale for each input, the signal, the noise and the mean. The ridge's direction has three entries.
    for fitted, count in [(model, P + 3), (dense, P + 3 + 3)]:
        assert score(fitted, "AIC") / 2 + score(fitted, "MLL") == pytest.approx(count)
    rival = SingleTaskGP(X := points(30), bowl(X))
    fit_gpytorch_mll(ExactMarginalLogLikelihood(rival.likelihood, rival))
    assert score(model, "BIC") < score(rival, "BIC")


def test_several_outputs_have_their_own_inputs_in_a_batch_or_a_list():
    def both(X):
        return torch.cat([bowl(X), ridge(X)], dim=-1)

    X = points(50)
    batched = fit(X, both(X))
    assert [row.nonzero()[:, 0].tolist() for row in batched.support] == [[2, 7], [1, 4, 5]]
    assert batched.selected_inputs == [1, 2, 4, 5, 7] and error(batched, both) < 0.05
    second = batched.subset_output([1])
    assert second.selected_inputs == [1, 4, 5] and error(second, ridge) < 0.05
    assert batched.subset_output([0]).covar_module.base_kernel.entries.numel() == 0
    paths = draw_matheron_paths(batched, torch.Size([3]))(X)
    assert (paths - both(X).mT).abs().max() < 0.05
    listed = ModelListGP(*(SparseProjectionGP(X, f(X)) for f in (bowl, ridge)))
    fit_gpytorch_mll(SumMarginalLogLikelihood(listed.likelihood, listed))
    torch.testing.assert_close(listed.posterior(X[:3]).mean, batched.posterior(X[:3]).mean, atol=1e-3, rtol=0)


def test_cross_validation_selects_in_each_fold(model):
    X = points(36).view(3, 12, P)
    train = torch.stack([torch.cat([X[i - 1], X[i - 2]]) for i in range(3)])
    folds = CVFolds(train, X, bowl(train), bowl(X))
    results = batch_cross_validation(SparseProjectionGP, ExactMarginalLogLikelihood, folds)
    assert results.model.support.shape == (3, P)
    for result in (results, loo_cv(model)):
        assert (result.posterior.mean - result.observed_Y).std() < 0.2 * result.observed_Y.std()


def test_known_noise_is_kept_and_weighs_the_rows():
    X = points(60)
    variances = torch.where(torch.arange(60) % 2 == 0, 1e-4, 1.0).double()[:, None]
    model = fit(X, bowl(X) + variances.sqrt() * torch.randn(60, 1), variances, outcome_transform=None)
    torch.testing.assert_close(model.likelihood.noise, variances[:, 0])
    assert model.selected_inputs == [2, 7] and error(model, bowl) < 0.15


@pytest.mark.parametrize("options", [{"input_transform": Normalize(P)}, {"outcome_transform": None}])
def test_the_units_do_not_matter(model, options):
    X, new = points(30), points(5, seed=5)
    scaled = fit(1e3 * X - 50, 1e-3 * bowl(X) + 7, **options)
    expected = model.posterior(new).mean
    torch.testing.assert_close(1e3 * (scaled.posterior(1e3 * new - 50).mean - 7), expected, atol=2e-3, rtol=0)


def test_given_modules_and_transforms_are_used():
    X = points(40)
    logged = fit(X, (5 * bowl(X)).exp(), outcome_transform=Log(), covar_module=ScaleKernel(RBFKernel()))
    assert logged.selected_inputs == [2, 7] and type(logged.covar_module.base_kernel.base_kernel) is RBFKernel

    likelihood, mean, warp = GaussianLikelihood(), LinearMean(P), Warp(P, [2])
    Y = bowl(X) + 0.05 * torch.randn(40, 1)
    model = fit(X, Y, likelihood=likelihood, mean_module=mean, input_transform=warp)
    assert model.likelihood is likelihood and model.mean_module is mean and warp.concentration0 != 1
    assert 0.02 < (likelihood.noise.sqrt() * Y.std()).item() < 0.1 and error(model, bowl) < 0.35
    with pytest.raises(ValueError, match="PeriodicKernel is not"):
        SparseProjectionGP(X, Y, covar_module=PeriodicKernel())


@pytest.mark.filterwarnings("error::linear_operator.utils.warnings.NumericalWarning")
@pytest.mark.parametrize("given", ["likelihood", "mean_module", "input_transform"])
def test_one_given_part_leaves_the_others_their_fitted_values(given):
    def shifted(X):
        return 50 + 10 * bowl(X)

    part = {"likelihood": GaussianLikelihood(), "mean_module": LinearMean(P), "input_transform": Warp(P, [2])}
    X = points(30)
    assert error(fit(X, shifted(X), outcome_transform=None, **{given: part[given]}), shifted) < 0.15


def pair(X):
    """Two outputs of unlike sizes, on x1 and on x2."""
    return torch.cat([(3 * X[..., [1]]).sin(), 100 * (X[..., [2]] - 0.3) ** 2], dim=-1)


def call_scipy(mll, **arguments):
    return fit_gpytorch_mll_scipy(mll, **arguments)


@pytest.mark.filterwarnings("error::linear_operator.utils.warnings.NumericalWarning")
@pytest.mark.parametrize(
    ("parts", "loss", "optimizer"),
    [
        (lambda: {"input_transform": Warp(3, [1, 2])}, ExactMarginalLogLikelihood, None),
        (lambda: {"likelihood": GaussianLikelihood()}, ExactMarginalLogLikelihood, None),
        (lambda: {"mean_module": ConstantMean()}, ExactMarginalLogLikelihood, call_scipy),
        (lambda: {"outcome_transform": None}, LeaveOneOutPseudoLikelihood, None),
        (dict, LeaveOneOutPseudoLikelihood, partial(fit_gpytorch_mll_torch, step_limit=5)),
    ],
)
def test_several_outputs_fit_with_shared_parts_and_other_losses(parts, loss, optimizer):
    model = SparseProjectionGP(X := points(14, 3), pair(X), **parts())
    mll = loss(model.likelihood, model)
    fit_gpytorch_mll(mll, optimizer=optimizer)
    assert model.support.tolist() == [[False, True, False], [False, False, True]]
    assert error(model, pair, X.min(0).values.lerp(X.max(0).values, points(50, 3, seed=9))) < 0.05


def test_a_closure_over_all_the_parameters_fits_as_the_default_does():
    X, warps = points(14, 3), [Warp(3, [1]), Warp(3, [1])]
    fit(X, Y := pair(X)[:, :1], input_transform=warps[0])
    model = SparseProjectionGP(X, Y, input_transform=warps[1])
    mll = ExactMarginalLogLikelihood(model.likelihood, model)
    fit_gpytorch_mll(mll, closure=get_loss_closure_with_grads(mll, dict(mll.named_parameters())))
    assert warps[0].concentration0 != 1
    torch.testing.assert_close(warps[1].state_dict(), warps[0].state_dict())


@pytest.mark.parametrize("release", ["0.9.5", "0.17.2"])
def test_a_botorch_that_would_not_select_is_refused(monkeypatch, release):
    monkeypatch.setattr(botorch, "__version__", release)
    with pytest.raises(ImportError, match=rf"needs BoTorch 0\.18\.0 or later, and {release} would"):
        SparseProjectionGP(X := points(5), bowl(X))


@pytest.mark.parametrize("release", ["0.18.0", "1.0.0.dev3+g12ab", "Unknown"])
def test_a_later_or_unknown_botorch_is_accepted(monkeypatch, release):
    monkeypatch.setattr(botorch, "__version__", release)
    model = SparseProjectionGP(X := points(5), bowl(X))
    assert model.selected_inputs == []


def test_a_value_that_is_not_finite_is_named():
    X = points(10)
    with pytest.raises(ValueError, match="train_Y has values that are not finite"):
        fit(X, bowl(X).index_fill(0, torch.tensor(3), -torch.inf), outcome_transform=None)


def test_a_dropped_input_keeps_some_doubt_which_data_removes():
    def doubt(n):
        model = fit(X := points(n), bowl(X))
        moved = X[:1].clone()
        moved[0, 0] = 1 - moved[0, 0].round()
        assert 0 not in model.selected_inputs
        return (model.posterior(moved).variance - model.posterior(X[:1]).variance).item() / bowl(X).var()

    assert doubt(10) > 1e-3 and 0 < doubt(40) < doubt(10) / 20


def test_an_input_that_has_not_varied_is_still_in_doubt():
    X = points(30)
    X[:, 0] = 0.5
    model = fit(X, bowl(X))
    assert model.selected_inputs == [2, 7] and model.covar_module.base_kernel.scales[0] > 0


@pytest.mark.parametrize("n", [0, 1, 2, 5])
def test_too_few_points_select_nothing_and_stay_unsure(n):
    model = fit(X := points(n), bowl(X), outcome_transform=None)
    posterior = model.posterior(points(20, seed=6))
    assert model.selected_inputs == [] and posterior.mean.isfinite().all()
    assert posterior.variance.mean() > (0.1 * bowl(X).var() if n > 1 else 0.01)


def test_constant_and_repeated_observations_and_single_precision():
    X = points(12)
    flat = fit(X, torch.full((12, 1), 3.0).double())
    assert flat.selected_inputs == [] and flat.posterior(X / 2).mean.detach() == pytest.approx(3)
    twice = points(25).repeat(2, 1)
    assert error(fit(twice, bowl(twice)), bowl) < 0.15
    with pytest.warns(Warning, match="precision"):
        single = fit(X := points(30).float(), bowl(X))
    assert single.selected_inputs == [2, 7] and error(single, bowl, points(200, seed=9).float()) < 0.15


def test_noise_is_not_interpolated():
    X = points(80)
    model = fit(X, bowl(X) + 0.1 * torch.randn(80, 1), outcome_transform=None)
    assert model.selected_inputs == [2, 7] and model.likelihood.noise.sqrt().item() == pytest.approx(
        0.1, rel=0.3
    )


def test_a_pair_among_many_inputs_is_found_from_few_points():
    def saddle(X):
        return ((X[:, [3]] - 0.5) * (X[:, [31]] - 0.5) * 8).sin()

    X = points(26, 40)
    assert fit(X, saddle(X)).selected_inputs == [3, 31]


def test_a_fit_repeats_and_leaves_the_global_seed_alone(model):
    state = torch.get_rng_state()
    again = fit(X := points(30), bowl(X))
    assert torch.equal(state, torch.get_rng_state())
    torch.testing.assert_close(again.state_dict(), model.state_dict(), atol=0, rtol=0)


def bare(scaled, **options):
    kernel = SparseProjectionKernel(4, 2, MaternKernel(nu=2.5), **options)
    X = points(15, P if options else 4)
    return SingleTaskGP(X, X[:, :1].sin(), covar_module=ScaleKernel(kernel) if scaled else kernel)


@pytest.mark.parametrize(
    "make",
    [
        lambda: fit(X := points(9), bowl(X)),
        lambda: bare(False),
        lambda: bare(True, active_dims=[0, 3, 4, 8]),
        lambda: bare(False, active_dims=[0, 3, 4, 8]),
    ],
)
def test_pathwise_samples_have_the_posteriors_moments(make):
    model = make()
    new = 2 * points(6, model.train_inputs[0].shape[-1], seed=7)
    paths, posterior = draw_matheron_paths(model, torch.Size([1024]))(new), model.posterior(new)
    spread = posterior.variance[:, 0].sqrt()
    assert ((paths.mean(dim=0) - posterior.mean[:, 0]).abs() < 0.15 * spread).all()
    torch.testing.assert_close(paths.std(dim=0), spread, atol=0, rtol=0.25)


def test_the_bare_kernel_samples_without_this_module_and_does_not_load_botorch():
    program = """
import sys, torch
from sparsegp import SparseProjectionKernel
kernel = SparseProjectionKernel(3)
assert "botorch" not in sys.modules
from botorch.models import SingleTaskGP
from botorch.sampling.pathwise import draw_matheron_paths
X = torch.rand(5, 3).double()
model = SingleTaskGP(X, X[:, :1], covar_module=kernel)
model.posterior(X).mean
assert draw_matheron_paths(model, torch.Size([2]))(X).shape == (2, 5)
"""
    subprocess.run([sys.executable, "-c", program], check=True)


def test_the_kernels_of_ax_set_the_smoothness_unless_they_compute_something_else():
    from ax.generators.torch.botorch_modular import kernels

    X = points(5)
    for given, plain in [
        (kernels.DefaultRBFKernel(P), RBFKernel()),
        (kernels.DefaultMaternKernel(P, active_dims=range(P), nu=1.5), MaternKernel(nu=1.5)),
        (kernels.ScaleMaternKernel(P), MaternKernel(nu=2.5)),
    ]:
        kernel = SparseProjectionGP(X, bowl(X), covar_module=given).covar_module.base_kernel
        plain.double().lengthscale = 1.0
        torch.testing.assert_close(kernel(X).to_dense(), plain(X * kernel.scales).to_dense())
    for given, reason in [
        (kernels.TemporalKernel(P, [0]), "ProductKernel is not"),
        (RBFKernelGrad(), "RBFKernelGrad is not"),
        (kernels.DefaultRBFKernel(2, active_dims=[0, 1]), r"active_dims \[0, 1\] of 10"),
    ]:
        with pytest.raises(ValueError, match=reason):
            SparseProjectionGP(X, bowl(X), covar_module=given)


def test_ax_shares_importance_by_the_weights_of_a_direction():
    from ax.generators.torch.utils import get_feature_importances_from_botorch_model

    X, weights = points(30, 4), torch.tensor([3.0, 0.0, -1.0, 2.0]).double()
    model = fit(X, (X @ weights).sin()[:, None])
    assert model.covar_module.base_kernel.S.any()
    shares = get_feature_importances_from_botorch_model(model)
    np.testing.assert_allclose(shares, [[[3 / 6, 0, 1 / 6, 2 / 6]]], atol=0.02)


def start_client(X, Y, constraints=None, **config):
    """An Ax client that has seen ``Y``, which maps each metric to a column. It maximises the first."""
    from ax.adapter.registry import Generators
    from ax.api.client import Client
    from ax.api.configs import RangeParameterConfig
    from ax.generation_strategy.generation_node import GenerationNode
    from ax.generation_strategy.generation_strategy import GenerationStrategy
    from ax.generation_strategy.generator_spec import GeneratorSpec
    from ax.generators.torch.botorch_modular.surrogate import ModelConfig, SurrogateSpec

    client, names = Client(random_seed=0), [f"x{j}" for j in range(X.shape[1])]
    client.configure_experiment([RangeParameterConfig(name, (0.0, 1.0), "float") for name in names])
    client.configure_optimization(objective=next(iter(Y)), outcome_constraints=constraints)
    spec = GeneratorSpec(
        Generators.BOTORCH_MODULAR,
        {"surrogate_spec": SurrogateSpec([ModelConfig(botorch_model_class=SparseProjectionGP, **config)])},
        {"model_gen_options": {"optimizer_kwargs": {"num_restarts": 2, "raw_samples": 128}}},
    )
    client.set_generation_strategy(GenerationStrategy(nodes=[GenerationNode("sparsegp", [spec])]))
    for i, x in enumerate(X):
        trial = client.attach_trial(dict(zip(names, x.tolist(), strict=True)))
        client.complete_trial(trial, {metric: column[i].item() for metric, column in Y.items()})
    return client, names


def test_ax_ranks_each_metrics_inputs_under_a_constraint_with_its_own_kernel_and_another_loss():
    from ax.generators.torch.botorch_modular.kernels import ScaleMaternKernel

    Y = dict(zip(("gain", "cost"), pair(X := points(14, 3)).T, strict=True))
    config = {"covar_module_class": ScaleMaternKernel, "mll_class": LeaveOneOutPseudoLikelihood}
    client, _ = start_client(X, Y, ["cost <= 4"], **config)
    (found,) = client.get_next_trials(1).values()
    assert found["x1"] == pytest.approx(np.pi / 6, abs=0.1) and 0.09 < found["x2"] < 0.51
    adapter = client._generation_strategy.adapter
    assert adapter.feature_importances("gain")["x1"] > 0.9 and adapter.feature_importances("cost")["x2"] > 0.9


def test_it_runs_inside_the_client_of_ax():
    client, names = start_client(X := points(20), {"strength": bowl(X)})
    values = []
    for _ in range(2):
        ((trial, parameters),) = client.get_next_trials(1).items()
        values.append(bowl(torch.tensor([parameters[name] for name in names])).item())
        client.complete_trial(trial, {"strength": values[-1]})
    adapter = client._generation_strategy.adapter
    assert adapter.generator.surrogate.model.selected_inputs == [2, 7]
    assert max(values) > max(-0.005, bowl(X).max())
    assert client.get_best_parameterization()[1]["strength"][0] == pytest.approx(0, abs=0.01)


@pytest.mark.parametrize(("kernel", "name"), [(RBFKernel, "rbf"), (MaternKernel, "matern")])
def test_axs_derivative_gp_is_right_for_a_dense_s(kernel, name):
    derivatives = pytest.importorskip("ax.utils.sensitivity.derivative_gp")
    X, queries = points(40, 6), points(3, 6, seed=1)
    model = fit(X, ridge(X) + 0.1 * torch.randn(40, 1), covar_module=kernel(), outcome_transform=None)
    metric = model.covar_module.base_kernel
    assert metric.S[0].count_nonzero() == 3
    expected = torch.autograd.functional.jacobian(lambda x: model.posterior(x).mean.sum(), queries)
    torch.testing.assert_close(
        derivatives.posterior_derivative(model, queries, name).mean, expected, atol=1e-4, rtol=0
    )
    steps = (metric.S.square().sum(dim=0) + metric.scales.square()).rsqrt()
    torch.testing.assert_close(1 / copy.deepcopy(metric.lengthscale), 1 / steps[None])
