"""Draws from a normal distribution that is cut off at linear limits."""

import numpy as np

from ..arrays import Array

_SWEEPS = 40  # of the Gibbs sampler, where a limit couples entries; one is exact where none does


def truncated_normal(rng: np.random.Generator, rows: int, M: Array, low: Array, high: Array) -> Array | None:
    """Rows `e` that are white but for the condition `low <= M e <= high`; None if no `e` meets it."""
    e, sizes = rng.standard_normal((rows, M.shape[1])), np.linalg.norm(M, axis=1)
    if ((sizes == 0) & ((low > 0) | (high < 0))).any():
        return None
    kept = (sizes > 0) & (np.isfinite(low) | np.isfinite(high))
    M, low, high = M[kept] / sizes[kept, None], low[kept] / sizes[kept], high[kept] / sizes[kept]
    limited, coupled = np.flatnonzero(M.any(axis=0)), np.flatnonzero(M[np.count_nonzero(M, axis=1) > 1].any(axis=0))
    if not limited.size:
        return e
    if (start := _inside(M, low, high)) is None:
        return None
    e[:, limited] = start[limited]
    for j in [*limited, *np.tile(coupled, _SWEEPS)]:
        at = np.flatnonzero(M[:, j])
        e[:, j] = 0
        ends = (np.array([low[at], high[at]])[:, None] - e @ M[at].T) / M[at, j]
        e[:, j] = _between(rng, ends.min(axis=0).max(axis=1), ends.max(axis=0).min(axis=1))
    return e


def _inside(M: Array, low: Array, high: Array) -> Array | None:
    """A point that keeps a margin from the limits, as far as they leave room; the sampler is slow to leave a corner."""
    from scipy.optimize import linprog

    G, h = np.vstack([M, -M]), np.concatenate([high, -low])
    G, h = G[np.isfinite(h)], h[np.isfinite(h)]
    cost = np.append(np.zeros(M.shape[1]), -1)
    found = linprog(cost, np.column_stack([G, np.ones(len(G))]), h, bounds=[(None, None)] * M.shape[1] + [(0, 1)])
    return found.x[:-1] if found.success else None


def _between(rng: np.random.Generator, low: Array, high: Array) -> Array:
    """By the inverse distribution function, taken in the lower tail, where it keeps its digits."""
    from scipy.special import log_ndtr, ndtri_exp

    sign = np.where(low > -high, -1, 1)
    first, last = log_ndtr(np.sort([sign * low, sign * high], axis=0))
    share = rng.uniform(np.finfo(float).tiny, 1, len(low))
    return np.clip(sign * ndtri_exp(last + np.log(share + (1 - share) * np.exp(first - last))), low, high)
