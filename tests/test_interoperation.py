"""Several outputs, tensors that NumPy cannot read, and scikit-learn's display setting."""

import numpy as np
import pytest
import sklearn
import torch
from matplotlib.figure import Figure
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.multioutput import MultiOutputRegressor

from sparsegp import SparseProjectionRegressor, plots
from sparsegp.validation import holdout_score, predictive_scores
from tests.support import make_data

X, Y = make_data(40, 3, seed=1)


class Remote(torch.Tensor):
    """Like a tensor on a GPU, it cannot be read until `cpu` is called."""

    def cpu(self):
        return self.as_subclass(torch.Tensor)

    def numpy(self):
        raise TypeError("use Tensor.cpu() first")

    def __array__(self, *arguments, **options):
        return self.numpy()


def awkward(values):
    return torch.tensor(values).as_subclass(Remote).requires_grad_()


def estimator():
    return SparseProjectionRegressor(kernel="rbf", rank=1)


@pytest.fixture(scope="module")
def fitted():
    return estimator().fit(awkward(X), awkward(Y), sample_weight=awkward(2.0))


def test_the_wrapper_of_several_outputs_selects_for_each():
    both = np.c_[Y, X[:, 1] + Y / 100]
    wrapper = MultiOutputRegressor(estimator()).fit(X, both)
    assert wrapper.estimators_[0].get_support(indices=True).tolist() == [0, 2]
    assert wrapper.estimators_[1].get_support()[1] and wrapper.score(X, both) > 0.9


@pytest.mark.parametrize(
    "name", ["predict", "predict_interval", "predict_gradient", "sample_y", "is_far", "project", "transform"]
)
def test_a_method_of_x_reads_any_tensor(fitted, name):
    np.testing.assert_array_equal(getattr(fitted, name)(awkward(X)), getattr(fitted, name)(X))


def test_scores_and_the_selector_read_any_tensor(fitted):
    weights = np.arange(40.0)
    assert fitted.score(*map(awkward, (X, Y, weights))) == fitted.score(X, Y, weights)
    assert predictive_scores(*map(awkward, (Y, -Y, 1 + weights))) == predictive_scores(Y, -Y, 1 + weights)
    np.testing.assert_array_equal(fitted.inverse_transform(awkward(X[:, ::2].copy())), X * [1, 0, 1])
    assert fitted.transform(torch.tensor(X).float()).dtype == np.float32
    assert fitted.transform(torch.tensor(X).bfloat16()).shape == (40, 2)
    for model, tensor in (
        (estimator(), awkward(X)),
        (GaussianProcessRegressor(alpha=0.1), torch.tensor(X, requires_grad=True)),
    ):
        found, expected = (
            holdout_score(model, *data, random_state=0) for data in ((tensor, awkward(Y)), (X, Y))
        )
        assert found.mse == pytest.approx(expected.mse)


def test_plots_read_any_tensor(fitted):
    axes = Figure().subplots(1, 7)
    plots.plot_projection(fitted, awkward(fitted.projection_), ax=axes[:2])
    np.testing.assert_allclose(*(ax.collections[0].get_array().filled(0) for ax in axes[:2]))
    plots.plot_effects(fitted, awkward(X), awkward(Y), ax=axes[2:4])
    plots.plot_response(fitted, awkward(X), awkward(Y), ax=axes[4])
    plots.plot_predictions(awkward(Y), awkward(Y), interval=awkward(np.array([Y - 1, Y + 1])), ax=axes[5])
    plots.plot_frequency(awkward([0.25, 0.5]), ax=axes[6])
    assert [bar.get_width() for bar in axes[6].patches] == [0.5, 0.25]


def test_the_display_follows_scikit_learns_setting(fitted):
    for gp, text in ((estimator(), repr(estimator())), (fitted, fitted.summary())):
        assert "<" in gp._repr_html_() and "text/html" in gp._repr_mimebundle_()
        with sklearn.config_context(display="text"):
            assert not hasattr(gp, "_repr_html_")
            assert gp._repr_mimebundle_() == {"text/plain": text}
