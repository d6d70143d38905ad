"""Lets the estimates of `x` and `f` correct with the innovations up to their lags."""

from dataclasses import replace

import numpy as np

from ...arrays import Array
from ...linalg.factors import gramian_root
from ...linalg.lagged import added, applied, delayed
from ...structure.explicit import ExplicitForm, Formula
from ..riccati import Gain
from .task import Task


def corrected_form(task: Task, gain: Gain) -> ExplicitForm:
    """The form whose `x` takes the gain's corrections, unless those of least variance are better, as `f` does."""
    form, K = task.form, gain.K[: task.form.order]
    innovations = _later_innovations(form, K, max(form.lag, form.f_lag))
    used = np.eye(K.shape[1]) if gain.used is None else gain.used

    def less(formula: Formula, corrections: list[Array]) -> Formula:
        return _sum(formula, *(_times(-M, innovation) for M, innovation in zip(corrections, innovations, strict=False)))

    if gain.M is not None and (task.has_delays or task.request.norm == "hinf"):
        gathered = np.split(gain.K[form.order :], form.lag) if form.lag else []
        x = less(form.x, [*(form.scales.states[:, None] * M for M in gathered), gain.M])
    else:
        x = less(form.x, [] if task.has_delays else _least_variance(task, K, used, form.x, innovations[: form.lag + 1]))
    if task.has_delays or not form.known.any():
        return replace(form, x=x)
    return replace(form, x=x, f=less(form.f, _least_variance(task, K, used, form.f, innovations[: form.f_lag + 1])))


def _later_innovations(form: ExplicitForm, K: Array, count: int) -> list[Formula]:
    """The observer's innovations of times `k` to `k + count`, in terms of `s[k]`. A form with a lag has no delays."""
    step, innovations = _sum(form.advance, _times(-K, form.innovation)), [form.innovation]
    for _ in range(count):
        on_s, data, noise = innovations[-1]
        innovations.append(_sum(_times(on_s[0], step), Formula({}, delayed(data, -1), delayed(noise, -1))))
    return innovations


def _least_variance(task: Task, K: Array, used: Array, formula: Formula, innovations: list[Formula]) -> list[Array]:
    """Regress the formula's error on the innovations, in terms of the white noises behind both."""
    order, noisy, root = task.form.order, task.noisy(), task.request.root
    loop = task.noisy(0.0).closed(K)
    spread = gramian_root(loop.A[:order, :order], loop.B[:order])

    def white(formula: Formula) -> Array:
        noises = [formula.noise.get(-lead, 0 * formula.noise[0]) @ root for lead in range(len(innovations))]
        return np.hstack([formula.s[0] @ spread, *noises])

    floor = np.kron(np.eye(len(innovations)), noisy.D[:, root.shape[1] :])
    seen = np.hstack([np.vstack([white(innovation) for innovation in innovations]), floor])
    allowed = np.kron(np.eye(len(innovations)), used)
    Q, R = np.linalg.qr((allowed @ seen).T)
    error = white(formula)
    return np.hsplit(np.linalg.solve(R, (error @ Q[: error.shape[1]]).T).T @ allowed, len(innovations))


def _sum(*formulas: Formula) -> Formula:
    return Formula(*(added(*parts) for parts in zip(*formulas, strict=True)))


def _times(left: Array, formula: Formula) -> Formula:
    return Formula(*(applied(left, part) for part in formula))
