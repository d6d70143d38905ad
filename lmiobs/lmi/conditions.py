"""The language in which claims state their inequalities.

A claim is written once, as a function of a `Loop`. To design a gain, the loop's matrices are `Affine` in the unknowns.
To verify one, they are `Rounded` numbers. Either kind may be a stack, with an inequality for each edge of a graph.
"""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Indices
from .model import ErrorModel

Matrix = Any  # an array, an Affine, a Rounded or a cvxpy expression: whatever has +, *, @ and a transpose


class Inequality(NamedTuple):
    """`[[diag(left), corner], [corner', diag(right)]] ≻ 0`. A diagonal block may itself be an `Inequality`."""

    left: list[Matrix]
    corner: list[list[Matrix]]
    right: list[Matrix]

    def matrix(self, block: Callable[[list[list[Matrix]]], Matrix]) -> Matrix:
        """The whole matrix, put together by `block`."""

        def diagonal(parts: list[Matrix]) -> Matrix:
            parts = [part.matrix(block) if isinstance(part, Inequality) else part for part in parts]
            zeros = [[np.zeros((row.shape[-1], column.shape[-1])) for column in parts] for row in parts]
            return block([[*row[:i], parts[i], *row[i + 1 :]] for i, row in enumerate(zeros)])

        corner = block(self.corner)
        return block([[diagonal(self.left), corner], [transposed(corner), diagonal(self.right)]])


class Channels(NamedTuple):
    """Slopes that are known only to lie within ±1: `c = diag(slopes) q`, with `q = Σ Cq[i] e[k-i] + Dq n + Dc c`.

    `c` adds `B c` to the next error and `S c` to `x - x̂`. For any positive diagonal `multiplier` `Λ`, `c'Λc ≤ q'Λq`.
    """

    multiplier: Matrix
    PB: Matrix
    S: Matrix
    Cq: list[Matrix]
    Dq: Matrix
    Dc: Matrix


class Loop(NamedTuple):
    """`e[k+1] = Σ F[i] e[k-i] + G n[k]` and `x - x̂ = Σ H[i] e[k-i] + J n[k]`, where `P` weighs `e[k+1]` and `Q[i]`
    weighs `e[k-i]`. Only the products `P F[i]` and `P G` appear, since those are linear in `P` and `W = P K`.

    `e` is in whatever coordinates suit the solver or the verifier. A constant that is compared with `P` must follow
    it there: `weight(R)` is the matrix of `e'R e`, for an `R` in the model's own coordinates.
    """

    P: Matrix
    Q: list[Matrix]
    PF: list[Matrix]
    PG: Matrix
    H: list[Matrix]
    J: Matrix
    lags: Indices
    continuous: bool = False
    channels: Channels | None = None
    weight: Callable[[Matrix], Matrix] = np.asarray


def loop_of(
    model: ErrorModel,
    P: Matrix,
    Q: list[Matrix],
    W: Matrix = None,
    M: Matrix = None,
    *,
    slack: Matrix = None,
    multiplier: Matrix = None,
) -> Loop:
    """The loop for the gains `inv(P) W` and `M`; None is no gain.

    With a `slack` `Y`, the gain is `inv(Y) W`, and `Y + Y' - P ⪯ Y' inv(P) Y` takes the place of `P`, which then
    multiplies nothing (M. C. de Oliveira, J. Bernussou and J. C. Geromel, "A new discrete-time robust stability
    condition", 1999).
    """
    Y, P = (P, P) if slack is None else (slack, slack + transposed(slack) - P)
    PF, PG = Y @ model.A, Y @ model.B
    if W is not None:
        PF, PG = PF - W @ model.C, PG - W @ model.D
    x, n = model.outputs, model.noises
    H, J = model.T[..., :x, :], model.S[..., :x, :]
    if M is not None:
        H, J = H - M @ model.C, J - M @ model.D

    def by_lag(matrix: Matrix) -> list[Matrix]:
        ends = [i * model.order for i in range(len(model.lags) + 1)]
        return [matrix[..., start:end] for start, end in pairwise(ends)] if len(ends) > 2 else [matrix]

    if not model.channels:
        return Loop(P, Q, by_lag(PF), PG, by_lag(H), J, model.lags, model.continuous)
    Cq, Dq, Dc = model.T[..., x:, :], model.S[..., x:, :n], model.S[..., x:, n:]
    channels = Channels(multiplier, PG[..., n:], J[..., n:], by_lag(Cq), Dq, Dc)
    return Loop(P, Q, by_lag(PF), PG[..., :n], by_lag(H), J[..., :n], model.lags, model.continuous, channels)


