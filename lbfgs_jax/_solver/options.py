"""The options that every entry point shares, and the setup that they describe."""

import dataclasses
from typing import Any

import numpy as np

from lbfgs_jax._checks import check_count, check_flag, check_storage, suggest
from lbfgs_jax._constraints.fixing import restrict
from lbfgs_jax._constraints.limits import Limits, read_limits
from lbfgs_jax._globalisation.protocol import Method
from lbfgs_jax._methods.nonlinear_sqp import NonlinearSQP
from lbfgs_jax._problem.backend import read_backend
from lbfgs_jax._problem.carried import Carried
from lbfgs_jax._problem.layout import Layout
from lbfgs_jax._solver.choice import check_takes_nonlinear, choose_method, read_method
from lbfgs_jax._solver.machine import Machine
from lbfgs_jax._solver.tolerances import Tolerances, read_tolerances


@dataclasses.dataclass(frozen=True, eq=False)
class Options:
    """See `minimize`. What can be checked without `x0` is checked at once."""

    method: str | Method = "auto"
    bounds: Any = None
    constraints: Any = None
    gtol: Any = None
    ftol: Any = 0.0
    xtol: Any = 0.0
    max_iterations: Any = None
    max_evaluations: Any = None
    has_aux: bool = False
    value_and_grad: bool = False
    history: int = 0
    backend: Any = None
    x_scale: Any = None
    covariance: Any = False
    fixed: Any = None
    l1: Any = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "method", read_method(self.method))
        check_flag("has_aux", self.has_aux)
        check_flag("value_and_grad", self.value_and_grad)
        check_count("history", self.history, least=0)
        object.__setattr__(self, "backend", read_backend(self.backend))

    @classmethod
    def by_name(cls, options: dict[str, Any]) -> "Options":
        known = [field.name for field in dataclasses.fields(cls)]
        for name in options.keys() - known:
            raise TypeError(
                f"Unknown option `{name}`.{suggest(name, [*known, 'callback', 'progress'])}"
            )
        return cls(**options)

    def set_up(
        self,
        layout: Layout,
        resolution: float | None = None,
        batch: int | None = None,
        is_stored: bool = True,
        carried: Carried | None = None,
        nonlinear_rows: int = 0,
    ) -> tuple[Machine, Limits, Tolerances]:
        """The machine and its data, for one problem or for a batch of `batch`.

        `nonlinear_rows` counts the values of the nonlinear constraints.
        """
        check_storage(self.method, self.history, layout.size, layout.dtype, batch or 1)
        limits = self.limits(layout, batch, carried)
        kinds = bool(limits.bounds), bool(limits.blocks)
        resolution = resolution or layout.resolution
        if nonlinear_rows:
            check_takes_nonlinear(self.method)
            method: Method = NonlinearSQP(nonlinear_rows, resolution)
        else:
            method = choose_method(self.method, layout.size, *kinds, is_stored)
        machine = Machine(method, layout, resolution, int(self.history))
        return machine, limits, self.tolerances(layout.dtype, batch)

    def limits(self, layout: Layout, batch: int | None, carried: Carried | None) -> Limits:
        limits = read_limits(
            self.bounds, self.constraints, carried.whole if carried else layout, batch
        )
        return restrict(limits, carried, layout.dtype) if carried else limits

    def tolerances(self, dtype: np.dtype, batch: int | None = None) -> Tolerances:
        budgets = self.max_iterations, self.max_evaluations
        return read_tolerances(dtype, self.gtol, self.ftol, self.xtol, *budgets, batch)
