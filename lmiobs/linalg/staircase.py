"""The orthogonal staircase, which turns the implicit recursion `E ξ[k+1] = A ξ[k] + g[k]` into an explicit one."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ..arrays import Array, Indices
from .rank import Ranks, magnitude


@dataclass(frozen=True)
class Staircase:
    """The solutions of `E ξ[k+1] = A ξ[k] + g[k]`, for any drive `g`:

        s[k+1] = A s[k] + B g[k],      0 = C s[k] + D g[k],      ξ[k] = T s[k] + Σ_j S[j] g[k+j],      s = Z' ξ.

    `Z` has orthonormal columns and `D` orthonormal rows. Entry `i` of `ξ[k]` needs the equations up to time
    `k + leads[i]`, and no formula needs fewer; -1 means that `s[k]` is enough.

    Where the equations leave something free, the formulas give one solution. To it may be added
    `Σ_j free[:, :, j] φ[k+j]`, for any sequence `φ`.
    """

    A: Array
    B: Array
    C: Array
    D: Array
    T: Array
    S: list[Array]
    Z: Array
    leads: Indices
    free: Array

    @property
    def steps(self) -> int:
        """How many steps the reduction took; for a regular pencil, its index."""
        return len(self.S)


class _Step(NamedTuple):
    """The equations `rows' (E ξ[k+1] - A ξ[k] - g[k]) = 0` give `columns' ξ[k]`."""

    rows: Array
    columns: Array
    free: Array


def staircase(E: Array, A: Array, ranks: Ranks) -> Staircase:
    """Reduce a scaled pencil of any shape."""
    m, n = E.shape
    if m >= n and np.count_nonzero(E) == n and (E.diagonal() == 1).all():
        identity, free = np.eye(n), np.zeros((n, 0, 1))
        return Staircase(A[:n], E.T, A[n:], np.eye(m - n, m, n), identity, [], identity, np.full(n, -1), free)
    steps, Q, Z = _descend(E, A, ranks)
    order = Z.shape[1]
    U, R = scipy.linalg.qr(Q.T @ E @ Z)
    B, D = _solve_upper(R[:order], (Q @ U[:, :order]).T), (Q @ U[:, order:]).T
    As = B @ A @ Z
    T, S, leads = _substitute(E, A, steps, Z, As, B, ranks)
    return Staircase(As, B, D @ A @ Z, D, T, S, Z, leads, _free_motions(E, A, steps, S))


def _descend(E: Array, A: Array, ranks: Ranks) -> tuple[list[_Step], Array, Array]:
    """Take steps while `E` has a null space. Returns them, with the rows `Q` and the columns `Z` that are left."""
    size_E, size_A = magnitude(E), magnitude(A)
    Q, Z = np.eye(len(E)), np.eye(E.shape[1])
    steps: list[_Step] = []
    while True:
        _, V, rank = ranks.split(E, "which combinations of states have dynamics of their own", size_E)
        if rank == E.shape[1]:
            return steps, Q, Z
        kept, null = V[:, :rank], V[:, rank:]
        U, W, rank = ranks.split(A @ null, "whether the equations fix every other combination", size_A)
        rest = U[:, rank:]
        steps.append(_Step(Q @ U[:, :rank], Z @ null @ W[:, :rank], Z @ null @ W[:, rank:]))
        E, A, Q, Z = rest.T @ E @ kept, rest.T @ A @ kept, Q @ rest, Z @ kept


def _substitute(
    E: Array, A: Array, steps: list[_Step], Z: Array, As: Array, B: Array, ranks: Ranks
) -> tuple[Array, list[Array], Indices]:
    """Solve the steps' equations, `η[k] = N η[k+1] + F s[k] + G g[k]` with `N` nilpotent, for `η = Z1' ξ`."""
    leads = np.full(len(Z), -1)
    if not steps:
        return Z, [], leads
    Q1, Z1 = np.hstack([step.rows for step in steps]), np.hstack([step.columns for step in steps])
    level = np.repeat(np.arange(len(steps)), [step.rows.shape[1] for step in steps])
    solve = _solve_upper(Q1.T @ A @ Z1, Q1.T)
    N = np.where(level[:, None] < level, solve @ E @ Z1, 0.0)
    F, G = solve @ (E @ Z @ As - A @ Z), solve @ E @ Z @ B - solve
    X = F
    for _ in steps[1:]:
        X = N @ X @ As + F
    term, S = G + N @ X @ B, []
    unknown = np.eye(len(N))[:, ::-1]  # an orthonormal basis for the range of N^j, the deepest steps first
    for j in range(len(steps)):
        leads[np.linalg.norm(Z1 @ unknown, axis=1) > ranks.tolerance] = j
        S.append(np.where(leads[:, None] == j, Z1 @ term, 0.0))
        term, unknown = N @ term, np.linalg.qr(N @ unknown[:, : np.count_nonzero(level > j)])[0]
    return Z + Z1 @ X, S, leads


def _free_motions(E: Array, A: Array, steps: list[_Step], S: list[Array]) -> Array:
    """Setting the free columns `F` to `φ[k]` drives the others by `A F φ[k] - E F φ[k+1]`."""
    F = np.hstack([E.T[:, :0], *(step.free for step in steps)])
    motions = np.zeros((*F.shape, len(steps) + 1))
    motions[:, :, 0] = F
    for j, term in enumerate(S):
        motions[:, :, j] += term @ (A @ F)
        motions[:, :, j + 1] -= term @ (E @ F)
    return motions


def _solve_upper(R: Array, right: Array) -> Array:
    return scipy.linalg.solve_triangular(R, right) if R.size else right
