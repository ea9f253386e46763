"""`hess_inv` for SciPy's result. It is imported late, since `scipy.sparse` loads slowly."""

from typing import Any

import jax
import numpy as np
from scipy.sparse.linalg import LinearOperator

from lbfgs_jax._constraints.scaling import Scaling
from lbfgs_jax._globalisation.protocol import Method
from lbfgs_jax._interop.host import on_the_host
from lbfgs_jax._solver.run import compiled


class InverseHessian(LinearOperator):
    """Like L-BFGS-B's: a symmetric operator with `todense`. It is zero for a fixed variable."""

    def __init__(self, method: Method, memory: Any, scaling: Scaling, is_free: np.ndarray) -> None:
        super().__init__(np.float64, (is_free.size, is_free.size))
        self._method, self._is_free = method, is_free
        self._arrays = jax.device_get((memory, scaling))

    def _matvec(self, vector: np.ndarray) -> np.ndarray:
        image, free = np.zeros(self.shape[0]), np.asarray(vector, float).ravel()[self._is_free]
        with on_the_host():
            image[self._is_free] = compiled(_apply, self._method)(*self._arrays, free)
        return image

    def _adjoint(self) -> "InverseHessian":
        return self

    def todense(self) -> np.ndarray:
        return self.matmat(np.eye(self.shape[0]))


def _apply(method: Method, memory: Any, scaling: Scaling, vector: jax.Array) -> jax.Array:
    return scaling.factor * method.inverse_hessian(memory, scaling.factor * vector)
