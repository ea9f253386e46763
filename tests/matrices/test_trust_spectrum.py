"""The step from an eigendecomposition, against the dual bound on every step's decrease."""

import jax
import numpy as np
import pytest

from lbfgs_jax._matrices import trust_spectrum


@pytest.mark.parametrize("kind", ["definite", "indefinite", "hard", "nearly hard", "singular"])
def test_no_step_does_better(kind, dtype):
    rng = np.random.default_rng(0)
    for radius in 10.0 ** rng.uniform(-3, 3, 100):
        curvatures, slopes = np.sort(10 ** rng.uniform(-2, 2, 9)), rng.normal(size=9)
        curvatures[0] *= {"definite": 1, "singular": 0}.get(kind, -1)
        slopes[0] *= {"hard": 0, "singular": 0, "nearly hard": 1e-4}.get(kind, 1)
        slopes /= np.linalg.norm(slopes)
        axes = np.linalg.qr(rng.normal(size=(9, 9)))[0] if radius < 1 else np.eye(9)
        matrix, gradient = axes * curvatures @ axes.T, axes @ slopes
        inputs = (np.asarray(a, dtype) for a in (matrix, gradient, radius))
        step, decrease, _ = jax.device_get(jax.jit(trust_spectrum.solve)(*inputs))

        shifts = max(-curvatures[0], 0) + np.geomspace(1e-12, 1e4, 5000)
        ceilings = np.sum(slopes**2 / (curvatures + shifts[:, None]), axis=1) + shifts * radius**2
        assert np.linalg.norm(step) <= radius * (1 + 1e-5)
        assert decrease == pytest.approx(-step @ (gradient + matrix @ step / 2), rel=1e-3)
        assert decrease >= 0.99 * ceilings.min() / 2
