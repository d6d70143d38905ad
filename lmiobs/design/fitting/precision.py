"""How well a log fixes the constants, from the curvature of its likelihood at the optimum."""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from ...arrays import Array, Mask
from ..progress import report
from .likelihood import Likelihood
from .search import sensitivities

_FLAT = 1e-5  # a singular value of the normalised sensitivities below which constants cannot be told apart
_NEARLY_FLAT = 0.05
_NO_LOSS = 0.01  # in the log-likelihood
_NEWTON_STEPS = 12


class _Probe(NamedTuple):
    """How far from a point the likelihood is measured."""

    deviations: float
    longest: float  # in z
    converged: float  # the most that a Newton step may still promise
    signs: tuple[int, ...]  # of the steps for a mixed derivative; over a short step, one side is enough


_FINE = _Probe(0.01, 0.002, 1e-3, (1,))
# The likelihood jumps a little whenever a prediction crosses a corner of a curve, so it is measured across the jumps.
_WIDE = _Probe(3.0, 0.2, 2.0, (1, -1))


class Verdict(NamedTuple):
    """The optimum, and what can be said of it. Masks and lists are over the constants."""

    z: Array
    std: Array  # inf where the log does not fix a constant, and NaN at a bound
    converged: bool
    idle: Mask  # the constant has no effect
    at_bound: Mask  # the likelihood is as high at a bound
    confounded: list[Mask]  # groups that the log cannot tell apart


def judge(likelihood: Likelihood, z: Array) -> Verdict:
    """Finish the search by Newton's method, in the directions that the log determines."""
    report("standard errors")
    probe = _WIDE if likelihood.problem.has_curves else _FINE
    for remaining in reversed(range(_NEWTON_STEPS)):
        terms = likelihood.terms(z)
        assert terms is not None
        gradient, J = sensitivities(likelihood, z, terms, central=True)
        sizes = np.linalg.norm(J, axis=0)
        idle, at_bound = _without_curvature(likelihood, z, terms.cost, sizes)
        free = ~(idle | at_bound)
        _, singular, right = np.linalg.svd(J[:, free] / sizes[free], full_matrices=False)
        directions = np.zeros((len(z), len(singular)))
        directions[free] = right.T
        known = singular > _FLAT
        basis = directions[:, known] / singular[known] / np.where(free, sizes, 1.0)[:, None]  # a deviation long
        curvature, slope = _curvature(likelihood, z, terms.cost, basis, probe), basis.T @ gradient
        step = -np.linalg.solve(curvature, slope)
        promised = -step @ slope / 2
        if promised < 1e-7 or not remaining or (better := _along(likelihood, z, terms.cost, basis @ step)) is None:
            break
        z = better
        if promised < probe.converged / 10:  # so short a step does not change the curvature
            break
    std = np.sqrt(np.einsum("ij,ji->i", basis, np.linalg.solve(curvature, basis.T))) * likelihood.slopes(z)
    tied = np.abs(directions[:, ~known] @ directions[:, ~known].T) > 1e-4
    loose = std > np.abs([*likelihood.values(z).values()])
    weak = directions[:, singular < _NEARLY_FLAT] * loose[:, None]
    std[idle | tied.any(axis=0)], std[at_bound] = np.inf, np.nan
    confounded = _groups(tied | (np.abs(weak @ weak.T) > 0.02))
    return Verdict(z, std, bool(promised < probe.converged), idle, at_bound, confounded)


def _without_curvature(likelihood: Likelihood, z: Array, cost: float, sizes: Array) -> tuple[Mask, Mask]:
    """The constants that have no effect, and those at a bound. Zero is infinitely far in a logarithm."""

    def moved(i: int, value: float) -> float:
        return likelihood.cost(
            np.where(np.arange(len(z)) == i, np.clip(value, likelihood.low[i], likelihood.high[i]), z)
        )

    at_bound, idle = (z - likelihood.low < 1e-9) | (likelihood.high - z < 1e-9), np.zeros(len(z), bool)
    for i in np.flatnonzero(sizes < 1).tolist():
        others = (likelihood.start[i] + 2, likelihood.start[i] - 2)
        idle[i] = sizes[i] < 1e-4 and all(abs(moved(i, value) - cost) < 1e-6 for value in others)
        at_bound[i] |= likelihood.positive[i] and moved(i, z[i] - 30) < cost + _NO_LOSS
    idle |= (sizes == 0) & ~at_bound
    return idle, at_bound & ~idle


def _curvature(likelihood: Likelihood, z: Array, cost: float, basis: Array, probe: _Probe) -> Array:
    """The cost's second derivatives in `basis`. Where they cannot be had, the Fisher information, the identity."""
    count, room = basis.shape[1], np.minimum(probe.longest, np.minimum(z - likelihood.low, likelihood.high - z) / 2)
    with np.errstate(divide="ignore", invalid="ignore"):
        lengths = np.where(basis != 0, room[:, None] / np.abs(basis), np.inf).min(axis=0).clip(max=probe.deviations)
    if not count or lengths.min() < 1e-4:
        return np.eye(count)

    def rise(step: Array) -> float:
        return likelihood.cost(z + step) - cost

    steps = (basis * lengths).T
    rises = {sign: [rise(sign * step) for step in steps] for sign in (1, -1)}
    bends = np.diag(np.add(rises[1], rises[-1]))
    for i, j in combinations(range(count), 2):
        twists = [rise(sign * (steps[i] + steps[j])) - rises[sign][i] - rises[sign][j] for sign in probe.signs]
        bends[i, j] = bends[j, i] = sum(twists) / len(twists)
    curvature = bends / np.outer(lengths, lengths)
    return curvature if np.isfinite(curvature).all() and np.linalg.eigvalsh(curvature)[0] > 1e-6 else np.eye(count)


def _along(likelihood: Likelihood, z: Array, cost: float, step: Array) -> Array | None:
    """A better point on the way of `step`."""
    for share in 0.25 ** np.arange(5) / max(1.0, np.abs(step).max()):
        if likelihood.cost(point := (z + share * step).clip(likelihood.low, likelihood.high)) < cost:
            return point
    return None


def _groups(linked: Mask) -> list[Mask]:
    from scipy.sparse.csgraph import connected_components

    count, labels = connected_components(linked, directed=False)
    return [labels == label for label in range(count) if (labels == label).sum() > 1]
