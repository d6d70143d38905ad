"""The error shrinks by a factor `α` a sample or, in continuous time, at a `rate`.

This is Theorem 1 of S. Ma and Z. Cheng, "Observer Design for Discrete Time-Delay Singular Systems with Unknown
Inputs", 2005, with a rate added, on every edge of the graph:

    [[P_next, Φ], [Φ', diag(Q[i])]] ≻ 0,      Φ = [P_next F[i] / α^(i+1)],      P = ΣQ[i].

For one plant, the same inequality about another centre puts the poles in a disc.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np

from ...arrays import Array
from ...linalg.factors import gramian_root, inverse, lower_factor, lower_root
from ...linalg.products import Long
from ...structure.entries import read_number
from ..candidate import Gain, Lyapunov, can_fold
from ..conditions import Inequality, Loop, dissipation, lag_weights, transposed
from ..regions import Disc, HalfPlane, Part
from ..rounding import margin
from ..unknowns import Unknowns
from ..verifier import ClosedLoop
from .claim import GainClaim, Gains, Subject

# Where no decay was asked for, the one that is claimed is such a share of the way from the slowest pole to the boundary
# of stability: the least share for which a proof is well conditioned. With a given proof, it is the second.
_SHARES = (0.01, 0.1, 0.5, 1.0)
_TURNS = 5  # of coordinates in which Lyapunov's equation is solved; each makes the poles less sensitive
_SLOWEST = 4.0  # a candidate that proves no decay below this is of no use even as a start
_BISECTIONS = 26  # to 6e-8 of that range


def inside(part: Part, loop: Loop, margin: float = 0.0) -> Inequality:
    """Holds if the poles are in a `part` of the plane, by a `margin`: a share of a radius, or a further rate."""
    if isinstance(part, HalfPlane):  # F'P + P F + 2 rate P ≺ 0, as a Schur complement
        loss = -(loop.PF[0] + transposed(loop.PF[0]))
        return Inequality([loss], [[loop.P * -np.sqrt(2 * (part.rate + margin))]], [loop.P])
    PF = [loop.PF[0] - loop.P * part.centre, *loop.PF[1:]] if part.centre else loop.PF
    weights = [weight / (1 - margin) for weight in lag_weights(loop.lags, part.radius, part.centre)]
    return dissipation(loop._replace(PF=PF, continuous=False), weights=weights)


@dataclass(frozen=True, eq=False)
class Decay(GainClaim):
    """`speed` is the decay or, if `continuous`, the rate."""

    speed: float
    continuous: bool = False
    proof: Lyapunov | None = None

    @property
    def part(self) -> Part:
        """Where the poles are, if the plant is one that has poles."""
        return HalfPlane(self.speed) if self.continuous else Disc(0.0, self.speed)

    @property
    def is_stability(self) -> bool:
        """Whether it only says that the error dies away."""
        return self.speed == (0.0 if self.continuous else 1.0)

    @property
    def shown(self) -> dict[str, str]:
        matrices = {name: f"proof.{name}" for name in ("P", "Q", "basis", "slack", "multipliers")}
        return {"rate" if self.continuous else "decay": "speed"} | matrices

    def pose(self, unknowns: Unknowns) -> None:
        """A norm's inequality implies stability. Without a norm, this inequality is the one that prices the error."""
        has_norm, frame = unknowns.scale is None, unknowns.frame
        if not (has_norm and self.is_stability):
            loop = unknowns.poles(priced=not has_norm)
            unknowns.require(inside(self.part.in_time_unit(frame.time), loop, frame.margins[0] * frame.time))

    def proved(self, gains: Gains, gain: Gain) -> Self:
        closed = gains.closed()
        if closed.graph.is_plain:
            parts = self._slower_than_the_poles(closed, gain) if self.is_stability else [self.part]
            part, proof = prove_inside(parts, closed, gain)
            return replace(self, speed=part[-1], proof=proof)
        if not self.is_stability:
            return replace(self, proof=gain.proofs[0])
        # The weights grow by at most 1 / α^(longest lag + 1), so most of the margin at α = 1 pays for a smaller α.
        usable = (1 - _SHARES[1]) * max(closed.margin(partial(inside, self.part), gain.proofs[0]), 0)
        return replace(self, speed=(1 - usable) ** (1 / (int(closed.graph.model.lags[-1]) + 1)), proof=gain.proofs[0])

    def _slower_than_the_poles(self, closed: ClosedLoop, gain: Gain) -> list[Part]:
        order = closed.graph.model.order
        room = closed.graph.model.closed(closed.K).in_coordinates(gain.L[:order, :order]).stability_margin()
        if not room > 0:
            raise np.linalg.LinAlgError("the error is not stable")
        return [HalfPlane((1 - s) * room) if self.continuous else Disc(0.0, 1 - (1 - s) * room) for s in _SHARES]

    def with_proofs(self, change: Callable[[Lyapunov], Lyapunov]) -> Self:
        return replace(self, proof=self.proof and change(self.proof))

    def margin(self, subject: Subject) -> float:
        is_valid = self.speed >= 0 if self.continuous else 0 < self.speed <= 1
        if self.proof is None or not is_valid:
            return -np.inf
        return subject.closed().margin(partial(inside, self.part), self.proof)

    def record(self) -> dict[str, Any]:
        assert self.proof is not None
        return {"kind": "family", "rate" if self.continuous else "decay": self.speed} | self.proof.record()

    @classmethod
    def read(cls, record: dict[str, Any], subject: Subject) -> Self | None:
        if record["kind"] != "family":
            return None
        return cls(read_number(record["decay"]), False, Lyapunov.read(record, subject.closed().graph))


