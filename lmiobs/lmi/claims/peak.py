"""The peak: for noises within their bounds, no entry of the error ever exceeds its `error_bound`.

That holds from an exact start. From any other, the error comes within it as the start dies away. Each noise is scaled
so that it stays within ±1.

**One plant in discrete time.** The least such bound is the sum of the moduli of the impulse response. Whatever
sequence `ê` is computed for it, the true one differs by the response to the residuals `ê[k+1] - Σ F[i] ê[k-i]`. A proof
of a decay `α` bounds that by the sum of their norms over `1 - α`. This covers the rounding, and the tail that is cut.

**Any other.** An invariant ellipsoid (J. Abedor, K. Nagpal and K. Poolla, "A linear matrix inequality approach to
peak-to-peak gain minimization", 1996). With `V` the functional of the decay, on every edge

    V_next < α² V + Σ τ[j] n[j]²,      or in continuous time      dV/dt < -2 α V + Σ τ[j] n[j]².

So `V` stays below `Σ τ / (1 - α²)`, or `Σ τ / 2 α`, and that bounds each entry. The LMI is not convex in `α`, which is
searched for.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from ...arrays import Array, frozen
from ...errors import InputError, warn
from ...linalg.factors import gramian_root, inverse, lower_root
from ...model.bounds import Bounds
from ...model.noise import Noise
from ...model.system import System
from ...structure.entries import read_array, read_columns, read_number
from ...structure.wording import listed
from ..affine import Affine
from ..candidate import Gain, Lyapunov
from ..conditions import Inequality, Loop, Matrix, dissipation, lag_weights
from ..model import ErrorModel
from ..regions import Disc
from ..rounding import Rounded, margin, row_norms
from ..unknowns import Frame, Unknowns
from ..verifier import ClosedLoop
from .claim import Gains, Subject
from .decay import Decay, inside, prove_inside
from .h2 import H2
from .norm import TINY, Found, Norm, coordinates_of

_ELSEWHERE = 1 + 1e-6  # on a bound, so that it is found again where sums are taken in another order
_SUMS = 1e-8  # the rounding of a sum of up to 1e8 terms, as a share of their moduli
_NEGLIGIBLE = 1e-9  # the share of its start to which an impulse response is followed, beside 1 - α
_BLOCK, _MOST_WORK = 2**16, 3e9  # entries of it that are held at once, and products that are spent on it
_MOST_STEPS_WITH_DELAYS = 300_000  # each is a turn of a Python loop
_TRIALS = 12  # values of α, at most
_OTHER_ENTRIES = 1e-2  # the weight of every entry's own bound, beside that of the largest


@dataclass(frozen=True, eq=False)
class Peak(Norm):
    """The noises lie within `limits`, a low and a high one for each column of `noise_root`. `speed` is `α`."""

    name = "peak"
    worth_solving = 36, 60
    prefers_least_variance = False
    shares_proof = False
    encloses_errors = True

    limits: Array = field(default_factory=lambda: np.zeros((0, 2)))
    is_objective: bool = True
    speed: float = 0.0
    error_bound: Array = field(default_factory=lambda: np.zeros(0))

    @classmethod
    def asked(cls, system: System, noise: Noise | None, bounds: Bounds | None) -> Self:
        if (claim := cls.besides(system, bounds)) is None:
            raise InputError('objective="peak" is for noises that stay within limits. Give bounds=Bounds(w=, v=).')
        if noise is not None:
            warn('objective="peak" uses the bounds, and not the noise.')
        return replace(claim, is_objective=True)

    @classmethod
    def besides(cls, system: System, bounds: Bounds | None) -> Self | None:
        if bounds is None:
            return None
        if others := [name for name in bounds.arguments() if name not in ("w", "v")]:
            raise InputError(
                f"An observer's bounds are on the noises w and v alone, and these have {listed(others)}. A fixed gain "
                "keeps to no others. Leave them out, or use design_mhe."
            )
        sizes = {"w": system.Bw.shape[1], "v": system.Bv.shape[1]}
        limits = {name: np.column_stack(bounds.limits(name, size)[:2]) for name, size in sizes.items()}
        if unbounded := [name for name in limits if not np.isfinite(limits[name]).all()]:
            raise InputError(
                f"An error_bound needs a low and a high bound on every entry of {listed(unbounded)}. Give (0, 0) for a "
                "noise that is absent."
            )
        both = np.vstack([*limits.values()])
        scales = np.abs(both).max(axis=1)
        return cls(
            np.diag(scales)[:, scales > 0], limits=both[scales > 0] / scales[scales > 0, None], is_objective=False
        )

    @property
    def stand_in(self) -> Norm:
        return H2(self.noise_root)

    @property
    def cost(self) -> float:
        """Unless the largest is asked for, each entry counts alike, whatever its unit."""
        return self.bound if self.is_objective else float(np.exp(np.log(self.error_bound).mean()))

    def obstacle(self, model: ErrorModel, names: list[str]) -> str | None:
        if np.isfinite(model.S).all():
            return None
        return "A derivative of the noise reaches the estimate, so no bound on the noise bounds the error. Discretise."

    def rows(self, model: ErrorModel) -> int:
        return model.noises

    def tells_noises_apart(self, model: ErrorModel) -> bool:
        return True

    # The LMI.

    def pose(self, unknowns: Unknowns) -> None:
        """`V` and the noise together bound the error `z` by `z z' ⪯ Γ`, if they are weighed so as to stay below 1."""
        statement, model = unknowns.statement, unknowns.model
        tau, sigma = statement.unknown(model.noises, 1, 1), statement.unknown(model.noises, 1, 1)
        Gamma, loop = statement.symmetric(1, model.outputs)[0], unknowns.errors(inputs=tau)
        unknowns.require(self._invariance(loop, tau.diagonal()))
        channels = loop.channels
        if channels:
            channels = channels._replace(multiplier=statement.unknown(model.channels, 1, 1).diagonal(), PB=channels.S)
        output = loop._replace(P=Gamma, PF=loop.H, PG=loop.J, continuous=False, channels=channels)
        if not self.is_objective:  # the gains are fixed. Give each entry a unit in which it is as large as the others
            sizes = np.sqrt(np.atleast_2d(sum((M**2).sum(axis=-1) for M in (*loop.H, loop.J))).max(axis=0))
            units = np.diag(sizes.max() / sizes.clip(1e-9 * sizes.max() + TINY))
            channels = channels and channels._replace(PB=units @ channels.PB)
            output = output._replace(PF=[units @ H for H in loop.H], PG=units @ loop.J, channels=channels)
        statement.require(dissipation(output, weights=self._ages(loop), inputs=sigma.diagonal()))
        statement.positive.append(
            [Affine(np.ones((1, 1))), tau.diagonal() * (-1 / self._loss(loop)), -sigma.diagonal()]
        )
        if not self.is_objective:
            statement.cost.append(Gamma)
            return
        largest, rows = statement.number(), np.eye(model.outputs)[:, None]
        statement.positive.append([largest, -(rows @ Gamma @ rows.mT)])
        statement.cost += [largest, Gamma * (_OTHER_ENTRIES / model.outputs)]

    def tuned(self, attempt: Callable[[Self, bool], tuple[float, Found]], frame: Frame) -> tuple[float, Found]:
        """Halve or double `1 - α`, or the rate, for as long as that helps, and then look in between."""
        continuous, results = frame.graph.model.continuous, dict[float, tuple[float, Found]]()

        def cost(room: float) -> float:
            if room not in results and len(results) < _TRIALS and (continuous or room < 1):
                results[room] = attempt(replace(self, speed=room if continuous else 1 - room), False)
            return results[room][0] if room in results else np.inf

        room = frame.room
        while np.isinf(cost(room)) and len(results) < _TRIALS:
            room /= 4
        for factor in (2.0, 0.5):
            while cost(room * factor) < cost(room):
                room *= factor
        cost(room * np.sqrt(2.0 if cost(2 * room) < cost(room / 2) else 0.5))
        return min(results.values(), key=lambda result: result[0])

    def _invariance(self, loop: Loop, tau: Matrix) -> Inequality:
        if loop.continuous:
            return dissipation(loop._replace(PF=[loop.PF[0] + loop.P * self.speed]), inputs=tau)
        return dissipation(loop, weights=lag_weights(loop.lags, self.speed), inputs=tau)

    def _loss(self, loop: Loop) -> float:
        """The share of `V` that is lost in a sample, or in a second."""
        return 2 * self.speed if loop.continuous else (1 - self.speed) * (1 + self.speed)

    def _ages(self, loop: Loop) -> list[float]:
        """`V` weighs `e[k-i]` by `Q[i]` over the square of these."""
        return [float(self.speed**-lag) if lag else 1.0 for lag in loop.lags.tolist()]

    # The proof.

    def proved(self, gains: Gains, gain: Gain) -> Self:
        closed, proof = gains.closed(self.noise_root), gain.proofs[-1]
        model = closed.graph.model
        if not closed.graph.is_single and not proof.inputs.size:
            claims = []  # only its own LMI gives a family's τ
        elif not closed.graph.is_single:  # the design's further noises come after the true ones
            claims = [replace(self, proof=replace(proof, inputs=proof.inputs[: model.noises, : model.noises]))]
        elif model.continuous:
            claims = list(self._ellipsoids(closed, coordinates_of(proof, closed)))
        elif closed.graph.is_plain:
            L = coordinates_of(proof, closed)
            room = model.closed(closed.K).in_coordinates(L).stability_margin()
            part, proof = prove_inside(
                [Disc(0.0, 1 - share * room) for share in (0.5, 0.05)], closed, gain._replace(L=L)
            )
            claims = [replace(self, speed=part[-1], proof=proof)]
        else:
            decay = Decay(1.0).proved(gains, gain)
            claims = [replace(self, speed=decay.speed, proof=decay.proof)]
        found = []
        for claim in claims:
            assert claim.proof is not None
            bounds = np.maximum(_ELSEWHERE * claim._bounds(closed.loop(claim.proof))[1], TINY)
            if np.isfinite(bounds).all():
                found.append(replace(claim, error_bound=frozen(bounds), bound=float(bounds.max())))
        if not found:
            raise np.linalg.LinAlgError("no bound was found")
        return min(found, key=lambda claim: claim.cost)

    def _ellipsoids(self, closed: ClosedLoop, L: Array) -> Iterator[Self]:
        """For a continuous plant, `inv(P)` is the sum of each noise's Gramian over its `τ`, for poles slower by `α`.

        The weighted trace of that, times `Σ τ`, is least for each `τ` in proportion to the root of its Gramian's.
        """
        loop = closed.graph.model.closed(closed.K).in_coordinates(L)
        for share in np.linspace(0.1, 0.9, 9):
            speed = share * loop.stability_margin()
            F = loop.with_margin(1.001 * speed).A  # this, and the 0.1% on τ and on every state, leave a margin
            roots = [gramian_root(F, column[:, None], True) for column in loop.B.T]
            spreads = np.array([((loop.T @ root) ** 2).sum(axis=1) for root in roots]).reshape(-1, loop.outputs)
            tau = np.sqrt((spreads / spreads.sum(axis=0).clip(TINY)).sum(axis=1)) + 1e-3
            G = loop.B / np.sqrt(tau)
            U = inverse(
                lower_root(
                    gramian_root(F, np.hstack([G, 1e-3 * (np.abs(G).max(initial=0) or TINY) * np.eye(len(F))]), True)
                )
            )
            yield replace(
                self, speed=speed, proof=replace(Lyapunov.of_factor(U @ inverse(L)), inputs=np.diag(1.001 * tau))
            )

    def holds(self, loop: Loop) -> float:
        least, bounds = self._bounds(loop)
        return least if np.all(bounds <= self.error_bound) and np.all(self.error_bound <= self.bound) else -np.inf

    def _bounds(self, loop: Loop) -> tuple[float, Array]:
        """The margin of the inequality, and the bounds that follow; those are infinite if it has none."""
        assert self.proof is not None
        tau, failed = self.proof.inputs, (-np.inf, np.full(loop.J.shape[-2], np.inf))
        is_valid = self.speed > 0 and (loop.continuous or self.speed < 1) and (np.abs(self.limits) <= 1).all()
        if not is_valid or len(self.limits) != loop.J.shape[-1]:
            return failed
        if not (self.proof.is_table or loop.continuous):
            least = margin(inside(Disc(0.0, self.speed), loop))
            return (least, _impulse_sums(loop, self.speed, self.limits)) if least > 0 else failed
        tau = tau if tau.size else np.zeros((0, 0))
        if len(tau) != len(self.limits) or np.count_nonzero(tau) > np.count_nonzero(tau.diagonal()):
            return failed
        least = margin(self._invariance(loop, tau))
        return (least, self._ellipsoid_bounds(loop, np.trace(tau) / self._loss(loop))) if least > 0 else failed

    def _ellipsoid_bounds(self, loop: Loop, level: float) -> Array:
        """Those where `V` is at most `level`. A channel adds at most the bound of its argument."""

        def bound(on_errors: list[Matrix], on_noise: Rounded) -> Array:
            aged = [matrix * age for matrix, age in zip(on_errors, self._ages(loop), strict=True)]
            return np.sqrt(level) * row_norms(aged, loop.Q) + _moduli(on_noise).sum(axis=-1)

        bounds = bound(loop.H, loop.J)
        if channels := loop.channels:
            arguments, chain = bound(channels.Cq, channels.Dq), _moduli(channels.Dc)
            for i in range(chain.shape[-1]):
                arguments[..., i] += (chain[..., i, :i] * arguments[..., :i]).sum(axis=-1)
            bounds = bounds + (_moduli(channels.S) @ arguments[..., None])[..., 0]
        return (1 + _SUMS) * np.atleast_2d(bounds).max(axis=0)

    # Its record.

    @property
    def shown(self) -> dict[str, str]:
        return {"error_bound": "error_bound"} | (super().shown if self.is_objective else {})

    def record(self) -> dict[str, Any]:
        assert self.proof is not None
        own = {"noise_root": self.noise_root, "limits": self.limits, "speed": self.speed} | self.proof.record()
        objective = {"objective": self.name, "bound": self.bound} if self.is_objective else {}
        return objective | {"error_bound": self.error_bound, "peak": own}

    @classmethod
    def read(cls, record: dict[str, Any], subject: Subject) -> Self | None:
        if "error_bound" not in record:
            return None
        own, is_objective = record["peak"], record.get("objective") == cls.name
        root = read_columns(own["noise_root"], subject.system.Bw.shape[1] + subject.system.Bv.shape[1])
        graph = subject.closed(root).graph
        bounds = frozen(read_array(record["error_bound"], graph.model.outputs))
        bound = read_number(record["bound"]) if is_objective else float(bounds.max())
        limits = read_array(own["limits"], root.shape[1], 2)
        return cls(root, bound, Lyapunov.read(own, graph), limits, is_objective, read_number(own["speed"]), bounds)


def _moduli(matrix: Rounded) -> Array:
    return np.abs(matrix.value) + matrix.error


def _impulse_sums(loop: Loop, decay: float, limits: Array) -> Array:
    """For each entry of the error, the most that noises within their `limits` make of it at any time.

    The loop's `P` is the identity, so the response to an impulse `r` has a norm of at most `decay^k ‖r‖`.
    """
    depth, G = int(loop.lags[-1]) + 1, loop.PG
    totals, most, doubt = np.zeros((2, loop.J.shape[0])), np.zeros(loop.J.shape[0]), np.zeros(loop.J.shape[0])

    def add(responses: Rounded) -> None:
        """For `[sample, entry, noise]`: the noises take whichever limit pushes the entry up, or else down."""
        nonlocal totals, most, doubt
        low, high = responses.value * limits[:, 0], responses.value * limits[:, 1]
        pushes = np.stack([np.maximum(low, high).sum(axis=2), -np.minimum(low, high).sum(axis=2)], axis=1)
        running = totals + np.cumsum(pushes, axis=0)
        totals, most = running[-1], np.maximum(most, running.max(axis=(0, 1)))
        doubt = doubt + (responses.error + _SUMS * np.abs(responses.value)).sum(axis=(0, 2))

    def combined(matrices: list[Rounded], sequence: Array, first: int, count: int) -> Rounded:
        terms = [M @ sequence[first - lag : first - lag + count] for M, lag in zip(matrices, loop.lags, strict=True)]
        return sum(terms[1:], terms[0])

    add(loop.J[None])
    history, residuals = np.zeros((depth, *G.shape)), 0.0
    for i, block in enumerate(_impulse_response([F.value for F in loop.PF], loop.lags.tolist(), G.value, decay)):
        sequence, count = np.concatenate([history, block]), len(block)
        missed = Rounded(block) - combined(loop.PF, sequence, depth - 1, count)
        if i == 0:  # that block is the impulse alone
            missed = missed - G
        residuals += float(np.linalg.norm(_moduli(missed), axis=1).sum())
        add(combined(loop.H, sequence, depth, count))
        history = sequence[-depth:]
    reach = sum(np.linalg.norm(_moduli(H), axis=1) for H in loop.H)
    return most + doubt + (1 + _SUMS) * reach * residuals / (1 - decay)


def _impulse_response(F: list[Array], lags: list[int], G: Array, decay: float) -> Iterator[Array]:
    """Successive blocks of it, until it has died away or has cost too much; and then zeros, for the longest lag."""
    depth, size = lags[-1] + 1, max(G.size, 1)
    most = min(_MOST_WORK / (size * max(len(G), 8) * len(lags)), _MOST_STEPS_WITH_DELAYS if lags[-1] else np.inf)
    block, leap, steps = np.concatenate([np.zeros((depth - 1, *G.shape)), G[None]]), F[0], 1
    yield block[-1:]
    while steps < most and np.abs(block).max(initial=0) > _NEGLIGIBLE * (1 - decay) * np.abs(G).max(initial=0):
        if lags[-1]:
            sequence = np.concatenate([block[-depth:], np.zeros((max(depth, 64), *G.shape))])
            for k in range(depth, len(sequence)):
                sequence[k] = sum(matrix @ sequence[k - 1 - lag] for matrix, lag in zip(F, lags, strict=True))
            block = new = sequence[depth:]
        else:  # `leap` is F to the power of the block's length, which doubles until the block is large
            new = leap @ block
            block, leap = (np.concatenate([block, new]), leap @ leap) if 2 * block.size <= _BLOCK else (new, leap)
        steps += len(new)
        yield new
    yield np.zeros((depth, *G.shape))
