"""Seeded nonlinear plants, and independent witnesses: CasADi's derivatives, a textbook filter, IPOPT."""

from dataclasses import dataclass
from functools import cached_property

import casadi as ca
import numpy as np

from lmiobs import Equations, Noise

_CASADI = {name: getattr(ca, name) for name in ["sin", "cos", "tanh", "exp", "sqrt", "atan", "atan2", "log", "hypot"]}
_SHAPES = ("sin({0})", "tanh({0}) * {1}", "atan({0} * {1})", "cos({0} - {1})", "sqrt(1 + {0}**2)", "{0} / (1 + {1}**2)")

REACTOR = """
r1 = 0.5 * a - 0.05 * b * c
r2 = 0.2 * b**2 - 0.01 * c
der(a) = -r1
der(b) = r1 - 2 * r2
der(c) = r1 + r2
y = 32.84 * (a + b + c)
"""


def reactor():
    """Haseltine and Rawlings' reactor, its noise, and the poor prior."""
    plant = Equations(REACTOR, states=["a", "b", "c"], outputs=["y"]).discretize(0.25)
    return plant, Noise(1e-6, 0.0625), {"x0": [1, 0, 4], "P0": 0.25}


@dataclass
class RandomPlant:
    """`x⁺ = g(x, u, w)` and `y = h(x, u) + v`, as texts. Its states are `units` times those in which it was drawn."""

    g: list
    h: list
    noises: list
    units: np.ndarray
    Q: np.ndarray
    R: np.ndarray

    @cached_property
    def states(self):
        return [f"x{i}" for i in range(len(self.g))]

    @cached_property
    def equations(self):
        lines = [f"next({x}) = {g}" for x, g in zip(self.states, self.g, strict=True)]
        lines += [f"y{i} = {h}" for i, h in enumerate(self.h)]
        outputs = [f"y{i}" for i in range(len(self.h))]
        return Equations("\n".join(lines[::-1]), states=self.states, inputs=["u"], outputs=outputs, noises=self.noises)

    @property
    def noise(self):
        return Noise(self.Q, self.R)

    @property
    def prior(self):
        return {"x0": 0.3 * self.units, "P0": np.diag(0.5 * self.units**2)}

    @cached_property
    def functions(self):
        """CasADi's `g(x, u, w) -> (g, A, G)` and `h(x, u) -> (h, C)`."""
        x, u, w = ca.SX.sym("x", len(self.g)), ca.SX.sym("u"), ca.SX.sym("w", len(self.Q))
        names = _CASADI | {"u": u} | dict(zip(self.states, ca.vertsplit(x), strict=True))
        names |= dict(zip(self.noises, ca.vertsplit(w), strict=False))
        g, h = (ca.vertcat(*(eval(text, names) for text in texts)) for texts in (self.g, self.h))
        g = g if self.noises else g + w
        moves = ca.Function("g", [x, u, w], [g, ca.jacobian(g, x), ca.jacobian(g, w)])
        return moves, ca.Function("h", [x, u], [h, ca.jacobian(h, x)])

    def log(self, samples, seed=0):
        """A simulated `y`, some of which is missing, and its `u`."""
        rng = np.random.default_rng(seed)
        u = rng.normal(size=(samples, 1))
        y = self.equations.simulate(u, x0=-0.4 * self.units, noise=self.noise, seed=rng).y
        return np.where(rng.random(y.shape) < 0.15, np.nan, y), u


def random_plant(seed):
    """Odd seeds have named noises that act nonlinearly, and every third has units from 1e-4 to 1e4."""
    rng = np.random.default_rng(seed)
    n, p = rng.integers(1, 6), rng.integers(1, 4)
    units = 10 ** rng.uniform(-4, 4, n + p) if seed % 3 == 2 else np.ones(n + p)
    plain = [f"(x{i} / {unit})" for i, unit in enumerate(units[:n])]
    noises = ["w0", "w1"] if seed % 2 else []

    def row(weights, unit, *further):
        terms = [f"{weight} * {x}" for weight, x in zip(weights, plain, strict=True)]
        terms += [
            f"{0.3 * rng.normal()} * {rng.choice(_SHAPES).format(*rng.choice([*plain, 'u'], 2))}" for _ in range(2)
        ]
        return f"{unit} * ({' + '.join([*terms, f'0.2 * sin({rng.choice(plain)})', *further])})"

    A = rng.normal(size=(n, n))
    A *= 0.6 / np.abs(np.linalg.eigvals(A)).max()
    drives = [[f"{rng.normal()} * {w} * (1.5 + sin({rng.choice(plain)}))" for w in noises] for _ in range(n)]
    g = [row(A[i], units[i], "0.3 * u", *drives[i]) for i in range(n)]
    h = [row(rng.normal(size=n), unit) for unit in units[n:]]
    Q = 0.01 * (np.array([[1, 0.3], [0.3, 1]]) if noises else np.diag(units[:n] ** 2))
    return RandomPlant(g, h, noises, units[:n], Q, np.diag(0.01 * units[n:] ** 2))


