"""The modes of `A` that `C` does not see.

No one test finds them all: the observability staircase loses a hidden mode behind a long chain of weak couplings, and
eigenvectors are unreliable where modes repeat. So both are run. Each removes only a subspace that a change of `A` and
`C` within the tolerance would hide exactly, so neither claims too much.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from ..arrays import Array, Indices, Mask
from .balancing import upstream
from .rank import Ranks, magnitude, svd
from .staircase import staircase

_WHAT = "whether a mode is hidden"
_ROUNDING = 1e-13  # what rounding may have done to a scaled matrix
_LEAST_SPREAD = 1e-3  # the modes of a quickly sampled plant crowd together, and are spread out by at most this
_REFINEMENTS = 6
_EFFORT = 2e9  # the number of modes that are refined, times the cube of the order


class Hidden(NamedTuple):
    """The hidden modes, the largest first, and an eigenvector for each in the columns of `vectors`."""

    modes: Array
    vectors: Array


def hidden_modes(A: Array, C: Array, ranks: Ranks) -> Hidden:
    """The unobservable modes of a scaled pair."""
    identity = np.eye(len(A))
    centre = np.trace(A) / max(len(A), 1)
    spread = np.abs(A - centre * identity).max(initial=_LEAST_SPREAD * magnitude(A))
    seen = upstream(A != 0, np.count_nonzero(C, axis=0) > 0)
    found = _hidden_subspace((A - centre * identity)[np.ix_(seen, seen)] / spread, C[:, seen] / magnitude(C), ranks)
    basis = np.hstack([identity[:, ~seen], identity[:, seen] @ found])
    modes, vectors = np.linalg.eig(basis.T @ A @ basis)
    modes = _gathered(modes, spread, ranks.tolerance)
    order = np.argsort(-np.abs(modes), kind="stable")
    return Hidden(modes[order], basis @ vectors[:, order])


def _hidden_subspace(A: Array, C: Array, ranks: Ranks) -> Array:
    rest = np.eye(len(A))
    basis = rest[:, :0]
    if len(C) >= len(A) and ranks.rank(C, _WHAT) == len(A):
        return basis
    while len(A):
        modes, vectors = np.linalg.eig(A)
        suspects = _suspects(modes, vectors, C, ranks)
        if not suspects.size:
            break
        found = _by_staircase(A, C, ranks)
        if not found.size and not (found := _by_eigenvectors(A, C, modes[suspects], vectors[:, suspects], ranks)).size:
            break
        other = scipy.linalg.qr(found)[0][:, found.shape[1] :]
        A, C, basis, rest = other.T @ A @ other, C @ other, np.hstack([basis, rest @ found]), rest @ other
    return basis


def _suspects(modes: Array, vectors: Array, C: Array, ranks: Ranks) -> Indices:
    """The modes whose eigenvectors show no more than rounding could make them, one of each conjugate pair."""
    shown = np.linalg.norm(C @ vectors, axis=0)
    with np.errstate(all="ignore"):
        try:
            sensitivity = np.linalg.norm(np.linalg.inv(vectors), axis=1)
        except np.linalg.LinAlgError:
            sensitivity = np.full(len(modes), np.inf)
        borrowed = sensitivity * shown / np.abs(modes[:, None] - modes)
        np.fill_diagonal(borrowed, 0)
        clear = shown > ranks.tolerance + _ROUNDING * borrowed.sum(axis=1)
    ranks.count(shown[clear], _WHAT)
    return np.flatnonzero(~clear & (modes.imag >= 0))


def _by_staircase(A: Array, C: Array, ranks: Ranks) -> Array:
    """A basis for what is left once the rows of `C`, `C A`, ... add nothing more."""
    rows, count, new = np.empty_like(A), 0, C
    while count < len(A) and len(new):
        _, values, Vh = svd(new - new @ rows[:count].T @ rows[:count], full=False)
        new = Vh[: min(ranks.count(values, _WHAT), len(A) - count)]
        new = np.linalg.qr((new - new @ rows[:count].T @ rows[:count]).T)[0].T
        rows[count : count + len(new)] = new
        count, new = count + len(new), new @ A
    if count == len(A):
        return A[:, :0]
    return scipy.linalg.qr(rows[:count].T)[0][:, count:] if count else np.eye(len(A))


def _by_eigenvectors(A: Array, C: Array, modes: Array, vectors: Array, ranks: Ranks) -> Array:
    """A basis for those of the suspect eigenvectors that prove to be hidden."""
    basis, refined = A[:, :0], np.zeros(0, dtype=complex)
    for i in np.argsort(-np.abs(modes + 1)):
        vector = vectors[:, i]
        if np.linalg.norm(C @ vector) > 0.01 * ranks.tolerance:
            if (np.abs(refined - modes[i]) < _ROUNDING).any() or len(refined) > 2 + _EFFORT / len(A) ** 3:
                continue
            vector, refined = _refined(A, C, modes[i], vector), np.append(refined, modes[i])
        new = np.column_stack([vector.real, vector.imag])
        U, values, _ = svd(new - basis @ (basis.T @ new), full=False)
        new = U[:, values > 1e-12]
        wider = np.hstack([basis, new])
        leak = np.linalg.norm(np.vstack([A @ new - wider @ (wider.T @ (A @ new)), C @ new, basis.T @ new]))
        if not ranks.count(np.array([leak]), _WHAT):
            basis = wider
    return basis


def _refined(A: Array, C: Array, mode: complex, vector: Array) -> Array:
    """The vector nearby that comes closest to `A v = mode v` and `C v = 0`, by the Gauss-Newton method."""
    mode, least = mode if mode.imag else mode.real, np.inf
    for _ in range(_REFINEMENTS):
        U, values, Vh = svd(np.vstack([A - mode * np.eye(len(A)), C]), full=False)
        if values[-1] > least / 2:
            break
        least, vector = values[-1], Vh[-1].conj()
        moved = np.concatenate([vector, np.zeros(len(C))])
        moved -= U[:, :-1] @ (U[:, :-1].conj().T @ moved)
        mode += least * np.vdot(moved, U[:, -1]) / max(np.vdot(moved, moved).real, _ROUNDING**2)
    return vector


def _gathered(modes: Array, spread: float, tolerance: float) -> Array:
    """Rounding scatters a defective mode into a ring, whose power sums about its centre vanish. Undo that."""
    if len(modes) < 2:
        return modes
    from scipy.cluster.hierarchy import linkage, to_tree

    gathered = modes.astype(complex)
    waiting = [to_tree(linkage(np.abs(modes[:, None] - modes)[np.triu_indices(len(modes), 1)]))]
    while waiting:
        members = (cluster := waiting.pop()).pre_order()
        ring, centre = modes[members], modes[members].mean()
        on_circle = np.abs(np.abs([centre, *ring]) - 1) < tolerance  # such a mode is never moved off the circle
        if _is_ring((ring - centre) / spread) and (on_circle[0] or not on_circle.any()):
            gathered[members] = complex(*(part * (abs(part) > _ROUNDING) for part in (centre.real, centre.imag)))
        elif not cluster.is_leaf():
            waiting += [cluster.left, cluster.right]
    return gathered if gathered.imag.any() else gathered.real


def _is_ring(offsets: Array) -> bool:
    return all(abs((offsets**k).sum()) < k * _ROUNDING for k in range(2, len(offsets) + 1))


def lasting(modes: Array, tolerance: float) -> Mask:
    """Which modes do not die away: those on or outside the unit circle."""
    return np.abs(modes) >= 1 - tolerance


def noise_zeros(A: Array, C: Array, G: Array, H: Array, ranks: Ranks) -> tuple[Array, int]:
    """For `s[k+1] = A s[k] + G e[k]` and `z[k] = C s[k] + H e[k]`: the modes that `e` does not reach once `z` is
    known, and the number of combinations of `z` that are random.
    """
    pencil = np.block([[A, G], [C, H]]).T
    E = np.zeros_like(pencil)
    E[: len(A), : len(A)] = np.eye(len(A))
    dual = staircase(E, pencil, ranks)
    return hidden_modes(dual.A, dual.C, ranks).modes, len(C) - dual.free.shape[1]
