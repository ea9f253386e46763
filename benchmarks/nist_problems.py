"""NIST's Statistical Reference Datasets for nonlinear regression: the models, and a reader.

The 27 files are at https://www.itl.nist.gov/div898/strd/nls/nls_main.shtml.
"""

import pathlib
import re
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.numpy import exp, pi


def _enso(b, x):
    wave = lambda a, c, period: a * jnp.cos(2 * pi * x / period) + c * jnp.sin(2 * pi * x / period)
    return b[0] + wave(b[1], b[2], 12) + wave(b[4], b[5], b[3]) + wave(b[7], b[8], b[6])


def _gauss(b, x):
    peak = lambda height, centre, width: height * exp(-(((x - centre) / width) ** 2))
    return b[0] * exp(-b[1] * x) + peak(*b[2:5]) + peak(*b[5:])


def _rational(b, x):
    top = (len(b) + 1) // 2
    return jnp.polyval(b[:top][::-1], x) / (1 + x * jnp.polyval(b[top:][::-1], x))


_GROUPS = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD Misra1a": lambda b, x: b[0] * (1 - exp(-b[1] * x)),
    "Chwirut1 Chwirut2": lambda b, x: exp(-b[0] * x) / (b[1] + b[2] * x),
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": _enso,
    "Eckerle4": lambda b, x: b[0] / b[1] * exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    "Gauss1 Gauss2 Gauss3": _gauss,
    "Hahn1 Kirby2 Thurber": _rational,
    "Lanczos1 Lanczos2 Lanczos3": lambda b, x: exp(-x[:, None] * b[1::2]) @ b[::2],
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda b, x: b[0] * exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]),
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, x: b[0] - b[1] * x[:, 0] * exp(-b[2] * x[:, 1]),
    "Rat42": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda b, x: b[0] - b[1] * x - jnp.arctan(b[2] / (x - b[3])) / pi,
}
MODELS = dict(sorted((name, model) for names, model in _GROUPS.items() for name in names.split()))
_HEADER_LINES = 60


class Dataset(NamedTuple):
    model: Callable
    x: np.ndarray
    y: np.ndarray
    starts: np.ndarray  # (2, n)
    certified: np.ndarray
    deviations: np.ndarray

    def sum_of_squares(self, b):
        return jnp.sum((self.model(b, self.x) - self.y) ** 2)

    def digits(self, b):
        """The correct digits of the worst parameter."""
        error = np.max(np.abs(np.asarray(b, np.float64) / self.certified - 1))
        return float(-np.log10(max(error, 1e-11))) if np.isfinite(error) else 0.0


def read(folder, name):
    lines = (pathlib.Path(folder) / f"{name}.dat").read_text().splitlines()
    rows = [line.split()[2:] for line in lines[:_HEADER_LINES] if re.match(r"\s*b\d+\s*=", line)]
    table, data = np.array(rows, float).T, np.loadtxt(lines[_HEADER_LINES:])
    y = np.log(data[:, 0]) if name == "Nelson" else data[:, 0]
    return Dataset(MODELS[name], data[:, 1:].squeeze(), y, table[:2], table[2], table[3])
