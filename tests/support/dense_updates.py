"""The papers' inverse Hessians as dense NumPy matrices, formula by formula.

Each class holds `H` and takes a step through `update(s, y)`. None of them normalises a pair, keeps
a ring or is told B s, so they share no shortcut with the library.
"""

import numpy as np
from numpy.linalg import inv, norm, solve


def projector(p, y):
    """V_p."""
    return np.eye(y.size) - np.outer(p, y) / (p @ y)


def bfgs(H, s, y):
    V = projector(s, y)
    return V @ H @ V.T + np.outer(s, s) / (s @ y)


def broyden(H, s, y, eta):
    """The Broyden class: DFP at eta = 0 and BFGS at 1."""
    Hy = H @ y
    dfp = H + np.outer(s, s) / (s @ y) - np.outer(Hy, Hy) / (y @ Hy)
    return (1 - eta) * dfp + eta * bfgs(H, s, y)


def without(U, z):
    """U (I - z z' / z'z), less the column that this frees: a factor of the same U U'."""
    return U @ np.linalg.svd(z[None])[2][1:].T


class DenseBFGS:
    """Scaled to the first pair; later only ever scaled up, by at most 2."""

    def __init__(self, size):
        self.H, self.scalings = np.eye(size), []

    def update(self, s, y):
        gamma = s @ y / (y @ self.H @ y)
        self.scalings.append(np.clip(gamma, 1, 2) if self.scalings else gamma)
        self.H = bfgs(self.scalings[-1] * self.H, s, y)


class DenseLBFGS:
    def __init__(self, size, memory):
        self.H, self.memory, self.pairs = np.eye(size), memory, []

    def update(self, s, y):
        self.pairs = [*self.pairs, (s, y)][-self.memory :]
        self.H = s @ y / (y @ y) * np.eye(s.size)
        for pair in self.pairs:
            self.H = bfgs(self.H, *pair)


class DenseCorrected:
    """Algorithm 4.1 of Vlček and Lukšan (2011). `events` lists the branches taken."""

    def __init__(self, size, memory, scaling="scalar", max_deviation=1.0):
        self.H, self.shape, self.pairs, self.events = np.eye(size), np.ones(size), [], []
        self.memory, self.scaling, self.max_deviation = memory, scaling, max_deviation

    def update(self, s, y):
        s_bar, y_bar = self._correct(s, y) if self.pairs else (s, y)
        growth = max(norm(s_bar) / norm(s), norm(y_bar) / norm(y))
        self.pairs = [*self.pairs, (s_bar, y_bar, growth)][-self.memory :]
        if self.pairs[0][2] > 100:
            self.pairs[0] = (s, y, 1)
            self.events.append("replaced")
        if self.scaling == "diagonal":
            p, q = self.shape * y_bar**2, s_bar**2 / self.shape
            p, q = p / p.sum(), q / q.sum()
            inertia = 10 * (p + q) + 1
            self.shape = self.shape * (inertia + q) / (inertia + p)
        self.H = np.diag(self.shape) * (s @ y) / (y @ (self.shape * y))
        for s_bar, y_bar, _ in self.pairs:
            self.H = bfgs(self.H, s_bar, y_bar)

    def _correct(self, s, y):
        last_s, last_y, _ = self.pairs[-1]
        b, last_b = s @ y, last_s @ last_y
        alpha, beta = s @ last_y / last_b, last_s @ y / last_b
        theta = alpha * beta * last_b
        branches = {
            "opposite signs": alpha * beta <= 0,
            "dependent": theta >= (1 - 1e-6) * b,
            "not quadratic": abs(alpha - beta) >= self.max_deviation * last_b / b,
            "mean": theta < (1 - 1e-2) * b,
            "large beta": abs(beta) > 2 * np.sqrt(b / last_b),
            "plain": True,
        }
        event = next(name for name, holds in branches.items() if holds)
        self.events.append(event)
        if event in ("opposite signs", "dependent", "not quadratic"):
            return s, y
        if event != "plain":
            beta = np.sign(alpha) * np.sqrt(theta / last_b)
        return s - alpha * last_s, y - beta * last_y


