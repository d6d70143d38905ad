"""Plots of estimates, innovations and poles. Matplotlib is imported by the first of them."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from ..arrays import Array, Numbers
from ..errors import InputError, warn
from ..model.bounds import Bounds
from ..model.checks import as_choice, as_floats, as_instance
from ..model.signals import as_signal
from ..model.system import System
from .status import Status

_MAX_PANELS = 12
_ESTIMATE, _TRUTH, _LIMIT = "tab:blue", "black", "tab:red"


def plot_states(
    estimate: Any, std: Array | None, truth: Any, bounds: Bounds | None, time: Numbers, names: Sequence[str] | None
) -> Any:
    """A panel for each state and unknown input; see `Estimate.plot`."""
    system, x, f = estimate.system, estimate.x, estimate.f
    times = _times(system, x, time)
    values = dict(zip((*system.states, *system.unknowns), np.hstack([x, f]).T, strict=True))
    spreads = {} if std is None else dict(zip(system.states, std.T, strict=True))
    error_bound = getattr(estimate, "error_bound", None)
    guarantees = {} if error_bound is None else dict(zip(system.states, error_bound.T, strict=True))
    truths, limits = _truths(estimate, truth), _limits(estimate, bounds)
    doubtful = (
        np.asarray(estimate.status) & (Status.RELAXED | Status.NOT_CONVERGED | Status.INCONSISTENT | Status.UNCERTIFIED)
        != 0
    )
    figure, panels = _panels(values, names)
    for name, panel in panels.items():
        line = values[name]
        if name in truths:
            panel.plot(times, truths[name], color=_TRUTH, linewidth=1, label="truth")
        panel.plot(times, line, color=_ESTIMATE, linewidth=1.2, label="estimate")
        if doubtful.any():
            panel.plot(times[doubtful], line[doubtful], "x", color="tab:orange", label="flagged")
        if name in spreads:
            _band(panel, times, line, 2 * spreads[name], "±2σ")
        if name in guarantees and np.isfinite(guarantees[name]).any():
            _band(panel, times, line, guarantees[name], "error bound, from an exact start")
        for limit in filter(np.isfinite, limits.get(name, ())):
            panel.axhline(limit, color=_LIMIT, linestyle="--", linewidth=1, label="bound", zorder=1)
    return _finished(figure)


def plot_innovations(system: System, innovation: Array | None, time: Numbers) -> Any:
    """A panel for each whitened innovation, which should look white and stay within ±2 for 95% of the time."""
    if innovation is None:
        raise InputError("This estimate has no innovations; those of a Kalman filter or predictor have.")
    times, values = _times(system, innovation, time), dict(zip(system.outputs, innovation.T, strict=True))
    figure, panels = _panels(values, None)
    for name, panel in panels.items():
        panel.plot(times, values[name], ".", color=_ESTIMATE, markersize=3, label="whitened innovation")
        panel.axhspan(-2, 2, color=_ESTIMATE, alpha=0.15, linewidth=0, label="±2σ")
    return _finished(figure)


def plot_signals(signals: Mapping[str, Array], times: Array) -> Any:
    """A panel for each signal."""
    figure, panels = _panels(signals, None)
    for name, panel in panels.items():
        panel.plot(times, signals[name], color=_ESTIMATE, linewidth=1)
    return _finished(figure)


def plot_poles(
    poles: Any, decay: float | None = None, discs: Iterable[Any] = (), ax: Any = None, rate: float | None = None
) -> Any:
    """The poles of the error, with the certified decay or, in continuous time, `rate`, and any discs that hold them."""
    import matplotlib.pyplot as plt

    ax = ax or plt.subplots(figsize=(5, 5.4), layout="constrained")[1]
    circle = np.exp(1j * np.linspace(0, 2 * np.pi, 361))

    def draw(points: Any, *style: str, **options: Any) -> None:
        ax.plot(np.real(points), np.imag(points), *style, **options)

    if rate is None:
        draw(circle, color=_TRUTH, linewidth=1, label="unit circle")
    else:
        ax.axvline(0, color=_TRUTH, linewidth=1, label="imaginary axis")
        ax.axvline(-rate, linestyle="--", color=_LIMIT, linewidth=1, label=f"rate {rate:.4g}")
    if decay is not None and decay < 1:
        draw(decay * circle, "--", color=_LIMIT, linewidth=1, label=f"decay {decay:.4g}")
    for index, (centre, radius) in enumerate(discs):
        draw(centre + radius * circle, ":", color="tab:green", label=None if index else "region")
    draw(poles, "x", color=_ESTIMATE, markersize=7, markeredgewidth=1.5, label="poles of the error")
    ax.set(xlabel="real", ylabel="imaginary")
    ax.set_aspect("equal", adjustable="box" if rate is None else "datalim")
    ax.locator_params(nbins=5)
    return _with_legend(ax)


def plot_frozen_poles(name: str, values: Array, poles: Sequence[Array], decay: float | None, ax: Any) -> Any:
    """The moduli of the `poles` at each of the `values` of a parameter, and the certified decay."""
    import matplotlib.pyplot as plt

    ax = ax or plt.subplots(figsize=(7, 4.2), layout="constrained")[1]
    at = np.repeat(values, [len(each) for each in poles])
    ax.plot(at, np.abs(np.concatenate(poles)), ".", color=_ESTIMATE, markersize=4, label="frozen poles")
    if decay is not None:
        ax.axhline(decay, linestyle="--", color=_LIMIT, linewidth=1, label=f"decay {decay:.4g}")
    ax.set_xlabel(_text(name))
    ax.set_ylabel("modulus")
    return _with_legend(ax)


def plot_gains(name: str, values: Array, rows: Mapping[str, Array], columns: Sequence[str], as_points: bool) -> Any:
    """A panel for each of the gain's `rows`, whose axes are the parameter's values, the gap and the `columns`."""
    figure, panels = _panels(rows, None, name)
    for row, panel in panels.items():
        for missed, i in np.ndindex(rows[row].shape[1:]):
            style = "o" * as_points + ("-", "--", "-.", ":")[min(missed, 3)]
            label = _text(columns[i]) + f", {missed} missed" * bool(missed)
            panel.plot(values, rows[row][:, missed, i], style, color=f"C{i % 10}", linewidth=1.2, label=label)
        panel.margins(x=0.02 * as_points)
    return _finished(figure)


def _with_legend(ax: Any) -> Any:
    ax.grid(alpha=0.3)
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False)
    return ax.figure


def _text(name: str, escape: bool = True) -> str:
    """A name that is drawn as it is written, and that a picture file can hold."""
    return "".join(letter if letter.isprintable() else "\ufffd" for letter in name).replace(
        "$", r"\$" if escape else "$"
    )


def _times(system: System, rows: Array, time: Numbers) -> Array:
    if rows.ndim != 2:
        raise InputError("This is the estimate of one step; plot the result of run().")
    if time is None:
        return np.arange(len(rows), dtype=np.float64) * system.dt
    return _per_sample(time, "time", len(rows))


def _per_sample(value: Numbers, name: str, samples: int) -> Array:
    if (array := as_floats(value, name)).shape not in ((samples,), (samples, 1)):
        raise InputError(f"{name} has shape {array.shape}, but needs an entry for each of the {samples} samples.")
    return array.ravel()


def _truths(estimate: Any, truth: Any) -> dict[str, Array]:
    system = estimate.system
    if truth is None:
        return {}
    if not hasattr(truth, "keys"):
        simulated = hasattr(truth, "x")
        columns = dict(
            zip(
                system.states,
                as_signal(truth.x if simulated else truth, "truth", system.states, missing=True).T,
                strict=True,
            )
        )
        truth = columns | (dict(zip(system.unknowns, truth.f.T, strict=True)) if simulated else {})
    names = [name for name in (*system.states, *system.unknowns) if name in truth]
    if len(truth.keys()) and not names:
        raise InputError(f"truth has none of the plant's names, such as {system.states[0]!r}.")
    return {name: _per_sample(truth[name], f"The truth of {name}", len(estimate.x)) for name in names}


def _limits(estimate: Any, bounds: Bounds | None) -> dict[str, Array]:
    limits: dict[str, Array] = {}
    for signal, names in (("x", estimate.system.states), ("f", estimate.system.unknowns)):
        if bounds:
            limits |= dict(
                zip(names, np.c_[as_instance(bounds, "bounds", Bounds).limits(signal, len(names))[:2]], strict=True)
            )
    return limits


def _band(panel: Any, times: Array, line: Array, width: Array, label: str) -> None:
    """The axis fits the band's usual width, not the vague prior that it may start from."""
    finite = np.isfinite(line + width)
    if finite.any():
        usual = np.minimum(width, 2 * np.median(width[finite]))
        panel.update_datalim(np.c_[np.r_[times, times], np.r_[line - usual, line + usual]][np.r_[finite, finite]])
        limits = panel.dataLim.frozen()
        panel.fill_between(times, line - width, line + width, color=_ESTIMATE, alpha=0.2, linewidth=0, label=label)
        panel.dataLim.set(limits)


