"""The part of a plant that an estimate of `L x` needs, when the rest cannot be estimated.

A subspace of `s` is hidden if the plant keeps it to itself, and neither the innovation, nor a term's argument, nor
`L x` sees it. The rest of `s` then obeys a smaller explicit form of its own.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import scipy.linalg

from ..arrays import Array, Mask
from ..linalg.lagged import without_delays
from ..linalg.rank import Ranks, complement, magnitude, svd
from ..linalg.unobservable import unobservable_subspace
from .explicit import ExplicitForm

_ZERO = 1e-8  # in the scaled form: what the rank decisions behind a subspace may leave of a zero


def estimable_part(form: ExplicitForm, weights: Array, is_obstacle: Callable[[Array], Mask]) -> ExplicitForm:
    """The form for the error `weights (x - x̂)`, less the hidden modes if any of them `is_obstacle`.

    One plant without delays loses only those modes. Otherwise modes have no subspaces of their own, and all that is
    hidden goes.
    """
    moves, seen = _moves(form), _seen(form, weights)
    basis = _hidden_subspace(moves, seen)
    unit = form.time_unit or 1.0
    if len(moves) == 1 and basis.size:
        _, Z, count = scipy.linalg.schur(
            basis.T @ moves[0] @ basis, sort=lambda re, im: is_obstacle(np.array([complex(re, im) / unit]))[0]
        )
        basis = basis @ Z[:, :count]
    elif basis.size and not is_obstacle(_hidden_modes(form, basis)).any():
        basis = basis[:, :0]
    return part_of(form, weights, complement(basis).T if basis.size else None)


def part_of(form: ExplicitForm, weights: Array | None, kept: Array | None) -> ExplicitForm:
    """The form for the `kept` rows times `s`, if there are any. What sees the rest of `s` is no longer estimated."""
    if kept is None:
        return replace(form, weights=weights)
    dropped = np.vstack([complement(kept.T), np.zeros((form.gathering, form.order - len(kept)))])
    motions = [dropped]
    for _ in range(form.f_lag if form.gathering else 0):  # on their way to f, through the states that gather it
        motions.append(np.hstack([A @ motions[-1] for A in form.A[0]]))
        motions[-1] = motions[-1] @ svd(motions[-1], full=False)[2].T

    def sees(terms: dict[int, Array], units: Array, motion: Array) -> Mask:
        effects = np.array([np.abs(matrix @ motion).max(axis=-1) for matrix in terms.values()])
        return effects.max(axis=tuple(range(effects.ndim - 1))) > _ZERO * units

    hidden = sees(form.x.s, form.scales.states, dropped) | ~form.estimated
    known = form.known & ~sees(form.f.s, form.scales.unknowns, np.hstack(motions))
    rows = scipy.linalg.block_diag(kept, np.eye(form.gathering))
    part = form.transformed(rows, rows.T)
    f = part.f.times(np.diag(known.astype(float)))
    return replace(part, f=f, known=known, ordinary=False, units=None, weights=weights, hidden=hidden, kept=kept)


def counted_names(states: Sequence[str], weights: Array | None) -> list[str]:
    """A name for each entry of `weights x`: that of a state, if it is one."""
    if weights is None:
        return list(states)
    are_states = (np.count_nonzero(weights, axis=1) == 1) & (weights.max(axis=1) == 1)
    return [states[row.argmax()] if are_states[i] else f"row {i + 1} of estimate" for i, row in enumerate(weights)]


def is_part_of(whole: ExplicitForm, part: ExplicitForm) -> bool:
    """Whether all that a `part` has dropped is hidden."""
    if part.kept is None:
        return True
    dropped, weights = (
        complement(part.kept.T),
        np.eye(len(whole.scales.states)) if part.weights is None else part.weights,
    )
    leaks = [part.kept @ part.kept.T - np.eye(len(part.kept)), _seen(whole, weights) @ dropped]
    leaks += [part.kept @ A @ dropped / magnitude(A) for A in _moves(whole)]
    return all(np.abs(leak).max(initial=0) < _ZERO for leak in leaks)


def _moves(form: ExplicitForm) -> list[Array]:
    """The matrices of `s[k+1]`, for each lag and member."""
    order, unit = form.order, form.time_unit or 1.0
    stacks = (unit * A[..., :order, :order] for lag, A in form.A.items() if lag == 0 or A.any())
    return [A for stack in stacks for A in stack.reshape(-1, order, order)] if order else [np.zeros((0, 0))]


def _seen(form: ExplicitForm, weights: Array) -> Array:
    """The rows that must not see a hidden motion, each of unit size or, if it is only rounding, zero."""
    scaled = weights / np.linalg.norm(weights * form.scales.states, axis=1, keepdims=True).clip(1e-300)
    terms = [*form.C.values(), *(scaled @ T for T in form.x.s.values())]
    for rows in form.arguments.s.values() if form.arguments else ():
        terms.append(rows / np.linalg.norm(rows, axis=-1, keepdims=True).clip(1e-300))
    return np.vstack([np.concatenate(rows) if rows.ndim == 3 else rows for rows in terms])[:, : form.order]


def _hidden_subspace(moves: list[Array], seen: Array) -> Array:
    """An orthonormal basis of the largest subspace that all the `moves` keep, and that the rows do not see."""
    first = moves[0] - np.trace(moves[0]) / max(len(moves[0]), 1) * np.eye(len(moves[0]))
    first = first / np.abs(first).max(initial=1e-3)  # the modes of a quickly sampled plant crowd together
    while True:
        basis = unobservable_subspace(first, seen / magnitude(seen), Ranks()) if len(first) else first
        rest = complement(basis).T
        leaks = [rest @ A / magnitude(A) for A in moves[1:]]
        if all(np.abs(leak @ basis).max(initial=0) < _ZERO for leak in leaks):
            return basis
        seen = np.vstack([rest, *leaks])


def _hidden_modes(form: ExplicitForm, basis: Array) -> Array:
    """Those of each member."""
    order, size = basis.shape
    blocks = {lag: (basis.T @ A[..., :order, :order] @ basis).reshape(-1, size, size) for lag, A in form.A.items()}
    members = ({lag: stack[i] for lag, stack in blocks.items()} for i in range(len(blocks[0])))
    return np.concatenate([np.linalg.eigvals(without_delays(member, size)[0]) for member in members])
