"""The steady error of the Kalman filter for an explicit plant, and the share that each noise has in it."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ...arrays import Array
from ...linalg.factors import divided, lower_root, steady_root
from ...structure.explicit import ExplicitForm
from ..newton import SteadyGain

_ADDED_NOISE = 1e-6  # a deviation, beside the plant's largest, so that every innovation has some
_DOUBLINGS = 40  # for modes as slow as 1 - 1e-11
_INDEPENDENT = 1e-7  # in the scaled plant: a reading with less of its own in the innovation cannot be solved for


class Sources(NamedTuple):
    """How some white noises enter `s[k+1]`, the innovation, and `L x[k - j]` for each `j` up to the lag."""

    state: Array
    innovation: Array
    target: Array  # its first axis is j

    def times(self, right: Array) -> "Sources":
        """For the noises `right @ e`."""
        return Sources(*(part @ right for part in self))

    def picked(self, columns: list[int]) -> "Sources":
        """Some of the noises."""
        return Sources(*(part[..., columns] for part in self))

    def beside(self, other: "Sources", deviations: Array) -> "Sources":
        """These noises, and those of the `other` with these `deviations`."""
        used = deviations > 0
        parts = zip(self, other, strict=True)
        return Sources(*(np.concatenate([own, more[..., used] * deviations[used]], axis=-1) for own, more in parts))


def sources_of(form: ExplicitForm, L: Array, part: str, lag: int) -> Sources:
    """How the form's "noise" or its "data" at lag 0 enter."""
    advance, innovation, x = (getattr(formula, part) for formula in (form.advance, form.innovation, form.x))
    return Sources(advance[0], innovation[0], np.array([L @ x.get(-j, 0 * x[0]) for j in range(lag + 1)]))


class SteadyError(NamedTuple):
    """The plant `s[k+1] = A s + state e`, `innovation = C s + innovation e`, `L x[k] = T s + Σ target[j] e[k+j]`."""

    A: Array
    C: Array
    T: Array
    noise: Sources

    def without(self, readings: Sources) -> "SteadyError | None":
        """The plant when these readings are not known; None if it then needs another reduction.

        The innovation is zero. So part of it gives the readings in terms of `s` and `e`, and the rest is what is left.
        """
        count = readings.innovation.shape[1]
        Q, R = np.linalg.qr(readings.innovation, mode="complete")
        if count > len(R) or not (np.abs(np.diag(R)) > _INDEPENDENT).all():
            return None
        solved, left = np.linalg.solve(R[:count], Q[:, :count].T), Q[:, count:].T
        K, (G, H, _) = readings.state @ solved, self.noise
        T, targets = self._corrected(K, list(readings.target @ solved), self.noise)
        return SteadyError(self.A - K @ self.C, left @ self.C, T, Sources(G - K @ H, left @ H, targets))

    def quick_gain(self, size: float) -> SteadyGain | None:
        """The Kalman gain, unverified; None if it is not found. `size` is that of the plant's own noise.

        This is the doubling algorithm with no safeguards, which is far quicker than the design's solver.
        """
        n, G = len(self.A), self.noise.state / size
        H = np.hstack([self.noise.innovation / size, _ADDED_NOISE * np.eye(len(self.C))])
        factor, G = lower_root(H), np.pad(G, ((0, 0), (0, len(self.C))))
        seen, white = divided(factor, self.C), divided(factor, H)
        shared = G @ white.T  # the part of the state's noise that the innovation shows
        F, information, P = self.A - shared @ seen, seen.T @ seen, (rest := G - shared @ white) @ rest.T
        P += _ADDED_NOISE**2 * np.eye(n)
        with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
            for _ in range(_DOUBLINGS):
                if np.abs(F).max(initial=0) < 1e-5:  # the next change in P is of the order of its square
                    root = np.linalg.cholesky(P)
                    innovation = np.hstack([self.C @ root, H])
                    whiten = np.linalg.inv(lower_root(innovation))
                    K = np.hstack([self.A @ root, G]) @ (whiten @ innovation).T @ whiten
                    return SteadyGain(K, size * root, whiten / size)
                inverse = np.linalg.inv(np.eye(n) + P @ information)
                step = inverse @ F
                F, information, P = F @ step, information + F.T @ information @ step, P + F @ inverse @ P @ F.T
        return None

    def variance(self, gain: SteadyGain) -> float:
        """The variance of the error in `L x`, summed over its rows."""
        on_state, on_noise = self._error(gain, self.noise)
        return float(np.sum((on_state @ gain.root) ** 2) + np.sum(on_noise**2))

    def sensitivities(self, gain: SteadyGain, others: Sources) -> Array:
        """How fast that variance would grow with the variance of each of some `others`.

        The gains are optimal, so to first order it makes no difference that they would change. It is then the squared
        H2 norm from each source to the error.
        """
        on_state, on_noise = self._error(gain, others)
        root = steady_root((self.A - gain.K @ self.C).T, on_state.T)
        if root is None:
            raise np.linalg.LinAlgError("The filter is not stable.")
        return np.sum((root.T @ (others.state - gain.K @ others.innovation)) ** 2, axis=0) + np.sum(on_noise**2, (0, 1))

    def _error(self, gain: SteadyGain, sources: Sources) -> tuple[Array, Array]:
        """How the error in `L x[k]` depends on that in `s[k]`, and on the `sources` at `k`, `k + 1`, ..."""
        (K, root, whiten), (G, H, targets) = gain, self.noise
        A, B = self.A - K @ self.C, G - K @ H
        # Going forward: the regression of the error on each later innovation.
        shared, corrections = self.T @ root @ root.T, []  # the covariance of L x[k] with the error in s[k+j]
        for target in targets:
            corrections.append((shared @ self.C.T + target @ H.T) @ whiten.T @ whiten)
            shared = shared @ A.T + target @ B.T
        return self._corrected(K, corrections, sources)

    def _corrected(self, K: Array, corrections: list[Array], sources: Sources) -> tuple[Array, Array]:
        """The terms of `L x[k] - Σ corrections[j] innovation[k+j]`, when `K` times the innovation is taken from `s`."""
        A, drive = self.A - K @ self.C, sources.state - K @ sources.innovation
        later, on_noise = np.zeros_like(self.T), []  # how the corrections from j on depend on s[k+j]
        for correction, target in zip(corrections[::-1], sources.target[::-1], strict=True):
            on_noise.append(target - correction @ sources.innovation + later @ drive)
            later = later @ A - correction @ self.C
        return self.T + later, np.array(on_noise[::-1])
