"""In the paper's settings, FSEG against a plain transcription of its Algorithm 1."""

import numpy as np
import pytest

from sparsegp import FSEG
from sparsegp._objectives.parameters import ModelParameters
from tests.support import assert_valid_path, finite_differences, make_data, make_model, model_likelihood

pytestmark = pytest.mark.filterwarnings("ignore:FSEG ran out")


def algorithm_1(L, phi, m, epsilon, xi, t_max, r, allowed):
    """φ's first m elements are S. `allowed` says whether a point is within the bounds on the variances."""

    def R(phi):
        return (np.abs(phi[:m]) ** r).sum()

    def gamma(phi, lam):
        return L(phi) + (lam * R(phi) if R(phi) else 0)

    def best_move(phi, lam, count):
        moves = [phi + s * e for e in np.eye(len(phi))[:count] for s in (epsilon, -epsilon)]
        moves = [np.where(np.abs(move) < 1e-12, 0, move) for move in moves if allowed(phi, move)]
        return min(moves, key=lambda move: round(gamma(move, lam), 9))

    def gradient_step(phi, lam):
        support = np.r_[phi[:m] != 0, True, True, R(phi) > 0]
        slope = np.zeros(len(phi))
        active = np.flatnonzero(phi[:m])
        slope[active] = lam * r * np.sign(phi[active]) * np.abs(phi[active]) ** (r - 1)
        direction = -(finite_differences(L, phi) + slope) * support
        for halvings in range(30):
            trial = phi + 0.5**halvings * direction
            trial[:m] *= trial[:m] * phi[:m] > 0
            if gamma(phi, lam) - gamma(trial, lam) >= xi:
                return trial
        return None

    lam = np.inf
    for _ in range(t_max):
        move = best_move(phi, lam, len(phi))
        if gamma(phi, lam) - gamma(move, lam) >= xi:
            phi, kind = move, "coordinate"
        elif lam == 0:
            return
        elif (move := gradient_step(phi, lam)) is not None:
            phi, kind = move, "gradient"
        else:
            move = best_move(phi, 0, m)
            lam = max(0, min(lam, (L(phi) - L(move) - xi) / (R(move) - R(phi))))
            phi, kind = move, "forward"
        yield phi, lam, kind


@pytest.mark.parametrize(
    ("base", "epsilon", "xi", "r", "kinds"),
    [
        ("exponential", 1e-3, 1e-6, 1.0, {"forward", "coordinate"}),
        ("matern32", 0.2, 5e-2, 1.0, {"forward", "coordinate", "gradient"}),
        ("rq", 0.1, 2e-2, 0.5, {"forward", "coordinate"}),
    ],
)
def test_fseg_follows_the_transcription(base, epsilon, xi, r, kinds):
    X, y = make_data(30, 3, noise=0.3)
    model = make_model(X, y, rank=1, base=base)
    model.covar_module.base_kernel.base_kernel.requires_grad_(False)
    path = FSEG(model, epsilon=epsilon, xi=xi, max_steps=40, exhaustive=True, r=r).run()
    assert_valid_path(path, xi, r)

    def raw(t):
        path.load(t)
        return ModelParameters(model).read()

    def L(phi):
        return model_likelihood(base, X, y, phi, 1)

    # The start is optimal in the noise and the mean. The signal variance waits for S to leave zero.
    np.testing.assert_allclose(finite_differences(L, raw(0))[3:5], 0, atol=0.05)
    steps = list(
        algorithm_1(L, raw(0), 3, epsilon, xi, 40, r, lambda old, new: old[:3].any() or old[5] == new[5])
    )
    assert [kind for _, _, kind in steps] == [point.kind for point in path[1:]]
    assert kinds <= {kind for _, _, kind in steps}
    for t, (phi, lam, _) in enumerate(steps, start=1):
        np.testing.assert_allclose(raw(t), phi, atol=1e-5)
        assert path[t].lam == pytest.approx(lam, rel=1e-3)
        assert path[t].loss == pytest.approx(L(phi), abs=1e-4)
