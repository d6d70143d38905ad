"""What a user would write for the reactor, the attitude and the robot without lmiobs: CasADi, do-mpc and NumPy."""

import contextlib
import subprocess
import warnings

import casadi as ca
import numpy as np

HORIZON, STEP, Q, R, X0, P0 = 10, 0.25, 1e-6, 0.0625, np.array([1.0, 0, 4]), 0.25 * np.eye(3)


def reactor_rates(x):
    first, second = 0.5 * x[0] - 0.05 * x[1] * x[2], 0.2 * x[1] ** 2 - 0.01 * x[2]
    return ca.vertcat(-first, first - 2 * second, first + second)


def reactor_step(x):
    """One classical Runge-Kutta step, which is the cheapest that is accurate enough here."""
    k1 = reactor_rates(x)
    k2 = reactor_rates(x + STEP / 2 * k1)
    k3 = reactor_rates(x + STEP / 2 * k2)
    return x + STEP / 6 * (k1 + 2 * k2 + 2 * k3 + reactor_rates(x + STEP * k3))


def reactor_priors(estimates):
    """For each sample, the mean and the inverse root of the prior that lmiobs forms from these estimates."""
    x = ca.SX.sym("x", 3)
    move, C = ca.Function("move", [x], [reactor_step(x), ca.jacobian(reactor_step(x), x)]), np.full(3, 32.84)
    mean, P, priors = X0, P0, []
    for estimate in estimates:
        priors.append(np.r_[mean, np.linalg.inv(np.linalg.cholesky(P)).ravel(order="F")])
        following, A = map(np.array, move(estimate))
        mean, P = following[:, 0], A @ (P - np.outer(P @ C, P @ C) / (C @ P @ C + R)) @ A.T + Q * np.eye(3)
    return np.array(priors)


def reactor_sqp(options):
    """The reactor's window in CasADi's SQP method with qrqp. It is handed each prior, which lmiobs must find."""
    x, data = ca.SX.sym("x", 3, HORIZON + 1), ca.SX.sym("data", 12 + HORIZON + 1)
    misfits = [ca.reshape(data[3:12], 3, 3) @ (x[:, 0] - data[:3]), (data[12:] - 32.84 * ca.sum1(x).T) / R**0.5]
    misfits += [(x[:, k + 1] - reactor_step(x[:, k])) / Q**0.5 for k in range(HORIZON)]
    quiet = dict.fromkeys(("print_header", "print_iteration", "print_status", "print_time"), False)
    qp = {"qpsol": "qrqp", "qpsol_options": dict.fromkeys(("print_iter", "print_header", "print_info"), False)}
    problem = {"x": ca.vec(x), "p": data, "f": ca.sumsqr(ca.vertcat(*misfits)) / 2}
    return ca.nlpsol("solver", "sqpmethod", problem, quiet | qp | options)


class CompiledSqp:
    """That solver as it is usually run: with its functions compiled, started warm, and called from Python."""

    def __init__(self, folder):
        compiler = {"flags": ["-O2", "-march=native"], "directory": f"{folder}/"}
        with contextlib.chdir(folder):
            self._solver = reactor_sqp(
                {"jit": True, "jit_cleanup": False, "jit_options": compiler | {"cleanup": False}}
            )

    def start(self, window):
        self._x, self._multipliers = window.ravel(), np.zeros(window.size)

    def step(self, prior, y):
        start = np.concatenate([self._x[3:], 2 * self._x[-3:] - self._x[-6:-3]])
        multipliers = np.concatenate([self._multipliers[3:], np.zeros(3)])
        found = self._solver(x0=start, p=np.concatenate([prior, y]), lbx=0, lam_x0=multipliers)
        self._x, self._multipliers = found["x"].full().ravel(), found["lam_x"].full().ravel()
        return self._x[-3:]


class GeneratedSqp:
    """The quickest that CasADi can be: the whole solver is generated as C, and is called through its buffers."""

    def __init__(self, folder):
        source, solver = ca.CodeGenerator("window.c"), reactor_sqp({})
        source.add(solver)
        source.generate(f"{folder}/")
        subprocess.run(
            ["cc", "-O2", "-march=native", "-shared", "-fPIC", "window.c", "-o", "window.so"], cwd=folder, check=True
        )
        self._buffer, self._solve = ca.external("solver", f"{folder}/window.so").buffer()
        size = 3 * (HORIZON + 1)
        self._data, self._start, self._multipliers = np.zeros(solver.numel_in("p")), np.zeros(size), np.zeros(size)
        self._x, self._found, self._box = np.zeros(size), np.zeros(size), np.array([[0.0] * size, [np.inf] * size])
        for name, array in {
            "x0": self._start,
            "p": self._data,
            "lbx": self._box[0],
            "ubx": self._box[1],
            "lam_x0": self._multipliers,
        }.items():
            self._buffer.set_arg(solver.index_in(name), memoryview(array))
        for name, array in {"x": self._x, "lam_x": self._found}.items():
            self._buffer.set_res(solver.index_out(name), memoryview(array))

    def start(self, window):
        self._x[:], self._found[:] = window.ravel(), 0

    def step(self, prior, y):
        self._data[:12], self._data[12:] = prior, y
        self._start[:-3], self._start[-3:] = self._x[3:], 2 * self._x[-3:] - self._x[-6:-3]
        self._multipliers[:-3] = self._found[3:]
        self._solve()
        return self._x[-3:].copy()


