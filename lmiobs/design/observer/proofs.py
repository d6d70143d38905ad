"""Finds the Lyapunov matrices for a given gain. Each promise gets its own, so that none loosens another."""

from collections.abc import Iterator
from contextlib import suppress
from itertools import product

import numpy as np
import scipy.linalg

from ...arrays import Array
from ...linalg.factors import cholesky, gramian_root, inverse, lower_factor, lower_root
from ...linalg.products import Long
from ...lmi.model import ErrorModel
from ...lmi.proof import h2_bound, norm_margin, proved
from ...lmi.regions import Part
from ...lmi.rounding import Lyapunov, can_fold
from ..delay_riccati import weighted_h2_proof
from ..riccati import TINY, hinf_gain, solve_riccati

_TURNS = 5
_TIGHT = 1.01
_SLOWINGS = (0.01, 0.03, 0.1, 0.5)  # shares of the slowest pole's distance from the boundary
_SLACKS = (1e-3, 1e-2, 1e-1, 0.5)  # shares of a bound that pay for a margin; the least that outweighs rounding is used


def part_proofs(model: ErrorModel, K: Array, L: Array, part: Part) -> Iterator[Lyapunov]:
    """Without delays, solutions of Lyapunov's equation with a unit weight: in the scaled coordinates, and in `L`'s.

    Then those of its dual, with unit noise on the scaled states, each computed in the coordinates of the last.
    """
    closed, identity = part.normalised(model).closed(K), np.eye(len(L))
    for turn in range(_TURNS):
        coordinates = L if turn else identity
        loop = closed.in_coordinates(coordinates)
        for share in (0.5, 0.05) if (room := loop.stability_margin()) > 0 else ():
            with suppress(np.linalg.LinAlgError):
                F = loop.with_margin(share * room).A
                if turn < 2:
                    U = lower_factor(gramian_root(F.T, identity, loop.continuous)) @ inverse(coordinates)
                else:
                    U = inverse(L := coordinates @ lower_root(gramian_root(F, inverse(coordinates), loop.continuous)))
                for proof in map(Lyapunov.of_factor, _rotations(U) if turn % 2 else [U]):
                    if proved(part.condition, model, K, proof) > 0:
                        yield proof


def _rotations(U: Array) -> Iterator[Array]:
    """`U` and, if it is ill-conditioned, the same along its principal axes, where rounding gathers in few entries."""
    yield U
    if not can_fold(U):
        yield Long.of(np.linalg.svd(U).U.T).times(U).head


def norm_proof(model: ErrorModel, K: Array, norm: str, known: Lyapunov) -> tuple[Lyapunov, float]:
    """A proof and the least bound it gives. `known` proves stability; with delays, only its scale is then chosen."""
    if len(model.lags) > 1:
        loop = model.closed(K).in_coordinates(inverse(known.basis))
        shapes = [known, weighted_h2_proof(loop, known)]
        return min((_rescaled(model, loop, K, norm, shape) for shape in shapes), key=lambda found: found[1])
    L = scipy.linalg.block_diag(inverse(lower_factor(known.basis.T)), np.eye(len(model.A) - len(known.basis)))
    loop = model.closed(K).in_coordinates(L)
    size = max(loop.h2_norm(), TINY)
    rounding = 1e-9 * float(
        np.linalg.norm(loop.T) * np.linalg.norm(loop.covariance_root())
    )  # it may hide a smaller norm

    def attempt(slack: float, slowing: float, size: float = size) -> tuple[Lyapunov, float]:
        try:
            U, bound = (
                _hinf_factor(loop, size, slack) if norm == "hinf" else (_h2_factor(loop, size, slack, slowing), 0)
            )
        except np.linalg.LinAlgError:
            return known, np.inf
        proof = Lyapunov.of_factor(U @ inverse(L))
        bound = bound or _h2_bound(model, K, proof)
        return proof, bound if norm_margin(norm, bound, model, K, proof) > 0 else np.inf

    attempts = (attempt(slack, slack, aim) for aim in sorted({size, max(size, rounding)}) for slack in _SLACKS)
    if (best := next(filter(lambda found: found[1] < np.inf, attempts), None)) is None:
        raise np.linalg.LinAlgError
    if norm == "h2" and best[1] > _TIGHT * size > _TIGHT * TINY:  # the slowest pole may need room that costs little
        return min(best, *(attempt(*shares) for shares in product(_SLACKS[:2], _SLOWINGS)), key=lambda found: found[1])
    return best