def least_decay(closed: ClosedLoop, proof: Lyapunov) -> float:
    """The least decay that a proof gives, which may be above 1; inf if it is useless."""
    try:
        with np.errstate(all="ignore"):
            loop = closed.loop(proof)
    except np.linalg.LinAlgError:
        return np.inf
    if len(loop.Q) == 1 and not loop.channels:  # the corner's norm is then in proportion to 1 / α
        return max((1 - margin(inside(Disc(0.0, 1.0), loop))) * (1 + 1e-12), 1e-6)
    low, high = 0.0, _SLOWEST
    if not margin(inside(Disc(0.0, high), loop)) > 0:
        return np.inf
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        low, high = (low, middle) if margin(inside(Disc(0.0, middle), loop)) > 0 else (middle, high)
    return high


def prove_inside(parts: list[Part], closed: ClosedLoop, gain: Gain) -> tuple[Part, Lyapunov]:
    """For a plain plant: the first of the `parts` with a proof that needs no basis, or else with any proof."""
    order, found = closed.graph.model.order, []
    for part in parts:
        for proof in _solutions(closed, gain.L[:order, :order], part):
            if not closed.margin(partial(inside, part), proof) > 0:
                continue
            if proof.without_basis():
                return part, proof
            found.append((part, proof))
    if not found:
        raise np.linalg.LinAlgError("no proof was found")
    return found[0]


def _solutions(closed: ClosedLoop, L: Array, part: Part) -> Iterator[Lyapunov]:
    """Those of Lyapunov's equation with a unit weight: in the scaled coordinates, and in `L`'s.

    Then those of its dual, with unit noise on the scaled states, each computed in the coordinates of the last. Each is
    for the poles moved half way to the boundary, or a twentieth of it, and that is then its margin.
    """
    model, identity = part.normalised(closed.graph.model).closed(closed.K), np.eye(len(L))
    for turn in range(_TURNS):
        coordinates = L if turn else identity
        loop = model.in_coordinates(coordinates)
        if not (room := loop.stability_margin()) > 0:
            continue
        for share in (0.5, 0.05):
            with suppress(np.linalg.LinAlgError):
                F = loop.with_margin(share * room).A
                if turn < 2:
                    U = lower_factor(gramian_root(F.T, identity, loop.continuous)) @ inverse(coordinates)
                else:
                    L = coordinates @ lower_root(gramian_root(F, inverse(coordinates), loop.continuous))
                    U = inverse(L)
                yield Lyapunov.of_factor(U)
                if turn % 2 and not can_fold(U):  # along its principal axes, rounding gathers in few entries
                    yield Lyapunov.of_factor(Long.of(np.linalg.svd(U).U.T).times(U).head)
