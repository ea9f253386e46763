"""Problems with linear constraints: 17 from CUTEst, and 26 from Bouzaher's thesis (1983)."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from benchmarks import cutest
from benchmarks.cutest import Problem, Rows

_CUTEST = "9 21 28 35 36 37 41 44 48 53 55 62 76 86 105 112 119"
CUTEST = tuple(f"HS{number}" for number in _CUTEST.split())


class Entry(NamedTuple):
    """A problem of the thesis's Appendix A, and its counts in Tables 6-2 to 6-12."""

    name: str
    optimum: float  # the true one
    iterations: int
    evaluations: int  # of the value alone; that of problem 1 is illegible, but see Table 6-15
    final: float  # the value at which the thesis ends
    alpha: float = 0.25


THESIS = {
    1: Entry("bazaraa", -7.16129, 3, 4, -7.1601),
    2: Entry("HS1", 0.0, 10, 25, 0.0003),
    3: Entry("HS4", 2.66667, 2, 3, 2.6666),
    4: Entry("HS9", -0.5, 4, 6, -0.4998),
    5: Entry("HS21", -99.96, 5, 6, -99.959),
    6: Entry("HS25", 0.0, 5, 8, 1e-05),
    7: Entry("HS28", 0.0, 5, 6, 0.0002),
    8: Entry("HS35", 0.11111, 4, 5, 0.1115),
    9: Entry("HS36", -3300.0, 2, 3, -3300.0),
    10: Entry("HS37", -3456.0, 3, 5, -3455.9999),
    11: Entry("HS62", -26272.514, 8, 34, -26272.5143),
    12: Entry("HS38", 0.0, 20, 32, 0.0001),
    13: Entry("HS44", -15.0, 14, 15, -15.0),
    14: Entry("HS41", 1.92593, 5, 7, 1.9299),
    15: Entry("HS76", -4.68182, 9, 10, -4.6803),
    16: Entry("luenberger", 1.40068, 2, 3, 1.4099, 0.5),
    17: Entry("HS86", -32.3487, 8, 18, -32.3486),
    18: Entry("HS45", 1.0, 7, 8, 1.0001),
    19: Entry("HS48", 0.0, 7, 8, 0.0),
    20: Entry("HS53", 4.09302, 7, 8, 4.0899),
    21: Entry("HS55", 6.33333, 8, 12, 6.3333),
    22: Entry("HS105", 1138.416, 13, 19, 1138.4162),
    23: Entry("HS110", -45.778, 14, 21, -45.7783, 0.5),
    24: Entry("HS112", -47.761, 16, 27, -47.7609, 0.5),
    27: Entry("HS118", 664.82, 17, 23, 664.8213, 0.5),
    28: Entry("HS119", 244.8997, 12, 50, 244.8997),
}


def load(name: str) -> Problem:
    """The problem as sif2jax has it, if it does."""
    own = {"bazaraa": _bazaraa, "luenberger": _luenberger, "HS118": _power_schedule}
    return own[name]() if name in own else cutest.load(name)


def load_from_thesis(number: int) -> Problem:
    """The problem as the thesis has it, where sif2jax's differs from the books."""
    name = THESIS[number].name
    own = {"HS76": _murtagh_sargent, "HS105": _mixture, "HS119": _colville}
    return own[name]() if name in own else load(name)


def _colville() -> Problem:
    """The thesis prints 15 entries of its start. The zero that it lacks is taken to be the 13th."""
    start = [0, 0.885, 0, 0.289, 1.308, 0.828, 2.27, 0, 1.691, 0.261, 0, 0, 0, 0, 0.276, 0]
    return load("HS119")._replace(start=np.array(start))


def _rows(matrix, lower, upper) -> Rows:
    limits = (np.broadcast_to(limit, len(matrix)).astype(float) for limit in (lower, upper))
    return Rows(np.array(matrix, float), *limits)


def _non_negative(size: int) -> tuple[np.ndarray, np.ndarray]:
    return np.zeros(size), np.full(size, np.inf)


def _bazaraa() -> Problem:
    objective = lambda x: 2 * (x @ x - x[0] * x[1]) - 4 * x[0] - 6 * x[1]
    rows = _rows([[1, 1], [1, 5]], -np.inf, [2, 5])
    return Problem("bazaraa", objective, np.zeros(2), _non_negative(2), rows)


def _luenberger() -> Problem:
    objective = lambda x: x @ x - 2 * x[0] - 3 * x[3]
    rows = _rows([[2, 1, 1, 4], [1, 1, 2, 1]], [7, 6], [7, 6])
    return Problem("luenberger", objective, np.array([2.0, 2, 1, 0]), _non_negative(4), rows)


def _murtagh_sargent() -> Problem:
    hessian = np.array([[2, 0, -1, 0], [0, 1, 0, 0], [-1, 0, 2, 1], [0, 0, 1, 1]])
    objective = lambda x: x @ (hessian @ x / 2 + np.array([-1, -3, 1, -1]))
    rows = _rows([[1, 2, 1, 1], [3, 1, 2, -1], [0, -1, -4, 0]], -np.inf, [5, 4, -1.5])
    return Problem("HS76", objective, np.full(4, 0.5), _non_negative(4), rows)


def _mixture() -> Problem:
    """The likelihood of a mixture of three normal distributions, on the data of Table A-2."""
    counts = {
        95: 1, 105: 1, 110: 4, 115: 4, 120: 15, 125: 15, 130: 15, 135: 13, 140: 21, 145: 12,
        150: 17, 155: 4, 160: 20, 165: 8, 170: 17, 175: 8, 180: 6, 185: 6, 190: 7, 195: 4,
        200: 3, 205: 3, 210: 8, 215: 1, 220: 6, 230: 5, 235: 1, 240: 7, 245: 1, 250: 2,
    }  # fmt: skip
    data = np.repeat(list(counts), list(counts.values()))[:, None]

    def objective(x):
        weights, means, widths = jnp.append(x[:2], 1 - x[0] - x[1]), x[2:5], x[5:]
        densities = jnp.exp(-(((data - means) / widths) ** 2) / 2) / (widths * np.sqrt(2 * np.pi))
        return -jnp.sum(jnp.log(densities @ weights))

    lower = np.array([0.001, 0.001, 100, 130, 170, 5, 5, 5])
    upper = np.array([0.499, 0.499, 180, 210, 240, 25, 25, 25])
    start = np.array([0.1, 0.2, 100, 125, 175, 11.2, 13.2, 15.8])
    return Problem("HS105", objective, start, (lower, upper), _rows([[1, 1] + [0] * 6], -np.inf, 1))


def _power_schedule() -> Problem:
    """Three generators meet a demand in five periods, and change their output only so fast."""
    linear, quadratic = np.tile([2.3, 1.7, 2.2], 5), np.tile([1e-4, 1e-4, 1.5e-4], 5)
    changes, totals = np.eye(12, 15, 3) - np.eye(12, 15), np.kron(np.eye(5), np.ones(3))
    rows = _rows(
        np.vstack([changes, totals]),
        [-7] * 12 + [60, 50, 70, 85, 100],
        [6, 7, 6] * 4 + [np.inf] * 5,
    )
    bounds = np.array([8.0, 43, 3] + [0] * 12), np.array([21.0, 57, 16] + [90, 120, 60] * 4)
    start = np.array([20.0, 55, 15] + [20, 60, 20] * 4)
    return Problem("HS118", lambda x: jnp.dot(linear + quadratic * x, x), start, bounds, rows)