def dissipation(
    loop: Loop, *, weights: Sequence[float] | None = None, outputs: Matrix = None, inputs: Matrix = None
) -> Inequality:
    """The one inequality of which the decay and every norm are cases. With `z = x - x̂`, it says that

        e[k+1]' P e[k+1] + z' inv(outputs) z  <  Σ e[k-i]' Q[i] e[k-i] / weights[i]² + n' inputs n.

    Without `outputs` there is no `z`, and without `inputs` no noise. By Schur's complement, that is

        [[P, 0, P F weights, P G], [0, outputs, H weights, J], [·, ·, diag(Q[i]), 0], [·, ·, 0, inputs]] ≻ 0.

    Channels add `q'Λq` on the left and `c'Λc` on the right, which is one more row and one more column. In continuous
    time, the change of `e'P e` is its derivative.
    """
    if loop.continuous:
        return _continuous_dissipation(loop, outputs, inputs)
    weights = weights or [1.0] * len(loop.Q)
    # Each row of the corner: its diagonal block, and what the errors, the noise and the channels add to it.
    channels = loop.channels
    rows = [(loop.P, loop.PF, loop.PG, channels and channels.PB)]
    if outputs is not None:
        rows.append((outputs, loop.H, loop.J, channels and channels.S))
    if channels:
        # Both sides of c'Λc ≤ q'Λq are divided by weights[0]², so that the same Λ suits every decay.
        scaled = channels.multiplier * (1 / weights[0])
        on_errors = [scaled @ Cq for Cq in channels.Cq]
        rows.append((channels.multiplier, on_errors, scaled @ channels.Dq, scaled @ channels.Dc))
    corner, right = [], list(loop.Q)
    for _, on_errors, on_noise, on_channels in rows:
        corner.append([_times(M, weight) for M, weight in zip(on_errors, weights, strict=True)])
        if inputs is not None:
            corner[-1].append(on_noise)
        if channels:
            corner[-1].append(_times(on_channels, weights[0]))
    if inputs is not None:
        right.append(inputs)
    if channels:
        right.append(channels.multiplier)
    return Inequality([row[0] for row in rows], corner, right)


def _times(matrix: Matrix, weight: float) -> Matrix:
    return matrix if weight == 1 else matrix * weight


def _continuous_dissipation(loop: Loop, outputs: Matrix, inputs: Matrix) -> Inequality:
    """`[[outputs, H, J], [·, -F'P - P F, -P G], [·, ·, inputs]] ≻ 0`, less the rows that are not asked for."""
    loss = -(loop.PF[0] + transposed(loop.PF[0]))
    if inputs is None:
        return Inequality([outputs], [loop.H], [loss])
    with_noise = Inequality([loss], [[-loop.PG]], [inputs])
    return with_noise if outputs is None else Inequality([outputs], [[*loop.H, loop.J]], [with_noise])


def lag_weights(lags: Indices, radius: float, centre: float = 0.0) -> list[float]:
    """`1 / radius^(i+1)`. In a disc that is off centre, a delayed term counts as at the point nearest the origin."""
    nearest = radius
    if centre:  # the subtraction may round up by one part in 2⁵³, which a long lag would multiply
        nearest = max(radius - abs(centre), 0) * (1 - 2.0**-51)
    with np.errstate(over="ignore", divide="ignore"):
        return (1 / (radius * np.float64(nearest) ** lags)).tolist()


def transposed(matrix: Matrix) -> Matrix:
    """The transpose of a matrix, or of each in a stack."""
    return matrix.mT if hasattr(matrix, "mT") else matrix.T
