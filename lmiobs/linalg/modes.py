"""The modes of `A` that `C` does not see.

No one test finds them all: the observability staircase loses a hidden mode behind a long chain of weak couplings, and
eigenvectors are unreliable where modes repeat. So several are run in turn. Each removes only a subspace that a change
of `A` and `C` within the tolerance would hide exactly, so none claims too much.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from ..arrays import Array
from .balancing import upstream
from .rank import Ranks, magnitude, svd

_WHAT = "whether a mode is hidden"
_SUSPECT = 1e-5  # an eigenvector that shows less than this in the outputs gets a closer look
_REFINEMENTS = 6


class Hidden(NamedTuple):
    """The hidden modes, the largest first, and an eigenvector for each in the columns of `vectors`."""

    modes: Array
    vectors: Array


def hidden_modes(A: Array, C: Array, ranks: Ranks) -> Hidden:
    """The unobservable modes of a scaled pair."""
    seen = upstream(A != 0, C.any(axis=0))
    basis, rest = np.eye(len(A))[:, ~seen], np.eye(len(A))[:, seen]
    As, Cs = A[np.ix_(seen, seen)] / magnitude(A), C[:, seen] / magnitude(C)
    tests = [_by_staircase, _by_eigenvectors]
    while tests and len(As):
        found = tests[0](As, Cs, ranks)
        if not found.shape[1] or tests[0] is _by_staircase:
            tests.pop(0)
        if found.shape[1]:
            other = scipy.linalg.qr(found)[0][:, found.shape[1] :]
            basis, rest = np.hstack([basis, rest @ found]), rest @ other
            As, Cs = other.T @ As @ other, Cs @ other
    modes, vectors = np.linalg.eig(basis.T @ A @ basis)
    order = np.argsort(-np.abs(modes), kind="stable")
    return Hidden(modes[order], basis @ vectors[:, order])


def _by_staircase(A: Array, C: Array, ranks: Ranks) -> Array:
    """A basis for what is left once the rows of `C`, `C A`, ... add nothing more."""
    rows, count, new = np.empty_like(A), 0, C
    while count < len(A) and len(new):
        for _ in range(2):
            new = new - new @ rows[:count].T @ rows[:count]
        _, values, Vh = svd(new, full=False)
        new = Vh[: min(ranks.count(values, _WHAT), len(A) - count)]
        new = np.linalg.qr((new - new @ rows[:count].T @ rows[:count]).T)[0].T
        rows[count : count + len(new)] = new
        count, new = count + len(new), new @ A
    if count == len(A):
        return A[:, :0]
    return scipy.linalg.qr(rows[:count].T)[0][:, count:] if count else np.eye(len(A))


def _by_eigenvectors(A: Array, C: Array, ranks: Ranks) -> Array:
    """A basis for some hidden eigenvectors; empty if there are none."""
    modes, vectors = np.linalg.eig(A)
    distance = np.abs(modes[:, None] - modes) + np.eye(len(A))
    shown = np.linalg.norm(C @ vectors, axis=0)
    suspects = np.flatnonzero(((shown < _SUSPECT) | (distance.min(axis=1) < 1e-7)) & (modes.imag >= 0))
    for i in suspects[np.argsort(shown[suspects])]:
        basis = _real_basis(_refined(A, C, modes[i], vectors[:, i], ranks.tolerance))
        if not ranks.count(np.array([_leak(A, C, basis)]), _WHAT):
            return basis
    return A[:, :0]


def _refined(A: Array, C: Array, mode: complex, vector: Array, tolerance: float) -> Array:
    """The vector nearby that comes closest to `A v = mode v` and `C v = 0`, by the Gauss-Newton method."""
    if np.linalg.norm(C @ vector) < 1e-3 * tolerance:
        return vector
    if not mode.imag:
        mode, vector = mode.real, vector.real
    least = np.inf
    for _ in range(_REFINEMENTS):
        U, values, Vh = svd(np.vstack([A - mode * np.eye(len(A)), C]), full=False)
        if values[-1] > least / 2:
            break
        least, vector = values[-1], Vh[-1].conj()
        moved = np.concatenate([vector, np.zeros(len(C))])
        moved -= U[:, :-1] @ (U[:, :-1].conj().T @ moved)
        mode += least * np.vdot(moved, U[:, -1]) / max(np.vdot(moved, moved).real, 1e-300)
    return vector


def _real_basis(vector: Array) -> Array:
    U, values, _ = svd(np.column_stack([vector.real, vector.imag]), full=False)
    return U[:, values > 1e-12]


def _leak(A: Array, C: Array, basis: Array) -> float:
    """How far the span of `basis` is from being invariant and unseen."""
    moved = A @ basis
    return float(np.linalg.norm(np.vstack([moved - basis @ (basis.T @ moved), C @ basis]), 2))