def _panels(
    signals: Iterable[str], names: Sequence[str] | None, against: str = "time (s)"
) -> tuple[Any, dict[str, Any]]:
    import matplotlib.pyplot as plt

    if names is None:
        names = list(signals)
        if len(names) > _MAX_PANELS:
            warn(f"The plot shows the first {_MAX_PANELS} of {len(names)} signals.")
            names = names[:_MAX_PANELS]
    names = [as_choice(name, "A name to plot", signals) for name in ([names] if isinstance(names, str) else names)]
    if not names:
        raise InputError("There is no signal to plot.")
    columns = 1 if len(names) <= 6 else 2
    rows = -(-len(names) // columns)
    figure = plt.figure(figsize=(4 + 4 * columns, 1.2 + 1.7 * rows), layout="constrained")
    panels: dict[str, Any] = {}
    for index, name in enumerate(names):
        panel = panels[name] = figure.add_subplot(rows, columns, index + 1, sharex=panels.get(names[0]))
        panel.set_ylabel(_text(name, escape=False), parse_math=False)
        panel.grid(alpha=0.3)
        panel.margins(x=0)
        if index >= len(names) - columns:
            panel.set_xlabel(_text(against))
        else:
            panel.tick_params(labelbottom=False)
    return figure, panels


def _finished(figure: Any) -> Any:
    """One legend for all panels."""
    entries = {
        label: line for panel in figure.axes for line, label in zip(*panel.get_legend_handles_labels(), strict=True)
    }
    if entries:
        figure.legend(
            entries.values(), entries.keys(), loc="outside upper center", ncols=min(len(entries), 5), frameon=False
        )
    return figure
