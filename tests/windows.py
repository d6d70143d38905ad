"""Random moving-horizon problems, and the comparison of the compiled solver with the cvxpy reference."""

import warnings

import numpy as np

from lmiobs import Bounds, InfeasibleError, Noise, SolverError, Status, design_mhe

from .plants import FAMILIES, random_plant

SAMPLES = 8


def random_bounds(rng, system):
    """Bounds that are often active: some one-sided, repeated, equalities, soft, or impossible to meet together."""
    sizes = {"x": len(system.states), "w": system.Bw.shape[1], "v": len(system.outputs), "f": len(system.unknowns)}
    chosen = {}
    for name, size in sizes.items():
        if size and rng.random() < 0.5:
            low, high = -rng.uniform(0, 2, size), rng.uniform(0, 2, size)
            low[rng.random(size) < 0.2], high[rng.random(size) < 0.2] = -np.inf, np.inf
            if rng.random() < 0.25:
                low[0] = high[0] = rng.choice([0.0, 0.3])
            chosen[name] = low, high
    if not chosen or rng.random() < 0.4:
        G, h = rng.normal(size=(2, sizes["x"])), rng.uniform(0, 1, 2)
        G, h = np.vstack([G, 2 * G[0], G[0] + G[1]]), np.r_[h, 2 * h[0], h.sum()]
        if "x" in chosen:
            G, h = np.vstack([G, np.eye(sizes["x"])[-1]]), np.r_[h, chosen["x"][1][-1]]
        chosen["linear"] = G, h
    soft = {name: 10 ** rng.uniform(-1, 3) for name in chosen if rng.random() < 0.25}
    return Bounds(**chosen, soft=soft)


def random_design(seed):
    """The arguments of design_mhe, and a log with gaps and outliers."""
    rng = np.random.default_rng(seed)
    system, noise = random_plant(FAMILIES[seed % len(FAMILIES)], seed)
    options = {"horizon": int(rng.integers(0, 5)), "bounds": random_bounds(rng, system), "relax": rng.random() < 0.5}
    options["P0"] = np.inf if rng.random() < 0.2 else 10 ** rng.uniform(-1, 2)
    if rng.random() < 0.3:
        noise, options["huber"] = Noise(noise.Q, np.diag(noise.R)), rng.uniform(0.3, 1.5)
    y = rng.normal(size=(SAMPLES, len(system.outputs)))
    y[rng.random(y.shape) < 0.05] *= 10
    y[rng.random(y.shape) < 0.1] = np.nan
    return system, noise, options, y, 0.3 * rng.normal(size=(SAMPLES, 2))


def compare(seed):
    """Step both solvers over one log, from the same state each time. Yields a verdict for each window."""
    system, noise, options, y, u = random_design(seed)
    compiled, reference = (design_mhe(system, noise, **options, solver=solver) for solver in (None, "CLARABEL"))
    for k in range(SAMPLES):
        reference.set_state(compiled.get_state() | {"signals": []})
        ours, theirs = (_outcome(estimator, y[k], u[k]) for estimator in (compiled, reference))
        yield _verdict(ours, theirs, compiled, reference, options)


def _outcome(estimator, y, u):
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            return estimator.step(y, u)
    except (InfeasibleError, SolverError) as error:
        return error


def _verdict(ours, theirs, compiled, reference, options):
    if isinstance(theirs, SolverError):
        return "the reference failed"
    if isinstance(ours, InfeasibleError) or isinstance(theirs, InfeasibleError):
        return "agree: infeasible" if type(ours) is type(theirs) else f"disagree: {ours!r:.30} against {theirs!r:.30}"
    if ours.status != theirs.status:
        return f"disagree: status {ours.status.name} against {theirs.status.name}"
    mine, other = (np.hstack([*estimator.window()[1:5]]) for estimator in (compiled, reference))
    mine, other = np.r_[mine.ravel(), ours.x, ours.f], np.r_[other.ravel(), theirs.x, theirs.f]
    difference = np.nanmax(np.abs(mine - other), initial=0) / np.nanmax(np.abs(other), initial=1)
    relaxed = Status.RELAXED in ours.status
    if (np.isnan(mine) == np.isnan(other)).all() and difference <= (1e-3 if relaxed else 1e-5):
        return "agree: relaxed" if relaxed else "agree: solved"
    return f"disagree: by {difference:.0e}" + ", relaxed" * relaxed + ", huber" * ("huber" in options)