def updated_covariance(P, C, R):
    """The gain and the covariance after a reading, in Joseph's form."""
    K = np.linalg.solve(C @ P @ C.T + R, C @ P).T
    return K, (np.eye(len(P)) - K @ C) @ P @ (np.eye(len(P)) - K @ C).T + K @ R @ K.T


def textbook_filter(plant, y, u, x0, P0):
    """For each sample: the estimate, its covariance, the next prediction, and `y` less its own prediction."""
    (g, h), x, P, rows = plant.functions, np.array(x0), np.array(P0), []
    for reading, given in zip(y, u, strict=True):
        seen = ~np.isnan(reading)
        predicted, C = (np.array(part) for part in h(x, given))
        residual = reading - predicted[:, 0]
        K, P = updated_covariance(P, C[seen], plant.R[np.ix_(seen, seen)])
        x = x + K @ residual[seen]
        following, A, G = (np.array(part) for part in g(x, given, 0))
        rows.append((x, P, following[:, 0], residual))
        x, P = following[:, 0], A @ P @ A.T + G @ plant.Q @ G.T
    return [np.array(column) for column in zip(*rows, strict=True)]


def arrival(plant, y, u, estimates, x0, P0):
    """The prior after these samples: the prediction from the last estimate, and the covariance along them all."""
    (g, h), x, P = plant.functions, np.array(x0), np.array(P0)
    for reading, given, estimate in zip(y, u, estimates, strict=True):
        seen = ~np.isnan(reading)
        P = updated_covariance(P, np.array(h(estimate, given)[1])[seen], plant.R[np.ix_(seen, seen)])[1]
        x, A, G = (np.array(part) for part in g(estimate, given, 0))
        x, P = x[:, 0], A @ P @ A.T + G @ plant.Q @ G.T
    return {"x0": x, "P0": P}


def ipopt(plant, y, u, x0, P0, start, box=None, huber=None):
    """The states of the most likely trajectory that IPOPT finds from the states `start`, within a `box` on them."""
    (g, h), units, count = plant.functions, plant.units, len(y)
    values, vectors = np.linalg.eigh(P0 / np.outer(units, units))
    root, noise_root = vectors * np.sqrt(values.clip(0)), np.linalg.cholesky(plant.Q)
    problem = ca.Opti()
    scaled, first, white = (
        problem.variable(*shape) for shape in ((len(units), count), (len(units), 1), (len(plant.Q), count))
    )
    x, cost = ca.diag(units) @ scaled, ca.sumsqr(first) + ca.sumsqr(white)
    problem.subject_to(scaled[:, 0] == ca.DM(x0 / units) + ca.DM(root) @ first)
    for k in range(count):
        if k + 1 < count:
            problem.subject_to(scaled[:, k + 1] == g(x[:, k], u[k], ca.DM(noise_root) @ white[:, k])[0] / ca.DM(units))
        for i in np.flatnonzero(~np.isnan(y[k])):
            v = (float(y[k, i]) - h(x[:, k], u[k])[0][i]) / float(np.sqrt(plant.R[i, i]))
            cost += v**2 if huber is None else ca.if_else(ca.fabs(v) < huber, v**2, 2 * huber * ca.fabs(v) - huber**2)
    if box is not None:
        problem.subject_to(problem.bounded(-box, ca.vec(scaled), box))
    problem.minimize(cost)
    problem.set_initial(scaled, (start / units).T)
    options = {
        "print_level": 0,
        "sb": "yes",
        "tol": 1e-10,
        "mu_init": 1e-6,
        "bound_push": 1e-8,
        "bound_relax_factor": 0,
    }
    problem.solver("ipopt", {"print_time": False, "expand": True}, options)
    return np.reshape(problem.solve().value(x), (len(units), count)).T
