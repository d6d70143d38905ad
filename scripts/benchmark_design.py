"""The time to design a gain for plants with delays, beside Theorem 1 typed into cvxpy."""

import timing  # isort: skip

import cvxpy as cp
import numpy as np

from lmiobs import System, design_observer


def delay_plant(n, lags=(0, 1, 2), seed=0):
    """`A[i] = R[i] + K C[i]` with `‖R[i]‖ = 0.31`, in random coordinates: unstable, and Theorem 1 is feasible."""
    rng = np.random.default_rng(seed)
    K, T = rng.normal(size=(n, n // 4)), rng.normal(size=(n, n)) / np.sqrt(n) + 2 * np.eye(n)
    A, C = {}, {}
    for lag in lags:
        R, Ci = rng.normal(size=(n, n)), rng.normal(size=(n // 4, n)) / np.sqrt(n)
        A[lag] = T @ (0.31 * R / np.linalg.norm(R, 2) + K @ Ci) @ np.linalg.inv(T)
        C[lag] = Ci @ np.linalg.inv(T)
    return A, C


def typed(A, C, solver):
    """The gain from the paper's LMI (22)."""
    n, lags = len(A[0]), range(len(A))
    P, W = [cp.Variable((n, n), symmetric=True) for _ in lags], cp.Variable((n, len(C[0])))
    Q = [P[i] - P[i + 1] for i in lags[:-1]] + [P[-1]]
    Phi = cp.hstack([P[0] @ A[i] - W @ C[i] for i in lags])
    Theta = cp.bmat([[Q[i] if i == j else np.zeros((n, n)) for j in lags] for i in lags])
    lmi = cp.bmat([[P[0], Phi], [Phi.T, Theta]])
    cp.Problem(cp.Minimize(0), [lmi >> np.eye(lmi.shape[0])]).solve(solver=solver)
    return np.linalg.solve(P[0].value, W.value)


def time_typed(n, solver):
    A, C = delay_plant(n)
    seconds, K = timing.seconds(lambda: typed(A, C, solver), repeats=3)
    companion = np.vstack([np.hstack([A[i] - K @ C[i] for i in A]), np.eye(2 * n, 3 * n)])
    assert np.abs(np.linalg.eigvals(companion)).max() < 1
    return seconds


def time_ours(n, lags=(0, 1, 2)):
    A, C = delay_plant(n, lags)
    seconds, observer = timing.seconds(lambda: design_observer(System(A, C=C)))
    assert observer.method == "delay" and observer.certificate.verify() and observer.spectral_radius < 1
    return seconds


def main():
    clarabel, scs, scs_60 = time_typed(20, "CLARABEL"), time_typed(20, "SCS"), time_typed(60, "SCS")
    jobs = (
        ("delay-20", time_ours(20), f"the better of Clarabel ({clarabel:.2f} s) and SCS", min(clarabel, scs), "1"),
        ("delay-60", time_ours(60), "SCS", scs_60, "10"),
        ("delay-200", time_ours(200), "SCS on delay-60", scs_60, "1"),
        ("4 states, lags 0 and 500", time_ours(4, (0, 500)), "lmiobs, lags 0 and 5", time_ours(4, (0, 5)), "0.33"),
    )
    timing.print_table(
        ("Plant", "lmiobs", "Peer", "Peer's time", "Ratio", "Target"),
        [
            (name, f"{ours:.3f} s", peer, f"{theirs:.3f} s", f"{theirs / ours:.1f}×", f"{target}×")
            for name, ours, peer, theirs, target in jobs
        ],
    )


if __name__ == "__main__":
    main()