class DenseProjective:
    """Sections 3.1 to 3.5 of Vlček and Lukšan's projective methods (2008)."""

    def __init__(
        self,
        size,
        memory,
        variant="broyden",
        broyden=1.0,
        first_broyden=0.8,
        projection_mix=1.0,
        removed_memory=None,
    ):
        self.removed_memory = removed_memory or memory
        self.H, self.zeta, self.small_scalings = np.eye(size), 1.0, 0
        self.U = self.R = self.Y = np.zeros((size, 0))  # Y is scaled by the root of D, as in (3.15)
        self.memory, self.variant, self.etas = memory, variant, (first_broyden, broyden)
        self.theta = projection_mix

    def update(self, s, y):
        b, Bs, identity = s @ y, solve(self.H, s), np.eye(s.size)
        U, R, Y, full = self.U, self.R, self.Y, self.U.shape[1] == self.memory
        Uy, UBs, Ry, RBs = U.T @ y, U.T @ Bs, R.T @ y, R.T @ Bs
        if full:
            first = UBs - (Uy @ UBs) / (Uy @ Uy) * Uy
            second = UBs - norm(UBs) / np.sqrt(y @ self.H @ y) * Uy
            theta = Uy @ Uy / (Uy @ Uy + UBs @ UBs) if self.theta is None else self.theta
            U = without(U, (1 - theta) * first + theta * second)
        if R.shape[1] == self.removed_memory:
            R, Y = without(R, (Ry @ RBs) * RBs - (RBs @ RBs) * Ry), Y[:, 1:]
        C = self._definite_part(R, Y)
        H = C + U @ U.T
        a, a_C = y @ H @ y, y @ C @ y
        gamma = b / np.sqrt(a_C * max(a, a_C + UBs @ UBs)) if full else b / a
        if gamma < 1e-3:
            gamma, self.small_scalings = b / a_C, self.small_scalings + 1
        eta = self.etas[full]

        if self.variant in ("bfgs", "inverse"):
            omega = 1 / gamma + a_C / b  # (3.3)
            u, r = (omega * s - C @ y) / np.sqrt(omega * b), C @ y / np.sqrt(omega * b)
            V = projector(s, y)
        elif self.variant == "broyden":
            mu = eta + (1 - eta) * b / (gamma * a)
            shifted = s - (eta - np.sqrt(mu)) / (1 / gamma + a / b * eta) * H @ y  # (3.30)
            V = identity - np.sqrt(mu) / b * np.outer(shifted, y)
            omega = eta / gamma + a_C / b * mu
            r = np.sqrt(mu / (omega * b)) * C @ y  # (3.31)
            u = np.sqrt(omega / b) * shifted - r
        else:
            omega = 1 / gamma + a_C / b * eta  # (3.20)
            u = np.sqrt(omega / b) * (s - eta / omega * C @ y)  # (3.23)
            r = np.sqrt(1 - eta / (gamma * omega)) * C @ y / np.sqrt(a_C)
            A, a_A = (C, a_C) if self.variant == "variational" else (H, a)
            alpha = b / a_A * (eta - 1) / (eta + np.sqrt(eta + (1 - eta) * b / (gamma * a_A)))
            V = projector(s - alpha * A @ y, y)

        self.zeta *= gamma
        self.U = np.sqrt(gamma) * np.column_stack([V @ U, u])
        self.R = np.sqrt(gamma) * np.column_stack([R, r])
        self.Y = np.column_stack([Y / np.sqrt(gamma), y / np.sqrt(b)])  # (3.12)
        self.H = self._definite_part(self.R, self.Y) + self.U @ self.U.T

    def _definite_part(self, R, Y):
        """C."""
        if self.variant == "inverse":
            return inv(np.eye(len(Y)) / self.zeta + Y @ Y.T)
        return self.zeta * np.eye(len(R)) - R @ R.T


class DenseInvariant:
    """Vlček and Lukšan's methods on invariant matrices (2008), with a floor on zeta."""

    def __init__(
        self,
        size,
        memory,
        correction="q",
        broyden=0.9,
        correction_broyden=None,
        scaling="reduced",
        least_scale=0.01,
    ):
        self.weight, self.least_scale = 4 * (scaling == "reduced"), least_scale
        self.H, self.U, self.previous, self.zeta = np.eye(size), np.zeros((size, 0)), None, None
        self.memory, self.correction = memory, correction
        self.eta_p, self.eta_q = broyden, correction_broyden
        self.kappas, self.etas = [], []

    def update(self, s, y):
        U, b, Bs = self.U, s @ y, solve(self.H, s)
        Uy, root = U.T @ y, np.sqrt(self.eta_p)
        a = Uy @ Uy
        p = root / b * s + (1 - root) / a * U @ Uy if a else s  # (4)
        if U.shape[1] == self.memory:
            U = without(U, a * U.T @ Bs - (Bs @ U @ Uy) * Uy)
        self.U = np.column_stack([projector(p, y) @ U, s / np.sqrt(b)])  # (12), (13)

        zeta = max(b / (y @ y + self.weight * a), self.least_scale * b / (y @ y))  # (9)
        self.kappas.append(zeta * (y @ y) / b)
        self.H = self.U @ self.U.T + zeta * np.eye(s.size)
        if self.correction != 0:
            # By Lemma 2.4 this is (8).
            self.etas.append(self._eta_q(self.kappas[-1], zeta))
            self.H = broyden(self.H, s, y, self.etas[-1])
        if self.correction in (2, "q") and self.previous:
            self.H = bfgs(bfgs(self.H, *self.previous), s, y)  # section 3
        self.previous, self.zeta = (s, y), zeta

    def _eta_q(self, kappa, zeta):
        if self.correction != "q" or self.zeta is None:
            return 1
        if self.eta_q is not None:
            return self.eta_q
        fall = 1.2 * self.zeta / (self.zeta + zeta) - 1
        return min(1, max(0, 1 + (1 / kappa) * (1 + 1 / kappa) * fall))  # (10)
