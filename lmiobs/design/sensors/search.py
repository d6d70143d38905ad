"""Searches for the best choice of sensors: among all choices if they are few, and else greedily with exchanges."""

import math
from collections.abc import Iterable
from itertools import combinations

import numpy as np

from ...arrays import Array
from ..progress import report
from .candidates import Candidates, Choice

_FEW = 2000  # choices of a small plant: comparing them all takes a few seconds
_SMALL = 20  # states. Beyond this, the time for a choice grows like their cube
_TRIED = 5  # candidates for each sensor of a larger plant: those to which the relaxation gives the most
_RESTARTS = 6  # from random choices, for a small plant
_BETTER = 1 - 1e-6  # the factor by which a variance must fall to count, which is past rounding


def best_choice(candidates: Candidates, kept: Choice, count: int, shares: Array) -> Choice:
    """The best choice found. `shares` are the optimum of the relaxation."""
    others, wanted = [i for i in range(len(shares)) if i not in kept], count - len(kept)
    if math.comb(len(others), wanted) <= _affordable(candidates):
        return best_of(candidates, (kept | {*added} for added in combinations(others, wanted)))
    others.sort(key=lambda i: -shares[i])
    if candidates.order > _SMALL:
        others = others[: _TRIED * wanted]
    greedy = kept | {*ranked(candidates, kept, others, wanted)}
    rounded = kept | {*others[:wanted]}
    starts = [best_of(candidates, [greedy, rounded])]
    if candidates.order <= _SMALL:  # sensors that help only together, as against an unknown input, make local optima
        rng = np.random.default_rng(0)
        starts = [greedy, rounded, *(kept | {*rng.permutation(others)[:wanted].tolist()} for _ in range(_RESTARTS))]
    return best_of(candidates, [_exchanged(candidates, start, others) for start in starts])


def ranked(candidates: Candidates, given: Choice, others: Iterable[int], count: int) -> list[int]:
    """`count` of the `others`, each of which is the best addition to those `given` and to those before it."""
    added, left = list[int](), set(others)
    for _ in range(count):
        report(f"sensor {len(given) + 1}")
        (new,) = best_of(candidates, [given | {i} for i in sorted(left)]) - given
        added, given, left = [*added, new], given | {new}, left - {new}
    return added


def best_of(candidates: Candidates, choices: Iterable[Choice]) -> Choice:
    """The one with the least variance. A choice is judged exactly only if its quick bound leaves it a chance.

    If none gives an estimator, it is the one with the least bound.
    """
    best, *rest = sorted(choices, key=candidates.bound)
    for choice in rest[: _affordable(candidates)]:
        if candidates.bound(choice) >= _BETTER * candidates.variance(best):
            break
        if candidates.variance(choice) < _BETTER * candidates.variance(best):
            best = choice
    return best


def _exchanged(candidates: Candidates, choice: Choice, others: list[int]) -> Choice:
    """Each sensor in turn is exchanged for the best other, until none can be."""
    places, settled = [i for i in others if i in choice], 0
    while settled < len(places):
        report(f"exchanges, RMS error {np.sqrt(candidates.variance(choice)):.4g}")
        rest = choice - {places.pop(0)}
        better = best_of(candidates, [choice, *(rest | {i} for i in others if i not in choice)])
        if _merit(candidates, better) < _merit(candidates, choice, _BETTER):
            choice, settled = better, 0
        places, settled = [*places, *(choice - rest)], settled + 1
    return choice


def _merit(candidates: Candidates, choice: Choice, factor: float = 1.0) -> tuple[float, float]:
    """Less is better. The bound decides among choices that give no estimator."""
    variance = candidates.variance(choice)
    return factor * variance, factor * candidates.bound(choice) if variance == np.inf else 0.0


def _affordable(candidates: Candidates) -> int:
    return max(int(_FEW * min(1, _SMALL / max(candidates.order, 1)) ** 3), 10)