def do_mpc_reactor():
    """The same window in do-mpc, with its usual constant weight on the prior."""
    with warnings.catch_warnings(action="ignore"):
        import do_mpc

    model = do_mpc.model.Model("discrete")
    x = model.set_variable("_x", "x", (3, 1))
    model.set_rhs("x", reactor_step(x), process_noise=True)
    model.set_meas("y", 32.84 * ca.sum1(x))
    model.setup()
    mhe = do_mpc.estimator.MHE(model)
    quiet = {"ipopt.print_level": 0, "ipopt.sb": "yes", "print_time": 0}
    mhe.set_param(n_horizon=HORIZON, t_step=STEP, meas_from_data=True, store_full_solution=False, nlpsol_opts=quiet)
    mhe.set_default_objective(np.linalg.inv(P0), np.eye(1) / R, P_w=np.eye(3) / Q)
    mhe.bounds["lower", "_x", "x"] = 0
    mhe.setup()
    mhe.x0 = X0
    mhe.set_initial_guess()
    return mhe


def numpy_attitude(y, u):
    """The extended filter of designs/attitude.toml, with its Jacobians written out."""
    x, P = np.array([1, 0, 0, 0, 0, 0, 0, 1.2]), np.diag([1e-2] * 4 + [1e-4] * 3 + [1e-2])
    noise, drift = np.diag([25.0] * 3 + [1.0] * 3), np.diag([0] * 4 + [1e-12] * 3 + [1e-10])
    H, F, identity, estimates = np.zeros((6, 8)), np.eye(8), np.eye(4), np.empty((len(y), 8))
    for k in range(len(y)):
        w, a, b, c = x[:4].tolist()
        north = np.array([2 * (a * b + w * c), 1 - 2 * (a * a + c * c), 2 * (b * c - w * a)])
        up = np.array([2 * (a * c - w * b), 2 * (b * c + w * a), 1 - 2 * (a * a + b * b)])
        of_north = 2 * np.array([[c, b, a, w], [0, -2 * a, 0, -2 * c], [-a, -w, c, b]])
        of_up = 2 * np.array([[-b, c, -w, a], [a, w, c, b], [0, -2 * a, -2 * b, 0]])
        cos, sin = np.cos(x[7]), np.sin(x[7])
        H[:3, :4], H[3:, :4], H[3:, 7] = 9.81 * of_up, cos * of_north - sin * of_up, -sin * north - cos * up
        shared = H @ P
        gain = np.linalg.solve(shared @ H.T + noise, shared).T
        estimates[k] = x = x + gain @ (y[k] - np.concatenate([9.81 * up, cos * north - sin * up]))
        P = P - gain @ shared

        (w, a, b, c), (s, t, v) = x[:4].tolist(), (0.00175 * (u[k] - x[4:7])).tolist()
        turn = np.array([[1, -s, -t, -v], [s, 1, v, -t], [t, -v, 1, s], [v, t, -s, 1]])
        product = turn @ x[:4]
        length = np.sqrt(product @ product)
        x[:4] = q = product / length
        normal = (identity - np.outer(q, q)) / length
        drive = normal @ (0.00175 * np.array([[-a, -b, -c], [w, -c, b], [c, w, -a], [-b, a, w]]))
        F[:4, :4], F[:4, 4:7] = normal @ turn, -drive
        P = F @ P @ F.T + drift
        P[:4, :4] += 4e-4 * drive @ drive.T
        P = (P + P.T) / 2
    return estimates


def ipopt_robot(landmarks, y, u, start, x0, P0, Q, R):
    """A function that finds the robot's most likely trajectory from the states `start`.

    Whole vectors of samples are matrix expressions. CasADi builds those a hundred times sooner than scalar ones, and
    IPOPT then solves the problem in less time too.
    """
    count, unknowns = len(y), ca.MX.sym("unknowns", 5 * len(y) - 2)
    east, north, heading, slip, skid = ca.vertsplit(
        unknowns, [0, count, 2 * count, 3 * count, 4 * count - 1, 5 * count - 2]
    )
    cos, sin, way = ca.cos(heading), ca.sin(heading), 0.1 * (ca.DM(u[:-1, 0]) + slip)
    moves = ca.vertcat(way * cos[:-1], way * sin[:-1], 0.1 * (ca.DM(u[:-1, 1]) + skid))
    misses = ca.vertcat(ca.diff(east), ca.diff(north), ca.diff(heading)) - moves

    times, seen = (places.tolist() for places in np.nonzero(~np.isnan(y[:, ::2])))
    to_east = ca.DM(landmarks[seen, 0]) - (east + 0.219016 * cos)[times]
    to_north = ca.DM(landmarks[seen, 1]) - (north + 0.219016 * sin)[times]
    error = ca.DM(y[:, 1::2][times, seen]) - ca.atan2(to_north, to_east) + heading[times]
    cost = ca.sumsqr((ca.vertcat(east[0], north[0], heading[0]) - ca.DM(x0)) / ca.DM(np.sqrt(P0)))
    cost += ca.sumsqr(slip) / Q[0] + ca.sumsqr(skid) / Q[1]
    cost += ca.sumsqr(ca.DM(y[:, ::2][times, seen]) - ca.sqrt(to_east**2 + to_north**2)) / R[0]
    cost += ca.sumsqr(error - 2 * np.pi * ca.floor(error / (2 * np.pi) + 0.5)) / R[1]

    problem = {"x": unknowns, "f": cost / 2, "g": misses}
    solver = ca.nlpsol("solver", "ipopt", problem, {"ipopt.print_level": 0, "ipopt.sb": "yes", "print_time": 0})
    first = np.r_[start.T.ravel(), np.zeros(2 * count - 2)]
    return lambda: solver(x0=first, lbg=0, ubg=0)["x"].full()[: 3 * count].reshape(3, count).T
