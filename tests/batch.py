"""The definition of the estimate, solved densely over a whole log. It shares no code with the recursion."""

from types import SimpleNamespace

import numpy as np
import scipy.linalg


def _root(covariance):
    values, vectors = np.linalg.eigh(covariance)
    kept = values > 1e-13 * values.max(initial=0)
    return vectors[:, kept] * np.sqrt(values[kept])


def _inverse(M):
    """The pseudo-inverse, and bases for the left and right null spaces, of a matrix whose entries are near 1."""
    U, values, Vh = np.linalg.svd(M)
    rank = np.count_nonzero(values > 1e-11)
    return Vh[:rank].T / values[:rank] @ U[:, :rank].T, U[:, rank:].T, Vh[rank:].T


def equations(systems, noises, y, u, x0, P0, last_state_equation=True):
    """All equations of the log as `G t + H e = b`, in the trajectory `t` and white noise `e`.

    `x[j]`, `f[j]` pick entries of `t`, and `noise[j]` maps `e` to `(w[j], v[j])`.
    """
    count, plant = len(y), systems[0]
    n, nf, depth = len(plant.states), len(plant.unknowns), plant.state_delay
    size = n * (count + depth + 1) + nf * count
    pick = np.eye(size)
    x = {j: pick[n * (j + depth) : n * (j + depth + 1)] for j in range(-depth, count + 1)}
    f = {j: pick[size - nf * (count - j) : size - nf * (count - j - 1)] for j in range(count)}
    known = np.isfinite(np.diag(P0))
    roots = [_root(P0[np.ix_(known, known)])] * (depth + 1)
    roots += [_root(noise.covariance(plant)) for noise in noises]
    loads = np.split(scipy.linalg.block_diag(*roots), np.cumsum([len(root) for root in roots])[:-1])
    rows = [(x[-i][known], loads[i], x0[known]) for i in range(depth + 1)]
    noise = dict(enumerate(loads[depth + 1 :]))
    for k, s in enumerate(systems):
        A, B, C, D = s.lagged
        Bu, Du = (sum(M @ u[k - j] * (j <= k) for j, M in terms.items()) for terms in (B, D))
        Ax, Cx = (sum(M @ x[k - i] for i, M in terms.items()) for terms in (A, C))
        if last_state_equation or k < count - 1:
            rows.append((Ax + s.Bf @ f[k] - s.E @ x[k + 1], np.hstack([s.Bw, s.Bv]) @ noise[k], -Bu))
        seen = ~np.isnan(y[k])
        rows.append(((Cx + s.Df @ f[k])[seen], (np.hstack([s.Dw, s.Dv]) @ noise[k])[seen], (y[k] - Du)[seen]))
    G, H, b = (np.concatenate(part) for part in zip(*rows, strict=True))
    return SimpleNamespace(G=G, H=H, b=b, x=x, f=f, noise=noise)


def solve(system, noise, y, u, x0, P0, last_state_equation=True):
    """The trajectory of least noise energy. `system` and `noise` may be lists, with an entry per sample."""
    systems, noises = (item if isinstance(item, list) else [item] * len(y) for item in (system, noise))
    eq = equations(systems, noises, y, u if u is not None else np.zeros((len(y), 0)), x0, P0, last_state_equation)
    inverse, left, free = _inverse(eq.G)
    fit, _, unseen = _inverse(left @ eq.H)
    e, spread = fit @ left @ eq.b, np.pad(inverse @ eq.H @ unseen, [(0, 0), (0, 1)])
    t = np.where(np.linalg.norm(free, axis=1) > 1e-9, np.nan, inverse @ (eq.b - eq.H @ e))
    spread[np.isnan(t)] = np.nan
    x, f = ({j: rows.argmax(axis=1) for j, rows in picks.items() if j >= 0} for picks in (eq.x, eq.f))
    return SimpleNamespace(
        x=np.array([t[at] for at in x.values()]),  # one row more than y: the prediction
        f=np.array([t[at] for at in f.values()]),
        cov=np.array([spread[at] @ spread[at].T for at in x.values()]),
        energy=e @ e,
    )


def lagged(system, noise, y, u, x0, P0, lag, f_lag, **options):
    """What a filter with these lags returns for the log, by a new solve for each sample."""
    count, plant = len(y), system[0] if isinstance(system, list) else system
    n = len(plant.states)
    x, f, cov = (np.full((count, *shape), np.nan) for shape in ((n,), (len(plant.unknowns),), (n, n)))
    for k in range(count):
        models = (item[: k + 1] if isinstance(item, list) else item for item in (system, noise))
        result = solve(*models, y[: k + 1], u, x0, P0, **options)
        if 0 <= k - lag < count:
            x[k - lag], cov[k - lag] = result.x[k - lag], result.cov[k - lag]
        if k >= f_lag:
            f[k - f_lag] = result.f[k - f_lag]
    return SimpleNamespace(x=x, f=f, cov=cov)
