"""Theorem 1 and its extensions, as cvxpy expressions.

In each, `Q` has a symmetric matrix for each lag, `P = ΣQ[i]`, and `W = P K`.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ...arrays import Numbers
from ...errors import InputError
from ...runtime.observer.error import ErrorModel

Expression = Any  # cvxpy is imported only when one is built


def observer_lmi(
    A: Mapping[int, Numbers], C: Mapping[int, Numbers], Q: Mapping[int, Any], W: Any, decay: float = 1.0
) -> Expression:
    """Ma and Cheng's Theorem 1, with a decay rate: the matrix

        [[P, Φ], [Φ', diag(Q[i])]],      Φ = [(P A[i] - W C[i]) / decay^(i+1)],      P = ΣQ[i].

    If it is positive definite, `e[k+1] = Σ (A[i] - K C[i]) e[k-i]` with `K = inv(P) W` has a spectral radius below
    `decay`. `A`, `C` and `Q` are `{lag: matrix}`; `Q[i]` is the paper's `P_i - P_(i+1)`. `Q[i]` and `W` may be cvxpy
    variables or numbers.
    """
    if not all(isinstance(terms, Mapping) for terms in (A, C, Q)) or not (Q and set(A) == set(C) == set(Q)):
        raise InputError("A, C and Q must each be {lag: matrix}, with the same lags.")
    P = sum(Q.values())
    Phi = [(P @ np.asarray(A[i]) - W @ np.asarray(C[i])) / decay ** (i + 1) for i in Q]
    return _bordered([P], [Phi], list(Q.values()))


def disc_lmi(model: ErrorModel, Q: list[Expression], W: Expression) -> Expression:
    """Theorem 1 for a model that is scaled to its disc already."""
    A, C = (dict(enumerate(np.hsplit(matrix, len(Q)))) for matrix in (model.A, model.C))
    return observer_lmi(A, C, dict(enumerate(Q)), W)


def edge_lmi(model: ErrorModel, P: Expression, W: Expression, normal: complex, offset: float) -> Expression:
    """Positive definite if every pole has `Re(z / normal) < offset`; for a model without delays."""
    Phi = P @ model.A - W @ model.C
    even, odd = 2 * offset * P - normal.real * (Phi + Phi.T), normal.imag * (Phi - Phi.T)
    return _bordered([even], [[odd]], [even])


def h2_lmi(model: ErrorModel, Q: list[Expression], W: Expression, M: Expression | None, also: Expression) -> Expression:
    """`diag(Q[i]) ≻ F'PF + H'H + also`, for `F = A - K C` and `H = T - M C`, or no `H` without an `M`.

    The squared norm is then below `h2_cost`.
    """
    P, count = sum(Q), len(Q)
    left: list[Expression] = [P]
    blocks = [_by_lag(P @ model.A - W @ model.C, count)]
    if M is not None:
        left, blocks = [P, np.eye(len(model.T))], [*blocks, _by_lag(model.T - M @ model.C, count)]
    matrix = _bordered(left, blocks, Q)
    place = np.eye(matrix.shape[0])[-also.shape[0] :]
    return matrix - place.T @ also @ place


def h2_cost(model: ErrorModel, P: Expression, W: Expression, M: Expression | None) -> Expression:
    """`trace(G'PG + J'J)`, for `G = B - K D` and `J = S - M D`. Only the noise that `D` sees needs a cone."""
    import cvxpy as cp

    seen = np.linalg.qr(model.D.T)[0]
    unseen = model.B - model.B @ seen @ seen.T
    cost = cp.trace(P @ (unseen @ unseen.T)) + cp.matrix_frac(P @ (model.B @ seen) - W @ (model.D @ seen), P)
    return cost if M is None else cost + cp.sum_squares((model.S - M @ model.D) @ seen)


def hinf_lmi(model: ErrorModel, Q: list[Expression], W: Expression, M: Expression, square: Expression) -> Expression:
    """The bounded real lemma: positive definite if the squared H∞ norm is below `square`."""
    P, count = sum(Q), len(Q)
    state = [*_by_lag(P @ model.A - W @ model.C, count), P @ model.B - W @ model.D]
    output = [*_by_lag(model.T - M @ model.C, count), model.S - M @ model.D]
    return _bordered([P, square * np.eye(len(model.T))], [state, output], [*Q, np.eye(model.B.shape[1])])


def split(P: Expression, count: int) -> list[Expression]:
    """New matrices `Q[i]` that sum to `P`."""
    import cvxpy as cp

    others = [cp.Variable(P.shape, symmetric=True) for _ in range(count - 1)]
    return [P - sum(others), *others] if others else [P]


def _by_lag(matrix: Expression, count: int) -> list[Expression]:
    width = matrix.shape[1] // count
    return [matrix[:, i * width : (i + 1) * width] for i in range(count)]


def _bordered(left: list[Expression], blocks: list[list[Expression]], right: list[Expression]) -> Expression:
    """`[[diag(left), blocks], [blocks', diag(right)]]`."""
    import cvxpy as cp

    def diagonal(parts: list[Expression]) -> Expression:
        sizes = [part.shape[0] for part in parts]
        return cp.bmat(
            [
                [part if i == j else np.zeros((sizes[i], size)) for j, size in enumerate(sizes)]
                for i, part in enumerate(parts)
            ]
        )

    corner = cp.bmat(blocks)
    return cp.bmat([[diagonal(left), corner], [corner.T, diagonal(right)]])