def _h2_factor(loop: ErrorModel, size: float, slack: float, slowing: float) -> Array:
    """`U`, where `U'U` is a little more than the observability Gramian of a closed model whose norm has that `size`."""
    F = loop.with_margin(slowing * loop.stability_margin()).A
    spread = np.linalg.norm(gramian_root(F, loop.B, loop.continuous))
    extra = np.sqrt(slack) * (size / spread if spread else np.linalg.norm(loop.T) or 1.0)
    return lower_factor(gramian_root(F.T, np.hstack([(1 + slack) * loop.T.T, extra * np.eye(len(F))]), loop.continuous))


def _hinf_factor(loop: ErrorModel, size: float, slack: float) -> tuple[Array, float]:
    """`U` and the bound, from the Riccati equation of the bounded real lemma, with a little noise on every state."""
    unit = loop._replace(B=np.eye(len(loop.A)), S=loop.S[:, :0]).h2_norm()
    loop = loop.with_noise(slack * size / (unit or 1.0))
    if (start := solve_riccati(loop)) is None or (found := hinf_gain(loop, start, size, slack)) is None:
        raise np.linalg.LinAlgError
    return inverse(found[0].L), found[1]


def without_basis(proof: Lyapunov) -> Lyapunov | None:
    """The same proof with the identity for a basis, if its matrices are then well enough conditioned."""
    U = cholesky(proof.P).T @ proof.basis
    if not can_fold(U):
        return None
    Q = proof.basis.T @ proof.Q @ proof.basis
    Q = (Q + Q.mT) / 2
    return Lyapunov(Q.sum(axis=0), Q, np.eye(len(U)))


def _h2_bound(model: ErrorModel, K: Array, proof: Lyapunov) -> float:
    return max((1 + 1e-5) * h2_bound(model, K, proof), TINY)


def _rescaled(model: ErrorModel, loop: ErrorModel, K: Array, norm: str, proof: Lyapunov) -> tuple[Lyapunov, float]:
    """The multiple of `proof` that gives the least bound; infinite if it does not prove stability."""
    try:
        U, V = cholesky(proof.P).T, scipy.linalg.block_diag(*map(inverse, cholesky(proof.Q))).T
    except np.linalg.LinAlgError:
        return proof, np.inf
    F, G, H = U @ loop.A @ V, U @ loop.B, loop.T @ V

    def reach(state: Array, output: Array) -> float:
        """The least `t` for which `[state; output / t]` has a norm below 1, with a margin."""
        room = np.eye(state.shape[1]) - state.T @ state
        if not (least := np.linalg.eigvalsh(room)[0]) > 0:
            return np.inf
        root = cholesky(room - _SLACKS[0] * least * np.eye(len(room)))
        return max((1 + _SLACKS[0]) * float(np.linalg.norm(output @ inverse(root).T, 2)), TINY)

    def times(scale: float) -> Lyapunov:
        return Lyapunov(scale**2 * proof.P, scale**2 * proof.Q, proof.basis)

    if not np.isfinite(scale := reach(F, H)):
        return proof, np.inf
    if norm == "h2":
        return times(scale), _h2_bound(model, K, times(scale))
    largest = 1 / max(reach(F.T, G.T), 1e-50)
    scales = largest * (1 - np.geomspace(1e-3, 0.9, 16))
    bound, scale = min((reach(np.hstack([F, c * G]), np.hstack([H / c, loop.S])), c) for c in scales)
    return times(scale), bound
