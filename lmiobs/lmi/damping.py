"""Verifies a damping ratio. In discrete time its region is no LMI's, so the poles themselves are enclosed in discs."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
import scipy.linalg

from ..arrays import Array
from ..linalg.products import UNIT, Long
from .regions import damped_decay, in_s_plane
from .rounding import Basis, Rounded, scaled_inverse

_ROUNDS = 4  # changes of coordinates; each gains up to the digits of a double
_SQUARINGS = 12  # the norm of the 4096th power tells a spectral radius of 0.99 from 1


def is_damped(F: Long, basis: Array, damping: float, continuous: bool) -> bool:
    """Whether every eigenvalue of `F` is shown to have the `damping` ratio. `basis @ e` are coordinates to start from.

    By Gershgorin's theorem: some weights keep each disc in its room if the coupling has a spectral radius below 1.
    """
    with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
        for G in _nearly_triangular(F, basis):
            room = _room(centres := G.value.diagonal(), damping, continuous)
            if not (room > 0).all():
                continue
            # The 0.1% more outweighs the rounding of the squarings, whose terms are all positive.
            coupling = 1.001 * (np.abs(G.value - np.diag(centres)) + G.error) / room[:, None]
            for _ in range(_SQUARINGS):
                if (coupling.sum(axis=1) < 1).all():
                    return True
                coupling = coupling @ coupling
    return False


def _nearly_triangular(F: Long, W: Array) -> Iterator[Rounded]:
    """`F` in the coordinates of its eigenvectors and, for poles that coincide, of its Schur form.

    Computed eigenvectors of sensitive poles are wrong, but in their coordinates the poles are less sensitive. So each
    round starts from the last one's, with a `Long` pencil `z N - M` that keeps the poles of `F`.
    """
    M, N = F, Long.of(np.eye(len(F.head)))
    for _ in range(_ROUNDS):
        V = scaled_inverse(W @ N.head)
        M, N = M.between(W, V), N.between(W, V)
        G = Basis(N).columns(M)
        poles, left = np.linalg.eig(G.value.T)
        with suppress(np.linalg.LinAlgError):
            yield Basis(left.T).similar(G)
        balanced, scaling = scipy.linalg.matrix_balance(G.value)
        yield Basis(scipy.linalg.schur(balanced, "complex")[1].conj().T @ np.linalg.inv(scaling)).similar(G)
        W = np.where(poles.imag < 0, left.imag, left.real).T


def _room(poles: Array, damping: float, continuous: bool) -> Array:
    """A radius about each pole within which all have the damping ratio; not positive if the pole itself has not."""
    s = in_s_plane(poles, continuous)
    # The distance to the cone's edge takes under eight roundings of |s|. A logarithm's error is that of |z|, near 1.
    rounding = 8 * UNIT * (np.abs(s) if continuous else np.abs(s) + 1)
    inside = -np.real(s) * np.sqrt((1 - damping) * (1 + damping)) - np.abs(np.imag(s)) * damping - rounding
    if continuous:
        return inside
    return np.maximum(-np.abs(poles) * np.expm1(-inside), (1 - 1e-9) * damped_decay(damping) - np.abs(poles))
