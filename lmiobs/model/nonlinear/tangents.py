"""Tangents of a plant's equations, as they are written and as they are sampled."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ..system import System
from .form import Form, Signal
from .linear import Slopes, finite_or_one, system_of, tangent_of
from .sample_map import SIMULATING, Evaluator, Groups, SampleMap

_ROUGHLY = 1e-4  # the integrator's tolerance where only the structure is wanted
_SHARES_OF_A_STEP = (1.0, 1e-1, 1e-2, 1e-4)


class Tangent(NamedTuple):
    """The values of the state equations and of the outputs at a point, and their slopes."""

    E: Array
    values: Array
    slopes: Slopes
    noises: tuple[str, ...]

    def system(self, form: Form, dt: float, operating_point: Mapping[str, Array] | None = None) -> System:
        """The linear plant with these slopes, and with 1 in place of any that has no value."""
        slopes = {signal: finite_or_one(column) for signal, column in self.slopes.items()}
        return system_of(form, self.E, slopes, self.noises, dt, operating_point)


def written_tangent(form: Form, point: Mapping[str, float], when: str | None = None) -> Tangent:
    """Of the equations as they are written. With `when`, which starts the message, a slope must be finite."""
    values, slopes = tangent_of(form, {signal: point.get(signal.name, 0.0) for signal in form.signals})
    if when and not (finite := np.isfinite(sum(slopes.values(), values))).all():
        raise InputError(f"{when}, the equation in {form.lines[finite.argmin()]} has no finite slope. Choose another.")
    return Tangent(form.E, values, slopes, form.names.noises)


def tangent_form(form: Form, point: Mapping[str, float]) -> Form:
    """The linear equations that have the same slopes at a point, with 1 in place of any that has no value."""
    graph, slopes = form.graph.copy(), written_tangent(form, point).slopes
    signals = [graph.variable(signal) for signal in slopes]
    matrix = finite_or_one(np.column_stack([*slopes.values()]))
    rows = [graph.combination(row.tolist(), signals) for row in matrix]
    return replace(form, graph=graph, right=rows[: len(form.E)], readings=rows[len(form.E) :])


def sampled_tangents(sample_map: SampleMap, points: list[dict[str, float]], when: str | None = None) -> list[Tangent]:
    """Of one sample as the core takes it, at each point. With `when`, the core's refusal is an error."""
    evaluate, names = Evaluator(sample_map, SIMULATING if when else _ROUGHLY), sample_map.form.names
    differential, m = len(sample_map.E), len(sample_map.form.E)
    E, noises, added = np.pad(sample_map.E, [(0, m - differential), (0, 0)]), names.noises, Slopes()
    if sample_map.gathers:
        noises = tuple(f"noise of {names.states[pivot]}" for pivot in sample_map.pivots)
        added = dict(zip(map(Signal, noises), np.eye(differential, len(evaluate.values)), strict=True))
    tangents = []
    for point in points:
        evaluate.signals[:] = [point.get(signal.name, 0.0) for signal in sample_map.signals]
        for rows in Groups:
            if when:
                evaluate(rows, when)
            else:
                _evaluate_roughly(evaluate, rows, sample_map)
        slopes = dict(zip(sample_map.signals[: sample_map.moved], evaluate.slopes.copy(), strict=False))
        tangents.append(Tangent(E, evaluate.values.copy(), slopes | added, noises))
    return tangents


def _evaluate_roughly(evaluate: Evaluator, rows: Groups, sample_map: SampleMap) -> None:
    """Find what tangent these rows have. If the plant runs away within the step, a part of that must do."""
    is_integrated = rows == Groups.DYNAMICS and sample_map.sampling
    for share in _SHARES_OF_A_STEP if is_integrated else (1.0,):
        with suppress(InputError):
            evaluate(rows, "", share)
            return
    if is_integrated:  # no step can be taken, so let nothing move
        differential, n = sample_map.E.shape
        evaluate.slopes[:n, :differential] = sample_map.E.T
