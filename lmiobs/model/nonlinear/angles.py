"""Angles that wrap."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from ...arrays import Array
from .form import Form

_SAME = 1e-9  # of an equation's size: the change that rounding makes when an angle in it turns once


def wrapped(values: Array, names: Sequence[str], angles: Iterable[str]) -> Array:
    """`values`, whose last axis goes with `names`, with the `angles` among them brought within ±π."""
    is_angle = np.isin(names, list(angles))
    return np.where(is_angle, values - 2 * np.pi * np.round(values / (2 * np.pi)), values)


def periodic_states(form: Form, angles: Sequence[str], points: Sequence[Mapping[str, float]]) -> list[str]:
    """The angles among the states that can lose whole turns without a change to the plant, as tried at `points`.

    That holds for a heading. It does not for a shaft on a spring, whose angle is then wrapped only when reported.
    """
    rows, states, m = [*form.right, *form.readings], form.names.states, len(form.E)
    wraps = np.array([False] * m + [name in angles for name in form.names.outputs])[:, None]

    def values(turned: str | None) -> Array:
        at = {each: np.array([point.get(each.name, 0.0) for point in points]) for each in form.signals}
        at = {each: value + 2 * np.pi if each.name == turned else value for each, value in at.items()}
        with np.errstate(all="ignore"):
            return np.array(np.broadcast_arrays(*form.graph.evaluate(rows, at), np.zeros(len(points)))[:-1])

    periodic, before = [], values(None)
    for name in (name for name in states if name in angles):
        change = values(name) - before
        if not form.is_continuous:  # the next state turns too
            change[:m] -= 2 * np.pi * form.E[:, [states.index(name)]]
        change = np.where(wraps, np.remainder(change + np.pi, 2 * np.pi) - np.pi, change)
        if not (np.abs(change) > _SAME * np.nanmax(np.abs(before), axis=1, keepdims=True, initial=0) + 1e-14).any():
            periodic.append(name)
    return periodic
