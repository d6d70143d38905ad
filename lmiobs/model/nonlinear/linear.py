"""The `System` of linear equations, and the tangent of any others."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...arrays import Array
from ..system import System
from .echelon import echelon_form
from .form import Form, Signal

Slopes = dict[Signal, Array]  # for each signal, a column over the state equations and then the outputs
_SOLVED = 1e-12  # of an equation's terms: what rounding leaves of it at a point of rest
_SINGULAR = 1e-9  # a weaker restoring term would put the point of rest so far off that the data lose their digits


def tangent_of(form: Form, point: dict[Signal, float]) -> tuple[Array, Slopes]:
    """The values of the right sides and the readings at a point, and their slopes. Signals not in it are zero."""
    (graph, gradients), rows = form.differentiated, [*form.right, *form.readings]
    entries = [(row, *item) for row, each in enumerate(gradients) for item in each.items()]
    with np.errstate(all="ignore"):
        at = {signal: np.float64(point.get(signal, 0.0)) for signal in form.signals}
        values = graph.evaluate([*rows, *(slope for _, _, slope in entries)], at)
    slopes = {signal: np.zeros(len(rows)) for signal in form.signals}
    for (row, signal, _), value in zip(entries, values[len(rows) :], strict=True):
        slopes[signal][row] = value
    return np.array(values[: len(rows)], float), slopes


def finite_or_one(slopes: Array) -> Array:
    """1 in place of any slope that has no value, so that the structure still shows it."""
    return np.where(np.isfinite(slopes), slopes, 1.0)


def system_of(form: Form, E: Array, slopes: Slopes, noises: Sequence[str], dt: float, point: Any = None) -> System:
    """The plant with this `E` and these slopes."""
    names, m = form.names, len(E)
    height = m + len(names.outputs)

    def matrices(group: Sequence[str]) -> tuple[Any, Any]:
        """How a group of signals enters the state equations and the outputs, each as a matrix or `{lag: matrix}`."""
        place = {name: i for i, name in enumerate(group)}
        terms: dict[float, Array] = {0: np.zeros((height, len(group)))}
        for signal, column in slopes.items():
            if signal.name in place:
                terms.setdefault(signal.lag, np.zeros((height, len(group))))[:, place[signal.name]] = column
        parts = [{lag: M[rows] for lag, M in terms.items() if not lag or M[rows].any()} for rows in np.s_[:m, m:]]
        top, bottom = (part[0] if len(part) == 1 else part for part in parts)
        return top, bottom

    (A, C), (B, D), (Bf, Df), (Bw, Dw) = map(matrices, (names.states, names.inputs, names.unknowns, noises))
    has_default_noise = form.adds_noise and np.array_equal(Bw, np.eye(m))
    given: dict[str, Any] = {
        "E": None if np.array_equal(E, np.eye(m)) else E,
        "Bw": None if has_default_noise else Bw,
        "Dw": Dw if Dw.any() else None,
    }
    signals: Any = {group: getattr(names, group) for group in ("states", "inputs", "outputs", "unknowns")}
    return System(A, B, C, D, Bf=Bf, Df=Df, **given, **signals, dt=dt, operating_point=point)


def linear_system(form: Form, dt: float) -> System | None:
    """The plant of affine equations. A `System` has no constant terms, so they must amount to an operating point.

    There is none, and the result is None, if they make the plant drift whatever its inputs are.
    """
    values, slopes = tangent_of(form, {})
    system = system_of(form, form.E, slopes, form.names.noises, dt)
    if not values.any():
        return system
    (A, B, C, D), m = (sum(terms.values()) for terms in system.lagged), len(form.E)
    n, held = len(system.states), 0 if form.is_continuous else form.E
    # Inputs before the first sample sit at the operating point. For equations they are zero, which a delay would show.
    for inputs in (0 * B,) if system.input_delay else (0 * B, B):
        rest = _solution(
            np.hstack([held - A, -inputs]), np.hstack([np.abs(held) + np.abs(A), np.abs(inputs)]), values[:m]
        )
        if rest is not None:
            x, u = rest[:n], rest[n:]
            return system.replace(operating_point={"x": x, "u": u, "y": C @ x + D @ u + values[m:]})
    return None


def sampled_system(form: Form, system: System, dt: float, tolerance: float) -> System:
    """The `system` of linear continuous equations, sampled. Noise that was not named is added once a sample."""
    sampled = system.discretize(dt, tolerance)
    if system.is_default("Bw") or not form.adds_noise:
        return sampled
    return sampled.replace(Bw=sampled.E[:, echelon_form(form.E).pivots], Dw=None)  # on each differential state


def _solution(matrix: Array, sizes: Array, target: Array) -> Array | None:
    """A solution of `matrix @ point = target`, if there is one. `sizes` are the entries before anything cancelled."""
    rows = np.where(sizes.any(axis=1), sizes.max(axis=1), 1.0)[:, None]
    columns = np.where(sizes.any(axis=0), (sizes / rows).max(axis=0), 1.0)
    U, singular, Vt = np.linalg.svd(matrix / rows / columns, full_matrices=False)
    kept = singular > _SINGULAR
    inverse = (Vt[kept].T / singular[kept]) @ U[:, kept].T / columns[:, None] / rows.T
    point = inverse @ target
    point += inverse @ (target - matrix @ point)  # refined once, so that small entries are right too
    terms = np.abs(matrix) @ np.abs(point) + np.abs(target)
    return point if (np.abs(matrix @ point - target) <= _SOLVED * terms + _SOLVED**2 * terms.max()).all() else None
